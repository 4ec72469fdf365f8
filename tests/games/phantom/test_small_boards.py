"""The builder against OpenSpiel's listed games, on boards small enough to list."""

import multiprocessing
import sys
import zlib
from dataclasses import replace
from functools import cache

import numpy as np
import pyspiel
import pytest
import torch
from open_spiel.python.algorithms.expected_game_score import policy_value

import torchcfr
from torchcfr import InputError, Solution
from torchcfr.core import wide
from torchcfr.core.state import State
from torchcfr.games.load import load_listed
from torchcfr.games.phantom import kernels
from torchcfr.games.phantom.game import PhantomGame
from torchcfr.minimizers import auto
from torchcfr.minimizers.restarts import verdict_of

SMALLEST = "dark_hex(board_size=2,gameversion=adh)"
CLASSICAL = "dark_hex(num_rows=2,num_cols=3,gameversion=cdh)"
ABRUPT = "dark_hex(num_rows=3,num_cols=2,gameversion=adh)"
SPECS = [SMALLEST, "dark_hex(board_size=2)", CLASSICAL, ABRUPT]


@cache
def listed(spec):
    return load_listed(spec, None)


def built(spec, cut=None):
    game = torchcfr.load_game(spec, max_histories=1)
    return game if cut is None else PhantomGame.build(game.board, spec, spec, cut)


def places(game, twin, player):
    """[S] for each sequence of the listed twin, that of the game with the same names."""
    found = np.zeros(twin.payoff.shape[player], np.int64)
    for j, sequences in enumerate(twin.treeplexes[player].infoset_sequences()):
        (infoset,) = game.labels[player].find(twin.labels[player].name(j))
        found[sequences] = game.treeplexes[player].sequences_of(infoset)
    return torch.from_numpy(found)


def random_policy(game):
    generator = torch.manual_seed(0)
    return [
        plex.normalize(torch.rand(plex.num_sequences, generator=generator, dtype=game.dtype) ** 4)
        for plex in game.treeplexes
    ]


@pytest.mark.parametrize("spec", SPECS)
def test_names_actions_parents_and_tensors_are_openspiels(spec):
    game, twin = built(spec), listed(spec)
    assert isinstance(game, PhantomGame) and not isinstance(twin, PhantomGame)
    assert (game.num_histories, game.num_actions) == (twin.num_histories, twin.num_actions)
    for player, (mine, theirs) in enumerate(zip(game.labels, twin.labels, strict=True)):
        plex, other, sequences = (
            game.treeplexes[player],
            twin.treeplexes[player],
            places(game, twin, player),
        )
        infosets = plex.owners[sequences[other.first_sequences]]
        assert set(infosets) == set(range(plex.num_infosets))
        assert (plex.find_parents()[infosets] == sequences[other.find_parents()].numpy()).all()
        assert (game.features(player)[infosets] == twin.features(player)).all()
        assert (game.features(player, slice(3, 9, 2)) == game.features(player)[3:9:2]).all()
        assert [mine.actions(i) for i in infosets] == [*map(theirs.actions, range(len(infosets)))]
        assert [mine.action_ids(i) for i in infosets] == [
            *map(theirs.action_ids, range(len(infosets)))
        ]
        for infoset, state in game.openspiel_states(player, slice(None)):
            assert state.current_player() == player
            assert state.information_state_string() == mine.name(infoset)


@pytest.mark.parametrize(
    ("spec", "cut"),
    [*((spec, None) for spec in SPECS), (CLASSICAL, 0), (CLASSICAL, 4), (ABRUPT, 2), (ABRUPT, 7)],
)
def test_products_equal_the_listed_games_at_any_cut(spec, cut):
    game, twin = built(spec, cut), listed(spec)
    sequences = [places(game, twin, player) for player in (0, 1)]
    for player in (0, 1):
        vector = torch.randn(game.payoff.shape[1 - player], generator=torch.manual_seed(0)).double()
        earned = twin.payoff.utility(player, vector[sequences[1 - player]])
        expected = earned.new_zeros(game.payoff.shape[player]).index_add(
            0, sequences[player], earned
        )
        torch.testing.assert_close(
            game.payoff.utility(player, vector), expected, rtol=0, atol=1e-11
        )


