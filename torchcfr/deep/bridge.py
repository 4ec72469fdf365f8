"""From networks to exact evaluation, and back.

Shapes: J the infosets of both players (player 0's first, each in treeplex order), F features,
A distinct actions, S a player's sequences, `...` any batch.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.core import evaluate
from torchcfr.core.game import Game
from torchcfr.core.policy import Policy, as_policy
from torchcfr.core.state import Pair, Scores, pair
from torchcfr.deep.networks import forward, match, normalize, softmax
from torchcfr.errors import InputError, unknown
from torchcfr.games.load import load_game

READERS = {"logits": softmax, "probabilities": normalize, "regrets": match}


class Bridge:
    """All infosets of a game as one batch, and the exact scores of a network's play in it.

    The methods take a `source`: a module or callable [J, F] -> [..., J, A], a pair of them (one
    for each player), the tensor of their outputs, or anything that `torchcfr.exploitability` takes.
    `output` says what the outputs are: "logits", "probabilities" or "regrets".

    features: [J, F] inputs of your own, in place of the game's.
    """

    def __init__(
        self, game: Any, features: Tensor | None = None, *, device: torch.device | str | None = None
    ) -> None:
        self.game: Game = load_game(game).to(device)
        self._sizes = [treeplex.num_infosets for treeplex in self.game.treeplexes]
        width, actions = 0, [self._action_ids(player) for player in (0, 1)]
        if features is None:
            features = torch.from_numpy(np.concatenate([self.game.features(p) for p in (0, 1)]))
            width = self.game.num_actions
        if not isinstance(features, Tensor) or features.shape[:-1] != (sum(self._sizes),):
            raise InputError(
                f"features must be a tensor [{sum(self._sizes)}, F], with one row for each infoset "
                f"of {self.game.name}: player 0's first, in the order of game.labels."
            )
        self.features = features.to(self.game.device)  # [J, F]
        self.num_actions = max(width, *(1 + int(ids.max(initial=0)) for ids in actions))
        # [S − 1] for each player, where each sequence but the empty one lies in a flat [J, A].
        self._cells = [
            torch.as_tensor((treeplex.owners[1:] + first) * self.num_actions + ids).to(
                self.game.device
            )
            for treeplex, first, ids in zip(
                self.game.treeplexes, (0, self._sizes[0]), actions, strict=True
            )
        ]
        ones = pair(lambda player: torch.ones(1 + len(actions[player]), device=self.game.device))
        self.legal = self.to_rows(ones) > 0  # [J, A]

    @property
    def num_features(self) -> int:
        return self.features.shape[1]

    @cached_property
    def players(self) -> Tensor:
        """[J] who acts at each row."""
        return (torch.arange(len(self.legal), device=self.game.device) >= self._sizes[0]).long()

    @cached_property
    def names(self) -> list[str]:
        """[J] the name of each row's infoset."""
        both = zip(self.game.labels, self._sizes, strict=True)
        return [labels.name(infoset) for labels, size in both for infoset in range(size)]

    def policy(self, source: Any, output: str = "logits") -> Policy:
        """The strategies that `source` plays, from one forward pass."""
        if output not in READERS:
            raise unknown("kind of output", output, READERS)
        if isinstance(source, tuple | list) and len(source) == 2 and all(map(callable, source)):
            parts = zip(source, self.features.split(self._sizes), strict=True)
            source = torch.cat([forward(net, rows, self.num_actions) for net, rows in parts], -2)
        elif callable(source) and not hasattr(source, "action_probabilities"):
            source = forward(source, self.features, self.num_actions)
        if not isinstance(source, Tensor):
            return as_policy(self.game, source)
        outputs = self._checked(source).to(self.game.device, self.game.dtype)
        shares = READERS[output](outputs, self.legal)
        valid = (outputs if output == "probabilities" else shares) >= 0
        if not (valid := (valid & shares.isfinite()) | ~self.legal).all():
            raise InputError(
                f"The outputs at infoset {self.names[int((~valid).nonzero()[0, -2])]!r} are not "
                f"{output}. Check them for NaN, or set output to one of: {', '.join(READERS)}."
            )
        strategies = self.to_sequences(shares, empty=1)
        if any(treeplex.constrained for treeplex in self.game.treeplexes):
            return as_policy(self.game, strategies)
        return Policy(self.game, strategies)

    def score(self, source: Any, output: str = "logits") -> Scores:
        """The `value`, each player's `gains` by a best response, and the `exploitability`."""
        return evaluate.score_strategies(self.game, self.policy(source, output).strategies)

    def exploitability(self, source: Any, output: str = "logits") -> Tensor:
        """[...] NashConv / 2."""
        return self.score(source, output).exploitability

    def best_responses(self, source: Any, output: str = "logits") -> Tensor:
        """[..., J, A] at each player's rows, a best response to the other's strategy."""
        policy = self.policy(source, output)
        return self.to_rows(
            pair(
                lambda player: evaluate.best_response(self.game, policy, player).strategies[player]
            )
        )

    def action_values(self, source: Any, output: str = "logits") -> Tensor:
        """[..., J, A] the counterfactual value of each action to the player who takes it."""
        values = evaluate.action_values(self.game, self.policy(source, output))
        return self.to_rows(pair(lambda player: self.game.treeplexes[player].tie(values[player])))

    def regrets(self, source: Any, output: str = "logits") -> Tensor:
        """[..., J, A] the instantaneous counterfactual regret of each action."""
        policy = self.policy(source, output)
        values, strategies = evaluate.action_values(self.game, policy), policy.strategies
        return self.to_rows(
            pair(lambda p: self.game.treeplexes[p].regrets(values[p], strategies[p]))
        )

    def reach(self, source: Any, output: str = "logits") -> Tensor:
        """[..., J, A] the sequence form: sums of it, read as "probabilities", are averages."""
        strategies = self.policy(source, output).strategies
        both = zip(self.game.treeplexes, strategies, strict=True)
        first, second = (treeplex.tie(treeplex.reach(strategy)) for treeplex, strategy in both)
        return self.to_rows((first, second))

    def to_rows(self, sequences: Pair) -> Tensor:
        """[..., S] for each player -> [..., J, A], with 0 at illegal actions."""
        batch = torch.broadcast_shapes(*(part.shape[:-1] for part in sequences))
        values = torch.cat([part[..., 1:].expand(*batch, -1) for part in sequences], -1)
        shape = sum(self._sizes), self.num_actions
        rows = values.new_zeros(*batch, shape[0] * shape[1])
        return rows.index_copy(-1, torch.cat(self._cells), values).unflatten(-1, shape)

    def to_sequences(self, rows: Tensor, empty: float = 0) -> Pair:
        """[..., J, A] -> [..., S] for each player, with `empty` at the empty sequence."""
        flat = self._checked(rows).flatten(-2)
        root = flat.new_full((*flat.shape[:-1], 1), empty)
        return pair(lambda p: torch.cat([root, flat.index_select(-1, self._cells[p])], -1))

    def _checked(self, rows: Tensor) -> Tensor:
        if rows.shape[-2:] != self.legal.shape:
            raise InputError(
                f"This tensor has shape {list(rows.shape)}. Give {list(self.legal.shape)}: a row "
                f"for each infoset of {self.game.name} and a column for each of its actions."
            )
        return rows

    def _action_ids(self, player: int) -> np.ndarray:
        """[S − 1] the column of each sequence's last action."""
        treeplex, labels = self.game.treeplexes[player], self.game.labels[player]
        ids = np.zeros(treeplex.num_sequences, np.int64)
        for infoset, span in enumerate(treeplex.infoset_sequences()):
            ids[span.start : span.stop : span.step] = labels.action_ids(infoset)
        return ids[1:]

    def __repr__(self) -> str:
        shapes = f"features={list(self.features.shape)}, legal={list(self.legal.shape)}"
        return f"Bridge({self.game.name!r}, {shapes})"
