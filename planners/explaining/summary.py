"""Fits a decision list to a plan.

By the performance difference lemma, a policy loses what its mistakes cost in Q, summed over the states that it visits
itself. So each round adds the last list's own states to the plan's, and simulation picks the best round.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from factored_gym.evaluation import evaluate
from factored_gym.planners.explaining.decision_list import Clause, Clauses, DecisionList, Rule
from factored_gym.planners.explaining.rule_search import Entry, RuleSearch
from factored_gym.planners.explaining.visits import LONGEST_EPISODE, Visits, visits_of
from factored_gym.planners.explaining.vocabulary import Quantity, choices_of, frame_of, quantities_of, tests_of
from factored_gym.simulation import effective_horizon
from factored_gym.support.arrays import Floats, Ints, starts_of
from factored_gym.support.checks import check_integer
from factored_gym.support.errors import InputError, ModelError
from factored_gym.support.progress import progress_bar

if TYPE_CHECKING:
    from factored_gym.planners.plan import Plan

_ROUNDS = 3
_STATES, _FEWEST_STATES = 8000, 1000  # sampled in a round
_SEARCH_CELLS = 1 << 20  # variables × states × lists, where that leaves fewer states
_CHOOSING_EPISODES, _CHOOSING_WEIGHT = 200, 0.01  # with the control, enough to rank the rounds; where they are cut
# States beside the plan's own count just enough to decide between rules that are alike on those.
_STRAYING, _STRAYS_WEIGHT = 0.2, 0.001
_DISAGREEING = 0.02  # of a typical mistake: so that among actions of equal Q the rules take the plan's
_LEAST_SAVING = 0.001  # of a typical mistake in every state: what a rule must save
_WORST_MISTAKE = 1000  # times a typical one. Beside a larger cost, single precision would lose the ordinary ones


def summarise(plan: "Plan", max_rules: int, episodes: int, seed: int, progress: bool) -> DecisionList:
    """See `Plan.rules`."""
    model, max_rules = plan.model, check_integer("max_rules", max_rules)
    episodes, random = (
        check_integer("episodes", episodes, 2),
        np.random.default_rng([check_integer("seed", seed, 0), 1]),
    )
    n_lists, quantities = len(model.action_variables) or 1, quantities_of(model)
    size = int(np.clip(_SEARCH_CELLS // (model.n_variables * n_lists), _FEWEST_STATES, _STATES))
    visits = visits_of(plan.policy, size, random)
    if not len(visits.counts):
        raise InputError("the plan makes no decision to summarise: its episodes start in terminal states")
    # Rules that never reach the end must not be played for ever.
    may_last = model.is_total_reward
    longest = evaluate(plan, model, _CHOOSING_EPISODES, seed, progress=False).lengths.max() if may_last else 0
    cut = max(LONGEST_EPISODE, 10 * int(longest)) if may_last else None
    play = partial(evaluate, env=model, max_steps=cut, progress=False, control=plan)
    with suppress(ModelError):  # random actions may run into a dead end, which the plan avoids
        strays = visits_of(plan.policy, size // 4, random, _STRAYING)
        visits = Visits.joined([visits, replace(strays, counts=strays.counts * _STRAYS_WEIGHT)])
    rounds: list[list[list[Clause]]] = []
    with progress_bar("fitting rules", _ROUNDS, "round", progress) as bar:
        for _ in range(_ROUNDS):
            if rounds:
                visits = Visits.joined([visits, visits_of(Clauses(model, rounds[-1]), size, random)])
            lists = _fitted(plan, visits, quantities, max_rules)
            if _wording(lists) in map(_wording, rounds):
                break
            rounds.append(lists)
            bar.update()
    short = cut or (effective_horizon(model.discount, _CHOOSING_WEIGHT) if model.discount < 1 else None)
    trial = partial(play, episodes=_CHOOSING_EPISODES, seed=int(random.integers(2**62)), max_steps=short)
    lists = rounds[0] if len(rounds) == 1 else max(rounds, key=lambda lists: trial(Clauses(model, lists)).mean)
    policy, fresh = Clauses(model, lists), visits_of(plan.policy, size, random)
    agrees = (fresh.actions_of(policy) == fresh.actions_of(plan.policy)).reshape(len(fresh.counts), -1).all(axis=1)
    results = (play(player, episodes=episodes, seed=seed, progress=progress) for player in (policy, plan.policy))
    return DecisionList(
        model, lists, _rules(policy, lists, fresh), float(np.average(agrees, weights=fresh.counts)), *results
    )


def _wording(lists: list[list[Clause]]) -> list[list[str]]:
    return [[*map(str, tests), choice.text] for clauses in lists for tests, choice in clauses]


def _fitted(plan: "Plan", visits: Visits, quantities: list[Quantity], max_rules: int) -> list[list[Clause]]:
    model, weights, columns = plan.model, visits.counts / visits.counts.sum(), np.arange(len(visits.counts))
    frame, taken = frame_of(model, visits.states, visits.steps), visits.actions_of(plan.policy)
    tests, holds = tests_of(quantities, frame)
    legal = None if model.spaces.is_joint else model.network.legal(visits.states, visits.steps)
    lists = []
    for slot, regrets in enumerate(_regrets(plan, visits, taken)):
        wanted = taken.reshape(len(columns), -1)[:, slot]
        costs, typical = _costs(regrets, wanted, weights, is_joint=legal is None)
        choices = choices_of(model, slot, quantities, frame, wanted, weights)
        positions = np.array([choice.positions(frame) for choice in choices])
        allowed = np.full(positions.shape, True) if legal is None else legal[positions, columns]
        played = positions if legal is None else np.where(allowed, positions, legal.argmax(axis=0))
        search = RuleSearch(holds, costs[played, columns] * weights, allowed, visits.counts, _LEAST_SAVING * typical)
        entries = _idle_last(search.run(max_rules), search)
        lists.append([(tuple(tests[k] for k in entry.tests), choices[entry.choice]) for entry in entries])
    return lists


def _regrets(plan: "Plan", visits: Visits, taken: Ints) -> list[Floats]:
    """For each slot, shape (values, n): by how much Q falls if only that slot changes; inf if that is illegal."""
    lookahead, model, network = plan.lookahead, plan.model, plan.model.network
    regrets = [np.empty((size, len(taken))) for size in model.spaces.action_sizes or [model.n_actions]]
    for t, columns in visits.by_step():
        states, ours, each = visits.states[:, columns], taken[columns], np.arange(len(columns))
        if network.joint is None:
            table = lookahead.q_values(states, t)
            regrets[0][:, columns] = _falls(table[ours, each], table)
        else:
            falls = _joint_regrets(lookahead.q(states, t).of, ours, model.spaces.action_sizes)
            for by_value, part in zip(
                regrets, np.split(falls, starts_of(model.spaces.action_sizes)[1:-1]), strict=True
            ):
                by_value[:, columns] = part
    return regrets


def _joint_regrets(q_of: Callable[[Ints], Floats], taken: Ints, sizes: tuple[int, ...]) -> Floats:
    """A row for each value of each variable. One that breaks a budget is tried with the cheapest cut of another."""
    slots, positions = np.array([(slot, position) for slot, size in enumerate(sizes) for position in range(size)]).T
    best, each = q_of(taken), np.arange(len(taken))

    def falls_from(base: Ints) -> Floats:
        rows = []
        for slot, position in zip(slots, positions, strict=True):
            changed = base.copy()
            changed[:, slot] = position
            rows.append(_falls(best, q_of(changed)))
        return np.array(rows)

    falls = falls_from(taken)
    if np.isinf(falls).any():
        cheapest, cut = np.where(positions[:, None] < taken.T[slots], falls, np.inf).argmin(axis=0), taken.copy()
        cut[each, slots[cheapest]] = positions[cheapest]
        falls = np.where(np.isinf(falls), falls_from(cut), falls)
    return falls


def _falls(best: Floats, q: Floats) -> Floats:
    return np.subtract(best, q, out=np.full(q.shape, np.inf), where=q > -np.inf).clip(0)


def _costs(regrets: Floats, wanted: Ints, weights: Floats, *, is_joint: bool) -> tuple[Floats, float]:
    """What each value costs in each state, and what a typical mistake does: the median."""
    is_mistake = (regrets > 0) & (regrets < np.inf)
    mistakes, often = regrets[is_mistake], np.broadcast_to(weights, regrets.shape)[is_mistake]
    order, typical = np.argsort(mistakes), 1.0
    if len(order):
        typical = float(mistakes[order[np.searchsorted(often[order].cumsum(), often.sum() / 2)]])
    if is_joint:  # the nearest legal action will be taken, whatever it costs
        regrets = np.where(regrets < np.inf, regrets, typical)
    differs = np.arange(len(regrets))[:, None] != wanted
    return np.minimum(regrets, _WORST_MISTAKE * typical) + _DISAGREEING * typical * differs, typical


def _idle_last(entries: list[Entry], search: RuleSearch) -> list[Entry]:
    """To order if the stock is low, and else wait, reads better than its mirror. Tests come in opposite pairs."""
    if len(entries) < 2 or len(entries[-2].tests) != 1 or entries[-2].choice > entries[-1].choice:
        return entries
    mirrored = [*entries[:-2], Entry((entries[-2].tests[0] ^ 1,), entries[-1].choice), Entry((), entries[-2].choice)]
    return mirrored if search.cost(mirrored) <= search.cost(entries) else entries


def _rules(policy: Clauses, lists: list[list[Clause]], visits: Visits) -> list[Rule]:
    names, rules = list[str | None](policy.model.action_variables) or [None], []
    for name, clauses, (places, _) in zip(names, lists, policy.apply(visits.states, visits.steps), strict=True):
        shares = np.bincount(places, visits.counts, len(clauses)) / visits.counts.sum()
        for (tests, choice), share in zip(clauses, shares.tolist(), strict=True):
            rules.append(Rule(tuple(map(str, tests)), choice.text, share, name))
    return rules
