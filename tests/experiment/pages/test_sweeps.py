"""The table and the curves of several runs."""

import shutil
from pathlib import Path
from unittest.mock import Mock

import pytest
from matplotlib.colors import to_hex
from scipy import stats

import torchcfr
from tests.support.pages import PHONE, keep
from torchcfr import InputError, solve
from torchcfr.experiment.checksums import CHECKSUMS, publish, staged
from torchcfr.experiment.folders import read_curve, write_record
from torchcfr.experiment.report import page, strategies, write_report
from torchcfr.results.plotting.curves import draw_curves


@pytest.fixture
def sweep(load, tmp_path):
    kuhn = solve(load("kuhn"), iterations=3, engine="torch")
    for name, game, score in (("a #1", "kuhn", 0.5), ("b", "kuhn", 0.0), ("c", "other", 2.0)):
        keep(tmp_path / name, kuhn, exploitability=score, game=game)
        point = {"exploitability": score, "current_exploitability": 3.0}
        points = [{"iteration": t, "seconds": t / 10, **point} for t in (1, 3)]
        write_record(tmp_path / name / "curve.json", {"points": points})
    for name, game in (("deep/e", "unknown"), ("deep/f", "kuhn")):
        write_record(tmp_path / name / "result.json", {"game": game, "exploitability": None})
        points = [{"iteration": t, "seconds": t, "episodes": 500 * t, "loss": 2} for t in (1, 3)]
        write_record(tmp_path / name / "curve.json", {"points": points})
        kuhn.export(tmp_path / name / "strategy.csv")
    for path, text in (("bad/error.txt", "Bad gamma.\nTraceback"), ("d/result.json", "{")):
        with staged((tmp_path / path).parent) as stage:
            (draft := stage / Path(path).name).write_text(text)
            publish(draft)
    return tmp_path


def test_the_table_sorts_and_opens_each_run(visit, sweep):
    reader = visit(sweep)
    assert reader.texts(".run") == ["a #1", "b★", "bad", "c★", "d", "deep/e", "deep/f"]
    assert reader.text("#run-name") == "b"
    for expected in (["b", "a #1", "c"], ["c", "a #1", "b"]):
        assert reader.click("#runs button:text('exploitability')").texts(".run a")[:3] == expected
    for name, where, text in (
        ("bad", "#figures", "Bad gamma."),
        ("d", "#figures", "damaged"),
        ("d", "#left-out", "The run failed."),
        ("deep/e", "#walk", "12 infosets"),  # only its table
        ("deep/f", "#walk", "first decision"),  # a preset
    ):
        assert text in reader.click(f".run a:text-is('{name}')").text(where)
    reader.click(".next").click(".run a:text-is('a #1')").reload()
    assert (reader.text("#run-name"), len(reader.texts("#infoset"))) == ("a #1", 1)


def test_a_link_or_an_open_page_never_shows_another_run(explorer, sweep, load):
    reader = explorer(sweep).click(".next")
    assert "run=b" in reader.page.url
    other = solve(load("kuhn"), iterations=9, engine="torch")
    keep(sweep / "a best", other, exploitability=-1.0)
    keep(sweep / "c", other)
    assert "'c' has changed" in reader.click(".run a:text-is('c')").text("#left-out")
    assert reader.back().reload().text("#run-name") == "b" and "a best★" in reader.texts(".run")
    shutil.rmtree(sweep / "b")
    assert "no run “b”" in reader.reload().text("#left-out")
    assert not any(map(reader.page.is_visible, ("#figures", "#walk", "#config")))
    assert reader.click("#left-out a").text("#run-name") == "a best"


def test_the_page_follows_the_chosen_run(report, sweep):
    reader = report(sweep).select("#game", "kuhn").go("run=b&find=&player=1")
    reader.click(".run a:text-is('c')")
    assert reader.page.input_value("#game") == "other" and "player" not in reader.page.url
    reader.page.press("#legend button", "Enter")
    assert reader.text(":focus") == "c"
    reader.page.set_viewport_size(PHONE)
    assert "failed" in reader.text("#runs")


