"""Plots in the report's style, as images that a page holds within itself."""

import base64
import io
import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

WIDTH = 9.6  # Inches: the width of the page's text.
IMPUTED = "#c2410c"
OBSERVED = "#1d5c96"
MUTED = "#6b7280"
INK = "#1f2933"
FAINT = "#e3e7ec"
ARM_COLOURS = (MUTED, OBSERVED, IMPUTED, "#0f766e", "#7e22ce", "#a16207")

_STYLE = {
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"],
    "font.size": 8.5,
    "text.color": INK,
    "text.parse_math": False,  # A $ in a column's name is not mathematics.
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.axisbelow": True,
    "grid.color": FAINT,
    "legend.frameon": False,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "svg.fonttype": "none",  # The browser draws the text, so every script shows.
    "svg.hashsalt": "imputeflow",
}
# Matplotlib's settings are global, and reports may be drawn in several threads.
_DRAWING = threading.RLock()


@contextmanager
def _styled() -> Iterator[None]:
    with _DRAWING, matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", message="Glyph .* missing from font")
        yield


class ReportFigure(Figure):
    """A notebook shows it, though pyplot never saw it."""

    def _repr_png_(self, dpi: int = 100) -> bytes:
        with _styled():
            self.savefig(buffer := io.BytesIO(), format="png", dpi=dpi, metadata={"Software": None})
        return buffer.getvalue()


@contextmanager
def figure(width: float, height: float, layout: str | None = "constrained") -> Iterator[ReportFigure]:
    """A figure of this size in inches. Call `svg` on it inside the block."""
    with _styled():
        yield ReportFigure(figsize=(width, height), layout=layout)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Image:
    """In a template it is an <img>: unlike inline SVG, nothing in it can run or clash with another plot's ids."""

    drawn: ReportFigure
    markup: Markup

    def __html__(self) -> Markup:
        return self.markup

    @property
    def inches(self) -> tuple[float, float]:
        return self.drawn.get_figwidth(), self.drawn.get_figheight()

    def png(self) -> bytes:
        return self.drawn._repr_png_(dpi=200)


def svg(drawn: ReportFigure, alt: str) -> Image:
    buffer, dpi = io.BytesIO(), drawn.dpi
    # `savefig` would draw a figure with a layout engine twice.
    FigureCanvasSVG(drawn).print_svg(buffer, metadata={"Date": None, "Creator": None})
    drawn.dpi = dpi
    source = base64.b64encode(buffer.getvalue()).decode()
    return Image(drawn, Markup('<img alt="{}" src="data:image/svg+xml;base64,{}">').format(alt, source))


def short(text: object, most: int = 28) -> str:
    """A label that fits a plot, without the control characters that SVG cannot hold."""
    printable = "".join(each if each.isprintable() else " " for each in str(text))
    end = most // 3  # Long names often differ only at their ends.
    return printable if len(printable) <= most else f"{printable[: most - end - 1]}…{printable[-end:]}"


def log_axis(axes: Axes) -> None:
    """A horizontal axis of ratios, with plain numbers at its ticks."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    axes.set_xticks(ticks := ratio_ticks(math.log(low), math.log(high)), [f"{tick:.8g}" for tick in ticks])
    axes.set_xticks([], minor=True)


def ratio_ticks(low: float, high: float) -> np.ndarray:
    low, high = max(low, -600), min(high, 600)
    if high - low < 1.6:
        ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(math.exp(low), math.exp(high)))
    elif high - low < 8:
        ticks = np.outer(10.0 ** np.arange(-4, 4), [1, 2, 5]).ravel()
    else:
        powers = MaxNLocator(6, integer=True).tick_values(low / math.log(10), high / math.log(10))
        ticks = 10.0 ** np.clip(powers, -300, 300)
    return ticks[(ticks >= math.exp(low)) & (ticks <= math.exp(high))]
