"""Strategies between a game that stores symmetric infosets once and the game that stores all.

Shapes: S a player's sequences as stored, and F those of `game.without_symmetry()`.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.inputs import as_name
from torchcfr.core.labels import all_names

if TYPE_CHECKING:
    from torchcfr.core.game import Game


def expand(game: "Game", player: int, values: Tensor) -> Tensor:
    """[..., S] -> [..., F]: at each sequence, the entry of the one that is stored for it."""
    if not game.has_symmetry:
        return values
    return values[..., torch.as_tensor(game.representatives(player), device=values.device)]


def reduce(game: "Game", player: int, values: Tensor) -> Tensor | None:
    """[..., F] -> [..., S]; None if symmetric sequences differ, or if their gradients might."""
    firsts = np.unique(game.representatives(player), return_index=True)[1]
    kept = values[..., torch.as_tensor(firsts, device=values.device)]
    alike = torch.allclose(expand(game, player, kept), values, rtol=0, atol=1e-14)
    return kept if alike and not values.requires_grad else None


def tells_apart(game: "Game", sources: Sequence[Any]) -> bool:
    """Whether a player's table or tensor has infosets that `game` does not store."""
    if not game.has_symmetry:
        return False
    names: set[str] = set()
    for player, source in enumerate(sources):
        if isinstance(source, Mapping):
            names |= set(map(as_name, source))
        elif isinstance(source, Tensor) and source.shape[-1:] > (game.payoff.shape[player],):
            return True
    for player in game.players if names else ():
        names -= set(all_names(game, player))
    return any(labels.find(name) for name in names for labels in game.labels)


def completed(game: "Game", player: int, source: Any) -> Any:
    """`source`, a table or a tensor, extended to the game without symmetry.

    An infoset that a table leaves out plays as one that is symmetric to it.
    """
    if isinstance(source, Tensor) and source.shape[-1:] == (game.payoff.shape[player],):
        return expand(game, player, source)
    if not isinstance(source, Mapping):
        return source
    full, stored = game.without_symmetry(), game.representatives(player)
    classes = stored[full.treeplexes[player].first_sequences].tolist()
    names = all_names(full, player)
    table = {as_name(name): row for name, row in source.items()}
    rows = {
        k: table[name] for name, k in zip(names[::-1], classes[::-1], strict=True) if name in table
    }
    return {name: rows[k] for name, k in zip(names, classes, strict=True) if k in rows} | table
