import numpy as np
import pandas as pd

import imputeflow as imf

TRIAL = {
    "subject": "id",
    "visit": "visit",
    "outcome": "y",
    "arm": "arm",
    "reference": "placebo",
    "covariates": ["base"],
}
VISITS = ["Week 2", "Week 6", "Week 10"]
LAST = "active - placebo @ Week 10"
# The keys of the DIA working group's trial, antidepressant.csv.
ANTIDEPRESSANT = {
    "subject": "PATIENT",
    "visit": "VISIT",
    "outcome": "CHANGE",
    "arm": "THERAPY",
    "reference": "PLACEBO",
    "covariates": ["BASVAL"],
}
ANTIDEPRESSANT_TERM = "DRUG - PLACEBO @ 7"


def whole_trial(n=120, seed=0, arms=("placebo", "active")):
    """Arm k improves by k at each visit; errors are AR(1) with correlation 0.7."""
    rng = np.random.default_rng(seed)
    arm, base, female = np.arange(n) % len(arms), rng.normal(20, 3, n), rng.random(n) < 0.5
    errors = rng.multivariate_normal(np.zeros(3), 4 * 0.7 ** np.abs(np.subtract.outer(range(3), range(3))), n)
    y = (0.5 * base + 3 * female)[:, None] - (0.5 + arm[:, None]) * np.arange(1, 4) + errors
    subjects = {
        "id": [f"s{at:03}" for at in range(n)],
        "arm": np.array(arms)[arm],
        "base": base,
        "sex": np.where(female, "F", "M"),
    }
    table = pd.DataFrame({name: np.repeat(values, 3) for name, values in subjects.items()})
    return table.assign(visit=VISITS * n, week=[2, 6, 10] * n, y=y.ravel())


def with_dropout(table, seed=1, gaps=0.04):
    """Subjects who do badly leave more often, and their later rows are absent."""
    rng, y = np.random.default_rng(seed), table.y.to_numpy().reshape(-1, 3)
    leaves = rng.random((len(y), 2)) < 0.4 / (1 + np.exp(y.mean(axis=0)[:2] - y[:, :2]))
    gone = np.column_stack([np.zeros(len(y), bool), np.logical_or.accumulate(leaves, axis=1)])
    gone[:, 1] |= rng.random(len(y)) < gaps
    return table[~gone.ravel()].reset_index(drop=True)


def impute(table, trial=None, **keys):
    return imf.impute(
        table, trial=TRIAL | (trial or {}), **{"engine": "ante_dependence", "m": 3, "seed": 1} | keys
    )


def wide(frame):
    return frame.pivot(index="id", columns="visit", values="y")[VISITS]


def ancova(sets, **options):
    return imf.pool(imf.analyse(sets, model="ancova", **options)).table
