"""Reading and writing through a real S3 interface."""

import io
import json

import pandas as pd
import pytest

from persincent_spark import load, verify
from persincent_spark.storage.files import locate
from tests.storage.runs import INPUT, ODD, killed_at, one_row, run_files, started
from tests.tables.reading import COMMUTERS, TEXT, commuters, read, refusal


def test_a_pattern_reads_its_matches_and_asks_for_nothing_else(bucket):
    bucket.client.create_bucket(Bucket="private")
    others = commuters().assign(individual=range(11)).to_parquet()
    bucket.client.put_object(Bucket="private", Key="trips/a.parquet", Body=others)
    bucket.put("trips/at=2026-01-05T10%3A00.parquet", commuters().to_parquet())
    bucket.put("trips/at=2026-01-06/part.csv", one_row("later"))
    bucket.put("trips-old/at=2026-01-05/part.csv", one_row("old"))
    before = len(bucket.requests())
    assert read(f"{bucket.uri}/trips/at=2026-01-05*", "auto") == COMMUTERS
    asked = bucket.requests()[before:]
    assert asked
    assert all(path.startswith(f"/{bucket.name}") for path in asked)
    assert not any("trips-old" in path or "01-06" in path for path in asked)
    for pattern, last in {
        "trips/at=2026-01-0?/*.csv": "later",
        "trips/at=2026-01-0[6-9]": "later",
        "*-old/**/*.csv": "old",
    }.items():
        assert [row[0] for row in read(f"{bucket.uri}/{pattern}")] == [last]
    assert "no file matches" in refusal(f"{bucket.uri}/trips/*/../../private/*")
    assert "leads out of" in refusal(f"{bucket.uri}/../private/trips/*")
    assert "pattern in place of a bucket" in refusal("s3://*/trips/a.csv")
    for nowhere in ("s3://", "s3:///private/trips"):
        assert "names no bucket" in refusal(nowhere)


def test_keys_are_literal(bucket):
    names = ["a%3Ab", "a:b", "a?b", "axb", "a[x]b", "a#b", "a b", "a+b", "a%20b", "été", "100%"]
    for at, name in enumerate(names):
        bucket.put(f"{name}/{name}.csv", one_row(f"n{at}"))
    for at, name in enumerate(names):
        assert read(f"{bucket.uri}/{name}/{name}.csv") == [(f"n{at}", "car", 1, 1)]
    assert len(read(f"s3a://{bucket.name}/")) == len(names)


def test_parquet_with_partitions_under_an_odd_prefix(bucket):
    table = commuters()
    bucket.put(f"{ODD}/group=10%3A00/a b.parquet", table[:4].to_parquet(index=False))
    bucket.put(f"{ODD}/group=01/é#.parquet", table[4:].to_parquet(index=False))
    expected = [(*row, "10:00" if at < 4 else "01") for at, row in enumerate(COMMUTERS)]
    assert read(f"{bucket.uri}/{ODD}") == read(f"{bucket.uri}/{ODD}/*/*.parquet") == expected
    bucket.put(f"{ODD}/group=01/c.parquet._COPYING_", b"PAR1")
    assert "is being written" in refusal(f"{bucket.uri}/{ODD}")


def test_what_cannot_be_read_is_named(bucket, cli, tmp_path):
    assert "does not exist" in refusal(f"{bucket.uri}/absent.csv")
    assert "does not exist" in refusal("s3://absent/trips.csv")
    result = cli("solve", INPUT, "--out", "s3://absent/run")
    assert (result.status, "no bucket or container absent" in result.err) == (2, True)
    assert "absent" not in bucket.buckets()
    assert "whole bucket" in cli("solve", INPUT, "--out", f"{bucket.uri}/").err
    bucket.put("trips/a.csv", TEXT)
    bucket.put("trips//b.csv", one_row("lost"))
    assert "has '//' in it" in refusal(f"{bucket.uri}/trips")


def test_a_run_is_written_read_and_replaced_in_process(bucket, cli):
    source, out = bucket.put(f"in/{ODD}.csv", TEXT), f"{bucket.uri}/{ODD}/run%3A1"
    summary = cli("solve", source, "--budget", 4, "--out", out, "--json").json
    assert (summary["engine"], summary["input"]["location"]) == ("local", source)
    paid = pd.read_parquet(io.BytesIO(bucket.get(f"{ODD}/run%3A1/allocation/part-00000.parquet")))
    assert paid.sort_values("individual").incentive.tolist() == [1, 3, 0, 0]
    assert "pass --overwrite" in cli("solve", source, "--out", out).err
    assert cli("solve", source, "--budget", 9, "--out", out, "--overwrite").status == 0
    assert json.loads(bucket.get(f"{ODD}/run%3A1/summary.json"))["budget"] == 9
    assert bucket.files() == [*run_files(f"{ODD}/run%3A1"), f"in/{ODD}.csv"]
    assert cli("verify", out, "--json").json["ok"]
    assert cli("query", out, "--budget", 4, "--json").json["spent"] == 4


def test_a_file_is_replaced_without_being_deleted_first(bucket):
    store, target = locate(bucket.put("fit.json", "old"))
    staged, before = bucket.put("staged", "new"), len(bucket.log.read_text())
    store.replace(staged, target)
    assert (bucket.files(), bucket.get("fit.json")) == (["fit.json"], b"new")
    assert f"DELETE /{bucket.name}/fit.json" not in bucket.log.read_text()[before:]


def test_input_too_large_for_memory_names_spark_s_connector(spark, bucket, cli, sizes):
    source = bucket.put("trips.csv", TEXT)
    flags = ("solve", source, "--budget", 4, "--out", f"{bucket.uri}/run")
    sizes.most_rows_in_process = 1
    result = cli(*flags)
    assert result.status == 2
    assert "spark.jars.packages=org.apache.hadoop:hadoop-aws:3." in result.err
    assert "--engine local" in result.err
    sizes.most_rows_in_process = 1000
    assert "hadoop-aws" in cli(*flags, "--engine", "spark").err
    assert cli(*flags, "--json").json["engine"] == "local"  # although a session is active


def test_a_kill_while_the_earlier_run_is_moved_aside_loses_nothing(bucket, cli):
    assert killed_at(["previous/curve"], bucket, cli) == [4]


def test_a_second_run_is_turned_away_and_the_first_goes_on(bucket, cli, sizes):
    out = f"{bucket.uri}/run"
    sizes.lock_stale_beats = 600
    with started(".run.staging", 9, out) as first:
        assert first.stdout.readline() == "paused\n"
        second = cli("solve", INPUT, "--budget", 4, "--out", out, "--overwrite")
        first.communicate("\n", timeout=120)
    assert (second.status, "another run is writing" in second.err) == (1, True)
    assert (first.returncode, load(out).summary.budget) == (0, 9)
    assert bucket.files() == run_files("run")


@pytest.mark.cluster
def test_of_two_runs_that_both_found_no_lock_only_the_later_publishes(bucket):
    out = f"{bucket.uri}/run"
    with (
        started(".run.lock,.run.staging", 4, out, beat=30) as early,
        started(".run.lock", 9, out) as late,
    ):
        assert early.stdout.readline() == late.stdout.readline() == "paused\n"
        print(file=early.stdin, flush=True)
        assert early.stdout.readline() == "paused\n"  # with the lock, about to write its tables
        late.communicate("\n", timeout=120)
        error = early.communicate("\n", timeout=120)[1]
    assert (late.returncode, early.returncode, "another run is writing" in error) == (0, 1, True)
    assert (load(out).summary.budget, verify(out).failures) == (9, [])
