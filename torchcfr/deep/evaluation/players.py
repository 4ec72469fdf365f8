"""One interface to solutions, trainers, networks, and OpenSpiel's policies and bots."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
import torch

from torchcfr._util.inputs import check_probabilities
from torchcfr.core.game import Game
from torchcfr.core.policy import TOLERANCE, Policy, as_policy, uniform_policy
from torchcfr.deep.algorithm import Learner, tabulate
from torchcfr.deep.bridge import Bridge
from torchcfr.deep.environments import (
    Environment,
    OpenSpielEnvironment,
    as_states,
    infosets_in,
    open_environment,
)
from torchcfr.deep.environments.seat import Act, Seat
from torchcfr.deep.networks import Network, check_output, network_strategy
from torchcfr.errors import InputError, check_count
from torchcfr.games.openspiel.specs import only_observes
from torchcfr.games.simulator import State

NO_PROBABILITIES = "A bot gives no probabilities, which this needs. Play it with deep.match."


class Player(ABC):
    needs_features = False
    is_solution = False  # whether it is a solution, whose values serve as baselines
    is_constant = False  # whether it cannot change, as a network that is still training can

    @abstractmethod
    def policy(self, game: Game) -> Policy:
        """The whole policy, for an exact match. It may be uniform where no payoff depends on it."""

    @abstractmethod
    def act(self, env: Environment) -> Act:
        """The policy at the nodes of `env`, for a sampled match."""

    def is_listable(self, game: Game) -> bool:
        """Whether `policy` can be computed in `game`."""
        return True

    def reading_features_of(self, env: Environment) -> "Player":
        """This player, with a `policy` that reads the features of `env` and not the game's."""
        return self

    def needs_states(self, env: Environment) -> bool:
        """Whether the player cannot act in `env`, but only at OpenSpiel's states."""
        return False


def as_player(source: Any, output: str) -> Player:
    """The `Player` for anything that `match` takes. `output` says how to read a network."""
    check_output(output)
    if source is None:
        return Uniform()
    if isinstance(learner := getattr(source, "_learner", None), Learner):
        return Trained(learner)
    if isinstance(source, Policy):
        return Tabular(source)
    if isinstance(getattr(source, "policy", None), Policy):
        return Tabular(source.policy, is_solution=True)
    if is_bot(source) or (isinstance(source, tuple | list) and any(map(is_bot, source))):
        return Bots(source)
    if hasattr(source, "action_probabilities"):
        return OpenSpielPolicy(source)
    if callable(source) or (isinstance(source, tuple | list) and all(map(callable, source))):
        return Networks(source, output)
    return Tabular(source)


def seat_against(env: Environment, opponent: Player, seat: int) -> Seat:
    """The game as the player in `seat` meets it, while all the others follow `opponent`."""
    if check_count("seat", seat) >= env.num_players:
        raise InputError(f"{env.name} has the seats 0 to {env.num_players - 1}. Choose one.")
    if opponent.needs_features:
        env.require_features()
    act = opponent.act(env := environment_for(env, [opponent]))
    return Seat(env, int(seat), [None if p == seat else act for p in range(env.num_players)])


def environment_for(env: Environment, players: Sequence[Player]) -> Environment:
    """`env`, or the same game on OpenSpiel's states if one of the `players` needs those."""
    if not any(player.needs_states(env) for player in players):
        return env
    states = as_states(env)
    if env.listed:
        states.table_game = env.bridge.game
    return states


def is_bot(source: Any) -> bool:
    return hasattr(source, "step") and hasattr(source, "inform_action")


def spiel_state(node: Any) -> Any:
    """OpenSpiel's own state, without the recall and the history that a game may have been given."""
    return spiel_state(node._state) if hasattr(node, "_state") else node


class Uniform(Player):
    is_constant = True

    def policy(self, game: Game) -> Policy:
        return uniform_policy(game)

    def act(self, env: Environment) -> Act:
        def act(nodes: State) -> np.ndarray:
            legal = nodes.legal.numpy()
            return legal / legal.sum(1, keepdims=True)

        return act


