"""A plan without a trial gives a paper's tables."""

import numpy as np
import pytest

import imputeflow as imf
from imputeflow.number_formats import FORMATS
from imputeflow.study.exhibits import exhibits_of
from simulations.drawn_trials.draw import Drawn
from simulations.drawn_trials.running import as_recorded, run
from tests.analysis.test_cohorts import COHORT, INCIDENCE, pooled, weighted

PLAN = {
    "data": {
        "columns": {
            "stage": {"label": "Tumour stage", "value_labels": {"I": "Early"}},
            "age": {"label": "Age, years"},
        }
    },
    "imputation": {"m": 2, "seed": 1, "iterations": 2},
    "table_one": {"columns": ["age", "stage"], "by": "exposed"},
    "analyses": {
        "odds": {
            "model": "logistic",
            "formula": "ill ~ C(stage, reference='II') + exposed * age",
            "margins": {"ill": {"by": "exposed", "ratios": True}},
        },
        "kinds": {"model": "multinomial", "formula": "stage ~ exposed"},
        "death": INCIDENCE | weighted(terms="age + stage"),
    },
}


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    table = COHORT[["ill", "stage", "exposed", "time", "status"]].assign(
        age=COHORT["age"].mask(COHORT["id"] % 5 == 0)
    )
    return as_recorded(
        run(Drawn(table, PLAN, {}, np.zeros(0)), tmp_path_factory.mktemp("paper"), is_whole=True)
    )


@pytest.fixture(scope="module")
def exhibits(paper):
    return {each.number: each for each in exhibits_of(paper).chosen}


def rows_of(exhibit):
    return [[cell.value for cell in row] for row in exhibit.content.rows(FORMATS)]


def test_they_are_numbered_as_in_a_paper(exhibits):
    assert {number: each.titles[0] for number, each in exhibits.items()} == {
        "Table 1": "Characteristics, as Observed",
        "Table 2": "Balance of the Confounders",
        "Table 3": "Odds Ratios",
        "Table 4": "Standardised Risk: ill",
        "Table 5": "Odds Ratios",
        "Table 6": "Cumulative Incidence",
        "Figure 1": "Balance of the Confounders",
        "Figure 2": "Cumulative Incidence",
        "Table S1": "Characteristics, Averaged over the Imputed Sets",
    }


def test_coefficients_have_the_users_words_and_their_reference(paper, exhibits):
    ratio = paper.results.analyses.root["odds"].terms["C(stage, reference='II')[T.III]"].ratio
    rows = rows_of(exhibits["Table 3"])
    assert [row[:2] for row in rows[:2]] == [["Tumour stage", ""], ["  II", "Reference"]]
    assert rows[3][:2] == ["  III", f"{ratio:.3f}"]
    assert [row[0] for row in rows[-2:]] == ["Age, years", "exposed: yes against no × Age, years"]
    assert [row[0] for row in rows_of(exhibits["Table 5"])[:4]] == [
        "Tumour stage: II against Early",
        "  exposed",
        "    no",
        "    yes",
    ]


def test_each_measure_has_its_heading_and_only_a_comparison_has_a_p_value(exhibits):
    assert [(row[0], bool(row[3])) for row in rows_of(exhibits["Table 4"])] == [
        ("Risk", False),
        ("  no", False),
        ("  yes", False),
        ("Risk difference", False),
        ("  yes against no", True),
        ("Risk ratio", False),
        ("  yes against no", True),
    ]


def test_table_one_counts_the_table(paper, exhibits):
    rows = {row[0].strip(): row[1:] for row in rows_of(exhibits["Table 1"])}
    exposed = paper.dataset.frame.query("exposed == 'yes'")
    assert exhibits["Table 1"].content.columns[3].heading == f"yes (N={len(exposed)})"
    assert rows["Mean (SD)"][2] == f"{exposed['age'].mean():.1f} ({exposed['age'].std():.1f})"
    assert rows["Missing, n"][0] == "60"
    assert (
        rows["III, n (%)"][2]
        == f"{(exposed['stage'] == 'III').sum()} ({100 * (exposed['stage'] == 'III').mean():.1f})"
    )


def test_the_stored_results_hold_the_rows_the_balance_and_the_curves(paper):
    stored = paper.results.to_json()
    assert list(stored["table_one"][0]) == list(imf.table_one(COHORT, "age").columns)
    death = stored["analyses"]["death"]
    assert list(death["balance"]) == ["age", "stage[T.II]", "stage[T.III]"]
    assert list(death["propensity"]) == list(death["curves"]) == ["no", "yes"]


def test_a_pooled_result_draws_its_balance_and_curves():
    found = pooled(COHORT, **INCIDENCE, **weighted())
    before, after = found.plot("balance").axes[0].lines[1:]
    assert list(before.get_xdata()) == list(found.balance["before"])
    assert list(after.get_xdata()) == list(found.balance["after"])
    curve = found.plot("curves").axes[0].lines[0]
    assert list(curve.get_ydata()[1:-1]) == list(found.curves.query("arm == 'no'")["estimate"])
    with pytest.raises(imf.ImputeflowError, match="needs an analysis with `propensity`"):
        pooled(COHORT, formula="score ~ age").plot("balance")
