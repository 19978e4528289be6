"""What the declared analyses ask of a chained model: its methods, scales, clusters and outcome models."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from imputeflow.imputation.conditional.model import Method, MethodPlan
from imputeflow.imputation.conditional.random_intercept import NominalCodes, OrdinalCodes
from imputeflow.imputation.demands import Demand, columns_of, logged_column
from imputeflow.imputation.engine import Problem
from imputeflow.imputation.srmi.censoring import is_censored, prefers_logarithm
from imputeflow.imputation.srmi.clusters import Clustering, clustering_of
from imputeflow.imputation.srmi.options import SrmiOptions
from imputeflow.imputation.srmi.outcomes.choice import (
    Obstacle,
    Outcome,
    defined_terms,
    has_room,
    named_outcomes,
    outcomes_of,
    predicts,
    with_demand,
)
from imputeflow.imputation.srmi.outcomes.responses import FROM_OUTCOME, drawn_response
from imputeflow.imputation.srmi.variables import CodedTable, Variable
from imputeflow.plan.defaults import DEFAULT_METHODS
from imputeflow.plan.formula import Formula

_MOST_CODES = 30
_FOR_NUMBERS = DEFAULT_METHODS["continuous"]


def demands_of(problem: Problem) -> dict[str, Demand]:
    return {name: each.within(problem.by) for name, each in problem.demands.items() if each.formula}


def plans_obstacle(options: SrmiOptions) -> str | None:
    """Why the plan's own keys rule out draws that are compatible with its analyses, if they do."""
    continuous = options.defaults.get("continuous")
    if options.compatible_with is not None:
        return "imputation.compatible_with names another analysis, or is false"
    if continuous and continuous.name != "auto" and Method.resolve(continuous).model_class.copies_donors:
        return f"imputation.defaults names {continuous.name}, which only copies observed values"
    return None


def sharing_groups(problem: Problem) -> list[list[str]]:
    """The analyses' names, each in the first group whose models and clusters can hold it too."""
    table, demands = CodedTable(problem), demands_of(problem)
    groups: list[tuple[list[str], list[Outcome], list[Clustering]]] = [([], [], [])]
    for name in problem.analyses:
        try:
            demand = demands[name]
            alone = (
                with_demand([], demand, table) if table.is_incomplete(demand.columns_and_conditions) else []
            )
        except (KeyError, Obstacle):
            alone = []
        if not alone:
            groups[0][0].append(name)
            continue
        own = clustering_of(demand, table)
        for names, outcomes, clusterings in groups:
            if own and any(not np.array_equal(own.numbers, other.numbers) for other in clusterings):
                continue
            try:
                outcomes[:] = with_demand(outcomes, demand, table)
            except Obstacle:
                continue
            names.append(name)
            if own:
                clusterings.append(own)
            break
        else:
            groups.append(([name], alone, [own] if own else []))
    return [names for names, _, _ in groups]


