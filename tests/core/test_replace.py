from dataclasses import replace

import numpy as np
import pytest
import torch

import torchcfr
from torchcfr import InputError
from torchcfr.games.trees.game import tree_game

SHOWDOWN = ("Deal:2", "Deal:1", "Bet", "Bet")


def random(*shape, seed=0):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def uniform_value(game):
    return torchcfr.score(game, torchcfr.uniform_policy(game)).value


def test_names_and_numbers_are_openspiels(load):
    import pyspiel

    game, payoffs, chance = load("kuhn"), {}, {}
    stack = [((), pyspiel.load_game("kuhn_poker").new_initial_state())]
    while stack:
        history, state = stack.pop()
        if state.is_terminal():
            payoffs[history] = state.returns()[0]
        elif state.is_chance_node():
            chance[history] = {state.action_to_string(a): p for a, p in state.chance_outcomes()}
        for action in state.legal_actions():
            stack.append(((*history, state.action_to_string(action)), state.child(action)))
    listed = zip(game.terminal_histories(), game.terminal_payoffs().tolist(), strict=True)
    assert dict(listed) == payoffs
    assert game.chance_probabilities() == chance


@pytest.mark.parametrize("name", ["kuhn", "leduc", "goofspiel4"])
def test_replacing_everything_equals_building_the_tree_anew(load, name):
    game = load(name)
    payoffs = random(len(game.tree.terminals)) - 0.5  # Leduc's and Goofspiel's draws pay 0
    chance = {
        history: random(len(outcomes), seed=seed).softmax(0)
        for seed, (history, outcomes) in enumerate(game.chance_probabilities().items())
    }
    edited = game.replace(payoffs=payoffs).replace(chance=chance)

    tree = game.tree
    utility, probability = tree.utility.copy(), tree.probability.copy()
    named = dict(zip(game.terminal_histories(), payoffs.tolist(), strict=True))
    utility[tree.terminals] = [named[tree.history(node)] for node in tree.terminals]
    for node in np.flatnonzero(tree.move >= 0):
        if tree.player[move := tree.move[node]] < 0:
            probability[slice(*tree.first_edge[move : move + 2])] = chance[tree.history(node)]
    twin = tree_game(replace(tree, utility=utility, probability=probability), "twin")
    y = random(game.payoff.shape[1])
    torch.testing.assert_close(edited.payoff.matvec(y), twin.payoff.matvec(y), rtol=0, atol=1e-13)
    sampled = edited.current_tree()
    np.testing.assert_array_equal(sampled.utility, utility)
    np.testing.assert_allclose(sampled.probability, probability)


@pytest.mark.slow
def test_each_member_of_a_grid_gets_what_it_would_alone(load, backend):
    game, prizes, deals = load("kuhn"), 1 + 3 * random(3, 1), random(2, 3).softmax(-1)
    grid = game.replace(payoffs={SHOWDOWN: prizes}).replace(chance={(): deals})
    solution = torchcfr.solve(grid, iterations=20, **backend)
    assert solution.value.shape == (3, 2)
    alone = game.replace(payoffs={SHOWDOWN: prizes[2, 0]}, chance={(): deals[1]})
    expected = torchcfr.solve(alone, iterations=20, engine="torch").value
    torch.testing.assert_close(solution.value[2, 1].cpu(), expected)
    member = solution[2, 1].game.to("cpu")
    torch.testing.assert_close(member.replace().payoff.values, alone.payoff.values)


def test_gradients_match_finite_differences_through_two_replacements(load):
    game = load("kuhn")

    def value(ante, prize, p):
        edited = game.replace(payoffs={SHOWDOWN: prize}, chance={"Deal:1": [p, 1 - p]})
        edited = edited.replace(payoffs=lambda _, payoff: payoff + payoff**2 * ante)
        return uniform_value(edited)

    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.3, 2.5, 0.2)]
    assert torch.autograd.gradcheck(value, inputs)
    assert all(gradient != 0 for gradient in torch.autograd.grad(value(*inputs), inputs))


def test_a_probability_of_zero_has_its_gradient(load):
    def value(p):
        return uniform_value(load("kuhn").replace(chance={(): {"Deal:0": p, "Deal:2": 1 - p}}))

    p = torch.zeros((), dtype=torch.float64, requires_grad=True)
    value(p).backward()
    torch.testing.assert_close(p.grad, value(1.0) - value(0.0))  # the value is linear in p


def test_the_value_of_a_solve_has_a_gradient_to_a_payoff_of_zero(backend):
    payoff = torch.zeros((), requires_grad=True)
    game = torchcfr.matrix_game([[1, 0], [0, 2]], rows="TB", columns="LR")
    solution = torchcfr.solve(game.replace(payoffs={("T", "R"): payoff}), "pdcfr+", 200, **backend)
    solution.value.backward()
    assert payoff.grad.item() == pytest.approx(2 / 3 * 1 / 3, abs=1e-5)


