"""Spark Connect, with a server whose Python lacks the package."""

import shutil
import sys
from importlib.metadata import version

import pytest

from persincent_spark import load
from tests.deployment.clusters import (
    assert_same_runs,
    assert_same_tables,
    bare_python,
    connect_server,
    free_port,
    mounted,
)
from tests.deployment.environments import new_environment, succeed
from tests.support import CASES, run_process

pytestmark = [pytest.mark.spark, pytest.mark.cluster]
PERSINCENT = (sys.executable, "-m", "persincent_spark")

WITHOUT_PERSIST = """
import sys
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql.connect.dataframe import DataFrame
from persincent_spark import InputError, solve

remote, people, folder = sys.argv[1:]
spark = SparkSession.builder.remote(remote).getOrCreate()
table = spark.read.parquet(people)
with solve(table, 300) as run:
    run.save(folder + "/cached")

def refuse(*_):
    raise AnalysisException("[NOT_SUPPORTED_WITH_SERVERLESS] PERSIST TABLE is not supported")

DataFrame.persist = DataFrame.cache = refuse
try:
    solve(table, 300)
except InputError as error:
    print(error)
with solve(table, 300, scratch=folder + "/scratch") as run:
    run.save(folder + "/uncached")
assert spark.range(3).count() == 3
"""
# Workers parse even a small file. Without enrichment, a server cuts errors as Spark 3.5 does.
AS_CONNECT_3_5 = """
import sys
from pyspark.sql import SparkSession
from persincent_spark.cli.main import main
from persincent_spark.sizes import SIZES

SIZES.parallel_text_bytes = 0
spark = SparkSession.builder.remote(sys.argv[1]).getOrCreate()
spark.conf.set("spark.sql.connect.enrichError.enabled", "false")
sys.exit(main([*sys.argv[2:], "--engine", "spark", "--quiet"]))
"""


@pytest.fixture(scope="module")
def remote(tmp_path_factory):
    folder = tmp_path_factory.mktemp("connect")
    python = bare_python(
        folder / "python",
        "grpc",
        "grpcio",
        "grpc_status",
        "google",
        "zstandard",
        "typing_extensions",
    )
    with connect_server(folder, python, mounted(folder)[1]) as url:
        yield url


@pytest.mark.parametrize("plan", ["window", "blocks"])
def test_commands(plan, remote, people, quiet_run, cli, tmp_path):
    def there(*words):
        return run_process(*PERSINCENT, *words, "--remote", remote, "--plan", plan, "--json").json

    solved = there("solve", people, "--budget", 300, "--out", tmp_path / "run", "--out-table", plan)
    assert (solved["engine"], solved["plan"]) == ("spark", plan)
    assert_same_runs(tmp_path / "run", quiet_run)
    assert there("verify", tmp_path / "run")["ok"]
    more = there(
        "query", tmp_path / "run", "--budget", 900, "--out", tmp_path / "more", "--format", "csv"
    )
    assert more["welfare_gain"] == load(quiet_run).at(budget=900).summary.welfare_gain
    assert there("compare", tmp_path / "run") == cli("compare", quiet_run, "--json").json
    there("offer", people, "--budget", 300, "--out", tmp_path / "offers")
    cli("offer", people, "--budget", 300, "--out", tmp_path / "local")
    assert_same_tables(
        tmp_path / "offers/offers", tmp_path / "local/offers", ["individual", "alternative"]
    )


def test_the_library_with_and_without_persist(remote, people, quiet_run, tmp_path):
    result = run_process(
        sys.executable, "-c", WITHOUT_PERSIST, remote, people, tmp_path, cwd=tmp_path
    )
    assert result.status == 0, result.err
    assert "refuses to cache data: name a folder" in result.out
    for name in ("cached", "uncached"):
        assert_same_runs(tmp_path / name, quiet_run)
    assert list((tmp_path / "scratch").iterdir()) == []


