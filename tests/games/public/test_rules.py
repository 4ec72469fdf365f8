"""`public_game` against the same games as trees, and its refusals."""

import pytest
import torch

import torchcfr
from tests.support.public import both_ways, exported, random_policy, random_public, random_rules
from torchcfr import Chance, Decision, InputError
from torchcfr.games.public import matrices, matrix_kernels

CARDS, DOUBLE = torch.arange(6), torch.ones(1, 1, dtype=torch.float64)


def leduc(history):
    """With six cards as hands, and a board card that depends on both."""
    board = next((step for step in history if isinstance(step, int)), None)
    line = history if board is None else history[history.index(board) + 1 :]
    stake = 1 + (0 if board is None else 2 * history[: history.index(board)].count("raise"))
    size, raises = 2 if board is None else 4, line.count("raise")
    if line[-1:] == ("fold",):
        return (stake + size * (raises - 1)) * (-1) ** len(line)
    if len(line) < 2 or line[-1] == "raise":
        actions = ["fold"] * (raises > 0) + ["call"] + ["raise"] * (raises < 2)
        return Decision(len(line) % 2, " ".join(map(str, history)), actions)
    if board is None:
        return Chance({k: ((CARDS[:, None] != k) & (k != CARDS)) / 4 for k in range(6)})
    strength = CARDS // 2 + 3 * (board // 2 == CARDS // 2)
    return (stake + size * raises) * (strength[:, None] - strength).sign()


def leduc_game(**options):
    return torchcfr.public_game(leduc, (range(6), range(6)), 1 - torch.eye(6), **options)


def test_leduc_has_its_published_value_and_uniform_exploitability():
    game = leduc_game()
    uniform = torchcfr.exploitability(game, torchcfr.uniform_policy(game))
    assert uniform.item() == pytest.approx(2.373611111111111, abs=1e-12)
    solution = torchcfr.solve(game, target=1e-4)
    assert solution.engine == "fused"
    assert abs(solution.value + 0.085606424078) <= 2 * solution.exploitability <= 2e-4
    assert solution.strategy("5 raise call 4 raise")["raise"] > 0.99


@pytest.mark.parametrize("varied", ["deal", "payoff", "chance"])
def test_vmap_and_grad_over_a_table_give_the_values_of_a_loop(varied):
    def value(weight):
        tables = {"deal": DOUBLE, "payoff": DOUBLE, "chance": DOUBLE / 2} | {varied: weight}

        def rules(history):
            if not history:
                return Chance({"high": tables["chance"], "low": 1 - tables["chance"]})
            if len(history) < 3:
                return Decision(len(history) - 1, str(history), ["a", "b"])
            stake = tables["payoff"] * (2 if history[0] == "high" else 1)
            return stake * torch.tensor([[1.0, -2], [3, -1]]) * (history[1] == history[2])

        game = torchcfr.public_game(rules, (["J", "Q"],) * 2, tables["deal"])
        return torchcfr.solve(game, "cfr", 5, engine="torch").value

    weights = torch.rand(3, 2, 2, generator=torch.manual_seed(0), dtype=torch.float64)
    looped = torch.stack([value(weight) for weight in weights])
    assert len(set(looped.tolist())) == 3
    torch.testing.assert_close(torch.vmap(value)(weights), looped)
    slopes = torch.stack([torch.autograd.functional.jacobian(value, weight) for weight in weights])
    torch.testing.assert_close(torch.vmap(torch.func.grad(value))(weights), slopes)
    if varied == "deal":
        with pytest.raises(InputError, match="no distribution"):
            torch.vmap(value)(weights - 0.5)


@pytest.mark.parametrize("seed", range(12))
def test_random_games_score_and_export_as_their_trees(seed, tmp_path):
    game, listed = random_public(seed, hands=[(3, 2), (1, 4), (17, 2)][seed % 3])
    policy = random_policy(listed)
    torch.testing.assert_close(torchcfr.score(game, policy), torchcfr.score(listed, policy))
    names, numbers = exported(torchcfr.best_response(game, policy, 0), tmp_path / "a.csv")
    same = torchcfr.load_policy(listed, tmp_path / "a.csv")
    assert (names, pytest.approx(numbers, abs=1e-12)) == exported(same, tmp_path / "b.csv")


@pytest.mark.parametrize("seed", range(9))
def test_solves_are_scored_as_the_tree_scores_them(seed, backend):
    game, listed = random_public(seed, hands=[(3, 2), (1, 4), (17, 2)][seed % 3])
    solution = torchcfr.solve(game, target=1e-6, **backend)
    scores = torchcfr.score(listed, solution)
    assert scores.exploitability < 1e-5
    found, right = (solution.value, solution.gains), (scores.value, scores.gains)
    torch.testing.assert_close(found, right, check_device=False)


