"""Tables as survey tools, data capture systems and clerks leave them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.data.read import read_table
from imputeflow.errors import DataError, PlanError
from tests.data.forms import FILES, codes, saved, text, workbook
from tests.data.test_workbooks import rewritten

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NAMES = ["StartDate", "IPAddress", "Progress", "ResponseId", "Q1", "Q2", "Q3"]
QUESTIONS = [
    "Start Date",
    "IP Address",
    "Progress",
    "Response ID",
    "Your age,\nin years",
    "Tick all",
    "Rate it",
]
KEYS = [f'{{"ImportId":"{name}","timeZone":"Z"}}' for name in NAMES]
ANSWERS = [
    [f"2024-03-{i + 1:02} 10:15:00", f"10.0.{i}.7", 100, f"R_{i}x", 20 + i, ["1", "2,3", "1,2,3"][i % 3],
     ["1 - Poor", "2", "3", "4", "5 - Good"][i % 5]]
    for i in range(20)
]  # fmt: skip


def test_a_qualtrics_export_is_read_as_it_comes(tmp_path):
    for path in (
        saved(tmp_path, text([NAMES, QUESTIONS, KEYS, *ANSWERS])),
        saved(tmp_path, text([NAMES, QUESTIONS, KEYS, *ANSWERS], "\t").encode("utf-16"), "t.tsv"),
        workbook(tmp_path / "t.xlsx", A=[NAMES, QUESTIONS, *ANSWERS]),
    ):
        table = read_table(path)
        assert list(table) == NAMES and table.iloc[:, 1:].to_numpy().tolist() == [row[1:] for row in ANSWERS]
        assert table.attrs["labels"]["Q2"] == "Tick all" and table["StartDate"].dt.day[19] == 20


def test_header_row_skips_further_headings(tmp_path):
    rows = [
        ["Title"],
        ["who", "x"],
        ["Your\nname?", "Your weight?"],
        ["v1", "v2"],
        *[["a", 70.5], ["b", 80.5]] * 2,
    ]
    for path in (saved(tmp_path, text(rows)), workbook(tmp_path / "t.xlsx", A=rows)):
        assert read_table(path, header_row=[2, 3, 4]).to_dict("list") == {
            "who": ["a", "b"] * 2,
            "x": [70.5, 80.5] * 2,
        }
        with pytest.raises(DataError, match=r"header_row: \[1, 2\]"):
            read_table(path)
    with pytest.raises(PlanError, match="data.header_row"):
        read_table(path, header_row=[3, 2])


def test_a_ticked_box_that_repeats_its_name_is_no_heading(tmp_path):
    assert len(read_table(saved(tmp_path, "Asthma,Gout\nAsthma,Gout\n,Gout\nAsthma,\n"))) == 3


def test_a_redcap_export_is_read_as_it_comes(tmp_path):
    labelled = (
        "\ufeffRecord ID,Repeat Instrument,Survey Timestamp,Weight,Complete?,Weight,Complete?\n"
        "101-1,,2024-01-31 10:00:00,70.5,Complete,,\n"
        "101-1,Visit,[not completed],,,71,Complete\n"
        "101-2,,2024-02-01 09:00:00,Not asked (NASK),Incomplete,,\n"
        "101-2,Visit,2024-02-02 09:00:00,,,ASKU,Complete\n"
    )
    table = read_table(saved(tmp_path, labelled))
    assert table["Record ID"].tolist() == ["101-1", "101-1", "101-2", "101-2"]
    assert table[["Survey Timestamp", "Weight", "Weight (2)"]].count().tolist() == [3, 1, 1]
    with pytest.raises(DataError, match="different forms"):
        imf.impute(table)


@pytest.mark.parametrize(
    ("cells", "other"),
    [
        (["1", "2", "1,3", "3,1"], 26.5),
        (["1", "2", "3", "1,2", "1,3", "2,10"] * 4, 26),
        (["1", "1,2", "1,2,3"], 26),
        (["1", "2", "1 2", "2 3", "12"], 26),
        (["1", "2", "1;2", "2;3"], 26),
        ([f"{i} {street}" for i in range(1, 20) for street in ("Oak Road", "Broadway")], 26),
        ([f"{i} High Street" for i in range(1, 20)], 26),
    ],
)
def test_choices_and_addresses_are_text(tmp_path, cells, other):
    path = saved(tmp_path, text([["answer", "bmi"], *([cell, other] for cell in cells)]))
    assert read_table(path)["answer"].tolist() == cells


def test_short_decimals_with_commas_are_still_numbers(tmp_path):
    grades = [1, 1.5, 2, 2.5, 3.5] * 6
    rows = [["grade", "cost"], *([str(grade).replace(".", ","), "1.234"] for grade in grades)]
    for delimiter in ";\t":
        table = read_table(saved(tmp_path, text(rows, delimiter)))
        assert table["grade"].tolist() == grades and table["cost"][0] == 1234
    path = saved(tmp_path, text([["x", "y"], ["1,3", 0.5], ["2,4", 0.5]]))
    assert read_table(path, columns={"x": {"type": "continuous"}})["x"].tolist() == [1.3, 2.4]


def test_a_stop_after_a_word_makes_no_level_and_a_sign_does(tmp_path):
    table = read_table(saved(tmp_path, "sex,group\nFemale.,B+\nFemale,B-\nFemale,B\nMale,B\n"))
    assert table.nunique().tolist() == [2, 3] and codes(table) == {("levels_merged", "sex")}


def test_a_refusal_among_numbers_is_missing_and_none_beside_empty_cells_is_not(tmp_path):
    assert read_table(saved(tmp_path, "a,age\n1,54\n2,Refused\n3,Don't know\n4,61\n"))["age"].count() == 2
    with pytest.raises(DataError, match="'cigarettes' holds numbers, but not in row 2"):
        read_table(saved(tmp_path, "a,cigarettes\n1,5\n2,None\n3,\n4,20\n"))
    table = read_table(saved(tmp_path, "drug,x\nNone,None\nStatin,1\n,2\n"))
    assert table.count().tolist() == [2, 2]


def test_merged_cells_hold_their_value_in_every_row(tmp_path):
    book = openpyxl.Workbook()
    rows = [["A title"], ["arm", "site", "Blood pressure"], [None, None, "high", "low"], ["A", 1, 120, 80],
            [None, None, 130, 85], ["B", None, 90], [], [None, 2, 140, None]]  # fmt: skip
    for row in rows:
        book.active.append(row)
    for area in ("A1:D1", "A2:A3", "B2:B3", "C2:D2", "A4:A5", "B4:B6", "C6:D6", "A6:A20"):
        book.active.merge_cells(area)
    book.save(tmp_path / "t.xlsx")
    expected = {
        "arm": list("AABB"),
        "site": [1, 1, 1, 2],
        "high": [120, 130, 90, 140],
        "low": [80, 85, 90, np.nan],
    }
    pd.testing.assert_frame_equal(read_table(tmp_path / "t.xlsx"), pd.DataFrame(expected))


def test_merged_cells_of_the_other_workbooks_do_too(tmp_path):
    spanned = (
        rb'(<table:table-cell) ([^>]*office:value="1234.5")',
        rb'\1 table:number-rows-spanned="2" table:number-columns-spanned="0" \2',
    )
    path = rewritten(FILES / "clean.ods", tmp_path / "t.ods", spanned)
    assert read_table(path)["cost"][:3].tolist() == [1234.5, 1234.5, 15400]
