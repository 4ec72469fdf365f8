"""Monte Carlo CFR with tables, which grow with the infosets seen. Shapes: I infosets, A actions."""

from typing import Any

import torch
from torch import Tensor

from torchcfr.deep.buffers import Rows, merge, stack, take
from torchcfr.deep.environments import Environment
from torchcfr.deep.learner import Architecture, Learner, Seeds
from torchcfr.deep.networks import normalize
from torchcfr.deep.processes import ProcessGroup
from torchcfr.deep.sampling import advantages
from torchcfr.errors import InputError, unknown
from torchcfr.minimizers import ALGORITHMS, Minimizer

# The minimizers that are nothing but a rule for each action and a fixed schedule.
HOOKS = ("step", "start", "planned", "review", "answer")
MINIMIZERS = {
    name: kind
    for name, kind in ALGORITHMS.items()
    if all(getattr(kind, hook) is getattr(Minimizer, hook) for hook in HOOKS)
}


class TabularLearner(Learner):
    def __init__(
        self, env: Environment, algo: Any, group: ProcessGroup, network: Architecture | None = None
    ) -> None:
        super().__init__(env, algo, group)
        if network is not None:
            raise InputError(f"{algo.name} keeps tables. Drop network, or use deep_cfr.")
        if not isinstance(algo.minimizer, str) or algo.minimizer not in MINIMIZERS:
            raise unknown(f"minimizer for {algo.name}", algo.minimizer, MINIMIZERS)
        self._minimizer = MINIMIZERS[algo.minimizer]()
        # For each player, the sorted "key" [I], and [I, A] of the rest.
        self._tables = [self._blank(torch.zeros(0, dtype=torch.int64)) for _ in (0, 1)]

    def update(self, player: int, t: int, seeds: Seeds) -> dict[str, float]:
        played = self.play(player, seeds)
        # Dividing by the traverser's own sampling leaves the reach of the others.
        weights = played.visits.episodes / played.visits.reach / self.algo.episodes
        instant = self._spread(player, self.pool(played, player, advantages(played), weights))
        reach = self._spread(
            1 - player, self.pool(played, 1 - player, played.visits.strategy, weights)
        )
        times = torch.tensor(t, dtype=torch.float64, device=self.group.device)
        averaging, *coefficients = self._minimizer.schedule(times, {})
        mine, theirs = self._tables[player], self._tables[1 - player]
        mine["regret"], mine["current"] = self._minimizer.rule(
            mine["regret"], instant, *coefficients
        )
        theirs["average"] = theirs["average"] * averaging + reach
        return {}

    def current(self, player: int, rows: Rows) -> Tensor:
        return self._look_up(self._tables[player], "current", rows)

    def average(self, player: int, rows: Rows) -> Tensor:
        return self._look_up(self._tables[player], "average", rows)

    def state(self) -> dict[str, Rows]:
        return {f"table{player}": table for player, table in enumerate(self._tables)}

    def restore(self, state: dict[str, Rows], t: int) -> None:
        self._tables = [
            {name: state[group][name] for name in table} for group, table in self.state().items()
        ]

    def _look_up(self, table: Rows, column: str, rows: Rows) -> Tensor:
        weights = table[column].new_zeros(rows["legal"].shape)
        if size := len(table["key"]):
            slots = torch.searchsorted(table["key"], rows["key"]).clamp(max=size - 1)
            weights = table[column][slots] * (table["key"][slots] == rows["key"])[:, None]
        return normalize(weights, rows["legal"])

    def _spread(self, player: int, rows: Rows) -> Tensor:
        """[I, A] the weighted targets of `rows` in the player's table, which grows to hold them."""
        rows, table = merge(rows), self._tables[player]
        if len(new := rows["key"][~torch.isin(rows["key"], table["key"])]):
            table = stack([table, self._blank(new)])
            self._tables[player] = table = take(table, table["key"].argsort())
        slots = torch.searchsorted(table["key"], rows["key"])
        sums = rows["target"] * rows["weight"][:, None]
        return torch.zeros_like(table["regret"]).index_copy(0, slots, sums)

    def _blank(self, keys: Tensor) -> Rows:
        keys = keys.to(self.group.device)
        zeros = keys.new_zeros(len(keys), self.env.num_actions, dtype=torch.float64)
        return {"key": keys, "regret": zeros, "current": zeros, "average": zeros}
