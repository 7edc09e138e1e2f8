"""Plans under requirements, against a linear program on the brute force's flat arrays."""

import numpy as np
import pytest
from scipy.optimize import linprog

import factored_gym as fg
from factored_gym.planners import ALP, FVI, Exact, PolicyIteration
from tests.brute_force import flatten, random_arguments
from tests.examples import DATA
from tests.shops import shop

pytestmark = pytest.mark.filterwarnings("ignore::factored_gym.ModelWarning")

FILL_RATE = fg.Requirement("lost", at_most=0.05, per="asked")
CRITERIA = {
    "discounted": {},
    "horizon": {"horizon": 3},
    "average": {"criterion": "average", "discount": None},
    "total": {"discount": 1},
}


class Primal:
    """Occupancies x[t, state, action], with every flow written out densely."""

    def __init__(self, arguments, terms):
        flat = flatten(arguments)
        n, n_actions = flat.rewards.shape
        steps = arguments["horizon"] or 1
        moves = flat.transitions.transpose(2, 1, 0).reshape(n, -1)
        leaves = np.kron(np.eye(n), np.ones(n_actions))
        discount = flat.discount or 1
        if arguments["horizon"]:
            self.flows = np.kron(np.eye(steps), leaves) - discount * np.kron(np.eye(steps, k=-1), moves)
        else:
            self.flows = leaves - discount * moves
        self.supply = np.pad(flat.start, (0, n * (steps - 1)))
        goes_on = np.tile(~flat.terminal, steps)
        self.flows, self.supply = self.flows[goes_on], self.supply[goes_on]
        self.bounds = [
            (0, None if is_open else 0) for is_open in (flat.legal & ~flat.terminal[:, None]).ravel()
        ] * steps
        if arguments.get("criterion") == "average":  # with occupancies of the way to the long run
            self.flows = np.block([[self.flows, 0 * leaves], [leaves, self.flows]])
            self.supply, self.bounds = np.concatenate([np.zeros(n), flat.start]), self.bounds * 2
        rows = (np.tile(flatten(arguments | {"rewards": part}).rewards.ravel(), steps) for part in terms.values())
        self.rows = {name: np.pad(row, (0, len(self.bounds) - len(row))) for name, row in zip(terms, rows, strict=True)}

    def best(self, gains, rows=(), limits=()):
        rows = np.reshape(rows, (len(limits), len(gains)))
        result = linprog(-gains, rows, np.array(limits), self.flows, self.supply, self.bounds)
        return (-result.fun, result.x) if result.status == 0 else (None, None)


def constrained_case(seed, criterion):
    """A limit on one measure, and in every other model one on a ratio, each halfway to the best that it can be."""
    arguments = random_arguments(seed, preconditions=seed % 3 == 2, n_variables=3) | CRITERIA[criterion]
    if criterion == "total" or (seed % 2 and criterion != "average"):
        arguments["variables"]["over"], arguments["start"]["over"] = 2, 0
        arguments["transitions"].append(fg.Transition("over", [], np.array([0.8, 0.2]), {"a0": np.array([0.6, 0.4])}))
        arguments["terminals"] = [fg.Terminal(["over"], np.array([False, True]))]
    paid, first, second = arguments["rewards"]
    terms = {"paid": [paid], "first": [first], "second": [second], "load": [fg.Reward([], 1, {"a1": 2})]}
    primal = Primal(arguments, terms)
    row = primal.rows
    free = primal.best(row["paid"])[1]
    least = primal.best(-row["first"])[1]
    middle = (free + least) / 2
    limit = row["first"] @ middle + 1e-7
    requirements, rows, limits = [fg.Requirement("first", at_most=limit)], [row["first"]], [limit]
    if seed % 4 > 1:
        ratio = (row["second"] @ middle) / (row["load"] @ middle) - 1e-7
        requirements.append(fg.Requirement("second", at_least=ratio, per="load"))
        rows, limits = [*rows, ratio * row["load"] - row["second"]], [*limits, 0]
    counted = [(name, part[0]) for name, part in terms.items() if name != "paid"]
    measures = [fg.Measure(name, part.scope, part.table, part.overrides) for name, part in counted]
    model = fg.FactoredMDP(**arguments | {"rewards": [paid], "measures": measures, "requirements": requirements})
    return model, primal.best(row["paid"], rows, limits)[0]


@pytest.mark.parametrize("criterion", CRITERIA)
def test_constrained_optima_are_those_of_an_independent_program(criterion):
    n_binding = 0
    for seed in range(25):
        model, right = constrained_case(seed, criterion)
        plan = Exact(progress=False).plan(model)
        assert (plan.start_value if plan.gain is None else plan.gain) == pytest.approx(right, abs=1e-5), seed
        assert plan.requirements[0].level.mean <= model.requirements[0].at_most + 1e-6, seed
        n_binding += plan.requirements[0].price > 0
    assert n_binding > 7


@pytest.fixture(scope="module")
def plan():
    return Exact().plan(shop(requirements=[FILL_RATE]))