STREAM = """
import sys
import pandas as pd
from pyspark.sql import SparkSession
from persincent_spark import solve

remote, folder = sys.argv[1:]
table = pd.DataFrame({"individual": range(9), "benefit_a": range(9)})
table.to_parquet(folder + "/0.parquet")
spark = SparkSession.builder.remote(remote).getOrCreate()
stream = spark.readStream.schema("individual long, benefit_a long").parquet(folder + "/*.parquet")
served = solve(table, 4, costs=1).policy().apply(stream)
writer = served.writeStream.format("memory").queryName("served").trigger(availableNow=True)
writer.start().awaitTermination(120)
print(*sorted(row.individual for row in spark.table("served").collect() if row.incentive))
"""


def test_a_policy_on_a_stream(remote, tmp_path):
    result = run_process(sys.executable, "-c", STREAM, remote, tmp_path)
    assert result.out.split() == ["5", "6", "7", "8"], result.err


def test_an_output_that_only_the_server_reaches_is_refused(remote, people):
    result = run_process(
        *PERSINCENT, "solve", people, "--remote", remote, "--out", "viewfs://test/data/run"
    )
    assert (result.status, "cannot reach viewfs://test/data/run" in result.err) == (2, True)


def test_an_output_that_only_the_client_reaches_is_refused(remote, people, tmp_path):
    if not shutil.which("unshare") or run_process("unshare", "-rm", "true").status:
        pytest.skip("cannot give the client a disk of its own here")
    own_disk = ("unshare", "-rm", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', tmp_path)
    result = run_process(
        *own_disk, *PERSINCENT, "solve", people, "--remote", remote, "--out", tmp_path / "run"
    )
    assert (result.status, f"do not share {tmp_path}" in result.err) == (2, True), result.err


def test_an_absent_server_is_named(people, tmp_path):
    flags = ("--remote", f"sc://127.0.0.1:{free_port()}", "--out", tmp_path / "run")
    result = run_process(*PERSINCENT, "solve", people, *flags)
    assert (result.status, "no Spark Connect server answers" in result.err) == (2, True)


@pytest.mark.parametrize(
    ("folders", "end"),
    [(3, ": 'zoé,car'"), (12, "... (Spark cut this message short)")],
    ids=["whole", "cut"],
)
def test_a_long_error_from_a_worker(folders, end, remote, tmp_path):
    path = tmp_path.joinpath(*["x" * 200] * folders, "trips.csv")
    path.parent.mkdir(parents=True)
    path.write_text((CASES / "commuters.csv").read_text() + "zoé,car\n", "utf-8")
    words = "solve", path, "--out", tmp_path / "run"
    result = run_process(sys.executable, "-c", AS_CONNECT_3_5, remote, *words)
    assert result.status == 2, result.err
    error = result.err.strip().splitlines()[-1]
    assert error.startswith(f"error: {str(path)[:600]}") and error.endswith(end), error


def test_pyspark_client_with_neither_py4j_nor_java(remote, wheel, people, quiet_run, tmp_path):
    client = [f"pyspark-client=={version('pyspark')}", "rich"]
    scripts, env = new_environment(tmp_path / "env", client, ["--no-deps", wheel])
    options = {"env": env | {"PATH": str(scripts)}, "cwd": tmp_path}
    assert "No module" in run_process(scripts / "python", "-c", "import py4j", **options).err
    solve = scripts / "persincent", "solve", people, "--budget", 300, "--out"
    for plan in ("window", "blocks"):
        succeed(*solve, tmp_path / plan, "--remote", remote, "--plan", plan, **options)
        assert_same_runs(tmp_path / plan, quiet_run)
    succeed(scripts / "persincent", "verify", tmp_path / plan, "--remote", remote, **options)
    alone = run_process(*solve, tmp_path / "alone", "--engine", "spark", **options)
    assert (alone.status, "name a server with --remote" in alone.err) == (2, True), alone.err
    shutil.rmtree(tmp_path / "env")
