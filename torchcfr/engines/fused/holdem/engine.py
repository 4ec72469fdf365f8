"""The fused engine for games of cards, such as hold'em: the boards traversal."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.kernels.compiler import compile_kernel, flushing_subnormals
from torchcfr._util.kernels.simd import converts_halves
from torchcfr._util.kernels.stored import as_array
from torchcfr._util.kernels.threads import new_barrier, together
from torchcfr.compiler import programs
from torchcfr.compiler.llvm import CallingConvention, Port, Routine, bind, render
from torchcfr.compiler.tracing import Program, setting_of
from torchcfr.core.game import Game
from torchcfr.core.scoring import reaches_of
from torchcfr.core.state import Pair, Scores, State
from torchcfr.engines.base import Task, most_actions, payoff_obstacle
from torchcfr.engines.fused.base import THREAD_WORK, FusedEngine, locks_of
from torchcfr.engines.fused.holdem import kernels
from torchcfr.engines.fused.holdem.borders import Borders
from torchcfr.engines.fused.holdem.kernels import Work
from torchcfr.engines.fused.holdem.traversal import FINISH, traversal_of
from torchcfr.errors import InputError
from torchcfr.games.public.bordered import BorderedPayoff, border_of, cards_of
from torchcfr.games.public.ranked import RankedPayoff
from torchcfr.games.public.shares import SharePayoff
from torchcfr.minimizers import BUILTIN
from torchcfr.minimizers.compression import COMPRESSED, compressed
from torchcfr.minimizers.infoset import STATE, Setting

PLAYERS = np.arange(2)
ONCE = np.zeros((1, 1))  # the schedule of a pass that updates nothing
FEWEST_MATCHED = 2**18  # sequences; with fewer, the compiled loop is worth more than the memory
MOST_BOUND = 8  # the updates, and the scores of each strategy that may be the answer
ROUNDED = "rounded"  # the strategy in float32, on its way from the weights to the reach
# (member, thread) -> the routines, bound to the member's arrays and the thread's tables
Binding = Callable[[int, int], np.ndarray]
# Runs a kernel on one member, given a binding and its arguments from `turns` on. It returns the
# tables in which the last pass ended.
Run = Callable[..., Work]

_kernels: dict[Any, Any] = {}  # by their constants


class HoldemEngine(FusedEngine):
    compresses = rounds = True
    schedules_members = False

    def __init__(self, task: Task, only_scores: bool = False, rounded: bool = False) -> None:
        """If `rounded`, it scores the strategies that the weights give in float32."""
        super().__init__(task)
        if task.compress and not (self.game.zero_sum or self.minimizer.alternating):
            raise InputError(
                "With rake or ICM, simultaneous updates keep a joint average, which 16 bits cannot "
                "certify. Leave out compress or alternating=false."
            )
        given, shape = self.game.payoff, (*self.batch, 2, -1)
        border, layout = border_of(given), cast(RankedPayoff, cards_of(given)).layout
        deals = map(torch.broadcast_tensors, border.shares, border.scales)
        self._deals = [
            torch.stack(deal, -2).expand(shape).reshape(self._size, 2, -1).numpy().copy()
            for deal in deals
        ]
        self._dtype = self._deals[0].dtype.name
        # Of a game that is spread over processes.
        self._division = given.division if isinstance(given, SharePayoff) else None
        self._traversal = order = traversal_of(layout, self._deals[0].dtype, self._division)
        self._borders = None
        if isinstance(given, BorderedPayoff):
            self._borders = Borders(self.game, self.batch, border, layout, order.trees, order.width)
        self._actions, self._locks = most_actions(self.game), list(map(locks_of, self.treeplexes))
        self._tables: list[tuple[np.ndarray, ...]] = []  # for each thread, made when needed
        self._sums: dict[tuple[int, int], np.ndarray] = {}  # by a group's first thread and size
        self._bound: dict[Any, Any] = {}  # the latest bindings, by their routines and arrays
        self._task, self._rounded, self._scorers = task, rounded, dict[np.dtype, list[Routine]]()

        updates = [] if only_scores else task.updates(from_reach=True)
        self._reads = {name for update in updates for name in update.reads}
        # Where nothing reads the values, nothing is passed up to them, and they stay the utility.
        apart = ["utility"] * (self._reads >= {"utility", "values"})
        self._inputs = ["values", *apart, *programs.passed_up(updates)]
        self._score = self._compile(ONCE[0], ONCE, SCORING=True)
        self._turns = np.arange(len(updates))
        self._matching = bool(updates) and self.matches(task)
        if updates:
            self._compile_updates(updates)

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        narrow = task.game.dtype == torch.float32 and converts_halves()
        if task.compress and not (narrow and _is_plain(task)):
            return "cannot compress this state"
        payoff = cards_of(task.game.undivided.payoff)
        return super().obstacle(task) or payoff_obstacle(payoff, RankedPayoff, "deal")

    @classmethod
    def matches(cls, task: Task) -> bool:
        algo, large = task.minimizer, sum(task.game.undivided.payoff.shape) >= FEWEST_MATCHED
        # A user's own hooks may read the strategy.
        wanted = task.compress or (large and type(algo) in BUILTIN)
        return wanted and algo.alternating and _is_plain(task) and programs.plays_regrets(task.rule)

    def advance(self, state: State, schedule: Tensor) -> State:
        state = replace(state, strategy=()) if self._matching else state
        state = compressed(state) if self._task.compress else state
        if not self._matching:
            return super().advance(state, schedule)
        # The average has the strategy's type, and stands in for it. Nothing reads it as one.
        state = super().advance(replace(state, strategy=state.average), schedule)
        return replace(state, strategy=())

    def precise(self, exact: Game) -> Callable[[Pair], Scores]:
        self._drop_tables()
        task = Task(exact, self.minimizer, self.batch)
        scorer = HoldemEngine(task, only_scores=True, rounded=True)

        def score(weights: Pair) -> Scores:
            # A river's tables are as large as its state, so only one engine at a time has any.
            self._drop_tables()
            scores = scorer.score(weights)
            scorer._drop_tables()
            return scores

        return score

    def hand_values(self, weights: Pair) -> Pair:
        """[..., H] what each hand's best response to `weights` wins, over the opponent's shares."""
        binding = self._bind_weights([self._rows(own.contiguous()) for own in weights])
        found = [np.zeros_like(deal[:, kernels.SCALE]) for deal in self._deals]
        sides = cast(RankedPayoff, self.game.payoff).layout.streets[0].sides

        def respond(member: int, run: Run) -> None:
            outputs = np.zeros(2 * self._traversal.boards), np.zeros(2)
            for player, side in enumerate(sides):
                work = run(self._score, binding, PLAYERS[player:][:1], outputs, outputs, ONCE)
                (columns,), scales = side.columns, self._deals[player][member, kernels.SCALE]
                copies = np.bincount(columns)[columns]
                found[player][member] = work.values[0, columns] / (scales * copies)

        self._share(respond, 2)
        return tuple(torch.from_numpy(own).reshape(*self.batch, -1) for own in found)

    def sweep_up(
        self, weights: Pair, program: Callable[[Setting], Program], players: Sequence[int]
    ) -> list[dict[str, Tensor]]:
        """Run a program up the infosets of these `players`, under the strategies of `weights`.

        Each player's result has the program's outputs [..., S], and the "strategy" if another
        player has faced it. At the empty sequence, "action values" has the whole game's.
        """
        sides, given = list(map(setting_of, self.treeplexes)), self._rows(weights[0]).dtype.name
        steps = [*map(program, sides), *(programs.sequence_form(side, True) for side in sides)]
        names = {"strategy", *(name for name, _ in steps[0].outputs)} - {programs.EXPECTED}
        found = [
            {name: np.empty((self._size, size), self._dtype) for name in names}
            for size in self.game.payoff.shape
        ]
        arrays = [out | {"weights": self._rows(w)} for out, w in zip(found, weights, strict=True)]
        binding = self._bind([self._render(own, {"weights": given}) for own in steps], arrays)

        def sweep(member: int, run: Run) -> None:
            _, roots = outputs = np.zeros(2 * self._traversal.boards), np.zeros(2)
            run(self._score, binding, np.array(players), outputs, outputs, ONCE)
            for (out, root), name in product(zip(found, roots, strict=True), names):
                out[name][member, 0] = root if name == "action values" else 1

        self._share(sweep, 2)
        self._bound.clear()  # its key is the address of a list that is gone
        return [
            {k: torch.from_numpy(v).view(*self.batch, -1) for k, v in out.items()} for out in found
        ]

    def _iterate(self, states: Any, schedule: np.ndarray) -> None:
        arrays = [dict(zip([*STATE, *self._kept], state, strict=True)) for state in states]
        if others := "counterfactual_reach" in self._reads:
            for own in arrays:
                own["counterfactual_reach"] = np.empty_like(own["regret"])
        binding, turns = self._bind(self._updates, arrays), self._turns

        def play(turns: np.ndarray, faced: Any, rows: np.ndarray, member: int, run: Run) -> None:
            strategies = tuple(own[member] for own in faced)
            averages = tuple(own["average"][member] for own in arrays)
            own_rows = np.array(rows[..., member % rows.shape[-1]], order="C")
            run(self._advance, binding, turns, strategies, averages, own_rows)

        latest = [own["strategy"] for own in arrays]
        if self.minimizer.alternating and not others:
            return self._share(partial(play, turns, latest, schedule), len(schedule))
        for rows, pair in product(schedule[:, None], turns.reshape(-1, 2)):
            faced = latest if self.minimizer.alternating else [latest[0].copy(), latest[1]]
            for player, own in enumerate(arrays):
                if others:
                    own["counterfactual_reach"][:] = self._counterfactual_reach(player, faced)
                self._share(partial(play, pair[player:][:1], faced, rows), 1)

    def _counterfactual_reach(self, player: int, strategies: Sequence[np.ndarray]) -> np.ndarray:
        tensors = tuple(torch.from_numpy(own).view(*self.batch, -1) for own in strategies)
        return self._rows(self._task.reach(player, reaches_of(self.game, tensors)))

    def _evaluate(self, weights: Any, scores: np.ndarray) -> None:
        binding = self._bind_weights(weights)

        def evaluate(member: int, run: Run) -> None:
            earned, _ = outputs = np.zeros(2 * self._traversal.boards), scores[member, -2:]
            run(self._score, binding, PLAYERS, outputs, outputs, ONCE)
            valued = earned.reshape(-1, 2).T[: scores.shape[1] - 2]
            sums = np.column_stack([np.bincount(self._traversal.deals, own) for own in valued])
            later = self._division.by_deal(sums[1:]) if self._division else sums[1:]
            scores[member, :-2] = sums[0] + later.sum(0)

        self._share(evaluate, 2)

    def _is_small(self) -> bool:
        lean = self._task.compress or self._matching
        in_python = lean or self._division or not self.minimizer.alternating
        return not in_python and min(torch.get_num_threads(), self._traversal.parts) < 2

    def fixed(self) -> tuple[Any, ...]:
        self._make_tables(1)
        if (0, 1) not in self._sums:
            self._sums[0, 1] = self._traversal.sums(1, len(self._inputs))
        return *self._fixed(0, 0), self._sums[0, 1], self._traversal.steps(0, 1), new_barrier(1)

    def iteration(self, states: Any) -> tuple[Any, ...]:
        arrays = [dict(zip(STATE, state, strict=True)) for state in states]
        given = (tuple(own[name][0] for own in arrays) for name in ("strategy", "average"))
        return self._bind(self._updates, arrays)(0, 0), PLAYERS, "utility" in self._inputs, *given

    def evaluation(self, weights: Any, scores: np.ndarray) -> tuple[Any, ...]:
        outputs = np.zeros(2 * self._traversal.boards), scores[0, -2:]
        return self._bind_weights(weights)(0, 0), PLAYERS, False, outputs, outputs, ONCE

    def _compile_updates(self, updates: list[Program]) -> None:
        task, blank = self._task, torch.zeros(1, dtype=self.game.dtype)
        stored = {
            k: as_array(blank.to(v) if task.compress else blank) for k, v in COMPRESSED.items()
        }
        if self._matching:
            updates += [programs.extension(setting) for setting in task.settings]
            updates = list(map(programs.matching, updates, 2 * task.settings))
        dtypes = {name: array.dtype.name for name, array in stored.items() if task.compress}
        self._updates = [self._render(update, dtypes) for update in updates]
        schedule = as_array(blank)[None]
        self._advance = self._compile(stored["strategy"], schedule, MATCHING=self._matching)
        self._scorer(stored["strategy"].dtype)

    def _scorer(self, given: np.dtype) -> list[Routine]:
        """The routines that score weights of this type."""
        if given not in self._scorers:
            sides, dtypes = list(map(setting_of, self.treeplexes)), {"weights": given.name}
            routines = [self._render(programs.best_response(side), {}) for side in sides]
            if self._rounded:
                first = self._render(programs.strategy(Setting()), dtypes | {"strategy": ROUNDED})
                routines, dtypes = [*routines, first, first], {"weights": ROUNDED}
            routines += [self._render(programs.sequence_form(side), dtypes) for side in sides]
            self._scorers[given] = routines
        return self._scorers[given]

    def _render(self, program: Program, dtypes: Mapping[str, str]) -> Routine:
        form = self._dtype, self._traversal.width, tuple(self._inputs)
        return _render(program, *form, tuple(dtypes.items()))

    def _bind_weights(self, weights: Sequence[np.ndarray]) -> Binding:
        return self._bind(self._scorer(weights[0].dtype), [{"weights": w} for w in weights])

    def _bind(self, routines: list[Routine], arrays: Sequence[Mapping[str, np.ndarray]]) -> Binding:
        """`arrays` are each player's, [B, S]."""
        trembles = [own.tremble for own in self.treeplexes]
        # A solve scores and advances the same arrays again and again, and a small river feels it.
        key = id(routines), *(array.ctypes.data for own in arrays for array in own.values())
        if key not in self._bound and len(self._bound) == MOST_BOUND:
            self._bound.clear()
        known = self._bound.setdefault(key, {})

        def bound(member: int, thread: int) -> np.ndarray:
            if (member, thread) not in known:
                work, players = Work(*self._tables[thread]), []
                below = {"utility": work.values[0]}
                below |= zip(self._inputs, work.values, strict=True)
                below |= {programs.ABOVE + name: table for name, table in below.items()}
                for own, lock, reach in zip(arrays, self._locks, work.reach, strict=True):
                    players.append({name: array[member] for name, array in own.items()})
                    players[-1].update(below, lock=lock, reach=reach, sequences=reach)
                known[member, thread] = bind(routines, players, trembles, self._actions)
            return known[member, thread]

        return bound

    def _compile(self, stored: np.ndarray, schedule: np.ndarray, **constants: Any) -> Any:
        """For strategies and outputs like `stored`."""
        order = self._traversal
        constants |= {"WIDTH": order.width, "HALF": 2 * order.width, "LANES": 4 * order.width}
        constants |= {"BORDERED": self._borders is not None}
        constants |= {"DTYPE": self._deals[0].dtype.char, "GIVEN": stored.dtype.char}
        if (key := tuple(constants.items())) not in _kernels:  # a river would feel the examples
            given = PLAYERS[None], PLAYERS, True, (stored,) * 2, (stored,) * 2, schedule
            _kernels[key] = compile_kernel(kernels.traverse, (*self.fixed(), *given), **constants)
        return _kernels[key]

    def _rows(self, tensor: Tensor) -> np.ndarray:
        return as_array(tensor).reshape(self._size, -1)

    def _share(self, job: Callable[[int, Run], None], iterations: int) -> None:
        """Do a job for each active member. Threads share the members, or else each one's boards."""
        members = self._members().tolist()
        work, most = iterations * sum(self.game.payoff.shape), torch.get_num_threads()
        by_member = min(most, len(members), len(members) * work // THREAD_WORK)
        if self._division:  # all processes go through the members in step, and a pass at a time
            by_member, work = 0, 2 * sum(self.game.payoff.shape)
        by_board = min(most, self._traversal.parts, work // THREAD_WORK)
        threads = max(1, by_member, by_board)
        self._make_tables(threads)
        groups, size = (1, threads) if by_board > by_member else (threads, 1)

        def take(group: int, _: np.ndarray) -> None:
            for member in members[group::groups]:
                job(member, partial(self._run, member, group, size))

        together(take, groups)

    def _run(
        self, member: int, first: int, threads: int, kernel: Any, binding: Binding, *arguments: Any
    ) -> Work:
        """Run a kernel on these many threads, with the tables from the `first` on."""
        if (sums := self._sums.get((first, threads))) is None:
            sums = self._sums[first, threads] = self._traversal.sums(threads, len(self._inputs))
        turns, *arrays, schedule = arguments

        def take(given: Any, steps: np.ndarray | None, thread: int, barrier: np.ndarray) -> None:
            steps = self._traversal.steps(thread, threads) if steps is None else steps
            fixed = *self._fixed(member, first + thread), sums, steps, barrier
            routines, utility = binding(member, first + thread), "utility" in self._inputs
            with flushing_subnormals():
                kernel(*fixed, routines, given[0], utility, *arrays, given[1])

        if self._division is None:
            together(partial(take, (turns, schedule), None), threads)
            return Work(*self._tables[first])
        # Processes meet where threads do: between the boards and the way up through the trunk.
        for row, turn in product(schedule[:, None], turns[:, None]):
            together(partial(take, (turn, row), None), threads)
            with flushing_subnormals():
                self._traversal.add_up(sums, threads, turn[0] % 2, self._division)
            together(partial(take, (turn, row), FINISH), 1)
        return Work(*self._tables[first])

    def _make_tables(self, threads: int) -> None:
        while len(self._tables) < threads:
            room = self._borders.room if self._borders else 0
            self._tables.append(tuple(self._traversal.work(len(self._inputs), room)))

    def _drop_tables(self) -> None:
        self._tables, self._sums, self._bound = [], {}, {}

    def _fixed(self, member: int, thread: int) -> tuple[Any, ...]:
        """A kernel's first arguments."""
        deal = self._deals[0][member], self._deals[1][member]
        if self._borders is None:
            return self._traversal.trees, self._tables[thread], deal, ()
        return self._borders.trees, self._tables[thread], deal, self._borders.members[member]


def _is_plain(task: Task) -> bool:
    trembles = any(setting.trembles for setting in task.settings)
    return not (task.local or trembles or isinstance(task.game.payoff, BorderedPayoff))


@cache
def _render(
    program: Program,
    dtype: str,
    width: int,
    inputs: tuple[str, ...],
    stored: tuple[tuple[str, str], ...],
) -> Routine:
    """`stored` says how arrays [S] hold their numbers, if not in the engine's `dtype`."""
    dtypes = dict(stored, lock="float64")

    def port(name: str) -> Port:
        if name.startswith(programs.ABOVE):  # masked, since values must stay 0 past the end
            return Port(dtype, kernels.BEFORE, adds=True)
        if name == "reach":
            return Port(dtype, kernels.BEFORE, padded=True)
        if name in (*inputs, "utility", "sequences") or dtypes.get(name) == ROUNDED:
            return Port(dtype, kernels.FIRST, kernels.PITCH, padded=True)
        place = dtypes.get(name, dtype), kernels.SEQUENCE, kernels.STRIDE
        return Port(*place, shifted=True, streamed=True)

    arithmetic = "float32" if dtypes.get("strategy") == ROUNDED else dtype
    convention = CallingConvention(
        arithmetic, width, kernels.PITCH + 1, kernels.ACTIONS, None, None
    )
    routine = render(program, convention, port)
    names = ("sequences" if dtypes.get(name) == ROUNDED else name for name in routine.names)
    return routine._replace(names=tuple(names))
