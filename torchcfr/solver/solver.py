"""Running a minimizer on a game, a slice of iterations at a time."""

import math
import os
import time
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcfr._util.guards import refuse_tangents
from torchcfr._util.interrupts import uninterrupted
from torchcfr._util.precision import plain_modes
from torchcfr.core.certificate import Certificate
from torchcfr.core.compression import compressed
from torchcfr.core.game import Game
from torchcfr.core.state import FINISHED, Scores, State, choose
from torchcfr.engines import Task, choose_engine, start_engine
from torchcfr.errors import InputError, check_amount, check_count, common_batch, unknown
from torchcfr.games.load import load_game
from torchcfr.minimizers import Auto, Minimizer, as_minimizer
from torchcfr.minimizers.finish import recommend
from torchcfr.results.curve import columns_of
from torchcfr.results.solution import Solution
from torchcfr.solver.accelerator import synchronize, within_memory
from torchcfr.solver.answer import Answer, Scorer, check_answer
from torchcfr.solver.envelope import Envelope
from torchcfr.solver.general import add_to_joint, has_best, has_joint, keep_best
from torchcfr.solver.remainder import Remainder
from torchcfr.solver.schedule import Coefficients, first_slice, next_check
from torchcfr.solver.starts import (
    check_memory,
    continued,
    first_state,
    game_to_solve,
    resumed_state,
)
from torchcfr.solver.units import EXPONENT, exponent_of, placed, played_game, with_exponent
from torchcfr.solver.watch import CHEAP, Recorder, is_point, next_point, with_progress

# An engine returns to Python about this often, so that signals and time limits are noticed.
SLICE_SECONDS = 0.2


