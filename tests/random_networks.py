"""Random models with every kind of node, and their flat form by plain recursion over the declarations.

Nothing here calls the package but to declare parts, so it can be the judge of the simulator and of the planners.
"""

import itertools
from dataclasses import dataclass

import numpy as np

import factored_gym as fg

VALUES = [
    range(2),
    range(-1, 2),
    ("off", "on"),
    (0.5, 1.0, 2.5),
    range(10, 14, 2),
    ("red", "green", "blue"),
    range(4, 5),
]


def random_network(seed, *, horizon=None, conditions=True, joint=False, dead_ends=False, classes=False):
    """The arguments of a model. Tables are arrays or functions, so both ways in are tried.

    With `dead_ends` some states allow no action. With `classes` the criterion is the average, and v0 can never fall.
    """
    random = np.random.default_rng(seed)
    variables = {f"v{i}": VALUES[random.integers(len(VALUES) - (i < 2))] for i in range(3)}
    actions = [f"a{k}" for k in range(random.integers(2, 4))]
    values = dict(variables) | {fg.ACTION: actions} | ({fg.STEP: range(horizon)} if horizon else {})
    intermediates, transitions = [], []
    decisions = {f"d{i}": VALUES[random.integers(5)] for i in range(3)} if joint else {}
    if joint:
        actions = []
        del values[fg.ACTION]

    def some(names, least, most):
        names = list(names)
        return [names[k] for k in random.permutation(len(names))[: random.integers(least, most + 1)]]

    def scope():
        drawn = [name for name in values if name not in known and name is not fg.ACTION]
        return list(dict.fromkeys(some(drawn, 0, 2) + some(values, 0, 2)))

    def either_form(names, table):
        if random.random() < 0.5:
            return table
        axes = [list(values[name]) for name in names]
        return lambda *given: table[tuple(axis.index(value) for axis, value in zip(axes, given, strict=True))].tolist()

    def shape(names):
        return tuple(len(values[name]) for name in names)

    def rows(names, size):
        table = random.dirichlet(np.full(size, 0.7), size=shape(names))
        table[table < np.minimum(random.choice([0.1, 1]), table.max(axis=-1, keepdims=True))] = 0
        return either_form(names, table / table.sum(axis=-1, keepdims=True))

    def with_overrides(make):
        names, overrides = scope(), {}
        for action in some(actions, 0, 2) if actions else []:
            other = scope()
            overrides[action] = make(names) if random.random() < 0.5 else fg.Override(other, make(other))
        return names, make(names), overrides

    def add_sum(name, candidates):
        countable = [n for n in candidates if n is not fg.ACTION and values[n] != VALUES[5] and len(values[n]) < 6]
        weights = {term: int(random.choice([1, 1, 2, -1, 3])) for term in some(countable, 2, 3)}
        if weights:
            intermediates.append(fg.Sum(name, weights))
            totals = itertools.product(
                *([w * count(values[term], v) for v in values[term]] for term, w in weights.items())
            )
            values[name] = sorted({sum(parts) for parts in totals})

    add_sum("known", values)
    known = [name for name in values if name is not fg.ACTION]
    if joint:
        values |= decisions
        add_sum("effort", decisions)
    for name in random.permutation(["i0", "i1", "s0", "s1", *variables]).tolist():
        if name in variables:
            transitions.append(fg.Transition(name, *with_overrides(lambda n, v=name: rows(n, len(variables[v])))))
            values[f"{name}'"] = variables[name]
        elif name.startswith("i"):
            drawn = VALUES[random.integers(len(VALUES))]
            intermediates.append(fg.Intermediate(name, drawn, *with_overrides(lambda n, v=drawn: rows(n, len(v)))))
            values[name] = drawn
        else:
            add_sum(name, list(values)[-4:])

    def condition(names, chance):
        return names, either_form(names, np.asarray(random.random(shape(names)) < chance))

    def joint_parts():
        weights = {name: float(random.choice([1, 2, -1, 0.5])) for name in some(decisions, 2, 3)}
        numbers = [name for name in known if values[name] != VALUES[5] and name is not fg.STEP]
        names = [*some(known, 0, 1), *some([*decisions, "effort"], 1, 2)]
        table = random.random(shape(names)) < 0.75
        table[(slice(None),) * (names[0] in known) + (0,) * (len(names) - (names[0] in known))] = True
        table |= (
            np.array([values["effort"].index(first_effort) == k for k in range(len(values["effort"]))]).reshape(
                [-1 if name == "effort" else 1 for name in names]
            )
            if "effort" in names
            else False
        )
        first = sum(w * count(values[name], values[name][0]) for name, w in weights.items())
        # Every rule allows the first values in every state, so that there is no dead end.
        spare, high = numbers[0], max(count(values[numbers[0]], v) for v in values[numbers[0]])
        budgets = [
            fg.Budget(weights, at_most=first + 1.5, at_least=first - 2),
            fg.Budget(weights | {spare: 1}, at_most=first + high),
        ]
        rules = [fg.Constraint(names, either_form(names, table)), budgets[seed % 2]]
        return {"actions": None, "action_variables": decisions, "constraints": rules if seed % 5 else []}

    if joint:
        effort = next(part for part in intermediates if part.name == "effort")
        first_effort = sum(w * count(values[name], values[name][0]) for name, w in effort.terms.items())
    guarded = actions[:-1]
    arguments = {
        "variables": variables,
        "actions": actions,
        "intermediates": intermediates[::-1],
        "transitions": transitions,
        "rewards": [
            fg.Reward(*with_overrides(lambda n: either_form(n, np.asarray(random.normal(size=shape(n))))))
            for _ in range(3)
        ],
        "start": {name: [1 / len(given)] * len(given) for name, given in variables.items()},
        "discount": 0.8,
        "horizon": horizon,
        "terminals": [fg.Terminal(*condition(some(known, 2, 2), 0.12))] if conditions and seed % 2 else [],
        "preconditions": [fg.Precondition(guarded, *condition([*some(known, 1, 2), fg.ACTION], 0.7))]
        if conditions and seed % 3 and not joint
        else [],
    }
    arguments |= joint_parts() if joint else {}
    steering = some(decisions, 1, 1) or [fg.ACTION]

    def steered(name, first_possible):
        """The action has a say in the variable, whose rows are mostly certain."""
        names, size = [name, *steering, *some(["i0", "i1", "v2"], 0, 1)], len(variables[name])
        if any(f"{name}'" in reads(other) for other in names):
            names.pop()
        lowest = np.array([first_possible(now) for now in range(size)]).reshape(-1, *[1] * (len(names) - 1))
        first, second = (np.eye(size)[random.integers(lowest, size, size=shape(names))] for _ in range(2))
        table = np.where(random.random((*shape(names), 1)) < 0.8, first, 0.7 * first + 0.3 * second)
        arguments["transitions"] = [part for part in arguments["transitions"] if part.variable != name]
        arguments["transitions"].append(fg.Transition(name, names, either_form(names, table)))

    def reads(name):
        """All that a node depends on within the step."""
        part = Judge(arguments).drawn.get(name)
        parents = list(Judge(arguments).sums.get(name, ()))
        if part is not None:
            parents += [*part.parents, *(n for own in part.overrides.values() for n in getattr(own, "scope", ()))]
        return {*parents, *(ancestor for parent in parents for ancestor in reads(parent))}

    if dead_ends:
        steered("v1", lambda now: 0)
        names = list(dict.fromkeys(["v1", *some(known, 1, 1), *steering]))
        table = random.random(shape(names)) < 0.85
        table[tuple(random.integers(shape(names[:-1])))] = False
        table[(0,) * len(names)] |= not table.any()
        if joint:
            arguments["constraints"] = [*arguments["constraints"], fg.Constraint(names, table)]
        else:
            arguments["preconditions"].append(fg.Precondition(actions, names, table))
    if classes:
        steered("v0", lambda now: now)
        arguments["rewards"].append(fg.Reward(["v0"], random.normal(size=shape(["v0"]))))
        arguments |= {"criterion": "average", "discount": None, "terminals": []}
    return arguments


