"""Terms that depend on the data, and the other forms of a formula, against R."""

import warnings

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.errors import ImputeflowError
from tests.analysis.tables import fit, in_r, study, with_gaps

TABLE = study().assign(start=lambda d: np.floor(d.time * d.w / 4), fails=lambda d: d.grade + 1)
ALIKE = [
    "y ~ ns(x, df=4) + g",
    "y ~ ns(z, 3) * h",
    "y ~ ns(x, knots=c(45, 55), Boundary.knots=c(35, 65))",
    "y ~ ns(log(z), df=1)",
    "y ~ bs(x, df=6)",
    "y ~ bs(z, knots=c(1, 2), degree=2)",
    "y ~ poly(x, 3) + poly(z, 2, raw=TRUE)",
    "scale(y) ~ scale(x) * scale(z)",
    "y ~ cut(x, breaks=c(-Inf, 45, 55, Inf))",
    "y ~ cut(time, breaks=c(1, 4, 9, Inf), right=FALSE)",
    "y ~ cut(x, 3)",
    "y ~ rowMeans(cbind(x, z, w)) + rowSums(cbind(years, count))",
]
CASES = [(formula, "linear", f"lm({formula}, d)") for formula in ALIKE] + [
    (
        "cbind(count, fails) ~ x + g",
        "logistic",
        "glm(cbind(count, fails) ~ x + g, binomial, d, epsilon = 1e-14)",
    ),
    *(
        (formula, "cox", f"coxph({formula}, d)")
        for formula in ("Surv(start, time, event) ~ ns(x, 3) + strata(h)", "Surv(start, time, event) ~ z + g")
    ),
]


def test_each_form_equals_rs(tmp_path):
    code = f"""library(splines); library(survival)
        lapply(list({", ".join(call for *_, call in CASES)}),
            function(f) list(unname(coef(f)), unname(diag(vcov(f)))))"""
    for (formula, model, _), theirs in zip(CASES, in_r(TABLE, code, tmp_path), strict=True):
        ours = fit(TABLE, formula, model)
        np.testing.assert_allclose([ours.estimates, ours.variances], theirs, rtol=1e-5, err_msg=formula)


def test_robust_errors_with_late_entry_equal_rs(tmp_path):
    formula = "Surv(start, time, event) ~ x + g"
    code = f"library(survival); unname(diag(vcov(coxph({formula}, d, weights = w))))"
    np.testing.assert_allclose(
        fit(TABLE, formula, "cox", weights="w").variances, in_r(TABLE, code, tmp_path), 1e-5
    )


def test_knots_come_from_the_observed_values_and_serve_new_rows(tmp_path):
    table, main = with_gaps(TABLE[["x", "y"]], "x"), {"formula": "y ~ ns(x, df=3)"}
    sets = imf.impute(table, analyses={"main": main}, m=2, seed=1)
    with warnings.catch_warnings(action="error"):
        predicted = imf.analyse(sets, **main).predict(pd.DataFrame({"x": [0, 50, 120]}))
    code = """library(splines); seen <- ns(d$x, df = 3); new <- cbind(1, predict(seen, c(0, 50, 120)))
        rowMeans(sapply(list(d$a, d$b), function(x) new %*% coef(lm(d$y ~ predict(seen, x)))))"""
    theirs = in_r(table.assign(a=sets[0].x, b=sets[1].x), code, tmp_path)
    np.testing.assert_allclose(predicted["estimate"], theirs, rtol=1e-6)


def test_a_spline_that_the_imputation_was_not_told_of_is_named():
    sets = imf.impute(with_gaps(TABLE[["x", "y"]], "y"), m=2, seed=1)
    with pytest.warns(UserWarning, match=r"ns\(x, df=3\)"):
        imf.analyse(list(sets), "y ~ ns(x, df=3)")


@pytest.mark.parametrize("formula", ["y ~ cut(x, breaks=[-Inf, 45, 55, Inf])", "y ~ poly(x, 2) + g"])
def test_a_declared_basis_of_an_incomplete_column_is_imputed_compatibly(formula):
    sets = imf.impute(
        with_gaps(TABLE[["x", "y", "g"]], "x"), analyses={"a": {"formula": formula}}, m=2, seed=1
    )
    with warnings.catch_warnings(action="error"):
        imf.analyse(sets, formula)
    assert f"compatibly with the model {formula} (" in sets.model["text"]


def test_a_basis_is_tested_as_a_whole():
    sets = imf.impute(with_gaps(TABLE[["x", "y", "z"]], "z"), m=2, seed=1)
    pooled = imf.pool(imf.analyse(sets, "y ~ poly(x, 2)"))
    assert pooled.test("poly(x, 2)") == pooled.test(["poly(x, 2)[1]", "poly(x, 2)[2]"])


def test_a_dot_is_every_column_that_has_no_other_role():
    table = TABLE[["y", "x", "g", "w", "site"]].rename(columns={"x": "body mass"})
    ours = fit(table, "y ~ . - site", weights="w")
    assert ours.terms == fit(table, "y ~ `body mass` + g", weights="w").terms
    assert fit(TABLE[["y", "x", "z"]], "y ~ .**2").terms == ("Intercept", "x", "z", "x:z")


@pytest.mark.parametrize(
    ("formula", "model", "message"),
    [
        ("y ~ ns(g, df=3)", "linear", "must hold numbers"),
        ("y ~ ns(xx, df=3)", "linear", "xx"),
        ("y ~ ns(x, dof=3)", "linear", "takes df, knots"),
        ("y ~ ns(event, df=4)", "linear", "must differ"),
        ("y ~ poly(event, 2)", "linear", "too few distinct"),
        ("y ~ cut(x, breaks=[45, 50, 55])", "linear", r"cut\(x"),
        ("cbind(count, fails) ~ x", "poisson", "needs `model: logistic`"),
        ("cbind(count, 1 - count) ~ x", "logistic", "below 0"),
        ("Surv(time, start, event) ~ x", "cox", "start is not before the stop"),
    ],
)
def test_a_wrong_form_is_refused(formula, model, message):
    with pytest.raises(ImputeflowError, match=message):
        fit(TABLE, formula, model)
