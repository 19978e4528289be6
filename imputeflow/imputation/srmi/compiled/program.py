"""Which steps the kernels can take, and those steps as their arrays."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from imputeflow.imputation.conditional.matched_residual import MatchedResidual
from imputeflow.imputation.conditional.multinomial import Logistic, Multinomial
from imputeflow.imputation.conditional.ordinal import ProportionalOdds
from imputeflow.imputation.conditional.pmm import PredictiveMeanMatching
from imputeflow.imputation.conditional.posterior import MOST_NEWTON_PARAMETERS, PRIOR_SD
from imputeflow.imputation.srmi.compiled import layout
from imputeflow.imputation.srmi.compiled.layout import FEATURE, STEP, Program
from imputeflow.imputation.srmi.design import PredictorMatrix, Term
from imputeflow.imputation.srmi.steps import Step
from imputeflow.plan.expression import Expression

_MODELS: dict[type, int] = {
    PredictiveMeanMatching: layout.PMM,
    MatchedResidual: layout.MATCHED_RESIDUAL,
    Logistic: layout.LOGIT,
    Multinomial: layout.LOGIT,
    ProportionalOdds: layout.CUMULATIVE,
}
_CURVES = {"bent": layout.BENT, "logged": layout.LOGGED, "product": layout.PRODUCT}


def model_of(step: Step, design: PredictorMatrix) -> int:
    """A step with one model for all its cells, whose draws meet no rule and feed no term but our own curves.

    Fixed bounds seldom bind. A chain in which one does is drawn again in NumPy.
    """
    case, variables = step.cases[0], design.table.variables
    model = _MODELS.get(step.method.model_class, layout.IN_PYTHON)
    is_simple = (
        step.is_plain_but_for_bounds
        and not any(isinstance(bound, Expression) for bound in (step.variable.low, step.variable.high))
        and step.shares_products
        and step.with_twins is None
        and all(each.method is step.method and not each.fits_all_rows for each in (step.first, case))
        and len(step.cases) == 1
        and not case.without
        and all(term.curve for term in step.dependents)
        and not any(variables[name].condition for term in step.dependents for name in term.sources)
    )
    return model if is_simple else layout.IN_PYTHON


def _parameters(step: Step, model: int) -> int:
    size, others = max(len(step.first.columns), len(step.cases[0].columns)), len(step.distinct_values) - 1
    return size * others if model == layout.LOGIT else size - 1 + others


def _bounds(step: Step) -> tuple[float, float]:
    variable = step.variable
    low, high = (variable.integer_range if step.is_bounded else None) or (-np.inf, np.inf)
    if step.is_bounded and variable.column.type == "count":
        low = max(low, 0)
    given: Any = variable.low, variable.high
    return low if given[0] is None else max(low, given[0]), high if given[1] is None else min(high, given[1])


def _features(step: Step) -> Iterator[tuple[Any, ...]]:
    def feature(term: Term, at: int, function: int, parts: Sequence[int], a: float = 0, b: float = 0) -> Any:
        return term.place.start + at, function, parts[0], parts[-1], a, b, term.centre[at], term.scale[at]

    if step.is_number:
        yield feature(step.own, 0, layout.NUMBER, [0])
    else:
        for at, level in enumerate(step.distinct_values[1:]):
            yield feature(step.own, at, layout.INDICATOR, [0], level)
    for term in step.dependents:
        assert term.curve is not None
        name, constants, columns = term.curve
        yield feature(term, 0, _CURVES[name], columns, *constants)


class _Builder:
    def __init__(self, design: PredictorMatrix, keeps_products: bool) -> None:
        self.design, self.keeps_products = design, keeps_products
        self.parts: dict[str, list[np.ndarray]] = {name: [] for name in Program._fields[1:7]}
        self.counts = dict.fromkeys((*self.parts, "estimates", "leverages"), 0)

    def take(self, name: str, count: int) -> int:
        self.counts[name] += count
        return self.counts[name] - count

    def add(self, name: str, part: np.ndarray) -> tuple[int, int]:
        self.parts[name].append(part)
        return self.take(name, len(part)), self.counts[name]

    def joined(self, name: str, dtype: Any, *shape: int) -> np.ndarray:
        return np.concatenate(
            [np.empty((0, *shape), dtype), *self.parts[name]], dtype=dtype, casting="unsafe"
        )

    def lines(self, step: Step, predictors: np.ndarray) -> tuple[int, int]:
        first = np.append(predictors, step.own.place.start) if step.is_number else predictors
        is_other = np.full(self.design.width, self.keeps_products)
        is_other[first] = False
        return self.add("lines", np.concatenate([first, np.flatnonzero(is_other)]))

    def describe(self, step: Step, model: int) -> Mapping[str, Any]:
        variable, cases = step.variable, (step.first.columns, step.cases[0].columns)
        known = variable.values
        if model >= layout.LOGIT:
            known = np.where(np.isnan(known), np.nan, step.distinct_values.searchsorted(known))
            factor = length = _parameters(step, model)
            if model == layout.LOGIT and len(step.distinct_values) > 2:
                factor = min(length, MOST_NEWTON_PARAMETERS)
            fields: dict[str, object] = {
                "values": self.add("values", step.distinct_values),
                "parameters": length,
                "factor": factor,
                "estimates": self.take("estimates", factor**2 + length),
            }
        else:
            fields = self.for_numbers(step, model)
        return fields | {
            "model": model,
            "missing": self.add("missing", variable.missing),
            "features": self.add("features", np.array(list(_features(step)), FEATURE)),
            "lines": [self.lines(step, columns) for columns in cases],
            "predictors": [len(columns) for columns in cases],
            "known": self.add("known", known[None])[0],
            "is_number": step.is_number,
            "least": step.least,
            "most": step.most,
            "bounds": _bounds(step),
        }

    def for_numbers(self, step: Step, model: int) -> dict[str, object]:
        options: Any = step.method.options
        rows, is_log = len(step.y), model == layout.MATCHED_RESIDUAL and bool(options.log)
        fields: dict[str, object] = {
            "own": step.own.place.start * step.is_number,
            "centre": step.centre,
            "scale": step.spread,
        }
        if is_log or not step.is_number:
            y, standard = np.log(step.y) if is_log else step.y, np.zeros((1, self.design.table.row_count))
            fields |= {"centre": y.mean(), "scale": y.std()}
            standard[0, step.variable.observed] = (y - y.mean()) / y.std()
            fields["standard"] = self.add("standard", standard)[0]
        if model == layout.PMM:
            return fields | {"window": options.count_among(rows), "lacks_donors": options.donors > rows}
        support = step.support
        if options.unequal_spread:
            fields["leverages"] = self.take("leverages", 1)
        if support.values is not None:
            fields["values"] = self.add("values", support.values)
        if support.heaps:
            fields["first_heap"], fields["last_heap"] = support.heaps[0], support.heaps[-1]
        fields["units"], fields["per_one"] = support.step or (0, 1)
        fields["floor"], fields["ceiling"] = support.limits
        return fields | {
            "window": MatchedResidual(options).window(rows),
            "heaps": len(support.heaps),
            "is_log": is_log,
            "is_short_scale": support.is_short_scale,
        }


def program_for(
    design: PredictorMatrix, steps: Sequence[Step], models: Sequence[int], sweeps: int, keeps_products: bool
) -> Program:
    builder, records, rows = (
        _Builder(design, keeps_products),
        np.zeros(len(steps), STEP),
        design.table.row_count,
    )
    records["standard"] = records["leverages"] = -1
    for record, step, model in zip(records, steps, models, strict=True):
        for name, value in builder.describe(step, model).items() if model else ():
            record[name] = value
    return Program(
        records,
        builder.joined("features", FEATURE),
        builder.joined("missing", np.uint32),
        builder.joined("lines", np.int64),
        builder.joined("values", float),
        builder.joined("known", float, rows),
        builder.joined("standard", float, rows),
        (PRIOR_SD * design.units) ** -2.0,
        sweeps,
        keeps_products,
    )
