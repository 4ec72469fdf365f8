"""What is known of an OpenSpiel game without importing pyspiel: its string, name and tensors.

A game definition of the Annual Computer Poker Competition becomes a string of `universal_poker`.
"""

import logging
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from torchcfr._util.text import at_line, read_text
from torchcfr.errors import InputError, unknown
from torchcfr.games.presets import SPECS

LONGEST_NAME = 400
log = logging.getLogger("torchcfr")

MOST_CHIPS = 2**31 - 1


def is_acpc(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and str(source).lower().endswith(".game")


def spec_of(source: Any) -> str | None:
    """The string of a preset, a string or a .game file. None for an object."""
    if is_acpc(source):
        return acpc_spec(Path(os.path.expanduser(source)))
    return SPECS.get(source, source) if isinstance(source, str) else None


def is_zero_sum(game: Any) -> bool:
    """Whether a `pyspiel.Game` says that it has two players, whose payoffs have a constant sum."""
    return game.num_players() == 2 and game.get_type().utility.name in ("ZERO_SUM", "CONSTANT_SUM")


def short_name(source: Any) -> str:
    """For titles and messages: a parameter may hold thousands of numbers."""
    if is_acpc(source):
        return Path(source).stem
    if len(name := str(source)) > LONGEST_NAME:
        name = re.sub(r"([^,()=]{20})[^,()=]{20,}", r"\1...", name)
    return name if len(name) <= LONGEST_NAME else f"{name[:LONGEST_NAME]}..."


class Parameter(NamedTuple):
    least: int
    most: int
    each: str | None = None  # the key that says how many numbers this one has
    default: int | None = None


# The defaults are those of the competition's server, which differ from OpenSpiel's.
KEYS = {
    "numPlayers": Parameter(2, 10),
    "numRounds": Parameter(1, 4),
    "numSuits": Parameter(1, 4),
    "numRanks": Parameter(1, 13),
    "numHoleCards": Parameter(1, 3),
    "numBoardCards": Parameter(0, 7, "numRounds"),
    "blind": Parameter(0, MOST_CHIPS, "numPlayers", 0),
    "firstPlayer": Parameter(1, 10, "numRounds", 1),
    "maxRaises": Parameter(0, 255, "numRounds", 255),
    "raiseSize": Parameter(0, MOST_CHIPS, "numRounds"),
    "stack": Parameter(1, MOST_CHIPS, "numPlayers"),
}
SPELLINGS = {key.lower(): key for key in KEYS}
OTHER_WORDS = ("gamedef", "limit", "nolimit", "bettingabstraction")
ABSTRACTIONS = ("fullgame", "fc", "fcpa", "fchpa")


def acpc_spec(path: Path) -> str:
    """The OpenSpiel string of a .game file. Without a limit, every whole bet is an action."""
    numbers, words = _read(path)
    limit = words["betting"] == "limit"
    words.setdefault("bettingAbstraction", "fcpa" if limit else "fullgame")
    if limit:
        numbers.setdefault("stack", [MOST_CHIPS] * KEYS["numPlayers"].most)
    elif "raiseSize" in numbers:
        log.warning(f"In {path}, raiseSize has no effect, since the game has no limit.")
    for name, key in KEYS.items():
        if name == "raiseSize" and not limit:
            continue
        count, given = numbers[key.each][0] if key.each else 1, numbers.get(name, [])
        if len(given) < count and key.default is None:
            raise InputError(f"{path} needs a line {name} = ..., with {count} number(s). Add it.")
        numbers[name] = given = [*given, *[key.default or 0] * count][:count]
        # OpenSpiel would read a list of one number as a number, so it is given twice.
        words[name] = " ".join(map(str, given * (2 if key.each and count == 1 else 1)))
    _check(path, numbers)
    if limit:
        stacks = words.pop("stack")
        raises = sum(map(int.__mul__, numbers["raiseSize"], numbers["maxRaises"]))
        if min(numbers["stack"]) < min(max(numbers["blind"]) + raises, MOST_CHIPS):
            # OpenSpiel drops the stacks of a limit game, but hands the text of raiseSize to the
            # competition's reader as it is. So they go there, on a line of their own.
            words["raiseSize"] += f"\nstack {stacks}"
    return f"universal_poker({','.join(f'{key}={value}' for key, value in words.items())})"


def _read(path: Path) -> tuple[dict[str, list[int]], dict[str, str]]:
    numbers: dict[str, list[int]] = {}
    words: dict[str, str] = {}
    ended = False

    def put(table: dict[str, Any], key: str, value: Any, line: int) -> None:
        if table.setdefault(key, value) != value:
            raise at_line(path, line, f"An earlier line gives another {key}. Remove one of them.")

    for line, text in enumerate(read_text(path).lower().split("\n"), 1):
        match re.findall(r"[^\s=]+", text.partition("#")[0]):
            case []:
                pass
            case [word, *_] if ended and word in (*SPELLINGS, *OTHER_WORDS):
                raise at_line(path, line, "This follows END GAMEDEF. Move it up, or remove it.")
            case _ if ended:
                log.warning(at_line(path, line, "This text after END GAMEDEF is ignored."))
            case ["gamedef"]:
                pass
            case ["end", "gamedef"]:
                ended = True
            case ["limit" | "nolimit" as betting]:
                put(words, "betting", betting, line)
            case ["bettingabstraction", kind] if kind in ABSTRACTIONS:
                put(words, "bettingAbstraction", kind, line)
            case ["bettingabstraction", *_]:
                raise at_line(path, line, f"Make it one of: {', '.join(ABSTRACTIONS)}.")
            case [word, *values] if word in SPELLINGS:
                least, most, *_ = KEYS[name := SPELLINGS[word]]
                whole = all(re.fullmatch(r"[0-9]{1,10}", value) for value in values)
                if not (whole and values and all(least <= int(v) <= most for v in values)):
                    message = f"Give {name} whole numbers from {least} to {most:,}."
                    raise at_line(path, line, message)
                put(numbers, name, list(map(int, values)), line)
            case [word, *_]:
                raise at_line(path, line, str(unknown("key of an ACPC game", word[:40], KEYS)))
    return numbers, {"betting": "limit"} | words


def _check(path: Path, numbers: dict[str, list[int]]) -> None:
    """The competition's own reader, which OpenSpiel calls, may end the process at these."""
    players, board = numbers["numPlayers"][0], sum(numbers["numBoardCards"])
    deck = numbers["numSuits"][0] * numbers["numRanks"][0]
    faults = {
        "firstPlayer exceeds numPlayers": max(numbers["firstPlayer"]) > players,
        "the deck has too few cards": players * numbers["numHoleCards"][0] + board > deck,
        "the board has more than 7 cards": board > KEYS["numBoardCards"].most,
        "no one pays a blind": not any(numbers["blind"]),
        "a blind exceeds its stack": any(map(int.__gt__, numbers["blind"], numbers["stack"])),
        "the blinds put every player all-in": numbers["blind"] == numbers["stack"],
    }
    for fault, found in faults.items():
        if found:
            raise InputError(f"In {path}, {fault}. Correct the definition.")


def has_tensors(spiel: Any) -> bool:
    return spiel is not None and bool(spiel.get_type().provides_information_state_tensor)


def only_observes(spiel: Any) -> bool:
    return spiel.get_type().provides_observation_tensor and not has_tensors(spiel)


def tensor_at(state: Any, player: int) -> list[float]:
    """The player's tensor. OpenSpiel sizes poker's from the stacks: too short for limit betting."""
    try:
        return state.information_state_tensor(player)
    except RuntimeError as error:
        if "MaxGameLength" not in str(error):
            raise
        raise InputError(
            "This game's betting can go on for longer than OpenSpiel's information-state tensors "
            "hold. Lower its maxRaises, or use an algorithm without a network: outcome_mccfr."
        ) from None


def with_tensors(spiel: Any, name: str) -> Any:
    """`spiel`, if it has tensors. It is None for a game that is not from OpenSpiel."""
    if not has_tensors(spiel):
        raise InputError(
            f"{name} has no information-state tensors for a network to read. Choose an OpenSpiel "
            "game that has them, such as leduc, or a tabular algorithm."
        )
    return spiel
