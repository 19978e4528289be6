"""What SAS, Stata and SPSS files say of their own cells."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from imputeflow.data.read import load_dataset, read_table
from imputeflow.errors import DataError, PlanError
from imputeflow.plan.data import DataPlan
from tests.data.forms import codes, saved

WRITE = {
    "xpt": pyreadstat.write_xport,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
}
DAY, NOON = "2024-01-31", "2024-01-31 12:00:00"
SAS_DAY, SPSS_DAY = 23_406, 161_181  # Since 1 January 1960 and 14 October 1582.


def written(folder, suffix, columns, **options):
    WRITE[suffix](pd.DataFrame(columns), folder / f"t.{suffix}", **options)
    return folder / f"t.{suffix}"


@pytest.mark.parametrize(
    ("suffix", "formats", "number", "meaning"),
    [
        ("xpt", "DATE11. WORDDATE18. WEEKDATX. YYMMDDN8. DDMMYYP10. MONYY7.", SAS_DAY, DAY),
        ("xpt", "YYQ6. JULIAN7. B8601DA. NLDATE20. EURDFDD. JDATEYMD. JNENGO.", SAS_DAY, DAY),
        ("xpt", "DATETIME22.3 DTDATE9. DATEAMPM. E8601DN.", (SAS_DAY + 0.5) * 86_400, NOON),
        ("xpt", "E8601DZ. IS8601DT. NLDATM. MDYAMPM. JDATEYT. JNENGOTW.", (SAS_DAY + 0.5) * 86_400, NOON),
        ("xpt", "TIME8. HHMM. TOD. MMSS. HOUR. E8601TM. TIMEAMPM.", 176_400, 176_400),
        ("xpt", "BEST12. 8.2 DOLLAR10. DATEGRP. YEARCAT. WEEKF. TIMEPT.", SAS_DAY, SAS_DAY),
        ("dta", "%td %tdDD/NN/CCYY %-tdMon_dd %d %dD_m_Y", SAS_DAY, DAY),
        ("dta", "%tc %tcHH:MM", (SAS_DAY + 0.5) * 86_400_000, NOON),
        ("dta", "%tC", (SAS_DAY + 0.5) * 86_400_000 + 27_000, NOON),
        ("dta", "%tw", 64 * 52 + 4, "2024-01-29"),
        ("dta", "%tm %tmCCYY-NN", -1, "1959-12-01"),
        ("dta", "%tq", 64 * 4 + 1, "2024-04-01"),
        ("dta", "%th", 64 * 2 + 1, "2024-07-01"),
        ("dta", "%ty %tg %9.0g", 2024, 2024),
        ("sav", "DATE11 ADATE10 EDATE8 JDATE7 SDATE10 QYR8 MOYR8 WKYR10", SPSS_DAY * 86_400, DAY),
        ("sav", "DATETIME20 YMDHMS19", (SPSS_DAY + 0.5) * 86_400, NOON),
        ("sav", "TIME8 DTIME12 MTIME5", 90_000.5, 90_000.5),
        ("sav", "WKDAY3 MONTH3 F8.2", 3, 3),
    ],
)  # fmt: skip
def test_a_format_is_known_by_its_family(tmp_path, suffix, formats, number, meaning):
    shown = {f"X{j}": each for j, each in enumerate(formats.split())}
    table = read_table(
        written(tmp_path, suffix, dict.fromkeys(shown, [float(number), np.nan]), variable_format=shown)
    )
    assert table.iloc[0].tolist() == [pd.Timestamp(meaning) if isinstance(meaning, str) else meaning] * len(
        shown
    )
    assert table.iloc[1].isna().all() and (("time_in_seconds", "X0") in codes(table)) == formats.startswith(
        "TIME"
    )


def test_a_placeholder_date_is_kept_with_a_warning_until_it_is_listed(tmp_path):
    transport = written(tmp_path, "xpt", {"end": [SAS_DAY, 2_936_547.0]}, variable_format={"end": "DATE9."})
    for path in (
        transport,
        saved(tmp_path, "end\n31JAN2024\n31DEC9999\n"),
        saved(tmp_path, "end\n2024-01-31\n9999-12-31\n", "i"),
    ):
        with pytest.warns(UserWarning, match="placeholder"):
            assert read_table(path)["end"].dt.year.tolist() == [2024, 9999]
        assert read_table(path, na_values="9999-12-31")["end"].isna().tolist() == [
            False,
            True,
        ]
    with pytest.raises(DataError, match="(?s)'a' .* outside the years 1 to 9999 in row 2.*'b'"):
        far = [1, 1e18]
        read_table(
            written(tmp_path, "xpt", {"a": far, "b": far}, variable_format=dict.fromkeys("ab", "DATE9."))
        )


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_cut_at_any_record_is_refused_if_that_can_be_told(tmp_path, version):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(31, 7)), columns=list("ABCDEFG"))
    whole = written(tmp_path, "xpt", frame, file_format_version=version).read_bytes()
    assert len(read_table(tmp_path / "t.xpt")) == 31
    read = []
    for size in range(80, len(whole), 80):
        try:
            read.append(len(read_table(saved(tmp_path, whole[:size], "cut.xpt"))))
        except DataError:
            continue
    # Version 5 holds no count, so a cut at the end of both a row and a record leaves a valid file.
    assert read == ([10, 20, 30] if version == 5 else [])


def test_a_portable_file_is_read_with_its_labels_and_dates(tmp_path):
    columns = {"AGE": [54.5, np.nan], "SEEN": [SPSS_DAY * 86_400.0, np.nan], "CITY": ["Bern", ""]}
    path = written(tmp_path, "por", columns, column_labels={"AGE": "Age"}, variable_format={"SEEN": "DATE11"})
    table = read_table(saved(tmp_path, path.read_bytes(), "unnamed"))
    assert table.iloc[0].tolist() == [54.5, pd.Timestamp(DAY), "Bern"] and table.iloc[1].isna().all()
    assert table.attrs["labels"] == {"AGE": "Age"}
    with pytest.raises(DataError, match="cut short"):
        read_table(saved(tmp_path, path.read_bytes().rstrip(b"Z\r\n")[:-3], "cut.por"))


@pytest.mark.parametrize(
    ("encoding", "city"),
    [("latin-1", "Zürich"), ("latin_1", "Zürich"), ("iso8859_2", "Łódź"), ("windows-1251", "Тверь"),
     ("mac_roman", "Zürich"), ("shift_jis", "東京"), ("euc_kr", "서울"), ("utf-8-sig", "Łódź"),
     ("koi8_r", "Тверь"), ("cp850", "Zürich")],
)  # fmt: skip
def test_an_encoding_goes_by_any_of_its_names(tmp_path, encoding, city):
    stored = city.encode(encoding.removesuffix("-sig"))
    content = (
        written(tmp_path, "xpt", {"CITY": ["#" * len(stored)]})
        .read_bytes()
        .replace(b"#" * len(stored), stored)
    )
    assert read_table(saved(tmp_path, content, "t.xpt"), encoding=encoding)["CITY"].tolist() == [city]


def test_a_wrong_encoding_is_not_called_damage(tmp_path):
    content = written(tmp_path, "xpt", {"CITY": ["Z#rich"]}).read_bytes().replace(b"#", b"\xfc")
    with pytest.raises(PlanError, match="data.encoding: t.xpt cannot be read as utf-8"):
        read_table(saved(tmp_path, content, "t.xpt"), encoding="utf-8")


def survey(folder, label, code=-2):
    answers = {"q": np.array([1, 2, 3, 4, 5, code], "int32")}
    return written(
        folder, "dta", answers, variable_value_labels={"q": {1: "Never", 5: "Always", code: label}}
    )


@pytest.mark.parametrize(
    "label", ["Refused", "-9. Refusal", "Don’t know / no answer", "(DK)", "Not ascertained", "keine Angabe"]
)
@pytest.mark.parametrize("code", [-2, 8])
def test_a_code_labelled_as_no_answer_is_missing(tmp_path, label, code):
    dataset = load_dataset(DataPlan(path=str(survey(tmp_path, label, code))))
    np.testing.assert_array_equal(dataset.frame["q"], [1, 2, 3, 4, 5, np.nan])
    assert [(each.code, each.count, each.needs_action) for each in dataset.events] == [
        ("labelled_as_missing", 1, False)
    ]


@pytest.mark.parametrize(
    "label",
    ["No response", "Non-response", "Declined", "Missing", "Unknown", "DK", "RF", "NA", "Nap", "Skipped",
     "Refused treatment", "Refused (side effects)", "Shops may refuse cash", "Not applicable"],
)  # fmt: skip
@pytest.mark.parametrize("code", [0, 6])
def test_any_other_label_is_an_answer(tmp_path, label, code):
    table = read_table(survey(tmp_path, label, code))
    assert table["q"].tolist() == [1, 2, 3, 4, 5, code] and codes(table) == set()


@pytest.mark.parametrize("answers", [["1", "2"], ["a", "b"], ["1.5", "-2"]])
def test_a_code_in_a_text_column_is_missing_by_its_label_too(tmp_path, answers):
    labels = {"q": {answers[0]: "Gate", answers[1]: "No response", "-99": "Don't know"}}
    table = read_table(written(tmp_path, "sav", {"q": [*answers, "-99"]}, variable_value_labels=labels))
    assert table["q"].dropna().tolist() == answers


def test_the_plan_decides_what_a_label_leaves_open(tmp_path):
    for label, code in (("Item not applicable", -1), ("Proxy interview", -7), ("Unknown", 9)):
        with pytest.warns(UserWarning, match="code for missing"):
            assert read_table(survey(tmp_path, label, code))["q"].iloc[-1] == code
    assert read_table(survey(tmp_path, "Inapplicable"), columns={"q": {"only_if": "1 > 0"}})["q"].count() == 5
    assert read_table(survey(tmp_path, "Missing", -9))["q"].count() == 5
    assert codes(read_table(survey(tmp_path, "Hourly", 6))) == set()
    for keys in ({"na_values": []}, {"not_missing": [-2]}, {"levels": [1, 2, 3, 4, 5, -2]}):
        table = read_table(survey(tmp_path, "Refused"), columns={"q": keys})
        assert table["q"].iloc[-1] == -2 and codes(table) == set()


@pytest.mark.parametrize(
    "values", [["250.1", "250.10", "401.9"], ["250", "250.0", "401.9"], ["008.45", "250.1", "V58.6"]]
)
def test_codes_stored_as_text_stay_distinct(tmp_path, values):
    pd.DataFrame({"cause": values * 2}).to_parquet(tmp_path / "t.parquet")
    for path in (written(tmp_path, "xpt", {"cause": values * 2}), tmp_path / "t.parquet"):
        dataset = load_dataset(DataPlan(path=str(path)))
        assert dataset.columns["cause"].levels == tuple(values) and dataset.events[0].code == "codes_as_text"


def test_measurements_stored_as_text_are_numbers(tmp_path):
    assert read_table(written(tmp_path, "xpt", {"x": ["5.10", "6.25", "NA"]}))["x"].tolist()[:2] == [
        5.1,
        6.25,
    ]
    path = written(tmp_path, "xpt", {"x": ["5.10", "5.1"]})
    assert read_table(path, columns={"x": {"type": "continuous"}})["x"].tolist() == [5.1, 5.1]
    assert read_table(saved(tmp_path, "icd9,x\n250.1,250.1\n250.10,250.10\n")).nunique().tolist() == [2, 1]


def test_na_in_typed_text_is_a_value(tmp_path):
    path = written(tmp_path, "xpt", {"AEOCCUR": ["Y", "N", "NA", ""], "ALL": ["NA"] * 4})
    table = read_table(path)
    assert (
        table.count().tolist() == [3, 4]
        and table["AEOCCUR"][2] == "NA"
        and ("kept_as_value", "ALL") in codes(table)
    )
    assert read_table(path, na_values="NA").count().tolist() == [2, 0]


def test_where_takes_value_labels_and_single_precision_and_refuses_an_unknown_level(tmp_path):
    columns = {
        "sex": np.int32([1, 2, 2, 9]),
        "arm": ["Drug", "Placebo"] * 2,
        "x": np.float32([6.1, 6.1, 6, 7]),
    }
    labels = {"sex": {1: "Male", 2: "Female", 9: "Refused"}}
    path = written(tmp_path, "dta", columns, variable_value_labels=labels)
    pd.DataFrame({"x": columns["x"]}).to_parquet(tmp_path / "t.parquet")
    assert read_table(tmp_path / "t.parquet", where="x >= 6.1")["x"].tolist() == [6.1, 6.1, 7]
    table = read_table(path, where="sex == 'Female'", columns={"man": {"derived": "sex in ['Male']"}})
    assert table[["sex", "man"]].to_numpy().tolist() == [[2, 0], [2, 0]]
    for where, message in (
        ("arm != 'placebo'", "mean 'Placebo'"),
        ("sex in ['Femal']", "mean 'Female'"),
        ("sex == 'Refused'", "no level"),
    ):
        with pytest.raises(PlanError, match=f"data.where: .*{message}"):
            read_table(path, where=where)
