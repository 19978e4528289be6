from datetime import UTC, datetime, timedelta

import pytest

from imputeflow.endpoint import Aspect
from imputeflow.plan.changes import PlanChange
from imputeflow.record.store.deviations import deviations_in_words
from imputeflow.record.store.rhythm import note_look, overdue_since
from imputeflow.record.store.workspace import Workspace
from imputeflow.report.standing import Signature, Standing, is_assent


@pytest.mark.parametrize("meaning", ["approved", "Reviewed and approved.", "approved for submission"])
def test_a_plain_approval_is_an_assent(meaning):
    assert is_assent(meaning)


@pytest.mark.parametrize("meaning", ["not approved", "approved for drafts only", "abgelehnt", "on hold"])
def test_any_other_meaning_is_put_before_the_reader(meaning):
    assert not is_assent(meaning)


def test_only_its_signer_lifts_an_objection():
    objection = Signature("Lead", "rejected", "t", "key 1")
    others = [Signature("Analyst", "approved", "t", "key 2"), Signature("Lead", "approved", "t", "key 2")]
    assert Standing("id", signatures=[objection, *others]).objections == [objection]
    assert (
        Standing("id", signatures=[objection, Signature("Lead", "approved", "t", "key 1")]).objections == []
    )


@pytest.mark.parametrize(
    ("key", "before", "after", "aspect"),
    [
        ("estimands.mar.trial.outcome", "AVAL", "CHG", Aspect.OUTCOME),
        ("trial.subjects.where", "a", "b", Aspect.POPULATION),
        ("analyses.main.where", None, "age > 60", Aspect.ROWS),
        ("analyses.main.formula", "y ~ x", "z ~ x", Aspect.OUTCOME),
        ("analyses.main.formula", "y ~ x", "y ~ x + w", Aspect.MODEL),
        ("analyses.main.confidence", 0.95, 0.9, None),
        ("imputation.m", 20, 50, None),
    ],
)
def test_which_changes_break_a_trend(key, before, after, aspect):
    assert PlanChange(key, before, after).aspect == aspect


def test_a_deviation_whose_values_hold_the_separators():
    lock = {"deviations": ["data.where: \"a == 'x -> y: z'\" -> not set"]}
    assert deviations_in_words(lock) == [
        "The rows changed: data.where was “a == 'x -> y: z'”, and is not set."
    ]


@pytest.mark.parametrize(
    "rhythm",
    [
        {"seconds": 86400},
        {"cron": "0 6 * * *", "timezone": "UTC"},
        {"rrule": "FREQ=DAILY", "timezone": "UTC"},
    ],
)
def test_a_daily_schedule_is_overdue_until_it_or_a_run_looks_again(tmp_path, rhythm):
    workspace, now = Workspace(tmp_path).create(), datetime.now(UTC)
    earlier, just_now = (f"{time:%Y-%m-%dT%H:%M:%SZ}" for time in (now - timedelta(hours=26), now))
    note_look(workspace, "study", [rhythm], earlier)
    assert earlier < overdue_since(workspace, "study", []) < just_now
    assert overdue_since(workspace, "study", [just_now]) is None
    note_look(workspace, "study", [rhythm])
    assert overdue_since(workspace, "study", []) is None
