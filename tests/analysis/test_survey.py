"""Survey designs, against R's survey package."""

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.errors import ImputeflowError
from tests.analysis.tables import fit, in_r, study, with_gaps

TABLE = study(400).rename(columns={"g": "kind"})
# Clusters are numbered anew in each stratum, and the first stratum has no row in the domain.
TABLE = TABLE.assign(
    stratum=TABLE.site // 3 - (TABLE.site == 24), psu=TABLE.site % 3 + 3 * (TABLE.site == 24)
)
TABLE = TABLE.assign(size=6 + TABLE.stratum, w=TABLE.w * (TABLE.index % 17 > 0))
TABLE = TABLE.assign(inside=((TABLE.site > 3) & (TABLE.z > 0.4)).astype(int))
_MULTIPLIERS = np.random.default_rng(0).choice([0.3, 1.7], (25, 12))[TABLE.site]
REPLICATED = TABLE.assign(**{f"r{j}": TABLE.w * _MULTIPLIERS[:, j] for j in range(12)})
DESIGN = {"weights": "w", "strata": "stratum", "cluster": "psu"}
MODELS = {
    "linear": ("y ~ x + kind", "svyglm(y ~ x + kind, s)"),
    "logistic": ("event ~ x + kind", "svyglm(event ~ x + kind, s, family = quasibinomial, epsilon = 1e-12)"),
    "poisson": ("count ~ x", "svyglm(count ~ x, s, family = quasipoisson, epsilon = 1e-12)"),
    "mean": ("y ~ kind", "svyby(~y, ~kind, s, svymean)"),
    "proportion": ("event ~ 1", "svymean(~event, s)"),
}
FAY = {"weights": "w", "replicates": {"columns": "r*", "method": "brr", "fay": 0.3}}
IN_R = "svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = d{})"
REPLICATED_IN_R = "svrepdesign(data = d, weights = ~w, repweights = 'r[0-9]+', mse = TRUE, type = {})"
DESIGNS = [
    (DESIGN, None, IN_R.format("")),
    (DESIGN | {"fpc": "size"}, "inside == 1", f"subset({IN_R.format(', fpc = ~size')}, inside == 1)"),
    ({"weights": "w", "strata": "stratum"}, None, "svydesign(~1, strata = ~stratum, weights = ~w, data = d)"),
    (FAY, None, REPLICATED_IN_R.format("'Fay', rho = 0.3")),
    *(
        (
            {"weights": "w", "replicates": {"columns": "r*", "method": ours}},
            None,
            REPLICATED_IN_R.format(theirs),
        )
        for ours, theirs in {
            "jackknife": "'JK1', scale = 11 / 12",
            "paired_jackknife": "'JK2'",
            "bootstrap": "'bootstrap'",
            "successive_difference": "'successive-difference'",
        }.items()
    ),
]


def test_every_model_and_design_equals_rs(tmp_path):
    each = ", ".join(f"numbers({call})" for _, call in MODELS.values())
    code = f"""library(survey); numbers <- function(f) list(unname(coef(f)), unname(c(SE(f))))
        suppressWarnings(lapply(list({", ".join(call for *_, call in DESIGNS)}), function(s) list(degf(s), {each})))"""
    for (survey, where, _), (df, *answers) in zip(DESIGNS, in_r(REPLICATED, code, tmp_path), strict=True):
        for (model, (formula, _)), theirs in zip(MODELS.items(), answers, strict=True):
            ours = fit(REPLICATED, formula, model, survey=survey, where=where)
            np.testing.assert_allclose([ours.estimates, np.sqrt(ours.variances)], theirs, rtol=1e-5)
            assert model == "mean" or set(ours.df) == set(df)


def test_cox_equals_svycoxph(tmp_path):
    table = TABLE.assign(w=TABLE.w + 0.5)
    code = f"""library(survey); f <- svycoxph(Surv(time, event) ~ x + kind, subset({IN_R.format("")}, inside == 1))
        list(unname(coef(f)), unname(SE(f)))"""
    ours = fit(table, "Surv(time, event) ~ x + kind", "cox", survey=DESIGN, where="inside == 1")
    np.testing.assert_allclose(
        [ours.estimates, np.sqrt(ours.variances)], in_r(table, code, tmp_path), rtol=1e-5
    )


def test_a_stratum_with_one_cluster_is_refused_unless_it_was_sure_to_be_sampled():
    table = TABLE.assign(psu=TABLE.psu * (TABLE.stratum > 0), share=np.where(TABLE.stratum > 0, 0.0, 1.0))
    with pytest.raises(ImputeflowError, match="A stratum has one cluster.*Merge it.*`fpc` of 1"):
        fit(table, "y ~ 1", survey=DESIGN)
    ours = fit(table, "y ~ 1", survey=DESIGN | {"fpc": "share"})
    scores = table.w * (table.y - ours.estimates[0]) / table.w.sum()
    totals = scores[table.stratum > 0].groupby([table.stratum, table.psu]).sum().groupby("stratum")
    assert ours.variances[0] == pytest.approx((totals.var() * totals.size()).sum())


