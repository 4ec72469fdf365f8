"""Solving a subgame again, and putting the result into the blueprint."""

import logging
from typing import Any

import torch
from torch import Tensor

from torchcfr._util.devices import with_float64
from torchcfr._util.precision import plain_modes
from torchcfr.core.game import Game
from torchcfr.core.keys import find_all
from torchcfr.core.policy import Policy, as_policy, given_strategies
from torchcfr.core.scoring import moved_to
from torchcfr.core.state import Pair
from torchcfr.core.subgames import Cut
from torchcfr.errors import check_amount, check_count, unknown
from torchcfr.games.load import load_game
from torchcfr.minimizers import Minimizer, as_minimizer
from torchcfr.search.new_actions import answer
from torchcfr.search.resolving import ITERATIONS, opposing_values, patched, resolve_cut
from torchcfr.solver import solve

log = logging.getLogger("torchcfr")

METHODS = ("unsafe", "resolve", "maxmargin")


@plain_modes
@torch.no_grad()
def resolve(
    game: Game | Any,
    policy: Any,
    at: Any,
    player: int | None = None,
    method: str = "maxmargin",
    algo: str | Minimizer = "auto",
    target: float | None = 1e-6,
    *,
    iterations: int = ITERATIONS,
) -> Policy:
    """The blueprint `policy`, solved again in one subgame and unchanged outside it.

    at: an infoset's name, which stands for the smallest subgame that holds it, or anything else
        that `Game.subgame` takes. A hold'em line may end in a size that the tree lacks.
    player: whose play changes; by default, both players'.
    method: "maxmargin" or "resolve", which raise the exploitability by at most `target`, or
        "unsafe", which takes the opponent to follow the blueprint up to there.
    algo, target, iterations: as in `solve`, which warns if the target is missed.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    game, algo, iterations = (
        load_game(game),
        as_minimizer(algo),
        check_count("iterations", iterations),
    )
    target = None if target is None else check_amount("target", target)
    players = [0, 1] if player is None else [game.check_player(player)]
    if player is not None and len(find_all(game, at)) > 1:
        at = players[0], at
    game = game.without_symmetry()
    # Margins are differences of values, and are divided by small reaches.
    states = game.to(with_float64(game.device), torch.float64).public_states()
    if method != "unsafe":
        game.require_zero_sum(f"The method {method!r}", 'Use method="unsafe".')
    if (wider := states.extended(at, policy)) is not None:
        blueprint = as_policy(states.game, policy)
        wider = answer(blueprint, wider, at, player, method, algo, target, iterations)
        game = wider.game.to(game.device, game.dtype)
        return Policy(game, moved_to(game, wider.strategies))
    state = states.find(at)
    blueprint = as_policy(state.game, policy)
    beliefs, cut = state.beliefs(blueprint), state.cut()
    if method == "unsafe":
        solved = solve(state.subgame(beliefs), algo, iterations, target).policy.strategies
        parts = {p: solved[p] for p in players}
    else:
        options = method, algo, target and target / len(players), iterations
        parts = {p: _safely(cut, p, blueprint.strategies[p], beliefs, *options) for p in players}
    strategies = _as_given(game, policy, blueprint)
    for p, part in parts.items():
        strategies[p] = patched(strategies[p], cut.sources[p], part)
    return Policy(game, tuple(strategies))


def _safely(cut: Cut, player: int, blueprint: Tensor, beliefs: Pair, *options: Any) -> Tensor:
    """[..., S] in the cut. A hand that the player never brings there keeps its play."""
    state, belief, old = cut.state, beliefs[player], blueprint[..., cut.sources[player]]
    if old.shape[-1] == 1:
        return old
    held = belief * state.meet(player, torch.ones_like(beliefs[1 - player])) > 0
    if not held.any():
        log.warning(f"Player {player} never plays to the subgame {state.where}, so keeps its play.")
        return old
    new = resolve_cut(cut, player, belief, opposing_values(cut, player, old, belief), *options)
    return torch.where(held[..., cut.holders[player]], new, old)


def _as_given(game: Game, policy: Any, checked: Policy) -> list[Tensor]:
    """The `checked` strategies, with the user's own digits where only rounding has changed them."""
    strategies = moved_to(game, checked.strategies)
    given = moved_to(game, given_strategies(game, policy)) or strategies
    rounding = 64 * torch.finfo(game.dtype).eps
    return [
        torch.where(torch.isclose(own, new, rounding, atol=0), own, new)
        if own.shape == new.shape
        else new
        for own, new in zip(given, strategies, strict=True)
    ]
