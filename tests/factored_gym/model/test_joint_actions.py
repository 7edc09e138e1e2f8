"""Joint actions as a user meets them. Expected values come from listing the actions in plain Python."""

import itertools

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import factored_gym as fg
from factored_gym.planners import ALP, FVI, Exact, to_arrays
from tests.joint_problems import Problem, search_losses


def bakeries():
    """One van supplies two bakeries. A holiday raises the demand in both, and unmet orders wait."""
    sites = ("harbour", "hill")
    return fg.FactoredMDP(
        variables=dict.fromkeys(sites, range(-2, 8)),
        action_variables={f"trays_{site}": range(4) for site in sites},
        intermediates=[
            fg.Intermediate("day", ["plain", "holiday"], [], [0.4, 0.6]),
            fg.Intermediate("orders_harbour", 4, ["day"], [[0.4, 0.4, 0.2, 0], [0.1, 0.1, 0.4, 0.4]]),
            fg.Intermediate("orders_hill", 4, ["day"], [[0.7, 0.2, 0.1, 0], [0, 0.3, 0.3, 0.4]]),
            fg.Sum("stored", [f"{site}'" for site in sites]),
        ],
        transitions=[
            fg.Transition(
                site,
                [site, f"trays_{site}", f"orders_{site}"],
                lambda held, brought, ordered: int(np.clip(held + brought - ordered, -2, 7)),
            )
            for site in sites
        ],
        rewards=[
            *(fg.Reward([f"{site}'"], lambda held: min(-held, 6 * held)) for site in sites),
            fg.Reward(["stored"], lambda stored: -2.5 * (stored > 8)),
        ],
        constraints=[
            fg.Budget([f"trays_{site}" for site in sites], at_most=4),
            fg.Constraint(["harbour", "trays_harbour"], lambda held, brought: held + brought < 8),
        ],
        start=dict.fromkeys(sites, 0),
        discount=0.95,
    )


def switches(n):
    return [f"switch{i}" for i in range(n)]


def lamps(n, rules=(), **changes):
    """A switch lights its lamp for the next step. Later lamps pay more. The supply changes at random."""
    arguments = {
        "variables": {"supply": 4} | {f"lamp{i}": 2 for i in range(n)},
        "action_variables": dict.fromkeys(switches(n), ("off", "on")),
        "intermediates": [fg.Sum("lit", [f"lamp{i}" for i in range(n)])],
        "transitions": [
            fg.Transition("supply", [], [0.25] * 4),
            *(fg.Transition(f"lamp{i}", [f"switch{i}"], np.eye(2)) for i in range(n)),
        ],
        "rewards": [fg.Reward([f"lamp{i}'"], [0, 1 + i]) for i in range(n)],
        "constraints": rules,
        "start": {"supply": 2} | {f"lamp{i}": int(i < 2) for i in range(n)},
        "discount": 0.5,
    }
    return fg.FactoredMDP(**arguments | changes)


def dials(rules):
    """The next state shows the action that was carried out."""
    return fg.FactoredMDP(
        variables=dict.fromkeys("abc", 4),
        action_variables=dict.fromkeys("ABC", 4),
        transitions=[fg.Transition(name, [name.upper()], np.eye(4)) for name in "abc"],
        rewards=[fg.Reward(["a"], [0, 1, 2, 3])],
        constraints=rules,
        start=dict.fromkeys("abc", 0),
        discount=0.5,
    )


@pytest.fixture(params=["list", "no list"])
def either_way(request, monkeypatch):
    if request.param == "no list":
        monkeypatch.setattr("factored_gym.model.network.joint.actions.MOST_LISTED", 0)


def test_the_default_planner_supplies_the_bakeries_almost_optimally():
    model = bakeries()
    plan = FVI().plan(model)
    worst, found = (Exact().evaluate(policy, model).start_value for policy in (fg.RandomPolicy(model), plan))
    assert (found - worst) / (Exact().plan(model).start_value - worst) >= 0.995
    for harbour, hill in itertools.product(range(-2, 8), repeat=2):
        trays = model.decode_action(plan.policy({"harbour": harbour, "hill": hill}))
        assert sum(trays.values()) <= 4
        assert harbour + trays["trays_harbour"] < 8
    assert fg.certify(plan, model, 50).upper >= found - 1e-6


