"""Spreading a solve over processes: what all must agree on, and what each then solves."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.archive import packed
from torchcfr._util.distributed import Group, join, launched
from torchcfr.core.game import Game
from torchcfr.core.stored import describe_game
from torchcfr.engines import Engine, Task
from torchcfr.errors import InputError, common_batch
from torchcfr.minimizers import Auto, LocalMinimizer, Minimizer, tensors_of
from torchcfr.results.resuming import align, refusal
from torchcfr.results.saving import describe_algo
from torchcfr.results.solution import Solution
from torchcfr.results.spread import ByBoards, Split, SpreadSolution, spread
from torchcfr.solver.answer import has_joint


def group_of(distributed: bool, game: Any, device: Any) -> tuple[Group, Any]:
    """The processes of a solve, and in place of a `device` that was given, this one's own."""
    if not isinstance(distributed, bool):
        raise InputError(f"distributed must be true or false, not {distributed!r}.")
    if not distributed:
        return Group(), device
    if launched() > 1:
        own = join(getattr(game, "device", "cpu") if device is None else device)
        device = None if device is None else own
    return Group.current(), device


def agree(group: Group, game: Game, algo: Minimizer, options: Mapping[str, Any]) -> None:
    """Refuse processes that were given different things, or that might round differently."""
    try:
        release = version("torchcfr")
    except PackageNotFoundError:  # it runs from a checkout
        release = None
    facts = {
        "game": f"{game.name} ({_digest(describe_game(game))})",
        "algo": f"{algo.name} ({_digest(describe_algo(algo))})",
        "version of torchcfr": release,
        "version of torch": str(torch.__version__),
        "kind of processor": torch.backends.cpu.get_cpu_capability(),
    }
    group.require_same(facts | dict(options))


def spread_start(start: Any, group: Group) -> SpreadSolution | None:
    """This process's share of the run to continue."""
    group.require_same({"kind of start": type(start).__name__})
    if start is None:
        return None
    if not isinstance(start, Solution | str | os.PathLike):
        raise InputError(
            "A distributed solve starts from nothing or continues a solution, and takes no policy. "
            "Run one iteration from the policy in one process, save it, and continue that."
        )
    start = spread(start, group)
    figures = _digest([start.value, start.exploitability])
    group.require_same({"start": f"{start.iterations:,} iterations ({figures})"})
    return start


def divide(
    game: Game, algo: Minimizer, start: SpreadSolution | None, group: Group
) -> tuple[Split, Solution | None]:
    """How `game` is split, and this process's start."""
    inputs = *game.payoff.parameters, *tensors_of(algo).values()
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        raise InputError(
            "Gradients do not cross processes. Solve under torch.no_grad(), or give each process "
            "its own members of a batch, without distributed=True."
        )
    batch = common_batch({"game": game.batch_shape, "hyperparameters": algo.batch_shape})
    split = Split.of(game, batch, group)
    if start is None:
        return split, None
    if start.value.shape != batch:
        raise refusal("batch", f"its shape was {list(start.value.shape)}, not {list(batch)}")
    if isinstance(split, ByBoards):  # shares cannot tell whether they are of one game
        align(game, start.game)
        return split, replace(start.share, game=split.game)
    return split, start.share


def check_shared(task: Task, engine: type[Engine]) -> None:
    """Refuse a task that a share of a game's boards cannot do."""
    game, compiled = task.game, engine.in_place
    if game.undivided is not game and (obstacle := _obstacle(game, task.minimizer, compiled)):
        raise InputError(f"{game.name} cannot be spread by its boards {obstacle}, or one process.")


def _obstacle(game: Game, algo: Minimizer, compiled: bool) -> str | None:
    if not compiled:
        return f"with {algo.name} on the torch engine. Use a compiled engine"
    if has_joint(game, algo):
        return "with rake and simultaneous updates. Use alternating updates"
    # Any other might add up a process's own arrays, and so decide differently in each.
    for hook in ("review", "finish", "answer"):
        known = (getattr(kind, hook) for kind in (Minimizer, LocalMinimizer, Auto))
        if getattr(type(algo), hook) not in known:
            return f"with {algo.name}, whose {hook} reads the whole state. Use auto or dcfr"
    return None


def _digest(content: Any) -> str:
    digest = hashlib.sha256()

    def take(value: Any, _: str) -> Any:
        value = value.numpy(force=True) if isinstance(value, Tensor) else value
        if not isinstance(value, np.ndarray):
            return value
        digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        return value.shape

    digest.update(ascii(packed(content, take)).encode())
    return digest.hexdigest()[:8]
