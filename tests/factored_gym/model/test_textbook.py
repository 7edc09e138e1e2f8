"""Textbook problems, written as their books state them, against answers that are known or worked out here."""

import itertools
from functools import cache

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import FVI, Exact, to_arrays


def gambler(p=0.4, goal=100):
    stakes = [str(stake) for stake in range(1, goal // 2 + 1)]
    return fg.FactoredMDP(
        variables={"capital": range(goal + 1)},
        actions=stakes,
        intermediates=[fg.Intermediate("coin", [-1, 1], [], [1 - p, p])],
        transitions=[fg.Transition("capital", ["capital", "coin", fg.ACTION], lambda c, coin, a: c + coin * int(a))],
        rewards=[fg.Reward(["capital'"], lambda capital: capital == goal)],
        terminals=[fg.Terminal(["capital"], lambda capital: capital in (0, goal))],
        preconditions=[fg.Precondition(stakes, ["capital", fg.ACTION], lambda c, a: int(a) <= min(c, goal - c))],
        start={"capital": goal // 2},
        discount=1,
    )


@pytest.mark.parametrize("planner", [Exact(), FVI()])
def test_the_gambler_wins_as_often_as_bold_play(planner):
    plan = planner.plan(gambler())
    assert plan.value([{"capital": c} for c in (25, 50, 75)]) == pytest.approx([0.4**2, 0.4, 0.4 + 0.6 * 0.4])
    assert fg.evaluate(plan, plan.model, 2000).mean == pytest.approx(0.4, abs=0.04)


def test_a_gambler_with_the_odds_wins_as_often_as_timid_play():
    ratio = 0.45 / 0.55
    assert Exact().plan(gambler(0.55, 20)).start_value == pytest.approx((1 - ratio**10) / (1 - ratio**20))


def four_by_three():
    ways, exits = {"up": (0, 1), "right": (1, 0), "down": (0, -1), "left": (-1, 0)}, {(4, 3): 1, (4, 2): -1}

    def slip(action):
        sideways = ("left", "right") if action in ("up", "down") else ("up", "down")
        return {action: 0.8} | dict.fromkeys(sideways, 0.1)

    def move(x, y, way):
        to_x, to_y = x + ways[way][0], y + ways[way][1]
        return (to_x, to_y) if 1 <= to_x <= 4 and 1 <= to_y <= 3 and (to_x, to_y) != (2, 2) else (x, y)

    return fg.FactoredMDP(
        variables={"x": range(1, 5), "y": range(1, 4)},
        actions=list(ways),
        intermediates=[fg.Intermediate("way", list(ways), [fg.ACTION], slip)],
        transitions=[
            fg.Transition("x", ["x", "y", "way"], lambda *given: move(*given)[0]),
            fg.Transition("y", ["x", "y", "way"], lambda *given: move(*given)[1]),
        ],
        rewards=[fg.Reward([], -0.04), fg.Reward(["x'", "y'"], lambda *cell: exits.get(cell, 0))],
        terminals=[fg.Terminal(["x", "y"], lambda *cell: cell in exits)],
        start={"x": 1, "y": 1},
        discount=1,
    )


def test_the_four_by_three_grid_has_russell_and_norvigs_values():
    plan = Exact().plan(four_by_three())
    bottom, top = [{"x": x, "y": 1} for x in (1, 2, 3, 4)], [{"x": x, "y": 3} for x in (1, 2, 3)]
    assert plan.start_value == pytest.approx(0.705, abs=5e-4)
    assert plan.value(bottom + top) == pytest.approx([0.705, 0.655, 0.611, 0.388, 0.812, 0.868, 0.918], abs=5e-4)
    assert [plan.model.actions[action] for action in plan.policy(bottom)] == ["up", "left", "left", "left"]


DEMAND, WEEKS = {0: 0.1, 1: 0.3, 2: 0.4, 3: 0.2}, 6


def inventory():
    orders = [str(units) for units in range(13)]
    return fg.FactoredMDP(
        variables={"stock": range(-4, 9)},
        actions=orders,
        intermediates=[fg.Intermediate("demand", range(4), [], DEMAND)],
        transitions=[fg.Transition("stock", ["stock", fg.ACTION, "demand"], lambda s, a, d: max(s + int(a) - d, -4))],
        rewards=[
            fg.Reward([fg.ACTION], lambda order: 0 if order == "0" else -6 - int(order)),
            fg.Reward(["stock'"], lambda stock: -stock if stock > 0 else 7 * stock),
        ],
        preconditions=[fg.Precondition(orders, ["stock", fg.ACTION], lambda stock, order: stock + int(order) <= 8)],
        start={"stock": 0},
        horizon=WEEKS,
    )


@cache
def least_cost(stock, week):
    def cost(level):
        ends = [(max(level - demand, -4), chance) for demand, chance in DEMAND.items()]
        later = sum(chance * (max(end, -7 * end) + least_cost(end, week + 1)) for end, chance in ends)
        return 6 * (level > stock) + level - stock + later

    return 0 if week == WEEKS else min(map(cost, range(stock, 9)))


@pytest.mark.parametrize("planner", [Exact(), FVI()])
def test_the_inventory_matches_a_dynamic_program_and_follows_an_s_s_rule(planner):
    plan, stocks = planner.plan(inventory()), np.arange(-4, 9)
    states = [{"stock": stock} for stock in stocks]
    for week in range(WEEKS):
        assert -plan.value(states, week) == pytest.approx([least_cost(stock, week) for stock in stocks], abs=1e-4)
        orders = plan.policy(states, t=week)
        assert len(set((stocks + orders)[orders > 0])) == 1
        assert stocks[orders > 0].max() < stocks[orders == 0].min()


EVENTS = {"in 1": 0.08, "in 3": 0.08, "out 1": 0.12, "out 2": 0.12, "out 3": 0.28, "out 4": 0.28, "none": 0.04}
SERVED = ["12", "13", "42", "43"]


def four_queues(buffer):
    def leaves(k, jobs, event, served):
        return event == f"out {k}" and str(k) in served and jobs > 0

    def first(k):
        return lambda jobs, event, served: min(jobs + (event == f"in {k}"), buffer) - leaves(k, jobs, event, served)

    def second(k):  # a job has come if the queue before it got shorter
        return lambda old, new, jobs, event, served: min(jobs + (new < old), buffer) - leaves(k, jobs, event, served)

    names = ["q1", "q2", "q3", "q4"]
    return fg.FactoredMDP(
        variables=dict.fromkeys(names, buffer + 1),
        actions=SERVED,
        intermediates=[fg.Intermediate("event", list(EVENTS), [], EVENTS), fg.Sum("jobs", names)],
        transitions=[fg.Transition(f"q{k}", [f"q{k}", "event", fg.ACTION], first(k)) for k in (1, 3)]
        + [
            fg.Transition(f"q{k + 1}", [f"q{k}", f"q{k}'", f"q{k + 1}", "event", fg.ACTION], second(k + 1))
            for k in (1, 3)
        ],
        rewards=[fg.Reward(["jobs"], lambda jobs: -jobs)],
        start=dict.fromkeys(names, 0),
        criterion="average",
    )


def test_four_queues_that_share_one_event_match_a_brute_force():
    states = list(itertools.product(range(3), repeat=4))
    chances = np.zeros((4, 81, 81))
    for action, state, event in itertools.product(range(4), states, list(EVENTS)):
        jobs, (kind, _, queue) = list(state), event.partition(" ")
        if kind == "in":
            jobs[int(queue) - 1] += 1
        elif kind == "out" and queue in SERVED[action] and jobs[int(queue) - 1]:
            jobs[int(queue) - 1] -= 1
            if queue in "13":
                jobs[int(queue)] += 1
        chances[action, states.index(state), states.index(tuple(min(n, 2) for n in jobs))] += EVENTS[event]
    values = np.zeros(81)
    for _ in range(3000):
        values = (chances @ (values - values[0])).max(axis=0) - np.sum(states, axis=1)
    model = four_queues(2)
    plan = Exact().plan(model)
    assert to_arrays(model).transitions == pytest.approx(chances)
    assert plan.gain == pytest.approx(values[0])
    assert fg.evaluate(plan, model, 1000, max_steps=600, warm_up=100).mean == pytest.approx(values[0], abs=0.05)