@pytest.mark.parametrize("payoffs", [(1, 0, -1), (0, 0, 2), (3, 0, 0)])
def test_skipping_zeros_changes_no_product(payoffs):
    """With a little of everything added, nothing is skipped."""
    payoff, generator = built(ABRUPT).payoff, torch.manual_seed(0)
    given = torch.tensor(payoffs, dtype=torch.float64)
    sparse, dense = (payoff.with_parameters([own]) for own in (given, given + 1e-100))
    for player in (0, 1):
        reach = torch.rand(payoff.shape[1 - player], generator=generator).double()
        reach *= reach > 0.97
        expected = dense.utility(player, reach + 1e-100)
        assert 0.01 < (expected.abs() > 1e-9).double().mean() < 0.9
        torch.testing.assert_close(sparse.utility(player, reach), expected, rtol=1e-13, atol=1e-90)


def test_scores_of_a_random_policy_equal_the_listed_games():
    game, twin = built(ABRUPT), listed(ABRUPT)
    policy = torchcfr.Policy(game, random_policy(game))
    ours, theirs = torchcfr.score(game, policy), torchcfr.score(twin, policy)
    torch.testing.assert_close((ours.value, ours.gains), (theirs.value, theirs.gains))


def test_classical_hex_hides_the_count_that_openspiels_strings_show():
    game, twin = built(CLASSICAL), listed(CLASSICAL)
    assert torchcfr.load_game(CLASSICAL).has_layout_of(game)  # whatever the budget
    tensors = [np.unique(twin.features(player), axis=0) for player in (0, 1)]
    assert game.num_infosets == sum(map(len, tensors)) < twin.num_infosets
    assert game.find_infoset("x..\n...\n2\n0,0 ") == game.find_infoset("x..\n...\n3\n0,0 ")


def test_openspiels_table_has_the_strategy_under_each_of_an_infosets_strings():
    game = torchcfr.load_game("dark_hex(board_size=2)")
    table = (policy := torchcfr.Policy(game, random_policy(game))).to_openspiel()
    value, _ = policy_value(table.game.new_initial_state(), [table, table])
    assert value == pytest.approx(torchcfr.score(game, policy).value.item())


@pytest.mark.parametrize(
    "name",
    [
        "",
        "x..\n...\n4\n0,0 ",  # the opponent cannot have failed twice
        "o..\n...\n2\n0,0 ",  # the first try cannot fail
        "x..\n...\n2\n0,1 ",
        "x..\n...\n2\n0,0 0,0 ",
        "x..\n...\n2\n0,7 ",
        "x..\nx..\n4\n0,0 0,3 ",  # the game is over
    ],
)
def test_a_name_of_no_infoset_is_refused(name):
    with pytest.raises(InputError, match="Unknown infoset"):
        built(CLASSICAL).find_infoset(name)


@pytest.mark.parametrize(
    "spec",
    [
        "phantom_ttt(obstype=reveal-numturns)",
        "dark_hex(obstype=reveal-numturns)",
        "phantom_ttt_ir",
        "dark_hex_ir",
        "dark_hex(board_size=4)",
        "misere(game=phantom_ttt())",
    ],
)
def test_other_rules_are_not_taken_for_these(spec):
    with pytest.raises(InputError, match="too large"):
        torchcfr.load_game(spec, max_histories=1000)


def test_the_budget_decides_between_listing_and_building():
    count = listed(SMALLEST).num_histories
    assert torchcfr.load_game(SMALLEST, max_histories=count).tree is not None
    spiel = pyspiel.load_game(SMALLEST)
    game = torchcfr.load_game(spiel, max_histories=count - 1)
    assert game.tree is None and game.to_openspiel() is spiel