class Networks(Player):
    needs_features = True

    def __init__(self, source: Network | Sequence[Network], output: str) -> None:
        self._source, self._output = source, output

    def policy(self, game: Game) -> Policy:
        observes = game.tree is not None and game.openspiel and only_observes(game.to_openspiel())
        bridge = open_environment(game, True, None).bridge if observes else Bridge(game)
        return bridge.policy(self._source, self._output, for_scoring=True)

    def reading_features_of(self, env: Environment) -> Player:
        if not env.num_features:  # as for a tabular trainer
            return self
        return Tabular(env.bridge.policy(self._source, self._output, for_scoring=True))

    def act(self, env: Environment) -> Act:
        networks = [self._source] * env.num_players if callable(self._source) else self._source
        if len(networks) != env.num_players:
            raise InputError(f"Give one network, or one for each of {env.num_players} players.")

        @torch.no_grad()
        def act(nodes: State) -> np.ndarray:
            network, features = networks[int(nodes.player[0])], env.observe(nodes, nodes.player)
            name = partial(_name, env, nodes)
            return network_strategy(network, features, nodes.legal, self._output, name)

        return act


class Trained(Player):
    """A trainer's average policy."""

    def __init__(self, learner: Learner) -> None:
        self._learner, self._home = learner, learner.env  # the environment that it was trained in
        # That environment supplies a user's features, so the one of the match needs none.
        given = self._home.own_features and (self._home.listed or not self._home.history)
        self.needs_features = self._home.num_features > 0 and not given

    def policy(self, game: Game) -> Policy:
        same = game is self._home.game
        policy = tabulate(self._learner, self._learner.average, for_scoring=same)
        return policy if same else as_policy(game, policy, widen=True)

    def is_listable(self, game: Game) -> bool:
        return self._home.exact

    def needs_states(self, env: Environment) -> bool:
        if env is not self._home and not env.is_same_game(self._home.content):
            raise InputError(
                f"The trainer is of {self._home.name}, and this is another game, {env.name}. Give "
                "the trainer's game, or its policy or networks."
            )
        return type(env) is not type(self._home)

    def act(self, env: Environment) -> Act:
        def act(nodes: State) -> np.ndarray:
            infosets = infosets_in(self._home, env, nodes)
            shares = self._learner.strategy(self._learner.average, infosets)
            return np.pad(shares, ((0, 0), (0, env.num_actions - shares.shape[1])))

        return act


class Tabular(Player):
    """A table of strategies: anything that `as_policy` takes."""

    is_constant = True

    def __init__(self, source: Any, is_solution: bool = False) -> None:
        self._source, self.is_solution = source, is_solution
        self._recalls_more = isinstance(source, Policy) and source.game.labels[0].recalls_more

    def policy(self, game: Game) -> Policy:
        return as_policy(game, self._source, widen=True)

    def needs_states(self, env: Environment) -> bool:
        return self._recalls_more and not env.recalls_deals

    def act(self, env: Environment) -> Act:
        policy = self._policy_in(env)
        strategies = [own.detach().cpu().double().numpy() for own in policy.strategies]
        for own, treeplex in zip(strategies, policy.game.treeplexes, strict=True):
            if own.ndim > 1:
                raise InputError("This is a batch of policies. Pick one first, as in solution[0].")
            if treeplex.ties is not None and not np.allclose(own, own[treeplex.ties]):
                raise InputError(
                    f"This policy remembers more than the infosets of {env.name} do, so episodes "
                    "cannot follow it. Score it exactly."
                )
        return table_reader(policy.game, strategies, env)

    def _policy_in(self, env: Environment) -> Policy:
        if (env.exact or env.table_game) and (env.recalls_deals or not self._recalls_more):
            return self.policy(env.table_game or env.game)
        if not isinstance(self._source, Policy):
            raise InputError(
                f"{env.name} is too large to list, so a {type(self._source).__name__} cannot be "
                "read as its policy. Give a solution, a trainer, a network or an OpenSpiel policy"
                f"{env.listing_remedy}."
            )
        return self._source


