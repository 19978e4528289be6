"""Pool the fits to the imputed sets, by term name."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from imputeflow.analysis.balance import SetBalance
from imputeflow.analysis.fits import Fits
from imputeflow.analysis.function import as_fit
from imputeflow.analysis.further import ArmCurve, Covariance, Subgroups
from imputeflow.analysis.likelihood_ratio import likelihood_ratios
from imputeflow.analysis.reweight import selection_weights
from imputeflow.errors import AnalysisError, PlanError, name_some, require_type, suggest
from imputeflow.events import Event
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.threads import one_blas_thread
from imputeflow.plan.analysis import AnalysisPlan, JointTestPlan, ReweightPlan
from imputeflow.pooling import joint, rules
from imputeflow.pooling.fit import Fit, require_terms
from imputeflow.pooling.inference import results_table
from imputeflow.section import Key, parse_section
from imputeflow.shown import renderer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rule = Literal["rubin", "partially_synthetic", "fully_synthetic"]


@dataclass(frozen=True)
class RSquared:
    estimate: float
    ci_low: float
    ci_high: float


class _Stack:
    """The fits' numbers, a row per set, with the terms in the first set's order."""

    def __init__(self, fits: Sequence[Any]) -> None:
        self.source = fits if isinstance(fits, Fits) else Fits.gather(fits)
        _refuse_single_fills(self.source.sets if self.source is not None else fits)
        self.fits = [as_fit(fit) for fit in fits]
        self.is_single = (
            self.source is not None and not self.source.analysis.is_pooled and len(self.fits) == 1
        )
        if len(self.fits) < 2 and not self.is_single:
            is_table = self.source is not None and not isinstance(self.source.sets, ImputedSets)
            stacked = (
                "If this table stacks the sets, split it: [part for _, part in table.groupby('imputation')]."
            )
            raise AnalysisError(
                f"Pooling needs two sets or more, to see how they differ. {stacked if is_table else 'Raise m.'}"
            )
        self.terms = self.fits[0].terms
        self._require_same_terms()
        self.fits = [fit if fit.terms == self.terms else _reordered(fit, self.terms) for fit in self.fits]
        self.estimates = np.array([fit.estimates for fit in self.fits])
        self.variances = np.array([fit.variances for fit in self.fits])
        self.df = np.min([fit.df for fit in self.fits], axis=0)
        for at in np.flatnonzero(~np.isfinite(self.estimates + self.variances).all(axis=1)):
            if wrong := self.fits[at].first_undefined:
                raise AnalysisError(
                    f"The term '{wrong}' has no finite estimate or standard error in set {at + 1}. Take it out of "
                    "the model."
                )
        if self.source is not None and not self.is_single:
            self.df = self.source.analysis.complete_df(self.df)
        self.plan = AnalysisPlan() if self.source is None else self.source.analysis.plan

    def _require_same_terms(self) -> None:
        if all(fit.terms == self.terms for fit in self.fits):
            return
        for term in dict.fromkeys(term for fit in self.fits for term in fit.terms):
            if lacking := [number for number, fit in enumerate(self.fits, 1) if term not in fit.terms]:
                raise AnalysisError(
                    f"The term '{term}' is absent from set {name_some(lacking)}, so it cannot be pooled. "
                    "A rare level is the usual cause: merge it with another."
                )


@dataclass(frozen=True, eq=False, repr=False)
class Pooled:
    """`table` has a row for each term. `effective_m` is 1 / sum(w^2) for weighted sets, and else m."""

    _stack: _Stack
    _combined: rules.Combined
    effective_m: float
    events: list[Event] = field(default_factory=list)
    _shares: np.ndarray | None = None
    # How the sets were combined, if not by Rubin's rules alone.
    _manner: str = ""

    def __repr__(self) -> str:
        heading = (
            "Fitted to the observed data"
            if self._stack.is_single
            else f"Pooled over {len(self._stack.fits)} sets {self._manner}".strip()
        )
        return f"{heading}\n{self.table}"

    def _repr_html_(self) -> str:
        return renderer("pooled_html")(self)

    def plot(self, kind: Literal["estimates", "balance", "curves"] = "estimates") -> "Figure":
        """One of the report's figures.

        Parameters
        ----------
        kind
            "estimates" is the forest plot of the pooled estimates, beside those of the complete cases. "balance" has
            the standardised differences before and after propensity weighting. "curves" has each group's survival or
            cumulative incidence, with the numbers at risk.
        """
        return renderer("pooled_figure")(self, kind)

    @cached_property
    def balance_over_sets(self) -> SetBalance | None:
        each = [fit.balance for fit in self._stack.fits if fit.balance]
        return SetBalance.over(each) if each else None

    @property
    def balance(self) -> pd.DataFrame | None:
        """Under propensity weights: each term's standardised difference before and after, and the worst in any set."""
        return self.balance_over_sets and self.balance_over_sets.terms_frame()

    @property
    def propensity(self) -> pd.DataFrame | None:
        """Under propensity weights: each exposure level's size, effective size and range of scores."""
        return self.balance_over_sets and self.balance_over_sets.exposures_frame()

    @cached_property
    def table(self) -> pd.DataFrame:
        stack, combined = self._stack, self._combined
        fit = replace(
            stack.fits[0], estimates=combined.estimate, covariance=np.diag(combined.variance), df=combined.df
        )
        extra = {"riv": combined.riv, "fmi": combined.fmi, "mc_error": combined.mc_error}
        if stack.source is None:
            return results_table(fit, stack.plan.confidence, dict, **extra)
        return stack.source.analysis.table(fit, stack.fits, **extra)

    @property
    def covariance(self) -> Covariance | None:
        """Of an MMRM: the structure that was fitted, those that failed before it, and the REML deviance."""
        source = self._stack.source
        return None if source is None else source.analysis.model.covariance(self._stack.fits)

    @cached_property
    def by_subgroup(self) -> Subgroups | None:
        source = self._stack.source
        if source is None or not source.analysis.model.subgroup_columns:
            return None
        if self._manner or (source.analysis.is_pooled and not source.sets):
            raise PlanError(
                "Subgroups are fitted again, so they need Rubin's rules and one call of `analyse`."
            )
        return source.analysis.model.subgroups(source)

    @property
    def subgroups(self) -> pd.DataFrame | None:
        """A row for each term in each level of each column under `subgroups`."""
        return self.by_subgroup and self.by_subgroup.levels_frame()

    @property
    def interactions(self) -> pd.DataFrame | None:
        """The tests that the effect is the same in all levels of a column."""
        return self.by_subgroup and self.by_subgroup.interactions_frame()

    @cached_property
    def curves_by_group(self) -> dict[str, ArmCurve] | None:
        source = self._stack.source
        if source is not None and source.analysis.is_pooled and not source.sets:
            raise PlanError("Curves are pooled from the sets, so they need one call of `analyse`.")
        return None if source is None else source.analysis.model.curves(source)

    @property
    def curves(self) -> pd.DataFrame | None:
        """Of a time to an event: each arm's or group's pooled curve, with a row for each time."""
        if self.curves_by_group is None:
            return None
        frames = {arm: each.to_frame() for arm, each in self.curves_by_group.items()}
        return pd.concat(frames, names=["arm"]).reset_index("arm").reset_index(drop=True)

    @property
    def medians(self) -> pd.DataFrame | None:
        """Where each of those curves, and its limits, first fall to one half."""
        rows = {
            arm: each.median.model_dump() for arm, each in (self.curves_by_group or {}).items() if each.median
        }
        if not rows:
            return None
        return pd.DataFrame.from_dict(rows, orient="index", dtype=float).rename_axis("arm")

    @property
    def variance_components(self) -> dict[str, float]:
        """The mean of each over the sets."""
        each = [fit.variance_components for fit in self._stack.fits]
        return {
            name: float(np.average([one[name] for one in each], weights=self._shares)) for name in each[0]
        }

    @property
    def r_squared(self) -> RSquared | None:
        """Rubin's rules on Fisher's z of R, whose variance is 1 / (n - 3) (Harel 2009). Linear models only."""
        fits = self._stack.fits
        if self._manner or any(fit.r_squared is None or fit.r_squared >= 1 or fit.n <= 3 for fit in fits):
            return None
        z = np.arctanh(np.sqrt(np.array([[fit.r_squared] for fit in fits], dtype=float)))
        combined = rules.rubin(z, np.array([[1 / (fit.n - 3)] for fit in fits]))
        half = stdtrit(combined.df[0], (1 + self._stack.plan.confidence) / 2) * np.sqrt(combined.variance[0])
        return RSquared(
            *(float(np.tanh(max(combined.estimate[0] + step, 0)) ** 2) for step in (0, -half, half))
        )

    def test(self, terms: str | Sequence[str], method: str = "D1") -> joint.JointTest:
        """Test that these terms are all zero, by "D1", "D2" or "D3". A factor's name means all its levels."""
        plan = parse_section(JointTestPlan, {"terms": terms, "method": method})
        if self._manner:
            raise PlanError(
                "D1, D2 and D3 hold for Rubin's rules alone. Pool without weights, nests or a rule."
            )
        stack, first = self._stack, self._stack.fits[0]
        if stack.source is not None:
            stack.source.analysis.model.check_joint_test(())
        groups = {name: names for name, names in first.groups.items() if set(names) <= set(stack.terms)}
        require_terms(plan.terms, [*stack.terms, *groups])
        terms = tuple(dict.fromkeys(term for name in plan.terms for term in groups.get(name, (name,))))
        if plan.method == "D3":
            if stack.source is None or not stack.source.sets:
                raise PlanError("D3 refits the model, so it needs fits from one call of `analyse`. Use D1.")
            with one_blas_thread():
                return joint.d3(terms, *likelihood_ratios(stack.source, terms))
        at = first.positions(terms)
        covariances = np.array([fit.covariance[np.ix_(at, at)] for fit in stack.fits])
        if stack.is_single:
            return joint.f_test(
                terms, stack.estimates[0, at], covariances[0], _joint_df(first, at, stack.plan)
            )
        if plan.method == "D1":
            return joint.d1(terms, stack.estimates[:, at], covariances, stack.df[at].min())
        return joint.d2(terms, np.array(list(map(joint.wald, stack.estimates[:, at], covariances))))


