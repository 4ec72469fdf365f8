"""A user's OpenSpiel games in Python, which need not be what they declare."""

import gc

import pyspiel
import pytest
from open_spiel.python.games import iterated_prisoners_dilemma as dilemma

import torchcfr
from torchcfr.games.openspiel import listing, walk

KINDS = pyspiel.GameType
KIND = KINDS(
    short_name="coin_then_ladder",
    long_name="A coin, and then moves until one stops",
    dynamics=KINDS.Dynamics.SEQUENTIAL,
    chance_mode=KINDS.ChanceMode.EXPLICIT_STOCHASTIC,
    information=KINDS.Information.IMPERFECT_INFORMATION,
    utility=KINDS.Utility.ZERO_SUM,
    reward_model=KINDS.RewardModel.TERMINAL,
    max_num_players=2,
    min_num_players=2,
    provides_information_state_string=True,
    provides_information_state_tensor=False,
    provides_observation_string=False,
    provides_observation_tensor=False,
)


class Rules:
    coin, actions, length, payoffs = (0.5, 0.5), (0, 1), 3, (1.0, -1.0)


class Ladder(pyspiel.Game):
    def __init__(self, parameters=None):
        super().__init__(KIND, pyspiel.GameInfo(2, 2, 2, -9.0, 9.0, 0.0, 10**9), {})

    def new_initial_state(self):
        return Rung(self)

    def make_py_observer(self, *_):
        return Observer()


class Observer:
    tensor, dict = None, {}

    def set_from(self, state, player):
        pass

    def string_from(self, state, player):
        return str(state.move_number())


class Rung(pyspiel.State):
    stopped = False

    def current_player(self):
        return -4 if self.is_terminal() else self.move_number() % 2 if self.move_number() else -1

    def is_terminal(self):
        return self.stopped or self.move_number() >= Rules.length

    def chance_outcomes(self):
        return list(enumerate(Rules.coin))

    def _legal_actions(self, player):
        return list(Rules.actions)

    def _apply_action(self, action):
        self.stopped = self.move_number() > 0 and action == 0

    def _action_to_string(self, player, action):
        return str(action)

    def returns(self):
        return list(Rules.payoffs)


pyspiel.register_game(KIND, Ladder)


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ({"coin": (0.5, 0.4)}, "no probability distribution"),
        ({"coin": (1.5, -0.5)}, "no probability distribution"),
        ({"payoffs": (1.0, 1.0)}, "do not sum to 0"),
        ({"payoffs": (float("nan"), 0.0)}, "not finite"),
        ({"actions": ()}, "no legal action"),
        ({"length": 10**9, "actions": (1,)}, "plays are too long"),
        ({"length": 10**9}, "plays are too long"),
    ],
)
def test_faults_are_refused(rules, cause, monkeypatch):
    monkeypatch.setattr(walk, "MAX_PYTHON_DEPTH", 500)
    for name, value in rules.items():
        monkeypatch.setattr(Rules, name, value)
    with pytest.raises(torchcfr.InputError, match=cause):
        torchcfr.load_game(Ladder())


class Staked(Ladder):
    """Its string lacks its parameter, and its states hold it."""

    def __init__(self, stake):
        super().__init__()
        self.stake = stake

    def new_initial_state(self):
        return StakedRung(self)


class StakedRung(Rung):
    def __init__(self, game):
        super().__init__(game)
        self.game = game

    def returns(self):
        return [self.game.stake, -self.game.stake]


def test_a_game_object_with_a_required_parameter():
    solution = torchcfr.solve(game := Staked(3.0), iterations=1, engine="torch")
    assert solution.value.item() == pytest.approx(3)
    assert solution.to_openspiel().game is game


def test_an_edit_shows_through_a_native_wrapper(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHCFR_CACHE", str(tmp_path))
    monkeypatch.setattr(listing, "CACHE_AFTER_SECONDS", 0)
    for stake in (1.0, 2.0):
        monkeypatch.setattr(Rules, "payoffs", (stake, -stake))
        solution = torchcfr.solve("misere(game=coin_then_ladder())", iterations=1, engine="torch")
        assert solution.value.item() == pytest.approx(-stake)


def test_a_simultaneous_game_in_python_with_observations_or_without(monkeypatch):
    parameters = {"max_game_length": 2, "termination_probability": 0.25}
    with pytest.raises(torchcfr.InputError, match=r"prisoners_dilemma.* has neither"):
        torchcfr.load_game(dilemma.IteratedPrisonersDilemmaGame(parameters))
    arguments = "dilemma", "", KINDS.Dynamics.SIMULTANEOUS, KIND.chance_mode, KIND.information
    arguments += KINDS.Utility.GENERAL_SUM, KINDS.RewardModel.REWARDS, 2, 2, False, False, True
    monkeypatch.setattr(dilemma, "_GAME_TYPE", KINDS(*arguments, False, parameters))
    game = torchcfr.load_game(dilemma.IteratedPrisonersDilemmaGame(parameters))
    gc.collect()
    values = torchcfr.score(game, torchcfr.uniform_policy(game).to_openspiel()).values
    assert values.tolist() == pytest.approx([(5 + 0 + 10 + 1) / 4 * 1.75] * 2)
