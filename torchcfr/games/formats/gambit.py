"""Gambit's files: .efg for games in extensive form, and .nfg for those in normal form."""

import logging
import math
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import accumulate, repeat
from operator import add, mul
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchcfr._util.inputs import check_probabilities
from torchcfr._util.spreadsheets import MAX_DIGITS
from torchcfr._util.text import at_line, numbered, read_text
from torchcfr.core.game import Game
from torchcfr.core.histories import brief
from torchcfr.core.tree import CHANCE, TreeBuilder, distinct
from torchcfr.errors import InputError
from torchcfr.games.limits import MAX_EXPONENT, MAX_FILE_DEPTH, MAX_PAYOFF, MAX_PLAYERS, over_budget
from torchcfr.games.matrix import matrix_game
from torchcfr.games.trees.game import tree_game

Item = TypeVar("Item")

_STRING = r'"(?:[^"\\]++|\\.)*+"'
# OpenSpiel names its first player Pl0 and does not escape quotes. In its files, a string ends only
# at a quote that a string, a brace, a number or a node follows.
_BY_OPENSPIEL = re.compile(r'EFG 2 R "[^\n]*" \{ "Pl0" ')
_UNESCAPED_STRING = r'"(?:[^"]++|"(?!\s*+\Z|\s++(?:[-.\d"{}]|[cpt]\s+")))*+"'
_TOKEN = r'STRING|[^\s{},"]+|\S'
# A node of an .efg file. A field that is missing matches as empty, so that errors can point to it.
_NODE = r"""
    (?: (?P<moves> (?P<decides> p) | c) | t) END \s*+
    (?P<name> STRING?) \s*+
    (?(decides) (?P<player> WHOLE?) \s*+)
    (?(moves) (?P<infoset> WHOLE?) \s*+ (?P<label> STRING?) \s*+ (?P<actions> BRACED?) \s*+)
    (?P<outcome> WHOLE?) \s*+ STRING? \s*+ (?P<payoffs> BRACED?) \s*+
"""
_PARTS = {
    "BRACED": r'\{ (?: [^"}]++ | STRING )*+ \}?',
    "WHOLE": r"[0-9]++ END",
    "END": r'(?![^\s{},"])',  # of a token
}
_NUMBER = re.compile(r"[+-]?(?:\d+/(\d+)|(?:\d+\.?\d*|\.\d+)(?:[eE]([+-]?\d+))?)", re.ASCII)
# Numbers that are within every limit, and so small that floats add two whole ones exactly.
_DECIMALS = re.compile(r"(?:-?+[0-9]{1,15}+(?:\.[0-9]{0,25}+)?+(?:e-\d\d?)?\s++)++", re.ASCII)
# The relative error that a payoff may have been written with, unless it is a whole number.
ROUNDING = 1e-10
log = logging.getLogger("torchcfr")

NODE_KINDS = ("p", "c", "t")
MOST_PLAYERS = 30  # each has an axis of an array


