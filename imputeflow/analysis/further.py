"""What some models find beside their terms: the covariance that they fitted, and their effects in subgroups."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from imputeflow.results import JsonObject, Number, TermResult, estimate_columns, plain
from imputeflow.tables import ResultColumn, ResultTable


class FailedStructure(JsonObject):
    structure: str
    reason: str


class Covariance(JsonObject):
    """`deviance` is REML's, with its constant; over imputed sets it is their mean."""

    structure: str
    by_arm: bool
    inference: str
    deviance: Number
    failures: list[FailedStructure]

    def to_table(self, analysis: str) -> ResultTable:
        used = f"{self.structure}, by arm" if self.by_arm else self.structure
        names = [*(each.structure for each in self.failures), used]
        fates = [
            *(f"Failed: {each.reason}" for each in self.failures),
            f"Used, with {self.inference} inference",
        ]
        columns = [
            ResultColumn("Structure", names),
            ResultColumn("Outcome", fates),
            ResultColumn("REML deviance", [*[None] * len(self.failures), self.deviance], "{fixed}"),
        ]
        return ResultTable("Covariance", columns, subtitle=analysis)


class SubgroupLevel(JsonObject):
    """`n` counts the subjects who were analysed. A level that could not be fitted has the `reason`, and no terms."""

    column: str
    level: str
    n: int | None
    terms: dict[str, TermResult]
    reason: str | None
    # The structure that this level fell back on, where it is not the whole analysis's.
    covariance: str | None = None


class Interaction(JsonObject):
    """The test that `terms` are the same in all levels of the column, or the `reason` why there is none."""

    column: str
    terms: list[str]
    method: str | None = None
    statistic: Number = None
    df1: int | None = None
    df2: Number = None
    p_value: Number = None
    reason: str | None = None
    covariance: str | None = None


class Subgroups(JsonObject):
    """`leading` lists the terms at the last visit, which tables and plots show. `text` says how they were tested."""

    leading: list[str]
    levels: list[SubgroupLevel]
    interactions: list[Interaction]
    text: str

    def interaction(self, column: str, term: str) -> Interaction:
        return next(each for each in self.interactions if each.column == column and term in each.terms)

    def levels_frame(self) -> pd.DataFrame:
        terms = dict.fromkeys([*(term for each in self.interactions for term in each.terms)])
        return pd.DataFrame(
            {"column": each.column, "level": each.level, "term": term, "n": each.n}
            | plain(each.terms.get(term, {}))
            | {"p_interaction": self.interaction(each.column, term).p_value, "reason": each.reason}
            | ({"covariance": each.covariance} if each.covariance else {})
            for each in self.levels
            for term in terms
        )

    def interactions_frame(self) -> pd.DataFrame:
        return pd.DataFrame(each.model_dump() for each in self.interactions)

    def to_tables(self, analysis: str, ratio: str | None, confidence: float) -> Iterator[ResultTable]:
        lines = [(term, each) for term in self.leading for each in self.levels]
        columns = [
            ResultColumn("Term", [term for term, _ in lines]),
            ResultColumn("Subgroup", [f"{each.column}: {each.level}" for _, each in lines]),
            ResultColumn("n, all arms", [each.n for _, each in lines], "{number}"),
            *estimate_columns([each.terms.get(term) for term, each in lines], ratio, confidence),
        ]
        notes = [
            f"{each.column}: {each.level} has no fit. {each.reason}" for each in self.levels if each.reason
        ]
        notes += [
            f"{e.column}: {e.level} fell back on the covariance {e.covariance}."
            for e in self.levels
            if e.covariance
        ]
        yield ResultTable("Subgroups", columns, notes, analysis)
        tests = [each for each in self.interactions if set(each.terms) & set(self.leading)]
        columns = [
            ResultColumn("Column", [each.column for each in tests]),
            ResultColumn("Terms", [each.terms for each in tests]),
            ResultColumn("Method", [each.method for each in tests]),
            ResultColumn("F", [each.statistic for each in tests], "{number}"),
            ResultColumn(
                "df",
                [each.df1 and (each.df1, each.df2 or math.inf) for each in tests],
                "{number} and {number}",
            ),
            ResultColumn("p", [each.p_value for each in tests], "{p}", "key"),
        ]
        notes = list(
            dict.fromkeys(f"{each.column} has no test. {each.reason}" for each in tests if each.reason)
        )
        notes += dict.fromkeys(
            f"The test of {e.column} fell back on the covariance {e.covariance}."
            for e in tests
            if e.covariance
        )
        yield ResultTable("Interactions with the arm", columns, [self.text, *notes], analysis)


