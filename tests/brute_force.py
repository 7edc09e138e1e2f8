"""Random models, and their flat form worked out with plain loops from the declarations alone.

Nothing here calls the simulator or a planner, so it can be the judge of both.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

import factored_gym as fg


def random_arguments(
    seed,
    *,
    terminals=False,
    preconditions=False,
    horizon=None,
    n_variables=4,
    discount=0.9,
    dead_ends=False,
    classes=False,
):
    """With `dead_ends` a tank must not run dry. With `classes` the criterion is the average, and a site is for good."""
    random = np.random.default_rng(seed)
    sizes = {f"v{i}": int(random.choice([2, 2, 3, 4 if i else 1])) for i in range(n_variables)}
    names, actions = list(sizes), [f"a{k}" for k in range(random.integers(2, 5))]

    def scope(least=0):
        return [str(name) for name in random.choice(names, random.integers(least, 4), replace=False)]

    def shape(own):
        return tuple(sizes[name] for name in own)

    def rows(own, child):
        table = random.dirichlet(np.full(sizes[child], 0.6), size=shape(own))
        table[table < 0.08] = 0
        return table / table.sum(axis=-1, keepdims=True)

    def with_overrides(make):
        own, overrides = scope(), {}
        for action in actions:
            draw, other = random.random(), scope()
            if draw < 0.4:
                overrides[action] = make(own) if draw < 0.25 else fg.Override(other, make(other))
        return own, make(own), overrides

    def condition(chance):
        own = names[-2:] if random.random() < 0.5 else names[1:3]
        table = random.random(shape(own)) < chance
        table.flat[0], table.flat[-1] = chance > 0.5, chance < 0.5
        return own, table

    arguments = {
        "variables": sizes,
        "actions": actions,
        "transitions": [
            fg.Transition(name, *with_overrides(lambda own, child=name: rows(own, child))) for name in names
        ],
        "rewards": [fg.Reward(*with_overrides(lambda own: random.normal(size=shape(own)))) for _ in range(3)],
        "start": {name: 0 if k else rows([], name) for k, name in enumerate(names)},
        "discount": discount,
        "horizon": horizon,
        "terminals": [fg.Terminal(*condition(0.1)) for _ in range(2 * terminals)],
        "preconditions": [fg.Precondition(action, *condition(0.6)) for action in actions[:-1] if preconditions],
    }

    def add(name, tables):
        sizes[name], arguments["start"][name] = 4, 3
        arguments["transitions"].append(
            fg.Transition(name, [name, names[0]], tables[0], dict(zip(actions, tables, strict=True)))
        )
        arguments["rewards"].append(fg.Reward([name], random.normal(size=4)))

    def moves(changes, chances):
        """For each action, from each of four values and each value of v0, to one of two values."""
        shifts = random.choice(changes, (2, len(actions), 4, sizes["v0"]), p=chances)
        return np.tensordot([0.75, 0.25], np.eye(4)[np.clip(np.arange(4)[:, None] + shifts, 0, 3)], 1)

    if dead_ends:
        add("tank", moves([-1, 0, 1], [0.35, 0.35, 0.3]))
        arguments["preconditions"] += [fg.Precondition(action, ["tank"], np.arange(4) > 0) for action in actions]
    if classes:
        tables = moves([-3, -2, -1, 0], [0.1, 0.1, 0.1, 0.7])
        tables[:, :2] = np.eye(4)[:2, None]
        add("site", tables)
        arguments |= {"criterion": "average", "discount": None, "terminals": []}
    return arguments


@dataclass
class Flat:
    states: np.ndarray  # (n, variables)
    transitions: np.ndarray  # (actions, n, n)
    rewards: np.ndarray  # (n, actions)
    legal: np.ndarray  # (n, actions)
    terminal: np.ndarray  # (n,)
    start: np.ndarray  # (n,)
    discount: float

    def q(self, values):
        q = self.rewards + self.discount * (self.transitions @ values).T
        return np.where(self.terminal[:, None], 0, np.where(self.legal, q, -np.inf))

    def optimal_values(self):
        values = np.zeros(len(self.states))
        for _ in range(2000):
            values = self.q(values).max(axis=1)
        return values

    def policy_values(self, actions):
        rows = np.arange(len(self.states))
        return np.linalg.solve(
            np.eye(len(rows)) - self.discount * self.transitions[actions, rows], self.rewards[rows, actions]
        )

    def number(self, observations):
        return np.ravel_multi_index(np.transpose(observations), self.states.max(axis=0) + 1)


def safe_actions(flat, doomed_later):
    """Shape (n, actions): legal, and sure not to lead to one of these states. `flat` is from either judge."""
    return flat.terminal[:, None] | (flat.legal & ((flat.transitions @ doomed_later).T == 0))


def lasting_actions(flat):
    """Those after which some policy has a legal action for ever."""
    safe = flat.legal
    for _ in flat.states:
        safe = safe_actions(flat, ~safe.any(axis=1))
    return safe


def viable_q(flats, discount):
    """The optimal Q at each of these steps; -inf for an action that is illegal, or risks a state that allows none."""
    later, found = np.zeros(len(flats[0].states)), []
    for flat in reversed(flats):
        q = flat.rewards + discount * (flat.transitions @ np.where(later > -np.inf, later, 0)).T
        found.append(np.where(flat.terminal[:, None], 0, np.where(safe_actions(flat, later == -np.inf), q, -np.inf)))
        later = found[-1].max(axis=1)
    return found[::-1]


def best_gains(flat, allowed):
    """Each state's best reward per step with the `allowed` actions, by the multichain linear program. -inf if none."""
    states, actions = np.nonzero(allowed)
    is_live, n = allowed.any(axis=1), len(allowed)
    own = np.eye(n)[states]
    changes = flat.transitions[actions, states] - own
    matrix = np.block([[changes, 0 * own], [-own, changes]])
    limits = np.concatenate([np.zeros(len(states)), -flat.rewards[states, actions]])
    solved = linprog(np.concatenate([is_live, np.zeros(n)]), matrix, limits, bounds=(None, None))
    return np.where(is_live, solved.x[:n], -np.inf)


