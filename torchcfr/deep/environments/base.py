"""A simulator with what training needs beside its rules: keys, sizes and the way to exact scores.

Shapes: n episodes, P players, F features, A distinct actions, J the infosets of one player.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence, Sized
from functools import cache, cached_property
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from torchcfr._util.memory import require_memory
from torchcfr.core.game import Game
from torchcfr.deep.bridge import Bridge
from torchcfr.deep.environments.compiled_rules import CompiledRules
from torchcfr.deep.environments.digests import features_digest, plays_digest
from torchcfr.deep.networks import mlp
from torchcfr.deep.poker.scoring import ChunkedPlay
from torchcfr.errors import InputError
from torchcfr.games.simulated.history import SpielHistory
from torchcfr.games.simulated.plays import random_plays, seems_larger
from torchcfr.games.simulator import CHANCE, TERMINAL, Simulator, State

MOST_SCORED = 10**8  # sequences; a score of more takes minutes and over 4 GB
MOST_RESTARTS = 10_000  # in a row, of an episode that chance ends before anyone acts
NODE_BYTES, MOST_BYTES = 1000, 2**31  # a guess for one node at work; the limit for one depth
LARGE = 10**7  # histories of a large game; well above the limit of listing, as they are estimated
MEASURED_PLAYS = 10  # random plays from which the length of an episode is estimated
WIDE = 2048  # features of all players together, beyond which the defaults are lowered to fit memory


class TimeStep(NamedTuple):
    """What n episodes show before an action, with F features and A distinct actions.

    players: [n] who acts now.
    features, legal: [n, F] that player's information-state tensor, and [n, A] the legal actions.
    done: [n] whether the last action ended the episode. The fields above are then of a new one.
    payoffs: [n, players] of the episodes that ended, and 0 for the others.
    """

    players: Any
    features: Any
    legal: Any
    done: Any
    payoffs: Any


class InfosetBatch(NamedTuple):
    key: np.ndarray  # [n]
    player: np.ndarray  # [n]
    features: np.ndarray  # [n, F]
    legal: np.ndarray  # [n, A]
    state: State | None = None  # [n] a history in each, unless they come from a listed game

    def rows(self, device: torch.device, which: Any = slice(None)) -> dict[str, torch.Tensor]:
        """The columns that a strategy reads, of all infosets or only some."""
        columns = {"key": self.key, "features": self.features, "legal": self.legal}
        return {name: torch.from_numpy(own[which]).to(device) for name, own in columns.items()}


class Environment(Simulator):
    """A game as the sampling algorithms see it. Each kind of game has a subclass.

    The players, legal actions and float64 payoffs of its states are on the CPU.
    """

    name: str
    identity: str  # an OpenSpiel string or a digest. Games with other payoffs may share a string
    num_players, num_key_features = 2, 64
    num_features: int
    num_actions: int
    scale: float  # the largest absolute payoff
    zero_sum = True  # whether it has two players, whose payoffs are known to have a constant sum
    constant_sum: float  # that sum
    spiel: Any = None  # the `pyspiel.Game` that the features or the states come from, if any

    listed = False  # whether all histories are in memory
    exact = True  # whether it has a `bridge`, and so exact scores
    listing_remedy = ""  # if not `exact`: how the user can make it so, as the end of a sentence
    table_game: Game | None = None  # if not `exact`: a game whose tabular policies can play here
    forgets = False  # whether two infosets of a policy may have one key here
    recalls_deals = False  # whether it is a poker whose keys tell the order of the deals

    own_features = False  # whether the features are not the game's, but from one of the next two
    given_features: Any = None  # a user's function of an infoset's name, or table
    history: SpielHistory | None = None  # makes features of OpenSpiel's latest observations

    @abstractmethod
    def keys(self, state: State) -> np.ndarray:
        """[n] a number for the acting player's infoset, the same in every process and run."""

    def default_network(self, inputs: int, outputs: int, hidden: Sequence[int]) -> nn.Module:
        return mlp(inputs, outputs, hidden)

    def chunked_play(self, learner: Any, play: Any) -> ChunkedPlay | None:
        """In a built poker, the learner's `play` in a form that scores a few boards at a time."""
        return None

    def compiled_rules(self) -> CompiledRules | None:
        """The rules for MCCFR's kernels. With None, MCCFR steps through the game in Python."""
        return None

    def infoset_batch(self, state: State, keys: np.ndarray | None = None) -> InfosetBatch:
        """The acting players' infosets, whose `keys` may be known."""
        features = self.observe(state, state.player).numpy(force=True)
        keys = self.keys(state) if keys is None else keys
        return InfosetBatch(keys, state.player.numpy(), features, state.legal.numpy(), state)

    def histories(self, state: State) -> np.ndarray:
        """[n, P × F] every player's features."""
        rows, players = np.indices((len(state), self.num_players), np.int64).reshape(2, -1)
        features = self.observe(state[rows], torch.from_numpy(players)).numpy(force=True)
        return features.reshape(len(state), self.num_players * self.num_features)

    def first_position(self) -> "Position":
        return Position(self, self.start(1))

    def new_episodes(self, count: int, generator: np.random.Generator) -> State:
        """New episodes, each at its first decision."""
        state = self.resolve_chance(self.start(count), generator)
        for _ in range(MOST_RESTARTS):
            if not len(over := np.flatnonzero(state.player.numpy() == TERMINAL)):
                return state
            state = replaced(state, over, self.resolve_chance(self.start(len(over)), generator))
        raise self.nobody_acts()

    def nobody_acts(self) -> InputError:
        return InputError(f"{self.name} all but always ends before anyone has to act.")

    def resolve_chance(self, state: State, generator: np.random.Generator) -> State:
        """`state` once chance has moved."""
        if not len(rows := np.flatnonzero(state.player.numpy() == CHANCE)):
            return state
        parts, places = [state], np.arange(len(state))
        drawing, size = state[rows], len(state)
        while len(rows):
            totals = self.chances(drawing).numpy().cumsum(1)
            drawn = (totals > generator.random((len(rows), 1)) * totals[:, -1:]).argmax(1)
            parts.append(moved := self.step(drawing, torch.from_numpy(drawn)))
            places[rows], size = size + np.arange(len(rows)), size + len(rows)
            again = moved.player.numpy() == CHANCE
            drawing, rows = moved if again.all() else moved[again], rows[again]
        return State.cat(parts)[places]

    def advance(
        self, state: State, actions: np.ndarray, generator: np.random.Generator
    ) -> tuple[State, TimeStep]:
        """Take the legal `actions` [n], in int64, and go on to the next decisions.

        An episode that ends is replaced by a new one. `state` may be overwritten. The environment
        must have been opened with its features.
        """
        state = self.resolve_chance(self.step(state, torch.from_numpy(actions)), generator)
        done, payoffs = state.player.numpy() == TERMINAL, np.zeros(state.payoffs.shape, np.float32)
        if len(over := np.flatnonzero(done)):
            payoffs[over] = state.payoffs.numpy()[over]
            state = replaced(state, over, self.new_episodes(len(over), generator))
        return state, self.time_step(state, done, payoffs)

    def time_step(self, state: State, done: np.ndarray, payoffs: np.ndarray) -> TimeStep:
        """The step shares no memory with `state`, since the user may write to the step."""
        features = self.observe(state, state.player)
        ends = map(torch.from_numpy, (done, payoffs))
        return TimeStep(state.player.clone(), features, state.legal.clone(), *ends)

    def require_features(self) -> None:
        if not self.num_features:
            raise InputError(
                f"{self.name} has no information-state tensors for a network to read. Give a "
                "function (player, infoset) that makes some, as features= in deep.train or "
                "deep.simulator, or use a tabular algorithm."
            )

    def key_features(self, state: State) -> np.ndarray:
        """[n, `num_key_features`] the bits of each key as ±1, for a game without features."""
        octets = self.keys(state).astype("<i8").view(np.uint8).reshape(-1, 8)
        return np.unpackbits(octets, 1).astype(np.float32) * 2 - 1

    @property
    def most_nodes(self) -> int:
        return MOST_BYTES // (NODE_BYTES + 4 * self.num_features)

    @property
    def visit_bytes(self) -> int:
        """A guess at the memory of one visit in a sample, with the copies that learning makes."""
        return NODE_BYTES + 16 * self.num_features + 64 * self.num_actions

    def check_visits(self, count: int) -> None:
        """Refuse a sample before it exhausts the memory."""
        if (size := count * self.visit_bytes) > MOST_BYTES:
            subject = f"A sample of {self.name} passes over {count:,} histories and"
            require_memory(size, "cpu", subject, "Lower episodes.")

    def check_legal(self, legal: np.ndarray, firsts: np.ndarray) -> None:
        """Refuse histories whose `legal` [n, A] is not that of the first [n] in their infoset."""
        if not self.listed and (legal != legal.take(firsts, 0)).any():
            raise InputError(
                f"In {self.name}, the legal actions differ within an infoset. Make them equal: "
                "torchcfr.check_simulator shows where."
            )

    def is_same_game(self, content: Mapping[str, str]) -> bool:
        """Whether another environment's `content` is of this game."""
        shared = content.keys() & self.content.keys()
        return bool(shared) and all(content[key] == self.content[key] for key in shared)

    @cached_property
    def bridge(self) -> Bridge:
        """The whole game, which a large one builds only now."""
        raise InputError(
            f"{self.name} is too large to enumerate, so it has no exact exploitability, target "
            f"or table of strategies. Use exploitability_bound or match{self.listing_remedy}."
        )

    @property
    def game(self) -> Game:
        """The game in sequence form, in which policies are scored."""
        return self.bridge.game

    def infoset_numbers(self, game: Game, state: State) -> np.ndarray:
        """[n] the numbers that the infosets have in `game`. One player acts in all episodes."""
        return self.infosets(int(state.player[0]), self.keys(state))

    def infoset_keys(self, player: int) -> np.ndarray:
        """[J] the key of each of the player's infosets in `bridge.game`."""
        raise NotImplementedError

    def observe_infosets(self, player: int, infosets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features [n, F] and the legal actions [n, A] at the player's `infosets` [n]."""
        raise NotImplementedError

    def infosets(self, player: int, keys: np.ndarray) -> np.ndarray:
        """[n] the numbers of the player's infosets with these keys. Of tied ones, the first."""
        known, order = self._sorted_keys[player]
        return order[np.searchsorted(known, keys)]

    def names(self, state: State) -> list[str]:
        """[n] the name of the acting player's infoset."""
        players, keys, labels = state.player.numpy(), self.keys(state), self.bridge.game.labels
        numbers = np.zeros(len(state), np.int64)
        for player in range(self.num_players):
            numbers[players == player] = self.infosets(player, keys[players == player])
        return [labels[p].name(j) for p, j in zip(players.tolist(), numbers.tolist(), strict=True)]

    def _state(self, nodes: Any, players: np.ndarray, legal: np.ndarray, ends: Any) -> State:
        """`ends` has the payoffs at the k terminal `nodes`: [k, P], or the first player's [k]."""
        payoffs, over = np.zeros((len(players), self.num_players)), players == TERMINAL
        if np.ndim(ends) == 1:
            payoffs[:, 0][over], payoffs[:, 1][over] = ends, self.constant_sum - ends
        else:
            payoffs[over] = ends
        arrays = players.astype(np.int64, copy=False), legal, payoffs
        return State(nodes, *map(torch.from_numpy, arrays))

    def _check_fit(self, nodes: Sized) -> None:
        if len(nodes) > self.most_nodes:
            raise InputError(
                f"These episodes of {self.name} reach {len(nodes):,} histories at one depth, too "
                "many to hold. Lower episodes, or sample outcomes, as outcome_mccfr and "
                "deep_pdcfr+ do."
            )

    @cached_property
    def _sorted_keys(self) -> list[tuple[np.ndarray, np.ndarray]]:
        each = map(self.infoset_keys, range(self.num_players))
        return [(keys[order], order) for keys in each for order in [keys.argsort(kind="stable")]]

    @cached_property
    def content(self) -> dict[str, str]:
        """Digests that tell this game from others, whatever its name."""
        return {"plays": plays_digest(self)}

    @cached_property
    def features_digest(self) -> str:
        """A digest of `own_features`, or "" if the features are the game's."""
        return features_digest(self) if self.own_features and self.num_features else ""


def replaced(state: State, rows: np.ndarray, others: State) -> State:
    """`state` with the `others` in these `rows`."""
    places = np.arange(len(state))
    places[rows] = len(state) + np.arange(len(rows))
    return State.cat([state, others])[places]


def hash_keys(players: Iterable[int], names: Iterable[bytes]) -> np.ndarray:
    """[n] the keys of infosets, from their players and names."""
    digests = []
    for player, name in zip(players, names, strict=True):
        (hashed := _salted(player).copy()).update(name)
        digests.append(hashed.digest())
    return np.frombuffer(b"".join(digests), "<i8").astype(np.int64)


@cache
def _salted(player: int) -> blake2b:
    """To copy a hash is quicker than to begin one."""
    return blake2b(digest_size=8, salt=bytes([player]))


def is_large(env: Environment) -> bool:
    return seems_larger(env, LARGE)


def episodes_at_once(env: Environment) -> int:
    """How many episodes a sample can hold in about 2 GB, if no two share a history."""
    visits = sum(int((state.player >= 0).sum()) for state, *_ in random_plays(env, MEASURED_PLAYS))
    return max(1, int(MOST_BYTES / env.visit_bytes / (1 + visits / MEASURED_PLAYS)))


def within_memory(env: Environment, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The `defaults`, with fewer episodes and rows if wide features would take over a few GB."""
    if env.num_players * env.num_features <= WIDE:
        return dict(defaults)
    copies = 2 * env.num_players  # a transition has all features, before and after
    most = {"episodes": episodes_at_once(env), "capacity": MOST_BYTES // env.visit_bytes}
    lowered = {
        k: min(defaults[k], max(1, most[k] // copies)) for k in most.keys() & defaults.keys()
    }
    return dict(defaults) | lowered


class Position:
    """One history, for the adapters, which play single episodes.

    This class steps a batch of one. An environment may have a quicker subclass.
    """

    move: int | None = None  # if known, a number for the infoset or for chance's distribution

    def __init__(self, env: Environment, state: State) -> None:
        self._env, self._state, self.player = env, state, int(state.player)

    def state(self) -> State:
        return self._state

    def child(self, action: int) -> "Position":
        return Position(self._env, self._env.step(self._state, torch.tensor([action])))

    def legal(self) -> np.ndarray:
        """[A] the legal actions. The caller must not write to them."""
        return self._state.legal.numpy()[0]

    def features(self, player: int) -> np.ndarray:
        """[F], or the `key_features` in a game that has none."""
        env, state = self._env, self.state()
        if not env.num_features:
            return env.key_features(state)[0]
        players = state.player if player == self.player else torch.tensor([player])
        return env.observe(state, players).numpy(force=True)[0]

    def payoffs(self) -> list[float]:
        """[P] the payoffs at a terminal."""
        return self._state.payoffs[0].tolist()