class Solver:
    """A solve in progress, for those who drive it themselves.

    engine: "fused" (compiled, CPU), "triton" (compiled, CUDA), "torch" (any device), or "auto" for
        a compiled one where it can run.
    device, dtype: where and how precisely to solve; by default, the game's. `start.game` goes on
        in the precision of `start`.
    grad: "value" differentiates the value by the envelope theorem; "unroll" records the iterations.
    start: a `Solution` to continue or the path of a saved one, or a policy to start from.
    compile: whether the torch engine runs under `torch.compile`.
    compress: whether to keep a hold'em spot's state in 16 bits. It implies float32.
    curve: whether to record `Solution.curve`; by default, only if `start` has one to continue.
    """

    @plain_modes
    @within_memory()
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
        compress: bool = False,
        curve: bool | None = None,
    ) -> None:
        if grad not in ("value", "unroll"):
            raise unknown("grad mode", grad, ["value", "unroll"])
        # No one else holds a solution that is loaded here, so its state needs no copy.
        own = isinstance(start, str | os.PathLike)
        start = Solution.load(start) if own else start
        resumed = isinstance(start, Solution)
        self.algo = continued(as_minimizer(algo), start)
        unroll = grad == "unroll" and torch.is_grad_enabled()
        dtype = torch.float32 if compress and dtype is None else dtype
        dtype = start.dtype if resumed and game is start.game and dtype is None else dtype
        given = game_to_solve(load_game(game), self.algo, start)
        self.game, self._exact = placed(given, device, dtype)
        self.batch_shape = common_batch(
            {"game": self.game.batch_shape, "hyperparameters": self.algo.batch_shape}
        )
        settings = [v for v in self.algo.hyperparameters.values() if isinstance(v, Tensor)]
        refuse_tangents([*self.game.payoff.parameters, *settings])

        # Scores are in the game as it was given, and iterations in one that is easier on rounding.
        certificate = Certificate(self._exact if unroll else self._exact.detach())
        exponent = exponent_of(certificate, self.algo, self.game.dtype, start)
        played = played_game(self.game if unroll else self.game.detach(), certificate, exponent)
        if not (unroll or isinstance(self.algo, Auto)):
            recommend(played, self.algo.name)
        task = Task(played, self.algo, self.batch_shape, unroll, compile, compress)
        kind = choose_engine(engine, task)
        check_memory(task, kind, start, own)

        if resumed:
            state = resumed_state(task, self._exact.detach(), start, copy=not own)
        else:
            state = first_state(played, self.algo, self.batch_shape, start, compress)
        self.state = with_exponent(compressed(state) if compress else state, exponent)
        self._keeps_best = has_best(played, self.algo)
        self._joint = has_joint(played, self.algo)
        if self._joint and state.t and not resumed:  # a warm start is the first iteration
            self.state = add_to_joint(played, self.state, state.average[0].new_zeros(()), None)
        self._envelope = None if unroll else Envelope(self.game, settings)
        if self._envelope:
            self.state = self._envelope.cut_start(self.state)

        self._task, self._engine = (
            task,
            start_engine(engine, kind, task),
        )  # last, since it may compile
        self.seconds: float = start.seconds if resumed else 0.0
        self._coefficients = Coefficients(self.algo, played, self.batch_shape)
        self._scorer = Scorer(self._engine, certificate, exponent)
        self._answer: Answer | None = None
        self._target: float | None = None
        earlier = start.figures if resumed else {}
        recorded = bool(columns_of(earlier)) if curve is None else curve
        self._recorder = Recorder(earlier, unroll) if recorded else None
        self._lent = False  # whether a `Solution` holds the state's tensors
        self._slice = first_slice(self.game, self.batch_shape)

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
        if FINISHED in self.state.memory:
            self._wake(None)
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
        progress: bool = False,
    ) -> Iterator[int]:
        """Iterate as `solve` does. Yield the count at the sorted `stops`, and often in between."""
        iterations = check_count("iterations", iterations)
        target = None if target is None else check_amount("target", target)
        seconds = math.inf if time_limit is None else check_amount("time_limit", time_limit)
        self._plan(iterations)
        self._target = target
        counts = self._run(iterations, target, time.perf_counter() + seconds, stops)
        if progress:
            return with_progress(counts, self.algo.name, self.iterations, iterations, self._glance)
        return counts

    @plain_modes
    @within_memory()
    def scores(self) -> Scores:
        """The values and exploitability of the answer so far, in float64."""
        return self._answered().scores

    @plain_modes
    @within_memory()
    def current_scores(self) -> Scores:
        """Those of the last iterate: the strategy that the next iteration would play."""
        active, self._engine.active = self._engine.active, None
        rough = self._engine.score(self.state.strategy)
        self._engine.active = active
        return Answer(self._scorer, self.state.strategy, rough).scores

    @plain_modes
    @within_memory()
    def solution(self) -> Solution:
        """The result so far. Later iterations do not change it."""
        answer = self._answered()
        self._lent = True
        run = self.game, self.algo, self.state, self.engine, self.seconds
        solution = answer.solution(*run, self._target)
        if self._recorder:
            curve = self._recorder.figures(*self._measured(answer.scores))
            solution = replace(solution, figures={**solution.figures, **curve})
        solution = self._envelope.attach(solution) if self._envelope else solution
        return replace(solution, game=self._exact)

    @plain_modes
    @within_memory()
    def shortfall(self) -> str | None:
        """By how much the last `run` has missed its target, and what to do; None if it has not."""
        if self._target is None:
            return None
        return self._answered().shortfall(self.algo, self.iterations, self._target)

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
                if not self._recorder and (rest := Remainder.of(self._task, self._engine.active)):
                    yield from self._run_apart(rest, iterations, target, deadline, stops)
                    continue
                end = min(end, next_check(t))
            self._advance(min([end, *stops[bisect_right(stops, t) :][:1]]), deadline)
            if self.iterations > t:
                yield self.iterations

    def _run_apart(self, rest: Remainder, *run: Any) -> Iterator[int]:
        """`_run` by a solver of the `rest` alone, until it ends or the caller steps this one."""
        part, scorer = copy(self), self._scorer
        part.state, part._answer, part._lent = self.state.map(rest.pick), None, False
        part.game, part.batch_shape = rest.game(self._task.game), part.state.regret[0].shape[:-1]
        part._task = Task(part.game, self.algo, part.batch_shape, compress=self._task.compress)
        part._engine = type(self._engine)(part._task)
        part._coefficients = Coefficients(self.algo, part.game, part.batch_shape)
        certificate = rest.certificate(scorer.certificate)
        part._scorer = Scorer(part._engine, certificate, part.state.memory.get(EXPONENT))

        def take_over() -> State:
            self.state, self._answer = rest.merged(self.state, part.state), None
            self.seconds, self._lent = part.seconds, False
            self._engine.active = self.state.memory[FINISHED] == 0
            return self.state

        for t in part._run(*run):
            state = take_over()
            yield t
            if self.state is not state:
                return
        take_over()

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

    @plain_modes
    @within_memory()
    def _advance(self, end: int, deadline: float = math.inf) -> None:
        """One slice of iterations, which ends at `end` at the latest."""
        schedule = self._next_slice(end)
        self._engine.prepare(self.state, schedule)
        synchronize(self.game.device)  # earlier work is no part of this slice
        began = time.perf_counter()
        state = self.state.map(Tensor.clone) if self._lent and self._engine.in_place else self.state
        if self._envelope:
            if (finished := self.algo.finish(state, self._engine, deadline)) is None:
                return  # out of time; a resumed run makes the same attempt
            state = finished
        with uninterrupted():
            self._lent, self._answer = False, None
            if self._joint:
                state = add_to_joint(self._engine.game, state, schedule[0, 0], self._engine.active)
            self.state = self._engine.advance(state, schedule)
            self._review()
        synchronize(self.game.device)
        elapsed = time.perf_counter() - began
        self.seconds += elapsed
        self._slice = max(1, int(SLICE_SECONDS * len(schedule) / elapsed))
        if self._keeps_best and self.iterations == self._due:
            self._answered(everyone=False)
        if self._recorder and is_point(self.iterations):
            self._recorder.add(*self._measured(self._glance()))

    def _measured(self, scores: Scores) -> tuple[State, float, Scores, Scores | None]:
        cheap = sum(self.game.payoff.shape) <= CHEAP
        return self.state, self.seconds, scores, self.current_scores() if cheap else None

    def _glance(self) -> Scores:
        """`scores`, but the answer is no candidate for the best, so watching changes no result."""
        before = self.state, self._answer
        scores = self.scores()
        if self._keeps_best:
            self.state, self._answer = before
        return scores

    def _next_slice(self, end: int) -> Tensor:
        """The schedule up to `end`, the next review or the next return to Python."""
        t, memory = self.iterations, self.state.memory
        # Unrolling keeps a state for each slice, so short ones would cost it memory.
        length = max(self._slice, 0 if self._envelope else math.isqrt(t) // 2)
        length = 1 if self._joint else length
        end = min(end, next_point(t)) if self._recorder else end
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

    def _answered(self, everyone: bool = True) -> Answer:
        """Without `everyone`, only the active members' scores are valid."""
        if self._answer is not None:
            return self._answer
        began, active = time.perf_counter(), self._engine.active
        self._engine.active = None if everyone else active
        found = self.algo.answer(self.state, self._engine)
        if self.game.device.type != "meta":
            check_answer(self.algo, self.state, *found)
        if self._keeps_best:
            self.state, found = keep_best(self.state, found, self._engine, self._engine.active)
        self._engine.active, answer = active, Answer(self._scorer, *found)
        if everyone or active is None:
            self._answer = answer
        self.seconds += time.perf_counter() - began
        return answer

    @plain_modes
    @within_memory()
    def _meets(self, target: float) -> bool:
        """Whether all members have met the target. Those that have stop, as they would alone."""
        met = self._answered(everyone=False).ends(target).to(self.game.device)
        if not self.batch_shape:
            return bool(met)
        active = self._engine.active
        met = met if active is None else met & active
        if met.any():
            before = self.state.memory.get(FINISHED, torch.zeros_like(met, dtype=torch.int64))
            self._finish(torch.where(met, self.iterations, before))
        return self._engine.active is not None and not self._engine.active.any()

    @plain_modes
    @within_memory()
    def _wake(self, target: float | None) -> None:
        """Members that met an earlier target rest only if they meet this one."""
        rested = target is not None and self._answered().ends(target).to(self.game.device)
        self._finish(self.state.memory[FINISHED] * rested)

    def _finish(self, finished: Tensor) -> None:
        self.state = replace(self.state, memory={**self.state.memory, FINISHED: finished})
        self._engine.active = finished == 0
