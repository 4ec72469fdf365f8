"""What a minimizer is: coefficients for each iteration, and an elementwise rule.

Notation: t counts iterations from 1, R is the cumulative regret, r the instantaneous regret, x the
strategy in sequence form and X its running sum. Shapes: T iterations, S sequences, `...` a batch.
"""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchcfr._util.transforms import anywhere
from torchcfr.core.game import Game
from torchcfr.core.state import Pair, Scores, State
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError, common_batch, unknown

# A number, or a tensor whose shape is a batch of settings.
Hyperparameter = float | Tensor
Row = Sequence[Tensor]  # [..., 1] each coefficient of one iteration
Extras = Mapping[str, Tensor]
InfosetRule = Callable[..., tuple[Tensor, Tensor]]

SCALES = 1, 2.0**-30, 2.0**30  # far apart, so that a threshold in a rule shows


class Evaluator(Protocol):
    """What `review`, `finish` and `answer` get as `judge`: the game, and exact scores in it."""

    game: Game  # as the iterations play it
    active: Tensor | None  # [...] the members still running, or None for all

    @property
    def treeplexes(self) -> tuple[Treeplex, ...]: ...

    def score(self, weights: Pair) -> Scores:
        """The scores of the strategies that `weights` [..., S] give, once tied and normalised."""

    @property
    def in_place(self) -> bool:
        """Whether the state's tensors are the engine's own, which a review may write into."""


class Pace(NamedTuple):
    """What a compiled loop must know to check targets and restart without returning to Python."""

    first_review: float = math.inf  # earlier reviews change nothing
    first_current: float = math.inf  # from this iteration, the current strategy may be the answer
    damps: bool = False  # whether a restart sets the memory's "damped"


def positive(value: Tensor) -> Tensor:
    """[value]⁺. Its gradient at 0, where all regrets start, is 0."""
    return torch.relu(value)


def discount(t: Tensor, exponent: Hyperparameter) -> Tensor:
    """DCFR's t^e / (t^e + 1), with e the `exponent`. At t = 0 there is nothing to discount: 0.

    >>> discount(torch.tensor([0.0, 1, 3]), exponent=1)
    tensor([0.0000, 0.5000, 0.7500])
    """
    # exp and log round alike at every position of a tensor, unlike pow. So a member of a batch
    # gets the very coefficients that it gets alone.
    power = (-exponent * t.clamp(min=1).log()).clamp(max=700).exp()
    return (t > 0) / (1 + power)


def decay(t: Tensor, exponent: Hyperparameter) -> Tensor:
    """((t − 1) / t)^e, with e the `exponent`, and 0 at t = 1.

    A sum that is multiplied by this before each term weighs iteration t by t^e, and cannot
    overflow.

    >>> decay(torch.tensor([1.0, 2, 4]), exponent=1)
    tensor([0.0000, 0.5000, 0.7500])
    """
    return (t > 1) * (exponent * (1 - 1 / t.clamp(min=2)).log()).exp()


def power_law(self: Any, t: Tensor) -> Tensor:
    """The `averaging` of a minimizer that weighs iteration t by t^γ."""
    return decay(t, self.gamma)


def count_inputs(function: Callable[..., Any], after: int) -> int | None:
    """How many arguments `function` takes beyond the first `after`; None if it takes any number."""
    if inspect.ismethod(function):
        return _count_method_inputs(function.__func__, after + 1)
    inputs = inspect.signature(function).parameters.values()
    return None if any(item.kind is item.VAR_POSITIONAL for item in inputs) else len(inputs) - after


_count_method_inputs = lru_cache(count_inputs)  # reading a signature would slow a tiny solve


