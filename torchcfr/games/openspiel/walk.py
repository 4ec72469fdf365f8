"""Enumerating an OpenSpiel game, within a budget."""

import time
from functools import partial
from typing import Any

import numpy as np
import psutil
import pyspiel
import torch

from torchcfr._util.collector import without_collector
from torchcfr._util.display import progress_bar
from torchcfr._util.inputs import check_probabilities
from torchcfr._util.memory import MemoryBudget
from torchcfr._util.spiel_walk import Part, Path, Pending, RulesError, explore, paths_of
from torchcfr.core.spiel import initial_state
from torchcfr.core.tree import CHANCE, Tree, spans
from torchcfr.errors import InputError, TooLargeError
from torchcfr.games.limits import MAX_HISTORIES, MAX_PYTHON_DEPTH, history_budget
from torchcfr.games.openspiel.estimate import Estimate
from torchcfr.games.openspiel.merging import TOLERANCE, Merger
from torchcfr.games.openspiel.opening import TURN_BASED, is_compiled, one_line, silent_stderr
from torchcfr.games.openspiel.specs import is_zero_sum
from torchcfr.games.openspiel.workers import Answer, Workers

# In histories: a part that this process walks, the one that a worker must repeat exactly, and the
# smallest game that repays starting the workers.
PART_SIZE, TRIAL_SIZE, SHARED_FROM = 300_000, 5_000, 200_000
LAYOUT_BYTES = 30  # for each history: what the sequence form adds to the tree
MEMORY_SHARE = 0.9  # of the free memory, the most that a walk may take
LESS_MEMORY = (
    "Choose smaller game parameters, or with a low max_histories, sample it with a deep algorithm."
)
# The time for probes before the walk, and their share of the time during it.
PROBE_SECONDS, PROBE_SHARE = 1.5, 0.02
DOUBTFUL_SHARE = 0.5  # while the game seems too large, but that is not yet sure


def walk(game: Any, name: str, max_histories: int | None = None, spec: str | None = None) -> Tree:
    """Enumerate a game that `open_game` returned. With its string, other processes may help."""
    try:
        return _Walk(game, name, max_histories, spec).run()
    except RulesError as error:
        raise InputError(str(error)) from None
    except pyspiel.SpielError as error:
        reason = one_line(error)
        raise InputError(f"OpenSpiel fails in {name}: {reason}. Check its parameters.") from None