@pytest.mark.parametrize(
    ("table", "keys", "says"),
    [
        (TABLE, {"survey": DESIGN | {"strata": "stratun"}}, "survey.strata.*Did you mean 'stratum'"),
        (TABLE, {"survey": DESIGN, "weights": "w"}, "replaces the analysis's"),
        (TABLE, {"survey": {}}, "Name the design's columns"),
        (TABLE, {"survey": DESIGN | {"fpc": "x"}}, "one number for each stratum"),
        (TABLE.assign(size=2), {"survey": DESIGN | {"fpc": "size"}}, "no fewer than were sampled"),
        (TABLE, {"survey": DESIGN, "where": "site == 4"}, "lie in one cluster"),
        (TABLE.assign(w=-TABLE.w), {"survey": DESIGN}, "below 0"),
        (with_gaps(TABLE, "w"), {"survey": DESIGN}, "'w' is missing in rows.*never imputed"),
        (TABLE, {"survey": FAY}, "No column matches 'r\\*'"),
        (REPLICATED.assign(w=1000 * TABLE.w), {"survey": FAY}, "If they are multipliers"),
        (REPLICATED, {"survey": FAY | DESIGN}, "with `weights` alone"),
    ],
    ids=range(11),
)
def test_a_faulty_design_is_refused(table, keys, says):
    with pytest.raises(ImputeflowError, match=says):
        fit(table, "y ~ x", **keys)


def test_the_design_informs_the_imputation():
    table = with_gaps(REPLICATED.filter(regex=r"^(y|x|w|stratum|psu|size|r\d+)$"), "y")
    main = {"formula": "y ~ x", "survey": DESIGN | {"fpc": "size"}}
    sets = imf.impute(table, m=2, seed=1, analyses={"main": main, "other": main | {"survey": FAY}})
    assert set(sets.model["predictors"]["y"]) == {"x", "w", "w:x", "C(stratum)"}
    assert "random intercepts by psu" in sets.model["text"]
    assert "by the clusters of the replicate weights" in sets.of_analysis("other").model["text"]
    assert imf.analyse(sets, **main).events == []
    with pytest.warns(UserWarning):
        events = imf.analyse(
            list(imf.impute(table[["y", "x", *DESIGN.values(), "size"]], m=2)), **main
        ).events
    assert {event.code for event in events} >= {"weights_ignored", "clustering_ignored"}


def test_clusters_that_were_imputed_without_their_strata_are_reported():
    table = with_gaps(TABLE[["y", "x", "stratum", "psu", "site"]], "y")
    main = {"formula": "y ~ x", "survey": {"strata": "stratum", "cluster": "psu"}}
    keys = {"m": 2, "seed": 1, "columns": {"stratum": {"type": "nominal"}}}
    assert (
        imf.analyse(imf.impute(table, cluster="site", analyses={"main": main}, **keys), **main).events == []
    )
    with pytest.warns(UserWarning, match="in other groups; give each cluster a label of its own"):
        imf.analyse(list(imf.impute(table, cluster="psu", **keys)), **main)


def test_plain_frames_in_another_order_give_the_same_result():
    one, other = imf.analyse([TABLE, pd.concat([TABLE[200:], TABLE[:200]])], "y ~ x", survey=DESIGN)
    np.testing.assert_allclose(one.covariance, other.covariance)


def test_totals_and_medians_equal_those_of_rs_survey(tmp_path):
    table = REPLICATED.assign(
        **{name: REPLICATED[name] + 0.5 for name in REPLICATED.filter(regex="^(w|r\\d+)$")}
    )
    code = f"""library(survey); lapply(list({IN_R.format("")}, {DESIGNS[3][2]}), function(s) {{
        total <- svyby(~y, ~kind, s, svytotal); median <- svyquantile(~y, s, 0.5, qrule = 'school')
        list(list(coef(total), SE(total)), list(coef(median), SE(median))) }})"""
    for design, (total, median) in zip((DESIGN, FAY), in_r(table, code, tmp_path), strict=True):
        for formula, model, theirs in (("y ~ kind", "total", total), ("y ~ 1", "median", median)):
            ours = fit(table, formula, model, survey=design)
            assert np.array([ours.estimates, np.sqrt(ours.variances)]) == pytest.approx(
                np.array(theirs), rel=1e-6
            )
