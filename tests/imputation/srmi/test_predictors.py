import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.imputation.srmi.chain import Chain
from imputeflow.imputation.srmi.survival import nelson_aalen
from simulations.coverage import DESIGNS
from tests.imputation.tables import codes, impute, linear_table, with_gaps


def test_the_kept_cross_products_match_the_matrix():
    table = with_gaps(linear_table().assign(g=np.tile(list("abc"), 100)), x=0.2, y=0.7, g=0.2)
    chain = Chain(
        impute(table, m=1, iterations=4, interactions="x:g").engine.schedule, np.random.default_rng(0)
    )
    chain.run()
    assert chain.matrix.products == pytest.approx(chain.matrix.z.T @ chain.matrix.z, abs=1e-9)


def test_predictors_interactions_and_order_are_as_declared():
    table = with_gaps(linear_table().assign(w=np.arange(300.0)), x=0.1, y=0.3)
    model = impute(table, predictors={"x": ["z", "log1p(w)"]}, interactions=["x:z"], visit_order=["y"]).model
    assert model["predictors"] == {"y": ["x", "z", "w", "x:z"], "x": ["z", "log1p(w)"]}
    assert model["visit_order"] == ["y", "x"] and impute(table).model["visit_order"] == ["x", "y"]


def test_max_predictors_keeps_the_strongest_and_the_analysed():
    noise = pd.DataFrame(np.random.default_rng(1).standard_normal((300, 6))).add_prefix("n")
    table = with_gaps(linear_table().join(noise), y=0.2)
    sets = impute(table, max_predictors=3, analyses={"a": {"formula": "y ~ n4"}})
    assert sets.model["predictors"]["y"] == ["n4", "x", "z"]


def test_an_analysis_interaction_joins_the_outcome_model():
    whole = linear_table(3000).assign(y=lambda t: t["y"] + t["x"] * t["z"])
    sets = impute(with_gaps(whole, y=0.5), m=5, analyses={"a": {"formula": "y ~ x * z"}})
    assert imf.pool(imf.analyse(sets, "y ~ x * z")).table.loc["x:z", "estimate"] == pytest.approx(1, abs=0.08)
    assert codes(sets) == set()


@pytest.mark.parametrize(
    ("formula", "keys", "code"),
    [
        ("y ~ x + z", {"exclude": "z"}, "analysis_variable_omitted"),
        ("y ~ x + z", {"predictors": {"x": ["z"]}}, "analysis_variable_omitted"),
        ("y ~ x * z", {"compatible_with": False}, "analysis_term_omitted"),
        ("y ~ x + I(x ** 2)", {"defaults": {"continuous": "pmm"}}, "analysis_term_omitted"),
        ("y ~ x * z", {}, None),
        ("y ~ x + I(x ** 2)", {}, None),
        ("y ~ x * g", {"by": "g"}, None),
        ("y ~ x * z", {"compatible_with": "a"}, None),
        ("y ~ x + z", {}, None),
    ],
)
def test_what_the_imputation_omits_of_an_analysis_is_reported(formula, keys, code):
    table = with_gaps(linear_table().assign(g=np.tile(["a", "b"], 150)), x=0.3)
    sets = impute(table, m=1, analyses={"a": {"formula": formula}}, **keys)
    assert {each for each in codes(sets, "x") if each.startswith("analysis")} == ({code} if code else set())


@pytest.mark.parametrize("name", ["interaction", "logistic", "cox"])
def test_compatible_imputation_recovers_an_interaction_that_plain_imputation_shrinks(name):
    design = DESIGNS[name]
    table, found = design.table(np.random.default_rng(0), 10_000), {}
    for label, keys in design.plans.items():
        sets = impute(table, m=5, **keys)
        found[label] = imf.pool(imf.analyse(sets, design.formula, model=design.model)).table.loc["x:z"]
    error = {
        label: (row["estimate"] - design.truth["x:z"]) / row["std_error"] for label, row in found.items()
    }
    assert abs(error["compatible"]) < 3 and error["plain"] < -3


def test_compatible_imputation_with_a_square_a_category_and_gaps_in_the_outcome():
    rng = np.random.default_rng(0)
    x, b = rng.standard_normal(4000), rng.integers(2, size=4000)
    table = pd.DataFrame(
        {
            "x": x,
            "b": b,
            "y": x + x**2 + x * b + rng.standard_normal(4000),
            "aux": x + rng.standard_normal(4000),
        }
    )
    analysis = {"formula": "y ~ x * b + I(x ** 2)"}
    sets = impute(with_gaps(table, x=0.3, b=0.3, y=0.2, aux=0.2), m=5, compatible_with=analysis)
    pooled = imf.pool(imf.analyse(sets, **analysis)).table.loc[["x", "I(x ** 2)", "x:b"]]
    assert ((pooled["estimate"] - 1).abs() < 3 * pooled["std_error"]).all()


def test_the_nelson_aalen_hazard_by_hand():
    _, hazard = nelson_aalen(np.array([3.0, 1, 2, 2, 5]), np.array([1.0, 1, 1, 0, 0]))
    assert hazard == pytest.approx(np.cumsum([1 / 5, 1 / 4, 1 / 2, 0]))


def test_blocks_are_those_that_occur_and_are_recorded():
    table = linear_table()
    table.loc[:9, "x"] = table.loc[5:29, "y"] = table.loc[30:79, "z"] = np.nan
    override = {"x": [{"without": ["y"], "predictors": ["I(z ** 3)"], "method": "normal"}]}
    blocks = impute(table, engine="block_srmi", blocks=override).model["blocks"]
    assert [(each["formula"], each["cells"], each["method"], each["fitted_to"]) for each in blocks] == [
        ("x ~ z + y", 5, "matched_residual", "observed rows"),
        ("x ~ I(z ** 3)", 5, "normal", "all rows"),
        ("y ~ x + z", 25, "matched_residual", "observed rows"),
        ("z ~ x + y", 50, "matched_residual", "observed rows"),
    ]


def test_with_one_gap_in_a_row_block_srmi_is_srmi():
    table = linear_table()
    table.loc[:49, "x"] = table.loc[50:119, "y"] = np.nan
    assert impute(table, engine="block_srmi")[0].equals(impute(table)[0])


def test_auto_stands_for_the_default():
    table = with_gaps(linear_table(), x=0.2, y=0.2)
    assert impute(table, methods="auto")[0].equals(impute(table)[0])
