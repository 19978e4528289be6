"""Tables that are no single local file, and the versions that their sources give them."""

import hashlib
import subprocess
import time
from datetime import UTC, datetime

import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.errors import PlanError
from imputeflow.plan.load import load_plan
from imputeflow.record.runs.sources import Sources
from tests.flows.services import s3_bucket
from tests.flows.support import backdated, table


def sources(path, **keys):
    return Sources(load_plan({"data": {"path": str(path), **keys}}), None)


def test_a_folder_of_parts_is_one_table_in_the_order_of_their_numbers(tmp_path):
    whole = table(110)
    for part in range(11):
        whole.iloc[10 * part : 10 * part + 10].to_parquet(tmp_path / f"part-{part}.parquet", index=False)
    (tmp_path / "_SUCCESS").touch()
    pd.testing.assert_frame_equal(imf.read_table(tmp_path), whole)
    assert sources(tmp_path).version == {"parts": 11}
    (tmp_path / "notes.csv").write_text("a,b")
    with pytest.raises(PlanError, match="notes.csv is no whole Parquet file"):
        imf.read_table(tmp_path)


def test_a_partitioned_folder_keeps_its_partition_column(tmp_path):
    whole = table().dropna(subset="site").reset_index(drop=True)
    whole.to_parquet(tmp_path, partition_cols=["site"])
    read = imf.read_table(tmp_path).sort_values("id", ignore_index=True)
    pd.testing.assert_frame_equal(read[whole.columns], whole)


def test_a_folder_of_whole_cuts_is_not_stacked(tmp_path):
    for rows in (50, 60):
        table(rows).to_parquet(tmp_path / f"cut-{rows}.parquet")
    with pytest.raises(PlanError, match="repeats the rows"):
        imf.read_table(tmp_path)


def test_a_delta_table_is_read_as_of_a_version_or_a_time(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    deltalake.write_deltalake(tmp_path, table(40))
    time.sleep(0.02)
    between = datetime.now(UTC).isoformat()
    time.sleep(0.02)
    deltalake.write_deltalake(tmp_path, table().iloc[40:].reset_index(drop=True), mode="append")
    for as_of, rows in ((None, 60), (0, 40), (between, 40), (1, 60)):
        pd.testing.assert_frame_equal(imf.read_table(tmp_path, as_of=as_of), table(rows))
    first = sources(tmp_path, as_of=between)
    assert (first.version["delta_version"], first.name) == (0, f"{tmp_path.name} v0")
    assert first.content == sources(tmp_path, as_of=0).content != sources(tmp_path).content
    for as_of, message in (
        (2, "newest version is 1"),
        ("2001-01-01", "as old as"),
        ("May", "Give a version"),
    ):
        with pytest.raises(PlanError, match=message):
            imf.read_table(tmp_path, as_of=as_of)


def test_a_plain_file_has_no_versions_to_choose_from(tmp_path):
    table().to_csv(tmp_path / "t.csv")
    with pytest.raises(PlanError, match="Only a Delta table"):
        sources(backdated(tmp_path / "t.csv"), as_of=1)


def test_an_object_is_read_with_its_version_id(monkeypatch):
    with s3_bucket("cuts", monkeypatch) as client:
        client.put_bucket_versioning(Bucket="cuts", VersioningConfiguration={"Status": "Enabled"})

        def put(name, rows):
            return client.put_object(Bucket="cuts", Key=name, Body=table(rows).to_csv(index=False))[
                "VersionId"
            ]

        old, new = put("2027-01.csv", 40), put("2027-01.csv", 50)
        for query, version, rows in (("", new, 50), (f"?versionId={old}", old, 40)):
            found = sources(f"s3://cuts/2027-01.csv{query}")
            assert (found.version["version_id"], len(found.table().frame)) == (version, rows)
        put("2027-02.csv", 60)
        assert sources("s3://cuts/*.csv").as_stated.data.path == "s3://cuts/2027-02.csv"
        with pytest.raises(PlanError, match="no table at s3://cuts/absent.csv"):
            imf.read_table("s3://cuts/absent.csv")


@pytest.mark.parametrize("url", ["s3://key:secret@cuts/t.csv", "https://127.0.0.1/t.csv?Signature=secret"])
def test_a_url_with_credentials_is_refused_without_repeating_them(url):
    with pytest.raises(PlanError, match="neither a password") as refusal:
        load_plan({"data": {"path": url}})
    assert "secret" not in str(refusal.value)


def test_a_file_under_dvc_has_its_hash_and_its_commit_until_it_is_edited(tmp_path):
    def git(*arguments):
        author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        return subprocess.check_output(["git", *author, *arguments], cwd=tmp_path, text=True).strip()

    table().to_csv(file := tmp_path / "t.csv", index=False)
    md5 = hashlib.md5(backdated(file).read_bytes()).hexdigest()
    (tmp_path / "t.csv.dvc").write_text(f"outs:\n- md5: {md5}\n  hash: md5\n  path: t.csv\n")
    git("init", "-q")
    assert sources(file).version == {"dvc_md5": md5, "git_commit": None}
    git("add", "t.csv.dvc")
    git("commit", "-qm", "Add a cut")
    assert sources(file).version == {"dvc_md5": md5, "git_commit": git("rev-parse", "HEAD")}
    table(61).to_csv(file, index=False)
    assert sources(backdated(file)).version == {"dvc_changed": True}
