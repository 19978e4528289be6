from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.data.dataset import Dataset
from imputeflow.errors import AnalysisError, DataError
from imputeflow.numerics.design import Design
from imputeflow.numerics.table import table_of
from imputeflow.plan.formula import parse_formula
from tests.analysis.tables import fit, study, with_gaps

TABLE = study().assign(
    flag=lambda d: d.x > 50,
    kind=lambda d: pd.Categorical(d.grade, categories=[3, 1, 2, 0]),
)


@pytest.mark.parametrize(
    "right",
    [
        "x + g",
        "0 + g + h",
        "g * h * x",
        "g:h",
        "x:g",
        "x + x:g",
        "0 + g:h + x:h",
        "h / g",
        "C(grade) + flag + kind:z",
        "C(flag) + C(x > 55)",
        "np.log(z) + I(x ** 2):h",
    ],
)
def test_the_matrix_and_its_names_are_formulaics(right):
    theirs = pytest.importorskip("formulaic").model_matrix(right, TABLE, context={"np": np})
    formula = parse_formula(f"y ~ {right}")
    terms = [()] * formula.intercept + list(formula.terms)
    ours = Design(table_of(Dataset(TABLE, {}), formula.columns), {"x": terms}, []).matrices["x"]
    assert sorted(ours.names) == sorted(theirs.columns)
    np.testing.assert_allclose(ours.values, theirs[list(ours.names)].to_numpy(float), rtol=1e-15)


@pytest.mark.parametrize("where", [None, "x > 45 and g != 'c'"])
def test_replacing_cells_equals_building_each_design_afresh(where):
    gaps = with_gaps(TABLE, "x", "z", "g", "y", "kind").astype({"x": "float32"})
    gaps["whole"] = with_gaps(TABLE, "count")["count"].astype("Int64")
    formula = "y ~ x * g + log(z):h + kind + whole + C(z > 1)"
    declared = {"main": {"formula": formula, "where": where}}
    sets = imf.impute(gaps, m=4, seed=1, iterations=2, exclude=["grade", "flag", "count"], analyses=declared)
    for updated, afresh in zip(
        *(imf.analyse(each, formula, where=where) for each in (sets, list(sets))), strict=True
    ):
        assert (updated.terms, updated.n) == (afresh.terms, afresh.n)
        np.testing.assert_allclose(updated.estimates, afresh.estimates, rtol=1e-10)
        np.testing.assert_allclose(updated.covariance, afresh.covariance, rtol=1e-8)


def test_a_filter_on_imputed_values_keeps_other_rows_in_each_set():
    sets = imf.impute(with_gaps(TABLE[["x", "y"]], "x"), m=6, seed=1)
    fits = imf.analyse(sets, "y ~ 1", where="x > 50")
    sizes = [each.n for each in fits]
    assert sizes == [(frame.x > 50).sum() for frame in fits.sets]
    assert len(set(sizes)) > 1


def test_declared_levels_and_references_set_the_baseline():
    sets = imf.impute(TABLE[["y", "g"]], m=2, seed=1, columns={"g": {"levels": ["c", "a", "b"]}})
    assert imf.analyse(sets, "y ~ g")[0].terms == ("Intercept", "g[T.a]", "g[T.b]")
    assert fit(TABLE, "y ~ C(grade, reference=2)").terms[1] == "C(grade, reference=2)[T.0]"
    with pytest.raises(DataError, match="not among its levels"):
        fit(TABLE, "y ~ C(g, reference='q')")


def test_rows_lost_to_a_column_that_was_not_imputed_are_reported():
    gaps = with_gaps(TABLE[["y", "x", "z"]], "x", "z")
    with pytest.warns(UserWarning, match="uses z"):
        fits = imf.analyse(imf.impute(gaps, m=3, seed=1, exclude=["z"]), "y ~ x + z")
    [event] = [each for each in fits.events if each.code not in ("analysis_variable_omitted", "sets_redrawn")]
    assert (event.code, event.column, event.count) == ("rows_dropped", "z", 3)
    assert f"{gaps.z.isna().sum()} of 300 rows" in event.message
    assert fits[0].n == gaps.z.count()
    assert imf.analyse(gaps, "y ~ 1", where="z > 1").events[0].code == "rows_dropped"


def test_the_log_of_a_fill_below_zero_is_an_error_that_names_the_column():
    sets = imf.impute(with_gaps(TABLE[["y", "z"]], "z"), m=2, seed=1, engine="joint_normal")
    with pytest.raises(
        AnalysisError, match=r"set 1\. log\(z\) has no finite value for the imputed values of 'z' in row"
    ):
        imf.analyse(sets, "y ~ log(z)")


def test_the_log_of_an_observed_zero_names_its_row():
    with pytest.raises(DataError, match=r"log\(z\) has no finite value in row 3\."):
        fit(TABLE.assign(z=TABLE.z.mask(TABLE.index == 2, 0)), "y ~ log(z)")


