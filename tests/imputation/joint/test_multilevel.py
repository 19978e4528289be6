import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.data.infer import describe_frame
from imputeflow.errors import DataError, PlanError
from imputeflow.imputation.imputer import prepare
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.qualification.cases import brathen
from imputeflow.qualification.cases.case import failures, reference_answers
from tests.analysis.tables import fit, with_gaps


def schools(count=150, size=12, seed=0):
    rng = np.random.default_rng(seed)
    school, n = np.repeat(range(count), size), count * size
    w, urban = rng.normal(size=count)[school], (rng.random(count) < 0.4)[school]
    x, kind = rng.normal(size=n), rng.choice(["a", "b", "c"], n, p=[0.5, 0.3, 0.2])
    own = rng.normal(0, [1, 0.7], (count, 2))[school]
    y = w + 1.5 * urban + (kind == "b") - (kind == "c") + (1 + own[:, 1]) * x + own[:, 0] + rng.normal(size=n)
    return pd.DataFrame(
        {"school": school, "w": w, "urban": np.where(urban, "yes", "no"), "x": x, "kind": kind, "y": y}
    )


WHOLE = schools()
FORMULA = "y ~ w + urban + kind + x + (1 + x | school)"


def impute(table, **keys):
    return imf.impute(
        table, **{"engine": "multilevel", "cluster": "school", "m": 6, "seed": 1, "iterations": 50} | keys
    )


def assert_near_the_whole_data(sets):
    pooled, whole = imf.pool(imf.analyse(sets, FORMULA, model="mixed")), fit(WHOLE, FORMULA, "mixed")
    assert (abs(pooled.table.estimate - whole.estimates) < 2 * pooled.table.std_error).all()
    for name in ("Intercept | school", "x | school", "Residual"):
        assert pooled.variance_components[name] == pytest.approx(whole.variance_components[name], rel=0.25)


def test_the_figures_of_brathens_thesis():
    assert failures(brathen.quick()) == []


def test_brandsma_agrees_with_pan(reference_file):
    answers = reference_answers()["brandsma"]
    sets = impute(pd.read_csv(reference_file("brandsma.csv")), cluster="sch", m=100, iterations=20)
    pooled = imf.pool(imf.analyse(sets, "lpo ~ iqv + ses + (1 | sch)", model="mixed"))
    for ours, theirs in zip(pooled.table.itertuples(), answers["terms"].values(), strict=True):
        assert ours.estimate == pytest.approx(theirs["estimate"], abs=0.25 * theirs["std_error"])
        assert ours.std_error == pytest.approx(theirs["std_error"], rel=0.1)
    assert list(pooled.variance_components.values()) == pytest.approx(
        list(answers["variances"].values()), rel=0.02
    )


def test_random_slopes_are_kept_only_where_the_model_has_them():
    table = with_gaps(WHOLE, "y", share=0.4)
    assert_near_the_whole_data(impute(table, random="x"))
    flattened = imf.pool(imf.analyse(list(impute(table)), FORMULA, model="mixed")).variance_components[
        "x | school"
    ]
    assert flattened < 0.6 * fit(WHOLE, FORMULA, "mixed").variance_components["x | school"]


@pytest.mark.parametrize("also", [[], ["y", "kind"]], ids=["alone", "with rows"])
def test_cluster_level_and_categorical_columns(also):
    table = with_gaps(WHOLE, "w", *also).assign(urban=WHOLE.urban.mask(WHOLE.school % 4 == 1))
    table["w"] = table.w.mask(table.school % 3 == 0)
    sets = impute(table, random="x")
    assert (sets[0].groupby("school")[["w", "urban"]].nunique() == 1).all().all()
    assert sets[0].w[WHOLE.school % 3 > 0].equals(WHOLE.w[WHOLE.school % 3 > 0])
    assert sets[0].w[WHOLE.school % 3 == 0].corr(WHOLE.w) > 0.2
    assert_near_the_whole_data(sets)


def test_the_priors_do_not_depend_on_units():
    table = with_gaps(WHOLE[:600], "y")
    plain, scaled = (
        impute(each, random="x", m=1, iterations=10)
        for each in (table, table.assign(y=1e6 * table.y + 5, x=table.x * 1e-6))
    )
    np.testing.assert_allclose((scaled.fills("y") - 5) / 1e6, plain.fills("y"), atol=1e-4)