def test_a_locked_batch_is_scored_as_the_listed_game_scores_it(backend):
    locks = {"..\n..\n..\n0\n": {"a1": 0.7, "b2": 0.3}, "..\n..\n..\n1\n": {"b2": 0.6, "a3": 0.4}}
    algo = torchcfr.minimizers.DCFR(alpha=torch.tensor([1.5, 2.0]))
    game, twin = built(ABRUPT).lock(locks), listed(ABRUPT).lock(locks)
    solution = torchcfr.solve(game, algo, 20, **backend)
    assert solution.strategy("..\n..\n..\n1\n")["b2"] == pytest.approx([0.6, 0.6])
    strategies = solution.policy.strategies
    scores = torchcfr.score(twin, [strategies[p][:, places(game, twin, p)] for p in (0, 1)])
    torch.testing.assert_close(solution.value.cpu(), scores.value)
    torch.testing.assert_close(solution.exploitability.cpu(), scores.exploitability)
    assert solution.value[0] != solution.value[1]
    uniform = torchcfr.exploitability(twin, torchcfr.uniform_policy(twin))
    assert scores.exploitability.max() < uniform / 5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_saved_run_resumes_bit_for_bit(tmp_path, dtype):
    game = built(ABRUPT).to(dtype=dtype).lock({"..\n..\n..\n1\n": {"b2": 0.6, "a3": 0.4}})
    torchcfr.solve(game, "dcfr", 5).save(tmp_path / "run.npz")
    saved = Solution.load(tmp_path / "run.npz")
    assert saved.dtype == dtype and saved.game.to_openspiel().num_distinct_actions() == 6
    whole = torchcfr.solve(game, "dcfr", 10)
    for same in (game, saved.game):
        resumed = torchcfr.solve(same, "dcfr", 10, start=saved)
        assert all(map(torch.equal, resumed.policy.strategies, whole.policy.strategies))
    doubled = replace(game, payoff=game.payoff.map(lambda payoffs: 2 * payoffs))
    others = {"it was": built(CLASSICAL), "another way": built(ABRUPT, 2), "other payoffs": doubled}
    for reason, other in others.items():
        with pytest.raises(InputError, match=f"Cannot continue.*{reason}"):
            torchcfr.solve(other, "dcfr", 10, start=saved)


@pytest.mark.parametrize(
    ("spec", "sums"), [(CLASSICAL, [3403162463, 1584699630]), (ABRUPT, [4186828432, 1193027352])]
)
def test_the_order_of_infosets_is_that_of_saved_files(spec, sums):
    game = built(spec)
    for labels, plex, expected in zip(game.labels, game.treeplexes, sums, strict=True):
        names = [*map(labels.name, range(0, plex.num_infosets, 7))]
        assert zlib.crc32(repr(names).encode()) == expected


