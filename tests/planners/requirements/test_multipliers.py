"""The default planner under requirements, against the exact optimum."""

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import FVI, Exact
from tests.shops import base_stock, shop


def ring(*requirements):
    """Five machines. Reboots are counted, and those of the server by themselves."""
    model = fg.envs.sysadmin_model(5, discount=0.8)
    reboots = fg.Measure("reboots", [fg.ACTION], lambda action: action != "wait")
    server = fg.Measure("server", [], 0, {"reboot_0": 1})
    return model.replace(measures=[reboots, server], requirements=requirements)


FEW_REBOOTS = fg.Requirement("reboots", at_most=1.5)


def test_a_small_model_gets_the_optimum_and_its_lead():
    model = shop(requirements=[fg.Requirement("lost", at_most=0.05, per="asked")])
    rule = fg.RulePolicy(model, base_stock, level=10)
    plan = FVI(baseline=rule).plan(model)
    assert (plan.method, plan.guarantee, plan.gain) == ("table", "optimal", pytest.approx(Exact().plan(model).gain))
    lead = plan.diagnosis.lead
    assert abs(lead.mean - (plan.gain - Exact().evaluate(rule, model).gain)) < 3 * lead.stderr < lead.mean


@pytest.mark.parametrize("others", [[], [fg.Requirement("server", at_least=0.6, per="reboots")]], ids=["one", "two"])
def test_multipliers_come_near_the_optimum_and_the_plan_saves_whole(others, tmp_path):
    model = ring(FEW_REBOOTS, *others)
    FVI(exact=False).plan(model).save(tmp_path / "plan.npz")
    plan, best = fg.load_plan(tmp_path / "plan.npz"), Exact().plan(model)
    value = Exact().evaluate(plan, model)
    assert plan.diagnosis.trusted
    assert value.measures["reboots"] <= 1.5 * 1.04
    assert not others or value.measures["server"] >= 0.57 * value.measures["reboots"]
    assert value.start_value == pytest.approx(best.start_value, rel=0.01) == plan.start_value
    level = plan.requirements[0].level
    assert abs(level.mean - value.measures["reboots"]) < 3 * level.stderr
    assert plan.requirements[0].price == pytest.approx(best.requirements[0].price, rel=0.5)


def test_a_requirement_that_costs_nothing_has_no_price():
    model = ring(fg.Requirement("reboots", at_most=10))
    plan = FVI(exact=False).plan(model)
    assert plan.requirements[0].price == 0
    assert Exact().evaluate(plan, model).start_value == pytest.approx(Exact().plan(ring()).start_value, rel=1e-3)


def test_one_that_is_out_of_reach_gives_the_best_level_that_was_found():
    with pytest.raises(fg.PlanningError, match="'reboots at least 6': the highest level that was found is") as error:
        FVI(exact=False).plan(ring(fg.Requirement("reboots", at_least=6)))
    assert float(str(error.value).split()[-1]) == pytest.approx(np.sum(0.8 ** np.arange(99)), rel=0.002)
