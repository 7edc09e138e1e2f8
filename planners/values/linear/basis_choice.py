"""From a planner's `basis=` argument, and the model's graph, to a `Basis`."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.building import Tabulator
from factored_gym.model.expectation import Conjunction
from factored_gym.model.factors import SparseCells, Table
from factored_gym.model.values import check_names
from factored_gym.planners.values.linear.basis import Basis, BasisFunction, independent_cells
from factored_gym.planners.values.linear.functions import cells_of
from factored_gym.support.checks import check_choice, format_count
from factored_gym.support.errors import InputError
from factored_gym.support.memory import require_memory

BasisLike = str | Basis | Sequence[Sequence[str] | BasisFunction] | None
Scope = tuple[int, ...]

NAMED_BASES = ("auto", "singles", "graph", "pairs", "triples", "full")
_ORDERS = {"singles": 1, "pairs": 2, "triples": 3}
_COMPLETE_UP_TO = 512  # states: a full table of these is fitted in a fraction of a second, and is exact
_ALL_TUPLES_UP_TO = 200  # features: so few cost less than the rounds that would find the useful ones
_WIDEST_PARENT = 16  # variables behind one sum or intermediate: of more, each matters too little to earn a pair
_SMALL_TABLE = 64  # cells: a reward on up to six binary variables gets all its features


def make_basis(model: FactoredMDP, basis: BasisLike, *, one_hot: bool = False, budget: int = 2000) -> Basis:
    """Build the basis that a planner would use.

    Args:
        model: The model.
        basis: "singles", "pairs", "triples" or "full": all scopes of that size. "graph": each
            variable, parent-child pair and reward scope. "auto" or None: the graph's scopes, and larger
            ones where the model is small. Or a list of scopes (lists of names) and `BasisFunction`s.
        one_hot: Give a scope one indicator for each of its cells, as the paper's projections assume.
            Otherwise it gets independent features with the same span.
        budget: For "auto" and "graph": leave out pairs beyond about so many features.

    Returns:
        The features.

    Raises:
        InputError: If a name or a table is wrong.
        MemoryLimitError: If there would be too many features to fit.

    Example:
        >>> make_basis(fg.envs.sysadmin_model(2), "pairs").names
        ['constant', 'machine_0=running', 'machine_1=running', 'machine_0=running & machine_1=running']
    """
    if isinstance(basis, Basis):
        if basis.model.variables != model.variables:
            raise InputError(f"the basis was made for other variables: those of {basis.model}")
        return basis.for_model(model)
    if basis is not None and not isinstance(basis, str):
        return _listed(model, basis, one_hot)
    name = "auto" if basis is None else basis
    check_choice("basis", name, NAMED_BASES)
    if name in ("auto", "graph"):
        scopes, cells = graph_scopes(model, budget)
        if name == "auto" and not one_hot:
            scopes += _affordable_tuples(model, budget)
    else:
        order = min(_ORDERS.get(name, model.n_variables), model.n_variables)
        _require_features(math.comb(model.n_variables, order))
        scopes = list(itertools.combinations(range(model.n_variables), order))
        cells = []
    if one_hot:
        return Basis.of_functions(model, [table for scope in _maximal(scopes) for table in _one_hot(model, scope)])
    return Basis(model, [*cells, *_independent(model, scopes)])


def _listed(model: FactoredMDP, items: Any, one_hot: bool) -> Basis:
    if not isinstance(items, Iterable) or not (items := list(items)):
        raise InputError(f"basis must be a name, or a non-empty list of scopes and BasisFunctions, got {items!r}")
    tabulator = Tabulator(model.factors.nodes)
    parts: list[Table | Scope] = []
    for number, item in enumerate(items):
        where = f"basis item {number}"
        if isinstance(item, BasisFunction):
            parts.append(tabulator.numbers(_scope(model, item.scope, where), item.table, where))
        else:
            parts.append(_scope(model, [item] if isinstance(item, str) else item, where))
    scopes = [part for part in parts if isinstance(part, tuple)]
    if not one_hot and len(scopes) == len(parts):
        return Basis(model, _independent(model, scopes))
    tables = [table for part in parts for table in ([part] if isinstance(part, Table) else _one_hot(model, part))]
    return Basis.of_functions(model, tables)


def _scope(model: FactoredMDP, names: Any, where: str) -> Scope:
    return tuple(model.spaces.position(name, where) for name in check_names(names, f"{where}, its variables"))


def parents_of(model: FactoredMDP) -> list[Scope]:
    """The state variables that each variable's next value depends on, but for those behind a wide sum."""
    return [model.factors.state_variables(factor.scope, _WIDEST_PARENT) for factor in model.factors.transitions]


