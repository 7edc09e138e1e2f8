"""Finds a broad set of states that the model can really reach."""

import numpy as np

from factored_gym.arrays import Floats, Ints, starts_of
from factored_gym.errors import MemoryLimitError
from factored_gym.model import FactoredMDP
from factored_gym.planners.basis import Basis
from factored_gym.planners.basis_choice import make_basis
from factored_gym.planners.linear_value import LinearValue
from factored_gym.planners.samples import compact
from factored_gym.planners.successors import reachable_graph
from factored_gym.policies import choose_among

_STEPS_BETWEEN_RESTARTS = 4
_LONGEST_SEARCH = 2000  # steps
_SEARCH_BYTES = 3e7


def explore(model: FactoredMDP, n: int, n_steps: int, random: np.random.Generator, *, persist: bool = False) -> Ints:
    """About n reachable states, shape (variables, n).

    Walkers act at random. Every few steps half of them jump to states already seen, favouring those
    with a rarely seen value, so the search passes bottlenecks that a plain random walk never would.
    With `persist` it goes on past `n_steps` for as long as new values keep turning up.
    """
    simulator, n_walkers = model._simulator, max(8, n // n_steps)
    singles = make_basis(model, "singles") if sum(model.sizes) < 10_000 else Basis(model, [])
    # Under random weights, actions differ in Q exactly when they differ in effect.
    probe = LinearValue(singles, random.random((min(model.horizon or 1, 2), len(singles))))
    offsets = starts_of(model.sizes)
    sightings = np.zeros(offsets[-1])
    states = simulator.reset(random.random((model.n_variables, n_walkers)))
    seen, last_step = list[Ints](), n_steps
    while len(seen) < last_step:
        seen.append(compact(model, states))
        counts = np.bincount((states + offsets[:-1, None]).ravel(), minlength=len(sightings))
        if persist and counts[sightings == 0].any():
            last_step = min(max(last_step, len(seen) + n_steps // 2), _LONGEST_SEARCH)
        sightings += counts
        if len(seen) % _STEPS_BETWEEN_RESTARTS == 0:
            recent = 2 * _STEPS_BETWEEN_RESTARTS
            pool = np.hstack(seen[-recent:] + seen[: -recent : max(5, len(seen) // 20)])
            novelty = 1 / sightings.take(pool + offsets[:-1, None]).min(axis=0) ** 2
            novelty[simulator.terminal(pool)] *= 1e-9
            jumping = random.random(n_walkers) < 0.5
            states[:, jumping] = pool[:, random.choice(len(novelty), jumping.sum(), p=novelty / novelty.sum())]
        actions = singles._lookahead.actions[varied_choices(probe.q_of_choices(states, 0), random)]
        states, _ = simulator.step(states, actions, random.random(states.shape))
    found = np.hstack(seen)
    return found if len(seen) == n_steps else found[:, random.permutation(found.shape[1])[: 2 * n]]


def few_reachable_states(model: FactoredMDP, most: int) -> Ints | None:
    """All reachable states, if a short search finds no more than `most`."""
    try:
        states = reachable_graph(model, _SEARCH_BYTES).states
    except MemoryLimitError:
        return None
    return states if states.shape[1] <= most else None


def varied_choices(q: Floats, random: np.random.Generator) -> Ints:
    """A random legal choice for each column. Those that do the same as the first count as one."""
    legal = q > -np.inf
    first = legal.argmax(axis=0), np.arange(q.shape[1])
    legal &= q != q[first]
    legal[first] = True
    return choose_among(legal, random)


def fills_product_space(model: FactoredMDP, states: Ints) -> bool:
    """Whether the reached states show nearly every value of a variable beside every value of a parent."""
    pairs = [(child, parent) for child, factor in enumerate(model._factors.transitions) for parent in factor.scope]
    pairs += [(variable, variable) for variable in range(model.n_variables)]
    missing = total = 0
    for child, parent in set(pairs):
        cells = model.sizes[child] * (model.sizes[parent] if parent != child else 1)
        codes = states[child].astype(np.int64) * model.sizes[parent] + states[parent]
        missing += cells - len(np.flatnonzero(np.bincount(codes)))
        total += cells
    return missing <= 0.01 * total
