"""Games as the data of a file, which docs/format.md defines."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.checks import is_built_in
from torchcfr.core.frequencies import Frequency
from torchcfr.core.labels import Labels, ListedLabels
from torchcfr.core.locks import LockList, Locks
from torchcfr.core.payoffs import (
    DensePayoff,
    FactoredPayoff,
    ListedPayoff,
    MultilinearPayoff,
    Payoff,
    Reaches,
    SparsePayoff,
)
from torchcfr.core.payoffs.factored import Entries
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError

if TYPE_CHECKING:
    from torchcfr.core.game import Game

Order = Sequence[slice | np.ndarray]  # a player's sequences as a file lists them, piece by piece
KINDS: dict[str, type["Game"]] = {}  # the subclasses that name a `kind`
LEAST_LISTED = 1 << 20  # from so many sequences on, a file may hold a player's locks as a list


@dataclass(frozen=True, eq=False)
class SavedPayoff(Payoff):
    """What a file keeps of an operator whose code it cannot hold: enough to recognise it."""

    product: Tensor  # [..., n] the operator's `probe`
    shape: tuple[int, ...]
    zero_sum: bool
    linear: bool = True

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return (self.product,)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, product=function(self.product))

    def probe(self, sources: object = None) -> Tensor:
        return self.product.cpu()

    def utility(self, player: int, reaches: Reaches) -> NoReturn:
        raise InputError(
            "A file cannot hold the code of this game's payoff. Make the game as you first did, "
            "and pass it with the solution: solve(game, solution.algo, start=solution)."
        )


def describe_game(game: "Game") -> dict[str, Any]:
    """`game.to_data()`, with what every kind has."""
    locks = [_locks_to_data(game, player) for player in game.players]
    data: dict[str, Any] = {"name": game.name, "constant_sum": game.constant_sum, "locks": locks}
    if tremble := game.treeplexes[0].tremble:  # which a reader of version 1 would overlook
        data |= {"tremble": tremble, "version": 2}
    if "kind" not in (own := game.to_data()):  # without it, the file could never be read
        if game.kind == "operator":
            raise InputError(f"{type(game).__name__} has a to_data but no kind. Give it a name.")
        if game.from_data.__qualname__ == "Game.from_data":
            raise InputError(f"{type(game).__name__} has a to_data but no from_data. Define it.")
        data |= {"kind": game.kind, "version": 2}
    data |= own
    if any(treeplex.frequencies for treeplex in game.treeplexes):
        data["frequencies"] = [_frequencies_to_data(game, player) for player in game.players]
    if any(isinstance(own, dict) for own in locks):
        return data | {"version": 6}
    newer = "frequencies" in data or any(own.partly_locked for own in game.treeplexes)
    return data | ({"version": 5} if newer else {})


def rebuild_game(saved: Mapping[str, Any]) -> "Game":
    """The inverse of `describe_game`."""
    if (kind := saved["kind"]) not in KINDS:
        raise InputError(
            f"The file has a game of the kind {kind!r}. Import its class (in `torchcfr explore`, "
            "with --import FILE.py), or upgrade."
        )
    game = KINDS[kind].from_data(saved)
    treeplexes = list(game.treeplexes)
    for player, locks in zip(game.players, saved["locks"], strict=True):
        locks = None if locks is None else _locks_from_data(game, player, locks)
        if locks is not treeplexes[player].locked:
            treeplexes[player] = replace(treeplexes[player], locked=locks)
    for player, own in enumerate(saved.get("frequencies", ())):
        frequencies = _frequencies_from_data(game, player, own)
        treeplexes[player] = replace(treeplexes[player], frequencies=frequencies)
    facts = {key: saved[key] for key in ("name", "constant_sum")}
    game = replace(game, treeplexes=tuple(treeplexes), **facts)
    tremble = saved.get("tremble", 0.0)
    return game if tremble == game.treeplexes[0].tremble else game.tremble(tremble)


def _locks_to_data(game: "Game", player: int) -> Any:
    """A list numbers sequences as the treeplex does, and an array as `saved_order` does."""
    own = (treeplex := game.treeplexes[player]).locked
    if isinstance(own, LockList) and game.lists_locks and own.size >= LEAST_LISTED:
        return {"sequences": own.sequences, "shares": own.shares}
    return None if treeplex.locks is None else to_saved(treeplex.locks, game.saved_order(player))


def _locks_from_data(game: "Game", player: int, saved: Any) -> Locks:
    size = game.payoff.shape[player]
    if not isinstance(saved, Mapping):
        return from_saved(saved, game.saved_order(player), size)
    sequences, shares = saved["sequences"], saved["shares"]
    if sequences.shape != shares.shape or np.diff(sequences, prepend=0, append=size).min() <= 0:
        raise ValueError("the locks do not fit the game")
    return LockList(size, sequences, shares)


def _frequencies_to_data(game: "Game", player: int) -> list[dict[str, Any]]:
    size = game.payoff.shape[player]
    places = from_saved(np.arange(size), game.saved_order(player), size)
    locks = game.treeplexes[player].frequencies
    return [lock._replace(sequences=places[lock.sequences])._asdict() for lock in locks]


def _frequencies_from_data(game: "Game", player: int, saved: Any) -> tuple[Frequency, ...]:
    sequences = to_saved(np.arange(game.payoff.shape[player]), game.saved_order(player))
    return tuple(Frequency(**own | {"sequences": sequences[own["sequences"]]}) for own in saved)


def holds_code(game: "Game") -> bool:
    """Whether a file cannot hold its payoff, nor that of a game that is made from it."""
    return "probe" in game.to_data()


def to_saved(array: np.ndarray, order: Order) -> np.ndarray:
    """[..., S] from the treeplex's order to the file's."""
    pieces = [array[..., piece] for piece in order]
    return np.ascontiguousarray(pieces[0]) if len(pieces) == 1 else np.concatenate(pieces, -1)


def from_saved(saved: np.ndarray, order: Order, size: int) -> np.ndarray:
    """[..., S] from the file's order to the treeplex's."""
    if saved.shape[-1:] != (size,):
        raise ValueError(f"an array has shape {list(saved.shape)} for {size} sequences")
    if is_treeplex_order(order):
        return saved
    array, start = np.empty(saved.shape, saved.dtype), 0
    for piece in order:
        length = len(range(size)[piece] if isinstance(piece, slice) else piece)
        array[..., piece] = saved[..., start : start + length]
        start += length
    return array


def is_treeplex_order(order: Order) -> bool:
    return len(order) == 1 and isinstance(order[0], slice) and order[0] == slice(None)


def operator_to_data(game: "Game") -> dict[str, Any]:
    """A game of no particular kind: its layout, its names, and its payoff or a probe of it."""
    players = [
        treeplex_to_data(plex)
        | {"names": [*map(labels.name, range(plex.num_infosets))]}
        | {"actions": [*map(labels.actions, range(plex.num_infosets))]}
        for plex, labels in zip(game.treeplexes, game.labels, strict=True)
    ]
    data = {"players": players, "zero_sum": game.zero_sum}
    if (numbers := _payoff_to_data(game.payoff)) is not None:
        return data | {"payoff": numbers, "version": 4}
    data |= {"probe": game.payoff.probe(), "version": 2}
    return data | ({} if game.payoff.linear else {"linear": False})


def operator_from_data(
    data: Mapping[str, Any],
) -> tuple[tuple[Treeplex, ...], Payoff, tuple[Labels, ...]]:
    sides = data["players"]
    plexes = tuple(map(treeplex_from_data, sides))
    labels = tuple(ListedLabels(side["names"], side["actions"]) for side in sides)
    shape = tuple(treeplex.num_sequences for treeplex in plexes)
    if "payoff" in data:
        return plexes, _payoff_from_data(data["payoff"], shape, data["zero_sum"]), labels
    probe = torch.from_numpy(data["probe"])
    return plexes, SavedPayoff(probe, shape, data["zero_sum"], data.get("linear", True)), labels


def _payoff_to_data(payoff: Payoff) -> dict[str, Any] | None:
    """None unless it is one of our own operators, and its numbers are all there is to it."""
    if not is_built_in(type(payoff)):
        return None
    if isinstance(payoff, DensePayoff):
        return {"matrix": payoff.matrix}
    if isinstance(payoff, ListedPayoff):
        listed = payoff.sparse()
        return {"sequences": [listed.rows, listed.columns], "values": listed.values}
    if isinstance(payoff, MultilinearPayoff):
        return {"sequences": list(payoff.sequences), "values": payoff.values}
    if isinstance(payoff, FactoredPayoff):
        return {"factors": [side._asdict() for side in payoff.factors], "weights": payoff.weights}
    return None


def _payoff_from_data(data: Mapping[str, Any], shape: Any, zero_sum: bool) -> Payoff:
    if "matrix" in data:
        return DensePayoff(torch.from_numpy(data["matrix"]))
    if "factors" in data:
        first, second = (
            Entries(*(torch.from_numpy(side[key]) for key in Entries._fields))
            for side in data["factors"]
        )
        return FactoredPayoff((first, second), torch.from_numpy(data["weights"]), shape)
    sequences, values = np.stack(data["sequences"]), torch.from_numpy(data["values"])
    # Compiled kernels trust these.
    within = (sequences >= 0) & (shape > sequences.T).T
    if not within.all() or values.shape[-1] != (sequences[0] if zero_sum else sequences).size:
        raise ValueError("the payoff's entries do not fit the game")
    ends = torch.from_numpy(sequences)
    if zero_sum:
        return SparsePayoff(ends[0], ends[1], values, shape)
    return MultilinearPayoff(ends, values, shape)


def treeplex_to_data(treeplex: Treeplex) -> dict[str, Any]:
    return {"blocks": treeplex.blocks, "parents": treeplex.find_parents(), "ties": treeplex.ties}


def treeplex_from_data(side: Mapping[str, Any]) -> Treeplex:
    parents, ties = side["parents"], side["ties"]
    treeplex = Treeplex(side["blocks"], partial(np.asarray, parents), ties)
    # Compiled kernels trust these.
    earlier = (parents >= 0) & (parents < treeplex.first_sequences)
    size = treeplex.num_sequences
    tied = ties is None or (len(ties) == size and ties.min() >= 0 and ties.max() < size)
    if len(parents) != treeplex.num_infosets or not (earlier.all() and tied):
        raise ValueError("the infosets form no treeplex")
    return treeplex