class Needs:
    """What the analyses require of the chain.

    `outcomes` are the models whose likelihoods the chain needs, and `responses` the columns that they draw.

    `obstacles` says, for a column that should be drawn compatibly with an analysis, why it is not.
    """

    def __init__(
        self,
        problem: Problem,
        options: SrmiOptions,
        table: CodedTable,
        clustering: Clustering | None,
        obstacle: str | None,
    ) -> None:
        self._table, self._options, self.clustering = table, options, clustering
        self.demands = demands_of(problem)
        self.obstacles: dict[str, str] = {}
        self.outcomes: list[Outcome] = []
        if obstacle := obstacle or plans_obstacle(options):
            self.obstacles = dict.fromkeys(table.variables, obstacle)
        else:
            self.outcomes = list(self._needed(outcomes_of(self.demands, table, self.obstacles)))
        if options.compatible_with:
            self.outcomes = named_outcomes(options.compatible_with, problem, table)
        drawn = (self._drawn_response(each) for each in self.outcomes)
        self.responses = {name: at for at, name in enumerate(drawn) if name}
        self.analysed = table.sources(name for each in self.demands.values() for name in each.columns)
        left_open = [v for v in table.variables.values() if self.has_default_method(v)]
        may_use_all_rows = problem.learning_rows is None
        self.censored = {each.name for each in left_open if may_use_all_rows and is_censored(each, table)}

    def _drawn_response(self, outcome: Outcome) -> str | None:
        if self.clustering and self.clustering.are_constant(outcome.response_columns):
            return None
        return drawn_response(outcome, self.clustering is not None, self._table)

    def _needed(self, outcomes: Sequence[Outcome]) -> Iterator[Outcome]:
        """The outcome models that the chain must fit.

        Where only the response is imputed, its own model holds the analysis's terms and nothing is weighted.
        """
        table, needed = self._table, list[Outcome]()
        for outcome in outcomes:
            if (
                table.is_incomplete(outcome.covariates)
                or self._drawn_response(outcome)
                or any(predicts(earlier, outcome, table) for earlier in needed)
            ):
                needed.append(outcome)
                yield outcome

    def formulas(self) -> dict[str, Formula]:
        """Each analysis's formula, with further terms for its strata, response levels, weights and subgroup."""
        return {name: self._in_full(demand) for name, demand in self.demands.items()}

    def _in_full(self, demand: Demand) -> Formula:
        assert demand.formula is not None
        table = self._table
        by_level = [(each,) for each in (*demand.strata, *demand.response) if each.categorical]
        added = [term for term in (*by_level, *demand.weighted_terms()) if has_room(term, table)]
        terms = [*demand.formula.terms, *demand.slopes, *added, *demand.subgroup_terms()]
        return replace(demand.formula, terms=tuple(defined_terms(terms, demand, table)))

    def has_default_method(self, variable: Variable) -> bool:
        return not self._options.names_method(variable.name, variable.column.type)

    def is_cluster_level(self, variable: Variable) -> bool:
        return self.clustering is not None and self.clustering.is_constant(variable)

    def _is_clustered(self, variable: Variable) -> bool:
        if self.clustering is None or self.is_cluster_level(variable):
            return False
        return self.clustering.is_for_all or variable.name in self.analysed

    def default_method(self, variable: Variable) -> Method | MethodPlan:
        """The column's default method. It comes as a `Method` where the column's type alone would not allow it."""
        name, kind = variable.name, variable.column.type
        method: object = DEFAULT_METHODS[kind]
        if name in self.responses:
            return FROM_OUTCOME
        if for_codes := self._method_for_codes(variable):
            return for_codes
        if kind == "semicontinuous":
            method = {"name": method, "positive": _FOR_NUMBERS}
        elif name in self.censored:
            wish = self.wants_log(name, False)
            is_log = np.nanmin(variable.values) > 0 and (wish or prefers_logarithm(variable, self._table))
            method = {"name": "normal", "transform": "log" if is_log else None}
        elif kind == "date" and (self._options.compatible_with or self._is_covariate(name)):
            method = _FOR_NUMBERS
        elif kind != "date" and self._is_clustered(variable):
            method = {"name": "random_intercept", "errors": "matched"}
        return MethodPlan.model_validate(method)

    def _is_covariate(self, name: str) -> bool:
        return any(name in each.covariates for each in self.outcomes)

    def _method_for_codes(self, variable: Variable) -> Method | None:
        """A model for categories, if an analysis takes this column of numbers by level."""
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
                if self._is_clustered(variable):
                    clustered = Method.resolve(MethodPlan(name="random_intercept"))
                    return replace(clustered, model_class=NominalCodes if is_nominal else OrdinalCodes)
                return Method.resolve(MethodPlan(name="multinomial" if is_nominal else "ordinal"))
        return None

    def wants_log(self, name: str, follows_outcome: bool) -> bool | None:
        """Whether the analyses are linear in the column's logarithm; None where either scale will do."""
        wishes = set()
        for demand in self.demands.values():
            covariates = [factor for term in demand.covariate_terms for factor in term]
            factors = [] if follows_outcome else list(covariates)
            if demand.family in ("linear", None) and any(not factor.categorical for factor in covariates):
                factors += demand.response
            wishes |= {False for factor in factors if factor.column == name}
            wishes |= {True for factor in (*factors, *demand.response) if logged_column(factor) == name}
            wishes |= {
                True for factor in demand.response if demand.family == "gamma" and factor.column == name
            }
        return wishes.pop() if len(wishes) == 1 else None

    def is_count_response(self, name: str) -> bool:
        return any(
            each.family in ("count", "zero_inflated") and each.response[0].column == name
            for each in self.demands.values()
        )

    def responses_explained_by(self, name: str) -> set[str]:
        """The responses of the analyses that have this covariate.

        Its model gets no curve in them, which would undo what keeps its draws in line with a linear analysis.
        """
        return {
            column
            for demand in self.demands.values()
            if any(name in self._table.sources(columns_of(term)) for term in demand.covariate_terms)
            for column in self._table.sources(columns_of(demand.response))
        }
