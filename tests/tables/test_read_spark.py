"""What only Spark reads, and what it reads in its own way."""

import gzip
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from persincent_spark import PersincentWarning, solve, verify
from persincent_spark.engines.spark.engine import SparkEngine
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.rows import read_rows
from tests.tables.reading import COMMUTERS, HEADER, TEXT, commuters, read, refusal, saved


@pytest.fixture
def streamed(spark, monkeypatch, sizes):
    """Take every text file for large, and list the tables that go through the driver."""
    calls, from_batches = [], SparkEngine.from_batches
    sizes.parallel_text_bytes = 0
    monkeypatch.setattr(
        SparkEngine, "from_batches", lambda *given: calls.append(given) or from_batches(*given)
    )
    return calls


def test_executors_parse_large_text(streamed, tmp_path):
    lines = TEXT.replace(",", ";").replace(".", ",").replace("ana", '"a;é"').splitlines(True)
    first = "\ufeffEnquête;;;\n;;;\n" + "".join(lines[:5]) + "zoe;jet;1.250;(1)\n;;;\n"
    saved(tmp_path, first.replace("\n", "\r\n"), "parts/a.csv")
    saved(tmp_path, gzip.compress("".join([lines[0], *lines[5:]]).encode()), "parts/b.csv.gz")
    expected = [(who.replace("ana", "a;é"), *rest) for who, *rest in COMMUTERS]
    assert read(tmp_path / "parts", "spark") == [*expected, ("zoe", "jet", 1250, -1)]
    lines = saved(tmp_path, commuters().to_json(orient="records", lines=True), "t.jsonl")
    assert read(lines, "spark") == COMMUTERS
    assert "this row has 2" in refusal(saved(tmp_path, TEXT[:-8]), "spark")
    assert not streamed


def test_other_text_is_converted_once(streamed, tmp_path):
    padding = "".join(f"{n},x,1,1\n" for n in range(9000))  # so that the head does not show it
    for last in ('"z\n1,2",x,1,1\n', "zoé,x,1,1\n"):
        path = saved(tmp_path, (HEADER + padding + last).encode("cp1252"))
        rows = read(path, "spark")
        assert (len(rows), rows[-1][0]) == (9001, last.removesuffix(",x,1,1\n").strip('"'))
    assert read(saved(tmp_path, TEXT.encode("utf-16")), "spark") == COMMUTERS
    assert len(streamed) == 3


def test_parquet(spark, tmp_path):
    table = commuters().assign(group="01", utility_scale=2.0, utility_origin="drawn")
    table.to_parquet(tmp_path / "plain", partition_cols=["group"])
    spark.sparkContext.setJobGroup("reading", "")
    with SparkEngine(spark) as engine:
        rows = read_rows(tmp_path / "plain", TableOptions(), engine)
        jobs = spark.sparkContext.statusTracker().getJobIdsForGroup("reading")
        spark.sparkContext.setLocalProperty("spark.jobGroup.id", None)
        assert len(jobs) <= 1  # for the schema
        assert rows.scenario["scale"] == 2
        assert rows.frame.fetch()["group"].to_pylist() == ["01"] * 11

    odd = {
        "individual": pa.array([2**63], pa.uint64()),
        "alternative": pa.array(["x"], pa.large_string()).dictionary_encode(),
        "utility": pa.array([4.3], pa.float32()),
        "social": pa.array([Decimal("0.10")]),
    }
    for more in ({}, {"seen": pa.array([1], pa.timestamp("ns"))}):
        pq.write_table(pa.table(odd | more), tmp_path / "odd.parquet")
        assert read(tmp_path / "odd.parquet", "spark") == [(str(2**63), "x", 4.3, 0.1)]


