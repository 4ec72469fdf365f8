"""Games with a depth limit."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import singledispatch
from typing import Any, NoReturn

import torch

from torchcfr._util.precision import plain_modes
from torchcfr.core.game import Game
from torchcfr.core.subgames import PublicState, Subgame, check_beliefs
from torchcfr.core.subgames.states import already_cut
from torchcfr.errors import InputError
from torchcfr.games.load import load_game
from torchcfr.search.depth.leaves import Leaves
from torchcfr.search.depth.limit import Limit
from torchcfr.search.depth.payoff import DepthLimitedPayoff, LeafFunction
from torchcfr.search.depth.states import StateLeaves


@plain_modes
def cut(
    game: Game | Any,
    leaf_values: LeafFunction | Any,
    *,
    depth: int | None = None,
    round: int | None = None,
    where: Callable[[PublicState], object] | None = None,
) -> Game:
    """`game` as far as `depth` actions, the end of a `round`, or the public states `where` holds.

    `leaf_values` takes each player's beliefs [..., leaves, hands] there, and returns for each
    player what every hand expects to earn, in those shapes. If it has a method `bind`, that is
    given the result's `leaves` and returns the function.
    """
    limit, game = Limit(depth, round, where), load_game(game)
    if split.dispatch(type(game)) is not split.dispatch(object):
        return limited_game(*split(game, limit), leaf_values)
    return LimitedSubgame.within(game, limit, leaf_values)


@singledispatch
def split(game: Game, limit: Limit) -> tuple[Game, Leaves]:
    """The arguments of `limited_game`, for a kind of game that has `Leaves` of its own."""
    raise NotImplementedError


def limited_game(trunk: Game, leaves: Leaves, leaf_values: Any) -> "LimitedGame":
    """`trunk`, which pays nothing at its `leaves`, with the values of a leaf function there."""
    trunk.require_zero_sum("A depth limit", "Solve the whole game.")
    payoff = DepthLimitedPayoff.checked(trunk.payoff, leaves, leaf_values, trunk.constant_sum)
    parts = trunk.name, trunk.treeplexes, payoff, trunk.labels
    return LimitedGame(*parts, constant_sum=trunk.constant_sum)


@dataclass(frozen=True, eq=False, repr=False)
class LimitedGame(Game):
    payoff: DepthLimitedPayoff

    @property
    def leaves(self) -> Leaves:
        return self.payoff.leaves

    def public_states(self) -> NoReturn:
        raise already_cut(self)


@dataclass(frozen=True, eq=False, repr=False)
class LimitedSubgame(Subgame):
    """Of any game that has public states. A whole game is the subgame of its first."""

    whole: Game = field(kw_only=True)  # that which was cut

    @classmethod
    def within(cls, game: Game, limit: Limit, leaf_values: Any) -> Game:
        if isinstance(game, Subgame) and game.payoff.linear:
            _check_constraints(game)
            root, beliefs = game.state, game.beliefs
        else:
            root = game.public_states()[0]
            beliefs = check_beliefs(root, [torch.ones(len(hands)) for hands in root.hands])
        if not (states := limit.leaves_below(root)):
            raise InputError(
                f"{game.name} always ends before this limit, so nothing is cut. Give a smaller "
                "depth or round, or a `where` that holds at some public state."
            )
        part = root.cut(states)
        if not any(treeplex.num_infosets for treeplex in part.treeplexes):
            raise InputError(f"No player of {game.name} acts before this limit. Cut it later.")
        leaves = StateLeaves.of(part, states)
        payoff = DepthLimitedPayoff.checked(part.payoff, leaves, leaf_values, game.constant_sum)
        beliefs = tuple(own.to(payoff.device, payoff.dtype) for own in beliefs)
        plain = Subgame.of(replace(part, payoff=payoff), beliefs)
        name = f"{game.name} cut at {len(states):,} {'leaves' if states[1:] else 'leaf'}"
        parts = name, plain.treeplexes, plain.payoff, plain.labels
        limited = cls(*parts, constant_sum=game.constant_sum, origin=plain.origin, whole=game)
        return limited.to(game.device, game.dtype)

    @property
    def leaves(self) -> Leaves:
        return self.payoff.rooted.leaves  # type: ignore[attr-defined]


def _check_constraints(game: Subgame) -> None:
    for now, before in zip(game.treeplexes, game.origin.treeplexes, strict=True):
        if now.locks is not before.locks or now.tremble != before.tremble:
            raise InputError(
                f"{game.name} has locks or a tremble that its whole game lacks, which a cut would "
                "lose. Give them to the whole game, or to the game that has been cut."
            )
