"""Multinomial and proportional-odds regression (Agresti 2013, chapter 8)."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from imputeflow.analysis.model import Request, SecondFitInput
from imputeflow.analysis.nested import LikelihoodModel
from imputeflow.analysis.regression import RegressionOptions
from imputeflow.errors import AnalysisError, DataError
from imputeflow.events import Event
from imputeflow.numerics.design import Design, Matrix
from imputeflow.numerics.likelihoods.cumulative import Cumulative
from imputeflow.numerics.likelihoods.logit import Logit
from imputeflow.numerics.scaled import Scaled
from imputeflow.numerics.solve import Basis
from imputeflow.plan.data import Level
from imputeflow.pooling.fit import Fit, Term
from imputeflow.term_parts import Part

_MOST_LEVELS = 100


def _baseline_logit(x: Matrix, y: np.ndarray, levels: Sequence[str], weights: np.ndarray) -> Scaled[Logit]:
    """log(P(y = k) / P(y = 0)) = x'b_k."""
    z, back = Basis(x.values, x.names).standardised()
    names = _by_level(levels, x.names)
    family = Logit(z, np.eye(len(levels))[1:, y], weights)
    return Scaled(family, names, np.kron(np.eye(len(levels) - 1), back), np.zeros(len(names)))


def cumulative_logit(
    x: Matrix, y: np.ndarray, levels: Sequence[str], weights: np.ndarray
) -> Scaled[Cumulative]:
    """logit P(y <= k) = a_k - x'b, so that b > 0 means higher levels. The slopes are reported first."""
    z, of_slopes = Basis(x.values, x.names).standardised()
    family = Cumulative(z[:, 1:], y, weights)
    slopes, cuts = len(of_slopes) - 1, len(levels) - 1
    back = np.eye(slopes + cuts, k=-slopes)
    back[:slopes, cuts:] = of_slopes[1:, 1:]
    back[slopes:, cuts:] = -of_slopes[0, 1:]
    return Scaled(family, [*x.names[1:], *_thresholds(levels)], back, family.without_slopes(weights))


def _by_level(levels: Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{level} vs {levels[0]}: {name}" for level in levels[1:] for name in names)


def _thresholds(levels: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{low}|{high}" for low, high in pairwise(levels))


class _LevelsModel(LikelihoodModel):
    ratio, link = "odds ratio", None
    allows = ()

    def __init__(self, request: Request, options: Any) -> None:
        super().__init__(request, options)
        reference = getattr(options, "reference", None)
        self.others[0] = self.response[0] = replace(self.response[0], categorical=True, reference=reference)

    def outcome(self, design: Design) -> tuple[np.ndarray, list[str]]:
        factor = self.response[0]
        levels = design.levels[factor]
        if len(levels) < 2:
            raise AnalysisError(
                f"'{factor.name}' has one level in the rows analysed, so there is nothing to fit."
            )
        if len(levels) > _MOST_LEVELS:
            raise DataError(
                f"'{factor.name}' has over {_MOST_LEVELS} levels. Merge some, or use a linear model."
            )
        return design.values[factor], levels


class MultinomialOptions(RegressionOptions):
    reference: Level | None = None


class Multinomial(_LevelsModel):
    """Terms are named "LEVEL vs REFERENCE: TERM"."""

    Options = MultinomialOptions
    title = "multinomial logistic regression"

    def second_fit_input(self, design: Design) -> SecondFitInput | None:
        return None if self.weights else self.twin_of(design, "multinomial", y=self.outcome(design)[0])

    def terms(self, design: Design) -> list[Term]:
        each = super().terms(design)
        first, *others = self.outcome(design)[1]
        response = self.response[0]
        return [
            replace(term, label=label, outcome=Part(response.name, response.column, level, first))
            for level in others
            for term, label in zip(
                each, _by_level([first, level], [term.label for term in each]), strict=True
            )
        ]

    def likelihood(self, design: Design, x: Matrix) -> Scaled[Logit]:
        return _baseline_logit(x, *self.outcome(design), self.weights_or_ones(design))

    def fit_design(self, design: Design, x: Matrix) -> Fit:
        levels = self.outcome(design)[1]
        members = {name: (name,) for name in x.names} | x.groups
        groups = {name: _by_level(levels, names) for name, names in members.items()}
        return replace(super().fit_design(design, x), groups=groups)

    def design_columns(self, design: Design, terms: Sequence[str]) -> Sequence[str]:
        levels = self.outcome(design)[1]
        return [
            name for name in design.matrices["fixed"].names if set(_by_level(levels, [name])) <= set(terms)
        ]


class Ordinal(_LevelsModel):
    """Thresholds are named "LOW|HIGH"."""

    title = "proportional-odds logistic regression"
    absorbs_intercept = True

    def second_fit_input(self, design: Design) -> SecondFitInput | None:
        x = design.matrices["fixed"].values[:, 1:]
        return (
            None
            if self.weights or not x.size
            else SecondFitInput("ordinal", {"y": self.outcome(design)[0], "x": x})
        )

    def __init__(self, request: Request, options: Any) -> None:
        super().__init__(request, options)
        self._is_ordered = self.require_order(request, self.response[0], "formula")

    def terms(self, design: Design) -> list[Term]:
        thresholds = (Term(label, "nuisance") for label in _thresholds(self.outcome(design)[1]))
        return [*super().terms(design)[1:], *thresholds]

    def likelihood(self, design: Design, x: Matrix) -> Scaled[Cumulative]:
        return cumulative_logit(x, *self.outcome(design), self.weights_or_ones(design))

    def fit_design(self, design: Design, x: Matrix) -> Fit:
        factor, levels, fit = self.response[0], self.outcome(design)[1], super().fit_design(design, x)
        if self._is_ordered or levels != sorted(levels):
            return fit
        message = (
            f"The two levels of '{factor.name}' are in alphabetical order, so the odds ratios may be inverted. "
            "Declare it with `type: ordinal` and its `levels`, or write a condition as the response."
        )
        return replace(fit, events=(Event("alphabetical_order", factor.column, message, needs_action=True),))
