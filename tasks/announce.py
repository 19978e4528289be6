"""What a run tells Prefect and people: artifacts, events and notifications. None of it can fail a run."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from prefect.artifacts import (
    create_markdown_artifact,
    create_progress_artifact,
    create_table_artifact,
    update_progress_artifact,
)
from prefect.assets import Asset, AssetProperties
from prefect.blocks.core import Block
from prefect.context import FlowRunContext
from prefect.events import emit_event
from prefect.logging import get_logger, get_run_logger

from imputeflow.data.dataset import Dataset
from imputeflow.plan.gates import NotifyPlan
from imputeflow.record.store.standing import keep_unsent, unsent_notifications
from imputeflow.record.store.workspace import Workspace, slug
from imputeflow.record.tracking.summaries import mask_levels
from imputeflow.study.results import GateResult, Results
from imputeflow.tables import ResultColumn, ResultTable

_COLUMNS = ("estimate", "std_error", "ci_low", "ci_high", "p_value", "fmi")
_SYNC: Any = {"_sync": True}


def _inert(text: str) -> str:
    """Prefect's UI reads artifacts as Markdown."""
    return re.sub(r"([\\`*_\[\]<>|&!])", r"\\\1", text)


@dataclass
class Announcer:
    """A run that never began has no cut and no MLflow run. `warn` shows a warning to whoever started it."""

    workspace: Workspace
    name: str
    notify: NotifyPlan | None
    run_id: str | None
    cut: str | None
    link: str | None = None
    warn: Callable[[str], None] = lambda warning: None
    # The run's page on the dashboard, which holds its report.
    page: str | None = None
    _progress: Any = field(default=None, init=False)

    @property
    def _key(self) -> str:
        return slug(self.name)

    @property
    def _mlflow_run(self) -> str:
        return f"[MLflow run {self.run_id}]({self.link})" if self.link else f"MLflow run {self.run_id}"

    @contextmanager
    def _trying(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Its text may hold a webhook's secret address.
            warning = f"Could not {what} ({type(error).__name__})."
            (get_run_logger() if FlowRunContext.get() else get_logger("imputeflow")).warning(warning)
            self.warn(f"Warning: {warning}")

    def _emit(self, event: str, payload: Mapping[str, object], **labels: str) -> None:
        resource = {
            "prefect.resource.id": f"imputeflow.plan.{self._key}",
            "prefect.resource.name": self.name,
        }
        with self._trying("send an event to Prefect"):
            emit_event(
                f"imputeflow.{event}",
                resource | {f"imputeflow.{key}": value for key, value in labels.items()},
                payload={"run_id": self.run_id, "cut": self.cut, **payload},
            )

    def asset(self, kind: str) -> Asset:
        """The plan's "table", "sets" or "result". Each run is a new materialisation of it."""
        return Asset(
            key=f"imputeflow://{self._key}/{kind}", properties=AssetProperties(name=f"{self.name}: {kind}")
        )

    def progress(self, done: int, m: int) -> None:
        percent = min(100.0, 100 * done / m)
        with self._trying("show progress in Prefect"):
            if self._progress is None:
                description = f"Sets drawn for {self._mlflow_run}"
                self._progress = create_progress_artifact(percent, f"{self._key}-sets", description, **_SYNC)
            else:
                update_progress_artifact(self._progress, percent, **_SYNC)

    def gate(self, outcome: GateResult) -> None:
        if outcome.status in ("warned", "failed"):
            public = outcome.model_dump(exclude={"message_with_levels"})
            self._emit(f"gate.{outcome.status}", public, gate=outcome.gate)

    def finished(self, results: Results, dataset: Dataset) -> None:
        if FlowRunContext.get() and (terms := results.all_analyses.terms):
            columns = [
                ResultColumn("analysis", [name for name, _ in terms]),
                ResultColumn("term", [mask_levels(term, dataset) for _, term in terms]),
                *(
                    ResultColumn(key, [getattr(row, key) for row in terms.values()], "{number}")
                    for key in _COLUMNS
                ),
            ]
            self._show("estimates", ResultTable(f"Pooled in {self._mlflow_run}", columns))
        warnings = [f"- {each.gate}: {each.message}" for each in results.gates_that("warned")]
        self.ending(
            "finished",
            "\n".join(
                [
                    f"{sum(each.m for each in results.estimands.values()) or results.m} sets were drawn.",
                    *warnings,
                ]
            ),
            warned=bool(warnings),
        )

    def _show(self, name: str, table: ResultTable) -> None:
        """As a table artifact, whose numbers stay numbers. No cell value may be in it."""
        headings, cells = zip(*((column.heading, column.cells) for column in table.columns), strict=True)
        rows = [dict(zip(headings, row, strict=True)) for row in zip(*cells, strict=True)]
        with self._trying(f"show the {name} in Prefect"):
            create_table_artifact(rows, f"{self._key}-{name}", table.title, **_SYNC)

    def ending(self, status: str, text: str, warned: bool = False) -> None:
        """`text` must be public."""
        subject = f"{self.name}: {self.cut or 'the run'} {'finished with warnings' if warned else status}"
        self._emit(f"run.{status}", {"text": text})
        if FlowRunContext.get():
            with self._trying("show the outcome in Prefect"):
                run = self._mlflow_run if self.cut else f"Run {self.run_id}"
                page = f"### {_inert(subject)}\n\n{_inert(text)}\n\n{run}"
                if self.page:
                    page += f"\n\n[Its report, on the dashboard]({self.page})"
                create_markdown_artifact(page, f"{self._key}-outcome", **_SYNC)
        if self.notify and (status in self.notify.when or (warned and "warned" in self.notify.when)):
            run = f"Run {self.run_id}" if self.run_id else "It could not be recorded."
            body = "\n".join(filter(None, [subject, text, run, self.link]))
            self.send({block: [subject, body] for block in self.notify.blocks})

    def send(self, notifications: Mapping[str, list[str]]) -> None:
        """These, and any that failed before: the outage that stops a run may well stop its notification too."""
        unsent: dict[str, list[str]] = {}
        with self._trying("read the unsent notifications"):
            unsent = unsent_notifications(self.workspace, self.name)
        blocks = self.notify.blocks if self.notify else ()
        failed = {}
        for name, (subject, body) in (*unsent.items(), *notifications.items()):
            if name in blocks:
                failed[name] = [subject, body]
                with self._trying(f"notify through the block {name}"):
                    block: Any = Block.load(name, **_SYNC)
                    with block.raise_on_failure():
                        block.notify(body, subject)
                    del failed[name]
        with self._trying("keep the unsent notifications"):
            keep_unsent(self.workspace, self.name, failed)
