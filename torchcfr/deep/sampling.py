"""External and outcome sampling, with all episodes advancing together.

Episodes that share a history travel as one node with a count, which each move splits by a
multinomial draw. That is the law of independent episodes, and the estimates are linear in the
values below, so their mean over a node's episodes is exact. The work grows with the number of
distinct histories. Shapes: n histories at which a player acts, k steps, I infosets, A actions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchcfr.core.tree import CHANCE
from torchcfr.deep.environments import TERMINAL, Environment


class InfosetBatch(NamedTuple):
    key: np.ndarray  # [I]
    player: np.ndarray  # [I]
    features: np.ndarray  # [I, F]
    legal: np.ndarray  # [I, A]


class Visits(NamedTuple):
    node: np.ndarray  # [n]
    infoset: np.ndarray  # [n] its row in the `InfosetBatch`
    episodes: np.ndarray  # [n] how many pass
    reach: np.ndarray  # [n] the probability that the traverser's sampling leads here
    strategy: np.ndarray  # [n, A]
    rate: np.ndarray  # [n, A] the probability that an episode takes each action


class Steps(NamedTuple):
    """From a visit to the next one or to a terminal, through any moves of chance."""

    source: np.ndarray  # [k] the visit; -1 from the root
    action: np.ndarray  # [k]
    episodes: np.ndarray  # [k]
    target: np.ndarray  # [k] the visit; -1 at a terminal
    utility: np.ndarray  # [k] the first player's, at a terminal; 0 elsewhere


class Sample(NamedTuple):
    infosets: InfosetBatch  # one that lies at several depths comes once for each
    visits: Visits
    levels: list[Steps]  # from the root's


Strategy = Callable[[InfosetBatch], np.ndarray]  # -> [I, A] probabilities
Table = TypeVar("Table", bound=tuple[Any, ...])


def sample(
    env: Environment,
    strategy: Strategy,
    episodes: int,
    traverser: int,
    exploration: float | None,
    generator: np.random.Generator,
) -> Sample:
    """Play `episodes`. The traverser mixes `exploration` of uniform play into `strategy` (outcome
    sampling), or with None takes every action (external sampling)."""
    tables, visits, levels = [], [], []
    num_infosets = num_visits = 0
    nodes, counts, reach = env.root, np.array([episodes]), np.ones(1)
    sources, actions = np.array([-1]), np.array([0])
    while True:
        nodes, counts, players, origin = _through_chance(env, nodes, counts, generator)
        live, utility = players != TERMINAL, np.zeros(len(nodes))
        utility[~live] = env.utilities(nodes[~live])
        targets = np.where(live, num_visits + live.cumsum() - 1, -1)
        levels.append(Steps(sources[origin], actions[origin], counts, targets, utility))
        nodes, counts, players, reach = (a[live] for a in (nodes, counts, players, reach[origin]))

        keys, first, rows = np.unique(env.keys(nodes), return_index=True, return_inverse=True)
        infosets = InfosetBatch(keys, players[first], *env.observe(nodes[first]))
        shares = strategy(infosets)[rows]
        legal, mine = infosets.legal[rows], players == traverser
        rate = shares.copy()
        if exploration is not None:
            uniform = legal[mine] / legal[mine].sum(1, keepdims=True)
            rate[mine] += exploration * (uniform - shares[mine])
        split = generator.multinomial(counts, rate)
        if exploration is None:
            rate[mine], split[mine] = legal[mine], legal[mine] * counts[mine, None]
        tables.append(infosets)
        visits.append(Visits(nodes, rows + num_infosets, counts, reach, shares, rate))
        if not len(nodes):
            return Sample(join(tables), join(visits), levels)

        parents, actions = np.nonzero(split * legal)
        sources, counts = parents + num_visits, split[parents, actions]
        reach = reach[parents] * np.where(mine[parents], rate[parents, actions], 1)
        num_infosets, num_visits = num_infosets + len(keys), num_visits + len(nodes)
        env.check_visits(num_visits)
        nodes = env.children(nodes[parents], actions)


def advantages(played: Sample, baseline: np.ndarray | None = None) -> np.ndarray:
    """[n, A] q − ⟨σ, q⟩ to the acting player, as the mean over each visit's episodes.

    For one episode, q(a) = Q(a) + [it took a] (v′ − Q(a)) / rate(a), where v′ is ⟨σ, q⟩ one step
    later. That is unbiased for any `baseline` Q [n, A] of the first player's values.
    """
    _, visits, levels = played
    values = np.zeros(visits.rate.shape) if baseline is None else baseline.astype(float)
    for source, action, count, target, utility in levels[:0:-1]:
        later = np.where(target < 0, utility, (visits.strategy[target] * values[target]).sum(1))
        expected = visits.episodes[source] * visits.rate[source, action]
        np.add.at(values, (source, action), (later - values[source, action]) * count / expected)
    return centred(played, values)


def centred(played: Sample, values: np.ndarray) -> np.ndarray:
    """[n, A] q − ⟨σ, q⟩ to the acting player, from the first player's action `values` q."""
    infosets, visits, _ = played
    values = values - (visits.strategy * values).sum(1, keepdims=True)
    signs = 1 - 2 * infosets.player[:, None]
    return values * (signs * infosets.legal)[visits.infoset]


def payoff(played: Sample) -> tuple[float, float]:
    """The first player's mean utility over episodes that did not branch, and its variance."""
    steps = join(played.levels)
    counts = steps.episodes * (steps.target < 0)
    mean = np.average(steps.utility, weights=counts)
    spread = np.average((steps.utility - mean) ** 2, weights=counts)
    return float(mean), float(spread / counts.sum())


def join(tables: list[Table]) -> Table:
    return type(tables[0])(*map(np.concatenate, zip(*tables, strict=True)))


def _through_chance(
    env: Environment, nodes: np.ndarray, counts: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The nodes, counts and players once chance has moved, and which node each comes from."""
    settled, origin = [], np.arange(len(nodes))
    while True:
        players = env.players(nodes)
        drawing = players == CHANCE
        settled.append([array[~drawing] for array in (nodes, counts, players, origin)])
        if not drawing.any():
            nodes, counts, players, origin = map(np.concatenate, zip(*settled, strict=True))
            return nodes, counts, players, origin
        actions, shares = env.chance_outcomes(nodes[drawing])
        split = generator.multinomial(counts[drawing], shares / shares.sum(1, keepdims=True))
        drawn = np.nonzero(split * shares)
        nodes = env.children(nodes[drawing][drawn[0]], actions[drawn])
        counts, origin = split[drawn], origin[drawing][drawn[0]]
