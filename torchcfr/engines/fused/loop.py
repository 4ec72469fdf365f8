"""A slice of iterations in one compiled call, with its checks of the target and its restarts.

Python would take far longer over those than a small game takes to iterate. The loop calls the
engine's own two kernels, and routines that are traced from `minimizers/restarts.py`. It only finds
where a target *may* be met: there it stops, and the solver certifies the answer as ever.

A restart changes the schedule, so that has a column for each epoch that may begin in the slice.
Shapes: T iterations, K numbers in a row, E epochs, S a player's sequences.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numba.types import Tuple
from torch import Tensor

from torchcfr._util.kernels.calls import address_of, invoke
from torchcfr._util.kernels.compiler import compile_kernel, flushing_subnormals
from torchcfr._util.kernels.routines import run
from torchcfr.compiler.llvm import CallingConvention, Port, Routine, bind, render
from torchcfr.compiler.symbols import Step, Symbol
from torchcfr.compiler.tracing import reader, recorded
from torchcfr.core.state import State
from torchcfr.engines.base import Loop, due_within
from torchcfr.minimizers.base import Pace
from torchcfr.minimizers.infoset import STATE, shares
from torchcfr.minimizers.restarts import SHRINK, Verdict, age_limits, moved, verdict_of

if TYPE_CHECKING:
    from torchcfr.engines.fused.base import FusedEngine

SPAN = 512  # iterations whose epochs are scheduled together; half as many at first, for short runs
# The columns of a stop: the iteration, whether the target is checked there, whether the current
# strategy counts in that, whether there is a review, and its `age_limits`.
AT, CHECKED, COUNTS, REVIEWED, OLD_AGE, OVERDUE_AGE = range(6)
# A *ledger* has the arguments of `verdict_of`, and then its results.
AVERAGE, CURRENT, PEAK, RECORD, OLD, OVERDUE, RESTART, MOVES, KEEPS, _, NEW_PEAK, BEST = range(12)
ACTIONS, INFOSETS, FIRST = range(3)  # the columns of the spans, which are a treeplex's blocks
SINGLE = np.array([[1, 1, 0]])  # the span of the empty sequence, or of a verdict


def loop(
    kernels: Any,  # the addresses of the engine's two
    fixed: Any,  # the arguments that both begin with
    iteration: Any,  # the first one's others, but for the schedule
    evaluations: Any,  # the second one's, for the average and for the current strategy
    scores: np.ndarray,  # [2, 3] which those fill
    schedule: np.ndarray,  # [E, T, K, ...]
    epochs: np.ndarray,  # [E] the iteration after which each begins
    stops: np.ndarray,  # [n, 6]; the last is the end of the slice
    clock: np.ndarray,  # the iterations done, and the number of the epoch
    target: float,
    ledger: np.ndarray,
    routines: np.ndarray,  # each player's restart, and the verdict
    spans: Any,  # of each of those
) -> None:
    start = clock[0]
    for stop in stops:
        rows = schedule[clock[1]][clock[0] - start : stop[AT] - start]
        invoke(kernels[0], fixed, iteration, (rows,))
        clock[0], ledger[CURRENT] = stop[AT], math.inf
        # The average, the current strategy, and after a restart that one again.
        for turn in range(3 if stop[REVIEWED] else stop[CHECKED] + stop[COUNTS]):
            if turn < 2 or review(stop, epochs, clock, ledger, routines, spans):
                which = CURRENT if turn else AVERAGE
                invoke(kernels[1], fixed, evaluations[which])
                # In the ledger's precision, as `Scores.exploitability` rounds it.
                ledger[which], ledger[BEST] = scores[which, 1], scores[which, 2]
                gap = (ledger[which] + ledger[BEST]) / 2
                ledger[which] = 0 if gap < 0 else gap
        # NaN stops it too, for the solver to report.
        missed = ledger[AVERAGE] > target and ledger[CURRENT] > target and ledger[RECORD] > target
        if stop[CHECKED] and not missed:
            return


def review(
    stop: np.ndarray,
    epochs: np.ndarray,
    clock: np.ndarray,
    ledger: np.ndarray,
    routines: np.ndarray,
    spans: Any,
) -> bool:
    """As `Auto.review`. Returns whether a new epoch begins."""
    age = stop[AT] - epochs[clock[1]]
    ledger[OLD], ledger[OVERDUE] = age > stop[OLD_AGE], age > stop[OVERDUE_AGE]
    run(routines[2], spans[2], 0, 1, 0, 0, ledger, ledger)
    ledger[PEAK], ledger[RECORD] = ledger[NEW_PEAK], ledger[BEST if ledger[KEEPS] else RECORD]
    if not ledger[RESTART]:
        return False
    while epochs[clock[1]] < stop[AT]:
        clock[1] += 1
    for player in range(2):
        run(routines[player], spans[player], 0, len(spans[player]), 0, 0, ledger[RESTART:], ledger)
    return True


class CompiledLoop(Loop):
    def __init__(self, engine: "FusedEngine", pace: Pace, width: int) -> None:
        self._engine, self._pace, self._width = engine, pace, width
        self._dtype = f"float{8 * engine.game.dtype.itemsize}"
        self.restarts = math.isfinite(pace.first_review)
        self._epochs: tuple[int, ...] = (0,)

    def prepare(self) -> None:
        self._kernel = _compile(*self._engine.kernels, len(self._engine.fixed()), self._dtype)
        if self.restarts:
            _routines(self._dtype, self._width)

    def next_pause(self, t: int) -> float:
        span = SPAN if t >= SPAN else SPAN // 2
        return (t // span + 1) * span if self.restarts else math.inf

    def epochs(self, state: State) -> Mapping[str, Tensor]:
        if not self.restarts:
            return state.memory
        restart, end = int(state.memory["restart"]), int(self.next_pause(state.t))
        self._epochs = restart, *self._reviews(max(restart, end - SPAN), end)
        damps = self._pace.damps and self._epochs != (0,)
        if end < SPAN and not restart:  # whatever the warm-up, so that games share their schedule
            self._epochs = 0, *due_within(self._engine.minimizer.next_review, 0, end)
        return _memory_of(self._epochs, damps)

    def advance(
        self, state: State, schedule: Tensor, checks: tuple[int, ...], target: float
    ) -> State:
        engine, end, memory = self._engine, state.t + len(schedule), state.memory
        if not ((reviews := self._reviews(state.t, end)) or checks):
            return engine.advance(state, schedule[..., 0] if self.restarts else schedule)
        state = engine.writable(state)
        sides, scores = engine.arrays_of(state), np.zeros((2, 3))
        _, current, average = zip(*sides, strict=True)
        calls = tuple(map(address_of, engine.kernels)), engine.fixed(), engine.iteration(sides)
        evaluations = engine.evaluation(average, scores[:1]), engine.evaluation(current, scores[1:])

        table = schedule.numpy().reshape(*schedule.shape[:2], -1).transpose(2, 0, 1)
        table = table if reviews else table[:1]
        table = np.ascontiguousarray(table[..., None] if engine.schedules_members else table)
        stops = _stops(checks, reviews, end, self._pace.first_current)
        clock = np.array([state.t, 0])
        plan = table, np.array(self._epochs), stops, clock

        ledger = np.full(BEST + 1, math.inf, self._dtype)
        if self.restarts:
            ledger[PEAK], ledger[RECORD] = float(memory["peak"]), float(memory["record"])
        kept = _kept(state) if reviews else {}
        bound = self._bind(sides, kept, ledger) if reviews else (SINGLE, (SINGLE,) * 3)
        # Only the solver knows how the exact finish's answer scores.
        target = math.inf if "exact/0" in memory else target
        with flushing_subnormals():
            self._kernel(*calls, evaluations, scores, *plan, target, ledger, *bound)

        t, epoch = clock.tolist()
        if reviews:
            new = {"peak": ledger[PEAK], "record": ledger[RECORD]}
            new |= _columns(self._epochs[epoch], self._pace.damps) if epoch else {}
            memory = {**memory, **{k: torch.from_numpy(np.array(v)) for k, v in new.items()}}
            memory |= kept if ledger[RECORD] < math.inf else {}
        return replace(state, t=t, memory=memory)

    def _reviews(self, t: int, end: int) -> tuple[int, ...]:
        """Those after t and up to `end` that may change something."""
        if not self.restarts:
            return ()
        t = int(max(t, self._pace.first_review - 1))
        return due_within(self._engine.minimizer.next_review, t, end)

    def _bind(self, sides: Any, kept: Mapping[str, Tensor], ledger: np.ndarray) -> tuple[Any, Any]:
        """The `routines` and `spans` of `loop`."""
        (restart, verdict), spans = _routines(self._dtype, self._width), self._spans
        arrays = [
            dict(zip(STATE, side, strict=True), kept=own.numpy())
            for side, own in zip(sides, kept.values(), strict=True)
        ]
        arrays.append({name: ledger[k:] for k, name in enumerate(Verdict._fields, RESTART)})
        actions = max(max(own[:, ACTIONS].tolist()) for own in spans)
        return bind([restart, restart, verdict], arrays, [0] * 3, actions), spans

    @cached_property
    def _spans(self) -> tuple[np.ndarray, ...]:
        spans = []
        for treeplex in self._engine.treeplexes:
            spans.append(own := SINGLE.repeat(1 + len(treeplex.blocks), 0))
            own[1:, :FIRST], own[1:, FIRST] = treeplex.blocks[:, 1:], treeplex.sequence_starts
        return *spans, SINGLE


@lru_cache(64)
def _stops(checks: Sequence[int], reviews: Sequence[int], end: int, counts: float) -> np.ndarray:
    times = sorted({*checks, *reviews, end})
    return np.array(
        [(t, t in checks, t in checks and t >= counts, t in reviews, *age_limits(t)) for t in times]
    )


def _kept(state: State) -> dict[str, Tensor]:
    """The memory's kept strategies, or room for the first."""
    names = {f"kept/{player}": own for player, own in enumerate(state.strategy)}
    return {
        name: state.memory[name].contiguous() if name in state.memory else torch.zeros_like(like)
        for name, like in names.items()
    }


