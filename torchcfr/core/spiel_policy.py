"""OpenSpiel's table of a policy, for games where an information-state string is no key."""

from collections.abc import Set
from typing import Any

from open_spiel.python.policy import TabularPolicy

from torchcfr.core.recall import with_recall


def table_key(player: int, name: str, shared: Set[str]) -> str:
    return f"player {player}: {name}" if name in shared else name


class KeyedPolicy(TabularPolicy):
    """Its keys are the infosets' names, with the player before those that are `shared`."""

    def __init__(self, game: Any, shared: Set[str]) -> None:
        self.shared = shared
        super().__init__(game)

    def _state_key(self, state: Any, player: int | None) -> str:
        player = state.current_player() if player is None else player
        return table_key(player, with_recall(state).information_state_string(player), self.shared)

    def __copy__(self, copy_action_probability_array: bool = True) -> "KeyedPolicy":
        copy = KeyedPolicy.__new__(KeyedPolicy)
        copy.__dict__ = {**vars(self), **vars(super().__copy__(copy_action_probability_array))}
        return copy
