"""Staged folders when renames fail, names clash, disks fill, or the input is an earlier output."""

import errno
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from jaxanova import InputError
from jaxanova._saving import folder


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(folder.time, "sleep", lambda seconds: None)


def save(path, inputs=(), **files):
    with folder.staged(path, True, inputs) as stage:
        for name, text in files.items():
            folder.write_file(stage / name, text.encode())
        manifest = {"software": "jaxanova", "files": list(files)}
        folder.write_file(stage / folder.MANIFEST, json.dumps(manifest).encode())


def held(path):
    names = [item for item in path.iterdir() if item.is_file() and item.suffix != ".json"]
    return {item.name: item.read_text() for item in names if item.name != ".kept"}


def lock(monkeypatch, method, failures, only=lambda path: True):
    real, left = getattr(Path, method), [failures]

    def locked(self, target):
        if left[0] and only(self):
            left[0] -= 1
            raise PermissionError(errno.EACCES, "Access is denied", str(self), None, str(target))
        return real(self, target)

    monkeypatch.setattr(Path, method, locked)
    return left


@pytest.mark.parametrize("method", ["rename", "replace"])
def test_a_passing_lock_is_waited_out(method, tmp_path, monkeypatch):
    save(tmp_path / "out", a="old", b="old")
    left = lock(monkeypatch, method, 3)
    save(tmp_path / "out", a="new")
    assert held(tmp_path / "out") == {"a": "new"} and left == [0]


@pytest.mark.parametrize("existing", [False, True])
def test_results_that_cannot_be_renamed_are_kept_and_named(existing, tmp_path, monkeypatch):
    if existing:
        save(tmp_path / "out", a="old")
    left = lock(monkeypatch, "rename", 1000)
    with pytest.raises(PermissionError, match="Cannot write .*out: Access is denied") as caught:
        save(tmp_path / "out", a="new")
    kept = Path(str(caught.value).split("complete, in ")[1].removesuffix("."))
    left[0] = 0
    monkeypatch.setattr(folder.psutil, "pid_exists", lambda pid: False)
    save(tmp_path / "out", a="later")
    assert held(kept) == {"a": "new"}


def test_a_locked_old_file_leaves_the_new_results_waiting(tmp_path, monkeypatch):
    save(tmp_path, a="old", b="old")
    left = lock(monkeypatch, "replace", 1000, only=lambda path: path.name == "b")
    with pytest.raises(PermissionError, match="Cannot replace .*b: .*complete, and wait in"):
        save(tmp_path, a="new", b="new")
    left[0] = 0
    folder.finish_pending(tmp_path)
    assert held(tmp_path) == {"a": "new", "b": "new"}


def test_a_late_clash_keeps_both_the_users_file_and_the_results(tmp_path):
    save(tmp_path / "out", a="old")
    (tmp_path / "out/b").write_text("mine")
    with pytest.raises(InputError, match="did not write.*complete, in .*out-kept"):
        save(tmp_path / "out", a="new", b="new")
    assert held(tmp_path / "out") == {"a": "old", "b": "mine"}
    assert held(next(tmp_path.glob("out-kept-*"))) == {"a": "new", "b": "new"}


def test_a_run_neither_deletes_nor_replaces_its_input(tmp_path):
    out = tmp_path / "out"
    save(out, a="old", b="old", c="old")
    (tmp_path / "link").symlink_to(out / "b")
    with pytest.raises(InputError, match="holds b, which this analysis reads"):
        folder.check_names(out, ["a", "b"], [tmp_path / "link"])
    with pytest.raises(InputError, match="which this analysis reads"):
        save(out, [out / "b"], b="new")
    save(out, [tmp_path / "link", tmp_path / "absent"], a="new")
    assert held(out) == {"a": "new", "b": "old"}


def test_a_failed_write_names_the_file_that_the_user_would_look_for(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(folder.os, "fsync", full)
    for write in (
        lambda: save(tmp_path, a="new"),
        lambda: folder.replace_file(tmp_path / "a", b""),
    ):
        with pytest.raises(OSError, match="No space") as caught:
            write()
        assert caught.value.filename == str(tmp_path / "a") and not list(tmp_path.iterdir())


def test_too_small_a_disk_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(total=9e9, free=2e6))
    folder.check_room(tmp_path / "new/out", 1_000_000)
    with pytest.raises(InputError, match="at least 3.0 MB.*new/out has 2.0 MB free"):
        folder.check_room(tmp_path / "new/out", 3_000_000)
