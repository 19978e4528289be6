"""Bias and interval coverage of chained imputation. Run: python -m simulations.coverage [NAME ...] [--runs N]"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

import imputeflow as imf
from imputeflow.qualification.cases import zhu
from simulations.theses import zhu_counts


@dataclass(frozen=True)
class Design:
    """`plans` maps a label to `impute`'s keywords, or to None for complete cases."""

    table: Callable[[np.random.Generator], pd.DataFrame]
    formula: str
    truth: dict[str, float]
    plans: dict[str, dict | None]
    model: str = "linear"
    runs: int = 500
    shared: dict = field(default_factory=lambda: {"m": 20})


def without(values: np.ndarray, log_odds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(len(values)) < expit(log_odds), np.nan, values)


def mar_table(rng: np.random.Generator, rows: int = 200) -> pd.DataFrame:
    """y = x + z + noise with corr(x, z) = 0.5; 30% of x is missing, more where y is high."""
    z = rng.standard_normal(rows)
    x = 0.5 * z + np.sqrt(0.75) * rng.standard_normal(rows)
    y = x + z + rng.standard_normal(rows)
    return pd.DataFrame({"y": y, "x": without(x, -1.1 + 0.6 * y, rng), "z": z})


def outcome_table(rng: np.random.Generator, rows: int = 200) -> pd.DataFrame:
    """y = x + z + noise; 30% of y is missing, more where x is high."""
    x, z = rng.standard_normal((2, rows))
    return pd.DataFrame({"y": without(x + z + rng.standard_normal(rows), -1.02 + x, rng), "x": x, "z": z})


def category_table(rng: np.random.Generator, rows: int = 200) -> pd.DataFrame:
    """A binary, a three-level and an ordered covariate, each 20% missing."""
    z = rng.standard_normal(rows)
    binary = (rng.random(rows) < expit(z)) * 1.0
    nominal, ordinal = (
        rng.integers(3, size=rows) * 1.0,
        np.searchsorted([-1, 1], z + rng.logistic(size=rows)) * 1.0,
    )
    y = binary + 0.8 * (nominal == 1) + 0.5 * ordinal + 0.5 * z + rng.standard_normal(rows)
    gapped = {
        name: without(v, -2.2 + 0.5 * y, rng) for name, v in (("b", binary), ("n", nominal), ("o", ordinal))
    }
    return pd.DataFrame({"y": y, "z": z, **gapped})


def interaction_table(rng: np.random.Generator, rows: int = 500) -> pd.DataFrame:
    """y = x + z + xz + noise; 40% of x is missing, more where y is high."""
    x, z = rng.standard_normal((2, rows))
    y = x + z + x * z + rng.standard_normal(rows)
    return pd.DataFrame({"y": y, "x": without(x, -0.47 + 0.4 * y, rng), "z": z})


def logistic_table(rng: np.random.Generator, rows: int = 1000) -> pd.DataFrame:
    x, z = rng.standard_normal((2, rows))
    y = (rng.random(rows) < expit(0.5 * x + 0.5 * z + x * z)) * 1.0
    return pd.DataFrame({"y": y, "x": without(x, -1 + 2 * y, rng), "z": z})


def survival_table(rng: np.random.Generator, rows: int = 500) -> pd.DataFrame:
    x, z = rng.standard_normal((2, rows))
    time, end = rng.exponential(np.exp(-0.5 * (x + z + x * z))), rng.exponential(2, rows)
    return pd.DataFrame(
        {"t": np.minimum(time, end), "d": time <= end, "x": without(x, -0.4 + 0.5 * z, rng), "z": z}
    )


def block_table(rng: np.random.Generator, rows: int = 300) -> pd.DataFrame:
    """Three columns with correlation 0.6 go missing in six patterns, each at random given what is observed."""
    y = np.sqrt(0.6) * rng.standard_normal((rows, 1)) + np.sqrt(0.4) * rng.standard_normal((rows, 3))
    gapped, group, chance = y.copy(), rng.integers(6, size=rows), rng.random(rows)
    for number, lost in enumerate(([0], [1], [2], [0, 1], [0, 2], [1, 2])):
        seen = np.delete(y, lost, axis=1).mean(axis=1)
        gapped[np.ix_((group == number) & (chance < expit(seen)), lost)] = np.nan
    return pd.DataFrame(gapped, columns=["y1", "y2", "y3"])


def cluster_table(rng: np.random.Generator, clusters: int = 30, size: int = 10) -> pd.DataFrame:
    site = np.repeat(np.arange(clusters), size)
    arm, x = site % 2, rng.standard_normal(len(site))
    y = arm + x + rng.standard_normal(clusters)[site] + rng.standard_normal(len(site))
    return pd.DataFrame({"site": site, "arm": arm, "x": x, "y": without(y, -0.5 + x, rng)})


def _compatible(model: str, formula: str) -> dict[str, dict | None]:
    analyses = {"main": {"model": model, "formula": formula}}
    return {"plain": {"analyses": analyses} | PMM, "compatible": {"analyses": analyses}}


