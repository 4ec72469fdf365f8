"""Counterfactual reach, for the updates that read it."""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.indexing import take
from torchcfr.core.game import Game
from torchcfr.core.payoffs import ListedPayoff, Reaches, SparsePayoff, opposing
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError


class CounterfactualReach:
    def __init__(self, game: Game) -> None:
        self._game = game
        self._owners = [torch.as_tensor(t.owners, device=game.device) for t in game.treeplexes]
        # [J, S] for each player, from the opponent's sequence form; None if it cannot be listed.
        # Unlike the game's own method, they follow a batch or a gradient of chance.
        self.matrices: list[SparsePayoff] | None = None
        if isinstance(game.payoff, ListedPayoff):
            with suppress(InputError):  # it does not list its terminals
                ones = game.replace(payoffs=torch.ones_like(game.terminal_payoffs())).payoff
                unit = ones.sparse()  # type: ignore[attr-defined]
                self.matrices = [_matrix(t, p, unit) for p, t in enumerate(game.treeplexes)]

    def __call__(self, player: int, reaches: Reaches) -> Tensor:
        """[..., S] at each sequence, that of its infoset and of those tied to it."""
        if self.matrices is not None:
            reach = self.matrices[player].matvec(opposing(player, reaches))
        elif (known := self._game.counterfactual_reach(player, reaches)) is not None:
            reach = known
        else:
            raise InputError(
                f"The algorithm reads counterfactual reach, which {self._game.name} cannot give. "
                "Define terminal_reach on its payoff."
            )
        return self._game.treeplexes[player].tie(take(pad(reach, (0, 1)), self._owners[player]))


def _matrix(treeplex: Treeplex, player: int, unit: SparsePayoff) -> SparsePayoff:
    """An infoset's reach is that of the terminals below it, if its player takes first actions."""
    sequences = unit.rows.numpy(force=True), unit.columns.numpy(force=True)
    leads = np.zeros(treeplex.num_sequences, bool)
    leads[treeplex.first_sequences] = True
    rows, entries, parents = sequences[player], np.arange(len(unit.rows)), treeplex.find_parents()
    found = [np.zeros((2, 0), np.int64)]
    while len(rows):
        infosets, entries = treeplex.owners[rows[leads[rows]]], entries[leads[rows]]
        found.append(np.stack([infosets, entries]))
        rows = parents[infosets]
    own, entry = torch.as_tensor(np.concatenate(found, 1), device=unit.device)
    shape = treeplex.num_infosets, unit.shape[1 - player]
    opposed = (unit.columns, unit.rows)[player][entry]
    return SparsePayoff(own, opposed, take(unit.values, entry), shape).coalesce()
