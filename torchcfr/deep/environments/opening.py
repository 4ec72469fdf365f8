"""Finding the fastest environment for what a user calls a game."""

from contextlib import suppress
from functools import partial
from typing import Any, cast

import numpy as np

from torchcfr.core.game import Game
from torchcfr.deep.environments.base import Environment, InfosetBatch
from torchcfr.deep.environments.dice import DiceEnvironment
from torchcfr.deep.environments.phantom import PhantomEnvironment
from torchcfr.deep.environments.poker import PokerEnvironment
from torchcfr.deep.environments.public import PublicEnvironment
from torchcfr.deep.environments.states import (
    SimulatorEnvironment,
    StateEnvironment,
    UnlistedEnvironment,
)
from torchcfr.deep.environments.tree import TreeEnvironment
from torchcfr.errors import InputError, TooLargeError, check_count
from torchcfr.games.limits import MAX_HISTORIES
from torchcfr.games.load import load_game, load_listed
from torchcfr.games.openspiel.specs import has_tensors, only_observes, short_name
from torchcfr.games.phantom.game import PhantomGame, unlisted_board
from torchcfr.games.poker.game import Poker, is_poker
from torchcfr.games.public.dice import LiarsDice
from torchcfr.games.public.game import PublicGame
from torchcfr.games.simulated.guard import Guarded
from torchcfr.games.simulated.listing import list_simulator
from torchcfr.games.simulated.rules import as_simulator
from torchcfr.games.simulator import Simulator, State

# For a game that has loaded, and so is small enough for exact methods.
TO_TRAIN = "Use torchcfr.solve."
TO_JUDGE = "Use exact figures: torchcfr.score, or deep.match without episodes."
MARGIN = 10  # a simulator whose estimated size is so many times the budget is not even walked


def simulator(
    game: Any,
    *,
    features: Any = None,
    history_length: int | None = None,
    max_histories: int | None = None,
) -> Simulator:
    """The `Simulator` on which `train` samples a game. Whatever samples takes it for the game.

    features, max_histories: as in `Trainer`.
    history_length: in an OpenSpiel game that has only observations, at how many of the latest
        decisions they are features. By default, as many as fit in 2,048 numbers, and at least 2.
    """
    length = None if history_length is None else check_count("history_length", history_length, 1)
    env = open_environment(game, None, max_histories, features=features, history_length=length)
    if length and getattr(env.history, "length", None) != length:
        raise InputError(
            f"The features of {env.name} are not OpenSpiel's observations. Drop history_length."
        )
    return env


def open_environment(
    source: Any,
    tensors: bool | None,
    max_histories: int | None,
    judging: bool = False,
    *,
    features: Any = None,
    history_length: int | None = None,
    listing: bool = True,
) -> Environment:
    """The environment of anything that `load_game` takes.

    Without `tensors`, F is 0; None takes them if the game has any. One that is opened for `judging`
    plays policies that are given, and trains none. Without `listing`, no exact scores are wanted.
    """
    most = MAX_HISTORIES if max_histories is None else max_histories
    most = check_count("max_histories", most, 1)
    if isinstance(source, Environment) and features is None:
        env = source
    elif (given := as_simulator(source, features)) is not None:
        env = _simulated(given, tensors is not False, most if listing else 0)
    else:
        env = _open(source, tensors, most, judging, features, history_length, listing)
        if features is not None and not env.listed:
            env = _with_features(env, tensors, features)
        if env.history:
            env.history.announce(env.name)
    if tensors:
        env.require_features()
    return env


def _with_features(env: Environment, tensors: bool | None, features: Any) -> Environment:
    on_states = isinstance(env, StateEnvironment | PokerEnvironment) and env.spiel
    if not (on_states and callable(features)):
        raise InputError(
            f"{env.name} is not listed, so it takes no such features=. Raise max_histories, or "
            "transform its own features in your network."
        )
    twin = StateEnvironment(env.name, env.spiel, tensors is not False, features=features)
    twin.table_game = env.table_game
    return twin


def _simulated(source: Simulator, tensors: bool, most: int) -> Environment:
    with suppress(TooLargeError):
        if most:
            return TreeEnvironment(list_simulator(source, most, MARGIN), tensors)
    return SimulatorEnvironment(Guarded(source), tensors)


