"""Writes one run's record: its files, its MLflow runs, its manifest and its ledger entries.

The ledger's closing entry, which holds the manifest's hash, is written last. Until then the run
does not verify. Every method may be called again after it failed.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from imputeflow.data.dataset import Dataset
from imputeflow.errors import ImputeflowError
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.sets import ImputedSets
from imputeflow.record.runs.failures import close_dead_runs, hand_in_endings, never_began, runs_of_plan
from imputeflow.record.runs.job import Job
from imputeflow.record.store.environment import code_version, describe_environment, git_state
from imputeflow.record.store.files import (
    FORMAT,
    sha256_of,
    sync_together,
    to_json,
    utc_now,
    write_text,
)
from imputeflow.record.store.ledger import Entry, runs_in
from imputeflow.record.store.mlflow_files import show_folder_in_mlflow
from imputeflow.record.store.plans import compare_with_lock, lock_statement, plan_document
from imputeflow.record.store.setfiles import diagnostics_of
from imputeflow.record.store.shared import SharedLedger, append_ending, entries_of_study, ledger_of, refresh
from imputeflow.record.store.snapshots import dataset_document, snapshot_file, snapshot_table
from imputeflow.record.store.staging import Staging
from imputeflow.record.store.workspace import run_file, slug
from imputeflow.record.tracking.links import Addresses, teams_prefect_ui
from imputeflow.record.tracking.local_store import TrackingError
from imputeflow.record.tracking.summaries import (
    experiment_tags,
    fit_metrics,
    plan_params,
    result_metrics,
    run_description,
)
from imputeflow.record.tracking.tracked_runs import TrackedRuns
from imputeflow.record.tracking.tracker import page_route, safe_key
from imputeflow.study.parts import Part
from imputeflow.study.results import Results
from imputeflow.system import link_or_copy
from imputeflow.validation.check import Validation

_MLFLOW_STATUS = {"finished": "FINISHED", "rejected": "FAILED", "failed": "FAILED", "interrupted": "KILLED"}
_SET_FILES = ("set.parquet", "diagnostics.json", "fits.json")
_MOST_CHILDREN = 100
_VERSION_WORDS = {
    "delta_version": "Delta version {}",
    "version_id": "object version {}",
    "parts": "{} parts",
    "dvc_md5": "DVC hash {}",
    "git_commit": "in git commit {}",
    "dvc_changed": "changed since DVC last saw it",
}


class StagedSet(NamedTuple):
    """`number` counts from 1, and `fits` has the set's fit in each analysis."""

    number: int
    path: Path
    draw: Draw
    fits: Mapping[str, Any]


def sets_per_child(m: int) -> int:
    """MLflow takes several calls for each run, so a large m shares them."""
    return max(1, math.ceil(m / _MOST_CHILDREN))


