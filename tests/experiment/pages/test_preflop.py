"""Hold'em from before the flop in the browser."""

import pytest

import torchcfr
from tests.experiment.pages.test_holdem import assert_row, numbers
from tests.support.pages import keep


@pytest.mark.slow
def test_from_the_classes_to_a_flop(explorer, tmp_path):
    sizes = {"bets": {"flop": "a", "default": ""}, "raises": {"open": "a", "default": ""}}
    game = torchcfr.holdem(stack=5, flops="Ks9s4s:3, 7h7d7c", oop="TT+,76s", ip="AQs+,99", **sizes)
    solution = torchcfr.solve(game, iterations=4)
    reader = explorer(keep(tmp_path, solution))
    assert "A smaller game: on 2 of the 1,755 flops" in reader.text("#spot")
    assert len(reader.texts("#grid > *")) == 169
    reader.click("#cell-99")
    assert_row(reader, "#hands .class", solution.node().holdings().average("99"))

    reader.click("[data-action='call']").click("[data-action='check']")
    assert len(reader.texts("#deck a[href]")) == 2
    expected = solution.node("call/check/Ks9s4s").holdings().average()
    ev, equity = numbers(reader.texts("[data-card='4s9sKs'] .number"))
    assert ev == pytest.approx(expected["ev"], abs=1e-3)
    assert equity == pytest.approx(100 * expected["equity"], abs=0.06)
    assert reader.click("[data-card='4s9sKs']").text("#spot").startswith("4♠\n9♠\nK♠\nOOP acts")

    reader.click("#to-play").click("#seat-1")
    assert len(reader.texts("#sight .holding .card")) == 2
