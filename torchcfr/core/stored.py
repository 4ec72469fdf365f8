"""What a file holds of a game whose payoff is code: its layout, its names and a probe."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchcfr.core.labels import Labels, ListedLabels
from torchcfr.core.payoffs import Payoff
from torchcfr.core.payoffs.saved import SavedPayoff
from torchcfr.core.treeplex import Treeplex

if TYPE_CHECKING:
    from torchcfr.core.game import Game


def operator_to_data(game: "Game") -> dict[str, Any]:
    players = [
        {"blocks": plex.blocks, "parents": plex.find_parents(), "ties": plex.ties}
        | {"names": [*map(labels.name, range(plex.num_infosets))]}
        | {"actions": [*map(labels.actions, range(plex.num_infosets))]}
        for plex, labels in zip(game.treeplexes, game.labels, strict=True)
    ]
    data = {"players": players, "probe": game.payoff.probe(), "zero_sum": game.zero_sum}
    return data | ({} if game.payoff.linear else {"linear": False})


def operator_from_data(
    data: Mapping[str, Any],
) -> tuple[tuple[Treeplex, ...], Payoff, tuple[Labels, ...]]:
    sides = data["players"]
    plexes = tuple(
        Treeplex(s["blocks"], partial(np.asarray, s["parents"]), s["ties"]) for s in sides
    )
    labels = tuple(ListedLabels(side["names"], side["actions"]) for side in sides)
    shape = tuple(treeplex.num_sequences for treeplex in plexes)
    probe = torch.from_numpy(data["probe"])
    payoff = SavedPayoff(probe, shape, data["zero_sum"], data.get("linear", True))
    return plexes, payoff, labels
