"""CoffeeRobot: the textbook delivery task, made a continuing one. The numbers are this project's choice."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from factored_gym.model import FactoredMDP, Override, Reward, Transition
from factored_gym.policies import Heuristic, Policy
from factored_gym.simulation import TaskEnv
from factored_gym.support.arrays import Ints

if TYPE_CHECKING:
    from factored_gym.rendering.canvas import Canvas

_FLAGS = ["user_has_coffee", "robot_has_coffee", "wet", "rain", "umbrella"]
_ACTIONS = ["go", "buy", "deliver", "get_umbrella"]


def coffee_robot_model(discount: float = 0.95, horizon: int | None = None) -> FactoredMDP:
    """The CoffeeRobot model: 64 states.

    Args:
        discount: The model's discount.
        horizon: The model's horizon, if any.

    Returns:
        The model, as `envs.coffee_robot.CoffeeRobotEnv` describes it.

    Raises:
        InputError: If an argument is out of range.
    """

    def chance(probability: float) -> list[float]:
        return [1 - probability, probability]

    def served(user: str, robot: str, location: str) -> list[float]:
        lasts = 0.9 * (user == "yes")
        return chance(0.8 + 0.2 * lasts if (robot, location) == ("yes", "office") else lasts)

    def soaked(wet: str, rain: str, umbrella: str) -> list[float]:
        return chance(1 if wet == "yes" else 0 if rain == "no" else 0.1 if umbrella == "yes" else 0.9)

    def obtained_in(place: str) -> Callable[[str, str], list[float]]:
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
    user_has, robot_has, _, rain, umbrella, in_cafe = states.astype(bool)
    go, buy, deliver, get_umbrella = range(len(_ACTIONS))
    situations = [in_cafe & ~robot_has, in_cafe, robot_has & ~user_has, robot_has | (rain & ~umbrella)]
    return np.select(situations, [buy, go, deliver, get_umbrella], go)


class CoffeeRobotEnv(TaskEnv):
    """Fetch coffee for a user from the café across the street, and stay dry.

    Variables:
        `user_has_coffee`, `robot_has_coffee`, `wet`, `rain` and `umbrella`, each "no" or "yes"; and `location`,
        "office" or "cafe". The robot starts dry and empty-handed in the office, and it rains with probability 0.5.
        Each step the user finishes the coffee with probability 0.1, a wet robot that is not crossing dries with 0.05,
        and the weather changes with 0.02.

    Actions:
        0 go: crosses with probability 0.9. Rain wets the robot with 0.9, or with 0.1 under the umbrella.
        1 buy: succeeds with 0.9, in the café.
        2 deliver: succeeds with 0.8, in the office. The cup is gone either way.
        3 get_umbrella: succeeds with 0.9, in the office.

    Rewards:
        0.9 while the user has coffee, and 0.1 while the robot is dry.

    Episode end:
        None of its own. `gym.make` truncates an episode after 200 steps, and so does a `horizon`.

    Arguments:
        `discount=0.95` and `horizon=None`.
    """

    build_model = coffee_robot_model

    def heuristic_policy(self) -> Policy:
        """Fetches a cup, with the umbrella if it rains, and hands it over once the user has none."""
        return Heuristic(self.model, _errand_rule)

    def as_picture(self, state: Ints, action: int | None) -> "Canvas":
        """Internal: the state for "rgb_array"."""
        from factored_gym.rendering.tasks import draw_street  # Pillow is slow to import

        return draw_street(state)


CoffeeRobotVectorEnv = CoffeeRobotEnv.vectorize
