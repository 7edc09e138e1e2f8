"""The learners on models with numbers, sums, next values, the action and the step."""

import gymnasium as gym
import numpy as np
import pytest

import factored_gym as fg
from factored_gym.agents.catalogue import default_agents

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def shop(**changes):
    """An order arrives with probability 0.7, and the spare follows the stock. Goods are dear only in the last step."""

    def stock(now, action):
        return 0.7 * np.eye(3)[min(now + 2, 2)] + 0.3 * np.eye(3)[now + 1] if action == "order" else now

    parts = {
        "variables": {"stock": range(-1, 2), "spare": [0, 5]},
        "actions": ["wait", "order"],
        "intermediates": [fg.Sum("held", ["stock", "spare"]), fg.Sum("goods", {"stock'": 2, "spare'": 1})],
        "transitions": [
            fg.Transition("stock", ["stock", fg.ACTION], stock),
            fg.Transition("spare", ["stock'"], lambda stock: [0.2, 0.8] if stock == 1 else [0.9, 0.1]),
        ],
        "rewards": [fg.Reward(["goods", fg.STEP], lambda goods, t: goods * (1 if t == 2 else -1))],
        "preconditions": [fg.Precondition("order", [fg.STEP], lambda t: t > 0)],
        "terminals": [fg.Terminal(["held"], lambda held: held == 4)],
        "start": {"stock": -1, "spare": 0},
        "horizon": 3,
    }
    return fg.FactoredMDP(**parts | changes)


def random_transitions(model, episodes):
    env, random, rows = fg.FactoredEnv(model), np.random.default_rng(0), []
    for seed in range(episodes):
        state, _ = env.reset(seed=seed)
        for t in range(model.horizon):
            action = random.integers(2)
            following, reward, terminated, _, _ = env.step(action)
            rows.append((state, action, reward, following, terminated, t))
            state = following
            if terminated:
                break
    return [np.array(column) for column in zip(*rows, strict=True)]


def test_fit_model_recovers_tables_over_sums_next_values_and_the_step():
    *data, t = random_transitions(shop(), 1500)
    fitted = fg.fit_model(shop(), *data, t=t)
    assert fitted.variables == shop().variables
    assert fitted.transitions[1].table == pytest.approx(np.array([[0.9, 0.1], [0.9, 0.1], [0.2, 0.8]]), abs=0.06)
    # The goods can be -2, 0, 2, 3, 5 or 7, and the stock -1, 0, 1, 4, 5 or 6 with the spare.
    assert fitted.rewards[0].table[:, 2] == pytest.approx([-2, 0, 2, 3, 5, 7])
    assert fitted.rewards[0].table[0] == pytest.approx([2, 2, -2])
    assert fitted.terminals[0].table.tolist() == [False, False, False, True, False, False]


@pytest.mark.parametrize(("t", "message"), [(None, "t is needed"), ([3], "below the horizon"), ([0.5], "whole")])
def test_fit_model_needs_the_steps_that_the_structure_reads(t, message):
    with pytest.raises(fg.InputError, match=message):
        fg.fit_model(shop(), [[0, 0]], [0], [2], [[0, 0]], [False], t=t)


def test_learners_reach_the_optimum_in_a_strict_env():
    result = fg.compare(fg.FactoredEnv(shop(), strict=True), ["exact", "rmax", "qlearning"], 3000, 1, episodes=50)
    assert result.returns("rmax").tolist() == result.returns("qlearning").tolist() == result.returns("exact").tolist()


def test_maskable_ppo_follows_masks_that_depend_on_the_step():
    policy = fg.agents.SB3Agent("maskable_ppo").fit(fg.FactoredEnv(shop()), 200, 0, lambda steps, policy: None)
    assert (policy([0, 0], t=0), fg.evaluate(policy, shop(), 20).illegal_actions) == (0, 0)


def test_no_optimum_is_claimed_where_a_limit_cuts_a_model_that_reads_the_step():
    assert (
        fg.compare(gym.wrappers.TimeLimit(fg.FactoredEnv(shop()), 2), ["random"], seeds=1, episodes=2).optimal is None
    )


@pytest.mark.parametrize("last_step", [0, 1, 2])
@pytest.mark.parametrize("wage", [0, 1])
def test_an_ending_by_the_clock_is_estimated(last_step, wage):
    model = fg.FactoredMDP(
        variables={"idle": 2},
        actions=["work", "rest"],
        transitions=[fg.Transition("idle", ["idle"], np.eye(2), {"rest": [[0, 1], [1, 0]]})],
        rewards=[fg.Reward([], wage, {"rest": 0.5})],
        terminals=[fg.Terminal([fg.STEP], lambda t: t == last_step)],
        start={"idle": 0},
        horizon=4,
    )
    env, random, transitions = fg.FactoredEnv(model), np.random.default_rng(0), []
    for seed in range(30):
        state, ended, t = env.reset(seed=seed)[0], False, 0
        while not ended:
            action = random.integers(2)
            following, reward, ended, *_ = env.step(action)
            transitions.append((state, action, reward, following, ended, t))
            state, t = following, t + 1
    *columns, times = map(np.array, zip(*transitions, strict=True))
    fitted = fg.fit_model(model, *columns, t=times)
    assert fitted.terminals[0].table.tolist() == [t == last_step for t in range(4)]
    if last_step:  # steps that change nothing and end the episode count too
        assert fitted.transitions[0].table[0].tolist() == [1, 0]
        assert fg.evaluate(lambda state: 0, fitted, 2).mean == pytest.approx(wage * last_step)


def test_what_cannot_be_estimated_is_named():
    model = shop(intermediates=[*shop().intermediates, fg.Intermediate("rain", 2, [], [0.5, 0.5])])
    message = "intermediate 'rain'"
    with pytest.raises(fg.InputError, match=message):
        fg.fit_model(model, [[0, 0]], [0], [2], [[0, 0]], [False], t=[0])
    with pytest.raises(fg.InputError, match=f"'rmax' cannot take this env.*{message}"):
        fg.compare(model, ["rmax"])
    assert {"rmax", "qlearning"} & set(default_agents(fg.FactoredEnv(model))) == {"qlearning"}
