"""The default beside pmm: bias, coverage, RMSE and width. Run: python -m simulations.situations [NAME ...] [--runs N]

Every value is missing at random, the analysis is declared, and m = 5.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

import imputeflow as imf

Generator = np.random.Generator
PMM = {"continuous": "pmm", "count": "pmm"}


@dataclass(frozen=True)
class Study:
    """`log_odds` are each incomplete column's log odds of being missing."""

    columns: dict[str, np.ndarray]
    log_odds: dict[str, np.ndarray]
    formula: str
    truth: dict[str, float]
    options: dict[str, object] = field(default_factory=dict)

    def table(self, rng: Generator) -> pd.DataFrame:
        table = pd.DataFrame(self.columns, dtype=float)
        for name, log_odds in self.log_odds.items():
            table[name] = table[name].mask(rng.random(len(table)) < expit(log_odds))
        return table


def mean_of(y: np.ndarray, truth: float, log_odds: np.ndarray, **others: np.ndarray) -> Study:
    return Study({"y": y, **others}, {"y": log_odds}, "y ~ 1", {"Intercept": truth})


def censored(rng: Generator, log_hazard: np.ndarray) -> dict[str, np.ndarray]:
    event, end = rng.exponential(np.exp(-log_hazard)), rng.exponential(2.0, len(log_hazard))
    return {"t": np.minimum(event, end), "d": event < end}


def upper_tail(rng: Generator) -> Study:
    """A mean, with the upper tail missing"""
    x, e = rng.normal(size=(2, 250))
    return mean_of(0.8 * x + e, 0.0, 2 * x - 0.8, x=x)


def parabola(rng: Generator) -> Study:
    """A mean that is a parabola in its predictor"""
    x, e = rng.normal(size=(2, 200))
    return mean_of(x + 0.5 * x**2 + e, 0.5, 1.5 * x - 0.7, x=x)


def plateau(rng: Generator) -> Study:
    """A mean that levels off"""
    x, e = rng.normal(size=(2, 300))
    return mean_of(2 * np.tanh(x) + 0.7 * e, 0.0, 1.5 * x - 0.7, x=x)


def hidden_product(rng: Generator) -> Study:
    """A mean, with an undeclared interaction of predictors"""
    x, z, w, e = rng.normal(size=(4, 300))
    return mean_of(x + 0.5 * z + 0.5 * x * z + e, 0.0, x + z - 0.7, x=x, z=z, w=w)


def fanning_slope(rng: Generator) -> Study:
    """A slope, with spread that grows with x"""
    x = rng.uniform(1, 5, 300)
    y = (1 + 2 * x) * rng.gamma(6, 1 / 6, 300)
    return Study({"x": x, "y": y}, {"y": x - 3.5}, "y ~ x", {"x": 2.0}, {"robust": True})


def unequal_arms(rng: Generator) -> Study:
    """An arm with 2.5 times the SD, and more dropout"""
    (x, e), arm = rng.normal(size=(2, 200)), np.arange(200) % 2
    y = 0.5 * arm + x + e * (1 + 1.5 * arm)
    return Study({"x": x, "arm": arm, "y": y}, {"y": x + 1.5 * arm - 1.2}, "y ~ arm + x", {"arm": 0.5})


def many_zeros(rng: Generator) -> Study:
    """The mean of costs, half of them 0"""
    x, e = rng.normal(size=(2, 300))
    return mean_of((rng.random(300) < expit(x)) * np.exp(0.5 * e), 0.5 * np.exp(0.125), x - 0.5, x=x)


def small_mean(rng: Generator) -> Study:
    """A mean of 30 rows"""
    x, e = rng.normal(size=(2, 30))
    return mean_of(x + e, 0.0, x - 0.8, x=x)


