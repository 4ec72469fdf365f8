"""The `torchcfr` command, which `train.py` also runs."""

import gc
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from textwrap import shorten

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torchcfr.errors import InputError
from torchcfr.experiment import sweep
from torchcfr.experiment.application import PARSER, Hydra, application
from torchcfr.experiment.overrides import (
    SAVED,
    explain,
    is_sweep,
    key_of,
    quote_text,
    quoted,
    resumed,
    with_first_choices,
)
from torchcfr.experiment.record import RESULT, SWEEP
from torchcfr.experiment.run import Run
from torchcfr.experiment.settings import settings_of
from torchcfr.experiment.signals import Stop
from torchcfr.experiment.summary import run_summary


def main() -> None:
    # The collector would otherwise walk torch's objects again and again while more is imported.
    gc.freeze()
    gc.set_threshold(50_000)
    status = launch(sys.argv[1:])
    gc.freeze()
    sys.exit(status)


def launch(arguments: Sequence[str]) -> int:
    """Run the command in this process, and return its exit status."""
    args, threads = PARSER.parse_intermixed_args(arguments), torch.get_num_threads()
    OmegaConf.register_new_resolver("job_name", sweep.job_name, replace=True)
    try:
        with application(args) as app:
            return _dispatch(app, args)
    except KeyboardInterrupt as stop:
        print("Interrupted.", file=sys.stderr)
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
    except (InputError, HydraException, OmegaConfBaseException, YAMLError, OSError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print("Error:", *explain(error).split(), file=sys.stderr)
        return 1
    finally:
        torch.set_num_threads(threads)


def _dispatch(app: Hydra, args: Namespace) -> int:
    overrides = [quote_text(override, args.multirun) for override in args.overrides]
    name, overrides = resumed(overrides, args.config_name or "config")
    if args.help or args.hydra_help:
        args.overrides = overrides
        (app.app_help if args.help else app.hydra_help)(name, PARSER, args)
    elif args.cfg:
        app.show_cfg(name, overrides, args.cfg, args.package, args.resolve)
    elif args.info:
        app.show_info(args.info, name, overrides)
    elif args.shell_completion:
        app.shell_completion(name, overrides)
    elif args.multirun or "hydra.mode=MULTIRUN" in overrides:
        if name == SAVED:
            raise InputError("resume= continues this one run. Drop -m, or give a sweep's folder.")
        if "TORCHELASTIC_RUN_ID" in os.environ:
            raise InputError("torchrun spreads one run over processes. Drop -m, or use launcher=.")
        return _sweep(app, name, overrides)
    else:
        return _single(app, name, overrides)
    return 0


def _single(app: Hydra, name: str, overrides: list[str]) -> int:
    config = app.compose_config(name, overrides, RunMode.RUN)
    if config.hydra.mode == RunMode.MULTIRUN:  # a config file asks for a sweep
        return _sweep(app, name, overrides)
    HydraConfig.instance().set_config(config)
    folder = Path(config.hydra.run.dir)
    chosen = any(key_of(override) == "hydra.run.dir" for override in overrides)
    if chosen and (folder / SWEEP).is_file():
        raise InputError(f"{folder} holds a sweep. Continue it with resume=, or use a new folder.")
    run = Run(settings_of(config, config.hydra), earlier=folder if chosen else None)
    if not run.job.leads:
        with Stop().listening():  # the leader answers signals, and ends the run for all
            for _ in run.job.run():
                pass
        return 0
    folder = folder if chosen else _claim(folder)
    stop = Stop()

    def task(_: object) -> object:
        try:
            return run.execute(folder, stop)
        except InputError as error:  # Hydra would add a line of its own
            return error

    with stop.listening():
        overrides = [*overrides, quoted("hydra.run.dir", folder), "hydra.job.chdir=false"]
        result = app.run(name, task, overrides).return_value
    if isinstance(result, InputError):
        raise result
    print(run_summary(run, result))
    return 128 + stop.signal if stop.signal and result["status"] == "interrupted" else 0


def _sweep(app: Hydra, name: str, overrides: list[str]) -> int:
    if "hydra.run.dir" in map(key_of, overrides):
        raise InputError("hydra.run.dir is the folder of one run. Give a sweep hydra.sweep.dir.")
    name = with_first_choices(overrides, name)
    config = app.compose_config(name, overrides, RunMode.MULTIRUN)
    sweep.check_shared(config)
    fixed = [key_of(o) for o in config.hydra.overrides.task if not is_sweep(o)]
    threads, limits = sweep.share_cores(config)
    folder = Path(config.hydra.sweep.dir)
    absent = [path for path in (folder, *folder.parents) if not path.exists()]
    if not any(key_of(override) == "hydra.sweep.dir" for override in overrides):
        folder = _claim(folder)
        absent[:1] = [folder]
    elif (folder / RESULT).is_file():
        raise InputError(f"{folder} holds a single run. Give the sweep another folder.")
    place = quoted("hydra.sweep.dir", folder.absolute())
    overrides = [*overrides, *limits, f"{sweep.FIXED}={fixed}", place]
    marker = folder.absolute() / ".stop"
    parallel = not config.hydra.launcher._target_.endswith("BasicLauncher")
    task = sweep.Task(marker, threads, os.getpid(), parallel)
    stop = Stop(marker, tells=True)
    marker.unlink(missing_ok=True)
    broken = False
    try:
        with _undone_if_refused(folder, absent), stop.listening():
            app.multirun(name, task, overrides)
    except RuntimeError as error:  # how joblib and submitit report a worker that was killed
        broken = True
        print("The launcher lost a job:", shorten(str(error), 300), file=sys.stderr)
    marker.unlink(missing_ok=True)
    text, failed = sweep.sum_up(folder, list(config.outputs), broken or stop.signal is not None)
    print(text)
    return 128 + stop.signal if stop.signal else int(failed or broken)


def _claim(folder: Path) -> Path:
    """Make a new folder. Commands that start in the same second each get their own."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    claimed, numbers = folder, count(2)
    while True:
        with suppress(FileExistsError):
            claimed.mkdir()
            return claimed
        claimed = folder.with_name(f"{folder.name}_{next(numbers)}")


@contextmanager
def _undone_if_refused(folder: Path, absent: list[Path]) -> Iterator[None]:
    """Hydra records a sweep in its folder before it finds that a job does not compose."""
    record = folder / SWEEP
    before = record.read_bytes() if record.is_file() else None
    try:
        yield
    except HydraException:
        if before is None:
            record.unlink(missing_ok=True)
        else:
            record.write_bytes(before)
        with suppress(OSError):
            for path in absent:
                path.rmdir()
        raise
