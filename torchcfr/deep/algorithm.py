"""The two halves of every sampling method: an `Algorithm` and its `Learner`.

The algorithm is a frozen dataclass of checked hyperparameters. The learner holds all that changes
in a run, which is networks and buffers or a table, and the `Trainer` drives it.

Shapes: I infosets, A actions.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import MISSING, asdict, dataclass, fields, replace
from functools import partial
from inspect import get_annotations
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchcfr._util.precision import plain_modes
from torchcfr._util.processes import one_thread
from torchcfr.core.policy import Policy
from torchcfr.deep.buffers import ProcessGroup, Rows, infoset_rows
from torchcfr.deep.environments import Environment
from torchcfr.deep.environments.base import is_large, within_memory
from torchcfr.deep.fitting import Model
from torchcfr.deep.sampling import InfosetBatch, Sample, join
from torchcfr.errors import InputError, check_amount, check_count, unknown

LARGEST_COUNT = 10**18  # counts are held in int64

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


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    """A hyperparameter that is left out, or None, takes its default for the game's size."""

    name: ClassVar[str]
    iterations: ClassVar[int] = 200  # of a run that is given no other end
    learner: ClassVar[type[Learner]]
    needs_features: ClassVar[bool] = False  # the game's information-state tensors
    large: ClassVar[Mapping[str, Any]] = {}  # the defaults that differ on a large game
    _given: ClassVar[frozenset[str]]  # of an instance: the hyperparameters that were set

    episodes: int = 10_000  # for each player in each iteration

    @property
    def hyperparameters(self) -> dict[str, Any]:
        return asdict(self)

    def for_game(self, env: Environment, saved: "Algorithm | None" = None) -> Self:
        """With the defaults for the game's size, or those that a `saved` run took for it."""
        unset = self.large.keys() - self._given
        if not unset or not is_large(env):
            return self
        large = within_memory(env, self.large)
        return replace(self, **{key: getattr(saved, key, large[key]) for key in unset})

    def make_learner(
        self, env: Environment, group: ProcessGroup, network: Architecture | None
    ) -> Learner:
        return self.learner(env, self, group, network)

    def __init_subclass__(cls) -> None:
        """A default that a subclass changes holds on large games too, unless it has a `large`."""
        if "name" not in vars(cls):
            cls.name = cls.__name__
        if "large" not in vars(cls):
            cls.large = {key: value for key, value in cls.large.items() if key not in vars(cls)}

    def __new__(cls, **settings: Any) -> Self:
        known = [item.name for item in fields(cls)]
        _check_declared(cls)
        for key in settings.keys() - set(known):
            raise unknown(f"hyperparameter of {cls.name}", key, known)
        algo = super().__new__(cls)
        given = frozenset(key for key, value in settings.items() if value is not None)
        object.__setattr__(algo, "_given", given)
        return algo

    def __post_init__(self) -> None:
        for item in fields(self):
            label, value = f"{item.name} of {self.name}", getattr(self, item.name)
            if value is None:
                value = item.default
            if item.type is int:
                value = check_count(label, value, least=0 if item.name == "baseline_steps" else 1)
                if value > LARGEST_COUNT:
                    raise InputError(f"{label} must be at most {LARGEST_COUNT:.0e}. Lower it.")
            elif item.type is float:
                value = check_amount(label, value)
            elif item.type is bool and not isinstance(value, bool):
                raise InputError(f"{label} must be true or false, not {value!r}.")
            if item.name == "hidden":
                if not isinstance(value, Sequence):
                    raise InputError(f"{label} must list the layers' widths, as in [64, 64].")
                value = tuple(check_count(f"Each width in {label}", width, 1) for width in value)
            if item.name == "gae_lambda" and value > 1:
                raise InputError(f"{label} must be from 0 to 1, not {value!r}.")
            if (
                item.name in ("exploration", "learning_rate", "clip", "anticipation")
                and not 0 < value <= 1
            ):
                raise InputError(f"{label} must be above 0 and at most 1, not {value!r}.")
            object.__setattr__(self, item.name, value)


def _check_declared(kind: type[Algorithm]) -> None:
    """Refuse a subclass's hyperparameter that its constructor would silently ignore."""
    defaults = {item.name: item.default for item in fields(kind) if item.default is not MISSING}
    keys = [key for key, default in defaults.items() if getattr(kind, key, default) is not default]
    if "__dataclass_fields__" not in vars(kind):
        keys += [k for k, hint in get_annotations(kind).items() if "ClassVar" not in str(hint)]
    if keys:
        raise InputError(
            f"{kind.__name__} does not declare its hyperparameter {keys[0]}. Put @dataclass("
            "frozen=True, kw_only=True) above the class, and give the hyperparameter a type."
        )
