"""Whether a run may be continued: what differs between its game or algorithm and the new one."""

from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.inputs import show
from torchcfr.core.game import Game
from torchcfr.core.locks import LockList, no_locks
from torchcfr.core.payoffs.base import Sources
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError
from torchcfr.results.saving import CODE


def refusal(what: str, difference: str) -> InputError:
    return InputError(
        f"Cannot continue a run of another {what}: {difference}. Use the run's own {what}, or "
        "begin a new run (start=solution.policy begins at its strategy)."
    )


def algo_differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """How two algorithms differ, each given as a result of `describe_algo`."""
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
    """Refuse to continue a run of `old` in `game`, unless they are the same game.

    Returns where `old` has each sequence of `game`, or None if the order is the same.
    """
    if game.payoff is old.payoff and game.treeplexes is old.treeplexes:
        return None
    if (was := old.treeplexes[0].tremble) != (now := game.treeplexes[0].tremble):
        raise refusal("game", f"its tremble was {was:g}, not {now:g}")
    if found := game.differences(old):
        raise refusal("game", "; ".join(found))
    sources = None if _same_layout(game, old) else [_match(game, old, p) for p in game.players]
    for player in game.players:
        both = (side.treeplexes[player].frequencies for side in (game, old))
        for lock, earlier in zip_longest(*both):
            if not _same_frequency(lock, earlier, None if sources is None else sources[player]):
                raise refusal("game", f"the frequency at {(lock or earlier).where} differs")
        own, before = game.treeplexes[player], old.treeplexes[player]
        if len(changed := _other_locks(own, before, None if sources is None else sources[player])):
            name = game.labels[player].name(own.infosets_of(changed[:1])[0])
            raise refusal("game", f"the lock at infoset {name!r} differs")
    rounding = 8 * max(torch.finfo(side.dtype).eps for side in (game, old))
    same = game.payoff.matches(old.payoff, sources, rounding)
    if not same and game.dtype != old.dtype:  # what underflows float32 agrees only once rounded
        mine, theirs = (side.payoff.map(Tensor.float) for side in (game, old))
        same = mine.matches(theirs, sources, rounding)
    if not same:
        raise refusal("game", f"{old.name} had other payoffs or chance probabilities")
    return sources


def _same_layout(game: Game, old: Game) -> bool:
    """Whether the sequences are in the same order. Tied infosets differ only in their parents."""
    return game.has_layout_of(old) and all(
        mine.ties is None or np.array_equal(mine.find_parents(), theirs.find_parents())
        for mine, theirs in zip(game.treeplexes, old.treeplexes, strict=True)
    )


def _match(game: Game, old: Game, player: int) -> np.ndarray:
    """[S] where `old` has each sequence, going by its name and by its parent's place."""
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


def _other_locks(new: Treeplex, old: Treeplex, sources: np.ndarray | None) -> np.ndarray:
    """The sequences of `new` whose lock differs in `old`."""
    none = no_locks(new.num_sequences)
    mine, theirs = (none if own.locked is None else own.locked for own in (new, old))
    if mine is theirs is none:
        return none.sequences
    if sources is None and isinstance(mine, LockList) and isinstance(theirs, LockList):
        at = np.union1d(mine.sequences, theirs.sequences)
        return at[mine[at] != theirs[at]]
    return np.flatnonzero(_locks(old)[slice(None) if sources is None else sources] != _locks(new))


def _locks(treeplex: Treeplex) -> np.ndarray:
    free = np.broadcast_to(-1.0, treeplex.num_sequences)
    return free if treeplex.locks is None else treeplex.locks


def _same_frequency(lock: Any, old: Any, sources: np.ndarray | None) -> bool:
    """Whether two locked frequencies (or None) agree. Their weights follow from the payoff."""
    if not (lock and old and lock.share == old.share):
        return False
    sequences = lock.sequences if sources is None else sources[lock.sequences]
    return np.array_equal(np.sort(sequences), np.sort(old.sequences))


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) or isinstance(second, Tensor):
        return np.array_equal(np.asarray(first), np.asarray(second))
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    return first == second or (isinstance(first, dict) and isinstance(second, dict))


def _show(value: Any) -> str:
    return f"the object {value[CODE]}" if isinstance(value, dict) else show(value)
