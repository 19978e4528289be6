"""What must hold of any trial. Each property asserts; `check` runs them all on one seed's trial."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import imputeflow as imf
from imputeflow.record.audit.stacked import stacked_blocks
from imputeflow.results import TermResult
from imputeflow.statistics import Place, Statistics
from imputeflow.study.analysis_statistics import AnalysisStatistics
from imputeflow.study.exhibits import statistics_of
from imputeflow.study.methods import methods_text
from imputeflow.study.pooled import AnalysisResult
from imputeflow.study.recorded import RecordedPart
from imputeflow.study.steps import Study, results_by_step
from imputeflow.trial.visits.summary import TrialSummary
from simulations.drawn_trials.disguise import NAMES, disguised, with_other_values_set_aside
from simulations.drawn_trials.draw import ARMS, SETS, Drawn, draw_trial
from simulations.drawn_trials.running import as_recorded, run

# Two runs of one trial differ by this many Monte Carlo errors about once in 100,000.
_MC_ERRORS = stats.t.isf(0.5e-5, 2 * (SETS - 1))


class Refused(Exception):
    """The trial as drawn cannot be analysed, as when an arm has no responder. No property applies to it."""


def check(seed: int, folder: Path) -> Drawn:
    drawn, rng = draw_trial(seed), np.random.default_rng([seed, 1])
    try:
        study = run(drawn, folder, is_whole=True)
    except imf.ImputeflowError as error:
        raise Refused(str(error)) from None
    part = as_recorded(study)
    ard, adam = statistics_of(part), _adam_rows(part) if study.results.m else None
    nothing_harmful_helps(study)
    every_count_agrees(drawn, study, part, ard, adam)
    each_export_gives_the_estimate(drawn, study, ard, adam)
    if drawn.set_aside.any():
        values_set_aside_do_not_matter(study, run(with_other_values_set_aside(drawn, rng), folder))
    other, changes = disguised(drawn, rng)
    the_writing_does_not_matter(study, run(other, folder), changes)
    return drawn


def _main(study: Study) -> AnalysisResult:
    return study.results.analyses.root["main"]


def _term(study: Study, names: Mapping[str, str] = {}) -> str:
    """The first treated arm against the reference, at the last visit."""
    compared = " - ".join(names.get(arm, arm) for arm in (ARMS[1], ARMS[0]))
    terms = [term for term in _main(study).headline if term.startswith(compared)]
    return [term for term in terms if not term.endswith("average")][-1]


def _effect(row: TermResult) -> float:
    return row.statistic if row.estimate is None else row.estimate


def _benefit(study: Study, row: TermResult) -> float:
    return _effect(row) * _main(study).fits.analysis.model.favours


def values_set_aside_do_not_matter(study: Study, changed: Study) -> None:
    assert _main(changed).terms == _main(study).terms


def the_writing_does_not_matter(study: Study, other: Study, changes: list[str]) -> None:
    """The counts and the fit without imputation are the same. The pooled result is, within Monte Carlo error."""
    names = NAMES if "renamed_arms" in changes else {}
    one, two, term, other_term = _main(study), _main(other), _term(study), _term(other, names)
    for arm, counts in one.counts.arms.items():
        own = two.counts.arms[names.get(arm, arm)]
        assert (own.excluded, own.outcomes) == (counts.excluded, counts.outcomes), changes
    if term in (unimputed := one.unimputed[1].terms):
        assert np.isclose(unimputed[term].p_value, two.unimputed[1].terms[other_term].p_value, atol=1e-5), (
            changes
        )
    rows = one.terms[term], two.terms[other_term]
    deviates = [
        np.sign(_benefit(each, row)) * stats.norm.isf(row.p_value / 2)
        for each, row in zip((study, other), rows, strict=True)
    ]
    # A share f of the variance lies between the sets. The mean then has a Monte Carlo error of sqrt(f / m) standard
    # errors, and the standard error one of f / sqrt(2 (m - 1)) of itself.
    shares = np.array([_share_between_sets(each, name) for each, name in ((one, term), (two, other_term))])
    variance = np.sum(shares / SETS + (shares * deviates) ** 2 / (2 * SETS - 2))
    assert abs(deviates[0] - deviates[1]) <= _MC_ERRORS * np.sqrt(variance) + 1e-4, (changes, deviates)


def _share_between_sets(analysis: AnalysisResult, term: str) -> float:
    if not analysis.imputed:
        return 0
    if analysis.model in ("rank", "mean_score"):  # Its test is pooled apart from its estimate.
        riv = np.var([np.ravel(fit.evidence[term])[-1] for fit in analysis.fits], ddof=1) * (1 + 1 / SETS)
    else:
        riv = analysis.terms[term].riv
    return riv / (1 + riv)


def nothing_harmful_helps(study: Study) -> None:
    if found := results_by_step(study.results).get("sensitivity"):
        main = _benefit(study, _main(study).terms[term := _term(study)])
        for row in (each for each in (*found.grid, *found.assumptions) if each.term == term):
            assert _benefit(study, row) <= main + 1e-9, (row, main)


def every_count_agrees(
    drawn: Drawn, study: Study, part: RecordedPart, ard: Statistics, adam: pd.DataFrame | None
) -> None:
    main, summary = _main(study), study.results.endpoint
    analysed = {arm: each.analysed for arm, each in main.counts.arms.items()}
    assert summary.subjects + summary.left_out == drawn.table.USUBJID.nunique()
    assert sum(analysed.values()) == main.n
    for arm, own in main.counts.arms.items():
        assert own.analysed + sum(own.excluded.values()) == summary.arms[arm].subjects == drawn.subjects[arm]
        assert (np.sum(list(own.outcomes.values()), axis=0) == own.analysed).all()
        assert ard.rows[Place(None, "main", term=arm), "N"].value == own.analysed
    methods = " ".join(methods_text(part))
    assert f"included {summary.subjects} subjects" in methods
    assert (main.n == summary.subjects) != (f"subjects, {main.n} were analysed" in methods)
    table = next(each for each in main.further_tables("main") if each.title == "Subjects analysed")
    assert list(table.columns[2].cells) == list(analysed.values())
    exhibits = (each for result in (summary, part.results.analyses) for each in result.to_exhibits(part, ard))
    page = next(each.content for each in exhibits if each.kind == "result")
    assert ", ".join(f"{n} in {arm}" for arm, n in analysed.items()) in " ".join(page.footnotes)
    if isinstance(study.results.endpoint, TrialSummary):
        assert [
            int(n) for n in re.findall(r"N=(\d+)", " ".join(column.heading for column in page.columns))
        ] == list(analysed.values())
    if adam is not None:
        _adam_counts_agree(drawn, main, ard, adam[adam.IMPNUM == 1])


def _analysed_rows(drawn: Drawn, adam: pd.DataFrame) -> pd.DataFrame:
    rows = adam[adam.ANL01FL == "Y"]
    return rows[rows.PPROTFL == "Y"] if "where" in drawn.analysis else rows


def _adam_counts_agree(drawn: Drawn, main: AnalysisResult, ard: Statistics, adam: pd.DataFrame) -> None:
    if "BASE" in adam:
        assert adam[adam.ABLFL == "Y"].USUBJID.tolist() == adam.USUBJID.unique().tolist()
    for arm, rows in _analysed_rows(drawn, adam).groupby("TRTP"):
        assert rows.USUBJID.nunique() == main.counts.arms[arm].analysed
        for visit in main.counts.visits or [None]:
            kinds = (rows if visit is None else rows[int(visit) == rows.AVISITN]).DTYPE

            def size(*levels: str, place: Place = Place(None, "main", visit, arm)) -> int:  # noqa: B008
                return sum(ard.rows[place._replace(level=level), "n"].value for level in levels)

            assert (kinds == "").sum() == size("Observed")
            if visit is not None:
                assert (kinds == "MI").sum() == size(
                    "Imputed", "Counted as no response", "Counted as a response"
                )
                assert (~kinds.isin(["", "MI"])).sum() == size("Assigned")


def _adam_rows(part: RecordedPart) -> pd.DataFrame:
    """What the transport and JSON writers are given."""
    rows = part.plan.endpoint.adam_rows(part, [])
    blocks = list(rows.blocks())
    return pd.DataFrame({name: np.concatenate([each[name] for each in blocks]) for name in blocks[0]})


def each_export_gives_the_estimate(
    drawn: Drawn, study: Study, ard: Statistics, adam: pd.DataFrame | None
) -> None:
    row = _main(study).terms[term := _term(study)]
    assert ard.rows[AnalysisStatistics(study.context(), "main").place(term), "estimate"].value == row.estimate
    if adam is None or drawn.analysis.get("under_null"):  # Its sets are its own, and are not exported.
        return
    # mice's as.mids keeps set 0, and takes from each set the cells that are missing there.
    incomplete, first, *_ = stacked_blocks(study.sets, "mice")
    columns = list(study.plan.endpoint.columns)
    pd.testing.assert_frame_equal(
        incomplete[columns].fillna(first[columns]),
        study.sets[0][columns].reset_index(drop=True),
        check_dtype=False,
    )
    keys = {
        key: each
        for key, each in drawn.analysis.items()
        if key in ("model", "measure", "scores", "times", "tau")
    }
    trial = {"arm": "TRTP", "reference": ARMS[0], "covariates": drawn.trial["covariates"]}
    rows = _analysed_rows(drawn, adam)
    if isinstance(study.results.endpoint, TrialSummary):
        rows, trial = _last_outcomes(drawn, rows), trial | {"outcome": ["Y"]}
        keys["model"] = keys["model"].replace("mmrm", "ancova")
    else:
        trial |= (
            {"time": "FUTIME", "count": "AVAL"}
            if "count" in drawn.trial
            else {"time": "AVAL", "censor": "CNSR"}
        )
    again = imf.pool(imf.analyse([each for _, each in rows.groupby("IMPNUM")], trial=trial, **keys)).table
    found = again.loc[[each for each in again.index if each.startswith(f"{ARMS[1]} - ")][0]]
    assert np.isclose(found["statistic" if row.estimate is None else "estimate"], _effect(row), atol=1e-5)


def _last_outcomes(drawn: Drawn, rows: pd.DataFrame) -> pd.DataFrame:
    """Each subject's last row, with what was analysed as Y. A failure is worse than any number."""
    rows = rows.drop_duplicates(["IMPNUM", "USUBJID"], keep="last")
    if "responder" in drawn.analysis:
        return rows.assign(Y=(rows.CRIT1FL == "Y").astype(float))
    worst = {"lower": 1e3, "higher": -1e3}[drawn.trial["better"]]
    return rows.assign(Y=rows[drawn.trial["outcome"]].mask(rows.DTYPE == "NRI", worst))
