"""What an engine does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar

from torch import Tensor

from torchcfr.compiler.programs import kernel_update, rule_update
from torchcfr.compiler.symbols import UntraceableError
from torchcfr.compiler.tracing import Program, setting_of, trace, trace_infoset_rule, trace_update
from torchcfr.core.constraints import require_separable
from torchcfr.core.game import Game
from torchcfr.core.payoffs import DensePayoff, Payoff
from torchcfr.core.scoring import moved_to, score_strategies, strategies_of
from torchcfr.core.state import Pair, Scores, State
from torchcfr.engines.reach import CounterfactualReach
from torchcfr.errors import InputError
from torchcfr.games.limits import state_bytes
from torchcfr.minimizers import LocalMinimizer, Minimizer, cached_for
from torchcfr.minimizers.infoset import STATE, Setting

LOCAL_ARRAYS = 4  # beside a local minimizer's state: the reach, the products and what is passed up
LARGE_MATRIX = 100_000  # entries
# The torch engine has two states at a time, the temporaries of a product and the index tensors.
TORCH_ARRAYS = 30
TORCH_INDEX_BYTES = 40


@dataclass(frozen=True)
class Task:
    """What an engine is asked to run."""

    game: Game
    minimizer: Minimizer
    batch: tuple[int, ...]
    unroll: bool = False  # whether autograd records the iterations
    compile: bool = False  # whether they run under `torch.compile`
    compress: bool = False  # whether the state is kept in 16 bits

    def __post_init__(self) -> None:
        require_separable(self.game, "an engine alone", "Use solve or a Solver.")
        if self.minimizer.zero_sum_only:
            self.game.require_zero_sum(self.minimizer.name, "Use a method such as pdcfr+.")

    @property
    def array_bytes(self) -> int:
        """The size of an array with a number for each sequence of each member."""
        return math.prod(self.batch) * sum(self.game.payoff.shape) * self.game.dtype.itemsize

    @property
    def local(self) -> LocalMinimizer | None:
        """The minimizer, if it has an update that sees whole infosets, and not a rule."""
        algo = self.minimizer
        return algo if isinstance(algo, LocalMinimizer) and algo.is_local else None

    @cached_property
    def settings(self) -> list[Setting]:
        """Of each *turn* of an iteration: every player's, in every stage."""
        lookahead, players = self.minimizer.lookahead(self.game), self.game.treeplexes
        return [
            setting_of(own, player, stage)._replace(lookahead=lookahead)
            for stage in range(self.local.stages if self.local else 1)
            for player, own in enumerate(players)
        ]

    @property
    def by_infoset(self) -> bool:
        """Whether an update is more than a rule on each sequence by itself."""
        return bool(self.local or self.minimizer.lookahead(self.game))

    @cached_property
    def rule(self) -> Program:
        """That of a minimizer which is not `local`. It too may raise `UntraceableError`."""
        algo, own = self.minimizer, self.minimizer.infoset_rule(self.game)
        return cached_for(
            algo, own, lambda: trace_infoset_rule(own, algo.arity or 0) if own else trace(algo)
        )

    @cached_property
    def programs(self) -> tuple[Program, ...]:
        """The update of each turn. It raises `UntraceableError` if there is none."""

        def update(setting: Setting) -> Program:
            local = self.local
            return trace_update(local, setting) if local else rule_update(self.rule, setting)

        key = self.minimizer.infoset_rule(self.game), *self.settings
        return cached_for(self.minimizer, key, lambda: tuple(map(update, self.settings)))

    def updates(self, from_reach: bool = False) -> list[Program]:
        """`programs` as kernels run them. See `kernel_update`."""
        turns = zip(self.programs, self.settings, strict=True)
        return [kernel_update(program, setting, from_reach) for program, setting in turns]

    def untraceable(self) -> str | None:
        """The `obstacle` of an engine that compiles `programs`."""
        if self.unroll:
            return 'cannot record iterations for grad="unroll"'
        if self.compile:
            return "is not what compile=true compiles"
        try:
            _ = self.programs
        except UntraceableError as error:
            return f"cannot compile the rule of {self.minimizer.name}: {error}"
        return None

    @cached_property
    def reach(self) -> CounterfactualReach:
        return CounterfactualReach(self.game)


class CompileError(InputError):
    """An engine that seemed able to run a task could not compile it."""


def root_cause(error: BaseException) -> str:
    """In one line. Triton wraps a fault in an error for each call, and CUDA appends advice."""
    while error.__cause__ is not None:
        error = error.__cause__
    text = getattr(error, "error_message", None) or str(error)
    return ": ".join([type(error).__name__, *text.strip().splitlines()[:1]])


@lru_cache(256)
def due_within(following: Callable[[int], float], t: int, end: int) -> tuple[int, ...]:
    """The iterations after t and up to `end` at which something is due, given the one `following`
    any other."""
    found = []
    while (due := following(t)) <= end:
        found.append(t := int(due))
    return tuple(found)


class Loop(ABC):
    """Runs a slice with the checks and reviews that fall in it, where Python would be too slow."""

    restarts: bool  # whether the minimizer has reviews

    @abstractmethod
    def prepare(self) -> None:
        """Compile it."""

    @abstractmethod
    def next_pause(self, t: int) -> float:
        """Where a slice from t ends at the latest."""

    @abstractmethod
    def epochs(self, state: State) -> Mapping[str, Tensor]:
        """The memory for that slice's schedule: with `restarts`, a batch of all that may arise."""

    @abstractmethod
    def advance(
        self, state: State, schedule: Tensor, checks: tuple[int, ...], target: float
    ) -> State:
        """As `Engine.advance`, up to the first of the `checks` where the `target` may be met."""