def pool(
    fits: Iterable[Any],
    *,
    rule: Rule = "rubin",
    weights: Sequence[float] | None = None,
    nests: Sequence[Any] | None = None,
    reweight: Mapping[str, Any] | None = None,
) -> Pooled:
    """Combine the fits by Rubin's rules, with Barnard and Rubin's df for each term.

    Parameters
    ----------
    fits
        What `analyse` returned, or one statsmodels result for each set.
    rule
        "partially_synthetic" or "fully_synthetic", for sets in which draws replace observed cells.
    weights
        An importance weight for each set.
    nests
        For two-stage imputation, the label of each set's nest.
    reweight
        {"column": name, "slope": a, "where": condition}: Carpenter-Kenward reweighting, where a is the
        slope of the column in the log odds of being observed.
    """
    known = ("rubin", "partially_synthetic", "fully_synthetic")
    require_type(str, "a rule's name", rule=rule)
    require_type(Iterable | None, "a list, with an item for each set", weights=weights, nests=nests)
    if rule not in known:
        raise PlanError(f"There is no rule '{rule}'. {suggest(rule, known)}", ("rule",))
    if sum(each is not None for each in (weights, nests, reweight)) + (rule != "rubin") > 1:
        raise PlanError("Give only one of rule, weights, nests and reweight.")
    _refuse_single_fills([fits])
    if isinstance(fits, ImputedSets | pd.DataFrame) or not isinstance(fits, Iterable):
        raise AnalysisError("`pool` takes fits, not tables. Call `analyse` on the sets first.")
    stack = _Stack(fits if isinstance(fits, Fits) else list(fits))
    m, events = len(stack.fits), [] if stack.source is None else stack.source.events
    is_plain = rule == "rubin" and weights is None and nests is None and reweight is None
    if not is_plain and (stack.is_single or stack.fits[0].evidence):
        raise PlanError("This analysis has its own way of pooling. Give no rule, weights, nests or reweight.")
    if stack.is_single:
        unknown = np.full(len(stack.terms), np.nan)
        alone = rules.Combined(stack.estimates[0], stack.variances[0], stack.df, unknown, unknown)
        return Pooled(stack, alone, m, events)
    if reweight is not None:
        if not isinstance(reweight, Mapping):
            raise PlanError("Write it as {'column': name, 'slope': number}.", ("reweight",))
        given = {"slopes" if name == "slope" else name: value for name, value in reweight.items()}
        plan = parse_section(ReweightPlan, given, ("reweight",))
        if len(plan.slopes) > 1:
            raise PlanError("Give one slope for each call.", ("reweight", "slope"))
        (reweighted,) = pool_reweighted(stack.source, plan, ("reweight",))
        return replace(reweighted, events=[*events, *reweighted.events])
    if weights is not None:
        shares = _shares(weights, m)
        combined = rules.weighted(stack.estimates, stack.variances, shares, stack.df)
        return Pooled(stack, combined, 1 / (shares @ shares), events, shares, "with weights")
    if nests is not None:
        members = _nest_members(nests, m)
        combined = rules.nested(stack.estimates[members], stack.variances[members], stack.df)
        return Pooled(stack, combined, m, events, _manner=f"in {len(members)} nests")
    manner = f"by the rule for {rule.replace('_', ' ')} data"
    if rule == "partially_synthetic":
        return Pooled(
            stack, rules.partially_synthetic(stack.estimates, stack.variances), m, events, _manner=manner
        )
    if rule == "fully_synthetic":
        combined, replaced = rules.fully_synthetic(stack.estimates, stack.variances)
        message = "The synthetic variance of '{}' is not positive; the within-set variance was used. Raise m."
        events += [
            Event("negative_variance", None, message.format(term)) for term in np.array(stack.terms)[replaced]
        ]
        return Pooled(stack, combined, m, events, _manner=manner)
    return Pooled(stack, rules.rubin(stack.estimates, stack.variances, stack.df), m, events)


