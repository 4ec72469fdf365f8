"""External and outcome sampling, with all episodes advancing together.

Episodes that share a history travel as one node with a count, which each move splits by a
multinomial draw. The counts are then distributed as those of independent episodes, and the work
grows only with the number of distinct histories. Every estimate is linear in the values below a
node, so its mean over the node's episodes is exact.

A *visit* is a sampled history at which a player acts. Shapes: n visits, k steps, I infosets,
A actions, P players.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from torchcfr.deep.environments import Environment, InfosetBatch
from torchcfr.games.simulator import CHANCE, TERMINAL, State


class Visits(NamedTuple):
    node: State  # [n]
    infoset: np.ndarray  # [n] its row in the `InfosetBatch`
    episodes: np.ndarray  # [n] how many episodes pass through it
    reach: np.ndarray  # [n] the probability that the traverser's sampling leads here
    strategy: np.ndarray  # [n, A]
    rate: np.ndarray  # [n, A] the probability that an episode takes each action


class Steps(NamedTuple):
    """From a visit to the next one or to a terminal, through any moves of chance."""

    source: np.ndarray  # [k] the visit; -1 from the root
    action: np.ndarray  # [k]
    episodes: np.ndarray  # [k]
    target: np.ndarray  # [k] the visit; -1 at a terminal
    payoffs: np.ndarray  # [k, P] at a terminal; 0 elsewhere


class Sample(NamedTuple):
    infosets: InfosetBatch  # an infoset that is visited at several depths has a row for each
    visits: Visits
    levels: list[Steps]  # by depth; the first leads from the root to the first visits

    def steps_upward(self) -> list[Steps]:
        """The players' steps, deepest first: the order in which values are backed up."""
        return self.levels[:0:-1]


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
    """Play `episodes` of `env`, in which all players follow `strategy`, but for the traverser.

    exploration: the share of uniform play that the traverser mixes in (outcome sampling), or None
        for a traverser who takes every action (external sampling).
    """
    tables, visits, levels = [], [], []
    num_infosets = num_visits = 0
    nodes, counts, reach = env.start(1), np.array([episodes]), np.ones(1)
    sources, actions = np.array([-1]), np.array([0])
    while True:
        nodes, counts, origin = _through_chance(env, nodes, counts, generator)
        live = nodes.player.numpy() != TERMINAL
        payoffs = np.where(live[:, None], 0.0, nodes.payoffs.numpy())
        targets = np.where(live, num_visits + live.cumsum() - 1, -1)
        levels.append(Steps(sources[origin], actions[origin], counts, targets, payoffs))
        nodes = nodes if live.all() else nodes[live]
        counts, reach = counts[live], reach[origin][live]

        keys, first, rows = np.unique(env.keys(nodes), return_index=True, return_inverse=True)
        infosets = env.infoset_batch(nodes[first], keys)
        shares = strategy(infosets).take(rows, 0)
        legal, mine = nodes.legal.numpy(), nodes.player.numpy() == traverser
        env.check_legal(legal, first[rows])
        rate = shares.copy()
        if exploration is not None:
            uniform = legal[mine] / legal[mine].sum(1, keepdims=True)
            rate[mine] += exploration * (uniform - shares[mine])
        split = generator.multinomial(counts, rate)
        if exploration is None:
            np.copyto(rate, legal, where=mine[:, None])
            np.copyto(split, counts[:, None], where=mine[:, None])
        tables.append(infosets)
        visits.append(Visits(nodes, rows + num_infosets, counts, reach, shares, rate))
        if not len(nodes):
            return Sample(join(tables), join(visits), levels)

        parents, actions = np.divmod(np.flatnonzero((split > 0) & legal), legal.shape[1])
        sources, counts = parents + num_visits, split[parents, actions]
        reach = reach[parents] * np.where(mine[parents], rate[parents, actions], 1)
        num_infosets, num_visits = num_infosets + len(keys), num_visits + len(nodes)
        env.check_visits(num_visits)
        nodes = env.step(nodes[parents], torch.from_numpy(actions))


def advantages(played: Sample, baseline: np.ndarray | None = None, player: int = 0) -> np.ndarray:
    """[n, A] q − ⟨σ, q⟩ as in `centred`, as the mean over each visit's episodes.

    For one episode, q(a) = Q(a) + [it took a] (v′ − Q(a)) / rate(a), where v′ is ⟨σ, q⟩ one step
    later. That is unbiased for any `baseline` Q [n, A] of the values of `player`.
    """
    visits = played.visits
    values = np.zeros(visits.rate.shape) if baseline is None else baseline.astype(float, "C")
    for source, action, count, target, payoffs in played.steps_upward():
        later, live = payoffs[:, player].copy(), target[target >= 0]
        later[target >= 0] = (visits.strategy.take(live, 0) * values.take(live, 0)).sum(1)
        cells = source * values.shape[1] + action
        expected = visits.episodes[source] * visits.rate.take(cells)
        np.add.at(values.ravel(), cells, (later - values.take(cells)) * count / expected)
    return centred(played, values, player)


def centred(played: Sample, values: np.ndarray, player: int = 0) -> np.ndarray:
    """[n, A] the advantages q − ⟨σ, q⟩, from the action `values` q of `player`.

    They are negated where another player acts, which in a zero-sum game gives that player's own.
    """
    infosets, visits, _ = played
    values = values - (visits.strategy * values).sum(1, keepdims=True)
    signs = np.where(infosets.player[:, None] == player, 1, -1).astype(np.int8)
    values *= (signs * infosets.legal).take(visits.infoset, 0)
    return values


def payoff(played: Sample, player: int) -> tuple[float, float]:
    """The player's mean payoff in a sample by outcome sampling, and the variance of that mean."""
    steps = join(played.levels)
    return mean_and_variance(steps.payoffs[:, player], steps.episodes * (steps.target < 0))


def mean_and_variance(earned: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """The mean payoff, where `counts` [n] episodes have `earned` [n], and that mean's variance."""
    mean = np.average(earned, weights=counts)
    spread = np.average((earned - mean) ** 2, weights=counts)
    return float(mean), float(spread / counts.sum())


def join(tables: list[Table]) -> Table:
    """Concatenate named tuples of columns."""

    def joined(parts: tuple[Any, ...]) -> Any:
        if isinstance(parts[0], State):
            return State.cat(parts)
        return None if parts[0] is None else np.concatenate(parts)

    return type(tables[0])(*map(joined, zip(*tables, strict=True)))


def _through_chance(
    env: Environment, nodes: State, counts: np.ndarray, generator: np.random.Generator
) -> tuple[State, np.ndarray, np.ndarray]:
    """The nodes and counts once chance has moved, and which node each comes from."""
    settled, origin = [], np.arange(len(nodes))
    while (drawing := nodes.player.numpy() == CHANCE).any():
        if not drawing.all():
            settled.append((nodes[~drawing], counts[~drawing], origin[~drawing]))
            nodes, counts, origin = nodes[drawing], counts[drawing], origin[drawing]
        shares = env.chances(nodes).numpy()
        split = generator.multinomial(counts, shares / shares.sum(1, keepdims=True))
        parents, outcomes = np.nonzero(split * shares)
        nodes = env.step(nodes[parents], torch.from_numpy(outcomes))
        counts, origin = split[parents, outcomes], origin[parents]
    states, *arrays = zip(*settled, (nodes, counts, origin), strict=True)
    return State.cat(states), np.concatenate(arrays[0]), np.concatenate(arrays[1])
