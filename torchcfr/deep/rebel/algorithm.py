"""ReBeL: its hyperparameters, its episodes of search, and the fits of its value network."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from torchcfr._util.torch_private import Adam
from torchcfr.core.game import Game
from torchcfr.deep.algorithm import Algorithm
from torchcfr.deep.buffers import Ring
from torchcfr.deep.environments import Environment
from torchcfr.deep.environments.base import is_large
from torchcfr.deep.fitting import squared_error
from torchcfr.deep.networks import Rows, mlp
from torchcfr.deep.neural import NetworkLearner
from torchcfr.deep.rebel.play import Agent
from torchcfr.deep.rebel.search import Searcher
from torchcfr.deep.rebel.subgames import find_subgames
from torchcfr.deep.rebel.values import Encoding
from torchcfr.errors import InputError, check_count
from torchcfr.minimizers import DCFR
from torchcfr.search.depth.leaves import Limit

MOST_SEQUENCES = 300_000  # of a game whose public states are all gone through
MOST_COUNT = 10**6  # of iterations and of playthroughs, each of which takes memory
RECENCY = 2  # iteration t's targets weigh t², since earlier ones hold a worse network's errors


class SearchLearner(NetworkLearner):
    def _build(self) -> None:
        algo, env = self.algo, self.env
        self._game = listed_game(env).to(dtype=torch.float64)
        limit = limit_of(self._game, algo.depth)
        # Search is in float32. Dividing by a power of 2 brings any payoffs into its range, exactly.
        scale, exponent = math.frexp(env.scale)
        if len(subgames := find_subgames(self._game, limit, 2.0**exponent)) == 1:
            lower = "" if limit.depth == 1 else ", or lower depth"
            raise InputError(
                f"{env.name} has no public state after {limit.depth} actions, so rebel has no "
                f"values to learn. Use torchcfr.solve{lower}."
            )
        encoding = Encoding(subgames, scale)
        default = partial(mlp, hidden=algo.hidden)
        architecture = default if self._architecture is None else self._architecture
        self._add_network("values", encoding.inputs, encoding.outputs, architecture)
        self.buffers["beliefs"] = self._beliefs = Ring(algo.capacity)
        search = Searcher(DCFR(algo.alpha, algo.beta, algo.gamma), encoding, self._values)
        self._agent = Agent(subgames, search)
        self._table: tuple[int, tuple[Tensor, ...]] | None = None  # a weights hash, and its policy

    def _update(self, player: int) -> None:
        """`player` is the one who explores."""
        algo, episodes = self.algo, self.group.share(self.algo.episodes)
        rows = self._agent.self_play(
            episodes, algo.search_iterations, player, algo.exploration, self.seeds.own
        )
        rows["weight"] = torch.full((len(rows["target"]),), self.t**RECENCY, dtype=torch.float64)
        self._beliefs.add(self.group.gather_rows(rows))
        self.fit("values", self._beliefs.rows, algo.steps, squared_error)

    def average(self, player: int, rows: Rows) -> Tensor:
        weights = self.weights_hash()
        if self._table is None or self._table[0] != weights:
            self._table = weights, self._tabulate()
        return self._table[1][player][self.env.infosets(player, rows["key"].numpy(force=True))]

    current = average

    def _tabulate(self) -> tuple[Tensor, ...]:
        """[J, A] each player's strategy. The draws are fixed, so only the network changes it."""
        algo, generator = self.algo, np.random.default_rng(0)
        with self.threads():
            strategies = self._agent.mean_strategies(
                self._game, algo.playthroughs, algo.play_iterations, generator
            )
        sizes = [treeplex.num_infosets for treeplex in self._game.treeplexes]
        return self.env.bridge.to_rows(strategies).split(sizes)

    def _values(self, features: Tensor) -> Tensor:
        return self.models["values"](features.to(self.group.device)).cpu()


def listed_game(env: Environment) -> Game:
    if not env.exact or is_large(env) or sum(env.bridge.game.payoff.shape) > MOST_SEQUENCES:
        raise InputError(
            f"rebel lists every public state, and {env.name} is too large for that. Use a game "
            f"of at most {MOST_SEQUENCES:,} sequences, or an algorithm that samples, such as "
            "outcome_mccfr."
        )
    env.bridge.game.require_zero_sum("rebel", "Use another algorithm, such as deep_pdcfr+.")
    return env.bridge.game


def limit_of(game: Game, depth: int | None) -> Limit:
    """The depth limit: by default a round, or 2 actions in a game of one round."""
    if depth is None and Limit(round=1).leaves_below(game.public_states()[0]):
        return Limit(round=1)
    return Limit(depth=depth or 2)


@dataclass(frozen=True, kw_only=True)
class ReBeL(Algorithm):
    """Search to a depth limit, with a network that learns the values that search finds.

    Brown et al. 2020, arXiv 2007.13544.
    """

    name = "rebel"
    learner = SearchLearner
    iterations = 20

    episodes: int = 500
    depth: int | None = None  # actions in a subgame; by default a round, or 2 if there is only one
    # DCFR solves each subgame. With these three at 1, that is nearly the paper's linear CFR.
    alpha: float = 5.0
    beta: float = 0.0
    gamma: float = 4.0
    search_iterations: int = 256  # of each solve in self-play
    play_iterations: int = 256  # of the policy's first solve; a subgame of many states gets fewer
    exploration: float = 0.25  # the share of uniform play with which one player picks a leaf
    playthroughs: int = 1024  # whose mean is the policy
    hidden: Sequence[int] = (64, 64)
    learning_rate: float = 3e-3  # of Adam; it falls linearly within each fit
    batch_size: int = 512
    steps: int = 1000  # of each fit
    capacity: int = 100_000  # the latest beliefs that are kept

    def optimizer(self, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
        return Adam(parameters, self.learning_rate)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.depth is not None:
            object.__setattr__(self, "depth", check_count("depth of rebel", self.depth, least=1))
        if max(self.search_iterations, self.play_iterations, self.playthroughs) > MOST_COUNT:
            raise InputError(
                "search_iterations, play_iterations and playthroughs of rebel must be at most "
                f"{MOST_COUNT:,}. Lower them."
            )
