"""Real tables, the theses' cases and coverage. tests/qualification/ holds the comparisons with mice."""

import pytest

import imputeflow as imf
from imputeflow.imputation.diagnostics import diagnose
from imputeflow.qualification.cases import von_maltitz, zhu
from imputeflow.qualification.cases.case import failures
from simulations.coverage import DESIGNS, PMM, simulate
from simulations.theses.von_maltitz import deletion_rates
from tests.imputation.tables import impute


@pytest.mark.parametrize("has_logs", [False, True])
def test_pbc_under_pmm_gets_the_predictors_that_mice_is_given(reference_file, has_logs):
    formula = "Surv(time, death) ~ age + edema + log(bili) + albumin + log(copper) + ascites"
    cox = {"model": "cox", "formula": formula if has_logs else formula.replace("log(", "(")}
    table = imf.read_table(reference_file("pbc.csv"))
    sets = imf.impute(table, id="id", exclude="trt", m=1, seed=1, analyses={"primary": cox}, **PMM)
    predictors = sets.model["predictors"]["copper"]
    assert ("log(bili)" in predictors) == has_logs
    assert {"Nelson-Aalen hazard at time", "death"} <= set(predictors) and "time" not in predictors


def test_boys_keeps_bmi_consistent_and_converges(reference_file):
    table = imf.read_table(reference_file("boys.csv"))
    columns = {
        "bmi": {"derived": "wgt / (hgt / 100) ** 2"},
        "gen": {"type": "ordinal", "levels": [f"G{j}" for j in range(1, 6)]},
        "phb": {"type": "ordinal", "levels": [f"P{j}" for j in range(1, 7)]},
    }
    sets = impute(table, m=5, iterations=30, columns=columns)
    gaps = table["bmi"].isna()
    for each in sets:
        assert each["bmi"][gaps].to_numpy() == pytest.approx(
            (each["wgt"] / (each["hgt"] / 100) ** 2)[gaps], rel=1e-12
        )
    assert "bmi" not in sets.model["predictors"]["wgt"] and "bmi" in sets.model["predictors"]["hc"]
    convergence = diagnose(sets)["convergence"]
    assert (
        max(each["rhat"] for column in convergence.values() for each in column.values() if each["rhat"]) < 1.2
    )


@pytest.mark.parametrize("cases", [(von_maltitz.quick, deletion_rates), (zhu.quick,)])
def test_the_quick_cases_of_each_thesis_hold(cases):
    checks = [check for case in cases for check in case()]
    assert len(checks) > 15 and failures(checks) == []


def test_intervals_cover_under_mar_where_complete_cases_do_not():
    results = simulate(DESIGNS["mar"], runs=100)
    deleted = results.loc[("complete cases", "Intercept")]
    assert deleted["bias"] < -5 * deleted["bias_se"] and deleted["coverage"] < 0.885
    # Three binomial standard errors below 0.95.
    assert (results.loc[["pmm", "normal"], "coverage"] >= 0.885).all()


def test_repaired_blocks_cover_where_the_printed_fit_does_not():
    results = simulate(DESIGNS["omitted_cause"], runs=20)
    assert abs(results.loc["block_srmi", "bias"].item()) < 3 * results.loc["block_srmi", "bias_se"].item()
    assert results.loc["block_srmi, printed", "bias"].item() == pytest.approx(-0.19, abs=0.06)
