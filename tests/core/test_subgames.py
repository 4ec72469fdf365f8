"""Public states and subgames, against walks over histories and against the whole game."""

import itertools
from collections import Counter

import numpy as np
import pyspiel
import pytest
import torch

import torchcfr
from tests.support.public import random_policy, random_public
from tests.support.twins import as_game, random_tree
from torchcfr import Chance, Decision, InputError
from torchcfr.core.policy import as_policy
from torchcfr.core.scoring import expected_value
from torchcfr.engines.fused.sparse import tiles
from torchcfr.games.public.dice import Dice, LiarsDice

LEDUC = torchcfr.load_game("leduc_poker")
KUHN = torchcfr.load_game("kuhn_poker")


def dice(sides=2):
    spec = f"liars_dice(dice_sides={sides})"
    return LiarsDice.build(Dice(1, sides, "reset-face"), "dice", spec)


def names(game):
    both = zip(game.labels, game.treeplexes, strict=True)
    return {(p, own.name(j)) for p, (own, t) in enumerate(both) for j in range(t.num_infosets)}


def within(sub, policy):
    return torchcfr.Policy(
        sub, tuple(s[..., own] for s, own in zip(policy.strategies, sub.cut.sources, strict=True))
    )


def walk(game, policy, roots):
    """By recursion over histories: the probability of the `roots`, and the payoff from them."""
    tree = game.current_tree()

    def visit(node, reach, inside):
        entering = node in roots
        inside, mass, move = inside or entering, reach * entering, tree.move[node]
        if move < 0:
            return np.array([0, reach * inside * tree.utility[node]])
        player = tree.player[move]
        shares = tree.probability[tree.edges(move)]
        if player >= 0:
            shares = policy.strategy(tree.move_names[move], player).values()
        first = tree.first_child[node]
        below = sum(visit(first + a, reach * p, inside) for a, p in enumerate(shares))
        return np.array([mass, 0]) + below

    return visit(0, 1.0, False)


def test_the_public_states_of_poker_are_the_betting_and_the_board():
    kuhn = [(state.history[2:], state.player) for state in KUHN.public_states()][2:]
    assert sorted(kuhn) == [((), 0), (("Bet",), 1), (("Pass",), 1), (("Pass", "Bet"), 0)]
    states = LEDUC.public_states()
    sizes = Counter((state.player == -1, *map(len, state.hands)) for state in states)
    deals = {(True, 1, 1): 1, (True, 6, 1): 1, (True, 6, 6): 5}
    assert sizes == deals | {(False, 6, 6): 6, (False, 5, 5): 5 * 6 * 6}
    for state in states[1:]:
        assert state in state.parent.children and states.find(state.history) == state


@pytest.mark.parametrize(
    "spec", ["liars_dice(dice_sides=3)", "goofspiel(num_cards=3,imp_info=True)", "tic"]
)
def test_the_number_of_public_states(spec):
    if spec == "tic":  # with perfect information, every history is one
        game = torchcfr.python_game(
            lambda h: sum(h) if len(h) == 4 else Decision(len(h) > 0, h, [0, 1])
        )
        assert len(game.public_states()) == 15
        return
    states = torchcfr.load_game(spec).public_states()
    # Each set of 6 bids. Or two turns for a prize, and for two prizes with a winner or a tied card.
    expected = 2**6 if "dice" in spec else 2 * (3 + 3 * 2 * (2 + 3))
    assert sum(state.player != -1 for state in states) == expected


