import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.errors import PlanError
from imputeflow.imputation.sets import ImputedSets
from imputeflow.record.upgrade import upgraded_model
from tests.imputation.tables import with_gaps


def make_table(rows=400):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.normal(size=rows) for name in ("x", "z")})
    table["code"], table["site"] = rng.integers(1, 4, rows), np.arange(rows) // 10
    table["sex"], table["w"] = rng.choice(["f", "m"], rows), rng.uniform(1, 3, rows)
    table["t"], table["d"] = rng.exponential(size=rows), rng.random(rows) < 0.7
    return table.assign(y=10 + table["x"] + rng.normal(size=rows))


WHOLE = make_table()


def drawn(gaps, **keys):
    return imf.impute(with_gaps(WHOLE, **dict.fromkeys(gaps.split(), 0.3)), m=2, iterations=2, seed=1, **keys)


def heard(sets, **analysis):
    """The codes of the events that need action in the sets as they stand. A warning must say the same."""
    sets = list(sets) if isinstance(sets, ImputedSets) and "missing(" not in str(analysis) else sets
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = imf.analyse(sets, **analysis)
    events = [event for event in imf.pool(fits).events if event.needs_action]
    assert [(each.category, each.filename) for each in caught] == [(UserWarning, __file__)] * bool(events)
    assert all(event.message in str(caught[0].message) for event in events)
    return {event.code for event in events}


UNSUITED = [
    ("y", {"formula": "y ~ x * z"}, "analysis_term_omitted"),
    ("y", {"formula": "y ~ x + z + I(x * z)"}, "analysis_term_omitted"),
    ("x", {"formula": "y ~ x * sex"}, "analysis_term_omitted"),
    ("x", {"formula": "y ~ x + I(x ** 2)"}, "analysis_term_omitted"),
    ("x", {"formula": "y ~ abs(x)"}, "analysis_term_omitted"),
    ("x", {"formula": "Surv(t, d) ~ x", "model": "cox"}, "analysis_term_omitted"),
    ("y", {"formula": "log(y) ~ x"}, "analysis_term_omitted"),
    ("y", {"formula": "y ~ C(code)"}, "analysis_variable_omitted"),
    ("y", {"formula": "y ~ code", "model": "mean"}, "analysis_variable_omitted"),
    ("x", {"formula": "code ~ x", "model": "multinomial"}, "analysis_variable_omitted"),
    ("code", {"formula": "code ~ x", "model": "multinomial"}, "analysis_term_omitted"),
    ("y", {"formula": "y ~ x", "weights": "w"}, "weights_ignored"),
    ("y", {"formula": "y ~ x", "cluster": "site"}, "clustering_ignored"),
    ("y", {"formula": "y ~ x", "model": "gee", "cluster": "site"}, "clustering_ignored"),
    ("y", {"formula": "y ~ x + (1 | site)", "model": "mixed"}, "clustering_ignored"),
]


@pytest.mark.parametrize(("gaps", "analysis", "code"), UNSUITED, ids=lambda each: str(each)[:40])
def test_an_analysis_warns_unless_it_was_declared(gaps, analysis, code):
    assert heard(drawn(gaps), **analysis) == {code}
    declared = drawn(gaps, analyses={"main": analysis})
    assert heard(declared, **analysis) == set() and not any(event.needs_action for event in declared.events)


@pytest.mark.parametrize(
    ("gaps", "analysis"),
    [
        ("y x", {"formula": "y ~ x + z + sex + code"}),
        ("y x", {"formula": "I(y - x) ~ I(z / 10 - 3) + I(2 * x) + C(d) + I(sex == 'f')"}),
        ("y", {"formula": "y > 10 ~ x", "model": "logistic"}),
        ("y", {"formula": "t ~ x * z + C(code)", "weights": "w", "cluster": "site"}),
        ("y x", {"formula": "y ~ x", "where": "not missing(y)"}),
        ("y", {"formula": "y ~ x", "weights": "w", "robust": False}),
    ],
    ids=lambda each: str(each)[:40],
)
def test_there_is_no_false_alarm(gaps, analysis):
    assert heard(drawn(gaps), **analysis) == set()


@pytest.mark.parametrize("engine", ["srmi", "block_srmi", "joint_normal", "ante_dependence"])
@pytest.mark.parametrize(("gaps", "excluded"), [("x", "y"), ("y", "x")])
def test_an_excluded_outcome_or_covariate_is_named(engine, gaps, excluded):
    sets = drawn(gaps, engine=engine, exclude=excluded)
    with pytest.warns(UserWarning, match=f"uses {excluded}, but"):
        imf.analyse(sets, "y ~ x")


def test_excluded_weights_are_reported_even_when_declared():
    analysis = {"formula": "y ~ 1", "model": "mean", "weights": "w"}
    assert heard(drawn("y", exclude="w", analyses={"main": analysis}), **analysis) == {"weights_ignored"}


def test_coded_strata_join_the_model():
    analysis = {"formula": "Surv(t, d) ~ x + strata(code)", "model": "cox"}
    assert "C(code)" in drawn("x", analyses={"main": analysis}).model["predictors"]["x"]
    other = drawn("x", analyses={"main": {"formula": "Surv(t, d) ~ x", "model": "cox"}})
    assert heard(other, **analysis) == {"analysis_variable_omitted"}


def test_a_term_is_recognised_in_any_spelling_and_within_groups():
    sets = drawn("y", analyses={"main": {"formula": "y ~ x * z + I(x ** 2)"}})
    assert heard(sets, formula="y ~ I(z * x) + I((x - 1) * (x + 2))") == set()
    assert heard(sets, formula="y ~ I(x ** 3)") == {"analysis_term_omitted"}
    assert heard(drawn("y x", by="sex"), formula="y ~ sex * x", where="sex == 'f' or sex == 'm'") == set()


def test_lists_slices_and_changed_copies_of_the_sets_still_know():
    sets = drawn("y")
    for frames in (
        list(sets),
        sets[:2],
        [each.assign(new=each["z"] > 0) for each in pickle.loads(pickle.dumps(sets))],
    ):
        assert heard(frames, formula="y ~ x * z") == {"analysis_term_omitted"}
    assert heard([WHOLE, WHOLE], formula="y ~ x * z") == set()


def test_sets_of_the_first_format_are_checked_by_their_predictors():
    sets = drawn("y", analyses={"main": {"formula": "y ~ x * z"}}, exclude="w")
    model = {key: value for key, value in sets.model.items() if key != "assumptions"}
    stored = ImputedSets(
        sets.dataset, sets.cells, sets.draws, sets.seed, upgraded_model(model, sets.dataset, sets.endpoint)
    )
    assert heard(stored, formula="y ~ z * x") == set()
    assert heard(stored, formula="y ~ x * t + w") == {"analysis_term_omitted", "analysis_variable_omitted"}


@pytest.mark.parametrize(
    "keys",
    [
        {"columns": {"y": {"only_if": "sex == 'F'"}}},
        {"mnar": {"y": {"shift": 1, "where": "sex in ['F']"}}},
        {"predictors": {"y": ["I(sex == 'F')"]}},
        {"survival": ["t", "sex == 'F'"]},
    ],
)
def test_a_misspelt_level_in_the_imputation_is_refused(keys):
    with pytest.raises(PlanError, match="no level 'F'. Did you mean 'f'"):
        drawn("y", **keys)
