"""Public games whose rules are a Python function."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from hashlib import blake2b
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.guards import has_tangents
from torchcfr._util.inputs import as_name, check_probabilities, real_tensor, show
from torchcfr._util.memory import MemoryBudget
from torchcfr._util.precision import plain_modes
from torchcfr._util.transforms import anywhere, plain_numbers, plain_tensors, varies
from torchcfr.core.game import Game
from torchcfr.core.histories import brief
from torchcfr.core.tree import CHANCE
from torchcfr.errors import InputError, common_batch
from torchcfr.games.limits import MAX_HISTORIES
from torchcfr.games.public.listed import ListedPublicGame
from torchcfr.games.python import Chance, Decision, Walk, fault_of

COPIES = 5  # arrays for each matrix: its two factors, their product, and a copy for each player


@plain_modes
def public_game(
    rules: Callable[[tuple[Any, ...]], Any],
    hands: Iterable[Iterable[Any]],
    deal: Any = None,
    *,
    name: str | None = None,
    max_histories: int = MAX_HISTORIES,
) -> Game:
    """The game in which each player holds a private hand, and all that follows is public.

    rules: says what follows a tuple of public outcomes and actions, for all hands at once: a
        `Chance`, a `Decision` or the first player's payoff. Payoffs and probabilities are numbers,
        or tensors that broadcast to [..., hands of player 0, hands of player 1].
    hands: a list for each player. An infoset's name is its hand's, a space and the `Decision`'s.
    deal: the weight of each pair of hands, as such a tensor; uniform by default.
    name: the game's; by default, that of `rules`.
    max_histories: the most public histories.

    >>> def guess(history):
    ...     if not history:
    ...         return Decision(1, "", ["low", "high"])
    ...     return torch.tensor([[-1.0], [1.0]]) * (1 if history[0] == "low" else -1)
    >>> public_game(guess, hands=(["low", "high"], ["blind"])).num_infosets
    1
    """
    names = _hand_names(hands)
    walk = _PublicWalk(names, 1.0 if deal is None else deal)
    walk.run(rules, max_histories)
    tree = walk.builder.build()
    # A layout wants the matrices with fewer terminals first.
    pairs = sorted(walk.uses, key=walk.uses.__getitem__)
    numbers = {pair: number for number, pair in enumerate(pairs)}
    return ListedPublicGame.build(
        name or str(getattr(rules, "__name__", "game")),
        tree,
        names,
        np.array([numbers[walk.ends[node]] for node in tree.terminals.tolist()]),
        np.array(pairs).T,
        walk.payoffs.flattened(walk.counts),
        walk.weights.flattened(walk.counts),
    )


class _PublicWalk(Walk):
    def __init__(self, hands: list[list[str]], deal: Any) -> None:
        super().__init__()
        self.hands, self.counts = hands, (len(hands[0]), len(hands[1]))
        self.batch: tuple[int, ...] = ()
        self.weights, self.payoffs = TableSet(), TableSet()
        self.ends: dict[int, tuple[int, int]] = {}  # by terminal: its payoff and its weight
        self.uses: Counter[tuple[int, int]] = Counter()
        self._memory = MemoryBudget(
            "Keeping the game's distinct payoffs and probabilities", "Use fewer hands or outcomes."
        )
        deal = self._table(deal, "The deal")
        deal = deal.expand(*deal.shape[:-2], *self.counts)
        total = deal.sum((-2, -1), keepdim=True)
        if anywhere(deal < 0) or anywhere(~((total > 0) & total.isfinite())):
            raise InputError("The deal is no distribution. Give weights of at least 0, not all 0.")
        self._weight_at = {0: self.weights.add(deal / total)}  # by node, until it is visited
        self._weight, self._below = 0, list[int]()  # of the node in hand, and of its outcomes

    def _visit(self, node: int, event: Any) -> Iterator[tuple[int, Any]]:
        self._weight, self._below = self._weight_at.pop(node), []
        children = list(super()._visit(node, event))
        weights = self._below or [self._weight] * len(children)
        self._weight_at.update(zip((child for child, _ in children), weights, strict=True))
        return iter(children)

    def _decision(self, decision: Decision, names: list[str]) -> int:
        name = as_name(decision.infoset)
        if decision.player not in (0, 1):
            raise self._error(f"the player is {decision.player!r}. A public game has 0 and 1.")
        if (int(decision.player), name) in self._infosets:
            raise self._error(
                f"the infoset {brief(name)} comes a second time. All actions are public, so give "
                "each history a name of its own; for hidden actions, use python_game."
            )
        return super()._decision(decision, names)

    def _chance(self, node: int, chance: Chance, names: list[str]) -> int:
        weight = self.weights.tensors[self._weight]
        if isinstance(chance.outcomes, Mapping):
            shares = self._shares(chance.outcomes, weight > 0)
            self._below = [self.weights.add(weight * share) for share in shares]
        else:
            self._below = [self.weights.add(weight / len(names))] * len(names)
        self._check_memory()
        return self.builder.add_move(CHANCE, "", names)

    def _shares(self, outcomes: Mapping[Any, Any], possible: Tensor) -> tuple[Tensor, ...]:
        """Each outcome's probability [..., H0, H1]. They must sum to 1 at the `possible` hands."""
        here = self._here()
        given = [
            self._table(v, f"The probability of {k!r} after {here}") for k, v in outcomes.items()
        ]
        possible, *given = torch.broadcast_tensors(possible, *given)
        shares = torch.stack(given)
        total = torch.where(possible, shares.sum(0), 1)

        def where(at: int) -> str:
            first, second = divmod(at, self.counts[1])
            return f"after {here} with hands {self.hands[0][first]!r} and {self.hands[1][second]!r}"

        check_probabilities((shares * possible).flatten(-2), total.flatten(-2), where)
        return (shares / total).unbind()

    def _end(self, node: int, payoff: Any) -> None:
        if payoff is None or isinstance(payoff, tuple | list):
            raise self._error(
                f"the rules return {brief(payoff)}. Return a Chance, a Decision, or the first "
                "player's payoff alone: a number, or a tensor over both players' hands."
            )
        number = self.payoffs.add(self._table(payoff, f"The payoff after {self._here()}"))
        self.ends[node] = number, self._weight
        self.uses[number, self._weight] += 1
        self._check_memory()

    def _table(self, value: Any, what: str) -> Tensor:
        tensor = table(value, self.counts, what)
        if tensor.ndim > 2:
            self.batch = common_batch({"the game so far": self.batch, what: tensor.shape[:-2]})
        return tensor

    def _check_memory(self) -> None:
        tables = len(self.payoffs.tensors) + 2 * len(self.weights.tensors)
        matrices = COPIES * len(self.uses) + tables
        self._memory.require(8 * matrices * math.prod((*self.batch, *self.counts)), self._here)


