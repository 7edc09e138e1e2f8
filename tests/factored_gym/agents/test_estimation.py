import numpy as np
import pytest

import factored_gym as fg
from factored_gym.envs import sysadmin_model
from factored_gym.planners import to_arrays
from tests.brute_force import random_case
from tests.examples import pump


@pytest.mark.parametrize("seed", range(6))
def test_many_transitions_recover_the_model(seed):
    model, flat = random_case(seed)
    random = np.random.default_rng(seed)
    states, actions = (np.repeat(axis, 1500) for axis in np.nonzero(flat.legal & ~flat.terminal[:, None]))
    rows = flat.transitions[actions[::1500], states[::1500]].cumsum(axis=1)
    following = np.concatenate([row.searchsorted(random.random(1500)) for row in rows])
    data = (
        flat.states[states],
        actions,
        flat.rewards[states, actions],
        flat.states[following],
        flat.terminal[following],
    )
    fitted = to_arrays(fg.fit_model(model, *data))
    assert np.abs(fitted.transitions - flat.transitions)[actions[::1500], states[::1500]].max() < 0.05
    assert fitted.rewards[states, actions] == pytest.approx(flat.rewards[states, actions], abs=1e-6)


def test_the_structures_numbers_are_not_read():
    data = [[1, 0, 1]] * 4, [0, 0, 0, 2], [3, 3, 3, 3], [[1, 0, 1], [1, 0, 0], [0, 0, 0], [1, 1, 1]]
    ring = sysadmin_model(3)
    other = ring.replace(
        transitions=[
            fg.Transition(part.variable, part.parents, part.table[..., ::-1], part.overrides)
            for part in ring.transitions
        ],
        rewards=[fg.Reward(term.scope, term.table * -7) for term in ring.rewards],
    )
    fitted = fg.fit_model(ring, *data)
    assert fitted == fg.fit_model(other, *data)
    assert fitted.transitions[0].table[1, 1].tolist() == [0.25, 0.75]
    assert fitted.transitions[2].table[1, 1].tolist() == [
        0.5,
        0.5,
    ]  # unseen here, though machine 0's equal row was seen
    assert fg.fit_model(ring, *data, prior=1).transitions[0].table[1, 1] == pytest.approx([2 / 6, 4 / 6])
    assert fg.fit_model(ring, *data, starts=[[0, 0, 0], [1, 0, 0]]).start["machine_0"].tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (([[0, 0]], [0], [1, 2], [[0, 0]]), "same number"),
        (([[0, 0]], [0], [np.nan], [[0, 0]]), "not a finite"),
        (([[0, 0]], [0], ["high"], [[0, 0]]), "rewards must be a flat sequence"),
        (([[0, 0]], [2], [1], [[0, 0]]), "out of range"),
    ],
)
def test_bad_data_is_refused(data, message):
    with pytest.raises(fg.InputError, match=message):
        fg.fit_model(pump(), *data)


def two_switches():
    flips = [fg.Transition(name, [], [0.5, 0.5]) for name in "ab"]
    endings = [fg.Terminal([name], [False, True]) for name in "ab"]
    return fg.FactoredMDP({"a": 2, "b": 2}, ["go"], flips, [fg.Reward([], 1)], {"a": 0, "b": 0}, 0.9, terminals=endings)


def test_an_episode_that_starts_in_a_terminal_state_teaches_only_that():
    fitted = fg.fit_model(two_switches(), [[0, 0], [1, 0]], [0, 0], [1, 0], [[1, 0], [1, 0]], [True, True])
    assert fitted.terminals[0].table.tolist() == [False, True]
    assert fitted.rewards[0].table == pytest.approx(1)


def test_an_ending_with_a_known_cause_is_not_blamed_on_another_condition():
    fitted = fg.fit_model(two_switches(), [[0, 0]] * 2, [0, 0], [1, 1], [[1, 0], [1, 1]], [True, True])
    assert [terminal.table.tolist() for terminal in fitted.terminals] == [[False, True], [False, False]]
