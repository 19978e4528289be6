import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import imputeflow as imf
from imputeflow.errors import AnalysisError, DataError
from imputeflow.pooling.fit import Fit, Part, Term
from tests.analysis.tables import fit, study
from tests.trial.trials import TRIAL, whole_trial


def test_a_trials_terms_know_their_arm_and_visit_whatever_those_are_called():
    table = whole_trial(arms=("placebo", "a - b @ c", "high"))
    contrasts = {"late": {"high - placebo @ Week 10": 1, "high - placebo @ Week 6": -1}}
    ours = imf.analyse(table, model="ancova", trial=TRIAL, contrasts=contrasts)[0]
    assert ours.described[0] == Term(
        "a - b @ c - placebo @ Week 2", "effect", "identity", "a - b @ c", "Week 2", reference="placebo"
    )
    assert ours.term("high @ average") == Term("high @ average", "mean", "identity", "high", is_average=True)
    assert ours.term("late") == Term("late", arm="high")
    responders = imf.analyse(table, model="responder", trial=TRIAL, responder="outcome < 5")[0]
    assert [term.scale for term in responders.described] == ["log_ratio"] * 2 + ["probability"] * 3


def test_a_formulas_terms_know_their_columns():
    intercept, grade, product = fit(
        study(), "event ~ C(grade, reference=1) + h:log(z)", "logistic"
    ).described[:5:2]
    assert intercept == Term("Intercept", "nuisance")
    level = Part("C(grade, reference=1)", "grade", level="2", reference="1")
    assert grade == Term(
        "C(grade, reference=1)[T.2]", "effect", "log_ratio", columns=("grade",), parts=(level,)
    )
    assert (product.label, product.columns) == ("h[u]:log(z)", ("h", "z"))
    assert [(part.name, part.level) for part in product.parts] == [("h", "u"), ("log(z)", None)]


def test_labels_alone_still_make_a_fit():
    ours = Fit(("a", "b"), np.array([1.0, 2.0]), np.eye(2), np.full(2, 9.0), 10, (), ("a",))
    assert [(term.label, term.role) for term in ours.described] == [("a", "nuisance"), ("b", "effect")]
    assert imf.pool([ours, ours]).table.estimate.to_dict() == {"a": 1, "b": 2}


@pytest.mark.parametrize(
    ("response", "model", "family"),
    [("y", "linear", "Gaussian"), ("event", "logistic", "Binomial"), ("count", "poisson", "Poisson")],
)
def test_a_fit_predicts_other_rows_as_statsmodels_does(response, model, family):
    table, formula = study(), f"{response} ~ g * x + I(z > 1):x"
    new = table[table.g == "c"].drop(columns=response)[:5]
    solved = smf.glm(formula, table, family=getattr(sm.families, family)(), offset=table.years).fit(tol=1e-12)
    theirs = solved.get_prediction(new, offset=new.years.to_numpy())
    ours = pickle.loads(
        pickle.dumps(fit(table, f"{formula} + offset(years)", model, contrasts={"c": {"x": 2}}))
    )
    means, gradient = ours.predicted(new)
    np.testing.assert_allclose(means, theirs.predicted_mean, rtol=1e-7)
    np.testing.assert_allclose(
        (gradient @ ours.covariance[:-1, :-1] * gradient).sum(axis=1), theirs.var_pred_mean, rtol=1e-5
    )
    for wrong in (new.assign(g="d"), new.assign(x=np.nan)):
        with pytest.raises(DataError, match="no value that the fit knows in rows 1, 2"):
            ours.predicted(wrong)


def test_a_model_without_one_mean_does_not_predict():
    with pytest.raises(AnalysisError, match="no predictions"):
        fit(study(), "grade ~ x", "ordinal").predicted(study())
