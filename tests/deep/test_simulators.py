"""Users' simulators and rules, and OpenSpiel's games that have only observations."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pyspiel
import pytest
import torch
from torch.nn.functional import one_hot

import torchcfr
from examples.own_simulator import Kuhn
from torchcfr import CHANCE, TERMINAL, Chance, Decision, InputError, RulesSimulator, deep
from torchcfr.deep.buffers import infoset_rows, merge
from torchcfr.deep.environments import open_environment
from torchcfr.deep.policy_gradient import generalised_advantages
from torchcfr.deep.sampling import advantages, sample

QUICK = deep.DeepPDCFRPlus(episodes=50, steps=2, policy_steps=2, prediction_steps=1, hidden=[8])
HANABI = "hanabi(players=2,colors=1,ranks=2,hand_size=1,max_information_tokens=1,max_life_tokens=1)"
OSHI_ZUMO = "oshi_zumo(coins=3,size=1,horizon=3,min_bid=1)"
SIZES = pytest.mark.parametrize("most", [None, 5], ids=["listed", "too large"])


def kuhn(history):
    if not history:
        return Chance(permutations(range(3), 2))
    cards, bets = history[0], "".join(history[1:])
    if bets in ("pp", "bb", "pbb"):
        return (1 + ("b" in bets)) * (1 if cards[0] > cards[1] else -1)
    if bets in ("bp", "pbp"):
        return 1 if bets == "bp" else -1
    return Decision(len(bets) % 2, f"{cards[len(bets) % 2]}{bets}", "pb")


def features(player, infoset):
    return [infoset[0] == c for c in "012"] + [infoset[1:] == b for b in ("p", "b", "pb")]


def variant(**methods):
    return type("Variant", (Kuhn,), methods)()


def nameless(**methods):
    return variant(names=lambda self, state: None, **methods)


def stepping(change):
    return variant(step=lambda self, s, a: change(Kuhn.step(self, s, a)))


def only_card(self, state, players):
    return one_hot(state.data.gather(1, players[:, None])[:, 0], 3)


def card_and_last_move(self, state, players):
    last = state.data.gather(1, (state.data >= 0).sum(1, keepdim=True) - 1)
    return torch.cat([only_card(self, state, players), last * (state.data[:, 2:3] >= 0)], 1)


@pytest.mark.parametrize("players", [2, 3])
def test_a_listed_simulator_is_openspiels_game(players, load):
    ours = torchcfr.load_game(Kuhn(players, players + 1))
    theirs = load(f"kuhn_poker(players={players})")
    assert (ours.num_histories, ours.num_infosets) == (theirs.num_histories, theirs.num_infosets)
    generator = np.random.default_rng(0)
    table = {name: generator.dirichlet([1, 1]) for name in torchcfr.uniform_policy(theirs)}
    first, second = (
        torchcfr.score(game, {n: dict(zip(actions, s, strict=True)) for n, s in table.items()})
        for game, actions in [(ours, "01"), (theirs, ["Pass", "Bet"])]
    )
    torch.testing.assert_close((first.values, first.gains), (second.values, second.gains))
    bridge = deep.Bridge(ours)
    assert bridge.features[:, : players + 1].argmax(1).tolist() == [int(n[0]) for n in bridge.names]


@pytest.mark.parametrize("game", [Kuhn(), nameless(), kuhn, RulesSimulator(kuhn, actions="xpyb")])
def test_a_sound_game_passes_the_check_and_is_solved(game, tmp_path):
    checked = torchcfr.check_simulator(game)
    assert checked.complete and checked.infosets == 12
    solution = torchcfr.solve(game, "cfr+", 200, engine="torch")
    assert solution.value.item() == pytest.approx(-1 / 18, abs=1e-3)
    solution.save(tmp_path / "solution.npz")
    assert torchcfr.Solution.load(tmp_path / "solution.npz").value == solution.value


@pytest.mark.parametrize("spec", ["liars_dice(numdice=1,dice_sides=4)", "kuhn_poker(players=3)"])
def test_our_own_games_are_simulators_that_pass_the_check(spec):
    simulator = deep.simulator(spec, max_histories=1000)
    assert isinstance(simulator, torchcfr.Simulator)
    checked = torchcfr.check_simulator(simulator, width=100)
    assert checked.leaks_checked and not checked.complete


def masked(state):  # a bet only against a jack
    return replace(state, legal=state.legal & (state.data[:, :2] != torch.tensor([-9, 0])))


def in_place(self, state, actions):
    return self.state(state.data.scatter_(1, (state.data >= 0).sum(1, True), actions[:, None]))


def refusing(self, state, actions):
    assert not ((state.data[:, 2] == 1) & (actions == 1)).any(), "no call"
    return Kuhn.step(self, state, actions)


FAULTS = {
    r"after \[0, 1\] and after \[0, 2\], but other features, which leak": variant(
        observe=lambda self, state, players: state.data
    ),
    "but other actions": stepping(masked),
    "recall is not perfect. Keep": nameless(observe=only_card),
    "same features in the infosets": variant(observe=only_card),
    "no legal action": stepping(lambda s: replace(s, legal=s.legal & (s.data[:, 2:3] < 1))),
    r"step fails at \[0, 1, 1, 1\]: AssertionError": variant(step=refusing),
    "step changes its inputs": variant(step=in_place),
    "observe gives another result": nameless(observe=lambda self, s, p: s.data - s.data.sum()),
    "step gives another result": stepping(lambda s: replace(s, payoffs=torch.rand(len(s), 2))),
    "do not add up to 0": variant(
        zero_sum=True,
        state=lambda self, m: replace(s := Kuhn.state(self, m), payoffs=s.payoffs + 1),
    ),
    "payoff is not finite": stepping(lambda s: replace(s, payoffs=s.payoffs / 0)),
    "the player 2": stepping(lambda s: replace(s, player=s.player.where(s.player != 1, 2))),
    "Give booleans": stepping(lambda s: replace(s, legal=s.legal.float())),
    "keep constants in the simulator": stepping(lambda s: replace(s, data=(s.data, 3))),
    "negative, all 0": variant(chances=lambda self, s: torch.zeros(len(s), 3)),
    "Define chances": variant(chances=torchcfr.Simulator.chances),
    "which float32 rounds": nameless(observe=lambda self, s, p: only_card(self, s, p) + 2**30),
    "part of an array": lambda history: Decision(0, np.zeros(2000), [0]),
    "is a class": Kuhn,
    "no simulator": "kuhn",
    "Make it end": lambda history: Decision(0, 0, [0]),
    "probabilities after": lambda history: Chance({"a": 0.5}),
}


@pytest.mark.parametrize("words", FAULTS)
def test_the_check_names_each_fault(words, monkeypatch):
    monkeypatch.setattr("torchcfr.games.simulated.rules.MAX_PYTHON_DEPTH", 200)
    with pytest.raises(InputError, match=words):
        torchcfr.check_simulator(FAULTS[words])


@SIZES
@pytest.mark.parametrize("algo", [QUICK, "outcome_mccfr"], ids=["networks", "tables"])
def test_training_refuses_actions_that_differ_within_an_infoset(most, algo):
    with pytest.raises(InputError, match="legal actions differ within"):
        deep.train(stepping(masked), algo, 1, max_histories=most)


def test_the_history_of_observations_restores_recall():
    with pytest.raises(InputError, match="recall is not perfect"):
        torchcfr.check_simulator(nameless(observe=only_card, history_length=1))
    game = nameless(observe=card_and_last_move, history_length=3)
    assert torchcfr.check_simulator(game).infosets == 12
    value = torchcfr.solve(game, "cfr+", 200, engine="torch").value
    assert value.item() == pytest.approx(-1 / 18, abs=1e-3)


class Taxed(Kuhn):
    """Three players, of whom the first also minds the second's payoff."""

    def state(self, moves):
        state = super().state(moves)
        return replace(state, payoffs=state.payoffs + state.payoffs[:, 1:2].abs() * torch.eye(3)[0])


