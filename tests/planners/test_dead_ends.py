"""States that allow no action are places to keep out of."""

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.model.viability import is_doomed, viable
from factored_gym.planners import ALP, FVI, BasisFunction, Exact, PolicyIteration
from tests.brute_force import best_gains, flatten, lasting_actions, random_arguments, viable_q
from tests.random_networks import Judge, random_network

FITTED = FVI(exact=False, network=False, diagnose=False)
UNTIL_ROUNDING = 150  # steps, at a discount of 0.8


def with_machines(n, variables, transitions, rewards, start, **rest):
    """Machines that no action touches. Each earns 1 while it runs, which it does 5 steps in 6."""
    names = [f"machine_{i}" for i in range(n)]
    return fg.FactoredMDP(
        variables=variables | dict.fromkeys(names, 2),
        transitions=[*transitions, *(fg.Transition(name, [name], [[0.5, 0.5], [0.1, 0.9]]) for name in names)],
        rewards=[*rewards, *(fg.Reward([name], [0, 1]) for name in names)],
        start=start | {name: [1 / 6, 5 / 6] for name in names},
        **rest,
    )


def shipments(n_machines, stock=5):
    """All must be gone after three steps, two at most in each. It is cheaper to wait: 5 units cost 7 + 12 + 10."""
    return with_machines(
        n_machines,
        {"stock": range(8)},
        [fg.Transition("stock", ["stock", "ship"], lambda stock, ship: stock - ship)],
        [fg.Reward(["ship", fg.STEP], lambda ship, step: -(7 - step) * ship)],
        {"stock": stock},
        action_variables={"ship": range(3)},
        constraints=[
            fg.Budget(["ship"], at_most="stock"),
            fg.Constraint(["stock", "ship", fg.STEP], lambda stock, ship, step: step < 2 or ship == stock),
        ],
        horizon=3,
    )


def battery(n_machines, risk=0.01, **objective):
    """Charging costs 2 and fills it. Nothing can be done at 0, and the last but one unit may drain by itself."""

    def used(charge):
        return {1: 1 - risk, 0: risk} if charge == 2 else charge - 1

    return with_machines(
        n_machines,
        {"charge": range(4)},
        [fg.Transition("charge", ["charge"], used, {"charge": lambda charge: 3})],
        [fg.Reward([], 0, {"charge": -2})],
        {"charge": 3},
        actions=["work", "charge"],
        preconditions=[fg.Precondition(["work", "charge"], ["charge"], lambda charge: charge > 0)],
        **objective,
    )


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("horizon", [None, 3])
def test_random_networks_against_brute_force(joint, horizon):
    outcomes = set()
    for seed in (1, 2, 3, 5):
        arguments = random_network(seed, horizon=horizon, joint=joint, dead_ends=True)
        judge, model = Judge(arguments), fg.FactoredMDP(**arguments)
        flats = [judge.step(t) for t in range(horizon)] if horizon else [judge.step()] * UNTIL_ROUNDING
        states, q = flats[0].states, viable_q(flats, model.discount)[: horizon or 1]
        for t, right in enumerate(q):
            assert np.array_equal(is_doomed(model, states.T, t), right.max(axis=1) == -np.inf), seed
        if q[0].max(axis=1).min() == -np.inf:  # every state is a start
            for planner in (Exact(), FITTED):
                with pytest.raises(fg.ModelError, match=r"no action is legal in the state .* at step \d"):
                    planner.plan(model)
            outcomes.add("refused")
        if not len(starts := states[(q[0].max(axis=1) > -np.inf) & ~flats[0].terminal]):
            continue
        model = model.replace(start=model.decode(starts[0]))
        for planner, tolerance in [(Exact(), 1e-7), (FITTED, 0.03)]:
            plan = planner.plan(model)
            for t, right in enumerate(q):
                assert plan.q_values(states, t) == pytest.approx(right, abs=tolerance), seed
        outcomes.add("some legal action is risky" if viable(model) is not model else "none is")
    assert {"refused", "some legal action is risky"} <= outcomes


