"""results.json's `multiplicity`: the plan's hypotheses, tested together."""

from collections.abc import Iterator, Mapping

from imputeflow.analysis.model import MODELS
from imputeflow.data.dataset import Dataset
from imputeflow.errors import PlanError, suggest
from imputeflow.plan.estimands import HypothesisPlan, MultiplicityPlan
from imputeflow.plan.schema import Plan
from imputeflow.plan.section import Key
from imputeflow.pooling.multiplicity import adjust
from imputeflow.results import JsonObject, Metrics, Number, Result, TermResult
from imputeflow.study.analyses import planned_analyses
from imputeflow.study.pooled import Analyses
from imputeflow.tables import Cell, ResultColumn, ResultTable
from imputeflow.trial.continuous.model import TrialModel
from imputeflow.trial.follow_up.model import FollowUpModel

METHODS = {
    "fixed_sequence": "in a fixed sequence",
    "holm": "by Holm's (1979) method",
    "hochberg": "by Hochberg's (1988) method, which assumes positive dependence",
}


class Hypothesis(JsonObject):
    """`p_value` is twice the one-sided p in the treated arm's favour, at most 1. A fixed sequence stops testing."""

    estimand: str | None
    analysis: str
    term: str
    margin: float | None
    estimate: Number
    ratio: Number
    p_value: float
    adjusted_p: float
    tested: bool
    rejected: bool

    @property
    def verdict(self) -> str:
        return "rejected" if self.rejected else "not rejected" if self.tested else "not tested"

    @property
    def path(self) -> tuple[str, ...]:
        return (*filter(None, [self.estimand]), self.analysis, self.term)


class Multiplicity(JsonObject, Result):
    method: str
    alpha: float
    hypotheses: list[Hypothesis]

    @property
    def text(self) -> str:
        count = len(self.hypotheses)
        return (
            f"The {f'{count} hypotheses were' if count > 1 else 'one hypothesis was'} tested "
            f"{METHODS[self.method]}, at a "
            f"familywise level of {self.alpha:g}. Each p is twice the one-sided p in the treated arm's favour."
        )

    def to_metrics(self) -> Metrics:
        return {
            ("multiplicity", *each.path, name): float(getattr(each, name))
            for each in self.hypotheses
            for name in ("adjusted_p", "rejected")
        }

    def to_tables(self) -> Iterator[ResultTable]:
        rows = self.hypotheses
        effects = [
            row.estimate if row.ratio is None else Cell(row.ratio, form="ratio {ratio}") for row in rows
        ]
        columns = [
            *[ResultColumn("Estimand", [row.estimand for row in rows])] * any(row.estimand for row in rows),
            ResultColumn("Analysis", [row.analysis for row in rows]),
            ResultColumn("Term", [row.term for row in rows]),
            ResultColumn("Estimate", effects, "{number}"),
            *[ResultColumn("Margin", [row.margin for row in rows], "{given}")]
            * any(row.margin is not None for row in rows),
            ResultColumn("p", [row.p_value for row in rows], "{p}"),
            ResultColumn(
                "Adjusted p", [row.adjusted_p if row.tested else None for row in rows], "{p}", "key"
            ),
            ResultColumn("Null hypothesis", [row.verdict for row in rows]),
        ]
        yield ResultTable("Hypotheses", columns, [self.text])


def check_names(plan: Plan) -> None:
    """What can be refused without the table."""
    parts, hypotheses = plan.parts(), plan.multiplicity.hypotheses if plan.multiplicity else ()
    for at, each in enumerate(hypotheses):
        key = ("multiplicity", "hypotheses", at)
        if each.estimand not in parts:
            hint = (
                suggest(each.estimand, parts) if plan.estimands else "The plan has none, so remove this key."
            )
            raise PlanError(f"Name the hypothesis's estimand. {hint}", (*key, "estimand"))
        if each.analysis not in (known := parts[each.estimand].analyses):
            raise PlanError(
                f"There is no analysis '{each.analysis}'. {suggest(each.analysis, known)}", (*key, "analysis")
            )
        _require_direction(parts[each.estimand], each.analysis, key)
        if each in hypotheses[:at]:
            raise PlanError("This hypothesis is listed twice. List it once.", key)


def _require_direction(plan: Plan, name: str, key: Key) -> None:
    analysis = plan.analyses[name]
    model = MODELS.load(analysis.model, ("analyses", name, "model"))
    if not issubclass(model, TrialModel | FollowUpModel):
        raise PlanError(
            "A hypothesis needs one of a trial's own models, which know the better direction.",
            (*key, "analysis"),
        )
    if issubclass(model, TrialModel) and plan.by_visit:
        options = analysis.parse_options(model.Options, ("analyses", name))
        model.direction_of(options, plan.by_visit).require("A hypothesis")


def check_hypotheses(plan: Plan, parts: Mapping[str | None, tuple[Plan, Dataset]]) -> None:
    if plan.multiplicity is None:
        return
    check_names(plan)
    named = {each.estimand for each in plan.multiplicity.hypotheses}
    analyses = {name: planned_analyses(parts[name][1], parts[name][0]) for name in named}
    for at, each in enumerate(plan.multiplicity.hypotheses):
        key, analysis = ("multiplicity", "hypotheses", at), analyses[each.estimand][each.analysis]
        effects = list(analysis.model.comparisons)
        effects += list(analysis.plan.contrasts) if analysis.plan.options.get("margin") is None else []
        if each.term not in effects:
            raise PlanError(
                f"The analysis has no comparison '{each.term}'. {suggest(each.term, effects)}", (*key, "term")
            )


def in_favour(row: TermResult, favours: int) -> float:
    """A significant harm must not pass a gate."""
    if row.p_margin is not None:
        return min(2 * row.p_margin, 1)
    direction = row.estimate if row.statistic is None else row.statistic
    return row.p_value if row.p_value is not None and (direction or 0) * favours > 0 else 1


def judge_hypotheses(settings: MultiplicityPlan, analyses: Mapping[str | None, Analyses]) -> Multiplicity:
    def unadjusted(each: HypothesisPlan) -> dict[str, object]:
        result = analyses[each.estimand].root[each.analysis]
        assert result.fits is not None
        row, analysis = result.terms[each.term], result.fits.analysis
        margin = analysis.plan.options.get("margin")
        is_undefined = margin is not None and row.p_margin is None
        p = 1 if is_undefined else in_favour(row, analysis.model.favours or 0)
        return each.model_dump() | {
            "margin": margin,
            "estimate": row.estimate,
            "ratio": row.ratio,
            "p_value": p,
        }

    rows = list(map(unadjusted, settings.hypotheses))
    adjusted = adjust([row["p_value"] for row in rows], settings.method)  # type: ignore[misc]
    rejected = (adjusted <= settings.alpha).tolist()
    tested = [settings.method != "fixed_sequence" or all(rejected[:at]) for at in range(len(rows))]
    hypotheses = [
        Hypothesis.model_validate(
            row | {"adjusted_p": adjusted[at], "tested": tested[at], "rejected": rejected[at]}
        )
        for at, row in enumerate(rows)
    ]
    return Multiplicity(method=settings.method, alpha=settings.alpha, hypotheses=hypotheses)