class OpenSpielPolicy(Tabular):
    def is_listable(self, game: Game) -> bool:
        return sum(game.payoff.shape) <= game.listing_limit

    def needs_states(self, env: Environment) -> bool:
        return not (env.exact and self.is_listable(env.game))

    def act(self, env: Environment) -> Act:
        if not isinstance(env, OpenSpielEnvironment):
            return super().act(env)
        return partial(_ask, self._source.action_probabilities, env)


class Bots(Player):
    """One of OpenSpiel's bots for each seat, or one that can take any. They only choose actions."""

    def __init__(self, source: Any) -> None:
        self._source = source

    def policy(self, game: Game) -> NoReturn:
        raise InputError(NO_PROBABILITIES)

    def act(self, env: Environment) -> NoReturn:
        raise InputError(NO_PROBABILITIES)

    def is_listable(self, game: Game) -> bool:
        return False

    def needs_states(self, env: Environment) -> bool:
        return True

    def by_seat(self, count: int) -> list[Any]:
        import pyspiel

        bots = self._source
        # A bot that C++ made for one seat does not say so, and may crash in another.
        if is_bot(bots) and type(bots) is not pyspiel.Bot and not hasattr(bots, "player_id"):
            return [bots] * count
        if is_bot(bots) or len(bots) != count or not all(map(is_bot, bots)):
            raise InputError(
                f"Give a list of {count} bots: one made for each seat, in their order."
            )
        return list(bots)


def table_reader(game: Game, tables: Sequence[np.ndarray], env: Environment) -> Act:
    """A function that reads the `tables` [S] of `game` at nodes of `env`, with 0 where illegal."""

    def rows(nodes: State) -> np.ndarray:
        player, legal = int(nodes.player[0]), nodes.legal.numpy()
        if env.exact:
            infosets = env.infoset_numbers(game, nodes)
        else:
            names = map(game.labels[player].name_at, nodes.data, env.names(nodes))
            found = (game.find_infoset(name, player) for name in names)
            infosets = np.array([numbers[0] for _, numbers in found])
        treeplex = game.treeplexes[player]
        blocks = np.searchsorted(treeplex.infoset_starts, infosets, "right") - 1
        if (treeplex.action_counts[blocks] != legal.sum(1)).any():
            raise InputError(f"This is a policy of {game.name}, not of {env.name}.")
        firsts = infosets + (treeplex.sequence_starts - treeplex.infoset_starts)[blocks]
        steps = (legal.cumsum(1) - 1) * legal * treeplex.widths[blocks, None]
        return tables[player][firsts[:, None] + steps] * legal

    return rows


def _ask(probabilities: Callable[[Any], Any], env: Environment, nodes: State) -> np.ndarray:
    """[n, A] from an OpenSpiel policy's `action_probabilities`."""
    import pyspiel

    shares = np.zeros((len(nodes), env.num_actions))
    for row, state in enumerate(nodes.data):
        try:
            given = probabilities(spiel_state(state))
        except (KeyError, IndexError, pyspiel.SpielError):
            raise InputError(
                f"The policy has no strategy for infoset {_name(env, nodes, row)!r}. Make it for "
                f"the turn-based form of {env.name}."
            ) from None
        legal = state.legal_actions()
        shares[row, legal] = [given.get(action, 0.0) for action in legal]
    columns = torch.from_numpy(shares).T
    check_probabilities(
        columns, columns.sum(0), lambda at: f"at infoset {_name(env, nodes, at)!r}", TOLERANCE
    )
    return shares


def _name(env: Environment, nodes: State, row: int) -> str:
    return env.names(nodes[row : row + 1])[0]
