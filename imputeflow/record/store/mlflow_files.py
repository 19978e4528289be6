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

from imputeflow.record.store.mlflow_tables import Tables
from imputeflow.record.store.workspace import Workspace, run_file
from imputeflow.record.upgrade import FORMER_MLFLOW_FOLDER
from imputeflow.system import is_closed, is_writable, link_or_copy, replace

# Where a workspace has put an experiment. MLflow adds the id to one that it placed itself.
_PLACE = re.compile(rf"(file://.*/(?:mlflow|{FORMER_MLFLOW_FOLDER}))(/\d+)?")


def show_in_mlflow(workspace: Workspace, file: str, shown_as: str | None = None) -> None:
    source, target = workspace.artifact(file), workspace.mlflow_files / (shown_as or file)
    if not target.parent.exists():
        workspace.folder(workspace.mlflow_files.name)
        target.parent.mkdir(parents=True, exist_ok=True)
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


def is_closed_to_us(artifact_uri: str) -> bool:
    """Whether a run's files are in a folder that is gone, or is another account's."""
    return artifact_uri.startswith("file://") and not os.access(
        url2pathname(urlsplit(artifact_uri).path), os.R_OK
    )


def relocate(workspace: Workspace, database: Path, folder: Path) -> None:
    """Point the workspace's own store at `folder`. A path that was edited by itself is left for `verify` to find."""
    root = folder.as_uri()
    with closing(sqlite3.connect(database, timeout=60)) as store, store:
        tables = Tables(store)
        places = {
            number: found
            for number, location in tables.experiment_places().items()
            if (found := _PLACE.fullmatch(location)) and found[1] != root
        }
        # A damaged store is left as it is, for whoever will repair it.
        if not places or store.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            return
        runs = tables.run_places()
        former_roots = {places[0][1]} if 0 in places and places[0][2] else set()
        for run_id, number, uri in runs:
            is_in_place = number in places and uri == f"{places[number][0]}/{run_id}/artifacts"
            if is_in_place and workspace.artifact(run_file(run_id, "")).is_dir():
                former_roots.add(places[number][1])
        for former in former_roots:
            lacks_links = former.endswith(f"/{FORMER_MLFLOW_FOLDER}") and folder != workspace.artifacts
            for run_id, _, uri in runs:
                if uri.startswith(f"{former}/"):
                    relative = uri.removeprefix(f"{former}/")
                    if lacks_links and ".." not in relative:
                        show_folder_in_mlflow(workspace, relative)
                    tables.place_run(run_id, f"{root}/{relative}")
        for number, found in places.items():
            if found[1] in former_roots:
                tables.place_experiment(number, root + (found[2] or ""))


def relocate_runs(workspace: Workspace, tables: Tables) -> None:
    """In a team's database, point this workspace's runs at the links, if they point anywhere else in it."""
    former = (workspace.home / FORMER_MLFLOW_FOLDER).as_uri()
    for run_id, _, uri in tables.run_places(f"{former}/"):
        if uri == f"{former}/{run_id}/artifacts":
            show_folder_in_mlflow(workspace, run_id)
            tables.place_run(run_id, f"{workspace.mlflow_files.as_uri()}/{run_id}/artifacts")


def keep_mlflow_apart(workspace: Workspace) -> Workspace:
    """For whatever opens a workspace without MLflow. A store that is damaged or read-only stays as it is."""
    if workspace.mlflow_database.is_file() and is_writable(workspace.home):
        with suppress(sqlite3.Error, OSError):
            relocate(workspace, workspace.mlflow_database, workspace.mlflow_files)
    return workspace
