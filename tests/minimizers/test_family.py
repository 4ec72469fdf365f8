"""The mirror-descent family against OpenSpiel, LiteEFG, `qre`, plain twins and its own bounds."""

import math
from functools import cache

import numpy as np
import pyspiel
import pytest
import torch
from open_spiel.python.algorithms import fictitious_play, mmd_dilated
from open_spiel.python.policy import tabular_policy_from_callable

import torchcfr
from tests.support.twins import as_game, lp_value, random_tree
from torchcfr import InputError, Solver, solve
from torchcfr.minimizers import CFRBR, DOMD, EGT, MMD, Hedge, RTCFRPlus

FAMILY = "hedge", "domd", "mmd", "rtcfr+", "egt", "cfr_br", "xfp"


@pytest.fixture(params=["auto", "torch"])
def engine(request):
    return request.param


def efg(node, numbers):
    """A random tree in Gambit's format, which OpenSpiel reads."""
    player, label, children = node if isinstance(node, tuple) else (None, None, None)
    own = numbers.setdefault(player, {})
    number = own.setdefault(label if player in (0, 1) else object(), len(own) + 1)
    if player is None:
        return f't "" {number} "" {{ {node:.12f} {-node:.12f} }}\n'
    if player < 0:
        edges = " ".join(f'"{a}" {share:.17f}' for a, share in enumerate(label))
        line = f'c "" {number} "" {{ {edges} }} 0\n'
    else:
        edges = " ".join(f'"{a}"' for a in range(len(children)))
        line = f'p "" {player + 1} {number} "{label}" {{ {edges} }} 0\n'
    return line + "".join(efg(child, numbers) for child in children)


def blind(past=()):
    """Chance, the players, and all three again. Each sees chance and recalls its own moves."""
    if len(past) == 6:
        return np.random.default_rng(past).normal()
    player, children = len(past) % 3 - 1, [blind((*past, a)) for a in range(2 + len(past) % 2)]
    if player < 0:
        return player, [0.25, 0.75] if len(children) == 2 else [0.25, 0.25, 0.5], children
    return player, f"{player}:{past[::3]}{past[player + 1 :: 3]}", children


@cache
def generic():
    """Best responses are unique: no values are equal, and no one hides the other's infosets."""
    spiel = pyspiel.load_efg_game('EFG 2 R "" { "1" "2" } ""\n' + efg(blind(), {}))
    return spiel, torchcfr.load_game(spiel)


def assert_same_policy(ours, table):
    assert len(table) > 5
    for name, shares in table.items():
        assert list(ours[name].values()) == pytest.approx(list(shares), abs=1e-9)


def as_table(policy):
    rows = zip(policy.action_probability_array, policy.legal_actions_mask, strict=True)
    return {
        name: row[legal > 0] for name, (row, legal) in zip(policy.state_lookup, rows, strict=True)
    }


def test_mmd_follows_openspiel(load, engine):
    theirs = mmd_dilated.MMDDilatedEnt(pyspiel.load_game("kuhn_poker"), alpha=0.1, stepsize=0.7)
    for _ in range(15):
        theirs.update_sequences()
    ours = solve(load("kuhn"), MMD(temperature=0.1, eta=0.7, alternating=False), 15, engine=engine)
    assert_same_policy(ours.policy, as_table(theirs.get_policies()))


@pytest.mark.parametrize("name", ["kuhn", "leduc"])
@pytest.mark.slow
def test_mmd_at_a_temperature_finds_the_qre(load, name):
    found = solve(load(name), MMD(temperature=0.05), 3000).policy
    expected = torchcfr.qre(load(name), 0.05).policy
    torch.testing.assert_close(found.strategies, expected.strategies, atol=1e-7, rtol=0)


def test_xfp_follows_openspiel(engine):
    spiel, game = generic()
    theirs = fictitious_play.XFPSolver(spiel)
    for _ in range(12):
        theirs.iteration()
    tables = {name: row.values() for t in theirs.average_policy_tables() for name, row in t.items()}
    assert_same_policy(solve(game, "xfp", 13, engine=engine).policy, tables)


def test_cfr_br_follows_openspiel(engine):
    spiel, game = generic()
    theirs = pyspiel.CFRBRSolver(spiel)
    for _ in range(12):
        theirs.evaluate_and_update_policy()
    table = as_table(
        tabular_policy_from_callable(spiel, theirs.average_policy().action_probabilities)
    )
    assert_same_policy(solve(game, "cfr_br", 12, engine=engine).policy, table)


