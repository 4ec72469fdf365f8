"""Random public games, each with the same game as a tree that lists every deal."""

import itertools
import random
from dataclasses import replace
from functools import partial

import numpy as np
import torch

import torchcfr
from torchcfr import Chance, Decision
from torchcfr.games.public.betting import BettingTree, PublicNode, lay_out
from torchcfr.games.public.card_game import CardGame


def random_rules(seed, hands, depth=4, scale=1.0):
    """Any player may move twice or never, and chance may depend on the hands."""

    def rules(history):
        rng = random.Random(f"{seed} {history}")

        def numbers(*shape):
            generator = torch.Generator().manual_seed(rng.randrange(2**31))
            return torch.rand(shape, generator=generator, dtype=torch.float64)

        if len(history) == depth or (history and rng.random() < 0.2):
            shape = rng.choice([(), (hands[0], 1), (1, hands[1]), hands, hands])
            return rng.choice([0.75, scale * (numbers(*shape) - 0.5), scale * numbers(*hands)])
        choices, kind = "abc"[: rng.choice([1, 2, 2, 3])], rng.choice([0, 0, 1, 1, "even", "any"])
        if kind == "any":
            shares = numbers(len(choices), *hands)
            return Chance(dict(zip(choices, shares / shares.sum(0), strict=True)))
        return Chance(choices) if kind == "even" else Decision(kind, "-".join(history), choices)

    return rules


def both_ways(rules, deal):
    """The public game and its listed twin, whose infosets have the same names."""
    hands = [f"x{k}" for k in range(deal.shape[-2])], [f"y{k}" for k in range(deal.shape[-1])]
    shares = deal / deal.sum((-2, -1), keepdim=True)

    def listed(history):
        if not history:
            pairs = itertools.product(*map(range, deal.shape[-2:]))
            return Chance({pair: shares[..., *pair] for pair in pairs})
        held, event = history[0], rules(history[1:])

        def given(value):
            return (torch.as_tensor(value, dtype=torch.float64) + 0 * deal.detach())[..., *held]

        if isinstance(event, Decision):
            name = f"{hands[event.player][held[event.player]]} {event.infoset}".strip()
            return Decision(event.player, name, event.actions)
        if isinstance(event, Chance) and isinstance(event.outcomes, dict):
            return Chance({outcome: given(share) for outcome, share in event.outcomes.items()})
        return event if isinstance(event, Chance) else given(event)

    return torchcfr.public_game(rules, hands, deal), torchcfr.python_game(listed)


def random_public(seed, hands=(3, 2), **options):
    deal = torch.rand(hands, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    deal[0, 0] = 0
    return both_ways(random_rules(seed, hands, **options), deal)


def random_policy(game, seed=0):
    generator = torch.Generator().manual_seed(seed)
    weights = [
        torch.rand(size, generator=generator, dtype=game.dtype) for size in game.payoff.shape
    ]
    both = zip(game.treeplexes, weights, strict=True)
    return torchcfr.Policy(game, tuple(plex.normalize(own**3) for plex, own in both))


def exported(policy, path):
    """The names and the numbers of its table."""
    policy.export(path)
    rows = [line.split(",") for line in path.read_text().splitlines()[1:]]
    return [row[:3] for row in rows], [float(cell or "inf") for row in rows for cell in row[3:]]


def strengths(deck, hands, boards):
    """[B, H] an order of the hands that goes by ranks, pairs and shared suits, and has ties."""
    ranks, suits = np.divmod(deck.hands[hands][None, :, :, None], len(deck.suits))
    public = np.divmod(boards[:, None, None, :], len(deck.suits))
    pairs, suited = (ranks == public[0]).sum((2, 3)), (suits == public[1]).sum((2, 3))
    return 20 * pairs + 7 * (suited > 1) + ranks.sum((2, 3))


def card_game(deck, deals, symmetry=True, rakes=(0, 0)):
    """On each street player 0 checks or bets a chip, and player 1 folds to a bet or calls it.

    The stake is a chip, and one more for each call. Each player pays a share of it, `rakes`.
    """

    def grow(node):
        closed = "deal" if node.street < len(deals) else "showdown"
        if node.kind == "deal":
            node.children = [PublicNode("decision", node.street + 1, 0, node)]
        elif node.kind == "decision":
            moves = [("check", closed), ("bet", "decision")], [("fold", "fold"), ("call", closed)]
            node.children = [
                PublicNode(kind, node.street, 1 - node.player, node, action)
                for action, kind in moves[node.player]
            ]
        return [node, *(below for child in node.children for below in grow(child))]

    def payoffs(folds, showdowns):
        won, stakes = (
            np.array([1.0 + n.betting.count("call") for n in ends]) for ends in (folds, showdowns)
        )
        return np.stack([won, -won]), np.stack([stakes] * 2), np.outer(rakes, 0 * stakes + 1)

    def build(name, root, line, board, hands, symmetries):
        found, streets = grow(root), range(root.street, len(deals) + 1)
        nodes = [[node for node in found if node.street == street] for street in streets]
        boards = deck.deal(board, deals[root.street :], symmetries)
        layout = lay_out(nodes, deck, boards, hands, partial(strengths, deck), payoffs)
        return Cards.of(name, BettingTree(nodes, layout, line), card_ranges(deck))

    class Cards(CardGame):
        def rebuilt(self, name, line, hands, stop=None):
            place = self.place(line)
            root = replace(place.node, parent=None, before=place.node.betting)
            return build(name, root, line, place.cards, hands, [deck.identity])

    hands = (np.arange(len(deck.hands)),) * 2
    symmetries = deck.symmetries([], card_ranges(deck), hands)[: None if symmetry else 1]
    return build("cards", PublicNode("decision", 0, 0), (), [], hands, symmetries)


def card_ranges(deck):
    ranks = torch.from_numpy(deck.hands // len(deck.suits)).double()
    return 1.3 + ranks.sum(1).sin(), 1.1 + ranks.amax(1).cos()
