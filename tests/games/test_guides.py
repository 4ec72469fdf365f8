"""The pages of any game, against the exported table and against OpenSpiel's own histories."""

import json
from collections import defaultdict

import pyspiel
import pytest
import torch

import torchcfr
from tests.support.kinds import one_bet, random_deal
from torchcfr import InputError, Solution, solve
from torchcfr.core.policy import Policy
from torchcfr.core.tables import infosets
from torchcfr.games.guides import infosets as guides

HEX = "dark_hex(num_rows=2,num_cols=2,gameversion=adh)"
GAMES = {
    "leduc": lambda: torchcfr.load_game("leduc"),
    "matrix": lambda: torchcfr.load_game("nfg3"),
    "tied": lambda: torchcfr.load_game("goofspiel4"),
    "three players": lambda: torchcfr.load_game("kuhn_poker(players=3)"),
    "general sum": lambda: torchcfr.matrix_game([[3, 0], [5, 1]], [[3, 5], [0, 1]]),
    "locked, float32": lambda: (
        torchcfr.load_game("kuhn").lock({"1": {"Pass": 0.25, "Bet": 0.75}}).to(dtype="float32")
    ),
    "trembling": lambda: torchcfr.load_game("kuhn").tremble(0.3),
    "public": lambda: torchcfr.load_game("liars_dice(dice_sides=2)", max_histories=1),
    "operator": lambda: one_bet(random_deal(0)),
    "phantom": lambda: torchcfr.load_game(HEX, max_histories=1),
}


def random_policy(game):
    generator = torch.manual_seed(0)
    weights = (torch.rand(t.num_sequences, generator=generator) for t in game.treeplexes)
    strategies = zip(game.treeplexes, weights, strict=True)
    return Policy(game, tuple(t.normalize(t.tie(w.to(game.dtype))) for t, w in strategies))


@pytest.mark.parametrize("name", GAMES)
def test_links_lead_to_every_infoset_with_the_figures_of_its_table(name):
    policy = random_policy(GAMES[name]())
    guide = policy.game.guide(policy)
    table = {(row.player, row.name): row for row in infosets(policy)}
    pages = json.loads(json.dumps(dict(guide.pages()), allow_nan=False))
    walked = [(place, None) for places in pages[""]["first"] for place in places]
    for place, origin in walked:  # it grows on the way
        page = pages[place]
        row = table[page["player"], page["name"]]
        assert (page["actions"], page.get("from")) == (row.actions, origin)
        assert page["shares"] == pytest.approx(row.probabilities, rel=1e-5)
        assert page["reach"] == pytest.approx(row.reach, rel=1e-5)
        assert page["values"] == pytest.approx(row.values, abs=1e-4)
        walked += [(each, [place, k]) for k, places in enumerate(page["next"]) for each in places]
    assert len(dict(walked)) == len(pages) - 1 == guide.decisions
    assert len(guide.search("")) == len(table)
    for player, infoset in list(table)[::50]:
        assert pages[guide.search(infoset, player)[0]]["name"] == infoset


@pytest.mark.parametrize("spec", ["leduc_poker", HEX])
def test_the_next_infosets_are_openspiels(spec):
    expected = defaultdict(set)

    def visit(state, last):
        for action in state.legal_actions():
            ahead, player = dict(last), state.current_player()
            if player >= 0:
                expected[player, last.get(player)].add(name := state.information_state_string())
                ahead[player] = name, state.action_to_string(action)
            visit(state.child(action), ahead)

    visit(pyspiel.load_game(spec).new_initial_state(), {})
    game = torchcfr.load_game(spec, **({"max_histories": 1} if spec == HEX else {}))
    pages = dict(game.guide(torchcfr.uniform_policy(game)).pages())
    for player, places in enumerate(pages.pop("")["first"]):
        assert {pages[place]["name"] for place in places} == expected[player, None]
    for page in pages.values():
        for action, places in zip(page["actions"], page["next"], strict=True):
            names = {pages[place]["name"] for place in places}
            assert names == expected[page["player"], (page["name"], action)]


@pytest.mark.parametrize(
    ("spec", "name", "title"),
    [
        ("kuhn", "2pb", "K (2) · pass bet"),
        ("kuhn_poker(players=3)", "3bp", "A (3) · bet pass"),
        (
            "leduc",
            "Private: 1] & Public: 4][Round1: 2 1][Round2: 2]",
            "J (1) · raise call · board K (4) · raise",
        ),
        ("leduc_poker(suit_isomorphism=True)", "Private: 2] & Round1: 1]", "K (2) · call"),
    ],
)
def test_cards_have_their_ranks(load, spec, name, title):
    guide = load(spec).guide(torchcfr.uniform_policy(load(spec)))
    assert [guide.page(place)["title"] for place in guide.search(name)] == [title]


def test_a_value_of_nearly_nothing_is_0_unless_all_are_small():
    for scale, values in ((1, [0, 0]), (1e-9, [-2.4e-10, 0])):
        game = torchcfr.matrix_game([[-2.4e-10, -2.4e-10], [scale, -scale]])
        assert game.guide(torchcfr.uniform_policy(game)).page("0.0")["values"] == values


def test_names_that_are_made_on_demand_are_not_all_made(monkeypatch):
    monkeypatch.setattr(guides, "MOST_NAMES", 3)
    policy = random_policy(GAMES["phantom"]())
    guide = policy.game.guide(policy)
    assert len(guide.search("")) == 3
    for row in infosets(policy):
        typed = row.name.replace("\n", " ").strip()
        page = guide.page(guide.search(typed, row.player)[0])
        assert page["name"] == row.name
        if page["title"] != "No try yet":
            assert row.name in [guide.page(place)["name"] for place in guide.search(page["title"])]


def test_probabilities_remain_where_values_cannot_be_had(tmp_path, monkeypatch):
    solution = solve(one_bet(random_deal(1)), iterations=5, engine="torch")
    solution.save(tmp_path / "saved.npz")
    saved = Solution.load(tmp_path / "saved.npz")
    for source, cause in ((saved, "cannot hold the code"), (solution, "over 3 sequences")):
        guide = source.game.guide(source)
        page = guide.page(guide.search("1:2")[0])
        assert cause in guide.facts()["note"] and "values" not in page
        assert page["shares"] == pytest.approx([*solution.strategy("1:2").values()], rel=1e-5)
        monkeypatch.setattr(guides, "MOST_SEQUENCES", 3)


def test_a_batch_is_refused():
    batch = solve(torchcfr.matrix_game(torch.ones(2, 2, 2)), iterations=1, engine="torch")
    with pytest.raises(InputError, match="batch"):
        batch.game.guide(batch).page("")
