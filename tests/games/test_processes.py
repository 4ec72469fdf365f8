"""Worker processes where they are not forked, as on macOS and Windows."""

import multiprocessing
import sys
from types import ModuleType

import pytest

from torchcfr import InputError
from torchcfr._util import processes

WORK = "multiprocessing.Process().start()"


@pytest.fixture
def script(tmp_path, monkeypatch):
    """The file of the program that seems to be running."""
    main, method = ModuleType("__main__"), multiprocessing.get_start_method(allow_none=True)
    main.__file__ = str(path := tmp_path / "script.py")
    monkeypatch.setitem(sys.modules, "__main__", main)
    multiprocessing.set_start_method("spawn", force=True)
    yield path
    multiprocessing.set_start_method(method, force=True)


def test_a_script_without_a_guard_is_told_so(script):
    script.write_text(f"import multiprocessing\n{WORK}")
    with pytest.raises(InputError, match=r'__name__ == "__main__".* workers=1'):
        list(processes.in_order(abs, [-1, -2], 2))
    assert list(processes.in_order(abs, [-1, -2], 1)) == [1, 2]
    script.write_text(f"import multiprocessing\nif __name__ == '__main__':\n    {WORK}")
    processes._check_start()  # the workers themselves would take seconds to import torch
