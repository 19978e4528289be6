"""A condition means the same wherever an analysis evaluates it."""

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.errors import DataError, PlanError
from imputeflow.plan.expression import parse_expression
from imputeflow.plan.values import as_written
from tests.analysis.tables import fit, study, with_gaps
from tests.trial.trials import TRIAL, impute, whole_trial, with_dropout

TABLE = study().assign(arm=lambda d: d.g.map({"a": "Drug", "b": "Placebo", "c": "Screen failure"}))
GAPS = with_gaps(TABLE[["y", "x", "arm", "event", "grade", "time"]], "y")


@pytest.fixture(scope="module")
def sets():
    return imf.impute(GAPS, m=3, seed=1, iterations=1, columns={"grade": {"type": "ordinal"}})


@pytest.mark.parametrize(
    "wrong", ["arm != 'Screen Failure'", "arm in ['Drug', 'Screen failur']", "'screen failure' == arm"]
)
@pytest.mark.parametrize(
    "call",
    [
        lambda sets, wrong: imf.analyse(sets, "y ~ x", where=wrong),
        lambda sets, wrong: imf.analyse(list(sets), lambda frame: {"n": (1, 1)}, where=f"x > 0 and {wrong}"),
        lambda sets, wrong: imf.analyse(sets, f"y ~ x:I({wrong})"),
        lambda sets, wrong: imf.analyse(sets, f"{wrong} ~ x", "logistic"),
        lambda sets, wrong: imf.analyse(sets, f"Surv(time, event) ~ x + strata({wrong})", "cox"),
        lambda sets, wrong: imf.analyse(sets, f"y ~ x + (1 + I({wrong}) | grade)", "mixed"),
        lambda sets, wrong: imf.analyse(sets, "y ~ x", weights=f"ifelse({wrong}, 1, 2)"),
        lambda sets, wrong: imf.pool(
            imf.analyse(sets, "y"), reweight={"column": "y", "slope": 1, "where": wrong}
        ),
        lambda sets, wrong: imf.impute(GAPS, engine="multilevel", cluster="time", fixed=f"I({wrong})"),
    ],
)
def test_a_level_that_the_column_lacks_is_refused_with_the_nearest(sets, call, wrong):
    with pytest.raises(PlanError, match=r"'arm' has no level .* Did you mean 'Screen failure'\?"):
        call(sets, wrong)


def test_a_code_is_refused_where_the_column_has_levels_and_doubted_where_it_may(sets):
    with pytest.raises(PlanError, match="no level '4'. The nearest is 3"):
        imf.analyse(sets, "y ~ x", where="grade != 4")
    with pytest.raises(PlanError, match="no level '2'"):
        imf.analyse(sets, "Surv(time, event == 2) ~ x", "cox")
    [event] = imf.analyse(TABLE, "y ~ x", where="grade not in [0, -4]").events
    assert (event.code, event.column, event.needs_action) == ("value_not_found", "grade", True)
    assert (
        imf.analyse(TABLE, "y ~ x", where="x != -99 and site != 99 and grade < 4 and arm != ''").events == []
    )


def test_a_declared_level_may_be_absent():
    levels = ["Drug", "Placebo", "Screen failure", "Not treated"]
    declared = imf.impute(GAPS, m=2, seed=1, iterations=1, columns={"arm": {"levels": levels}})
    for each in (declared, TABLE.astype({"arm": pd.CategoricalDtype(levels)})):
        assert fit(each, "y ~ x", where="arm != 'Not treated'").n == 300


def test_an_identifier_is_not_offered():
    with pytest.raises(PlanError, match="no level 's0011'. Correct it"):
        fit(whole_trial(), "y ~ base", where="id != 's0011'")


def test_a_trials_levels_are_checked():
    table = whole_trial().assign(y=lambda d: np.where(d.y > 6, "better", "worse"))
    with pytest.raises(PlanError, match="'outcome' has no level 'Better'. Did you mean 'better'"):
        imf.analyse(table, model="responder", trial=TRIAL, responder="outcome == 'Better'")
    with pytest.raises(PlanError, match="Did you mean 'active'"):
        imf.analyse(impute(with_dropout(whole_trial())), model="ancova").sensitivity(deltas={"actve": [0, 1]})


