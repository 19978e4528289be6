"""The step of a dry run: how many subjects each population and each event rule catches."""

from collections.abc import Iterator

from imputeflow.analysis.counts import OUTSIDE_THE_SET
from imputeflow.blocks import Exhibit
from imputeflow.context import Context
from imputeflow.findings import Finding, finding
from imputeflow.results import JsonObject, Result
from imputeflow.statistics import Place, Statistic, Statistics
from imputeflow.study.steps import Step, Study
from imputeflow.tables import ResultColumn, ResultTable
from imputeflow.trial.keys import Trial
from imputeflow.trial.summary import ArmsSummary, Catch

_TITLE = "Subjects Caught by Each Population and Event Rule"


class Caught(JsonObject):
    estimand: str | None
    what: str
    condition: str | None
    subjects: int
    out_of: int

    @property
    def place(self) -> Place:
        return Place(self.estimand, scenario="dry run", level=self.what)


class DryRun(Result):
    heading = "Dry run"

    caught: list[Caught]

    def to_findings(self) -> Iterator[Finding]:
        problem = "This is a blinded dry run. Its arms were dealt at random, so no comparison of them means anything."
        yield finding("blinded", None, problem, "After unblinding, run the plan without --blinded.")

    def to_tables(self) -> Iterator[ResultTable]:
        rows = self.caught
        columns = [
            ResultColumn(
                "What", [f"{row.estimand}: {row.what}" if row.estimand else row.what for row in rows]
            ),
            ResultColumn("Condition", [row.condition or "" for row in rows]),
            ResultColumn(
                "Subjects", [(row.subjects, row.out_of) for row in rows], "{number} of {number}", "key"
            ),
        ]
        yield ResultTable(_TITLE.capitalize(), columns)

    def to_statistics(self, context: Context) -> Iterator[Statistic]:
        shown = [part.name for part in context.parts]
        for row in (row for row in self.caught if row.estimand in shown):
            yield Statistic(row.place, "n", row.subjects, 0, "dry run")
            yield Statistic(row.place, "N", row.out_of, 0, "dry run")

    def to_exhibits(self, context: Context, statistics: Statistics) -> Iterator[Exhibit]:
        rows: list[list[str] | str] = []
        for part in context.parts:
            if part.name:
                rows.append(f"Estimand: {part.name}")
            rows += (
                [row.what, row.condition or "", statistics.text(row.place, "{} of {}", "n", "N")]
                for row in self.caught
                if row.estimand == part.name
            )
        table = ResultTable.of_rows(["", "Condition", "Subjects"], rows)
        yield Exhibit("disposition", _TITLE, table, is_across_estimands=True)


def _catches(part: Context) -> Iterator[Catch]:
    summary, trial = part.results.endpoint, part.plan.endpoint
    assert isinstance(summary, ArmsSummary) and isinstance(trial, Trial)
    size = sum(summary.arm_sizes.values())
    conditions = [each for each in (trial.subjects and trial.subjects.where, part.plan.data.where) if each]
    yield Catch("Population", conditions[0] if conditions else None, size, size + summary.left_out)
    for name, analysis in part.plan.analyses.items():
        if analysis.where and (counts := part.results.analyses.root[name].counts):
            yield Catch(
                f"Analysis set of {name}", analysis.where, size - counts.excluded[OUTSIDE_THE_SET], size
            )
    yield from summary.caught_by_events(part)


def _run(study: Study) -> DryRun:
    parts = study.context().parts
    return DryRun(
        caught=[Caught(estimand=part.name, **each._asdict()) for part in parts for each in _catches(part)]
    )


STEP = Step("blinded", "Count whom each rule catches", DryRun, _run, "across estimands")
