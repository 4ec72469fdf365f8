"""`torchcfr selftest`: check and time a device, and write a report to attach to a bug.

Checks run in several worker processes. A worker is replaced after a failure, since a fault on a GPU
spoils all later work in its process. Whatever is timed has the machine to itself.
"""

import platform
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from multiprocessing import get_context
from pathlib import Path
from queue import SimpleQueue
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import torch

import torchcfr
from torchcfr import deep
from torchcfr._util.devices import parse_device
from torchcfr._util.memory import available, available_on
from torchcfr._util.processes import Worker, WorkerLostError, child, usable_cores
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
MOST_PROCESSES, PROCESS_BYTES = 12, 5 * 10**9  # what one may need, on the host and on the device
TIMED_SECONDS = 0.25
FLOOR_BYTES = 28  # a sequence in float32: its state is read and written, and the opponent reads it
RANGES = (
    "99-22,AJs-A2s,KJs-K2s,Q2s+,J4s+,T6s+,96s+,85s+,74s+,63s+,53s+,43s,AJo-A2o,K8o+,Q9o+,J9o+,T9o",
    "22+,A2s+,K2s+,Q4s+,J6s+,T6s+,96s+,86s+,75s+,65s,54s,A4o+,K9o+,Q9o+,J9o+,T9o",
)
SMALL_POKER = (  # one that can be built from its rules
    "universal_poker(betting=limit,numRounds=2,blind=1 1,raiseSize=1 1,firstPlayer=1 1,"
    "maxRaises=1 1,numSuits=2,numRanks=2,numBoardCards=0 1)"
)

# The games that are timed.
SMALL: dict[str, Callable[[], Game]] = {"leduc": partial(torchcfr.load_game, "leduc")}
LARGE: dict[str, Callable[[], Game]] = {
    "battleship3": partial(torchcfr.load_game, "battleship3"),
    "10,000 Leducs": partial(generic, "leduc", 10_000),
    "liars_dice2x5": partial(torchcfr.load_game, "liars_dice2x5"),
    "a wide flop": partial(torchcfr.holdem, "Ks9s4s", 100, 500, *RANGES, "50%,a", "100%,a"),
    "phantom_ttt": partial(torchcfr.load_game, "phantom_ttt"),
}


class Subject(NamedTuple):
    """What is being tested."""

    device: str
    engine: str


# A check raises if it fails, and otherwise says what it found. A timing prepares its game while
# others do the same, and returns a check that then runs alone.
Check = Callable[[Subject], str]
Timing = Callable[[Subject], Check]


def checks(subject: Subject) -> Iterator[tuple[str, Check]]:
    """The most telling come first, in case time runs out. On the CPU they are fewer."""
    brief = subject.device == "cpu"
    for family in trial.GAMES:
        for dtype in [torch.float64] if brief else trial.TOLERANCES:
            yield f"{family} kernels in {str(dtype)[6:]}", partial(_kernels, family, dtype)
    yield "batches, locks, trembles and the value's gradient", _features
    yield "resuming bit for bit", _resuming
    for name in ["mmd"] if brief else ALGORITHMS:
        yield f"the rule {name}", partial(_rule, name)
    for name in ["deep_pdcfr+"] if brief else deep.ALGORITHMS:
        yield f"the sampling method {name}", partial(_sampling, name)


def timings(subject: Subject) -> Iterator[tuple[str, Timing]]:
    brief = subject.device == "cpu"
    for name in SMALL if brief else SMALL | LARGE:
        yield f"time of {name}", partial(_time, name)
    if not brief:
        yield "phantom_ttt to 1e-6", _phantom_solve


def _kernels(family: str, dtype: torch.dtype, subject: Subject) -> str:
    game, device = trial.GAMES[family](), parse_device(subject.device)
    task = Task(game, PDCFRPlus(), ())
    fused = (own for own in fused_engines(task) if not own.obstacle(task))
    kinds = {next(fused)} if subject.engine == "fused" else {triton_engine(), triton_engine(task)}
    gaps = torch.tensor([trial.largest_gap(kind, game, device, dtype) for kind in kinds])
    return _within(gaps.max().item(), trial.TOLERANCES[dtype])


def _features(subject: Subject) -> str:
    def figures(game: Game, device: str, engine: str) -> list[torch.Tensor]:
        (numbers,) = (payoff := game.payoff.direct()).parameters
        batch = (numbers + trial.noise(3, len(numbers)) / 10).requires_grad_()
        game = Game(game.name, game.treeplexes, payoff.map(lambda _: batch), game.labels)
        game = game.lock({"0": [0.7, 0.3]}).tremble(0.02)
        solution = torchcfr.solve(game, iterations=8, device=device, engine=engine)
        (gradient,) = torch.autograd.grad(solution.value.sum(), batch)
        return [*solution.policy.strategies, solution.gains, gradient]

    return _agreeing(figures, subject)