# NashConv of the last iterate after 50 iterations on Kuhn poker, from LiteEFG 1.0.0's DOMD.
@pytest.mark.parametrize(
    ("regularizer", "expected"),
    [("euclidean", 0.15392458827593078), ("entropy", 0.19681185937372117)],
)
def test_domd_follows_liteefg(load, regularizer, expected, engine):
    algo = DOMD(eta=0.5, regularizer=regularizer, alternating=False)
    last = solve(load("kuhn"), algo, 50, engine=engine).current_policy
    assert torchcfr.score(load("kuhn"), last).nash_conv.item() == pytest.approx(expected, rel=1e-6)


def twin(root, iterations, learn, penalty=lambda t, label, played: 0, given=False):
    """Alternating updates by recursion over histories: infoset -> last strategy.

    `learn(label, strategy, q)` gives the next one. `penalty` is taken from a sequence's utility.
    """
    strategy = {}

    def visit(node, me, own, others, last, found):
        if not isinstance(node, tuple):
            if last:
                found[last[0]]["q"][last[1]] += others * node * (1 - 2 * me)
            return
        player, label, children = node
        uniform = np.full(len(children), 1 / len(children))
        shares = label if player < 0 else strategy.setdefault(label, uniform)
        if player == me:
            fresh = {"q": 0 * uniform, "x": own * shares, "parent": last, "others": 0}
            found.setdefault(label, fresh)["others"] += others
        for a, (child, share) in enumerate(zip(children, shares, strict=True)):
            if player == me:
                visit(child, me, own * share, others, (label, a), found)
            else:
                visit(child, me, own, others * share, last, found)

    for t in range(1, iterations + 1):
        for me in (0, 1):
            visit(root, me, 1.0, 1.0, None, found := {})
            for label, seen in reversed(found.items()):
                q = seen["q"] - penalty(t, label, seen["x"])
                if seen["parent"]:
                    found[seen["parent"][0]]["q"][seen["parent"][1]] += q @ strategy[label]
                weights = learn(t, label, strategy[label], q / seen["others"] if given else q)
                weights = weights + (weights.sum() == 0)
                strategy[label] = weights / weights.sum()
    return strategy


@pytest.mark.parametrize("eta", [None, 0.8])
@pytest.mark.parametrize("optimistic", [False, True])
def test_hedge_follows_its_twin(eta, optimistic, engine):
    root, total, guess, error = random_tree(3), {}, {}, {}

    def learn(t, label, shares, q):
        r = q - q @ shares
        error[label] = error.get(label, 0) + ((r - guess.get(label, 0)) ** 2).sum()
        total[label], guess[label] = total.get(label, 0) + r, r * optimistic
        step = eta or 2 * math.sqrt(math.log(len(r)) / (error[label] or 1))
        return np.exp(step * (total[label] + guess[label]))

    ours = solve(as_game(root), Hedge(eta, optimistic), 10, engine=engine)
    assert_same_policy(ours.current_policy, twin(root, 10, learn))


def test_rtcfr_plus_follows_its_twin(engine):
    root, total, reference = random_tree(3), {}, {}

    def penalty(t, label, played):
        if t % 4 == 1:
            reference[label] = played
        return 0.05 * (played - reference[label])

    def learn(t, label, shares, q):
        total[label] = np.maximum(total.get(label, 0) + q - q @ shares, 0)
        return total[label]

    ours = solve(as_game(root), RTCFRPlus(mu=0.05, interval=4), 10, engine=engine)
    assert_same_policy(ours.policy, twin(root, 10, learn, penalty))


def test_behavioural_mmd_follows_its_twin_with_annealing_and_a_moving_magnet(engine):
    root, magnet = random_tree(3), {}

    def learn(t, label, shares, q):
        eta, tau, rho = 1 / t**0.5, 2 / t**0.5, magnet.get(label, 0)
        weights = np.exp((np.log(shares) + eta * tau * rho + eta * q) / (1 + eta * tau))
        magnet[label] = 0.9 * rho + 0.1 * np.log(weights / weights.sum())
        return weights

    algo = MMD(temperature=2, eta=1, magnet_rate=0.1, anneal=0.5, dilated=False)
    ours = solve(as_game(root), algo, 10, engine=engine)
    assert_same_policy(ours.policy, twin(root, 10, learn, given=True))


