"""Training data, against spots that are solved one by one and read with `node`."""

import json
import multiprocessing
import signal
from contextlib import closing
from itertools import repeat

import numpy as np
import pytest
import torch
from filelock import FileLock
from torch.utils.data import DataLoader

import torchcfr
from tests.support.commands import command, start, wait_for
from torchcfr import InputError
from torchcfr._util.processes import in_order
from torchcfr.games.holdem import HANDS
from torchcfr.search.holdem import RandomSituations, Situation, ValueData, solve_situations
from torchcfr.search.holdem.values import SituationSolver

TOY = Situation("Ts3h2h5c9s", 100, 100, "AA,QQ", "KK")
TURN = Situation("Qh7h4s9c", 10, 20, "AA,KK:0.5,AQs,65s", "AKs,QQ:0.25,88,A5s")
QUICK = {"iterations": 5, "bets": "a", "shard_size": 2, "workers": 1}
CSV = 'board,pot,stack,oop,ip\nTs3h2h5c9s,100,100,"AA,QQ",KK\n'


def shards(folder):
    return [path.read_bytes() for path in sorted(folder.glob("*.npy"))]


def test_hands_of_weight_0_get_a_best_response(tmp_path):
    """QQ bluffs half the time, and KK calls half the time."""
    (item,) = solve_situations([TOY], tmp_path, bets={"oop": "a", "ip": ""})
    oop = {"AsAh": 100, "QsQh": -50, "ThTc": 100, "7c6d": -50, "Ts9c": 0}
    ip = {"KsKh": -25, "ThTc": 125, "7c6d": -50}
    for values, wanted in zip(item["values"], (oop, ip), strict=True):
        assert {h: values[HANDS.index(h)].item() for h in wanted} == pytest.approx(wanted, abs=0.3)
    assert item["mask"].sum(-1).tolist() == [1081, 1081] and 0 <= item["exploitability"] < 0.1
    assert item["ranges"][1, HANDS.index("KsKh")] == pytest.approx(1 / 6)


@pytest.mark.parametrize("situation", [TURN, RandomSituations(1, seed=3)[0]], ids=["turn", "river"])
def test_the_values_are_those_of_best_responses_to_the_solve(situation, tmp_path):
    (item,) = solve_situations([situation], tmp_path, iterations=20, bets="50%", raises="a")
    game = torchcfr.holdem(*situation, "50%", "a", symmetry=False)
    solution = torchcfr.solve(game, "dcfr", 20, dtype="float32")
    for player in (0, 1):
        holdings = torchcfr.best_response(game, solution, player).node().holdings(player)
        found = item["values"][player, [HANDS.index(hand) for hand in holdings.hands]]
        wanted = holdings.ev.float() - situation.pot / 2
        assert torch.allclose(found, wanted, atol=2e-3 * situation.pot)
    assert item["exploitability"].item() == pytest.approx(solution.exploitability.item(), rel=0.01)
    assert (item["board"] < 0).sum() == (situation is TURN)


def test_a_hand_that_meets_none_is_masked_and_a_target_stops_early(tmp_path):
    (item,) = solve_situations([TOY._replace(ip="KsKh")], tmp_path, bets="a", target=0.01)
    assert not item["mask"][0, HANDS.index("AsKs")] and item["values"].isfinite().all()
    assert item["iterations"] < 200 and item["exploitability"] <= 1


def test_workers_interruptions_and_more_situations_change_nothing(tmp_path, monkeypatch):
    whole = solve_situations(RandomSituations(5), tmp_path / "a", **QUICK | {"workers": 2})
    assert (len(whole), whole.solved) == (5, 5) and whole.situations_per_second > 0
    solve, calls = SituationSolver.solve, iter(range(3))

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return solve(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SituationSolver, "solve", interrupted)
        solve_situations(RandomSituations(4), tmp_path / "b", **QUICK)
    assert len(ValueData(tmp_path / "b")) == 3  # one call tries the settings
    assert solve_situations(RandomSituations(5), tmp_path / "b", **QUICK).solved == 2
    assert shards(tmp_path / "a") == shards(tmp_path / "b")
    batches = list(DataLoader(whole, batch_size=3, num_workers=1))
    assert batches[0]["values"].shape == (3, 2, 1326)
    assert batches[1]["pot"].tolist() == [RandomSituations(5)[k].pot for k in (3, 4)]


def test_random_situations_keep_to_their_limits():
    drawn = list(RandomSituations(20, "turn", pot=(10, 12), stack=7.5, board="AsAh", oop="AA"))
    assert {one.pot for one in drawn} == {10, 11, 12} and {one.stack for one in drawn} == {7.5}
    assert all(one.board.startswith("AsAh") and len(one.board) == 8 for one in drawn)
    assert all(one.oop[HANDS.index("AdAc")] == 1 for one in drawn)
    assert len({one.board for one in drawn}) > 15
    with pytest.raises(InputError, match="at most"):
        RandomSituations(1e30)


