"""Depth limits, judged by the whole game and by a linear program."""

import pytest
import torch
from torch import nn

import torchcfr
from tests.support.public import both_ways, random_policy, random_public
from tests.support.twins import as_game, lp_value, random_tree
from torchcfr import InputError, Solution, cut, solve
from torchcfr.core.subgames import PublicState
from torchcfr.games.trees.subgames import TreeState
from torchcfr.minimizers import DCFR
from torchcfr.minimizers.finish import is_due
from torchcfr.search.depth import ExactValues, solve_in_parts

KUHN, LEDUC = map(torchcfr.load_game, ("kuhn_poker", "leduc_poker"))
LEDUC_VALUE = -0.085606424
EXACT = ExactValues("dcfr", 200, None)


class Against:
    """The values of one fixed continuation. With that locked in the whole game, they are exact."""

    def __init__(self, policy):
        self.policy = policy

    def bind(self, leaves):
        self.states = leaves.states
        ones = ([torch.ones(len(own)) for own in state.hands] for state in self.states)
        self.subgames = [state.subgame(own) for state, own in zip(self.states, ones, strict=True)]
        return self.values

    def values(self, *beliefs):
        values = [torch.full_like(own, torch.nan) for own in beliefs]  # where they are padded
        for leaf, (state, subgame) in enumerate(zip(self.states, self.subgames, strict=True)):
            places = [(..., leaf, slice(len(hands))) for hands in state.hands]
            given = [own[place] + 1e-100 for own, place in zip(beliefs, places, strict=True)]
            below = [self.policy.strategies[p][subgame.cut.sources[p]] for p in (0, 1)]
            for p, own in enumerate(subgame.with_beliefs(given).hand_values(below)):
                values[p][places[p]] = own
        return values


class Network(nn.Module):
    def __init__(self, hands=6):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Linear(2 * hands, 8), nn.Tanh(), nn.Linear(8, 2 * hands))

    def forward(self, first, second):
        return self.layers(torch.cat([first, second], -1)).chunk(2, -1)


def zeros(first, second):
    return 0 * first, 0 * second


def above(limited, policy):
    return [policy.strategies[p][limited.as_subgame.cut.sources[p]] for p in (0, 1)]


def games(seed):
    return [as_game(random_tree(seed)), *random_public(seed)]


@pytest.mark.parametrize("seed", range(5))
def test_the_values_of_a_continuation_give_the_whole_games_action_values(seed):
    tried = 0
    for game in games(seed):
        policy = random_policy(game, seed)
        try:
            limited = cut(game, Against(policy), depth=1 + seed % 2)
        except InputError as error:
            assert "before this limit" in str(error)
            continue
        found = torchcfr.action_values(limited, above(limited, policy))
        for p, expected in enumerate(torchcfr.action_values(game, policy)):
            torch.testing.assert_close(found[p], expected[limited.as_subgame.cut.sources[p]])
        tried += 1
    assert tried


def test_each_limit_finds_its_leaves():
    by_round = cut(LEDUC, zeros, round=1)
    lines = ["/".join(state.history[2:]) for state in by_round.leaves.states]
    assert sorted(lines) == [
        *("Call/Call", "Call/Raise/Call", "Call/Raise/Raise/Call", "Raise/Call", "Raise/Raise/Call")
    ]
    assert by_round.num_infosets == 36
    assert cut(LEDUC, zeros, depth=1).num_infosets == 6
    assert len(cut(LEDUC, zeros, depth=3, round=1).leaves.names) == 5
    after_the_card = cut(LEDUC, zeros, where=lambda state: len(state.hands[0]) == 5)
    assert [own.shape for own in after_the_card.leaves.possible] == [(30, 5), (30, 5)]


def test_beliefs_come_as_one_batch_and_are_uniform_where_a_player_never_comes():
    seen = []
    limited = cut(KUHN, lambda *beliefs: seen.append(beliefs) or zeros(*beliefs), depth=1)
    bets = {"0": 0.0, "1": 0.25, "2": 0.75}
    torchcfr.score(limited, {hand: {"Bet": p, "Pass": 1 - p} for hand, p in bets.items()})
    expected = torch.tensor([[4, 3, 1], [0, 2, 6]]).double() / 8
    torch.testing.assert_close(seen[-1][0], expected)
    torchcfr.score(limited, {hand: {"Bet": 0, "Pass": 1} for hand in bets})
    torch.testing.assert_close(torch.stack(seen[-1]), torch.full((2, 2, 3), 1 / 3).double())


