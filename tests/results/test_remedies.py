"""Each refusal names a remedy, and that remedy works."""

import re
from dataclasses import replace

import pytest
import torch

import torchcfr
from tests.support.kinds import one_bet, random_deal
from tests.support.public import random_policy
from torchcfr import InputError, Solution, Solver, cut, deep, load_policy, matrix_game, score
from torchcfr.minimizers import CFRPlus, PDCFRPlus, WCFRPlus
from torchcfr.search.depth import ExactValues, solve_in_parts
from torchcfr.solver.stepper import Stepper
from torchcfr.theory import regret_bounds

KUHN = torchcfr.load_game("kuhn")
PLAY = random_policy(KUHN)
HUGE = matrix_game([[1e50, 0], [0, 2e50]])
BATCH = matrix_game(torch.arange(100.0).sin().reshape(25, 2, 2))
RIVER = torchcfr.holdem("Ts3h2h5c9s", 100, 100, "AsAh,QsQh", "KsKh", "a", "a")
RAKED = torchcfr.holdem("Ts3h2h5c9s", 100, 100, "AsAh,QsQh", "KsKh", "a", "a", rake="5%")
CODE, RULE = one_bet(random_deal(0)), WCFRPlus(w=lambda t: t.sqrt())
NEVER_BETS = {name: {"Pass": 1} for name in PLAY}
EXACT = ExactValues("dcfr", 2, None)


def solve(game, algo="dcfr", iterations=3, **options):
    return torchcfr.solve(game, algo, iterations, engine="torch", **options)


def zeros(first, second):
    return 0 * first, 0 * second


def saved(thing, path="a.npz"):
    thing.save(path)
    return path


def exported():
    PLAY.export("a.csv")
    return "a.csv"


def checkpoint():
    return saved(deep.train(KUHN, "outcome_mccfr", 1))


def tracked():
    return KUHN.replace(payoffs=KUHN.terminal_payoffs().requires_grad_())


def doubled(game):
    return game.with_payoff(game.payoff.map(lambda numbers: 2 * numbers))


def bounds(algo):
    return list(regret_bounds(KUHN, algo, [2], engine="torch"))


def resolve(game, policy, at, **options):
    return torchcfr.resolve(game, policy, at, algo="dcfr", target=None, iterations=2, **options)


def simultaneous(name):
    return torchcfr.minimizers.ALGORITHMS[name](alternating=False)


