"""Networks of the action values of histories, which see every player's features.

DREAM's is a baseline: it lowers the noise of outcome sampling and adds no bias. ESCHER takes its
regrets from the network alone. In a zero-sum game they give the first player's values, and
otherwise every player's. Shapes: n visits, V those players, A actions.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcfr.deep.buffers import Ring, as_rows
from torchcfr.deep.environments import Environment
from torchcfr.deep.fitting import squared_error
from torchcfr.deep.networks import Rows
from torchcfr.deep.neural import NetworkLearner
from torchcfr.deep.sampling import Sample, Steps, advantages, centred, join


def add_history_values(learner: NetworkLearner, name: str) -> None:
    env = learner.env
    learner.add_network(
        name, env.num_players * env.num_features, _num_valued(env) * env.num_actions
    )


def add_baseline(learner: NetworkLearner, capacity: int) -> None:
    add_history_values(learner, "baseline")
    learner.buffers["transitions"] = Ring(capacity)


def baseline_advantages(learner: NetworkLearner, played: Sample, player: int) -> np.ndarray:
    """[n, A] the advantages, in scaled payoffs. The steps are kept to train the baseline on."""
    env, valued = learner.env, player % _num_valued(learner.env)
    histories = env.histories(played.visits.node)
    transitions = _transitions(played, histories, env)
    learner.buffers["transitions"].add(learner.group.gather_rows(transitions))
    baseline = _values(learner, "baseline", histories)[:, valued].astype(float) * env.scale
    return advantages(played, baseline, valued) / env.scale


def _transitions(played: Sample, histories: np.ndarray, env: Environment) -> Rows:
    """A row for each step of a player, with the rewards of the V players.

    histories: [n, P·F] every player's features at each visit.
    """
    (infosets, visits, levels), valued = played, _num_valued(env)
    steps = join(levels[1:] or [Steps(*(column[:0] for column in levels[0]))])
    rewards = steps.payoffs[:, 0] if valued == 1 else steps.payoffs[:, :valued]
    after = visits.infoset[steps.target]
    columns = {
        "features": histories[steps.source],
        "action": steps.action,
        "reward": (rewards / env.scale).astype(np.float32),
        "next_features": histories[steps.target],
        "next_player": np.where(steps.target < 0, -1, infosets.player[after]),
        "next_legal": infosets.legal[after],
        "weight": steps.episodes,
    }
    return as_rows(**columns)


def fit_baseline(learner: NetworkLearner, steps: int) -> None:
    if steps:
        rows, targets = learner.buffers["transitions"].rows, partial(_expected_sarsa, learner)
        learner.fit("baseline", rows, steps, _action_error, targets=targets)


def _action_error(outputs: Tensor, rows: Rows) -> Tensor:
    """The squared error at the action taken, of outputs [n, V·A] against the targets [n, V]."""
    targets = rows["target"]
    actions = rows["action"][:, None, None].expand(*targets.shape, 1)
    return (outputs.view(*targets.shape, -1).gather(2, actions)[..., 0] - targets).square().sum(1)


def _expected_sarsa(learner: NetworkLearner, rows: Rows) -> Tensor:
    """[n, V] the target of Q(h, a): the reward, or ⟨σ(I′), Q(h′)⟩ under the new strategy."""
    env, histories = learner.env, rows["next_features"]
    targets = rows["reward"].view(len(histories), -1)
    values = learner.models["baseline"](histories).unflatten(1, (-1, env.num_actions))
    for player, features in enumerate(histories.split(env.num_features, 1)):
        # Compute all rows, since selecting this player's would wait for the device.
        infosets = {"features": features.contiguous(), "legal": rows["next_legal"]}
        mean = (learner.current(player, infosets)[:, None] * values).sum(2)
        targets = torch.where(rows["next_player"][:, None] == player, mean, targets)
    return targets


def fitted_advantages(
    learner: NetworkLearner, played: Sample, player: int, steps: int, backup: bool
) -> np.ndarray:
    """[n, A] the advantages by ESCHER's value network, after `steps` of fitting it to `played`.

    The network makes similar errors in every iteration, which add up in the regrets. With `backup`,
    the network values only the actions that no episode took.
    """
    env, valued = learner.env, player % _num_valued(learner.env)
    histories = env.histories(played.visits.node)
    targets, taken = backed_up(played, _values(learner, "value", histories), env.scale)
    rows = as_rows(features=histories, target=targets, legal=taken, weight=played.visits.episodes)
    learner.fit("value", learner.group.gather_rows(rows), steps, squared_error)
    values = _values(learner, "value", histories)
    if backup:
        values, _ = backed_up(played, values, env.scale)
    return centred(played, values[:, valued], valued)


def backed_up(played: Sample, guesses: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """[n, V, A] the action values under the strategy, and [n, 1, A] which actions were taken.

    A taken action is worth the mean of what followed it. The others keep their `guesses`.
    """
    visits, values = played.visits, guesses.astype(float)
    counts = np.zeros(visits.strategy.shape)
    for source, action, count, target, payoffs in played.steps_upward():
        later = (visits.strategy[target, None] * values[target]).sum(2)
        later = np.where(target[:, None] < 0, payoffs[:, : values.shape[1]] / scale, later)
        np.add.at(counts, (source, action), count)
        values[source, :, action] = 0
        shares = count / counts[source, action]
        np.add.at(values.transpose(0, 2, 1), (source, action), later * shares[:, None])
    return values, counts[:, None] > 0


def _values(learner: NetworkLearner, name: str, histories: np.ndarray) -> np.ndarray:
    """[n, V, A] the outputs of the network `name`."""
    shape = len(histories), _num_valued(learner.env), learner.env.num_actions
    return learner.evaluate(name, histories).reshape(shape)


def _num_valued(env: Environment) -> int:
    return 1 if env.zero_sum else env.num_players
