"""Finds a broad set of states that the model can really reach."""

import numpy as np

from factored_gym.arrays import Floats, Ints, starts_of
from factored_gym.model import FactoredMDP
from factored_gym.planners.basis import Basis
from factored_gym.planners.basis_choice import make_basis
from factored_gym.planners.linear_value import LinearValue
from factored_gym.planners.samples import compact
from factored_gym.policies import choose_among

_STEPS_BETWEEN_RESTARTS = 4


def explore(model: FactoredMDP, n: int, n_steps: int, random: np.random.Generator) -> Ints:
    """About n reachable states, shape (variables, n).

    Walkers act at random. Every few steps half of them jump to states already seen, favouring those
    with a rarely seen value, so the search passes bottlenecks that a plain random walk never would.
    """
    simulator, n_walkers = model._simulator, max(8, n // n_steps)
    singles = make_basis(model, "singles") if sum(model.sizes) < 10_000 else Basis(model, [])
    # Under random weights, actions differ in Q exactly when they differ in effect.
    probe = LinearValue(singles, random.random((model.horizon or 1, len(singles))))
    offsets = starts_of(model.sizes)
    sightings = np.zeros(offsets[-1])
    states = simulator.reset(random.random((model.n_variables, n_walkers)))
    seen = []
    for step in range(1, n_steps + 1):
        seen.append(compact(model, states))
        sightings += np.bincount((states + offsets[:-1, None]).ravel(), minlength=len(sightings))
        if step % _STEPS_BETWEEN_RESTARTS == 0:
            pool = np.hstack(seen[-2 * _STEPS_BETWEEN_RESTARTS :] + seen[: -2 * _STEPS_BETWEEN_RESTARTS : 5])
            novelty = 1 / sightings.take(pool + offsets[:-1, None]).min(axis=0) ** 2
            novelty[simulator.terminal(pool)] *= 1e-9
            jumping = random.random(n_walkers) < 0.5
            states[:, jumping] = pool[:, random.choice(len(novelty), jumping.sum(), p=novelty / novelty.sum())]
        actions = singles._lookahead.actions[varied_choices(probe.q_of_choices(states, 0), random)]
        states, _ = simulator.step(states, actions, random.random(states.shape))
    return np.hstack(seen)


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
