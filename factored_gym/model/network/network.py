"""One step of a model, for a batch of states and actions.

A batch of states has shape (variables, n), so that each variable's values are contiguous. Randomness comes in from
outside, as `n_draws` uniform numbers for each episode and step: equal numbers give equal episodes, however they are
batched and whichever actions are taken. `t` is the step; it may be left out unless the model reads `fg.STEP`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from factored_gym.model.factors import Factors
from factored_gym.model.network.inference import Inference
from factored_gym.model.network.known import Conditions, Known, Time
from factored_gym.model.network.reward_scale import reward_range, reward_scale
from factored_gym.model.network.rewards import ExpectedRewards
from factored_gym.model.network.stages import Draws, Stage, stages_of
from factored_gym.model.network.table_set import TableSet
from factored_gym.model.spaces import Spaces
from factored_gym.support.arrays import Bools, Floats, Ints, column_blocks, sparse_rows, starts_of
from factored_gym.support.errors import ModelError

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Network(TableSet):
    """A model's tables, ready to be asked what a step does."""

    def __init__(self, spaces: Spaces, factors: Factors, horizon: int | None) -> None:
        super().__init__(factors)
        self.spaces, self.horizon, self.known = spaces, horizon, Known(self.nodes)
        self.reads_step = self.nodes.step is not None
        self._stages, self._draw_start = stages_of(self), Draws(self.storage, spaces.sizes)
        self._is_one_stage = len(self._stages) == 1 and self.n_draws == self.n_variables
        self.has_terminals, self.has_preconditions = bool(factors.terminals), bool(factors.preconditions)
        self._terminals = Conditions(factors.terminals, self.nodes, self.known)
        self._preconditions = Conditions([case.table for case in factors.preconditions], self.nodes, self.known)

    def start(self, uniforms: Floats) -> Ints:
        """Start states, for uniforms of shape (n_draws,) or (n_draws, n)."""
        rows = self.start_rows if uniforms.ndim == 1 else self.start_rows[:, None]
        return self._draw_start(rows, uniforms[: self.n_variables])

    def step(self, states: Ints, actions: Ints, uniforms: Floats, t: Time = None) -> tuple[Ints, Floats]:
        """Next states (variables, n) and the rewards paid (n,). Terminal states stay, and earn nothing."""
        following, rewards = self._play(Stage.cells, self.known(states, t), actions, uniforms)
        if self.has_terminals:
            ended = self.terminal(states, t)
            following[:, ended], rewards[ended] = states[:, ended], 0
        return following, rewards

    def step_one(self, state: Ints, action: int, uniforms: Floats, t: Time = None) -> tuple[Ints, float]:
        """`step` for one state that is not terminal, in as few NumPy calls as possible."""
        following, reward = self._play(Stage.cells_of_one, self.known(state, t), action, uniforms)
        return following, float(reward)

    def expected_rewards(self, states: Ints, actions: Ints, t: Time = None) -> Floats:
        """R(x, a) exactly, shape (n,), as if no state were terminal."""
        known, rewards, choices = self.known(states, t), np.empty(len(actions)), self.choice_of_action[actions]
        for block in column_blocks(len(actions), len(self.choices) + self.n_factors):
            default, gains = self.exact_rewards.by_choice(known[:, block])
            rewards[block] = default + gains[choices[block], np.arange(len(default))]
        return rewards

    def rewards_by_choice(self, states: Ints, t: Time = None, *, exact: bool = False) -> tuple[Floats, Floats]:
        """A part of R that all choices share, shape (n,), and the rest, shape (choices, n).

        Without `exact`, an expectation that is too wide is sampled.
        """
        return (self.exact_rewards if exact else self.rewards).by_choice(self.known(states, t))

    def terminal(self, states: Ints, t: Time = None) -> Bools:
        """Whether each state ends the episode."""
        if not self.has_terminals:
            return np.zeros(states.shape[1:], dtype=bool)
        return np.logical_or.reduce(self._terminals.hold(states, t))

    def legal(self, states: Ints, t: Time = None, *, check: bool = True) -> Bools:
        """Shape (actions,) or (actions, n). In a terminal state every action is legal.

        With `check`, a state that allows no action is an error, since it has been reached; but after the last step
        nothing needs to be legal, and such a state counts as terminal.
        """
        if not self.has_preconditions:
            return np.ones((self.n_actions, *states.shape[1:]), dtype=bool)
        legal = self._guards @ (~self._preconditions.hold(states, t)).astype(np.float32) == 0
        legal |= self.terminal(states, t)
        if check and not np.all(has_action := legal.any(axis=0)):
            is_over = t is not None and self.horizon is not None and np.greater_equal(t, self.horizon)
            if not np.all(is_fine := has_action | is_over):
                raise self.dead_end(states if states.ndim == 1 else states[:, np.argmin(is_fine)])
            legal |= ~has_action
        return legal

    def dead_end(self, state: Ints) -> ModelError:
        """The error for reaching a state that allows no action."""
        return ModelError(
            f"no action is legal in the state {self.spaces.decode(state)}; allow one, or make it terminal"
        )

    def is_final(self, states: Ints, t: Time = None) -> Bools:
        """Whether nothing follows each state: it is terminal, or allows no action. Planners give these the value 0."""
        if not self.has_preconditions:
            return self.terminal(states, t)
        return self.terminal(states, t) | ~self.legal(states, t, check=False).any(axis=0)

    def replace_illegal(self, states: Ints, actions: Ints, t: Time = None) -> Ints:
        """The actions that are carried out: the first legal one stands in for an illegal one."""
        if not self.has_preconditions:
            return actions
        legal = self.legal(states, t)
        return np.where(legal[actions, np.arange(len(actions))], actions, legal.argmax(axis=0))

    @cached_property
    def inference(self) -> Inference:
        """Expectations of what is drawn in the step; sampled where they are too wide."""
        return Inference(self, exact=False)

    @cached_property
    def rewards(self) -> ExpectedRewards:
        """Through `inference`."""
        return ExpectedRewards(self, self.inference, self.reward_scale)

    @cached_property
    def exact_rewards(self) -> ExpectedRewards:
        """The same where nothing is sampled; otherwise exact, at whatever cost."""
        if not self.rewards.readings.is_sampled:
            return self.rewards
        return ExpectedRewards(self, Inference(self, exact=True), self.reward_scale)

    @cached_property
    def reward_range(self) -> tuple[float, float]:
        """Bounds on the reward of one step."""
        return reward_range(self.factors.rewards, self.n_actions, may_end=self.has_terminals)

    @cached_property
    def reward_scale(self) -> float:
        """The unit of default tolerances: the reward's range, but not stretched by a few huge penalties."""
        return reward_scale(self.factors.rewards, self.reward_range)

    def _play(self, look_up: Callable[..., Ints], known: Ints, actions: Any, uniforms: Floats) -> tuple[Ints, Any]:
        if self._is_one_stage:  # nothing reads what is drawn, so it needs no place to be kept
            stage = self._stages[0]
            cells = look_up(stage, known, actions)
            return stage.draw(cells[: stage.n_drawn], uniforms), np.add.reduce(
                self.storage.take(cells[stage.n_drawn :])
            )
        frame, rewards = np.zeros((self.nodes.action, *known.shape[1:]), dtype=np.int64), np.zeros(known.shape[1:])
        frame[: len(known)] = known
        for stage in self._stages:
            cells = look_up(stage, frame, actions)
            frame[stage.nodes] = stage.draw(cells[: stage.n_drawn], uniforms[stage.uniforms])
            rewards += np.add.reduce(self.storage.take(cells[stage.n_drawn :]))
            if stage.sums is not None:
                stage.sums.fill(frame)
        return frame[self.nodes.first_next :], rewards

    @cached_property
    def _guards(self) -> "csr_array":
        """Sparse (actions, preconditions): which action needs which."""
        groups = [case.actions for case in self.factors.preconditions]
        actions = np.concatenate(groups)
        parts = (np.ones(len(actions), np.float32), actions, starts_of([len(group) for group in groups]))
        return sparse_rows(parts, (len(groups), self.n_actions)).T.tocsr()
