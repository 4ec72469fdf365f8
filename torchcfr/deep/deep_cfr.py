"""Deep CFR and its relatives. Shapes: n visits, I infosets, A actions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcfr.deep.algorithm import seeded
from torchcfr.deep.buffers import Reservoir, merge
from torchcfr.deep.fitting import cross_entropy
from torchcfr.deep.history_values import (
    add_baseline,
    add_history_values,
    baseline_advantages,
    fit_baseline,
    fitted_advantages,
)
from torchcfr.deep.networks import Rows, regret_matching
from torchcfr.deep.neural import NetworkLearner, NeuralAlgorithm
from torchcfr.deep.sampling import Sample
from torchcfr.minimizers import decay, discount, positive

# On a large game the estimates are noisy and each row is seen once: few steps, on large batches.
LARGE_FITS = {
    "episodes": 4000,
    "learning_rate": 8e-3,
    "batch_size": 2048,
    "steps": 12,
    "policy_steps": 12,
    "capacity": 50_000,
}
LARGE_OUTCOMES = LARGE_FITS | {"exploration": 0.35, "baseline_steps": 4}


@dataclass(frozen=True, kw_only=True)
class RegretAlgorithm(NeuralAlgorithm):
    """Regret matching on one network, and another for the average of the strategies played."""

    gamma: float = 2.0  # the average weighs iteration t by t^γ
    policy_steps: int = 15  # of each fit of an average-policy network
    capacity: int = 100_000  # the rows of each buffer

    def build(self, learner: NetworkLearner) -> None:
        learner.add_networks("regret")
        learner.add_networks("policy")
        learner.add_buffers("strategies", Reservoir, self.capacity)

    def update(self, learner: NetworkLearner, player: int) -> None:
        other = (player + 1) % learner.env.num_players
        advantages, strategies = self.collect(learner, player, other)
        self.fit_regrets(learner, player, advantages)
        buffer = learner.buffers[f"strategies{other}"]
        buffer.add(strategies, _at(decay, learner.t, self.gamma), learner.seeds.shared)
        self.fit_average(learner, other, buffer.rows)

    def collect(self, learner: NetworkLearner, player: int, other: int) -> tuple[Rows, Rows]:
        """New rows from all processes: the targets of `player`, and the strategy of the `other`.

        The other player does not explore, and so visits infosets in proportion to their own reach,
        which is the weight that the average strategy needs.
        """
        played = self.sample(learner, player)
        weights = self.weights(learner, played, player)
        advantages = learner.pool(played, player, self.targets(learner, played, player), weights)
        if learner.env.num_players > 2:  # a third player's changing strategy would skew the weights
            played = learner.sample(other, 0.0, partial(_against_uniform, learner, other))
            weights = played.visits.episodes
        return advantages, learner.pool(played, other, played.visits.strategy, weights)

    def fit_regrets(self, learner: NetworkLearner, player: int, rows: Rows) -> None:
        """Learn from this iteration's targets, which `rows` has for each infoset visited."""
        raise NotImplementedError

    def fit_average(self, learner: NetworkLearner, player: int, rows: Rows) -> None:
        """Learn from the strategies of all iterations so far."""
        learner.fit(f"policy{player}", rows, self.policy_steps, cross_entropy)

    def current(self, learner: NetworkLearner, player: int, rows: Rows) -> Tensor:
        return regret_matching(learner.models[f"regret{player}"](rows["features"]), rows["legal"])


@dataclass(frozen=True, kw_only=True)
class DeepCFR(RegretAlgorithm):
    """External sampling; a network fits past advantages, weighted by t^α (Brown et al. 2019)."""

    name = "deep_cfr"
    large = LARGE_FITS | {"episodes": 2, "balanced": True}  # an episode has thousands of visits
    alpha: float = 1.0
    gamma: float = 1.0
    reinitialize: bool = False  # whether each fit of the regrets starts from new weights
    balanced: bool = False  # whether a row's weight includes the reach of a uniform traverser

    def build(self, learner: NetworkLearner) -> None:
        super().build(learner)
        learner.add_buffers("advantages", Reservoir, self.capacity)

    def weights(self, learner: NetworkLearner, played: Sample, player: int) -> np.ndarray:
        """The counterfactual reach: a visit's episodes over the traverser's sampling probability.

        With that weight alone, the exponentially many late infosets outweigh the first moves, which
        the networks then never learn. `balanced` gives each depth the same weight, by a factor that
        is the same in every iteration, and so changes no infoset's mean regret.
        """
        visits = played.visits
        weights = visits.episodes / visits.reach
        return weights * _uniform_reach(played, player) if self.balanced else weights

    def fit_regrets(self, learner: NetworkLearner, player: int, rows: Rows) -> None:
        buffer = learner.buffers[f"advantages{player}"]
        buffer.add(rows, _at(decay, learner.t, self.alpha), learner.seeds.shared)
        if self.reinitialize:
            with seeded(learner.seeds.shared, learner.group.device):
                learner.add_network(f"regret{player}")
        learner.fit(f"regret{player}", buffer.rows, self.steps)


