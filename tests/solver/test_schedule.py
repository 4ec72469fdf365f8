"""Where a schedule is computed."""

from dataclasses import replace
from itertools import product

import torch

from torchcfr import solve
from torchcfr.minimizers import DCFR, WCFRPlus
from torchcfr.solver.schedule import Coefficients


def test_a_weight_function_gets_its_times_on_the_device_that_it_reads(load):
    # The meta device has no numbers, but refuses to mix with the CPU as any other device does.
    game, table = load("nfg2").to("meta"), torch.ones(1, device="meta")
    algo = WCFRPlus(w=lambda t: t * table)
    assert Coefficients(algo, game, ())._evaluate(0, 5, {}).is_meta
    assert Coefficients(replace(algo, w=2), game, ())._evaluate(0, 5, {}).is_cpu


def test_solves_that_share_a_first_window_run_as_those_that_make_their_own(load):
    class Own(DCFR):
        """No subclass shares a window."""

    game = load("kuhn")
    for dtype, alpha in product(["float32", "float64"], [1.5, 3, 1.5]):
        shared, own = (solve(game, kind(alpha=alpha), 20, dtype=dtype) for kind in (DCFR, Own))
        assert all(map(torch.equal, shared.state.regret, own.state.regret))
