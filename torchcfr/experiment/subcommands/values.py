"""`torchcfr values`: training data for hold'em value networks."""

import signal
import sys
from argparse import SUPPRESS, ArgumentParser
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from torchcfr.errors import InputError
from torchcfr.experiment.overrides import renaming
from torchcfr.games.holdem.spot import amount
from torchcfr.search.holdem import RandomSituations, solve_situations
from torchcfr.search.holdem.data import BETTING

PARSER = ArgumentParser(
    prog="torchcfr values",
    description="Solve many hold'em rivers or turns, and write both players' values for all hands. "
    "The same command again goes on where it stopped.",
    argument_default=SUPPRESS,
)
PARSER.add_argument("folder", help="for the shards")
_source = PARSER.add_mutually_exclusive_group(required=True)
_source.add_argument("--situations", metavar="CSV", help="with the columns board,pot,stack,oop,ip")
_source.add_argument("--random", dest="count", type=float, help="draw this many situations")
_random = PARSER.add_argument_group("with --random")
_random.add_argument("--street", choices=["river", "turn"], help="by default, river")
_random.add_argument("--seed", type=int, help="by default, 0")
_random.add_argument("--pot", nargs="+", help="chips, or the least and the most: 100 2000")
_random.add_argument("--stack", nargs="+", help="the same, by default 100 4000")
_random.add_argument("--board", help="cards with which every board begins")
for _who in ("oop", "ip"):
    _random.add_argument(f"--{_who}", metavar="RANGE", help="by default, all hands")
_tree = PARSER.add_argument_group("the betting, as torchcfr.holdem takes it")
for _key in BETTING:
    _tree.add_argument(f"--{_key.replace('_', '-')}")
_solve = PARSER.add_argument_group("the solves")
_solve.add_argument("--algo", help="by default, dcfr")
_solve.add_argument("--iterations", type=float, help="by default, 1000")
_solve.add_argument("--target", help="stop at this exploitability, as a share of the pot: 0.1%%")
_solve.add_argument("--shard-size", type=int, help="by default, 1024")
_solve.add_argument("--workers", type=int, help="by default, one for each core")


def values(arguments: Sequence[str]) -> int:
    """Run the command, and return the exit status."""
    options: dict[str, Any] = vars(PARSER.parse_args(arguments))
    random = {f.name: options.pop(f.name) for f in fields(RandomSituations) if f.name in options}
    if "situations" not in options:
        options["situations"] = RandomSituations(**random)
    elif random:
        raise InputError(f"--{next(iter(random))} is for --random. Put it in the file, or drop it.")
    if "target" in options:
        options["target"] = amount("target", options["target"])
    before = signal.signal(signal.SIGTERM, _interrupt)
    try:
        with renaming({key: f"--{key.replace('_', '-')}" for key in (*options, *BETTING)}):
            data = solve_situations(**options, progress=True)
    except KeyboardInterrupt:
        print("What is solved is saved. The same command goes on from there.", file=sys.stderr)
        raise
    finally:
        signal.signal(signal.SIGTERM, before)
    if data.solved:
        rate = f"{data.situations_per_second:.3g} situations per second"
        print(f"Solved {data.solved:,} in {data.seconds:,.1f} s: {rate}.")
    print(f"{data.folder} holds {len(data):,} situations.")
    return 0


def _interrupt(number: int, _: object) -> None:
    raise KeyboardInterrupt(number)
