"""Locks of one action, of every card and of a range's frequency, against linear programs."""

import json
from collections import defaultdict

import numpy as np
import pytest
import torch

import torchcfr
from tests.support.sequence_lp import Polytope, matrix_of, value_of
from torchcfr import InputError
from torchcfr.core.constraints import is_separable
from torchcfr.core.scoring import reaches_of
from torchcfr.experiment.locks import read_locks
from torchcfr.solver.stepper import Stepper

FACING_A_BET = ("0b", "1b", "2b")
RANGES = {"AsAh": 1, "QsQh": 0.5, "7s6s": 0.8}, {"KsKh": 1, "JsJh": 0.7, "9d8d": 0.4}


def overall(**row):
    return {"overall": row}


def leduc_case(game, seed, frequencies, tremble=0.0):
    """Random locks of one action, and of frequencies over the hands at a public state."""
    generator, sides = np.random.default_rng(seed), [Polytope(game, p, tremble) for p in (0, 1)]
    locked = game.tremble(tremble)
    for player, side in enumerate(sides):
        states, locks = defaultdict(list), {}
        for name, row in torchcfr.uniform_policy(game).items(player):
            if len(row) == 3:
                states[name.partition("[Round")[2]].append(name)
        groups = [states[key] for key in generator.permutation(sorted(states))]
        for number, names in enumerate(groups[:12]):
            action = str(generator.choice(["Fold", "Call", "Raise"]))
            share = generator.uniform(0.3, 0.6)
            if number < frequencies:  # chance deals all hands equally often
                locks[tuple(names)] = {"overall": {action: share}}
                side.frequency(dict.fromkeys(names, 1), action, share)
            locks[names[0]] = {action: generator.uniform(0, 0.7)}
            side.lock(names[0], locks[names[0]])
        locked = locked.lock(locks, player)
    return locked, sides


def check(plain, locked, sides, solution, most):
    matrix = matrix_of(plain)
    x, y = (reach.cpu().numpy() for reach in reaches_of(solution.game, solution.policy.strategies))
    assert max(sides[0].violation(x), sides[1].violation(y)) < 1e-12
    value = x @ matrix @ y
    gains = [sides[0].best(matrix @ y) - value, sides[1].best(-x @ matrix) + value]
    for scores in (solution, torchcfr.score(locked, solution)):
        assert scores.value.item() == pytest.approx(value, abs=1e-10)
        assert scores.gains.tolist() == pytest.approx(gains, abs=1e-8)
    assert solution.exploitability <= most
    assert abs(value - value_of(matrix, *sides)) <= 2 * most + 1e-9
    response = torchcfr.best_response(locked, solution, 1)
    reach = reaches_of(locked, response.strategies)[1].numpy()
    assert sides[1].violation(reach) < 1e-8
    assert value - x @ matrix @ reach == pytest.approx(gains[1], abs=1e-8)


@pytest.mark.parametrize(("frequencies", "tremble"), [(0, 0), (4, 0), (4, 0.02)])
def test_leduc_agrees_with_a_linear_program(load, backend, frequencies, tremble):
    locked, sides = leduc_case(load("leduc"), 0, frequencies, tremble)
    check(load("leduc"), locked, sides, torchcfr.solve(locked, iterations=500, **backend), 5e-3)


@pytest.mark.parametrize("frequencies", [0, 4])
def test_auto_finishes_exactly(load, frequencies):
    locked, sides = leduc_case(load("leduc"), 1, frequencies)
    check(load("leduc"), locked, sides, torchcfr.solve(locked, "auto", target=1e-12), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["cfr+", "hedge", "domd", "xfp"])
def test_any_minimizer_keeps_to_the_free_actions(backend, algo):
    """The locked row is the best, and every payoff is negative."""
    plain = torchcfr.matrix_game([[-1, -1, -2], [-9, -3, -4], [-4, -8, -3], [-7, -7, -9]])
    sides = [Polytope(plain, 0), Polytope(plain, 1)]
    sides[0].lock("row", {"0": 0.25})
    sides[1].lock("column", {"2": 0.5})
    locked = plain.lock({"row": {0: 0.25}, "column": {2: 0.5}})
    check(plain, locked, sides, torchcfr.solve(locked, algo, 1000, **backend), 2e-2)


