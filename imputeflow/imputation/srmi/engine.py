"""The `srmi` engine: turns a plan into a schedule that every chain follows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from imputeflow.errors import name_some, require_columns
from imputeflow.events import Event
from imputeflow.imputation.computed import with_computed_columns
from imputeflow.imputation.conditional.model import Method, MethodPlan
from imputeflow.imputation.conditional.scales import Scale
from imputeflow.imputation.engine import ColumnDesign, Draw, Engine, Problem
from imputeflow.imputation.seeds import set_number
from imputeflow.imputation.srmi.adjustments import read_adjustments
from imputeflow.imputation.srmi.assumed import assumptions_of
from imputeflow.imputation.srmi.chain import Chain
from imputeflow.imputation.srmi.clusters import find_clustering
from imputeflow.imputation.srmi.collinear import find_collinear, rows_with
from imputeflow.imputation.srmi.describe import describe_schedule
from imputeflow.imputation.srmi.design import PredictorMatrix, Term
from imputeflow.imputation.srmi.evidence import evidence_in
from imputeflow.imputation.srmi.methods import (
    asked_and_observed,
    choose_method,
    choose_scale,
    requested_methods,
    require_observed_values,
)
from imputeflow.imputation.srmi.needs import Needs, demands_of, plans_obstacle, sharing_groups
from imputeflow.imputation.srmi.options import SrmiOptions
from imputeflow.imputation.srmi.outcomes.model import outcome_models
from imputeflow.imputation.srmi.outcomes.responses import FROM_OUTCOME
from imputeflow.imputation.srmi.pilot import (
    as_proposals,
    is_shaped,
    run_pilot,
    shaped_models,
    widened_outcomes,
)
from imputeflow.imputation.srmi.predictors import PredictorChoice
from imputeflow.imputation.srmi.refit import Refit
from imputeflow.imputation.srmi.relevance import Relevance
from imputeflow.imputation.srmi.rules import audit_observed, rules_for
from imputeflow.imputation.srmi.schedule import Schedule
from imputeflow.imputation.srmi.settling import FEWEST_SWEEPS, sweeps_to_settle
from imputeflow.imputation.srmi.steps import Case, Step, settled_rows, update_order
from imputeflow.imputation.srmi.variables import CodedTable, Variable
from imputeflow.plan.defaults import DEFAULT_METHODS
from imputeflow.section import Section

_PILOT_SWEEPS = 2
_WEIGHTED_PILOT_SWEEPS = 8
# With more columns, a pilot's second sweep costs several times its first, and no curves are chosen on it.
_WIDE = 300
# The proposals that a cell gets at first: in an analysis's own column, and in one that only helps.
_TRIES = 5
_AUXILIARY_TRIES = 2


class Srmi(Engine):
    Options: ClassVar[type[Section]] = SrmiOptions
    title: ClassVar[str] = "sequential regression (chained equations)"
    schedule: Schedule
    _holds_rows_back = True
    # Why this engine draws nothing compatibly with an analysis, if it does not.
    _obstacle: ClassVar[str | None] = None

    def __init__(self, problem: Problem, options: SrmiOptions) -> None:
        self.dataset, self._options = problem.dataset, options
        require_columns(filter(None, [options.cluster]), self.dataset.columns, ("imputation", "cluster"))
        problem, events = with_computed_columns(problem, options.named_columns)
        self._table = table = CodedTable(problem, carried=[options.cluster] if options.cluster else [])
        self.cells = {
            name: variable.missing for name, variable in table.variables.items() if len(variable.missing)
        }
        audited = audit_observed(table)
        require_observed_values(
            [v for v in table.variables.values() if len(v.missing) and not v.derived], table
        )
        clustering = find_clustering(table, options.cluster, demands_of(problem).values(), problem.dataset.id)
        for variable in (table.variables[name] for name in self.cells):
            if clustering and clustering.is_constant(variable):
                variable.deduce(clustering.shared(variable))
        self._evidence = evidence_in(table) if problem.learning_rows is None else []
        self._needs = needs = Needs(problem, options, table, clustering, self._obstacle)
        events += [e for e in audited if e.code != "observed_out_of_bounds" or e.column not in needs.censored]
        self.schedule = schedule = self._plan(problem)
        if options.iterations and options.iterations < schedule.sweeps:
            message = f"Compatible draws start from ordinary ones, so each chain ran for {schedule.sweeps} iterations."
            events.append(Event("iterations_raised", None, message))
        self.most_threads = schedule.most_threads
        self.events = [
            *events,
            *dict.fromkeys(table.events),
            *self._choice.events,
            *self._notices(schedule.steps),
        ]
        self.model = describe_schedule(schedule, self.title, self._choice.endpoints, self.cells)
        self.assumptions = assumptions_of(schedule, problem, self._choice, needs)

    @classmethod
    def sharing_groups(cls, problem: Problem, options: SrmiOptions) -> list[list[str]]:
        if len(problem.analyses) < 2 or cls._obstacle or plans_obstacle(options):
            return super().sharing_groups(problem, options)
        return sharing_groups(problem)

    def _plan(self, problem: Problem) -> Schedule:
        table, options, needs = self._table, self._options, self._needs
        drawn = [
            variable
            for variable in table.variables.values()
            if len(variable.missing) and not variable.derived
        ]
        asked = requested_methods(table, options)
        methods = {v.name: choose_method(v, table, asked, options, needs) for v in drawn}
        transforms = {v: methods[v.name].plan.transform for v in drawn}
        design = PredictorMatrix(
            table, {v.name: choose_scale(v, table, kind) for v, kind in transforms.items() if kind}
        )
        self._choice = choice = PredictorChoice(design, needs.formulas(), options)
        design.finish()
        self._collinear = find_collinear(design, drawn)
        self._outcomes = outcome_models(needs.outcomes, choice, needs.clustering, self._collinear)
        self._followed = {v.name: self._outcomes_followed(v, methods[v.name]) for v in drawn}
        self._order = order = update_order(table, drawn, options.visit_order, self._rank)
        candidates = {v.name: choice.candidates(v, bool(self._followed[v.name])) for v in order}
        self._declare_blocks()
        design.finish()
        self._adjustments = read_adjustments(options, table, methods)
        relevance = Relevance(design, order)
        terms = {v.name: self._predictors(v, methods[v.name], candidates[v.name], relevance) for v in order}
        if self._outcomes or any(is_shaped(methods[v.name]) or needs.has_default_method(v) for v in order):
            sweeps = (
                _WEIGHTED_PILOT_SWEEPS if self._outcomes else 1 if design.width > _WIDE else _PILOT_SWEEPS
            )
            pilot = run_pilot(
                self._scheduled([self._step(v, methods[v.name], terms[v.name]) for v in order], sweeps)
            )
            shaped, curves = shaped_models(pilot, choice, needs)
            methods |= shaped
            terms |= {name: [*terms[name], *added] for name, added in curves.items()}
            self._outcomes = widened_outcomes(pilot)
            design.finish()
        steps = [self._step(v, methods[v.name], terms[v.name]) for v in order]
        if options.iterations is None:
            return self._scheduled(steps, sweeps_to_settle(self._scheduled(steps, FEWEST_SWEEPS)))
        leans_on_start = (self._outcomes and not options.compatible_with) or self._evidence or needs.censored
        return self._scheduled(steps, max(options.iterations, FEWEST_SWEEPS if leans_on_start else 1))

    def _rank(self, name: str) -> int:
        """A column's place in the order of updates.

        Covariates are weighted only in rows that have the response, so each response is drawn right after them.
        """
        responses = (at for at, each in enumerate(self._outcomes, 1) if name in each.outcome.response_columns)
        return next(responses, 0 if self._followed[name] else len(self._outcomes) + 1)

    def _scheduled(self, steps: Sequence[Step], sweeps: int) -> Schedule:
        design = self._choice.design
        # A wide table's screened models are cheaper to multiply out one by one.
        keeps_products = (
            3 * max((len(step.cases[0].columns) for step in steps), default=0) + 30 >= design.width
        )
        settled = settled_rows(steps, self._table.row_count) if self._holds_rows_back else {}
        return Schedule(
            design,
            steps,
            sweeps,
            keeps_products,
            self._outcomes,
            self._needs.clustering,
            self._evidence,
            settled,
            self._options.compiled,
        )

    def _predictors(
        self, variable: Variable, method: Method, candidates: list[Term], relevance: Relevance
    ) -> list[Term]:
        clustering, rows = self._needs.clustering, self._learning_rows(variable)
        if clustering and (
            rows is not None or method is FROM_OUTCOME or method.plan.name == "random_intercept"
        ):
            candidates = [term for term in candidates if clustering.column not in term.sources]
        terms = self._choice.screened(
            variable, candidates, len(variable.observed if rows is None else rows), relevance
        )
        return terms if method.model_class.uses_predictors else []

    def _learning_rows(self, variable: Variable) -> np.ndarray | None:
        """One row of each cluster, for a column that is constant within them."""
        clustering = self._needs.clustering
        if clustering is None or not self._needs.is_cluster_level(variable):
            return None
        return np.intersect1d(variable.observed, clustering.first_rows)

    def _outcomes_followed(self, variable: Variable, method: Method) -> tuple[int, ...]:
        """The outcome models that weight a column's draws: none, if the plan's own choice for it rules that out."""
        reading = tuple(at for at, model in enumerate(self._outcomes) if model.reads(variable.name))
        if method.model_class.copies_donors:
            obstacle = f"its method, {method.plan.name}, only copies observed values"
        elif self._choice.is_declared(variable) and not self._options.compatible_with:
            obstacle = "imputation.predictors names its predictors"
        else:
            return reading
        self._needs.obstacles[variable.name] = obstacle
        return ()

    def draw(self, rng: np.random.Generator) -> Draw:
        draw = Chain(self.schedule, rng, may_compile=set_number(rng) >= self.schedule.sets_in_numpy).run()
        fills = {}
        for name, rows in self.cells.items():
            fills[name] = self._table.variables[name].values[rows]
            fills[name][np.isnan(fills[name])] = draw.fills.get(name, ())
        return replace(draw, fills=fills)

    def diagnose(self, draws: Sequence[Draw]) -> dict[str, Any]:
        from imputeflow.imputation.srmi.assessment import assess

        return assess(self.schedule, [self._as_drawn(draw) for draw in draws])

    def column_design(self, name: str, draw: Draw, rows: np.ndarray) -> ColumnDesign | None:
        step = next((step for step in self.schedule.steps if step.variable.name == name), None)
        return Refit(self.schedule, self._as_drawn(draw)).design(step, rows) if step else None

    def _as_drawn(self, draw: Draw) -> Draw:
        """Without the values that were deduced from others."""
        variables = self._table.variables
        return Draw(
            {
                name: draw.fills[name][np.isnan(variables[name].values[rows])]
                for name, rows in self.cells.items()
            }
        )

    def _declare_blocks(self) -> None:
        """Add the terms that particular blocks use, before the matrix is built."""

    def _may_omit(self, variable: Variable, used: set[str]) -> Sequence[str]:
        """The later columns, among those `used`, that a row's model leaves out when the row lacks them."""
        collinear = used.intersection(self._collinear.get(variable.name, ()))
        return [name for name in self._later(variable) if name in collinear and not self._followed[name]]

    def _later(self, variable: Variable) -> list[str]:
        return [later.name for later in self._order[self._order.index(variable) + 1 :]]

    def _case(
        self, variable: Variable, method: Method, terms: Sequence[Term], without: tuple[str, ...]
    ) -> Case:
        # Whether a row is observed may depend on what its model omits, so such a model is fitted to all rows.
        refits = bool(without) and variable.learning_rows is None
        return Case(method, [t for t in terms if t.sources.isdisjoint(without)], None, refits, without)

    def _step(self, variable: Variable, method: Method, terms: Sequence[Term]) -> Step:
        design, name, needs = self._choice.design, variable.name, self._needs
        earlier = [each.name for each in self._order[: self._order.index(variable)]]
        not_yet_imputed = {each.name for each in self._order[len(earlier) :]}
        followed = self._followed[name]
        evidence = [each for each in self._evidence if variable in each.inputs]
        responses = [model.outcome.response_columns for model in self._outcomes]
        place = next((at for at, columns in enumerate(responses) if name in columns), None)
        if place is not None and self._options.compatible_with:
            terms = list(dict.fromkeys([*terms, *self._outcomes[place].terms]))
        if followed:
            later = frozenset().union(*responses[0 if place is None else place + 1 :])
            terms = [term for term in terms if term.sources.isdisjoint(later)]
        starter = method
        if method is FROM_OUTCOME:
            starter = Method.resolve(MethodPlan(name=DEFAULT_METHODS[variable.column.type]))
        first = Case(starter, [term for term in terms if term.sources.isdisjoint(not_yet_imputed)])
        is_by_cluster = needs.is_cluster_level(variable)
        is_whole = is_by_cluster or method is FROM_OUTCOME
        cases = [Case(method, terms)] if is_whole else self._cases(variable, method, terms)
        if (followed or evidence or name in needs.censored) and not method.model_class.copies_donors:
            # Its observed rows were chosen by something that its model leaves out.
            cases = [replace(case, method=as_proposals(case.method), fits_all_rows=True) for case in cases]
        own = design.own[name]
        for case in (first, *cases):
            case.place_in(design, own)
        dependents = [term for term in design.terms.values() if name in term.sources and term is not own]
        collinear = [self._table.variables[other] for other in self._collinear.get(name, ())]
        asked = (
            asked_and_observed(variable, self._table) if variable.condition else self._learning_rows(variable)
        )
        return Step(
            variable=variable,
            own=own,
            scale=design.scales.get(name, Scale()),
            method=method,
            terms=terms,
            first=first,
            cases=cases,
            dependents=dependents,
            rules=rules_for(variable, self._table, dependents, earlier),
            adjustments=self._adjustments.get(name, ()),
            outcomes=followed,
            with_collinear=None
            if followed
            else rows_with(collinear, variable, 2 * len(cases[0].columns) + 10),
            asked=asked,
            is_count=variable.column.type == "count" or needs.is_count_response(name),
            evidence=evidence,
            tries=_TRIES if evidence or name in needs.analysed else _AUXILIARY_TRIES,
            response_of=needs.responses[name] if method is FROM_OUTCOME else None,
            level=needs.clustering if is_by_cluster else None,
        )

    def _cases(self, variable: Variable, method: Method, terms: Sequence[Term]) -> list[Case]:
        """One model for each pattern that occurs among the columns that may be omitted."""
        optional = self._may_omit(variable, {source for term in terms for source in term.sources})
        if not optional:
            return [self._case(variable, method, terms, ())]
        lacks = np.column_stack(
            [np.isnan(self._table.variables[n].values[variable.missing]) for n in optional]
        )
        patterns, pattern_of = np.unique(lacks, axis=0, return_inverse=True)
        cases = []
        for number, pattern in enumerate(patterns):
            cases.append(
                self._case(
                    variable, method, terms, tuple(optional[i] for i in np.flatnonzero(pattern).tolist())
                )
            )
            cases[-1].cells = np.flatnonzero(pattern_of == number)
        return cases

    def _notices(self, steps: Sequence[Step]) -> list[Event]:
        events = []
        if not self.cells:
            events.append(
                Event("nothing_to_impute", None, "No value is missing, so every set is the table itself.")
            )
        for name, rows in self.cells.items():
            if deduced := len(rows) - len(self._table.variables[name].missing):
                message = "Missing values were taken from the cluster's other rows, or follow from an observed total."
                events.append(Event("deduced_value", name, message, deduced))
        for name, collinear in self._collinear.items():
            message = f"It is nearly collinear with {name_some(collinear)}, so they are imputed together."
            events.append(Event("nearly_collinear", name, message))
        for step in steps:
            variable = step.variable
            is_clustered = (
                step.method.plan.name == "random_intercept" or step.level or step.method is FROM_OUTCOME
            )
            if not step.is_number and (unseen := len(variable.column.levels) - len(step.distinct_values)):
                events.append(
                    Event(
                        "unobserved_level",
                        variable.name,
                        "A level that is never observed is never drawn.",
                        unseen,
                    )
                )
            if self._options.cluster is not None and not is_clustered:
                events.append(
                    Event("clustering_ignored", variable.name, "Its method takes no account of the clusters.")
                )
        if len(steps) == len(self._table.variables) > 1:
            empty = np.logical_and.reduce([np.isnan(step.variable.values) for step in steps]).sum()
            if empty:
                message = "Rows with no observed value were imputed too; they add no information."
                events.append(Event("empty_row", None, message, int(empty)))
        return events
