"""Wide expressions, action variables, integers and invalid rows, on small problems with known answers."""

import numpy as np
import pytest
from scipy import stats

import factored_gym as fg
from factored_gym.planners import Exact, to_arrays
from tests.rddl_judge import allows, their_env

WEIGHTS = np.random.default_rng(0).random(40).round(12)


@pytest.fixture
def load(tmp_path):
    def load(fluents, cpfs, reward="0", rest="", n=4, horizon=6, **options):
        things = [f"t{k}" for k in range(n)]
        values = "".join(f"W({thing}) = {WEIGHTS[k]:.12f}; N({thing}) = {k};" for k, thing in enumerate(things))
        (tmp_path / "domain.rddl").write_text(
            f"""domain d {{ types {{ thing : object; hue : {{@red, @green, @blue}}; }};
            pvariables {{ W(thing) : {{non-fluent, real, default = 0.0}}; N(thing) : {{non-fluent, int, default = 0}};
                {fluents} }}; cpfs {{ {cpfs} }}; reward = {reward}; {rest} }}"""
        )
        (tmp_path / "instance.rddl").write_text(
            f"""non-fluents n {{ domain = d; objects {{ thing : {{{",".join(things)}}}; }}; non-fluents {{{values}}}; }}
            instance i {{ domain = d; non-fluents = n; max-nondef-actions = pos-inf; horizon = {horizon};
                discount = 0.9; }}"""
        )
        return fg.from_rddl(tmp_path / "domain.rddl", tmp_path / "instance.rddl", **options)

    return load


ON = "on(thing) : {state-fluent, bool, default = false};"
OUT = "out : {state-fluent, bool, default = false};"
PRESS = "press(thing) : {action-fluent, bool, default = false};"
GO = "go : {action-fluent, bool, default = false};"
COUNT = "count : {state-fluent, int, default = 0};"
STAY = "on'(?t) = on(?t);"


def frequencies(model, state, variable, n=20_000, action=0):
    uniforms = np.random.default_rng(0).random((model.network.n_draws, n))
    states = np.repeat(np.array(state)[:, None], n, axis=1)
    following = model.network.step(states, np.full(n, action), uniforms, is_real=True)[0][variable]
    return np.bincount(following, minlength=model.sizes[variable]) / n


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize(
    "expression",
    [
        "Bernoulli([sum_{?t : thing} on(?t)] / 8 + go / 4)",
        "exists_{?t : thing, ?u : thing} [N(?u) == N(?t) + 1 ^ on(?t) ^ ~on(?u) ^ (go | Bernoulli(W(?t)))]",
        "[sum_{?t : thing} 0.1 * (1 + N(?t)) * on(?t)] >= 0.6 + 0.1 * go",
        "[max_{?t : thing} N(?t) * on(?t)] > [min_{?t : thing} N(?t) + 3 * on(?t)] + go",
        "N(argmax_{?t : thing} [on(?t) + Bernoulli(0.2)]) > 1 + go",
        "[prod_{?t : thing} 1 + on(?t)] > 3 + 4 * coin ^ ~(coin ^ go ^ on(t0))",
        "if (exists_{?t : thing} on(?t)) then Bernoulli(1 / [sum_{?t : thing} on(?t)]) else go",
        "Binomial(sum_{?t : thing} on(?t), 0.3 + 0.2 * go) > 1",
    ],
)
def test_a_split_expression_has_the_distribution_of_the_whole_one(load, expression, joint):
    fluents, cpfs = (
        ON + OUT + GO + "coin : {interm-fluent, bool};",
        f"{STAY} coin = Bernoulli(0.3); out' = {expression};",
    )
    whole, split = (
        load(fluents, cpfs, "out' * [sum_{?t : thing} on(?t)]", n=6, **options).replace(horizon=None)
        for options in [{}, {"max_table_rows": 60, "joint": joint}]
    )
    assert len(split.intermediates) > len(whole.intermediates)
    for part in ("transitions", "rewards"):
        assert np.allclose(*(getattr(to_arrays(model), part) for model in (whole, split)), atol=1e-7)


@pytest.mark.parametrize(
    ("chance", "expected"),
    [
        ("1 - prod_{?t : thing} [1 - W(?t) * on(?t) / 20]", lambda on: 1 - np.prod(1 - WEIGHTS * on / 20)),
        ("[sum_{?t : thing} W(?t) * on(?t)] / 40", lambda on: WEIGHTS @ on / 40),
        (
            "0.1 + 0.8 * ([sum_{?t : thing} W(?t) * on(?t)] / [1 + sum_{?t : thing} on(?t)])",
            lambda on: 0.1 + 0.8 * WEIGHTS @ on / (1 + on.sum()),
        ),
        ("1 / (1 + exp[20 - sum_{?t : thing} on(?t)])", lambda on: 1 / (1 + np.exp(20 - on.sum()))),
    ],
)
def test_a_probability_may_read_forty_fluents(load, chance, expected):
    model = load(ON + OUT, f"{STAY} out' = Bernoulli({chance});", "out'", n=40)
    states = np.random.default_rng(1).integers(2, size=(41, 5))
    paid = model.network.expected_rewards(states, np.zeros(5, dtype=int))
    assert paid == pytest.approx([expected(state[:40]) for state in states.T], abs=1e-7)