def _rule(name: str, subject: Subject) -> str:
    def figures(game: Game, device: str, engine: str) -> list[torch.Tensor]:
        algo = ALGORITHMS[name]().planned(8)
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
    """Train briefly. No policy in either game has an exploitability of more than 3."""
    game, most = (SMALL_POKER, 1) if name == deep.PublicDCFRPlus.name else ("kuhn", None)
    found = float(
        deep.train(game, name, 2, device=subject.device, max_histories=most).exploitability
    )
    if not 0 <= found <= 3:
        raise ArithmeticError(f"An exploitability of {found} is impossible.")
    return f"exploitability {found:.3g} after 2 iterations"


def _time(name: str, subject: Subject) -> Check:
    """Time a game, once the CPU has confirmed its scores and a second run has the same bits."""
    game = (SMALL | LARGE)[name]()
    first, first_set_up = _started(game, subject)
    first.step(8)
    strategies = [own.cpu() for own in first.solution().policy.strategies]
    right = torchcfr.score(game, strategies).gains
    _within(_largest_gap([first.scores().gains], [right]), 1e-4 * right.max().item())
    average = [own.cpu() for own in first.state.average]

    def timed(subject: Subject) -> str:
        solver, set_up = _started(game, subject)
        solver.step(8)
        _within(_largest_gap(average, solver.state.average), 0)
        # Twice, since one run may capture a graph.
        iteration = min(_seconds(solver.step, subject) for _ in range(2))
        score = _seconds(lambda count: [solver.current_scores() for _ in range(count)], subject)
        sequences, rate = sum(own.numel() for own in average), _copy_rate(subject)
        return (
            f"{sequences:,} sequences: {iteration * 1e6:,.1f} µs an iteration, which is "
            f"{iteration * rate / (FLOOR_BYTES * sequences):.3g} times {FLOOR_BYTES} bytes a "
            f"sequence at {rate / 1e9:,.0f} GB/s; {score * 1e3:,.2f} ms an exact score; "
            f"{set_up:.2f} s of set-up, and {first_set_up:.1f} s the first time; "
            f"{_on_torch(game, iteration, subject)}"
        )

    return timed


def _started(game: Game, subject: Subject) -> tuple[torchcfr.Solver, float]:
    """A solver that has given its first exact score, and the seconds until then."""
    start = time.perf_counter()
    solver = torchcfr.Solver(game, dtype="float32", **subject._asdict())
    solver.current_scores().exploitability.cpu()
    return solver, time.perf_counter() - start


def _copy_rate(subject: Subject) -> float:
    """The device's bandwidth: the bytes that a copy reads and writes in a second."""
    source, target = torch.zeros(2, 2**26, device=subject.device)  # larger than any cache
    copy = _seconds(lambda count: [target.copy_(source) for _ in range(count)], subject)
    return 2 * source.nbytes / copy


def _on_torch(game: Game, compiled: float, subject: Subject) -> str:
    try:
        solver = torchcfr.Solver(game, dtype="float32", engine="torch", device=subject.device)
        solver.step(2)
        own = _seconds(solver.step, subject)
    except TooLargeError:  # a stated limit, and no fault
        return "too large for the torch engine"
    return f"the torch engine takes {own * 1e6:,.0f} µs, or {own / compiled:.3g} times as long"


def _phantom_solve(subject: Subject) -> Check:
    options: Any = {"time_limit": 30, "dtype": "float32", **subject._asdict()}
    solve: Any = partial(torchcfr.solve, LARGE["phantom_ttt"](), "auto", **options)
    solve(1)  # which compiles

    def timed(_: Subject) -> str:
        start, solution = time.perf_counter(), solve(10**6, 1e-6)
        return (
            f"{float(solution.exploitability):.2g} after {solution.iterations:,} iterations and "
            f"{solution.seconds:.1f} s, or {time.perf_counter() - start:.1f} s with the set-up"
        )

    return timed


def _seconds(job: Callable[[int], object], subject: Subject) -> float:
    """The time of one repeat, where `job(count)` does enough of them to last `TIMED_SECONDS`."""
    count, wait = 1, torch.get_device_module(torch.device(subject.device)).synchronize
    while True:
        wait(subject.device)
        start = time.perf_counter()
        job(count)
        wait(subject.device)
        if (spent := time.perf_counter() - start) > TIMED_SECONDS:
            return spent / count
        count *= 2


