"""Epidemic: an illness that spreads along a contact graph, and a hospital that can overflow."""

import random
from collections.abc import Iterable, Sequence
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from factored_gym.envs.selection import Action, most_urgent, picked, picking
from factored_gym.model import FactoredMDP, Override, Reward, Sum, Transition
from factored_gym.policies import Heuristic, Policy
from factored_gym.simulation import TaskEnv
from factored_gym.support.arrays import Ints
from factored_gym.support.checks import check_integer, check_number
from factored_gym.support.errors import InputError
from factored_gym.support.memory import require_memory

if TYPE_CHECKING:
    from factored_gym.rendering.canvas import Canvas

Contacts = list[list[int]]
"""For each person, the others whom they meet."""

_DEFAULT_PEOPLE = 100
_LINKS_PER_NEWCOMER = 2  # so that a person has about four contacts, and a few have very many
_PEOPLE_PER_BED = 5
_BYTES_PER_PERSON = 10_000  # rough, to refuse an absurd size before building it
_PEOPLE_IN_A_LINE = 50


def epidemic_model(
    n_people: int | None = None,
    contacts: Iterable[Sequence[int]] | None = None,
    graph_seed: int = 0,
    infection: float = 0.04,
    outside_infection: float = 0.005,
    recovery: float = 0.1,
    ill_at_start: float = 0.2,
    beds: int | None = None,
    overflow_cost: float = 2.0,
    discount: float = 0.95,
    horizon: int | None = None,
    treatments: int | None = None,
) -> FactoredMDP:
    """The Epidemic model. With `n_people=10` it has 1,024 states and can be solved exactly.

    Args:
        n_people: 100 by default, or as many as `contacts` names.
        contacts: Pairs of people, numbered from 0, who meet. By default a graph grown by preferential attachment.
        graph_seed: Chooses that graph.
        infection: The probability that one ill contact infects a person, in a step.
        outside_infection: The same for the world outside.
        recovery: The probability that an ill person recovers untreated, in a step.
        ill_at_start: The probability that a person is ill at the start.
        beds: The hospital's capacity. By default a fifth of the people.
        overflow_cost: The further cost of each ill person beyond that.
        discount: The model's discount.
        horizon: The model's horizon, if any.
        treatments: With a number, actions are joint, and treat up to so many people in a step.

    Returns:
        The model, as `envs.epidemic.EpidemicEnv` describes it.

    Raises:
        InputError: If an argument is out of range.
        MemoryLimitError: If the model would be too large.

    Example:
        >>> fg.envs.epidemic_model(contacts=[(0, 1), (1, 2)]).actions
        ('wait', 'treat_0', 'treat_1', 'treat_2')
    """
    graph = _contacts(n_people, contacts, check_integer("graph_seed", graph_seed, 0))
    people = [f"person_{i}" for i in range(len(graph))]
    beds = len(people) // _PEOPLE_PER_BED if beds is None else check_integer("beds", beds, 0)
    overflow_cost = check_number("overflow_cost", overflow_cost, 0)
    chances = {"infection": infection, "outside_infection": outside_infection, "recovery": recovery}
    for name, chance in (chances | {"ill_at_start": ill_at_start}).items():
        check_number(name, chance, 0, 1)

    def course(health: str, ill_contacts: int = 0) -> list[float]:
        healthy = recovery if health == "ill" else (1 - outside_infection) * (1 - infection) ** ill_contacts
        return [healthy, 1 - healthy]

    exposures = {i: Sum(f"ill_contacts_{i}", [people[j] for j in met]) for i, met in enumerate(graph) if met}
    treats, treated = [f"treat_{i}" for i in range(len(people))], Override([], [1, 0])

    def course_unless_treated(is_treated: int, health: str, ill_contacts: int = 0) -> list[float]:
        return [1, 0] if is_treated else course(health, ill_contacts)

    def transition(i: int) -> Transition:
        parents = [people[i], exposures[i].name] if graph[i] else [people[i]]
        if treatments is None:
            return Transition(people[i], parents, course, {treats[i]: treated})
        return Transition(people[i], [treats[i], *parents], course_unless_treated)

    return FactoredMDP(
        variables=dict.fromkeys(people, ("healthy", "ill")),
        **picking(treats, "wait", treatments, "treatments"),
        intermediates=[Sum("ill", people), *exposures.values()],
        transitions=[transition(i) for i in range(len(people))],
        rewards=[
            *(Reward([person], [0, -1]) for person in people),
            Reward(["ill"], lambda ill: -overflow_cost * max(ill - beds, 0)),
        ],
        start=dict.fromkeys(people, (1 - ill_at_start, ill_at_start)),
        discount=discount,
        horizon=horizon,
        name="Epidemic",
        metadata={"contacts": graph, "beds": beds} | ({} if treatments is None else {"treatments": int(treatments)}),
    )


