"""What the exports read of a recorded run."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from imputeflow.analysis.fits import Analysis
from imputeflow.data.dataset import Dataset
from imputeflow.data.read import trace_sources
from imputeflow.data.trial.account import Account, account_of
from imputeflow.imputation.sets import ImputedSets
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.follow_up import Trial
from imputeflow.plan.schema import Plan
from imputeflow.plan.section import Key
from imputeflow.plan.submission import SubmissionPlan
from imputeflow.plan.trial import TrialPlan
from imputeflow.record.store.files import UsageError
from imputeflow.record.store.load import Run, file_name
from imputeflow.study.results import Results
from imputeflow.trial.analysed import Analysed, counts_of
from imputeflow.trial.endpoint import unimputed


@dataclass(frozen=True, eq=False)
class RecordedPart:
    """An estimand, or a plan that has none."""

    run: Run
    name: str | None
    plan: Plan
    results: Results

    @property
    def settings(self) -> SubmissionPlan:
        return self.plan.submission or SubmissionPlan()

    @cached_property
    def input(self) -> Dataset:
        """As it was read, with the outcomes that were later set aside."""
        return self.run.estimand_tables().get(self.name or "") or self.run.table

    @cached_property
    def _as_run(self) -> tuple[Dataset, Trial]:
        """With the record's copy of the listed events, and the events that the rules found in the run."""
        trial, found = self.plan.trial, self.run.imputation(self.name)["table"].get("found_events", {})
        assert trial is not None
        if trial.events_path:
            trial = trial.model_copy(update={"intercurrent_events": self.run.snapshot_of(trial.events_path)})
        return replace(self.input, found_events=found), trial

    @cached_property
    def table(self) -> Account:
        dataset, trial = self._as_run
        assert isinstance(trial, TrialPlan)
        return account_of(dataset, trial)

    @cached_property
    def sets(self) -> ImputedSets:
        """There are none where no analysis uses an imputed value."""
        return self.run.sets_of(self.name) if self.results.m else unimputed(*self._as_run)

    def analysis(self, name: str) -> Analysis:
        """For the subjects and responses that it reads, which no margin changes."""
        keys = self.plan.analyses[name].model_dump(exclude={"margin", "superiority", "under_null"})
        return Analysis.of(self.sets, AnalysisPlan(**keys))

    def counts(self, name: str) -> Analysed | None:
        """Those of an analysis of a trial, from the results or else from the account."""
        result = self.results.analyses.root[name]
        if result.counts or result.formula or self.plan.trial is None:
            return result.counts
        return counts_of(self.sets, self.analysis(name))

    def only_value(self, column: str) -> str | None:
        """What a column such as STUDYID holds, if it holds one thing."""
        values = self.input.frame[column].dropna().unique() if column in self.input.frame else []
        return str(values[0]) if len(values) == 1 else None

    @property
    def study(self) -> str | None:
        return self.settings.study or self.only_value("STUDYID")

    @cached_property
    def _traced(self) -> tuple[np.ndarray, dict[str, Key]] | None:
        """A database has moved on since the run, so only files can be traced."""
        if any(each.is_database_address or each.query for each in self.plan.sources.values()):
            return None
        plan = self.plan.with_paths(lambda source, _: self.run.snapshot_of(source.path))
        places, origins = trace_sources(plan.data, plan.trial)
        # The subjects who have no row come last, and have no place in the file.
        is_alike = np.isfinite(places).sum() <= len(self.input.frame) <= len(places)
        return (places[: len(self.input.frame)], origins) if is_alike else None

    def source_of(self, column: str) -> str:
        """The name of the table that gave this column, such as ADSL."""
        if self._traced is None:
            return "DATABASE"
        source = self.plan.sources[self._traced[1].get(column, ("data",))]
        return file_name(source.path).split(".")[0].upper()

    def sequence_numbers(self) -> np.ndarray | None:
        """For each row of the input its ASEQ, or else its place in the file."""
        if "ASEQ" in self.input.frame:
            return np.asarray(pd.to_numeric(self.input.frame["ASEQ"], errors="coerce"), dtype=float)
        return self._traced[0] if self._traced else None


def recorded_parts(run: Run, estimand: str | None = None) -> list[RecordedPart]:
    if run.status != "finished":
        raise UsageError(
            f"Run {run.run_id} was {run.status}, so it has no accepted result. Export a finished run."
        )
    results, parts = run.parsed_results, run.plan.parts()
    if estimand is not None and estimand not in parts:
        known = ", ".join(filter(None, parts))
        raise UsageError(
            f"The run has no estimand '{estimand}'. " + (f"Choose from: {known}." if known else "Name none.")
        )
    return [
        RecordedPart(run, name, plan, results.estimands[name] if name else results)
        for name, plan in parts.items()
        if estimand in (None, name)
    ]