@pytest.mark.parametrize("seed", range(12))
def test_a_subgame_of_a_random_tree_is_closed_and_pays_what_its_histories_do(seed):
    game = as_game(random_tree(seed, depth=4))
    states, policy, tree = game.public_states(), random_policy(game, seed), game.tree
    for state in states:
        sub, roots = game.subgame(state, policy), set(state.roots[0].tolist())
        mass, earned = walk(game, policy, roots)
        value = expected_value(sub, within(sub, policy).strategies)
        assert value.item() == pytest.approx(earned / mass, abs=1e-12)
        first, second = state.beliefs(policy)
        assert (first @ state.chance() @ second).item() == pytest.approx(mass)
        below = np.isin(np.arange(len(tree.move)), list(roots))
        for nodes in tree.generations[1:]:
            below[nodes] |= below[tree.parent[nodes]]
        assert not (set(tree.move[below]) & set(tree.move[~below])) - {-1}
        moves = [move for move in set(tree.move[below]) - {-1} if tree.player[move] >= 0]
        assert names(sub) == {(tree.player[move], tree.move_names[move]) for move in moves}


@pytest.mark.parametrize("seed", range(8))
def test_a_public_games_subgame_pays_what_its_listed_twins_histories_do(seed):
    public, listed = random_public(seed)
    policy = random_policy(public, seed)
    twin = as_policy(listed, policy)
    deals = list(listed.chance_probabilities()[()])
    for state in public.public_states():
        roots = {listed._terminals().node((deal, *state.history)) for deal in deals}
        mass, earned = walk(listed, twin, roots)
        sub = public.subgame(state.history, policy)
        value = expected_value(sub, within(sub, policy).strategies)
        assert value.item() == pytest.approx(earned / mass, abs=1e-12)


def test_liars_dice_has_the_subgames_of_its_listed_twin():
    public, listed = dice(), torchcfr.load_game("liars_dice(dice_sides=2)")
    policy, states = random_policy(public), public.public_states()
    assert len(states) == 16
    for state in states:
        name = " ".join(["2", *state.history])
        assert states.find((state.player, name)) == state
        subs = [game.subgame((state.player, name), policy) for game in (public, listed)]
        assert names(subs[0]) == names(subs[1])
        play = within(subs[0], policy)
        mine, theirs = (torchcfr.score(sub, play) for sub in subs)
        assert torch.allclose(mine.best, theirs.best) and torch.allclose(mine.value, theirs.value)