def turn_case(frequency):
    """A lock of each kind on every river card, and one more frequency on the turn."""
    plain = torchcfr.holdem("Ts3h2h5c", 100, 100, *RANGES, bets="50%", raises="a", symmetry=False)
    sides, river = [Polytope(plain, 0), Polytope(plain, 1)], "check/check/{}/bet 50"
    locks = {f"KK/{river.format('*')}": {"fold": 0.1}, "QQ": {"check": 1}}
    sides[0].lock("QsQh", {"check": 1, "bet 50": 0})
    for card in plain.place("check/check").next_cards:
        line = river.format(card)
        held = {f"{hand}/{line}": weight for hand, weight in RANGES[1].items() if card not in hand}
        if f"KsKh/{line}" in held:
            sides[1].lock(f"KsKh/{line}", {"fold": 0.1})
        if frequency:
            sides[1].frequency(held, "fold", 0.3)
    if frequency:
        locks |= {f"any/{river.format('*')}": overall(fold=0.3), "any": overall(bet=0.25)}
        sides[0].frequency(RANGES[0], "bet 50", 0.25)
    return plain, plain.lock(locks), sides


@pytest.mark.slow
@pytest.mark.parametrize("frequency", [False, True])
def test_holdem_agrees_with_a_linear_program_on_every_card(frequency):
    plain, locked, sides = turn_case(frequency)
    solution = torchcfr.solve(locked, "auto", 500)
    check(plain, locked, sides, solution, 0.02)
    node = solution.node("check/check/4d/bet 50")
    assert node.strategy("KK")["fold"] == pytest.approx(0.1)
    assert node.strategy("KK") == pytest.approx(solution.strategy("KsKh/check/check/4d/bet 50"))
    holdings = node.holdings()
    folds = holdings.reach @ holdings.strategy[:, 0] / holdings.reach.sum()
    assert (folds.item() == pytest.approx(0.3)) == frequency


@pytest.mark.parametrize("rare", [1, 1e-5, 1e-7])
@pytest.mark.parametrize(
    "line, row, tremble",
    [
        ("", {"check": 0}, 0),
        ("", {"check": 0.01}, 0.01),
        ("", {"check": 0.3, "bet 7": 0.7}, 0),
        ("check", {"check": 1}, 0),
        ("allin", {"fold": 0.3, "call": 0.7}, 0),
    ],
)
def test_frequencies_may_be_at_their_limits_or_follow_from_each_other(line, row, tremble, rare):
    ranges = f"JJ+,T9s:0.3,AhKh:{rare}", f"TT,QQ:0.4,AhQh:{rare},JsTs,AK:0.01"
    plain = torchcfr.holdem("Jh8h3c2dTc", 20, 70, *ranges, "33%,a", "2.5x").tremble(tremble)
    game = plain.lock({f"any/{line}".rstrip("/"): {"overall": row}})
    solution = torchcfr.solve(game, "dcfr", 30, engine="torch", dtype="float32")
    node = solution.node(line)
    played = node.holdings().average()["strategy_by_combos"]
    assert {action: played[action] for action in row} == pytest.approx(row, abs=1e-6)


def test_locks_of_different_actions_both_hold():
    spot = torchcfr.holdem("Ts3h2h5c9s", 100, 300, "AA,76s", "KK,QQ", bets="50%", raises="3x,a")
    first, second = {"any/bet 50": {"allin": 0.2}}, {"KK/bet 50": {"fold": 0.3}}

    def played(game, hands="KK"):
        solution = torchcfr.solve(game, iterations=5, engine="torch")
        shares = solution.node("bet 50").holdings().average(hands)["strategy_by_combos"]
        return pytest.approx([shares["fold"], shares["allin 300"]])

    for game in (
        spot.lock(first | second),
        spot.lock(second | first),
        spot.lock(first).lock(second),
    ):
        assert played(game) == [0.3, 0.2]
    assert played(spot.lock(first | {"KK/bet 50": {"fold": 1}})) == [1, 0]
    rows = {"any/bet 50": overall(fold=0.6), "random/bet 50": overall(allin=0.1)}
    assert played(spot.lock(rows), None) == [0.6, 0.1]
    assert played(spot.lock(rows).lock({"any/bet 50": overall(fold=0.5)}), None) == [0.5, 0.1]
    for row in (
        overall(),
        {"overall": 0.6},
        {"Overall": {"fold": 0.6}},
        overall(fold=0.6) | {"call": 0},
    ):
        with pytest.raises(InputError, match=r"names no action|is no frequency"):
            spot.lock({"any/bet 50": row})


