"""The Cochran-Mantel-Haenszel analysis of responders, and the pooling of its test and its score limits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import field_validator
from scipy.special import ndtri, stdtrit

from imputeflow.analysis.model import Request
from imputeflow.errors import AnalysisError, PlanError
from imputeflow.events import Event
from imputeflow.pooling.fit import Fit, Term
from imputeflow.pooling.inference import pooled_deviate, signed_root, tail, wilson
from imputeflow.section import Key, one_or_many
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.models.counts import Counts, Pair
from imputeflow.trial.visits.models.model import unrelated
from imputeflow.trial.visits.models.response import OF_RESPONDERS, ResponseModel, ResponseOptions
from imputeflow.trial.visits.models.subjects import Subjects

_VARIANCES = {"sato": "Sato's variance", "greenland_robins": "the variance of Greenland and Robins"}
_TESTS = {
    "signed_root": "pooling the test's signed root",
    "wilson_hilferty": "pooling the test after Wilson and Hilferty's transformation",
    "wald": "testing the estimate against its standard error",
}


class CmhOptions(ResponseOptions):
    strata: tuple[str, ...] = ()
    measure: Literal["risk_difference", "odds_ratio", "risk_ratio"] = "risk_difference"
    variance: Literal["sato", "greenland_robins"] = "sato"
    interval: Literal["wald", "miettinen_nurminen"] = "wald"
    test: Literal["signed_root", "wilson_hilferty", "wald"] = "signed_root"

    _strata_listed = field_validator("strata", mode="before")(one_or_many)


class Cmh(ResponseModel):
    """Each arm is compared with the reference on those two arms' subjects alone. Its own term is its crude rate."""

    Options = CmhOptions
    presentation = replace(OF_RESPONDERS, has_large_sample_df=True)
    pools_itself = True
    is_regression = False
    infers = True

    @classmethod
    def ratio_of(cls, options: CmhOptions, trial: TrialPlan) -> str | None:
        return None if options.measure == "risk_difference" else options.measure.replace("_", " ")

    @classmethod
    def check_options(cls, options: CmhOptions, trial: TrialPlan, key: Key) -> None:
        super().check_options(options, trial, key)
        for name, is_set in (
            ("interval", options.interval != "wald"),
            ("variance", options.variance != "sato"),
        ):
            if cls.ratio_of(options, trial) and is_set:
                raise PlanError(
                    "This belongs to the risk difference. Remove it, or change `measure`.", (*key, name)
                )

    def __init__(self, request: Request, options: CmhOptions) -> None:
        super().__init__(request, options)
        self.has_score_limits = options.interval == "miettinen_nurminen"
        self.name_terms(self.shown_visits, "proportion")
        self.find_whether_sets_are_needed()
        limits = (
            "Miettinen-Nurminen limits"
            if self.has_score_limits
            else ""
            if self.ratio
            else _VARIANCES[options.variance]
        )
        self.settle(
            "the Cochran-Mantel-Haenszel method",
            *self.clauses(),
            f"giving the Mantel-Haenszel {options.measure.replace('_', ' ')}"
            + (f" with {limits}" if limits else ""),
            _TESTS[options.test] if self.needs_sets or options.test == "wald" else "",
        )

    def measure(self, counts: Counts) -> Pair:
        """The estimate and its variance."""
        pair: Pair = getattr(counts, self.options.measure if self.ratio else self.options.variance)()
        return pair

    def fit_subjects(self, subjects: Subjects, cache: dict[object, Any]) -> Fit:
        stratum, arms = self.stratum_of(subjects, cache), len(self.layout.arms)
        strata, found, evidence, events, n = stratum.max() + 1, [], [], [], 0
        for y in self.responses(subjects.y).T[-len(self.shown_visits) :]:
            rows = ~np.isnan(y)
            cell, n = subjects.arms(rows) * strata + stratum[rows], max(n, int(rows.sum()))
            x, size = (
                np.bincount(cell, each, arms * strata).reshape(arms, -1)
                for each in (y[rows], np.ones(len(cell)))
            )
            for arm in range(1, arms):
                both = (size[arm] > 0) & (size[0] > 0)
                if not both.any():
                    raise AnalysisError("No stratum holds both an arm and the reference. Use fewer `strata`.")
                if alone := int((size[arm] + size[0])[~both].sum()):
                    message = (
                        f"{((size[arm] + size[0] > 0) & ~both).sum()} strata lack {self.layout.arms[arm]} or the "
                        f"reference, so their {alone} subjects do not enter that comparison."
                    )
                    events.append(Event("strata_dropped", None, message))
                evidence.append(np.array([x[arm], size[arm], x[0], size[0]]) * both)
                found.append(self.measure(Counts(*evidence[-1])))
                if not np.isfinite(found[-1]).all():
                    raise AnalysisError(
                        f"The {self.ratio} is 0 or infinite, since an arm has responders only or none. Use "
                        "`measure: risk_difference`."
                    )
            sizes, rates = size.sum(axis=1), x.sum(axis=1) / size.sum(axis=1)
            found += zip(rates, rates * (1 - rates) / sizes, strict=True)
            evidence += list(sizes)
        estimates, variances = np.array(found).T
        by_term = {term.label: evidence[at] for term, at in zip(self.terms, self.order, strict=True)}
        return self.assemble(
            estimates, unrelated(variances), np.inf, n, evidence=by_term, events=tuple(dict.fromkeys(events))
        )

    def check_joint_test(self, key: Key) -> None:
        raise PlanError(
            "Each pair of arms is tested on its own. For a joint test use `model: responder`.", key
        )

    def review(self, fits: Sequence[Fit]) -> Iterator[Event]:
        for at, term in enumerate(self.terms):
            if self.options.test == "wilson_hilferty" and self.is_comparison(term):
                signs = {np.sign(fit.estimates[at]) for fit in fits}
                if {-1, 1} <= signs:
                    message = (
                        f"'{term.label}' changes sign between the sets, which the Wilson-Hilferty test cannot see. "
                        "Use `test: signed_root`."
                    )
                    yield Event("sign_changes", None, message, needs_action=True)

    def infer(self, term: Term, row: Mapping[str, float], evidence: Sequence[np.ndarray]) -> dict[str, float]:
        level = (1 + self.request.confidence) / 2
        if term.role == "mean":
            if row["std_error"] > 0:
                return {}
            return dict(
                zip(
                    ("ci_low", "ci_high"),
                    wilson(row["estimate"], 0, ndtri(level), evidence[0] - 1),
                    strict=True,
                )
            )
        if not evidence:
            return {}
        counts, found = Counts(*np.array(evidence).swapaxes(0, 1)), super().infer(term, row, evidence)
        if not row["std_error"] > 0:
            found |= dict.fromkeys(("std_error", "ci_low", "ci_high"), np.nan)
        if self.has_score_limits:
            score = _Score(counts)
            found |= {"ci_low": score.limit(-1, level), "ci_high": score.limit(1, level)}
            if self.margin:
                found["p_margin"] = self.margin.p_value(*score.statistic(self.margin.value))
        if self.options.test == "wald" and row["std_error"] > 0:
            return found
        deviates = counts.deviate()
        found |= signed_root(deviates) | {"chi_square": float(np.mean(deviates**2))}
        if self.options.test == "wilson_hilferty" and np.ptp(deviates) > 0:
            statistic, df = pooled_deviate(wilson_hilferty(deviates))
            found["p_value"] = tail(-statistic, df)
        return found


