"""The statistics, the figure and the tables of a study, on curves that are made up."""

import csv
import math
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

from torchcfr import InputError, Study
from torchcfr.core.tables import from_cell
from torchcfr.results.plotting.panels import method_look
from torchcfr.studies import Trial

NAMES = [
    *("[1] a_b & c%", "*#$x^2$ {~}", "\\input{x} \\", '<a|b> "q" `!` -- \'', "a\n\nb\t\0"),
    *("PCFR+ (γ=5, Λ)", "Gödel ça e\u0301 ß ł – ×", "囲碁 🂡", "=1+1", "", "w" * 5000),
]


def curve(*scores, pace=1.0):
    return [
        {"iteration": t, "seconds": t * pace, "exploitability": e, "current_exploitability": 2 * e}
        for t, e in enumerate(scores, 1)
    ]


@pytest.fixture
def study():
    return Study(
        [
            Trial("g", "exact", curve(1, 0.1, 0.001234), tuned=True),
            Trial("g", "sampled", curve(1, 0.5, 0.2, pace=2), 0),
            Trial("g", "sampled", curve(1, 0.3, 0.25, pace=3), 1),
            Trial("g", "sampled", curve(1, 0.7, 0.3, pace=4), 2),
            Trial("h", "exact", curve(1, 1e-15, 0)),
            Trial("h", "sampled", curve(1, 1e-3, 1e-14), 0),
            Trial("h", "failed", []),
        ]
    )


def test_means_and_margins_are_students(study):
    def margin(samples):
        return stats.ttest_1samp(samples, 0).confidence_interval().high - np.mean(samples)

    frame = study.to_pandas(0.3, cost="seconds").set_index(["game", "method"])
    row = frame.loc["g", "sampled"]
    assert (row.seeds, row.reached, row.seconds) == (3, 3, 9)
    assert row.exploitability == pytest.approx(0.25)
    assert row.margin == pytest.approx(margin([0.2, 0.25, 0.3]))
    assert (row.seconds_to_target, row.seconds_margin) == (8, pytest.approx(margin([6, 6, 12])))
    assert math.isnan(frame.loc["g", "exact"].margin) and len(frame) == 4
    missed = study.to_pandas(0.25).iloc[1]
    assert missed.reached == 2 and math.isnan(missed.iterations_to_target)
    assert study.to_pandas(last=True).exploitability[1] == pytest.approx(0.5)
    equal = study.to_pandas(cost="seconds", budget=4).exploitability
    assert list(equal[:2]) == pytest.approx([0.001234, (0.5 + 1 + 1) / 3])
    assert len(study.curves()) == 18


def test_the_best_is_bold_and_so_are_its_ties(study):
    assert study.to_markdown().splitlines()[4:] == [
        "| g | **1.23e-3**† | 0.250 ± 0.124 | – |",
        "| h | **&lt;1e-12** | **&lt;1e-12** | – |",
    ]
    lines = study.to_latex({"g": 0.25, "h": 1e-6}, transpose=True).splitlines()
    assert lines[5:8] == [
        r"exact & {\boldmath$2$}\rlap{$^\dagger$} & {\boldmath$2$} \\",
        r"sampled & -- & $3$ \\",
        r"failed & -- & -- \\",
    ]


def test_tiny_payoffs_are_not_all_at_the_floor():
    study = Study([Trial("g", "a", curve(1e-14, 2e-16)), Trial("g", "b", curve(1e-14, 1e-17))])
    assert "| g | 2.00e-16 | **1.00e-17** |" in study.to_markdown()


def test_the_figure(study):
    figure = study.plot(cost="seconds")
    pyplot.close(figure)
    figure.draw_without_rendering()
    first, second = figure.axes
    assert (first.get_title(), second.get_title(), first.get_xlabel()) == ("g", "h", "seconds")
    assert [text.get_text() for text in figure.legends[0].texts] == ["exact", "sampled", "failed"]
    colours = [[line.get_color() for line in axes.lines] for axes in figure.axes]
    assert colours[0] == colours[1] and len(set(colours[0])) == 2
    # The mean is where the quickest seed has points, and the others lie between theirs.
    means = [1, (0.5 + (1 - 0.7 / 3) + 1) / 3, (0.2 + 0.3 + 0.85) / 3]
    np.testing.assert_allclose(first.lines[1].get_xydata().T, [[2, 4, 6], means])
    [band], heights = first.collections, second.lines[0].get_ydata()
    assert band.get_paths()[0].vertices.min() > 0 and not second.collections
    assert list(heights) == [1, 1e-12, 1e-12]
    assert not any(figure.legends[0].get_window_extent().overlaps(a.bbox) for a in figure.axes)


def test_methods_differ_without_colour():
    looks = map(method_look, range(36))
    assert len({(look["dashes"], look["marker"]) for look in looks}) == 36


def test_what_is_unknown_is_refused_or_named(study, tmp_path):
    for call, words in [
        (lambda: study.to_latex(cost="time"), "Unknown cost"),
        (lambda: study.to_latex(cost="nodes"), "No method has a point"),
        (lambda: study.to_latex(budget=0.5), "within a budget of 0.5"),
        (lambda: study.to_latex({"g": 1}), "lacks the game 'h'"),
        (lambda: study.to_latex("low"), "target must be"),
        (lambda: study.plot(tmp_path / "a.doc"), r"\.pdf"),
        (lambda: study.held_out("mine"), "Unknown method"),
        (lambda: Study(study.trials[:1]).held_out(), "tuned on"),
    ]:
        with pytest.raises(InputError, match=words):
            call()
    counted = Trial("g", "counted", [{"iteration": 1, "nodes": 5, "exploitability": 1}])
    with pytest.warns(RuntimeWarning, match="Left out.* exact on g"):
        assert len(Study([study.trials[0], counted]).to_pandas(cost="nodes")) == 1


def named(names):
    pairs = [*((name, "m") for name in names), *(("g", name) for name in names)]
    return Study(Trial(*pair, curve(1, 1e-5 * s), s, True) for pair in pairs for s in (1, 2))


def test_saving_keeps_names_as_text(tmp_path):
    study = named(names := [NAMES[1], "=1+1", "囲, 碁"])
    figure, table, latex = study.save(tmp_path / "new", 1e-4)
    assert figure.read_bytes().startswith(b"%PDF") and b"/Type3" not in figure.read_bytes()
    rows = list(csv.DictReader(table.read_text("utf-8").splitlines()))
    assert [from_cell(row["game"]) for row in rows[:3]] == names and rows[1]["game"] == "'=1+1"
    assert [float(row["margin"]) for row in rows] == list(study.to_pandas().margin)
    assert latex.read_text("ascii") == study.to_latex() + "\n" + study.to_latex(1e-4)
    lines = named(NAMES).to_markdown().splitlines()[2:]
    assert {line.count("|") for line in lines} == {len(NAMES) + 3} and "<" not in "".join(lines)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex, as in texlive-latex-base")
def test_the_tables_compile_whatever_the_names(study, tmp_path):
    tables = study.to_latex(), named(NAMES).to_latex(), named(NAMES).to_latex(0.1, transpose=True)
    body = "\n".join(tables)
    (tmp_path / "t.tex").write_text(
        f"\\documentclass{{article}}\n\\begin{{document}}\n{body}\\end{{document}}\n", "ascii"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout
    assert "Missing character" not in (tmp_path / "t.log").read_text("latin-1")
