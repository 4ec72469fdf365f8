"""Running the kernels of `traversal.py`: the memory of a pass, and its exchange under torchrun."""

from operator import is_
from typing import Any

import numpy as np
import torch

from torchcfr._util.kernels.compiler import compile_kernel, flushing_subnormals
from torchcfr._util.memory import require_memory
from torchcfr.core.treeplex import CPU
from torchcfr.deep.buffers import ProcessGroup
from torchcfr.deep.environments import Environment
from torchcfr.deep.environments.compiled_rules import CompiledRules
from torchcfr.deep.mccfr import traversal
from torchcfr.deep.mccfr.depths import Descent
from torchcfr.deep.mccfr.table import Table
from torchcfr.deep.mccfr.traversal import ACTIONS, NODE, NODES, PASSES, Workspace
from torchcfr.errors import InputError

MOST_PLACES = 2**32  # a node refers to its parent and to its actions in 32 bits
FEWER = "Lower episodes, or sample outcomes, as outcome_mccfr does."


class Sampler:
    def __init__(self, env: Environment, algo: Any, group: ProcessGroup, table: Table) -> None:
        self.env, self.algo, self.group, self.table = env, algo, group, table
        self.seed, self.progress = 0, np.zeros(3, np.int64)
        self._nodes, self._shares, self._values = np.zeros(64, NODE), np.zeros(64), np.zeros(64)
        self._work: Workspace | None = None
        self._arrays: tuple[np.ndarray, ...] = ()  # those from which `_work` was made

    def run_compiled(self, rules: CompiledRules, end: int) -> None:
        """Run some of the passes before `end`. Under torchrun, only sample one, for `learn`."""
        functions = {name.upper(): getattr(rules, name) for name in traversal.RULES}
        constants = {**rules.constants, **functions}
        finished, most = False, self.env.num_actions + 1
        while not finished:
            self._reserve(most, most, 1)
            arguments = self._workspace(), rules.tables, rules.root, end, self.group.size == 1
            kernel = compile_kernel(traversal.iterate, arguments, **constants)
            with flushing_subnormals():
                finished = kernel(*arguments)

    def sample_by_depth(self, descent: Descent) -> None:
        """Sample one pass, for `learn`."""
        first, depth = 0, next(descent)
        descend = compile_kernel(traversal.descend, (self._workspace(), depth, first))
        while True:
            while not descend(self._workspace(), depth, first):
                self._reserve(total := depth.bounds.item(-1), total, len(depth.keys))
            end = first + len(depth.players)
            if not len(children := self._nodes[end : self.progress.item(NODES)]):
                return
            first, depth = end, descent.send((children["parent"] - first, children["branch"]))

    def learn(self) -> None:
        """End a pass. Every process adds the nodes of all to its table, in the same order."""
        if self.group.size > 1:
            self._exchange()
        work = self._workspace()
        with flushing_subnormals():
            compile_kernel(traversal.learn, (work,))(work)

    @property
    def passes(self) -> int:
        return int(self.progress[PASSES])

    def _exchange(self) -> None:
        """Replace this process's nodes by those of all processes."""
        size, cells = self.progress[NODES], self.progress[ACTIONS]
        own = {"nodes": self._nodes[:size].view(np.uint8), "sizes": np.array([[size, cells]])}
        own |= {"shares": self._shares[:cells], "values": self._values[:cells]}
        # A copy, since pickling a tensor takes all the memory that it is a view of.
        every = self.group.gather_rows({name: torch.tensor(array) for name, array in own.items()})
        nodes, sizes, self._shares, self._values = (every[name].numpy(force=True) for name in own)
        self._nodes, offsets = nodes.view(NODE), (sizes.cumsum(0) - sizes).astype(np.uint32)
        self._nodes["parent"] += offsets[:, 0].repeat(sizes[:, 0])
        self._nodes["first"] += offsets[:, 1].repeat(sizes[:, 0])
        self.progress[[NODES, ACTIONS]] = sizes.sum(0)
        self.table.reserve(len(self._nodes), len(self._shares))
        work = self._workspace()
        compile_kernel(traversal.find_rows, (work, 0))(work, 0)

    def _reserve(self, nodes: int, actions: int, rows: int) -> None:
        """Make room for so many more nodes, actions and rows."""
        self._nodes = self._grown(self._nodes, self.progress[NODES] + nodes)
        self._shares = self._grown(self._shares, self.progress[ACTIONS] + actions)
        self._values = self._grown(self._values, self.progress[ACTIONS] + actions)
        self.table.reserve(rows, actions)

    def _grown(self, array: np.ndarray, needed: int) -> np.ndarray:
        if needed <= len(array):
            return array
        size, subject = max(needed, 2 * len(array)), f"One update of {self.env.name}"
        if size >= MOST_PLACES:
            raise InputError(f"{subject} passes billions of histories. {FEWER}")
        require_memory(size * array.itemsize, CPU, subject, FEWER)
        grown = np.zeros(size, array.dtype)
        grown[: len(array)] = array
        return grown

    def _workspace(self) -> Workspace:
        """The last one, unless an array has been replaced, or the seed."""
        algo, table, work = self.algo, self.table, self._work
        arrays = self._nodes, self._shares, table.index, table.cells, table.discounts.logs
        if work and work.seed == self.seed and all(map(is_, arrays, self._arrays)):
            return work
        memory = table.arrays(), self._nodes, table.scratch(self._shares, self._values)
        counts = self.env.num_players, algo.episodes, self.group.share(algo.episodes), self.seed
        exploration = float(getattr(algo, "exploration", traversal.EXTERNAL))
        work = Workspace(*memory, self.progress, *counts, exploration, float(algo.baseline))
        self._work, self._arrays = work, arrays
        return work

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_work": None}  # it holds addresses