# The words of the remedy: what is refused, and what they tell the user to do.
CASES = {
    "or use float64": (lambda: solve(HUGE, dtype="float32"), lambda: solve(HUGE, dtype="float64")),
    "less than 1/2": (lambda: KUHN.tremble(0.5), lambda: KUHN.tremble(0.49)),
    "write beliefs=": (
        lambda: KUHN.subgame("1b", ([1, 1, 1], [1, 1, 1])),
        lambda: KUHN.subgame("1b", beliefs=([1, 1, 1], [1, 1, 1])),
    ),
    "with player= or as (0, 'x')": (
        lambda: shared().find_infoset("x"),
        lambda: (shared().find_infoset((0, "x")), shared().find_infoset("x", player=1)),
    ),
    "as in solution[0]": (lambda: solve(BATCH).to_pandas(), lambda: solve(BATCH)[0].to_pandas()),
    "solution[:5], or use curve.to_pandas()": (
        lambda: solve(BATCH, curve=True).plot(),
        lambda: (solve(BATCH, curve=True)[:5].curve, solve(BATCH, curve=True).curve.to_pandas()),
    ),
    "solve(..., curve=True)": (lambda: solve(KUHN).curve, lambda: solve(KUHN, curve=True).curve),
    "use solution.strategy()": (lambda: solve(KUHN)["1b"], lambda: solve(KUHN).strategy("1b")),
    "load_policy(game, path)": (
        lambda: Solution.load(exported()),
        lambda: load_policy(KUHN, exported()),
    ),
    "Read a file first": (
        lambda: score(KUHN, exported()),
        lambda: score(KUHN, load_policy(KUHN, exported())),
    ),
    "torchcfr solution: open it with torchcfr.Solution.load(path)": (
        lambda: load_policy(KUHN, saved(solve(KUHN))),
        lambda: Solution.load("a.npz").policy,
    ),
    "torchcfr deep run: open it with": (
        lambda: load_policy(KUHN, checkpoint()),
        lambda: deep.train(KUHN, iterations=0, start="a.npz").policy,
    ),
    "torchcfr.deep.train(game, iterations=0, start=path)": (
        lambda: Solution.load(checkpoint()),
        lambda: deep.train(KUHN, iterations=0, start="a.npz").policy,
    ),
    "solve(game, solution.algo, start=solution)": (
        lambda: solve(Solution.load(saved(solve(CODE))).game),
        lambda: solve(CODE, (run := Solution.load("a.npz")).algo, 5, start=run),
    ),
    "pass it as algo": (
        lambda: solve(KUHN, Solution.load(saved(solve(KUHN, RULE))).algo, 5, start="a.npz"),
        lambda: solve(KUHN, RULE, 5, start="a.npz"),
    ),
    "start=solution.policy": (
        lambda: solve(KUHN.tremble(0.1), start=solve(KUHN)),
        lambda: solve(KUHN.tremble(0.1), start=solve(KUHN).policy),
    ),
    "solution[0].policy": (
        lambda: solve(HUGE, start=solve(BATCH).policy),
        lambda: solve(HUGE, start=solve(BATCH)[0].policy),
    ),
    "algo=PDCFRPlus(gamma=5)": (
        lambda: solve(KUHN, gamma=5),
        lambda: solve(KUHN, PDCFRPlus(gamma=5)),
    ),
    "Use run(iterations)": (
        lambda: Solver(KUHN, "hs_dcfr", engine="torch").step(),
        lambda: list(Solver(KUHN, "hs_dcfr", engine="torch").run(2)),
    ),
    "Give horizon": (lambda: Stepper(KUHN, "hs_dcfr"), lambda: Stepper(KUHN, "hs_dcfr", horizon=2)),
    'solve with grad="unroll"': (
        lambda: solve(tracked()).exploitability.backward(),
        lambda: solve(tracked(), grad="unroll").exploitability.backward(),
    ),
    "Set alternating=false": (
        lambda: bounds(CFRPlus()),
        lambda: bounds(CFRPlus(alternating=False)),
    ),
    "pwcfr+": (lambda: bounds(simultaneous("auto")), lambda: bounds(simultaneous("pwcfr+"))),
    "Change its numbers with game.replace": (
        lambda: doubled(KUHN).subgame("1b", PLAY),
        lambda: KUHN.replace(payoffs=2 * KUHN.terminal_payoffs()).subgame("1b", PLAY),
    ),
    "Cut it from the whole game": (
        lambda: doubled(KUHN.subgame("1p", PLAY)).subgame("1pb", PLAY),
        lambda: KUHN.subgame("1pb", PLAY),
    ),
    "or a policy that does": (
        lambda: KUHN.subgame("1b", NEVER_BETS),
        lambda: KUHN.subgame("1b", PLAY),
    ),
    'Use method="unsafe"': (
        lambda: resolve(RAKED, random_policy(RAKED), "check"),
        lambda: resolve(RAKED, random_policy(RAKED), "check", method="unsafe"),
    ),
    "Give a smaller depth": (lambda: cut(KUHN, zeros, depth=3), lambda: cut(KUHN, zeros, depth=2)),
    "ExactValues()": (lambda: cut(KUHN, ExactValues, depth=1), lambda: cut(KUHN, EXACT, depth=1)),
    "cut game.detach()": (
        lambda: cut(tracked(), EXACT, depth=1),
        lambda: cut(tracked().detach(), EXACT, depth=1),
    ),
    "such as dcfr": (
        lambda: solve_in_parts(cut(KUHN, zeros, depth=1), "auto", 100),
        lambda: solve_in_parts(cut(KUHN, zeros, depth=1), "dcfr", 2, 0.1),
    ),
    "lock its strategy in the whole game": (
        lambda: solve_in_parts(cut(RIVER, zeros, depth=1)),
        lambda: solve(RIVER.lock(solve(cut(RIVER, zeros, depth=1)), player=0)),
    ),
    "or solve this one whole": (
        lambda: torchcfr.resolve(BATCH, torchcfr.uniform_policy(BATCH), "row"),
        lambda: solve(BATCH),
    ),
    "lock it with a weight afterwards": (
        lambda: KUHN.lock(PLAY, 1, weight=0.5).subgame("1b", PLAY),
        lambda: solve(KUHN.subgame("1b", PLAY).lock(PLAY, 1, weight=0.5)),
    ),
}


def shared():
    """A game in which both players call an infoset "x"."""
    labels = tuple(replace(own, names=["x"]) for own in HUGE.labels)
    return replace(HUGE, labels=labels)


@pytest.mark.parametrize("words", CASES)
def test_the_remedy_works(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    refused, remedy = CASES[words]
    with pytest.raises(InputError, match=re.escape(words)):
        refused()
    remedy()
