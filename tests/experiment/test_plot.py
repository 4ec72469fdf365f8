import io
import warnings

from torchcfr.results.plotting.curves import draw_curves

CURVE = [{"iteration": t, "seconds": t, "exploitability": 1 / t} for t in (1, 10)]


def test_names_in_any_script_are_drawn_or_spelt_out():
    # Matplotlib ships a font with ⌚, though its default lacks it. No font has the last letter.
    names = ["Покер ζ", "_a $x$", "⌚", "德州扑克", "\U000efffd"]
    figure = draw_curves(" ".join(names), dict.fromkeys(names, CURVE))
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Matplotlib warns of each letter that it draws as a box
        figure.savefig(io.BytesIO())
    labels = {text.get_text() for text in figure.axes[0].get_legend().get_texts()}
    assert {"Покер ζ", r"a \$x\$", "⌚", r"\U000efffd"} < labels
    assert labels & {"德州扑克", r"\u5fb7\u5dde\u6251\u514b"}


def test_sampled_runs_are_drawn_against_episodes():
    sampled = [point | {"episodes": 50 * point["iteration"]} for point in CURVE]
    for others, label, places in (
        ({}, "episodes", [50, 500]),
        ({"b": CURVE}, "iterations", [1, 10]),
    ):
        (axes,) = draw_curves("", {"a": sampled, **others}).axes
        assert (axes.get_xlabel(), list(axes.lines[0].get_xdata())) == (label, places)


def test_the_current_strategy_is_a_thin_line_of_the_same_colour():
    curve = [point | {"current_exploitability": 2.0} for point in CURVE]
    average, current = draw_curves("", {"a": curve}).axes[0].lines
    assert list(current.get_ydata()) == [2, 2] and current.get_label() == "a: current strategy"
    assert current.get_color() == average.get_color()
    assert current.get_linewidth() < average.get_linewidth()
