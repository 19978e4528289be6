import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from imputeflow.imputation.conditional import kernels
from imputeflow.imputation.conditional.matching import Matching


@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(1, 6))
def test_the_donors_are_exactly_the_nearest(seed, extra, window):
    rng = np.random.default_rng(seed)
    donors, recipients = rng.normal(0, 1e9, window + extra - 1), rng.normal(0, 2e9, 4)
    chosen = Matching(donors, recipients, window).choose(rng, np.repeat(np.arange(4), 300)).reshape(4, -1)
    for target, row in zip(recipients, chosen, strict=True):
        assert set(row) == set(np.argsort(np.abs(donors - target))[:window])


def test_a_tie_at_the_edge_of_the_window_is_shared_equally():
    matching = Matching(np.array([100.0, 300, 300, 300, 300, 900]), np.array([110.0]), 3)
    chosen = matching.choose(np.random.default_rng(0), np.zeros(30_000, dtype=int))
    assert np.bincount(chosen, minlength=6) / 30_000 == pytest.approx([1 / 3, *[1 / 6] * 4, 0], abs=0.01)


@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 2, 17, 3000]),
    st.sampled_from([0, 3, 1e4, 1e12]),
    st.sampled_from([1, 9]),
)
def test_the_compiled_kernels_give_numpys_integers(seed, count, spread, skew):
    rng, bits = np.random.default_rng(seed), count.bit_length()
    scores = (rng.uniform(-1, 1, count) ** skew * spread).astype(np.int64)
    keys = scores << bits | np.arange(count)
    assert np.array_equal(kernels.sort_packed(keys.copy(), bits), np.sort(keys))
    targets = np.r_[scores, scores + 1, rng.normal(0, spread + 1, 50).astype(np.int64), -(2**62), 2**62]
    assert np.array_equal(kernels.search(np.sort(scores), targets), np.sort(scores).searchsorted(targets))
