"""What a sampler needs of a game.

Every method takes an array of n nodes. Shapes: F features, A distinct actions, J the infosets of
one player.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from functools import cached_property
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from torchcfr._util.memory import available, format_bytes
from torchcfr.core.game import Game
from torchcfr.core.tree import CHANCE
from torchcfr.deep.bridge import Bridge
from torchcfr.deep.identity import plays_digest
from torchcfr.errors import InputError

TERMINAL = -4  # as in OpenSpiel
MOST_SCORED = 10**8  # sequences; a score of more takes minutes and over 4 GB
MOST_RESTARTS = 10_000  # in a row, of an episode that chance ends before anyone acts
NODE_BYTES, MOST_BYTES = 1000, 2**31  # a guess for one node at work; the limit for one depth


class TimeStep(NamedTuple):
    """Of n episodes, with F features and A distinct actions.

    players: [n] who acts now.
    features, legal: [n, F] that player's information-state tensor, and [n, A] the legal actions.
    done: [n] whether the last action ended the episode. The first three are then of the next one.
    payoffs: [n, players] of the episodes that ended, and 0 for the others.
    """

    players: Any
    features: Any
    legal: Any
    done: Any
    payoffs: Any


class Environment(ABC):
    name: str
    identity: str  # its OpenSpiel string or a digest. Two games may have one string
    root: np.ndarray  # [1]
    num_features: int
    num_actions: int
    scale: float  # the largest absolute payoff
    constant_sum: float
    spiel: Any = None  # the `pyspiel.Game` that it follows, if its features or states come from one
    exact = True  # whether it has a `bridge`
    to_list = ""  # without a `bridge`: the end of a remedy that would give it one
    table_game: Game | None = None  # without a `bridge`: one in which to read a table of strategies
    forgets = False  # whether a policy may know more than the keys tell
    listed = False  # whether all its histories are in memory
    num_players, zero_sum = 2, True  # the samplers take no others
    num_clues = 64

    @abstractmethod
    def players(self, nodes: np.ndarray) -> np.ndarray:
        """[n] 0, 1, CHANCE or TERMINAL."""

    @abstractmethod
    def utilities(self, nodes: np.ndarray) -> np.ndarray:
        """[n] the first player's, at terminals."""

    @abstractmethod
    def chance_outcomes(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[n, k] chance's actions and their probabilities, which are padded with 0."""

    @abstractmethod
    def children(self, nodes: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """[n] the nodes that `actions` lead to."""

    @abstractmethod
    def keys(self, nodes: np.ndarray) -> np.ndarray:
        """[n] a number for the acting player's infoset, the same in every process and run."""

    @abstractmethod
    def observe(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The acting player's features [n, F] and legal actions [n, A]."""

    @abstractmethod
    def histories(self, nodes: np.ndarray) -> np.ndarray:
        """[n, 2F] both players' features."""

    def payoffs(self, nodes: np.ndarray, player: int) -> np.ndarray:
        """[n] any player's, at terminals."""
        return self.constant_sum - self.utilities(nodes) if player else self.utilities(nodes)

    def start(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """[count] the first nodes of new episodes at which a player acts."""
        nodes, over = self.root.repeat(count), np.arange(count)
        for _ in range(MOST_RESTARTS):
            nodes[over] = self._settle(self.root.repeat(len(over)), generator)
            if not len(over := over[self.players(nodes[over]) == TERMINAL]):
                return nodes
        raise InputError(f"Chance all but always ends {self.name} before anyone acts.")

    def advance(
        self, nodes: np.ndarray, actions: np.ndarray, generator: np.random.Generator
    ) -> TimeStep:
        """Move `nodes` in place, by legal `actions` [n] in int64, to where a player acts next.

        It needs an environment that has all the features that its game has.
        """
        nodes[:] = self._settle(self.children(nodes, actions), generator)
        done = self.players(nodes) == TERMINAL
        payoffs = np.zeros((len(nodes), self.num_players), np.float32)
        payoffs[done] = np.stack([self.payoffs(nodes[done], p) for p in range(self.num_players)], 1)
        nodes[done] = self.start(int(done.sum()), generator)
        return TimeStep(self.players(nodes).astype(np.int64), *self.observe(nodes), done, payoffs)

    def clues(self, nodes: np.ndarray) -> np.ndarray:
        """[n, `num_clues`] what a network can tell infosets by, in a game without features."""
        octets = self.keys(nodes).astype("<i8").view(np.uint8).reshape(-1, 8)
        return np.unpackbits(octets, 1).astype(np.float32) * 2 - 1

    @property
    def most_nodes(self) -> int:
        return MOST_BYTES // (NODE_BYTES + 4 * self.num_features)

    @property
    def visit_bytes(self) -> int:
        """A guess for a history at which a player acts, with the copies that learning makes."""
        return NODE_BYTES + 16 * self.num_features + 64 * self.num_actions

    def check_visits(self, count: int) -> None:
        """Refuse a sample before it exhausts the memory."""
        size = count * self.visit_bytes
        if size > MOST_BYTES and size > (free := available()):
            raise InputError(
                f"These episodes of {self.name} pass over {count:,} histories, too many for the "
                f"{format_bytes(free)} that is free. Lower episodes."
            )

    def is_like(self, content: Mapping[str, str]) -> bool:
        """Whether another environment's `content` is of this game."""
        shared = content.keys() & self.content.keys()
        return bool(shared) and all(content[key] == self.content[key] for key in shared)

    @cached_property
    def bridge(self) -> Bridge:
        """The whole game, which a large one builds only now."""
        raise InputError(
            f"{self.name} is too large to enumerate, so it has no exact exploitability, target "
            f"or table of strategies. Use exploitability_bound or match{self.to_list}."
        )

    def infoset_keys(self, player: int) -> np.ndarray:
        """[J] the key of each of the player's infosets in `bridge.game`."""
        raise NotImplementedError

    def observe_infosets(self, player: int, infosets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What `observe` gives at these of the player's infosets."""
        raise NotImplementedError

    def infosets(self, player: int, keys: np.ndarray) -> np.ndarray:
        """[n] the numbers of the player's infosets with these keys. Of tied ones, the first."""
        known, order = self._sorted_keys[player]
        return order[np.searchsorted(known, keys)]

    def names(self, nodes: np.ndarray) -> list[str]:
        """[n] of the acting player's infoset."""
        players, keys, labels = self.players(nodes), self.keys(nodes), self.bridge.game.labels
        numbers = np.zeros(len(nodes), np.int64)
        for player in (0, 1):
            numbers[players == player] = self.infosets(player, keys[players == player])
        return [labels[p].name(j) for p, j in zip(players.tolist(), numbers.tolist(), strict=True)]

    def _settle(self, nodes: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """`nodes` once chance has moved."""
        rows = np.arange(len(nodes))
        while len(rows := rows[self.players(nodes[rows]) == CHANCE]):
            outcomes, shares = self.chance_outcomes(nodes[rows])
            totals = shares.cumsum(1)
            drawn = (totals > generator.random((len(rows), 1)) * totals[:, -1:]).argmax(1)
            nodes[rows] = self.children(nodes[rows], outcomes[np.arange(len(rows)), drawn])
        return nodes

    def _check_fit(self, nodes: np.ndarray) -> None:
        if len(nodes) > self.most_nodes:
            raise InputError(
                f"These episodes of {self.name} reach {len(nodes):,} histories at one depth, too "
                "many to hold. Lower episodes, or sample outcomes, as outcome_mccfr and "
                "deep_pdcfr+ do."
            )

    @cached_property
    def _sorted_keys(self) -> list[tuple[np.ndarray, np.ndarray]]:
        both = [self.infoset_keys(player) for player in (0, 1)]
        return [(keys[order], order) for keys in both for order in [keys.argsort(kind="stable")]]

    @cached_property
    def content(self) -> dict[str, str]:
        """Digests that tell it from other games, whatever it was called."""
        return {"plays": plays_digest(self)}


def hash_keys(players: Iterable[int], names: Iterable[bytes]) -> np.ndarray:
    digests = (
        blake2b(name, digest_size=8, salt=bytes([player])).digest()
        for player, name in zip(players, names, strict=True)
    )
    return np.frombuffer(b"".join(digests), "<i8").astype(np.int64)
