"""What a refusal tells the user to do works, on the very game that was refused."""

import pytest
import torch
from torch import nn

import torchcfr
from torchcfr import InputError, deep, minimizers
from torchcfr._util import distributed
from torchcfr.deep import buffers

HANABI = "hanabi(players=2,colors=1,ranks=2,hand_size=1,max_information_tokens=1,max_life_tokens=1)"
TABLES = deep.OutcomeMCCFR(episodes=4)
GAMES = {
    "hanabi": lambda load: load(HANABI),
    "matrix": lambda load: torchcfr.matrix_game([[1, 0], [0, 2]]),
    "bimatrix": lambda load: torchcfr.matrix_game([[1, 0], [0, 2]], [[1, 0], [0, 1]]),
    "trembling": lambda load: load("kuhn").tremble(0.1),
    "subgame": lambda load: load("kuhn").subgame("1p", torchcfr.uniform_policy(load("kuhn"))),
    "hold'em": lambda load: torchcfr.holdem("Ts3h2h5c9s", 100, 100, oop="AA,QQ", ip="KK"),
}


def refusal(function, *arguments, **options):
    with pytest.raises(InputError) as caught:
        function(*arguments, **options)
    return str(caught.value)


def solves(game, algo="pdcfr+"):
    return torchcfr.solve(game, algo, 2, engine="torch").iterations == 2


@pytest.mark.parametrize("name", list(GAMES)[1:])
def test_a_game_that_cannot_be_trained_on_is_solved(load, name):
    game = GAMES[name](load)
    for algo in ("deep_pdcfr+", "outcome_mccfr", "rebel"):
        assert refusal(deep.train, game, algo).endswith("Use torchcfr.solve.")
    assert solves(game)


@pytest.mark.parametrize("name", list(GAMES)[1:])
def test_a_game_that_cannot_be_sampled_is_judged_exactly(load, name):
    game = GAMES[name](load)
    for message in (
        refusal(deep.match, game, None, episodes=10),
        refusal(deep.exploitability_bound, game, None),
    ):
        assert message.endswith("torchcfr.score, or deep.match without episodes.")
    values = torchcfr.score(game, torchcfr.uniform_policy(game)).values
    assert deep.match(game, None).seats == pytest.approx(values.tolist())


@pytest.mark.parametrize("name", ["hanabi", "matrix", "subgame"])
def test_a_bridge_to_a_game_without_tensors_takes_features(load, name):
    game = GAMES[name](load)
    rows = game.num_infosets
    assert f"Bridge(game, features), with a tensor [{rows}, F]" in refusal(deep.Bridge, game)
    bridge = deep.Bridge(game, torch.eye(rows))
    assert bridge.exploitability(nn.Linear(rows, bridge.num_actions)) >= 0


def test_a_game_that_is_too_large_to_list_is_sampled_into_tables():
    small = {"max_histories": 5}
    assert "such as outcome_mccfr" in refusal(deep.Trainer, "kuhn", "rebel", **small)
    blind = lambda history: history[0] if history else torchcfr.Decision(0, "", range(9))  # noqa: E731
    assert "a tabular algorithm" in refusal(deep.Trainer, blind, **small)
    assert deep.train(blind, TABLES, 1, **small).iterations == 1
    trainer = deep.train("kuhn", TABLES, 1, **small)
    assert "exploitability_bound or match, or raise max_histories" in refusal(trainer.scores)
    assert trainer.match(10).episodes == 10
    assert trainer.exploitability_bound(training=100, episodes=100).episodes == 200
    assert deep.train("kuhn", TABLES, 1, max_histories=100).exploitability > 0


def test_no_budget_lists_a_game_that_is_too_large_to_score(monkeypatch):
    monkeypatch.setattr("torchcfr.deep.environments.dice.MOST_SCORED", 10)
    trainer = deep.Trainer(
        torchcfr.load_game("liars_dice(numdice=1,dice_sides=3)", max_histories=5), TABLES
    )
    assert refusal(trainer.scores).endswith("Use exploitability_bound or match.")
    assert trainer.match(10).episodes == 10


def test_three_players_are_scored_matched_and_bounded(load):
    game = load("kuhn_poker(players=3)")
    exact = torchcfr.score(game, torchcfr.uniform_policy(game)).exploitability
    assert deep.match(game, None, episodes=10).episodes == 9
    assert deep.exploitability_bound(game, None, training=100, episodes=100).low < exact


@pytest.mark.parametrize(
    ("kind", "wrong", "words", "right"),
    [
        (deep.PPO, {"baseline_steps": 0}, "gae_lambda=1", {"baseline_steps": 0, "gae_lambda": 1}),
        (deep.ReBeL, {"depth": 3}, "lower depth", {"depth": 2}),
    ],
)
def test_a_setting_that_a_message_names_is_taken(kind, wrong, words, right):
    assert words in refusal(lambda: deep.Trainer("kuhn", kind(**wrong)))
    assert deep.Trainer("kuhn", kind(**right)).iterations == 0


def test_the_minimizers_that_a_message_names_run(load):
    forgetful = load("goofspiel4")
    assert "such as hedge or pdcfr+" in refusal(solves, forgetful, "domd")
    assert solves(forgetful, "hedge")
    assert solves(forgetful, "pdcfr+")
    assert "Drop alternating=false" in refusal(minimizers.EGT, alternating=False)
    assert solves(load("kuhn"), minimizers.EGT())
    assert "deep.train(game, algo='outcome_mccfr')" in refusal(solves, "kuhn", "outcome_mccfr")


@pytest.fixture
def launched(monkeypatch):
    """The process of local rank 1, with mocks of CUDA and NCCL. It lists the calls to them."""
    calls = []
    for name, value in {"WORLD_SIZE": "2", "RANK": "1", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(distributed, "parse_device", torch.device)
    monkeypatch.setattr(buffers, "has_float64", lambda device: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: calls.append(str(device)))
    store = torch.distributed.HashStore()
    monkeypatch.setattr(torch.distributed, "rendezvous", lambda _: iter([(store, 1, 2)]))
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda b, **_: calls.append(b))
    return calls


@pytest.mark.parametrize(("given", "taken"), [("cuda", "cuda:1"), ("cuda:3", "cuda:3")])
def test_a_process_takes_its_gpu_before_nccl_starts(launched, given, taken):
    assert buffers.ProcessGroup(given).device == torch.device(taken)
    assert launched == [taken, "nccl"]


def test_a_process_without_a_gpu_of_its_own_is_refused(launched, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    assert "device=cuda:0" in refusal(buffers.ProcessGroup, "cuda")
    assert not launched
    assert buffers.ProcessGroup("cuda:0").device.index == 0