def test_actions_are_encoded_as_positions():
    model = lamps(2, action_variables={"switch0": ["off", "on"], "switch1": [-5, 2.5]})
    assert model.encode_action({"switch1": -5, "switch0": "on"}).tolist() == [1, 0]
    assert model.decode_action([0, 1]) == {"switch0": "off", "switch1": 2.5}
    for action, cause in [
        ({"switch0": "on"}, "switch1.* is missing"),
        ({"switch0": "on", "switch1": 1}, "switch1"),
        ({"switch0": "on", "switch1": -5, "swatch": 0}, "swatch"),
        ([1, 0], "mapping"),
    ]:
        with pytest.raises(fg.InputError, match=cause):
            model.encode_action(action)


def test_both_kinds_of_action_are_refused():
    with pytest.raises(fg.ModelError, match="actions.*action_variables"):
        lamps(2, actions=["wait"])


@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize(
    "rules",
    [
        lambda all_: [fg.Budget(all_, at_most=-1)],
        lambda all_: [fg.Budget(all_, at_least=len(all_) + 1)],
        lambda all_: [fg.Budget(all_, at_most=1), fg.Budget(all_, at_least=2)],
        lambda all_: [fg.Budget(dict.fromkeys(all_, 2), at_least=3, at_most=3)],
        lambda all_: [fg.Budget(all_, at_most=0), fg.Constraint(["switch0"], [False, True])],
        lambda _: [fg.Constraint(["switch0", "supply"], np.zeros((2, 4), bool))],
    ],
)
def test_rules_that_no_state_can_meet_are_refused(n, rules):
    with pytest.raises(fg.ModelError, match="no joint action|never"):
        lamps(n, rules(switches(n)))


@pytest.mark.parametrize("n", [3, 20])
@pytest.mark.parametrize("use", ["env", "vector env", "random", "myopic", "FVI"])
def test_a_state_that_allows_nothing_is_named_once_it_is_reached(n, use):
    model = lamps(n, [fg.Budget(switches(n), at_least=1, at_most="supply")])

    def play(env, action):
        env.reset(seed=0)
        for _ in range(100):
            env.step(action)

    uses = {
        "env": lambda: play(fg.FactoredEnv(model), np.zeros(n, int)),
        "vector env": lambda: play(fg.FactoredVectorEnv(model, 3), np.zeros((3, n), int)),
        "random": lambda: fg.evaluate(fg.RandomPolicy(model), model, 10),
        "myopic": lambda: fg.evaluate(fg.MyopicPolicy(model), model, 10),
        "FVI": lambda: FVI(rounds=1, n_samples=200).plan(model),
    }
    with pytest.raises(fg.ModelError, match="no action is legal in the state {'supply': 0"):
        uses[use]()


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ([0, 1], "shape"),
        ([0] * 4, "shape"),
        (1, "shape"),
        ([0, 2, 0], "switch1"),
        ([0, 0, -1], "switch2"),
        ([0.5] * 3, "integers"),
    ],
)
def test_a_malformed_action_is_named_and_changes_nothing(action, cause):
    model = lamps(3)
    env, envs, plan = fg.FactoredEnv(model), fg.FactoredVectorEnv(model, 2), Exact().plan(model)
    start, _ = env.reset(seed=0)
    envs.reset(seed=0)
    uses = env.step, model.decode_action, lambda a: envs.step([a, a]), lambda a: plan.q_value(start, a)
    for use in uses:
        with pytest.raises(fg.InputError, match=cause):
            use(action)
    fresh = fg.FactoredEnv(model)
    fresh.reset(seed=0)
    assert np.array_equal(env.step([1, 0, 1])[0], fresh.step([1, 0, 1])[0])


