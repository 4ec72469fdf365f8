"""From networks to exact evaluation, and back.

Shapes: J the infosets of all players (player 0's first, each in treeplex order), F features,
A distinct actions, S a player's sequences, `...` any batch.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.memory import format_bytes
from torchcfr._util.precision import plain_methods, plain_modes
from torchcfr.core import evaluate, symmetry
from torchcfr.core.certificate import Certificate
from torchcfr.core.game import Game
from torchcfr.core.labels import all_names
from torchcfr.core.policy import Policy, as_policy
from torchcfr.core.scoring import reaches_of, score_strategies
from torchcfr.core.state import FIGURES, Pair, Scores
from torchcfr.core.treeplex import Treeplex
from torchcfr.deep.chunks import (
    FeatureReader,
    chunks,
    relevant_infosets,
    strategy_in_chunks,
)
from torchcfr.deep.networks import Network, as_strategy, check_output, forward
from torchcfr.deep.poker.scoring import ChunkedPlay, large_poker
from torchcfr.engines.evaluate import score
from torchcfr.errors import InputError
from torchcfr.games.load import load_game

MOST_BYTES = 2**31  # of a table with a row for each infoset of a large game
NAME_BYTES = 400  # a guess


@plain_methods
class Bridge:
    """All infosets of a game as one batch, and the exact scores of a network's play in it.

    The methods take a `source`: a module or callable [J, F] -> [..., J, A], one of them for each
    player, the tensor of their outputs, or anything that `torchcfr.exploitability` takes.
    `output` says what the outputs are: "logits", "probabilities" or "regrets".

    In a game of over 2,000,000 sequences, a network gets the rows in chunks.

    game: anything that `load_game` takes.
    features: [J, F] inputs of your own, in place of the game's.
    device: where the game is moved to; by default, it stays.

    >>> bridge = Bridge("kuhn")
    >>> network = torch.nn.Linear(bridge.num_features, bridge.num_actions)
    >>> bridge.exploitability(network).backward()
    >>> bridge.features.shape, network.weight.grad.shape
    (torch.Size([12, 11]), torch.Size([2, 11]))
    """

    def __init__(
        self, game: Any, features: Tensor | None = None, *, device: torch.device | str | None = None
    ) -> None:
        self._given = given = load_game(game).to(device)
        # A network tells symmetric infosets apart, unless its features have one row for them all.
        if isinstance(features, Tensor) and features.shape[:-1] == (given.num_infosets,):
            self.game = given
        self._poker = large_poker(given) if features is None else None  # which needs no rows
        if self._poker:
            self._width: int = given.features(0, slice(0, 1)).shape[1]
            self.num_actions: int = self._poker.rules.open().num_distinct_actions()
            return
        if features is None:
            self._width = self._reader.width
            if not self.is_large:
                _ = self.features  # now, since the first use may be under `vmap` or `grad`
        elif isinstance(features, Tensor) and features.shape[:-1] == (self._rows,):
            self.features, self._width = features.to(self.game.device), features.shape[1]
        else:
            raise InputError(
                f"features must be a tensor [{self._rows}, F], with one row for each infoset "
                f"of {self.game.name}: player 0's first, in the order of game.labels."
            )
        self.num_actions = (features is None and self.game.num_actions) or 1 + max(
            int(ids.max()) for player in self.game.players for ids in self._action_ids(player)
        )

    @cached_property
    def game(self) -> Game:
        """The game whose infosets are the rows: the given one, with symmetric infosets apart."""
        return self._given.without_symmetry()

    @property
    def num_features(self) -> int:
        return self._width

    @cached_property
    def features(self) -> Tensor:
        """[J, F] each infoset's information-state tensor, or the `features` that were given."""
        if self.is_large:
            self._check_fit("features", 4 * self.num_features, "features(player, slice(0, 1000))")
        features = np.concatenate([self.game.features(player) for player in self.game.players])
        with torch.inference_mode(False):
            return torch.from_numpy(features).to(self.game.device)

    @cached_property
    def legal(self) -> Tensor:
        """[J, A] whether each action is legal at each infoset."""
        with torch.inference_mode(False):
            ones = partial(torch.ones, dtype=torch.bool, device=self.game.device)
            self._check_table()
            return self.to_rows(tuple(map(ones, self.game.payoff.shape)))

    @cached_property
    def players(self) -> Tensor:
        """[J] who acts at each row."""
        self._check_fit("players", 8, "treeplexes[player].num_infosets")
        players = np.arange(len(self._sizes)).repeat(self._sizes)
        return torch.from_numpy(players).to(self.game.device)

    @cached_property
    def names(self) -> list[str]:
        """[J] the name of each row's infoset."""
        self._check_fit("names", NAME_BYTES, "labels[player].name(infoset)")
        return [name for player in self.game.players for name in all_names(self.game, player)]

    def policy(self, source: Any, output: str = "logits", *, for_scoring: bool = False) -> Policy:
        """The strategies that `source` plays, from one forward pass.

        for_scoring: whether a large game may play uniformly where no payoff depends on the play.
        """
        networks = self._networks(source, output)
        if self._poker and networks:
            return ChunkedPlay.of_networks(self._poker, networks, output).policy()
        if not (networks or isinstance(source, Tensor)):
            policy = as_policy(self._given, source, widen=self.game is not self._given)
            return policy if self.game is self._given else policy.without_symmetry()
        if self.is_large:
            sources = networks or [source] * len(self._sizes)
            return self.policy_in_chunks(partial(self._outputs, sources), output, for_scoring)
        if isinstance(source, tuple | list):
            parts = zip(source, self.features.split(self._sizes), strict=True)
            source = torch.cat([forward(net, x, self.num_actions) for net, x in parts], -2)
        elif networks:
            source = forward(source, self.features, self.num_actions)
        outputs = self._checked(source).to(self.game.device, self.game.dtype)
        shares = as_strategy(outputs, self.legal, output, lambda row: self.names[row])
        return self._constrained(self.to_sequences(shares, empty=1))

    def _networks(self, source: Any, output: str) -> list[Network]:
        """A network for each player, or [] if `source` is not made of networks."""
        check_output(output)
        players = len(self._given.treeplexes)
        if isinstance(source, tuple | list):
            return [*source] if len(source) == players and all(map(callable, source)) else []
        is_network = callable(source) and not hasattr(source, "action_probabilities")
        return [source] * players if is_network else []

    def policy_in_chunks(
        self, outputs: Callable[..., Tensor], output: str, for_scoring: bool
    ) -> Policy:
        """`outputs` takes a player, and then the arguments of `chunks.Outputs`."""
        wanted = self.relevant if for_scoring else [None] * len(self._sizes)
        strategies = (
            strategy_in_chunks(self.game, p, partial(outputs, p), output, wanted[p])
            for p in self.game.players
        )
        return self._constrained(tuple(strategies))

    def _constrained(self, strategies: Pair) -> Policy:
        """The policy, with the game's locks and trembles applied."""
        if any(treeplex.constrained for treeplex in self.game.treeplexes):
            return as_policy(self.game, strategies)
        return Policy(self.game, strategies)

    def score(self, source: Any, output: str = "logits") -> Scores:
        """The `value`, each player's `gains` by a best response, and the `exploitability`."""
        if self._poker and (networks := self._networks(source, output)):
            return ChunkedPlay.of_networks(self._poker, networks, output).scores()
        policy = self.policy(source, output, for_scoring=True)
        return score_large(policy) if self.is_large else score_small(policy)

    def exploitability(self, source: Any, output: str = "logits") -> Tensor:
        """[...] NashConv over the number of players."""
        return self.score(source, output).exploitability

    def best_responses(self, source: Any, output: str = "logits") -> Tensor:
        """[..., J, A] at each player's rows, a best response to the others' strategies."""
        respond = partial(evaluate.best_response, self.game, self._for_table(source, output))
        return self.to_rows(tuple(respond(p).strategies[p] for p in self.game.players))

    def action_values(self, source: Any, output: str = "logits") -> Tensor:
        """[..., J, A] the counterfactual value of each action to the player who takes it."""
        values = evaluate.action_values(self.game, self._for_table(source, output))
        return self.to_rows(tuple(map(Treeplex.tie, self.game.treeplexes, values)))

    def counterfactual_reach(self, source: Any, output: str = "logits") -> Tensor:
        """[..., J] how likely chance and the other players are to play to each infoset."""
        return infoset_reach(self._for_table(source, output))

    def conditional_values(self, source: Any, output: str = "logits") -> Tensor:
        """[..., J, A] what each action earns, given that play is at its infoset.

        That is `action_values` over `counterfactual_reach`, and 0 where the reach is 0.
        """
        policy = self._for_table(source, output)
        reach = self.counterfactual_reach(policy)[..., None]
        return self.action_values(policy) / torch.where(reach > 0, reach, 1)

    def regrets(self, source: Any, output: str = "logits") -> Tensor:
        """[..., J, A] the instantaneous counterfactual regret of each action."""
        policy = self._for_table(source, output)
        values, strategies = evaluate.action_values(self.game, policy), policy.strategies
        return self.to_rows(tuple(map(Treeplex.regrets, self.game.treeplexes, values, strategies)))

    def reach(self, source: Any, output: str = "logits") -> Tensor:
        """[..., J, A] the sequence form. A sum of these, as "probabilities", is their average."""
        both = zip(self.game.treeplexes, self._for_table(source, output).strategies, strict=True)
        return self.to_rows(tuple(plex.tie(plex.reach(strategy)) for plex, strategy in both))

    def to_rows(self, sequences: Pair) -> Tensor:
        """[..., S] for each player -> [..., J, A], with 0 at illegal actions."""
        if self.game is not self._given and not symmetry.tells_apart(self._given, sequences):
            sequences = tuple(symmetry.expand(self._given, *each) for each in enumerate(sequences))
        cells = torch.cat(self._cells)
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in sequences))
        values = torch.cat([part[..., 1:].expand(*batch, -1) for part in sequences], -1)
        rows = values.new_zeros(*batch, self._rows * self.num_actions)
        return rows.index_copy(-1, cells, values).unflatten(-1, (self._rows, self.num_actions))

    def to_sequences(self, rows: Tensor, empty: float = 0) -> Pair:
        """[..., J, A] -> [..., S] for each player, with `empty` at the empty sequence."""
        flat = self._checked(rows).flatten(-2)
        root = flat.new_full((*flat.shape[:-1], 1), empty)
        return tuple(torch.cat([root, flat.index_select(-1, cells)], -1) for cells in self._cells)

    def _outputs(
        self, sources: list[Any], player: int, infosets: slice, places: np.ndarray | slice
    ) -> Tensor:
        """At one chunk of the player's infosets. Each of the `sources` is a network or a tensor."""
        source = sources[player]
        rows = slice(self._firsts[player] + infosets.start, self._firsts[player] + infosets.stop)
        if isinstance(source, Tensor):
            return self._checked(source)[..., rows, :][..., places, :]
        if "features" in vars(self):
            return forward(source, self.features[rows][places], self.num_actions)
        features = torch.from_numpy(self._reader.read(player, infosets)[places])
        return forward(source, features.to(self.game.device), self.num_actions)

    @cached_property
    def _sizes(self) -> list[int]:
        return [treeplex.num_infosets for treeplex in self.game.treeplexes]

    @cached_property
    def _firsts(self) -> list[int]:
        return [*accumulate(self._sizes, initial=0)]

    @property
    def _rows(self) -> int:
        return self._firsts[-1]

    @cached_property
    def is_large(self) -> bool:
        """Whether a network gets the rows in chunks."""
        return sum(self.game.payoff.shape) > Game.table_limit

    @cached_property
    def _reader(self) -> FeatureReader:
        try:
            return FeatureReader(self.game)
        except InputError as error:
            raise InputError(
                f"{self.game.name} has no information-state tensors for a network to read. Give "
                f"inputs of your own, with a row for each infoset: Bridge(game, features), with a "
                f"tensor [{self._rows}, F]."
            ) from error

    @cached_property
    def relevant(self) -> list[np.ndarray | None]:
        """Each player's `relevant_infosets`."""
        return [relevant_infosets(self.game, player) for player in self.game.players]

    @cached_property
    def _cells(self) -> list[Tensor]:
        """[S − 1] for each player, where each sequence but the empty one lies in a flat [J, A]."""
        self._check_table()
        cells = []
        for player, treeplex in enumerate(self.game.treeplexes):
            ids = np.concatenate([np.zeros(0, np.int64), *self._action_ids(player)])
            cells.append((treeplex.owners[1:] + self._firsts[player]) * self.num_actions + ids)
        with torch.inference_mode(False):
            return [torch.from_numpy(own).to(self.game.device) for own in cells]

    def _action_ids(self, player: int) -> Iterator[np.ndarray]:
        """For each block, the column of each sequence's last action."""
        for block in chunks(self.game.treeplexes[player]):
            yield np.concatenate([*map(self.game.labels[player].action_id_rows, block)]).T.ravel()

    def _for_table(self, source: Any, output: str) -> Policy:
        self._check_table()
        return self.policy(source, output)

    def _check_table(self) -> None:
        part = "treeplexes[player].sequences_of(infoset), in a policy or in torchcfr.action_values"
        self._check_fit("actions", self.game.dtype.itemsize * self.num_actions, part)

    def _check_fit(self, what: str, row_bytes: int, part: str) -> None:
        """Refuse a table of `what` that is too large. A listed game's tree is larger than any."""
        limited = self.is_large and self.game.table_limit < math.inf
        if limited and (size := self._rows * row_bytes) > MOST_BYTES:
            raise InputError(
                f"The {what} of all {self._rows:,} infosets of {self.game.name} would take "
                f"{format_bytes(size)}. Read a part, with bridge.game.{part}. Scoring a network "
                "needs no such table."
            )

    def _checked(self, rows: Tensor) -> Tensor:
        if list(rows.shape[-2:]) != (shape := [self._rows, self.num_actions]):
            raise InputError(
                f"This tensor has shape {list(rows.shape)}. Give {shape}: a row "
                f"for each infoset of {self.game.name} and a column for each of its actions."
            )
        return rows

    def __repr__(self) -> str:
        rows = "..." if self._poker else self._rows
        features, legal = f"[{rows}, {self.num_features}]", f"[{rows}, {self.num_actions}]"
        return f"Bridge({self._given.name!r}, features={features}, legal={legal})"


