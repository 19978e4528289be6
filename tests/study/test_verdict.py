from imputeflow.analysis.fits import Fits
from imputeflow.events import Event
from imputeflow.study.results import Results
from imputeflow.study.verdict import verdict
from tests.study.made_up import pooled


def test_the_verdict_gathers_findings_events_and_precision():
    term = {"estimate": 1.0, "std_error": 1.0, "mc_error": 0.2, "fmi": 0.8}
    event, harmless = Event("analysis_variable_omitted", "x", "..."), Event("separation", "x", "...")
    analysis = pooled({"x": term}, fits=Fits([None] * 20, None, ()))
    judged = verdict(Results(events=[event, event, harmless], analyses={"a": analysis}))
    codes = [each["code"] for each in judged.findings]
    assert codes == ["analysis_variable_omitted", "too_few_sets", "high_fmi"]
    assert judged.status == "check" and "to 80 " in judged.findings[1]["remedy"]
    assert dict(verdict(Results(events=[harmless]))) == {"status": "ok", "findings": []}


def test_a_fault_of_two_analyses_is_a_finding_of_each():
    said = [
        "Analysis 'a' has x:z.",
        "Analysis 'a' has x:w.",
        "Analysis 'b' has x:z.",
        "Analysis 'c': so has it.",
    ]
    judged = verdict(Results(events=[Event("analysis_term_omitted", "x", each) for each in said]))
    assert [each["problem"] for each in judged.findings] == [said[0], *said[2:]]