def test_a_wide_discrete_draw_need_add_up_only_where_it_is_met(load):
    cases = "@red : sum_{?t : thing} on(?t) * W(?t) / 2, @green : sum_{?t : thing} on(?t) * (1 - W(?t)), " + (
        "@blue : sum_{?t : thing} on(?t) * W(?t) / 2"
    )
    cpfs = f"{STAY} color' = if (exists_{{?t : thing}} on(?t)) then Discrete(hue, {cases}) else @red;"
    model = load(ON + "color : {state-fluent, hue, default = @red};", cpfs, n=40)
    state = np.eye(41, dtype=int)[7]
    assert frequencies(model, state, 40) == pytest.approx([WEIGHTS[7] / 2, 1 - WEIGHTS[7], WEIGHTS[7] / 2], abs=0.015)
    with pytest.raises(fg.ModelError, match="color has an invalid probability"):
        frequencies(model, state + np.roll(state, 1), 40)


def test_what_cannot_be_split_is_refused_by_name(load):
    with pytest.raises(fg.MemoryLimitError, match="out reads a sum that has more than 100,000 different totals"):
        load(ON + OUT, STAY + "out' = [sum_{?t : thing} W(?t) * on(?t)] > 3;", n=40)
    with pytest.raises(fg.ModelError, match=r"a constraint on 'press\(t0\)'.*too wide for a table"):
        load(ON + PRESS, STAY, rest="action-preconditions { [sum_{?t : thing} press(?t) * on(?t)] <= 1; };", n=40)


@pytest.mark.filterwarnings("ignore:.*does not have a structure")
@pytest.mark.parametrize(
    "rule",
    [
        "[sum_{?t : thing} N(?t) * press(?t)] < 3 + sum_{?t : thing} on(?t)",
        "[sum_{?t : thing} press(?t)] == 2",
        "[sum_{?t : thing} 0.3 * press(?t)] < 0.95",
        "(exists_{?u : thing} [N(?u) == 0 ^ on(?u)]) => exists_{?t : thing} press(?t)",
        "[sum_{?u : thing} on(?u)] > 4 => ~exists_{?t : thing} press(?t)",
        "forall_{?u : thing} [press(?u) ^ N(?u) < 4 => [sum_{?t : thing} press(?t)] ~= 3]",
        "forall_{?t : thing} [press(?t) => (N(?t) > 0 ^ [sum_{?u : thing} on(?u)] * press(?t) >= N(?t))]",
        "[sum_{?t : thing} press(?t) * on(?t)] <= 1",
    ],
)
def test_preconditions_allow_the_simulators_joint_actions(load, tmp_path, rule):
    model = load(ON + PRESS, STAY, rest=f"action-preconditions {{ {rule}; }};", n=8, joint=True)
    simulator = their_env(tmp_path / "domain.rddl", tmp_path / "instance.rddl").sampler
    agent, random, verdicts = fg.RDDLAgent(fg.RandomPolicy(model)), np.random.default_rng(0), []
    for _ in range(100):
        state = random.integers(2, size=8)
        action = (random.random(len(model.action_variables)) < random.random() ** 2).astype(int)
        simulator.subs["on"] = state.astype(bool)
        verdicts.append(allows(simulator, agent.action_fluents(action)))
        assert model.network.joint.allows(model.network.known(state[:, None], 0), action[None])[0] == verdicts[-1]
    assert 0 < sum(verdicts) < 100


def test_too_many_actions_become_variables_unless_a_list_is_asked_for(load):
    parts = ON + PRESS + "paint : {action-fluent, hue, default = @blue};", "on'(?t) = press(?t) ^ paint == @red;"
    model = load(*parts, n=20, rest="action-preconditions { ~press(t3); };")
    assert list(model.action_variables) == [*(f"press(t{k})" for k in range(20) if k != 3), "paint"]
    assert model.action_variables["paint"] == ("blue", "red", "green")
    assert fg.RDDLAgent(fg.RandomPolicy(model)).action_fluents([1, *[0] * 18, 1]) == {"press___t0": True, "paint": 0}
    with pytest.raises(fg.ModelError, match=r"more than max_actions=10,000.*joint=True"):
        load(*parts, n=20, joint=False)