@pytest.mark.parametrize("batch", [(), (2, 1)])
def test_the_kernel_is_the_product_on_any_number_of_threads(monkeypatch, batch):
    scale = torch.tensor([1.0, -3.0])[:, None, None, None] if batch else 1.0
    game = random_public(2, hands=(19, 3), scale=scale)[0]
    reaches = [torch.rand(2, 3, size, dtype=torch.float64) for size in game.payoff.shape]
    monkeypatch.setattr(matrix_kernels, "THREAD_ENTRIES", 1)
    for player in (0, 1):
        outs = torch.full((3, 2, 3, game.payoff.shape[player]), torch.nan, dtype=torch.float64)
        for out, threads, most in zip(outs, (1, 3, 1), (100, 100, 0), strict=True):
            monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
            monkeypatch.setattr(matrices, "KERNEL_ENTRIES", most)
            game.payoff.utility_into(player, reaches, out)
        assert torch.equal(outs[0], outs[1])
        torch.testing.assert_close(outs[0], outs[2])


def test_batches_and_gradients_reach_the_deal_and_the_payoffs(backend):
    deal = (1 + torch.arange(12.0, dtype=torch.float64)).view(2, 3, 2).requires_grad_()
    scale = torch.tensor([1.0, -2.0], dtype=torch.float64, requires_grad=True)
    games = both_ways(random_rules(2, (3, 2), scale=scale[:, None, None]), deal)
    solution = torchcfr.solve(games[0], target=1e-6, **backend)
    assert solution.value.shape == (2,)
    found = torch.autograd.grad(solution.value.sum(), (deal, scale), retain_graph=True)
    with torch.no_grad():
        tables = [[dict(solution[k].policy.items(p)) for p in (0, 1)] for k in (0, 1)]
    value = sum(torchcfr.score(games[1], tables[k]).value[k] for k in (0, 1))
    torch.testing.assert_close(found, torch.autograd.grad(value, (deal, scale)))


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e200), (0, 1e-200)])
def test_an_offset_or_a_scale_of_the_payoffs_costs_no_accuracy(offset, scale):
    def moved(history):
        event = leduc(history)
        return event if isinstance(event, Chance | Decision) else event * DOUBLE * scale + offset

    game = torchcfr.public_game(moved, (range(6), range(6)), 1 - torch.eye(6))
    solution = torchcfr.solve(game, iterations=300)
    plain = torchcfr.exploitability(leduc_game(), solution).item()
    assert solution.exploitability.item() / scale == pytest.approx(plain, rel=1e-9)
    assert plain < 0.01


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("derivative", [torch.func.jacrev, torch.func.jacfwd])
def test_equal_payoffs_keep_their_own_derivatives(derivative):
    def value(payoffs):
        def pick(history):
            return payoffs[history[0]] if history else Decision(0, "", [0, 1])

        game = torchcfr.public_game(pick, (["h"], ["h"]))
        return torchcfr.score(game, {"h": {0: 0.25, 1: 0.75}}).value

    assert derivative(value)(torch.ones(2)).tolist() == [0.25, 0.75]


