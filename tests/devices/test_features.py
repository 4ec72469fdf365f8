"""Every feature gives on another device what it gives on the CPU.

With a GPU, `pytest tests/devices` runs them there. TORCHCFR_TEST_DEVICE names any other device.
"""

import json
from functools import cache, partial

import pytest
import torch

import torchcfr
from examples.own_simulator import Kuhn
from tests.support.commands import command, result
from tests.support.kinds import one_bet, random_deal
from tests.support.public import random_public
from tests.support.twins import as_game, random_tree
from torchcfr import (
    Chance,
    Decision,
    InputError,
    Solution,
    deep,
    load_game,
    matrix_game,
    qre,
    solve,
)
from torchcfr.minimizers import ALGORITHMS, DCFR, LearnedDCFR, PDCFRPlus, WCFRPlus
from torchcfr.theory import regret_bounds

pytestmark = pytest.mark.filterwarnings("ignore:.*missed the target")
CPU = torch.device("cpu")
U = torch.randn(3, 3, 4, generator=torch.manual_seed(0), dtype=torch.float64)


def kuhn():
    game = torchcfr.load_game("kuhn")
    return game.replace(payoffs=game.terminal_payoffs() + U.flatten()[:30] / 10)


def spot(**options):
    return torchcfr.holdem("Ts3s2h5h", 100, 150, "AA,76s:0.3", "KK", "50%", "a", **options)


def factored():
    frame = matrix_game(U[0])
    first, second = (
        torch.nn.functional.pad(factor, (0, 0, 1, 0)) for factor in (U[1], U[2].T @ U[0])
    )
    payoff = torchcfr.FactoredPayoff.of(first, U[0, 0], second)
    return torchcfr.Game("factored", frame.treeplexes, payoff, frame.labels)


GAMES = {
    "matrix": lambda: matrix_game(U[0]),
    "offset": lambda: matrix_game(U[0] + 1e9),
    "batch": lambda: matrix_game(U),
    "tree": kuhn,
    "locked": lambda: kuhn().lock({"0": [0.7, 0.3]}),
    "trembling": lambda: kuhn().tremble(0.05),
    "tied": lambda: as_game(random_tree(2, forgetful=True)),
    "three players": lambda: matrix_game(*U.view(3, 3, 2, 2)),
    "holdem": spot,
    "raked": lambda: spot(rake=0.05, rake_cap=8),
    "outside": lambda: one_bet(random_deal(0)),
    "factored": factored,
    "public": lambda: random_public(1)[0],
    "dice": lambda: torchcfr.load_game("liars_dice(dice_sides=2)", max_histories=1),
    "phantom": lambda: torchcfr.load_game(
        "dark_hex(board_size=2,gameversion=adh)", max_histories=1
    ),
}
GAMES = {name: cache(make) for name, make in GAMES.items()}


def same(function, device, **tolerance):
    """`function(device)` stays on the device, and equals `function(cpu)`."""
    found, expected = function(device), function(CPU)
    assert {tensor.device for tensor in found} == {device}
    torch.testing.assert_close([t.cpu() for t in found], list(expected), **tolerance)


def figures(solution):
    return solution.values, solution.gains, solution.member_iterations, *solution.policy.strategies


def generic_start(game):
    """A policy with no symmetry. From uniform play, the order of a sum would break the ties."""
    game, chance = game.without_symmetry(), torch.manual_seed(0)
    weights = [torch.rand(size, generator=chance, dtype=game.dtype) for size in game.payoff.shape]
    strategies = (t.normalize(t.tie(w)) for t, w in zip(game.treeplexes, weights, strict=True))
    return torchcfr.Policy(game, tuple(strategies))


def leaf(tensor, device):
    return tensor.to(device, copy=True).requires_grad_()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", GAMES)
