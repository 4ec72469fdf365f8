"""The tiles, workspace and threads with which a listed game is swept, and its scores."""

import math
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import torch

from torchcfr._util.kernels.team import as_team, new_team
from torchcfr.compiler import programs
from torchcfr.core.game import Game
from torchcfr.core.payoffs import ListedPayoff, SparsePayoff
from torchcfr.core.state import Pair, Scores
from torchcfr.engines.base import Task
from torchcfr.engines.fused.base import VECTOR_BYTES, scores_by
from torchcfr.engines.fused.sparse import kernels
from torchcfr.engines.fused.sparse.kernels import Space
from torchcfr.engines.fused.sparse.tiles import TiledGame, tile_game
from torchcfr.engines.fused.sparse.workspace import Seat, Workspace
from torchcfr.engines.fused.threads import split_threads
from torchcfr.engines.sweeper import Sweeper

LEVEL_WORK = 1500  # a thread's positions at one level that are worth waiting for the others
ALONE = np.arange(1)  # the members of one game
# Runs a kernel, given a thread, its team and its seat, some members and some of the iterations.
Run = Callable[[int, np.ndarray, Seat, np.ndarray, slice], None]


class TileSweeper(Sweeper):
    """It has room for the updates of any `task`. Without one, it judges policies of one game."""

    def __init__(
        self, game: Game, task: Task | None = None, tiled: TiledGame | None = None
    ) -> None:
        self.game, self.tiled = game, tiled or _tiled(game, task.batch if task else ())
        self.workspace = self._workspace(task)

    def score(self, weights: Pair) -> Scores:
        evaluate = partial(self.evaluate, self._rows(weights), members=ALONE)
        return scores_by(evaluate, self.game, (), self.game.dtype)

    def action_values(self, weights: Pair) -> Pair:
        scores = np.zeros((1, 3))
        self.evaluate(self._rows(weights), scores, ALONE, programs.action_values)
        sides = zip(self.tables, self.tiled.layouts, strict=True)
        found = [table[kernels.REGRET].take(layout.positions) for table, layout in sides]
        found[0][0], found[1][0] = scores[0, 1:]
        return tuple(map(torch.from_numpy, found))

    def evaluate(
        self,
        weights: Any,
        scores: np.ndarray,
        members: np.ndarray,
        upward: Any = programs.best_response,
    ) -> None:
        """As `FusedEngine._evaluate`, with this program for the `upward` sweep."""

        def run(thread: int, team: np.ndarray, seat: Seat, group: np.ndarray, _: slice) -> None:
            fixed = thread, team, seat.room, seat.space, self.tiled.payoffs, group
            self.workspace.score(*fixed, seat.scores(upward), weights, scores)

        self.share(run, 1, members, "score")

    def share(self, run: Run, iterations: int, members: np.ndarray, kernel: str) -> None:
        """Threads take groups of the `members`, or else each group's pieces."""
        lanes, seat = self.tiled.lanes, self.workspace.seat
        groups, work = -(-len(members) // lanes), iterations * lanes * sum(self.game.payoff.shape)
        teams, most = split_threads(torch.get_num_threads(), groups, self.most_threads, work)

        def share_pieces(threads: int, some: slice) -> None:
            seats = [seat(0, thread) for thread in range(threads)]
            as_team(lambda k, team: run(k, team, seats[k], members, some), threads)

        if most > 1:
            return self.workspace.tuner(kernel, most).run(share_pieces, iterations)
        if teams == 1:
            return share_pieces(1, slice(None))
        seats = [seat(space, 0) for space in range(teams)]
        # Several turns for each thread, so that a slow core does not hold the others up.
        size = lanes * max(1, groups // (4 * teams))
        starts = iter(range(0, len(members), size))

        def share_groups(thread: int, _: object) -> None:
            for start in starts:
                run(0, new_team(1), seats[thread], members[start : start + size], slice(None))

        as_team(share_groups, teams)

    @cached_property
    def most_threads(self) -> int:
        """That one game's pieces keep busy."""
        layouts = self.tiled.layouts
        level = sum(side.tiles[-1] for side in layouts) // sum(len(s.levels) for s in layouts)
        return level // LEVEL_WORK

    @property
    def tables(self) -> tuple[np.ndarray, ...]:
        """Each player's, in the first space."""
        return Space(*self.workspace.seat(0, 0).space).tables

    def _workspace(self, task: Task | None) -> Workspace:
        """An earlier sweeper's if that is gone, and it `serves`. No two ever share one."""
        if (spare := self.tiled.spare) is None or (task and task.local):
            return Workspace(self.game, self.tiled, task)
        found = None
        with suppress(IndexError):
            found = spare.pop()
        if found and found.serves(self.game, task):
            found.renew(self.tiled)
        else:
            found = Workspace(self.game, self.tiled, task)
        weakref.finalize(self, spare.append, found).atexit = False
        return found

    def _rows(self, weights: Pair) -> tuple[np.ndarray, ...]:
        return tuple(own.to(self.game.dtype).numpy()[None] for own in weights)


def _tiled(game: Game, batch: tuple[int, ...]) -> TiledGame:
    size, width = math.prod(batch), VECTOR_BYTES // game.dtype.itemsize
    listed = (source := cast(ListedPayoff, game.payoff)).sparse()
    shared = math.prod(listed.batch_shape) == 1  # by all members, who then need one row
    values = listed.values if shared else listed.values.expand(*batch, -1)
    values = values.reshape(1 if shared else size, len(listed.rows))
    payoff = SparsePayoff(listed.rows, listed.columns, values, listed.shape)
    return tile_game(game.treeplexes, payoff, width, width if size > 1 else 1, source)
