"""The Triton product of games of cards, alone, against the operator's own."""

import gc
import weakref

import pytest
import torch

import torchcfr

pytest.importorskip("triton")
import triton.language as tl

from tests.support.interpreter import check_launch, watching
from torchcfr.engines.triton import holdem_tables, launch
from torchcfr.engines.triton.holdem import holdem
from torchcfr.engines.triton.products import Buffers

pytestmark = pytest.mark.skipif(not launch.INTERPRETED, reason="tests/devices runs it on this GPU")
EVERY_HAND = torch.rand(2, 1326, generator=torch.manual_seed(0), dtype=torch.float64)


def check(payoff, player):
    random = torch.manual_seed(1)
    reaches = tuple(torch.rand(1, n, generator=random, dtype=torch.float64) for n in payoff.shape)
    buffers = Buffers((), reaches, torch.zeros_like(reaches[player]))
    product = launch.Launcher(holdem(payoff, player, buffers), torch.ones(1, dtype=torch.int8))
    with watching(check_launch):
        for _ in range(2):  # nothing of the first may be left in the second
            product(torch.zeros(1, 1, 1, dtype=torch.float64))
    torch.testing.assert_close(buffers.out, payoff.utility(player, reaches), rtol=0, atol=1e-12)


def test_every_hand_on_a_river():
    check(torchcfr.holdem("Kc8d5h2s2c", 100, 100, *EVERY_HAND, "a", "a", rake=0.05).payoff, 1)


@pytest.mark.slow
def test_a_board_whose_columns_take_several_tasks(monkeypatch):
    monkeypatch.setattr(holdem_tables, "COLUMNS", tl.constexpr(16))
    check(torchcfr.holdem("Kc8d5h2s2c", 100, 100, "77+", "99+,AK", "a", "a").payoff, 0)


@pytest.mark.slow
@pytest.mark.parametrize("player", [0, 1])
def test_listed_outcomes_and_a_fold_before_the_first_action(player):
    check(torchcfr.holdem(stack=9, flops="none", raises="a", limp=False).payoff, player)


@pytest.mark.slow
@pytest.mark.parametrize("player", [0, 1])
def test_many_rows_to_a_task_on_three_streets_with_single_cards(player, monkeypatch):
    monkeypatch.setattr(holdem_tables, "LANES", 1)
    monkeypatch.setattr(holdem_tables, "BOARDS", 2)
    spec = (
        "universal_poker(betting=limit,numPlayers=2,numRounds=3,blind=1 2,raiseSize=2 2 4,"
        "firstPlayer=1 2 1,maxRaises=1 1 0,numSuits=2,numRanks=2,numHoleCards=1,"
        "numBoardCards=0 1 1)"
    )
    check(torchcfr.load_game(spec, max_histories=1).payoff, player)


def test_the_tables_serve_both_precisions_and_go_with_the_game():
    def tables(payoff):
        reaches = tuple(torch.zeros(1, size, dtype=payoff.dtype) for size in payoff.shape)
        return holdem(payoff, 0, Buffers((), reaches, reaches[0]))[0].job.tables

    payoff = torchcfr.holdem("Kc8d5h2s2c", 100, 100, "77+", "99+", "a", "a").payoff
    lists = weakref.ref(tables(payoff).lists)
    assert tables(payoff.map(torch.Tensor.float)).lists is lists()
    del payoff
    gc.collect()
    assert lists() is None