def _hand_names(hands: Any) -> list[list[str]]:
    both = list(hands) if isinstance(hands, Iterable) else []
    # A set has no order to tell the rows of a tensor by, and a string is more likely one hand.
    unordered = str | set | frozenset
    if len(both) != 2 or any(not isinstance(h, Iterable) or isinstance(h, unordered) for h in both):
        raise InputError(
            f"hands is {show(hands)}. Give a list of hands for each of the two players, as in "
            '(["J", "Q", "K"], ["J", "Q", "K"]).'
        )
    names = [[*map(as_name, own.tolist() if isinstance(own, Tensor) else own)] for own in both]
    for player, own in enumerate(names):
        if not own:
            raise InputError(f"Player {player} has no hands. Give at least one.")
        counts = Counter(own)
        for hand in own:
            starts = (hand[:at] for at, sign in enumerate(hand) if sign == " ")
            if fault := fault_of(hand):
                raise InputError(f"Among player {player}'s hands, {fault}")
            if counts[hand] > 1 or any(map(counts.get, starts)):
                raise InputError(
                    f"Player {player}'s hand {brief(hand)} repeats, or is another's name and more "
                    "after a space. Give each a name of its own."
                )
    return names


def table(value: Any, hands: tuple[int, int], what: str) -> Tensor:
    """[..., H0 or 1, H1 or 1] from a number, or from a tensor that broadcasts to the hands."""
    tensor = real_tensor(value, what).cpu()
    if tensor.ndim == 0:
        return tensor[None, None]
    fits = all(size in (1, count) for size, count in zip(tensor.shape[-2:], hands, strict=False))
    if tensor.ndim == 1 or not fits or not tensor.numel():
        raise InputError(
            f"{what} has shape {list(tensor.shape)}. Give a number, or a tensor that broadcasts to "
            f"[..., {hands[0]}, {hands[1]}] for a batch and the two players' hands. A vector needs "
            "its other axes: x[:, None] for player 0, x[None] for player 1, x[:, None, None] for a "
            "batch."
        )
    return tensor


class TableSet:
    """Numbers the tables over both hands. Equal ones without gradients share a number."""

    def __init__(self) -> None:
        self.tensors: list[Tensor] = []
        self._numbers: dict[Hashable, int] = {}

    def add(self, tensor: Tensor) -> int:
        key: Hashable = len(self.tensors)
        if not (varies(tensor) or has_tangents([tensor])):
            with plain_tensors():
                numbers = plain_numbers(tensor).contiguous().numpy()
                key = tensor.shape, blake2b(numbers.data).digest()
        if key not in self._numbers:
            self._numbers[key] = len(self.tensors)
            self.tensors.append(tensor)
        return self._numbers[key]

    def flattened(self, hands: tuple[int, int]) -> Tensor:
        """[..., tables × H0 × H1]"""
        batch = np.broadcast_shapes(*{tensor.shape[:-2] for tensor in self.tensors})
        return torch.stack([t.expand(*batch, *hands) for t in self.tensors], -3).flatten(-3)
