"""The files of runs that were made elsewhere, brought from the server as they are needed."""

from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

from imputeflow.record.store.files import digest, sha256_of, write_text
from imputeflow.record.store.workspace import Workspace, name_in_run
from imputeflow.system import replace


def _note(workspace: Workspace, run_id: str) -> Path:
    return workspace.home / "studies" / "fetched" / digest(run_id)[:32]


def was_made_here(workspace: Workspace, run_id: str) -> bool:
    """Then a file that it lacks is lost, and is not quietly replaced."""
    return workspace.artifact(run_id).is_dir() and not _note(workspace, run_id).exists()


def note_as_fetched(workspace: Workspace, run_id: str) -> None:
    if not _note(workspace, run_id).exists():
        write_text(_note(workspace, run_id), "")


def fetch(workspace: Workspace, files: Mapping[str, str], holders: Mapping[str, str]) -> dict[str, str]:
    """`files` have their hashes, and `holders` the run that has each. Returns what is wrong with any of them.

    A file enters the workspace only once it has its hash.
    """
    wanted = [file for file in files if not workspace.artifact(file).exists()]
    if not wanted or workspace.server is None:
        return {}
    problems = {}
    with TemporaryDirectory(prefix=".partial-", dir=workspace.folder("studies")) as folder:
        copies = {file: Path(folder, str(number)) for number, file in enumerate(wanted)}
        workspace.server.download({copies[file]: (holders[file], name_in_run(file)) for file in wanted})
        for file, copy in copies.items():
            if copy.is_file() and sha256_of(copy) == files[file]:
                workspace.artifact(file).parent.mkdir(parents=True, exist_ok=True)
                replace(copy, workspace.artifact(file))
            else:
                fate = "was changed" if copy.is_file() else "is missing"
                problems[file] = f"{name_in_run(file)} of MLflow run {holders[file]} {fate} on the server"
    return problems
