"""The factored Markov decision process."""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from factored_gym.arrays import Floats, Ints, frozen
from factored_gym.checks import check_integer, check_number, format_count
from factored_gym.declarations import Override, Precondition, Reward, Terminal, Transition
from factored_gym.errors import InputError, ModelError
from factored_gym.factors import Factor, Factors
from factored_gym.files import PathLike
from factored_gym.tabulation import Tabulator, Values
from factored_gym.validation import FactorBuilder, check_actions, check_variables

if TYPE_CHECKING:
    from factored_gym.simulator import Simulator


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
        discount: In [0, 1). With a horizon it may be 1, and is 1 unless given.
        horizon: The number of steps of an episode, or None for no end.
        terminals: `Terminal` conditions. A state that meets one is absorbing and earns nothing.
        preconditions: `Precondition`s. An action is legal where all of its preconditions hold.
        name: A label for printing.
        metadata: JSON-safe notes that are saved with the model.
    """

    actions: tuple[str, ...]
    discount: float
    horizon: int | None
    name: str
    _variables: dict[str, Values]
    _factors: Factors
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
    ) -> None:
        values, action_names = check_variables(variables), check_actions(actions)
        discount, horizon = _check_objective(discount, horizon)
        if not isinstance(name, str):
            raise ModelError(f"name must be a string, got {name!r}")
        try:
            notes = json.dumps(dict(metadata or {}), allow_nan=False)
        except (TypeError, ValueError) as error:
            raise ModelError(f"metadata must be a mapping that JSON can hold: {error}") from None
        factors = FactorBuilder(values, action_names).build(transitions, rewards, terminals, preconditions, start)
        self.__dict__.update(
            actions=action_names,
            discount=discount,
            horizon=horizon,
            name=name,
            _variables=values,
            _factors=factors,
            _metadata=notes,
        )

    @property
    def variables(self) -> Mapping[str, Values]:
        """Each variable's value names, or `range(size)` where it has none."""
        return MappingProxyType(self._variables)

    @cached_property
    def variable_names(self) -> tuple[str, ...]:
        return tuple(self._variables)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self._variables.values()))

    @property
    def n_variables(self) -> int:
        return len(self._variables)

    @property
    def n_actions(self) -> int:
        return len(self.actions)

    @cached_property
    def n_states(self) -> int:
        return math.prod(self.sizes)

    @property
    def metadata(self) -> dict[str, Any]:
        """A copy of the notes."""
        return json.loads(self._metadata)

    @cached_property
    def transitions(self) -> tuple[Transition, ...]:
        """The transitions in the order of the variables, with tables as read-only arrays."""
        pairs = zip(self.variable_names, self._factors.transitions, strict=True)
        return tuple(Transition(name, *self._declare(factor)) for name, factor in pairs)

    @cached_property
    def rewards(self) -> tuple[Reward, ...]:
        return tuple(Reward(*self._declare(factor)) for factor in self._factors.rewards)

    @cached_property
    def terminals(self) -> tuple[Terminal, ...]:
        return tuple(Terminal(self._names(table.scope), table.values) for table in self._factors.terminals)

    @cached_property
    def preconditions(self) -> tuple[Precondition, ...]:
        return tuple(
            Precondition(
                tuple(self.actions[action] for action in case.actions),
                self._names(case.table.scope),
                case.table.values,
            )
            for case in self._factors.preconditions
        )

    @cached_property
    def start(self) -> Mapping[str, Floats]:
        """Each variable's distribution at the start of an episode."""
        pairs = zip(self.variable_names, self._factors.start, strict=True)
        return MappingProxyType({name: table.values for name, table in pairs})

    def encode(self, state: Mapping[str, Any]) -> Ints:
        """The observation of a state that is given by names: `{"pump": "ok", "tank": 2}`."""
        tabulator = Tabulator(self._variables)
        observation = np.full(self.n_variables, -1)
        for name, value in state.items():
            variable = tabulator.position(name, "state")
            observation[variable] = tabulator.value_index(variable, value, "state")
        if observation.min() < 0:
            raise InputError(f"state: {self.variable_names[observation.argmin()]!r} is missing")
        return observation

    def decode(self, observation: Any) -> dict[str, str | int]:
        """The inverse of `encode`."""
        from factored_gym.observations import check_observation

        pairs = zip(self._variables.items(), check_observation(self, observation), strict=True)
        return {name: values[index] for (name, values), index in pairs}

    def replace(self, **changes: Any) -> "FactoredMDP":
        """A model with some of the constructor's arguments changed: `model.replace(discount=0.9)`."""
        names = "variables actions transitions rewards start discount horizon terminals preconditions name metadata"
        return FactoredMDP(**{name: getattr(self, name) for name in names.split()} | changes)

    def save(self, path: PathLike) -> None:
        """Write the model as JSON, for `load_model`."""
        from factored_gym.model_file import save_model

        save_model(self, path)

    def __repr__(self) -> str:
        label = f"{self.name!r}, " if self.name else ""
        horizon = "" if self.horizon is None else f", horizon={self.horizon}"
        return (
            f"FactoredMDP({label}{self.n_variables:,} variables, {format_count(self.n_states)} states, "
            f"{self.n_actions:,} actions, discount={self.discount:g}{horizon})"
        )

    def __eq__(self, other: object) -> bool:
        """Whether both describe the same process in the same way; name and metadata do not count."""
        if not isinstance(other, FactoredMDP):
            return NotImplemented
        starts = zip(self._factors.start, other._factors.start, strict=True)
        return self._fingerprint == other._fingerprint and all(
            np.array_equal(ours.values, theirs.values) for ours, theirs in starts
        )

    def __hash__(self) -> int:
        return hash(self._fingerprint)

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
    def _simulator(self) -> "Simulator":
        from factored_gym.simulator import Simulator

        return Simulator(self)

    @cached_property
    def _unsigned_sizes(self) -> Any:
        return frozen(np.array(self.sizes, dtype=np.uint64))

    @cached_property
    def _fingerprint(self) -> str:
        """A digest of all that an optimal policy depends on, which is everything but the start."""
        factors = self._factors
        digest = hashlib.sha256(repr((self._variables, self.actions, self.discount, self.horizon)).encode())
        labelled: list[tuple[object, Any]] = [("terminal", table) for table in factors.terminals]
        labelled += [(("legal", case.actions), case.table) for case in factors.preconditions]
        for factor in factors.transitions + factors.rewards:
            labelled += [("default", factor.default), *((case.actions, case.table) for case in factor.cases)]
        for label, table in labelled:
            # Single precision, so that tables computed on another platform still match.
            digest.update(repr((label, table.scope)).encode() + (table.values + 0.0).astype("<f4").tobytes())
        return digest.hexdigest()

    def _names(self, scope: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.variable_names[variable] for variable in scope)

    def _declare(self, factor: Factor) -> tuple[tuple[str, ...], Floats, Mapping[str, Any]]:
        overrides: dict[str, Any] = {}
        for case in factor.cases:
            scope, values = case.table.scope, case.table.values
            table = values if scope == factor.default.scope else Override(self._names(scope), values)
            overrides.update({self.actions[action]: table for action in case.actions})
        return self._names(factor.default.scope), factor.default.values, _ReadOnlyDict(overrides)