def graph_scopes(model: FactoredMDP, budget: float) -> tuple[list[Scope], list[Conjunction]]:
    """The graph's scopes, and single cells of the reward and terminal tables that are too wide to take whole."""
    factors = model.factors
    sizes = model.sizes
    scopes: list[Scope] = [(variable,) for variable in range(model.n_variables)]
    cells: list[Conjunction] = []
    for table in [*(table for factor in factors.rewards for table in factor.tables), *factors.terminals]:
        if max(table.scope, default=0) >= model.n_variables or isinstance(table.cells, SparseCells):
            behind = factors.state_variables(table.scope, _WIDEST_PARENT)
            scopes += [tuple(sorted(behind))] if factors.nodes.n_cells(behind) <= _SMALL_TABLE else []
            continue
        if table.values.size <= _SMALL_TABLE or len(table.scope) == 1:
            scopes.append(tuple(sorted(table.scope)))
            continue
        values, counts = np.unique(table.values, return_counts=True)
        if table.values.size - counts.max() <= _SMALL_TABLE:
            cells += cells_of(table.scope, table.values != values[counts.argmax()])
    pairs = {
        (min(child, parent), max(child, parent)): None
        for child, parents in enumerate(parents_of(model))
        for parent in parents
        if parent != child
    }
    singles = sum(sizes) - len(sizes)
    room = max(budget - singles, 2 * singles)
    for pair in sorted(pairs, key=lambda pair: sizes[pair[0]] * sizes[pair[1]]):
        room -= (sizes[pair[0]] - 1) * (sizes[pair[1]] - 1)
        if room < 0:
            break
        scopes.append(pair)
    return scopes, cells


def _affordable_tuples(model: FactoredMDP, budget: int) -> list[Scope]:
    """All scopes of the largest size that a small model can afford."""
    variables = [variable for variable, size in enumerate(model.sizes) if size > 1]
    if model.n_states <= min(_COMPLETE_UP_TO, budget):
        return [tuple(variables)]
    counts = [1, 0, 0, 0]  # features that read exactly 0, 1, 2 and 3 variables
    for size in model.sizes:
        for order in (3, 2, 1):
            counts[order] += counts[order - 1] * (size - 1)
    order = max((k for k in (2, 3) if sum(counts[: k + 1]) <= min(_ALL_TUPLES_UP_TO, budget)), default=0)
    return list(itertools.combinations(variables, order))


def _independent(model: FactoredMDP, scopes: Iterable[Scope]) -> set[Conjunction]:
    cells: set[Conjunction] = set()
    for scope in set(scopes):
        _require_features(max(len(cells), math.prod(model.sizes[variable] for variable in scope)))
        cells.update(independent_cells(scope, model.sizes))
    return cells


def _one_hot(model: FactoredMDP, scope: Scope) -> list[Table]:
    shape = [model.sizes[variable] for variable in scope]
    _require_features(math.prod(shape))
    return [Table(scope, row.reshape(shape)) for row in np.eye(math.prod(shape))]


def _maximal(scopes: list[Scope]) -> list[Scope]:
    """The scopes that lie inside no other."""
    holders: dict[int, set[Scope]] = defaultdict(set)
    for scope in scopes:
        for variable in scope:
            holders[variable].add(scope)
    return sorted({scope for scope in scopes if scope and len(set.intersection(*(holders[v] for v in scope))) == 1})


def _require_features(count: int) -> None:
    require_memory(16 * count**2, f"a basis of {format_count(count)} features or more", "Choose smaller scopes.")
