"""Training: convergence, seeds, resuming, large games, users' networks and bad input."""

import pyspiel
import pytest
import torch
from open_spiel.python.algorithms.exploitability import exploitability
from torch import nn

import torchcfr
from torchcfr import Decision, InputError, deep

# Small enough that batches are drawn and buffers overflow.
TINY = {
    "episodes": 30,
    "steps": 3,
    "policy_steps": 2,
    "hidden": [8],
    "batch_size": 4,
    "capacity": 5,
}
QUICK = [
    deep.DeepCFR(**TINY, reinitialize=True),
    deep.DeepDCFRPlus(**TINY),
    deep.DeepPDCFRPlus(**TINY),
    deep.ExternalMCCFR(episodes=3),
    deep.OutcomeMCCFR(episodes=3, minimizer="pdcfr+"),
    deep.DREAM(**TINY),
    deep.ESCHER(**TINY, value_steps=2),
    deep.NFSP(**TINY),
    deep.DeepMMD(episodes=30, steps=2, hidden=[8], batch_size=4),
    deep.PPO(episodes=30, steps=2, hidden=[8], baseline_steps=0, gae_lambda=1),
]
EACH = pytest.mark.parametrize("algo", QUICK, ids=lambda algo: algo.name)


def same(first, second):
    return all(map(torch.equal, first.policy.strategies, second.policy.strategies))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=[pytest.mark.slow] * (name in ("dream", "escher", "nfsp", "rebel"))
        )
        for name, kind in deep.ALGORITHMS.items()
        if not issubclass(kind, deep.PPO)  # their last policies take far more iterations
        and kind is not deep.PublicDCFRPlus  # it is for built pokers
    ],
)
def test_the_defaults_converge_on_kuhn(name):
    trainer = deep.train("kuhn", name, 100, target=0.02)
    measured = exploitability(pyspiel.load_game("kuhn_poker"), trainer.policy.to_openspiel())
    assert measured == pytest.approx(trainer.exploitability.item())
    assert measured <= 0.02
    assert trainer.iterations < 100


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ppo", "deep_mmd"])
def test_policy_gradients_settle_at_the_regularised_equilibrium(name):
    """With one move each, that is the logit equilibrium: π = softmax(q / entropy)."""
    game = "turn_based_simultaneous_game(game=matrix_brps())"
    rates = {"learning_rate": 0.02, "learning_rate_decay": 1, "entropy_decay": 0}
    algo = deep.ALGORITHMS[name](episodes=10**9, entropy=0.1, hidden=[16], **rates)
    trainer = deep.train(game, algo, 80)
    bridge = deep.Bridge(game)
    expected = (bridge.action_values(trainer.policy) / 50 / 0.1).softmax(1)
    assert (expected - 1 / 3).abs().max() > 0.1
    torch.testing.assert_close(
        bridge.to_rows(trainer.policy.strategies), expected, atol=0.01, rtol=0
    )


@pytest.mark.parametrize("kind", [deep.ExternalMCCFR, deep.OutcomeMCCFR])
@pytest.mark.parametrize("minimizer", ["cfr", "dcfr", "pdcfr+"])
def test_mccfr_without_noise_is_its_minimizer(load, kind, minimizer):
    torch.manual_seed(0)
    game = load("kuhn").replace(payoffs=torch.randn(30, dtype=torch.float64))
    trainer = deep.train(game, kind(episodes=10**15, minimizer=minimizer), 4)
    expected = torchcfr.solve(game, minimizer, 4, engine="torch").current_policy
    reach = deep.Bridge(game).reach
    torch.testing.assert_close(reach(trainer.current_policy), reach(expected), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["external_mccfr", "outcome_mccfr"])
def test_mccfr_solves_a_python_game_in_which_one_player_never_acts(name):
    def rules(history):
        return (
            {"left": -1.0, "right": 3.0}[history[0]]
            if history
            else Decision(0, "pick", ["left", "right"])
        )

    assert deep.train(torchcfr.python_game(rules), name, 5).current_policy["pick"]["right"] == 1


@EACH
def test_a_seed_reproduces_a_run_and_leaves_torchs_generator_alone(algo):
    first = deep.train("kuhn", algo, 3, seed=1)
    torch.rand(1)
    before = torch.get_rng_state()
    assert same(first, deep.train("kuhn", algo, 3, seed=1, callback=deep.Trainer.match))
    assert torch.equal(before, torch.get_rng_state())
    assert not same(first, deep.train("kuhn", algo, 3, seed=2))


