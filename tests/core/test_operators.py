"""Every payoff operator against its dense twin. A new operator adds a row to CASES.

A row makes a game with the operator, and the same game as a tree. The twin is the dense matrix
that the tree's terminals add up to, found here by walking the tree.
"""

import itertools
from dataclasses import replace
from functools import cache

import pytest
import torch

import torchcfr
from tests.support.kinds import one_bet, one_bet_tree, random_deal
from tests.support.public import random_public
from tests.support.twins import as_game, random_tree
from torchcfr import Chance, Decision

MATRIX = torch.randn(3, 4, generator=torch.manual_seed(0), dtype=torch.float64)


def matrix():
    def rules(history):
        if len(history) == 2:
            return MATRIX[history].item()
        player = len(history)
        return Decision(player, ("row", "column")[player], range(MATRIX.shape[player]))

    return torchcfr.matrix_game(MATRIX), torchcfr.python_game(rules)


def sparse():
    return (as_game(random_tree(3)),) * 2


def terminal():
    game = torchcfr.load_game("kuhn").replace(chance={(): [0.5, 0.3, 0.2]})
    return game, game


def holdem():
    order = ["AsKs", "QsQh", "KsKd", "AsAh"]  # from the worst hand on this board
    hands = ["AsAh", "QsQh"], ["KsKd", "AsKs"]
    deals = [(a, b) for a, b in itertools.product(*hands) if a[:2] != b[:2]]

    def rules(history):
        if not history:
            return Chance(deals)
        held, line = history[0], history[1:]
        if line[-1:] == ("fold",):
            return 50.0 if len(line) == 2 else -50.0
        if line == ("check", "check") or line[-1:] == ("call",):
            wins = order.index(held[0]) > order.index(held[1])
            return (50.0 + 100 * (line[-1] == "call")) * (1 if wins else -1)
        actions = ["fold", "call"] if "allin 100" in line else ["check", "allin 100"]
        return Decision(len(line) % 2, "/".join([held[len(line) % 2], *line]), actions)

    game = torchcfr.holdem("Ts3h2h5c9d", 100, 100, *map(",".join, hands), bets="a")
    return game, torchcfr.python_game(rules)


def outside():
    return one_bet(random_deal(0)), one_bet_tree(random_deal(0))


def factored():
    """A term for each terminal."""
    game = as_game(random_tree(3))
    ends = game.tree.terminals
    first, second = (
        torch.eye(size)[:, sequences[ends]]
        for size, sequences in zip(game.payoff.shape, game.node_sequences, strict=True)
    )
    chance = torch.from_numpy(game.tree.chance_reach()[ends])
    payoff = torchcfr.FactoredPayoff.of(first * chance, game.tree.utility[ends], second)
    return replace(game, payoff=payoff), game


def phantom():
    spec = "dark_hex(board_size=2,gameversion=adh)"
    return torchcfr.load_game(spec, max_histories=1), torchcfr.load_game(spec)


def public():
    return random_public(8)


def dice():
    spec = "liars_dice(numdice=1,dice_sides=3)"
    return torchcfr.load_game(spec, max_histories=1), torchcfr.load_game(spec)


CASES = [public, dice, matrix, sparse, terminal, holdem, outside, factored, phantom]


@cache
def twin(make):
    """The game, its matrix [S0, S1], and the matrix of its terminals' chance probabilities."""
    game, listed = make()
    tree, dense = listed.current_tree(), torch.zeros(2, *game.payoff.shape, dtype=torch.float64)
    stack = [(0, 1.0, [0, 0])]
    while stack:
        node, chance, last = stack.pop()
        if (move := tree.move[node]) < 0:
            dense[:, last[0], last[1]] += chance * dense.new_tensor([tree.utility[node], 1])
            continue
        player = int(tree.player[move])
        for branch, edge in enumerate(range(*tree.first_edge[move : move + 2])):
            after = list(last)
            if player >= 0:
                (infoset,) = game.labels[player].find(tree.move_names[move])
                action = game.labels[player].actions(infoset).index(tree.action_names[edge])
                after[player] = game.treeplexes[player].sequences_of(infoset)[action]
            stack.append((tree.first_child[node] + branch, chance * tree.probability[edge], after))
    return game, *dense


