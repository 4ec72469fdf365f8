"""What the trainer needs of an algorithm at work. Shapes: I infosets, A actions."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcfr._util.precision import plain_modes
from torchcfr._util.processes import one_thread
from torchcfr.core.policy import Policy
from torchcfr.deep.buffers import ProcessGroup, Rows, infoset_rows
from torchcfr.deep.environments import Environment
from torchcfr.deep.fitting import Model
from torchcfr.deep.sampling import InfosetBatch, Sample, join
from torchcfr.errors import InputError

# (player, the columns "key", "features" and "legal" of that player's infosets) -> [I, A]
Play = Callable[[int, Rows], Tensor]

# A module [n, F] -> [n, A] to copy, or a function (inputs, outputs) -> a new module.
Architecture = nn.Module | Callable[[int, int], nn.Module]

PARALLEL_WORK = 10**7  # the parameters times the batch size from which a fit uses all threads

_generators = threading.RLock()


class Seeds:
    """The randomness of one update. It follows from the run's seed and the update's place alone,
    so a resumed run draws what an unbroken one does."""

    def __init__(self, group: ProcessGroup, *place: int) -> None:
        self.shared = np.random.default_rng([*place, 0])  # alike in all processes
        self.own = np.random.default_rng([*place, 1 + group.rank])


class Learner(ABC):
    def __init__(
        self, env: Environment, algo: Any, group: ProcessGroup, network: Architecture | None = None
    ) -> None:
        self.env, self.algo, self.group, self._architecture = env, algo, group, network
        self.models: dict[str, Model] = {}

    def iterate(self, t: int, most: int, seed: int) -> tuple[int, dict[str, float]]:
        """Run iteration t, or up to `most` from it on. Returns the last of them, and the losses."""
        losses: dict[str, float] = {}
        for player in range(self.env.num_players):
            seeds = Seeds(self.group, seed, t, player)
            with self.threads(), seeded(seeds.own, self.group.device):
                losses |= self.update(player, t, seeds)
        return t, losses

    def update(self, player: int, t: int, seeds: Seeds) -> dict[str, float]:
        """Sample and learn with `player` as the traverser of iteration t. Returns the losses."""
        raise NotImplementedError

    @abstractmethod
    def current(self, player: int, rows: Rows) -> Tensor:
        """[I, A] the strategy that the next episodes follow."""

    @abstractmethod
    def average(self, player: int, rows: Rows) -> Tensor:
        """[I, A] the average strategy."""

    @abstractmethod
    def state(self) -> dict[str, Rows]:
        """Everything learned so far, as named groups of tensors."""

    @abstractmethod
    def restore(self, state: dict[str, Rows], t: int) -> None:
        """Take up a `state` from after iteration t."""

    def follow_first(self) -> None:
        """Take the first process's weights: each one builds a user's module with its own."""
        for model in self.models.values():
            weights = {name: value.cpu() for name, value in model.network.state_dict().items()}
            model.network.load_state_dict(self.group.first(weights))

    def threads(self) -> AbstractContextManager[None]:
        """Keep small work on one thread. More would gain nothing, and on a busy machine they wait
        for each other at every operation."""
        sizes = (sum(map(torch.numel, model.parameters)) for model in self.models.values())
        if torch.get_num_threads() == 1 or any(
            n * self.algo.batch_size >= PARALLEL_WORK for n in sizes
        ):
            return nullcontext()
        return one_thread()

    def strategy(self, play: Play, infosets: InfosetBatch) -> np.ndarray:
        """[I, A] `play` at the infosets of both players, in one call for each."""
        shares = np.zeros(infosets.legal.shape)
        for player in np.unique(infosets.player).tolist():
            mine = infosets.player == player
            shares[mine] = play(player, infosets.rows(self.group.device, mine)).numpy(force=True)
        if not np.isfinite(shares).all():
            raise InputError(
                f"{self.algo.name} diverged: its strategy is not finite. Lower the learning rate, "
                "or check the network."
            )
        return shares / shares.sum(1, keepdims=True)

    def pool(self, played: Sample, player: int, targets: np.ndarray, weights: np.ndarray) -> Rows:
        """`infoset_rows` of every process."""
        return self.group.gather_rows(infoset_rows(played, player, targets, weights))


@contextmanager
def seeded(generator: np.random.Generator, device: torch.device) -> Iterator[None]:
    """Seed torch's own generators, which initialisers and dropout use, and put them back after.

    A process has one of each, so trainers in several threads take turns.
    """
    with _generators, torch.random.fork_rng([device] if device.type == "cuda" else []):
        seed = int(generator.integers(2**63))
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield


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
        return play(player, batch(player, numbers).rows(device))

    if bridge._large:
        with torch.no_grad():
            return bridge._in_chunks(lambda p: partial(outputs, p), "probabilities", scored)
    sizes = [treeplex.num_infosets for treeplex in bridge.game.treeplexes]
    with learner.threads():
        rows = join([batch(player, np.arange(size)) for player, size in enumerate(sizes)])
        return bridge.policy(torch.from_numpy(learner.strategy(play, rows)), "probabilities")
