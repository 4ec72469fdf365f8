"""A game's size, from random plays, whichever way it is sampled."""

from torchcfr.deep.environments import Environment
from torchcfr.deep.environments.base import MOST_BYTES
from torchcfr.games.simulated.plays import random_plays, seems_larger

LARGE = 10**7  # histories. It is well above what is listed by default, since they are estimated
MEASURED_PLAYS = 10


def is_large(env: Environment) -> bool:
    return seems_larger(env, LARGE)


def episodes_at_once(env: Environment) -> int:
    """How many episodes a sample can hold in about 2 GB, if no two share a history."""
    visits = sum(int((state.player >= 0).sum()) for state, *_ in random_plays(env, MEASURED_PLAYS))
    return max(1, int(MOST_BYTES / env.visit_bytes / (1 + visits / MEASURED_PLAYS)))