@pytest.fixture(params=CASES, ids=lambda make: make.__name__)
def case(request):
    return twin(request.param)


def random_reaches(game, batch=()):
    generator = torch.manual_seed(1)
    return [
        plex.reach(plex.normalize(torch.rand(*batch, size, generator=generator).to(game.dtype)))
        for plex, size in zip(game.treeplexes, game.payoff.shape, strict=True)
    ]


@pytest.mark.parametrize("batch", [(), (2, 3)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_products(case, batch, dtype):
    error = 16 * torch.finfo(dtype).eps * case[1].abs().max().item()
    game, dense = case[0].to(dtype=dtype), case[1].to(dtype)
    payoff, (x, y) = game.payoff, random_reaches(game, batch)
    for product in (payoff.utility(0, (x, y)), payoff.utility(0, y), payoff.matvec(y)):
        torch.testing.assert_close(product, y @ dense.T, rtol=0, atol=error)
    for product in (-payoff.utility(1, (x, y)), payoff.rmatvec(x), payoff.direct().rmatvec(x)):
        torch.testing.assert_close(product, x @ dense, rtol=0, atol=error)


@pytest.mark.parametrize("player", [0, 1])
def test_a_product_overwrites_all_of_its_buffer(case, player):
    payoff, reaches = case[0].payoff, random_reaches(case[0], (2,))
    out = torch.full_like(reaches[player], torch.nan)
    payoff.utility_into(player, reaches, out)
    torch.testing.assert_close(out, payoff.utility(player, reaches))


def test_a_batch_of_parameters_gives_each_members_product(case):
    payoff, reaches = case[0].payoff, random_reaches(case[0])

    def other(tensor):
        return tensor * torch.linspace(0.5, 1, tensor.shape[-1], dtype=tensor.dtype)

    both = payoff.map(lambda tensor: torch.stack([tensor, other(tensor)]))
    for player in (0, 1):
        alone = [member.utility(player, reaches) for member in (payoff, payoff.map(other))]
        torch.testing.assert_close(both.utility(player, reaches), torch.stack(alone))


@pytest.mark.parametrize("player", [0, 1])
def test_gradients_match_finite_differences(case, player):
    def product(x, y, *parameters):
        return case[0].payoff.with_parameters(parameters).utility(player, (x, y))

    inputs = (*random_reaches(case[0]), *case[0].payoff.parameters)
    inputs = [tensor.detach().clone().requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(product, inputs, fast_mode=True)


@pytest.mark.parametrize("player", [0, 1])
def test_counterfactual_reach(case, player):
    game, _, chance = case
    plex, reaches = game.treeplexes[player], random_reaches(game)
    ends = reaches[1 - player] @ (chance if player else chance.T)
    below = plex.action_values(ends, plex.uniform((), game.dtype))
    expected = below[[span.start for span in plex.infoset_sequences()]]
    torch.testing.assert_close(game.counterfactual_reach(player, reaches), expected)


def test_a_solve_is_scored_as_its_dense_twin_scores_it(case, backend):
    game, dense, _ = case
    engine = "auto" if backend["engine"] == "fused" else "torch"
    solution = torchcfr.solve(game, "dcfr", 20, engine=engine)
    x, y = (
        plex.reach(s) for plex, s in zip(game.treeplexes, solution.policy.strategies, strict=True)
    )
    best = [
        p.best_action_values(u)[0]
        for p, u in zip(game.treeplexes, (dense @ y, -x @ dense), strict=True)
    ]
    torch.testing.assert_close(solution.value, x @ dense @ y)
    torch.testing.assert_close(solution.exploitability, sum(best) / 2)
