"""Saving and loading a `Solution`. docs/format.md defines the file."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any
from zipfile import is_zipfile

import numpy as np
import torch
from torch import Tensor

import torchcfr.core.models  # noqa: F401  (it registers its kind of game)
from torchcfr._util.archive import read_archive, write_archive
from torchcfr.core.compression import COMPRESSED, from_array, is_compressed, to_array
from torchcfr.core.state import State
from torchcfr.core.stored import describe_game, from_saved, rebuild_game, to_saved
from torchcfr.errors import InputError
from torchcfr.results.storage.algos import describe_algo, rebuild_algo
from torchcfr.results.storage.states import map_state

if TYPE_CHECKING:
    from torchcfr.results.solution import Solution

# A file has the lowest version that holds it: 1, or the "version" in the game's data. A state in
# 16 bits needs version 3, and a game in a finer precision than its solve version 4.
KIND, VERSION = "torchcfr solution", 4
SCORES = ("value", "gains", "exploitability")


def save_solution(solution: "Solution", path: str | os.PathLike[str]) -> None:
    state, players = solution.state, solution.game.players
    orders = [solution.game.saved_order(player) for player in players]
    game = describe_game(solution.game)

    def in_order(player: int, tensor: Tensor) -> Callable[[], np.ndarray]:
        return lambda: to_saved(to_array(tensor), orders[player])

    averaged = all(solution.weights[p] is state.average[p] for p in players)
    content = {
        "iterations": state.t,
        "engine": solution.engine,
        "seconds": solution.seconds,
        **{key: getattr(solution, key) for key in SCORES},
        "figures": solution.figures,
        "algo": describe_algo(solution.algo),
        "game": game,
        "answer": None if averaged else [in_order(p, solution.weights[p]) for p in players],
        "state": map_state(vars(state), in_order, lambda tensor: tensor),
    }
    finer = solution.game.dtype != solution.dtype
    version = max(game.pop("version", 1), 3 * is_compressed(state), 4 * finer)
    write_archive(path, KIND, version, content)


def load_solution(path: str | os.PathLike[str]) -> tuple[tuple[Any, ...], dict[str, Tensor]]:
    """The positional fields of a `Solution`, and its `figures`."""
    if os.fspath(path).lower().endswith((".csv", ".json")) and not is_zipfile(path):
        raise InputError(f"{path} is no saved solution. Read a table with load_policy(game, path).")
    with read_archive(path, KIND, VERSION) as saved:
        game = rebuild_game(saved["game"])
        orders = [game.saved_order(player) for player in game.players]
        value, gains, exploitability = (torch.from_numpy(saved[key]) for key in SCORES)

        def in_layout(player: int, array: np.ndarray) -> Tensor:
            # In place, since a flop's state may take most of the memory.
            array[...] = from_saved(array, orders[player], game.payoff.shape[player])
            return from_array(array)

        state = State(
            int(saved["iterations"]), **map_state(saved["state"], in_layout, torch.tensor)
        )
        # Compiled kernels trust these shapes.
        if state.t < 0 or np.broadcast_shapes(game.batch_shape, value.shape) != value.shape:
            raise ValueError("the batch or the iterations are impossible")
        if {len(state.regret), len(state.strategy), len(state.average)} != {len(game.players)}:
            raise ValueError("the state is of other players")
        dtype = torch.float32 if state.regret[0].dtype == torch.float32 else game.dtype
        for name, narrow in COMPRESSED.items():
            wanted = value.shape, narrow if is_compressed(state) else dtype
            if any((own.shape[:-1], own.dtype) != wanted for own in getattr(state, name)):
                raise ValueError("the state does not fit the game")
        answer = saved["answer"]
        weights = state.average if answer is None else tuple(map(in_layout, game.players, answer))
        figures = value, gains, exploitability, str(saved["engine"]), float(saved["seconds"])
        more = {key: torch.from_numpy(array) for key, array in saved.get("figures", {}).items()}
        return (game, rebuild_algo(saved["algo"]), state, weights, *figures), more
