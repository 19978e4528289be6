"""The terms that a schedule's models have, as the `Assumptions` that analyses are checked against."""

from collections.abc import Iterable, Sequence
from typing import TypedDict

from imputeflow.imputation.assumptions import REPLICATES, Assumptions, ColumnModel, OutcomeModel, spelled
from imputeflow.imputation.demands import as_levels
from imputeflow.imputation.engine import Problem
from imputeflow.imputation.srmi.design import PredictorMatrix, Term
from imputeflow.imputation.srmi.needs import Needs
from imputeflow.imputation.srmi.predictors import PredictorChoice
from imputeflow.imputation.srmi.schedule import Schedule
from imputeflow.imputation.srmi.steps import Step
from imputeflow.plan.formula import Factor


class _PredictorFields(TypedDict):
    omits: tuple[str, ...]
    terms: tuple[str, ...]


def assumptions_of(
    schedule: Schedule, problem: Problem, choice: PredictorChoice, needs: Needs
) -> Assumptions:
    table, outcomes = schedule.design.table, []
    for model in schedule.outcomes:
        outcome = model.outcome
        strata = [spelled((as_levels(Factor(each.text, each)),)) for each in outcome.strata]
        held = _predictor_fields(schedule.design, model.terms, outcome.response_columns, strata)
        response = tuple(spelled((Factor(each.text, each),)) for each in outcome.response)
        written = tuple(dict.fromkeys(each.response_in_full for each in outcome.demands))
        outcomes.append(OutcomeModel(family=outcome.family, response=response, serves=written, **held))
    return Assumptions.of(
        problem.dataset,
        table.variables,
        {step.variable.name: _column_model(step, schedule, choice, needs) for step in schedule.steps},
        derived={
            str(n): sorted(table.sources([n]) - {n}) for n, each in table.variables.items() if each.derived
        },
        outcomes=outcomes,
        slopes=[t.spelling or f"`{t.name}`" for model in schedule.outcomes for t in model.slopes],
    )


def _column_model(step: Step, schedule: Schedule, choice: PredictorChoice, needs: Needs) -> ColumnModel:
    variable, method = step.variable, step.method
    # These cannot be predictors, and need not be: the rules, or the outcome's likelihood, tie them to the column.
    tied = {*choice.barred(variable), *(variable.condition.columns if variable.condition else ())}
    tied.update(*(schedule.outcomes[at].outcome.response_columns for at in step.outcomes))
    takes_codes = method.plan.name in ("multinomial", "ordinal") or getattr(
        method.model_class, "takes_codes", None
    )
    is_by_level = step.is_number and bool(takes_codes)
    is_clustered = method.plan.name == "random_intercept" or step.level or step.response_of is not None
    clustering = schedule.clustering if is_clustered or step.outcomes else None
    own_levels = [f"C(`{variable.name}`)"] if is_by_level else []
    return ColumnModel(
        **_predictor_fields(schedule.design, step.terms, tied, own_levels),
        curves=tuple(term.spelling for term in step.terms if term.spelling and term.curve),
        finds_own_terms=method.plan.name in ("cart", "random_forest"),
        has_any_scale=method.model_class.copies_donors or is_by_level,
        on_log_scale=step.scale.power == 0 or bool(getattr(method.options, "log", False)),
        cluster=str(clustering.column or REPLICATES) if clustering else None,
        cluster_within=clustering.within if clustering else (),
        outcomes=step.outcomes,
        response_of=step.response_of,
        obstacle=None if step.outcomes else needs.obstacles.get(variable.name),
    )


def _predictor_fields(
    design: PredictorMatrix, terms: Sequence[Term], also: Iterable[str], more: Sequence[str]
) -> _PredictorFields:
    present = set(terms)
    has_main_effect = {*also, *(name for term in terms for name in term.stands_for)}
    return _PredictorFields(
        omits=tuple(
            str(name)
            for name, own in design.own.items()
            if own.width and own not in present and name not in has_main_effect
        ),
        terms=(*(term.spelling for term in terms if term.spelling and not term.curve), *more),
    )
