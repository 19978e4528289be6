"""The step that checks, fits and pools a plan's analyses."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from typing import Protocol, TypeVar

from imputeflow.analysis.fits import Analysis, Elsewhere, Fits
from imputeflow.analysis.further import SecondFit
from imputeflow.analysis.likelihood_ratio import require_likelihood
from imputeflow.analysis.model import model_class_of
from imputeflow.analysis.pool import Pooled, pool, pool_reweighted
from imputeflow.analysis.regression import FormulaModel
from imputeflow.analysis.reweight import check_reweighting
from imputeflow.analysis.second_fit import second_fit
from imputeflow.analysis.shapes import fitted_curves
from imputeflow.data.dataset import Dataset
from imputeflow.errors import AnalysisError, DataError, PlanError
from imputeflow.events import Event
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.threads import one_blas_thread
from imputeflow.plan.analysis import AnalysisPlan, ReweightPlan
from imputeflow.plan.formula import parse_formula_expression, term_name
from imputeflow.plan.schema import Plan
from imputeflow.pooling.fit import Fit, check_contrasts, require_terms
from imputeflow.pooling.inference import table_record
from imputeflow.study.pooled import Analyses, AnalysisResult, Comparator, Reweighted

T = TypeVar("T")


class Perform(Protocol):
    """Does a piece of work under a title. In the flow, that makes it a Prefect task."""

    def __call__(self, title: str, work: Callable[[], T], /) -> T: ...


def planned_analyses(dataset: Dataset, plan: Plan) -> dict[str, Analysis]:
    """As they will be fitted, but before any set is drawn."""
    if not plan.analyses:
        return {}
    table, foreseen = plan.endpoint.prepared(dataset)[0], plan.endpoint.foresee(dataset, plan.imputation)
    return {
        name: Analysis(entry, table, plan.endpoint, ("analyses", name), how_imputed=foreseen)
        for name, entry in plan.analyses.items()
    }


def check_analysis_keys(plan: Plan) -> None:
    """Refuse what is wrong whatever the table holds."""
    for name, analysis in plan.analyses.items():
        key = ("analyses", name)
        model = model_class_of(analysis.model, plan.endpoint, key)
        model.check_plan(analysis.parse_options(model.Options, key), plan.endpoint, analysis.formula, key)
        if analysis.where:
            parse_formula_expression(analysis.where, (*key, "where"))


def check_analyses(dataset: Dataset, plan: Plan) -> None:
    """Refuse, before anything is drawn, an analysis that cannot be run."""
    for analysis in planned_analyses(dataset, plan).values():
        if analysis.is_pooled and plan.imputation.m == 1:
            raise PlanError("Pooling needs two sets or more. Raise m.", ("imputation", "m"))
        try:
            _check(analysis)
        except (AnalysisError, DataError) as error:
            raise PlanError(str(error), analysis.key) from None


def planned_terms(analysis: Analysis) -> list[str] | None:
    """Its terms and contrasts, where they can be told before the sets are drawn."""
    terms = analysis.model.check(analysis.observed())
    if terms is None:
        return None
    check_contrasts(analysis.plan.contrasts, terms, (*analysis.key, "contrasts"))
    return [*terms, *analysis.plan.contrasts]


def _check(analysis: Analysis) -> None:
    plan, key, model, terms = analysis.plan, analysis.key, analysis.model, planned_terms(analysis)
    for name, test in plan.tests.items():
        model.check_joint_test((*key, "tests", name))
        if test.method == "D3":
            require_likelihood(model, (*key, "tests", name, "method"))
        if terms is not None:
            own = model.formula.terms if isinstance(model, FormulaModel) else ()
            factors = [
                *map(term_name, own),
                *(":".join(each.basis or each.name for each in term) for term in own),
            ]
            require_terms(test.terms, [*terms, *factors], (*key, "tests", name, "terms"))
    if plan.reweight is not None:
        if not analysis.is_pooled or model.pools_itself:
            raise PlanError("This analysis has its own way of pooling. Remove this key.", (*key, "reweight"))
        check_reweighting(analysis.dataset, plan.reweight, (*key, "reweight"))


def fit_analysis(
    sets: ImputedSets, name: str, plan: AnalysisPlan, elsewhere: Elsewhere | None = None
) -> Fits:
    """One pass over the sets, holding one of them at a time."""
    return Analysis.of(sets, plan, ("analyses", name)).fit_all(sets, elsewhere)


def summarise_analysis(sets: ImputedSets, plan: AnalysisPlan, fits: Fits) -> AnalysisResult:
    """What goes wrong beside the pooled fit joins `fits.events`."""
    pooled, first = pool(fits), fits[0]
    fits.later_events.clear()
    is_pooled, terms = fits.analysis.is_pooled, table_record(pooled.table)
    wanted = (
        name
        for name in fits.comparators
        if is_pooled and (name != "conditional_mean" or plan.options.get(name))
    )
    further = {
        **{name: _comparator(fits, name) for name in wanted},
        "r_squared": pooled.r_squared and asdict(pooled.r_squared),
        "variance_components": pooled.variance_components,
        "tests": {name: asdict(pooled.test(test.terms, test.method)) for name, test in plan.tests.items()},
        "covariance": pooled.covariance,
        "subgroups": pooled.by_subgroup,
        "bases": getattr(fits.analysis.model, "bases", None),
        "fitted_curves": list(fitted_curves(fits)),
        "counts": fits.analysis.model.counts(fits.analysis, sets),
        "second_fit": _second_fit(fits),
        **details_beside(pooled, first),
        "reweighted": plan.reweight and list(_reweighted(fits, plan.reweight)),
    }
    return AnalysisResult(
        model=plan.model,
        formula=plan.formula,
        text=_sentence(fits),
        n=round(sum(fit.n for fit in fits) / len(fits)),
        imputed=is_pooled,
        **({"margin": plan.options["margin"]} if any("p_margin" in row for row in terms.values()) else {}),
        confidence=plan.confidence,
        ratio=fits.analysis.model.ratio,
        terms=terms,
        term_details={term.label: term.details for term in first.described},
        headline=[term for term in first.terms if term not in first.nuisance] or list(first.terms),
        fits=fits,
        **{key: value for key, value in further.items() if value},
    )


def details_beside(pooled: Pooled, fit: Fit) -> dict[str, object]:
    """The keys of a result that name its measures, and hold its balance and curves. `fit` is any set's."""
    balance, has_curves = (
        pooled.balance_over_sets,
        any(term.time for term in fit.described if not term.margin),
    )
    found = {
        "measures": {term.label: term.measure for term in fit.described if term.measure},
        "balance": balance and balance.terms,
        "propensity": balance and balance.exposures,
        "curves": has_curves and pooled.curves_by_group,
    }
    return {key: value for key, value in found.items() if value}


