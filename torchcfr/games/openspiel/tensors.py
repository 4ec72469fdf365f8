"""OpenSpiel's information-state tensors, which networks read."""

from typing import Any

from torchcfr.errors import InputError


def tensor_at(state: Any, player: int) -> list[float]:
    """The player's tensor. OpenSpiel sizes poker's from the stacks: too short for limit betting."""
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
    """`spiel`, if it has tensors. It is None for a game that is not from OpenSpiel."""
    if spiel is None or not spiel.get_type().provides_information_state_tensor:
        raise InputError(
            f"{name} has no information-state tensors for a network to read. Choose an OpenSpiel "
            "game that has them, such as leduc, or a tabular algorithm."
        )
    return spiel
