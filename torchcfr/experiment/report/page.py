"""The one page of the report and the explorer, put together from the files in web/."""

import base64
import hashlib
import html
import json
import re
from importlib.resources import files
from string import Template
from typing import Any

from torchcfr.experiment.report.runs import Run

STYLES = ("page", "runs", "infosets", "holdem", "ranges", "play")


def render(runs: list[Run], served: bool) -> bytes:
    """A page that is `served` asks its server for the strategies. Otherwise `runs` hold them."""
    script = "\n".join(['"use strict";', *_modules("main", {}).values()])
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    # This one script may run, and nothing may load but the server's answers.
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    page = Template(_asset("page.html")).substitute(
        title=html.escape(_title(runs)),
        style="\n".join(_asset(f"{name}.css") for name in STYLES),
        script=script,
        policy=policy + "; img-src data:" + "; connect-src 'self'" * served,
        # Without "<", no name can close the element that holds the data.
        data=to_json({"served": served, "runs": runs}).replace("<", "\\u003c"),
    )
    return page.encode(errors="replace")


def to_json(content: Any) -> str:
    return json.dumps(content, separators=(",", ":"), allow_nan=False)


def _modules(name: str, found: dict[str, str]) -> dict[str, str]:
    """A module after those that it imports. One file has no imports, so they share one scope."""
    imports = re.compile(r'^import \{[^}]*\} from "\./(\w+)\.js";\n', re.MULTILINE)
    text = _asset(f"{name}.js")
    for other in imports.findall(text):
        if other not in found:
            _modules(other, found)
    found[name] = re.sub(r"(?m)^export ", "", imports.sub("", text))
    return found


def _title(runs: list[Run]) -> str:
    result = runs[0]["result"]
    if len(runs) == 1 and result.get("game"):
        return f"{result['game']} with {result.get('algo')}"
    return f"Sweep of {len(runs):,} runs" if len(runs) > 1 else runs[0]["name"]


def _asset(name: str) -> str:
    return (files(__package__) / "web" / name).read_text(encoding="utf-8")
