"""Any game by its infosets, in the report and in the explorer."""

import json

import pytest

import torchcfr
from tests.support.pages import keep
from torchcfr import solve
from torchcfr.core.tables import infosets
from torchcfr.experiment.command import launch
from torchcfr.experiment.holdem import make_spot
from torchcfr.experiment.report import strategies
from torchcfr.games.guides import infosets as guides

MARKUP = [
    "</script><script>window.ran=1</script>",
    '<img src=x onerror="window.ran=1">',
    "<!-- $data",
]


def test_a_run_of_the_command(reader, tmp_path):
    options = ["iterations=70", "engine=torch", "outputs=[report]", "algo.gamma=3.25"]
    assert launch(["game=kuhn", *options, f"hydra.run.dir={tmp_path}"]) == 0
    reader.open((tmp_path / "report.html").as_uri())
    solution = torchcfr.Solution.load(tmp_path / "solution.npz")
    assert reader.text("h1") == "kuhn with pdcfr+"
    assert "gamma: 3.25" in reader.text("#config")
    assert f"{solution.value.item():.6f}"[1:-1] in reader.text("#figures")
    points = json.loads((tmp_path / "curve.json").read_text())["points"]
    assert len(reader.page.get_attribute("#chart polyline", "points").split()) == len(points)
    reader.page.hover("#chart circle")
    assert "at iteration 70," in reader.text("#readout")

    assert len(reader.click("#modes :text('List')").texts(".found")) == 12
    assert sorted(reader.fill("#search", "1P").texts(".found .name")) == ["1p", "1pb"]
    assert reader.select("#player", "0").texts(".found .title") == ["Q (1) · pass bet"]
    assert f"Bet{solution.strategy('1pb')['Bet']:.1%}" in reader.texts(".found")[0]


def test_three_players(reader, explorer, tmp_path):
    options = ["game.spec=kuhn_poker(players=3)", "iterations=20", "engine=torch", "outputs=[]"]
    assert launch(["game=openspiel", *options, f"hydra.run.dir={tmp_path}"]) == 0
    solution = torchcfr.Solution.load(tmp_path / "solution.npz")
    for path in (tmp_path, tmp_path / "solution.npz"):
        figures = dict(zip(*map(explorer(path).texts, ("#figures dt", "#figures dd")), strict=True))
        assert float(figures["NashConv"]) == pytest.approx(solution.nash_conv.item(), rel=1e-3)
        assert len(figures["values"].split(", ")) == 3
        assert reader.text("#remark") == solution.note
        assert reader.texts("h3")[2] == "Player 2's first decision"
    assert reader.fill("#search", "3pb").select("#player", "2").texts(".found .name") == ["3pb"]


def test_a_walk_with_back_and_reload(visit, leduc):
    folder, solution = leduc
    reader, table = visit(folder), {row.name: row for row in infosets(solution.policy)}
    firsts = ["J (0)", "J (1)", "Q (2)", "Q (3)", "K (4)", "K (5)"]
    assert sorted(reader.texts(".next .title")[:6]) == sorted(firsts)
    for title in ("Q (3)", "Q (3) · raise raise", "Q (3) · raise raise call · board K (4)"):
        reader.click(f".next .title:text-is('{title}')")
        assert reader.text("#infoset .title") == title
        row = table[reader.text("#infoset .name")]
        assert "[Private: 3]" in row.name and reader.texts(".branch .action") == row.actions
        shown = [
            [float(text.replace("−", "-").rstrip("%")) for text in reader.texts(f".branch .{key}")]
            for key in ("share", "value")
        ]
        for share, value, probability, expected in zip(*shown, *row[-2:], strict=True):
            assert abs(share - 100 * probability) < 0.051 and abs(value - expected) < 6e-3
    assert reader.texts("#walk .line a") == ["Start", "Q (3)Raise", "Call"]
    assert reader.reload().text("#infoset .title") == title
    assert reader.back().text("#infoset .title") == "Q (3) · raise raise"

    reader.fill("#search", "board").fill("#search", "Q (3) & board k (4) · raise raise")
    assert len(reader.texts(".found")) == 5  # one for each way through the first round
    assert reader.fill("#search", "private: 3] nothing").texts(".found") == []
    assert reader.back().text("#infoset .title") == "Q (3) · raise raise"

    assert "no place" in reader.go("at=0.99999").text("#left-out")
    assert len(reader.click("#left-out a").texts(".next")) == 6 + 12


