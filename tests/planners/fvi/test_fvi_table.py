"""Where the default FVI keeps a table, its plan offers all that a fitted one does."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text.frozen_lake import generate_random_map

import factored_gym as fg
from factored_gym.planners import FVI, Exact, to_arrays
from factored_gym.planners.fvi.table import as_plan_of_fvi


def penalised(**objective):
    """A belt that wears, and a bin that it fills. Running a worn belt is as good as forbidden."""
    return fg.FactoredMDP(
        variables={"belt": ["new", "used", "worn"], "bin": 2},
        actions=["run", "renew"],
        transitions=[
            fg.Transition("belt", ["belt"], [[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]], {"renew": [[1, 0, 0]] * 3}),
            fg.Transition("bin", ["belt"], [[0, 1], [0.5, 0.5], [1, 0]]),
        ],
        rewards=[fg.Reward(["bin"], [0, 1]), fg.Reward(["belt"], [0, 0, -1e30], {"renew": [-0.5] * 3})],
        start={"belt": "new", "bin": 0},
        **objective,
    )


STATES = np.array(list(np.ndindex(3, 2)))


@pytest.mark.parametrize("objective", [{"discount": 0.9}, {"horizon": 4}, {"criterion": "average"}])
def test_features_times_weights_are_the_values_before_and_after_saving(tmp_path, objective):
    model = penalised(**objective)
    plan, optimal = FVI().plan(model), Exact().plan(model)
    assert plan.method == "table"
    assert "basis" not in vars(plan.value_function)
    plan.save(tmp_path / "plan.npz")
    assert plan.basis.names[3] == "belt=used & bin=1"
    for twin in (plan, fg.load_plan(tmp_path / "plan.npz"), pickle.loads(pickle.dumps(plan))):
        for basis in (twin.basis, twin.value_function.basis):
            assert basis.features(STATES) @ np.atleast_2d(twin.weights)[0] == pytest.approx(optimal.value(STATES))
            assert basis.backprojection(STATES, 0) == pytest.approx(to_arrays(model).transitions[0])
            assert (basis.names[3], basis.scopes[3], basis.norm_bound) == ("belt=used & bin=1", ("belt", "bin"), 1)
        (only,) = twin.rounds
        assert only.n_features == only.n_samples == twin.n_samples == len(twin.basis) == 6
        assert only.blend == twin.blend == (None if model.horizon else 1)
        assert only.score.interval() == pytest.approx([optimal.gain or optimal.start_value] * 2)
    optimal.save(tmp_path / "plan.npz")
    assert optimal.basis is fg.load_plan(tmp_path / "plan.npz").basis is None


def test_the_basis_of_a_table_serves_another_plan():
    model = fg.from_gymnasium(gym.make("FrozenLake-v1"), 0.9)
    table = as_plan_of_fvi(Exact().plan(model))
    assert FVI(basis=table.value_function.basis).plan(model).start_value == pytest.approx(table.start_value, abs=5e-3)


def test_a_table_of_the_reachable_states_has_a_feature_for_each_of_those():
    model = penalised(discount=0.9)
    plan = as_plan_of_fvi(Exact(reachable=True).plan(model))
    states = plan.value_function.listed.T
    assert plan.basis.features(states) @ plan.weights == pytest.approx(Exact().plan(model).value(states))


def test_a_large_lake_is_planned_optimally_and_its_features_stay_small():
    model = fg.from_gymnasium(gym.make("FrozenLake-v1", desc=generate_random_map(60, 0.95, seed=2)), 0.99)
    plan, cells = FVI().plan(model), np.arange(0, 3600, 97)[:, None]
    assert Exact().evaluate(plan, model).start_value == pytest.approx(Exact().plan(model).start_value, rel=1e-6)
    assert np.array_equal(plan.value_function.basis.features(cells) @ plan.weights, plan.value(cells))
