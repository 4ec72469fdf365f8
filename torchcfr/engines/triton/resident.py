"""Small games, and batches of them: a slice of iterations is one launch, and so is a score.

Here they become steps for the kernel in `registers.py`, on the tables of `packing.py`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
import triton.language as tl
from torch import Tensor
from triton.compiler import CompiledKernel

from torchcfr.compiler import programs
from torchcfr.compiler.programs import ABOVE, EXPECTED
from torchcfr.compiler.tracing import Program, setting_of
from torchcfr.compiler.triton import render
from torchcfr.core.game import Game
from torchcfr.core.state import Pair, Scores, State
from torchcfr.engines.base import Task
from torchcfr.engines.triton import launch, products, registers
from torchcfr.engines.triton.engine import GpuEngine, product_of, scores_of, turns
from torchcfr.engines.triton.launch import REGISTERS, compile_together, on_device
from torchcfr.engines.triton.packing import REACH, SLOTS, TERMS, Key, Packing
from torchcfr.engines.triton.registers import Block, Score, Sum, Sweep
from torchcfr.minimizers.infoset import STATE, Setting

REGISTER_BYTES = 256 * 1024  # that a program can have


def fits(task: Task) -> bool:
    """Whether the state has room in the registers of one program, and each sum in one block."""
    game, payoff = task.game, task.game.payoff
    if product_of(payoff) is not products.listed or task.untraceable():
        return False
    if max(payoff.shape) > SLOTS or payoff.parameters[0].shape[-1] > 16 * TERMS:
        return False  # which is quick to see
    if _reads_reach(task) and task.reach.matrices is None:
        return False
    packing, blocks = _packing(task), len(STATE) + 1 + len(task.local.kept if task.local else ())
    held = blocks * sum(own.size for own in packing.layouts) * game.dtype.itemsize
    return packing.fits and held <= REGISTER_BYTES // 2  # the steps need the other half


def _reads_reach(task: Task) -> bool:
    return any(REACH in program.reads for program in task.programs)


def _packing(task: Task) -> Packing:
    return Packing(task.game, task.batch, task.reach.matrices if _reads_reach(task) else None)


class Plan:
    """The steps of a launch, which runs when it is called. It reads the arrays of these `names`."""

    def __init__(self, packing: Packing, names: Sequence[str], active: Tensor) -> None:
        self.packing, self.players, self._active = packing, packing.game.players, active
        self.first: list[Any] = []
        self.repeated: list[Any] = []
        self._names = names
        self._kernel: Any = None
        self._held: dict[Key, int] = {}
        self._written: set[Key] = set()

    def __call__(
        self, arrays: Sequence[Tensor], schedule: Tensor, compile_only: bool = False
    ) -> None:
        """`arrays` [B, S] are player by player, and `schedule` is [T, B or 1, K]."""
        count, members, columns = schedule.shape
        given = *self._fixed_arguments, (*arrays, *self.packing.shared.values()), schedule
        given += columns * (members > 1), members * columns, count
        grid, warps = len(self._active), self.packing.warps
        most = min(REGISTERS, REGISTER_BYTES // (warps * 32 * 4))
        with on_device(self._active.device), np.errstate(all="ignore"):
            # Triton would take longer to find it than it takes to run.
            if self._kernel and not compile_only:
                return self._kernel[grid, 1, 1](*given)
            kernel = launch.launch(
                registers.run_resident, grid, warps, compile_only, *given, registers=most
            )
        self._kernel = kernel if isinstance(kernel, CompiledKernel) else None

    def compiler(self, like: Tensor) -> Callable[..., None]:
        """For `compile_together`, with any tensor of the game's type."""
        return partial(self, [like] * (len(self.players) * len(self._names)))

    def is_tied(self, player: int) -> bool:
        return (player, "tied", True) in self.packing.sums

    def block(self, player: int, name: str, wide: bool = True) -> Any:
        name = "earned" if name == "utility" and not self.is_tied(player) else name
        return tl.constexpr(self._held.setdefault((player, name, wide), len(self._held)))

    def products(self, player: int) -> Iterator[Sum]:
        """What the player gets from the others' sequence forms."""
        for (owner, name, wide), step in self.packing.sums.items():
            if owner == player and name != "tied":
                factors = tuple(self.block(other, "sequences") for other in step.factors)
                yield step._replace(out=self.block(player, name, wide), factors=factors)

    def tie(self, player: int, out: str, name: str, wide: bool = True) -> Sum:
        blocks = self.block(player, out, wide), self.block(player, name, wide)
        return self.packing.sums[player, "tied", wide]._replace(out=blocks[0], factors=blocks[1:])

    def up(self, player: int, program: Program) -> Sweep:
        passed = sorted(name for name in program.reads if ABOVE + name in dict(program.outputs))
        links = tuple(
            (
                self.block(player, ABOVE + name, False),
                self.block(player, name),
                self.block(player, "earned" if name == "values" else "zeros"),
            )
            for name in passed
        )
        return self._sweep(registers.sweep_up, player, program, links)

    def down(self, player: int, program: Program) -> Sweep:
        link = self.block(player, "sequences"), self.block(player, "reach", False)
        return self._sweep(registers.sweep_down, player, program, (link,))

    def _sweep(self, function: Any, player: int, program: Program, links: Any) -> Sweep:
        code = render(program, str(self.packing.game.dtype).removeprefix("torch."))
        inputs = tuple(self.block(player, *own) for own in code.inputs)
        narrow = {name for p, name, wide in self._held if p == player and not wide}
        keys = [(player, name, name not in narrow and ABOVE not in name) for name in code.outputs]
        self._written.update(keys)
        outputs = tuple(self.block(*key) for key in keys)
        return Sweep(function, tl.constexpr(player), code.code, inputs, outputs, links)

    @cached_property
    def _fixed_arguments(self) -> tuple[Any, ...]:
        shared, blocks = self.packing.shared, []
        places = [*((p, name) for p in self.players for name in self._names), *shared]
        for key in self._held:
            (player, _, wide), own = key, key[:2]
            array = places.index(own) if own in places else -1
            fields = player, wide, array, own in shared, array >= 0 and key in self._written
            blocks.append(Block._make(map(tl.constexpr, fields)))
        averages = tuple(tl.constexpr(k) for k, own in enumerate(places) if own[1] == "average")
        steps = tuple(self.first), tuple(self.repeated)
        return self.packing.sides, tuple(blocks), *steps, averages, self._active