@pytest.mark.parametrize(
    ("formula", "says"),
    [
        ("y ~ x + z + I(2 * x - z)", r"'I\(2 \* x - z\)' is a linear combination of x, z"),
        ("y ~ x + I(0 * x + 0.1)", "is constant"),
        ("y ~ C(x)", "300 rows are too few"),
        ("y ~ C(x > 0)", "has one level"),
    ],
)
def test_a_term_that_cannot_be_estimated_is_named(formula, says):
    with pytest.raises(AnalysisError, match=says):
        fit(TABLE, formula)


def test_a_date_is_not_taken_for_a_category():
    days = pd.to_datetime(TABLE.grade, unit="D")
    for stored in (days, days.dt.date, days.astype("category")):
        with pytest.raises(DataError, match="holds dates"):
            fit(TABLE.assign(day=stored), "y ~ day")
        with pytest.raises(DataError, match="not among its levels"):
            fit(TABLE.assign(day=stored), "y ~ C(day, reference=1)")


@pytest.mark.parametrize("flag", ["flag", "I(x > 50)"])
def test_a_boolean_keeps_its_plain_name_until_both_levels_need_a_column(flag):
    assert fit(TABLE, f"y ~ {flag} * z").terms == ("Intercept", flag, "z", f"{flag}:z")
    assert fit(TABLE, f"y ~ {flag} / z").terms == ("Intercept", flag, f"{flag}[False]:z", f"{flag}[True]:z")
    np.testing.assert_allclose(fit(TABLE, f"y ~ 0 + {flag}").estimates, TABLE.groupby("flag").y.mean())


@pytest.mark.parametrize("dtype", ["int64", "float64", "Int64", "object"])
def test_a_levels_name_does_not_depend_on_how_its_number_is_stored(dtype):
    table = TABLE.astype({"grade": dtype})
    assert fit(table, "y ~ C(grade)").terms[1] == "C(grade)[T.1]"
    assert fit(table, "grade ~ x", "ordinal").terms == ("x", "0|1", "1|2", "2|3")
    assert fit(table, "grade ~ 1", "multinomial").terms[0] == "1 vs 0: Intercept"


def test_gaps_do_not_rename_a_term():
    whole = TABLE[["y", "grade", "flag"]]
    for table in (whole, with_gaps(whole, "grade", "flag")):
        sets = imf.impute(table, m=2, seed=1, iterations=1)
        terms = imf.analyse(sets, "y ~ C(grade) + C(flag)")[0].terms
        assert terms == ("Intercept", "C(grade)[T.1]", "C(grade)[T.2]", "C(grade)[T.3]", "C(flag)[T.True]")
        assert imf.analyse(sets, "y ~ C(not flag) + C(grade / 2)")[0].terms[1:4] == (
            "C(not flag)[T.True]",
            "C(grade / 2)[T.0.5]",
            "C(grade / 2)[T.1]",
        )


def test_decimals_are_numbers():
    gaps = with_gaps(TABLE[["y", "x"]].round(1), "x")
    decimals = gaps.assign(x=[None if np.isnan(x) else Decimal(str(x)) for x in gaps.x])
    keys = {"m": 2, "seed": 1, "analyses": {"main": {"formula": "y ~ x"}}}
    sets, floats = (imf.impute(table, **keys) for table in (decimals, gaps))
    for each in (sets, list(sets)):
        np.testing.assert_allclose(imf.analyse(each, "y ~ x")[1].estimates, fit(floats[1], "y ~ x").estimates)


def test_identifiers_too_long_for_a_float_are_not_merged():
    table = TABLE.assign(site=TABLE.site + 10**18)
    with pytest.raises(DataError, match="too many digits"):
        fit(table, "y ~ x", cluster="site")
    assert fit(table.astype({"site": str}), "y ~ x", cluster="site").df[0] == 24


def test_a_nominal_code_that_gets_one_slope_is_reported():
    sets = imf.impute(TABLE[["y", "grade"]], m=2, seed=1, columns={"grade": {"type": "nominal"}})
    assert [(e.code, e.column) for e in imf.analyse(sets, "y ~ grade").events] == [
        ("nominal_as_number", "grade")
    ]
    assert imf.analyse(sets, "y ~ C(grade)").events == []


@pytest.mark.parametrize(("model", "random"), [("linear", ""), ("mixed", " + (1 | site)")])
def test_complete_cases_are_never_shown_against_another_reference(model, random):
    table = TABLE[["y", "x", "g", "site"]].assign(x=TABLE.x.mask(TABLE.g == "a"))
    sets = imf.impute(table, m=2, seed=1, iterations=1)
    beside = "direct_likelihood" if random else "complete_case"
    with pytest.raises(AnalysisError, match="reference level of 'g'"):
        getattr(imf.analyse(sets, f"y ~ x + g{random}", model), beside)
    found = getattr(imf.analyse(sets, f"y ~ x + C(g, reference='b'){random}", model), beside)
    assert list(found.index) == ["Intercept", "x", "C(g, reference='b')[T.c]"]


def test_a_filter_spells_truth_as_the_plan_does():
    assert fit(TABLE, "y ~ x", where="flag == true").n == TABLE.flag.sum()