class _ReadOnlyDict(dict[str, Any]):
    """Unlike a MappingProxyType, it can be pickled with the declaration that holds it."""

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("a model's overrides are immutable; use model.replace")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return _ReadOnlyDict, (dict(self),)


def _check_objective(discount: Any, horizon: Any) -> tuple[float, int | None]:
    if discount is None and horizon is None:
        raise ModelError("the discount is missing: give a discount below 1, a horizon, or both")
    try:
        horizon = None if horizon is None else check_integer("horizon", horizon)
        discount = 1.0 if discount is None else check_number("discount", discount, 0, 1)
    except InputError as error:
        raise ModelError(str(error)) from None
    if discount == 1 and horizon is None:
        raise ModelError("discount 1 needs a horizon; without one, expected a discount below 1")
    return discount, horizon


def find_model(source: Any) -> FactoredMDP | None:
    """The model behind an env or a vector env, through any wrappers; None if it has none."""
    core = getattr(source, "unwrapped", None)
    model = source if isinstance(source, FactoredMDP) else getattr(core, "model", None)
    if isinstance(core, SyncVectorEnv | AsyncVectorEnv) and core.call("has_wrapper_attr", "model")[0]:
        model = core.get_attr("model")[0]
    return model if isinstance(model, FactoredMDP) else None


def model_of(env: Any) -> FactoredMDP:
    """The factored model of an environment, through any wrappers. A model is returned as it is."""
    model = find_model(env)
    if model is not None:
        return model
    if isinstance(env, str):
        raise InputError(f"expected an env or a model, got the text {env!r}; use gym.make or fg.load_model")
    raise InputError(
        f"{env} has no factored model. Use a factored_gym task or fg.FactoredEnv(model); for an env with "
        "a transition table P, build the model with fg.from_gymnasium(env, discount=...)"
    )
