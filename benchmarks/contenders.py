"""One solver in a process of its own, so that it has its own memory and can have its own Python.

    python benchmarks/contenders.py NAME GAME DEVICE

It prints a line of JSON once it is built, and then answers each line of its input: a number of
iterations to run, or "exploitability". `peers.py` drives it.
"""

import inspect
import json
import os
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

multiply: Any = None  # the floor's product


class Contender(NamedTuple):
    run: Callable[[int], object]
    exploitability: Callable[[], float]
    histories: int | None = None


def torchcfr_solver(engine: str, device: str) -> Callable[[str], Contender]:
    import torch

    import torchcfr

    if engine == "fused":  # like its floor and the peers; scaling.py measures more threads
        torch.set_num_threads(1)
    # Compile before the clock starts: that happens once for all games.
    torchcfr.solve("nfg2", iterations=1, engine=engine, device=device)

    def build(spec: str) -> Contender:
        import pyspiel

        # A game given as an object bypasses the cache.
        game = torchcfr.load_game(pyspiel.load_game(spec), max_histories=20_000_000)
        solver = torchcfr.Solver(game, "pdcfr+", engine=engine, device=device)

        def run(iterations: int) -> None:
            solver.step(iterations)
            if device != "cpu":
                torch.accelerator.synchronize()

        return Contender(run, lambda: solver.scores().exploitability.item(), game.num_histories)

    return build


def floor() -> Callable[[str], Contender]:
    """No solver: our two payoff products, and one pass that reads and writes the state."""
    import torchcfr
    from torchcfr._util.kernels.compiler import compile_kernel
    from torchcfr.engines.fused.sparse import sweeps, tiles

    def run(layouts: Any, tables: Any, payoffs: Any, room: Any, iterations: int) -> None:
        for _ in range(iterations):
            for player in range(2):
                layout, table = layouts[player], tables[player]
                for piece in range(len(layout.pieces) - 1):
                    multiply(layout, piece, payoffs, tables[1 - player][0], room)
                for row in range(1, 4):
                    state = table[row][: layout.tiles[-1]]
                    for index in range(len(state)):
                        state[index] += 1

    def build(spec: str) -> Contender:
        game: Any = torchcfr.load_game(spec, max_histories=20_000_000)
        made = tiles.tile_game(game.treeplexes, game.payoff.map(lambda v: v[None]), 8, 1)
        tables = tuple(made.table(4, layout.tiles[-1]) for layout in made.layouts)
        arguments = made.layouts, tables, made.vectors(), made.room(1)[0]
        kernel = compile_kernel(run, (*arguments, 1), WIDTH=8, SOURCE=inspect.getsource(run))
        return Contender(lambda iterations: kernel(*arguments, iterations), lambda: float("nan"))

    global multiply  # kernels call globals
    multiply = sweeps.multiply
    return build


def openspiel() -> Callable[[str], Contender]:
    import pyspiel

    def build(spec: str) -> Contender:
        game = pyspiel.load_game(spec)
        solver = pyspiel.CFRPlusSolver(game)
        return Contender(
            lambda iterations: [solver.evaluate_and_update_policy() for _ in range(iterations)],
            lambda: pyspiel.exploitability(game, solver.average_policy()),
        )

    return build


def liteefg() -> Callable[[str], Contender]:
    import LiteEFG
    import pyspiel
    from LiteEFG.baselines import PCFR

    def build(spec: str) -> Contender:
        graph = PCFR.graph()
        env = LiteEFG.OpenSpielEnv(pyspiel.load_game(spec), regenerate=True)
        env.set_graph(graph)

        def run(iterations: int) -> None:
            for _ in range(iterations):
                graph.update_graph(env)
                env.update_strategy(graph.current_strategy())

        return Contender(
            run, lambda: sum(env.exploitability(graph.current_strategy(), "linear-avg-iterate")) / 2
        )

    return build


def noregret(device: str) -> Callable[[str], Contender]:
    import noregret as nr

    def build(spec: str) -> Contender:
        kernel = nr.FPKer() if device == "cpu" else nr.CUDAKer()
        game = nr.to_efg(kernel, nr.OpenSpielGame(nr.FPKer(), spec))
        polytopes = game.row_sequence_form_polytope, game.column_sequence_form_polytope
        players = [nr.CFR_plus(kernel, polytope, gamma=2) for polytope in polytopes]
        strategies = [player.output(True) for player in players]

        def run(iterations: int) -> None:
            for _ in range(iterations):
                for index, player in enumerate(players):
                    player.observe(game.utility(index, strategies[1 - index]))
                    strategies[index] = player.output(True)
            float(strategies[1][0])  # waits for a GPU

        return Contender(
            run, lambda: float(game.exploitability(*(p.average_strategy for p in players)))
        )

    return build


def peak_megabytes() -> float:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux, ru_maxrss starts at the parent's.
    return float(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1e3


def main(name: str, spec: str, device: str) -> None:
    # Libraries print, some of them from C++, so answers get a channel of their own.
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    build = {
        "torchcfr fused": lambda: torchcfr_solver("fused", "cpu"),
        "torchcfr torch": lambda: torchcfr_solver("torch", device),
        "floor": floor,
        "OpenSpiel": openspiel,
        "LiteEFG": liteefg,
        "noregret": lambda: noregret(device),
    }[name]()
    imported, start = peak_megabytes(), time.perf_counter()

    def answer(**figures: Any) -> None:
        figures |= {"seconds": time.perf_counter() - start, "memory": peak_megabytes() - imported}
        print(json.dumps(figures), file=answers)

    contender = build(spec)
    answer(histories=contender.histories)
    for line in sys.stdin:
        start = time.perf_counter()
        if line.strip() == "exploitability":
            answer(exploitability=contender.exploitability())
        else:
            contender.run(int(line))
            answer()


if __name__ == "__main__":
    main(*sys.argv[1:])
