"""A table that is no single file on this disk, copied into one, and the version that its source gives it."""

import hashlib
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd
import pyarrow as pa

from imputeflow.data.cut_errors import CutNotReadyError, NoCutError
from imputeflow.data.cut_names import natural_key
from imputeflow.data.raw import Source
from imputeflow.errors import ImputeflowError
from imputeflow.plan import limits

Version = dict[str, Any]
# What S3, Google Cloud Storage and Azure call an object's version.
_VERSION_KEYS = ("VersionId", "generation", "version_id")
_EXTRAS = {"s3fs": "s3", "deltalake": "delta"}


@dataclass(frozen=True)
class Copy:
    """`file` has the source's own name, and `version` is what that source calls this state of the table."""

    file: Path
    version: Version


def needs_a_copy(source: Source) -> bool:
    return source.plan.is_url or (source.plan.is_local and os.path.isdir(source.plan.path))  # noqa: PTH112


def copy_into(folder: Path, source: Source) -> Copy:
    """An object as it is; a folder of Parquet parts, or a Delta table, as one Parquet file."""
    import pyarrow.parquet as pq

    address = source.plan.path.rstrip("/")
    with reaching(source):
        files, path = file_system(address)
        file = folder / (PurePosixPath(path.partition("?")[0]).name or "table")
        if files.isfile(path):
            require_no_as_of(source)
            return Copy(file, _copy_object(files, path, file, source))
        if files.exists(f"{path}/_delta_log"):
            table, version = _read_delta(address, source)
        else:
            table, version = _read_parts(files, path, source)
    pq.write_table(table.combine_chunks(), file)
    return Copy(file, version)


def file_system(address: str) -> tuple[Any, str]:
    """A new one each time: a schedule's process would go on seeing the listing that fsspec had kept."""
    import fsspec

    options = {"version_aware": True} if "versionId=" in address else {}
    files, path = fsspec.core.url_to_fs(address, skip_instance_cache=True, **options)
    return files, path


@contextmanager
def reaching(source: Source) -> Iterator[None]:
    """Each library has its own errors, and their texts may quote a signed address."""
    key, address = (*source.key, "path"), source.plan.path.partition("?")[0]
    try:
        yield
    except (ImputeflowError, MemoryError):
        raise
    except ImportError as error:
        package = getattr(error.__cause__, "name", None) or error.name
        wanted = f"'imputeflow[{_EXTRAS[package]}]'" if package in _EXTRAS else package
        raise NoCutError(f"Reading {address} needs another package: pip install {wanted}", key) from None
    except FileNotFoundError:
        raise NoCutError(f"There is no table at {address}. Check the path.", key) from None
    except Exception as error:
        raise NoCutError(
            f"{address} cannot be read ({type(error).__name__}). Check the address and the credentials.", key
        ) from None


def require_no_as_of(source: Source) -> None:
    if source.plan.as_of is not None:
        raise NoCutError(
            "Only a Delta table has versions to choose from. Remove this key.", (*source.key, "as_of")
        )


def _copy_object(files: Any, path: str, file: Path, source: Source) -> Version:
    def describe() -> Version:
        files.invalidate_cache()
        about = files.info(path)
        limits.FILE_BYTES.check_data(about.get("size") or 0, file.name)
        version_id = next((about[key] for key in _VERSION_KEYS if about.get(key) not in (None, "null")), None)
        etag = about.get("ETag") or about.get("etag")
        found = {"version_id": version_id, "etag": etag}
        return {key: str(value).strip('"') for key, value in found.items() if value}

    version = describe()
    files.get_file(path, str(file))
    if describe() != version:
        raise CutNotReadyError(f"{file.name} was replaced while it was being read. Run again.")
    return version


def _read_parts(files: Any, folder: str, source: Source) -> tuple[pa.Table, Version]:
    """In the order of their names, with a column for each level of folders such as `site=Oslo`."""
    import pyarrow.dataset as ds
    import pyarrow.parquet as pq

    names = [name.removeprefix(f"{folder}/") for name in files.find(folder)]
    if any(name.startswith("_temporary/") for name in names):
        raise CutNotReadyError(f"The parts of {source.plan.path} are still being written. Run again later.")
    visible = [name for name in names if not any(step.startswith(("_", ".")) for step in name.split("/"))]
    if not visible:
        raise FileNotFoundError(folder)
    require_no_as_of(source)
    paths = [f"{folder}/{name}" for name in sorted(visible, key=natural_key)]
    schemas = []
    for path in paths:
        try:
            schemas.append(pq.read_schema(path, filesystem=files))
        except pa.ArrowInvalid:
            raise NoCutError(
                f"A folder is read as the Parquet parts of one table, and {PurePosixPath(path).name} is no whole "
                "Parquet file. Give the path of one table, or a pattern such as FOLDER/*.csv for the newest.",
                (*source.key, "path"),
            ) from None
    options = {"filesystem": files, "partitioning": "hive", "partition_base_dir": folder}
    schema = pa.unify_schemas([*schemas, ds.dataset(paths, **options).schema], promote_options="permissive")
    parts = ds.dataset(paths, schema, **options).get_fragments()
    tables = _read_fragments(list(parts), schema, source)
    if len(tables) > 1 and _repeats(tables[0], tables[1]):
        raise NoCutError(
            f"{PurePosixPath(paths[1]).name} repeats the rows of {PurePosixPath(paths[0]).name}, so these are no parts "
            "of one table. If each is a whole cut, take the newest with a pattern such as FOLDER/*.parquet.",
            (*source.key, "path"),
        )
    return pa.concat_tables(tables), {"parts": len(paths)}


