"""OpenSpiel's information-state tensors, which networks read."""

from typing import Any

from torchcfr.errors import InputError


def tensor_at(state: Any, player: int) -> list[float]:
    """OpenSpiel guesses the length of poker's tensors from the stacks, too low for a limit."""
    try:
        return state.information_state_tensor(player)
    except RuntimeError as error:
        if "MaxGameLength" not in str(error):
            raise
        raise InputError(
            "This game's betting can go on for longer than OpenSpiel's information-state tensors "
            "hold. Lower its maxRaises, or use an algorithm without a network: outcome_mccfr."
        ) from None


def with_tensors(spiel: Any, name: str) -> Any:
    """A `pyspiel.Game` that has tensors. None stands for a game from another source."""
    if spiel is None or not spiel.get_type().provides_information_state_tensor:
        raise InputError(
            f"{name} has no information-state tensors for a network to read. Choose an OpenSpiel "
            "game that has them, such as leduc, or a tabular algorithm."
        )
    return spiel
