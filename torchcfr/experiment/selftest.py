"""`torchcfr selftest`: check and time a device, and write a report to attach to a bug.

Checks run in a process of their own, which is replaced after a failure, since a fault on a GPU
spoils all later work in its process.
"""

import multiprocessing
import os
import platform
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import torch

import torchcfr
from torchcfr import deep
from torchcfr._util.devices import parse_device
from torchcfr.core.game import Game
from torchcfr.engines import Task, trial, triton_engine
from torchcfr.engines.base import root_cause
from torchcfr.engines.fused import fused_engines
from torchcfr.engines.trial import generic
from torchcfr.errors import InputError, TooLargeError, unknown
from torchcfr.minimizers import ALGORITHMS, PDCFRPlus

USAGE = """usage: torchcfr selftest [device=cuda] [engine=triton] [report=PATH]

Check every family of kernels and the deep methods on a device, time them, and write a report.
Without a device, it checks the CPU briefly."""
SECONDS, CHECK_SECONDS = 450, 120  # the most for all checks, and for one
FLOOR_BYTES = 28  # a sequence in float32: its state is read and written, and the opponent reads it
RANGES = (
    "99-22,AJs-A2s,KJs-K2s,Q2s+,J4s+,T6s+,96s+,85s+,74s+,63s+,53s+,43s,AJo-A2o,K8o+,Q9o+,J9o+,T9o",
    "22+,A2s+,K2s+,Q4s+,J6s+,T6s+,96s+,86s+,75s+,65s,54s,A4o+,K9o+,Q9o+,J9o+,T9o",
)


SMALL: dict[str, Callable[[], Game]] = {"leduc": partial(torchcfr.load_game, "leduc")}
LARGE: dict[str, Callable[[], Game]] = {
    "battleship3": partial(torchcfr.load_game, "battleship3"),
    "10,000 Leducs": partial(generic, "leduc", 10_000),
    "liars_dice2x5": partial(torchcfr.load_game, "liars_dice2x5"),
    "a wide flop": partial(torchcfr.holdem, "Ks9s4s", 100, 500, *RANGES, "50%,a", "100%,a"),
    "phantom_ttt": partial(torchcfr.load_game, "phantom_ttt"),
}


class Subject(NamedTuple):
    device: str
    engine: str


KUHN_POKER = (  # the same game, as a poker that can be built
    "universal_poker(betting=limit,numRounds=1,blind=1 1,raiseSize=1,firstPlayer=1,maxRaises=1,"
    "numSuits=1,numRanks=3,numBoardCards=0)"
)
Check = Callable[[Subject], str]  # it raises if it fails, and otherwise says what it found


def checks(subject: Subject) -> Iterator[tuple[str, Check]]:
    """The most telling come first, in case time runs out. On the CPU they are fewer."""
    brief = subject.device == "cpu"
    for family in trial.GAMES:
        for dtype in [torch.float64] if brief else trial.TOLERANCES:
            yield f"{family} kernels in {str(dtype)[6:]}", partial(_kernels, family, dtype)
    yield "batches, locks, trembles and the value's gradient", _features
    yield "resuming bit for bit", _resuming
    games = SMALL if brief else SMALL | LARGE
    for name in games:
        yield f"time of {name}", partial(_time, name)
    if not brief:
        yield "phantom_ttt to 1e-6", _phantom_solve
    for name in ["mmd"] if brief else ALGORITHMS:
        yield f"the rule {name}", partial(_rule, name)
    for name in ["deep_pdcfr+"] if brief else deep.ALGORITHMS:
        yield f"the sampling method {name}", partial(_sampling, name)
    for name in games:
        yield f"time of {name} on the torch engine", partial(_on_torch, name)


def _kernels(family: str, dtype: torch.dtype, subject: Subject) -> str:
    game, device = trial.GAMES[family](), parse_device(subject.device)
    task = Task(game, PDCFRPlus(), ())
    fused = (own for own in fused_engines(task) if not own.obstacle(task))
    kind = next(fused) if subject.engine == "fused" else triton_engine()
    gaps = [trial.largest_gap(kind, game, device, dtype, resident) for resident in (True, False)]
    return _within(torch.tensor(gaps).max().item(), trial.TOLERANCES[dtype])


