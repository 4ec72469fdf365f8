"""`torchcfr boards`: one hold'em spot on many boards, each a run in a folder of its own."""

import hashlib
import io
import json
import logging
import shutil
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, redirect_stdout
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchcfr._util.display import progress_bar
from torchcfr._util.memory import available, format_bytes
from torchcfr._util.processes import in_order
from torchcfr._util.text import read_text
from torchcfr.engines.base import solve_bytes
from torchcfr.errors import InputError, check_count
from torchcfr.experiment.catalogue import build
from torchcfr.experiment.checksums import (
    find_own,
    publish_record,
    read_checksums,
    remove_stages,
)
from torchcfr.experiment.folders import (
    SOLUTION,
    holds_runs,
    locked,
    read_record,
)
from torchcfr.experiment.hydra_app import compose
from torchcfr.experiment.locks import read_locks
from torchcfr.experiment.overrides import as_overrides, key_of, one_line
from torchcfr.experiment.report.boards import summary_rows, write_boards
from torchcfr.experiment.run import Run
from torchcfr.experiment.settings import Settings, read_settings, refuse_another_run
from torchcfr.experiment.signals import Stop
from torchcfr.experiment.summary import aligned
from torchcfr.experiment.tabular import TabularJob
from torchcfr.games.holdem import Holdem
from torchcfr.games.holdem.boards import BoardReport, Boards, figures_at, read_boards
from torchcfr.games.holdem.cards import DECK, HANDS, PLAYERS, parse_cards, recolour
from torchcfr.games.holdem.flops import flop_subset
from torchcfr.games.holdem.notation import select
from torchcfr.games.holdem.places import Place, cards_of
from torchcfr.games.holdem.ranges import numbers
from torchcfr.games.limits import state_bytes

FIGURES = "figures.json"  # in a board's folder
COPIES = 3  # of the state that a run may hold at once, for auto's restarts or for its report
# The settings that change a board's figures, beside the files that they name.
DECISIVE = ("game", "algo", "iterations", "target", "dtype", "compress", "node", "outputs")

PARSER = ArgumentParser(
    prog="torchcfr boards",
    description="Solve a hold'em spot on many boards, and write boards.csv and boards.html. The "
    "same command again goes on where it stopped.",
    epilog="Example: torchcfr boards study --flops 25 game.path=spot.yaml node=check target=1",
)
PARSER.add_argument("folder", help="for the table, the page and each board's run")
PARSER.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="as with game=holdem")
_source = PARSER.add_mutually_exclusive_group(required=True)
_source.add_argument("--boards", metavar="LIST", help="with any weights: Qs7h2d,AhKh3c:2")
_source.add_argument("--file", help="with a board on each line, and any weight after it")
_source.add_argument("--flops", type=int, metavar="N", help="a weighted subset of the 1,755 flops")
PARSER.add_argument("--workers", type=int, help="by default, one for each core that memory allows")


def boards(arguments: Sequence[str]) -> int:
    """Run the command, and return the exit status."""
    args = PARSER.parse_intermixed_args(arguments)
    chosen, settings = _chosen(args), _settings(args.overrides)
    with _warning_once(), locked(Path(args.folder).expanduser()) as folder:
        if holds_runs(folder):
            raise InputError(f"{folder} holds a run or a sweep. Give the boards another folder.")
        line, any_suits = settings["node"] or "", args.flops is not None
        _check_line(line, chosen, any_suits)
        game = _largest(settings, chosen)
        place = Place.at(game.arrangement, line)
        if any_suits:
            _check_suits_alike(settings, game)
        figures = _saved(folder, settings, chosen)
        todo = [board for board in chosen if board not in figures]
        workers = max(1, min(_workers(args.workers, settings, game), len(todo)))
        sizes = {b: state_bytes(_sequences(settings, game, b), _itemsize(settings)) for b in todo}
        _check_disk(folder, sizes, workers)
        print(game.describe(), flush=True)
        remove_stages(folder)
        stop = Stop(folder, broadcasts=True)  # so that the workers save before they stop
        with stop.listening():
            failures = _solve_all(folder, settings, todo, workers, figures)
        if figures:
            missing = {board: failures.get(board) for board in chosen if board not in figures}
            print(_sum_up(folder, chosen, figures, _facts(game, place) | {"missing": missing}))
    if stop.signal:
        print("What is solved is saved. The same command goes on from there.", file=sys.stderr)
    return 128 + stop.signal if stop.signal else int(bool(failures))


