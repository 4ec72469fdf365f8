import sys

import pytest


@pytest.fixture(autouse=True)
def forget_the_example_rule(monkeypatch):
    """Tests copy it to folders of their own, and a later command would find the earlier copy."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("damped", None)
