"""The members of a solve that iterate together. One game is a batch of shape ().

A member that meets its target stops, as it would alone. Kernels then skip it, but schedules,
reviews and checks are tensor operations on all members. So on the CPU the last few of a large batch
go on as a smaller one. Shapes: `...` the whole batch, n the members of a smaller one.
"""

import math
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.certificate import Certificate
from torchcfr.core.game import Game
from torchcfr.core.state import FINISHED, State, choose
from torchcfr.engines import Engine, Task
from torchcfr.engines.base import due_within
from torchcfr.minimizers import BUILTIN, Minimizer
from torchcfr.solver.answer import Scorer, add_to_joint, has_joint
from torchcfr.solver.schedule import Coefficients, next_check

LEAST, SHARE = 256, 1 / 4  # it pays to compact so many members, once no more than this share runs


def running(state: State) -> Tensor | None:
    """[...] whether each member still runs; None if all do."""
    finished = state.memory.get(FINISHED)
    return finished == 0 if finished is not None and finished.any() else None


def with_finished(state: State, finished: Tensor) -> State:
    """`finished` [...] is the iteration at which each member stopped, or 0."""
    return replace(state, memory={**state.memory, FINISHED: finished})


class Batch:
    """All the members, with their engine, their schedule and their scorer. It holds no state."""

    def __init__(self, task: Task, scorer: Scorer, like: State | None = None) -> None:
        """If the engine has a `Loop` for states `like` this, slices run through their reviews."""
        self.task, self.engine, self.scorer = task, scorer.engine, scorer
        self._loop = None if like is None else self.engine.loop(like)
        self.plan(task.minimizer)

    @property
    def first_slice(self) -> int:
        """How many iterations are surely quick, before any has been timed."""
        game = self.task.game
        work = math.prod(self.task.batch) * sum(game.payoff.shape)
        work += 1000 * sum(len(treeplex.blocks) for treeplex in game.treeplexes)
        if not self._loop:
            return max(1, 2_000_000 // work)
        # An iteration then has no overhead, and a second slice would slow a short run.
        return max(1, 20_000_000 // (work + sum(map(Tensor.numel, game.payoff.parameters))))

    def plan(self, algo: Minimizer) -> None:
        """Follow the schedule of `algo`, which has the task's rule."""
        epochs = self._loop is not None and self._loop.restarts
        self.algo = algo
        self._coefficients = Coefficients(algo, self.task.game, self.task.batch, epochs)

    def schedule(self, state: State, most: int, target: float | None) -> Tensor:
        """[T, K, ...] for T ≤ `most` iterations, up to where Python must check or review."""
        t, loop, most = state.t, self._loop, 1 if has_joint(self.task.game, self.algo) else most
        end = loop.next_pause(t) if loop else self.algo.next_review(t)
        end = end if loop or target is None else min(end, next_check(t))
        memory = loop.epochs(state) if loop else state.memory
        return self._coefficients.after(t, int(min(most, end - t)), memory)

    def prepare(self, state: State, schedule: Tensor, target: float | None) -> None:
        """Compile what `advance` needs, so that this is not counted as solving."""
        self.engine.prepare(state, schedule)
        if self._loop and (self._loop.restarts or target is not None):
            self._loop.prepare()

    def advance(self, state: State, schedule: Tensor, target: float | None) -> State:
        """Run `schedule`, or up to a check that may meet `target`. With a joint average, T is 1."""
        if has_joint(self.task.game, self.algo):
            state = add_to_joint(self.task.game, state, schedule[0, 0], self.engine.active)
        if not self._loop:
            return self.engine.advance(state, schedule)
        if target is None:
            return self._loop.advance(state, schedule, (), math.inf)
        checks = due_within(next_check, state.t, state.t + len(schedule) - 1)
        target = target if self.scorer.exponent is None else math.inf  # in other units, any may
        return self._loop.advance(state, schedule, checks, target)

    def review(self, state: State) -> State:
        """The minimizer's review, such as a restart, of the members that still run."""
        if self._loop:
            return state
        new, active = self.algo.review(state, self.engine), self.engine.active
        return new if active is None or new is state else new.map(partial(choose, active), state)

    def compacted(self, state: State) -> "Batch":
        """The batch in which the running members of the whole `state` should go on."""
        active = running(state)
        return self if active is None or not self._is_sparse(active) else SubBatch(self, active)

    def gather(self, whole: State) -> State:
        """The state of these members."""
        return whole

    def scatter(self, whole: State, part: State) -> State:
        """`whole`, with these members as they are in `part`."""
        return part

    def scatter_mask(self, mask: Tensor) -> Tensor:
        """[...] a mask of these members, as one of the whole batch."""
        return mask

    def _is_sparse(self, active: Tensor) -> bool:
        """Whether compacting pays, and only the state and the payoffs hold the batch."""
        task, algo, size = self.task, self.algo, math.prod(self.task.batch)
        if size < LEAST or task.unroll or task.compile or not task.game.zero_sum:
            return False
        # A GPU's sums round by the shape of the batch, so a resumed run would get other bits.
        if task.game.device.type != "cpu":
            return False
        plain = type(algo) in BUILTIN and not algo.batch_shape and task.game.payoff.linear
        # A single member would run in other kernels, which may have to be compiled.
        return plain and 1 < int(active.sum()) <= SHARE * size


class SubBatch(Batch):
    """Some `members` [...] of the whole, out of a `larger` batch, as a batch [n] of their own."""

    def __init__(self, larger: Batch, members: Tensor) -> None:
        self.whole: Batch = larger.whole if isinstance(larger, SubBatch) else larger
        whole, self.members = self.whole, members
        self._places = members.nonzero(as_tuple=True)
        self._last: tuple[State, State] | None = None  # a whole state, and these members' part
        game, shape = self._pick_game(whole.task.game), (len(self._places[0]),)
        task = Task(game, whole.algo, shape, compress=whole.task.compress)
        engine: Engine = type(whole.engine)(task)
        certificate, exponent = whole.scorer.certificate, whole.scorer.exponent
        exponent = None if exponent is None else self._pick(exponent.expand(members.shape))
        super().__init__(task, Scorer(engine, self._pick_certificate(certificate), exponent))

    def gather(self, whole: State) -> State:
        if self._last is None or self._last[0] is not whole:
            self._last = whole, whole.map(self._pick)
        return self._last[1]

    def scatter(self, whole: State, part: State) -> State:
        def blank(own: Tensor) -> Tensor:
            # For the others, a figure that a review has added is infinite, and a strategy is 0.
            shape = self.members.shape + own.shape[1:]
            return own.new_full(shape, math.inf if own.ndim == 1 else 0)

        added = {key: blank(own) for key, own in part.memory.items() if key not in whole.memory}
        whole = replace(whole, t=part.t, memory={**whole.memory, **added})
        whole = whole.map(lambda tensor, own: tensor.index_put(self._places, own), part)
        self._last = whole, part
        return whole

    def scatter_mask(self, mask: Tensor) -> Tensor:
        return torch.zeros_like(self.members).index_put(self._places, mask)

    def _pick(self, tensor: Tensor) -> Tensor:
        """[..., *any] -> [n, *any]."""
        return tensor[self.members.to(tensor.device)]

    def _pick_rows(self, tensor: Tensor) -> Tensor:
        """[n, k] of a tensor that broadcasts to [..., k]."""
        return self._pick(tensor.expand(*self.members.shape, -1))

    def _pick_game(self, game: Game) -> Game:
        return replace(game, payoff=game.payoff.map(self._pick_rows))

    def _pick_certificate(self, whole: Certificate) -> Certificate:
        part = copy(whole)
        part.game = self._pick_game(whole.game)
        part.offset = None if whole.offset is None else self._pick_rows(whole.offset)
        if whole.largest is not None:
            part.largest = np.broadcast_to(whole.largest, self.members.shape)[self.members.numpy()]
        return part
