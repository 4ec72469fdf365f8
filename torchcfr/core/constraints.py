"""Locks, frequencies and trembles: the constraints that `Game.lock` and `Game.tremble` add."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch

from torchcfr._util.devices import with_float64
from torchcfr._util.inputs import (
    SUM_TOLERANCE,
    as_name,
    distribution,
    holds_tensor,
    real_tensor,
    show,
)
from torchcfr._util.transforms import anywhere, plain_numbers, varies
from torchcfr.core.frequencies import Frequency
from torchcfr.core.labels import by_action_name, find_all
from torchcfr.core.locks import changed, no_locks
from torchcfr.core.policy import Policy, as_policy
from torchcfr.core.scoring import reaches_of
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError, check_amount, unknown

if TYPE_CHECKING:
    from torchcfr.core.game import Game

OVERALL = "overall"


@dataclass(frozen=True, eq=False)
class InfosetGroup:
    """Infosets of one player, over which a frequency is taken. It stands for their names."""

    where: str
    player: int
    infosets: np.ndarray
    weights: torch.Tensor  # as a `Frequency` has them


def is_overall(row: Any) -> bool:
    """Whether it is {"overall": {action: frequency}}, or None in its place, which lifts one."""
    is_table = isinstance(row, Mapping) and list(row) == [OVERALL]
    return is_table and isinstance(row[OVERALL], Mapping | None)


def combined(earlier: Any, later: Any, actions: int) -> Any:
    """The `later` of two rows of an infoset. If each leaves some actions free, both hold."""

    def leaves_free(row: Any) -> bool:
        return isinstance(row, Mapping) and 0 < len(row) < actions - 1 and _rest(row) is not None

    if leaves_free(earlier) and leaves_free(later):
        return {**earlier} | {as_name(action): share for action, share in later.items()}
    return later


def is_separable(game: "Game") -> bool:
    """Whether each constraint binds one infoset alone, so that sweeps and kernels obey them all."""
    return not any(treeplex.frequencies for treeplex in game.treeplexes)


def require_separable(game: "Game", subject: str, remedy: str) -> None:
    """Refuse any other game, saying that `subject` needs this and what to do instead."""
    if not is_separable(game):
        raise InputError(
            f"{game.name} has a locked frequency, which {subject} cannot hold. {remedy}"
        )


def refuse_frequencies(treeplexes: Sequence[Treeplex], change: str) -> None:
    """A frequency's weights are those of the game in which it was locked."""
    for lock in (lock for treeplex in treeplexes for lock in treeplex.frequencies):
        raise InputError(
            f"{change} would change what the frequency locked at {lock.where} means. Start from "
            "the game without that lock; a subgame or new ranges can take it afterwards."
        )


def locked(game: "Game", model: Any, player: int | None) -> "Game":
    """`game` with the play of `model` fixed: a table of some infosets, or a whole policy."""
    if isinstance(model, Mapping) and not isinstance(model, Policy):
        rows = {key: row for key, row in model.items() if not is_overall(row)}
        treeplexes, groups = list(_with_rows(game, rows, player)), defaultdict(list)
        for key in (key for key in model if key not in rows):
            group = key if isinstance(key, InfosetGroup) else _group(game, key, player)
            groups[group.player].append((group, model[key][OVERALL]))
        for own, changes in groups.items():
            treeplexes[own] = _with_frequencies(game, treeplexes[own], changes)
        return replace(game, treeplexes=_checked(game, tuple(treeplexes)))
    game, players = game.without_symmetry(), game.players if player is None else [player]
    if isinstance(model, Policy) and len(model) < game.num_infosets:  # as that of a subgame
        for own in players:
            game = game.lock(dict(model.items(own)), own)
        return game
    treeplexes = list(game.treeplexes)
    strategies = as_model(game, model, players).strategies
    for own in players:
        treeplexes[own] = _locked_to(treeplexes[own], strategies[own].numpy(force=True))
    return replace(game, treeplexes=_checked(game, tuple(treeplexes)))


def trembling(game: "Game", epsilon: float) -> tuple[Treeplex, ...]:
    """The treeplexes with a probability of at least `epsilon` on each action."""
    epsilon = check_amount("epsilon", epsilon)
    most = max(int(treeplex.action_counts.max(initial=1)) for treeplex in game.treeplexes)
    if epsilon * most >= 1:
        raise InputError(
            f"{game.name} has an infoset of {most:,} actions, which a tremble of {epsilon:g} "
            f"leaves no choice. Make epsilon less than 1/{most}."
        )
    return _checked(game, tuple(replace(own, tremble=epsilon) for own in game.treeplexes))


