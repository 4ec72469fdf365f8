"""Hands against a solution: all that a guide can deal, against exact scores and action values."""

import json

import numpy as np
import pytest
import torch

import torchcfr
from tests.support.public import random_policy, random_public
from torchcfr import InputError, load_game
from torchcfr.games.guides import Hand


class Scripted(Hand):
    """It makes these draws, and then the first possible ones. The seat draws from the policy."""

    def __init__(self, seat, script):
        super().__init__(seat, [], 0)
        self.script, self.made, self.others, self.probability = script, [], [], 1.0

    def draw(self, weights):
        weights = np.ravel(weights)
        drawn, *rest = self.script[len(self.made) :][:1] or np.flatnonzero(weights).tolist()
        self.others += [[*self.made, other] for other in rest]
        self.made.append(drawn)
        self.probability *= weights[drawn] / weights.sum()
        return drawn

    def decide(self, turn):
        self.moves += [self.draw(turn.shares)] if turn.player == self.seat else []
        return super().decide(turn)


def all_hands(guide, seat):
    scripts = [[]]
    while scripts:
        ending = guide.play_out(hand := Scripted(seat, scripts.pop()))
        scripts += hand.others
        yield hand, ending


def constant_sum(history):
    if len(history) < 2:
        return torchcfr.Decision(len(history), "?", "ab")
    return (7, 3) if history[0] == history[1] else (2, 8)


def river(**rake):
    return torchcfr.holdem("Ts3s2d5h9c", 100, 150, "AsAh,AdKd:0.5", "AsKs,AcKc,7c6c", "50%", **rake)


def subgame():
    game = load_game("kuhn")
    return game.subgame("1b", random_policy(game))


def modelled():
    game = load_game("kuhn")
    return game.lock(random_policy(game, 1), 1, weight=0.4)


CUBES = torch.rand(3, 2, 3, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
GAMES = {
    "listed": lambda: load_game("kuhn"),
    "replaced": lambda: load_game("kuhn").replace(chance={(): [0.7, 0.2, 0.1]}),
    "three players": lambda: load_game("kuhn_poker(players=3)"),
    "constant sum": lambda: torchcfr.python_game(constant_sum),
    "matrix": lambda: load_game("nfg3"),
    "matrix with a constant sum": lambda: torchcfr.matrix_game(CUBES[0, 0], 2 - CUBES[0, 0]),
    "three arrays": lambda: torchcfr.matrix_game(*CUBES),
    **{f"public {seed}": lambda seed=seed: random_public(seed)[0] for seed in range(4)},
    "dice": lambda: load_game("liars_dice(dice_sides=2)", max_histories=1),
    "classical": lambda: load_game("dark_hex(board_size=2,gameversion=cdh)", max_histories=1),
    "abrupt": lambda: load_game("dark_hex(board_size=2,gameversion=adh)", max_histories=1),
    "river": river,
    "raked": lambda: river(rake=0.05, rake_cap=8),
    "turn": lambda: torchcfr.holdem("Ts3s2s5h", 100, 50, "AsKd", "9h9c", "a"),
    "subgame": subgame,
    "model": modelled,
}


@pytest.mark.parametrize("name", GAMES)
def test_the_hands_have_the_exact_payoffs_and_costs(name):
    policy = random_policy(game := GAMES[name]()).without_symmetry()
    guide, game = game.guide(random_policy(game)), policy.game
    values, action_values = (
        torchcfr.score(game, policy).values,
        torchcfr.action_values(game, policy),
    )
    assert len(guide.seats()) == len(game.players)
    for seat, treeplex in enumerate(game.treeplexes):
        payoff = cost = 0
        for hand, ending in all_hands(guide, seat):
            payoff += hand.probability * (ending.payoff - guide.facts().get("pot", 0) / 2)
            cost += hand.probability * sum(step.get("cost", 0) for step in hand.steps)
        reach, own = treeplex.reach(policy.strategies[seat]), action_values[seat]
        lost = sum(
            reach[s] @ (own[s].max() - own[s]) for s in map(list, treeplex.infoset_sequences())
        )
        assert payoff == pytest.approx(values[seat].item(), abs=1e-4)
        assert cost == pytest.approx(float(lost), abs=3e-4)


def test_the_hands_of_a_holdem_subgame_pay_its_ev():
    policy = random_policy(game := river().subgame("bet 50", random_policy(river())))
    guide, root = game.guide(policy), policy.node()
    for seat in (0, 1):
        payoff = sum(hand.probability * end.payoff for hand, end in all_hands(guide, seat))
        assert payoff == pytest.approx(root.holdings(seat).average()["ev"])


@pytest.mark.parametrize("name", ["listed", "matrix", "public 1", "dice", "classical", "river"])
def test_a_page_during_a_hand_depends_only_on_the_seats_infoset(name):
    guide, seen = (game := GAMES[name]()).guide(random_policy(game)), {}
    for seed in range(40):
        pages, moves = [], []
        while "steps" not in (page := guide.play(1, moves, seed)):
            pages.append(page)
            moves.append(seed % len(page["actions"]))
        own = [step for step in json.loads(json.dumps(page))["steps"] if step.get("player") == 1]
        assert [step["action"] for step in own] == moves
        for during, step in zip(pages, own, strict=True):
            assert during.keys() == {"sight", "actions"}
            hole = during["sight"].get("holes", {"IP": ""})
            assert list(hole) == ["IP"]
            assert seen.setdefault((step["place"], hole["IP"]), during) == during
    assert seen


def test_moves_that_the_hand_has_no_place_for_are_refused():
    guide = (game := load_game("nfg2")).guide(random_policy(game))
    for moves, message in (([2], "no action 2"), ([0, 0], "is over")):
        with pytest.raises(InputError, match=message):
            guide.play(0, moves, 0)
