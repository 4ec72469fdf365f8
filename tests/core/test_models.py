"""Locking a policy, and following it with a probability."""

import pytest
import torch

import torchcfr
from tests.support.kinds import one_bet, random_deal
from tests.support.public import random_policy, random_public
from tests.support.twins import as_game, lp_value, random_tree
from torchcfr import InputError, Solution, matrix_game, score, solve
from torchcfr.core.tree import CHANCE

KUHN = torchcfr.load_game("kuhn")
MODEL = random_policy(KUHN)


def with_types(root, player, weight, shares):
    """The tree in which chance first picks between a copy with the model's moves, and `root`."""

    def modelled(node):
        if not isinstance(node, tuple):
            return node
        mover, label, children = node
        children = [*map(modelled, children)]
        return (CHANCE, shares(label), children) if mover == player else (mover, label, children)

    return CHANCE, [weight, 1 - weight], [modelled(root), root]


@pytest.mark.parametrize(("seed", "player", "weight"), [(0, 1, 0.7), (1, 0, 0.3), (2, 1, 0.0)])
def test_a_weight_gives_the_value_of_the_linear_program(seed, player, weight, backend):
    game = as_game(root := random_tree(seed))
    model = random_policy(game, seed)
    twin = with_types(root, player, weight, lambda label: [*model[player, str(label)].values()])
    solution = solve(game.lock(model, player, weight=weight), "auto", target=1e-9, **backend)
    assert solution.value.item() == pytest.approx(lp_value(twin), abs=1e-7)


def test_the_export_is_that_of_the_game_with_types():
    game = KUHN.lock(MODEL, 1, weight=0.7)
    policy = random_policy(game, 1)
    mine, faced = policy.to_pandas(), game.mixture(policy).to_pandas()
    free = torchcfr.Policy(KUHN, policy.strategies).to_pandas()
    for player, twin, share in (0, faced, 1), (1, free, 0.3):
        rows = mine.player == player
        assert list(mine.value[rows]) == pytest.approx(list(twin.value[rows]))
        assert list(mine.reach[rows]) == pytest.approx(list(share * twin.reach[rows]))


GAMES = {
    "tree": lambda: KUHN.tremble(0.01).lock({"1b": [0.5, 0.5]}),
    "offset": lambda: KUHN.replace(payoffs=KUHN.terminal_payoffs() + 1000),
    "matrix": lambda: matrix_game([[3, -1, 0], [-2, 4, 1]]),
    "three players": lambda: matrix_game(*torch.arange(24.0).sin().reshape(3, 2, 2, 2)),
    "public": lambda: random_public(3)[0],
    "phantom": lambda: torchcfr.load_game("dark_hex(num_rows=2,num_cols=2)", max_histories=100),
    "subgame": lambda: KUHN.subgame("1p", MODEL),
    "holdem": lambda: torchcfr.holdem("Ts3h2h5c9s", 100, 100, "AA,QQ", "KK", symmetry=False),
    "code": lambda: one_bet(random_deal(0)),
}


@pytest.mark.parametrize("name", GAMES)
def test_every_kind_scores_as_a_mixture_and_resumes(name, tmp_path):
    plain = GAMES[name]()
    model, play = random_policy(plain, 1), random_policy(plain, 2)
    game = plain.lock(model, 1, weight=0.7)
    followed = [model if player == 1 else play for player in plain.players]
    mixed = 0.7 * score(plain, followed).values + 0.3 * score(plain, play).values
    torch.testing.assert_close(score(game, play).values, mixed)
    torch.testing.assert_close(score(game, play).gains[1], 0.3 * score(plain, play).gains[1])

    solve(game, iterations=5, engine="torch").save(tmp_path / "a.npz")
    saved = Solution.load(tmp_path / "a.npz")
    again = game if name == "code" else saved.game
    resumed = solve(again, iterations=9, start=saved, engine="torch")
    assert resumed.value == solve(game, iterations=9, engine="torch").value
    with pytest.raises(InputError, match="other payoffs"):
        solve(plain.lock(model, 1, weight=0.6), start=saved, engine="torch")


