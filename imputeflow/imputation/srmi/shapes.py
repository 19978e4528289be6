"""The shape of a column's matched-residual model: its scale, its curves, and whether its spread is equal.

They are chosen once, on a pilot chain with a fixed seed, so they depend on the data and the plan alone.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations

import numpy as np
from scipy import special
from scipy.linalg import lapack

from imputeflow.imputation.conditional.hurdle import MatchedHurdle, has_hurdle
from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.matched_ratio import MatchedRatio, poisson_means, suits_ratios
from imputeflow.imputation.conditional.matched_residual import MatchedOptions, MatchedResidual
from imputeflow.imputation.conditional.multinomial import LogitLikelihood
from imputeflow.imputation.conditional.posterior import Posterior
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.conditional.spread import has_unequal_spread
from imputeflow.imputation.conditional.support import Support
from imputeflow.imputation.srmi.design import PredictorMatrix, Term
from imputeflow.imputation.srmi.matrix import WorkingMatrix
from imputeflow.imputation.srmi.selection import forward_selection
from imputeflow.imputation.srmi.steps import Step
from imputeflow.imputation.srmi.variables import View
from imputeflow.numerics.rows import take_rows

_MOST_CELLS = 300_000
# A wider model leaves its rows no room for curves. Its scale and spread are judged on its leading predictors.
_MOST_PREDICTORS = 200
_LEADING = 60
_ROWS_PER_FEATURE = 10
_MOST_CURVED = 3
# The share of a column's rows on its least value, from which that may be a state of its own.
_HEAP = 0.2
# A term matters if its own uncertainty would move the column's mean by this many standard errors.
_MATTERS = 0.25
_WEAK = 1.0


@dataclass(frozen=True, eq=False)
class Curve:
    """A function of one or two standardised predictors. None grows faster than a line, so no chain runs away."""

    name: str
    parts: tuple[Term, ...]
    function: partial[np.ndarray]
    spelling: str | None
    # The cube is tried only with the square, and only on strong evidence.
    needs: "Curve | None" = None
    is_logarithm: bool = False

    def add_to(self, design: PredictorMatrix) -> Term:
        columns = [name for part in self.parts for name in part.sources]
        term = design.add(("curve", self.name), self.name, columns, self._raw)
        reads = tuple(part.place.start for part in self.parts)
        term.spelling = self.spelling
        term.curve = (self.function.func.__name__[1:], self.function.args, reads)
        return term

    def _raw(self, view: View) -> np.ndarray:
        return self.function(*(part.standardised(view) for part in self.parts))


@dataclass(frozen=True)
class Shape:
    options: MatchedOptions
    curves: Sequence[Curve] = ()
    model_class: type[MatchedResidual] = MatchedResidual


def _within(x: np.ndarray, knot: float) -> np.ndarray:
    return np.minimum(np.maximum(x, -knot), knot)


def _bent(power: int, knot: float, x: np.ndarray) -> np.ndarray:
    inner = _within(x, knot)
    below = inner if power == 2 else inner * inner
    return below * (inner + power * (x - inner))


def _logged(zero: float, least: float, x: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(x, least) - zero)


def _above(least: float, x: np.ndarray) -> np.ndarray:
    return 1.0 * (x > least)


def _product(knot: float, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return _within(one, knot) * _within(other, knot)


def _spelling(term: Term) -> str:
    return (term.spelling or f"`{term.name}`").removeprefix("I")


def _most_correlated(terms: Sequence[Term], matrix: WorkingMatrix, column: int) -> list[Term]:
    products = matrix.products[column] if matrix.keeps_products else matrix.z[:, column] @ matrix.z
    sizes = np.abs(products).tolist()
    return sorted(terms, key=lambda term: -max(sizes[term.place]))[:_LEADING]


class ShapeChoice:
    """Chooses the shape of one column's model.

    `matrix` is the pilot's, and `rows` are the observed rows that the model is fitted to. No curve
    reads the `straight` columns.
    """

    def __init__(
        self,
        step: Step,
        design: PredictorMatrix,
        matrix: WorkingMatrix,
        rows: np.ndarray,
        straight: Collection[str],
    ) -> None:
        terms, self._has_all_terms = step.terms, sum(term.width for term in step.terms) <= _MOST_PREDICTORS
        if not self._has_all_terms:
            terms = _most_correlated(terms, matrix, step.own.place.start)
        columns, predictors = design.select(terms)
        every = -(-len(rows) // max(2000, _MOST_CELLS // len(columns)))
        self._design, self._is_liberal, self._y = design, not straight, step.variable.values[rows[::every]]
        z = matrix.z if 2 * len(columns) > design.width else matrix.z.T[columns].T
        fit, new = (take_rows(z, some[::every]) for some in (rows, step.variable.missing))
        if z is matrix.z:
            fit, new = fit.T[columns].T, new.T[columns].T
        self._line = Regression(fit, self._y, new, predictors, ColumnLog(step.variable.name))
        self._line.support = step.support if len(self._y) == len(step.y) else Support(self._y)
        kept = columns if self._line.kept is None else columns[self._line.kept]
        self._place = {column: at for at, column in enumerate(kept.tolist())}
        self._values: dict[str | int, np.ndarray] = {}
        self._step, self._straight = step, straight

    @cached_property
    def _simple(self) -> list[Term]:
        return [
            term
            for term in self._step.terms
            if term.width == 1 and len(term.sources) == 1 and term.place.start in self._place
            if term is self._design.own.get(next(iter(term.sources)))
            and term.sources.isdisjoint(self._straight)
        ]

    @cached_property
    def _totals(self) -> tuple[np.ndarray, np.ndarray]:
        return self._line.x_fit.sum(axis=0), self._line.x_new.sum(axis=0)

    def choose(self, given: MatchedOptions, by_ratios: bool | None) -> Shape:
        """The log is taken if it adds 2 to Box and Cox's (1964) log likelihood, less 1 for each curve.

        `by_ratios` asks for a log-linear mean, or forbids it; with None the data decide.
        """
        y, log = self._y, given.log
        if by_ratios and y.min() >= 0:
            return self._of_ratios(given.curves)
        if log is None and (y.min() <= 0 or y.max() < 2 * y.min() or len(y) < 20 or self._line.support.heaps):
            log = False
        fits = {}
        for is_log in (False, True) if log is None else (log,):
            curves, residuals = self._curves(np.log(y) if is_log else y, given.curves, is_log)
            squares = max(float(residuals @ residuals), 1e-300)
            likelihood = (
                -len(y) / 2 * np.log(squares) - len(curves) - ((np.log(y).sum() + 2) if is_log else 0)
            )
            fits[is_log] = likelihood, curves, residuals
        log = max(fits, key=lambda each: fits[each][0])
        _, curves, residuals = fits[log]
        if by_ratios is None and not log and suits_ratios(self._line, y - residuals, len(curves)):
            return self._of_ratios(given.curves)
        spread = given.unequal_spread
        if spread is None:
            fitted = (np.log(y) if log else y) - residuals
            spread = self._line.df >= 20 and has_unequal_spread(self._line, fitted, residuals)
        options = MatchedOptions(log=log, unequal_spread=spread, curves=given.curves)
        return Shape(options, curves, MatchedHurdle if not log and self._needs_hurdle() else MatchedResidual)

    def _needs_hurdle(self) -> bool:
        """Where an outcome weights the draws, a donor's own value is among the proposals, and none is needed."""
        line = self._line
        is_large = (
            np.mean(self._y == line.support.least) > _HEAP and len(self._y) >= _ROWS_PER_FEATURE * line.size
        )
        return bool(
            is_large and has_hurdle(line) and not line.support.is_short_scale and not self._step.outcomes
        )

    def _of_ratios(self, has_curves: bool) -> Shape:
        """A curve in the strongest predictor enters on weak evidence, since an exponential magnifies its error."""
        line, options = self._line, MatchedOptions(log=False, unequal_spread=True, curves=has_curves)
        room = len(self._y) // _ROWS_PER_FEATURE - line.size
        if not (has_curves and self._has_all_terms and room > 0 and self._simple):
            return Shape(options, (), MatchedRatio)
        means, estimate = poisson_means(line), line.least_squares()
        strongest = max(self._simple, key=lambda term: abs(estimate[self._place[term.place.start]]))
        curves = self._at_fitted_rows(self._candidates(estimate, (self._y - means) / line.scale))
        limits = {
            each: _WEAK if each.parts == (strongest,) and not each.needs else self._strict for each in curves
        }
        return Shape(
            options, forward_selection(line.x_fit, self._y - means, means, curves, limits, room), MatchedRatio
        )

    def curves_for_levels(self) -> list[Curve]:
        """The curves for a binary or ordinal column: those that a logistic model of its upper half clearly needs."""
        line, values = self._line, np.unique(self._y)
        room = len(self._y) // _ROWS_PER_FEATURE - line.size
        if (
            not self._has_all_terms
            or room <= 0
            or len(values) < 2
            or all(t.is_indicator for t in self._simple)
        ):
            return []
        is_upper = 1.0 * (self._y > min(np.median(self._y), values[-2]))
        likelihood = LogitLikelihood(upper := line.with_response(is_upper))
        chances = likelihood.probabilities(Posterior().mode(likelihood), upper.x_fit)[:, 1]
        curves = self._at_fitted_rows(self._candidates(line.least_squares(), is_upper - chances))
        limits = dict.fromkeys(curves, self._strict)
        return forward_selection(
            line.x_fit, is_upper - chances, chances * (1 - chances), curves, limits, room
        )

    def _at_fitted_rows(self, curves: Iterable[Curve]) -> dict[Curve, np.ndarray]:
        return {each: self._at_all_rows(each)[: len(self._y)] for each in curves}

    @property
    def _strict(self) -> float:
        """Bonferroni's 5%, as a z score."""
        return float(-special.ndtri(0.025 / max(3 * len(self._simple), 4)))

    def _curves(self, y: np.ndarray, is_wanted: bool, is_log: bool) -> tuple[list[Curve], np.ndarray]:
        """Forward selection; returns the residuals too. A term enters at Bonferroni's 5%, or at |t| > 1 if it matters.

        The second rule is double selection (Belloni, Chernozhukov and Hansen 2014): leaving out a weak term is
        harmless unless the missing rows differ on it. On the log scale, where a curve's error is magnified, that rule
        gives way to one for the predictors' logarithms.
        """
        line = self._line.of(y) if is_log else self._line
        estimate = line.least_squares()
        residuals = (y - line.centre) / line.scale - line.fitted(estimate)
        room = len(y) // _ROWS_PER_FEATURE - line.size
        is_open = is_wanted and self._has_all_terms and room > 0 and line.residual_squares > 1e-9 * len(y)
        candidates = list(self._candidates(estimate, residuals)) if is_open else []
        if not candidates:
            return [], residuals * line.scale
        values = np.array([self._at_all_rows(curve) for curve in candidates])
        fit, totals = values[:, : len(y)].T, values[:, len(y) :].sum(axis=1)
        sizes, on_line = np.vecdot(fit.T, fit.T), lapack.dpotrs(line.lower, line.x_fit.T @ fit, lower=True)[0]
        fit, lean = fit - (on_line.T @ line.x_fit.T).T, totals - self._totals[1] @ on_line
        is_liberal = np.array([self._is_liberal and not is_log and not each.needs for each in candidates])
        is_alike = np.array([is_log and each.is_logarithm for each in candidates])
        chosen: list[Curve] = []
        while len(chosen) < room:
            squares = np.vecdot(fit.T, fit.T)
            norms = np.sqrt(np.where(squares > 1e-4 * sizes, squares, np.inf))
            sd = np.sqrt(max(residuals @ residuals, 1e-300) / (line.df - len(chosen)))
            t = np.abs(residuals @ fit) / (norms * sd)
            matters = np.abs(lean) * sd / norms > _MATTERS * np.sqrt(values.shape[1])
            t[t < np.where(is_liberal & matters | is_alike, 1.0, self._strict)] = 0.0
            if not t.any():
                break
            best = candidates[t.argmax()]
            for curve in filter(None, (best.needs, best)):
                at = candidates.index(curve)
                if (square := fit[:, at] @ fit[:, at]) > 1e-4 * sizes[at]:
                    chosen.append(curve)
                    residuals = residuals - fit[:, at] * (residuals @ fit[:, at] / square)
                    shares = fit[:, at] @ fit / square
                    fit, lean = fit - np.outer(shares, fit[:, at]).T, lean - lean[at] * shares
        return chosen, residuals * line.scale

    def _at_all_rows(self, curve: Curve) -> np.ndarray:
        """The curve's values in the fitted rows, and then in the rows to impute."""
        if curve.name not in self._values:
            for place in (self._place[part.place.start] for part in curve.parts):
                if place not in self._values:
                    self._values[place] = np.concatenate(
                        [self._line.x_fit[:, place], self._line.x_new[:, place]]
                    )
            self._values[curve.name] = curve.function(
                *(self._values[self._place[p.place.start]] for p in curve.parts)
            )
        return self._values[curve.name]

    def _candidates(self, estimate: np.ndarray, residuals: np.ndarray) -> Iterator[Curve]:
        """Curves in the predictors that tell most of the column, of its missingness, or by their squares."""
        places = [self._place[term.place.start] for term in self._simple]
        squares, rows, (fit, new) = np.square(self._line.x_fit.T), len(residuals), self._totals
        totals = squares.sum(axis=1)
        spreads = np.sqrt((np.vecdot(squares, squares) - totals**2 / rows).clip(min=0) + 1e-9)
        scores = (
            estimate[places],
            (new / self._line.cell_count - fit / rows)[places],
            (squares @ residuals / np.where(spreads > 1e-5 * totals / np.sqrt(rows), spreads, np.inf))[
                places
            ],
        )
        leading = [np.argsort(-np.abs(each), kind="stable")[:_MOST_CURVED] for each in scores]
        for at in np.unique(np.concatenate(leading)):
            term = self._simple[at]
            if not term.is_indicator:
                yield from curves_in(term, self._design)
        for one, other in combinations(np.unique(np.concatenate(leading[:2])), 2):
            yield product_of(self._simple[one], self._simple[other])


