"""What the declared analyses change in a chained model: its methods, scales, clusters and outcome models."""

import numpy as np
import pandas as pd

from imputeflow.errors import DataError, PlanError, name_rows
from imputeflow.imputation.conditional.model import Method, MethodPlan
from imputeflow.imputation.demands import columns_of, logged_column
from imputeflow.imputation.engine import Problem
from imputeflow.imputation.srmi.compatible import Outcome
from imputeflow.imputation.srmi.options import SrmiOptions
from imputeflow.imputation.srmi.outcome_choice import named_outcome, needed_outcomes
from imputeflow.imputation.srmi.variables import CodedTable, Variable
from imputeflow.plan.defaults import DEFAULTS

_MOST_CODES = 30
# Rejection sampling needs proposals from a whole distribution, not from five donors.
_REJECTION_PROPOSALS = {
    "continuous": "normal",
    "date": "normal",
    "count": "negative_binomial",
    "semicontinuous": {"name": "two_part", "positive": "gamma"},
}


class Suiting:
    """`obstacles` says, for a column that should be drawn compatibly with an analysis, why it is not."""

    def __init__(
        self, problem: Problem, options: SrmiOptions, table: CodedTable, obstacle: str | None
    ) -> None:
        self._table, self._options, self._defaults = table, options, DEFAULTS[problem.defaults_version]
        self.is_automatic = self._defaults.suits_analyses
        demands = {name: each.within(problem.by) for name, each in problem.demands.items() if each.formula}
        self.demands = demands if self.is_automatic else {}
        self.obstacles: dict[str, str] = {}
        self.outcomes: list[Outcome] = []
        if obstacle := obstacle or self._plans_obstacle():
            self.obstacles = dict.fromkeys(table.variables, obstacle)
        else:
            self.outcomes = needed_outcomes(demands, table, self.obstacles)
        if options.compatible_with:
            self.outcomes = [named_outcome(options.compatible_with, problem, table, self.is_automatic)]
        self.by_rejection = not self.is_automatic and all(
            each.family in ("linear", "logistic", "cox") for each in self.outcomes
        )
        self.cluster, self._clustered = options.cluster, set(table.variables) if options.cluster else set()
        if options.cluster is None:
            self._take_analysis_cluster()

    def _plans_obstacle(self) -> str | None:
        given, continuous = self._options.compatible_with, self._options.defaults.get("continuous")
        if given is not None:
            return "imputation.compatible_with names another analysis, or is false"
        if not self.is_automatic:
            return "version 1 of the defaults does so only under imputation.compatible_with"
        if continuous and continuous.name != "auto" and Method.resolve(continuous).model_class.copies_donors:
            return f"imputation.defaults names {continuous.name}, which only copies observed values"
        return None

    def _take_analysis_cluster(self) -> None:
        frame = self._table.frame
        for demand in self.demands.values():
            name = demand.cluster
            if name is None or name not in frame.columns or self.cluster not in (None, name):
                continue
            numbers = self._numbered(name)
            if numbers.min() >= 0 and 2 < numbers.max() + 1 < len(frame):
                variables = (self._table.variables.get(each) for each in self._table.sources(demand.columns))
                self._clustered |= {v.name for v in variables if v and not _is_cluster_level(v, numbers)}
                self.cluster = name

    def strata_of(self, cluster: str | None) -> tuple[str, ...]:
        """Surveys number their clusters anew in each stratum."""
        found = (each.sampling_strata for each in self.demands.values() if each.cluster == cluster)
        return tuple(columns_of([*filter(None, found)]))

    def _numbered(self, cluster: str) -> np.ndarray:
        """A row with no cluster gets -1."""
        numbers = pd.factorize(self._table.frame[cluster])[0]
        for name in self.strata_of(cluster) if numbers.min() >= 0 else ():
            numbers = pd.factorize(pd.factorize(self._table.frame[name])[0] * len(numbers) + numbers)[0]
        return numbers

    def cluster_numbers(self, drawn: list[Variable]) -> np.ndarray | None:
        if self.cluster is None:
            return None
        numbers = self._numbered(self.cluster)
        if numbers.min() < 0:
            rows = name_rows(np.flatnonzero(numbers < 0))
            raise DataError(
                f"The cluster column '{self.cluster}' is missing in {rows}. Drop those rows with data.where."
            )
        for variable in drawn if self._options.cluster else ():
            if _is_cluster_level(variable, numbers):
                raise PlanError(
                    f"Column '{variable.name}' is constant within each cluster, and this engine would impute "
                    "it row by row. Use engine: multilevel, or exclude it.",
                    ("imputation", "cluster"),
                )
        return numbers

    @property
    def for_numbers(self) -> str:
        return self._defaults.methods["continuous"]

    def default_method(self, variable: Variable) -> MethodPlan:
        kind = variable.column.type
        method: object = self._defaults.methods[kind]
        is_response = any(variable.name in each.response_columns for each in self.outcomes)
        if self.is_automatic:
            if kind == "semicontinuous":
                method = {"name": method, "positive": self.for_numbers}
            elif kind == "date" and (self._options.compatible_with or self._is_covariate(variable)):
                method = self.for_numbers
            elif kind in ("continuous", "count") and variable.name in self._clustered:
                method = {"name": "random_intercept", "errors": "matched"}
            elif kind in ("binary", "ordinal") and variable.name in self._clustered:
                method = "random_intercept"
        elif variable.name in self._clustered and kind == "continuous":
            method = "random_intercept"
        elif is_response and self.outcomes[0].family == "linear" and not variable.column.is_categorical:
            method = "normal"
        elif self.outcomes:
            method = _REJECTION_PROPOSALS.get(kind, method)
        return MethodPlan.model_validate(method)

    def _is_covariate(self, variable: Variable) -> bool:
        return any(variable.name in columns_of(term) for each in self.outcomes for term in each.terms)

    def method_for_codes(self, variable: Variable) -> Method | None:
        """For a column of numbers that an analysis takes by level: its codes are no scale to regress on."""
        if variable.column.type not in ("continuous", "count"):
            return None
        for demand in self.demands.values():
            factors = [
                *demand.response,
                *demand.strata,
                *(f for term in demand.covariate_terms for f in term),
            ]
            is_nominal = any(factor.categorical and factor.column == variable.name for factor in factors)
            is_ordinal = demand.family == "ordinal" and demand.response[0].column == variable.name
            if (is_nominal or is_ordinal) and len(
                np.unique(variable.values[variable.observed])
            ) <= _MOST_CODES:
                return Method.resolve(MethodPlan(name="multinomial" if is_nominal else "ordinal"))
        return None

    def wants_log(self, name: str, follows_outcome: bool) -> bool | None:
        """The scale on which the analyses are linear in the column; None where any will do."""
        wishes = set()
        for demand in () if follows_outcome else self.demands.values():
            factors = [factor for term in demand.covariate_terms for factor in term]
            if demand.family in ("linear", None) and any(not factor.categorical for factor in factors):
                factors += demand.response
            wishes |= {False for factor in factors if factor.column == name}
            wishes |= {True for factor in (*factors, *demand.response) if logged_column(factor) == name}
        return wishes.pop() if len(wishes) == 1 else None

    def is_count_response(self, name: str) -> bool:
        return any(
            each.family == "count" and each.response[0].column == name for each in self.demands.values()
        )

    def responses_explained_by(self, name: str) -> set[str]:
        """A curve in the response would undo what keeps a covariate's draws in line with a linear analysis."""
        return {
            column
            for demand in self.demands.values()
            if any(name in self._table.sources(columns_of(term)) for term in demand.covariate_terms)
            for column in self._table.sources(columns_of(demand.response))
        } | {
            column
            for each in self.outcomes
            if name not in each.response_columns
            for column in each.response_columns
        }


def _is_cluster_level(variable: Variable, numbers: np.ndarray) -> bool:
    values = variable.values[variable.observed]
    within = pd.Series(values).groupby(numbers[variable.observed])
    return bool(
        len(values) and np.ptp(values) > 0 and within.nunique().max() == 1 and (within.size() > 1).sum() >= 5
    )
