"""The report's section on what is missing."""

from dataclasses import replace

import numpy as np
from matplotlib.colors import ListedColormap

from imputeflow.blocks import PageSection, Plot, Rank
from imputeflow.context import Context
from imputeflow.figures import IMPUTED, MUTED, WIDTH, figure, short, svg
from imputeflow.missingness.result import Missingness
from imputeflow.tables import Cell, ResultColumn
from imputeflow.wording import counted

_MOST_PATTERNS = 15
_MOST_COLUMNS = 36


def missingness_section(found: Missingness, context: Context) -> PageSection:
    endpoint, columns = context.results.endpoint, context.sets.dataset.columns
    unit = endpoint.unit
    text = f"{found.complete_rows:,} of {found.rows:,} {unit} ({found.complete_rows / found.rows:.1%}) are complete."
    if endpoint.described_columns:
        text = f"In {endpoint.described_columns}, {text}"
    if not found.missing_cells:
        return PageSection("missing", "Missing data", [text], Rank.MISSING)
    text += (
        f" The {unit} fall into {counted(found.pattern_count, 'pattern')} of missing values, "
        f"{'' if found.monotone else 'not '}monotone."
    )
    # A long table may be described with a column for each visit, named as in AVAL@8.
    sources = {
        name: columns[max((c for c in columns if f"{name}@".startswith(f"{c}@")), key=lambda c: len(str(c)))]
        for name in found.incomplete
    }
    methods, (gaps, tests) = context.results.imputation.get("methods", {}), found.to_tables()
    about = [
        ResultColumn("Column", [Cell(name, source.label or "") for name, source in sources.items()]),
        ResultColumn("Type", [source.type for source in sources.values()]),
        ResultColumn(
            "Imputed by",
            [methods.get(n) or methods.get(str(c.name), "not imputed") for n, c in sources.items()],
        ),
    ]
    by = found.by_group
    labels = columns[by.column].words_by_level if by and by.column in columns else {}
    groups = found.group_table(by, labels) if by else None
    gaps, patterns = (
        replace(gaps, columns=[*about, *gaps.columns[1:]]),
        pattern_plot(found, bool(context.plan.endpoint.analysed_columns)),
    )
    return PageSection("missing", "Missing data", [text, gaps, patterns, groups, tests], Rank.MISSING)


def pattern_plot(missingness: Missingness, keep_order: bool) -> Plot:
    """Columns go in order of their gaps, unless their own order means something, as that of visits does."""
    gaps = {name: column.missing for name, column in missingness.incomplete.items()}
    names = sorted(gaps, key=gaps.__getitem__)[-_MOST_COLUMNS:]
    names = [name for name in gaps if name in names] if keep_order else names
    patterns = missingness.patterns[:_MOST_PATTERNS]
    cells = np.array([[name in pattern.missing for name in names] for pattern in patterns], dtype=float)
    counts = [pattern.count for pattern in patterns]
    labels = [short(name, 20) for name in names]
    top = 0.25 + 0.055 * max(map(len, labels))
    height = top + 0.21 * len(patterns) + 0.1
    share = min(0.66, 0.045 * len(names))
    left = (1 - share - 0.28) / 2
    with figure(WIDTH, height, layout=None) as drawn:
        band = (0.1 / height, 1 - (top + 0.1) / height)
        grid = drawn.add_axes((left, band[0], share, band[1]))
        colours = ListedColormap(["#d3e1ee", IMPUTED])
        grid.pcolormesh(cells, cmap=colours, vmin=0, vmax=1, edgecolors="white", linewidth=1.5)
        grid.xaxis.tick_top()
        grid.set_xticks(np.arange(len(names)) + 0.5, labels, rotation=45, ha="left", rotation_mode="anchor")
        grid.set(yticks=[], ylim=(len(patterns), 0), frame_on=False)
        grid.tick_params(length=0)
        bars = drawn.add_axes((left + share + 0.015, band[0], 0.26, band[1]))
        drawn_bars = bars.barh(np.arange(len(patterns)) + 0.5, counts, height=0.62, color=MUTED)
        bars.bar_label(drawn_bars, [f"{n:,} ({n / missingness.rows:.1%})" for n in counts], padding=4)
        bars.set(ylim=(len(patterns), 0), xlim=(0, 1.6 * max(counts)))
        bars.set_axis_off()
        image = svg(drawn, "Patterns of missing values")
    caption = (
        "A line for each pattern, with its number of rows. Orange is missing; complete columns are left out."
    )
    if missingness.pattern_count > len(patterns):
        caption += (
            f" These {len(patterns)} of {missingness.pattern_count:,} patterns hold "
            f"{sum(counts) / missingness.rows:.1%} of the rows."
        )
    if len(gaps) > len(names):
        caption += f" The {len(names)} columns with the most missing values are shown."
    return Plot(image, caption)
