"""Methods under normal, t and skewed errors. Run: python -m simulations.choosing [--runs N]

y = x + error, n = 200, with y missing at random with chance 0.6 expit(1.5 x). Every error law has mean 0 and SD 1.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit

import imputeflow as imf

ROWS = 200
ERRORS = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "t, 3 df": lambda rng, n: rng.standard_t(3, n) / np.sqrt(3),
    "skewed": lambda rng, n: rng.standard_exponential(n) - 1,
}
METHODS = ("normal", "pmm", "local_residual", "expanded_residual", "skew_t")
PERCENTILES = np.arange(1, 100)


def score(errors: str, runs: int) -> pd.DataFrame:
    """Bias and coverage for the mean of y. The quantile error is the root mean squared gap between percentiles 1 to
    99 of the fills' true errors, y* - x, pooled over all runs, and those of the error law."""
    rng, rows, drawn = np.random.default_rng(1), [], {method: [] for method in METHODS}
    law = np.percentile(ERRORS[errors](rng, 2_000_000), PERCENTILES)
    for run in range(runs):
        x = rng.standard_normal(ROWS)
        gaps = rng.random(ROWS) < 0.6 * expit(1.5 * x)
        table = pd.DataFrame({"x": x, "y": np.where(gaps, np.nan, x + ERRORS[errors](rng, ROWS))})
        for method in METHODS:
            sets = imf.impute(table, m=5, iterations=1, seed=run, methods={"y": method})
            mean = imf.pool(imf.analyse(sets, "y ~ 1")).table.iloc[0]
            rows.append((method, mean["estimate"], mean["ci_low"] <= 0 <= mean["ci_high"]))
            drawn[method].append((sets.fills("y") - x[gaps]).ravel())
    results = pd.DataFrame(rows, columns=["method", "error", "covered"]).groupby("method", sort=False)
    gap = {method: np.percentile(np.concatenate(each), PERCENTILES) - law for method, each in drawn.items()}
    table = results.agg(bias=("error", "mean"), bias_se=("error", "sem"), coverage=("covered", "mean"))
    return table.assign(quantile_error=[np.sqrt((gap[method] ** 2).mean()) for method in METHODS])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    runs = parser.parse_args().runs
    for errors in ERRORS:
        print(f"\n{errors} errors, {runs} runs\n{score(errors, runs).round(3).to_string()}", flush=True)