class _Walk:
    def __init__(self, game: Any, name: str, max_histories: int | None, spec: str | None) -> None:
        self.game, self.name, self.spec = game, name, spec
        self.memory = MemoryBudget(name, LESS_MEMORY)
        self.budget = history_budget(max_histories)
        self.depth = MAX_PYTHON_DEPTH * max(1, (max_histories or 0) / MAX_HISTORIES)
        self.process = psutil.Process()
        self.began, self.resident = time.perf_counter(), self.process.memory_info().rss
        # A game in Python may not be what it declares, and a converted game may hold one.
        trusted = is_compiled(game) and game.get_type().short_name != TURN_BASED
        zero_sum, self.total = is_zero_sum(game), game.utility_sum() or 0.0
        checked = self.total if zero_sum and not trusted else None
        self.merger = Merger(name, game.num_players(), zero_sum, checked)
        with silent_stderr():
            self.root = initial_state(game)

    def run(self) -> Tree:
        if self.root.is_terminal():
            self.merger.pay(np.zeros(1, int), np.array([self.root.returns()], float))
        else:
            self._look_ahead()
            label, total = f"Building {self.name}", round(self.estimate.histories)
            self.bar = progress_bar(label, total, unit=" histories", unit_scale=True, delay=0.5)
            with self.bar, without_collector():  # the walk makes no cycles
                self._enumerate()
                self.bar.total = self.merger.num_nodes
        tree = self.merger.build()
        _check_chance(tree, self.name)
        if self.merger.wrong_sum is not None:
            node, payoffs = self.merger.wrong_sum
            actions = tree.action_id[tree.path(node)[-20:]].tolist()
            raise InputError(
                f"In {self.name}, the payoffs {payoffs} after the actions {actions} do not sum to "
                f"{self.total:g}, as it declares. Correct them, or declare it general-sum."
            )
        return tree

    def _look_ahead(self) -> None:
        """Probe until the game is refused, seems to fit, or would be as quickly walked."""
        with silent_stderr():
            self.estimate = estimate = Estimate(
                self.root, self.name, self.budget, self._check_depth
            )
            self._probe()
        while not estimate.exact and estimate.seconds < PROBE_SECONDS:
            # Most estimates of an unbalanced tree are low, so the first few must be far below.
            doubt = 4 if estimate.probes > 12 else 30 if estimate.probes > 5 else 1000
            if estimate.histories * doubt < self.budget or estimate.steps > self.budget / 4:
                return
            self._probe()

    def _probe(self) -> None:
        self.estimate.probe()
        if self.estimate.too_large:
            size = f"{self.estimate.histories:.1e}".replace("e+0", "e").replace("e+", "e")
            raise self._too_large(f"a sample of it suggests {size} or more")

    def _enumerate(self) -> None:
        stack: list[Pending] = [(initial_state(self.game), ())]  # the walk uses its states up
        may_share = self.spec is not None and torch.get_num_threads() > 1
        while stack:
            if may_share and self.estimate.histories > SHARED_FROM:
                stack, may_share = self._share(self._advance(stack, TRIAL_SIZE)), False
            else:
                stack = self._advance(stack, PART_SIZE)

    def _share(self, stack: list[Pending]) -> list[Pending]:
        """Let workers walk the rest, if their game is this one. Returns what is left."""
        if not stack or self.spec is None:
            return stack
        with Workers(self.spec, self.depth, torch.get_num_threads()) as workers:
            if not workers.start():
                return stack
            paths = paths_of(self.root, stack)
            part, stack = explore(stack, TRIAL_SIZE, self.name, self._check)
            self._add(part)
            if workers.explore(paths, TRIAL_SIZE) != (part, paths := paths_of(self.root, stack)):
                return stack
            for part in workers.parts(paths, self._explore_paths):
                self._add(part)
        return []

    def _advance(self, stack: list[Pending], size: int) -> list[Pending]:
        part, stack = explore(stack, size, self.name, self._check)
        self._add(part)
        return stack

    def _explore_paths(self, paths: list[Path]) -> Answer:
        part, left = explore([(self.root, p) for p in paths], PART_SIZE, self.name, self._check)
        return part, paths_of(self.root, left)

    def _add(self, part: Part) -> None:
        self.merger.add(part)
        self._check(0, self.root)

    def _check(self, unmerged: int, state: Any) -> None:
        if (count := self.merger.num_nodes + unmerged) > self.budget:
            raise self._too_large("it has more")
        self._check_depth(state)
        needed = self.process.memory_info().rss - self.resident + LAYOUT_BYTES * count
        self.memory.require(needed / MEMORY_SHARE, lambda: f"{count:,} histories")
        while self._may_probe():
            self._probe()
        self.bar.total = max(count, round(self.estimate.histories))
        self.bar.update(max(0, count - self.bar.n))

    def _may_probe(self) -> bool:
        """The first probes may have missed the bulk of the tree, and so let the walk begin."""
        estimate, elapsed = self.estimate, time.perf_counter() - self.began
        allowed = PROBE_SHARE * elapsed
        if estimate.histories > self.budget:
            allowed = PROBE_SECONDS + DOUBTFUL_SHARE * elapsed
        return estimate.seconds < allowed and not estimate.exact

    def _check_depth(self, state: Any) -> None:
        if state.move_number() > self.depth:
            raise self._too_large("its plays are too long")

    def _too_large(self, size: str) -> TooLargeError:
        return TooLargeError(
            f"{self.name} is too large for the budget of {self.budget:,} histories: {size}. Choose "
            "smaller game parameters, raise max_histories, or sample it with a deep algorithm."
        )


def _check_chance(tree: Tree, name: str) -> None:
    chance_moves = np.flatnonzero(tree.player == CHANCE)
    for start in range(0, len(chance_moves), PART_SIZE):
        moves = chance_moves[start : start + PART_SIZE]
        counts = tree.num_actions[moves]
        shares = tree.probability[spans(tree.first_edge[moves], counts)]
        totals = np.add.reduceat(shares, counts.cumsum() - counts).repeat(counts)
        where = partial(_place, tree, name, moves.repeat(counts))
        check_probabilities(shares, totals, where, TOLERANCE)


def _place(tree: Tree, name: str, moves: np.ndarray, at: int) -> str:
    history = list(tree.history(int(np.argmax(tree.move == moves[at]))))
    return f"of chance after {history[-20:]} in {name}"
