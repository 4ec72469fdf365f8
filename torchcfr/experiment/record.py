"""The curves and the result of a run, as JSON."""

import json
import math
from pathlib import Path
from typing import Any

from torchcfr._util.files import atomic_write
from torchcfr.experiment.settings import VERSION, check_version, damaged

RESULT, CURVE, ERROR = "result.json", "curve.json", "error.txt"

Point = dict[str, float]  # `iteration`, and the figures measured there


def write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps({"version": VERSION, **content}, indent=1).encode() + b"\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError:
        content = None
    check_version(content, path)
    return content


def read_curve(folder: Path) -> list[Point]:
    """The points that the run in `folder` has saved."""
    if not (path := folder / CURVE).is_file():
        return []
    points = read_json(path).get("points")
    if not isinstance(points, list) or not all(map(_is_point, points)):
        raise damaged(path)
    return points


def make_point(iteration: int, figures: dict[str, float], curve: list[Point]) -> Point:
    """The point that follows `curve`. Figures that are not finite are left out, as JSON needs."""
    point = {"iteration": iteration, **figures}
    before = curve[-1] if curve else {"iteration": 0, "seconds": 0}
    if (seconds := point["seconds"] - before["seconds"]) > 0:
        point["iterations_per_second"] = (iteration - before["iteration"]) / seconds
    return {key: value for key, value in point.items() if math.isfinite(value)}


def _is_point(point: Any) -> bool:
    return (
        isinstance(point, dict)
        and {"iteration", "seconds"} <= point.keys()
        and all(isinstance(value, int | float) for value in point.values())
    )