class Median(JsonObject):
    """None where the curve, or its limit, never falls to one half."""

    estimate: Number
    ci_low: Number
    ci_high: Number


class ArmCurve(JsonObject):
    """A pooled Kaplan-Meier curve. `at_risk` counts the subjects who were observed up to each time."""

    times: list[float]
    at_risk: list[int]
    estimate: list[Number]
    std_error: list[Number]
    ci_low: list[Number]
    ci_high: list[Number]
    # A cumulative incidence has none.
    median: Median | None = None

    @property
    def last_time(self) -> float:
        return self.times[-1]

    def at_risk_at(self, ticks: Sequence[float]) -> list[int]:
        return [[*self.at_risk, 0][bisect_left(self.times, tick)] for tick in ticks]

    def to_frame(self) -> pd.DataFrame:
        names = ("at_risk", "estimate", "std_error", "ci_low", "ci_high")
        return pd.DataFrame({"time": self.times} | {name: getattr(self, name) for name in names})


class GroupCurve(ArmCurve):
    """One that is given at its event times alone, with `at_risk` as the mean count over the sets.

    It runs on to its `end`. For a plot it has the counts at the `ticks_to` the latest end of any group.
    """

    end: float
    at_risk_at_ticks: list[int]

    @property
    def last_time(self) -> float:
        return self.end

    def at_risk_at(self, ticks: Sequence[float]) -> list[int]:
        return self.at_risk_at_ticks


def ticks_to(last: float) -> list[float]:
    """Up to ten round times from 0."""
    if last <= 0:
        return [0.0]
    unit = 10.0 ** math.floor(math.log10(last / 9))
    step = next(unit * multiple for multiple in (1, 2, 3, 5, 10) if unit * multiple >= last / 9)
    return [step * count for count in range(int(last / step + 1e-9) + 1)]


def medians_table(curves: Mapping[str, ArmCurve], confidence: float, heading: str = "Arm") -> ResultTable:
    medians = [each.median for each in curves.values() if each.median]
    columns = [
        ResultColumn(heading, list(curves)),
        ResultColumn("Median", [each.estimate for each in medians], "{number}", "key"),
        ResultColumn(
            f"{100 * confidence:g}% CI",
            [(each.ci_low, each.ci_high) for each in medians],
            "{number} to {number}",
        ),
    ]
    return ResultTable("Median time to the event", columns, ["A dash is a time that was not reached."])


class SecondFit(JsonObject):
    """How far statsmodels' estimates for one set lie from ours, in our standard errors; or why that is not known."""

    largest_difference: Number = None
    term: str | None = None
    reason: str | None = None

    @property
    def disagrees(self) -> bool:
        return (self.largest_difference or 0) > 0.01

    @property
    def text(self) -> str:
        if self.largest_difference is None:
            return f"There is no second fit. {self.reason}"
        gap = f"{self.largest_difference:.1e}" if self.largest_difference >= 1e-9 else "under 1e-09"
        return f"statsmodels fitted one set again. The largest difference in an estimate is {gap} standard errors."


class FittedCurve(JsonObject):
    """A column's effect against its `reference` value, with pointwise limits."""

    column: str
    reference: float
    interacts: bool
    x: list[float]
    estimate: list[float]
    ci_low: list[float]
    ci_high: list[float]
