"""An update that sees whole infosets, such as a local minimizer's, on the torch engine.

Its program runs on whole tensors, or a depth at a time if it passes values up. An update that has
no program runs as it is written, which takes a call for each block of the treeplex.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.indexing import sum_into, take
from torchcfr.compiler.symbols import ELEMENTWISE, REDUCTIONS, UntraceableError
from torchcfr.compiler.tracing import Program, setting_of
from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.base import Task
from torchcfr.minimizers.infoset import BELOW, OWN_VALUE, Infoset, apply_update
from torchcfr.minimizers.sweep import sweep
from torchcfr.minimizers.trial import try_update

FUNCTIONS = {
    name: getattr(torch, name.removeprefix("true")) for name in ELEMENTWISE if name != "where"
}


class Span(NamedTuple):
    """The n sequences and j infosets of some whole depths."""

    start: int
    infosets: Tensor  # [n] the infoset of each sequence, from 0
    firsts: Tensor  # [j] the first sequence of each infoset, from `start`
    actions: Tensor  # [n] the action count of that infoset
    most: int  # the largest of them

    def sum(self, values: Tensor) -> Tensor:
        return take(sum_into(self.firsts.shape[0], self.infosets, values), self.infosets)

    def amax(self, values: Tensor) -> Tensor:
        floor = values.new_full((*values.shape[:-1], self.firsts.shape[0]), -torch.inf)
        top = floor.scatter_reduce(-1, self.infosets.expand_as(values), values, "amax")
        return take(top, self.infosets)

    def simplex_threshold(self, point: Tensor) -> Tensor:
        # Michelot's search: each pass drops an action, or has found it.
        support = torch.ones_like(point)
        for _ in range(self.most):
            threshold = (self.sum(point * support) - 1) / self.sum(support)
            support = (point >= threshold).to(point.dtype)
        return threshold


class Updater:
    def __init__(self, task: Task) -> None:
        self._task, self.treeplexes = task, task.game.treeplexes
        self.stages = len(task.settings) // len(self.treeplexes)
        self._programs: Sequence[Program] | None
        try:
            self._programs = task.programs
        except UntraceableError:
            self._programs = None
        self._tried: set[tuple[int, int]] = set()  # players and stages, if there is no program
        steps = {step for program in self._programs or () for step in program.steps}
        like: Any = {"dtype": task.game.dtype, "device": task.game.device}
        self._constants = {s[1]: torch.tensor(s[1], **like) for s in steps if s[0] == "constant"}
        passes = any(program.passes for program in self._programs or ())
        self._spans = [_spans(treeplex, passes, task.game.dtype) for treeplex in self.treeplexes]

    def __call__(
        self, player: int, stage: int, known: dict[str, Any], reaches: Sequence[Tensor], row: Tensor
    ) -> dict[str, Tensor]:
        """[..., S − 1] what changes. `known` has the state, "earned" and the strategy's "paths"."""
        treeplex, numbers = self.treeplexes[player], row.unbind()

        def inputs(name: str) -> Tensor:
            if name not in known:
                known[name] = self._find(name, player, known, reaches)
            return known[name]

        if self._programs is None:
            algo, setting = self._task.local, setting_of(treeplex, player, stage)
            assert algo is not None
            if (player, stage) not in self._tried:
                actions = int(treeplex.action_counts.max(initial=1))
                try_update(algo, setting, actions, inputs("regret"), numbers)
                self._tried.add((player, stage))

            def update(read: Any, row: Sequence[Tensor]) -> dict[str, Tensor]:
                return apply_update(Infoset(algo, read, setting), row)

            return sweep(algo, update, treeplex, inputs, numbers)

        program, spans = self._programs[stage * len(self.treeplexes) + player], self._spans[player]
        parts: dict[str, list[Tensor]] = {}
        below: dict[str, Tensor] = {}
        for depth in range(len(spans) - 1, -1, -1):
            changes = self._run(program, spans[depth], inputs, below, numbers)
            for name, value in changes.items():
                if not name.startswith(BELOW):
                    parts[name] = [value, *parts.get(name, ())]
                elif depth:
                    size, level = treeplex.level_sizes[depth], treeplex.levels[depth]
                    passed = take(value, spans[depth].firsts)
                    below[name] = sum_into(size, level.infoset_parents, passed)
        return {k: torch.cat(v, -1) if len(v) > 1 else v[0] for k, v in parts.items()}

    def _find(self, name: str, player: int, known: Any, reaches: Sequence[Tensor]) -> Tensor:
        treeplex = self.treeplexes[player]
        if name == "utility":
            return treeplex.tie(known["earned"])
        if name == "values":
            return treeplex.tie(treeplex.back_up(known["earned"], known["paths"]))
        if name == "counterfactual_reach":
            return self._task.reach(player, reaches)
        if name == "free":
            return treeplex.free.to(self._task.game.dtype)
        return treeplex.bounds(self._task.game.dtype)[("floor", "slack").index(name)]

    def _run(
        self,
        program: Program,
        span: Span,
        inputs: Callable[[str], Tensor],
        below: Mapping[str, Tensor],
        row: Sequence[Tensor],
    ) -> dict[str, Tensor]:
        """What an infoset has one of is repeated at each of its actions."""
        like = inputs("regret").narrow(-1, span.start, span.infosets.shape[0])
        values: list[Tensor] = []

        def number(step: int) -> Tensor:
            value = values[step]
            return value.to(like.dtype) if value.dtype is torch.bool else value

        for name, *operands in program.steps:
            if name in FUNCTIONS:
                value = FUNCTIONS[name](*[number(step) for step in operands])
            elif name in REDUCTIONS:
                value = getattr(span, name)(number(operands[0]))
            elif name == "where":
                condition, then, otherwise = operands
                value = torch.where(values[condition].bool(), number(then), number(otherwise))
            elif name == "constant":
                value = self._constants[operands[0]]
            elif name == "coefficient":
                value = row[operands[0]]
            elif name == "actions":
                value = span.actions
            elif operands[0].startswith(BELOW):
                value = below[operands[0]] if operands[0] in below else torch.zeros_like(like)
            elif operands[0] == "values" and OWN_VALUE in program.passes:
                value = inputs("utility").narrow(-1, span.start, like.shape[-1])
                value = value + below.get(OWN_VALUE, 0)
            else:
                value = inputs(operands[0]).narrow(-1, span.start, like.shape[-1])
            values.append(value)
        results = {name: number(step) for name, step in program.outputs}
        return {k: v if v.shape == like.shape else v.expand_as(like) for k, v in results.items()}


def _spans(treeplex: Treeplex, by_depth: bool, dtype: torch.dtype) -> list[Span]:
    edges, spans = np.cumsum(treeplex.level_sizes).tolist(), []
    edges = edges if by_depth else sorted({edges[0], edges[-1]})
    for start, end in pairwise(edges):
        owners = treeplex.owners[start:end]
        infosets, firsts = owners - owners[0], treeplex.first_sequences[owners[0] : owners[-1] + 1]
        counts = np.bincount(infosets)
        arrays = infosets, firsts - start, counts[infosets]
        own, first, actions = (torch.as_tensor(a, device=treeplex.device) for a in arrays)
        spans.append(Span(start, own, first, actions.to(dtype), int(counts.max())))
    return spans
