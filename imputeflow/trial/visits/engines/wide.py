"""A trial as one row per subject, which any engine can impute, and the way back to its own table."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Dataset
from imputeflow.errors import PlanError, name_some, require_columns
from imputeflow.events import Event
from imputeflow.imputation.assumptions import Assumptions, ColumnModel
from imputeflow.imputation.coding import encode
from imputeflow.imputation.engine import Problem
from imputeflow.trial.visits.keys import visits_of
from imputeflow.trial.visits.table.account import account_of
from imputeflow.trial.visits.table.assigned import assigned_values
from imputeflow.trial.visits.table.scale import as_measure, as_values, rounded


class WideTrial:
    """`dataset` holds the arm, the covariates and a column per visit, named OUTCOME@VISIT for a long table.

    `cells` are those of the trial's own table, and `sources[column]` the wide columns that fill them. They include
    those that a composite strategy assigns, and leave out those that stay empty. `subgroups` join the covariates.
    `modelled_as` is the measure that the model sees: the value, where some change waits for its baseline.
    """

    def __init__(
        self, problem: Problem, round_to: float | None = None, subgroups: Sequence[str] = ()
    ) -> None:
        plan, self._round_to = visits_of(problem.endpoint), round_to
        self.table = account_of(problem.dataset, plan)
        own = self.table.dataset
        for name in set(problem.exclude) & set(plan.columns) - {plan.subject, plan.visit}:
            raise PlanError(
                f"The trial uses '{name}'. Take it out of one of the two.", ("imputation", "exclude")
            )
        require_columns(subgroups, own.frame.columns, ("imputation", "subgroups"))
        self._assigned = assigned_values(self.table)
        self.sources: dict[str, list[str]] = {}
        self._feeds: dict[str, list[tuple[str, np.ndarray, np.ndarray]]] = {}
        self._known: dict[str, np.ndarray] = {}
        self.cells: dict[str, np.ndarray] = {}
        series, columns = {}, {}
        for name in (
            plan.arm,
            *plan.covariates,
            *plan.constant_covariates,
            *plan.auxiliary,
            *(name for name in subgroups if name not in plan.columns),
            *plan.outcome_columns,
        ):
            for wide_name, rows in self._spread(name).items():
                if wide_name in series:
                    raise PlanError(
                        f"The name '{wide_name}' is needed for a visit. Rename that column.", ("trial",)
                    )
                series[wide_name] = own.frame[name].iloc[rows].reset_index(drop=True)
                columns[wide_name] = replace(own.columns[name], name=wide_name, derived=None)
        for name in (plan.arm, *(name for name in subgroups if name not in plan.columns)):
            if not columns[name].is_categorical and not series[name].hasnans:
                levels = tuple(series[name].drop_duplicates().sort_values().tolist())
                columns[name] = replace(columns[name], type="nominal", levels=levels)
        self.dataset = Dataset(pd.DataFrame(series), columns)
        for name in set(problem.by) - set(series):
            raise PlanError(
                f"List '{name}' under trial.auxiliary, so that it can form groups.", ("imputation", "by")
            )
        self.outcomes = [wide_name for name in plan.outcome_columns for wide_name in self.sources[name]]
        self.events = [*self.table.events, *_left_out(problem, {*plan.columns, *subgroups})]
        self._logged = [wide_name for name in plan.logged_columns for wide_name in self.sources[name]]
        self._gaps = {name: np.flatnonzero(values.isna()) for name, values in series.items()}
        self._models_values = bool(self.table.lacks_only_baseline.any())
        self.modelled_as = "value" if self._models_values else plan.outcome_is
        self._rounded_as = self.table.measure_to_round(round_to) if round_to else None
        if self._rounded_as:
            plan.require_baseline("Rounding a change")

    def modelled(self) -> Dataset:
        """`dataset` on the scale of the imputation."""
        frame, columns = self.dataset.frame.copy(deep=False), dict(self.dataset.columns)
        for name in self._logged:
            bounds = {side: getattr(columns[name], side) for side in ("min", "max")}
            if any(isinstance(bound, str) for bound in bounds.values()):
                raise PlanError(
                    "On the log scale a bound must be a number. Replace the expression.", ("trial", "scale")
                )
            frame[name] = np.log(frame[name])
            logs = {
                side: float(np.log(bound)) if bound and bound > 0 else None for side, bound in bounds.items()
            }
            columns[name] = replace(columns[name], type="continuous", min=logs["min"], max=logs["max"])
        for at, name in enumerate(self.outcomes if self._models_values else ()):
            frame[name] = self._values[:, at]
            columns[name] = replace(columns[name], type="continuous", min=None, max=None)
        return Dataset(frame, columns)

    @cached_property
    def _values(self) -> np.ndarray:
        """Those behind the observed changes, and those that lack only a baseline."""
        table = self.table
        values = as_values(table.outcomes, table.baseline("")[:, None], table.plan.outcome_is)
        return np.where(table.lacks_only_baseline, table.values_without_baseline, values)

    def measured(self, modelled_fills: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From the fills of `modelled()` to those of the trial's own table."""
        fills = {
            name: np.exp(each) if name in self._logged else each for name, each in modelled_fills.items()
        }
        if self._models_values:
            fills |= self._changes(fills)
        return self.narrow(fills | self._rounded(fills, self._round_to) if self._round_to else fills)

    def _baseline(self, fills: Mapping[str, np.ndarray]) -> np.ndarray:
        """In one set."""
        baseline, name = self.table.baseline(""), str(self.table.plan.baseline)
        if name in fills:
            baseline[self._gaps[name]] = fills[name]
        return baseline

    def _changes(self, fills: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From the fills of the values, those of the changes and of their baseline."""
        baseline, name = self._baseline(fills), str(self.table.plan.baseline)
        if step := self._round_to:
            baseline[self._gaps[name]] = step * np.rint(baseline[self._gaps[name]] / step)
        changes = {name: baseline[self._gaps[name]]}
        for name, values in zip(self.outcomes, self._values.T.copy(), strict=True):
            values[np.isnan(values)] = fills.get(name, ())
            changes[name] = as_measure(values, baseline, self.table.plan.outcome_is)[self._gaps[name]]
        return changes

    def _rounded(self, fills: Mapping[str, np.ndarray], step: float) -> dict[str, np.ndarray]:
        found, measure = {}, self._rounded_as
        baseline = self._baseline(fills) if measure else np.zeros(len(self.dataset.frame))
        for name, is_measured in zip(self.outcomes, self.table.lacks_only_baseline.T, strict=True):
            if name in fills:
                gaps = self._gaps[name]
                each = rounded(fills[name], step, baseline[gaps], measure, bool(self._logged))
                found[name] = np.where(is_measured[gaps], fills[name], each)
        return found

    @property
    def holds_every_draw(self) -> bool:
        """Whether `widen` can give the engine's own draws back from a set."""
        return not (self._logged or self._models_values or self.table.intercurrent.overridden.any())

    def sentences(self) -> Iterator[str]:
        if self._logged:
            what = "The outcome and its baseline were" if self.table.plan.baseline else "The outcome was"
            yield f"{what} imputed on the log scale."
        if self._models_values:
            yield "Since some subjects lacked only a baseline, values were imputed and their changes then taken."
        if self._round_to:
            when = " before their change was taken" if self._rounded_as else ""
            yield f"Imputed values were rounded to {self._round_to:g}{when}."

    def assumptions(self, apart: Sequence[str], omits: Collection[str] = ()) -> Assumptions:
        """Every effect may differ by visit, and by the columns whose groups are imputed `apart`."""
        plan = self.table.layout.plan
        model = ColumnModel(omits=tuple(omits), cluster=plan.subject)
        return Assumptions.of(
            self.table.dataset,
            self.sources,
            dict.fromkeys(self.cells, model),
            categorical=[
                name for name, wide in self.sources.items() if self.dataset.columns[wide[0]].is_categorical
            ],
            by=[*filter(None, [plan.visit]), *apart],
            subgroups=list(self.sources) if plan.arm in apart else [plan.arm],
            slopes=None,
            is_joint=True,
            code="trial_term_omitted",
            remedy="Name its columns in the trial and impute the arms separately (`arms: separate`, or `by`), "
            "or choose a subgroup with data.where.",
        )

    def _spread(self, name: str) -> dict[str, np.ndarray]:
        """The rows that make each wide column of `name`. Notes how their fills return."""
        layout, own = self.table.layout, self.table.dataset
        values = own.frame[name]
        missing = values.isna().to_numpy()
        if name == layout.plan.outcome or (name in layout.plan.auxiliary and len(layout.changes(values))):
            spread = {f"{name}@{visit}": layout.rows[:, at] for at, visit in enumerate(layout.visits)}
            part_of_row = layout.visit_of_row
        else:
            spread, part_of_row = {name: layout.known_rows(~missing)}, np.zeros(len(values), dtype=np.intp)
        self.sources[name] = list(spread)
        is_wanted, assigned = missing, np.full(len(values), np.nan)
        if name in layout.columns and (events := self.table.intercurrent).overridden.any():
            cell = (
                layout.subject_of_row,
                part_of_row + (0 if layout.plan.visit else layout.columns.index(name)),
            )
            is_wanted, assigned = (
                missing & ~(events.failed | events.off_treatment)[cell],
                encode(pd.Series(self._assigned[cell]), own.columns[name]),
            )
        elif (
            len(spread) > 1
        ):  # Nothing is imputed after a death, or any other event that overrides the outcome.
            is_wanted = missing & ~self.table.intercurrent.overridden[layout.subject_of_row, part_of_row]
        if is_wanted.any():
            cells = self.cells[name] = np.flatnonzero(is_wanted)
            subjects, parts = layout.subject_of_row[cells], part_of_row[cells]
            held = np.column_stack(list(spread.values()))[subjects, parts]
            self._known[name] = np.fmax(encode(values, own.columns[name])[held], assigned[cells])
            self._feeds[name] = []
            for part, (wide_name, rows) in enumerate(spread.items()):
                if len(places := np.flatnonzero((parts == part) & np.isnan(self._known[name]))):
                    among_wide_cells = (np.cumsum(missing[rows]) - 1)[subjects[places]]
                    self._feeds[name].append((wide_name, places, among_wide_cells))
        return spread

    def narrow(self, wide_fills: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        fills = {name: known.copy() for name, known in self._known.items()}
        for name, feeds in self._feeds.items():
            for wide_name, places, among_wide_cells in feeds:
                fills[name][places] = wide_fills[wide_name][among_wide_cells]
        return fills

    def widen(self, fills: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            wide_name: fills[name][places[np.unique(among_wide_cells, return_index=True)[1]]]
            for name, feeds in self._feeds.items()
            for wide_name, places, among_wide_cells in feeds
        }

    def methods(self, wide_methods: Mapping[str, str]) -> dict[str, str]:
        """The methods by the trial's own column names."""
        return {
            name: ", ".join(dict.fromkeys(wide_methods.get(each, "the measured value") for each, *_ in feeds))
            or ("the composite value" if name in self.table.layout.columns else "the subject's own value")
            for name, feeds in self._feeds.items()
        }


def _left_out(problem: Problem, used: set[str]) -> list[Event]:
    unused = [name for name in problem.usable_columns if name not in used]
    events = []
    if unused:
        message = (
            f"The trial does not name {name_some(unused)}: carried along, not imputed and not predictors. "
            "To use a column, list it under trial.covariates or trial.auxiliary."
        )
        events.append(Event("outside_trial", None, message, len(unused)))
    return events
