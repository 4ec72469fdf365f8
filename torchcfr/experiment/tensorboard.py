"""TensorBoard events. They are written as they come, so a full disk is an ordinary error."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from torchcfr.experiment.catalogue import arguments
from torchcfr.experiment.folders import Point
from torchcfr.experiment.settings import Settings, flatten

# The logarithm of an exploitability of exactly 0 is drawn here, below float64's rounding.
FLOOR = 1e-17
# TensorBoard's parallel coordinates drop a run that lacks a ticked column. It ticks the first five.
METRICS = (
    *("log10_exploitability", "exploitability", "value", "iterations", "seconds"),
    *("current_exploitability", "nash_conv", "episodes", "nodes", "exploitability_bound/estimate"),
)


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
        for _ in range(2):  # TensorBoard drops its old points only at a second start
            self._write(step=0, session_log=SessionLog(status=SessionLog.START))
        self._write(summary=_columns(hyperparameters))
        self._write(summary=hparams_pb(hyperparameters, trial_id=_trial_name(folder)))
        for point in curve:
            self.add(point)

    def add(self, point: Point) -> None:
        # The HParams tab shows each scalar's last value, so also the iterations that ran.
        scalars = {key + "s" * (key == "iteration"): value for key, value in point.items()}
        for key in ("exploitability", "current_exploitability"):
            if key in point:
                scalars[f"log10_{key}"] = math.log10(max(point[key], FLOOR))
        self._scalars(point["iteration"], scalars)
        if "episodes" in point:  # sampling methods are also compared by episodes, and by time
            keys = [key for key in scalars if key.startswith(("exploitability", "loss/"))]
            steps = {"episodes": point["episodes"], "milliseconds": 1000 * point["seconds"]}
            for unit, step in steps.items():
                self._scalars(step, {f"by_{unit}/{key}": point[key] for key in keys})

    def _scalars(self, step: float, scalars: dict[str, float]) -> None:
        values = [Summary.Value(tag=key, simple_value=value) for key, value in scalars.items()]
        self._write(step=round(step), summary=Summary(value=values))

    def _write(self, **fields: Any) -> None:
        with self._path.open("ab") as file:
            RecordWriter(file).write(Event(wall_time=time.time(), **fields).SerializeToString())


def _trial_name(folder: Path) -> str:
    """The folder's path, relative if possible. TensorBoard would average trials of one name."""
    return str(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder)


def _columns(hyperparameters: dict[str, Any]) -> Summary:
    """Choose the columns of the HParams tab, which would otherwise show all that was logged."""
    experiment = api_pb2.Experiment()
    for name, value in hyperparameters.items():
        kind = {str: "STRING", bool: "BOOL"}.get(type(value), "FLOAT64")
        leads = name.startswith(("game", "algo"))  # columns marked `differs` are listed first
        experiment.hparam_infos.add(name=name, type=f"DATA_TYPE_{kind}", differs=leads)
    for tag in METRICS:
        experiment.metric_infos.add(name=api_pb2.MetricName(tag=tag))
    data = metadata.create_summary_metadata(
        plugin_data_pb2.HParamsPluginData(experiment=experiment)
    )
    return Summary(value=[Summary.Value(tag=metadata.EXPERIMENT_TAG, metadata=data)])


def hyperparameters(
    settings: Settings, facts: dict[str, Any], swept: Sequence[str]
) -> dict[str, Any]:
    """The columns of the HParams tab: those that every run has, and the `swept` settings."""
    leaves = dict(flatten(settings))
    table = {"game": facts["game"], "algo": settings["algo"]["name"]}
    table |= {key: leaves[key] for key in swept if key in leaves and key not in ("seed", *METRICS)}
    for group in ("algo", "game"):
        given = flatten(arguments(settings[group]))
        words = (
            f"{k}={v}" for k, v in given if v is not None and k not in ("source", "max_histories")
        )
        table[f"whole {group}"] = ", ".join(words) or "none"
    table |= {key: facts.get(key, settings[key]) for key in ("engine", "device", "dtype")}
    table |= {key: str(settings.get(key)).lower() for key in ("target", "seed")}
    return {key: v if isinstance(v, int | float) else str(v) for key, v in table.items()}
