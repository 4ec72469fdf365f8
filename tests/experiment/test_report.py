import json
import os
import shutil

import pytest

import torchcfr
from torchcfr import InputError, solve
from torchcfr.experiment.command import launch
from torchcfr.experiment.record import write_record
from torchcfr.experiment.report import runs, strategies, write_report

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MARKUP = [
    "</script><script>window.ran=1</script>",
    '<img src=x onerror="window.ran=1">',
    "<!-- $data",
]


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("put Chromium on PATH to test the report")
    root = hasattr(os, "geteuid") and os.geteuid() == 0  # Chromium's sandbox refuses root
    with api.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=FLAGS, chromium_sandbox=not root)


@pytest.fixture
def visit(browser):
    """Opens a folder's report, and fails the test if the page errs or asks for anything else."""
    page, problems = browser.new_page(offline=True), []
    page.set_default_timeout(20_000)
    page.on("pageerror", lambda error: problems.append(error))
    page.on("console", lambda message: problems.append(message.text))
    page.on("request", lambda r: r.url.endswith("/report.html") or problems.append(r.url))

    def visit(folder):
        page.goto(write_report(folder).as_uri())
        return page

    yield visit
    page.close()
    assert not problems


def keep(folder, solution, **result):
    solution.save(folder / "solution.npz")
    write_record(folder / "result.json", {"game": solution.game.name, "algo": "cfr", **result})
    return folder


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def test_a_run_of_the_command(visit, tmp_path):
    options = ["iterations=70", "engine=torch", "outputs=[report]", "algo.gamma=3.25"]
    assert launch(["game=kuhn", *options, f"hydra.run.dir={tmp_path}"]) == 0
    assert (tmp_path / "report.html").is_file()
    page, solution = visit(tmp_path), torchcfr.Solution.load(tmp_path / "solution.npz")
    assert page.inner_text("h1") == "kuhn with pdcfr+"
    assert "gamma: 3.25" in page.inner_text("#config")
    assert f"{solution.value.item():.6f}"[:-1] in page.inner_text("#figures")
    points = json.loads((tmp_path / "curve.json").read_text())["points"]
    assert len(page.get_attribute("#chart polyline", "points").split()) == len(points)
    page.hover("#chart circle")
    assert "at iteration 70," in page.inner_text("#readout")

    assert len(texts(page, "#infosets tr")) == 12
    page.fill("#search", "1P")
    assert sorted(texts(page, ".name")) == ["1p", "1pb"]
    page.select_option("#player", "0")
    assert texts(page, ".name") == ["1pb"]
    assert f"Bet{solution.strategy('1pb')['Bet']:.1%}" in page.text_content("#infosets")


def test_names_stay_text(visit, tmp_path):
    game = torchcfr.matrix_game([[1], [2], [3]], rows=MARKUP, name=f"</title>{MARKUP[0]}")
    page = visit(keep(tmp_path, solve(game, iterations=2, engine="torch"), config={"x": MARKUP}))
    assert page.title() == page.inner_text("h1") == f"{game.name} with cfr"
    assert set(MARKUP) <= set(texts(page, ".actions > span"))
    assert MARKUP[0] in page.inner_text("#config")
    page.fill("#search", MARKUP[1])
    assert texts(page, ".name") == ["row"]
    assert page.evaluate("[window.ran, document.images.length, document.scripts.length]") == [
        None,
        0,
        2,
    ]


def test_a_large_game_says_what_is_left_out(visit, load, tmp_path, monkeypatch):
    monkeypatch.setattr(strategies, "MOST_INFOSETS", 40)
    page = visit(keep(tmp_path, solve(load("leduc"), iterations=3, engine="torch")))
    assert "Left out: 896 of 936 infosets" in page.inner_text("#left-out")
    assert texts(page, "#infosets td.number")[:6] == ["0.167"] * 6
    page.click("#more")
    assert len(texts(page, ".name")) == 40
    page.fill("#search", "private: 3]")
    assert {"[Private: 3]" in name for name in texts(page, ".name")} == {True}


