"""The `torchcfr` command, which `train.py` also runs."""

import gc
import io
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torchcfr._util.distributed import Group, join, launched
from torchcfr._util.joint_archive import require_shared
from torchcfr.errors import InputError
from torchcfr.experiment.catalogue import HYDRA_1_3
from torchcfr.experiment.folders import SWEEP, InUseError, locked, sweep_of
from torchcfr.experiment.hydra_app import PARSER, Hydra, application, run_task
from torchcfr.experiment.overrides import explain, key_of, one_line, quote_text
from torchcfr.experiment.resume import resumed
from torchcfr.experiment.run import Run
from torchcfr.experiment.settings import SAVED, Settings, settings_of
from torchcfr.experiment.signals import Stop
from torchcfr.experiment.summary import run_summary
from torchcfr.experiment.sweep import run_sweep, summarise
from torchcfr.experiment.sweep_job import hydra_subdir, job_gpus, job_name
from torchcfr.experiment.torchrun import Attempts

SWEEPING = "hydra.mode=MULTIRUN"
# Functions that take the command's other arguments and return the exit status, imported on demand.
SUBCOMMANDS = {
    "bench": "torchcfr.experiment.subcommands.bench:bench",
    "boards": "torchcfr.experiment.subcommands.boards:boards",
    "explore": "torchcfr.experiment.explorer:explore",
    "selftest": "torchcfr.experiment.subcommands.selftest:main",
    "values": "torchcfr.experiment.subcommands.values:values",
}


def main() -> None:
    # The collector would otherwise walk torch's objects again and again while more is imported.
    gc.freeze()
    gc.set_threshold(50_000)
    status = launch(sys.argv[1:])
    # Freezing again shortens the exit. But Triton, which torch's optimizers import where
    # it is installed, would report all its uncollected objects as leaks.
    if "triton" not in sys.modules:
        gc.freeze()
    sys.exit(status)


def launch(arguments: Sequence[str]) -> int:
    """Run the command in this process, and return its exit status."""
    threads = torch.get_num_threads()
    register = getattr(OmegaConf, "register_new_resolver" if HYDRA_1_3 else "register_resolver")
    for resolver in (job_name, job_gpus, hydra_subdir):  # the files in conf/ use them
        register(resolver.__name__, resolver, replace=True)
    try:
        if arguments and arguments[0] in SUBCOMMANDS:
            return resolve_name(SUBCOMMANDS[arguments[0]])(list(arguments[1:]))
        with application(args := PARSER.parse_intermixed_args(arguments)) as app:
            return _dispatch(app, args)
    except KeyboardInterrupt as stop:
        print("Interrupted.", file=sys.stderr)
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
    except (InputError, HydraException, OmegaConfBaseException, YAMLError, OSError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        # In one write, or the words of torchrun's processes would mix.
        sys.stderr.write(f"Error: {one_line(explain(error))}\n")
        return 1
    finally:
        torch.set_num_threads(threads)


def _dispatch(app: Hydra, args: Namespace) -> int:
    """Answer one of Hydra's flags, or else start a sweep or a single run."""
    overrides = [quote_text(override, args.multirun) for override in args.overrides]
    folders = [os.path.abspath(args.config_dir)] if args.config_dir else []
    name, overrides = resumed(overrides, args.config_name or "config", folders)
    if args.multirun and SWEEPING not in overrides:  # so our record of a sweep equals Hydra's
        overrides.append(SWEEPING)
    if args.help or args.hydra_help:
        args.overrides = overrides
        (app.app_help if args.help else app.hydra_help)(name, PARSER, args)
    elif args.cfg:
        app.show_cfg(name, overrides, args.cfg, args.package, args.resolve)
    elif args.info:
        app.show_info(args.info, name, overrides)
    elif args.shell_completion:
        app.shell_completion(name, overrides)
    elif SWEEPING in overrides:
        if name == SAVED:
            raise InputError("resume= continues this one run. Drop -m, or give a sweep's folder.")
        if "TORCHELASTIC_RUN_ID" in os.environ:
            raise InputError("torchrun spreads one run over processes. Drop -m, or use launcher=.")
        return run_sweep(app, name, overrides)
    else:
        return _single(app, name, overrides)
    return 0


def _single(app: Hydra, name: str, overrides: list[str]) -> int:
    config = app.compose_config(name, overrides, RunMode.RUN)
    if config.hydra.mode == RunMode.MULTIRUN:  # a config file asks for a sweep
        return run_sweep(app, name, overrides)
    HydraConfig.instance().set_config(config)
    settings, folder = settings_of(config, config.hydra), Path(config.hydra.run.dir)
    if launched() > 1:
        join(settings["device"])
    stop, attempts = Stop(), Attempts(overrides, group := Group.current())
    new = "hydra.run.dir" not in map(key_of, overrides)
    if new and (earlier := attempts.earlier_folder()):  # torchrun has restarted this command
        folder, new = earlier, False
    if not group.leads:
        attempts.note(folder := group.first(folder))
        _follow(settings, folder, stop)
        attempts.forget()
        return 0
    with locked(folder, new) as folder:
        attempts.note(group.first(folder.absolute()))
        require_shared(folder, group)
        with group.agreed():  # the others read the folder before this one writes in it
            if (folder / SWEEP).is_file():
                raise InputError(f"{folder} holds a sweep. Use resume=, or a new folder.")
            run = Run(settings, folder)
        result = _execute(app, config, run, stop)
    if isinstance(result, InputError):
        raise result
    _report(run, result)
    if stop.signal and result["status"] == "interrupted":
        return 128 + stop.signal
    attempts.forget()
    return 0


def _execute(app: Hydra, config: DictConfig, run: Run, stop: Stop) -> Any:
    """Execute the run as Hydra's task, so that its callbacks run and it writes .hydra."""

    def task(_: object) -> object:
        try:
            return run.execute(stop)
        except InputError as error:  # returned, since Hydra would add a line to a raised one
            return error

    with stop.listening():
        return run_task(app, config, run.folder, task)


def _report(run: Run, result: dict[str, Any]) -> None:
    """Print the summary. If the run is a job of a sweep, bring the sweep's outputs up to date."""
    print(run_summary(run, result))
    if result["status"] != "interrupted" and (shortfall := run.job.shortfall()):
        print("Warning:", shortfall, file=sys.stderr)
    if run.continues and run.files and (sweep := sweep_of(run.folder)):
        with suppress(InUseError), locked(sweep):
            summarise(sweep, run.settings["outputs"])


def _follow(settings: Settings, folder: Path, stop: Stop) -> None:
    """The part of a process under torchrun that does not lead. It prints nothing but errors."""
    require_shared(folder, Group.current())
    settings["progress"] = False
    with Group.current().agreed(), redirect_stdout(io.StringIO()):
        run = Run(settings, folder)
    with stop.listening():  # the leader answers signals, and ends the run for all
        run.job.follow(stop)
