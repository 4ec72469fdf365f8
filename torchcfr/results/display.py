"""A solution in a notebook."""

from typing import TYPE_CHECKING

from torch import Tensor

from torchcfr._util.display import Markup, card, facts, note
from torchcfr.core.display import first_strategies

if TYPE_CHECKING:
    from torchcfr.results.solution import Solution


def show_solution(solution: "Solution") -> Markup:
    game, batch, met = solution.game, list(solution.value.shape), solution.converged
    target = None if met is None else "met" if met.all() else "missed"
    if met is not None and batch and not met.all():
        target = f"missed by {int((~met).sum()):,} of {met.numel():,}"
    values = solution.values.unbind(-1)[: 1 if game.zero_sum else None]
    figures = {
        "batch": batch or None,
        "exploitability": _span(solution.exploitability, 3),
        "target": target,
        "value" if game.zero_sum else "values": ", ".join(_span(value, 9) for value in values),
        "CCE gap": None if solution.cce_gap is None else _span(solution.cce_gap, 3),
        "iterations": f"{solution.iterations:,}",
        "time": f"{solution.seconds:.3g} s on the {solution.engine} engine",
    }
    parts = [facts(figures), *([note(solution.note)] if solution.note else [])]
    # The policy is made from all the weights, which would take a large game's time and memory.
    if batch or sum(game.payoff.shape) > game.table_limit:
        read = "Pick a member, as in solution[0]." if batch else "Read any with strategy(infoset)."
        parts.append(note(f"{game.num_infosets:,} infosets. {read}"))
    else:
        parts += first_strategies(solution.policy)
    return card(f"{game.name}, solved by {solution.algo.name}", *parts)


def _span(figure: Tensor, digits: int) -> str:
    """The figure, or its least and greatest in a batch."""
    ends = (f"{end.item():.{digits}g}" for end in figure.detach().aminmax())
    return " to ".join(dict.fromkeys(ends))
