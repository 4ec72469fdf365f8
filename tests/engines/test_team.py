"""Threads that share one game: no task is lost or repeated, and no bit depends on their number."""

import numpy as np
import pytest
import torch

import torchcfr
from tests.engines.test_blocks import generic, tensors
from tests.engines.test_kept import anew
from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.runs import cut_runs, find_runs
from torchcfr._util.kernels.team import as_team, new_team, share
from torchcfr.engines.fused import threads
from torchcfr.engines.fused.sparse import sweeper, tiling
from torchcfr.minimizers import PDCFRPlus


def count_rounds(thread, team, sizes, counts, totals):
    """Each task notes how many of the round before were done."""
    for number in range(1, len(sizes)):
        for task in share(thread, team, 0, sizes[number]):
            counts[number, task] += 1
            for other in range(counts.shape[1]):
                totals[number, task] += counts[number - 1, other]


@pytest.mark.parametrize(("threads", "present"), [(1, 1), (3, 3), (40, 40), (5, 2)])
def test_each_task_runs_once_and_after_the_round_before(threads, present):
    sizes = np.append(0, np.random.default_rng(0).integers(0, 50, 300))
    counts, totals = np.zeros((2, len(sizes), 50), np.int64)
    team = new_team(threads)  # the absent ones must hold nobody up
    kernel = compile_kernel(count_rounds, (0, team, sizes, counts, totals))
    as_team(lambda thread, _: kernel(thread, team, sizes, counts, totals), present)
    np.testing.assert_array_equal(counts, np.arange(50) < sizes[:, None])
    np.testing.assert_array_equal(totals, counts * np.roll(sizes, 1)[:, None])


@pytest.mark.parametrize("seed", range(5))
def test_cut_runs_hold_the_pairs_that_they_were_made_of(seed):
    random = np.random.default_rng(seed)
    pairs = random.choice([1, 1, 1, 1, 1, 7], (2, 200)).cumsum(1) % 90
    starts = np.append(0, np.unique(random.integers(1, 90, 12)))
    runs, intervals, _ = cut_runs(find_runs(*pairs, 1), 1, starts)
    assert len(runs) < 150
    assert [[a + k, b + k] for a, b, n in runs for k in range(n)] == pairs.T.tolist()
    assert (intervals.repeat(runs[:, 2]) == np.digitize(pairs[1], starts) - 1).all()


@pytest.mark.parametrize(
    ("name", "batch", "algo"),
    [
        ("leduc", (), PDCFRPlus()),
        ("leduc", (9,), PDCFRPlus(alternating=False)),
        ("goofspiel4", (), PDCFRPlus()),
        pytest.param("leduc", (), "domd", marks=pytest.mark.slow),
    ],
)
def test_threads_and_pieces_change_no_bit_of_a_listed_game(load, monkeypatch, name, batch, algo):
    game = generic(load(name), batch)
    whole = tensors(torchcfr.solve(game, algo, 6))
    monkeypatch.setattr(tiling, "PIECE", 2)
    monkeypatch.setattr(threads, "THREAD_WORK", 1)
    monkeypatch.setattr(threads, "TRIAL", 1)  # so that their number changes within the solve
    monkeypatch.setattr(sweeper, "LEVEL_WORK", 1)
    teams, results = [], []
    monkeypatch.setattr(sweeper, "as_team", lambda job, n: teams.append(n) or as_team(job, n))
    game = anew(game)
    for most in (1, 19):
        monkeypatch.setattr(torch, "get_num_threads", lambda most=most: most)
        results.append(tensors(torchcfr.solve(game, algo, 6)))
    assert set(teams) >= {1, 9, 19}
    assert all(map(torch.equal, *results))
    assert all(map(torch.equal, results[0][:6], whole[:6]))
    torch.testing.assert_close(results[0][6:], whole[6:], rtol=0, atol=1e-14)


@pytest.mark.parametrize("step", [1, 300])
def test_the_tuner_follows_the_fastest_number_of_threads(monkeypatch, step):
    tuner, spent, done = threads.Tuner(8), [0.0], []
    monkeypatch.setattr(threads.clock, "now", lambda: spent[0])

    def job(number, some):
        done.extend(range(step)[some])
        spent[0] += costs[number] * (some.stop - some.start)

    for each in [(1, 2, 3, 4), (8, 4, 2, 1), (4, 2, 1, 3)]:
        costs = dict(zip((1, 2, 4, 8), each, strict=True))
        for _ in range(2):  # to settle, and then to be measured
            began = spent[0]
            for _ in range(3000 // step):
                tuner.run(job, step)
        assert spent[0] - began < 1.06 * 3000  # trials take up to 32 / 536 more
    assert done == [*range(step)] * (18_000 // step)


@pytest.mark.parametrize(
    ("games", "parts", "split"),
    [
        (1, 8, (1, 8)),
        (1, 1, (1, 1)),
        (8, 8, (8, 1)),
        (9, 8, (1, 8)),
        (9, 2, (8, 1)),
        (65, 8, (8, 1)),
    ],
)
def test_threads_share_a_game_only_if_that_keeps_more_of_them_busy(games, parts, split):
    assert threads.split_threads(8, games, parts, 10**9) == split


def test_a_kept_plan_follows_the_payoffs(load):
    game = load("leduc")
    for each in (game, generic(game), game.replace(payoffs=-game.terminal_payoffs()), game):
        solution = torchcfr.solve(each, iterations=3)
        assert solution.value.item() == pytest.approx(torchcfr.score(each, solution).value.item())
