"""Hold'em on the command line: a default spot, a player's units, and one node's files."""

from pathlib import Path
from typing import Any

from torchcfr.core.game import Game
from torchcfr.errors import InputError
from torchcfr.experiment.holdem_grid import draw_grid
from torchcfr.experiment.tabular import TabularJob
from torchcfr.games.holdem import Holdem, holdem, load_spot
from torchcfr.games.holdem.places import Place
from torchcfr.results.saving import load_saved_game

DEFAULT_SPOT: dict[str, Any] = {
    "board": "Qh7h4s9c",
    "pot": 200,
    "stack": 800,
    "oop": "TT+,AJs+,KQs,A5s-A2s:0.5,AQo+,76s:0.25",
    "ip": "JJ-44,AQs-A9s,KTs+,QTs+,JTs,T9s,98s,65s,AQo:0.5",
}


def make_spot(path: str | None = None, **keys: Any) -> Holdem:
    """The spot in the file at `path`, or the default one, with the `keys` that are not None."""
    given = {key: value for key, value in keys.items() if value is not None}
    if path is None and "configuration" in given:
        raise InputError("game.configuration picks from a file. Give that as game.path too.")
    default = {} if "flops" in given else DEFAULT_SPOT
    return holdem(**default | given) if path is None else load_spot(path, **given)


class HoldemJob(TabularJob):
    exports = (*TabularJob.exports, "node.csv", "node.png")

    def unlocked_game(self) -> Game:
        game = super().unlocked_game()
        assert isinstance(game, Holdem)
        if self._checkpoint and game.spot.merge:
            return game.continuing(load_saved_game(self._checkpoint))
        return game

    def make_game(self) -> Holdem:
        game = super().make_game()
        assert isinstance(game, Holdem)
        self._game, self._line = game, self.settings.get("node") or ""
        Place.at(game.arrangement, self._line)  # refuse a bad line before the solve
        print(game.describe(), flush=True)
        return game

    def adapt_defaults(self, game: Game) -> None:
        """conf/game/holdem.yaml has the defaults of every spot."""

    def measure(self) -> dict[str, float]:
        figures = super().measure()
        units = self._game.units(figures["exploitability"])
        return figures | {f"exploitability_{unit}": amount for unit, amount in units.items()}

    def facts(self) -> dict[str, Any]:
        game = self._game
        facts = super().facts() | {"spot": game.spot.to_data(), "full_size": game.full_size()}
        return facts | ({"smaller_game": cut} if (cut := game.arrangement.shortcut) else {})

    def export(self, folder: Path) -> list[Path]:
        if self.solver.batch_shape:
            return []
        node = self._game.node(self.solution(folder), self._line)
        node.export(table := folder / "node.csv")
        draw_grid(node, picture := folder / "node.png")
        # Before the river, the whole strategy runs to millions of rows.
        whole = super().export(folder) if len(self._game.spot.streets) == 1 else []
        return [*whole, table, picture]

    def summary(self) -> dict[str, str]:
        scores = self.scores()
        oop, ip = scores.values.tolist()
        label = "value" if self._game.zero_sum else "values"
        other = f" and {ip:+,.6g} for ip" * (not self._game.zero_sum)
        spot, shortcut = self._game.spot, self._game.arrangement.shortcut
        beyond = f", beyond half the {'pot' if spot.board else 'dead chips'}" * bool(spot.pot)
        return {
            **(super().summary() if self.solver.batch_shape else {}),
            **({"smaller game": f"these figures are of hold'em {shortcut}"} if shortcut else {}),
            "exploitability": self._game.format_chips(scores.exploitability),
            label: f"{oop:+,.6g} {spot.unit} for oop{other}{beyond}",
        }
