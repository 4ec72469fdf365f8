"""Subgames and re-solving on another device."""

import pytest
import torch

import torchcfr
from tests.devices.test_features import GAMES, same
from tests.support.public import random_policy
from torchcfr.search.depth import ExactValues, solve_in_parts


@pytest.mark.parametrize(
    ("name", "least"), [("trembling", 0), ("public", 0), ("dice", 0), ("dice", 1000)]
)
def test_subgames_and_resolving(name, least, device, monkeypatch):
    monkeypatch.setattr("torchcfr.search.resolving.LEAST_ON_DEVICE", least)
    blueprint = random_policy(GAMES[name]())

    def run(device):
        game = GAMES[name]().to(device)
        state = game.public_states()[2]
        beliefs = [torch.arange(1.0, 1 + len(hands)) for hands in state.hands]
        moved = GAMES[name]().subgame(state, blueprint).to(device).with_beliefs(beliefs)
        found = [*moved.hand_values(torchcfr.solve(moved, "cfr", 3, engine="torch"))]
        for method in "unsafe", "resolve", "maxmargin":
            options = {"method": method, "algo": "hedge", "target": None, "iterations": 3}
            found += torchcfr.resolve(game, blueprint, state, **options).strategies
        return found

    same(run, device)


@pytest.mark.parametrize("before", [True, False])
def test_a_game_that_moves_before_or_after_its_cut_is_solved_in_parts(before, device):
    def run(device):
        game = torchcfr.load_game("kuhn").to(device if before else "cpu")
        limited = torchcfr.cut(game, ExactValues("hedge", 3, None), depth=1).to(device)
        policy = solve_in_parts(limited, "cfr", iterations=2, target=1e-2)
        return [torchcfr.exploitability(policy.game, policy).to(device)]

    same(run, device)
