import io
import json
import os
import random
import zipfile
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

import torchcfr
from torchcfr import InputError, Solution, solve
from torchcfr._util.archive import read_archive, write_archive
from torchcfr.core.tree import TreeBuilder
from torchcfr.games.trees import sequence_form
from torchcfr.games.trees.game import tree_game
from torchcfr.minimizers import ALGORITHMS, CFRPlus, PDCFRPlus, WCFRPlus

MATRICES = torch.rand(3, 4, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
RIVER = "Ts3h2h5c9s", 100, 100, "AA,QQ", "KK", "a", "a"


@pytest.fixture
def reopen(tmp_path):
    def reopen(solution):
        solution.save(tmp_path / "saved.npz")
        return Solution.load(tmp_path / "saved.npz")

    return reopen


@pytest.fixture
def kuhn_file(load, tmp_path):
    solve(load("kuhn"), iterations=5, engine="torch").save(path := tmp_path / "kuhn.npz")
    return path


def assert_same(first, second):
    assert first.iterations == second.iterations
    assert first.state.memory.keys() == second.state.memory.keys()
    first.state.map(lambda a, b: torch.testing.assert_close(a, b, rtol=0, atol=0), second.state)
    assert all(map(torch.equal, first.policy.strategies, second.policy.strategies))
    assert torch.equal(first.value, second.value)
    assert torch.equal(first.gains, second.gains)


def rewrite(path, change):
    """Apply `change` to the header and the members of a saved file."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["header.json"])
    change(header, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, data)


GAMES = {
    "tree": lambda load: load("kuhn"),
    "ties": lambda load: load("goofspiel4"),
    "float32": lambda load: load("kuhn").to(dtype="float32"),
    "matrices": lambda load: torchcfr.matrix_game(MATRICES),
    "turn": lambda load: torchcfr.holdem("Ts3s2h5h", 100, 50, "AA,76s", "KK", "a", ""),
    "river": lambda load: torchcfr.holdem(*RIVER).lock({"KK/allin": {"fold": 1}}),
    "ranges": lambda load: torchcfr.holdem(*RIVER[:3], {"AA": 1, "QQ": MATRICES[0, 0]}, "KK"),
    "locked": lambda load: load("kuhn").lock({"1b": {"Pass": 0.25, "Bet": 0.75}}),
    "replaced": lambda load: load("kuhn").replace(
        payoffs=load("kuhn").terminal_payoffs() * MATRICES[0, :2, :1], chance={(): [0.5, 0.3, 0.2]}
    ),
}


@pytest.mark.parametrize("kind", GAMES)
def test_every_kind_of_game_continues_bit_for_bit(kind, load, reopen):
    game = GAMES[kind](load)
    half = solve(game, iterations=7, engine="torch")
    saved = reopen(half)
    assert_same(saved, half)
    whole = solve(game, iterations=15, engine="torch")
    for source in (game, saved.game):
        assert_same(solve(source, iterations=15, engine="torch", start=saved), whole)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithm_continues_bit_for_bit(name, load, reopen):
    game, solver = load("kuhn"), torchcfr.Solver(load("kuhn"), name, engine="torch")
    for t in solver.run(150, stops=[77]):
        if t == 77:
            saved = reopen(solver.solution())
    assert type(saved.algo) is ALGORITHMS[name]
    assert_same(solve(game, name, 150, engine="torch", start=saved), solver.solution())


def test_continuing_on_each_engine(load, backend, reopen):
    game = load("leduc")
    half, whole = (solve(game, iterations=n, **backend) for n in (10, 20))
    for start in (reopen(half), half, half):  # a start is not used up
        assert_same(solve(game, iterations=20, start=start, **backend), whole)
    other = solve(game, iterations=20, start=reopen(half), engine="torch")
    assert other.exploitability.item() == pytest.approx(whole.exploitability.item(), rel=1e-8)


def test_gambit_games_are_saved_and_exported(gambit_folder, reopen, tmp_path):
    count = 0
    for path in sorted(gambit_folder.glob("*.?fg")):
        try:
            game = torchcfr.load_game(path)
        except InputError:
            continue
        saved, whole = (solve(game, iterations=n, engine="torch") for n in (2, 4))
        saved, count = reopen(saved), count + 1
        assert saved.game.constant_sum == game.constant_sum
        assert_same(solve(game, iterations=4, engine="torch", start=saved), whole)
        saved.export(tmp_path / "s.csv")
        policy = torchcfr.load_policy(game, tmp_path / "s.csv")
        torch.testing.assert_close(policy.strategies, saved.policy.strategies)
    assert count > 10


def test_a_batch_keeps_its_hyperparameters_and_its_finished_members(reopen):
    game = torchcfr.matrix_game(MATRICES)
    algo = PDCFRPlus(gamma=torch.tensor([[1.0], [5.0]]))
    whole = solve(game, algo, 300, 1e-5, engine="torch")
    stop = int(whole.member_iterations.min()) + 1
    assert stop < whole.iterations
    saved = reopen(solve(game, algo, stop, 1e-5, engine="torch"))
    assert_same(solve(saved.game, saved.algo, 300, 1e-5, engine="torch", start=saved), whole)
    assert_same(reopen(whole[1, 2]), whole[1, 2])


@dataclass(frozen=True, eq=False)
class Remembering(CFRPlus):
    """A user's class with every kind of state."""

    def step(self, treeplex, regret, instant, coefficients, extras):
        last = extras.get("last", 0 * instant)
        return *self.rule(regret, instant + last / 2), {"last": instant}

    def next_review(self, t):
        return t + 1

    def review(self, state, judge):
        return replace(state, memory={"before/1": state.strategy[1], "t": torch.tensor(state.t)})


@pytest.mark.parametrize(
    "make", [lambda: Remembering(), lambda: WCFRPlus(w=lambda t: t.sqrt())], ids=["class", "lambda"]
)
def test_code_is_not_saved_and_is_passed_again(make, load, reopen):
    game = load("kuhn")
    half = solve(game, make(), 5, engine="torch")
    saved = reopen(reopen(half))
    assert (saved.algo.name, saved.strategy("1b")) == (half.algo.name, half.strategy("1b"))
    whole = solve(game, make(), 9, engine="torch")
    assert_same(solve(game, make(), 9, engine="torch", start=saved), whole)
    with pytest.raises(InputError, match="pass it as algo"):
        solve(game, saved.algo, 9, engine="torch", start=saved)
    with pytest.raises(InputError, match="pass it as algo"):
        solve(game, saved.algo, 9, start=saved)


def test_a_member_of_a_users_batch_is_read_and_continued(load, reopen):
    game, gammas = load("kuhn"), torch.tensor([1.0, 3.0])
    member = reopen(solve(game, Remembering(gamma=gammas), 0))[1]
    assert solve(game, Remembering(gamma=3.0), 2, start=member).iterations == 2


@pytest.mark.parametrize("kept", [False, True])
def test_a_file_opens_under_another_layout(kept, load, tmp_path, monkeypatch):
    def by_name(solution, tensors):
        return [dict(torchcfr.Policy(solution.game, tensors).items(p)) for p in (0, 1)]

    def everything(s):
        lasts = tuple(extras["last"] for extras in s.state.extras)
        remembered = s.state.strategy[0], s.state.memory["before/1"]
        return [by_name(s, tensors) for tensors in (s.state.regret, s.weights, lasts, remembered)]

    game = load("leduc")
    half = solve(game, Remembering(), 3)
    half.save(tmp_path / "saved.npz")
    if not kept:
        rewrite(tmp_path / "saved.npz", lambda header, _: header["game"].pop("layout"))
    monkeypatch.setattr(
        sequence_form, "_opponent_groups", lambda _, actions, *ends: -np.arange(len(actions))
    )
    saved = Solution.load(tmp_path / "saved.npz")
    assert saved.game.has_layout_of(game) == kept
    game = tree_game(game.tree, game.name) if kept else game
    assert not saved.game.has_layout_of(game)
    assert everything(saved) == everything(half)
    assert torchcfr.score(saved.game, saved).value.item() == pytest.approx(half.value.item())
    resumed, whole = (solve(game, Remembering(), 6, start=own) for own in (saved, None))
    torch.testing.assert_close(resumed.state.regret, whole.state.regret, rtol=0, atol=1e-14)
    if not kept:  # or else the first iterations were added up in another order
        assert_same(resumed, whole)


def test_ties_survive_another_numbering_of_the_nodes(reopen):
    def forgetful(order):
        builder = TreeBuilder()
        first, second = (builder.add_move(0, name, ["a", "b"]) for name in ("first", "second"))
        reply = builder.add_move(1, "reply", ["c", "d"])
        nodes = builder.expand(0, reply)
        for i in order:
            for j, node in enumerate(builder.expand(nodes[i], first)):
                for k, leaf in enumerate(builder.expand(node, second)):
                    builder.utility[leaf] = MATRICES[i, j, k].item()
        return tree_game(builder.build(), "forgetful")

    saved = reopen(solve(forgetful([0, 1]), iterations=4, engine="torch"))
    game = forgetful([1, 0])
    whole = solve(game, iterations=9, engine="torch")
    assert_same(solve(game, iterations=9, engine="torch", start=saved), whole)


@pytest.mark.parametrize(
    ("game", "algo", "message"),
    [
        (lambda load: load("leduc"), "pdcfr+", "it was kuhn .*, not leduc"),
        (GAMES["locked"], "pdcfr+", "the lock at infoset '1b' differs"),
        (
            lambda load: load("kuhn").replace(chance={(): [0.5, 0.3, 0.2]}),
            "pdcfr+",
            "other payoffs",
        ),
        (GAMES["replaced"], "pdcfr+", r"its batch was \[\], not \[2\]"),
        (GAMES["tree"], "cfr", r"it was pdcfr\+, not cfr"),
        (GAMES["tree"], PDCFRPlus(gamma=2), "gamma was 5.0, not 2"),
        (GAMES["tree"], PDCFRPlus(alternating=False), "alternating was True, not False"),
    ],
)
def test_another_run_is_refused_with_what_differs(game, algo, message, load, kuhn_file):
    with pytest.raises(InputError, match=message):
        solve(game(load), algo, 10, start=Solution.load(kuhn_file))


def test_other_names_and_other_functions_are_refused(reopen):
    game = torchcfr.matrix_game(MATRICES[0])
    saved = reopen(solve(game, WCFRPlus(w=lambda t: t), 3, engine="torch"))
    with pytest.raises(InputError, match="other weights"):
        solve(game, WCFRPlus(w=lambda t: t * t), 5, start=saved)
    with pytest.raises(InputError, match="had no 'a' at infoset 'row'"):
        solve(torchcfr.matrix_game(MATRICES[0], rows="abcd"), WCFRPlus(w=abs), 5, start=saved)


@pytest.mark.parametrize(
    ("index", "value", "message"),
    [
        (0, "Ts3h2h5c8s", "board was 'Ts3h2h5c9s', not 'Ts3h2h5c8s'"),
        (1, 90, "pot was 100, not 90"),
        (3, "AA,QQ:0.5", "the range of oop differs"),
        (5, "50%,a", "bets was 'a', not '50%,a'"),
    ],
)
def test_another_spot_is_refused(index, value, message, reopen):
    saved = reopen(solve(torchcfr.holdem(*RIVER), iterations=2, engine="torch"))
    with pytest.raises(InputError, match=message):
        solve(
            torchcfr.holdem(*RIVER[:index], value, *RIVER[index + 1 :]), engine="torch", start=saved
        )


def test_a_run_continues_in_a_finer_precision(load, reopen):
    rough = reopen(solve(load("kuhn"), iterations=200, dtype="float32", engine="torch"))
    fine = solve(load("kuhn"), iterations=1000, start=rough, engine="torch")
    assert fine.value.dtype == torch.float64
    assert fine.exploitability < 1e-10


@pytest.mark.parametrize("algo", ["pdcfr+", "dcfr", "cfr+", "apcfr+"])
def test_a_warm_start_beats_a_cold_one(algo, load):
    game = load("leduc")
    policy = solve(game, iterations=2000).policy
    cold, warm = (solve(game, algo, 30, engine="torch", start=s) for s in (None, policy))
    assert warm.exploitability < cold.exploitability / 3


def test_a_warm_start_plays_the_policy_in_a_batch_with_locks(load):
    policy = solve(load("kuhn"), iterations=50, engine="torch").policy
    game = GAMES["replaced"](load).lock({"1b": {"Bet": 1}})
    first = solve(game, iterations=1, engine="torch", start=policy)
    assert first[1].strategy("0") == pytest.approx(policy["0"])
    assert first[1].strategy("1b") == {"Pass": 0, "Bet": 1}
    with pytest.raises(InputError, match="batch of"):
        solve(load("kuhn"), start=first.policy)


def test_a_policy_with_suit_symmetry_starts_a_game_without():
    spot = "Ts3s2h5h9h", *RIVER[1:]
    solution = solve(torchcfr.holdem(*spot), iterations=9, engine="torch")
    game = torchcfr.holdem(*spot, symmetry=False)
    assert game.num_infosets > solution.game.num_infosets
    first = solve(game, iterations=1, engine="torch", start=solution.policy)
    torch.testing.assert_close(first.gains, solution.gains)


def test_a_damaged_file_is_refused_or_unchanged(kuhn_file):
    good, data, generator = Solution.load(kuhn_file), kuhn_file.read_bytes(), random.Random(0)
    refused = 0
    for trial in range(300):
        at = generator.randrange(len(data))
        flipped = data[:at] + bytes([data[at] ^ generator.randrange(1, 256)]) + data[at + 1 :]
        kuhn_file.write_bytes(flipped if trial % 4 else data[:at])
        try:
            assert_same(Solution.load(kuhn_file), good)
        except InputError as error:
            assert "damaged" in str(error)
            assert "\n" not in str(error)
            refused += 1
    assert refused > 200


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("header", "members", "message"),
    [
        ({"version": 99}, {}, "version 99.*Upgrade"),
        ({"format": "torchcfr deep run"}, {}, "It is a torchcfr deep run: open it"),
        ({"iterations": -1}, {}, "damaged"),
        ({}, {"state/regret/0.npy": np.zeros(5)}, "damaged"),
        ({}, {"state/regret/0.npy": np.zeros((2, 13))}, "damaged"),
        ({}, {"game/payoff/values.npy": np.zeros((2, 30))}, "damaged"),
        ({}, {"game/tree/first_child.npy": np.zeros(58, int)}, "no tree"),
        ({}, {"value.npy": np.array([print], object)}, "allow_pickle"),
    ],
)
def test_a_foreign_file_is_refused(header, members, message, kuhn_file):
    arrays = {name: npy(array) for name, array in members.items()}
    rewrite(kuhn_file, lambda h, m: (h.update(header), m.update(arrays)))
    with pytest.raises(InputError, match=message):
        Solution.load(kuhn_file)


