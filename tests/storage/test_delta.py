"""Delta tables, read through the deltalake package."""

import json
import struct
import sys
import zlib
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from persincent_spark import solve
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.spark import connectors
from persincent_spark.engines.spark.engine import SparkEngine
from persincent_spark.tables import sources
from tests.tables.reading import COMMUTERS, commuters, read, refusal, saved

GROUPS = {"ana": "01", "ben": "10:00 é%41"}
LIVE = [(*row, GROUPS.get(row[0])) for row in COMMUTERS]
TYPES = {"individual": "long", "alternative": "string", "utility": "double", "social": "double"}


def with_deleted_rows(path, **options):
    """Holds LIVE. Its first files, which are still there, also hold zoe's and a wrong utility."""
    table = commuters().assign(group=[row[-1] for row in LIVE])
    table.loc[0, "utility"] = 99
    table.loc[len(table)] = ["zoe", "car", 1.0, 1.0, "01"]
    rows = pa.Table.from_pandas(table, preserve_index=False)
    write_deltalake(str(path), rows, partition_by=["group"], **options)
    DeltaTable(str(path), **options).delete("individual = 'zoe'")
    right = {"utility": str(LIVE[0][2])}
    DeltaTable(str(path), **options).update(right, predicate="utility = 99")
    return path


def by_protocol(folder, rows, features, *, names=TYPES, added=(), settings=()):
    """A table of one file, with a log written as the Delta protocol lays down."""
    folder.mkdir(exist_ok=True)
    pq.write_table(pa.table(rows, names=list(names)), folder / "a.parquet", row_group_size=7000)
    fields = [
        {"name": name, "type": kind, "nullable": True, "metadata": {}}
        for name, kind in TYPES.items()
    ]
    for at, (field, stored) in enumerate(zip(fields, names, strict=True)):
        if settings:
            noted = {"id": at + 1, "physicalName": stored}
            field["metadata"] = {f"delta.columnMapping.{key}": noted[key] for key in noted}
    protocol = {"minReaderVersion": 2, "minWriterVersion": 5}
    if features:
        protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
        protocol |= {"readerFeatures": features, "writerFeatures": features}
    described = {
        "id": "00000000-0000-0000-0000-000000000001",
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": fields}),
        "partitionColumns": [],
        "configuration": dict(settings),
    }
    file = {
        "path": "a.parquet",
        "size": (folder / "a.parquet").stat().st_size,
        "partitionValues": {},
        "modificationTime": 0,
        "dataChange": True,
        "stats": json.dumps({"numRecords": len(rows[0])}),
    }
    actions = [{"protocol": protocol}, {"metaData": described}, {"add": file | dict(added)}]
    saved(folder, "\n".join(map(json.dumps, actions)), f"_delta_log/{0:020}.json")
    return folder


def numbered(count):
    numbers = np.arange(count)
    return [numbers, ["car"] * count, numbers + 0.5, -1.0 * numbers]


def test_deleted_and_changed_rows_do_not_show(engine, tmp_path):
    with_deleted_rows(tmp_path / "made").rename(path := tmp_path / "trips [é] #1")
    assert read(path, engine) == LIVE


def test_auto_solves_it_in_process_unless_it_is_too_large(plain_install, cli, tmp_path, sizes):
    path = with_deleted_rows(tmp_path / "trips")
    summary = cli("solve", path, "--budget", 4, "--out", tmp_path / "run", "--json").json
    assert (summary["engine"], summary["individuals"]) == ("local", 4)
    assert summary["welfare_gain"] == solve(commuters(), 4).summary.welfare_gain
    assert cli("verify", tmp_path / "run", "--json").json["ok"]
    sizes.most_rows_in_process = 1
    assert "memory" in sources._needs_spark(str(path), sources.Workload())
    DeltaTable(path).delete()
    assert "no rows" in cli("solve", path, "--out", tmp_path / "empty").err


