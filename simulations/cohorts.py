"""Coverage of margins, propensity weights, curves, survey summaries, a spline's prediction and mixed models.

Run: python -m simulations.cohorts [RUNS] [DESIGN...]

In each design a third of one column is missing at random, and m = 10.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import imputeflow as imf


@dataclass(frozen=True)
class Sample:
    """`target` is a term, or else the row to predict."""

    table: pd.DataFrame
    analysis: dict[str, object]
    target: str | dict[str, float]
    truth: float


def _gaps(values: np.ndarray, cause: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(
        rng.random(len(values)) < expit((cause - cause.mean()) / cause.std() - 0.85), np.nan, values
    )


def margin(rng: np.random.Generator) -> Sample:
    """A standardised risk difference, with an incomplete confounder."""
    x = rng.normal(size=600)
    treated = 1 * (rng.logistic(size=600) < 0.5 * x)
    y = 1 * (rng.logistic(size=600) < -0.5 + 0.7 * treated + x)
    analysis = {"model": "logistic", "formula": "y ~ treated + x", "margins": {"risk": {"by": "treated"}}}
    table = pd.DataFrame({"treated": treated, "x": _gaps(x, y + treated, rng), "y": y})
    return Sample(table, analysis, "risk: 1 - 0", float(np.mean(expit(0.2 + x) - expit(x - 0.5))))


def spline(rng: np.random.Generator) -> Sample:
    """The mean at x = 1, where x is incomplete, and the curve is a natural spline with knots at -2, 0 and 2."""

    def curve(x: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(x[:, None] - [-2, 0, 2], 0) ** 3 @ [1, -2, 1] / 12 - x)

    x = rng.normal(size=600)
    y = curve(x) + rng.normal(0, 0.7, 600)
    analysis: dict[str, object] = {"formula": "y ~ ns(x, knots=[0], Boundary.knots=[-2, 2])"}
    return Sample(
        pd.DataFrame({"x": _gaps(x, y, rng), "y": y}), analysis, {"x": 1}, float(curve(np.ones(1))[0])
    )


def _clustered(rng: np.random.Generator, incomplete: str) -> Sample:
    site, x = np.repeat(range(50), 12), rng.normal(size=600)
    y = 1 * (rng.logistic(size=600) < 0.8 * x + rng.normal(size=50)[site])
    columns = {"x": _gaps(x, y, rng)} if incomplete == "x" else {"y": _gaps(y, x, rng)}
    analysis: dict[str, object] = {"model": "mixed", "family": "binomial", "formula": "y ~ x + (1 | site)"}
    return Sample(pd.DataFrame({"site": site, "x": x, "y": y} | columns), analysis, "x", 0.8)


def _mean_over_normal(function: Callable[[np.ndarray], np.ndarray]) -> float:
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    return float(weights @ function(nodes) / weights.sum())


def _confounded(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    x = rng.normal(size=600)
    return x, 1 * (rng.logistic(size=600) < 0.6 * x - 0.3)


def weighted_effect(rng: np.random.Generator) -> Sample:
    """The average of an effect that varies with the confounder."""
    x, treated = _confounded(rng)
    y = x + treated * (1 + 0.5 * x) + rng.normal(size=600)
    analysis: dict[str, object] = {"formula": "y ~ treated", "propensity": {"formula": "treated ~ x"}}
    return Sample(
        pd.DataFrame({"treated": treated, "x": _gaps(x, y + treated, rng), "y": y}), analysis, "treated", 1
    )


def _hazard(x: np.ndarray, treated: np.ndarray | int) -> np.ndarray:
    return np.exp(0.6 * x - 0.5 * treated)


def _competing_hazard(x: np.ndarray) -> np.ndarray:
    return 0.5 * np.exp(-0.3 * x)


def _followed(rng: np.random.Generator, has_competing_cause: bool) -> pd.DataFrame:
    x, treated = _confounded(rng)
    ends = [rng.uniform(0, 4, 600), rng.exponential(1 / _hazard(x, treated))]
    if has_competing_cause:
        ends.append(rng.exponential(1 / _competing_hazard(x)))
    return pd.DataFrame({"treated": treated, "x": x, "time": np.min(ends, 0), "status": np.argmin(ends, 0)})


def _with_gaps_in(table: pd.DataFrame, name: str, rng: np.random.Generator) -> pd.DataFrame:
    """Whether a value is missing depends on the outcome event, and on the other covariate."""
    cause = (table["status"] == 1) + table["treated" if name == "x" else "x"]
    return table.assign(**{name: _gaps(table[name].to_numpy(), cause.to_numpy(), rng)})


def standardised_survival(rng: np.random.Generator) -> Sample:
    margins = {"all": {"by": "treated", "times": 1}}
    analysis = {"model": "cox", "formula": "Surv(time, status) ~ treated + x", "margins": margins}
    truth = _mean_over_normal(lambda x: np.exp(-_hazard(x, 1)))
    return Sample(_with_gaps_in(_followed(rng, False), "x", rng), analysis, "all: 1 @ 1", truth)


def incidence(rng: np.random.Generator, incomplete: str) -> Sample:
    """Had everyone been treated: F(1) = h1 / (h1 + h2) (1 - exp(-h1 - h2)), averaged over the confounder."""

    def at_one(x: np.ndarray) -> np.ndarray:
        both = _hazard(x, 1) + _competing_hazard(x)
        return _hazard(x, 1) / both * -np.expm1(-both)

    analysis = {
        "model": "cumulative_incidence",
        "formula": "Surv(time, status == 1) ~ treated",
        "competing": "status == 2",
        "times": 1,
        "propensity": {"formula": "treated ~ x"},
    }
    return Sample(
        _with_gaps_in(_followed(rng, True), incomplete, rng), analysis, "1 @ 1", _mean_over_normal(at_one)
    )


def _surveyed(rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, str]]:
    """60 clusters in 10 strata. Rows with z = 1 are half of the population, and are sampled three times as often."""
    cluster, z = np.repeat(range(60), 10), 1 * (rng.random(600) < 0.75)
    table = pd.DataFrame({"stratum": cluster // 6, "cluster": cluster, "z": z, "weight": 3 - 2 * z})
    table["y"] = z + rng.normal(0, 0.4, 60)[cluster] + rng.normal(size=600)
    return table, {"weights": "weight", "strata": "stratum", "cluster": "cluster"}


def weighted_in_a_survey(rng: np.random.Generator) -> Sample:
    (table, design), (x, treated) = _surveyed(rng), _confounded(rng)
    y = (table["y"] + x + treated * (1 + 0.5 * x)).to_numpy()
    analysis = {"formula": "y ~ treated", "propensity": {"formula": "treated ~ x"}, "survey": design}
    return Sample(table.assign(treated=treated, x=_gaps(x, y + treated, rng), y=y), analysis, "treated", 1)


def survey_summary(rng: np.random.Generator, model: str, truth: float) -> Sample:
    table, design = _surveyed(rng)
    y = table["y"].to_numpy()
    table["proxy"] = proxy = y + rng.normal(size=600)
    analysis = {"model": model, "formula": "y ~ 1", "survey": design}
    return Sample(table.assign(y=_gaps(y, proxy, rng)), analysis, "Intercept", truth)


def clustered_margin(rng: np.random.Generator, **keys: str) -> Sample:
    """The risk at x = 1, over the sites."""
    analysis = {"family": "binomial", "margins": {"risk": {"at": {"x": 1}}}, **keys}
    return Sample(_clustered(rng, "x").table, analysis, "risk", _mean_over_normal(lambda u: expit(0.8 + u)))


DESIGNS: dict[str, Callable[[np.random.Generator], Sample]] = {
    "margin": margin,
    "spline": spline,
    "mixed_outcome": lambda rng: _clustered(rng, "y"),
    "mixed_covariate": lambda rng: _clustered(rng, "x"),
    "weighted_effect": weighted_effect,
    "standardised_survival": standardised_survival,
    "incidence": lambda rng: incidence(rng, "x"),
    "imputed_group": lambda rng: incidence(rng, "treated"),
    "weighted_in_a_survey": weighted_in_a_survey,
    "median": lambda rng: survey_summary(rng, "median", 0.5),
    "total": lambda rng: survey_summary(rng, "total", 450),
    "gee_margin": lambda rng: clustered_margin(rng, model="gee", formula="y ~ x", cluster="site"),
    "mixed_margin": lambda rng: clustered_margin(rng, model="mixed", formula="y ~ x + (1 | site)"),
}


def main(runs: str = "1000", *names: str) -> None:
    for name in names or DESIGNS:
        found = []
        for run in range(int(runs)):
            each = DESIGNS[name](np.random.default_rng(run))
            fits = imf.analyse(
                imf.impute(each.table, m=10, seed=run, workers=1, analyses={name: each.analysis}),
                **each.analysis,
            )
            row = (
                imf.pool(fits).table.loc[each.target]
                if isinstance(each.target, str)
                else fits.predict(pd.DataFrame([each.target])).iloc[0]
            )
            found.append(
                (
                    row["estimate"] - each.truth,
                    row["std_error"],
                    row["ci_low"] <= each.truth <= row["ci_high"],
                )
            )
        errors, reported, covers = np.array(found).T
        figures = f"{errors.mean():+.3f} | {errors.std():.3f} | {reported.mean():.3f} | {covers.mean():.1%}"
        print(f"| {name} | {int(runs):,} | {figures} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
