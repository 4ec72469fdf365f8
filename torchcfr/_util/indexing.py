"""Reading and summing by an index [n] along the last axis, as PyTorch does it fastest."""

from torch import Tensor


def take(values: Tensor, index: Tensor) -> Tensor:
    """[..., n] the `values` at `index`."""
    if values.ndim == 1:
        return values.index_select(0, index)
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def sum_into(size: int, index: Tensor, terms: Tensor) -> Tensor:
    """[..., size] the sum of the `terms` [..., n] that `index` sends to each place."""
    return terms.new_zeros(*terms.shape[:-1], size).index_add_(-1, index, terms)
