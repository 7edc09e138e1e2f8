"""Textbook problems without a discount."""

import numpy as np

import factored_gym as fg


def flat_model(transitions, rewards, *, ends=(), start=0, **objective):
    """From arrays (actions, states, states) and (actions, states). With `ends`, the total reward; else the average."""
    transitions, rewards = np.asarray(transitions, dtype=float), np.asarray(rewards, dtype=float)
    n, actions = transitions.shape[1], [f"a{k}" for k in range(len(transitions))]
    return fg.FactoredMDP(
        {"x": n},
        actions,
        [fg.Transition("x", ["x"], transitions[0], dict(zip(actions, transitions, strict=True)))],
        [fg.Reward(["x"], rewards[0], dict(zip(actions, rewards, strict=True)))],
        {"x": start},
        terminals=[fg.Terminal(["x"], np.isin(np.arange(n), ends))] if len(ends) else [],
        **objective or ({"discount": 1} if len(ends) else {"criterion": "average"}),
    )


def moves_to(*successors):
    """Certain transitions: for each action, each state's successor."""
    return np.eye(len(successors[0]))[list(successors)]


def gambler(p=0.4, goal=100):
    """Sutton and Barto's gambler, who may also stake nothing. Too high a stake counts as the highest one."""
    transitions, rewards = np.zeros((goal // 2 + 1, goal + 1, goal + 1)), np.zeros((goal // 2 + 1, goal + 1))
    for action, capital in np.ndindex(rewards.shape):
        stake = min(action, capital, goal - capital)
        transitions[action, capital, capital + stake] += p
        transitions[action, capital, capital - stake] += 1 - p
        rewards[action, capital] = p * (stake > 0 and capital + stake == goal)
    return flat_model(transitions, rewards, ends=[0, goal], start=goal // 2)


def four_by_three():
    """Russell and Norvig's grid. The two exits pay on the step out of them, to state 11."""
    cells = [(x, y) for x in range(4) for y in range(3) if (x, y) != (1, 1)]
    exits = {(3, 2): 1, (3, 1): -1}
    transitions = np.zeros((4, 12, 12))
    for action, (dx, dy) in enumerate([(0, 1), (1, 0), (0, -1), (-1, 0)]):
        transitions[action, 11, 11] = 1
        for place, (x, y) in enumerate(cells):
            for target, chance in [((x + dx, y + dy), 0.8), ((x + dy, y + dx), 0.1), ((x - dy, y - dx), 0.1)]:
                following = 11 if (x, y) in exits else cells.index(target) if target in cells else place
                transitions[action, place, following] += chance
    return flat_model(transitions, [[*(exits.get(cell, -0.04) for cell in cells), 0]] * 4, ends=[11])


def slippery_grid(n, slip=0.2, dimensions=2, **changes):
    """Every step costs 1 until the far corner. A move fails with the chance `slip`."""
    names, stay = [f"x{k}" for k in range(dimensions)], np.eye(n)
    back, on = (slip * stay + (1 - slip) * stay[np.clip(np.arange(n) + way, 0, n - 1)] for way in (-1, 1))
    arguments = {
        "variables": dict.fromkeys(names, n),
        "actions": [f"{name} {way}" for name in names for way in ("back", "on")],
        "transitions": [fg.Transition(x, [x], stay, {f"{x} back": back, f"{x} on": on}) for x in names],
        "rewards": [fg.Reward([], -1)],
        "start": dict.fromkeys(names, 0),
        "discount": 1,
        "terminals": [fg.Terminal(names, lambda *place: min(place) == n - 1)],
    }
    return fg.FactoredMDP(**arguments | changes)


def four_queues(buffer):
    """Two servers, and jobs that go through queues 1 and 2, or 3 and 4.

    One event happens in a step. It is drawn a step ahead, as a variable, and so is the servers' choice: the action
    sets where they work when the next event comes, before that event is known.
    """
    events = {"arrive 1": 0.08, "arrive 3": 0.08, "end 1": 0.12, "end 2": 0.12, "end 3": 0.28, "end 4": 0.28, "": 0.04}
    actions = ["end 1, end 2", "end 1, end 3", "end 4, end 2", "end 4, end 3"]
    names = list(events)

    def counted(action):
        chances = [chance * (not name.startswith("end") or name in action) for name, chance in events.items()]
        return [*chances[:-1], 1 - sum(chances[:-1])]

    def first(k):
        return lambda event, jobs: np.clip(
            jobs + (names[event] == f"arrive {k}") - (names[event] == f"end {k}"), 0, buffer
        )

    def second(k):
        return lambda event, before, jobs: np.clip(
            jobs + (names[event] == f"end {k - 1}" and before > 0) - (names[event] == f"end {k}"), 0, buffer
        )

    return fg.FactoredMDP(
        {"event": len(events)} | {f"q{k}": buffer + 1 for k in range(1, 5)},
        actions,
        [
            fg.Transition("event", [], counted(actions[0]), {action: counted(action) for action in actions}),
            *(fg.Transition(f"q{k}", ["event", f"q{k}"], first(k)) for k in (1, 3)),
            *(fg.Transition(f"q{k}", ["event", f"q{k - 1}", f"q{k}"], second(k)) for k in (2, 4)),
        ],
        [fg.Reward([f"q{k}"], -np.arange(buffer + 1)) for k in range(1, 5)],
        {"event": len(events) - 1} | {f"q{k}": 0 for k in range(1, 5)},
        criterion="average",
    )
