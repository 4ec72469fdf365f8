"""Each kind of payoff operator as phases that write a player's utilities.

A *product* is (payoff, player, buffers) -> steps. It writes the same entries of the utilities every
time, and the others stay 0.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.payoffs import FactoredPayoff, ListedPayoff, MultilinearPayoff, Payoff
from torchcfr.engines.triton.launch import Step
from torchcfr.engines.triton.sums import plan_sums, sums


class Buffers(NamedTuple):
    batch: tuple[int, ...]
    reaches: tuple[Tensor, ...]  # [B, S] of each player
    out: Tensor  # [B, S] for the utilities

    def rows(self, tensor: Tensor) -> Tensor:
        """[..., n] -> [B, n], or [1, n] if the members share it."""
        if math.prod(tensor.shape[:-1]) == 1:
            return tensor.reshape(1, -1).contiguous()
        return tensor.expand(*self.batch, -1).reshape(len(self.out), -1).contiguous()

    def spare(self, size: int) -> Tensor:
        return self.out.new_zeros(len(self.out), max(1, size))


class Room(NamedTuple):
    """About what the products of both players hold."""

    tables: int = 0  # bytes, which serve both precisions
    shared: int = 0  # numbers
    own: int = 0  # numbers of each member


Product = Callable[[Any, int, Buffers], list[Step]]


class Terms(NamedTuple):
    """Each adds to a sequence its weight times its factors, which are read at other sequences."""

    targets: np.ndarray  # [terms]
    factors: dict[int, np.ndarray]  # [terms] by the player whose sequences they are
    weights: Tensor  # [..., terms]
    sign: int = 1  # of all the weights


def terms_of(payoff: ListedPayoff | MultilinearPayoff) -> list[Terms]:
    """What the terminals pay each player, each times the reaches of the others."""
    if isinstance(payoff, MultilinearPayoff):
        sequences = list(_host(payoff.sequences))
        paid = [(payoff.values[..., p :: len(sequences)], 1) for p in range(len(sequences))]
    else:
        entries = payoff.sparse()
        sequences = [_host(entries.rows), _host(entries.columns)]
        paid = [(entries.values, 1), (entries.values, -1)]
    return [
        Terms(own, {p: other for p, other in enumerate(sequences) if p != player}, *paid[player])
        for player, own in enumerate(sequences)
    ]


def listed(payoff: ListedPayoff | MultilinearPayoff, player: int, buffers: Buffers) -> list[Step]:
    terms = terms_of(payoff)[player]
    plan = plan_sums(payoff.device, terms.targets, list(terms.factors.values()))
    reaches = [buffers.reaches[other] for other in terms.factors]
    weights = terms.weights if terms.sign > 0 else -terms.weights
    return [sums(plan, buffers.out, reaches, buffers.rows(weights))]


def factored(payoff: FactoredPayoff, player: int, buffers: Buffers) -> list[Step]:
    mine, theirs = payoff.factors[player], payoff.factors[1 - player]
    columns, weights = buffers.spare(payoff.weights.shape[-1]), payoff.weights * (1 - 2 * player)
    gather = plan_sums(payoff.device, _host(theirs.columns), [_host(theirs.sequences)])
    spread = plan_sums(payoff.device, _host(mine.sequences), [_host(mine.columns)])
    earned = weights[..., mine.columns] * mine.values.to(payoff.dtype)
    return [
        sums(gather, columns, [buffers.reaches[1 - player]], theirs.values.to(payoff.dtype)[None]),
        sums(spread, buffers.out, [columns], buffers.rows(earned)),
    ]


def by_torch(payoff: Payoff, player: int, buffers: Buffers) -> list[Step]:
    """Any other operator, by its own `utility`."""
    reaches = tuple(reach.view(*buffers.batch, -1) for reach in buffers.reaches)
    out = buffers.out.view(*buffers.batch, -1)
    return [torch.no_grad()(lambda: out.copy_(payoff.utility(player, reaches)))]


def _host(index: Tensor) -> np.ndarray:
    return index.numpy(force=True)
