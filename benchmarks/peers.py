"""torchcfr beside OpenSpiel's C++ CFR+, LiteEFG and noregret, on games of growing size.

    python benchmarks/peers.py [noregret=PYTHON] [device=cuda] [games=[leduc,battleship3]]
    python benchmarks/peers.py peers=false    # the fused engine and its floor, in under a minute

`noregret` is the interpreter of an environment that has it. Peers that are not installed are left
out. Each solver has a process of its own, and they take turns, so only one runs at a time.
"""

import json
import math
import select
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from timing import table

from torchcfr._util.devices import parse_device
from torchcfr.games.presets import OPENSPIEL_PRESETS

SPECS = OPENSPIEL_PRESETS | {f"liars_dice{n}": f"liars_dice(dice_sides={n})" for n in (6, 8)}
# How many times as fast as OpenSpiel an iteration on the fused engine is meant to be.
GAMES = "leduc", "liars_dice5", "liars_dice6", "battleship3"


@dataclass
class Settings:
    games: list[str] = field(default_factory=list)  # by default, GAMES and a larger one
    peers: bool = True
    device: str = "cpu"  # of the torch engine and of noregret
    noregret: str = ""
    target: float = 1e-3
    target_seconds: float = 6  # a solver is stopped short of the target after this long
    build_seconds: float = 75  # and dropped from a game that it takes longer than this to build
    rounds: int = 5


class Worker:
    def __init__(self, name: str, spec: str, settings: Settings, stack: ExitStack) -> None:
        python = settings.noregret if name == "noregret" else sys.executable
        script = Path(__file__).with_name("contenders.py")
        self.name, self.log = name, stack.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self.log}
        command = [python, script, name, spec, settings.device]
        self.process: Any = stack.enter_context(subprocess.Popen(command, text=True, **pipes))
        stack.callback(self.process.kill)
        self.built: dict[str, Any] = {}
        if select.select([self.process.stdout], [], [], settings.build_seconds)[0]:
            self.built = self._read()
        else:
            self.process.kill()

    def ask(self, request: object) -> dict[str, Any]:
        print(request, file=self.process.stdin, flush=True)
        return self._read()

    def reach(self, target: float, limit: float) -> float | None:
        """Seconds of iterating until the target is met. Evaluation is not counted."""
        done, seconds, deadline = 0, 0.0, time.perf_counter() + limit
        while time.perf_counter() < deadline:
            more = 1 + done // 4
            done, seconds = done + more, seconds + self.ask(more)["seconds"]
            self.pace = seconds / done
            if self.name == "floor" and done > 10:
                return None
            # No solver meets a target worth timing in fewer, and peers evaluate slowly.
            if done >= 30 and self.ask("exploitability")["exploitability"] <= target:
                return seconds
        return None

    def time_iteration(self) -> float:
        count = math.ceil(0.2 / self.pace)
        answer = self.ask(count)
        self.pace, self.memory = answer["seconds"] / count, answer["memory"]
        return self.pace

    def _read(self) -> dict[str, Any]:
        if line := self.process.stdout.readline():
            return json.loads(line)
        self.log.seek(0)
        sys.exit(f"{self.name} failed:\n{self.log.read()[-2000:]}")


def measure(game: str, names: list[str], settings: Settings) -> Iterator[list[Any]]:
    with ExitStack() as stack:
        workers = [Worker(name, SPECS.get(game, game), settings, stack) for name in names]
        ready = [worker for worker in workers if worker.built]
        reached = {w.name: w.reach(settings.target, settings.target_seconds) for w in ready}
        rounds = [{w.name: w.time_iteration() for w in ready} for _ in range(settings.rounds)]
    histories = workers[0].built.get("histories")
    for worker in workers:
        name = worker.name
        row = [f"{game} ({histories or 0:,})" if worker is workers[0] else "", name]
        if not worker.built:
            yield [*row, None, None, None, f"over {settings.build_seconds:g}", None]
            continue
        ratios = [times["OpenSpiel"] / times[name] for times in rounds if "OpenSpiel" in times]
        ratio = f"{statistics.median(ratios):,.1f}" if ratios else "–"
        row += [1e6 * statistics.median(times[name] for times in rounds), ratio]
        rest = [reached[name] or "stopped", worker.built["seconds"], round(worker.memory)]
        yield row + ([None] * 3 if name == "floor" else rest)


def over_floor(game: str, settings: Settings) -> list[Any]:
    with ExitStack() as stack:
        spec = SPECS.get(game, game)
        workers = [Worker(name, spec, settings, stack) for name in ("torchcfr fused", "floor")]
        if not all(worker.built for worker in workers):
            return [game, f"not built in {settings.build_seconds:g} s", None, None]
        for worker in workers:
            worker.ask(30)
            worker.pace = worker.ask(100)["seconds"] / 100
        rounds = [[1e6 * w.time_iteration() for w in workers] for _ in range(settings.rounds)]
    ratio = statistics.median(fused / floor for fused, floor in rounds)
    return [game, *map(statistics.median, zip(*rounds, strict=True)), ratio]


def main() -> None:
    settings: Any = OmegaConf.merge(OmegaConf.structured(Settings), OmegaConf.from_cli())
    parse_device(settings.device)
    games = settings.games or [*GAMES, *["liars_dice8"] * settings.peers]
    if not settings.peers:
        header = ["Game", "µs per iteration", "Its floor", "Ratio"]
        return table(header, (over_floor(game, settings) for game in games))
    names = ["torchcfr fused", "floor", "torchcfr torch", "OpenSpiel"]
    names += ["LiteEFG"] * bool(find_spec("LiteEFG")) + ["noregret"] * bool(settings.noregret)
    header = ["Game (histories)", "Solver", "µs per iteration", "× OpenSpiel"]
    header += [f"s to {settings.target:g}", "s to build", "Peak MB"]
    table(header, (row for game in games for row in measure(game, names, settings)))


if __name__ == "__main__":
    main()
