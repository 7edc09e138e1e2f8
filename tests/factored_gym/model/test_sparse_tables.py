"""A sparse table means what its dense copy means, and stays sparse."""

import json
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import factored_gym as fg
from factored_gym.model.network import storage
from factored_gym.planners import FVI, Exact, to_arrays

FORMATS = [
    f"{name}_{kind}" for name in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr") for kind in ("array", "matrix")
]


def rows(seed, *shape):
    rng = np.random.default_rng(seed)
    weights = rng.random(shape) * (rng.random(shape) < 0.4)
    weights[weights.sum(axis=-1) == 0, -1] = 1
    return weights / weights.sum(axis=-1, keepdims=True)


PLACE, JUMP, FUEL, WIND = rows(0, 2, 5, 5), rows(1, 2, 5, 5), rows(2, 3, 3, 2, 3), rows(3, 5, 2)
PRIZE, TOLL = rows(4, 5, 5), -rows(5, 3, 3)


def trip(form):
    """`form` gets each table as a matrix; without it, they are arrays."""

    def table(array):
        return array if form is None else form(array.reshape(-1, array.shape[-1]))

    return fg.FactoredMDP(
        variables={"place": 5, "fuel": 3},
        actions=["walk", "run", "jump"],
        intermediates=[fg.Intermediate("wind", 2, ["place"], table(WIND))],
        transitions=[
            fg.Transition("place", ["wind", "place"], table(PLACE), {"jump": table(JUMP)}),
            fg.Transition("fuel", ["fuel", fg.ACTION, "wind"], table(FUEL)),
        ],
        rewards=[fg.Reward(["place", "place'"], table(PRIZE)), fg.Reward(["fuel'", fg.ACTION], table(TOLL))],
        start={"place": [0.2] * 5, "fuel": 2},
        discount=0.8,
    )


@pytest.fixture(params=["small tables as arrays", "sparse storage"])
def either_storage(request, monkeypatch):
    if request.param == "sparse storage":
        monkeypatch.setattr(storage, "_DENSE_UP_TO", 0)
    assert isinstance(trip(sparse.csr_array).network.storage, storage.SparseStorage) == ("sparse" in request.param)


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_dense_model(name):
    model = trip(getattr(sparse, name))
    assert model == trip(None)
    assert all(sparse.issparse(part.table) for part in model.transitions + model.rewards + model.intermediates)


@pytest.mark.usefixtures("either_storage")
def test_arrays_and_plans_match_the_tables_multiplied_out():
    chances = np.einsum("pw,awpq,fawg->apfqg", WIND, np.stack([PLACE, PLACE, JUMP]), FUEL)
    rewards = (np.einsum("apfqg,pq->apf", chances, PRIZE) + np.einsum("apfqg,ga->apf", chances, TOLL)).reshape(3, 15)
    chances, values = chances.reshape(3, 15, 15), np.zeros(15)
    for _ in range(150):
        values = (rewards + 0.8 * chances @ values).max(axis=0)
    model = trip(sparse.csr_array)
    flat = to_arrays(model)
    assert (flat.transitions, flat.rewards.T) == (pytest.approx(chances), pytest.approx(rewards))
    for planner in (Exact(), Exact(reachable=True), FVI("full")):
        assert planner.plan(model).start_value == pytest.approx(values[2::3].mean(), abs=1e-3)


@pytest.mark.usefixtures("either_storage")
@pytest.mark.parametrize("copies", [None, 7])
def test_seeded_episodes_are_those_of_the_dense_tables(copies):
    def episode(model):
        env = fg.FactoredVectorEnv(model, copies) if copies else fg.FactoredEnv(model)
        env.action_space.seed(0)
        steps = [(env.reset(seed=0)[0], 0), *(env.step(env.action_space.sample())[:2] for _ in range(100))]
        return [[np.asarray(part).tolist() for part in step] for step in steps]

    assert episode(trip(sparse.coo_array)) == episode(trip(None))


def ring(table, n=3, parents=("place",), **changes):
    arguments = {"rewards": [], "start": {"place": 0}, "discount": 0.5} | changes
    return fg.FactoredMDP({"place": n}, ["stay", "go"], [fg.Transition("place", parents, table)], **arguments)


def test_a_table_too_large_for_an_array_stays_sparse_everywhere(tmp_path):
    n = 10_000  # as an array, one action's table would take 800 MB
    onward = sparse.csr_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n)))
    fg.set_memory_limit("200MiB")
    tracemalloc.start()
    try:
        model = ring(
            [sparse.eye(n), onward], n, [fg.ACTION, "place"], rewards=[fg.Reward(["place"], np.arange(n) == 2)]
        )
        model.save(tmp_path / "model.json")
        assert fg.load_model(tmp_path / "model.json") == model
        for planner in (Exact(), FVI()):
            planner.plan(model).save(tmp_path / "plan.npz")
            plan = fg.load_plan(tmp_path / "plan.npz")
            assert fg.evaluate(plan, model, 2).mean == pytest.approx(0.5, abs=0.01)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 200 * 2**20
    assert sparse.issparse(plan.model.transitions[0].table)
    assert len(json.loads((tmp_path / "model.json").read_text())["transitions"][0]["table"]["numbers"]) == n


def test_repeated_entries_add_up_and_the_users_matrix_is_left_alone():
    given = sparse.coo_array(([0.5, 0.5, 1, 1, 0], ([0, 0, 1, 2, 2], [0, 0, 1, 2, 0])))
    model = ring(given)
    assert given.nnz == 5
    given.data[:] = 7
    assert model == ring(np.eye(3))


def test_a_function_may_return_a_sparse_row():
    matrix = sparse.csr_matrix(rows(0, 3, 3))
    assert ring(lambda place: matrix[place]) == ring(rows(0, 3, 3))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (sparse.eye(4), r"shape \(4, 4\); expected \(3, 3\)"),
        (sparse.eye(3, k=1), "row place=2: probabilities sum to 0"),
        (sparse.diags([1, 1.5, 1]), "row place=1: probabilities sum to 1.5"),
        (sparse.diags([1, np.nan, 1]), "row place=1: expected a finite number, got NaN"),
        (sparse.diags([1, 1, np.inf]), "row place=2: expected a finite number, got inf"),
        (sparse.csr_array([[1, 0, 0], [2, -1, 0], [0, 0, 1]]), "row place=1: negative probability -1"),
        (sparse.eye(3) * 1j, "expected real numbers"),
        ([sparse.eye(3)] * 2, "got 2 sparse matrices .* one for each value of the first axis"),
    ],
)
def test_a_bad_sparse_table_is_refused_with_its_cause(table, message):
    with pytest.raises(fg.ModelError, match=f"transition of 'place'.*{message}"):
        ring(table)


def test_a_sparse_reward_must_be_finite():
    with pytest.raises(fg.ModelError, match="row place=1, place'=1: expected a finite number, got -inf"):
        ring(np.eye(3), rewards=[fg.Reward(["place", "place'"], sparse.diags([0, -np.inf, 0]))])
