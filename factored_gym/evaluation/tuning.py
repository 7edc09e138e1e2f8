"""Chooses a rule's parameters by simulation: settings race on shared episodes, and poor ones drop out early."""

import itertools
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from factored_gym.evaluation.estimates import Estimate
from factored_gym.evaluation.evaluator import evaluate
from factored_gym.evaluation.results import Evaluation
from factored_gym.model import ModelSource, find_model
from factored_gym.model.limits import limits_of
from factored_gym.policies import RulePolicy
from factored_gym.support.checks import check_integer, check_seed
from factored_gym.support.errors import InputError, PlanQualityWarning
from factored_gym.support.progress import ProgressBar, progress_bar

_HEATS = 4  # of a race. Each has four times the episodes of the one before, and the last has `episodes`
_SURVIVING = 1 / 4  # of the settings in a heat, at most; so every heat takes about as long
_SURE = 3  # standard errors. Of dozens of settings that are compared, hardly one should drop out by chance
_FEWEST_EPISODES = 16  # in the first heat: fewer give no standard error to speak of
_WHOLE_GRID = 64  # settings. A larger grid is sampled, and then searched around the best
_FIRST_STRIDE = 1 / 6  # of a parameter's values: about the gap between the sampled settings

Setting = tuple[int, ...]
"""The position of each parameter's value."""


def tune(
    rule: RulePolicy,
    env: ModelSource | None = None,
    /,
    *,
    episodes: int = 1000,
    seed: int | None = 0,
    max_steps: int | None = None,
    warm_up: int | None = None,
    progress: bool = True,
    **grid: Iterable[Any],
) -> RulePolicy:
    """Find the parameters with which a rule earns most.

    All settings play the same episodes, and those that are clearly behind play no more. A grid of up to 64 settings is
    tried whole. A larger one is sampled, and then searched in ever smaller steps around the best, which can miss a
    narrow peak. So give each parameter's values in their natural order.

    If the model has requirements, the best setting that keeps them wins. If none does, it warns.

    Args:
        rule: With the values of the parameters that are not tuned.
        env: An env or a model to play in. By default the rule's model.
        episodes: For the last comparison of the best settings, and again for the winner's score.
        seed: None draws a fresh one.
        max_steps: As for `evaluate`.
        warm_up: As for `evaluate`.
        progress: Show a bar, if stderr is a terminal.
        **grid: The values to try for each parameter.

    Returns:
        The rule with the best `parameters`. Its `score` is from fresh episodes, so the winner's luck is not in it.

    Raises:
        InputError: If the rule is no `RulePolicy`, does not take a parameter, or returns what is no action.

    Example:
        >>> model = fg.envs.sysadmin_model(3)
        >>> def reboot_if(state, most_down):
        ...     down = [name for name, value in state.items() if value == "down"]
        ...     return f"reboot_{down[0][-1]}" if len(down) > most_down else "wait"
        >>> rule = fg.tune(fg.RulePolicy(model, reboot_if, most_down=2), episodes=100, most_down=range(3))
        >>> rule
        RulePolicy(reboot_if, most_down=0)
    """
    if not isinstance(rule, RulePolicy):
        raise InputError(f"tune needs a fg.RulePolicy(model, function, ...), got {rule!r}")
    values = _checked_grid(grid)
    episodes = check_integer("episodes", episodes, 2)
    random = np.random.default_rng(check_seed(seed))
    *seeds, fresh = random.integers(2**62, size=_HEATS + 1).tolist()
    playing: dict[str, Any] = {"env": rule.model if env is None else env, "max_steps": max_steps, "warm_up": warm_up}
    with progress_bar("tuning", None, "run", progress) as bar:
        race = _Race(rule, values, playing, episodes, seeds, bar)
        sizes = [len(each) for each in values.values()]
        if math.prod(sizes) <= _WHOLE_GRID:
            best = race.winner(itertools.product(*map(range, sizes)))
        else:
            best = _search(race, sizes, [*_present(rule, values), *_sample(sizes, random)], random)
        tuned = race.policy(best)
        tuned.score = evaluate(tuned, episodes=episodes, seed=fresh, progress=False, **playing)
    if race.breach([tuned.score]) > _SURE:
        message = f"no setting was found that keeps the model's requirements; {tuned} comes nearest"
        warnings.warn(message, PlanQualityWarning, stacklevel=2)
    return tuned


