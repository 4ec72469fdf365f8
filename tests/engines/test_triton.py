"""The Triton engine in the interpreter against the torch engine, with every access checked."""

import gc
import logging
import weakref
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import torch

import torchcfr
from tests.engines.test_blocks import generic, opaque, tensors
from tests.engines.test_local import Everything, Forgetful
from tests.support.public import card_game, random_public
from tests.support.twins import as_game, random_tree
from torchcfr import InputError, Solver, matrix_game, solve
from torchcfr.engines import Task, trial
from torchcfr.engines.eager import TorchEngine
from torchcfr.games.phantom.game import PhantomGame
from torchcfr.games.public.deck import Deck
from torchcfr.minimizers import ALGORITHMS, PDCFRPlus
from torchcfr.solver.multipliers import with_multipliers
from torchcfr.solver.starts import first_state

pytest.importorskip("triton")
from tests.support.interpreter import BUILDER, check_launch, watching
from torchcfr.engines.triton import launch, registers, sweeps, tiles
from torchcfr.engines.triton.engine import TritonEngine, family_of
from torchcfr.engines.triton.resident import ResidentEngine, fits

pytestmark = pytest.mark.skipif(not launch.INTERPRETED, reason="tests/devices runs it on this GPU")
LAUNCH = launch.launch
U = torch.randn(3, 3, 4, generator=torch.manual_seed(0), dtype=torch.float64)
kuhn = cache(lambda: generic(torchcfr.load_game("kuhn")))


@pytest.fixture(autouse=True)
def launches():
    seen = []

    def report(*launch):
        check_launch(*launch)
        seen.append(launch[1])

    with watching(report):
        yield seen


def spot(board, **options):
    ranges = "AA,KQs:0.5,76s:0.3", "KK,AKs,KQs"
    return torchcfr.holdem(board, 100, 100, *ranges, **{"bets": "a", "raises": "a"} | options)


def phantom(spec, cut=None):
    game = torchcfr.load_game(spec, max_histories=1)
    return game if cut is None else PhantomGame.build(game.board, spec, spec, cut)


def agree(game, algo=None, iterations=2, dtype=torch.float64, kind=TritonEngine):
    """From a random state, since in a symmetric one rounding decides what is played."""
    algo, game = algo or PDCFRPlus(), game.to(dtype=torch.float64)
    solver = Solver(game, algo, engine="torch")
    algo, batch, random = solver.algo.planned(99), solver.batch_shape, torch.manual_seed(0)
    game, state = solver.game, first_state(solver.game, algo, batch, None)
    noise = [
        t.tie(torch.rand(r.shape, generator=random).double())
        for t, r in zip(game.treeplexes, state.regret, strict=True)
    ]
    strategy = tuple(t.play(own) for t, own in zip(game.treeplexes, noise, strict=True))
    state = replace(
        algo.start(replace(state, strategy=strategy)), regret=tuple(own / 10 for own in noise)
    )
    times = torch.arange(5.0, 5 + iterations, dtype=torch.float64).view(-1, *[1] * len(batch))
    columns = (torch.as_tensor(c, dtype=torch.float64) for c in algo.schedule(times, state.memory))
    schedule = torch.stack(torch.broadcast_tensors(times, *columns)[1:], 1)

    def figures(engine):
        start = state.map(
            lambda t: t.to(engine.game.dtype if t.is_floating_point() else t.dtype, copy=True)
        )
        after = engine.advance(start, schedule.to(engine.game.dtype))
        scores = engine.score(after.average)
        kept = [
            own[..., 1:] for own in (*after.regret, *(v for e in after.extras for v in e.values()))
        ]
        return *after.strategy, *after.average, *kept, scores.values, scores.best

    engine = kind(Task(game.to(dtype=dtype), algo, batch))
    tolerance = 1e-10 if dtype == torch.float64 else 2e-4
    found, expected = figures(engine), figures(TorchEngine(Task(game, algo, batch)))
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance, check_dtype=False)