def product_of(one: Term, other: Term) -> Curve:
    spelling = f"I({_spelling(one)}):I({_spelling(other)})"
    return Curve(f"{one.name}:{other.name}", (one, other), partial(_product, 3.0), spelling)


def curves_in(term: Term, design: PredictorMatrix) -> Iterator[Curve]:
    square = Curve(f"square of {term.name}", (term,), partial(_bent, 2, 3.0), f"I({_spelling(term)} ** 2)")
    yield square
    yield Curve(f"cube of {term.name}", (term,), partial(_bent, 3, 1.65), None, square)
    name, centre, scale = next(iter(term.sources)), term.centre[0], term.scale[0]
    if centre < 2 * scale and name not in design.scales and term is design.own[name]:
        least = design.table.variables[name].lowest.value
        if least >= 0:
            zero = 0.0 if least > 0 else -centre / 10
            function = partial(_logged, (zero - centre) / scale, (least - centre) / scale)
            spelling = None if zero else f"I(log(`{name}`))"
            yield Curve(f"logarithm of {term.name}", (term,), function, spelling, is_logarithm=True)
    if name not in design.scales and term is design.own[name]:
        least, share, following = design.table.variables[name].lowest
        if share > _HEAP and following is not None:
            # Halfway to the next value, so that rounding cannot move a row across.
            edge = (least + following) / 2
            yield Curve(
                f"{term.name} above its least", (term,), partial(_above, (edge - centre) / scale), None
            )
