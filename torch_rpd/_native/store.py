"""Object files on disk: those that the package ships, and a cache of those that were compiled later.

A file is named by its routine and fingerprint, appears whole or not at all, and begins with a checksum. So racing
writers, damage and folders that cannot be written cost a compilation at worst.
"""

import contextlib
import hashlib
import os
import uuid
from pathlib import Path
from typing import NamedTuple

SHIPPED = Path(__file__).with_name("objects")


class Object(NamedTuple):
    """Machine code, and the symbols that it needs from outside."""

    code: bytes
    needs: list[str]


def caches() -> list[Path]:
    """Beside the package, and then in the user's own folder."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "torch_rpd")]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(__file__).with_name("__pycache__"), Path(home, "torch_rpd")]


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).hexdigest().encode()


def read(name: str) -> Object | None:
    for folder in (SHIPPED, *caches()):
        with contextlib.suppress(OSError):
            checksum, _, content = (folder / name).read_bytes().partition(b"\n")
            if checksum == _checksum(name, content):
                needs, _, code = content.partition(b"\n")
                return Object(code, needs.decode().split())
    return None


def write(name: str, found: Object, folder: Path | None = None) -> None:
    """Into `folder`, or the first cache that takes it."""
    content = " ".join(found.needs).encode() + b"\n" + found.code
    for place in caches() if folder is None else [folder]:
        partial = place / f"{uuid.uuid4().hex}.partial"
        with contextlib.suppress(OSError):
            place.mkdir(parents=True, exist_ok=True)
            try:
                partial.write_bytes(_checksum(name, content) + b"\n" + content)
                partial.replace(place / name)
                return
            finally:
                partial.unlink(missing_ok=True)
