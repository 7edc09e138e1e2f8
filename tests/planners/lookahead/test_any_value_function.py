"""Plans on a kind of value function that the package does not know, and the public operators."""

import itertools
import pickle

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.comparison.identity import describe
from factored_gym.planners import FVI, Exact, Plan, backup, greedy_policy
from factored_gym.planners.diagnosis import Claims, diagnose
from tests.random_networks import Judge, random_network


class Nearest:
    """The value of the nearest of some states, in Hamming distance."""

    def __init__(self, model, states, numbers):
        self.model, self.states, self.numbers = model, states, numbers

    def values(self, states, t):
        return self.numbers[(self.states[:, :, None] != states).sum(axis=1).argmin(axis=0)]


class Boaster:
    def __init__(self, model):
        self.model = model

    def values(self, states, t):
        return np.full(states.shape[1], 1e6)


def plan_on(value, guarantee="none"):
    return Plan(value, "mine", "by hand", "converged", guarantee, "")


def every_state(model):
    return np.array(list(itertools.product(*map(range, model.sizes))))


@pytest.fixture(scope="module", params=[{}, {"max_reboots": 2}], ids=["plain", "joint"])
def ring(request):
    model = fg.envs.sysadmin_model(4, **request.param)
    optimal, states = Exact().plan(model), every_state(model)
    return plan_on(Nearest(model, states, optimal.value(states))), optimal


def test_a_new_kind_is_evaluated_and_diagnosed(ring):
    plan, optimal = ring
    assert plan.start_value == pytest.approx(optimal.start_value)
    assert Exact().evaluate(plan, plan.model).start_value == pytest.approx(optimal.start_value, rel=2e-3)
    plain, controlled = (fg.evaluate(plan, plan.model, 50, max_steps=150, control=each) for each in (None, plan))
    assert controlled.stderr < plain.stderr / 3
    assert controlled.mean == pytest.approx(optimal.start_value, rel=0.01)
    assert plan.diagnosis.trusted
    assert plan.diagnosis.earned.mean == pytest.approx(optimal.start_value, rel=0.02)


def test_a_new_kind_is_explained_and_summarised(ring):
    plan, optimal = ring
    state = [1, 0, 1, 1]
    explanation = plan.explain(state)
    assert explanation.action == optimal.explain(state).action
    assert explanation.alternatives
    for other in explanation.alternatives:
        action = other.action if plan.model.action_variables else plan.model.actions.index(other.action)
        assert other.q == pytest.approx(plan.q_value(state, action))
        assert other.q == pytest.approx(optimal.q_value(state, action), abs=0.2)
    assert plan.rules(episodes=10).agreement > 0.9
    assert np.array_equal(plan.lookahead_policy()(state), optimal.policy(state))
    assert "mine by hand" in repr(plan)


def test_a_new_kind_is_carried_to_a_larger_model():
    small = fg.envs.sysadmin_model(8)
    states = every_state(small)
    plan = plan_on(Nearest(small, states, Exact().plan(small).value(states)))
    larger = plan.transfer(fg.envs.sysadmin_model(12))
    assert Exact().evaluate(larger, larger.model).start_value > 0.98 * 159.916039


def test_saving_a_new_kind_is_refused_and_keeps_the_old_file(ring, tmp_path):
    plan, optimal = ring
    optimal.save(tmp_path / "plan.npz")
    with pytest.raises(fg.InputError, match="a plan on a Nearest cannot be saved"):
        plan.save(tmp_path / "plan.npz")
    assert fg.load_plan(tmp_path / "plan.npz").guarantee == "optimal"


def test_comparisons_tell_values_of_a_new_kind_apart(ring):
    plan, _ = ring
    value = plan.value_function
    assert describe(plan) == describe(pickle.loads(pickle.dumps(plan.policy)))
    assert describe(plan) != describe(plan_on(Nearest(plan.model, value.states, -value.numbers)))


@pytest.mark.parametrize("guarantee", ["none", "optimal"])
def test_a_boaster_is_not_trusted(ring, guarantee):
    diagnosis = plan_on(Boaster(ring[0].model), guarantee).diagnosis
    assert not diagnosis.trusted
    assert diagnosis.claimed == pytest.approx(1e6)
    assert any("promise" in reason for reason in diagnosis.reasons)


