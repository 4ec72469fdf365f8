"""One solve in several processes is, bit for bit, the solve of one."""

import copy
import ctypes
import errno
import os
import random
import signal
import socket
import time
import warnings
import zipfile
from functools import cache

import numpy as np
import pytest
import torch

import torchcfr
from tests.support.processes import in_processes, needs_fork, started
from torchcfr import Solution, Solver, holdem, solve
from torchcfr._util import heartbeat, joint_archive, memory
from torchcfr._util.distributed import Group
from torchcfr.core import wide
from torchcfr.core.scoring import strategies_of
from torchcfr.errors import InputError
from torchcfr.games.guides import infosets
from torchcfr.games.public import layout, shares, showdown
from torchcfr.minimizers import DCFR, auto
from torchcfr.results import saving

pytestmark = needs_fork

RANGES = {"oop": "AA,KK,76s,A5s:0.5", "ip": "QQ,JJ,KQs"}
PREFLOP = {"stack": 2, "flops": "Ks9s4s:3, 7h7d7c, 6s6h6d:2", "oop": "AA", "ip": "QQ", "bets": "a"}
TINY = (
    "universal_poker(betting=limit,numRounds=2,blind=1 2,raiseSize=2 4,firstPlayer=1 2,"
    "maxRaises=1 1,numSuits=1,numRanks=4,numBoardCards=0 1)"
)
POKER = (
    "universal_poker(betting=limit,numRounds=3,blind=1 2,raiseSize=2 2 4,firstPlayer=1 2 1,"
    "maxRaises=1 1 1,numSuits=2,numRanks=5,numBoardCards=0 2 1)"
)


@pytest.fixture(autouse=True)
def many_parts(monkeypatch):
    """Small games are cut as finely as large ones."""
    monkeypatch.setattr(shares, "PART_SEQUENCES", 1)


def turn(**changes):
    return holdem(**{"board": "Qh7h4s9c", "pot": 100, "stack": 300} | RANGES | changes)


@cache
def matrices(*batch):
    generator = torch.Generator().manual_seed(0)
    return torchcfr.matrix_game(torch.rand(*batch, 4, 5, generator=generator, dtype=torch.float64))


def arrays(solution):
    state, figures = solution.state, dict(solution.figures)
    figures.pop("curve/seconds", None)
    found = {"value": solution.value, "gains": solution.gains, **figures, **state.memory}
    groups = {"answer": solution.weights, **{k: getattr(state, k) for k in saving.COMPRESSED}}
    for player, extras in enumerate(state.extras):
        found |= {f"{name}/{player}": own[player] for name, own in groups.items() if own}
        found |= {f"extra {name}/{player}": own for name, own in extras.items()}
    return found


def assert_same(solution, expected):
    assert solution.iterations == expected.iterations
    torch.testing.assert_close(arrays(solution), arrays(expected), rtol=0, atol=0)


def check_spread(tmp_path, count, cases):
    """Each case is a function from `solve`'s other options to a solution."""
    alone = {name: case() for name, case in cases.items()}

    def job(rank):
        figures = {}
        for name, case in cases.items():
            (solution := case(distributed=True)).save(tmp_path / name)
            figures[name] = solution.value.tolist(), solution.exploitability.tolist()
        return figures

    expected = {k: (own.value.tolist(), own.exploitability.tolist()) for k, own in alone.items()}
    assert in_processes(count, job) == [expected] * count
    for name, solution in alone.items():
        assert_same(Solution.load(tmp_path / name), solution)
    return alone


def refusal(function, *arguments, **options):
    with pytest.raises(InputError) as caught:
        function(*arguments, **options)
    return str(caught.value)


@pytest.mark.parametrize("count", [2, 3, 8])
def test_boards_give_the_same_bits_on_any_number_of_processes(tmp_path, count):
    cases = {
        "turn": lambda **more: solve(turn(), "dcfr", 8, **more),
        "poker": lambda **more: solve(POKER, "dcfr", 8, **more),
    }
    check_spread(tmp_path, count, cases)


