"""Choosing the fastest environment for a game, and moving between environments of one game."""

from contextlib import suppress
from functools import partial
from typing import Any, Literal, cast

import numpy as np

from torchcfr.core.game import Game
from torchcfr.deep.environments.base import Environment, InfosetBatch
from torchcfr.deep.environments.dice import DiceEnvironment
from torchcfr.deep.environments.phantom import PhantomEnvironment
from torchcfr.deep.environments.poker import PokerEnvironment
from torchcfr.deep.environments.public import PublicEnvironment
from torchcfr.deep.environments.tree import TreeEnvironment
from torchcfr.deep.environments.unlisted import (
    OpenSpielEnvironment,
    SimulatorEnvironment,
    UnlistedEnvironment,
)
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

# What an environment is opened for: to "train" an algorithm, to "evaluate" policies that are given,
# or only to "play" episodes, with no exact scores.
Purpose = Literal["train", "evaluate", "play"]
MARGIN = 10  # a simulator whose estimated size is so many times the budget is not even walked


def simulator(
    game: Any,
    *,
    features: Any = None,
    history_length: int | None = None,
    max_histories: int | None = None,
) -> Simulator:
    """The `Simulator` on which `train` samples a game. `train` and `match` take it as their game.

    game, features, max_histories: as in `Trainer`.
    history_length: in an OpenSpiel game that has only observations, the features are those of this
        many of the latest decisions. By default, as many as fit in 2,048 numbers, and at least 2.

    >>> kuhn = simulator("kuhn")
    >>> kuhn.num_features, kuhn.num_actions
    (11, 2)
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
    purpose: Purpose = "train",
    *,
    features: Any = None,
    history_length: int | None = None,
) -> Environment:
    """The environment of a `source`, which is a simulator or anything that `load_game` takes.

    tensors: whether networks need features. With False the environment has none, and with None it
        has them if the game does.
    max_histories, features, history_length: as in `simulator`.
    """
    most = MAX_HISTORIES if max_histories is None else max_histories
    most = check_count("max_histories", most, 1)
    if isinstance(source, Environment) and features is None:
        env = source
    elif (given := as_simulator(source, features)) is not None:
        env = _simulated(given, tensors is not False, 0 if purpose == "play" else most)
    else:
        env = _open(source, tensors, most, purpose, features, history_length)
        if features is not None and not env.listed:
            env = _with_features(env, tensors, features)
        if env.history:
            env.history.announce(env.name)
    if tensors:
        env.require_features()
    return env


def _with_features(env: Environment, tensors: bool | None, features: Any) -> Environment:
    """The same game on OpenSpiel's states, whose names a user's `features` function reads."""
    on_states = isinstance(env, OpenSpielEnvironment | PokerEnvironment) and env.spiel
    if not (on_states and callable(features)):
        raise InputError(
            f"{env.name} is not listed, so it takes no such features=. Raise max_histories, or "
            "transform its own features in your network."
        )
    twin = OpenSpielEnvironment(env.name, env.spiel, tensors is not False, features=features)
    twin.table_game = env.table_game
    return twin


def _simulated(source: Simulator, tensors: bool, most: int) -> Environment:
    """A user's simulator, which is listed if it has at `most` so many histories."""
    with suppress(TooLargeError):
        if most:
            return TreeEnvironment(list_simulator(source, most, MARGIN), tensors)
    return SimulatorEnvironment(Guarded(source), tensors)


def _open(
    source: Any,
    tensors: bool | None,
    most: int,
    purpose: Purpose,
    features: Any,
    history_length: int | None,
) -> Environment:
    """Load the game, and choose the environment of its kind."""
    with_tensors = tensors is not False
    load = partial(_load_poker if is_poker(source) else load_game, source, max_histories=most)
    if found := unlisted_board(source, most):  # slow to build, which only exact scores need
        return PhantomEnvironment(str(source), *found, with_tensors, load)
    try:
        game = load()
    except TooLargeError:
        from torchcfr.games.openspiel.opening import open_game

        return _states(short_name(source), open_game(source), tensors, history_length)
    remedy = "Use exact figures: torchcfr.score, or deep.match without episodes."
    if purpose == "train":
        remedy = "Use torchcfr.solve."
    if game.batch_shape:
        raise InputError(f"{game.name} is a batch, which sampling cannot follow. Give one game.")
    if any(treeplex.constrained for treeplex in game.treeplexes):
        raise InputError(
            f"{game.name} has locked infosets or trembles, which sampling cannot follow. {remedy}"
        )
    game = game.detach().to("cpu")
    if isinstance(game, PhantomGame):
        rules = game.name, game.board, game.to_openspiel()
        payoffs = tuple(game.payoff.payoffs.tolist())
        return PhantomEnvironment(*rules, with_tensors, partial(load_game, game), payoffs)
    if isinstance(game, Poker):
        return PokerEnvironment(game, with_tensors)
    if isinstance(game, LiarsDice):
        return DiceEnvironment(game, with_tensors)
    if isinstance(game, PublicGame):
        return PublicEnvironment(game, with_tensors)
    if game.tree is None:
        inputs = ", and so no information-state tensors to train on" if tensors else ""
        raise InputError(
            f"{game.name} has no enumerated tree of histories to sample{inputs}. {remedy}"
        )
    spiel = game.to_openspiel() if tensors is None and game.openspiel else None
    if spiel and only_observes(spiel) and purpose != "train":
        # Features from observations take long to tabulate, and nothing here needs the table.
        if purpose == "evaluate":
            return TreeEnvironment(game, False)
        if game.current_tree() is game.tree:
            env = _states(game.name, spiel, tensors)
            env.table_game = game
            return env
    return TreeEnvironment(game, with_tensors, features, history_length)


def _load_poker(source: Any, max_histories: int) -> Game:
    """A small poker is listed, not built from its rules: saved runs of it have a tree's keys."""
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
        twin = OpenSpielEnvironment(env.name, spiel, env.num_features > 0, length, given)
    if not env.is_same_game(twin.content):
        raise InputError(
            f"This policy acts at OpenSpiel's states, and {env.name} has other payoffs or chances "
            "than those. Give a solution or a network."
        )
    return twin


def infosets_in(home: Environment, env: Environment, state: State) -> InfosetBatch:
    """The infosets at a `state` of `env`, with the keys and the features that they have in `home`.

    So a policy that was trained in `home` can act in `env`, which is of the same class or comes
    from `as_states`. The same player must act in all episodes.
    """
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
    twin = home if hasattr(home, "follow") else OpenSpielEnvironment(home.name, env.spiel, True)
    return twin.infoset_batch(cast(OpenSpielEnvironment, twin).follow(state.data))


def _states(
    name: str, spiel: Any, tensors: bool | None, history_length: int | None = None
) -> Environment:
    wanted = tensors is not False and (has_tensors(spiel) or only_observes(spiel))
    return OpenSpielEnvironment(name, spiel, wanted, history_length)