class Tokens:
    """The words, numbers, strings and braces of a file, with one token of lookahead."""

    def __init__(self, text: str, path: Path) -> None:
        self.path, self.text = path, text
        self._string = _UNESCAPED_STRING if _BY_OPENSPIEL.match(text) else _STRING
        self._token = self.pattern(_TOKEN)
        self.next = ""  # the token that `take` returns; empty at the end of the file
        self.position = self.next_position = 0  # of the token last taken, and of the next
        self.seek(0)

    def pattern(self, source: str) -> re.Pattern[str]:
        """The regular expression `source`, with each word in capitals replaced by its pattern."""
        for word, part in (_PARTS | {"STRING": self._string}).items():
            source = source.replace(word, f"(?:{part})")
        return re.compile(source, re.VERBOSE | re.DOTALL)

    def seek(self, position: int) -> "Tokens":
        """Go on from the character `position`."""
        self._matches = self._token.finditer(self.text, position)
        self.next_position = position
        self.take()
        return self

    def take(self) -> str:
        token, self.position = self.next, self.next_position
        if match := next(self._matches, None):
            self.next, self.next_position = match[0], match.start()
        else:
            self.next, self.next_position = "", len(self.text)
        return token

    def skip(self, token: str) -> bool:
        """Take the next token if it is `token`, and say whether it was."""
        return self.next == token and bool(self.take())

    def keyword(self, *choices: str) -> str:
        if self.next not in choices:
            raise self.unexpected(" or ".join(map(repr, choices)))
        return self.take()

    @property
    def at_string(self) -> bool:
        return self.next[:1] == '"' and len(self.next) > 1

    def string(self, what: str) -> str:
        if not self.at_string:
            raise self.unexpected(f"{what} in quotes")
        return _unquoted(self.take())

    def optional_string(self) -> str:
        return self.string("a name") if self.at_string else ""

    def integer(self, what: str) -> int:
        if not (self.next.isascii() and self.next.isdigit()):
            raise self.unexpected(what)
        return int(self.short(self.take()))

    def number(self, what: str) -> float:
        """The next number. A whole one is an int, so that sums are exact at any size."""
        if not (match := _NUMBER.fullmatch(self.short(self.next))):
            raise self.unexpected(what)
        token, (denominator, exponent) = self.take(), match.groups()
        if denominator and not int(denominator):
            raise self.error(f"{brief(token)} divides by zero. Correct the fraction.")
        if exponent and abs(int(exponent)) > MAX_EXPONENT:
            raise self.error(f"The exponent of {brief(token)} exceeds ±{MAX_EXPONENT}. Rescale it.")
        value: Any = Fraction(token) if denominator else float(token)
        if abs(value) > MAX_PAYOFF:
            raise self.error(f"{brief(token)} exceeds the limit of {MAX_PAYOFF:g}. Rescale it.")
        if abs(value) >= 2**53:
            value = Fraction(token)
        return _exact(value)

    def decimals(self, count: int) -> np.ndarray | None:
        """Take the rest of the file at once if it is `count` plain numbers; otherwise None."""
        rest = self.text[self.next_position :] + " "
        if not _DECIMALS.fullmatch(rest) or len(numbers := np.fromstring(rest, sep=" ")) != count:
            return None
        self.seek(len(self.text))
        return numbers + 0.0  # -0 is 0

    def braced(self, read: Callable[[], Item]) -> list[Item]:
        """The items between two braces, each taken by a call of `read`."""
        self.keyword("{")
        items = []
        while not self.skip("}"):
            items.append(read())
        return items

    def line(self, position: int) -> int:
        return 1 + self.text.rstrip().count("\n", 0, position)

    def error(self, message: str, position: int | None = None) -> InputError:
        """An error at `position`, or at the token last taken."""
        return at_line(
            self.path, self.line(self.position if position is None else position), message
        )

    def unexpected(self, what: str) -> InputError:
        if not self.next:
            message = f"The file ends where {what} should follow. Check that it is not truncated."
        elif self.next == '"':
            message = "A quote is never closed. Close it, or check that the file is not truncated."
        else:
            message = (
                f"Expected {what}, not {brief(self.next)}. Correct the file here or just above."
            )
        return self.error(message, self.next_position)

    def short(self, token: str) -> str:
        if len(token) > MAX_DIGITS:
            raise self.error(f"A number has more than {MAX_DIGITS} characters. Round it.")
        return token


def _unquoted(string: str) -> str:
    return string[1:-1].replace('\\"', '"')


def _exact(value: float) -> float:
    return int(value) if value == int(value) else float(value)


class Outcome(NamedTuple):
    """The payoffs that a file gives at a node, or their sum along a path."""

    payoffs: tuple[float, ...]  # [players]; whole numbers are ints, and add exactly
    slack: float = 0  # how much of their sum may be due to rounding

    @classmethod
    def of(cls, payoffs: Sequence[float]) -> "Outcome":
        exact = isinstance(sum(payoffs), int)
        return cls(tuple(payoffs), 0 if exact else ROUNDING * sum(map(abs, payoffs)))

    def plus(self, other: "Outcome") -> "Outcome":
        return Outcome(tuple(map(add, self.payoffs, other.payoffs)), self.slack + other.slack)


