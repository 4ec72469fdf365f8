"""New ranges, public states and subgames, against spots that are built anew and against `node`."""

from functools import cache

import pytest
import torch

import torchcfr
from torchcfr import InputError, Policy, Solution, solve
from torchcfr.games.holdem import HANDS, holdem, parse_range

OOP, IP = "AA,KK:0.5,AQs,65s", "AKs,QQ:0.25,88,A5s"
RIVER = "Ks9s7s4h4d", 10, 30
LINES = [
    "",
    "check",
    "bet 5/allin 20",
    "check/check",
    "bet 5/call/Ac",
    "bet 5/call/Ad/bet 10",
    "check/check/2s/check/bet 5/allin",
]


@cache
def turn(**options):
    return holdem("Qh7h4h9h", 10, 20, OOP, IP, "50%", "a", **options)


def random_policy(game, seed=0, batch=()):
    generator = torch.Generator().manual_seed(seed)
    weights = (torch.rand(*batch, n, generator=generator).double() for n in game.payoff.shape)
    return Policy(game, tuple(map(lambda t, w: t.normalize(w), game.treeplexes, weights)))


def restricted(policy, state):
    whole, cut = policy.without_symmetry(), state.cut()
    return [own[..., sources] for own, sources in zip(whole.strategies, cut.sources, strict=True)]


def value(game):
    return solve(game, "dcfr", 30, engine="torch").value


def test_new_ranges_share_the_tree_and_score_as_a_new_spot():
    game = holdem(*RIVER, OOP, IP, symmetry=False)
    changed = game.with_ranges("AA:0.2,KK,AQs:0.7,65s:0.1")
    assert changed.treeplexes == game.treeplexes and changed.arrangement is game.arrangement
    anew = holdem(*RIVER, "AA:0.2,KK,AQs:0.7,65s:0.1", IP, symmetry=False)
    assert abs(value(changed) - value(anew)) < 1e-12
    assert abs(value(changed) - value(game)) > 0.1


@pytest.mark.parametrize("oop", ["AA,KK,AhQh,65s", "AA,77,T8s"])
def test_ranges_that_the_tree_cannot_hold_get_one_that_can(oop):
    game = holdem("Ks9s7s4s2s", 10, 30, OOP, IP).tremble(0.01)
    assert game.has_symmetry and game.with_ranges(ip="AKs,QQ").has_symmetry
    changed, anew = game.with_ranges(oop), holdem("Ks9s7s4s2s", 10, 30, oop, IP).tremble(0.01)
    scores = (torchcfr.score(g, torchcfr.uniform_policy(g)).best for g in (changed, anew))
    assert torch.allclose(*scores, atol=1e-12)
    assert game.with_ranges(oop).arrangement is changed.arrangement


def test_new_ranges_carry_batches_and_gradients():
    game, results = holdem(*RIVER, OOP, IP), []
    for make in (lambda oop: game.with_ranges(oop), lambda oop: holdem(*RIVER, oop, IP)):
        bluffs = torch.tensor([0.2, 0.9], dtype=torch.float64, requires_grad=True)
        values = value(make({"AA,KK,AQs": 1, "65s": bluffs}))
        results.append(torch.stack([values, *torch.autograd.grad(values.sum(), bluffs)]))
    assert torch.allclose(*results, atol=1e-9) and results[0][1].abs().min() > 0.01


def test_beliefs_have_any_scale():
    game = holdem(*RIVER, OOP, IP)
    for scale in (1e-60, 1e60):
        scaled = game.with_beliefs([scale * parse_range(OOP), IP]).to(dtype="float32")
        assert torch.allclose(scaled.beliefs[0].double(), game.beliefs[0])


def test_node_reads_a_member_of_a_batch():
    game = holdem(*RIVER, {"AA": 1, "65s": torch.tensor([[0.1], [0.9]])}, IP)
    solution = solve(game, "dcfr", 20, engine="torch")
    for policy in (solution, solution.policy):
        read = policy.node("check", member=(1, 0)).holdings("oop")
        assert torch.allclose(read.ev, solution[1, 0].node("check").holdings("oop").ev)
    assert not torch.allclose(read.ev, game.node(solution, "check", (0, 0)).holdings("oop").ev)
    for member in (2, slice(None), "first"):
        with pytest.raises(InputError, match=r"batch of shape \[2, 1\]"):
            game.node(solution, member=member)


def test_the_public_states_are_those_of_a_walk():
    game = holdem("Qh7h4h9h", 10, 5, OOP, IP, "a")
    states, walked = game.public_states(), [game.state]
    for state in walked:
        walked += state.children
    assert len(states) == len(walked) == 5 + 48 * 4 and set(states) == set(walked)
    numbers = {state: number for number, state in enumerate(states)}
    assert all(numbers[state.parent] < numbers[state] for state in walked[1:])
    state = states.find("AsKs/check/check/2c/check")
    assert (state.player, state.board, state.pot, state.depth) == (1, "Qh7h4h9h2c", 10, 4)
    flop = holdem("QsJh2h", 10, 10, "AA", "KK", "a").public_states()
    assert flop[-1].line == "check/check/As/check/check/Ah/allin 10"