def swap_players(header, members):
    players = np.load(io.BytesIO(members["game/tree/player.npy"]))
    members["game/tree/player.npy"] = npy(np.where(players < 0, players, 1 - players))


def edit(name, function):
    def change(header, members):
        path = f"game/layout/{name}.npy"
        members[path] = npy(function(np.load(io.BytesIO(members[path]))))

    return change


@pytest.mark.parametrize(
    "change",
    [
        lambda header, members: None,
        swap_players,
        edit("players/0/moves", np.flip),
        edit("players/0/moves", lambda moves: moves.view(np.int8)),
        edit("players/0/parents", np.zeros_like),
        edit("node_sequences", lambda sequences: sequences.reshape(-1, 2)),
        lambda header, _: header["game"]["layout"].pop("crc"),
        lambda header, _: header["game"].update(layout="text"),
        lambda header, _: header["game"]["layout"].update(players=[]),
        lambda header, _: header["game"]["layout"].update(version=2, players=None),
    ],
)
def test_a_file_reads_alike_with_and_without_its_layout(change, kuhn_file):
    rewrite(kuhn_file, change)
    first = Solution.load(kuhn_file)
    rewrite(kuhn_file, lambda header, _: header["game"].pop("layout"))
    second = Solution.load(kuhn_file)
    assert_same(first, second)
    assert list(first.policy.items(0)) == list(second.policy.items(0))
    np.testing.assert_array_equal(
        first.game.node_sequences, second.game.node_sequences, strict=True
    )


