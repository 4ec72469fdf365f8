"""The variants beyond the paper, against plain NumPy versions of their published recurrences."""

from itertools import product

import numpy as np
import pytest
import torch
from open_spiel.python.algorithms.exploitability import exploitability

import torchcfr
from torchcfr import InputError, minimizers
from torchcfr.minimizers import ALGORITHMS

STEPS = 40


def plus(v):
    return np.maximum(v, 0)


def project(v):
    if plus(v).sum() >= 1:
        return plus(v)
    top = np.sort(v)[::-1]
    return plus(v - max((top.cumsum() - 1) / np.arange(1, len(v) + 1)))


# Each is one infoset's learner: it is sent (t, r) and yields the next unnormalised strategy.
def sapcfr(size):
    total = weights = np.zeros(size)
    while True:
        _, r = yield weights
        total = plus(total + r)
        weights = plus(total + r / 3)


def apcfr(size):
    total = weights = last = np.zeros(size)
    p = q = 0
    while True:
        _, r = yield weights
        p, q = p + ((r - last) ** 2).sum(), q + ((plus(total + r) - total) ** 2).sum()
        total, last = plus(total + r), r
        weights = plus(total + r / (1 + (min(5, (p / q) ** 0.5) if q else 5)))


def apdcfr(size):
    total = weights = last = np.zeros(size)
    p = q = 0
    while True:
        t, r = yield weights
        w, w_next = (20 * s**1.5 / (500 + s**1.5) for s in (t, t + 1))
        p, q = p + ((r - last) ** 2).sum(), q + ((plus(total + w * r) - total) ** 2).sum()
        total, last = plus(total + w * r), r
        weights = plus(w_next * total + r / (1 + (min(9, (p / q) ** 0.5) if q else 9)))


def ir_pcfr(size):
    """The paper's form, with z and m, and a root found by sorting."""
    z = m = np.zeros(size)
    while True:
        _, u = yield plus(z)  # only the differences between utilities matter
        played = plus(z) / plus(z).sum() if plus(z).any() else np.full(size, 1 / size)
        total = plus(z + (u - m) - (u - m) @ played)
        if not total.any():
            z = m = np.zeros(size)
            continue
        m, top = u, np.sort(total + u)[::-1]
        for k in range(1, size + 1):
            mean = top[:k].mean()
            c = mean - np.sqrt((total @ total - ((top[:k] - mean) ** 2).sum()) / k)
            if k == size or c >= top[k]:
                break
        z = total + m - c


def vad_cfr(size):
    total = weights = np.zeros(size)
    smooth = 0
    while True:
        t, r = yield weights
        smooth = 0.1 * abs(r).max() + 0.9 * smooth
        v = min(1, smooth / 2)
        up, down = (t**e / (t**e + 1) for e in (1.5 - v / 2, -0.1 - v / 2))
        boosted = np.where(r > 0, 1.1 * r, r)
        total = np.maximum(-20, total * np.where(total >= 0, up, down) + boosted)
        optimism = (1 - v / 2) / (1 + (t - 1) / 100)
        weights = plus(total * np.where(total >= 0, up, down) + optimism * boosted) ** 1.5


def vad_weight(t, r):
    m = abs(r).max()
    return (t > 10) * t ** (2 + 1.5 * min(1, m / 2)) * (1 + m / 2) ** 0.5 / (1 + m**1.5)


def hs_dcfr(size):
    total = np.zeros(size)
    while True:
        t, r = yield plus(total)
        if t > 1:
            power = (t - 1.0) ** np.where(total > 0, 1 + 3 * t / STEPS, -1 - 2 * t / STEPS)
            total = total * power / (power + 1)
        total = total + r


def hs_pcfr(size):
    total = weights = np.zeros(size)
    while True:
        _, r = yield weights
        total = plus(total + r)
        weights = plus(total + r)


def stable(size, eta=1.5):
    total = weights = np.ones(size)
    while True:
        _, r = yield weights
        total = plus(total + eta * r)
        weights = plus(total + eta * r)
        if (total <= 1).all():
            total = weights = np.ones(size)


