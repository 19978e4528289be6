"""Which sets an analysis is fitted to: those that were drawn for it, whether or not it was declared."""

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.errors import AnalysisError
from tests.flows.fixtures import study  # noqa: F401
from tests.flows.support import cli, write_plan
from tests.imputation.tables import codes, impute, linear_table, with_gaps

TABLE = with_gaps(linear_table().assign(w=np.arange(300) % 7), x=0.3, y=0.2)
PRODUCT = {"formula": "y ~ x * z"}


def test_an_undeclared_analysis_gets_the_sets_that_declaring_it_gives():
    keys = {"exclude": "w", "iterations": 12, "m": 4}
    sets, declared = impute(TABLE, **keys), impute(TABLE, analyses={"any": PRODUCT}, **keys)
    fits = imf.analyse(sets, **PRODUCT)
    assert fits.sets is not sets and all(a.equals(b) for a, b in zip(fits.sets, declared, strict=True))
    assert [event.code for event in imf.pool(fits).events] == ["sets_redrawn"]
    assert imf.analyse(fits.sets, "y ~ z * x", robust=True).sets is fits.sets


def test_sets_are_kept_where_the_analysis_reads_no_imputed_value_or_the_user_chose_them():
    sets, named = impute(TABLE), impute(TABLE, compatible_with={"formula": "y ~ x + z"})
    assert imf.analyse(sets, "z ~ w").sets is sets
    for chosen in (list(sets), named):
        with pytest.warns(UserWarning, match="has the term x:z"):
            assert "sets_redrawn" not in codes(imf.analyse(chosen, **PRODUCT))


def test_m_is_auto_where_an_analysis_is_declared_and_keeps_the_earlier_sets():
    table = with_gaps(linear_table(), x=0.6)
    sets, few = (imf.impute(table, seed=1, analyses={"main": PRODUCT}, m=m) for m in (None, 2))
    pooled = imf.pool(imf.analyse(sets, **PRODUCT)).table
    assert len(sets) > 20 and (pooled["mc_error"] <= 0.05 * pooled["std_error"]).all()
    assert sets[1].equals(few[1]) and len(imf.impute(table, seed=1)) == 20


def test_two_analyses_that_no_model_can_share_each_get_their_own_sets():
    analyses = {
        "main": PRODUCT,
        "mean": {"model": "mean", "formula": "y ~ 1"},
        "reverse": {"formula": "x ~ y * z"},
    }
    sets = impute(TABLE, analyses=analyses)
    assert sets[0].equals(impute(TABLE, analyses={"main": PRODUCT})[0]) and "separate_sets" in codes(sets)
    fits = {name: imf.analyse(sets, **each) for name, each in analyses.items()}
    assert fits["main"].sets is fits["mean"].sets is sets and not any(each.events for each in fits.values())
    assert fits["reverse"].sets.model["outcome_models"][0]["formulas"] == ["x ~ y * z"]
    assert not fits["reverse"].sets[0].equals(sets[0])


def test_a_run_records_each_analysis_s_own_sets_and_never_draws_them_again(study):  # noqa: F811
    analyses = {"primary": {"formula": "y ~ x * w"}, "reverse": {"formula": "x ~ y * w"}}
    run = imf.run(write_plan(study.folder, analyses=analyses))
    for name, analysis in analyses.items():
        pooled, stored = (
            imf.pool(imf.analyse(run.sets, **analysis)).table,
            run.results["analyses"][name]["terms"],
        )
        assert pooled["estimate"].to_dict() == {term: each["estimate"] for term, each in stored.items()}
    assert not run.sets.of_analysis("reverse")[0].equals(run.sets[0])
    assert cli("verify", run.run_id).status == 0 and cli("reproduce", run.run_id).status == 0
    with pytest.raises(AnalysisError, match=r"never drawn again.*I\(x \*\* 2\).*list\(sets\)"):
        imf.analyse(run.sets, "y ~ I(x ** 2)")


def test_scale_standardises_by_the_completed_values():
    whole = linear_table(1500)
    sets = impute(whole.assign(x=whole["x"].mask((whole["y"] > 0) & (whole.index % 4 > 0))))
    fits = imf.analyse(sets, "y ~ scale(x)")
    sd = np.sqrt(np.mean([each["x"].var() for each in fits.sets]))
    plain = imf.pool(imf.analyse(list(fits.sets), "y ~ x")).table["estimate"]["x"]
    assert imf.pool(fits).table["estimate"]["scale(x)"] == pytest.approx(plain * sd)


def margin(table, formula, columns=None, **keys):
    table = table.assign(y=table["y"].mask(table.index == 0))
    analysis = {"formula": formula, **keys}
    return imf.pool(
        imf.analyse(impute(table, columns=columns, analyses={"main": analysis}), **analysis)
    ).table


@pytest.mark.parametrize("columns", [{"square": {"derived": "age ** 2"}}, None], ids=["declared", "found"])
def test_a_margin_moves_the_columns_that_are_computed_from_its_own(columns):
    table = linear_table().assign(age=lambda t: 50 + 10 * t.x, square=lambda t: t.age**2)[
        ["y", "age", "square"]
    ]
    margins = {"m": {"by": "age", "levels": [40, 60]}, "s": {"slope": "age", "at": {"age": 50}}}
    found = margin(table, "y ~ age + square", columns, margins=margins)["estimate"]
    assert found["m: 60 - 40"] == pytest.approx(20 * found["age"] + 2000 * found["square"])
    assert found["s"] == pytest.approx(found["age"] + 100 * found["square"])


def test_a_margin_follows_a_skip_pattern_or_asks_for_the_skipped_value():
    table = linear_table().assign(smokes=lambda t: 1 * (t.x > 0), packs=lambda t: t.smokes * (3 + t.z.abs()))
    keys = (
        table[["y", "smokes", "packs"]],
        "y ~ smokes + packs",
        {"packs": {"only_if": "smokes == 1", "otherwise": 0}},
    )
    found = margin(*keys, margins={"m": {"by": "smokes", "at": {"packs": 4}}})["estimate"]
    assert found["m: 1 - 0"] == pytest.approx(found["smokes"] + 4 * found["packs"])
    with pytest.raises(imf.ImputeflowError, match="known only where smokes == 1"):
        margin(*keys, margins={"m": {"by": "smokes"}})


@pytest.mark.parametrize(
    "keys", [{"robust": True}, {"cluster": "g"}, {"survey": {"weights": "w", "cluster": "g"}}]
)
def test_the_margin_of_all_rows_has_the_standard_error_of_their_mean(keys):
    table = pd.concat([linear_table()]).assign(g=np.arange(300) // 10, w=1.0 + np.arange(300) % 3)
    (fit,) = imf.analyse([table], "y ~ x + z", margins={"all": {}}, **keys)
    (mean,) = imf.analyse([table], "y ~ 1", "mean", **keys)
    assert fit.variances[-1] == pytest.approx(mean.variances[0], rel=0.01)
