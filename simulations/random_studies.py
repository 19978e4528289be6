"""Random, well-posed studies, each held against its own fit before deletion.

Run: python -m simulations.random_studies [--studies N] [--first I] [--only WORD ...]

A study fails if it is refused, or if any effect ends over 2.5 pooled standard errors from that fit. A new model or
option belongs in one of the tables below.
"""

import argparse
import time
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

import imputeflow as imf

LIMIT = 2.5

# The covariate x, from a standard normal that is correlated with the complete covariate w.
LAWS = {
    "normal": lambda u, rng: u,
    "skewed": lambda u, rng: np.exp(0.6 * u),
    "gamma": lambda u, rng: stats.gamma.ppf(ndtr(u), 2),
    "bounded": lambda u, rng: ndtr(u),
    "two_modes": lambda u, rng: np.where(u > 0.2, 1.5, -1.5) + 0.6 * rng.normal(size=len(u)),
    "binary": lambda u, rng: 1.0 * (u > 0.3),
    "count": lambda u, rng: 1.0 * rng.poisson(np.exp(0.4 + 0.4 * u)),
    "rating": lambda u, rng: np.rint(3 + 1.2 * u).clip(1, 5),
}
FORMS = ("main", "by_group", "by_number", "where", "square")
GAPS = ("x", "y", "x y", "x w", "x b y")
MECHANISMS = ("chance", "covariate", "response")
OPTIONS = ("none", "none", "auxiliary", "proxy", "weights", "survey", "bounds", "total", "by", "second")


@dataclass
class Study:
    """`columns` and `lost` grow as the study is drawn. `eta` is its linear predictor."""

    words: dict[str, str]
    rng: np.random.Generator
    rows: int
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    analysis: dict[str, object] = field(default_factory=dict)
    keys: dict[str, object] = field(default_factory=dict)
    others: dict[str, dict[str, object]] = field(default_factory=dict)
    response: str = "y"
    random: str = ""
    # The terms that the response depends on; and the formula's, where it has a grouping alone.
    terms: str = ""
    grouping: str = ""

    def normal(self) -> np.ndarray:
        return self.rng.normal(size=self.rows)

    def by_cluster(self) -> np.ndarray:
        return self.normal()[self.columns["g"]]

    def set(self, y: np.ndarray, **analysis: object) -> None:
        self.columns["y"] = 1.0 * y
        self.analysis |= analysis


