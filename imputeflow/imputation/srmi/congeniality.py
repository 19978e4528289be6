"""Where the imputation model knows less than an analysis does (Meng 1994).

What it omits is imputed as if it had no effect, which pulls the analysis's estimate towards zero.
"""

from collections.abc import Iterator, Sequence

from imputeflow.errors import name_some
from imputeflow.events import Event
from imputeflow.imputation.engine import Problem
from imputeflow.imputation.srmi.compatible import Analysis
from imputeflow.imputation.srmi.predictors import PredictorChoice, is_interaction_or_power
from imputeflow.imputation.srmi.steps import Step
from imputeflow.imputation.srmi.variables import Table, Values
from imputeflow.plan.expression import parse_expression
from imputeflow.plan.formula import term_name


def omissions(
    choice: PredictorChoice,
    steps: Sequence[Step],
    problem: Problem,
    compatible: Analysis | None,
    cluster: str | None,
) -> Iterator[Event]:
    table = choice.table
    for analysis, formula in choice.formulas.items():
        columns = table.sources(formula.columns)
        drawn = [step for step in steps if step.variable.name in columns]
        group = formula.random.group if formula.random else None
        if drawn and group is not None and group != cluster:
            message = f"Analysis '{analysis}' groups rows by this column, but the imputation treats them as unrelated."
            yield Event("clustering_ignored", group, message)
        if drawn and (subgroup := _subgroup_columns(problem, analysis, table)):
            message = (
                f"Analysis '{analysis}' takes a subgroup by {name_some(subgroup)}, but the imputation assumes the "
                "same relations in all rows."
            )
            yield Event("subgroup_ignored", None, message)
        if compatible is not None and compatible.formula.text == formula.text:
            continue
        for step in drawn:
            name = step.variable.name
            used = {source for term in step.terms for source in term.sources}
            used |= {*choice.barred(step.variable), *problem.by, *filter(None, (group, cluster))}
            used |= set(step.variable.condition.columns if step.variable.condition else ())
            used |= compatible.response_columns if compatible else set()
            absent = [
                each
                for each in formula.columns
                if each not in used and each in table.frame.columns and name not in table.sources([each])
            ]
            if absent:
                message = f"Analysis '{analysis}' uses {name_some(absent)}, but this column's model does not."
                yield Event("analysis_variable_omitted", name, message)
            is_tree = step.method.plan.name in ("cart", "random_forest")
            unusable = choice.barred(step.variable) | (compatible.response_columns if compatible else set())
            for factor, transformed in choice.transformed[analysis].items():
                inputs = table.sources(factor.expression.columns)
                is_reported = not inputs.isdisjoint(absent)
                if not (is_tree or is_reported or inputs & unusable or transformed in step.terms):
                    message = (
                        f"Analysis '{analysis}' has the term {factor.name}, which this column's model omits."
                    )
                    yield Event("analysis_variable_omitted", name, message)
            for term in filter(is_interaction_or_power, formula.terms):
                # Imputing within groups keeps every interaction with the group.
                rest = tuple(f for f in term if not set(f.expression.columns) <= set(problem.by))
                if not rest or not is_interaction_or_power(rest):
                    continue
                inputs = table.sources(column for factor in rest for column in factor.expression.columns)
                is_held = any(t.sources == inputs and t not in choice.design.own.values() for t in step.terms)
                if not is_tree and not is_held:
                    message = f"Analysis '{analysis}' has the term {term_name(term)}, which this column's model omits."
                    yield Event("analysis_term_omitted", name, message)


def _subgroup_columns(problem: Problem, analysis: str, table: Table) -> list[str]:
    """The columns, other than `by`, with which an analysis's `where` leaves rows out."""
    where = problem.analyses[analysis].where
    if where is None:
        return []
    condition = parse_expression(where, ("analyses", analysis, "where"))
    if not set(condition.columns) <= set(table.frame.columns):
        return []
    kept = Values(table).at().number(condition)
    return [] if (kept == 1).all() else [name for name in condition.columns if name not in problem.by]
