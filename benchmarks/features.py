"""Every public feature beside a floor or a peer, on a small and a large input.

    python benchmarks/features.py [WORD ...]

It runs the cases whose names have one of the words, or all, which takes about 7 minutes. Times are
CPU seconds on one thread, with caches warm. A floor is the sum of what the work needs. *Growth* is
the time or the memory for each unit of size on the large input, over that on one of about a tenth of
its size, so 1 is linear. The exit status is 1 if any growth is over 2.5.
"""

# ruff: noqa: E501  (the table has a line for each case)
import csv
import gc
import json
import logging
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import fields
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas
import pyspiel
import scipy.sparse
import torch
from holdem import forget_peak, resident
from matplotlib.figure import Figure
from open_spiel.python.algorithms.gambit import export_gambit
from open_spiel.python.policy import TabularPolicy
from timing import table

import torchcfr as cfr
from torchcfr import Chance, Decision, Solution, Solver, deep, theory
from torchcfr.deep.adapters import GymnasiumEnv, PettingZooEnv
from torchcfr.experiment.explorer.site import Site
from torchcfr.games.holdem import HANDS, hunl_subgame, load_spot, parse_range, preflop_equities
from torchcfr.search.depth import ExactValues, solve_in_parts
from torchcfr.search.holdem import RandomSituations, Situation, ValueData, solve_situations

TRAIN = Path(__file__).resolve().parent.parent / "train.py"
STEPS, EPISODES = 100, 2000  # of a solve, and of whatever samples
BATCH = 1024  # rows of a step of Adam
MOST_RATIO, MOST_GROWTH = 3, 2.5
UNNOTICED = 0.005  # seconds over the floor that nobody waits for
LEAST_BYTES = 2e6  # a smaller rise of resident memory is mostly the allocator's
PARTS, ROUGH = 10, 1e-2  # the iterations above a depth limit, and the target below it


class Input:
    """A game and what the cases need of it, each made when first used."""

    arguments: list[str]  # that name it to the command

    def __init__(self, scale: Any) -> None:
        self.scale, self._folder = scale, tempfile.TemporaryDirectory()
        self.folder = Path(self._folder.name)

    def build(self) -> cfr.Game:
        raise NotImplementedError

    def new_folder(self) -> str:
        return tempfile.mkdtemp(dir=self.folder)

    def written(self, name: str, write: Callable[[Path], object]) -> Path:
        if not (path := self.folder / name).exists():
            write(path)
        return path

    def solve(self, game: Any = None, algo: Any = "dcfr", **options: Any) -> Solution:
        return cfr.solve(game or self.game, algo, STEPS, **options)

    def tracked(self) -> cfr.Game:
        return self.game.with_payoff(self.game.payoff.map(lambda t: t.clone().requires_grad_()))

    game = cached_property(lambda x: x.build())
    size = cached_property(lambda x: sum(x.game.payoff.shape))
    solution = cached_property(solve)
    policy = cached_property(lambda x: x.solution.policy)
    table = cached_property(lambda x: dict(x.policy.items()))
    solver = cached_property(lambda x: Solver(x.game, "dcfr"))
    eager = cached_property(lambda x: Solver(x.game, "dcfr", engine="torch"))
    npz = property(lambda x: x.written("saved.npz", x.solution.save))
    csv = property(lambda x: x.written("saved.csv", x.solution.export))
    json = property(lambda x: x.written("saved.json", x.solution.export))
    saved = cached_property(lambda x: x.npz.read_bytes())
    records = cached_property(lambda x: x.solution.to_pandas().to_numpy().tolist())
    run = cached_property(
        lambda x: command(x, *x.arguments, f"iterations={STEPS}", f"hydra.run.dir={x.folder}/run")
    )
    state = cached_property(lambda x: x.game.public_states().find(x.line))
    curved = cached_property(lambda x: x.solve(curve=True))
    subgame = cached_property(lambda x: x.game.subgame(x.line, x.policy))
    subsolver = cached_property(lambda x: Solver(x.subgame, "dcfr"))
    subpolicy = cached_property(lambda x: x.solve(x.subgame).policy)
    beliefs = cached_property(lambda x: x.state.beliefs(x.policy))


