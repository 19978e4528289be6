"""The MMRM's fallbacks and joint tests. Its figures are held against SAS and R in tests/qualification."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import approx_fprime

import imputeflow as imf
from imputeflow.errors import ImputeflowError
from imputeflow.trial.visits.models.structures import structure_of
from tests.trial.trials import LAST, TRIAL, ancova, impute, whole_trial, with_dropout

WHOLE = whole_trial(60, arms=("placebo", "active", "other"))
TABLE = with_dropout(WHOLE)
# Nobody is seen at both the first visit and the last.
APART = WHOLE[WHOLE.week != np.where(WHOLE.id < "s030", 2, 10)]


def observed(table, trial=TRIAL, **keys):
    return imf.pool(imf.analyse(table, trial=trial, model="mmrm", imputed=False, **keys))


def test_the_observed_fit_is_the_result_whether_or_not_there_are_sets():
    sets = impute(TABLE)
    table = observed(TABLE).table
    assert table[["riv", "fmi", "mc_error"]].isna().all(axis=None)
    np.testing.assert_allclose(table, observed(sets, None).table)
    np.testing.assert_allclose(table.iloc[:, :6], imf.analyse(sets, model="mmrm").direct_likelihood)


def test_on_complete_data_kenward_roger_is_the_exact_t_test_and_the_sandwich_is_whites():
    last = WHOLE[WHOLE.week == 10]
    fit = smf.ols("y ~ C(arm, Treatment('placebo')) + base", last).fit()
    row = observed(WHOLE, inference="kenward_roger").table.loc[LAST]
    assert (row.std_error, row.df) == pytest.approx((fit.bse.iloc[1], 56))
    row = observed(WHOLE, inference="sandwich").table.loc[LAST]
    assert (row.std_error, row.df) == pytest.approx((fit.HC0_se.iloc[1], 56))
    test, exact = observed(WHOLE).test([LAST, "other - placebo @ Week 10"]), fit.f_test(np.eye(4)[1:3])
    assert (test.statistic, test.df2, test.p_value) == pytest.approx((exact.fvalue, 56, exact.pvalue))


@pytest.mark.parametrize(
    "name", ["toeplitz_heterogeneous", "ar1", "ante_dependence", "compound_symmetry_heterogeneous"]
)
def test_a_structures_second_derivatives_hold_at_a_correlation_of_zero(name):
    structure, rng = structure_of(name, 4), np.random.default_rng(0)
    theta = structure.start(np.diag([1.0, 2, 3, 4]) + 0.5)
    theta[-1] = 0
    second = approx_fprime(theta, lambda at: structure.jacobian(at).ravel(), 1e-7).reshape(10, len(theta), -1)
    gradient, weights = rng.normal(size=10), np.cov(rng.normal(size=(len(theta), 20)))
    np.testing.assert_allclose(
        structure.curvature(theta, gradient), np.tensordot(gradient, second, 1), atol=1e-5
    )
    np.testing.assert_allclose(structure.bend(theta, weights), np.tensordot(second, weights), atol=1e-5)


def test_the_first_structure_that_works_is_used_with_the_fallbacks_inference():
    order = ["unstructured", "toeplitz", "ar1", "compound_symmetry"]
    pooled = observed(APART, covariance=order, inference="kenward_roger", fallback_inference="sandwich")
    assert (pooled.covariance.structure, pooled.covariance.inference) == ("ar1", "sandwich")
    assert [each.structure for each in pooled.covariance.failures] == order[:2]
    assert [event.code for event in pooled.events] == ["covariance_fallback"] * 2
    np.testing.assert_allclose(pooled.table, observed(APART, covariance="ar1", inference="sandwich").table)
    assert (
        observed(TABLE, covariance=order, fallback_inference="sandwich").covariance.inference
        == "satterthwaite"
    )


def test_over_sets_the_structure_must_work_in_all_of_them():
    repeated = WHOLE.assign(y=WHOLE.y.mask(WHOLE.week == 10, WHOLE.y.shift()))
    keys = {"trial": TRIAL, "model": "mmrm"}
    pooled = imf.pool(imf.analyse([WHOLE, repeated], covariance=["unstructured", "ar1"], **keys))
    np.testing.assert_allclose(
        pooled.table, imf.pool(imf.analyse([WHOLE, repeated], covariance="ar1", **keys)).table
    )


@pytest.mark.parametrize(
    "keys", [{"covariance": "ar1"}, {"inference": "sandwich"}, {"covariance_by_arm": True}], ids=str
)
def test_deltas_take_no_shortcut_where_the_mmrm_is_not_an_ancova(keys):
    sets = impute(TABLE, m=2)
    fits = imf.analyse(sets, model="mmrm", **keys)
    error = fits.sensitivity(deltas={"active": 0}, terms=LAST).grid.std_error[0]
    assert error == pytest.approx(imf.pool(fits).table.std_error[LAST])
    assert error != pytest.approx(ancova(sets).std_error[LAST])


def test_equal_weights_move_the_arms_means_and_not_their_differences():
    trial, last = TRIAL | {"covariates": ["base", "sex"]}, WHOLE[WHOLE.week == 10]
    usual, equal = (
        ancova([WHOLE] * 2, trial=trial, lsmeans=each).estimate for each in ("proportional", "equal")
    )
    grid = last.iloc[:2].assign(arm="active", sex=["F", "M"], base=last.base.mean())
    assert equal["active @ Week 10"] == pytest.approx(
        smf.ols("y ~ arm + base + sex", last).fit().predict(grid).mean()
    )
    assert equal[LAST] == pytest.approx(usual[LAST])


def test_subjects_who_are_left_out_are_counted():
    table = TABLE.assign(base=TABLE.base.mask(TABLE.id == "s001"), y=TABLE.y.mask(TABLE.id == "s002"))
    assert [(event.code, event.needs_action) for event in observed(table).events] == [
        ("rows_dropped", True),
        ("no_outcome", False),
    ]


@pytest.mark.parametrize(
    ("call", "says"),
    [
        (
            lambda: observed(APART, covariance=["unstructured", "toeplitz"]),
            "unstructured covariance failed.* simpler",
        ),
        (lambda: observed(TABLE, inference="kenward_roger").test([LAST]), "F test is not offered"),
        (lambda: observed(TABLE, fallback_inference="sandwich"), "List the structures"),
        (lambda: observed([WHOLE, WHOLE]), "fits the observed data"),
        (lambda: observed(impute(TABLE, after_dropout="copy_reference"), None), "assumes copy_reference"),
        (
            lambda: imf.analyse(impute(TABLE), model="mmrm", imputed=False).sensitivity(deltas={"active": 1}),
            "no imputed",
        ),
    ],
    ids=range(6),
)
def test_what_the_mmrm_cannot_give_is_refused(call, says):
    with pytest.raises(ImputeflowError, match=says):
        call()


def test_a_subgroup_that_falls_back_says_so():
    table = WHOLE[(WHOLE.sex == "F") | WHOLE.index.isin(APART.index)]
    found = observed(table, covariance=["unstructured", "ar1"], subgroups="sex").subgroups
    assert found.groupby("level").covariance.first().isna().to_dict() == {"F": True, "M": False}
