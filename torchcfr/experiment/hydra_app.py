"""Hydra's application object and argument parser: the only use of its internals.

The public interface cannot do this work. `hydra.main` writes into a run's folder before the input
can be checked or the folder locked, and `hydra.compose` has no sweeps, launchers or --help.
"""

import os
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.utils import configure_log
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchcfr.errors import InputError
from torchcfr.experiment.catalogue import HYDRA_1_3, register
from torchcfr.experiment.overrides import quote_text
from torchcfr.experiment.settings import Settings, settings_of

PACKAGE = Path(__file__).resolve().parent.parent
# A wheel has the configs inside the package, and a checkout has them beside it.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
PARSER = get_args_parser()


@contextmanager
def application(args: Namespace) -> Iterator[Hydra]:
    if HYDRA_1_3:
        version.setbase("1.3")  # or it would behave as 1.1 did
    register(conf := Path(os.path.abspath(args.config_path or CONF)))
    search_path = create_config_search_path(str(conf))
    if args.config_dir:
        if not Path(args.config_dir).is_dir():
            raise InputError(f"--config-dir {args.config_dir} is not a folder. Check the path.")
        folder = f"file://{os.path.abspath(args.config_dir)}"
        search_path.prepend("command-line", folder, SearchPathQuery(provider="schema"))
    try:
        app = Hydra.create_main_hydra2("train", search_path)
        for source in app.config_loader.get_sources():
            if source.scheme() == "structured":
                # Each composition would copy the configs of all games and algorithms, to read two.
                type(source).__deepcopy__ = lambda self, _: copy(self)  # type: ignore[attr-defined]
        yield app
    finally:
        GlobalHydra.instance().clear()


def run_task(app: Hydra, config: DictConfig, folder: Path, task: Callable[[Any], Any]) -> Any:
    """What the task returns, when Hydra runs it in `folder` with a config that is composed."""
    OmegaConf.set_readonly(config.hydra, None)
    config.hydra.run.dir, config.hydra.job.chdir = str(folder), False
    configure_log(config.hydra.hydra_logging, config.hydra.verbose)
    runner: Any = copy(app)
    runner.compose_config = lambda **_: config  # `run` would compose it a second time
    return runner.run(config.hydra.job.config_name, task, []).return_value


def compose(overrides: Sequence[str], config_dir: str | None = None) -> Settings:
    """The settings of one run, for a command that has arguments of its own beside the overrides."""
    overrides = [quote_text(override, sweep=False) for override in overrides]
    with application(Namespace(config_path=None, config_dir=config_dir)) as app:
        config = app.compose_config("config", overrides, RunMode.RUN)
        return settings_of(config, config.hydra)