def test_the_analyses_terms_join_the_model_or_are_reported():
    dataset = describe_frame(with_gaps(WHOLE[:600], "y"))
    analyses = {"main": AnalysisPlan(model="mixed", formula="y ~ x * urban + (1 + x | school)")}
    default, stated = (
        prepare(dataset, ImputationPlan(engine="multilevel", cluster="school", **keys), analyses).engine
        for keys in ({}, {"fixed": "x + urban", "random": 1})
    )
    assert ("x:urban" in default.model["fixed"], default.model["random"], default.events) == (
        True,
        ["Intercept", "x"],
        [],
    )
    term, slope = (event.message for event in stated.events)
    assert "the term x:urban," in term and "the random slope of 'x'," in slope


@pytest.mark.parametrize(
    ("keys", "error", "says"),
    [
        ({"cluster": None}, PlanError, "imputation.cluster: This key is required"),
        ({"cluster": "x"}, PlanError, "some with several rows"),
        ({"cluster": "kind"}, DataError, "is missing in rows"),
        ({"random": "y"}, PlanError, "incomplete or excluded"),
        ({"fixed": "xx"}, PlanError, "Did you mean 'x'"),
    ],
)
def test_bad_options_are_explained(keys, error, says):
    with pytest.raises(error, match=says):
        impute(with_gaps(WHOLE[:600], "y", "kind"), **keys)


def test_short_chains_agree_with_direct_likelihood_where_fills_must_extrapolate():
    table = brathen.fetal_growth(np.random.default_rng(1))
    table["mad"] = table.mad.mask((table.t > -5) & (table.bmi > table.bmi.quantile(0.75)))
    sets = impute(table, cluster="woman", fixed="bmi * t + I(t ** 2)", random="t", m=20, iterations=10)
    fits = imf.analyse(sets, "mad ~ bmi * t + I(t ** 2) + (1 + t | woman)", model="mixed")
    pooled = imf.pool(fits).table
    assert (abs(pooled.estimate - fits.direct_likelihood.estimate) < 4 * pooled.mc_error).all()


@pytest.mark.parametrize(("name", "covariances"), [("w", [0.5, 0.5]), ("x", [1, 1 / 12])])
def test_a_singletons_mean_says_less_than_a_large_clusters(name, covariances):
    """The imputed means regress on y's by cov / var, where var = 0.5^2 + 0.4^2 + 2 / size."""
    rng, sizes = np.random.default_rng(1), np.repeat([1, 12], [3500, 500])
    school = np.repeat(range(4000), sizes)
    table = pd.DataFrame(
        {"school": school, "w": rng.normal(size=4000)[school], "x": rng.normal(size=len(school))}
    )
    table["y"] = table.x + 0.5 * table.w + 0.4 * rng.normal(size=4000)[school] + rng.normal(size=len(school))
    lost = rng.random(4000) < 0.4
    table = table[["school", "y"]].assign(**{name: table[name].mask(lost[school])})
    means = sum(frame.groupby("school").mean() for frame in impute(table, m=3, iterations=200)) / 3
    for size, covariance in zip((1, 12), covariances, strict=True):
        some = means[lost & (sizes == size)]
        assert np.polyfit(some.y, some[name], 1)[0] == pytest.approx(covariance / (0.41 + 2 / size), rel=0.2)


def test_a_column_seen_once_in_each_cluster_is_not_copied_on_no_evidence():
    first = np.arange(len(WHOLE)) % 12 == 0
    with pytest.raises(DataError, match="'x' is rarely or never observed twice .* belong to its own row"):
        impute(WHOLE.assign(x=WHOLE.x.where(first)))
    with pytest.raises(DataError, match="belong to its own row"):
        rare = (WHOLE.y - WHOLE.groupby("school").y.transform("mean") > 1).astype(float)
        impute(WHOLE.assign(rare=rare.where(first | (WHOLE.index == (rare[1:12] == rare[0]).idxmax()))))
    sets = impute(WHOLE.assign(w=WHOLE.w.where(first)), m=1, iterations=2)
    assert sets[0].w.equals(WHOLE.w)
    assert [(event.code, event.needs_action) for event in sets.events] == [("cluster_level_assumed", True)]