def test_orc_catalogue_delta_and_dataframes(spark, tmp_path):
    df = spark.createDataFrame(commuters().assign(group="01")).coalesce(1)
    expected = [(*row, "01") for row in COMMUTERS]
    df.write.partitionBy("group").orc(str(tmp_path / "orc"))
    assert read(tmp_path / "orc", "auto") == expected
    df.createOrReplaceTempView("read_trips")
    spark.sql("CREATE TEMPORARY VIEW read_limits AS SELECT '01' AS group, 0 AS max_spend")
    assert read("table:read_trips", "auto") == expected
    with pytest.warns(PersincentWarning, match="it is best to pay nobody"):
        run = solve(df.toPandas(), group_budgets="table:read_limits")
    with run:
        assert (run.summary.engine, run.summary.spent) == ("spark", 0)
    assert "absent" in refusal("table:absent", "auto")
    saved(tmp_path, "{}", "delta/_delta_log/00000000000000000000.json")
    assert "delta-spark" in refusal(tmp_path / "delta", "spark")

    wide = pd.DataFrame({"the.id": [1], "cost_a": 1.0, "cost_b": 2, "benefit_a": 3, "benefit_b": 4})
    df = spark.createDataFrame(wide.assign(available_b=0))
    assert read(df, "auto", individual="the.id") == [(1, "a", 1, 3)]


def test_spark_s_own_timestamps_are_instants_on_both_engines(spark, streamed, tmp_path):
    path = tmp_path / "trips"
    rows = spark.createDataFrame(commuters())
    rows = rows.selectExpr("*", "timestamp'9999-12-31 00:00:00Z' AS until")
    nested = "named_struct('n', 1, 'm', map('a', until), 'all', array(until)) AS history"
    rows.selectExpr(nested, "*").write.parquet(str(path))
    run = solve(path, 5, keep="until,history", engine="spark")
    assert not streamed
    run.save(tmp_path / "run", format="csv")
    assert verify(tmp_path / "run", engine="local").failures == []
    assert "9999-12-31 00:00:00.000000Z" in (tmp_path / "run" / "allocation.csv").read_text()


def test_orc_parts_are_compared_and_their_folders_stay_text(spark, tmp_path):
    def write(folder, **columns):
        rows = pd.DataFrame({"individual": [folder], "alternative": "a", "social": 0.0} | columns)
        spark.createDataFrame(rows).write.orc(str(tmp_path / "orc" / f"group={folder}"))

    write("1.1", utility=1.5)
    write("1.10", utility=2.5, weight=3.0)
    found = [row[-2:] for row in read(tmp_path / "orc", "auto")]
    assert found == [(None, "1.1"), (3, "1.10")]
    write("2D", utility=1)
    assert "write them alike" in refusal(tmp_path / "orc", "auto")


def test_quotes_as_spark_writes_them(spark, streamed, tmp_path):
    groups = ['Zone "A"', '{"a":1,"b":"x"}', '5"', "C:\\dir\\", 'a\\"b,c']
    table = commuters()[: len(groups)].assign(group=groups)
    spark.createDataFrame(table).write.csv(str(tmp_path / "csv"), header=True)
    for engine in ("local", "spark"):
        assert [row[-1] for row in read(tmp_path / "csv", engine)] == groups


def test_a_lenient_session_does_not_skip_a_damaged_part(spark, tmp_path, sizes):
    sizes.sampled_files = 2
    for part in "abc":
        commuters().assign(individual=lambda rows, p=part: rows.individual + p).to_parquet(
            tmp_path / f"{part}.parquet"
        )
    saved(tmp_path, (tmp_path / "b.parquet").read_bytes()[:-9], "b.parquet")
    spark.conf.set("spark.sql.files.ignoreCorruptFiles", "true")
    try:
        assert "b.parquet" in refusal(tmp_path, "spark")
    finally:
        spark.conf.unset("spark.sql.files.ignoreCorruptFiles")


def test_an_empty_list_may_be_kept(spark):
    rows = spark.createDataFrame(commuters()).selectExpr("*", "array() AS tags")
    assert {row[-1] for row in read(rows, "auto", keep="tags")} == {"[]"}
