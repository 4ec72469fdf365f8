"""Fast, batched and differentiable counterfactual regret minimization in PyTorch."""

from torchcfr._util.collector import without_collector as _without_collector

# Searching PyTorch's new objects for cycles, again and again, would take a sixth of the import.
with _without_collector(lasting=True):
    from torchcfr import minimizers
    from torchcfr._util.torch_private import survive_forks as _survive_forks
    from torchcfr.core.game import Game
    from torchcfr.core.payoffs import FactoredPayoff
    from torchcfr.core.policy import Policy, uniform_policy
    from torchcfr.engines.evaluate import action_values, best_response, exploitability, score
    from torchcfr.errors import InputError
    from torchcfr.games.holdem import holdem
    from torchcfr.games.load import load_game
    from torchcfr.games.matrix import matrix_game
    from torchcfr.games.public import public_game
    from torchcfr.games.python import Chance, Decision, python_game
    from torchcfr.games.simulated.checking import check_simulator
    from torchcfr.games.simulated.rules import RulesSimulator
    from torchcfr.games.simulator import CHANCE, TERMINAL, Simulator, State
    from torchcfr.quantal import qre
    from torchcfr.results.read_policy import load_policy
    from torchcfr.results.solution import Solution
    from torchcfr.search import resolve
    from torchcfr.search.depth import cut
    from torchcfr.solver import Solver, solve
    from torchcfr.studies import Study, compare

__all__ = [
    "CHANCE",
    "TERMINAL",
    "Chance",
    "Decision",
    "FactoredPayoff",
    "Game",
    "InputError",
    "Policy",
    "RulesSimulator",
    "Simulator",
    "Solution",
    "Solver",
    "State",
    "Study",
    "action_values",
    "best_response",
    "check_simulator",
    "compare",
    "cut",
    "exploitability",
    "holdem",
    "load_game",
    "load_policy",
    "matrix_game",
    "minimizers",
    "public_game",
    "python_game",
    "qre",
    "resolve",
    "score",
    "solve",
    "uniform_policy",
]

_survive_forks()
