"""The tasks with joint actions, against their plain forms and against brute force."""

import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import factored_gym as fg
from factored_gym.planners import Exact, to_arrays

PAIRS = [
    ("SysAdmin-v0", {"n_machines": 4, "topology": "grid", "dynamics": "ippc"}, {"max_reboots": 2}),
    ("SysAdminRing-v0", {"n_machines": 3}, {"max_reboots": 1}),
    ("SysAdminStar-v0", {"n_machines": 3}, {"max_reboots": 5}),
    ("Epidemic-v0", {"n_people": 4, "contacts": [(0, 1), (1, 2)]}, {"treatments": 2}),
    ("Intersections-v0", {"n_signals": 2, "capacity": 1}, {"joint": True}),
]
SMALL_SHOP = {"capacity": 2, "max_backlog": 1, "max_order": 2, "n_seasons": 2, "mean_demand": 1, "order_cost": 0.5}


def make(name, **settings):
    return gym.make(f"factored_gym/{name}", **settings)


@pytest.mark.parametrize(("name", "settings", "joint"), PAIRS)
def test_a_joint_action_that_picks_one_is_the_plain_action(name, settings, joint):
    model = fg.model_of(make(name, **settings, **joint))
    plain, flat, listed = to_arrays(make(name, **settings)), to_arrays(model), model.list_actions().tolist()
    n = len(model.action_variables)
    same = [listed.index(action) for action in [[0] * n, *np.eye(n, dtype=int).tolist()]]
    assert flat.transitions[same] == pytest.approx(plain.transitions)
    assert flat.rewards[:, same] == pytest.approx(plain.rewards)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "settings", "joint"), [*PAIRS, ("Inventory-v0", {}, {"shops": 3})])
def test_joint_tasks_render_and_their_heuristics_are_legal(name, settings, joint):
    check_env(make(name, **settings, **joint).unwrapped)
    for mode in ("ansi", "rgb_array"):
        env = make(name, **settings, **joint, render_mode=mode, strict=True)
        policy, observation = pickle.loads(pickle.dumps(fg.heuristic_policy(env))), env.reset(seed=0)[0]
        frames = set()
        for _ in range(12):
            observation = env.step(policy(observation))[0]
            frames.add(np.asarray(env.render()).tobytes())
        assert len(frames) == 12


@pytest.mark.parametrize(
    ("name", "settings", "state", "action"),
    [
        ("SysAdminStar-v0", {"n_machines": 4, "max_reboots": 2}, [0, 1, 0, 0], [1, 0, 1, 0]),
        ("SysAdminStar-v0", {"n_machines": 4, "max_reboots": 2}, [1, 1, 1, 0], [0, 0, 0, 1]),
        ("Epidemic-v0", {"contacts": [(0, 3), (1, 3), (1, 2)], "treatments": 2}, [1, 1, 1, 1], [0, 1, 0, 1]),
        ("Intersections-v0", {"n_signals": 3, "joint": True}, [0, 0, 2, 0, 1, 1, 1, 3, 0], [1, 0, 1]),
        # Without demand the base stock is 0, so the shops lack 5, 1 and nothing.
        ("Inventory-v0", {"shops": 3, "truck": 3, "lead_time": 0, "mean_demand": 0}, [5, 9, 12, 0], [3, 0, 0]),
        ("Inventory-v0", {"shops": 3, "truck": 9, "lead_time": 0, "mean_demand": 0}, [2, 9, 12, 0], [6, 1, 0]),
        ("Queues-v0", {}, [1, 0, 1, 1], [1, 1]),
    ],
)
def test_heuristics_pick_the_most_urgent(name, settings, state, action):
    assert fg.heuristic_policy(make(name, **settings))(state).tolist() == action


def test_shops_are_independent_until_the_truck_is_full():
    def value(**settings):
        return Exact().plan(make("Inventory-v0", **SMALL_SHOP, lead_time=1, **settings)).start_value

    assert value(shops=2, truck=4) == pytest.approx(2 * value())
    assert value(shops=2, truck=2) < 2 * value() - 1


