"""The excessive gap technique (Nesterov 2005; Kroer, Farina and Sandholm 2018).

Each player keeps g, the utility against the other's average, and plays smoothed best responses:
they maximise ⟨x, g⟩ − μ d(x), where d is the dilated divergence from uniform play. Step k has
τ = 2 / (k + 2), shrinks one player's μ to m / (k + 2), and takes three products:

1. LEAD. The other player responds to (1 − τ) g + τ u, where u is the utility just met.
2. SHRINK. This player mixes that response into g, and responds with the smaller μ.
3. FOLLOW. The other player mixes that into g, and responds. The next step's LEAD meets this.

The responses of 1 and 2 enter the averages with the share τ. An iteration is two steps.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcfr.core.state import State
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError
from torchcfr.minimizers.base import Evaluator, Hyperparameter
from torchcfr.minimizers.infoset import Infoset, safe_divide
from torchcfr.minimizers.local import TINY, LocalMinimizer, running_scale

LEAD, SHRINK, FOLLOW = range(3)
SMOOTHING = 0.3  # the first m, in units of an infoset's scale


@dataclass(frozen=True, eq=False)
class EGT(LocalMinimizer):
    """The excessive gap technique: both players play best responses, smoothed less and less.

    The gap is *excessive* while NashConv is at most what smoothing costs the two responses.

    smoothing: m. At twice the largest payoff, the gap always is excessive. By default m starts much
        smaller, and doubles whenever a review finds that the gap is not.
    """

    key, stages, zero_sum_only = "egt", 3, True
    minimums = {"smoothing": TINY}
    per_action, per_infoset = ("gradient",), ("scale", "boost", "cost")
    smoothing: Hyperparameter | None = None

    @property
    def scale_free(self) -> bool:
        return self.smoothing is None

    def initial(self, strategy: Tensor) -> dict[str, Tensor]:
        return {"boost": torch.ones_like(strategy)}

    def coefficients(self, t: Tensor) -> tuple[Hyperparameter, ...]:
        return 2 * t - 3, SMOOTHING if self.smoothing is None else self.smoothing

    def update(self, infoset: Infoset, step: Tensor, m: Tensor) -> Tensor:
        ahead, role = divmod(2 * infoset.stage + infoset.player + 1, 3)
        k = step + ahead  # step −1 leaves all as it is
        share = safe_divide(2 * (k >= 0), k + 2)
        mixed = infoset.gradient + share * (infoset.utility - infoset.gradient)
        q = mixed + infoset.below("smooth")
        if self.smoothing is None:
            m = m * infoset.boost * running_scale(infoset, q)
        mu, top = safe_divide(m, k + 2 if role == SHRINK else k + 1), q.amax(-1, keepdim=True)
        weights = ((q - top) * safe_divide(1, mu)).exp()
        smooth = top + mu * weights.mean(-1, keepdim=True).log()
        infoset.pass_up("smooth", smooth)
        if role != LEAD:
            infoset.gradient = mixed
        if role != LEAD and ahead == 1:  # each player's last change of g in an iteration
            best = (mixed + infoset.below("best")).amax(-1, keepdim=True)
            infoset.pass_up("best", best)
            infoset.cost = best - smooth
        # What was just played: at a LEAD, the last step's SHRINK; at a FOLLOW, this step's LEAD.
        infoset.weight = 0.0 if role == SHRINK else k + (role == FOLLOW)
        return weights

    def bound(self, state: State, judge: Evaluator) -> Tensor:
        """[...] the most that exploitability can be while the gap is excessive."""
        costs = (extras["cost"] for extras in state.extras)
        return torch.stack(list(map(_at_root, judge.treeplexes, costs))).mean(0)

    def next_review(self, t: int) -> float:
        stride = 1 << max(2, t.bit_length() - 3)
        return (t // stride + 1) * stride if self.smoothing is None else torch.inf

    def review(self, state: State, judge: Evaluator) -> State:
        with torch.no_grad():
            failed = judge.score(state.average).exploitability > self.bound(state, judge)
        first, second = ({**e, "boost": e["boost"] * (1 + failed[..., None])} for e in state.extras)
        return replace(state, extras=(first, second))

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.alternating:
            raise InputError(f"The players of {self.name} take turns. Drop alternating=false.")


def _at_root(treeplex: Treeplex, values: Tensor) -> Tensor:
    """[...] the sum over the player's first infosets of `values` [..., S], equal at each one."""
    total, start = values.new_zeros(values.shape[:-1]), 1
    for actions, width in treeplex.shapes[0] if treeplex.shapes else ():
        total, start = total + values[..., start : start + width].sum(-1), start + actions * width
    return total
