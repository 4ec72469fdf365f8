"""The probabilities, reach and values of a solution, as far as its game can give them."""

from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import torch

from torchcfr.core.export.table import figures
from torchcfr.core.game import Game
from torchcfr.core.scoring import reaches_of
from torchcfr.errors import InputError, TooLargeError

MOST_SEQUENCES = 150_000_000  # for which there is room to sweep in float64


@dataclass(frozen=True, eq=False)
class Play:
    """Each list has an entry for each player. `reach` and `values` may be empty, with a `note`."""

    game: Game
    weights: list[np.ndarray]  # [S] a strategy, or weights that are in proportion to it
    reach: list[np.ndarray] = field(default_factory=list)  # [J] the probability of coming there
    values: list[np.ndarray] = field(default_factory=list)  # [S] NaN where the others never come
    note: str = ""

    def shares(self, player: int, sequences: range) -> list[float]:
        """The strategy at the infoset that has these sequences."""
        locks = self.game.treeplexes[player].locks
        if locks is not None and locks[sequences.start] >= 0:
            return locks[sequences].tolist()
        weights = self.weights[player][sequences].tolist()
        total = sum(weights)
        return [weight / total if total else 1 / len(weights) for weight in weights]

    def facing(self, player: int) -> tuple[np.ndarray, np.ndarray]:
        """The player's counterfactual reach [J] and utility [S], where `reach` is known."""
        game = self.game
        reaches = reaches_of(game, tuple(map(torch.from_numpy, self.weights)))
        reach = cast(torch.Tensor, game.counterfactual_reach(player, reaches))
        return reach.numpy(), game.payoff.utility(player, reaches).numpy()


def read_play(game: Game, solution: Any) -> Play:
    """`solution` is a `Solution` or a `Policy` of `game`."""
    # A solution's weights spare a copy of a huge strategy. Tied infosets must first pool theirs.
    untied = all(treeplex.ties is None for treeplex in game.treeplexes)
    weights = getattr(solution, "weights", None) if untied else None
    weights = weights or getattr(solution, "policy", solution).strategies
    if game.batch_shape or any(tensor.ndim > 1 for tensor in weights):
        raise InputError("This is a batch. Save one member of it, as in solution[0].save(path).")
    arrays = [tensor.numpy(force=True) for tensor in weights]
    unknown = "Reach and values are not shown: "
    if sum(map(len, arrays)) > MOST_SEQUENCES:
        return Play(game, arrays, note=f"{unknown}the game has over {MOST_SEQUENCES:,} sequences.")
    game = game.detach().to("cpu", torch.float64)
    strategies = [
        treeplex.normalize(torch.from_numpy(array).double())
        for treeplex, array in zip(game.treeplexes, arrays, strict=True)
    ]
    arrays = [strategy.numpy() for strategy in strategies]
    try:
        found = list(figures(game, strategies))
    except TooLargeError:
        return Play(game, arrays, note=f"{unknown}there is too little free memory.")
    except InputError:
        return Play(game, arrays, note=f"{unknown}a file cannot hold the code of this payoff.")
    if any(reach.isnan().any() for reach, _ in found):
        return Play(game, arrays, note=f"{unknown}the payoff lacks terminal_reach.")
    firsts = [treeplex.first_sequences for treeplex in game.treeplexes]
    reaches = [reach.numpy()[first] for (reach, _), first in zip(found, firsts, strict=True)]
    return Play(game, arrays, reaches, [values.numpy() for _, values in found])
