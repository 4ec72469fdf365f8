"""Score OpenSpiel's own PyTorch Deep CFR exactly while it trains. It needs dm-tree installed."""

import pyspiel
from open_spiel.python.algorithms.exploitability import exploitability
from open_spiel.python.pytorch.deep_cfr import DeepCFRSolver

from torchcfr.deep import Bridge

game = pyspiel.load_game("kuhn_poker")
bridge = Bridge(game)
solver = DeepCFRSolver(
    game,
    policy_network_layers=(64,),
    advantage_network_layers=(64,),
    num_iterations=5,  # of each call of solve
    num_traversals=100,
    learning_rate=3e-3,
    batch_size_advantage=64,
    batch_size_strategy=256,
    policy_network_train_steps=100,
    advantage_network_train_steps=30,
    reinitialize_advantage_networks=False,
)

for iteration in (5, 10, 15, 20):
    network, _, _ = solver.solve()
    ours = bridge.exploitability(network, output="probabilities").item()
    print(f"iteration {iteration:2}: exploitability {ours:.6f}")

print(f"OpenSpiel's own evaluator:   {exploitability(game, solver):.6f}")
