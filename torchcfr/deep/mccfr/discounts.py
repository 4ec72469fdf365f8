"""A minimizer as MCCFR runs it: its compiled rule, and the discounts that an idle row misses.

An infoset that no episode reaches has an instantaneous regret of 0. Most rules then only multiply a
regret by a factor that depends on its sign and on t. With running sums of those factors'
logarithms, a row catches up with any number of iterations in one step.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from torchcfr.compiler.llvm import COMPARISONS, CallingConvention, Port, Routine, render
from torchcfr.compiler.symbols import UntraceableError
from torchcfr.compiler.tracing import Program, operands, trace
from torchcfr.errors import InputError
from torchcfr.games.matrix import matrix_game
from torchcfr.minimizers import Minimizer
from torchcfr.solver.schedule import Coefficients

POSITIVE, NEGATIVE, AVERAGE = range(3)  # the columns of the logarithms
LOG_OF_ZERO = -800.0  # its exponential is 0, and unlike −∞ it can be subtracted
WINDOW = 4096  # iterations whose coefficients are at hand, at most
HOOKS = ("step", "start", "next_review", "finish", "answer")  # which only a full solve calls

# A span of the rule's routine: an infoset's number of actions, where its regrets are, and where its
# instantaneous regrets are. The weights of the next strategy replace those.
CONVENTION = CallingConvention("float64", width=1, columns=3, actions=0, infosets=None, ahead=None)


def program_of(minimizer: Minimizer) -> Program:
    """The minimizer's traced rule. MCCFR refuses one that is more than a rule and a schedule."""
    kind, problem = type(minimizer), ""
    if any(getattr(kind, hook) is not getattr(Minimizer, hook) for hook in HOOKS):
        problem = "is more than a rule for each action. Use an elementwise one, such as dcfr"
    elif minimizer.batch_shape:
        problem = "has a batch of hyperparameters. Give one setting"
    elif not minimizer.alternating:
        problem = "updates all players at once. Leave alternating true"
    elif minimizer.planned(1) is not minimizer:
        problem = "needs the length of its run. Give it a horizon"
    else:
        try:
            return trace(minimizer)
        except UntraceableError as error:
            problem = f"cannot be compiled: {error}"
    raise InputError(f"MCCFR cannot run {minimizer.name}, which {problem}.")


def only_discounts(rule: Program) -> bool:
    """Whether, without an instantaneous regret, scaling a regret by any c > 0 scales the new one.

    A step has the degree d if it is then scaled by c^d. One that is always 0 has every degree,
    which is written None, and one with no degree has NaN.
    """
    degrees: list[Any] = []

    def common(*given: Any) -> Any:
        known = [degree for degree in given if degree is not None]
        return None if not known else known[0] if len(set(known)) == 1 else math.nan

    for step in rule.steps:
        name, given = step[0], [degrees[k] for k in operands(step)]
        if name == "input":
            degree: Any = 1 if step[1] == "regret" else None
        elif name in ("constant", "coefficient"):
            degree = None if step == ("constant", 0) else 0
        elif name in ("add", "sub", "maximum", "minimum", "abs", "relu", "detach"):
            degree = common(*given)
        elif name in COMPARISONS:
            degree = 0 * (common(*given) or 0)
        elif name == "where":
            degree = math.nan if math.isnan(given[0] or 0) else common(*given[1:])
        elif name == "mul":
            degree = None if None in given else sum(given)
        elif name == "truediv":
            degree = None if given[0] is None else given[0] - (given[1] or 0)
        elif name == "sqrt":
            degree = given[0] and given[0] / 2
        else:
            degree = math.nan if any(given) else 0
        degrees.append(degree)
    return degrees[dict(rule.outputs)["regret"]] in (None, 1)


def matches_regrets(rule: Program) -> bool:
    """Whether the rule is plain regret matching, whose strategy a discount does not change."""
    regret, weight = (step for _, step in rule.outputs)
    return weight == regret or rule.steps[weight] == ("relu", regret)


class Discounts:
    """The `schedule` [T, 1 + coefficients] and the `logs` [T, 3] of T iterations from `first`.

    They reach two iterations back, since a player's last update and the one before it are read.
    """

    def __init__(self, minimizer: Minimizer) -> None:
        self.rule, self._minimizer = program_of(minimizer), minimizer
        self.lazy = only_discounts(self.rule)
        self.steady = self.lazy and matches_regrets(self.rule)
        self._source = Coefficients(minimizer, matrix_game([[0.0]]), ())  # in float64, on the CPU
        self.restart(0)

    @property
    def last(self) -> int:
        return self.first + len(self.logs) - 1

    def restart(self, t: int, schedule: Any = None, logs: Any = None) -> None:
        """Begin at iteration t − 1. Without a `schedule` and `logs`, no row may have missed any."""
        if logs is None:
            schedule, logs = np.zeros((2, 1 + (self._minimizer.arity or 0))), np.zeros((2, 3))
        self.first, self.schedule, self.logs = t - 1, schedule, logs

    def up_to(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """The schedule and the logs of the iterations t − 1 and t, as `restart` takes them."""
        rows = slice(t - 1 - self.first, t + 1 - self.first)
        return self.schedule[rows], self.logs[rows]

    @torch.no_grad()
    def advance(self) -> None:
        """Go on to the iterations after the `last`."""
        t = self.last
        rows = self._source.after(t, WINDOW, {})
        factors = torch.ones(len(rows), 3, dtype=torch.float64, device="cpu")
        factors[:, AVERAGE] = rows[:, 0]
        if self.lazy:
            signs = factors.new_tensor([1, -1])
            regret = signs.repeat(len(rows), 1)
            idle, _ = self._minimizer.rule(regret, 0 * regret, *rows[:, 1:, None].unbind(1))
            factors[:, :AVERAGE] = idle * signs
        factors[: t == 0] = 1  # there is nothing to discount yet
        if not (factors >= 0).all():
            raise InputError(
                f"{self._minimizer.name} turns the sign of a regret or of the average at an "
                "infoset that is not reached. Use discounts of at least 0."
            )
        schedule, logs = self.up_to(t)
        steps = np.vstack([logs[1], factors.log().clamp(min=LOG_OF_ZERO).numpy()])
        self.restart(t, np.vstack([schedule, rows.numpy()]), np.vstack([logs[0], steps.cumsum(0)]))


@lru_cache(256)
def routine_of(rule: Program) -> Routine:
    return render(
        rule, CONVENTION, lambda name: Port("float64", 1 + (name != "regret"), tiled=True)
    )
