"""documented.json lists what the user docs of release 1c0fb1c show: names, members and arguments.

An argument that ends in "=" was keyword-only; the others keep their positions.
"""

import inspect
import json
import re
from pathlib import Path
from pkgutil import resolve_name

import pytest

HERE = Path(__file__).parent
DOCUMENTED = json.loads((HERE / "documented.json").read_text())
TARGETS = {
    path
    for file in HERE.rglob("config.yaml")
    for path in re.findall(r"(?:_target_|job): (torchcfr\S+)", file.read_text())
}


def assert_takes(function, arguments):
    names = [name for name in inspect.signature(function).parameters if name != "self"]
    positional = [name for name in arguments if not name.endswith("=")]
    assert names[: len(positional)] == positional
    assert {name.rstrip("=") for name in arguments} <= set(names)


@pytest.mark.parametrize("path", DOCUMENTED)
def test_a_documented_name_keeps_its_members_and_arguments(path):
    found, shown = resolve_name(path), DOCUMENTED[path]
    if "arguments" in shown:
        assert_takes(found, shown["arguments"])
    for member, arguments in shown.get("members", {}).items():
        assert hasattr(found, member) or member in found.__dataclass_fields__
        if arguments:
            assert_takes(getattr(found, member), arguments)


def test_every_target_in_a_stored_run_folder_is_found():
    assert len(TARGETS) >= 10
    assert all(callable(resolve_name(path)) for path in TARGETS)
