"""Helpers that tests share. Fixtures are in conftest.py."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest

from persincent_spark import PersincentWarning

ROOT = Path(__file__).resolve().parent.parent
CASES = ROOT / "tests" / "cases"
FAULTS = ROOT / "tests" / "faults"
DATA = ROOT.parent / "shared" / "data"
# In CI they run, and so fail, without the data.
needs_data = pytest.mark.skipif(
    not (DATA.is_dir() or os.environ.get("CI")), reason="../shared/data is absent"
)


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


# Warnings that small instances often draw.
GREEDY_GAP = "the greedy gains"
LIMITS_GAP = "the best allocation within the .* may gain up to"
CONGESTION_GAP = "It gave up much to hold exactly at its own loads"
UNSPENT = "an amount of .* stays unspent"
NOBODY_PAID = "it is best to pay nobody"
SET_ASIDE = "invalid (individual|customer)s set aside"
FAR = "is far from the model"


@contextmanager
def warns(*messages, when=True):
    """Expect each of these warnings of ours, `when` the case calls for them. Also a decorator."""
    with ExitStack() as stack:
        if when:
            for message in messages:
                stack.enter_context(pytest.warns(PersincentWarning, match=message))
        yield


def may_warn(*messages):
    """A mark for a test of many cases, only some of which draw these warnings."""
    return pytest.mark.filterwarnings(*(f"ignore:.*{message}" for message in messages))


def frame(table, *order):
    """A pandas or Spark table as pandas with plain columns, sorted by `order`."""
    table = table if isinstance(table, pd.DataFrame) else table.toPandas()
    table = table.astype({name: object for name in table if table[name].dtype == "string"})
    return table.sort_values(list(order)).reset_index(drop=True) if order else table


def without_checksums(folder):
    """Make a folder like one of the first releases, so that only the other checks guard it."""
    (folder / "checksums.json").unlink()
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    (folder / "summary.json").write_text(json.dumps(summary | {"package_version": "0.1.0"}))
    return folder


def environment(**extra):
    """For a child process: without the traces of this process's Spark session."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("PYSPARK_", "SPARK_"))}
    return kept | {"PYTHONPATH": str(ROOT), "SPARK_LOCAL_IP": "127.0.0.1"} | extra


def run_process(*command, env=None, timeout=300, **options):
    done = subprocess.run(
        [str(word) for word in command],
        env=environment() if env is None else env,
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
        **options,
    )
    return Result(done.returncode, done.stdout, done.stderr)


def spark_tool(name):
    import pyspark

    return Path(pyspark.__file__).parent / "bin" / name


def spark_submit(*arguments, env=None, **options):
    env = env or environment(PYSPARK_PYTHON=sys.executable, PYTHONPATH="")
    quiet = ("--conf", "spark.ui.enabled=false", "--conf", "spark.driver.bindAddress=127.0.0.1")
    return run_process(spark_tool("spark-submit"), *quiet, *arguments, env=env, **options)


# For a test with the fixture `engine`, whose run on Spark is left to `make test-cluster`.
slow_on_spark = pytest.mark.parametrize(
    "engine",
    ["local", pytest.param("spark", marks=[pytest.mark.spark, pytest.mark.cluster])],
    indirect=True,
)
