"""Finding the faults in a simulator's rules. Shapes: n histories, D moves so far, P players."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.precision import plain_modes
from torchcfr.core.histories import brief
from torchcfr.errors import InputError, check_count
from torchcfr.games.limits import MAX_PYTHON_DEPTH
from torchcfr.games.simulated.guard import Guarded
from torchcfr.games.simulated.listing import branches, infoset_keys
from torchcfr.games.simulated.plays import check_end
from torchcfr.games.simulated.rules import as_simulator
from torchcfr.games.simulator import CHANCE, State, each_array


@dataclass(frozen=True)
class Checked:
    """What a check that found no fault has covered.

    histories, infosets: how many it met.
    complete: whether those are all that the game has.
    leaks_checked: whether the features could be compared with `names`.
    """

    histories: int
    infosets: int
    complete: bool
    leaks_checked: bool


@plain_modes
def check_simulator(simulator: Any, *, width: int = 10_000, seed: int = 0) -> Checked:
    """Walk a `Simulator`, or `python_game`'s rules, and raise an `InputError` with its faults.

    Each kind of fault comes once, with the actions and outcomes that lead to it.

    width: the most histories at one depth. Beyond that, a random part is followed.
    seed: of that choice.
    """
    generator = np.random.default_rng(check_count("seed", seed))
    if (given := as_simulator(simulator)) is None:
        raise InputError(f"A {type(simulator).__name__} is no simulator. Subclass Simulator.")
    check = _Check(Guarded(given), check_count("width", width, 1), generator)
    try:
        check.run()
    except InputError as error:
        check.faults["broken"] = str(error)
    if check.faults:
        listed = "".join(f"\n- {fault}" for fault in check.faults.values())
        raise InputError(f"{check.simulator.name} has faults:{listed}")
    return Checked(check.histories, len(check.infosets), check.complete, check.named)


class _Check:
    def __init__(self, simulator: Guarded, width: int, generator: np.random.Generator) -> None:
        self.simulator, self._width, self._generator = simulator, width, generator
        self.faults: dict[str, str] = {}
        self.histories, self.complete, self.named = 1, True, False
        # By (player, name): its number, its first history, and what must be alike in all others.
        self.infosets: dict[tuple[int, str], tuple[int, np.ndarray, int, int, int]] = {}
        self._names: dict[tuple[int, int], str] = {}  # by the player and a hash of the features

    def run(self) -> None:
        simulator = self.simulator
        state, paths = simulator.start(1), np.zeros((1, 0), np.int32)
        recalled = np.full((1, simulator.num_players), -1)  # each one's last infoset and action
        if not _equal(simulator.start(64), state[np.zeros(64, np.int64)]):
            self._impure("start", "episodes that differ")
        for depth in range(MAX_PYTHON_DEPTH):
            players, numbers = state.player.numpy(), np.zeros(len(state), np.int64)
            if (acting := players >= 0).any():
                numbers[acting] = self._decisions(state[acting], paths[acting], recalled[acting])
            if (drawing := players == CHANCE).any():
                self._call("chances", simulator.chances, paths[drawing], state[drawing])
            parents, actions = self._sample_moves(*branches(simulator, state).nonzero())
            if not len(parents):
                return
            if depth == 100 and not self.faults:  # one play is quicker to find that it has no end
                check_end(simulator)
            paths = np.column_stack([paths[parents], actions.astype(np.int32)])
            recalled, own = recalled[parents], np.flatnonzero(acting[parents])
            sequences = numbers[parents] * simulator.num_actions + actions
            recalled[own, players[parents[own]]] = sequences[own]
            state = self._call("step", simulator.step, paths, state[parents], torch.tensor(actions))
            self.histories += len(state)
            if depth >= 100 and self.faults:
                return
        self.complete = False

    def _decisions(self, state: State, paths: np.ndarray, recalled: np.ndarray) -> list[int]:
        """Compare each history with the first of its infoset. Returns the infosets' numbers."""
        simulator, numbers = self.simulator, []
        for player in range(simulator.num_players):
            self._call("observe", simulator.observe, paths, state, torch.full([len(state)], player))
        self.named = simulator.has_names(state[:1])
        rows = zip(infoset_keys(simulator, state), paths, recalled.tolist(), strict=True)
        for (player, name, features, legal), path, sequences in rows:
            own = len(self.infosets), path, features, legal, sequences[player]
            number, first, *known = self.infosets.setdefault((player, name), own)
            numbers.append(number)
            for kind, theirs, mine in zip(DIFFERENCES, known, own[2:], strict=True):
                if theirs != mine and kind not in self.faults:
                    self.faults[kind] = (
                        f"Player {player} has the infoset {brief(name)} after {_show(first)} and "
                        f"after {_show(path)}, but {DIFFERENCES[kind]}"
                    )
            other = self._names.setdefault((player, features), name)
            if other != name and simulator.num_features and "merged" not in self.faults:
                self.faults["merged"] = (
                    f"Player {player} has the same features in the infosets {brief(other)} and "
                    f"{brief(name)}, the latter after {_show(path)}, so a network's recall is not "
                    "perfect. Add to the features what tells them apart, or set history_length."
                )
        return numbers

    def _sample_moves(
        self, parents: np.ndarray, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """At most `width` moves. Siblings stay together: they are likeliest to share an infoset."""
        if len(parents) <= self._width:
            return parents, actions
        self.complete = False
        ranks = self._generator.permutation(parents[-1] + 1)[parents]
        kept = (ranks + self._generator.random(len(parents))).argsort()[: self._width]
        return parents[kept], actions[kept]

    def _call(self, name: str, method: Callable[..., Any], paths: np.ndarray, *inputs: Any) -> Any:
        """A method's result, which must follow from each row of its inputs alone."""
        copies = [each_array(_copy, given) for given in inputs]
        try:
            result = method(*copies)
        except Exception as error:  # the user's code may raise anything
            if len(paths) == 1:
                reason = error if isinstance(error, InputError) else repr(error)
                raise InputError(f"{name} fails at {_show(paths[0])}: {reason}") from error
            for half in np.array_split(np.arange(len(paths)), 2):
                self._call(name, method, paths[half], *(given[half] for given in inputs))
            raise InputError(f"{name} fails only on a whole batch: {error!r}") from error
        if not all(map(_equal, copies, inputs)):
            self.faults.setdefault("in place", f"{name} changes its inputs. Clone them first.")
        rows = self._generator.permutation(len(paths))[: (len(paths) + 1) // 2]
        if not _equal(method(*(given[rows] for given in inputs)), result[rows]):
            self._impure(name, "another result for the same history")
        return result

    def _impure(self, name: str, what: str) -> None:
        self.faults.setdefault(
            name,
            f"{name} gives {what}: it draws random numbers, or one episode leaks into another. "
            "Make each draw a move of CHANCE, and work row by row.",
        )


DIFFERENCES = {
    "leak": "other features, which leak what is hidden. Show only what the player knows.",
    "legal": "other actions: some move is illegal, or they leak what is hidden. Make them "
    "equal, or let the player tell the two apart.",
    "recall": "has come by other decisions of their own, so recall is not perfect. Keep all that "
    "the player has seen and done, or set history_length.",
}


def _show(path: np.ndarray) -> str:
    return str(path.tolist())


def _copy(array: Any) -> Any:
    return array.clone() if isinstance(array, Tensor) else array.copy()


def _equal(first: Any, second: Any) -> bool:
    """Whether tensors or states are equal, but for the zeros that pad chance's outcomes.

    A batch may pad them further than a part of it does.
    """
    same = []

    def compare(a: Any, b: Any) -> None:
        if isinstance(a, Tensor) and not a.equal(b):
            a, b = (x.flatten(1) if x.ndim > 1 else x[:, None] for x in (a, b))
            width = min(a.shape[1], b.shape[1])
            a, b, rest = a[:, :width], b[:, :width], (a[:, width:], b[:, width:])
            same.append(bool((a == b).logical_or(a.isnan() & b.isnan()).all()))
            same.append(not any(map(torch.any, rest)))

    each_array(compare, first, second)
    return all(same)
