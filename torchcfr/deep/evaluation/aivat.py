"""A solution's values as baselines, which take the luck out of a sampled match.

If all other players follow the solution, one player's expected payoff is the solution's value plus
the expected sum of the advantages Q(I, a) − V(I) of that player's own actions: the sum telescopes.
An infoset's Q is already the mean over chance and over all that the others might hold and do, so
only the way to the player's infosets is left to sample. This is AIVAT (Burch et al. 2018) for a
solution whose strategy is known.
"""

from typing import NamedTuple, Self

import numpy as np
import torch

from torchcfr._util.memory import available
from torchcfr.core.game import Game
from torchcfr.core.tables import reach_and_values
from torchcfr.core.wide import INDEX_BYTES
from torchcfr.deep.environments import Environment
from torchcfr.deep.environments.seat import Act, Seat
from torchcfr.deep.evaluation.players import Player, table_reader
from torchcfr.deep.sampling import mean_and_variance
from torchcfr.engines.evaluate import score
from torchcfr.games.simulator import TERMINAL, State


class Baseline(NamedTuple):
    values: list[float]  # each player's, if all follow the solution
    advantages: Act  # nodes [n] of one player -> [n, A]

    @classmethod
    @torch.no_grad()
    def of(cls, solution: Player, game: Game, env: Environment) -> Self | None:
        """The solution's values in `game`, read in `env`. None without recall or the memory."""
        forgets = any(treeplex.ties is not None for treeplex in game.treeplexes)
        if forgets or INDEX_BYTES * sum(game.payoff.shape) > available():
            return None
        game = game.to("cpu", torch.float64)
        strategies, advantages = solution.policy(game).strategies, []
        for player, (_, values) in enumerate(reach_and_values(game, strategies)):
            mean = game.treeplexes[player].infoset_sum(strategies[player] * values)
            advantages.append((values - mean).nan_to_num().numpy())
        return cls(score(game, strategies).values.tolist(), table_reader(game, advantages, env))

    def estimate(
        self, seat: Seat, episodes: int, generator: np.random.Generator
    ) -> tuple[float, float]:
        """The mean payoff of the player of a `seat` where all policies are fixed, and its variance.

        The player's strategy is known too, so each decision adds its mean advantage. Episodes that
        share a history travel as one node with a count, as in `sampling.py`. While the children are
        fewer than the episodes, that advantage is also averaged over the move before it.
        """
        player = seat.player

        def gain(nodes: State) -> np.ndarray:
            real, gains = seat.unseated(nodes), np.zeros(len(nodes))
            if (own := real.player.numpy() == player).any():
                shares = seat.chances(nodes[own]).numpy()[:, : seat.num_actions]
                gains[own] = (shares * self.advantages(real[own])).sum(1)
            return gains

        nodes, counts, ended = seat.start(1), np.array([episodes]), []
        sums = self.values[player] + gain(nodes)
        while True:
            over = nodes.player.numpy() == TERMINAL
            ended.append((sums[over], counts[over]))
            if over.all():
                break
            nodes, counts, sums = nodes[~over], counts[~over], sums[~over]
            shares = seat.chances(nodes).numpy()
            split = generator.multinomial(counts, shares := shares / shares.sum(1, keepdims=True))
            looks_ahead = np.count_nonzero(shares) <= episodes
            parents, actions = np.nonzero(shares if looks_ahead else split * shares)
            gains = gain(nodes := seat.step(nodes[parents], torch.from_numpy(actions)))
            if looks_ahead:
                gains = np.bincount(parents, shares[parents, actions] * gains)[parents]
            drawn = (counts := split[parents, actions]) > 0
            nodes, counts, sums = nodes[drawn], counts[drawn], (sums[parents] + gains)[drawn]
        return mean_and_variance(*map(np.concatenate, zip(*ended, strict=True)))