def read_outcome(tokens: Tokens, players: int) -> Outcome:
    """Take the payoffs up to a closing brace, and the brace."""
    payoffs = []
    while not tokens.skip("}"):
        payoffs.append(tokens.number("a payoff or '}'"))
        tokens.skip(",")
    if len(payoffs) != players:
        raise tokens.error(
            f"The outcome has {len(payoffs)} payoff(s) for {players} player(s). Give one for each, "
            "with a point as the decimal mark."
        )
    return Outcome.of(payoffs)


class ConstantSum:
    """Finds out whether two players' payoffs have one sum at all terminals, up to rounding.

    Each outcome's sum is compared with the one that is known most precisely so far.
    """

    def __init__(self, players: int) -> None:
        self._holds = players == 2
        self._total: float = 0
        self._slack = math.inf

    @property
    def value(self) -> float | None:
        """The sum, without the rounding error of adding floats; None if there is no one sum."""
        if not self._holds:
            return None
        return float(f"{self._total:.15g}") if abs(self._total) > self._slack else 0.0

    def add(self, outcome: Outcome) -> None:
        total = sum(outcome.payoffs)
        self._holds &= abs(total - self._total) <= outcome.slack + self._slack
        if outcome.slack < self._slack:
            self._total, self._slack = total, outcome.slack

    def add_all(self, payoffs: np.ndarray) -> None:
        """The outcomes [n, players] of a whole game. If every sum is 0, one stands for all."""
        for row in payoffs if payoffs.sum(1).any() else payoffs[:1]:
            if not self._holds:
                break
            self.add(Outcome.of([*map(_exact, row.tolist())]))


def read_gambit(path: Path, max_histories: int) -> Game:
    """The game in an .efg or .nfg file. Its first word says which, whatever its suffix."""
    tokens = Tokens(read_text(path), path)
    kind = tokens.keyword("EFG", "NFG")
    tokens.keyword("2" if kind == "EFG" else "1")
    tokens.keyword("R", "D")
    tokens.string("the game's title")
    players = len(tokens.braced(lambda: tokens.string("a player's name")))
    if not 1 <= players <= MAX_PLAYERS:
        raise tokens.error(f"The game has {players} players. Give from 1 to {MAX_PLAYERS}.")
    return (read_extensive if kind == "EFG" else read_normal)(tokens, players, max_histories)


class StatedInfoset(NamedTuple):
    """An infoset as the file defines it, at the character `position`."""

    key: str  # "player:number", as the file counts them. Labels may be empty, or repeat.
    player: int
    label: str
    actions: list[str]
    probabilities: list[float]  # of chance's
    position: int


def read_extensive(tokens: Tokens, players: int, max_histories: int) -> Game:
    tokens.optional_string()
    reader = _ExtensiveParser(tokens, players)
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


