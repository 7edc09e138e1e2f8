import json

import numpy as np
import pytest
from scipy import sparse

import factored_gym as fg
from factored_gym.support import files
from tests.brute_force import random_case
from tests.examples import DATA, pump
from tests.samples import seasonal_shop


@pytest.mark.parametrize("seed", range(6))
def test_saving_and_loading_changes_nothing(tmp_path, seed):
    model = random_case(seed, horizon=seed or None)[0].replace(name="é", metadata={"k": [1]})
    model.save(tmp_path / "a.json")
    loaded = fg.load_model(tmp_path / "a.json")
    loaded.save(tmp_path / "b.json")
    assert (loaded, loaded.name, loaded.metadata) == (model, "é", {"k": [1]})
    assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()
    assert all((a.table == b.table).all() for a, b in zip(model.transitions, loaded.transitions, strict=True))


def test_a_version_1_file_opens_whole():
    model = fg.load_model(DATA / "model_v1.json")
    assert dict(model.variables) == {"pump": ("broken", "ok"), "Füllstand": range(2)}
    assert (model.name, model.discount, model.horizon, model.metadata) == ("sample", 0.9, 5, {"note": "水"})
    assert model.transitions[0].overrides["repair"].tolist() == [[0.2, 0.8], [0, 1]]
    assert model.rewards[0].overrides["repair"].scope == ()
    assert model.start["Füllstand"].tolist() == [0.25, 0.75]
    assert model.terminals[0].table.tolist() == [[True, False], [False, False]]
    assert (model.preconditions[0].actions, model.preconditions[0].table.tolist()) == (
        ("repair",),
        [True, False],
    )


def test_a_version_2_file_opens_whole():
    model = fg.load_model(DATA / "model_v2.json")
    assert model == seasonal_shop()
    assert (model.name, model.criterion, model.metadata) == ("shop", "discounted", {"note": "水"})
    assert dict(model.variables) == {"stock": range(-1, 2), "price": (0.5, 2), "Tür": ("zu", "offen")}
    demand, late, load = model.intermediates
    assert (demand.parents, late.terms, load.terms) == ((fg.STEP,), ("Tür", fg.STEP), {"stock'": 2, "demand": 1})
    assert sparse.issparse(model.transitions[1].table)
    assert model.transitions[0].overrides["order"].table[2].tolist() == [0, 0, 0]
    assert np.isnan(model.rewards[2].overrides["order"][2])


def test_the_average_criterion_is_saved(tmp_path):
    pump().replace(criterion="average").save(tmp_path / "m.json")
    assert fg.load_model(tmp_path / "m.json").criterion == "average"


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("key", ["name", "metadata", "criterion"])
def test_a_float_version_and_a_null_setting_are_read(tmp_path, version, key):
    sample = DATA / f"model_v{version}.json"
    document = json.loads(sample.read_text("utf-8")) | {"version": float(version), key: None}
    (tmp_path / "m.json").write_text(json.dumps(document))
    model = fg.load_model(tmp_path / "m.json")
    assert model == fg.load_model(sample)
    assert getattr(model, key) == {"name": "", "metadata": {}, "criterion": "discounted"}[key]


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_file_in_which_every_number_is_a_float_is_read(tmp_path, version):
    sample = DATA / f"model_v{version}.json"
    (tmp_path / "m.json").write_text(json.dumps(json.loads(sample.read_text("utf-8"), parse_int=float)))
    assert fg.load_model(tmp_path / "m.json") == fg.load_model(sample)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"rows": [0, 1, 1, 2]', '"rows": [0, 1, 1, 3]', "sparse table is not valid"),
        ('"rows": [0, 1, 1, 2]', '"rows": [0, 1, 1]', "sparse table is not valid"),
        ('"shape": [3, 2]', '"shape": [4, 2]', r"'price'.*expected .3, 2"),
        ('"weights": [2, 1]', '"weights": [2]', "same length"),
        ('"parents": [{"given": "step"}]', '"parents": [{"given": "time"}]', "'demand'.*'time'"),
        ('"horizon": 2', '"horizon": null', "needs a horizon"),
        ("[true, true, false]", "[true, true, true]", "row stock=1: probabilities sum to 0"),
    ],
)
def test_a_bad_version_2_file_is_refused_with_its_cause(tmp_path, old, new, message):
    (tmp_path / "bad.json").write_text((DATA / "model_v2.json").read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(fg.InputError, match=f"bad.json: .*{message}"):
        fg.load_model(tmp_path / "bad.json")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_files_load_as_editors_save_them(tmp_path, encoding):
    text = (DATA / "model_v1.json").read_text("utf-8").replace("\n", "\r\n")
    (tmp_path / "módel.json").write_bytes(text.encode(encoding))
    assert fg.load_model(tmp_path / "módel.json") == fg.load_model(DATA / "model_v1.json")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "line .* truncated or not JSON"),
        (lambda text: "", "truncated or not JSON"),
        (lambda text: "[1, 2]", "not a factored-gym model"),
        (lambda text: "[" * 100_000, "nested too deeply"),
        (lambda text: text.replace('"version": 1', '"version": 5'), "version 5, newer"),
        (
            lambda text: text.replace('"discount"', '"dicsount"'),
            "unknown key 'dicsount' .did you mean 'discount'",
        ),
        (lambda text: text.replace('"horizon": 5', '"horizon": 5, "horizon": 6'), "'horizon' is repeated"),
        (lambda text: text.replace("0.2, 0.8", "0.2, NaN"), "bad.json: transition of 'pump'.*NaN"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, spoil, message):
    (tmp_path / "bad.json").write_text(spoil((DATA / "model_v1.json").read_text("utf-8")), "utf-8")
    with pytest.raises(fg.InputError, match=message):
        fg.load_model(tmp_path / "bad.json")


@pytest.mark.filterwarnings("ignore::factored_gym.ModelWarning")
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_no_misplaced_value_ends_in_an_internal_error(tmp_path, version):
    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
            if type(node[key]) is float and isinstance(key, int) and key > 1:
                continue  # a row's later numbers are read as its first two are
            yield node, key
            yield from places(node[key])

    document, refused = json.loads((DATA / f"model_v{version}.json").read_text("utf-8")), 0
    for owner, key in list(places(document)):
        original = owner[key]
        for owner[key] in (None, "text", -1, 2.5, [], [[]], {"a": 1}, 10**400):
            (tmp_path / "m.json").write_text(json.dumps(document))
            try:
                fg.load_model(tmp_path / "m.json")
            except fg.InputError:
                refused += 1
        owner[key] = original
    assert refused > 500


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    (tmp_path / "m.json").write_bytes((DATA / "model_v1.json").read_text("utf-8").encode("cp1252", "replace"))
    with pytest.raises(fg.FileFormatError, match="not UTF-8"):
        fg.load_model(tmp_path / "m.json")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    pump().save(tmp_path / "m.json")
    monkeypatch.setattr(files.os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        pump(discount=0.5).save(tmp_path / "m.json")
    assert fg.load_model(tmp_path / "m.json") == pump()
    assert [path.name for path in tmp_path.iterdir()] == ["m.json"]
