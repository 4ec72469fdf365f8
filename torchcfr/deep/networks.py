"""Networks: the default one, checking a user's, and reading outputs as a strategy.

Shapes: n rows, F features, A distinct actions.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from torchcfr._util.modules import evaluating
from torchcfr.core.histories import brief
from torchcfr.errors import InputError, unknown
from torchcfr.minimizers import positive

Network = Callable[[Tensor], Tensor]  # [n, F] -> [n, A]
Rows = dict[str, Tensor]  # columns by name, each [n, ...]. "weight" [n] is in float64


def mlp(inputs: int, outputs: int, hidden: Sequence[int]) -> nn.Module:
    """ReLU layers, and a last layer of zeros so that play starts uniform."""
    sizes = [inputs, *hidden]
    layers: list[nn.Module] = []
    for before, after in pairwise(sizes):
        layer = nn.Linear(before, after)
        nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
        layers += [layer, nn.ReLU(inplace=True)]
    last = nn.Linear(sizes[-1], outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(*layers, last)


def forward(network: Network, features: Tensor, num_actions: int) -> Tensor:
    """[..., n, A] the outputs of a user's network in evaluation mode, with their shape checked."""
    if isinstance(network, nn.Module):
        weights = (p for p in network.parameters() if p.is_floating_point())
        features = features.to(next(weights, features))
    rows, width = features.shape
    try:
        with evaluating(network):
            outputs = network(features)
    except (IndexError, RuntimeError, TypeError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"The network fails on a batch of shape [{rows}, {width}]: {reason}. "
            f"Give it {width} inputs and {num_actions} outputs."
        ) from error
    if not isinstance(outputs, Tensor) or outputs.shape[-2:] != (rows, num_actions):
        found = list(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
        raise InputError(
            f"The network returns {found} for {rows} infosets. Make it return a tensor "
            f"[{rows}, {num_actions}]: one output for each of the game's {num_actions} actions."
        )
    return outputs


def softmax(logits: Tensor, legal: Tensor) -> Tensor:
    return torch.where(legal, logits, -torch.inf).softmax(-1)


def normalize(weights: Tensor, legal: Tensor) -> Tensor:
    """Weights of at least 0 -> a strategy, uniform where no legal action has any."""
    weights = torch.where(legal, weights, 0)
    weights = weights + legal * (weights.sum(-1, keepdim=True) == 0)
    return weights / weights.sum(-1, keepdim=True)


def regret_matching(regrets: Tensor, legal: Tensor) -> Tensor:
    """Where no regret is positive, the largest is played, as in Deep CFR."""
    regrets = torch.where(legal, regrets, -torch.inf)
    largest = regrets.amax(-1, keepdim=True)
    return normalize(torch.where(largest <= 0, regrets == largest, positive(regrets)), legal)


def greedy(values: Tensor, legal: Tensor) -> Tensor:
    """Uniform over the legal actions of the highest value. Values that are NaN stay so."""
    values = torch.where(legal, values, -torch.inf)
    best = values == values.amax(-1, keepdim=True)
    return best / best.sum(-1, keepdim=True)


def _softmax_of_many(logits: Tensor, legal: Tensor) -> Tensor:
    """`softmax` up to rounding. Along a short last axis, torch's takes three times as long."""
    return torch.where(legal, logits, -torch.inf).mT.softmax(-2).mT


# What a network's outputs may stand for, and how each kind becomes a strategy.
OUTPUTS = {"logits": _softmax_of_many, "probabilities": normalize, "regrets": regret_matching}


def check_output(output: str) -> None:
    if output not in OUTPUTS:
        raise unknown("kind of output", output, OUTPUTS)


def as_strategy(outputs: Tensor, legal: Tensor, output: str, name: Callable[[int], str]) -> Tensor:
    """[..., n, A] the strategy that `outputs` stand for. `name` gives a row's infoset in errors."""
    shares = OUTPUTS[output](outputs, legal)
    invalid = shares.isnan() | (outputs < 0) if output == "probabilities" else shares.isnan()
    if invalid.any() and (invalid := invalid & legal).any():
        raise InputError(
            f"The outputs at infoset {brief(name(int(invalid.nonzero()[0, -2])))} are not "
            f"{output}. Check them for NaN, or set output to one of: {', '.join(OUTPUTS)}."
        )
    return shares


@torch.no_grad()
def network_strategy(
    network: Network, features: Tensor, legal: Tensor, output: str, name: Callable[[int], str]
) -> np.ndarray:
    """[n, A] in float64, of a network that must give one policy and not a batch."""
    outputs = forward(network, features, legal.shape[-1])
    if outputs.ndim > 2:
        raise InputError("The network returns a batch of policies. Pick one of them.")
    return as_strategy(outputs.cpu().double(), legal, output, name).contiguous().numpy()
