"""Ali (1999), Imputation Techniques in Multivariate Analysis: Bumpus's sparrows, with seven patterns deleted."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from imputeflow.classical import buck
from imputeflow.classical.deletion import complete_moments
from imputeflow.classical.fill import fill
from imputeflow.classical.moments import moments
from imputeflow.classical.nonresponse import nonresponse_proportion
from imputeflow.qualification.cases.case import Check, from_r, reference_table

SOURCE = "Ali (1999)"
_COMPLETE_ROWS = (20, 29, 24, 14, 38, 36)
_LOST_VARIANCE = {
    1: (0.7964, 0.8095, 0.0195, 0.0101, 0.0227),
    2: (0.3480, 0.7531, 0.0211, 0.0070, 0.0537),
    3: (0.4397, 0.6045, 0.0226, 0.0060, 0.0508),
    4: (0.3924, 1.2358, 0.0256, 0.0106, 0.0532),
}
_PHI = {5: (6.090, 4.2951, 11.616), 6: (7.4528, 4.0340, 8.0739, 1.0654, 0.8840, 0.6826)}


def sparrows(pattern: int) -> pd.DataFrame:
    return reference_table(f"ali_pattern{pattern}.csv").drop(columns="case")


def quick() -> list[Check]:
    return [*_complete_cases(), *_bias(), *_regressions(), *_small_examples()]


def _complete_cases() -> Iterator[Check]:
    printed = reference_table("ali_published_cov.csv")
    for pattern, rows in enumerate(_COMPLETE_ROWS, 1):
        table, source = sparrows(pattern), f"{SOURCE}, Tables A({pattern + 1}.1) and A({pattern + 1}.2)"
        yield Check(source, f"Pattern {pattern}: complete rows", rows, len(table.dropna()), 0, of_input=True)
        covariance = moments(table, "casewise").covariance
        entries = [
            (each, covariance.loc[each.row, each.col])
            for each in printed.itertuples()
            if each.pattern == pattern
        ]
        worst, ours = max(entries, key=lambda pair: abs(pair[0].cov - pair[1]))
        quantity = f"Pattern {pattern}: the furthest of {len(entries)} covariances ({worst.row}, {worst.col})"
        yield Check(source, quantity, worst.cov, ours, 6e-5)


def _bias() -> Iterator[Check]:
    for pattern, published in _LOST_VARIANCE.items():
        table = sparrows(pattern)
        lost = np.diag(moments(table, "buck").covariance) - fill(table, "buck").var().to_numpy()
        for name, value, ours in zip(table, published, lost, strict=True):
            source, quantity = (
                f"{SOURCE}, Table 4({pattern})",
                f"Pattern {pattern}: variance that Buck's method loses, {name}",
            )
            if (pattern, name) == (3, "x4"):
                note = "A rounding slip in the thesis."
                yield Check(source, quantity, value, ours, 1e-4, note, from_r("ali", "lost_variance"))
            else:
                yield Check(source, quantity, value, ours, 1e-4)
    for pattern, entries in _PHI.items():
        table = sparrows(pattern)
        gaps = table.isna().any().to_numpy()
        _, phi = buck.regress(
            complete_moments(table.to_numpy())[1], np.flatnonzero(~gaps), np.flatnonzero(gaps)
        )
        names = table.columns[gaps]
        for value, i, j in zip(entries, *np.tril_indices(len(names)), strict=True):
            quantity = f"Pattern {pattern}: residual covariance ({names[i]}, {names[j]})"
            yield Check(f"{SOURCE}, chapter 4", quantity, value, phi[i, j], 3e-4)


def _least_squares(table: pd.DataFrame, response: str) -> dict[str, float]:
    """Coefficients by Woolf's method, as Buck's fill computes them, with the last one's SE and R-squared."""
    names = [*table.columns.drop(response), response]
    matrix = table[names].to_numpy()
    (mean, covariance), rows, size = complete_moments(matrix), len(table.dropna()), len(names) - 1
    slopes, phi = buck.regress(covariance, np.arange(size), np.array([size]))
    variance = phi.item() * np.linalg.inv(covariance[:-1, :-1])[-1, -1] / (rows - size - 1)
    return {
        "intercept": mean[-1] - mean[:-1] @ slopes[:, 0],
        **dict(zip(names[:-1], slopes[:, 0], strict=True)),
        "SE of the last slope": variance**0.5,
        "R-squared": 1 - phi.item() / covariance[-1, -1],
    }


def _regressions() -> Iterator[Check]:
    filled = fill(sparrows(7), "buck")
    cases = [
        ("Tables A(2.3) to A(2.13)", "Pattern 1, x1 on the rest", sparrows(1), "x1",
         (66.383457, 0.405943, -0.062308, -0.960966, 0.615546, None, 0.23032)),
        ("Table A(5.14)", "Pattern 4 after Buck's method, x5 on the rest", fill(sparrows(4), "buck"), "x5",
         (1.147089, 0.033641, -0.026106, 0.098438, 0.952540, 0.390821, None)),
        ("Tables A(8.1) and A(8.2)", "Pattern 7, x5 on x4", sparrows(7), "x5", (4.825205, 0.871120, 0.260168, 0.25358)),
        ("Tables A(8.3) and A(8.4)", "Pattern 7, imputed", filled, "x5", (4.825205, 0.871120, 0.179843, 0.33298)),
    ]  # fmt: skip
    for place, title, table, response, published in cases:
        for (name, ours), value in zip(_least_squares(table, response).items(), published, strict=True):
            if value is not None:
                yield Check(f"{SOURCE}, {place}", f"{title}: {name}", value, ours, 1e-5)
    note = "The text deletes the last 15 values; the printed results need case 38 observed, as it is here."
    yield Check(
        f"{SOURCE}, Table A(8)",
        "Pattern 7: the imputed value for case 37",
        19.89558,
        filled["x5"][36],
        1e-5,
        note,
    )


def _small_examples() -> Iterator[Check]:
    rising, gap = [1, 2, 3, 4], [np.nan] * 4
    table = pd.DataFrame({1: rising + rising + gap, 2: rising + gap + rising, 3: gap + rising + rising[::-1]})
    correlation = moments(table, "pairwise").correlation
    for (i, j), value in {(1, 2): 1, (1, 3): 1, (2, 3): -1}.items():
        yield Check(
            f"{SOURCE}, equation 2.8", f"Pairwise correlation ({i}, {j})", value, correlation.loc[i, j], 1e-9
        )
    proportions = {
        "40, 40 and 20": nonresponse_proportion(40, 40, 20),
        "30, 30, 25 and 15": nonresponse_proportion(30, 30, 25, misclassified=15),
    }
    for counts, ours in proportions.items():
        yield Check(
            f"{SOURCE}, chapter 6", f"Proportion from counts {counts}, at random", 0.5, ours.estimate, 1e-9
        )
