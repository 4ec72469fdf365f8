import csv
import io
import random
import re

import numpy as np
import pytest

import torchcfr
from tests.support.commands import command, result
from torchcfr import InputError

MATRIX = [[1.5, -2, 0], [0.25, 1000, -0.5]]
NAMED = ",L,M,R\nT,1.5,-2,0\nB,0.25,1000,-0.5\n"


@pytest.fixture
def read(tmp_path):
    def read(text, name="game.csv", encoding="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        game = torchcfr.load_game(str(tmp_path / name), **options)
        return game.terminal_payoffs().tolist(), *(side.actions(0) for side in game.labels)

    return read


@pytest.mark.parametrize(
    "text",
    [
        NAMED,
        "\ufeff" + NAMED.replace("\n", "\r\n"),
        NAMED.replace(",", "\t"),
        NAMED.replace(",", ";").replace(".", ","),
        NAMED.replace(",", " , "),
        "sep=|\n" + NAMED.replace(",", "|"),
        "move" + NAMED,
        NAMED[1:],
        f"```csv\n{NAMED}```\n",
        NAMED.replace("-2", "2-"),
        "My game; 2 by 3,,,\n,,,\n" + NAMED.replace("\n", ",,\n\n"),
        "A game, revised\n,Player 2\n" + NAMED,
        "Title\n,,L,M,R\n,T,1.5,-2,0\n,B,0.25,1000,-0.5",
        ",L,M,R\nT,1 1/2,(2),0/3\nB,1/4,1e3,−1/2",
        ',L,M,R\nT,"1,5",-2,0\nB,"0,25","1.000,00","-0,5"',
        ',L,M,R\nT,$1.50,-$2.00,+0\nB,25%,"1,000",-.5',
    ],
)
def test_every_way_to_save_a_named_matrix(read, text):
    assert read(text) == (MATRIX, ["T", "B"], ["L", "M", "R"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2\n3,4", ([[1, 2], [3, 4]], "01", "01")),
        ("1;(2,5)\n3;4", ([[1, -2.5], [3, 4]], "01", "01")),
        ("1,5;2,5\n3,5;4,5", ([[1.5, 2.5], [3.5, 4.5]], "01", "01")),
        ("1.0 2.0\n3.0  4.0", ([[1, 2], [3, 4]], "01", "01")),
        ("Title\n1,2\n3,4", ([[1, 2], [3, 4]], "01", "01")),
        ("L,R\n1,2\n3,4", ([[1, 2], [3, 4]], "01", "LR")),
        ("T,1,2\nB,3,4", ([[1, 2], [3, 4]], "TB", "01")),
        (",0,1\n0,1,2\n1,3,4", ([[1, 2], [3, 4]], "01", "01")),
        ("mine\\yours,5,9\n2,1,2\n7,3,4", ([[1, 2], [3, 4]], "27", "59")),
        (",5,R\nT,1,2\n7,3,4", ([[1, 2], [3, 4]], "T7", "5R")),
        (",5,9\n5,1,2\n9,3,4", ([[1, 2], [3, 4]], "59", "59")),
        ("row/column,5,2\n7,1,2", ([[1, 2]], "7", "52")),
        ("bet/fold,1,2\nB,3,4", ([[1, 2], [3, 4]], ["bet/fold", "B"], "01")),
        ("7", ([[7]], "0", "0")),
        ("1\n2", ([[1], [2]], "01", "0")),
        (",L\nT,1", ([[1]], "T", "L")),
    ],
)
def test_names_are_optional_and_may_be_numbers(read, text, expected):
    assert read(text) == (expected[0], list(expected[1]), list(expected[2]))


def test_excels_unicode_text(read):
    assert read("\tÄ\tÄ\nß\t1,5\t2", "GAME.TSV", "utf-16") == ([[1.5, 2]], ["ß"], ["Ä", "Ä #2"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no numbers"),
        (",L,R\nT,1,2\n,X,Y\nT,3,4", "line 3: A second table starts here"),
        ("a,b", "holds no numbers"),
        ('"1,-1","0, 0"\n"1,x","2,-2"', "line 2: '1,x' is no pair"),
        ("1,2,,3,4\n5,6,,7,8", "empty column.* payoffs='both'"),
        ("1,2\n\n3", "line 3: The row has 1 cell"),
        ("1,2,3\n4,,6", "line 2: An empty cell"),
        (",2\n3,4", "line 1: The first cell, '', is not"),
        (",-2,0\n0.25,1200,-0.5\n3,-1.75,4", "line 1: The first cell, '', is not"),
        (",L,R\nT,,\nB,1,2", "line 2: The row below the names on line 1 has no payoffs"),
        (",L,R\nT,-,-\nB,1,2", "line 2: '-' is not a number"),
        ("1x,2\n3,4", "line 1: The first cell, '1x', is not"),
        ("nan,nan\n3,4", "line 1: .*'nan'"),
        ("#N/A,1\n#N/A,4", "line 1: .*'#N/A'"),
        ("1,2\n3,2-Jan", "line 2: '2-Jan' is not a number"),
        ("1,2\n3,1/0", "line 2: '1/0' is not a finite"),
        ("1,2\n3,1e999999999", "line 2: .* not a finite"),
        ("1;2\n3;1.234", "line 2: '1.234' may .*'point' to read 1.234.*'comma' to read 1234"),
        ("1\t2\n3\t1,234", "line 2: '1,234' may have decimals or thousands"),
        ("1,5;2\n3;1.5", "line 2: '1.5' does not use the decimal mark ','"),
        ("02-Jan,03-Jan\n1,2", "line 1: .*'02-Jan'.* is not a number"),
        ("L,R\n02-Jan,1\nMar-04,2", "line 2: .*'02-Jan'.* is not a number"),
        ("L,R\n1,2,3", "line 1: This row of names has 2 cells"),
        (NAMED + "Total,1.75,998,-0.5", "line 4: The row 'Total' looks like a sum"),
        ("move,L,R\nT,,\nB,1,2", "line 2: The row below the names on line 1 has no payoffs"),
        ("move,L,R\nT,tbd,tbd\nB,1,2\nC,3,0", "line 2: The row below the names on line 1"),
        (",L,R,Note\nT,(3,3),(0,5),fair\nB,(5,0),(1,1),bad", "line 2: Column 4 .* 'fair'"),
        (",L,R\nT,(3,3),(0,5)\nB,(5,0),(1,1),Nash", "line 3: Column 4 .* 'Nash'"),
        (",L,Note,R\nT,3,fair,0\nB,5,,1", "line 2: Column 3 .* 'fair'"),
        (",L,R\nT,(3,3),(0,5)\nB,(5,0),(1,1)\nA note", "line 4: The row has 1 cell"),
    ],
)
def test_a_faulty_or_ambiguous_file_names_the_cause(read, text, cause):
    with pytest.raises(InputError, match=f"game.csv.*{cause}"):
        read(text)


def test_formulas_and_decimals_that_look_like_names_or_pairs_are_payoffs(read):
    assert read("L,R\n=1/4,2\n=-3,4") == ([[0.25, 2], [-3, 4]], ["0", "1"], ["L", "R"])
    assert read("+1,0;0,1\n0,1;1,0")[0] == [[1, 0.1], [0.1, 1]]
    assert read("1,5;0,1\n0,1;1,0", decimal="comma")[0] == [[1.5, 0.1], [0.1, 1]]


@pytest.mark.parametrize(
    ("text", "chosen", "other", "shape"),
    [
        ("Odd/Even,1,2\none,-2,3\ntwo,3,-4", "both", "rows", (2, 2)),
        ("Crop,2023,2024,2025\nwheat,3,1,2\nrye,1,4,2", "both", "rows", (2, 3)),
        ("crop,2023,2024\nwheat,3,1\nrye,1,4", "both", "rows", (2, 2)),
        ("Bid,0.5,1,1.5\nlow,3,1,2\nhigh,1,4,2", "both", "rows", (2, 3)),
        ("Stake,B1,B2\n1,3,-1\n2,-2,4", "both", "columns", (2, 2)),
        ("Price,10,15,25\nlow,3,1,2\nhigh,1,4,2", "rows", "both", (3, 3)),
        ("T,1,2\nM,3,0\nB,0,4", "rows", "both", (3, 2)),
        ("P1,P2,P3\n1,3,0\n2,0,4", "columns", "both", (2, 3)),
        ("0,1\n3,-1\n-2,4", "neither", "columns", (3, 2)),
        ("10,3,-1\n20,-2,4\n30,0,1", "neither", "rows", (3, 3)),
        ("0,1,2\n1,3,-1\n2,-2,4", "neither", "both", (3, 3)),
    ],
)
def test_two_readings_of_the_names_are_refused_and_settled(read, text, chosen, other, shape):
    with pytest.raises(InputError, match=f"{shape[0]} × {shape[1]}.*'{chosen}' or names='{other}'"):
        read(text)
    assert np.shape(read(text, names=chosen)[0]) == shape
    skip = {"both": (1, 1), "rows": (0, 1), "columns": (1, 0)}[other]
    cells = np.array([line.split(",") for line in text.splitlines()])[skip[0] :, skip[1] :]
    assert read(text, names=other)[0] == cells.astype(float).tolist()


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("Player A,B1,B2\n1,3,-1\n2,-2,4", ["1", "2"]),
        ("Unnamed: 0,0,1\n0,3,-1\n1,-2,4", ["0", "1"]),
        ("Bid,1,2\n1,3,-1\n2,-2,4", ["1", "2"]),
        ("P1,3,-1\nP2,-2,4", ["P1", "P2"]),
        ("T,3,-1\n\nB,-2,4", ["T", "B"]),
        (',"(2, 0)","(1, 1)"\n"(2, 0)",3,-1\n"(1, 1)",-2,4', ["(2, 0)", "(1, 1)"]),
    ],
)
def test_one_plausible_reading_is_taken(read, caplog, text, rows):
    assert read(text)[:2] == ([[3, -1], [-2, 4]], rows)
    assert not caplog.text


