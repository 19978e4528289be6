import pickle

import pytest

import imputeflow as imf
from imputeflow.data.read import load_dataset
from imputeflow.errors import PlanError
from imputeflow.plan.load import load_plan, locate

PLAN = """name: Étude
data:
  path: trial/new.csv
  where: "age > 18"
  columns:
    smoker: {levels: ["no", "yes"]}
    site: {levels: ["01", "02"]}
imputation:
  m: 1000
"""


def written(folder, content):
    (folder / "plan.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "plan.yaml"


FORMS = {
    "mark": PLAN.encode("utf-8-sig"),
    "utf-16": PLAN.encode("utf-16"),
    "windows-1252": PLAN.replace("\n", "\r\n").encode("cp1252"),
    "non-breaking spaces": PLAN.replace("  ", "\xa0 "),
    "windows path": PLAN.replace("trial/new", "trial\\new"),
    "escaped windows path": PLAN.replace("trial/new.csv", '"trial\\\\new.csv"'),
    "bare levels": PLAN.replace('"no", "yes"', "no, yes").replace('"01", "02"', "01, 02"),
    "exponent": PLAN.replace("1000", "1e3"),
    "empty sections": PLAN + "analyses:\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_plan_as_it_is_typed_is_the_clean_plan(tmp_path, form):
    clean = load_plan(written(tmp_path, PLAN))
    assert (clean.data.path, clean.imputation.m) == (str(tmp_path / "trial/new.csv"), 1000)
    assert load_plan(written(tmp_path, FORMS[form])) == clean


def test_every_path_is_relative_to_the_plan(tmp_path):
    content = "data: {path: a.csv, join: {path: ../b.csv, on: id}}\nexpectations: s.json\n"
    plan = load_plan(written(tmp_path, content))
    assert (plan.data.join[0].path, plan.data.join[0].on) == (str(tmp_path.parent / "b.csv"), ("id",))
    assert plan.expectations == str(tmp_path / "s.json")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAN + "  m: 5\n", "line 10: imputation.m: This key is also on line 9"),
        (PLAN.replace("where", "were"), "line 4: data.were: .* Did you mean 'where'"),
        (PLAN.replace("1000", "many"), "line 9: imputation.m"),
        (PLAN.replace('["01", "02"]', "[a, a]"), "line 7: data.columns.site: List each level once"),
        (PLAN.replace("  where", "   where"), "line 4: This is not valid YAML"),
        (PLAN.replace('18"', "18"), "line [46]: This is not valid YAML"),
        ("data: !!python/object/apply:os.getcwd []", "line 1: data: A plan holds no YAML tags"),
        ("data: {path: 'postgresql://ann:secret@localhost/db'}", "line 1: .* may not hold a password"),
        ("name: Москва".encode("cp1251"), "Save the plan as UTF-8"),
        (PLAN.replace("  where", "\twhere"), "line 4: .* use spaces and not tabs"),
        (PLAN.replace('"no"', "“no”"), "line 6: .* Curly quotes"),
        (PLAN.replace("trial/new.csv", '".\\trial\\new.csv"'), "line 3: .* single quotes"),
        (PLAN.replace("trial/new.csv", '"C:\\Users\\new.csv"'), "line 3: .* single quotes"),
        ("", "at least `data"),
        ("a,b\n1,2\n", "at least `data"),
        (b"PAR1\0\1\2", "not a plan"),
    ],
)
def test_a_mistake_is_given_with_its_line(tmp_path, content, message):
    with pytest.raises(PlanError, match=message) as refusal:
        load_plan(written(tmp_path, content))
    assert "secret" not in str(refusal.value)
    assert str(pickle.loads(pickle.dumps(refusal.value))) == str(refusal.value)


def test_a_column_in_the_wrong_case_is_found_later_and_still_gets_its_line(tmp_path):
    (tmp_path / "t.csv").write_text("age,Smoker,site\n20,no,01\n")
    path = written(tmp_path, PLAN.replace("trial/new", "t"))
    with pytest.raises(PlanError) as refusal:
        load_dataset(load_plan(path).data)
    assert str(locate(refusal.value, path)) == (
        "plan.yaml, line 6: data.columns.smoker: The table has no column 'smoker'. Did you mean 'Smoker'?"
    )


def test_a_missing_plan_says_how_to_make_one(tmp_path):
    with pytest.raises(PlanError, match="imputeflow init"):
        load_plan(tmp_path / "none.yaml")


def test_a_quoted_number_is_a_gates_limit(tmp_path):
    (tmp_path / "p.yaml").write_text("data: {path: x}\ngates: {fmi: '0.5', rhat: {max: \"1.1\"}}")
    gates = load_plan(tmp_path / "p.yaml").gates
    assert (gates.fmi.max, gates.rhat.max) == (0.5, 1.1)


@pytest.mark.parametrize("limit", ["200", "100000"])
@pytest.mark.parametrize(
    "deep",
    ["[" * 1200 + "]" * 1200, "{a: " * 1200 + "}" * 1200, "\n  " + "- " * 1200 + "x"],
    ids=["lists", "keys", "dashes"],
)
def test_deep_nesting_names_the_limit(tmp_path, monkeypatch, deep, limit):
    monkeypatch.setenv("IMPUTEFLOW_MAX_NESTING", limit)
    (tmp_path / "p.yaml").write_text(f"data: {deep}")
    with pytest.raises(PlanError, match="IMPUTEFLOW_MAX_NESTING"):
        load_plan(tmp_path / "p.yaml")


def test_what_only_looks_like_a_number_or_a_date_stays_text(tmp_path):
    codes = "007, 0x1F, 1_2, 2024-01-31, 22:30, on, NULL, .nan, 12345678901234567890"
    plan = load_plan(
        written(tmp_path, f"name: 1.10\ndata: {{path: x, na_values: [{codes}, 1_000, -9, 1e3, 0.5]}}")
    )
    assert (plan.name, plan.data.na_values) == ("1.10", (*codes.split(", "), 1000, -9, 1000.0, 0.5))


def test_a_run_with_no_table_is_given_the_line_that_lacks_its_path(tmp_path):
    (tmp_path / "plan.yaml").write_text(PLAN.replace("  path: trial/new.csv\n", ""))
    with pytest.raises(PlanError, match=r"line 2: data\.path: This key is required"):
        imf.run(tmp_path / "plan.yaml", home=tmp_path / "home")
