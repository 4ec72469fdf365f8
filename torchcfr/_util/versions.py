"""The version that every stored format carries."""

from typing import Any

from torchcfr.errors import InputError


def check_version(path: object, header: Any, kind: str | None, version: int) -> None:
    """Refuse a file of another `kind` of format, or of a `version` after this release's."""
    header = header if isinstance(header, dict) else {}
    name, found = header.get("format"), header.get("version")
    if name != kind or not isinstance(found, int | float) or not found >= 1:
        raise InputError(
            f"{path} is damaged, or is no {kind or 'file of a run'}: it has the format {name!r}, "
            f"version {found!r}. Check the path, or use another copy of it."
        )
    if found > version:
        raise InputError(
            f"{path} has format version {found:g}, and this torchcfr reads up to {version}. "
            "Upgrade torchcfr."
        )