@pytest.mark.parametrize(
    "text",
    [
        ",L,R\nT,(3,-2),(-1,2)\nB,(-2,3),(1,0)",
        ',L,R\nT,"3,-2","-1,2"\nB,"-2,3","1,0"',
        ";L;R\nT;[3,0; -2];[-1; 2]\nB;[-2; 3];[1; 0]",
        "\tL\tR\nT\t3, −2\t-1, 2\nB\t-4/2, 3\t1.0, 0",
        "x L R\nT (3, -2) (-1, 2)\nB (-2, 3) (1, 0)",
        ",L,R\nT,3,-1\nB,-2,1\n\n,L,R\nT,-2,2\nB,3,0",
        ",L,R\nT,3,-1\n\nB,-2,1\n\n,l,r\nt,-2,2\nb,3,0",
        "Ann\n,L,R\nT,3,-1\nB,-2,1\nBo\n,R,L\nB,0,3\nT,2,-2",
        "Ann\n,L,R\nT,3,-1\nB,-2,1\n,,\nBo\n,T,B\nL,-2,3\nR,2,0",
        "Ann,,,,Bo\n,L,R,,,L,R\nT,3,-1,,T,-2,2\nB,-2,1,,B,3,0",
    ],
)
def test_both_players_payoffs_with_a_constant_sum(read, tmp_path, caplog, text):
    assert read(text) == ([[3, -1], [-2, 1]], ["T", "B"], ["L", "R"])
    game = torchcfr.load_game(tmp_path / "game.csv")
    assert game.constant_sum == 1
    assert torchcfr.solve(game, iterations=200, engine="torch").value.item() == pytest.approx(1 / 7)
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "first", "both"),
    [
        ("1,0;0,1\n0,1;1,0", [[1, 0.1], [0.1, 1]], [[1, 0], [0, 1]]),
        (";C;D\nC;3,3;0,5\nD;5,0;1,1", [[3.3, 0.5], [5, 1.1]], [[3, 0], [5, 1]]),
        ("3,-1\n0,1\n\n-3,1\n0,-1", [[3, -1], [0, 1], [-3, 1], [0, -1]], [[3, -1], [0, 1]]),
        ("1,100;0,0\n0,0;5,1", [[1.1, 0], [0, 5.1]], [[1, 0], [0, 5]]),
    ],
)
def test_two_readings_of_the_payoffs_are_refused_and_settled(read, text, first, both):
    with pytest.raises(InputError, match=r"(?=.*payoffs='first').*payoffs='both'"):
        read(text)
    assert read(text, payoffs="first")[0] == first
    found = np.array(read(text, payoffs="both")[0])
    assert np.atleast_3d(found)[..., 0].tolist() == both


