"""Random problems over 8 to 12 action variables, with the worth of every joint action written out."""

import itertools
from fractions import Fraction

import numpy as np

import factored_gym as fg
from tests.random_networks import count, random_network


class Problem:
    """Normal terms on each variable, and on twice as many random pairs. Each of `n_cases` has its own numbers.

    A budget has weights of 1 to 3, and allows a third of the most that could be spent.
    """

    def __init__(self, seed, n_budgets, n_cases=50):
        random, n = np.random.default_rng(seed), 8 + seed % 5
        sizes = [3, 3] + [2] * (n - 2)
        pairs = list(itertools.combinations(range(n), 2))
        self.scopes = [(v,) for v in range(n)] + [pairs[k] for k in random.permutation(len(pairs))[: 2 * n]]
        self.tables = [random.normal(size=(*(sizes[v] for v in scope), n_cases)) for scope in self.scopes]
        actions, names = np.indices(sizes).reshape(n, -1), [f"d{v}" for v in range(n)]
        worth = sum(table[tuple(actions[list(scope)])] for scope, table in zip(self.scopes, self.tables, strict=True))
        budgets = []
        for weights in random.integers(1, 4, (n_budgets, n)):
            most = int(weights @ actions[:, -1]) // 3
            budgets.append(fg.Budget(dict(zip(names, weights.tolist(), strict=True)), at_most=most))
            worth[weights @ actions > most] = -np.inf
        self.worth = worth
        """Shape (joint actions, cases); -inf for an illegal action."""
        self.model = fg.FactoredMDP(
            variables={"x": 1},
            action_variables=dict(zip(names, sizes, strict=True)),
            transitions=[fg.Transition("x", [], [1])],
            rewards=[fg.Reward([name], np.arange(size)) for name, size in zip(names, sizes, strict=True)],
            constraints=budgets,
            start={"x": 0},
            discount=0.5,
        )

    def solve(self, *, exactly):
        """In each case, the worth of the action that elimination or local search chooses."""
        joint, n_cases = self.model.network.joint, self.worth.shape[1]
        decision = joint.maximizer(self.scopes)
        assert decision.is_exact
        decision.is_exact = exactly
        values = np.vstack([table.reshape(-1, n_cases) for table in self.tables])
        chosen, _ = decision.choose(values, decision.forbid(np.zeros((1, n_cases), dtype=np.int64), values))
        return self.worth[np.ravel_multi_index(chosen, joint.sizes), np.arange(n_cases)]


COSTS = {
    "cents": lambda random, n: [Fraction(k, 100) for k in random.integers(10**4, 10**5, n).tolist()],
    "real": lambda random, n: list(map(Fraction, random.uniform(1, 9, n))),
    "signed": lambda random, n: list(map(Fraction, random.normal(size=n))),
    "huge": lambda random, n: random.integers(10**12, 10**13, n).tolist(),
    "round millions": lambda random, n: (10**8 * random.integers(1, 9, n)).tolist(),
    "tiny": lambda random, n: list(map(Fraction, random.uniform(1e-9, 9e-9, n))),
}


def projects(sizes, worths, constraints, cash=(0,)):
    """Each step funds projects `p0`, `p1`... The cash is drawn anew, so the value is twice one step's mean best."""
    return fg.FactoredMDP(
        variables={"cash": cash},
        action_variables={f"p{k}": size for k, size in enumerate(sizes)},
        transitions=[fg.Transition("cash", [], [1 / len(cash)] * len(cash))],
        rewards=[fg.Reward([f"p{k}"], worth * np.arange(sizes[k])) for k, worth in enumerate(worths)],
        constraints=constraints,
        start={"cash": [1 / len(cash)] * len(cash)},
        discount=0.5,
    )


def spending(costs, **limits):
    return fg.Budget({f"p{k}": cost for k, cost in enumerate(costs)}, **limits)


class Portfolio:
    """Projects under a narrow or exact budget that moves with the cash. Legality is worked out in fractions.

    Some seeds add a second budget or a constraint. With `gaps`, the last level of cash lies just beside a total.
    """

    def __init__(self, seed, kind, *, gaps=False):
        random, sizes = np.random.default_rng(seed), [3] + [2] * (7 + seed % 2)
        self.actions = actions = np.array(list(itertools.product(*map(range, sizes))))
        costs, staff = COSTS[kind](random, len(sizes)), COSTS["real"](random, len(sizes))
        spent, busy = (actions.astype(object) @ np.array(row, dtype=object) for row in (costs, staff))
        allowed, rules = np.ones(len(actions), dtype=bool), []
        if seed % 3 == 1:
            allowed = busy >= (least := np.sort(busy)[len(busy) // 2])
            rules.append(spending(map(float, staff), at_least=float(least)))
        if seed % 3 == 2:
            allowed = actions[:, 0] != actions[:, 3]
            rules.append(fg.Constraint(["p0", "p3"], lambda first, other: first != other))
        cash = sorted(random.choice(sorted(set(spent[allowed])), 3, replace=False))
        cash[-1] += gaps * (1 if isinstance(costs[0], int) else max(costs) / 10**9)
        width = seed // 2 % 2 * (max(spent) // 200 if isinstance(costs[0], int) else max(costs) / 20)
        budget = spending(map(float, costs)).terms | {"cash": -1}
        rules.append(fg.Budget(budget, at_least=0, at_most=float(width)))
        worths = random.normal(size=len(sizes))
        self.model = projects(sizes, worths, rules, list(map(float, cash)))
        self.legal = np.array([allowed & (level <= spent) & (spent <= level + width) for level in cash])
        """Shape (states, joint actions)."""
        self.worth = np.where(self.legal, actions @ worths, -np.inf)

    def numbers(self, actions):
        return np.ravel_multi_index(np.transpose(actions), self.model.spaces.action_sizes)


def network_with_a_narrow_budget(seed, **options):
    """A random network whose one rule has real costs, and allows one to three of their totals."""
    random, arguments = np.random.default_rng(seed), random_network(seed, joint=True, **options)
    decisions = arguments["action_variables"]
    costs = dict(zip(decisions, (1000 * random.normal(size=len(decisions))).tolist(), strict=True))
    terms = ([cost * count(decisions[name], value) for value in decisions[name]] for name, cost in costs.items())
    totals = sorted(map(sum, itertools.product(*terms)))
    first = random.integers(1, len(totals) - 3)
    budget = fg.Budget(costs, at_least=totals[first] - 1e-6, at_most=totals[first + seed % 3] + 1e-6)
    return arguments | {"constraints": [budget]}


def search_losses(n_budgets, seeds):
    """What local search loses in each case, as a share of the way from a random legal action to the best."""
    losses = []
    for problem in (Problem(seed, n_budgets) for seed in seeds):
        best, by_chance = problem.worth.max(axis=0), problem.worth.mean(axis=0, where=problem.worth > -np.inf)
        losses.append((best - problem.solve(exactly=False)) / (best - by_chance))
    return np.concatenate(losses)
