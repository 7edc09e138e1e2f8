"""A reward on the sum of many next values, against closed forms, convolutions and the brute force."""

import functools

import numpy as np
import pytest
from scipy.stats import binom

import factored_gym as fg
from factored_gym.model.network.inference import fourier, long_sums, queries
from factored_gym.planners import FVI
from tests.random_networks import Judge, random_network

pytestmark = pytest.mark.filterwarnings("ignore::factored_gym.ModelWarning")


def fleet(tables, reward, *, parents=(), weights=None, fixes=None, intermediates=(), rewards=(), scope=()):
    """Machine k follows `tables[k]`, and the action `fix_j` makes the machines `fixes[j]` work."""
    names = [f"m{k}" for k in range(len(tables))]
    fixes = [[k] for k in range(len(names))] if fixes is None else fixes
    repairs = [
        {f"fix_{j}": fg.Override([], [0, 1]) for j, ks in enumerate(fixes) if k in ks} for k in range(len(names))
    ]
    terms = {f"{name}'": 1 if weights is None else int(weights[k]) for k, name in enumerate(names)}
    return fg.FactoredMDP(
        variables=dict.fromkeys(names, 2),
        actions=["wait", *(f"fix_{j}" for j in range(len(fixes)))],
        intermediates=[fg.Sum("up", terms), *intermediates],
        transitions=[fg.Transition(m, [m, *parents], tables[k], repairs[k]) for k, m in enumerate(names)],
        rewards=[fg.Reward([*scope, "up"], reward), *rewards],
        start=dict.fromkeys(names, 1),
        discount=0.9,
    )


def rows(chances):
    return np.stack([1 - np.asarray(chances), chances], axis=-1)


def expected(model, states):
    """Shape (n, actions)."""
    default, gains = model.network.rewards_by_choice(states.T)
    return (default + gains)[model.network.choice_of_action].T


def by_convolution(chances, reward, weights=None, fixed=()):
    weights = np.ones(len(chances), dtype=int) if weights is None else weights
    chances = [1 if k in fixed else chance for k, chance in enumerate(chances)]
    terms = [np.bincount([0, weight], [1 - p, p]) for p, weight in zip(chances, weights, strict=True)]
    return sum(chance * reward(total) for total, chance in enumerate(functools.reduce(np.convolve, terms)))


def spectra(model):
    operations = model.network.inference.program.operations
    return [operation.function for operation in operations if isinstance(operation.function, fourier.Spectrum)]


def some_states(n, count=5):
    """From all broken to all working."""
    return (np.random.default_rng(n).random((count, n)) < np.linspace(0, 1, count)[:, None]).astype(np.int64)


@pytest.mark.parametrize(("n", "chance"), [(200, 0.5), (200, 0.97), (600, 0.3)])
def test_a_threshold_is_met_with_the_binomial_chance(n, chance):
    least, working = int(n * chance), np.ones((1, n), dtype=np.int64)
    model = fleet([rows([0, chance])] * n, lambda up: up >= least, fixes=[[7]])
    wait, fix = binom.sf(least - 1, n, chance), binom.sf(least - 2, n - 1, chance)
    assert expected(model, working)[0] == pytest.approx([wait, fix], abs=1e-12, rel=0)
    assert expected(model, 0 * working).tolist() == [[0, 0]]
    assert spectra(model)


def test_the_work_for_all_actions_grows_no_faster_than_the_terms():
    small, large = (fleet([rows([0.2, 0.8])] * n, lambda up, n=n: up > n / 2) for n in (150, 600))
    assert large.network.rewards.readings.schedule.work < 4.2 * small.network.rewards.readings.schedule.work
    assert large.network.rewards.readings.schedule.n_operations == 2


