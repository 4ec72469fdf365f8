"""The learners that fit regrets. Shapes: n visits, I infosets, F features, A actions."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchcfr.deep.buffers import Reservoir, Ring, Rows, merge, transition_rows
from torchcfr.deep.fitting import action_error, batches, cross_entropy, squared_error
from torchcfr.deep.learner import Seeds, seeded
from torchcfr.deep.network_learner import NetworkLearner
from torchcfr.deep.networks import match, softmax
from torchcfr.deep.sampling import Sample, advantages
from torchcfr.minimizers import decay, discount, positive

TARGET_STEPS = 50  # the baseline's targets come from a copy of it that is at most this old


class RegretLearner(NetworkLearner):
    """The average policy, which all learn alike: from the opponent's play in the episodes."""

    def _build(self) -> None:
        self.regrets, self.policies = self._models("regret"), self._models("policy")
        self.strategies = self._reservoirs("strategies")

    def current(self, player: int, rows: Rows) -> Tensor:
        return match(self.regrets[player](rows["features"]), rows["legal"])

    def average(self, player: int, rows: Rows) -> Tensor:
        return softmax(self.policies[player](rows["features"]), rows["legal"])

    def estimate(self, played: Sample) -> np.ndarray:
        """[n, A] the advantages at the visits, in scaled payoffs."""
        return advantages(played) / self.env.scale

    def weights(self, played: Sample) -> np.ndarray:
        """[n] how much each visit counts."""
        return played.visits.episodes

    def _learn_average(self, played: Sample, player: int, t: int, seeds: Seeds) -> float:
        new = self.pool(played, player, played.visits.strategy, self.weights(played))
        buffer = self.strategies[player]
        buffer.add(new, _at(decay, t, self.algo.gamma), seeds.shared)
        return self._fit(self.policies[player], buffer.rows, cross_entropy, self.algo.policy_steps)

    def _reservoirs(self, name: str) -> list[Reservoir]:
        buffers = [Reservoir(self.algo.capacity) for _ in (0, 1)]
        self.buffers |= {f"{name}{player}": buffer for player, buffer in enumerate(buffers)}
        return buffers


class BaselineLearner(RegretLearner):
    """Outcome sampling's noise is lowered by a network of the histories' action values."""

    def _build_baseline(self) -> None:
        self.models["baseline"] = self._history_model(self.env.num_actions)
        self.transitions = self.buffers["transitions"] = Ring(self.algo.capacity)

    def estimate(self, played: Sample) -> np.ndarray:
        """It also keeps the steps, for the baseline to learn from."""
        if not self.algo.baseline_steps:
            return super().estimate(played)
        histories, scale = self.env.histories(played.visits.node), self.env.scale
        share, exponent = np.frexp(scale)  # the scale itself may be beyond float32
        guesses = self._evaluate(self.models["baseline"], histories) * float(share)
        baseline = np.ldexp(guesses.astype(float), exponent)
        self.transitions.add(self.group.gather(transition_rows(played, histories, scale)))
        return advantages(played, baseline) / scale

    def _learn_baseline(self) -> float:
        """Expected SARSA: Q(h, a) -> reward + ⟨σ(I′), Q(h′)⟩, under the new strategies."""
        model, rates, loss = self.models["baseline"], self._rates(self.algo.baseline_steps), 0.0
        for start in range(0, len(rates), TARGET_STEPS):
            some = rates[start : start + TARGET_STEPS]
            data = batches(self.transitions.rows, len(some), self.algo.batch_size, self.group)
            loss = model.fit([self._with_targets(rows) for rows in data], action_error, some)
        return loss

    def _with_targets(self, rows: Rows) -> Rows:
        targets, width = rows["reward"], self.env.num_features
        after, legal = rows["next_features"], rows["next_legal"]
        values = self.models["baseline"](after)
        for player in (0, 1):
            # At all rows, since picking the player's would wait for the device.
            seen = after[:, player * width : (player + 1) * width].contiguous()
            shares = self.current(player, {"features": seen, "legal": legal})
            targets = torch.where(rows["next_player"] == player, (shares * values).sum(1), targets)
        return rows | {"target": targets}


class ReservoirLearner(RegretLearner):
    """Deep CFR."""

    def _build(self) -> None:
        super()._build()
        self.advantages = self._reservoirs("advantages")

    def update(self, player: int, t: int, seeds: Seeds) -> dict[str, float]:
        played = self.play(player, seeds)
        buffer, model = self.advantages[player], self.regrets[player]
        new = self.pool(played, player, self.estimate(played), self.weights(played))
        buffer.add(new, _at(decay, t, self.algo.alpha), seeds.shared)
        if self.algo.reinitialize:
            with seeded(seeds.shared, self.group.device):
                model = self._infoset_model()
            self.regrets[player] = self.models[f"regret{player}"] = model
        return {
            f"regret{player}": self._fit(model, buffer.rows, squared_error, self.algo.steps),
            f"policy{1 - player}": self._learn_average(played, 1 - player, t, seeds),
        }


class DreamLearner(ReservoirLearner, BaselineLearner):
    def _build(self) -> None:
        super()._build()
        self._build_baseline()

    def update(self, player: int, t: int, seeds: Seeds) -> dict[str, float]:
        losses = super().update(player, t, seeds)
        return losses | ({"baseline": self._learn_baseline()} if self.algo.baseline_steps else {})

    def weights(self, played: Sample) -> np.ndarray:
        """Dividing by the traverser's own sampling leaves the reach of the others."""
        return played.visits.episodes / played.visits.reach


class BootstrapLearner(BaselineLearner):
    """Deep DCFR+ and Deep PDCFR+: the regret network is its own memory of earlier iterations."""

    def _build(self) -> None:
        super()._build()
        predictive = hasattr(self.algo, "prediction_steps")
        self.predictions = self._models("prediction") if predictive else []
        self._updates = [0, 0]
        self._build_baseline()

    def update(self, player: int, t: int, seeds: Seeds) -> dict[str, float]:
        played, losses = self.play(player, seeds), {}
        rows = merge(self.pool(played, player, self.estimate(played), self.weights(played)))

        model = self.regrets[player]
        kept = positive(model(rows["features"])) * _at(discount, t - 1, self.algo.alpha)
        totals = rows | {"target": kept + rows["target"]}
        losses[f"regret{player}"] = self._fit(model, totals, squared_error, self.algo.steps)
        if self.predictions:
            losses[f"prediction{player}"] = self._fit(
                self.predictions[player], rows, squared_error, self.algo.prediction_steps
            )
        self._updates[player] = t
        if self.algo.baseline_steps:
            losses["baseline"] = self._learn_baseline()
        return losses | {f"policy{1 - player}": self._learn_average(played, 1 - player, t, seeds)}

    def current(self, player: int, rows: Rows) -> Tensor:
        regrets = self.regrets[player](rows["features"])
        if self.predictions:
            keep = _at(discount, self._updates[player], self.algo.alpha)
            regrets = positive(regrets) * keep + self.predictions[player](rows["features"])
        return match(regrets, rows["legal"])

    def restore(self, state: dict[str, Rows], t: int) -> None:
        super().restore(state, t)
        self._updates = [t, t]


def _at(schedule: Callable[[Tensor, float], Tensor], t: int, exponent: float) -> float:
    return float(schedule(torch.tensor(t, dtype=torch.float64), exponent))
