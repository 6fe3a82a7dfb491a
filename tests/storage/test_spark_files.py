"""Names and column types that Spark takes in its own way give what they give in process."""

import datetime
import venv
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from persincent_spark import load, solve, verify
from persincent_spark.engines.spark.engine import SparkEngine
from tests.support import frame, run_process
from tests.tables.reading import COMMUTERS, TEXT, commuters, read, refusal, saved


def written(path, **columns):
    """The commuters, with these constant columns, each given as a value and its type."""
    table = pa.Table.from_pandas(commuters(), preserve_index=False)
    for name, (value, kind) in columns.items():
        table = table.append_column(name, pa.array([value] * len(table), kind))
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path)
    return path


def test_names_with_a_colon(spark, tmp_path, sizes):
    sizes.parallel_text_bytes = 0
    for path in (
        written(tmp_path / "a" / "10:00.parquet").parent,
        written(tmp_path / "[old]" / "10:00" / "a.parquet"),
        saved(tmp_path, TEXT, "10:00.csv"),
        saved(tmp_path, TEXT, "b.csv._COPYING_"),
    ):
        assert read(path, "spark") == COMMUTERS
    assert "hold a colon" in refusal(saved(tmp_path, b"ORC\n\x03", "10:00.orc"), "spark")


def test_an_output_with_an_escape_a_colon_and_brackets(spark, cli, tmp_path):
    source, out = saved(tmp_path, TEXT), tmp_path / "[a]" / "at=10%3A00" / "run 10:00"
    assert cli("solve", source, "--budget", 4, "--engine", "spark", "--out", out).status == 0
    paid = pq.read_table(out / "allocation", partitioning=None).sort_by("individual")
    assert paid["incentive"].to_pylist() == [1, 3, 0, 0]
    assert [path.name for path in out.parent.parent.iterdir()] == ["at=10%3A00"]


def test_unread_columns_do_not_matter(spark, tmp_path):
    for name, column in {
        "stops": ([1], pa.list_(pa.timestamp("ns"))),
        "legs": ([("a", {"at": 1})], pa.map_(pa.string(), pa.struct({"at": pa.time64("ns")}))),
        "huge": (Decimal(1), pa.decimal256(50)),
        "Utility": (1, pa.int8()),
    }.items():
        assert read(written(tmp_path / f"{name}.parquet", **{name: column}), "spark") == COMMUTERS


def test_kept_durations(spark, tmp_path):
    wait = datetime.timedelta(seconds=90)
    kept = {
        "fine": (pd.Timedelta(90 * 10**9 + 1), pa.duration("ns")),
        "micro": (wait, pa.duration("us")),
        "waits": ([wait], pa.list_(pa.duration("s"))),
    }
    path = written(tmp_path / "t.parquet", **kept)
    for engine in ("local", "spark"):
        with solve(path, 4, keep=list(kept), engine=engine) as run:
            run.save(tmp_path / engine, format="csv")
            if engine == "spark":
                assert run.allocation.select(*kept).first() == (wait, wait, [wait])
    sheets = [(tmp_path / engine / "allocation.csv").read_text() for engine in ("local", "spark")]
    assert sheets[0] == sheets[1]
    here, there = (frame(load(tmp_path / e).allocation, "individual") for e in ("local", "spark"))
    pd.testing.assert_frame_equal(here, there, check_exact=True)
    assert there.fine[0] == kept["fine"][0]
    assert verify(tmp_path / "spark").failures == []
    with load(tmp_path / "local", engine="spark") as run:
        assert run.allocation.select(*kept).first() == (wait, wait, [wait])


def test_durations_from_pandas_and_from_spark_s_own_files(spark, tmp_path):
    wait = pd.Timedelta(seconds=90)
    assert {row[-1] for row in read(commuters().assign(wait=wait), "spark", keep="wait")} == {wait}
    rows = spark.createDataFrame(commuters()).selectExpr("*", "INTERVAL '90' SECOND AS wait")
    rows.write.parquet(str(tmp_path / "trips"))
    for engine in ("local", "spark"):
        assert {row[-1] for row in read(tmp_path / "trips", engine, keep="wait")} == {wait}


OLD = {
    "born": (datetime.date(1, 1, 1), pa.date32()),
    "seen": (datetime.datetime(1, 1, 2, tzinfo=datetime.UTC), pa.timestamp("us", "UTC")),
}


def assert_old_dates(run):
    rows = pq.read_table(run / "allocation", coerce_int96_timestamp_unit="us")
    for name, (value, kind) in OLD.items():
        assert rows[name].cast(kind).to_pylist() == [value] * 4


def test_old_dates_with_the_settings_of_spark_3(spark, cli, tmp_path):
    modes = ("datetimeRebaseModeIn", "int96RebaseModeIn")
    keys = [f"spark.sql.parquet.{mode}{way}" for mode in modes for way in ("Read", "Write")]
    flags = ("--keep", "born,seen", "--engine", "spark", "--out", tmp_path / "run")
    try:
        for key in keys:
            spark.conf.set(key, "EXCEPTION")
        assert cli("solve", written(tmp_path / "t.parquet", **OLD), *flags).status == 0
        assert {spark.conf.get(key) for key in keys} == {"EXCEPTION"}
    finally:
        for key in keys:
            spark.conf.unset(key)
    assert_old_dates(tmp_path / "run")


@pytest.mark.spark
@pytest.mark.cluster
def test_old_dates_and_durations_on_spark_3_5(tmp_path):
    venv.create(tmp_path / "env", with_pip=True)
    python = tmp_path / "env" / "bin" / "python"
    wanted = ("pyspark==3.5.*", "pandas<3", "pyarrow", "numpy")
    installing = run_process(python, "-m", "pip", "install", "--no-compile", *wanted, timeout=1200)
    assert installing.status == 0, installing.err
    wait = pd.Timedelta(90 * 10**9 + 1)
    path = written(tmp_path / "t.parquet", **OLD, wait=(wait, pa.duration("ns")))
    flags = ("--keep", "born,seen,wait", "--engine", "spark", "--out", tmp_path / "run")
    result = run_process(python, "-m", "persincent_spark", "solve", path, *flags)
    assert result.status == 0, result.err
    assert_old_dates(tmp_path / "run")
    assert load(tmp_path / "run").allocation.wait.tolist() == [wait] * 4


def test_a_volume_goes_to_spark_bare_only_on_databricks(spark, monkeypatch):
    engine, volume = SparkEngine(spark), "/Volumes/main/default/trips"
    monkeypatch.delenv("DATABRICKS_RUNTIME_VERSION", raising=False)
    assert engine._uri(volume) == f"file:{volume}"  # as on a Mac
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "15.4")
    assert (engine._uri(volume), engine._uri("/tmp/a")) == (volume, "file:/tmp/a")


def test_keys_are_literal_through_hadoop_s_client(spark, tmp_path):
    written(tmp_path / "at=2026-01-05T10%3A00 é?#[a]" / "part {1}.parquet")
    saved(tmp_path, "not a match", "at=2026-01-06/part.parquet")
    spark.conf.set(mount := "fs.viewfs.mounttable.keys.link./data", tmp_path.as_uri())
    try:
        assert read("viewfs://keys/data/at=2026-01-05*", "auto") == COMMUTERS
    finally:
        spark.conf.unset(mount)
