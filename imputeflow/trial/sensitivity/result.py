"""results.json's `sensitivity`."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from imputeflow.blocks import Exhibit, PageSection, Topic
from imputeflow.context import Context
from imputeflow.events import Event
from imputeflow.results import JsonObject, Metrics, Number, Result, TermResult, plain
from imputeflow.shown import renderer
from imputeflow.statistics import Statistic, Statistics
from imputeflow.tables import Cell, ResultColumn, ResultTable
from imputeflow.trial.sensitivity.responder_grid import ResponderGrid, responder_tables

_MOST_ROWS = 10


class _Shifted(JsonObject):
    """It has `deltas` or `multipliers`, by arm. With multipliers come the mean numbers of imputed events."""

    deltas: dict[str, float] = {}
    multipliers: dict[str, float] | None = None
    imputed_events: dict[str, float] | None = None
    dropouts_against_reference: Number = None
    term: str

    @property
    def shifts(self) -> dict[str, float]:
        return self.multipliers or self.deltas

    @property
    def moved(self) -> dict[str, float]:
        """The shifts that change something."""
        return {arm: shift for arm, shift in self.shifts.items() if shift != bool(self.multipliers)}


class GridPoint(_Shifted, TermResult):
    @property
    def label(self) -> str:
        if self.multipliers:
            return "Multiplier " + (", ".join(f"{k:g} in {arm}" for arm, k in self.moved.items()) or "1")
        return "Delta " + (", ".join(f"{delta:+g} in {arm}" for arm, delta in self.moved.items()) or "0")


class UnderAssumption(TermResult):
    assumption: str
    term: str


class TippingPoint(_Shifted):
    """`grid_delta`, or `grid_multiplier`, is the grid's neighbouring value on the side away from no change."""

    arm: str
    delta: float | None = None
    grid_delta: float | None = None
    multiplier: float | None = None
    grid_multiplier: float | None = None
    mc_error: Number = None

    @property
    def shift(self) -> float:
        return self.shifts[self.arm]


@dataclass(frozen=True, eq=False)
class SensitivityFrames:
    """The lists as DataFrames, with a column for each arm's delta. Without deltas, `grid` is `responders`."""

    grid: pd.DataFrame
    tipping_points: pd.DataFrame
    assumptions: pd.DataFrame
    events: list[Event]
    responders: pd.DataFrame
    _source: "Sensitivity" = field(repr=False)

    def _repr_html_(self) -> str:
        return renderer("sensitivity_html")(self._source)


