import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import factored_gym as fg
from factored_gym.comparison.jobs import Run
from tests.examples import pump


def comparison_of(optimal=None, **returns):
    runs = [Run(name, seed, returns=list(row)) for name, table in returns.items() for seed, row in enumerate(table)]
    return fg.Comparison({}, {}, tuple(runs), None if optimal is None else Run("", 0, returns=list(optimal)))


def test_the_statistics_match_scipys():
    a, b = np.random.default_rng(0).normal(size=(2, 4, 50))
    result = comparison_of(a=a, b=b)
    assert result.score("a").interval() == pytest.approx(stats.ttest_1samp(a.mean(axis=1), 0).confidence_interval())
    for estimate, table in [(result.expected_return("a"), a), (result.difference("a", "b"), a - b)]:
        assert estimate.stderr == pytest.approx(np.hypot(*(stats.sem(table.mean(axis=k)) for k in (0, 1))))


@pytest.mark.parametrize(("seeds", "episodes"), [(2, 100), (3, 10), (5, 100), (10, 2)])
@pytest.mark.parametrize(("by_seed", "by_episode", "by_both"), [(1, 0, 0), (0, 1, 0), (1, 3, 3), (0.3, 3, 1)])
def test_intervals_cover_the_truth(seeds, episodes, by_seed, by_episode, by_both):
    random, covered = np.random.default_rng(0), []
    for _ in range(400):
        of_episodes = by_episode * random.normal(size=(2, 1, episodes))
        noise = by_seed * random.normal(size=(2, seeds, 1)) + by_both * random.normal(size=(2, seeds, episodes))
        result = comparison_of(a=7 + of_episodes[0] + noise[0], b=5 + of_episodes[1] + noise[1])
        truths = [
            (result.expected_return("a"), 7),
            (result.difference("a", "b"), 2),
            (result.score("a"), 7 + of_episodes[0].mean()),
        ]
        covered.append([low - 1e-9 <= truth <= high + 1e-9 for e, truth in truths for low, high in [e.interval()]])
    assert np.mean(covered, axis=0).min() >= 0.92  # three standard errors of this simulation below 95%


@pytest.mark.parametrize("shape", [(1, 50), (5, 1), (1, 1)])
def test_a_source_of_noise_that_was_sampled_once_leaves_no_interval(shape):
    a, b = np.random.default_rng(0).normal(size=(2, *shape))
    row = comparison_of(a=a, b=b).summary()[1]
    assert row["difference"] == pytest.approx(b.mean() - a.mean())
    assert [row[key] for key in ("difference_low", "difference_high", "overall_low", "overall_high")] == [None] * 4


def test_one_seed_is_enough_only_for_agents_that_ignore_it():
    result = fg.compare(pump(horizon=10), ["exact", "random", "qlearning", "fvi"], steps=20, seeds=1, episodes=40)
    assert [row["difference_low"] is not None for row in result.summary()] == [False, True, False, False]
    assert result.difference("exact", "random").interval() == pytest.approx(
        stats.ttest_rel(result.returns("exact")[0], result.returns("random")[0]).confidence_interval()
    )


def orchard(**objective):
    """Picking pays 1. A tree that was left alone for three steps pays 30."""
    growth = fg.Transition("age", ["age"], lambda age: age, {"wait": lambda age: min(age + 1, 3)})
    fruit = fg.Reward(["age"], [1, 1, 1, 30], {"wait": [0] * 4})
    return fg.FactoredMDP({"age": 4}, ["pick", "wait"], [growth], [fruit], {"age": 0}, **objective)


@pytest.mark.parametrize(
    ("env", "max_steps"),
    [
        (gym.wrappers.TimeLimit(fg.FactoredEnv(orchard(discount=0.9)), 3), None),
        (gym.wrappers.TimeLimit(fg.FactoredEnv(orchard(discount=0.9, horizon=20)), 3), None),
        (orchard(discount=0.9), 3),
    ],
)
def test_the_optimum_is_that_of_the_episodes_that_are_played(env, max_steps):
    result = fg.compare(env, ["myopic", "exact"], seeds=1, episodes=3, max_steps=max_steps)
    assert result.optimal.returns == pytest.approx([1 + 0.9 + 0.81] * 3)
    assert [row["share_of_optimal"] for row in result.summary()] == pytest.approx([1, 0])


def test_a_reference_that_is_beaten_is_not_called_optimal():
    result = fg.compare(orchard(criterion="average"), ["myopic"], seeds=1, episodes=3, max_steps=3, warm_up=0)
    (row,) = result.summary()
    assert (row["mean"], result.optimal.returns) == (1, [0, 0, 0])
    assert (row["share_of_optimal"], row["below_optimal"]) == (None, None)


def test_there_is_no_share_of_an_optimum_that_could_be_zero():
    (row,) = comparison_of(optimal=[5, -5, 1, 0], a=[[-4, 6, 0, 1]]).summary()
    assert (row["share_of_optimal"], row["below_optimal"]) == (None, -0.5)
