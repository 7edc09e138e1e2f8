"""A policy or a value over one or two variables, with the others held."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from factored_gym.model import STEP, FactoredMDP, Observations
from factored_gym.model.declarations import Given
from factored_gym.plotting.arguments import check_names, check_path, check_policy, completed, saved
from factored_gym.plotting.figures.grids import Layer, Scale, draw_slices
from factored_gym.policies import PolicyLike
from factored_gym.policies.policy import check_step
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.errors import InputError
from factored_gym.support.files import PathLike
from factored_gym.support.text_tables import abridged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_VALUES, _MOST_VALUES_ALONE = 200, 2000  # along an axis, about the pixels there; of more, every few are taken
_MOST_PANELS = 4
_MOST_HELD = 6


class Valued(Protocol):
    """What `plot_value` reads of a plan."""

    @property
    def model(self) -> FactoredMDP:
        """The model that the plan was made for."""

    def value(self, observations: Observations, t: int = 0) -> Any:
        """The value of each observation."""


def plot_policy(
    policy: PolicyLike,
    x: str | Given,
    y: str | Given | None = None,
    path: PathLike | None = None,
    *,
    held: Mapping[str, Any] | None = None,
    t: int = 0,
    action_variables: Sequence[str] | None = None,
) -> "Figure":
    """Draw the action over one or two variables, with the others held: thresholds, or a switching curve.

    A state is left blank if it is terminal, allows no action, or lies outside a plan for the reachable states.

    Args:
        policy: A plan, or an `fg.Policy`.
        x: The variable across; or `fg.STEP`, with a horizon.
        y: The same upwards. Without it, the action itself goes upwards.
        path: A .png, .pdf or .svg to write.
        held: Values of other variables. Those not named have their most likely value at the start.
        t: The step, from 0. It matters only with a horizon.
        action_variables: For joint actions, those that get a panel. By default the four that vary most.

    Returns:
        A Matplotlib figure, which a notebook shows.

    Raises:
        InputError: If a name or a value is unknown, or every state is blank.
        MissingExtraError: Without the `plot` extra.
    """
    check_path(path)
    player = check_policy(policy)
    model = player.model
    grid = _Slice(player.model, x, y, held, t)
    slots = dict(model.action_variables) or {"action" if y is None else "": model.actions}
    if action_variables is not None and not model.action_variables:
        raise InputError("action_variables is for joint actions, and this model's actions are plain")
    names = None if action_variables is None else check_names("action variable", action_variables, list(slots))
    cells = dict(zip(slots, grid.cells(player, len(slots)), strict=True))
    title = f"The policy{grid.conditions}"
    if names is None:
        varied = sorted(slots, key=lambda name: -_variety(cells[name]))[:_MOST_PANELS]
        names = [name for name in slots if name in varied and _variety(cells[name]) > 0] or varied[:1]
        n_free = sum(len(values) > 1 for values in slots.values())
        title += f". {len(names)} of {n_free:,} action variables" * (len(names) < n_free)
    return saved(draw_slices(title, grid.x, [Layer(name, cells[name], slots[name], grid.y) for name in names]), path)


def plot_value(
    plan: Valued,
    x: str | Given,
    y: str | Given | None = None,
    path: PathLike | None = None,
    *,
    held: Mapping[str, Any] | None = None,
    t: int = 0,
) -> "Figure":
    """Draw a plan's value over one or two variables, with the others held. Blanks are as in `plot_policy`.

    Args:
        plan: Any.
        x: The variable across; or `fg.STEP`, with a horizon.
        y: The same upwards. Without it, the value itself goes upwards.
        path: A .png, .pdf or .svg to write.
        held: Values of other variables. Those not named have their most likely value at the start.
        t: The step, from 0. It matters only with a horizon.

    Returns:
        A Matplotlib figure, which a notebook shows.

    Raises:
        InputError: If it is no plan, a name or a value is unknown, or every state is blank.
        MissingExtraError: Without the `plot` extra.
    """
    check_path(path)
    if not hasattr(plan, "value"):
        raise InputError(f"expected a plan, which has values; got {type(plan).__name__}")
    grid = _Slice(plan.model, x, y, held, t)
    name = "relative value" if plan.model.criterion == "average" else "value"
    layer = Layer(name, grid.cells(plan.value, 1)[0], rows=grid.y)
    return saved(draw_slices(f"The plan's {name}{grid.conditions}", grid.x, [layer]), path)


def _variety(cells: Floats) -> int:
    """The number of cells that differ from the most common."""
    counts = np.unique(cells[~np.isnan(cells)], return_counts=True)[1]
    return int(counts.sum() - counts.max())


class _Slice:
    """The states of a picture, row by row. The step is kept as one more variable."""

    def __init__(
        self, model: FactoredMDP, x: str | Given, y: str | Given | None, held: Mapping[str, Any] | None, t: int
    ) -> None:
        self._model = model
        base = np.append(completed(model, held), check_step(model, t))
        values: dict[Any, Sequence[Any]] = {**model.variables, STEP: range(model.horizon or 1)}
        axes = [x] if y is None else [y, x]
        for name in axes:
            if name is not STEP:
                model.spaces.position(name, "a picture's axis")
            elif model.horizon is None:
                raise InputError("fg.STEP is an axis only for a model with a horizon")
            if name in (held or {}):
                raise InputError(f"{name!r} is an axis of the picture, so it cannot be held")
        if x == y:
            raise InputError(f"both axes are {x!r}; leave y out for a picture over one variable")
        strides = [-(-len(values[name]) // (_MOST_VALUES_ALONE if y is None else _MOST_VALUES)) for name in axes]
        scales = [Scale("step" if k is STEP else str(k), values[k][::s]) for k, s in zip(axes, strides, strict=True)]
        self.x, self.y = scales[-1], None if y is None else scales[0]
        positions = np.indices([len(scale.values) for scale in scales]).reshape(len(axes), -1).T * strides
        self._points = np.tile(base, (len(positions), 1))
        self._points[:, [list(values).index(name) for name in axes]] = positions
        state = model.decode(base[:-1])
        others = [f"{name}={state[name]}" for name in dict.fromkeys([*(held or {}), *state]) if name not in axes]
        self.conditions = f" at step {t}" * bool(model.horizon and STEP not in axes)
        self.conditions += f", with {abridged(others, _MOST_HELD)}" * bool(others)

    def cells(self, function: Callable[[Ints, int], Any], width: int) -> Floats:
        """A function's results over the picture, shape (width, rows, columns).

        It must give `width` numbers for each state.
        """
        results = np.full((len(self._points), width), np.nan)
        refusals = []

        def fill(rows: Ints, t: int) -> None:
            """Fill in these rows' results.

            A plan refuses a whole batch for one state that it does not cover, so the batch is halved.
            """
            try:
                results[rows] = np.reshape(function(self._points[rows, :-1], t), (len(rows), width))
            except InputError as error:
                refusals.append(error)
                for half in np.array_split(rows, 2) if len(rows) > 1 else ():
                    fill(half, t)

        for t in np.unique(self._points[:, -1]).tolist():
            rows = np.flatnonzero(self._points[:, -1] == t)
            rows = rows[~self._model.network.is_final(np.ascontiguousarray(self._points[rows, :-1].T), t)]
            if len(rows):
                fill(rows, t)
        results[np.isinf(results)] = np.nan
        if np.isnan(results).all():
            cause = refusals[0] if refusals else "every state in it is terminal, or allows no action"
            raise InputError(f"the picture would be blank: {cause}. Hold the other variables at other values")
        return results.T.reshape(width, -1, len(self.x.values))
