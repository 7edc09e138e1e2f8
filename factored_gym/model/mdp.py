"""The factored Markov decision process."""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from factored_gym.model import model_file
from factored_gym.model.declarations import Override, Precondition, Reward, Terminal, Transition
from factored_gym.model.factors import Factor, Factors
from factored_gym.model.network import Network
from factored_gym.model.spaces import Observations, Spaces, Values
from factored_gym.model.validation import FactorBuilder, check_actions, check_variables
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.checks import check_choice, check_integer, check_number, format_count
from factored_gym.support.errors import FileFormatError, InputError, ModelError
from factored_gym.support.files import PathLike, decode, write_text
from factored_gym.support.memory import require_memory


class FactoredMDP:
    """An MDP whose state is a tuple of discrete variables, each of which depends on few others.

        P(x' | x, a) = Π_i P_i(x'_i | x[parents of i], a)        R(x, a) = Σ_j R_j(x[scope of j], a)

    A model is checked when it is built, and is immutable.

    Args:
        variables: Each variable's value names, or its size. Observations follow this order.
        actions: The actions' names. Action k of the environment is `actions[k]`.
        transitions: One `Transition` for each variable.
        rewards: The `Reward` terms, which are summed.
        start: For each variable a value, a list of probabilities, or a mapping from values to them.
        discount: In [0, 1]. With a horizon it is 1 unless given. Without one, 1 needs terminal conditions, and
            means the total reward until the end.
        horizon: The number of steps of an episode, or None for no end.
        terminals: `Terminal` conditions. A state that meets one is absorbing and earns nothing.
        preconditions: `Precondition`s. An action is legal where all of its preconditions hold.
        criterion: "discounted", the expected sum of discounted rewards; or "average", the reward per step in the
            long run, which takes no discount, horizon or terminal conditions.
        name: A label for printing.
        metadata: JSON-safe notes that are saved with the model.

    Attributes:
        actions: The actions' names.
        discount: As given, or 1.
        horizon: As given.
        criterion: As given.
        name: As given.

    Raises:
        ModelError: If a declaration is wrong. The message names the variable, the action and the row.
        MemoryLimitError: If the tables would exceed the memory limit.

    Example:
        >>> model = fg.FactoredMDP(
        ...     variables={"pump": ["broken", "ok"]},
        ...     actions=["wait", "repair"],
        ...     transitions=[fg.Transition("pump", ["pump"], [[1, 0], [0.1, 0.9]], {"repair": [[0, 1], [0, 1]]})],
        ...     rewards=[fg.Reward(["pump"], [0, 1]), fg.Reward([], 0, {"repair": -2})],
        ...     start={"pump": "ok"},
        ...     discount=0.9,
        ... )
        >>> model
        FactoredMDP(1 variables, 2 states, 2 actions, discount=0.9)
    """

    actions: tuple[str, ...]
    discount: float
    horizon: int | None
    criterion: str
    name: str
    spaces: Spaces
    """Internal: names, and checks of observations and actions."""
    factors: Factors
    """Internal: the tables, with names resolved to numbers."""
    _metadata: str

    def __init__(
        self,
        variables: Mapping[str, int | Sequence[str] | range],
        actions: Sequence[str],
        transitions: Iterable[Transition],
        rewards: Iterable[Reward],
        start: Mapping[str, Any],
        discount: float | None = None,
        horizon: int | None = None,
        *,
        terminals: Iterable[Terminal] = (),
        preconditions: Iterable[Precondition] = (),
        name: str = "",
        metadata: Mapping[str, Any] | None = None,
        criterion: str = "discounted",
    ) -> None:
        spaces = Spaces(check_variables(variables), check_actions(actions))
        discount, horizon = _check_objective(discount, horizon, criterion)
        if not isinstance(name, str):
            raise ModelError(f"name must be a string, got {name!r}")
        try:
            notes = json.dumps(dict(metadata or {}), allow_nan=False)
        except (TypeError, ValueError) as error:
            raise ModelError(f"metadata must be a mapping that JSON can hold: {error}") from None
        factors = FactorBuilder(spaces).build(transitions, rewards, terminals, preconditions, start)
        _check_endings(discount, horizon, criterion, bool(factors.terminals))
        self.__dict__.update(
            actions=spaces.actions,
            discount=discount,
            horizon=horizon,
            criterion=criterion,
            name=name,
            spaces=spaces,
            factors=factors,
            _metadata=notes,
        )

    @property
    def variables(self) -> Mapping[str, Values]:
        """Each variable's value names, or `range(size)` where it has none."""
        return MappingProxyType(self.spaces.variables)

    @property
    def variable_names(self) -> tuple[str, ...]:
        """The variables, in the order of an observation."""
        return self.spaces.names

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many values each variable has."""
        return self.spaces.sizes

    @property
    def n_variables(self) -> int:
        """The length of an observation."""
        return len(self.spaces.sizes)

    @property
    def n_actions(self) -> int:
        """The number of actions."""
        return len(self.actions)

    @cached_property
    def n_states(self) -> int:
        """The number of states, reachable or not, as a Python integer: it may have thousands of digits."""
        return math.prod(self.sizes)

    @property
    def metadata(self) -> dict[str, Any]:
        """A copy of the notes."""
        return json.loads(self._metadata)

    @cached_property
    def transitions(self) -> tuple[Transition, ...]:
        """The transitions in the order of the variables, with tables as read-only arrays."""
        pairs = zip(self.variable_names, self.factors.transitions, strict=True)
        return tuple(Transition(name, *self._declare(factor)) for name, factor in pairs)

    @cached_property
    def rewards(self) -> tuple[Reward, ...]:
        """The reward terms, with tables as read-only arrays."""
        return tuple(Reward(*self._declare(factor)) for factor in self.factors.rewards)

    @cached_property
    def terminals(self) -> tuple[Terminal, ...]:
        """The terminal conditions, with tables as read-only arrays."""
        return tuple(Terminal(self.spaces.names_of(table.scope), table.values) for table in self.factors.terminals)

    @cached_property
    def preconditions(self) -> tuple[Precondition, ...]:
        """The preconditions, with tables as read-only arrays."""
        return tuple(
            Precondition(
                tuple(self.actions[action] for action in case.actions),
                self.spaces.names_of(case.table.scope),
                case.table.values,
            )
            for case in self.factors.preconditions
        )

    @cached_property
    def start(self) -> Mapping[str, Floats]:
        """Each variable's distribution at the start of an episode."""
        pairs = zip(self.variable_names, self.factors.start, strict=True)
        return MappingProxyType({name: table.values for name, table in pairs})

    def encode(self, state: Mapping[str, Any]) -> Ints:
        """Turn a state that is given by names into an observation.

        Args:
            state: A value for each variable, such as `{"pump": "ok", "tank": 2}`.

        Returns:
            Each value's position, shape (variables,).

        Raises:
            InputError: If a variable is missing, or a name or a value is unknown.
        """
        return self.spaces.encode(state)

    def decode(self, observation: Observations) -> dict[str, Any]:
        """Turn an observation into a state by names: the inverse of `encode`.

        Args:
            observation: Shape (variables,).

        Returns:
            Each variable's value.

        Raises:
            InputError: If the observation has another shape, or is out of range.
        """
        return self.spaces.decode(observation)

    def replace(self, **changes: Any) -> "FactoredMDP":
        """Build a model with some of the constructor's arguments changed: `model.replace(discount=0.9)`.

        Args:
            **changes: Any arguments of `FactoredMDP`.

        Returns:
            The new model. This one stays as it is.

        Raises:
            ModelError: If the changed model is not valid.
        """
        names = "variables actions transitions rewards start discount horizon terminals preconditions name metadata"
        kept = {name: getattr(self, name) for name in names.split()}
        if changes.get("criterion") == "average":
            kept |= {"discount": None, "horizon": None}
        elif changes.get("discount") is None and changes.get("horizon") is None:
            kept["criterion"] = self.criterion
        return FactoredMDP(**kept | changes)

    def save(self, path: PathLike) -> None:
        """Write the model as JSON, for `load_model`.

        Args:
            path: The file. One that exists is replaced only once the new one is complete.

        Raises:
            OSError: If it cannot be written.
        """
        write_text(path, self.to_json())

    def to_json(self) -> str:
        """Internal: the text that `save` writes."""
        parts = {name: getattr(self, name) for name in ("name", "discount", "horizon", "metadata")}
        return model_file.model_to_json(parts, self.spaces, self.factors)

    def __repr__(self) -> str:
        label = f"{self.name!r}, " if self.name else ""
        horizon = "" if self.horizon is None else f", horizon={self.horizon}"
        objective = "average reward" if self.criterion == "average" else f"discount={self.discount:g}{horizon}"
        return (
            f"FactoredMDP({label}{self.n_variables:,} variables, {format_count(self.n_states)} states, "
            f"{self.n_actions:,} actions, {objective})"
        )

    def __eq__(self, other: object) -> bool:
        """Whether both describe the same process in the same way; name and metadata do not count."""
        if not isinstance(other, FactoredMDP):
            return NotImplemented
        starts = zip(self.factors.start, other.factors.start, strict=True)
        return self.fingerprint == other.fingerprint and all(
            np.array_equal(ours.values, theirs.values) for ours, theirs in starts
        )

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a FactoredMDP is immutable; use model.replace({name}=...)")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a FactoredMDP is immutable")

    def __deepcopy__(self, memo: object) -> "FactoredMDP":
        return self

    def __getstate__(self) -> dict[str, Any]:
        cached = {name for name, member in vars(FactoredMDP).items() if isinstance(member, cached_property)}
        return {name: value for name, value in self.__dict__.items() if name not in cached}

    @cached_property
    def network(self) -> Network:
        """Internal: what a step does."""
        return Network(self.spaces, self.factors)

    @cached_property
    def fingerprint(self) -> str:
        """Internal: a digest of all that an optimal policy depends on, which is everything but the start."""
        factors = self.factors
        digest = hashlib.sha256(repr((self.spaces.variables, self.actions, self.discount, self.horizon)).encode())
        labelled: list[tuple[object, Any]] = [("terminal", table) for table in factors.terminals]
        labelled += [(("legal", case.actions), case.table) for case in factors.preconditions]
        for factor in factors.transitions + factors.rewards:
            labelled += [("default", factor.default), *((case.actions, case.table) for case in factor.cases)]
        for label, table in labelled:
            # Single precision, so that tables computed on another platform still match.
            digest.update(repr((label, table.scope)).encode() + (table.values + 0.0).astype("<f4").tobytes())
        return digest.hexdigest()

    def _declare(self, factor: Factor) -> tuple[tuple[str, ...], Floats, Mapping[str, Any]]:
        overrides: dict[str, Any] = {}
        for case in factor.cases:
            scope, values = case.table.scope, case.table.values
            table = values if scope == factor.default.scope else Override(self.spaces.names_of(scope), values)
            overrides.update({self.actions[action]: table for action in case.actions})
        return self.spaces.names_of(factor.default.scope), factor.default.values, _ReadOnlyDict(overrides)