@pytest.mark.parametrize(
    ("text", "numbers", "other"),
    [
        ("(2,0);1;0\n(1,1);0;3", [[-2, 1, 0], [-1.1, 0, 3]], [[1, 0], [0, 3]]),
        ("(2,0);(1,1)\n1;0\n0;3", [[-2, -1.1], [1, 0], [0, 3]], [[1, 0], [0, 3]]),
        ("X;L;R\n(2,0);1;0\n(1,1);0;3", [[-2, 1, 0], [-1.1, 0, 3]], [[1, 0], [0, 3]]),
        ("(2,0);(1,1)", [[-2, -1.1]], [[2, 1]]),
    ],
)
def test_brackets_that_may_be_a_minus_sign_are_refused_and_settled(read, text, numbers, other):
    with pytest.raises(InputError, match="may be a negative number") as caught:
        read(text)
    remedies = re.findall(r"(\w+)='(\w+)'", str(caught.value))
    assert [read(text, **{key: value})[0] for key, value in remedies] == [numbers, other]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (",a,b,Row min\nx,1,0,0\ny,0,2,0", "Row min"),
        (",a,b,Row min\nx,1,0,0\ny,0,2,0\nColumn max,1,2,", "Column max"),
        (",a,b\nx,1,0\ny,0,2\nAverage,0.5,1", "Average"),
        (",a,b\nx,1,0\ny,0,2\nz,0,0\nmean:,0.33,0.67", "mean:"),
        (",MIN,a,b\nx,0,1,0\ny,0,0,2", "MIN"),
        (",a,b,Min,Max\nx,1,0,0,1\ny,0,2,0,2", "Min"),
        (";a;b\nx;1;0\ny;0;2\nSumme;1;2", "Summe"),
        (",a,b,Probability\nx,1,0,2/3\ny,0,2,1/3", "Probability"),
        (",a,b\nx,(1,0),(0,1)\ny,(0,1),(2,0)\nMax,(1,1),(2,1)", "Max"),
    ],
)
def test_a_margin_is_no_action(read, text, name):
    with pytest.raises(InputError, match=f"{name!r} looks like a summary.* rename it"):
        read(text)


