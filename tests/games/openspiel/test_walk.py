"""The walk in parts, against a plain one; and inside other people's programs."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pyspiel
import pytest
import torch

import torchcfr
from torchcfr._util import spiel_walk
from torchcfr.core import tree as trees
from torchcfr.errors import TooLargeError
from torchcfr.games import limits
from torchcfr.games.openspiel import listing, walk, workers
from torchcfr.games.openspiel.estimate import Estimate
from torchcfr.games.openspiel.opening import open_game
from torchcfr.games.trees.game import ARRAYS, TEXTS

GAMES = [
    "leduc_poker",
    "kuhn_poker(players=3)",
    "goofspiel(num_cards=3)",
    "dark_hex(board_size=2)",  # the names of its actions differ within an infoset
    "sheriff(max_items=1,max_bribe=1,num_rounds=2)",
]


def plain_tree(game):
    builder, moves = trees.TreeBuilder(), {}
    stack = [(0, game.new_initial_state())]
    while stack:
        node, state = stack.pop()
        if state.is_terminal():
            builder.pay(node, state.returns())
            continue
        player, actions = state.current_player(), state.legal_actions()
        name = state.information_state_string() if player >= 0 else ""
        shares = [share for _, share in state.chance_outcomes()] if player < 0 else None
        if player < 0 or (player, name) not in moves:
            names = [state.action_to_string(player, action) for action in actions]
            moves[player, name] = builder.add_move(player, name, names, actions, shares)
        children = builder.expand(node, moves[player, name])
        stack += zip(children, map(state.child, actions), strict=True)
    return builder.build()


def assert_same(found, expected):
    for key in {*ARRAYS, *TEXTS} - {"utility"}:
        assert np.array_equal(list(getattr(found, key)), list(getattr(expected, key))), key
    kept = expected.utility if found.utility.ndim > 1 else expected.utility[:, 0]
    assert np.array_equal(found.utility, kept)


@pytest.fixture
def shared(monkeypatch):
    """Small games go to three workers, in small parts. Lists the answers that they give."""
    answers, explore = [], workers.Workers.explore
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(walk, "SHARED_FROM", 0)
    monkeypatch.setattr(walk, "TRIAL_SIZE", 30)
    monkeypatch.setattr(workers, "PART_SIZE", 40)

    def listed(*arguments):
        answers.append(answer := explore(*arguments))
        return answer

    monkeypatch.setattr(workers.Workers, "explore", listed)
    before = set(psutil.Process().children())
    yield answers
    assert set(psutil.Process().children()) <= before


@pytest.mark.parametrize("spec", GAMES)
@pytest.mark.parametrize(("size", "wide"), [(10**6, 256), (37, 2)])
def test_parts_of_any_size_make_the_plain_tree(spec, size, wide, monkeypatch):
    monkeypatch.setattr(walk, "PART_SIZE", size)
    monkeypatch.setattr(spiel_walk, "WIDE", wide)
    assert_same(walk.walk(game := open_game(spec), spec), plain_tree(game))


@pytest.mark.parametrize("spec", GAMES[:4])
def test_workers_make_the_plain_tree(spec, shared):
    assert_same(walk.walk(game := open_game(spec), spec, spec=str(game)), plain_tree(game))
    assert len(shared) > 3 and None not in shared


def test_workers_recall_observations_as_their_parent_does(shared):
    game = open_game("catch(rows=6,columns=3)")
    assert not game.get_type().provides_information_state_string
    assert_same(walk.walk(game, "it", spec=str(game)), walk.walk(game, "it"))
    assert len(shared) > 3 and None not in shared


@pytest.mark.parametrize("string", ["misere(game=leduc_poker())", "no_such_game"])
def test_workers_with_another_game_are_not_used(string, shared):
    assert_same(walk.walk(game := open_game("leduc"), "leduc", spec=string), plain_tree(game))
    assert len(shared) == 1


def test_the_walk_outlives_its_workers(shared, monkeypatch):
    assign = workers.Workers._assign

    def killing(self, tasks):
        if len(shared) > 10:
            for process in self._processes:
                process.kill()
        assign(self, tasks)

    monkeypatch.setattr(workers.Workers, "_assign", killing)
    assert_same(walk.walk(game := open_game("leduc"), "leduc", spec=str(game)), plain_tree(game))
    assert None in shared


def test_the_budget_is_exact_with_workers(shared):
    game = pyspiel.load_game("leduc_poker")
    assert torchcfr.load_game(game, max_histories=9_457).num_histories == 9_457
    with pytest.raises(TooLargeError, match="9,456"):
        torchcfr.load_game(game, max_histories=9_456)
    assert shared


def test_an_interrupt_ends_the_workers(shared, monkeypatch):
    add = walk.Merger.add

    def interrupted(self, part):
        if len(shared) > 10:
            signal.raise_signal(signal.SIGINT)
        add(self, part)

    monkeypatch.setattr(walk.Merger, "add", interrupted)
    with pytest.raises(KeyboardInterrupt):
        torchcfr.load_game(pyspiel.load_game("leduc_poker"))


def test_threads_load_at_once_and_leave_stderr_in_place(shared):
    before = os.fstat(2).st_ino
    with ThreadPoolExecutor(2) as pool:
        games = pool.map(torchcfr.load_game, [pyspiel.load_game("leduc_poker")] * 2)
    assert [game.num_infosets for game in games] == [936] * 2
    assert os.fstat(2).st_ino == before


SCRIPT = """
import multiprocessing, pyspiel, torch, torchcfr
from torchcfr.games.openspiel import walk, workers
walk.SHARED_FROM, walk.TRIAL_SIZE, parts, used = 0, 100, workers.Workers.parts, []
workers.Workers.parts = lambda *arguments: used.append(1) or parts(*arguments)
torch.get_num_threads = lambda: 2