class _Race:
    """Plays settings on the episodes of each heat, and keeps what they earned."""

    def __init__(
        self,
        rule: RulePolicy,
        values: Mapping[str, Sequence[Any]],
        playing: dict[str, Any],
        episodes: int,
        seeds: list[int],
        bar: ProgressBar,
    ) -> None:
        self._rule = rule
        self._values = values
        self._playing = playing
        self._seeds = seeds
        self._bar = bar
        self._limits = limits_of(find_model(playing["env"]) or rule.model)
        fewest = min(_FEWEST_EPISODES, episodes)
        self._sizes = [max(int(episodes * _SURVIVING**later), fewest) for later in reversed(range(_HEATS))]
        self._played: dict[tuple[Setting, int], Evaluation] = {}

    def policy(self, setting: Setting) -> RulePolicy:
        pairs = zip(self._values.items(), setting, strict=True)
        return self._rule.with_parameters(**{name: values[position] for (name, values), position in pairs})

    def winner(self, settings: Iterable[Setting], n_heats: int = _HEATS) -> Setting:
        """The best that keeps the requirements, or else the nearest to that. Of those that do the same, the first."""
        running = list(dict.fromkeys(settings))
        for heat in range(n_heats):
            returns = {
                setting: np.concatenate([run.returns for run in self._runs(setting, heat)]) for setting in running
            }
            breach = {setting: self.breach(self._runs(setting, heat)) for setting in running}
            running.sort(key=lambda setting: -returns[setting].mean())
            best = min(running, key=lambda setting: max(breach[setting], 0))
            distinct = {returns[setting].tobytes(): setting for setting in reversed(running)}.values()
            close = [setting for setting in running if breach[setting] < _SURE and setting in distinct]
            # Only a setting that surely keeps the requirements can put others out.
            safe = [setting for setting in close if breach[setting] < -_SURE][:1]
            for pace in safe:
                gaps = {setting: Estimate.of(returns[pace] - returns[setting]) for setting in close}
                close = [setting for setting, gap in gaps.items() if gap.mean < _SURE * gap.stderr]
            running = list(dict.fromkeys([best, *safe, *close]))[: max(int(_SURVIVING * len(running)), _HEATS)]
            if len(running) == 1:
                break
        return running[0]

    def breach(self, runs: list[Evaluation]) -> float:
        """By how many standard errors the worst kept requirement is broken. It is negative if all are kept."""
        worst = -math.inf
        for limit in self._limits:
            excess = Estimate.of(np.concatenate([limit.excess(run.episode_measures) for run in runs]))
            worst = max(worst, excess.mean / excess.stderr if excess.stderr else math.inf if excess.mean > 0 else worst)
        return worst

    def _runs(self, setting: Setting, last_heat: int) -> list[Evaluation]:
        for heat in range(last_heat + 1):
            if (setting, heat) not in self._played:
                arguments = {"episodes": self._sizes[heat], "seed": self._seeds[heat], **self._playing}
                self._played[setting, heat] = evaluate(self.policy(setting), progress=False, **arguments)
                self._bar.update()
        return [self._played[setting, heat] for heat in range(last_heat + 1)]


def _search(race: _Race, sizes: list[int], first: list[Setting], random: np.random.Generator) -> Setting:
    """Pattern search: move to the best neighbour, and halve the strides where there is no better one."""
    rough = _HEATS - 1
    visited = [race.winner(first, rough)]
    strides = np.ceil(_FIRST_STRIDE * np.array(sizes)).astype(int)
    while True:
        near = _neighbours(visited[-1], strides, sizes, random)
        best = race.winner([visited[-1], *near], rough)
        if best not in visited:
            visited.append(best)
        elif strides.max() > 1:
            strides = (strides + 1) // 2
        elif (best := race.winner([visited[-1], *_lines(visited[-1], sizes)], rough)) not in visited:
            visited.append(best)
        else:
            return race.winner([visited[-1], *near])


def _lines(setting: Setting, sizes: list[int]) -> list[Setting]:
    """The whole range of each parameter in turn. One that is set too high or too low often has no effect nearby."""
    return [
        (*setting[:k], position, *setting[k + 1 :])
        for k, size in enumerate(sizes)
        for position in range(0, size, 1 + size * len(sizes) // _WHOLE_GRID)
    ]


def _neighbours(setting: Setting, strides: Any, sizes: list[int], random: np.random.Generator) -> list[Setting]:
    """A stride along one parameter, and along two at once, since a rule's parameters often make up for each other."""
    single = np.vstack([np.diag(strides), -np.diag(strides)])
    double = np.array([a + b for a, b in itertools.combinations(single, 2) if not a @ b]).reshape(-1, len(sizes))
    moves = np.vstack([single, random.permutation(double)[: _WHOLE_GRID // 2]]).astype(int)
    return list(map(tuple, np.clip(setting + moves, 0, np.array(sizes) - 1).tolist()))


def _sample(sizes: list[int], random: np.random.Generator) -> list[Setting]:
    """A Latin hypercube."""
    columns = [(random.permutation(_WHOLE_GRID) + 0.5) * size // _WHOLE_GRID for size in sizes]
    return list(map(tuple, np.transpose(columns).astype(int).tolist()))


def _present(rule: RulePolicy, values: Mapping[str, Sequence[Any]]) -> list[Setting]:
    """The rule's own setting, if the grid has it."""
    try:
        return [tuple(each.index(rule.parameters[name]) for name, each in values.items())]
    except (KeyError, ValueError):
        return []


def _checked_grid(grid: Mapping[str, Any]) -> dict[str, Sequence[Any]]:
    if not grid:
        raise InputError("tune needs values to try for some parameter, as in tune(rule, level=range(40, 80))")
    values: dict[str, Sequence[Any]] = {}
    for name, given in grid.items():
        if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
            raise InputError(f"tune needs a list of values to try for {name!r}, got {given!r}")
        values[name] = [value.item() if isinstance(value, np.generic) else value for value in given]
        if not values[name]:
            raise InputError(f"tune needs at least one value to try for {name!r}")
    return values
