"""A plan chooses, numbers and titles its tables and figures."""

import pytest

from imputeflow.errors import PlanError
from imputeflow.plan.schema import Plan
from imputeflow.report.pages import TEXT_WIDTH, Page, Row, split
from imputeflow.section import parse_section
from imputeflow.study.exhibits import exhibits_of
from imputeflow.study.steps import check_plan
from tests.report.test_tables import pages, recorded
from tests.trial.test_account import KEYS, adam, later

ANALYSES = {"main": {"model": "ancova", "subgroups": ["SEX"]}, "ranks": {"model": "rank"}}


@pytest.fixture(scope="module")
def part(tmp_path_factory):
    table = later(adam(90, step=0.1)).query("K % 7 > 0 or AVISITN < 12")
    table = table.assign(TRTP=table.TRTP.mask(table.K % 6 == 1, "A"), SEXN=table.SEX.map({"M": 1, "F": 2}))
    table["TRTPN"] = table.TRTP.map({"P": 0, "D": 10, "A": 20})
    return recorded(tmp_path_factory.mktemp("outputs"), table, trial=KEYS, analyses=ANALYSES)


def asking(part, **submission):
    own = parse_section(Plan, {"data": {"path": "table"}, "submission": submission}).submission
    fields = {name: getattr(part, name) for name in part.__dataclass_fields__}
    return type(part)(**fields | {"plan": part.plan.model_copy(update={"submission": own})})


def test_the_default_is_short_and_all_adds_the_rest(part):
    short, whole = (exhibits_of(each).chosen for each in (part, asking(part, outputs="all")))
    assert all(each.number.startswith("Table") for each in short)
    assert not any("Subgroup" in each.titles[0] for each in short)
    assert any("Subgroup" in each.titles[0] for each in whole) and whole[-1].number.startswith("Figure")


def test_the_plan_gives_the_order_numbers_titles_and_footnotes(part):
    outputs = [
        {"show": "subgroup_plot", "number": "14.2.10", "title": "By Sex", "footnotes": "Ours."},
        {
            "show": "result",
            "analysis": "ranks",
            "number": "T-3",
            "title": ["Ranks", "Week 12"],
            "population": "mITT",
        },
        "disposition",
    ]
    figure, second, ranks, *disposition, methods = pages(
        asking(part, outputs=outputs, population="Full Analysis Set")
    )
    # There is a plot for each treated arm, so our own titles tell them apart.
    assert [figure.titles[0], second.titles[0]] == ["Figure 14.2.10.1: By Sex", "Figure 14.2.10.2: By Sex"]
    assert figure.titles[1] != second.titles[1] and figure.titles[-1] == "Full Analysis Set"
    assert figure.picture and figure.footnotes[0] == "Ours."
    assert list(ranks.titles) == ["T-3: Ranks", "Week 12", "mITT"]
    assert disposition[0].titles[0].startswith("Table 14.1.1: ") and methods.titles == ["Statistical Methods"]


def test_what_was_asked_for_in_vain_is_said(part):
    notes = exhibits_of(asking(part, outputs=["result", "tipping_point"], decimals={"DBP": 1})).notes
    assert len(notes) == 2 and "'DBP'" in notes[0] and "'tipping_point'" in notes[1]


def test_a_p_value_in_a_sentence_stays_on_one_line(part):
    methods = " ".join(row.cells[0] for row in pages(part)[-1].rows)
    assert "(p\N{NO-BREAK SPACE}" in methods and "(p " not in methods


@pytest.mark.parametrize(("decimals", "shown"), [(None, 2), (0, 1), ({"SBP": 2}, 3)])
def test_a_mean_has_one_decimal_more_than_its_parameter(part, decimals, shown):
    page, *_ = pages(asking(part, outputs=[{"show": "result", "analysis": "main"}], decimals=decimals))
    mean = next(row for row in page.rows if "LS mean" in row.cells[0]).cells[1].split()[0]
    assert len(mean.partition(".")[2]) == shown


def test_arms_and_subgroups_follow_their_numeric_twins(part):
    assert list(part.results.endpoint.arms) == ["P", "D", "A"]
    page, *_ = pages(asking(part, outputs=["subgroups"]))
    names = " ".join(row.cells[0] for row in page.rows).replace("SEX", "").split()
    assert names.index("M") < names.index("F")


@pytest.mark.parametrize(
    ("outputs", "key", "advice"),
    [
        (["results"], "show", "'result'"),
        ([{"show": "result", "analysis": "mian"}], "analysis", "'main'"),
        ([{"show": "result", "number": 14.10}], "number", "quotes"),
        ([{"show": "result", "number": "1"}, {"show": "disposition", "number": 1}], "number", "its own"),
    ],
)
def test_a_slip_is_refused_before_the_run(outputs, key, advice):
    keys = {
        "data": {"path": "table"},
        "trial": KEYS,
        "analyses": ANALYSES,
        "submission": {"outputs": outputs},
    }
    with pytest.raises(PlanError, match=advice) as caught:
        check_plan(parse_section(Plan, keys))
    assert caught.value.key[-1] == key


def test_a_wide_table_is_split_so_that_no_number_breaks_and_a_long_footnote_stands_once():
    heads, long = ["", *map(str, range(20))], "A long note. " * 30
    rows = [Row([str(at), *["<0.0001"] * 20]) for at in range(60)]
    parts = list(split(Page(["Table 1"], heads, rows, [long, "Short."])))
    assert sum(len(row.cells) - 1 for page in parts for row in page.rows) == 60 * 20
    assert all(min(page.widths) > 0.6 and sum(page.widths) == pytest.approx(TEXT_WIDTH) for page in parts)
    assert [long in page.footnotes for page in parts] == [True] + [False] * (len(parts) - 1)
    assert all("Short." in page.footnotes for page in parts)
