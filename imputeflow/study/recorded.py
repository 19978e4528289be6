"""A recorded estimand, with where its rows came from: what an ADaM dataset is written from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import PureWindowsPath

import numpy as np
import pandas as pd

from imputeflow.analysis.fits import Analysis
from imputeflow.context import Context
from imputeflow.data.read import trace_sources
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.submission import SubmissionPlan
from imputeflow.section import Key


@dataclass(frozen=True, eq=False, kw_only=True)
class RecordedPart(Context):
    run_id: str
    # The release that made the run, and the time at which the run ended.
    release: str
    ended: str
    # From the path of a source to the record's copy of it.
    snapshot_of: Callable[[str], str]

    @property
    def settings(self) -> SubmissionPlan:
        return self.plan.submission or SubmissionPlan()

    def analysis(self, name: str) -> Analysis:
        """For the subjects and responses that it reads, which no margin changes."""
        keys = self.plan.analyses[name].model_dump(exclude={"margin", "superiority", "under_null"})
        return Analysis.of(self.sets, AnalysisPlan(**keys))

    def only_value(self, column: str) -> str | None:
        """What a column such as STUDYID holds, if it holds one thing."""
        values = self.dataset.frame[column].dropna().unique() if column in self.dataset.frame else []
        return str(values[0]) if len(values) == 1 else None

    @property
    def study(self) -> str | None:
        return self.settings.study or self.only_value("STUDYID")

    @cached_property
    def _traced(self) -> tuple[np.ndarray, dict[str, Key]] | None:
        """A database has moved on since the run, so only files can be traced."""
        if not all(each.is_kept_as_a_file for each in self.plan.sources.values()):
            return None
        plan = self.plan.with_paths(lambda source, _: self.snapshot_of(source.path))
        places, origins = trace_sources(plan.data, plan.endpoint)
        # The subjects who have no row come last, and have no place in the file.
        is_alike = np.isfinite(places).sum() <= len(self.dataset.frame) <= len(places)
        return (places[: len(self.dataset.frame)], origins) if is_alike else None

    def source_of(self, column: str) -> str:
        """The name of the table that gave this column, such as ADSL."""
        if self._traced is None:
            return "DATABASE"
        source = self.plan.sources[self._traced[1].get(column, ("data",))]
        return PureWindowsPath(source.path).name.split(".")[0].upper()

    def sequence_numbers(self) -> np.ndarray | None:
        """For each row of the input its ASEQ, or else its place in the file."""
        if "ASEQ" in self.dataset.frame:
            return np.asarray(pd.to_numeric(self.dataset.frame["ASEQ"], errors="coerce"), dtype=float)
        return self._traced[0] if self._traced else None
