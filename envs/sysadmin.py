"""SysAdmin: a network of machines that fail, with one reboot a step, or several."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from factored_gym.envs.selection import Action, most_urgent, picked, picking
from factored_gym.envs.topologies import Parents, layout, parents_of
from factored_gym.model import FactoredMDP, Override, Reward, Sum, Transition
from factored_gym.model.table_memory import BYTES_PER_CELL
from factored_gym.policies import Heuristic, Policy
from factored_gym.simulation import TaskEnv
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.checks import check_choice, check_integer
from factored_gym.support.memory import require_memory

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from factored_gym.rendering.canvas import Canvas

_BYTES_PER_MACHINE = 4000  # rough, to refuse an absurd size before building it
# A table doubles with each parent. Networks whose tables fit the default memory limit keep them, since saved plans
# belong to those models. In the others, a machine with many parents reads only how many of them run.
_MOST_TABLE_CELLS, _MOST_PARENTS_IN_A_TABLE = 2**31 // BYTES_PER_CELL, 6
_REBOOT_COST = 0.75
_MACHINES_IN_A_LINE = 10


def sysadmin_model(
    n_machines: int | None = None,
    topology: str | Sequence[Sequence[int]] = "ring",
    dynamics: str = "classic",
    discount: float = 0.95,
    horizon: int | None = None,
    max_reboots: int | None = None,
) -> FactoredMDP:
    """The SysAdmin model.

    Args:
        n_machines: 10 by default, or as many as `topology` lists.
        topology: "ring", "bidirectional_ring", "star", "three_legs", "ring_of_rings", "grid", or a
            list with each machine's parents.
        dynamics: "classic", or "ippc" as in the 2011 planning competition.
        discount: The model's discount.
        horizon: The model's horizon, if any.
        max_reboots: With a number, actions are joint, and reboot up to so many machines in a step.

    Returns:
        The model, as `envs.sysadmin.SysAdminEnv` describes it.

    Raises:
        InputError: If an argument is out of range.
        MemoryLimitError: If the model would be too large.

    Example:
        >>> fg.envs.sysadmin_model(topology=[[], [0], [0, 1]]).actions
        ('wait', 'reboot_0', 'reboot_1', 'reboot_2')
        >>> fg.envs.sysadmin_model(3, max_reboots=2).decode_action([1, 0, 1])
        {'reboot_0': 1, 'reboot_1': 0, 'reboot_2': 1}
    """
    check_choice("dynamics", dynamics, ["classic", "ippc"])
    if n_machines is not None:
        require_memory(check_integer("n_machines", n_machines) * _BYTES_PER_MACHINE, f"{n_machines:,} machines")
    parents = parents_of(topology, n_machines)
    names = [f"machine_{i}" for i in range(len(parents))]
    reboots = [f"reboot_{i}" for i in range(len(parents))]
    is_joint = max_reboots is not None
    degrees = set(map(len, parents))
    fits = sum(2 ** (degree + 2 + is_joint) for degree in degrees) <= _MOST_TABLE_CELLS
    summed = set() if fits else {degree for degree in degrees if degree > _MOST_PARENTS_IN_A_TABLE}
    tables = {degree: _table(degree, dynamics, is_summed=degree in summed) for degree in degrees}
    inputs = [[names[parent] for parent in feeders] for feeders in parents]
    sums = {i: Sum(f"running_parents_{i}", terms) for i, terms in enumerate(inputs) if len(terms) in summed}
    rebooted = Override([], [0, 1])
    if is_joint:
        tables = {degree: np.stack(np.broadcast_arrays(table, [0, 1]), axis=-2) for degree, table in tables.items()}

    def transition(i: int) -> Transition:
        scope, table = [names[i], *([sums[i].name] if i in sums else inputs[i])], tables[len(inputs[i])]
        if is_joint:
            return Transition(names[i], [*scope, reboots[i]], table)
        return Transition(names[i], scope, table, {reboots[i]: rebooted})

    pays_one, pays_two = [0, 1], [0, 2]
    rewards = [
        Reward([name], pays_two if dynamics == "classic" and i == 0 else pays_one) for i, name in enumerate(names)
    ]
    if dynamics == "ippc" and is_joint:
        rewards += [Reward([reboot], [0, -_REBOOT_COST]) for reboot in reboots]
    elif dynamics == "ippc":
        rewards.append(Reward([], 0, {tuple(reboots): -_REBOOT_COST}))
    label = topology if isinstance(topology, str) else "custom"
    return FactoredMDP(
        variables=dict.fromkeys(names, ("down", "running")),
        **picking(reboots, "wait", max_reboots, "max_reboots"),
        transitions=[transition(i) for i in range(len(names))],
        intermediates=sums.values(),
        rewards=rewards,
        start=dict.fromkeys(names, "running"),
        discount=discount,
        horizon=horizon,
        name=f"SysAdmin {label}, {dynamics}",
        metadata={"topology": label} | ({} if max_reboots is None else {"max_reboots": int(max_reboots)}),
    )


def _table(degree: int, dynamics: str, *, is_summed: bool) -> Floats:
    """Axes: the machine, its parents or else the number of them that run, its next value."""
    running = np.arange(degree + 1.0) if is_summed else np.zeros(())
    for _ in range(0 if is_summed else degree):
        running = np.add.outer(running, [0, 1])
    if dynamics == "classic":
        share = running / degree if degree else running + 1
        up = np.stack([0.05 + 0.04 * share, 0.5 + 0.4 * share])
    else:
        up = np.stack([np.full_like(running, 0.05), 0.45 + 0.5 * (1 + running) / (1 + degree)])
    return np.stack([1 - up, up], axis=-1)


def _network(model: FactoredMDP) -> Parents:
    numbers: dict[object, list[int]] = {name: [number] for number, name in enumerate(model.variable_names)}
    for total in model.intermediates:
        if isinstance(total, Sum):
            numbers[total.name] = [numbers[name][0] for name in total.terms]
    return [[number for name in part.parents[1:] for number in numbers.get(name, ())] for part in model.transitions]


def _reboot_rule(worth: Floats, links: "csr_array", max_reboots: int | None, states: Ints) -> Ints:
    return most_urgent((states == 0) * (worth[:, None] + 0.5 * (links @ states)), max_reboots)


class SysAdminEnv(TaskEnv):
    """Keep a network of machines running, on any topology.

    Variables:
        `machine_i` is "down" (0) or "running" (1). All start running. With k of its d parents running, and k/d = 1 for
        a machine without parents, a machine runs in the next step with this probability:

            dynamics  if running                  if down
            classic   0.5 + 0.4 k/d               0.05 + 0.04 k/d
            ippc      0.45 + 0.5 (1 + k)/(1 + d)  0.05

    Actions:
        0 waits. i + 1 reboots machine i, which then runs in the next step for certain. With `max_reboots`, an
        action holds `reboot_i`, 0 or 1, for each machine, and at most so many may be 1.

    Rewards:
        1 for each running machine. With the classic dynamics machine 0 pays 2; with ippc a reboot costs 0.75.

    Episode end:
        None of its own. `gym.make` truncates an episode after 200 steps, and so does a `horizon`.

    Arguments:
        `n_machines=10`; `topology="ring"`, or "bidirectional_ring", "star", "three_legs", "ring_of_rings", "grid", or a
        list with each machine's parents; `dynamics="classic"`, or "ippc" as in the 2011 planning competition;
        `discount=0.95`, `horizon=None` and `max_reboots=None`.
    """

    build_model = sysadmin_model

    def heuristic_policy(self) -> Policy:
        """Reboots the down machines with most children; among equals, those whose parents are running."""
        from scipy.sparse import lil_array  # slow to import

        parents = _network(self.model)
        links = lil_array((len(parents), len(parents)))
        children = np.zeros(len(parents))
        for machine, feeders in enumerate(parents):
            for parent in feeders:
                links[machine, parent] = 1 / len(feeders)
                children[parent] += 1
        earnings = [factor.default.values[1] for factor in self.model.factors.rewards[: len(parents)]]
        most = self.model.metadata.get("max_reboots")
        return Heuristic(self.model, partial(_reboot_rule, children + earnings, links.tocsr(), most))

    def as_text(self, state: Ints) -> str:
        """Internal: the state for "ansi"."""
        cells = [f"{i:>{len(str(len(state)))}}:{'up  ' if up else 'DOWN'}" for i, up in enumerate(state)]
        rows = [
            " ".join(cells[first : first + _MACHINES_IN_A_LINE]).rstrip()
            for first in range(0, len(cells), _MACHINES_IN_A_LINE)
        ]
        return "\n".join([*rows, f"{state.sum()} of {len(state)} running"])

    def as_picture(self, state: Ints, action: Action | None) -> "Canvas":
        """Internal: the state for "rgb_array"."""
        from factored_gym.rendering.tasks import draw_network  # Pillow is slow to import

        places = layout(self.model.metadata["topology"], len(state))
        return draw_network(places, _network(self.model), state, picked(action))


def _with_topology(topology: str) -> Callable[..., FactoredMDP]:
    def build(
        n_machines: int = 10,
        dynamics: str = "classic",
        discount: float = 0.95,
        horizon: int | None = None,
        max_reboots: int | None = None,
    ) -> FactoredMDP:
        return sysadmin_model(n_machines, topology, dynamics, discount, horizon, max_reboots)

    return build


class SysAdminRingEnv(SysAdminEnv):
    """SysAdmin on a ring: machine i depends on machine i - 1.

    Variables, actions, rewards and episode end are those of `SysAdminEnv`.

    Arguments:
        `n_machines=10`, `dynamics="classic"`, `discount=0.95`, `horizon=None` and `max_reboots=None`.
    """

    build_model = _with_topology("ring")


class SysAdminStarEnv(SysAdminEnv):
    """SysAdmin on a star: every machine depends on machine 0.

    Variables, actions, rewards and episode end are those of `SysAdminEnv`.

    Arguments:
        `n_machines=10`, `dynamics="classic"`, `discount=0.95`, `horizon=None` and `max_reboots=None`.
    """

    build_model = _with_topology("star")


SysAdminVectorEnv = SysAdminEnv.vectorize
SysAdminRingVectorEnv = SysAdminRingEnv.vectorize
SysAdminStarVectorEnv = SysAdminStarEnv.vectorize