@pytest.mark.parametrize("line", LINES)
@pytest.mark.parametrize("options", [{}, {"rake": 0.1}], ids=["symmetric", "raked"])
def test_a_subgame_has_the_values_of_its_node(line, options):
    game = turn(**options)
    policy, state = random_policy(game), game.public_states().find(line)
    subgame, node = game.subgame(line, policy), policy.node(line)
    played = Policy(subgame, tuple(restricted(policy, state)))
    values, scores = subgame.hand_values(played), torchcfr.score(subgame, played)
    for player in (0, 1):
        holdings, staked = node.holdings(player), 5 + 20 - node.stacks[player]
        hands = [HANDS.index(hand) for hand in holdings.hands]
        assert torch.allclose(values[player][hands] + staked, holdings.ev)
        assert scores.values[player] + staked == pytest.approx(holdings.average()["ev"])
        assert torch.allclose(played.node(line).holdings(player).ev, holdings.ev)
    chance = (state.beliefs(policy)[0] * state.meet(0, state.beliefs(policy)[1])).sum()
    assert chance == pytest.approx(node.probability)
    name = next(iter(played))
    assert played[name] == pytest.approx(policy[name])


@pytest.mark.parametrize("line", LINES[1:])
def test_both_engines_and_the_kernel_agree_on_a_subgame(line):
    game = turn(rake=0.1) if line == "check/check" else turn()
    policy = random_policy(game.without_symmetry())
    subgame, cut = game.subgame(line, policy), game.public_states().find(line).cut()
    fused, eager = (solve(subgame, "dcfr", 1, engine=engine) for engine in ("fused", "torch"))
    assert fused.exploitability == pytest.approx(eager.exploitability)
    assert torch.allclose(torch.cat(fused.state.regret[:1]), torch.cat(eager.state.regret[:1]))
    reaches = [torch.rand(2, size, dtype=torch.float64) for size in cut.payoff.shape]
    for player, out in enumerate(map(torch.empty_like, reaches)):
        cut.payoff.utility_into(player, reaches, out)
        assert torch.allclose(out, cut.payoff.utility(player, reaches), rtol=0, atol=1e-12)


def test_a_river_subgame_is_the_river_spot_with_its_donk_bets():
    game = holdem("Qh7h4s9c", 10, 40, OOP, IP, "50%", "a", donks="20%")
    subgame = game.subgame("check/bet/call/2c", beliefs=(OOP, IP))
    river = holdem("Qh7h4s9c2c", 20, 35, OOP, IP, {"oop": "20%", "ip": "50%"}, "a", symmetry=False)
    assert abs(value(subgame) - value(river)) < 1e-12


def test_a_subgame_keeps_locks_and_is_saved(tmp_path):
    game = turn().lock({"88/check/check/2c/bet": {"fold": 1}, "AA": {"check": 1}})
    subgame = game.subgame("check/check/2c", torchcfr.uniform_policy(game))
    solution = solve(subgame, "dcfr", 20)
    assert solution.node("check/check/2c/bet").strategy("88")["fold"] == 1
    solution.save(tmp_path / "sub.npz")
    resumed = solve(subgame, "dcfr", 40, start=Solution.load(tmp_path / "sub.npz"))
    assert resumed.value == solve(subgame, "dcfr", 40).value
    with pytest.raises(InputError, match="has locks"):
        subgame.with_ranges("JJ")


def test_beliefs_from_a_batch_of_policies_have_gradients():
    game = holdem(*RIVER, OOP, IP, symmetry=False)
    first, second = random_policy(game, batch=(2,)).strategies
    state, direction = game.public_states().find("check"), torch.randn_like(first)

    def uniform_value(step):
        moved = game.treeplexes[0].normalize(first + step * direction)
        subgame = game.subgame(state, (moved, second))
        return torchcfr.score(subgame, torchcfr.uniform_policy(subgame)).value

    assert torch.autograd.gradcheck(uniform_value, torch.zeros(()).double().requires_grad_())


@pytest.mark.parametrize(
    ("at", "beliefs", "message"),
    [
        ("check/bet 7", (OOP, IP), "Unknown action"),
        ("check/check/Qh", (OOP, IP), "already on the board"),
        ("bet/fold", (OOP, IP), "No decision is left"),
        ("bet/allin/call", (OOP, IP), "No decision is left"),
        ("2c2d/check", (OOP, IP), "No player acts with 2c2d"),
        ("check", (torch.zeros(1326), IP), "all zero"),
        ("check", (OOP, torch.ones(5)), "1326"),
        ("check", (OOP, torch.full((1326,), torch.nan)), "finite"),
        ("check", (OOP,), "Give a pair"),
        ("check/check/As", ("AsAd", IP), "blocks every hand"),
        ("check", ("AsAd", "AsKs"), "shares a card"),
    ],
)
def test_bad_subgames(at, beliefs, message):
    with pytest.raises(InputError, match=message):
        turn().subgame(at, beliefs=beliefs)


def test_a_line_outside_a_subgame_is_refused():
    subgame = turn().subgame("check/check/2c", beliefs=(OOP, IP))
    with pytest.raises(InputError, match="starts after check/check/2c"):
        torchcfr.uniform_policy(subgame).node("bet 5")
