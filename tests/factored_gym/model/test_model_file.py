import json

import pytest

import factored_gym as fg
from factored_gym.support import files
from tests.brute_force import random_case
from tests.examples import DATA, pump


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
        (lambda text: text.replace('"version": 1', '"version": 3'), "version 3, newer"),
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


def test_no_misplaced_value_ends_in_an_internal_error(tmp_path):
    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
            yield node, key
            yield from places(node[key])

    document, refused = json.loads((DATA / "model_v1.json").read_text("utf-8")), 0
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
