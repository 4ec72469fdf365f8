"""Saving and loading a `Solution`. docs/format.md defines the file.

Code is never saved: a function or a user's minimizer leaves only its name.
"""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NoReturn, Protocol
from zipfile import is_zipfile

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.archive import Member, read_archive, write_archive
from torchcfr._util.mapped import mapped
from torchcfr._util.memory import require_memory
from torchcfr._util.precision import from_array, to_array
from torchcfr.core.game import Game
from torchcfr.core.state import Pair, State
from torchcfr.core.stored import (
    Order,
    describe_game,
    from_saved,
    is_treeplex_order,
    rebuild_game,
    to_saved,
)
from torchcfr.errors import InputError
from torchcfr.minimizers import ALGORITHMS, Minimizer, tensors_of
from torchcfr.minimizers.compression import COMPRESSED, is_compressed

if TYPE_CHECKING:
    from torchcfr.results.solution import Solution

# A file has the lowest version that holds it: 1, or the "version" in the game's data. A state in
# 16 bits needs version 3, and a game in a finer precision than its solve version 4. In
# version 6, which several processes write of a game of cards, the state is `AS_LAID_OUT`.
# A state without a strategy needs version 7 in 16 bits, and otherwise version 8.
KIND, VERSION = "torchcfr solution", 8
AS_LAID_OUT: Order = [slice(None)]  # the treeplex's own order, so that the file can be mapped
LEAST_MAPPED = 1 << 26  # bytes of a state
STATE = "state/", "answer/"
SCORES = ("value", "gains", "exploitability")
CODE = "$code"


def save_solution(solution: "Solution", path: str | os.PathLike[str]) -> None:
    state, players = solution.state, solution.game.players
    orders = [solution.game.saved_order(player) for player in players]

    def in_order(player: int, tensor: Tensor) -> Callable[[], np.ndarray]:
        return lambda: to_saved(to_array(tensor), orders[player])

    averaged = all(solution.weights[p] is state.average[p] for p in players)
    answer = None if averaged else solution.weights
    write_archive(path, KIND, *describe_solution(solution, state, answer, in_order))


def describe_solution(
    solution: "Solution",
    state: State,
    answer: Pair | None,
    store: Callable[[int, Tensor], Any],
    laid_out: bool = False,
) -> tuple[int, dict[str, Any]]:
    """The version and the content of a file, with `store(player, tensor)` of each [..., S]."""
    game = describe_game(solution.game) | solution.game.derived_data()
    content = {
        "iterations": state.t,
        "engine": solution.engine,
        "seconds": solution.seconds,
        **{key: getattr(solution, key) for key in SCORES},
        "figures": solution.figures,
        "algo": describe_algo(solution.algo),
        "game": game,
        "answer": answer and [*map(store, solution.game.players, answer)],
        "state": map_state(vars(state), store, lambda tensor: tensor),
    }
    finer = solution.game.dtype != solution.dtype
    version = max(game.pop("version", 1), 3 * is_compressed(state), 4 * finer, 6 * laid_out)
    version = version if state.strategy else 7 if is_compressed(state) else 8
    return version, content | ({"order": "treeplex"} if laid_out else {})


class ArrayReader(Protocol):
    """Reads the arrays [..., S] of a file."""

    def prepare(self, game: Game, batch: tuple[int, ...], nbytes: int, checksums: Any) -> None:
        """Before the first is read. `nbytes` is the size of all; `checksums` are the header's."""

    def read(self, player: int, member: Member, order: Order) -> np.ndarray:
        """In the treeplex's order."""


@dataclass
class WholeReader:
    lazy: bool  # whether to leave a large state in its file, if it lies there as it does in memory

    def prepare(self, game: Game, batch: tuple[int, ...], nbytes: int, checksums: Any) -> None:
        self.lazy &= nbytes >= LEAST_MAPPED and checksums is not None
        self._checksums = checksums
        if not self.lazy:
            remedy = "Free some memory, or continue on several machines with distributed=True."
            require_memory(nbytes, "cpu", f"The saved state of {game.name}", remedy)

    def read(self, player: int, member: Member, order: Order) -> np.ndarray:
        if self.lazy and is_treeplex_order(order):
            return mapped(member, self._checksums["block"], self._checksums["members"][member.name])
        array = member.read()
        if not is_treeplex_order(order):
            # In place, since a flop's state may take most of the memory.
            array[...] = from_saved(array, order, array.shape[-1])
        return array


def load_saved_game(path: str | os.PathLike[str]) -> Game:
    """That of a saved solution, without its state."""
    with read_archive(path, KIND, VERSION, STATE) as saved:
        return rebuild_game(saved["game"])


