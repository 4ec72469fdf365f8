"""All players' strategies in one game, readable by name."""

import os
from collections.abc import Callable, ItemsView, Iterator, Mapping, Sequence, ValuesView
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import torch
from torch.nn.functional import pad

from torchcfr._util.devices import convert
from torchcfr._util.display import card
from torchcfr._util.inputs import as_name, check_probabilities
from torchcfr._util.precision import plain_methods, plain_modes
from torchcfr._util.transforms import anywhere
from torchcfr.core import symmetry
from torchcfr.core.display import first_strategies
from torchcfr.core.labels import (
    Key,
    TreeLabels,
    all_keys,
    as_rows,
    by_action_name,
    find_all,
    named_pieces,
    own_rows,
)
from torchcfr.core.spiel import infoset_name
from torchcfr.core.state import Pair
from torchcfr.core.tables import PICK_ONE, export_policy, policy_frame
from torchcfr.errors import InputError, common_batch, unknown

if TYPE_CHECKING:
    from pandas import DataFrame

    from torchcfr.core.game import Game

# How far an infoset's probabilities may be from summing to 1, as after rounding for a file.
TOLERANCE = 1e-3

READ_A_PART = "Read one with strategy(infoset), or keep them all with solution.save."
GIVE_TENSORS = (
    "Give a policy of this very game, a tensor for each player, or a network to torchcfr.deep."
    "Bridge; or fix a few infosets with game.lock."
)

