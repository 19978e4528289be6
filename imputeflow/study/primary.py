"""results.json's `primary`: the result that every page leads with."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from imputeflow.data.dataset import Dataset
from imputeflow.errors import PlanError, suggest
from imputeflow.plan.estimands import PrimaryPlan
from imputeflow.plan.schema import Plan
from imputeflow.results import TermResult, estimate_columns
from imputeflow.study.analyses import planned_analyses, planned_terms
from imputeflow.tables import ResultColumn, ResultTable

if TYPE_CHECKING:
    from imputeflow.study.results import Results


class PrimaryTerm(TermResult):
    """`ratio_name` says what `ratio` is, where the result is read as one."""

    estimand: str | None
    analysis: str
    term: str
    endpoint: str | None
    assuming: str
    confidence: float
    ratio_name: str | None

    @property
    def full_name(self) -> str:
        """The analysis's, as in `Results.all_analyses`."""
        return "/".join(filter(None, (self.estimand, self.analysis)))


def chosen_analysis(plan: Plan, chosen: PrimaryPlan | None = None) -> tuple[str | None, str] | None:
    """By default the first estimand, and its analysis that is named primary, or else its first."""
    chosen, parts = chosen or plan.primary or PrimaryPlan(), plan.parts()
    if chosen.estimand is not None and chosen.estimand not in parts:
        hint = suggest(chosen.estimand, parts) if plan.estimands else "The plan has none, so remove this key."
        raise PlanError(f"There is no estimand '{chosen.estimand}'. {hint}", ("primary", "estimand"))
    estimand = chosen.estimand or next(iter(parts))
    known = parts[estimand].analyses
    if chosen.analysis is not None and chosen.analysis not in known:
        hint = suggest(chosen.analysis, known)
        raise PlanError(f"There is no analysis '{chosen.analysis}'. {hint}", ("primary", "analysis"))
    if plan.primary and not known:
        raise PlanError("The plan has no analysis. Add one, or remove this section.", ("primary",))
    return (
        (estimand, chosen.analysis or ("primary" if "primary" in known else next(iter(known))))
        if known
        else None
    )


def check_primary(plan: Plan, parts: Mapping[str | None, tuple[Plan, Dataset]]) -> None:
    if (chosen := chosen_analysis(plan)) and plan.primary and plan.primary.terms:
        own, dataset = parts[chosen[0]]
        if (terms := planned_terms(planned_analyses(dataset, own)[chosen[1]])) is not None:
            _require_terms(plan.primary.terms, terms)


def _require_terms(wanted: Sequence[str], terms: Sequence[str]) -> None:
    for term in (each for each in wanted if each not in terms):
        raise PlanError(f"The analysis has no term '{term}'. {suggest(term, terms)}", ("primary", "terms"))


def primary_terms(plan: Plan, results: "Results", chosen: PrimaryPlan | None = None) -> list[PrimaryTerm]:
    """It reads results.json alone, so a run that was recorded without this key has it too."""
    if not (found := chosen_analysis(plan, chosen)):
        return []
    estimand, name = found
    part, own = results.estimands[estimand] if estimand else results, plan.parts()[estimand]
    analysis = part.analyses.root[name]
    terms = (chosen or plan.primary or PrimaryPlan()).terms or default_terms(part, name)
    _require_terms(terms, list(analysis.terms))
    shared = {
        "estimand": estimand,
        "analysis": name,
        "endpoint": _endpoint(own, name, part),
        "assuming": assuming(own, part, name),
        "confidence": analysis.confidence,
    }
    return [
        PrimaryTerm.model_validate(
            shared
            | {"term": term, "ratio_name": analysis.ratio_of(term)}
            | row.model_dump(exclude_unset=True)
        )
        for term in terms
        for row in [analysis.terms[term]]
    ]


def default_terms(results: "Results", name: str) -> Sequence[str]:
    analysis = results.analyses.root[name]
    return results.endpoint.leading_terms(analysis.term_details) or analysis.headline


def _endpoint(plan: Plan, name: str, results: "Results") -> str | None:
    """A responder analysis is of proportions, whose difference must not be read in the outcome's units."""
    if not results.analyses.root[name].presentation.is_of_responders:
        return results.endpoint.words
    words = f"the proportion of responders on {results.endpoint.words}"
    rule = plan.analyses[name].options.get("responder")
    return f"{words}, where response is {rule}" if rule else words


def departs_from_mar(plan: Plan, results: "Results") -> bool:
    """By the chained equations' own means, and not by an endpoint's assumptions."""
    return bool(plan.imputation.options.get("mnar")) or "tilted_bootstrap" in str(
        results.imputation.get("methods")
    )


def assuming(plan: Plan, results: "Results", name: str) -> str:
    """Of the outcomes that this analysis reads. One that has no counts of its own reads them all."""
    analysis = results.analyses.root[name]
    outcomes = analysis.counts.totals if analysis.counts else None
    parts = results.endpoint.assuming(_stated_assumption(plan, results, name), analysis.imputed, outcomes)
    if plan.analyses[name].options.get("under_null"):
        parts.append("the treated arms' imputed outcomes moved by the margin")
    return "; ".join(parts)


def _stated_assumption(plan: Plan, results: "Results", name: str) -> str | None:
    analysis = results.analyses.root[name]
    if analysis.imputed:
        is_mnar = departs_from_mar(plan, results)
        return "missing not at random, as the plan's imputation sets out" if is_mnar else None
    if analysis.presentation.holds_under_mar:
        return "missing at random, with no imputation"
    if plan.analyses[name].options.get("missing") == "non_responder":
        return "a missing outcome counts as no response"
    return "observed values only"


def leads_with_primary(plan: Plan, results: "Results") -> bool:
    """Elsewhere the primary result is the whole first table, and would only stand twice."""
    return bool(results.primary and (plan.primary or results.primary_part.endpoint.words))


def primary_table(rows: Sequence[PrimaryTerm], title: str = "Primary result") -> ResultTable:
    """Of one analysis."""
    first = rows[0]
    ratio = first.ratio_name if all(row.ratio_name for row in rows) else None
    shown = rows if ratio else [TermResult(**row.model_dump(include=_ON_ITS_OWN_SCALE)) for row in rows]
    columns = [
        ResultColumn("Term", [row.term for row in rows]),
        *estimate_columns(shown, ratio, first.confidence),
    ]
    notes = [f"Missing values: {first.assuming}."]
    if first.endpoint:
        notes.insert(0, f"Endpoint: {first.endpoint}.")
    where = f"analysis {first.analysis}"
    if first.estimand:
        where = f"estimand {first.estimand}, {where}"
    return ResultTable(title, columns, notes, where)


_ON_ITS_OWN_SCALE = {"estimate", "std_error", "p_value", "ci_low", "ci_high", "statistic", "p_margin"}