def smooth(size, eta=1.5):
    total = weights = project(np.zeros(size))
    while True:
        _, r = yield weights
        total = project(total + eta * r)
        weights = project(total + eta * r)


def play(matrix, learner, exponent, weight=lambda t, r: 1):
    """Both average strategies after alternating updates."""
    learners = [learner(size) for size in matrix.shape]
    strategies = [np.full(size, 1 / size) for size in matrix.shape]
    sums = [next(each) * 0 for each in learners]
    for t in range(1, STEPS + 1):
        for me, utility in enumerate([matrix, -matrix.T]):
            values = utility @ strategies[1 - me]
            r = values - values @ strategies[me]
            sums[me] = sums[me] * ((t - 1) / t) ** exponent(t) + weight(t, r) * strategies[me]
            weights = learners[me].send((t, r))
            weights = weights + (weights.sum() == 0)
            strategies[me] = weights / weights.sum()
    return [total / total.sum() for total in sums]


TWINS = {
    "sapcfr+": (sapcfr, {}, lambda t: 2),
    "apcfr+": (apcfr, {}, lambda t: 2),
    "apdcfr+": (apdcfr, {}, lambda t: 2.5),
    "ir_pcfr+": (ir_pcfr, {}, lambda t: 2),
    "vad_cfr": (vad_cfr, {"delay": 10}, lambda t: 0, vad_weight),
    "hs_dcfr": (hs_dcfr, {}, lambda t: 30 - 5 * t / STEPS),
    "hs_pcfr+": (hs_pcfr, {"gamma": 15}, lambda t: 15 - 5 * t / STEPS),
    "stable_prm+": (stable, {"eta": 1.5}, lambda t: 2),
    "smooth_prm+": (smooth, {"eta": 1.5}, lambda t: 2),
}


@pytest.mark.parametrize("engine", ["torch", "auto"])
@pytest.mark.parametrize("name", TWINS)
def test_a_variant_follows_its_recurrence(name, engine):
    learner, settings, *averaging = TWINS[name]
    for matrix in np.random.default_rng(0).normal(size=(4, 6, 5)):
        algo = ALGORITHMS[name](**settings)
        solution = torchcfr.solve(torchcfr.matrix_game(matrix), algo, STEPS, engine=engine)
        expected = play(matrix, learner, *averaging)
        for ours, theirs in zip(solution.policy.strategies, expected, strict=True):
            np.testing.assert_allclose(ours[1:], theirs, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "shape", "scale"),
    [("ir_pcfr+", (300, 200), 1), ("vad_cfr", (6, 5), 40)],  # a wide support; the floor and caps
)
@pytest.mark.parametrize("engine", ["torch", "auto"])
def test_a_variant_follows_its_recurrence_at_the_extremes(name, shape, scale, engine):
    learner, settings, *averaging = TWINS[name]
    matrix = scale * np.random.default_rng(2).normal(size=shape)
    algo = ALGORITHMS[name](**settings)
    found = torchcfr.solve(torchcfr.matrix_game(matrix), algo, STEPS, engine=engine).policy
    for ours, theirs in zip(found.strategies, play(matrix, learner, *averaging), strict=True):
        np.testing.assert_allclose(ours[1:], theirs, atol=1e-9)


def test_vad_cfr_is_scored_by_its_policy_although_infosets_weigh_apart(load):
    solution = torchcfr.solve(load("kuhn"), minimizers.VADCFR(delay=3), 20)
    expected = exploitability(load("kuhn").to_openspiel(), solution.to_openspiel())
    assert solution.engine == "fused"
    assert solution.exploitability.item() == pytest.approx(expected, rel=1e-9)


