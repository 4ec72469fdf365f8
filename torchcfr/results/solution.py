"""The result of a solve."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.display import Markup, card, facts, note
from torchcfr._util.guards import NOT_UNROLLED, refuse_gradient
from torchcfr._util.mapped import unverified, verify
from torchcfr._util.precision import plain_methods, plain_modes, widened
from torchcfr._util.torch_private import tree_map_only
from torchcfr.core.display import first_strategies
from torchcfr.core.game import Game
from torchcfr.core.policy import Policy
from torchcfr.core.scoring import strategies_of
from torchcfr.core.state import FINISHED, Pair, State
from torchcfr.core.treeplex import Treeplex
from torchcfr.core.wide import is_wide
from torchcfr.errors import InputError
from torchcfr.minimizers import Minimizer
from torchcfr.minimizers.compression import with_strategy
from torchcfr.results.curve import Curve, NoCurveError, columns_of, members, without_repeats
from torchcfr.results.plotting.curves import draw_on, new_axes
from torchcfr.results.saving import WholeReader, load_solution, map_settings, save_solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

MOST_CURVES = 24  # that one plot can tell apart

NO_GUARANTEE = (
    "Outside two-player constant-sum games, regret minimization need not reach a Nash equilibrium, "
    "and nash_conv says how near it came. With alternating=false, the joint average approaches a "
    "coarse correlated equilibrium, and cce_gap says how near that is."
)
DEPTH_LIMITED = (
    "This game is cut at a depth limit. Its figures hold the values of the leaves fixed at the "
    "beliefs of this policy, so they are not those of the whole game, and its exploitability need "
    "not fall to 0."
)


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """What a solve returns: a policy, its scores, and the state from which the solve continues.

    `...` is the shape of the batch, and P the number of players.
    """

    game: Game  # as it was given, also after a solve in a lower precision
    algo: Minimizer
    state: State  # from which `solve(start=...)` continues
    weights: Pair  # [..., S] `policy` before it is tied and normalised
    value: Tensor  # [...] the first player's expected utility under `policy`
    gains: Tensor  # [..., P] what each player gains by a best response to it
    exploitability: Tensor  # [...] the mean of the gains: NashConv / P
    engine: str
    seconds: float  # spent iterating and evaluating, without compilation
    # The tensors that the strategies depend on without a recorded gradient.
    untracked: tuple[Tensor, ...] = field(default=(), kw_only=True)
    # Those that not every solve has: "converged", "values", "cce_gap" and the curve's.
    figures: Mapping[str, Tensor] = field(default_factory=dict, kw_only=True)

    @property
    def _state(self) -> State:
        """`state`, without reading what is still in a file."""
        return unverified(self, "state")

    @property
    def dtype(self) -> torch.dtype:
        """The precision of the solve, and of its strategies."""
        return torch.promote_types(self._state.regret[0].dtype, torch.float32)

    @property
    def values(self) -> Tensor:
        """[..., P] each player's expected utility under `policy`."""
        if self.game.zero_sum:
            return torch.stack([self.value, self.game.constant_sum - self.value], -1)
        return self.figures["values"]

    @property
    def nash_conv(self) -> Tensor:
        """[...] the sum of the gains."""
        return self.exploitability * len(self.game.players)

    @property
    def converged(self) -> Tensor | None:
        """[...] whether the target was met; None without a target."""
        return self.figures.get("converged")

    @property
    def cce_gap(self) -> Tensor | None:
        """[...] how far the joint average of the iterations is from a coarse correlated
        equilibrium: the sum of what each player gains by ignoring it.

        It is None in a zero-sum game, and under alternating updates.
        """
        return self.figures.get("cce_gap")

    @property
    def note(self) -> str | None:
        """What is guaranteed, where that is less than a Nash equilibrium."""
        if not self.game.payoff.linear:
            return DEPTH_LIMITED
        return NO_GUARANTEE if not self.game.zero_sum and len(self.game.players) > 1 else None

    @property
    def iterations(self) -> int:
        """The iterations run; for a batch, by the member that ran longest."""
        return self._state.t

    @property
    def member_iterations(self) -> Tensor:
        """[...] the iterations of each member, which stops when it meets the target."""
        total = torch.full_like(self.value, self.iterations, dtype=torch.int64)
        finished = self._state.memory.get(FINISHED)
        finished = total if finished is None else finished.to(total.device)
        return torch.where(finished > 0, finished, total)

    @property
    def curve(self) -> Curve:
        """How the solve converged, if it was run with `curve=True`."""
        if not (columns := columns_of(self.figures)):
            raise NoCurveError(
                "This solve did not record its curve. Run it with solve(..., curve=True); for a "
                "run of the command, read curve.json in its folder."
            )
        return Curve(**columns)

    @cached_property
    def policy(self) -> Policy:
        """The answer: the average strategy, unless the algorithm says otherwise."""
        return self._policy(self.weights)

    @cached_property
    def average_policy(self) -> Policy:
        return self._policy(self.state.average)

    @cached_property
    def current_policy(self) -> Policy:
        """The strategy that the next iteration would play."""
        return self._policy(with_strategy(self.state, self.game.treeplexes).strategy)

    def strategy(self, infoset: str, player: int | None = None) -> dict[str, Any]:
        """Action name -> probability at one infoset of `policy`.

        infoset: its name.
        player: whose it is, where several players use that name.
        """
        player, (index, *_) = self.game.find_infoset(infoset, player)
        treeplex = self.game.treeplexes[player]
        if treeplex.ties is not None or treeplex.frequencies or not is_wide(treeplex.blocks):
            return self.policy.strategy(infoset, player)
        # The policy is made from all the weights, which may be in a file, or fill the memory.
        own, weights = treeplex.sequences_of(index), unverified(self, "weights")[player].detach()
        verify(weights[..., own.start : own.stop : own.step])
        sequences = [0, *own]
        locks = None if treeplex.locked is None else treeplex.locked[sequences]
        blocks, parents = np.array([(0, len(sequences) - 1, 1)]), np.zeros(1, np.int64)
        alone = Treeplex(blocks, parents.copy, locked=locks, tremble=treeplex.tremble)
        shares = alone.normalize(widened(weights[..., sequences]).cpu())[..., 1:].movedim(-1, 0)
        return dict(zip(self.game.labels[player].actions(index), shares.tolist(), strict=True))

    def action_probabilities(self, state: Any, player_id: int | None = None) -> dict[int, float]:
        """Action number -> probability at an OpenSpiel state: see `Policy.action_probabilities`."""
        return self.policy.action_probabilities(state, player_id)

    def node(self, line: str | Sequence[str] = "", member: Any = None) -> Any:
        """In hold'em, the play after a line such as "check/bet 100/call/7c".

        member: an index into the batch, if there is one.
        """
        return self.game.node(self, line, member)

    def to_openspiel(self) -> Any:
        """`policy` as an OpenSpiel `TabularPolicy`."""
        return self.policy.to_openspiel()

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write `policy` by name, with reach and action values, to a .csv or .json file."""
        self.policy.export(path)

    def to_pandas(self) -> "DataFrame":
        """The table that `export` writes, with a row for each action."""
        return self.policy.to_pandas()

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Draw the `curve` on log axes.

        ax: Matplotlib's axes to draw on, beside what they hold; by default, new ones.
        label: for the legend; by default, the algorithm's name.
        """
        curve, name = self.curve, self.algo.name if label is None else str(label)
        if (count := self.value.numel()) > MOST_CURVES:
            raise InputError(
                f"A plot takes {MOST_CURVES} curves, and this batch has {count:,}. Pick some, as "
                "in solution[:5], or use curve.to_pandas()."
            )
        curves = {f"{name}{f' {list(i)}' * bool(i)}": c for i, c in members(curve).items()}
        draw_on(ax := ax or new_axes(), self.game.name, curves)
        return ax

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the game, the answer and the state to one file, which is replaced atomically."""
        save_solution(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Solution":
        """Read what `save` wrote, onto the CPU. It runs no code from the file.

        A large state that several processes saved stays in the file, and is read where it is used.
        """
        fields, figures = load_solution(path, reader := WholeReader(lazy=True))
        return (MappedSolution if reader.lazy else Solution)(*fields, figures=figures)

    def __getitem__(self, index: Any) -> "Solution":
        """Some members of a batch."""
        batch = self.value.shape
        if not batch:
            raise InputError("This solution is no batch. For an infoset, use solution.strategy().")
        index = tree_map_only(Tensor, Tensor.cpu, index)
        chosen = torch.arange(batch.numel()).reshape(batch)[index]

        def pick(tensor: Tensor) -> Tensor:
            return verify(tensor.flatten(0, len(batch) - 1), chosen.numpy())[chosen]

        return replace(
            self,
            game=self.game.picked(lambda tensor: pick(tensor.expand(*batch, -1))),
            algo=map_settings(self.algo, lambda tensor: pick(tensor.expand(batch))),
            state=replace(self._state.map(pick), t=int(pick(self.member_iterations).max())),
            weights=tuple(map(pick, unverified(self, "weights"))),
            value=pick(self.value),
            figures=without_repeats({key: pick(figure) for key, figure in self.figures.items()}),
            gains=pick(self.gains),
            exploitability=pick(self.exploitability),
        )

    def _policy(self, weights: Pair) -> Policy:
        # The game is on the CPU if the solve's device has no float64.
        treeplexes = tuple(treeplex.to(weights[0].device) for treeplex in self.game.treeplexes)
        # The result is cached, so it must not depend on the mode of its first reader.
        with torch.enable_grad():
            strategies = strategies_of(replace(self.game, treeplexes=treeplexes), weights)
            guarded = tuple(refuse_gradient(s, self.untracked, NOT_UNROLLED) for s in strategies)
        return Policy(self.game, guarded)

    def _repr_html_(self) -> str:
        return str(plain_modes(_as_card)(self))

    def __repr__(self) -> str:
        batch = list(self.value.shape)
        figures = (
            f"batch={batch}, worst exploitability={self.exploitability.max().item():.3g}"
            if batch
            else f"exploitability={self.exploitability.item():.3g}, value={self.value.item():.9g}"
        )
        run = f"{self.game.name}, {self.algo.name}, {self.iterations:,} iterations"
        if self.converged is not None and not self.converged.all():
            figures += ", target missed"
        if self.note:
            figures += ", Nash not guaranteed" if self.game.payoff.linear else ", depth-limited"
        return f"Solution({run}, {figures})"


class MappedSolution(Solution):
    """Its arrays [..., S] may be in a file still. Whoever takes them whole has them verified."""

    def __getattribute__(self, name: str) -> Any:
        found = super().__getattribute__(name)
        if name == "state":
            found.map(verify)
        elif name == "weights":
            for own in found:
                verify(own)
        return found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"state": self.state, "weights": self.weights}


def _as_card(solution: "Solution") -> Markup:
    """What a notebook shows."""
    game, batch, met = solution.game, list(solution.value.shape), solution.converged
    target = None if met is None else "met" if met.all() else "missed"
    if met is not None and batch and not met.all():
        target = f"missed by {int((~met).sum()):,} of {met.numel():,}"
    values = solution.values.unbind(-1)[: 1 if game.zero_sum else None]
    figures = {
        "batch": batch or None,
        "exploitability": _span(solution.exploitability, 3),
        "target": target,
        "value" if game.zero_sum else "values": ", ".join(_span(value, 9) for value in values),
        "CCE gap": None if solution.cce_gap is None else _span(solution.cce_gap, 3),
        "iterations": f"{solution.iterations:,}",
        "time": f"{solution.seconds:.3g} s on the {solution.engine} engine",
    }
    parts = [facts(figures), *([note(solution.note)] if solution.note else [])]
    # The policy is made from all the weights, which would take a large game's time and memory.
    if batch or sum(game.payoff.shape) > game.table_limit:
        read = "Pick a member, as in solution[0]." if batch else "Read any with strategy(infoset)."
        parts.append(note(f"{game.num_infosets:,} infosets. {read}"))
    else:
        parts += first_strategies(solution.policy)
    return card(f"{game.name}, solved by {solution.algo.name}", *parts)


def _span(figure: Tensor, digits: int) -> str:
    """The figure, or its least and greatest in a batch."""
    ends = (f"{end.item():.{digits}g}" for end in figure.detach().aminmax())
    return " to ".join(dict.fromkeys(ends))
