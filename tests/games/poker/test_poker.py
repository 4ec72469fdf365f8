"""Pokers that are built without a list, against the listed games and OpenSpiel's own states."""

import random

import numpy as np
import pyspiel
import pytest
import torch

import torchcfr
from tests.support.public import random_policy
from torchcfr import InputError, Solution, deep, load_game, score, solve, uniform_policy
from torchcfr.deep.environments.opening import open_environment
from torchcfr.deep.environments.unlisted import OpenSpielEnvironment
from torchcfr.errors import TooLargeError
from torchcfr.games.load import load_listed
from torchcfr.games.poker.game import Poker
from torchcfr.games.poker.ranking import strengths
from torchcfr.games.poker.rules import Rules
from torchcfr.games.presets import THREE_CARD_PRESETS


def poker(**changes):
    rules = {"betting": "limit", "numRanks": 3, "numSuits": 2, "blind": "1 2", "raiseSize": "2 4"}
    rules |= {"maxRaises": "1 1", "firstPlayer": "1 2"} | changes
    return f"universal_poker({','.join(f'{key}={value}' for key, value in rules.items())})"


def no_limit(abstraction, stack):
    spec = poker(betting="nolimit", bettingAbstraction=abstraction, stack=stack, numRanks=2)
    return spec.replace("raiseSize=2 4,", "")


THREE_ROUNDS = {"numRounds": 3, "raiseSize": "2 2 4", "maxRaises": "1 0 1", "firstPlayer": "1 2 1"}
SMALL = {
    "blinds": poker(),
    "two cards each": poker(numHoleCards=2, maxRaises="0 1"),
    "a flop": poker(numRanks=2, numSuits=3, numBoardCards="0 2"),
    "a board at the start": poker(numBoardCards="1 0"),
    "no board": poker(numBoardCards="0 0", numSuits=1),
    "two deals": poker(numBoardCards="0 1 1", **THREE_ROUNDS),
    "half the pot": no_limit("fchpa", "14 9"),
    "every bet": no_limit("fullgame", "5 6"),
}
small = pytest.mark.parametrize("spec", SMALL.values(), ids=SMALL)
FIRST = "[Round 0][Player: 0][Pot: 4][Money: 2147483646 2147483645][Private: {}][Public: ]"
FIRST += "[Sequences: ]"


def built(spec=SMALL["blinds"]):
    game = load_game(spec, max_histories=1)
    assert type(game) is Poker
    return game


def figures(game, policy):
    scores = score(game, policy)
    return pytest.approx([scores.value.item(), *scores.best.tolist()], abs=1e-11)


@small
def test_random_policies_score_as_in_the_listed_game(spec):
    game, listed = built(spec), load_listed(spec, None)
    assert game.num_histories == listed.num_histories
    policy = random_policy(listed)
    if listed.treeplexes[0].ties is not None:
        both = zip(listed.treeplexes, policy.strategies, strict=True)
        policy = torchcfr.Policy(listed, tuple(t.normalize(t.tie(own)) for t, own in both))
    assert figures(game, policy.to_openspiel()) == figures(listed, policy).expected
    if not game.labels[0].recalls_more:
        policy = random_policy(game)
        assert figures(listed, policy) == figures(game, policy).expected
        assert figures(listed, policy.to_openspiel()) == figures(game, policy).expected


@small
def test_the_boards_traversal_takes_the_steps_of_torch(spec):
    game = built(spec)
    eager, fused = (solve(game, "dcfr", 1, engine=name) for name in ("torch", "fused"))
    torch.testing.assert_close(fused.state.regret[0], eager.state.regret[0], rtol=0, atol=1e-12)
    fused = solve(game, "dcfr", 200, engine="fused")
    assert fused.exploitability.item() < 0.01
    torch.testing.assert_close(score(game, fused.policy).gains, fused.gains, rtol=0, atol=1e-12)


