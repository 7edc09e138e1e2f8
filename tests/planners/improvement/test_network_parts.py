"""The perceptron, its optimiser, the targets and the second process, each against a judge of its own."""

import os

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import Exact
from factored_gym.planners.improvement import Budget, Improver
from factored_gym.planners.improvement.chains import Steps
from factored_gym.planners.improvement.optimiser import Optimiser
from factored_gym.planners.improvement.targets import targets_of
from factored_gym.planners.lookahead.greedy import GreedyPolicy
from factored_gym.planners.values import LinearValue
from factored_gym.planners.values.network import Inputs, Learned, NetworkValue, Perceptron
from factored_gym.support import second_process
from factored_gym.support.second_process import SecondProcess


def batch_of(inputs):
    return np.vstack([inputs, np.ones(inputs.shape[1])])


def test_the_gradient_is_that_of_differences():
    random = np.random.default_rng(0)
    network = Perceptron([random.normal(size=shape) for shape in [(5, 4), (4, 6), (2, 5)]])
    batch, wanted = batch_of(random.normal(size=(3, 7))), random.normal(size=(2, 7))
    gradients = network.gradients(batch, lambda outputs: outputs - wanted)
    for layer, gradient in zip(network.layers, gradients, strict=True):
        for place in np.ndindex(layer.shape):
            losses = []
            for change in (1e-6, -2e-6, 1e-6):
                layer[place] += change
                losses.append(((network(batch) - wanted) ** 2).sum() / 2)
            assert gradient[place] == pytest.approx((losses[0] - losses[1]) / 2e-6, rel=1e-5, abs=1e-5)


def test_the_optimiser_fits_a_smooth_function_closely():
    random = np.random.default_rng(0)
    network = Perceptron.initial([2, 16, 16, 1], random)
    inputs = random.normal(size=(2, 256))
    batch, wanted = batch_of(inputs).astype(np.float32), (inputs[0] * inputs[1]).astype(np.float32)
    optimiser = Optimiser(network)
    for step in range(800):
        optimiser.step(network.gradients(batch, lambda outputs: outputs - wanted), 0.02 * (1 - step / 800))
    assert np.std(network(batch) - wanted) < 0.01 * wanted.std()


def test_names_get_indicators_and_numbers_their_position():
    model = fg.FactoredMDP(
        {"stock": range(10, 30), "light": ["red", "amber", "green"]},
        ["wait"],
        [fg.Transition("stock", ["stock"], lambda stock: stock), fg.Transition("light", [], [1, 0, 0])],
        [fg.Reward([], 0)],
        {"stock": 10, "light": "red"},
        horizon=9,
    )
    assert Inputs(model)(np.array([[7], [1]]), 5, float)[:, 0].tolist() == [7, 0, 1, 0, 4, 8 / 2, 1]


def test_a_target_adds_up_later_residuals_until_the_chain_breaks():
    stay = fg.Transition("x", ["x"], lambda x: x)
    model = fg.FactoredMDP(
        {"x": 9}, ["wait"], [stay], [fg.Reward([], 0)], {"x": 0}, 0.9, terminals=[fg.Terminal(["x"], lambda x: x == 8)]
    )
    value = NetworkValue(LinearValue.zero(model), Learned(Perceptron([np.zeros((1, 2))]), np.zeros(1), None))
    states = np.arange(3).reshape(1, 3, 1)
    is_followed = np.array([[True], [False], [True]])
    steps = Steps(
        states,
        states + 1,
        np.zeros((3, 1), int),
        np.array([[1.0], [3], [9]]),
        np.ones((3, 1), bool),
        is_followed,
        states,
    )
    targets = targets_of(steps, value)
    # Values that never change have the time scale 1, for which λ is 1/3.
    assert targets.values + targets.offsets == pytest.approx([1 + 0.9 / 3 * 3, 3, 9])


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(second_process, "available_threads", lambda: 2)


def started(context):
    second = SecondProcess(context)
    second.start()
    second._starter.join()
    return second


@pytest.mark.usefixtures("two_cores")
def test_a_call_runs_in_the_second_process_which_ends_with_the_block():
    with started("__import__('os').getpid()") as second:
        assert second.submit(eval)() == second._process.pid != os.getpid()
    assert second._process.poll() is not None


@pytest.mark.usefixtures("two_cores")
def test_an_error_or_a_death_there_brings_the_call_back_here():
    with started([1, 2]) as second:
        with pytest.raises(ValueError, match="not in list"):
            second.submit(list.index, 3)()
        assert second.submit(list.index, 2)() == 1
    with started([1, 2]) as second:
        second._process.kill()
        assert second.submit(sum)() == 3


@pytest.mark.parametrize(("is_slow", "trend"), [(True, 1), (True, -1), (False, 1)], ids=["rising", "falling", "quick"])
def test_slow_chains_whose_residuals_rise_begin_again_and_improve_the_rule_once(is_slow, trend):
    model = fg.envs.queues_model(6, [None, None], [[0, 1]], [0.1, 0.1], [0.2, 0.4])
    shares = [0.0]
    followed = []

    def slow_queue_first(observations, t):
        followed.append(shares[-1])
        return (observations[:, :1] == 0).astype(int)

    def watch(spent):
        shares.append(spent)
        if not improver.is_cautious:  # what a large, heavily loaded network of queues would show
            improver.time_scale = 1e6 if is_slow else 1
            improver.residuals = list(1 + trend * np.linspace(0, 0.5, 40))

    with Improver(LinearValue.zero(model), np.random.default_rng(0)) as improver:
        improver.learn(Budget(0.9), slow_queue_first, watch)
    assert improver.is_cautious == (is_slow and trend > 0) == (followed[-1] > 0.5)
    if improver.is_cautious:
        rule = Exact().evaluate(lambda observation: [int(observation[0] == 0)], model).gain
        gained = Exact().evaluate(GreedyPolicy(improver.lookahead), model).gain - rule
        assert gained > 0.8 * (Exact().plan(model).gain - rule) > 0
