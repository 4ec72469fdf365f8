"""What a game of any kind takes from the OpenSpiel game that it stands for."""

from typing import TYPE_CHECKING, Any

from torchcfr._util.spiel_walk import root_of
from torchcfr.errors import InputError

if TYPE_CHECKING:
    from torchcfr.core.game import Game


def pyspiel_game_of(game: "Game") -> Any:
    """`Game.to_openspiel`."""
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


def initial_state(game: Any) -> Any:
    """The root of a turn-based OpenSpiel game, with information-state strings at every state.

    If the game has only observations, they are remembered to make those strings.
    """
    kind = game.get_type()
    if not (kind.provides_information_state_string or kind.provides_observation_string):
        raise InputError(
            f"{str(game)[:200]} has neither information-state strings nor observation strings, so "
            "its infosets are unknown. Choose a game that provides one of them."
        )
    return root_of(game)


def with_recall(state: Any) -> Any:
    """`state` with information-state strings, replayed from `initial_state` if it has none."""
    game = state.get_game()
    if game.get_type().provides_information_state_string:
        return state
    root = initial_state(game)
    for action in state.history()[len(root.history()) :]:
        root = root.child(action)
    return root


def infoset_name(spiel: Any, state: Any, player: int | None) -> tuple[int, str]:
    """Who acts at `state`, and the name of their infoset in the turn-based game `spiel`."""
    import pyspiel

    if not isinstance(state, pyspiel.State):
        raise InputError("Give an OpenSpiel state. For an infoset's name, use policy[name].")
    given = state.get_game()
    simultaneous = given.get_type().dynamics == pyspiel.GameType.Dynamics.SIMULTANEOUS
    if _rules(pyspiel.convert_to_turn_based(given) if simultaneous else given) != _rules(spiel):
        raise InputError(f"This is a state of {given}. Give one of {spiel}, which was solved.")
    if player is None and state.is_simultaneous_node():
        raise InputError("Several players act at this state. Say which you mean, with player_id.")
    player = state.current_player() if player is None else player
    if player not in range(spiel.num_players()) or not state.legal_actions(player):
        raise InputError("That player has no action at this state. Ask for one who is to act.")
    state = _in_turns(spiel, state, player) if simultaneous else state
    return player, with_recall(state).information_state_string(player)


def _rules(spiel: Any) -> tuple[str, dict[str, Any]]:
    """What identifies a game. Its string would depend on which defaults were spelled out."""
    return spiel.get_type().short_name, spiel.get_parameters()


def _in_turns(spiel: Any, state: Any, player: int) -> Any:
    """The state of the turn-based `spiel` at which `player` makes their part of a joint move."""
    turn = spiel.new_initial_state()
    for move in state.full_history():
        if move.player == turn.current_player():  # one with no legal action is skipped
            turn.apply_action(move.action)
    while turn.current_player() != player:  # who does not see these moves
        turn.apply_action(turn.legal_actions()[0])
    return turn
