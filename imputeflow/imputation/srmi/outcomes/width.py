"""An outcome model, widened where a pilot chain's completed data ask for a curve or for unequal spread.

That width is what protects an analysis which is only an approximation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from scipy import special

from imputeflow.imputation.srmi.design import Term
from imputeflow.imputation.srmi.outcomes import families
from imputeflow.imputation.srmi.outcomes.model import OutcomeModel, room_in
from imputeflow.imputation.srmi.shapes import Curve, curves_in, product_of

if TYPE_CHECKING:
    from imputeflow.imputation.srmi.outcomes.fit import OutcomeFit

_MOST_ROWS, _STRONGEST = 20_000, 3
# A spread that differs with an imputed covariate biases its draws, and costs little if it is not there.
_SUSPECT = 1.5
Candidate = TypeVar("Candidate")


def widened(fit: "OutcomeFit", z: np.ndarray) -> OutcomeModel:
    from imputeflow.imputation.srmi.outcomes.posterior import derivatives

    model, rows, design = fit.model, fit.rows, fit.model.design
    some = slice(None, None, -(-len(rows.numbers) // _MOST_ROWS))
    z, linear = (
        z[rows.numbers[some]],
        np.ascontiguousarray(fit.predict(z[rows.numbers[some]], rows.numbers[some])),
    )
    y, sizes = rows.responses[some].copy(), fit.sizes[rows.numbers[some]]
    _, slopes, bends = derivatives(model.kind, y, sizes, linear, 0)
    curves = {
        each: each.function(*(z[:, part.place.start] for part in each.parts)) for each in _candidates(fit)
    }
    strict = -special.ndtri(0.025 / max(len(curves), 4))
    x = z[:, design.select(model.terms)[0]]
    chosen = _forward(x, slopes, bends, curves, dict.fromkeys(curves, strict), room_in(model))
    spread: list[Term | Curve] = []
    if model.kind == families.NUMBER:
        x = np.column_stack([x, *(curves[each] for each in chosen)])
        errors = np.abs(y - linear[0] - x @ np.linalg.lstsq(x, y - linear[0])[0]) / np.exp(linear[1])
        spread = _spread_terms(model, z, errors, curves)
    return replace(
        model,
        added=[*model.added, *(each.add_to(design) for each in chosen)],
        spread_terms=[
            *model.spread_terms,
            *(t.add_to(design) if isinstance(t, Curve) else t for t in spread),
        ],
    )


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
    model: OutcomeModel, z: np.ndarray, errors: np.ndarray, curves: Mapping[Curve, np.ndarray]
) -> list[Term | Curve]:
    """Those that the errors' sizes follow (Glejser 1969)."""
    table = model.design.table
    lines: dict[Term | Curve, np.ndarray] = {
        each: values for each, values in curves.items() if not each.needs
    }
    for term in model.terms:
        block = z[:, term.place]
        lines[term] = block[:, np.abs((errors - errors.mean()) @ block).argmax()]
    limits = dict.fromkeys(lines, -special.ndtri(0.025 / max(len(lines), 4)))
    limits |= {term: _SUSPECT for term in model.analysed if table.is_incomplete(term.sources)}
    x = z[:, model.design.select(model.spread_terms)[0]]
    return _forward(x, errors, np.ones(len(errors)), lines, limits, len(errors) // 40)


def _forward(
    x: np.ndarray,
    slopes: np.ndarray,
    bends: np.ndarray,
    candidates: Mapping[Candidate, np.ndarray],
    limits: Mapping[Candidate, float],
    room: int,
) -> list[Candidate]:
    """Forward selection by score tests with sandwich errors, in the weighted regression that a Newton step solves."""
    names: Sequence[Candidate] = list(candidates)
    if not names:
        return []
    root = np.sqrt(bends.clip(min=1e-6))
    both = np.column_stack([*candidates.values(), slopes / root**2]) * root[:, None]
    sizes, x = np.vecdot(both.T, both.T)[:-1], x * root[:, None]
    both -= x @ np.linalg.lstsq(x.T @ x, x.T @ both)[0]
    least, chosen = np.array([limits[each] for each in names]), list[Candidate]()
    while len(chosen) < room:
        lines, residuals = both[:, :-1], both[:, -1]
        squares = np.vecdot(lines.T, lines.T)
        variances = np.maximum(residuals**2 @ lines**2, squares * np.mean(residuals**2) / 4)
        t = np.abs(residuals @ lines) / np.sqrt(np.where(squares > 1e-4 * sizes, variances, np.inf) + 1e-300)
        if not (t > least).any():
            break
        best = int(np.where(t > least, t, 0).argmax())
        chosen.append(names[best])
        both = both - np.outer(lines[:, best], lines[:, best] @ both / squares[best])
    return chosen
