"""Small models and known figures that several test files use."""

from pathlib import Path

import gymnasium as gym
import numpy as np

import factored_gym as fg
from factored_gym.planners import BasisFunction

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent

# Optimal values with all machines running and all down, from policy iteration in QuantEcon 0.11.4.
SYSADMIN_OPTIMAL = {
    ("classic", "ring", 4): (86.916612, 74.252264),
    ("classic", "ring", 8): (131.415951, 95.770493),
    ("classic", "ring", 10): (146.440439, 99.956740),
    ("classic", "bidirectional_ring", 4): (86.436839, 73.667351),
    ("classic", "bidirectional_ring", 8): (130.786264, 95.572425),
    ("classic", "bidirectional_ring", 10): (146.333012, 100.419938),
    ("classic", "star", 4): (92.410654, 82.592112),
    ("classic", "star", 8): (153.633265, 126.712295),
    ("classic", "star", 10): (179.790479, 143.331339),
    ("ippc", "ring", 4): (71.335778, 58.787938),
    ("ippc", "ring", 8): (139.742768, 103.084672),
    ("ippc", "ring", 10): (171.966393, 120.084518),
    ("ippc", "bidirectional_ring", 4): (69.992559, 56.513015),
    ("ippc", "bidirectional_ring", 8): (134.915945, 94.842784),
    ("ippc", "bidirectional_ring", 10): (164.253449, 107.927973),
    ("ippc", "star", 4): (72.206931, 61.396884),
    ("ippc", "star", 8): (142.164468, 111.850424),
    ("ippc", "star", 10): (176.186783, 133.832003),
}


def toy_text(name, **settings):
    """Gymnasium's env of this name, whose version differs between its releases."""
    return gym.make(f"{name}-v{gym.envs.registration.find_highest_version(None, name)}", **settings)


def pump(**changes):
    tank = [[[1, 0, 0], [1, 0, 0], [0, 1, 0]], [[0.2, 0.8, 0], [0, 0.2, 0.8], [0, 0, 1]]]
    arguments = {
        "variables": {"pump": ["broken", "ok"], "tank": 3},
        "actions": ["wait", "repair"],
        "transitions": [
            fg.Transition("pump", ["pump"], [[1, 0], [0.1, 0.9]], {"repair": [[0.2, 0.8], [0, 1]]}),
            fg.Transition("tank", ["pump", "tank"], tank),
        ],
        "rewards": [fg.Reward(["tank"], [0, 1, 2]), fg.Reward([], 0, {"repair": -0.5})],
        "start": {"pump": "ok", "tank": 0},
        "discount": 0.95,
    }
    return fg.FactoredMDP(**arguments | changes)


def funnel(features, discount=0.95, rewards=None):
    """Every state moves to the last one. With the features (1, 2), this is Tsitsiklis and Van Roy's example."""
    n = len(features)
    model = fg.FactoredMDP(
        {"x": n},
        ["go"],
        [fg.Transition("x", [], np.eye(n)[-1])],
        [fg.Reward(["x"], np.ones(n) if rewards is None else rewards)],
        {"x": 0},
        discount,
    )
    return model, [BasisFunction(["x"], features)]


def coin_flips(**changes):
    """Pays 1 a step and ends with probability 1/4 each step: the mean total is 4."""
    arguments = {
        "variables": {"over": 2},
        "actions": ["flip"],
        "transitions": [fg.Transition("over", [], [0.75, 0.25])],
        "rewards": [fg.Reward([], 1)],
        "start": {"over": 0},
        "discount": 0.9,
        "terminals": [fg.Terminal(["over"], [False, True])],
    }
    return fg.FactoredMDP(**arguments | changes)