def check_playouts(game, count):
    """Names, actions, tensors and payoffs along random hands of OpenSpiel's."""
    spiel, generator, rules = game.to_openspiel(), random.Random(0), game.rules
    for _ in range(count):
        state, place, cards = spiel.new_initial_state(), game.place(), []
        while not state.is_terminal():
            action = generator.choice(state.legal_actions())
            if state.is_chance_node():
                cards.append(action)
                new = cards[2 * place.deck.hand_size + len(place.cards) :]
                if new and len(new) == rules.deals[place.node.street]:
                    place = place.follow(place.deck.name(new))
            else:
                player, name = state.current_player(), state.information_state_string()
                labels = game.labels[player]
                assert labels.recalls_more or labels.name_at(state, name) == name
                (infoset,) = labels.find(labels.name_at(state, name))
                assert labels.action_ids(infoset) == state.legal_actions()
                ((_, stored),) = game.openspiel_states(player, one := slice(infoset, infoset + 1))
                assert labels.name_at(stored, stored.information_state_string()) == labels.name(
                    infoset
                )
                assert game.features(player, one)[0].tolist() == stored.information_state_tensor()
                place = place.follow([state.action_to_string(action)])
            state.apply_action(action)
        result, layout = (-1) ** place.node.player, game.payoff.layout
        if place.node.kind == "showdown":
            hands = place.deck.hand_number(np.reshape(cards[: 2 * place.deck.hand_size], (2, -1)))
            stored = place.deck.recolour(place.suits)[1][hands]
            first, second = layout.streets[-1].strengths[0][place.board, stored]
            result = np.sign(first - second)
        assert result * place.node.stake == state.returns()[0]


@small
def test_small_games_follow_openspiel(spec):
    check_playouts(built(spec), 15)


@pytest.mark.slow
def test_flop_holdem_follows_openspiel(monkeypatch):
    game = load_game("flop_holdem")
    assert game.payoff.layout.streets[1].sides[0].width == 1_286_792
    check_playouts(game, 300)
    with pytest.raises(InputError, match="too many to list"):
        score(game, {"AsKs": {"Call": 1}})
    monkeypatch.setattr("torchcfr._util.memory.available_on", lambda device: 3 * 10**10)
    with pytest.raises(TooLargeError, match="Lock a subgame"):
        game.lock({"AsKs": [1, 0, 0]})


@pytest.mark.parametrize(
    ("ranks", "suits", "board"),
    [(13, 4, 3), (13, 4, 5), (6, 4, 5), (13, 1, 5), (4, 4, 2), (13, 2, 7)],
)
def test_hands_rank_as_in_openspiel(ranks, suits, board):
    spec = poker(numRanks=ranks, numSuits=suits, numHoleCards=2, numBoardCards=f"{board} 0")
    spiel, generator = pyspiel.load_game(spec), random.Random(0)
    deck = Rules(spiel.get_parameters()).deck
    deals = np.array([generator.sample(range(deck.size), 4 + board) for _ in range(400)])
    table = strengths(deck, 5, np.arange(len(deck.hands)), deals[:, 4:])
    for cards, row in zip(deals.tolist(), table, strict=True):
        state = spiel.new_initial_state()
        for action in [*cards, 1, 1, 1, 1]:
            state.apply_action(action)
        first, second = row[deck.hand_number([cards[:2], cards[2:4]])]
        assert np.sign(first - second) == np.sign(state.returns()[0])


@pytest.mark.parametrize(
    ("name", "value", "exploitability"),
    [
        ("leduc5", -0.078125, 2.429070216),
        ("leduc13", -0.078125, 2.439253917),
        pytest.param("rhode_island", 1.781322338, 28.497727672, marks=pytest.mark.slow),
    ],
)
def test_uniform_play_scores_as_in_an_independent_program(name, value, exploitability):
    scores = score(game := built(name), uniform_policy(game))
    assert scores.value.item() == pytest.approx(value, abs=1e-9)
    assert scores.exploitability.item() == pytest.approx(exploitability, abs=1e-9)


def test_three_cards_rank_as_in_rhode_island():
    deck = Rules(pyspiel.load_game(THREE_CARD_PRESETS["rhode_island"]).get_parameters()).deck
    hands = ["AsKdJh", "2s2d3h", "2s3s5s", "As2d3h", "2s3d4h", "QsKdAh", "2s2d2h", "As2s3s"]
    cards = np.array([[deck.card_names.index(h[at : at + 2]) for at in (0, 2, 4)] for h in hands])
    assert (np.diff(strengths(deck, 3, cards[:, 0], cards[:, 1:]).diagonal()) > 0).all()


