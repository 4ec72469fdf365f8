"""Liar's Dice as an environment. Chance deals each player's roll in one move.

From its lowest bit, a node has each player's hand + 1 in 16 bits (0 until it is dealt), and then
the actions so far, one bit each. A key is a node without the other player's hand. Saved runs hold
keys, so this layout must not change.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfr.deep.bridge import Bridge
from torchcfr.deep.environments.base import MOST_SCORED, TimeStep
from torchcfr.deep.environments.compiled_rules import CompiledRules, Node, first_above
from torchcfr.deep.environments.rules import RulesEnvironment
from torchcfr.games.public.dice import LiarsDice
from torchcfr.games.simulator import CHANCE, TERMINAL, State

HAND_BITS, HAND, BIDS_AT = 16, 2**16 - 1, 32
HIDDEN = np.array([HAND << HAND_BITS, HAND])  # from each player


class DiceEnvironment(RulesEnvironment):
    def __init__(self, game: LiarsDice, tensors: bool) -> None:
        self.name, self.spiel, self.constant_sum = game.name, game.to_openspiel(), game.constant_sum
        self.identity, self.root = str(self.spiel), np.zeros(1, np.int64)
        self._game, self._bids, hands = game, game.dice.num_bids, len(game.dice.rolls)
        first = np.concatenate([game.features(player, slice(hands)) for player in (0, 1)])
        self.num_features, self.num_actions = first.shape[1] * tensors, self._bids + 1
        self._hand_columns = first[:, : -self.num_actions].nonzero()[1].reshape(2, hands, -1).copy()
        self.exact = sum(game.payoff.shape) <= MOST_SCORED
        self._payoffs = game.payoff.payoffs.double().numpy().reshape(-1, hands, hands)
        self._deal = game.payoff.weights.double().numpy().reshape(hands, hands)
        calls = [(bid, caller) for bid in range(self._bids) for caller in (0, 1)][1:]
        payoffs = [2 * (game.dice.holds(bid) == caller) - 1 for bid, caller in calls]
        same_deal = np.allclose(self._deal, game.dice.deal(), atol=0)
        self.original = same_deal and np.array_equal(self._payoffs, payoffs)
        self.scale = float(np.abs(self._payoffs).max()) or 1.0
        # [bids + 1, A] by the number of bids that are too low. The first decision has no call.
        self._legal = ~np.tri(self._bids + 1, k=-1, dtype=bool)
        self._legal[0, -1] = False

    def state_of(self, nodes: np.ndarray) -> State:
        over = nodes >> BIDS_AT + self._bids > 0
        players = np.where(over, TERMINAL, np.where(nodes >> HAND_BITS & HAND, turn(nodes), CHANCE))
        return self._state(nodes, players, self.legal(nodes), self._utilities(nodes[over]))

    def step(self, state: State, actions: Tensor) -> State:
        self._check_fit(nodes := state.data)
        moves = actions.numpy()
        dealt = moves + 1 << HAND_BITS * (nodes > 0)
        added = np.where(nodes >> HAND_BITS & HAND, 1 << BIDS_AT + moves, dealt)
        return self.state_of(nodes | added)

    def chances(self, state: State) -> Tensor:
        return torch.from_numpy(self._hand_chances.take(state.data, 0))

    def advance(
        self, state: State, actions: np.ndarray, generator: np.random.Generator
    ) -> tuple[State, TimeStep]:
        from torchcfr.deep.environments.dice_kernels import observe

        nodes, step, (deals, totals) = state.data, self._blank_step(len(actions)), self._deals
        step.done[:], step.payoffs[:], step.features[:] = actions == self._bids, 0, 0
        nodes |= 1 << BIDS_AT + actions
        payoffs = self._utilities(nodes.take(calls := np.flatnonzero(step.done)))
        step.payoffs[:, 0][calls], step.payoffs[:, 1][calls] = payoffs, self.constant_sum - payoffs
        drawn = totals.searchsorted(generator.random(len(calls)) * totals[-1], "right")
        nodes[calls] = deals.take(drawn)
        observe(self._hand_columns, HAND_BITS, nodes, step)
        return self._filled(nodes, step)

    def compiled_rules(self) -> CompiledRules:
        payoffs, ends = np.array(self._payoffs, order="C"), self._hand_chances.cumsum(1).ravel()
        tables = Dice(int(self._bids), ends, payoffs, float(self.constant_sum))
        return CompiledRules(tables, (0, 0), _turn, _child, _draw, _payoff)

    def keys_of(self, nodes: np.ndarray, players: np.ndarray) -> np.ndarray:
        return nodes & ~HIDDEN[players]

    def features(self, keys: np.ndarray) -> np.ndarray:
        from torchcfr.deep.environments.dice_kernels import write_features

        rows = np.zeros((len(keys), self.num_features), np.float32)
        write_features(self._hand_columns, HAND_BITS, self.num_actions, keys, rows)
        return rows

    def legal(self, keys: np.ndarray) -> np.ndarray:
        return self._legal.take(_passed(keys), 0, mode="clip")

    def names(self, state: State) -> list[str]:
        """[n] the infosets' names, spelled from the keys: a table of all names may not fit."""
        hands, bids = self._game.labels[0].hands, self._game.public_tree.names

        def name(key: int) -> str:
            made = (text for bid, text in enumerate(bids) if key >> BIDS_AT + bid & 1)
            return " ".join([hands[(key & HAND or key >> HAND_BITS & HAND) - 1], *made])

        return [*map(name, self.keys(state).tolist())]

    def infoset_keys(self, player: int) -> np.ndarray:
        return self._infoset_keys[player]

    @cached_property
    def bridge(self) -> Bridge:
        return Bridge(self._game) if self.exact else super().bridge

    def _utilities(self, nodes: np.ndarray) -> np.ndarray:
        """[n] the first player's payoffs, after a call."""
        top = _passed(nodes ^ 1 << BIDS_AT + self._bids) - 1
        # The matrices are by the highest bid and the caller. Only one can call the lowest bid.
        matrices = np.maximum(2 * top - turn(nodes), 0)
        return self._payoffs[matrices, (nodes & HAND) - 1, (nodes >> HAND_BITS & HAND) - 1]

    def _actions(self, history: list[int]) -> list[int]:
        count, rolls = self._game.dice.numdice, (self._game.dice.rolls - 1).tolist()
        hands = [rolls.index(sorted(history[first : first + count])) for first in (0, count)]
        return hands + history[2 * count :]

    @cached_property
    def _hand_chances(self) -> np.ndarray:
        """[1 + H, H] the first hand's distribution, and then the second's given each first."""
        weights = np.vstack([self._deal.sum(1), self._deal])
        return weights / np.maximum(weights.sum(1, keepdims=True), np.finfo(float).tiny)

    @cached_property
    def _deals(self) -> tuple[np.ndarray, np.ndarray]:
        """[H × H] the node after each deal, and the running total of their probabilities."""
        first, second = np.indices(self._deal.shape, np.int64).reshape(2, -1) + 1
        return first | second << HAND_BITS, self._deal.cumsum()

    @cached_property
    def _infoset_keys(self) -> list[np.ndarray]:
        hands = np.arange(1, len(self._deal) + 1)
        decisions = self._game.public_tree.labels
        bids = (labels.masks.astype(np.int64)[:, None] << BIDS_AT for labels in decisions)
        return [(masks | hands << HAND_BITS * player).ravel() for player, masks in enumerate(bids)]