def _agreeing(figures: Callable[[Game, str, str], list[torch.Tensor]], subject: Subject) -> str:
    """Compare the `figures` with the CPU's torch engine, in two forms of Kuhn poker.

    A GPU holds the first form in registers, and sweeps the second.
    """
    games = generic("kuhn"), trial.GAMES["factored"]()
    found, right = (
        [own for game in games for own in figures(game, *where)]
        for where in (subject, ("cpu", "torch"))
    )
    return _within(_largest_gap(found, right), 1e-8)


def _largest_gap(found: Sequence[torch.Tensor], right: Sequence[torch.Tensor]) -> float:
    gaps = [(a.cpu() - b.cpu()).abs().max().double() for a, b in zip(found, right, strict=True)]
    return torch.stack(gaps).max().item()


def _within(gap: float, tolerance: float) -> str:
    if not gap <= tolerance:
        raise ArithmeticError(f"It differs from the right result by {gap:.1g}.")
    return f"differs by {gap:.1g}"


class Runner:
    """What a worker process calls for each check. It returns what the check says, or why it failed.

    The request None stands for the check that the last timing returned, which gets all `threads`.
    """

    def __init__(self, subject: Subject, threads: int, processes: int) -> None:
        self._subject, self._threads, self._processes = subject, threads, processes
        self._found: Any = None

    def __call__(self, check: Check | Timing | None) -> tuple[bool, str]:
        torch.set_num_threads(max(1, self._threads // self._processes) if check else self._threads)
        try:
            self._found = (check or self._found)(self._subject)
            return True, self._found if isinstance(self._found, str) else ""
        except Exception as error:
            return False, f"{root_cause(error)}\n\n{traceback.format_exc()}"
        finally:
            torch.cuda.empty_cache()  # for the other processes


class Checker:
    """A worker that runs checks until the time `end`. It starts anew after a failure."""

    def __init__(self, runner: Runner, end: float) -> None:
        self._runner, self._end = runner, end
        self._worker: Worker | None = None

    def run(self, check: Check | Timing | None) -> tuple[bool, str]:
        if (left := min(CHECK_SECONDS, self._end - time.monotonic())) <= 0:
            return False, "No time was left to run it."
        # A forked process could not use a GPU.
        worker = self._worker = self._worker or child(self._runner, get_context("spawn"))
        try:
            passed, text = worker.call(check, left)
        except TimeoutError:
            passed, text = False, "It ran out of time."
        except WorkerLostError:
            passed, text = False, "Its process died."
        if not passed:
            worker.kill()
            self.close()
        return passed, text

    def close(self) -> None:
        """An idle worker ends by itself. If it were killed, it would leave semaphores behind."""
        if worker := self._worker:
            self._worker = None
            worker.close()

    def abort(self) -> None:
        self._end = 0
        if worker := self._worker:
            worker.kill()


def results(subject: Subject) -> Iterator[tuple[str, bool, str]]:
    """Each check's name, whether it passed, and what it says."""
    count, end = _processes(subject), time.monotonic() + SECONDS
    runner = Runner(subject, torch.get_num_threads(), count)
    checkers, idle = [Checker(runner, end) for _ in range(count)], SimpleQueue[Checker]()
    for checker in checkers:
        idle.put(checker)

    def run(name: str, check: Check) -> tuple[str, bool, str]:
        answer = (checker := idle.get()).run(check)
        idle.put(checker)
        return name, *answer

    threads, timed = ThreadPoolExecutor(count), list(timings(subject))
    try:
        yield from threads.map(lambda named: run(*named), checks(subject))
        for first in range(0, len(timed), count):
            names, own = zip(*timed[first : first + count], strict=True)
            ready = list(threads.map(Checker.run, checkers, own))
            for name, checker, (passed, text) in zip(names, checkers, ready, strict=False):
                yield name, *(checker.run(None) if passed else (passed, text))
        list(threads.map(Checker.close, checkers))
    finally:
        for checker in checkers:
            checker.abort()
        threads.shutdown(cancel_futures=True)


def _processes(subject: Subject) -> int:
    if subject.device == "cpu":
        return 1
    room = min(available(), available_on(torch.device(subject.device))) // PROCESS_BYTES
    return max(1, min(MOST_PROCESSES, usable_cores(), room))


def describe(subject: Subject) -> list[str]:
    lines = [f"{platform.platform()}, Python {platform.python_version()}, {usable_cores()} cores"]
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
        for name, passed, text in results(subject):
            failures += not passed
            line = f"{'ok' if passed else 'FAILED'}: {name}: {text.splitlines()[0]}"
            print(line, flush=True)
            print(f"- {line}" + f"\n\n```\n{text}\n```\n" * (not passed), file=report)
    print(f"{failures or 'No'} check(s) failed. The report is {path}.")
    return int(failures > 0)