class Recorder:
    """The caller has the study's turn. The job's sources need not be open yet."""

    def __init__(self, job: Job, prefect_run_id: str | None) -> None:
        tracker = job.tracker
        self._job, self._tracker = job, tracker
        self._workspace, self._ledger = job.workspace, ledger_of(job.workspace, job.name)
        self.dead_runs = self._close_abandoned_runs()
        lock = compare_with_lock(
            job.workspace, entries_of_study(job.workspace, job.name), job.plan, job.suite
        )
        self._mlflow = TrackedRuns(tracker, job.experiment, job.cut or job.name, job.parent)
        self.experiment_id, self.run_id = self._mlflow.experiment_id, self._mlflow.run_id
        self.path("").mkdir(parents=True, exist_ok=True)
        started = self._ledger.append(
            "started",
            job.name,
            run_id=self.run_id,
            reason=job.reason,
            tracking=tracker.address,
            experiment_id=self.experiment_id,
            prefect_run_id=prefect_run_id,
            prefect_ui=prefect_run_id and teams_prefect_ui(job.workspace),
            uploaded=self._mlflow.is_remote,
            **self._about_the_cut(),
        )
        self._is_sealed = False
        self.links = Addresses.of(job.workspace).links_from_a_run(started)
        self._files: dict[str, str] = {lock["file"]: lock["sha256"]} if lock else {}
        self._children: dict[int, str] = {}
        self.manifest: dict[str, Any] = {
            "run_id": self.run_id,
            "name": job.name,
            "user": started["user"],
            "started": started["time"],
            "reason": job.reason,
            "prefect_run_id": prefect_run_id,
            "environment": describe_environment(),
            "git": git_state(job.folder),
            "lock": lock,
            "inputs": [],
            "sets": [],
            "set_folders": [],
        }
        if estimands := [name for name in job.plan.parts() if name]:
            self.manifest["estimands"] = {name: {} for name in estimands}

    def _about_the_cut(self) -> dict[str, Any]:
        known = {"cut": self._job.cut, "fingerprint": self._job.fingerprint}
        return {key: value for key, value in known.items() if value}

    def _close_abandoned_runs(self) -> list[Entry]:
        """In the ledger, and in MLflow, which may have been away when they ended. Returns those that had died."""
        hand_in_endings(self._workspace, self._job.name)
        dead = close_dead_runs(self._workspace, self._job.name)
        for run in runs_of_plan(self._workspace, self._job.name):
            if run["status"] == "finished":
                break
            is_here = not never_began(run) and run.get("tracking") == self._tracker.address
            if is_here and run["status"] != "rejected":
                self._tracker.close_abandoned(run["run_id"], _MLFLOW_STATUS[run["status"]])
        return dead

    def path(self, name: str) -> Path:
        return self._workspace.artifact(run_file(self.run_id, name))

    def add_text(self, name: str, text: str) -> None:
        relative = run_file(self.run_id, name)
        write_text(self._workspace.artifact(relative), text)
        self._files[relative] = sha256_of(self._workspace.artifact(relative))
        self._mlflow.changed(relative)

    def add_json(self, name: str, value: Mapping[str, Any]) -> None:
        self.add_text(name, to_json({"format": FORMAT, **value}))

    def record_inputs(self) -> None:
        job, sources = self._job, self._job.opened
        self.add_json("plan.json", {"plan": plan_document(sources.as_stated), "suite": job.suite})
        inputs = []
        for path, sha256 in sources.hashes.items():
            file = snapshot_file(self._workspace, path, sha256)
            self._files[file] = sha256
            address, version = sources.origins.get(path, (str(path), {}))
            inputs.append(
                {"path": address, "file": file, "sha256": sha256} | ({"version": version} if version else {})
            )
            self._mlflow.log_dataset(path.name, sha256, file)
        self.manifest |= {"inputs": inputs, "cut": job.cut}
        self._mlflow.rename(str(job.cut))
        lock = self.manifest["lock"]
        tags = {
            **{f"version.{name}": version for name, version in code_version().items()},
            **{f"source.{key}": value for key, value in sources.version.items()},
            "plan": job.name,
            "cut": job.cut,
            "lock": "none" if not lock else "deviates" if lock["deviations"] else "followed",
            "ledger": self._ledger.id if isinstance(self._ledger, SharedLedger) else None,
            "mlflow.user": self.manifest["user"],
            "mlflow.source.git.commit": (self.manifest["git"] or {}).get("commit"),
            "file_sha256": inputs[0]["sha256"] if inputs else None,
            "reason": job.reason,
            "prefect_run_id": self.manifest["prefect_run_id"],
        }
        self._mlflow.log(self.run_id, params=plan_params(job.plan), tags=tags)

    def _store_dataset(self, dataset: Dataset) -> dict[str, Any]:
        file, self._files[file] = snapshot_table(self._workspace, dataset.frame)
        return dataset_document(dataset, file)

    def record_table(self, dataset: Dataset, table_sha256: str) -> None:
        self._table, self._table_document = dataset, self._store_dataset(dataset)
        self.add_json("table.json", self._table_document)
        self.manifest["table_sha256"] = table_sha256
        if not self._job.plan.data.is_local:
            file = self._table_document["file"]
            self._mlflow.log_dataset(self._job.name, self._files[file], file)
        self._mlflow.log(self.run_id, tags={"table_sha256": table_sha256})

    def record_validation(self, validation: Validation, further_suites: Sequence[Mapping[str, Any]]) -> None:
        """`further_suites` are those that a flow has checked beside the plan's."""
        found = {"success": validation.success, "results": validation.results}
        self.add_json(
            "validation.json", found | ({"further_suites": further_suites} if further_suites else {})
        )
        self._mlflow.log(self.run_id, tags={"expectations": "passed" if validation.success else "failed"})

    def set_paths(self, estimand: str | None, m: int) -> list[Path]:
        """Where the record keeps these sets."""
        folders = self.manifest["set_folders"][self._entry_of(estimand).get("first_set", 0) :][:m]
        return [self._workspace.artifact(f"{folder}set.parquet") for folder in folders]

    def _entry_of(self, estimand: str | None) -> dict[str, Any]:
        """Where the manifest describes the sets of an estimand, or of a plan that has none."""
        return self.manifest["estimands"][estimand] if estimand else self.manifest

    def record_origin(self, estimand: str | None, imputation_key: str, staging: Staging) -> None:
        self._entry_of(estimand).update(
            imputation_key=imputation_key, sets_reused_from=staging.reused_from, sets_resumed=staging.resumed
        )

    def record_imputation(self, part: Part, sets: ImputedSets) -> str:
        """What turns the stored cells back into frames, and its file. The endpoint may have added rows by now."""
        if sets.dataset.frame is self._table.frame:
            table = dataset_document(sets.dataset, self._table_document["file"])
        else:
            table = self._store_dataset(sets.dataset)
        stored = {
            "table": table,
            "model": sets.model,
            "events": [asdict(event) for event in sets.setup_events],
        }
        if part.name is None:
            self.add_json("imputation.json", stored)
            return "imputation.json"
        stored["trial"] = part.plan.endpoint.model_dump(mode="json", by_alias=True)
        if part.dataset is not self._table:
            stored["input"] = self._store_dataset(part.dataset)
        file = f"imputation-{slug(part.name)}.json"
        self.add_json(file, stored)
        self._entry_of(part.name).update(
            file=file, first_set=len(self.manifest["sets"]), seed=sets.seed, m=len(sets)
        )
        params = {
            f"{safe_key(part.name)}/{key}": str(value)
            for key, value in (("seed", sets.seed), ("m", len(sets)))
        }
        self._mlflow.log(self.run_id, params=params)
        return file

    def record_sets(self, sets: Sequence[StagedSet], m: int, estimand: str | None) -> str:
        """The child run that gets these sets' cells, their chains' diagnostics and their fits. Call it in order.

        Where children are shared, each set has its metrics at the step of its number, and its files under it.
        """
        first, last = sets[0].number, sets[-1].number
        place = self._entry_of(estimand).get("first_set", 0) + first - 1
        if place < len(self.manifest["sets"]):
            return self._children[place]
        is_shared = sets_per_child(m) > 1
        if place not in self._children:
            name = f"sets {first} to {last}" if last > first else f"set {first}"
            tags = {"mlflow.user": self.manifest["user"]}
            if not is_shared:
                tags["set_sha256"] = sha256_of(sets[0].path)
            self._children[place] = self._mlflow.start_child(
                f"{estimand}: {name}" if estimand else name, tags
            )
        child = self._children[place]
        folders = [run_file(child, f"{staged.number}/" if is_shared else "") for staged in sets]
        for staged, folder in zip(sets, folders, strict=True):
            self._store_set(staged, folder)
        params = {"estimand": estimand} if estimand else {}
        if is_shared:
            steps = {staged.number: fit_metrics(staged.fits) for staged in sets}
            self._mlflow.log_steps(child, steps, params | {"first_set": str(first), "last_set": str(last)})
        else:
            self._mlflow.log(child, fit_metrics(sets[0].fits), params | {"set": str(first)})
        self._mlflow.publish(folder + name for folder in folders for name in _SET_FILES)
        self._mlflow.end_child(child)
        self.manifest["sets"] += [child] * len(sets)
        self.manifest["set_folders"] += folders
        return child

    def _store_set(self, staged: StagedSet, folder: str) -> None:
        """Its files wait for the disk when the run is sealed."""
        target = self._workspace.artifact(folder)
        target.mkdir(parents=True, exist_ok=True)
        (target / "set.parquet").unlink(missing_ok=True)
        link_or_copy(staged.path, target / "set.parquet")
        self._files[f"{folder}set.parquet"] = sha256_of(staged.path)
        documents = {"diagnostics.json": diagnostics_of(staged.draw), "fits.json": {"analyses": staged.fits}}
        for name, document in documents.items():
            content = to_json({"format": FORMAT, **document}, indent=None).encode()
            (target / name).write_bytes(content)
            self._files[folder + name] = hashlib.sha256(content).hexdigest()

    def provenance(self) -> dict[str, str]:
        """What the report prints about where its numbers came from."""
        manifest = self.manifest
        environment, git, lock = manifest["environment"], manifest["git"], manifest["lock"]
        packages = environment["packages"]
        versions = ", ".join(
            f"{name} {packages[name]}" for name in ("imputeflow", "numpy", "scipy", "statsmodels")
        )
        reused = manifest.get("sets_reused_from")
        by_estimand = {
            f"Sets of {name}": f"Reused from run {each['sets_reused_from']}, whose data and model were the same."
            for name, each in manifest.get("estimands", {}).items()
            if each.get("sets_reused_from")
        }
        lines = {
            "Run": manifest["run_id"],
            "Started (UTC)": manifest["started"],
            "User": manifest["user"],
            "Reason": manifest["reason"],
            "Cut": manifest["cut"],
            "Data": ", ".join(map(_with_its_version, manifest["inputs"])),
            "Locked plan": lock and lock_statement(lock),
            "Sets": reused and f"Reused from run {reused}, whose data and imputation model were the same.",
            **by_estimand,
            "Software": f"{versions}; Python {environment['python']} on {environment['platform']}",
            "Git commit": git and git["commit"] + (" (with uncommitted changes)" if git["dirty"] else ""),
        }
        return {label: text for label, text in lines.items() if text}

    def seal(self, status: str, results: Results, problem: str | None, details: str | None) -> None:
        """End a finished or rejected run. `problem` is public, and `details` may quote cells."""
        if not self._is_sealed:
            self._seal_files(status, results, problem, details)
            self._is_sealed = True
        self._ledger.append(
            status, self._job.name, **self._ending(problem, sha256_of(self.path("manifest.json")))
        )

    def _seal_files(self, status: str, results: Results, problem: str | None, details: str | None) -> None:
        folders = self.manifest["set_folders"]
        sync_together(self._workspace.artifact(folder + name) for folder in folders for name in _SET_FILES)
        if details:
            self.add_text("error.txt", details)
        self.add_json("results.json", results.to_json())
        tags = {
            "status": status,
            "verdict": results.verdict.status if results.verdict and not problem else status,
            "rejection": problem,
            "sets_reused_from": self.manifest.get("sets_reused_from"),
        }
        drawn = {"seed": results.seed, "m": results.m} if results.verdict else {}
        self.manifest |= drawn
        self._mlflow.log(
            self.run_id, result_metrics(results), {key: str(each) for key, each in drawn.items()}, tags
        )
        if results.verdict:
            report = page_route(self.experiment_id, self.run_id, "report.html")
            description = run_description(results, str(self._job.cut), report, self.links)
            is_own = self._job.experiment == self._job.name
            self._mlflow.describe(experiment_tags(results, self.experiment_id) if is_own else {}, description)
        self._mlflow.publish(self._files)
        self._write_manifest(status, problem)
        self._mlflow.changed(manifest := run_file(self.run_id, "manifest.json"))
        self._mlflow.publish([manifest])
        self._mlflow.end()

    def abandon(self, status: str, problem: str, details: str | None) -> None:
        """End a failed or interrupted run, as far as the disk and the server allow."""
        with suppress(ImputeflowError):  # The server may have taken the seal, and its answer have been lost.
            refresh(self._workspace, self._job.name)
        if any(
            run["run_id"] == self.run_id and run.get("manifest_sha256")
            for run in runs_in(self._ledger.entries())
        ):
            return
        with suppress(OSError):
            self.path("manifest.json").unlink(missing_ok=True)
            (self._workspace.mlflow_files / run_file(self.run_id, "manifest.json")).unlink(missing_ok=True)
            if details:
                write_text(self.path("error.txt"), details)
            if not self._mlflow.is_remote:
                show_folder_in_mlflow(self._workspace, self.run_id)
        with suppress(OSError, ImputeflowError):
            append_ending(self._workspace, status, self._job.name, **self._ending(problem, None))
        with suppress(TrackingError):
            self._tracker.close_abandoned(self.run_id, _MLFLOW_STATUS[status])
            self._tracker.log(self.run_id, {}, {}, {"status": status, "verdict": status})

    def _write_manifest(self, status: str, problem: str | None) -> None:
        ending = {
            "status": status,
            "problem": problem,
            "ended": utc_now(),
            "files": self._files,
            "mlflow": self._mlflow.transcript(_MLFLOW_STATUS[status]),
        }
        write_text(self.path("manifest.json"), to_json({"format": FORMAT, **self.manifest, **ending}))

    def _ending(self, problem: str | None, manifest_sha256: str | None) -> dict[str, Any]:
        summary = {key: self.manifest.get(key) for key in ("table_sha256", "imputation_key", "seed", "m")}
        fields = {"run_id": self.run_id, "problem": problem, "manifest_sha256": manifest_sha256}
        return fields | summary | self._about_the_cut()


def _with_its_version(source: Mapping[str, Any]) -> str:
    name, version = PurePath(source["path"].partition("?")[0]).name, source.get("version", {})
    told = [
        words.format(version[key]) for key, words in _VERSION_WORDS.items() if version.get(key) is not None
    ]
    return f"{name} ({', '.join(told)})" if told else name