@pytest.mark.parametrize(
    "rows", ["Good,Bad,Average", "Min,Half,Max", "Total,Some,None", "a,b,Min bet"]
)
def test_an_action_may_have_the_name_of_a_statistic(read, rows):
    text = ",L,R\n{},1,0\n{},0,2\n{},4,-3".format(*rows.split(","))
    assert read(text)[:2] == ([[1, 0], [0, 2], [4, -3]], rows.split(","))


def test_the_decimal_mark_can_be_given(read):
    assert read("1;2\n3;1.234", decimal="point")[0][1] == [3, 1.234]
    assert read("1;2\n3;1.234", decimal="comma")[0][1] == [3, 1234]
    for options, cause in [
        ({"decimal": "dot"}, "Choose from: point, comma"),
        ({"payoffs": "pairs"}, "'pairs'. Choose from: first, both"),
        ({"names": "both"}, "no payoffs are left"),
        ({"payoffs": "both"}, "needs a pair"),
        ({"name": "game.nfg", "names": "rows"}, "are for .csv"),
    ]:
        with pytest.raises(InputError, match=cause):
            read("1,2", **options)


def test_the_budget_counts_histories(read):
    assert read(NAMED, max_histories=9)[0] == MATRIX
    for text in (NAMED, "1," * 20_000):
        with pytest.raises(InputError, match="raise max_histories"):
            read(text, max_histories=8)


def test_random_matrices_come_back(read):
    for seed in range(300):
        generator = random.Random(seed)
        height, width = generator.randint(2, 4), generator.randint(2, 4)
        matrix = [[generator.gauss(0, 1e3) for _ in range(width)] for _ in range(height)]
        delimiter, mark = generator.choice([",.", "\t.", ";,", ";.", "\t,"])
        table = [[repr(value).replace(".", mark) for value in row] for row in matrix]
        rows, columns = ([str(k) for k in range(count)] for count in (height, width))
        if generator.random() < 0.5:
            rows = [f'row; "{name}",\nx' for name in rows]
            table = [[name, *row] for name, row in zip(rows, table, strict=True)]
        if generator.random() < 0.5:
            columns = [f"=é, {name}" for name in columns]
            table.insert(0, [""] * (len(table[0]) - width) + columns)
        quoting = generator.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
        writer = csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting)
        writer.writerows([["A title"]] * generator.randint(0, 2) + table)
        assert read(text.getvalue()) == (matrix, rows, columns), text.getvalue()