def test_games(name, dtype, device, tmp_path):
    def run(device):
        options = {"device": device, "dtype": dtype, "engine": "torch"}
        warm = solve(GAMES[name](), "dcfr", 2, start=generic_start(GAMES[name]()), **options)
        solve(GAMES[name](), "dcfr", 3, start=warm.policy, **options).save(tmp_path / "a.npz")
        start = Solution.load(tmp_path / "a.npz")
        solution = solve(GAMES[name](), "dcfr", 5, start=start, **options)
        response = torchcfr.best_response(solution.game, solution, 1)
        values = torchcfr.action_values(solution.game, solution)
        if not solution.game.batch_shape and name not in ("holdem", "raked"):
            solution.export(tmp_path / "a.csv")
            assert torchcfr.load_policy(solution.game, tmp_path / "a.csv").game.device == device
        return *figures(solution), torchcfr.score(solution.game, response).values, *values

    same(run, device, **({"rtol": 1e-3, "atol": 1e-3} if dtype == "float32" else {}))


@pytest.mark.parametrize("name", GAMES)
def test_a_resumed_run_is_the_unbroken_one_bit_for_bit(name, device):
    run = partial(solve, GAMES[name](), "dcfr", device=device, engine="torch")
    assert all(map(torch.equal, figures(run(5)), figures(run(5, start=run(2)))))


@pytest.mark.parametrize("name", ALGORITHMS)
def test_algorithms(name, device):
    same(lambda on: figures(solve(GAMES["tree"](), name, 12, device=on, engine="torch")), device)


def test_auto_restarts_and_finishes(device):
    solution = solve(matrix_game(U), "auto", target=1e-12, device=device)
    assert solution.converged.all()
    assert solution.policy.strategies[0].device == device


def test_members_stop_and_are_picked_by_a_mask(device):
    def run(device):
        solution = solve(matrix_game(U.to(device)), iterations=200, target=1e-3, engine="torch")
        more = solve(solution.game, iterations=220, target=1e-4, start=solution, engine="torch")
        return *figures(solution[solution.value > solution.value.min()]), *figures(more[1])

    same(run, device)


@pytest.mark.parametrize("grad", ["value", "unroll"])
def test_gradients(grad, device):
    def run(device):
        utility, weight = leaf(U, device), leaf(torch.tensor(0.3).double(), device)

        def rules(history):
            if not history:
                return Chance({0: weight, 1: 1 - weight})
            player = len(history) - 1
            return utility[history] if player == 2 else Decision(player, player, [0, 1])

        games = (
            matrix_game(utility),
            matrix_game([[weight, 0], [0, 1]]),
            torchcfr.python_game(rules),
            kuhn().to(device).replace(chance={(): [weight, 0.5, 0.5 - weight]}),
            torchcfr.holdem("Ts3h2h5c9s", 100, 100, {"AA": 1, "QQ": weight}, "KK", bets="a"),
        )
        assert {game.device for game in games} == {device}
        solutions = [solve(game, iterations=10, grad=grad, engine="torch") for game in games]
        return torch.autograd.grad(sum(s.value.sum() for s in solutions), [utility, weight])

    same(run, device)


def test_hyperparameters_anywhere(device):
    def run(device):
        alpha, gamma = leaf(torch.tensor([1.5, 2.0]), device), torch.tensor([[1.0], [3.0]])
        table, scale = leaf(torch.ones(2, 3), device), leaf(torch.ones(1).double(), device)
        algos = (
            PDCFRPlus(alpha=alpha, gamma=gamma),
            DCFR(alpha=gamma, gamma=alpha),
            WCFRPlus(w=lambda t: t**scale),
            LearnedDCFR(table),
        )
        runs = [solve(GAMES["tree"](), algo, 6, device=device, grad="unroll") for algo in algos]
        loss = sum(run.exploitability.sum() for run in runs)
        return torch.autograd.grad(loss, [alpha, table, scale])

    same(run, device)


def test_qre_and_transforms(device):
    def run(device):
        def value(utility):
            return qre(matrix_game(utility), (0.5, 0.3)).value

        locked = qre(GAMES["locked"]().to(device), 0.2)
        return torch.autograd.functional.hessian(value, U[0].to(device)), *locked.policy.strategies

    same(run, device)


