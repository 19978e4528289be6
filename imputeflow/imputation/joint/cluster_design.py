"""The fixed and random designs of the two-level imputation model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from imputeflow.data.conditions import check_levels
from imputeflow.errors import AnalysisError, PlanError, require_columns
from imputeflow.events import Event
from imputeflow.imputation.assumptions import Assumptions, ColumnModel, spelled
from imputeflow.imputation.engine import Problem
from imputeflow.imputation.joint.columns import JointColumns
from imputeflow.numerics.design import INTERCEPT, Design
from imputeflow.numerics.table import table_of
from imputeflow.plan.formula import Formula, Term, parse_formula, term_name

Named = list[tuple[str, np.ndarray]]


def independent(columns: Named) -> tuple[np.ndarray, list[str]]:
    """Uncorrelated columns of mean square 1 with the same span, and the names of those that added to it."""
    count = len(columns[0][1])
    basis, names = np.ones((count, 1)), [INTERCEPT]
    for name, values in columns:
        left = centred = values - values.mean()
        for _ in range(2):
            left = left - basis @ (left @ basis) / count
        if np.linalg.norm(left) > max(1e-7 * np.linalg.norm(centred), 1e-12 * np.linalg.norm(values)):
            basis = np.column_stack([basis, left / np.sqrt(np.mean(left**2))])
            names.append(name)
    return basis, names


@dataclass(frozen=True)
class KnownStructure:
    """What a study's design says of its clusters, before any column is looked at."""

    # These always join the fixed part.
    terms: Sequence[Term] = ()
    # Within the levels of `by` every effect is free; between those of `subgroups`, the mean is.
    by: Sequence[str] = ()
    subgroups: Sequence[str] = ()
    columns_of_clusters: Sequence[str] = ()
    columns_of_rows: Sequence[str] = ()


class ClusterDesign:
    """`fixed` and `random` list named columns, with a value for each row.

    Unless the plan states them, the fixed part holds the complete columns and the analyses' terms in them, and
    the random part holds the slopes that a mixed analysis has.
    """

    def __init__(
        self,
        problem: Problem,
        columns: JointColumns,
        cluster: str,
        fixed: str | None,
        random: str | None,
        known: KnownStructure,
    ) -> None:
        self._dataset, self._columns, self._cluster = problem.dataset, columns, cluster
        self._formulas = {
            name: parse_formula(plan.formula) for name, plan in problem.analyses.items() if plan.formula
        }
        self._known = known
        frame = problem.dataset.frame
        self._complete = {
            name for name in problem.usable_columns if name != cluster and frame[name].notna().all()
        }
        analysed = [term for formula in self._formulas.values() for term in formula.terms]
        self.random_terms = (
            [
                term
                for formula in self._formulas.values()
                for term in self._slopes(formula)
                if self._is_complete(term)
            ]
            if random is None
            else self._stated(random, "random")
        )
        self.random = self._evaluate(self.random_terms)
        self._is_stated = fixed is not None
        if fixed is None:
            self._fixed_terms = [term for term in (*self._known.terms, *analysed) if self._is_complete(term)]
        else:
            self._fixed_terms = self._stated(fixed, "fixed")
        self.fixed = [*(self._main_effects() if fixed is None else ()), *self._evaluate(self._fixed_terms)]
        self.fixed += self.random

    def _slopes(self, formula: Formula) -> Sequence[Term]:
        return formula.random.terms if formula.random and formula.random.group == self._cluster else ()

    def _is_complete(self, term: Term) -> bool:
        return all(name in self._complete for factor in term for name in factor.expression.columns)

    def _stated(self, text: str, option: str) -> list[Term]:
        key = ("imputation", option)
        formula = parse_formula(f"`{self._cluster}` ~ {text}", key)
        require_columns(formula.columns, self._dataset.columns, key)
        if formula.random or formula.offsets or formula.strata or not formula.intercept:
            raise PlanError(
                "List plain terms, such as 'week + arm:week'. The intercept is always there.", key
            )
        for term in formula.terms:
            for factor in term:
                check_levels(factor.expression, self._dataset)
            if not self._is_complete(term):
                raise PlanError(
                    f"'{term_name(term)}' reads a column that is incomplete or excluded. Only complete columns go "
                    "here; the incomplete ones are modelled jointly.",
                    key,
                )
        return list(formula.terms)

    def _main_effects(self) -> Iterator[tuple[str, np.ndarray]]:
        for name, values in self._columns.values.items():
            if name not in self._columns.cells and self._columns.is_categorical(name):
                yield from (
                    (name, (values == level).astype(float)) for level in self._columns.levels_seen(name)[1:]
                )
            elif name not in self._columns.cells:
                yield name, values

    def _evaluate(self, terms: Sequence[Term]) -> Named:
        named: Named = [(INTERCEPT, np.ones(len(self._dataset.frame)))]
        if not terms:
            return named
        table = table_of(
            self._dataset, {name for term in terms for factor in term for name in factor.expression.columns}
        )
        try:
            matrix = Design(table, {"all": [(), *sorted(dict.fromkeys(terms), key=len)]}, []).matrices["all"]
        except AnalysisError as error:
            raise PlanError(str(error), ("imputation",)) from None
        owner = {name: term for term, names in matrix.groups.items() for name in names}
        return [(owner[name], values) for name, values in zip(matrix.names, matrix.values.T, strict=True)]

    def assumptions(self) -> Assumptions:
        model = ColumnModel(
            omits=tuple(map(str, sorted(self._complete))) if self._is_stated else (),
            terms=tuple(map(spelled, (*self._fixed_terms, *self.random_terms))),
            cluster=self._cluster,
        )
        return Assumptions.of(
            self._dataset,
            self._columns.values,
            dict.fromkeys(self._columns.cells, model),
            by=[] if self._is_stated else list(self._known.by),
            subgroups=list(self._known.subgroups),
            slopes=list(map(spelled, self.random_terms)),
            is_joint=True,
            code="multilevel_term_omitted",
            remedy="Declare the analysis when you impute, or add the term to imputation.fixed or imputation.random. "
            "A joint normal model can hold only the terms of complete columns.",
        )

    def slopes_lost(self) -> Iterator[Event]:
        for name in dict.fromkeys(
            term[-1].column for term in self._known.terms if not self._is_complete(term)
        ):
            message = (
                "It is empty in some rows, so the imputation model gives it one slope for all visits. "
                "Fill it in every row, or use `engine: ante_dependence`."
            )
            yield Event("multilevel_term_omitted", name, message)