def _features(subject: Subject) -> str:
    def figures(device: str, engine: str) -> list[torch.Tensor]:
        game: Any = generic("kuhn", 3)
        payoffs = game.terminal_payoffs().clone().requires_grad_()
        game = game.replace(payoffs=payoffs).lock({"0": [0.7, 0.3]}).tremble(0.02)
        solution = torchcfr.solve(game, iterations=8, device=device, engine=engine)
        solution.value.sum().backward()
        return [*solution.policy.strategies, solution.gains, payoffs.grad]

    return _agreeing(figures, subject)


def _rule(name: str, subject: Subject) -> str:
    def figures(device: str, engine: str) -> list[torch.Tensor]:
        algo, game = ALGORITHMS[name]().planned(8), generic("kuhn")
        engine = "torch" if Task(game, algo, ()).untraceable() else engine
        solution = torchcfr.solve(game, algo, 8, device=device, engine=engine)
        return [*solution.policy.strategies, solution.gains]

    return _agreeing(figures, subject)


def _resuming(subject: Subject) -> str:
    solve: Any = partial(torchcfr.solve, trial.GAMES["holdem"](), "dcfr", **subject._asdict())
    with TemporaryDirectory() as folder:
        solve(iterations=3).save(path := Path(folder, "run.npz"))
        whole, resumed = solve(iterations=12), solve(iterations=12, start=path)
    return _within(_largest_gap(whole.state.average, resumed.state.average), 0)


def _sampling(name: str, subject: Subject) -> str:
    """Kuhn's uniform play has an exploitability of 0.458, and no play more than 1.5."""
    game, most = (KUHN_POKER, 1) if name == deep.PublicDCFRPlus.name else ("kuhn", None)
    found = float(
        deep.train(game, name, 2, device=subject.device, max_histories=most).exploitability
    )
    if not 0 <= found <= 1.5:
        raise ArithmeticError(f"An exploitability of {found} is impossible.")
    return f"exploitability {found:.3g} after 2 iterations"


def _time(name: str, subject: Subject) -> str:
    """It is checked first: a second run must have the same bits, and the CPU the same scores."""
    game, options = (SMALL | LARGE)[name](), subject._asdict()
    first = torchcfr.solve(game, iterations=8, dtype="float32", **options)
    (solver := torchcfr.Solver(game, dtype="float32", **options)).step(8)
    _within(_largest_gap(first.state.average, solver.state.average), 0)
    right = torchcfr.score(game, [own.cpu() for own in first.policy.strategies]).gains
    _within(_largest_gap([solver.scores().gains], [right]), 1e-4 * right.max().item())
    del first
    iteration = _seconds(solver.step, subject)
    score = _seconds(lambda count: [solver.current_scores() for _ in range(count)], subject)
    sequences = sum(own.numel() for own in solver.state.regret)
    source, target = torch.zeros(2, 2**26, device=subject.device)  # larger than any cache
    copy = _seconds(lambda count: [target.copy_(source) for _ in range(count)], subject)
    rate = 2 * source.nbytes / copy
    return (
        f"{sequences:,} sequences: {iteration * 1e6:,.1f} µs an iteration, which is "
        f"{iteration * rate / (FLOOR_BYTES * sequences):.3g} times {FLOOR_BYTES} bytes a "
        f"sequence at {rate / 1e9:,.0f} GB/s; {score * 1e3:,.2f} ms an exact score"
    )


def _phantom_solve(subject: Subject) -> str:
    options: Any = {"time_limit": 30, "dtype": "float32", **subject._asdict()}
    solution = torchcfr.solve("phantom_ttt", "auto", 10**6, 1e-6, **options)
    reached = f"{float(solution.exploitability):.2g}"
    return f"{reached} after {solution.iterations:,} iterations and {solution.seconds:.1f} s"


def _on_torch(name: str, subject: Subject) -> str:
    try:
        game = (SMALL | LARGE)[name]()
        solver = torchcfr.Solver(game, dtype="float32", engine="torch", device=subject.device)
        solver.step(2)
        return f"{_seconds(solver.step, subject) * 1e6:,.1f} µs an iteration"
    except TooLargeError as error:  # that is its limit, and no fault
        return str(error)


def _seconds(job: Callable[[int], object], subject: Subject) -> float:
    """For one of the `job`'s repeats, from a call that takes over half a second."""
    count, wait = 1, torch.get_device_module(torch.device(subject.device)).synchronize
    while True:
        wait(subject.device)
        start = time.perf_counter()
        job(count)
        wait(subject.device)
        if (spent := time.perf_counter() - start) > 0.5:
            return spent / count
        count *= 4


