"""Roles, shared weights and their backups, against what the models' definitions say."""

import itertools

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.envs import epidemic_model, sysadmin_model
from factored_gym.planners import FVI
from factored_gym.planners.symmetry import ContrastRegression, Contrasts, Roles, TiedBackup, tied_basis


def classes(colours):
    return sorted([v for v, own in enumerate(colours) if own == colour] for colour in set(colours))


def random_graph(n):
    random = np.random.default_rng(0)
    return [[int(p + (p >= i)) for p in random.choice(n - 1, 3, replace=False)] for i in range(n)]


def lead(plan, n_episodes=40, **arguments):
    env = fg.envs.sysadmin.SysAdminEnv(**arguments)
    ours, theirs = (
        fg.evaluate(policy, env, n_episodes, max_steps=60, control=plan).returns
        for policy in (plan, env.heuristic_policy())
    )
    return fg.Estimate.of(ours - theirs)


def test_a_ring_has_a_server_its_neighbours_and_the_rest():
    colours = Roles(sysadmin_model(8)).colours
    assert classes(colours[0]) == [[0], [1, 2, 3, 4, 5, 6, 7]]
    assert classes(colours[1]) == [[0], [1], [2, 3, 4, 5, 6], [7]]
    assert classes(Roles(sysadmin_model(8, "bidirectional_ring")).colours[1]) == [[0], [1, 7], [2, 3, 4, 5, 6]]
    assert classes(Roles(sysadmin_model(8, dynamics="ippc")).colours[-1]) == [list(range(8))]


def test_a_grid_is_its_own_mirror_image_although_its_parents_come_in_order():
    expected = [[0], [1, 3], [2, 6], [4], [5, 7], [8]]
    assert classes(Roles(sysadmin_model(9, "grid")).colours[-1]) == expected


def test_roles_see_through_sums_and_the_order_of_axes_but_not_through_other_numbers():
    path = Roles(epidemic_model(contacts=list(itertools.pairwise(range(7)))))
    assert classes(path.colours[-1]) == [[0, 6], [1, 5], [2, 4], [3]]
    table = np.random.default_rng(0).dirichlet([1, 1], (2, 2))
    parts = [("a", ["a", "b"], table), ("b", ["c", "b"], table.swapaxes(0, 1)), ("c", ["c", "a"], table[::-1])]
    model = fg.FactoredMDP(
        variables=dict.fromkeys("abc", (0, 1)),
        actions=["wait"],
        transitions=[fg.Transition(*part) for part in parts],
        rewards=[fg.Reward([name], [0, 1]) for name in "abc"],
        start=dict.fromkeys("abc", 0),
        discount=0.9,
    )
    assert classes(Roles(model).kinds) == [[0, 1], [2]]


def test_shared_features_count_patterns_and_a_regression_recovers_their_weights():
    model, random = sysadmin_model(30, dynamics="ippc"), np.random.default_rng(0)
    basis, states = tied_basis(Roles(model), 2), random.integers(2, size=(30, 400))
    pairs = Contrasts.around(basis.roles, 0, states, 800, random).states
    assert np.all((pairs[:, ::2] != pairs[:, 1::2]).sum(axis=0) == 1)
    counts = np.array([np.ones(800), pairs.sum(axis=0), (pairs * np.roll(pairs, 1, axis=0)).sum(axis=0)])
    np.testing.assert_array_equal(basis.mix(basis.indicators(pairs).astype(float)), counts)
    regression = ContrastRegression(basis, Contrasts(pairs, np.ones(800, dtype=int)))
    np.testing.assert_allclose(regression([5, 2, -3] @ counts), [5, 2, -3], atol=0.01)
    rows = np.transpose([regression(unit) for unit in np.eye(800)])
    np.testing.assert_allclose(regression.normalisers * np.abs(rows).sum(axis=1), 1 / 61)


@pytest.mark.parametrize("max_reboots", [None, 2])
def test_the_shortlisted_backup_is_the_bellman_backup(max_reboots):
    basis, random = tied_basis(Roles(sysadmin_model(6, max_reboots=max_reboots)), 3), np.random.default_rng(0)
    states = np.array(list(itertools.product([0, 1], repeat=6))).T
    backup = TiedBackup(basis, states, action_refresh_threshold=0)
    share = 0.5 + 0.4 * np.roll(states, 1, axis=0), 0.05 + 0.04 * np.roll(states, 1, axis=0)
    reboots = [list(each) for k in range(1 + (max_reboots or 1)) for each in itertools.combinations(range(6), k)]
    for weights in random.normal(size=(2, len(basis))):
        values, q = basis.untied(weights).values(states, 0), []
        for rebooted in reboots:
            up = np.where(states == 1, *share)
            up[rebooted] = 1
            chances = np.where(states[:, None, :] == 1, up[:, :, None], 1 - up[:, :, None]).prod(axis=0)
            q.append(states.sum(axis=0) + states[0] + 0.95 * chances @ values)
        np.testing.assert_allclose(backup(weights), np.max(q, axis=0))


def test_a_large_grid_beats_the_heuristic_with_few_weights():
    plan = FVI(max_features=400).plan(sysadmin_model(1600, "grid"))
    assert {each.recipe for each in plan.rounds} == {"shared weights, value iteration"}
    assert plan.diagnosis.trusted
    gain = lead(plan, n_machines=1600, topology="grid")
    assert gain.mean > 2 * gain.stderr


def test_separate_weights_compete_in_an_irregular_graph_and_alone_without_symmetry():
    plan = FVI(max_features=300, diagnose=False).plan(sysadmin_model(topology=random_graph(64), discount=0.7))
    assert {each.recipe.split(",")[0] for each in plan.rounds} == {"shared weights", "indicators"}
    ring = sysadmin_model(64)
    uneven = ring.replace(rewards=[fg.Reward([name], [0, 1 + v / 64]) for v, name in enumerate(ring.variable_names)])
    assert [each.recipe for each in FVI(rounds=1).plan(uneven).rounds] == ["indicators, value iteration"]
    assert FVI("graph", rounds=1).plan(ring).rounds[0].n_features == 129


def test_shared_features_keep_the_best_joint_action_exact():
    plan = FVI(rounds=1, n_samples=300, diagnose=False).plan(sysadmin_model(64, "grid", horizon=2, max_reboots=4))
    assert (plan.rounds[0].recipe, plan.action_search) == ("shared weights, value iteration", "elimination")


def test_a_plan_with_shared_weights_is_saved_whole(tmp_path):
    plan = FVI().plan(sysadmin_model(64, horizon=6))
    assert plan.rounds[0].recipe.startswith("shared")
    plan.save(tmp_path / "plan.npz")
    loaded, states = fg.load_plan(tmp_path / "plan.npz"), np.random.default_rng(0).integers(2, size=(20, 64))
    np.testing.assert_array_equal(loaded.q_values(states, 2), plan.q_values(states, 2))
    assert len(plan.basis.names) == plan.weights.shape[1]
