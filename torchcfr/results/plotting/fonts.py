"""Users' names in Matplotlib, whose own font lacks many scripts."""

from collections.abc import Iterable
from contextlib import suppress

LONGEST = 70  # characters


class Lettering:
    """The installed fonts that some `names` need. A letter that none has is written as its code."""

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
        """Shortened, and not read as a formula or as a label to hide."""
        name = "".join(ascii(c)[1:-1] if c in self._missing else c for c in name)
        name = name if len(name) <= LONGEST else name[: LONGEST - 1] + "…"
        return name.replace("$", r"\$").lstrip("_")
