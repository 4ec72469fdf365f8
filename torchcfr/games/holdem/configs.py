"""The files of TexasSolver, PioSOLVER and wasm-postflop, as the arguments of a spot.

Beside those of `holdem`, the arguments have the tool's `rules`, and lines `added` and `removed`.
"""

import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchcfr._util.text import errors_in, parse_json
from torchcfr.errors import InputError, check_count, unknown
from torchcfr.games.holdem.betting import all_actions
from torchcfr.games.holdem.cards import PLAYERS, STREETS, parse_cards
from torchcfr.games.holdem.notation import DECIMAL, NUMBER, text_weights
from torchcfr.games.holdem.sizes import SCRIPT, from_script
from torchcfr.games.holdem.spot import Spot

log = logging.getLogger("torchcfr")

Arguments = dict[str, Any]

_TEXAS_SPOT = {
    "set_pot": "pot",
    "set_effective_stack": "stack",
    "set_board": "board",
    "set_range_oop": "oop",
    "set_range_ip": "ip",
}
_TEXAS_TREE = (*_TEXAS_SPOT, SCRIPT, "set_allin_threshold", "set_raise_limit")
_TEXAS_SOLVE = (
    *("set_accuracy", "set_max_iteration", "set_thread_num", "set_print_interval"),
    *("set_use_isomorphism", "set_dump_rounds", "dump_result"),
)
_PIO_SPOT = {
    "Pot": "pot",
    "EffectiveStacks": "stack",
    "Board": "board",
    "Range0": "oop",
    "Range1": "ip",
}
_PIO_COMMANDS = (
    *("set_range", "set_board", "set_eff_stack", "set_pot", "set_rake", "add_line", "remove_line"),
    *("set_isomorphism", "clear_lines", "build_tree"),
)
# Settings of the tree that torchcfr has no rule for. The lines of a saved script show their effect.
_PIO_EDITS = r"(Removed|Extra)Lines(_2)?|ForceIPBet|UseUnified(Bet|Raise)AfterRaise"
# What has no effect without one of those, or without ICM. The flop's first bets are no donks.
_PIO_IDLE = r"TreeBuilding|ICM\..*|Unified(Bet|Raise)AfterRaise|FlopConfig\.DonkBetSize"


def read_config(path: Path, text: str, configuration: str | None) -> Arguments | None:
    """The arguments in another tool's file, or None if `text` is of none of them."""
    if re.match(r"\s*\{", text) and re.search(r'"(isGroup|data)"\s*:', text):
        export = parse_json(path, text, "Export the configurations again.")
        with errors_in(path):
            return _postflop(export, configuration)
    if configuration is not None:
        raise InputError(f"{path} is no export of wasm-postflop's configurations. Drop that key.")
    with errors_in(path):
        if re.search(r"(?m)^\s*set_(effective_stack|range_(oop|ip))\s", text):
            return _texassolver(text)
        is_yaml = re.search(r"(?m)^\w+:", text)  # whose comments may look like PioSOLVER's settings
        if re.search(r"(?m)^\s*#(Pot|EffectiveStacks)#", text) and not is_yaml:
            return _piosolver(text)
    return None


def _number(name: str, text: Any) -> float:
    if not re.fullmatch(NUMBER, str(text)) or math.isinf(float(text)):
        raise InputError(f"{name} is {str(text)[:40]!r}. Give a number such as 12 or 0.5.")
    return float(text)


def _commands(text: str) -> Iterator[tuple[str, str]]:
    """Each line's first word and the rest, but for comments."""
    for command, *rest in (line.split() for line in text.splitlines() if line.strip()):
        if not command.startswith("#"):
            yield command, " ".join(rest)


def _percentages(sizes: Any) -> str:
    """In these tools a bare number is a percentage, however small, and a comma separates."""
    words = re.findall(r"[^\s,]+", str(sizes))
    return ", ".join(word + "%" * word[-1].isdigit() for word in words)


def _sizes(text: Callable[[str, str, str], Any]) -> Arguments:
    """`bets`, `raises` and `donks`, from the text for each of these names, street and player."""
    return {
        name: {street: {p: _percentages(text(name, street, p)) for p in who} for street in STREETS}
        for name, who in {"bets": PLAYERS, "raises": PLAYERS, "donks": ["oop"]}.items()
    }