def infoset_reach(policy: Policy) -> Tensor:
    """[..., J] the counterfactual reach of all players' infosets. Tied ones each have their sum."""
    game, reaches = policy.game, reaches_of(policy.game, policy.strategies)
    parts = []
    for player, treeplex in enumerate(game.treeplexes):
        if (reach := game.counterfactual_reach(player, reaches)) is None:
            raise InputError(
                f"The payoff of {game.name} does not say how likely its infosets are. Give it "
                "a terminal_reach, or use action_values."
            )
        if treeplex.ties is not None:
            reach = treeplex.tie(pad(reach, (0, 1))[..., treeplex.owners])
            reach = reach[..., treeplex.first_sequences]
        parts.append(reach)
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*batch, -1) for part in parts], -1)


@plain_modes
def score_small(policy: Policy) -> Scores:
    """`score` without its check of the policy, which would add half to the time."""
    if policy.game.dtype != torch.float64:
        return score(policy.game, policy)
    certificate, strategies = Certificate(policy.game), policy.strategies
    return certificate.report(score_strategies(certificate.game, strategies), lambda: strategies)


def score_large(policy: Policy) -> Scores:
    """`score`, with no graph until a backward pass: a network's outputs always ask for one."""
    if any(parameter.requires_grad for parameter in policy.game.payoff.parameters):
        return score(policy.game, policy)
    figures = _LazyGraph.apply(policy.game, *policy.strategies)
    return Scores(**dict(zip(FIGURES, figures, strict=True)))


class _LazyGraph(torch.autograd.Function):
    """The forward pass scores with kernels. The backward pass scores again, with autograd."""

    @staticmethod
    def forward(ctx: Any, game: Game, *strategies: Tensor) -> tuple[Tensor, ...]:
        ctx.game = game
        ctx.save_for_backward(*strategies)
        return _figures(game, strategies)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        higher = torch.is_grad_enabled()
        strategies = [
            s if s.requires_grad else s.detach().requires_grad_() for s in ctx.saved_tensors
        ]
        with torch.enable_grad():
            figures = _figures(ctx.game, tuple(strategies))
        return None, *torch.autograd.grad(figures, strategies, gradients, create_graph=higher)


def _figures(game: Game, strategies: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    scores = score(game, strategies)
    return tuple(getattr(scores, name).clone() for name in FIGURES)