def test_a_spark_that_is_set_up_keeps_delta_tables(plain_install, tmp_path, monkeypatch):
    monkeypatch.setattr(connectors, "_active_session", lambda: None)
    options = EngineOptions(spark_conf=["spark.sql.extensions=DeltaSparkSessionExtension"])
    path = str(with_deleted_rows(tmp_path / "trips"))
    assert sources._needs_spark(path, sources.Workload(), options) == "the input is a Delta table"


def test_on_s3(bucket, tmp_path):
    folder = with_deleted_rows(tmp_path / "trips")
    for file in filter(lambda each: each.is_file(), folder.rglob("*")):
        bucket.put(f"lake é?/trips/{file.relative_to(folder)}", file.read_bytes())
    assert read(f"{bucket.uri}/lake é?/trips", "auto") == LIVE
    assert "is a Delta table" in refusal(f"{bucket.uri}/lake é?/trips/group=01")


def test_deletion_vectors_are_applied(tmp_path):
    deleted = [0, 3, 6999, 7000, 8192, 19_999]  # across row groups and batches
    bitmap = struct.pack(f"<IIHHI{len(deleted)}H", 12346, 1, 0, len(deleted) - 1, 16, *deleted)
    vector = struct.pack("<IQI", 1681511377, 1, 0) + bitmap
    framed = struct.pack(">BI", 1, len(vector)) + vector + struct.pack(">I", zlib.crc32(vector))
    described = {
        "storageType": "p",
        "pathOrInlineDv": saved(tmp_path, framed, "deletion_vector.bin").as_uri(),
        "offset": 1,
        "sizeInBytes": len(vector),
        "cardinality": len(deleted),
    }
    by_protocol(
        tmp_path, numbered(20_000), ["deletionVectors"], added={"deletionVector": described}
    )
    assert read(tmp_path) == [(n, "car", n + 0.5, -n) for n in range(20_000) if n not in deleted]
    (tmp_path / "deletion_vector.bin").unlink()
    assert "cannot read" in refusal(tmp_path)


@pytest.mark.parametrize("features", [[], ["columnMapping"]])
def test_renamed_columns_go_by_their_present_names(features, plain_install, tmp_path):
    stored = ["col-1", "col-2", "social", "utility"]  # the last two have changed places
    settings = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "4"}
    by_protocol(tmp_path, numbered(2), features, names=stored, settings=settings)
    assert read(tmp_path, "auto") == [(0, "car", 0.5, 0), (1, "car", 1.5, -1)]


def test_what_the_package_cannot_read_is_refused(tmp_path):
    assert "futureFeature" in refusal(by_protocol(tmp_path / "a", numbered(2), ["futureFeature"]))
    (by_protocol(tmp_path / "b", numbered(2), []) / "a.parquet").unlink()
    assert "cannot read" in refusal(tmp_path / "b")
    by_protocol(tmp_path / "10:00", numbered(1), [])
    by_protocol(tmp_path / "10%3A00", numbered(2), [])
    assert "misreads the %3A in its path" in refusal(tmp_path / "10%3A00")


def test_without_the_package_the_extra_is_named(plain_install, tmp_path, monkeypatch):
    path = with_deleted_rows(tmp_path / "trips")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    assert "its extra `delta`" in refusal(path, "auto")


def test_spark_s_delta_gets_the_path_unescaped(spark, tmp_path, monkeypatch):
    """delta-spark takes it as a Hadoop path, with no globbing. A stand-in notes what it gets."""
    loaded, rows = [], spark.createDataFrame(commuters())
    reader = SimpleNamespace(load=lambda path: loaded.append(path) or rows)
    monkeypatch.setattr(SparkEngine, "_reader", lambda *_: reader)
    path = by_protocol(tmp_path / "trips [old]", numbered(1), [])
    assert (read(path, "spark"), loaded) == (COMMUTERS, [f"file:{path}"])
