"""A solve that is spread over processes: who holds what, its solution, and its file.

Each process solves an ordinary game: some members of a batch, or its `Share` of the boards. Shapes:
`...` the whole batch, S a player's sequences.
"""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.archive import Member
from torchcfr._util.distributed import Group
from torchcfr._util.joint_archive import Scattered, discrepancy, read_runs, write_jointly
from torchcfr._util.memory import require_memory
from torchcfr._util.precision import from_array, plain_methods, to_array
from torchcfr.core.constraints import require_separable
from torchcfr.core.game import Game
from torchcfr.core.state import State
from torchcfr.core.stored import Order, from_saved, to_saved
from torchcfr.core.treeplex import CPU
from torchcfr.errors import InputError
from torchcfr.games.public.ranked import RankedPayoff
from torchcfr.games.public.shares import Division, Share, cut_out, refuse_in_share
from torchcfr.minimizers import Minimizer
from torchcfr.results.saving import (
    AS_LAID_OUT,
    KIND,
    SCORES,
    describe_solution,
    load_solution,
    map_settings,
    map_state,
    owner_of,
)
from torchcfr.results.solution import Solution


class Split(ABC):
    """How a `whole` game and its `batch` are divided among processes. `game` is this one's part."""

    game: Game
    shape: tuple[int, ...]  # the batch of `game`

    def __init__(self, whole: Game, batch: tuple[int, ...], group: Group) -> None:
        self.whole, self.batch, self.group = whole, batch, group

    @staticmethod
    def of(game: Game, batch: tuple[int, ...], group: Group) -> "Split":
        """By members if the batch has enough for all processes, and otherwise by boards."""
        require_separable(game, "several processes", "Lock hands instead, or use one process.")
        if (members := math.prod(batch)) >= group.size:
            return ByMembers(game, batch, group)
        most = members
        if isinstance(game.payoff, RankedPayoff):
            division = Division(game.payoff.layout, group)
            if (parts := len(division.edges) - 1) >= group.size:
                return ByBoards(game, batch, division)
            most = max(most, parts)
        if most > 1:
            raise InputError(
                f"{game.name} can be spread over at most {most:,} processes, not {group.size:,}. "
                "Start fewer, with more threads each."
            )
        raise InputError(
            f"{game.name} cannot be spread over processes: it is no batch, and no built poker or "
            "hold'em game with cards to come and without a weighted lock. Solve it in one process, "
            "without torchrun."
        )

    def own(self, figure: Tensor) -> Tensor:
        """A figure [..., *any] of the whole batch, cut down to this process's members."""
        return figure

    def joined(self, figures: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Each of this process's figures, joined with the other processes' for the whole batch."""
        return dict(figures)

    def algo(self, algo: Minimizer) -> Minimizer:
        """`algo` with the hyperparameters of this process's members."""
        return map_settings(algo, lambda tensor: self.own(tensor.expand(self.batch)))

    def order(self, player: int) -> Order:
        """The order of the player's sequences in the file. Only games of cards keep their own."""
        cards = isinstance(self.whole.payoff, RankedPayoff)
        return AS_LAID_OUT if cards else self.whole.saved_order(player)

    @abstractmethod
    def runs(self, player: int, order: Order, copies: bool) -> np.ndarray:
        """[n, 3] this process's runs (see `joint_archive.py`) in a file's array [..., S].

        copies: whether to include the numbers that every process holds, which the leader writes.
        """

    @abstractmethod
    def cut(self, player: int, tensor: Tensor) -> Tensor:
        """This process's part of a tensor [..., S] of the whole game."""

    def stored(self, player: int, own: np.ndarray) -> np.ndarray:
        """This process's array, in the order in which `runs` count it."""
        return own

    def restored(self, player: int, own: np.ndarray, order: Order) -> np.ndarray:
        """The inverse of `stored`, for a file of this `order`."""
        return own


class ByMembers(Split):
    """Each process solves the whole game, for some consecutive members of the flattened batch."""

    def __init__(self, whole: Game, batch: tuple[int, ...], group: Group) -> None:
        super().__init__(whole, batch, group)
        first, end = (math.prod(batch) * (group.rank + k) // group.size for k in (0, 1))
        self.members, self.shape = range(first, end), (end - first,)
        self.game = whole.picked(lambda tensor: self.own(tensor.expand(*batch, -1)))

    def own(self, figure: Tensor) -> Tensor:
        members = np.unravel_index(np.array(self.members), self.batch)
        return figure[tuple(map(torch.from_numpy, members))]

    def joined(self, figures: Mapping[str, Tensor]) -> dict[str, Tensor]:
        found = self.group.gather((self.shape, {key: own.cpu() for key, own in figures.items()}))
        joined = {}
        for key, like in {key: own for _, table in found for key, own in table.items()}.items():
            # A review may have added a figure in only some processes. The others get inf or 0.
            blank = math.inf if like.is_floating_point() else 0
            parts = [table.get(key, like.new_full(shape, blank)) for shape, table in found]
            joined[key] = torch.cat(parts).unflatten(0, self.batch)
        return joined

    def runs(self, player: int, order: Order, copies: bool) -> np.ndarray:
        return np.array([[self.members.start, 0, *self.shape]]) * self.whole.payoff.shape[player]

    def cut(self, player: int, tensor: Tensor) -> Tensor:
        return self.own(tensor)

    def stored(self, player: int, own: np.ndarray) -> np.ndarray:
        return to_saved(own, self.order(player))

    def restored(self, player: int, own: np.ndarray, order: Order) -> np.ndarray:
        return from_saved(own, order, self.whole.payoff.shape[player])


class ByBoards(Split):
    """Each process solves the whole batch, on the trunk and on some of the boards."""

    def __init__(self, whole: Game, batch: tuple[int, ...], division: Division) -> None:
        super().__init__(whole, batch, division.group)
        self._division, self.game, self.shape = division, Share.of(whole, division), batch

    def runs(self, player: int, order: Order, copies: bool) -> np.ndarray:
        runs = self._division.runs(player, order, trunk=copies or self.group.leads)
        step = np.array([self.whole.payoff.shape[player], self.game.payoff.shape[player], 0])
        return np.vstack([runs + member * step for member in range(math.prod(self.batch))])

    def cut(self, player: int, tensor: Tensor) -> Tensor:
        return from_array(cut_out(to_array(tensor), self._division.runs(player, AS_LAID_OUT)))


class _Unavailable(tuple[Tensor, ...]):
    """Stands in for the players' arrays of the whole game, which no process has."""

    __iter__ = __getitem__ = refuse_in_share


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class SpreadSolution(Solution):
    """What a distributed solve returns in every process: all the scores, and its own `share`."""

    share: Solution = field(kw_only=True)
    split: Split = field(kw_only=True)
    bytes_per_iteration: int = field(default=0, kw_only=True)  # that each process receives

    @classmethod
    def of(cls, share: Solution, algo: Minimizer, split: Split, traffic: int) -> "SpreadSolution":
        """Join the processes' shares. All must call it. `traffic` is the bytes per iteration."""
        scores: Any = split.joined({key: getattr(share, key) for key in SCORES})
        memory = {key: own for key, own in share.state.memory.items() if owner_of(key) is None}
        absent = _Unavailable()
        state = State(share.iterations, absent, absent, absent, (), split.joined(memory))
        return cls(
            *(split.whole, algo, state, absent),
            **scores,
            engine=share.engine,
            seconds=share.seconds,
            figures=split.joined(share.figures),
            share=share,
            split=split,
            bytes_per_iteration=traffic,
        )

    @property
    def dtype(self) -> torch.dtype:
        return self.share.dtype

    @property
    def members(self) -> range:
        """The members of the flattened batch that `share` has."""
        return getattr(self.split, "members", range(self.value.numel()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file at `path`. All processes must call it, and each writes its own share."""
        split, share, state = self.split, self.share, self.share.state

        def scattered(player: int, own: Tensor) -> Scattered:
            shape = *split.batch, split.whole.payoff.shape[player]
            runs = split.runs(player, split.order(player), copies=False)
            dtype = to_array(own[..., :0]).dtype
            return Scattered(shape, dtype, runs, lambda: split.stored(player, to_array(own)))

        # Only some processes may have a strategy in memory, or an answer that is not the average.
        kept = {key: own for key, own in state.memory.items() if owner_of(key) is not None}
        averaged = all(mine is own for mine, own in zip(share.weights, state.average, strict=True))
        found = split.group.gather((averaged, {key: own.dtype for key, own in kept.items()}))
        memory = dict(self.state.memory)
        for key, dtype in sorted({k: v for _, own in found for k, v in own.items()}.items()):
            like = state.regret[owner_of(key) or 0]
            memory[key] = kept[key] if key in kept else torch.zeros_like(like, dtype=dtype)
        answer = None if all(flag for flag, _ in found) else share.weights
        parts = replace(state, memory=memory), answer, scattered, split.order(0) is AS_LAID_OUT
        write_jointly(path, KIND, *describe_solution(self, *parts), split.group)

    def _repr_html_(self) -> None:  # type: ignore[override]
        """None, so that a notebook shows the `repr`: no process has the strategies to list."""


def spread(start: Solution | str | os.PathLike[str], group: Group) -> SpreadSolution:
    """A solution or its file, divided among the `group`. Each process reads only its share."""
    if isinstance(start, SpreadSolution):
        return start
    if isinstance(start, Solution):
        split = Split.of(start.game, start.value.shape, group)
        state = State(start.iterations, **map_state(vars(start.state), split.cut, lambda own: own))
        weights = tuple(map(split.cut, start.game.players, start.weights))
        return _as_spread(replace(start, state=state, weights=weights), split)
    reader = _Reader(group, start)
    fields, figures = load_solution(start, reader)
    if np.bitwise_xor.reduce(group.gather(reader.discrepancies)).any():
        raise InputError(f"{start} is damaged: a checksum is wrong. Use another copy of it.")
    return _as_spread(Solution(*fields, figures=figures), reader.split)


def _as_spread(mixed: Solution, split: Split) -> SpreadSolution:
    """From a solution with this process's arrays [S], but the whole batch's figures."""
    state = State(mixed.iterations, **map_state(vars(mixed.state), lambda _, own: own, split.own))
    scores: Any = {key: split.own(getattr(mixed, key)) for key in SCORES}
    figures = {key: split.own(figure) for key, figure in mixed.figures.items()}
    share = replace(mixed, game=split.game, algo=split.algo(mixed.algo), state=state)
    share = replace(share, figures=figures, **scores)
    return SpreadSolution.of(share, mixed.algo, split, 0)


class _Reader:
    """Reads this process's share of the arrays of a file."""

    def __init__(self, group: Group, path: str | os.PathLike[str]) -> None:
        self.group, self.path = group, path
        self.discrepancies: list[int] = []

    def prepare(self, game: Game, batch: tuple[int, ...], nbytes: int, checksums: Any) -> None:
        self.split = Split.of(game, batch, self.group)
        count = self.group.neighbours
        with self.group.agreed():  # so that all measure the free memory before any takes some
            subject = f"The share of {self.path} for the {count} process(es) on this machine"
            require_memory(nbytes * count / self.group.size, CPU, subject, "Use more machines.")

    def read(self, player: int, member: Member, order: Order) -> np.ndarray:
        split = self.split
        own = read_runs(member, split.runs(player, order, copies=True))
        runs = split.runs(player, order, copies=False)
        self.discrepancies.append(discrepancy(member, own, runs, self.group.leads))
        return split.restored(player, own.reshape(*split.shape, -1), order)
