"""What the exact finish of `auto` reaches, and what it costs.

    python benchmarks/finish.py [openspiel] [matrices] [cost]

Only `cost` is timed, beside an `auto` without the finish, on one thread.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from timing import interleaved, table

import torchcfr
from torchcfr.minimizers import Auto, Minimizer

TARGET = 1e-12


class Unfinished(Auto):
    finish = Minimizer.finish


def poker(ranks: int, **changes: object) -> str:
    """Leduc with more ranks, or other rules."""
    rules = {"betting": "limit", "blind": "1 1", "raiseSize": "2 4", "maxRaises": "2 2"} | changes
    listed = ",".join(f"{key}={value}" for key, value in rules.items())
    return f"universal_poker(numRanks={ranks},numSuits=2,{listed})"


def battleship(width: int, height: int, ship: int, shots: int, repeats: bool) -> str:
    return (
        f"battleship(board_width={width},board_height={height},ship_sizes=[{ship}],"
        f"ship_values=[1],num_shots={shots},allow_repeated_shots={repeats})"
    )


# Perfect recall, and up to about 200,000 histories.
FAMILIES = {
    "Kuhn and Leduc": [
        "kuhn_poker",
        "leduc_poker",
        "leduc_poker(suit_isomorphism=True)",
    ],
    "Limit poker": [
        *(poker(ranks) for ranks in (4, 5, 6, 7)),
        poker(3, maxRaises="5 5"),
        poker(5, maxRaises="3 3"),
        poker(4, maxRaises="4 4", raiseSize="1 3"),
    ],
    "No-limit poker": [
        *(poker(n, betting="nolimit", stack=f"{s} {s}") for n, s in [(3, 20), (4, 40), (5, 100)]),
        *(
            poker(n, betting="nolimit", stack=f"{s} {s}", bettingAbstraction="fullgame")
            for n, s in [(3, 6), (5, 5), (3, 7)]
        ),
    ],
    "Goofspiel": [
        f"goofspiel(imp_info=True,{deck},returns_type={returns})"
        for deck in (
            "num_cards=4,points_order=random",
            "num_cards=5,points_order=ascending",
            "num_cards=5,points_order=descending",
            "num_cards=6,num_turns=2,points_order=random",
            "num_cards=8,num_turns=3,points_order=descending",
            "num_cards=6,num_turns=4,points_order=descending",
        )
        for returns in ("win_loss", "point_difference")
    ],
    "Oshi-Zumo": [
        f"oshi_zumo({rules})"
        for rules in (
            "coins=8,size=2,min_bid=1",
            "coins=9,size=1,min_bid=1",
            "coins=9,size=2,min_bid=1,alesia=True",
            "coins=4,size=1,horizon=5",
            "coins=6,size=2,horizon=4",
            "coins=7,size=1,horizon=4",
            "coins=10,size=1,horizon=3",
            "coins=11,size=2,horizon=3",
            "coins=20,size=1,horizon=2",
        )
    ],
    "Liar's Dice": [
        *(f"liars_dice(dice_sides={sides})" for sides in (3, 4, 5)),
        "liars_dice(numdice=2,dice_sides=2)",
        "liars_dice(dice_sides=5,bidding_rule=reset-quantity)",
    ],
    "Battleship": [
        battleship(*rules)
        for rules in [
            (2, 2, 2, 3, False),
            (3, 2, 2, 2, True),
            (4, 1, 1, 3, True),
            (6, 1, 2, 2, True),
        ]
    ],
    "Blotto": [f"blotto(coins={c},fields={f})" for c, f in [(10, 3), (25, 3), (10, 4), (7, 5)]],
    "With noisy payoffs": [
        f"add_noise(game={game},epsilon={epsilon},seed=1)"
        for game in ("leduc_poker()", "liars_dice(dice_sides=5)", poker(5))
        for epsilon in ("0.5", "0.001", "0.000000001")
    ],
    "Board and matrix games": [
        "nim(pile_sizes=1;2;3;3)",
        "clobber(rows=3,columns=3)",
        "dots_and_boxes(num_rows=1,num_cols=2)",
        "hex(num_rows=2,num_cols=3)",
        "mnk(m=4,n=2,k=3)",
        "coordinated_mp",
        "matrix_brps",
        "matrix_rpsw",
    ],
}


def openspiel() -> None:
    def family(name: str) -> list[object]:
        games = [torchcfr.load_game(source) for source in FAMILIES[name]]
        runs = [torchcfr.solve(game, "auto", target=TARGET) for game in games]
        for run in runs:
            print(f"{run}, {run.game.num_histories:,} histories", file=sys.stderr)
        alone = (torchcfr.solve(game, Unfinished(), target=TARGET) for game in games)
        solved = (sum(bool(run.converged) for run in found) for found in (runs, alone))
        largest = max(game.num_histories for game in games)
        return [name, len(games), largest, *solved, max(run.iterations for run in runs)]

    header = ["Family", "Games", "Most histories", "Solved", "Without the finish"]
    table([*header, "Most iterations"], map(family, FAMILIES))


def matrices() -> None:
    rng = np.random.default_rng(0)

    def tenths(shape: tuple[int, ...], nudge: float) -> np.ndarray:
        return rng.integers(0, 10, shape) / 10 + rng.integers(-1, 2, shape) * nudge

    def outliers(shape: tuple[int, ...], factor: float, share: float) -> np.ndarray:
        return rng.normal(size=shape) * np.where(rng.random(shape) < share, factor, 1)

    families = {
        "3 × 3, tenths ± 1e-5": tenths((150, 3, 3), 1e-5),
        "30 × 30, tenths ± 1e-9": tenths((50, 30, 30), 1e-9),
        "30 × 30, Gaussian": rng.normal(size=(200, 30, 30)),
        "4 × 4, a fifth times 1e19": outliers((150, 4, 4), 1e19, 0.2),
        "25 × 25, a twentieth times 1e9": outliers((20, 25, 25), 1e9, 0.05),
        "25 × 25, a twentieth times 1e19": outliers((20, 25, 25), 1e19, 0.05),
    }

    def solved(payoffs: np.ndarray, algo: Minimizer) -> int:
        run = torchcfr.solve(torchcfr.matrix_game(payoffs), algo, target=TARGET)
        x, y = (strategy[:, 1:].numpy() for strategy in run.policy.strategies)
        in_play = np.einsum("bi,bij,bj->b", x, abs(payoffs), y).clip(min=1)
        return int((run.exploitability.numpy() <= TARGET * in_play).sum())

    rows = ([n, len(p), solved(p, Auto()), solved(p, Unfinished())] for n, p in families.items())
    table(["Matrices", "Games", "Solved", "Without the finish"], rows)


def cost() -> None:
    rng, leduc = np.random.default_rng(0), torchcfr.load_game("leduc")
    payoffs = leduc.terminal_payoffs()
    noise = torch.tensor(rng.normal(0, 0.1, (32, len(payoffs))))
    games = {
        "Leduc": leduc,
        "Leduc with 7 ranks": torchcfr.load_game(poker(7)),
        "32 noisy Leducs": leduc.replace(payoffs=payoffs + noise),
        "10,000 Gaussian 10 × 10": torchcfr.matrix_game(rng.normal(size=(10_000, 10, 10))),
    }

    def ratio(game: torchcfr.Game, target: float | None) -> float:
        jobs: dict[str, Callable[[], object]] = {
            name: partial(torchcfr.solve, game, algo, target=target)
            for name, algo in {"with": Auto(), "without": Unfinished()}.items()
        }
        jobs["with"]()
        times = interleaved(jobs, rounds=3)
        return times["with"] / times["without"]

    targets = 1e-6, 1e-9, TARGET
    rows = ([name, *(ratio(game, target) for target in targets)] for name, game in games.items())
    table(["Time with the finish / without", *(f"To {target:g}" for target in targets)], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)  # the tables count the missed targets
    parts = {part.__name__: part for part in (openspiel, matrices, cost)}
    for name in sys.argv[1:] or parts:
        parts[name]()