@EACH
@pytest.mark.parametrize("done", [0, 2])
def test_a_resumed_run_is_the_unbroken_one(tmp_path, algo, done):
    deep.train("kuhn", algo, done, seed=3).save(path := tmp_path / "run.npz")
    resumed = deep.train("kuhn_poker", iterations=5, start=path)
    unbroken = deep.train("kuhn", algo, 5, seed=3)
    assert same(resumed, unbroken)
    assert (resumed.episodes, resumed.losses) == (unbroken.episodes, unbroken.losses)


def test_resuming_refuses_what_does_not_fit(tmp_path):
    deep.train("kuhn", QUICK[2], 1).save(path := tmp_path / "run.npz")
    (cut := tmp_path / "cut.npz").write_bytes(path.read_bytes()[:-100])
    for options, message in [
        ({"game": "leduc"}, "another game, kuhn"),
        ({"game": torchcfr.load_game("kuhn").replace(payoffs=torch.ones(30))}, "another game"),
        ({"algo": "deep_cfr"}, "deep_pdcfr\\+, not deep_cfr"),
        ({"algo": deep.DeepPDCFRPlus()}, "hidden"),
        ({"network": nn.Linear}, "another architecture"),
        ({"start": cut}, "damaged"),
        ({"start": tmp_path / "none.npz"}, "Cannot read"),
    ]:
        with pytest.raises(InputError, match=message):
            deep.Trainer(**{"game": "kuhn", "start": path} | options)


@EACH
def test_sampling_states_is_sampling_the_tree(algo):
    game = pyspiel.load_game("kuhn_poker")
    enumerated, sampled = (deep.train(game, algo, 3, max_histories=most) for most in (100, 1))
    assert sampled.game is None
    assert exploitability(game, sampled) == pytest.approx(enumerated.exploitability.item())
    assert sampled.match() == enumerated.match()


def test_a_match_estimates_the_exact_payoff_against_uniform_play():
    trainer = deep.train("kuhn", "external_mccfr", 10)
    mine, uniform = trainer.policy.strategies, torchcfr.uniform_policy(trainer.game).strategies
    seats = [(mine[0], uniform[1]), (uniform[0], mine[1])]
    first, second = (torchcfr.score(trainer.game, seat).value.item() for seat in seats)
    mean, error, episodes = trainer.match(10**8)
    assert episodes == 10**8
    assert 1e-4 < error < 2e-4  # payoffs are ±1 or ±2
    assert mean == pytest.approx((first - second) / 2, abs=4 * error)


def test_a_game_too_large_to_enumerate_trains_and_beats_uniform_play():
    algo = deep.DeepPDCFRPlus(episodes=150, steps=20, batch_size=128)
    trainer = deep.train("liars_dice(numdice=3)", algo, 5, max_histories=1000)
    mean, error, _ = trainer.match()
    assert mean > 4 * error
    for ask in (lambda: trainer.exploitability, lambda: trainer.run(target=0.1)):
        with pytest.raises(InputError, match="too large to enumerate"):
            ask()


def own(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 6), nn.Dropout(0.2), nn.Linear(6, outputs))


@pytest.mark.parametrize("network", [own, own(11, 2)], ids=["function", "module"])
def test_a_users_network_is_trained_and_resumed(tmp_path, network):
    trainer = deep.train("kuhn", QUICK[2], 2, network=network)
    policies = trainer.networks["policy0"], trainer.networks["policy1"]
    assert isinstance(policies[0][1], nn.Dropout) and policies[0] is not network
    assert deep.Bridge("kuhn").exploitability(policies).item() == pytest.approx(
        trainer.exploitability.item(), abs=1e-6
    )
    trainer.save(path := tmp_path / "run.npz")
    resumed = deep.Trainer("kuhn", network=network, start=path)
    trainer.step()
    assert not same(trainer, resumed)
    resumed.step()
    assert same(trainer, resumed)


class Fussy(nn.Sequential):
    """It fails on an empty batch, and in training on a single row."""

    def __init__(self, inputs, outputs):
        super().__init__(nn.Linear(inputs, 4), nn.BatchNorm1d(4), nn.Linear(4, outputs))
        self.double()

    def forward(self, features):
        return super().forward(features.view(len(features), -1))


@pytest.mark.parametrize("batch_size", [1, 512])
def test_batch_normalisation_trains_on_single_episodes_and_resumes(tmp_path, batch_size):
    algo = deep.DeepPDCFRPlus(**TINY | {"episodes": 1, "batch_size": batch_size})
    deep.train("kuhn", algo, 1, network=Fussy).save(path := tmp_path / "run.npz")
    resumed = deep.train("kuhn", iterations=3, network=Fussy, start=path)
    assert resumed.networks["policy0"][1].num_batches_tracked == 3 * algo.policy_steps
    assert same(resumed, deep.train("kuhn", algo, 3, network=Fussy))