def test_a_value_label_stands_for_its_code():
    table = TABLE.copy()
    table.attrs["value_labels"] = {"grade": {0: "None", 1: "Mild", 2: "Bad", 3: "Bad"}}
    for each in (table, imf.impute(table[["y", "x", "grade"]], m=2, seed=1)):
        for where, rows in {
            "grade == 'Mild'": table.grade == 1,
            "grade != 'Bad'": table.grade < 2,
            "grade in ['None', 'Bad']": table.grade != 1,
            "'Mild' < grade": table.grade > 1,
            "grade >= 'Bad'": table.grade >= 2,
        }.items():
            assert fit(each, "y ~ x", where=where).n == rows.sum()
        labelled, coded = (fit(each, f"y ~ C(grade, reference={level})") for level in ("'Mild'", 1))
        np.testing.assert_array_equal(labelled.estimates, coded.estimates)
        with pytest.raises(PlanError, match="Did you mean 'Mild'"):
            fit(each, "y ~ x", where="grade == 'mild'")


def test_every_decimal_of_six_digits_comes_back_from_float32_and_other_numbers_stay():
    rng = np.random.default_rng(0)
    written = np.array(
        [float(f"{n}e{power}") for power in range(-12, 0) for n in rng.integers(-999999, 999999, 2000)]
    )
    np.testing.assert_array_equal(as_written(written.astype(np.float32).astype(float)), written)
    others = np.array([*written, *rng.normal(size=1000), 123456792, 2.0**-10, 1e300, np.inf, np.nan, 0])
    np.testing.assert_array_equal(as_written(others), others)


@pytest.mark.parametrize(
    "text", ["x >= 6.1", "x in [6.1, 12345.67]", "floor(10 * x) >= 61", "x * 10 // 61 >= 1", "x >= double"]
)
@pytest.mark.parametrize("widened", [False, True])
def test_float32_holds_what_was_written(text, widened):
    table = pd.DataFrame({"x": np.float32([6.0999, 6.1, 12345.67]), "double": [6.1, 6.1, 12345.67]})
    assert parse_expression(text).evaluate(table.astype(float) if widened else table).tolist() == [0, 1, 1]


def test_float32_outcomes_respond_and_name_levels_as_written():
    table = whole_trial().round({"y": 1}).assign(arm=lambda d: d.arm.map({"placebo": 0.1, "active": 0.3}))
    assert (table.y[table.week == 10] == 5.1).any()
    keys = {"model": "responder", "trial": TRIAL | {"reference": 0.1}, "responder": "outcome >= 5.1"}
    narrowed = table.astype({"y": "float32", "arm": "float32"})
    narrow, wide = (imf.analyse(each, **keys)[0] for each in (narrowed, table))
    assert (narrow.terms, narrow.estimates.tolist()) == (wide.terms, wide.estimates.tolist())
    assert fit(narrowed, "y ~ C(arm, reference=0.3)").terms[1] == "C(arm, reference=0.3)[T.0.1]"


def test_missing_asks_what_was_missing_before_the_imputation(sets):
    fits = imf.analyse(sets, "x ~ y + missing(2 * y)")
    for ours, frame in zip(fits, fits.sets, strict=True):
        np.testing.assert_allclose(
            ours.estimates, fit(frame.assign(was=GAPS.y.isna()), "x ~ y + was").estimates
        )
    deleted = imf.analyse(sets, "y ~ x", where="not missing(y)")
    np.testing.assert_array_equal(deleted[2].estimates, fit(GAPS.dropna(), "y ~ x").estimates)
    tilt, fits = {"column": "y", "slope": 0.1}, imf.analyse(sets, "y ~ x")
    assert imf.pool(fits, reweight=tilt | {"where": "missing(y)"}).table.equals(
        imf.pool(fits, reweight=tilt).table
    )
    with pytest.raises(PlanError, match="No row with an imputed 'y'"):
        imf.pool(fits, reweight=tilt | {"where": "not missing(y)"})
    with pytest.raises(DataError, match=r"missing\(y\) cannot be told from a list"):
        imf.analyse(list(sets), "y ~ x", where="not missing(y)")
    assert fit(list(sets), "y ~ x", where="not missing(x)").n == 300


def test_missing_outcomes_can_count_as_no_response():
    table = with_dropout(whole_trial())
    keys = {"responder": "not missing(outcome) and outcome < 8", "covariates": []}
    rates = imf.pool(imf.analyse(impute(table), model="responder", **keys)).table.estimate
    responders = table[(table.week == 10) & (table.y < 8)].arm.value_counts()
    assert rates["active @ Week 10"] == pytest.approx(responders["active"] / 60)


def test_of_a_skip_pattern_missing_means_skipped():
    table = with_gaps(TABLE[["y", "x", "event"]], "x").assign(x=lambda d: d.x.where(d.event == 1))
    sets = imf.impute(table, m=2, seed=1, iterations=1, columns={"x": {"only_if": "event == 1"}})
    fits = imf.analyse(sets, "y ~ x", where="not missing(x)")
    assert fits[0].n == table.event.sum()
    assert "missing_means_skipped" in [event.code for event in fits.events]
