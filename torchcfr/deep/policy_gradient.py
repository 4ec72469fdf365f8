"""PPO and deep MMD, in self-play or against a fixed opponent.

Shapes: n visits, I infosets, A actions.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcfr.deep.buffers import Rows, merge
from torchcfr.deep.fitting import Loss, Model, batches, log_softmax, value_error
from torchcfr.deep.learner import Seeds
from torchcfr.deep.network_learner import NetworkLearner
from torchcfr.deep.networks import normalize, softmax
from torchcfr.deep.sampling import Sample
from torchcfr.games.openspiel.opening import TURN_BASED

LEAST_SHARE = 1e-30  # stands for a probability that has rounded to 0
BETAS = 0.5, 0.999  # Adam's usual momentum lags behind the opponent, which makes play cycle


class PolicyGradientLearner(NetworkLearner):
    """Both players follow their policies, so both learn from the episodes of every update."""

    def _build(self) -> None:
        self.policies = self._models("policy")
        self.models["baseline"] = self._history_model(1)

    def update(self, player: int, t: int, seeds: Seeds) -> dict[str, float]:
        played = self.play(player, seeds)
        algo, visits, losses = self.algo, played.visits, {}
        rate = _decayed(algo.learning_rate, algo.learning_rate_decay, t)
        entropy = _decayed(algo.entropy, algo.entropy_decay, t)
        values, baseline = np.zeros(len(visits.node)), self.models["baseline"]
        if algo.baseline_steps:
            inputs = self._baseline_inputs(played)
            values = self._evaluate(baseline, inputs)[:, 0]
        gains, returns = generalised_advantages(played, values, self._decay(played), self.env.scale)
        if algo.baseline_steps:
            columns = {"features": inputs, "target": returns, "weight": 1.0 * visits.episodes}
            rows = self.group.gather({name: torch.from_numpy(a) for name, a in columns.items()})
            losses["baseline"] = self._descend(
                baseline, rows, value_error, algo.baseline_steps, rate
            )
        loss = partial(surrogate, clip=algo.clip, entropy=entropy, kl=algo.kl)
        targets = np.hstack([gains, visits.strategy])
        for seat, model in enumerate(self.policies):
            rows = merge(self.pool(played, seat, targets, visits.episodes))
            rows["target"], shares = rows["target"].tensor_split(2, dim=1)
            rows["old_logs"] = shares.clamp(min=LEAST_SHARE).log()
            losses[f"policy{seat}"] = self._descend(model, rows, loss, algo.steps, rate)
        return losses

    def current(self, player: int, rows: Rows) -> Tensor:
        return softmax(self.policies[player](rows["features"]), rows["legal"])

    def average(self, player: int, rows: Rows) -> Tensor:
        """The answer is the last policy."""
        return self.current(player, rows)

    def _baseline_inputs(self, played: Sample) -> np.ndarray:
        return self.env.histories(played.visits.node)

    def _decay(self, played: Sample) -> np.ndarray:
        """[n] λ. No tensor shows half of a simultaneous move, so the critic is not asked there."""
        spiel = self.env.spiel
        halves = spiel is not None and spiel.get_type().short_name == TURN_BASED
        second = played.infosets.player[played.visits.infoset] > 0
        return np.where(halves & second, 1.0, self.algo.gae_lambda)

    def _descend(self, model: Model, rows: Rows, loss: Loss, steps: int, rate: float) -> float:
        """A row's noise falls with the root of its episodes, so that is what it weighs. With its
        full count, the first moves would crowd out the others."""
        if not len(rows["weight"]):
            return 0.0
        rows = rows | {"weight": rows["weight"].sqrt()}
        data = batches(rows, steps, self.algo.batch_size, self.group)
        model.optimizer.param_groups[0]["betas"] = BETAS
        return model.fit(data, loss, [rate] * steps)


class ResponseLearner(PolicyGradientLearner):
    """Player 0 alone, in an environment whose chance also plays the fixed opponents."""

    def _build(self) -> None:
        self.policies = [self._infoset_model()]
        baseline = self._model(self.env.num_features, 1, None)
        self.models |= {"policy0": self.policies[0], "baseline": baseline}

    def _baseline_inputs(self, played: Sample) -> np.ndarray:
        return played.infosets.features[played.visits.infoset]

    def greedy(self, player: int, rows: Rows) -> Tensor:
        """[I, A] the likeliest actions, without the mixing that the entropy bonus pays for."""
        shares = self.current(player, rows)
        return normalize(1.0 * (shares == shares.amax(1, keepdim=True)), rows["legal"])


def generalised_advantages(
    played: Sample, values: np.ndarray, decay: float | np.ndarray, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """[n, A] the mean over each visit's episodes of [it took a] Â, to the acting player, and [n]
    the λ-returns G to the first player, whose `values` V [n] are in payoffs over `scale`.

    For one episode, Â = G − V and G = (1 − λ) V′ + λ G′, where λ is the next visit's `decay`.
    The first result estimates σ(a) (q(a) − V): without bias if λ = 1 or V is exact.
    """
    infosets, visits, levels = played
    gains, returns = np.zeros(visits.strategy.shape), np.zeros(len(values))
    decays = np.broadcast_to(decay, values.shape)
    for source, action, count, target, utility in levels[:0:-1]:
        later = (1 - decays[target]) * values[target] + decays[target] * returns[target]
        later, share = np.where(target < 0, utility / scale, later), count / visits.episodes[source]
        np.add.at(returns, source, share * later)
        np.add.at(gains, (source, action), share * (later - values[source]))
    return gains * (1 - 2 * infosets.player[visits.infoset, None]), returns


def surrogate(outputs: Tensor, rows: Rows, clip: float, entropy: float, kl: float) -> Tensor:
    """[I] PPO's clipped loss, less the entropy bonus, plus the reverse KL to the old policy."""
    logs = log_softmax(outputs, rows["legal"])
    changes = logs - rows["old_logs"]
    ratios, gains = changes.exp(), rows["target"]
    clipped = torch.minimum(ratios * gains, ratios.clamp(1 - clip, 1 + clip) * gains)
    return (logs.exp() * (entropy * logs + kl * changes) - clipped).sum(1)


def _decayed(start: float, decay: float, t: int) -> float:
    return start / math.sqrt(1 + decay * (t - 1))