def test_other_data_in_the_folder_is_refused_and_kept(tmp_path):
    solve_situations(RandomSituations(3), tmp_path, **QUICK)
    before = shards(tmp_path)
    for situations, options, message in [
        (RandomSituations(4, seed=1), {}, "Situation 0 .* differs in its board"),
        (RandomSituations(4, ip="22+"), {}, "differs in its ranges"),
        ([*RandomSituations(2), TOY], {}, "Situation 2 .* differs"),
        (RandomSituations(2), {}, "holds 3 situations"),
        (RandomSituations(4), {"bets": "50%"}, "bets was"),
        (RandomSituations(4), {"algo": "cfr+"}, "algo was"),
    ]:
        with pytest.raises(InputError, match=message):
            solve_situations(situations, tmp_path, **QUICK | options)
    with FileLock(tmp_path / ".lock"), pytest.raises(InputError, match="in use"):
        solve_situations(RandomSituations(4), tmp_path, **QUICK)
    assert shards(tmp_path) == before
    (tmp_path / "shard-000001.npy").write_bytes(before[1][:-9])
    with pytest.raises(InputError, match="damaged"):
        ValueData(tmp_path)
    (tmp_path / "shard-000000.npy").unlink()
    with pytest.raises(InputError, match="missing"):
        ValueData(tmp_path)
    header = json.loads((path := tmp_path / "values.json").read_text())
    path.write_text(json.dumps(header | {"version": 2}))
    with pytest.raises(InputError, match="Upgrade"):
        ValueData(tmp_path)


@pytest.mark.parametrize(
    ("situations", "options", "message"),
    [
        ([TOY, TOY._replace(board="AsAsKd2c3c")], {}, "Situation 1: .* As twice"),
        ([TOY._replace(board="AsKd2c")], {}, "4 for a turn"),
        ([TOY._replace(ip="TsTh")], {}, "blocks every hand of ip"),
        ([TOY._replace(oop=torch.zeros(1326))], {}, "oop is empty"),
        ([TOY._replace(oop=torch.ones(2, 1326))], {}, "is a batch"),
        ([TOY._replace(pot=0)], {}, "pot is 0"),
        ([TOY[:4]], {}, "is no situation"),
        (TOY, {}, "Give a list"),
        ([], {}, "no situations"),
        ([TOY, TURN], {"bets": {"river": "a"}}, "no sizes for oop on the turn"),
        ([TOY], {"rake": 0.05}, "general-sum"),
        ([TOY], {"iteration": 5}, "Did you mean 'iterations'"),
        ([TOY], {"target": 0.5}, "share of the pot"),
    ],
)
def test_bad_input_writes_nothing(situations, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        solve_situations(situations, tmp_path / "data", **options)
    assert not (tmp_path / "data").exists()


@pytest.mark.parametrize(
    "text",
    [
        CSV,
        "My spots\n\nIP;Board;Stack;Pot;OOP;note\nKK;Ts 3h 2h 5c 9s;1,000E+02;$100;AA,QQ;x\n;;;\n",
    ],
)
def test_the_command_reads_a_file(text, tmp_path, capsys):
    (tmp_path / "spots.csv").write_text(text)
    line = f"values {tmp_path}/a --situations {tmp_path}/spots.csv --bets a --iterations 5"
    assert command(line) == 0 and "situations per second" in capsys.readouterr().out
    solve_situations([TOY], tmp_path / "b", bets="a", iterations=5)
    assert shards(tmp_path / "a") == shards(tmp_path / "b")
    (tmp_path / "spots.csv").write_text(CSV + "AsKs2c3c4d,100,,AA,KK")
    assert command(line) == 1 and "line 3: stack is empty" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_saves_when_it_is_stopped(tmp_path):
    line = f"values {tmp_path} --iterations 5 --shard-size 3 --workers 2 --pot 50 90 --random"
    process = start(f"{line} 1e6")
    wait_for((tmp_path / "shard-000000.npy").exists)
    process.send_signal(signal.SIGTERM)
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == 128 + signal.SIGTERM and "Traceback" not in errors
    assert command(f"{line} {(count := len(ValueData(tmp_path)) + 1)}") == 0
    assert len(ValueData(tmp_path)) == count


def test_workers_end_while_they_send_their_results():
    def stop_early():
        for _ in range(20):
            with closing(in_order(np.ones, repeat(10**6), 2)) as results:
                next(results)

    process = multiprocessing.get_context("fork").Process(target=stop_early)
    process.start()
    process.join(60)
    process.kill()
    assert process.exitcode == 0