def _read_fragments(fragments: list[Any], schema: pa.Schema, source: Source) -> list[pa.Table]:
    tables, size = [schema.empty_table()] if not fragments else [], 0
    for fragment in fragments:
        tables.append(fragment.to_table(schema=schema))
        size += tables[-1].nbytes
        limits.UNPACKED_BYTES.check_data(size, source.key_name("path"))
    return tables


def _repeats(first: pa.Table, second: pa.Table) -> bool:
    """Whether the first's rows differ from each other, and yet most of them are in the second."""
    one, other = (
        pd.util.hash_pandas_object(table.slice(0, 10_000).to_pandas().astype(str), index=False)
        for table in (first, second)
    )
    return bool(one.nunique() >= max(5, 0.9 * len(one)) and one.isin(other).mean() > 0.5)


def _read_delta(address: str, source: Source) -> tuple[pa.Table, Version]:
    """Delta's rows have no order, and the draws depend on one. It is that in which the files were written."""
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaProtocolError

    delta = DeltaTable(address)
    if source.plan.as_of is not None:
        delta.load_as_version(_version_as_of(delta, source))
    try:
        dataset = delta.to_pyarrow_dataset()
    except DeltaProtocolError:
        raise NoCutError(
            "This Delta table uses deletion vectors or column mapping, which cannot be read here. Read it in a task "
            "of your own, and pass the DataFrame.",
            (*source.key, "path"),
        ) from None
    added = pa.table(delta.get_add_actions()).select(["path", "modification_time"]).to_pydict()
    written = {PurePosixPath(path).name: time for path, time in zip(*added.values(), strict=True)}
    fragments = sorted(
        dataset.get_fragments(), key=lambda each: (written[PurePosixPath(each.path).name], each.path)
    )
    table = pa.concat_tables(_read_fragments(fragments, dataset.schema, source))
    return table, {"delta_version": delta.version(), "delta_table_id": delta.metadata().id}


def _version_as_of(delta: Any, source: Source) -> int:
    """Asked for a time before its first version, Delta itself would give that version."""
    wanted, key = source.plan.as_of, (*source.key, "as_of")
    if isinstance(wanted, int):
        if wanted > delta.version():
            raise NoCutError(f"The table's newest version is {delta.version()}.", key)
        return wanted
    moment = datetime.fromisoformat(str(wanted))
    milliseconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1000
    earlier = [commit["version"] for commit in delta.history() if commit["timestamp"] <= milliseconds]
    if not earlier:
        raise NoCutError("The table's history has no version as old as this.", key)
    return int(max(earlier))


def dvc_version(path: Path) -> Version:
    """What DVC's pointer says of a file or a folder, and the commit that holds that pointer.

    A file that is not the one which its pointer names has only `dvc_changed`.
    """
    for folder in path.parents:
        for pointer in sorted([*folder.glob("?*.dvc"), *folder.glob("dvc.lock")]):
            for output in _outputs_in(pointer):
                tracked = Path(os.path.normpath(folder / output["path"]))
                if tracked in (path, *path.parents):
                    if (
                        tracked.is_file()
                        and output.get("hash") == "md5"
                        and _md5_of(tracked) != output["md5"]
                    ):
                        return {"dvc_changed": True}
                    return {"dvc_md5": str(output["md5"]), "git_commit": _commit_of(pointer)}
        if (folder / ".dvc").is_dir() or (folder / ".git").exists():
            break
    return {}


def _outputs_in(pointer: Path) -> list[dict[str, Any]]:
    import yaml

    with suppress(OSError, yaml.YAMLError, AttributeError, TypeError):
        document = yaml.safe_load(pointer.read_bytes())
        stages = (document.get("stages") or {"": document}).values()
        return [each for stage in stages for each in stage.get("outs", ()) if {"path", "md5"} <= each.keys()]
    return []


def _md5_of(file: Path) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()


def _commit_of(pointer: Path) -> str | None:
    """The checked-out commit, if it has the pointer as it is on the disk."""
    git = ["git", "--no-optional-locks", "-c", "core.fsmonitor=false", "-C", str(pointer.parent)]

    def ask(*arguments: str) -> str:
        return subprocess.run(
            [*git, *arguments], capture_output=True, text=True, check=True, timeout=20
        ).stdout

    with suppress(OSError, subprocess.SubprocessError):
        if not ask("status", "--porcelain", "--ignored", "--", pointer.name):
            return ask("rev-parse", "HEAD").strip()
    return None
