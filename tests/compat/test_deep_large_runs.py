"""These runs in saved/ were written once. Never write them again.

Those named "states" sampled OpenSpiel's states, and those named "rules" our own rules.
"""

from pathlib import Path

import pyspiel
import pytest

from torchcfr import InputError, deep

SAVED = Path(__file__).parent / "saved"
DICE = "liars_dice(dice_sides=2)"

# The game, a history, and the largest probability of the average policy after it.
RUNS = {
    "states_phantom_mccfr": ("phantom_ttt", [4], 0.4177288),
    "states_phantom_pdcfr+": ("phantom_ttt", [4], 0.1150811),
    "rules_phantom_mccfr": ("phantom_ttt", [4], 0.4177288),
    "rules_dice_mccfr": (DICE, [0, 1, 0], 0.7712547),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_on_a_game_that_is_not_listed_is_read_and_continued(name):
    spec, history, largest = RUNS[name]
    trainer = deep.Trainer(spec, start=SAVED / f"{name}.npz", max_histories=1)
    state = pyspiel.load_game(spec).new_initial_state()
    for action in history:
        state.apply_action(action)
    before = trainer.action_probabilities(state)
    assert max(before.values()) == pytest.approx(largest, abs=1e-6)
    trainer.step(2)
    assert trainer.iterations == 5
    assert trainer.action_probabilities(state) != pytest.approx(before)
    assert trainer.match(100).episodes == 100


def test_tables_from_the_rules_do_not_go_on_in_the_listed_game():
    with pytest.raises(InputError, match="max_histories that it began with"):
        deep.Trainer(DICE, start=SAVED / "rules_dice_mccfr.npz")
    with pytest.raises(InputError, match="another game"):
        deep.Trainer("phantom_ttt_abrupt", start=SAVED / "states_phantom_pdcfr+.npz")


@pytest.mark.parametrize("name", ["states_phantom_mccfr", "rules_phantom_mccfr"])
def test_an_old_table_is_saved_again_whole(tmp_path, name):
    """On OpenSpiel's states, some of its rows have moved to the new table by then, and some not."""
    first = deep.Trainer("phantom_ttt", start=SAVED / f"{name}.npz")
    first.step()
    first.save(tmp_path / "run.npz")
    second = deep.Trainer("phantom_ttt", start=tmp_path / "run.npz")
    first.step()
    second.step()
    assert first.match(2000) == second.match(2000)


@pytest.mark.parametrize(
    ("name", "history", "largest"),
    [
        ("table_kuhn3", [0, 1, 2], 0.8893655),
        pytest.param("table_wide_hex", [3], 0.9296853, marks=pytest.mark.slow),
    ],
)
def test_a_table_of_version_2_is_read_and_continued(name, history, largest):
    trainer = deep.Trainer(None, start=SAVED / f"{name}.npz")
    assert (trainer.algo.minimizer.alpha, trainer.algo.baseline) == (2, 0.1)
    state = pyspiel.load_game(trainer._env.identity).new_initial_state()
    for action in history:
        state.apply_action(action)
    before = trainer.action_probabilities(state)
    assert max(before.values()) == pytest.approx(largest, abs=1e-6)
    trainer.step(50)
    assert trainer.action_probabilities(state) != pytest.approx(before)
