"""The workspace: one folder that holds everything local, and can be moved."""

import os
import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Self

from filelock import FileLock, Timeout

from imputeflow.errors import UsageError, require_type
from imputeflow.record.store.files import digest, read_json, write_json, write_text, writing
from imputeflow.record.store.server import Server
from imputeflow.system import create_private, is_writable, longest_path, make_private, make_private_folders

# The longest path below a workspace: a staged set on its way to its name.
_DEEPEST = 130
_OWN_NAMES = re.compile(
    r"artifacts|staging|studies|prefect|logs|locks|unchanged|deployed|dashboard|secret|mlflow|mlflow(-\w+)?\.db(-\w+)?"
    r"|ledger\.(jsonl|head)|(workspace|servers)\.json"
)


def slug(name: str) -> str:
    """A name that is safe as a file name and as a Prefect key, and that no other name shares."""
    return f"{re.sub('[^a-z0-9]+', '-', name.lower()).strip('-')[:40] or 'plan'}-{digest(name)[:8]}"


def run_file(run_id: str, name: str) -> str:
    """Where a run's file lies below `artifacts/`. MLflow lays out its own folder in the same way."""
    return f"{run_id}/artifacts/{name}"


def name_in_run(file: str) -> str:
    """What MLflow calls a recorded file. A snapshot, which runs share, lies at the top of its run's artifacts."""
    return file.partition("/artifacts/")[2] or file.rpartition("/")[2]


@dataclass(frozen=True)
class Workspace:
    home: Path
    # Where a team shares its studies.
    server: Server | None = field(default=None, compare=False, repr=False)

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

    def folder(self, name: str) -> Path:
        """One of the workspace's own folders, made private: the workspace may lie among other people's files."""
        make_private_folders(self.home / name)
        return self.home / name

    def create(self) -> Self:
        if (longest := longest_path()) and len(str(self.home)) + _DEEPEST > longest:
            raise UsageError(
                f"The workspace's path, {self.home}, leaves too little of Windows' {longest} characters for its "
                f"files. Name one of at most {longest - _DEEPEST} with --home, or have long paths enabled."
            )
        if not self._marker.exists():
            make_private_folders(self.home)
            if not any(self.home.iterdir()):
                write_text(self.home / ".gitignore", "*\n")
            self.folder("artifacts")
            write_json(self._marker, {})
        self._close_to_others()
        return self

    def _close_to_others(self) -> None:
        """Each time, since a copy may have lost its modes. A folder that holds other files too stays open."""
        held = [path for path in self.home.iterdir() if not path.name.startswith((".gitignore", ".partial-"))]
        own = [path for path in held if _OWN_NAMES.fullmatch(path.name)]
        for path in [self.home] if own == held else own:
            with suppress(FileNotFoundError):  # Such as SQLite's journal.
                make_private(path)

    @property
    def exists(self) -> bool:
        return self._marker.exists() or (self.home / "ledger.jsonl").exists()

    def require(self) -> Self:
        if not self.exists:
            raise UsageError(
                f"There is no workspace at {self.home}. Name one with --home or IMPUTEFLOW_HOME, "
                "or a team's server with MLFLOW_TRACKING_URI."
            )
        return self

    def artifact(self, relative: str) -> Path:
        """A recorded path, which may not lead out of the workspace."""
        if (path := PureWindowsPath(relative)).anchor or ".." in path.parts:
            raise UsageError(f"The record names a file outside its folder: {relative}")
        return self.artifacts / relative

    def lock_file(self, name: str) -> FileLock:
        """A lock that the system releases when its holder dies."""
        return FileLock(self.folder("locks") / f"{name}.lock")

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
        """Nobody is writing to an auditor's read-only copy, or to a workspace that has not been made."""
        return self.lock(name) if self._marker.exists() and is_writable(self.home) else nullcontext()

    def is_locked(self, name: str) -> bool:
        if not (self.home / "locks").is_dir() or not is_writable(self.home / "locks"):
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
            if re.fullmatch(r"[\w-]{16,}", kept, re.ASCII):
                make_private(self.secret_file)  # A copy may have lost its mode.
                return kept
            with writing(self.secret_file) as partial:
                create_private(partial)
                partial.write_text(made := secrets.token_hex(24))
            return made

    def servers(self) -> dict[str, str]:
        """The addresses of the servers that `imputeflow up` is running here, if it is."""
        path = self.home / "servers.json"
        return read_json(path)["addresses"] if path.exists() and self.is_locked("up") else {}
