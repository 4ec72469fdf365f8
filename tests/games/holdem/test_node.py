"""Reading a hold'em answer node by node, in the library and from the command."""

import csv
import gc
import json
import weakref
from functools import cache

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from phevaluator import evaluate_cards

import torchcfr
from torchcfr import InputError, solve
from torchcfr.experiment.command import launch
from torchcfr.experiment.holdem_grid import draw_grid
from torchcfr.games.holdem import holdem
from torchcfr.games.holdem.cards import CARDS, HANDS
from torchcfr.games.holdem.evaluation import Evaluation

TURN = "Qh7h4h9h", 10, 30, "AA,KQs:0.5", "AKs,QQ:0.25,T8s", "50%", "a"
FLOP = "Qs7s2s", 10, 10, "AKs,JJ:0.5", "AA,T9s", "a", "a"


@cache
def played(spot, symmetry=True):
    """A policy that mixes everywhere and treats the suits of a symmetry alike."""
    game = holdem(*spot)
    generator = torch.Generator().manual_seed(0)
    strategies = tuple(
        t.normalize(torch.rand(t.num_sequences, generator=generator).double() + 0.1)
        for t in game.treeplexes
    )
    if symmetry:
        return torchcfr.Policy(game, strategies)
    full, policy = holdem(*spot, symmetry=False), played(spot)
    names = [
        [labels.name(j) for j in range(treeplex.num_infosets)]
        for labels, treeplex in zip(full.labels, full.treeplexes, strict=True)
    ]
    return torchcfr.core.policy.as_policy(
        full, [{n: policy.strategy(n) for n in own} for own in names]
    )


def root(*key):
    return played(*key).game.node(played(*key))


@pytest.mark.parametrize("spot", [TURN, FLOP], ids=["turn", "flop"])
def test_root_evs_give_the_value(spot):
    value = torchcfr.score(played(spot).game, played(spot)).value.item()
    node = root(spot)
    assert node.holdings("oop").average()["ev"] == pytest.approx(5 + value)
    assert node.holdings("ip").average()["ev"] == pytest.approx(5 - value)
    assert node.probability == pytest.approx(1)


def test_action_evs_are_counterfactual_values_per_reach():
    policy, line = played(TURN), "check/bet 5/call/Kd/check"
    game, node = policy.game, root(TURN).follow(line)
    held, opponent = node.holdings(), game.treeplexes[0].reach(policy.strategies[0])
    reach = game.counterfactual_reach(1, opponent)
    values = torchcfr.action_values(game, policy)[1]
    assert "AdKd" not in held.hands and "AsKs" in held.hands
    for k, hand in enumerate(held.hands):
        _, (infoset,) = game.find_infoset(f"{hand}/{line}")
        expected = values[list(game.treeplexes[1].sequences_of(infoset))] / reach[infoset] + 10
        torch.testing.assert_close(held.action_ev[k], expected)
        assert held.strategy[k].tolist() == pytest.approx(list(policy[f"{hand}/{line}"].values()))
    torch.testing.assert_close(held.ev, (held.strategy * held.action_ev).sum(-1))


@pytest.mark.parametrize("line", ["bet", "bet/call", "check/check/As/bet", "bet/allin/call/Ks"])
def test_symmetry_does_not_show(line):
    small, full = root(TURN).follow(line), root(TURN, False).follow(line)
    assert small.probability == pytest.approx(full.probability)
    for player in (0, 1):
        pairs = zip(small.holdings(player).rows(), full.holdings(player).rows(), strict=True)
        assert all(mine == pytest.approx(theirs) for mine, theirs in pairs)


def by_cards(game):
    """A policy that depends on the ranks and on which cards share a suit, and on nothing else."""
    tree, strategies = game.arrangement, []
    for player, treeplex in enumerate(game.treeplexes):
        parts = [torch.ones(1, dtype=torch.float64)]
        for turn in tree.decisions[player]:
            board, hand = tree.side(turn).representatives
            boards = tree.layout.streets[tree.level(turn)].boards[board]
            cards = torch.from_numpy(np.hstack([tree.layout.blockers(player)[hand], boards]))
            # The order of a pair's two cards, and of the flop's, changes with the suits.
            marks = cards // 4 + torch.tensor([0, 0, 20, 20, 20, 50, 90])[: cards.shape[1]]
            suited = cards[:, :, None] % 4 == cards[:, None] % 4
            key = (suited * marks[:, :, None] * marks[:, None]).sum((1, 2)).double()
            parts += [1.1 + (key * k).sin() for k in range(1, len(turn.children) + 1)]
        strategies.append(treeplex.normalize(torch.cat(parts)))
    return torchcfr.Policy(game, tuple(strategies))


@pytest.mark.parametrize("board", ["QsQh2d", "Qh7h2h"])
def test_symmetry_does_not_show_on_a_flop(board):
    games = [holdem(board, 10, 30, "JJ", "AJs", "50%", "", symmetry=on) for on in (True, False)]
    assert games[0].num_infosets < games[1].num_infosets
    roots = [game.node(by_cards(game)) for game in games]
    for line in ["bet", "bet/call/7s", "check/check/As/bet/call/Jd/check"]:
        for player in (0, 1):
            small, full = (root.follow(line).holdings(player).rows() for root in roots)
            assert all(a == pytest.approx(b) for a, b in zip(small, full, strict=True))