def test_a_game_is_listed_unless_it_is_large_or_a_list_would_forget_a_deal(tmp_path):
    assert load_game(SMALL["blinds"]).tree is not None
    assert type(load_game(SMALL["two deals"])) is Poker
    assert type(load_game(pyspiel.load_game(SMALL["blinds"]), max_histories=1)) is Poker
    with pytest.raises(InputError, match="action_probabilities"):
        uniform_policy(load_game(SMALL["two deals"])).to_openspiel()
    lines = "limit", "numPlayers 2", "numRounds 1", "blind 1 1", "raiseSize 4", "stack 3 9"
    lines += "numSuits 2", "numRanks 3", "numHoleCards 1", "numBoardCards 1"
    (path := tmp_path / "short.game").write_text("\n".join(lines))
    game, listed = built(path), load_game(path)
    assert game.name == listed.name == "short"
    assert figures(listed, policy := random_policy(game)) == figures(game, policy).expected


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        (poker(numHoleCards=3, numRanks=13), "more than two private cards"),
        (poker(numPlayers=3, numRanks=13, numSuits=4, blind="1 1 1"), "more than two players"),
        (no_limit("fullgame", "20000 20000"), "betting of over 100,000 nodes"),
        (
            poker(numRanks=13, numSuits=4, numHoleCards=2, numBoardCards="0 3 2", **THREE_ROUNDS),
            r"at least [\d,]{14} sequences",
        ),
        # Its state would fit, but dealing it takes 47 GB.
        (poker(numRanks=13, numSuits=4, numBoardCards="0 6", maxRaises="0 0"), "needs 4\\d.* GB"),
    ],
)
def test_what_cannot_be_built_is_refused_by_cause(spec, cause, monkeypatch):
    monkeypatch.setattr("torchcfr._util.memory.available_on", lambda device: 10**10)
    with pytest.raises(TooLargeError, match=cause):
        load_game(spec, max_histories=1000)


def test_a_policy_is_not_expanded_past_the_memory(monkeypatch):
    policy = uniform_policy(game := built())
    game.without_symmetry()  # its tables fit
    monkeypatch.setattr("torchcfr._util.memory.LEAST_CHECKED", 0)
    monkeypatch.setattr("torchcfr._util.memory.available_on", lambda device: 1000)
    with pytest.raises(TooLargeError, match="suits told apart"):
        policy.without_symmetry()


def test_a_sampled_match_refuses_a_policy_of_another_poker():
    with pytest.raises(InputError, match="infoset"):
        deep.match(built(), uniform_policy(built(poker(blind="1 3"))), episodes=10)


def test_a_bot_remembers_the_order_of_the_deals():
    policy, rows = random_policy(game := built(SMALL["two deals"])), []
    for first, second in (2, 4), (4, 2):
        state = game.to_openspiel().new_initial_state()
        for action in 0, 1, 1, 1, first, 1, 1, second:
            state.apply_action(action)
        line = "2c/call/call/{}/call/call/{}".format(
            *map(game.rules.deck.name, ([first], [second]))
        )
        rows.append(policy.action_probabilities(state))
        assert [*rows[-1].values()] == [*policy[line].values()]
    assert rows[0] != rows[1]


@pytest.mark.slow
def test_a_solve_in_16_bits_converges():
    assert solve(built(SMALL["two deals"]), "dcfr", 100, compress=True).exploitability < 0.01


def test_a_lock_holds_for_its_own_suit_alone():
    lock = {FIRST.format("4c"): {"player=0 move=Fold": 1}}
    game, listed = built().lock(lock), load_game(SMALL["blinds"]).lock(lock)
    assert figures(game, uniform_policy(game)) == figures(listed, uniform_policy(listed)).expected


def test_a_subgame_is_that_of_the_listed_game():
    game, listed = built(), load_game(SMALL["blinds"])
    policy = random_policy(game)
    name = game.labels[1].name(game.treeplexes[1].num_infosets - 1)
    part, twin = game.subgame(name, policy), listed.subgame(name, policy)
    assert type(part) is Poker and set(uniform_policy(part)) == set(uniform_policy(twin))
    assert figures(twin, play := random_policy(part)) == figures(part, play).expected
    assert game.subgame("bet/call/3d", policy).state.board == "3d"


