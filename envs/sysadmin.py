"""SysAdmin: keep a network of machines running, with one reboot a step.

Observation: `machine_i` is 1 when running; all start so. A machine fails more often when its parents are down.
Actions: 0 waits; i + 1 reboots machine i, which then runs next step for certain.
With k of its d parents running:

    dynamics  P(running next) if running     if down        reward
    classic   0.5 + 0.4 k/d                  0.05 + 0.04 k/d  1 a running machine, 2 for machine 0
    ippc      0.45 + 0.5 (1 + k)/(1 + d)     0.05           1 a running machine, -0.75 a reboot

where k/d is 1 for a machine without parents. The discount is 0.95 unless given.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from factored_gym.envs.topologies import Parents, parents_of
from factored_gym.model import FactoredMDP, Override, Reward, Transition
from factored_gym.model.tabulation import require_table_memory
from factored_gym.policies import Policy, RulePolicy
from factored_gym.simulation import TaskEnv
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.checks import check_choice, check_integer
from factored_gym.support.memory import require_memory

_BYTES_PER_MACHINE = 4000


def sysadmin_model(
    n_machines: int | None = None,
    topology: str | Sequence[Sequence[int]] = "ring",
    dynamics: str = "classic",
    discount: float = 0.95,
    horizon: int | None = None,
) -> FactoredMDP:
    """The SysAdmin model.

    Args:
        n_machines: 10 by default, or as many as `topology` lists.
        topology: "ring", "bidirectional_ring", "star", "three_legs", "ring_of_rings", "grid", or a
            list with each machine's parents.
        dynamics: "classic", or "ippc" as in the 2011 planning competition.
        discount: The model's discount.
        horizon: The model's horizon, if any.
    """
    check_choice("dynamics", dynamics, ["classic", "ippc"])
    if n_machines is not None:
        require_memory(check_integer("n_machines", n_machines) * _BYTES_PER_MACHINE, f"{n_machines:,} machines")
    parents = parents_of(topology, n_machines)
    for machine, own in enumerate(parents):
        require_table_memory(2 ** (len(own) + 2), f"machine {machine}, with {len(own)} parents,", len(own) + 1)
    names = [f"machine_{i}" for i in range(len(parents))]
    reboots = [f"reboot_{i}" for i in range(len(parents))]
    tables = {degree: _table(degree, dynamics) for degree in set(map(len, parents))}
    rebooted, one, two = Override([], [0, 1]), [0, 1], [0, 2]
    rewards = [Reward([name], two if dynamics == "classic" and i == 0 else one) for i, name in enumerate(names)]
    if dynamics == "ippc":
        rewards.append(Reward([], 0, {tuple(reboots): -0.75}))
    label = topology if isinstance(topology, str) else "custom"
    return FactoredMDP(
        variables=dict.fromkeys(names, ("down", "running")),
        actions=["wait", *reboots],
        transitions=[
            Transition(names[i], [names[p] for p in (i, *own)], tables[len(own)], {reboots[i]: rebooted})
            for i, own in enumerate(parents)
        ],
        rewards=rewards,
        start=dict.fromkeys(names, "running"),
        discount=discount,
        horizon=horizon,
        name=f"SysAdmin {label}, {dynamics}",
        metadata={"topology": label},
    )


def _table(degree: int, dynamics: str) -> Floats:
    """Axes: the machine, its parents, its next value."""
    running = np.zeros(())
    for _ in range(degree):
        running = np.add.outer(running, [0, 1])
    if dynamics == "classic":
        share = running / degree if degree else running + 1
        up = np.stack([0.05 + 0.04 * share, 0.5 + 0.4 * share])
    else:
        up = np.stack([np.full_like(running, 0.05), 0.45 + 0.5 * (1 + running) / (1 + degree)])
    return np.stack([1 - up, up], axis=-1)


def _network(model: FactoredMDP) -> Parents:
    return [list(factor.default.scope[1:]) for factor in model.factors.transitions]


def _reboot_rule(worth: Floats, links: Any, states: Ints) -> Ints:
    """Reboot the down machine with most children; among equals, the one whose parents are running."""
    priority = np.where(states == 0, worth[:, None] + 0.5 * (links @ states), -1)
    return np.where(priority.max(axis=0) < 0, 0, priority.argmax(axis=0) + 1)


class SysAdminEnv(TaskEnv):
    """Keep a network of machines running, on any topology."""

    build_model = sysadmin_model

    def heuristic_policy(self) -> Policy:
        from scipy.sparse import lil_array

        parents = _network(self.model)
        links, children = lil_array((len(parents), len(parents))), np.zeros(len(parents))
        for machine, own in enumerate(parents):
            for parent in own:
                links[machine, parent] = 1 / len(own)
                children[parent] += 1
        earnings = [factor.default.values[1] for factor in self.model.factors.rewards[: len(parents)]]
        return RulePolicy(self.model, partial(_reboot_rule, children + earnings, links.tocsr()))

    def as_text(self, state: Ints) -> str:
        cells = [f"{i:>{len(str(len(state)))}}:{'up  ' if up else 'DOWN'}" for i, up in enumerate(state)]
        rows = [" ".join(cells[first : first + 10]).rstrip() for first in range(0, len(cells), 10)]
        return "\n".join([*rows, f"{state.sum()} of {len(state)} running"])

    def as_picture(self, state: Ints, action: int | None) -> Any:
        from factored_gym.envs.pictures import draw_network

        return draw_network(self.model.metadata["topology"], _network(self.model), state, action)


def _with_topology(topology: str) -> Any:
    def build(
        n_machines: int = 10, dynamics: str = "classic", discount: float = 0.95, horizon: int | None = None
    ) -> FactoredMDP:
        return sysadmin_model(n_machines, topology, dynamics, discount, horizon)

    return build


class SysAdminRingEnv(SysAdminEnv):
    """SysAdmin on a ring: machine i depends on machine i - 1."""

    build_model = _with_topology("ring")


class SysAdminStarEnv(SysAdminEnv):
    """SysAdmin on a star: every machine depends on machine 0."""

    build_model = _with_topology("star")


SysAdminVectorEnv = SysAdminEnv.vectorize
SysAdminRingVectorEnv = SysAdminRingEnv.vectorize
SysAdminStarVectorEnv = SysAdminStarEnv.vectorize
