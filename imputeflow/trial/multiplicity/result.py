"""results.json's `multiplicity`: the plan's hypotheses, tested together."""

from collections.abc import Iterator

from imputeflow.blocks import Exhibit, Topic
from imputeflow.context import Context
from imputeflow.results import JsonObject, Metrics, Number, Result
from imputeflow.statistics import Figure, Statistic, Statistics, statistics_at
from imputeflow.study.analysis_statistics import AnalysisStatistics
from imputeflow.study.analysis_tables import AnalysisTables
from imputeflow.tables import Cell, ResultColumn, ResultTable

METHODS = {
    "fixed_sequence": "in a fixed sequence",
    "holm": "by Holm's (1979) method",
    "hochberg": "by Hochberg's (1988) method, which assumes positive dependence",
    "bonferroni": "by Bonferroni's method",
    "graph": "by a graphical procedure (Bretz et al. 2009)",
}


class Hypothesis(JsonObject):
    """`p_value` is twice the one-sided p in the treated arm's favour, at most 1. A fixed sequence stops testing."""

    estimand: str | None
    analysis: str
    term: str
    margin: float | None
    estimate: Number
    ratio: Number
    p_value: float
    adjusted_p: float
    tested: bool
    rejected: bool

    @property
    def verdict(self) -> str:
        return "rejected" if self.rejected else "not rejected" if self.tested else "not tested"

    @property
    def path(self) -> tuple[str, ...]:
        return (*filter(None, [self.estimand]), self.analysis, self.term)


class Multiplicity(JsonObject, Result):
    heading = "Multiplicity"

    method: str
    alpha: float
    hypotheses: list[Hypothesis]
    weights: list[float] | None = None
    transitions: list[list[float]] | None = None

    @property
    def text(self) -> str:
        count = len(self.hypotheses)
        return (
            f"The {f'{count} hypotheses were' if count > 1 else 'one hypothesis was'} tested "
            f"{METHODS[self.method]}, at a "
            f"familywise level of {self.alpha:g}. Each p is twice the one-sided p in the treated arm's favour."
        )

    def to_metrics(self) -> Metrics:
        return {
            ("multiplicity", *each.path, name): float(getattr(each, name))
            for each in self.hypotheses
            for name in ("adjusted_p", "rejected")
        }

    def to_tables(self) -> Iterator[ResultTable]:
        rows = self.hypotheses
        effects = [
            row.estimate if row.ratio is None else Cell(row.ratio, form="ratio {ratio}") for row in rows
        ]
        columns = [
            ResultColumn("Analysis", [row.analysis for row in rows]),
            ResultColumn("Term", [row.term for row in rows]),
            ResultColumn("Estimate", effects, "{number}"),
        ]
        if any(row.estimand for row in rows):
            columns.insert(0, ResultColumn("Estimand", [row.estimand for row in rows]))
        if any(row.margin is not None for row in rows):
            columns.append(ResultColumn("Margin", [row.margin for row in rows], "{given}"))
        columns += [
            ResultColumn("p", [row.p_value for row in rows], "{p}"),
            ResultColumn(
                "Adjusted p", [row.adjusted_p if row.tested else None for row in rows], "{p}", "key"
            ),
            ResultColumn("Null hypothesis", [row.verdict for row in rows]),
        ]
        if self.weights:
            columns.insert(0, ResultColumn("Hypothesis", self.numbers))
        yield ResultTable("Hypotheses", columns, [self.text])
        if self.weights:
            yield self._weights_table(self.weights)

    @property
    def numbers(self) -> list[str]:
        return [f"H{number}" for number in range(1, len(self.hypotheses) + 1)]

    def _weights_table(self, weights: list[float]) -> ResultTable:
        columns = [ResultColumn("Hypothesis", self.numbers), ResultColumn("Weight", weights, "{given}")]
        notes = ["A weight is the share of the familywise level with which a hypothesis starts."]
        if not self.transitions:
            return ResultTable("Weights", columns, notes)
        for number, shares in zip(self.numbers, zip(*self.transitions, strict=True), strict=True):
            columns.append(ResultColumn(f"To {number}", shares, "{given}"))
        notes.append("Once it is rejected, it passes its weight on in the shares of its row.")
        return ResultTable("Weights and transitions", columns, notes)

    def _weights_in_words(self) -> Iterator[str]:
        if self.weights:
            shares = (
                f"{number} {weight:g}" for number, weight in zip(self.numbers, self.weights, strict=True)
            )
            yield f"Weights: {', '.join(shares)}."
        edges = [
            f"{self.numbers[start]} to {self.numbers[end]} {share:g}"
            for start, row in enumerate(self.transitions or ())
            for end, share in enumerate(row)
            if share
        ]
        if edges:
            yield f"Transitions: {', '.join(edges)}."

    def to_methods(self, context: Context) -> dict[Topic, list[str]]:
        return {Topic.OTHER: [self.text, *self._weights_in_words()]}

    def _shown_in(self, context: Context) -> Iterator[tuple[Hypothesis, Context]]:
        """Each hypothesis whose estimand is shown, with that estimand."""
        parts = {part.name: part for part in context.parts}
        return ((each, parts[each.estimand]) for each in self.hypotheses if each.estimand in parts)

    def to_statistics(self, context: Context) -> Iterator[Statistic]:
        for each, part in self._shown_in(context):
            rows = AnalysisStatistics(part, each.analysis)
            figures: dict[str, Figure] = {
                "p.favourable": (each.p_value, 4),
                "p.adjusted": (each.adjusted_p if each.tested else None, 4),
                "hypothesis": (each.verdict, 4),
            }
            yield from statistics_at(rows.place(each.term), rows.analysis.model, **figures)

    def to_exhibits(self, context: Context, statistics: Statistics) -> Iterator[Exhibit]:
        """In the plan's order. With one estimand exported, the others' hypotheses are named in a note."""
        shown = list(self._shown_in(context))
        rows = [_row_of(each, AnalysisTables(part, each.analysis, statistics)) for each, part in shown]
        for row, (each, _) in zip(rows, shown, strict=True):
            if self.weights:
                row[0] = f"{self.numbers[self.hypotheses.index(each)]}: {row[0]}"
        notes = [self.text, *self._weights_in_words()]
        if others := [each for each in self.hypotheses if all(each is not one for one, _ in shown)]:
            named = "; ".join(f"{', '.join(each.path)} ({each.verdict})" for each in others)
            notes.append(f"The other hypotheses are: {named}.")
        if rows:
            headings = ["Hypothesis", "Estimate", "p-value", "Adjusted p-value", "Null hypothesis"]
            yield Exhibit(
                "hypotheses",
                "Hypotheses",
                ResultTable.of_rows(headings, rows, notes),
                is_across_estimands=True,
            )


def _row_of(hypothesis: Hypothesis, tables: AnalysisTables) -> list[str]:
    place, name = tables.place(hypothesis.term), ", ".join(hypothesis.path)
    if hypothesis.margin is not None:
        name += f", at a margin of {hypothesis.margin:g}"
    estimate = tables.estimate(place)[0]
    return [
        name,
        f"{tables.measure(hypothesis.term)}: {estimate}" if estimate else "-",
        tables.p_value(place, "p.favourable"),
        tables.p_value(place, "p.adjusted"),
        hypothesis.verdict.capitalize(),
    ]
