"""A model's graph: what reads what within one step."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

from factored_gym.model import STEP, FactoredMDP, ModelSource, model_of
from factored_gym.model.factors import Factor
from factored_gym.plotting.arguments import check_path, saved
from factored_gym.plotting.figures.graphs import Box, draw_graph
from factored_gym.support.checks import check_choice
from factored_gym.support.errors import InputError
from factored_gym.support.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS, _MOST_BOXES, _MOST_COLUMNS = 14, 45, 9  # that can still be read on a page
_MOST_UNFOLDED = 600  # boxes; a larger picture takes minutes to draw
_LONGEST_LABEL = 40  # characters


@dataclass(frozen=True)
class _Node:
    name: str
    kind: str
    parents: tuple[int, ...] = ()
    size: int = 0


def plot_model(env: ModelSource, path: PathLike | None = None, *, fold: bool | None = None) -> "Figure":
    """Draw one step of a model: an arrow leads to each intermediate, next value and reward term from what it reads.

    A large graph is folded. Names that differ only in their numbers, such as machine_0 to machine_999, become one box,
    and an arrow then means that some of its members read some of the other's. If that is not enough, so do all whose
    names begin alike, then all with the same number of values, then all of a kind.

    Args:
        env: A model, or an env that has one.
        path: A .png, .pdf or .svg to write.
        fold: True folds at least numbered names, and False nothing. By default only a large graph is folded.

    Returns:
        A Matplotlib figure, which a notebook shows.

    Raises:
        InputError: If there is no model, or it is too large for `fold=False`.
        MissingExtraError: Without the `plot` extra.
    """
    check_path(path)
    model = model_of(env)
    check_choice("fold", fold, [None, True, False])
    nodes = _nodes(model)
    if fold is False and len(nodes) > _MOST_UNFOLDED:
        raise InputError(f"the graph has {len(nodes):,} nodes, too many to draw with fold=False")
    for alike in _FOLDS[1 if fold else 0 :]:
        boxes = _boxes(nodes, alike)
        columns = [box.column for box in boxes]
        is_small = len(boxes) <= _MOST_BOXES and max(columns) < _MOST_COLUMNS
        if fold is False or (is_small and max(map(columns.count, columns)) <= _MOST_ROWS):
            break
    return saved(draw_graph(str(model), boxes), path)


def _nodes(model: FactoredMDP) -> dict[int, _Node]:
    """The graph's nodes by the model's own numbers, with the rewards after them."""
    factors = model.factors
    nodes = model.factors.nodes

    def read_by(factor: Factor) -> tuple[int, ...]:
        return factor.scope + (nodes.action,) * bool(factor.cases)

    found = {}
    for node in range(nodes.action):
        name = str(nodes.name(node))
        size = nodes.sizes[node]
        if node < nodes.n_variables or node == nodes.step:
            found[node] = _Node("step" if nodes.name(node) is STEP else name, "state", (), size)
        elif node in nodes.decisions:
            found[node] = _Node(name, "action", (), size)
        elif (rule := nodes.sums.get(node) or nodes.action_sums.get(node)) is not None:
            found[node] = _Node(name, "intermediate", rule.terms)
        else:
            kind = "next state" if node >= nodes.first_next else "intermediate"
            found[node] = _Node(name, kind, read_by(factors.factor_of(node)), size)
    if not model.action_variables:
        found[nodes.action] = _Node("action", "action")
    terms = enumerate(factors.rewards)
    return found | {nodes.action + 1 + k: _Node(f"reward {k}", "reward", read_by(term)) for k, term in terms}


def _pattern(name: str) -> str:
    return re.sub(r"\d+", "#", name)


def _stem(name: str) -> str:
    """The part of a name before an argument in brackets, or RDDL's three underscores, or a first digit."""
    return re.split(r"[(\[\d]|___", name, maxsplit=1)[0].rstrip("'")


_FOLDS: list[Callable[[_Node], Hashable]] = [
    lambda node: node.name,
    lambda node: _pattern(node.name),
    lambda node: _stem(node.name),
    lambda node: node.size,
    lambda node: None,
]


def _boxes(nodes: dict[int, _Node], alike: Callable[[_Node], Hashable]) -> list[Box]:
    """The graph's boxes, one for each group of nodes that are alike.

    Reward terms share a box only if they read the same boxes.
    """
    box_of: dict[int, int] = {}
    numbers: dict[Hashable, int] = {}
    for number, node in nodes.items():
        read = frozenset(box_of[parent] for parent in node.parents) if node.kind == "reward" else None
        box_of[number] = numbers.setdefault((node.kind, alike(node), read), len(numbers))
    members = defaultdict(list)
    for number, node in nodes.items():
        members[box_of[number]].append(node)
    parents = {box: {box_of[p] for node in group for p in node.parents} - {box} for box, group in members.items()}
    columns = _columns({box: group[0].kind for box, group in members.items()}, parents)
    return [Box(_label(group), group[0].kind, columns[box], tuple(parents[box])) for box, group in members.items()]


def _columns(kinds: dict[int, str], parents: dict[int, set[int]]) -> dict[int, int]:
    """The column of each box, right of its parents.

    Folding may close a circle, and one of its arrows is then taken out.
    """
    while True:
        try:
            order = list(TopologicalSorter(parents).static_order())
            break
        except CycleError as error:
            parent, child = max(itertools.pairwise(error.args[1]))
            parents[child].remove(parent)

    def from_least(least: dict[str, int]) -> dict[int, int]:
        columns: dict[int, int] = {}
        for box in order:
            columns[box] = max([least.get(kinds[box], 0), *(columns[parent] + 1 for parent in parents[box])])
        return columns

    least = {"intermediate": 1, "next state": 1}
    follows_next: dict[int, bool] = {}
    for box in order:
        follows_next[box] = any(kinds[parent] == "next state" or follows_next[parent] for parent in parents[box])
    earliest = from_least(least)
    least["next state"] = max(earliest[box] for box in order if kinds[box] == "next state" and not follows_next[box])
    least["reward"] = 1 + max(column for box, column in from_least(least).items() if kinds[box] != "reward")
    return from_least(least)


def _label(members: list[_Node]) -> str:
    names = [node.name for node in members]
    count = f" ×{len(members):,}" * (len(members) > 1)
    if len(members) == 1:
        name = names[0]
    elif len(set(map(_pattern, names))) == 1:
        name = _pattern(names[0])
    elif len(set(map(_stem, names))) == 1:
        name = _stem(names[0]) + "…" + "'" * (members[0].kind == "next state")
    else:
        name = f"{names[0]}, …"
    half = _LONGEST_LABEL // 2
    return (name if len(name) <= _LONGEST_LABEL else f"{name[: half - 1]}…{name[-half:]}") + count
