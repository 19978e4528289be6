import base64

import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure

import imputeflow as imf
from tests.flows.support import ROOT, prefect_api, table
from tests.trial import trials


def test_the_shipped_notebook_runs_in_a_real_kernel(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("PREFECT_API_URL", prefect_api())
    monkeypatch.setenv("IMPUTEFLOW_HOME", str(tmp_path / "home"))
    notebook = nbformat.read(ROOT / "docs" / "notebook.ipynb", as_version=4)
    notebook.cells.append(
        nbformat.v4.new_code_cell("import asyncio; asyncio.get_running_loop().is_running()")
    )
    nbclient.execute(notebook, cwd=str(ROOT / "docs"), timeout=300)
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", ())]
    assert not [each for each in outputs if each.output_type == "error"]
    sets, values, traces, fits, pooled, forest, run, loop = (each.data for each in outputs if "data" in each)
    assert "108 (25.8%)" in sets["text/html"] and "Set 8" in fits["text/html"]
    assert "Complete cases, n = 282" in pooled["text/html"] and "finished. Verdict" in run["text/html"]
    assert all(base64.b64decode(each["image/png"])[1:4] == b"PNG" for each in (values, traces, forest))
    assert loop["text/plain"] == "True"


def test_findings_show_and_names_stay_text():
    frame = table().rename(columns={"w": "<b>$w$"})
    sets = imf.impute(frame, id="id", exclude=["x"], m=2, seed=1)
    with pytest.warns(UserWarning):
        fits = imf.analyse(sets, "y ~ x + `<b>$w$`")
    pages = [each._repr_html_() for each in (sets, fits, imf.pool(fits))]
    assert all("&lt;b&gt;$w$" in page and "<b>" not in page for page in pages)
    assert all("Take its columns out of `exclude`" in page for page in pages[1:])
    assert "another seed would move" in pages[2]


def test_a_pooled_result_names_its_rule_and_keeps_its_findings():
    sets = imf.impute(table(), id="id", exclude=["x"], m=4, seed=1)
    with pytest.warns(UserWarning):
        fits = imf.analyse(sets, "y ~ x")
    manners = {
        "sets</": {},
        "with weights": {"weights": [1, 2, 3, 4]},
        "in 2 nests": {"nests": [1, 1, 2, 2]},
        "by the rule for partially synthetic data": {"rule": "partially_synthetic"},
        "with reweighting for y": {"reweight": {"column": "y", "slope": 0.1}},
    }
    for manner, keys in manners.items():
        page = imf.pool(fits, **keys)._repr_html_()
        assert manner in page and "Take its columns out of `exclude`" in page
    assert (
        "another seed would move" in imf.pool([smf.ols("y ~ x", each).fit() for each in sets])._repr_html_()
    )


def test_a_trial_shows_its_assumption_and_its_tipping_points():
    sets = trials.impute(trials.with_dropout(trials.whole_trial()), after_dropout="jump_to_reference")
    found = imf.analyse(sets, model="ancova").sensitivity(deltas={"active": [0, 10]}, assumptions=["mar"])
    assert "jump to reference" in sets._repr_html_()
    assert all(each in found._repr_html_() for each in ("Missing at random", "Delta in active"))


def test_the_forest_plot_draws_the_pooled_intervals_by_any_rule_and_from_any_fits():
    sets = imf.impute(table(), id="id", m=4, seed=1)
    fits = imf.analyse(sets, "y ~ x")
    own = [smf.ols("y ~ x", each).fit() for each in sets]
    for pooled in (imf.pool(fits), imf.pool(fits, weights=[1, 2, 3, 4]), imf.pool(own)):
        drawn, row = pooled.plot(), pooled.table.loc["x"]
        assert isinstance(drawn, Figure) and "<table" in pooled._repr_html_()
        lines = [list(line.get_xdata()) for axes in drawn.axes for line in axes.lines]
        assert pytest.approx([row.ci_low, row.estimate, row.ci_high]) in lines


def test_a_plot_that_cannot_be_drawn_says_why():
    sets = imf.impute(table(), id="id", m=2, iterations=1)
    assert {axes.get_title("left") for axes in sets.plot().axes} == {"y", "w", "site"}
    with pytest.raises(imf.ImputeflowError, match="one iteration alone"):
        sets.plot("traces")
    with pytest.raises(imf.ImputeflowError, match="Did you mean 'traces'"):
        sets.plot("trace")