def linear(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(eta + study.rng.choice([0.5, 1, 2]) * study.normal())


def linear_skewed(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(eta + study.rng.gamma(2, 0.7, study.rows))


def linear_heavy(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(eta + study.rng.standard_t(4, study.rows))


def linear_unequal(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(eta + (0.6 + 1.2 * ndtr(x)) * study.normal(), robust=True)


def logistic(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(study.rng.random(study.rows) < expit(1.3 * eta - 0.5), model="logistic")


def threshold(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(eta + study.rng.logistic(size=study.rows), model="logistic")
    study.response = "y > 0.5"


def binomial(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.columns["k"] = trials = study.rng.integers(1, 15, study.rows)
    study.set(study.rng.binomial(trials, expit(eta - 1)), model="logistic")
    study.response = "cbind(y, k - y)"


def probit(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(eta + study.normal() > 0.3, model="probit")


def poisson(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(study.rng.poisson(np.exp(0.3 + _damped(eta))), model="poisson")


def negative_binomial(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    means = np.exp(0.8 + _damped(eta)) * study.rng.gamma(2, 0.5, study.rows)
    study.set(study.rng.poisson(means), model="negative_binomial")


def zero_inflated(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    is_zero = study.rng.random(study.rows) < expit(0.5 * x - 1)
    study.set(study.rng.poisson(np.exp(1.2 + _damped(eta))) * ~is_zero, model="zero_inflated")


def gamma(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(np.exp(_damped(eta)) * study.rng.gamma(2, 0.5, study.rows), model="gamma")


def ordinal(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(np.digitize(1.3 * eta + study.rng.logistic(size=study.rows), [-1, 0.5, 2]), model="ordinal")


def multinomial(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    utilities = np.outer(eta, [0, 1, -0.7]) + study.rng.gumbel(size=(study.rows, 3))
    study.set(utilities.argmax(axis=1), model="multinomial")


def quantile(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    spread = 1 + 0.3 * (x - x.min()) / max(-x.min(), 1)
    study.set(eta + spread * study.normal(), model="quantile", quantile=study.rng.choice([0.25, 0.5, 0.8]))


def cox(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    event, end = study.rng.exponential(np.exp(-eta)) ** 0.7, study.rng.uniform(0, 3, study.rows)
    study.columns["d"], study.response = 1 * (event < end), "Surv(y, d)"
    study.set(np.minimum(event, end), model="cox")


def late_entry(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    entry, event, end = (study.rng.exponential(scale, study.rows) for scale in (1, np.exp(-eta), 2))
    study.columns |= {"entry": entry, "d": 1 * (event < end)}
    study.set(entry + np.minimum(event, end), model="cox")
    study.response = "Surv(entry, y, d)"


def mixed_intercept(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(eta + 0.8 * study.by_cluster() + study.normal(), model="mixed")
    study.random = " + (1 | g)"


def mixed_slope(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(eta + 0.8 * study.by_cluster() + 0.5 * x * study.by_cluster() + study.normal(), model="mixed")
    study.random = " + (1 + x | g)"


def mixed_binary(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(
        study.rng.random(study.rows) < expit(eta + study.by_cluster()), model="mixed", family="binomial"
    )
    study.random = " + (1 | g)"


def mixed_count(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    means = np.exp(0.3 + _damped(eta) + 0.5 * study.by_cluster())
    study.set(study.rng.poisson(means), model="mixed", family="poisson")
    study.random = " + (1 | g)"


def gee(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(eta + study.by_cluster() + study.normal(), model="gee", cluster="g")


def _exposed(study: Study, eta: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Adds a confounded exposure, and the propensity weights for it. Returns the predictor with its effect."""
    exposed = study.rng.random(study.rows) < expit(0.5 * x.clip(-3, 3) + 0.3 * study.columns["w"])
    study.columns["e"], study.grouping = 1 * exposed, "e"
    target = str(study.rng.choice(["ate", "att", "overlap"]))
    study.analysis["propensity"] = {"formula": f"e ~ {study.terms}", "target": target}
    return eta + 0.5 * exposed


def propensity_linear(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    linear(study, _exposed(study, eta, x), x)


def propensity_logistic(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    logistic(study, _exposed(study, eta, x), x)


def propensity_cox(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    cox(study, _exposed(study, eta, x), x)


def competing_cox(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    ends = [study.rng.uniform(0, 3, study.rows), *study.rng.exponential([np.exp(-eta), 2 * np.exp(0.3 * x)])]
    study.columns["d"], study.response = np.argmin(ends, axis=0), "Surv(y, d == 1)"
    study.set(np.min(ends, axis=0), model="cox", competing="d == 2")


def cumulative_incidence(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    competing_cox(study, _exposed(study, eta, x), x)
    study.analysis |= {"model": "cumulative_incidence", "times": 0.5}


def _in_groups(study: Study) -> None:
    study.grouping = "I(w > 0)" if study.words["form"] == "where" else "b"


def kaplan_meier(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    cox(study, eta, x)
    _in_groups(study)
    study.analysis |= {"model": "kaplan_meier", "times": 0.5}


def standardised_survival(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    cox(study, eta, x)
    study.analysis["margins"] = {"m": {"by": "w", "levels": [0, 1], "times": 0.5}}


def median(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(eta + study.rng.gamma(2, 0.7, study.rows), model="median")
    _in_groups(study)


def total(study: Study, eta: np.ndarray, x: np.ndarray) -> None:
    study.set(eta + study.normal(), model="total")
    _in_groups(study)


def _damped(eta: np.ndarray) -> np.ndarray:
    """So that no mean on a log scale runs to the thousands."""
    return eta * min(0.6, 4 / np.abs(eta).max())


CLUSTERED = (mixed_intercept, mixed_slope, mixed_binary, mixed_count, gee)
TAKE_WEIGHTS = (
    *(linear, linear_skewed, linear_heavy, logistic, threshold),
    *(poisson, negative_binomial, ordinal, multinomial, cox),
    *(propensity_linear, propensity_logistic, propensity_cox),
    *(competing_cox, cumulative_incidence, kaplan_meier, standardised_survival, median, total),
)
MODELS = {
    each.__name__: each
    for each in (
        *TAKE_WEIGHTS,
        linear_unequal,
        binomial,
        probit,
        zero_inflated,
        gamma,
        quantile,
        late_entry,
        *CLUSTERED,
    )
}


def choices(number: int) -> dict[str, str]:
    rng = np.random.default_rng([number, 0])
    tables = {
        "model": MODELS,
        "law": LAWS,
        "form": FORMS,
        "gaps": GAPS,
        "given": MECHANISMS,
        "option": OPTIONS,
    }
    words = {name: str(rng.choice(list(each))) for name, each in tables.items()}
    words["declared"] = str(rng.choice(["declared", "undeclared"]))
    model = MODELS[words["model"]]
    words["level"] = str(rng.choice(["row", "both", "cluster"])) if model in CLUSTERED else "row"
    if words["level"] == "cluster" and model is mixed_slope:
        words["level"] = "both"
    if words["level"] == "cluster" and words["given"] == "response":
        words["given"] = "chance"
    if words["form"] == "square" and words["law"] == "binary":
        words["form"] = "main"
    if words["option"] in ("weights", "survey") and model not in TAKE_WEIGHTS:
        words["option"] = "none"
    if model is total:
        words["option"] = "survey"
    if words["option"] == "second" and (model in CLUSTERED or words["declared"] == "undeclared"):
        words["option"] = "none"
    return words


def draw_study(number: int, rows: int) -> tuple[Study, pd.DataFrame, pd.DataFrame]:
    """The study, its complete table, and the table after deletion."""
    study = Study(choices(number), np.random.default_rng([number, 1]), rows)
    x = _covariates(study)
    eta, study.terms = _linear_predictor(study, x)
    MODELS[study.words["model"]](study, eta, x)
    study.analysis["formula"] = f"{study.response} ~ {study.grouping or study.terms}{study.random}"
    _add_option(study, x)
    whole = pd.DataFrame(study.columns)
    return study, whole, _deleted(study, whole)


def _covariates(study: Study) -> np.ndarray:
    """Returns x, standardised."""
    columns, level, rng = study.columns, study.words["level"], study.rng
    if MODELS[study.words["model"]] in CLUSTERED:
        columns["g"] = np.arange(study.rows) // rng.choice([5, 10, 30])
    columns |= {"w": study.normal(), "b": 1.0 * (rng.random(study.rows) < 0.5), "v": study.normal()}
    own = 0.6 * study.by_cluster() + 0.8 * study.normal() if level == "both" else study.normal()
    u = own if level == "cluster" else 0.3 * columns["w"] + 0.2 * columns["v"] + 0.93 * own
    x = LAWS[study.words["law"]](u, rng)
    columns["x"] = x = x[columns["g"]] if level == "cluster" else x
    return stats.zscore(x)


def _linear_predictor(study: Study, x: np.ndarray) -> tuple[np.ndarray, str]:
    w, b, slope = study.columns["w"], study.columns["b"], study.rng.choice([0.4, 0.8])
    main = slope * x + 0.4 * w + 0.3 * b
    if study.words["form"] == "where":
        study.analysis["where"] = "b == 1"
        return np.where(b == 1, main, 0.2 * w - 0.3 * x), "x + w"
    return {
        "main": (main, "x + w + b"),
        "by_group": (main - 0.7 * x * b, "x * b + w"),
        "by_number": (main + 0.35 * x * w, "x * w + b"),
        "square": (main - 0.15 * x**2, "x + I(x ** 2) + w + b"),
    }[study.words["form"]]


def _add_option(study: Study, x: np.ndarray) -> None:
    columns, option = study.columns, study.words["option"]
    if option == "auxiliary":
        columns["a"] = 0.8 * x + 0.6 * study.normal()
    elif option == "proxy":
        columns["a"] = stats.zscore(stats.rankdata(columns["y"])) + 1.5 * study.normal()
    elif option in ("weights", "survey"):
        columns["weight"] = np.exp(0.4 * columns["v"] + 0.2 * study.normal())
        columns |= {"psu": np.arange(study.rows) % 60} if option == "survey" else {}
        design = {"weights": "weight", "cluster": "psu"}
        study.analysis |= {"survey": design} if option == "survey" else {"weights": "weight"}
    elif option == "bounds" and study.words["law"] != "binary":
        study.keys["columns"] = {"x": {"min": float(columns["x"].min()), "max": float(columns["x"].max())}}
    elif option == "total":
        columns["total"] = columns["x"] + columns["w"]
    elif option == "by":
        columns["site"] = np.arange(study.rows) * 2 // study.rows
        study.keys["by"] = "site"
    elif option == "second":
        study.others["reverse"] = {"formula": "w ~ y + x"}


def _deleted(study: Study, whole: pd.DataFrame) -> pd.DataFrame:
    """At random given v, or given the response. Where that can be missing too, the two are lost in different rows."""
    table, rng, gaps = whole.copy(), study.rng, study.words["gaps"].split()
    given = {"chance": 0.0, "covariate": whole["v"], "response": stats.zscore(stats.rankdata(whole["y"]))}
    has_response = np.ones(study.rows, dtype=bool)
    if "y" in gaps:
        driver = whole["w"] if study.words["given"] != "chance" else 0.0
        has_response = rng.random(study.rows) > expit(driver - (0.5 if gaps == ["y"] else 1.3))
        table["y"] = table["y"].where(has_response)
    for name in (each for each in gaps if each != "y"):
        driver = np.where(has_response, given[study.words["given"]], 0.0)
        is_lost = rng.random(study.rows) < expit(driver - (0.5 if name == "x" else 1.6))
        if name == "x" and study.words["level"] == "cluster":
            is_lost = (rng.random(study.rows) < 0.35)[whole["g"]] | (rng.random(study.rows) < 0.2)
        table[name] = table[name].mask(is_lost)
    if "total" in table:
        table["total"] = table["x"] + table["w"]
    if "a" in table:
        table["a"] = table["a"].mask(rng.random(study.rows) < 0.2)
    return table


def distance(number: int, rows: int = 3000, m: int = 10) -> float:
    """The largest distance of an effect from its fit before deletion, in pooled standard errors."""
    study, whole, table = draw_study(number, rows)
    declared = {**study.others, "main": study.analysis} if study.words["declared"] == "declared" else None
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        sets = imf.impute(table, analyses=declared, m=m, seed=number, workers=1, **study.keys)
        fits = imf.analyse(sets, **study.analysis)
    found, (before,) = imf.pool(fits).table, imf.analyse([whole], **study.analysis)
    gaps = (found["estimate"] - pd.Series(before.estimates, before.terms)) / found["std_error"]
    return float(gaps.drop(list(before.nuisance)).abs().max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument(
        "--only", nargs="+", default=[], help="words that a study must have, such as cox or where"
    )
    arguments, found = parser.parse_args(), []
    for number in range(arguments.first, arguments.first + arguments.studies):
        words, started, problem = choices(number), time.process_time(), ""
        if not set(arguments.only) <= set(words.values()):
            continue
        try:
            far = distance(number, arguments.rows)
        except (imf.ImputeflowError, UserWarning) as error:
            far, problem = np.inf, str(error)
        found.append(
            words | {"distance": far, "fails": far > LIMIT, "seconds": time.process_time() - started}
        )
        if far > LIMIT:
            print(f"{number:5} {far:5.1f}  {', '.join(words.values())}  {problem}", flush=True)
    results = pd.DataFrame(found)
    for name in choices(0):
        summary = {"distance": "median", "fails": "sum", "seconds": "mean"}
        print(
            results.groupby(name).agg(summary).assign(studies=results[name].value_counts()).round(2),
            end="\n\n",
        )
    print(
        f"{results['fails'].sum()} of {len(results)} were refused, warned of, or over {LIMIT} standard errors off."
    )


if __name__ == "__main__":
    main()
