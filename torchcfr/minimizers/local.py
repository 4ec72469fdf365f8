"""Minimizers whose update sees a whole infoset. Shapes: A actions, S sequences, `...` a batch."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from torchcfr.core.state import Pair, Scores, State
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError, check_count
from torchcfr.minimizers.base import (
    Evaluator,
    Extras,
    Hyperparameter,
    Minimizer,
    Row,
    count_inputs,
    positive,
)
from torchcfr.minimizers.infoset import INPUTS, STATE, Infoset, Setting, state_of
from torchcfr.minimizers.sweep import after_root, sweep
from torchcfr.minimizers.trial import try_initial

GIVEN, PLAYED = "given regrets", "played weights"  # keys that no minimizer's own state can have
TINY = 1e-30  # the least step size, and the least probability that a logarithm is taken of


@dataclass(frozen=True, eq=False)
class LocalMinimizer(Minimizer):
    """A subclass gives `update` in place of `rule`, and names the state that it keeps."""

    per_action: ClassVar[tuple[str, ...]] = ()
    per_infoset: ClassVar[tuple[str, ...]] = ()
    stages: ClassVar[int] = 1  # how often an iteration takes the payoff products and updates
    last_iterate: ClassVar[bool] = False  # whether the answer is the current strategy

    @abstractmethod
    def update(self, *args: Any, **kwargs: Any) -> Tensor:
        """(infoset, *coefficients) -> [..., A] the next strategy before it is normalised.

        Infosets are updated from the deepest up. Reduce over actions with `(-1, keepdim=True)`.
        """

    def initial(self, strategy: Tensor) -> Mapping[str, Tensor]:
        """The first values of the state that does not start at 0, by name.

        `strategy` has the first probabilities of all infosets on one axis, so treat each by itself.
        """
        return {}

    def start(self, state: State) -> State:
        def first(strategy: Tensor) -> dict[str, Tensor]:
            given = self.initial(strategy)
            if strays := given.keys() - set(self.kept):
                raise InputError(f"{self.name} must list {min(strays)!r} in per_action.")
            zeros = torch.zeros_like(strategy)
            return {key: zeros + given.get(name, 0) for name, key in self.kept.items()}

        try_initial(self, state.strategy[0])
        extras: Any = tuple(map(first, state.strategy))
        return replace(state, extras=extras)

    def answer(self, state: State, judge: Evaluator) -> tuple[Pair, Scores]:
        weights = state.strategy if self.last_iterate else state.average
        return weights, judge.score(weights)

    def rule(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        raise InputError(f"{self.name} sees whole infosets, so it has an update and no rule.")

    def step(
        self, treeplex: Treeplex, regret: Tensor, instant: Tensor, coefficients: Row, extras: Extras
    ) -> tuple[Tensor, Tensor, Extras]:
        """`update` for given instantaneous regrets. It may read nothing else but its own state."""
        known = {**extras, "regret": regret, GIVEN: instant, PLAYED: torch.ones_like(regret)}

        def update(read: Any, row: Row) -> dict[str, Tensor]:
            infoset = _GivenRegrets(self, read, Setting())
            return {PLAYED: self.update(infoset, *row), **state_of(infoset)}

        row = [torch.as_tensor(n).to(regret).expand_as(regret[..., :1]) for n in coefficients]
        changes = sweep(self, update, treeplex, known.__getitem__, row)
        new = known | {name: after_root(known[name], rest) for name, rest in changes.items()}
        return new["regret"], new[PLAYED], {name: new[name] for name in extras}

    @property
    def is_local(self) -> bool:
        return type(self).step is LocalMinimizer.step

    @property
    def kept(self) -> dict[str, str]:
        """The names of its state, and their keys in `State.extras`."""
        return {name: name for name in (*self.per_action, *self.per_infoset)}

    @cached_property
    def arity(self) -> int | None:
        return count_inputs(self.update, 1) if self.is_local else None

    def __post_init__(self) -> None:
        super().__post_init__()
        for item in fields(self):
            if item.type == Hyperparameter | None and getattr(self, item.name) is not None:
                self._check_number(item.name)
            if item.type is bool and not isinstance(value := getattr(self, item.name), bool):
                raise InputError(f"{item.name} must be true or false, not {value!r}.")
        check_count(f"stages of {self.name}", self.stages, least=1)
        taken = {*dir(Infoset), *Infoset.__annotations__, *STATE, *INPUTS}
        for names in (self.per_action, self.per_infoset):
            if isinstance(names, str) or not all(
                n.isidentifier() and n not in taken for n in names
            ):
                raise InputError(
                    f"{self.name} cannot keep the state {names!r}. Give a tuple of names that an "
                    "infoset does not have already."
                )


class _GivenRegrets(Infoset):
    """An infoset of which only the instantaneous regrets are known."""

    @property
    def instant(self) -> Tensor:
        return self._read(GIVEN, True)

    @property
    def strategy(self) -> NoReturn:
        raise InputError(
            f"{self._algo.name} reads more than regrets, so it cannot be given them or their "
            "prediction. Use a method such as hedge or pdcfr+."
        )

    utility = values = reach = counterfactual_reach = below = strategy


def spread(values: Tensor) -> Tensor:
    """[..., 1] the largest value less the least, plus a margin that outweighs rounding error."""
    high, low = values.amax(-1, keepdim=True), values.amin(-1, keepdim=True)
    return high - low + 1e-3 * high.abs()


def safe_sqrt(squares: Tensor) -> Tensor:
    """The square root, with a gradient of 0 at 0."""
    return torch.where(squares > 0, squares, 1).sqrt() * (squares > 0)


def running_scale(infoset: Infoset, values: Tensor) -> Tensor:
    """[..., 1] the widest spread of these values so far, which is kept in the state "scale".

    A step of 1 / scale suits any game's units, and any infoset's chance of being reached.
    """
    infoset.scale = torch.maximum(infoset.scale, spread(values))
    return infoset.scale


def simplex_threshold(point: Tensor) -> Tensor:
    """[..., 1] the θ for which [point − θ]⁺ sums to 1."""
    if has_torch_function((point,)):  # the engines have a search of their own
        return handle_torch_function(simplex_threshold, (point,), point)
    counts = torch.arange(1, point.shape[-1] + 1, device=point.device)
    return ((point.sort(-1, descending=True)[0].cumsum(-1) - 1) / counts).amax(-1, keepdim=True)


def project_simplex(point: Tensor) -> Tensor:
    """[..., A] the Euclidean projection of `point` onto the probability simplex.

    >>> project_simplex(torch.tensor([1.0, 0.5, -1.0])).tolist()
    [0.75, 0.25, 0.0]
    """
    return positive(point - simplex_threshold(point))
