"""The value network's view of a belief. Shapes: n rows, B members, L leaves, H hands."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr.core.state import Pair, pair
from torchcfr.deep.networks import Network, Rows
from torchcfr.deep.rebel.subgames import Subgame
from torchcfr.search.depth.payoff import LeafFunction

CHUNK = 1024  # rows whose activations stay in the cache
OFFSET = torch.tensor(-1.5, dtype=torch.float32, device="cpu")  # a tensor adds faster than a number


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

    def leaf_function(self, network: Network, subgame: Subgame, members: int) -> LeafFunction:
        """The `network` as the values of a subgame's leaves, for a batch of `members`.

        The members lie innermost in memory, as in `StateLeaves`.
        """
        assert subgame.leaves is not None
        count, widths = len(subgame.below), [own.shape[1] for own in subgame.leaves.possible]
        features = torch.zeros(self.inputs, count, members, dtype=torch.float32)
        features[subgame.below, range(count)] = 1
        outputs = features.new_empty(self.outputs, count, members)
        chunks = [table.flatten(1).T.split(CHUNK) for table in (features, outputs)]
        scale = outputs.new_tensor(self.scale)

        def by_player(table: Tensor) -> Pair:
            """[outputs, L, B] -> [B, L, H]"""
            both = table.permute(2, 1, 0).split(self.hands, -1)
            return pair(lambda p: both[p][..., : widths[p]])

        inputs, values = by_player(features[self.kinds :]), by_player(outputs)

        def leaf_values(*beliefs: Tensor) -> Pair:
            for own, belief in zip(inputs, beliefs, strict=True):
                _spread(belief, own)
            for rows, out in zip(*chunks, strict=True):
                torch.mul(network(rows), scale, out=out)
            return values

        return leaf_values

    def _joined(self, both: Sequence[Tensor]) -> Tensor:
        padded = (pad(own, (0, n - own.shape[1])) for own, n in zip(both, self.hands, strict=True))
        return torch.cat(list(padded), 1)


def _spread(belief: Tensor, out: Tensor | None = None) -> Tensor:
    """Values change fastest where a hand's weight is small, and the root widens that range."""
    return torch.add(OFFSET, belief.sqrt(), alpha=4, out=out)
