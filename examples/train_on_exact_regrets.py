"""Deep DCFR+ without sampling noise: the targets are exact, so all the error is the network's."""

import torch
from torch import nn

from torchcfr.deep import Bridge
from torchcfr.minimizers import decay, discount

torch.manual_seed(0)
bridge = Bridge("kuhn")
network = nn.Sequential(
    nn.Linear(bridge.num_features, 64), nn.ReLU(), nn.Linear(64, bridge.num_actions)
)
optimizer = torch.optim.Adam(network.parameters(), lr=3e-3)
average = torch.zeros(bridge.legal.shape)

for t in torch.arange(1.0, 101):
    for player in (0, 1):
        mine = (bridge.players == player)[:, None]
        with torch.no_grad():
            outputs = network(bridge.features)
            policy = bridge.policy(outputs, output="regrets")
            updated = outputs.relu() * discount(t - 1, 1.5) + bridge.regrets(policy)
            targets = torch.where(mine, updated, outputs).float()
        for _ in range(20):
            loss = (network(bridge.features) - targets)[bridge.legal].square().mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    average = average * decay(t, 2) + bridge.reach(policy)
    if t % 20 == 0:
        exploitability = bridge.exploitability(average, output="probabilities")
        print(f"iteration {t:3.0f}: loss {loss:.1e}, exploitability {exploitability:.6f}")
