"""When things happen in a run, and a minimizer's coefficients for each iteration."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import with_float64
from torchcfr._util.guards import refuse_tangents
from torchcfr.core.game import Game
from torchcfr.core.treeplex import CPU
from torchcfr.errors import InputError
from torchcfr.minimizers import Minimizer, cached_for, tensors_of

FIRST_WINDOW = 512


def next_check(t: int) -> int:
    """The first iteration after t at which a target is checked: up to 16 in each doubling of t.

    They depend on t alone, so a resumed run stops where an unbroken one does.
    """
    stride = 1 << max(3 if t < 32 else 4 if t < 256 else 5, t.bit_length() - 5)
    return (t // stride + 1) * stride


def is_check(t: int) -> bool:
    return t > 0 and t == next_check(t - 1)


def log_points(iterations: int, count: int = 100) -> list[int]:
    """Up to `count` iterations, evenly spaced on a log axis, from the first to the last."""
    if iterations <= 60:
        return list(range(1, iterations + 1))
    points = np.geomspace(1, iterations, count).round().astype(int)
    # The first few round to the same integers; push them apart.
    points = np.maximum(points, np.arange(1, count + 1)).clip(max=iterations)
    return sorted(set(points.tolist()))


class Coefficients:
    """Computes a minimizer's schedule one aligned window at a time.

    However a run is cut into calls, each iteration then gets the same bits.
    """

    def __init__(
        self, minimizer: Minimizer, game: Game, batch: tuple[int, ...], epochs: bool = False
    ) -> None:
        """With `epochs`, the memory is a batch of them, as a `Loop` gives it."""
        self._minimizer, self._game, self._batch = minimizer, game, (1,) if epochs else batch
        self._reads, self._epochs = minimizer.reads_memory, epochs
        varies = batch if self._reads else minimizer.batch_shape
        members = math.prod(varies)
        # The window must not outgrow a huge batch's state, and a review may make it useless.
        least = max(1, min(32 if self._reads else 64, 2**22 // members))
        self._length = min(256 if self._reads else 4096, max(least, 2**16 // members))
        self._length = FIRST_WINDOW if epochs else self._length
        self._start = self._valid = -1
        self._memory: Mapping[str, Tensor] | None = None
        self._window: Tensor

    def after(self, t: int, most: int, memory: Mapping[str, Tensor]) -> Tensor:
        """[T, K, ...] the schedule of the T ≤ `most` iterations after t, broadcast to the batch."""
        # The first windows are shorter, for the sake of short runs.
        length = (
            FIRST_WINDOW if t < self._length and self._length % FIRST_WINDOW == 0 else self._length
        )
        start = t - t % length
        if start != self._start or (self._reads and memory is not self._memory):
            self._compute(start, length, t, memory)
        if t >= self._valid:
            raise InputError(
                f"The weights of {self._minimizer.name} are not finite and positive at iteration "
                f"{t + 1:,}. Check its hyperparameters, or use weights that grow more slowly."
            )
        rows = self._window[t - start : min(t + most, self._valid) - start]
        if rows.requires_grad:
            # Record these rows alone: a fault in one that is never run would make gradients NaN.
            return self._evaluate(t, len(rows), memory).to(self._game.device)
        return rows

    def _evaluate(self, start: int, length: int, memory: Mapping[str, Tensor]) -> Tensor:
        times = torch.arange(start + 1, start + length + 1, dtype=torch.float64)
        times = times.reshape(-1, *[1] * len(self._batch))
        for device in (devices := self._devices()):
            try:
                found = self._on(device).schedule(times.to(device), memory)
                break
            except RuntimeError:
                if device == devices[-1]:
                    raise
        times = times.to(device)
        columns = [torch.as_tensor(column, dtype=torch.float64, device=device) for column in found]
        refuse_tangents(columns)
        # A kernel would read past a shorter row.
        if (takes := self._minimizer.arity) not in (None, len(columns) - 1):
            raise InputError(
                f"The rule of {self._minimizer.name} takes {takes} coefficient(s) after its "
                f"regrets or infoset, and `coefficients` gives {len(columns) - 1}. Make them agree."
            )
        return torch.stack(torch.broadcast_tensors(times, *columns)[1:], 1).to(self._game.dtype)

    def _devices(self) -> list[torch.device]:
        """In the order to try them. Only a trial tells where a function of t reads its tensors."""
        first = next((tensor.device for tensor in tensors_of(self._minimizer).values()), CPU)
        # A batch's windows are large, and each review renews them, so they are not copied.
        order = [self._game.device] * bool(self._reads and self._batch and not self._epochs)
        return list(dict.fromkeys(map(with_float64, [*order, first, self._game.device])))

    def _on(self, device: torch.device) -> Minimizer:
        tensors = tensors_of(self._minimizer).items()
        moved: Any = {key: value.to(device) for key, value in tensors if value.device != device}
        return replace(self._minimizer, **moved) if moved else self._minimizer

    def _compute(self, start: int, length: int, t: int, memory: Mapping[str, Tensor]) -> None:
        def make() -> tuple[Tensor, np.ndarray]:
            window = self._evaluate(start, length, memory)
            sound = _finite_rows(window.detach().reshape(length, -1))
            return window.to(self._game.device), start + np.flatnonzero(~sound)

        # A first window serves the next solve too, unless it depends on this one's memory.
        if start == 0 and self._game.device == CPU and (self._epochs or not self._reads):
            epochs = [(name, *column.tolist()) for name, column in memory.items() if self._epochs]
            key = length, self._game.dtype, len(self._batch), *epochs
            self._window, faults = cached_for(self._minimizer, key, make)
        else:
            self._window, faults = make()
        self._start, self._memory = start, memory
        self._valid = next((int(at) for at in faults if at >= t), start + length)


def _finite_rows(rows: Tensor) -> np.ndarray:
    """NumPy is far quicker for a small game, but a device's numbers should stay there."""
    if rows.is_cpu:
        return np.isfinite(rows.numpy()).all(1)
    return rows.isfinite().all(1).numpy(force=True)
