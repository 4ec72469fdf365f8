"""What a game of any kind takes from the OpenSpiel game that it stands for."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torchcfr.core.memory import feature_table
from torchcfr.errors import InputError

if TYPE_CHECKING:
    from torchcfr.core.game import Game


def pyspiel_game_of(game: "Game") -> Any:
    if game.openspiel is None:
        raise InputError(
            f"{game.name} is not an OpenSpiel game. Give and read its strategies by name, as "
            "{infoset: {action: probability}}."
        )
    if game.pyspiel_game is not None:
        return game.pyspiel_game
    import pyspiel

    try:
        return pyspiel.load_game(game.openspiel)
    except pyspiel.SpielError:
        raise InputError(
            f"OpenSpiel cannot make {game.openspiel!r} from its name. Load the game from its "
            "pyspiel.Game again."
        ) from None


def information_state_tensors(game: "Game", player: int, infosets: slice) -> np.ndarray:
    count = len(range(game.treeplexes[player].num_infosets)[infosets])
    spiel = with_tensors(game.openspiel and game.to_openspiel(), game.name)
    features = feature_table(count, spiel.information_state_tensor_size())
    for row, state in game.openspiel_states(player, infosets):
        features[row] = state.information_state_tensor()
    return features


def with_tensors(spiel: Any, name: str) -> Any:
    """A `pyspiel.Game` that has tensors. None stands for a game from another source."""
    if spiel is None or not spiel.get_type().provides_information_state_tensor:
        raise InputError(
            f"{name} has no information-state tensors for a network to read. Choose an OpenSpiel "
            "game that has them, such as leduc, or a tabular algorithm."
        )
    return spiel
