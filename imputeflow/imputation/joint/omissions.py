"""What a model of main effects lacks of the analyses. Such a term is pulled towards 0 (Meng 1994)."""

from collections.abc import Collection, Iterator, Mapping

from imputeflow.data.dataset import Column
from imputeflow.events import Event
from imputeflow.imputation.engine import Problem
from imputeflow.plan.formula import Formula, parse_formula, parse_formula_expression, term_name


def beyond_main_effects(
    formula: Formula, columns: Mapping[str, Column], free: Collection[str]
) -> Iterator[str]:
    """The terms that main effects of `columns` do not span, when all may differ by the `free` columns."""
    for term in formula.terms:
        rest = [factor for factor in term if not set(factor.expression.columns) <= set(free)]
        names = {name for factor in rest for name in factor.expression.columns}
        if not rest or not names <= set(columns):
            continue
        is_linear = len(rest) == 1 and rest[0].column is not None and not rest[0].categorical
        if not is_linear and (len(names) > 1 or not columns[names.pop()].is_categorical):
            yield term_name(term)


def omissions(problem: Problem, filled: Collection[str]) -> Iterator[Event]:
    """For a table that is not a trial. An analysis that reads no filled column is not affected."""
    columns = {name: problem.dataset.columns[name] for name in problem.usable_columns}
    for analysis, plan in problem.analyses.items():
        formula = parse_formula(plan.formula, ("analyses", analysis, "formula")) if plan.formula else None
        if formula is None or set(formula.columns).isdisjoint(filled):
            continue
        group = formula.random.group if formula.random else None
        for name in formula.columns:
            if name == group:
                message = f"Analysis '{analysis}' groups rows by this column, but the imputation does not."
                yield Event("clustering_ignored", name, message)
            elif name not in (*columns, *problem.by):
                message = f"Analysis '{analysis}' uses this column, but the imputation model does not."
                yield Event("analysis_variable_omitted", name, message)
        lacking = [f"the term {term}" for term in beyond_main_effects(formula, columns, problem.by)]
        lacking += ["the hazard"] * (len(formula.response) == 2)
        for part in lacking:
            message = f"This engine's model lacks {part} of analysis '{analysis}'. Use `engine: srmi`."
            yield Event("analysis_term_omitted", None, message)
        if plan.where and set(parse_formula_expression(plan.where).columns) - set(problem.by):
            message = (
                f"Analysis '{analysis}' takes a subgroup, but the imputation has one model for all rows."
            )
            yield Event("subgroup_ignored", None, message)
