"""Rank analyses: the tests of Wilcoxon, van Elteren and Quade, and Hodges and Lehmann's shift."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import field_validator
from scipy.special import ndtri

from imputeflow.analysis.model import Presentation, Request
from imputeflow.errors import AnalysisError, PlanError
from imputeflow.events import Event
from imputeflow.numerics.table import Table
from imputeflow.plan.data import Level
from imputeflow.pooling.fit import Fit, Term
from imputeflow.pooling.inference import signed_root
from imputeflow.section import Key, one_or_many
from imputeflow.trial.layout import Layout
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.models.model import TrialModel, unrelated
from imputeflow.trial.visits.models.options import TrialOptions
from imputeflow.trial.visits.models.subjects import Subjects

_DIGITS = 12
_MOST_DIFFERENCES = 100_000


class TiedShift(AnalysisError):
    """The limits of the shift are the same difference."""


class RankOptions(TrialOptions):
    strata: tuple[str, ...] = ()
    visits: tuple[Level, ...] = ()
    under_null: bool = False

    _lists = field_validator("strata", "visits", mode="before")(one_or_many)


class Rank(TrialModel):
    """Each arm is compared with the reference on those two arms' subjects alone.

    A failure ranks worse than every number. It has no number, so a plan with failures gets the test alone. So does a
    binary or ordinal outcome whose ties leave the shift with no standard error.
    """

    Options = RankOptions
    presentation = Presentation("Hodges-Lehmann shift (SE)", fits_each_visit=True, has_large_sample_df=True)
    pools_itself = True
    is_regression = False
    infers = True
    takes_failures = True

    @classmethod
    def check_options(cls, options: RankOptions, trial: TrialPlan, key: Key) -> None:
        if not trial.has_failures:
            return
        trial.direction.require("A failure's rank")
        if options.margin is not None or trial.is_while_on_treatment:
            raise PlanError(
                "A failure has no number, so there is no margin to test and no mean while on treatment. Assign a "
                "number.",
                (*key, "model"),
            )

    def __init__(self, request: Request, options: RankOptions, has_shift: bool = True) -> None:
        super().__init__(request, options)
        self.require_numbers()
        self._has_shift = has_shift and not self.trial.has_failures
        for name in self.covariates:
            column = self.dataset.columns.get(name)
            if (
                name in self.strata
                or self.dataset.frame[name].dtype.kind not in "biuf"
                or (column and column.type == "nominal")
            ):
                raise PlanError(
                    f"'{name}' cannot be ranked. List it under `strata` alone.", (*self.key, "covariates")
                )
        self.name_terms(
            self.choose_visits(options.visits, [None, "last"]), None, None if self._has_shift else "none"
        )
        self.needs_sets = self.reads_imputed_values()
        is_adjusted = self.covariates or self.uses_baseline_visit
        self.settle(
            "Quade's rank analysis of covariance"
            if is_adjusted
            else "van Elteren's test"
            if self.strata
            else "Wilcoxon's rank-sum test",
            "on each subject's mean and last value while on treatment"
            if self.trial.is_while_on_treatment
            else "",
            "ranking a composite event worst" if self.trial.has_failures else "",
            "with the unadjusted Hodges-Lehmann shift" if self._has_shift else "",
            "pooling the test's signed statistic" if self.needs_sets else "",
        )

    def fallback(self, error: AnalysisError) -> "Rank | None":
        column = self.dataset.columns.get(self.layout.columns[-1])
        if not (isinstance(error, TiedShift) and column and column.is_categorical) or self.margin:
            return None
        test_alone = Rank(self.request, self.options, has_shift=False)
        test_alone._level, test_alone.covariates = self._level, self.covariates
        message = "So many outcomes are tied that there is a test but no shift. `model: mean_score` gives an estimate."
        test_alone.notes = [*test_alone.notes, Event("no_shift", None, message)]
        return test_alone

    def outcomes(self, table: Table, layout: Layout) -> np.ndarray:
        y = super().outcomes(table, layout)
        if not self.trial.has_failures:
            return y
        return np.where(self.cells.intercurrent.failed, self.trial.direction.worst, y)

    def fit_subjects(self, subjects: Subjects, cache: dict[object, Any]) -> Fit:
        stratum, arm = self.stratum_of(subjects, cache), subjects.layout.arm
        covariates = [
            _whole(values)[0] for name, values in subjects.covariates.items() if name not in self.strata
        ]
        found, events, n = [], [], 0
        for y in self.responses(subjects.y).T:
            (values, unit), seen = _whole(y), ~np.isnan(y)
            n = max(n, len(subjects.arms(seen)))
            for treated in range(1, len(self.layout.arms)):
                rows = seen & ((arm == 0) | (arm == treated))
                columns = [each[rows] for each in (values, *covariates)]
                deviate, alone = _deviate(columns, arm[rows] > 0, stratum[rows])
                if alone:
                    message = (
                        f"{alone} subjects are in strata that lack {self.layout.arms[treated]} or the "
                        "reference, and do not enter that test."
                    )
                    events.append(Event("strata_dropped", None, message))
                shift = np.full(4, np.nan)
                if self._has_shift:
                    shift = unit * hodges_lehmann(
                        values[rows & (arm > 0)], values[rows & (arm == 0)], self.request.confidence
                    )
                found.append([*shift, deviate])
        estimates, errors = np.array(found).T[:2]
        evidence = {term.label: np.array(row[2:]) for term, row in zip(self.terms, found, strict=True)}
        return self.assemble(
            estimates, unrelated(errors**2), np.inf, n, evidence=evidence, events=tuple(dict.fromkeys(events))
        )

    def check_joint_test(self, key: Key) -> None:
        raise PlanError("Each pair of arms is ranked on its own, so there is no joint test. Remove it.", key)

    def infer(self, term: Term, row: Mapping[str, float], evidence: Sequence[np.ndarray]) -> dict[str, float]:
        """Where all sets agree, the limits are the differences themselves."""
        if not evidence:
            return {}
        low, high, deviates = np.transpose(evidence)
        found = super().infer(term, row, evidence) | signed_root(deviates)
        if not self._has_shift:
            return found | dict.fromkeys({"df", "riv", "fmi"} & set(row), np.nan)
        return found | (
            {"ci_low": low[0], "ci_high": high[0]}
            if np.isinf(row["df"]) and not np.ptp(low) + np.ptp(high)
            else {}
        )


def _whole(values: np.ndarray) -> tuple[np.ndarray, float]:
    """As whole multiples of a unit in their twelfth digit, so that rounding error breaks no tie; and that unit."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
    unit = 10.0 ** (math.ceil(math.log10(largest)) - _DIGITS)
    return np.rint(values / unit), unit


