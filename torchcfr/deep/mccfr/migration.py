"""Tables of format version 1, which have a column for each of the game's actions.

Such a table does not say which actions are legal, so a row moves into the `Table` only once the
game tells. A game that can look an infoset up by its key does so at once. In any other, a row moves
when an episode next visits its infoset.
"""

import numpy as np
import torch

from torchcfr.core.tree import spans
from torchcfr.deep.buffers import ProcessGroup, stack, take
from torchcfr.deep.environments import Environment
from torchcfr.deep.environments.rules import RulesEnvironment
from torchcfr.deep.mccfr.table import HEAD, Table, tag_of
from torchcfr.deep.networks import Rows

COLUMNS = ("regret", "current", "average")


class DenseTables:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._tables: dict[int, Rows] = {}  # by player, sorted by key
        self._moved: list[Rows] = []  # the infosets that other processes have yet to hear of

    def __bool__(self) -> bool:
        return bool(self._tables)

    def state(self) -> dict[str, Rows]:
        return {f"table{p}": take(rows, rows["updated"] > 0) for p, rows in self._tables.items()}

    def restore(self, state: dict[str, Rows], t: int, env: Environment) -> None:
        for player in (0, 1):
            rows = {name: column.cpu() for name, column in state.get(f"table{player}", {}).items()}
            if rows and len(keys := rows["key"].numpy()):
                self._tables[player] = {"updated": torch.full(keys.shape, t)} | rows
                if isinstance(env, RulesEnvironment):
                    legal = env.legal(keys)
                elif env.listed:
                    legal = env.observe_infosets(player, env.infosets(player, keys))[1]
                else:
                    continue
                self.move(keys, np.full(len(keys), player), legal)
                del self._tables[player]
        self._moved = []

    def move(self, keys: np.ndarray, players: np.ndarray, legal: np.ndarray) -> None:
        """Move these infosets' old rows into the table. An `updated` of 0 marks a row as moved."""
        for player, rows in self._tables.items():
            known, updated = rows["key"].numpy(), rows["updated"].numpy()
            places = known.searchsorted(keys).clip(max=len(known) - 1)
            found = (players == player) & (known[places] == keys) & (updated[places] > 0)
            places, firsts = np.unique(places[found], return_index=True)
            own, counts = (masks := legal[found][firsts]), masks.sum(1)
            starts = self._table.insert(known[places], tag_of(player, counts))
            self._table.cells[starts], updated[places] = updated[places], 0
            for column, name in enumerate(COLUMNS):
                cells = spans(starts + HEAD + column * counts, counts)
                self._table.cells[cells] = rows[name].numpy()[places][own]
            moved = {"key": known[places], "player": np.full(len(places), player), "legal": own}
            self._moved.append({name: torch.from_numpy(array) for name, array in moved.items()})

    def synchronise(self, group: ProcessGroup) -> None:
        """Move the rows that any other process has moved."""
        if self and group.size > 1:
            rows = group.gather_rows(stack(self._moved))
            self.move(*(column.numpy(force=True) for column in rows.values()))
        self._moved = []