def sample(kind):
    game = {"tree": lambda: LEDUC, "dice": dice, "public": lambda: random_public(3)[0]}[kind]()
    states = game.public_states()
    return game, next(s for s in states[len(states) // 8 :] if s.children and s.player >= 0)


KINDS = pytest.mark.parametrize("kind", ["tree", "dice", "public"])


def some_beliefs(state, *batch):
    generator = torch.Generator().manual_seed(0)
    return [
        torch.rand(*batch, len(own), generator=generator, dtype=torch.float64)
        for own in state.hands
    ]


@KINDS
def test_a_cut_and_its_leaves_add_up_to_the_whole(kind):
    game, state = sample(kind)
    policy = random_policy(game)

    def value(cut):
        beliefs = cut.state.beliefs(policy)
        own = [s[source] for s, source in zip(policy.strategies, cut.sources, strict=True)]
        return cut.values(own, beliefs)[0] @ beliefs[0]

    leaves = state.children[::2]
    top = state.cut(leaves)
    assert torch.allclose(value(state.cut()), value(top) + sum(value(s.cut()) for s in leaves))
    for player, leaf in itertools.product((0, 1), leaves):
        own = policy.strategies[player][top.sources[player]]
        reach = top.spread(player, own, state.beliefs(policy)[player])
        assert torch.allclose(reach[top.last(player, leaf)], leaf.beliefs(policy)[player])


@pytest.mark.parametrize("make", [lambda: KUHN, dice])
def test_a_cut_without_a_terminal_pays_nothing(make):
    root = make().public_states()[0]
    payoff = root.cut(root.children).payoff
    reach, out = (torch.ones(size, dtype=torch.float64) for size in payoff.shape[::-1])
    payoff.utility_into(0, reach, out)
    assert not out.any() and not payoff.utility(0, reach).any()


@KINDS
@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_a_batch_of_beliefs_is_its_members(kind, engine):
    game, state = sample(kind)
    beliefs = some_beliefs(state, 2)
    sub = game.subgame(state, torchcfr.uniform_policy(game))
    batch = torchcfr.solve(sub.with_beliefs(beliefs), "pdcfr+", 5, engine=engine)
    alone = game.subgame(state, beliefs=[7 * own[1] for own in beliefs])
    solution = torchcfr.solve(alone, "pdcfr+", 5, engine="torch")
    assert torch.allclose(batch.value[1], solution.value)
    assert torch.allclose(batch.exploitability[1], solution.exploitability)
    assert torch.allclose(batch[1].game.beliefs[0], alone.beliefs[0])


@KINDS
def test_the_gradient_to_beliefs_matches_finite_differences(kind):
    game, state = sample(kind)
    first, second = some_beliefs(state)
    sub = game.subgame(state, beliefs=(first, second))

    def value(belief):
        return torchcfr.solve(sub.with_beliefs((belief, second)), "auto", target=1e-11).value

    (gradient,) = torch.autograd.grad(value(leaf := first.clone().requires_grad_()), leaf)
    step = 1e-5 * torch.linspace(-1, 1, len(first)).double()
    slope = (value(first + step) - value(first - step)) / 2
    assert abs(slope) > 1e-7 and gradient @ step == pytest.approx(slope.item(), rel=1e-3)


def test_a_hand_of_weight_zero_learns_to_play():
    sub = KUHN.subgame("1b", beliefs=([1, 1, 1], [0, 1, 0]))
    policy = torchcfr.solve(sub, iterations=50).policy
    assert policy["0b"]["Pass"] > 0.999 and policy["2b"]["Bet"] > 0.999


def test_a_subgame_keeps_the_batch_and_the_gradients_of_the_games_numbers():
    def value(shares):
        game = KUHN.replace(chance={(): shares / shares.sum(-1, keepdim=True)})
        sub = game.subgame("1b", beliefs=([1, 2, 3], [1, 1, 2]))
        return expected_value(sub, random_policy(sub).strategies)

    shares = torch.tensor([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]], dtype=torch.float64)
    assert torch.allclose(value(shares)[1], value(shares[1]))
    assert torch.autograd.gradcheck(value, shares.requires_grad_())


@KINDS
def test_a_subgames_subgame_is_the_whole_games(kind):
    game, state = sample(kind)
    policy = random_policy(game)
    sub = game.subgame(state, policy).to(dtype="float32")
    assert sub.public_states()[0].children == state.children
    for inner in sub.public_states()[-3:]:
        nested, direct = (
            sub.subgame(inner, within(sub, policy)),
            game.subgame(inner.history, policy),
        )
        mine, theirs = (torchcfr.score(own, within(direct, policy)) for own in (nested, direct))
        assert torch.allclose(mine.best.double(), theirs.best, atol=1e-5)
    with pytest.raises(InputError, match="does not follow"):
        sub.subgame((), within(sub, policy))
    with pytest.raises(InputError, match="no longer"):
        sub.with_payoff(sub.payoff.map(torch.neg)).public_states()


def test_the_values_of_hands_are_given_the_hand():
    sub = KUHN.subgame("1b", beliefs=([1, 0, 3], [1, 1, 0]))
    assert sub.state.hands == (["0 Bet", "1 Bet", "2 Bet"], ["0b", "1b", "2b"])
    calling = {name: {"Bet": 1} for name in ("0b", "1b", "2b")}
    first, second = sub.hand_values(calling)
    assert first.tolist() == pytest.approx([-2, 2, 2])
    assert second.tolist() == pytest.approx([-2, -1, 2])
    assert sub.hand_values(calling, best=True)[1].tolist() == pytest.approx([-1, -1, 2])


def test_a_subgame_keeps_locks_and_the_tremble_in_float32():
    game = KUHN.lock({"2b": {"Pass": 1}, "0": {"Bet": 1}}).tremble(0.1).to(dtype="float32")
    sub = game.subgame("1b", torchcfr.uniform_policy(game))
    assert sub.beliefs[0].tolist() == pytest.approx([0.5, 0.25, 0.25])
    policy = torchcfr.solve(sub, iterations=200, engine="torch").policy
    assert policy["2b"]["Pass"] == 1 and policy["0b"]["Pass"] == pytest.approx(0.9, abs=1e-3)


@KINDS
def test_a_subgame_exports_saves_and_resumes(kind, tmp_path):
    game, state = sample(kind)
    sub = game.subgame(state, beliefs=some_beliefs(state))
    solution = torchcfr.solve(sub, "cfr", 10, engine="torch")
    reaches = [t.reach(s) for t, s in zip(sub.treeplexes, solution.policy.strategies, strict=True)]
    first = sub.treeplexes[state.player].find_parents() == 0
    assert sub.counterfactual_reach(state.player, reaches)[first].sum() == pytest.approx(1)
    solution.policy.export(tmp_path / "policy.csv")
    solution.save(path := tmp_path / "solution.npz")
    resumed, whole = (torchcfr.solve(sub, "cfr", 20, engine="torch", start=s) for s in (path, None))
    assert torch.equal(resumed.exploitability, whole.exploitability)
    with pytest.raises(InputError):
        torchcfr.solve(game.subgame(state, torchcfr.uniform_policy(game)), "cfr", 20, start=path)


@pytest.mark.parametrize(
    ("at", "beliefs", "message"),
    [
        ("7b", ([1, 1, 1], [1, 1, 1]), "Unknown infoset"),
        (("Deal:0", "Deal:1", "Raise"), ([1, 1, 1], [1, 1, 1]), "Unknown action"),
        (("Deal:0", "Deal:1", "Bet", "Bet"), ([1, 1, 1], [1, 1, 1]), "is over"),
        ("1b", None, "needs the players' beliefs"),
        ("1b", [1, 1, 1], "Give a pair"),
        ("1b", ([1, 1], [1, 1, 1]), r"shape \[..., 3\]"),
        ("1b", ([1, 1, 1], [0, 0, 0]), "all zero"),
        ("1b", ([[1, 1, 1], [0, 0, 0]], [1, 1, 1]), "all zero"),
        ("1b", ([1, -1, 1], [1, 1, 1]), "negative"),
        ("1b", ([1, float("nan"), 1], [1, 1, 1]), "finite"),
        ("1b", ([1, 0, 0], [1, 0, 0]), "never meet"),
        ("1b", ([[1, 1, 1]] * 2, [[1, 1, 1]] * 3), "do not broadcast"),
    ],
)
def test_bad_input_is_refused(at, beliefs, message):
    with pytest.raises(InputError, match=message):
        KUHN.subgame(at, beliefs=beliefs)


def test_beliefs_in_the_place_of_a_policy_are_told_where_to_go():
    with pytest.raises(InputError, match="write beliefs="):
        KUHN.subgame("1b", (torch.ones(3), torch.ones(3)))


def general(history):
    return (1, history[0]) if history else Decision(0, "start", [0, 1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_game(random_tree(1, forgetful=True)), "imperfect recall"),
        (lambda: torchcfr.python_game(general), "general-sum"),
        (lambda: torchcfr.load_game(pyspiel.load_game("kuhn_poker(players=3)")), "3 players"),
        (lambda: torchcfr.matrix_game([[1, 0], [0, 1]]), "no public states"),
        (lambda: KUHN.with_payoff(KUHN.payoff.map(torch.neg)), "no longer that of its tree"),
        (lambda: KUHN.with_payoff(KUHN.payoff.map(torch.nn.Parameter)), "game.replace"),
    ],
)
def test_games_without_subgames_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make().public_states()


