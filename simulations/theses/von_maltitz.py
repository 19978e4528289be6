"""Von Maltitz (2015): the errors of imputed quantiles, the residual check, and coverage under skew-t errors."""

import numpy as np
import pandas as pd
from scipy import special

from imputeflow.analysis.pool import pool
from imputeflow.api import analyse, impute
from imputeflow.imputation.residual_check import check_residuals
from imputeflow.qualification.cases.case import Check, from_r, recomputed, worked_out
from imputeflow.qualification.cases.von_maltitz import SOURCE
from simulations.theses.ordered_strobit import ordered_strobit_against_weighting

_PERCENTILES = np.arange(1, 100)
_QQ_METHODS = {
    "normal": "normal",
    "PMM": {"name": "pmm", "donors": 0.1},
    "local residuals": "local_residual",
    "expanded residuals": "expanded_residual",
}
_QQ_ERRORS = {
    "MCAR": {
        "available": 0.085,
        "complete cases": 0.259,
        "normal": 0.024,
        "PMM": 0.046,
        "local residuals": 0.025,
        "expanded residuals": 0.024,
    },
    "MAR": {
        "available": 0.190,
        "complete cases": 0.771,
        "normal": 0.019,
        "PMM": 0.046,
        "local residuals": 0.022,
        "expanded residuals": 0.019,
    },
}


def checks() -> list[Check]:
    return [
        *ordered_strobit_against_weighting(),
        *deletion_rates(),
        *_quantile_errors(),
        *_residual_check_power(),
        *skew_t_coverage(),
    ]


def chapter_4_table(rng: np.random.Generator, rows: int, mechanism: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Y1 ~ N(0, 1) and Yj = 1 + the earlier Ys + N(0, 1), before and after deletion.

    As printed, the MAR rule deletes three values in four. This one, P(missing) = 0.4 expit(-0.3 - 0.3 * the sum of
    the earlier standardised values still observed), gives the thesis's tables.
    """
    y = rng.standard_normal((rows, 4))
    for j in range(1, 4):
        y[:, j] += 1 + y[:, :j].sum(axis=1)
    gapped = y.copy()
    for j in range(1, 4):
        earlier = np.nansum((gapped[:, :j] - y[:, :j].mean(axis=0)) / y[:, :j].std(axis=0), axis=1)
        chance = 0.2 if mechanism == "MCAR" else 0.4 * special.expit(-0.3 - 0.3 * earlier)
        gapped[rng.random(rows) < chance, j] = np.nan
    names = ["y1", "y2", "y3", "y4"]
    return pd.DataFrame(y, columns=names), pd.DataFrame(gapped, columns=names)


def deletion_rates() -> list[Check]:
    whole, gapped = chapter_4_table(np.random.default_rng(4), 400_000, "MAR")
    missing = [*(100 * gapped.isna().mean().iloc[1:]), 100 * gapped.isna().any(axis=1).mean()]
    shifts = (whole.mean() - gapped.mean()).iloc[1:]
    rates = zip(("Y2", "Y3", "Y4", "any column"), (16.9, 16.9, 17.4, 42.7), missing, strict=True)
    means = zip(("Y2", "Y3", "Y4"), (-0.03, -0.11, -0.33), shifts, strict=True)
    return [
        *(
            Check(f"{SOURCE}, Table 4.1", f"% missing in {name}", printed, ours, 1, of_input=True)
            for name, printed, ours in rates
        ),
        *(
            Check(f"{SOURCE}, Table 4.2", f"full less observed mean of {name}", p, ours, 0.05, of_input=True)
            for name, p, ours in means
        ),
    ]


def _quantile_errors(runs: int = 400) -> list[Check]:
    checks = []
    for mechanism, published in _QQ_ERRORS.items():
        rng, errors = np.random.default_rng(6), []
        for run in range(runs):
            whole, gapped = chapter_4_table(rng, 200, mechanism)
            samples = {"available": gapped["y4"].dropna(), "complete cases": gapped.dropna()["y4"]}
            for label, method in _QQ_METHODS.items():
                sets = impute(gapped, m=5, iterations=5, seed=run, defaults={"continuous": method})
                samples[label] = np.concatenate([each["y4"] for each in sets])
            truth = np.percentile(whole["y4"], _PERCENTILES, method="hazen")
            errors.append(
                {
                    k: ((np.percentile(v, _PERCENTILES, method="hazen") - truth) ** 2).mean()
                    for k, v in samples.items()
                }
            )
        checks += [
            Check(
                f"{SOURCE}, Table 4.3",
                f"QQ-MSE of Y4, {mechanism}, {label}",
                published[label],
                ours,
                0.35 * published[label],
                of_input=label not in _QQ_METHODS,
            )
            for label, ours in pd.DataFrame(errors).mean().items()
        ]
    return checks


def _residual_check_power(runs: int = 1000, rows: int = 200) -> list[Check]:
    rng, rejected = np.random.default_rng(10), []
    for _ in range(runs):
        x = np.column_stack([np.ones(rows), rng.standard_normal((rows, 2))])
        errors = rng.standard_normal(rows), 0.5 * np.abs(rng.standard_normal(rows)) + rng.standard_t(3, rows)
        rejected.append(
            [check_residuals(x, x.sum(axis=1) + each, rng).calibrated_p <= 0.05 for each in errors]
        )
    size, power = np.mean(rejected, axis=0)
    return [
        recomputed(
            "Simulation",
            "size of the calibrated residual check at 5%",
            worked_out(0.05, __name__),
            size,
            0.02,
        ),
        recomputed(
            "Simulation",
            "its power against 0.5|Z| + t3 errors, n = 200",
            from_r("residual_check", "power"),
            power,
            0.02,
        ),
    ]


def skew_t_coverage(runs: int = 200, rows: int = 200) -> list[Check]:
    """y = 1 + x + 0.5 arm - 2|Z| + 0.5 t5, missing with chance 0.6 expit(x)."""
    rng, results = np.random.default_rng(11), []
    for run in range(runs):
        x, arm = rng.standard_normal(rows), np.arange(rows) % 2
        y = 1 + x + 0.5 * arm - 2 * np.abs(rng.standard_normal(rows)) + 0.5 * rng.standard_t(5, rows)
        table = pd.DataFrame(
            {"x": x, "arm": arm, "y": np.where(rng.random(rows) < 0.6 * special.expit(x), np.nan, y)}
        )
        sets = impute(table, m=10, iterations=1, seed=run, methods={"y": "skew_t"})
        results.append(pool(analyse(sets, "y ~ x + arm")).table.loc["arm"])
    found = pd.DataFrame(results)
    covered = ((found["ci_low"] < 0.5) & (found["ci_high"] > 0.5)).mean()
    return [
        recomputed(
            "Simulation",
            "skew-t imputation: mean arm effect",
            worked_out(0.5, __name__),
            found["estimate"].mean(),
            0.04,
        ),
        recomputed(
            "Simulation",
            "skew-t imputation: coverage of the 95% interval",
            worked_out(0.95, __name__),
            covered,
            0.04,
        ),
    ]
