"""Solving a subgame again, and putting the result into the blueprint.

Shapes: S the player's sequences in the subgame, H the player's hands, G the opponent's.
"""

import logging
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import convert, with_float64
from torchcfr._util.indexing import sum_into
from torchcfr._util.precision import plain_modes
from torchcfr.core.game import Game
from torchcfr.core.labels import find_all
from torchcfr.core.policy import Policy, as_policy, given_strategies
from torchcfr.core.scoring import moved_to
from torchcfr.core.state import Pair
from torchcfr.core.subgames import Cut, PublicState
from torchcfr.errors import InputError, check_amount, check_count, unknown
from torchcfr.games.load import load_game
from torchcfr.games.public.ranked import RootedPayoff
from torchcfr.minimizers import Auto, Minimizer, as_minimizer
from torchcfr.minimizers.finish import EQUATIONS_FROM
from torchcfr.results.solution import Solution
from torchcfr.search.gadgets import GadgetPayoff, as_listed, can_list, gadget
from torchcfr.solver import Solver, solve

log = logging.getLogger("torchcfr")

METHODS = ("unsafe", "resolve", "maxmargin")
ITERATIONS = 100_000
LISTING, LISTING_OF_CARDS = 256, 8192  # about how many iterations it costs to list a gadget
LEAST_ON_DEVICE = 100_000  # sequences of all members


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

    game: a `Game`, or anything that `load_game` takes.
    policy: the blueprint, in any form that `score` takes.
    at: an infoset's name, which stands for the smallest subgame that holds it, or anything else
        that `Game.subgame` takes. A hold'em line may end in a size that the tree lacks.
    player: whose play changes; by default, both players'.
    method: "maxmargin" or "resolve", which raise the exploitability by at most `target`, or
        "unsafe", which takes the opponent to follow the blueprint up to there.
    algo, target, iterations: as in `solve`, which warns if the target is missed.

    >>> import torchcfr
    >>> kuhn = torchcfr.load_game("kuhn")
    >>> blueprint = torchcfr.uniform_policy(kuhn)
    >>> refined = resolve(kuhn, blueprint, "2b", player=1)  # the king faces a bet
    >>> round(refined["2b"]["Bet"], 2), refined["2p"] == blueprint["2p"]
    (1.0, True)
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    game, algo = load_game(game), as_minimizer(algo)
    iterations = check_count("iterations", iterations)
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
        wider = _answer_new_action(blueprint, wider, at, player, method, algo, target, iterations)
        game = wider.game.to(game.device, game.dtype)
        return Policy(game, moved_to(game, wider.strategies))
    state = states.find(at)
    blueprint = as_policy(state.game, policy)
    beliefs, cut = state.beliefs_under(blueprint), state.cut()
    if method == "unsafe":
        solution = _solved(subgame := state.subgame(beliefs), algo, target, iterations)
        parts = {p: _strategy(subgame, solution, p) for p in players}
    else:
        options = method, algo, target and target / len(players), iterations
        parts = {
            p: _resolve_safely(cut, p, blueprint.strategies[p], beliefs, *options) for p in players
        }
    strategies = _as_given(game, policy, blueprint)
    for p, part in parts.items():
        strategies[p] = patched(strategies[p], cut.sources[p], part)
    return Policy(game, tuple(strategies))


def _resolve_safely(
    cut: Cut, player: int, blueprint: Tensor, beliefs: Pair, *options: Any
) -> Tensor:
    """[..., S] the new play in `cut`. A hand that never comes there keeps the blueprint's."""
    state, belief, old = cut.state, beliefs[player], blueprint[..., cut.sources[player]]
    if old.shape[-1] == 1:
        return old
    held = belief * state.meet(player, torch.ones_like(beliefs[1 - player])) > 0
    if not held.any():
        log.warning(f"Player {player} never plays to the subgame {state.where}, so keeps its play.")
        return old
    new = resolve_cut(cut, player, belief, opposing_values(cut, player, old, belief), *options)
    return torch.where(held[..., cut.hand_of[player]], new, old)


def _as_given(game: Game, policy: Any, checked: Policy) -> list[Tensor]:
    """The `checked` strategies, with the user's own digits where only rounding has changed them."""
    strategies = moved_to(game, checked.strategies)
    given = moved_to(game, given_strategies(game, policy)) or strategies
    rounding = 64 * torch.finfo(game.dtype).eps

    def kept(own: Tensor, new: Tensor) -> Tensor:
        change = (own - new).abs_().div_(rounding)
        return torch.where(change <= new, own, new, out=change)

    return [
        kept(own, new) if own.shape == new.shape else new
        for own, new in zip(given, strategies, strict=True)
    ]


