"""The population whose truth is known, and samples from it with values deleted.

The population is the table's complete rows. Each sample resamples them, so that an estimate varies as it
would between studies. Deleting from one fixed sample leaves that variation out, and overstates coverage.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from imputeflow.comparison.ampute import Deletion, deletion_chances, pattern_strata, without
from imputeflow.data.dataset import Dataset
from imputeflow.errors import DataError, PlanError, name_some
from imputeflow.imputation.engine import Problem
from imputeflow.missingness.describe import find_gaps
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.expression import parse_expression
from imputeflow.plan.rewriting import outline_of
from imputeflow.plan.schema import Plan

_FEWEST_UNITS = 30


@dataclass(frozen=True, eq=False)
class Sample:
    full: Dataset
    with_gaps: Dataset


class Population:
    """A unit is a row, or an endpoint's subject. Where rows are clustered, whole clusters are resampled."""

    def __init__(
        self,
        dataset: Dataset,
        plan: Plan,
        analysis: AnalysisPlan,
        analysed: tuple[str, ...],
        deletion: Deletion | None,
    ) -> None:
        """Without a `deletion`, units take the table's own patterns."""
        self._subjects = plan.endpoint.by_subject(dataset)
        self.endpoint = self._subjects.of_resamples if self._subjects else plan.endpoint
        self._cluster = None if self._subjects else _cluster_column(plan, analysis)
        self._source = self._subjects.source if self._subjects else dataset
        units = self._subjects.dataset if self._subjects else dataset
        usable = Problem(dataset, plan.imputation.exclude).usable_columns
        self._names = (
            list(units.columns) if self._subjects else [n for n in units.columns if n in (*usable, *analysed)]
        )
        self._missing = find_gaps(units, self._names)[0]
        self._known = np.flatnonzero(~self._missing.any(axis=1))
        self.unit = "subjects" if self._subjects else "rows"
        self.size, self.table_size = len(self._known), len(units.frame)
        if self.size < max(_FEWEST_UNITS, 2 * len(self._names)):
            raise DataError(
                f"Only {self.size} {self.unit} are complete, too few to stand for a population. "
                "List the columns with the most missing values under imputation.exclude."
            )
        incomplete = [name for name, gaps in zip(self._names, self._missing.T, strict=True) if gaps.any()]
        if deletion is None and not incomplete:
            raise PlanError(
                "The table has no missing values to copy. Choose mcar, mar or mnar.", ("mechanism",)
            )
        if deletion is None:
            always = [name for name in self._names if name not in incomplete and name != self._cluster]
            self._strata = pattern_strata(units, self._missing, always)
            self.deleted_columns, self._chances = incomplete, None
        else:
            known = Dataset(
                units.frame.iloc[self._known], {name: units.columns[name] for name in self._names}
            )
            chosen = self._with_defaults(deletion, incomplete, analysis, analysed, plan.imputation.by)
            self._chances = deletion_chances(known, chosen)
            self.deleted_columns = list(self._chances)
        self.deleted_types = {units.columns[name].type for name in self.deleted_columns}
        clusters = self._source.frame[self._cluster].iloc[self._known] if self._cluster else range(0)
        self._members = list(pd.Series(clusters).groupby(np.asarray(clusters)).indices.values())

    def whole(self) -> Dataset:
        return self._take(np.arange(self.size), None)

    def sample(self, rng: np.random.Generator) -> Sample:
        if self._members:
            chosen = [
                self._members[each] for each in rng.integers(len(self._members), size=len(self._members))
            ]
            picks, labels = np.concatenate(chosen), np.repeat(np.arange(len(chosen)), list(map(len, chosen)))
        else:
            picks, labels = rng.integers(self.size, size=self.size), None
        full = self._take(picks, labels)
        deleted = self._delete(picks, rng)
        if self._subjects:
            deleted = self._subjects.source_masks(deleted)
        for _ in full.columns:  # What is derived from a deleted value would give it away.
            if not self._spread_to_derived(full, deleted):
                break
        return Sample(full, replace(full, frame=without(full.frame, deleted)))

    def _with_defaults(
        self,
        deletion: Deletion,
        incomplete: list[str],
        analysis: AnalysisPlan,
        analysed: tuple[str, ...],
        groups: tuple[str, ...],
    ) -> Deletion:
        """Values go from the columns that have gaps; failing those, from the analysis's, but for one driver."""
        if deletion.columns:  # A visit's column may be written as `y @ 8`.
            names = [
                name if name in self._names else name.replace(" @ ", "@", 1) for name in deletion.columns
            ]
            return deletion.model_copy(update={"columns": names})
        columns = [name for name in incomplete if name not in deletion.by]
        if not columns and self._subjects:
            columns = self._subjects.outcomes[1:] or self._subjects.outcomes
        elif not columns:
            response = outline_of(analysis.formula).response if analysis.formula else ()
            survival = [name for each in response for name in each.columns] if len(response) > 1 else []
            columns = [
                name for name in analysed if name not in (*survival, *groups, *deletion.by, self._cluster)
            ]
        needs_driver = deletion.mechanism == "mar" and not deletion.by and self._subjects is None
        if needs_driver and len(columns) > 1 and (not incomplete or len(columns) == len(self._names)):
            return deletion.model_copy(update={"columns": columns[:-1], "by": columns[-1:]})
        if not columns:
            raise PlanError(
                f"Name the columns that lose values, from {name_some(self._names)}.", ("columns",)
            )
        return deletion.model_copy(update={"columns": columns})

    def _take(self, picks: np.ndarray, clusters: np.ndarray | None) -> Dataset:
        """A subject or cluster that is drawn twice counts as two."""
        units, subjects, columns = self._known[picks], self._subjects, dict(self._source.columns)
        key, labels = self._cluster, clusters
        if subjects:
            rows = subjects.rows[units]
            units, key, labels = rows.ravel(), subjects.key, np.repeat(np.arange(len(rows)), rows.shape[1])
        frame = self._source.frame.take(units).reset_index(drop=True)
        if key is not None and labels is not None:
            frame[key] = labels
            levels = tuple(range(labels.max() + 1)) if columns[key].is_categorical else ()
            columns[key] = replace(columns[key], levels=levels)
        return Dataset(frame, columns)

    def _delete(self, picks: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        if self._chances is not None:
            return {name: rng.random(len(picks)) < chances[picks] for name, chances in self._chances.items()}
        strata, lenders = self._strata[self._known[picks]], np.empty(len(picks), dtype=np.intp)
        for stratum in np.unique(strata):
            lenders[strata == stratum] = rng.choice(
                np.flatnonzero(self._strata == stratum), np.sum(strata == stratum)
            )
        return {name: self._missing[lenders, self._names.index(name)] for name in self.deleted_columns}

    @staticmethod
    def _spread_to_derived(full: Dataset, deleted: dict[str, np.ndarray]) -> bool:
        grew = False
        for name, column in full.columns.items():
            inputs = parse_expression(column.derived).columns if column.derived else ()
            if masks := [deleted[each] for each in inputs if each in deleted]:
                before = deleted.get(name, np.zeros_like(masks[0]))
                deleted[name] = np.logical_or.reduce([before, *masks])
                grew |= bool((deleted[name] != before).any())
        return grew


def _cluster_column(plan: Plan, analysis: AnalysisPlan) -> str | None:
    random = outline_of(analysis.formula).random if analysis.formula else None
    named = (random and random.group, analysis.options.get("cluster"), plan.imputation.options.get("cluster"))
    return next((str(name) for name in named if name), None)
