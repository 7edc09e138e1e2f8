"""RestlessBandit: arms that wear out whether or not they are pulled, and a few pulls a step to restore them."""

import random
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from factored_gym.envs.selection import most_urgent, picked, picking
from factored_gym.envs.topologies import parents_of
from factored_gym.model import FactoredMDP, Reward, Transition
from factored_gym.policies import Heuristic, Policy
from factored_gym.simulation import TaskEnv
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.checks import check_integer, check_number
from factored_gym.support.memory import require_memory

if TYPE_CHECKING:
    from factored_gym.rendering.canvas import Canvas

_TRAIT_RANGES = {"wear": (0.1, 0.5), "repair": (0.5, 1.0), "worth": (0.5, 1.5)}
_ARMS_PER_PULL = 5
_MOST_INDEX_DISCOUNT = 0.9999  # stands in for 1, at which an arm's values are not finite
_BYTES_PER_ARM, _BYTES_PER_CELL = 5000, 100  # rough, to refuse an absurd size before building it
_ARMS_IN_A_LINE = 10


def restless_bandit_model(
    n_arms: int = 10,
    n_pulls: int | None = None,
    n_levels: int = 4,
    coupling: float = 0.0,
    instance_seed: int = 0,
    discount: float = 0.95,
    horizon: int | None = None,
) -> FactoredMDP:
    """The RestlessBandit model. `n_arms=5` has 1,024 states and can be solved exactly.

    Args:
        n_arms: The number of arms.
        n_pulls: The most that are pulled in a step. By default a fifth of them, and at least 1.
        n_levels: The conditions that an arm can be in.
        coupling: From 0 to 1: how much worn neighbours hasten an arm's wear. At 0 the arms are independent.
        instance_seed: Chooses each arm's wear, repair and worth, which `model.metadata` lists.
        discount: The model's discount.
        horizon: The model's horizon, if any.

    Returns:
        The model, as `envs.restless_bandit.RestlessBanditEnv` describes it.

    Raises:
        InputError: If an argument is out of range.
        MemoryLimitError: If the model would be too large.

    Example:
        >>> fg.envs.restless_bandit_model(n_arms=3, n_pulls=2).constraints[0].at_most
        2.0
    """
    n_arms, top = check_integer("n_arms", n_arms), check_integer("n_levels", n_levels, 2) - 1
    n_pulls = max(n_arms // _ARMS_PER_PULL, 1) if n_pulls is None else check_integer("n_pulls", n_pulls)
    coupling = check_number("coupling", coupling, 0, 1)
    n_cells = (top + 1) ** (4 if coupling else 2)
    require_memory(n_arms * (_BYTES_PER_ARM + _BYTES_PER_CELL * n_cells), f"{n_arms:,} arms of {n_levels:,} levels")
    # The one stream that Python promises never to change.
    uniform = random.Random(check_integer("instance_seed", instance_seed, 0)).random
    traits = [
        {trait: low + (high - low) * uniform() for trait, (low, high) in _TRAIT_RANGES.items()} for _ in range(n_arms)
    ]
    arms, pulls = [f"arm_{i}" for i in range(n_arms)], [f"pull_{i}" for i in range(n_arms)]
    ring = parents_of("bidirectional_ring", n_arms)

    def transition(i: int) -> Transition:
        neighbours = [arms[j] for j in ring[i] if coupling]
        worn = 1 - np.indices([top + 1] * len(neighbours)).mean(axis=0) / top if neighbours else 0
        wear = traits[i]["wear"] + (1 - traits[i]["wear"]) * coupling * worn
        return Transition(arms[i], [*neighbours, pulls[i], arms[i]], _arm_table(top + 1, wear, traits[i]["repair"]))

    return FactoredMDP(
        variables=dict.fromkeys(arms, top + 1),
        **picking(pulls, "wait", n_pulls, "n_pulls"),
        transitions=[transition(i) for i in range(n_arms)],
        rewards=[Reward([arms[i]], np.linspace(0, traits[i]["worth"], top + 1)) for i in range(n_arms)],
        start=dict.fromkeys(arms, top),
        discount=discount,
        horizon=horizon,
        name="RestlessBandit",
        metadata={"arms": traits, "n_pulls": n_pulls},
    )


def _arm_table(n_levels: int, wear: float | Floats, repair: float) -> Floats:
    """Axes: those of `wear`, whether the arm is pulled, its level, its next level."""
    same = np.eye(n_levels)
    resting = same + np.multiply.outer(wear, same[np.maximum(np.arange(n_levels) - 1, 0)] - same)
    return np.stack([resting, repair * same[-1] + (1 - repair) * resting], axis=-3)


def _whittle_indices(table: Floats, rewards: Floats, discount: float) -> Floats:
    """For each level of an indexable arm, the price of a pull at which pulling there stops being worth it.

    At a low price every level is pulled. While the set of pulled levels stays the same, values are linear in the price,
    so the next level to leave it is the one with the least gain for each further pull.
    """
    resting, pulling = table
    is_pulled, indices = np.ones(len(rewards), dtype=bool), np.zeros(len(rewards))
    while is_pulled.any():
        chain = np.where(is_pulled[:, None], pulling, resting)
        totals = np.linalg.solve(np.eye(len(rewards)) - discount * chain, np.column_stack([rewards, is_pulled]))
        gain, later_pulls = (discount * (pulling - resting) @ totals).T
        leaves = is_pulled & (1 + later_pulls > 0)
        prices = np.divide(gain, 1 + later_pulls, out=np.full(len(rewards), np.inf), where=leaves)
        level = prices.argmin()
        indices[level], is_pulled[level] = prices[level], False
    return indices


def _index_rule(indices: Floats, n_pulls: int, states: Ints) -> Ints:
    return most_urgent(np.take_along_axis(indices, states, axis=1), n_pulls)


class RestlessBanditEnv(TaskEnv):
    """Choose which arms to pull, while all of them wear out.

    Variables:
        `arm_i`, its condition, from 0 to `n_levels` - 1. All start at the top. Each arm has a wear from 0.1 to 0.5, a
        repair from 0.5 to 1 and a worth from 0.5 to 1.5, drawn uniformly. A pulled arm returns to the top with the
        probability repair. Otherwise it falls one level with the probability wear + (1 - wear) `coupling` w. Here w is
        how worn arms i - 1 and i + 1 of a ring are on average, from 0 at the top to 1 at level 0.

    Actions:
        Joint: `pull_i`, 0 or 1, for each arm. At most `n_pulls` may be 1.

    Rewards:
        Each arm pays its worth at the top, 0 at level 0, and in proportion between them. A pull is free.

    Episode end:
        None of its own. `gym.make` truncates an episode after 200 steps, and so does a `horizon`.

    Arguments:
        `n_arms=10`; `n_pulls`, by default a fifth of the arms; `n_levels=4`; `coupling=0`; `instance_seed=0`;
        `discount=0.95` and `horizon=None`.
    """

    build_model = restless_bandit_model

    def whittle_indices(self) -> Floats:
        """The price of a pull at which an arm alone, with no coupling and no horizon, is as well pulled as not.

        Returns:
            Shape (arms, levels), at the model's discount, but at most 0.9999.
        """
        n_levels, discount = self.model.sizes[0], min(self.model.discount, _MOST_INDEX_DISCOUNT)
        indices = []
        for arm in self.model.metadata["arms"]:
            table = _arm_table(n_levels, arm["wear"], arm["repair"])
            indices.append(_whittle_indices(table, np.linspace(0, arm["worth"], n_levels), discount))
        return np.array(indices)

    def heuristic_policy(self) -> Policy:
        """Whittle's policy: pulls the arms whose `whittle_indices` are highest."""
        return Heuristic(self.model, partial(_index_rule, self.whittle_indices(), self.model.metadata["n_pulls"]))

    def as_text(self, state: Ints) -> str:
        """Internal: the state for "ansi"."""
        top = self.model.sizes[0] - 1
        cells = [f"{arm:>{len(str(len(state)))}}:{'#' * level:.<{top}}" for arm, level in enumerate(state)]
        return "\n".join(
            " ".join(cells[first : first + _ARMS_IN_A_LINE]) for first in range(0, len(cells), _ARMS_IN_A_LINE)
        )

    def as_picture(self, state: Ints, action: Ints | None) -> "Canvas":
        """Internal: the state for "rgb_array"."""
        from factored_gym.rendering.tasks import draw_arms  # Pillow is slow to import

        return draw_arms(state, self.model.sizes[0], picked(action))


RestlessBanditVectorEnv = RestlessBanditEnv.vectorize
