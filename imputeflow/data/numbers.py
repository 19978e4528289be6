"""Numbers as they are typed."""

import numpy as np
import pandas as pd

from imputeflow.errors import DataError, name_rows


def refuse_numbers_as_text(values: pd.Series, name: str) -> None:
    observed = values.notna().to_numpy()
    numeric = pd.to_numeric(values, errors="coerce").notna().to_numpy()
    if observed.sum() / 2 < numeric.sum() < observed.sum():
        raise DataError(
            f"Column '{name}' holds numbers, except in {name_rows(np.flatnonzero(observed & ~numeric))}."
        )
