"""An outcome model, widened where a pilot chain's completed data ask for a curve or for unequal spread.

That width is what protects an analysis which is only an approximation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from imputeflow.imputation.srmi.design import Term
from imputeflow.imputation.srmi.outcomes import families
from imputeflow.imputation.srmi.outcomes.model import OutcomeModel, room_in
from imputeflow.imputation.srmi.selection import forward_selection
from imputeflow.imputation.srmi.shapes import Curve, curves_in, product_of

if TYPE_CHECKING:
    from imputeflow.imputation.srmi.outcomes.fit import OutcomeFit

_MOST_ROWS, _STRONGEST, _ROWS_PER_SPREAD_TERM = 20_000, 3, 40
# A curve that the analysis lacks in an imputed covariate biases its draws, so weak evidence is enough.
_SUSPECT = 1.0


def widened(fit: "OutcomeFit", z: np.ndarray) -> OutcomeModel:
    model, rows, design = fit.model, fit.rows, fit.model.design
    some = slice(None, None, -(-len(rows.numbers) // _MOST_ROWS))
    z, linear = (
        z[rows.numbers[some]],
        np.ascontiguousarray(fit.predict(z[rows.numbers[some]], rows.numbers[some])),
    )
    y, sizes = rows.responses[some].copy(), fit.sizes[rows.numbers[some]]
    _, slopes, bends = fit.routines.derivatives(model.kind, y, sizes, linear, 0)
    curves = {
        each: each.function(*(z[:, part.place.start] for part in each.parts)) for each in _candidates(fit)
    }
    strict = -special.ndtri(0.025 / max(len(curves), 4))
    x = z[:, design.select(model.terms)[0]]
    limits = {each: _SUSPECT if _is_analysed_and_imputed(each, model) else strict for each in curves}
    chosen = forward_selection(x, slopes, bends, curves, limits, room_in(model))
    spread: list[Term | Curve] = [*model.spread_terms]
    if model.kind in (families.NUMBER, families.COUNT):
        # A spread that differs with an imputed covariate does so too, and costs little if it is not there.
        imputed = (term for term in model.analysed if design.table.is_incomplete(term.sources))
        spread += [term for term in imputed if term not in spread][: len(y) // _ROWS_PER_SPREAD_TERM]
    if model.kind == families.NUMBER:
        x = np.column_stack([x, *(curves[each] for each in chosen)])
        errors = np.abs(y - linear[0] - x @ np.linalg.lstsq(x, y - linear[0])[0]) / np.exp(linear[1])
        spread += _spread_terms(model, z, errors, curves, [each for each in spread if isinstance(each, Term)])
    return replace(
        model,
        added=[*model.added, *(each.add_to(design) for each in chosen)],
        spread_terms=[t.add_to(design) if isinstance(t, Curve) else t for t in spread],
    )


def _is_analysed_and_imputed(curve: Curve, model: OutcomeModel) -> bool:
    (part, *others), table = curve.parts, model.design.table
    return not others and not curve.needs and part in model.analysed and table.is_incomplete(part.sources)


def _candidates(fit: "OutcomeFit") -> list[Curve]:
    """Curves in the strongest columns, and in the strongest of those that are imputed; and their products."""
    model, design = fit.model, fit.model.design
    simple = [term for term in model.terms if term.width == 1 and len(term.sources) == 1]
    simple = [term for term in simple if term is design.own.get(term.name) or term.expression]
    simple.sort(key=lambda term: -abs(fit.coefficients[0, term.place.start]))
    imputed = [term for term in simple if design.table.is_incomplete(term.sources)]
    imputed.sort(key=lambda term: term not in model.analysed)
    leading = list(dict.fromkeys([*imputed[:_STRONGEST], *simple[:_STRONGEST]]))
    return [
        *(curve for term in leading if not term.is_indicator for curve in curves_in(term, design)),
        *(product_of(one, other) for one, other in combinations(leading, 2) if one.sources != other.sources),
    ]


def _spread_terms(
    model: OutcomeModel,
    z: np.ndarray,
    errors: np.ndarray,
    curves: Mapping[Curve, np.ndarray],
    held: Sequence[Term],
) -> list[Term | Curve]:
    """Those that the errors' sizes follow (Glejser 1969)."""
    lines: dict[Term | Curve, np.ndarray] = {
        each: values for each, values in curves.items() if not each.needs
    }
    for term in model.terms:
        block = z[:, term.place]
        lines[term] = block[:, np.abs((errors - errors.mean()) @ block).argmax()]
    limits = dict.fromkeys(lines, -special.ndtri(0.025 / max(len(lines), 4)))
    x = z[:, model.design.select(held)[0]]
    return forward_selection(
        x, errors, np.ones(len(errors)), lines, limits, len(errors) // _ROWS_PER_SPREAD_TERM - len(held)
    )
