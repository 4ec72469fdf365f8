"""Networks of the action values of histories, which see every player's features.

DREAM's is a baseline: it lowers the noise of outcome sampling and adds no bias. ESCHER takes its
regrets from the network alone. Shapes: n visits, A actions.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcfr.deep.buffers import Ring, Rows, as_rows, transition_rows
from torchcfr.deep.fitting import action_error, squared_error
from torchcfr.deep.network_learner import NetworkLearner
from torchcfr.deep.sampling import Sample, advantages, centred


def add_history_values(learner: NetworkLearner, name: str) -> None:
    env = learner.env
    learner.add_network(name, env.num_players * env.num_features, env.num_actions)


def add_baseline(learner: NetworkLearner, capacity: int) -> None:
    add_history_values(learner, "baseline")
    learner.buffers["transitions"] = Ring(capacity)


def baseline_advantages(learner: NetworkLearner, played: Sample) -> np.ndarray:
    """[n, A] in scaled payoffs. The transitions are kept, for the baseline to learn from."""
    histories, scale = learner.env.histories(played.visits.node), learner.env.scale
    baseline = learner.evaluate("baseline", histories).astype(float) * scale
    transitions = transition_rows(played, histories, scale)
    learner.buffers["transitions"].add(learner.group.gather(transitions))
    return advantages(played, baseline) / scale


def fit_baseline(learner: NetworkLearner, steps: int) -> None:
    if steps:
        rows, targets = learner.buffers["transitions"].rows, partial(_expected_sarsa, learner)
        learner.fit("baseline", rows, steps, action_error, targets=targets)


def _expected_sarsa(learner: NetworkLearner, rows: Rows) -> Tensor:
    """The target of Q(h, a): the reward at a terminal, or ⟨σ(I′), Q(h′)⟩ under the new strategy."""
    targets, histories = rows["reward"], rows["next_features"]
    values = learner.models["baseline"](histories)
    for player, features in enumerate(histories.split(learner.env.num_features, 1)):
        # At all rows, since picking the player's would wait for the device.
        infosets = {"features": features.contiguous(), "legal": rows["next_legal"]}
        mean = (learner.current(player, infosets) * values).sum(1)
        targets = torch.where(rows["next_player"] == player, mean, targets)
    return targets


def fitted_advantages(learner: NetworkLearner, played: Sample, steps: int) -> np.ndarray:
    """[n, A] those of ESCHER's value network, once it is fitted to these episodes."""
    histories = learner.env.histories(played.visits.node)
    targets, taken = backed_up(played, learner.evaluate("value", histories), learner.env.scale)
    rows = as_rows(features=histories, target=targets, legal=taken, weight=played.visits.episodes)
    learner.fit("value", learner.group.gather(rows), steps, squared_error)
    return centred(played, learner.evaluate("value", histories))


def backed_up(played: Sample, guesses: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """[n, A] the first player's action values under the strategy, and which actions were taken.

    A taken action is worth the mean of what followed it. The others keep their `guesses`.
    """
    visits, values = played.visits, guesses.astype(float)
    counts = np.zeros(values.shape)
    for source, action, count, target, payoffs in played.levels[:0:-1]:
        later = (visits.strategy[target] * values[target]).sum(1)
        later = np.where(target < 0, payoffs[:, 0] / scale, later)
        np.add.at(counts, (source, action), count)
        values[source, action] = 0
        np.add.at(values, (source, action), later * count / counts[source, action])
    return values, counts > 0
