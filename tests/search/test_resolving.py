"""Re-solving, judged by exploitability in the whole game and by a linear program."""

import ast
import random

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchcfr
from tests.support.public import random_policy, random_public
from tests.support.twins import as_game, random_tree
from tests.test_docs import run_page
from torchcfr import InputError, resolve
from torchcfr.core.policy import as_policy
from torchcfr.search.gadgets import gadget
from torchcfr.search.resolving import opposing_values

KUHN, LEDUC = map(torchcfr.load_game, ("kuhn_poker", "leduc_poker"))
SAFE = pytest.mark.parametrize("method", ["resolve", "maxmargin"])


def blueprint_of(game, seed):
    """Mixed, with some actions never played, pure, with tiny shares, or nearly an equilibrium."""
    if seed % 5 == 4:
        return torchcfr.solve(game, "auto", target=1e-3).policy
    parts = []
    for treeplex, mixed in zip(game.treeplexes, random_policy(game, seed).strategies, strict=True):
        weights = [mixed, mixed * (mixed > 0.3), treeplex.greedy(mixed), mixed**40][seed % 5]
        parts.append(treeplex.normalize(weights))
    return torchcfr.Policy(game, tuple(parts))


def check_safety(game, seed, method, count=2, target=1e-7):
    """No best response gains, and nothing changes outside the subgame. Returns the total fall."""
    rng, blueprint, fall = random.Random(seed), blueprint_of(game, seed), 0
    before, states = torchcfr.score(game, blueprint).best, list(game.public_states())
    states.sort(key=lambda state: -len(state.children) * rng.random())
    for state in states[:count]:
        player = rng.choice([0, 1, None])
        better = resolve(game, blueprint, state, player, method, target=target)
        after = torchcfr.score(game, better).best
        assert (after <= before + 2 * target).all()
        fall += (before - after).sum().item()
        for p, sources in enumerate(state.cut().sources):
            changed = (better.strategies[p] != blueprint.strategies[p]).nonzero()[:, -1]
            assert set(changed.tolist()) <= set(sources.tolist() * (player in (p, None)))
    return fall


@SAFE
def test_a_safe_method_never_raises_exploitability_in_random_trees(method):
    falls = [check_safety(as_game(random_tree(seed)), seed, method, 3) for seed in range(20)]
    assert sum(fall > 1e-3 for fall in falls) >= 5  # so it does not pass by changing nothing


@SAFE
def test_nor_in_random_public_games(method):
    falls = [check_safety(random_public(seed)[0], seed, method) for seed in range(10)]
    assert sum(fall > 1e-3 for fall in falls) >= 4


@pytest.mark.slow
@SAFE
def test_nor_with_locks_and_trembles(method):
    falls = []
    for seed in range(6):
        game = as_game(random_tree(seed, depth=4))
        policy = random_policy(game, seed + 1)
        game = game.lock({name: policy[name] for name in list(policy)[1::4]})
        falls.append(check_safety(game.tremble(0.1 * (seed % 2)), seed, method, target=1e-5))
    assert max(falls[::2]) > 1e-3 and max(falls[1::2]) > 1e-3


@SAFE
def test_an_equilibrium_with_a_tremble_stays_one(method):
    """A gadget whose own decision trembled would trade one hand's margin for another's."""
    game = KUHN.tremble(0.2)
    blueprint = torchcfr.solve(game, "auto", target=1e-7, engine="torch")
    better = resolve(game, blueprint, "1p", method=method, target=1e-6)
    assert torchcfr.exploitability(game, better) < 2e-6


@SAFE
@pytest.mark.parametrize("cards", [False, True])
def test_kernels_keep_the_tremble_out_of_a_gadget_as_tensors_do(method, cards):
    river = "Td8c4h3sKd", 100, 150, "AA,T9s,76s", "KK,A4s", "50%", "a"
    game = (torchcfr.holdem(*river) if cards else KUHN).tremble(0.1)
    state, policy = game.public_states().find("check" if cards else "1p"), random_policy(game, 0)
    belief, cut = state.beliefs(policy)[1], state.cut()
    values = opposing_values(cut, 1, policy.strategies[1][cut.sources[1]], belief)
    made = gadget(cut, 1, belief, values * (1 + torch.arange(len(values)).sin() / 9), method)
    fused, eager = (torchcfr.solve(made, "hedge", 30, engine=name) for name in ("fused", "torch"))
    torch.testing.assert_close(fused.policy.strategies, eager.policy.strategies)
    floor = made.treeplexes[0].bounds(torch.float64)[0]
    assert floor[1] == 0 and floor[-1] == 0.1


def test_the_unsafe_method_loses_an_equilibrium_that_the_safe_ones_keep():
    blueprint = torchcfr.solve(KUHN, "auto", target=1e-12)
    found = {
        m: resolve(KUHN, blueprint, "1b", method=m) for m in ("unsafe", "resolve", "maxmargin")
    }
    errors = {method: torchcfr.exploitability(KUHN, policy) for method, policy in found.items()}
    assert errors["unsafe"] > 1e-2 and max(errors["resolve"], errors["maxmargin"]) < 1e-6


def test_the_unsafe_method_answers_the_blueprints_beliefs():
    better = resolve(KUHN, torchcfr.uniform_policy(KUHN), "1b", method="unsafe")
    calls = [better[name]["Bet"] for name in ("0b", "1b", "2b", "1p")]
    assert calls == pytest.approx([0, 1, 1, 0.5], abs=1e-5)