def _agreeing(figures: Callable[[str, str], list[torch.Tensor]], subject: Subject) -> str:
    return _within(_largest_gap(figures(*subject), figures("cpu", "torch")), 1e-8)


def _largest_gap(found: Sequence[torch.Tensor], right: Sequence[torch.Tensor]) -> float:
    gaps = [(a.cpu() - b.cpu()).abs().max().double() for a, b in zip(found, right, strict=True)]
    return torch.stack(gaps).max().item()


def _within(gap: float, tolerance: float) -> str:
    if not gap <= tolerance:
        raise ArithmeticError(f"It differs from the right result by {gap:.1g}.")
    return f"differs by {gap:.1g}"


def _work(pipe: Connection, subject: Subject) -> None:
    """Run each check that comes through the pipe, and send whether it passed and what it says."""
    with suppress(EOFError, KeyboardInterrupt):
        while check := pipe.recv():
            try:
                pipe.send((True, check(subject)))
            except Exception as error:
                pipe.send((False, f"{root_cause(error)}\n\n{traceback.format_exc()}"))


def results(
    listed: Sequence[tuple[str, Check]], subject: Subject
) -> Iterator[tuple[str, bool, str]]:
    """Each check's name, whether it passed, and what it says."""
    context, end, waiting = (
        multiprocessing.get_context("spawn"),
        time.monotonic() + SECONDS,
        [*listed],
    )
    while waiting and time.monotonic() < end:
        pipe, theirs = context.Pipe()
        (worker := context.Process(target=_work, args=(theirs, subject))).start()
        theirs.close()
        try:
            passed = True
            while passed and waiting and (left := min(CHECK_SECONDS, end - time.monotonic())) > 0:
                name, check = waiting.pop(0)
                try:
                    pipe.send(check)
                    passed, text = (
                        pipe.recv() if pipe.poll(left) else (False, "It ran out of time.")
                    )
                except (EOFError, OSError):
                    passed, text = False, "Its process died."
                yield name, passed, text
        finally:
            pipe.close()  # which ends an idle worker
            worker.join(3)
            worker.kill()
            worker.join()
    yield from ((name, False, "No time was left to run it.") for name, _ in waiting)


def describe(subject: Subject) -> list[str]:
    lines = [f"{platform.platform()}, Python {platform.python_version()}, {os.cpu_count()} cores"]
    for package in ("torchcfr", "torch", "triton", "numba", "numpy", "open_spiel"):
        with suppress(PackageNotFoundError):
            lines.append(f"{package} {version(package)}")
    if (device := torch.device(subject.device)).type == "cuda":
        lines.append(f"CUDA {torch.version.cuda}, {torch.cuda.get_device_properties(device)}")
    return [*lines, f"device={subject.device} engine={subject.engine}"]


def main(arguments: list[str]) -> int:
    """Run the command, and return the exit status."""
    if {"-h", "--help"} & set(arguments):
        print(USAGE)
        return 0
    options = {"device": "cpu", "engine": "", "report": time.strftime("selftest-%Y%m%d-%H%M%S.md")}
    for key, _, value in (argument.partition("=") for argument in arguments):
        if key not in options:
            raise unknown("selftest setting", key, options)
        options[key] = value
    device = parse_device(options["device"])
    engine = options["engine"] or ("fused" if device.type == "cpu" else "triton")
    if engine not in ("fused", "triton"):
        raise unknown("compiled engine", engine, ["fused", "triton"])
    if (path := Path(options["report"]).expanduser()).exists():
        raise InputError(f"{path} exists. Give report= another name.")
    subject, failures = Subject(str(device), engine), 0
    with path.open("x", encoding="utf-8", buffering=1) as report:  # whole up to any interruption
        print(
            "# torchcfr selftest\n",
            *(f"- {line}" for line in describe(subject)),
            "",
            sep="\n",
            file=report,
        )
        for name, passed, text in results(list(checks(subject)), subject):
            failures += not passed
            line = f"{'ok' if passed else 'FAILED'}: {name}: {text.splitlines()[0]}"
            print(line, flush=True)
            print(f"- {line}" + f"\n\n```\n{text}\n```\n" * (not passed), file=report)
    print(f"{failures or 'No'} check(s) failed. The report is {path}.")
    return int(failures > 0)
