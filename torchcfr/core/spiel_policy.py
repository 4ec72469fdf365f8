"""OpenSpiel's table of a policy, also in games where an information-state string is no key."""

from collections import Counter
from collections.abc import Set
from typing import TYPE_CHECKING, Any

from open_spiel.python.policy import TabularPolicy

from torchcfr.core.labels import Listing
from torchcfr.core.spiel import with_recall

if TYPE_CHECKING:
    from torchcfr.core.policy import Policy


def tabular_policy(spiel: Any, policy: "Policy") -> TabularPolicy:
    """`Policy.to_openspiel`, for a `policy` without a batch or a symmetry."""
    game, states = policy.game, policy.game.first_states()
    listings = [Listing.of(game, player) for player in game.players]
    uses = Counter(name for own in listings for name in own.names)
    shared = {name for name, count in uses.items() if count > 1}
    plain = spiel.get_type().provides_information_state_string and not shared
    table = TabularPolicy(spiel, states=states) if plain else KeyedPolicy(spiel, shared, states)
    for player, (labels, own) in enumerate(zip(game.labels, listings, strict=True)):
        rows = own.rows(policy.strategies[player].numpy(force=True))
        for index, row in zip(own.infosets.tolist(), rows, strict=True):
            for key in (table_key(player, name, shared) for name in labels.spellings(index)):
                if key in table.state_lookup:
                    table.policy_for_key(key).put(labels.action_ids(index), [*row.values()])
    return table


def table_key(player: int, name: str, shared: Set[str]) -> str:
    return f"player {player}: {name}" if name in shared else name


class KeyedPolicy(TabularPolicy):
    """Its keys are the infosets' names, with the player before those that are `shared`."""

    def __init__(self, game: Any, shared: Set[str], states: Any) -> None:
        self.shared = shared
        super().__init__(game, states=states)

    def _state_key(self, state: Any, player: int | None) -> str:
        player = state.current_player() if player is None else player
        return table_key(player, with_recall(state).information_state_string(player), self.shared)

    def __copy__(self, copy_action_probability_array: bool = True) -> "KeyedPolicy":
        copy = KeyedPolicy.__new__(KeyedPolicy)
        copy.__dict__ = {**vars(self), **vars(super().__copy__(copy_action_probability_array))}
        return copy
