"""A pause leaves the collector as it found it."""

import gc

import pytest

from torchcfr._util.collector import without_collector


def test_an_error_ends_the_pause_and_what_is_frozen_stays_so():
    frozen = gc.get_freeze_count()  # by conftest.py
    with pytest.raises(KeyError), without_collector(lasting=True):
        raise KeyError
    assert gc.isenabled()
    assert gc.get_freeze_count() > frozen / 2


def test_a_collector_that_is_off_stays_off():
    with without_collector():
        with without_collector():
            pass
        assert not gc.isenabled()
    assert gc.isenabled()


def test_a_pause_that_ends_while_another_thread_begins_one_leaves_it_on(monkeypatch):
    def off_but_just_then_resumed():
        gc.enable()
        return False

    with monkeypatch.context() as patch:
        patch.setattr(gc, "isenabled", off_but_just_then_resumed)
        with without_collector():
            pass
    assert gc.isenabled()
