"""Answering an action that the blueprint's tree lacks (Brown and Sandholm 2017)."""

from typing import Any

import torch
from torch import Tensor

from torchcfr.core.policy import Policy
from torchcfr.core.subgames import PublicState
from torchcfr.errors import InputError
from torchcfr.search.resolving import opposing_values, patched, resolve_cut
from torchcfr.solver import solve


def answer(
    blueprint: Policy, wider: Policy, at: Any, player: int | None, method: str, *options: Any
) -> Policy:
    """`wider`, which has the last action of `at` and never takes it, solved after that action.

    The safe methods hold each hand that takes it to what its best alternative earns against the
    `blueprint`. `options` are `algo`, `target` and `iterations`.
    """
    state = wider.game.public_states().find(at)
    parent: Any = state.parent
    mover, other = parent.player, 1 - parent.player
    if player == mover:
        raise InputError(
            f"Player {mover} takes the new action, and player {other} must answer it. Give "
            f"player={other}, or leave it out."
        )
    cut, beliefs = state.cut(), parent.beliefs(wider)
    if not (beliefs[other] > 0).any(-1).all():
        raise InputError(
            f"Player {other} never plays to there, and so has no range {state.where}. Give a "
            "blueprint that does, such as one of the game with a tremble."
        )
    if method == "unsafe":
        algo, target, iterations = options
        solved = solve(parent.subgame(beliefs), algo, iterations, target).policy.strategies[other]
        whole = patched(wider.strategies[other], parent.cut().sources[other], solved)
        reply = whole[..., cut.sources[other]]
    else:
        alternatives = _alternatives(blueprint, parent, other)
        values = alternatives * state.meet(mover, beliefs[other])
        reply = resolve_cut(cut, other, beliefs[other], values, method, *options)
    # The mover's range for the action is unknown, so each hand goes on with a best response.
    rooted, reach = cut.rooted(mover), cut.spread(other, reply, beliefs[other])
    best = rooted.greedy(rooted.best_action_values(cut.payoff.utility(mover, reach)))
    parts = {other: reply, mover: best[..., cut.num_hands(mover) :]}
    strategies = (patched(wider.strategies[p], cut.sources[p], parts[p]) for p in (0, 1))
    return Policy(wider.game, tuple(strategies))


def _alternatives(blueprint: Policy, parent: PublicState, player: int) -> Tensor:
    """[..., G] the most that each opposing hand can expect there against the player's blueprint."""
    state = blueprint.game.public_states().find(parent)
    cut, belief = state.cut(), state.beliefs(blueprint)[player]
    played = blueprint.strategies[player][..., cut.sources[player]]
    met = state.meet(1 - player, belief)
    return torch.where(met > 0, opposing_values(cut, player, played, belief) / met, 0)