def count(values, value):
    return list(values).index(value) if isinstance(value, str) else value


@dataclass
class FlatStep:
    states: np.ndarray  # (n, variables)
    transitions: np.ndarray  # (actions, n, n)
    rewards: np.ndarray  # (n, actions)
    paid: dict  # (state, action, next state) -> the rewards that can come with it
    legal: np.ndarray  # (n, actions)
    terminal: np.ndarray  # (n,)

    def q(self, later, discount):
        q = self.rewards + discount * (self.transitions @ later).T
        return np.where(self.terminal[:, None], 0, np.where(self.legal, q, -np.inf))


class Judge:
    def __init__(self, arguments):
        self.arguments, self.variables = arguments, arguments["variables"]
        self.decisions = arguments.get("action_variables", {})
        self.sums = {part.name: part.terms for part in arguments["intermediates"] if isinstance(part, fg.Sum)}
        self.drawn = {part.name: part for part in arguments["intermediates"] if isinstance(part, fg.Intermediate)}
        self.drawn |= {f"{part.variable}'": part for part in arguments["transitions"]}

    def values(self, name):
        if name in self.sums:
            terms = ([w * count(self.values(t), v) for v in self.values(t)] for t, w in self.sums[name].items())
            return sorted({sum(parts) for parts in itertools.product(*terms)})
        if isinstance(name, str):
            return list((self.variables | self.decisions).get(name.rstrip("'")) or self.drawn[name].values)
        return self.arguments["actions"] if name is fg.ACTION else list(range(self.arguments["horizon"]))

    def value(self, name, world):
        """KeyError if it needs something that has not been drawn."""
        if name in self.sums:
            return sum(w * count(self.values(t), self.value(t, world)) for t, w in self.sums[name].items())
        return world[name]

    def look_up(self, names, part, world):
        table = getattr(part, "overrides", {}).get(world.get(fg.ACTION), part.table)
        names, table = (table.scope, table.table) if isinstance(table, fg.Override) else (names, table)
        given = [self.value(name, world) for name in names]
        if callable(table):
            return table(*given)
        return table[tuple(self.values(name).index(value) for name, value in zip(names, given, strict=True))]

    def meets(self, rule, world):
        if isinstance(rule, fg.Constraint):
            return self.look_up(rule.scope, rule, world)
        total = sum(w * count(self.values(name), self.value(name, world)) for name, w in rule.terms.items())
        return total <= rule.at_most and (rule.at_least is None or total >= rule.at_least)

    def worlds(self, world, chance=1.0):
        for name, part in self.drawn.items():
            if name not in world:
                try:
                    row = self.look_up(part.parents, part, world)
                except KeyError:
                    continue
                for value, p in zip(self.values(name), row, strict=True):
                    if p > 0:
                        yield from self.worlds(world | {name: value}, chance * p)
                return
        yield world, chance

    def step(self, t=0):
        arguments = self.arguments
        actions = [{fg.ACTION: name} for name in arguments["actions"] or []] or [
            dict(zip(self.decisions, chosen, strict=True)) for chosen in itertools.product(*self.decisions.values())
        ]
        states = list(itertools.product(*self.variables.values()))
        n = len(states)
        positions = np.array(list(itertools.product(*(range(len(given)) for given in self.variables.values()))))
        flat = FlatStep(
            positions,
            np.zeros((len(actions), n, n)),
            np.zeros((n, len(actions))),
            {},
            np.ones((n, len(actions)), bool),
            np.zeros(n, bool),
        )
        for (i, state), (k, action) in itertools.product(enumerate(states), enumerate(actions)):
            given = dict(zip(self.variables, state, strict=True)) | action | {fg.STEP: t}
            flat.terminal[i] = any(self.look_up(part.scope, part, given) for part in arguments["terminals"])
            if flat.terminal[i]:
                flat.transitions[k, i, i] = 1
                continue
            guards = [part for part in arguments["preconditions"] if action[fg.ACTION] in part.actions]
            flat.legal[i, k] = all(self.look_up(part.scope, part, given) for part in guards)
            flat.legal[i, k] &= all(self.meets(rule, given) for rule in arguments.get("constraints", []))
            for world, chance in self.worlds(given):
                j = states.index(tuple(world[f"{name}'"] for name in self.variables))
                reward = sum(self.look_up(part.scope, part, world) for part in arguments["rewards"])
                flat.transitions[k, i, j] += chance
                flat.rewards[i, k] += chance * reward
                flat.paid.setdefault((i, k, j), []).append(reward)
        return flat