def queue_arrays(buffers, routing, servers, arrivals, services):
    """Event by event, from the task's written rules."""
    states = list(itertools.product(*(range(buffer + 1) for buffer in buffers)))
    choices = list(itertools.product(*servers))
    chances = np.zeros((len(choices), len(states), len(states)))
    for (action, served), (number, state) in itertools.product(enumerate(choices), enumerate(states)):
        moves = [(None, queue, chance) for queue, chance in enumerate(arrivals)]
        moves += [(queue, routing[queue], services[queue]) for queue in served if state[queue]]
        for source, target, chance in moves:
            after = [min(jobs - (i == source) + (i == target), buffers[i]) for i, jobs in enumerate(state)]
            chances[action, number, states.index(tuple(after))] += chance
        chances[action, number, number] += 1 - chances[action, number].sum()
    return np.array(states), chances


def test_the_four_queues_against_brute_force():
    buffers, rates = [3, 2, 2, 3], ([0.08, 0, 0.08, 0], [0.12, 0.12, 0.28, 0.28])
    states, chances = queue_arrays(buffers, [1, None, 3, None], [[0, 3], [1, 2]], *rates)

    def gain(options):
        values = np.zeros(len(states))
        for _ in range(2000):
            values = -states.sum(axis=1) + (options @ (values - values[0])).max(axis=0)
        return values[0]

    env = make("Queues-v0", buffers=buffers)
    last_first = chances[2 * (states[:, 3] > 0) + (states[:, 1] == 0), np.arange(len(states))]
    assert Exact().plan(env).gain == pytest.approx(gain(chances), abs=1e-4)
    assert Exact().evaluate(fg.heuristic_policy(env), env).gain == pytest.approx(gain(last_first[None]), abs=1e-4)


def test_routes_may_merge_and_a_server_may_have_one_queue():
    network = [1, 2, 2], [2, 2, None], [[1, 0], [2]], [0.1, 0.2, 0.05], [0.15, 0.2, 0.3]
    flat, (states, chances) = to_arrays(fg.envs.queues_model(*network, discount=0.9)), queue_arrays(*network)
    assert flat.transitions == pytest.approx(chances)
    assert flat.rewards[:, 0].tolist() == (-states.sum(axis=1)).tolist()


@pytest.mark.parametrize(("seed", "n_levels", "discount"), [(0, 4, 0.95), (1, 2, 0.5), (2, 7, 0.9), (3, 5, 0.8)])
def test_an_arm_is_worth_pulling_exactly_below_its_whittle_index(seed, n_levels, discount):
    env = make("RestlessBandit-v0", n_arms=1, n_levels=n_levels, instance_seed=seed, discount=discount)
    flat, indices = to_arrays(env), env.unwrapped.whittle_indices()[0]
    prices = np.concatenate([indices - 1e-6, indices + 1e-6, np.linspace(-1, indices.max() + 1, 50)])
    values = np.zeros((n_levels, len(prices)))
    for _ in range(600):
        q = flat.rewards.T[..., None] - np.multiply.outer([[0], [1]], prices) + discount * flat.transitions @ values
        values = q.max(axis=0)
    assert ((q[1] > q[0]) == (prices < indices[:, None])).all()


def test_worn_neighbours_hasten_an_arms_wear():
    model = fg.envs.restless_bandit_model(n_arms=4, n_pulls=1, n_levels=3, coupling=0.4)
    flat, arms = to_arrays(model), model.metadata["arms"]
    state, action = flat.states.tolist().index([2, 0, 1, 1]), model.list_actions().tolist().index([0, 0, 1, 0])
    falls = [
        arm["wear"] + (1 - arm["wear"]) * 0.4 * worn for arm, worn in zip(arms, [0.75, 0.25, 0.75, 0.25], strict=True)
    ]
    repair = arms[2]["repair"]
    expected = [2 - falls[0], 0, 2 * repair + (1 - repair) * (1 - falls[2]), 1 - falls[3]]
    assert flat.transitions[action, state] @ flat.states == pytest.approx(expected)
    assert flat.rewards[state, action] == pytest.approx(np.dot([arm["worth"] for arm in arms], [1, 0, 0.5, 0.5]))