class Sensitivity(JsonObject, Result):
    """`ratios` names the exponential of each term whose estimates are logarithms."""

    analysis: str
    terms: list[str]
    ratios: dict[str, str] = {}
    alpha: float
    grid: list[GridPoint]
    tipping_points: list[TippingPoint]
    main_assumption: str | None
    assumptions: list[UnderAssumption]
    events: list[Event]
    responders: list[ResponderGrid] = []
    of_event_times: bool = False

    def assumption_name(self, assumption: str) -> str:
        return strategy_name(assumption, self.of_event_times)

    @property
    def shift_name(self) -> str:
        return "multiplier" if self.grid and self.grid[0].multipliers else "delta"

    @property
    def follows_margin(self) -> bool:
        return any(row.p_margin is not None for row in self.grid)

    def to_metrics(self) -> Metrics:
        return {("sensitivity", each.term, "share_that_holds"): each.share for each in self.responders}

    def to_events(self) -> list[Event]:
        return self.events

    def to_tables(self) -> Iterator[ResultTable]:
        rows: list[GridPoint | UnderAssumption] = list(self.assumptions)
        if len(self.grid) <= _MOST_ROWS:
            rows += self.grid
        if rows:
            labels = [
                r.label if isinstance(r, GridPoint) else self.assumption_name(r.assumption) for r in rows
            ]
            columns = [
                ResultColumn("Assuming", labels),
                ResultColumn("Term", [row.term for row in rows]),
                *self._estimate_columns(rows),
                ResultColumn("SE", [row.std_error for row in rows], "{number}"),
                ResultColumn("p", [row.p_value for row in rows], "{p}"),
            ]
            if any(row.p_margin is not None for row in rows):
                columns.append(ResultColumn("p, margin", [row.p_margin for row in rows], "{p}"))
            yield ResultTable(
                "Sensitivity", columns, subtitle=self.analysis, folded=len(rows) > 3 * _MOST_ROWS
            )
        yield from filter(None, [self.tipping_table()])
        yield from responder_tables(self.responders, self.analysis)

    def _estimate_columns(self, rows: list[GridPoint | UnderAssumption]) -> list[ResultColumn]:
        """A ratio leads, as in the main result: its logarithm alone would be read as the ratio."""
        estimates = [row.estimate for row in rows]
        if not self.ratios:
            return [ResultColumn("Estimate", estimates, "{number}", "key")]
        ratios = [row.as_ratio().ratio if row.term in self.ratios else None for row in rows]
        heading = " or ".join(dict.fromkeys(self.ratios.values())).capitalize()
        return [
            ResultColumn(heading, ratios, "{ratio}", "key"),
            ResultColumn("Coefficient", estimates, "{number}"),
        ]

    def tipping_table(self) -> ResultTable | None:
        points = self.tipping_points
        columns = [ResultColumn("Term", [point.term for point in points])]
        shifted_arms = list(points[0].shifts) if points else []
        for arm in shifted_arms:
            cells = [Cell(point.shifts[arm], stands_out=arm == point.arm) for point in points]
            columns.append(ResultColumn(f"{self.shift_name.capitalize()} in {arm}", cells, "{number}"))
        if points and points[0].multipliers:
            events = [
                {arm: round(count, 1) for arm, count in (p.imputed_events or {}).items()} for p in points
            ]
            columns += [
                ResultColumn("MC error", [point.mc_error for point in points], "{rough}"),
                *(
                    ResultColumn(f"Imputed events, {arm}", [each[arm] for each in events], "{given}")
                    for arm in events[0]
                ),
            ]
            if any(ratios := [point.dropouts_against_reference for point in points]):
                columns.append(ResultColumn("Dropouts against the reference", ratios, "{ratio}"))
        rule = (
            f"the margin's one-sided p equals {self.alpha / 2:g}"
            if self.follows_margin
            else f"p equals {self.alpha:g}"
        )
        notes, is_long = [f"At a tipping point, {rule}."], len(points) > _MOST_ROWS
        if any(point.dropouts_against_reference for point in points):
            notes.append(
                "The last column is the multiplier times the main ratio. At 1, it is about the jump to reference."
            )
        return (
            ResultTable("Tipping points", columns, notes, self.analysis, folded=is_long) if points else None
        )

    def to_sections(self, context: Context) -> list[PageSection]:
        from imputeflow.trial.sensitivity.plots import sensitivity_section

        return [sensitivity_section(self, context)]

    def to_methods(self, context: Context) -> dict[Topic, Iterator[str]]:
        from imputeflow.trial.sensitivity.text import sensitivity_sentences

        return {Topic.SENSITIVITY: sensitivity_sentences(self, context)}

    def to_statistics(self, context: Context) -> Iterator[Statistic]:
        from imputeflow.trial.sensitivity.statistics import sensitivity_statistics

        return sensitivity_statistics(self, context)

    def to_exhibits(self, context: Context, statistics: Statistics) -> Iterator[Exhibit]:
        from imputeflow.trial.sensitivity.plots import sensitivity_plots
        from imputeflow.trial.sensitivity.tables import tipping_exhibits

        yield from tipping_exhibits(self, context, statistics)
        for plot in sensitivity_plots(self, context.results.analyses.root):
            yield Exhibit(
                "sensitivity_plot",
                "Sensitivity to the Assumption about Missing Outcomes",
                plot,
                self.analysis,
            )

    def to_frames(self) -> SensitivityFrames:
        grid, tipping_points, assumptions = (
            pd.DataFrame(
                row.pop("deltas", {})
                | row.pop("multipliers", {})
                | {key: row[key] for key in ("assumption", "term") if key in row}
                | row
                for row in plain(rows)
            )
            for rows in (self.grid, self.tipping_points, self.assumptions)
        )
        responders = pd.concat(
            [each.to_frame() for each in self.responders] or [pd.DataFrame()], ignore_index=True
        )
        return SensitivityFrames(
            grid if self.grid else responders, tipping_points, assumptions, self.events, responders, self
        )


def strategy_name(strategy: str, of_event_times: bool = False) -> str:
    if strategy == "mar":
        return "Censoring at random" if of_event_times else "Missing at random"
    return strategy.replace("_", " ").capitalize()
