"""Finding the fastest environment for what a user calls a game."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from torchcfr.core.recall import with_recall
from torchcfr.deep.environments.base import Environment
from torchcfr.deep.environments.dice import DiceEnvironment
from torchcfr.deep.environments.phantom import PhantomEnvironment
from torchcfr.deep.environments.public import PublicEnvironment
from torchcfr.deep.environments.rules import RulesEnvironment
from torchcfr.deep.environments.states import StateEnvironment, state_array
from torchcfr.deep.environments.tree import TreeEnvironment
from torchcfr.errors import InputError, TooLargeError, check_count
from torchcfr.games.limits import MAX_HISTORIES
from torchcfr.games.load import load_game, load_listed
from torchcfr.games.openspiel.listing import list_game
from torchcfr.games.openspiel.specs import short_name
from torchcfr.games.phantom.game import PhantomGame, unlisted_board
from torchcfr.games.poker.game import Poker, is_poker
from torchcfr.games.public.dice import LiarsDice
from torchcfr.games.public.game import PublicGame
from torchcfr.games.simulator import State

# For a game that has loaded, and so is small enough for exact methods.
TO_TRAIN = "Use torchcfr.solve."
TO_JUDGE = "Use exact figures: torchcfr.score, or deep.match without episodes."


def open_environment(
    source: Any, tensors: bool | None, max_histories: int | None, judging: bool = False
) -> Environment:
    """The environment of anything that `load_game` takes.

    Without `tensors`, F is 0; None takes them if the game has any. One that is opened for `judging`
    plays policies that are given, and trains none.
    """
    if isinstance(source, Environment):
        return source
    most = MAX_HISTORIES if max_histories is None else max_histories
    loader = load_listed if is_poker(source) else load_game  # a large poker's states need no build
    load = partial(loader, source, max_histories=check_count("max_histories", most, 1))
    if found := unlisted_board(source, most):  # episodes need nothing of the long build
        return PhantomEnvironment(str(source), *found, tensors is not False, load)
    try:
        game = load()
    except TooLargeError:
        from torchcfr.games.openspiel.opening import open_game

        return _states(short_name(source), open_game(source), tensors)
    remedy = TO_JUDGE if judging else TO_TRAIN
    if game.batch_shape:
        raise InputError(f"{game.name} is a batch, which sampling cannot follow. Give one game.")
    if any(treeplex.constrained for treeplex in game.treeplexes):
        raise InputError(
            f"{game.name} has locked infosets or trembles, which sampling cannot follow. {remedy}"
        )
    game = game.detach().to("cpu")
    if isinstance(game, PhantomGame):
        rules = game.name, game.board, game.to_openspiel(), tensors is not False
        return PhantomEnvironment(
            *rules, partial(load_game, game), (*game.payoff.payoffs.tolist(),)
        )
    if isinstance(game, Poker) and game.openspiel:
        if judging or game.num_histories > most:
            return _states(game.name, game.to_openspiel(), tensors)
        game = list_game(game.openspiel, most, game.name)  # training is scored in the list
    if isinstance(game, LiarsDice):
        return DiceEnvironment(game, tensors is not False)
    if isinstance(game, PublicGame):
        return PublicEnvironment(game, tensors is not False)
    if game.tree is None:
        inputs = ", and so no information-state tensors to train on" if tensors else ""
        raise InputError(
            f"{game.name} has no enumerated tree of histories to sample{inputs}. {remedy}"
        )
    if tensors is None:
        tensors = game.openspiel is not None and _has_tensors(game.to_openspiel())
    return TreeEnvironment(game, tensors)


def as_states(env: Environment) -> Environment:
    """The same game, on OpenSpiel's states."""
    if isinstance(env, StateEnvironment):
        return env
    spiel = env.spiel or env.bridge.game.to_openspiel()
    if not env.is_like((twin := StateEnvironment(env.name, spiel, env.num_features > 0)).content):
        raise InputError(
            f"This policy acts at OpenSpiel's states, and {env.name} has other payoffs or chances "
            "than those. Give a solution or a network."
        )
    return twin


def follow(env: Environment, states: Sequence[Any] | np.ndarray) -> tuple[Environment, State]:
    """OpenSpiel's `states` in an environment that has the keys and features of `env`."""
    if isinstance(env, RulesEnvironment):
        return env, env.follow(states)
    twin = StateEnvironment(env.name, states[0].get_game(), env.num_features > 0)
    return twin, twin.state_of(state_array([*map(with_recall, states)]))


def _states(name: str, spiel: Any, tensors: bool | None) -> Environment:
    return StateEnvironment(name, spiel, _has_tensors(spiel) if tensors is None else tensors)


def _has_tensors(spiel: Any) -> bool:
    return bool(spiel.get_type().provides_information_state_tensor)
