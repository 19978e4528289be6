"""MLflow: the workspace's SQLite store, or the team's server. Every call names its run by id."""

import json
import logging
import os
import re
import sys
import tempfile
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cached_property, lru_cache, partial
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote

from imputeflow.data.drivers import with_installed_driver
from imputeflow.errors import ImputeflowError
from imputeflow.record.store.credentials import public_address, without_secrets
from imputeflow.record.store.files import digest
from imputeflow.record.store.mlflow_files import is_in_a_workspace, relocate_runs
from imputeflow.record.store.mlflow_tables import Tables
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking import local_store
from imputeflow.record.tracking.local_store import TrackingError, environment, sqlite_uri
from imputeflow.system import is_writable

DEFAULT_UI = "http://127.0.0.1:5000"
CUTS_VIEW = "cuts"
PARENT_TAG = "mlflow.parentRunId"
NO_TELEMETRY = {
    "DO_NOT_TRACK": "true",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
}
# By default MLflow would spend four silent minutes on each call to a dead server. Our tasks do the retrying.
_WHILE_TALKING = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2", "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false"}
# MLflow would print each run's address, credentials included, and link our metrics to the caller's model.
_WHILE_LOGGING = {"MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true", "MLFLOW_ACTIVE_MODEL_ID": None}
_DATABASES = ("sqlite", "postgresql", "mysql", "mssql")
_LASTING_ERRORS = (
    "PERMISSION_DENIED",
    "UNAUTHENTICATED",
    "INVALID_PARAMETER_VALUE",
    "RESOURCE_DOES_NOT_EXIST",
)


def switch_off_telemetry() -> None:
    """Prefect and MLflow read these switches when they are imported."""
    for name, value in NO_TELEMETRY.items():
        os.environ.setdefault(name, value)


def is_web_address(address: str | None) -> bool:
    return bool(address and address.startswith(("http://", "https://")))


def page_route(experiment_id: str, run_id: str | None = None, artifact: str = "") -> str:
    """A run's page or, with no run, the plan's cuts. Without the mode, MLflow shows its pages for GenAI."""
    runs = f"#/experiments/{quote(str(experiment_id))}/runs"
    mode = "workflowType=machine_learning"
    if run_id is None:
        return f"{runs}?viewStateShareKey={CUTS_VIEW}&{mode}"
    file = f"/artifacts/{artifact}" if artifact else ""
    return f"{runs}/{quote(run_id)}{file}?{mode}"


def run_link(local_ui: str | None, address: str | None, experiment_id: str, run_id: str | None) -> str | None:
    """That page on the server that tracked it, or on the workspace's own UI where that is known."""
    ui = (address if is_web_address(address) else None) if address else local_ui
    return ui and f"{ui.rstrip('/')}/{page_route(experiment_id, run_id)}"


@lru_cache(maxsize=4096)
def safe_key(text: str) -> str:
    """One step of an MLflow key. Where characters had to go, a hash keeps the name unique."""
    safe = re.sub(r"[^A-Za-z0-9_ .-]+", "_", text).strip(" ._")[:60]
    return text if safe == text else f"{safe}-{digest(text)[:6]}"


def dataset_source(uri: str) -> str:
    return f'{{"uri": "{uri}"}}'


def _source_of(run: Any, name: str, sha256: str) -> str | None:
    for dataset in (each.dataset for each in run.inputs.dataset_inputs):
        if (dataset.name, dataset.digest) == (name, sha256[:32]):
            return json.loads(dataset.source).get("uri")
    return None


def callers_run() -> Any | None:
    """The run that the calling program has begun with `mlflow.start_run`."""
    active_run = getattr(sys.modules.get("mlflow"), "active_run", None)
    return active_run() if active_run else None


def _callers_store() -> str | None:
    """That of the caller's run, also where it is MLflow's default."""
    return str(sys.modules["mlflow"].get_tracking_uri()) if callers_run() else None


