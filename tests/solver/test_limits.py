"""What will not fit is refused at once."""

import itertools
import sys
from dataclasses import dataclass

import pytest
import torch

import torchcfr
from torchcfr import Chance, Decision, InputError, matrix_game, python_game, solve
from torchcfr._util import memory
from torchcfr.minimizers import DCFR, Minimizer
from torchcfr.results.saving import WholeReader


@pytest.fixture
def free(monkeypatch):
    return lambda count: monkeypatch.setattr(memory, "available", lambda: count)


@pytest.mark.parametrize(
    "make",
    [
        lambda: solve("leduc", DCFR(gamma=torch.ones(1).expand(10**7))),
        lambda: matrix_game(torch.zeros(100, 100).expand(10**7, -1, -1)),
        lambda: matrix_game(range(10**9)),
        lambda: python_game(lambda _: Decision(0, "a", range(10**9))),
        lambda: python_game(lambda _: Chance(itertools.count())),
    ],
)
def test_huge_input(make, free):
    free(10**10)
    with pytest.raises(torchcfr.errors.InputError, match=r"smaller"):
        make()


def test_all_that_a_solve_keeps_is_counted(free, load):
    game, algo = load("leduc"), DCFR(gamma=torch.ones(500))
    state = 500 * 8 * sum(game.payoff.shape)
    free(5 * state)
    assert solve(game, algo, 1).iterations == 1
    name = game.labels[0].name(0)
    batch = game.replace(payoffs=game.terminal_payoffs().expand(500, -1))
    for run in (
        lambda: solve(game.lock({name: [0.5, 0.5]}), algo, 1),
        lambda: solve(game, algo, 1, callback=print),
        lambda: solve(game, algo, 1, start=torchcfr.uniform_policy(game)),
        lambda: solve(batch, "auto", 1),
    ):
        with pytest.raises(InputError, match="of memory"):
            run()


@pytest.mark.parametrize(
    ("line", "root", "files"),
    [
        ("0::/jobs/mine", "", memory.CGROUP_FILES[0]),
        ("4:memory:/jobs/mine", "memory", memory.CGROUP_FILES[1]),
    ],
)
def test_the_limit_of_an_outer_control_group(line, root, files, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup")
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{line}\n")
    for path, limit in (("jobs", 9000), ("jobs/mine", "max")):
        (folder := tmp_path / root / path).mkdir(parents=True)
        (folder / files[0]).write_text(f"{limit}\n")
        (folder / files[1]).write_text("5000\n")
        (folder / "memory.stat").write_text(f"anon 7\n{files[2]} 300\n")
    assert memory.available() == 9000 - 5000 + 300


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce it")
def test_ulimit():
    import resource

    import psutil

    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**28, before[1]))
    try:
        assert 2**27 < memory.available() <= 2**28 + 2**24
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parametrize("iterations", [1, 3000])
def test_negative_weights_are_named_as_the_cause(iterations):
    @dataclass(frozen=True, eq=False)
    class Unclipped(Minimizer):
        def rule(self, regret, instant):
            return regret + instant, regret + instant

    with pytest.raises(InputError, match="negative"):
        solve("kuhn", Unclipped(), iterations, engine="torch")


def test_a_saved_solve_needs_room_for_its_state_once_and_for_its_engine(tmp_path, monkeypatch):
    game, path = torchcfr.load_game("liars_dice(dice_sides=4)", max_histories=1), tmp_path / "a.npz"
    saved = solve(game, "pdcfr+", 2)
    saved.save(path)
    state, read, left = 3 * 8 * sum(game.payoff.shape), WholeReader.read, [0]

    def counted(self, player, member, order):
        left[0] -= member.nbytes
        return read(self, player, member, order)

    def resume(start, room):
        left[0] = room
        return solve(game, "pdcfr+", 4, start=start)

    monkeypatch.setattr(WholeReader, "read", counted)
    monkeypatch.setattr(memory, "LEAST_CHECKED", 0)
    monkeypatch.setattr(memory, "available", lambda: left[0])
    with pytest.raises(InputError, match=r"The saved state of .* needs"):
        resume(path, state - 1)
    with pytest.raises(InputError, match="sequences and needs"):
        resume(path, state)
    assert resume(path, 2 * state).iterations == 4
    with pytest.raises(InputError, match="no second copy"):
        resume(saved, state)
