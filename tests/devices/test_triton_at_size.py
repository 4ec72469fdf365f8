"""What only long runs and large games show. The interpreter is too slow, so they need a GPU."""

import pytest
import torch

from tests.devices.test_features import figures
from torchcfr import holdem, load_game, matrix_game, solve
from torchcfr.engines import trial, triton_engine
from torchcfr.experiment.subcommands.selftest import RANGES

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="this machine has no cuda device"),
    pytest.mark.filterwarnings("ignore:.*missed the target"),
]
GPU = {"device": "cuda", "engine": "triton", "dtype": "float32"}
LARGE = {
    "listed": lambda: trial.generic("battleship3"),
    "dice": lambda: load_game("liars_dice(numdice=2,dice_sides=4)", max_histories=1),
    "turn": lambda: holdem("Kc8d5h2s", 100, 500, *RANGES, "50%,a", "100%,a", rake=0.05),
    "flop": lambda: holdem("Ks9s4s", 100, 100, "QQ+,AK,T9s", "99+,AQs+,KQs", "50%,a", "a"),
}


@pytest.mark.parametrize("dtype", trial.TOLERANCES, ids=str)
@pytest.mark.parametrize("name", LARGE)
def test_rounds_that_fill_the_gpu_agree_with_the_cpu(name, dtype):
    gap = trial.largest_gap(triton_engine(), LARGE[name](), torch.device("cuda", 0), dtype)
    assert gap <= trial.TOLERANCES[dtype]


@pytest.mark.parametrize("name", LARGE)
def test_graphs_of_several_iterations_give_the_bits_of_single_ones(name):
    game = LARGE[name]()
    whole, half = (solve(game, "auto", count, **GPU) for count in (700, 350))
    assert all(
        map(torch.equal, figures(whole), figures(solve(game, "auto", 700, start=half, **GPU)))
    )


def ranges(members):
    return holdem("Kc8d5h2s9h", 100, 300, trial.noise(members, 1326) ** 4, "88+,AK,76s", "50%,a")


@pytest.mark.parametrize(
    ("build", "target"), [(lambda n: matrix_game(trial.noise(n, 9, 9)), 1e-4), (ranges, 0.1)]
)
def test_a_batch_resumes_bit_for_bit_while_its_members_stop(build, target):
    game = build(300)
    whole = solve(game, "dcfr", 3000, target, **GPU)
    stops = whole.member_iterations.sort().values.tolist()
    assert stops[-60] < stops[-1]
    half = solve(game, "dcfr", stops[-60], target, **GPU)
    resumed = solve(game, "dcfr", 3000, target, start=half, **GPU)
    assert all(map(torch.equal, figures(whole), figures(resumed)))
