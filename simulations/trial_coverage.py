"""Bias and coverage in trials and clustered data. Run: python -m simulations.trial_coverage [NAME ...] [--runs N]"""

import argparse
from collections import defaultdict
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit, ndtr

import imputeflow as imf

VISITS, TERM, SUBJECTS = ["v1", "v2", "v3"], "active - placebo @ v3", 120
TRIAL = {"outcome": VISITS, "arm": "arm", "reference": "placebo"}


def trial_table(rng: np.random.Generator, subjects: int = SUBJECTS) -> pd.DataFrame:
    """The active arm gains 0.5, 1 and 1.5; errors have SD 2 and are AR(1) with correlation 0.7."""
    active, base, female = np.arange(subjects) % 2, rng.normal(size=subjects), rng.random(subjects) < 0.5
    errors = rng.multivariate_normal(
        np.zeros(3), 4 * 0.7 ** np.abs(np.subtract.outer(range(3), range(3))), subjects
    )
    y = (base + female)[:, None] + np.outer(active, [0.5, 1, 1.5]) + errors
    return pd.DataFrame(y, columns=VISITS).assign(
        arm=np.where(active, "active", "placebo"), base=base, sex=np.where(female, "F", "M")
    )


def mar(rng: np.random.Generator) -> dict:
    """Those who do badly leave, a tenth miss visit 2, and a fifth lack each covariate."""
    table = trial_table(rng)
    leaves = np.logical_or.accumulate(
        rng.random((SUBJECTS, 2)) < expit(-1.2 - 0.8 * table[VISITS[:2]].to_numpy()), axis=1
    )
    table[VISITS[1:]] = table[VISITS[1:]].mask(leaves)
    table["v2"] = table["v2"].mask(~leaves[:, 1] & (rng.random(SUBJECTS) < 0.1))
    table[["base", "sex"]] = table[["base", "sex"]].mask(rng.random((SUBJECTS, 2)) < 0.2)
    trial = TRIAL | {"covariates": ["base"], "constant_covariates": ["sex"]}
    fits = imf.analyse(
        imf.impute(table, trial=trial, engine="ante_dependence", m=20, seed=seed(rng)), model="ancova"
    )
    return {
        "imputation": (imf.pool(fits).table.loc[TERM], 1.5),
        "complete cases": (fits.complete_case.loc[TERM], 1.5),
    }


def jump(rng: np.random.Generator) -> dict:
    """At random, 40% leave before the last visit and lose all benefit, so the effect there is 0.6 x 1.5."""
    table = trial_table(rng)
    table["v3"] = table["v3"].mask(rng.random(SUBJECTS) < 0.4)
    keys = {"engine": "ante_dependence", "after_dropout": "jump_to_reference", "m": 50, "seed": seed(rng)}
    fits = imf.analyse(imf.impute(table, trial=TRIAL | {"covariates": ["base"]}, **keys), model="ancova")
    return {
        "Rubin's rules": (imf.pool(fits).table.loc[TERM], 0.9),
        "jackknife": (fits.conditional_mean.loc[TERM], 0.9),
    }


def with_levels(rng: np.random.Generator, thresholds: list[float], **analysis: str) -> dict:
    """The outcome is seen only by its level. A third leave, mostly from a low level, and a tenth miss visit 2."""
    table = trial_table(rng, subjects=200)
    table[VISITS] = np.digitize(table[VISITS], thresholds).astype(float)
    last_seen = table[VISITS[:2]].to_numpy() / len(thresholds)
    leaves = np.logical_or.accumulate(rng.random(last_seen.shape) < expit(-0.6 - 2 * last_seen), axis=1)
    table[VISITS[1:]] = table[VISITS[1:]].mask(leaves)
    table["v2"] = table["v2"].mask(~leaves[:, 1] & (rng.random(len(table)) < 0.1))
    levels = {"type": "ordinal", "levels": list(range(len(thresholds) + 1))}
    columns = dict.fromkeys(VISITS, levels if len(thresholds) > 1 else {"type": "binary"})
    trial = TRIAL | {"auxiliary": ["base", "sex"], "better": "higher"}
    fits = imf.analyse(
        imf.impute(table, trial=trial, columns=columns, m=10, seed=seed(rng), workers=1), **analysis
    )
    return {"imputation": imf.pool(fits).table.loc[TERM], "complete cases": fits.complete_case.loc[TERM]}


