"""Safe re-solving of one player's strategy in a cut. Shapes are those of `gadgets.py`."""

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr.core.subgames import Cut
from torchcfr.minimizers import Minimizer
from torchcfr.search.gadgets import gadget
from torchcfr.solver import solve

ITERATIONS = 100_000


def resolve_cut(
    cut: Cut,
    player: int,
    belief: Tensor,
    values: Tensor,
    method: str = "maxmargin",
    algo: str | Minimizer = "auto",
    target: float | None = 1e-6,
    iterations: int = ITERATIONS,
) -> Tensor:
    """[..., S] the player's strategy in `cut` that holds each opposing hand to its `values`.

    belief: [..., H] the player's reach of each hand.
    values: [..., G] counterfactual values against that belief, as `opposing_values` gives them.
    """
    game = gadget(cut, player, belief, values, method)
    engine = "torch" if cut.treeplexes[1 - player].tremble else "auto"
    return solve(game, algo, iterations, target, engine=engine).policy.strategies[player]


def opposing_values(cut: Cut, player: int, strategy: Tensor, belief: Tensor) -> Tensor:
    """[..., G] what each opposing hand earns by a best response to `strategy` [..., S]."""
    return cut.values(1 - player, cut.spread(player, strategy, belief))


def patched(whole: Tensor, sources: np.ndarray, part: Tensor) -> Tensor:
    """The strategy `whole`, with `part` at its sequences `sources`."""
    batch = torch.broadcast_shapes(whole.shape[:-1], part.shape[:-1])
    patched = whole.expand(*batch, -1).clone()
    patched[..., sources[1:]] = convert(part[..., 1:], whole.device, whole.dtype)
    return patched
