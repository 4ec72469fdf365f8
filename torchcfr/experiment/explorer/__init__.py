"""`torchcfr explore`: the report's page, with a server that reads any decision on demand."""

import webbrowser
from argparse import ArgumentParser
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from torchcfr.experiment.explorer.server import Server
from torchcfr.experiment.explorer.site import Site

PARSER = ArgumentParser(
    prog="torchcfr explore",
    description="Read a solved game in a browser. The page is served to this machine alone.",
)
PARSER.add_argument("path", help="the folder of a run or a sweep, or a saved solution (.npz)")
PARSER.add_argument("--port", type=int, default=0, help="by default, any that is free")
PARSER.add_argument("--open", action="store_true", help="open the page in your browser")


def explore(arguments: Sequence[str]) -> int:
    """Serve until interrupted, and return the exit status."""
    args = PARSER.parse_args(arguments)
    with Server(Site(Path(args.path).expanduser()), args.port) as server:
        print(f"Reading {args.path} ...", flush=True)
        server.site.prepare()
        print(f"Open {server.url} in a browser. Ctrl-C stops the explorer.", flush=True)
        if args.open:
            webbrowser.open(server.url)
        with suppress(KeyboardInterrupt):
            server.serve_forever()
    return 0