priced = partial(with_multipliers, unroll=False, state=None)
GAMES = {
    "tree": (kuhn, "listed"),
    "batch of matrices": (lambda: matrix_game(U), "listed"),
    "locked and trembling": (lambda: kuhn().lock({"0": [0.7, 0.3]}).tremble(0.05), "listed"),
    "locked": (lambda: kuhn().lock({"1b": [0.7, 0.3]}), "listed"),
    "partly locked": (lambda: matrix_game(U[0].view(3, -1)).lock({"row": {0: 0.3}}), "listed"),
    "frequency": (lambda: priced(kuhn().lock({("0", "1"): {"overall": {"Bet": 0.4}}})), "listed"),
    "tied": (lambda: as_game(random_tree(2, forgetful=True)), "listed"),
    "no move": (lambda: as_game((1, "only", [2.0, -1.0])), "listed"),
    "three players": (lambda: matrix_game(*U.view(3, 3, 2, 2)), "multilinear"),
    "factored": (trial.GAMES["factored"], "factored"),
    "another operator": (lambda: opaque(generic(torchcfr.load_game("kuhn"), (2,))), None),
    "public": (lambda: random_public(1)[0], "public"),
    "dice": (lambda: torchcfr.load_game("liars_dice(dice_sides=2)", max_histories=1), "public"),
    "river": (lambda: spot("Ks9s4h3d2c", bets="50%,a"), "holdem"),
    "raked river": (lambda: spot("Ks9s4h3d2c", rake=0.05, rake_cap=8), "holdem"),
    "phantom": (lambda: phantom("dark_hex(board_size=2)"), "phantom"),
}


@pytest.mark.parametrize("name", GAMES)
def test_each_kind_of_game_in_a_launch_a_round(name):
    build, family = GAMES[name]
    game = build()
    assert family_of(game.payoff) == family
    agree(game, iterations=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", GAMES)
def test_each_kind_of_game_at_once_in_float32(name):
    agree(GAMES[name][0](), PDCFRPlus(alternating=False), dtype=torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize("name", ALGORITHMS)
def test_each_rule(name, kind):
    game, algo = kuhn(), ALGORITHMS[name]()
    if obstacle := TritonEngine.obstacle(Task(game, algo, ())):
        assert Solver(game, algo).engine == "torch", (
            obstacle
        )  # it has no program for the CPU either
    else:
        agree(game, algo, 1, kind=kind)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["locked and trembling", "three players", "dice", "river", "phantom"]
)
def test_an_update_that_reads_everything(name):
    game = GAMES[name][0]()
    eta = torch.tensor([0.3, 0.9]) if name == "locked and trembling" else 0.7
    agree(game, Everything(eta), 1)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [None, 0.4])
def test_auto_looks_ahead_in_a_game_of_cards(weight):
    game = GAMES["river"][0]()
    game = game.lock(torchcfr.uniform_policy(game), 1, weight=weight) if weight else game
    agree(game, torchcfr.minimizers.Auto(), iterations=1)


@pytest.mark.slow
def test_tied_inputs_are_pooled():
    agree(GAMES["tied"][0](), Forgetful())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_blocks_of_many_tiles(seed, monkeypatch):
    monkeypatch.setattr(tiles, "ELEMENTS", 4)
    monkeypatch.setattr(sweeps, "CROWD", 2)
    agree(as_game(random_tree(seed, depth=6)), iterations=1)


@pytest.mark.parametrize("outcomes", [3, 9, 22])
def test_an_action_with_many_children(outcomes):
    """A sweep fetches 16 or 4 of them at once."""
    payoffs = iter(trial.noise(4 * outcomes).tolist())

    def rules(history):
        if len(history) == 1:
            return torchcfr.Chance(dict.fromkeys(range(outcomes), 1 / outcomes))
        return next(payoffs) if len(history) == 3 else torchcfr.Decision(0, history, [0, 1])

    agree(torchcfr.python_game(cache(rules)), iterations=1)


def test_copies_of_a_treeplex_share_its_tiles():
    plain, trembling = (game.treeplexes[0] for game in (kuhn(), kuhn().tremble(0.1)))
    assert tiles.tiles_of(plain) is tiles.tiles_of(trembling)
    assert tiles.tiles_of(plain) is not tiles.tiles_of(kuhn().treeplexes[1])


@pytest.mark.slow
def test_a_flop_with_symmetry_rake_and_a_batch_of_ranges(monkeypatch):
    def few(*given):
        """Two turns, with two rivers and one: the interpreter takes a tenth of a second a board."""
        flop, turn, river = deal(*given)
        kept = [[0], [0, len(turn.cards) - 1], [0, 1, len(river.cards) - 1]]
        streets = zip((flop, turn, river), kept, ([0], [0, 0], [0, 0, 1]), strict=True)
        return [
            type(s)(s.cards[k], np.array(up), s.chances[k], [s.symmetries[i] for i in k])
            for s, k, up in streets
        ]

    deal = Deck.deal
    monkeypatch.setattr(Deck, "deal", few)
    ranges = torch.stack([torchcfr.games.holdem.parse_range(r) for r in ("AA,76s", "AA:0.3,76s")])
    game = torchcfr.holdem("Ks9s4s", 100, 100, ranges, "AA,QQ", "a", "a", rake=0.05)
    assert game.has_symmetry
    agree(game, iterations=1)


