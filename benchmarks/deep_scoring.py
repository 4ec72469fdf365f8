"""Scoring a network on Leduc: the bridge against OpenSpiel's `exploitability`."""

import pyspiel
import torch
from open_spiel.python import policy
from open_spiel.python.algorithms.exploitability import exploitability
from timing import interleaved, seconds, table
from torch import nn

from torchcfr.deep import Bridge

REPEATS = 100  # of ours in each round

torch.manual_seed(0)
torch.set_num_threads(1)
torch.set_grad_enabled(False)
game = pyspiel.load_game("leduc_poker")
bridge = Bridge(game)
network = nn.Sequential(
    nn.Linear(30, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 3)
)


def probabilities(state):
    legal = state.legal_actions()
    logits = network(torch.tensor(state.information_state_tensor()))[legal]
    return dict(zip(legal, logits.double().softmax(0).tolist(), strict=True))


def tabulated():
    """The usual way: one call of the network for each infoset."""
    return exploitability(game, policy.tabular_policy_from_callable(game, probabilities))


ready = policy.tabular_policy_from_callable(game, probabilities)
assert abs(bridge.exploitability(network).item() - tabulated()) < 1e-6
times = interleaved(
    {
        "ours": lambda: [bridge.exploitability(network).item() for _ in range(REPEATS)],
        "from the network": tabulated,
        "from a ready table": lambda: exploitability(game, ready),
    }
)
ours = times.pop("ours") / REPEATS
table(
    ["OpenSpiel's exploitability", "its ms", "the bridge's ms", "ratio"],
    [(name, 1e3 * theirs, 1e3 * ours, theirs / ours) for name, theirs in times.items()],
)
print(f"Building the bridge, once: {1e3 * seconds(lambda: Bridge(game)):.0f} ms")
