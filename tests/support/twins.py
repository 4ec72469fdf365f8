"""Slow, plain implementations that share no code with the package, and random games for them."""

import random

import numpy as np
from scipy.optimize import linprog

from torchcfr.core.tree import CHANCE, TreeBuilder
from torchcfr.games.trees.game import tree_game


def random_tree(seed, depth=5, forgetful=False):
    """Nested tuples: a payoff, (CHANCE, probabilities, children) or (player, infoset, children).

    Each move is seen by the other player or not, at random. A forgetful player does not recall
    which action it took.
    """
    rng, action_counts = random.Random(seed), {}

    def grow(level, views):
        if level == depth or (level > 1 and rng.random() < 0.15):
            return rng.gauss(0, 1)
        player = rng.choice([CHANCE, 0, 0, 1, 1])
        count = rng.choice([1, 2, 2, 3, 3, 4])
        if player != CHANCE:
            count = action_counts.setdefault((player, views[player]), count)
        seen = [rng.random() < 0.4 for _ in views]
        children = []
        for action in range(count):
            own = "." if forgetful else f"[{action}]"
            marks = [own if p == player else str(action) * seen[p] for p in (0, 1)]
            children.append(grow(level + 1, (views[0] + marks[0], views[1] + marks[1])))
        if player != CHANCE:
            return player, f"{player}:{views[player]}", children
        weights = [rng.random() for _ in children]
        return CHANCE, [weight / sum(weights) for weight in weights], children

    return grow(0, ("", ""))


def as_game(root):
    builder, moves, stack = TreeBuilder(), {}, [(0, root)]
    while stack:
        index, node = stack.pop()
        if not isinstance(node, tuple):
            builder.utility[index] = node
            continue
        player, label, children = node
        actions = [str(action) for action in range(len(children))]
        if player == CHANCE:
            move = builder.add_move(CHANCE, "", actions, probabilities=label)
        else:
            if label not in moves:
                moves[label] = builder.add_move(player, label, actions)
            move = moves[label]
        stack += zip(builder.expand(index, move), children, strict=True)
    return tree_game(builder.build(), "random")


def pdcfr_plus(root, iterations, alpha=2.3, gamma=5, alternating=True):
    """The paper's PDCFR+ by recursion over histories: infoset -> average strategy."""
    regret, strategy, average = {}, {}, {}

    def visit(node, me, own, others, last, instant, reach):
        if not isinstance(node, tuple):
            return node if me == 0 else -node
        player, label, children = node
        if player == CHANCE:
            shares = label
        else:
            shares = strategy.setdefault(label, np.full(len(children), 1 / len(children)))
        values = np.array(
            [
                visit(child, me, own * share, others, (*last, label, a), instant, reach)
                if player == me
                else visit(child, me, own, others * share, last, instant, reach)
                for a, (child, share) in enumerate(zip(children, shares, strict=True))
            ]
        )
        if player == me:
            instant[label] = instant.get(label, 0) + others * (values - values @ shares)
            reach[label, last] = own * shares
        return values @ shares

    for t in range(1, iterations + 1):
        for players in [(0,), (1,)] if alternating else [(0, 1)]:
            instant, reach = {}, {}
            for me in players:
                visit(root, me, 1.0, 1.0, (), instant, reach)
            for (label, _), played in reach.items():
                average[label] = average.get(label, 0) + t**gamma * played
            for label, r in instant.items():
                keep, keep_next = (s**alpha / (s**alpha + 1) for s in (t - 1, t))
                regret[label] = np.maximum(regret.get(label, 0) * keep + r, 0)
                weights = np.maximum(regret[label] * keep_next + r, 0)
                weights += weights.sum() == 0
                strategy[label] = weights / weights.sum()
    return {label: total / total.sum() for label, total in average.items()}


def lp_value(root):
    """The value of a game with perfect recall, from the sequence-form linear program."""
    sequences, infosets, payoffs = [{None: 0}, {None: 0}], [{}, {}], []

    def visit(node, last, chance):
        if not isinstance(node, tuple):
            payoffs.append((sequences[0][last[0]], sequences[1][last[1]], chance * node))
            return
        player, label, children = node
        for action, child in enumerate(children):
            if player == CHANCE:
                visit(child, last, chance * label[action])
                continue
            infosets[player][label] = last[player], len(children)
            sequences[player].setdefault((label, action), len(sequences[player]))
            visit(child, [(label, action) if p == player else last[p] for p in (0, 1)], chance)

    def constraints(player):
        matrix = np.zeros((1 + len(infosets[player]), len(sequences[player])))
        matrix[0, 0] = 1
        for row, (label, (parent, count)) in enumerate(infosets[player].items(), 1):
            matrix[row, sequences[player][parent]] = -1
            matrix[row, [sequences[player][label, action] for action in range(count)]] = 1
        return matrix

    visit(root, [None, None], 1.0)
    utility = np.zeros([len(table) for table in sequences])
    for row, column, payoff in payoffs:
        utility[row, column] += payoff
    e, f = constraints(0), constraints(1)
    # max q₀ such that Fᵀ q ≤ Uᵀ x and E x = (1, 0, ...)
    result = linprog(
        -np.eye(e.shape[1] + len(f))[e.shape[1]],
        A_ub=np.hstack([-utility.T, f.T]),
        b_ub=np.zeros(f.shape[1]),
        A_eq=np.hstack([e, np.zeros((len(e), len(f)))]),
        b_eq=np.eye(len(e))[0],
        bounds=[(0, None)] * e.shape[1] + [(None, None)] * len(f),
    )
    return -result.fun