@dataclass(frozen=True, kw_only=True)
class OutcomeAlgorithm(RegretAlgorithm):
    """Outcome sampling, whose noise a learned baseline lowers."""

    exploration: float = 0.6
    baseline_steps: int = 5  # of each fit of the baseline; 0 does without one

    def build(self, learner: NetworkLearner) -> None:
        super().build(learner)
        add_baseline(learner, self.capacity)

    def update(self, learner: NetworkLearner, player: int) -> None:
        super().update(learner, player)
        fit_baseline(learner, self.baseline_steps)

    def targets(self, learner: NetworkLearner, played: Sample, player: int) -> np.ndarray:
        if self.baseline_steps:
            return baseline_advantages(learner, played, player)
        return super().targets(learner, played, player)


@dataclass(frozen=True, kw_only=True)
class DREAM(DeepCFR, OutcomeAlgorithm):
    """Deep CFR on outcome sampling, with importance weights and a learned baseline.

    Steinberger, Lerer and Brown, arXiv 2006.10410.
    """

    name = "dream"
    large = LARGE_OUTCOMES | {"balanced": True, "exploration": 0.6}
    episodes: int = 100_000


@dataclass(frozen=True, kw_only=True)
class ESCHER(DeepCFR):
    """Deep CFR on the advantages of a history value network (McAleer et al., arXiv 2206.04122).

    The traverser samples uniformly. That scales an infoset's regrets by the same factor in every
    iteration, so no importance weight has to undo it.
    """

    name = "escher"
    large = LARGE_FITS | {"value_steps": 12, "backup": True}
    exploration = 1.0
    episodes: int = 100_000
    balanced: bool = True
    value_steps: int = 50  # of each fit of the history values
    backup: bool = False  # whether an action that was taken is valued by what followed it

    def build(self, learner: NetworkLearner) -> None:
        super().build(learner)
        add_history_values(learner, "value")

    def targets(self, learner: NetworkLearner, played: Sample, player: int) -> np.ndarray:
        return fitted_advantages(learner, played, player, self.value_steps, self.backup)


@dataclass(frozen=True, kw_only=True)
class DeepDCFRPlus(OutcomeAlgorithm):
    """Outcome sampling with a learned baseline. R ← [R]⁺ d(t − 1, α) + advantage, and play [R]⁺.

    The variance-reduced form of Xu et al., arXiv 2511.08174.
    """

    name = "deep_dcfr+"
    large = LARGE_OUTCOMES
    alpha: float = 2.0

    def fit_regrets(self, learner: NetworkLearner, player: int, rows: Rows) -> None:
        fit_discounted(learner, f"regret{player}", rows, self.alpha, self.steps)


@dataclass(frozen=True, kw_only=True)
class DeepPDCFRPlus(DeepDCFRPlus):
    """As `DeepDCFRPlus`, and play [[R]⁺ d(t, α) + ρ]⁺, where a network ρ fits the advantage."""

    name = "deep_pdcfr+"
    large = LARGE_OUTCOMES | {"prediction_steps": 2}
    alpha: float = 2.3
    prediction_steps: int = 10  # of each fit of ρ

    def build(self, learner: NetworkLearner) -> None:
        super().build(learner)
        learner.add_networks("prediction")

    def fit_regrets(self, learner: NetworkLearner, player: int, rows: Rows) -> None:
        super().fit_regrets(learner, player, rows)
        learner.fit(f"prediction{player}", merge(rows), self.prediction_steps)

    def current(self, learner: NetworkLearner, player: int, rows: Rows) -> Tensor:
        model, features = learner.models[f"regret{player}"], rows["features"]
        regrets = positive(model(features)) * _at(discount, model.iteration, self.alpha)
        return regret_matching(
            regrets + learner.models[f"prediction{player}"](features), rows["legal"]
        )


def fit_discounted(
    learner: NetworkLearner, name: str, rows: Rows, alpha: float, steps: int
) -> None:
    """Fit the network `name` to its own discounted outputs plus the new targets, with no buffer."""
    rows = merge(rows)
    before = positive(learner.models[name](rows["features"]))
    totals = before * _at(discount, learner.t - 1, alpha) + rows["target"]
    learner.fit(name, rows | {"target": totals}, steps)


def _uniform_reach(played: Sample, player: int) -> np.ndarray:
    """[n] the probability that uniform play by `player` leads to each visit."""
    infosets, visits, levels = played
    branches = np.where(infosets.player == player, infosets.legal.sum(1), 1)[visits.infoset]
    reach = np.ones(len(branches))
    for steps in levels[1:]:
        source, target = steps.source[steps.target >= 0], steps.target[steps.target >= 0]
        reach[target] = reach[source] / branches[source]
    return reach


def _against_uniform(learner: NetworkLearner, follower: int, player: int, rows: Rows) -> Tensor:
    return learner.current(player, rows) if player == follower else rows["legal"].float()


def _at(schedule: Callable[[Tensor, float], Tensor], t: int, exponent: float) -> float:
    """A schedule of the tabular algorithms, at iteration t."""
    return float(schedule(torch.tensor(t, dtype=torch.float64), exponent))
