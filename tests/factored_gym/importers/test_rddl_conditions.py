"""Conditions on the state, integers and guards. Expected values are pyRDDLGym's returns, or worked out by hand."""

import numpy as np
import pytest
from pyRDDLGym.core.compiler.model import RDDLLiftedModel
from pyRDDLGym.core.parser.parser import RDDLParser, yacc
from pyRDDLGym.core.simulator import RDDLSimulator

import factored_gym as fg
from factored_gym.planners import Exact

X, Y = "x : {state-fluent, int, default = 0};", "y : {state-fluent, int, default = 0};"
B = "b : {state-fluent, bool, default = false};"
ON = "on(thing) : {state-fluent, bool, default = false};"
COUNTING = "x' = min[x + 1, 3];"


def text(fluents, cpfs, reward, rest="", horizon=4, n=2):
    return f"""domain d {{ types {{ thing : object; }};
        pvariables {{ Z : {{non-fluent, int, default = 0}}; go : {{action-fluent, bool, default = false}}; {fluents} }};
        cpfs {{ {cpfs} }}; reward = {reward}; {rest} }}
        non-fluents n {{ domain = d; objects {{ thing : {{{",".join(f"t{k}" for k in range(n))}}}; }};
            non-fluents {{ Z = 0; }}; }}
        instance i {{ domain = d; non-fluents = n; max-nondef-actions = 1; horizon = {horizon}; discount = 1.0; }}"""


@pytest.fixture
def load(tmp_path):
    def load(problem, **options):
        (tmp_path / "problem.rddl").write_text(problem)
        return fg.from_rddl(tmp_path / "problem.rddl", **options)

    return load


@pytest.fixture(scope="module")
def their_rewards():
    """Those of one episode without actions."""
    parser = RDDLParser()
    parser.build(debug=False, write_tables=False, errorlog=yacc.NullLogger())

    def play(problem):
        simulator, rewards = RDDLSimulator(RDDLLiftedModel(parser.parse(problem))), []
        simulator.reset()
        with np.errstate(all="ignore"):
            while len(rewards) < simulator.rddl.horizon and simulator.check_state_invariants(silent=True):
                rewards.append(simulator.step({})[1])
        return rewards

    return play


def our_rewards(model):
    env, rewards, is_over = fg.FactoredEnv(model), [], False
    env.reset(seed=0)
    while not is_over:
        _, reward, terminated, truncated, _ = env.step(0)
        rewards.append(reward)
        is_over = terminated or truncated
    return rewards


@pytest.mark.parametrize(
    "reward",
    [
        "mod[pow[16807, x + 1] + 1, 10]",
        "mod[pow[16807, x + 3], 1000]",
        "mod[(x + 94906267) * 94906267 * 31, 97]",
        "mod[pow[3, 37] + 2, 10] + x",
        "mod[if (x > 1) then 9007199254740993 else x, 10]",
        "mod[max[9007199254740993 + x, 5] - Z, 10]",
        "mod[abs[-9007199254740993 - x], 7]",
        "mod[prod_{?t : thing} [x + 1000000007], 1000]",
        "div[9007199254740993 + 2 * x, 3] - 3002399751580331",
        "(pow[2, 60] + x) - pow[2, 60]",
        "pow[2, 60] + x > pow[2, 60] + 1",
        "pow[2, 61 + x] > 0",
        "pow[2.0, 61 + x] > 0",
        "pow[10, 18] * (x + 8.0) / pow[10, 18]",
        "min[div[3, x], 2]",
        "mod[7, x] + fmod[7, x] + div[5, Z]",
        "div[-7, x + 1] + mod[-7, x + 1]",
        "(x > 0) * (2 / x)",
        "(1 / x) * x",
        "x * ln[x]",
        "(x > 1) * 3 * sqrt[x - 2]",
        "(x - y) * (1 / (x - y))",
        "(x > 0) * (y / x + 1 / x)",
        "(x == 1) * Bernoulli(1 / x)",
        "(x == 1) ^ Bernoulli(1 / x)",
        "(x ~= 1) | Bernoulli(2 - x)",
    ],
)
def test_a_reward_is_the_simulators(load, their_rewards, reward):
    problem = text(X + Y, COUNTING + "y' = 2;", reward)
    assert our_rewards(load(problem)) == pytest.approx(their_rewards(problem), rel=1e-12)


