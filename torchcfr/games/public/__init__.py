"""Games with private hands and public actions, held as one block of hands for each public node."""

from torchcfr.games.public.rules import public_game

__all__ = ["public_game"]
