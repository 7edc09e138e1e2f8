"""Huge penalties, tiny rewards and large constants change no plan that they should not."""

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.envs import sysadmin_model
from factored_gym.planners import ALP, FVI, Exact
from tests.examples import SYSADMIN_OPTIMAL
from tests.undiscounted_examples import flat_model, moves_to, slippery_grid

HUGE = -1e30
WEAR = [[0.6, 0.4, 0, 0], [0, 0.5, 0.5, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
RENEW, WRECK = np.eye(4)[[0, 0, 0, 3]], np.eye(4)[[3, 3, 3, 3]]
RUN, SERVICE = np.array([9.0, 5, 1, 0]), np.array([-2.0, -2, -2, 0])
WORKING = [[0], [1], [2]]


def lathe(rewards, **objective):
    """It wears in three levels. Forcing it wrecks it for good, which is level 3."""
    return fg.FactoredMDP(
        {"wear": 4},
        ["force", "run", "service"],
        [fg.Transition("wear", ["wear"], WEAR, {"service": RENEW, "force": WRECK})],
        rewards,
        {"wear": 0},
        **objective or {"discount": 0.95},
    )


def reference(horizon):
    """Values and actions by plain value iteration on the three working levels, without forcing."""
    values = np.zeros(3)
    for _ in range(horizon or 2000):
        q = np.array([RUN[:3], SERVICE[:3]]) + 0.95 * np.array([WEAR, RENEW])[:, :3, :3] @ values
        values = q.max(axis=0)
    return values, 1 + q.argmax(axis=0)


def paid(default, **overrides):
    return fg.Reward(["wear"], default, overrides)


CASES = {  # the rewards; and the factor and the constant that turn the ordinary rewards into them
    "action": ([paid(RUN, service=SERVICE, force=[HUGE] * 4)], 1, 0),
    "cell": ([paid(RUN, service=[HUGE, -2, -2, 0], force=[0] * 4)], 1, 0),
    "terms of their own": (
        [paid(RUN, service=SERVICE), fg.Reward([], 0, {"force": HUGE}), fg.Reward([], 0, {"force": -1e20})],
        1,
        0,
    ),
    "default table": ([paid([HUGE] * 4, run=RUN, service=SERVICE)], 1, 0),
    "state": ([paid(RUN, service=SERVICE, force=[0.5] * 4), paid([0, 0, 0, HUGE])], 1, 0),
    "tiny": ([paid(1e-12 * RUN, service=1e-12 * SERVICE)], 1e-12, 0),
    "constant": ([paid(RUN, service=SERVICE), fg.Reward([], 1e9)], 1, 1e9),
    "constant cost": ([paid(RUN - 1e9, service=SERVICE - 1e9)], 1, -1e9),
}
PLANNERS = {
    "value iteration": (Exact("value_iteration"), None),
    "policy iteration": (Exact("policy_iteration"), None),
    "reachable": (Exact(reachable=True), None),
    "backward induction": (Exact(), 30),
    "FVI": (FVI(), None),
    "FVI with weights": (FVI("full"), None),
    "FVI with a horizon": (FVI("full"), 30),
    "the paper's FVI": (FVI("full", "normalized"), None),
    "ALP": (ALP(), None),
    "sampled ALP": (ALP(constraints="sampled"), None),
}


@pytest.mark.parametrize("planner", PLANNERS)
@pytest.mark.parametrize("case", CASES)
def test_values_and_actions_are_those_of_the_ordinary_rewards(case, planner):
    rewards, factor, constant = CASES[case]
    solver, horizon = PLANNERS[planner]
    plan = solver.plan(lathe(rewards, discount=0.95, horizon=horizon))
    values, actions = reference(horizon)
    steps = (1 - 0.95 ** (horizon or np.inf)) / 0.05
    assert plan.converged
    assert (plan.value(WORKING) - constant * steps) / factor == pytest.approx(values, rel=2e-4)
    assert plan.policy(WORKING).tolist() == [plan.policy(state) for state in WORKING] == actions.tolist()


@pytest.mark.parametrize("reachable", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_evaluation_and_certificates(case, reachable):
    rewards, factor, constant = CASES[case]
    values, actions = reference(None)
    model = lathe(rewards)

    def policy(observations):
        return np.append(actions, 1)[observations[..., 0]]

    policy.batched = True
    exact = Exact(reachable=reachable).evaluate(policy, model)
    assert (exact.value(WORKING) - 20 * constant) / factor == pytest.approx(values, rel=1e-5)
    if not reachable:
        certificate = fg.certify(policy, model, 200, confidence=0.999)
        lower, upper = ((limit - 20 * constant) / factor for limit in (certificate.lower, certificate.upper))
        assert 0.95 * values[0] < lower < values[0] < upper + 1e-4 < 1.001 * values[0]


@pytest.mark.parametrize("method", ["value_iteration", "policy_iteration"])
@pytest.mark.parametrize("case", CASES)
def test_the_gain_is_that_of_the_ordinary_rewards(case, method):
    rewards, factor, constant = CASES[case]
    plan = Exact(method).plan(lathe(rewards, criterion="average"))
    # Running until the first wear takes 2.5 steps at 9, and the service one at -2.
    assert (plan.gain - constant) / factor == pytest.approx((2.5 * 9 - 2) / 3.5, rel=1e-4)
    assert plan.guarantee == "optimal"


@pytest.mark.parametrize("in_default", [False, True])
@pytest.mark.parametrize("unit", [1, 1e-12])
def test_the_myopic_policy_tells_close_rewards_apart(unit, in_default):
    run, service = unit * np.array([2, 1, 1, 0]), unit * np.array([1, 1.001, 1, 0])
    reward = paid([HUGE] * 4, run=run, service=service) if in_default else paid(run, service=service, force=[HUGE] * 4)
    assert fg.MyopicPolicy(lathe([reward]))(WORKING).tolist() == [1, 2, 1]


@pytest.mark.parametrize("discount", [1, 0.9])
@pytest.mark.parametrize(
    "planner", [Exact("value_iteration"), Exact("policy_iteration"), FVI(), FVI("full"), ALP("full")]
)
def test_a_shortest_path_goes_round_a_forbidden_cell(planner, discount):
    costs = np.where(np.eye(5) * np.arange(5) == 2, HUGE, -1)
    plan = planner.plan(slippery_grid(5, slip=0, rewards=[fg.Reward(["x0", "x1"], costs)], discount=discount))
    assert plan.start_value == pytest.approx(-sum(discount**t for t in range(8)), rel=1e-4)


def test_a_wrecked_state_does_not_blur_a_fit_that_is_no_table():
    ring, optimum = sysadmin_model(10), SYSADMIN_OPTIMAL["classic", "ring", 10][0]
    model = ring.replace(
        variables={**ring.variables, "wrecked": 2},
        actions=[*ring.actions, "wreck"],
        transitions=[*ring.transitions, fg.Transition("wrecked", ["wrecked"], np.eye(2), {"wreck": [[0, 1], [0, 1]]})],
        rewards=[*ring.rewards, fg.Reward(["wrecked"], [0, HUGE]), fg.Reward([], 0, {"wreck": 100})],
        start={**ring.start, "wrecked": 0},
    )
    plan = FVI(rounds=3).plan(model)
    assert Exact().evaluate(plan, model).start_value >= 0.99 * optimum
    assert plan.start_value == pytest.approx(optimum, rel=0.02)
    assert "Huge penalties" in plan.explanation


@pytest.mark.parametrize("planner", [Exact(), FVI(), FVI("full"), ALP()])
def test_a_penalty_that_cannot_be_avoided_is_counted_in_full(planner):
    model = flat_model(moves_to([1, 2, 2]), [[1, HUGE, 2]], discount=0.5)
    assert planner.plan(model).start_value == pytest.approx(HUGE / 2, rel=1e-6)


def test_values_that_overflow_are_refused():
    with np.errstate(all="ignore"), pytest.raises(fg.PlanningError, match="overflow"):
        Exact().plan(flat_model(moves_to([1, 1]), [[1, -1e308]], discount=0.9))


@pytest.mark.parametrize(
    "planner", [Exact(), Exact("policy_iteration"), FVI(exact=False), FVI("singles", "normalized"), ALP()]
)
def test_values_beyond_the_largest_float_are_refused(planner):
    with pytest.raises(fg.PlanningError, match="overflow"):
        planner.plan(flat_model(moves_to([0, 0], [1, 1]), [[1e307, 5e306]] * 2, discount=0.99))


@pytest.mark.parametrize("planner", [Exact(), FVI(exact=False)])
@pytest.mark.parametrize("objective", [{"horizon": 50}, {"criterion": "average"}, {"ends": [3]}])
def test_values_overflow_under_every_criterion(planner, objective):
    with pytest.raises(fg.PlanningError, match="overflow"):
        planner.plan(flat_model(moves_to([1, 2, 3, 3]), [[1e308, 9e307, 8e307, 0]], **objective))
