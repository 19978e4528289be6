"""results.json's `table_one`, and the step that computes it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

from pydantic import RootModel

from imputeflow.analysis.table_one import EVERYONE, TableOne
from imputeflow.blocks import Exhibit, PageSection, Topic
from imputeflow.context import Context
from imputeflow.data.dataset import Dataset
from imputeflow.errors import DataError, PlanError
from imputeflow.plan.schema import Plan
from imputeflow.plan.table_one import TableOnePlan
from imputeflow.results import JsonObject, Number, Result
from imputeflow.statistics import Figure, Place, Statistic, Statistics, statistics_at
from imputeflow.study.names import Names
from imputeflow.study.steps import Step, Study
from imputeflow.tables import ResultTable

Data = Literal["observed", "imputed"]
_KEY = "table_one"
_TITLES = {
    "observed": "Characteristics, as Observed",
    "imputed": "Characteristics, Averaged over the Imputed Sets",
}


class Characteristic(JsonObject):
    """A row of `imf.table_one`."""

    variable: str
    level: str
    group: str
    data: Data
    n: float
    missing: float
    mean: Number
    sd: Number
    q1: Number
    median: Number
    q3: Number
    count: Number
    share: Number
    smd: Number

    @property
    def is_of_a_level(self) -> bool:
        return self.count is not None

    def place(self, estimand: str | None) -> Place:
        level = self.level if self.is_of_a_level else None
        return Place(estimand, term=self.variable, subgroup=self.group, scenario=self.data, level=level)


class Characteristics(RootModel[list[Characteristic]], Result):
    heading = "Table 1"

    @property
    def kinds_of_data(self) -> list[Data]:
        """Where the imputation changed none of the figures, the observed ones say it all."""
        observed, imputed = (
            [row.n for row in self.root if row.data == data] for data in ("observed", "imputed")
        )
        return ["observed"] if imputed in ([], observed) else ["observed", "imputed"]

    def _statistics(self, estimand: str | None) -> Iterator[Statistic]:
        decimals: dict[str, int] = {}
        for row in self.root:
            figures: dict[str, Figure] = {"N": (row.n, 0), "missing": (row.missing, 0), "smd": (row.smd, 2)}
            if row.is_of_a_level:
                figures |= {"n": (row.count, 0), "pct": (row.share and 100 * row.share, 1)}
            else:
                own = decimals.setdefault(row.variable, _decimals_for(row.sd))
                values = {"mean": row.mean, "sd": row.sd, "p25": row.q1, "median": row.median, "p75": row.q3}
                figures |= {name: (value, own) for name, value in values.items()}
            yield from statistics_at(row.place(estimand), _KEY, **figures)
        for row in self._sizes():
            place = Place(estimand, subgroup=row.group, scenario=row.data)
            yield Statistic(place, "N", row.n + row.missing, 0, _KEY)

    def _sizes(self) -> list[Characteristic]:
        """One row of each group."""
        return list({(row.group, row.data): row for row in self.root}.values())

    def to_statistics(self, context: Context) -> Iterator[Statistic]:
        return self._statistics(context.name)

    def to_tables(self) -> Iterator[ResultTable]:
        layout = _Layout(self.root, Statistics(self._statistics(None)), None, Names(), None)
        yield replace(layout.table("observed"), title=self.heading, subtitle="as observed")

    def _layout(self, context: Context, statistics: Statistics) -> "_Layout":
        return _Layout(
            self.root, statistics, context.name, Names(context.dataset.columns), context.plan.table_one
        )

    def to_sections(self, context: Context) -> list[PageSection]:
        layout = self._layout(context, Statistics(self.to_statistics(context)))
        tables = [
            replace(layout.table(data), title=_TITLES[data].capitalize(), folded=data == "imputed")
            for data in self.kinds_of_data
        ]
        return [PageSection("table-one", self.heading, tables)]

    def to_exhibits(self, context: Context, statistics: Statistics) -> Iterator[Exhibit]:
        layout = self._layout(context, statistics)
        for data in self.kinds_of_data:
            yield Exhibit(_KEY, _TITLES[data], layout.table(data), is_supplement=data == "imputed")

    def to_methods(self, context: Context) -> dict[Topic, list[str]]:
        text = "Characteristics were described from each variable's observed values"
        if "imputed" in self.kinds_of_data:
            text += ", and again in each completed set, whose figures were averaged"
        return {Topic.DESCRIPTION: [f"{text}."]}


def _decimals_for(sd: float | None) -> int:
    """Down to the SD's second digit, and one decimal where the SD is under 100."""
    return max(int(sd < 100), 1 - math.floor(math.log10(sd))) if sd else 1


