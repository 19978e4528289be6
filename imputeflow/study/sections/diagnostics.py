"""The report's diagnostics. An engine's own checks are any JSON, so their tables are laid out by its shape."""

from collections.abc import Iterator, Mapping, Sequence

from imputeflow.blocks import PageSection, Rank
from imputeflow.context import Context
from imputeflow.imputation.column_fits import ColumnFits
from imputeflow.imputation.random_effects import short_name
from imputeflow.study.results import Diagnostics
from imputeflow.study.sections.column_fits import fit_plot
from imputeflow.study.sections.imputed_values import (
    distribution_plot,
    random_effects_plot,
    sample_sets,
    trace_plot,
)
from imputeflow.tables import Cell, ResultColumn, ResultTable

_HEADINGS = {
    "rhat": "R-hat",
    "p_value": "p",
    "df": "df",
    "sd": "SD",
    "aic": "AIC",
    "bic": "BIC",
    "least_sweeps": "Iterations needed, as a rough minimum",
}
_NOTES = {
    "Model sequence": [
        "Chained models need not agree with any one joint distribution. That matters only in rows that lack "
        "several values. A gap, where one is given, measures how far two of the models disagree."
    ],
    "Residual checks": [
        "Each column is fitted by linear regression, after any transform that the plan gives it, but not on a "
        "log scale that the default method uses. A small p says that these residuals are not normal. That "
        "matters for a method that draws normal errors, and not for one that copies observed values or "
        "residuals, such as predictive mean matching or the default.",
        "The posterior predictive p is a share of simulated data sets, so it can be 0.",
    ],
}


def diagnostics_section(diagnostics: Diagnostics, context: Context) -> PageSection:
    sample = sample_sets(context.sets)
    convergence: dict[str, dict[str, Cell]] = {}
    of_effects: dict[str, dict[str, Cell]] = {}
    for name, statistics in diagnostics.convergence.items():
        for statistic, each in statistics.items():
            effect = short_name(name, statistic)
            ending = "" if effect else f", {_HEADINGS.get(statistic, statistic)}"
            (of_effects if effect else convergence).setdefault(effect or name, {}).update(
                {
                    f"R-hat{ending}": Cell(each.rhat, form="{fixed}"),
                    f"Lag-1 correlation{ending}": Cell(each.autocorrelation, form="{fixed}"),
                }
            )
    checks = {"convergence": convergence, "convergence_of_the_random_effects": of_effects}
    blocks = [
        distribution_plot(context.sets, sample),
        fit_plot(ColumnFits(context.sets)),
        trace_plot(sample, diagnostics.convergence),
        random_effects_plot(sample, diagnostics.convergence),
        *_tables("Other checks", checks | (diagnostics.model_extra or {})),
    ]
    return PageSection(
        "diagnostics", "Diagnostics", blocks if any(blocks) else ["No value was imputed."], Rank.DIAGNOSTICS
    )


def _tables(title: str, part: Mapping[str, object]) -> Iterator[ResultTable]:
    """Each list of records, or mapping of them, gets a table; single values share one."""
    names, cells = [], []
    for key, value in ((key, value) for key, value in part.items() if value not in (None, [], {})):
        if isinstance(value, dict) and all(isinstance(each, dict) for each in value.values()):
            yield _records_table(heading(key), [{"": name, **each} for name, each in value.items()])
        elif isinstance(value, dict):
            yield from _tables(heading(key), value)
        elif isinstance(value, list) and all(isinstance(each, dict) for each in value):
            yield _records_table(heading(key), value)
        else:
            names.append(heading(key))
            cells.append(_cell(key, value))
    if names:
        yield ResultTable(title, [ResultColumn("", names), ResultColumn("", cells)], _NOTES.get(title, ()))


def _records_table(title: str, records: Sequence[Mapping[str, object]]) -> ResultTable:
    columns = []
    for key in dict.fromkeys(key for record in records for key in record):
        cells = [_cell(key, record.get(key)) for record in records]
        is_text = any(isinstance(cell, str | list | dict | bool) for cell in cells)
        columns.append(ResultColumn(heading(key), cells, "{text}" if is_text else "{number}"))
    return ResultTable(title, columns, _NOTES.get(title, ()))


def _cell(key: str, value: object) -> object:
    """A simulated p-value can be 0, which is then exact and gets no decimals."""
    if key.endswith(("p_value", "_p")) and isinstance(value, float):
        return Cell(value, form="{p}" if value else "{given}")
    return value


def heading(key: str) -> str:
    words = " ".join(_HEADINGS.get(word, word) for word in str(key).split("_"))
    words = words.replace("std error", "standard error").replace("p value", "p-value")
    return _HEADINGS.get(key) or words[:1].upper() + words[1:]
