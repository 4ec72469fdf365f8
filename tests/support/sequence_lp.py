"""Whole sequence-form linear programs, which know locks only as a user states them."""

import numpy as np
import torch
from scipy import optimize, sparse

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def matrix_of(game):
    columns = game.payoff.utility(0, torch.eye(game.payoff.shape[1], dtype=torch.float64))
    return sparse.csr_array(columns.numpy().T)


def maximum(gains, floors, rows, totals, bounds=(0, None)):
    """Of gains · v, where floors v ≥ 0 and rows v = totals."""
    zeros = np.zeros(floors.shape[0])
    return -optimize.linprog(-gains, -floors, zeros, rows, totals, bounds, options=TIGHT).fun


class Polytope:
    """{x ≥ 0 : E x = e, F x ≥ 0} of one player in a game without locks. Rows are lists of terms."""

    def __init__(self, game, player, tremble=0.0):
        self.game, self.player, self.treeplex = game, player, game.treeplexes[player]
        self.parents, self.rows, self.floors = self.treeplex.find_parents(), [[(0, 1)]], {}
        for span, parent in zip(self.treeplex.infoset_sequences(), self.parents, strict=True):
            self.rows.append([(parent, -1), *((s, 1) for s in span)])
            self.floors |= {s: [(s, 1), (parent, -tremble)] for s in span}

    def ends(self, name, action):
        """The sequence of an action, and the one before it."""
        (infoset,) = self.game.find_infoset(name, self.player)[1]
        number = self.game.labels[self.player].actions(infoset).index(action)
        return self.treeplex.sequences_of(infoset)[number], self.parents[infoset]

    def frequency(self, weights, action, share):
        """`weights` is {infoset: weight}."""
        ends = [(*self.ends(name, action), weight) for name, weight in weights.items()]
        self.rows.append([term for s, p, w in ends for term in ((s, w), (p, -share * w))])

    def lock(self, name, row):
        for action, share in row.items():
            self.frequency({name: 1}, action, share)
            del self.floors[self.ends(name, action)[0]]

    def system(self):
        """F, E and e."""
        matrices = []
        for rows in (self.floors.values(), self.rows):
            terms = [(k, *term) for k, row in enumerate(rows) for term in row]
            *places, values = zip(*terms, strict=True)
            shape = len(rows), self.treeplex.num_sequences
            matrices.append(sparse.csr_array((values, places), shape, dtype=float))
        return *matrices, np.arange(len(self.rows)) == 0

    def best(self, utility):
        return maximum(utility, *self.system())

    def violation(self, x):
        floors, rows, totals = self.system()
        return max(abs(rows @ x - totals).max(), -(floors @ x).min())


def value_of(matrix, first, second):
    """max over x, q and r ≥ 0 of q₀, where Eᵀ q + Fᵀ r ≤ Aᵀ x in the second player's E and F."""
    (f, e, totals), (floors, rows, _) = first.system(), second.system()
    n, q, r = matrix.shape[0], rows.shape[0], floors.shape[0]
    lower = sparse.block_array([[matrix.T, -rows.T, -floors.T], [f, None, None]])
    equal = sparse.hstack([e, sparse.csr_array((e.shape[0], q + r))])
    bounds = [(0, None)] * n + [(None, None)] * q + [(0, None)] * r
    return maximum(1.0 * (np.arange(n + q + r) == n), lower, equal, totals, bounds)
