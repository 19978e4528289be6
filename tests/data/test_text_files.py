import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from imputeflow.data.hashing import table_sha256
from imputeflow.data.read import load_dataset, read_table
from imputeflow.data.words import tidy
from imputeflow.errors import DataError, PlanError
from imputeflow.plan.data import DataPlan
from tests.data.forms import CLEAN, cells, codes, saved, text

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("export/table.csv", content)
        archive.writestr("__MACOSX/._table.csv", "")
    return buffer.getvalue()


def continental(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


def with_first_column(values):
    return text([[value, *row] for value, row in zip(values, cells(), strict=True)])


FORMS = {
    "clean": text(),
    "utf-8 mark": text().encode("utf-8-sig"),
    "utf-16": text(delimiter="\t", end="\r\n").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-le"),
    "utf-16 big-endian": text().encode("utf-16-be"),
    "utf-32": text().encode("utf-32"),
    "windows-1252": text().encode("cp1252"),
    "decomposed accents": text().replace("ü", "u\u0308"),
    "crlf": text(end="\r\n"),
    "cr": text(end="\r"),
    "doubled cr": text(end="\r\r\n"),
    "no last line end": text().rstrip(),
    "end-of-file mark": text() + "\x1a",
    "tabs": text(delimiter="\t"),
    "bars": text(delimiter="|"),
    "semicolons": text(delimiter=";"),
    "decimal commas": text(cells(lambda x: repr(x).replace(".", ",")), ";"),
    "quoted decimal commas": text(cells(lambda x: repr(x).replace(".", ","))),
    "thousands": text(cells("{:,}".format)),
    "continental thousands": text(cells(continental), ";"),
    "thousands by narrow spaces": text(cells(lambda x: continental(x).replace(".", "\u202f")), ";"),
    "swiss thousands": text(cells(lambda x: f"{x:,}".replace(",", "’"))),
    "true minus and plus": text(cells(lambda x: f"{x:+}".replace("-", "−"))),
    "exponents": text(cells("{:.9E}".format)),
    "sep line": "sep=;\r\n" + text(delimiter=";"),
    "title": "Study 42, interim cut\n\n" + text(),
    "padded title": "Study 42,,,,,\nExported,2024-05-01,,,,\n,,,,,\n" + text(),
    "group headings": "Who,When,Baseline,Baseline,,\n" + text(),
    "empty rows": text(end="\n\n") + ",,,,,\n , ,,,,\n",
    "empty columns": text([["", *row[:2], "", *row[2:], "", ""] for row in cells()]),
    "trailing separators in rows": text(cells()[:1]) + text(cells()[1:], end=",\n"),
    "trailing separator in the header": text(cells()[:1], end=",\n") + text(cells()[1:]),
    "row numbers": with_first_column(["", 1, 2, 3, 4, 5, 6]),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "spaces around quotes": text(delimiter=";", quoting=csv.QUOTE_ALL).replace('";"', '" ; "'),
    "stray spaces": text([[f" {cell}\xa0" for cell in row] for row in cells()]),
    "spreadsheet text": text().replace("\n001,", '\n"=""001""",'),
    "case of levels": text().replace("Mild", "MILD ", 1).replace("Zürich", "zürich", 1),
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode()),
    "xz": lzma.compress(text().encode()),
    "zstd": pa.compress(text().encode(), "zstd", asbytes=True),
    "zip": zipped(text()),
    **{
        f"missing as {word}": text(cells(missing=word))
        for word in ("NA", "N/A", "n/a", "NaN", "NULL", ".", "#N/A", " ", "<NA>", "\\N", "?")
    },
    **{
        f"dates as {spelling}": text(cells(date=spelling))
        for spelling in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%Y/%m/%d", "%d%b%Y", "%d-%b-%y", "%d %B %Y"),
            *("%B %d, %Y", "%Y-%m-%dT00:00:00", "%m/%d/%Y 12:00 AM", "%d%b%Y:00:00:00", "%A, %B %d, %Y"),
            *("%Y-%b-%d", "%b. %d, %y 00:00:00.000"),
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_it_is_saved_gives_the_clean_table(tmp_path, form):
    table = read_table(saved(tmp_path, FORMS[form]))
    pd.testing.assert_frame_equal(table, CLEAN)
    assert table_sha256(table) == table_sha256(CLEAN)


def test_what_was_decided_is_said(tmp_path):
    content = "Title\n" + text(cells(missing="N/A", date="%d/%m/%y")).replace("Mild", "mild", 1) + ",,,,,\n"
    assert codes(read_table(saved(tmp_path, content.encode("cp1252")))) == {
        ("encoding_assumed", None),
        ("title_rows_skipped", None),
        ("empty_rows_dropped", None),
        ("read_as_missing", "seen"),
        ("date_order", "seen"),
        ("century_assumed", "seen"),
        ("read_as_missing", "cost"),
        ("read_as_missing", "severity"),
        ("kept_as_value", "severity"),
        ("levels_merged", "severity"),
    }


AMBIGUOUS = {
    "day or month": ("a,d\n1,01/02/2024\n2,03/04/2024\n", "date_order", "mdy", pd.Timestamp("2024-01-02")),
    "point": ("a;d\n1;1.234\n2;950\n", "decimal", ",", 1234),
    "comma": ('a,d\n1,"1,234"\n2,950\n', "decimal", ",", 1.234),
    "cyrillic": ("a,d\n1,Москва\n2,Омск\n".encode("cp1251"), "encoding", "cp1251", "Москва"),
    "mac": ("a,d\n1,Orléans\n2,Lyon\n".encode("mac_roman"), "encoding", "mac_roman", "Orléans"),
    "years as names": ("2023,2024\n1,5\n2,6\n", "header_row", 1, 5),
}


@pytest.mark.parametrize("case", AMBIGUOUS)
def test_an_ambiguous_file_names_the_key_that_settles_it(tmp_path, case):
    content, key, setting, first = AMBIGUOUS[case]
    path = saved(tmp_path, content)
    with pytest.raises(DataError, match=f"data.{key}"):
        read_table(path)
    assert read_table(path, **{key: setting}).iloc[0, 1] == first


def test_other_columns_settle_what_one_leaves_open(tmp_path):
    table = read_table(
        saved(tmp_path, "a;b;c;d\n1.234;0,5;01/02/2024;13/02/2024\n950;1;03/04/2024;1/2/2024\n")
    )
    assert table.iloc[0].tolist() == [1234, 0.5, pd.Timestamp("2024-02-01"), pd.Timestamp("2024-02-13")]


@pytest.mark.parametrize("cell", ["<0.5", "12 mg", "1O.5", "1.2.3", "ND", "40%", "1,5"])
def test_a_nearly_numeric_column_is_refused_by_row_and_without_the_value(tmp_path, cell):
    path = saved(tmp_path, text([["x", "lab"], [1, 1.5], [2, 2.5], [3, cell], [4, ""], [5, 3.5]]))
    with pytest.raises(DataError, match="'lab' holds numbers, but not in row 3") as refusal:
        read_table(path)
    assert cell not in str(refusal.value)
    assert read_table(path, na_values=[cell])["lab"].tolist()[:2] == [1.5, 2.5]
    assert read_table(path, columns={"lab": {"type": "text"}})["lab"][2] == cell


def test_a_late_typo_and_a_unit_in_every_cell_are_found(tmp_path):
    with pytest.raises(DataError, match="row 1001"):
        read_table(saved(tmp_path, "a,b\n" + "1,2.5\n" * 1000 + "1,2..5\n"))
    for unit in ("mg", "Tabletten", "a day"):
        with pytest.raises(DataError, match="'dose' holds numbers"):
            read_table(saved(tmp_path, "a,dose\n" + "".join(f"1,{i} {unit}\n" for i in range(30))))


def test_a_later_spelling_of_missing_is_still_read(tmp_path):
    for last, count in (("NA", 301), ("", 300), (".", 301)):
        table = read_table(saved(tmp_path, "a,b\n" + "EU,2.5\nNA,NA\n" * 300 + f"EU,{last}\n"))
        assert table.isna().sum().tolist() == [0, 301]
        assert [event["count"] for event in table.attrs["events"] if event["column"] == "b"] == [count]


def test_dates_saved_as_day_counts_get_a_warning(tmp_path):
    table = read_table(saved(tmp_path, "visit_date,cost\n45306,45306\n45325,45325\n"))
    assert codes(table) == {("possible_dates", "visit_date")}


def test_a_few_labels_with_digits_are_levels(tmp_path):
    table = read_table(saved(tmp_path, "arm,age\n10 mg,<65\n20 mg,65-80\nPlacebo,>80\n10 mg,<65\n"))
    assert table["arm"].tolist() == ["10 mg", "20 mg", "Placebo", "10 mg"]


def test_none_and_na_are_decided_by_column_and_the_plan_overrules(tmp_path):
    path = saved(
        tmp_path, "region,pain,sex,x\nNA,None,NA,NA\nEU,Mild,F,None\nAPAC,Severe,None,3\nEU,Mild,M,4\n"
    )
    table = read_table(path)
    assert table.isna().sum().to_dict() == {"region": 0, "pain": 0, "sex": 2, "x": 2}
    assert {("kept_as_value", "region"), ("kept_as_value", "pain"), ("read_as_missing", "sex")} <= codes(
        table
    )
    overruled = {"region": {"na_values": ["NA"]}, "pain": {"na_values": ["None"]}, "sex": {"na_values": []}}
    assert read_table(path, columns=overruled).isna().sum().tolist() == [1, 1, 0, 2]


def test_likely_codes_are_kept_with_a_warning_until_declared(tmp_path):
    path = saved(
        tmp_path, "age,pulse,chol,change\n54,99,999,-9\n-99,72,1200,-7\n61,64,260,3\n999.0,88,310,8\n"
    )
    with pytest.warns(UserWarning, match="age: Some values look like a code"):
        table = read_table(path)
    assert [(e["column"], e["count"]) for e in table.attrs["events"]] == [("age", 2)]
    assert table["age"].tolist() == [54, -99, 61, 999]
    declared = read_table(path, na_values=[-99, 999], columns={"chol": {"na_values": []}})
    assert declared.isna().sum().tolist() == [2, 0, 0, 0]


@pytest.mark.parametrize(
    ("where", "arm", "site"),
    [(None, ("High", "Low", "Mid"), ("A", "B")), ("id < 4", ("High", "Low"), ("A",))],
)
def test_levels_are_those_of_the_rows_that_are_kept(tmp_path, where, arm, site):
    main = saved(tmp_path, "id,arm\n1,Low\n2,low \n3,High\n4,N/A\n5,Mid\n6,Low\n")
    other = saved(tmp_path, "id,site\n1,A\n2,A\n3,A\n4,B\n5,B\n7,C\n", "other.csv")
    dataset = load_dataset(DataPlan(path=str(main), where=where, join=[{"path": str(other), "on": ["id"]}]))
    assert (dataset.columns["arm"].levels, dataset.columns["site"].levels) == (arm, site)


def test_declared_levels_set_the_spelling_and_stay_apart(tmp_path):
    path = saved(tmp_path, "g,s\nAA,YES\nAa,yes \naa,No\n")
    table = read_table(path, columns={"g": {"levels": ["AA", "Aa", "aa"]}, "s": {"levels": ["no", "yes"]}})
    assert table.to_dict("list") == {"g": ["AA", "Aa", "aa"], "s": ["yes", "yes", "no"]}


def test_identifiers_keep_their_digits(tmp_path):
    path = saved(tmp_path, "key,long,x\n1E5,12345678901234567890,0.5\n2E3,12345678901234567891,00.7\n")
    assert read_table(path, id="key").iloc[1].tolist() == ["2E3", "12345678901234567891", 0.7]


def test_dates_by_format_zone_and_type(tmp_path):
    path = saved(
        tmp_path, "a,b,c,d\n20240102,2024|33,2024-01-02T03:00+02:00,2024-01\n20240203,,,2024-02-03\n"
    )
    table = read_table(path, columns={"a": {"type": "date"}, "b": {"date_format": "%Y|%j"}})
    moments = [pd.Timestamp(each) for each in ("2024-01-02", "2024-02-02", "2024-01-02 01:00Z")]
    assert table.iloc[0].tolist() == [*moments, "2024-01"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,a \n1,2,3\n", r"named 'a' \(columns 1, 3\)"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n9,1,2,3\n1,2,3\n", "lines 3, 5 have more or fewer"),
        ("a,b,c\n1,x,3\n4,y,z,\n6,x,8\n", "line 3 has more or fewer"),
        ('a,b\n1,x\n2,"y\n3,z\n', "Line 3 .* opens a quote"),
        ('a,b\n1,x\n2,"y\n3,"z\n4,x\n', "Line 3 .* opens a quote"),
        ("a,d\n1,2024-01-02\n2,2024-02-30\n3,2024-03-01\n", "dates, but not in row 2"),
        ("a,d\n1,13/01/2024\n2,01/14/2024\n3,15/01/2024\n", "dates, but not in row 2"),
        ("1,f,2.5\n2,m,3.5\n3,f,1\n", "no header"),
        ("who,x\nA,1\nB,2\nTotal,3\n", "total or a note"),
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("a,b\n", "no rows"),
        ("<!DOCTYPE html><p>Sign in</p>", "not a table"),
        (bytes(range(256)) * 4, "neither text nor"),
        (gzip.compress(text().encode())[:-20], "cannot be unpacked"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "cannot be read as an Excel 97 file"),
    ],
)
def test_a_broken_file_is_named_for_what_it_is(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read_table(saved(tmp_path, content))


def test_a_wrong_path_or_key_is_a_plan_error(tmp_path):
    path = saved(tmp_path, text())
    with pytest.raises(PlanError, match="Did you mean 'table.csv'"):
        read_table(tmp_path / ("Table.CSV" if not (tmp_path / "Table.CSV").exists() else "tabel.csv"))
    with pytest.raises(PlanError, match="A folder is read as the Parquet parts"):
        read_table(tmp_path)
    with pytest.raises(PlanError, match="data.sheet: This key does not apply"):
        read_table(path, sheet="A")


def test_one_column_and_line_ends_within_a_cell(tmp_path):
    assert read_table(saved(tmp_path, "x\n1.5\nNA\n2\n"))["x"].tolist()[::2] == [1.5, 2]
    assert read_table(saved(tmp_path, "x\n1,5\n2,25\n3,5\n"))["x"].tolist() == [1.5, 2.25, 3.5]
    assert read_table(saved(tmp_path, 'a,b\r\n1,"x\r\ny"\r\n2,z\r\n'))["b"].tolist() == ["x\ny", "z"]


WORDS = st.text('qwé中,;|" \n', max_size=6).map(lambda body: f"w{len(body)}{body}w")
ROWS = st.tuples(
    st.integers(-(10**12), 10**12),
    st.none() | st.floats(allow_nan=False, allow_infinity=False),
    st.none() | WORDS,
    st.none() | st.dates(pd.Timestamp("1900-01-01").date(), pd.Timestamp("2100-01-01").date()),
    st.none() | st.booleans(),
)


@given(
    rows=st.lists(ROWS, min_size=1, max_size=8),
    delimiter=st.sampled_from(",;\t|"),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    missing=st.sampled_from(["", "N/A", ".", "NULL"]),
    decimal=st.sampled_from(".,"),
)
def test_any_table_survives_a_round_trip(tmp_path, rows, delimiter, end, encoding, missing, decimal):
    names = ["whole", "real", "word", "day", "flag"]
    spelled = [
        [missing if c is None else repr(c).replace(".", decimal) if type(c) is float else c for c in row]
        for row in rows
    ]
    path = saved(tmp_path, text([names, *spelled], delimiter, end, quoting=csv.QUOTE_ALL).encode(encoding))
    table = read_table(path, decimal=decimal, columns={"word": {"type": "text"}})
    assert table_sha256(table) == table_sha256(pd.DataFrame(rows, columns=names, dtype=object))


@given(st.text('ab1.,;"\n\r\t -/é\0', max_size=40) | st.binary(max_size=40))
@example(content=b"SQLite format 3\0")
@example(content=b"PAR1\x15")
def test_any_bytes_give_a_table_or_a_plain_refusal(tmp_path, content):
    try:
        assert np.prod(read_table(saved(tmp_path, content)).shape) > 0
    except DataError as refusal:
        assert "cannot be read as a text file" not in str(refusal)
    except PlanError as refusal:
        assert content.startswith(b"SQLite") and "needs a query" in str(refusal)


def test_genotypes_keep_their_case_and_other_merges_are_warned_of(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("gene,sex\n" + "AA,Male\nAa,male\naa,Male\n" * 3)
    with pytest.warns(UserWarning, match="^sex: Levels that differ"):
        table = read_table(path)
    assert table.to_numpy()[:3].tolist() == [["AA", "Male"], ["Aa", "Male"], ["aa", "Male"]]


def test_a_file_of_many_blocks_keeps_every_cell_in_place(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=100_003), "arm": rng.choice(["A", "B"], 100_003)})
    frame = frame.mask(rng.random(frame.shape) < 0.2).assign(complete=rng.normal(size=len(frame)))
    frame.to_csv(tmp_path / "table.csv", index=False)
    dataset = load_dataset(DataPlan(path=str(tmp_path / "table.csv")))
    pd.testing.assert_frame_equal(dataset.frame, frame, check_exact=True)
    assert [column.type for column in dataset.columns.values()] == ["continuous", "binary", "continuous"]


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_cell_longer_than_a_block_keeps_every_other_in_place(tmp_path, line_end):
    table = pd.DataFrame({"x": np.arange(500) / 7, "note": [f"n{row}" for row in range(500)]})
    table.loc[300, "note"] = "n" * 2_000_000
    table.to_csv(tmp_path / "table.csv", index=False, lineterminator=line_end)
    pd.testing.assert_frame_equal(read_table(tmp_path / "table.csv"), table, check_exact=True)


