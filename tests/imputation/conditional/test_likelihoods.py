"""Each hand-written fit against statsmodels: the maximum, and the information there."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.multinomial import LogitLikelihood
from imputeflow.imputation.conditional.ordinal import CumulativeLikelihood
from imputeflow.imputation.conditional.posterior import Posterior, draw_on_interval, slice_step
from imputeflow.imputation.conditional.quasi_likelihood import QuasiLikelihood
from imputeflow.imputation.conditional.regression import Predictors, Regression
from imputeflow.numerics.likelihoods.quasi import Variance

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(500), RNG.standard_normal((500, 2))])
LINEAR = X @ [0.3, 0.6, -0.4]
CLASSES = np.searchsorted([0.5, 1.8], LINEAR + RNG.logistic(size=500)) * 1.0
COUNTS = RNG.negative_binomial(3, 3 / (3 + np.exp(LINEAR))) * 1.0
AMOUNTS = RNG.gamma(4, np.exp(LINEAR) / 4)


def regression(y):
    return Regression(X, y, X[:5], Predictors("1ab", np.ones(3)), ColumnLog("y"))


def fitted(likelihood):
    mode = Posterior().mode(likelihood)
    likelihood.evaluate(mode)
    return mode, np.linalg.inv(likelihood.information())


def test_least_squares_draws_follow_the_t_posterior():
    y, rng = LINEAR + np.random.default_rng(1).standard_normal(500), np.random.default_rng(2)
    ours, reference = regression(y), sm.OLS(y, X).fit()
    slopes = [ours.draw_least_squares(rng)[0][1] * ours.scale for _ in range(3000)]
    assert stats.kstest(slopes, stats.t(497, reference.params[1], reference.bse[1]).cdf).pvalue > 0.01


@pytest.mark.parametrize("y", [(CLASSES > 0) * 1.0, CLASSES])
def test_logit(y):
    (mode, covariance), reference = fitted(LogitLikelihood(regression(y))), sm.MNLogit(y, X).fit(disp=0)
    assert mode == pytest.approx(reference.params.T.ravel(), abs=2e-4)
    assert covariance == pytest.approx(reference.cov_params(), abs=1e-5)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_cumulative_links(link):
    mode, covariance = fitted(CumulativeLikelihood(regression(CLASSES), link == "probit"))
    model = OrderedModel(CLASSES, X[:, 1:], distr=link)
    reference = model.fit(method="newton", disp=0)
    cuts = model.transform_threshold_params(reference.params)[1:-1]
    assert mode == pytest.approx(np.r_[cuts, reference.params[:2]], abs=2e-4)
    assert covariance[2:, 2:] == pytest.approx(reference.cov_params()[:2, :2], abs=1e-5)


@pytest.mark.parametrize(
    ("y", "variance", "family"),
    [
        (COUNTS, Variance(1), sm.families.Poisson()),
        (COUNTS, Variance(1, -0.4), sm.families.NegativeBinomial(alpha=0.4)),
        (AMOUNTS, Variance(2), sm.families.Gamma(sm.families.links.Log())),
        (AMOUNTS, Variance(0), sm.families.Gaussian(sm.families.links.Log())),
    ],
)
def test_quasi_likelihoods(y, variance, family):
    (mode, covariance), reference = (
        fitted(QuasiLikelihood(regression(y), variance)),
        sm.GLM(y, X, family).fit(scale=1.0),
    )
    assert mode == pytest.approx(reference.params, abs=2e-4)
    assert covariance == pytest.approx(reference.cov_params(), abs=1e-5)


def test_posterior_draws_have_the_inverse_information_as_covariance():
    likelihood, posterior, rng = LogitLikelihood(regression(CLASSES)), Posterior(), np.random.default_rng(0)
    mode, covariance = fitted(likelihood)
    posterior.mode(likelihood)
    draws = np.array([posterior.draw_near_mode(likelihood, rng) for _ in range(5000)])
    whitened = (draws - mode) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    assert whitened.T @ whitened / 5000 == pytest.approx(np.eye(6), abs=0.07)


def test_a_grid_draw_resolves_a_narrow_peak():
    rng = np.random.default_rng(0)
    draws = [draw_on_interval(rng, lambda x: -(((x - 1.234) / 1e-3) ** 2) / 2, -12, 12) for _ in range(1000)]
    assert stats.kstest(draws, stats.norm(1.234, 1e-3).cdf).pvalue > 0.01


def test_draws_under_separation_match_the_exact_posterior():
    """30 zeros at x = 0, and 30 of each value at x = 1. The posterior under the same prior is summed on a grid."""
    x = np.column_stack([np.ones(90), np.arange(90) >= 30])
    sparse = Regression(x, (np.arange(90) >= 60) * 1.0, x[:1], Predictors("1x", np.ones(2)), ColumnLog("y"))
    posterior, rng = Posterior(), np.random.default_rng(0)
    chances = special.expit([posterior.draw(LogitLikelihood(sparse), rng)[0] for _ in range(600)])
    low, high = np.meshgrid(np.linspace(-12, 2, 300), np.linspace(-2, 2, 200))
    log_mass = 30 * (high - np.logaddexp(0, low) - 2 * np.logaddexp(0, high)) - ((high - low) / 2.5) ** 2 / 2
    exact = special.softmax(log_mass.ravel()) @ special.expit(low.ravel())
    assert chances.mean() == pytest.approx(exact, abs=0.005) and sparse.log.events[0].code == "separation"


def test_slice_steps_keep_a_skewed_law_and_forget_their_start():
    rng, draws = np.random.default_rng(0), [0.0]
    for _ in range(4000):
        draws.append(slice_step(rng, lambda x: 2 * x - np.exp(x), draws[-1], -12, 12))
    assert stats.kstest(np.exp(draws[::2]), stats.gamma(2).cdf).pvalue > 0.01
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 0.2
