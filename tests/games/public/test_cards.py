"""Games of cards other than hold'em, against the same games with a matrix at each terminal."""

from itertools import combinations
from math import comb

import numpy as np
import pytest
import torch

import torchcfr
from tests.support.public import card_game, card_ranges, random_policy, strengths
from torchcfr import Chance, Decision
from torchcfr.games.public.deck import Deck
from torchcfr.games.public.ranked import RootedPayoff

GAMES = {
    "one card": (Deck("JQK", "hs", 1), [1]),
    "four streets": (Deck("QK", "dhs", 1), [1, 1, 1]),
    "a flop": (Deck("JQK", "dhs", 2), [3]),
    "two cards, and then one": (Deck("TJQK", "hs", 2), [2, 1]),
}
games = pytest.mark.parametrize(("deck", "deals"), GAMES.values(), ids=GAMES)


def with_matrices(deck, deals):
    hands = np.arange(len(deck.hands))

    def free(cards):
        return torch.tensor([not set(hand) & set(cards) for hand in deck.hands.tolist()]).double()

    def rules(history):
        dealt = [step for step in history if isinstance(step, tuple)]
        board, stake = sum(dealt, ()), 1.0 + history.count("call")
        if not history or isinstance(history[-1], tuple):
            return Decision(0, str(history), ["check", "bet"])
        if history[-1] == "bet":
            return Decision(1, str(history), ["fold", "call"])
        if history[-1] == "fold":
            return stake
        if len(dealt) == len(deals):
            ranks = torch.from_numpy(strengths(deck, hands, np.array([board]))[0])
            return stake * (ranks[:, None] - ranks).sign()
        count, left = deals[len(dealt)], sorted({*range(deck.size)} - {*board})
        ways = comb(len(left) - 2 * deck.hand_size, count)
        return Chance({c: free(c).outer(free(c)) / ways for c in combinations(left, count)})

    first, second = card_ranges(deck)
    deal = first.outer(second) * torch.stack([*map(free, deck.hands.tolist())])
    return torchcfr.public_game(rules, (hands.tolist(),) * 2, deal)


@games
def test_the_scores_are_those_of_the_game_with_matrices(deck, deals):
    both = card_game(deck, deals), with_matrices(deck, deals)
    mine, theirs = (torchcfr.score(game, torchcfr.uniform_policy(game)) for game in both)
    assert both[0].has_symmetry
    assert mine.value.item() == pytest.approx(theirs.value.item(), abs=1e-12)
    assert mine.exploitability.item() == pytest.approx(theirs.exploitability.item(), abs=1e-12)


@games
def test_a_stored_sequence_stands_for_those_that_are_symmetric_to_it(deck, deals):
    game = card_game(deck, deals)
    full, sources = game.without_symmetry(), [*map(game.representatives, (0, 1))]
    for player, own in enumerate(sources):
        assert np.array_equal(np.bincount(own), game.multiplicities(player))
    policy = random_policy(game)
    wide = torchcfr.Policy(full, tuple(map(torch.Tensor.__getitem__, policy.strategies, sources)))
    expected = torchcfr.exploitability(full, wide).item()
    assert torchcfr.exploitability(game, policy).item() == pytest.approx(expected, abs=1e-12)


@games
@pytest.mark.parametrize("rakes", [(0, 0), (0.1, 0.3)])
def test_the_boards_traversal_takes_the_steps_of_torch(deck, deals, rakes):
    game = card_game(deck, deals, rakes=rakes)
    assert game.zero_sum == (rakes == (0, 0))
    eager, fused = (torchcfr.solve(game, "dcfr", 1, engine=name) for name in ("torch", "fused"))
    torch.testing.assert_close(fused.state.regret[0], eager.state.regret[0], rtol=0, atol=1e-12)
    fused = torchcfr.solve(game, "dcfr", 20, engine="fused")
    expected = torchcfr.exploitability(game, fused.policy).item()
    assert fused.exploitability.item() == pytest.approx(expected, abs=1e-12)


@games
@pytest.mark.parametrize("rooted", [False, True])
def test_the_kernel_is_the_product(deck, deals, rooted):
    payoff = card_game(deck, deals, symmetry=False, rakes=(0.1, 0.3)).payoff
    payoff = payoff.map(lambda weights: weights * torch.rand(2, len(weights)))
    if rooted:
        payoff = RootedPayoff.of(payoff, torch.tensor([0.5], dtype=torch.float64))
    reaches = [torch.rand(2, size, dtype=torch.float64) for size in payoff.shape]
    for player, reach in enumerate(reaches):
        payoff.utility_into(player, reaches, out := torch.empty_like(reach))
        torch.testing.assert_close(out, payoff.utility(player, reaches), rtol=0, atol=1e-12)


@games
def test_an_infoset_is_found_by_its_name(deck, deals):
    game = card_game(deck, deals)
    for labels, treeplex in zip(game.labels, game.treeplexes, strict=True):
        for infoset in range(0, treeplex.num_infosets, 7):
            assert labels.find(labels.name(infoset)) == [infoset]


@games
def test_the_subgames_are_those_of_the_game_with_matrices(deck, deals):
    game, twin = card_game(deck, deals), with_matrices(deck, deals)
    states = game.public_states()
    assert len(states) == len(twin.public_states()) == len({state.history for state in states})
    for state in states[len(states) // 2], states[-1]:
        read = game.place().read_cards
        line = [s if s in ("check", "bet", "call") else str(tuple(read(s))) for s in state.history]
        parts = [
            own.subgame(at, torchcfr.uniform_policy(own))
            for own, at in ((game, state), (twin, tuple(line)))
        ]
        mine, theirs = (torchcfr.exploitability(p, torchcfr.uniform_policy(p)) for p in parts)
        assert mine.item() == pytest.approx(theirs.item(), abs=1e-12)


def test_the_flops_of_a_full_deck_are_1755():
    deck = Deck("23456789TJQKA", "cdhs", 2)
    hands, ranges = [np.arange(1326)], [torch.ones(1326)]
    _, flops = deck.deal([], [3], deck.symmetries([], ranges, hands))
    assert len(flops.cards) == 1755
    assert flops.chances.sum() * comb(48, 3) == pytest.approx(comb(52, 3))