class Tree(Input):
    """A listed OpenSpiel game."""

    scales = 2, 4, 6
    spec = property(lambda x: f"liars_dice(dice_sides={x.scale},bidding_rule=reset-quantity)")
    arguments = property(lambda x: ["game=openspiel", f"game.spec={x.spec}"])
    size = cached_property(lambda x: x.game.num_histories)
    line = cached_property(lambda x: x.game.terminal_histories()[0][:3])
    spiel = cached_property(lambda x: x.game.to_openspiel())
    tabular = cached_property(lambda x: x.solution.to_openspiel())
    peer = cached_property(lambda x: pyspiel.CFRSolver(x.spiel))
    sampler = cached_property(lambda x: pyspiel.ExternalSamplingMCCFRSolver(x.spiel))
    bridge = cached_property(lambda x: deep.Bridge(x.game))
    features = cached_property(lambda x: [torch.tensor(x.game.features(p)) for p in (0, 1)])
    environment = cached_property(lambda x: deep.BatchedEnvironment(x.game, EPISODES))
    seat = cached_property(lambda x: GymnasiumEnv(x.game, x.solution, seat=0))
    turns = cached_property(lambda x: PettingZooEnv(x.game))
    payoffs = cached_property(lambda x: x.game.terminal_payoffs())
    stepper = cached_property(lambda x: deep.Stepper(x.game, "dcfr"))
    study = cached_property(lambda x: cfr.compare([x.game], ["cfr", "dcfr"], STEPS, workers=1))
    trainer = cached_property(lambda x: train(x, "deep_cfr"))
    trained = property(lambda x: x.written("trained.npz", x.trainer.save))
    efg = property(lambda x: x.written("game.efg", lambda p: p.write_text(export_gambit(x.spiel))))
    rows = cached_property(
        lambda x: (
            {"features": (own := x.features[0]), "target": own[:, :4].clone()}
            | {"key": torch.arange(len(own)), "weight": torch.ones(len(own), dtype=torch.float64)}
        )
    )

    def build(self) -> cfr.Game:
        return cfr.load_game(self.spec)

    def build_anew(self) -> None:
        with patch.dict(os.environ, TORCHCFR_CACHE=self.new_folder()):
            self.build()

    @cached_property
    def network(self) -> torch.nn.Module:
        inputs, layer = self.spiel.information_state_tensor_size(), torch.nn.Linear
        layers = layer(inputs, 64), torch.nn.ReLU(), layer(64, self.game.num_actions)
        return torch.nn.Sequential(*layers).requires_grad_(False)


class Players(Tree):
    """One of several players."""

    scales = 3, 4, 5
    spec = property(lambda x: f"kuhn_poker(players={x.scale})")


class Smaller(Tree):
    """For what takes long to set up."""

    scales = 2, 4, 5

    @cached_property
    def leaf_passes(self) -> list[tuple[torch.nn.Module, torch.Tensor]]:
        """The network and its input, for each pass that ReBeL's searches make."""
        passes = []

        def record(module: torch.nn.Module, inputs: tuple[torch.Tensor]) -> None:
            if isinstance(module, torch.nn.Sequential) and not module.training:
                passes.append((module, inputs[0]))

        with torch.nn.modules.module.register_module_forward_pre_hook(record):
            rebel(self).networks["values"].requires_grad_(False)
        return passes


class Spot(Input):
    """A river, and two turns."""

    oop, ip = "99+,A9s+,KTs+,87s,AJo+", "QQ-55,AJs-A6s,QTs+,T8s+,76s,KQo"
    scales = ("Td8c4h3sKd", "60%"), ("Td8c4h3s", "a"), ("Td8c4h3s", "40%,90%")
    settings = property(
        lambda x: (
            {"board": x.scale[0], "pot": 120, "stack": 700, "oop": x.oop, "ip": x.ip}
            | {"bets": x.scale[1], "raises": "a"}
        )
    )
    yaml = property(
        lambda x: x.written("spot.yaml", lambda p: p.write_text(json.dumps(x.settings)))
    )
    arguments = property(lambda x: ["game=holdem", f"game.path={x.yaml}"])
    line = property(lambda x: "check" if len(x.scale[0]) > 8 else "check/check/Kd")
    raked = cached_property(lambda x: Solver(x.build(rake=0.05, rake_cap=30), "dcfr"))

    leaf_beliefs = cached_property(
        lambda x: [*map(torch.Tensor.double, cfr.cut(x.game, unchanged, depth=2).leaves.possible)]
    )
    data = cached_property(lambda x: (solve_spots(x, folder := x.new_folder()), folder)[1])

    def build(self, **more: Any) -> cfr.Game:
        return cfr.holdem(**self.settings, **more)

    @cached_property
    def endgames(self) -> Path:
        """A folder with a file like Libratus's."""
        board, reach = self.scale[0], " ".join(["0.5"] * 2 * len(HANDS))
        text = f"-round {len(board) // 2 - 1}\n-board {board}\n-pot 3000\n-reach {reach}"
        return self.written("subgame1.txt", lambda path: path.write_text(text)).parent


class Turn(Spot):
    """Processes share the boards, so there is no river."""

    scales = Spot.scales[1], *Spot.scales[1:]