@pytest.mark.parametrize("most", [None, 3])
def test_two_to_the_200_joint_actions_overflow_nothing(tmp_path, most):
    model = lamps(200, [fg.Budget(switches(200), at_most=most)] if most else [], intermediates=[])
    best = np.arange(200) >= 200 - (most or 200)
    assert model.n_actions == 2**200
    assert "2^200 joint actions" in repr(model)
    env, envs = fg.FactoredEnv(model), fg.FactoredVectorEnv(model, 2)
    start, _ = env.reset(seed=0)
    envs.reset(seed=0)
    paid = np.arange(1, 201) @ best
    assert env.step(best)[1] == paid == envs.step([best, best])[1][1]
    drawn = fg.RandomPolicy(model, 0)(np.tile(start, (50, 1)))
    assert drawn.sum(axis=1).max() <= (most or 200)
    assert len(np.unique(drawn, axis=0)) == 50
    assert np.array_equal(fg.MyopicPolicy(model)(start), best)

    FVI("singles", "least_squares", n_samples=600).plan(model).save(tmp_path / "plan.npz")
    model.save(tmp_path / "model.json")
    plan = fg.load_plan(tmp_path / "plan.npz")
    assert plan.model == fg.load_model(tmp_path / "model.json") == model
    assert np.array_equal(plan.policy(start), best)
    assert plan.q_value(start, best) == pytest.approx(2 * paid, rel=1e-3)
    assert plan.q_value(start, 0 * best) == pytest.approx(paid, rel=1e-3)
    assert (plan.q_value(start, np.ones(200, int)) == -np.inf) == bool(most)
    assert ALP("singles", objective="start").plan(model).start_value == pytest.approx(2 * paid)
    for listing in (lambda: plan.q_values(start), model.list_actions):
        with pytest.raises(fg.MemoryLimitError, match="list of the joint actions"):
            listing()
    for listing in (Exact().plan, to_arrays):
        with pytest.raises(fg.MemoryLimitError, match="joint actions|states"):
            listing(model)


