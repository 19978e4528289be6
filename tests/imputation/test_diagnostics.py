import json

import numpy as np
import pandas as pd
import pytest

from imputeflow.imputation.diagnostics import autocorrelation, diagnose, rhat
from tests.imputation.tables import impute, linear_table, with_gaps

NORMAL = {"continuous": "normal"}


def found(sets):
    return {(each["code"], each["column"]): each for each in diagnose(sets)["findings"]}


def test_rhat_and_autocorrelation_by_hand():
    assert rhat(np.array([[1.0, 2, 3], [3, 4, 5]])) == pytest.approx(np.sqrt(2 / 3 + 2 / 1))
    assert np.isnan(rhat(np.ones((3, 5))))
    chains = np.random.default_rng(0).standard_normal((2000, 10))
    for sweep in range(1, 10):
        chains[:, sweep] = 0.6 * chains[:, sweep - 1] + 0.8 * chains[:, sweep]
    assert autocorrelation(chains) == pytest.approx(0.6, abs=0.02)


def test_a_sound_imputation_has_no_finding_and_is_strict_json():
    diagnostics = diagnose(impute(with_gaps(linear_table(), x=0.2, y=0.2), m=10, defaults=NORMAL))
    assert diagnostics["findings"] == []
    assert diagnostics["model_sequence"]["compatibility_class"] == "compatible, separable"
    assert json.loads(json.dumps(diagnostics, allow_nan=False))["convergence"]["x"]["mean"]["rhat"] < 1.2


def test_slow_chains_are_flagged_with_the_sweeps_that_they_need():
    table = linear_table(2000).assign(y=lambda t: t["x"] + 0.3 * t["y"])
    table.loc[40:1019, "x"] = table.loc[1020:, "y"] = np.nan
    findings = found(impute(table, m=10, defaults=NORMAL))
    needed = int(np.ceil(np.log(0.001) / np.log((980 / 1020) ** 2)))
    assert f"iterations to {needed} " in findings["too_few_sweeps", "x"]["remedy"]
    assert ("not_converged", "x") in findings


def test_gaps_beyond_every_donor_are_flagged_for_matching_alone():
    table = linear_table().assign(y=lambda t: t["y"].mask(t["x"] > 0.5))
    assert ("beyond_donors", "y") in found(impute(table, methods={"y": "pmm"}))
    assert found(impute(table, defaults=NORMAL)) == found(impute(table)) == {}


def test_columns_never_seen_together_are_flagged():
    table = linear_table()
    table.loc[:149, "x"] = table.loc[150:, "y"] = np.nan
    assert ("never_together", "x") in found(impute(table))


@pytest.mark.parametrize(
    ("errors", "method"),
    [(lambda rng: rng.standard_exponential(600), "skew_t"), (lambda rng: rng.laplace(size=600), "student_t")],
)
def test_a_misfitting_normal_model_is_named_with_the_method_to_try(errors, method):
    table = with_gaps(linear_table(600).assign(y=lambda t: t["x"] + errors(np.random.default_rng(3))), y=0.2)
    assert found(impute(table, defaults=NORMAL))["normal_misfit", "y"]["remedy"].endswith(f"to {method}.")
    assert found(impute(table)) == {}


def test_the_gap_is_small_for_a_true_joint_model_and_flagged_for_a_false_one():
    rng = np.random.default_rng(0)
    b = (rng.random(4000) < 0.7) * 1.0
    for errors, is_flagged in ((rng.standard_normal(4000), False), (rng.lognormal(0, 1.2, 4000), True)):
        table = with_gaps(pd.DataFrame({"b": b, "y": 1 + 2 * b + errors}), b=0.2, y=0.2)
        sequence = diagnose(impute(table, defaults=NORMAL | {"binary": "logistic"}))["model_sequence"]
        assert sequence["compatibility_class"] == "possibly compatible"
        assert (sequence["gap_p_value"] < 0.01) == is_flagged


def test_counts_that_raise_each_other_carry_a_warning():
    rng = np.random.default_rng(0)
    y = rng.poisson(2, 800)
    table = with_gaps(pd.DataFrame({"y": y, "x": rng.poisson(np.exp(0.15 * y))}), x=0.1, y=0.1)
    assert ("runaway_risk", "x") in found(impute(table, defaults={"continuous": "poisson"}))
