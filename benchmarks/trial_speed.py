"""Imputing, analysing and pooling the antidepressant trial at m = 1000, against R's mice.

Run with `python -m benchmarks.trial_speed`. It needs R with mice, and IMPUTEFLOW_REFERENCE_DATA set to a folder
that holds antidepressant.csv (from rbmi). Times are CPU seconds on one thread, and leave out loading the libraries.
mice fits the last visit alone; we fit every visit and their average.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import imputeflow as imf
from benchmarks.analysis_speed import best_of_three
from tests.trial.trials import ANTIDEPRESSANT, ANTIDEPRESSANT_TERM

SETS = 1000
MICE = f"""
suppressMessages(library(mice))
long <- read.csv(commandArgs(TRUE)[1])[c("PATIENT", "THERAPY", "BASVAL", "VISIT", "CHANGE")]
wide <- reshape(long, direction = "wide", idvar = "PATIENT", timevar = "VISIT", v.names = "CHANGE")[-1]
wide$THERAPY <- factor(wide$THERAPY, c("PLACEBO", "DRUG"))
took <- system.time({{
  sets <- mice(wide, m = {SETS}, maxit = 10, method = "norm", seed = 1, printFlag = FALSE)
  pooled <- summary(pool(with(sets, lm(CHANGE.7 ~ THERAPY + BASVAL))))
}})
cat(took[[1]] + took[[2]], pooled$estimate[2], pooled$std.error[2])
"""


def main() -> int:
    path = Path(os.environ.get("IMPUTEFLOW_REFERENCE_DATA", ""), "antidepressant.csv")
    if not path.is_file():
        sys.exit("Set IMPUTEFLOW_REFERENCE_DATA to the folder that holds antidepressant.csv.")
    table, deltas = pd.read_csv(path), np.linspace(-5, 5, 21).tolist()

    def work(with_grid: bool):
        fits = imf.analyse(
            imf.impute(table, trial=ANTIDEPRESSANT, engine="ante_dependence", m=SETS, seed=1), model="ancova"
        )
        if with_grid:
            fits.sensitivity(deltas={"DRUG": deltas, "PLACEBO": deltas})
        return imf.pool(fits).table.loc[ANTIDEPRESSANT_TERM]

    ours, row = best_of_three(lambda: work(False))
    with_grid, _ = best_of_three(lambda: work(True))
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        ["Rscript", "-e", MICE, str(path)], env=one_thread, capture_output=True, text=True, check=True
    )
    theirs, estimate, error = map(float, done.stdout.split())
    print(f"mice        {theirs:7.2f} s   {estimate:.3f} (SE {error:.3f})")
    print(
        f"imputeflow  {ours:7.2f} s   {row.estimate:.3f} (SE {row.std_error:.3f})   {theirs / ours:.0f} times faster"
    )
    print(
        f"with a 21 x 21 grid and its tipping points: {with_grid:.2f} s, {with_grid / ours:.2f} times as long"
    )
    return 0 if theirs / ours >= 25 and with_grid <= 2 * ours and abs(estimate - row.estimate) < 0.1 else 1


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
