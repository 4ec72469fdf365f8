"""names.json lists what release beb055f offered. Never write it again.

An argument that ends in "=" was keyword-only; the others keep their positions.
"""

import inspect
import json
import re
from pathlib import Path
from pkgutil import resolve_name

import pytest

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "names.json").read_text())
TARGETS = {
    path
    for file in (HERE / "folders").rglob("config.yaml")
    for path in re.findall(r"(?:_target_|job): (torchcfr\S+)", file.read_text())
}


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_name_keeps_its_members_and_arguments(path):
    found, released = resolve_name(path), RELEASED[path]
    members = {*dir(found), *getattr(found, "__dataclass_fields__", ())}
    assert set(released.get("members", ())) <= members
    if arguments := released.get("arguments"):
        function = found.__init__ if inspect.isclass(found) else found
        names = [name for name in inspect.signature(function).parameters if name != "self"]
        positional = [name for name in arguments if not name.endswith("=")]
        assert names[: len(positional)] == positional
        assert {name.rstrip("=") for name in arguments} <= set(names)


def test_every_target_in_a_released_run_folder_is_found():
    assert len(TARGETS) >= 10
    assert all(callable(resolve_name(path)) for path in TARGETS)
