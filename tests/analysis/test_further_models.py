"""Mixed models with a family, the models that statsmodels fits, and the second fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.analysis.second_fit import second_fit
from imputeflow.errors import ImputeflowError
from imputeflow.qualification.cases.case import reference_table
from tests.analysis.tables import fit, in_r, study, with_gaps

TABLE = study().assign(u=lambda d: (d.x - 50) / 10, inflated=lambda d: d["count"] * (d.index % 3 > 0))
NUMBERS = "function(f) list(unname(coef(summary(f))[, 1]), unname(coef(summary(f))[, 2]))"


def assert_agrees(ours, estimates, errors):
    """To 0.5% of a standard error, and 1% in the standard error."""
    assert np.abs((ours.estimates - estimates) / errors).max() < 0.005
    np.testing.assert_allclose(np.sqrt(ours.variances), errors, rtol=0.01)


def test_mixed_models_with_a_family_equal_glmers(tmp_path):
    formulas = {
        "binomial": "event ~ u + g + (1 | site)",
        "poisson": "count ~ u + offset(log(years)) + (1 | site)",
    }
    calls = ", ".join(f"glmer({formula}, d, {family}, nAGQ = 25)" for family, formula in formulas.items())
    code = f"library(lme4); lapply(list({calls}), function(f) c(({NUMBERS})(f), VarCorr(f)$site[1]))"
    for (family, formula), (*theirs, variance) in zip(
        formulas.items(), in_r(TABLE, code, tmp_path), strict=True
    ):
        ours = fit(TABLE, formula, "mixed", family=family)
        assert_agrees(ours, *theirs)
        assert [ours.variance_components["Intercept | site"]] == pytest.approx(variance, rel=1e-3)


def test_clusters_that_do_not_differ_give_the_plain_fit():
    table = TABLE.loc[np.tile(range(40), 5)].assign(site=np.repeat(range(5), 40)).reset_index(drop=True)
    ours = fit(table, "event ~ u + (1 | site)", "mixed", family="binomial")
    np.testing.assert_allclose(ours.estimates, fit(table, "event ~ u", "logistic").estimates, rtol=1e-6)
    assert "singular_fit" in [event.code for event in ours.events]


@pytest.mark.parametrize("kind", ["binary", "ordinal"])
def test_imputed_levels_resemble_their_clusters_observed_ones_as_the_deleted_ones_did(kind):
    rng, site = np.random.default_rng(0), np.repeat(range(200), 15)
    y = np.digitize(
        rng.normal(0, 2, 200)[site] + rng.logistic(size=3000), [0] if kind == "binary" else [-1, 1]
    )
    table = with_gaps(pd.DataFrame({"site": site, "y": y}), "y", share=0.4)
    sets = imf.impute(table, columns={"y": {"type": kind}}, cluster="site", m=5, iterations=1, seed=1)
    gaps, seen = table.y.isna(), table.groupby("site").y.transform("mean")
    imputed = np.mean([np.corrcoef(each.y[gaps].astype(float), seen[gaps])[0, 1] for each in sets])
    assert imputed == pytest.approx(np.corrcoef(y[gaps], seen[gaps])[0, 1], abs=0.05)


def test_probit_gamma_and_zero_inflated_models_equal_rs(tmp_path):
    code = f"""numbers <- {NUMBERS}; x <- cbind(1, d$u); y <- d$inflated
        likelihood <- function(f, start) {{
            o <- optim(start, function(b) -sum(f(b)), method = 'BFGS', hessian = TRUE, control = list(reltol = 1e-14))
            list(o$par, sqrt(diag(solve(o$hessian)))) }}
        list(likelihood(function(b) dbinom(d$event, 1, pnorm(x %*% b), log = TRUE), c(0, 0)),
            numbers(glm(z ~ u, Gamma('log'), d, epsilon = 1e-12)),
            likelihood(function(b) {{ p <- plogis(x %*% b[1:2])
                log(p * (y == 0) + (1 - p) * dpois(y, d$years * exp(x %*% b[3:4]))) }}, rep(0, 4)))"""
    ours = [
        fit(TABLE, "event ~ u", "probit"),
        fit(TABLE, "z ~ u", "gamma"),
        fit(TABLE, "inflated ~ u + offset(log(years))", "zero_inflated"),
    ]
    for each, theirs in zip(ours, in_r(TABLE, code, tmp_path), strict=True):
        assert_agrees(each, *theirs)


@pytest.mark.parametrize("zeros", ["same", "constant"])
def test_a_zero_inflated_model_says_when_there_are_no_excess_zeros(zeros):
    table = TABLE.assign(too_few=np.where(TABLE.index % 50, TABLE["count"].clip(1, 2), 0))
    events = {
        name: [event.code for event in fit(table, f"{name} ~ 1", "zero_inflated", zeros=zeros).events]
        for name in ("too_few", "inflated")
    }
    assert events == {"too_few": ["no_excess_zeros"], "inflated": []}


def test_a_quantile_regression_on_groups_gives_their_quantiles():
    ours = fit(TABLE, "y ~ 0 + g", "quantile", quantile=0.77)
    expected = [np.quantile(y, 0.77, method="inverted_cdf") for _, y in TABLE.groupby("g").y]
    np.testing.assert_allclose(ours.estimates, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "model", "options", "message"),
    [
        ("event ~ u + (1 + u | site)", "mixed", {"family": "binomial"}, "only the intercept"),
        ("y ~ u + (1 | site)", "mixed", {"family": "poisson"}, "not a count"),
        ("u > 0 ~ u", "probit", {}, "separated"),
        ("y ~ u", "gamma", {}, "not above 0"),
        ("time ~ u", "zero_inflated", {}, "some of them 0"),
        ("z ~ u", "gamma", {"weights": "w"}, "weights"),
    ],
)
def test_a_wrong_model_is_refused(formula, model, options, message):
    with pytest.raises(ImputeflowError, match=message):
        fit(TABLE, formula, model, **options)


@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        ("y ~ x + g + offset(z)", "linear", {"weights": "w"}),
        ("cbind(count, grade + 1) ~ x", "logistic", {"weights": "w"}),
        ("count ~ x + offset(log(years))", "poisson", {}),
        ("count ~ x + offset(log(years))", "negative_binomial", {}),
        ("g ~ x", "multinomial", {"reference": "b"}),
        ("grade ~ x + h", "ordinal", {}),
        ("Surv(time, event) ~ x + strata(h)", "cox", {}),
        ("Surv(floor(time * w / 4), time, event) ~ x + strata(h)", "cox", {}),
        ("event ~ x", "gee", {"cluster": "site", "family": "binomial"}),
        ("y ~ x + (1 | site)", "mixed", {}),
    ],
)
def test_the_second_fit_agrees_and_would_see_an_error(formula, model, options):
    fits = imf.analyse(TABLE, formula, model=model, **options)
    ours, twin = fits[0], fits.analysis.model.second_fit(fits.analysis.observed())
    assert second_fit(ours, twin).largest_difference < 1e-3
    assert second_fit(
        replace(ours, estimates=ours.estimates + 0.02 * np.sqrt(ours.variances)), twin
    ).disagrees


@pytest.mark.parametrize(
    ("file", "trial", "model"),
    [
        ("estimands_trial", {"visit": "AVISITN", "outcome": "CHG", "covariates": ["BASE"]}, "ancova"),
        ("events_tte", {"time": "AVAL", "censor": "CNSR", "strata": ["REGION"]}, "hazard_ratio"),
        ("events_recurrent", {"count": "EVENTS", "time": "DAYS", "planned_end": 365}, "rate_ratio"),
    ],
)
def test_a_trials_second_fit_agrees(file, trial, model):
    trial = {"subject": "USUBJID", "arm": "TRTP", "reference": "Placebo"} | trial
    if model == "hazard_ratio":
        trial |= {"planned_end": "MAXAVAL", "reason": "EVNTDESC", "dropout": ["Withdrew consent"]}
    sets = imf.impute(reference_table(f"{file}.csv"), trial=trial, m=2, seed=1)
    fits = imf.analyse(sets, model=model)
    twin = fits.analysis.model.second_fit(next(fits.analysis.tables(sets)))
    assert second_fit(fits[0], twin).largest_difference < 1e-3
    assert second_fit(fits[1], twin).disagrees
