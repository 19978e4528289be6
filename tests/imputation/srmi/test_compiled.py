"""The compiled visits against the NumPy ones, which the other tests hold to R and to closed forms."""

import subprocess
import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from scipy import stats

import imputeflow as imf
from imputeflow.imputation.conditional.skew_t_sampler import SkewTSampler
from imputeflow.imputation.srmi.chain import Chain
from imputeflow.imputation.srmi.compiled import runner

KINDS = {
    "plain": lambda z, rng: z,
    "rounded": lambda z, rng: (50 + 10 * z).round(1),
    "skewed": lambda z, rng: np.exp(z).round(2) + 0.01,
    "curved": lambda z, rng: z * z + z * rng.normal(size=len(z)),
    "floor": lambda z, rng: (z + 0.8).clip(min=0).round(2),
    "floor and ceiling": lambda z, rng: (50 + 40 * z).clip(0, 100).round(),
    "short scale": lambda z, rng: (3 + 1.3 * z).clip(1, 5).round() / 2,
    "binary": lambda z, rng: pd.Categorical(np.where(z > 0, "yes", "no")),
    "rare": lambda z, rng: pd.Categorical(np.where(z >= np.sort(z)[-3], "yes", "no")),
    "nominal": lambda z, rng: pd.Categorical(pd.qcut(z, 4, labels=list("cadb")).astype(str)),
    "ordinal": lambda z, rng: pd.qcut(z, [0, 0.2, 0.7, 0.9, 1], labels=list("abcd")),
}


def table(kinds, rows, seed, share=0.25):
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=rows)
    columns = {
        f"c{j}": KINDS[k](0.7 * shared + 0.7 * rng.normal(size=rows), rng) for j, k in enumerate(kinds)
    }
    frame = pd.DataFrame(columns).mask(rng.random((rows, len(kinds))) < share)
    return frame.assign(group=np.where(shared > 0, "high", "low"))


def both_ways(frame, seed=0, **keys):
    """The schedule and the two draws, after a check that they agree."""
    schedule = imf.impute(frame, m=1, seed=1, **keys).engine.schedule
    compiled, plain = (
        Chain(schedule, np.random.default_rng(seed), may_compile).run() for may_compile in (True, False)
    )
    assert compiled.events == plain.events
    for name, fills in plain.fills.items():
        assert compiled.fills[name] == pytest.approx(fills, rel=1e-6, abs=1e-6)
        assert list(compiled.traces.get(name, ())) == list(plain.traces.get(name, ()))
        for statistic, values in plain.traces.get(name, {}).items():
            assert compiled.traces[name][statistic] == pytest.approx(values, rel=1e-6, abs=1.1e-4)
    return schedule, compiled


@pytest.fixture
def restarts(monkeypatch):
    """A chain that starts again in NumPy agrees with NumPy whatever the kernels did."""
    seen = []
    monkeypatch.setattr(runner.NeedsCare, "__init__", lambda self: seen.append(self))
    return seen


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from(list(KINDS)), min_size=2, max_size=6),
    st.sampled_from([30, 120, 700]),
    st.integers(0, 10**6),
    st.sampled_from(
        [{}, {"defaults": {"continuous": "pmm", "count": "pmm", "ordinal": "pmm"}}, {"iterations": 1}]
    ),
    st.sampled_from([0.1, 0.6]),
)
@example(["rare", "plain", "plain", "ordinal"], 30, 1, {}, 0.1)
def test_any_table_gets_the_fills_events_and_traces_of_numpy(kinds, rows, seed, keys, share):
    frame = table(kinds, rows, seed, share)
    with mock.patch.object(runner.NeedsCare, "__init__", return_value=None) as restart:
        schedule, _ = both_ways(frame.loc[:, frame.nunique() > 1], seed, **keys)
    # NumPy agrees with itself, so a table counts only if the kernels drew it. Too few such tables fail the test.
    assume(schedule.compiled is not None and not schedule.compiled.is_empty)
    assert not restart.called


