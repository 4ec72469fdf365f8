"""Running a minimizer on a game: `solve`, and the `Solver` that it drives."""

import math
import os
import time
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Never

import torch
from torch import Tensor

from torchcfr._util.guards import refuse_tangents
from torchcfr._util.interrupts import uninterrupted
from torchcfr.core.game import Game
from torchcfr.core.state import FINISHED, Pair, Scores, choose
from torchcfr.engines import Task, choose_engine
from torchcfr.errors import InputError, check_amount, check_count, common_batch, unknown
from torchcfr.games.load import load_game
from torchcfr.minimizers import ALGORITHMS, Minimizer, as_minimizer
from torchcfr.results.solution import Solution
from torchcfr.solver.envelope import Envelope
from torchcfr.solver.schedule import Coefficients, log_points, next_check
from torchcfr.solver.starts import continued, first_state

# An engine returns to Python about this often, so that signals and time limits are noticed.
SLICE_SECONDS = 0.2


def solve(
    game: Game | Any,
    algo: str | Minimizer = "pdcfr+",
    iterations: int = 20_000,
    target: float | None = None,
    *,
    time_limit: float | None = None,
    callback: Callable[[Solution], object] | None = None,
    engine: str = "auto",
    device: torch.device | str | None = None,
    dtype: torch.dtype | str | None = None,
    grad: str = "value",
    start: Any = None,
    compile: bool = False,
    **strays: Never,
) -> Solution:
    """Run `algo` for `iterations` in all, or to a `target` exploitability, or `time_limit` seconds.

    `callback` gets the solution so far at up to 100 iterations, evenly spaced on a log axis.
    `Solver` describes the other options.
    """
    iterations = check_count("iterations", iterations)
    for key in strays:
        error = unknown("option", key, solve.__kwdefaults__ or {})
        raise InputError(f"{error} Hyperparameters go to the minimizer: algo=PDCFRPlus(gamma=5).")
    options: Any = {"engine": engine, "device": device, "dtype": dtype, "compile": compile}
    solver = Solver(game, algo, grad=grad, start=start, **options)
    stops = log_points(iterations) if callback else []
    for t in solver.run(iterations, target, time_limit=time_limit, stops=stops):
        if callback and t in stops:
            callback(solver.solution())
    return solver.solution()