def turn(nodes: np.ndarray) -> np.ndarray:
    """[n] whose turn it is: the parity of the number of actions so far."""
    bits = nodes >> BIDS_AT
    for shift in (16, 8, 4):
        bits ^= bits >> shift
    return 0x6996 >> (bits & 15) & 1  # the parity of each number below 16


def _passed(nodes: np.ndarray) -> np.ndarray:
    """[n] the highest action so far + 1."""
    return np.frexp(nodes >> BIDS_AT)[1]


class Dice(NamedTuple):
    """The compiled rules' tables. Their node's second word is 2 × (highest bid + 1) + who acts."""

    bids: int
    ends: np.ndarray  # the running totals along each row of `_hand_chances`, flat
    payoffs: np.ndarray
    constant_sum: float


def _turn(dice: Dice, node: Node) -> tuple[int, int, int]:
    passed, player = node[1] >> 1, node[1] & 1
    key, actions = node[0] & ~HIDDEN[player], dice.bids - passed + (passed > 0)
    if node[0] >> BIDS_AT + dice.bids:
        return TERMINAL, 0, 0
    return player if node[0] >> HAND_BITS & HAND else CHANCE, key, actions


def _child(dice: Dice, node: Node, k: int) -> Node:
    action = (node[1] >> 1) + k
    passed = node[1] >> 1 if action == dice.bids else action + 1
    return node[0] | 1 << BIDS_AT + action, 2 * passed + 1 - (node[1] & 1)


def _draw(dice: Dice, node: Node, u: float) -> tuple[Node, float]:
    first = node[0] * dice.payoffs.shape[1]
    place = first_above(dice.ends, first, first + dice.payoffs.shape[1] - 1, u)
    return (node[0] | place - first + 1 << HAND_BITS * (node[0] > 0), 0), dice.ends[place]


def _payoff(dice: Dice, node: Node, player: int) -> float:
    matrix = max(2 * ((node[1] >> 1) - 1) - (node[1] & 1), 0)
    utility = dice.payoffs[matrix, (node[0] & HAND) - 1, (node[0] >> HAND_BITS & HAND) - 1]
    return dice.constant_sum - utility if player else utility
