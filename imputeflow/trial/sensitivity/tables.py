"""A study report's tables of other assumptions and of tipping points."""

from collections.abc import Iterator, Sequence

from imputeflow.blocks import Exhibit
from imputeflow.context import Context
from imputeflow.statistics import Place, Statistics
from imputeflow.study.analysis_tables import AnalysisTables, Block, Line
from imputeflow.study.pooled import COMPARATORS
from imputeflow.study.primary import default_terms, primary_terms
from imputeflow.study.steps import results_by_step
from imputeflow.tables import ResultTable
from imputeflow.trial.endpoint import trial_of
from imputeflow.trial.sensitivity.responder_grid import ResponderGrid
from imputeflow.trial.sensitivity.result import GridPoint, Sensitivity
from imputeflow.trial.sensitivity.statistics import FURTHER_RESPONDERS, shifts_text

_NO_BREAK = "\N{NO-BREAK SPACE}"


def assumption_exhibits(tables: AnalysisTables) -> Iterator[Exhibit]:
    """An analysis under the other assumptions, and its fits that use no imputed set."""
    results = tables.context.results
    found = results_by_step(results).get("sensitivity")
    if isinstance(found, Sensitivity) and found.analysis == tables.name:
        terms: Sequence[str] = found.terms
        assumptions = dict.fromkeys(found.assumption_name(row.assumption) for row in found.assumptions)
    else:
        terms, assumptions = default_terms(results, tables.name), {}
    blocks: list[Block] = []
    for term in terms:
        place = tables.place(term)
        others = (
            Line(name, term, place._replace(scenario=name)) for name in (*assumptions, *COMPARATORS.values())
        )
        if lines := [line for line in others if tables.statistics.has(line.place, "p.value")]:
            blocks.append((term, [Line("As planned", term, place), *lines]))
    if blocks:
        is_primary = any(row.analysis == tables.name for row in primary_terms(tables.context.plan, results))
        kind = "sensitivity" if assumptions or is_primary else "comparators"
        subject = "Sensitivity to the Assumption about Missing Outcomes"
        yield Exhibit(kind, subject, tables.table("Assumption", blocks), tables.name)


def tipping_exhibits(found: Sensitivity, context: Context, statistics: Statistics) -> Iterator[Exhibit]:
    tables = AnalysisTables(context, found.analysis, statistics)
    by_term = [(term, _grid_table(found, term, tables)) for term in found.terms if found.grid]
    by_term += [(grid.term, _responder_table(grid, tables)) for grid in found.responders]
    for term, table in by_term:
        yield Exhibit("tipping_point", f"Tipping Point: {term}", table, found.analysis)


def _grid_table(found: Sensitivity, term: str, tables: AnalysisTables) -> ResultTable:
    """A list where one arm varies, and a grid where two do."""
    grid = [row for row in found.grid if row.term == term]
    plan, word = tables.context.plan, found.shift_name
    varied = [arm for arm in grid[0].shifts if len({row.shifts[arm] for row in grid}) > 1]
    tested = "the one-sided p against the margin" if found.follows_margin else "p"
    level = found.alpha / 2 if found.follows_margin else found.alpha

    def place_of(row: GridPoint) -> Place:
        return tables.place(term)._replace(scenario=shifts_text(row.shifts))

    def marked(text: str, row: GridPoint) -> str:
        p_value = row.p_margin if found.follows_margin else row.p_value
        if p_value is None or p_value >= level:
            text += f"{_NO_BREAK}*"
        return text if row.moved else f"{text}{_NO_BREAK}#"

    shift = trial_of(plan.endpoint).shift_words(tables.context).in_short
    notes = [
        f"* Not significant: {tested} is {level:g} or more. # The analysis as planned. {shift}",
        _tipping_points(found, term, varied, tables),
    ]
    if len(varied) != 2:
        names = (shifts_text({arm: row.shifts[arm] for arm in varied or row.shifts}) for row in grid)
        lines = [Line(marked(name, row), term, place_of(row)) for name, row in zip(names, grid, strict=True)]
        return tables.table(word.capitalize(), [(None, lines)], *notes)
    references = {details.reference for details in tables.analysis.term_details.values()}
    down, across = sorted(varied, key=lambda arm: arm in references)
    cells = {}
    for row in grid:
        estimate = tables.estimate(place_of(row))[0].split(" (")[0]
        p_value = tables.statistics.text(
            place_of(row), "{}", "p.margin" if found.follows_margin else "p.value"
        )
        cells[row.shifts[down], row.shifts[across]] = marked(f"{estimate}\n{p_value}", row)
    downs, acrosses = (sorted(set(values)) for values in zip(*cells, strict=True))
    layout = (
        f"A cell has the estimate above its p. Down: the {word} in {down}. Across: the {word} in {across}."
    )
    rows = [[f"{shift:g}", *(cells[shift, other] for other in acrosses)] for shift in downs]
    headings = [f"{word.capitalize()} in {down}", *(f"{across}\n{other:g}" for other in acrosses)]
    return ResultTable.of_rows(headings, rows, [layout, *notes, *tables.footnotes])


def _tipping_points(found: Sensitivity, term: str, varied: Sequence[str], tables: AnalysisTables) -> str:
    by_arm: dict[str, list[str]] = {}
    for point in (point for point in found.tipping_points if point.term == term):
        place = tables.place(term)._replace(scenario=shifts_text(point.shifts), level=point.arm)
        shift = tables.statistics.text(place, "{}", found.shift_name)
        others = shifts_text({arm: point.shifts[arm] for arm in varied if arm != point.arm})
        by_arm.setdefault(point.arm, []).append(f"{shift} ({others})" if others else shift)
    sentences = (
        f"Tipping point, as the {found.shift_name} in {arm}: {', '.join(shifts)}."
        for arm, shifts in by_arm.items()
    )
    return " ".join(sentences) or "No tipping point lies within the grid."


def _responder_table(grid: ResponderGrid, tables: AnalysisTables) -> ResultTable:
    treated, reference = grid.arms
    place = tables.place(grid.term)._replace(level=FURTHER_RESPONDERS)

    def cell(i: int, j: int) -> str:
        at = place._replace(scenario=shifts_text({treated: i, reference: j}))
        p_value = tables.statistics.text(at, "{}", "p.value") or "-"
        return p_value if grid.holds[i][j] else f"{p_value}*"

    note = (
        f"p-values, if this many of the unknown outcomes are responses. Down: in {treated}. "
        f"Across: in {reference}. * Not significant in favour of {treated}."
    )
    across = range(grid.missing[1] + 1)
    rows = [[str(i), *(cell(i, j) for j in across)] for i in range(grid.missing[0] + 1)]
    return ResultTable.of_rows([FURTHER_RESPONDERS, *map(str, across)], rows, [note])
