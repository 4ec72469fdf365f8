"""Which tensors of a `State` have one entry for each sequence, and so depend on the layout."""

from collections.abc import Callable, Mapping
from typing import Any


def map_state(
    state: Mapping[str, Any], sequences: Callable[[int, Any], Any], other: Callable[[Any], Any]
) -> dict[str, Any]:
    """A state's fields, with `sequences(player, array)` of those that have one entry a sequence."""
    fields: dict[str, Any] = {
        key: (sequences(0, state[key][0]), sequences(1, state[key][1]))
        for key in ("regret", "strategy", "average")
    }
    fields["extras"] = tuple(
        {key: sequences(p, value) for key, value in state["extras"][p].items()} for p in (0, 1)
    )
    fields["memory"] = {
        key: sequences(int(key[-1]), value) if key.endswith(("/0", "/1")) else other(value)
        for key, value in state["memory"].items()
    }
    return fields