def test_the_kernels_draw_a_real_study_whole(reference_file, restarts):
    frame = pd.read_csv(reference_file("pbc.csv")).drop(columns=["id", "trt"])
    schedule, draw = both_ways(frame, columns={"stage": {"type": "ordinal"}, "chol": {"min": 0}})
    assert schedule.compiled.is_whole and not restarts
    assert any(step.dependents for step in schedule.steps) and "separation" in {e.code for e in draw.events}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_column_is_compiled(kind, restarts):
    method = (
        {}
        if kind in ("binary", "rare", "nominal", "ordinal")
        else {"c0": {"name": "matched_residual", "log": False}}
    )
    schedule, _ = both_ways(table([kind, "skewed", "curved"], 400, 3), methods=method)
    assert schedule.compiled.is_whole and not restarts


def test_dropped_predictors_and_few_donors_are_noted_alike(restarts):
    frame = table(["plain", "rounded"], 40, 4).assign(twice=lambda t: 2.0 * (t.group == "high"), few=np.nan)
    frame.loc[:3, "few"] = [1.5, 2.5, 0.2, 4.1]
    keys = {"predictors": {"few": ["c0", "c1", "group"]}, "columns": {"few": {"type": "continuous"}}}
    for method in ("pmm", "matched_residual"):
        _, draw = both_ways(frame, methods={"few": method}, **keys)
        assert {"collinear_predictor", "too_few_rows", "few_donors"} <= {event.code for event in draw.events}
    assert not restarts


def test_screened_models_and_steps_in_numpy_go_with_compiled_ones(restarts):
    schedule, _ = both_ways(table(["plain"] * 50 + ["binary"], 150, 5, 0.05), max_predictors=3)
    assert not schedule.keeps_products and schedule.compiled.is_whole
    schedule, _ = both_ways(table(["plain", "skewed", "ordinal"], 150, 6), methods={"c0": "normal"})
    assert not schedule.compiled.is_whole and not restarts


def test_a_bound_that_binds_is_kept(restarts):
    frame = table(["plain", "plain"], 200, 7).assign(c0=lambda t: t.c0.where(t.c0 > -0.5))
    schedule, draw = both_ways(frame, columns={"c0": {"min": -0.5}})
    assert schedule.compiled.is_whole and not restarts and draw.fills["c0"].min() >= -0.5


@pytest.mark.parametrize(
    "term",
    [
        "log(c0):c1",
        "I(sqrt(c0) * abs(c1) - log10(c0) / 2)",
        "I(c0 > 1 and not c1 <= 0 or c1 != c1 ** 3)",
        "I(ifelse(group == 'low', max(c0, 1), -min(c1, 0)) + exp(c1 / 4) + floor(c0) + log1p(c0) ** 1.5)",
        "c2:c1:group",
        "I(c2 == 'a'):c1",
        "C(c2 in ['a', 'b'])",
        "C(floor(min(c0, 2)))",
        "ratio:c1",
    ],
)
def test_the_kernels_work_out_any_term_as_numpy_does(term, restarts):
    frame = table(["skewed", "plain", "nominal", "plain"], 300, 8).assign(ratio=lambda t: t.c1 / t.c0)
    schedule, _ = both_ways(frame, interactions=[term], columns={"ratio": {"derived": "c1 / c0"}})
    assert schedule.compiled.is_whole and not restarts


def test_weighted_draws_have_the_law_of_numpys(restarts):
    frame = table(["skewed", "binary", "ordinal", "plain"], 400, 9)
    analysis = {"formula": "c3 ~ log(c0) * c1 + c2"}
    schedule = imf.impute(frame, m=1, iterations=10, analyses={"main": analysis}).engine.schedule
    compiled, plain = (
        [Chain(schedule, np.random.default_rng([seed, may_compile]), may_compile).run() for seed in range(25)]
        for may_compile in (True, False)
    )
    assert schedule.compiled.is_whole and not restarts
    for name in ("c0", "c1", "c2"):
        response = frame["c3"].fillna(0).to_numpy()[frame[name].isna()]
        one, other = ([draw.fills[name] @ response for draw in each] for each in (compiled, plain))
        assert stats.ttest_ind(one, other).pvalue > 0.001, name


