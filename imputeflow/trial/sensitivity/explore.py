"""Sensitivity analyses of a trial: a grid of deltas, its tipping points, and other assumptions about dropout."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product

import numpy as np
from scipy.special import ndtri, stdtrit

from imputeflow.analysis.fits import Analysis, Fits
from imputeflow.analysis.pool import pool
from imputeflow.data.dataset import Dataset
from imputeflow.errors import PlanError
from imputeflow.events import Event
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.threads import one_blas_thread
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.schema import Plan
from imputeflow.pooling.fit import Fit, Term, check_contrasts, require_terms
from imputeflow.pooling.inference import Columns, table_record
from imputeflow.progress import counted
from imputeflow.trial.endpoint import trial_of
from imputeflow.trial.filling import Filling
from imputeflow.trial.layout import find_label
from imputeflow.trial.sensitivity.checks import analysis_name, check_settings, require_no_shift
from imputeflow.trial.sensitivity.keys import SensitivityPlan
from imputeflow.trial.sensitivity.result import GridPoint, Sensitivity, TippingPoint, UnderAssumption
from imputeflow.trial.sensitivity.variation import SENSITIVITY_STEP, Surface, Variation

_KEY = ("sensitivity",)
_Axes = dict[str, list[float]]


def check_sensitivity(plan: Plan, dataset: Dataset) -> None:
    settings, trial, name = plan.sensitivity, trial_of(plan.endpoint), analysis_name(plan)

    def assuming(assumption: str | None) -> Analysis:
        foreseen = trial.foresee(dataset, plan.imputation, assumption)
        table = trial.prepared(dataset)[0]
        return Analysis(plan.analyses[name], table, trial, ("analyses", name), how_imputed=foreseen)

    analysis = assuming(None)
    _check_settings(settings, analysis, trial.variation(dataset, trial.foresee(dataset, plan.imputation)))
    others = map(assuming, settings.assumptions)
    for each in (analysis, *others):
        if (known := each.model.check(each.observed())) is not None:
            require_terms(settings.terms, [*known, *analysis.plan.contrasts], (*_KEY, "terms"))
            check_contrasts(
                _with_contrasts(analysis.plan, settings.terms).contrasts, known, (*each.key, "contrasts")
            )


def _check_settings(settings: SensitivityPlan, analysis: Analysis, variation: Variation) -> None:
    """What depends on the table."""
    if not analysis.is_pooled:
        require_no_shift(settings, analysis.label)
    variation.check_sensitivity(settings)


def _with_contrasts(plan: AnalysisPlan, terms: Sequence[str]) -> AnalysisPlan:
    """Only those that are followed: under another assumption, the model may lack the terms of the rest."""
    return plan.model_copy(
        update={"contrasts": {name: each for name, each in plan.contrasts.items() if name in terms}}
    )


def run_sensitivity(plan: Plan, sets: ImputedSets, fitted: Mapping[str, Fits] = {}) -> Sensitivity:
    """An analysis that was `fitted` already keeps the model that it fell back on."""
    name = analysis_name(plan)
    analysis = (
        fitted[name].analysis
        if name in fitted
        else Analysis.of(sets, plan.analyses[name], ("analyses", name))
    )
    return explore(sets, analysis, plan.sensitivity)


def _under(
    assumption: str, redrawn: ImputedSets, analysis: Analysis, terms: list[str]
) -> tuple[list[UnderAssumption], list[Event]]:
    """The analysis of the sets that were drawn under another assumption, and each fallback that it took."""
    if analysis.plan.model != "function":
        analysis = Analysis.of(redrawn, _with_contrasts(analysis.plan, terms), analysis.key)
    pooled = pool(analysis.fit_each(analysis.model.own_sets(redrawn)))
    require_terms(terms, list(pooled.table.index), (*_KEY, "terms"))
    fell_back, events = f"In the sensitivity analysis, {assumption} fell back on", []
    if (covariance := pooled.covariance) and covariance.failures:
        events.append(
            Event("covariance_fallback", None, f"{fell_back} the covariance {covariance.structure}.")
        )
    for each in Filling.of(redrawn).retrieved:
        if each.failed:
            events.append(
                Event("retrieved_fallback", None, f"{fell_back} {each.method} at visit {each.visit}.")
            )
    rows = table_record(pooled.table.loc[terms]).items()
    return [UnderAssumption(assumption=assumption, term=term, **row) for term, row in rows], events


@one_blas_thread()
def explore(sets: ImputedSets, analysis: Analysis, settings: SensitivityPlan) -> Sensitivity:
    trial = trial_of(sets.endpoint)
    drawn_by = ImputationPlan(**sets.model.get("options", {}) | {"engine": sets.model.get("engine", "")})
    check_settings(settings, analysis.plan, trial, drawn_by)
    variation = trial.variation(sets.dataset, Filling.of(sets))
    _check_settings(settings, analysis, variation)
    fit = analysis.fit(analysis.first_table(sets), 1)
    chosen = _terms(fit, analysis, settings, trial.arm)
    terms = [term.label for term in chosen]
    own_arms = {
        term.label: arm
        for term in fit.described
        if term.role == "effect" and (arm := term.arm or dict(term.factors).get(trial.arm))
    }
    grid: list[GridPoint] = []
    tipping_points, events = [], []
    listed = {arm: sorted(set(values)) for arm, values in variation.shifts(settings).items()}
    grids = _grids(chosen, own_arms, listed, variation.arms) if listed else ()
    for axes, group in grids:
        labels, surface = [term.label for term in group], variation.shifted(sets, analysis, settings, group)
        points = np.array(list(product(*axes.values())))
        pooled = surface(points)
        grid += _grid(pooled, points, list(axes), labels)
        margins = _margin(pooled, settings.alpha).reshape(*map(len, axes.values()), len(labels))
        for at, term in enumerate(labels):
            arm = _searched_arm(own_arms.get(term), axes, variation.arms)
            found = list(
                _tipping_points(
                    surface, axes, arm, term, at, margins[..., at], settings.alpha, variation.tolerance
                )
            )
            tipping_points += found
            if not found and len(points) > 1:
                message = f"The conclusion on '{term}' is the same at every delta of {arm}."
                events.append(Event("no_tipping_point", None, f"{message} Widen the grid to tip it."))
            elif not found and axes != listed:
                message = f"Neither arm of '{term}' has a range of deltas. List some for its treated arm."
                events.append(Event("no_tipping_point", None, message))
    assumptions = []
    if others := settings.assumptions:
        for assumption in counted(f"{SENSITIVITY_STEP}, about dropout", others, len(others)):
            rows, fallbacks = _under(assumption, variation.redraw(sets, assumption), analysis, terms)
            assumptions += rows
            events += fallbacks
    explored = Sensitivity(
        analysis=analysis.key[-1] if analysis.key else "",
        terms=terms,
        ratios={term: name for term in terms if (name := fit.exponential_name(term))},
        alpha=settings.alpha,
        grid=grid,
        tipping_points=tipping_points,
        main_assumption=variation.assumption(sets),
        assumptions=assumptions,
        events=events,
        responders=variation.responder_grids(sets, analysis, chosen, settings.alpha)
        if settings.responders
        else [],
    )
    return variation.explained(explored, sets, settings)


def _terms(fit: Fit, analysis: Analysis, settings: SensitivityPlan, arm: str) -> list[Term]:
    """Unless the plan names them: each arm against the reference at the last visit, or each term with the arm."""
    require_terms(settings.terms, fit.terms, (*_KEY, "terms"))
    effects = [
        term for term in fit.described if term.role == "effect" and term.label not in analysis.plan.contrasts
    ]
    at_visits = [term for term in effects if term.visit is not None]
    last = [term for term in at_visits if term.visit == at_visits[-1].visit]
    # Of a function's terms only the labels are known.
    with_arm = [term for term in effects if arm in (term.columns or term.label)]
    return (
        list(map(fit.term, dict.fromkeys(settings.terms)))
        or last
        or with_arm
        or effects
        or list(fit.described)
    )


def _grids(
    terms: Sequence[Term], own_arms: Mapping[str, str], listed: _Axes, arms: Sequence[str]
) -> list[tuple[_Axes, list[Term]]]:
    """A term that compares one arm gets that pair's grid: the other treated arms' ranges stand at 0."""
    grids: dict[tuple[str, ...], tuple[_Axes, list[Term]]] = {}
    for term in terms:
        own = own_arms.get(term.label, term.arm)
        others = set(own_arms.values()) - {own} if own is not None and len(arms) > 2 else set()
        held = tuple(
            arm
            for arm, values in listed.items()
            if len(values) > 1 and arms[find_label(arm, arms, "arms", _KEY)] in others
        )
        axes = {arm: [0.0] if arm in held else values for arm, values in listed.items()}
        if sum(len(values) > 1 for values in axes.values()) > 2:
            raise PlanError(
                f"'{term.label}' is not one arm against the reference, so its grid can vary two arms at most. "
                "Give each other arm a single delta.",
                (*_KEY, "deltas"),
            )
        grids.setdefault(held, (axes, []))[1].append(term)
    return list(grids.values())


def _grid(pooled: Columns, points: np.ndarray, arms: list[str], terms: list[str]) -> Iterator[GridPoint]:
    for at, (deltas, term) in enumerate(product(points.tolist(), terms)):
        numbers = {
            name: pooled[name][at] for name in ("estimate", "std_error", "p_value", "ci_low", "ci_high")
        }
        for name in ("p_margin", "statistic"):
            if name in pooled and not np.isnan(pooled[name][at]):
                numbers[name] = pooled[name][at]
        yield GridPoint(deltas=dict(zip(arms, deltas, strict=True)), term=term, **numbers)


def _margin(pooled: Columns, alpha: float) -> np.ndarray:
    """The test's statistic over its critical value: beyond -1 or 1 the result is significant.

    A test that is not Wald's enters by the normal deviate of its p-value. That of a margin has one side.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = pooled["estimate"] / pooled["std_error"] / stdtrit(pooled["df"], 1 - alpha / 2)
    if "statistic" in pooled:
        own = np.sign(pooled["statistic"]) * ndtri(pooled["p_value"] / 2) / ndtri(alpha / 2)
        ratio = np.where(np.isnan(own), ratio, own)
    if "p_margin" in pooled:
        own = np.maximum(ndtri(pooled["p_margin"]) / ndtri(alpha / 2), 0)
        ratio = np.where(np.isnan(own), ratio, own)
    return ratio


