"""The user's names as text, and their numbers checked and copied with their gradients."""

import math
import reprlib
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.memory import require_memory
from torchcfr._util.transforms import anywhere, plain_numbers, plain_tensors
from torchcfr.errors import InputError, common_batch, unknown

# How far probabilities may be from summing to 1, as after rounding. They are then rescaled.
SUM_TOLERANCE = 1e-4

_sorted_repr = reprlib.Repr()  # without its limits, it is `repr` with sets and dicts in order
vars(_sorted_repr).update({key: sys.maxsize for key in vars(_sorted_repr) if key.startswith("max")})


def as_name(value: Any) -> str:
    """`str(value)`, but the same for equal sets, whose order changes with how they were made."""
    text = str(value)
    is_container = type(value) in (tuple, list, set, frozenset, dict)
    return _sorted_repr.repr(value) if is_container and "{" in text else text


def show(value: Any) -> str:
    """`value` for a message, cut short if it is long."""
    text = repr(value.tolist() if isinstance(value, Tensor) else value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def real_tensor(value: Any, what: str) -> Tensor:
    """A float64 copy of a number, an array, a tensor or nested lists of those.

    It is a copy so that a later optimiser step on the user's tensor does not change a game.
    """
    count = len(value) if isinstance(value, range) else math.prod(getattr(value, "shape", ()))
    if count > 10**7:
        # The copy and its checks take twice the numbers' bytes, and a range is listed first.
        needed = (40 if isinstance(value, range) else 16) * count
        device = value.device if isinstance(value, Tensor) else "cpu"
        subject = f"{what} has {count:,} numbers and"
        require_memory(needed, device, subject, "Use a smaller game or batch.")
    try:
        tensor = _as_tensor(value)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        tensor = None
    if tensor is None or tensor.is_complex():
        raise InputError(
            f"{what} is not made of real numbers. Give a number, a tensor, an array or nested "
            "lists with rows of equal length."
        )
    # The sum is ten times as quick to check, but may overflow by itself.
    if not tensor.is_meta and anywhere(~tensor.sum().isfinite()) and anywhere(~tensor.isfinite()):
        with plain_tensors():
            position = (~(plain := plain_numbers(tensor)).isfinite()).nonzero()[0].tolist()
            place = f" at {position}" if position else ""
            raise InputError(f"{what}{place} is {plain[tuple(position)].item()}. Make it finite.")
    return tensor.to(torch.float64, copy=True)


def distribution(value: Any, actions: Sequence[str], where: str) -> Tensor:
    """[..., actions] from {action: probability}, where those left out get 0, or from a tensor."""
    if isinstance(value, Mapping):
        places = {action: place for place, action in enumerate(actions)}
        given = {}
        for action, share in value.items():
            if (name := as_name(action)) not in places:
                raise unknown(f"action ({where})", action, actions)
            what = f"The probability of {action!r} {where}"
            given[places[name]] = repr(action), real_tensor(share, what)[..., None]
        shares = overwrite(torch.zeros(len(actions), dtype=torch.float64), given)
    else:
        shares = real_tensor(value, f"The distribution {where}")
    if shares.shape[-1:] != (len(actions),):
        raise InputError(
            f"The distribution {where} has shape {list(shares.shape)}. Give shape "
            f"[..., {len(actions)}], or {{action: probability}}."
        )
    total = shares.sum(-1, keepdim=True)
    check_probabilities(shares, total, lambda _: where)
    return shares / total


def check_probabilities(
    shares: Any,
    totals: Any,
    where: Callable[[int], str],
    tolerance: float = SUM_TOLERANCE,
    least: float = 0,
) -> None:
    """Refuse `shares` [..., n], a tensor or an array, whose `totals` are not 1.

    `where` names a place among the n.
    """
    if not math.prod(shares.shape):
        return
    low, high = totals.min(), totals.max()  # NaN if any is
    if anywhere(~((1 - low <= tolerance) & (high - 1 <= tolerance) & (shares.min() >= least))):
        wrong = ~((abs(totals - 1) <= tolerance) & (shares >= least))
        figures = torch.broadcast_tensors(*map(torch.as_tensor, (shares, totals, wrong)))
        shares, totals, wrong = map(plain_numbers, figures)
        negative = shares < least
        at = tuple((negative if negative.any() else wrong).nonzero()[0].tolist())
        fault = f"include {shares[at]:g}" if negative.any() else f"sum to {totals[at]:g}"
        raise InputError(
            f"The probabilities {where(at[-1])} {fault}, which is no probability distribution. "
            "Give numbers of at least 0 that sum to 1."
        )


def overwrite(vector: Tensor, parts: Mapping[int, tuple[str, Tensor]]) -> Tensor:
    """`vector` [..., n] with each part [..., k] written from its position on. Batches broadcast.

    `parts` maps a position to a name for errors and the part.
    """
    if not parts:
        return vector
    if any(part.numel() == 0 for _, part in parts.values()):
        raise InputError("A batch is empty. Give it at least one member.")
    examples = {part.shape[:-1]: name for name, part in parts.values()}
    batch = common_batch({"the game": vector.shape[:-1]} | {v: k for k, v in examples.items()})
    index = [at + k for at, (_, part) in parts.items() for k in range(part.shape[-1])]
    vector = vector.to(common_device([vector, *(part for _, part in parts.values())]))
    values = torch.cat([part.to(vector).expand(*batch, -1) for _, part in parts.values()], -1)
    return vector.expand(*batch, -1).index_copy(-1, torch.tensor(index).to(vector.device), values)


def common_device(tensors: Iterable[Tensor]) -> torch.device:
    """The first device of the `tensors` that is not the CPU, or else the CPU."""
    return max((tensor.device for tensor in tensors), key=lambda device: device.type != "cpu")


def _as_tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value
    if holds_tensor(value):
        parts = [_as_tensor(item) for item in value]
        device = common_device(parts)
        return torch.stack([part.to(device) for part in parts])
    array = np.array(value)
    if value is None or array.dtype.kind in "SU":
        raise TypeError
    return torch.from_numpy(array if array.dtype.kind == "c" else array.astype(float))


def holds_tensor(value: Any) -> bool:
    """Whether `value` is a tensor, or has one in its lists, tuples or mappings."""
    value = list(value.values()) if isinstance(value, Mapping) else value
    nested = isinstance(value, list | tuple)
    return any(map(holds_tensor, value)) if nested else isinstance(value, Tensor)
