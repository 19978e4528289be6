"""MLflow's view of the runs' files: hard links in a folder of its own.

`mlflow gc` erases a deleted run's artifact folder, so MLflow is never pointed at the record itself.
"""

import os
import re
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from imputeflow.record.store.workspace import Workspace, run_file
from imputeflow.system import is_closed, is_writable, link_or_copy, replace

# Where a workspace has put an experiment. MLflow adds the id to one that it placed itself.
_PLACE = re.compile(r"(file://.*/(?:artifacts|mlflow))(/\d+)?")


def show_in_mlflow(workspace: Workspace, file: str) -> None:
    source, target = workspace.artifact(file), workspace.mlflow_files / file
    workspace.folder(workspace.mlflow_files.name)
    target.parent.mkdir(parents=True, exist_ok=True)
    if not target.exists():
        with suppress(OSError):
            return os.link(source, target)
    partial = target.with_name(f".partial-{secrets.token_hex(4)}")
    try:
        link_or_copy(source, partial)
        replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def files_below(root: Path, folder: str) -> Iterator[str]:
    """Paths from `root`. macOS leaves a .DS_Store in any folder that someone looked at."""
    for path in sorted((root / folder).rglob("*")):
        if (path.is_symlink() or not path.is_dir()) and path.name != ".DS_Store":
            yield path.relative_to(root).as_posix()


def show_folder_in_mlflow(workspace: Workspace, folder: str) -> None:
    for file in files_below(workspace.artifacts, folder):
        show_in_mlflow(workspace, file)


def is_in_a_workspace(location: str) -> bool:
    """Also where that workspace has moved, or is closed to us. A team's plain folder is in none."""
    if not (found := _PLACE.fullmatch(location)):
        return False
    folder = Path(url2pathname(urlsplit(found[1]).path)).parent
    return is_closed(folder) or (folder / "workspace.json").exists()


def relocate(workspace: Workspace, database: Path, folder: Path) -> None:
    """Point the workspace's own store at `folder`.

    MLflow stores absolute paths, which are wrong after a move, and the first release pointed them at the
    record. A path that was edited by itself is left for `verify` to find.
    """
    root = folder.as_uri()
    with closing(sqlite3.connect(database, timeout=60)) as store, store:
        places = {
            number: found
            for number, location in store.execute("SELECT experiment_id, artifact_location FROM experiments")
            if (found := _PLACE.fullmatch(str(location))) and found[1] != root
        }
        # A damaged store is left as it is, for whoever will repair it.
        if not places or store.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            return
        runs = store.execute("SELECT run_uuid, experiment_id, artifact_uri FROM runs").fetchall()
        former = {places[0][1]} if 0 in places and places[0][2] else set()
        for run_id, number, uri in runs:
            is_in_place = number in places and uri == f"{places[number][0]}/{run_id}/artifacts"
            if is_in_place and workspace.artifact(run_file(run_id, "")).is_dir():
                former.add(places[number][1])
        moved = [
            (str(uri).removeprefix(f"{old}/"), run_id, old)
            for run_id, _, uri in runs
            for old in former
            if str(uri).startswith(f"{old}/")
        ]
        for relative, _, old in moved if folder != workspace.artifacts else ():
            if old.endswith("/artifacts") and ".." not in relative:
                show_folder_in_mlflow(workspace, relative)
        store.executemany(
            "UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?",
            [(f"{root}/{relative}", run_id) for relative, run_id, _ in moved],
        )
        store.executemany(
            "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
            [(root + (found[2] or ""), number) for number, found in places.items() if found[1] in former],
        )


def keep_mlflow_apart(workspace: Workspace) -> Workspace:
    """For whatever opens a workspace without MLflow. A store that is damaged or read-only stays as it is."""
    if workspace.mlflow_database.is_file() and is_writable(workspace.home):
        with suppress(sqlite3.Error, OSError):
            relocate(workspace, workspace.mlflow_database, workspace.mlflow_files)
    return workspace