def flatten(arguments):
    sizes, actions = arguments["variables"], arguments["actions"]
    states = [dict(zip(sizes, own, strict=True)) for own in itertools.product(*map(range, sizes.values()))]

    columns = {name: np.array([state[name] for state in states]) for name in states[0]}

    def look_up(scope, table, state):
        return np.asarray(table)[tuple(state[name] for name in scope)]

    def under(action, scope, part, state):
        table = part.overrides.get(action, part.table)
        return (
            look_up(table.scope, table.table, state) if isinstance(table, fg.Override) else look_up(scope, table, state)
        )

    def joint(rows):
        return np.prod([np.asarray(rows[name])[column] for name, column in columns.items()], axis=0)

    n = len(states)
    terminal = np.array(
        [any(look_up(own.scope, own.table, state) for own in arguments["terminals"]) for state in states]
    )
    transitions, rewards, legal = (
        np.tile(np.eye(n), (len(actions), 1, 1)),
        np.zeros((n, len(actions))),
        np.ones((n, len(actions)), bool),
    )
    for (i, state), (k, action) in itertools.product(enumerate(states), enumerate(actions)):
        if not terminal[i]:
            transitions[k, i] = joint(
                {own.variable: under(action, own.parents, own, state) for own in arguments["transitions"]}
            )
            rewards[i, k] = sum(under(action, own.scope, own, state) for own in arguments["rewards"])
            legal[i, k] = all(
                look_up(own.scope, own.table, state) for own in arguments["preconditions"] if own.actions == action
            )
    start = joint(
        {name: np.eye(sizes[name])[own] if np.ndim(own) == 0 else own for name, own in arguments["start"].items()}
    )
    listed = np.array([list(state.values()) for state in states])
    return Flat(listed, transitions, rewards, legal, terminal, np.array(start), arguments["discount"])


def random_case(seed, **options):
    """A model and its flat form. By default the seed also decides on terminals and preconditions."""
    arguments = random_arguments(seed, **{"terminals": seed % 2 == 1, "preconditions": seed % 3 == 2} | options)
    return fg.FactoredMDP(**arguments), flatten(arguments)