def test_the_engines_agree_on_an_operator_that_is_not_listed():
    plain = random_public(3)[0]
    game = plain.lock(random_policy(plain), 0, weight=torch.tensor([0.2, 0.9]))
    first, second = (solve(game, iterations=8, engine=engine) for engine in ("torch", "fused"))
    torch.testing.assert_close(first.value, second.value)
    torch.testing.assert_close(first.gains, second.gains)


def test_a_holdem_node_shows_the_mixture():
    spot = torchcfr.holdem("Ts3h2h5c9s", 100, 100, "AA,QQ", "KK", bets="a")
    calls = {"KK/check": {"check": 1}, "KK/all-in": {"call": 1}}
    model = torchcfr.uniform_policy(spot.lock(calls))
    game = spot.lock(model, 1, weight=0.7)
    solution = solve(game, "dcfr", 100)
    assert solution.exploitability < 0.1
    assert solution.strategy("QsQh")["check"] > 0.99  # a bluff is called too often
    free = solution.strategy("KsKh/all-in 100")["call"]
    assert solution.node("all-in").strategy("KK")["call"] == pytest.approx(0.7 + 0.3 * free)


def test_a_batch_of_weights_trades_safety_for_profit_and_has_a_gradient():
    weights = torch.tensor([0.0, 0.3, 0.8, 1.0], dtype=torch.float64, requires_grad=True)
    solution = solve(KUHN.lock(MODEL, 1, weight=weights), "auto", target=1e-9, engine="torch")
    with torch.no_grad():
        profit, worst = score(KUHN, [solution, MODEL]).value, -score(KUHN, solution).best[..., 1]
    assert (profit.diff() >= -1e-7).all() and (worst.diff() <= 1e-7).all()
    assert worst[0].item() == pytest.approx(-1 / 18, abs=1e-7)
    assert profit[-1].item() == pytest.approx(score(KUHN, MODEL).best[0].item(), abs=1e-7)
    (slope,) = torch.autograd.grad(solution.value.sum(), weights)
    torch.testing.assert_close(slope[1:3], (profit - worst)[1:3], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "form",
    [
        lambda policy: policy,
        dict,
        lambda policy: dict(policy.items(1)),
        lambda policy: [None, policy],
        lambda policy: policy.to_openspiel(),
        lambda policy: policy.to_openspiel().to_dict(),
    ],
)
def test_one_players_part_of_a_policy_is_locked(form):
    game = KUHN.lock({"1b": [1, 0]}).tremble(0.2).lock(form(MODEL), player=1)
    assert game.treeplexes[0].locks is None
    assert game.treeplexes[1].locks[1:] == pytest.approx(MODEL.strategies[1][1:].numpy())


def test_a_solution_and_the_policy_of_a_subgame_are_locked():
    solution = solve(KUHN, iterations=3, engine="torch")
    assert score(KUHN.lock(solution), MODEL).value.item() == pytest.approx(solution.value.item())
    part = random_policy(KUHN.subgame("1p", MODEL), 3)
    locked = torchcfr.uniform_policy(KUHN.lock(part, player=1))
    assert locked["1p"] == pytest.approx(part["1p"])
    assert locked["1b"] == {"Pass": 0.5, "Bet": 0.5}


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({"1b": [1, 0], "2": [1, 0]}, {"player": 1}, "'2' is player 0's"),
        (MODEL, {"weight": 0.5}, "Say which"),
        (MODEL, {"player": 1, "weight": 70}, "from 0 to 1"),
        ({"1b": {"Pass": 1}}, {"player": 1, "weight": 0.5}, "no strategy for infoset"),
        ([own.expand(2, -1) for own in MODEL.strategies], {}, "batch"),
    ],
)
def test_a_bad_model_is_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        KUHN.lock(model, **options)
