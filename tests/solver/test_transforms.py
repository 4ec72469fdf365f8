"""`torch.func` against ordinary autograd and loops."""

import pytest
import torch
from torch.autograd.functional import hessian, jacobian
from torch.func import grad, jacfwd, jacrev, vmap

import torchcfr
from torchcfr import Chance, Decision, InputError, load_game, matrix_game, qre, solve
from torchcfr.minimizers import DCFR

U = torch.tensor([[3.0, -1.1, 0.5], [-2, 4, 1.3]], dtype=torch.float64)
RANGE = torch.tensor([[0.3, 0.9, 0.5], [1, 0.2, 0.7]], dtype=torch.float64)


def tree(u):
    def rules(history):
        if not history:
            return Chance({0: u[0, 0].sigmoid(), 1: 1 - u[0, 0].sigmoid()})
        if len(history) == 3:
            return u[history[1], history[2] + history[0]]
        return Decision(len(history) - 1, history[:1] * (len(history) == 1), [0, 1])

    return torchcfr.python_game(rules)


def kuhn(u):
    """Loaded anew, so that nothing of it is made before the transform."""
    game = load_game("kuhn").lock({"0": [0.7, 0.3]})
    return game.replace(payoffs=game.terminal_payoffs() + u.flatten().repeat(5) / 10)


def river(u):
    ranges = {"AA": u[0, 0].sigmoid(), "QQ": u[1, 1].sigmoid()}
    return torchcfr.holdem("Ts3h2h5c9s", 2, 2, ranges, "KK", bets="a")


def strategies(game, u):
    logits = (u.flatten().repeat(5)[: t.num_sequences] for t in game.treeplexes)
    return [t.normalize(z.exp()) for t, z in zip(game.treeplexes, logits, strict=True)]


FUNCTIONS = {
    "exploitability": lambda u: torchcfr.exploitability(g := load_game("kuhn"), strategies(g, u)),
    "gains": lambda u: torchcfr.score(g := kuhn(u), strategies(g, u)).gains,
    "uniform": lambda u: torchcfr.score(g := tree(u), torchcfr.uniform_policy(g)).value,
    "matrix": lambda u: solve(matrix_game(u), "auto", target=1e-10).value,
    "batch": lambda u: solve(matrix_game(u), DCFR(gamma=RANGE[0]), 20).value,
    "tree": lambda u: solve(kuhn(u), iterations=30).value,
    "holdem": lambda u: solve(river(u), iterations=30, engine="torch").value,
    "unrolled": lambda u: solve(
        tree(u), DCFR(gamma=u[1, 1].abs()), 6, grad="unroll"
    ).policy.strategies[1],
    "general": lambda u: solve(matrix_game(u, u.square()), iterations=4, grad="unroll").values,
    "qre": lambda u: qre(tree(u), (0.5, u[1, 2].exp()), tolerance=1e-12).policy.strategies[0],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_transforms_agree_with_autograd_and_loops(name):
    function, batch = FUNCTIONS[name], torch.stack([U, U * RANGE], 1)

    def total(u):
        return function(u).square().sum()

    torch.testing.assert_close(jacrev(function)(U), jacobian(function, U))
    torch.testing.assert_close(
        vmap(function, 1)(batch), torch.stack([*map(function, batch.unbind(1))])
    )
    expected = torch.stack([jacobian(total, u) for u in batch.unbind(1)])
    torch.testing.assert_close(vmap(grad(total), 1)(batch), expected)
    torch.testing.assert_close(
        grad(lambda b: vmap(total, 1)(b).sum())(batch), expected.movedim(0, 1)
    )


@pytest.mark.parametrize("name", ["gains", "uniform", "general", "qre"])
def test_forward_mode_and_second_derivatives(name):
    def total(u):
        return FUNCTIONS[name](u).square().sum()

    torch.testing.assert_close(jacfwd(total)(U), jacobian(total, U))
    torch.testing.assert_close(jacrev(grad(total))(U), hessian(total, U))


def test_scores_are_returned_whole():
    def scores(u):
        return torchcfr.score(game := matrix_game(u, u.square()), torchcfr.uniform_policy(game))

    batch = torch.stack([U, -U])
    torch.testing.assert_close(vmap(scores)(batch).values, scores(batch).values)


def test_what_is_refused_stays_refused():
    with pytest.raises(InputError, match='grad="unroll"'):
        grad(lambda u: solve(matrix_game(u), iterations=5).exploitability)(U)
    with pytest.raises(InputError, match='grad="unroll"'):
        grad(lambda u: solve(matrix_game(u), iterations=5).policy.probabilities("row")[0])(U)
    with pytest.raises(InputError, match="first derivatives only"):
        jacrev(grad(lambda u: solve(matrix_game(u), iterations=5).value))(U)
    with pytest.raises(InputError, match=r"at \[1, 0, 1\] is nan"):
        vmap(lambda u: solve(matrix_game(u)).value)(torch.stack([U.abs(), U]).sqrt())
    with pytest.raises(InputError, match=r"Use torchcfr\.solve"):
        grad(lambda u: torchcfr.Solver(matrix_game(u)).solution().value)(U)


def test_a_miss_warns_once():
    with pytest.warns(RuntimeWarning, match="missed") as caught:
        grad(lambda u: solve(matrix_game(u), iterations=5, target=1e-9).value)(U)
    assert len(caught) == 1


def test_a_weight_function_that_closes_over_a_transformed_tensor_is_refused():
    def gap(w):
        return solve("kuhn", torchcfr.minimizers.PWCFRPlus(w), 5, grad="unroll").exploitability

    exponent = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    with pytest.raises(InputError, match="closes over"):
        torch.func.grad(lambda a: gap(lambda t: t**a))(exponent.detach())
    expected = torch.autograd.grad(gap(lambda t: t**exponent), exponent)[0]
    torch.testing.assert_close(torch.func.grad(gap)(exponent.detach()), expected)
    assert torch.func.grad(lambda a: gap(lambda t: t ** a.detach()))(exponent.detach()) == 0


def test_best_responses_are_mapped_over_payoffs():
    def earned(matrix):
        game = torchcfr.matrix_game(matrix)
        response = torchcfr.best_response(game, torchcfr.uniform_policy(game), 0)
        return torchcfr.score(game, response).value

    matrices = torch.randn(4, 2, 3, generator=torch.manual_seed(0), dtype=torch.float64)
    gradients, values = torch.func.vmap(torch.func.grad_and_value(earned))(matrices)
    best = matrices.mean(-1).max(-1)
    torch.testing.assert_close(values, best.values)
    torch.testing.assert_close(gradients.sum(-1), torch.eye(2).double()[best.indices])