def test_a_run_has_one_colour(report, sweep):
    reader = report(sweep)

    def strokes(selector):
        read = "lines => lines.map((line) => line.getAttribute('stroke'))"
        return reader.page.eval_on_selector_all(selector, read)

    curves = {name: read_curve(sweep / name) for name in ("a #1", "b", "c", "deep/e", "deep/f")}
    lines = draw_curves("", curves).axes[0].lines
    colours = [to_hex(line.get_color()) for line in lines if line.get_linewidth() > 1]
    assert strokes("#runs path") == colours and len(set(colours)) == 5
    assert strokes("#legend path") == colours[:3]
    assert strokes("#chart polyline") == [colour for colour in colours[:3] for _ in range(2)]
    reader.click("#legend button")
    assert set(strokes("#chart polyline")) == set(colours[1:3])
    reader.select("#game", "other")
    assert set(strokes("#chart polyline")) == {colours[2]}
    reader.select("#game", "").select("#metric", "loss").select("#axis", "episodes")
    assert strokes("#chart polyline") == colours[3:]
    assert {"1,000", "episodes"} <= set(reader.texts("#chart text"))


def test_seeds_are_averaged_in_a_panel_for_each_game(report, tmp_path):
    for game in ("g", "h"):
        for seed, score in enumerate((1.0, 1.1, 1.5)):
            config = {"game": {"name": game}, "algo": {"name": "mc"}, "seed": seed}
            write_record(tmp_path / f"{game}{seed}/result.json", {"game": game, "config": config})
            points = [{"iteration": t, "seconds": t, "exploitability": score / t} for t in (1, 4)]
            write_record(tmp_path / f"{game}{seed}/curve.json", {"points": points})
    reader = report(tmp_path)
    assert reader.texts("#legend button") == ["mc"]
    assert {"g: exploitability", "h: exploitability"} <= set(reader.texts("#chart text"))
    assert len(reader.texts("#chart polyline")) == len(reader.texts("#chart polygon")) == 2
    reader.page.hover("#chart circle")
    low, high = stats.ttest_1samp([1 / 4, 1.1 / 4, 1.5 / 4], 0).confidence_interval()
    assert f"0.3 ± {(high - low) / 2:.3g} over 3 seeds" in reader.text("#readout")


def test_links_and_notes_name_only_what_exists(report, sweep, monkeypatch):
    monkeypatch.setattr(strategies, "MOST_STRATEGIES", 2)
    write_report(sweep / "a #1")
    (sweep / "deep/e/strategy.csv").unlink()
    reader = report(sweep)
    assert "saved neither" in reader.go("run=deep/e").text("#left-out")
    assert reader.go("run=c").text("#left-out") == ""
    assert "no room" in reader.go("run=a+%231").text("#left-out")
    assert reader.texts("#runs td a") == ["report"]
    reader.page.click("#runs td a")
    reader.page.wait_for_selector(".next")
    assert reader.text("h1") == "kuhn with cfr"


@pytest.mark.parametrize("change", [None, "result", "script", "edited", "unrecorded", "room"])
def test_a_sweep_takes_a_strategy_only_from_a_current_report(change, load, tmp_path, monkeypatch):
    job = keep(tmp_path / "job", solve(load("kuhn"), iterations=3, engine="torch"), iterations=3)
    (alone,) = page.runs_in((own := write_report(job)).read_bytes())
    if change == "result":
        write_record(job / "result.json", {"game": "kuhn", "iterations": 4})
    elif change == "script":
        monkeypatch.setattr(page, "_script", lambda name: "a later release's")
    elif change in ("edited", "unrecorded"):
        own.write_bytes(own.read_bytes().replace(b'"Pass"', b'"Mine"'))
        if change == "unrecorded":  # as after `cp job/* elsewhere`
            (job / CHECKSUMS).unlink()
    elif change == "room":
        monkeypatch.setattr(strategies, "MOST_BYTES", own.stat().st_size - 1)
    monkeypatch.setattr(strategies, "open_guide", opened := Mock(wraps=strategies.open_guide))
    (run,) = page.runs_in(write_report(tmp_path).read_bytes())
    assert run["strategy"] == alone["strategy"] and opened.called == bool(change)


def test_a_file_too_large_to_read_twice_is_left_to_the_explorer(load, tmp_path, monkeypatch):
    monkeypatch.setattr(strategies, "MOST_FILE_BYTES", 10)
    keep(tmp_path, solve(load("nfg2"), iterations=1, engine="torch"))
    monkeypatch.delattr(torchcfr.Solution, "load")
    assert "It is too large. To read every decision, run" in write_report(tmp_path).read_text()


def test_a_folder_without_runs(tmp_path):
    with pytest.raises(InputError, match="holds no result"):
        write_report(tmp_path)
