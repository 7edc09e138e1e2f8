"""Plans that are carried to other models, and plans that start from them."""

from dataclasses import replace

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.envs import epidemic_model, highway_model, sysadmin_model
from factored_gym.planners import FVI, BasisFunction, Exact, Plan
from factored_gym.planners.values.linear import LinearValue, make_basis


@pytest.fixture(scope="module")
def small():
    return FVI().plan(sysadmin_model(20))


def with_values(model, basis, weights):
    return Plan(LinearValue(make_basis(model, basis), np.array(weights)), "FVI", "auto", "converged", "none", "")


def test_a_small_rings_plan_has_most_of_a_fresh_plans_lead_on_a_large_one(small):
    env = fg.envs.sysadmin.SysAdminEnv(n_machines=200)
    carried, fresh = small.transfer(env), FVI().plan(env)
    base, ours, theirs = (
        fg.evaluate(policy, env, 200, max_steps=60, control=fresh).mean
        for policy in (env.heuristic_policy(), carried, fresh)
    )
    assert theirs - base > 6
    assert ours - base > 0.9 * (theirs - base)
    assert (carried.method, carried.guarantee, carried.model) == ("transfer", "none", env.model)
    assert carried.diagnosis.trusted
    assert carried.diagnosis.earned.mean > 1000 > small.diagnosis.earned.mean
    assert carried.start_value == pytest.approx(fresh.start_value, rel=0.01)


def test_values_go_by_role_and_steps_left_and_not_by_name_or_place():
    source = sysadmin_model(12, horizon=3)
    basis = [BasisFunction([name], [0, 7 if name == "machine_0" else 2]) for name in source.variable_names]
    ring = sysadmin_model(30, horizon=5)
    rewards = [fg.Reward([name], [0, 1 + (name == "machine_9")]) for name in ring.variable_names]
    carried = with_values(source, basis, np.outer([3, 2, 1], np.ones(12))).transfer(ring.replace(rewards=rewards))
    for t, scale in enumerate([3, 3, 3, 2, 1]):
        losses = carried.value(np.ones(30, dtype=int), t) - carried.value(1 - np.eye(30, dtype=int), t)
        np.testing.assert_allclose(losses, scale * np.where(np.arange(30) == 9, 7, 2), rtol=0.03)


def test_a_table_is_carried_too_and_the_result_is_saved(tmp_path):
    average = sysadmin_model(12).replace(criterion="average", discount=None)
    carried = Exact().plan(sysadmin_model(8)).transfer(average)
    carried.save(tmp_path / "plan.npz")
    loaded = fg.load_plan(tmp_path / "plan.npz")
    assert loaded.diagnosis == carried.diagnosis
    assert loaded.gain == pytest.approx(Exact().plan(average).gain, rel=0.02)


def test_the_same_model_keeps_its_policy(small):
    states = np.random.default_rng(0).integers(2, size=(200, 20))
    np.testing.assert_array_equal(small.transfer(sysadmin_model(20)).policy(states), small.policy(states))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sysadmin_model(topology=[[3], [0], [0, 1], [2]]), "'machine_2' plays a role .* same transition"),
        (sysadmin_model(30, dynamics="ippc"), "'machine_0' plays a role"),
        (highway_model(), "'lane' plays a role .* same values"),
    ],
)
def test_an_unknown_role_is_refused_with_its_variable(small, model, message):
    for call in (small.transfer, FVI(warm_start=small).plan):
        with pytest.raises(fg.InputError, match=message):
            call(model)


def test_bad_arguments_are_refused(small):
    with pytest.raises(fg.InputError, match="warm_start needs a Plan"):
        FVI(warm_start=small.weights)
    with pytest.raises(fg.InputError, match="projection='auto'"):
        FVI(projection="normalized", warm_start=small)
    with pytest.raises(fg.InputError, match="no value for some states"):
        Exact(reachable=True).plan(fg.envs.coffee_robot_model()).transfer(fg.envs.coffee_robot_model())


def test_a_grid_that_is_nearly_all_edge_warns_on_a_large_one():
    # It is far ahead of random play there, but keeps under half of a fresh plan's lead over the heuristic.
    source = FVI().plan(sysadmin_model(9, "grid"))
    with pytest.warns(fg.PlanQualityWarning, match="less than a quick fit"):
        source.transfer(sysadmin_model(900, "grid"), seed=2)


def test_a_poor_transfer_warns_and_a_warm_start_mends_it():
    model, source = epidemic_model(100), FVI(rounds=2).plan(epidemic_model(30))
    with pytest.warns(fg.PlanQualityWarning, match="less than a quick fit.*warm_start"):
        carried = source.transfer(model)
    refined = FVI(warm_start=carried, rounds=2).plan(model)
    assert [each.recipe.split(",")[0] for each in refined.rounds] == ["warm start", "shared weights", "shared weights"]
    before, after = (fg.evaluate(plan, fg.FactoredEnv(model), 50, max_steps=60).returns for plan in (carried, refined))
    gain = fg.Estimate.of(after - before)
    assert gain.mean > 3 * gain.stderr


def test_doubts_about_the_first_plan_are_carried_too(small):
    doubted = replace(small, verdict=replace(small.verdict, reasons=("It is poor.",)))
    with pytest.warns(fg.PlanQualityWarning, match="first plan was not trusted"):
        doubted.transfer(small.model)


def test_a_plan_that_shared_features_cannot_express_warns():
    names = list("abcdef")  # a reward for an even number of ones, which no feature of a few variables sees
    model = fg.FactoredMDP(
        variables=dict.fromkeys(names, (0, 1)),
        actions=["wait", "flip"],
        transitions=[fg.Transition("a", ["a"], lambda a: a, {"flip": fg.Override(["a"], lambda a: 1 - a)})]
        + [fg.Transition(name, [name], [[0.97, 0.03], [0.03, 0.97]]) for name in names[1:]],
        rewards=[fg.Reward(names, lambda *bits: 1 - sum(bits) % 2)],
        start=dict.fromkeys(names, 0),
        discount=0.9,
    )
    with pytest.warns(fg.PlanQualityWarning, match="the first plan loses"):
        Exact().plan(model).transfer(model.replace(discount=0.95))


def test_a_warm_start_takes_other_numbers_and_is_kept_if_no_round_beats_it(small):
    optimal = Exact().plan(model := sysadmin_model(8, dynamics="ippc"))
    refined = FVI(warm_start=Exact().plan(sysadmin_model(8)), exact=False).plan(model)
    assert Exact().evaluate(refined, model).start_value == pytest.approx(optimal.start_value, rel=1e-3)
    kept = FVI([BasisFunction([], 1)], warm_start=small, rounds=1).plan(small.model)
    assert "keeps its values" in kept.explanation
    np.testing.assert_array_equal(kept.weights[1:], small.weights[1:])
    assert "the best of them is not trusted" in kept.diagnosis.reasons[0]


def test_a_warm_start_leaves_given_samples_as_they_are(small):
    samples = np.unique(np.random.default_rng(0).integers(2, size=(300, 20)), axis=0)
    assert FVI("singles", samples=samples, warm_start=small).plan(small.model).rounds[1].n_samples == len(samples)