def unconstrained(game: "Game") -> tuple[Treeplex, ...]:
    """The treeplexes without locks or a tremble."""
    return tuple(
        replace(treeplex, locked=None, tremble=0.0, frequencies=()) for treeplex in game.treeplexes
    )


def as_model(game: "Game", model: Any, players: Sequence[int]) -> Policy:
    """The `players`' part of a policy, in float64, and bound by no earlier lock or tremble."""
    game = game.to(with_float64(game.device), torch.float64)
    return as_policy(replace(game, treeplexes=unconstrained(game)), model, players=players)


def _checked(game: "Game", treeplexes: tuple[Treeplex, ...]) -> tuple[Treeplex, ...]:
    """`treeplexes`, if some strategy obeys all their constraints."""
    for labels, treeplex in zip(game.labels, treeplexes, strict=True):
        if treeplex.tremble and treeplex.partly_locked:
            infosets, rest, counts = treeplex.partial_locks()
            for at in np.flatnonzero(rest < treeplex.tremble * counts)[:1]:
                raise InputError(
                    f"The lock at infoset {labels.name(infosets[at])!r} leaves "
                    f"{rest[at]:g} to {counts[at]:g} actions, too little for a tremble of "
                    f"{treeplex.tremble:g}. Lock those too, or tremble less."
                )
        if treeplex.frequencies and treeplex not in game.treeplexes:
            treeplex.frequency_program.check(treeplex.frequencies)
    return treeplexes


def _group(game: "Game", names: Any, player: int | None) -> InfosetGroup:
    """Each infoset weighs as much as chance and uniformly random others lead to it."""
    names = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    found = [game.find_infoset(name, player) for name in names]
    where = ", ".join(map(repr, names[:3])) + f" and {len(names) - 3:,} more" * (len(names) > 3)
    if len(owners := {owner for owner, _ in found}) != 1:
        raise InputError(f"A frequency is one player's. Name infosets of one, not ({where}).")
    plain = replace(game, treeplexes=unconstrained(game)).to(with_float64(game.device), "float64")
    uniform = reaches_of(plain, tuple(own.uniform((), plain.dtype) for own in plain.treeplexes))
    if (reach := plain.counterfactual_reach(owner := owners.pop(), uniform)) is None:
        raise InputError(
            f"A frequency needs the reach of infosets, which {game.name} cannot give. Define "
            "terminal_reach on its payoff."
        )
    if game.tree is not None:  # its reach leaves out the gradient of its probabilities of chance
        reach = reach + 0 * sum(own.sum() for own in game.payoff.parameters[1:])
    infosets = np.unique(np.concatenate([own for _, own in found]))
    # Their sum is the most that the others can make it, which sets the scale of the lock's price.
    most = cast(torch.Tensor, plain.counterfactual_reach(owner, [*map(torch.ones_like, uniform)]))
    total, most = (own[..., infosets].sum(-1, keepdim=True) for own in (reach, most))
    weights = reach[..., infosets] / total.where(total > 0, 1) * most.clamp(max=1)
    return InfosetGroup(where, owner, infosets, weights)


def _with_frequencies(
    game: "Game", treeplex: Treeplex, changes: Iterable[tuple[InfosetGroup, Any]]
) -> Treeplex:
    """With those of each row in place of its group's for the same actions. None lifts them all."""
    locks = {
        (treeplex.infosets_of(f.sequences).tobytes(), f.action): f for f in treeplex.frequencies
    }
    for group, row in changes:
        infosets, added = _frequencies(game, group, row)
        key = infosets.astype(np.int64).tobytes()
        for action in game.labels[group.player].actions(int(infosets[0])):
            if row is None or action in map(as_name, row):
                locks.pop((key, action), None)
        locks |= {(key, lock.action): lock for lock in added}
    return replace(treeplex, frequencies=tuple(locks.values()))


def _frequencies(game: "Game", group: InfosetGroup, row: Any) -> tuple[np.ndarray, list[Frequency]]:
    """The group's infosets that chance leads to, and the frequencies that `row` gives them."""
    where, labels, treeplex = group.where, game.labels[group.player], game.treeplexes[group.player]
    if treeplex.ties is not None or len(game.players) == 1:
        raise InputError(
            f"A frequency needs an opponent and perfect recall, and player {group.player} of "
            f"{game.name} lacks one. Lock each infoset instead."
        )
    if row is not None and not row:
        raise InputError(f"The frequency at {where} names no action. Give {{action: share}}.")
    if not game.payoff.linear:
        raise InputError("A depth-limited game cannot hold a frequency. Lock it in the whole game.")
    if group.weights.ndim > 1 or varies(group.weights):
        raise InputError(
            f"The frequency at {where} weighs hands by ranges or chance that have a batch or a "
            "gradient, which locks do not carry. Give those as plain numbers."
        )
    weights = group.weights.numpy(force=True).astype(float)
    if not len(infosets := group.infosets[weights > 0]):
        raise InputError(f"Chance never leads to {where}. Lock a frequency where it does.")
    spans, added = list(map(treeplex.sequences_of, infosets)), []
    actions = list(map(labels.actions, infosets.tolist())) if row else []
    for action, given in (row or {}).items():
        what, action = f"The frequency of {action!r} at {where}", as_name(action)
        share = real_tensor(given, what)
        if share.ndim or varies(share) or not 0 <= share <= 1:
            raise InputError(f"{what} is {show(given)}. Give one plain number, from 0 to 1.")
        for infoset, own in zip(infosets.tolist(), actions, strict=True):
            if action not in own:
                raise unknown(f"action (at infoset {labels.name(infoset)!r})", action, own)
        ends = np.array([span[own.index(action)] for span, own in zip(spans, actions, strict=True)])
        added.append(Frequency(where, action, float(share), ends, weights[weights > 0]))
    return infosets, added