class Tracker:
    """`address` is the configured store without its credentials, or None for the workspace's own.

    `folder` is where MLflow finds the files of runs that are not uploaded.
    """

    def __init__(self, workspace: Workspace, uri: str | None = None) -> None:
        self.workspace = workspace
        self.database, self.folder = workspace.mlflow_database, workspace.mlflow_files
        self.local_uri = sqlite_uri(self.database)
        given = uri or os.environ.get("MLFLOW_TRACKING_URI") or _callers_store() or self.local_uri
        self._uri = with_installed_driver(given)
        self.address = None if given == self.local_uri else public_address(given)

    @property
    def is_sqlite(self) -> bool:
        return self._uri.startswith("sqlite:")

    @property
    def is_database(self) -> bool:
        return self._uri.partition(":")[0].partition("+")[0] in _DATABASES

    @contextmanager
    def talking(self) -> Iterator[None]:
        """Turns whatever MLflow raises into an error that holds no credentials."""
        added = {name: value for name, value in _WHILE_TALKING.items() if name not in os.environ}
        try:
            with environment(added):
                yield
        except ImputeflowError:
            raise
        except Exception as error:
            text = without_secrets(str(error).replace(self._uri, self.address or self._uri))
            cause = next(
                (line for line in text.splitlines() if "autoflush" not in line), type(error).__name__
            )
            remedy = "Check the server, the credentials and the disk, then run again: finished sets are kept."
            code = getattr(error, "error_code", None)
            if code == "PERMISSION_DENIED" or "error code 403" in cause:
                remedy = (
                    "Ask the owner of the plan's experiment for the right to edit it, or rename the plan."
                )
            failure = TrackingError(
                f"MLflow at {self.address or self.database} failed: {cause[:300]}\n{remedy}"
            )
            failure.summary = f"MLflow at {self.address or self.database} failed. {remedy}"
            if self.is_sqlite:
                failure.transient = "database is locked" in text
            else:
                is_refusal = code in _LASTING_ERRORS
                failure.transient = not is_refusal and not re.search("error code 40[13]", cause)
            raise failure from None

    @cached_property
    def client(self) -> Any:
        switch_off_telemetry()
        from mlflow import MlflowClient

        # It would log a traceback for each error that it also raises, and announce each new store.
        logging.getLogger("mlflow.store.db.utils").setLevel(logging.CRITICAL)
        with self.talking():
            if self.address is None:
                if self.database.exists() and not is_writable(self.workspace.home):
                    self._work_on_a_copy()
                local_store.prepare(self.workspace, self.database, self.folder)
            elif self.is_database:
                local_store.require_our_schema(self._uri, self.address)
            client = MlflowClient(self._uri)
            if self.address is None:
                local_store.place_default_experiment(self.database, self.folder)
            elif self.is_database:
                with self.tables() as tables:
                    relocate_runs(self.workspace, tables)
            return client

    def _work_on_a_copy(self) -> None:
        """An auditor's copy may be read-only, and its store still needs its paths corrected."""
        self._scratch = tempfile.TemporaryDirectory(prefix="imputeflow-", ignore_cleanup_errors=True)
        local_store.copy_store(self.database, copy := Path(self._scratch.name, "mlflow.db"))
        self.database, self._uri = copy, sqlite_uri(copy)
        if not self.folder.exists():
            self.folder = self.workspace.artifacts

    @contextmanager
    def tables(self) -> Iterator[Tables]:
        """Of a store that `is_database`, in one transaction."""
        from sqlalchemy import NullPool, create_engine

        with self.talking(), create_engine(self._uri, poolclass=NullPool).begin() as connection:
            yield Tables(connection)

    def connect(self) -> None:
        """Create or reach the store now, so that a wrong address or password is known at once."""
        with self.talking():
            self.client.search_experiments(max_results=1)

    def require_sound(self) -> None:
        """Of the workspace's own store, before MLflow holds it open: Windows would not let it be moved away."""
        local_store.require_sound(self.database)
        self.connect()

    def own_place(self, run_id: str) -> str:
        return f"{self.folder.as_uri()}/{run_id}/artifacts"

    def _is_misplaced(self, experiment: Any) -> bool:
        """An experiment keeps its creator's folder, which must not get another workspace's patient data."""
        location = str(experiment.artifact_location)
        is_servers_choice = is_web_address(self.address) and location.endswith(f"/{experiment.experiment_id}")
        is_ours = f"{location}/".startswith(f"{self.folder.as_uri()}/")
        return not is_servers_choice and not is_ours and is_in_a_workspace(location)

    def experiment(self, name: str) -> Any:
        """A new one keeps its files where a server chooses, or else in the workspace."""
        location = None if is_web_address(self.address) else self.folder.as_uri()
        found = self._find_or_create(name[:400], location)
        if self._is_misplaced(found):
            if not self.is_database:  # A run's folder can be corrected only in a database.
                return self._find_or_create(self._own_name(name), location)
            if self.address is None:
                with self.tables() as tables:
                    tables.place_experiment(int(found.experiment_id), self.folder.as_uri())
                return self._find_or_create(found.name, location)
        return found

    def _own_name(self, name: str) -> str:
        return f"{name[:400]} ({digest(self.folder.as_uri())[:8]})"

    def _find_or_create(self, name: str, location: str | None) -> Any:
        with self.talking():
            found = self.client.get_experiment_by_name(name)
            if found is None:
                try:
                    found = self.client.get_experiment(self.client.create_experiment(name, location))
                except Exception:  # Another run may have created it in the meantime.
                    if (found := self.client.get_experiment_by_name(name)) is None:
                        raise
        if found.lifecycle_stage != "active":
            raise TrackingError(
                f"The MLflow experiment '{name}' was deleted. Restore it with "
                f"`mlflow experiments restore -x {found.experiment_id}`, or rename the plan."
            )
        return found

    def describe(self, experiment: Any, tags: Mapping[str, str], run_id: str, description: str) -> None:
        """What people wrote of the experiment stays. Only the saved view follows the plan."""
        with self.talking():
            for key, value in tags.items():
                if key not in experiment.tags or (key.endswith(CUTS_VIEW) and experiment.tags[key] != value):
                    self.client.set_experiment_tag(experiment.experiment_id, key, value)
            self.client.set_tag(run_id, "mlflow.note.content", description[:5000])

    def start_run(self, experiment: Any, name: str, tags: Mapping[str, str]) -> Any:
        """The new run's `RunInfo`."""
        with self.talking():
            info = self.client.create_run(experiment.experiment_id, tags=dict(tags), run_name=name[:200]).info
            if self._is_misplaced(experiment) and self.is_database:
                with self.tables() as tables:
                    tables.place_run(info.run_id, self.own_place(info.run_id))
                return self.client.get_run(info.run_id).info
        return info

    def log(
        self,
        run_id: str,
        steps: Mapping[int, Mapping[str, float]],
        params: Mapping[str, str],
        tags: Mapping[str, str],
        timestamp: int = 0,
    ) -> None:
        """`steps` has the metrics of each step."""
        from mlflow.entities import Metric, Param, RunTag

        batch = {
            "metrics": [
                Metric(key, value, timestamp, step)
                for step, metrics in steps.items()
                for key, value in metrics.items()
            ],
            "params": [Param(key, value) for key, value in params.items()],
            "tags": [RunTag(key, value) for key, value in tags.items()],
        }
        # The caller's active model is its own thread's.
        with self.talking(), environment(_WHILE_LOGGING), ThreadPoolExecutor(1) as thread:
            send = partial(self.client.log_batch, run_id, **batch, synchronous=True)
            thread.submit(copy_context().run, send).result()

    def log_dataset(self, run_id: str, name: str, sha256: str, uri: str) -> str:
        """Returns the source that MLflow keeps for it. Its own digest misses most edits, so ours is used."""
        from mlflow.entities import Dataset, DatasetInput, InputTag

        dataset = Dataset(name, sha256[:32], "local", dataset_source(uri))
        with self.talking():
            self.client.log_inputs(run_id, [DatasetInput(dataset, [InputTag("sha256", sha256)])])
            return _source_of(self.client.get_run(run_id), name, sha256) or uri

    def has_lost_dataset(self, experiment_id: str, name: str, sha256: str) -> bool:
        """Whether the experiment knows this dataset, by a source that is no file of a living run."""
        runs = self.search([experiment_id], f"datasets.digest = '{sha256[:32]}'", deleted_too=True)
        living = tuple(f"runs:/{run.info.run_id}/" for run in runs if run.info.lifecycle_stage == "active")
        sources = filter(None, (_source_of(run, name, sha256) for run in runs))
        return not all(source.startswith(living) for source in sources)

    def upload(self, run_id: str, path: Path, folder: PurePosixPath) -> None:
        with self.talking():
            self.client.log_artifact(run_id, str(path), str(folder) if folder.parts else None)

    def artifact_names(self, run_id: str, folder: str | None = None) -> Iterator[str]:
        with self.talking():
            found = self.client.list_artifacts(run_id, folder)
        for entry in found:
            if entry.is_dir:
                yield from self.artifact_names(run_id, entry.path)
            else:
                yield entry.path

    def download(self, run: Any, name: str, folder: str) -> Path:
        """By its address. Given the run's id, MLflow would make four more requests for each file."""
        from mlflow.artifacts import download_artifacts

        with self.talking():
            address = f"{run.info.artifact_uri.rstrip('/')}/{name}"
            return Path(download_artifacts(address, dst_path=folder, tracking_uri=self._uri))

    def rename(self, run_id: str, name: str) -> None:
        with self.talking():
            self.client.update_run(run_id, name=name)

    def end_run(self, run_id: str, status: str, end_time: int | None = None) -> None:
        with self.talking(), environment(_WHILE_LOGGING):
            self.client.set_terminated(run_id, status, end_time)

    def search(self, experiment_ids: Collection[str], condition: str, deleted_too: bool = False) -> list[Any]:
        from mlflow.entities import ViewType

        runs, token, view = [], None, ViewType.ALL if deleted_too else ViewType.ACTIVE_ONLY
        if not experiment_ids:
            return []
        with self.talking():
            while True:
                page = self.client.search_runs(list(experiment_ids), condition, view, page_token=token)
                runs += page
                if not (token := page.token):
                    return runs

    def children(self, experiment_id: str, run_id: str) -> list[Any]:
        return self.search([experiment_id], f"tags.`{PARENT_TAG}` = '{run_id}'", deleted_too=True)

    def find_run(self, run_id: str) -> Any | None:
        with self.talking():
            try:
                return self.client.get_run(run_id)
            except Exception as error:
                if getattr(error, "error_code", None) != "RESOURCE_DOES_NOT_EXIST":
                    raise
        return None

    def close_abandoned(self, run_id: str, status: str) -> None:
        """Mark a run that did not finish, and any child that it left open."""
        run = self.find_run(run_id)
        if run and run.info.lifecycle_stage == "active" and run.info.status in ("RUNNING", "FINISHED"):
            for child in self.children(run.info.experiment_id, run_id):
                if child.info.status == "RUNNING" and child.info.lifecycle_stage == "active":
                    self.end_run(child.info.run_id, status)
            self.end_run(run_id, status)
