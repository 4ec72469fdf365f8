"""Fitting a network to weighted rows. Shapes: n rows, A actions."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from itertools import repeat

import torch
from torch import Tensor, nn

from torchcfr._util.modules import evaluating
from torchcfr.deep.buffers import ProcessGroup, take
from torchcfr.deep.networks import Rows
from torchcfr.errors import InputError

Loss = Callable[[Tensor, Rows], Tensor]  # outputs [n, A] -> the loss of each row [n]
MakeOptimizer = Callable[[list[nn.Parameter]], torch.optim.Optimizer]

FEWEST_ROWS = 2  # of a process in a step: batch normalisation cannot train on one


def squared_error(outputs: Tensor, rows: Rows) -> Tensor:
    """A row may hold several infosets, [n, ..., A], here and in `cross_entropy`."""
    errors = outputs.view_as(rows["target"]) - rows["target"]
    return (errors * rows["legal"]).square().flatten(1).sum(1)


def cross_entropy(outputs: Tensor, rows: Rows) -> Tensor:
    logs = log_softmax(outputs.view_as(rows["target"]), rows["legal"])
    return -(rows["target"] * logs).flatten(1).sum(1)


def log_softmax(logits: Tensor, legal: Tensor) -> Tensor:
    """The logarithms stay finite at illegal actions, so that a weight of 0 removes them."""
    return torch.where(legal, logits, -1e9).log_softmax(-1)


def batches(rows: Rows, steps: int, batch_size: int, group: ProcessGroup) -> Iterator[Rows]:
    """This process's part of each step's batch, whose weights sum to 1 over all processes.

    Rows that fit in one batch are all used at every step. Otherwise they are drawn by weight.
    """
    weights, least = rows["weight"] / rows["weight"].sum(), FEWEST_ROWS * group.size
    if len(weights) <= batch_size:
        copies = math.ceil(least / len(weights))
        every = torch.arange(len(weights), device=weights.device).repeat(copies)
        mine = take(rows | {"weight": weights / copies}, every[group.rank :: group.size])
        yield from repeat(_in_float32(mine), steps)
        return
    bounds, size = weights.cumsum(0)[:-1], max(batch_size, least)
    for _ in range(steps):
        draws = torch.rand(group.share(size), dtype=bounds.dtype, device=bounds.device)
        drawn = take(rows, torch.searchsorted(bounds, draws, right=True))
        yield _in_float32(drawn | {"weight": torch.full_like(draws, 1 / size)})


class Model:
    """A network with its optimizer. It is in training mode only while it is being fitted."""

    def __init__(self, network: nn.Module, group: ProcessGroup, optimizer: MakeOptimizer) -> None:
        self.network, self._group = network.to(group.device, torch.float32).eval(), group
        self.parameters = [p for p in network.parameters() if p.requires_grad]
        self.optimizer = optimizer(self.parameters)
        self.iteration = 0  # the one in which the network was last fitted
        self._initial = [dict(settings) for settings in self.optimizer.param_groups]

    @torch.no_grad()
    def __call__(self, features: Tensor) -> Tensor:
        # A user who fine-tunes `trainer.networks` may have left it in training mode.
        with evaluating(self.network) if self.network.training else nullcontext():
            return self.network(features)

    @torch.enable_grad()
    def fit(self, data: Iterable[Rows], loss: Loss, rates: Iterable[float]) -> float:
        """A step for each batch, at `rates` times the learning rate. Returns the last loss."""
        self.network.train()
        total = torch.zeros((), device=self._group.device)
        for rows, rate in zip(data, rates, strict=True):
            for parameter in self.parameters:
                parameter.grad = None
            losses = loss(self.network(rows["features"]), rows)
            if losses.shape != rows["weight"].shape:
                raise InputError(
                    f"The loss has shape {list(losses.shape)} for {len(rows['weight'])} rows. "
                    "Return one number for each row; they are then weighted and summed."
                )
            total = losses.float() @ rows["weight"]
            total.backward()
            total = total.detach()
            self._group.add_up([total, *(p.grad for p in self.parameters if p.grad is not None)])
            for settings, initial in zip(self.optimizer.param_groups, self._initial, strict=True):
                settings["lr"] = rate * initial["lr"]
            self.optimizer.step()
        # Running statistics, as in batch normalisation, saw only this process's rows.
        statistics = [b for b in self.network.buffers() if b.is_floating_point()]
        self._group.add_up([b.div_(self._group.size) for b in statistics])
        self.network.eval()
        return float(total)

    def state(self) -> Rows:
        state = {f"network:{name}": value for name, value in self.network.state_dict().items()}
        for index, moments in self.optimizer.state_dict()["state"].items():
            state |= {f"{index}:{name}": value for name, value in moments.items()}
        # Some optimizers keep counters among their settings.
        for index, settings in enumerate(self.optimizer.param_groups):
            initial = self._initial[index] | {key: settings[key] for key in ("lr", "params")}
            changed = [key for key in settings if settings[key] is not initial.get(key)]
            state |= {f"settings{index}:{key}": settings[key] for key in changed}
        return state

    def restore(self, state: Rows) -> None:
        groups: dict[str, Rows] = {}
        for key, value in state.items():
            group, _, name = key.partition(":")
            groups.setdefault(group, {})[name] = value
        try:
            self.network.load_state_dict(groups.pop("network"))
        except RuntimeError:
            raise InputError(
                "The saved run has networks of another architecture. Resume it with the network "
                "that it began with, or start a new run."
            ) from None
        moments = {int(index): values for index, values in groups.items() if index.isdigit()}
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})
        for index, settings in enumerate(self.optimizer.param_groups):
            settings |= groups.get(f"settings{index}", {})


def _in_float32(rows: Rows) -> Rows:
    return {name: c.float() if c.is_floating_point() else c for name, c in rows.items()}
