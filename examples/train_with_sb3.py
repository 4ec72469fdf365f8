"""Train sb3-contrib's masked PPO against a fixed policy on Leduc, and score the result exactly.

It needs `pip install 'torchcfr[rl]' sb3-contrib`. The argument is the number of steps.
"""

import sys

from sb3_contrib import MaskablePPO

import torchcfr
from torchcfr import deep
from torchcfr.deep.adapters import GymnasiumEnv

steps = int(sys.argv[1]) if sys.argv[1:] else 30_000
opponent = torchcfr.solve("leduc", "cfr", 3, engine="torch").policy  # far from an equilibrium
scores = torchcfr.score(opponent.game, opponent)
best = (scores.values[0] + scores.gains[0]).item()

model = MaskablePPO("MlpPolicy", GymnasiumEnv("leduc", opponent, seat=0), 2e-3, 512, seed=0)


def logits(features):
    return model.policy.action_net(model.policy.mlp_extractor.forward_actor(features))


before = deep.match("leduc", logits, opponent).seats[0]
model.learn(steps)
after = deep.match("leduc", logits, opponent).seats[0]
print(f"Exact payoff: {before:.3f} before, {after:.3f} after, {best:.3f} for a best response")
