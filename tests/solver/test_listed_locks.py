"""A few locks take no array of the whole game's size, and act as that array does."""

import json
import random
import tracemalloc
import zipfile
from dataclasses import replace

import numpy as np
import pytest

from tests.solver.test_distributed import POKER, assert_same, refusal, turn
from tests.support.processes import in_processes, needs_fork
from torchcfr import Solution, load_game, solve
from torchcfr.core import stored, wide
from torchcfr.core.locks import LockList, in_runs
from torchcfr.engines import Task
from torchcfr.engines.eager import TorchEngine
from torchcfr.games.public import shares
from torchcfr.minimizers import CFR
from torchcfr.solver import starts

LOCKS = {"AA": {"check": 1}, "KK/check/check/*": {"check": 1}, "AA/check/check/2c": {"check": 0.3}}


@pytest.fixture(autouse=True)
def as_in_a_large_game(monkeypatch):
    monkeypatch.setattr(shares, "PART_SEQUENCES", 1)
    monkeypatch.setattr(stored, "LEAST_LISTED", 0)


def with_arrays(game):
    return replace(game, treeplexes=tuple(replace(t, locked=t.locks) for t in game.treeplexes))


@pytest.mark.parametrize("seed", range(3))
def test_a_list_changes_and_reads_as_an_array_does(seed):
    game, chance = load_game("leduc"), random.Random(seed)
    labels, treeplex = game.labels[0], game.treeplexes[0]
    expected = np.full(treeplex.num_sequences, -1.0)
    for _ in range(4):
        rows = {}
        for infoset in chance.sample(range(20), 8):
            actions, row = labels.actions(infoset), np.eye(len(labels.actions(infoset)))[-1]
            lifts = chance.random() < 0.4
            rows[labels.name(infoset)] = None if lifts else dict(zip(actions, row, strict=True))
            expected[treeplex.sequences_of(infoset)] = -1 if lifts else row
        twin, game = with_arrays(game).lock(rows, 0), game.lock(rows, 0)
        starts = np.array(chance.sample(range(len(expected) - 60), 99))
        runs = starts[:, None] + np.arange(60)
        for own in (game.treeplexes[0], twin.treeplexes[0]):
            assert np.array_equal(own.locks, expected)
            assert np.array_equal(own.locked[runs], expected[runs])
            assert np.array_equal(in_runs(own.locked, starts, 60), expected[runs])
    lifted = game.lock(dict.fromkeys(map(labels.name, range(20))), 0)
    assert lifted.treeplexes[0].locks is None


@needs_fork
@pytest.mark.slow
def test_a_process_pays_for_the_locks_of_its_share_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(wide, "SEQUENCES", 0)
    monkeypatch.setattr(wide, "BLOCK", 0)
    plain, path = turn(oop="22+,A2s+", symmetry=False), tmp_path / "saved"
    game, count = plain.lock(LOCKS).tremble(0.01), 4
    for name, own in {"plain": plain, "locked": game}.items():
        solve(own, "dcfr", 1).save(tmp_path / name)
    expected = solve(with_arrays(game), "dcfr", 3)

    def peak(make, start):
        """Of numpy's and Python's bytes, from locking to continuing."""
        tracemalloc.start()
        own = make()
        solve(own, "dcfr", 2, start=start, distributed=True).save(path)
        solve(own, "dcfr", 3, start=path, distributed=True).save(path)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    def job(rank):
        solve(plain, "dcfr", 1, distributed=True)  # its imports are not counted
        without = peak(lambda: plain, tmp_path / "plain")
        forms = with_arrays, lambda own: own
        return [
            peak(lambda form=form: form(plain.lock(LOCKS).tremble(0.01)), tmp_path / "locked")
            - without
            for form in forms
        ]

    whole = 8 * game.payoff.shape[0]
    for as_array, as_list in in_processes(count, job):
        assert as_list < 1.2 * whole / count and as_array > whole
    assert_same(Solution.load(path), expected)


def test_the_memory_check_counts_the_array_and_does_not_make_it(monkeypatch):
    asked, game = [], turn().lock(LOCKS)
    monkeypatch.setattr(starts.memory, "LEAST_CHECKED", 0)
    monkeypatch.setattr(starts.memory, "require_memory", lambda size, *_: asked.append(size))
    task, lists = Task(game, CFR(), ()), [t.locked for t in game.treeplexes if t.locked is not None]
    starts.check_memory(task, TorchEngine)
    assert not any("array" in vars(own) for own in lists)
    size = sum(own.array.nbytes for own in lists)
    starts.check_memory(task, TorchEngine)
    assert asked[0] - asked[1] == size > 0


def test_a_saved_spot_is_read_without_the_array(tmp_path, monkeypatch):
    game, line = turn().lock(LOCKS), "check/check/2c"
    solve(game, "dcfr", 2, engine="torch").save(tmp_path / "saved")
    expected = solve(with_arrays(game), "dcfr", 2, engine="torch")
    monkeypatch.setattr(wide, "SEQUENCES", 0)
    monkeypatch.setattr(wide, "BLOCK", 0)
    loaded = Solution.load(tmp_path / "saved")
    assert loaded.strategy(f"AsAh/{line}") == expected.strategy(f"AsAh/{line}")
    for at in ("", line):
        assert loaded.node(at).holdings().rows() == expected.node(at).holdings().rows()
    assert "array" not in vars(loaded.game.treeplexes[0].locked)


@pytest.mark.parametrize(
    ("make", "name"),
    [(turn, "AsAh/check/check/2c"), (lambda: load_game(POKER), "6c/call/call/2c3d")],
)
def test_a_saved_list_continues_only_the_same_locks(tmp_path, make, name):
    plain, path = make().without_symmetry(), tmp_path / "saved"
    player, (infoset,) = plain.find_infoset(name)
    first, *_, last = plain.labels[player].actions(infoset)
    game = plain.lock({name: {first: 1}})
    solve(game, "dcfr", 1, engine="torch").save(path)
    with zipfile.ZipFile(path) as archive:
        assert json.loads(archive.read("header.json"))["version"] == 6
    loaded = Solution.load(path).game.treeplexes[player]
    assert isinstance(loaded.locked, LockList)
    assert np.array_equal(loaded.locks, game.treeplexes[player].locks)
    for form in (with_arrays, lambda own: own):
        assert solve(form(game), "dcfr", 2, engine="torch", start=path).iterations == 2
        for other in (plain.lock({name: {last: 1}}), plain):
            message = refusal(solve, form(other), "dcfr", 2, start=path)
            assert f"{plain.labels[player].name(infoset)!r} differs" in message


def test_a_list_that_leaves_the_game_is_refused():
    game = turn().lock(LOCKS)
    (data := stored.describe_game(game))["locks"][0]["sequences"] += game.payoff.shape[0]
    with pytest.raises(ValueError, match="locks do not fit"):
        stored.rebuild_game(data)