def test_stable_goes_back_to_one_and_smooth_stays_above_the_simplex(load):
    plex = load("nfg3").treeplexes[0]
    regret, instant = torch.tensor([[1, 1.2, 0.1, 0], [0, -0.4, 0.3, -1]], dtype=torch.float64)
    after, weights, _ = minimizers.StablePRMPlus().step(plex, regret, instant, [1.0], {})
    assert after.tolist() == weights.tolist() == [1, 1, 1, 1]
    after, _, _ = minimizers.SmoothPRMPlus().step(plex, regret, 2 * instant, [1.0], {})
    np.testing.assert_allclose(after[1:], [0.4, 0.7, 0])
    after, _, _ = minimizers.SmoothPRMPlus().step(plex, regret / 2, instant, [1.0], {})
    np.testing.assert_allclose(after[1:], [0.425, 0.575, 0])


@pytest.mark.parametrize("name", TWINS)
def test_a_variant_solves_a_tree_and_continues_exactly(load, name):
    whole = torchcfr.solve(load("kuhn"), name, 400)
    assert whole.exploitability < 5e-3
    half = torchcfr.solve(load("kuhn"), whole.algo, 90)
    rest = torchcfr.solve(load("kuhn"), name, 400, start=half)
    assert torch.equal(rest.weights[0], whole.weights[0])


@pytest.mark.parametrize("name", [name for name in TWINS if not name.startswith("hs_")])
def test_a_variant_has_exact_gradients(name):
    def value(matrix):
        return torchcfr.solve(torchcfr.matrix_game(matrix), name, 6, grad="unroll").value

    matrix = torch.tensor(np.random.default_rng(1).normal(size=(3, 3)), requires_grad=True)
    assert torch.autograd.gradcheck(value, matrix)


def test_a_longer_run_keeps_the_horizon(load):
    first = torchcfr.solve(load("kuhn"), "hs_dcfr", 50, engine="torch")
    longer = torchcfr.solve(load("kuhn"), "hs_dcfr", 600, engine="torch", start=first)
    assert longer.algo.horizon == 50
    assert longer.exploitability < first.exploitability


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        ("pdcfr+", {"gama": 2}, "Did you mean 'gamma'"),
        ("auto", {"alpha": 2}, "Unknown auto hyperparameter 'alpha'"),
        ("sapcfr+", {"alpha": -1}, "alpha of sapcfr"),
        ("apcfr+", {"alpha": float("nan")}, "finite"),
        ("apdcfr+", {"ceiling": 0}, "ceiling of apdcfr"),
        ("vad_cfr", {"delay": 2.5}, "delay"),
        ("hs_dcfr", {"horizon": 0}, "horizon"),
        ("hs_dcfr", {"horizon": 2.5}, "horizon"),
        ("hs_pcfr+", {"gamma": 2}, "at least 5"),
        ("stable_prm+", {"eta": 0}, "greater than 0"),
        ("smooth_prm+", {"eta": "big"}, "number"),
    ],
)
def test_senseless_hyperparameters_are_refused(name, settings, words):
    with pytest.raises(InputError, match=words):
        ALGORITHMS[name](**settings)


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("cfr+", minimizers.WCFRPlus(w=0, tau=1)),
        ("cfr+", minimizers.WCFRPlus(w=[2.0] * 9, tau=1)),
        ("pcfr+", minimizers.PWCFRPlus(w=torch.zeros(2), tau=2)),
        ("pcfr+", minimizers.SAPCFRPlus(alpha=0)),
        ("cfr", minimizers.LinearCFR(alpha=0, gamma=0)),
    ],
)
def test_one_algorithm_under_two_names_agrees_from_a_warm_start(load, name, twin):
    start = torchcfr.solve(load("kuhn"), iterations=4, engine="torch").policy
    one, other = (torchcfr.solve("kuhn", a, 8, engine="torch", start=start) for a in (name, twin))
    assert torch.allclose(one.exploitability, other.exploitability)


@pytest.mark.parametrize("name", ["sapcfr+", "apcfr+"])
def test_a_variant_without_a_discount_leaves_any_pure_start(name):
    game = torchcfr.matrix_game([[1.0, 0], [0, 2]])
    for start in product(torch.tensor([[1.0, 1, 0], [1, 0, 1]]).double(), repeat=2):
        assert torchcfr.solve(game, name, 1000, start=start).exploitability < 1e-5