Row = Mapping[str, float]  # action name -> probability


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class Policy(Mapping[Any, dict[str, Any]]):
    """A read-only mapping from each infoset's name to its `strategy`.

    Where several players use a name, the keys are (player, name). Such a pair finds any infoset.
    Unlike other mappings, a policy is hashable, and is equal only to itself.

    >>> import torchcfr
    >>> policy = uniform_policy(torchcfr.load_game("kuhn"))
    >>> len(policy), policy["1b"]
    (12, {'Pass': 0.5, 'Bet': 0.5})
    """

    game: "Game"
    strategies: Pair  # [..., S] the probability of each sequence's last action, in treeplex order

    def probabilities(self, infoset: str, player: int | None = None) -> torch.Tensor:
        """[..., actions] as `strategy`, but a tensor that carries gradients."""
        player, (index, *_) = self.game.find_infoset(infoset, player)
        return self.strategies[player][..., list(self.game.treeplexes[player].sequences_of(index))]

    def strategy(self, infoset: str, player: int | None = None) -> dict[str, Any]:
        """Action name -> probability at one infoset. For a batch, each is a nested list.

        infoset: its name.
        player: whose it is, where several players use that name.
        """
        player, (index, *_) = self.game.find_infoset(infoset, player)
        shares = self.probabilities(infoset, player).movedim(-1, 0).tolist()
        return dict(zip(self.game.labels[player].actions(index), shares, strict=True))

    def action_probabilities(self, state: Any, player_id: int | None = None) -> dict[int, float]:
        """Action number -> probability at an OpenSpiel state, as OpenSpiel's own policies answer.

        It looks up one infoset, so it serves as a bot in a game too large for `to_openspiel`.

        state: of the game that was loaded, or of its turn-based form.
        player_id: whose play is meant, where several act at once.
        """
        player, name = infoset_name(self._spiel, state, player_id)
        self._check_single(player)
        name = self.game.labels[player].name_at(state, name)
        index = self.game.find_infoset(name, player)[1][0]
        shares = self.strategies[player][list(self.game.treeplexes[player].sequences_of(index))]
        return dict(zip(self.game.labels[player].action_ids(index), shares.tolist(), strict=True))

    __getitem__ = strategy
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __contains__(self, key: object) -> bool:
        return bool(find_all(self.game, key))

    def __iter__(self) -> Iterator[str | Key]:
        return all_keys(self.game.without_symmetry(), READ_A_PART)

    def __len__(self) -> int:
        return self.game.without_symmetry().num_infosets

    def __bool__(self) -> bool:
        return True

    @overload
    def items(self) -> ItemsView[Any, dict[str, Any]]: ...
    @overload
    def items(self, player: int) -> Iterator[tuple[str, dict[str, float]]]: ...
    def items(self, player: int | None = None) -> Any:
        """The key and strategy of each infoset, or the name and strategy of one `player`'s.

        Tied infosets come once, and symmetric ones each under its own name.
        """
        if player is None:
            return _Items(self)
        self.game.check_listing(READ_A_PART)
        self._check_single(player)
        return self.without_symmetry()._rows(player)

    def values(self) -> ValuesView[dict[str, Any]]:
        """The strategy at each infoset, in the order of the keys."""
        return _Values(self)

    def without_symmetry(self) -> "Policy":
        """The same play in `game.without_symmetry()`."""
        game = self.game
        strategies = (symmetry.expand(game, p, self.strategies[p]) for p in game.players)
        return Policy(game.without_symmetry(), tuple(strategies)) if game.has_symmetry else self

    def node(self, line: Any = "", member: Any = None) -> Any:
        """The play after a `line` of public actions, in one `member` of a batch: `Game.node`."""
        return self.game.node(self, line, member)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the policy by name, with reach and action values, to a .csv or .json `path`."""
        export_policy(self, path)

    def to_pandas(self) -> "DataFrame":
        """The table that `export` writes, with a row for each action."""
        return policy_frame(self)

    def to_openspiel(self) -> Any:
        """An OpenSpiel `TabularPolicy`, for the turn-based form of a simultaneous game."""
        self.game.check_listing(READ_A_PART)
        if self.game.labels[0].recalls_more:
            raise InputError(
                f"OpenSpiel's tables forget what the players of {self.game.name} remember. Use "
                "this policy itself, which has action_probabilities(state)."
            )
        spiel, full = self.game.to_openspiel(), self.without_symmetry()
        for player in self.game.players:
            self._check_single(player)
        from torchcfr.core.spiel_policy import tabular_policy

        return tabular_policy(spiel, full)

    @cached_property
    def _spiel(self) -> Any:
        return self.game.to_openspiel()

    def _check_single(self, player: int) -> None:
        if self.strategies[player].ndim > 1:
            raise InputError(PICK_ONE)

    def _rows(self, player: int) -> Iterator[tuple[str, dict[str, Any]]]:
        shares = np.moveaxis(self.strategies[player].numpy(force=True), -1, 0)
        for names, actions, sequences in named_pieces(self.game, player):
            rows = as_rows(
                actions.ravel(), shares[sequences.ravel()], [actions.shape[1]] * len(names)
            )
            yield from zip(names, rows, strict=True)

    def _repr_html_(self) -> str:
        return str(card(f"A policy of {self.game.name}", *first_strategies(self)))

    def __repr__(self) -> str:
        return f"Policy({self.game!r})"


class _Values(ValuesView[dict[str, Any]]):
    """Reads the strategies in order, which is far quicker than finding each by its name."""

    _mapping: Policy

    def __iter__(self) -> Iterator[dict[str, Any]]:
        iter(self._mapping)  # which refuses too many
        policy = self._mapping.without_symmetry()
        return (row for player in policy.game.players for _, row in policy._rows(player))


class _Items(ItemsView[Any, dict[str, Any]]):
    _mapping: Policy

    def __iter__(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        return zip(self._mapping, self._mapping.values(), strict=True)


@plain_modes
def uniform_policy(game: "Game") -> Policy:
    """The policy of `game` that plays all actions equally often, as far as locks allow.

    >>> import torchcfr
    >>> uniform_policy(torchcfr.matrix_game([[1, 0], [0, 2]], rows="ab")).strategy("row")
    {'a': 0.5, 'b': 0.5}
    """
    plain = ((own, own.uniform((), game.dtype)) for own in game.treeplexes)
    return Policy(game, tuple(own.normalize(s) if own.frequencies else s for own, s in plain))


@plain_modes
def as_policy(
    game: "Game", source: Any, *, widen: bool = False, players: Sequence[int] | None = None
) -> Policy:
    """A policy of `game` from what a user may give as one.

    source: a `Solution`, a `Policy`, an OpenSpiel policy or a table {infoset: {action:
        probability}}; or a list with one of those, or a tensor in treeplex order, for each player.
        Infosets that are locked or have one action may be left out.
    widen: whether one that tells symmetric infosets apart becomes a policy of
        `game.without_symmetry()`. Otherwise it is refused.
    players: those whose strategies are read, if not all are needed. The others play uniformly.
    """
    players = game.players if players is None else players
    if isinstance(source, str | os.PathLike):
        raise InputError(
            f"{os.fspath(source)!r} is not a policy. Read a file first, with Solution.load(path) "
            "or load_policy(game, path)."
        )
    if isinstance(getattr(source, "policy", None), Policy):
        source = source.policy
    if isinstance(source, Policy):
        source = _for_game(game, source, players)
    if isinstance(source, Mapping) or hasattr(source, "action_probabilities"):
        source = [source] * len(game.players)
    if not isinstance(source, tuple | list) or len(source) != len(game.players):
        raise InputError(
            f"A {type(source).__name__} is not a policy. Give a Solution, a Policy, an OpenSpiel "
            "policy, a table {infoset: {action: probability}}, or a list with one for each player."
        )
    source = [
        _own_part(game, p, source[p]) if p in players else treeplex.uniform((), game.dtype)
        for p, treeplex in enumerate(game.treeplexes)
    ]
    if any(isinstance(own, Mapping) for own in source):
        game.check_listing(GIVE_TENSORS)
    if symmetry.tells_apart(game, source):
        return _from_full(game, source, widen)
    strategies = tuple(_strategy(game, player, source[player]) for player in game.players)
    batches = {f"player {p}": strategy.shape[:-1] for p, strategy in enumerate(strategies)}
    common_batch({"game": game.batch_shape} | batches)
    return Policy(game, strategies)


def given_strategies(game: "Game", source: Any) -> Pair:
    """The tensors in `source`, unchecked, if it has one in the game's order for each player.

    Otherwise it returns ().
    """
    source = getattr(source, "policy", source)
    if isinstance(source, Policy) and game.has_layout_of(source.game):
        return source.strategies
    if not isinstance(source, tuple | list) or len(source) != len(game.players):
        return ()
    parts: list[Any] = [
        part.strategies[p] if isinstance(part, Policy) and game.has_layout_of(part.game) else part
        for p, part in enumerate(getattr(part, "policy", part) for part in source)
    ]
    return tuple(parts) if all(map(torch.is_tensor, parts)) else ()


def _for_game(game: "Game", policy: Policy, players: Sequence[int]) -> Any:
    """A policy of any game, in a form that `game` can read.

    That is its tensors if both games number their sequences alike, and else its strategies by name.
    """
    if policy.game.players != game.players:
        raise InputError(
            f"This is a policy of {len(policy.game.players)} players, and {game.name} has "
            f"{len(game.players)}. Give one of that game."
        )
    if policy.game.labels[0].recalls_more and isinstance(game.labels[0], TreeLabels):
        raise InputError(
            f"This policy remembers what the listed infosets of {game.name} forget. Use it in "
            "its own game, policy.game."
        )
    if game.labels[0].recalls_more and isinstance(policy.game.labels[0], TreeLabels):
        return policy.to_openspiel()  # the two games name their infosets differently
    if game.has_layout_of(policy.game):
        return policy.strategies
    policy = policy.without_symmetry()
    if game.without_symmetry().has_layout_of(policy.game):
        return policy.strategies
    game.check_listing(GIVE_TENSORS)
    return [dict(policy.items(p)) if p in players else None for p in game.players]


def _own_part(game: "Game", player: int, source: Any) -> Any:
    """The player's strategy in `source`, as a tensor or a table."""
    if isinstance(getattr(source, "policy", source), Policy):  # its table would have no gradient
        return as_policy(game, source, widen=True, players=[player]).strategies[player]
    if hasattr(source, "action_probabilities"):
        return _from_openspiel(game, source, player)
    return {} if source is None else source