def _columns(restart: Any, damps: bool) -> dict[str, Any]:
    """What the schedule reads in the epochs after the iterations `restart`."""
    return {"restart": restart} | ({"damped": restart > 0} if damps else {})


@lru_cache(64)
def _memory_of(epochs: tuple[int, ...], damps: bool) -> Mapping[str, Tensor]:
    """Equal ones are one object, which tells that the schedule need not be made again."""
    return _columns(torch.tensor(epochs), damps)


@cache
def _compile(iteration: Any, evaluation: Any, fixed: int, dtype: str) -> Callable[..., None]:
    """Its types are those of the two kernels, since nothing else checks a call by address."""
    (*first, rows), second = iteration.signatures[0], evaluation.signatures[0]
    calls = (0, 0), Tuple(first[:fixed]), Tuple(first[fixed:]), Tuple([Tuple(second[fixed:])] * 2)
    plan = np.zeros((2, 3)), rows.copy(ndim=rows.ndim + 1), SINGLE[0], SINGLE, SINGLE[0], 0.0
    arguments = *calls, *plan, np.zeros(1, dtype), SINGLE, (SINGLE,) * 3
    names = [kernel.py_func.__qualname__ for kernel in (iteration, evaluation)]
    return compile_kernel(loop, arguments, KERNELS=names)


