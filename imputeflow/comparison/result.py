"""comparison.json."""

from collections.abc import Iterator, Sequence

from imputeflow.events import Event
from imputeflow.results import JsonObject, Number, Result
from imputeflow.tables import Cell, ResultColumn, ResultTable

_HEADINGS = {"rbias": "RBIAS %", "rrmse": "RRMSE", "cell_rmse": "Cell RMSE", "time": "Seconds"}
_OF_TERM = ("coverage", "bias", "shift", "width", "rbias", "rrmse")
_OVERALL = ("coverage", "bias", "width", "rbias", "rrmse", "quantile_error", "cell_rmse", "time")
_NOTE = (
    "± is one Monte Carlo standard error. RBIAS is the bias as a percentage of the truth. RRMSE is the root mean "
    "squared error against that before deletion. Quantile error is the mean squared difference between the percentiles "
    "before deletion and after, and cell RMSE the error of the imputed values, both in SDs. Cell RMSE plays no part "
    "in the ranking: it favours imputations that understate the uncertainty."
)


class Scores(JsonObject):
    """Each key of `mc_error` is a score's too."""

    coverage: Number
    mc_error: dict[str, Number]


class MethodScores(Scores):
    kind: str
    valid: bool
    faults: list[str]
    terms: dict[str, Scores]


class Comparison(JsonObject, Result):
    """The methods are in their rank. Their top-level scores are those of `term`."""

    name: str = ""
    term: str
    truth: dict[str, float]
    confidence: float
    repeats: int
    m: int
    seed: int
    mechanism: str
    methods: dict[str, MethodScores]
    before_deletion: MethodScores
    events: list[Event]

    def to_tables(self) -> Iterator[ResultTable]:
        rows = [*self.methods.values(), self.before_deletion]
        names = ResultColumn(
            "Method", [*(Cell(n, each.kind) for n, each in self.methods.items()), "before deletion"]
        )
        faults = [
            Cell(", ".join(each.faults) or "valid", stands_out=each.valid) for each in self.methods.values()
        ]
        columns = [
            names,
            ResultColumn("Over all terms", [*faults, ""]),
            *(_column(rows, key) for key in _OVERALL),
        ]
        yield ResultTable(
            self.term, columns, [_NOTE], f"truth {self.truth[self.term]:.4g}, {self.repeats} repeats"
        )
        for term, truth in self.truth.items():
            if term != self.term:
                columns = [names, *(_column([each.terms[term] for each in rows], key) for key in _OF_TERM)]
                yield ResultTable(term, columns, (), f"truth {truth:.4g}", in_terminal=False, folded=True)


def _column(rows: Sequence[Scores], key: str) -> ResultColumn:
    score, error = ("{percent}", "{percent}") if key == "coverage" else ("{number}", "{rough}")
    space = " " if key in ("coverage", "bias") else "\n"
    pairs = ((getattr(each, key), each.mc_error[key]) for each in rows)
    cells = [Cell(pair[0], form=score) if None in pair or key == "time" else pair for pair in pairs]
    return ResultColumn(
        _HEADINGS.get(key, key.replace("_", " ").capitalize()),
        cells,
        f"{score}{space}± {error}",
        in_terminal=key != "cell_rmse",
    )