@pytest.mark.parametrize(("spot", "line"), [(TURN, "check/bet"), (FLOP, "check/check/Jh/allin")])
def test_equity_counts_every_runout(spot, line):
    node = root(spot).follow(line)
    mine, theirs = node.holdings("ip"), node.holdings("oop")
    board = [node.board[k : k + 2] for k in range(0, 8, 2)]
    for hand, equity in zip(mine.hands, mine.equity.tolist(), strict=True):
        won = total = 0
        for other, weight in zip(theirs.hands, theirs.reach.tolist(), strict=True):
            cards = [hand[:2], hand[2:], other[:2], other[2:]]
            for river in set(CARDS) - {*cards, *board} if len(set(cards)) == 4 else ():
                a, b = (evaluate_cards(*hole, *board, river) for hole in (cards[:2], cards[2:]))
                won, total = won + weight * ((a < b) + (a == b) / 2), total + weight
        assert equity == pytest.approx(won / total)


def test_a_deal_averages_its_cards():
    node = root(TURN).follow("bet/call")
    after = [node.follow(card) for card in node.cards]
    assert (node.kind, node.pot, node.stacks, len(after)) == ("deal", 20, (25, 25), 48)
    assert sum(child.probability for child in after) == pytest.approx(node.probability)
    ev = sum(child.probability * child.holdings().average()["ev"] for child in after)
    assert ev / node.probability == pytest.approx(node.holdings().average()["ev"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bet 7", "Choose from: check, bet 5"),
        ("bet/fold/check", "The hand is over after bet 5/fold"),
        ("check/check/check", "A card is dealt"),
        ("check/check/Qh", "already on the board"),
    ],
)
def test_bad_lines(line, message):
    with pytest.raises(InputError, match=message):
        root(TURN).follow(line)


def test_export_and_grid(tmp_path):
    game = holdem("Ts3h2h5c9s", 100, 100, "AA,QQ", "KK", "a", "a").lock({"KK/check": [1, 0]})
    node = game.node(solve(game, iterations=200))
    node.export(tmp_path / "root.csv")
    rows = {row["hand"]: row for row in csv.DictReader((tmp_path / "root.csv").open())}
    assert len(rows) == 18 and rows["KsKh"]["player"] == "ip"
    assert float(rows["AsAh"]["ev allin 100"]) == pytest.approx(150)
    node.follow("check/allin").export(tmp_path / "unreached.json")
    saved = json.loads((tmp_path / "unreached.json").read_text())
    assert (saved["probability"], saved["oop"][0]["ev"], saved["pot"]) == (0, None, 200)
    draw_grid(node.follow("check/allin"), tmp_path / "unreached.svg")
    draw_grid(node, tmp_path / "grid.png")
    cells = imread(tmp_path / "grid.png")[..., :3]
    aces, queens = cells[120, 25], cells[250, 160]  # all-in is red, and a check green
    assert aces.argmax() == 0 and queens.argmax() == 1 and cells[500, 500].std() < 0.01


def test_command(tmp_path, capsys):
    spot = tmp_path / "toy.yaml"
    spot.write_text("board: Ts3h2h5c9s\npot: 100\nstack: 50\noop: AA,QQ\nip: KK\nbets: a\n")
    common = [
        "game=holdem",
        "outputs=[strategy]",
        "progress=false",
        f"hydra.run.dir={tmp_path / 'run'}",
    ]
    assert launch([*common, f"game.path={spot}", "game.stack=100", "node=allin"]) == 0
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("allin 100", "chips =", "% of the pot", "mbb"))
    assert json.loads((tmp_path / "run/result.json").read_text())["value"] == pytest.approx(25)
    assert "ev call" in (tmp_path / "run/node.csv").read_text()
    assert launch(["game=holdem", "game.bets=0.5", f"hydra.run.dir={tmp_path / 'bad'}"]) != 0
    assert "ambiguous" in capsys.readouterr().err and not (tmp_path / "bad").exists()


@pytest.mark.parametrize("lock", [{}, {"any": {"check": 1.0}}])
@pytest.mark.parametrize("line", ["", "bet", "bet/allin", "check/check/2c", "bet/call/Ks/check"])
def test_the_strategy_is_that_of_the_holdings_and_needs_no_values(line, lock, monkeypatch):
    game = played(TURN).game.lock(lock) if lock else played(TURN).game
    policy = solve(game, "dcfr", 3, engine="torch").policy
    held = game.node(policy, line).holdings()
    monkeypatch.delattr(Evaluation, "_values")
    for hands in None, held.hands[-1]:
        expected = held.average(hands)["strategy"]
        assert game.node(policy, line).strategy(hands) == pytest.approx(expected, abs=1e-12)


def test_cards_that_block_a_whole_range_count_for_nothing():
    game = torchcfr.holdem("Td8c4h", 10, 10, "AsAh", "KsKh", bets="a", raises="a")
    policy = torchcfr.uniform_policy(game)
    value = torchcfr.score(game, policy).value.item()
    assert game.node(policy).holdings(0).ev.item() == pytest.approx(5 + value)
    blocked = game.node(policy, "check/check/As")
    assert blocked.probability == 0 and blocked.holdings(1).ev.isnan().all()


def test_what_a_node_has_worked_out_is_freed_with_it():
    node = played(TURN).node("bet")
    node.holdings()
    kept = weakref.ref(node._evaluation)
    gc.disable()
    try:
        del node
        assert kept() is None
    finally:
        gc.enable()


def test_hand_values_take_the_tensors_of_a_spot_with_symmetry():
    policy = played(TURN)
    held, values = root(TURN).holdings(0), policy.game.hand_values(policy.strategies)[0]
    torch.testing.assert_close(values[[*map(HANDS.index, held.hands)]], held.ev - 5)
