"""The block layout against a recursive twin, the torch engine and itself on more threads."""

import gc
import weakref
from dataclasses import dataclass, replace

import pytest
import torch

import torchcfr
from tests.support.twins import as_game, pdcfr_plus, random_tree
from torchcfr.core.payoffs import Payoff
from torchcfr.engines.base import Task
from torchcfr.engines.fused.blocks import plan, sweeper
from torchcfr.engines.fused.blocks.engine import BlockEngine
from torchcfr.minimizers import PDCFRPlus


@dataclass(frozen=True, eq=False)
class Opaque(Payoff):
    """An operator that only multiplies, so that no other layout takes it."""

    inner: Payoff
    shape = property(lambda self: self.inner.shape)
    parameters = property(lambda self: self.inner.parameters)

    def map(self, function):
        return type(self)(self.inner.map(function))

    def utility(self, player, reaches):
        return self.inner.utility(player, reaches)


def opaque(game):
    return replace(game, payoff=Opaque(game.payoff))


def generic(game, batch=()):
    """With random payoffs, so that no regret is 0 but for rounding."""
    shape = *batch, len(game.terminal_histories())
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return game.replace(payoffs=noise)


def tensors(solution):
    state = solution.state
    return *state.regret, *state.strategy, *state.average, solution.value, solution.gains


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("forgetful", [False, True])
@pytest.mark.parametrize("alternating", [False, True])
def test_two_iterations_and_scores_on_random_games(seed, forgetful, alternating):
    root = random_tree(seed, depth=6, forgetful=forgetful)
    game, algo = as_game(root), PDCFRPlus(alternating=alternating)
    solution = torchcfr.solve(opaque(game), algo, 2, engine="fused")
    for infoset, expected in pdcfr_plus(root, 2, alternating=alternating).items():
        assert list(solution.strategy(infoset).values()) == pytest.approx(expected, abs=1e-9)
    scores = torchcfr.score(game, solution.policy.strategies)
    torch.testing.assert_close(solution.value, scores.value, rtol=0, atol=1e-12)
    torch.testing.assert_close(solution.gains, scores.gains, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("root", "value"), [(3.0, 3), ((1, "only", [2.0, -1.0]), -1)])
def test_players_who_never_move(root, value):
    solution = torchcfr.solve(opaque(as_game(root)), iterations=200, engine="fused")
    assert solution.value.item() == pytest.approx(value, abs=1e-9)


def test_batches_and_locks_agree_with_the_torch_engine(load):
    game = generic(load("kuhn"), (3,)).lock({"1": {"Pass": 0.3, "Bet": 0.7}, "0b": {"Bet": 1}})
    algo = PDCFRPlus(gamma=torch.tensor([[1.0], [4.0]]))
    fused = torchcfr.solve(opaque(game), algo, 30, engine="fused")
    eager = torchcfr.solve(game, algo, 30, engine="torch")
    torch.testing.assert_close(tensors(fused), tensors(eager), rtol=0, atol=1e-10)