def _plan_iteration(plan: Plan, updates: Sequence[Program], alternating: bool) -> None:
    plan.first = [plan.down(p, programs.extension(Setting())) for p in plan.players]
    for first, group in turns(plan.packing.game, len(updates), alternating):
        plan.repeated += [step for p in group for step in plan.products(p)]
        for p in group:
            update = updates[first + p]
            if plan.is_tied(p) and REACH in update.reads:
                plan.repeated += [plan.tie(p, REACH, REACH, wide=False)]
            if plan.is_tied(p) and "utility" in update.reads:
                plan.repeated += [plan.tie(p, "utility", "earned")]
            if plan.is_tied(p) and "values" in update.reads:
                mean = plan.up(p, programs.mean(Setting()))
                plan.repeated += [mean, plan.tie(p, "values", "values")]
            plan.repeated += [plan.up(p, update), plan.first[p]]


class Scorer:
    """Of the members that are `active` [B]. It compiles its kernel beside those of `plans`."""

    def __init__(self, packing: Packing, active: Tensor, *plans: Plan) -> None:
        self.active, self._game = active, packing.game
        self._plan = plan = Plan(packing, ["weights"], active)
        settings = list(map(setting_of, self._game.treeplexes))
        self._out = active.new_zeros(*packing.batch, 2, len(settings), dtype=self._game.dtype)
        for p, setting in enumerate(settings):
            plan.first += [plan.tie(p, "weights", "weights")] if plan.is_tied(p) else []
            plan.first += [plan.down(p, programs.sequence_form(setting))]
        for p, setting in enumerate(settings):
            plan.first += [*plan.products(p), plan.up(p, programs.best_response(setting))]
            ends = (("sequences", True), ("earned", True), (EXPECTED, False))
            given = tl.constexpr(p), *(plan.block(p, *own) for own in ends), self._out
            plan.first += [Score._make((registers.score, *given, len(settings)))]
        self._no_schedule = like = self._out.new_zeros(1, 1, 1)
        compile_together([own.compiler(like) for own in (*plans, plan)], like)

    def score(self, weights: Pair) -> Scores:
        self._plan([own.to(self._out.dtype).contiguous() for own in weights], self._no_schedule)
        return scores_of(self._game, *self._out.clone().unbind(-2))


class ResidentEngine(GpuEngine):
    """For a task that `fits`."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        packing, active = _packing(task), self._all_members()
        self._iterate = Plan(packing, [*STATE, *self._kept], active)
        _plan_iteration(self._iterate, task.updates(from_reach=True), self.minimizer.alternating)
        self._scorer = Scorer(packing, active, self._iterate)

    def advance(self, state: State, schedule: Tensor) -> State:
        arrays = self._arrays(state := self.writable(state))
        self._mark_active()
        self._iterate([array for own in arrays for array in own.values()], self._table(schedule))
        return replace(state, t=state.t + len(schedule))

    def _compile_scorer(self, exact: Game) -> Scorer:
        return Scorer(Packing(exact, self.batch), self._all_members())

    def _all_members(self) -> Tensor:
        return torch.ones(self._size, dtype=torch.int8, device=self.game.device)
