"""`torchcfr bench`: one method beside the baselines, on a suite of games."""

import sys
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchcfr.errors import InputError, unknown
from torchcfr.experiment.catalogue import build_algorithm
from torchcfr.experiment.comparison import write_study
from torchcfr.experiment.folders import holds_runs, locked
from torchcfr.experiment.hydra_app import compose
from torchcfr.experiment.overrides import key_of, split_list
from torchcfr.experiment.run import extend_import_path
from torchcfr.experiment.settings import Settings
from torchcfr.experiment.summary import aligned
from torchcfr.studies import BASELINES, SUITES, compare
from torchcfr.studies.suites import expand_suites

OPTIONS = ("iterations", "time_limit", "engine", "device", "dtype", "progress")  # of `compare`
SETTINGS = ("algo", "summary", *OPTIONS)


def _names(text: str) -> list[str]:
    return [name.strip() for name in split_list(text)]


PARSER = ArgumentParser(
    prog="torchcfr bench",
    description="Run an algorithm beside the baselines, and write a figure and tables. "
    "The same command again runs only what is missing or has changed.",
)
PARSER.add_argument(
    "overrides",
    nargs="*",
    help=f"algo=NAME, algo.KEY=, summary.KEY=, {', '.join(OPTIONS)}; 1,000 iterations by default",
)
PARSER.add_argument("--config-dir", help="the folder of your rule and its algo/NAME.yaml")
PARSER.add_argument(
    "--games",
    type=_names,
    default="paper",
    help=f"games or suites ({', '.join(SUITES)}), separated by commas; by default, paper",
)
PARSER.add_argument(
    "--tuned-on", type=_names, default=[], help="those to leave out, since the rule was tuned there"
)
PARSER.add_argument(
    "--baselines", type=_names, default=BASELINES, help=f"by default, {','.join(BASELINES)}"
)
PARSER.add_argument("--seeds", type=int, default=3, help="of what is random; by default, 3")
PARSER.add_argument("--workers", type=int, help="by default, one for each core")
PARSER.add_argument("--out", type=Path, default="runs/bench", help="by default, runs/bench")


def bench(arguments: Sequence[str]) -> int:
    """Run the command, and return the exit status."""
    args = PARSER.parse_intermixed_args(arguments)
    settings = _settings(args)
    label, algo = _method(settings, args.overrides)
    tuned = expand_suites(args.tuned_on)
    games = [game for game in dict.fromkeys(expand_suites(args.games)) if game not in tuned]
    if not games:
        raise InputError("--tuned-on leaves no game to report. Add others with --games.")
    algos = {label: algo} | {name: name for name in args.baselines if name != label}
    with locked(args.out.expanduser()) as folder:
        if holds_runs(folder):
            raise InputError(f"{folder} holds a run or a sweep. Give --out another folder.")
        with warnings.catch_warnings(record=True) as caught:
            study = compare(
                games,
                algos,
                seeds=args.seeds,
                tuned_on={label: tuned} if tuned else None,
                folder=folder / "trials",
                workers=args.workers,
                **{key: settings[key] for key in OPTIONS},
            )
        for warning in caught:
            print("Warning:", warning.message, file=sys.stderr)
        study = study.held_out(label) if tuned else study  # a game may have another name
        files = write_study(study, folder, settings["summary"])
    print(study.to_markdown(last=settings["summary"]["last"]))
    print(aligned({"folder": str(folder), "files": ", ".join(path.name for path in files)}))
    return 0


def _settings(args: Namespace) -> Settings:
    """The training command's settings, of which a bench lets only some be overridden."""
    keys = list(map(key_of, args.overrides))
    for key in keys:
        if key.partition(".")[0] not in SETTINGS:
            flags = ("--games", "--tuned-on", "--baselines", "--seeds", "--workers", "--out")
            raise unknown("setting of bench", key, [*SETTINGS, *flags], most=20)
    if "algo" not in keys:
        raise InputError("Name the algorithm to compare: torchcfr bench algo=NAME.")
    return compose(["iterations=1000", *args.overrides], args.config_dir)


def _method(settings: Settings, overrides: Sequence[str]) -> tuple[str, Any]:
    """A label with the hyperparameters that the command sets, and the algorithm."""
    if (node := settings["algo"]).get("network"):
        raise InputError("bench takes no algo.network. Compare networks in a sweep, with -m.")
    extend_import_path(settings)
    changed = sorted(o.partition(".")[2] for o in overrides if key_of(o).startswith("algo."))
    return node["name"] + f" ({', '.join(changed)})" * bool(changed), build_algorithm(node)
