"""Where a schedule is computed."""

from dataclasses import replace

import torch

from torchcfr.minimizers import WCFRPlus
from torchcfr.solver.schedule import Coefficients


def test_a_weight_function_gets_its_times_on_the_device_that_it_reads(load):
    # The meta device has no numbers, but refuses to mix with the CPU as any other device does.
    game, table = load("nfg2").to("meta"), torch.ones(1, device="meta")
    algo = WCFRPlus(w=lambda t: t * table)
    assert Coefficients(algo, game, ())._evaluate(0, 5, {}).is_meta
    assert Coefficients(replace(algo, w=2), game, ())._evaluate(0, 5, {}).is_cpu
