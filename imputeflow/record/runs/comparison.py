"""A comparison's record: an MLflow run with a child for each method, its files, and a ledger entry."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from imputeflow.comparison.result import Comparison
from imputeflow.data.dataset import Dataset
from imputeflow.data.hashing import table_sha256
from imputeflow.errors import CancelledError, ImputeflowError
from imputeflow.plan.schema import Plan
from imputeflow.record.store.credentials import without_secrets
from imputeflow.record.store.environment import code_version
from imputeflow.record.store.files import sha256_of, utc_now, write_json, write_text
from imputeflow.record.store.ledger import Ledger
from imputeflow.record.store.workspace import Workspace, run_file
from imputeflow.record.tracking.tracked_runs import TRANSCRIPT, TrackedRuns
from imputeflow.record.tracking.tracker import Tracker, safe_key
from imputeflow.report.comparison import render_comparison

_PARAMETERS = ("analysis", "term", "repeats", "m", "seed", "mechanism")


class ComparisonRecord:
    def __init__(self, workspace: Workspace, name: str, plan: Plan, dataset: Dataset) -> None:
        self.workspace, self.name, self.tracker = workspace, name, Tracker(workspace)
        self._about = {
            "name": name,
            "file_sha256": dataset.file_sha256,
            "table_sha256": table_sha256(dataset.frame),
            "plan": plan.model_dump(mode="json", include={"imputation", "analyses"}, exclude_unset=True),
            "versions": code_version(),
        }
        self._events = dataset.events
        self._children: dict[str, str] = {}

    def file(self, name: str) -> Path:
        return self.workspace.artifact(run_file(self.run_id, name))

    @contextmanager
    def running(self) -> Iterator[None]:
        """A comparison that stops early is marked so."""
        self._mlflow = TrackedRuns(self.tracker, f"{self.name} comparisons", f"{self.name}: comparison")
        self.run_id = self._mlflow.run_id
        self._about |= {"run_id": self.run_id, "time": utc_now()}
        try:
            yield
        except BaseException as error:
            with suppress(ImputeflowError, OSError):
                if details := getattr(error, "details", None):
                    write_text(self.file("error.txt"), without_secrets(details))
                    if not self._mlflow.is_remote:
                        self._mlflow.publish([run_file(self.run_id, "error.txt")])
                has_failed = isinstance(error, Exception) and not isinstance(error, CancelledError)
                self.tracker.close_abandoned(self.run_id, "FAILED" if has_failed else "KILLED")
            raise

    def with_origin(self, scores: Comparison) -> Comparison:
        return scores.model_copy(update={**self._about, "events": [*self._events, *scores.events]})

    def finish(self, found: Comparison) -> None:
        results = found.to_json()
        shown = ("comparison.json", "comparison.html")
        write_json(self.file(shown[0]), results)
        write_text(self.file(shown[1]), render_comparison(found))
        for name, method in results["methods"].items():
            if name not in self._children:  # A retry goes on where the last try stopped.
                self._children[name] = self._mlflow.start_child(name, {})
            child = self._children[name]
            self._mlflow.log(
                child, _metrics(method), {"kind": method["kind"]}, {"valid": str(method["valid"])}
            )
            self._mlflow.end_child(child)
        parameters = {key: str(results[key]) for key in _PARAMETERS}
        self._mlflow.log(self.run_id, {}, parameters, {"table_sha256": results["table_sha256"]})
        self._mlflow.publish(run_file(self.run_id, name) for name in shown)
        write_json(self.file(TRANSCRIPT), self._mlflow.transcript("FINISHED"))
        self._mlflow.end()
        Ledger(self.workspace).append(
            "compared",
            self.name,
            comparison_id=self.run_id,
            table_sha256=results["table_sha256"],
            files={name: sha256_of(self.file(name)) for name in (*shown, TRANSCRIPT)},
        )


def _metrics(method: dict[str, Any]) -> dict[str, float]:
    parts = {"": method} | {f"{safe_key(term)}/": scores for term, scores in method["terms"].items()}
    return {
        prefix + key: float(value)
        for prefix, scores in parts.items()
        for key, value in scores.items()
        if isinstance(value, int | float) and not isinstance(value, bool)
    }
