"""From the repeats to each method's scores, their Monte Carlo errors, and the ranking."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.special import bdtr, ndtri

from imputeflow.comparison.methods import BEFORE_DELETION
from imputeflow.comparison.result import Comparison, MethodScores
from imputeflow.comparison.simulation import ESTIMATE_COLUMNS, Outcome, Repeat, Simulation
from imputeflow.events import Event

COVERAGE_MARGIN = 0.02
MOST_SHIFT = 0.5
MOST_FAILURES = 0.05
_FEW_REPEATS = 100

Score = tuple[float, float]


def score_methods(simulation: Simulation, repeats: Sequence[Repeat]) -> Comparison:
    """A method's top-level figures are for `term`: the one asked for, or else the one covered least overall."""
    population = simulation.population
    estimates = {
        method.name: _estimates(repeats, method.name, len(simulation.terms)) for method in simulation.methods
    }
    by_term = {
        name: {
            term: _term_scores(values[:, j], estimates[BEFORE_DELETION][:, j], simulation.truth[j])
            for j, term in enumerate(simulation.terms)
        }
        for name, values in estimates.items()
    }
    term = simulation.settings.term or min(
        simulation.terms,
        key=lambda each: np.nansum([terms[each]["coverage"][0] for terms in by_term.values()]),
    )
    methods = {}
    for method in simulation.methods:
        failures = int(np.isnan(estimates[method.name]).any(axis=(1, 2)).sum())
        faults = _faults(by_term[method.name], by_term[BEFORE_DELETION], simulation, failures, len(repeats))
        methods[method.name] = {
            "kind": method.kind,
            "valid": not faults,
            "faults": faults,
            "failures": failures,
            **_record(by_term[method.name][term] | _whole_table_scores(repeats, method.name)),
            "terms": {name: _record(scores) for name, scores in by_term[method.name].items()},
        }
    before = methods.pop(BEFORE_DELETION)
    ranking = sorted(methods, key=lambda name: _merit(bool(methods[name]["valid"]), by_term[name]))
    found = {
        "format": 1,
        "analysis": simulation.name,
        "term": term,
        "truth": dict(zip(simulation.terms, simulation.truth.tolist(), strict=True)),
        "confidence": simulation.analysis.confidence,
        "repeats": len(repeats),
        "m": simulation.settings.m,
        "seed": simulation.seed,
        "mechanism": simulation.mechanism,
        "population": {"unit": population.unit, "size": population.size, "table_size": population.table_size},
        "deleted_columns": list(map(str, population.deleted_columns)),
        "share_incomplete": float(np.mean([repeat.share_incomplete for repeat in repeats])),
        "methods": {name: {"rank": rank, **methods[name]} for rank, name in enumerate(ranking, 1)},
        BEFORE_DELETION: before,
        "events": [*simulation.events, *_warnings(simulation, repeats, MethodScores.model_validate(before))],
    }
    return Comparison.model_validate(found)


def _estimates(repeats: Sequence[Repeat], name: str, terms: int) -> np.ndarray:
    failed = np.full((terms, len(ESTIMATE_COLUMNS)), np.nan)
    outcomes = (repeat.outcomes[name] for repeat in repeats)
    return np.array([each.estimates if isinstance(each, Outcome) else failed for each in outcomes])


def _mean(values: np.ndarray) -> Score:
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return (float(values[0]) if len(values) else math.nan), math.nan
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))


def _ratio(above: np.ndarray, below: np.ndarray) -> Score:
    """Of two means over the same repeats, with the delta method's error."""
    both = np.isfinite(above + below)
    if not both.any() or not below[both].mean() > 0:
        return math.nan, math.nan
    scale = float(below[both].mean())
    ratio = float(above[both].mean()) / scale
    return ratio, _mean(above - ratio * below)[1] / scale


