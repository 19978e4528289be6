"""Who responds: a condition on the outcome, and the rules for a subject whose outcome was not seen."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import field_validator

from imputeflow.analysis.model import Comparators, Presentation, Request
from imputeflow.data.conditions import check_levels
from imputeflow.errors import PlanError, require_columns
from imputeflow.events import Event
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.table import Table, table_of
from imputeflow.plan.data import Level
from imputeflow.plan.formula import parse_formula_expression
from imputeflow.pooling.fit import Fit
from imputeflow.section import Key, one_or_many
from imputeflow.trial.belonging import is_constant_within
from imputeflow.trial.blank_flags import with_blank_flags
from imputeflow.trial.direction import Direction
from imputeflow.trial.layout import Layout
from imputeflow.trial.margin import ComparisonOptions, Margin
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.models.model import TrialModel
from imputeflow.trial.visits.table.scale import as_measure, as_values, rounded

OF_RESPONDERS = Presentation(
    "Difference, % (SE)", "Responders, % (SE)", is_of_responders=True, tests_means=False, fits_each_visit=True
)


class ResponseOptions(ComparisonOptions):
    responder: str | None = None
    visits: tuple[Level, ...] = ()
    missing: Literal["impute", "non_responder"] = "impute"
    impute_if: str | None = None
    bracketed: bool = False

    _visits_listed = field_validator("visits", mode="before")(one_or_many)


class ResponseModel(TrialModel):
    """The first rule that applies decides a subject's response at a visit:

    1. after a composite event with `failure`, no;
    2. for an outcome that is observed or assigned, the condition;
    3. with `bracketed`, yes between two observed responses;
    4. with `missing: non_responder`, no, unless `impute_if` holds in the table's row;
    5. the condition, on the imputed outcome.

    A condition says who does well, so more responders are better. A 0/1 outcome with none follows `trial.better`:
    where lower is better, "no" in these rules is a 1.
    """

    takes_failures = True

    @classmethod
    def direction_of(cls, options: Any, trial: TrialPlan) -> Direction:
        return Direction("higher") if options.responder else trial.direction

    @classmethod
    def margin_of(cls, options: Any, trial: TrialPlan, key: Key, widest: float = np.inf) -> Margin | None:
        return super().margin_of(options, trial, key, 1)

    @classmethod
    def check_options(cls, options: Any, trial: TrialPlan, key: Key) -> None:
        for name in ("responder", "impute_if"):
            parse_formula_expression(getattr(options, name) or "outcome", (*key, name))
        if options.impute_if is not None and options.missing != "non_responder":
            raise PlanError(
                "This is an exception to `missing: non_responder`. Set that.", (*key, "impute_if")
            )

    def __init__(self, request: Request, options: Any) -> None:
        super().__init__(request, options)
        self._key = (*request.key, "responder")
        self._condition = parse_formula_expression(options.responder or "outcome", self._key)
        self.failure = self.direction_of(options, self.trial).failure
        frame, trial = request.dataset.frame, self.trial
        names = ["outcome", "baseline"] if self.layout.first_visit else ["outcome"]
        names += [trial.outcome] if isinstance(trial.outcome, str) else []
        self.expressions, self.aliases = [self._condition], dict.fromkeys(names, trial.outcome_columns)
        # Each other name in the condition, with the column that it reads.
        self._others = {
            name: trial.baseline if name == "baseline" and trial.baseline and name not in frame else name
            for name in self._condition.columns
            if name not in self.aliases
        }
        require_columns(self._others.values(), frame.columns, self._key)
        # Those that give the outcome in another way, such as PCHG, follow it wherever it is imputed or assigned.
        known = self.cells.measures if request.how_imputed is not None else {}
        self._measures = {name: known[name] for name in self._others if name in known}
        self._step = request.how_imputed and request.how_imputed.step
        self._rounded_as = self.cells.measure_to_round(self._step) if self._step else None
        baseline = [trial.baseline] if (self._measures or self._rounded_as) and trial.baseline else []
        self.columns = tuple(dict.fromkeys([*self.columns, *self._others.values(), *baseline]))
        self.derived_columns = tuple(self._measures)
        self.shown_visits = self.choose_visits(options.visits, ["last"])
        self._has_rules = options.bracketed or options.missing == "non_responder" or bool(trial.on_event)
        self._check_rules()
        self._takes_observed_only = False

    def _check_rules(self) -> None:
        options = self.options
        is_complete = self.request.how_imputed is None and self._has_rules and not self.cells.imputed.any()
        for key in ("missing", "bracketed"):
            if is_complete and getattr(options, key) in (True, "non_responder"):
                raise PlanError(
                    "Completed tables do not show which outcomes were missing. Pass the sets from `impute`, or the "
                    "observed table alone.",
                    (*self.key, key),
                )
        for name in set(self._others.values()) - set(self._measures):
            self._check_other_column(name)

    def _check_other_column(self, name: str) -> None:
        """One that changes between visits must be known wherever the outcome is imputed or assigned."""
        values, layout = self.dataset.frame[name], self.layout
        if not len(layout.changes(values)) and (
            name in self.trial.columns or is_constant_within(values, layout.subject_of_row)
        ):
            return
        remedy = (
            "Write the condition in the outcome and the baseline. If it is the outcome's value, change or percent "
            "change, give trial.baseline and trial.outcome_is, and it will follow the outcome."
        )
        if (
            self.trial.on_event
            and (self.cells.intercurrent.set_aside & ~self.cells.intercurrent.failed).any()
        ):
            problem = (
                f"'{name}' changes between visits, and is not set aside after an event as the outcome is."
            )
            raise PlanError(f"{problem} {remedy}", self._key)
        if (
            self.request.how_imputed is None
            or name in self.trial.auxiliary
            or name in self._condition.tested_for_missing
        ):
            return
        undecided = self.cells.imputed & np.isnan(self._by_rule) & values.isna().to_numpy()[layout.rows]
        if undecided[:, np.array(self.reported) + layout.first_visit].any():
            raise PlanError(
                f"'{name}' is not imputed, so only the complete cases would be analysed. {remedy}", self._key
            )

    def clauses(self) -> list[str]:
        options = self.options
        bad, good = ("a 1, the worse outcome", "a 0") if self.failure else ("no response", "a response")
        return [
            f"where response is {options.responder}" if options.responder else "",
            "at each subject's last visit on treatment" if self.trial.is_while_on_treatment else "",
            f"with {bad} after a composite event" if self.trial.has_failures else "",
            f"counting a missed visit between two observed responses as {good}" if options.bracketed else "",
            (f"counting a missing outcome as {bad}" if options.missing == "non_responder" else "")
            + (f" unless {options.impute_if}" if options.impute_if else ""),
        ]

    def find_whether_sets_are_needed(self) -> None:
        self.needs_sets = self.reads_imputed_values(~np.isnan(self._by_rule) if self._has_rules else None)

    def by_condition(self, table: Table, layout: Layout) -> np.ndarray:
        """1, 0 or NaN, by subject and visit."""

        def by_cell(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            measured = self._on_the_scale(self.measured(values, layout), values, layout)
            cells = {name: values[column][layout.rows].ravel() for name, column in self._others.items()}
            cells |= dict.fromkeys(self.aliases, measured.ravel())
            for name, derived in self._derived(measured, values, layout).items():
                cells[name] = np.where(np.isnan(cells[name]), derived.ravel(), cells[name])
            if layout.first_visit:
                cells["baseline"] = np.repeat(measured[:, 0], measured.shape[1])
            return cells

        labels = {**table.labels, **dict.fromkeys(self.aliases, table.labels.get(layout.columns[-1], {}))}
        before = by_cell(table.values | table.observed) if self._condition.tested_for_missing else None
        response = self._condition.evaluate(by_cell(table.values), labels, before)
        if response.shape != (layout.rows.size,) or not np.isin(response[~pd.isna(response)], (0, 1)).all():
            raise PlanError('Say who responds with a condition, such as "outcome <= -10".', self._key)
        return np.where(layout.rows >= 0, response.reshape(layout.rows.shape).astype(float), np.nan)

    def _on_the_scale(
        self, outcomes: np.ndarray, values: Mapping[str, np.ndarray], layout: Layout
    ) -> np.ndarray:
        """An imputed 2.3 is a score of 2, whether the condition says <= 2 or < 3."""
        if not self._step:
            return outcomes
        baseline = values[str(self.trial.baseline)][layout.rows] if self._rounded_as else np.zeros(1)
        scores = rounded(outcomes, self._step, baseline, self._rounded_as, bool(self.logged))
        return np.where(self.cells.imputed, scores, outcomes)

    def _derived(
        self, outcomes: np.ndarray, values: Mapping[str, np.ndarray], layout: Layout
    ) -> dict[str, np.ndarray]:
        if not self._measures:
            return {}
        baseline = values[self.trial.baseline][layout.rows] if self.trial.baseline else outcomes[:, :1]
        measured = as_values(outcomes, baseline, self.trial.outcome_is)
        # Rounded, so that a fall of 5 from 20 is the -25 that the condition names.
        return {name: as_measure(measured, baseline, each).round(10) for name, each in self._measures.items()}

    def decided_by_rule(self) -> dict[str, np.ndarray]:
        missing, decided = self.cells.imputed, self._by_rule
        return {
            "non_responder": missing & (decided == self.failure),
            "bracketed": missing & (decided == 1 - self.failure),
        }

    @cached_property
    def _by_rule(self) -> np.ndarray:
        """The responses that rules 1, 3 and 4 decide, and NaN elsewhere."""
        cells, first = self.cells, self.layout.first_visit
        decided = np.where(cells.intercurrent.failed, self.failure, np.nan)
        if self.options.missing == "non_responder":
            decided[cells.imputed & ~self._excused()] = self.failure
        if self.options.bracketed:
            seen = self.by_condition(table_of(self.dataset, self.columns), self.layout)
            seen = pd.DataFrame(np.where(cells.observed, seen == 1 - self.failure, np.nan)[:, first:])
            is_bracketed = ((seen.ffill(axis=1) == 1) & (seen.bfill(axis=1) == 1)).to_numpy()
            decided[:, first:][cells.imputed[:, first:] & is_bracketed] = 1 - self.failure
        return decided

    def _excused(self) -> np.ndarray:
        """Where `impute_if` holds. A row that was added for a missed visit is not the table's own."""
        rows, key = self.layout.rows, (*self.key, "impute_if")
        if self.options.impute_if is None:
            return np.zeros(rows.shape, dtype=bool)
        condition = with_blank_flags(parse_formula_expression(self.options.impute_if, key))
        require_columns(condition.columns, self.dataset.frame.columns, key)
        self.notes = [*self.notes, *check_levels(condition, self.dataset)]
        holds = table_of(self.dataset, condition.columns).select(condition).selected
        own_rows = len(holds) - (self.filling.added_rows if self.filling else 0)
        return holds[rows] & (rows >= 0) & (rows < own_rows)

    def outcomes(self, table: Table, layout: Layout) -> np.ndarray:
        response = self.by_condition(table, layout)
        if not self._has_rules:
            return response
        decided = self._by_rule
        if self._takes_observed_only:
            decided = np.where(self.cells.imputed, np.nan, decided)
        return np.where(np.isnan(decided), response, decided)

    def comparators(self, observed: Table, sets: ImputedSets) -> Comparators:
        cases = self._without("")
        cases._takes_observed_only = True
        return {"complete_case": lambda: cases.fit(observed)}

    def fit(self, table: Table) -> Fit:
        fit = super().fit(table)
        if self._step or not self._rounding_matters(table):
            return fit
        message = (
            "The observed outcomes are whole numbers and the imputed ones are not, so one just past the threshold "
            "counts otherwise than its nearest score would. Write round(outcome) in the condition."
        )
        return replace(
            fit, events=(*fit.events, Event("unrounded_response", self.layout.columns[-1], message))
        )

    def _rounding_matters(self, table: Table) -> bool:
        measured = {name: table.values[name] for name in self.trial.outcome_columns if name in table.filled}
        observed = [np.delete(values, table.filled[name]) for name, values in measured.items()]
        if not measured or any(values.dtype != float or (values % 1 > 0).any() for values in observed):
            return False
        rounded = replace(
            table, values=table.values | {name: np.rint(values) for name, values in measured.items()}
        )
        before, after = (self.outcomes(each, self.layout) for each in (table, rounded))
        return not np.array_equal(before, after, equal_nan=True)
