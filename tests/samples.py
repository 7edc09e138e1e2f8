"""The models from which the samples in tests/data were saved."""

from scipy import sparse

import factored_gym as fg


def seasonal_shop():
    """Every kind of node, a sparse table, and blank rows: those of an order at a full stock."""
    restock = fg.Override(["stock"], lambda stock: stock + 1)
    return fg.FactoredMDP(
        variables={"stock": range(-1, 2), "price": [0.5, 2], "Tür": ["zu", "offen"]},
        actions=["wait", "order"],
        intermediates=[
            fg.Intermediate("demand", 2, [fg.STEP], [[0.5, 0.5], [0.25, 0.75]]),
            fg.Sum("late", ["Tür", fg.STEP]),
            fg.Sum("load", {"stock'": 2, "demand": 1}),
        ],
        transitions=[
            fg.Transition("stock", ["stock", "demand"], lambda stock, sold: max(stock - sold, -1), {"order": restock}),
            fg.Transition("price", ["stock'"], sparse.csr_array([[0, 1], [0.5, 0.5], [1, 0]])),
            fg.Transition("Tür", [fg.ACTION], lambda action: "offen" if action == "order" else "zu"),
        ],
        rewards=[
            fg.Reward(["price", "demand"], lambda price, demand: price * demand),
            fg.Reward(["load"], lambda load: -load / 4),
            fg.Reward(["stock"], [0, 0, 0], {"order": [-2, -1, None]}),
        ],
        terminals=[fg.Terminal(["late"], lambda late: late == 2)],
        preconditions=[fg.Precondition("order", ["stock"], lambda stock: stock < 1)],
        start={"stock": 0, "price": {0.5: 0.25, 2: 0.75}, "Tür": "zu"},
        horizon=2,
    )