def test_many_levels_get_nearly_the_fills_of_scipys_optimiser(restarts):
    """The two stop at different points near one maximum, so a uniform draw can fall between their chances."""
    rng = np.random.default_rng(9)
    x = rng.normal(size=(1500, 6))
    levels = pd.qcut(x[:, 0] + rng.normal(size=1500), 60, labels=[f"l{j:02}" for j in range(60)]).astype(str)
    frame = (
        pd.DataFrame(x)
        .add_prefix("x")
        .assign(level=pd.Categorical(np.where(rng.random(1500) < 0.3, None, levels)))
    )
    frame.loc[:599, "x5"] = np.nan
    schedule = imf.impute(frame, m=1, iterations=1).engine.schedule
    compiled, plain = (
        Chain(schedule, np.random.default_rng(0), may_compile).run() for may_compile in (True, False)
    )
    assert schedule.compiled.is_whole and not restarts
    assert compiled.events == plain.events and compiled.events[0].code == "many_levels"
    assert (compiled.fills["level"] == plain.fills["level"]).mean() > 0.95


@pytest.mark.parametrize("method", ["skew_t", "student_t"])
def test_the_compiled_skew_t_sampler_has_the_posterior_of_the_plain_one(method, monkeypatch):
    rng = np.random.default_rng(10)
    x = rng.normal(size=300)
    y = np.where(
        rng.random(300) < 0.2, np.nan, x + 2 * np.abs(rng.normal(size=300)) + 0.6 * rng.standard_t(4, 300)
    )
    keys = {"m": 40, "iterations": 1, "seed": 1, "methods": {"y": {"name": method, "burn_in": 200}}}
    compiled = imf.impute(pd.DataFrame({"x": x, "y": y}), **keys).draws

    def in_numpy(sampler, residuals, steps, rng):
        for _ in range(steps):
            sampler.step(residuals, rng)

    monkeypatch.setattr(SkewTSampler, "run_compiled", in_numpy)
    plain = imf.impute(pd.DataFrame({"x": x, "y": y}), workers=1, **keys).draws
    assert not np.array_equal(compiled[0].fills["y"], plain[0].fills["y"])
    for statistic in plain[0].traces["y"]:
        one, other = ([draw.traces["y"][statistic][0] for draw in each] for each in (compiled, plain))
        assert stats.ks_2samp(one, other).pvalue > 0.001, statistic


@pytest.mark.skipif(sys.platform == "win32", reason="It has no interval timer")
def test_an_interrupt_at_any_moment_is_an_exception_and_no_crash():
    script = """
import signal, numpy as np, pandas as pd, imputeflow as imf
frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), columns=["a", "b"]).mask(np.eye(20, 2) > 0)
engine, interrupted = imf.impute(frame, m=1, compiled=True).engine, 0
signal.signal(signal.SIGALRM, signal.default_int_handler)
for seconds in np.linspace(2e-5, 6e-4, 1500):
    try:
        signal.setitimer(signal.ITIMER_REAL, seconds)
        while signal.getitimer(signal.ITIMER_REAL)[0]:
            engine.draw(np.random.default_rng(0))
    except KeyboardInterrupt:
        interrupted += 1
print(interrupted)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0 and int(done.stdout) > 1000, done.stderr


def test_a_small_tables_first_sets_are_numpys_and_the_later_ones_compiled(monkeypatch):
    frame, made, make = table(["plain", "skewed", "binary"], 80, 11), [], runner.CompiledVisits.make
    monkeypatch.setattr(runner.CompiledVisits, "make", lambda *given: (made.append(1), make(*given)))
    keys = {"seed": 1, "iterations": 50, "analyses": {"main": {"formula": "c0 ~ c1 + c2"}}}
    few = imf.impute(frame, m=2, **keys)
    first_compiled = few.engine.schedule.sets_in_numpy
    assert first_compiled > 2 and not made
    more = imf.impute(frame, m=first_compiled + 1, **keys)
    assert made and more[1].equals(few[1])
    made.clear()
    imf.impute(frame, m=first_compiled + 1, compiled=False, **keys)
    assert not made
    imf.impute(frame, m=1, compiled=True, **keys)
    assert made
