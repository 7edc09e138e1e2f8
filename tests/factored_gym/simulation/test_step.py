"""Models that read `fg.STEP`, in envs whose copies are at different steps."""

import numpy as np
from gymnasium.utils.env_checker import check_env

import factored_gym as fg

HORIZON = 4


def clock():
    """It shows the step that was last played, and pays 10 times the step. Quitting is legal at odd steps."""
    return fg.FactoredMDP(
        variables={"shown": range(-1, HORIZON), "gone": 2},
        actions=["go on", "quit"],
        transitions=[
            fg.Transition("shown", [fg.STEP], lambda step: step),
            fg.Transition("gone", [fg.ACTION], lambda action: action == "quit"),
        ],
        rewards=[fg.Reward([fg.STEP], lambda step: 10 * step)],
        terminals=[fg.Terminal(["gone"], bool)],
        preconditions=[fg.Precondition("quit", [fg.STEP], lambda step: step % 2 == 1)],
        start={"shown": -1, "gone": 0},
        horizon=HORIZON,
    )


def test_each_copy_reads_its_own_step():
    envs, rng = fg.FactoredVectorEnv(clock(), 16), np.random.default_rng(0)
    _, info = envs.reset(seed=0)
    steps, over, seen_together = np.zeros(16, dtype=int), np.zeros(16, dtype=bool), 0
    for _ in range(30):
        assert (info["action_mask"][:, 1] == steps % 2)[~over].all()
        actions = rng.integers(2, size=16)
        observations, rewards, terminated, truncated, info = envs.step(actions)
        assert (rewards == np.where(over, 0, 10 * steps)).all()
        assert (terminated == ((actions == 1) & (steps % 2 == 1) & ~over)).all()
        steps = np.where(over, 0, steps + 1)
        assert (observations[:, 0] == steps).all()
        assert (truncated == (steps == HORIZON)).all()
        over, seen_together = terminated | truncated, max(seen_together, len(set(steps)))
    assert seen_together >= 4


def test_a_partial_reset_restarts_the_step_of_those_copies_only():
    envs = fg.FactoredVectorEnv(clock(), 2)
    envs.reset(seed=0)
    envs.step([0, 0])
    _, info = envs.reset(options={"reset_mask": np.array([True, False])})
    assert info["action_mask"].tolist() == [[1, 0], [1, 1]]
    assert envs.step([0, 0])[1].tolist() == [0, 10]


def test_a_terminal_condition_reads_the_step_of_each_copy():
    envs = fg.FactoredVectorEnv(
        clock().replace(terminals=[fg.Terminal([fg.STEP], lambda step: step == 2)], rewards=[]), 2
    )
    envs.reset(seed=0)
    envs.step([0, 0])
    envs.reset(options={"reset_mask": np.array([True, False])})
    assert [envs.step([0, 0])[2].tolist() for _ in range(2)] == [[False, True], [True, False]]


def test_the_single_env_counts_from_each_reset():
    env = fg.FactoredEnv(clock())
    check_env(env, skip_render_check=True)
    for _ in range(2):
        env.reset(seed=0)
        assert [env.step(0)[1] for _ in range(HORIZON)] == [0, 10, 20, 30]
