"""Sets, fits, pooled results and runs in a notebook: the report's own tables, findings and figures."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from imputeflow.analysis.fits import Fits
from imputeflow.analysis.pool import Pooled
from imputeflow.blocks import Plot
from imputeflow.errors import AnalysisError, DataError, ImputeflowError, PlanError, name_some, suggest
from imputeflow.events import REMEDIES, Event
from imputeflow.findings import Finding, finding
from imputeflow.imputation.diagnostics import diagnose
from imputeflow.imputation.sets import ImputedSets
from imputeflow.pooling.inference import table_record
from imputeflow.report.page import render_page
from imputeflow.results import Result, plain
from imputeflow.section import one_or_many
from imputeflow.study.analyses import details_beside
from imputeflow.study.names import Names
from imputeflow.study.pooled import FMI_NOTE, AnalysisResult, Comparator, shows_fmi
from imputeflow.study.primary import primary_table
from imputeflow.study.results import Diagnostics, Results
from imputeflow.study.steps import results_by_step
from imputeflow.tables import ResultColumn, ResultTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 30
_MOST_FITS = 8
# By kind: what draws it, and what to say where there is nothing to draw.
_Plots = dict[str, tuple[Callable[[], Plot | None], str]]


def _page(
    title: str, tables: Iterable[ResultTable], findings: Iterable[Finding], events: Sequence[Event]
) -> str:
    """Every event that needs action is a finding."""
    found = {(each["column"], each["problem"]): each for each in findings}
    notes: dict[str, list[str]] = {}
    for event in events:
        if event.needs_action:
            remedy = REMEDIES.get(event.code, "")
            found.setdefault(
                (event.column, event.message), finding(event.code, event.column, event.message, remedy)
            )
        else:
            notes.setdefault(event.message, []).extend(filter(None, [event.column]))
    lines = [
        f"{name_some(dict.fromkeys(names), 20)}: {text}" if names else text for text, names in notes.items()
    ]
    tables = list(tables)
    legend = FMI_NOTE * shows_fmi(tables)
    return render_page(
        "notebook.html", title=title, tables=tables, legend=legend, findings=list(found.values()), notes=lines
    )


def sets_html(sets: ImputedSets) -> str:
    checks, rows = Diagnostics(**plain(diagnose(sets))), len(sets.dataset.frame)
    counts = {name: len(cells) for name, cells in sets.cells.items() if len(cells)}
    names = sorted(counts, key=lambda name: -counts[name])[:_MOST_ROWS]
    rhats = [[each.rhat for each in checks.convergence.get(name, {}).values() if each.rhat] for name in names]
    columns = [
        ResultColumn("Column", names),
        ResultColumn(
            "Imputed values", [(counts[n], counts[n] / rows) for n in names], "{number} ({percent})"
        ),
        ResultColumn("Method", [sets.model.get("methods", {}).get(name) for name in names]),
        *(
            [ResultColumn("Largest R-hat", [max(each, default=None) for each in rhats], "{fixed}")]
            if any(rhats)
            else []
        ),
    ]
    more = (
        [f"These are the {len(names)} of {len(counts)} columns with the most."]
        if len(counts) > len(names)
        else []
    )
    title = f"{len(sets)} imputed datasets of {rows:,} rows, seed {sets.seed}"
    more += filter(None, [sets.model.get("text")])
    return _page(title, [ResultTable("", columns, more)] if names else [], checks.findings, sets.events)


def fits_html(fits: Fits) -> str:
    records = replace(fits, each=fits.each[:_MOST_FITS]).to_records()
    terms = list(records[0]["terms"])[:_MOST_ROWS] if records else []
    columns = [
        ResultColumn(
            f"Set {number}" if fits.analysis.is_pooled else "Observed data",
            [(row["estimate"], row["std_error"]) if (row := each["terms"].get(t)) else None for t in terms],
            "{number}\n({number})",
        )
        for number, each in enumerate(records, 1)
    ]
    note = "Estimates and their standard errors within each set. Pass these fits to `pool` for the inference."
    if records and (ratio := fits[0].ratio):
        note += f" Each {ratio} is given as its logarithm."
    if len(fits) > len(records):
        note += f" The first {len(records)} sets are shown."
    if records and len(fits[0].terms) > len(terms):
        note += f" The first {len(terms)} terms are shown."
    table = ResultTable("", [ResultColumn("Term", terms), *columns], [note])
    return _page(repr(fits).strip("<>"), [table], [], fits.events)


def _as_result(pooled: Pooled) -> AnalysisResult:
    """With the fit to the complete cases, where there is one."""
    stack = pooled._stack
    source, first, plan = stack.source, stack.fits[0], stack.plan
    terms, beside = table_record(pooled.table), {}
    for name in ("complete_case", "as_observed") if source and not stack.is_single else ():
        assert source is not None
        with suppress(AnalysisError, DataError):
            fit = source.comparator(name)
            beside[name] = Comparator(n=fit.n, terms=table_record(source.table_of(fit)))
    return AnalysisResult(
        model=plan.model if source else "fits of your own",
        formula=plan.formula,
        text="",
        n=round(sum(fit.n for fit in stack.fits) / len(stack.fits)),
        imputed=not stack.is_single,
        margin=plan.options["margin"] if any("p_margin" in row for row in terms.values()) else None,
        confidence=plan.confidence,
        ratio=first.ratio,
        terms=terms,
        term_details={term.label: term.details for term in first.described},
        headline=[term for term in first.terms if term not in first.nuisance] or list(first.terms),
        fits=source,
        **beside,
        **details_beside(pooled, first),
    )


def pooled_html(pooled: Pooled) -> str:
    result = _as_result(pooled)
    findings = result.findings(result.formula or result.model, len(pooled._stack.fits))
    tables = [*result.estimate_tables(""), *result.companion_tables("")]
    return _page(repr(pooled).partition("\n")[0], tables, findings, pooled.events)


def sensitivity_html(found: Result) -> str:
    tables = (
        replace(table, title="") if table.title == "Sensitivity" else table for table in found.to_tables()
    )
    return _page("Sensitivity analysis", tables, [], list(found.to_events()))


def run_html(title: str, results: Results, has_lead: bool) -> str:
    tables = [primary_table(results.primary)] if has_lead else []
    for name, part in (*results.estimands.items(), ("", results)):
        for table in (each for result in results_by_step(part).values() for each in result.to_tables()):
            if table.in_terminal:
                tables.append(replace(table, title=f"{name}: {table.title}") if name else table)
    return _page(title, tables, results.verdict.findings if results.verdict else [], results.events)


def _figure(plots: _Plots, kind: str, error: type[ImputeflowError]) -> "Figure":
    if kind not in plots:
        raise PlanError(f"There is no plot '{kind}'. {suggest(str(kind), plots)}", ("kind",))
    draw, lack = plots[kind]
    if (plot := draw()) is None:
        raise error(lack)
    return plot.image.drawn


def sets_figure(sets: ImputedSets, kind: str, columns: str | Sequence[str] | None) -> "Figure":
    from imputeflow.imputation.column_fits import ColumnFits
    from imputeflow.study.sections import imputed_values
    from imputeflow.study.sections.column_fits import fit_plot

    sample, fits, names = imputed_values.sample_sets(sets), ColumnFits(sets), one_or_many(columns)
    if names and kind != "fit":
        raise PlanError("Only the plot 'fit' takes columns.", ("columns",))
    for name in (name for name in names or () if name not in fits.names):
        raise PlanError(f"No model imputed '{name}'. {suggest(str(name), fits.names)}", ("columns",))

    def of_chains(draw: Callable[..., Plot | None]) -> Plot | None:
        return draw(sample, Diagnostics(**plain(diagnose(sets))).convergence)

    plots: _Plots = {
        "distributions": (
            partial(imputed_values.distribution_plot, sets, sample),
            "There are no distributions to plot. No value was imputed.",
        ),
        "fit": (
            partial(fit_plot, fits, names),
            "There is no fit to plot. It needs a table without a `trial`, and an imputed column with ten more observed "
            "values than its model has terms.",
        ),
        "traces": (
            partial(of_chains, imputed_values.trace_plot),
            "There are no traces to plot. These sets were not drawn by iterating, or by one iteration alone.",
        ),
        "random_effects": (
            partial(of_chains, imputed_values.random_effects_plot),
            "There are no random effects to plot. They need clusters, and two iterations or more.",
        ),
    }
    return _figure(plots, kind, DataError)


def pooled_figure(pooled: Pooled, kind: str) -> "Figure":
    from imputeflow.study.sections.analyses import forest_plot, group_curves_plot
    from imputeflow.study.sections.balance import balance_plot

    source, result = pooled._stack.source, _as_result(pooled)
    names = Names(source.analysis.dataset.columns) if source else Names()
    plots: _Plots = {
        "estimates": (
            partial(forest_plot, "", result),
            "No term has a confidence interval to plot. See `table`.",
        ),
        "balance": (
            partial(balance_plot, result.balance, names),
            "There is no balance to plot. It needs an analysis with `propensity`.",
        ),
        "curves": (
            partial(group_curves_plot, result, names),
            "There are no curves to plot. They need `kaplan_meier` or `cumulative_incidence`, with a formula.",
        ),
    }
    return _figure(plots, kind, AnalysisError)
