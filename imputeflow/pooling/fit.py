"""What a model gives for one set: estimates, their covariance and df, and what each of them estimates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from scipy.special import expit

from imputeflow.errors import AnalysisError, PlanError, suggest
from imputeflow.events import Event
from imputeflow.results import TermDetails
from imputeflow.term_parts import Part

# A proportion is a share of rows; a probability is a model's prediction. They differ in their intervals.
# A log mean is that of a geometric mean. A term on the scale "none" has a test, and no estimate.
Scale = Literal["identity", "log_ratio", "log_mean", "proportion", "probability", "none"]
Link = Literal["identity", "logit", "log"]


@dataclass(frozen=True)
class Term:
    """What an estimate is of. An effect is what the analysis is for; a mean, such as one arm's, stands beside it.

    A term of arms has its `arm`, and its `visit` unless it averages over them. A formula's term has the `columns`
    that it reads, and is the product of its `parts`. A margin's or a curve's one part is its group.
    A margin's estimate is held, and pooled, on the scale `pooled_on`; its results are turned back.
    """

    label: str
    role: Literal["effect", "mean", "nuisance"] = "effect"
    scale: Scale = "identity"
    arm: str | None = None
    visit: str | None = None
    columns: tuple[str, ...] = ()
    parts: tuple[Part, ...] = ()
    pooled_on: Literal["logit", "log", "log_ratio"] | None = None
    # What it is called, where that is not what its model's coefficients are: a "risk difference", say.
    measure: str | None = None
    # The arm that `arm` is compared with.
    reference: str | None = None
    is_average: bool = False
    # The level of the response whose equation it is in, where each level has one.
    outcome: Part | None = None
    # The name of the margin that it belongs to; and the time at which a margin or a curve is read.
    margin: str | None = None
    time: str | None = None

    @classmethod
    def of_arm(cls, arm: str, reference: str | None, scale: Scale, visit: str | None = None) -> Self:
        """An arm against the reference, or without one the arm's own mean. `visit` may be a time."""
        label = arm if reference is None else f"{arm} - {reference}"
        if visit is not None:
            label += f" @ {visit}"
        return cls(label, "mean" if reference is None else "effect", scale, arm, visit, reference=reference)

    @property
    def factors(self) -> tuple[tuple[str, str | None], ...]:
        """Of a coefficient of plain columns: each of them, with a category's level."""
        plain = tuple((part.column, part.level) for part in self.parts if part.column)
        is_coefficient = self.columns and self.outcome is None
        return plain if is_coefficient and len(plain) == len(self.parts) else ()

    @property
    def details(self) -> TermDetails:
        """As results.json holds it."""
        optional = {
            "arm": self.arm,
            "reference": self.reference,
            "visit": self.visit,
            "is_average": self.is_average,
            "parts": self.parts,
            "outcome": self.outcome,
            "margin": self.margin,
            "time": self.time,
        }
        stated = {name: value for name, value in optional.items() if value}
        return TermDetails.model_validate({"role": self.role, "scale": self.scale, **stated})

    def at_time(self, time: str) -> Self:
        return replace(self, label=f"{self.label} @ {time}", time=time)

    def on_average(self) -> Self:
        """The same, averaged over the visits."""
        return replace(self, label=f"{self.label} @ average", is_average=True)