@pytest.mark.parametrize("belief", [[0.3, 0.2, 0.9], [0, 0, 1], [0, 0.5, 0.1]])
def test_the_largest_margin_is_a_linear_programs(belief):
    """Player 1 answers a bet in Kuhn poker. Holding only the king, it never meets the king."""
    belief, calls = np.array(belief), np.array([0.6, 0.5, 0.2])
    given = (1 - np.eye(3)) * belief  # [player 0's card, player 1's]
    given, cards = given[given.any(1)], np.arange(3)[given.any(1)]
    slopes = given / given.sum(1, keepdims=True) * (2 * np.sign(cards[:, None] - np.arange(3)) - 1)
    rows, bounds = np.c_[slopes, np.ones(len(slopes))], [(0, 1)] * 3 + [(None, None)]
    margin = -linprog([0, 0, 0, -1], rows, slopes @ calls, bounds=bounds).fun

    cut, belief = KUHN.public_states().find("1b").cut(), torch.tensor(belief)
    table = {f"{card}b": {"Bet": call, "Pass": 1 - call} for card, call in enumerate(calls)}
    strategy = KUHN.lock(table).treeplexes[1].uniform((), torch.float64)[cut.sources[1]]
    game = gadget(cut, 1, belief, opposing_values(cut, 1, strategy, belief), "maxmargin")
    value = torchcfr.solve(game, "auto", target=1e-9).value
    assert margin > 0.05 and -value == pytest.approx(margin)


@SAFE
def test_a_public_games_gadget_is_its_listed_twins(method):
    (public, listed), values = random_public(3), []
    deal = next(iter(listed.chance_probabilities()[()]))
    for game, history in (public, ()), (listed, (deal,)):
        policy = as_policy(game, random_policy(public))
        state = game.public_states().find(history)
        cut, belief = state.cut(), state.beliefs(policy)[0]
        bounds = opposing_values(cut, 0, policy.strategies[0][cut.sources[0]], belief)
        made = gadget(cut, 0, belief, bounds - 0.1, method)
        values += [
            torchcfr.solve(made, "auto", target=1e-7, engine=e).value for e in ("auto", "torch")
        ]
    assert torch.allclose(torch.stack(values), values[0], atol=1e-6) and abs(values[0]) > 1e-3


def test_all_of_leducs_second_round_in_float32():
    game = LEDUC.to(dtype="float32")
    policy = torchcfr.solve(LEDUC, iterations=30).policy
    errors = [torchcfr.exploitability(game, policy)]
    for state in [state for state in game.public_states() if state.player == -1][2:]:
        policy = resolve(game, policy, state, target=1e-5)
        errors.append(torchcfr.exploitability(game, policy))
    assert policy.game is game and policy.strategies[0].dtype == torch.float32
    assert (torch.stack(errors).diff() < 1e-5).all() and errors[-1] < errors[0] / 2


@SAFE
def test_a_batch_of_blueprints_of_which_one_never_gets_there(method):
    never = dict(random_policy(KUHN)) | {card: {"Pass": 1} for card in "012"}
    members = [random_policy(KUHN, 1), as_policy(KUHN, never)]
    batch = [torch.stack([m.strategies[p] for m in members]) for p in (0, 1)]
    better = resolve(KUHN, batch, "1b", method=method)
    gains = torchcfr.exploitability(KUHN, batch) - torchcfr.exploitability(KUHN, better)
    assert gains.shape == (2,) and (gains > -1e-6).all() and gains.max() > 1e-3


def test_a_subgame_that_a_player_never_plays_to(caplog):
    blueprint = dict(torchcfr.uniform_policy(KUHN)) | {card: {"Bet": 1} for card in "012"}
    better = resolve(KUHN, blueprint, "1p")
    assert "Player 0 never plays to" in caplog.text and better["2pb"] == blueprint["2pb"]
    with pytest.raises(InputError, match="all zero"):
        resolve(KUHN, blueprint, "1p", method="unsafe")


def test_within_a_subgame():
    sub = KUHN.subgame("1p", random_policy(KUHN))
    blueprint = torchcfr.uniform_policy(sub)
    errors = [torchcfr.exploitability(sub, p) for p in (blueprint, resolve(sub, blueprint, "1pb"))]
    assert errors[1] < errors[0] - 1e-2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": "9b"}, "Unknown infoset"),
        ({"method": "safe"}, "Unknown method"),
        ({"player": 2}, "player must be"),
        ({"algo": "cfr++"}, "Unknown"),
        ({"target": -1}, "target must be"),
        ({"policy": {"0": {"Bet": 1}}}, "no strategy"),
        ({"game": "kuhn_poker(players=3)"}, "3 players"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        resolve(**{"game": KUHN, "policy": torchcfr.uniform_policy(KUHN), "at": "1b"} | options)


@pytest.mark.slow
def test_the_docs_show_what_they_say(tmp_path, monkeypatch, capsys):
    run_page("search", tmp_path, monkeypatch)
    cfr, pdcfr, exact = map(ast.literal_eval, capsys.readouterr().out.splitlines()[-3:])
    for row in cfr, pdcfr:
        assert row["maxmargin"] < row["resolve"] < row["blueprint"]
    assert cfr["unsafe"] < cfr["blueprint"] and pdcfr["unsafe"] > pdcfr["blueprint"]
    assert max(exact["resolve"], exact["maxmargin"]) < 5e-6 < 1e-2 < exact["unsafe"]
