"""The hold'em operator and engines, against a matrix that is built deal by deal."""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from itertools import product
from threading import current_thread, main_thread

import numpy as np
import pytest
import torch
from phevaluator import evaluate_cards

import torchcfr
from torchcfr import InputError, Solver, minimizers, solve
from torchcfr.core.payoffs import SparsePayoff
from torchcfr.core.scoring import score_strategies
from torchcfr.engines.fused.holdem import sweeper
from torchcfr.games.holdem import HANDS, Holdem, holdem, hunl_subgame, parse_range
from torchcfr.games.holdem.cards import CARDS
from torchcfr.games.holdem.places import Place

SPOTS = {
    "river": ("Ks9s7s4h4d", 10, 30, "AA,KK:0.3,AQs,T8s,32o:0.0003", "AA,AQs:0.5,99,KQo", "50%,a"),
    "split": ("AsKsQhJhTh", 10, 20, "22,A2s", "33,A2s,KK", "a"),
    "turn": ("Qh7h4h9h", 10, 20, "AA,KQs:0.5", "AKs,QQ:0.25", "50%"),
    "paired": ("9h9c7s2s", 10, 10, "AA,AKs:0.5", "AKs,88", "a"),
    "flop": ("QsJh2h", 10, 10, "AcKc,AdKd,AhKh:0.5", "AcAd,ThTs", "a"),
    "monotone": ("Qs7s2s", 10, 10, "AcKc,AdKd,AhKh", "AsKs,AcAd,AcAh,AdAh", "a"),
}
TOY = "Ts3h2h5c9s", 100, 100, "AA,QQ", "KK", "a", "a"
TURN = (
    *("Qh7h4s9c", 200, 800),
    "TT+,AJs+,KQs,A5s-A2s:0.5,AQo+,76s:0.25",
    "JJ-44,AQs-A9s,KTs+,QTs+,JTs,T9s,98s,65s,AQo:0.5",
)


@cache
def spot(name, symmetry=True):
    return holdem(*SPOTS[name], raises="a", symmetry=symmetry)


def listed_twin(game, whose=0):
    """A player's payoffs from every pair of hands on every board, and each infoset's parent."""
    weights = [dict(zip(HANDS, r.tolist(), strict=True)) for r in game.payoff.ranges]
    board = [game.spot.board[k : k + 2] for k in range(0, len(game.spot.board), 2)]
    held = [[h for h, w in r.items() if w and {h[:2], h[2:]}.isdisjoint(board)] for r in weights]
    pairs = {(a, b): weights[0][a] * weights[1][b] for a, b in product(*held)}
    pairs = {(a, b): w for (a, b), w in pairs.items() if len({a[:2], a[2:], b[:2], b[2:]}) == 4}
    entries, parents = defaultdict(float), [{}, {}]
    rank = cache(lambda hand, board: evaluate_cards(hand[:2], hand[2:], *board))

    def walk(place, board, chance, last, spent, opening):
        turn = place.node
        if turn.kind == "deal":
            for card in set(CARDS) - set(board):
                left = [{h: s for h, s in own.items() if card not in h} for own in last]
                share = chance / (48 - len(board))
                walk(place.follow(card), (*board, card), share, left, spent, spent[0])
        elif turn.kind == "decision":
            player, treeplex = turn.player, game.treeplexes[turn.player]
            first = treeplex.block_starts[game.arrangement.decisions[player].index(turn), 1]
            infosets = {HANDS[h]: first + c for h, c in zip(*place.columns(), strict=True)}
            for hand, parent in last[player].items():
                assert parents[player].setdefault(infosets[hand], parent) == parent
            for k, action in enumerate(turn.actions):
                after, paid = list(last), list(spent)
                after[player] = {h: treeplex.sequences_of(infosets[h])[k] for h in last[player]}
                if action != "fold":
                    paid[player] = opening + int(action.split()[1]) if " " in action else max(spent)
                walk(place.follow(action), board, chance, after, paid, opening)
        else:
            for (a, b), weight in pairs.items():
                if a in last[0] and b in last[1]:
                    if turn.kind == "fold":
                        sign = np.sign(spent[0] - spent[1])
                    else:
                        sign = np.sign(rank(b, board) - rank(a, board))
                    pot = game.spot.pot + 2 * min(spent)
                    left = pot - min(game.spot.rake * pot, game.spot.rake_cap or pot)
                    won = left * (1 + (-sign if whose else sign)) / 2 - pot / 2
                    entries[last[0][a], last[1][b]] += won * weight * chance

    start = [dict.fromkeys(hands, 0) for hands in held]
    walk(Place.root(game.arrangement), tuple(board), 1 / sum(pairs.values()), start, [0, 0], 0)
    rows, columns = torch.tensor(list(entries)).T
    values = torch.tensor(list(entries.values()), dtype=torch.float64)
    return SparsePayoff(rows, columns, values, game.payoff.shape), parents


