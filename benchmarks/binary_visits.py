"""A binary outcome of 600 subjects at 6 visits, against R's jomo. Run: python -m benchmarks.binary_visits

It needs R with jomo. Both draw 20 sets, with 200 iterations for each. Times are CPU seconds on one thread, and leave
out loading the libraries. Then the peak memory of two tipping grids is compared.
"""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import imputeflow as imf
from benchmarks.analysis_speed import best_of_three

SUBJECTS, SETS, ITERATIONS = 600, 20, 200
VISITS = [f"v{visit}" for visit in range(1, 7)]
TRIAL = {"outcome": VISITS, "arm": "arm", "reference": "placebo", "covariates": ["base"], "better": "higher"}
JOMO = f"""
suppressMessages(library(jomo))
table <- read.csv(commandArgs(TRUE)[1])
visits <- data.frame(lapply(table[paste0("v", 1:6)], factor))
x <- data.frame(one = 1, active = as.numeric(table$arm == "active"), base = table$base)
set.seed(1)
took <- system.time(capture.output(
  sets <- jomo1cat(visits, rep(2, 6), x, nburn = {ITERATIONS}, nbetween = {ITERATIONS}, nimp = {SETS}, output = 0)
))
cat(took[[1]] + took[[2]], mean(as.integer(sets$v6[sets$Imputation > 0]) == 2))
"""


def make_table() -> pd.DataFrame:
    """Adjacent visits correlate at 0.7, and about 30% leave, more of them after no response."""
    rng = np.random.default_rng(1)
    active, base, positions = np.arange(SUBJECTS) % 2, rng.normal(size=SUBJECTS), np.arange(len(VISITS))
    errors = rng.multivariate_normal(0 * positions, 0.7 ** abs(positions[:, None] - positions), SUBJECTS)
    responds = np.outer(active, 0.1 * (positions + 1)) + 0.4 * base[:, None] + errors > 0.2
    leaves = rng.random(responds.shape) < np.where(responds, 0.03, 0.1)
    has_left = np.logical_or.accumulate(leaves, axis=1)[:, :-1]
    table = pd.DataFrame(responds.astype(float), columns=VISITS)
    table[VISITS[1:]] = table[VISITS[1:]].mask(has_left)
    return table.assign(arm=np.where(active, "active", "placebo"), base=base)


def peak_megabytes(fits, points: int) -> float:
    deltas = np.linspace(-1, 0, points).tolist()
    tracemalloc.start()
    fits.sensitivity(deltas={"active": deltas, "placebo": deltas})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> int:
    table = make_table()
    ours, sets = best_of_three(
        lambda: imf.impute(table, trial=TRIAL, m=SETS, iterations=ITERATIONS, seed=1, workers=1)
    )
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "trial.csv"), index=False)
        one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(
            ["Rscript", "-e", JOMO, str(path)], env=one_thread, capture_output=True, text=True, check=True
        )
    theirs, their_share = map(float, done.stdout.split())
    our_share = np.mean([each.v6.mean() for each in sets])
    print(f"jomo        {theirs:6.2f} s   responders at the last visit {their_share:.3f}")
    print(f"imputeflow  {ours:6.2f} s   responders at the last visit {our_share:.3f}")
    print(f"{theirs / ours:.1f} times as fast")
    fits = imf.analyse(sets, model="responder")
    small, large = peak_megabytes(fits, 3), peak_megabytes(fits, 11)
    print(f"Peak memory of a tipping grid: 3 x 3, {small:.1f} MB; 11 x 11, {large:.1f} MB")
    return 0 if theirs / ours >= 5 and abs(our_share - their_share) < 0.01 else 1


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