def test_unrolled_gradients_match_finite_differences():
    def exploitability(scale):
        game = random_public(2, scale=scale)[0]
        return torchcfr.solve(game, iterations=3, grad="unroll").exploitability

    scale = torch.tensor(1.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(exploitability, scale)


def test_a_locked_game_saves_and_resumes_bit_for_bit(backend, tmp_path):
    locks = {"5": {"call": 1}, "0 raise": {"fold": 0.25, "raise": 0.75}}
    game = leduc_game().lock(locks)
    torchcfr.solve(game, iterations=7, **backend).save(tmp_path / "s.npz")
    loaded, whole = (
        torchcfr.Solution.load(tmp_path / "s.npz"),
        torchcfr.solve(game, "pdcfr+", 12, **backend),
    )
    for again in (loaded.game, leduc_game().lock(locks)):
        rest = torchcfr.solve(again, iterations=12, start=loaded, **backend)
        assert all(map(torch.equal, rest.state.average, whole.state.average))
    assert rest.strategy("0 raise") == {"fold": 0.25, "call": 0, "raise": 0.75}


@pytest.mark.parametrize(
    ("hands", "deal", "message"),
    [(range(6), 2 - torch.eye(6), "other payoffs"), (range(5, -1, -1), 1 - torch.eye(6), "order")],
)
def test_a_run_of_another_game_is_not_continued(hands, deal, message):
    def showdown(history):
        if len(history) < 2:
            return Decision(len(history), history, "ab")
        return (CARDS[:, None] - CARDS).square() * (history[0] == history[1])

    first = torchcfr.public_game(showdown, (range(6), range(6)), 1 - torch.eye(6))
    other = torchcfr.public_game(showdown, (hands, hands), deal)
    with pytest.raises(InputError, match=message):
        torchcfr.solve(other, start=torchcfr.solve(first, iterations=1))


def test_rules_run_once_for_each_public_history_and_equal_payoffs_are_kept_once():
    seen = []
    game = torchcfr.public_game(
        lambda h: seen.append(h) or leduc(h), [range(6)] * 2, 1 - torch.eye(6)
    )
    assert len(seen) == len(set(seen)) == 465
    assert game.payoff.payoffs.numel() // 36 < game.payoff.layout.starts[-1] // 4


@pytest.mark.parametrize(
    ("event", "options", "message"),
    [
        (1.0, {"hands": "JQK"}, "list of hands for each"),
        (1.0, {"hands": ["JQ", "JQ"]}, "list of hands for each"),
        (1.0, {"hands": [{1, 2}, [1]]}, "list of hands for each"),
        (1.0, {"hands": [[], [1]]}, "no hands"),
        (1.0, {"hands": [[1, "1"], [1]]}, "repeats"),
        (1.0, {"hands": [["A", "A K"], [1]]}, "more after a space"),
        (1.0, {"deal": 0}, "no distribution"),
        (1.0, {"deal": [[1, 1, -1], [1, 1, 1]]}, "no distribution"),
        (1.0, {"deal": torch.ones(3, 2)}, r"deal has shape \[3, 2\]"),
        (torch.ones(3), {}, "A vector needs"),
        (torch.ones(0, 2, 3), {}, "has shape"),
        (torch.ones(4, 2, 3), {"deal": torch.ones(5, 1, 1)}, "do not broadcast"),
        (float("nan"), {}, "finite"),
        (None, {}, "rules return None"),
        (Chance({"a": 0.5, "b": torch.tensor([[0.5], [0.4]])}), {}, "hands 'Q' and '0' sum to 0.9"),
        (Chance({"a": 1.5, "b": -0.5}), {}, "include -0.5"),
        (Decision(0, "same", "ab"), {}, "comes a second time"),
        (Decision(7, "", "ab"), {}, "player is 7"),
        (Chance("ab"), {"max_histories": 50}, "max_histories"),
    ],
)
def test_bad_input_is_refused(event, options, message):
    with pytest.raises(InputError, match=message):
        torchcfr.public_game(lambda _: event, **{"hands": (["J", "Q"], range(3))} | options)


def test_tables_that_will_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr("torchcfr._util.memory.available", lambda: 10_000)
    with pytest.raises(InputError, match=r"10 kB that was free, after \(.*Use fewer hands"):
        leduc_game()


@pytest.mark.parametrize(("offset", "unused"), [(1e9, 0), (0, 1e38)])
def test_the_payoffs_of_hands_that_cannot_meet_cost_no_accuracy(offset, unused):
    def masked(history):
        if isinstance(event := leduc(history), Chance | Decision):
            return event
        return torch.where(CARDS[:, None] == CARDS, unused, DOUBLE * event + offset)

    game = torchcfr.public_game(masked, (range(6), range(6)), 1 - torch.eye(6))
    solution = torchcfr.solve(game, "dcfr", 100, dtype="float32", engine="torch")
    assert solution.exploitability < 0.02
    assert abs(solution.value - offset + 0.085606424078) <= 2 * solution.exploitability


def test_the_kernel_gets_only_tensors_that_fit_it():
    operator = leduc_game().payoff
    reach = torch.linspace(0, 1, 2 * operator.shape[1], dtype=torch.float64)[::2]
    out = reach.new_zeros(operator.shape[0], 2, 2).permute(2, 1, 0)
    operator.utility_into(0, reach, out)
    torch.testing.assert_close(out, operator.utility(0, reach).expand_as(out))
    with pytest.raises((RuntimeError, IndexError)):
        operator.utility_into(0, reach[:7].clone(), out[0, 0].contiguous())


def test_hands_in_a_tensor_are_named_by_their_numbers():
    game = torchcfr.public_game(leduc, (CARDS, CARDS), 1 - torch.eye(6))
    assert game.has_layout_of(leduc_game())
