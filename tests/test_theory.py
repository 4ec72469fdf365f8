"""Theorems 1 to 4 of Xu et al. 2024, against their Algorithm 1 written out literally."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

import torchcfr
from tests.support.twins import as_game, random_tree
from torchcfr import InputError
from torchcfr.core.tree import CHANCE
from torchcfr.minimizers import DCFRPlus, PDCFRPlus, PWCFRPlus, WCFRPlus
from torchcfr.theory import regret_bounds

STEPS = 25
SEEDS = [3, 8]


def mirror_step(point, loss, eta):
    """argmin over x ≥ 0 of ⟨loss, x⟩ + ‖x − point‖² / 2η, by a general least-squares solver."""
    return nnls(np.eye(len(point)), point - eta * loss)[0]


def algorithm_1(root, w, tau, eta, optimistic):
    """Simultaneous updates. Infoset -> average strategy, and the bound of Theorem 3 or 4."""
    secondary, strategy, average, guess, errors = {}, {}, {}, {}, {}

    def visit(node, reach, regrets, played):
        """`reach` is the first player's, the second's and chance's."""
        if not isinstance(node, tuple):
            return node
        player, label, children = node
        uniform = np.full(len(children), 1 / len(children))
        shares = np.array(label) if player == CHANCE else strategy.setdefault(label, uniform)
        own = np.arange(3) == player % 3
        below = [np.where(own, reach * share, reach) for share in shares]
        values = np.array(
            [visit(*each, regrets, played) for each in zip(children, below, strict=True)]
        )
        if player != CHANCE:
            gains = (1 - 2 * player) * reach[~own].prod() * (values - values @ shares)
            regrets[label], played[label] = regrets.get(label, 0) + gains, reach[player] * shares
        return values @ shares

    for t in range(1, STEPS + 1):
        regrets, played = {}, {}
        visit(root, np.ones(3), regrets, played)
        for j, r in regrets.items():
            average[j] = average.get(j, 0) + tau(t) * played[j]
            errors[j] = errors.get(j, 0) + tau(t) * w(t) * ((r - guess.get(j, 0)) ** 2).sum()
            decision = secondary[j] = mirror_step(secondary.get(j, 0 * r), -w(t) * r, eta)
            if optimistic:
                decision, guess[j] = mirror_step(decision, -w(t + 1) * r, eta), r
            decision = decision + (decision.sum() == 0)
            strategy[j] = decision / decision.sum()
    roots = [((1 + optimistic) * tau(1) / w(1) * error) ** 0.5 for error in errors.values()]
    bound = sum(roots) / sum(map(tau, range(1, STEPS + 1)))
    return {j: total / total.sum() for j, total in average.items()}, bound


@cache
def tree_and_game(seed):
    return (root := random_tree(seed)), as_game(root)


def assert_same_average(seed, algo, w, tau, eta, optimistic, **options):
    root, game = tree_and_game(seed)
    solution = torchcfr.solve(game, algo, STEPS, **options)
    expected, _ = algorithm_1(root, w, tau, eta, optimistic)
    assert len(expected) > 5
    for infoset, shares in expected.items():
        np.testing.assert_allclose(list(solution.strategy(infoset).values()), shares, atol=1e-8)


@pytest.mark.parametrize("eta", [1e-3, 1, 77])
@pytest.mark.parametrize("kind", [WCFRPlus, PWCFRPlus])
def test_theorem_1_any_step_size_gives_the_weighted_variants(kind, eta, backend):
    def w(t):
        return t**1.5 + 3

    algo = kind(w=w, tau=1, alternating=False)
    assert_same_average(SEEDS[0], algo, w, lambda t: t, eta, kind is PWCFRPlus, **backend)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", [DCFRPlus, PDCFRPlus])
def test_matching_weights_give_the_discounted_variants(kind, seed):
    algo = kind(alternating=False)

    def w(t):
        return np.prod([1 + s**-algo.alpha for s in range(1, t)])

    assert_same_average(seed, algo, w, lambda t: t**algo.gamma, 0.3, kind is PDCFRPlus)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", [WCFRPlus, PWCFRPlus])
def test_the_logged_bound_is_the_papers_formula(kind, seed):
    root, game = tree_and_game(seed)
    [(_, bounds)] = regret_bounds(game, kind(w=2.5, tau=1, alternating=False), [STEPS])
    _, expected = algorithm_1(root, lambda t: t**2.5, lambda t: t, 1, kind is PWCFRPlus)
    assert bounds["omd_bound"].item() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("name", ["kuhn", "leduc", "nfg3"])
@pytest.mark.parametrize(("w", "tau"), [(0, 0), (2, 2), (3, 1)])
@pytest.mark.parametrize("kind", [WCFRPlus, PWCFRPlus])
def test_theorems_2_to_4_bound_the_exploitability(load, kind, w, tau, name):
    algo = kind(w=w, tau=tau, alternating=False)
    for t, bounds in regret_bounds(load(name), algo, [1, 2, 7, 60]):
        exploitability = torchcfr.solve(load(name), algo, t).exploitability.item()
        # Theorem 2 bounds the two gains together, and is then an identity.
        assert bounds["weighted_regret_bound"].item() == pytest.approx(2 * exploitability)
        assert bounds["weighted_regret_bound"] <= bounds["omd_bound"]


def test_a_batch_has_its_members_bounds(load):
    def bound(w):
        algo = PWCFRPlus(w=w, tau=1, alternating=False)
        return next(regret_bounds(load("kuhn"), algo, [9], engine="torch"))[1]["omd_bound"]

    torch.testing.assert_close(bound(torch.tensor([1.0, 3.0])), torch.stack([bound(1), bound(3)]))


def test_no_bound_is_given_outside_its_assumptions(load):
    # With the paper's own α and γ, τ / w grows from the second iteration on.
    first, second = regret_bounds(load("kuhn"), PDCFRPlus(alternating=False), [1, 2])
    assert "omd_bound" in first[1]
    assert list(second[1]) == ["weighted_regret_bound"]
    with pytest.raises(InputError, match="simultaneous"):
        regret_bounds(load("kuhn"), "pwcfr+", [5])
    with pytest.raises(InputError, match="perfect recall"):
        regret_bounds(load("goofspiel4"), PWCFRPlus(alternating=False), [5])
    with pytest.raises(InputError, match="restarts"):
        regret_bounds(load("kuhn"), torchcfr.minimizers.Auto(alternating=False), [5])