def _scores(values: np.ndarray) -> np.ndarray:
    """Midranks over N + 1, less their mean."""
    ordered = np.sort(values)
    return (ordered.searchsorted(values) + ordered.searchsorted(values, "right") - len(values)) / (
        2 * len(values) + 2
    )


def _deviate(columns: Sequence[np.ndarray], treated: np.ndarray, stratum: np.ndarray) -> tuple[float, int]:
    """z = (sum of e in the treated arm) / sqrt(sum over strata of n1 n0 / (N (N - 1)) sum e^2).

    In each stratum, e is the residual of the first column's scores on the others' (Quade 1967; van Elteren 1960).
    Also gives the number of subjects in strata that have one arm.
    """
    total, variance, alone = 0.0, 0.0, 0
    for each in np.unique(stratum):
        rows = stratum == each
        size, count = rows.sum(), treated[rows].sum()
        if count in (0, size):
            alone += int(size)
            continue
        errors, *others = (_scores(column[rows]) for column in columns)
        if others:
            x = np.column_stack(others)
            errors = errors - x @ np.linalg.lstsq(x, errors)[0]
        total += errors[treated[rows]].sum()
        variance += count * (size - count) / (size * (size - 1)) * errors @ errors
    if variance < 1e-20:
        raise AnalysisError(
            "No stratum has both arms and outcomes that differ. Use fewer `strata` or `covariates`."
        )
    return total / math.sqrt(variance), alone


def hodges_lehmann(treated: np.ndarray, reference: np.ndarray, confidence: float) -> np.ndarray:
    """The median of the K differences of whole numbers, its standard error, and its limits.

    With ties of size t among the N values, v = K (N + 1 - sum(t^3 - t) / (N (N - 1))) / 12. The limits are the
    c-th smallest and largest differences, for c = floor(K/2 - q sqrt v), and SE is their distance over 2 q.
    """
    count, size, quantile = (
        len(treated) * len(reference),
        len(treated) + len(reference),
        ndtri((1 + confidence) / 2),
    )
    ties = np.unique(np.append(treated, reference), return_counts=True)[1].astype(float)
    variance = count / 12 * (size + 1 - np.sum(ties**3 - ties) / (size * (size - 1)))
    if (c := math.floor(count / 2 - quantile * math.sqrt(variance))) < 1:
        raise AnalysisError(
            "The arms are too small for Hodges-Lehmann limits. Lower `confidence`, or use `model: ancova`."
        )
    low, below, above, high = _differences_at(
        np.array([c - 1, (count - 1) // 2, count // 2, count - c]), treated, reference
    )
    if low == high:
        raise TiedShift(
            "So many outcomes are tied that the Hodges-Lehmann shift has no standard error. Use `model: mean_score`, "
            "which gives this test with `scores: modridit`."
        )
    return np.array([(below + above) / 2, (high - low) / (2 * quantile), low, high])


def _differences_at(places: np.ndarray, treated: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Those at these places in rising order. Among many, each is found by bisection, and none is stored."""
    if len(treated) * len(reference) <= _MOST_DIFFERENCES:
        return np.partition(np.subtract.outer(treated, reference).ravel(), places)[places]
    treated, reference = np.sort(treated), np.sort(reference)
    low, high = (
        np.full(len(places), treated[0] - reference[-1]),
        np.full(len(places), treated[-1] - reference[0]),
    )
    while (low < high).any():
        middle = np.floor((low + high) / 2)
        at_most = (len(reference) - reference.searchsorted(treated - middle[:, None])).sum(axis=1)
        low, high = np.where(at_most > places, low, middle + 1), np.where(at_most > places, middle, high)
    return high
