"""Each figure of a table is that analysis's own, and stands under its own measure."""

import numpy as np
import pandas as pd
import pytest

from imputeflow.report.document import pages_of
from imputeflow.study.exhibits import exhibits_of
from imputeflow.trial.follow_up.adam import FollowUpRows
from simulations.drawn_trials.draw import Drawn
from simulations.drawn_trials.running import as_recorded, run
from tests.trial.test_account import KEYS, adam, later


def recorded(tmp_path, table, **plan):
    plan = {"data": {}, "imputation": {"engine": "ante_dependence", "m": 2, "seed": 1}} | plan
    return as_recorded(run(Drawn(table, plan, {}, np.zeros(0)), tmp_path, is_whole=True))


def pages(part):
    return list(pages_of(part, exhibits_of(part).chosen, None))


def efficacy(part):
    return [page for page in pages(part) if page.heads and page.titles[0].startswith("Table 14.2")]


def test_the_counts_are_those_of_the_analysis(tmp_path):
    analyses = {
        "pp": {"model": "cmh", "responder": "CHG < 0", "missing": "non_responder", "where": "K >= 20"}
    }
    part = recorded(tmp_path, later(adam()).query("K >= 24 or AVISITN < 12"), trial=KEYS, analyses=analyses)
    (page,) = efficacy(part)
    rows = {row.cells[0].strip(): list(row.cells[1:]) for row in page.rows}
    assert list(page.heads[1:]) == ["P\n(N=20)", "D\n(N=20)"] and rows[
        "Left out: outside the analysis set"
    ] == [
        "10",
        "10",
    ]
    assert (rows["n observed"], rows["n counted as no response"]) == (["18", "18"], ["2", "2"])


def test_a_hypothesis_that_was_not_reached_says_so(tmp_path):
    hypotheses = [{"analysis": "a", "term": f"D - P @ {week}"} for week in (4, 12)]
    part = recorded(
        tmp_path,
        later(adam()).iloc[:-1],
        trial=KEYS | {"better": "higher"},
        analyses={"a": {"model": "ancova"}},
        multiplicity={"method": "fixed_sequence", "hypotheses": hypotheses},
    )
    page = next(each for each in pages(part) if each.titles[0].endswith("Hypotheses"))
    assert [list(row.cells[-2:]) for row in page.rows] == [
        ["1.0000", "Not rejected"],
        ["Not tested", "Not tested"],
    ]


def test_a_graph_passes_its_level_on_and_is_stated(tmp_path):
    hypotheses = [{"analysis": "a", "term": f"D - P @ {week}"} for week in (12, 8, 4)]
    graph = {"method": "graph", "weights": [0.5, 0.5, 0], "transitions": [[0, 0, 1], [0, 0, 0], [0, 0, 0]]}
    part = recorded(
        tmp_path,
        later(adam()).iloc[:-1],
        trial=KEYS,
        analyses={"a": {"model": "ancova"}},
        multiplicity=graph | {"hypotheses": hypotheses},
    )
    tested = part.results.multiplicity["hypotheses"]
    first, second, third = p_values = [each["p_value"] for each in tested]
    # Each of the three is tested at half of the level, and the third only after the first.
    assert first < second < third < 0.5
    assert [each["adjusted_p"] for each in tested] == pytest.approx([2 * p for p in p_values])
    page = next(each for each in pages(part) if each.titles[0].endswith("Hypotheses"))
    assert "Transitions: H1 to H3 1." in page.footnotes


def test_an_assigned_extreme_is_the_subjects_worst_or_best_by_the_direction(tmp_path):
    table = pd.DataFrame(
        {"arm": ["P", "D"] * 20, "T": np.arange(1.0, 41), "CNSR": [1, 1, 0, 0] * 10, "STUDYID": "X"}
    )
    trial = {
        "arm": "arm",
        "reference": "P",
        "time": "T",
        "censor": "CNSR",
        "planned_end": 40,
        "better": "higher",
    }
    imputation = {"after_dropout": "worst_case", "m": 2, "seed": 1}
    part = recorded(
        tmp_path, table, trial=trial, imputation=imputation, analyses={"a": {"model": "log_rank"}}
    )
    rows = pd.DataFrame(next(FollowUpRows(part).blocks())).query("DTYPE != ''")
    assert set(zip(rows.TRTP, rows.DTYPE, rows.CNSR, strict=True)) == {("D", "WC", 1), ("P", "BC", 0)}