def _searched_arm(own: str | None, axes: Mapping[str, list[float]], arms: Sequence[str]) -> str:
    """Of the arms that vary, the term's own; or else one that is not the reference."""
    named = {arm: arms[find_label(arm, arms, "arms", _KEY)] for arm in axes}
    return min(axes, key=lambda arm: (len(axes[arm]) == 1, named[arm] != own, named[arm] == arms[0]))


def _tipping_points(
    surface: Surface,
    axes: Mapping[str, list[float]],
    arm: str,
    term: str,
    position: int,
    margins: np.ndarray,
    alpha: float,
    tolerance: Callable[[float], float],
) -> Iterator[TippingPoint]:
    """Where p = alpha along one arm's deltas, at each delta of the others, by Brent's method."""
    from scipy.optimize import brentq

    axis, values = list(axes).index(arm), axes[arm]
    lines = np.moveaxis(margins, axis, -1).reshape(-1, len(values))
    others = product(*(each for name, each in axes.items() if name != arm))
    for fixed, line in counted(
        f"{SENSITIVITY_STEP}, tipping points", zip(others, lines, strict=True), len(lines)
    ):

        def point(delta: float, fixed: tuple[float, ...] = fixed) -> list[float]:
            return [*fixed[:axis], delta, *fixed[axis:]]

        def distance(delta: float, edge: int) -> float:
            return float(_margin(surface(np.array([point(delta)])), alpha)[position] - edge)

        for at, edge in product(range(len(values) - 1), (-1, 1)):
            if (line[at] > edge) != (line[at + 1] > edge):
                low, high = values[at : at + 2]
                root = float(brentq(distance, low, high, args=(edge,), xtol=tolerance(high - low)))
                deltas = dict(zip(axes, point(root), strict=True))
                yield TippingPoint(
                    term=term, arm=arm, delta=root, grid_delta=high if root > 0 else low, deltas=deltas
                )
