"""States that random walks reach."""

from dataclasses import dataclass

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.enumeration import compact
from factored_gym.model.expectation.feature_tables import FeatureTable
from factored_gym.model.network import Network
from factored_gym.planners.lookahead import LinearLookahead
from factored_gym.planners.values.linear import Basis, LinearValue
from factored_gym.planners.values.linear.basis_choice import parents_of
from factored_gym.simulation import Actor, SimulatedEpisodes, Step, rollout
from factored_gym.support.arrays import Floats, Ints, starts_of


@dataclass(frozen=True)
class Walk:
    """The settings of `explore`."""

    least_walkers: int = 8
    """Fewer would all be stuck behind the same bottleneck."""
    steps_between_jumps: int = 4
    """Long enough to pass a short chain of actions, and short enough not to wander back."""
    jumping_share: float = 0.5
    """Half follow novelty, and half walk on, which keeps ordinary states in the sample."""
    older_steps: int = 20
    """Jumps go to the recent steps' states and to about so many older steps', which bounds their cost."""
    least_stride: int = 5
    """Older steps closer together than this are much alike."""
    terminal_novelty: float = 1e-9
    """Nothing follows a terminal state, so it is a target only if there is no other."""
    longest_search: int = 2000
    """Steps. It bounds the time on a model where new values never stop turning up."""
    most_probed_values: int = 10_000
    """With more values than this, telling actions apart by their effect costs more than it saves."""
    most_indicators: int = 64
    """A variable with more values is probed by one numeric feature, whose cost follows the outcomes."""


def walkers_step(network: Network, t: int) -> int:
    """The model's step at step t of a walk.

    A walk goes round the steps of the horizon again and again, so that it meets the tables of each.
    """
    return t % len(network.step_classes)


class _Walkers(SimulatedEpisodes):
    def advance(self, actions: Ints, t: int) -> Step:
        return super().advance(actions, walkers_step(self.network, t))


class _Probe(LinearValue):
    """A linear value function that has the same next value at every step."""

    def following(self, t: int) -> Floats:
        return super().following(0)


def at_random(model: FactoredMDP, random: np.random.Generator, *, check: bool) -> Actor:
    """An actor that takes a random legal action. With `check`, a state that allows none is an error."""
    return lambda observations, t: model.network.random_actions(observations.T, t, random, check=check)


def explore(
    model: FactoredMDP, n: int, n_steps: int, random: np.random.Generator, walk: Walk, *, persist: bool = False
) -> Ints:
    """About n reachable states, shape (variables, n).

    Walkers act at random. Every few steps some of them jump to states already seen, favouring those
    with a rarely seen value, so the search passes bottlenecks that a plain random walk never would.
    With `persist` it goes on past `n_steps` for as long as new values keep turning up.
    """
    network = model.network
    n_walkers = max(walk.least_walkers, n // n_steps)
    singles = _probing_basis(model, random, walk)
    # Under random weights, actions differ in Q exactly when they differ in effect.
    probe = LinearLookahead(_Probe(singles, random.random((min(model.horizon or 1, 2), len(singles)))))
    walkers = _Walkers.drawing_from(network, random, n_walkers)
    offsets = starts_of(model.sizes)[:-1, None]
    sightings = np.zeros(sum(model.sizes))
    seen: list[Ints] = []
    last_step = n_steps

    def note_and_jump(states: Ints) -> None:
        nonlocal last_step
        seen.append(compact(model.sizes, states))
        counts = np.bincount((states + offsets).ravel(), minlength=len(sightings))
        if persist and counts[sightings == 0].any():
            last_step = min(max(last_step, len(seen) + n_steps // 2), walk.longest_search)
        sightings[:] += counts
        if len(seen) % walk.steps_between_jumps == 0:
            recent = 2 * walk.steps_between_jumps
            stride = max(walk.least_stride, len(seen) // walk.older_steps)
            pool = np.hstack(seen[-recent:] + seen[:-recent:stride])
            novelty = 1 / sightings.take(pool + offsets).min(axis=0) ** 2
            novelty[network.terminal(pool, 0)] *= walk.terminal_novelty
            jumping = random.random(n_walkers) < walk.jumping_share
            states[:, jumping] = pool[:, random.choice(len(novelty), jumping.sum(), p=novelty / novelty.sum())]

    def act(observations: Ints, t: int) -> Ints:
        return probe.q(observations.T, walkers_step(network, t), check=False).varied(random)

    note_and_jump(walkers.states)
    for _ in rollout(walkers, act, max(n_steps, walk.longest_search)):
        if len(seen) >= last_step:
            break
        note_and_jump(walkers.states)
    found = np.hstack(seen)
    return found if len(seen) == n_steps else found[:, random.permutation(found.shape[1])[: 2 * n]]


def _probing_basis(model: FactoredMDP, random: np.random.Generator, walk: Walk) -> Basis:
    """Under random weights, a random function of each variable."""
    if sum(model.sizes) >= walk.most_probed_values:
        return Basis(model, [])
    sizes, most = list(enumerate(model.sizes)), walk.most_indicators
    tables = [FeatureTable((v,), random.random((size, 1)), ("probe",)) for v, size in sizes if size > most]
    literals = [(v, value) for v, size in sizes if size <= most for value in range(1, size)]
    literals += [(model.n_variables + number, 0) for number in range(len(tables))]
    return Basis(model, [(literal,) for literal in literals], feature_tables=tables)


def unseen_share(model: FactoredMDP, states: Ints) -> float:
    """The share of all values, and of all pairs of a value and a parent's value, that these states do not show."""
    pairs = [(child, parent) for child, parents in enumerate(parents_of(model)) for parent in parents]
    pairs += [(variable, variable) for variable in range(model.n_variables)]
    missing = total = 0
    for child, parent in set(pairs):
        cells = model.sizes[child] * (model.sizes[parent] if parent != child else 1)
        codes = states[child].astype(np.int64) * model.sizes[parent] + states[parent]
        missing += cells - int(np.count_nonzero(np.bincount(codes)) if cells <= len(codes) else len(np.unique(codes)))
        total += cells
    return missing / total
