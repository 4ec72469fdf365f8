"""A spot's pages, against its nodes."""

import base64

import numpy as np
import pytest
import torch

import torchcfr

# The flop has suits that are alike, so one stored card stands for several.
FLOP = "QsJs2s", 100, 60, "AA,JTs,76s:0.5", "KK,AQs", "a", ""
TURN = "Qh7h4s9c", 200, 300, "QQ+,AhKh,76s:0.25", "JJ,98s", "50%", "a"
SPOTS = {
    "flop": lambda: torchcfr.holdem(*FLOP),
    "turn": lambda: torchcfr.holdem(*TURN).to(dtype="float32"),
    "raked": lambda: torchcfr.holdem(*TURN, rake="5%"),
    "trembling": lambda: torchcfr.holdem(*TURN).tremble(0.1),
    "locked": lambda: torchcfr.holdem(*TURN).lock({"KK/check/check/2c": {"check": 1}}),
}


@pytest.mark.parametrize(
    ("spot", "line"),
    [
        ("flop", "check/check"),
        ("flop", "check/check/7h/check/check"),
        ("turn", "bet 100/call"),
        ("locked", "check/check"),
        ("raked", "bet 100/call"),
        ("trembling", "check/check"),
    ],
)
def test_the_view_over_the_next_cards_is_that_of_each_node(spot, line):
    solution = torchcfr.solve(SPOTS[spot](), "cfr", iterations=3, engine="torch")
    page, deal = solution.game.guide(solution).page(line), solution.node(line)
    assert list(page["cards"]) == deal.cards
    for card, shown in page["cards"].items():
        oop, ip = (deal.follow(card).holdings(player).average() for player in (0, 1))
        assert shown["equity"] == pytest.approx(oop["equity"], rel=1e-5)
        assert shown["ev"] == pytest.approx([oop["ev"], ip["ev"]], rel=1e-5)
        shares = dict(zip(page["opening"], shown["shares"], strict=True))
        assert shares == pytest.approx(oop["strategy"], rel=1e-5)


def test_the_pages_are_all_the_decisions():
    solution = torchcfr.solve(SPOTS["turn"](), iterations=3, engine="torch")
    guide, root = solution.game.guide(solution), solution.node()
    pages = dict(guide.pages())
    decisions = [line for line, page in pages.items() if page["kind"] == "decision"]
    assert len(decisions) == guide.decisions
    for line, page in pages.items():
        for step in (*page["actions"], *page.get("cards", ())):
            assert f"{line}/{step}".lstrip("/") in pages
    for line in decisions[::23]:
        for player, packed in enumerate(pages[line]["ranges"]):
            held = root.follow(line).holdings(player)
            columns = (
                held.reach,
                held.frequency,
                held.equity,
                held.ev,
                held.strategy,
                held.action_ev,
            )
            figures = np.frombuffer(base64.b64decode(packed["figures"]), "<f4")
            assert packed["hands"] == "".join(held.hands)
            np.testing.assert_allclose(figures, torch.column_stack(columns).T.ravel(), rtol=1e-6)
