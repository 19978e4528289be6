import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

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


@pytest.mark.parametrize(
    ("tied", "window", "expected"), [(3, 3, False), (4, 3, True), (1, 1, False), (2, 1, True)]
)
def test_a_tied_pool_is_one_that_outnumbers_the_window(tied, window, expected):
    pairs = [10.0, 10, 20, 20, 30, 30] if window > 1 else []
    assert (
        Matching(np.array([*pairs, *[50.0] * tied, 70]), np.array([0.0]), window).has_tied_pools is expected
    )