@pytest.mark.parametrize("kind", [0, 1], ids=["public", "listed"])
def test_exact_values_touch_the_subgames_value_and_bound_it_for_hands_of_belief_0(kind):
    def rules(history):
        if len(history) < 3:
            return torchcfr.Decision(len(history) // 2, "-".join(history), "ab")
        return torch.randn(3, 3, generator=torch.manual_seed(int("".join(history), 16))).double()

    twins = [
        cut(game, zeros, depth=1).leaves for game in both_ways(rules, torch.ones(3, 3).double())
    ]
    first = torch.tensor([[0.6, 0.4, 0], [0.1, 0.2, 0.7]]).double()
    second = torch.tensor([[0.2, 0.3, 0.5], [0, 0.7, 0.3]]).double()
    values = ExactValues("dcfr", 2000, None).bind(twins[kind])(first, second)
    for leaf, player, hand in (0, 0, 2), (1, 1, 0):
        for step in (0, 0.1, 10):
            beliefs = [first[leaf].clone(), second[leaf].clone()]
            beliefs[player][hand] = step
            subgame = twins[1].states[leaf].subgame(beliefs)
            worth = solve(subgame, "dcfr", 2000, engine="fused").values[player]
            gap = subgame.beliefs[player] @ values[player][leaf] - worth
            assert -1e-4 < gap < (torch.inf if step else 1e-4)


def test_exact_leaves_lead_to_the_value_and_to_a_whole_policy():
    root = random_tree(3)
    limited = cut(game := as_game(root), EXACT, depth=2)
    assert solve(limited, "dcfr", 30).value.item() == pytest.approx(lp_value(root), abs=5e-3)
    assert torchcfr.exploitability(game, solve_in_parts(limited, iterations=30)) < 5e-3


@pytest.mark.slow
def test_leduc_in_parts():
    limited = cut(LEDUC, ExactValues(iterations=150, target=None), round=1)
    scores = torchcfr.score(LEDUC, solve_in_parts(limited, iterations=100, target=1e-4))
    assert scores.exploitability < 0.025
    assert scores.value.item() == pytest.approx(LEDUC_VALUE, abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_joined_leaves_have_the_chance_and_the_values_that_each_has_alone(seed, monkeypatch):
    game = as_game(random_tree(seed, depth=5))
    policy = random_policy(game, seed)
    for _ in range(seed % 2 * 2):  # a subgame of a subgame has states of another kind
        game = game.subgame(game.public_states()[0], policy)
        policy = random_policy(game, seed)

    def figures():
        leaves = cut(game, zeros, depth=2).leaves
        generator = torch.manual_seed(seed)
        beliefs = [torch.rand(2, *own.shape, generator=generator) * own for own in leaves.possible]
        exact = ExactValues("dcfr", 5, None).bind(leaves)(*(own.double() for own in beliefs))
        return leaves.chance, leaves.sequences, exact

    together = figures()
    assert len(together[1][0]) > 1
    monkeypatch.setattr(TreeState, "join", PublicState.join)
    torch.testing.assert_close(together, figures())


def test_leaves_are_re_solved_in_groups_of_any_size(monkeypatch):
    limited = cut(KUHN, ExactValues(), where=lambda state: len(state.history) == 3)
    together = solve_in_parts(limited, iterations=5, target=1e-9)
    monkeypatch.setattr("torchcfr.search.depth.decomposition.MOST_JOINED", 1)
    apart = solve_in_parts(limited, iterations=5, target=1e-9)
    scores = (torchcfr.exploitability(KUHN, policy) for policy in (together, apart))
    torch.testing.assert_close(*scores, atol=1e-4, rtol=0)


def test_a_subgame_is_cut_with_its_beliefs_and_solved_in_parts():
    subgame = KUHN.subgame("0", beliefs=([1, 2, 3], [3, 1, 1]))
    policy = solve_in_parts(cut(subgame, EXACT, depth=2), iterations=100)
    assert policy.game is subgame
    assert torchcfr.exploitability(subgame, policy) < 0.01


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_engines_agree_with_a_module_a_batch_and_a_lock(dtype):
    locked = cut(LEDUC, Network(), round=1)
    name = locked.labels[0].name(0)
    locked = locked.lock({name: {"Call": 0.3, "Raise": 0.7}})
    algo = DCFR(alpha=torch.tensor([1.5, 3.0]))
    fused, eager = (solve(locked, algo, 8, engine=e, dtype=dtype) for e in ("fused", "torch"))
    assert fused.strategy(name)["Call"] == pytest.approx([0.3, 0.3])
    for figure in ("value", "gains"):
        torch.testing.assert_close(
            getattr(fused, figure), getattr(eager, figure), atol=1e-4, rtol=0
        )
    alone = solve(locked, DCFR(alpha=3.0), 8, engine="torch", dtype=dtype)
    torch.testing.assert_close(alone.gains, eager.gains[1], atol=1e-4, rtol=0)


def test_a_pessimistic_function_cannot_hide_the_gains():
    gloomy = cut(LEDUC, lambda first, second: (0 * first - 9, 0 * second - 9), round=1)
    plain = cut(LEDUC, zeros, round=1)
    scores = [torchcfr.score(game, torchcfr.uniform_policy(game)) for game in (gloomy, plain)]
    assert scores[1].exploitability > 0.1
    torch.testing.assert_close(scores[0].best, scores[1].best)


def test_a_function_may_write_to_its_inputs():
    written = cut(LEDUC, lambda first, second: (first.mul_(9), second.sub_(1)), round=1)
    plain = cut(LEDUC, lambda first, second: (9 * first, second - 1), round=1)
    scores = [torchcfr.score(game, torchcfr.uniform_policy(game)) for game in (written, plain)]
    torch.testing.assert_close(scores[0].best, scores[1].best)


def test_a_constant_sum_is_in_the_second_players_values():
    def rules(history):
        if len(history) < 2:
            return torchcfr.Decision(len(history), "-".join(history), "ab")
        share = {"aa": 3.0, "ab": 4.0, "ba": 1.0, "bb": 9.0}["".join(history)]
        return share, 10 - share

    limited = cut(torchcfr.python_game(rules), EXACT, depth=1)
    assert solve(limited, "dcfr", 10).values.tolist() == pytest.approx([3, 7], abs=0.01)


@pytest.mark.parametrize("public", [False, True])
def test_chance_need_not_play_to_every_leaf(public):
    def rules(history):
        if len(history) == 1:
            return torchcfr.Chance({"always": 1.0, "never": 0.0})
        if len(history) < 3:
            return torchcfr.Decision(len(history) // 2, "-".join(history), "ab")
        return {"aa": 1, "ab": 2, "ba": 0, "bb": 3}[history[0] + history[2]]

    hands = {"hands": (["x"], ["y"])} if public else {}
    game = (torchcfr.public_game if public else torchcfr.python_game)(rules, **hands)
    limited = cut(game, EXACT, where=lambda state: len(state.history) == 2)
    scores = torchcfr.score(game, solve_in_parts(limited, iterations=20))
    assert scores.value.item() == pytest.approx(1, abs=1e-3) and scores.exploitability < 1e-3


def test_a_rare_leaf_is_solved_to_the_target_in_its_own_units():
    def rules(history):
        if not history:
            return torchcfr.Chance({"common": 1 - 1e-7, "rare": 1e-7})
        if len(history) == 1:
            return torchcfr.Decision(0, history[0], ["go"])
        if len(history) < 4:
            return torchcfr.Decision(len(history) % 2, f"{history[0]} guess", [0, 1])
        return (history[0] == "rare") * [[3, -1], [-2, 1]][history[2]][history[3]]

    limited = cut(torchcfr.python_game(rules), ExactValues(target=1e-6), depth=1)
    policy = solve_in_parts(limited, iterations=2)
    firsts = [policy[player, "rare guess"]["0"] for player in (0, 1)]
    assert firsts == pytest.approx([3 / 7, 2 / 7], abs=1e-4)


@pytest.mark.filterwarnings("error")
def test_parts_in_float32_meet_a_target_below_its_rounding():
    limited = cut(KUHN.to(dtype="float32"), lambda *beliefs: beliefs, depth=1)
    policy = solve_in_parts(limited, iterations=5, target=1e-11)
    assert policy.strategies[0].dtype == torch.float32


def test_a_single_leaf_leaves_its_subgame_as_it_was():
    game = as_game(random_tree(3))
    leaf = cut(game, zeros, depth=1).leaves.states[0]
    cut(game, EXACT, where=lambda state: state == leaf)
    assert game.subgame(leaf, random_policy(game)).name.endswith(leaf.where)


def test_gradients_pass_through_a_module_and_not_into_it():
    network, payoffs = Network(3).double(), KUHN.terminal_payoffs().requires_grad_()

    def value(payoffs):
        limited = cut(KUHN.replace(payoffs=payoffs), network, depth=2)
        return solve(limited, "dcfr", 3, grad="unroll").value

    value(payoffs).backward()
    step = 1e-6 * torch.randn_like(payoffs)
    with torch.no_grad():
        change = (value(payoffs + step) - value(payoffs - step)) / 2
    assert (payoffs.grad @ step).item() == pytest.approx(change.item(), rel=1e-4)
    assert all(weight.grad is None for weight in network.parameters())
    with pytest.raises(InputError, match="Exact leaf values have no gradient"):
        cut(KUHN.replace(payoffs=payoffs), EXACT, depth=2)


def test_a_solution_says_what_its_figures_are_and_resumes_from_a_file(tmp_path):
    limited = cut(LEDUC, Network(), round=1)
    solve(limited, "dcfr", 4).save(path := tmp_path / "cut.npz")
    saved = Solution.load(path)
    assert "depth limit" in saved.note and "depth-limited" in repr(saved)
    resumed, whole = solve(limited, "dcfr", 8, start=saved), solve(limited, "dcfr", 8)
    assert all(map(torch.equal, resumed.policy.strategies, whole.policy.strategies))
    with pytest.raises(InputError, match="cannot hold the code"):
        solve(saved.game, "dcfr", 8, start=saved)
    with pytest.raises(InputError, match="another game"):
        solve(cut(LEDUC, zeros, round=1), "dcfr", 8, start=saved)
    whole.export(tmp_path / "cut.csv")


def test_auto_tries_no_exact_finish_and_what_needs_a_matrix_refuses():
    limited = cut(KUHN, Network(3), depth=2)
    assert is_due(KUHN, 1024) and not is_due(limited, 1024)
    with pytest.raises(InputError, match="no matrix"):
        torchcfr.qre(limited, 0.1)
    with pytest.raises(InputError, match="no matrix"):
        limited.payoff.matvec(torch.ones(7).double())
    with pytest.raises(InputError, match="has a depth limit"):
        cut(limited, zeros, depth=1)
    with pytest.raises(InputError, match="auto does not allow"):
        solve_in_parts(limited, "auto")


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (zeros, {}, "Say where"),
        (zeros, {"depth": 0}, "depth must be"),
        (zeros, {"where": "Call"}, "where must be"),
        (zeros, {"round": 2}, "nothing is cut"),
        (zeros, {"where": lambda state: True}, "No player"),
        (3, {"round": 1}, "leaf_values is a"),
        (ExactValues, {"round": 1}, "is a class"),
        (lambda first, second: first, {"round": 1}, "returns Tensor"),
        (lambda a, b: (a, b[..., :3]), {"round": 1}, r"returns \[\[5, 6\], \[5, 3\]\]"),
        (lambda first, second: (first, second / 0), {"round": 1}, "NaN or infinity at"),
        (lambda beliefs: beliefs, {"round": 1}, "fails on beliefs"),
        (Network(5), {"round": 1}, r"fails on beliefs of the shapes \[5, 6\]"),
    ],
)
def test_bad_input_is_refused_by_the_cut(function, options, message):
    with pytest.raises(InputError, match=message):
        cut(LEDUC, function, **options)


def test_nan_at_a_later_belief_stops_the_solve(backend):
    factors = iter([1, 1, 1, torch.nan])
    limited = cut(KUHN, lambda first, second: (first * next(factors), second), depth=1)
    with pytest.raises(InputError, match="NaN or infinity"):
        solve(limited, "dcfr", 20, **backend)


QUICK = ExactValues("dcfr", 20, None)


def test_parts_are_of_the_game_with_its_new_beliefs():
    subgame = KUHN.subgame("1p", torchcfr.uniform_policy(KUHN))
    beliefs = [0.1, 0.1, 0.8], [0.7, 0.2, 0.1]
    limited = cut(subgame, QUICK, depth=1).with_beliefs(beliefs)
    policy = solve_in_parts(limited, iterations=30)
    assert policy.game.beliefs[0].tolist() == pytest.approx(beliefs[0])
    twin = solve_in_parts(cut(subgame.with_beliefs(beliefs), QUICK, depth=1), iterations=30)
    torch.testing.assert_close(policy.strategies, twin.strategies)
    assert torchcfr.exploitability(policy.game, policy) < 1e-3


def test_new_beliefs_at_the_start_make_a_subgame():
    game, beliefs = random_public(3)[0], ([0.1, 0.1, 0.8], [0.7, 0.3])
    limited = cut(game, zeros, depth=1)
    assert limited.uncut() is game
    twins = limited.with_beliefs(beliefs).uncut(), game.public_states()[0].subgame(beliefs)
    torch.testing.assert_close(*(torchcfr.score(own, random_policy(own)).best for own in twins))


@pytest.mark.parametrize("at", [None, "1p"])
def test_parts_tremble_below_the_limit_and_keep_locks(at):
    game = KUHN.subgame(at, random_policy(KUHN)) if at else KUHN
    lock = {"1p" if at else "1": [0.3, 0.7]}
    late = cut(game, QUICK, depth=1).tremble(0.1).lock(lock)
    early = cut(game.tremble(0.1).lock(lock), QUICK, depth=1)
    policy, twin = (solve_in_parts(limited, iterations=10) for limited in (late, early))
    assert policy["2pb"]["Pass"] == pytest.approx(0.1, abs=1e-3)
    torch.testing.assert_close(policy.strategies, twin.strategies)
    for mine, theirs in zip(policy.game.treeplexes, twin.game.treeplexes, strict=True):
        assert mine.tremble == 0.1 and str(mine.locks) == str(theirs.locks)


@pytest.mark.parametrize("wrap", [lambda net: net, lambda net: lambda *beliefs: net(*beliefs)])
def test_a_network_gives_one_figure_and_stays_as_it_was(wrap):
    network = Network(3)
    network.layers.insert(1, nn.Sequential(nn.BatchNorm1d(8), nn.Dropout(0.5)))
    network.double()
    before = {key: tensor.clone() for key, tensor in network.state_dict().items()}

    def value():
        return solve(cut(KUHN, wrap(network), depth=1), "dcfr", 3, engine="torch").value

    figures = value(), value()
    assert all(module.training for module in network.modules())
    torch.testing.assert_close(network.state_dict(), before, atol=0, rtol=0)
    network.eval()
    assert figures[0] == figures[1] == value()


SMALL_POKER = (
    "universal_poker(betting=limit,numPlayers=2,numRounds=2,blind=1 1,raiseSize=2 4,"
    "firstPlayer=1 1,maxRaises=1 1,numSuits=2,numRanks=3,numHoleCards=1,numBoardCards=0 1)"
)


@pytest.mark.parametrize("limit", [{"round": 1}, {"depth": 1}, {"depth": 3}])
def test_a_built_poker_has_the_value_of_the_listed_one_whose_later_play_is_uniform(limit):
    class Uniform:
        def bind(self, leaves):
            def values(*beliefs):
                rows = zip(leaves.states, *(own + 1e-30 for own in beliefs), strict=True)
                games = [state.subgame(both) for state, *both in rows]
                found = [game.hand_values(torchcfr.uniform_policy(game)) for game in games]
                return [torch.stack(own) for own in zip(*found, strict=True)]

            return values

    limited = cut(torchcfr.load_game(SMALL_POKER, max_histories=1), Uniform(), **limit)
    solution, listed = solve(limited, "dcfr", 2, engine="torch"), torchcfr.load_game(SMALL_POKER)
    played = dict(torchcfr.uniform_policy(listed)) | dict(solution.policy)
    assert solution.value.item() == pytest.approx(torchcfr.score(listed, played).value.item())


def test_a_built_poker_with_exact_leaves_is_saved_whole(tmp_path):
    game = torchcfr.load_game(SMALL_POKER, max_histories=1)
    limited = cut(game, ExactValues("dcfr", 2, None), depth=1)
    solution = solve(limited, "dcfr", 1, engine="torch")
    solution.save(tmp_path / "cut.npz")
    again = torchcfr.Solution.load(tmp_path / "cut.npz")
    assert again.game.leaves.names == limited.leaves.names
    assert dict(again.policy) == dict(solution.policy)
    with pytest.raises(InputError, match="no other beliefs"):
        limited.with_beliefs(game.beliefs)


def test_leaves_that_will_not_fit_are_refused(monkeypatch):
    game = torchcfr.holdem("Qh7h4s9c", 10, 20, "AA", "KK", "50%", "a")
    monkeypatch.setattr("torchcfr._util.memory.LEAST_CHECKED", 0)
    monkeypatch.setattr("torchcfr._util.memory.available_on", lambda device: 10**6)
    with pytest.raises(InputError, match="144 leaves there, and needs"):
        cut(game, zeros, round=1)
