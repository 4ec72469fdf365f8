"""An iteration of each mirror-descent method on Leduc, against PDCFR+'s and beside LiteEFG's.

python benchmarks/family.py

LiteEFG is left out if it is not installed. Both sides keep an average and evaluate nothing.
"""

import io
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from importlib.util import find_spec
from typing import Any

from timing import interleaved, table

import torchcfr
from torchcfr.minimizers import DOMD, MMD, Hedge, as_minimizer

OURS, THEIRS = 20_000, 100  # iterations in a round
# Each row's method, and the name and arguments of LiteEFG's graph for it.
METHODS: dict[str, tuple[Any, Any]] = {
    "`pdcfr+`": ("pdcfr+", None),
    **{f"`{name}`": (name, None) for name in ("apcfr+", "stable_prm+", "smooth_prm+", "hedge")},
    "`hedge`, optimistic": (Hedge(optimistic=True), None),
    "`domd`": ("domd", ("DOMD", {"regularizer": "Euclidean"})),
    "`domd`, entropy": (DOMD(regularizer="entropy"), ("DOMD", {"regularizer": "Entropy"})),
    "`mmd`": ("mmd", None),
    "`mmd`, not dilated": (MMD(dilated=False), ("MMD", {})),
    **{f"`{name}`": (name, None) for name in ("rtcfr+", "egt", "cfr_br", "xfp")},
}


def ours(algo: Any) -> Callable[[], object]:
    return partial(torchcfr.Solver("leduc", algo, engine="fused").step, OURS)


def theirs(name: str, settings: dict[str, str]) -> Callable[[], object]:
    import LiteEFG
    import pyspiel

    with redirect_stdout(io.StringIO()):
        graph = getattr(LiteEFG.baselines, name).graph(**settings)
        environment = LiteEFG.OpenSpielEnv(pyspiel.load_game("leduc_poker"), regenerate=True)
        environment.set_graph(graph)

    def job() -> None:
        for _ in range(THEIRS):
            graph.update_graph(environment)
            environment.update_strategy(graph.current_strategy())

    return job


def main() -> None:
    jobs = {label: ours(algo) for label, (algo, _) in METHODS.items()}
    if find_spec("LiteEFG"):
        jobs |= {f"their {label}": theirs(*peer) for label, (_, peer) in METHODS.items() if peer}
    for job in jobs.values():
        job()
    times, rows = interleaved(jobs), []
    for label, (algo, _) in METHODS.items():
        pairs, each = getattr(as_minimizer(algo), "stages", 1), times[label] / OURS
        peer = times[f"their {label}"] / THEIRS / each if f"their {label}" in times else None
        rows.append([label, pairs, 1e6 * each, times[label] / pairs / times["`pdcfr+`"], peer])
    header = ["Method", "Pairs of products", "µs", "Times PDCFR+'s, a pair", "LiteEFG / ours"]
    table(header, rows)


if __name__ == "__main__":
    main()
