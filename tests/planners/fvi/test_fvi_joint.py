"""The default FVI with joint actions, on models too large for a table of features, and its saved plans."""

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import FVI, Exact
from tests.examples import DATA


def random_plant(seed):
    """Eight units that each read a neighbour, a switch and a shared shock. Only four switches may be on."""
    random = np.random.default_rng(seed)
    units, switches = {f"x{i}": int(random.choice([2, 3])) for i in range(8)}, {f"a{j}": 2 for j in range(7)}
    sizes, transitions = units | switches | {"shock": 2}, []
    for i, unit in enumerate(units):
        parents = list(dict.fromkeys([unit, f"x{random.integers(8)}", f"a{i % 7}", "shock"]))
        rows = random.dirichlet(np.full(sizes[unit], 0.5), size=[sizes[parent] for parent in parents])
        transitions.append(fg.Transition(unit, parents, rows))
    return fg.FactoredMDP(
        units,
        action_variables=switches,
        intermediates=[fg.Intermediate("shock", 2, [], [0.4, 0.6])],
        transitions=transitions,
        rewards=[
            *(fg.Reward([unit], random.normal(size=size)) for unit, size in units.items()),
            *(fg.Reward([switch], [0, -0.2 * random.random()]) for switch in switches),
        ],
        constraints=[fg.Budget(list(switches), at_most=4)],
        start=dict.fromkeys(units, 0),
        discount=0.9,
    )


@pytest.mark.parametrize("seed", range(2))
def test_it_gets_nearly_all_the_way_from_random_to_optimal(seed):
    model, exact = random_plant(seed), Exact(tol=1e-4)
    plan = FVI(exact=False).plan(model)
    assert plan.action_search == "elimination"
    assert not plan.basis.is_table
    by_chance, best = exact.evaluate(fg.RandomPolicy(model), model).start_value, exact.plan(model).start_value
    assert exact.evaluate(plan, model).start_value - by_chance > 0.995 * (best - by_chance)


def pumps():
    """The model of tests/data/plan_v2_joint.npz. A pump that runs fills its tank, which pays 1 or 2 for that step."""
    return fg.FactoredMDP(
        {"east": 2, "west": 2},
        action_variables={"run_east": ["off", "on"], "run_west": 2},
        transitions=[fg.Transition(tank, [f"run_{tank}"], np.eye(2)) for tank in ("east", "west")],
        rewards=[fg.Reward(["east'"], [0, 1]), fg.Reward(["west'"], [0, 2])],
        constraints=[
            fg.Budget({"run_east": 0.5, "run_west": 0.5}, at_most=0.5, at_least=0),
            fg.Constraint(["west", "run_west"], lambda full, running: not (full and running)),
        ],
        start={"east": 0, "west": 0},
        discount=0.5,
    )


def test_a_saved_plan_with_joint_actions_opens_whole():
    plan = fg.load_plan(DATA / "plan_v2_joint.npz")
    assert plan.model == pumps()
    assert plan.policy([[0, 0], [0, 1]]).tolist() == [[0, 1], [1, 0]]
    assert plan.start_value == pytest.approx((2 + 0.5 * 1) / (1 - 0.25))