@pytest.mark.slow
def test_prizes_before_the_flop_and_on_a_river():
    prizes = {"payouts": [5, 3, 2], "others": [40, 300]}
    agree(spot("Kc8d5h5s2d", **prizes), iterations=1)
    ranges = {"oop": "AA,KQs:0.5,76s", "ip": "KK,AKs"}
    game = torchcfr.holdem(stack=9, flops="none", raises="a", **ranges | prizes)
    agree(game, iterations=1)


@pytest.mark.slow
def test_one_private_card_and_a_rake_for_each_player():
    agree(card_game(Deck("JQK", "hs", 1), [2], rakes=(0.1, 0.3)), iterations=1)


@pytest.mark.slow
@pytest.mark.parametrize("cut", [1, 3, 6])
def test_an_abrupt_phantom_game_at_any_cut(cut):
    agree(phantom("dark_hex(board_size=2,gameversion=adh)", cut), iterations=1)


@pytest.fixture(params=[TritonEngine, ResidentEngine])
def kind(request, monkeypatch):
    monkeypatch.setattr("torchcfr.engines.triton_engine", lambda _: request.param)
    return request.param


@pytest.mark.slow
def test_a_run_resumes_bit_for_bit_and_moves_between_engines(kind, tmp_path):
    whole = solve(kuhn(), iterations=5, engine="triton")
    solve(kuhn(), iterations=2, engine="triton").save(path := tmp_path / "run.npz")
    resumed = solve(kuhn(), iterations=5, engine="triton", start=path)
    assert all(map(torch.equal, tensors(resumed), tensors(whole)))
    there = solve(kuhn(), iterations=3, engine="fused", start=path)
    back = solve(kuhn(), iterations=5, engine="triton", start=there)
    torch.testing.assert_close(tensors(back), tensors(whole), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_members_stop_scores_are_exact_and_the_value_has_its_gradient(kind):
    def run(engine):
        payoffs = torch.stack([U[0], torch.ones(3, 4)]).float().requires_grad_()
        options = {"dtype": "float32", "engine": engine}
        with pytest.warns(match="missed the target"):
            solution = solve(matrix_game(payoffs), iterations=10, target=1e-5, **options)
        solution.value.sum().backward()
        exact = torchcfr.score(solution.game, solution.policy)
        torch.testing.assert_close(solution.gains, exact.gains, check_dtype=False)
        return solution.member_iterations, solution.value, payoffs.grad

    found = run("triton")
    assert found[0].tolist() == [10, 8]
    torch.testing.assert_close(found, run("torch"))


SMALL = [name for name, (_, family) in GAMES.items() if family in ("listed", "multilinear")]


@pytest.mark.parametrize("name", SMALL)
def test_each_kind_of_small_game_in_registers(name):
    agree(GAMES[name][0](), kind=ResidentEngine)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_deep_trees_in_registers_at_once_in_float32(seed):
    game = as_game(random_tree(seed, depth=6, forgetful=seed % 2 == 1))
    agree(game, PDCFRPlus(alternating=False), dtype=torch.float32, kind=ResidentEngine)


@pytest.mark.slow
def test_a_batch_of_updates_that_read_everything_in_registers():
    agree(
        GAMES["locked and trembling"][0](),
        Everything(torch.tensor([0.3, 0.9])),
        1,
        kind=ResidentEngine,
    )
    agree(generic(torchcfr.load_game("leduc"), (2,)), Forgetful(), 1, kind=ResidentEngine)
    agree(GAMES["tied"][0](), Forgetful(), 1, kind=ResidentEngine)


def test_a_small_game_takes_one_launch_for_many_iterations_and_one_for_a_score(launches):
    solver = Solver(generic(torchcfr.load_game("kuhn"), (2,)), engine="triton")
    solver.step(3)
    solver.current_scores()
    assert (solver.engine, launches) == ("triton", [2, 2])


def test_what_has_no_room_in_registers_takes_the_launches():
    def is_small(game, algo=None):
        return fits(Task(game, algo or PDCFRPlus(), game.batch_shape))

    assert is_small(torchcfr.load_game("leduc")) and is_small(matrix_game(torch.ones(9, 100, 100)))
    assert not is_small(torchcfr.load_game("battleship2"))
    assert not is_small(matrix_game(torch.ones(300, 300)))
    assert not is_small(GAMES["another operator"][0]())
    assert not is_small(GAMES["three players"][0](), Forgetful())  # it lists no reaches


def test_a_nan_reaches_the_score():
    engine = TritonEngine(Task(game := matrix_game(U[0]), PDCFRPlus(), ()))
    engine._sweeper.scorers[0].steps = []
    engine._sweeper.utilities[0][0, 2] = torch.nan
    assert engine.score(first_state(game, PDCFRPlus(), (), None).strategy).best[0].isnan()


def test_the_watch_sees_races_and_stray_addresses(monkeypatch):
    engine = TritonEngine(Task(game := matrix_game(U[0]), PDCFRPlus(), ()))
    (phase,), rows = engine._sweeper.products[0], torch.ones(1, 3, dtype=torch.float64)

    def run(members, **changes):
        broken = phase._replace(job=phase.job._replace(**changes))
        launch.Launcher([broken], torch.ones(members, dtype=torch.int8))(rows[None])

    with pytest.raises(AssertionError, match="out of bounds"):
        run(1, weights=(phase.job.weights[0][:, :5],))
    with pytest.raises(AssertionError, match="two programs write"):
        run(2, pitch=0, factors=(phase.job.factors[0]._replace(pitch=0),))
    monkeypatch.setattr(BUILDER, "create_barrier", lambda: None)
    with pytest.raises(AssertionError, match="no barrier"):
        engine.advance(first_state(game, PDCFRPlus(), (), None), rows)


class Wrong(TritonEngine):
    def advance(self, state, schedule):
        return super().advance(state, schedule / 2)


class Misscoring(TritonEngine):
    def precise(self, exact):
        return super().precise(replace(exact, payoff=exact.payoff.map(torch.neg)))


class Failing(TritonEngine):
    def advance(self, state, schedule):
        raise RuntimeError("no kernel image\nCompile with advice.")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        (TritonEngine, None),
        (ResidentEngine, None),
        (Wrong, "differs"),
        (Misscoring, "differs"),
        (Failing, "no kernel image"),
    ],
)
def test_the_first_use_of_a_device_is_a_trial(kind, reason, caplog, monkeypatch, tmp_path):
    monkeypatch.setattr(trial, "cache_folder", tmp_path.joinpath)
    monkeypatch.setitem(trial.GAMES, "listed", lambda: trial.generic("kuhn", 2))
    monkeypatch.setattr("torchcfr.engines.triton.engine.INTERPRETED", False)
    monkeypatch.setattr("torchcfr.engines.triton.engine.DEVICES", ("cpu",))
    monkeypatch.setattr("torchcfr.engines.DEVICES", ("cpu",))
    monkeypatch.setattr("torchcfr.engines.triton_engine", lambda _: kind)
    with caplog.at_level(logging.WARNING):
        assert Solver("nfg2", dtype="float32").engine == ("torch" if reason else "triton")
    if reason:
        assert reason in caplog.text
        with pytest.raises(InputError, match=f"{reason}.*engine=torch"):
            Solver("nfg2", dtype="float32", engine="triton")

    # A later process repeats it, unless it has passed on such a device.
    monkeypatch.setattr(trial, "largest_gap", lambda *_: 1.0)
    later = partial(trial.fault.__wrapped__, kind, "listed", torch.device("cpu"), torch.float32)
    assert bool(later()) == bool(reason)
    monkeypatch.setattr(trial, "_hardware", lambda _: ["another"])
    assert later()