PMM = {"defaults": {"continuous": "pmm"}}
NORMAL = {"defaults": {"continuous": "normal"}}
BLOCKS = {
    "srmi": NORMAL,
    "block_srmi": NORMAL | {"engine": "block_srmi"},
    "block_srmi, pmm": PMM | {"engine": "block_srmi"},
    "block_srmi, printed": NORMAL | {"engine": "block_srmi", "block_fit": "printed"},
}
COUNTS = {
    "columns": {name: {"type": "count", "max": 30} for name in zhu_counts.NAMES},
    "visit_order": zhu_counts.NAMES,
}
DESIGNS = {
    "mar": Design(
        mar_table,
        "y ~ x + z",
        {"Intercept": 0, "x": 1, "z": 1},
        {"complete cases": None, "pmm": PMM, "normal": NORMAL},
    ),
    "mar_outcome": Design(
        outcome_table, "y ~ 1", {"Intercept": 0}, {"complete cases": None, "pmm": PMM, "normal": NORMAL}
    ),
    "categories": Design(
        category_table,
        "y ~ z + b + I(n == 1) + o",
        {"b": 1, "I(n == 1)": 0.8, "o": 0.5},
        {
            "complete cases": None,
            "default": {"columns": {"n": {"type": "nominal"}, "o": {"type": "ordinal"}}},
        },
        shared={"m": 10, "iterations": 5},
    ),
    "interaction": Design(
        interaction_table, "y ~ x * z", {"x": 1, "x:z": 1}, _compatible("linear", "y ~ x * z")
    ),
    "logistic": Design(
        logistic_table,
        "y ~ x * z",
        {"x:z": 1},
        _compatible("logistic", "y ~ x * z"),
        "logistic",
        shared={"m": 10},
    ),
    "cox": Design(
        survival_table,
        "Surv(t, d) ~ x * z",
        {"x:z": 0.5},
        _compatible("cox", "Surv(t, d) ~ x * z"),
        "cox",
        shared={"m": 10},
    ),
    "blocks": Design(block_table, "y1 ~ y2 + y3", {"Intercept": 0, "y2": 0.375, "y3": 0.375}, BLOCKS),
    "omitted_cause": Design(
        lambda rng: zhu.omitted_cause_table(rng, 500),
        "y1 ~ 1",
        {"Intercept": 0},
        {label: keys for label, keys in BLOCKS.items() if "pmm" not in label},
        shared={"m": 20, "iterations": 20, "visit_order": ["y1", "y3"]},
    ),
    "counts": Design(
        lambda rng: zhu_counts.count_tables(rng, 1000)[1],
        "y3 ~ y1 + y2",
        {"Intercept": -2, "y1": 0.5, "y2": 0.1},
        {"complete cases": None, "block_srmi, quasi": zhu_counts.REPAIRED | COUNTS},
        "poisson",
        runs=200,
        shared={"m": 5},
    ),
    "clusters": Design(
        cluster_table,
        "y ~ arm + x + (1 | site)",
        {"arm": 1, "x": 1},
        {
            "flat": NORMAL | {"exclude": "site"},
            "random_intercept": {"cluster": "site", "methods": {"y": "random_intercept"}},
        },
        "mixed",
        shared={"m": 10, "iterations": 1},
    ),
}


def simulate(design: Design, runs: int | None = None, seed: int = 1) -> pd.DataFrame:
    """A row for each plan and term: the bias with its Monte Carlo error, and the 95% interval's coverage."""
    rng, rows = np.random.default_rng(seed), []
    for run in range(runs or design.runs):
        table = design.table(rng)
        for label, keys in design.plans.items():
            compiled = {"compiled": True}  # Hundreds of small tables repay the kernels.
            # Two copies of the complete cases pool to their own fit, with a slightly smaller df.
            sets = (
                [table.dropna()] * 2
                if keys is None
                else imf.impute(table, seed=run, **compiled, **design.shared, **keys)
            )
            pooled = imf.pool(imf.analyse(sets, design.formula, model=design.model)).table
            for term, truth in design.truth.items():
                found = pooled.loc[term]
                rows.append(
                    (label, term, found["estimate"] - truth, found["ci_low"] <= truth <= found["ci_high"])
                )
    results = pd.DataFrame(rows, columns=["plan", "term", "error", "covered"]).groupby(
        ["plan", "term"], sort=False
    )
    return results.agg(bias=("error", "mean"), bias_se=("error", "sem"), coverage=("covered", "mean"))


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)  # Some plans omit part of the analysis on purpose.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(DESIGNS)}; all by default")
    parser.add_argument("--runs", type=int)
    arguments = parser.parse_args()
    for name in arguments.names or DESIGNS:
        design = DESIGNS[name]
        missing = design.table(np.random.default_rng(0)).isna().mean()
        shares = ", ".join(f"{column} {share:.0%}" for column, share in missing[missing > 0].items())
        print(
            f"\n{name}: {design.formula}; {arguments.runs or design.runs} runs; missing in one sample: {shares}"
        )
        print(simulate(design, arguments.runs).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
