"""Any policy as an array over a state space."""

import numpy as np

from factored_gym.planners.exact.backups import Chances
from factored_gym.planners.exact.state_spaces import StateSpace
from factored_gym.planners.lookahead.mixture import MixedPolicy
from factored_gym.policies import PolicyLike, RandomPolicy, actors
from factored_gym.support.arrays import column_blocks
from factored_gym.support.memory import require_memory


def tabulate(policy: PolicyLike, space: StateSpace, t: int) -> Chances:
    """The choice that is carried out in each state; for a random policy, each choice's probability."""
    model, network = space.model, space.model.network
    actions, choice_of_action = network.choices, network.choice_of_action
    if isinstance(policy, MixedPolicy):
        require_memory(24 * space.n * len(actions), "the policy's table")
        taken = (tabulate(part, space, t) == np.arange(len(actions))[:, None] for part in policy.policies)
        return np.asarray(sum(chance * each for chance, each in zip(policy.chances, taken, strict=True)))
    at_random = isinstance(policy, RandomPolicy)
    act = actors.batch_actor(policy, model=model)
    parts = []
    require_memory(8 * space.n * (len(actions) if at_random else 1), "the policy's table")
    for block in column_blocks(space.n, model.network.n_actions + model.n_variables):
        states = space.states(block)
        legal = network.legal(states, t, check=False)
        if at_random:
            parts.append(legal[actions] * np.bincount(choice_of_action)[:, None] / np.maximum(legal.sum(axis=0), 1))
            continue
        asked = legal.any(axis=0) & ~network.terminal(states, t)
        parts.append(np.zeros(states.shape[1], dtype=np.int64))
        if asked.any():
            chosen = model.spaces.check_actions(act(states[:, asked].T, t), int(asked.sum()))
            parts[-1][asked] = choice_of_action[
                network.as_numbers(network.replace_illegal(states[:, asked], chosen, t))
            ]
    return np.hstack(parts)
