"""The survey example, with its spline, margins and second fits."""

import shutil

import numpy as np
import pandas as pd

import imputeflow as imf
from tests.flows.support import ROOT


def test_the_survey_example_records_its_knots_curve_and_second_fits(study, tmp_path):
    shutil.copytree(ROOT / "configs/data", tmp_path / "data")
    plan = (ROOT / "configs/survey.yaml").read_text().replace("m: 40", "m: 3, iterations: 2")
    (tmp_path / "plan.yaml").write_text(plan)
    run = imf.run(tmp_path / "plan.yaml")
    analyses, ages = run.results["analyses"], pd.read_csv(tmp_path / "data/health_survey.csv")["age"]
    assert analyses["pressure"]["bases"] == {"ns(age, df=3)": list(np.quantile(ages, [0, 1 / 3, 2 / 3, 1]))}
    [curve] = analyses["pressure"]["fitted_curves"]
    truth = 0.008 * ((np.array(curve["x"]) - 25) ** 2 - (curve["reference"] - 25) ** 2)
    assert np.abs(curve["estimate"] - truth).max() < 0.1 * np.ptp(truth)
    assert all(each["second_fit"]["largest_difference"] < 1e-6 for each in analyses.values())
    report = run.report.read_text(encoding="utf-8")
    assert "The fitted curve of age" in report and "statsmodels fitted one set again" in report
    assert "The normal model fits badly" not in report
