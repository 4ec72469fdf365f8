"""The look of a run, which is the same in the plot, the report and the explorer."""

from collections.abc import Mapping, Sized

# Each has a contrast of at least 3 to 1 on white and on the dark page.
COLOURS = (
    *("#2f7ed8", "#d95f02", "#1b9e77", "#d6408f", "#8a6fdf"),
    *("#a88400", "#1699b0", "#e0443e", "#66991e", "#85858f"),
)
DASHES = ((), (5, 2), (1, 1.5), (5, 1.5, 1, 1.5))  # strokes and gaps, in line widths

Style = tuple[str, tuple[float, ...]]


def styles(curves: Mapping[str, Sized], first: int = 0) -> dict[str, Style]:
    """The colour and the dashes of each run that has a curve, from the `first` style on."""
    names = sorted(name for name, curve in curves.items() if len(curve))
    return {
        name: (COLOURS[number % len(COLOURS)], DASHES[number // len(COLOURS) % len(DASHES)])
        for number, name in enumerate(names, first)
    }
