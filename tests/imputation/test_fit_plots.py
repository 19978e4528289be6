"""The plots of how the imputation fits, and the traces of random effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.nonparametric.smoothers_lowess import lowess

import imputeflow as imf
from imputeflow.errors import ImputeflowError
from imputeflow.imputation.column_fits import ColumnFits
from imputeflow.imputation.diagnostics import diagnose
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.random_effects import covariance_traces
from imputeflow.study.sections.column_fits import smooth
from tests.analysis.tables import study, with_gaps

QUICK = {"m": 2, "seed": 1, "iterations": 2}


def test_the_smooth_is_clevelands():
    x, y = study()[["x", "y"]].sort_values("x").to_numpy().T
    assert smooth(x, y, x) == pytest.approx(lowess(y, x, it=0, return_sorted=False), abs=1e-6)


@pytest.mark.parametrize(
    "name, method, second_fit",
    [
        ("y", "normal", lambda table: smf.ols("y ~ x + g", table)),
        ("z", {"name": "normal", "transform": "log"}, lambda table: smf.ols("np.log(z) ~ x + g", table)),
        ("event", "logistic", lambda table: smf.logit("event ~ x + g", table)),
        ("count", "poisson", lambda table: smf.poisson("count ~ x + g", table)),
    ],
)
def test_the_residuals_are_those_of_the_columns_own_model(name, method, second_fit):
    table = with_gaps(study()[[name, "x", "g"]], name)
    fit = ColumnFits(imf.impute(table, methods={name: method}, **QUICK)).of(name)
    theirs = second_fit(table.dropna()).fit(disp=0)
    expected = np.sort(theirs.model.endog - theirs.predict())
    assert np.sort(fit.residuals[~fit.is_imputed]) == pytest.approx(expected, abs=0.02)
    assert fit.is_imputed.sum() == table[name].isna().sum()


@pytest.mark.parametrize("keys, is_curved", [({"engine": "joint_normal"}, True), ({}, False)], ids=str)
def test_the_smooth_shows_a_curve_only_where_the_model_lacks_it(keys, is_curved):
    rng = np.random.default_rng(0)
    x, other = rng.normal(size=(2, 1000))
    table = with_gaps(
        pd.DataFrame({"other": other, "x": x, "y": 2 * x + x**2 / 2 + rng.normal(size=1000)}), "y"
    )
    residuals, _, against = imf.impute(table, **QUICK, **keys).plot("fit").axes
    assert (np.abs(residuals.lines[-1].get_ydata()).max() > 1) == is_curved
    assert against.get_xlabel() == "x"


def test_a_counts_plot_shows_that_poisson_draws_have_too_little_variance():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 3000)
    table = with_gaps(pd.DataFrame({"x": x, "n": rng.poisson(np.exp(1 + x) * rng.gamma(2, 0.5, 3000))}), "n")
    sets = imf.impute(table, columns={"n": {"type": "count"}}, methods={"n": "poisson"}, **QUICK)
    observed, imputed = (line.get_xydata() for line in sets.plot("fit", "n").axes[3].lines[:2])
    assert np.mean(observed[:, 1] / (observed[:, 0] + observed[:, 0] ** 2 / 2)) == pytest.approx(1, abs=0.15)
    assert np.mean(imputed[:, 1] / imputed[:, 0]) == pytest.approx(1, abs=0.15)


def test_every_kind_of_column_is_drawn_and_a_complete_one_is_refused():
    table = study()[["x", "g", "h", "count", "site"]].assign(day=pd.date_range("2020", periods=300))
    table = with_gaps(table, "x", "g", "h", "count", "day")
    sets = imf.impute(table.assign(site=table["site"] % 2), by="site", **QUICK)
    assert sum(axes.get_xlabel().startswith("Residuals") for axes in sets.plot("fit").axes) == 5
    with pytest.raises(ImputeflowError, match="No model imputed 'site'"):
        sets.plot("fit", "site")
    with pytest.raises(ImputeflowError, match="need clusters"):
        sets.plot("random_effects")


@pytest.mark.parametrize(
    "keys",
    [
        {"engine": "multilevel", "cluster": "site", "random": "x"},
        {"analyses": {"a": {"model": "mixed", "formula": "y ~ x + (1 + x | site)"}}},
    ],
    ids=["multilevel", "srmi"],
)
def test_the_traces_of_random_effects_find_their_covariance(keys):
    rng = np.random.default_rng(0)
    site, x = np.repeat(range(150), 10), rng.normal(size=1500)
    effects = rng.multivariate_normal([0, 0], [[4, 1.2], [1.2, 1]], 150)
    y = effects[site, 0] + effects[site, 1] * x + rng.normal(size=1500)
    sets = imf.impute(
        with_gaps(pd.DataFrame({"site": site, "x": x, "y": y}), "y"), m=2, seed=1, iterations=40, **keys
    )
    traces = sets.draws[0].traces["site"]
    intercept, slope, covariance = (values[20:].mean() for values in traces.values())
    correlation = covariance / np.sqrt(intercept * slope)
    assert np.sqrt(slope / intercept) == pytest.approx(effects[:, 1].std() / effects[:, 0].std(), abs=0.05)
    assert correlation == pytest.approx(np.corrcoef(effects.T)[0, 1], abs=0.1)
    assert list(diagnose(sets)["convergence"]["site"]) == list(traces)
    titles = [axes.get_title("left") for axes in sets.plot("random_effects").axes[::2]]
    assert titles == ["variance of y", "variance of y:x", "covariance of y and y:x"]


@pytest.mark.parametrize("size, findings", [(1, 1), (0.01, 0)])
def test_random_effects_that_have_not_mixed_are_a_finding_unless_they_are_near_zero(size, findings):
    sets, rng = (
        imf.impute(with_gaps(study()[["x", "y"]], "y"), engine="joint_normal", **QUICK),
        np.random.default_rng(0),
    )
    stuck = (level + np.cumsum(rng.normal(0, 0.01, (50, 1, 1)), axis=0) for level in (1, 2))
    sets.draws[:] = [
        Draw(draw.fills, traces={"site": covariance_traces(size * each, ["y"])})
        for draw, each in zip(sets.draws, stuck, strict=True)
    ]
    found = diagnose(sets)["findings"]
    assert [each["code"] for each in found] == ["not_converged"] * findings
    assert all("variance of the random effect y" in each["problem"] for each in found)