class Engine(ABC):
    """Advances the state of one game and one minimizer, and scores strategies of that game."""

    name: ClassVar[str]
    in_place: ClassVar[bool]  # whether `advance` writes into the tensors that it is given
    compresses: ClassVar[bool] = False  # whether it can keep the state in 16 bits
    rounds: ClassVar[bool] = False  # whether `precise` first rounds the strategies to float32

    def __init__(self, task: Task) -> None:
        self.game, self.minimizer, self.batch = task.game, task.minimizer, task.batch
        self.treeplexes = task.game.treeplexes
        self.active: Tensor | None = None  # see `restricted`

    @contextmanager
    def restricted(self, active: Tensor | None) -> Iterator[None]:
        """Within it, only the members where `active` [...] holds are worked on; with None, all.

        The others keep their state, and their scores may be any finite numbers.
        """
        self.active = active
        try:
            yield
        finally:
            self.active = None

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        """Why it cannot run the task, as the end of a sentence about the engine; None if it can."""
        return None

    @classmethod
    def suits(cls, task: Task) -> bool:
        """False where a later engine is faster."""
        return True

    @classmethod
    def matches(cls, task: Task) -> bool:
        """Whether it keeps no strategy in the state, since the rule plays the positive regrets."""
        return False

    @classmethod
    def bytes(cls, task: Task) -> int:
        """The memory that a plain rule's state and its iterations take, uncompressed."""
        game, members = task.game, math.prod(task.batch)
        return solve_bytes(sum(game.payoff.shape), game.dtype.itemsize, members, cls.in_place)

    def loop(self, state: State) -> Loop | None:
        """One for states like this, if it has any."""
        return None

    def prepare(self, state: State, schedule: Tensor) -> None:  # noqa: B027
        """Compile what the next `advance` needs, so that this is not counted as solving."""

    @abstractmethod
    def advance(self, state: State, schedule: Tensor) -> State:
        """Run T iterations. `schedule` [T, K, ...] has the averaging factor, then the rule's."""

    @abstractmethod
    def score(self, weights: Pair) -> Scores:
        """The scores of the strategies that `weights` [..., S] give, once tied and normalised."""

    def precise(self, exact: Game) -> Callable[[Pair], Scores]:
        """`score` of all members in float64, for an engine in float32, in its game made `exact`."""

        def score(weights: Pair) -> Scores:
            return score_strategies(exact, strategies_of(exact, moved_to(exact, weights)))

        return score


class KernelEngine(Engine):
    """An engine that compiles a task's programs, and whose kernels write into the state."""

    in_place = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._size = math.prod(self.batch)
        self._kept = list(task.local.kept.values()) if task.local else []  # keys of `State.extras`

    @classmethod
    def suits(cls, task: Task) -> bool:
        return not is_large_matrix(task)

    @classmethod
    def bytes(cls, task: Task) -> int:
        local = LOCAL_ARRAYS * task.array_bytes if task.local else 0
        return super().bytes(task) + max(cls.buffer_bytes(task), local)

    @classmethod
    def buffer_bytes(cls, task: Task) -> int:
        """What its kernels hold beside the state."""
        # Iterations take each reach and one utility. Scores take a reach and a utility in float64.
        shape, itemsize = task.game.payoff.shape, task.game.dtype.itemsize
        return math.prod(task.batch) * max((sum(shape) + max(shape)) * itemsize, 2 * max(shape) * 8)

    def writable(self, state: State) -> State:
        """With contiguous tensors. Kernels trust their shapes, so a minimizer's own are checked."""
        parts: Any = {name: tuple(map(Tensor.contiguous, getattr(state, name))) for name in STATE}
        if self._kept:
            parts["extras"] = tuple(map(self._checked, state.extras, state.regret))
        return replace(state, **parts)

    def _checked(self, extras: Mapping[str, Tensor], regret: Tensor) -> dict[str, Tensor]:
        for key in self._kept:
            own = extras.get(key)
            if own is None or (own.shape, own.dtype) != (regret.shape, regret.dtype):
                raise InputError(
                    f"The state {key!r} of {self.minimizer.name} is missing, or not shaped as the "
                    "regrets are. If you override start, call super().start."
                )
        return {key: extras[key].contiguous() for key in self._kept}


def payoff_obstacle(payoff: Payoff, kind: type, method: str) -> str | None:
    """Kernels read a `kind` of payoff through its `method`, and would miss overridden products."""
    if isinstance(payoff, kind):
        owner = next(base for base in type(payoff).__mro__ if method in vars(base))
        products = "utility", "matvec", "rmatvec"
        if all(getattr(type(payoff), name) is getattr(owner, name, None) for name in products):
            return None
    return f"has no kernels for the products of a {type(payoff).__name__}"


def is_large_matrix(task: Task) -> bool:
    """Kernels vectorise across infosets or members. One large matrix has neither, and BLAS wins."""
    single = isinstance(task.game.payoff, DensePayoff) and not task.batch
    return single and math.prod(task.game.payoff.shape) > LARGE_MATRIX


def most_actions(game: Game) -> int:
    return max(int(treeplex.action_counts.max(initial=0)) for treeplex in game.treeplexes)


def solve_bytes(sequences: int, itemsize: int, members: int = 1, in_place: bool = True) -> int:
    """Of an engine that works `in_place`, without its buffers, or else of the torch engine."""
    if in_place:
        return members * state_bytes(sequences, itemsize)
    return sequences * (TORCH_ARRAYS * itemsize * members + TORCH_INDEX_BYTES)