def test_the_random_policy_keeps_the_level_in_simulation_and_is_seeded(plan):
    assert (plan.guarantee, plan.requirements[0].level.mean) == ("optimal", pytest.approx(0.05))
    result, again, controlled = (fg.evaluate(plan, plan.model, 300, control=each) for each in (None, None, plan))
    assert np.array_equal(result.returns, again.returns)
    for estimate, right in [(result.ratio("lost", "asked"), 0.05), (result.discounted, plan.gain)]:
        assert abs(estimate.mean - right) < 3 * estimate.stderr
    assert abs(controlled.mean - plan.gain) < 3 * controlled.stderr < 3 * result.stderr
    assert len({plan.decide({"stock": s, "due": d})["order"] for s in range(6) for d in range(6)}) > 1


def test_the_price_is_the_slope_of_the_best_return(plan):
    eased = Exact().plan(shop(requirements=[fg.Requirement("lost", at_most=0.05 + 1e-5, per="asked")]))
    assert plan.requirements[0].price == pytest.approx((eased.gain - plan.gain) / 1e-5, rel=1e-3)
    idle = Exact().plan(shop(requirements=[fg.Requirement("lost", at_most=2)]))
    assert (idle.requirements[0].price, idle.gain) == (0, pytest.approx(Exact().plan(shop()).gain))
    assert idle.gain > plan.gain


def test_an_impossible_requirement_gives_the_best_level():
    # With at most one unit a step, 1 of the 2.15 that are asked for can be sold, but for an overflowing shelf.
    model = shop(constraints=[fg.Budget(["order"], at_most=1)], requirements=[FILL_RATE])
    with pytest.raises(fg.PlanningError, match="'lost per asked at most 0.05': the lowest level is 0.53488"):
        Exact().plan(model)
    with pytest.raises(fg.PlanningError, match="'holding at least -0.1' together with 'lost per.*highest level is -"):
        Exact().plan(shop(requirements=[FILL_RATE, fg.Requirement("holding", at_least=-0.1)]))


def test_a_model_without_a_step_is_refused():
    over = fg.Terminal(["stock"], lambda stock: stock == 0)
    with pytest.raises(fg.ModelError, match="every start state is terminal"):
        Exact().plan(shop(discount=0.9, terminals=[over], requirements=[FILL_RATE]))


def fork(**changes):
    """The first action settles for good on a place that pays 3 and is noisy, or on one that pays 1."""
    arguments = {
        "variables": {"place": ["start", "rich", "calm"]},
        "actions": ["left", "right"],
        "transitions": [fg.Transition("place", ["place"], np.eye(3)[[1, 1, 2]], {"right": np.eye(3)[[2, 1, 2]]})],
        "rewards": [fg.Reward(["place"], [0, 3, 1])],
        "measures": [fg.Measure("noise", ["place"], [0, 1, 0])],
        "requirements": [fg.Requirement("noise", at_most=0.25)],
        "start": {"place": "start"},
        "criterion": "average",
    }
    return fg.FactoredMDP(**arguments | changes)


def test_a_choice_between_closed_classes_is_made_by_a_coin():
    assert Exact().plan(fork()).gain == pytest.approx(0.25 * 3 + 0.75 * 1)


def test_an_optimum_that_needs_a_memory_is_refused():
    # Moving costs 5, so the best is to stay in one place for good, which is drawn once at the start.
    moves = [fg.Transition("place", ["place"], np.eye(3)[[1, 1, 2]], {"right": np.eye(3)[[1, 2, 1]]})]
    with pytest.raises(fg.PlanningError, match="at most 1.5.*reads only the state"):
        Exact().plan(
            fork(transitions=moves, rewards=[fg.Reward(["place"], [0, 3, 1]), fg.Reward([], 0, {"right": -5})])
        )


def test_it_explains_itself_at_the_price_and_saves_whole(plan, tmp_path):
    assert plan.explain({"stock": 0, "due": 0}).alternatives[0].gap >= -1e-9
    plan.save(tmp_path / "plan.npz")
    for opened in map(fg.load_plan, [tmp_path / "plan.npz", DATA / "plan_v3_requirement.npz"]):
        assert opened.requirements[0].price == pytest.approx(plan.requirements[0].price)
        value = Exact().evaluate(opened, plan.model)
        assert (value.gain, value.measures["lost"]) == pytest.approx((plan.gain, 0.05 * 2.15))


def test_whatever_cannot_keep_a_requirement_refuses_it(plan):
    model = shop(discount=0.9, requirements=[FILL_RATE])
    for planner in (ALP(), PolicyIteration(), FVI(projection="normalized")):
        with pytest.raises(fg.InputError, match="cannot keep requirements"):
            planner.plan(model)
    for attempt in (lambda: plan.transfer(shop()), lambda: fg.certify(fg.RandomPolicy(model), model)):
        with pytest.raises(fg.InputError, match="cannot keep requirements"):
            attempt()
