"""What a local minimizer sees of an infoset, and what becomes of its update.

Shapes: A actions, `...` any infosets and batch. This code runs on tensors, and once on the symbols
that compile it, so locks, trembles and the average have one definition for all engines.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchcfr.errors import InputError, unknown

if TYPE_CHECKING:
    from torchcfr.minimizers.local import LocalMinimizer

# (name, whether it differs between actions) -> [..., A] or [..., 1], which the caller may change.
# The names are those of a minimizer's own state, BELOW + that of a passed value, and these.
ReadInput = Callable[[str, bool], Tensor]
STATE = "regret", "strategy", "average"
INPUTS = "utility", "values", "sequences", "counterfactual_reach", "floor", "slack", "free"
BELOW = "below/"
OWN_VALUE = BELOW + "(values)"  # passed up in place of the value of the strategy that was played


class Setting(NamedTuple):
    """What an update may branch on, since it is known before compiling."""

    player: int = 0
    stage: int = 0
    locked: bool = False  # whether any of the player's infosets is
    trembles: bool = False
    tied: bool = False  # whether the player has imperfect recall
    partly_locked: bool = False  # whether an infoset has both locked and free actions
    lookahead: float = 0.0  # see `Minimizer.lookahead`

    @property
    def constrained(self) -> bool:
        return self.locked or self.trembles


class Infoset:
    """What `LocalMinimizer.update` is given: one infoset, or many along the leading axes.

    Read its attributes, and assign to `regret`, `weight` and the minimizer's own state. Under a
    lock or a tremble, each action stands for the mixture that choosing it really plays.
    """

    player: int
    stage: int
    regret: Tensor  # [..., A] the state that a warm start fills in proportion to its policy
    weight: Tensor | float  # [..., 1] of `strategy` in the average; 0 after the first stage

    _algo: "LocalMinimizer"
    _read: ReadInput
    _setting: Setting
    _passed: dict[str, Any]

    def __init__(self, algo: "LocalMinimizer", read: ReadInput, setting: Setting) -> None:
        weight = 0.0 if setting.stage else 1.0
        vars(self).update(player=setting.player, stage=setting.stage, weight=weight)
        vars(self).update(_algo=algo, _read=read, _setting=setting, _passed={})

    @cached_property
    def actions(self) -> Tensor:
        """[..., 1] the number of actions."""
        return self._read("actions", False)

    @cached_property
    def strategy(self) -> Tensor:
        """[..., A] the probabilities that were just played."""
        played = self._read("strategy", True)
        if not self._setting.constrained:
            return played
        free, slack = (played - self._read("floor", True)).clamp(min=0), self._read("slack", False)
        return torch.where(slack > 0, safe_divide(free, slack), 1 / self._read("actions", False))

    @cached_property
    def utility(self) -> Tensor:
        """[..., A] what each action earns without a further move of this player's."""
        return self._mixed("utility")

    @cached_property
    def values(self) -> Tensor:
        """[..., A] the counterfactual value of each action under the strategies just played."""
        return self._mixed("values")

    @cached_property
    def instant(self) -> Tensor:
        """[..., A] the instantaneous regret."""
        return self._mixed("values") - expected_value(self._read)

    @cached_property
    def reach(self) -> Tensor:
        """[..., 1] how likely this player's own moves lead here."""
        self._need_recall("reads a player's own reach")
        return self._read("sequences", True).sum(-1, keepdim=True)

    @cached_property
    def counterfactual_reach(self) -> Tensor:
        """[..., 1] how likely chance and the other players lead here."""
        return self._read("counterfactual_reach", False)

    def below(self, name: str) -> Tensor:
        """[..., A] the sum of what the player's next infosets after each action passed up."""
        self._need_recall("passes values up the tree")
        return self._mixed(BELOW + name)

    def pass_up(self, name: str, value: Tensor) -> None:
        """Add `value` [..., 1] to `below(name)` of the action that leads here."""
        self._need_recall("passes values up the tree")
        self._passed[BELOW + name] = self._passed.get(BELOW + name, 0) + value

    def __getattr__(self, name: str) -> Tensor:
        self._check_state(name)
        per_action = name not in self._algo.per_infoset
        vars(self)[name] = self._read(self._algo.kept.get(name, name), per_action)
        return vars(self)[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "weight":
            self._check_state(name)
        vars(self)[name] = value

    def _check_state(self, name: str) -> None:
        if name not in (known := ("regret", *self._algo.kept)):
            error = unknown(f"{self._algo.name} state", name, known)
            raise InputError(f"{error} Or list it in per_action or per_infoset.")

    def _mixed(self, name: str) -> Tensor:
        """[..., A] the input `name` for each choice, with the actions that it must mix in."""
        values = self._read(name, True)
        if not self._setting.constrained:
            return values
        forced = (self._read("floor", True) * values).sum(-1, keepdim=True)
        return self._read("slack", False) * among_free(self._read, self._setting, values) + forced

    def _need_recall(self, what: str) -> None:
        if self._setting.tied:
            raise InputError(
                f"{self._algo.name} {what}, which needs perfect recall, and player {self.player} "
                "lacks it. Use a method such as hedge or pdcfr+."
            )


def apply_update(infoset: Infoset, row: Sequence[Tensor]) -> dict[str, Any]:
    """Run the minimizer's update, and return the arrays that change, by name.

    `row` has the averaging factor, and then the coefficients.
    """
    algo, read, setting = infoset._algo, infoset._read, infoset._setting
    weights = algo.update(infoset, *row[1:])
    if weights is None or isinstance(weights, tuple | list):
        raise InputError(
            f"The update of {algo.name} must return the weights of the next strategy, and no more. "
            "Assign its state to the infoset."
        )
    if not getattr(weights, "wide", False):  # truth values, or one number for all actions, will do
        weights = weights * torch.ones_like(read("strategy", True))
    strategy = play(read, setting, weights)
    changes = state_of(infoset)
    check_width(algo, "weight", infoset.weight)
    if not setting.stage or not isinstance(infoset.weight, float) or infoset.weight:
        before = read("average", True) * (1 if setting.stage else row[0])
        changes["average"] = before + read("sequences", True) * infoset.weight
    return changes | infoset._passed | {"strategy": strategy}


def expected_value(read: ReadInput) -> Tensor:
    """[..., 1] the infoset's counterfactual value under the strategy that was played."""
    return (read("strategy", True) * read("values", True)).sum(-1, keepdim=True)


def shares(read: ReadInput, weights: Tensor) -> Tensor:
    """[..., A] in proportion to `weights`, or uniform where they are all 0."""
    total = weights.sum(-1, keepdim=True)
    # Lifting the weights before dividing keeps 0/0 out of the gradient as well. Negative ones, such
    # as logarithms, must stay negative for the solver to notice them.
    empty = total == 0
    return (weights + empty) / torch.where(empty, read("actions", False), total.abs())


def among_free(read: ReadInput, setting: Setting, values: Tensor) -> Tensor:
    """[..., A] `values`, with the mean of the free actions' at each locked one.

    So a locked action never looks better than the best choice. `play` ignores its weight.
    """
    if not setting.partly_locked:
        return values
    free = read("free", True)
    mean = (free * values).sum(-1, keepdim=True) / free.sum(-1, keepdim=True)
    return torch.where(free > 0, values, mean)


def play(read: ReadInput, setting: Setting, weights: Tensor) -> Tensor:
    """[..., A] the strategy in proportion to `weights`, as far as locks and trembles allow."""
    if setting.partly_locked:
        weights = weights * (free := read("free", True))
        weights = weights + free * (weights.sum(-1, keepdim=True) == 0)
    chosen = shares(read, weights)
    return read("floor", True) + read("slack", False) * chosen if setting.constrained else chosen


def state_of(infoset: Infoset) -> dict[str, Any]:
    """The regret and the minimizer's own state, as far as the update has touched them, by key."""
    keys = {"regret": "regret", **infoset._algo.kept}
    return {key: vars(infoset)[name] for name, key in keys.items() if name in vars(infoset)}


def check_width(algo: "LocalMinimizer", name: str, value: Any) -> None:
    """Refuse a number for each action where there is room for one."""
    is_tensor = isinstance(value, Tensor)
    per_action = value.shape[-1:] not in ((), (1,)) if is_tensor else getattr(value, "wide", False)
    if per_action and (name in ("weight", *algo.per_infoset) or name.startswith(BELOW)):
        raise InputError(
            f"{algo.name} gives {name.removeprefix(BELOW)!r} a number for each action, not one for "
            "the infoset. Reduce it, as with sum(-1, keepdim=True)."
        )


def check_passed(algo: "LocalMinimizer", read: set[str], written: set[str]) -> None:
    """Refuse an update that reads `below(name)` and never passes that name up."""
    for name in sorted(name for name in read - written if name.startswith(BELOW)):
        name = name.removeprefix(BELOW)
        raise InputError(f"{algo.name} reads below({name!r}), but never calls pass_up({name!r}).")


def safe_divide(amount: Tensor | float, size: Tensor) -> Tensor:
    """amount / size. Where 1 / size overflows, the result and its gradient are 0."""
    return amount / torch.where(1 / size.detach() < torch.inf, size, torch.inf)