@pytest.mark.parametrize(
    ("cpf", "rest", "horizon", "expected"),
    [
        ("count + 2", "", 6, range(13)),
        ("if (count < 9) then count + 1 else count", "", "pos-inf", range(10)),
        ("max[count - Binomial(2, 0.5), -7]", "", "pos-inf", range(-7, 1)),
        ("count + go", "state-invariants { count >= -1 ^ count < 21; };", 6, range(-1, 21)),
        ("count + go", "action-preconditions { go => count < 4; };", "pos-inf", range(5)),
        ("count + 1", "termination { count == 11; };", "pos-inf", range(12)),
    ],
)
def test_an_integer_gets_its_range_from_the_problem(load, cpf, rest, horizon, expected):
    assert load(COUNT + GO, f"count' = {cpf};", rest=rest, horizon=horizon).variables["count"] == expected


@pytest.mark.parametrize("joint", [False, True])
def test_integer_actions_are_bounded_by_preconditions_on_the_state(load, tmp_path, joint):
    model = load(
        COUNT + "buy : {action-fluent, int, default = 0}; sell : {action-fluent, int, default = 0};",
        "count' = count + buy - sell;",
        "3 * sell - buy",
        "action-preconditions { buy >= 0; sell >= 0; sell <= count; count + buy <= 4; };",
        horizon=2,
        joint=joint,
    )
    assert model.variables["count"] == range(5)
    assert Exact().plan(model).start_value == pytest.approx(-4 + 0.9 * 12)
    model.save(tmp_path / "model.json")
    assert fg.load_model(tmp_path / "model.json") == model


def test_counts_follow_their_laws(load):
    with pytest.warns(fg.ModelWarning, match=r"Poisson draws are cut.*at most \d.\de-10"):
        model = load(COUNT + GO, "count' = if (go) then Poisson(2.5) else Binomial(3, 0.2);")
    rows, last = to_arrays(model).transitions[:, 0], model.sizes[0] - 1
    assert rows[0] == pytest.approx(stats.binom(3, 0.2).pmf(range(last + 1)))
    assert rows[1] == pytest.approx(stats.poisson(2.5).pmf(range(last + 1)))
    assert model.metadata["rddl"]["lost_mass"] == pytest.approx(stats.poisson(2.5).sf(last))


def test_leaving_the_bounds_is_an_error_only_when_it_happens(load):
    with pytest.warns(fg.ModelWarning, match="can end in an error.*count leaves its bounds, 0 to 2"):
        model = load(COUNT, "count' = count + Bernoulli(0.5);", bounds={"count": (0, 2)})
    env, outcomes = fg.FactoredEnv(model), []
    for seed in range(100):
        env.reset(seed=seed, options={"state": {"count": 2}})
        try:
            outcomes.append(env.step(0)[0][0])
        except fg.ModelError:
            outcomes.append("error")
    assert 30 < outcomes.count("error") == 100 - outcomes.count(2) < 70
    with pytest.raises(fg.InputError, match="count is 3, outside the model's bounds, 0 to 2"):
        fg.RDDLAgent(fg.RandomPolicy(model)).sample_action({"count": 3})


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (None, r"count has no upper bound.*bounds=\{'count'"),
        ({"cuont": (0, 3)}, "did you mean 'count'"),
        ({"count": 5}, "needs two integers"),
        ({"count": (3, 0)}, "needs two integers"),
        ({"count": (1, 3)}, "count starts at 0, outside 1 to 3"),
        ({"count": (0, 10**12)}, "more than 100,000 values"),
        ([0, 3], "must map integer fluents"),
    ],
)
def test_missing_or_wrong_bounds_are_refused(load, bounds, message):
    with pytest.raises(fg.InputError, match=message):
        load(COUNT, "count' = 2 * count + 1;", horizon="pos-inf", bounds=bounds)


@pytest.mark.parametrize("joint", [False, True])
def test_an_invalid_probability_counts_only_where_it_is_reached(load, joint):
    risk = "out' = if (go) then Bernoulli(0.6 * sum_{?t : thing} on(?t)) else false;"
    model = load(ON + OUT + GO, "on'(?t) = N(?t) == go;" + risk, joint=joint)
    env, go = fg.FactoredEnv(model), [1] if joint else 1
    env.reset(options={"state": [1, 1, 0, 0, 0]})
    env.step([0] if joint else 0)
    env.reset(options={"state": [1, 1, 0, 0, 0]})
    with pytest.raises(fg.ModelError, match="out has an invalid probability"):
        env.step(go)
    with pytest.raises(fg.ModelError, match=r"out has an invalid probability.*in the state"):
        load(ON + OUT + GO, "on'(?t) = Bernoulli(0.0001);" + risk, joint=joint)
