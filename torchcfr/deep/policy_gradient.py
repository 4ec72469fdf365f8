"""PPO and deep MMD, in self-play or against a fixed opponent.

Shapes: n visits, I infosets, A actions, V the players whose values the critic gives.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchcfr._util.torch_private import Adam
from torchcfr.deep.buffers import as_rows, merge
from torchcfr.deep.fitting import Loss, log_softmax
from torchcfr.deep.networks import Rows
from torchcfr.deep.neural import NetworkLearner, NeuralAlgorithm
from torchcfr.deep.sampling import Sample
from torchcfr.errors import InputError
from torchcfr.games.openspiel.opening import TURN_BASED

LEAST_SHARE = 1e-30  # stands for a probability that has rounded to 0
BETAS = 0.5, 0.999  # Adam's usual momentum lags behind the opponent, which makes play cycle
LARGE_GRADIENTS = {
    "episodes": 1000,
    "learning_rate": 6e-3,
    "learning_rate_decay": 0.03,
    "batch_size": 2048,
    "steps": 3,
    "entropy": 0.05,
}


@dataclass(frozen=True, kw_only=True)
class PPO(NeuralAlgorithm):
    """Clipped policy gradients in self-play, with an entropy bonus (Schulman et al. 2017).

    The answer is the last policy.
    """

    name = "ppo"
    large = LARGE_GRADIENTS
    exploration = 0.0
    iterations = 1000
    learning_rate: float = 1e-2
    steps: int = 4
    baseline_steps: int = 1  # of each fit of the history values; 0 does without them
    gae_lambda: float = 0.9  # 1 takes advantages from the payoffs, 0 from the values alone
    clip: float = 0.2  # a probability gains nothing from changing by more than this share
    entropy: float = 0.03  # the weight of the bonus, for payoffs of at most 1
    kl: float = 0.0  # the weight of KL(policy ‖ the policy that played the episodes)
    entropy_decay: float = 0.0  # iteration t divides `entropy` by √(1 + entropy_decay (t − 1))
    learning_rate_decay: float = 0.1  # likewise

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.baseline_steps and self.gae_lambda < 1:
            raise InputError(
                f"With baseline_steps=0, {self.name} has no values to take advantages from. "
                "Set gae_lambda=1."
            )

    def build(self, learner: NetworkLearner) -> None:
        env = learner.env
        learner.add_networks("policy")
        learner.add_network(
            "baseline", env.num_players * env.num_features, len(self._valued(learner))
        )

    def update(self, learner: NetworkLearner, player: int) -> None:
        """All follow their policies, so all learn from the episodes of every update."""
        played = self.sample(learner, player)
        columns = np.hstack([self.targets(learner, played, player), played.visits.strategy])
        weights = self.weights(learner, played, player)
        for seat in self._learning_players(learner):
            rows = merge(learner.pool(played, seat, columns, weights))
            rows["target"], shares = rows["target"].tensor_split(2, dim=1)
            rows["old_logs"] = shares.clamp(min=LEAST_SHARE).log()
            self._fit(learner, f"policy{seat}", rows, self.steps)

    def targets(self, learner: NetworkLearner, played: Sample, player: int) -> np.ndarray:
        """The generalised advantages. The critic then learns from the same episodes."""
        valued, lambdas = self._valued(learner), self._lambdas(learner, played)
        values = np.zeros((len(lambdas), len(valued)))
        if self.baseline_steps:
            inputs = self._critic_inputs(learner, played)
            values = learner.evaluate("baseline", inputs)
        gains, returns = np.zeros(played.visits.strategy.shape), np.zeros(values.shape)
        acting = played.infosets.player[played.visits.infoset, None]
        for k, seat in enumerate(valued):
            own, returns[:, k] = generalised_advantages(
                played, values[:, k], lambdas, learner.env.scale, seat
            )
            gains = np.where(acting == seat, own, gains) if k else own
        if self.baseline_steps:
            rows = as_rows(features=inputs, target=returns, weight=played.visits.episodes)
            rows = learner.group.gather_rows(rows)
            self._fit(learner, "baseline", rows, self.baseline_steps, critic_error)
        return gains

    def loss(self, learner: NetworkLearner, outputs: Tensor, rows: Rows) -> Tensor:
        entropy = self.entropy * _decayed(self.entropy_decay, learner.t)
        return surrogate(outputs, rows, self.clip, entropy, self.kl)

    def optimizer(self, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
        return Adam(parameters, self.learning_rate, BETAS)

    def _learning_players(self, learner: NetworkLearner) -> Iterable[int]:
        return range(learner.env.num_players)

    def _valued(self, learner: NetworkLearner) -> list[int]:
        """The V players whose values the critic gives. A zero-sum game needs only the first."""
        players = list(self._learning_players(learner))
        return players[:1] if learner.env.zero_sum else players

    def _critic_inputs(self, learner: NetworkLearner, played: Sample) -> np.ndarray:
        return learner.env.histories(played.visits.node)

    def _lambdas(self, learner: NetworkLearner, played: Sample) -> np.ndarray:
        """[n] λ. No tensor shows half of a simultaneous move, so the critic is not asked there."""
        spiel = learner.env.spiel
        halves = spiel is not None and spiel.get_type().short_name == TURN_BASED
        second = played.infosets.player[played.visits.infoset] > 0
        return np.where(halves & second, 1.0, self.gae_lambda)

    def _fit(
        self, learner: NetworkLearner, name: str, rows: Rows, steps: int, loss: Loss | None = None
    ) -> None:
        """Weigh a row by the square root of its episodes, in inverse proportion to its noise.

        Weighed by their full counts, the first moves would crowd out the others.
        """
        rate = _decayed(self.learning_rate_decay, learner.t)
        learner.fit(name, rows | {"weight": rows["weight"].sqrt()}, steps, loss, rate=rate)


@dataclass(frozen=True, kw_only=True)
class DeepMMD(PPO):
    """Magnetic mirror descent: `PPO` with a reverse KL to the last policy, and a falling entropy
    bonus (Sokota et al., arXiv 2206.05825)."""

    name = "deep_mmd"
    large = LARGE_GRADIENTS | {
        "entropy": 0.1,
        "entropy_decay": 0.003,
        "learning_rate_decay": 0.15,
        "kl": 0.05,
    }
    entropy: float = 0.04
    kl: float = 1.0
    entropy_decay: float = 0.005


def generalised_advantages(
    played: Sample, values: np.ndarray, decay: float | np.ndarray, scale: float, player: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The generalised advantages [n, A] and the λ-returns [n] of `player` (Schulman et al. 2016).

    values: [n] the critic's V, in payoffs over `scale`.
    decay: λ, as one number or one for each visit.

    For one episode, G = (1 − λ) V′ + λ G′ with the next visit's λ, and Â = G − V, negated where
    another player acts. An action gets the mean over the visit's episodes of [it was taken] Â.
    That estimates σ(a) (q(a) − V), without bias if λ = 1 or V is exact.
    """
    infosets, visits, _ = played
    gains, returns = np.zeros(visits.strategy.shape), np.zeros(len(values))
    decays = np.broadcast_to(decay, values.shape)
    for source, action, count, target, payoffs in played.steps_upward():
        later = (1 - decays[target]) * values[target] + decays[target] * returns[target]
        later = np.where(target < 0, payoffs[:, player] / scale, later)
        share = count / visits.episodes[source]
        np.add.at(returns, source, share * later)
        np.add.at(gains, (source, action), share * (later - values[source]))
    return gains * np.where(infosets.player[visits.infoset, None] == player, 1, -1), returns


def critic_error(outputs: Tensor, rows: Rows) -> Tensor:
    """[n] the squared error of the values [n, V]."""
    return (outputs - rows["target"]).square().sum(1)


def surrogate(outputs: Tensor, rows: Rows, clip: float, entropy: float, kl: float) -> Tensor:
    """[I] PPO's clipped loss, less the entropy bonus, plus the reverse KL to the old policy."""
    logs = log_softmax(outputs, rows["legal"])
    changes = logs - rows["old_logs"]
    ratios, gains = changes.exp(), rows["target"]
    clipped = torch.minimum(ratios * gains, ratios.clamp(1 - clip, 1 + clip) * gains)
    return (logs.exp() * (entropy * logs + kl * changes) - clipped).sum(1)


def _decayed(decay: float, t: int) -> float:
    return 1 / math.sqrt(1 + decay * (t - 1))
