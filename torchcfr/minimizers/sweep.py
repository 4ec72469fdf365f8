"""A local minimizer's update on tensors, a block of infosets at a time and the deepest first.

Shapes: S sequences, W infosets of A actions in a block, `...` the batch.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchcfr._util.indexing import added
from torchcfr.core.treeplex import Treeplex
from torchcfr.minimizers.infoset import BELOW, ReadInput, check_passed, check_width

if TYPE_CHECKING:
    from torchcfr.minimizers.local import LocalMinimizer

Update = Callable[[ReadInput, Sequence[Tensor]], dict[str, Tensor]]  # as `apply_update`


def sweep(
    algo: "LocalMinimizer",
    update: Update,
    treeplex: Treeplex,
    inputs: Callable[[str], Tensor],
    row: Sequence[Tensor],
) -> dict[str, Tensor]:
    """[..., S − 1] what changes after the empty sequence. `inputs` gives [..., S] for a name."""
    like, row = inputs("regret"), [number[..., None] for number in row]
    sizes = [1, *(actions * width for level in treeplex.shapes for actions, width in level)]
    pieces: dict[str, Sequence[Tensor]] = {}  # the inputs, block by block
    results: dict[str, list[Tensor]] = {}
    asked: set[str] = set()

    def read(
        block: int, shape: tuple[int, int], start: int, below: dict, name: str, per_action: bool
    ) -> Tensor:
        asked.add(name)
        if name == "actions":
            return like.new_full((*like.shape[:-1], shape[1], 1), shape[0])
        if name in below:
            flat = below[name].narrow(-1, start, sizes[block])
        elif name.startswith(BELOW):
            flat = like.new_zeros(sizes[block])
        else:
            if name not in pieces:
                pieces[name] = inputs(name).split(sizes, -1)
            flat = pieces[name][block]
        table = flat.expand(*like.shape[:-1], -1).unflatten(-1, shape).mT
        return (table if per_action else table[..., :1]).clone()

    block = len(sizes)
    below: dict[str, Tensor] = {}  # what has been passed up to the depth in hand
    for depth in reversed(range(len(treeplex.shapes))):
        passed: dict[str, list[Tensor]] = {}
        start = treeplex.level_sizes[depth + 1]
        for actions, width in reversed(treeplex.shapes[depth]):
            block, start = block - 1, start - actions * width
            numbers = [number.clone() for number in row]  # an update may write `eta *= 2`
            changes = update(partial(read, block, (actions, width), start, below), numbers)
            check_passed(algo, asked, set(changes))
            for name, value in changes.items():
                value = value.to(like.dtype) if torch.is_tensor(value) else like.new_full((), value)
                check_width(algo, name, value)
                table = value.expand(*like.shape[:-1], width, actions)
                if name.startswith(BELOW):
                    passed.setdefault(name, []).insert(0, table[..., 0])
                else:
                    results.setdefault(name, []).insert(0, table.mT.flatten(-2))
        above = like.new_zeros(*like.shape[:-1], treeplex.level_sizes[depth])
        parents = treeplex.levels[depth].infoset_parents
        below = {k: added(above, -1, parents, torch.cat(v, -1)) for k, v in passed.items()}
    return {name: torch.cat(parts, -1) for name, parts in results.items()}


def after_root(before: Tensor, rest: Tensor) -> Tensor:
    """[..., S] the empty sequence's entry of `before`, and then the `rest`."""
    return torch.cat([before[..., :1], rest], -1)
