"""`solve`, and the `Solver` behind it: start, step, stop and report.

    start    load the game, choose an engine, and make the first state           (starts.py)
    step     the engine advances the state by a slice of iterations              (batch.py)
    stop     at the last iteration, the target or the time limit                 (schedule.py)
    report   score the answer in float64, and give the value its gradient        (answer.py)

A distributed solve is the same loop in every process, each on its own share (spread.py).

An iteration itself is `iterate` in engines/eager.py. The compiled engines do the same in kernels.
"""

import math
import os
import time
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, Never, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchcfr._util.devices import synchronize
from torchcfr._util.precision import plain_modes
from torchcfr._util.processes import uninterrupted
from torchcfr._util.transforms import transforming
from torchcfr.core.game import Game
from torchcfr.core.state import FIGURES, FINISHED, Scores, State
from torchcfr.engines import Engine, Task, choose_engine, start_engine
from torchcfr.errors import (
    InputError,
    TooLargeError,
    check_amount,
    check_count,
    common_batch,
    unknown,
)
from torchcfr.games.load import load_game
from torchcfr.minimizers import Minimizer, as_minimizer
from torchcfr.minimizers.compression import with_strategy
from torchcfr.results.curve import columns_of
from torchcfr.results.solution import Solution
from torchcfr.results.spread import ByMembers, Split, SpreadSolution
from torchcfr.solver.answer import Answer, Scorer, find_answer, has_best
from torchcfr.solver.batch import Batch, running, with_finished
from torchcfr.solver.gradients import Envelope, solve_transformed
from torchcfr.solver.multipliers import next_raise, raised
from torchcfr.solver.schedule import is_check, log_points
from torchcfr.solver.spread import agree, check_shared, divide, group_of
from torchcfr.solver.starts import (
    check_memory,
    continued,
    game_to_solve,
    placed,
    played_game,
    read_start,
    starting_state,
)
from torchcfr.solver.watch import CHEAP, Recorder, is_point, next_point, with_progress

P = ParamSpec("P")
T = TypeVar("T")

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
    compress: bool = False,
    curve: bool | None = None,
    progress: bool = False,
    distributed: bool = False,
    **strays: Never,
) -> Solution:
    """Approach an equilibrium of `game` by running `algo` for every player.

    game: a `Game`, or anything that `load_game` takes, such as "leduc" or a file's path.
    algo: a name in `minimizers.ALGORITHMS`, or a `Minimizer` with its hyperparameters.
    iterations: the most to run, with those of a continued `start` counted in.
    target: stop at this exploitability. Missing it gives a `RuntimeWarning`.
    time_limit: stop after so many seconds.
    callback: gets the solution so far at up to 100 iterations, evenly spaced on a log axis.
    progress: whether to show a bar.
    engine, device, dtype, grad, start, compile, compress, curve, distributed: as in `Solver`.

    >>> from torchcfr import matrix_game
    >>> solution = solve(matrix_game([[1, 0], [0, 2]]), target=1e-6)
    >>> round(solution.value.item(), 4), bool(solution.converged)
    (0.6667, True)
    """
    iterations = check_count("iterations", iterations)
    for key in strays:
        error = unknown("option", key, solve.__kwdefaults__ or {})
        raise InputError(f"{error} Hyperparameters go to the minimizer: algo=PDCFRPlus(gamma=5).")
    options: Any = {"engine": engine, "device": device, "dtype": dtype, "distributed": distributed}
    options |= {"grad": grad, "compile": compile, "compress": compress, "curve": curve}
    shortfall = None

    def run(game: Any, algo: Any, start: Any, reports: bool = True) -> Solution:
        nonlocal shortfall
        solver = Solver(game, algo, start=start, **options)
        stops = log_points(iterations) if callback and reports else []
        if stops:  # a callback's solution holds one state, and the iterations go on in a copy
            check_memory(solver._batch.task, type(solver._engine), arrays=2, group=solver.group)
        shown = progress and reports
        for t in solver.run(iterations, target, time_limit=time_limit, stops=stops, progress=shown):
            if callback and t in stops:
                callback(solver.solution())
        if reports:
            shortfall = solver.shortfall()
        return solver.solution()

    if transforming() and distributed:
        raise InputError("torch.func cannot follow a distributed solve. Drop distributed=True.")
    if transforming():  # `torch.func` runs it again for each derivative, without reports
        solution = solve_transformed(run, load_game(game), as_minimizer(algo), start, iterations)
    else:
        solution = run(game, algo, start)
    if shortfall:
        warnings.warn(shortfall, RuntimeWarning, stacklevel=2)
    return solution