def _contacts(n_people: int | None, given: Iterable[Sequence[int]] | None, seed: int) -> Contacts:
    pairs = [] if given is None else _checked_pairs(given)
    named = 1 + max(map(max, pairs), default=_DEFAULT_PEOPLE - 1 if n_people is None else 0)
    n_people = named if n_people is None else check_integer("n_people", n_people)
    if named > n_people:
        raise InputError(f"contacts names person {named - 1}, but n_people is {n_people}; people are numbered from 0")
    require_memory(n_people * _BYTES_PER_PERSON, f"{n_people:,} people")
    graph: list[set[int]] = [set() for _ in range(n_people)]
    for one, other in _preferential_attachment(n_people, seed) if given is None else pairs:
        graph[one].add(other)
        graph[other].add(one)
    return [sorted(met) for met in graph]


def _checked_pairs(given: Iterable[Sequence[int]]) -> list[tuple[int, int]]:
    pairs = []
    for pair in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        two = list(pair) if isinstance(pair, Iterable) else []
        are_people = all(isinstance(i, Integral) and not isinstance(i, bool) and int(i) >= 0 for i in two)
        if len(two) != 2 or not are_people or two[0] == two[1]:
            raise InputError(f"contacts must be pairs of different people, numbered from 0, but has {pair!r}")
        pairs.append((int(two[0]), int(two[1])))
    return pairs


def _preferential_attachment(n_people: int, seed: int) -> list[tuple[int, int]]:
    """Each newcomer meets earlier people, chosen in proportion to their contacts."""
    uniform = random.Random(seed).random  # the one stream that Python promises never to change
    pairs, ends = [], [0]
    for newcomer in range(1, n_people):
        met = set[int]()
        while len(met) < min(_LINKS_PER_NEWCOMER, newcomer):
            met.add(ends[int(uniform() * len(ends))])
        for person in sorted(met):
            pairs.append((person, newcomer))
            ends += [person, newcomer]
    return pairs


def _highest_degree_rule(degrees: Ints, treatments: int | None, states: Ints) -> Ints:
    return most_urgent(states * (1 + degrees[:, None]), treatments)


class EpidemicEnv(TaskEnv):
    """Choose whom to treat on a contact graph, and keep the hospital from overflowing.

    Variables:
        `person_i` is "healthy" (0) or "ill" (1). Each starts ill with the probability `ill_at_start`. A healthy person
        with k ill contacts stays so with the probability (1 - `outside_infection`) (1 - `infection`)^k. An ill one
        recovers with the probability `recovery`, and can then fall ill again.

    Actions:
        0 waits. i + 1 treats person i, who is then healthy in the next step for certain. With `treatments`, an action
        holds `treat_i`, 0 or 1, for each person, and at most so many may be 1.

    Rewards:
        -1 for each ill person, and a further -`overflow_cost` for each one beyond `beds`.

    Episode end:
        None of its own. `gym.make` truncates an episode after 200 steps, and so does a `horizon`.

    Arguments:
        `n_people=100`; `contacts`, pairs of people, by default a graph that `graph_seed=0` chooses; `infection=0.04`,
        `outside_infection=0.005`, `recovery=0.1` and `ill_at_start=0.2`; `beds`, by default a fifth of the people;
        `overflow_cost=2`, `discount=0.95`, `horizon=None` and `treatments=None`.
    """

    build_model = epidemic_model

    def heuristic_policy(self) -> Policy:
        """Highest degree first: treats the ill people with most contacts."""
        degrees = np.array([len(met) for met in self.model.metadata["contacts"]])
        return Heuristic(self.model, partial(_highest_degree_rule, degrees, self.model.metadata.get("treatments")))

    def as_text(self, state: Ints) -> str:
        """Internal: the state for "ansi"."""
        marks = "".join(".X"[ill] for ill in state)
        lines = [
            f"{first:>4} {marks[first : first + _PEOPLE_IN_A_LINE]}"
            for first in range(0, len(marks), _PEOPLE_IN_A_LINE)
        ]
        return "\n".join([*lines, f"{state.sum()} of {len(state)} ill (X), for {self.model.metadata['beds']} beds"])

    def as_picture(self, state: Ints, action: Action | None) -> "Canvas":
        """Internal: the state for "rgb_array"."""
        from factored_gym.rendering.tasks import draw_contacts  # Pillow is slow to import

        notes = self.model.metadata
        return draw_contacts(notes["contacts"], notes["beds"], state, picked(action))


EpidemicVectorEnv = EpidemicEnv.vectorize
