"""categorical.json has R's closed test of all subsets, by weighted Bonferroni tests."""

import json

import numpy as np
import pytest

import imputeflow as imf
from imputeflow.errors import PlanError


def test_graphs_and_bonferroni_give_the_closed_test(reference_file):
    known = json.loads(reference_file("categorical.json").read_text())["multiplicity"]
    assert imf.adjust(known["bonferroni"]["p"], "bonferroni") == pytest.approx(
        known["bonferroni"]["adjusted"], abs=1e-8
    )
    assert len(known["graphs"]) == 7
    for graph in known["graphs"].values():
        found = imf.adjust(graph["p"], "graph", weights=graph["weights"], transitions=graph["transitions"])
        assert found == pytest.approx(graph["adjusted"], abs=1e-8)


def test_a_chain_is_the_fixed_sequence_and_a_full_graph_is_holm():
    for p in np.random.default_rng(1).random((20, 4)) ** 3:
        assert imf.adjust(p, "graph", [1, 0, 0, 0], np.eye(4, k=1)) == pytest.approx(
            imf.adjust(p, "fixed_sequence")
        )
        assert imf.adjust(p, "graph", [0.25] * 4, (1 - np.eye(4)) / 3) == pytest.approx(imf.adjust(p, "holm"))
    assert imf.adjust([0.01, 0.01, 0], "bonferroni", [0.8, 0.2, 0]) == pytest.approx([0.0125, 0.05, 1])


@pytest.mark.parametrize(
    ("method", "weights", "transitions", "key"),
    [
        ("holm", [0.5, 0.5], None, "weights"),
        ("bonferroni", None, [[0, 1], [1, 0]], "transitions"),
        ("graph", None, [[0, 1], [1, 0]], "weights"),
        ("graph", [1, 0], None, "transitions"),
        *(
            ("bonferroni", each, None, "weights")
            for each in ([1], [0, 0], [0.6, 0.5], [1.5, -0.5], [np.nan, 0], "ab")
        ),
        *(
            ("graph", [1, 0], each, "transitions")
            for each in ([[0, 1]], [[0, 1], [1]], [[0.5, 0.5], [1, 0]], [[0, 1.1], [1, 0]], [[0, -1], [1, 0]])
        ),
    ],
)
def test_a_wrong_graph_is_refused(method, weights, transitions, key):
    with pytest.raises(PlanError) as refusal:
        imf.adjust([0.01, 0.02], method, weights, transitions)
    assert refusal.value.key == (key,)
