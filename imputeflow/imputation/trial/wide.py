"""A trial as one row per subject, which any engine can impute, and the way back to its own table."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Dataset
from imputeflow.data.trial.assigned import assigned_values
from imputeflow.data.trial.scale import as_outcomes, as_values
from imputeflow.data.trial.table import complete_trial_table
from imputeflow.errors import PlanError, name_some
from imputeflow.events import Event
from imputeflow.imputation.assumptions import Assumptions, ColumnModel
from imputeflow.imputation.coding import encode
from imputeflow.imputation.engine import Problem


class WideTrial:
    """`dataset` holds the arm, the covariates and a column per visit, named OUTCOME@VISIT for a long table.

    `cells` are those of the trial's own table, and `sources[column]` the wide columns that fill them. They include
    those that a composite strategy assigns, and leave out those that stay empty.
    """

    def __init__(self, problem: Problem, round_to: float | None = None) -> None:
        assert problem.trial is not None
        plan, self._round_to = problem.trial, round_to
        self.table = complete_trial_table(problem.dataset, plan)
        layout, own = self.table.layout, self.table.dataset
        for name in set(problem.exclude) & set(plan.columns) - {plan.subject, plan.visit}:
            raise PlanError(
                f"The trial uses '{name}'. Take it out of one of the two.", ("imputation", "exclude")
            )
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
            *plan.outcome_columns,
        ):
            for wide_name, rows in self._spread(name).items():
                if wide_name in series:
                    raise PlanError(
                        f"The name '{wide_name}' is needed for a visit. Rename that column.", ("trial",)
                    )
                series[wide_name] = own.frame[name].iloc[rows].reset_index(drop=True)
                columns[wide_name] = replace(own.columns[name], name=wide_name, derived=None)
        if not columns[plan.arm].is_categorical:
            levels = tuple(series[plan.arm].drop_duplicates().sort_values().tolist())
            columns[plan.arm] = replace(columns[plan.arm], type="nominal", levels=levels)
        self.dataset = Dataset(pd.DataFrame(series), columns)
        for name in set(problem.by) - set(series):
            raise PlanError(
                f"List '{name}' under trial.auxiliary, so that it can form groups.", ("imputation", "by")
            )
        self.outcomes = [wide_name for name in plan.outcome_columns for wide_name in self.sources[name]]
        self.events = [*self.table.events, *_left_out(problem, {*layout.plan.columns})]
        self._logged = [wide_name for name in plan.logged_columns for wide_name in self.sources[name]]
        self._gaps = {name: np.flatnonzero(values.isna()) for name, values in series.items()}
        self._baseline = self.table.baseline("Rounding a change") if round_to and plan.is_change else None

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
        return Dataset(frame, columns)

    def measured(self, modelled_fills: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From the fills of `modelled()` to those of the trial's own table."""
        fills = {
            name: np.exp(each) if name in self._logged else each for name, each in modelled_fills.items()
        }
        return self.narrow(self._rounded(fills, self._round_to) if self._round_to else fills)

    def _rounded(self, fills: dict[str, np.ndarray], step: float) -> dict[str, np.ndarray]:
        """The measured values are rounded, not their changes. On the log scale none becomes 0."""
        plan = self.table.layout.plan
        baseline = np.zeros(len(self.dataset.frame)) if self._baseline is None else self._baseline.copy()
        if self._baseline is not None and plan.baseline in fills:
            baseline[self._gaps[plan.baseline]] = fills[plan.baseline]
        for name in (name for name in self.outcomes if name in fills):
            own = baseline[self._gaps[name]]
            steps = np.rint(as_values(fills[name], own, plan) / step)
            values = step * (np.maximum(steps, 1) if self._logged else steps)
            # So that 7.1 - 8.2 is the -1.1 that a condition compares it with.
            fills[name] = np.round(as_outcomes(values, own, plan), 10 - min(int(np.log10(step)), 0))
        return fills

    def sentences(self) -> list[str]:
        plan, step = self.table.layout.plan, self._round_to
        logged = "The outcome and its baseline were" if plan.baseline else "The outcome was"
        rounded = (
            f"Imputed values were rounded to {step:g}" + " before their change was taken" * plan.is_change
            if step
            else ""
        )
        return [f"{logged} imputed on the log scale."] * bool(self._logged) + [f"{rounded}."] * bool(step)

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
                self._assigned[cell],
            )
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
            name: ", ".join(dict.fromkeys(wide_methods[each] for each, *_ in feeds))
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
