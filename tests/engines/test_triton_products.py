"""The kernels that the Triton engine's products are made of, against NumPy and the operators."""

from functools import partial

import numpy as np
import pytest
import torch

import torchcfr
from tests.support.public import random_public
from torchcfr.core.tree import spans
from torchcfr.engines.trial import noise
from torchcfr.games.holdem import parse_range

pytest.importorskip("triton")
from tests.support.interpreter import check_launch, held_bytes, watching
from torchcfr.engines.triton import launch
from torchcfr.engines.triton.dots import dots, multiply, plan_dots
from torchcfr.engines.triton.engine import GpuSweeper, product_of, room_of
from torchcfr.engines.triton.products import Buffers
from torchcfr.engines.triton.sums import TEAMS, plan_sums, sums

pytestmark = pytest.mark.skipif(not launch.INTERPRETED, reason="tests/devices runs it on this GPU")
CPU = torch.device("cpu")


def run(steps, members):
    with watching(check_launch):
        for step in steps:
            launch.Launcher([step], torch.ones(members, dtype=torch.int8))(noise(1, 1, 1))


def test_sums_of_every_depth_and_length():
    random = np.random.default_rng(0)
    counts = np.array([1, 1, 2, 3, 5, 6, 6, 15, 40, 200, 1000, 1100])
    lengths = np.array([1, 700, 6, 6, 3, 3, 3, 1, 9, 3, 2, 1])
    starts = lengths.cumsum() - lengths + np.arange(len(lengths))  # with gaps that must stay
    row = random.permutation(np.arange(len(counts)).repeat(counts))
    indices, arrays = random.integers(50, size=(2, len(row))), noise(2, 2, 750)
    weights, out = noise(2, len(row)) - 0.5, torch.full((2, 760), 7.0, dtype=torch.float64)

    plan = plan_sums(CPU, starts[row], list(indices), lengths[row])
    assert set(plan.tasks.teams.tolist()) == set(TEAMS)
    run([sums(plan, out, list(arrays), weights)], 2)
    expected = torch.full_like(out, 7)
    for number, (start, length) in enumerate(zip(starts, lengths, strict=True)):
        first, second = (
            array[:, index[row == number, None] + np.arange(length)]
            for array, index in zip(arrays, indices, strict=True)
        )
        expected[:, start : start + length] = (
            weights[:, row == number, None] * first * second
        ).sum(1)
    torch.testing.assert_close(out, expected)


@pytest.mark.parametrize(
    ("sizes", "counts"),
    [
        ([(15, 15), (15, 15)], [300, 1]),
        ([(21, 21)], [130]),
        ([(3, 120), (2, 2), (37, 60)], [17, 0, 3]),
    ],
    ids=["many vectors", "deep step", "unlike matrices"],
)
def test_dots_of_several_blocks(sizes, counts):
    matrices = [noise(2, *size) for size in sizes]
    own = np.arange(len(counts)).repeat(counts)
    columns = np.array(sizes)[own, 1]
    sources, targets = np.arange(len(own)) * 7 % 50, columns.cumsum() - columns
    array, scales, out = noise(2, 100), noise(2, len(own)), noise(2, columns.sum())

    plan = plan_dots(CPU, np.array(sizes), np.array(counts), sources, targets)
    run([dots(plan, out, array, torch.cat([m.flatten(1) for m in matrices], 1), scales)], 2)
    expected = [
        scales[:, n, None, None]
        * array[:, None, at + np.arange(sizes[k][0]) * (at > 0)]
        @ matrices[k]
        for n, (k, at) in enumerate(zip(own, sources, strict=True))
    ]
    torch.testing.assert_close(out, torch.cat(expected, -1)[:, 0])


def agree(payoff, batch, run):
    members = int(np.prod(batch))
    reaches = tuple(noise(members, size) for size in payoff.shape)
    for player, reach in enumerate(reaches):
        buffers = Buffers(batch, reaches, torch.zeros_like(reach))
        run(product_of(payoff)(payoff, player, buffers), members)
        torch.testing.assert_close(buffers.out, payoff.utility(player, reaches))


@pytest.mark.parametrize(("seed", "hands"), [(1, (1, 19)), (2, (18, 3))])
def test_a_batch_of_public_games_with_unlike_numbers_of_hands(seed, hands):
    payoff = random_public(seed, hands)[0].payoff
    payoffs = payoff.payoffs + noise(2, payoff.payoffs.shape[-1])
    agree(payoff.with_parameters([payoffs, payoff.weights]), (2,), run)


def sums_in_numpy(job):
    """The targets and the results of a job with one factor and no weights."""
    (factor,), sheets = job.factors, np.unique(np.stack(job.tasks[2:], 1), axis=0)
    for first, rows, length, slot, depth in sheets:
        indices = factor.indices.numpy()[slot : slot + depth * rows].reshape(depth, rows, 1)
        terms = factor.array[0].numpy()[indices + np.arange(length)] * (indices >= 0)
        yield spans(job.targets.numpy()[first : first + rows], np.full(rows, length)), terms.sum(0)


def dots_in_numpy(job):
    for first, end, place, rows, columns, left in np.stack(job.tasks, 1):
        vectors = np.arange(first, min(end, first + job.shape[0].value))
        block = np.arange(left, min(columns, left + job.shape[1].value))
        matrix = job.matrices[0].numpy()[place : place + rows * columns].reshape(rows, columns)
        given = job.array[0].numpy()[job.sources.numpy()[vectors, None] + np.arange(rows)]
        results = job.scales[0][0].numpy()[vectors, None] * given @ matrix[:, block]
        yield job.targets.numpy()[vectors, None] + block, results


def run_in_numpy(steps, members):
    """For games that are too large to interpret."""
    for job in (step.job for step in steps):
        seen = np.zeros(job.out.shape[1], bool)
        for targets, results in (dots_in_numpy if job.function is multiply else sums_in_numpy)(job):
            assert not seen[targets].any()
            seen[targets], job.out[0].numpy()[targets.ravel()] = True, results.ravel()


@pytest.mark.slow
def test_the_tables_of_phantom_tic_tac_toe_give_its_product():
    agree(torchcfr.load_game("phantom_ttt").payoff, (), run_in_numpy)


def all_in():
    ranges = parse_range("55+,AQ+") * noise(3, 1326)
    return torchcfr.holdem("Kc8d5h", 100, 100, ranges, "22+,AK", "a", "a")


@pytest.mark.slow
@pytest.mark.parametrize("build", [all_in, partial(torchcfr.load_game, "phantom_ttt")])
def test_the_memory_that_products_hold_is_foreseen(build):
    game = build().to(dtype="float32")
    sweeper, room = GpuSweeper(game, game.batch_shape), room_of(game.payoff)
    held = held_bytes(step for steps in sweeper.products for step in steps)
    held -= sum(own.nbytes for own in (*sweeper.reaches, *sweeper.utilities))
    assert 0.9 < (room.tables + 4 * (room.shared + len(sweeper.active) * room.own)) / held < 1.5
