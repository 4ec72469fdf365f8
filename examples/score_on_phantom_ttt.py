"""REINFORCE in self-play on Phantom Tic-Tac-Toe, in a loop of its own, and scored exactly."""

import torch
from torch import nn

from torchcfr import deep

env, bridge = deep.BatchedEnvironment("phantom_ttt", 1024), deep.Bridge("phantom_ttt")
network = nn.Sequential(nn.Linear(env.num_features, 64), nn.ReLU(), nn.Linear(64, env.num_actions))
optimizer = torch.optim.Adam(network.parameters(), lr=3e-3)

for update in range(301):
    step, playing, logs, payoffs, entropy = env.reset(), torch.ones(env.size), 0, 0, 0
    while playing.any():  # `playing` masks the episodes that have started again
        logits = network(step.features).masked_fill(~step.legal, -1e9)
        policy = torch.distributions.Categorical(logits=logits)
        mover, actions = nn.functional.one_hot(step.players, 2), policy.sample()
        logs = logs + mover * (playing * policy.log_prob(actions))[:, None]
        entropy, step = entropy + playing * policy.entropy(), env.step(actions)
        payoffs, playing = payoffs + playing[:, None] * step.payoffs, playing * ~step.done
    optimizer.zero_grad()
    (-(logs * (payoffs - payoffs.mean(0))).sum(1) - 0.1 * entropy).mean().backward()
    optimizer.step()
    if update % 100 == 0:
        print(f"update {update}: exploitability {bridge.exploitability(network):.4f}")
