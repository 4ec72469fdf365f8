"""A limit game whose betting outlasts the tensors that OpenSpiel sizes by the stacks."""

import pytest

from torchcfr import InputError, deep

LONG = """limit
numPlayers 2
numRounds 1
numSuits 1
numRanks 3
numHoleCards 1
numBoardCards 0
stack 9 9
blind 1 1
raiseSize 1
maxRaises 20
"""


def test_networks_are_refused_with_remedies_that_work(tmp_path):
    (path := tmp_path / "long.game").write_text(LONG)
    with pytest.raises(InputError, match="Lower its maxRaises"):
        deep.Bridge(path)
    with pytest.raises(InputError, match="outcome_mccfr"):
        deep.train(path, "ppo", 1, max_histories=5)
    assert deep.train(path, "outcome_mccfr", 1).iterations == 1
    path.write_text(LONG.replace("maxRaises 20", "maxRaises 2"))
    assert deep.Bridge(path).num_features > 0