def _locked_to(treeplex: Treeplex, strategy: np.ndarray) -> Treeplex:
    if strategy.ndim > 1:
        raise InputError("This is a batch of policies. Pick one first, as in solution[0].")
    if treeplex.ties is not None and not np.allclose(strategy, strategy[treeplex.ties]):
        raise InputError(
            "This policy differs between tied infosets, as a best response may, and a lock holds "
            "for them all. Score it with torchcfr.score instead."
        )
    return replace(treeplex, locked=np.append(-1.0, strategy[1:]) if len(strategy) > 1 else None)


def _with_rows(
    game: "Game", strategies: Mapping[str, Any], player: int | None
) -> tuple[Treeplex, ...]:
    """The treeplexes with a lock at each infoset of a table. A row of None lifts one."""
    strategies = strategies if player is None else _own_part(game, strategies, player)
    treeplexes = list(game.treeplexes)
    changes: dict[int, dict[int, float]] = {}  # by player and sequence
    for name, row in strategies.items():
        owner, infosets = game.find_infoset(name, player)
        actions = game.labels[owner].actions(infosets[0])
        row = by_action_name(row, game.labels[owner], infosets[0])
        own, earlier = changes.setdefault(owner, {}), treeplexes[owner].locked
        span = treeplexes[owner].sequences_of(infosets[0])
        old = [-1.0] * len(span) if earlier is None else earlier[np.array(span)].tolist()
        before = map(own.get, span, old)
        fixed = {action: p for action, p in zip(actions, before, strict=True) if p >= 0}
        row = combined(fixed, row, len(actions))
        shares = [-1.0] * len(span) if row is None else _fixed_shares(row, actions, name).tolist()
        for infoset in infosets:
            own.update(zip(treeplexes[owner].sequences_of(infoset), shares, strict=True))
    for owner, own in changes.items():
        earlier = treeplexes[owner].locked
        earlier = no_locks(game.payoff.shape[owner]) if earlier is None else earlier
        treeplexes[owner] = replace(treeplexes[owner], locked=changed(earlier, own))
    return tuple(treeplexes)


def _own_part(game: "Game", table: Mapping[str, Any], player: int) -> Mapping[str, Any]:
    """The player's rows, if `table` is a whole policy. In a part of one, every row is meant."""
    if len(table) < game.num_infosets:
        return table
    found = {key: find_all(game, key, player) or find_all(game, key) for key in table}
    return {key: row for key, row in table.items() if not found[key] or found[key][0][0] == player}


def _fixed_shares(row: Any, actions: list[str], infoset: str) -> np.ndarray:
    """[A] as `Treeplex.locks` has them. The actions that `row` leaves out share the rest."""
    where = f"at infoset {infoset!r}"
    named = {as_name(action) for action in row} if isinstance(row, Mapping) else set(actions)
    left_out = [action for action in actions if action not in named]
    rest = _rest(row, where) if named and left_out else None
    row = row if rest is None else {**row, left_out[0]: rest}
    shares = distribution(row, actions, where)
    if shares.ndim > 1 or (varies(shares) and holds_tensor(row)):
        raise InputError(
            f"The lock at infoset {infoset!r} has a batch or a gradient, which locks do not carry. "
            "Give plain numbers, or make the move one of chance and use game.replace."
        )
    free = np.isin(actions, left_out) & (rest is not None and len(left_out) > 1)
    return np.where(free, -1.0, plain_numbers(shares).tolist())


def _rest(row: Mapping[Any, Any], where: str = "in a lock") -> Any:
    """The probability that `row` leaves to the actions that it does not name; None if none."""
    rest = 1 - sum(real_tensor(p, f"The probability of {a!r} {where}") for a, p in row.items())
    return rest if anywhere(rest > SUM_TOLERANCE) else None
