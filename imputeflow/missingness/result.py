"""results.json's `missingness`, with the words and tables that the terminal and the report share."""

from collections.abc import Iterable, Sequence

from imputeflow.blocks import PageSection, Topic
from imputeflow.context import Context
from imputeflow.results import JsonObject, Metrics, Number, Result
from imputeflow.statistics import Place, Statistic, statistics_at
from imputeflow.tables import Cell, ResultColumn, ResultTable

# For each test: its name, what it asks, and its result in words.
_TESTS = {
    "little": ("Little", "means differ between patterns", "χ² = {statistic:,.2f}, df {df:,}"),
    "frane": (
        "Frane",
        "any mean differs where one column is missing",
        "split on {column}; smallest Holm-adjusted p",
    ),
    "kim_curry": (
        "Kim-Curry",
        "columns go missing together",
        "X² = {statistic:,.2f}; {permutations:,} permutations",
    ),
    "determinant_ratio": (
        "Determinant ratio",
        "complete rows vary as all rows do",
        "{ratio:.3g}; near 1 if they do",
    ),
}
_FLUX = (
    "Influx is high when other columns are observed where this one is missing. Outflux is high when this column is "
    "observed where others are missing, so that it helps to impute them. The last column gives standardised "
    "differences, missing minus observed, with p below 0.05 after Holm's adjustment."
)


class McarTest(JsonObject):
    """A test's figures, some of which are its own; or the reason why it has none."""

    statistic: Number = None
    df: int | None = None
    p_value: Number = None
    reason: str | None = None


class Predictor(JsonObject):
    column: str
    difference: Number
    p_value: float

    def __str__(self) -> str:
        if self.difference is None:
            return self.column
        # With no spread within the two groups, the difference is divided by a floor.
        size = "entirely" if abs(self.difference) > 1e4 else f"{self.difference:+.2f}".replace("-", "−")
        return f"{self.column} ({size})"


class MissingColumn(JsonObject):
    missing: int
    fraction: float
    not_applicable: int
    influx: Number
    outflux: Number


class Pattern(JsonObject):
    missing: list[str]
    count: int


class Group(JsonObject):
    rows: int
    complete_rows: int
    missing: dict[str, int]
    little: McarTest


class ByGroup(JsonObject):
    column: str
    reason: str | None = None
    groups: dict[str, Group]


class Missingness(JsonObject, Result):
    rows: int
    complete_rows: int
    missing_cells: int
    columns: dict[str, MissingColumn]
    pattern_count: int
    patterns: list[Pattern]
    monotone: bool
    kim_curry: McarTest
    little: McarTest
    frane: McarTest
    determinant_ratio: McarTest
    predictors: dict[str, list[Predictor]]
    by_group: ByGroup | None = None

    @property
    def incomplete(self) -> dict[str, MissingColumn]:
        return {name: column for name, column in self.columns.items() if column.missing}

    def differing_columns(self, name: str) -> str:
        """The columns that differ, beyond chance, where this one is missing."""
        return ", ".join(str(each) for each in self.predictors.get(name, [])[:3] if each.p_value < 0.05)

    def to_metrics(self) -> Metrics:
        return {("little_statistic",): self.little.statistic, ("little_p_value",): self.little.p_value}

    def to_tables(self) -> list[ResultTable]:
        gaps = self.incomplete.values()
        counts = [
            Cell(each.missing, f"and {each.not_applicable:,} skipped" if each.not_applicable else "")
            for each in gaps
        ]
        columns = [
            ResultColumn("Column", list(self.incomplete)),
            ResultColumn("Missing", counts, "{number}"),
            ResultColumn("Share", [each.fraction for each in gaps], "{percent}", "share"),
            ResultColumn("Influx", [each.influx for each in gaps], "{fixed}"),
            ResultColumn("Outflux", [each.outflux for each in gaps], "{fixed}"),
            ResultColumn(
                "Where it is missing, these differ",
                [self.differing_columns(n) or None for n in self.incomplete],
            ),
        ]
        return [ResultTable("", columns, [_FLUX], in_terminal=False), self.test_table()]

    def to_sections(self, context: Context) -> list[PageSection]:
        from imputeflow.missingness.section import missingness_section

        return [missingness_section(self, context)]

    def to_methods(self, context: Context) -> dict[Topic, Iterable[str]]:
        from imputeflow.missingness.text import little_sentences, table_sentences

        return {
            Topic.POPULATION: table_sentences(self, context.plan),
            Topic.MECHANISM: little_sentences(self),
        }

    def to_statistics(self, context: Context) -> Iterable[Statistic]:
        if (little := self.little).reason is not None:
            return ()
        figures = {"statistic": (little.statistic, 1), "df": (little.df, 0), "p.value": (little.p_value, 4)}
        return statistics_at(Place(context.name, level="Little's test"), "missingness", **figures)

    def group_table(self, by: ByGroup, labels: dict[str, str]) -> ResultTable:
        names = ["Complete", *(f"Missing {name}" for name in self.incomplete), "Little's test, p"]
        columns = [ResultColumn("", names)]
        for level, group in by.groups.items():
            counts = [group.complete_rows, *(group.missing[name] for name in self.incomplete)]
            cells = [*((n, n / group.rows) for n in counts), Cell(group.little.p_value, form="{p}")]
            heading = f"{labels.get(level, level)} (n = {group.rows:,})"
            columns.append(ResultColumn(heading, cells, "{number} ({percent})"))
        return ResultTable(f"By {by.column}", columns if by.groups else [], [by.reason] if by.reason else [])

    def test_table(self) -> ResultTable:
        tests: list[McarTest] = [getattr(self, key) for key in _TESTS]
        names, questions, forms = zip(*_TESTS.values(), strict=True)
        found = [test.reason or form.format(**dict(test)) for test, form in zip(tests, forms, strict=True)]
        columns = [
            ResultColumn("Test", names),
            ResultColumn("Asks whether", questions, in_terminal=False),
            ResultColumn("Result", found),
            ResultColumn("p", [test.p_value for test in tests], "{p}"),
        ]
        title = "Is it missing completely at random?"
        return ResultTable(title, columns, [self._meaning(names[1:], tests[1:])], in_terminal=False)

    def _meaning(self, names: Sequence[str], others: Sequence[McarTest]) -> str:
        rejecting = [
            name
            for name, test in zip(names, others, strict=True)
            if test.p_value is not None and test.p_value < 0.05
        ]
        if not rejecting or (self.little.p_value is not None and self.little.p_value < 0.05):
            return little_meaning(self.little)
        return (
            f"Not every test agrees with missing completely at random: p is below 0.05 for {' and '.join(rejecting)}. "
            "So complete cases may be biased. No test can tell missing at random from missing not at random."
        )


def little_meaning(little: McarTest) -> str:
    if little.p_value is None:
        return f"Little's test could not be computed. {little.reason}"
    if little.p_value < 0.05:
        return (
            "Rows with different patterns of missing values differ in what was observed, so the "
            "data are unlikely to be missing "
            "completely at random, and complete cases may be biased. No test can tell missing at random "
            "from missing not at random."
        )
    return (
        "Little's test found no departure from missing completely at random. That is not evidence that the data "
        "are missing at random: the test has little power, and cannot see the missing values."
    )
