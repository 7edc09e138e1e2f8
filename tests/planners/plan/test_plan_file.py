import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import ALP, FVI, Exact, PolicyIteration
from tests.brute_force import random_case
from tests.examples import DATA, pump
from tests.samples import seasonal_shop

FIELDS = (
    "model",
    "planner",
    "method",
    "status",
    "guarantee",
    "explanation",
    "seconds",
    "n_samples",
    "blend",
    "rounds",
    "gain",
    "expectations",
    "diagnosis",
    "start_value",
)


@pytest.mark.parametrize(
    ("planner", "horizon"),
    [
        (FVI("singles"), None),
        (FVI(), 3),
        (FVI(projection="normalized"), None),
        (ALP(), None),
        (PolicyIteration(), None),
        (FVI(exact=False), 3),
        (Exact(), None),
        (Exact(reachable=True), 3),
    ],
)
def test_a_saved_or_pickled_plan_is_the_same_plan(tmp_path, planner, horizon):
    model, flat = random_case(5, horizon=horizon)
    plan, states = planner.plan(model), flat.states[flat.start > 0]
    plan.save(tmp_path / "no_suffix")
    for twin in (fg.load_plan(tmp_path / "no_suffix"), pickle.loads(pickle.dumps(plan))):
        assert [getattr(twin, name) for name in FIELDS] == [getattr(plan, name) for name in FIELDS]
        assert (twin.q_values(states) == plan.q_values(states)).all()
        assert (twin.residuals == plan.residuals).all()
        assert (fg.evaluate(twin, model, 20).returns == fg.evaluate(plan, model, 20).returns).all()


@pytest.mark.parametrize("kind", ["conjunctions", "functions", "table", "reachable"])
def test_version_1_plans_open_whole(kind):
    plan, optimal = fg.load_plan(DATA / f"plan_v1_{kind}.npz"), Exact().plan(pump())
    states = np.indices([2, 3]).reshape(2, -1).T
    assert (plan.model, plan.converged, plan.gain, plan.expectations) == (pump(), True, None, "exact")
    assert plan.value(states) == pytest.approx(optimal.value(states), abs=1e-3)
    assert (plan.policy(states) == optimal.policy(states)).all()


def test_a_version_2_plan_for_the_average_reward_opens_whole():
    plan, states = fg.load_plan(DATA / "plan_v2_average.npz"), np.indices([2, 3]).reshape(2, -1).T
    pumps, tank = np.array([[[1, 0], [0.1, 0.9]], [[0.2, 0.8], [0, 1]]]), pump().transitions[1].table
    values = np.zeros((2, 3))
    for _ in range(500):
        q = np.einsum("apq,ptu,qu->pta", pumps, tank, values - values[0, 0]) + np.add.outer([0, 1, 2], [0, -0.5])
        values = q.max(axis=2)
    assert plan.model == pump().replace(criterion="average")
    assert (plan.planner, plan.expectations, len(plan.basis), len(plan.rounds)) == ("FVI", "exact", 6, 1)
    assert plan.gain == pytest.approx(values[0, 0])
    assert plan.value(states) - plan.value([0, 0]) == pytest.approx(values.ravel() - values[0, 0], abs=1e-5)
    assert (plan.policy(states) == q.argmax(axis=2).ravel()).all()


def test_a_version_2_plan_that_reads_the_step_opens_whole():
    plan, state = fg.load_plan(DATA / "plan_v2_step.npz"), {"stock": -1, "price": 2, "Tür": "zu"}
    assert (plan.model, plan.guarantee, plan.gain, plan.expectations) == (seasonal_shop(), "optimal", None, "exact")
    # By hand. Waiting earns 0.9375 in the first step, and then 1.125 or 1.8125 with equal chances.
    assert plan.start_value == pytest.approx(0.9375 + (1.125 + 1.8125) / 2)
    assert plan.q_values(state, t=1) == pytest.approx([1.8125, 1.5 - 0.75 / 4 - 2])
    assert (plan.policy(state, t=1), plan.value(state | {"Tür": "offen"}, t=1)) == (0, 0)


def test_sampled_expectations_are_saved(tmp_path):
    replace(Exact().plan(pump()), expectations="sampled").save(tmp_path / "plan.npz")
    assert fg.load_plan(tmp_path / "plan.npz").expectations == "sampled"


def test_the_gain_is_saved(tmp_path):
    plan = Exact().plan(pump().replace(criterion="average"))
    plan.save(tmp_path / "plan.npz")
    assert fg.load_plan(tmp_path / "plan.npz").gain == plan.gain > 0


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle in a plan file was run",)


def with_header(**changes):
    def spoil(arrays):
        header = json.loads(arrays["header"].tobytes()) | changes
        return arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}

    return spoil


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda arrays: {"x": np.zeros(3)}, "not a factored-gym plan"),
        (with_header(version=4), "newer than this release"),
        (with_header(version=2), "damaged.*gain"),
        (with_header(version=2, gain=1.0, expectations="exact"), "expected no gain"),
        (with_header(version=2, gain=None, expectations="guessed"), "exact or sampled"),
        (with_header(conjunctions=[[], [[7, 0]]]), "damaged"),
        (lambda arrays: arrays | {"weights": arrays["weights"][1:]}, "one weight for each feature"),
        (lambda arrays: arrays | {"weights": arrays["weights"] * np.nan}, "finite weights"),
        (lambda arrays: arrays | {"weights": np.array([Trap()])}, "damaged"),
    ],
)
def test_a_bad_archive_is_refused(tmp_path, spoil, message):
    with np.load(DATA / "plan_v1_conjunctions.npz") as archive:
        np.savez(tmp_path / "bad.npz", **spoil(dict(archive)))
    with pytest.raises(fg.FileFormatError, match=message):
        fg.load_plan(tmp_path / "bad.npz")


def test_a_truncated_file_is_refused_at_any_length(tmp_path):
    content = (DATA / "plan_v1_conjunctions.npz").read_bytes()
    for length in range(0, len(content), 37):
        (tmp_path / "cut.npz").write_bytes(content[:length])
        with pytest.raises(fg.FileFormatError, match="cut.npz"):
            fg.load_plan(tmp_path / "cut.npz")


@pytest.mark.parametrize(
    "change",
    [
        {"seconds": "1.5"},
        {"seconds": None},
        {"seconds": 10**400},
        {"status": "fine"},
        {"guarantee": ["optimal"]},
        {"planner": 3},
        {"blend": "1"},
        {"n_samples": True},
        {"rounds": [1]},
        {
            "rounds": [
                {
                    "n_features": 1,
                    "n_samples": 1,
                    "iterations": 1,
                    "blend": 1,
                    "score": {"mean": "1", "stderr": 0, "n": 2},
                }
            ]
        },
        {"diagnosis": "good"},
        {"diagnosis": {"reasons": [], "advice": "", "claimed": 0, "random": {"mean": 1, "stderr": None, "n": 2}}},
    ],
)
def test_a_header_with_a_value_of_the_wrong_kind_is_refused(tmp_path, change):
    Exact().plan(pump()).save(path := tmp_path / "plan.npz")
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.dumps(json.loads(arrays["header"].tobytes()) | change)
    np.savez(path, **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(fg.FileFormatError, match="damaged.*expected"):
        fg.load_plan(path)
