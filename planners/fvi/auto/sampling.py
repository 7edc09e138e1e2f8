"""The states that each round is fitted to: a broad sample first, and then where the policy goes."""

from typing import Protocol

import numpy as np

from factored_gym.model.enumeration import all_states, compact
from factored_gym.model.viability import is_doomed, is_kept_out_of
from factored_gym.planners.diagnosis.returns import episode_length
from factored_gym.planners.fvi.auto.settings import Settings
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.sampling.reachable import few_reachable_states
from factored_gym.planners.sampling.uniform import uniform_states
from factored_gym.planners.sampling.walks import at_random, explore, unseen_share
from factored_gym.planners.values.linear import Basis, Samples
from factored_gym.simulation import SimulatedEpisodes, rollout
from factored_gym.support.arrays import Ints
from factored_gym.support.deadline import OutOfTimeError, current_deadline


class Visits(Protocol):
    """Where a policy went, and where other actions would have led. Both have shape (variables, n)."""

    @property
    def visited(self) -> Ints: ...
    @property
    def alternatives(self) -> Ints: ...
    @property
    def steps(self) -> tuple[Ints, Ints]: ...


class Sampler:
    """Starts with uniform states, as in the paper, unless most of them would be states that never occur.

    Attributes:
        broad: The first sample, shape (variables, n), without its doomed states: episodes may begin in these.
        is_complete: Whether the first sample holds every reachable state.
        is_hard_to_reach: Whether a short random walk misses much of the product space.
    """

    _pool: Ints

    def __init__(self, basis: Basis, settings: Settings, random: np.random.Generator) -> None:
        self._model, self._random = basis.model, random
        self.is_complete = self.is_hard_to_reach = False
        given, self._phase_pools = settings.samples, list[Ints]()
        self._begin_with(self._draw_in_time(basis, settings) if given is None else given)

    def take_all_states(self) -> None:
        """Start from every state instead, reachable or not."""
        self._begin_with(compact(self._model.sizes, all_states(self._model.sizes)))

    def first(self, most: int | None = None) -> Samples:
        """The sample of the first round. One that is not complete anyway may be cut down to `most` states."""
        if most is None or self.is_complete or self._first.shape[1] <= most:
            return Samples.of(self._first, self.is_complete)
        return Samples.of(self._random.permutation(self._first, axis=1)[:, :most])

    def around(self, latest: Visits, best: Visits, n: int) -> Samples:
        """About n states. A round that went wrong shows where the values mislead; the best one, where they matter."""

        def some(states: Ints, share: float) -> Ints:
            count = max(1, int(share * n))
            return states[:, self._random.choice(states.shape[1], count, replace=count > states.shape[1])]

        earlier = Samples.of(self._pool).states
        if earlier.shape[1] > TUNING.earlier_share * n:
            earlier = some(earlier, TUNING.earlier_share)
        visited = [some(trial.visited, TUNING.visited_share / 2) for trial in (latest, best)]
        alternatives = [some(trial.alternatives, TUNING.alternative_share / 2) for trial in (latest, best)]
        self._pool = np.hstack([earlier, *visited, *alternatives])
        return Samples.of(np.hstack([self._pool, self._first]) if self.is_complete else self._pool, self.is_complete)

    def suited_to(self, basis: Basis, sample: Samples, n: int) -> Samples:
        """The sample in the form that this basis is fitted to."""
        return basis.sample_to_fit(sample, n, self._random)

    def uniform(self, n: int) -> Ints:
        """About n states, whether they occur or not."""
        return compact(self._model.sizes, uniform_states(self._model, n, self._random))

    def by_phase(self, latest: Visits, n: int) -> list[Samples]:
        """For each part of the horizon, n states that this round's episodes and earlier ones met in it or beside it."""
        assert self._model.horizon is not None
        n_phases, states = min(TUNING.phases, self._model.horizon), np.hstack([latest.visited, latest.alternatives])
        phases, pools = np.concatenate(latest.steps) * n_phases // self._model.horizon, []
        for phase in range(n_phases):
            earlier = (
                self._phase_pools[phase][:, : int(TUNING.phase_memory * n)] if self._phase_pools else states[:, :0]
            )
            near = self._random.permutation(np.flatnonzero(np.abs(phases - phase) <= 1))[: n - earlier.shape[1]]
            pools.append(self._random.permutation(np.hstack([earlier, states[:, near]]), axis=1))
        self._phase_pools, least = pools, 1 + int(TUNING.phase_uniform_share * n)
        return [Samples.of(np.hstack([pool, self.uniform(max(least, n - pool.shape[1]))])) for pool in pools]

    def _begin_with(self, states: Ints) -> None:
        self._first = self._pool = self.broad = states
        if self._model.horizon is None and (doomed := is_doomed(self._model, states, 0)).any() and not doomed.all():
            self.broad = states[:, ~doomed]

    def _draw_in_time(self, basis: Basis, settings: Settings) -> Ints:
        model, deadline, n = self._model, current_deadline(), settings.sample_size(basis)
        if settings.time_limit is None:
            return self._draw_broad(basis, n)
        deadline.keep(max(deadline.left - TUNING.sampling_share * settings.time_limit, 0))
        try:
            return self._draw_broad(basis, n)
        except OutOfTimeError:
            self.is_complete, self.is_hard_to_reach = False, True
        finally:
            if not deadline.is_interrupted:
                deadline.keep(0)
        length = min(episode_length(model), TUNING.search_steps)
        episodes = SimulatedEpisodes.drawing_from(model.network, self._random, 1 + n // length)
        steps = rollout(episodes, at_random(model, self._random, check=False), length)
        return compact(model.sizes, np.hstack([episodes.states, *(episodes.states for _ in steps)]))

    def _draw_broad(self, basis: Basis, n: int) -> Ints:
        model, random = self._model, self._random
        if basis.is_table or model.n_states <= min(n, TUNING.always_listed):
            states = all_states(model.sizes)
            # Only a search tells whether a dead end that no rule guards can be reached, and so must be feared.
            if basis.is_table or not (model.network.is_dead_end(states, 0) & ~is_kept_out_of(model, states, 0)).any():
                self.is_complete = True
                return compact(model.sizes, states)
        for steps in TUNING.probing_steps:
            walked = explore(model, TUNING.probing_walkers * steps, steps, random, TUNING.walk)
            if unseen_share(model, walked) <= TUNING.tolerated_unseen:
                uniform = uniform_states(model, n, random)
                if 2 * uniform.shape[1] < min(n, model.n_states):
                    break  # most states allow no action
                self.is_complete = model.n_states <= n
                return compact(model.sizes, uniform)
        most = TUNING.search_oversampling * n
        reachable = few_reachable_states(model, most, TUNING.search_bytes)
        self.is_complete, self.is_hard_to_reach = reachable is not None, True
        if reachable is not None:
            return reachable
        return explore(model, most, TUNING.search_steps, random, TUNING.walk, persist=True)