def _open(
    source: Any,
    tensors: bool | None,
    most: int,
    judging: bool,
    features: Any,
    history_length: int | None,
    listing: bool,
) -> Environment:
    load = partial(_load_poker if is_poker(source) else load_game, source, max_histories=most)
    if found := unlisted_board(source, most):  # episodes need nothing of the long build
        return PhantomEnvironment(str(source), *found, tensors is not False, load)
    try:
        game = load()
    except TooLargeError:
        from torchcfr.games.openspiel.opening import open_game

        return _states(short_name(source), open_game(source), tensors, history_length)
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
    if isinstance(game, Poker):
        return PokerEnvironment(game, tensors is not False)
    if isinstance(game, LiarsDice):
        return DiceEnvironment(game, tensors is not False)
    if isinstance(game, PublicGame):
        return PublicEnvironment(game, tensors is not False)
    if game.tree is None:
        inputs = ", and so no information-state tensors to train on" if tensors else ""
        raise InputError(
            f"{game.name} has no enumerated tree of histories to sample{inputs}. {remedy}"
        )
    spiel = game.to_openspiel() if tensors is None and game.openspiel else None
    if spiel and only_observes(spiel) and judging:  # a table of its histories takes long to make
        if listing:
            return TreeEnvironment(game, False)
        if game.current_tree() is game.tree:
            env = _states(game.name, spiel, tensors)
            env.table_game = game
            return env
    return TreeEnvironment(game, tensors is not False, features, history_length)


def _load_poker(source: Any, max_histories: int) -> Game:
    """A small one is listed even if it has several deals, as saved runs of it are."""
    with suppress(TooLargeError):
        return load_listed(source, max_histories)
    return load_game(source, max_histories=max_histories)


def as_states(env: Environment) -> Environment:
    """The same game, on the states of OpenSpiel or of the user's simulator."""
    if isinstance(env, UnlistedEnvironment):
        return env
    twin: Environment
    if isinstance(env, TreeEnvironment) and env.simulator:
        twin = SimulatorEnvironment(env.simulator, env.num_features > 0)
    else:
        spiel, given = env.spiel or env.game.to_openspiel(), env.given_features
        if not (given is None or callable(given)):
            raise InputError("This policy acts at OpenSpiel's states. Give features as a function.")
        length = env.history.length if env.history else None
        twin = StateEnvironment(env.name, spiel, env.num_features > 0, length, given)
    if not env.is_like(twin.content):
        raise InputError(
            f"This policy acts at OpenSpiel's states, and {env.name} has other payoffs or chances "
            "than those. Give a solution or a network."
        )
    return twin


def infosets_in(home: Environment, env: Environment, state: State) -> InfosetBatch:
    """With the keys and features of `home`, at a `state` of one player in another environment of
    its game. That is of the same class, or one that `as_states` gave."""
    if isinstance(home, SimulatorEnvironment):
        lengths = {
            cast(SimulatorEnvironment, e).simulator.source.history_length for e in (home, env)
        }
        if len(lengths) > 1:
            raise InputError(f"The trainer has another history_length. Give its own {home.name}.")
        return home.infoset_batch(state)
    if home.listed and (home.own_features or not home.num_features):
        player, keys = int(state.player[0]), env.keys(state)
        features = np.zeros((len(keys), 0), np.float32)
        if home.num_features:
            features, _ = home.observe_infosets(player, home.infosets(player, keys))
        legal = state.legal.numpy()[:, : home.num_actions]
        return InfosetBatch(keys, state.player.numpy(), features, legal)
    alike = home.num_features in (0, env.num_features) and home.given_features is env.given_features
    if type(env) is type(home) and alike:
        return env.infoset_batch(state)
    twin = home if hasattr(home, "follow") else StateEnvironment(home.name, env.spiel, True)
    return twin.infoset_batch(cast(StateEnvironment, twin).follow(state.data))


def _states(
    name: str, spiel: Any, tensors: bool | None, history_length: int | None = None
) -> Environment:
    wanted = tensors is not False and (has_tensors(spiel) or only_observes(spiel))
    return StateEnvironment(name, spiel, wanted, history_length)
