"""MCCFR's learner: the row of each infoset, the choice of a traversal, and what is saved.

Shapes: I infosets, A distinct actions.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.deep.algorithm import Learner, Play
from torchcfr.deep.buffers import ProcessGroup
from torchcfr.deep.environments import Environment, InfosetBatch, OpenSpielEnvironment
from torchcfr.deep.environments.base import hash_keys
from torchcfr.deep.mccfr.depths import NOTHING, through_openspiel, through_simulator
from torchcfr.deep.mccfr.discounts import Discounts
from torchcfr.deep.mccfr.migration import DenseTables
from torchcfr.deep.mccfr.sampler import Sampler
from torchcfr.deep.mccfr.table import PLAYER_BITS, TAG_BITS, Table, tag_of
from torchcfr.deep.mccfr.traversal import PASSES, passes_of
from torchcfr.deep.networks import Rows
from torchcfr.errors import InputError
from torchcfr.games.simulated.plays import random_plays
from torchcfr.games.simulator import State
from torchcfr.minimizers import as_minimizer

EXAMPLES = 64  # random plays on which a resumed run checks that its `key` function is the same


class TableLearner(Learner):
    def __init__(self, env: Environment, algo: Any, group: ProcessGroup) -> None:
        super().__init__(env, algo, group)
        if isinstance(algo.key, str):
            raise InputError(
                "A file cannot hold the code of the saved run's key. Pass the algorithm again, "
                f"as {type(algo).__name__}(key=...)."
            )
        if env.num_players >> PLAYER_BITS or env.num_actions >> TAG_BITS - PLAYER_BITS:
            raise InputError(
                f"MCCFR takes under {2**PLAYER_BITS} players and {2 ** (TAG_BITS - PLAYER_BITS):,} "
                f"actions. Choose a smaller game than {env.name}."
            )
        self._discounts = Discounts(as_minimizer(algo.minimizer))
        self.table = Table(self._discounts, env.num_players * (algo.baseline > 0))
        self._sampler = Sampler(env, algo, group, self.table)
        self._per_iteration = passes_of(env.num_players)
        self._dense = DenseTables(self.table)
        # A user's key function runs in Python. In a listed game it can run now, for all infosets.
        self._rules = rules = env.compiled_rules() if algo.key is None or env.listed else None
        if rules and algo.key is not None:
            self._rules = rules._replace(tables=rules.tables._replace(keys=self._merged()))

    def iterate(self, t: int, most: int, seed: int) -> tuple[int, dict[str, float]]:
        sampler, each, alone = self._sampler, self._per_iteration, self.group.size == 1
        sampler.seed = hash_keys([0], [f"{seed} {self.group.rank}".encode()]).item()
        t = max(t, -(-sampler.passes // each))  # an interrupt may have left the table ahead
        while sampler.passes < t * each or sampler.passes % each:
            if sampler.passes == self._discounts.last * each:
                self._discounts.advance()
            if self._rules and not self._dense:
                sampler.run_compiled(self._rules, min(t + most - 1, self._discounts.last) * each)
                if alone:
                    continue
            elif type(self.env) is OpenSpielEnvironment and not (self.algo.key or self._dense):
                sampler.sample_by_depth(through_openspiel(self.env.spiel))
            else:
                sampler.sample_by_depth(through_simulator(self.env, self._keys_at))
            self._dense.synchronise(self.group)
            sampler.learn()
        return sampler.passes // each, {}

    def current(self, player: int, rows: Rows) -> Tensor:
        return self._read(False, player, self._with_merged_keys(player, rows))

    def average(self, player: int, rows: Rows) -> Tensor:
        return self._read(True, player, self._with_merged_keys(player, rows))

    def strategy(self, play: Play, infosets: InfosetBatch) -> np.ndarray:
        """In a game that is not listed, an infoset's row is found from a history in the infoset."""
        if infosets.state is None or self.env.listed:
            return super().strategy(play, infosets)
        own = infosets._replace(key=self._keys_at(infosets.state, infosets.key))
        return super().strategy(partial(self._read, play == self.average), own)

    def state(self) -> dict[str, Rows]:
        table, passes = self.table, self._sampler.passes
        keys, tags = table.infosets()
        actions, players = np.divmod(tags, 1 << PLAYER_BITS)
        schedule, logs = self._discounts.up_to(passes // self._per_iteration)
        arrays = {"key": keys, "player": players, "actions": actions, "rows": table.rows}
        arrays |= {"schedule": schedule, "logs": logs, "examples": self._examples()}
        numbers = {"passes": passes, "columns": table.columns, "packed": self._has_own_keys}
        saved = {name: torch.as_tensor(value) for name, value in (arrays | numbers).items()}
        return {"table": saved, **self._dense.state()}

    def restore(self, state: dict[str, Rows], t: int) -> None:
        saved = {name: value.numpy(force=True) for name, value in state.get("table", {}).items()}
        if self._has_own_keys and not saved.get("packed"):
            self._rules = None
        if (columns := saved.get("columns", 3)) != self.table.columns:
            had = "a baseline above 0" if columns > 3 else "baseline=0"
            raise InputError(f"The saved run has {had}. Resume it with that, or start a new run.")
        if not np.array_equal(saved.get("examples", ()), self._examples()):
            raise InputError(
                "The saved run merges other infosets than this key does. Resume it with its own "
                "key, or start a new run."
            )
        passes = int(saved.get("passes", t * self._per_iteration))
        self._sampler.progress[PASSES], t = passes, passes // self._per_iteration
        self._discounts.restart(t, saved.get("schedule"), saved.get("logs"))
        if passes % self._per_iteration:  # the run was interrupted within an iteration
            self._discounts.advance()
        if saved:
            self.table.load(saved["key"], tag_of(saved["player"], saved["actions"]), saved["rows"])
        self._dense.restore(state, t, self.env)

    @property
    def _has_own_keys(self) -> bool:
        """Whether the compiled rules have other keys than the environment."""
        return bool(self._rules and self._rules.keys)

    def _read(self, average: bool, player: int, rows: Rows) -> Tensor:
        keys, legal = rows["key"].numpy(force=True), rows["legal"].numpy(force=True)
        self._dense.move(keys, np.full(len(keys), player), legal)
        t, within = divmod(self._sampler.passes, self._per_iteration)
        t += player < within * self.env.num_players // self._per_iteration
        shares = np.zeros(legal.shape)
        shares[legal] = self.table.read(keys, tag_of(player, legal.sum(1)), t, average)
        return torch.from_numpy(shares).to(self.group.device)

    def _keys_at(self, state: State, keys: np.ndarray | None = None) -> np.ndarray:
        """[I] the table's keys at `state`. `keys` are the environment's, if already known."""
        players, legal = state.player.numpy(), state.legal.numpy()
        if self.algo.key is not None:
            return self._merge(players, self.env.names(state), legal)
        if self._rules and self._rules.keys:
            return self._rules.keys(state)
        keys = self.env.keys(state) if keys is None else keys
        self._dense.move(keys, players, legal)
        return keys

    def _with_merged_keys(self, player: int, rows: Rows) -> Rows:
        """The `rows`, with their keys replaced by those of a user's key function."""
        if self.algo.key is None:
            return rows
        numbers = self.env.infosets(player, rows["key"].numpy(force=True))
        names = map(self.env.bridge.game.labels[player].name, numbers.tolist())
        keys = self._merge(np.full(len(numbers), player), names, rows["legal"].numpy(force=True))
        return rows | {"key": torch.from_numpy(keys)}

    def _merged(self) -> np.ndarray:
        """[J] the keys of all infosets of a listed game."""
        bridge = self.env.bridge
        return self._merge(bridge.players.numpy(), bridge.names, bridge.legal.numpy())

    def _merge(self, players: np.ndarray, names: Iterable[str], legal: np.ndarray) -> np.ndarray:
        both = zip(map(self.algo.key, names), np.packbits(legal, 1), strict=True)
        texts = (mask.tobytes() + _canonical(result).encode() for result, mask in both)
        return hash_keys(players.tolist(), texts)

    def _examples(self) -> np.ndarray:
        """The keys that `key` gives along some plays, always the same ones."""
        if self.algo.key is None:
            return NOTHING
        states = (state[state.player >= 0] for state, *_ in random_plays(self.env, EXAMPLES))
        return np.concatenate([NOTHING, *(self._keys_at(state) for state in states if len(state))])


def _canonical(result: Any) -> str:
    """The same text for equal results of `key`, in every process."""
    result = result.item() if isinstance(result, np.generic) else result
    if isinstance(result, tuple):
        return f"({','.join(map(_canonical, result))})"
    if isinstance(result, int | float):
        return repr(int(result) if result % 1 == 0 else result)
    if isinstance(result, str | bytes):
        return repr(result)
    raise InputError(f"key returned {result!r:.80}. Return a string, a number or a tuple of them.")
