"""A game as plain tensors, for what runs under `torch.func`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchcfr._util.transforms import members, through_transforms, unwrapped
from torchcfr.core.game import Game
from torchcfr.errors import common_batch


def on_plain_game(
    function: Callable[..., Sequence[Any]], game: Game, vectors: Sequence[Tensor] = ()
) -> Sequence[Any]:
    """`function(game, *vectors)`, for `vectors` [..., k]. Its results have the whole batch."""
    inputs, count = (*game.payoff.parameters, *vectors), len(game.payoff.parameters)
    payoff = unwrapped(game.payoff.with_parameters([*map(members, inputs[:count])]))
    # All get as many batch axes, so that those of `vmap` line up in front of them.
    rank = 1 + len(common_batch({f"input {k}": t.shape[:-1] for k, t in enumerate(inputs)}))

    def run(*tensors: Tensor) -> Sequence[Any]:
        plain = replace(game, payoff=payoff.with_parameters(tensors[:count]))
        return function(plain, *tensors[count:])

    return through_transforms(run, [tensor[(None,) * (rank - tensor.ndim)] for tensor in inputs])
