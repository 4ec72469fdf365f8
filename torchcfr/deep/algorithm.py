"""The two halves of every sampling method: an `Algorithm` and its `Learner`.

The algorithm is a frozen dataclass of checked hyperparameters. The learner holds all that changes
in a run, which is networks and buffers or a table, and the `Trainer` drives it.

Shapes: I infosets, A actions.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import MISSING, Field, asdict, dataclass, fields, replace
from inspect import get_annotations
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchcfr._util.precision import plain_modes
from torchcfr._util.processes import one_thread
from torchcfr.core.policy import Policy
from torchcfr.deep.buffers import ProcessGroup, infoset_rows
from torchcfr.deep.environments import Environment
from torchcfr.deep.environments.base import is_large, within_memory
from torchcfr.deep.fitting import Model
from torchcfr.deep.networks import Rows
from torchcfr.deep.sampling import InfosetBatch, Sample, join
from torchcfr.errors import InputError, check_amount, check_count, unknown

LARGEST_COUNT = 10**18  # counts are held in int64

# (player, the columns "key", "features" and "legal" of that player's infosets) -> [I, A]
Play = Callable[[int, Rows], Tensor]

# A module [n, F] -> [n, A] to copy, or a function (inputs, outputs) -> a new module.
Architecture = nn.Module | Callable[[int, int], nn.Module]

PARALLEL_WORK = 10**7  # the parameters times the batch size from which a fit uses all threads

_generators = threading.RLock()


class Learner(ABC):
    """The state of a run of `algo` in `env`, and how an iteration changes that state."""

    def __init__(self, env: Environment, algo: Any, group: ProcessGroup) -> None:
        self.env, self.algo, self.group = env, algo, group
        self.models: dict[str, Model] = {}

    @abstractmethod
    def iterate(self, t: int, most: int, seed: int) -> tuple[int, dict[str, float]]:
        """Run iteration t, or if iterations are quick, up to `most` from t on.

        Returns the number of the last iteration, and the loss of each network.
        """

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

    def weights_hash(self) -> int:
        """A number that changes whenever a network does, as when a user fine-tunes one."""
        tensors = (t for model in self.models.values() for t in model.network.state_dict().values())
        return hash(tuple(tensor.double().numpy(force=True).tobytes() for tensor in tensors))

    def broadcast_weights(self) -> None:
        """Take the first process's weights, since each process initialises a user's module anew."""
        for model in self.models.values():
            weights = {name: value.cpu() for name, value in model.network.state_dict().items()}
            model.network.load_state_dict(self.group.first(weights))

    def threads(self) -> AbstractContextManager[None]:
        """Keep small networks on one thread.

        More threads would gain nothing, and on a busy machine would wait at every operation.
        """
        sizes = (sum(map(torch.numel, model.parameters)) for model in self.models.values())
        large = (size * self.algo.batch_size >= PARALLEL_WORK for size in sizes)
        return nullcontext() if torch.get_num_threads() == 1 or any(large) else one_thread()

    def strategy(self, play: Play, infosets: InfosetBatch) -> np.ndarray:
        """[I, A] `play` at the `infosets`, with one call for each player who acts there."""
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
        """A row for each infoset that `player` visited, from the episodes of all processes.

        targets, weights: [n, A] and [n], of the n visits in `played`.
        """
        return self.group.gather_rows(infoset_rows(played, player, targets, weights))


@contextmanager
def seeded(generator: np.random.Generator, device: torch.device) -> Iterator[None]:
    """Seed torch's own generators, which initialisers and dropout use, and put them back after.

    The generators are global, so trainers in several threads take turns.
    """
    with _generators, torch.random.fork_rng([device] if device.type == "cuda" else []):
        seed = int(generator.integers(2**63))
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield


@plain_modes
def tabulate(learner: Learner, play: Play, for_scoring: bool = False) -> Policy:
    """`play`, which is the learner's `current` or `average`, at every infoset of the game.

    for_scoring: whether a large game may skip the infosets on which no payoff depends.
    """
    env, device = learner.env, learner.group.device
    if chunked := env.chunked_play(learner, play):
        return chunked.policy()
    bridge = env.bridge

    def batch(player: int, infosets: np.ndarray) -> InfosetBatch:
        keys, players = env.infoset_keys(player)[infosets], np.full(len(infosets), player)
        return InfosetBatch(keys, players, *env.observe_infosets(player, infosets))

    def outputs(player: int, infosets: slice, places: np.ndarray | slice) -> Tensor:
        numbers = np.arange(infosets.start, infosets.stop)[places]
        return play(player, batch(player, numbers).rows(device))

    if bridge.is_large:
        with torch.no_grad():
            return bridge.policy_in_chunks(outputs, "probabilities", for_scoring)
    sizes = [treeplex.num_infosets for treeplex in bridge.game.treeplexes]
    with learner.threads():
        rows = join([batch(player, np.arange(size)) for player, size in enumerate(sizes)])
        return bridge.policy(torch.from_numpy(learner.strategy(play, rows)), "probabilities")


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    """The fields are hyperparameters. One that is left out, or None, follows the game's size."""

    name: ClassVar[str]
    iterations: ClassVar[int] = 200  # of a run that is given neither iterations nor a time limit
    learner: ClassVar[Any]  # the class that holds the state of a run
    needs_features: ClassVar[bool] = False  # whether it reads the game's information-state tensors
    large: ClassVar[Mapping[str, Any]] = {}  # the defaults that differ on a large game
    _given: ClassVar[frozenset[str]]  # of an instance: the hyperparameters that were set

    episodes: int = 10_000  # for each player in each iteration

    @property
    def hyperparameters(self) -> dict[str, Any]:
        return asdict(self)

    def for_game(self, env: Environment, saved: "Algorithm | None" = None) -> Self:
        """A copy with the defaults for the game's size. A `saved` run keeps those that it had."""
        unset = self.large.keys() - self._given
        if not unset or not is_large(env):
            return self
        large = within_memory(env, self.large)
        return replace(self, **{key: getattr(saved, key, large[key]) for key in unset})

    def make_learner(
        self, env: Environment, group: ProcessGroup, network: Architecture | None
    ) -> Learner:
        """The state of a new run."""
        return self.learner(env, self, group, network)

    def __init_subclass__(cls) -> None:
        """A subclass without its own `large` keeps the defaults that it changes on large games."""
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
            given = getattr(self, item.name)
            value = item.default if given is None else given
            object.__setattr__(self, item.name, _checked(item, value, self.name))


def _checked(item: Field[Any], value: Any, algo: str) -> Any:
    """A hyperparameter's `value`. The field's type and name say what is allowed."""
    key, label = item.name, f"{item.name} of {algo}"
    if item.type is int:
        value = check_count(label, value, least=0 if key == "baseline_steps" else 1)
        if value > LARGEST_COUNT:
            raise InputError(f"{label} must be at most {LARGEST_COUNT:.0e}. Lower it.")
    elif item.type is float:
        value = check_amount(label, value)
    elif item.type is bool and not isinstance(value, bool):
        raise InputError(f"{label} must be true or false, not {value!r}.")
    if key == "hidden":
        if not isinstance(value, Sequence):
            raise InputError(f"{label} must list the layers' widths, as in [64, 64].")
        value = tuple(check_count(f"Each width in {label}", width, 1) for width in value)
    if key == "gae_lambda" and value > 1:
        raise InputError(f"{label} must be from 0 to 1, not {value!r}.")
    if key in ("exploration", "learning_rate", "clip", "anticipation") and not 0 < value <= 1:
        raise InputError(f"{label} must be above 0 and at most 1, not {value!r}.")
    return value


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
