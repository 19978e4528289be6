"""A schedule as the record keeps it, and in words for the report."""

from collections.abc import Collection, Sequence
from typing import Any

from imputeflow.errors import name_some
from imputeflow.imputation.srmi.outcomes.model import OutcomeModel
from imputeflow.imputation.srmi.schedule import Schedule
from imputeflow.imputation.srmi.steps import Step
from imputeflow.imputation.srmi.survival import SurvivalTime


def describe_schedule(
    schedule: Schedule, title: str, endpoints: Sequence[SurvivalTime], filled: Collection[str]
) -> dict[str, Any]:
    steps, variables = schedule.steps, schedule.design.table.variables
    derived = [name for name, variable in variables.items() if variable.derived and len(variable.missing)]
    deduced = [name for name in filled if not len(variables[name].missing)]
    model: dict[str, Any] = {
        "methods": {step.variable.name: step.method.plan.name for step in steps}
        | dict.fromkeys(derived, "derived")
        | dict.fromkeys(deduced, "deduced"),
        "iterations": schedule.sweeps,
        "visit_order": [step.variable.name for step in steps],
        "predictors": {step.variable.name: [term.name for term in step.terms] for step in steps},
        "text": " ".join(_sentences(schedule, title, endpoints, derived)),
    }
    if schedule.outcomes:
        model["outcome_models"] = [
            {
                "family": each.outcome.family,
                "formulas": _formulas(each),
                "terms": [t.name for t in each.terms],
            }
            for each in schedule.outcomes
        ]
    if powers := {name: scale.power for name, scale in schedule.design.scales.items()}:
        model["box_cox_powers"] = powers
    if any(case.without for step in steps for case in step.cases):
        model["blocks"] = [
            {
                "column": step.variable.name,
                "formula": f"{step.variable.name} ~ {' + '.join(term.name for term in case.terms) or 1}",
                "method": case.method.plan.name,
                "cells": len(step.every_cell if case.cells is None else case.cells),
                "fitted_to": "all rows" if case.fits_all_rows else "observed rows",
            }
            for step in steps
            for case in step.cases
        ]
    return model


def _sentences(
    schedule: Schedule, title: str, endpoints: Sequence[SurvivalTime], derived: Sequence[str]
) -> list[str]:
    if not schedule.steps:
        return ["No value had to be drawn."]
    columns_by_method: dict[str, list[str]] = {}
    for step in schedule.steps:
        columns_by_method.setdefault(_method_in_words(step, schedule), []).append(step.variable.name)
    methods = "; ".join(f"{words} for {name_some(names, 20)}" for words, names in columns_by_method.items())
    sentences = [
        f"Missing values were imputed by {title}, with an independent chain of {schedule.sweeps} "
        "iterations for each set.",
        f"The conditional models were {methods}.",
    ]
    if curved := [step.variable.name for step in schedule.steps if any(t.curve for t in step.terms)]:
        sentences.append(
            f"Curves or products of predictors, chosen from the data, joined the models of {name_some(curved, 20)}."
        )
    used = {at for step in schedule.steps for at in (*step.outcomes, step.response_of)}
    for number, model in enumerate(schedule.outcomes):
        if following := [step.variable.name for step in schedule.steps if number in step.outcomes]:
            sentences.append(
                f"The missing values of {name_some(following, 20)} were drawn compatibly with the model "
                f"{' and '.join(_formulas(model))} (Bartlett et al. 2015)."
            )
        if number in used and (wider := _widening(model)):
            sentences.append(f"The model of {model.outcome.response[0].text} also had {'; '.join(wider)}.")
    sentences += [
        f"The event indicator and the Nelson-Aalen cumulative hazard were used in place of {endpoint.time.text} as "
        "predictors (White and Royston 2009)."
        for endpoint in endpoints
        if any(term.stands_for == endpoint.time.columns for step in schedule.steps for term in step.terms)
    ]
    if derived:
        sentences.append(f"Formulas gave {name_some(derived)} from the imputed values.")
    for step in schedule.steps:
        for adjustment, condition in step.adjustments:
            what = "log odds" if not step.is_number else "imputed values"
            scaled = f"multiplied by {adjustment.scale:g} and " if adjustment.scale != 1 else ""
            where = f" where {condition.text}" if condition else ""
            sentences.append(
                f"Departing from missing at random after the last iteration, the {what} of {step.variable.name} "
                f"were {scaled}shifted by {adjustment.shift:g}{where}."
            )
    return sentences


def _formulas(model: OutcomeModel) -> list[str]:
    return list(dict.fromkeys(each.formula.as_written for each in model.outcome.demands if each.formula))


def _widening(model: OutcomeModel) -> list[str]:
    """In words, what the outcome model has beyond the analyses' formulas."""
    subgroups = [each.subgroup.name for each in model.outcome.demands if each.subgroup]
    parts = {
        "the further terms": [term.name for term in model.added],
        "effects of its own where": subgroups,
        "a spread that varied with": [term.name for term in model.spread_terms],
        "random intercepts by": [model.clustering.in_words] if model.clustering else [],
        "random slopes of": [term.name for term in model.slopes],
    }
    return [f"{words} {name_some(names, 20)}" for words, names in parts.items() if names]


def _method_in_words(step: Step, schedule: Schedule) -> str:
    cluster = schedule.clustering.in_words if schedule.clustering else None
    words, donors = step.method.model_class.title, getattr(step.method.options, "donors", None)
    if donors:
        words += f" ({donors:g} donors)" if donors >= 1 else f" (the nearest {donors:.0%} as donors)"
    if step.method.plan.name == "random_intercept":
        words = words if step.is_number else "a logistic model with random intercepts"
        words += f" by {cluster}"
        if getattr(step.method.options, "errors", "") == "matched":
            words += " and matched residuals"
    if step.level:
        words += f", once for each cluster by {cluster},"
    if getattr(step.method.options, "log", False):
        words += " on the log scale"
    if step.scale.power is not None:
        words += (
            f" on the Box-Cox scale with power {step.scale.power:g}"
            if step.scale.power
            else " on the log scale"
        )
    return words