def test_a_policy_without_values_is_judged_by_its_play(ring):
    class Idle(fg.Policy):
        def act(self, observations, t):
            return np.zeros((len(observations), *self.model.spaces.action_shape), dtype=int)

    _, optimal = ring
    idle, best = (diagnose(p, Claims(0.95), np.random.default_rng(0)) for p in (Idle(optimal.model), optimal.policy))
    assert "less than acting at random" in idle.reasons[0]
    assert best.trusted
    assert best.claimed is None
    assert best.earned.mean == pytest.approx(optimal.start_value, rel=0.03)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_a_backup_is_that_of_the_brute_force(monkeypatch, seed, joint):
    monkeypatch.setattr("factored_gym.planners.lookahead.sampled._SCENARIOS", (4096, 4096))
    arguments = random_network(seed, horizon=2 if seed % 4 == 3 else None, joint=joint)
    model, flat = fg.FactoredMDP(**arguments), Judge(arguments).step(0)
    table = np.random.default_rng(seed).normal(size=model.sizes)
    later = np.where(model.network.terminal(flat.states.T, 1), 0, table[tuple(flat.states.T)])
    expected = flat.q(later, model.discount)
    policy = greedy_policy(lambda states: table[tuple(states.T)], model)
    tolerance = 0.04 if policy._lookahead.is_sampled else 1e-8
    assert backup(lambda states: table[tuple(states.T)], model, flat.states) == pytest.approx(
        expected.max(axis=1), abs=tolerance
    )
    chosen = policy(flat.states)
    numbers = np.ravel_multi_index(chosen.T, model.spaces.action_sizes) if joint else chosen
    assert expected[np.arange(len(later)), numbers] == pytest.approx(expected.max(axis=1), abs=2 * tolerance)


@pytest.mark.parametrize("bounds", [{"at_most": 5}, {"at_most": 5, "at_least": 5}])
def test_among_too_many_joint_actions_to_list_the_search_keeps_the_budget(bounds):
    lamps, switches = ([f"{name}_{i}" for i in range(24)] for name in ("lamp", "switch"))
    model = fg.FactoredMDP(
        variables=dict.fromkeys(lamps, 2),
        action_variables=dict.fromkeys(switches, 2),
        transitions=[fg.Transition(lamp, [switch], np.eye(2)) for lamp, switch in zip(lamps, switches, strict=True)],
        rewards=[fg.Reward([switch], [0, -1]) for switch in switches],
        constraints=[fg.Budget(switches, **bounds)],
        start=dict.fromkeys(lamps, 0),
        discount=0.5,
    )
    worth, dark = 4 + np.random.default_rng(0).permutation(24), np.zeros(24, dtype=int)
    assert np.array_equal(greedy_policy(lambda states: states @ worth, model)(dark), worth >= 23)
    assert backup(lambda states: states @ worth, model, dark) == pytest.approx(0.5 * (23 + 24 + 25 + 26 + 27) - 5)
    plan = plan_on(greedy_policy(lambda states: states @ worth, model).value_function)
    assert plan.action_search == "search"
    assert plan.explain(dark).alternatives[0].gap == pytest.approx(0.5)


def test_the_optimal_values_are_a_fixed_point_of_the_backup():
    model = fg.envs.sysadmin_model(4).replace(horizon=5)
    optimal, states = Exact().plan(model), every_state(model)
    for t in (0, 4):
        assert backup(optimal, model, states, t) == pytest.approx(optimal.value(states, t))
        assert backup(optimal.value, model, states, t) == pytest.approx(optimal.value(states, t), abs=0.15)


def test_a_plan_serves_another_model_with_its_variables():
    model = fg.envs.sysadmin_model(3)
    plan, myopic = FVI().plan(model), model.replace(discount=0)
    assert backup(plan, myopic, [1, 1, 1]) == pytest.approx(4)  # the server counts twice
    with pytest.raises(fg.InputError, match="other variables"):
        backup(plan, fg.envs.sysadmin_model(4), [1, 1, 1, 1])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (lambda states: 1.0, "one number for each row"),
        (lambda states: np.full(len(states), np.nan), "gave nan for"),
        (lambda states: "high", "must return numbers"),
        (np.zeros(8), "must be a plan, or a function"),
        (fg.RandomPolicy(fg.envs.sysadmin_model(3)), "must be a plan, or a function"),
    ],
)
def test_a_bad_value_is_named(value, message):
    with pytest.raises(fg.InputError, match=message):
        backup(value, fg.envs.sysadmin_model(3), [1, 1, 1])
