"""Watching Triton's interpreter for what a GPU would show and it hides.

It runs a launch's programs one after another, and a program's lanes together. Here they run in a
shuffled order, and every address that they touch is checked or counted.
"""

from collections import defaultdict
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import torch
from triton.runtime import interpreter

from torchcfr.engines.triton import launch

BUILDER = interpreter.interpreter_builder
BARRIER, LOAD, STORE = range(3)


@contextmanager
def quick_launch():
    """For one launch. The interpreter would prepare Triton's modules anew for each call in it."""
    prepare, done = interpreter._patch_lang, {}

    def once(function):
        if (key := "core" in function.__globals__) not in done:
            done[key] = prepare(function)
        return done[key]

    options = interpreter.InterpreterOptions(sanitize_overflow=False)  # slow, and it reports none
    with patch.object(interpreter, "_patch_lang", once), patch.object(BUILDER, "options", options):
        yield


@contextmanager
def watching(report, choose=None, seed=0):
    """report(arguments, grid, events) after each launch: each program's accesses, in their order.

    `choose(grid)` gives the programs to run; by default, all in a shuffled order.
    """
    random, state = np.random.default_rng(seed), {}
    real = (
        launch.launch,
        BUILDER.set_grid_idx,
        BUILDER.create_masked_load,
        BUILDER.create_masked_store,
    )

    def run(kernel, grid, warps, compile_only, *arguments, **_):
        if not compile_only:
            state.update(order=(choose or random.permutation)(grid), events=defaultdict(list))
            with quick_launch():
                real[0](kernel, len(state["order"]), warps, False, *arguments)
            report(arguments, grid, state["events"])

    def start(x, y, z):
        BUILDER.grid_idx = int(state["order"][x]), y, z

    def note(kind, pointers=None, mask=None):
        found = (
            None
            if pointers is None
            else pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)]
        )
        state["events"][BUILDER.grid_idx[0]].append((kind, found))

    def load(pointers, mask, *rest):
        note(LOAD, pointers, mask)
        return real[2](pointers, mask, *rest)

    def store(pointers, value, mask, *rest):
        note(STORE, pointers, mask)
        return real[3](pointers, value, mask, *rest)

    hooks = {"create_masked_load": load, "create_masked_store": store, "set_grid_idx": start}
    with (
        patch.object(launch, "launch", run),
        patch.multiple(BUILDER, create_barrier=lambda: note(BARRIER), **hooks),
    ):
        yield


def addresses(events, kind):
    return np.unique(np.concatenate([np.zeros(0, np.uint64), *(a for k, a in events if k == kind)]))


def check_launch(arguments, grid, events):
    """Every address is in a tensor, and no write can race with another access."""
    tensors = [leaf for leaf in _leaves(arguments) if isinstance(leaf, torch.Tensor)]
    reads, writes = ([addresses(own, kind) for own in events.values()] for kind in (LOAD, STORE))
    used = np.unique(np.concatenate([*reads, *writes]))
    inside = np.zeros(len(used), bool)
    for tensor in tensors:
        assert tensor.is_contiguous()
        inside |= (used >= tensor.data_ptr()) & (used < tensor.data_ptr() + tensor.nbytes)
    assert inside.all(), "an access out of bounds"

    written = np.concatenate(writes)
    assert len(np.unique(written)) == len(written), "two programs write one address"
    for read, own in zip(reads, writes, strict=True):
        assert not np.isin(np.setdiff1d(read, own), written).any(), "one reads what another writes"

    for own in events.values():
        read, written = set(), set()
        for kind, found in own:
            if kind == BARRIER:
                read, written = set(), set()
                continue
            listed = found.ravel().tolist()
            assert written.isdisjoint(listed), "no barrier after a write"
            if kind == STORE:
                assert read.isdisjoint(listed), "no barrier between a read and a write"
                assert len(set(listed)) == len(listed), "two lanes write one address"
            (written if kind == STORE else read).update(listed)


def held_bytes(steps):
    """Of the tensors that some phases have."""
    tensors = [leaf for leaf in _leaves(tuple(steps)) if isinstance(leaf, torch.Tensor)]
    return sum({own.data_ptr(): own.nbytes for own in tensors}.values())


def _leaves(tree):
    return [leaf for part in tree for leaf in _leaves(part)] if isinstance(tree, tuple) else [tree]