ALL = switches(8)
RULES = {
    "a variable": ([fg.Budget(ALL, at_most="supply")], lambda supply, lit, on: sum(on) <= supply),
    "a sum": ([fg.Budget(ALL, at_most="lit")], lambda supply, lit, on: sum(on) <= lit),
    "at least": ([fg.Budget(ALL, at_least="supply", at_most=3)], lambda supply, lit, on: supply <= sum(on) <= 3),
    "a state's term": (
        [fg.Budget(dict.fromkeys(ALL, 0.3) | {"supply": -0.1}, at_most=0.6)],
        lambda supply, lit, on: 3 * sum(on) - supply <= 6,
    ),
    "two": (
        [fg.Budget(ALL, at_least=2), fg.Budget({name: 1 + i // 2 for i, name in enumerate(ALL)}, at_most=6)],
        lambda supply, lit, on: sum(on) >= 2 and sum(1 + i // 2 for i in range(8) if on[i]) <= 6,
    ),
}


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("rule", RULES)
def test_budgets_allow_what_they_say(rule):
    rules, allows = RULES[rule]
    model, actions = lamps(8, rules), np.array(list(itertools.product([0, 1], repeat=8)))
    envs, pay = fg.FactoredVectorEnv(model, len(actions)), np.arange(1, 9)
    for supply, lit in [(0, 0), (1, 5), (3, 2)]:
        state = np.array([supply, *(np.arange(8) < lit)])
        legal = np.array([allows(supply, lit, on) for on in actions])
        _, info = envs.reset(seed=0, options={"state": state})
        usable = [(actions[legal, i] == at).any() for i in range(8) for at in (0, 1)]
        assert info["action_mask"][0][usable].all()
        following, *_, info = envs.step(actions)
        assert np.array_equal(info["illegal_action"], ~legal)
        assert all(allows(supply, lit, on) for on in following[:, 1:])
        assert all(allows(supply, lit, on) for on in fg.RandomPolicy(model, 0)(np.tile(state, (50, 1))))
        assert allows(supply, lit, greedy := fg.MyopicPolicy(model)(state))
        assert greedy @ pay == (actions[legal] @ pay).max()


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize(
    ("rules", "allows"),
    [
        ([fg.Budget(list("ABC"), at_most=4)], lambda a, b, c: a + b + c <= 4),
        ([fg.Budget({"A": 3, "B": 1, "C": 2}, at_least=7, at_most=9)], lambda a, b, c: 7 <= 3 * a + b + 2 * c <= 9),
        ([fg.Constraint(["A", "C"], lambda a, c: a != c)], lambda a, b, c: a != c),
    ],
)
def test_a_repair_changes_the_fewest_variables_then_by_the_least_then_the_last(rules, allows):
    actions = np.array(list(itertools.product(range(4), repeat=3)))
    env, legal = fg.FactoredEnv(dials(rules)), [action for action in actions if allows(*action)]
    env.reset(seed=0)
    for asked in actions:

        def cost(action, asked=asked):
            return (action != asked).sum(), np.abs(action - asked).sum(), (action != asked) @ [3, 2, 1]

        taken, *_, info = env.step(asked)
        assert allows(*taken)
        assert cost(taken) == min(map(cost, legal))
        assert info["illegal_action"] == (not allows(*asked))


@pytest.mark.usefixtures("either_way")
def test_a_strict_env_refuses_an_illegal_action_and_goes_on():
    env = fg.FactoredEnv(dials([fg.Budget(list("ABC"), at_most=4)]), strict=True)
    envs = fg.FactoredVectorEnv(env, 2)
    env.reset(seed=0)
    envs.reset(seed=0)
    with pytest.raises(fg.InputError, match="'A': 3, 'B': 2, 'C': 0} is illegal"):
        env.step([3, 2, 0])
    with pytest.raises(fg.InputError, match="illegal in env 1"):
        envs.step([[3, 1, 0], [3, 2, 0]])
    assert env.step([3, 1, 0])[0].tolist() == envs.step([[3, 1, 0]] * 2)[0][1].tolist() == [3, 1, 0]


@pytest.mark.usefixtures("either_way")
def test_masks_are_laid_end_to_end():
    model = dials([fg.Budget({"A": 2, "B": 1}, at_most=3), fg.Constraint(["c", "C"], lambda held, c: c != held)])
    env, expected = fg.FactoredEnv(model), [1, 1, 0, 0, 1, 1, 1, 1, 0, 1, 1, 1]
    assert env.reset(seed=0)[1]["action_mask"].tolist() == env.action_masks().tolist() == expected
    assert fg.FactoredVectorEnv(model, 2).reset(seed=0)[1]["action_mask"].tolist() == [expected] * 2
    assert env.step([0, 0, 2])[4]["action_mask"].tolist() == [*expected[:8], 1, 1, 0, 1]
    free = fg.FactoredEnv(dials([]))
    free.reset(seed=0)
    assert free.action_masks().tolist() == [True] * 12


def test_the_mask_splits_into_those_that_the_action_space_samples_from():
    env = fg.FactoredEnv(dials([fg.Budget({"A": 2, "B": 1}, at_most=3), fg.Constraint(["C"], lambda c: c % 2 == 1)]))
    masks = tuple(np.split(env.reset(seed=0)[1]["action_mask"], np.cumsum(env.action_space.nvec)[:-1]))
    env.action_space.seed(0)
    drawn = np.array([env.action_space.sample(mask=masks) for _ in range(60)])
    assert [set(column) for column in drawn.T.tolist()] == [{0, 1}, {0, 1, 2, 3}, {1, 3}]


@pytest.mark.parametrize("build", [bakeries, lambda: lamps(30, [fg.Budget(switches(30), at_most=5)])])
def test_both_envs_keep_gymnasiums_rules(build):
    model = build()
    check_env(fg.FactoredEnv(model), skip_render_check=True)
    envs = fg.FactoredVectorEnv(model, 3, max_episode_steps=2)  # Gymnasium has no checker for vector envs
    assert envs.reset(seed=0)[0] in envs.observation_space
    envs.action_space.seed(0)
    for step in range(1, 7):
        observations, rewards, terminated, truncated, _ = envs.step(envs.action_space.sample())
        assert observations in envs.observation_space
        assert (terminated.tolist(), truncated.tolist()) == ([False] * 3, [step % 3 == 2] * 3)
        assert step % 3 or not rewards.any()


@pytest.mark.parametrize("n_budgets", [0, 1, 2])
@pytest.mark.parametrize("seed", range(5))
def test_elimination_finds_the_best_legal_action(seed, n_budgets):
    problem = Problem(seed, n_budgets)
    found = problem.solve(exactly=True)
    assert found == pytest.approx(problem.worth.max(axis=0))


@pytest.mark.parametrize("n_budgets", [0, 1, 2])
def test_local_search_loses_little_on_average(n_budgets):
    losses = search_losses(n_budgets, range(10))
    assert losses.min() > -1e-9
    assert losses.max() < 0.5
    assert losses.mean() < 0.006