def small_regression(rng: Generator) -> Study:
    """50 rows, with the outcome and a covariate incomplete"""
    x, z, e = rng.normal(size=(3, 50))
    columns = {"x": x, "z": z, "y": x + 0.5 * z + e}
    return Study(columns, {"x": 0.7 * z - 1.2, "y": -0.7 * z - 1.2}, "y ~ x + z", {"x": 1.0, "z": 0.5})


def four_incomplete(rng: Generator) -> Study:
    """A normal, a skewed and a binary covariate and the outcome, each a quarter missing"""
    z, u, v, e = rng.normal(size=(4, 300))
    x, skewed, flag = 0.5 * z + u, np.exp(0.3 * z + 0.5 * v), rng.random(300) < expit(z)
    columns = {"z": z, "x": x, "s": skewed, "b": flag, "y": 0.5 * (x + skewed + z) + flag + e}
    log_odds = {"x": z - 1.3, "s": -z - 1.3, "b": 0.5 * z - 1.2, "y": z - 1.3}
    return Study(columns, log_odds, "y ~ x + s + b + z", {"x": 0.5, "s": 0.5, "b": 1.0})


def skewed_covariate(rng: Generator) -> Study:
    """A very skewed covariate, missing with the outcome"""
    u, z, e = rng.normal(size=(3, 300))
    x = np.exp(0.3 * z + 0.9 * u)
    y = 0.5 * x + 0.5 * z + e
    return Study({"x": x, "z": z, "y": y}, {"x": 0.8 * y - 1.25}, "y ~ x + z", {"x": 0.5, "z": 0.5})


def square(rng: Generator) -> Study:
    """The square of an incomplete covariate"""
    x, e = rng.normal(size=(2, 300))
    y = 0.5 * x + 0.5 * x**2 + e
    return Study({"x": x, "y": y}, {"x": 0.5 * y - 1}, "y ~ x + I(x ** 2)", {"x": 0.5, "I(x ** 2)": 0.5})


def skewed_modifier(rng: Generator) -> Study:
    """Arm by a gamma covariate, with heavy-tailed errors"""
    x, arm = rng.gamma(2, 0.7, 400), np.arange(400) % 2
    y = 0.3 * x + 0.5 * arm * x + 0.8 * rng.standard_t(5, 400)
    return Study({"x": x, "arm": arm, "y": y}, {"x": 0.5 * y - 1.1}, "y ~ arm * x", {"x": 0.3, "arm:x": 0.5})


def logistic_modifier(rng: Generator) -> Study:
    """A logistic interaction"""
    x, z = rng.normal(size=(2, 600))
    y = rng.random(600) < expit(0.5 * x + 0.5 * z + 0.8 * x * z)
    return Study({"x": x, "z": z, "y": y}, {"x": y - 1.1}, "y ~ x * z", {"x:z": 0.8}, {"model": "logistic"})


def rate_modifier(rng: Generator) -> Study:
    """A Poisson interaction with an offset"""
    x, arm, years = rng.normal(size=400), np.arange(400) % 2, rng.uniform(0.5, 3, 400)
    y = rng.poisson(years * np.exp(0.2 * x - 0.3 * arm + 0.4 * arm * x))
    columns, formula = {"x": x, "arm": arm, "years": years, "y": y}, "y ~ arm * x + offset(log(years))"
    return Study(columns, {"x": 0.2 * y - 1}, formula, {"arm:x": 0.4}, {"model": "poisson"})


def count_response(rng: Generator) -> Study:
    """A Poisson slope, with the counts missing"""
    x, z = rng.normal(size=(2, 300))
    columns = {"x": x, "z": z, "y": rng.poisson(np.exp(0.3 + 0.5 * x + 0.2 * z))}
    return Study(columns, {"y": x - 0.5}, "y ~ x + z", {"x": 0.5}, {"model": "poisson"})


