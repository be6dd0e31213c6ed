import pytest

from neurofm.errors import InputError
from neurofm.files import atomic, claim, exclusive


def texts(folder):
    return {str(p.relative_to(folder)): p.read_text() for p in folder.rglob("*") if p.is_file()}


def write(folder, text, *, interrupt=False, overwrite=False):
    with claim(folder, "job", ["out.txt"], overwrite=overwrite):
        if interrupt:
            raise KeyboardInterrupt
        (folder / "out.txt").write_text(text)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    def half():
        with atomic(tmp_path / "a") as draft:
            draft.write_text("ha")
            raise KeyboardInterrupt

    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        half()
    assert texts(tmp_path) == {"a": "old"}


def test_an_interrupted_overwrite_loses_nothing_and_does_not_look_finished(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    write(tmp_path, "first")
    with pytest.raises(InputError, match="--overwrite"):
        write(tmp_path, "second")
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, "second", overwrite=True, interrupt=True)
    assert texts(tmp_path) == {"notes.txt": "mine", "job.unfinished/out.txt": "first"}
    write(tmp_path, "third")
    assert texts(tmp_path) == {"notes.txt": "mine", "out.txt": "third"}


def test_two_commands_cannot_write_to_one_folder(tmp_path):
    with exclusive(tmp_path, "job"), pytest.raises(InputError, match="Another job is writing"):
        write(tmp_path, "second")