LINES = [
    "1.5,a",
    "2.25,",
    ",b",
    "",
    '3.5,"c,d"',
    '4.5,"e\nf"',
    '5.5,g"h',
    '6.5,"i',
    '"8.5",j',
    "9.5",
    '1.5, "k,l"',
]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(LINES), max_size=6), st.sampled_from(["\n", "\r\n", "\r"]), st.booleans())
def test_rows_agree_with_the_csv_module_or_the_file_is_refused(tmp_path, lines, end, has_last_end):
    content = end.join(["x,y", "0.5,z", "0.5,z", *lines]) + end * has_last_end
    try:
        rows = list(
            filter(None, csv.reader(io.StringIO(content, newline=""), strict=True, skipinitialspace=True))
        )
    except csv.Error:
        rows = [[]]
    if any(len(row) != 2 for row in rows):
        with pytest.raises(DataError, match="opens a quote|more or fewer"):
            read_table(saved(tmp_path, content))
        return
    table = read_table(saved(tmp_path, content), columns={"y": {"type": "text"}})
    np.testing.assert_array_equal(table["x"], [float(x or "nan") for x, _ in rows[1:]])
    assert table["y"].fillna("").tolist() == [tidy(y) for _, y in rows[1:]]


@pytest.mark.parametrize("words", ["Hélène;élevé\nÉric;été\n", "Não;São João\nsim;Ó\n", "Å;Ö\nÄ;é\n"])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16"])
def test_western_text_is_read_however_many_accents_it_has(tmp_path, words, encoding):
    table = read_table(saved(tmp_path, f"a;b\n{words * 20}".encode(encoding)))
    assert table.iloc[:2].to_numpy().tolist() == [line.split(";") for line in words.splitlines()]


@pytest.mark.parametrize(
    ("cell", "moment"),
    [
        ("3rd Sept 2024", "2024-09-03"),
        ("31.12.39 1:05:09,5 pm", "2039-12-31 13:05:09.5"),
        ("29FEB40:23:59:00", "1940-02-29 23:59"),
        ("2024/1/31 0:30 -0530", "2024-01-31 06:00Z"),
        ("Wed, 31 Jan 2024 10:00:00 GMT", "2024-01-31 10:00Z"),
    ],
)
def test_a_spelled_date_is_its_moment(tmp_path, cell, moment):
    assert read_table(saved(tmp_path, text([["a", "d"], [1, cell]])))["d"][0] == pd.Timestamp(moment)
