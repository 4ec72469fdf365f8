"""The body of a .efg file: its nodes, in preorder."""

import logging
import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchcfr._util.inputs import check_probabilities
from torchcfr._util.text import numbered
from torchcfr.core.game import Game
from torchcfr.core.histories import brief
from torchcfr.core.tree import CHANCE, TreeBuilder, distinct
from torchcfr.errors import InputError
from torchcfr.games.formats.gambit.outcomes import ConstantSum, Outcome, read_outcome
from torchcfr.games.formats.gambit.tokens import Tokens
from torchcfr.games.limits import MAX_FILE_DEPTH, over_budget
from torchcfr.games.trees.game import tree_game

log = logging.getLogger("torchcfr")

NODE_KINDS = ("p", "c", "t")


class StatedInfoset(NamedTuple):
    key: str  # "player:number", as the file counts them. Labels may be empty, or repeat.
    label: str
    actions: list[str]
    probabilities: list[float]  # of chance's
    position: int


def read_extensive(tokens: Tokens, players: int, max_histories: int) -> Game:
    tokens.optional_string()
    reader = _Reader(tokens, players)
    reader.read_nodes(max_histories)
    if rest := tokens.take():
        if rest in NODE_KINDS and tokens.at_string:
            raise tokens.error(
                "A node follows the complete tree. Remove it, or add the action that leads to it."
            )
        log.warning(tokens.error("The text after the last node is ignored."))
    tree = replace(reader.builder.build(), move_names=reader.move_names())
    if (total := reader.constant.value) is None:
        return tree_game(tree, tokens.path.name)
    tree = replace(tree, utility=tree.utility[:, 0].copy())
    return replace(tree_game(tree, tokens.path.name), constant_sum=total)


class _Reader:
    def __init__(self, tokens: Tokens, players: int) -> None:
        self.tokens, self.builder, self.constant = tokens, TreeBuilder(), ConstantSum(players)
        self._players = players
        self._infosets: dict[str, StatedInfoset] = {}
        self._moves: dict[str, int] = {}  # of the players' infosets
        self._last_move = -1
        self._outcomes: dict[int, tuple[Outcome, int]] = {}

    def read_nodes(self, max_histories: int) -> None:
        tokens, builder = self.tokens, self.builder
        stack = [(0, 0, Outcome((0,) * self._players))]  # node, depth, the outcomes above it
        path: dict[int, None] = {}  # the moves above the node, in order
        while stack:
            node, depth, earned = stack.pop()
            if tokens.next not in NODE_KINDS:
                raise tokens.unexpected("a node (p, c or t)")
            kind = tokens.take()
            tokens.string("the node's name")
            move = None if kind == "t" else self._move(kind)
            if outcome := self._outcome():
                earned = earned.plus(outcome)
            if move is None:
                self.constant.add(earned)
                builder.pay(node, earned.payoffs)
                continue
            while len(path) > depth:
                path.popitem()
            if move in path:
                raise tokens.error(
                    f"The infoset {brief(self.move_names()[move])} lies twice on one path (an "
                    "absent-minded player), which has no sequence form. Split the infoset."
                )
            path[move] = None
            stack += [(child, depth + 1, earned) for child in builder.expand(node, move)[::-1]]
            if builder.num_nodes > max_histories:
                raise tokens.error(over_budget(max_histories))
            if depth >= MAX_FILE_DEPTH:
                raise tokens.error(
                    f"The tree is deeper than {MAX_FILE_DEPTH:,} moves. Shorten the game."
                )

    def move_names(self) -> list[str]:
        """An infoset goes by its label if no other has it, and with its key otherwise."""
        infosets = [self._infosets[key] for key in self._moves]
        uses = Counter(infoset.label for infoset in infosets)
        texts = [
            label if label and uses[label] == 1 else f"{label} {key}".lstrip()
            for key, label, *_ in infosets
        ]
        names = dict(zip(self._moves.values(), distinct(texts), strict=True))
        return [names.get(move, "") for move in range(self._last_move + 1)]

    def _move(self, kind: str) -> int:
        """Each chance node gets a move of its own, so that it can be replaced on its own."""
        tokens = self.tokens
        owner = "chance" if kind == "c" else tokens.integer("the player's number")
        if owner not in ("chance", *range(1, self._players + 1)):
            raise tokens.error(f"There is no player {owner}. Use 1 to {self._players}.")
        infoset = self._infoset(f"{owner}:{tokens.integer('the number of an infoset')}", kind)
        if infoset.key in self._moves:
            return self._moves[infoset.key]
        actions = numbered(infoset.actions, 1)
        if kind == "c":
            move = self.builder.add_move(CHANCE, "", actions, probabilities=infoset.probabilities)
        else:
            move = self._moves[infoset.key] = self.builder.add_move(int(owner) - 1, "", actions)
        self._last_move = move
        return move

    def _infoset(self, key: str, kind: str) -> StatedInfoset:
        tokens = self.tokens
        label, position, known = tokens.optional_string(), tokens.position, self._infosets.get(key)
        if tokens.next != "{":
            if known is None:
                raise tokens.unexpected(f"the actions of infoset {key}, which is not defined yet")
            return known
        shares: list[float] = []

        def action() -> str:
            name = tokens.string("an action's name")
            if kind == "c":
                shares.append(tokens.number("the action's probability"))
            return name

        if not (actions := tokens.braced(action)):
            raise tokens.error(f"Infoset {key} has no actions. Give it one, or make it terminal.")
        stated = StatedInfoset(key, label, actions, self._normalized(shares), position)
        if known is None:
            return self._infosets.setdefault(key, stated)
        for field in ("actions", "probabilities"):
            if (here := getattr(stated, field)) != (there := getattr(known, field)):
                raise tokens.error(
                    f"The {field} of infoset {key} disagree: {brief(tuple(here))} here but "
                    f"{brief(tuple(there))} on line {tokens.line(known.position)}. Make them equal."
                )
        return known

    def _normalized(self, shares: list[float]) -> list[float]:
        total = math.fsum(shares)
        try:
            numbers = np.array(shares), np.array(total)
            check_probabilities(*numbers, lambda _: "of chance")
        except InputError as error:
            raise self.tokens.error(f"{error} A third is 1/3.") from None
        return [share / total for share in shares]

    def _outcome(self) -> Outcome | None:
        tokens = self.tokens
        number = tokens.integer("the number of an outcome (0 for none)")
        tokens.optional_string()
        if not tokens.skip("{"):
            if number and number not in self._outcomes:
                raise tokens.error(
                    f"Outcome {number} is not defined. Give its name and payoffs at its first use"
                    + ("." if tokens.next else ", or check that the file is not truncated.")
                )
            return self._outcomes[number][0] if number else None
        stated = read_outcome(tokens, self._players)
        if not number and any(stated.payoffs):
            raise tokens.error("Outcome 0 means none and cannot have payoffs. Use another number.")
        known, position = self._outcomes.setdefault(number, (stated, tokens.position))
        if stated != known:
            raise tokens.error(
                f"The payoffs of outcome {number} disagree with those on line "
                f"{tokens.line(position)}. Make them equal, or use another number."
            )
        return known