@one_blas_thread()
def _second_fit(fits: Fits) -> SecondFit | None:
    analysis = fits.analysis
    given = analysis.model.second_fit(analysis.first_table(fits.sets))
    return None if given is None else second_fit(fits[0], given)


def _comparator(fits: Fits, name: str) -> Comparator:
    try:
        fit = fits.comparator(name)
    except (AnalysisError, DataError) as error:
        message = f"There is no {name.replace('_', '-')} fit. {error}"
        fits.later_events.append(Event(f"no_{name}", None, message))
        return Comparator(reason=str(error))
    fits.later_events.extend(fit.events if name == "bootstrap" else ())
    components = {"variance_components": fit.variance_components} if fit.variance_components else {}
    return Comparator(n=fit.n, terms=table_record(fits.table_of(fit)), **components)


def _reweighted(fits: Fits, plan: ReweightPlan) -> Iterator[Reweighted]:
    results = pool_reweighted(fits, plan, (*fits.analysis.key, "reweight"))
    for slope, each in zip(plan.slopes, results, strict=True):
        fits.later_events.extend(each.events)
        yield Reweighted(
            column=plan.column, slope=slope, effective_m=each.effective_m, terms=table_record(each.table)
        )


def _sentence(fits: Fits) -> str:
    plan = fits.analysis.plan
    formula = f" ({plan.formula})" if plan.formula else ""
    bases = getattr(fits.analysis.model, "bases", {}).items()
    formula += "".join(
        f", with the knots of {name} at {', '.join(f'{knot:.4g}' for knot in knots)}"
        for name, knots in bases
        if name.startswith(("ns(", "bs("))
    )
    rows = f", in the rows where {plan.where}" if plan.where else ""
    what = "Each set was" if fits.analysis.is_pooled else "With no imputed value, the data were"
    sentence = f"{what} analysed by {fits.analysis.model.text}{formula}{rows}."
    if plan.options.get("margins"):
        sentence += " The margins average its predictions over the analysed rows, whose sampling their variance counts."
    return sentence


def run_analyses(
    plan: Plan, sets: ImputedSets, perform: Perform, elsewhere: Elsewhere | None = None
) -> Analyses:
    pooled = {}
    for name, entry in plan.analyses.items():
        fits = perform(f"Analyse: {name}", partial(fit_analysis, sets, name, entry, elsewhere))
        pooled[name] = perform(f"Pool: {name}", partial(summarise_analysis, sets, entry, fits))
    return Analyses(pooled)
