"""Brathen (2006): fetal growth, imputed under a two-level model.

The data are not public, so they are simulated from the fit in Table 18. The thesis prints no variance
component; those here were tuned to its standard errors. A shift is a change from the fit to the undeleted
data, in Table 18's standard errors; an SE ratio is a standard error over that of the undeleted data.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from imputeflow.analysis.pool import pool
from imputeflow.api import analyse
from imputeflow.qualification.cases.case import Check, from_r

_WOMEN = 320
_DATA_SETS = 40
FORMULA = "mad ~ t + I(t ** 2) + sex + age + bmi + lbw + age:t + bmi:t + lbw:t + (1 + t | woman)"
_COEFFICIENTS = np.array([66.6775, 2.5305, -0.0122, 0.0277, 0.1495, 0.2088, -1.9599, 0.0117, 0.0210, -0.1682])
_ERRORS = np.array([1.5559, 0.1468, 0.00176, 0.2269, 0.0409, 0.0440, 0.5615, 0.00369, 0.00413, 0.0507])
_DELETED = np.array([10, 74, 67, 77])
# Section 6.2's patterns: the visits that lack MAD, those that lack BMI, and how many women had each.
_PATTERNS = (
    ((), (), 320), ((1,), (), 18), ((), (1,), 16), ((), (2,), 15),
    ((1, 3), (), 11), ((1, 2, 3), (), 60), ((), (3,), 11), ((3,), (3,), 24),
)  # fmt: skip
ONE_DELETION = (
    "The thesis deleted once, from its own data; the target is lme4's or pan's mean over simulated data sets."
)
_TUNED = "The simulated data were tuned to the thesis's, so the target is lme4's mean over such data sets."
# Tables 19 and 10: each set's estimate and standard error; then the pooled pair of Tables 20 and 11.
_POOLED = {
    ("Table 20", "B0"): (
        (68.423, 68.166, 66.969, 68.978, 67.806, 68.509, 67.833, 67.728, 68.637, 68.664),
        (1.1508, 1.1537, 1.1827, 1.1385, 1.1329, 1.1610, 1.1543, 1.1502, 1.1748, 1.1395),
        (68.172, 1.3117),
    ),
    ("Table 20", "B4"): (
        (0.0732, 0.0706, 0.1070, 0.0582, 0.0746, 0.0602, 0.0650, 0.0807, 0.0635, 0.0640),
        (0.0282, 0.0282, 0.0290, 0.0278, 0.0276, 0.0284, 0.0283, 0.0281, 0.0288, 0.0279),
        (0.0717, 0.0320),
    ),
    ("Table 20", "B6"): (
        (-1.5268, -1.2546, -1.1252, -1.2656, -1.2660, -1.2847, -1.2941, -1.5400, -1.2196, -1.5993),
        (0.3613, 0.3614, 0.3720, 0.3568, 0.3538, 0.3645, 0.3627, 0.3602, 0.3693, 0.3581),
        (-1.3376, 0.3984),
    ),
    ("Table 11", "B0"): (
        (65.631, 67.379, 67.749, 66.648, 66.980, 66.143, 66.693, 66.334, 67.770, 66.747),
        (1.5617, 1.5839, 1.5613, 1.6083, 1.5789, 1.5651, 1.6139, 1.6217, 1.5865, 1.6007),
        (66.8073, 1.7446),
    ),
}


def quick() -> list[Check]:
    return [*_pooling(), *_generator(), *_likelihood()]


def fetal_growth(rng: np.random.Generator) -> pd.DataFrame:
    """Four visits for each woman; MAD is the fetus's mean abdominal diameter in mm."""
    t = np.array([16.76, 24.62, 32.47, 36.63]) + rng.standard_normal((_WOMEN, 4)) - 27.62
    sex, lbw = rng.random((_WOMEN, 1)) < 0.5, rng.random((_WOMEN, 1)) < 0.08
    age, build = rng.normal(28.6, 3.7, (_WOMEN, 1)), (rng.lognormal(0, 0.4, (_WOMEN, 1)) - 1.083) / 0.451
    bmi = np.array([22.04, 23.88, 25.24, 26.42]) + 3.1 * build + rng.normal(0, 0.5, t.shape)
    own = rng.multivariate_normal(
        [0, 0], np.array([[1, 0.93], [0.93, 1]]) * np.outer([2.4, 0.19], [2.4, 0.19]), _WOMEN
    )
    terms = (1, t, t**2, sex, age, bmi, lbw, age * t, bmi * t, lbw * t)
    mad = sum(b * term for b, term in zip(_COEFFICIENTS, terms, strict=True)) + own[:, :1] + own[:, 1:] * t
    columns = {"woman": np.arange(_WOMEN)[:, None], "t": t, "sex": sex, "age": age, "bmi": bmi, "lbw": lbw}
    columns["mad"] = mad + rng.normal(0, 2.33, t.shape)
    return pd.DataFrame(
        {name: np.broadcast_to(each, t.shape).ravel().astype(float) for name, each in columns.items()}
    )


def _by_visit(table: pd.DataFrame, name: str) -> np.ndarray:
    return np.asarray(table[name]).reshape(_WOMEN, 4)


