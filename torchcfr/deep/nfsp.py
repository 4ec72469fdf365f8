"""Neural fictitious self-play (Heinrich and Silver 2016). Shapes: n visits, A actions."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchcfr.deep.buffers import Reservoir, stack
from torchcfr.deep.fitting import cross_entropy
from torchcfr.deep.networks import Rows, greedy
from torchcfr.deep.neural import NetworkLearner, NeuralAlgorithm
from torchcfr.deep.sampling import Sample


@dataclass(frozen=True, kw_only=True)
class NFSP(NeuralAlgorithm):
    """Q-learning finds best responses, and a policy imitates them all (arXiv 1603.01121)."""

    name = "nfsp"
    iterations = 1000
    large = {"episodes": 4000, "batch_size": 2048, "capacity": 50_000}

    episodes: int = 100_000
    steps: int = 15  # of each fit of the action values
    policy_steps: int = 6  # of each fit of the average policy
    capacity: int = 100_000  # the rows of each buffer
    recency: float = 20.0  # at iteration t, a target is replayed for about t / recency updates
    anticipation: float = 0.1  # η: the share of all episodes in which a player best responds
    exploration: float = 0.06  # ε of the best response; iteration t divides it by √t

    def build(self, learner: NetworkLearner) -> None:
        for network, buffer in (("value", "replay"), ("policy", "strategies")):
            learner.add_networks(network)
            learner.add_buffers(buffer, Reservoir, self.capacity)

    def update(self, learner: NetworkLearner, player: int) -> None:
        """`player` best responds in some episodes. Otherwise all play their average policies."""
        players, generator = learner.env.num_players, learner.seeds.shared
        count = min(self.episodes, 1 + int(players * self.anticipation * self.episodes))

        def respond(seat: int, rows: Rows) -> Tensor:
            return (learner.current if seat == player else learner.average)(seat, rows)

        best = learner.sample(player, self.exploration / learner.t**0.5, respond, count)
        samples = best, learner.sample(player, 0.0, learner.average, self.episodes - count)
        keep = (1 - 1 / learner.t) ** self.recency
        for seat in range(players):  # Q-learning is off-policy, so all learn from all episodes
            new = [
                learner.pool(
                    s, seat, self.targets(learner, s, seat), self.weights(learner, s, seat)
                )
                for s in samples
            ]
            learner.buffers[f"replay{seat}"].add(stack(new), keep, generator)
        rows = learner.buffers[f"replay{player}"].rows
        totals, shares = rows["target"].tensor_split(2, dim=1)
        means = {"target": totals / shares.where(shares > 0, 1), "legal": shares > 0}
        learner.fit(f"value{player}", rows | means, self.steps)

        buffer = learner.buffers[f"strategies{player}"]
        buffer.add(learner.pool(best, player, best.visits.rate, best.visits.episodes), 1, generator)
        learner.fit(f"policy{player}", buffer.rows, self.policy_steps, cross_entropy)

    def targets(self, learner: NetworkLearner, played: Sample, player: int) -> np.ndarray:
        """[n, 2A] each action's share of the episodes times its target, and then the shares.

        The target is the payoff, or the highest action value at the player's next decision.
        """
        infosets, visits, _ = played
        values = learner.evaluate(f"value{player}", infosets.features)
        highest = np.where(infosets.legal, values, -np.inf).max(1)[visits.infoset]
        own = infosets.player[visits.infoset] == player
        totals, shares = np.zeros((2, *visits.rate.shape))
        for source, action, count, target, payoffs in played.steps_upward():
            later = np.where(own[target], highest[target], totals[target].sum(1))
            later = np.where(target < 0, payoffs[:, player] / learner.env.scale, later)
            np.add.at(shares, (source, action), share := count / visits.episodes[source])
            np.add.at(totals, (source, action), share * later)
        return np.hstack([totals, shares])

    def current(self, learner: NetworkLearner, player: int, rows: Rows) -> Tensor:
        return greedy(learner.models[f"value{player}"](rows["features"]), rows["legal"])