class _ReadOnlyDict(dict[str, Any]):
    """Unlike a MappingProxyType, it can be pickled with the declaration that holds it."""

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("a model's overrides are immutable; use model.replace")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return _ReadOnlyDict, (dict(self),)


def _check_objective(discount: Any, horizon: Any, criterion: Any) -> tuple[float, int | None]:
    if discount is None and horizon is None and criterion == "discounted":
        raise ModelError("the discount is missing: give a discount, a horizon, or both; or criterion='average'")
    try:
        check_choice("criterion", criterion, ["discounted", "average"])
        horizon = None if horizon is None else check_integer("horizon", horizon)
        discount = 1.0 if discount is None else check_number("discount", discount, 0, 1)
    except InputError as error:
        raise ModelError(str(error)) from None
    if criterion == "average" and (discount != 1 or horizon is not None):
        raise ModelError("criterion='average' is the reward per step in the long run: give no discount and no horizon")
    return discount, horizon


def _check_endings(discount: float, horizon: int | None, criterion: str, has_terminals: bool) -> None:
    if criterion == "average" and has_terminals:
        raise ModelError(
            "criterion='average' is for episodes without an end. Drop the terminal conditions, or use discount=1 "
            "for the total reward until the end"
        )
    if criterion == "discounted" and discount == 1 and horizon is None and not has_terminals:
        raise ModelError(
            "discount 1 needs a horizon or terminal conditions, or the sum of rewards has no end; "
            "otherwise give a discount below 1, or criterion='average'"
        )


def model_from_json(text: str, source: object) -> FactoredMDP:
    """The model in the text of a model file. `source` names the file in messages."""
    try:
        return FactoredMDP(**model_file.arguments_from_json(text, source))
    except ModelError as error:
        raise ModelError(f"{source}: {error}") from None


def load_model(path: PathLike) -> FactoredMDP:
    """Read a model that `FactoredMDP.save` or a person wrote. No code in the file is run.

    Args:
        path: A JSON file in the format of docs/formats.md, from this release or an earlier one.

    Returns:
        The model, checked as if it had been built in Python.

    Raises:
        FileFormatError: If the file is damaged, of another kind, or from a newer release.
        ModelError: If it describes no valid model.
        OSError: If it cannot be read.
    """
    require_memory(4 * Path(path).stat().st_size, f"reading {path}")
    data = Path(path).read_bytes()
    if data.startswith(b"PK\x03\x04"):
        raise FileFormatError(f"{path} is an archive, not a model file; if it is a plan, use load_plan")
    return model_from_json(decode(data, path), path)
