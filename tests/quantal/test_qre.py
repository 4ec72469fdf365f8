"""The quantal response equilibrium and its implicit gradients."""

import math
from functools import partial
from itertools import product

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchcfr
from tests.support.twins import as_game, random_tree
from torchcfr import InputError, matrix_game, qre

check = partial(gradcheck, fast_mode=True, atol=1e-7, rtol=1e-5)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def leaf(value):
    return torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()


def results(game, temperature):
    found = qre(game, temperature, tolerance=1e-11)
    return found.value, found.regularized_value, *found.policy.strategies


def plans(treeplex):
    """[plans, S] the sequence form of each pure strategy of the reduced normal form."""
    rows = []
    for choices in product(*treeplex.infoset_sequences()):
        rows.append(torch.zeros(treeplex.num_sequences).index_fill(0, torch.tensor(choices), 1))
    return treeplex.reach(torch.stack(rows).double()).unique(dim=0)


def test_kuhn_matches_mirror_descent(load):
    found = qre(load("kuhn"), 0.1)
    assert found.regularized_value.item() == pytest.approx(-0.0720129016, abs=1e-10)
    assert found.value.item() == pytest.approx(-0.0091001485, abs=1e-10)


@pytest.mark.parametrize("temperature", [1, 0.1, 0.01])
def test_it_is_the_logit_equilibrium_of_the_reduced_normal_form(load, temperature):
    game = load("kuhn").replace(payoffs=torch.randn(30))
    strategies = qre(game, temperature).policy.strategies
    reach = [t.reach(s) for t, s in zip(game.treeplexes, strategies, strict=True)]
    for player, treeplex in enumerate(game.treeplexes):
        pure = plans(treeplex)
        earnings = pure @ game.payoff.utility(player, reach[1 - player])
        torch.testing.assert_close((earnings / temperature).softmax(0) @ pure, reach[player])


def test_the_regularized_value_obeys_the_envelope_theorem():
    utility, temperature = leaf(torch.randn(4, 5)), leaf(0.2)
    found = qre(matrix_game(utility), temperature)
    found.regularized_value.backward()
    x, y = map(found.policy.probabilities, ("row", "column"))
    torch.testing.assert_close(utility.grad, x.outer(y), atol=1e-9, rtol=0)
    torch.testing.assert_close(temperature.grad, y @ y.log() - x @ x.log(), atol=1e-9, rtol=0)


@pytest.mark.parametrize(("name", "temperature"), [("kuhn", [0.1, 0.02]), ("leduc", 0.03)])
def test_gradients_to_payoffs_chance_and_temperature(load, name, temperature):
    game = load(name)

    def run(payoffs, logits, temperature):
        return results(game.replace(payoffs=payoffs, chance={(): logits.softmax(-1)}), temperature)

    logits = torch.randn(len(game.chance_probabilities()[()])) / 5
    assert check(run, tuple(map(leaf, (game.terminal_payoffs(), logits, temperature))))


@pytest.mark.parametrize("seed", range(4))
def test_gradients_on_random_games(seed):
    game = as_game(random_tree(seed))
    assert check(lambda u: results(game.replace(payoffs=u), 0.1), leaf(game.terminal_payoffs()))


def test_gradient_to_a_range():
    def run(weight):
        ranges = {"AA": weight, "QQ": 1}, "KK"
        return results(torchcfr.holdem("Ts3h2h5c9s", 100, 100, *ranges, "a", "a"), 0.5)

    assert check(run, leaf(0.7), atol=1e-6)


def test_gradient_at_a_low_temperature(load):
    temperature = leaf(1e-3)
    qre(load("kuhn"), temperature).value.backward()
    above, below = qre(load("kuhn"), torch.tensor([1.01e-3, 0.99e-3], dtype=torch.float64)).value
    assert temperature.grad.item() == pytest.approx((above - below).item() / 2e-5, rel=1e-4)


def test_a_gradient_is_right_or_refused_where_rounding_is_large():
    utility = torch.tensor([[3.0, 0.0], [-1.0, 2.0]], dtype=torch.float64)

    def slope(temperature):
        temperature = leaf(temperature)
        found = qre(matrix_game(utility), temperature).policy.probabilities("row")[0]
        return torch.autograd.grad(found, temperature)[0].item()

    # Near τ = 0 the column player mixes 1 : 2, so the row player's x has 3 − 6x = τ log(1 / 2).
    assert slope(3e-4) == pytest.approx(math.log(2) / 6, rel=2e-3)
    with pytest.raises(InputError, match=r"lost in rounding\. Raise the temperature"):
        slope(1e-5)