@dataclass(frozen=True, eq=False)
class Fit:
    """One model fitted to one set.

    `df` holds each term's complete-data degrees of freedom, which may be infinite. A covariance that is not known
    is NaN. `nuisance` lists the terms that are not effects; `groups` lists the coefficients of each factor.
    """

    terms: tuple[str, ...]
    estimates: np.ndarray
    covariance: np.ndarray
    df: np.ndarray
    n: int
    events: tuple[Event, ...] = ()
    nuisance: tuple[str, ...] = ()
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    r_squared: float | None = None
    variance_components: Mapping[str, float] = field(default_factory=dict)
    _: KW_ONLY
    known_terms: Mapping[str, Term] = field(default_factory=dict, repr=False)
    # What exp(estimate) is called.
    ratio: str | None = None
    # The df of rows of weights, given their variances too. Without it a contrast has the least df of its terms.
    contrast_df: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = field(default=None, repr=False)
    # From a frame to its design matrix and offset, for a model whose mean is one function of them.
    coding: Callable[[Any], tuple[np.ndarray, Any]] | None = field(default=None, repr=False)
    link: Link | None = None
    # By term, what its model needs for a test or limits of its own, such as the counts of its strata.
    evidence: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    deviance: float | None = None
    # How alike propensity weights made the groups in this set.
    balance: Any = field(default=None, repr=False)
    # For whoever made the fit to know it again.
    origin: object = field(default=None, repr=False)

    @classmethod
    def of(cls, terms: Sequence[Term], *arguments: Any, **keywords: Any) -> "Fit":
        known = {term.label: term for term in terms}
        nuisance = tuple(term.label for term in terms if term.role != "effect")
        labels = tuple(term.label for term in terms)
        return cls(labels, *arguments, **keywords, nuisance=nuisance, known_terms=known)  # type: ignore[misc]

    def term(self, label: str) -> Term:
        """Of a fit that was given labels alone, little can be said."""
        if label in self.known_terms:
            return self.known_terms[label]
        if label in self.nuisance:
            return Term(label, "nuisance")
        return Term(label, "effect", "log_ratio" if self.ratio else "identity")

    def exponential_name(self, label: str) -> str | None:
        """What exp(estimate) is called, where the term is a logarithm: a rate ratio, say, or an arm's own rate."""
        names = {"log_ratio": self.ratio, "log_mean": self.ratio and self.ratio.removesuffix(" ratio")}
        return names.get(self.term(label).scale)

    @property
    def described(self) -> tuple[Term, ...]:
        return tuple(map(self.term, self.terms))

    @property
    def variances(self) -> np.ndarray:
        return self.covariance.diagonal()

    @property
    def first_undefined(self) -> str | None:
        """The first term that should have a finite estimate and variance, and has not."""
        labels = (self.terms[at] for at in np.flatnonzero(~np.isfinite(self.estimates + self.variances)))
        return next((label for label in labels if self.term(label).scale != "none"), None)

    def positions(self, terms: Sequence[str]) -> list[int]:
        return [self.terms.index(term) for term in terms]

    def predicted(self, frame: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean, and its gradient in the coefficients: the leading terms, before any contrast."""
        if self.coding is None:
            raise AnalysisError("This model gives no predictions.")
        x, offset = self.coding(frame)
        eta = x @ self.estimates[: x.shape[1]] + offset
        if self.link == "identity":
            return eta, x
        mean = np.exp(eta) if self.link == "log" else expit(eta)
        return mean, x * (mean if self.link == "log" else mean * (1 - mean))[:, None]

    def with_contrasts(
        self, contrasts: Mapping[str, Mapping[str, float]], key: Sequence[str | int] = ()
    ) -> "Fit":
        """The fit with a further term l'b, of variance l'Vl, for each named set of weights l."""
        if not contrasts:
            return self
        check_contrasts(contrasts, self.terms, key)
        added = [[weights.get(term, 0.0) for term in self.terms] for weights in contrasts.values()]
        matrix, new = np.vstack([np.eye(len(self.terms)), added]), slice(len(self.terms), None)
        used = matrix != 0
        covariance = matrix @ np.nan_to_num(self.covariance) @ matrix.T
        covariance[used @ np.isnan(self.covariance) @ used.T] = np.nan
        if np.isnan(covariance.diagonal()).any():
            raise AnalysisError("A contrast needs the covariance of its terms, which this fit does not give.")
        df, known = np.where(used, self.df, np.inf).min(axis=1), dict(self.known_terms)
        if self.contrast_df is not None:
            df[new] = self.contrast_df(matrix[new], covariance.diagonal()[new])
        for name, weights in contrasts.items():
            parts = [self.term(label) for label in weights if weights[label]]
            if any(part.pooled_on for part in parts):
                problem = "Risks, rates and ratios are pooled on another scale. Contrast their differences."
                raise PlanError(problem, (*key, name))
            of_means = sum(weights[part.label] for part in parts if part.scale == "log_mean")
            is_ratio = all(part.scale in ("log_ratio", "log_mean") for part in parts) and abs(of_means) < 1e-9
            scale: Scale = "log_ratio" if is_ratio else "identity"
            arms = {part.arm for part in parts}
            known[name] = Term(name, "effect", scale, arms.pop() if len(arms) == 1 else None)
        fit = replace(self, terms=(*self.terms, *contrasts), known_terms=known)
        return replace(fit, estimates=matrix @ self.estimates, covariance=covariance, df=df)


def check_contrasts(
    contrasts: Mapping[str, Mapping[str, float]], terms: Sequence[str], key: Sequence[str | int]
) -> None:
    for name, weights in contrasts.items():
        if name in terms:
            raise PlanError("The model has a term of this name. Give the contrast another.", (*key, name))
        if not any(weights.values()):
            raise PlanError("Give at least one term a weight other than 0.", (*key, name))
        require_terms(list(weights), terms, (*key, name))


def require_terms(names: Sequence[str], known: Sequence[str], key: Sequence[str | int] = ()) -> None:
    for name in names:
        if name not in known:
            raise PlanError(f"The model has no term '{name}'. {suggest(name, known)}", key)
