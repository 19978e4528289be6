"""A fit's covariance, from its inverse information and its rows' scores: model-based, robust or clustered."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from imputeflow.errors import AnalysisError
from imputeflow.events import Event
from imputeflow.numerics.design import Design
from imputeflow.plan.formula import Factor, Term

Scores = Callable[[], np.ndarray]


class Totals(NamedTuple):
    """A part of a sandwich's variance: the sum over units of a factor times the square of the unit's total."""

    unit_of_row: np.ndarray
    factors: np.ndarray


class Variance:
    """Model-based: the inverse information, times the `scale` where the model has one."""

    def covariance(self, design: Design, inverse: np.ndarray, scores: Scores, scale: Any = 1) -> np.ndarray:
        return inverse * scale

    def totals(self, design: Design) -> list[Totals]:
        """The sandwich in parts, for estimates that are too many to hold each row's influence on each."""
        return [Totals(np.arange(len(design.rows)), np.ones(len(design.rows)))]

    def least_squares_factor(self, rows: int, coefficients: int) -> int:
        """Least squares scales the covariance by this over n - p."""
        return 1

    @property
    def counts_units(self) -> bool:
        """Whether its df come from clusters or a survey's design, and so hold for a single fit too."""
        return type(self).df is not Variance.df

    def df(self, design: Design, residual: float) -> float:
        return residual

    def units(self, design: Design, groups: np.ndarray) -> np.ndarray:
        """How many independent units each group's rows lie in. The groups are codes from 0."""
        return np.bincount(groups)

    def group_factors(self, design: Design, units: np.ndarray) -> np.ndarray:
        """What gives each group's mean the factor units / (units - 1)."""
        return units / (units - 1)

    def check(self, design: Design, terms: Sequence[Term]) -> list[Event]:
        return []

    def lone_levels(self, design: Design, terms: Sequence[Term], cluster: str) -> list[Event]:
        """The residuals of a level in one cluster add up to 0, so its variation is lost from the sandwich."""
        events = []
        for factor in dict.fromkeys(factor for term in terms for factor in term):
            values = design.values[factor]
            groups = values if factor in design.levels else values > values.min()
            has_levels = factor in design.levels or (values[groups] == values.max()).all()
            is_cluster = factor.expression.text == cluster
            if has_levels and not is_cluster and self.units(design, groups).min() < 2:
                message = (
                    f"A level of '{factor.name}' lies in one cluster of '{cluster}', so its standard "
                    "error cannot be estimated. Merge it with another level, or leave its rows out with `where`."
                )
                if sum(map(len, terms)) == 1:
                    raise AnalysisError(message)
                events.append(Event("single_cluster", factor.column, message, needs_action=True))
        return events


class Robust(Variance):
    """A^-1 (sum s s') A^-1 (White 1980); for least squares HC1 (MacKinnon and White 1985)."""

    def covariance(self, design: Design, inverse: np.ndarray, scores: Scores, scale: Any = 1) -> np.ndarray:
        return inverse @ ((each := scores()).T @ each) @ inverse

    def least_squares_factor(self, rows: int, coefficients: int) -> int:
        return rows


@dataclass(frozen=True)
class Clustered(Variance):
    """The same over G clusters' summed scores, times G / (G - 1), on G - 1 df; for least squares as in Stata."""

    cluster: Factor

    def covariance(self, design: Design, inverse: np.ndarray, scores: Scores, scale: Any = 1) -> np.ndarray:
        count = len(design.levels[self.cluster])
        summed = np.zeros((count, len(inverse)))
        np.add.at(summed, design.values[self.cluster], scores())
        return count / (count - 1) * inverse @ (summed.T @ summed) @ inverse

    def totals(self, design: Design) -> list[Totals]:
        count = len(design.levels[self.cluster])
        return [Totals(design.values[self.cluster], np.full(count, count / (count - 1)))]

    def least_squares_factor(self, rows: int, coefficients: int) -> int:
        return rows - 1

    def df(self, design: Design, residual: float) -> float:
        return min(residual, len(design.levels[self.cluster]) - 1)

    def units(self, design: Design, groups: np.ndarray) -> np.ndarray:
        count = len(design.levels[self.cluster])
        return np.bincount(np.unique(groups * count + design.values[self.cluster]) // count)

    def group_factors(self, design: Design, units: np.ndarray) -> np.ndarray:
        count = len(design.levels[self.cluster])
        return np.outer(own := np.sqrt(units * (count - 1) / (count * (units - 1))), own)

    def check(self, design: Design, terms: Sequence[Term]) -> list[Event]:
        if len(design.levels[self.cluster]) < 2:
            raise AnalysisError("Clustered errors need two clusters or more. Check the `cluster` column.")
        return self.lone_levels(design, terms, self.cluster.name)
