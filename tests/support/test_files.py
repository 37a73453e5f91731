import json
from multiprocessing import Pipe
from multiprocessing.connection import wait
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from varq_torch import InputError
from varq_torch.support import files, machine, workers
from varq_torch.training.storage import folder


def test_no_numpy_scalar_breaks_a_manifest():
    scalars = [np.True_, np.int8(2), np.float32(0.5), np.longdouble(1.5), np.str_("a")]
    folder.write_manifest(Path(), {"report": {"all": scalars, np.int64(7): (np.False_,)}})
    assert json.loads(Path("run.json").read_text())["report"] == {"all": [True, 2, 0.5, 1.5, "a"], "7": [False]}


def test_where_a_folder_cannot_be_locked_a_file_in_it_is(monkeypatch):
    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="win32"))
    with files.locked(Path()), pytest.raises(InputError, match="Another process"), files.locked(Path()):
        pass
    with files.locked(Path()):
        assert files.is_empty(Path())


@pytest.mark.parametrize(("refusals", "left"), [(3, b"new"), (99, b"old")])
def test_replacing_a_file_that_is_held_open_is_tried_again(monkeypatch, refusals, left):
    replace, tries, path = Path.replace, [], Path("file")

    def held(new, old):
        tries.append(new)
        if len(tries) <= refusals:
            raise PermissionError(13, "Access is denied")
        return replace(new, old)

    path.write_bytes(b"old")
    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr(files, "time", SimpleNamespace(sleep=lambda seconds: None))
    if left == b"new":
        files.write_file(path, b"new")
    else:
        with pytest.raises(InputError, match="Access is denied"):
            files.write_file(path, b"new")
    assert path.read_bytes() == left


def test_the_memory_is_known_without_sysconf(monkeypatch):
    size = machine.memory_size()
    monkeypatch.delattr("os.sysconf", raising=False)
    assert machine.memory_size() == size < np.inf


def test_no_wait_is_for_more_workers_than_windows_allows(monkeypatch):
    def limited(pipes, timeout=None):
        assert len(pipes) <= 63
        return wait(pipes, timeout)

    monkeypatch.setattr(workers, "wait", limited)
    ours, theirs = zip(*(Pipe() for _ in range(70)), strict=True)
    theirs[-1].send("done")
    assert workers._ready(list(ours)) == [ours[-1]]