class Matrix(Input):
    scales = 7, 150, 480
    size = property(lambda x: x.scale**2)
    numbers = cached_property(lambda x: np.random.default_rng(5).normal(size=(x.scale, x.scale)))
    sheet = property(lambda x: x.written("m.csv", lambda p: np.savetxt(p, x.numbers, "%g", ",")))

    factor = cached_property(lambda x: scipy.sparse.coo_array(x.numbers))

    def build(self) -> cfr.Game:
        return cfr.matrix_game(self.numbers)

    @cached_property
    def nfg(self) -> Path:
        pairs = " ".join(f"{u:g} {-u:g}" for u in self.numbers.ravel())
        text = f'NFG 1 R "" {{ "a" "b" }} {{ {self.scale} {self.scale} }}\n{pairs}'
        return self.written("m.nfg", lambda path: path.write_text(text))


class Rules(Input):
    """One card each and one bet, written in Python."""

    scales = 3, 30, 95
    size = property(lambda x: x.scale**2)
    simulator = cached_property(lambda x: cfr.RulesSimulator(x.rules, x.features))

    def betting(self, history: tuple[Any, ...], wins: Any, card: Any = "") -> Any:
        if (line := "".join(history)) in ("", "p", "b", "pb"):
            return Decision(len(line) % 2, f"{card}{line}", ["p", "b"])
        return {"pp": wins, "bp": 1, "pbp": -1}.get(line, 2 * wins)

    def rules(self, history: tuple[Any, ...]) -> Any:
        if len(history) < 2:
            return Chance(range(self.scale))
        first, second = history[:2]
        return self.betting(
            history[2:], (first > second) - (first < second), history[len(history) % 2]
        )

    def build(self) -> cfr.Game:
        return cfr.python_game(self.rules)

    def features(self, player: int, name: str) -> list[int]:
        return [int(name.rstrip("pb")), name.count("p"), name.count("b")]

    def public(self) -> cfr.Game:
        cards = torch.arange(self.scale)
        rules = partial(self.betting, wins=(cards[:, None] - cards).sign())
        return cfr.public_game(rules, hands=([*map(str, range(self.scale))],) * 2)


class Built(Input):
    """A poker that is laid out from its rules."""

    scales = 3, 4, 13
    # `public_dcfr+` fits a row for each hand on each board: 32 on the small input.
    features = cached_property(lambda x: [torch.tensor(x.game.features(0, slice(32)))])

    def build(self) -> cfr.Game:
        return cfr.load_game(
            "universal_poker(betting=limit,numPlayers=2,numRounds=3,blind=1 1,raiseSize=2 4 4,"
            f"firstPlayer=1 1 1,maxRaises=2 2 1,numSuits=3,numRanks={self.scale},numHoleCards=1,"
            "numBoardCards=0 1 1)"
        )


class Dice(Input):
    """Liar's Dice from its builder, which a limit of one history selects."""

    scales = 2, 3, 4

    def build(self) -> cfr.Game:
        return cfr.load_game(f"liars_dice(numdice=2,dice_sides={self.scale})", max_histories=1)


class Phantom(Input):
    """Dark Hex, likewise."""

    scales = (2, 2), (2, 3), (2, 4)

    def build(self) -> cfr.Game:
        spec = "dark_hex(num_rows={},num_cols={})".format(*self.scale)
        return cfr.load_game(spec, max_histories=1)


class Preflop(Input):
    """Push or fold, which has one size."""

    scales = 10, 10, 10
    size = 1


class Floor(NamedTuple):
    name: str
    job: Callable[[Any], object]
    times: float = 1  # how often the work needs that job


def iterations(count: float, solver: str = "solver", steps: int = STEPS) -> Floor:
    kind = {"eager": "torch ", "subsolver": "subgame "}.get(solver, "")
    return Floor(
        f"{count:g} {kind}iterations", lambda x: getattr(x, solver).step(steps), count / steps
    )


def write_bytes(x: Input) -> None:
    with open(x.folder / "bytes", "wb") as file:
        file.write(x.saved)
        file.flush()
        os.fsync(file.fileno())


def write_rows(x: Input) -> None:
    with open(x.folder / "rows", "w") as file:
        csv.writer(file).writerows(x.records)


def walk(state: Any) -> None:
    for action in state.legal_actions():
        walk(state.child(action))


def visit_simulator(x: Rules) -> None:
    """Each history once, with the features of each decision."""
    simulator, state = x.simulator, x.simulator.start(1)
    while len(state := state[state.player != cfr.TERMINAL]):
        if (state.player == cfr.CHANCE).all():
            branches = simulator.chances(state)
        else:
            simulator.observe(state, state.player)
            branches = state.legal
        parents, actions = branches.nonzero().T
        state = simulator.step(state[parents], actions)


def call_rules(x: Rules, history: tuple[Any, ...] = ()) -> None:
    if isinstance(node := x.rules(history), Chance | Decision):
        for action in range(x.scale) if isinstance(node, Chance) else "pb":
            call_rules(x, (*history, action))


