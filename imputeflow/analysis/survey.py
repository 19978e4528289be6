"""The variance under a survey's design: by linearisation, or from replicate weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from imputeflow.analysis.variance import Scores, Totals, Variance
from imputeflow.errors import AnalysisError, DataError, name_rows, name_some, require_columns
from imputeflow.events import Event
from imputeflow.numerics.design import Design
from imputeflow.numerics.table import Table
from imputeflow.plan.formula import Term
from imputeflow.plan.survey import SurveyPlan
from imputeflow.section import Key

_LEAST_WEIGHT = 1e-10


class Survey(Variance):
    """What both kinds share. The design's columns are complete, so one reading serves every imputed set."""

    def __init__(self, plan: SurveyPlan, frame: pd.DataFrame, key: Key) -> None:
        self.plan, self.replicates = plan, plan.replicate_columns(frame.columns, key)
        named = {option: getattr(plan, option) for option in ("weights", "strata", "cluster", "fpc")}
        for option, name in named.items():
            require_columns(filter(None, [name]), frame.columns, (*key, option))
        self.columns = [*filter(None, named.values()), *self.replicates]
        for name in self.columns:
            if len(gaps := np.flatnonzero(frame[name].isna())):
                raise DataError(
                    f"The design's column '{name}' is missing in {name_rows(gaps)}, and a design is never imputed. "
                    "Give a weight of 0 to rows that are outside the sample, or drop them with data.where."
                )

    def read(self, table: Table, design: Design) -> None:
        """From all the table's rows: those outside a domain were sampled too."""

    def least_squares_factor(self, rows: int, coefficients: int) -> int:
        return rows - coefficients

    def df(self, design: Design, residual: float) -> float:
        return float(self.units(design, np.zeros(len(design.rows), dtype=np.intp))[0] - 1)

    def group_factors(self, design: Design, units: np.ndarray) -> np.ndarray:
        return np.ones(len(units))


@dataclass(frozen=True, eq=False)
class _Sample:
    """Each row's cluster, each cluster's stratum, and each stratum's number of clusters and factor."""

    cluster: np.ndarray
    stratum: np.ndarray
    sizes: np.ndarray
    factors: np.ndarray


