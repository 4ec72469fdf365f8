"""The infosets of Kuhn, Leduc and Liar's Dice in a player's words. OpenSpiel numbers the cards."""

import re
from collections.abc import Callable
from functools import partial

Caption = Callable[[str], str]  # an infoset's name -> its title
KUHN_ACTIONS = {"p": "pass", "b": "bet"}
LEDUC_ACTIONS = {"0": "fold", "1": "call", "2": "raise"}


def captions(spec: str | None) -> Caption | None:
    """For the game with this OpenSpiel string, if it has any."""
    name, _, settings = (spec or "").partition("(")
    players = int(given[1]) if (given := re.search(r"\bplayers=(\d+)", settings)) else 2
    ranks = "JQK" if players == 2 else "23456789TJQKA"[-1 - players :]
    if name == "kuhn_poker":
        return partial(_kuhn, ranks)
    if name == "leduc_poker":
        suits = 1 if "suit_isomorphism=True" in settings else 2
        return partial(_leduc, "".join(rank * suits for rank in ranks))
    if name == "liars_dice" and not re.search(r"dice_sides=\d\d", settings):  # a digit is a die
        return _dice
    return None


def _kuhn(ranks: str, name: str) -> str:
    card = name.rstrip("pb")
    return _join(_card(ranks, card), " ".join(KUHN_ACTIONS[a] for a in name[len(card) :]))


def _leduc(ranks: str, name: str) -> str:
    fields = dict(re.findall(r"\[(\w+): ([^]]*)\]", name))
    first, second = (
        " ".join(LEDUC_ACTIONS[action] for action in fields[key].split())
        for key in ("Round1", "Round2")
    )
    board = f"board {_card(ranks, fields['Public'])}" if "Public" in fields else ""
    return _join(_card(ranks, fields["Private"]), first, board, second)


def _dice(name: str) -> str:
    roll, _, bids = name.partition(" ")
    return _join(f"dice {' '.join(roll)}", bids and f"bids {bids}")


def _card(ranks: str, number: str) -> str:
    return f"{ranks[int(number)]} ({number})"


def _join(*parts: str) -> str:
    return " · ".join(filter(None, parts))