def test_a_sweep_with_sampled_failed_and_damaged_runs(visit, load, tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "MOST_STRATEGIES", 2)
    kuhn = solve(load("kuhn"), iterations=3, engine="torch")
    for name, score in (("a", 0.5), ("b", 0.0), ("deep/c", None)):
        keep(tmp_path / name, kuhn, exploitability=score, game="other" if score is None else "kuhn")
        point = {"loss": 2.0} if score is None else {"exploitability": score}
        points = [{"iteration": t, "seconds": t / 10, **point} for t in (1, 3)]
        write_record(tmp_path / name / "curve.json", {"points": points})
    (tmp_path / "deep/c/solution.npz").unlink()
    torchcfr.uniform_policy(load("nfg2")).export(tmp_path / "deep/c/strategy.csv")
    for name, file, text in (
        ("d", "error.txt", "Bad gamma.\nTraceback"),
        ("e", "result.json", "{"),
    ):
        (tmp_path / name).mkdir()
        (tmp_path / name / file).write_text(text)

    page = visit(tmp_path)
    assert texts(page, "#runs button") == ["a", "b", "d", "deep/c", "e"]
    assert page.inner_text("#run-name") == "Result of b"
    assert page.locator("#chart polyline").count() == 2
    page.click("#legend button")
    assert page.locator("#chart polyline").count() == 1
    page.select_option("#metric", "loss")
    assert texts(page, "#legend button") == ["deep/c"]
    for name, where, text in (
        ("a", "#left-out", "Left out"),
        ("deep/c", "#infosets", "column"),
        ("d", "#figures", "Bad gamma."),
        ("e", "#figures", "damaged"),
    ):
        page.click(f"#runs button:text-is('{name}')")
        assert text in page.inner_text(where)


def test_the_holdem_tree_and_grid(visit, tmp_path):
    game = torchcfr.holdem("Ts3h2h5c9s", 100, 100, "AA,QQ,76s:0.001", "KK", "a", "a")
    page = visit(keep(tmp_path, solve(game, iterations=150, engine="torch")))
    cells = texts(page, "#grid button")
    assert (len(cells), cells[:2], cells[13], cells[-1]) == (169, ["AA", "AKs"], "AKo", "22")
    assert texts(page, "#grid button:enabled") == ["AA", "QQ", "76s"]
    page.click("#grid button:has-text('AA')")
    assert len(texts(page, "#hands tr")) == 1 + 6
    assert texts(page, "#hands td")[:7] == ["AsAh", "", "0.0%", "100.0%", "1", "100.0%", "150"]
    page.fill("#hand-search", "")
    page.click("#branches button:has-text('allin')")
    assert texts(page, "#grid button:enabled") == ["KK"]
    assert texts(page, "#branches button") == ["fold · 50.0%", "call · 50.0%"]
    page.click("#branches button:has-text('call')")
    assert page.inner_text("#spot").startswith("Showdown. Board Ts3h2h5c9s, pot 300")
    page.click("#line button")
    assert texts(page, "#line button") == ["start"]


def test_a_turn_says_what_is_left_out(visit, tmp_path, monkeypatch):
    monkeypatch.setattr(strategies, "MOST_DECISIONS", 8)
    game = torchcfr.holdem("Ts3s2h5h", 100, 50, "AA,76s", "KK", "a", "")
    page = visit(keep(tmp_path, solve(game, iterations=2, engine="torch")))
    assert "The 8 decisions here" in page.inner_text("#left-out")
    for _ in range(2):
        page.click("#branches button:has-text('check')")
    assert (len(texts(page, "#branches button")), len(texts(page, "#branches :enabled"))) == (48, 4)
    page.click("#branches :enabled")
    assert "Board Ts3s2h5h2c" in page.inner_text("#spot")
    page.click("#line button")
    for action in ("allin", "call"):
        page.click(f"#branches button:has-text('{action}')")
    assert page.inner_text("#spot").startswith("All in")
    assert not texts(page, "#branches button")


def test_a_folder_without_runs(tmp_path):
    with pytest.raises(InputError, match="holds no result"):
        write_report(tmp_path)
