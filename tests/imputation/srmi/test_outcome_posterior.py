"""In a large complete table, the drawn parameters have the mean and SD of a maximum likelihood fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import imputeflow as imf
from imputeflow.imputation.srmi.chain import Chain
from imputeflow.imputation.srmi.outcomes import plain_posterior
from imputeflow.imputation.srmi.outcomes.fit import outcome_fits

ROWS, DRAWS = 1500, 300


def make_table():
    rng = np.random.default_rng(0)
    t = pd.DataFrame({"x": rng.normal(size=ROWS), "w": rng.normal(size=ROWS), "g": np.arange(ROWS) // 15})
    eta, u, v = 0.7 * t.x - 0.4 * t.w, *rng.normal(size=(2, 100))[:, t.g]
    t["y"], t["flag"] = eta + rng.normal(size=ROWS), 1 * (rng.random(ROWS) < expit(eta))
    t["n"] = rng.poisson(np.exp(1 + eta / 2) * rng.gamma(3, 1 / 3, ROWS))
    t["zeros"] = rng.poisson(np.exp(1.3 + eta / 2)) * (rng.random(ROWS) < 0.7)
    t["k"] = rng.integers(1, 9, ROWS)
    t["c"], t["grade"] = (
        rng.binomial(t.k, expit(eta)),
        np.digitize(eta + rng.logistic(size=ROWS), [-1, 0, 1.5]),
    )
    t["entry"], t["d"] = rng.random(ROWS), 1 * (rng.random(ROWS) < 0.8)
    t["t"], t["site"] = t.entry + rng.exponential(np.exp(-eta)), t.g % 3
    t["grouped"] = t.y + u + 0.5 * v * t.x
    return t


TABLE = make_table()
X = sm.add_constant(TABLE[["x", "w"]])
COX = {"entry": TABLE["entry"], "strata": TABLE["site"], "ties": "breslow"}
FITS = {
    "y ~ x + w; linear": lambda: sm.OLS(TABLE["y"], X).fit(),
    "flag ~ x + w; logistic": lambda: sm.Logit(TABLE["flag"], X).fit(disp=0),
    "flag ~ x + w; probit": lambda: sm.Probit(TABLE["flag"], X).fit(disp=0),
    "n ~ x + w; poisson": lambda: sm.NegativeBinomial(TABLE["n"], X).fit(disp=0),
    "zeros ~ x + w; zero_inflated": lambda: sm.ZeroInflatedPoisson(TABLE["zeros"], X, X).fit(
        disp=0, maxiter=300
    ),
    "cbind(c, k - c) ~ x + w; logistic": lambda: smf.glm(
        "c + I(k - c) ~ x + w", TABLE, family=sm.families.Binomial()
    ).fit(),
    "grade ~ x + w; ordinal": lambda: OrderedModel(TABLE["grade"], X[["x", "w"]], distr="logit").fit(
        method="bfgs", disp=0
    ),
    "Surv(entry, t, d) ~ x + w + strata(site); cox": lambda: sm.PHReg(
        TABLE["t"], X[["x", "w"]], TABLE["d"], **COX
    ).fit(),
    "grouped ~ x + w + (1 + x | g); mixed": lambda: smf.mixedlm(
        "grouped ~ x + w", TABLE, "~x", groups="g"
    ).fit(),
}


def schedule_of(analysis, iterations):
    formula, model = analysis.split("; ")
    table = TABLE[
        [name for name in TABLE if name in formula.translate(str.maketrans("(),", "   ")).split()]
    ].copy()
    table.loc[0, "w"] = np.nan
    declared = {"main": {"formula": formula, "model": model}}
    return imf.impute(table, m=1, seed=1, iterations=iterations, analyses=declared).engine.schedule


@pytest.mark.parametrize("analysis", FITS)
def test_the_draws_have_the_mean_and_sd_of_statsmodels_fit(analysis):
    schedule, model = schedule_of(analysis, DRAWS), analysis.split("; ")[1]
    chain = Chain(schedule, np.random.default_rng(1))
    chain.advance(DRAWS)
    (fit,) = chain.outcomes
    unit = fit.model.standard[1] if model in ("linear", "mixed") else 1
    drawn, reference = np.array(fit.trace)[20:, 0] * unit / TABLE["x"].std(ddof=0), FITS[analysis]()
    estimate, error = (each[0] if model == "cox" else each["x"] for each in (reference.params, reference.bse))
    assert abs(drawn.mean() - estimate) < 0.3 * error
    assert drawn.std() == pytest.approx(error, rel=0.17)


@pytest.mark.parametrize(
    "analysis",
    [
        *(each for each in FITS if not each.endswith("cox")),
        "grade ~ x + w; multinomial",
        "n ~ x + w; linear",  # Its errors are far from normal.
    ],
)
def test_numpy_draws_the_parameters_and_gives_the_weights_of_the_kernels(analysis):
    schedule, fits = schedule_of(analysis, 3), []
    chain = Chain(schedule, np.random.default_rng(1))
    chain.advance(3)
    for may_compile in (True, False):
        (fit,) = outcome_fits(schedule.outcomes, np.random.default_rng(2), may_compile)[1]
        for _ in range(3):
            fit.draw(chain.matrix.z, chain.values)
        fits.append(fit)
    compiled, plain = fits
    assert plain.routines.draw_parameters is plain_posterior.draw_parameters is not compiled.routines[0]
    # Central differences leave a weakly determined dispersion few digits.
    assert plain.coefficients == pytest.approx(compiled.coefficients, rel=1e-3, abs=1e-4)
    rows = np.arange(ROWS)
    linear = compiled.predict(chain.matrix.z, rows) + np.linspace(-15, 15, ROWS)
    plain._limits[:] = compiled._limits
    assert plain.log_densities(rows, linear) == pytest.approx(compiled.log_densities(rows, linear), rel=1e-4)
