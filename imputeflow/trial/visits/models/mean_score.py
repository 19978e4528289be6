"""The Cochran-Mantel-Haenszel test that the row mean scores differ, and van Elteren's test."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from imputeflow.analysis.model import Presentation, Request
from imputeflow.errors import AnalysisError, PlanError
from imputeflow.events import Event
from imputeflow.plan.data import Names
from imputeflow.pooling.fit import Fit, Term
from imputeflow.pooling.inference import signed_root
from imputeflow.section import Key
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.models.model import unrelated
from imputeflow.trial.visits.models.ordered import AtVisitsOptions, OrderedModel
from imputeflow.trial.visits.models.subjects import Subjects

_TITLES = {
    "table": "the Cochran-Mantel-Haenszel test of mean scores",
    "modridit": "van Elteren's test, the Cochran-Mantel-Haenszel test of mean modified ridits",
}


class MeanScoreOptions(AtVisitsOptions):
    # Its standard error holds only where the arms do not differ, so it can test no margin.
    margin: ClassVar[None] = None
    superiority: ClassVar[bool] = False

    strata: Names = ()
    subgroups: Names = ()
    scores: Literal["table", "modridit"] = "table"


class MeanScore(OrderedModel):
    """Each arm is compared with the reference on those two arms' subjects alone (Mantel 1963; van Elteren 1960).

    In a stratum of N = n1 + n0 subjects, e is a score less their mean, and u = n1 n0 / N. Summed over the strata,
    T = sum(e in the arm), V = sum(u sum(e^2) / (N - 1)) and U = sum(u). The estimate T / U has the standard error
    sqrt(V) / U, and the test pools z = T / sqrt(V).
    """

    Options = MeanScoreOptions
    presentation = Presentation(
        "Difference in mean score (SE)", fits_each_visit=True, has_large_sample_df=True
    )
    pools_itself = True
    is_regression = False
    infers = True

    @classmethod
    def ratio_of(cls, options: Any, trial: TrialPlan) -> None:
        return None

    @classmethod
    def check_options(cls, options: MeanScoreOptions, trial: TrialPlan, key: Key) -> None:
        if trial.has_failures and options.scores == "table":
            raise PlanError(
                "A failure has no score. Assign it a level, or rank it worst with `scores: modridit`.",
                (*key, "scores"),
            )
        super().check_options(options, trial, key)

    def __init__(self, request: Request, options: MeanScoreOptions) -> None:
        super().__init__(request, options)
        pooling = ["pooling the test's signed root"] if self.needs_sets else []
        self.settle(
            _TITLES[options.scores], *self.clauses(), "with the standard error of no difference", *pooling
        )

    def fit_subjects(self, subjects: Subjects, cache: dict[object, Any]) -> Fit:
        stratum, arm = self.stratum_of(subjects, cache), subjects.layout.arm
        found, events, n = [], list[Event](), 0
        for y in self.at_each_visit(subjects):
            seen = ~np.isnan(y)
            n = max(n, len(subjects.arms(seen)))
            for treated in range(1, len(self.layout.arms)):
                rows = seen & ((arm == 0) | (arm == treated))
                found.append(self._compared(y[rows], arm[rows] > 0, stratum[rows]))
                events += self._strata_dropped(treated, arm[rows] > 0, stratum[rows])
        estimates, variances = np.array(found).T
        deviates = estimates / np.sqrt(variances)
        evidence = {term.label: np.array(deviate) for term, deviate in zip(self.terms, deviates, strict=True)}
        return self.assemble(
            estimates, unrelated(variances), np.inf, n, evidence=evidence, events=tuple(dict.fromkeys(events))
        )

    def _compared(self, y: np.ndarray, is_treated: np.ndarray, stratum: np.ndarray) -> tuple[float, float]:
        """The estimate and its variance."""
        sizes, treated = np.maximum(np.bincount(stratum), 1), np.bincount(stratum, is_treated)
        scores = y
        if self.options.scores == "modridit":
            scores = pd.Series(y).groupby(stratum).rank().to_numpy() / (sizes + 1)[stratum]
        deviations = scores - (np.bincount(stratum, scores) / sizes)[stratum]
        weights = treated * (sizes - treated) / sizes
        variance = weights @ (np.bincount(stratum, deviations**2) / np.maximum(sizes - 1, 1))
        if variance <= 1e-20 * np.abs(scores).max() ** 2:
            raise AnalysisError(
                "No stratum has both arms and outcomes that differ. Use fewer `strata`, or other `visits`."
            )
        return deviations[is_treated].sum() / weights.sum(), variance / weights.sum() ** 2

    def _strata_dropped(self, arm: int, is_treated: np.ndarray, stratum: np.ndarray) -> Iterator[Event]:
        sizes, treated = np.bincount(stratum), np.bincount(stratum, is_treated)
        has_one_arm = (sizes > 0) & ((treated == 0) | (treated == sizes))
        if has_one_arm.any():
            message = (
                f"{has_one_arm.sum()} strata lack {self.layout.arms[arm]} or the reference, so their "
                f"{sizes[has_one_arm].sum()} subjects do not enter that comparison."
            )
            yield Event("strata_dropped", None, message)

    def check_joint_test(self, key: Key) -> None:
        raise PlanError(
            "Each pair of arms is tested on its own. For a joint test use `model: proportional_odds`.", key
        )

    def infer(self, term: Term, row: Mapping[str, float], evidence: Sequence[np.ndarray]) -> dict[str, float]:
        if not evidence:
            return {}
        deviates = np.array(evidence)
        return signed_root(deviates) | {"chi_square": float(np.mean(deviates**2))}
