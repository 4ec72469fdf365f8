"""The error that bad input raises, and the checks that many modules share."""

import math
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Real

import numpy as np


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the remedy."""


class TooLargeError(InputError):
    """A game is larger than the budget for it."""


def unknown(
    kind: str, name: object, choices: Iterable[str], most: int = 30, total: int | None = None
) -> InputError:
    """The error for a name that is not among `choices`; it lists the first `most` of them.

    total: how many choices there are, if these are only some.
    """
    names = list(choices)
    total = total or len(names)
    listed = ", ".join(names[:most]) + (f", ... ({total:,} in all)" if names[most:] else "")
    close = get_close_matches(str(name), names[:2000], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed}.")


def check_count(name: str, value: object, least: int = 0) -> int:
    """Return `value` as an int. Whole floats pass, since people write 1e6."""
    number = _as_float(value)
    if not (number.is_integer() and number >= least):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(number)


def check_amount(name: str, value: object) -> float:
    """Return `value` as a finite float that is not negative."""
    number = _as_float(value)
    if not 0 <= number < math.inf:
        raise InputError(f"{name} must be a finite number of at least 0, not {value!r}.")
    return number


def common_batch(shapes: Mapping[str, Sequence[int]]) -> tuple[int, ...]:
    """Broadcast the batch shapes of named things, or say which of them disagree."""
    if not any(shapes.values()):
        return ()
    try:
        return np.broadcast_shapes(*(tuple(shape) for shape in shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items() if shape)
        raise InputError(
            f"These batch shapes do not broadcast: {listed}. Make them equal, or give each its "
            "own axis for a grid, as in alpha[:, None] with gamma[None, :]."
        ) from None


def _as_float(value: object) -> float:
    try:
        return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    except OverflowError:
        return math.inf
