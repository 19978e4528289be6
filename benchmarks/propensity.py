"""A propensity-weighted logistic model with its balance table, on 20 sets of 50,000 rows, against R's glm and svyglm.

Run: python -m benchmarks.propensity

Times are CPU seconds on one thread. R is given its tables ready-made; its pooling is not timed, and its standard errors
take the weights as known.
"""

import os
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import imputeflow as imf

ROWS, SETS, CONFOUNDERS = 50_000, 20, [f"x{number}" for number in range(10)]
PROPENSITY = f"exposed ~ {' + '.join(CONFOUNDERS)}"
IN_R = f"""suppressMessages(library(survey)); sets <- lapply(sprintf('%d.csv', 0:{SETS - 1}), read.csv)
time <- system.time(fits <- lapply(sets, function(one) {{
    scores <- glm({PROPENSITY}, binomial, one, x = TRUE)
    e <- fitted(scores); x <- scores$x[, -1]; a <- one$exposed == 1
    one$w <- w <- ifelse(a, 1 / e, 1 / (1 - e))
    spread <- sqrt((apply(x[a, ], 2, var) + apply(x[!a, ], 2, var)) / 2)
    before <- (colMeans(x[a, ]) - colMeans(x[!a, ])) / spread
    after <- (w[a] %*% x[a, ] / sum(w[a]) - w[!a] %*% x[!a, ] / sum(w[!a])) / spread
    c(coef(svyglm(y ~ exposed, svydesign(~1, weights = ~w, data = one), family = quasibinomial))[2], after[1]) }}))
cat(sum(time[1:2]), Reduce(`+`, fits) / {SETS})"""


def main() -> None:
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(ROWS, len(CONFOUNDERS))), columns=CONFOUNDERS)
    risk = table.sum(axis=1) / 5
    table["exposed"] = (risk + rng.logistic(size=ROWS) > 0).astype(int)
    table["y"] = (risk + table["exposed"] / 2 + rng.logistic(size=ROWS) > 0).astype(int)
    table["x0"] = table["x0"].mask(rng.random(ROWS) < 0.3)
    main = {"model": "logistic", "formula": "y ~ exposed", "propensity": {"formula": PROPENSITY}}
    sets = imf.impute(table, m=SETS, seed=1, iterations=2, workers=1, analyses={"main": main})
    start = time.process_time()
    pooled = imf.pool(imf.analyse(sets, **main))
    figures = pooled.table["estimate"]["exposed"], pooled.balance["after"]["x0"]
    ours, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with tempfile.TemporaryDirectory() as folder:
        for at, each in enumerate(sets):
            each.to_csv(Path(folder, f"{at}.csv"), index=False)
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        output = subprocess.check_output(["Rscript", "-e", IN_R], cwd=folder, env=environment, text=True)
    theirs, *their_figures = map(float, output.split())
    print(f"imputeflow {ours:.2f} s, R {theirs:.2f} s: {theirs / ours:.1f} times. Peak memory: {peak:.2f} GB")
    print(
        f"The estimate and the balance differ by {np.abs(np.subtract(figures, their_figures)).max():.1e} at most"
    )


if __name__ == "__main__":
    main()
