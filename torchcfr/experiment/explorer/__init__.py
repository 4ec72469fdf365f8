"""`torchcfr explore`: the report's page, with a server that reads any decision on demand."""

import sys
import webbrowser
import zlib
from argparse import ArgumentParser
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from torchcfr._util.text import check_file
from torchcfr.errors import InputError
from torchcfr.experiment.explorer.server import Server, token_of
from torchcfr.experiment.explorer.site import Site

PORTS = range(20_000, 30_000)  # below those that systems hand out

PARSER = ArgumentParser(
    prog="torchcfr explore",
    description="Read a solved game in a browser. The page is served to this machine alone, "
    "and only to those who have its address.",
)
PARSER.add_argument("path", help="the folder of a run or a sweep, or a saved solution (.npz)")
PARSER.add_argument("--port", type=int, help="by default, the same for a path each time")
PARSER.add_argument("--open", action="store_true", help="open the page in your browser")
PARSER.add_argument(
    "--import", dest="code", metavar="FILE.py", help="the file that defines your own kind of game"
)


def explore(arguments: Sequence[str]) -> int:
    """Serve until interrupted, and return the exit status."""
    args = PARSER.parse_args(arguments)
    if args.code:
        check_file(file := Path(args.code).expanduser().absolute())
        if file.suffix != ".py":
            raise InputError(f"{args.code} is no Python file. Give the .py with your game's class.")
        sys.path.insert(0, str(file.parent))
        import_module(file.stem)
    with listen(Path(args.path).expanduser(), args.port) as server, TemporaryDirectory() as private:
        print(f"Reading {args.path} ...", flush=True)
        server.site.prepare()
        print(f"Open {server.url} in a browser. Ctrl-C stops the explorer.", flush=True)
        if args.open:
            # Other users can read a browser's arguments, so a private file passes the token on.
            page = Path(private, "open.html")
            page.write_text(f'<meta http-equiv="refresh" content="0;url={server.url}">', "ascii")
            webbrowser.open(page.as_uri())
        with suppress(KeyboardInterrupt):
            server.serve_forever()
    return 0


def listen(path: Path, port: int | None) -> Server:
    """A server for `path`. Without a `port`, it has its last address, unless that is taken."""
    site, token = Site(path), token_of(path)
    if port is None:
        with suppress(InputError):
            return Server(site, PORTS[zlib.crc32(bytes(path.resolve())) % len(PORTS)], token)
    return Server(site, port or 0, token)