def _chosen(args: Namespace) -> Boards:
    if args.flops is not None:
        return flop_subset(args.flops)
    if args.file is None:
        return read_boards(args.boards.split(","))
    lines = (line.strip().replace('"', "") for line in read_text(args.file).splitlines())
    return read_boards(
        line for line in lines if not line.lower().startswith(("#", "board", "flop"))
    )


def _settings(overrides: list[str]) -> Settings:
    for key in map(key_of, overrides):
        if key in ("game.board", "resume", "start", "launcher") or key.startswith("hydra."):
            raise InputError(f"torchcfr boards takes no {key}=. Drop it; --help has its arguments.")
    settings = compose(["game=holdem", "outputs=[report]", *overrides])
    if settings["game"]["name"] != "holdem" or "job" in settings["algo"]:
        raise InputError("torchcfr boards is for game=holdem, with an algorithm that is not deep.")
    return settings


def _on(board: str, settings: Settings) -> Settings:
    settings = deepcopy(settings) | {"progress": False}
    settings["game"]["board"] = board
    return settings


def _largest(settings: Settings, chosen: Boards) -> Holdem:
    """The spot on the board with the least symmetry. Building it also checks the settings."""
    board = min(chosen, key=lambda board: len(DECK.symmetries(parse_cards(board), (), ())))
    with as_overrides(settings):
        build(settings, "algo")
        return build(_on(board, settings), "game")


def _check_line(line: str, chosen: Boards, any_suits: bool) -> None:
    """Refuse a `line` that deals a board's card. With `any_suits`, any card may be a board's."""
    for card in cards_of(line):
        if any_suits or any(card in board for board in chosen):
            raise InputError(f"node= deals {card}. Give a list of boards that lack that card.")


def _check_suits_alike(settings: Settings, game: Holdem) -> None:
    """A flop of a subset stands for those of other suits, so nothing may tell them apart."""
    remedy = "tells suits apart. Give boards, and not --flops."
    ranges = zip(PLAYERS, map(numbers, game.payoff.ranges), strict=True)
    parts = {f"The range of {who}": weights for who, weights in ranges}
    for name in read_locks(Path(settings["locks"])) if settings["locks"] else ():
        hands, _, line = str(name).partition("/")
        if cards_of(line):
            raise InputError(f"The card in the lock {name!r} {remedy}")
        parts[f"The lock {name!r}"] = select(hands, f"the lock {name!r}")
    # A swap and a cycle generate all exchanges of suits.
    exchanges = [recolour(suits)[1] for suits in ((1, 0, 2, 3), (1, 2, 3, 0))]
    for part, weights in parts.items():
        if any((weights != weights[hands]).any() for hands in exchanges):
            raise InputError(f"{part} {remedy}")


def _sequences(settings: Settings, game: Holdem, board: str) -> int:
    """About how many sequences the spot has on `board`, after the symmetries of the suits."""
    whole = sum(game.payoff.shape) * len(game.payoff.layout.symmetries)
    if settings["locks"] or settings["game"]["symmetry"] is False:
        return whole
    hands = [np.arange(len(HANDS))] * 2
    return whole // len(DECK.symmetries(parse_cards(board), game.payoff.ranges, hands))


def _itemsize(settings: Settings) -> int:
    return 2 if settings["compress"] else 4 if settings["dtype"] == "float32" else 8


def _check_disk(folder: Path, sizes: dict[str, int], workers: int) -> None:
    """`sizes` has the bytes of each board's solution, which is written before the old one goes."""
    new = (size for board, size in sizes.items() if not (folder / board / SOLUTION).exists())
    old = (size for board, size in sizes.items() if (folder / board / SOLUTION).exists())
    needed = sum(new) + workers * max(old, default=0)
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"The solutions of {len(sizes):,} boards need about {format_bytes(needed)}, and the "
            f"disk of {folder} has {format_bytes(free)} free. Use another disk, fewer boards, "
            "fewer sizes or compress=true."
        )


def _facts(game: Holdem, place: Place) -> dict[str, Any]:
    player = place.node.player if place.node.kind == "decision" else None
    facts = {"name": game.name, "pot": game.spot.pot_worth, "line": "/".join(place.line)}
    return facts | {"player": player, "actions": place.node.actions}


