import io
import sys
from copy import deepcopy
from functools import lru_cache

import pytest
from omegaconf import OmegaConf

from torchcfr.experiment import hydra_app

register_once = lru_cache(1)(hydra_app.register)
parse = OmegaConf.load
parsed = {}


def parse_once(file):
    """`OmegaConf.load`, which remembers an open file by its text."""
    if not isinstance(file, io.TextIOWrapper):
        return parse(file)
    start = file.tell()
    if (text := file.read()) not in parsed:
        file.seek(start)
        parsed[text] = parse(file)
    return deepcopy(parsed[text])


@pytest.fixture(autouse=True)
def share_the_configs(monkeypatch):
    """Each command would build those of all games and algorithms, and parse the files, again."""
    monkeypatch.setattr(hydra_app, "register", register_once)
    monkeypatch.setattr(OmegaConf, "load", parse_once)


@pytest.fixture(autouse=True)
def forget_the_example_rule(monkeypatch):
    """Tests copy it to folders of their own, and a later command would find the earlier copy."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("damped", None)
