import os
import signal
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from py4j.protocol import Py4JNetworkError

from persincent_spark import InputError, RunError, solve, verify
from tests.deployment.clusters import assert_same_runs, bare_environment, wait_for
from tests.support import CASES, ROOT, environment, spark_submit

pytestmark = pytest.mark.spark


@pytest.mark.cluster
@pytest.mark.parametrize("fault", ["killed executor", "retry", "straggler"])
@pytest.mark.parametrize("plan", ["window", "blocks"])
def test_a_fault_changes_nothing(plan, fault, master, bare, people, quiet_run, tmp_path):
    speculating = ["spark.speculation=true", "spark.speculation.efficiency.enabled=false"]
    speculating += ["spark.speculation.quantile=0.5", "spark.speculation.multiplier=1.5"]
    words = ["--master", master]
    if fault == "straggler":
        words += [word for each in speculating for word in ("--conf", each)]
    # Row groups for four tasks, in which individuals straddle each boundary.
    pq.write_table(pq.read_table(people), people := tmp_path / "in.parquet", row_group_size=9_999)
    (marks := tmp_path / "marks").mkdir()
    words += [Path(__file__).with_name("faulty_solve.py"), marks, fault]
    words += [people, "--budget", 300, "--partitions", 4, "--plan", plan, "--out", tmp_path / "run"]
    result = spark_submit(*words, env=bare_environment(bare) | {"PYTHONPATH": str(ROOT)})
    assert result.status == 0, result.out + result.err[-3000:]
    stages = ["hull", "curve"]
    if plan == "blocks":
        stages.append("shuffle")
    assert set(os.listdir(marks)) == {*stages, *(f"{stage} again" for stage in stages)}
    assert not list((tmp_path / "run").glob("*/_attempts"))
    assert_same_runs(tmp_path / "run", quiet_run)


def started_by(marker):
    """The live processes whose environment holds the marker."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            if str(marker).encode() in (process / "environ").read_bytes():
                found.append(process.name)
        except OSError:
            continue
    return found


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("stop", "when"),
    [
        (signal.SIGINT, ".run.staging/*/persincent-*/*/*"),
        (signal.SIGINT, "../temp/tmp*"),  # the JVM starting
        (signal.SIGTERM, ".run.staging/*/out/curve"),
        (signal.SIGKILL, ".run.staging/*/out/curve"),
    ],
)
@pytest.mark.cluster
def test_a_stopped_run_leaves_no_jvm_and_no_staging(stop, when, people, tmp_path):
    runs, temp = tmp_path / "runs", tmp_path / "temp"
    temp.mkdir()
    solve(CASES / "commuters.csv").save(runs / "run")
    words = [sys.executable, "-m", "persincent_spark", "solve", people, "--engine", "spark"]
    with subprocess.Popen(
        [*words, "--out", runs / "run", "--overwrite"],
        env=environment(TMPDIR=str(temp)),
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        wait_for(lambda: any(runs.glob(when)) and len(started_by(temp)) > 1)
        # A terminal sends Ctrl-C to the whole group; a scheduler signals just the command.
        (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
        said = process.communicate(timeout=60)[1]
    wait_for(lambda: not started_by(temp), seconds=30 if stop == signal.SIGKILL else 3)
    assert verify(runs / "run").ok
    if stop == signal.SIGKILL:
        solve(CASES / "commuters.csv").save(runs / "run", overwrite=True)
    else:
        assert (process.returncode, "Traceback" in said) == (128 + stop, False), said
        assert os.listdir(temp) == []
    assert os.listdir(runs) == ["run"]


def drop_the_connection(*_):
    raise Py4JNetworkError("Answer from Java side is empty")


def test_ctrl_c_is_no_failure_of_spark_when_the_connection_drops(spark, cli, monkeypatch, tmp_path):
    def interrupted(*_):
        try:
            raise KeyboardInterrupt
        finally:
            drop_the_connection()

    attempts = iter([drop_the_connection, lambda: cancelled.append(True)])
    cancelled, frame, people = [], type(spark.range(1)), CASES / "commuters.csv"
    monkeypatch.setattr(spark.sparkContext, "cancelAllJobs", lambda: next(attempts)())
    monkeypatch.setattr(frame, "collect", interrupted)
    result = cli("solve", people, "--engine", "spark", "--out", tmp_path / "run")
    assert (result.status, cancelled, os.listdir(tmp_path)) == (130, [True], []), result.err
    with pytest.raises(KeyboardInterrupt):
        solve(people, engine="spark")

    monkeypatch.setattr(frame, "collect", drop_the_connection)
    try:
        raise KeyboardInterrupt  # the caller's own, from before the call
    except KeyboardInterrupt:
        with pytest.raises(RunError, match="Spark failed: Answer from Java side is empty"):
            solve(people, engine="spark")


def test_another_python_on_the_workers_is_named(spark, monkeypatch):
    monkeypatch.setattr(spark.sparkContext, "pythonVer", "3.4")
    with pytest.raises(
        InputError, match=r"run Python 3\.\d+ but the driver runs 3\.4: set PYSPARK_PYTHON"
    ):
        solve(CASES / "commuters.csv", engine="spark")