def _texassolver(text: str) -> Arguments:
    given: dict[str, str] = {}
    sizes: dict[tuple[str, ...], str] = {}  # a later line replaces an earlier one
    for command, rest in _commands(text):
        if command not in (known := (*_TEXAS_TREE, "build_tree", "start_solve", *_TEXAS_SOLVE)):
            raise unknown("command of TexasSolver", command[:40], known)
        # Ranges are read only when the solve starts.
        last = "start_solve" if command.startswith("set_range") else "build_tree"
        if command in _TEXAS_TREE and last in given:
            raise InputError(f"{command} comes after {last}. Put one spot in a file, above that.")
        if command == "set_pot" and "set_effective_stack" in given:
            raise InputError(
                "set_pot comes after set_effective_stack, where TexasSolver's console takes it out "
                "of the stack and its window does not. Put set_pot first."
            )
        if command == SCRIPT:
            sizes[tuple(rest.split(",")[:3])] = _texas_sizes(rest)
        given[command] = rest
    spot: Arguments = {key: given[name] for name, key in _TEXAS_SPOT.items() if name in given}
    for name in {"set_pot", "set_effective_stack"} & given.keys():
        spot[_TEXAS_SPOT[name]] = _number(name, given[name])
    if spot.get("pot") in (1, 2):
        raise InputError(
            "TexasSolver takes a set_pot of 1 or 2 for the blinds, and sizes no bet by the pot. "
            "Multiply the pot and the stack by 10."
        )
    for who in spot.keys() & set(PLAYERS):  # it leaves out hands of weight 0.005 or less
        spot[who] = re.sub(
            rf":({NUMBER})", lambda m: m[0] if float(m[1]) > 0.005 else ":0", spot[who]
        )
    limit = _number("set_raise_limit", given.get("set_raise_limit", 4))
    threshold = _number("set_allin_threshold", given.get("set_allin_threshold", 0.67))
    rules = {"tool": "texassolver", "raise_limit": int(limit), "allin_threshold": threshold}
    if solve := [command for command in _TEXAS_SOLVE if command in given]:
        log.warning(
            f"Left to TexasSolver's own solve: {', '.join(solve)}. They are no part of the spot. "
            "Give torchcfr its own target (in chips) and iterations."
        )
    return spot | from_script("\n".join(sizes.values())) | {"rules": rules}


def _texas_sizes(rest: str) -> str:
    words = [word.strip() for word in rest.split(",")]
    for word in words[3:]:
        if word and not re.fullmatch(f"{DECIMAL}%?", word):
            raise InputError(
                f"TexasSolver's console and its window do not read the size {word[:40]!r} in "
                f"{SCRIPT} alike. Write a percentage of the pot, such as 60."
            )
    # Its window takes an empty box for a size of 0, which only the threshold makes into a bet.
    sizes = [word if word.strip("0.%") else "min" for word in words[3:]]
    return f"{SCRIPT} {','.join([*words[:3], *sizes * ('allin' not in words)])}"


class _PioSettings:
    """The `#Key#value` lines. Each is taken out as it is read, so that none goes unnoticed."""

    def __init__(self, text: str) -> None:
        self.left: dict[str, str] = {}
        for key, value in re.findall(r"(?m)^[^\S\n]*#(\w[^#\n]*?)[^\S\n]*#(.*)", text):
            if self.left.setdefault(key, value.strip()) != value.strip():
                raise InputError(f"#{key}# is given twice. Put one spot in a file.")

    def text(self, key: str) -> str:
        return self.left.pop(key, "")

    def number(self, key: str, default: float = 0) -> float:
        return _number(f"#{key}#", self.text(key) or default)

    def flag(self, key: str) -> bool:
        if (value := self.text(key)).lower() not in ("", "true", "false"):
            raise InputError(f"#{key}# is {value[:40]!r}. Write True or False.")
        return value.lower() == "true"

    def in_use(self, pattern: str) -> list[str]:
        """Take the keys that match `pattern`, and return those that are neither empty nor false."""
        keys = [key for key in self.left if re.fullmatch(pattern, key)]
        return [
            key for key in keys if self.text(key).replace("\\0", "").lower() not in ("", "false")
        ]