def test_the_layout_of_another_tree_is_ignored(load, kuhn_file, tmp_path):
    def take_theirs(header, members):
        with zipfile.ZipFile(other) as archive:
            header["game"]["layout"] = json.loads(archive.read("header.json"))["game"]["layout"]
            members |= {name: archive.read(name) for name in members if "/layout/" in name}

    tree, expected = load("kuhn").tree, Solution.load(kuhn_file)
    swapped = replace(tree, player=np.where(tree.player < 0, tree.player, 1 - tree.player))
    solve(tree_game(swapped, "kuhn"), iterations=1).save(other := tmp_path / "other.npz")
    rewrite(kuhn_file, take_theirs)
    assert list(Solution.load(kuhn_file).policy.items(0)) == list(expected.policy.items(0))


def test_a_tree_is_not_laid_out_again(kuhn_file, monkeypatch):
    monkeypatch.setattr("torchcfr.games.trees.game.lay_out", None)
    assert Solution.load(kuhn_file).game.num_infosets == 12


def test_two_nodes_with_the_same_children_are_refused(load, kuhn_file):
    children = load("kuhn").tree.first_child.copy()
    children[2] = children[1]
    rewrite(kuhn_file, lambda _, m: m.update({"game/tree/first_child.npy": npy(children)}))
    with pytest.raises(InputError, match="no tree"):
        Solution.load(kuhn_file)


