"""The Triton engine on a GPU. On the simulated device, the interpreter takes its place."""

import pytest
import torch

from tests.devices.test_features import CPU, GAMES, figures, generic_start
from tests.engines.test_local import Forgetful
from tests.solver.test_distributed import TINY
from tests.support.processes import in_processes
from torchcfr import InputError, Solver, holdem, load_game, score, solve
from torchcfr.engines import trial
from torchcfr.engines.base import CompileError
from torchcfr.search.gadgets import gadget

launch = pytest.importorskip("torchcfr.engines.triton.launch")
pytestmark = pytest.mark.filterwarnings("ignore:.*missed the target")


@pytest.fixture(autouse=True)
def interpreted(device, monkeypatch):
    """The interpreter reads the numbers behind the simulated tensors, which is no transfer."""

    def numbers(given):
        if isinstance(given, tuple):
            return getattr(type(given), "_make", tuple)(map(numbers, given))
        assert not torch.is_tensor(given) or given.device == device
        return getattr(given, "numbers", given)

    if device.type == "sim":
        from tests.support.interpreter import quick_launch

        real = quick_launch()(launch.launch)
        monkeypatch.setattr(launch, "launch", lambda *given, **_: real(*numbers(given)))
        monkeypatch.setitem(GAMES, "holdem", river)
        monkeypatch.setitem(GAMES, "raked", lambda: river(rake=0.05))


def river(**options):
    return holdem("Ts3s2h5h9d", 100, 150, "AA,76s:0.3", "KK", "a", "a", **options)


@pytest.mark.parametrize("name", GAMES)
def test_it_agrees_with_the_cpu_and_resumes_bit_for_bit(name, device):
    game = GAMES[name]()
    start, options = generic_start(game), {"device": device, "engine": "triton"}
    count = 2 if device.type == "sim" else 20  # enough for a CUDA graph
    whole = solve(game, "dcfr", 1 + count, start=start, **options)
    half = solve(game, "dcfr", 2, start=start, **options)
    resumed = solve(game, "dcfr", 1 + count, start=half, **options)
    assert all(map(torch.equal, figures(whole), figures(resumed)))
    expected = solve(game, "dcfr", 1 + count, start=start, device=CPU, engine="torch")
    torch.testing.assert_close(figures(whole), figures(expected), check_device=False)


@pytest.mark.parametrize("algo", ["pdcfr+", "reach"])
@pytest.mark.parametrize("name", ["tree", "holdem", "dice", "phantom"])
def test_an_iteration_neither_reads_the_device_nor_copies_to_it(name, algo, simulated, device):
    solver = Solver(
        GAMES[name](), Forgetful() if algo == "reach" else algo, device=device, engine="triton"
    )
    solver.step()
    simulated.COUNTS.clear()
    solver.step()
    # Hold'em's counterfactual reach is found in torch, which sends some indices.
    assert set(+simulated.COUNTS) <= ({"copies"} if (name, algo) == ("holdem", "reach") else set())


def test_auto_restarts_and_scores_float32_exactly(device):
    solution = solve(
        GAMES["matrix"](), "auto", 40, 1e-5, device=device, engine="triton", dtype="float32"
    )
    expected = solve(GAMES["matrix"](), "auto", 40, 1e-5, engine="torch", dtype="float32")
    torch.testing.assert_close(
        figures(solution), figures(expected), check_device=False, atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("name", ["holdem", "phantom"])
def test_kernels_score_a_large_game_wherever_the_policy_is(name, device, monkeypatch):
    game = GAMES[name]().without_symmetry()
    policy, there = generic_start(game).strategies, game.to(device)
    expected, moved = score(game, policy).gains, [own.to(device) for own in policy]
    monkeypatch.setattr("torchcfr.core.wide.is_wide", lambda _: True)
    monkeypatch.setattr("torchcfr.engines.DEVICES", (device.type,))
    monkeypatch.delattr("torchcfr.core.evaluate.score")
    monkeypatch.setattr("torchcfr.engines.triton.engine.TritonEngine.__init__", None)
    for own, strategies in (there, moved), (there, policy), (game, moved):
        torch.testing.assert_close(score(own, strategies).gains, expected.to(own.device))
    with pytest.raises(InputError, match="at infoset"):
        score(there, [moved[0], moved[1] * 1.1])


@pytest.mark.parametrize("fault", ["trial", "compiling"])
def test_torch_scores_a_large_game_where_kernels_fail(fault, device, monkeypatch, caplog):
    def fail(*_):
        raise CompileError("No kernel.")

    game = GAMES["phantom"]()
    expected = score(game, policy := generic_start(game).strategies).gains
    monkeypatch.setattr("torchcfr.core.wide.is_wide", lambda _: True)
    monkeypatch.setattr("torchcfr.engines.DEVICES", (device.type,))
    monkeypatch.setattr("torchcfr.engines.triton.engine.INTERPRETED", False)
    monkeypatch.setattr("torchcfr.engines.triton.engine.fault", lambda *_: fault == "trial")
    monkeypatch.setattr("torchcfr.engines.triton.engine.compile_together", fail)
    torch.testing.assert_close(score(game.to(device), policy).gains.cpu(), expected)
    assert ("No kernel." in caplog.text) == (fault == "compiling")


def test_two_processes_share_the_boards(simulated, device, tmp_path, monkeypatch):
    """They are forked, which CUDA does not survive."""
    monkeypatch.setattr("torchcfr.games.public.shares.PART_SEQUENCES", 1)
    game = load_game(TINY, max_histories=1)
    start = solve(game, "dcfr", 1, engine="torch", start=generic_start(game))
    options = {"device": device, "engine": "triton", "distributed": True}

    def job(_):
        solve(game, "dcfr", 2, start=start, **options).save(tmp_path / "saved")
        return solve(game, "dcfr", 3, start=tmp_path / "saved", **options).gains.tolist()

    expected = solve(game, "dcfr", 3, engine="torch", start=start).gains.tolist()
    assert in_processes(2, job) == [pytest.approx(expected)] * 2


if torch.cuda.is_available():

    @pytest.mark.parametrize("family", trial.GAMES)
    def test_it_passes_its_trial_and_is_the_default(family, device):
        assert Solver(trial.GAMES[family](), device=device).engine == "triton"


def test_a_gadget_keeps_the_tremble_out_of_its_own_decision(device):
    game = GAMES["trembling"]()
    belief, values = torch.tensor([[0.5, 0.2, 0.9], [0.1, -0.2, 0.3]], dtype=torch.float64)
    game = gadget(game.public_states().find("1p").cut(), 1, belief, values, "maxmargin")
    found = solve(game, "hedge", 3, device=device, engine="triton")
    expected = solve(game, "hedge", 3, device=CPU, engine="torch")
    torch.testing.assert_close([own.cpu() for own in found.weights], [*expected.weights])
