"""Plots of how each column's model fits (Abayomi, Gelman and Levy 2008; von Maltitz 2015; Zhu 2016)."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from imputeflow.blocks import Plot
from imputeflow.data.dataset import Column
from imputeflow.figures import IMPUTED, INK, MUTED, OBSERVED, WIDTH, figure, short, svg
from imputeflow.imputation.column_fits import ColumnFit, ColumnFits
from imputeflow.plan.data import label
from imputeflow.study.sections.imputed_values import years

_MOST_COLUMNS = 6
_MOST_POINTS = 400
_MOST_LEVELS = 8
_ROW_HEIGHT = 1.75


def fit_plot(fits: ColumnFits, names: Sequence[str] | None = None) -> Plot | None:
    """A row for each of these columns; by default, for the few with the most missing values."""
    found = filter(None, map(fits.of, names or fits.names[: 2 * _MOST_COLUMNS]))
    if not (shown := list(found if names else islice(found, _MOST_COLUMNS))):
        return None
    across = 4 if any(_has_variance_plot(fit) for fit in shown) else 3
    height = 0.35 + _ROW_HEIGHT * len(shown)
    with figure(WIDTH, height, layout=None) as drawn:
        grid = drawn.add_gridspec(
            len(shown), across,
            left=0.055, right=0.985, top=1 - 0.5 / height, bottom=0.45 / height, hspace=0.7, wspace=0.075 * across,
        )  # fmt: skip
        for row, fit in enumerate(shown):
            panels = [_draw_residuals, _draw_calibration if fit.column.is_categorical else _draw_quantiles]
            if fit.predictor:
                panels.append(_draw_against_predictor)
            if _has_variance_plot(fit):
                panels.append(_draw_variances)
            for place, draw in enumerate(panels):
                axes = drawn.add_subplot(grid[row, place])
                axes.tick_params(labelsize=7, length=2.5, pad=2)
                for axis in (axes.xaxis, axes.yaxis):
                    axis.set_major_locator(MaxNLocator(4))
                    axis.set_major_formatter("{x:.5g}")
                    axis.set_label_coords(0.5, -0.2)  # Or Matplotlib measures each tick to place it.
                title, below = draw(axes, fit)
                axes.set_title(title, fontweight="normal" if place else "bold", pad=3, y=1)
                axes.set_xlabel(below, fontsize=7.5)
        series = (("Observed", OBSERVED), ("Imputed", IMPUTED))
        handles = [
            Line2D([], [], color=colour, marker="o", ls="", ms=4, label=name) for name, colour in series
        ]
        drawn.legend(handles=handles, loc="upper center", ncols=2, borderaxespad=0)
        image = svg(drawn, "The fit of each column's model")
    return Plot(image, " ".join(_caption(shown, len(fits.names))), "The fit of each column's model")


def _caption(shown: Sequence[ColumnFit], count: int) -> Iterator[str]:
    yield (
        "Each model is fitted again to the observed rows of the first set. A smooth that leaves 0 calls for a "
        "transform or a further term. Residuals need not be normal unless the method draws normal errors, but the "
        "imputed ones should resemble the observed ones."
    )
    if any(fit.column.is_categorical for fit in shown):
        yield "A category is shown as the share of one level, in groups of rows."
    if any(map(_has_variance_plot, shown)):
        yield "A Poisson count would have its variance on the dashed line."
    if not all(fit.has_own_terms for fit in shown):
        yield "The predictors enter this fit as straight lines, without any further terms that the model had."
    if count > len(shown):
        yield f"Shown: {len(shown)} of the {count} imputed columns."


def _has_variance_plot(fit: ColumnFit) -> bool:
    return fit.column.type == "count"


def _series(fit: ColumnFit) -> Iterator[tuple[np.ndarray, str]]:
    """The observed rows and then the imputed ones, with their colours."""
    for is_own, colour in ((~fit.is_imputed, OBSERVED), (fit.is_imputed, IMPUTED)):
        if is_own.any():
            yield np.flatnonzero(is_own), colour


def _name(fit: ColumnFit) -> str:
    name = short(fit.column.label or fit.column.name, 22)
    if fit.column.is_categorical:
        return f"{name} = {short(_level_name(fit.column, fit.level), 12)}"
    return name if fit.scale.power is None else f"{name} ({'Box-Cox' if fit.scale.power else 'log'})"


def _level_name(column: Column, level: object) -> str:
    return column.value_labels.get(level, label(level))


def _points(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    """The rows come in random order, so the first ones are a sample. As pixels they keep the page small."""
    axes.plot(
        x[:_MOST_POINTS], y[:_MOST_POINTS], "o", color=colour, ms=2.2, mew=0, alpha=0.5, rasterized=True
    )


def _bins(x: np.ndarray) -> list[np.ndarray]:
    """Positions, in up to twelve groups of neighbours with ten or more in each."""
    return np.array_split(np.argsort(x, kind="stable"), int(np.clip(len(x) // 10, 1, 12)))


def _binned_means(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    axes.plot(
        *np.transpose([(x[own].mean(), y[own].mean()) for own in _bins(x)]), "o-", color=colour, ms=3, lw=0.7
    )


def smooth(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Local lines through the nearest two thirds of the points, with tricube weights (Cleveland 1979)."""
    offsets = x - at[:, None]
    reach = np.sort(np.abs(offsets), axis=1)[:, [2 * len(x) // 3 - 1]]
    weights = (1 - (np.abs(offsets) / (reach * (1 + 1e-9) + 1e-300)).clip(max=1) ** 3) ** 3
    weights /= weights.sum(axis=1, keepdims=True)
    centres = np.sum(weights * offsets, axis=1)
    centred = offsets - centres[:, None]
    spread = np.sum(weights * centred**2, axis=1)
    slopes = np.divide((weights * centred) @ y, spread, out=np.zeros(len(at)), where=spread > 1e-12 * x.var())
    return np.asarray(weights @ y - slopes * centres)


def _draw_residuals(axes: Axes, fit: ColumnFit) -> tuple[str, str]:
    """Each of these returns its title, and the name of its horizontal axis."""
    draw = _binned_means if fit.column.is_categorical else _points
    for rows, colour in _series(fit):
        draw(axes, fit.fitted[rows], fit.residuals[rows], colour)
    axes.axhline(0, color=MUTED, linewidth=0.8, linestyle=(0, (3, 2)))
    fitted, residuals = fit.fitted[~fit.is_imputed], fit.residuals[~fit.is_imputed]
    at = np.quantile(fitted, np.linspace(0.01, 0.99, 30))
    axes.plot(at, smooth(fitted, residuals, at), color=INK, lw=1.2)
    return _name(fit), "Residuals against fitted values"


def _draw_quantiles(axes: Axes, fit: ColumnFit) -> tuple[str, str]:
    spread = fit.residuals[~fit.is_imputed].std() or 1.0
    for rows, colour in _series(fit):
        ordered = np.sort(fit.residuals[rows[:_MOST_POINTS]]) / spread
        _points(axes, ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, colour)
    axes.axline((0, 0), slope=1, color=MUTED, linewidth=0.8, linestyle=(0, (3, 2)))
    return "Residual quantiles, in SDs", "Normal quantiles"


def _draw_calibration(axes: Axes, fit: ColumnFit) -> tuple[str, str]:
    for rows, colour in _series(fit):
        _binned_means(axes, fit.fitted[rows], fit.values[rows], colour)
    axes.axline((fit.fitted.mean(),) * 2, slope=1, color=MUTED, linewidth=0.8, linestyle=(0, (3, 2)))
    return "Share with this level", "Fitted chance"


def _draw_against_predictor(axes: Axes, fit: ColumnFit) -> tuple[str, str]:
    assert fit.predictor is not None
    column, x = fit.predictor
    x = years(x) if column.type == "date" else x
    values = fit.scale.back(fit.values)
    values = years(values) if fit.column.type == "date" else values
    for rows, colour in _series(fit):
        rows = rows[np.isfinite(x[rows])]
        side = 0.17 if colour == IMPUTED else -0.17
        if column.is_categorical and fit.column.is_categorical:
            codes = np.unique(x[rows])
            shares = [values[rows][x[rows] == code].mean() for code in codes]
            axes.plot(codes + side, shares, "o", color=colour, ms=4)
        elif column.is_categorical:
            jitter = np.random.default_rng(0).uniform(-0.13, 0.13, len(rows))
            _points(axes, x[rows] + side + jitter, values[rows], colour)
        elif len(rows):
            (_binned_means if fit.column.is_categorical else _points)(axes, x[rows], values[rows], colour)
    if column.is_categorical:
        shown = range(0, len(column.levels), -(-len(column.levels) // _MOST_LEVELS))
        axes.set_xticks(
            shown, [short(_level_name(column, column.levels[at]), max(3, 30 // len(shown))) for at in shown]
        )
    return "Against its strongest predictor", short(column.label or column.name, 34)


def _draw_variances(axes: Axes, fit: ColumnFit) -> tuple[str, str]:
    counts, fitted = fit.scale.back(fit.values), fit.scale.back(fit.fitted)
    for rows, colour in _series(fit):
        groups = [rows[own] for own in _bins(fitted[rows]) if len(own) > 1]
        means = [counts[own].mean() for own in groups]
        axes.plot(means, [np.var((counts - fitted)[own], ddof=1) for own in groups], "o", color=colour, ms=3)
    axes.axline((counts.mean(),) * 2, slope=1, color=MUTED, linewidth=0.8, linestyle=(0, (3, 2)))
    return "Variance against mean", "Mean of rows with a like fit"
