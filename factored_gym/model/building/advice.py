"""Warnings about declarations that are valid, and do not do what they seem to."""

import warnings
from collections.abc import Mapping

import numpy as np

from factored_gym.model.building.calls import row_label
from factored_gym.model.building.usage import Usage
from factored_gym.model.factors import SparseCells, Table
from factored_gym.model.nodes import Nodes
from factored_gym.support.checks import listing
from factored_gym.support.errors import ModelWarning
from factored_gym.support.warning_site import callers_level

# A cost that grows with the state falls on by about this many times its range so far; a penalty falls further.
_TREND = 2
_MOST_SPARSE_CELLS = 1 << 20  # a warning is not worth a dense copy of a larger table


def warn_of_mapped_actions(actions: Mapping[str, object]) -> None:
    """A mapping's keys become the actions, which is seldom what was meant."""
    _warn(
        f"actions: a mapping gives only its keys, so the actions are {listing(actions)}, and its values are ignored. "
        "Write a list with one name for each action, such as ['order_0', 'order_1', 'order_2'], or list(actions)"
    )


def warn_of_unpaid_reward(nodes: Nodes, table: Table, usage: Usage, where: str) -> None:
    """A prize or a penalty in a terminal state is never paid. A step cost that also covers one is no mistake."""
    if (isinstance(table.cells, SparseCells) and table.cells.size > _MOST_SPARSE_CELLS) or not usage.ended.any():
        return
    rewards = table.values
    given = np.ones(rewards.shape, dtype=bool) if table.blank is None else ~table.blank
    paid = rewards[given & ~usage.ended]
    if not len(paid):
        return
    low, high = paid.min(), paid.max()
    stands_out = (rewards > max(high, 0)) | (rewards < min(low - _TREND * (high - low), 0))
    unpaid = stands_out & usage.ended & given
    if unpaid.any():
        row = int(np.argmax(unpaid))
        primed = [f"{nodes.name(node)}'" for node in table.scope if node < nodes.n_variables]
        advice = f"let the reward read the next values, {primed}" if primed else "let it read a sum of next values"
        _warn(
            f"{row_label(nodes, table.scope, row, where)}: the reward {rewards.flat[row]:g} is never paid, "
            f"because a terminal state earns nothing. To pay on arrival, {advice}"
        )


def _warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=callers_level())
