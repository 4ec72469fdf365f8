"""Reading and summing by an index [n], as PyTorch does it fastest in a fixed order."""

from torch import Tensor


def take(values: Tensor, index: Tensor) -> Tensor:
    """[..., n] the `values` at `index`."""
    if values.ndim == 1:
        return values.index_select(0, index)
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def sum_into(size: int, index: Tensor, terms: Tensor) -> Tensor:
    """[..., size] the sum of the `terms` [..., n] that `index` sends to each place."""
    return added(terms.new_zeros(*terms.shape[:-1], size), -1, index, terms, in_place=True)


def added(sums: Tensor, axis: int, index: Tensor, terms: Tensor, in_place: bool = False) -> Tensor:
    """`sums.index_add(axis, index, terms)`, which on a GPU would add in any order.

    With `in_place`, it may write into `sums`.
    """
    if sums.is_cpu:
        return (sums.index_add_ if in_place else sums.index_add)(axis, index, terms)
    # This sorts the terms by their index, and gives each sum to one thread.
    moved = sums.movedim(axis, 0).index_put((index,), terms.movedim(axis, 0), accumulate=True)
    return moved.movedim(0, axis)
