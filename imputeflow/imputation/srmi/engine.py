"""The `srmi` engine: turns a plan into a schedule that every chain follows."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from imputeflow.errors import DataError, PlanError, name_rows, name_some, require_columns
from imputeflow.events import Event
from imputeflow.imputation.conditional.model import Method
from imputeflow.imputation.conditional.scales import Scale
from imputeflow.imputation.engine import Draw, Engine, Problem
from imputeflow.imputation.srmi.chain import Chain, Schedule
from imputeflow.imputation.srmi.compatible import Analysis, OutcomeModel
from imputeflow.imputation.srmi.congeniality import omissions
from imputeflow.imputation.srmi.describe import describe_schedule
from imputeflow.imputation.srmi.design import Design, Term
from imputeflow.imputation.srmi.methods import AUTO, choose_method, choose_scale, requested_methods
from imputeflow.imputation.srmi.options import Adjustment, SrmiOptions
from imputeflow.imputation.srmi.predictors import PredictorChoice
from imputeflow.imputation.srmi.rules import audit_observed, rules_for
from imputeflow.imputation.srmi.steps import Case, Step, settled_rows, visit_order
from imputeflow.imputation.srmi.twins import find_twins, rows_with
from imputeflow.imputation.srmi.variables import Table, Variable
from imputeflow.plan.expression import Expression
from imputeflow.plan.section import Section


class Srmi(Engine):
    Options: ClassVar[type[Section]] = SrmiOptions
    title: ClassVar[str] = "sequential regression (chained equations)"
    schedule: Schedule
    _holds_rows_back = True

    def __init__(self, problem: Problem, options: SrmiOptions) -> None:
        self.dataset, self._options = problem.dataset, options
        require_columns(filter(None, [options.cluster]), self.dataset.columns, ("imputation", "cluster"))
        self._table = table = Table(problem, carried=[options.cluster] if options.cluster else [])
        self.cells = {
            name: variable.missing for name, variable in table.variables.items() if len(variable.missing)
        }
        events = audit_observed(table)
        drawn = [table.variables[name] for name in self.cells if not table.variables[name].derived]
        self._order = order = visit_order(table, drawn, options.visit_order)
        compatible = (
            Analysis.find(options.compatible_with, problem, table) if options.compatible_with else None
        )
        asked = requested_methods(table, options)
        if automatic := [v.name for v in order if v.name in asked and asked[v.name][0].name == AUTO]:
            from imputeflow.imputation.srmi.auto import choose_automatically

            shared = options.model_dump(include={"predictors", "interactions", "max_predictors", "survival"})
            pilot = Srmi(problem, SrmiOptions(iterations=3, **shared)).schedule
            for name, (plan, event) in choose_automatically(pilot, automatic).items():
                asked[name] = plan, asked[name][1]
                events.append(event)
        methods = {v.name: choose_method(v, table, asked, options, compatible) for v in order}
        transforms = {v: methods[v.name].plan.transform for v in order}
        design = Design(
            table, {v.name: choose_scale(v, table, kind) for v, kind in transforms.items() if kind}
        )
        self._choice = choice = PredictorChoice(design, problem, options)
        self._outcome = OutcomeModel.build(compatible, design) if compatible else None
        candidates = {variable.name: choice.candidates(variable) for variable in order}
        self._declare_blocks()
        design.finish()
        self._twins = find_twins(design, order)
        self._adjustments = self._read_adjustments(methods)
        steps = [self._step(v, methods[v.name], choice.screened(v, candidates[v.name])) for v in order]
        # A wide table's screened models are cheaper to multiply out one by one.
        keeps_products = (
            3 * max((len(step.cases[0].columns) for step in steps), default=0) + 30 >= design.width
        )
        cluster = self._cluster_numbers(steps)
        settled = settled_rows(steps, table.row_count) if self._holds_rows_back else {}
        self.schedule = Schedule(
            design, steps, options.iterations, keeps_products, self._outcome, cluster, settled
        )
        self.most_threads = self.schedule.most_threads
        warnings = omissions(choice, steps, problem, compatible, options.cluster)
        self.events = [*events, *choice.events, *self._notices(steps), *warnings]
        self.model = describe_schedule(self.schedule, self.title, choice.endpoints)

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
        refits = bool(without) and variable.name not in self._adjustments
        return Case(method, [t for t in terms if t.sources.isdisjoint(without)], None, refits, without)

    def _step(self, variable: Variable, method: Method, terms: Sequence[Term]) -> Step:
        design, name = self._choice.design, variable.name
        terms = terms if method.model_class.uses_predictors else []
        earlier = [each.name for each in self._order[: self._order.index(variable)]]
        unfilled = {each.name for each in self._order[len(earlier) :]}
        first = Case(method, [term for term in terms if term.sources.isdisjoint(unfilled)])
        follows_outcome = False
        if self._outcome is None:
            cases = self._cases(variable, method, terms)
        elif name in self._outcome.analysis.response_columns:
            terms = self._outcome.terms
            cases = [Case(method, terms)]
        else:
            outcome = self._outcome.analysis.response_columns
            terms = [term for term in terms if term.sources.isdisjoint(outcome)]
            cases, follows_outcome = [Case(method, terms, fits_all_rows=True)], True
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
            follows_outcome,
            with_twins,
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
                if self._outcome is not None and name not in self._outcome.analysis.response_columns:
                    raise PlanError("With compatible_with, only the outcome can be adjusted.", key)
                found[name] = [(a, self._table.parse(a.where, key) if a.where else None) for a in adjustments]
        return found

    def _cluster_numbers(self, steps: Sequence[Step]) -> np.ndarray | None:
        name = self._options.cluster
        if name is None:
            return None
        numbers = pd.factorize(self.dataset.frame[name])[0]
        if numbers.min() < 0:
            rows = name_rows(np.flatnonzero(numbers < 0))
            raise DataError(
                f"The cluster column '{name}' is missing in {rows}. Drop those rows with data.where."
            )
        for step in steps:
            within = pd.Series(step.y).groupby(numbers[step.variable.observed])
            if step.least < step.most and within.nunique().max() == 1 and (within.size() > 1).sum() >= 5:
                raise PlanError(
                    f"Column '{step.variable.name}' is constant within each cluster, and this engine would fill "
                    "it row by row. Use engine: multilevel, or exclude it.",
                    ("imputation", "cluster"),
                )
        return numbers

    def _notices(self, steps: Sequence[Step]) -> list[Event]:
        events = []
        if not self.cells:
            events.append(
                Event("nothing_to_impute", None, "No cell needs a fill, so every set is the table itself.")
            )
        for name, twins in self._twins.items():
            message = (
                f"It is nearly collinear with {name_some(twins)}; gaps that they share are drawn as a block."
            )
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
            message = "Rows with no observed value were filled too; they add no information."
            events += [Event("empty_row", None, message, int(empty))] if empty else []
        return events
