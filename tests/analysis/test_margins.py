"""Predictions and margins, against statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit, logit

import imputeflow as imf
from imputeflow.errors import ImputeflowError
from tests.analysis.tables import study, with_gaps

TABLE = study().assign(flag=lambda table: table.h == "v")


def pooled(formula, model="linear", table=TABLE, **keys):
    return imf.pool(imf.analyse([table, table], formula, model, **keys)).table


@pytest.mark.parametrize(
    ("model", "formula", "theirs"),
    [("logistic", "event ~ g * x + z", smf.logit), ("poisson", "count ~ g * x + z", smf.poisson)],
)
def test_means_and_predictions_equal_statsmodels(model, formula, theirs):
    result = theirs(formula, TABLE).fit(disp=0)
    ours = pooled(formula, model, margins={"m": {"by": "g", "at": {"z": 2}}})
    for level in "abc":
        # statsmodels takes the rows as fixed, so their own sampling is added.
        mean = result.get_prediction(rows := TABLE.assign(g=level, z=2.0), average=True)
        assert list(ours.loc[f"m: {level}", ["estimate", "std_error"]]) == pytest.approx(
            np.r_[mean.predicted, np.sqrt(mean.se**2 + result.predict(rows).var(ddof=0) / len(rows))]
        )
    rows = TABLE.iloc[[7, 3]]
    found, each = imf.analyse([TABLE, TABLE], formula, model).predict(rows), result.get_prediction(rows)
    np.testing.assert_allclose(found[["estimate", "std_error"]].T, [each.predicted, each.se], rtol=1e-6)
    assert list(found.index) == [7, 3]


def test_an_average_slope_equals_statsmodels():
    result = smf.logit("event ~ x + z", TABLE).fit(disp=0)
    effects, of_rows = result.get_margeff(), result.get_margeff(at="all").margeff.var(axis=0) / len(TABLE)
    ours = pooled("event ~ x + z", "logistic", margins={name: {"slope": name[-1]} for name in ("dx", "dz")})
    found = ours.loc[["dx", "dz"], ["estimate", "std_error"]].T
    np.testing.assert_allclose(found, [effects.margeff, np.sqrt(effects.margeff_se**2 + of_rows)], rtol=1e-6)


def test_a_saturated_model_gives_the_risk_difference_and_ratio_of_the_two_by_two_table():
    ours = pooled("event ~ flag", "logistic", margins={"m": {"by": "flag", "ratios": True}})
    p, n = TABLE.groupby("flag").event.mean().to_numpy(), TABLE.groupby("flag").size().to_numpy()
    difference, ratio = (ours.loc[f"m: True {sign} False", ["estimate", "std_error"]] for sign in "-/")
    assert list(difference) == pytest.approx([p[1] - p[0], np.sqrt((p * (1 - p) / n).sum())])
    assert list(ratio) == pytest.approx(p[1] / p[0] * np.array([1, np.sqrt(((1 - p) / (n * p)).sum())]))
    assert np.isnan(ours.loc["m: True", "p_value"]) and np.isnan(ours.loc["m: True - False", "ratio"])


def test_weights_the_reference_and_where_count():
    formula, rows = "y ~ C(g, reference='b') + I(x ** 2)", TABLE[TABLE.z > 1]
    margins = {"all": {}, "m": {"by": "g"}, "x": {"by": "x", "levels": [40, 60.5]}}
    ours = pooled(formula, weights="w", where="z > 1", margins=margins)["estimate"]
    assert ours["all"] == pytest.approx(np.average(rows.y, weights=rows.w))
    assert ours["m: a - b"] == pytest.approx(ours["C(g, reference='b')[T.a]"])
    assert ours["x: 60.5 - 40"] == pytest.approx(ours["I(x ** 2)"] * (60.5**2 - 40**2))


def test_a_risk_is_pooled_on_the_logit_scale():
    sets = imf.impute(with_gaps(TABLE[["event", "x", "g"]], "event", "g"), m=4, seed=1)
    fits = imf.analyse(sets, "event ~ g", "logistic", margins={"m": {"by": "g"}})
    risks = [each.event[each.g == "c"].mean() for each in fits.sets]
    assert [each["terms"]["m: c"]["estimate"] for each in fits.to_records()] == pytest.approx(risks)
    row, alone = imf.pool(fits).table.loc["m: c"], fits.predict(pd.DataFrame({"g": ["c"]})).iloc[0]
    assert row["estimate"] == pytest.approx(expit(logit(risks).mean()))
    assert list(row[alone.index]) == pytest.approx(list(alone))
    assert fits.complete_case.loc["m: c", "estimate"] == pytest.approx(
        sets.dataset.frame.query("g == 'c'").event.mean()
    )


@pytest.mark.parametrize(
    ("margin", "keys", "says"),
    [
        ({"by": "gg"}, {}, "Did you mean 'g'"),
        ({"by": "h"}, {}, "'h' is not a predictor"),
        ({"by": "x"}, {}, "under `levels`"),
        ({"at": {"g": "d"}}, {}, "not a level of 'g'"),
        ({"at": {"x": "high"}}, {}, "not a level of 'x'"),
        ({"slope": "g"}, {}, "no slope in 'g'"),
        ({"by": "g", "at": {"g": "a"}}, {}, "both `by` and `at`"),
        ({"by": "g"}, {"contrasts": {"c": {"m: a": 1, "m: b": -1}}}, "Contrast their differences"),
        ({"by": "g"}, {"model": "ordinal"}, "Margins need a linear"),
    ],
    ids=range(9),
)
def test_a_faulty_margin_is_refused(margin, keys, says):
    with pytest.raises(ImputeflowError, match=says):
        pooled("event ~ g + x", **{"model": "logistic"} | keys, margins={"m": margin})


@pytest.mark.parametrize(
    ("frame", "says"),
    [
        (TABLE[["g"]], "no column 'x'"),
        (TABLE.assign(g="d"), "g has no value"),
        (TABLE.assign(x=np.nan), "x has no"),
    ],
    ids=range(3),
)
def test_a_row_that_cannot_be_predicted_is_refused(frame, says):
    with pytest.raises(ImputeflowError, match=says):
        imf.analyse([TABLE, TABLE], "y ~ g + x").predict(frame)