def resolve_cut(
    cut: Cut,
    player: int,
    belief: Tensor,
    values: Tensor,
    method: str = "maxmargin",
    algo: str | Minimizer = "auto",
    target: float | None = 1e-6,
    iterations: int = ITERATIONS,
) -> Tensor:
    """[..., S] the player's strategy in `cut` that holds each opposing hand to its `values`.

    belief: [..., H] the player's reach of each hand.
    values: [..., G] counterfactual values against that belief, as `opposing_values` gives them.
    """
    game = gadget(cut, player, belief, values, method)
    game = game.to(with_float64(game.device), torch.float64)  # its hands' errors add up
    return _solve_gadget(game, player, algo, target, iterations)


def _solve_gadget(
    game: Game, player: int, algo: str | Minimizer, target: float | None, iterations: int
) -> Tensor:
    """A small one is listed, unless it meets its target in the time that listing would take."""
    first, worth_listing = LISTING, iterations > 4 * LISTING
    if isinstance(game.payoff, GadgetPayoff) and game.payoff.of_cards:
        # Its iterations are compiled as it is, so it is listed only for `auto`'s exact finish.
        first = min(iterations, LISTING_OF_CARDS)
        finishes = isinstance(as_minimizer(algo), Auto) and not game.treeplexes[0].tremble
        worth_listing = finishes and iterations > EQUATIONS_FROM
    if worth_listing and can_list(game.payoff):
        if target is not None:
            solver = Solver(game, algo, device="cpu")
            for _ in solver.run(first, target):
                pass
            if solver.shortfall() is None:
                return _strategy(game, solver.solution(), player)
        game = as_listed(game)
    return _strategy(game, _solved(game, algo, target, iterations), player)


def _solved(game: Game, algo: str | Minimizer, target: float | None, iterations: int) -> Solution:
    """The CPU solves a small subgame before a GPU has compiled kernels for it."""
    size = math.prod(game.batch_shape) * sum(game.payoff.shape)
    device = "cpu" if size < LEAST_ON_DEVICE and game.payoff.linear else None
    return solve(game, algo, iterations, target, device=device)


def _strategy(game: Game, solution: Solution, player: int) -> Tensor:
    """[..., S] the player's, on the device of the `game` that was solved."""
    return game.treeplexes[player].normalize(moved_to(game, solution.weights)[player])


def opposing_values(cut: Cut, player: int, strategy: Tensor, belief: Tensor) -> Tensor:
    """[..., G] what each opposing hand earns by a best response to `strategy` [..., S]."""
    payoff, other = cut.payoff, 1 - player
    if not (isinstance(payoff, RootedPayoff) and payoff.device.type == "cpu"):
        return cut.best_values(other, cut.spread(player, strategy, belief))
    # The boards traversal needs only the tables that the gadget's solve needs anyway.
    from torchcfr.engines.fused.holdem.sweeper import BoardSweeper  # it loads numba

    game = Game(cut.state.game.name, tuple(cut.treeplexes), payoff.ranked, tuple(cut.labels))
    batch, hands = np.broadcast_shapes(strategy.shape[:-1], belief.shape[:-1]), payoff.ranked.hands
    shares = [belief.detach()[..., hands(p)] for p in (0, 1)]  # the opponent's are not used
    weights = [strategy.new_ones(*batch, size) for size in game.payoff.shape]
    weights[player][:] = strategy.detach()
    sweeper = BoardSweeper(game, batch, deal=(shares, [*map(torch.ones_like, shares)]))
    values = sweeper.hand_values(tuple(weights))[other] * payoff.chance
    return sum_into(belief.shape[-1], hands(other), values)


def patched(whole: Tensor, sources: np.ndarray, part: Tensor) -> Tensor:
    """The strategy `whole`, with `part` at its sequences `sources`."""
    batch = np.broadcast_shapes(whole.shape[:-1], part.shape[:-1])
    patched = whole.expand(*batch, -1).clone()
    patched[..., sources[1:]] = convert(part[..., 1:], whole.device, whole.dtype)
    return patched


def _answer_new_action(
    blueprint: Policy, wider: Policy, at: Any, player: int | None, method: str, *options: Any
) -> Policy:
    """Nested re-solving after an action that the blueprint lacks (Brown and Sandholm 2017).

    `wider` is the blueprint in a game that has the last action of `at`, which it never takes. The
    safe methods hold each hand that takes it to what its best alternative earns against the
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
        subgame = parent.subgame(beliefs)
        solved = _strategy(subgame, _solved(subgame, *options), other)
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
