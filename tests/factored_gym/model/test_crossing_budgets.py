import itertools

import numpy as np
from scipy.optimize import linear_sum_assignment

import factored_gym as fg


def test_crossing_budgets_are_kept_exactly():
    """An assignment problem: 7 long budgets cross 40 short ones."""
    gains, names = np.random.default_rng(0).random((7, 40)), np.array([f"a{k}" for k in range(280)]).reshape(7, 40)
    model = fg.FactoredMDP(
        variables={"x": 1},
        action_variables=dict.fromkeys(names.ravel().tolist(), 2),
        transitions=[fg.Transition("x", [], 0)],
        rewards=[fg.Reward([str(name)], [0, gain]) for name, gain in zip(names.flat, gains.flat, strict=True)],
        constraints=[fg.Budget(line, at_most=1) for line in itertools.chain(names.tolist(), names.T.tolist())],
        start={"x": 0},
        discount=0.5,
    )
    chosen = fg.MyopicPolicy(model)([0]).reshape(7, 40)
    assert np.array_equal(np.nonzero(chosen), linear_sum_assignment(gains, maximize=True))