def test_a_users_weights_never_land_in_the_default_network(tmp_path):
    def network(inputs, outputs):  # the default's shapes
        return nn.Sequential(nn.Linear(inputs, 8), nn.Tanh(), nn.Linear(8, outputs))

    deep.Trainer("kuhn", QUICK[2], network=network).save(path := tmp_path / "run.npz")
    with pytest.raises(InputError, match="Pass that network again"):
        deep.Trainer("kuhn", start=path)


def test_resuming_refuses_the_same_payoffs_in_other_places(load, tmp_path):
    game, other = (load("kuhn").replace(payoffs=torch.arange(30.0).roll(by)) for by in (0, 1))
    deep.train(game, QUICK[3], 1).save(path := tmp_path / "run.npz")
    assert deep.Trainer(game, start=path).iterations == 1
    with pytest.raises(InputError, match="another game"):
        deep.Trainer(other, start=path)


@pytest.mark.parametrize(("batch_size", "expected"), [(512, 1), (10**6, 2)])
def test_only_large_fits_use_several_threads(batch_size, expected):
    network, seen, before = nn.Linear(11, 2), set(), torch.get_num_threads()
    algo = deep.DeepCFR(**TINY | {"batch_size": batch_size})
    trainer = deep.Trainer("kuhn", algo, network=network)
    trainer.networks["regret0"].register_forward_hook(lambda *_: seen.add(torch.get_num_threads()))
    torch.set_num_threads(2)
    try:
        trainer.step()
        assert (seen, torch.get_num_threads()) == ({expected}, 2)
    finally:
        torch.set_num_threads(before)


def test_traversals_that_would_fill_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr("torchcfr._util.memory.LEAST_CHECKED", 0)
    monkeypatch.setattr("torchcfr._util.memory.available_on", lambda device: 10**6)
    deep.train("phantom_ttt", deep.OutcomeMCCFR(episodes=20), 1, max_histories=10)
    with pytest.raises(InputError, match="Lower episodes"):
        deep.train("phantom_ttt", deep.ExternalMCCFR(episodes=20), 1, max_histories=10)


def test_an_infosets_name_is_no_state():
    with pytest.raises(InputError, match="OpenSpiel state"):
        deep.Trainer("kuhn", QUICK[3]).action_probabilities("0")


SHARED = nn.Linear(11, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"game": "phantom_ttt", "features": len}, "takes no such features="),
        ({"features": lambda player, name: [*name]}, "Return a list or tensor of real numbers"),
        ({"game": "nfg2"}, "no information-state tensors"),
        ({"network": nn.Linear(11, 5)}, "one output for each of the game's 2 actions"),
        ({"network": lambda inputs, outputs: nn.Linear(inputs, 1)}, "2 actions"),
        ({"network": lambda features: features}, r"function \(inputs, outputs\)"),
        ({"network": lambda inputs, outputs: SHARED, "algo": "deep_cfr"}, "share parameters"),
        ({"network": nn.BatchNorm2d(2)}, "11 inputs and 2 outputs"),
        ({"callback": 3}, "callback must be a function"),
        ({"network": "mlp"}, "must be an nn.Module"),
        ({"network": nn.Linear(11, 2).requires_grad_(False)}, "no parameters to train"),
        ({"algo": "external_mccfr", "network": own}, "keeps tables"),
        ({"algo": "deep_pdcfr"}, "Did you mean 'deep_pdcfr\\+'"),
        ({"algo": deep.ExternalMCCFR(minimizer="auto")}, "more than a rule"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"device": "gpu"}, "Unknown device"),
        ({"device": "meta"}, "holds no numbers"),
        ({"episodes": 10}, "Hyperparameters go to the algorithm"),
    ],
)
def test_bad_input_is_refused_before_training(options, message):
    with pytest.raises(InputError, match=message):
        deep.train(**{"game": "kuhn", "iterations": 0} | options)


@pytest.mark.parametrize(
    "setting",
    [
        {"episodes": 1e19},
        {"exploration": 0},
        {"hidden": 64},
        {"hidden": [0]},
        {"gamma": "2"},
        {"lr": 1},
    ],
    ids=str,
)
def test_bad_hyperparameters_are_refused(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        deep.DeepPDCFRPlus(**setting)


@pytest.mark.parametrize(
    "setting", [{"gae_lambda": 1.1}, {"clip": 0}, {"entropy": -1}, {"baseline_steps": 0}], ids=str
)
def test_bad_settings_of_the_policy_gradients_are_refused(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        deep.DeepMMD(**setting)


def test_a_count_names_its_least_value():
    with pytest.raises(InputError, match=r"episodes .* at least 1, not 0"):
        deep.DeepCFR(episodes=0)
