"""Whether a run may be continued: what differs between its game or algorithm and the new one."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.payoffs import DensePayoff, SparsePayoff
from torchcfr.errors import InputError
from torchcfr.games.holdem import Holdem
from torchcfr.results.storage.algos import CODE

Sources = tuple[
    np.ndarray, np.ndarray
]  # [S] for each player, each sequence's place in the old game


def refusal(what: str, difference: str) -> InputError:
    return InputError(
        f"Cannot continue a run of another {what}: {difference}. Use the run's own {what}, or "
        "begin a new run (start=solution.policy begins at its strategy)."
    )


def algo_differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Of two results of `describe_algo`."""
    if old["name"] != new["name"]:
        return [f"it was {old['name']}, not {new['name']}"]
    # A hyperparameter that only the new one has came with a later release.
    pairs = {key: (v, new["hyperparameters"].get(key)) for key, v in old["hyperparameters"].items()}
    differences = [
        f"{key} was {_show(was)}, not {_show(now)}"
        for key, (was, now) in pairs.items()
        if not _same(was, now)
    ]
    samples = old["sample"], new["sample"]
    if not differences and all(samples) and not np.allclose(*samples, 1e-9, 0, equal_nan=True):
        return ["its functions gave other weights"]
    return differences


def align(game: Game, old: Game) -> Sources | None:
    """Where `old` has each sequence of `game`; None if in its place. Refuses another game."""
    if game.payoff is old.payoff and game.treeplexes is old.treeplexes:
        return None
    if (
        isinstance(game, Holdem)
        and isinstance(old, Holdem)
        and (found := _spot_differences(game, old))
    ):
        raise refusal("game", "; ".join(found))
    if isinstance(game, Holdem) != isinstance(old, Holdem) or game.payoff.shape != old.payoff.shape:
        was, now = (f"{g.name} ({sum(g.payoff.shape):,} sequences)" for g in (old, game))
        raise refusal("game", f"it was {was}, not {now}")
    if (batch := list(game.batch_shape)) != list(old.batch_shape):
        raise refusal("game", f"its batch was {list(old.batch_shape)}, not {batch}")
    sources = None if _same_layout(game, old) else (_match(game, old, 0), _match(game, old, 1))
    for player in (0, 1):
        was_locked = _locks(old, player)[slice(None) if sources is None else sources[player]]
        if len(changed := np.flatnonzero(was_locked != _locks(game, player))):
            name = game.labels[player].name(game.treeplexes[player].owners[changed[0]])
            raise refusal("game", f"the lock at infoset {name!r} differs")
    if not isinstance(game, Holdem) and not _same_payoffs(game, old, sources):
        raise refusal("game", f"{old.name} had other payoffs or chance probabilities")
    return sources


def _same_layout(game: Game, old: Game) -> bool:
    """Tied infosets share a name, so only their parents show whether they have changed places."""
    return game.has_layout_of(old) and all(
        mine.ties is None or np.array_equal(mine.find_parents(), theirs.find_parents())
        for mine, theirs in zip(game.treeplexes, old.treeplexes, strict=True)
    )


def _spot_differences(game: Holdem, old: Holdem) -> list[str]:
    same_tree, was, now = game.has_layout_of(old), asdict(old.spot), asdict(game.spot)
    # Sizes that are written differently may come to the same chips.
    keys = ("pot", "stack") if same_tree else was
    found = [
        f"{key} was {_show(was[key])}, not {_show(now[key])}"
        for key in keys
        if was[key] != now[key]
    ]
    for who, *ranges in zip(("oop", "ip"), game.payoff.ranges, old.payoff.ranges, strict=True):
        first, second = (weights.detach().cpu().double() for weights in ranges)
        rounding = _rounding(game, old)
        if first.shape != second.shape or not torch.allclose(first, second, rounding, atol=0):
            found.append(f"the range of {who} differs")
    return found or ([] if same_tree else ["its locks, its hands or its use of symmetry differ"])


def _match(game: Game, old: Game, player: int) -> np.ndarray:
    """Pairs the sequences by their names and their parents', which tell tied infosets apart."""
    known: dict[tuple[int, str, str], int] = {}
    for side in (old, game):
        treeplex, labels = side.treeplexes[player], side.labels[player]
        places, parents = [0] * treeplex.num_sequences, treeplex.find_parents().tolist()
        for infoset, sequences in enumerate(treeplex.infoset_sequences()):
            name = labels.name(infoset)
            for sequence, action in zip(sequences, labels.actions(infoset), strict=True):
                key = places[parents[infoset]], name, action
                if side is old:
                    known[key] = sequence
                elif key not in known:
                    raise refusal("game", f"{old.name} had no {action!r} at infoset {name!r}")
                places[sequence] = known[key]
    return np.array(places)


def _locks(game: Game, player: int) -> np.ndarray:
    treeplex = game.treeplexes[player]
    free = np.broadcast_to(-1.0, treeplex.num_sequences)
    return free if treeplex.locks is None else treeplex.locks


def _same_payoffs(game: Game, old: Game, sources: Sources | None) -> bool:
    mine, theirs = _entries(game), _entries(old)
    rows, columns = mine.rows, mine.columns
    if sources is not None:
        rows, columns = torch.from_numpy(sources[0])[rows], torch.from_numpy(sources[1])[columns]
    rows, columns = torch.cat([rows, theirs.rows]), torch.cat([columns, theirs.columns])
    values = torch.cat([mine.values, -theirs.values], -1)
    # The terminals of one entry may cancel, but their rounding errors do not.
    sizes = torch.cat([payoff.map(torch.abs).values for payoff in (mine, theirs)], -1)
    both = SparsePayoff(rows, columns, torch.stack([values, sizes]), mine.shape)
    gap, size = both.coalesce().values
    return bool((gap.abs() <= size * _rounding(game, old)).all())


def _rounding(*games: Game) -> float:
    """The relative error of the coarser precision."""
    return 8 * max(torch.finfo(game.dtype).eps for game in games)


def _entries(game: Game) -> SparsePayoff:
    payoff = game.payoff.map(lambda tensor: tensor.detach().to("cpu", torch.float64))
    payoff = payoff.sparse() if isinstance(payoff, DensePayoff) else payoff
    assert isinstance(payoff, SparsePayoff)
    return payoff


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) or isinstance(second, Tensor):
        return np.array_equal(np.asarray(first), np.asarray(second))
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    return first == second or (isinstance(first, dict) and isinstance(second, dict))


def _show(value: Any) -> str:
    if isinstance(value, dict):
        return f"the object {value[CODE]}"
    text = repr(value.tolist() if isinstance(value, Tensor) else value)
    return text if len(text) <= 60 else f"{text[:57]}..."