def test_auto_falls_back_where_a_kernel_does_not_compile(kind, caplog, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("out of resources")

    (solver := Solver("nfg2", dtype="float32", engine="triton")).step(2)
    rough = solver._engine.score(solver.state.average)
    monkeypatch.setattr(launch, "launch", LAUNCH)
    monkeypatch.setattr(launch.run_round, "run", fail)
    monkeypatch.setattr(registers.run_resident, "run", fail)
    with pytest.raises(InputError, match=r"out of resources.*engine=torch"):
        Solver("nfg2", engine="triton")
    precise = solver._engine.precise(solver.game.to(dtype="float64"))(solver.state.average)
    torch.testing.assert_close(precise.best.float(), rough.best)
    monkeypatch.setattr("torchcfr.engines.DEVICES", ("cpu",))
    assert Solver("nfg2").engine == "torch"
    assert "out of resources" in caplog.text


@pytest.mark.parametrize(
    ("options", "words"),
    [({"grad": "unroll"}, "unroll"), ({"game": matrix_game(torch.ones(1025, 2))}, "1,024 actions")],
)
def test_what_it_cannot_run_is_refused(options, words):
    with pytest.raises(InputError, match=f"triton engine.*{words}"):
        Solver(**{"game": "nfg2"} | options, engine="triton")


def test_the_buffers_are_freed_with_the_solver(kind):
    gc.disable()
    try:
        (
            solver := Solver(
                GAMES["tied"][0](), Forgetful() if kind is TritonEngine else "cfr", engine="triton"
            )
        ).step()
        held = weakref.ref(solver._engine._scorer.active)
        del solver
        assert held() is None
    finally:
        gc.enable()
