"""Small models with joint actions, or whose rules read the step. Their returns can be worked out by hand."""

import numpy as np

import factored_gym as fg


def taps(at_most=2, **changes):
    """Three steps. The left tap earns 1 a litre and the right one 3, within a budget of litres: 6 a step at best."""
    arguments = {
        "variables": {"light": 2},
        "action_variables": {"left": range(3), "right": [0, 2]},
        "transitions": [fg.Transition("light", [], [0.5, 0.5])],
        "rewards": [fg.Reward(["left"], lambda litres: litres), fg.Reward(["right"], lambda litres: 3 * litres)],
        "constraints": [] if at_most is None else [fg.Budget(["left", "right"], at_most=at_most)],
        "start": {"light": 0},
        "horizon": 3,
    }
    return fg.FactoredMDP(**arguments | changes)


def switches(n, at_most):
    """Two steps. Each switch that is on earns 1."""
    names = [f"switch{number}" for number in range(n)]
    return taps(
        action_variables=dict.fromkeys(names, 2),
        rewards=[fg.Reward([name], [0, 1]) for name in names],
        constraints=[] if at_most is None else [fg.Budget(names, at_most=at_most)],
        horizon=2,
    )


def relay(joint=False):
    """Four steps, each of which earns 1 and has one legal action; none where the position has fallen behind the step.

    A runner drops out, which ends the episode, with probability 1/2 a step. So the mean return is 1.875.
    """
    legal = np.array([[[at == t and t % 2 == foot for foot in (0, 1)] for t in range(4)] for at in range(5)])
    rules = (
        {"action_variables": {"foot": 2, "wave": 1}, "constraints": [fg.Constraint(["at", fg.STEP, "foot"], legal)]}
        if joint
        else {
            "actions": ["left", "right"],
            "preconditions": [
                fg.Precondition(name, ["at", fg.STEP], legal[..., foot]) for foot, name in enumerate(["left", "right"])
            ],
        }
    )
    return fg.FactoredMDP(
        variables={"at": 5, "out": 2},
        transitions=[fg.Transition("at", ["at"], lambda at: min(at + 1, 4)), fg.Transition("out", [], [0.5, 0.5])],
        rewards=[fg.Reward([], 1)],
        terminals=[fg.Terminal(["out"], [False, True])],
        start={"at": 0, "out": 0},
        horizon=4,
        **rules,
    )


def curfew():
    """Going out earns 2 and going home 1, but being out ends the episode from step 2 on. So 7 is the best return."""
    return fg.FactoredMDP(
        variables={"place": ["home", "out"]},
        actions=["go home", "go out"],
        transitions=[fg.Transition("place", [], [1, 0], {"go out": [0, 1]})],
        rewards=[fg.Reward([], 1, {"go out": 2})],
        terminals=[fg.Terminal(["place", fg.STEP], lambda place, t: place == "out" and t >= 2)],
        start={"place": "out"},
        horizon=5,
    )


def chores(one_variable=False):
    """Two chores in two steps, each worth 1. Nothing is legal once both are done."""
    if one_variable:
        return fg.FactoredMDP(
            variables={"done": 3},
            actions=["work"],
            transitions=[fg.Transition("done", ["done"], lambda done: min(done + 1, 2))],
            rewards=[fg.Reward([], 1)],
            preconditions=[fg.Precondition("work", ["done"], [True, True, False])],
            start={"done": 0},
            horizon=2,
        )
    names = ["dishes", "laundry"]
    return fg.FactoredMDP(
        variables=dict.fromkeys(names, 2),
        actions=names,
        transitions=[fg.Transition(name, [name], lambda done: done, {name: lambda done: 1}) for name in names],
        rewards=[fg.Reward([], 1)],
        preconditions=[fg.Precondition(name, [name], lambda done: not done) for name in names],
        start=dict.fromkeys(names, 0),
        horizon=2,
    )
