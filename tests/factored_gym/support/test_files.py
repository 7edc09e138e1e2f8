"""Outputs that cannot be written are refused first, under the user's name, and nothing is lost."""

import errno
import os

import pytest

import factored_gym as fg
from factored_gym.support import files
from tests.examples import pump

pytestmark = pytest.mark.skipif(os.name != "posix", reason="links, pipes and permissions")

UNWRITABLE = {
    "a link into a missing folder": lambda path: path.symlink_to(path.parent / "unmounted" / "file"),
    "a link to itself": lambda path: path.symlink_to(path),
    "a pipe": lambda path: os.mkfifo(path),
    "a link to a pipe": lambda path: (os.mkfifo(path.parent / "pipe"), path.symlink_to("pipe")),
    "a folder": lambda path: path.mkdir(),
}


def kinds_in(folder):
    return {path.name: path.lstat().st_mode for path in folder.iterdir()}


@pytest.mark.parametrize("kind", UNWRITABLE)
@pytest.mark.parametrize("write", [files.check_writable, pump().save])
def test_what_cannot_be_replaced_is_refused_by_name_and_left_alone(tmp_path, kind, write):
    UNWRITABLE[kind](tmp_path / "out.json")
    before = kinds_in(tmp_path)
    with pytest.raises(OSError, match="out.json"):
        write(tmp_path / "out.json")
    assert kinds_in(tmp_path) == before


@pytest.mark.parametrize("name", ["", "new/", "missing/out.json", "file/out.json", "x" * 300])
def test_a_name_that_is_no_file_is_refused(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=name or "without a name"):
        files.check_writable(name)
    assert list(kinds_in(tmp_path)) == ["file"]


@pytest.mark.skipif(os.name == "posix" and os.geteuid() == 0, reason="root may write anywhere")
def test_permissions_are_respected(tmp_path):
    (tmp_path / "locked").mkdir(0o555)
    (tmp_path / "kept.json").touch(0o444)
    for name in ("locked/out.json", "kept.json"):
        with pytest.raises(PermissionError, match=name):
            files.check_writable(tmp_path / name)


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "latest.json").symlink_to("first.json")
    pump().save(tmp_path / "latest.json")
    assert (tmp_path / "latest.json").is_symlink()
    assert fg.load_model(tmp_path / "first.json") == pump()


def test_a_full_disk_is_reported_under_the_users_name_and_the_old_file_stays(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "out.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space.*out.json"):
        pump().save(tmp_path / "out.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


class Unplayable(fg.Policy):
    def act(self, observations, t):
        pytest.fail("the work began")


def test_pictures_and_comparisons_check_their_outputs_before_any_episode(tmp_path):
    policy, picture = Unplayable(pump()), tmp_path / "missing" / "picture.png"
    with pytest.raises(FileNotFoundError):
        fg.plot_episode(policy, picture)
    with pytest.raises(FileNotFoundError):
        fg.plot_policy(policy, "tank", path=picture)
    (tmp_path / "summary.csv").symlink_to(picture)
    with pytest.raises(FileNotFoundError, match="summary.csv"):
        fg.compare(pump(), [policy], seeds=1, out=tmp_path)