def test_a_path_continues_its_solution_and_is_no_policy(load, kuhn_file):
    game, saved = load("kuhn"), Solution.load(kuhn_file)
    runs = (solve(game, iterations=60, engine="torch", start=s) for s in (kuhn_file, saved))
    assert_same(*runs)
    with pytest.raises(InputError, match=r"Solution\.load"):
        torchcfr.score(game, kuhn_file)


def test_an_unknown_algorithm_is_read_and_not_imported(kuhn_file):
    good = Solution.load(kuhn_file)
    rewrite(kuhn_file, lambda header, _: header["algo"].update(name="os.abort"))
    assert_same(Solution.load(kuhn_file), good)


def test_a_full_disk_leaves_the_last_file(load, kuhn_file, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        solve(load("kuhn"), iterations=9, engine="torch").save(kuhn_file)
    assert Solution.load(kuhn_file).iterations == 5
    assert list(kuhn_file.parent.iterdir()) == [kuhn_file]
    with pytest.raises(InputError, match="No such file"):
        Solution.load(kuhn_file.with_name("missing.npz"))


def test_payoffs_that_cancel_continue_in_another_precision(reopen):
    def game(prize):
        def rules(history):
            if len(history) == 2:
                return {"x": prize, "y": -1, "z": 0}[history[1]]
            lottery = torchcfr.Chance({"x": 0.1, "y": 0.7, "z": 0.2})
            return lottery if history else torchcfr.Decision(0, "i", "ab")

        return torchcfr.python_game(rules).replace()

    saved = reopen(solve(game(7), iterations=2, engine="torch", dtype="float32"))
    assert solve(game(7), iterations=3, engine="torch", start=saved).iterations == 3
    with pytest.raises(InputError, match="other payoffs"):
        solve(game(7.001), iterations=3, engine="torch", start=saved)


def test_a_table_is_not_taken_for_a_damaged_solution(kuhn_file):
    Solution.load(kuhn_file).export(path := kuhn_file.with_suffix(".csv"))
    with pytest.raises(InputError, match="load_policy"):
        Solution.load(path)


@pytest.mark.parametrize(("method", "name"), [("save", "x.npz"), ("export", "x.csv")])
def test_a_path_that_cannot_be_written_is_named(kuhn_file, method, name):
    write = getattr(Solution.load(kuhn_file), method)
    (folder := kuhn_file.with_name(name)).mkdir()
    for path, cause in [(folder, "a folder"), (kuhn_file / name, "Not a directory")]:
        with pytest.raises(InputError, match=f"^Cannot write .*{name}.*{cause}"):
            write(path)


def test_a_tilde_is_the_home_folder(kuhn_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    (solution := Solution.load(kuhn_file)).save("~/x.npz")
    solution.export("~/x.csv")
    assert sorted(os.listdir("home")) == ["x.csv", "x.npz"]
    assert_same(Solution.load("~/x.npz"), solution)
    assert torchcfr.load_policy(solution.game, "~/x.csv")["0"] == pytest.approx(
        solution.policy["0"]
    )


def test_imperfect_recall_is_announced_once(reopen, caplog):
    def rules(history):
        return 1 if len(history) == 2 else torchcfr.Decision(0, len(history), "ab")

    for count in (1, 2):
        reopen(solve(torchcfr.python_game(rules), iterations=1, engine="torch"))
        assert caplog.text.count("imperfect recall") == count


@pytest.mark.parametrize("odd", [{}, {"broken": ["\ud800"]}, {"table": {"\udcff": 1}}])
def test_an_archive_keeps_any_name_and_any_number(odd, tmp_path):
    content = {"names": ["é\n", '"♠"'], "limits": [float("inf"), 2**100]} | odd
    write_archive(path := tmp_path / "a.npz", "test", 1, content)
    with read_archive(path, "test", 1) as saved:
        assert saved == {"format": "test", "version": 1} | content