@SIZES
@pytest.mark.parametrize("exploration", [None, 0.6])
def test_with_any_sum_samples_give_the_exact_regrets_and_values(most, exploration):
    listed, env = (open_environment(Taxed(3, 4), True, limit) for limit in (None, most))
    bridge, generator, episodes = listed.bridge, np.random.default_rng(0), 10**15
    torch.manual_seed(0)
    policy = bridge.policy(torch.randn(bridge.legal.shape))
    shares = bridge.to_rows(policy.strategies).numpy()
    row_of = {key: row for row, key in enumerate(listed.row_keys.tolist())}
    for player in range(3):
        strategy = lambda infosets: shares[[row_of[key] for key in infosets.key]]  # noqa: E731
        played = sample(env, strategy, episodes, player, exploration, generator)
        guess = np.cos(env.histories(played.visits.node).cumsum(1)[:, -2:])
        weights = played.visits.episodes / played.visits.reach / episodes
        rows = merge(infoset_rows(played, player, advantages(played, guess, player), weights))
        exact = bridge.regrets(policy)[[row_of[key] for key in rows["key"].tolist()]]
        assert (rows["target"] * rows["weight"][:, None]).numpy() == pytest.approx(exact, abs=1e-6)
        played = sample(env, strategy, episodes, player, 0.0, generator)
        _, returns = generalised_advantages(played, np.zeros(len(played.visits.node)), 1, 1, player)
        value = returns[played.levels[0].target].mean()
        assert value == pytest.approx(bridge.score(policy).values[player].item(), abs=1e-6)


