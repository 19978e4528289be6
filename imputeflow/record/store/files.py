"""Stored files: strict JSON with a format number, and writes that happen whole or not at all."""

import hashlib
import json
import secrets
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from imputeflow.errors import UsageError
from imputeflow.results import plain
from imputeflow.system import replace, sync

FORMAT = 2


class NewerFormatError(UsageError):
    """A later release wrote this file."""


def require_known_format(stored: Mapping[str, Any], what: object) -> None:
    found = stored.get("format")
    if isinstance(found, int) and found > FORMAT:
        raise NewerFormatError(
            f"{what} has format {found}, newer than this release reads ({FORMAT}). Upgrade imputeflow."
        )


def to_json(value: Any, indent: int | None = 1) -> str:
    return json.dumps(plain(value), indent=indent, allow_nan=False) + "\n"


def canonical(value: Any) -> bytes:
    """The one spelling of a value that is hashed and signed."""
    return json.dumps(plain(value), sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def digest(value: Any) -> str:
    return hashlib.sha256(canonical(value)).hexdigest()


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def utc_now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


@contextmanager
def writing(path: Path, waits: bool = True) -> Iterator[Path]:
    """Yields a temporary path, which replaces `path` once it is whole and, if it `waits`, on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Only the name's end, with its suffix: Windows limits the length of a path.
    partial = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name[-20:]}")
    try:
        yield partial
        if waits:
            sync(partial)
        replace(partial, path)
        if waits:
            sync(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def sync_together(paths: Iterable[Path]) -> None:
    """These files and their folders. A disk serves many waits at once with one write of its journal."""
    wanted = dict.fromkeys(each for path in paths for each in (path, path.parent))
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(sync, wanted))


def write_text(path: Path, text: str) -> None:
    with writing(path) as partial:
        partial.write_bytes(text.encode())


def write_json(path: Path, value: Mapping[str, Any]) -> None:
    write_text(path, to_json({"format": FORMAT, **value}))


def read_json(path: Path) -> dict[str, Any]:
    """Raises ValueError for a file that is damaged."""
    try:
        stored = json.loads(path.read_bytes())
    except RecursionError:
        stored = None
    if not isinstance(stored, dict):
        raise ValueError(f"{path.name} holds no JSON object.")
    require_known_format(stored, path.name)
    return stored