@pytest.mark.parametrize("method", ["value_iteration", "policy_iteration"])
@pytest.mark.parametrize("classes", [False, True])
def test_a_tank_that_must_not_run_dry_against_brute_force(method, classes):
    n_solved = 0
    for seed in (0, 2, 3):
        arguments = random_arguments(seed, n_variables=3, discount=0.8, dead_ends=True, classes=classes)
        flat, model = flatten(arguments), fg.FactoredMDP(**arguments)
        safe, starts = lasting_actions(flat), flat.start > 0
        if not safe[starts].any(axis=1).all():
            with pytest.raises(fg.ModelError, match="'tank': 0.* at step"):
                Exact(method).plan(model)
            continue
        best = best_gains(flat, safe) if classes else viable_q([flat] * UNTIL_ROUNDING, 0.8)[0].max(axis=1)
        plan = Exact(method, reachable=bool(seed % 2)).plan(model)
        for found in (plan, Exact().evaluate(plan, model)):
            assert (found.gain if classes else found.start_value) == pytest.approx(flat.start[starts] @ best[starts])
        n_solved += 1
    assert n_solved


@pytest.mark.parametrize(("planner", "n_machines"), [(Exact(), 2), (FVI(), 0), (FITTED, 0), (FITTED, 20)])
def test_a_deadline(planner, n_machines):
    plan = planner.plan(shipments(n_machines))
    assert plan.start_value == pytest.approx(-29 + 3 * n_machines * 5 / 6, abs=0.05)
    assert [plan.policy([stock] + [1] * n_machines, t)[0] for t, stock in enumerate([5, 4, 2])] == [1, 2, 2]


@pytest.mark.parametrize(
    ("planner", "n_machines"), [(Exact(), 2), (FVI(), 2), (FVI(), 60), (FVI("singles", "normalized"), 2)]
)
def test_a_deadline_that_cannot_be_met(planner, n_machines):
    with pytest.raises(fg.ModelError, match="start {'stock': 7.*no action is legal in the state .* at step 2"):
        planner.plan(shipments(n_machines, stock=7))


@pytest.mark.parametrize(
    "planner",
    [
        Exact(),
        FITTED,
        PolicyIteration(rounds=1),
        FVI("singles", "normalized"),
        ALP(),
        ALP("singles", "sampled"),
    ],
)
def test_even_a_tiny_risk_is_kept_out_of(planner, tmp_path):
    model = battery(10, risk=1e-12, discount=0.5)
    planner.plan(model).save(tmp_path / "plan.npz")
    plan = fg.load_plan(tmp_path / "plan.npz")
    assert plan.model == model
    # It charges at every second step: -2 (1/2 + 1/8 + ...)
    assert Exact().evaluate(plan, model).start_value == pytest.approx(-4 / 3 + 2 * 10 * 5 / 6)
    assert plan.q_values([2] + [1] * 10)[0] == plan.value([0] * 11) == -np.inf


@pytest.mark.parametrize("planner", [Exact(), FITTED])
@pytest.mark.parametrize("objective", [{"discount": 0}, {"horizon": 4}, {"criterion": "average"}])
def test_every_criterion_keeps_out(planner, objective):
    plan = planner.plan(battery(1, **objective))
    assert [plan.policy([charge, 1], 0) for charge in (3, 2, 1)] == [0, 1, 1]
    if "horizon" in objective:  # nothing needs to be legal after the last step
        assert plan.policy([1, 1], 3) == 0


@pytest.mark.parametrize("planner", [Exact(), FITTED])
def test_a_dead_end_is_no_end_but_a_terminal_state_is(planner):
    def model(goal):
        return fg.FactoredMDP(
            {"place": ["road", "ditch", "home"]},
            ["drive", "swerve"],
            [fg.Transition("place", [], [0.5, 0, 0.5], {"swerve": [0, 1, 0]})],
            [fg.Reward([], -1)],
            {"place": "road"},
            discount=1,
            terminals=[fg.Terminal(["place"], lambda place: place in goal)],
            preconditions=[fg.Precondition(["drive", "swerve"], ["place"], [True, False, False])],
        )

    assert planner.plan(model(["home"])).start_value == pytest.approx(-2, abs=1e-3)
    assert planner.plan(model(["home", "ditch"])).start_value == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize("planner", [Exact(), FITTED])
