"""The colour of a run, which is the same in every plot and page, and the fonts for its name."""

from collections.abc import Iterable, Mapping, Sized
from contextlib import suppress

LONGEST = 70  # characters of a name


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


class Fonts:
    """The installed fonts that some `names` need, since Matplotlib's own lacks many scripts.

    A letter that none has is written as its code.
    """

    def __init__(self, names: Iterable[str]) -> None:
        from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font

        default = get_font(findfont(FontProperties()))
        self.families = [default.family_name]
        self._missing = {c for name in names for c in name if not default.get_char_index(ord(c))}
        for entry in fontManager.ttflist:
            # The last resort has a box for every letter.
            plain = (entry.style, entry.weight) == ("normal", 400)
            if not (self._missing and plain) or "lastresort" in entry.name.replace(" ", "").lower():
                continue
            with suppress(OSError, RuntimeError):  # a font that has gone, or has only bitmaps
                font = get_font(entry.fname)
                if found := {c for c in self._missing if font.get_char_index(ord(c))}:
                    self.families.append(entry.name)
                    self._missing -= found

    def text(self, name: str) -> str:
        """`name` shortened, and escaped so that Matplotlib sees no formula or hidden label."""
        name = "".join(ascii(c)[1:-1] if c in self._missing else c for c in name)
        name = name if len(name) <= LONGEST else name[: LONGEST - 1] + "…"
        return name.replace("$", r"\$").lstrip("_")
