"""Whether a game is large, whichever way it is sampled."""

import numpy as np

from torchcfr.core.tree import CHANCE
from torchcfr.deep.environments import TERMINAL, Environment

LARGE = 10**7  # histories. It is well above what is listed by default, since they are estimated
PLAYS = 200


def is_large(env: Environment) -> bool:
    """By Knuth's estimate: along a uniformly random play, the product of the numbers of branches
    is in expectation the number of histories at that depth."""
    generator = np.random.RandomState(0)  # its stream is the same in every version of NumPy
    nodes, products, histories = env.root.repeat(PLAYS), np.full(PLAYS, 1 / PLAYS), 1.0
    while histories <= LARGE:
        players = env.players(nodes)
        nodes, products, players = (a[players != TERMINAL] for a in (nodes, products, players))
        if not len(nodes):
            return False
        chance, actions = players == CHANCE, np.zeros(len(nodes), np.int64)
        for some in filter(np.any, (chance, ~chance)):
            if some is chance:
                outcomes, shares = env.lotteries(nodes[some])
            else:
                shares = env.observe(nodes[some])[1]
                outcomes = np.indices(shares.shape)[1]
            counts = (shares > 0).cumsum(1)
            drawn = (counts <= generator.rand(len(counts), 1) * counts[:, -1:]).sum(1)
            actions[some] = outcomes[np.arange(len(drawn)), drawn]
            products[some] *= counts[:, -1]
        nodes, histories = env.children(nodes, actions), histories + products.sum()
    return True