@pytest.mark.parametrize("name", sorted(deep.ALGORITHMS.keys() - {"rebel", "public_dcfr+"}))
def test_every_method_runs_on_a_simulator_that_is_too_large_to_list(name):
    algo = deep.ALGORITHMS[name](episodes=2)
    steps = {key: 1 for key in algo.hyperparameters if key.endswith("steps")}
    trainer = deep.train(Taxed(3, 4), replace(algo, **steps), 2, max_histories=5)
    assert np.isfinite([*trainer.losses.values(), *trainer.match(12).seats]).all()


def test_policy_gradients_lower_nashconv_with_three_players_and_any_sum():
    trainer = deep.Trainer(Taxed(3, 4), deep.DeepMMD(hidden=[32], steps=2))
    before = trainer.exploitability
    trainer.step(30)
    assert trainer.exploitability < before / 3
    assert trainer.episodes == 30 * 3 * trainer.algo.episodes


@SIZES
@pytest.mark.parametrize(
    ("game", "options"),
    [
        (Kuhn(), {}),
        (kuhn, {"features": features}),
        ("kuhn", {"features": features}),
        (HANABI, {}),
        (OSHI_ZUMO, {}),
    ],
    ids=["simulator", "rules", "by name", "hanabi", "oshi-zumo"],
)
def test_a_run_resumes_exactly_and_is_judged(game, options, most, tmp_path):
    options = options | {"max_histories": most}
    trainer = deep.train(game, QUICK, 1, **options)
    assert (trainer.game is None) == bool(most)
    trainer.save(path := tmp_path / "run.npz")
    resumed = deep.train(game, None, 2, start=path, **options)
    trainer.step()
    torch.testing.assert_close(*(t.networks["policy0"].state_dict() for t in (trainer, resumed)))
    # Its networks in the listed game, against itself by each way of playing it.
    networks = [trainer.networks[f"policy{player}"] for player in (0, 1)]
    torch.manual_seed(0)
    for weights in torch.nn.ModuleList(networks).parameters():
        torch.nn.init.normal_(weights)
    listed = deep.simulator(game, features=options.get("features"))
    exact = deep.match(listed, networks)
    assert exact.episodes == 0
    for limit in (None, 5):
        sampled = deep.match(game, trainer, episodes=4000, max_histories=limit)
        assert sampled.seats == pytest.approx(exact.seats, abs=8 * sampled.standard_error)
    assert trainer.exploitability_bound(training=100, episodes=100).episodes >= 200


def test_other_features_or_rules_do_not_resume_a_run(tmp_path):
    deep.train(kuhn, QUICK, 1, features=features).save(path := tmp_path / "run.npz")
    assert deep.Trainer(kuhn, start=path, features=features, max_histories=5).iterations == 1
    with pytest.raises(InputError, match="other features"):
        deep.Trainer(kuhn, start=path, features=lambda *given: features(*given)[::-1])
    with pytest.raises(InputError, match="features= in deep"):
        deep.Trainer(kuhn, start=path)
    with pytest.raises(InputError, match="another game"):
        deep.Trainer(Kuhn(), start=path)


