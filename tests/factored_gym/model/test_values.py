"""A value is read as what it says, wherever it is given."""

import numpy as np
import pytest

import factored_gym as fg


def graded(values, table=None, start=None, **changes):
    table = np.eye(len(values)) if table is None else table
    start = {"grade": values[0] if start is None else start}
    return fg.FactoredMDP(
        {"grade": values}, ["wait"], [fg.Transition("grade", ["grade"], table)], [], start, 0.5, **changes
    )


def chosen(values):
    return fg.FactoredMDP(
        {"x": 1}, None, [fg.Transition("x", [], 0)], [], {"x": 0}, 0.5, action_variables={"grade": values}
    )


PLACES = {
    "start": lambda values, given: graded(values, start=given).start["grade"].argmax(),
    "start's key": lambda values, given: graded(values, start={given: 1}).start["grade"].argmax(),
    "result": lambda values, given: graded(values, lambda _: given).transitions[0].table[0].argmax(),
    "result's key": lambda values, given: graded(values, lambda _: {given: 1}).transitions[0].table[0].argmax(),
    "state": lambda values, given: graded(values).encode({"grade": given})[0],
    "action": lambda values, given: chosen(values).encode_action({"grade": given})[0],
    "weight's key": lambda values, given: np.argmax(
        graded(values, intermediates=[fg.Sum("n", {"grade": {given: 1}})]).intermediates[0].terms["grade"]
    ),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("values", "given"),
    [
        (["1", "2", "3"], 1),
        (["2.0", "1.0", "0.0"], np.int64(2)),
        (["-1", "0", "+1"], 0),
        (["True", "False"], True),
        (["true", "false"], 0),
        (["yes", "no"], np.False_),
        (["1", "0"], True),
    ],
)
def test_a_position_that_spells_another_name_is_refused(place, values, given):
    with pytest.raises(fg.ModelError, match="could mean"):
        PLACES[place](values, given)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("values", "given"), [(["0", "1", "2+"], 2), (["no", "yes"], True), (["yes", "no"], 1), (["ok", "broken"], True)]
)
def test_a_position_that_can_mean_nothing_else_is_read(place, values, given):
    assert PLACES[place](values, given) == int(given)


@pytest.mark.parametrize("place", PLACES)
def test_a_position_among_other_numbers_gets_a_warning(place):
    with pytest.warns(fg.ModelWarning, match="read as a position"):
        assert PLACES[place](["10", "20"], 1) == 1


@pytest.mark.parametrize("values", [["1", "2"], ["yes", "no"]])
def test_a_sum_warns_if_it_counts_names_against_their_meaning(values):
    with pytest.warns(fg.ModelWarning, match=f"counts '{values[0]}' as 0"):
        graded(values, intermediates=[fg.Sum("n", ["grade"])])


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist])
@pytest.mark.parametrize(("low", "high", "n"), [(0, 1, 31), (-1, 1, 43), (100, 101, 71), (0, 1e-6, 14), (-7, 0, 1000)])
def test_a_step_on_a_single_precision_grid_lands_on_the_next_value(low, high, n, form):
    grid, step = form(np.linspace(low, high, n, dtype=np.float32)), (high - low) / (n - 1)
    model = graded(grid, lambda level: min(level + step, high))
    assert model.transitions[0].table.argmax(axis=1).tolist() == [*range(1, n), n - 1]
    with pytest.raises(fg.ModelError, match="unknown 'grade' value"):
        model.encode({"grade": low + 1.02 * step})
