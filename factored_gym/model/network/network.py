"""One step of a model, for a batch of states and actions.

A batch of states has shape (variables, n), so that each variable's values are contiguous. Randomness comes in from
outside, as `n_draws` uniform numbers for each episode and step: equal numbers give equal episodes, however they are
batched and whichever actions are taken. `t` is the step; it may be left out unless the model reads `fg.STEP`.

Actions are numbers, shape (n,). Joint actions are *played* as rows of positions, shape (n, action variables), and have
numbers too if they are few.
"""

import textwrap
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from factored_gym.model.enumeration import all_states
from factored_gym.model.factors import Factors
from factored_gym.model.network.checks import Checks
from factored_gym.model.network.inference import Inference
from factored_gym.model.network.joint.actions import MOST_LISTED
from factored_gym.model.network.known import Conditions, Known, Time
from factored_gym.model.network.measures import Measures
from factored_gym.model.network.options import Choices, Options
from factored_gym.model.network.reward_scale import reward_range, reward_scale
from factored_gym.model.network.rewards import ExpectedRewards
from factored_gym.model.network.stages import Stage, drawer, stages_of
from factored_gym.model.network.table_set import TableSet
from factored_gym.model.spaces import Spaces
from factored_gym.support.arrays import Bools, Floats, Ints, choose_among, column_blocks, sparse_rows, starts_of
from factored_gym.support.errors import ModelError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LONGEST_STATE = 300  # characters, in a message


def _brief(value: object) -> str:
    return textwrap.shorten(repr(value), _LONGEST_STATE, placeholder=" ...")