class Solver:
    """A solve in progress, for those who drive it themselves.

    engine: "fused" (compiled, CPU), "torch" (any device), or "auto" for fused where it can run.
    device, dtype: where and how precisely to solve; by default, the game's.
    grad: "value" differentiates the value by the envelope theorem; "unroll" records the iterations.
    start: a `Solution` to continue, or a policy to start from.
    compile: whether the torch engine runs under `torch.compile`.
    """

    def __init__(
        self,
        game: Game | Any,
        algo: str | Minimizer = "pdcfr+",
        *,
        engine: str = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | str | None = None,
        grad: str = "value",
        start: Any = None,
        compile: bool = False,
    ) -> None:
        if grad not in ("value", "unroll"):
            raise unknown("grad mode", grad, ["value", "unroll"])
        self.algo = continued(as_minimizer(algo), start)
        self.game = load_game(game).to(device, dtype)
        self.batch_shape = common_batch(
            {"game": self.game.batch_shape, "hyperparameters": self.algo.batch_shape}
        )
        unroll = grad == "unroll" and torch.is_grad_enabled()
        settings = [v for v in self.algo.hyperparameters.values() if isinstance(v, Tensor)]
        refuse_tangents([*self.game.payoff.parameters, *settings])
        played = self.game if unroll else self.game.detach()
        task = Task(played, self.algo, self.batch_shape, unroll, compile)
        kind = choose_engine(engine, task)
        played.check_memory(math.prod(self.batch_shape), fused=kind.name == "fused")
        self.state = first_state(played, self.algo, self.batch_shape, start)
        self._envelope = None if unroll else Envelope(self.game, settings)
        if self._envelope:
            self.state = self._envelope.cut_start(self.state)
        self._engine = kind(task)  # last, since it may compile
        self.seconds: float = start.seconds if isinstance(start, Solution) else 0.0
        self._coefficients = Coefficients(self.algo, played, self.batch_shape)
        self._answer: tuple[Pair, Scores] | None = None
        self._lent = False  # whether a `Solution` holds the state's tensors
        work = math.prod(self.batch_shape) * sum(self.game.payoff.shape)
        work += 1000 * sum(len(treeplex.blocks) for treeplex in self.game.treeplexes)
        self._slice = max(1, 2_000_000 // work)

    @property
    def engine(self) -> str:
        return self._engine.name

    @property
    def iterations(self) -> int:
        return self.state.t

    def step(self, iterations: int = 1) -> None:
        """Run this many more iterations."""
        end = self.iterations + check_count("iterations", iterations)
        self._plan(end, keep=True)
        self._engine.active = None
        while self.iterations < end:
            self._advance(end)

    def run(
        self,
        iterations: int,
        target: float | None = None,
        *,
        time_limit: float | None = None,
        stops: Sequence[int] = (),
    ) -> Iterator[int]:
        """Iterate as `solve` does. Yield the count at the sorted `stops`, and often in between."""
        iterations = check_count("iterations", iterations)
        target = None if target is None else check_amount("target", target)
        seconds = math.inf if time_limit is None else check_amount("time_limit", time_limit)
        self._plan(iterations)
        return self._run(iterations, target, time.perf_counter() + seconds, stops)

    def scores(self) -> Scores:
        """The value and exploitability of the answer so far."""
        return self._judge()[1]

    def solution(self) -> Solution:
        """The result so far. Later iterations do not change it."""
        weights, scores = self._judge()
        self._lent = True
        figures = scores.value, scores.gains, scores.exploitability, self.engine, self.seconds
        solution = Solution(self.game, self.algo, self.state, weights, *figures)
        return self._envelope.attach(solution) if self._envelope else solution

    def save(self, path: str | os.PathLike[str]) -> None:
        """`solution().save(path)`, without the copy of the state that keeping a solution costs."""
        lent = self._lent
        self.solution().save(path)
        self._lent = lent

    def _run(
        self, iterations: int, target: float | None, deadline: float, stops: Sequence[int]
    ) -> Iterator[int]:
        self._engine.active = None
        if FINISHED in self.state.memory:
            self._wake(target)
        while self.iterations < iterations and time.perf_counter() < deadline:
            t, end = self.iterations, iterations
            if target is not None:
                if t > 0 and t == next_check(t - 1) and self._meets(target):
                    return
                end = min(end, next_check(t))
            self._advance(min([end, *stops[bisect_right(stops, t) :][:1]]))
            yield self.iterations

    def _plan(self, iterations: int, keep: bool = False) -> None:
        planned = self.algo.planned(iterations)
        if planned is not self.algo:
            if keep:
                raise InputError(
                    f"{self.algo.name} must know the length of the run. Use run(iterations), or "
                    "give the minimizer its horizon."
                )
            self.algo = planned
            self._coefficients = Coefficients(planned, self.game, self.batch_shape)

    def _advance(self, end: int) -> None:
        """One slice of iterations, which ends at `end` at the latest."""
        schedule = self._next_slice(end)
        self._engine.prepare(self.state, schedule)
        began = time.perf_counter()
        state = self.state.map(Tensor.clone) if self._lent and self._engine.in_place else self.state
        with uninterrupted():
            self._lent, self._answer = False, None
            self.state = self._engine.advance(state, schedule)
            self._review()
        elapsed = time.perf_counter() - began
        self.seconds += elapsed
        self._slice = max(1, int(SLICE_SECONDS * len(schedule) / elapsed))

    def _next_slice(self, end: int) -> Tensor:
        """The schedule up to `end`, the next review or the next return to Python."""
        t, memory = self.iterations, self.state.memory
        # Unrolling keeps a state for each slice, so short ones would cost it memory.
        length = max(self._slice, 0 if self._envelope else math.isqrt(t) // 2)
        self._due = self.algo.next_review(t)
        rows = self._coefficients.after(t, int(min(end - t, self._due - t, length)), memory)
        return self._envelope.cut_schedule(rows) if self._envelope else rows

    def _review(self) -> None:
        """The minimizer's review, if it is due, of the members that are still running."""
        state, active = self.state, self._engine.active
        if state.t == self._due:
            self.state = self.algo.review(state, self._engine)
            if active is not None and self.state is not state:
                self.state = self.state.map(partial(choose, active), state)
        if self._envelope:
            self.state = self._envelope.cut_step(self.state)

    def _judge(self, everyone: bool = True) -> tuple[Pair, Scores]:
        """The answer and its scores; without `everyone`, only the active members' are valid."""
        if self._answer is not None:
            return self._answer
        began, active = time.perf_counter(), self._engine.active
        self._engine.active = None if everyone else active
        answer = self.algo.answer(self.state, self._engine)
        self._engine.active = active
        if self.game.device.type != "meta":
            _check(self.algo, self.iterations, *answer)
        if everyone or active is None:
            self._answer = answer
        self.seconds += time.perf_counter() - began
        return answer

    def _meets(self, target: float) -> bool:
        """Whether all members have met the target. Those that have stop, as they would alone."""
        met = self._judge(everyone=False)[1].exploitability <= target
        if not self.batch_shape:
            return bool(met)
        active = self._engine.active
        met = met if active is None else met & active
        if met.any():
            before = self.state.memory.get(FINISHED, torch.zeros_like(met, dtype=torch.int64))
            self._finish(torch.where(met, self.iterations, before))
        return self._engine.active is not None and not self._engine.active.any()

    def _wake(self, target: float | None) -> None:
        """Members that met an earlier target rest only if they meet this one."""
        rested = target is not None and self.scores().exploitability <= target
        self._finish(self.state.memory[FINISHED] * rested)

    def _finish(self, finished: Tensor) -> None:
        self.state = replace(self.state, memory={**self.state.memory, FINISHED: finished})
        self._engine.active = finished == 0


def _check(algo: Minimizer, t: int, weights: Pair, scores: Scores) -> None:
    if not math.isfinite(scores.best.sum().item()):
        raise InputError(
            f"{algo.name} overflowed or gave NaN by iteration {t:,}. "
            "Check its rule and hyperparameters, or scale the payoffs down."
        )
    # The built-in rules cannot do this, and are spared the pass over the state.
    if type(algo) not in ALGORITHMS.values() and any(w.min() < 0 for w in weights):
        raise InputError(
            f"{algo.name} plays negative weights. Pass the second result of its rule through "
            "positive()."
        )
