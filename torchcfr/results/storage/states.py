"""Which tensors of a `State` have one entry for each sequence, and so depend on the layout."""

import re
from collections.abc import Callable, Mapping
from typing import Any


def map_state(
    state: Mapping[str, Any], sequences: Callable[[int, Any], Any], other: Callable[[Any], Any]
) -> dict[str, Any]:
    """A state's fields, with `sequences(player, array)` of those that have one entry a sequence."""
    fields: dict[str, Any] = {
        key: tuple(sequences(player, array) for player, array in enumerate(state[key]))
        for key in ("regret", "strategy", "average")
    }
    fields["extras"] = tuple(
        {key: sequences(player, value) for key, value in table.items()}
        for player, table in enumerate(state["extras"])
    )
    fields["memory"] = {
        key: sequences(int(owner[1]), value)
        if (owner := re.search(r"/(\d+)$", key))
        else other(value)
        for key, value in state["memory"].items()
    }
    return fields
