"""Simulates a round's greedy policy: to score it, and to see where it goes."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.enumeration import all_states, compact, numbers_of
from factored_gym.model.expectation.q_values import ListedQ
from factored_gym.model.network import Network
from factored_gym.planners.diagnosis.returns import ReturnTracker, episode_length
from factored_gym.planners.fvi.auto.fitting import Fit
from factored_gym.planners.fvi.auto.sampling import Sampler
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.lookahead import LinearLookahead
from factored_gym.planners.sampling.walks import at_random
from factored_gym.planners.values.linear import Basis, LinearValue
from factored_gym.planners.values.linear.basis import EXPANSION_WORK
from factored_gym.simulation import SimulatedEpisodes, Step, rollout
from factored_gym.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Trial:
    """How one policy played."""

    scores: Floats
    """Each scored episode's return, less the part that the plan's values put down to luck."""
    tracker: ReturnTracker
    """Of the scored episodes."""
    visited: Ints
    """The states to learn from, shape (variables, n)."""
    alternatives: Ints
    """Where other actions would have led from there: the values that each choice was weighed against."""
    steps: tuple[Ints, Ints]
    """The step of each of those two."""
    n_steps: int
    """Episodes times their length."""
    length: int
    seconds: float


def random_return(model: FactoredMDP, random: np.random.Generator) -> float:
    """A rough estimate of what acting at random earns."""
    episodes = SimulatedEpisodes.drawing_from(model.network, random, TUNING.random_episodes)
    steps = rollout(episodes, at_random(model, random, check=False), episode_length(model))
    return sum(model.discount**step.t * float(np.mean(step.rewards)) for step in steps)


class Trials:
    """Plays three kinds of episode side by side.

    - *Scored* ones are greedy, on the random numbers of the `scoring_seed`, which every round shares.
    - *Unscored* ones are greedy on fresh numbers, and stand for the scored ones in the next sample: values that were
      fitted to the scored episodes would flatter their score. A sample of all states needs none.
    - *Exploring* ones are ε-greedy, and now and then jump to a state of the first sample. Such states thus come
      along with what follows from them; least squares is unstable where a sampled state's successors are missing.
    """

    def __init__(
        self, basis: Basis, scoring_seed: int, random: np.random.Generator, sampler: Sampler, effort: float
    ) -> None:
        self._scoring_seed, self._random, self._sampler = scoring_seed, random, sampler
        self._model, self._length = basis.model, episode_length(basis.model)
        # A table has nothing to gain from long episodes, and an end that is not found early is not found late.
        self._usual_length = self._length if basis.model.horizon else min(self._length, TUNING.usual_episode)
        self._length = self._usual_length if basis.is_table else self._length
        lookahead = basis.lookahead
        affordable = TUNING.scoring_work // (
            self._usual_length * (lookahead.floats_per_state + lookahead.inference_work // EXPANSION_WORK)
        )
        self._n_scored = max(int(np.clip(affordable, *TUNING.scored_episodes) * effort**0.5), TUNING.fewest_episodes)
        if self._length > 2 * self._usual_length:
            self._n_scored //= 2
        self._least_exploring = TUNING.least_exploring
        if basis.shares_weights:
            most = int(TUNING.shared_trial_work // (self._usual_length * lookahead.floats_per_state))
            self._n_scored = min(self._n_scored, max(min(most, TUNING.shared_episodes), TUNING.fewest_episodes))
            self._least_exploring = int(TUNING.exploring_per_scored * self._n_scored)

    def play(self, fitted: Fit, sample_size: int) -> Trial:
        """Score the greedy policy, and collect states for a sample of about this size."""
        model, network, random, n_scored = self._model, self._model.network, self._random, self._n_scored
        value, started = fitted.value, time.perf_counter()
        n_exploring = max(self._least_exploring, int(TUNING.exploring_share * sample_size) // self._usual_length)
        n_exploring = max(n_exploring, TUNING.phase_episodes) if fitted.recipe.in_phases else n_exploring
        n_greedy = n_scored + (0 if self._sampler.is_complete else n_exploring)
        n, shared = n_greedy + n_exploring, np.random.default_rng(self._scoring_seed)
        are_few = model.horizon is None and model.n_states < n * self._length and value.basis.lookahead.decision is None
        lookahead = _Tabulated(value) if are_few else LinearLookahead(value)

        def uniforms(_: object = None) -> Floats:
            return np.hstack(
                [shared.random((network.n_draws, n_scored)), random.random((network.n_draws, n - n_scored))]
            )

        player = _Player(lookahead, n_greedy, n_exploring, random)
        starts, broad = network.start(uniforms()), self._sampler.broad
        if model.criterion == "average":  # the long run may lie further from the start than an episode goes
            starts[:, 1::2] = broad[:, np.random.default_rng(self._scoring_seed).integers(broad.shape[1], size=n // 2)]
        episodes = _ForkingEpisodes(network, starts, uniforms, player, random)
        tracker = ReturnTracker(lookahead, episodes.states[:, :n_scored], fitted.recipe.fitted_discount)
        is_on_policy = fitted.recipe.in_phases or fitted.recipe.solver == "policies"
        restart_rate = TUNING.rare_restart_rate if is_on_policy else TUNING.restart_rate
        is_sampled = np.arange(n) >= (n_scored if n_greedy > n_scored else 0)
        visited = [compact(model.sizes, episodes.states[:, is_sampled])]
        alternatives, running = [compact(model.sizes, episodes.states)], ~network.terminal(episodes.states, 0)
        for step in rollout(episodes, player, self._length if running.any() else 0):
            jumping = n_greedy + np.flatnonzero(random.random(n_exploring) < restart_rate)
            episodes.states[:, jumping] = broad[:, random.integers(broad.shape[1], size=len(jumping))]
            running[jumping] = True
            alternatives.append(compact(model.sizes, episodes.others[:, running & is_sampled]))
            if step.t + 1 < self._length:
                visited.append(compact(model.sizes, episodes.states[:, running & is_sampled]))
            running &= ~network.terminal(episodes.states, step.t + 1)
            tracker.add(np.asarray(step.rewards), player.promised, episodes.states, running)
            if not running[: n_greedy if step.t + 1 >= self._usual_length else n].any():
                break
        steps = tuple(
            np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts]) for parts in (visited, alternatives)
        )
        states, length = (np.hstack(visited), np.hstack(alternatives)), max(tracker.n_steps, self._usual_length)
        return Trial(
            tracker.scores(),
            tracker,
            *states,
            (steps[0], steps[1]),
            n * length,
            length,
            time.perf_counter() - started,
        )


class _Player:
    """The actor of a trial. It keeps the last greedy Q-values, and a second action for each state."""

    promised: Floats
    other_actions: Ints

    def __init__(
        self, lookahead: LinearLookahead, n_greedy: int, n_exploring: int, random: np.random.Generator
    ) -> None:
        self._lookahead, self._random = lookahead, random
        self._rates = np.concatenate([np.zeros(n_greedy), np.geomspace(*TUNING.exploration_rates, n_exploring)])

    def __call__(self, observations: Ints, t: int) -> Ints:
        model, states = self._lookahead.model, observations.T
        q = self._lookahead.q(states, t if model.horizon else 0, check=False)
        (actions, self.promised), exploring = (
            q.greedy(self._lookahead.rounding),
            self._random.random(len(observations)) < self._rates,
        )
        self.other_actions = q.varied(self._random, near=actions)
        actions[exploring] = self.other_actions[exploring]
        return actions


class _ForkingEpisodes(SimulatedEpisodes):
    """Each step also finds `others`: where the player's second actions would have led. One call takes both."""

    others: Ints

    def __init__(
        self,
        network: Network,
        states: Ints,
        uniforms: Callable[[Ints], Floats],
        player: _Player,
        random: np.random.Generator,
    ) -> None:
        super().__init__(network, states, uniforms)
        self._player, self._random = player, random

    def advance(self, actions: Ints, t: int) -> Step:
        n = len(actions)
        uniforms = np.hstack([self.uniforms(self.numbers), self._random.random((self.network.n_draws, n))])
        both = np.concatenate([actions, self._player.other_actions])
        following, rewards = self.network.step(np.hstack([self.states, self.states]), both, uniforms, t)
        self.states, self.others = following[:, :n], following[:, n:]
        return Step(t, self.numbers, rewards[:n])


class _Tabulated(LinearLookahead):
    """For a model with fewer states than a trial has steps, looking Q up beats computing it."""

    def __init__(self, value: LinearValue) -> None:
        super().__init__(value)
        states = all_states(self.model.sizes)
        self._values = value.values(states, 0)
        self._q = super().q(states, 0, check=False).by_choice()

    def later_values(self, following: Ints, t: int) -> Floats:
        return self._values[numbers_of(self.model.sizes, following)]

    def q(self, states: Ints, t: int, *, check: bool = True) -> ListedQ:
        return ListedQ(self.model.network, self._q.take(numbers_of(self.model.sizes, states), axis=1))
