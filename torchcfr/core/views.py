"""The optional views of a game, which nothing in the core reads.

A kind of game offers those that it has, and the layers above ask any game for them.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from torchcfr._util.precision import plain_methods
from torchcfr.errors import InputError


@plain_methods
class Views:
    """A base of `Game`: its infosets as vectors, and a policy by public node or as pages."""

    name: str
    openspiel: str | None
    to_openspiel: Callable[..., Any]
    guide_class: ClassVar[type[Any]]  # what `guide` makes. `games.guides` sets the default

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

    def node(self, policy: Any, line: Any = "", member: Any = None) -> Any:
        """How `policy` plays after a `line` of public actions, in one `member` of a batch."""
        raise InputError(f"{self.name} is no hold'em spot. Use solution.strategy(infoset).")

    def guide(self, solution: Any) -> Any:
        """A `Solution` or a `Policy` of this game as linked pages of plain data."""
        return self.guide_class(self, solution)
