"""Statistics, each with its place and its decimals: the rows of the analysis results data."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Context, Decimal
from typing import NamedTuple

_LABELS = {
    "estimate": "Estimate",
    "std.error": "Standard error",
    "conf.low": "Lower confidence limit",
    "conf.high": "Upper confidence limit",
    "conf.level": "Confidence level",
    "p.value": "p-value",
    "p.margin": "One-sided p-value against the margin",
    "p.adjusted": "Adjusted p-value",
    "p.favourable": "Twice the one-sided p-value in the treated arm's favour",
    "hypothesis": "Null hypothesis",
    "p.interaction": "p-value of the interaction",
    "statistic": "Test statistic",
    "df": "Degrees of freedom",
    "fmi": "Fraction of missing information",
    "riv": "Relative increase in variance",
    "m": "Imputed sets",
    "seed": "Seed",
    "n": "n",
    "N": "N",
    "pct": "%",
    "mean": "Mean",
    "sd": "SD",
    "method": "Method",
    "delta": "Delta at the tipping point",
    "multiplier": "Multiplier at the tipping point",
    "median": "Median",
    "p25": "Lower quartile",
    "p75": "Upper quartile",
    "missing": "Missing",
    "smd": "Standardised mean difference",
    "smd.before": "Standardised mean difference before weighting",
    "smd.after": "Standardised mean difference after weighting",
    "smd.worst": "Largest absolute standardised mean difference in any set, after weighting",
    "n.effective": "Effective sample size",
    "alpha": "Significance level",
}
# A value, and its decimals.
Figure = tuple[float | str | None, int | None]


class Place(NamedTuple):
    """What a statistic is of. A `scenario` is an assumption, a set of deltas or a fit beside the main one."""

    estimand: str | None = None
    analysis: str | None = None
    visit: str | None = None
    term: str | None = None
    subgroup: str | None = None
    scenario: str | None = None
    level: str | None = None


@dataclass(frozen=True)
class Statistic:
    place: Place
    name: str
    value: float | str | None
    decimals: int | None
    context: str
    error: str | None = None
    variable: str | None = None
    warning: str | None = None

    @property
    def label(self) -> str:
        scale, _, rest = self.name.partition(".")
        if self.name in _LABELS or scale not in ("ratio", "pct"):
            return _LABELS.get(self.name, self.name)
        return f"{_LABELS[rest]}, {'as a ratio' if scale == 'ratio' else 'in percent'}"

    def __str__(self) -> str:
        """Halves go away from zero, as in SAS."""
        if self.value is None or isinstance(self.value, str):
            return self.value or "-"
        if self.name.startswith("p.") and self.value < 0.0001:
            return "<0.0001"
        # Fifteen digits, so that the 0.285 which a computer holds as 0.28499999999999998 is a half.
        exact, unit = Decimal(f"{self.value:.15g}"), Decimal(1).scaleb(-(self.decimals or 0))
        return f"{exact.quantize(unit, ROUND_HALF_UP, Context(prec=400)):zf}"


def statistics_at(place: Place, context: str, **figures: Figure) -> Iterator[Statistic]:
    return (Statistic(place, name, value, decimals, context) for name, (value, decimals) in figures.items())


class Statistics:
    """Those of a run. A study report's tables take each number that they print from here."""

    def __init__(self, statistics: Iterable[Statistic]) -> None:
        self.rows = {(each.place, each.name): each for each in statistics}

    def has(self, place: Place, name: str) -> bool:
        return (place, name) in self.rows and self.rows[place, name].value is not None

    def text(self, place: Place, form: str, *names: str) -> str:
        """Such as text(place, "{} ({})", "estimate", "std.error"). It is empty where the first is not known."""
        if not self.has(place, names[0]):
            return ""
        return form.format(*(self.rows.get((place, name), "-") for name in names))
