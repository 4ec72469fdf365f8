"""How long the explorer takes from a click to the drawn page, in Chromium, on random walks.

    python benchmarks/explorer.py [flop phantom_ttt] [--clicks 150]

A short solve will do, since reading a solution takes as long however good it is.
"""

import os
import random
import shutil
import statistics
import tempfile
import time
from argparse import ArgumentParser
from pathlib import Path
from threading import Thread
from typing import Any

from holdem import SPOTS
from playwright.sync_api import sync_playwright
from timing import table

from torchcfr import holdem, load_game, solve
from torchcfr.experiment.explorer.server import Server
from torchcfr.experiment.explorer.site import Site

# Follows one of the links that lead on, or goes back to the start. It gives the milliseconds
# until the next page has been painted.
CLICK = """async (choice) => {
  const view = document.querySelector(".view:not([hidden])");
  const ends = "[data-action=fold], [data-action^=allin]";
  const links = view.querySelectorAll(`a.next, #deck a, .actions a:not(${ends})`);
  const link = links[Math.floor(choice * links.length)] ?? view.querySelector(".line a");
  const start = performance.now();
  await new Promise((wake) => {
    addEventListener("hashchange", wake, { once: true });
    link.click();
  });
  do await new Promise(requestAnimationFrame);
  while (document.querySelector("[aria-busy]"));
  await new Promise(requestAnimationFrame);
  if (document.getElementById("left-out").textContent) throw new Error(location.hash);
  return performance.now() - start;
}"""


def measure(page: Any, name: str, clicks: int) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        game = holdem(*SPOTS[name]) if name in SPOTS else load_game(name)
        solve(game, iterations=3).save(path := Path(folder, "solution.npz"))
        del game
        start, site = time.perf_counter(), Site(path)
        site.prepare()
        opening = time.perf_counter() - start
    with Server(site) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        page.goto(server.url)
        page.wait_for_selector(".next, .actions a")
        choices = random.Random(0)
        times = [page.evaluate(CLICK, choices.random()) / 1000 for _ in range(clicks)]
        server.shutdown()
    decisions = site.answer("strategy", {})["decisions"]
    return [name, decisions, opening, statistics.median(times), max(times)]


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*", default=["flop-narrow", "phantom_ttt"])
    parser.add_argument("--clicks", type=int, default=150)
    args = parser.parse_args()
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium"), chromium_sandbox=os.geteuid() != 0
        )
        rows = (measure(browser.new_page(), name, args.clicks) for name in args.games)
        table(["Game", "Decisions", "Start, s", "Median click, s", "Slowest click, s"], rows)


if __name__ == "__main__":
    main()
