"""Random sums of terms over 8 to 12 action variables, with the worth of every joint action written out."""

import itertools

import numpy as np

import factored_gym as fg
from factored_gym.model.network.joint import JointActionMaximizer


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
        decision = JointActionMaximizer(joint.rules, self.scopes, joint.first_legal)
        assert decision.is_exact
        decision.is_exact = exactly
        values = np.vstack([table.reshape(-1, n_cases) for table in self.tables])
        chosen, _ = decision.choose(values, decision.forbid(np.zeros((1, n_cases), dtype=np.int64), values))
        return self.worth[np.ravel_multi_index(chosen, joint.sizes), np.arange(n_cases)]


def search_losses(n_budgets, seeds):
    """What local search loses in each case, as a share of the way from a random legal action to the best."""
    losses = []
    for problem in (Problem(seed, n_budgets) for seed in seeds):
        best, by_chance = problem.worth.max(axis=0), problem.worth.mean(axis=0, where=problem.worth > -np.inf)
        losses.append((best - problem.solve(exactly=False)) / (best - by_chance))
    return np.concatenate(losses)