@pytest.mark.parametrize(
    "cpf",
    [
        "mod[(x + 3) * 6364136223846793005 + 1442695040888963407, 11]",
        "mod[pow[16807, 4] + x, 5]",
        "div[6, x]",
        "(pow[2, 60] + x + 1 > pow[2, 60]) * 4",
    ],
)
def test_a_next_value_is_the_simulators(load, their_rewards, cpf):
    problem = text(X, f"x' = {cpf};", "x", horizon=6)
    assert our_rewards(load(problem)) == their_rewards(problem)


def test_a_guard_leaves_the_chance_that_it_guards(load):
    model = load(text(X + B, COUNTING + "b' = (x > 0) ^ Bernoulli(1 / x);", "b'"))
    assert Exact().plan(model).start_value == pytest.approx(1 + 1 / 2 + 1 / 3)


@pytest.mark.parametrize(
    "reward", ["(x < 2) * (2 / x)", "Bernoulli(0.5) ^ Bernoulli(1 / x)", "floor[1 / x] > 0", "mod[floor[1e17 + x], 7]"]
)
def test_what_is_undefined_and_not_guarded_is_refused(load, reward):
    with pytest.raises(fg.ModelError, match="divides by zero"):
        load(text(X, COUNTING, reward))


@pytest.mark.parametrize(
    ("cpfs", "invariant"),
    [
        ("x' = x + 1; y' = y;", "x <= 2"),
        ("x' = x - 2; y' = y;", "x >= -3 ^ x <= 3"),
        ("x' = x + 1; y' = y + x;", "x + y < 5"),
        ("x' = x + 3; y' = x';", "x >= 0; x <= 7; y ~= 3"),
        ("x' = x + 1; y' = y;", "x >= 0; x <= 50"),
    ],
)
def test_a_broken_invariant_ends_the_episode(load, their_rewards, cpfs, invariant):
    problem = text(X + Y, cpfs, "1 + x'", f"state-invariants {{ {invariant}; }};", horizon=8)
    model, expected = load(problem), their_rewards(problem)
    assert our_rewards(model) == expected
    assert Exact().plan(model).start_value == pytest.approx(sum(expected))


@pytest.mark.parametrize("joint", [False, True])
def test_a_plan_weighs_the_end_by_an_invariant(load, joint):
    problem = text(X, "x' = x + go;", "1 + go", "state-invariants { x <= 1; };", horizon=6)
    assert Exact().plan(load(problem, joint=joint)).start_value == pytest.approx(6 + 2)  # once early, and once last


def test_a_wide_invariant_ends_the_episode(load):
    invariant = "state-invariants { (sum_{?t : thing} on(?t)) <= 2; };"
    model = load(text(ON, "on'(?t) = Bernoulli(0.1);", "1", invariant, n=30))
    assert model.network.terminal(np.triu(np.ones((30, 5), int))).tolist() == [False, False, True, True, True]


def test_an_invariant_that_draws_keep_adds_no_value(load):
    cpfs = "x' = sum_{?t : thing} [(?t == pick) * 3]; pick = Discrete_{?t : thing}(0.5);"
    fluents = X + "pick : {interm-fluent, thing};"
    assert load(text(fluents, cpfs, "x", "state-invariants { x >= 0; x <= 3; };")).variables["x"] == range(4)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize(("chance", "can_end"), [(0, False), (1e-9, True)])
def test_only_an_invariant_that_a_step_can_break_is_a_terminal_condition(load, joint, chance, can_end):
    cpfs = f"b' = go; on'(?t) = ~b' | Bernoulli({chance:.9f});"
    invariant = "state-invariants { forall_{?t : thing} [~(b ^ on(?t))]; };"
    assert bool(load(text(B + ON, cpfs, "1", invariant), joint=joint).terminals) == can_end


def test_an_invariant_that_cannot_be_kept_gets_a_warning(load):
    with pytest.warns(fg.ModelWarning, match="invariant is random.* The model ignores that invariant"):
        load(text(X, COUNTING, "x", "state-invariants { Bernoulli(0.9); };"))


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("section", ["action-preconditions", "state-action-constraints"])
def test_a_precondition_on_the_state_allows_no_action_where_it_fails(load, joint, section):
    model = load(text(X, "x' = x + go;", "go", f"{section} {{ x <= 2; }};", horizon=6), joint=joint)
    assert model.variables["x"] == range(4)
    assert model.network.is_final(np.arange(4)[None]).tolist() == [False, False, False, True]
    assert Exact().plan(model).start_value == pytest.approx(3)  # twice early, and once in the last step
