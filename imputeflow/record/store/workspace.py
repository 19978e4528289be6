"""The workspace: one folder that holds everything local, and can be moved."""

import os
import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Self

from filelock import FileLock, Timeout

from imputeflow.errors import require_type
from imputeflow.record.store.files import UsageError, digest, read_json, write_json, write_text, writing
from imputeflow.system import is_writable, longest_path, make_private

# The longest path below a workspace: a staged set on its way to its name.
_DEEPEST = 130


def slug(name: str) -> str:
    """A name that is safe as a file name and as a Prefect key, and that no other name shares."""
    return f"{re.sub('[^a-z0-9]+', '-', name.lower()).strip('-')[:40] or 'plan'}-{digest(name)[:8]}"


def run_file(run_id: str, name: str) -> str:
    """Where a run's file lies below `artifacts/`. MLflow lays out its own folder in the same way."""
    return f"{run_id}/artifacts/{name}"


@dataclass(frozen=True)
class Workspace:
    home: Path

    @classmethod
    def at(cls, home: str | os.PathLike[str] | None = None) -> Self:
        """The workspace that `home`, IMPUTEFLOW_HOME or the default names. Nothing is created."""
        require_type(str | os.PathLike | None, "a folder's path", home=home)
        workspace = cls(
            Path(home or os.environ.get("IMPUTEFLOW_HOME") or ".imputeflow").expanduser().resolve()
        )
        if workspace.home.exists() and not workspace.home.is_dir():
            raise UsageError(f"The workspace {workspace.home} is a file. Name a folder with --home.")
        if workspace._marker.exists():
            try:
                read_json(workspace._marker)
            except ValueError:
                raise UsageError(f"{workspace._marker} is damaged. Restore it from a copy.") from None
        return workspace

    @property
    def _marker(self) -> Path:
        return self.home / "workspace.json"

    @property
    def artifacts(self) -> Path:
        return self.home / "artifacts"

    @property
    def mlflow_database(self) -> Path:
        return self.home / "mlflow.db"

    @property
    def mlflow_files(self) -> Path:
        return self.home / "mlflow"

    def create(self) -> Self:
        if (longest := longest_path()) and len(str(self.home)) + _DEEPEST > longest:
            raise UsageError(
                f"The workspace's path, {self.home}, leaves too little of Windows' {longest} characters for its "
                f"files. Name one of at most {longest - _DEEPEST} with --home, or have long paths enabled."
            )
        if not self._marker.exists():
            self.home.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not any(self.home.iterdir()):
                make_private(self.home)
                write_text(self.home / ".gitignore", "*\n")
            self.artifacts.mkdir(mode=0o700, exist_ok=True)
            write_json(self._marker, {})
        return self

    def require(self) -> Self:
        if not self._marker.exists() and not (self.home / "ledger.jsonl").exists():
            raise UsageError(
                f"There is no workspace at {self.home}. Name one with --home or IMPUTEFLOW_HOME."
            )
        return self

    def artifact(self, relative: str) -> Path:
        """A recorded path, which may not lead out of the workspace."""
        if (path := PureWindowsPath(relative)).anchor or ".." in path.parts:
            raise UsageError(f"The record names a file outside its folder: {relative}")
        return self.artifacts / relative

    def lock_file(self, name: str) -> FileLock:
        """A lock that the system releases when its holder dies."""
        (self.home / "locks").mkdir(exist_ok=True)
        return FileLock(self.home / "locks" / f"{name}.lock")

    @contextmanager
    def lock(self, name: str, on_wait: Callable[[], None] = lambda: None) -> Iterator[None]:
        lock = self.lock_file(name)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            on_wait()
            lock.acquire()
        try:
            yield
        finally:
            lock.release()

    def lock_to_read(self, name: str) -> AbstractContextManager[object]:
        """An auditor's copy may be read-only, and then nobody is writing to it."""
        return self.lock(name) if is_writable(self.home) else nullcontext()

    def is_locked(self, name: str) -> bool:
        if not (self.home / "locks").is_dir():
            return False
        try:
            with self.lock_file(name).acquire(timeout=0):
                return False
        except Timeout:
            return True

    @property
    def secret_file(self) -> Path:
        return self.home / "secret"

    def secret(self) -> str:
        """What the workspace's servers ask for. It is made when it is first needed."""
        with self.lock("secret"):
            try:
                kept = self.secret_file.read_text(errors="replace").strip()
            except FileNotFoundError:
                kept = ""
            except PermissionError:  # In a workspace that accounts share, each has its own servers.
                return secrets.token_hex(24)
            if re.fullmatch(r"[\w-]{16,}", kept, re.ASCII):
                with suppress(OSError):  # A copy may have lost its mode.
                    make_private(self.secret_file)
                return kept
            with writing(self.secret_file) as partial:
                partial.touch(mode=0o600)
                make_private(partial)
                partial.write_text(made := secrets.token_hex(24))
            return made

    def servers(self) -> dict[str, str]:
        """The addresses of the servers that `imputeflow up` is running here, if it is."""
        path = self.home / "servers.json"
        return read_json(path)["addresses"] if path.exists() and self.is_locked("up") else {}