def _from_full(game: "Game", sources: Any, widen: bool) -> Policy:
    """The policy of `sources` that name infosets which only `game.without_symmetry()` stores."""
    completed = [symmetry.completed(game, player, sources[player]) for player in game.players]
    full = as_policy(game.without_symmetry(), completed)
    stored = [symmetry.reduce(game, player, full.strategies[player]) for player in game.players]
    if len(strategies := tuple(part for part in stored if part is not None)) == len(stored):
        return Policy(game, strategies)
    if not widen:
        raise InputError(
            f"This policy tells apart infosets that {game.name} stores as one. Use it in "
            "game.without_symmetry()."
        )
    return full


def _strategy(game: "Game", player: int, source: Any) -> torch.Tensor:
    """[..., S] one player's table or tensor, checked and normalised."""
    treeplex = game.treeplexes[player]
    if isinstance(source, Mapping):
        source = _from_table(game, player, source)
    if not isinstance(source, torch.Tensor) or source.shape[-1:] != (treeplex.num_sequences,):
        raise InputError(
            f"Player {player}'s strategy must be a table, or a tensor of shape "
            f"[..., {treeplex.num_sequences}] with one probability for each sequence."
        )
    strategy = convert(source, game.device, game.dtype).contiguous()
    if anywhere(strategy[..., 0] != 1):
        strategy = pad(strategy[..., 1:], (1, 0), value=1)
    sums, labels = treeplex.infoset_sum(strategy), game.labels[player]
    check_probabilities(
        strategy.detach()[..., 1:],
        sums.detach()[..., 1:],
        lambda at: f"at infoset {labels.name(treeplex.owners[1 + at])!r}",
        TOLERANCE,
        least=-TOLERANCE,
    )
    return treeplex.normalize(strategy) if treeplex.constrained else strategy / sums


