"""As much of a run's strategy as a page can hold, and a note on what that leaves out."""

import heapq
import math
from contextlib import suppress
from itertools import accumulate, count
from pathlib import Path
from typing import Any

import torch

from torchcfr.core.export.table import Infoset, infosets
from torchcfr.errors import InputError
from torchcfr.games.holdem import Node
from torchcfr.results.read_policy import read_infosets
from torchcfr.results.solution import Solution

# For the whole page, so that it is quick to write and to open.
MOST_INFOSETS, MOST_CHARACTERS = 10_000, 4_000_000
MOST_DECISIONS, MOST_HANDS = 160, 60_000  # in hold'em; the hands are summed over the decisions

POSITIONS = ("Out of position", "In position")


def read_strategy(folder: Path, sharing: int) -> dict[str, Any]:
    """`sharing` runs divide the page's limits."""
    if (path := folder / "solution.npz").is_file():
        solution = Solution.load(path)
        with suppress(InputError):  # a game without betting nodes is shown as a table
            return _tree(solution.node(), sharing)
        rows = list(infosets(solution.policy))
        return _table(rows, solution.game.num_infosets, sharing)
    if (path := folder / "strategy.csv").is_file():
        rows = read_infosets(path)
        return _table(rows, len(rows), sharing)
    return {"note": "This run saved no table of its strategy."}


def _table(rows: list[Infoset], total: int, sharing: int) -> dict[str, Any]:
    rows = sorted(rows, key=lambda row: -(row.reach or 0))[: MOST_INFOSETS // sharing]
    sizes = accumulate(len(row.name) + sum(len(a) + 16 for a in row.actions) for row in rows)
    table = [
        [player, name, _brief(reach), actions, [*map(_brief, shares)], [*map(_brief, values)]]
        for (player, name, reach, actions, shares, values), size in zip(rows, sizes, strict=True)
        if size <= MOST_CHARACTERS // sharing
    ]
    note = "Reach is the probability that play comes to an infoset."
    if len(table) < total:
        note += (
            f" Left out: {total - len(table):,} of {total:,} infosets. The {len(table):,} here are "
            "the likeliest. The exported strategy.csv has them all."
        )
    return {"infosets": table, "note": note}


def _tree(root: Node, sharing: int) -> dict[str, Any]:
    """The nodes street by street, the likeliest first. A branch is [label, its node's number]."""
    nodes: list[dict[str, Any]] = []
    decisions = hands = left_out = 0
    arrivals = count()
    queue: list[tuple[int, float, int, Node, list[Any]]] = [(0, 0, 0, root, ["", None])]
    while queue:
        *_, node, branch = heapq.heappop(queue)
        full = decisions >= MOST_DECISIONS // sharing or hands >= MOST_HANDS // sharing
        if full and not _is_over(node):
            left_out += 1
            continue
        branch[1], probability = len(nodes), node.probability
        entry: dict[str, Any] = {"text": _caption(node, probability), "branches": []}
        nodes.append(entry)
        steps = {} if _is_over(node) else {card: 1 / len(node.cards) for card in node.cards}
        if node.kind == "decision":
            held = node.holdings()
            figures = torch.column_stack([held.reach, held.equity, held.ev, held.strategy]).tolist()
            entry["hands"] = [
                [h, *map(_brief, f)] for h, f in zip(held.hands, figures, strict=True)
            ]
            decisions, hands = decisions + 1, hands + len(held.hands)
            steps = dict(zip(held.actions, (held.frequency @ held.strategy).tolist(), strict=True))
            entry["shares"] = [*map(_brief, steps.values())]
        for step, share in steps.items():
            entry["branches"].append(branch := [step, None])
            child = node.follow(step)
            place = len(child.board), -probability * share, next(arrivals)
            heapq.heappush(queue, (*place, child, branch))
    note = "A cell's height is its hands' reach. EV is in chips, and a fold's is 0."
    if left_out:
        note += (
            f" Left out: {left_out:,} grey branches and all that follows them. The {decisions:,} "
            "decisions here are the earliest and likeliest. solution.node(line) reads any other."
        )
    return {"holdem": nodes, "note": note}


def _is_over(node: Node) -> bool:
    """Whether no decision follows. The run-outs after an all-in would show nothing new."""
    return node.kind != "decision" and (node.kind != "deal" or 0 in node.stacks)


def _caption(node: Node, probability: float) -> str:
    deal = "All in, with cards to come" if _is_over(node) else "A card is dealt"
    ends = {"deal": deal, "fold": "The hand ends in a fold", "showdown": "Showdown"}
    event = ends[node.kind] if node.player is None else f"{POSITIONS[node.player]} acts"
    share = f"{100 * probability:.3g}%"
    return f"{event}. Board {node.board}, pot {node.pot:,}, reached in {share} of hands."


def _brief(number: float | None) -> float | None:
    return None if number is None or not math.isfinite(number) else float(f"{number:.5g}")