def stratified_cox(rng: Generator) -> Study:
    """Cox with strata, an offset, and a strong lognormal covariate"""
    (z, u, known), site = rng.normal(size=(3, 400)), np.arange(400) % 3
    x = np.exp(0.3 * z + 0.3 * (site == 1) + 0.5 * u)
    times = censored(rng, x - 0.5 * z + 0.5 * known + 1.5 * (site == 1) - 2)
    columns = {"x": x, "z": z, "k": 0.5 * known, "site": site, **times}
    formula = "Surv(t, d) ~ x + z + offset(k) + strata(site)"
    return Study(columns, {"x": 0.7 * z - 0.5}, formula, {"x": 1.0, "z": -0.5}, {"model": "cox"})


def clustered_null(rng: Generator) -> Study:
    """An arm given to whole sites, with errors clustered by site"""
    site, (x, e) = np.repeat(np.arange(30), 12), rng.normal(size=(2, 360))
    columns = {"site": site, "arm": site % 2, "x": x, "y": x + rng.normal(size=30)[site] + e}
    return Study(columns, {"y": 0.5 * x - 0.4}, "y ~ arm + x", {"arm": 0.0}, {"cluster": "site"})


def weighted_slope(rng: Generator) -> Study:
    """A slope that differs with the sampling weight"""
    w, (x, e) = np.where(np.arange(400) % 2, 1.0, 4.0), rng.normal(size=(2, 400))
    columns = {"w": w, "x": x, "y": x * (w > 1) + e}
    return Study(columns, {"y": 0.5 * x - 0.4}, "y ~ x", {"x": 0.8}, {"weights": "w"})


SITUATIONS = [
    *(upper_tail, parabola, plateau, hidden_product, fanning_slope, unequal_arms, many_zeros, small_mean),
    *(small_regression, four_incomplete, skewed_covariate, square, skewed_modifier, logistic_modifier),
    *(rate_modifier, count_response, stratified_cox, clustered_null, weighted_slope),
]


def errors_and_widths(situation: Callable[[Generator], Study], runs: int, **keys: object) -> pd.DataFrame:
    """A row for each run and term."""
    found = []
    for run in range(runs):
        rng = np.random.default_rng([run, *situation.__name__.encode()])
        study = situation(rng)
        analysis = {"formula": study.formula, **study.options}
        # One incomplete column needs one iteration; compatible draws take the more that they need.
        iterations = 10 if len(study.log_odds) > 1 else 1
        sets = imf.impute(
            study.table(rng), m=5, seed=run, iterations=iterations, analyses={"main": analysis}, **keys
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            table = imf.pool(imf.analyse(sets, **analysis)).table
        for term, truth in study.truth.items():
            estimate, low, high = table.loc[term, ["estimate", "ci_low", "ci_high"]]
            found.append((f"{term} = {truth:.3g}", estimate - truth, low <= truth <= high, high - low))
    return pd.DataFrame(found, columns=["term", "error", "covers", "width"])


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    by_term = runs.assign(square=runs["error"] ** 2).groupby("term", sort=False).mean()
    return by_term.assign(rmse=np.sqrt(by_term["square"]), covers=100 * by_term["covers"])


def report(situation: Callable[[Generator], Study], runs: int) -> None:
    ours = summary(errors_and_widths(situation, runs))
    pmm = summary(errors_and_widths(situation, runs, defaults=PMM))
    for (term, new), (_, old) in zip(ours.iterrows(), pmm.iterrows(), strict=True):
        print(
            f"| `{situation.__name__}` | {term} | {new.error:+.3f} | {old.error:+.3f} | {new.covers:.1f} | "
            f"{old.covers:.1f} | {new.rmse / old.rmse:.2f} | {new.width / old.width:.2f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--runs", type=int, default=1000)
    arguments = parser.parse_args()
    print("| Situation | Term | Bias | pmm's | Coverage, % | pmm's | RMSE ratio | Width ratio |")
    for situation in SITUATIONS:
        if not arguments.names or situation.__name__ in arguments.names:
            report(situation, arguments.runs)


if __name__ == "__main__":
    main()
