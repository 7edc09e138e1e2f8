"""The pictures show the numbers that they should."""

import itertools
from xml.etree import ElementTree

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import Exact
from factored_gym.plotting.figures import plots
from tests.arbitrary_plans import arbitrary_plan
from tests.decision_examples import relay, switches
from tests.examples import coin_flips, pump
from tests.random_networks import random_network


class OrderUpTo(fg.Policy):
    def act(self, observations, t):
        return np.clip(12 + observations[:, -1] - observations[:, 0], 0, 6)


def texts_of(labels):
    return [label.get_text() for label in labels]


def cells_of(figure, panel=0):
    return figure.axes[panel].images[0].get_array().filled(np.nan)


def test_a_policy_over_two_variables_and_over_one():
    policy = OrderUpTo(fg.envs.inventory_model(lead_time=1))
    figure = fg.plot_policy(policy, "stock", "season", held={"arriving_0": 3})
    assert cells_of(figure).tolist() == [[min(max(2 + k - stock, 0), 6) for stock in range(-10, 21)] for k in range(8)]
    assert texts_of(figure.axes[0].get_xticklabels()) == [str(stock) for stock in range(-10, 21, 5)]
    assert figure.get_suptitle() == "The policy, with arriving_0=3"
    (line,) = fg.plot_policy(policy, "stock", held={"season": 1}).axes[0].lines
    assert line.get_ydata().tolist() == [min(max(3 - stock, 0), 6) for stock in range(-10, 21)]


def test_a_value_over_the_step_leaves_ends_and_strangers_blank():
    figure = fg.plot_value(Exact().plan(coin_flips(horizon=3, discount=1)), fg.STEP, "over")
    np.testing.assert_allclose(cells_of(figure), [[1 + 0.75 + 0.75**2, 1.75, 1], [np.nan] * 3])
    walk = fg.Transition("x", ["x"], lambda x: min(x + 2, 4))
    plan = Exact(reachable=True).plan(fg.FactoredMDP({"x": 5}, ["go"], [walk], [fg.Reward([], 1)], {"x": 0}, 0.5))
    np.testing.assert_allclose(fg.plot_value(plan, "x").axes[0].lines[0].get_ydata(), [2, np.nan, 2, np.nan, 2], 1e-6)


def test_an_episode_shows_each_step_and_its_end():
    model = fg.FactoredMDP(
        {"x": range(10, 15)},
        ["rest", "go"],
        [fg.Transition("x", ["x"], lambda x: x, {"go": lambda x: min(x + 1, 14)})],
        [fg.Reward(["x"], lambda x: x - 20)],
        {"x": 10},
        1,
        terminals=[fg.Terminal(["x"], lambda x: x == 14)],
    )
    figure = fg.plot_episode(Exact().plan(model), start={"x": 11})
    place, action, reward = figure.axes
    assert place.lines[0].get_ydata().tolist() == [11, 12, 13, 14]
    assert (texts_of(action.get_yticklabels()), reward.lines[0].get_ydata().tolist()) == (["go"], [-9, -8, -7])
    assert figure.get_suptitle() == "3 steps, to a terminal state, which earn -24 in all"


def test_many_variables_share_a_panel():
    policy = fg.RandomPolicy(fg.envs.sysadmin_model(40, max_reboots=2))
    figure = fg.plot_episode(policy, steps=9)
    assert (cells_of(figure).shape, cells_of(figure, 1).shape) == ((40, 10), (40, 9))
    assert [panel.get_ylabel() for panel in fg.plot_episode(policy, show=["machine_7"]).axes] == ["machine_7", "reward"]
    assert "1 of 30 action variables" in fg.plot_policy(arbitrary_plan(switches(30, 4)), "light").get_suptitle()


def boxes_of(model, monkeypatch, **options):
    monkeypatch.setattr("factored_gym.plotting.graph.draw_graph", lambda title, boxes: boxes)
    return fg.plot_model(model, **options)


def test_the_graph_has_the_declared_arrows_and_folds_when_large(monkeypatch):
    def arrows(model):
        boxes = boxes_of(model, monkeypatch)
        return {box.label: {boxes[parent].label for parent in box.parents} for box in boxes if box.parents}

    assert arrows(pump()) == {
        "pump'": {"pump", "action"},
        "tank'": {"pump", "tank"},
        "reward 0": {"tank"},
        "reward 1": {"action"},
    }
    machines = "machine_# ×200"
    assert arrows(fg.envs.sysadmin_model(200)) == {"machine_#' ×200": {machines, "action"}, "reward # ×200": {machines}}


