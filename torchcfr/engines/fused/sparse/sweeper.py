"""The tiles, workspace and threads with which a listed game is swept, and its scores."""

import math
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, cast

import numpy as np
import torch

from torchcfr._util.kernels.team import as_team, new_team
from torchcfr.compiler import programs
from torchcfr.core.game import Game
from torchcfr.core.payoffs import ListedPayoff, SparsePayoff
from torchcfr.core.state import Pair, Scores
from torchcfr.engines.base import Task
from torchcfr.engines.fused.base import THREAD_WORK, VECTOR_BYTES, scores_by
from torchcfr.engines.fused.sparse import kernels
from torchcfr.engines.fused.sparse.kernels import Space
from torchcfr.engines.fused.sparse.tiles import TiledGame, tile_game
from torchcfr.engines.fused.sparse.workspace import Seat, Workspace
from torchcfr.engines.sweeper import Sweeper

LEVEL_WORK = 1500  # a thread's positions at one level that are worth waiting for the others
ALONE = np.arange(1)  # the members of one game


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

        def run(thread: int, team: np.ndarray, seat: Seat, *rest: Any) -> None:
            given = seat.scores(upward), weights, scores
            self.workspace.score(thread, team, seat.room, seat.space, *rest, *given)

        self.share(run, 2, members)

    def share(self, run: Callable[..., None], iterations: int, members: np.ndarray) -> None:
        """Threads take groups of the `members`, or if that keeps more busy, their pieces."""
        payoffs, lanes, seat = self.tiled.payoffs, self.tiled.lanes, self.workspace.seat
        groups = -(-len(members) // lanes)
        work = iterations * len(members) * sum(self.game.payoff.shape)
        most = max(1, min(torch.get_num_threads(), work // THREAD_WORK))
        by_group = by_piece = 1
        if most > 1:
            by_group, by_piece = min(most, groups), min(most, self.most_threads)

        if by_piece > by_group or by_group == 1:
            seats = [seat(0, thread) for thread in range(max(1, by_piece))]
            return as_team(lambda k, team: run(k, team, seats[k], payoffs, members), len(seats))
        seats = [seat(space, 0) for space in range(by_group)]
        # Several turns for each thread, so that a slow core does not hold the others up.
        size = lanes * max(1, groups // (4 * by_group))
        starts = iter(range(0, len(members), size))

        def share_groups(thread: int, _: object) -> None:
            own = 0, new_team(1), seats[thread], payoffs
            for start in starts:
                run(*own, members[start : start + size])

        as_team(share_groups, by_group)

    @property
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
        """An earlier sweeper's if that is gone and had the task's rule. No two ever share one."""
        if (spare := self.tiled.spare) is None or (task and task.local):
            return Workspace(self.game, self.tiled, task)
        found = None
        with suppress(IndexError):
            found = spare.pop()
        if found and (task is None or found.programs == task.programs):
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