def _term_scores(own: np.ndarray, before: np.ndarray, truth: float) -> dict[str, Score]:
    """RBIAS = 100 |bias / truth| and RRMSE = sqrt(MSE / MSE before deletion) are von Maltitz's (2015).

    `shift` is Bråthen's (2006): the move from the same sample's undeleted estimate, in its standard errors.
    """
    estimate, _, low, high = np.where(np.isnan(own).any(axis=1), np.nan, own.T)
    covered = np.where(np.isnan(estimate), np.nan, (low <= truth) & (truth <= high))
    bias, mse = _mean(estimate - truth), _ratio((estimate - truth) ** 2, (before[:, 0] - truth) ** 2)
    percent = 100 / abs(truth) if truth else math.nan
    return {
        "bias": bias,
        "coverage": _mean(covered),
        "width": _mean(high - low),
        "relative_width": _ratio(high - low, before[:, 3] - before[:, 2]),
        "shift": _ratio(estimate - before[:, 0], before[:, 1]),
        "rbias": (abs(bias[0]) * percent, bias[1] * percent),
        "rrmse": (math.sqrt(mse[0]), mse[1] / (2 * math.sqrt(mse[0])) if mse[0] else math.nan),
    }


def _whole_table_scores(repeats: Sequence[Repeat], name: str) -> dict[str, Score]:
    outcomes = [each for repeat in repeats if isinstance(each := repeat.outcomes[name], Outcome)]
    return {
        key: _mean(np.array([each.cells[key] for each in outcomes]))
        for key in ("quantile_error", "cell_bias", "cell_rmse")
    } | {"time": _mean(np.array([each.seconds for each in outcomes]))}


def _record(scores: dict[str, Score]) -> dict[str, object]:
    values, errors = (
        {k: pair[i] if math.isfinite(pair[i]) else None for k, pair in scores.items()} for i in (0, 1)
    )
    return {**values, "mc_error": errors}


def _faults(
    own: dict[str, dict[str, Score]],
    before: dict[str, dict[str, Score]],
    simulation: Simulation,
    failures: int,
    repeats: int,
) -> list[str]:
    """What is shown beyond Monte Carlo error, at 5% over all the terms.

    Coverage is held to what the analysis reaches without gaps, where that is less than it promises.
    """
    nominal, z = simulation.analysis.confidence, ndtri(1 - 0.05 / len(own))
    faults = []
    reached = {term: min(nominal, scores["coverage"][0]) for term, scores in before.items()}
    if any(
        _falls_short(own[term]["coverage"][0], reached[term], repeats - failures, len(own)) for term in own
    ):
        faults.append("covers too seldom")
    if any(abs(scores["shift"][0]) - z * scores["shift"][1] > MOST_SHIFT for scores in own.values()):
        faults.append("biased")
    if failures > MOST_FAILURES * repeats:
        faults.append("often fails")
    return faults


def _falls_short(coverage: float, target: float, repeats: int, terms: int) -> bool:
    """By more than the margin, and by an exact binomial test."""
    return coverage < target - COVERAGE_MARGIN and bool(
        bdtr(round(coverage * repeats), repeats, target) < 0.05 / terms
    )


def _merit(is_valid: bool, terms: dict[str, dict[str, Score]]) -> tuple[bool, float]:
    """Valid methods first, the most accurate estimates leading; then the rest, by their worst coverage."""
    if is_valid:
        return False, float(
            np.nan_to_num(np.mean([scores["rrmse"][0] for scores in terms.values()]), nan=np.inf)
        )
    return True, -float(np.nan_to_num(np.min([scores["coverage"][0] for scores in terms.values()])))


def _warnings(simulation: Simulation, repeats: Sequence[Repeat], before: MethodScores) -> list[Event]:
    events, population = [], simulation.population
    for method in simulation.methods:
        errors = Counter(
            str(each) for r in repeats if not isinstance(each := r.outcomes[method.name], Outcome)
        )
        if errors:
            message = f"'{method.name}' failed in some repeats, which its scores omit. {errors.most_common(1)[0][0]}"
            events.append(Event("method_failed", None, message, errors.total()))
    if len(repeats) < _FEW_REPEATS:
        message = (
            f"With under {_FEW_REPEATS} repeats only gross faults show, and the ranking is mostly noise."
        )
        events.append(Event("few_repeats", None, message, needs_action=True))
    if population.size < population.table_size / 2:
        message = f"Under half the {population.unit} are complete, so the samples are smaller than the study."
        events.append(Event("small_population", None, message))
    nominal = simulation.analysis.confidence
    terms = before.terms
    if short := [t for t in terms if _falls_short(terms[t].coverage or 0, nominal, len(repeats), len(terms))]:
        message = (
            f"Even with no missing values, the intervals for {', '.join(short)} cover too rarely. "
            "No method can fix that: "
            "check the analysis model, or use robust standard errors."
        )
        events.append(Event("analysis_undercovers", None, message, needs_action=True))
    return events