def test_beliefs_carry_a_batch_and_gradients():
    game = built()
    policy = random_policy(game).without_symmetry()
    weights = torch.rand(2, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def value(first):
        return score(game.with_beliefs((first, torch.ones(6))), policy).value

    torch.testing.assert_close(value(weights), torch.stack([*map(value, weights)]))
    assert torch.autograd.gradcheck(value, weights[0].requires_grad_())
    batch = solve(game.with_beliefs((weights, torch.ones(6))), "dcfr", 200)
    assert batch.exploitability.shape == (2,) and batch.exploitability.max() < 0.01


@pytest.mark.parametrize("line", ["", "bet/call/3d"])
def test_a_saved_solve_continues(line, tmp_path):
    game = built()
    game = game.subgame(line, random_policy(game)) if line else game
    solve(game, "dcfr", 5).save(tmp_path / "saved.npz")
    saved, whole = Solution.load(tmp_path / "saved.npz"), solve(game, "dcfr", 9)
    for each in game, saved.game:
        assert solve(each, "dcfr", 9, start=saved).value == whole.value
    with pytest.raises(InputError, match="raiseSize was"):
        solve(built(poker(raiseSize="2 5")), "dcfr", 9, start=saved)


def test_hands_in_the_explorer_pay_what_the_policy_is_worth():
    policy = random_policy(game := built(SMALL["a flop"]))
    guide, generator, payoffs = game.guide(policy), random.Random(0), []
    assert guide.search("2c/bet/call/2d3h")
    assert all(page["title"] for place, page in guide.pages() if place)
    for seed in range(150):
        moves = []
        while "payoff" not in (page := guide.play(0, moves, seed)):
            shares = [*policy[page["sight"]["name"]].values()]
            moves += generator.choices(range(len(shares)), shares)
        state = game.to_openspiel().new_initial_state()
        for step in page["steps"]:
            if "chance" in step:
                actions = game.place().read_cards(step["chance"].split()[0])
            else:
                actions = [state.legal_actions()[step["action"]]]
            for action in actions:
                state.apply_action(action)
        payoffs.append(page["payoff"])
        assert page["payoff"] == state.returns()[0]
    assert len(set(payoffs)) > 4


def test_a_poker_that_cannot_be_built_is_sampled_on_openspiels_states():
    env = open_environment(poker(numHoleCards=3, numRanks=13), tensors=True, max_histories=100)
    assert type(env) is OpenSpielEnvironment


def test_a_sampled_match_follows_the_order_of_the_deals():
    game = built(SMALL["two deals"])
    strategies = []
    for labels, treeplex in zip(game.labels, game.treeplexes, strict=True):
        weights = torch.zeros(treeplex.num_sequences, dtype=torch.float64)
        for infoset, sequences in enumerate(treeplex.infoset_sequences()):
            board, actions = labels.locate(infoset)[2], labels.action_ids(infoset)
            rising = len(board) == 2 and board[0] // 2 < board[1] // 2
            weights[sequences[0 if rising else actions.index(1)]] = 1  # it folds, or else calls
        strategies.append(treeplex.normalize(weights))
    policy, other = torchcfr.Policy(game, tuple(strategies)), uniform_policy(game)
    exact = deep.match(game, policy, other)
    for source in game, SMALL["two deals"]:
        sampled = deep.match(source, policy, other, episodes=6000)
        assert abs(sampled.mean_payoff - exact.mean_payoff) < 3.5 * sampled.standard_error
    with pytest.raises(InputError, match="its own game"):
        score(load_listed(SMALL["two deals"], None), policy)


def test_a_sampling_run_on_several_deals_is_scored_and_read_in_the_built_game(tmp_path):
    game = built(spec := SMALL["two deals"])
    trainer = deep.train(spec, "outcome_mccfr", iterations=2)
    listed = trainer.policy.game
    trainer.policy.export(path := tmp_path / "listed.csv")
    for policy in trainer.policy, torchcfr.load_policy(spec, path):
        assert figures(game, policy) == figures(listed, trainer.policy).expected
    assert deep.match(spec, trainer) == pytest.approx(deep.match(listed, trainer))
