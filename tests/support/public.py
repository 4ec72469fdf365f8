"""Random public games, each with the same game as a tree that lists every deal."""

import itertools
import random

import torch

import torchcfr
from torchcfr import Chance, Decision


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
