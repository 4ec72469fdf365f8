"""A trial of each family of kernels on a small game, before a device first runs them for a user.

A GPU, a driver or a Triton that we have never seen may fail to compile a kernel, or compile it
wrongly. A comparison with the torch engine on the CPU shows it. A trial that has passed leaves an
empty file in the cache, which is named after all that it depends on.
"""

import hashlib
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from pathlib import Path

import torch

from torchcfr._util.files import cache_folder
from torchcfr.core.game import Game
from torchcfr.core.payoffs import FactoredPayoff
from torchcfr.core.state import State
from torchcfr.engines.base import Engine, Task, root_cause
from torchcfr.engines.eager import TorchEngine
from torchcfr.games.holdem import holdem
from torchcfr.games.load import load_game, load_listed
from torchcfr.games.matrix import matrix_game
from torchcfr.games.phantom.game import PhantomGame
from torchcfr.minimizers import PDCFRPlus

log = logging.getLogger("torchcfr")

ITERATIONS = 5  # enough for a CUDA graph to be captured and replayed
TOLERANCES = {torch.float32: 1e-3, torch.float64: 1e-9}


def noise(*shape: int) -> torch.Tensor:
    return torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def _factored() -> Game:
    game = load_game("kuhn")
    first, second = noise(2, game.payoff.shape[0], 3)
    return replace(game, payoff=FactoredPayoff.of(first, noise(3) - 0.5, second))


def generic(name: str, *batch: int) -> Game:
    """A listed game with noise on its payoffs, so that rounding decides no tie."""
    game = load_game(name)
    payoffs = game.terminal_payoffs()
    return game.replace(payoffs=payoffs + noise(*batch, len(payoffs)) / 10)


# One for each family of kernels. Some fill whole blocks, since only a block of several warps could
# miss a barrier.
GAMES: dict[str, Callable[[], Game]] = {
    "listed": lambda: generic("leduc", 2),
    "multilinear": lambda: matrix_game(*noise(3, 2, 3, 4)),
    "factored": _factored,
    "public": lambda: load_game("liars_dice(dice_sides=4)", max_histories=1),
    "holdem": lambda: holdem("Ts5s3s2s", 100, 100, "22+,A2+,K2+", "22+,A2+", "a", "a"),
    "phantom": lambda: load_game("dark_hex(board_size=2,gameversion=adh)", max_histories=1),
}


@cache
def fault(kind: type[Engine], family: str, device: torch.device, dtype: torch.dtype) -> str | None:
    """What is wrong with this `kind` of engine here, as its `obstacle`; None if nothing is."""
    record = _record(kind, family, device, dtype)
    if os.path.exists(record):
        return None
    try:
        if (gap := largest_gap(kind, GAMES[family](), device, dtype)) <= TOLERANCES[dtype]:
            with suppress(OSError):  # without a cache, each process has its own trial
                record.parent.mkdir(parents=True, exist_ok=True)
                record.touch()
            return None
        found = f"differs from the torch engine by {gap:.1g}"
    except torch.OutOfMemoryError:  # which may pass, and says nothing of the kernels
        raise
    except Exception as error:  # compilers and drivers raise anything
        log.debug("The trial of the %s kernels failed.", family, exc_info=True)
        found = f"fails with {root_cause(error)}"
    reason = f"{found} on a small {family} game on {device}"
    log.warning(
        "The triton engine %s, so engine=auto takes the slower torch engine. If that fails "
        "too, start again with engine=torch. `torchcfr selftest device=%s` writes a report.",
        reason,
        device,
    )
    return reason


def _record(kind: type[Engine], family: str, device: torch.device, dtype: torch.dtype) -> Path:
    facts = [kind, family, dtype, torch.__version__, version("triton"), _hardware(device)]
    digest, package = hashlib.sha256(repr(facts).encode()), Path(__file__).parents[1]
    for folder in "compiler", "engines/triton":
        for source in sorted(package.joinpath(folder).glob("*.py")):
            digest.update(source.read_bytes())
    return cache_folder("trials") / digest.hexdigest()


def _hardware(device: torch.device) -> list[object]:
    """The model of the GPU and its driver."""
    found: list[object] = [device.type]
    if device.type == "cuda":
        found += torch.cuda.get_device_name(device), torch.cuda.get_device_capability(device)
    with suppress(OSError):
        found.append(Path("/proc/driver/nvidia/version").read_bytes())
    return found


def _listed(game: PhantomGame) -> Game:
    """With OpenSpiel's payoffs, since the game's own products would compile kernels for the CPU."""
    twin = load_listed(game.openspiel, None)
    places = [torch.zeros(size, dtype=torch.int64) for size in game.payoff.shape]
    for p, own in enumerate(places):
        for j, sequences in enumerate(twin.treeplexes[p].infoset_sequences()):
            (infoset,) = game.labels[p].find(twin.labels[p].name(j))
            own[sequences] = torch.as_tensor(game.treeplexes[p].sequences_of(infoset))
    entries = twin.payoff.sparse()  # type: ignore[attr-defined]
    rows, columns = places[0][entries.rows], places[1][entries.columns]
    return game.with_payoff(replace(entries, rows=rows, columns=columns))


def largest_gap(kind: type[Engine], game: Game, device: torch.device, dtype: torch.dtype) -> float:
    """Between it and the torch engine, in the state and the scores after a few iterations.

    They start from large regrets, far from where a rounding error could change the strategy much.
    """
    algo, game = PDCFRPlus(), game.to(dtype=torch.float64)
    plain = _listed(game) if isinstance(game, PhantomGame) else game
    size = plain.payoff.probe().abs().max()
    regret = tuple(size * (1 + noise(*game.batch_shape, own)) for own in game.payoff.shape)
    strategy = tuple(t.normalize(r) for t, r in zip(game.treeplexes, regret, strict=True))
    state = State(9, regret, strategy, tuple(map(torch.zeros_like, regret)))
    times = torch.arange(10.0, 10 + ITERATIONS, dtype=torch.float64)
    schedule = torch.stack(list(map(torch.as_tensor, algo.schedule(times, {}))), 1)
    schedule = schedule.view(*schedule.shape, *[1] * len(game.batch_shape))

    def figures(engine: Engine, exact: Game) -> list[torch.Tensor]:
        def moved(tensor: torch.Tensor) -> torch.Tensor:
            return tensor.to(engine.game.device, engine.game.dtype, copy=True)

        after = engine.advance(state.map(moved), moved(schedule))
        scores = [engine.score(after.average)]
        if dtype == torch.float32:  # what a solve reports then comes from other kernels
            scores.append(engine.precise(exact)(after.average))
        scaled = [figure / size.item() for own in scores for figure in (own.values, own.best)]
        return [part.cpu().double() for part in (*after.strategy, *after.average, *scaled)]

    right = figures(TorchEngine(Task(plain, algo, game.batch_shape)), plain)
    found = figures(kind(Task(game.to(device, dtype), algo, game.batch_shape)), game.to(device))
    gaps = [(own - other).abs().max() for own, other in zip(found, right, strict=True)]
    return torch.stack(gaps).max().item()
