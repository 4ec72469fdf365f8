"""Watching a solve without changing it: its curve, and its progress bar."""

import time
from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor

from torchcfr._util.display import progress_bar
from torchcfr.core.state import FINISHED, Scores, State
from torchcfr.results.curve import as_figures, columns_of

CHEAP = 1_000_000  # up to this many sequences, the last iterate is scored too
PAUSE = 20  # a bar waits this many times as long as its last score took

Point = dict[str, Tensor]  # [...] each field of a `Curve`


def next_point(t: int) -> int:
    """The first iteration after t that a curve has: 8 in each doubling of t.

    They depend on t alone, so a resumed run has the curve of an unbroken one.
    """
    stride = 1 << max(0, t.bit_length() - 4)
    return (t // stride + 1) * stride


def is_point(t: int) -> bool:
    return t > 0 and t == next_point(t - 1)


class Recorder:
    """A curve so far. It continues the one in the `figures` of a solution."""

    def __init__(
        self, figures: Mapping[str, Tensor], graph: bool, own: Callable[[Tensor], Tensor] | None
    ) -> None:
        """`own` picks this process's members from a figure of the whole batch."""
        columns = {k: v if graph else v.detach() for k, v in columns_of(figures).items()}
        rows = zip(*(column.unbind(-1) for column in columns.values()), strict=True)
        points = [dict(zip(columns, row, strict=True)) for row in rows]
        self._points = {int(point["iteration"].max()): point for point in points}
        self._points = {
            t: {key: own(figure) for key, figure in point.items()} if own else point
            for t, point in self._points.items()
            if is_point(t)
        }

    def add(self, state: State, seconds: float, scores: Scores, current: Scores | None) -> None:
        self._points[state.t] = _point(state, seconds, scores, current)

    def figures(
        self, state: State, seconds: float, scores: Scores, current: Scores | None
    ) -> dict[str, Tensor]:
        """The curve as a solution keeps it, with a last point at this state."""
        last = _point(state, seconds, scores, current)
        points = [*(point for t, point in self._points.items() if t < state.t), last]
        return as_figures(
            {key: torch.stack([p[key].to(end) for p in points], -1) for key, end in last.items()}
        )


def _point(state: State, seconds: float, scores: Scores, current: Scores | None) -> Point:
    iteration = torch.full_like(scores.value, state.t, dtype=torch.int64)
    if FINISHED in state.memory:
        finished = state.memory[FINISHED].to(iteration.device)
        iteration = torch.where(finished > 0, finished, iteration)
    point = {
        "iteration": iteration,
        "seconds": torch.full_like(scores.value, seconds),
        "exploitability": scores.exploitability,
        "value": scores.value,
    }
    return point if current is None else point | {"current_exploitability": current.exploitability}


def with_progress(
    counts: Iterator[int], label: str, done: int, total: int, scores: Callable[[], Scores] | None
) -> Iterator[int]:
    """The `counts` of a run, shown on a bar with the worst exploitability of the batch."""
    due = time.perf_counter() + 0.5

    def score() -> None:
        if scores:
            worst = scores().exploitability.max().item()
            bar.set_postfix_str(f"exploitability={worst:.2e}", refresh=False)

    with progress_bar(label, total, initial=done) as bar:
        for t in counts:
            if (began := time.perf_counter()) >= due:
                score()
                due = began + max(0.5, PAUSE * (time.perf_counter() - began))
            bar.update(t - bar.n)
            yield t
        score()
