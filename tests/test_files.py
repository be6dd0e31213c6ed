import errno
import socket

import pytest

from neurofm import files
from neurofm.errors import InputError
from neurofm.files import atomic, exclusive
from neurofm.outputs import LIST, Outputs


def texts(folder):
    return {
        str(p.relative_to(folder)): p.read_text()
        for p in folder.rglob("*")
        if p.is_file() and p.name != LIST
    }


def write(folder, text, *, error=None, overwrite=False):
    with Outputs("job", ["out.txt"], rivals=("other.txt",)).claim(folder, overwrite=overwrite):
        (folder / "out.txt").write_text(text)
        if error:
            raise error


def test_a_failed_write_keeps_the_old_file(tmp_path):
    def half():
        with atomic(tmp_path / "a") as draft:
            draft.write_text("ha")
            raise KeyboardInterrupt

    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        half()
    assert texts(tmp_path) == {"a": "old"}


@pytest.mark.parametrize("error", [KeyboardInterrupt, InputError])
def test_a_failed_overwrite_puts_the_old_output_back(tmp_path, error):
    write(tmp_path, "first")
    with pytest.raises(error):
        write(tmp_path, "second", overwrite=True, error=error)
    assert texts(tmp_path) == {"out.txt": "first"}


def test_a_killed_overwrite_keeps_the_old_output_until_told_again(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    write(tmp_path, "first")
    with pytest.raises(InputError, match="--overwrite"):
        write(tmp_path, "second")
    with pytest.raises(SystemExit):
        write(tmp_path, "half", overwrite=True, error=SystemExit)
    with pytest.raises(InputError, match=r"job\.unfinished already holds out\.txt"):
        write(tmp_path, "third")
    assert texts(tmp_path)["job.unfinished/out.txt"] == "first"
    write(tmp_path, "third", overwrite=True)
    assert texts(tmp_path) == {"notes.txt": "mine", "out.txt": "third"}


def test_another_commands_folder_is_never_overwritten(tmp_path):
    (tmp_path / "other.txt").write_text("theirs")
    with pytest.raises(InputError, match="another command's"):
        write(tmp_path, "mine", overwrite=True)


def test_two_commands_cannot_write_to_one_folder(tmp_path):
    with exclusive(tmp_path, "job"), pytest.raises(InputError, match="Another job is writing"):
        write(tmp_path, "second")


@pytest.mark.parametrize("why", ["no flock", "shared"])
def test_where_flock_cannot_be_trusted_a_dead_jobs_lock_expires(tmp_path, monkeypatch, why):
    def no_flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    if why == "no flock":
        monkeypatch.setattr("fcntl.flock", no_flock)
    else:  # as on another machine, which a local flock does not stop
        monkeypatch.setattr("fcntl.flock", lambda *_: None)
    monkeypatch.setattr(files, "LEASE_SECONDS", 2)
    with files.exclusive(out := tmp_path / "out", "pretrain"):
        (lock,) = out.glob("*.lease")
        left = lock.read_bytes().replace(socket.gethostname().encode(), b"another-node")
        with pytest.raises(InputError, match="Another pretrain"), files.exclusive(out, "pretrain"):
            pass
    lock.write_bytes(left)
    with files.exclusive(out, "pretrain"):
        assert lock.read_bytes() != left
    assert not list(out.iterdir())