class _ExtensiveParser:
    def __init__(self, tokens: Tokens, players: int) -> None:
        self.tokens, self.builder, self.constant = tokens, TreeBuilder(), ConstantSum(players)
        self._players = players
        self._infosets: dict[str, StatedInfoset] = {}
        self._moves: dict[str, int] = {}  # of the players' infosets
        self._last_move = -1
        self._outcomes: dict[int, tuple[Outcome, int]] = {}
        # Most nodes repeat the text of an earlier one's infoset or payoffs, which is read once.
        self._infoset_in: dict[tuple[str, ...], StatedInfoset] = {}
        self._outcome_in: dict[str, Outcome] = {}

    def read_nodes(self, max_histories: int) -> None:
        tokens, builder = self.tokens, self.builder
        match_node, position = tokens.pattern(_NODE).match, tokens.next_position
        nothing = Outcome((0,) * self._players)
        stack = [(0, 0, nothing)]  # node, depth, the outcomes above it
        path: dict[int, None] = {}  # the moves above the node, in order
        while stack:
            node, depth, earned = stack.pop()
            if not (fields := match_node(tokens.text, position)):
                raise tokens.seek(position).unexpected("a node (p, c or t)")
            tokens.position, position = position, fields.end()
            if not fields["name"]:
                raise self._missing(fields, "name", "the node's name in quotes")
            move = self._move(fields) if fields["moves"] else None
            if outcome := self._outcome(fields):
                earned = outcome if earned is nothing else earned.plus(outcome)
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
            children = builder.expand(node, move)
            stack += zip(children[::-1], repeat(depth + 1), repeat(earned))
            if children.stop > max_histories:
                raise tokens.error(over_budget(max_histories))
            if depth >= MAX_FILE_DEPTH:
                raise tokens.error(
                    f"The tree is deeper than {MAX_FILE_DEPTH:,} moves. Shorten the game."
                )
        tokens.seek(position)

    def move_names(self) -> list[str]:
        """Each move's name: an infoset's label, followed by its key unless the label is unique."""
        infosets = [self._infosets[key] for key in self._moves]
        uses = Counter(infoset.label for infoset in infosets)
        texts = [
            label if label and uses[label] == 1 else f"{label} {key}".lstrip()
            for key, _, label, *_ in infosets
        ]
        names = dict(zip(self._moves.values(), distinct(texts), strict=True))
        return [names.get(move, "") for move in range(self._last_move + 1)]

    def _missing(self, fields: re.Match[str], field: str, what: str) -> InputError:
        return self.tokens.seek(fields.start(field)).unexpected(what)

    def _integer(self, fields: re.Match[str], field: str, what: str) -> int:
        if not (digits := fields[field]):
            raise self._missing(fields, field, what)
        return int(self.tokens.short(digits))

    def _move(self, fields: re.Match[str]) -> int:
        """The number in the tree of the move at a node of a player or of chance.

        Each chance node gets a move of its own, so that `Game.replace` can change it alone.
        """
        text = fields.group("player", "infoset", "actions")
        if not (infoset := self._infoset_in.get(text)):
            infoset = self._infoset_in[text] = self._infoset(fields)
        if infoset.key in self._moves:
            return self._moves[infoset.key]
        actions = numbered(infoset.actions, 1)
        if infoset.player == CHANCE:
            move = self.builder.add_move(CHANCE, "", actions, probabilities=infoset.probabilities)
        else:
            move = self._moves[infoset.key] = self.builder.add_move(infoset.player, "", actions)
        self._last_move = move
        return move

    def _infoset(self, fields: re.Match[str]) -> StatedInfoset:
        tokens, player, owner = self.tokens, CHANCE, "chance"
        if fields["decides"]:
            number = self._integer(fields, "player", "the player's number")
            if not 1 <= number <= self._players:
                raise tokens.error(f"There is no player {number}. Use 1 to {self._players}.")
            player, owner = number - 1, str(number)
        key = f"{owner}:{self._integer(fields, 'infoset', 'the number of an infoset')}"
        known, position = self._infosets.get(key), fields.start("label")
        if not fields["actions"]:
            if known is None:
                what = f"the actions of infoset {key}, which is not defined yet"
                raise self._missing(fields, "actions", what)
            return known
        shares: list[float] = []

        def action() -> str:
            name = tokens.string("an action's name")
            if player == CHANCE:
                shares.append(tokens.number("the action's probability"))
            return name

        if not (actions := tokens.seek(fields.start("actions")).braced(action)):
            raise tokens.error(f"Infoset {key} has no actions. Give it one, or make it terminal.")
        label, shares = _unquoted(fields["label"]), shares and self._normalized(shares)
        stated = StatedInfoset(key, player, label, actions, shares, position)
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

    def _outcome(self, fields: re.Match[str]) -> Outcome | None:
        tokens, text = self.tokens, fields["payoffs"]
        number = self._integer(fields, "outcome", "the number of an outcome (0 for none)")
        if not text:
            if number and number not in self._outcomes:
                last = fields.end() == len(tokens.text)
                raise tokens.error(
                    f"Outcome {number} is not defined. Give its name and payoffs at its first use"
                    + (", or check that the file is not truncated." if last else ".")
                )
            return self._outcomes[number][0] if number else None
        if not (stated := self._outcome_in.get(text)):
            tokens.seek(fields.start("payoffs") + 1)
            stated = self._outcome_in[text] = read_outcome(tokens, self._players)
        if not number and any(stated.payoffs):
            raise tokens.error("Outcome 0 means none and cannot have payoffs. Use another number.")
        known, position = self._outcomes.setdefault(number, (stated, tokens.position))
        if stated != known:
            raise tokens.error(
                f"The payoffs of outcome {number} disagree with those on line "
                f"{tokens.line(position)}. Make them equal, or use another number."
            )
        return known


