"""Trials of a user's code on made-up numbers, where no program shows what it does.

That code is given many infosets at once, so a reduction or a branch could mix them with no error.
A trial changes all but the first, whose results must stay the same.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchcfr.errors import InputError
from torchcfr.minimizers.infoset import Infoset, Setting, apply_update

if TYPE_CHECKING:
    from torchcfr.minimizers.local import LocalMinimizer

PROBABILITIES = "sequences", "counterfactual_reach", "floor", "slack", "free"
ONE_NUMBER = "Boolean value of Tensor", "converted to Scalar", "converted to Python scalars"


def try_initial(algo: "LocalMinimizer", like: Tensor) -> None:
    """Refuse an `initial` that is not elementwise, or that tells an infoset's actions apart."""
    if like.is_meta:  # it has no numbers to compare
        return
    strategies = like.new_tensor([0.3, 0.7]), like.new_tensor([0.3, 0.1, 0.2, 0.15, 0.9])
    one, other = (_repeatably(algo.initial, strategy) for strategy in strategies)
    if not _agree(one, other):
        raise InputError(
            f"The initial of {algo.name} is given all infosets on one axis, so it must take each "
            "probability by itself. Reduce over actions in the update."
        )
    for name in sorted(one.keys() & set(algo.per_infoset)):
        if len(torch.as_tensor(one[name]).unique()) > 1:
            raise InputError(
                f"The initial of {algo.name} gives {name!r} a number for each action, not one for "
                "the infoset. Start it at a constant, or list it in per_action."
            )


def try_update(
    algo: "LocalMinimizer", setting: Setting, actions: int, like: Tensor, row: Sequence[Tensor]
) -> None:
    """Refuse an update that mixes infosets or members. `like` is [..., S], and `row` [..., 1]."""
    # With as many infosets as actions, a forgotten keepdim broadcasts without an error.
    shape = (*like.shape[:-1], actions if actions <= 8 else 2, actions)

    def run(algo: "LocalMinimizer", first: float, others: float) -> dict[str, Any]:
        generator, tables = torch.Generator().manual_seed(0), dict[str, Tensor]()

        def read(name: str, per_action: bool) -> Tensor:
            if name == "actions":
                return like.new_full((*shape[:-1], 1), actions)
            if name not in tables:
                noise = 0.5 + torch.rand(shape, generator=generator).view(-1, actions)
                own = noise[:1] * (1 if name == "strategy" else first)
                table = torch.cat([own, noise[1:] * others]).view(shape).to(like)
                table = table.softmax(-1) if name == "strategy" else table
                tables[name] = table.abs().tanh() if name in PROBABILITIES else table
            return (tables[name] if per_action else tables[name][..., :1]).clone()

        return apply_update(Infoset(algo, read, setting), [n[..., None].clone() for n in row])

    try:
        for first, others in product((1, 0), (0, 5, -5)):
            before, again = (_repeatably(run, algo, first, 1) for _ in range(2))
            if not _agree(before, again):
                return  # it has a memory of its own, so a change would prove nothing
            if not _agree(before, _repeatably(run, algo, first, others)):
                raise _mixes(algo)
        if not _agree(_repeatably(run, algo, 1, 1), _repeatably(run, _as_first(algo), 1, 1)):
            raise InputError(
                f"The update of {algo.name} reads a batch of settings from self, whose axis it "
                "takes for another. Return them from coefficients, and take them as arguments."
            )
    except InputError:
        raise
    except Exception as error:  # any other may be due to the numbers, or will recur on real ones
        if any(words in str(error) for words in ONE_NUMBER):
            raise _mixes(algo) from error


def _mixes(algo: "LocalMinimizer") -> InputError:
    return InputError(
        f"The update of {algo.name} is given many infosets at once, and mixes them. Reduce over "
        "actions alone, with dim=-1, keepdim=True, and choose with torch.where, not with if."
    )


def _as_first(algo: "LocalMinimizer") -> "LocalMinimizer":
    """`algo` with the first member's hyperparameters for the whole batch."""
    items = algo.hyperparameters.items() if algo.batch_shape else ()
    batched = {k: v for k, v in items if isinstance(v, Tensor) and v.ndim <= len(algo.batch_shape)}
    changes: Any = {key: value.flatten()[0].expand_as(value) for key, value in batched.items()}
    return replace(algo, **changes) if changes else algo


def _repeatably(function: Callable[..., Mapping[str, Any]], *arguments: Any) -> Mapping[str, Any]:
    """`function(*arguments)` without gradients, and with the random state put back afterwards."""
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        return function(*arguments)


def _agree(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Whether two results are equal at the first infoset (in a vector, at its first entry)."""

    def first(value: Any) -> Tensor:
        value = torch.as_tensor(value).cpu().double()
        return value.flatten(0, -2)[0] if value.ndim > 1 else value.flatten()[0]

    return one.keys() == other.keys() and all(
        torch.allclose(first(one[k]), first(other[k]), 1e-5, 1e-9, equal_nan=True) for k in one
    )