def test_names_without_a_pattern_fold_too_and_arrows_lead_right(monkeypatch):
    names = ["".join(letters) for letters in itertools.permutations("abcd")]
    chain = [fg.Transition(b, [f"{a}'"], np.eye(2)) for a, b in itertools.pairwise(names)]
    chain.append(fg.Transition(names[0], [], [0.5, 0.5]))
    model = fg.FactoredMDP(dict.fromkeys(names, 2), ["go"], chain, [fg.Reward([], 0)], dict.fromkeys(names, 0), 0.9)
    assert len(boxes_of(model, monkeypatch)) == 4
    models = [fg.FactoredMDP(**random_network(seed, horizon=3, joint=seed % 2)) for seed in range(10)]
    for model, fold in itertools.product([*models, relay(joint=True)], [True, False]):
        boxes = boxes_of(model, monkeypatch, fold=fold)
        assert all(boxes[parent].column < box.column for box in boxes for parent in box.parents)


def test_names_stay_text(tmp_path):
    name, values = r"_$\frac$", [r"$\oops$", "_low"]
    transitions = [fg.Transition(variable, [], [0.5, 0.5]) for variable in (name, "y")]
    start = {name: 0, "y": 0}
    model = fg.FactoredMDP({name: values, "y": 2}, values, transitions, [fg.Reward([], 0)], start, 0.5, name=name)
    plan, path = Exact().plan(model), tmp_path / "picture.svg"
    results = {name: fg.evaluate(plan, model, 2)}
    for draw in (
        lambda: fg.plot_policy(plan, name, "y", path),
        lambda: fg.plot_value(plan, "y", path=path),
        lambda: fg.plot_episode(plan, path, steps=3),
        lambda: fg.plot_model(model, path),
        lambda: plots.plot_plan(plan, results, path),
    ):
        draw()  # as mathematics, the name would be an error
        assert name in path.read_text("utf-8")
    assert fg.plot_value(plan, name)._repr_png_().startswith(b"\x89PNG")


def test_the_plans_plot_calls_a_backward_pass_by_its_name_and_draws_no_bars(monkeypatch):
    figures, model = [], pump(horizon=4, rewards=[fg.Reward(["tank"], [-3, -2, -1])])
    monkeypatch.setattr(plots, "save_figure", lambda figure, path: figures.append(figure))
    plan = Exact().plan(model)
    plots.plot_plan(plan, {"Exact": (result := fg.evaluate(plan, model, 20))}, "unused.png")
    left, right = figures[0].axes
    assert left.get_title().startswith("Exact: a backward pass")
    assert (list(right.patches), right.lines[0].get_xdata()[0]) == ([], result.mean)
    assert right.get_xlim()[1] < 0


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda plan: fg.plot_policy(plan, "tnak"), "did you mean 'tank'"),
        (lambda plan: fg.plot_policy(plan, "tank", "tank"), "both axes"),
        (lambda plan: fg.plot_policy(plan, "tank", held={"tank": 1}), "cannot be held"),
        (lambda plan: fg.plot_policy(plan, "tank", held={"pump": "fine"}), "'fine'"),
        (lambda plan: fg.plot_policy(plan, "tank", held=[0, 1]), "expected a mapping"),
        (lambda plan: fg.plot_policy(plan, fg.STEP), "horizon"),
        (lambda plan: fg.plot_policy(plan, "tank", action_variables=["a"]), "joint actions"),
        (lambda plan: fg.plot_policy(lambda observation: 0, "tank"), "fg.Policy"),
        (lambda plan: fg.plot_value(plan.policy, "tank"), "expected a plan"),
        (lambda plan: fg.plot_value(plan, "tank", path="value.gif"), "picture type"),
        (lambda plan: fg.plot_episode(plan, steps=0), "steps"),
        (lambda plan: fg.plot_episode(plan, show=["tnak"]), "did you mean 'tank'"),
        (lambda plan: fg.plot_model(fg.envs.sysadmin_model(300), fold=False), "too many"),
    ],
)
def test_mistakes_are_named(draw, message):
    with pytest.raises(fg.InputError, match=message):
        draw(Exact().plan(pump()))


@pytest.mark.parametrize(("character", "drawn"), [("\x0b", " "), ("\x00", "\ufffd"), ("\ud800", "\ufffd")])
def test_a_control_character_in_a_name_leaves_an_svg_that_opens(tmp_path, character, drawn):
    name, path = f"wear{character}level", tmp_path / "picture.svg"
    parts = [fg.Transition(name, [], "low")], [fg.Reward([name], [0, 1])], {name: "low"}
    policy = fg.RandomPolicy(fg.FactoredMDP({name: ["low", name]}, [name], *parts, 0.9, name=name))
    for draw in (lambda: fg.plot_model(policy.model, path), lambda: fg.plot_episode(policy, path, steps=2)):
        draw()
        ElementTree.parse(path)
        assert f"wear{drawn}level" in path.read_text(encoding="utf-8")