def pool_reweighted(fits: Fits | None, plan: ReweightPlan, key: Key) -> list[Pooled]:
    """One pooled result for each slope."""
    each_slope = selection_weights(None if fits is None else fits.sets, plan, key)
    stack = _Stack(fits or ())
    return [
        Pooled(
            stack,
            rules.reweighted(stack.estimates, stack.variances, shares, stack.df),
            float(1 / (shares @ shares)),
            events,
            shares,
            f"with reweighting for {plan.column}",
        )
        for shares, events in each_slope
    ]


def _joint_df(fit: Fit, at: list[int], plan: AnalysisPlan) -> Any:
    """Satterthwaite's for any weights on these terms, where the model gives them; and else the terms' least."""
    df_of, own = fit.contrast_df, len(fit.terms) - len(plan.contrasts)
    if df_of is None or max(at) >= own:
        return fit.df[at].min()
    return lambda weights, variances: df_of(weights @ np.eye(own)[at], variances)


def _refuse_single_fills(sets: Any) -> None:
    frames = [] if isinstance(sets, ImputedSets) else sets
    if any(isinstance(frame, pd.DataFrame) and frame.attrs.get("imputeflow_single_fill") for frame in frames):
        raise AnalysisError(
            "A single imputation from `fill` cannot be pooled: it hides the uncertainty about the missing values. "
            "Use the sets from `impute`."
        )