class Network(TableSet):
    """A model's tables, ready to be asked what a step does."""

    def __init__(self, spaces: Spaces, factors: Factors, horizon: int | None) -> None:
        super().__init__(factors)
        self.spaces, self.horizon, self.known = spaces, horizon, Known(self.nodes)
        self._knows_only_state = self.nodes.n_known == self.n_variables
        self.reads_step = self.nodes.step is not None
        self._stages, self._draw_start = stages_of(self), drawer(self.storage, spaces.sizes)
        self._checks = Checks(factors.checks) if factors.checks else None
        self._is_one_stage = (
            len(self._stages) == 1 and self.n_draws == self.n_variables and self.joint is None and not factors.checks
        )
        self.has_terminals, self.has_preconditions = (
            bool(factors.terminals),
            bool(factors.preconditions or factors.constraints),
        )
        self.has_measures = bool(factors.counted)
        self._terminals = Conditions(factors.terminals, self.nodes, self.known)
        self._preconditions = Conditions([case.table for case in factors.preconditions], self.nodes, self.known)

    def start(self, uniforms: Floats) -> Ints:
        """Start states, for uniforms of shape (n_draws,) or (n_draws, n)."""
        rows = self.start_rows if uniforms.ndim == 1 else self.start_rows[:, None]
        return self._draw_start(rows, uniforms[: self.n_variables])

    def step(
        self,
        states: Ints,
        actions: Ints,
        uniforms: Floats,
        t: Time = None,
        *,
        is_real: Bools | bool = False,
        frame: Ints | None = None,
    ) -> tuple[Ints, Floats]:
        """Next states (variables, n) and the rewards paid (n,). Terminal states stay, and earn nothing.

        A step that `is_real`, and not one that a planner imagines, raises ModelError if it breaks a check.
        An `empty_frame` is filled with the position of every node, for `measured`.
        """
        ended = self.terminal(states, t) if self.has_terminals else np.False_
        known = self.known(states, t)
        following, rewards = self._play(self._stages, Stage.cells, known, actions, uniforms, is_real & ~ended, frame)
        if self.has_terminals:
            following[:, ended], rewards[ended] = states[:, ended], 0
        return following, rewards

    def successors(self, known: Ints, actions: Ints, uniforms: Floats) -> Ints:
        """The next states of `step` alone, for states that are not terminal, as `known` extends them."""
        return self._play(self._unpaid_stages, Stage.cells, known, actions, uniforms, False)[0]

    def empty_frame(self, states: Ints) -> Ints:
        """Room for the position of every node in a step from these states, or from one."""
        return np.zeros((self.nodes.action, *states.shape[1:]), dtype=np.int64)

    def measured(self, frame: Ints, actions: Ints, t: Time) -> dict[str, Floats]:
        """What each measure counts in the steps of a frame, shape (n,). In a terminal state that is 0."""
        if not self.has_measures:
            return {}
        counts = np.where(self.terminal(frame[: self.n_variables], t), 0.0, self._measures(frame, actions))
        return dict(zip(self.factors.counted, counts, strict=True))

    def step_one(
        self, state: Ints, action: Any, uniforms: Floats, t: Time = None, frame: Ints | None = None
    ) -> tuple[Ints, float]:
        """A real `step` for one state that is not terminal, in as few NumPy calls as possible."""
        known = state if self._knows_only_state else self.known(state, t)
        following, reward = self._play(self._stages, Stage.cells_of_one, known, action, uniforms, True, frame)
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
        self.require_listed()
        if not self.has_preconditions:
            return np.ones((self.n_actions, *states.shape[1:]), dtype=bool)
        if self.joint is None:
            legal = self._guards @ (~self._preconditions.hold(states, t)).astype(np.float32) == 0
        else:
            legal = self.joint.legal_listed(self._as_batch(states, t)).reshape(-1, *states.shape[1:])
        legal |= self.terminal(states, t)
        if check and not np.all(has_action := legal.any(axis=0)):
            self.refuse_dead_ends(states, has_action, t)
            legal |= ~has_action
        return legal

    def masks(self, states: Ints, t: Time = None, *, over: Bools | bool = False) -> Bools:
        """`legal`; for joint actions, the variables' masks end to end. Episodes that are `over` need no action."""
        if self.joint is None:
            masks = self.legal(states, t, check=False)
            has_action = masks.any(axis=0)
        else:
            known, ended = self._as_batch(states, t), self.terminal(states, t)
            masks = self.joint.masks(known).reshape(-1, *states.shape[1:]) | ended
            has_action = self.joint.any_legal(known).reshape(states.shape[1:]) | ended
        if not np.all(has_action):
            self.refuse_dead_ends(states, has_action | over, t)
            masks |= ~has_action
        return masks

    def refuse_dead_ends(self, states: Ints, has_action: Any, t: Time) -> None:
        """Raises ModelError for a state that has been reached and allows no action, unless the last step is over."""
        is_over = t is not None and self.horizon is not None and np.greater_equal(t, self.horizon)
        if not np.all(is_fine := has_action | is_over):
            first = int(np.argmin(is_fine))
            step = t.item(first) if isinstance(t, np.ndarray) else t
            raise self.dead_end(states if states.ndim == 1 else states[:, first], step if self.horizon else None)

    def refuse_impossible_rules(self) -> None:
        """Raises ModelError if no state could allow any joint action."""
        if self.joint is not None and not self.joint.may_be_legal():
            raise ModelError(
                "the constraints contradict each other or the action variables' values: no joint action meets them "
                "all, in any state"
            )

    def dead_end(self, state: Ints, t: int | None = None) -> ModelError:
        """The error for reaching a state that allows no action."""
        when = "" if t is None else f" at step {t}"
        return ModelError(
            f"no action is legal in the state {self.spaces.decode(state)}{when}; allow one, or make it terminal"
        )

    def is_dead_end(self, states: Ints, t: Time = None) -> Bools:
        """Whether each state allows no action, though it is not terminal."""
        if not self.has_preconditions:
            return np.zeros(states.shape[1:], dtype=bool)
        return self.is_final(states, t) & ~self.terminal(states, t)

    def is_final(self, states: Ints, t: Time = None) -> Bools:
        """Whether nothing follows each state: it is terminal, or allows no action."""
        if not self.has_preconditions:
            return self.terminal(states, t)
        if self.joint is not None:
            return self.terminal(states, t) | ~self.joint.any_legal(self.known(states, t))
        return self.terminal(states, t) | ~self.legal(states, t, check=False).any(axis=0)

    def replace_illegal(self, states: Ints, actions: Ints, t: Time = None, *, over: Bools | bool = False) -> Ints:
        """The actions that are carried out. For an illegal one: the first legal action, or the nearest joint one."""
        if not self.has_preconditions:
            return actions
        if self.joint is None:
            legal = self.masks(states, t, over=over)
            return np.where(legal[actions, np.arange(len(actions))], actions, legal.argmax(axis=0))
        known = self.known(states, t)
        is_fine = self.joint.allows(known, actions) | self.terminal(states, t) | over
        if not is_fine.all():
            wrong, actions = np.flatnonzero(~is_fine), actions.copy()
            actions[wrong], is_fine[wrong] = self.joint.nearest(known[:, wrong], actions[wrong])
            self.refuse_dead_ends(states, is_fine, t)
        return actions

    def random_actions(self, states: Ints, t: Time, random: np.random.Generator, *, check: bool = True) -> Ints:
        """Legal actions as they are played, uniformly. With `check`, a state that allows none is an error."""
        if self.joint is None:
            return choose_among(self.legal(states, t, check=check), random)
        actions, found = self.joint.at_random(self.known(states, t), random, uniformly=True)
        if check:
            self.refuse_dead_ends(states, found | self.terminal(states, t), t)
        return actions

    def as_played(self, actions: Ints) -> Ints:
        """Joint actions that are given by number become rows of positions. Others stay as they are."""
        if self.joint is None or actions.ndim == 2:
            return actions
        assert self.joint.listed is not None
        return self.joint.listed[actions]

    def as_numbers(self, actions: Ints) -> Ints:
        """The inverse of `as_played`; -1 for a joint action that no state allows."""
        self.require_listed()
        return actions if self.joint is None or actions.ndim == 1 else self.joint.numbers_of(actions)

    def shown_actions(self) -> tuple[Ints, Ints]:
        """The actions that users see listed, as played and `as_numbers`."""
        self.require_listed()
        if self.joint is not None and self.spaces.n_actions <= MOST_LISTED:
            played = np.ascontiguousarray(all_states(self.spaces.action_sizes).T)
        else:
            played = self.as_played(np.arange(self.n_actions))
        return played, self.as_numbers(played)

    def rewards_for(self, options: Options) -> ExpectedRewards:
        """The expected rewards in the rows of these options."""
        return ExpectedRewards(self, self.inference, options, self.reward_scale)

    @cached_property
    def inference(self) -> Inference:
        """Expectations of what is drawn in the step; sampled where they are too wide."""
        return Inference(self, exact=False)

    @cached_property
    def rewards(self) -> ExpectedRewards:
        """For each choice, through `inference`."""
        return self.rewards_for(Choices(self))

    @cached_property
    def exact_rewards(self) -> ExpectedRewards:
        """The same where nothing is sampled; otherwise exact, at whatever cost."""
        if not self.rewards.readings.is_sampled:
            return self.rewards
        return ExpectedRewards(self, Inference(self, exact=True), Choices(self), self.reward_scale)

    @cached_property
    def reward_range(self) -> tuple[float, float]:
        """Bounds on the reward of one step."""
        return reward_range(self.factors.rewards, self.nodes.sizes[-1], may_end=self.has_terminals)

    @cached_property
    def reward_scale(self) -> float:
        """The unit of default tolerances: the reward's range, but not stretched by a few huge penalties."""
        return reward_scale(self.factors.rewards, self.reward_range)

    def _as_batch(self, states: Ints, t: Time) -> Ints:
        return self.known(states, t).reshape(self.nodes.n_known, -1)

    def _play(
        self,
        stages: list[Stage],
        look_up: Callable[..., Ints],
        known: Ints,
        actions: Any,
        uniforms: Floats,
        checked: Any,
        frame: Ints | None = None,
    ) -> tuple[Ints, Any]:
        if self._is_one_stage and frame is None:  # nothing reads what is drawn, so it needs no place to be kept
            stage = stages[0]
            cells = look_up(stage, known, actions)
            return stage.draw(cells[: stage.n_drawn], uniforms), np.add.reduce(
                self.storage.take(cells[stage.n_drawn :])
            )
        frame = self.empty_frame(known) if frame is None else frame
        rewards = np.zeros(known.shape[1:])
        frame[: len(known)] = known
        taken = actions
        if self.joint is not None:
            full = self.joint.rules.full(actions[None] if known.ndim == 1 else self.as_played(actions))
            frame[self.nodes.decisions.start :][: len(full)] = full.reshape(-1, *known.shape[1:])
            actions = 0 if known.ndim == 1 else np.zeros(known.shape[1], dtype=np.int64)  # no table is overridden
        for stage in stages:
            cells = look_up(stage, frame, actions)
            frame[stage.nodes] = stage.draw(cells[: stage.n_drawn], uniforms[stage.uniforms])
            rewards += np.add.reduce(self.storage.take(cells[stage.n_drawn :]))
            if stage.sums is not None:
                stage.sums.fill(frame)
        if self._checks is not None and np.any(checked):
            self._refuse_failures(
                frame.reshape(len(frame), -1), np.array([taken]) if known.ndim == 1 else taken, checked
            )
        return frame[self.nodes.first_next :], rewards

    def _refuse_failures(self, frame: Ints, actions: Ints, checked: Any) -> None:
        assert self._checks is not None
        if (failure := self._checks.first_failure(frame, actions, checked)) is not None:
            column, message = failure
            action = self.spaces.decode_action(self.as_played(actions)[column])
            state = self.spaces.decode(frame[: self.n_variables, column])
            raise ModelError(f"{message}, on taking {_brief(action)} in the state {_brief(state)}")

    @cached_property
    def _measures(self) -> Measures:
        return Measures(self.factors)

    @cached_property
    def _unpaid_stages(self) -> list[Stage]:
        return stages_of(self, pay=False)

    @cached_property
    def _guards(self) -> "csr_array":
        """Sparse (actions, preconditions): which action needs which."""
        groups = [case.actions for case in self.factors.preconditions]
        actions = np.concatenate(groups)
        parts = (np.ones(len(actions), np.float32), actions, starts_of([len(group) for group in groups]))
        return sparse_rows(parts, (len(groups), self.n_actions)).T.tocsr()
