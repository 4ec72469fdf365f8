"""Information states for the games that OpenSpiel gives none.

A player's own actions and observations so far make one. It reads as the observations in quotes,
one for each move of anyone, with the number of each of the player's own actions between them.
"""

from typing import Any

from torchcfr.errors import InputError


class RecallingState:
    """An OpenSpiel state that also keeps what each player has seen and done."""

    def __init__(self, state: Any, recalled: list[str]) -> None:
        self._state = state
        self._recalled = recalled if state.is_terminal() else self._observed(recalled)

    def information_state_string(self, player: int | None = None) -> str:
        return self._recalled[self._state.current_player() if player is None else player]

    def child(self, action: int) -> "RecallingState":
        actor = self._state.current_player()
        recalled = [
            f"{text} {action} " if player == actor else f"{text} "
            for player, text in enumerate(self._recalled)
        ]
        return RecallingState(self._state.child(action), recalled)

    def apply_action(self, action: int) -> None:
        vars(self).update(vars(self.child(action)))

    def _observed(self, recalled: list[str]) -> list[str]:
        observe = self._state.observation_string
        return [text + repr(observe(player)) for player, text in enumerate(recalled)]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._state, name)


def initial_state(game: Any) -> Any:
    """The root of a turn-based game. It and all below it have information-state strings."""
    kind, root = game.get_type(), game.new_initial_state()
    if kind.provides_information_state_string:
        return root
    if not kind.provides_observation_string:
        raise InputError(
            f"{str(game)[:200]} has neither information-state strings nor observation strings, so "
            "its infosets are unknown. Choose a game that provides one of them."
        )
    return RecallingState(root, [""] * game.num_players())


def with_recall(state: Any) -> Any:
    """`state`, as it would be had it come from `initial_state`."""
    game = state.get_game()
    if game.get_type().provides_information_state_string:
        return state
    root = initial_state(game)
    for action in state.history()[len(root.history()) :]:
        root = root.child(action)
    return root