def _deleted(table: pd.DataFrame, mechanism: str, rng: np.random.Generator) -> pd.DataFrame:
    bmi, mad = _by_visit(table, "bmi"), _by_visit(table, "mad")
    if mechanism == "patterns":
        chosen = rng.choice(len(_PATTERNS), _WOMEN, p=np.array([count for *_, count in _PATTERNS]) / 475)
        masks = np.array([[np.isin(range(4), visits) for visits in pattern[:2]] for pattern in _PATTERNS])[
            chosen
        ]
        return table.assign(
            mad=table["mad"].mask(masks[:, 0].ravel()), bmi=table["bmi"].mask(masks[:, 1].ravel())
        )
    score = rng.random(mad.shape) if mechanism == "MCAR" else bmi if mechanism == "MAR" else mad
    gone = np.argsort(np.argsort(-score, axis=0), axis=0) < _DELETED
    if mechanism == "MNAR2":
        gone &= bmi > bmi.mean(axis=0)
    return table.assign(mad=table["mad"].mask(gone.ravel()))


def _fit(table: pd.DataFrame, reml: bool = True) -> np.ndarray:
    """Estimates in row 0 and standard errors in row 1."""
    fit = analyse(table, FORMULA, model="mixed", reml=reml)[0]
    return np.array([fit.estimates, np.sqrt(fit.variances)])


def _complete_women(table: pd.DataFrame) -> pd.DataFrame:
    return table[~table["woman"].isin(table["woman"][table["mad"].isna()])]


def _pooling() -> Iterator[Check]:
    for (table, term), (estimates, errors, published) in _POOLED.items():
        row = pool([{term: pair} for pair in zip(estimates, errors, strict=True)]).table.iloc[0]
        for name, value in zip(("estimate", "std_error"), published, strict=True):
            yield Check(f"Brathen (2006), {table}", f"{term}: {name}", value, row[name], 1e-3)


def against_r(
    part: str,
    place: str,
    quantity: str,
    published: float | None,
    ours: float,
    at_most: float,
    note: str = ONE_DELETION,
    runs: int = _DATA_SETS,
) -> Check:
    expected = from_r(f"brathen_{part}", quantity)
    tolerance = expected.tolerance(runs, at_most)
    return Check(f"Brathen (2006), {place}", quantity, published, float(ours), tolerance, note, expected)


def _generator(runs: int = 60) -> Iterator[Check]:
    rng = np.random.default_rng(1)
    tables = [fetal_growth(rng) for _ in range(runs)]
    errors = np.mean([_fit(table)[1] for table in tables], axis=0)
    for at, (published, ours) in enumerate(zip(_ERRORS, errors, strict=True)):
        quantity = f"standard error of B{at}"
        yield against_r("likelihood", "Table 18", quantity, published, ours, 0.1 * published, _TUNED, runs)
    shares = 100 * np.mean(
        [_by_visit(table, "mad") > [46, 67.5, 96.5, 109.5] for table in tables], axis=(0, 1)
    )
    note = "The simulated data are not the thesis's own."
    for visit, (published, ours) in enumerate(zip((3, 23, 21, 24), shares, strict=True), 1):
        quantity = f"% of MAD above the cut at visit {visit}"
        check = against_r(
            "likelihood", "chapter 7", quantity, published, ours, 0.1 * published + 1, note, runs
        )
        yield replace(check, of_input=True)


def compare_methods(
    methods: dict[str, tuple[str, Callable[[pd.DataFrame], np.ndarray]]],
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each method's mean shifts, and its mean standard errors over those of the undeleted data."""
    shifts, ratios = defaultdict(list), defaultdict(list)
    for number in range(_DATA_SETS):
        table = fetal_growth(np.random.default_rng([2, number]))
        whole = _fit(table)
        for name, (mechanism, fit) in methods.items():
            found = fit(_deleted(table, mechanism, np.random.default_rng([3, number])))
            shifts[name].append((found[0] - whole[0]) / _ERRORS)
            ratios[name].append(found[1] / whole[1])
    return {k: np.mean(v, axis=0) for k, v in shifts.items()}, {
        k: np.mean(v, axis=0) for k, v in ratios.items()
    }


def _likelihood() -> Iterator[Check]:
    def direct(table: pd.DataFrame) -> np.ndarray:
        return _fit(table, reml=False)

    def complete(table: pd.DataFrame) -> np.ndarray:
        return _fit(_complete_women(table))

    methods = {f"ML, {each}": (each, direct) for each in ("MCAR", "MAR", "MNAR1", "MNAR2")}
    shifts, ratios = compare_methods(methods | {f"CC, {each}": (each, complete) for each in ("MCAR", "MAR")})
    for name, published in (("ML, MCAR", 1.03), ("CC, MCAR", 1.45)):
        yield against_r(
            "likelihood", "chapter 7", f"{name}: SE ratio of B4", published, ratios[name][4], 0.1 * published
        )
    for name, at in (("ML, MAR", 1), ("ML, MAR", 8), ("CC, MAR", 1), ("CC, MAR", 8)):
        yield against_r("likelihood", "chapter 7", f"{name}: shift of B{at}", None, shifts[name][at], 0.8, "")
    note = f"Table 15 swaps the two mechanisms. {ONE_DELETION}"
    for name, at, published in (
        ("ML, MNAR1", 5, -1.3),
        ("ML, MNAR1", 8, -1.7),
        ("ML, MNAR2", 5, -2.7),
        ("ML, MNAR2", 8, -2.6),
    ):
        yield against_r(
            "likelihood", "chapter 7", f"{name}: shift of B{at}", published, shifts[name][at], 0.4, note
        )
    rng = np.random.default_rng(4)
    for mechanism, published in (("MNAR1", 187), ("MNAR2", 251)):
        kept = [
            len(_complete_women(_deleted(fetal_growth(rng), mechanism, rng))) / 4 for _ in range(_DATA_SETS)
        ]
        check = against_r(
            "likelihood",
            "chapter 7",
            f"{mechanism}: complete women",
            published,
            sum(kept) / len(kept),
            17,
            note,
        )
        yield replace(check, of_input=True)