@pytest.mark.parametrize("few_rows", [1, 32])
@pytest.mark.parametrize("weighted", [False, True])
def test_unequal_machines_in_one_weather_under_small_and_large_repairs(monkeypatch, weighted, few_rows):
    monkeypatch.setattr(fourier, "_FEW_ROWS", few_rows)
    monkeypatch.setattr(fourier, "_TABULATED_WINDOWS", 0 if few_rows == 1 else 1 << 30)
    n, random, fixes = 160, np.random.default_rng(0), [[3], [0, 9, 50, 159], list(range(20, 150))]
    chances = random.choice([0, 0.5, 1, *random.random(9)], (n, 2, 3))
    weights, weather = random.integers(2, 6, n) if weighted else None, [0.5, 0.3, 0.2]

    def reward(first, sky, up):
        return (up * 37 % 11) * (1 + sky) - first * up / n

    sky = fg.Intermediate("sky", 3, [], weather, {"fix_0": weather[::-1]})
    arguments = {"parents": ["sky"], "weights": weights, "fixes": fixes, "scope": ["m0", "sky"]}
    model, states = fleet(rows(chances), reward, intermediates=[sky], **arguments), some_states(n, 3)
    for state, found in zip(states, expected(model, states), strict=True):
        for action, fixed in enumerate([[], *fixes]):
            in_each = [
                by_convolution(chances[range(n), state, sky], functools.partial(reward, state[0], sky), weights, fixed)
                for sky in range(3)
            ]
            assert found[action] == pytest.approx(np.dot(in_each, weather[:: -1 if action == 1 else 1]), abs=1e-11)
    assert len(spectra(model)) == 2


def test_a_weighted_sum_of_sums_is_one_long_sum():
    halves = [fg.Sum(name, {f"m{k}'": 2 for k in range(first, 60, 2)}) for first, name in enumerate(["even", "odd"])]
    lead = [*halves, fg.Sum("lead", {"even": 3, "odd": -1})]
    paid = [fg.Reward(["lead"], lambda lead: lead % 14)]
    model = fleet([rows([0.2, 0.9])] * 60, lambda up: 0, fixes=[[1]], intermediates=lead, rewards=paid)
    state, is_odd = some_states(60)[2], np.arange(60) % 2 == 1
    # An odd machine takes 2 away if it works, which is to add 2 if it does not, from -60.
    chances = np.where(is_odd, 0.8 - 0.7 * state, 0.2 + 0.7 * state)
    for action in (0, 1):
        chances[1] *= 1 - action
        wanted = by_convolution(chances, lambda total: (total - 60) % 14, np.where(is_odd, 2, 6))
        assert expected(model, state[None])[0, action] == pytest.approx(wanted, abs=1e-11)
    assert model.network.rewards.readings.schedule.n_operations == 4


def test_repairing_the_only_uncertain_machines_leaves_a_certain_total():
    model = fleet([rows([0.5, 0.5])] * 4 + [rows([0, 1])] * 196, lambda up: up % 7, fixes=[[0, 1, 2, 3]])
    states = some_states(200)
    assert expected(model, states)[:, 1] == pytest.approx((4 + states[:, 4:].sum(axis=1)) % 7, abs=1e-11)


@pytest.mark.parametrize(
    "reward",
    [lambda up: up - 1e30 * (up < 5), lambda up: up - 1e30 * (up < 25), lambda up: 4.0**up, lambda up: 9.0**-up],
)
def test_a_huge_reward_in_a_far_tail_keeps_its_digits(reward):
    model, states = fleet([rows([0.1, 0.9])] * 40, reward, fixes=[[0]]), some_states(40)
    wanted = [[by_convolution(0.1 + 0.8 * state, reward, fixed=fixed) for fixed in ([], [0])] for state in states]
    assert expected(model, states) == pytest.approx(np.array(wanted), rel=1e-10, abs=0)


def test_random_networks_agree_with_the_brute_force_when_every_sum_counts_as_long(monkeypatch):
    monkeypatch.setattr(long_sums, "_LEAST_TERMS", 1)
    monkeypatch.setattr(queries, "_TABULATED_CELLS", 0)
    n_used = 0
    for seed in range(80):
        arguments = random_network(seed, horizon=3 if seed % 4 == 3 else None)
        model = fg.FactoredMDP(**arguments)
        assert model.network.rewards
        if spectra(model):
            n_used, flat = n_used + 1, Judge(arguments).step(0)
            default, gains = model.network.rewards_by_choice(flat.states.T, 0)
            found, matters = (default + gains)[model.network.choice_of_action].T, flat.legal & ~flat.terminal[:, None]
            assert found[matters] == pytest.approx(flat.rewards[matters], abs=1e-11)
    assert n_used >= 15


def test_fvi_repairs_a_broken_machine_and_its_expectations_are_exact():
    model = fleet([rows([0.05, 0.95])] * 30, lambda up: up >= 24)
    plan, state = FVI("singles", n_samples=1500, rounds=1).plan(model), np.arange(30) % 5 > 0
    assert plan.expectations == "exact"
    assert plan.policy(state.astype(int)) - 1 in np.flatnonzero(~state)
