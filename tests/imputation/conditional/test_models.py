"""Each model, given data from its own law, fills values like the deleted ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import imputeflow as imf
from imputeflow.imputation.conditional.g_and_h import GAndHLaw
from imputeflow.imputation.conditional.model import CONDITIONAL_MODELS
from imputeflow.imputation.conditional.quasi import QuasiCells
from imputeflow.numerics.likelihoods.quasi import Variance
from simulations.coverage import cluster_table
from tests.imputation.tables import codes, impute

ROWS = 8000
# The 0.1% point of Kolmogorov's law, since about a hundred distances are judged.
CRITICAL = 1.95


def skewed(rng, x):
    return x - 2 * np.abs(rng.standard_normal(len(x))) + 0.5 * rng.standard_t(5, len(x))


def graded(noise, cuts):
    return lambda rng, x: np.searchsorted(cuts, 1.5 * x + getattr(rng, noise)(size=len(x)))


def choices(rng, x):
    return (np.outer(x, [0, 1.5, -1]) + rng.gumbel(size=(len(x), 3))).argmax(axis=1)


def bent(rng, x):
    return 3 * np.abs(x) + rng.standard_normal(len(x))


def unrelated(rng, x):
    return rng.standard_exponential(len(x))


def amounts(rng, x):
    return rng.lognormal(x / 2, 0.7) * (rng.random(len(x)) < special.expit(x))


LAWS = [
    ("pmm", "continuous", lambda rng, x: np.exp(x + rng.standard_normal(len(x)) / 2)),
    ("matched_residual", "continuous", lambda rng, x: np.exp(x + rng.standard_normal(len(x)) / 2)),
    ("matched_residual", "continuous", lambda rng, x: x**2 + rng.normal(0, np.exp(x / 3))),
    ("matched_residual", "continuous", amounts),
    ("matched_residual", "count", lambda rng, x: rng.poisson(rng.gamma(1.5, np.exp(1 + x / 2)))),
    ("normal", "continuous", lambda rng, x: rng.normal(x)),
    ({"name": "normal", "transform": "log"}, "continuous", lambda rng, x: rng.lognormal(x)),
    ({"name": "normal", "transform": "box_cox"}, "continuous", lambda rng, x: rng.normal(6 + x) ** 3),
    ("logistic", "binary", graded("logistic", [0.5])),
    ("probit", "binary", graded("normal", [0.5])),
    ("multinomial", "nominal", choices),
    ("ordinal", "ordinal", graded("logistic", [-1, 0, 2])),
    ("ordinal_probit", "ordinal", graded("normal", [-1, 0, 2])),
    (
        {"name": "strobit", "burn_in": 300},
        "ordinal",
        lambda rng, x: np.searchsorted([-2, 0], 2 * skewed(rng, x)),
    ),
    ("poisson", "count", lambda rng, x: rng.poisson(np.exp(1 + x / 2))),
    ("negative_binomial", "count", lambda rng, x: rng.poisson(rng.gamma(1.5, np.exp(1 + x / 2)))),
    ("gamma", "continuous", lambda rng, x: rng.gamma(2, np.exp(x / 2))),
    ("quasi", "count", lambda rng, x: rng.poisson(np.exp(x / 2))),
    ({"name": "quasi", "link": "identity"}, "continuous", lambda rng, x: rng.gamma(50 + 8 * x, 2)),
    (
        {"name": "quasi", "variance": "quadratic"},
        "count",
        lambda rng, x: rng.poisson(rng.gamma(8, np.exp(x / 2))),
    ),
    ("two_part", "semicontinuous", amounts),
    ({"name": "two_part", "positive": {"name": "normal", "transform": "log"}}, "semicontinuous", amounts),
    ("cart", "continuous", bent),
    ("cart", "nominal", choices),
    ("random_forest", "continuous", bent),
    ("student_t", "continuous", lambda rng, x: x + rng.standard_t(2.5, len(x))),
    ("skew_t", "continuous", skewed),
    ({"name": "skew_t", "df_prior": "exponential"}, "continuous", skewed),
    ("local_residual", "continuous", lambda rng, x: x + rng.normal(0, np.exp(x / 3))),
    ({"name": "local_residual", "fit": "t"}, "continuous", lambda rng, x: 100 * skewed(rng, x)),
    ("expanded_residual", "continuous", skewed),
    ({"name": "expanded_residual", "fit": "t"}, "continuous", lambda rng, x: 100 * skewed(rng, x)),
    ("g_and_h", "continuous", lambda rng, x: x + rng.lognormal(0, 0.6, len(x))),
    ("bayesian_bootstrap", "continuous", unrelated),
    ("approximate_bootstrap", "continuous", unrelated),
    ({"name": "propensity", "strata": 20}, "continuous", lambda rng, x: rng.normal(x)),
    ({"name": "neighbours", "donors": 0.02}, "continuous", bent),
]


def sample(law, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(ROWS)
    y, gaps = law(rng, x) * 1.0, rng.random(ROWS) < 0.6 * special.expit(x)
    return pd.DataFrame({"x": x, "y": np.where(gaps, np.nan, y)}), x[gaps], y[gaps]


def distance(fills, deleted, x, table):
    """The largest Kolmogorov-Smirnov statistic in a third of x's range. Its variance has three parts: the deleted
    values, the fills, and the observed values that the model learnt from."""
    cuts = np.quantile(x, [1 / 3, 2 / 3])
    third, learnt = np.searchsorted(cuts, x), np.bincount(np.searchsorted(cuts, table.dropna()["x"]))
    samples = [(fills[:, third == j].ravel(), deleted[third == j]) for j in range(3)]
    return max(
        stats.ks_2samp(drawn, true, method="asymp").statistic
        / np.sqrt(1 / len(drawn) + 1 / len(true) + 1 / count)
        for (drawn, true), count in zip(samples, learnt, strict=True)
    )


@pytest.mark.parametrize(
    ("method", "kind", "law"), LAWS, ids=[f"{method} {kind}" for method, kind, _ in LAWS]
)
def test_the_fills_are_distributed_like_the_deleted_values(method, kind, law):
    table, x, deleted = sample(law)
    sets = impute(table, m=2, iterations=1, columns={"y": {"type": kind}}, methods={"y": method})
    assert distance(sets.fills("y"), deleted, x, table) < CRITICAL


@pytest.mark.parametrize("law", [bent, amounts, lambda rng, x: x + rng.standard_t(1.5, len(x))])
def test_that_comparison_rejects_a_wrong_model(law):
    table, x, deleted = sample(law)
    assert (
        distance(impute(table, m=2, iterations=1, methods={"y": "normal"}).fills("y"), deleted, x, table)
        > CRITICAL
    )


def test_every_registered_model_is_tested_here():
    tested = {method if isinstance(method, str) else method["name"] for method, _, _ in LAWS}
    assert set(CONDITIONAL_MODELS.names()) - tested == {"tilted_bootstrap", "random_intercept"}


@pytest.mark.parametrize(
    "method", ["normal", "poisson", "negative_binomial", "quasi", "skew_t", "cart", "two_part", "g_and_h"]
)
def test_every_kind_of_draw_respects_row_bounds(method):
    table = sample(lambda rng, x: rng.poisson(np.exp(2 + x / 2)))[0].head(500)
    table["low"] = np.where(table["y"].isna(), np.exp(2 + table["x"] / 2).round().clip(upper=15), 0)
    columns = {"y": {"type": "count", "min": "low", "max": "ifelse(low > 0, low + 3, 999)"}}
    sets = impute(table, m=1, iterations=1, columns=columns, methods={"y": method}, exclude="low")
    excess = sets.fills("y")[0] - table["low"].to_numpy()[sets.cells["y"]]
    assert set(excess) == {0, 1, 2, 3} and (excess == 0).mean() < 0.5


@pytest.mark.parametrize(
    "method", ["bayesian_bootstrap", "approximate_bootstrap", "expanded_residual", "local_residual", "cart"]
)
def test_donor_draws_carry_the_uncertainty_of_their_pool(method):
    observed = np.random.default_rng(0).standard_exponential(100)
    table = pd.DataFrame({"y": np.r_[observed, np.full(900, np.nan)]})
    means = imf.impute(table, m=400, iterations=1, seed=1, methods={"y": method}).fills("y").mean(axis=1)
    assert means.var() == pytest.approx(observed.var() * (1 / 100 + 1 / 900), rel=0.25)


def test_the_tilted_bootstrap_has_the_size_biased_mean():
    table, _, _ = sample(unrelated)
    sets = impute(table, m=20, iterations=1, methods={"y": {"name": "tilted_bootstrap", "power": 1}})
    assert sets.fills("y").mean() == pytest.approx((table["y"] ** 2).mean() / table["y"].mean(), rel=0.02)


def test_random_intercepts_keep_the_clustering():
    table = cluster_table(np.random.default_rng(0), clusters=200)
    sets = impute(table, m=10, iterations=1, cluster="site")
    residual = sets[0]["y"] - sets[0]["x"] - sets[0]["arm"]
    assert residual.groupby(table["site"]).var().mean() == pytest.approx(1, abs=0.12)
    correlations = [draw.traces["y"]["intraclass_correlation"][-1] for draw in sets.draws]
    assert np.mean(correlations) == pytest.approx(0.5, abs=0.08)


def test_the_skew_t_logs_its_draws_in_the_columns_units():
    table = sample(lambda rng, x: 10 * skewed(rng, x))[0]
    traces = impute(table, m=1, iterations=6, methods={"y": "skew_t"}).draws[0].traces["y"]
    assert traces["skewness"][1:].mean() == pytest.approx(-20, abs=1.5) and 3 < traces["df"][1:].mean() < 9


def test_rounding_takes_observed_values_and_integer_dtypes_are_reported():
    table = sample(lambda rng, x: 5 * np.rint(rng.normal(x)))[0]
    fills = impute(table, m=1, methods={"y": {"name": "normal", "round_to_observed": True}}).fills("y")
    assert set(fills.ravel()) <= set(table["y"].dropna())
    assert "rounded_draw" in codes(impute(table.astype({"y": "Int64"}), m=1, methods={"y": "normal"}))


def test_the_corrected_quasi_draw_is_poisson_at_dispersion_one():
    means = np.array([0.05, 3.0, 40.0])
    grid, _, log_mass = QuasiCells(means, 1.0, Variance(1), counts=True).masses(means)
    assert special.softmax(log_mass, axis=1) == pytest.approx(
        stats.poisson.pmf(grid, means[:, None]), abs=1e-6
    )


@pytest.mark.parametrize(
    ("mean", "dispersion", "counts"), [(8, 3, True), (5, 0.4, True), (5e5, 900, True), (30, 2, False)]
)
def test_quasi_draws_have_the_stated_mean_and_nearly_the_stated_variance(mean, dispersion, counts):
    draws = QuasiCells(np.array([mean * 1.0]), dispersion, Variance(1), counts).sample(
        np.random.default_rng(0), np.zeros(4000, int)
    )
    assert draws.mean() == pytest.approx(mean, abs=3 * np.sqrt(dispersion * mean / 4000))
    assert draws.var() == pytest.approx(dispersion * mean, rel=0.1)


def test_a_g_and_h_law_is_recovered_from_its_quantiles_and_has_mean_zero():
    draws = GAndHLaw(2.0, 0.5, 0.15).sample(np.random.default_rng(0), 500_000)
    law = GAndHLaw.from_quantiles(draws)
    assert (law.c, law.g, law.h, draws.mean()) == pytest.approx((2, 0.5, 0.15, 0), abs=0.02)