def test_a_price_rises_as_far_as_it_must():
    """To fold less, the player must bring in a hand that is costly to play at all."""
    plain = torchcfr.load_game("kuhn")
    locks = {"0pb": {"Pass": 1}, "1pb": {"Pass": 1}, "0": {"Pass": 0.02}, "1": {"Bet": 1}}
    sides = [Polytope(plain, 0), Polytope(plain, 1)]
    for name, row in locks.items():
        sides[0].lock(name, row)
    sides[0].frequency({"0pb": 1, "1pb": 1, "2pb": 1}, "Pass", 0.025)
    calls = {f"{card}b": {"Bet": 1} for card in "012"}
    for name, row in calls.items():
        sides[1].lock(name, row)
    locked = plain.lock(locks | calls | {("0pb", "1pb", "2pb"): overall(Pass=0.025)})
    solution = torchcfr.solve(locked, iterations=3000)
    assert solution.state.memory["raises.0"] > 1
    check(plain, locked, sides, solution, 1e-5)
    resumed = torchcfr.solve(locked, iterations=3000, start=torchcfr.solve(locked, iterations=64))
    assert resumed.exploitability == solution.exploitability


@pytest.mark.parametrize("algo", ["auto", "apcfr+"])
def test_a_saved_run_continues_bit_for_bit(load, tmp_path, algo):
    locked, _ = leduc_case(load("leduc"), 2, 2)
    torchcfr.solve(locked, algo, 150).save(tmp_path / "run.npz")
    saved = torchcfr.Solution.load(tmp_path / "run.npz")
    whole = torchcfr.solve(locked, algo, 300)
    for game in (saved.game, locked):
        resumed = torchcfr.solve(game, algo, 300, start=saved)
        assert all(map(torch.equal, resumed.policy.strategies, whole.policy.strategies))
    assert json.loads(np.load(tmp_path / "run.npz")["header.json"])["version"] == 5


def test_a_saved_spot_has_its_frequency_and_no_other(tmp_path):
    spot = torchcfr.holdem("Ts3h2h5c9s", 100, 100, "AA,QQ,76s", "KK,JJ", bets="a")
    locked = spot.lock({"any/allin": overall(fold=0.6)})
    (solution := torchcfr.solve(locked, iterations=50, dtype="float32")).save(tmp_path / "a.npz")
    saved = torchcfr.Solution.load(tmp_path / "a.npz")
    assert torchcfr.score(saved.game, saved).exploitability.item() == pytest.approx(
        solution.exploitability.item(), abs=1e-4
    )
    for other in (spot.without_symmetry(), spot.lock({"any/allin": overall(fold=0.5)})):
        with pytest.raises(InputError, match="frequency at 'any/allin 100' differs"):
            torchcfr.solve(other, start=saved)
    assert is_separable(locked.lock({"any/allin": {"overall": None}}))
    for change in (lambda: locked.with_ranges(ip="KK"), lambda: locked.subgame("check", saved)):
        with pytest.raises(InputError, match="take it afterwards"):
            change()


