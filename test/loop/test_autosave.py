"""`learned_model`: whole at every moment, and never at the cost of another file."""

import threading

import pytest

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.examples.pendulum import pendulum
from sampling_gpmpc_ros.gp.model_file import read_model, write_model
from sampling_gpmpc_ros.loop.autosave import Autosave

GP = pendulum().problem.gp


def numbered(number, done=None):
    def save(path):
        write_model(path, GP, {"test": {"number": number, "thread": threading.get_ident()}})
        if done:
            done.set()

    return save


def test_another_thread_writes_the_first_offer_at_once_and_later_ones_wait(tmp_path):
    path, done = tmp_path / "new" / "a.model", threading.Event()
    autosave = Autosave(path, period=600)
    autosave.offer(numbered(1, done))
    assert done.wait(30)
    autosave.flush()
    sections = read_model(path)[1]
    assert sections["version"] == 3
    assert sections["test"]["thread"] != threading.get_ident()
    for number in (2, 3):
        autosave.offer(numbered(number))
    assert read_model(path)[1]["test"]["number"] == 1
    autosave.flush()
    assert read_model(path)[1]["test"]["number"] == 3


def test_the_drafts_of_a_killed_run_are_cleared(tmp_path):
    (tmp_path / ".a.model.saving").mkdir()
    (tmp_path / ".a.model.saving" / "half").write_text("{")
    autosave = Autosave(tmp_path / "a.model")
    autosave.offer(numbered(1))
    autosave.flush()
    assert [each.name for each in tmp_path.iterdir()] == ["a.model"]


def test_another_kind_of_file_is_never_overwritten(tmp_path):
    path = tmp_path / "notes.txt"
    autosave = Autosave(path)
    path.write_text("notes")
    autosave.offer(numbered(1))
    autosave.flush()
    assert "not a model file" in autosave.error
    with pytest.raises(InputError, match=r"learned_model: .*not overwritten"):
        Autosave(path)
    with pytest.raises(InputError, match=r"learned_model: .*cannot be written"):
        Autosave(path / "a.model")
    assert path.read_text() == "notes"
    path.unlink()
    autosave.flush()
    assert not autosave.error
    assert read_model(path)[1]["test"]["number"] == 1
