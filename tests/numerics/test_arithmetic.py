import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import imputeflow as imf
from imputeflow.imputation.srmi import chain
from imputeflow.numerics import arithmetic, logit_kernels
from imputeflow.numerics.arithmetic import IN_NUMPY, compiled_arithmetic

BOTH = pytest.mark.parametrize("operations", [IN_NUMPY, compiled_arithmetic()], ids=["numpy", "compiled"])


def test_numba_runs_here():
    assert compiled_arithmetic() is not IN_NUMPY


@BOTH
@given(st.integers(0, 10**6), st.sampled_from([1, 3, 4, 255, 256, 257, 700]), st.integers(1, 11))
def test_products_equal_their_definitions(operations, seed, count, width):
    rng = np.random.default_rng(seed)
    z, weights = rng.normal(size=(900, width)), rng.normal(size=(2, count))
    rows, columns = (
        np.sort(rng.choice(900, count, replace=False)),
        rng.permutation(width)[: rng.integers(width) + 1],
    )
    room, coefficients = np.empty((count, width)), rng.normal(size=width)
    close = {"rtol": 0, "atol": 1e-11}
    assert np.allclose(
        operations.rows_and_products(z, rows, room), np.einsum("ij,ik", z[rows], z[rows]), **close
    )
    assert np.array_equal(room, z[rows])
    assert np.allclose(operations.times(z, rows, coefficients), (z[rows] * coefficients).sum(axis=1), **close)
    part = operations.part(z, rows, columns)
    assert np.array_equal(part, z[rows][:, columns])
    for x in (part, part.copy(order="C"), part[:, ::-1], part[::-1]):
        expected = np.einsum("wi,ij,ik->wjk", weights, x, x)
        assert np.allclose(operations.weighted_products(x, weights), expected, **close)


@BOTH
@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 3, 511, 512, 513, 1100]),
    st.integers(1, 11),
    st.sampled_from([1, 2, 3, 6, 7]),
    st.sampled_from([0, 0.3, 5, 60, 1000]),
)
def test_the_logit_likelihood_equals_scipys(operations, seed, count, width, equations, scale):
    rng = np.random.default_rng(seed)
    part = operations.part(rng.normal(size=(count, width)), np.arange(count), np.arange(width))
    coefficients, weights = scale * rng.normal(size=(equations, width)), rng.exponential(size=count)
    chosen = 1.0 * (np.arange(equations + 1)[:, None] == rng.integers(equations + 1, size=count))
    for x in (part, part.copy(order="C"), part[::-1]):
        logs = special.log_softmax(np.r_[np.zeros((1, count)), coefficients @ x.T], axis=0)
        value, gradient, chances = operations.logit(x, coefficients, chosen[1:], weights)
        assert value == pytest.approx(np.sum(weights * chosen * logs), rel=1e-11, abs=1e-11)
        assert np.allclose(chances, np.exp(logs[1:]), rtol=1e-10, atol=1e-300)
        assert np.allclose(gradient, (weights * (chosen - np.exp(logs)))[1:] @ x, rtol=0, atol=1e-9)


@BOTH
def test_coefficients_that_are_not_numbers_give_no_likelihood(operations):
    ones = np.ones((1, 9))
    assert np.isnan(operations.logit(ones.T, np.array([[np.nan]]), ones, ones[0])[0])


def test_the_series_for_exp_and_log_are_exact_to_the_last_bits():
    powers = np.r_[np.linspace(-600, 600, 200_001), np.linspace(-1, 1, 20_001)]
    totals = np.r_[1 + np.exp(powers), 2.0 ** np.arange(0, 860, 0.5)]
    for kernel, exact, values in (
        (logit_kernels.exp_of, np.exp, powers),
        (logit_kernels.log_of, np.log, totals),
    ):
        found = np.empty_like(values)
        kernel(values, found)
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
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arithmetic, "_ordered_so_far", 0)
        expected = IN_NUMPY.order_donors(*arguments)
    for found, wanted in zip(compiled_arithmetic().order_donors(*arguments), expected, strict=True):
        assert np.array_equal(found, wanted)


@pytest.mark.parametrize("keys", [{}, {"defaults": {"continuous": "normal"}}, {"engine": "block_srmi"}])
def test_a_compiled_chain_draws_what_numpys_does(keys, monkeypatch):
    rng = np.random.default_rng(4)
    latent = rng.normal(size=(1500, 1)) + rng.normal(size=(1500, 7))
    table = pd.DataFrame(latent[:, :4], columns=["a", "b", "c", "mostly_missing"]).assign(
        binary=np.where(latent[:, 4] > 0, "yes", "no"),
        nominal=np.array(list("pqrs"))[np.digitize(latent[:, 5], [-1, 0, 1])],
        ordinal=pd.Categorical(np.digitize(latent[:, 6], [-1, 1]), ordered=True),
    )
    table = table.mask(rng.random(table.shape) < [0, 0.2, 0.2, 0.7, 0.2, 0.2, 0.2])

    def drawn():
        return imf.impute(table, m=1, seed=1, iterations=6, interactions=["a:b"], **keys).draws[0].fills

    expected = drawn()
    monkeypatch.setattr(chain, "LARGE_CHAIN", 0)
    for name, fills in drawn().items():
        assert fills == pytest.approx(expected[name], abs=1e-9)
