"""Each view at both widths and in both colour schemes: nothing is cut off, tiny or faint."""

import shutil

import pytest

from tests.support.pages import DESKTOP, PHONE
from torchcfr.experiment.folders import write_record
from torchcfr.results.plotting.looks import COLOURS

# WCAG's contrast of two CSS colours. A canvas turns any of them into RGB.
CONTRAST = """
const pen = document.createElement("canvas").getContext("2d", { willReadFrequently: true });
const known = new Map();
function luminance(colour) {
  if (!known.has(colour)) {
    pen.fillStyle = colour;
    pen.fillRect(0, 0, 1, 1);
    const [r, g, b] = [...pen.getImageData(0, 0, 1, 1).data].map((v) => v / 255)
      .map((v) => (v <= 0.04045 ? v / 12.92 : ((v + 0.055) / 1.055) ** 2.4));
    known.set(colour, 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05);
  }
  return known.get(colour);
}
const contrast = (a, b) => Math.max(luminance(a) / luminance(b), luminance(b) / luminance(a));
const ground = (element) => {
  const colour = getComputedStyle(element).backgroundColor;
  return colour === "rgba(0, 0, 0, 0)" ? ground(element.parentElement) : colour;
};
"""
FAULTS = """
const faults = new Set();
if (document.documentElement.scrollWidth > innerWidth) faults.add("the page scrolls sideways");
for (const table of document.querySelectorAll(".scroll")) {
  if (table.scrollWidth > table.clientWidth) faults.add(`cut: ${table.firstElementChild.id}`);
}
for (const element of document.querySelectorAll("main *")) {
  const written = [...element.childNodes].some((n) => n.nodeType === 3 && n.data.trim());
  if (!written || !element.checkVisibility()) continue;
  const style = getComputedStyle(element);
  const what = `${element.tagName} ${element.getAttribute("class")}`;
  const scale = element.getScreenCTM?.().a ?? 1;
  if (parseFloat(style.fontSize) * scale < 9.9) faults.add(`tiny: ${what}`);
  const fillings = element.closest("#grid a")?.querySelectorAll(".bar span") ?? [];
  const ink = element.getScreenCTM ? style.fill : style.color;
  for (const behind of [element, ...fillings]) {
    if (contrast(ink, ground(behind)) < 4.5) faults.add(`faint: ${what} on ${ground(behind)}`);
  }
  const spills = element.scrollWidth > element.clientWidth + 1;
  if (element.matches(".number") && element.clientWidth && spills) faults.add(`cut: ${what}`);
}
for (const colour of curves) if (contrast(colour, ground(document.body)) < 3) faults.add(colour);
return [...faults];
"""


def faults_of(reader):
    faults = []
    for scheme in ("light", "dark"):
        reader.page.emulate_media(color_scheme=scheme)
        found = reader.page.evaluate(f"(curves) => {{{CONTRAST}{FAULTS}}}", list(COLOURS))
        faults += [(scheme, fault) for fault in found]
    return faults


@pytest.mark.parametrize("size", [PHONE, DESKTOP], ids=["phone", "desktop"])
def test_every_view_is_readable(explorer, turn, leduc, tmp_path, size):
    for name, (folder, _) in (("turn", turn), ("leduc_with_a_long_name_" * 3, leduc)):
        shutil.copytree(folder, tmp_path / name)
        points = [
            {"iteration": 10**k, "seconds": k + 1, "exploitability": 0.1**k} for k in range(7)
        ]
        write_record(tmp_path / name / "curve.json", {"points": points})
    reader = explorer(tmp_path)
    reader.page.set_viewport_size(size)
    for fragment in (
        "at=0.3",
        "find=board",
        "run=turn&at=check/bet 100&hands=QQ-88",
        "run=turn&at=check/check&side=1",
        "run=turn&at=",
    ):
        assert reader.go(fragment).text("#left-out") == ""
        assert faults_of(reader) == [], fragment