def test_a_mutated_file_is_refused_in_one_line_or_keeps_most_payoffs(read):
    generator, loaded = random.Random(0), 0
    for _ in range(500):
        at, junk = generator.randrange(len(NAMED)), generator.choice([*',;\t"\n.-e/ 0x%', ""])
        try:
            matrix, _, _ = read(text := NAMED[:at] + junk + NAMED[at + 1 :])
        except InputError as error:
            assert "game.csv" in str(error)
            assert "\n" not in str(error)
        else:
            kept = {x for row in matrix for x in row} & {x for row in MATRIX for x in row}
            assert len(kept) >= 5, text
            loaded += 1
    assert 0 < loaded < 500


def test_the_command_settles_a_reading(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "g.csv").write_text("0,1\n3,-1\n-2,4")
    line = "game=file game.path=g.csv game.names=columns iterations=200 engine=torch outputs=[]"
    assert command(f"{line} hydra.run.dir=out") == 0
    assert result("out")["value"] == pytest.approx(1)
    assert command(f"{line} game.names=neither hydra.run.dir=out") != 0


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (",C,D\nC,(3,3),(0,5)\nD,(5,0),(1,1)", {}),
        (',C,D\nC,"3,3","0,5"\nD,"5,0","1,1"', {"payoffs": "both"}),
        (',C,D\nC,"3,3","0,5"\nD,"5,0","1,1"', {"decimal": "point"}),
        ("3,0\n5,1\n\n3,5\n0,1", {"payoffs": "both"}),
    ],
)
def test_the_prisoners_dilemma(tmp_path, text, options):
    (path := tmp_path / "game.csv").write_text(text)
    game = torchcfr.load_game(path, **options)
    assert torchcfr.score(game, torchcfr.uniform_policy(game)).gains.tolist() == [0.75, 0.75]
    solution = torchcfr.solve(game, iterations=100, engine="torch")
    assert solution.values.tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize(
    "text",
    [
        ',C,D,Min\nC,"(3,3)","(0,5)",0\nD,"(5,0)","(1,1)",1',
        ";C;D;Average\nC;(3,3);(0,5);1,5\nD;(5,0);(1,1);3",
        ",C,D\nC,(3,3),(0,5)\nD,(5,0),(1,1)\nMix,1,0",
        ",C,D\nC,(3,3),(0,5)\nD,(5,0),0",
        ";C;D;Max\nC;3,9;0,5;3\nD;5,0;1,1;5",
    ],
)
def test_single_numbers_do_not_turn_pairs_into_decimals(read, text):
    with pytest.raises(InputError, match="or a pair of payoffs"):
        read(text)
    assert abs(read(text, decimal="comma")[0][0][1]) == 0.5


def test_an_accountants_losses_are_read(read):
    assert read(";L;R\nT;(1,5);(2,5)\nB;(0,5);4,5")[0] == [[-1.5, -2.5], [-0.5, 4.5]]
    text = ',L,R\nT,"(1,200.50)","(2,000.00)"\nB,"(3,000.00)",4'
    assert read(text)[0] == [[-1200.5, -2000], [-3000, 4]]


def test_decimal_commas_that_are_no_pairs_are_read(read):
    assert read("0,58;0,95\n0,93;0,7")[0] == [[0.58, 0.95], [0.93, 0.7]]


def test_two_equal_tables_may_be_a_symmetric_game(read):
    table = ",C,D\nC,3,0\nD,5,1\n"
    with pytest.raises(InputError, match=r"payoffs='both'.* transpose the second"):
        read(table * 2)
    assert read(table * 2, payoffs="both")[0] == [[[3, 3], [0, 0]], [[5, 5], [1, 1]]]
    assert read(table + ",C,D\nC,3,5\nD,0,1")[0] == [[[3, 3], [0, 5]], [[5, 0], [1, 1]]]
