import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from imputeflow.imputation.conditional.matching import order_donors
from imputeflow.numerics import series_kernels
from imputeflow.numerics.compiling import kernel
from imputeflow.numerics.likelihoods.logit import Logit
from imputeflow.numerics.matching_kernels import ordered


@kernel()
def compiled_ordering(donors, recipients, window, bits):
    return ordered(donors, recipients, window, bits)


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 3, 511, 512, 513, 1100]),
    st.integers(1, 11),
    st.sampled_from([1, 2, 3, 6, 7]),
    st.sampled_from([0, 0.3, 5, 60, 1000]),
)
def test_the_logit_likelihood_equals_scipys(seed, count, width, equations, scale):
    rng = np.random.default_rng(seed)
    part = rng.normal(size=(width, count)).T
    coefficients, weights = scale * rng.normal(size=(equations, width)), rng.exponential(size=count)
    chosen = 1.0 * (np.arange(equations + 1)[:, None] == rng.integers(equations + 1, size=count))
    for x in (part, part.copy(order="C"), part[::-1]):
        logs = special.log_softmax(np.r_[np.zeros((1, count)), coefficients @ x.T], axis=0)
        logit = Logit(x, chosen[1:], weights)
        value = logit.evaluate(coefficients.ravel())
        gradient, chances = logit.gradient().reshape(coefficients.shape), logit.chances
        assert value == pytest.approx(np.sum(weights * chosen * logs), rel=1e-11, abs=1e-11)
        assert np.allclose(chances, np.exp(logs[1:]), rtol=1e-10, atol=1e-300)
        assert np.allclose(gradient, (weights * (chosen - np.exp(logs)))[1:] @ x, rtol=0, atol=1e-9)


def test_coefficients_that_are_not_numbers_give_no_likelihood():
    ones = np.ones((1, 9))
    assert np.isnan(Logit(ones.T, ones, ones[0]).evaluate(np.array([np.nan])))


def test_the_series_for_exp_and_log_are_exact_to_the_last_bits():
    powers = np.r_[np.linspace(-600, 600, 200_001), np.linspace(-1, 1, 20_001)]
    totals = np.r_[1 + np.exp(powers), 2.0 ** np.arange(0, 860, 0.5)]
    for series, exact, values in (
        (series_kernels.exp_of, np.exp, powers),
        (series_kernels.log_of, np.log, totals),
    ):
        found = np.empty_like(values)
        series(values, found)
        np.testing.assert_array_max_ulp(found, exact(values), maxulp=4)


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 2, 17, 600, 5000]),
    st.sampled_from([0, 1, 40, 6000]),
    st.sampled_from([0, 3, 1e4, 1e12]),
    st.sampled_from([1, 9]),
    st.sampled_from([1, 2, 5, 400]),
)
def test_the_compiled_ordering_gives_numpys_integers(seed, count, recipients, spread, skew, window):
    rng = np.random.default_rng(seed)
    donors = rng.uniform(-1, 1, count) ** skew * spread
    kinds = np.r_[donors, donors + 1, rng.normal(0, spread + 1, count), -1e300, np.inf, np.nan]
    arguments = donors, rng.choice(kinds, recipients), min(window, count), (count + recipients).bit_length()
    for found, wanted in zip(compiled_ordering(*arguments), order_donors(*arguments), strict=True):
        assert np.array_equal(found, wanted)


@pytest.mark.parametrize("outlier", [0, 2**39, 2**44])
def test_many_donors_are_ordered_as_numpy_does_also_where_an_outlier_crowds_the_rest(outlier):
    rng = np.random.default_rng(1)
    donors, recipients = np.split(rng.normal(size=20_000) * (2**8 if outlier else 2**30), [16_000])
    donors[0] += outlier
    for ours, numpys in zip(
        *(f(donors, recipients, 5, 15) for f in (compiled_ordering, order_donors)), strict=True
    ):
        assert np.array_equal(ours, numpys)