def _from_table(game: "Game", player: int, table: Mapping[str, Row]) -> torch.Tensor:
    game.check_listing(GIVE_TENSORS)
    labels, table = game.labels[player], own_rows(table, player)

    def shares(first: int, names: np.ndarray, actions: np.ndarray) -> Any:
        rows = [*map(table.get, names.tolist())]
        if (plain := _plain_rows(rows, actions)) is not None:
            return plain
        return [
            read_row(name, own, by_action_name(row, labels, index)) if name in table else None
            for index, name, own, row in zip(count(first), names, actions.tolist(), rows)
        ]

    remedy = "Give one for every infoset, or check that it is a policy of this game."
    return _from_rows(game, player, shares, remedy)


def _plain_rows(rows: list[Any], actions: np.ndarray) -> np.ndarray | None:
    """[n, k] the `rows`, if all are dicts of floats in the order of `actions`; None otherwise.

    That is how a policy gives them, and they can then be read all at once.
    """
    if {*map(type, rows)} != {dict} or {*map(len, rows)} != {actions.shape[1]}:
        return None
    shares = [*chain.from_iterable(map(dict.values, rows))]
    if [*chain.from_iterable(rows)] != actions.ravel().tolist() or {*map(type, shares)} != {float}:
        return None
    return np.reshape(shares, actions.shape)


def read_row(infoset: str, actions: list[str], row: Row) -> list[float]:
    """The probabilities in `row`, in the order of `actions`. Actions left out get 0."""
    try:
        tracked = any(getattr(share, "requires_grad", False) for share in row.values())
        lossy = tracked and torch.is_grad_enabled()
        shares = {} if lossy else {as_name(action): float(share) for action, share in row.items()}
    except (AttributeError, TypeError, ValueError, OverflowError):
        raise InputError(
            f"The strategy at infoset {infoset!r} is {row!r}. Give {{action: probability}}."
        ) from None
    if lossy:
        raise InputError(
            "A table cannot carry gradients. Give a tensor for each player, or detach it."
        )
    for action in shares.keys() - set(actions):
        raise unknown(f"action (at infoset {infoset!r})", action, actions)
    return [shares.get(action, 0.0) for action in actions]


def _from_openspiel(game: "Game", policy: Any, player: int) -> torch.Tensor:
    import pyspiel

    game.check_listing(GIVE_TENSORS)
    game = game.without_symmetry()  # the policy may tell symmetric infosets apart
    labels, rows = game.labels[player], {}
    for index, state in game.openspiel_states(player, slice(None)):
        with suppress(KeyError, IndexError, pyspiel.SpielError):
            row = policy.action_probabilities(state)
            rows[index] = [row.get(action, 0.0) for action in labels.action_ids(index)]

    def shares(first: int, names: np.ndarray, _: np.ndarray) -> Any:
        return [rows.get(index) for index in range(first, first + len(names))]

    remedy = "Make it for game.to_openspiel(), and for that player."
    return _from_rows(game, player, shares, remedy)


def _from_rows(game: "Game", player: int, shares: Callable[..., Any], remedy: str) -> torch.Tensor:
    """[S] a player's strategy, from rows that are asked for a few thousand infosets at a time.

    shares: (the first infoset, names [n], actions [n, k]) -> a row of probabilities for each, or
        None for one that is missing. Only a locked infoset or one with a single action may be.
    """
    treeplex, done = game.treeplexes[player], 0
    strategy, locks = np.ones(treeplex.num_sequences), treeplex.locks
    for names, actions, sequences in named_pieces(game, player, tied=True):
        rows = shares(done, names, actions)
        done += len(rows)
        for at in (at for at, row in enumerate(rows) if row is None):
            if locks is not None and locks[sequences[at]].min() >= 0:
                rows[at] = locks[sequences[at]]
            elif sequences.shape[1] == 1:
                rows[at] = [1.0]
            else:
                raise InputError(
                    f"The policy has no strategy for infoset {names[at]!r} of {game.name}. {remedy}"
                )
        strategy[sequences] = rows
    return torch.from_numpy(strategy)
