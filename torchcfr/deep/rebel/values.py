"""The value network's view of a belief. Shapes: n rows, B members, L leaves, H hands."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr.core.state import Pair
from torchcfr.deep.networks import Network, Rows
from torchcfr.deep.rebel.subgames import Subgame
from torchcfr.search.depth.payoff import LeafFunction

CHUNK = 1024  # rows whose activations stay in the cache


class Encoding:
    """Inputs: which subgame it is, one-hot, and each player's belief. Outputs: their values.

    The root is no leaf, so the network never sees it.
    """

    def __init__(self, subgames: Sequence[Subgame], scale: float) -> None:
        self.kinds, self.scale = len(subgames) - 1, scale
        self.hands = [max(subgame.chance.shape[p] for subgame in subgames[:-1]) for p in (0, 1)]
        self.outputs = sum(self.hands)
        self.inputs = self.kinds + self.outputs

    def rows(self, kind: int, beliefs: Pair, values: Pair, known: Pair) -> Rows:
        """Training rows of subgame number `kind`. `known` [n, H] marks the hands with `values`."""
        spread = self._joined([_spread(belief) for belief in beliefs])
        kinds = spread.new_zeros(len(spread), self.kinds)
        kinds[:, kind] = 1
        return {
            "features": torch.cat([kinds, spread], 1),
            "target": self._joined(values) / self.scale,
            "legal": self._joined(known),
        }

    def leaf_function(self, network: Network, kinds: Sequence[int], members: int) -> LeafFunction:
        """The `network` as the values of leaves in the subgames `kinds`, for a batch of `members`.

        The members lie innermost in memory, as in `StateLeaves`.
        """
        features = torch.zeros(self.inputs, len(kinds), members, dtype=torch.float32)
        features[kinds, range(len(kinds))] = 1
        outputs = features.new_empty(self.outputs, len(kinds), members)
        chunks = [table.flatten(1).T.split(CHUNK) for table in (features, outputs)]
        beliefs, values = (
            table.permute(2, 1, 0).split(self.hands, -1)
            for table in (features[self.kinds :], outputs)
        )

        def leaf_values(*given: Tensor) -> Pair:
            for own, belief in zip(beliefs, given, strict=True):
                own[..., : belief.shape[-1]] = _spread(belief)
            for rows, out in zip(*chunks, strict=True):
                out.copy_(network(rows))
            outputs.mul_(self.scale)
            return tuple(own[..., : b.shape[-1]] for own, b in zip(values, given, strict=True))

        return leaf_values

    def _joined(self, both: Sequence[Tensor]) -> Tensor:
        padded = (pad(own, (0, n - own.shape[1])) for own, n in zip(both, self.hands, strict=True))
        return torch.cat(list(padded), 1)


def _spread(belief: Tensor) -> Tensor:
    """Values change fastest where a hand's weight is small, and the root widens that range."""
    return belief.sqrt().mul_(4).sub_(1.5)
