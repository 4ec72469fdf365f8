"""Run what is missing of the paper's experiments, then write their figures and tables."""

import io
import os
import sys
from argparse import ArgumentParser, Namespace
from collections import defaultdict
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path

from torchcfr.core.game import Game
from torchcfr.errors import InputError, check_count, unknown
from torchcfr.experiment.checksums import CHECKSUMS, inherit, publish, staged
from torchcfr.experiment.command import launch
from torchcfr.experiment.folders import CURVE, RESULT, SWEEP, read_record
from torchcfr.experiment.overrides import key_of, quoted
from torchcfr.experiment.reproduce import figures
from torchcfr.experiment.reproduce.figures import GAMES, VARIANTS, read_study, run_folder
from torchcfr.games.holdem import hunl_subgame
from torchcfr.games.load import load_game
from torchcfr.studies.suites import SUBGAMES

# The other keys of the training command would change the experiment.
PASSED_ON = ["launcher", "hydra/launcher", "hydra.launcher", "engine", "device", "threads"]
PASSED_ON += ["outputs", "points", "progress", "checkpoint_every"]
FIGURES = CONVERGENCE, MATRICES = "convergence.png", "nfg.png"
TABLES = SIZES, RESULTS = "sizes.md", "results.md"


def main(arguments: Sequence[str]) -> int:
    """Run the command in this process, and return its exit status."""
    try:
        return _reproduce(_parse(arguments))
    except KeyboardInterrupt:
        print("Interrupted. Run the same command to continue.", file=sys.stderr)
        return 130
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1


def _parse(arguments: Sequence[str]) -> Namespace:
    parser = ArgumentParser("python -m torchcfr.experiment.reproduce", description=__doc__)
    parser.add_argument("overrides", nargs="*", help="for the sweeps, such as launcher=slurm")
    parser.add_argument("--out", type=Path, default="runs/paper", help="default: %(default)s")
    parser.add_argument("--iterations", type=int, default=20_000, help="default: %(default)s")
    parser.add_argument("--games", help="some of the twelve, separated by commas")
    parser.add_argument("--libratus", help="the endgames' folder; default: $TORCHCFR_LIBRATUS")
    args = parser.parse_intermixed_args(arguments)
    check_count("--iterations", args.iterations, least=1)
    for key in map(key_of, args.overrides):
        if not any(key == name or key.startswith(f"{name}.") for name in PASSED_ON):
            raise unknown("override", key, [*PASSED_ON, "--out", "--iterations", "--games"])
    return args


def _reproduce(args: Namespace) -> int:
    games, runs = _load_games(args), args.out / "runs"
    # A sweep is a product, so it takes the games that lack the same algorithms.
    sweeps = defaultdict(list)
    for game in reversed(games):  # the long runs first, which keeps all cores busy to the end
        lacking = defaultdict(list)
        for variant in VARIANTS:
            if not _is_done(run_folder(runs, game, variant), args.iterations):
                algo, _, setting = variant.partition(":")
                lacking[setting].append(algo)
        for setting, algos in lacking.items():
            sweeps[setting, *algos].append(game)
    missing = sum(len(names) * (len(key) - 1) for key, names in sweeps.items())
    print(f"{missing} of {len(games) * len(VARIANTS)} runs to do, in {runs}", flush=True)

    if (runs / SWEEP).is_file() and not (runs / CHECKSUMS).is_file():
        inherit(args.out, FIGURES + TABLES)
    for (setting, *algos), names in sweeps.items():
        if _sweep(args, runs, names, algos, setting) > 128:  # stopped by a signal
            raise KeyboardInterrupt
    folders = (run_folder(runs, game, variant) for game in games for variant in VARIANTS)
    if not all(_is_done(folder, args.iterations) for folder in folders):
        raise InputError("Some runs failed, as shown above. Mend that and run the command again.")

    study = read_study(runs, games)
    with staged(args.out) as stage:
        study.plot(stage / CONVERGENCE, log_cost=False)
        files = publish(
            stage / CONVERGENCE,
            figures.write_matrix_games(stage / MATRICES),
            figures.write_sizes(stage / SIZES, games),
            figures.write_results(stage / RESULTS, study),
        )
    print("Wrote", *files, sep="\n  ")
    return 0


def _load_games(args: Namespace) -> dict[str, Game]:
    """Loading them here also fills the cache that the jobs share."""
    names = args.games.split(",") if args.games is not None else list(GAMES)
    if strays := [name for name in names if name not in GAMES]:
        raise unknown("game", strays[0], GAMES)
    if args.libratus:
        os.environ["TORCHCFR_LIBRATUS"] = os.path.abspath(args.libratus)
    try:
        subgames = {name: hunl_subgame(n) for name, n in SUBGAMES.items() if name in names}
    except InputError as error:
        remedy = str(error).replace("game.dir=", "--libratus")
        if args.games or args.libratus:
            raise InputError(remedy) from None
        print(f"Notice: ten games, without the two HUNL subgames. {remedy}", file=sys.stderr)
        subgames = {}
    return {n: load_game(n) for n in GAMES if n in names and n not in SUBGAMES} | subgames


def _is_done(folder: Path, iterations: int) -> bool:
    if not ((folder / RESULT).is_file() and (folder / CURVE).is_file()):
        return False
    result = read_record(folder / RESULT)
    done = result.get("iterations", 0)
    if done > iterations:
        raise InputError(
            f"{folder} holds {done:,} iterations, more than the {iterations:,} asked for. "
            "Raise --iterations, or give another --out."
        )
    return done == iterations and result.get("status") == "finished"


def _sweep(args: Namespace, runs: Path, games: list[str], algos: list[str], setting: str) -> int:
    variant = "${hydra.runtime.choices.algo}" + (setting and f":{setting}")
    subdir = run_folder(Path(), "${hydra.runtime.choices.game}", variant)
    defaults = [
        f"game={','.join(games)}",
        f"algo={','.join(algos)}",
        *[f"algo.{setting}"] * bool(setting),
        f"iterations={args.iterations}",
        "dtype=float64",
        "points=300",
        "outputs=[]",
        quoted("hydra.sweep.dir", runs),
        f"hydra.sweep.subdir='{subdir}'",
    ]
    given = set(map(key_of, args.overrides))
    joblib = find_spec("hydra_plugins") and find_spec("hydra_plugins.hydra_joblib_launcher")
    if joblib and not given & {"launcher", "hydra/launcher"}:
        defaults.append("launcher=joblib")
    variants = ", ".join(algos) + (setting and f" ({setting})")
    print(f"Running {variants} on {', '.join(games)}", flush=True)
    with redirect_stdout(io.StringIO()):  # each sweep would list the whole folder
        return launch(["-m", *(o for o in defaults if key_of(o) not in given), *args.overrides])
