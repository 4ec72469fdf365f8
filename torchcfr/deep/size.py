"""A game's size, from random plays, whichever way it is sampled."""

from collections.abc import Mapping
from typing import Any

from torchcfr.deep.environments import Environment
from torchcfr.deep.environments.base import MOST_BYTES
from torchcfr.games.simulated.plays import random_plays, seems_larger

LARGE = 10**7  # histories. It is well above what is listed by default, since they are estimated
MEASURED_PLAYS = 10
WIDE = 2048  # features of all players together, beyond which the defaults give way to the memory


def is_large(env: Environment) -> bool:
    return seems_larger(env, LARGE)


def episodes_at_once(env: Environment) -> int:
    """How many episodes a sample can hold in about 2 GB, if no two share a history."""
    visits = sum(int((state.player >= 0).sum()) for state, *_ in random_plays(env, MEASURED_PLAYS))
    return max(1, int(MOST_BYTES / env.visit_bytes / (1 + visits / MEASURED_PLAYS)))


def within_memory(env: Environment, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """With fewer episodes and rows, if wide features would take more than a few GB."""
    if env.num_players * env.num_features <= WIDE:
        return dict(defaults)
    copies = 2 * env.num_players  # a transition has all features, before and after
    most = {"episodes": episodes_at_once(env), "capacity": MOST_BYTES // env.visit_bytes}
    lowered = {
        k: min(defaults[k], max(1, most[k] // copies)) for k in most.keys() & defaults.keys()
    }
    return dict(defaults) | lowered
