"""The `srmi` engine: turns a plan into a schedule that every chain follows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from imputeflow.errors import PlanError, name_some, require_columns
from imputeflow.events import Event
from imputeflow.imputation.conditional.model import Method
from imputeflow.imputation.conditional.scales import Scale
from imputeflow.imputation.engine import Draw, Engine, Problem
from imputeflow.imputation.srmi.assumed import assumptions_of
from imputeflow.imputation.srmi.chain import Chain, Schedule
from imputeflow.imputation.srmi.describe import describe_schedule
from imputeflow.imputation.srmi.design import PredictorMatrix, Term
from imputeflow.imputation.srmi.methods import (
    AUTO,
    asked_and_observed,
    choose_method,
    choose_scale,
    requested_methods,
    require_observed_values,
)
from imputeflow.imputation.srmi.options import Adjustment, SrmiOptions
from imputeflow.imputation.srmi.outcome_choice import outcome_models
from imputeflow.imputation.srmi.pilot import as_proposals, is_shaped, shaped_models
from imputeflow.imputation.srmi.predictors import PredictorChoice
from imputeflow.imputation.srmi.rules import audit_observed, rules_for
from imputeflow.imputation.srmi.steps import Case, Step, settled_rows, visit_order
from imputeflow.imputation.srmi.suiting import Suiting
from imputeflow.imputation.srmi.twins import find_twins, rows_with
from imputeflow.imputation.srmi.variables import CodedTable, Variable
from imputeflow.plan.defaults import DEFAULTS
from imputeflow.plan.expression import Expression
from imputeflow.plan.section import Section

_PILOT_SWEEPS = 2
# With more columns, a pilot's second sweep costs several times its first, and no curves are chosen on it.
_WIDE = 300
_COMPATIBLE_SWEEPS = 10


class Srmi(Engine):
    Options: ClassVar[type[Section]] = SrmiOptions
    title: ClassVar[str] = "sequential regression (chained equations)"
    schedule: Schedule
    _holds_rows_back = True
    # Why this engine draws nothing compatibly with an analysis, if it does not.
    _obstacle: ClassVar[str | None] = None

    def __init__(self, problem: Problem, options: SrmiOptions) -> None:
        self.dataset, self._options = problem.dataset, options
        self._may_compile = DEFAULTS[problem.defaults_version].compiles
        require_columns(filter(None, [options.cluster]), self.dataset.columns, ("imputation", "cluster"))
        self._table = table = CodedTable(problem, carried=[options.cluster] if options.cluster else [])
        self.cells = {
            name: variable.missing for name, variable in table.variables.items() if len(variable.missing)
        }
        events = audit_observed(table)
        drawn = [table.variables[name] for name in self.cells if not table.variables[name].derived]
        require_observed_values(drawn, table)
        self._order = order = visit_order(table, drawn, options.visit_order)
        asked = requested_methods(table, options)
        self._suiting = suiting = Suiting(problem, options, table, self._obstacle)
        if automatic := [v.name for v in order if v.name in asked and asked[v.name][0].name == AUTO]:
            from imputeflow.imputation.srmi.auto import choose_automatically

            shared = options.model_dump(include={"predictors", "interactions", "max_predictors", "survival"})
            pilot = Srmi(problem, SrmiOptions(iterations=3, compatible_with=False, **shared)).schedule
            for name, (plan, event) in choose_automatically(pilot, automatic, suiting.for_numbers).items():
                asked[name] = plan, asked[name][1]
                events.append(event)
        methods = {v.name: choose_method(v, table, asked, options, suiting) for v in order}
        transforms = {v: methods[v.name].plan.transform for v in order}
        design = PredictorMatrix(
            table, {v.name: choose_scale(v, table, kind) for v, kind in transforms.items() if kind}
        )
        self._choice = choice = PredictorChoice(design, problem, options)
        self._outcomes = outcome_models(suiting.outcomes, choice, suiting.by_rejection)
        candidates = {variable.name: choice.candidates(variable) for variable in order}
        self._declare_blocks()
        design.finish()
        self._twins = find_twins(design, order)
        self._adjustments = self._read_adjustments(methods)
        self._cluster = suiting.cluster_numbers(order)
        terms = {v.name: self._predictors(v, methods[v.name], candidates[v.name]) for v in order}
        choice.end_screening()
        followed = {v.name: self._outcomes_followed(v, methods[v.name]) for v in order}
        if any(is_shaped(method) for method in methods.values()):
            plain = [
                replace(self._step(v, methods[v.name], terms[v.name], ()), adjustments=()) for v in order
            ]
            shaped = shaped_models(
                self._scheduled(plain, 1 if design.width > _WIDE else _PILOT_SWEEPS),
                choice,
                suiting,
                followed,
            )
            for name, (method, curves) in shaped.items():
                methods[name], terms[name] = method, [*terms[name], *curves]
            design.finish()
        steps = [self._step(v, methods[v.name], terms[v.name], followed[v.name]) for v in order]
        sweeps = options.iterations
        if any(followed.values()) and not options.compatible_with and sweeps < _COMPATIBLE_SWEEPS:
            sweeps = _COMPATIBLE_SWEEPS
            message = f"Compatible draws start from ordinary ones, so each chain ran for {sweeps} iterations."
            events.append(Event("iterations_raised", None, message))
        self.schedule = self._scheduled(steps, sweeps)
        self.most_threads = self.schedule.most_threads
        self.events = [*events, *dict.fromkeys(table.events), *choice.events, *self._notices(steps)]
        self.model = describe_schedule(self.schedule, self.title, choice.endpoints)
        self.assumptions = assumptions_of(self.schedule, problem, choice, suiting)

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
            self._suiting.cluster,
            self._cluster,
            settled,
            self._may_compile,
        )

    def _predictors(self, variable: Variable, method: Method, candidates: list[Term]) -> list[Term]:
        if method.plan.name == "random_intercept":
            candidates = [term for term in candidates if self._suiting.cluster not in term.sources]
        terms = self._choice.screened(variable, candidates)
        return terms if method.model_class.uses_predictors else []

    def _outcomes_followed(self, variable: Variable, method: Method) -> tuple[int, ...]:
        """What the plan says of a column comes before what its analyses would want."""
        name, models = variable.name, self._outcomes
        if self._suiting.by_rejection:
            return tuple(at for at, each in enumerate(models) if name not in each.outcome.response_columns)
        reading = tuple(at for at, model in enumerate(models) if model.reads(name))
        strata = self._table.sources(c for each in models for s in each.outcome.strata for c in s.columns)
        is_default = not self._options.compatible_with
        for applies, obstacle in (
            (name in strata, "it defines the strata"),
            (
                method.model_class.copies_donors,
                f"its method, {method.plan.name}, only copies observed values",
            ),
            (name in self._adjustments, "imputation.mnar adjusts it"),
            (is_default and self._choice.is_declared(variable), "imputation.predictors names its predictors"),
            (is_default and name in self._twins, "it is nearly collinear with another incomplete column"),
        ):
            if applies:
                self._suiting.obstacles[name] = obstacle
                return ()
        return reading

    def draw(self, rng: np.random.Generator) -> Draw:
        return Chain(self.schedule, rng).run()

    def diagnose(self, draws: Sequence[Draw]) -> dict[str, Any]:
        from imputeflow.imputation.srmi.assessment import assess

        return assess(self.schedule, draws)

    def _declare_blocks(self) -> None:
        """Add the terms that particular blocks use, before the matrix is built."""

    def _may_omit(self, variable: Variable, used: set[str]) -> Sequence[str]:
        """The later columns, among those `used`, that a row's model leaves out when the row lacks them."""
        twins = used.intersection(self._twins.get(variable.name, ()))
        return [name for name in self._later(variable) if name in twins]

    def _later(self, variable: Variable) -> list[str]:
        return [later.name for later in self._order[self._order.index(variable) + 1 :]]

    def _case(
        self, variable: Variable, method: Method, terms: Sequence[Term], without: tuple[str, ...]
    ) -> Case:
        # Whether a row is observed may depend on what its model omits, so such a model is fitted to all rows.
        refits = bool(without) and variable.name not in self._adjustments and variable.learning_rows is None
        return Case(method, [t for t in terms if t.sources.isdisjoint(without)], None, refits, without)

    def _step(
        self, variable: Variable, method: Method, terms: Sequence[Term], followed: tuple[int, ...]
    ) -> Step:
        design, name = self._choice.design, variable.name
        earlier = [each.name for each in self._order[: self._order.index(variable)]]
        unfilled = {each.name for each in self._order[len(earlier) :]}
        first = Case(method, [term for term in terms if term.sources.isdisjoint(unfilled)])
        responses = [model.outcome.response_columns for model in self._outcomes]
        place = next((at for at, columns in enumerate(responses) if name in columns), None)
        if place is not None and self._suiting.by_rejection:
            terms = self._outcomes[place].terms
            cases = [Case(method, terms)]
        else:
            if place is not None and self._options.compatible_with:
                terms = list(dict.fromkeys([*terms, *self._outcomes[place].terms]))
            if followed:
                later = frozenset().union(*responses[0 if place is None else place + 1 :])
                terms = [term for term in terms if term.sources.isdisjoint(later)]
                cases = [Case(as_proposals(method), terms, fits_all_rows=True)]
            else:
                cases = self._cases(variable, method, terms)
        own = design.own[name]
        for case in (first, *cases):
            case.place_in(design, own)
        dependents = [term for term in design.terms.values() if name in term.sources and term is not own]
        rules = rules_for(variable, self._table, dependents, earlier)
        scale, adjustments = design.scales.get(name, Scale()), self._adjustments.get(name, ())
        twins = [self._table.variables[twin] for twin in self._twins.get(name, ())]
        with_twins = rows_with(twins, variable, 2 * len(cases[0].columns) + 10)
        return Step(
            variable,
            own,
            scale,
            method,
            terms,
            first,
            cases,
            dependents,
            rules,
            adjustments,
            followed,
            with_twins,
            asked_and_observed(variable, self._table) if variable.condition else None,
            variable.column.type == "count" or self._suiting.is_count_response(name),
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

    def _read_adjustments(
        self, methods: dict[str, Method]
    ) -> dict[str, list[tuple[Adjustment, Expression | None]]]:
        found = {}
        for given, adjustments in self._options.mnar.items():
            key = ("imputation", "mnar", given)
            names = [name for name in self._table.named(given, key) if name in methods]
            if not names:
                raise PlanError("Nothing is drawn for this column, so the adjustment would do nothing.", key)
            for name in names:
                column = self._table.variables[name].column
                is_ordered = column.type != "nominal" and not methods[name].model_class.copies_donors
                if column.is_categorical and (not is_ordered or any(each.scale != 1 for each in adjustments)):
                    raise PlanError(
                        "A category takes only a shift of log odds, in a binary or ordinal model.", key
                    )
                if self._options.compatible_with and name not in self._outcomes[0].outcome.response_columns:
                    raise PlanError("With compatible_with, only the outcome can be adjusted.", key)
                found[name] = [(a, self._table.parse(a.where, key) if a.where else None) for a in adjustments]
        return found

    def _notices(self, steps: Sequence[Step]) -> list[Event]:
        events = []
        if not self.cells:
            events.append(
                Event("nothing_to_impute", None, "No value is missing, so every set is the table itself.")
            )
        for name, twins in self._twins.items():
            message = f"It is nearly collinear with {name_some(twins)}, so they are imputed together."
            events.append(Event("nearly_collinear", name, message))
        for step in steps:
            variable, is_clustered = step.variable, step.method.plan.name == "random_intercept"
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
            message = "Rows with no observed value were imputed too; they add no information."
            events += [Event("empty_row", None, message, int(empty))] if empty else []
        return events