def _piosolver(text: str) -> Arguments:
    settings = _PioSettings(text)
    for key in ("Type", "CapMode"):
        if (value := settings.text(key)) not in ("", "NoLimit"):
            raise InputError(f"#{key}# is {value[:40]!r}, and torchcfr has only NoLimit.")
    if settings.flag("ICM.Enabled"):
        raise InputError("#ICM.Enabled# is True, and torchcfr has no ICM. For chips, write False.")
    spot: Arguments = {}
    for name, key in _PIO_SPOT.items():
        if value := settings.text(name):
            spot[key] = _number(f"#{name}#", value) if key in ("pot", "stack") else value
    rake, cap = settings.number("Rake.Fraction"), settings.number("Rake.Cap")
    if settings.flag("Rake.Enabled") and rake:
        spot |= {"rake": rake, "rake_cap": cap}
    tree, edits = _pio_tree(settings), settings.in_use(_PIO_EDITS)
    settings.in_use(_PIO_IDLE)
    for key in settings.in_use(".*"):
        raise InputError(
            f"torchcfr has no setting like #{key[:60]}#. Delete it to solve without it."
        )
    listed = _pio_script(text, spot)
    if edits and not listed:
        raise InputError(
            f"torchcfr has no rule for #{edits[0]}#. Save the tree from PioViewer as a file, whose "
            "add_line commands list every bet, or delete that setting."
        )
    if listed and (edits or not _settings_give_lines(spot, tree, listed)):
        log.warning("The tree is that of the add_line commands, which differs from the settings'.")
        rules = {"tool": None, "board_cards": len(parse_cards(spot.get("board", "")))}
        return spot | {"bets": "", "raises": "", "rules": rules} | listed
    return spot | tree


def _pio_tree(settings: _PioSettings) -> Arguments:
    def key(street: str, who: str, name: str) -> str:
        return f"{street.capitalize()}Config{'IP' * (who == 'ip')}.{name}"

    names = {"bets": "BetSize", "raises": "RaiseSize", "donks": "DonkBetSize"}
    tree = _sizes(lambda name, street, who: settings.text(key(street, who, names[name])))
    limit = settings.number("AddAllinOnlyIfLessThanThisTimesThePot", 1e15)
    caps = [
        _number("#CapPerStreet#", cap)
        for cap in re.findall(r"[^\\n]+", settings.text("CapPerStreet"))
    ]
    capped, cap = settings.flag("CapEnabled"), settings.number("Cap")
    if capped and (cap or len(caps) not in (0, len(STREETS))):
        raise InputError(
            r"Give the cap on bets for each street, as #CapPerStreet#4\n4\n3, not #Cap#."
        )
    tree["rules"] = {
        "tool": "piosolver",
        "allin_threshold": settings.number("AllinThreshold", 100),
        "add_allin": [
            [limit * settings.flag(key(street, who, "AddAllin")) for who in PLAYERS]
            for street in STREETS
        ],
        "no_3bet": [settings.flag(key(street, "ip", "Dont3bet")) for street in STREETS],
        "caps": caps if capped and caps else [0] * len(STREETS),
    }
    merge = settings.number("MergeSimilarBetsThreshold")
    if settings.flag("MergeSimilarBets"):
        tree["merge"] = f"{merge}%"
    if least := settings.number("MinimumBetsize"):
        tree["min_bet"] = least
    return tree | {"removed": ("check",) * settings.flag("ForceOOPBet")}


def _pio_script(text: str, spot: Arguments) -> Arguments:
    """The lines that the commands below the settings list. The other commands complete `spot`."""
    lines: dict[str, list[list[float]]] = {"add_line": [], "remove_line": []}

    def settle(command: str, key: str, value: Any, read: Callable[[Any], Any] = float) -> None:
        first, second = read(spot.setdefault(key, value)), read(value)
        if np.shape(first) != np.shape(second) or not np.allclose(first, second, atol=1e-3, rtol=0):
            raise InputError(f"{command} and the setting above it differ in {key}. Delete one.")

    for command, rest in _commands(text):
        if command not in _PIO_COMMANDS:
            raise unknown("command in a tree of PioSOLVER", command[:40], _PIO_COMMANDS)
        if command == "set_board":
            settle(command, "board", rest, parse_cards)
        elif command == "set_range":
            who, _, weights = rest.lower().partition(" ")
            if who not in PLAYERS:
                raise unknown("player in set_range", who[:40], PLAYERS)
            settle(command, who, weights, lambda text: text_weights(text, "set_range"))
        else:
            match command, [_number(command, word) for word in rest.split()]:
                case "set_pot", [0, 0, pot]:
                    settle(command, "pot", pot)
                case "set_eff_stack", [stack]:
                    settle(command, "stack", stack)
                case "set_rake", [rake, cap]:
                    settle(command, "rake", rake)
                    settle(command, "rake_cap", cap)
                case "add_line" | "remove_line", [_, *_] as amounts:
                    lines[command].append(amounts)
                case "clear_lines", []:
                    lines = {name: [] for name in lines}
                case "set_isomorphism" | "build_tree", _:
                    pass  # symmetry changes no result
                case _:
                    raise InputError(f"Cannot honour {command} {rest[:40]}. Save a postflop tree.")
    if not any(lines.values()):
        return {}
    if "stack" not in spot:
        raise InputError("#EffectiveStacks# is missing. Add it.")
    added, removed = ([_pio_actions(line, spot["stack"]) for line in lines[name]] for name in lines)
    bets = {line[: k + 1] for line in added for k, action in enumerate(line) if " " in action}
    return {"added": _joined(sorted(bets)), "removed": _joined(removed)}