def test_the_cce_gap_and_the_regret_bounds(device):
    def run(device):
        algo = PDCFRPlus(alternating=False)
        bounds = dict(regret_bounds(GAMES["tree"](), algo, [5], device=device, engine="torch"))
        return *bounds[5].values(), solve(GAMES["three players"](), algo, 5, device=device).cce_gap

    same(run, device)


def test_a_holdem_node(device):
    game = GAMES["holdem"]()
    nodes = [
        solve(game, "dcfr", 3, device=on, engine="torch", start=generic_start(game)).node("check")
        for on in (device, CPU)
    ]
    torch.testing.assert_close(*(node.holdings().ev for node in nodes))


def test_the_bridge_and_the_stepper(device):
    def run(device):
        bridge = deep.Bridge("kuhn", device=device)
        weight = leaf(U.flatten()[: 2 * bridge.num_features].view(-1, 2).float(), device)
        stepper = deep.Stepper(bridge.game)
        for player in (0, 1):
            regrets = bridge.to_sequences(bridge.regrets(lambda rows: rows @ weight))
            stepper.update(player, regrets[player])
        loss = bridge.exploitability(lambda rows: rows @ weight)
        return *torch.autograd.grad(loss, weight), *figures(stepper.solution())

    same(run, device)


@pytest.mark.parametrize("name", deep.ALGORITHMS)
def test_sampling_algorithms(name, device, tmp_path):
    kind = deep.ALGORITHMS[name]
    small = {"episodes": 30, "steps": 2, "policy_steps": 2, "hidden": [8]}
    algo = kind(**{key: small[key] for key in small.keys() & kind.__dataclass_fields__.keys()})
    game = load_game("leduc5", max_histories=1) if kind is deep.PublicDCFRPlus else "kuhn"
    deep.train(game, algo, 1, device=device).save(tmp_path / "a.npz")
    trainer = deep.train(game, algo, 2, device=device, start=tmp_path / "a.npz")
    assert all(p.device == device for net in trainer.networks.values() for p in net.parameters())
    torch.testing.assert_close(
        trainer.exploitability.cpu(), deep.train(game, algo, 2).exploitability, rtol=0, atol=0.05
    )


def test_the_command(device, tmp_path):
    for name, on in (("there", device), ("here", "cpu")):
        line = f"game=nfg3 iterations=20 points=2 engine=torch outputs=[strategy] device={on}"
        assert command(f"{line} hydra.run.dir={tmp_path / name}") == 0
    assert result(tmp_path / "there")["device"] == str(device)
    assert result(tmp_path / "there")["gains"] == pytest.approx(result(tmp_path / "here")["gains"])


def test_a_default_device_changes_nothing(device, tmp_path):
    def run():
        games = (
            torchcfr.load_game("kuhn").lock({"0": [0.7, 0.3]}),
            spot(),
            matrix_game([[1, 2], [3, 0]]),
        )
        games = *games, games[0].replace(payoffs={("Deal:0", "Deal:1", "Pass", "Pass"): 5})
        solutions = [solve(game, "auto", 10, engine="torch") for game in games]
        solutions[0].export(tmp_path / "a.json")
        solutions[1].save(tmp_path / "a.npz")
        return [
            *(torchcfr.exploitability(s.game, s).item() for s in solutions),
            json.loads((tmp_path / "a.json").read_text()),
            Solution.load(tmp_path / "a.npz").node("check").strategy(),
            torchcfr.load_policy("kuhn", tmp_path / "a.json")["1b"],
            qre("kuhn", 0.5).value.item(),
            deep.Bridge("kuhn").regrets(torchcfr.uniform_policy(games[0])).tolist(),
            deep.train("kuhn", deep.DeepCFR(episodes=10, steps=1), 1).exploitability.item(),
            [
                bound.item()
                for bound in next(regret_bounds("kuhn", DCFR(alternating=False), [2]))[1].values()
            ],
        ]

    expected = run()
    with torch.device(device):
        assert run() == expected