def test_an_infoset_whose_histories_differ_in_length():
    def rules(history):
        if not history:
            return Chance(["early", "late"])
        if history == ("late",):
            return Decision(1, "wait", ["go", "stop"])
        if history in (("early",), ("late", "go")):
            return Decision(0, "guess", ["left", "right"])
        return len(history) * (history[-1] == "left")

    game = torchcfr.python_game(rules)
    assert [state.player for state in game.public_states()] == [None, 0]
    sub = game.subgame("guess", {"wait": {"go": 0.5, "stop": 0.5}, "guess": {"left": 1}})
    assert torchcfr.score(sub, {"guess": {"left": 1}}).value == pytest.approx((2 + 3 / 2) / 1.5)


@pytest.mark.parametrize("tiny", [1e-38, 1e-60])
@pytest.mark.parametrize("early", [False, True])
def test_tiny_beliefs_in_float32(tiny, early, backend):
    kuhn = torchcfr.load_game("kuhn").to(dtype="float32" if early else None)
    subgame = kuhn.subgame("1b", beliefs=([1, 0, tiny], [1, 0, 0]))
    solution = torchcfr.solve(subgame, iterations=100, dtype="float32", **backend)
    assert solution.value.item() == pytest.approx(1, abs=1e-5)
    assert subgame.beliefs[0].tolist() == pytest.approx([1, 0, tiny])
    assert subgame.hand_values(solution)[0][2].item() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("first", [[3, 0, 1], [1e300, 1e300, 0], [1, 1e-30, 0], [1e308] * 3])
