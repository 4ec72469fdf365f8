"""The weights with which search averages what a solve does not keep."""

import torch
from torch import Tensor

from torchcfr.errors import InputError
from torchcfr.minimizers import Minimizer


def iteration_weights(algo: Minimizer, iterations: int) -> Tensor:
    """[iterations] the share of each in the average strategy."""
    times = torch.arange(1, iterations + 1, dtype=torch.float64)
    reviewed = algo.next_review(0) <= iterations or algo.reads_memory
    if reviewed or algo.batch_shape or getattr(algo, "stages", 1) > 1:
        raise InputError(
            f"Search averages the values of each iteration, which {algo.name} does not allow. Use "
            "one setting of a method with one update an iteration and no restarts, such as dcfr."
        )
    factors = torch.as_tensor(algo.planned(iterations).schedule(times, {})[0]).expand_as(times)
    weights = torch.cat([factors[1:], times[:1]]).flip(0).cumprod(0).flip(0).detach()
    return weights / weights.sum()