def _workers(asked: int | None, settings: Settings, game: Holdem) -> int:
    """How many boards to solve at once. Several workers have a thread each, and one has all."""
    alone = settings["threads"] is not None or str(settings["device"]) != "cpu"
    if asked is not None:
        if alone and asked > 1:
            raise InputError("Each of several --workers has one CPU thread. Drop that option.")
        return check_count("--workers", asked, 1)
    sequences, fused = _sequences(settings, game, game.spot.board), settings["engine"] != "torch"
    fit = available() // (COPIES * solve_bytes(sequences, _itemsize(settings), 1, fused))
    return 1 if alone else min(torch.get_num_threads(), fit)


def _saved(folder: Path, settings: Settings, chosen: Boards) -> dict[str, BoardReport]:
    """The figures that need no more work. A board that was solved for another spot is refused."""
    figures = {}
    for board in chosen:
        if saved := read_settings(place := folder / board):
            refuse_another_run(saved, own := _on(board, settings), place)
            record = read_record(path) if (path := find_own(place / FIGURES)) else {}
            if record.get("stamp") == _stamp(place, own):
                figures[board] = record
    return figures


def _stamp(folder: Path, settings: Settings) -> str:
    """A digest of the settings, the files that they name, and the saved solution."""
    files = settings["game"]["path"], settings["locks"], settings["algo"].get("file")
    parts = [settings[key] for key in DECISIVE] + [file and read_text(file) for file in files]
    parts.append(read_checksums(folder).get(SOLUTION, [])[-1:])
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _solve_all(
    folder: Path, settings: Settings, todo: list[str], workers: int, figures: dict[str, BoardReport]
) -> dict[str, str]:
    """Add the boards that are `todo` to the `figures`. Returns why each of the others failed."""
    results, failures = in_order(partial(_solve, folder, settings), todo, workers), {}
    done, quiet = len(figures), not settings["progress"]
    bar = progress_bar("Boards", done + len(todo), initial=done, disable=quiet)
    with closing(results), bar:
        for board, result in zip(todo, results, strict=True):
            if isinstance(result, str):
                failures[board] = result
                bar.write(f"{board} failed: {result}", file=sys.stderr)
            elif result is not None:
                figures[board] = result
                bar.update()
    return failures


def _solve(study: Path, settings: Settings, board: str) -> BoardReport | str | None:
    """The board's figures, or why it failed, or None if the command was asked to stop."""
    if (stop := Stop(study)).requested:
        return None
    try:
        with locked(study / board) as folder, redirect_stdout(io.StringIO()):
            run = Run(_on(board, settings), folder)
            if (result := run.execute(stop))["status"] == "interrupted":
                return None
            assert isinstance(run.job, TabularJob)
            figures = figures_at(run.job.solver.solution(), settings["node"] or "")
            figures |= {key: result[key] for key in ("exploitability_percent_of_pot", "converged")}
            # Without a stamp, a run that its time limit ended goes on the next time.
            done = result["status"] != "time_limit"
            stamp = _stamp(folder, _on(board, settings)) if done else None
            publish_record(folder / FIGURES, {"stamp": stamp, **figures})
            return figures
    except InputError as error:
        return one_line(error)


def _sum_up(
    folder: Path, chosen: Boards, figures: dict[str, BoardReport], facts: dict[str, Any]
) -> str:
    rows = summary_rows(folder, chosen, figures)
    files, overall = write_boards(folder, rows, facts), rows[0]
    lines = {"boards": f"{len(figures):,} of {len(chosen):,}", "line": facts["line"] or "the root"}
    if overall["share"]:
        for who, equity, ev in zip(PLAYERS, overall["equity"], overall["ev"], strict=True):
            lines[who] = f"equity {equity:.1%}, EV {ev:,.4g} chips"
        for action, share in zip(facts["actions"], overall["strategy"], strict=True):
            lines[PLAYERS[facts["player"]]] += f", {action} {share:.1%}"
    lines["exploitability"] = f"at most {overall['exploitability']:.3g}% of the pot"
    if short := sum(board["converged"] is False for board in figures.values()):
        lines["exploitability"] += f"; {short:,} short of the target"
    return "\n" + aligned(lines | dict(zip(("table", "page"), map(str, files), strict=True)))


@contextmanager
def _warning_once() -> Iterator[None]:
    """Log each warning only once, though the spot's file is read again for each board."""
    log, seen = logging.getLogger("torchcfr"), set()

    def is_new(record: logging.LogRecord) -> bool:
        known = record.getMessage() in seen
        seen.add(record.getMessage())
        return not known

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)