def shares_above(thresholds: list[float]) -> np.ndarray:
    """By arm, at the last visit. Within a sex the outcome is normal, with the variance 1 + 4."""
    means = np.add.outer([0, 1.5], [0, 1])
    return ndtr(np.subtract.outer(means, thresholds) / np.sqrt(5)).mean(axis=1)


def binary(rng: np.random.Generator) -> dict:
    placebo, active = shares_above([1])[:, 0]
    rows = with_levels(rng, [1], model="responder", measure="risk_difference")
    return {method: (row, active - placebo) for method, row in rows.items()}


def ordinal(rng: np.random.Generator) -> dict:
    thresholds = [-1.0, 1.0, 3.0]
    rows = with_levels(rng, thresholds, model="proportional_odds")
    return {method: (row, log_odds_ratio(*thresholds)) for method, row in rows.items()}


@cache
def log_odds_ratio(*thresholds: float) -> float:
    """What proportional odds gives for a whole population, in which they hold only nearly."""

    def chances(above: np.ndarray) -> np.ndarray:
        return -np.diff(above, prepend=1, append=0)

    def loss(parameters: np.ndarray) -> float:
        fitted = expit(np.subtract.outer([0, parameters[0]], parameters[1:]))
        return -(chances(shares_above(list(thresholds))) * np.log(chances(fitted))).sum()

    return optimize.minimize(loss, [1, *thresholds], method="Nelder-Mead", tol=1e-10).x[0]


def clustered(rng: np.random.Generator) -> dict:
    """60 clusters of 8. A third of x is missing, more where y is high, and a quarter of the cluster-level w."""
    cluster = np.repeat(range(60), 8)
    w, x = rng.normal(size=60)[cluster], rng.normal(size=480) + rng.normal(0, 0.5, 60)[cluster]
    y = 0.5 * x + 0.5 * w + rng.normal(0, 0.7, 60)[cluster] + rng.normal(size=480)
    table = pd.DataFrame({"cluster": cluster, "y": y, "x": x, "w": w})
    table = table.assign(
        x=table.x.mask(rng.random(480) < expit(y - 1)), w=table.w.mask((rng.random(60) < 0.25)[cluster])
    )
    sets = imf.impute(table, engine="multilevel", cluster="cluster", m=10, iterations=30, seed=seed(rng))
    fits = imf.analyse(sets, "y ~ x + w + (1 | cluster)", model="mixed")
    tables = {"imputation": imf.pool(fits).table, "complete rows": fits.direct_likelihood}
    return {f"{name}, {term}": (each.loc[term], 0.5) for name, each in tables.items() for term in "xw"}


def seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


def main() -> None:
    designs = {"mar": mar, "jump": jump, "binary": binary, "ordinal": ordinal, "clustered": clustered}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(designs)}")
    parser.add_argument("--runs", type=int, default=500)
    arguments = parser.parse_args()
    for name in arguments.names or designs:
        rng, found = np.random.default_rng(1), defaultdict(list)
        for _ in range(arguments.runs):
            for method, (row, truth) in designs[name](rng).items():
                found[method].append(
                    (row.estimate - truth, row.std_error, row.ci_low <= truth <= row.ci_high)
                )
        for method, rows in found.items():
            errors, standard_errors, covered = np.array(rows).T
            print(
                f"{name:<10}{method:<20} bias {errors.mean():+.3f}  SD {errors.std(ddof=1):.3f}  "
                f"mean SE {standard_errors.mean():.3f}  coverage {covered.mean():.1%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
