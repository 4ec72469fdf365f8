"""Pages that need no other file, put together from those in web/."""

import base64
import hashlib
import html
import json
import re
from collections.abc import Sequence
from importlib.resources import files
from string import Template
from typing import Any

import orjson

from torchcfr.experiment.report.runs import RunData

STYLES = ("runs", "infosets", "holdem", "ranges", "play")


def render(runs: list[RunData], served: bool) -> bytes:
    """A page that is `served` asks its server for the strategies. Otherwise `runs` hold them."""
    return assemble("main", STYLES, _title(runs), {"served": served, "runs": runs}, served)


def runs_in(page: bytes) -> list[RunData]:
    """What `render` was given. There are none in a page whose script is another release's."""
    data, _, script = page.partition(b'type="application/json">')[2].partition(b"</script>")
    try:
        return orjson.loads(data)["runs"] if _script("main").encode() in script else []
    except orjson.JSONDecodeError:  # text that is no valid Unicode
        return []


def assemble(
    name: str, styles: Sequence[str], title: str, data: Any, served: bool = False
) -> bytes:
    """One file with the body `name`.html, the script `name`.js, and the `data` that it reads.

    styles: the names of its style sheets, after page.css.
    """
    script = _script(name)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    # This one script may run, and nothing may load but the server's answers.
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    page = Template(_asset("page.html")).substitute(
        title=html.escape(title),
        style="\n".join(_asset(f"{style}.css") for style in ("page", *styles)),
        body=_asset(f"{name}.html"),
        script=script,
        policy=policy + "; img-src data:" + "; connect-src 'self'" * served,
        # Without "<", no name can close the element that holds the data.
        data=to_json(data).replace("<", "\\u003c"),
    )
    return page.encode(errors="replace")


def to_json(content: Any) -> str:
    try:
        return orjson.dumps(content).decode()
    except orjson.JSONEncodeError:  # text that is no valid Unicode, or a number of NumPy's
        return json.dumps(content, separators=(",", ":"), allow_nan=False)


def _script(name: str) -> str:
    return "\n".join(['"use strict";', *_modules(name, {}).values()])


def _modules(name: str, found: dict[str, str]) -> dict[str, str]:
    """A module after those that it imports. One file has no imports, so they share one scope."""
    imports = re.compile(r'^import \{[^}]*\} from "\./(\w+)\.js";\n', re.MULTILINE)
    text = _asset(f"{name}.js")
    for other in imports.findall(text):
        if other not in found:
            _modules(other, found)
    found[name] = re.sub(r"(?m)^export ", "", imports.sub("", text))
    return found


def _title(runs: list[RunData]) -> str:
    result = runs[0]["result"]
    if len(runs) == 1 and result.get("game"):
        return f"{result['game']} with {result.get('algo')}"
    return f"Sweep of {len(runs):,} runs" if len(runs) > 1 else runs[0]["name"]


def _asset(name: str) -> str:
    return (files(__package__) / "web" / name).read_text(encoding="utf-8")