class Linearised(Survey):
    """A^-1 B A^-1, with B = sum_h (1 - f_h) n_h / (n_h - 1) sum_i (t_hi - mean_h t)(t_hi - mean_h t)' (Binder 1983).

    t_hi sums the weighted scores of cluster i in stratum h, and is 0 outside the domain. The df are the clusters less
    the strata that the domain reaches (Korn and Graubard 1999).
    """

    @property
    def text(self) -> str:
        plan = self.plan
        parts = {"strata": plan.strata, "clusters": plan.cluster, "finite population correction": plan.fpc}
        named = ", ".join(f"{what} {name}" for what, name in parts.items() if name)
        return "survey standard errors by linearisation" + (f" ({named})" if named else "")

    def read(self, table: Table, design: Design) -> None:
        if _Sample not in table.cache:
            table.cache[_Sample] = self._sample(table)
        design.cache[_Sample] = table.cache[_Sample]

    def _sample(self, table: Table) -> _Sample:
        plan, rows = self.plan, np.arange(len(table.selected))
        strata = pd.factorize(table.values[plan.strata])[0] if plan.strata else np.zeros_like(rows)
        labels = pd.factorize(table.values[plan.cluster])[0] if plan.cluster else rows
        pairs, cluster = np.unique(strata * len(rows) + labels, return_inverse=True)
        sizes = np.bincount(stratum := pairs // len(rows))
        left = 1 - self._fractions(table.values[plan.fpc], strata, sizes) if plan.fpc else np.ones(len(sizes))
        if (lonely := (sizes == 1) & (left > 0)).any():
            where = name_rows(np.flatnonzero(lonely[strata]))
            raise DataError(
                f"A stratum has one cluster ({where}), so its variance cannot be estimated. Merge it with a similar "
                "stratum; or, if the cluster was sure to be sampled, give it an `fpc` of 1 or take its own sampling "
                "units as clusters. To analyse a subgroup, use the analysis's `where`, not data.where."
            )
        return _Sample(cluster, stratum, sizes, left * sizes / np.maximum(sizes - 1, 1))

    def _fractions(self, given: np.ndarray, strata: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The fpc holds each stratum's number of clusters in the population, or else the fraction sampled."""
        if given.dtype == float:
            each = given[np.unique(strata, return_index=True)[1]]
            fractions = each if each.max() <= 1 else sizes / np.maximum(each, 1e-300)
            if (each[strata] == given).all() and fractions.min() >= 0 and fractions.max() <= 1:
                return fractions
        raise DataError(
            f"The fpc '{self.plan.fpc}' must hold one number for each stratum: how many clusters its population "
            "has, which is no fewer than were sampled, or else the fraction that was sampled."
        )

    def covariance(
        self, design: Design, inverse: np.ndarray, scores: Scores, scale: object = 1
    ) -> np.ndarray:
        sample: _Sample = design.cache[_Sample]
        totals = _sums(scores(), sample.cluster[design.rows], len(sample.stratum))
        means = _sums(totals, sample.stratum, len(sample.sizes)) / sample.sizes[:, None]
        spread = (totals - means[sample.stratum]) * np.sqrt(sample.factors[sample.stratum])[:, None]
        return inverse @ (spread.T @ spread) @ inverse

    def totals(self, design: Design) -> list[Totals]:
        sample: _Sample = design.cache[_Sample]
        clusters = sample.cluster[design.rows]
        return [
            Totals(clusters, sample.factors[sample.stratum]),
            Totals(sample.stratum[clusters], -sample.factors / sample.sizes),
        ]

    def _reached(self, design: Design, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many clusters, and how many strata, each group's rows lie in."""
        sample: _Sample = design.cache[_Sample]
        count = len(sample.stratum)
        pairs = np.unique(groups * count + sample.cluster[design.rows])
        strata = np.unique(pairs // count * count + sample.stratum[pairs % count])
        return np.bincount(pairs // count), np.bincount(strata // count)

    def units(self, design: Design, groups: np.ndarray) -> np.ndarray:
        """One more than the df, of which a group in several clusters has at least 1."""
        clusters, strata = self._reached(design, groups)
        return np.maximum(clusters - strata + 1, np.minimum(clusters, 2))

    def check(self, design: Design, terms: Sequence[Term]) -> list[Event]:
        if self.df(design, 0) < 1:
            raise AnalysisError("The rows analysed lie in one cluster. Widen `where`, or check `cluster`.")
        return self.lone_levels(design, terms, self.plan.cluster) if self.plan.cluster else []


class Replicated(Survey):
    """c sum_r (b_r - b)(b_r - b)', where b_r is refitted with replicate r's weights. The df are their rank less 1."""

    @property
    def text(self) -> str:
        assert self.plan.replicates
        method, fay = self.plan.replicates.method.replace("_", " "), self.plan.replicates.fay
        method = "balanced repeated replication" if method == "brr" else method
        if fay:
            method += f", Fay {fay:g}"
        return f"standard errors from {len(self.replicates)} replicate weights ({method})"

    def read(self, table: Table, design: Design) -> None:
        if Replicated in design.cache:
            return
        columns = {name: table.values[name] for name in self.replicates}
        if wrong := [name for name, each in columns.items() if each.dtype != float or not each.min() >= 0]:
            raise DataError(f"The replicate weights {name_some(wrong)} must be numbers, and none below 0.")
        weights, full = np.array(list(columns.values())), table.values[str(self.plan.weights)]
        if not 0.5 < np.median(weights.sum(axis=1)) / full.sum() < 2 or weights[:, full == 0].any():
            raise DataError(
                f"The replicate weights are not on the scale of '{self.plan.weights}', or not 0 where it is. If they "
                "are multipliers, multiply each by that weight first."
            )
        weights = weights[:, design.rows]
        design.cache[Replicated] = weights, np.linalg.matrix_rank(weights @ weights.T, rtol=1e-10)

    def units(self, design: Design, groups: np.ndarray) -> np.ndarray:
        return np.minimum(np.bincount(groups), design.cache[Replicated][1])

    def check(self, design: Design, terms: Sequence[Term]) -> list[Event]:
        if self.df(design, 0) < 1:
            raise AnalysisError(
                "The replicate weights do not differ in the rows analysed. Check them, and `where`."
            )
        return []

    def refitted(
        self, design: Design, estimates: np.ndarray, refit: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        shifts = self.shifts(design, estimates, refit)
        return shifts.T @ shifts

    def shifts(
        self, design: Design, estimates: np.ndarray, refit: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """A row of sqrt(c) (b_r - b) for each replicate."""
        assert self.plan.replicates
        shifts = []
        for name, weights in zip(self.replicates, design.cache[Replicated][0], strict=True):
            try:
                shifts.append(refit(np.maximum(weights, _LEAST_WEIGHT * (weights.mean() or 1))) - estimates)
            except AnalysisError as error:
                raise AnalysisError(f"The replicate '{name}' cannot be fitted. {error}") from None
        return np.sqrt(self.plan.replicates.scale(len(shifts))) * np.array(shifts)


def _sums(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    return np.column_stack([np.bincount(groups, column, count) for column in values.T])
