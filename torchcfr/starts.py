"""The state that a solve starts from."""

from typing import Any

import torch

from torchcfr.game import Game
from torchcfr.minimizers import Minimizer
from torchcfr.state import State, pair


def first_state(game: Game, minimizer: Minimizer, batch: tuple[int, ...], start: Any) -> State:
    """No regrets and uniform play, or the state of the `Solution` in `start`."""
    if start is not None:
        return start.state.map(lambda tensor: tensor.detach().clone())

    def zeros(player: int) -> torch.Tensor:
        shape = (*batch, game.treeplexes[player].num_sequences)
        return torch.zeros(shape, dtype=game.dtype, device=game.device)

    uniform = pair(lambda player: game.treeplexes[player].uniform(batch, game.dtype))
    return minimizer.start(State(0, pair(zeros), uniform, pair(zeros)))