def read_normal(tokens: Tokens, players: int, max_histories: int) -> Game:
    def strategies() -> tuple[int, list[str]]:
        if tokens.next != "{":
            return tokens.integer("a player's strategies or their count"), []
        names = tokens.braced(lambda: tokens.string("a strategy's name"))
        return len(names), names

    if players > MOST_PLAYERS:
        raise tokens.error(f"The game has {players} players. Give at most {MOST_PLAYERS}.")
    listed = tokens.braced(strategies)
    counts = [count for count, _ in listed]
    if len(counts) != players or not all(counts):
        raise tokens.error(
            f"Each of the {players} player(s) needs at least one strategy. Correct the list."
        )
    *inner, profiles = accumulate(counts, mul)
    if 1 + sum(inner) + profiles > max_histories:
        raise tokens.error(over_budget(max_histories))
    tokens.optional_string()

    constant = ConstantSum(players)
    payoffs = _read_payoffs(tokens, players, profiles, constant)
    if tokens.take():
        raise tokens.error(
            f"The file goes on after the payoffs of all {' × '.join(map(str, counts))} profiles. "
            "Remove the rest, or correct the strategies."
        )
    # The first player's strategy changes fastest.
    utilities = np.reshape(payoffs, (*counts[::-1], players)).T.copy()
    actions, name = [numbered(names or [""] * n, 1) for n, names in listed], tokens.path.name
    if players == 1:
        return _decision(utilities[0], actions[0], name)
    if (total := constant.value) is None:
        return matrix_game(*utilities, actions=actions, name=name)
    return replace(matrix_game(utilities[0], actions=actions, name=name), constant_sum=total)


def _decision(payoffs: np.ndarray, actions: list[str], name: str) -> Game:
    """A game of one player. `matrix_game` would take one array for a zero-sum game of two."""
    builder = TreeBuilder()
    ends = builder.expand(0, builder.add_move(0, "row", actions))
    for node, payoff in zip(ends, payoffs, strict=True):
        builder.pay(node, [payoff])
    return tree_game(builder.build(), name)


def _read_payoffs(tokens: Tokens, players: int, profiles: int, constant: ConstantSum) -> np.ndarray:
    """[profiles × players] the payoffs of an .nfg file. They are also added to `constant`."""
    if (numbers := tokens.decimals(profiles * players)) is not None:
        constant.add_all(numbers.reshape(profiles, players))
        return numbers
    payoffs = array("d")
    for outcome in (_by_outcome if tokens.next == "{" else _by_payoffs)(tokens, players, profiles):
        constant.add(outcome)
        payoffs.extend(outcome.payoffs)
    return np.asarray(payoffs)


def _by_payoffs(tokens: Tokens, players: int, profiles: int) -> Iterator[Outcome]:
    what = f"one of the {players * profiles:,} payoffs"
    for _ in range(profiles):
        yield Outcome.of([tokens.number(what) for _ in range(players)])


def _by_outcome(tokens: Tokens, players: int, profiles: int) -> Iterator[Outcome]:
    def outcome() -> Outcome:
        tokens.keyword("{")
        tokens.string("the outcome's name")
        return read_outcome(tokens, players)

    outcomes = [Outcome((0,) * players), *tokens.braced(outcome)]
    for _ in range(profiles):
        if (number := tokens.integer(f"one of the {profiles:,} outcome numbers")) >= len(outcomes):
            raise tokens.error(f"Outcome {number} is not defined. Use 0 to {len(outcomes) - 1}.")
        yield outcomes[number]