def _reordered(fit: Fit, terms: tuple[str, ...]) -> Fit:
    at = fit.positions(terms)
    return replace(
        fit,
        terms=terms,
        estimates=fit.estimates[at],
        covariance=fit.covariance[np.ix_(at, at)],
        df=fit.df[at],
    )


def _shares(weights: Sequence[float], m: int) -> np.ndarray:
    given = np.array([each if isinstance(each, Real) else np.nan for each in weights], dtype=float)
    if given.shape != (m,) or not np.isfinite(given).all() or given.min() < 0 or (given > 0).sum() < 2:
        raise PlanError(
            f"Give {m} weights, one for each set: none below 0, and two or more above.", ("weights",)
        )
    return given / given.sum()


def _nest_members(nests: Sequence[Any], m: int) -> np.ndarray:
    codes = pd.factorize(
        pd.Series([each for each in nests if isinstance(each, Hashable)]), use_na_sentinel=False
    )[0]
    sizes = np.bincount(codes)
    if len(codes) != m or len(sizes) < 2 or sizes.min() < 2 or sizes.min() != sizes.max():
        raise PlanError(
            f"Give {m} labels, one for each set: two nests or more, of equal size, two or more.", ("nests",)
        )
    return np.argsort(codes, kind="stable").reshape(len(sizes), -1)
