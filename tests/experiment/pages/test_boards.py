"""The page of one spot on many boards."""

from tests.support.commands import command
from tests.support.pages import PHONE


def test_boards_sort_and_link_to_their_line(reader, tmp_path):
    (spot := tmp_path / "spot.yaml").write_text(
        "name: <b>x</script>\npot: 10\nstack: 10\noop: AA,QJs\nip: KK,99\nbets: a"
    )
    boards = "--boards Qh7h4s9c2d,Ah7h4h4c2d --workers 1"
    settings = f"game.path={spot} node=check iterations=5 engine=torch points=2"
    assert command(f"boards {tmp_path / 'out'} {boards} {settings}") == 0
    reader.page.set_viewport_size(PHONE)
    reader.open((tmp_path / "out/boards.html").as_uri())
    reader.home = tmp_path.as_uri()
    assert reader.text("h1") == "<b>x</script> on 2 boards"
    assert reader.page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    for descending in (True, False):
        reader.click("#boards button:text-is('OOP EV')")
        evs = [float(text) for text in reader.texts("#boards td:nth-child(4)")]
        assert evs == sorted(set(evs), reverse=descending)
    reader.select("#texture", "paired")
    assert reader.texts("#boards a") == ["A♥7♥4♥4♣2♦"]
    reader.page.click("#boards a")
    assert reader.page.inner_text("#line [aria-current]") == "check"
