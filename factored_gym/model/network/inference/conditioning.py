"""Next values that share only a small draw, such as the one event of a step, are independent given that draw:

    P(a, b) = Σ_e P(e, a) P(e, b) / P(e)

Each factor depends on fewer known nodes than the whole, so it is often a table where the whole is not.
"""

import math
import string
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from factored_gym.model.factors import Table
from factored_gym.model.network.inference.elimination import selector
from factored_gym.model.network.inference.links import links_to
from factored_gym.model.network.inference.program import KNOWN, Operation, Program
from factored_gym.model.network.inference.readouts import Targets, nodes_in
from factored_gym.model.nodes import Nodes, Scope
from factored_gym.support.arrays import Floats


def shared_draws(
    nodes: Nodes, targets: Targets, parents: Callable[[int], Scope], is_certain: Callable[[int], bool]
) -> Scope:
    """The uncertain nodes that several targets depend on; none if one target depends on another."""
    drawn = (links_to(nodes, nodes_in((target,)), parents) for target in targets)
    readers = Counter(node for links in drawn for node, term in links if term is None)
    shared = {node for node, count in readers.items() if count > 1}
    return (
        tuple(sorted(node for node in shared if not is_certain(node))) if shared.isdisjoint(nodes_in(targets)) else ()
    )


def combine(program: Program, shared: Table, joints: Sequence[Table], n_values: int) -> int:
    """The operation, from the distribution of the shared draws and from each target's joint one with them."""

    def gathered(table: Table, last: tuple[int, ...]) -> int:
        shape = table.values.shape[: len(table.scope)]
        columns = np.moveaxis(table.values.reshape(math.prod(shape), n_values, *last), 0, -1)
        cells = n_values * math.prod(last)
        return program.add(
            table, lambda: Operation(selector(columns, list(table.scope), shape), (KNOWN,), cells, cells)
        )

    sizes = [table.values.shape[-1] for table in joints]
    letters = string.ascii_uppercase[: len(joints)]
    formula = ",".join(f"e{letter}z" for letter in letters) + f"->{letters}z"

    def function(chances: Floats, first: Floats, *others: Floats) -> Floats:
        inverse = np.divide(1, chances, out=np.zeros_like(chances), where=chances > 0)[:, None]
        return np.einsum(formula, first, *(other * inverse for other in others))

    inputs = gathered(shared, ()), *(gathered(table, (size,)) for table, size in zip(joints, sizes, strict=True))
    cells = math.prod(sizes)
    return program.add(("combine", inputs), lambda: Operation(function, inputs, cells, n_values * cells))