def test_no_nan_where_probabilities_underflow():
    utility = leaf([[[0, 0], [0, 0]], [[1, -1], [-2000, -2000]]])
    found = qre(matrix_game(utility), 1)
    assert found.policy.probabilities("row").tolist() == [[0.5, 0.5], [1, 0]]
    found.regularized_value.sum().backward()
    assert utility.grad.sum((1, 2)).tolist() == pytest.approx([1, 1])


def test_each_member_of_a_batch_gets_what_it_would_alone():
    utility, temperature = torch.randn(3, 4, 5), torch.tensor([[2.0], [0.02]])
    grid = qre(matrix_game(utility), temperature).policy.strategies[0]
    for i, j in product(range(2), range(3)):
        alone = qre(matrix_game(utility[j]), temperature[i, 0]).policy.strategies[0]
        torch.testing.assert_close(grid[i, j], alone, atol=1e-8, rtol=0)


def test_memory_does_not_depend_on_the_iterations(load):
    def kept(temperature):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
            found = qre(load("leduc"), leaf(temperature))
        return found.iterations, [tensor.numel() for tensor in saved]

    (few, sizes), (many, same) = kept(1), kept(0.01)
    assert many > 10 * few
    assert sizes == same
    assert max(sizes) < 10 * sum(load("leduc").payoff.shape)


def test_what_has_not_converged_is_an_error(load):
    with pytest.raises(InputError, match=r"not converged after 20 iterations\. Raise iterations"):
        qre(load("leduc"), 0.01, iterations=20)
    with pytest.raises(InputError, match="Raise the temperature or the tolerance"):
        qre(matrix_game(torch.randn(5, 5)), 0.01, tolerance=1e-18)
    # Uniform play is the equilibrium, and is found at once. Its gradient is not.
    utility = leaf(torch.eye(5).roll(1, 0) - torch.eye(5).roll(-1, 0))
    found = qre(matrix_game(utility), 1, iterations=1)
    with pytest.raises(InputError, match="gradient of qre has not converged"):
        found.policy.probabilities("row")[0].backward()


@pytest.mark.parametrize("temperature", [0, -1, float("nan"), "hot", True, torch.tensor([1, 0])])
def test_bad_temperatures(load, temperature):
    with pytest.raises(InputError, match="temperature must be a finite number above 0"):
        qre(load("kuhn"), temperature)


def test_what_it_cannot_do(load):
    with pytest.raises(InputError, match=r"game \[3\], temperature \[2\]"):
        qre(matrix_game(torch.randn(3, 2, 2)), torch.ones(2))
    with pytest.raises(InputError, match="imperfect recall"):
        qre(load("goofspiel4"), 1)
    with pytest.raises(InputError, match="has a tremble"):
        qre(load("kuhn").tremble(0.1), 1)


def test_each_player_responds_at_its_own_temperature():
    utility, first, second = torch.randn(3, 4, dtype=torch.float64), 0.3, torch.tensor([0.05, 2.0])
    found = qre(matrix_game(utility), (first, second), tolerance=1e-12)
    x, y = (strategy[:, 1:] for strategy in found.policy.strategies)
    torch.testing.assert_close(x, (y @ utility.T / first).softmax(-1))
    torch.testing.assert_close(y, (-x @ utility / second[:, None]).softmax(-1))
    entropies = [-(p * p.log()).sum(-1) for p in (x, y)]
    expected = found.value + first * entropies[0] - second * entropies[1]
    torch.testing.assert_close(found.regularized_value, expected)