@dataclass(frozen=True, eq=False)
class Minimizer(ABC):
    """A regret minimizer for every infoset. Its fields are its hyperparameters.

    A subclass gives `rule`, and usually `coefficients` and `averaging`. The other methods are for
    rules that need more than that. R is the cumulative regret, and r that of iteration t. A numeric
    hyperparameter may be a tensor, whose shape is then a batch of settings.

    alternating: whether each player answers the others' newest strategies, or all update at once.
    """

    # The least value of each hyperparameter that has one.
    minimums: ClassVar[Mapping[str, float]] = {"gamma": 0}

    # Whether, in a game where it need not converge, the best of all its answers is the result.
    keeps_best: ClassVar[bool] = False
    zero_sum_only: ClassVar[bool] = False  # whether it needs two players and a constant sum

    alternating: bool = field(default=True, kw_only=True)

    def coefficients(self, t: Tensor) -> Sequence[Hyperparameter]:
        """The numbers that `rule` takes at the iterations `t` [T, 1, ...], in ordinary torch."""
        return ()

    def averaging(self, t: Tensor) -> Hyperparameter:
        """The factor c in X ← c X + x, at the iterations `t`."""
        return 1.0

    @abstractmethod
    def rule(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        """(R, r, *coefficients) -> (the new R, the next strategy before it is normalised).

        It works on each action by itself and does not branch on its arguments, so the torch engine
        can run it on whole tensors and the fused engine can compile it.
        """

    def step(
        self, treeplex: Treeplex, regret: Tensor, instant: Tensor, coefficients: Row, extras: Extras
    ) -> tuple[Tensor, Tensor, Extras]:
        """`rule` on one player's tensors [..., S], with `extras` passed on to the next step.

        Only the torch engine runs an override. A `LocalMinimizer` can do more, on every engine.

        treeplex: the player's.
        regret, instant: R and r.
        coefficients: [..., 1] each, those of this iteration.
        extras: any other state, by name. It is returned after the two results of `rule`.
        """
        return *self.rule(regret, instant, *coefficients), extras

    def schedule(self, t: Tensor, memory: Mapping[str, Tensor]) -> Sequence[Hyperparameter]:
        """The averaging factor and then the coefficients. `memory` is what `review` keeps."""
        return self.averaging(t), *self.coefficients(t)

    def lookahead(self, game: Game) -> float:
        """How much the new strategy counts in the value that an infoset passes to its parent.

        In CFR it is 0: an infoset learns of an update below it only in the next iteration.
        """
        return 0.0

    def infoset_rule(self, game: Game) -> InfosetRule | None:
        """The function that runs in place of `rule` in a game where `lookahead` is not 0.

        It takes (R, r, the strategy, *coefficients), and may sum over an infoset's actions.
        """
        return None

    # What the solver calls before, between and after the iterations.

    def start(self, state: State) -> State:
        """The first state, given the usual one: no regrets and uniform play."""
        return state

    def planned(self, iterations: int) -> Self:
        """This minimizer for a run of `iterations`, if its schedule depends on that."""
        return self

    def next_review(self, t: int) -> float:
        """The first iteration after t at whose end `review` is due."""
        return math.inf

    def review(self, state: State, judge: Evaluator) -> State:
        """Change the `state` between iterations, as a restart does, on any engine.

        judge: has the `game`, and gives the exact `score` of any weights, such as `state.average`.
        """
        return state

    def review_arrays(self, treeplexes: Sequence[Treeplex], writable: bool) -> int:
        """How many arrays [S] a review needs, given whether it may overwrite the state."""
        # A restart keeps a strategy, and has three temporaries.
        return 4 * math.isfinite(self.next_review(0))

    def pace(self, state: State, judge: Evaluator) -> Pace | None:
        """How a compiled loop may review a zero-sum game; None if the hooks need Python."""
        hooks = "next_review", "finish", "answer"
        usual = all(getattr(type(self), name) is getattr(Minimizer, name) for name in hooks)
        return Pace() if usual else None

    def finish(self, state: State, judge: Evaluator, deadline: float) -> State | None:
        """Look for an answer by other means, before each slice of iterations that is not unrolled.

        It may be interrupted. It returns None if `time.perf_counter` passed `deadline` first.
        """
        return state

    def answer(self, state: State, judge: Evaluator) -> tuple[Pair, Scores]:
        """What a solve returns: weights that normalise to a strategy, and their scores."""
        return state.average, judge.score(state.average)

    # What the solver and the engines need to know about the rule.

    @property
    def discounts(self) -> bool | Tensor:
        """[...] whether early regrets fade. If so, a warm start needs more of them to hold."""
        return True

    @property
    def reads_memory(self) -> bool:
        """Whether the schedule must be computed again when the memory changes."""
        return type(self).schedule is not Minimizer.schedule

    @cached_property
    def arity(self) -> int | None:
        """How many coefficients `rule` takes; None if that is open, or `step` stands in for it."""
        return count_inputs(self.rule, 2) if type(self).step is Minimizer.step else None

    @property
    def is_local(self) -> bool:
        """Whether engines run a `LocalMinimizer.update`, and not `step`."""
        return False

    @property
    def scale_free(self) -> bool:
        """Whether scaling the utilities at an infoset leaves its play the same.

        Only then may a solve rescale payoffs, or store symmetric infosets once. By default, `rule`
        is tried on made-up regrets at several scales.
        """
        zeros = (torch.zeros(3, dtype=torch.float64),) * 2
        plain = type(self).step is Minimizer.step
        if not plain or self.start(State(0, zeros, zeros, zeros)).regret[0].any():
            return False
        count = self.arity
        if count is None:
            count = len(self.planned(2).coefficients(torch.ones(1, dtype=torch.float64)))
        coefficients = [torch.tensor(0.75, dtype=torch.float64)] * count
        regret, instant = torch.linspace(-3, 4, 24, dtype=torch.float64).sin().view(2, -1)
        once, *scaled = (self.rule(k * regret, k * instant, *coefficients) for k in SCALES)
        return all(
            torch.allclose(k * a, b, rtol=1e-12, atol=0)
            for k, results in zip(SCALES[1:], scaled, strict=True)
            for a, b in zip(once, results, strict=True)
        )

    @property
    def name(self) -> str:
        """The name that `algo=` knows it by, or else its class's."""
        return vars(type(self)).get("key", type(self).__name__)

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The fields, by name."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The hyperparameters' shapes, broadcast. Override it if one of them is no batch."""
        values = self.hyperparameters.items()
        return common_batch({key: v.shape for key, v in values if isinstance(v, Tensor)})

    def __new__(cls, *args: Any, **settings: Any) -> Self:
        if settings:
            _, *known = inspect.signature(cls.__init__).parameters.values()
            names = [parameter.name for parameter in known]
            strays = [key for key in settings if key not in names]
            if strays and known[-1].kind is not inspect.Parameter.VAR_KEYWORD:
                name = vars(cls).get("key", cls.__name__)
                raise unknown(f"{name} hyperparameter", strays[0], names)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        if not isinstance(self.alternating, bool):
            raise InputError(f"alternating must be true or false, not {self.alternating!r}.")
        for item in fields(self):
            if item.type in (Hyperparameter, float, "Hyperparameter", "float"):
                self._check_number(item.name)
        _ = self.batch_shape

    def _check_number(self, key: str) -> None:
        value, least = getattr(self, key), self.minimums.get(key, -math.inf)
        if isinstance(value, Tensor):
            valid = value.numel() > 0 and not anywhere(~(value.isfinite() & (value >= least)))
        else:
            number = isinstance(value, Real) and not isinstance(value, bool)
            valid = number and math.isfinite(value) and value >= least
        if not valid:
            bound = f" of at least {least:g}" if least > -math.inf else ""
            shown = "this tensor" if isinstance(value, Tensor) else repr(value)
            raise InputError(
                f"{key} of {self.name} must be a finite number{bound}, or a tensor of them, "
                f"not {shown}."
            )
