"""Opens a record: a workspace's, with the studies of a team's server, or an exported zip's."""

import os
import sys
from dataclasses import replace
from pathlib import Path

from imputeflow.errors import require_type
from imputeflow.record.store.archive import Unpacked, is_archive
from imputeflow.record.store.load import Run
from imputeflow.record.store.mlflow_files import keep_mlflow_apart
from imputeflow.record.store.record import Record
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking.local_store import TrackingError
from imputeflow.record.tracking.studies import connected
from imputeflow.system import is_writable

Location = str | os.PathLike[str]


def open_record(workspace: Workspace, must_exist: bool = False, offline: bool = False) -> Record:
    """With every study on the server that MLFLOW_TRACKING_URI names. An empty workspace becomes its cache."""
    if offline or (workspace.exists and not is_writable(workspace.home)):
        workspace = keep_mlflow_apart(workspace)
    else:
        workspace = connected(workspace)
    if must_exist and workspace.server is None:
        workspace.require()
    try:
        return Record(workspace)
    except TrackingError as error:
        if not workspace.exists:
            raise
        print(f"Warning: {error.summary} This is what the workspace last knew.", file=sys.stderr)
        return Record(replace(workspace, server=None))


def locate_record(
    run: Location | None, home: Location | None, offline: bool = False
) -> tuple[Record, str | None]:
    """The record that holds a run, and what to call the run there."""
    if run is not None and run != "latest" and is_archive(Path(run)):
        return Record(Unpacked.of(Path(run))), "latest"
    return open_record(Workspace.at(home), True, offline), None if run is None else str(run)


def load_run(run: Location = "latest", *, home: Location | None = None) -> Run:
    """Open a recorded run, from the workspace or from MLFLOW_TRACKING_URI. One that does not verify is refused.

    Parameters
    ----------
    run
        A run's id, a unique prefix of one, "latest", or the path of an exported zip.
    home
        The workspace. By default IMPUTEFLOW_HOME, or else `./.imputeflow`.

    Examples
    --------
    >>> import imputeflow as imf
    >>> run = imf.load_run("latest")
    >>> list(run.results["analyses"])
    ['primary']
    """
    require_type(str | os.PathLike, "a run's id, or a zip's path", run=run)
    record, reference = locate_record(run, home)
    summary = record.find(str(reference))
    record.fetch(summary)
    return Run(record, summary)
