"""Dense sequence-form linear programs, which know locks only as a user states them."""

import numpy as np
import torch
from scipy.optimize import linprog


def matrix_of(game):
    return game.payoff.utility(0, torch.eye(game.payoff.shape[1], dtype=torch.float64)).T.numpy()


class Polytope:
    """{x ≥ 0 : E x = e, F x ≥ 0} of one player in a game without locks."""

    def __init__(self, game, player, tremble=0.0):
        self.game, self.player, self.treeplex = game, player, game.treeplexes[player]
        self.unit, self.parents = np.eye(self.treeplex.num_sequences), self.treeplex.find_parents()
        spans = list(self.treeplex.infoset_sequences())
        self.rows = [self.unit[0]]
        self.rows += [self.unit[s].sum(0) - self.unit[p] for s, p in zip(spans, self.parents, strict=True)]
        self.floors = {
            s: self.unit[s] - tremble * self.unit[parent]
            for span, parent in zip(spans, self.parents, strict=True)
            for s in span
        }

    def ends(self, name, action):
        """The sequence of an action, and the one before it."""
        (infoset,) = self.game.find_infoset(name, self.player)[1]
        number = self.game.labels[self.player].actions(infoset).index(action)
        return self.treeplex.sequences_of(infoset)[number], self.parents[infoset]

    def frequency(self, weights, action, share):
        """`weights` is {infoset: weight}."""
        ends = [(*self.ends(name, action), weight) for name, weight in weights.items()]
        self.rows.append(sum(w * (self.unit[s] - share * self.unit[p]) for s, p, w in ends))

    def lock(self, name, row):
        for action, share in row.items():
            self.frequency({name: 1}, action, share)
            del self.floors[self.ends(name, action)[0]]

    def system(self):
        return np.array(self.rows), np.eye(len(self.rows))[0], np.array([*self.floors.values()])

    def best(self, utility):
        rows, totals, floors = self.system()
        return -linprog(-utility, -floors, 0 * floors[:, 0], rows, totals).fun

    def violation(self, x):
        rows, totals, floors = self.system()
        return max(abs(rows @ x - totals).max(), -(floors @ x).min())


def value_of(matrix, first, second):
    """max over x, q and r ≥ 0 of q₀, where Eᵀ q + Fᵀ r ≤ Aᵀ x in the second player's E and F."""
    (e, totals, f), (rows, _, floors) = first.system(), second.system()
    n, q, r = len(matrix), len(rows), len(floors)
    upper = np.block([[-matrix.T, rows.T, floors.T], [-f, np.zeros((len(f), q + r))]])
    equal = np.c_[e, np.zeros((len(e), q + r))]
    bounds = [(0, None)] * n + [(None, None)] * q + [(0, None)] * r
    return -linprog(-np.eye(n + q + r)[n], upper, 0 * upper[:, 0], equal, totals, bounds).fun