def test_names_stay_text(visit, tmp_path):
    def rules(history):
        return 1.0 if history[1:] else torchcfr.Decision(0, MARKUP[1] + str(history), MARKUP)

    game = torchcfr.python_game(rules, name=f"</title>{MARKUP[0]}")
    solution = solve(game, iterations=2, engine="torch")
    reader = visit(keep(tmp_path, solution, config={"x": MARKUP}, note=MARKUP[1]))
    assert reader.page.title() == reader.text("h1") == f"{game.name} with cfr"
    assert MARKUP[0] in reader.text("#config") and reader.text("#remark") == MARKUP[1]
    assert reader.click(".next").texts(".action") == MARKUP
    assert MARKUP[0] in reader.click(".next").text("#walk .line")
    assert len(reader.fill("#search", MARKUP[1]).texts(".found")) == 4
    assert MARKUP[1] in reader.go(f"at={MARKUP[1]}").text("#left-out")
    made = "[window.ran, document.images.length, document.scripts.length]"
    assert reader.page.evaluate(made) == [None, 0, 2]


def test_a_report_says_what_it_lacks_and_the_explorer_has_it(report, explorer, leduc, monkeypatch):
    monkeypatch.setattr(strategies, "MOST_BYTES", 12_000)
    folder, solution = leduc
    rarest = min(infosets(solution.policy), key=lambda row: row.reach).name
    reader = report(folder)
    held = int(reader.fill("#search", "[").text("#count").split()[0])
    assert 10 < held < 50
    assert f"Left out: {936 - held} of 936 decisions" in reader.text("#left-out")
    assert "torchcfr explore" in reader.text("#left-out")
    assert reader.fill("#search", rarest).texts(".found") == []
    assert explorer(folder).fill("#search", rarest).texts(".found .name") == [rarest]
    assert len(reader.fill("#search", "[").texts(".found")) == 25
    reader.page.click("#more")
    reader.page.wait_for_selector(".found:nth-child(125)")
    reader.click(".found:nth-child(100) a").back()
    assert 0 <= reader.page.locator(".found").nth(99).bounding_box()["y"] < 900


def test_a_list_says_how_much_of_the_game_it_has(explorer, leduc, monkeypatch):
    monkeypatch.setattr(guides, "MOST_NAMES", 40)
    monkeypatch.setattr(type(leduc[1].game.labels[0]), "listed", False)
    reader = explorer(leduc[0]).go("find=")
    assert reader.text("#count").startswith("The 40 likeliest of 936 infosets.")
    assert "cover the 40 likeliest of 936" in reader.fill("#search", "raise").text("#count")


def test_the_search_reads_what_the_page_shows(visit, leduc, tmp_path):
    reader = visit(leduc[0])
    assert reader.fill("#search", "K (4) raise").texts(".found .title")[0] == "K (4) · raise"
    game = torchcfr.matrix_game([[1, 0], [0, 2]], rows=["Hawk", "Dove"])
    game = game.lock({"row": {"Hawk": 1}})
    reader = visit(keep(tmp_path, solve(game, iterations=1, engine="torch")))
    (found,) = reader.fill("#search", "dove").texts(".found")
    assert "locked" in found


@pytest.mark.slow
def test_a_phantom_game_shows_its_board(explorer, tmp_path):
    game = torchcfr.load_game("dark_hex(num_rows=3,num_cols=2,gameversion=adh)", max_histories=1)
    solve(game, iterations=3, engine="torch").save(tmp_path / "hex.npz")
    reader = explorer(tmp_path / "hex.npz").fill("#search", "b2 a1").select("#player", "0")
    assert reader.fill("#search", "b2 a1 (taken)").texts(".found .title")[0] == "b2 a1 (taken)"
    reader.click(".found .title:text-is('b2 a1 (taken)')")
    cells = reader.texts("#infoset .hexagonal .cell")
    assert (len(cells), cells[0], cells[3]) == (6, "o", "x")
    assert reader.texts(".branch .action") == ["b1", "a2", "a3", "b3"]
    shares = [float(text.rstrip("%")) for text in reader.texts(".branch .share")]
    for cell, share in zip([cells[k] for k in (1, 2, 4, 5)], shares, strict=True):
        assert abs(float(cell.rstrip("%") or 0) - share) <= 0.55


@pytest.mark.slow
def test_the_default_spot_and_six_sided_dice_fit_in_a_report(report, tmp_path):
    dice = torchcfr.load_game("liars_dice(dice_sides=6)")
    reader = report(keep(tmp_path / "dice", solve(dice, iterations=3, engine="torch")))
    unlikely = "6 1-1 1-2 1-3 1-4 1-5 1-6 2-1 2-2 2-3 2-4 2-5 2-6"
    assert reader.text("#left-out") == ""
    assert reader.fill("#search", unlikely).texts(".found .name") == [unlikely]

    reader = report(keep(tmp_path / "spot", solve(make_spot(), iterations=3, engine="torch")))
    assert reader.text("#left-out") == ""
    assert len(reader.go("at=check/bet 100/call").texts("#deck a[href]")) == 48
    assert (tmp_path / "spot/report.html").stat().st_size < 20e6
