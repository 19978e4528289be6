"""A recorded run, read back from a record."""

from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any

from imputeflow.errors import RecordError, UsageError, name_some
from imputeflow.events import Event
from imputeflow.record.store.files import read_json, sha256_of
from imputeflow.record.store.ledger import Entry
from imputeflow.record.store.record import Record
from imputeflow.record.store.workspace import run_file
from imputeflow.record.upgrade import upgraded_manifest, upgraded_model, upgraded_plan, upgraded_results

if TYPE_CHECKING:
    from imputeflow.data.dataset import Dataset
    from imputeflow.imputation.sets import ImputedSets
    from imputeflow.plan.schema import Plan
    from imputeflow.study.results import Results


class Run:
    """`results` is results.json, `sets[i]` is completed set i, and `report` is the page's path.

    It opens only if the ledger and all of its files verify, and each file is checked again when it is read.
    """

    def __init__(self, record: Record, summary: Entry, skipped: bool = False) -> None:
        record.require_intact(summary)
        self._record = record
        self.workspace, self.summary = record.workspace, summary
        self.run_id: str = summary["run_id"]
        self.status: str = summary["status"]
        self.skipped = skipped

    def __repr__(self) -> str:
        return f"<Run {self.run_id} of {self.summary['name']!r}, {self.status}>"

    def _repr_html_(self) -> str | None:
        from imputeflow.report.notebook import run_html
        from imputeflow.study.primary import leads_with_primary

        if not self.summary.get("manifest_sha256"):
            return None
        results, problem = self.parsed_results, self.summary.get("problem")
        state = f"Verdict: {results.verdict.status}." if results.verdict and not problem else ""
        title = f"Run {self.run_id} of {self.summary['name']}, {self.status}. {problem or state}"
        return run_html(title, results, bool(results.primary) and leads_with_primary(self.plan, results))

    def _checked(self, file: str, sha256: str | None) -> Path:
        path = self.workspace.artifact(file)
        if not path.is_file() or sha256_of(path) != sha256:
            raise RecordError(self._record.why_lacking(self.summary, file))
        return path

    def file(self, file: str) -> Path:
        if file not in self.manifest["files"]:
            raise UsageError(f"Run {self.run_id} was {self.status}, so it has no {Path(file).name}.")
        if not self.workspace.artifact(file).exists():
            self._record.fetch(self.summary, [file])
        return self._checked(file, self.manifest["files"][file])

    def document(self, name: str) -> dict[str, Any]:
        return read_json(self.file(run_file(self.run_id, name)))

    @cached_property
    def manifest(self) -> dict[str, Any]:
        if not self.summary.get("manifest_sha256"):
            raise RecordError(f"Run {self.run_id} never finished (it is {self.status}). Run its plan again.")
        path = self._checked(run_file(self.run_id, "manifest.json"), self.summary["manifest_sha256"])
        return upgraded_manifest(read_json(path))

    @cached_property
    def results(self) -> dict[str, Any]:
        return self.document("results.json")

    @cached_property
    def parsed_results(self) -> "Results":
        from imputeflow.study.results import Results

        return Results(**upgraded_results(self.results))

    @property
    def report(self) -> Path:
        return self.file(run_file(self.run_id, "report.html"))

    @cached_property
    def plan(self) -> "Plan":
        from imputeflow.plan.schema import Plan
        from imputeflow.section import parse_section

        results = self.results if self.status == "finished" else None
        return parse_section(Plan, upgraded_plan(self.document("plan.json"), results))

    def _dataset(self, document: dict[str, Any]) -> "Dataset":
        from imputeflow.record.store.snapshots import read_dataset

        self.file(document["file"])
        return read_dataset(self.workspace, document)

    @cached_property
    def table(self) -> "Dataset":
        """The input as it was parsed."""
        return self._dataset(self.document("table.json"))

    @property
    def parts(self) -> list[str | None]:
        """The estimands' names, or None for a plan without any."""
        return list(self.manifest.get("estimands") or [None])

    def set_paths(self, estimand: str | None = None, name: str = "set.parquet") -> list[Path]:
        """That file of each set, or of each set of one estimand."""
        folders = self.manifest["set_folders"]
        if estimand is not None:
            entry = self.manifest["estimands"][estimand]
            folders = folders[entry.get("first_set", 0) :][: entry.get("m", 0)]
        self._record.fetch(self.summary, [folder + name for folder in folders])
        return [self.file(folder + name) for folder in folders]

    def snapshot_of(self, path: str) -> str:
        """Where the record keeps a file that the run read."""
        (file,) = (each["file"] for each in self.manifest["inputs"] if spelled(each["path"]) == spelled(path))
        return str(self.file(file))

    def imputation(self, estimand: str | None) -> dict[str, Any]:
        entry = self.manifest["estimands"][estimand] if estimand else {}
        return self.document(entry.get("file", "imputation.json"))

    def estimand_tables(self) -> "dict[str, Dataset]":
        """Of the estimands that chose their own rows."""
        stored = {name: self.imputation(name) for name in self.parts if name}
        return {name: self._dataset(each["input"]) for name, each in stored.items() if "input" in each}

    @cached_property
    def sets(self) -> "ImputedSets":
        return self.sets_of(None)

    def sets_of(self, estimand: str | None) -> "ImputedSets":
        """One estimand's sets. The events that they are analysed with are the record's copy."""
        from imputeflow.imputation.sets import ImputedSets
        from imputeflow.record.store.setfiles import StoredDraws, read_cells

        if estimand not in self.parts:
            names = [name for name in self.parts if name]
            raise UsageError(
                f"Each estimand has its own sets. Name one, with --estimand or sets_of(): {name_some(names, 30)}."
                if names
                else f"Run {self.run_id} has no estimands. Name none."
            )
        stored, paths = self.imputation(estimand), self.set_paths(estimand)
        if not paths:
            raise UsageError("No sets were drawn, since no analysis uses an imputed value.")
        dataset = self._dataset(stored["table"])
        endpoint = self.plan.parts()[estimand].endpoint.with_files(self.snapshot_of)
        return ImputedSets(
            dataset,
            read_cells(paths[0]),
            StoredDraws(paths, keep=self.workspace),
            (self.manifest["estimands"][estimand] if estimand else self.manifest)["seed"],
            upgraded_model(stored["model"], dataset, endpoint),
            [Event(**event) for event in stored["events"]],
            endpoint,
            declared=self.plan.parts()[estimand].analyses,
        )


def spelled(path: str) -> str:
    """Alike on every system, whichever wrote the record."""
    return PureWindowsPath(path).as_posix()