def test_a_batch_of_payoffs_has_each_value_and_its_gradient(load):
    kuhn = load("kuhn").lock({FACING_A_BET: overall(Pass=0.7)})
    steps = torch.tensor([0, 1e-3, -1e-3], dtype=torch.float64, requires_grad=True)
    direction = torch.rand(30, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    game = kuhn.replace(payoffs=kuhn.terminal_payoffs() + (0.3 + steps[:, None]) * direction)
    solution = torchcfr.solve(game, "auto", target=1e-11)
    solution.value[0].backward()
    assert steps.grad[0].item() == pytest.approx(
        (solution.value[1] - solution.value[2]).item() / 2e-3, 1e-5
    )
    again = torchcfr.solve(game.detach(), iterations=2, start=torchcfr.uniform_policy(kuhn))
    folds = sum(again.policy.probabilities(name)[:, 0] for name in FACING_A_BET) / 3
    assert folds.tolist() == pytest.approx([0.7] * 3)


def test_three_players_and_every_reach_reading_method_meet_a_frequency(load):
    game = load("kuhn_poker(players=3)").lock({("0", "1", "2", "3"): overall(Bet=0.5)})
    for algo in ("pdcfr+", "mmd"):
        solution = torchcfr.solve(game, algo, 1000)
        assert sum(solution.strategy(name)["Bet"] for name in "0123") == pytest.approx(2)
        assert -1e-12 < solution.gains.min() <= solution.exploitability < 0.02


def test_a_quantal_response_shares_what_a_lock_leaves():
    payoffs = torch.tensor([[3.0, 0, 1], [0, 2, 1], [1, 1, 0]], dtype=torch.float64)

    def strategies(payoffs):
        game = torchcfr.matrix_game(payoffs).lock({"row": {0: 0.4}})
        return torchcfr.qre(game, 0.5).policy.strategies

    x, y = (own[1:] for own in strategies(payoffs))
    torch.testing.assert_close(x[1:], 0.6 * (payoffs @ y / 0.5)[1:].softmax(0))
    torch.testing.assert_close(y, (-x @ payoffs / 0.5).softmax(0))
    assert torch.autograd.gradcheck(strategies, payoffs.requires_grad_())


@pytest.mark.parametrize(
    ("locks", "message"),
    [
        ({"2b": {"Bet": 1}, FACING_A_BET: overall(Pass=0.8)}, "played 0% to 66.67% of the time"),
        ({FACING_A_BET: overall(Pass=0.8, Bet=0.3)}, "'Bet' cannot .* played 20% of the time"),
        ({"0pb": {"Pass": 1}, ("0pb",): overall(Pass=0.5)}, "played 100% of the time"),
        ({"0": {"Bet": 1}, ("0pb",): overall(Pass=0.5)}, "never comes there"),
        ({FACING_A_BET: overall(Pass=60)}, "from 0 to 1"),
        ({FACING_A_BET: overall(Fold=0.5)}, "Unknown action"),
        ({("0", "1b"): overall(Pass=0.5)}, "one player's"),
        ({(): overall(Pass=0.5)}, "one player's"),
    ],
)
def test_a_bad_frequency_is_refused_by_cause(load, locks, message):
    with pytest.raises(InputError, match=message):
        load("kuhn").lock(locks)


def test_what_cannot_hold_a_lock_refuses_it(load):
    kuhn = load("kuhn")
    locked = kuhn.lock({FACING_A_BET: overall(Pass=0.9)})
    deal = torch.full([3], 1 / 3, requires_grad=True)
    for attempt, message in [
        (lambda: locked.tremble(0.2), "played 20% to 80%"),
        (lambda: locked.lock({"0b": {"Bet": 1}}), "played 0% to 66.67%"),
        (lambda: locked.replace(chance={(): [0.5, 0.5, 0]}), "take it afterwards"),
        (lambda: locked.subgame("1b", torchcfr.uniform_policy(locked)), "take it afterwards"),
        (lambda: kuhn.replace(chance={(): deal}).lock({"0": overall(Bet=1)}), "gradient"),
        (lambda: torchcfr.solve(locked, grad="unroll"), "no gradient"),
        (lambda: Stepper(locked), "Use solve"),
        (lambda: torchcfr.qre(locked, 1), "frequency"),
        (
            lambda: torchcfr.matrix_game([[1]] * 3).lock({"row": {0: 0.9}}).tremble(0.1),
            "too little",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()


def test_the_command_reads_each_kind(tmp_path, load):
    (path := tmp_path / "locks.yaml").write_text(
        "0: {Bet: 1/4}\n[0b, 1b, 2b]: {overall: {Pass: 60%}}"
    )
    solution = torchcfr.solve(load("kuhn").lock(read_locks(path)), iterations=10)
    assert solution.strategy("0") == {"Pass": 0.75, "Bet": 0.25}
    assert sum(solution.strategy(name)["Pass"] for name in FACING_A_BET) == pytest.approx(1.8)
