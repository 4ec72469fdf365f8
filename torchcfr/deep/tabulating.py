"""A learner's play at every infoset, as a `Policy`."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.precision import plain_modes
from torchcfr.core.policy import Policy
from torchcfr.deep.learner import Learner, Play
from torchcfr.deep.sampling import InfosetBatch, join


@plain_modes
def tabulate(learner: Learner, play: Play, scored: bool = False) -> Policy:
    """One that is only to be `scored` may be wrong where no score depends on it."""
    env, device = learner.env, learner.group.device
    if chunked := env.chunked(learner, play):
        return chunked.policy()
    bridge = env.bridge

    def batch(player: int, infosets: np.ndarray) -> InfosetBatch:
        keys, players = env.infoset_keys(player)[infosets], np.full(len(infosets), player)
        return InfosetBatch(keys, players, *env.observe_infosets(player, infosets))

    def outputs(player: int, infosets: slice, places: np.ndarray | slice) -> Tensor:
        numbers = np.arange(infosets.start, infosets.stop)[places]
        keys, _, features, legal, _ = batch(player, numbers)
        columns = {"key": keys, "features": features, "legal": legal}
        return play(player, {k: torch.from_numpy(a).to(device) for k, a in columns.items()})

    if bridge._large:
        with torch.no_grad():
            return bridge._in_chunks(lambda p: partial(outputs, p), "probabilities", scored)
    sizes = [treeplex.num_infosets for treeplex in bridge.game.treeplexes]
    with learner.threads():
        rows = join([batch(player, np.arange(size)) for player, size in enumerate(sizes)])
        return bridge.policy(torch.from_numpy(learner.strategy(play, rows)), "probabilities")
