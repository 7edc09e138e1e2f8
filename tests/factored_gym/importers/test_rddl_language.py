"""RDDL as people write it, and types and rounding as pyRDDLGym's simulator has them."""

import itertools
import random

import numpy as np
import pytest
from pyRDDLGym.core.compiler.model import RDDLLiftedModel
from pyRDDLGym.core.parser.parser import RDDLParser, yacc
from pyRDDLGym.core.simulator import RDDLSimulator

import factored_gym as fg
from factored_gym.planners import Exact, to_arrays
from tests.examples import DATA

LAMPS = (DATA / "lamps.rddl").read_text() + (DATA / "lamps_instance.rddl").read_text()
BLOCK = LAMPS[LAMPS.index("non-fluents two_lamps") : LAMPS.index("instance evening")]
OBJECTS, VALUES = "objects { lamp : { a, b }; };", "non-fluents { FEEDS(a, b); RISK(@storm) = 0.4; };"
NAMED = "non-fluents = two_lamps;"
OTHER_BLOCK = BLOCK.replace("two_lamps", "risky").replace("0.4", "0.9")
OTHER_INSTANCE = "instance noon { domain = lamps; non-fluents = two_lamps; horizon = 3; discount = 1.0; }"


@pytest.fixture
def load(tmp_path):
    def load(*edits, text=LAMPS, **options):
        for old, new in zip(edits[::2], edits[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "problem.rddl").write_text(text, "utf-8")
        return fg.from_rddl(tmp_path / "problem.rddl", **options)

    return load


@pytest.fixture(scope="module")
def simulator():
    parser = RDDLParser()
    parser.build(debug=False, write_tables=False, errorlog=yacc.NullLogger())
    return lambda text: RDDLSimulator(RDDLLiftedModel(parser.parse(text)))


@pytest.mark.parametrize(
    "edits",
    [
        (BLOCK, "", NAMED, OBJECTS + VALUES),
        (OBJECTS, "", NAMED, NAMED + OBJECTS),
        (NAMED, NAMED + OBJECTS),
        (VALUES, "", NAMED, NAMED + VALUES),
        (BLOCK, OTHER_BLOCK + BLOCK),
        (BLOCK, BLOCK + OTHER_BLOCK),
        (BLOCK, BLOCK + "domain spare { pvariables { }; cpfs { }; reward = 0; }"),
        ("0.4;", "4e-1;", "0.5 * mend", "5.E-1 * mend", "/ 2 ", "/ 2. "),
        ("= 0.4;", "= +.4;;"),
        ("default : @cloudy", "otherwise : KronDelta(@cloudy),"),
        ("@storm : 0.0, @clear : 0.7, @cloudy : 0.3", "@clear : 0.7, @cloudy : 0.3"),
        ("@storm : 0.0, @clear : 0.7, @cloudy : 0.3", "@clear : 0.7, @cloudy : otherwise"),
        ("{ a, b }", "{ $a, $b, }", "FEEDS(a, b)", "FEEDS($a, $b)"),
        ("discount = 0.9;\n}", "discount = 0.9;\n};\x1a", "    };\n    cpfs", "    }\n    cpfs"),
        ("    cpfs", "/* two\nlines; { */\f\N{NO-BREAK SPACE}cpfs"),
        ("lamp)", "row)", "lamp,", "row,", "lamp}", "row}", "lamp :", "row :", "powered", "level", "spark", "det"),
        ("RISK(weather)", "sum_{?w : sky} [(?w == weather) * switch (?w) {case @storm : 0.4, default : 0.1}]"),
        ("(?m ~= ?l) ^ FEEDS(?m, ?l)", "(?m == $a) ^ (?l == $b)"),
    ],
    ids=lambda edits: " ".join(edits[-1].split())[:40],
)
def test_other_spellings_give_the_same_model(load, edits):
    assert load(*edits) == load()


def test_parts_that_say_nothing_may_be_empty_or_left_out(load):
    plain = load("FEEDS(a, b); RISK(@storm) = 0.4;", "RISK(@storm) = 0.1;", "weather = @cloudy; ~lit(b);", "lit(a);")
    assert load(VALUES, "non-fluents { };", "weather = @cloudy; ~lit(b);", "") == plain
    assert load(BLOCK, "", NAMED, OBJECTS, "weather = @cloudy; ~lit(b);", "") == plain


def test_objectives(load):
    assert load("discount = 0.9", "discount = 1") == load().replace(discount=1)
    assert load("horizon = 12", "horizon = pos-inf") == load().replace(horizon=None)
    ending = "(weather == @storm) ^ ~exists_{?l : lamp} lit(?l)"
    until = load(f"termination {{ {ending}; }};", "", "horizon = 12;", f"horizon = terminate-when ({ending})")
    assert until == load().replace(horizon=None)


def test_one_of_several_instances_is_chosen_by_name(load):
    assert load(BLOCK, BLOCK + OTHER_INSTANCE, instance_name="evening") == load()
    assert load(BLOCK, BLOCK + OTHER_INSTANCE, instance_name="noon").horizon == 3
    with pytest.raises(fg.InputError, match="did you mean 'evening'"):
        load(instance_name="evenin")


def test_a_domain_without_non_fluents_or_objects(load):
    text = """domain coin { pvariables { up : {state-fluent, bool, default = false}; }; cpfs { up' = Bernoulli(0.25); };
        reward = up; } instance toss { domain = coin; horizon = 5; discount = 1; }"""
    assert Exact().plan(load(text=text)).start_value == pytest.approx(4 * 0.25)


@pytest.mark.filterwarnings("error")
def test_a_draw_that_next_values_share_is_made_once(load):
    text = """domain d { pvariables { rain : {interm-fluent, bool}; seed : {action-fluent, bool, default = false};
            wet : {state-fluent, bool, default = false}; muddy : {state-fluent, bool, default = false};
            dry : {state-fluent, bool, default = true}; };
        cpfs { rain = Bernoulli(if (seed) then 0.9 else 0.2 + 0.2 * Bernoulli(0.5));
            wet' = rain; muddy' = rain ^ Bernoulli(0.5); dry' = ~muddy'; };
        reward = 10 * rain; } instance i { domain = d; horizon = pos-inf; discount = 0.5; }"""
    flat = to_arrays(load(text=text))
    for action, rain in enumerate([0.3, 0.9]):
        expected = {0b001: 1 - rain, 0b101: rain / 2, 0b110: rain / 2}
        assert flat.transitions[action, 0] == pytest.approx([expected.get(state, 0) for state in range(8)])
        assert flat.rewards[0, action] == pytest.approx(10 * rain)


def test_a_start_that_breaks_an_invariant_gets_a_warning(load):
    with pytest.warns(UserWarning, match="the start breaks a state invariant"):
        load("termination", "state-invariants { forall_{?l : lamp} lit(?l); }; termination")


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        (("Bernoulli(0.5) | Bernoulli", "Bernoulli(0.5) + Bernoulli"), "in lit': its value must be bool.*type int"),
        (("Bernoulli(RISK(weather))", "RISK(weather)"), "in spark: its value must be bool.*type real"),
        (("Bernoulli(RISK(weather))", "KronDelta(1)"), "in spark: its value must be bool"),
        (("if (care == @high)", "if (RISK(weather))"), "condition of an if must be bool"),
        (("~lit(?l) ^ Bernoulli(0.5)", "~lit(?l) ^ 0.5"), r"operand of \^ must be bool"),
        (("0.1 * (care", "KronDelta(0.1) * (care"), "KronDelta is given a real"),
        (("0.1 * (care", "mod[3, 2.0] * (care"), "operand of mod must be int"),
        (("0.1 * (care", "max[1, 2, 3] * (care"), "max takes 2 arguments"),
        (("0.1 * (care", "sqr[2] * (care"), "did you mean 'sqrt'"),
        (("0.1 * (care", "[total_{?l : lamp} 1] * (care"), "the reward uses total"),
        (("0.1 * (care == @high)", "(care == @storm)"), "must have one type, but have 'effort', 'sky'"),
        (("0.1 * (care == @high)", "(care > @low)"), "operand of > must be a number"),
        (("default : @cloudy", "default : KronDelta(@high)"), "must have one type"),
        ((",\n            default : @cloudy", ""), "no case for 'storm'"),
        (("@storm : 0.0, @clear : 0.7", "@clear : 0.0, @clear : 0.7"), "the case clear twice"),
        (("@storm : 0.0, @clear : 0.7", "@clear : 0.6"), "weather has an invalid probability"),
        (("@clear : 1, @cloudy : 1", "@clear : 1, @cloudy : otherwise"), "only in a Discrete"),
        (("mend(?l)] <= 1", "mend(?l)]"), "state-action constraint: its value must be bool"),
        (("mend(?l)] <= 1", "mnd(?l)] <= 1"), "did you mean 'mend'"),
        (("mend(?l)] <= 1", "mend(?k)] <= 1"), r"\?k is not bound"),
        (("mend(?l)] <= 1", "mend(weather)] <= 1"), "argument 1 of mend must be lamp"),
        (("~exists_{?l : lamp}", "~sum_{?l : lamp}"), "in a termination"),
        (("forall_{?m : lamp}", "forall_{?l : lamp, ?m : lamp}"), r"\?l is bound a second time"),
        (("    cpfs {", "    cpfs { FEEDS(?a, ?b) = true;"), "invalid RDDL.*FEEDS"),
        (("~lit(b);", "lit(b) = 0.5;"), "invalid RDDL.*lit"),
        ((BLOCK, ""), "the non-fluents block two_lamps, which the instance names, is missing"),
        ((BLOCK, BLOCK + OTHER_BLOCK, NAMED, ""), "must name its non-fluents, one of 'two_lamps', 'risky'"),
        ((BLOCK, BLOCK + BLOCK), "non-fluents two_lamps is given a second time"),
        ((BLOCK, BLOCK + OTHER_INSTANCE), "choose one with instance_name"),
        ((NAMED, NAMED + VALUES), "also gives its own"),
        ((NAMED, NAMED + OBJECTS.replace("b }", "b, c }")), "objects of type lamp are given a second time"),
        (("reward =", "// reward ="), "the domain's reward section is missing"),
        (("    cpfs", "/* two\nlines */ ) cpfs"), r"line 19: syntax error: unexpected '\)'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_ill_typed_or_ambiguous_is_refused(load, edits, message):
    with pytest.raises(fg.InputError, match=message):
        load(*edits)


def random_expression(draw, depth):
    if depth == 0:
        return draw.choice(["p", "q", "p", "q", "true", "2", "0.5", "N", "X", "mode", "@on"])
    forms = [
        *(f"({{}} {op} {{}})" for op in ("+", "-", "*", "^", "|", "=>", "<=>", "==", "<")),
        *("~{}", "-{}", "abs[{}]", "floor[{}]", "min[{}, {}]", "mod[{}, 3]", "({} / 4)", "DiracDelta({})"),
        *("(if ({}) then {} else {})", "[sum_{{?m : gear}} {}]", "[exists_{{?m : gear}} {}]"),
    ]
    return draw.choice(forms).format(*(random_expression(draw, draw.randrange(depth)) for _ in range(3)))


@pytest.mark.parametrize("seed", range(2))
def test_random_expressions_are_typed_and_valued_as_in_the_simulator(load, simulator, seed):
    template = """domain d { types { gear : {@off, @on}; };
        pvariables { N : {non-fluent, int, default = 3}; X : {non-fluent, real, default = 1.5};
            p : {state-fluent, bool, default = false}; q : {state-fluent, bool, default = false};
            mode : {state-fluent, gear, default = @off}; result : {interm-fluent, %s}; };
        cpfs { result = %s; p' = p; q' = q; mode' = mode; }; reward = result; }
        non-fluents n { domain = d; } instance i { domain = d; non-fluents = n; horizon = 1; discount = 1.0; }"""
    draw, outcomes = random.Random(seed), []
    for _ in range(150):
        text = template % (draw.choice(["bool", "int", "real", "real"]), random_expression(draw, 2))
        try:
            theirs, expected = simulator(text), []
            for p, q, mode in itertools.product([np.False_, np.True_], [np.False_, np.True_], np.arange(2)):
                theirs.subs.update(p=p, q=q, mode=mode)
                expected.append(theirs.step({})[1])
        except (TypeError, SyntaxError):
            with pytest.raises(fg.ModelError, match="invalid RDDL"):
                load(text=text)
            outcomes.append("refused")
            continue
        try:
            model = load(text=text)
        except fg.ModelError:
            outcomes.append("ill-typed on a branch that never runs")
            continue
        assert to_arrays(model.replace(horizon=None, discount=0.5)).rewards[:, 0].tolist() == expected, text
        outcomes.append("equal")
    assert min(outcomes.count("equal"), outcomes.count("refused")) > 40
    assert outcomes.count("equal") + outcomes.count("refused") > 140


SUMS = [
    "sum_{?i : big} [A(?i) * on]",
    "avg_{?i : big} [A(?i) + on]",
    "sum_{?i : big} [W(?i, ?j) * on]",
    "sum_{?i : big} [on * V(?j, ?i)]",
    "sum_{?i : big} [W(?i, ?j) * A(?i)]",
    "sum_{?i : big} [W(?i, ?j) + V(?j, ?i)]",
    "sum_{?i : big} [0.3 * W(?i, ?j)]",
    "sum_{?i : big} [if (on) then W(?i, ?j) else 0]",
    "sum_{?i : big} [if (A(?i) > 0.2) then W(?i, ?j) else 0.1]",
    "sum_{?i : big} [-sqrt[W(?i, ?j)]]",
    "sum_{?i : big} copied(?j, ?i)",
    "sum_{?i : big, ?k : small} W(?i, ?k)",
    "sum_{?k : small, ?i : big} W(?i, ?k)",
    "sum_{?k : small, ?i : big} [V(?k, ?i) * W(?i, ?j)]",
    "sum_{?k : small} [sum_{?i : big} V(?k, ?i)]",
    "prod_{?k : small, ?i : big} [1 + W(?i, ?k) / 9]",
]


@pytest.mark.parametrize(("n_big", "n_small"), [(5, 3), (21, 1), (21, 3), (150, 2)])
def test_sums_equal_the_simulators_to_the_last_bit(load, simulator, n_big, n_small):
    draw = random.Random(n_big)
    big, small = [f"b{i}" for i in range(n_big)], [f"s{i}" for i in range(n_small)]
    cells = [f"A({b})" for b in big] + [cell for b in big for s in small for cell in (f"W({b},{s})", f"V({s},{b})")]
    numbers = range(len(SUMS))
    text = f"""domain d {{ types {{ big : object; small : object; }};
        pvariables {{ A(big) : {{non-fluent, real}}; W(big, small) : {{non-fluent, real}};
            V(small, big) : {{non-fluent, real}}; on : {{state-fluent, bool, default = true}};
            copied(small, big) : {{interm-fluent, real}};
            {"".join(f"total{k}(small) : {{interm-fluent, real}};" for k in numbers)}
            {"".join(f"T{k}(small) : {{non-fluent, real, default = 0.0}};" for k in numbers)}
            {"".join(f"same{k}(small) : {{state-fluent, bool, default = false}};" for k in numbers)} }};
        cpfs {{ on' = on; copied(?j, ?i) = W(?i, ?j) * on;
            {"".join(f"total{k}(?j) = {SUMS[k]}; same{k}'(?j) = (total{k}(?j) == T{k}(?j));" for k in numbers)} }};
        reward = 0; }}
        non-fluents n {{ domain = d; objects {{ big : {{{",".join(big)}}}; small : {{{",".join(small)}}}; }};
            non-fluents {{ {"".join(f"{cell} = {draw.random():.6f};" for cell in cells)} // targets
            }}; }}
        instance i {{ domain = d; non-fluents = n; horizon = 2; discount = 1.0; }}"""
    theirs = simulator(text)
    theirs.step({})
    targets = [f"T{k}({s}) = {float(theirs.subs[f'total{k}'][j])!r};" for k in numbers for j, s in enumerate(small)]
    env = fg.FactoredEnv(load("// targets", "".join(targets), text=text))
    env.reset(seed=0)
    assert [name for name, value in env.model.decode(env.step(0)[0]).items() if value == "false"] == []
