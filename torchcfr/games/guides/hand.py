"""A hand that a user plays from one seat, against a solution in all the others.

A hand is a seed and the user's moves so far, and is played again from its start for each page.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torchcfr.errors import InputError
from torchcfr.games.guides.base import Guide, Page, brief


class Turn(NamedTuple):
    """One player's decision."""

    player: int
    place: str  # of its page in the guide
    sight: Page  # what the player knows there, and nothing else
    actions: list[str]
    shares: list[float]  # the solution's strategy
    values: list[float | None]  # what the player expects after each action, where that is known


class Ending(NamedTuple):
    payoff: float  # of the user's seat
    sight: Page | None = None  # what shows the end better than the moves that led to it
    note: str = ""


class Hand:
    """What a game's rules ask for the moves of chance and of the players."""

    def __init__(self, seat: int, moves: Sequence[int], seed: int) -> None:
        self.seat, self.moves = seat, list(moves)  # those that are still to be made
        self.steps: list[Page] = []  # all that has happened, whoever saw it
        self._generator = np.random.default_rng(seed)

    def draw(self, weights: ArrayLike) -> int:
        """An index into the flattened `weights`, in proportion to them."""
        flat = np.asarray(weights, float).ravel()
        return int(self._generator.choice(len(flat), p=flat / flat.sum()))

    def record(self, outcome: str) -> None:
        """Keep what chance did, for the review."""
        self.steps.append({"chance": outcome})

    def decide(self, turn: Turn) -> int:
        """The number of the action that the user or the solution takes."""
        if turn.player != self.seat:
            action = self.draw(turn.shares)
        elif not self.moves:
            raise _UsersTurn(turn)
        elif (action := self.moves.pop(0)) not in range(len(turn.actions)):
            raise InputError(f"This decision has no action {action}. Deal another hand.")
        step = turn._asdict() | {"shares": [*map(brief, turn.shares)], "action": action}
        if turn.player == self.seat:
            values = np.array(turn.values, float)
            step["cost"] = brief(values.max() - values[action])
        self.steps.append(step)
        return action


class PlayableGuide(Guide):
    """A guide that knows its game's rules, and so can be played against."""

    @abstractmethod
    def seats(self) -> list[str]:
        """The players' names; none if this game cannot be played after all."""

    @abstractmethod
    def play_out(self, hand: Hand) -> Ending:
        """Follow the rules from the start to the end, with the moves that `hand` gives."""

    def play(self, seat: int, moves: Sequence[int], seed: int) -> Page:
        """The user's next decision after these `moves`, or else the review of the finished hand.

        Until the end, the page holds only the sight and the actions of the user's own decision.
        """
        if not self.seats():
            raise InputError(
                "This game cannot be played. Give its payoff a terminal_reach, or its guide a "
                "play_out and has_rules = True."
            )
        hand = Hand(seat, moves, seed)
        try:
            payoff, sight, note = self.play_out(hand)
        except _UsersTurn as waiting:
            return {"sight": waiting.turn.sight, "actions": waiting.turn.actions}
        if hand.moves:
            raise InputError("This hand is over. Deal another.")
        costs = [step["cost"] for step in hand.steps if "cost" in step]
        cost = None if None in costs else brief(math.fsum(costs))
        ending = {"payoff": brief(payoff + 0.0), "cost": cost, "sight": sight, "note": note}
        return ending | {"steps": hand.steps}


class _UsersTurn(Exception):
    def __init__(self, turn: Turn) -> None:
        self.turn = turn