def test_a_doomed_state_still_gets_a_legal_action(planner):
    plan = planner.plan(shipments(0))
    assert plan.value([7], 0) == -np.inf
    assert plan.lookahead_policy()([7], 0)[0] <= 2
    with pytest.raises(fg.ModelError, match="no action is legal in the state {'stock': 7} at step 2"):
        plan.policy([7], 2)


@pytest.mark.parametrize("objective", [{"discount": 0.9}, {"horizon": 4}])
def test_a_policy_that_runs_into_a_dead_end_has_no_value(objective):
    with pytest.raises(fg.ModelError, match="this policy may come .* {'charge': 0} at step 2"):
        Exact().evaluate(lambda state: 0, battery(0, **objective))


def wards(n, **objective):
    """A bed for every four wards. Most states have more patients than that, and cannot be reached."""
    counts, admits = [f"ward_{i}" for i in range(n)], [f"admit_{i}" for i in range(n)]
    return fg.FactoredMDP(
        variables=dict.fromkeys(counts, range(2)),
        action_variables=dict.fromkeys(admits, range(2)),
        transitions=[
            fg.Transition(count, [count, admit], lambda now, new: {1: 0.5, 0: 0.5} if now + new else 0)
            for count, admit in zip(counts, admits, strict=True)
        ],
        rewards=[fg.Reward([count], [0, 1]) for count in counts],
        constraints=[fg.Budget([*counts, *admits], at_most=n // 4)],
        start=dict.fromkeys(counts, 0),
        **objective,
    )


@pytest.mark.parametrize("n", [8, 12, 24])
def test_dead_ends_that_cannot_be_reached_do_not_bend_a_fit(n):
    """All beds are filled at each step, and half of the patients stay to pay. With more wards no table shows it."""
    model = wards(n, discount=0.5)
    assert viable(model) is model
    plan = FVI("singles", n_samples=300, rounds=1, diagnose=False).plan(model)
    assert plan.start_value == pytest.approx(n // 4 / 2, rel=0.02)


def test_the_default_keeps_a_table_for_a_small_model_with_dead_ends():
    assert FVI().plan(battery(2, discount=0.9)).method == "table"


def test_a_dead_end_that_is_too_wide_for_a_table_is_still_shunned_or_told():
    """An empty tank must be filled at once, and a crew fills 4 of the 12. Filling only those soon meets 5."""
    tanks, fills = [f"tank_{i}" for i in range(12)], [f"fill_{i}" for i in range(12)]
    pairs = list(zip(tanks, fills, strict=True))

    def next_level(level, fill):
        return 4 if fill else {level: 0.5, level - 1: 0.5}

    model = fg.FactoredMDP(
        variables=dict.fromkeys(tanks, range(5)),
        action_variables=dict.fromkeys(fills, 2),
        transitions=[fg.Transition(pair[0], pair, next_level) for pair in pairs],
        rewards=[fg.Reward([fill], [0, -1]) for fill in fills],
        constraints=[fg.Budget(fills, at_most=4), *(fg.Constraint(pair, lambda *both: any(both)) for pair in pairs)],
        start=dict.fromkeys(tanks, 4),
        discount=0.8,
    )
    myopic = FVI([BasisFunction([], 1)], rounds=1, n_samples=100).plan(model)
    assert "came to a state that allows no action, such as {'tank_0'" in str(myopic.diagnosis)
    plan = FVI("singles", rounds=3, n_samples=1000, diagnose=False).plan(model)
    assert fg.evaluate(plan, model, 20, max_steps=20).lengths.min() == 20
