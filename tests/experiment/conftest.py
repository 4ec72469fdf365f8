import sys
from functools import lru_cache

import pytest

from torchcfr.experiment import application

register_once = lru_cache(1)(application.register)


@pytest.fixture(autouse=True)
def share_the_configs(monkeypatch):
    """Each command would build those of all games and algorithms again."""
    monkeypatch.setattr(application, "register", register_once)


@pytest.fixture(autouse=True)
def forget_the_example_rule(monkeypatch):
    """Tests copy it to folders of their own, and a later command would find the earlier copy."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("damped", None)