def _pio_actions(amounts: list[float], stack: float) -> tuple[str, ...]:
    """The actions of a PioSOLVER line, which lists what the actor has put in after each."""
    actions: list[str] = []
    player, opening, facing = 0, 0.0, 0.0
    for amount in amounts:
        if amount > facing:
            verb = "allin" if amount >= stack else "raise" if facing > opening else "bet"
            actions.append(f"{verb} {min(amount, stack) - opening:.15g}")
        else:
            actions.append("fold" if amount < facing else "call" if facing > opening else "check")
        facing = max(facing, amount)
        closes = actions[-1] == "call" or (actions[-1] == "check" and player == 1)
        player, opening = (0, facing) if closes else (1 - player, opening)
    return tuple(actions)


def _joined(lines: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(map("/".join, lines))


def _settings_give_lines(spot: Arguments, tree: Arguments, listed: Arguments) -> bool:
    """Whether the settings in `tree` give just the `listed` lines.

    If so they are kept, since unlike the lines they also suit another pot or stack.
    """

    def actions(**betting: Any) -> list[str]:
        return all_actions(Spot(spot["board"], spot["pot"], spot["stack"], **betting))

    known = {"board", "pot"} <= spot.keys()
    return known and actions(**tree) == actions(bets="", raises="", **listed)


def _postflop(export: Any, configuration: str | None) -> Arguments:
    left = _postflop_choice(export, configuration)

    def take(key: str) -> Any:
        if key not in left:
            raise InputError(f"{key} is missing. Export the configuration again.")
        return left.pop(key)

    def number(key: str) -> float:
        return _number(key, take(key))

    def text(name: str, street: str, who: str) -> Any:
        key = f"{who}{street.capitalize()}{name[:-1].capitalize()}"
        return "" if key == "oopFlopDonk" else take(key)

    spot = _sizes(text) | {"pot": number("startingPot"), "stack": number("effectiveStack")}
    if not take("donkOption"):
        spot["donks"] = None
    shares = {"add_allin": "addAllIn", "force_allin": "forceAllIn", "merge": "merging"}
    spot |= {key: f"{number(f'{name}Threshold')}%" for key, name in shares.items()}
    if min(rake := number("rakePercent"), cap := number("rakeCap")):  # a cap of 0 is no rake
        spot |= {"rake": f"{rake}%", "rake_cap": cap}
    for key in ("added", "removed"):
        spot[key] = _joined(
            map(_postflop_actions, filter(None, str(take(f"{key}Lines")).split(",")))
        )
    cards = check_count("expectedBoardLength", take("expectedBoardLength"))
    for key in left:
        raise InputError(f"torchcfr has no setting like {key[:40]}. Delete it to solve without it.")
    return spot | {"rules": {"tool": "postflop", "board_cards": cards}}


def _postflop_choice(export: Any, configuration: str | None) -> dict[str, Any]:
    if export.get("name") != "configurations":
        name = str(export.get("name"))[:40]
        raise InputError(f"This is an export of {name}. Export the tree configurations instead.")
    if export.get("version") != 2:
        raise InputError(f"Its version is {export.get('version')!r}, and torchcfr reads only 2.")
    try:
        items = [item for item in export["data"] if not item["isGroup"]]
        saved = {"/".join(item["path"]): dict(item["value"]) for item in items}
    except (KeyError, TypeError, ValueError):
        raise InputError("Its data is damaged. Export the configurations again.") from None
    if not saved:
        raise InputError("It has no configuration. Save one, and export them again.")
    if configuration is None and len(saved) > 1:
        names = ", ".join(map(repr, list(saved)[:30]))
        raise InputError(f"It has several configurations. Give configuration, one of {names}.")
    if (name := next(iter(saved)) if configuration is None else str(configuration)) not in saved:
        raise unknown("configuration", name, saved)
    return saved[name]


def _postflop_actions(line: str) -> Iterator[str]:
    """The actions of a line of wasm-postflop's, such as X-B50-C|A150."""
    verbs = {"F": "fold", "X": "check", "C": "call", "B": "bet ", "R": "raise ", "A": "allin "}
    for step in re.split("[-|]", line):
        if not re.fullmatch(r"[FXC]|[BRA]\d{1,12}", step):
            raise InputError(f"Cannot read the line {line[:40]!r}. Export the configuration again.")
        yield verbs[step[0]] + step[1:]
