"""A game in sequence form: what a user does with one, and what a kind of game overrides."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchcfr._util.devices import convert, has_float64, parse_device, parse_dtype
from torchcfr._util.display import card
from torchcfr._util.precision import plain_methods, times_power_of_2
from torchcfr._util.transforms import all_finite, plain_numbers, plain_tensors, varies
from torchcfr.core.checks import check_labels, check_operator, check_shapes, is_built_in
from torchcfr.core.constraints import locked, refuse_frequencies, trembling
from torchcfr.core.display import game_facts
from torchcfr.core.histories import History, Terminals
from torchcfr.core.labels import Labels, find_one
from torchcfr.core.payoffs import DensePayoff, Payoff, Reaches
from torchcfr.core.spiel import pyspiel_game_of
from torchcfr.core.stored import KINDS, Order, operator_from_data, operator_to_data
from torchcfr.core.tree import Tree, constant_sum
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError

if TYPE_CHECKING:
    from torchcfr.core.subgames import PublicStates


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class Game:
    """A treeplex for each player, and a payoff.

    name: for titles and messages.
    treeplexes: each player's infosets and sequences.
    payoff: the operator that gives what each sequence earns against the others' strategies.
    labels: each player's names of infosets and actions.

    Those make a whole game. A kind of game is a subclass that knows more.
    """

    kind: ClassVar[str] = "operator"  # its name in saved files
    table_limit: ClassVar[float] = 2_000_000  # the most sequences that an export may list
    listing_limit: ClassVar[float] = 2_000_000  # the most sequences of a policy by name
    smaller: ClassVar[str] = "a smaller game"  # the remedy when it does not fit in memory
    lists_locks: ClassVar[bool] = False  # whether files list them by sequence, in a fixed order
    guide_class: ClassVar[type[Any]]  # what `guide` makes; `games.guides` sets the default

    name: str
    treeplexes: tuple[Treeplex, ...]
    payoff: Payoff
    labels: tuple[Labels, ...]
    tree: Tree | None = None  # of an enumerated game; it keeps its numbers from before `replace`
    # [players, N] each player's last sequence at each node of `tree`
    node_sequences: np.ndarray | None = None
    openspiel: str | None = None  # the string of the turn-based OpenSpiel game, if it is one
    pyspiel_game: Any = None  # that game itself, if it was given as an object
    constant_sum: float = 0.0  # if `zero_sum`, the second player earns this less the first's payoff
    # Whether the labels and the operator need no check, as in a copy or a built-in game.
    _checked: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_shapes(self)
        if not self._checked:
            if self.dtype not in (torch.float32, torch.float64):  # as matrix_game takes them
                object.__setattr__(self, "payoff", self.payoff.map(Tensor.double))
            check_labels(self)
            check_operator(self)
            object.__setattr__(self, "_checked", True)

    @property
    def players(self) -> range:
        """The players' numbers, from 0."""
        return range(len(self.treeplexes))

    @property
    def zero_sum(self) -> bool:
        """Whether it has two players, whose payoffs have a constant sum."""
        return self.payoff.zero_sum

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch of games that the payoffs hold; () for a single game."""
        return self.payoff.batch_shape

    @property
    def dtype(self) -> torch.dtype:
        """The precision of the payoffs."""
        return self.payoff.dtype

    @property
    def device(self) -> torch.device:
        """Where the payoffs are."""
        return self.payoff.device

    @property
    def num_infosets(self) -> int:
        """Of all players. Tied infosets count once."""
        return sum(
            t.num_infosets if t.ties is None else len(np.unique(t.owners[t.ties])) - 1
            for t in self.treeplexes
        )

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | str | None = None
    ) -> Self:
        """This game on another device or in another precision. Gradients flow back through it.

        device: as in torch, such as "cuda"; by default, it stays.
        dtype: float32 or float64, or its name; by default, it stays.
        """
        device = self.device if device is None else parse_device(device)
        dtype = self.dtype if dtype is None else parse_dtype(dtype)
        if (device, dtype) == (self.device, self.dtype):
            return self
        if dtype == torch.float64 and not has_float64(device):
            raise InputError(f"The {device.type} device has no float64. Use dtype=float32, or cpu.")
        return self.with_payoff(_finite(self.payoff.map(lambda t: convert(t, device, dtype))))

    def with_payoff(self, payoff: Payoff) -> Self:
        """This game with another operator of the same shape, and on its device."""
        treeplexes = tuple(treeplex.to(payoff.device) for treeplex in self.treeplexes)
        return replace(self, treeplexes=treeplexes, payoff=payoff)

    def detach(self) -> Self:
        """This game, cut from the autograd graph of its payoffs."""
        if not any(parameter.requires_grad for parameter in self.payoff.parameters):
            return self
        return replace(self, payoff=self.payoff.map(torch.Tensor.detach))

    def to_openspiel(self) -> Any:
        """The turn-based `pyspiel.Game` that this one was loaded from, without later changes."""
        return pyspiel_game_of(self)

    def terminal_histories(self) -> list[History]:
        """The actions that lead to each terminal, from left to right; (row, column) in a matrix."""
        return self._terminals().histories()

    def terminal_payoffs(self) -> Tensor:
        """[..., terminals] in the order of `terminal_histories`, or [..., rows, columns].

        Unless the game is zero-sum, a last axis has each player's.
        """
        return self._terminals().payoffs()

    def chance_probabilities(self) -> dict[History, dict[str, Tensor]]:
        """The history of each chance node -> each outcome's name -> its probability [...]."""
        return self._terminals().chance()

    def replace(
        self,
        *,
        payoffs: Mapping[Any, Any] | Callable[[History, Tensor], Any] | ArrayLike | None = None,
        chance: Mapping[Any, Any] | None = None,
    ) -> Self:
        """This game with other numbers. They may carry a leading batch, and gradients.

        payoffs: {history: payoff [...]}, a tensor like `terminal_payoffs`, or a function from each
            terminal's history and payoff to its new payoff.
        chance: {history: {outcome: probability [...]}} or {history: probabilities [..., outcomes]}.

        Two players' new payoffs make a zero-sum game if they have a constant sum and no gradient.

        >>> import torchcfr
        >>> game = torchcfr.matrix_game([[1, 0], [0, 2]], rows="ab", columns="xy")
        >>> game.replace(payoffs={("b", "y"): 5}).terminal_payoffs().tolist()
        [[1.0, 0.0], [0.0, 5.0]]
        """
        if chance is not None:
            refuse_frequencies(self.treeplexes, "Other probabilities of chance")
        game = self.with_payoff(_finite(self._terminals().replace(payoffs, chance)))
        numbers = game.payoff.parameters[0]
        if payoffs is None or game.zero_sum or len(game.players) != 2 or varies(numbers):
            return game
        with plain_tensors():
            pairs = plain_numbers(numbers).numpy(force=True).astype(float).reshape(-1, 2)
            total = constant_sum(pairs)
        return game if total is None else replace(game._as_zero_sum(), constant_sum=total)

    def lock(self, strategies: Any, player: int | None = None, *, weight: Any = 1) -> "Game":
        """This game with fixed play at some infosets, which solvers and best responses obey.

        strategies: {infoset: {action: probability}}, or a policy in any form that `score` takes.
            Actions left out share the rest freely. {(infoset, ...): {"overall": row}} fixes how
            often actions are played over those infosets. Earlier locks stay, unless None lifts one.
        player: whose part of a policy to lock, or who is meant by a name that several players use.
        weight: [...] the probability that `player` follows the policy. Chance decides that once,
            unseen by the others, so a solve gives their restricted Nash response.

        >>> import torchcfr
        >>> pennies = torchcfr.matrix_game([[1, -1], [-1, 1]], columns=["heads", "tails"])
        >>> biased = pennies.lock({"column": {"heads": 0.75, "tails": 0.25}})
        >>> round(torchcfr.solve(biased, target=1e-9).value.item(), 6)
        0.5
        """
        model = getattr(strategies, "policy", strategies)
        player = None if player is None else self.check_player(player)
        if isinstance(weight, Real) and weight == 1:
            return locked(self, model, player)
        restricted: Any = KINDS["restricted"]  # a subclass, in `games.restricted`
        return restricted.of(self.without_symmetry(), model, player, weight)

    def tremble(self, epsilon: float) -> Self:
        """This game with a probability of at least `epsilon` on every action that is not locked.

        Solvers and best responses obey it, so play is sensible at infosets that an equilibrium of
        the plain game never reaches. A new tremble replaces an earlier one, and 0 lifts it.
        """
        return replace(self, treeplexes=trembling(self, epsilon))

    def subgame(self, at: Any, policy: Any = None, *, beliefs: Any = None) -> "Game":
        """The public state `at` and all that follows it, as a game of its own.

        at: one of `public_states`, an infoset's name, a history, or a line of public actions.
        policy: the play that leads there, which gives the beliefs.
        beliefs: instead, each player's own reach [..., hands] of the state's `hands`, in any scale.

        >>> import torchcfr
        >>> kuhn = torchcfr.load_game("kuhn")
        >>> after_a_bet = kuhn.subgame("1b", torchcfr.uniform_policy(kuhn))
        >>> sorted(torchcfr.uniform_policy(after_a_bet))
        ['0b', '1b', '2b']
        """
        if (policy is None) == (beliefs is None):
            raise InputError(
                "A subgame needs the players' beliefs. Give either a policy that leads to it, or "
                "beliefs=(first, second) with a weight for each hand."
            )
        state = self.public_states().find(at)
        try:
            beliefs = beliefs if policy is None else state.beliefs(policy)
        except InputError as error:
            if not isinstance(policy, tuple | list):
                raise
            raise InputError(f"{error} If these are beliefs, write beliefs=.") from None
        return state.subgame(beliefs)

    def has_layout_of(self, other: "Game") -> bool:
        """Whether each sequence means the same in both games. Their payoffs may differ."""
        return self.players == other.players and all(
            np.array_equal(mine.blocks, theirs.blocks)
            and self.labels[player].matches(other.labels[player], mine.num_infosets)
            for player, (mine, theirs) in enumerate(
                zip(self.treeplexes, other.treeplexes, strict=True)
            )
        )

    def full_size(self) -> dict[str, int]:
        """The counts that papers give of a game."""
        tree = self.current_tree()
        nodes = np.bincount(tree.move[tree.move >= 0], minlength=len(tree.player))
        return {
            "histories": self.num_histories,
            "infosets": self.num_infosets,
            "terminals": len(tree.terminals),
            "depth": len(tree.generations),
            "largest_infoset": int(nodes[tree.player >= 0].max()),
        }

    def check_player(self, player: Any) -> int:
        """`player` as an int, if the game has that player."""
        if player not in self.players:
            *first, last = map(str, self.players)
            known = f"{', '.join(first)} or {last}" if first else last
            raise InputError(f"player must be {known}, not {player!r}.")
        return int(player)

    def require_zero_sum(self, subject: str, remedy: str) -> None:
        """Refuse any other game, saying that `subject` needs this and what to do instead."""
        if not self.zero_sum:
            count = len(self.players)
            cause = "is general-sum" if count == 2 else f"has {count} player{'s' * (count > 1)}"
            raise InputError(
                f"{subject} needs two players and a constant sum, and {self.name} {cause}. {remedy}"
            )

    def check_listing(self, remedy: str) -> None:
        """Refuse, with this `remedy`, to go through all infosets by name if they are too many."""
        if sum(self.payoff.shape) > self.listing_limit:
            raise InputError(
                f"{self.name} has {self.num_infosets:,} infosets, too many to list. {remedy}"
            )

    def find_infoset(self, name: str, player: int | None = None) -> tuple[int, list[int]]:
        """The player who has the infoset `name`, and its numbers (several if it is tied).

        player: who is meant, where several players use that name.
        """
        return find_one(self, name, player)

    # What follows is for a kind of game to override. First, its size and its structure.

    @property
    def undivided(self) -> "Game":
        """This game; or the whole game, if this is one process's share of a distributed solve."""
        return self

    @property
    def num_histories(self) -> int:
        """The number of nodes in the game's tree, whether or not they are listed."""
        return len(self.current_tree().move)

    def current_tree(self) -> Tree:
        """`tree` with the numbers that `replace` gave it, without their gradients."""
        raise InputError(
            f"{self.name} has no enumerated tree of histories, to count or to sample. Use a game "
            "in extensive form, or an exact algorithm such as pdcfr+."
        )

    def public_states(self) -> "PublicStates":
        """The game's public states: what both players know in common. A subgame begins at each."""
        raise InputError(
            f"{self.name} has no public states to search from. Use an enumerated game, a public "
            "game or hold'em, or solve this one whole."
        )

    def counterfactual_reach(self, player: int, reaches: Reaches) -> Tensor | None:
        """[..., J] how likely chance and the others play to each infoset; None if unknown."""
        treeplex, ends = self.treeplexes[player], self.payoff.terminal_reach(player, reaches)
        if ends is None:
            return None
        below = treeplex.action_values(ends, treeplex.uniform((), ends.dtype))
        return below[..., treeplex.first_sequences]

    def payoff_range(self) -> tuple[Tensor, Tensor] | None:
        """[..., 1 or players] the least and the greatest payoff, if the game can be `rescaled`."""
        return None

    def rescaled(self, offset: Tensor, exponent: Tensor | None = None) -> Self | None:
        """This game with the payoffs (u − offset [..., 1 or players]) / 2^exponent [...]."""
        first, *rest = self.payoff.parameters
        payoffs = first.unflatten(-1, (-1, offset.shape[-1])) - offset[..., None, :]
        payoffs = payoffs.flatten(-2)
        payoffs = payoffs if exponent is None else times_power_of_2(payoffs, -exponent)
        return replace(self, payoff=self.payoff.with_parameters([payoffs, *rest]))

    # Its infosets as OpenSpiel has them: numbered actions, information-state tensors and states.

    @property
    def num_actions(self) -> int:
        """How many distinct actions the game's source numbers; 0 if it does not number them."""
        return 0 if self.openspiel is None else self.to_openspiel().num_distinct_actions()

    def features(self, player: int, infosets: slice = slice(None)) -> np.ndarray:
        """[n, F] in float32, the information-state tensors of a slice of the player's infosets."""
        raise InputError(
            f"{self.name} has no information-state tensors for a network to read. Choose an "
            "OpenSpiel game that has them, such as leduc, or a tabular algorithm."
        )

    def openspiel_states(self, player: int, infosets: slice) -> Iterator[tuple[int, Any]]:
        """Each infoset's index in the slice and an OpenSpiel state in it, in any order."""
        raise InputError(f"{self.name} is not an OpenSpiel game. Give its strategies by name.")

    def first_states(self) -> dict[str, Any] | None:
        """OpenSpiel's first state in each infoset, by history; None if that needs a walk."""
        return None

    # Ways to read a policy of it, beyond one infoset at a time.

    def node(self, policy: Any, line: Any = "", member: Any = None) -> Any:
        """How `policy` plays after a `line` of public actions, in one `member` of a batch."""
        raise InputError(f"{self.name} is no hold'em spot. Use solution.strategy(infoset).")

    def guide(self, solution: Any) -> Any:
        """A `Solution` or a `Policy` of this game as linked pages of plain data."""
        return self.guide_class(self, solution)

    # Its symmetry, and its batch.

    @property
    def has_symmetry(self) -> bool:
        """Whether symmetric infosets are stored once, with the sum of their utilities.

        That is lossless for an equilibrium, but not for an entropy, a lock or an arbitrary policy.
        """
        return False

    def without_symmetry(self) -> Self:
        """The same game with every infoset stored."""
        return self

    def representatives(self, player: int) -> np.ndarray:
        """For each of the player's sequences in `without_symmetry()`, the one stored for it."""
        return np.arange(self.payoff.shape[player])

    def multiplicities(self, player: int) -> np.ndarray:
        """[S] how many sequences of `without_symmetry` each stored one stands for."""
        return np.bincount(self.representatives(player))

    def picked(self, pick: Callable[[Tensor], Tensor]) -> Self:
        """This game with some members of its batch. `pick` takes them from a parameter [..., k]."""
        return replace(self, payoff=self.payoff.map(pick)) if self.batch_shape else self

    # Its files.

    def continuing(self, old: "Game") -> Self:
        """The game in which a saved run of `old` goes on. By default, this one.

        A kind overrides it where the inputs that built `old` now build a slightly different game.
        """
        return self

    def differences(self, old: "Game") -> list[str]:
        """Why a run of `old` cannot go on in this game, as far as shows without the payoffs."""
        if self.payoff.shape != old.payoff.shape:
            was, now = (f"{g.name} ({sum(g.payoff.shape):,} sequences)" for g in (old, self))
            return [f"it was {was}, not {now}"]
        if self.batch_shape != old.batch_shape:
            return [f"its batch was {list(old.batch_shape)}, not {list(self.batch_shape)}"]
        return []

    def saved_order(self, player: int) -> Order:
        """The order of the player's sequences in a file. Saved files depend on it."""
        return [slice(None)]

    def to_data(self) -> dict[str, Any]:
        """Plain data and arrays from which `from_data` makes the game again, without its locks.

        The entry "kind" names the class that reads them.
        """
        return {"kind": Game.kind} | operator_to_data(self)

    def derived_data(self) -> dict[str, Any]:
        """More entries for a solution's file, which `from_data` would be slow to work out again."""
        return {}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Game":
        """The inverse of `to_data`. `data` also has the game's "name"."""
        return Game(data["name"], *operator_from_data(data), _checked=True)

    def _terminals(self) -> Terminals:
        raise InputError(
            f"{self.name} does not list its terminals. Build it again with other inputs instead."
        )

    def _as_zero_sum(self) -> Self:
        """This game of two players, with the first one's payoffs alone."""
        return self.with_payoff(DensePayoff(self.terminal_payoffs()[..., 0].contiguous()))

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            if is_built_in(KINDS.get(cls.kind, cls)) and not is_built_in(cls):
                raise InputError(f"torchcfr has a kind {cls.kind!r}. Give {cls.__name__} another.")
            KINDS[cls.kind] = cls

    def _repr_html_(self) -> str:
        return str(card(self.name, game_facts(self)))

    def __repr__(self) -> str:
        batch = f", batch={list(self.batch_shape)}" if self.batch_shape else ""
        return f"Game({self.name!r}, infosets={self.num_infosets:,}{batch})"


KINDS[Game.kind] = Game


def _finite(payoff: Payoff) -> Payoff:
    if not all(map(all_finite, payoff.parameters)):
        raise InputError(f"The payoffs overflow {payoff.dtype}. Scale them down, or use float64.")
    return payoff
