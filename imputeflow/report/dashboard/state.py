"""What the dashboard knows of each study. It holds results and counts, never rows."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from imputeflow.number_formats import minute
from imputeflow.report.standing import Lock, Standing
from imputeflow.study.results import Results
from imputeflow.wording import counted

ENDED_BADLY = ("rejected", "failed", "interrupted", "unfinished")


@dataclass(frozen=True, eq=False)
class RunState:
    """`stopped_by` says why it did not finish. `findings` are its verdict's, but for a deviation."""

    standing: Standing
    status: str
    time: str
    cut: str | None = None
    table: str | None = None
    results: Results = field(default_factory=Results)
    stopped_by: Sequence[str] = ()
    findings: Sequence[str] = ()
    # When a later look found nothing new.
    unchanged_at: str | None = None
    has_report: bool = False

    @property
    def run_id(self) -> str:
        return self.standing.run_id

    @property
    def page(self) -> str:
        return run_page(self.run_id)

    @property
    def is_damaged(self) -> bool:
        return bool(self.standing.problems)

    @property
    def is_over(self) -> bool:
        """Whether it failed before it had a cut, and a later look found the sources in order."""
        return self.status == "failed" and self.unchanged_at is not None

    @property
    def is_clean(self) -> bool:
        standing = self.standing
        has_trouble = self.findings or standing.deviations or standing.objections or standing.problems
        return self.status == "finished" and standing.kept != "elsewhere" and not has_trouble


@dataclass(frozen=True)
class Comparison:
    """`found` is what `diff` finds, without its cells. `redefined` says, by analysis, what it no longer estimates."""

    before: RunState
    after: RunState
    found: Mapping[str, Any]

    @property
    def page(self) -> str:
        return f"changes/{self.before.run_id[:16]}-{self.after.run_id[:16]}.html"

    @property
    def redefined(self) -> Mapping[str, Sequence[str]]:
        redefined: Mapping[str, Sequence[str]] = self.found["redefined"]
        return redefined


@dataclass(frozen=True)
class Attention:
    """One reason to look at a study. A red one says that its result cannot be used as it stands."""

    label: str
    text: str
    colour: Literal["red", "amber"] = "red"
    run: RunState | None = None


@dataclass(frozen=True, eq=False)
class StudyState:
    """`runs` are oldest first. `place` tells it from a study of the same name elsewhere."""

    name: str
    page: str
    runs: Sequence[RunState]
    place: str | None = None
    lock: Lock | None = None
    schedule: Literal["running", "stopped", "died"] | None = None
    # When its schedule should have looked for a cut, if that time is past.
    overdue_since: str | None = None

    @property
    def latest(self) -> RunState | None:
        """The last run, but for a failure to open the sources that is over."""
        return next((run for run in reversed(self.runs) if not run.is_over), None)

    @property
    def accepted(self) -> RunState | None:
        """The last that finished, whether or not it still verifies."""
        return next((run for run in reversed(self.runs) if run.status == "finished"), None)

    @cached_property
    def cuts(self) -> list[RunState]:
        """Each table's last finished run, in the order in which those were made."""
        last_of = {run.table: run for run in self.runs if run.status == "finished" and run.table}
        return [run for run in self.runs if run.table and last_of.get(run.table) is run]

    @cached_property
    def earlier(self) -> dict[RunState, RunState]:
        """For each run that read a table, the last finished one before it."""
        found, last = {}, None
        for run in (run for run in self.runs if run.table and run.results.data):
            if last:
                found[run] = last
            if run.status == "finished":
                last = run
        return found

    @cached_property
    def names(self) -> dict[RunState, str]:
        """Each run's cut. A file that is overwritten gives every cut one name, so those get their time too."""
        tables = Counter(cut for cut, _ in {(run.cut, run.table) for run in self.runs if run.table})
        return {
            run: f"{run.cut} ({minute(run.time)})" if tables[run.cut] > 1 else run.cut or "No cut"
            for run in self.runs
        }

    @cached_property
    def attention(self) -> list[Attention]:
        """The red reasons first."""
        reasons = [*self._of_the_latest_run(), *self._of_the_record(), *self._of_the_schedule()]
        if self.accepted:
            reasons += self._of_the_result(self.accepted)
        return sorted(reasons, key=lambda each: each.colour != "red")

    def _of_the_latest_run(self) -> Iterator[Attention]:
        if (run := self.latest) and run.status in ENDED_BADLY and not run.is_damaged:
            cause = " ".join(run.stopped_by) or "It has no ending, and nothing here is running it."
            yield Attention(run.status.capitalize(), f"{run.cut}: {cause}" if run.cut else cause, run=run)

    def _of_the_record(self) -> Iterator[Attention]:
        if damaged := [run for run in self.runs if run.is_damaged]:
            last = damaged[-1]
            text = f"The record of run {last.run_id[:8]}, of {minute(last.time)} UTC, does not verify."
            if len(damaged) > 1:
                text += f" The same holds for {counted(len(damaged) - 1, 'earlier run')}."
            yield Attention("Damaged", text, run=last)

    def _of_the_schedule(self) -> Iterator[Attention]:
        if self.schedule == "died":
            text = "The schedule died without being stopped. Start `imputeflow schedule` again."
            yield Attention("No schedule", text)
        if self.overdue_since:
            text = f"Its schedule was due to look for a new cut on {minute(self.overdue_since)} UTC, and has not."
            yield Attention("Overdue", text, "amber")

    def _of_the_result(self, run: RunState) -> Iterator[Attention]:
        if run.standing.kept == "elsewhere":
            text = f"The files of {run.cut} are only in the workspace that made it. Add that one with --home."
            yield Attention("Not verified", text, "amber", run)
        for each in run.standing.objections:
            yield Attention("Objection", f"{each.signer} signed {run.cut} as “{each.meaning}”.", run=run)
        for deviation in run.standing.deviations:
            yield Attention("Deviation", deviation, run=run)
        for finding in run.findings:
            yield Attention("Finding", finding, "amber", run)


def run_page(run_id: str) -> str:
    return f"runs/{run_id}.html"