def load_solution(
    path: str | os.PathLike[str], reader: ArrayReader
) -> tuple[tuple[Any, ...], dict[str, Tensor]]:
    """The positional fields of a `Solution`, and its `figures`."""
    if os.fspath(path).lower().endswith((".csv", ".json")) and not is_zipfile(path):
        raise InputError(f"{path} is no saved solution. Read a table with load_policy(game, path).")
    with read_archive(path, KIND, VERSION, STATE) as saved:
        game = rebuild_game(saved["game"])
        laid_out = saved.get("order") == "treeplex"
        orders = [AS_LAID_OUT if laid_out else game.saved_order(p) for p in game.players]
        value, gains, exploitability = (torch.from_numpy(saved[key]) for key in SCORES)
        t, answer, sizes = int(saved["iterations"]), saved["answer"], list[int]()

        # Compiled kernels trust these shapes.
        def check(player: int, member: Member) -> None:
            if member.shape != (*value.shape, game.payoff.shape[player]):
                raise ValueError(f"an array of shape {list(member.shape)} does not fit the game")
            sizes.append(member.nbytes)

        def in_layout(player: int, member: Member) -> Tensor:
            return from_array(reader.read(player, member, orders[player]))

        if t < 0 or np.broadcast_shapes(game.batch_shape, value.shape) != value.shape:
            raise ValueError("the batch or the iterations are impossible")
        counts = {len(saved["state"][name]) for name in COMPRESSED if saved["state"][name]}
        if counts != {len(game.players)} or not saved["state"]["average"]:
            raise ValueError("the state is of other players")
        map_state(saved["state"], check, lambda _: None)
        for player, member in enumerate(answer or ()):
            check(player, member)
        reader.prepare(game, value.shape, sum(sizes), saved.get("checksums"))
        state = State(t, **map_state(saved["state"], in_layout, lambda m: torch.tensor(m.read())))
        dtype = torch.float32 if state.regret[0].dtype == torch.float32 else game.dtype
        if not (state.strategy or saved["version"] >= 7):
            raise ValueError("the state has no strategy")
        for name, narrow in COMPRESSED.items():
            wanted = narrow if is_compressed(state) else dtype
            if any(own.dtype != wanted for own in getattr(state, name)):
                raise ValueError("the state does not fit the game")
        weights = state.average if answer is None else tuple(map(in_layout, game.players, answer))
        figures = value, gains, exploitability, str(saved["engine"]), float(saved["seconds"])
        more = {key: torch.from_numpy(array) for key, array in saved.get("figures", {}).items()}
        return (game, rebuild_algo(saved["algo"]), state, weights, *figures), more


def owner_of(key: str) -> int | None:
    """The player whose array [..., S] this entry of a state's memory is; None for a figure."""
    return int(found[1]) if (found := re.search(r"/(\d+)$", key)) else None


def map_state(
    state: Mapping[str, Any], sequences: Callable[[int, Any], Any], other: Callable[[Any], Any]
) -> dict[str, Any]:
    """A state's fields, with `sequences(player, array)` of those that have one entry a sequence."""
    fields: dict[str, Any] = {
        key: tuple(sequences(player, array) for player, array in enumerate(state[key]))
        for key in ("regret", "strategy", "average")
    }
    fields["extras"] = tuple(
        {key: sequences(player, value) for key, value in table.items()}
        for player, table in enumerate(state["extras"])
    )
    fields["memory"] = {
        key: other(value) if (owner := owner_of(key)) is None else sequences(owner, value)
        for key, value in state["memory"].items()
    }
    return fields


@dataclass(frozen=True, eq=False)
class SavedMinimizer(Minimizer):
    """Stands in for a minimizer that holds code, in a loaded solution. It cannot iterate."""

    description: Mapping[str, Any] = field(repr=False)

    @property
    def name(self) -> str:
        return self.description["name"]

    @property
    def hyperparameters(self) -> dict[str, Any]:
        return self.description["hyperparameters"]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.description["batch"])

    def rule(self, regret: Tensor, instant: Tensor) -> NoReturn:
        raise InputError(
            f"A file cannot hold the code of this {self.name}. To continue, make the minimizer "
            "as you first did, and pass it as algo."
        )


def describe_algo(algo: Minimizer) -> Mapping[str, Any]:
    if isinstance(algo, SavedMinimizer):
        return algo.description
    settings = {key: _plain(value) for key, value in algo.hyperparameters.items()}
    sampled = _has_code(settings) and type(algo).schedule is Minimizer.schedule
    return {
        "name": algo.name,
        "builtin": ALGORITHMS.get(algo.name) is type(algo) and not _has_code(settings),
        "batch": list(algo.batch_shape),
        "hyperparameters": settings,
        "sample": _sample(algo) if sampled else None,
    }


def rebuild_algo(description: Mapping[str, Any]) -> Minimizer:
    settings = {key: _restore(value) for key, value in description["hyperparameters"].items()}
    kind = ALGORITHMS.get(description["name"]) if description["builtin"] else None
    # A later release may have more algorithms and hyperparameters, whose answers are still read.
    if kind is not None and settings.keys() <= kind.__dataclass_fields__.keys():
        return kind(**settings)
    return SavedMinimizer({**description, "hyperparameters": settings})


def map_settings(algo: Minimizer, function: Callable[[Tensor], Tensor]) -> Minimizer:
    """`algo` with `function` of each tensor among its hyperparameters, if they are a batch."""
    if not algo.batch_shape:
        return algo
    settings = algo.hyperparameters
    changed: dict[str, Any] = {key: function(value) for key, value in tensors_of(algo).items()}
    if not isinstance(algo, SavedMinimizer):
        return replace(algo, **changed)
    batch = list(next(iter(changed.values())).shape)
    update = {"hyperparameters": settings | changed, "batch": batch, "sample": None}
    return SavedMinimizer({**algo.description, **update})


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    return {CODE: getattr(value, "__name__", type(value).__name__)}


def _restore(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value)
    return tuple(map(_restore, value)) if isinstance(value, list) else value


def _has_code(settings: Mapping[str, Any]) -> bool:
    return any(isinstance(value, dict) for value in settings.values())


def _sample(algo: Minimizer) -> list[float]:
    """A few of the coefficients, which tell two functions apart where their names do not."""
    t = torch.tensor([2.0, 3.0, 10.0], dtype=torch.float64).view(-1, *[1] * len(algo.batch_shape))
    t = t.to(next((value.device for value in tensors_of(algo).values()), "cpu"))
    with torch.no_grad():
        return [torch.as_tensor(column).double().mean().item() for column in algo.schedule(t, {})]
