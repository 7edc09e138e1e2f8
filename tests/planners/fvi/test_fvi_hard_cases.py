"""Models that tempt a planner into a confident, wrong answer."""

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.envs import sysadmin_model
from factored_gym.planners import ALP, FVI, Exact
from factored_gym.planners.fvi.auto import rounds
from factored_gym.planners.fvi.auto.trials import Trials
from tests.examples import SYSADMIN_OPTIMAL


def moves(n):
    return np.eye(n), np.eye(n)[np.maximum(np.arange(n) - 1, 0)], np.eye(n)[np.minimum(np.arange(n) + 1, n - 1)]


@pytest.mark.parametrize("n", [26, 45])
def test_the_far_corner_of_a_grid_is_found(n):
    stay, back, on = moves(n)
    model = fg.FactoredMDP(
        {"x": n, "y": n},
        ["left", "right", "down", "up"],
        [
            fg.Transition("x", ["x"], stay, {"left": back, "right": on}),
            fg.Transition("y", ["y"], stay, {"down": back, "up": on}),
        ],
        [fg.Reward([], -1)],
        {"x": 0, "y": 0},
        0.99,
        terminals=[fg.Terminal(["x", "y"], lambda x, y: x == y == n - 1)],
    )
    assert fg.evaluate(FVI(exact=False).plan(model), model, 1).lengths[0] == 2 * (n - 1)


@pytest.mark.parametrize(("noise", "penalty"), [(3, 0), (20, 0), (4, -1e4)])
def test_the_end_of_a_long_chain_is_found_amid_noise(noise, penalty):
    (_, back, on), bits = moves(100), [f"bit{k}" for k in range(noise)]
    model = fg.FactoredMDP(
        {"x": 100} | dict.fromkeys(bits, 2),
        ["back", "on", "forbidden"],
        [fg.Transition("x", ["x"], back, {"on": on}), *(fg.Transition(bit, [], [0.5, 0.5]) for bit in bits)],
        [fg.Reward(["x"], np.eye(100)[-1]), fg.Reward([], 0, {"forbidden": penalty})],
        dict.fromkeys(["x", *bits], 0),
        0.98,
    )
    assert fg.evaluate(FVI(exact=False).plan(model), model, 5).mean == pytest.approx(0.98**99 / 0.02, rel=1e-3)


@pytest.mark.parametrize("n", [8, 10])
@pytest.mark.parametrize("offset", [1e6, -1e6])
def test_a_constant_reward_changes_no_policy(n, offset):
    model, optimum = sysadmin_model(n, dynamics="ippc"), SYSADMIN_OPTIMAL["ippc", "ring", n][0]
    plan = FVI(exact=False).plan(model.replace(rewards=[*model.rewards, fg.Reward([], offset)]))
    assert Exact().evaluate(plan, model, check_model=False).start_value >= 0.995 * optimum
    assert plan.start_value - offset / 0.05 == pytest.approx(optimum, rel=0.01)


def test_a_huge_penalty_on_a_needless_action_loosens_no_tolerance():
    ring, optimum = sysadmin_model(), SYSADMIN_OPTIMAL["classic", "ring", 10][0]
    model = ring.replace(actions=[*ring.actions, "bad"], rewards=[*ring.rewards, fg.Reward([], 0, {"bad": -1e9})])
    assert Exact().plan(model).start_value == pytest.approx(optimum, abs=1e-6)
    assert Exact().evaluate(FVI(exact=False).plan(model), model).start_value >= 0.995 * optimum
    assert ALP().plan(model).start_value == pytest.approx(ALP().plan(ring).start_value, rel=1e-3)


def test_an_unreachable_state_may_allow_no_action():
    model = fg.FactoredMDP(
        {"x": 3},
        ["stay", "move"],
        [fg.Transition("x", ["x"], np.eye(3), {"move": np.eye(3)[[1, 1, 2]]})],
        [fg.Reward(["x"], [0, 1, 5])],
        {"x": 0},
        0.9,
        preconditions=[fg.Precondition(["stay", "move"], ["x"], [True, True, False])],
    )
    for planner in (FVI(), FVI(exact=False), Exact(), ALP(objective="start")):
        assert planner.plan(model).start_value == pytest.approx(9, abs=1e-5)


def test_rollouts_that_miss_a_rare_loss_give_no_certificate():
    model = fg.FactoredMDP(
        {"x": 2}, ["a"], [fg.Transition("x", [], [1 - 1e-7, 1e-7])], [fg.Reward(["x"], [1, -1e7])], {"x": 0}, 0.5
    )
    with pytest.raises(fg.PlanningError, match="missed rare, large losses"):
        fg.certify(fg.RandomPolicy(model), model, 100)


@pytest.mark.parametrize(
    ("planner", "horizon"), [(FVI(), 10**9), (Exact(), 10**9), (ALP(constraints="sampled", n_samples=10**8), None)]
)
def test_oversized_plans_are_refused(planner, horizon):
    with pytest.raises(fg.MemoryLimitError):
        planner.plan(sysadmin_model(8 if horizon else 30, horizon=horizon))


def test_rounds_are_not_fitted_to_the_episodes_that_score_them(monkeypatch):
    # On the ring of 1,000 such a fit scores itself about 25 too high, and displaces a better round.
    def trials_with(luck):
        trials = []

        class Recording(Trials):
            def __init__(self, basis, _, *rest):
                super().__init__(basis, luck, *rest)

            def play(self, *arguments):
                trials.append(super().play(*arguments))
                return trials[-1]

        monkeypatch.setattr(rounds, "Trials", Recording)
        FVI("singles", n_samples=500, rounds=1).plan(sysadmin_model(20))
        return trials

    (first,), (second,) = trials_with(0), trials_with(1)
    assert not np.array_equal(first.scores, second.scores)
    assert np.array_equal(first.visited, second.visited)
    assert np.array_equal(first.alternatives[:, -100:], second.alternatives[:, -100:])