def wilson_hilferty(deviates: np.ndarray) -> np.ndarray:
    """(CMH^(1/3) - 7/9) / sqrt(2/9), which is near normal under the null (Ratitch, Lipkovich and O'Kelly 2013)."""
    return (np.cbrt(deviates**2) - 7 / 9) / np.sqrt(2 / 9)


class _Score:
    """The limits solve (mean d - D)^2 = t^2 (mean V(D) + (1 + 1/m) B), with Rubin's df at each D."""

    def __init__(self, counts: Counts) -> None:
        self._counts, each = counts, counts.difference()
        self._m, self._mean = len(each), float(each.mean())
        self._between = (1 + 1 / self._m) * each.var(ddof=1) if np.ptp(each) > 0 else 0.0

    def _total(self, difference: float) -> tuple[float, float]:
        total = float(self._counts.score_variance(difference).mean()) + self._between
        return total, (self._m - 1) * (total / self._between) ** 2 if self._between else np.inf

    def statistic(self, difference: float) -> tuple[float, float]:
        total, df = self._total(difference)
        return (self._mean - difference) / np.sqrt(total) if total > 0 else 0.0, df

    def limit(self, side: int, level: float) -> float:
        inside, outside = self._mean, float(side)
        for _ in range(45):
            middle = (inside + outside) / 2
            total, df = self._total(middle)
            is_inside = (self._mean - middle) ** 2 <= stdtrit(df, level) ** 2 * total
            inside, outside = (middle, outside) if is_inside else (inside, middle)
        return outside
