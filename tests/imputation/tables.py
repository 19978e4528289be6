import numpy as np
import pandas as pd

import imputeflow as imf
from imputeflow.imputation.checks import check_set


def with_gaps(table, seed=0, **shares):
    """Delete each named column's cells completely at random."""
    rng, gapped = np.random.default_rng([seed, 99]), table.copy()
    for name, share in shares.items():
        gapped[name] = gapped[name].mask(rng.random(len(table)) < share)
    return gapped


def linear_table(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.standard_normal((2, rows))
    return pd.DataFrame({"x": x, "z": z, "y": x + 0.5 * z + rng.standard_normal(rows)})


def impute(table, m=3, seed=1, **keys):
    """Impute, and require every set to pass the product's own checks."""
    sets = imf.impute(table, m=m, seed=seed, **keys)
    assert [problem for draw in sets.draws for problem in check_set(sets, draw)] == []
    return sets


def codes(sets, column=None):
    return {event.code for event in sets.events if column in (None, event.column)}
