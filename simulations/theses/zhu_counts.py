"""Zhu (2016), chapters 3 and 4: three dependent counts that go missing together."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from imputeflow.api import analyse, impute
from imputeflow.errors import AnalysisError, ImputationError
from imputeflow.qualification.cases.case import Check, from_r, recomputed, worked_out

SOURCE = "Zhu (2016)"
NAMES = ("y1", "y2", "y3")
FORMULAS = ("y1 ~ 1", "y2 ~ y1", "y3 ~ y1 + y2")
TRUTH = np.array([np.log(2), -1, 0.3, -2, 0.5, 0.1])
_ESTIMANDS = ("y1 intercept", "y2 intercept", "y2 on y1", "y3 intercept", "y3 on y1", "y3 on y2")
_TOLERANCES = (0.15, 0.15, 0.06, 0.15, 0.06, 0.06)


def count_tables(rng: np.random.Generator, rows: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    y1 = rng.poisson(2, rows)
    y2 = rng.poisson(np.exp(-1 + 0.3 * y1))
    y3 = rng.poisson(np.exp(-2 + 0.5 * y1 + 0.1 * y2))
    whole = pd.DataFrame({"y1": y1, "y2": y2, "y3": y3}, dtype=float)
    log_odds = {
        ("y1",): -1.6 + 0.8 * y2 + 0.7 * y3,
        ("y2",): -2.1 + 0.8 * y1 + 0.8 * y3,
        ("y3",): -2.3 + 0.9 * y1 + 0.8 * y2,
        ("y1", "y2"): -1 + 1.2 * y3,
        ("y2", "y3"): -1.7 + 1.5 * y1,
        ("y1", "y3"): -1.8 + 1.4 * y2,
    }
    group, chance, gapped = (
        rng.choice(6, rows, p=[0.1, 0.1, 0.1, 0.3, 0.2, 0.2]),
        rng.random(rows),
        whole.copy(),
    )
    for number, (lost, odds) in enumerate(log_odds.items()):
        gapped.loc[(group == number) & (chance < special.expit(odds)), list(lost)] = np.nan
    return whole, gapped


def missing_shares() -> list[Check]:
    missing = count_tables(np.random.default_rng(5), 1_000_000)[1].isna()
    ours = [*missing.mean(), 1 - missing.any(axis=1).mean()]
    labels = [*(f"share of {name} missing" for name in NAMES), "share of complete rows"]
    return [
        Check(
            f"{SOURCE}, section 4.3",
            label,
            None,
            found,
            0.005,
            "",
            from_r("zhu_design", label),
            of_input=True,
        )
        for label, found in zip(labels, ours, strict=True)
    ]


def _quasi(c: float | None = None) -> dict[str, object]:
    return {
        "name": "quasi",
        "link": "identity",
        "draw": "printed",
        **({"variance": "quadratic", "c": c} if c else {}),
    }


_POOR: dict[str, object] = {"defaults": {"count": "poisson"}}
_IMPROVED = _POOR | {
    "predictors": {
        "y1": [
            "cbrt(y2)",
            "I((1 + y2) ** -3)",
            "cbrt(y3)",
            "I((1 + y3) ** -3)",
            "I(log1p(y3) * (y3 < 5))",
            "cbrt(y2 * y3)",
        ]
    }
}
_QUASI: dict[str, object] = {
    "methods": {"y1": _quasi(0.16), "y2": {"name": "two_part", "positive": _quasi(0.01)}, "y3": _quasi()},
    "predictors": {"y1": ["y2 * y3"], "y2": ["y1 * y3"]},
}
_PRINTED_BLOCKS = {"engine": "block_srmi", "block_fit": "printed"}
_QUASI_BLOCKS = {
    "y1": [{"without": ["y3"], "method": _quasi(0.23)}, {"without": ["y2"], "method": _quasi(0.31)}],
    "y2": [{"without": ["y3"], "method": _quasi()}],
}
REPAIRED: dict[str, object] = {
    "engine": "block_srmi",
    "defaults": {"count": "quasi"},
    "predictors": {"y1": ["log1p(y2)", "log1p(y3)"], "y2": ["y1", "log1p(y3)"]},
}
# For each: the plan keys, and the printed biases.
_METHODS = {
    "complete cases": (None, (-0.354, -0.326, -0.052, -0.390, -0.132, -0.315)),
    "Block SRMI, poor": (_POOR | _PRINTED_BLOCKS, (0.057, 0.430, -0.197, 0.835, -0.270, -0.487)),
    "Block SRMI, improved": (_IMPROVED | _PRINTED_BLOCKS, (-0.017, 0.061, -0.019, 0.331, -0.115, 0.012)),
    "SRMI, quasi": (_QUASI, (-0.013, 0.092, 0.017, 0.142, 0.082, 0.013)),
    "Block SRMI, quasi": (
        _QUASI | _PRINTED_BLOCKS | {"blocks": _QUASI_BLOCKS},
        (-0.012, 0.072, 0.013, 0.105, 0.065, 0.013),
    ),
    "Block SRMI, repaired": (REPAIRED, (None,) * 6),
}


def impute_counts(gapped: pd.DataFrame, keys: Mapping[str, Any], m: int, seed: int) -> Any:
    """The repaired plan also caps each count at three times its largest observed value."""
    columns = {
        name: {"type": "count", "max": 3 * gapped[name].max() if keys is REPAIRED else None} for name in NAMES
    }
    sets = impute(gapped, m=m, iterations=20, seed=seed, columns=columns, visit_order=NAMES, **keys)
    if any(event.code == "extreme_fills" for event in sets.events):
        raise ImputationError("The chain was running away when it ended.")
    return sets


def explosions(runs: int = 50) -> list[Check]:
    rng = np.random.default_rng(6)
    tables = [count_tables(rng, 1000)[1] for _ in range(runs)]

    def share(keys: Mapping[str, Any]) -> float:
        stopped = 0
        for run, table in enumerate(tables):
            try:
                impute_counts(table, keys, 1, run)
            except ImputationError:
                stopped += 1
        return stopped / runs

    source, label = f"{SOURCE}, section 3.4", "share of chains that diverge"
    note = (
        "The thesis says that Block SRMI cannot explode. Under log-linear Poisson models it can, less often."
    )
    return [
        recomputed(source, f"{label}, SRMI, poor", from_r("zhu_divergence", "SRMI, poor"), share(_POOR), 0.2),
        recomputed(
            source,
            f"{label}, SRMI, improved",
            from_r("zhu_divergence", "SRMI, improved"),
            share(_IMPROVED),
            0.2,
        ),
        Check(source, f"{label}, Block SRMI, poor", 0, share(_POOR | _PRINTED_BLOCKS), None, note),
        Check(source, f"{label}, Block SRMI, improved", 0, share(_IMPROVED | _PRINTED_BLOCKS), None, note),
    ]


def _estimates(sets: Any) -> np.ndarray:
    return np.concatenate(
        [np.mean([fit.estimates for fit in analyse(sets, f, model="poisson")], axis=0) for f in FORMULAS]
    )


def biases(runs: int = 100) -> list[Check]:
    rng, checks = np.random.default_rng(7), []
    tables = [count_tables(rng, 1000) for _ in range(runs)]
    before = np.mean([_estimates([whole]) for whole, _ in tables], axis=0) - TRUTH
    checks += [
        recomputed(
            f"{SOURCE}, Table 4.1", f"bias before deletion: {name}", worked_out(0, __name__), ours, 0.02
        )
        for name, ours in zip(_ESTIMANDS, before, strict=True)
    ]
    for label, (keys, printed) in _METHODS.items():
        found = []
        for run, (_, gapped) in enumerate(tables):
            try:
                found.append(
                    _estimates([gapped.dropna()] if keys is None else impute_counts(gapped, keys, 1, run))
                )
            except (ImputationError, AnalysisError):
                continue
        note = (
            f"{'The thesis has no such row' if keys is REPAIRED else 'The printed table cannot be reproduced'}. "
            f"{runs - len(found)} of {runs} runs diverged, and were left out."
        )
        rows = zip(_ESTIMANDS, printed, np.mean(found, axis=0) - TRUTH, _TOLERANCES, strict=True)
        for name, published, ours, at_most in rows:
            expected = from_r("zhu_biases", f"{label}: {name}")
            tolerance = expected.tolerance(runs, at_most)
            checks.append(
                Check(
                    f"{SOURCE}, Table 4.1",
                    f"bias, {label}: {name}",
                    published,
                    ours,
                    tolerance,
                    note,
                    expected,
                )
            )
    return checks
