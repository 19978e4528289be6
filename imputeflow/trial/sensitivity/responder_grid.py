"""The result of an exhaustive tipping-point analysis of responders."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from imputeflow.results import JsonObject, Number
from imputeflow.tables import ResultColumn, ResultTable


class ResponderGrid(JsonObject):
    """Each pair has the treated arm first. Cell [i][j] lets i and j of their `missing` subjects respond.

    A cell `holds` if it is significant with the treated arm ahead; with a margin, the p-values are those of its
    one-sided test. `fewest` has the least i that holds for each j, and `reached` the number of sets at each (i, j).
    """

    term: str
    arms: tuple[str, str]
    subjects: tuple[int, int]
    responders: tuple[int, int]
    missing: tuple[int, int]
    cells: int
    significant: int
    share: float
    p_none_respond: Number
    p_worst_case: Number
    fewest: list[int | None]
    reached: list[tuple[int, int, int]]
    estimates: list[list[float | None]]
    p_values: list[list[float | None]]
    holds: list[list[bool]]

    def to_frame(self) -> pd.DataFrame:
        sets = np.zeros(np.shape(self.holds), dtype=int)
        for i, j, count in self.reached:
            sets[i, j] = count
        columns = dict(zip(("in_arm", "in_reference"), np.indices(sets.shape), strict=True))
        columns["estimate"] = np.array(self.estimates, dtype=float)
        columns |= {
            "p_value": np.array(self.p_values, dtype=float),
            "holds": np.array(self.holds),
            "sets": sets,
        }
        return pd.DataFrame({"term": self.term} | {name: values.ravel() for name, values in columns.items()})


def responder_tables(grids: Sequence[ResponderGrid], analysis: str) -> Iterator[ResultTable]:
    if not grids:
        return
    pair = "{number} and {number}"
    columns = [
        ResultColumn("Term", [each.term for each in grids]),
        ResultColumn("Responders", [each.responders for each in grids], pair),
        ResultColumn("Unknown", [each.missing for each in grids], pair),
        ResultColumn(
            "Cells that hold",
            [(e.significant, e.cells, e.share) for e in grids],
            "{number} of {number} ({whole_percent})",
            "key",
        ),
        ResultColumn("p, none responds", [each.p_none_respond for each in grids], "{p}"),
        ResultColumn("p, worst case", [each.p_worst_case for each in grids], "{p}"),
        ResultColumn("Worst case holds", [each.holds[0][-1] for each in grids]),
    ]
    note = (
        "Counts are of the treated arm and the reference. A cell is one way for the unknown outcomes to "
        "fall, and holds "
        "if it is significant in the treated arm's favour. In the worst case all of the reference's respond, and none "
        "of the treated arm's."
    )
    yield ResultTable("Every outcome of the missing responses", columns, [note], analysis)
    for each in grids:
        columns = [
            ResultColumn(f"Further responders in {each.arms[1]}", list(range(len(each.fewest))), "{number}"),
            ResultColumn(f"Fewest in {each.arms[0]} that hold", each.fewest, "{number}"),
        ]
        yield ResultTable("Tipping boundary", columns, subtitle=each.term, in_terminal=False, folded=True)