@cache
def _routines(dtype: str, width: int) -> tuple[Routine, Routine]:
    """A restart at an infoset, whose row is a `Verdict`, and the verdict, which reads a ledger."""
    convention = CallingConvention(dtype, width, 3, ACTIONS, INFOSETS, None)

    def traced(definition: Callable[..., Mapping[str, Any]]) -> Routine:
        steps: dict[Step, int] = {}
        row = [Symbol(steps, ("coefficient", place)) for place in range(RESTART)]
        program = recorded(steps, definition(reader(steps), *row))
        return render(program, convention, lambda _: Port(dtype, FIRST, INFOSETS))

    def restart(read: Any, *row: Any) -> Mapping[str, Tensor]:
        summed, played, regret, kept = (read(name, True) for name in (*STATE[::-1], "kept"))
        verdict, total = Verdict(*row), lambda values: values.sum(-1, keepdim=True)
        new = moved(summed, played, regret, lambda w: shares(read, w), total, getattr(torch, dtype))
        played, regret = map(torch.where, [verdict.moves] * 2, new, (played, regret))
        regret = torch.where(verdict.stalled, SHRINK * regret, regret)
        return {
            "strategy": played,
            "regret": regret,
            "kept": torch.where(verdict.keeps, played, kept),
        }

    return traced(restart), traced(lambda _, *row: verdict_of(*row)._asdict())
