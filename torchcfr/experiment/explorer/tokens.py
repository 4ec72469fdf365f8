"""The secret in the explorer's address. A folder keeps its own, so bookmarks outlive a restart."""

import hmac
import os
import secrets
from contextlib import suppress
from pathlib import Path

from platformdirs import user_state_path

KEY_BYTES = 32


def token_of(path: Path) -> str:
    """It opens only `path`, so an address that is passed on opens nothing else."""
    return hmac.new(_user_key(), os.fsencode(path.resolve()), "sha256").hexdigest()[:32]


def _user_key() -> bytes:
    """Where no private file can keep it, it lasts for this process."""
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