@pytest.mark.parametrize("shares", [[0.25, 0.75], [1, 0]])
def test_locks_constrain_the_same_saddle_point(load, shares):
    game = load("kuhn").lock({"1": shares, "2pb": [0.4, 0.6], "0b": shares})
    found = qre(game, 0.2, tolerance=1e-12)
    weights = [leaf(strategy) for strategy in found.policy.strategies]
    strategies = [plex.normalize(w) for plex, w in zip(game.treeplexes, weights, strict=True)]
    x, y = (plex.reach(s) for plex, s in zip(game.treeplexes, strategies, strict=True))
    first, second = (
        (r * (s + (s == 0)).log()).sum() for r, s in zip((x, y), strategies, strict=True)
    )
    objective = x @ game.payoff.matvec(y) - 0.2 * (first - second)
    torch.testing.assert_close(found.regularized_value, objective)
    assert max(g.abs().max() for g in torch.autograd.grad(objective, weights)) < 1e-9
    assert list(found.policy["1"].values()) == shares


def test_a_lock_at_the_equilibrium_changes_nothing(load):
    free = qre(load("kuhn"), 0.1)
    locked = qre(load("kuhn").lock({"1pb": free.policy["1pb"]}), 0.1)
    torch.testing.assert_close(locked.policy.strategies, free.policy.strategies)


def test_derivatives_of_every_order_with_locks_and_two_temperatures(load):
    game = load("kuhn").lock({"0": [0.7, 0.3], "1b": [1, 0]})

    def function(payoffs, first, second):
        return results(game.replace(payoffs=payoffs), (first, second))

    def slope(*inputs):
        return torch.autograd.grad(function(*inputs)[0], inputs, create_graph=True)

    inputs = leaf(game.terminal_payoffs()), leaf(0.2), leaf(0.5)
    assert check(function, inputs)
    assert gradgradcheck(function, inputs, fast_mode=True, atol=1e-6, rtol=1e-5)
    assert gradgradcheck(slope, inputs, fast_mode=True, atol=1e-5, rtol=1e-4)


def test_an_offset_changes_no_response():
    plain, shifted = (
        qre(matrix_game(torch.eye(2).double() * torch.tensor([1, 2]) + c), 0.1) for c in (0, 1e9)
    )
    torch.testing.assert_close(shifted.policy.strategies, plain.policy.strategies)
    assert shifted.value.item() - 1e9 == pytest.approx(plain.value.item(), abs=2e-7)


def test_what_will_not_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("torchcfr._util.memory.available_on", lambda _: 10**8)
    with pytest.raises(InputError, match="of memory"):
        qre("kuhn", torch.ones(100_000))


@pytest.mark.parametrize("agent", [False, True])
def test_results_have_the_games_dtype_and_the_accuracy_of_float64(load, agent):
    game, temperature = load("kuhn").to(dtype=torch.float32), torch.tensor(0.25, requires_grad=True)
    found, exact = (qre(g, temperature, agent=agent) for g in (game, load("kuhn")))
    assert found.policy.game is game
    assert agent or found.regularized_value.dtype == torch.float32
    torch.testing.assert_close(found.values, exact.values.float())
    layer = torch.nn.Linear(2, 1)
    outputs = layer(found.policy.probabilities("0")), layer(exact.policy.probabilities("0").float())
    torch.testing.assert_close(*(torch.autograd.grad(out, temperature) for out in outputs))


def test_the_default_tolerance_gives_way_to_rounding(load):
    with pytest.raises(InputError, match="Raise the temperature or the tolerance"):
        qre(load("kuhn"), 1e-5, tolerance=1e-9)
    found = qre(load("kuhn"), leaf([1e-5, 0.1]))
    assert found.value.tolist() == pytest.approx([-1 / 18, -0.0091001485], abs=1e-9)
    assert qre(load("kuhn"), 1e-5, tolerance=1e-4).value.item() == pytest.approx(-1 / 18, abs=1e-6)


@pytest.mark.parametrize("kind", ["a tremble", "imperfect recall"])
def test_what_it_refuses_has_gradients_when_unrolled(load, kind):
    game = load("kuhn").tremble(0.1) if kind == "a tremble" else load("goofspiel4")
    payoffs = leaf(game.terminal_payoffs())
    game = game.replace(payoffs=payoffs)
    with pytest.raises(InputError, match=f'{kind}.*grad="unroll"'):
        qre(game, 1, agent=True)
    solution = torchcfr.solve(game, "hedge", iterations=3, grad="unroll")
    (gradient,) = torch.autograd.grad(solution.policy.strategies[0][1], payoffs)
    assert gradient.isfinite().all() and gradient.any()