def test_plain_vectors_are_weighed_as_any_other_beliefs(first):
    subgame = KUHN.subgame("1b", torchcfr.uniform_policy(KUHN))
    beliefs = first, [2, 0, 0]
    vectors = [torch.tensor(own, dtype=torch.float64) for own in beliefs]
    found, expected = (subgame.with_beliefs(own).payoff.weights for own in (vectors, beliefs))
    torch.testing.assert_close(found, expected, rtol=1e-14, atol=0)
    for wrong, message in ((-1, "negative"), (torch.nan, "finite"), (0, "all zero")):
        vectors[1][0] = wrong
        with pytest.raises(InputError, match=message):
            subgame.with_beliefs(vectors)


@KINDS
def test_the_beliefs_of_a_player_who_has_not_acted_have_a_gradient_of_zero(kind):
    game, _ = sample(kind)
    strategies = [own.clone().requires_grad_() for own in random_policy(game).strategies]
    beliefs = game.public_states()[0].beliefs(strategies)
    gradients = torch.autograd.grad(sum(own.sum() for own in beliefs), strategies)
    assert not any(own.any() for own in gradients)


def test_new_beliefs_are_solved_on_the_tiles_of_the_first(monkeypatch):
    game = torchcfr.load_game("leduc")
    state, laid_out, lay_out = game.public_states()[0].children[0], [], tiles._lay_out
    monkeypatch.setattr(tiles, "_lay_out", lambda *given: laid_out.append(1) or lay_out(*given))
    subgame = state.subgame([torch.ones(len(hands)) for hands in state.hands])
    for seed in range(3):  # few distinct weights, so that other entries are equal each time
        generator = torch.manual_seed(seed)
        beliefs = [1.0 + torch.randint(2, [len(own)], generator=generator) for own in state.hands]
        moved = subgame.with_beliefs(beliefs)
        found = torchcfr.solve(moved, "dcfr", 50, engine="fused")
        assert found.exploitability.item() == pytest.approx(torchcfr.exploitability(moved, found))
        assert found.exploitability < 0.1
    assert len(laid_out) == 1


def test_a_subgame_that_is_cut_again_has_its_own_beliefs_and_gradients():
    payoffs = KUHN.terminal_payoffs().requires_grad_()
    game = KUHN.replace(payoffs=payoffs)
    with torch.no_grad():
        first, second = (game.subgame("1b", beliefs=([1, 1, k], [1, 1, 1])) for k in (1, 2))
    assert first.origin is second.origin and first.beliefs[0][2] < second.beliefs[0][2]
    tracked = game.subgame("1b", beliefs=([1, 1, 1], [1, 1, 1]))
    torchcfr.score(tracked, torchcfr.uniform_policy(tracked)).value.backward()
    assert payoffs.grad.sum().item() == pytest.approx(1)