def play(x: Tree, episodes: int = EPISODES // 10) -> None:
    for draws in np.random.default_rng(0).integers(99, size=(episodes, 50)).tolist():
        state = x.spiel.new_initial_state()
        while actions := state.legal_actions():
            state.apply_action(actions[draws.pop() % len(actions)])


def play_seeing(x: Tree) -> None:
    """As an agent would: with the features and the legal actions of each decision."""
    for draws in np.random.default_rng(0).integers(99, size=(EPISODES // 100, 50)).tolist():
        state = x.spiel.new_initial_state()
        while actions := state.legal_actions():
            if not state.is_chance_node():
                np.array(state.information_state_tensor(), np.float32)
                np.array(state.legal_actions_mask(), np.int8)
            state.apply_action(actions[draws.pop() % len(actions)])


def play_batch(x: Tree) -> None:
    step, done = x.environment.reset(), 0
    while done < EPISODES:
        step = x.environment.step(step.legal.float().argmax(1))
        done += int(step.done.sum())


def any_of(mask: np.ndarray) -> int:
    return random.choice(mask.nonzero()[0])


def play_gymnasium(x: Tree) -> None:
    for _ in range(EPISODES // 100):
        info, over = x.seat.reset()[1], False
        while not over:
            *_, over, _, info = x.seat.step(any_of(info["action_mask"]))


def play_pettingzoo(x: Tree) -> None:
    for _ in range(EPISODES // 100):
        x.turns.reset()
        for _ in x.turns.agent_iter():
            seen, _, over, *_ = x.turns.last()
            x.turns.step(None if over else any_of(seen["action_mask"]))


def fit(x: Tree, steps: int = 20) -> None:
    """On a batch, or on all infosets where they are fewer."""
    network = torch.nn.Sequential(*(torch.nn.LazyLinear(n) for n in (64, 64, 8)))
    network(rows := x.features[0][:BATCH])
    optimizer = torch.optim.Adam(network.parameters(), fused=True)
    for _ in range(steps):
        network(rows).square().mean().backward()
        optimizer.step()


def train(x: Input, name: str, **options: Any) -> deep.Trainer:
    """One iteration, with 10 steps for each player's main network, and 1 for each of the others."""
    kind = deep.ALGORITHMS[name]
    usual = {"episodes": EPISODES // 2, "batch_size": BATCH, "steps": 10}
    known = [field.name for field in fields(kind)]
    usual = {key: usual.get(key, 1) for key in known if key in usual or key.endswith("_steps")}
    return deep.train(x.game, kind(**usual | options), 1)


def rebel(x: Input) -> deep.Trainer:
    return train(x, "rebel", episodes=10, search_iterations=STEPS)


def unchanged(*beliefs: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """A leaf function that costs nothing."""
    return beliefs


def subgame_anew(x: Tree) -> None:
    x.game.public_states().last_cut = None, None  # a tree keeps it
    x.game.subgame(x.line, x.policy)


def step_by_hand(x: Tree) -> None:
    for player in (0, 1) * 10:
        x.stepper.update(player, x.stepper.regrets(player))


def fill_reservoir(x: Tree) -> None:
    reservoir = deep.Reservoir(len(x.rows["key"]) // 2)
    for _ in range(2):
        reservoir.add(x.rows, 0.5, np.random.default_rng(0))


def fill_ring(x: Tree) -> None:
    ring = deep.Ring(len(x.rows["key"]))
    for _ in range(2):
        ring.add(x.rows)


def draw(x: Input) -> None:
    (figure := Figure()).subplots().loglog(range(1, STEPS), range(1, STEPS))
    figure.savefig(x.folder / "bare.png", dpi=150)


def command(x: Input, *arguments: Any, program: Any = TRAIN) -> Path:
    words = [sys.executable, *map(str, [program, *arguments])]
    threads = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(words, cwd=x.new_folder(), env=threads, capture_output=True, check=True)
    return x.folder / "run"


def torchrun(x: Input) -> None:
    launcher = (
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    )
    command(x, *launcher, TRAIN, *x.arguments, "algo=dcfr", f"iterations={STEPS}", program="-m")


def explore(x: Input) -> object:
    """From a saved solution to its first page. `explorer.py` times the clicks, in a browser."""
    (site := Site(x.npz)).prepare()
    return site.answer("pages", {"stamp": [*site._runs], "at": [""]})


def start_explorer(x: Input) -> None:
    """Until it prints its address."""
    words = [sys.executable, TRAIN, "explore", x.npz]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as server:
        assert server.stdout and any(line.startswith("Open") for line in server.stdout)
        server.terminate()


def solve_spots(x: Spot, folder: str) -> object:
    spots = [Situation(x.scale[0], 120, 700, x.oop, x.ip)] * 4
    return solve_situations(spots, folder, iterations=STEPS, workers=1, bets=x.scale[1], raises="a")


SOLVE, EAGER, PASSES = iterations(STEPS), iterations(10, "eager", 10), iterations(2)
# At each of a curve's 37 points, scoring the average sweeps the game as an iteration does. The last
# iterate's score could use the iterations' own products.
POINTS = iterations(37)
WRITE, READ = (
    Floor("writing its bytes", write_bytes),
    Floor("numpy.load", lambda x: {**np.load(x.npz)}),
)
CSV_OUT = Floor("csv.writer", write_rows)
CSV_IN = Floor("csv.reader", lambda x: [*csv.reader(x.csv.read_text().splitlines())])
JSON_IN = Floor("json.loads", lambda x: json.loads(x.json.read_text()))
COPY = Floor(
    "copying the table", lambda x: {name: dict(row.items()) for name, row in x.table.items()}
)
WALK = Floor("OpenSpiel's bare walk", lambda x: walk(x.spiel.new_initial_state()))
PEER = Floor("OpenSpiel's C++ CFR", lambda x: x.peer.evaluate_and_update_policy(), STEPS)
JUDGE = Floor(
    "OpenSpiel's C++ NashConv", lambda x: pyspiel.nash_conv(x.spiel, x.peer.average_policy())
)
PLAY = Floor("OpenSpiel's episodes", play, 10)
SEEING = Floor("OpenSpiel's observed episodes", play_seeing)
FORWARD = Floor("a forward pass", lambda x: [*map(x.network, x.features)])
FLOATS = Floor("numpy.loadtxt", lambda x: np.loadtxt(x.sheet, delimiter=","))
RULES = Floor("calling its rules", call_rules)
START = Floor("import torch", lambda x: command(x, "import torch", program="-c"))
CHECK = Floor("a checked copy", lambda x: np.isfinite(x.numbers.copy()).all())
LEAVES = Floor("rough solves", lambda x: cfr.solve(x.game, target=ROUGH), 2 * PARTS + 2)
TENSORS = Floor("OpenSpiel's tensors", lambda x: [*map(x.game.features, (0, 1))])
ADAM, LOAD = Floor("its steps of Adam", fit), Floor("Solution.load", lambda x: Solution.load(x.npz))
SIMULATE, DRAW = Floor("calling its methods", visit_simulator), Floor("a bare figure", draw)
ROWS = Floor("copying the rows", lambda x: [own.clone() for own in x.rows.values()], 2)
ANY = Tree, Spot
NEURAL = "deep_cfr", "deep_dcfr+", "deep_pdcfr+", "dream", "escher", "deep_mmd", "ppo", "nfsp"

# The name, the kinds of input, the job and the floors of its parts.
# fmt: off
CASES: list[tuple[str, tuple[type[Input], ...], Callable[[Any], object], *tuple[Floor, ...]]] = [
    ("load_game, anew", (Tree,), Tree.build_anew, WALK),
    ("load_game, cached", (Tree,), Tree.build, WALK),
    ("load_game", (Built, Dice, Phantom), lambda x: x.build(), SOLVE),
    ("load_game of a simulator", (Rules,), lambda x: cfr.load_game(x.simulator), SIMULATE),
    ("load_game of an .efg", (Smaller,), lambda x: cfr.load_game(x.efg), Floor("OpenSpiel's reader", lambda x: pyspiel.load_efg_game(x.efg.read_text()))),
    ("load_game of a CSV", (Matrix,), lambda x: cfr.load_game(x.sheet), FLOATS),
    ("load_game of an .nfg", (Matrix,), lambda x: cfr.load_game(x.nfg), FLOATS._replace(times=2)),
    ("matrix_game", (Matrix,), Matrix.build, CHECK),
    ("python_game", (Rules,), Rules.build, RULES),
    ("public_game", (Rules,), Rules.public, RULES),
    ("FactoredPayoff", (Matrix,), lambda x: cfr.FactoredPayoff.of(x.factor, x.numbers[0], x.factor), CHECK._replace(times=6)),
    ("RulesSimulator", (Rules,), visit_simulator, RULES),
    ("check_simulator", (Rules,), lambda x: cfr.check_simulator(x.simulator, width=10**6), SIMULATE),
    ("holdem", (Spot,), Spot.build, SOLVE),
    ("load_spot", (Spot,), lambda x: load_spot(x.yaml), Floor("holdem", Spot.build)),
    ("hunl_subgame", (Spot,), lambda x: hunl_subgame(1, x.endgames), SOLVE),
    ("preflop_equities", (Preflop,), lambda x: preflop_equities(), Floor("filling its table", lambda x: np.ones([len(HANDS)] * 2))),
    ("describe", (Spot,), lambda x: x.game.describe(), PASSES),
    ("without_symmetry", (Built,), lambda x: x.solution.policy.without_symmetry(), iterations(12)),
    ("parse_range", (Spot,), lambda x: parse_range(x.ip), Floor("holdem", Spot.build)),
    ("with_ranges", (Spot,), lambda x: x.game.with_ranges(oop=x.oop), PASSES),
    ("replace", (Tree,), lambda x: x.game.replace(payoffs=2 * x.payoffs), EAGER),
    ("terminal_payoffs", (Tree,), lambda x: x.game.terminal_payoffs(), EAGER),
    ("chance_probabilities", (Tree,), lambda x: x.game.chance_probabilities(), EAGER),
    ("current_tree", (Tree,), lambda x: x.game.replace(payoffs=x.payoffs).current_tree(), EAGER),
    ("Game.to", ANY, lambda x: x.game.to(dtype="float32").detach(), PASSES),
    ("terminal_histories", (Tree,), lambda x: x.game.terminal_histories(), WALK),
    ("lock a player", ANY, lambda x: x.game.lock(x.policy, player=0), EAGER),
    ("lock with a weight", ANY, lambda x: x.solve(x.game.lock(x.policy, player=0, weight=0.5)), SOLVE),
    ("lock a frequency", (Spot,), lambda x: x.solve(x.game.lock({"any": {"overall": {"check": 0.5}}})), SOLVE),
    ("tremble", ANY, lambda x: x.solve(x.game.tremble(0.01)), SOLVE),
    ("solve", (*ANY, Built, Dice, Phantom, Matrix), Input.solve, SOLVE),
    ("solve, beside OpenSpiel", (Tree, Players), Input.solve, PEER),
    *((f"solve by {name}", ANY if name in ("auto", "mmd") else (Tree,), partial(Input.solve, algo=name), iterations(STEPS * getattr(kind, "stages", 1))) for name, kind in cfr.minimizers.ALGORITHMS.items()),
    ("solve a batch", ANY, lambda x: x.solve(algo=cfr.minimizers.DCFR(alpha=torch.linspace(1, 3, 8))), iterations(8 * STEPS)),
    ("Stepper", (Tree,), step_by_hand, EAGER),
    ("solve in float32", ANY, lambda x: x.solve(dtype="float32"), SOLVE),
    ("solve with a curve", ANY, lambda x: x.solve(curve=True), SOLVE, POINTS),
    ("solve from a policy", ANY, lambda x: x.solve(start=x.policy), SOLVE),
    ("solve from a file", ANY, lambda x: cfr.solve(x.game, "dcfr", 2 * STEPS, start=x.npz), SOLVE, READ),
    ("solve with rake", (Spot,), lambda x: x.raked.step(STEPS), SOLVE),
    ("gradient of the value", ANY, lambda x: x.solve(x.tracked()).value.backward(), SOLVE),
    ("gradient, unrolled", (Tree,), lambda x: cfr.solve(x.tracked(), "dcfr", 10, grad="unroll").exploitability.backward(), iterations(20, "eager", 10)),
    ("qre", (Tree, Matrix), lambda x: cfr.qre(x.game, 1.0), iterations(STEPS, "eager", 10)),
    ("regret_bounds", (Tree,), lambda x: [*theory.regret_bounds(x.game, cfr.minimizers.PWCFRPlus(alternating=False), [10])], EAGER),
    ("compare", (Tree,), lambda x: cfr.compare([x.game], ["dcfr"], STEPS, workers=1), SOLVE, POINTS),
    ("Study's tables", (Tree,), lambda x: (x.study.to_latex(), x.study.to_markdown()), Floor("its DataFrame's", lambda x: x.study.to_pandas().to_string())),
    ("Study.plot", (Tree,), lambda x: x.study.plot(x.folder / "study.png"), DRAW),
    ("Solution.plot", (Tree,), lambda x: x.curved.plot(Figure().subplots()).figure.savefig(x.folder / "curve.png", dpi=150), DRAW),
    ("score", ANY, lambda x: cfr.score(x.game, x.policy), PASSES),
    ("score, beside OpenSpiel", (Tree, Players), lambda x: cfr.score(x.game, x.policy), JUDGE),
    ("score of a table", ANY, lambda x: cfr.score(x.game, x.table), COPY, PASSES),
    ("score of a TabularPolicy", (Tree,), lambda x: cfr.score(x.game, x.tabular), JUDGE),
    ("best_response", ANY, lambda x: cfr.best_response(x.game, x.policy, 1), PASSES),
    ("action_values", ANY, lambda x: cfr.action_values(x.game, x.policy), PASSES),
    ("uniform_policy", ANY, lambda x: cfr.uniform_policy(x.game), PASSES),
    ("policy's keys", ANY, lambda x: [*x.policy], COPY),
    ("policy's items", ANY, lambda x: dict(x.policy.items()), COPY),
    ("policy's strategy", (Tree,), lambda x: x.policy[next(iter(x.table))], PASSES),
    ("node", (Spot,), lambda x: x.solution.node("check").holdings(), PASSES),
    ("node's strategy", (Spot,), lambda x: x.solution.node("check").strategy(), PASSES),
    ("save", ANY, lambda x: x.solution.save(x.folder / "new.npz"), WRITE),
    ("Solution.load", ANY, lambda x: Solution.load(x.npz), READ),
    ("export to CSV", ANY, lambda x: x.solution.export(x.folder / "new.csv"), CSV_OUT),
    ("export to JSON", ANY, lambda x: x.solution.export(x.folder / "new.json"), CSV_OUT),
    ("load_policy of CSV", ANY, lambda x: cfr.load_policy(x.game, x.csv), CSV_IN),
    ("load_policy of JSON", ANY, lambda x: cfr.load_policy(x.game, x.json), JSON_IN),
    ("to_pandas", ANY, lambda x: x.solution.to_pandas(), Floor("DataFrame of rows", lambda x: pandas.DataFrame(x.records))),
    ("to_openspiel", (Tree,), lambda x: x.solution.to_openspiel(), Floor("TabularPolicy", lambda x: TabularPolicy(x.spiel))),
    ("public_states", (Tree,), lambda x: [*x.build().public_states()], WALK),
    ("subgame, anew", (Tree,), subgame_anew, PASSES),
    ("subgame", ANY, lambda x: x.game.subgame(x.line, x.policy), PASSES),
    ("with_beliefs", ANY, lambda x: x.subgame.with_beliefs(x.beliefs), iterations(1, "subsolver")),
    ("beliefs", ANY, lambda x: x.state.beliefs(x.policy), PASSES),
    ("hand_values", (Spot,), lambda x: x.game.hand_values(x.policy), PASSES),
    ("hand_values of a subgame", ANY, lambda x: x.subgame.hand_values(x.subpolicy), iterations(2, "subsolver")),
    ("resolve", ANY, lambda x: cfr.resolve(x.game, x.policy, x.line, algo="dcfr", iterations=STEPS), PASSES, iterations(2 * STEPS, "subsolver")),
    ("cut", (Tree,), lambda x: cfr.solve(cfr.cut(x.game, unchanged, depth=4), "dcfr", 10), EAGER),
    ("cut", (Spot,), lambda x: cfr.solve(cfr.cut(x.game, unchanged, depth=2), "dcfr", 10), iterations(10), Floor("copying its leaves' beliefs", lambda x: [own.clone() for own in x.leaf_beliefs], 20)),
    ("solve_in_parts", (Tree,), lambda x: solve_in_parts(cfr.cut(x.game, ExactValues(target=ROUGH), depth=4), iterations=PARTS, target=ROUGH), LEAVES),
    ("solve_situations", (Spot,), lambda x: solve_spots(x, x.new_folder()), iterations(4 * STEPS)),
    ("RandomSituations", (Spot,), lambda x: [*RandomSituations(4)], iterations(4 * STEPS)),
    ("ValueData", (Spot,), lambda x: [*ValueData(x.data)], Floor("numpy.load", lambda x: [*map(np.load, Path(x.data).glob("*.npy"))])),
    ("Bridge", (Tree,), lambda x: deep.Bridge(x.game).exploitability(x.network), WALK),
    ("Bridge.exploitability", (Tree,), lambda x: x.bridge.exploitability(x.network), FORWARD, PASSES),
    ("Bridge.regrets", (Tree,), lambda x: x.bridge.regrets(x.network), FORWARD, iterations(1, "eager", 10)),
    ("Reservoir", (Tree,), fill_reservoir, ROWS),
    ("Ring", (Tree,), fill_ring, ROWS),
    ("simulator", (Tree,), lambda x: deep.simulator(x.game).start(1), TENSORS),
    ("BatchedEnvironment", (Tree,), play_batch, PLAY),
    ("GymnasiumEnv", (Tree,), play_gymnasium, SEEING._replace(times=0.5)),
    ("PettingZooEnv", (Tree,), play_pettingzoo, SEEING),
    ("match", (Tree,), lambda x: deep.match(x.game, x.policy, episodes=EPISODES), PLAY, PASSES),
    ("exploitability_bound", (Tree,), lambda x: deep.exploitability_bound(x.game, x.policy, training=EPISODES, episodes=EPISODES), PLAY._replace(times=40), TENSORS, ADAM._replace(times=24)),
    ("train by outcome_mccfr", (Tree,), partial(train, name="outcome_mccfr"), PLAY, PASSES),
    ("train by external_mccfr", (Tree,), partial(train, name="external_mccfr"), Floor("OpenSpiel's C++ MCCFR", lambda x: [x.sampler.run_iteration() for _ in range(20)], EPISODES / 40)),
    *((f"train by {name}", (Tree,), partial(train, name=name), PLAY, TENSORS, ADAM) for name in NEURAL),
    ("train by public_dcfr+", (Built,), partial(train, name="public_dcfr+", episodes=4), SOLVE, ADAM),
    ("train by rebel", (Smaller,), rebel, iterations(STEPS, "eager", 10), ADAM, Floor("its network at the leaves", lambda x: deque((net(rows) for net, rows in x.leaf_passes), 0))),
    ("Trainer.save", (Tree,), lambda x: x.trainer.save(x.folder / "new.npz"), Floor("numpy.savez", lambda x: np.savez(x.folder / "bare.npz", **np.load(x.trained)))),
    ("explorer", ANY, explore, LOAD, PASSES),
    ("command", ANY, lambda x: command(x, *x.arguments, f"iterations={STEPS}"), START, SOLVE),
    ("command, distributed", (Turn,), torchrun, START._replace(times=3), SOLVE),
    ("command --help", (Tree,), lambda x: command(x, "--help"), START),
    ("command resume", ANY, lambda x: command(x, f"resume={x.run}", "time_limit=0"), START),
    ("command -m", (Tree,), lambda x: command(x, "-m", *x.arguments, "algo=cfr,dcfr", f"iterations={STEPS}"), START, iterations(2 * STEPS), WRITE._replace(times=2), DRAW._replace(times=4)),
    ("command with MCCFR", (Tree,), lambda x: command(x, *x.arguments, "algo=outcome_mccfr", "iterations=10"), START),
    ("command with a network", (Tree,), lambda x: command(x, *x.arguments, "algo=deep_cfr", "iterations=1", "algo.steps=10"), START, TENSORS, ADAM),
    ("command explore", ANY, start_explorer, START, LOAD),
    ("command bench", (Tree,), lambda x: command(x, "bench", "algo=dcfr", f"iterations={STEPS}", "--games", f"liars_dice(dice_sides={x.scale})", "--workers", 1), START),
    ("command boards", (Spot,), lambda x: command(x, "boards", "out", "--boards", x.scale[0], x.arguments[1], f"iterations={STEPS}"), START),
    ("command values", (Spot,), lambda x: command(x, "values", "out", "--random", 2, "--bets", x.scale[1], "--iterations", STEPS), START),
]
# fmt: on


def cost(job: Callable[[], object]) -> tuple[float, float]:
    """The median seconds of the calls that fit in 0.05 s, and how far the first raised the memory.

    One call before them warms up. Child processes count in the time.
    """

    def clock() -> float:
        return time.process_time() + sum(os.times()[2:4])

    job()
    forget_peak()
    before, times, rise = resident("VmRSS"), list[float](), 0.0
    while sum(times) < 0.05 and len(times) < 20:
        start = clock()
        job()
        times.append(clock() - start)
        rise = rise or resident("VmHWM") - before
    return statistics.median(times), rise


def main(words: list[str]) -> None:
    kinds = {kind for _, own, *_ in CASES for kind in own}
    inputs = {kind: [*map(kind, kind.scales)] for kind in kinds}
    known: dict[tuple[Any, Input | None], float] = {}
    slow, steep = [], []
    gc.freeze()  # or each collection would go through all of the imports

    def least(floor: Floor, x: Input) -> float:
        if (key := (floor.job, None if floor.job is START.job else x)) not in known:
            known[key] = cost(partial(floor.job, x))[0]
        return floor.times * known[key]

    def row(name: str, kind: type[Input], job: Any, floors: list[Floor]) -> list[object]:
        small, tenth, large = inputs[kind]
        costs = {x: cost(partial(job, x)) for x in inputs[kind]}
        cells: list[object] = []
        for x, size in (small, "small"), (large, "large"):
            seconds, floor = costs[x][0], sum(least(own, x) for own in floors)
            cells += [1e3 * seconds, seconds / floor]
            if seconds > max(MOST_RATIO * floor, floor + UNNOTICED):
                slow.append((seconds / floor, f"{name} ({size} {kind.__name__})"))
        (before, held), (after, peak) = costs[tenth], costs[large]
        growths = {"time": after / before, "memory": peak / max(held, LEAST_BYTES)}
        growths = {key: ratio * tenth.size / large.size for key, ratio in growths.items()}
        steep.extend(
            f"{name} ({kind.__name__}, {k})" for k, g in growths.items() if g > MOST_GROWTH
        )
        apart = floors[0].job is START.job  # in a process of its own
        memory = [None, None] if apart else [peak / 1e6, growths["memory"]]
        beside = " + ".join(floor.name for floor in floors)
        return [name, kind.__name__, beside, *cells, growths["time"], *memory]

    chosen = [case for case in CASES if not words or any(word in case[0] for word in words)]
    header = ["Feature", "Input", "Beside", "Small, ms", "Ratio", "Large, ms", "Ratio", "Growth"]
    table(
        [*header, "Large, MB", "Growth"],
        (row(name, kind, job, floors) for name, own, job, *floors in chosen for kind in own),
    )
    table(
        [f"Over {MOST_RATIO}, by a time that shows", "Ratio"], (s[::-1] for s in sorted(slow)[::-1])
    )
    if steep:
        sys.exit(f"These grow faster than their input: {', '.join(steep)}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # the solves are short, and miss their targets
    logging.disable(logging.WARNING)
    main(sys.argv[1:])
