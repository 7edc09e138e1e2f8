"""Next values that each read the one before, against products of small matrices."""

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.model.network.inference import queries, schedule
from factored_gym.planners import make_basis
from tests.factored_gym.model.test_networks import METHODS, q_errors, use

pytestmark = pytest.mark.filterwarnings("ignore::factored_gym.ModelWarning")
NOISY = np.array([[[0.9, 0.1], [0.88, 0.12]], [[0.23, 0.77], [0.2, 0.8]]])
COPYING = np.array([np.eye(2), np.eye(2)])


def relay(n, table):
    """Each lamp reads itself and the next value of the one before. An action lights one."""
    names, lit = [f"lamp_{k}" for k in range(n)], fg.Override([], [0, 1])
    first = fg.Transition("lamp_0", ["lamp_0"], table[:, 0], {"lamp_0": lit})
    others = [fg.Transition(names[k], [names[k], f"lamp_{k - 1}'"], table, {names[k]: lit}) for k in range(1, n)]
    return fg.FactoredMDP(
        variables=dict.fromkeys(names, 2),
        actions=[*names, "wait"],
        transitions=[first, *others],
        rewards=[fg.Reward([names[-1]], [0, 1])],
        start=dict.fromkeys(names, 0),
        discount=0.9,
    )


def chance_that_all_shine(lamps, table, state, action):
    chances = np.array([1.0, 0.0])
    for k, value in enumerate(state):
        chances = chances @ (np.array([[0, 1], [0, 1]]) if k == action else table[value])
        chances[0] *= k not in lamps
    return chances.sum()


@pytest.mark.parametrize("table", [NOISY, COPYING])
def test_features_far_down_a_chain_have_their_exact_expectations(monkeypatch, table):
    monkeypatch.setattr(queries, "_TABULATED_CELLS", 0)
    n, groups = 30, [[k] for k in range(30)] + [[3, 29], [10, 11, 25], [0, 17]]
    functions = [fg.planners.BasisFunction([f"lamp_{k}" for k in group], lambda *lamps: all(lamps)) for group in groups]
    basis, states = make_basis(relay(n, table), functions), np.random.default_rng(0).integers(2, size=(3, n))
    for action in (0, 2, 10, 18, 29, 30):
        wanted = [[chance_that_all_shine(group, table, state, action) for group in groups] for state in states]
        assert basis.backprojection(states, action) == pytest.approx(np.array(wanted), abs=1e-14, rel=0)
    assert basis.lookahead.expectation.marginals.schedule.n_operations < 12 * n


def test_an_action_counts_only_as_far_as_its_effect_reaches():
    noisy, copying = (
        make_basis(relay(40, table), [["lamp_39"]]).lookahead.floats_per_state for table in (NOISY, COPYING)
    )
    assert copying - noisy == 40 - 12  # 0.03 to the 11th is above 1e-17, so twelve lamps matter


@pytest.mark.parametrize("seed", range(12))
def test_stacked_contractions_agree_with_the_brute_force(monkeypatch, seed):
    use(monkeypatch, METHODS["elimination"])
    monkeypatch.setattr(schedule, "_LEAST_STACK", 2)
    monkeypatch.setattr(schedule, "_STACKED_SHARE", 0)
    assert max(np.abs(errors).max() for errors in q_errors(seed)) < 1e-10
