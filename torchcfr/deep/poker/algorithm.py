"""Deep CFR that samples only the public cards (Johanson et al. 2012), in a built poker.

On each board drawn, all hands and all betting are walked exactly. A row is one hand on one board,
with the targets of all the player's decisions. Shapes: W columns of a round, R rows of a round,
D decisions of one player's on all streets, A distinct actions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.memory import require_memory
from torchcfr.deep.buffers import Reservoir, as_rows, stack, take
from torchcfr.deep.deep_cfr import RegretAlgorithm, fit_discounted
from torchcfr.deep.environments.base import MOST_BYTES
from torchcfr.deep.environments.poker import PokerEnvironment
from torchcfr.deep.fitting import cross_entropy, squared_error
from torchcfr.deep.networks import Rows
from torchcfr.deep.neural import NetworkLearner
from torchcfr.deep.poker.network import class_rows, is_poker_network
from torchcfr.deep.poker.scoring import on_round, rows_of
from torchcfr.errors import InputError
from torchcfr.games.poker.rounds import Round
from torchcfr.games.public.deck import Boards

GOLDEN = (5**0.5 - 1) / 2  # steps of this size cover [0, 1) most evenly
EARLY = 0.1  # the weight of an earlier street's rows together, where the last street's have 1
GAIN = 7  # regrets are in units of the largest payoff over this, which suits Adam's steps
FLOOR = 0.01  # in those units, the most that a target lies below 0
NEGATIVE = 0.1  # the weight of an error between two negative regrets
COPIES = 200  # the most rows that a buffer has for each class
SETTLING = 40  # the time scale, in iterations, on which the policy's learning rate falls
CELL_BYTES = 60  # for each hand, board and action of a decision, with all copies


class FixedReservoir(Reservoir):
    """`capacity` rows of equal weight. New rows replace a part, by their share of all the weight.

    Few of a poker's rows are drawn twice, so merging them, which copies all, would gain nothing.
    """

    def add(self, new: Rows, keep: float, generator: np.random.Generator) -> None:
        weights = new["weight"].numpy(force=True)
        total = weights.sum() + (keep * self.rows["weight"].sum().item() if self.rows else 0)
        count = generator.binomial(self.capacity, weights.sum() / total)
        drawn = generator.choice(len(weights), count, p=weights / weights.sum())
        new = take(new, torch.from_numpy(drawn).to(new["weight"].device))
        if self.rows:
            slots = torch.from_numpy(generator.choice(self.capacity, count, replace=False))
            for name, column in self.rows.items():
                column[slots] = new[name]
        self.rows = self.rows or new
        self.rows["weight"].fill_(total / self.capacity)


@dataclass(frozen=True, kw_only=True)
class PublicDCFRPlus(RegretAlgorithm):
    """`DeepDCFRPlus` on exact counterfactual regrets. An episode is a board, with all hands."""

    name = "public_dcfr+"
    iterations = 100
    episodes: int = 12
    hidden: Sequence[int] = (128, 64)
    learning_rate: float = 3e-3
    batch_size: int = 256
    steps: int = 14
    policy_steps: int = 4
    capacity: int = 6_400_000  # the infosets of each buffer, of which a row has D
    alpha: float = 2.0

    def build(self, learner: NetworkLearner) -> None:
        if not isinstance(learner.env, PokerEnvironment):
            raise InputError(
                f"{self.name} needs a poker that is built from its rules, which {learner.env.name} "
                "is not. Build a small one with max_histories=1, or use deep_dcfr+."
            )
        super().build(learner)
        tensors = learner.env.tensors
        rows = -(-self.capacity // max(1, *map(len, tensors.decisions)))
        learner.add_buffers(
            "strategies", FixedReservoir, min(rows, COPIES * len(tensors.classes.features))
        )
        if not all(is_poker_network(m.network, learner.env.game) for m in learner.models.values()):
            raise InputError(
                f"{self.name} needs a network that answers for all of this game's decisions at "
                "once. Leave out network, and set the size of its own with hidden."
            )

    def collect(self, learner: NetworkLearner, player: int, other: int) -> tuple[Rows, Rows]:
        """Counterfactual regrets given the cards, and the other player's sequence form."""
        env, rounds = cast(PokerEnvironment, learner.env), self._rounds(learner)
        asked = [env.tensors.classes.of(round_) for round_ in rounds]

        def current(seat: int, level: int) -> np.ndarray:
            rows = rows_of(env.tensors, seat, asked[level], learner.group.device)
            return on_round(env.tensors, seat, rounds[level], learner.current(seat, rows))

        # The likeliest hand has a reach of 1, so that the strategies' targets are of that size.
        largest = (shares := env.shares(other)).max()
        reach, reaches = (shares / largest)[None].astype(np.float32), []
        for level, round_ in enumerate(rounds):
            reaches.append(reach := round_.reach(other, current(other, level), reach))
        values = [round_.settle(player, own) for round_, own in zip(rounds, reaches, strict=True)]
        for level, round_ in reversed([*enumerate(rounds)]):
            round_.regret(player, values[level], current(player, level))
            if level:
                round_.pass_up(player, values[level], values[level - 1])
            chances = round_.boards.chances[round_.board]
            values[level] *= (GAIN * largest / env.scale / chances).astype(np.float32)
        if not np.isfinite(values[0]).all():
            raise InputError(f"{self.name} diverged. Lower the learning rate.")
        both = (player, values), (other, reaches)
        regrets, strategies = (self._rows(learner, rounds, asked, *each) for each in both)
        return regrets, strategies

    def fit_regrets(self, learner: NetworkLearner, player: int, rows: Rows) -> None:
        fit_discounted(learner, f"regret{player}", rows, self.alpha, self.steps)

    def loss(self, learner: NetworkLearner, outputs: Tensor, rows: Rows) -> Tensor:
        """Only positive regrets are kept, so the network need not learn how bad a bad action is."""
        target = rows["target"].clamp(min=-FLOOR)
        factors = outputs.detach().maximum(target).sign().clamp(min=NEGATIVE**0.5)
        return squared_error(outputs, {"target": target, "legal": rows["legal"] * factors})

    def fit_average(self, learner: NetworkLearner, player: int, rows: Rows) -> None:
        """The average moves less and less, and so do the steps towards it."""
        rate = (2.5 + learner.t / SETTLING) ** -0.5
        learner.fit(f"policy{player}", rows, self.policy_steps, cross_entropy, rate=rate)

    def _rounds(self, learner: NetworkLearner) -> list[Round]:
        """This process's boards. They are spread evenly, within an iteration and over the run."""
        env, group = cast(PokerEnvironment, learner.env), learner.group
        tree, streets, count = env.tensors.tree, env.boards, self.episodes
        cells = env.tensors.legal.size * len(tree.layout.hands[0]) * min(count, len(streets[-1][0]))
        if (size := CELL_BYTES * cells) > MOST_BYTES:
            require_memory(size, "cpu", f"A sample of {count:,} boards", "Lower episodes.")
        bounds = streets[-1].chances.cumsum()
        places = np.arange(group.rank, count, group.size) + learner.t * GOLDEN % 1
        drawn = [bounds[:-1].searchsorted(places * bounds[-1] / count, side="right")]
        for boards in streets[:0:-1]:
            drawn.insert(0, boards.parents[drawn[0]])
        rounds, before = list[Round](), np.zeros(1, int)
        for level, (boards, own) in enumerate(zip(streets, drawn, strict=True)):
            own, counts = np.unique(own, return_counts=True)
            chances = counts / len(places) * boards.chances.sum()
            parents, symmetries = before.searchsorted(boards.parents[own]), boards.symmetries
            sampled = Boards(boards.cards[own], parents, chances, [symmetries[k] for k in own])
            rounds.append(Round(tree, level, sampled, *rounds[-1:]))
            before = own
        return rounds

    def _rows(
        self,
        learner: NetworkLearner,
        rounds: list[Round],
        classes: list[np.ndarray],
        player: int,
        tables: list[np.ndarray],
    ) -> Rows:
        """Training rows: as many columns of the `tables` [R, W] as one fit reads, by chance."""
        tensors, parts = cast(PokerEnvironment, learner.env).tensors, []
        share = learner.group.share(self.episodes) / self.episodes
        size = share * self.steps * self.batch_size
        for round_, own, table in zip(rounds, classes, tables, strict=True):
            weight, chances = (
                1 if round_ is rounds[-1] else EARLY,
                round_.boards.chances[round_.board],
            )
            bounds = (chances * round_.copies).cumsum()
            drawn = bounds / bounds[-1] * size * weight + learner.seeds.own.random()
            counts = np.diff(drawn // 1, prepend=0)
            kept, span = np.flatnonzero(counts), tensors.span(player, round_)
            target = np.zeros((tensors.actions, len(tensors.decisions[player]), len(kept)), "f")
            table, legal = table[:, kept], np.zeros(target.shape[:2], bool)
            for number, node in enumerate(round_.decisions(player), span.start):
                for child in node.children:
                    target[child.move, number] = table[child.rows[player]]
                    legal[child.move, number] = True
            # [n, D, A], but with the decisions side by side in memory, as the network has them
            target = np.ascontiguousarray(target.transpose(2, 0, 1)).transpose(0, 2, 1)
            legal = np.tile(legal, (len(kept), 1, 1)).transpose(0, 2, 1)
            features = class_rows(own[kept], player).numpy()
            columns = {"key": own[kept].astype(np.int64), "features": features, "legal": legal}
            parts.append(as_rows(counts[kept], target=target, **columns))
        return learner.group.gather_rows(stack(parts))
