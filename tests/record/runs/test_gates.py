from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from imputeflow.data.infer import describe_frame
from imputeflow.errors import PlanError
from imputeflow.plan.data import ColumnPlan
from imputeflow.plan.schema import Plan
from imputeflow.record.audit.changes import compare_tables
from imputeflow.record.runs.gates import check_gates, data_gates, result_gates
from imputeflow.section import parse_section
from imputeflow.study.results import Results
from tests.study.made_up import pooled

OLD = pd.DataFrame({"id": [1, 2, 3, 4, 5], "x": [1.5, 2, np.nan, 4, 6], "site": list("aabba")})
NEW = pd.DataFrame({"id": [2, 1, 3, 4, 6], "x": [2, 9, 3, np.nan, np.nan], "site": list("aabbc")})


def plan(formula="y ~ x", id="id", **gates):
    document = {"data": {"path": "x.csv", "id": id}, "analyses": {"a": {"formula": formula}}, "gates": gates}
    return parse_section(Plan, document)


def results(estimate, std_error):
    mixing = {name: {"rhat": rhat, "autocorrelation": 0} for name, rhat in (("mean", 1.2), ("sd", None))}
    analysis = pooled({"x": {"estimate": estimate, "std_error": std_error, "fmi": 0.3}})
    return Results(analyses={"a": analysis}, diagnostics={"convergence": {"x": mixing}})


BASELINE = SimpleNamespace(
    run_id="old", table=describe_frame(OLD, id="id"), plan=plan(), parsed_results=results(1, 0.5)
)


def judge(given, baseline=BASELINE):
    dataset = describe_frame(NEW, id="id")
    (outcome,) = data_gates(given, dataset, baseline) + result_gates(
        given, dataset, results(-0.5, 9), baseline
    )
    return dict(outcome)


@pytest.mark.parametrize(
    ("gate", "value"),
    [
        ("missing_share", 0.4),
        ("missing_rise", 0.2),
        ("lost_subjects", 1),
        ("changed_values", 2),
        ("new_levels", 1),
        ("estimate_shift", 3),
        ("rhat", 1.2),
        ("fmi", 0.3),
    ],
)
def test_a_gate_trips_just_above_its_limit(gate, value):
    at_the_limit = judge(plan(**{gate: value}))
    assert (at_the_limit["status"], at_the_limit["value"]) == ("passed", pytest.approx(value))
    assert judge(plan(**{gate: value * 0.99}))["status"] == "failed"
    assert judge(plan(**{gate: {"max": value * 0.99, "action": "warn"}}))["status"] == "warned"


def test_a_gate_with_nothing_to_compare_says_so():
    assert judge(plan(lost_subjects=0), None)["status"] == "skipped"
    assert judge(plan("y ~ x + z", estimate_shift=0))["status"] == "skipped"


def test_a_gate_that_cannot_work_is_refused():
    with pytest.raises(PlanError, match="data.id"):
        check_gates(plan(id=None, changed_values=0))
    with pytest.raises(PlanError, match="0 to 1"):
        plan(missing_share=30)


def test_rows_are_matched_by_key_and_cells_by_value_whatever_their_storage():
    stray = OLD.astype({"id": float, "site": "category"}).assign(x=["1.5", "2", None, "4", "n/a"])
    as_words = describe_frame(stray.iloc[::-1], {"x": ColumnPlan(type="nominal")})
    found = compare_tables(describe_frame(OLD), as_words, ["id"])
    assert (found["cells_changed"], found["rows_added"], found["rows_reordered"]) == (1, 0, True)
    assert found["columns"]["x"]["rows"] == [1]
    by_position = compare_tables(describe_frame(OLD), describe_frame(OLD.iloc[:4].drop(columns="x")), [])
    assert (by_position["rows_removed"], by_position["columns_removed"]) == (1, ["x"])
