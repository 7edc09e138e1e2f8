import mdptoolbox.mdp
import numpy as np
import pytest
from quantecon.markov import DiscreteDP, backward_induction

import factored_gym as fg
from factored_gym.envs import sysadmin_model
from factored_gym.model.expectation import Contraction
from factored_gym.planners import Exact, to_arrays
from tests.brute_force import random_case
from tests.examples import SYSADMIN_OPTIMAL, pump


def quantecon(flat):
    return DiscreteDP(np.where(flat.legal, flat.rewards, -np.inf), flat.transitions.swapaxes(0, 1), flat.discount)


@pytest.mark.parametrize(("dynamics", "topology", "n"), SYSADMIN_OPTIMAL)
def test_sysadmin_values_match_the_reference(dynamics, topology, n):
    plan = Exact().plan(sysadmin_model(n, topology, dynamics))
    assert plan.value([[1] * n, [0] * n]) == pytest.approx(SYSADMIN_OPTIMAL[dynamics, topology, n], abs=1e-6)


@pytest.mark.parametrize("reachable", [False, True])
@pytest.mark.parametrize("method", ["value_iteration", "policy_iteration"])
@pytest.mark.parametrize("seed", range(8))
def test_values_match_quantecon_on_random_models(seed, method, reachable):
    model, flat = random_case(seed)
    expected, plan = (
        quantecon(flat).solve("policy_iteration").v,
        Exact(method, reachable=reachable).plan(model),
    )
    covered = flat.start > 0 if reachable else np.ones(len(expected), dtype=bool)
    for _ in expected:
        covered |= (flat.transitions * flat.legal.T[:, :, None])[:, covered].any(axis=(0, 1))
    states = flat.states[covered]
    assert (plan.n_samples, plan.guarantee) == (covered.sum(), "optimal")
    assert plan.value(states) == pytest.approx(expected[covered], abs=1e-6)
    assert plan.q_values(states) == pytest.approx(flat.q(expected)[covered], abs=1e-6)
    assert flat.q(expected)[covered, plan.policy(states)] == pytest.approx(expected[covered], abs=1e-6)
    assert plan.start_value == pytest.approx(flat.start @ expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_backward_induction_matches_quantecon(seed):
    model, flat = random_case(seed, horizon=5)
    expected, plan = backward_induction(quantecon(flat), 5)[0], Exact().plan(model)
    for t in range(5):
        assert plan.value(flat.states, t) == pytest.approx(expected[t], abs=1e-9)
    for reachable in (False, True):
        assert Exact(reachable=reachable).evaluate(plan, model).start_value == pytest.approx(flat.start @ expected[0])


@pytest.mark.parametrize("seed", range(6))
def test_any_policy_is_evaluated_exactly(seed):
    model, flat = random_case(seed)
    actions = (np.random.default_rng(seed).random(flat.legal.shape) * flat.legal).argmax(axis=1)
    exact = Exact().evaluate(lambda observation: actions[flat.number(observation)], model)
    assert exact.value(flat.states) == pytest.approx(flat.policy_values(actions), abs=1e-6)
    chances = flat.legal / flat.legal.sum(axis=1, keepdims=True)
    mixed = np.einsum("sa,ast->st", chances, flat.transitions)
    expected = np.linalg.solve(np.eye(len(mixed)) - flat.discount * mixed, (chances * flat.rewards).sum(axis=1))
    assert Exact().evaluate(fg.RandomPolicy(model), model).value(flat.states) == pytest.approx(expected, abs=1e-6)


def test_a_densely_connected_model_is_solved_in_slices():
    model = sysadmin_model(topology=[[other for other in range(8) if other != own] for own in range(8)])
    expected = DiscreteDP(*to_arrays(model).for_quantecon()).solve("policy_iteration").v
    fg.set_memory_limit("256KiB")
    assert Contraction(model.network).fixed
    assert Exact(tol=1e-7).plan(model).weights == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_exported_arrays_are_right_and_accepted_by_other_libraries(seed):
    model, flat = random_case(seed)
    exported, expected = to_arrays(model), flat.optimal_values()
    for name in ("states", "transitions", "rewards", "legal", "start"):
        assert getattr(exported, name) == pytest.approx(getattr(flat, name))
    assert DiscreteDP(*exported.for_quantecon()).solve("policy_iteration").v == pytest.approx(expected)
    toolbox = mdptoolbox.mdp.PolicyIteration(*exported.for_mdptoolbox())
    toolbox.run()
    assert list(toolbox.V) == pytest.approx(expected)


@pytest.mark.parametrize("reachable", [None, True, False])
def test_2_to_the_64_states_are_refused_with_a_pointer_to_fvi(reachable):
    with pytest.raises(fg.MemoryLimitError, match="FVI"):
        Exact(reachable=reachable).plan(sysadmin_model(64))


def test_few_reachable_states_among_2_to_the_80_are_solved():
    names = [f"cell{i}" for i in range(80)]
    shift = [fg.Transition(name, [names[i - 1]], np.eye(2)) for i, name in enumerate(names)]
    model = fg.FactoredMDP(
        dict.fromkeys(names, 2),
        ["go"],
        shift,
        [fg.Reward(["cell5"], [0, 1])],
        dict.fromkeys(names, 0) | {"cell0": 1},
        0.9,
    )
    plan = Exact().plan(model)
    assert (plan.n_samples, plan.start_value) == (80, pytest.approx(0.9**5 / (1 - 0.9**80)))
    with pytest.raises(fg.InputError, match="cannot be reached"):
        plan.policy([1] * 80)


def test_misuse_is_reported():
    with pytest.warns(fg.ConvergenceWarning):
        assert Exact(max_iterations=2).plan(pump()).guarantee == "none"
    with pytest.raises(fg.InputError, match="with a horizon"):
        Exact("policy_iteration").plan(pump(horizon=3))
    with pytest.raises(fg.ModelError, match="no action is legal"):
        Exact().plan(pump(preconditions=[fg.Precondition(["wait", "repair"], ["tank"], [True, True, False])]))
