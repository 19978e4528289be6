"""The sets that suit an analysis which `analyse` is given, whether or not it was declared."""

from dataclasses import replace

from imputeflow.analysis.fits import Analysis
from imputeflow.analysis.suitability import check_sets
from imputeflow.data.formulas import settled
from imputeflow.errors import AnalysisError
from imputeflow.events import Event
from imputeflow.imputation.demands import Demand
from imputeflow.imputation.imputer import prepare
from imputeflow.imputation.sets import ImputedSets
from imputeflow.imputation.workers import draw_sets
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.progress import counted

_REDRAWN = Event(
    "sets_redrawn",
    None,
    "The analysis was not declared, so the sets were drawn again to suit it, from the same table, keys and seed. "
    "They are `fits.sets`.",
)


def sets_for(analysis: Analysis, sets: ImputedSets) -> tuple[ImputedSets, tuple[Event, ...]]:
    """Sets are kept only where new ones would be the same, or would differ in nothing that the analysis reads.

    An endpoint's own sets follow its estimand, and `compatible_with` names the one analysis that the user wants served.
    """
    reads_fills = any(len(sets.cells.get(name, ())) for name in analysis.columns)
    if not sets.endpoint.follows_analyses or not analysis.formula or not reads_fills:
        return sets, ()
    asked = _asked(analysis.plan, sets)
    for name, declared in sets.declared.items():
        if declared.formula and _asked(declared, sets) == asked:
            return sets.of_analysis(name), ()
    if sets.keys is None:
        _refuse_if_unsuited(analysis, sets)
    if sets.keys is None or sets.keys.options.get("compatible_with"):
        return sets, ()
    if (known := sets.redrawn.get(key := (asked, len(sets)))) is None:
        imputer = prepare(sets.dataset, sets.keys, {"main": analysis.plan})
        draws = counted("Impute again", draw_sets(imputer, range(len(sets)), sets.workers), len(sets))
        sets.redrawn.clear()
        known = sets.redrawn[key] = replace(imputer.sets(list(draws)), workers=sets.workers)
    return known, (_REDRAWN,)


def _asked(plan: AnalysisPlan, sets: ImputedSets) -> tuple[object, ...]:
    return Demand.of(settled(plan, sets.dataset, ()), (), sets.dataset).asked


def _refuse_if_unsuited(analysis: Analysis, sets: ImputedSets) -> None:
    if lacking := dict.fromkeys(event.message for event in check_sets(sets, analysis)):
        raise AnalysisError(
            f"A recorded run's sets are never drawn again, and these do not suit the analysis. {' '.join(lacking)} "
            "Add it to the plan's `analyses` and run the plan again; or pass list(sets) to analyse them as they are."
        )
