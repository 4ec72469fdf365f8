"""A read-only HTTP server on the loopback address, which answers only its own page.

Every path begins with a secret token, since all users of a machine can reach that address.
"""

import hmac
import os
import re
import secrets
import traceback
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from socketserver import TCPServer
from threading import Lock
from typing import Any
from urllib.parse import parse_qs

from platformdirs import user_state_path

from torchcfr.errors import InputError
from torchcfr.experiment.explorer.site import Site
from torchcfr.experiment.report.page import to_json

LOOPBACK = "127.0.0.1"
# Another site can point a name of its own at this address, but cannot use these. The port is free,
# so that a tunnel may change it.
HOSTS = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?", re.IGNORECASE)
NO_TOKEN = (
    "This address is incomplete, or is that of another folder. Open the one that torchcfr explore "
    "printed."
)
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
KEY_BYTES = 32


class Server(ThreadingHTTPServer):
    def __init__(self, site: Site, port: int = 0, token: str | None = None) -> None:
        self.token = token or secrets.token_hex(16)
        self.site, self.lock = site, Lock()  # guides keep caches, so they answer one at a time
        try:
            super().__init__((LOOPBACK, port), Handler)
        except (OSError, OverflowError) as error:
            cause = getattr(error, "strerror", None) or "it must be from 0 to 65535"
            raise InputError(f"Cannot use port {port}: {cause}. Choose another --port.") from None
        self.url = f"http://{LOOPBACK}:{self.server_address[1]}/{self.token}/"

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # HTTPServer would also look up the host's name


class Handler(BaseHTTPRequestHandler):
    """Answers GET requests, and no others."""

    server: Server
    timeout = 60

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        token, slash, question = path[1:].partition("/")
        if not (slash and secrets.compare_digest(token.encode(), self.server.token.encode())):
            self._refuse(HTTPStatus.FORBIDDEN, NO_TOKEN)
        elif not self._is_own(question):
            self._refuse(HTTPStatus.FORBIDDEN, "The explorer answers only its own page.")
        else:
            self._answer(question, query)

    def _is_own(self, question: str) -> bool:
        hosts = self.headers.get_all("Host", [])
        if len(hosts) != 1 or not HOSTS.fullmatch(hosts[0]):
            return False
        origins = set(self.headers.get_all("Origin", []))
        # A link elsewhere may open the page. Images and scripts elsewhere send no Origin.
        asker = self.headers.get("Sec-Fetch-Site", "none") if question else "none"
        return origins <= {f"http://{hosts[0]}"} and asker in ("none", "same-origin")

    def _answer(self, question: str, query: str) -> None:
        try:
            with self.server.lock:
                site, keys = self.server.site, parse_qs(query, keep_blank_values=True)
                answer = site.answer(question, keys) if question else site.page()
        except InputError as error:
            return self._refuse(HTTPStatus.BAD_REQUEST, str(error))
        except Exception:
            traceback.print_exc()
            return self._refuse(HTTPStatus.INTERNAL_SERVER_ERROR, "It failed. See the terminal.")
        if answer is None:
            return self._refuse(HTTPStatus.NOT_FOUND, "The explorer has no such page.")
        if not question:
            return self._send(HTTPStatus.OK, "text/html", answer)
        return self._send(HTTPStatus.OK, "application/json", to_json(answer).encode())

    def _refuse(self, status: HTTPStatus, message: str) -> None:
        self._send(status, "text/plain", message.encode(errors="replace"))

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        headers = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        with suppress(ConnectionError):  # the reader has moved on
            self.send_response(status)
            for key, value in (HEADERS | headers).items():
                self.send_header(key, value)
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not worth a line each."""


def token_of(path: Path) -> str:
    """The secret in the address for `path`. It is the same each time, so bookmarks keep working."""
    return hmac.new(_user_key(), os.fsencode(path.resolve()), "sha256").hexdigest()[:32]


def _user_key() -> bytes:
    """The key of this user's tokens, from a private file. Without one, a new key for this call."""
    path, key = user_state_path("torchcfr") / "explorer.key", secrets.token_bytes(KEY_BYTES)
    with suppress(OSError):
        if path.exists() and _is_private(path) and len(kept := path.read_bytes()) == KEY_BYTES:
            return kept
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(key)
    return key


def _is_private(path: Path) -> bool:
    """Windows has no such modes, and keeps a user's application data private."""
    status = path.stat()
    return os.name == "nt" or (status.st_uid == os.getuid() and not status.st_mode & 0o077)