def test_members_stop_as_they_would_alone(load):
    game = generic(load("kuhn"), (4,))
    batch = torchcfr.solve(opaque(game), target=1e-6)
    assert len(set(batch.member_iterations.tolist())) > 1
    for member in range(4):
        alone = torchcfr.solve(batch[member].game, target=1e-6)
        assert all(map(torch.equal, tensors(alone), tensors(batch[member])))


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("name", ["leduc", "goofspiel4"])
def test_threads_and_calls_change_no_bit(load, monkeypatch, name, batch):
    game = opaque(generic(load(name), batch))
    state = tensors(torchcfr.solve(game, iterations=6))[:6]
    monkeypatch.setattr(plan, "PIECE", 1)
    whole = torchcfr.solve(game, iterations=6)  # its value is a sum over the pieces
    assert all(map(torch.equal, tensors(whole), state))
    monkeypatch.setattr("torchcfr.engines.fused.threads.THREAD_WORK", 1)
    monkeypatch.setattr(sweeper, "LEVEL_WORK", 1000 if batch else 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    solver = torchcfr.Solver(game)
    for count in (1, 2, 3):
        solver.step(count)
        solver.scores()
    assert all(map(torch.equal, tensors(solver.solution()), tensors(whole)))


@pytest.mark.slow
def test_a_float32_state_is_scored_in_float64(load):
    game = load("leduc").lock({load("leduc").labels[0].name(0): {"Call": 0.25, "Raise": 0.75}})
    solution = torchcfr.solve(opaque(game), iterations=300, dtype="float32")
    assert solution.value.dtype == torch.float32
    assert solution.exploitability < 0.01
    exact = game.to(dtype="float32").to(dtype="float64")
    weights = [
        t.normalize(w.double()) for t, w in zip(game.treeplexes, solution.weights, strict=True)
    ]
    assert solution.value == torchcfr.score(exact, weights).value.float()


def test_the_buffers_are_freed_with_the_solver(load):
    gc.collect()
    gc.disable()
    try:
        solver = torchcfr.Solver(opaque(load("kuhn")))
        solver.step()
        held = weakref.ref(solver._engine._sweeper._memory), weakref.ref(solver.state.regret[0])
        solver.scores()
        del solver
        assert [each() for each in held] == [None, None]
    finally:
        gc.enable()


def test_an_override_of_the_product_beats_an_inherited_writer(load):
    class Writing(Opaque):
        def utility_into(self, player, reaches, out):
            out.copy_(self.inner.utility(player, reaches))

    class Doubled(Writing):
        def utility(self, player, reaches):
            return 2 * super().utility(player, reaches)

    game = replace(load("kuhn"), payoff=Doubled(load("kuhn").payoff))
    assert torchcfr.solve(game, target=1e-9).value.item() == pytest.approx(-1 / 9, abs=1e-8)


@pytest.mark.parametrize("alternating", [False, True])
def test_three_players(alternating):
    plexes = [as_game(random_tree(seed, depth=4)).treeplexes[0] for seed in (0, 3, 5)]
    sizes = [plex.num_sequences for plex in plexes]
    table = torch.randn(3, *sizes, generator=torch.Generator().manual_seed(0), dtype=torch.float64)

    class Cubic(Opaque):
        zero_sum, shape, parameters = False, tuple(sizes), (table.flatten(),)

        def map(self, function):
            return self

        def utility(self, player, reaches):
            first, second = (reaches[p] for p in range(3) if p != player)
            return table[player].movedim(player, 0) @ second @ first

    payoff, algo = Cubic(None), PDCFRPlus(alternating=alternating)
    game = torchcfr.Game("cubic", tuple(plexes), payoff, (None,) * 3)
    schedule = torch.stack(algo.schedule(torch.arange(1.0, 6, dtype=torch.float64), {}), 1)

    def start():
        uniform = [plex.uniform((), torch.float64) for plex in plexes]
        return [0 * u for u in uniform], uniform, [0 * u for u in uniform]

    regret, strategy, average = start()
    for decay, *coefficients in schedule:
        seen = strategy if alternating else list(strategy)
        for p, plex in enumerate(plexes):
            reaches = [t.reach(s) for t, s in zip(plexes, seen, strict=True)]
            values = plex.action_values(payoff.utility(p, reaches), strategy[p])
            instant = plex.regrets(values, strategy[p])
            regret[p], weights = algo.rule(regret[p], instant, *coefficients)
            strategy[p], average[p] = plex.normalize(weights), average[p] * decay + reaches[p]

    engine, state = BlockEngine(Task(game, algo, ())), start()
    rows = [tuple(tensor.numpy()[None] for tensor in own) for own in zip(*state, strict=True)]
    engine._iterate(rows, schedule.numpy()[..., None])
    torch.testing.assert_close(state, (regret, strategy, average), rtol=0, atol=1e-10)
    reaches = [t.reach(s) for t, s in zip(plexes, strategy, strict=True)]
    best = [plexes[p].best_action_values(payoff.utility(p, reaches))[0] for p in range(3)]
    torch.testing.assert_close(engine.score(strategy).best, torch.stack(best))
