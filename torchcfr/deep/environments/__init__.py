"""Games as simulators of many episodes: from a tree, from rules, or from OpenSpiel's states."""

from torchcfr.deep.environments.base import Environment, InfosetBatch
from torchcfr.deep.environments.opening import as_states, infosets_in, open_environment
from torchcfr.deep.environments.unlisted import OpenSpielEnvironment

__all__ = [
    "Environment",
    "InfosetBatch",
    "OpenSpielEnvironment",
    "as_states",
    "infosets_in",
    "open_environment",
]
