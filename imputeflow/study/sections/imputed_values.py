"""Plots of what the chains drew: their traces, and imputed against observed values."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from imputeflow.blocks import Plot
from imputeflow.data.dataset import Column
from imputeflow.figures import IMPUTED, MUTED, OBSERVED, WIDTH, figure, short, svg
from imputeflow.imputation.coding import encode
from imputeflow.imputation.diagnostics import autocorrelation
from imputeflow.imputation.random_effects import short_name
from imputeflow.imputation.sets import ImputedSets
from imputeflow.plan.data import label
from imputeflow.study.results import Mixing

_MOST_SETS = 10
_MOST_CELLS = 5_000
_MOST_PANELS = 24
_MOST_LEVELS = 10
_MOST_SWEEPS = 200
_MOST_LAGS = 30
_PER_ROW = 4
_PANEL_HEIGHT = 1.5
_STATISTIC_NAMES = {"sd": "SD", "unexplained_share": "1 − R²"}
# A trace's column and statistic.
_Key = tuple[str, str]


@dataclass(frozen=True, eq=False)
class Sample:
    """The first few sets: some fills of the columns with the most gaps, and every trace."""

    fills: dict[str, list[np.ndarray]]
    traces: dict[_Key, list[np.ndarray]]
    sets: int


def sample_sets(sets: ImputedSets) -> Sample:
    filled = [name for name, rows in sets.cells.items() if len(rows)]
    names = sorted(filled, key=lambda name: -len(sets.cells[name]))[:_MOST_PANELS]
    sample = Sample({name: [] for name in names}, {}, min(len(sets), _MOST_SETS))
    for index in range(sample.sets):
        draw = sets.draws[index]
        for name in names:
            fills = draw.fills[name][_some(len(draw.fills[name]))]
            sample.fills[name].append(fills[~np.isnan(fills)])
        for name, statistics in draw.traces.items():
            for statistic, values in statistics.items():
                if np.ndim(values) == 1 and np.isfinite(values).sum() > 1:
                    sample.traces.setdefault((str(name), statistic), []).append(np.asarray(values))
    return sample


def distribution_plot(sets: ImputedSets, sample: Sample) -> Plot | None:
    if not sample.fills:
        return None
    with figure(WIDTH, _height(len(sample.fills)), layout=None) as drawn:
        for axes, (name, fills) in zip(_panels(drawn, len(sample.fills)), sample.fills.items(), strict=True):
            column = sets.dataset.columns[name]
            observed = encode(sets.dataset.frame[name], column)
            observed = observed[~np.isnan(observed)]
            axes.set_title(short(column.label or name, 30), fontweight="bold", pad=3, y=1)
            if column.is_categorical:
                _draw_shares(axes, column, observed, np.concatenate(fills))
            elif column.type == "date":
                _draw_densities(axes, years(observed[_some(len(observed))]), [years(each) for each in fills])
            else:
                _draw_densities(axes, observed[_some(len(observed))], fills)
        handles = [
            Line2D([], [], color=c, lw=2, label=n) for n, c in (("Observed", OBSERVED), ("Imputed", IMPUTED))
        ]
        drawn.legend(handles=handles, loc="upper center", ncols=2, borderaxespad=0)
        image = svg(drawn, "Observed and imputed distributions")
    caption = (
        f"Observed values, and those imputed in the first {sample.sets} sets. They should differ where the "
        "rows with missing values differ on other columns; look for values that cannot be right."
    )
    if (filled := sum(len(rows) > 0 for rows in sets.cells.values())) > len(sample.fills):
        caption += f" The {len(sample.fills)} of {filled} columns with the most missing values are shown."
    return Plot(image, caption, "Observed and imputed values")


def _most_unsettled(
    keys: Sequence[_Key], convergence: dict[str, dict[str, Mixing]], most: int
) -> dict[_Key, float | None]:
    """Those with the highest R-hat, which they keep, in their own order."""
    mixing = {key: convergence.get(key[0], {}).get(key[1]) for key in keys}
    rhats = {key: each.rhat if each else None for key, each in mixing.items()}
    worst = set(sorted(keys, key=lambda key: -(rhats[key] or 0))[:most])
    return {key: rhat for key, rhat in rhats.items() if key in worst}


def _draw_chains(axes: Axes, chains: Sequence[np.ndarray]) -> None:
    lines = [
        np.column_stack([np.arange(1, len(chain) + 1), chain])[:: -(-len(chain) // _MOST_SWEEPS)]
        for chain in chains
    ]
    axes.add_collection(LineCollection(lines, colors=IMPUTED, alpha=0.45, linewidths=0.8))
    axes.autoscale_view()
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(3))
    axes.yaxis.set_major_formatter("{x:.5g}")


def _note_rhat(axes: Axes, rhat: float | None) -> None:
    if rhat is not None:
        axes.set_title(f"R-hat {rhat:.2f}", loc="right", color=MUTED, fontsize=7.5, pad=3, y=1)


def trace_plot(sample: Sample, convergence: dict[str, dict[str, Mixing]]) -> Plot | None:
    keys = [key for key in sample.traces if not short_name(*key)]
    if not (shown := _most_unsettled(keys, convergence, _MOST_PANELS)):
        return None
    with figure(WIDTH, _height(len(shown)) - 0.2, layout=None) as drawn:
        for axes, (key, rhat) in zip(_panels(drawn, len(shown), top=0.25), shown.items(), strict=True):
            _draw_chains(axes, sample.traces[key])
            axes.set_title(
                f"{short(key[0], 12)}: {short(_STATISTIC_NAMES.get(key[1], key[1]), 9)}",
                fontweight="bold",
                pad=3,
                y=1,  # Or Matplotlib measures every label to place it.
            )
            _note_rhat(axes, rhat)
        image = svg(drawn, "Traces of the chains")
    caption = (
        f"Each iteration of the first {sample.sets} chains. Converged chains cross each other and show no "
        "trend, and their R-hat, from all the chains, is near 1."
    )
    if len(keys) > len(shown):
        caption += f" The {len(shown)} of {len(keys)} traces with the highest R-hat are shown."
    return Plot(image, caption, "Chains")


def random_effects_plot(sample: Sample, convergence: dict[str, dict[str, Mixing]]) -> Plot | None:
    """Each trace, and beside it the autocorrelations of its second half."""
    keys = [key for key in sample.traces if short_name(*key)]
    if not (shown := _most_unsettled(keys, convergence, _MOST_PANELS // 2)):
        return None
    with figure(WIDTH, _height(2 * len(shown)) - 0.2, layout=None) as drawn:
        panels = _panels(drawn, 2 * len(shown), top=0.25)
        for key, rhat in shown.items():
            of_trace, of_lags, chains = next(panels), next(panels), sample.traces[key]
            _draw_chains(of_trace, chains)
            of_trace.set_title(short(short_name(*key), 32), fontweight="bold", pad=3, y=1)
            halves = np.array([chain[len(chain) // 2 :] for chain in chains])
            lags = range(1, min(halves.shape[1], _MOST_LAGS + 1))
            of_lags.vlines(lags, 0, [autocorrelation(halves, lag) for lag in lags], color=IMPUTED, lw=1.2)
            of_lags.axhline(0, color=MUTED, linewidth=0.8)
            of_lags.set(xlim=(0, len(lags) + 1), ylim=(-0.5, 1), yticks=[0, 0.5, 1])
            of_lags.xaxis.set_major_locator(MaxNLocator(4, integer=True))
            of_lags.set_title("Autocorrelation", pad=3, y=1)
            _note_rhat(of_lags, rhat)
        image = svg(drawn, "Traces and autocorrelations of the random effects")
    caption = (
        f"The random effects' covariance in the first {sample.sets} chains, on the model's standardised scale, with "
        "its autocorrelation at each lag in their second halves. A chain should be several times as long as the lag "
        "at which that reaches 0."
    )
    if len(keys) > len(shown):
        caption += f" The {len(shown)} of {len(keys)} traces with the highest R-hat are shown."
    return Plot(image, caption, "Random effects")


def _some(size: int) -> np.ndarray:
    return (
        np.arange(size) if size <= _MOST_CELLS else np.random.default_rng(0).integers(size, size=_MOST_CELLS)
    )


def years(days: np.ndarray) -> np.ndarray:
    return 1970 + days / 365.2425


def _height(panels: int) -> float:
    return 0.4 + _PANEL_HEIGHT * math.ceil(panels / _PER_ROW)


def _panels(drawn: Figure, count: int, top: float = 0.48) -> Iterator[Axes]:
    """Fixed margins: a layout engine would measure every label, and take longer than the drawing."""
    height, across = drawn.get_figheight(), min(max(count, 2), _PER_ROW)
    grid = drawn.add_gridspec(
        math.ceil(count / _PER_ROW), across,
        left=0.055, right=0.985, top=1 - top / height, bottom=0.3 / height, hspace=0.55, wspace=0.07 * across,
    )  # fmt: skip
    for position in range(count):
        axes = drawn.add_subplot(grid[divmod(position, across)])
        axes.tick_params(labelsize=7, length=2.5, pad=2)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_label_coords(
                0, 0
            )  # It has no label, yet Matplotlib would measure each tick to place one.
        yield axes


def _draw_shares(axes: Axes, column: Column, observed: np.ndarray, fills: np.ndarray) -> None:
    shares = [
        np.bincount(codes[codes >= 0].astype(np.intp), minlength=len(column.levels)) / max(len(codes), 1)
        for codes in (observed, fills)
    ]
    shown = np.sort(np.argsort(-shares[0], kind="stable")[:_MOST_LEVELS])
    for share, colour, offset in zip(shares, (OBSERVED, IMPUTED), (-0.19, 0.19), strict=True):
        axes.bar(np.arange(len(shown)) + offset, share[shown], width=0.36, color=colour)
    levels = [column.levels[position] for position in shown]
    labels = [column.value_labels.get(level, label(level)) for level in levels]
    axes.set_xticks(range(len(shown)), [short(text, max(3, 30 // len(shown))) for text in labels])
    axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def _draw_densities(axes: Axes, observed: np.ndarray, fills: list[np.ndarray]) -> None:
    """One bandwidth (Silverman's) for all the curves, so that their shapes can be compared."""
    everything = np.concatenate([observed, *fills])
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    if not len(everything):
        return
    quartiles = np.ptp(np.percentile(everything, [25, 75])) / 1.34
    spread = min(everything.std(), quartiles or np.inf) or abs(everything[0]) / 10 or 1.0
    bandwidth = max(1.1 * spread * max(len(observed), 2) ** -0.2, np.ptp(everything) / 120)
    margin = 0 if np.ptp(everything) else 4 * bandwidth
    edges = np.linspace(everything.min() - margin, everything.max() + margin, 161)
    centres = (edges[1:] + edges[:-1]) / 2
    kernel = np.exp(-0.5 * ((centres[:, None] - centres) / bandwidth) ** 2)

    def density(values: np.ndarray) -> np.ndarray:
        return np.asarray(kernel @ np.histogram(values, edges)[0] / max(len(values), 1))

    # A handful of cells makes no curve, so such sets are drawn as one.
    curves = fills if min(map(len, fills)) >= 20 else [np.concatenate(fills)]
    lines = [np.column_stack([centres, density(values)]) for values in curves]
    axes.fill_between(centres, density(observed), color=OBSERVED, alpha=0.13, linewidth=0)
    faint = len(lines) > 1
    axes.add_collection(
        LineCollection(lines, colors=IMPUTED, alpha=0.5 if faint else 1, lw=0.7 if faint else 1.3)
    )
    axes.plot(centres, density(observed), color=OBSERVED, linewidth=1.6)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.xaxis.set_major_formatter("{x:.6g}")