def test_a_matrix_is_replaced_in_its_own_shape():
    game = torchcfr.matrix_game([[1, 0, 5], [0, 2, 0]], rows="TB")
    assert game.terminal_histories()[3] == ("B", "0")
    assert game.chance_probabilities() == {}
    assert game.replace(payoffs={("B", 0): 7}).terminal_payoffs()[1].tolist() == [7, 2, 0]
    assert torch.equal(game.replace(payoffs=random(4, 2, 3)).terminal_payoffs(), random(4, 2, 3))
    with pytest.raises(InputError, match="without chance"):
        game.replace(chance={(): [1]})


def test_a_replaced_and_locked_game_is_saved_and_continued(load, tmp_path):
    game = load("kuhn").replace(payoffs=random(2, 30), chance={(): [0.5, 0.5, 0]})
    game = game.lock({"0": {"Bet": 1}})
    torchcfr.solve(game, iterations=5, engine="torch").save(tmp_path / "half.npz")
    half = torchcfr.Solution.load(tmp_path / "half.npz")
    assert torch.equal(half.game.terminal_payoffs(), random(2, 30))
    continued = torchcfr.solve(half.game, iterations=10, engine="torch", start=half)
    assert torch.equal(continued.value, torchcfr.solve(game, iterations=10, engine="torch").value)


def test_a_game_shares_no_memory_with_the_users_tensors(load):
    payoffs = random(30)
    game = load("kuhn").replace(payoffs=payoffs)
    payoffs.zero_()
    game.terminal_payoffs().zero_()
    assert torch.equal(game.terminal_payoffs(), random(30))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"payoffs": torch.ones(30, 2)}, r"shape \[30, 2\]. Give shape \[..., 30\]"),
        ({"payoffs": {SHOWDOWN[:3]: 1}}, "goes on after"),
        ({"payoffs": {(*SHOWDOWN, "Bet"): 1}}, "over after"),
        ({"payoffs": {("Deal:2", "Deal:1", "bet"): 1}}, "Did you mean 'Bet'"),
        ({"payoffs": {SHOWDOWN: float("nan")}}, "is nan"),
        ({"payoffs": {SHOWDOWN: "3"}}, "not made of real numbers"),
        ({"payoffs": {SHOWDOWN: []}}, "batch is empty"),
        ({"payoffs": lambda history, payoff: None}, "not made of real numbers"),
        ({"payoffs": torch.ones(2, 30), "chance": {(): torch.eye(3)}}, r"\[2\], chance \[3\]"),
        ({"chance": {(): [0.5, 0.5]}}, r"Give shape \[..., 3\]"),
        ({"chance": {(): [0.5, 0.3, 0.1]}}, "sum to 0.9"),
        ({"chance": {(): [1.5, -0.5, 0]}}, "include -0.5"),
        ({"chance": {(): {"Deal:3": 1}}}, "Unknown action"),
        ({"chance": {SHOWDOWN[:2]: [0.5, 0.5]}}, "Chance does not move"),
        ({"chance": [0.2, 0.3, 0.5]}, "the root's history"),
    ],
)
def test_bad_replacements_name_their_cause(load, change, message):
    with pytest.raises(InputError, match=message):
        load("kuhn").replace(**change)


@pytest.mark.parametrize("total", [0, 3])
@pytest.mark.parametrize("name", ["tree", "matrix"])
def test_new_payoffs_with_a_constant_sum_make_a_zero_sum_game(name, total, tmp_path):
    if name == "tree":
        game = torchcfr.load_game("sheriff(max_bribe=1,max_items=1,num_rounds=1)")
    else:
        game = torchcfr.matrix_game([[1, 0, 2], [0, 2, 1]], [[0, 1, 5], [3, 0, 0]])
    first = game.terminal_payoffs()[..., 0]
    payoffs = torch.stack([first, total - first], -1)
    constant = game.replace(payoffs=payoffs)
    general = game.replace(payoffs=payoffs.requires_grad_())
    assert constant.zero_sum and constant.constant_sum == total and not general.zero_sum
    assert torch.equal(constant.terminal_payoffs(), first)
    solution = torchcfr.solve(constant, "auto", target=1e-9)
    solution.save(tmp_path / "a.npz")
    saved = torchcfr.Solution.load(tmp_path / "a.npz")
    for twin in general, saved.game:
        scores = torchcfr.score(twin, saved)
        assert scores.nash_conv < 1e-8
        torch.testing.assert_close(scores.values, solution.values)