def random_weights(game, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return tuple(torch.rand(size, generator=generator).double() for size in game.payoff.shape)


def random_policy(game):
    return tuple(t.normalize(w) for t, w in zip(game.treeplexes, random_weights(game), strict=True))


@pytest.mark.parametrize(
    ("name", "symmetry"), [(n, s) for n in SPOTS for s in (True, False) if s or n != "monotone"]
)
def test_operator_equals_its_listed_twin(name, symmetry):
    game = spot(name, symmetry)
    assert (len(game.payoff.layout.symmetries) > 1) == symmetry
    twin, parents = listed_twin(game)
    x, y = random_weights(game)
    torch.testing.assert_close(game.payoff.matvec(y), twin.matvec(y), rtol=1e-9, atol=1e-13)
    torch.testing.assert_close(game.payoff.rmatvec(x), twin.rmatvec(x), rtol=1e-9, atol=1e-13)
    for treeplex, found in zip(game.treeplexes, parents, strict=True):
        assert treeplex.find_parents().tolist() == [found[j] for j in range(treeplex.num_infosets)]


def from_random_state(game, algo, iterations, **options):
    """Generic regrets keep the run away from zero, where rounding decides the strategy."""
    solver = Solver(game, algo, **options)
    regret = tuple(100 * w.to(solver.game.dtype) for w in random_weights(game, 1))
    strategy = tuple(s.to(solver.game.dtype) for s in random_policy(game))
    solver.state = replace(solver.state, t=50, regret=regret, strategy=strategy)
    solver.step(iterations)
    return solver.solution()


@pytest.mark.parametrize("name", SPOTS)
@pytest.mark.parametrize("algo", ["pdcfr+", "auto"])
@pytest.mark.parametrize("alternating", [True, False])
def test_engines_agree(name, algo, alternating):
    game = spot(name, alternating)
    if not alternating:
        verb = "bet" if name in ("river", "turn") else "allin"
        shares = {"check": 0.3, verb: 0.7}
        game = game.lock({f"{HANDS[game.payoff.layout.hands[1][0]]}/check": shares})
    algo = minimizers.ALGORITHMS[algo](alternating=alternating)
    first, second = (from_random_state(game, algo, 3, engine=e) for e in ("torch", "fused"))
    for part in ("regret", "strategy", "average"):
        for mine, theirs in zip(
            getattr(first.state, part), getattr(second.state, part), strict=True
        ):
            torch.testing.assert_close(mine[1:], theirs[1:], rtol=1e-9, atol=1e-11)
    torch.testing.assert_close(first.value, second.value, rtol=1e-9, atol=1e-11)
    torch.testing.assert_close(first.gains, second.gains, rtol=1e-9, atol=1e-11)


def test_auto_passes_up_a_share_of_what_its_update_gains(backend):
    """The regrets after one iteration, by a recursion over the infosets."""
    game, auto = spot("river"), minimizers.auto
    share, pace = auto.LOOKAHEAD, auto.PACE * (1 - auto.MOST_DAMPING)  # with no old regrets
    optimism = auto.OPTIMISM / (1 + auto.FADED)
    treeplex, uniform = game.treeplexes[0], torchcfr.Solver(game).state.strategy
    values = game.payoff.matvec(game.treeplexes[1].reach(uniform[1])).clone()
    expected = torch.zeros_like(values)
    for infoset, parent in reversed(list(enumerate(treeplex.find_parents()))):
        own = list(treeplex.sequences_of(infoset))
        regret = values[own] - values[own].mean()
        expected[own] = (
            pace * (1 / len(own) + auto.LEAST_PACE) * (regret + optimism * regret.relu())
        )
        gain = regret.relu() @ regret / regret.relu().sum().clamp(min=1e-300)
        values[parent] += values[own].mean() + share * gain
    solver = Solver(game, "auto", **backend)
    solver.step()
    assert share > 0
    torch.testing.assert_close(solver.state.regret[0][1:].cpu(), expected[1:])


def test_engines_follow_one_path_under_auto_with_a_tremble():
    """A tremble leaves actions tied. Rounding must not choose between them through a prediction."""
    game = spot("river").tremble(0.01)
    first, second = (torchcfr.solve(game, "auto", 20, engine=e) for e in ("torch", "fused"))
    torch.testing.assert_close(first.state.strategy, second.state.strategy)


@pytest.mark.parametrize("name", ["turn", "monotone"])
def test_symmetry_changes_only_the_size(name):
    small, full = spot(name), spot(name, False)
    assert 2 * small.num_infosets < full.num_infosets
    first, second = (solve(game, iterations=1) for game in (small, full))
    torch.testing.assert_close(first.gains, second.gains)
    first, second = (solve(game, iterations=50) for game in (small, full))
    assert abs(first.value - second.value) <= 2 * (first.exploitability + second.exploitability)


@pytest.mark.parametrize("name", ["turn", "flop"])
def test_result_does_not_depend_on_threads(name, monkeypatch):
    monkeypatch.setattr("torchcfr.engines.fused.threads.THREAD_WORK", 1)
    results = []
    for threads in (1, 2, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        solution = solve(spot(name), iterations=10)
        results.append(torch.cat([*solution.weights, solution.gains, solution.value[None]]))
    assert torch.equal(results[0], results[1]) and torch.equal(results[0], results[2])


def test_threads_do_not_wait_for_one_that_failed(monkeypatch):
    solver, real = Solver(spot("turn")), sweeper.flushing_subnormals
    monkeypatch.setattr("torchcfr.engines.fused.threads.THREAD_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    for failing in (True, False):

        def enter(failing=failing):
            if (current_thread() is main_thread()) == failing:
                raise MemoryError
            return real()

        monkeypatch.setattr(sweeper, "flushing_subnormals", enter)
        with pytest.raises(MemoryError):
            solver.step()
        assert not solver.state.regret[0].any()


def test_toy_river(backend):
    solution = solve(holdem(*TOY), iterations=300, **backend)
    root = solution.game.node(solution)
    assert solution.value.item() == pytest.approx(25, abs=1e-6)
    assert root.strategy("QQ")["allin 100"] == pytest.approx(0.5, abs=1e-6)
    assert root.follow("allin").strategy("KK")["call"] == pytest.approx(0.5, abs=1e-6)


def test_locking_kings_to_fold_makes_queens_always_bluff(backend):
    game = holdem(*TOY).lock({"KK/allin": {"fold": 1}})
    solution = solve(game, iterations=100, **backend)
    assert game.node(solution).strategy("QQ")["allin 100"] == pytest.approx(1, abs=1e-6)
    assert game.node(solution, "allin").strategy() == {"fold": 1, "call": 0}
    assert solution.value.item() == pytest.approx(50) and solution.exploitability < 1e-6


def test_a_star_locks_a_line_on_every_card():
    game = torchcfr.holdem("Ts3h2h5c", 100, 100, "AA,QQ", "KK", bets="a")
    line, fold = "check/check/{}/allin", {"fold": 1}
    cards = game.place("check/check").next_cards
    starred = game.lock({f"KK/{line.format('*')}": fold})
    listed = game.lock({f"KK/{line.format(card)}": fold for card in cards})
    assert np.array_equal(starred.treeplexes[1].locks, listed.treeplexes[1].locks)
    assert (starred.treeplexes[1].locks == 1).sum() == 44 * 6 + 4 * 3
    one = game.lock({f"KhKs/{line.format('*')}": fold})  # two of the cards block it
    assert (one.treeplexes[1].locks == 1).sum() == 46
    with pytest.raises(InputError, match="No card is dealt after check"):
        game.lock({"KK/check/*": fold})


def test_a_lock_holds_only_the_named_suits():
    game = spot("turn").lock({"AsKs/check": {"bet": 1}, "AKs/check": {"check": 1}})
    node = game.node(solve(game, iterations=5), "check")
    assert node.strategy("AsKs")["bet 5"] == 1 and node.strategy("AdKd")["bet 5"] == 0
    with pytest.raises(InputError, match="no hand in '72o'"):
        game.lock({"72o/check": {"check": 1}})


@pytest.mark.slow
def test_turn_value_in_float32():
    solution = solve(holdem(*TURN), iterations=3000, target=0.02, dtype=torch.float32)
    assert solution.exploitability <= 0.02
    assert solution.value.item() == pytest.approx(1.400, abs=2 * (0.005 + 0.02))


@pytest.mark.parametrize(
    ("number", "size", "first", "value", "error"),
    [
        (3, [398_112_843, 69_184, 261_126_360, 10, 1980], 2863.467853, 42.940, 0.007),
        (4, [244_005_483, 43_240, 158_388_120, 8, 1980], 4119.468313, 423.461, 0.004),
    ],
)
@pytest.mark.slow
def test_the_papers_subgames(libratus_folder, number, size, first, value, error):
    game = hunl_subgame(number, libratus_folder)
    assert list(game.full_size().values()) == size
    for engine in ("torch", "fused"):
        solution = solve(game, iterations=1, engine=engine)
        assert solution.exploitability.item() == pytest.approx(first, abs=1e-6)
    solution = solve(game, target=0.05)
    assert solution.value.item() == pytest.approx(value, abs=2 * (error + 0.05))


def test_each_member_of_a_batch_gets_what_it_gets_alone(backend, monkeypatch):
    monkeypatch.setattr("torchcfr.engines.fused.threads.THREAD_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)

    def run(queens, gamma):
        game = holdem(*TOY[:3], {"AA": 0.5, "QQ": queens}, *TOY[4:])
        return solve(game, minimizers.PDCFRPlus(gamma=gamma), 1000, 1e-3, **backend)

    queens, gammas = torch.tensor([0.0, 0.125, 1.0]), torch.tensor([2.0, 5.0])
    batch = run(queens[:, None], gammas)
    for i, j in product(range(3), range(2)):
        alone = run(queens[i], gammas[j])
        assert batch.member_iterations[i, j] == alone.iterations
        assert batch.value[i, j].item() == pytest.approx(alone.value.item(), abs=1e-9)
    member = batch[2, 1]
    assert member.game.node(member).strategy("QQ")["allin 100"] == pytest.approx(0.25, abs=1e-3)


def test_gradient_of_the_value_to_a_range(backend):
    """With n nuts and b bluffs, the value is 150 n / (n + b) − 50. A new hand adds to one."""
    weights = parse_range("AA:0.5,QQ:0.75").requires_grad_()
    solve(holdem(*TOY[:3], weights, *TOY[4:]), iterations=400, **backend).value.backward()
    n, b = 3, 4.5
    slopes = {"AsAh": 150 * b, "QsQh": -150 * n, "9d9c": 150 * b, "8d7c": -150 * n, "Ts9s": 0}
    for hand, slope in slopes.items():
        assert weights.grad[HANDS.index(hand)].item() == pytest.approx(
            slope / (n + b) ** 2, abs=1e-3
        )


def test_unrolled_gradient_matches_finite_differences():
    def loss(weight):
        game = holdem("Qh7h4s9c", 10, 10, {"AsAd": weight, "KsJs": 1}, "QsJd,8c8d", "a", "a")
        return solve(game, "cfr", 4, grad="unroll").exploitability

    assert torch.autograd.gradcheck(loss, torch.tensor(0.37, dtype=torch.float64).requires_grad_())


def test_a_fused_solve_and_a_node_need_no_index_tensors():
    game = holdem(*SPOTS["turn"])
    treeplexes = tuple(replace(t, find_parents=pytest.fail) for t in game.treeplexes)
    game = replace(game, treeplexes=treeplexes)
    assert game.node(solve(game, iterations=5), "check/check/2c").holdings().ev.isfinite().all()
    assert not any("owners" in vars(treeplex) for treeplex in treeplexes)


def test_a_description_rebuilds_the_game():
    game = spot("turn")
    data = game.to_data()
    again = Holdem.from_data(data)
    policy = random_policy(game)
    assert again.has_layout_of(game) and not spot("turn", False).has_layout_of(game)
    assert torchcfr.exploitability(again, policy) == torchcfr.exploitability(game, policy)
    order = np.concatenate([np.arange(span.start, span.stop) for span in game.saved_order(1)])
    assert sorted(order) == list(range(game.payoff.shape[1]))
    with pytest.raises(InputError, match="symmetries"):
        Holdem.from_data(data | {"symmetries": [[0, 1, 2, 3], [2, 1, 0, 3]]})


@pytest.mark.parametrize("name", ["river", "turn"])
def test_hand_values_add_up_to_the_best_responses(name):
    game, policy = spot(name), random_policy(spot(name))
    values = sweeper.BoardSweeper(game, ()).hand_values(policy)
    shares, meeting = game.payoff.deal()
    best = torch.cat([shares[player] @ values[player] / meeting for player in (0, 1)])
    torch.testing.assert_close(best, score_strategies(game, policy).best)