@pytest.mark.parametrize("game", [torchcfr.python_game(kuhn), "kuhn"], ids=["python", "openspiel"])
def test_a_listed_game_takes_features_by_name(game):
    trainer = deep.train(game, QUICK, 1, features=features)
    network, policy = trainer.networks["policy1"], trainer.policy
    expected = network(torch.tensor([features(1, "2b")]).float()).softmax(1)[0].tolist()
    assert list(policy["2b"].values()) == pytest.approx(expected, abs=1e-6)
    networks = [trainer.networks["policy0"], network]
    assert trainer.match(networks).seats == pytest.approx(trainer.match(trainer).seats)
    if game == "kuhn":
        state = pyspiel.load_game("kuhn_poker").new_initial_state().child(0).child(2).child(1)
        assert list(trainer.action_probabilities(state).values()) == pytest.approx(expected)


def test_a_rare_wide_decision_is_found_by_listing_and_else_has_a_remedy():
    def rules(history):
        if len(history) < 2:
            return Decision(0, history, range(2 + (history == ("rare",)))) if history else chance
        return history[1]

    chance = Chance({"usual": 1 - 1e-9, "rare": 1e-9})
    assert torchcfr.load_game(rules).num_histories == 8
    with pytest.raises(InputError, match="actions=3"):
        torchcfr.check_simulator(rules)
    assert torchcfr.check_simulator(RulesSimulator(rules, actions=3)).complete


def test_wide_features_lower_the_defaults_but_not_what_is_given():
    env = deep.simulator("hanabi")
    usual, given = (deep.DREAM(capacity=c).for_game(env) for c in (None, 10**6))
    assert usual.capacity * 2 * env.num_players * env.num_features * 4 < 10**9  # its transitions
    assert given.capacity == 10**6 and given.episodes < deep.DREAM.large["episodes"]


def test_features_are_the_history_of_openspiels_observations(caplog):
    simulator = deep.simulator("hanabi(players=3)", history_length=3)
    assert "observations and own actions at the last 3 decisions" in caplog.text
    state, theirs, frames = simulator.start(1), simulator.spiel.new_initial_state(), []
    while len(frames) < 5:
        action = 0 if state.player == CHANCE else theirs.legal_actions()[-1]
        if state.player != CHANCE:
            taken = np.eye(simulator.num_actions)[action] * (theirs.current_player() == 1)
            frames.insert(0, [1, *theirs.observation_tensor(1), *taken * 0])
            expected = np.ravel(frames)[: simulator.num_features]
            seen = simulator.observe(state, torch.tensor([1]))[0].numpy()
            assert (np.pad(expected, (0, len(seen) - len(expected))) == seen).all()
            frames[0][-len(taken) :] = taken
        theirs.apply_action(theirs.legal_actions()[0] if state.player == CHANCE else action)
        state = simulator.step(state, torch.tensor([action]))
    assert state.player != TERMINAL


@pytest.mark.parametrize("spec", [HANABI, OSHI_ZUMO])
def test_those_features_neither_leak_nor_forget(spec):
    assert torchcfr.check_simulator(deep.simulator(spec, max_histories=5)).complete


@pytest.mark.parametrize("game", ["kuhn", Kuhn(), Kuhn(3, 4)], ids=["ours", "own", "three"])
def test_a_seat_earns_its_exact_value_against_a_fixed_opponent(game):
    size, opponent = 4000, torchcfr.solve(game, "cfr", 3, engine="torch")
    env = deep.BatchedEnvironment(game, size, opponent=opponent, seat=1)
    step, payoffs, counted = env.reset(), 0, torch.zeros(size, dtype=torch.bool)
    torch.manual_seed(0)
    while not counted.all():  # each one's first episode
        assert (step.players == 1).all()
        step = env.step(step.legal.float().multinomial(1)[:, 0])
        payoffs, counted = payoffs + step.payoffs[:, 1] * ~counted, counted | step.done
    exact = deep.match(game, None, opponent).seats[1]
    assert abs(exact - deep.match(game, None).seats[1]) > 0.05
    assert payoffs.mean().item() == pytest.approx(exact, abs=4 * payoffs.std().item() / size**0.5)


def test_features_may_come_in_an_array_that_is_reused():
    def fresh(player, infoset):
        return [player, *str(infoset).ljust(12).encode()[:12]]

    def reused(player, infoset):
        shared[:] = fresh(player, infoset)
        return shared

    shared, game = np.zeros(13, np.float32), torchcfr.python_game(kuhn)
    listed = [open_environment(game, True, None, features=f).bridge for f in (fresh, reused)]
    assert torch.equal(listed[0].features, listed[1].features)
    assert torchcfr.check_simulator(RulesSimulator(kuhn, reused)).infosets == 12
