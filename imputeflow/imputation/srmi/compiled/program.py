"""Which steps the kernels can take, and those steps as their arrays."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from imputeflow.imputation.conditional.matched_residual import MatchedProposals, MatchedResidual
from imputeflow.imputation.conditional.multinomial import Logistic, Multinomial
from imputeflow.imputation.conditional.ordinal import ProportionalOdds
from imputeflow.imputation.conditional.pmm import PredictiveMeanMatching
from imputeflow.imputation.conditional.posterior import PRIOR_SD
from imputeflow.imputation.srmi.compiled import layout
from imputeflow.imputation.srmi.compiled.instructions import Assembler, NotCompilable, depth_of
from imputeflow.imputation.srmi.compiled.layout import INSTRUCTION, STEP, Program
from imputeflow.imputation.srmi.design import PredictorMatrix
from imputeflow.imputation.srmi.outcomes.model import OutcomeModel
from imputeflow.imputation.srmi.steps import Step
from imputeflow.numerics.maximiser import MOST_NEWTON_PARAMETERS
from imputeflow.plan.expression import Expression

_MODELS: dict[type, int] = {
    PredictiveMeanMatching: layout.PMM,
    MatchedResidual: layout.MATCHED_RESIDUAL,
    Logistic: layout.LOGIT,
    Multinomial: layout.LOGIT,
    ProportionalOdds: layout.CUMULATIVE,
}
_MOST_OUTCOMES = 62


def _model_of(step: Step, design: PredictorMatrix, outcomes: Sequence[OutcomeModel]) -> int:
    """A step with one model for all its cells, whose draws meet no rule but fixed bounds and terms with a value."""
    case, variables = step.cases[0], design.table.variables
    is_simple = (
        not (
            step.evidence or step.level or step.scale.power is not None or case.method.plan.round_to_observed
        )
        and all(rule.only_needs_terms for rule in step.rules)
        and not any(isinstance(bound, Expression) for bound in (step.variable.low, step.variable.high))
        and step.shares_products
        and step.with_collinear is None
        and len(step.cases) == 1
        and case.method.model_class in (step.first.method.model_class, MatchedProposals)
        and case.method.options == step.first.method.options
        and case.fits_all_rows == bool(step.outcomes)
        and not case.without
        and not any(outcomes[at].clustering or at >= _MOST_OUTCOMES for at in step.outcomes)
        and not any(variables[name].condition for term in step.dependents for name in term.sources)
    )
    model = _MODELS.get(step.first.method.model_class, layout.IN_PYTHON) if is_simple else layout.IN_PYTHON
    is_limited = step.is_bounded or (
        step.rules and not step.outcomes and (step.is_number or not _are_finite(step))
    )
    return layout.IN_PYTHON if model >= layout.LOGIT and is_limited else model


def _are_finite(step: Step) -> bool:
    """A category's expressions are looked up, and were found to be finite, if they read nothing else."""
    return all(len(term.sources) == 1 for term in step.dependents if term.expression)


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


class _Builder:
    def __init__(
        self, design: PredictorMatrix, outcomes: Sequence[OutcomeModel], keeps_products: bool
    ) -> None:
        self.design, self.keeps_products, self.assembler = design, keeps_products, Assembler(design.table)
        self.weighing = {term for model in outcomes for term in (*model.terms, *model.spread_terms)}
        self.parts: dict[str, list[np.ndarray]] = {name: [] for name in Program._fields[1:8]}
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

    def features(self, step: Step) -> dict[str, object]:
        """Curves that only other columns' models read come last, since no candidate is judged by them."""
        idle = [term for term in step.dependents if term.curve and term not in self.weighing]
        weighed = [step.own, *(term for term in step.dependents if term not in idle)]
        code = self.assembler.assemble(step.variable, [*weighed, *idle])
        columns = np.array([column for term in (*weighed, *idle) for column in term.columns])
        return {
            "features": self.add("features", columns),
            "instructions": self.add("instructions", np.array(code, INSTRUCTION))[0],
            "depth": depth_of(code),
            "weighed": sum(term.width for term in weighed),
        }

    def describe(self, step: Step, model: int) -> Mapping[str, Any]:
        variable, cases, features = (
            step.variable,
            (step.first.columns, step.cases[0].columns),
            self.features(step),
        )
        if step.outcomes:
            self.assembler.line_of(variable.name)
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
            **features,
            "outcomes": sum(1 << at for at in step.outcomes),
            "is_checked": step.is_bounded or bool(step.rules),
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
        later: Any = step.cases[0].method.new()
        if options.unequal_spread:
            fields["leverages"] = self.take("leverages", 1)
        if support.values is not None:
            fields["values"] = self.add("values", support.values)
        if support.heaps:
            fields["first_heap"], fields["last_heap"] = support.heaps[0], support.heaps[-1]
        fields["units"], fields["per_one"] = support.step or (0, 1)
        fields["floor"], fields["ceiling"] = support.limits
        return fields | {
            "window": (
                MatchedResidual(options).window(rows),
                later.window(self.design.table.row_count if step.outcomes else rows),
            ),
            "smoothing": later.smoothing(support),
            "heaps": len(support.heaps),
            "is_log": is_log,
            "is_scaled": support.is_scaled_from_heap,
            "is_short_scale": support.is_short_scale,
        }


def program_for(
    design: PredictorMatrix,
    steps: Sequence[Step],
    outcomes: Sequence[OutcomeModel],
    sweeps: tuple[int, int],
    keeps_products: bool,
) -> tuple[Program, dict[str, int]]:
    """Also the line of each column that a chain keeps whole. `sweeps` are all of them, and those that adapt."""
    builder, records = _Builder(design, outcomes, keeps_products), np.zeros(len(steps), STEP)
    rows, assembler = design.table.row_count, builder.assembler
    records["standard"] = records["leverages"] = -1
    for record, step in zip(records, steps, strict=True):
        with suppress(NotCompilable):
            if model := _model_of(step, design, outcomes):
                for name, value in builder.describe(step, model).items():
                    record[name] = value
    records["completed"] = [assembler.completed.get(step.variable.name, -1) for step in steps]
    program = Program(
        records,
        builder.joined("features", np.int64),
        builder.joined("missing", np.uint32),
        builder.joined("lines", np.int64),
        builder.joined("values", float),
        builder.joined("known", float, rows),
        builder.joined("standard", float, rows),
        builder.joined("instructions", INSTRUCTION),
        np.array(assembler.fixed, float).reshape(-1, rows),
        np.array(assembler.tables, float),
        (PRIOR_SD * design.units) ** -2.0,
        *sweeps,
        keeps_products,
    )
    return program, assembler.completed
