"""Python workers that read and write S3 themselves."""

import io
import json
import sys

import pandas as pd
import pytest

from persincent_spark import generate, solve
from persincent_spark.storage.hadoop import has_own_endpoint
from tests.support import run_process

# pip's Spark has no connector for S3, so here the driver uses Arrow, as it does with Spark Connect.
# The JVM would fail if it touched any of the files.
WITHOUT_CONNECTOR = """
import sys
from persincent_spark.cli.main import run_process
from persincent_spark.engines.spark.runtime import SparkRuntime
from persincent_spark.storage.files import locate
SparkRuntime.locate = lambda _, path: locate(path)
SparkRuntime.check_shared = lambda *_: None
sys.exit(run_process(sys.argv[1:]))
"""


@pytest.mark.spark
@pytest.mark.cluster
def test_solve_from_bucket_to_bucket(bucket):
    table = generate(2000, seed=1)
    source = bucket.put("in/a=1%.parquet", table.to_parquet(row_group_size=999))
    words = "solve", source, "--budget", 20, "--plan", "blocks", "--partitions", 3, "--json"
    summary = run_process(
        sys.executable, "-c", WITHOUT_CONNECTOR, *words, "--out", f"{bucket.uri}/run"
    ).json
    assert summary == json.loads(bucket.get("run/summary.json"))
    parts = [key for key in bucket.files() if key.startswith("run/allocation/")]
    found = pd.concat(pd.read_parquet(io.BytesIO(bucket.get(key))) for key in parts)
    due = solve(table, 20).allocation
    assert found.sort_values("individual").incentive.tolist() == due.incentive.tolist()
    assert all("/part-" in key for key in bucket.files()[1:] if ".json" not in key)


@pytest.mark.parametrize(
    ("in_spark", "in_environment", "reached"),
    [
        (None, None, True),
        ("s3.eu-west-1.amazonaws.com", None, True),
        ("http://127.0.0.1:9", "http://127.0.0.1:9/", True),
        ("http://127.0.0.1:9", None, False),
        (None, "http://127.0.0.1:9", False),
    ],
)
def test_workers_never_seek_a_bucket_on_another_server_than_spark(
    in_spark, in_environment, reached, spark, monkeypatch
):
    """Only settings are compared: no host is contacted."""
    monkeypatch.delenv("AWS_ENDPOINT_URL_S3", raising=False)
    monkeypatch.setenv("AWS_ENDPOINT_URL", in_environment or "")
    spark.conf.set("fs.s3a.endpoint", in_spark or "")
    try:
        assert has_own_endpoint(spark, "s3a://trips/today") != reached
    finally:
        spark.conf.unset("fs.s3a.endpoint")