@pytest.mark.slow
def test_other_features_give_the_same_bits(tmp_path, monkeypatch):
    monkeypatch.setattr("torchcfr.engines.fused.threads.THREAD_WORK", 1)
    # Only one share has the partial lock. Each kind of update is compiled, so one case has many.
    locks = {"AA": {"check": 1}, "KK/check/check/*": {"check": 1}}
    locked = turn().lock(locks | {"AA/check/check/2c": {"check": 0.3}}).tremble(0.01)
    weights = torch.tensor([0.2, 0.9], dtype=torch.float64)

    def threaded(**more):
        torch.set_num_threads(2 if more else 1)
        solution = solve(turn(), "dcfr", 5, **more)
        torch.set_num_threads(1)
        return solution

    cases = {
        "flop": lambda **more: solve(turn(board="Qh7h4s", stack=50, bets="a"), "dcfr", 3, **more),
        "16 bits": lambda **more: solve(turn(), "dcfr", 5, compress=True, **more),
        "rake": lambda **more: solve(turn(rake=0.05), "dcfr", 5, **more),
        "locks, at once": lambda **more: solve(locked, DCFR(alternating=False), 5, **more),
        "preflop": lambda **more: solve(holdem(**PREFLOP), "dcfr", 3, **more),
        "few members": lambda **more: solve(turn(oop={"AA": weights, "76s": 1}), "dcfr", 5, **more),
        "target": lambda **more: solve(turn(), "dcfr", target=5, curve=True, **more),
        "threads": threaded,
    }
    check_spread(tmp_path, 3, cases)


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="CUDA does not survive a fork")
def test_the_gpu_kernels_spread_boards_too(tmp_path):
    pytest.importorskip("triton")
    game, generator = torchcfr.load_game(TINY, max_histories=1), torch.Generator().manual_seed(0)
    # From a random policy, no regret is so near 0 that rounding decides the play.
    weights = (torch.rand(size, generator=generator).double() for size in game.payoff.shape)
    start = solve(game, "dcfr", 1, engine="torch", start=strategies_of(game, tuple(weights)))
    expected = solve(game, "dcfr", 3, engine="torch", start=start)

    def job(rank):
        solution = solve(game, "dcfr", 3, engine="triton", start=start, distributed=True)
        solution.save(tmp_path / "saved")
        return solution.gains.tolist()

    first, second = in_processes(2, job)
    assert first == second
    found, wanted = arrays(Solution.load(tmp_path / "saved")), arrays(expected)
    for key in ("regret/0", "regret/1"):  # the empty sequence's means nothing
        found[key][0] = wanted[key][0]
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize("is_wide", [False, True])
def test_auto_restarts_as_it_does_in_one_process(tmp_path, monkeypatch, is_wide):
    game = turn(oop="AA,76s", ip="JJ", bets="25%,50%,75%,100%,a", raises="a")
    monkeypatch.setattr(auto, "_warm_up", lambda judge: 8)
    if is_wide:  # the whole game is, and none of its shares
        monkeypatch.setattr(wide, "SEQUENCES", game.payoff.shape[0] * 2 // 3)
        monkeypatch.setattr(wide, "BLOCK", 0)
    alone = check_spread(tmp_path, 2, {"auto": lambda **more: solve(game, "auto", 70, **more)})
    assert alone["auto"].state.memory["restart"] > 8


@pytest.mark.parametrize("count", [2, 3])
def test_a_batch_is_split_by_its_members(tmp_path, count):
    kuhn, settings = torchcfr.load_game("kuhn"), DCFR(gamma=torch.tensor([1.0, 2, 3, 4]))
    cases = {
        "target": lambda **more: solve(matrices(2, 3), "auto", target=1e-4, curve=True, **more),
        "settings": lambda **more: solve(kuhn, settings, 20, engine="torch", **more),
    }
    alone = check_spread(tmp_path, count, cases)["target"]
    assert len(alone.member_iterations.unique()) > 1

    def job(rank):
        with warnings.catch_warnings(record=True) as missed:
            warnings.simplefilter("always")
            more = solve(alone.game, "auto", 300, 0, start=tmp_path / "target", distributed=True)
        more.save(tmp_path / "more")
        return more.members, more.share.value.tolist(), len(missed)

    members, values, missed = zip(*in_processes(5 - count, job), strict=True)
    with pytest.warns(RuntimeWarning):
        expected = solve(alone.game, "auto", 300, 0, start=alone)
    assert_same(Solution.load(tmp_path / "more"), expected)
    assert [member for own in members for member in own] == [*range(6)]
    assert [value for own in values for value in own] == expected.value.flatten().tolist()
    assert set(missed) == {1}


def test_any_number_of_processes_resumes_what_any_number_saved(tmp_path):
    game, path = turn(), tmp_path / "solution.npz"
    solve(game, "dcfr", 2).save(path)
    for count, iterations in [(3, 4), (2, 6)]:

        def job(rank, iterations=iterations):
            part = solve(game, "dcfr", iterations - 1, start=path, distributed=True)
            solve(game, "dcfr", iterations, start=part, distributed=True).save(path)

        in_processes(count, job)
    with zipfile.ZipFile(path) as archive:
        assert archive.testzip() is None
    assert np.load(path)["state/regret/0"].shape == (game.payoff.shape[0],)
    expected, loaded = solve(game, "dcfr", 8), Solution.load(path)
    assert_same(solve(game, "dcfr", 8, start=path), expected)
    values = in_processes(2, lambda _: solve(game, "dcfr", 8, start=loaded, distributed=True).value)
    assert values == [expected.value] * 2


def test_a_process_holds_only_its_share_and_receives_only_the_roots_values(tmp_path):
    solve(turn(), "dcfr", 1)

    def job(rank):
        game = turn()
        solve(game, "dcfr", 1, distributed=True).save(tmp_path / "saved")
        solution = solve(game, "dcfr", 3, start=tmp_path / "saved", distributed=True)
        river = game.payoff.layout.streets[1]
        assert "strengths" not in vars(river)
        assert not any("columns" in vars(side) for side in river.sides)
        for read in (lambda: solution.strategy("AsAh"), solution.node, lambda: solution.policy):
            assert "Solution.load" in refusal(read)
        assert "Solution.load" in refusal(torchcfr.score, game, solution)
        return sum(map(len, solution.share.state.regret)), solution.bytes_per_iteration

    sizes, traffic = zip(*in_processes(2, job), strict=True)
    game = turn()
    assert max(sizes) < 0.53 * sum(game.payoff.shape)
    lines = sum(node.kind == "deal" for node in game.arrangement.nodes[0])
    one_sum = 8 * lines * sum(side.width for side in game.payoff.layout.streets[0].sides)
    assert {own / one_sum for own in traffic} <= {*range(1, 7)}  # the tree of sums has 6 levels


@pytest.mark.parametrize(
    ("make", "line", "infoset"),
    [(turn, "check/check/2c", "AsAh/check/check/2c"), (lambda: POKER, None, "6c/call/call/2c3d")],
)
def test_a_saved_game_is_read_on_demand(tmp_path, monkeypatch, make, line, infoset):
    alone = solve(make(), "dcfr", 4)
    in_processes(2, lambda _: solve(make(), "dcfr", 4, distributed=True).save(tmp_path / "saved"))
    expected = alone.strategy(infoset), line and alone.node(line).holdings().rows()
    for module, name in [(layout, "MOST_KEPT"), (showdown, "MOST_KEPT"), (saving, "LEAST_MAPPED")]:
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr(wide, "SEQUENCES", 0)
    monkeypatch.setattr(wide, "BLOCK", 0)

    def read(member, read=saving.Member.read):
        assert not member.name.startswith(saving.STATE)  # dcfr keeps no other arrays
        return read(member)

    monkeypatch.setattr(saving.Member, "read", read)
    loaded = Solution.load(tmp_path / "saved")
    assert (loaded.strategy(infoset), line and loaded.node(line).holdings().rows()) == expected
    assert "policy" not in vars(loaded)
    assert "strengths" not in vars(loaded.game.payoff.layout.streets[1])


@pytest.mark.parametrize("kind", ["spot", "poker", "batch of spots", "matrices"])
def test_damage_is_found_in_just_the_parts_that_are_read(tmp_path, monkeypatch, kind):
    weights = torch.tensor([0.2, 0.9], dtype=torch.float64)
    game = {
        "spot": turn,
        "poker": lambda: torchcfr.load_game(POKER),
        "batch of spots": lambda: turn(oop={"AA": weights, "76s": 1}),
        "matrices": lambda: matrices(20, 30),
    }[kind]()
    monkeypatch.setattr(joint_archive, "BLOCK", 48 if kind == "matrices" else 512)
    alone, path = solve(game, "dcfr", 4), tmp_path / "saved"
    in_processes(2, lambda _: solve(game, "dcfr", 4, distributed=True).save(path))
    monkeypatch.setattr(saving, "LEAST_MAPPED", 0)
    monkeypatch.setattr(wide, "SEQUENCES", 0)
    monkeypatch.setattr(wide, "BLOCK", 0)
    monkeypatch.setattr(infosets, "MOST_SEQUENCES", 0)
    assert_same(Solution.load(path), alone)

    content, average = bytearray(path.read_bytes()), alone.state.average[0].numpy().tobytes()
    content[content.index(average) + len(average) - 1] ^= 1  # in the last infoset
    path.write_bytes(content)
    last = game.treeplexes[0].num_infosets - 1
    whole = [lambda s: s.policy, lambda s: s.state, lambda s: s.save(tmp_path / "copy")]
    whole += [lambda s: torchcfr.score(game, s), lambda s: solve(game, "dcfr", 5, start=s)]
    if game.batch_shape:
        first, end = (0,) * len(game.batch_shape), (-1,) * len(game.batch_shape)
        assert_same(Solution.load(path)[first], alone[first])
        parts = [lambda s: s[end]]
    else:
        intact, damaged = map(game.labels[0].name, (0, last))
        assert Solution.load(path).strategy(intact, 0) == alone.strategy(intact, 0)
        parts = [lambda s: s.strategy(damaged, 0)]
    if kind == "spot":
        line = "check/check/2c"
        assert (
            Solution.load(path).node(line).holdings().rows() == alone.node(line).holdings().rows()
        )
        parts.append(lambda s: s.node().holdings().rows())
    if kind == "poker":
        parts.append(lambda s: infosets.policy_arrays(game, s).shares(0, np.array([last])))
    for read in [*whole, *parts, copy.copy]:
        assert "damaged" in refusal(read, Solution.load(path))


def test_a_pokers_pages_are_linked_without_a_list_of_all_parents():
    game = torchcfr.load_game(POKER)
    guide = game.guide(torchcfr.uniform_policy(game))
    for player, treeplex in enumerate(game.treeplexes):
        parents = treeplex.find_parents()
        some = parents[::97]
        assert (guide._parents_of(player, np.arange(0, len(parents), 97)) == some).all()
        expected = [np.flatnonzero(parents == parent) for parent in some]
        children, counts = guide._children(player, some)
        assert children.tolist() == np.concatenate(expected).tolist()
        assert counts.tolist() == list(map(len, expected))


def test_what_cannot_be_spread_is_refused_by_all(tmp_path, monkeypatch):
    game, learned = turn(), torch.ones(1326, dtype=torch.float64, requires_grad=True)
    solve(game, "dcfr", 1).save(saved := tmp_path / "saved")
    content = bytearray(saved.read_bytes())
    content[content.index(b"state/average/1.npy") + 5000] ^= 1
    (tmp_path / "damaged").write_bytes(content)

    def job(rank):
        def refused(game, algo="dcfr", iterations=2, **options):
            return refusal(solve, game, algo, iterations, distributed=True, **options)

        assert "differ in their game" in refused(turn(pot=100 + rank))
        assert "differ in their game" in refused(turn(ip={"QQ": 1, "JJ": 1 / (1 + rank)}))
        assert "differ in their algo" in refused(game, DCFR(gamma=2 + rank))
        assert "differ in their iterations" in refused(game, iterations=2 + rank)
        assert "kind of start" in refused(game, start=saved if rank else None)
        assert "Cannot read" in refused(game, start=tmp_path / "absent" if rank else saved)
        assert "damaged" in refused(game, start=tmp_path / "damaged")
        assert "pot was 100" in refused(turn(pot=120), start=saved)
        assert "cannot be spread" in refused("kuhn")
        assert "cannot be spread" in refused(turn(board="Qh7h4s9c2d"))
        assert "at most 2 processes" in refused(matrices(2))
        assert "compiled engine" in refused(game, engine="torch")
        assert "review" in refused(game, "egt")
        assert "alternating" in refused(turn(rake=0.05), DCFR(alternating=False))
        assert "takes no policy" in refused(game, start=torchcfr.uniform_policy(game))
        assert "frequency" in refused(game.lock({"AA,KK": {"overall": {"check": 0.5}}}))
        assert "Gradients" in refused(game.with_beliefs((learned, learned)))
        # Room for a third of the state is too little for the three processes of one machine.
        state = 3 * 8 * sum(game.payoff.shape)
        with monkeypatch.context() as patch:
            patch.setattr(memory, "LEAST_CHECKED", 0)
            patch.setattr(memory, "available", lambda: state // 2 if rank else 2 * state)
            assert "3 processes" in refused(game)
        return solve(game, "dcfr", 2, distributed=True).iterations  # they are still in step

    assert in_processes(3, job) == [2] * 3


def test_clocks_that_differ_stop_all_at_one_iteration():
    def job(rank):
        limit = 1000 if rank else 0.05
        return solve(turn(), "dcfr", 10**9, time_limit=limit, distributed=True).iterations

    solve(turn(), "dcfr", 1)
    first, second = in_processes(2, job)
    assert 0 < first == second


@pytest.mark.parametrize("victim", [0, 1])
def test_a_full_disk_stops_all_and_leaves_the_last_checkpoint(tmp_path, monkeypatch, victim):
    expected, path = solve(turn(), "dcfr", 2), tmp_path / "solution.npz"

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def job(rank):
        (solver := Solver(turn(), "dcfr", distributed=True)).step(2)
        solver.save(path)
        solver.step(2)
        if rank == victim:
            monkeypatch.setattr(joint_archive, "_write", full)
        return refusal(solver.save, path)

    for message in in_processes(3, job):
        assert "No space left" in message and message.count("Cannot write") == 1
    assert [file.name for file in tmp_path.iterdir()] == [path.name]
    assert_same(Solution.load(path), expected)


def test_writes_that_a_network_file_system_loses_leave_the_last_checkpoint(tmp_path, monkeypatch):
    expected, path = solve(turn(), "dcfr", 2), tmp_path / "solution.npz"

    def lossy(file, array, start, write=joint_archive._write):
        pieces = write(file, array, start)
        file.seek(start + pieces[-1, 0])
        file.write(b"old page")
        return pieces

    def job(rank):
        monkeypatch.setattr(socket, "gethostname", lambda: f"machine {rank}")
        (solver := Solver(turn(), "dcfr", distributed=True)).step(2)
        solver.save(path)
        solver.step(2)
        if rank == 1:
            monkeypatch.setattr(joint_archive, "_write", lossy)
        return refusal(solver.save, path)

    assert all("has lost some" in message for message in in_processes(2, job))
    assert [file.name for file in tmp_path.iterdir()] == [path.name]
    assert_same(Solution.load(path), expected)


@pytest.mark.parametrize(
    ("count", "seed"), [(2, 0), (3, 1), pytest.param(8, 2, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("while_saving", [False, True])
def test_a_kill_stops_the_others_and_leaves_a_whole_checkpoint(tmp_path, count, seed, while_saving):
    game, path, chance = turn(), tmp_path / "solution.npz", random.Random(f"{seed}{while_saving}")
    solve(game, "dcfr", 1)
    victim, delay, writes = chance.randrange(count), chance.random() / 10, chance.randrange(7, 19)

    def job(rank):
        def write(*arguments, write=joint_archive._write):
            nonlocal writes
            if (writes := writes - 1) == 0:  # the first checkpoint takes six
                os.kill(os.getpid(), signal.SIGKILL)
            return write(*arguments)

        if while_saving and rank == victim:
            joint_archive._write = write
        solver = Solver(game, "dcfr", distributed=True)
        with pytest.raises(InputError, match="Another process has stopped"):
            while True:
                solver.step(3)
                solver.save(path)

    with started(count, job) as (processes, results):
        if not while_saving:
            while not path.exists() and all(process.is_alive() for process in processes):
                time.sleep(0.01)
            time.sleep(delay)
            processes[victim].kill()
        results()
        assert [bool(own.exitcode) for own in processes] == [k == victim for k in range(count)]
    saved = Solution.load(path)
    assert_same(saved, solve(game, "dcfr", saved.iterations))


@pytest.mark.parametrize(("count", "victim"), [(2, 0), (5, 3)])
def test_a_silent_process_stops_the_others_and_a_busy_one_does_not(monkeypatch, count, victim):
    monkeypatch.setattr(heartbeat, "PAUSE", 0.05)
    monkeypatch.setattr(heartbeat, "SILENCE", 2)
    solve(game := turn(), "dcfr", 1)

    def job(rank):
        solver = Solver(game, "dcfr", distributed=True)
        if rank == victim:
            ctypes.PyDLL(None).sleep(3)  # it holds Python's lock
        solver.step(2)
        if rank == victim:
            os.kill(os.getpid(), signal.SIGSTOP)
        return refusal(solver.step, 2)

    with started(count, job) as (processes, results):
        for process in processes[:victim] + processes[victim + 1 :]:
            process.join(30)
        assert [own.is_alive() for own in processes] == [k == victim for k in range(count)]
        processes[victim].kill()
        assert f"Process {victim} has given no sign of life" in results()[0 if victim else 1]


def test_a_sum_of_gradients_notices_a_silent_process(monkeypatch):
    monkeypatch.setattr(heartbeat, "PAUSE", 0.05)
    monkeypatch.setattr(heartbeat, "SILENCE", 1)

    def job(rank):
        group, gradients = Group.current(), [torch.full([2, 3], rank + 1.0), torch.ones(1)]
        group.add_up(gradients)
        assert [own.tolist() for own in gradients] == [[[3] * 3] * 2, [2]]
        if rank:
            os.kill(os.getpid(), signal.SIGSTOP)
        return refusal(group.add_up, gradients)

    with started(2, job) as (processes, results):
        processes[0].join(30)
        processes[1].kill()
        assert "Process 1 has given no sign of life" in results()[0]


def test_a_collective_that_gloo_never_ends_stops_its_process(monkeypatch, capfd):
    monkeypatch.setattr(heartbeat, "PAUSE", 0.05)
    monkeypatch.setattr(heartbeat, "GRACE", 0.1)

    def job(rank):
        (group := Group.current()).gather(None)
        monkeypatch.setattr(torch.distributed, "all_gather", lambda *_: time.sleep(60))
        return group.any(False) if rank else time.sleep(0.2)

    with started(2, job) as (processes, results):
        results()
        assert [process.exitcode for process in processes] == [0, 1]
    assert "Another process has stopped" in capfd.readouterr().err


def test_one_process_is_an_ordinary_solve():
    assert_same(solve("kuhn", "dcfr", 5, distributed=True), solve("kuhn", "dcfr", 5))
