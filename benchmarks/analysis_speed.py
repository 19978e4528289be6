"""Analysing and pooling 100 sets of 10,000 rows, against a loop over statsmodels' formula API.

Run with `python -m benchmarks.analysis_speed`. Times are CPU seconds on one thread, the best of three.
The loop is given its DataFrames ready-made, and its pooling is not timed.
"""

import sys
import time

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from threadpoolctl import threadpool_limits

import imputeflow as imf

ROWS, SETS, TARGET = 10_000, 100, 10
FORMULAS = {
    "5 numbers": "x0 ~ x1 + x2 + x3 + x4 + x5",
    "19 numbers": "x0 ~ " + " + ".join(f"x{at}" for at in range(1, 20)),
    "a factor, a square, an interaction": "x0 ~ group * x1 + x2 + I(x2 ** 2) + x3",
}


def make_table() -> pd.DataFrame:
    rng = np.random.default_rng(1)
    values = np.sqrt(0.4) * rng.standard_normal((ROWS, 1)) + np.sqrt(0.6) * rng.standard_normal((ROWS, 20))
    table = pd.DataFrame(values).add_prefix("x").assign(group=rng.choice(list("abcd"), ROWS))
    missing = rng.random(table.shape) < 0.18
    missing[:, 18:20] = False
    return table.mask(missing)


def best_of_three(work):
    seconds = []
    for _ in range(3):
        start = time.process_time()
        result = work()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def main() -> int:
    sets = imf.impute(make_table(), m=SETS, seed=1, iterations=1)
    frames, passed = list(sets), True
    print(f"{'Formula':<36}{'statsmodels':>12}{'imputeflow':>12}{'times faster':>14}{'largest gap':>13}")
    for name, formula in FORMULAS.items():
        ours, table = best_of_three(lambda formula=formula: imf.pool(imf.analyse(sets, formula)).table)
        theirs, fits = best_of_three(
            lambda formula=formula: [
                (fit.params, fit.bse) for frame in frames for fit in [smf.ols(formula, frame).fit()]
            ]
        )
        estimates, errors = (pd.DataFrame(each)[table.index] for each in zip(*fits, strict=True))
        pooled = np.column_stack(
            [estimates.mean(), np.sqrt((errors**2).mean() + (1 + 1 / SETS) * estimates.var())]
        )
        gap = np.abs(table[["estimate", "std_error"]].to_numpy() / pooled - 1).max()
        print(f"{name:<36}{theirs:>11.2f}s{ours:>11.3f}s{theirs / ours:>14.1f}{gap:>13.1e}")
        passed &= theirs / ours >= TARGET and gap < 1e-8
    return 0 if passed else 1


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
