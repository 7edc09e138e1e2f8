"""The default's third stage: its policies are judged by `Exact`, and its plans offer all that others do."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import FVI, Exact, theory
from factored_gym.planners.fvi import network_stage, stages
from factored_gym.planners.improvement import improver
from factored_gym.planners.lookahead.fallback import Fallback
from factored_gym.support import deadline, second_process
from tests.examples import DATA

pytestmark = pytest.mark.usefixtures("short_budget")


@pytest.fixture(scope="module")
def short_budget():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(network_stage, "BUDGET", 5)
        yield


def shop(**objective):
    """Lost sales with an order on its way, and plain actions."""
    return fg.FactoredMDP(
        variables={"stock": range(16), "due": range(6)},
        actions=[f"order {units}" for units in range(6)],
        intermediates=[fg.Intermediate("demand", range(5), [], [0.1, 0.2, 0.3, 0.25, 0.15])],
        transitions=[
            fg.Transition("stock", ["stock", "due", "demand"], lambda s, due, d: min(max(s - d, 0) + due, 15)),
            fg.Transition("due", [fg.ACTION], lambda action: int(action[-1])),
        ],
        rewards=[fg.Reward(["stock", "demand"], lambda s, d: -max(s - d, 9 * (d - s)))],
        start={"stock": 0, "due": 0},
        **(objective or {"criterion": "average"}),
    )


def crews(**objective):
    """Exactly four crews for three backlogs: an equality, which the action of all first values breaks."""
    names = ["a", "b", "c"]
    sites = [(name, f"crews_{name}", chance) for name, chance in zip(names, [0.3, 0.5, 0.7], strict=True)]

    def next_backlog(chance):
        def row(jobs, sent):
            chances = np.zeros(10)
            chances[max(jobs - sent, 0)] += 1 - chance
            chances[min(max(jobs - sent, 0) + 2, 9)] += chance
            return chances

        return row

    return fg.FactoredMDP(
        variables=dict.fromkeys(names, range(10)),
        action_variables={sent: range(5) for _, sent, _ in sites} | {"overtime": range(5)},
        transitions=[fg.Transition(name, [name, sent], next_backlog(chance)) for name, sent, chance in sites],
        rewards=[
            *(fg.Reward([name], lambda jobs, k=k: -k * jobs) for k, name in enumerate(names, 1)),
            fg.Reward(["overtime"], lambda hours: -hours),
        ],
        constraints=[fg.Budget([sent for _, sent, _ in sites], at_least=4, at_most=4)],
        start=dict.fromkeys(names, 5),
        **(objective or {"discount": 0.9}),
    )


def ladder():
    """A jump needs a rest, and may fail; the top ends the episode."""
    return fg.FactoredMDP(
        variables={"rung": range(20), "rested": 2},
        actions=["rest", "step", "jump"],
        transitions=[
            fg.Transition(
                "rung",
                ["rung"],
                lambda rung: rung,
                {
                    "step": lambda rung: min(rung + 1, 19),
                    "jump": lambda rung: {min(rung + 6, 19): 0.8, max(rung - 1, 0): 0.2},
                },
            ),
            fg.Transition("rested", [fg.ACTION], lambda action: int(action == "rest")),
        ],
        rewards=[fg.Reward([], -1)],
        terminals=[fg.Terminal(["rung"], lambda rung: rung == 19)],
        preconditions=[fg.Precondition("jump", ["rested"], lambda rested: rested == 1)],
        start={"rung": 0, "rested": 0},
        discount=0.99,
    )


def worth(policy, model):
    result = Exact().evaluate(policy, model)
    return result.gain if model.criterion == "average" else result.start_value


def learned(model, **settings):
    return FVI(exact=False, **settings).plan(model)


@pytest.fixture(scope="module")
def shop_plan(short_budget):
    return learned(shop())


@pytest.fixture(scope="module")
def crew_plan(short_budget):
    return learned(crews())


@pytest.fixture(params=["shop_plan", "crew_plan"])
def plan(request):
    return request.getfixturevalue(request.param)


def every_state(model):
    return np.indices(model.sizes).reshape(model.n_variables, -1).T


def test_it_is_near_the_optimum_and_knows_what_it_earns(plan):
    model = plan.model
    earned = worth(plan, model)
    assert (plan.method, plan.rounds[-1].recipe, plan.diagnosis.trusted) == ("network", "network", True)
    assert earned == pytest.approx(worth(Exact().plan(model), model), rel=0.02)
    assert (plan.start_value if plan.gain is None else plan.gain) == pytest.approx(earned, rel=0.03)


@pytest.mark.parametrize("model", [crews(horizon=6), ladder()], ids=["horizon", "terminals and preconditions"])
def test_it_serves_other_kinds_of_model(model, monkeypatch):
    monkeypatch.setattr(stages, "is_worth_fitting", lambda *_: False)
    plan = learned(model)
    assert plan.method == "network"
    assert worth(plan, model) == pytest.approx(Exact().plan(model).start_value, rel=0.03)
    assert plan.start_value == pytest.approx(worth(plan, model), rel=0.05)


def test_certain_steps_with_too_many_actions_to_list_are_searched():
    levels = [f"level_{i}" for i in range(5)]
    model = fg.FactoredMDP(
        variables=dict.fromkeys(levels, range(10)),
        action_variables={f"set_{level}": range(10) for level in levels},
        transitions=[fg.Transition(level, [f"set_{level}"], lambda wanted: wanted) for level in levels],
        rewards=[fg.Reward([level], lambda at, best=k + 2: -abs(at - best)) for k, level in enumerate(levels)],
        start=dict.fromkeys(levels, 0),
        discount=0.5,
    )
    plan = learned(model)
    assert plan.action_search == "search"
    assert np.abs(plan.policy([2, 3, 4, 5, 6]) - [2, 3, 4, 5, 6]).sum() <= 1


def test_its_actions_are_legal_and_the_same_in_and_out_of_batches(crew_plan):
    states = every_state(crew_plan.model)[::7]
    actions = crew_plan.policy(states)
    assert crew_plan.action_search == "search"
    assert (actions[:, :3].sum(axis=1) == 4).all()
    assert np.array_equal(actions, [crew_plan.policy(state) for state in states])


def test_q_is_the_reward_plus_the_expected_value(shop_plan):
    later = [shop_plan.value([min(max(3 - asked, 0) + 2, 15), 4]) for asked in range(5)]
    expected = np.dot([0.1, 0.2, 0.3, 0.25, 0.15], np.add([-3, -2, -1, 0, -9], later))
    assert shop_plan.q_values([3, 2])[4] == pytest.approx(expected)


def test_it_is_saved_and_pickled_whole(plan, tmp_path):
    plan.save(tmp_path / "plan.npz")
    states = every_state(plan.model)[::5]
    for copy in (fg.load_plan(tmp_path / "plan.npz"), pickle.loads(pickle.dumps(plan))):
        assert np.array_equal(copy.policy(states), plan.policy(states))
        assert np.array_equal(copy.value(states), plan.value(states))
        assert (copy.diagnosis, copy.rounds, copy.gain) == (plan.diagnosis, plan.rounds, plan.gain)


def test_a_saved_sample_opens_and_plays_well():
    plan = fg.load_plan(DATA / "plan_v3_network.npz")
    assert plan.model == crews()
    assert worth(plan, plan.model) == pytest.approx(Exact().plan(plan.model).start_value, rel=0.02)
    assert plan.start_value == pytest.approx(worth(plan, plan.model), rel=0.03)
    assert plan.diagnosis.lead.mean > 0


@pytest.mark.parametrize(
    ("name", "change"),
    [("network_1", lambda a: a[:, 1:]), ("offsets", lambda a: a * np.nan), ("proposer_2", lambda a: a[1:])],
)
def test_damaged_layers_are_refused(name, change, tmp_path):
    arrays = dict(np.load(DATA / "plan_v3_network.npz"))
    np.savez(tmp_path / "bad.npz", **arrays | {name: change(arrays[name])})
    with pytest.raises(fg.FileFormatError, match="damaged"):
        fg.load_plan(tmp_path / "bad.npz")


def test_an_explanation_adds_up_to_the_gap_in_q(plan):
    state = [4, 2, 1][: plan.model.n_variables]
    explanation = plan.explain(state)
    assert explanation.alternatives
    for rival in explanation.alternatives:
        action = plan.model.spaces.encode_action(rival.action)
        gap = plan.q_value(state, plan.policy(state)) - plan.q_value(state, action)
        assert sum(part.amount for part in rival.parts) == pytest.approx(gap, abs=1e-6)


def test_it_gives_rules_a_certificate_and_a_bellman_error(crew_plan):
    model = crew_plan.model
    assert worth(crew_plan.rules(episodes=10), model) > worth(fg.RandomPolicy(model), model)
    certificate = fg.certify(crew_plan, model, episodes=30)
    assert certificate.lower <= worth(crew_plan, model) <= certificate.upper
    assert theory.bellman_error(crew_plan).method == "enumeration" or crew_plan.action_search == "search"
    with pytest.raises(fg.InputError, match="network"):
        theory.bellman_error(crew_plan, "elimination")


def test_the_network_is_carried_to_a_model_with_the_same_variables(crew_plan):
    other = crews(discount=0.92)
    optimum = Exact().plan(other).start_value
    assert worth(crew_plan.transfer(other), other) == pytest.approx(optimum, rel=0.02)
    refined = learned(other, warm_start=crew_plan)
    assert refined.method == "network"
    assert worth(refined, other) == pytest.approx(optimum, rel=0.02)
    assert refined.start_value == pytest.approx(optimum, rel=0.04)


def test_a_seed_gives_one_plan_with_or_without_a_second_process(shop_plan, monkeypatch):
    answers = []
    receive = second_process.SecondProcess._receive
    start = second_process.SecondProcess.start
    monkeypatch.setattr(second_process, "available_threads", lambda: 2)
    monkeypatch.setattr(improver, "_START_UP", 0)
    monkeypatch.setattr(second_process.SecondProcess, "start", lambda self: (start(self), self._starter.join()))
    monkeypatch.setattr(second_process.SecondProcess, "_receive", lambda self: answers.append(1) or receive(self))
    again = learned(shop())
    assert len(answers) > 10
    assert np.array_equal(again.value_function.parameters, shop_plan.value_function.parameters)


@pytest.mark.parametrize("settings", [{"network": False, "max_features": 30}, {"basis": "singles"}, {"rounds": 1}])
def test_linear_values_can_be_asked_for(settings):
    plan = learned(shop(discount=0.8), **settings)
    assert all(each.recipe != "network" for each in plan.rounds)


def test_a_linear_plan_with_headroom_is_not_trusted(monkeypatch):
    monkeypatch.setattr(network_stage, "BUDGET", 30)
    model = shop(discount=0.9)
    plan = learned(model, network=False, max_features=4)
    assert worth(plan, model) < 1.05 * Exact().plan(model).start_value
    assert "improvement by simulation" in str(plan.diagnosis)


def test_an_interrupt_leaves_a_plan_that_was_played(monkeypatch):
    fit = improver.Improver._fit

    def interrupted(self, *arguments):
        fit(self, *arguments)
        assert len(self.residuals) < 5 or deadline.interrupt()

    monkeypatch.setattr(improver.Improver, "_fit", interrupted)
    monkeypatch.setattr(deadline, "_GRACE", 1000)
    plan = learned(shop())
    assert plan.iterations == 5
    assert plan.rounds[-1].score.mean == pytest.approx(worth(plan, plan.model), rel=0.1)


def order_two(observation):
    return 2


def test_the_lead_over_a_baseline_is_the_true_one():
    model = shop()
    plan = learned(model, baseline=order_two)
    lead = worth(plan, model) - worth(order_two, model)
    assert lead > 0.1
    assert plan.diagnosis.lead.mean == pytest.approx(lead, abs=4 * plan.diagnosis.lead.stderr + 0.01)
    assert "lead over the baseline" in str(plan.diagnosis)


def test_a_table_reports_its_lead_too():
    model = shop(discount=0.9)
    plan = FVI(baseline=order_two).plan(model)
    assert plan.method == "table"
    lead = plan.diagnosis.lead
    assert lead.mean == pytest.approx(plan.start_value - worth(order_two, model), abs=4 * lead.stderr + 0.1)


@pytest.mark.parametrize("settings", [{}, {"basis": "singles"}], ids=["network", "linear"])
def test_an_optimal_baseline_is_kept_and_the_plan_says_so(settings, tmp_path):
    model = crews()
    best = Exact().plan(model)
    with pytest.warns(fg.PlanQualityWarning, match="No policy was found that is clearly better"):
        plan = learned(model, baseline=best, **settings)
    states = every_state(model)
    assert np.array_equal(plan.policy(states), best.policy(states))
    assert plan.diagnosis.lead.mean == 0
    assert plan.explain(states[77]).action == best.explain(states[77]).action

    plan.save(tmp_path / "plan.npz")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.array_equal(fg.load_plan(tmp_path / "plan.npz", baseline=best).policy(states), best.policy(states))
    with pytest.warns(fg.PlanQualityWarning, match="keeps to a baseline"):
        assert not fg.load_plan(tmp_path / "plan.npz").diagnosis.trusted


def test_a_plan_departs_from_its_baseline_only_by_the_margin(shop_plan):
    states = every_state(shop_plan.model)
    q = shop_plan.q_values(states)
    expected = np.where(q.max(axis=1) > q[:, 2] + 0.5, q.argmax(axis=1), 2)
    assert len({2, *expected}) > 1
    assert (expected != q.argmax(axis=1)).any()
    assert np.array_equal(replace(shop_plan, fallback=Fallback(order_two, 0.5)).policy(states), expected)


@pytest.mark.parametrize(
    ("baseline", "message"),
    [(3, "must be callable"), (lambda observation: 17, "17"), (fg.RandomPolicy(crews()), "another model")],
)
def test_a_baseline_that_is_no_policy_for_the_model_is_refused(baseline, message):
    with pytest.raises(fg.InputError, match=message):
        FVI(baseline=baseline).plan(shop())