@pytest.mark.parametrize("name", ["kuhn", "nfg3", "liars_dice4"])
def test_egt_keeps_its_gap_excessive(load, name, engine):
    game = load(name)
    m = 2 * game.terminal_payoffs().abs().max().item()
    # The most that d can be: the sum of log |A| over the infosets that one plan reaches.
    counts = [
        t.infoset_sum(torch.ones(t.num_sequences, dtype=torch.float64)) for t in game.treeplexes
    ]
    sizes = [t.best_action_values(c.log())[0] for t, c in zip(game.treeplexes, counts, strict=True)]
    solver = Solver(game, algo := EGT(smoothing=m), engine=engine)
    for t in range(1, 25):
        solver.step()
        promised = (m / (2 * t - 1) * sizes[0] + m / (2 * t) * sizes[1]) / 2
        assert (
            solver.scores().exploitability <= algo.bound(solver.state, solver._engine) <= promised
        )


def test_egt_raises_a_smoothing_that_is_too_small(load, engine):
    solver = Solver(load("leduc"), algo := EGT(), engine=engine)
    solver.step(100)
    assert solver.state.extras[0]["boost"][1:].min() > 1
    assert solver.scores().exploitability <= algo.bound(solver.state, solver._engine) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILY)
def test_defaults_solve_games_in_any_units(load, name):
    for seed in range(4):
        game, value = as_game(root := random_tree(seed, depth=6)), lp_value(root)
        for unit in (2.0**-20, 2.0**20):
            found = solve(game.replace(payoffs=game.terminal_payoffs() * unit), name, 3000)
            assert found.engine == "fused"
            assert found.exploitability / unit < (3000**-0.5 if name in ("cfr_br", "xfp") else 5e-3)
            assert abs(found.value / unit - value) <= 2 * found.exploitability / unit + 1e-9
    game = generic()[1]
    fused, plain = (solve(game, name, 9, engine=engine) for engine in ("fused", "torch"))
    torch.testing.assert_close(fused.state.average, plain.state.average)


@pytest.mark.parametrize("name", FAMILY)
def test_defaults_play_alike_with_and_without_suit_symmetry(name):
    game = torchcfr.holdem("Ts3s2s5s9s", 100, 100, "AA,QQ", "KK,JJ", "a", "a").to(dtype="float64")
    few, every = (solve(g, name, 3, engine="torch") for g in (game, game.without_symmetry()))
    assert few.game.num_infosets < every.game.num_infosets
    torch.testing.assert_close(few.gains, every.gains)


@pytest.mark.parametrize("name", FAMILY)
def test_a_warm_start_is_not_thrown_away(load, name):
    policy = solve(load("kuhn"), target=1e-8).policy
    warm, cold = (solve(load("kuhn"), name, 3, start=s) for s in (policy, None))
    assert warm.exploitability < cold.exploitability


@pytest.mark.parametrize("algo", [DOMD(regularizer="entropy"), MMD()], ids=["domd", "mmd"])
def test_the_entropy_leaves_any_pure_start(algo):
    game = torchcfr.matrix_game(torch.tensor([[1.0, 0], [0, 2]]).double().expand(4, 2, 2))
    pure = torch.tensor([[1.0, 1, 0], [1, 0, 1]], dtype=torch.float64)
    start = torchcfr.Policy(game, (pure[[0, 0, 1, 1]], pure[[0, 1, 0, 1]]))
    figures = solve(game, algo, 1000, start=start, engine="torch").exploitability
    assert figures[:3].max() < 1e-6
    assert figures[3] < 2e-5


@pytest.mark.parametrize(
    ("kind", "settings", "words"),
    [
        (Hedge, {"eta": -1}, "eta of hedge"),
        (Hedge, {"optimistic": "yes"}, "true or false"),
        (DOMD, {"eta": 0}, "eta of domd"),
        (DOMD, {"regularizer": "entropie"}, "Did you mean 'entropy'"),
        (MMD, {"magnet_rate": 2}, "at most 1"),
        (MMD, {"temperature": math.nan}, "finite"),
        (RTCFRPlus, {"interval": 0}, "interval"),
        (EGT, {"alternating": False}, "take turns"),
        (CFRBR, {"alternating": True}, "at once"),
    ],
)
def test_senseless_hyperparameters_are_refused(kind, settings, words):
    with pytest.raises(InputError, match=words):
        kind(**settings)


def test_hedge_goes_on_from_a_warm_start(load):
    game = load("kuhn")
    policy = solve(game, "cfr+", 200).policy
    still = solve(game, Hedge(eta=0.0), 3, start=policy).current_policy
    torch.testing.assert_close(still.strategies, policy.strategies, atol=2e-3, rtol=0)
    warm, cold = (solve(game, "hedge", 20, start=s) for s in (policy, None))
    assert warm.exploitability < cold.exploitability
