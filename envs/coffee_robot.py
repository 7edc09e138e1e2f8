"""CoffeeRobot: fetch coffee for a user from the café across the street, and stay dry.

The textbook delivery task, made a continuing one; the numbers are this project's choice.

Observation: `user_has_coffee`, `robot_has_coffee`, `wet`, `rain`, `umbrella` (each "no" or "yes"),
and `location` ("office" or "cafe").
Actions: go (crosses with probability 0.9; rain wets the robot with 0.9, or 0.1 under the umbrella),
buy (0.9, in the café), deliver (0.8, in the office; the cup is gone either way), get_umbrella (0.9, in
the office). Each step the user finishes the coffee with probability 0.1, a wet robot that is not
crossing dries with 0.05, and the weather changes with 0.02.
Reward: 0.9 while the user has coffee, and 0.1 while the robot is dry.
The robot starts dry and empty-handed in the office; it rains with probability 0.5.
"""

from typing import Any

import numpy as np

from factored_gym.model import FactoredMDP, Override, Reward, Transition
from factored_gym.policies import Policy, RulePolicy
from factored_gym.simulation import TaskEnv
from factored_gym.support.arrays import Ints

_FLAGS = ["user_has_coffee", "robot_has_coffee", "wet", "rain", "umbrella"]
_ACTIONS = ["go", "buy", "deliver", "get_umbrella"]


def coffee_robot_model(discount: float = 0.95, horizon: int | None = None) -> FactoredMDP:
    """The CoffeeRobot model: 64 states."""

    def chance(probability: float) -> list[float]:
        return [1 - probability, probability]

    def served(user: str, robot: str, location: str) -> list[float]:
        lasts = 0.9 * (user == "yes")
        return chance(0.8 + 0.2 * lasts if (robot, location) == ("yes", "office") else lasts)

    def soaked(wet: str, rain: str, umbrella: str) -> list[float]:
        return chance(1 if wet == "yes" else 0 if rain == "no" else 0.1 if umbrella == "yes" else 0.9)

    def obtained_in(place: str) -> Any:
        return lambda has, location: chance(1 if has == "yes" else 0.9 * (location == place))

    def unchanged(has: str, location: str) -> str:
        return has

    delivery = Override(["user_has_coffee", "robot_has_coffee", "location"], served)
    cup = {"buy": obtained_in("cafe"), "deliver": lambda has, location: "no" if location == "office" else has}
    return FactoredMDP(
        variables=dict.fromkeys(_FLAGS, ("no", "yes")) | {"location": ("office", "cafe")},
        actions=_ACTIONS,
        transitions=[
            Transition("user_has_coffee", ["user_has_coffee"], [chance(0), chance(0.9)], {"deliver": delivery}),
            Transition("robot_has_coffee", ["robot_has_coffee", "location"], unchanged, cup),
            Transition(
                "wet",
                ["wet"],
                [chance(0), chance(0.95)],
                {"go": Override(["wet", "rain", "umbrella"], soaked)},
            ),
            Transition("rain", ["rain"], [chance(0.02), chance(0.98)]),
            Transition("umbrella", ["umbrella", "location"], unchanged, {"get_umbrella": obtained_in("office")}),
            Transition("location", ["location"], np.eye(2), {"go": [chance(0.9), chance(0.1)]}),
        ],
        rewards=[Reward(["user_has_coffee"], [0, 0.9]), Reward(["wet"], [0.1, 0])],
        start=dict.fromkeys(_FLAGS, "no") | {"rain": chance(0.5), "location": "office"},
        discount=discount,
        horizon=horizon,
        name="CoffeeRobot",
    )


def _errand_rule(states: Ints) -> Ints:
    """Fetch a cup, with the umbrella if it rains, and hand it over once the user has none."""
    user_has, robot_has, _, rain, umbrella, in_cafe = states.astype(bool)
    go, buy, deliver, get_umbrella = range(len(_ACTIONS))
    situations = [in_cafe & ~robot_has, in_cafe, robot_has & ~user_has, robot_has | (rain & ~umbrella)]
    return np.select(situations, [buy, go, deliver, get_umbrella], go)


class CoffeeRobotEnv(TaskEnv):
    """Fetch coffee for a user from the café across the street, and stay dry."""

    build_model = coffee_robot_model

    def heuristic_policy(self) -> Policy:
        return RulePolicy(self.model, _errand_rule)

    def as_picture(self, state: Ints, action: int | None) -> Any:
        from factored_gym.envs.pictures import draw_street

        return draw_street(state)


CoffeeRobotVectorEnv = CoffeeRobotEnv.vectorize
