"""TensorBoard events. They are written as they come, so a full disk is an ordinary error."""

import math
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from torchcfr.experiment.catalogue import arguments
from torchcfr.experiment.record import Point
from torchcfr.experiment.settings import Settings, flatten

# The logarithm of an exploitability of exactly 0 is drawn here, below float64's rounding.
FLOOR = 1e-17


class EventWriter:
    """Writes the hyperparameters and `curve`, in place of the events of a run that `continues`.

    A killed run has logged past its checkpoint. Starting afresh leaves one curve with no overlap.
    Old files are emptied and kept, since an open TensorBoard stops at a file that has vanished.
    """

    def __init__(
        self, folder: Path, hyperparameters: dict[str, Any], curve: list[Point], continues: bool
    ) -> None:
        for path in folder.glob("events.out.tfevents.*.torchcfr") if continues else ():
            if not path.is_symlink():
                path.write_bytes(b"")
        self._path = folder / f"events.out.tfevents.{time.time():.6f}.torchcfr"
        self._write(file_version="brain.Event:2")
        for _ in range(2):  # it forgets what it has read at each start but the first that it sees
            self._write(step=0, session_log=SessionLog(status=SessionLog.START))
        self._write(summary=hparams_pb(hyperparameters, trial_id=_trial_name(folder)))
        for point in curve:
            self.add(point)

    def add(self, point: Point) -> None:
        # The HParams tab shows each scalar's last value, so also the iterations that ran.
        scalars = {key + "s" * (key == "iteration"): value for key, value in point.items()}
        for key in ("exploitability", "current_exploitability"):
            if key in point:
                scalars[f"log10_{key}"] = math.log10(max(point[key], FLOOR))
        self._scalars(point.get("episodes", point["iteration"]), scalars)
        if "episodes" in point:  # sampling methods are compared by episodes, and by time
            timed = [key for key in scalars if key.startswith(("exploitability", "loss/"))]
            self._scalars(
                1000 * point["seconds"], {f"by_milliseconds/{k}": point[k] for k in timed}
            )

    def _scalars(self, step: float, scalars: dict[str, float]) -> None:
        values = [Summary.Value(tag=key, simple_value=value) for key, value in scalars.items()]
        self._write(step=round(step), summary=Summary(value=values))

    def _write(self, **fields: Any) -> None:
        with self._path.open("ab") as file:
            RecordWriter(file).write(Event(wall_time=time.time(), **fields).SerializeToString())


def _trial_name(folder: Path) -> str:
    """As short as it can be. TensorBoard would average the trials that share one."""
    return str(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder)


def hyperparameters(settings: Settings, facts: dict[str, Any]) -> dict[str, Any]:
    """The columns of the HParams tab."""
    table = {
        "game": facts["game"],
        "algo": settings["algo"]["name"],
        **dict(flatten({group: arguments(settings[group]) for group in ("algo", "game")})),
        **{key: facts.get(key, settings[key]) for key in ("engine", "device", "dtype")},
        **{key: settings.get(key) for key in ("target", "seed")},
    }
    return {
        key: value if isinstance(value, int | float) else str(value)
        for key, value in table.items()
        if value is not None and key not in ("game.source", "game.max_histories")
    }
