"""The work of a run in units that every method shares: payoff products, and nodes touched.

A product gives one player's utilities against the others' strategies, which a tree walk does by
touching every history once. So the game's number of histories converts one unit to the other.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchcfr.core.game import Game
from torchcfr.core.policy import Policy
from torchcfr.errors import InputError
from torchcfr.minimizers import LocalMinimizer, Minimizer

SCORES_PER_REVIEW = 2  # of the average and of the current strategy


def exact_costs(game: Game, algo: Minimizer, iterations: int) -> dict[str, float]:
    """The "products" of the first `iterations` and their reviews, and the "nodes" if known."""
    passes = iterations * (algo.stages if isinstance(algo, LocalMinimizer) else 1)
    review = algo.next_review(0)
    while review <= iterations:
        passes, review = passes + SCORES_PER_REVIEW, algo.next_review(int(review))
    products = passes * len(game.players)
    try:
        return {"products": products, "nodes": products * int(game.num_histories)}
    except InputError:  # a bare operator has no histories
        return {"products": products}


def sampled_costs(
    current: Policy, algo: Any, episodes: int, before: Mapping[str, float]
) -> dict[str, float]:
    """The costs of a sampling algorithm after its `episodes`; none without a listed tree.

    current: the sampling strategy. All episodes since `before` count as drawn from this one.
    before: the run's last point, or {}.
    """
    game = current.game
    if game.node_sequences is None or algo.name == "rebel":  # whose work is in its searches
        return {}
    before = before if "nodes" in before else {}  # an earlier release counted none
    exploration = getattr(algo, "exploration", None)
    length = np.mean([episode_length(current, player, exploration) for player in game.players])
    nodes = before.get("nodes", 0) + float(length) * (episodes - before.get("episodes", 0))
    return {"products": nodes / game.num_histories, "nodes": nodes}


def episode_length(policy: Policy, traverser: int, exploration: float | None) -> float:
    """The expected number of histories that an episode touches.

    exploration: the traverser's share of uniform play, or None if it tries every action.
    """
    game = policy.game
    assert game.node_sequences is not None
    reach = game.current_tree().chance_reach()
    for player, (plex, strategy) in enumerate(zip(game.treeplexes, policy.strategies, strict=True)):
        if player == traverser:
            if exploration is None:
                continue
            strategy = strategy.lerp(plex.uniform((), strategy.dtype), exploration)
        reach = reach * plex.paths(strategy)[-1].numpy(force=True)[game.node_sequences[player]]
    return float(reach.sum())
