"""The DIA working group's antidepressant trial against rbmi and the PHUSE CAMIS comparison; the CDISC pilot."""

import pandas as pd
import pytest
import yaml

import imputeflow as imf
from imputeflow.data.read import load_dataset
from imputeflow.imputation.imputer import prepare
from imputeflow.plan.load import load_plan
from imputeflow.study.analyses import check_analyses, fit_analysis, summarise_analysis
from tests.trial.trials import ANTIDEPRESSANT as TRIAL
from tests.trial.trials import ANTIDEPRESSANT_TERM as TERM

STRATEGIES = ["mar", "jump_to_reference", "copy_reference", "copy_increments"]


@pytest.fixture(scope="module")
def impute(reference_file):
    table = pd.read_csv(reference_file("antidepressant.csv"))
    return lambda trial=TRIAL, **keys: imf.impute(
        table, trial=trial, engine="ante_dependence", seed=1, **keys
    )


@pytest.mark.parametrize(
    ("strategy", "published"), list(zip(STRATEGIES, [-2.8018, -2.1256, -2.3708, -2.4492], strict=True))
)
def test_conditional_means_and_the_imputations_that_converge_on_them(impute, strategy, published):
    fits = imf.analyse(impute(m=1000, after_dropout=strategy), model="ancova")
    mean, pooled = fits.conditional_mean.loc[TERM], imf.pool(fits).table.loc[TERM]
    assert mean.estimate == pytest.approx(published, abs=1e-3)
    assert pooled.estimate == pytest.approx(published, abs=0.06)
    assert pooled.std_error == pytest.approx(1.12, abs=0.06)
    if strategy == "jump_to_reference":
        assert mean.std_error == pytest.approx(0.858, abs=0.005)


def test_with_gender_as_a_constant_covariate(impute):
    trial = TRIAL | {"constant_covariates": ["GENDER"]}
    direct = imf.analyse(impute(trial, m=2), model="mmrm").direct_likelihood.loc[TERM]
    assert [direct.estimate, direct.std_error] == pytest.approx([-2.829, 1.117], abs=0.002)
    found = imf.analyse(impute(trial, m=1000), model="ancova").sensitivity(
        deltas={"DRUG": [0, 1, 2, 3, 4]}, assumptions=STRATEGIES
    )
    assert found.assumptions.estimate.tolist() == pytest.approx([-2.830, -2.148, -2.394, -2.479], abs=0.06)
    assert found.assumptions.std_error.tolist() == pytest.approx([1.123, 1.135, 1.112, 1.112], abs=0.06)
    assert found.tipping_points.grid_delta.tolist() == [3]


def test_an_adam_file_runs_from_a_plan_alone(reference_file, tmp_path):
    written = {
        "data": {"path": str(reference_file("adcibc.xpt")), "where": "ANL01FL == 'Y' and missing(DTYPE)"},
        "trial": {
            "subject": "USUBJID",
            "visit": "AVISITN",
            "outcome": "AVAL",
            "arm": "TRTP",
            "reference": "Placebo",
            "covariates": ["AGE"],
        },
        "imputation": {"engine": "ante_dependence", "m": 20, "seed": 1},
        "analyses": {"primary": {"model": "mmrm"}},
    }
    (tmp_path / "plan.yaml").write_text(yaml.safe_dump(written))
    plan = load_plan(tmp_path / "plan.yaml")
    dataset = load_dataset(plan.data)
    assert dataset.frame.groupby("AVISITN").size().tolist() == [233, 151, 153]
    check_analyses(dataset, plan)
    imputer = prepare(dataset, plan.imputation, plan.analyses, plan.endpoint)
    sets, analysis = imputer.sets(imputer.draw(range(20))), plan.analyses["primary"]
    summary = summarise_analysis(sets, analysis, fit_analysis(sets, "primary", analysis)).model_dump()
    for dose in ("Low", "High"):
        pooled, direct = (
            each["terms"][f"Xanomeline {dose} Dose - Placebo @ 24"]
            for each in (summary, summary["direct_likelihood"])
        )
        assert pooled["estimate"] == pytest.approx(direct["estimate"], abs=4 * pooled["mc_error"])
