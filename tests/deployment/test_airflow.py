"""The DAG of docs/scheduling.md, under a real Airflow 3."""

import json
import os
import shutil
import sys

import pytest

from persincent_spark import load
from tests.deployment.environments import new_environment, succeed
from tests.support import CASES, ROOT, run_process
from tests.test_docs import blocks

pytestmark = pytest.mark.cluster
NO_TELEMETRY = {
    "AIRFLOW__USAGE_DATA_COLLECTION__ENABLED": "False",
    "AIRFLOW__METRICS__OTEL_ON": "False",
    "AIRFLOW__METRICS__STATSD_ON": "False",
    "AIRFLOW__TRACES__OTEL_ON": "False",
    "SCARF_ANALYTICS": "false",
    "DO_NOT_TRACK": "1",
}
# The command line cannot make a run that has no logical date.
WITHOUT_LOGICAL_DATE = """
import runpy, sys
import pendulum

dag = runpy.run_path(sys.argv[1])["allocate"].dag
run = dag.test(logical_date=None, run_after=pendulum.parse(sys.argv[2]))
assert (run.logical_date, run.state) == (None, "success")
"""


def recipe(word):
    (code,) = (code for _, code in blocks("docs/scheduling.md") if word in code)
    return code


@pytest.fixture(scope="module")
def airflow(tmp_path_factory):
    """Its scripts and variables, with a new SQLite database and the recipe as its one DAG."""
    folder = tmp_path_factory.mktemp("airflow")
    scripts, env = new_environment(folder / "env", ["apache-airflow==3.*"])
    (folder / "dags").mkdir()
    dag = recipe("BashOperator").replace("/srv/incentives", str(folder / "site"))
    (folder / "dags" / "incentives.py").write_text(dag)
    env |= NO_TELEMETRY | {
        "AIRFLOW_HOME": str(folder),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
        "AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT": "0",
        "TZ": "UTC",
        "JDK_JAVA_OPTIONS": os.environ["JDK_JAVA_OPTIONS"],
        "SPARK_CONF_DIR": str(folder),
        "SPARK_LOCAL_IP": "127.0.0.1",
    }
    (folder / "spark-defaults.conf").write_text(
        "spark.master local[2]\nspark.ui.enabled false\nspark.driver.bindAddress 127.0.0.1\n"
    )
    succeed(scripts / "airflow", "db", "migrate", env=env, cwd=folder)
    yield scripts, env
    shutil.rmtree(folder / "env")


@pytest.fixture
def site(airflow):
    """The recipe's /srv/incentives. Its `pay.sh` notes the day that it was given."""
    folder = airflow[0].parent.parent / "site"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / "pay.sh").write_text('#!/bin/sh\necho "$1" >>paid\n')
    (folder / "pay.sh").chmod(0o755)
    return folder


def dags_test(airflow, moment):
    scripts, env = airflow
    words = scripts / "airflow", "dags", "test", "incentives", moment
    return run_process(*words, env=env, cwd=env["AIRFLOW_HOME"], timeout=1200)


@pytest.mark.spark
def test_half_past_midnight_in_paris_solves_and_pays_that_day(airflow, site):
    (site / "nightly.sh").write_text(recipe("jobs/verify.py"))
    (site / "jobs").symlink_to(ROOT / "jobs")
    (site / ".venv").symlink_to(sys.prefix)
    for day in ("2026-01-05", "2026-01-06"):
        shutil.copy(CASES / "commuters.csv", site / f"{day}.csv")
    (site / "daily.toml").write_text(
        '[solve]\ninput = "{date}.csv"\nout = "runs/{date}"\nbudget = 5\n'
        '[verify]\nrun = "runs/{date}"\n'
    )
    result = dags_test(airflow, "2026-01-06T00:30:00+01:00")
    assert result.status == 0, result.out[-5000:] + result.err[-5000:]
    assert [run.name for run in (site / "runs").iterdir()] == ["2026-01-06"]
    summary = load(site / "runs" / "2026-01-06").summary
    (receipt,) = (site / "receipts").iterdir()
    assert (summary.engine, summary.run_id) == ("spark", json.loads(receipt.read_text())["run_id"])
    assert (site / "paid").read_text() == "2026-01-06\n"


def test_a_gate_that_fails_in_summer_time_pays_nothing(airflow, site):
    (site / "nightly.sh").write_text('echo "$1" >>solved; exit 1')
    result = dags_test(airflow, "2026-07-05T22:30:00+00:00")
    assert (result.status, (site / "solved").read_text()) == (1, "2026-07-06\n")
    assert not (site / "paid").exists()


def test_a_run_without_a_logical_date_takes_the_day_of_its_trigger(airflow, site):
    scripts, env = airflow
    (site / "nightly.sh").write_text('echo "$1" >>solved')
    dag, moment = site.parent / "dags" / "incentives.py", "2026-02-09T23:30:00+00:00"
    succeed(scripts / "python", "-c", WITHOUT_LOGICAL_DATE, dag, moment, env=env, cwd=site)
    assert (site / "solved").read_text() == (site / "paid").read_text() == "2026-02-10\n"
