"""A shop with lost sales, whose costs and service are counted."""

import factored_gym as fg

DEMAND = [0.1, 0.2, 0.3, 0.25, 0.15]


def shop(**changes):
    arguments = {
        "variables": {"stock": range(13), "due": range(6)},
        "action_variables": {"order": range(6)},
        "intermediates": [fg.Intermediate("demand", range(5), [], DEMAND)],
        "transitions": [
            fg.Transition(
                "stock", ["stock", "due", "demand"], lambda stock, due, asked: min(max(stock - asked, 0) + due, 12)
            ),
            fg.Transition("due", ["order"], lambda units: units),
        ],
        "rewards": [
            fg.Reward(["stock", "demand"], lambda stock, asked: -max(stock - asked, 0), name="holding"),
            fg.Reward(["stock", "demand"], lambda stock, asked: -2 * max(asked - stock, 0)),
        ],
        "measures": [
            fg.Measure("lost", ["stock", "demand"], lambda stock, asked: max(asked - stock, 0)),
            fg.Measure("asked", ["demand"], lambda asked: asked),
        ],
        "start": {"stock": 0, "due": 0},
        "criterion": "average",
    }
    if {"discount", "horizon"} & changes.keys():
        del arguments["criterion"]
    return fg.FactoredMDP(**arguments | changes)


def base_stock(state, level, cap=5):
    return {"order": min(max(level - sum(state.values()), 0), cap)}
