"""What every sampling algorithm has: checked hyperparameters, and a learner."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, fields, replace
from inspect import get_annotations
from typing import Any, ClassVar, Self

from torchcfr.deep.buffers import ProcessGroup
from torchcfr.deep.environments import Environment
from torchcfr.deep.environments.base import is_large, within_memory
from torchcfr.deep.learner import Architecture, Learner
from torchcfr.errors import InputError, check_amount, check_count, unknown

LARGEST_COUNT = 10**18  # counts are held in int64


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