def test_the_simulation_is_strict_and_counts(simulated, device):
    tensor = torch.ones(2).to(device)
    with pytest.raises(RuntimeError, match="same device"):
        tensor + torch.ones(2)
    with pytest.raises(TypeError):
        tensor.numpy()
    terms, index = torch.rand(1000).to(device), torch.zeros(1000, dtype=torch.int64).to(device)
    assert len({tensor.index_add(0, index, terms)[0].item() for _ in range(9)}) > 1
    simulated.COUNTS.clear()
    assert (tensor[[0, 1]] * torch.tensor(2.0)).sum().item() == 4
    assert +simulated.COUNTS == {"reads": 1, "copies": 1}


@pytest.mark.parametrize(
    ("game", "algo"),
    [(game, "pdcfr+") for game in GAMES] + [("tree", algo) for algo in ALGORITHMS],
)
def test_an_iteration_neither_reads_the_device_nor_copies_to_it(game, algo, simulated, device):
    solver = torchcfr.Solver(GAMES[game](), algo, device=device)
    list(solver.run(8))  # past the first review, which makes index tensors too
    simulated.COUNTS.clear()
    solver.step(3)
    # A phantom game's products are kernels on the CPU. Each reads two inputs and sends its result.
    expected = {"reads": 12, "copies": 6} if game == "phantom" else {}
    assert expected == +simulated.COUNTS


@pytest.mark.parametrize("name", GAMES)
def test_a_device_without_float64(name, simulated, device):
    simulated.LIMITS["float64"] = False
    with pytest.raises(InputError, match=r"no float64.*dtype=float32"):
        solve(GAMES[name](), device=device)
    start, options = generic_start(GAMES[name]()), {"dtype": "float32", "engine": "torch"}
    found, expected = (
        solve(GAMES[name](), "dcfr", 20, 1e-2, device=on, start=start, **options)
        for on in (device, CPU)
    )
    assert found.state.regret[0].device == device
    torch.testing.assert_close(found.gains.cpu().float(), expected.gains.float())
    assert found.member_iterations.tolist() == expected.member_iterations.tolist()
    assert torchcfr.score(found.game, found).value.isfinite().all()


def test_the_devices_memory_is_checked(simulated, device):
    simulated.LIMITS["bytes"] = 10**7
    with pytest.raises(InputError, match=r"10.0 MB is free on the sim.*smaller batch"):
        solve("kuhn", DCFR(gamma=torch.ones(10_000)), device=device)


def test_a_gradient_step_neither_reads_the_device_nor_copies_to_it(simulated, device):
    """Episodes are sampled on the host, which reads the strategy once for each depth."""

    def transfers(steps):
        counts = dict.fromkeys(
            ("steps", "policy_steps", "prediction_steps", "baseline_steps"), steps
        )
        algo = deep.DeepPDCFRPlus(
            episodes=200, hidden=[4], batch_size=4, learning_rate=1e-9, **counts
        )
        trainer = deep.train("kuhn", algo, 1, device=device)
        simulated.COUNTS.clear()
        trainer.step()
        return +simulated.COUNTS

    assert transfers(1) == transfers(4)


def test_a_simulator_runs_on_the_device(device):
    def run(where):
        game, algo = Kuhn(device=where), deep.PPO(episodes=20, hidden=[4], steps=1)
        assert torchcfr.check_simulator(game).complete
        env = deep.BatchedEnvironment(game, 8, device=where)
        step = env.step(env.reset().legal[:, 1].long())
        assert step.features.device.type == torch.device(where).type
        trainer = deep.train(game, algo, 1, max_histories=5)
        return step.features.cpu(), trainer.losses, deep.Bridge(game).features

    torch.testing.assert_close(run(device), run("cpu"))


def test_a_batch_keeps_its_shape_while_its_members_stop(device, monkeypatch):
    """Or a resumed run, which finds fewer still running, would round otherwise on a GPU."""
    payoffs = torch.cat([U[:2], torch.ones(6, 3, 4)])
    run = partial(solve, matrix_game(payoffs), "dcfr", 20, 1e-9, engine="torch")
    monkeypatch.setattr("torchcfr.solver.batch.LEAST", 4)
    monkeypatch.setattr("torchcfr.solver.batch.SubBatch", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(device=CPU)
    assert run(device=device).member_iterations.tolist() == [20] * 2 + [8] * 6