def load():
    print(torchcfr.load_game(pyspiel.load_game("leduc_poker")).num_infosets, len(used), flush=True)

load()
daemon = multiprocessing.get_context("fork").Process(target=load, daemon=True)
daemon.start()
daemon.join(60)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="it forks")
def test_a_script_without_a_main_guard_and_its_daemon(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    ran = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert ran.stdout.split() == ["936", "1", "936", "2"], ran.stderr


@pytest.mark.parametrize(
    ("spec", "size"), [("leduc", 9_457), ("liars_dice5", 51_181), ("battleship3", 732_607)]
)
def test_probes_tell_half_the_budget_from_all_of_it(spec, size):
    root = open_game(spec).new_initial_state()
    fitting, over = (Estimate(root, spec, budget, id) for budget in (size, size // 2))
    for _ in range(60):
        for estimate in (fitting, over):
            estimate.probe()
        assert not fitting.too_large
    assert over.too_large
    assert fitting.histories == pytest.approx(size, rel=0.2)


@pytest.mark.parametrize("spec", ["phantom_ttt_ir", "goofspiel(num_cards=6)", "pig", "go"])
def test_a_game_past_the_budget_is_refused_without_a_walk(spec, monkeypatch):
    monkeypatch.setattr(walk, "PROBE_SECONDS", 60)
    monkeypatch.delattr(walk, "explore")
    with pytest.raises(TooLargeError, match="a sample of it suggests"):
        torchcfr.load_game(spec, max_histories=50_000_000)


def test_a_walk_stops_at_once_if_the_first_probes_missed_the_bulk(monkeypatch):
    counts, check = [], walk._Walk._check
    monkeypatch.setattr(walk, "PROBE_SECONDS", 60)
    monkeypatch.setattr(walk._Walk, "_check", lambda *given: counts.append(1) or check(*given))
    with pytest.raises(TooLargeError, match="a sample of it suggests"):
        torchcfr.load_game("oshi_zumo(coins=8,size=2,horizon=8)", max_histories=150_000_000)
    assert len(counts) < 300  # one for each thousand histories


def test_the_default_budget_follows_the_free_memory(monkeypatch):
    for free, budget in [(10**8, "2,000,000"), (8 * 10**9, "50,000,000")]:
        monkeypatch.setattr(limits, "available", lambda free=free: free)
        with pytest.raises(TooLargeError, match=f"budget of {budget} "):
            torchcfr.load_game("chess")


def test_a_walk_stops_before_the_memory_is_full(monkeypatch):
    monkeypatch.setattr("torchcfr._util.memory.available", lambda: 100_000)
    with pytest.raises(TooLargeError, match=r"too much memory.*100 kB"):
        torchcfr.load_game(pyspiel.load_game("leduc_poker"))


@pytest.mark.parametrize(
    "spec", ["goofspiel4", "kuhn_poker(players=3)", "liars_dice(dice_sides=3)"]
)
def test_the_narrow_indices_of_a_large_tree_change_nothing(spec, tmp_path, monkeypatch):
    def results(game):
        replaced = game.replace(payoffs=2 * game.terminal_payoffs())
        solution = torchcfr.solve(replaced, iterations=3, engine="torch")
        solution.export(tmp_path / "table.csv")
        solution.save(tmp_path / "saved.npz")
        saved = torchcfr.Solution.load(tmp_path / "saved.npz")
        resumed = torchcfr.solve(
            game.replace(payoffs=replaced.terminal_payoffs()),
            iterations=5,
            start=saved,
            engine="torch",
        )
        return (tmp_path / "table.csv").read_text(), resumed.exploitability, game.full_size()

    expected = results(torchcfr.load_game(spec))
    monkeypatch.setenv("TORCHCFR_CACHE", str(tmp_path))
    monkeypatch.setattr(listing, "CACHE_AFTER_SECONDS", 0)
    monkeypatch.setattr(trees, "NARROW_FROM", 0)
    monkeypatch.setattr(trees, "PIECE", 50)
    for _ in ("walked", "cached"):
        game = torchcfr.load_game(spec)
        assert game.tree.move.dtype == game.node_sequences.dtype == np.int32
        assert results(game) == expected