def test_second_forward_and_mapped_derivatives():
    payoff = built(SMALLEST).payoff
    inputs = [
        torch.rand(2, size, generator=torch.manual_seed(0)).double()
        for size in (3, payoff.shape[0])
    ]

    def utility(payoffs, reach):
        return payoff.with_parameters([payoffs]).utility(1, reach)

    inputs = [inputs[0][0].requires_grad_(), inputs[1].requires_grad_()]
    assert torch.autograd.gradcheck(utility, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(utility, inputs, fast_mode=True)
    mapped = torch.func.jacrev(utility, (0, 1))(*inputs)
    torch.testing.assert_close(mapped, torch.autograd.functional.jacobian(utility, tuple(inputs)))


def test_what_the_kernels_cannot_do_is_refused():
    game = built(SMALLEST)
    with pytest.raises(InputError, match="last sizes"):
        game.payoff.matvec(torch.ones(game.payoff.shape[1] - 1, dtype=torch.float64))
    with pytest.raises(InputError, match="compile=true out"):
        torchcfr.solve(game, "dcfr", 2, compile=True)


def test_threads_change_nothing_and_survive_a_fork(monkeypatch):
    game = built(ABRUPT)
    vector = random_policy(game)[1]
    alone = game.payoff.matvec(vector)
    monkeypatch.setattr(kernels, "ALONE", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(game.payoff.matvec(vector), alone)
    if "fork" in multiprocessing.get_all_start_methods():
        child = multiprocessing.get_context("fork").Process(
            target=lambda: sys.exit(not torch.equal(game.payoff.matvec(vector), alone)), daemon=True
        )
        child.start()
        child.join(60)
        assert child.exitcode == 0


def test_the_first_restart_of_a_large_game_keeps_the_zeros_of_its_strategy(monkeypatch):
    def first_restart():
        state = torchcfr.solve(game, "auto", auto.WARM_UP).state
        assert state.memory["restart"] == auto.WARM_UP
        return state.strategy[1][1:]

    game = built(ABRUPT)
    # Let the average win the review.
    monkeypatch.setattr(auto, "verdict_of", lambda mean, *rest: verdict_of(0 * mean, *rest))
    assert first_restart().all()
    monkeypatch.setattr(wide, "is_wide", lambda blocks: True)
    assert not first_restart().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_first_restart_of_a_large_game_keeps_the_better_strategy(monkeypatch, dtype):
    monkeypatch.setattr(wide, "is_wide", lambda blocks: True)
    game = torchcfr.matrix_game(torch.randn(16, 5, 5, generator=torch.manual_seed(0), dtype=dtype))
    first, later = (torchcfr.solve(game, "auto", auto.WARM_UP + more) for more in (0, 1))
    average_won = first.exploitability < 0.99 * torchcfr.exploitability(game, first.state.strategy)
    assert average_won.any() and not average_won.all()
    kept = [later.state.memory[f"kept/{player}"] for player in (0, 1)]
    kept = [plex.normalize(own) for plex, own in zip(game.treeplexes, kept, strict=True)]
    torch.testing.assert_close(torchcfr.exploitability(game, kept), first.exploitability)
    assert (later.exploitability <= first.exploitability + 1e-6).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_large_game_plays_one_action_where_it_has_no_regrets(monkeypatch, dtype):
    def run():
        solver = torchcfr.Solver(game, "auto")
        solver.step(2 * auto.WARM_UP)
        return solver, game.treeplexes[1].reach(solver.state.strategy[1]).count_nonzero()

    monkeypatch.setattr(wide, "is_wide", lambda blocks: True)
    game = built(ABRUPT).to(dtype=dtype)
    solver, reached = run()
    monkeypatch.setattr(auto, "_break_ties", lambda state, judge: None)
    assert reached < run()[1] / 2
    solution = torchcfr.solve(game, "auto", target=1e-5, start=solver.solution())
    assert torchcfr.exploitability(game, solution.policy) <= 1e-5


def test_a_large_game_whose_products_skip_nothing_keeps_its_ties(monkeypatch):
    monkeypatch.setattr(wide, "is_wide", lambda blocks: True)
    state = torchcfr.solve(torchcfr.matrix_game([[1, 1], [1, 1]]), "auto", auto.WARM_UP).state
    assert state.memory["restart"] == auto.WARM_UP
    assert state.strategy[0].tolist() == [1, 0.5, 0.5]


def test_auto_forgets_just_the_regrets_that_play_avoids():
    game = built(ABRUPT)
    strategies = [
        plex.greedy(s) for plex, s in zip(game.treeplexes, random_policy(game), strict=True)
    ]
    regrets = [torch.ones_like(strategy) for strategy in strategies]
    auto._forget(State(0, tuple(regrets), tuple(strategies), tuple(strategies)), game)
    for plex, strategy, regret in zip(game.treeplexes, strategies, regrets, strict=True):
        reached = plex.infoset_sum(plex.reach(strategy)) > 0
        assert 1 < reached.sum() < len(reached)
        assert torch.equal(regret == 1, reached) and regret[~reached].max() < 1e-8