def _computes(method: Callable[P, T]) -> Callable[P, T]:
    """`method` under `plain_modes`, where a full device is an error with a remedy."""

    @plain_modes
    @wraps(method)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        try:
            return method(*arguments, **options)
        except torch.OutOfMemoryError as error:
            raise TooLargeError(
                "The solve ran out of memory on its device. Use dtype=float32, a smaller batch or "
                'game, or device=cpu. With grad="unroll", fewer iterations need less too.'
            ) from error

    return run


class Solver:
    """A solve in progress, for those who drive it themselves.

    game, algo: as `solve` takes them.
    engine: "fused" (compiled, CPU), "triton" (compiled, CUDA), "torch" (any device), or "auto" for
        a compiled one where it can run.
    device, dtype: where and how precisely to solve; by default, the game's. `start.game` goes on
        in the precision of `start`.
    grad: "value" differentiates the value by the envelope theorem; "unroll" records the iterations.
    start: a `Solution` to continue or the path of a saved one, or a policy to start from.
    compile: whether the torch engine runs under `torch.compile`.
    compress: whether to keep a hold'em spot's state in 16 bits. It implies float32.
    curve: whether to record `Solution.curve`; by default, only if `start` has one to continue.
    distributed: whether to spread a game's boards, or a batch, over the processes of `torchrun` or
        of the default process group. Every process must then make the same calls.

    >>> solver = Solver("kuhn", "cfr+")
    >>> solver.step(100)
    >>> solver.iterations, solver.scores().exploitability.item() < 0.01
    (100, True)
    """

    # Start

    @_computes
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
        distributed: bool = False,
    ) -> None:
        if grad not in ("value", "unroll"):
            raise unknown("grad mode", grad, ["value", "unroll"])
        unroll = grad == "unroll" and torch.is_grad_enabled()
        self.group, device = group_of(distributed, game, device)
        self._split: Split | None = None  # of a solve that is spread over several processes
        with (group := self.group).agreed():
            start, loaded = read_start(start, group)
            earlier = start if isinstance(start, Solution) else None
            algo = self._algo = continued(as_minimizer(algo), start)
            dtype = torch.float32 if compress and dtype is None else dtype
            dtype = earlier.dtype if earlier and game is earlier.game and dtype is None else dtype
            game = game_to_solve(load_game(game), algo, start)
            self.game, self._exact = placed(game, device, dtype)
            if group.size > 1:  # from here on, the game and the start are this process's shares
                options = {"engine": engine, "dtype": self.game.dtype, "compress": compress}
                agree(group, self._exact, algo, options | {"curve": curve})
                self._split, start = divide(self._exact, algo, start, group)
                self._exact, algo = self._split.game, self._split.algo(algo)
                self.game = self._exact.to(self.game.device, self.game.dtype)

            played, certificate, exponent = played_game(self.game, self._exact, algo, start, unroll)
            self.batch_shape = common_batch(
                {"game": self.game.batch_shape, "hyperparameters": algo.batch_shape}
            )
            task = Task(played, algo, self.batch_shape, unroll, compile, compress)
            kind = choose_engine(engine, task)
            check_shared(task, kind)
            check_memory(task, kind, start, loaded, group=group)
            state = starting_state(task, self._exact, start, loaded, exponent, kind.matches(task))
            self._envelope = None if unroll else Envelope(self.game, algo)
            self.state = self._envelope.cut_start(state) if self._envelope else state
            started = start_engine(engine, kind, task)  # after every check, since it may compile
            self._batch = Batch(task, Scorer(started, certificate, exponent), self.state)

        self.seconds: float = earlier.seconds if earlier else 0.0
        self.bytes_per_iteration = 0  # that this process receives from the others
        figures, own = earlier.figures if earlier else {}, self._split.own if self._split else None
        recorded = bool(columns_of(figures)) if curve is None else curve
        self._recorder = Recorder(figures, unroll, own) if recorded else None
        self._slice = self._batch.first_slice  # in iterations
        self._target: float | None = None  # of the last `run`
        self._answer: Answer | None = None  # of all members in this state, once it is found
        self._shared = False  # whether a `Solution` holds the state, so a write needs a copy

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes its own engine, since kernels know their arrays by address."""
        self._shared, scorer = True, self._batch.scorer
        task = replace(self._batch.task, minimizer=self.algo)
        parts = type(self._engine), task, scorer.certificate, scorer.exponent
        return vars(self) | {"_batch": parts, "_answer": None}

    @plain_modes
    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        kind, task, *scoring = fields["_batch"]
        self._batch = Batch(task, Scorer(kind(task), *scoring), self.state)

    @property
    def _engine(self) -> Engine:
        return self._batch.engine

    @property
    def algo(self) -> Minimizer:
        return self._batch.algo

    @property
    def engine(self) -> str:
        return self._engine.name

    @property
    def iterations(self) -> int:
        return self.state.t

    # Step

    def step(self, iterations: int = 1) -> None:
        """Run this many more iterations."""
        end = self.iterations + check_count("iterations", iterations)
        if self.algo.planned(end) is not self.algo:
            raise InputError(
                f"{self.algo.name} must know the length of the run. Use run(iterations), or "
                "give the minimizer its horizon."
            )
        for _ in self._loop(end):
            pass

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
        given = {"iterations": iterations, "target": target}
        self.group.require_same(given | {"number of stops for a callback": len(stops)})
        if (planned := self.algo.planned(iterations)) is not self.algo:
            self._batch.plan(planned)
            self._algo = self._algo.planned(iterations) if self._split else planned
        self._target = target
        counts = self._loop(iterations, target, time.perf_counter() + seconds, stops)
        if not progress:
            return counts
        scores = None if self._split else self._watched  # one process cannot score by itself
        return with_progress(counts, self.algo.name, self.iterations, iterations, scores)

    def _loop(
        self,
        iterations: int,
        target: float | None = None,
        deadline: float = math.inf,
        stops: Sequence[int] = (),
    ) -> Iterator[int]:
        if FINISHED in self.state.memory:
            self._restart_members(target)
        batch = self._batch
        while (t := self.iterations) < iterations:
            if self.group.any(time.perf_counter() >= deadline):
                return
            end = min([iterations, *stops[bisect_right(stops, t) :][:1]])
            if target is not None:
                if is_check(t) and self._stop_members(batch, target):
                    return
                batch = batch if self._recorder else batch.compacted(self.state)
            due = next_raise(self._batch.task.game, t)
            self._advance(batch, int(min(end, due)), target, deadline)
            if self.iterations == due:
                self._raise_limits()
                batch = self._batch
            if self.iterations > t:
                state = self.state
                yield self.iterations
                if self.state is not state:  # the caller has stepped, which restarts all members
                    batch = self._batch

    @_computes
    def _advance(self, batch: Batch, end: int, target: float | None, deadline: float) -> None:
        """One slice of iterations. It ends at `end`, or at a check, a review or a curve's point."""
        algo, engine, state = self.algo, batch.engine, batch.gather(self.state)
        t, review = state.t, algo.next_review(state.t)
        schedule = self._schedule(batch, state, end, target)
        batch.prepare(state, schedule, target)
        synchronize(self.game.device)  # earlier work is no part of this slice
        began = time.perf_counter()
        if self._shared and engine.in_place:
            state = state.map(Tensor.clone)
        with engine.restricted(running(state)):
            if self._envelope:
                improved = algo.finish(state, engine, deadline)
                if self.group.any(improved is None) or improved is None:
                    return  # out of time; a resumed run makes the same attempt
                state = improved
            with uninterrupted():
                received = self.group.received
                state = batch.advance(state, schedule, target)
                self.bytes_per_iteration = (self.group.received - received) // len(schedule)
                try:
                    state = batch.review(state) if state.t == review else state
                    state = self._envelope.cut_step(state) if self._envelope else state
                finally:  # the engine may have written over the old state
                    self.state = batch.scatter(self.state, state)
                    self._shared, self._answer = False, None
        synchronize(self.game.device)
        elapsed = time.perf_counter() - began
        self.seconds += elapsed
        self._slice = max(1, int(SLICE_SECONDS * (state.t - t) / elapsed))
        if self.iterations == review and has_best(self.game, algo):
            self._answered(batch)
        if self._recorder and is_point(self.iterations):
            self._recorder.add(*self._point(self._watched()))

    @_computes
    def _raise_limits(self) -> None:
        """Go on in a game with higher prices on locked frequencies, if some need them."""
        task, scorer = self._batch.task, self._batch.scorer
        game, state = raised(task.game, self.state, running(self.state))
        if game is not task.game:
            engine = type(self._engine)(task := replace(task, game=game, minimizer=self.algo))
            self._batch = Batch(task, replace(scorer, engine=engine), state)
            self.state, self._answer = state, None

    def _schedule(self, batch: Batch, state: State, end: int, target: float | None) -> Tensor:
        """[T, K, ...] the coefficients of the next slice."""
        t = state.t
        # Unrolling keeps a state for each slice, so short ones would cost it memory.
        length = max(self._slice, 0 if self._envelope else math.isqrt(t) // 2)
        end = min(end, next_point(t)) if self._recorder else end
        rows = batch.schedule(state, min(end - t, length), target)
        rows = rows[: self.group.least(len(rows))] if self._split else rows
        return self._envelope.cut_schedule(rows) if self._envelope else rows

    # Stop

    @_computes
    def _stop_members(self, batch: Batch, target: float) -> bool:
        """Stop the members that meet the target. Returns whether all have stopped."""
        ends = self._answered(batch).ends(target)
        if not self.batch_shape:
            return bool(ends)
        met = torch.tensor(ends, device=self.game.device)
        finished = self.state.memory.get(FINISHED, torch.zeros_like(met, dtype=torch.int64))
        if (met := batch.scatter_mask(met) & (finished == 0)).any():
            finished = torch.where(met, self.iterations, finished)
            self.state = with_finished(self.state, finished)
        return not self.group.any(not finished.all())

    @_computes
    def _restart_members(self, target: float | None) -> None:
        """Members that stopped at an earlier target run again, unless they meet this one too."""
        met = target is not None and self._answered().ends(target)
        finished = self.state.memory[FINISHED]
        self.state = with_finished(self.state, finished * finished.new_tensor(met))

    # Report

    @_computes
    def scores(self) -> Scores:
        """The values and exploitability of the answer so far, in float64."""
        return self._joined(self._answered().scores)

    @_computes
    def current_scores(self) -> Scores:
        """Those of the last iterate: the strategy that the next iteration would play."""
        return self._joined(self._current_scores())

    @_computes
    def shortfall(self) -> str | None:
        """By how much the last `run` has missed its target, and what to do; None if it has not."""
        if self._target is None:
            return None
        message = self._answered().shortfall(self.algo, self.iterations, self._target)
        if not isinstance(self._split, ByMembers):
            return message
        found = enumerate(self.group.gather(message))
        return next((f"In the share of process {rank}, {own}" for rank, own in found if own), None)

    def solution(self) -> Solution:
        """The result so far. Later iterations do not change it."""
        self._shared = True
        return self._solution()

    def save(self, path: str | os.PathLike[str]) -> None:
        """`solution().save(path)`, without the copy of the state that keeping a solution costs."""
        self._solution().save(path)

    @_computes
    def _solution(self) -> Solution:
        answer = self._answered()
        run = self.game, self.algo, self.state, self.engine, self.seconds
        solution = answer.solution(*run, self._target)
        if self._recorder:
            curve = self._recorder.figures(*self._point(answer.scores))
            solution = replace(solution, figures={**solution.figures, **curve})
        solution = self._envelope.attach(solution) if self._envelope else solution
        solution = solution if self._exact is self.game else replace(solution, game=self._exact)
        if self._split is None:
            return solution
        return SpreadSolution.of(solution, self._algo, self._split, self.bytes_per_iteration)

    @_computes
    def _current_scores(self) -> Scores:
        strategy = with_strategy(self.state, self._engine.treeplexes).strategy
        return self._batch.scorer.answer(strategy).scores

    def _joined(self, scores: Scores) -> Scores:
        """Those of the whole batch, given those of this process's members."""
        if not isinstance(self._split, ByMembers):
            return scores
        return Scores(**self._split.joined({name: getattr(scores, name) for name in FIGURES}))

    def _answered(self, batch: Batch | None = None) -> Answer:
        """`_evaluate`, and where the best answer is kept, this one becomes a candidate."""
        answer = self._evaluate(batch)
        self.state = answer.remembered(self.state)
        return answer

    def _evaluate(self, batch: Batch | None = None) -> Answer:
        """The answer so far: of all members, or of just the running ones in `batch`."""
        began = time.perf_counter()
        if batch and running(self.state) is not None:
            state = batch.gather(self.state)
            with batch.engine.restricted(running(state)):
                answer = find_answer(batch.scorer, self.algo, state)
        elif self._answer is None:
            answer = self._answer = find_answer(self._batch.scorer, self.algo, self.state)
        else:
            return self._answer
        self.seconds += time.perf_counter() - began
        return answer

    @_computes
    def _watched(self) -> Scores:
        """`scores` for a curve or a bar. It adds no candidate, so watching changes no result."""
        return self._evaluate().scores

    def _point(self, scores: Scores) -> tuple[State, float, Scores, Scores | None]:
        """What a curve records. In a small game, that includes the last iterate's scores."""
        cheap = sum(self.game.undivided.payoff.shape) <= CHEAP
        return self.state, self.seconds, scores, self._current_scores() if cheap else None
