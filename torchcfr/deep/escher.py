"""ESCHER: regrets from a network of history values. Shapes: n visits, A actions."""

import numpy as np
import torch

from torchcfr.deep.fitting import squared_error
from torchcfr.deep.learner import Seeds
from torchcfr.deep.neural import ReservoirLearner
from torchcfr.deep.sampling import Sample, centred


class EscherLearner(ReservoirLearner):
    """The traverser's sampling never changes. So it scales an infoset's regrets and its average by
    the same factor in every iteration, and no weight has to undo it."""

    def _build(self) -> None:
        super()._build()
        self.models["value"] = self._history_model(self.env.num_actions)

    def update(self, player: int, t: int, seeds: Seeds) -> dict[str, float]:
        return super().update(player, t, seeds) | {"value": self._value_loss}

    def estimate(self, played: Sample) -> np.ndarray:
        """The advantages of the value network, once it is fitted to these episodes."""
        model, histories = self.models["value"], self.env.histories(played.visits.node)
        targets, taken = backed_up(played, self._evaluate(model, histories), self.env.scale)
        columns = {"features": histories, "target": targets, "legal": taken}
        columns["weight"] = played.visits.episodes.astype(float)
        rows = self.group.gather({name: torch.from_numpy(a) for name, a in columns.items()})
        self._value_loss = self._fit(model, rows, squared_error, self.algo.value_steps)
        return centred(played, self._evaluate(model, histories))


def backed_up(played: Sample, guesses: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """[n, A] the first player's action values under the strategy, and which actions were taken.

    A taken action is worth the mean of what followed it. The others keep their `guesses`.
    """
    visits, values = played.visits, guesses.astype(float)
    counts = np.zeros(values.shape)
    for source, action, count, target, utility in played.levels[:0:-1]:
        later = (visits.strategy[target] * values[target]).sum(1)
        later = np.where(target < 0, utility / scale, later)
        np.add.at(counts, (source, action), count)
        values[source, action] = 0
        np.add.at(values, (source, action), later * count / counts[source, action])
    return values, counts > 0