class _Layout:
    """A row for each summary or level, and a column for each group."""

    def __init__(
        self,
        rows: Sequence[Characteristic],
        statistics: Statistics,
        estimand: str | None,
        names: Names,
        plan: TableOnePlan | None,
    ) -> None:
        self._rows, self._statistics, self._estimand = rows, statistics, estimand
        self._names, self._plan = names, plan
        self._groups = list(dict.fromkeys(row.group for row in rows))

    def table(self, data: Data) -> ResultTable:
        by_variable: dict[str, list[Characteristic]] = {}
        for row in self._rows:
            if row.data == data and row.group == EVERYONE:
                by_variable.setdefault(row.variable, []).append(row)
        lines: list[Sequence[str] | str] = []
        for variable, rows in by_variable.items():
            lines += [self._names.of_column(variable), *self._lines_of(rows)]
        headings = ["Characteristic", *(self._heading(group, data) for group in self._groups)]
        if len(self._groups) > 2:
            headings.append("SMD" if len(self._groups) == 3 else "Largest SMD")
        return ResultTable.of_rows(headings, lines, list(self._notes()))

    def _heading(self, group: str, data: Data) -> str:
        place = Place(self._estimand, subgroup=group, scenario=data)
        return self._group_name(group) + self._statistics.text(place, " (N={})", "N")

    def _group_name(self, group: str) -> str:
        return self._names.of_level(self._plan.by if self._plan else None, group)

    def _lines_of(self, rows: Sequence[Characteristic]) -> Iterator[list[str]]:
        first = rows[0]
        if first.is_of_a_level:
            for row in rows:
                name = self._names.of_level(row.variable, row.level)
                yield self._line(row, f"{name}, n (%)", "{} ({})", "n", "pct", has_difference=True)
        else:
            yield self._line(first, "Mean (SD)", "{} ({})", "mean", "sd", has_difference=True)
            yield self._line(first, "Median (Q1, Q3)", "{} ({}, {})", "median", "p25", "p75")
        if first.missing:
            yield self._line(first, "Missing, n", "{}", "missing")

    def _line(
        self, row: Characteristic, name: str, form: str, *figures: str, has_difference: bool = False
    ) -> list[str]:
        places = [row.place(self._estimand)._replace(subgroup=group) for group in self._groups]
        cells = [self._statistics.text(place, form, *figures) or "-" for place in places]
        if len(self._groups) > 2:
            differences = [self._statistics.rows[place, "smd"] for place in places[2:]]
            largest = max(differences, key=lambda each: abs(float(each.value or 0)))
            cells.append(str(largest) if has_difference else "")
        return [f"  {name}", *cells]

    def _notes(self) -> Iterator[str]:
        yield "Percentages are of the values present."
        if len(self._groups) > 2:
            yield f"SMD is the standardised mean difference from the group {self._group_name(self._groups[1])}."
        if not (plan := self._plan):
            return
        if plan.by:
            yield f"The groups are those of {self._names.of_column(plan.by)}; a row that has none counts in All alone."
        if plan.weight_text:
            yield f"Counts are unweighted. All other figures are weighted by {plan.weight_text}."
        if plan.where:
            yield f"Of the rows where {plan.where}."


def _table_one(plan: Plan, dataset: Dataset) -> TableOne:
    assert plan.table_one is not None
    return TableOne(plan.table_one, dataset, (_KEY,))


def _check_plan(plan: Plan) -> None:
    if len(plan.endpoint.row_key or ()) > 1:
        raise PlanError(
            "This counts rows, and a long trial has one for each visit. Give it a plan of its own, on a table "
            "with one row for each subject.",
            (_KEY,),
        )


def _check(plan: Plan, dataset: Dataset) -> None:
    try:
        _table_one(plan, plan.endpoint.prepared(dataset)[0]).check()
    except DataError as error:
        raise PlanError(str(error), (_KEY,)) from None


def _run(study: Study) -> Characteristics:
    frame = _table_one(study.plan, study.sets.dataset).frame(study.sets, has_observed=True)
    return Characteristics.model_validate(frame.to_dict("records"))


STEP = Step(_KEY, "Describe the sample", Characteristics, _run, check_plan=_check_plan, check=_check)
