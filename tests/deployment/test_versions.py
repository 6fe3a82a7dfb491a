"""The oldest and newest libraries, and a platform's own, give this environment's results."""

import json
import os
import shutil
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from persincent_spark import generate
from tests.congestion.roads import small_town
from tests.deployment.clusters import assert_same_runs, mounted
from tests.deployment.environments import from_conda_forge, new_environment, python_of, succeed
from tests.evaluation.trials import trial
from tests.support import CASES, ROOT

pytestmark = [pytest.mark.spark, pytest.mark.cluster]
PROGRAM = Path(__file__).with_name("main_uses.py")
DECLARED = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
DATABRICKS_15_4 = ["pyspark==3.5.0", "pandas==1.5.3", "pyarrow==14.0.1", "numpy==1.23.5"]
DATABRICKS_15_4 += ["scipy==1.11.1", "plotly==5.9.0"]
# Only the first >= is a library's own. Another is in a condition on Python.
LOWER_BOUNDS = [each.replace(">=", "==", 1) for each in DECLARED]
# The arguments of each `pip install`, given the wheel.
INSTALLS = {
    "lower-bounds": lambda wheel: [[wheel, *LOWER_BOUNDS]],
    "pandas-3": lambda wheel: [[wheel, "pandas==3.*"]],
    "databricks-15.4": lambda wheel: [
        DATABRICKS_15_4,
        ["--no-deps", wheel],
        ["jinja2", "openpyxl", "rich"],
    ],
}


def write_inputs(folder):
    people = generate(3000, seed=3)
    people.assign(street=people.individual).to_parquet(folder / "people.parquet")
    trial(1500, 1).assign(cost_a=1, cost_b=2.5).to_parquet(folder / "trial.parquet")
    town, roads = small_town(1, 200)
    town.to_parquet(folder / "town.parquet")
    roads.to_csv(folder / "roads.csv", index=False)
    # Too many groups for HiGHS, whose search differs between versions unless it is exact.
    budgets = pd.DataFrame({"group": people.individual.unique()[:2500], "max_spend": 0.5})
    budgets.assign(min_spend=[0.1, *[None] * 99] * 25).to_csv(folder / "budgets.csv", index=False)
    (folder / "limits.csv").write_text(
        "measure,alternative,group,occupation,per,min,max\nshifted,,,,,,25\npeople,transit,*,,,,1\n"
        "spend,,,employee|farmer,total,40%,\ntime,,,,,,9\n"
    )
    lines = (ROOT / "conf" / "synthetic.toml").read_text("utf-8").splitlines()
    model = "\n".join(line for line in lines if "occupation" not in line)
    (folder / "model.toml").write_text(model, "utf-8")
    coupons = pd.read_csv(CASES / "coupons.csv")
    coupons["visits"] = pd.array(range(len(coupons)), "Int64")
    coupons["note"] = "é"
    coupons.loc[0, ["visits", "note"]] = None
    coupons.to_csv(folder / "coupons.csv", index=False)
    coupons.to_excel(folder / "coupons.xlsx", index=False)


def results(folder):
    return json.loads((folder / "results.json").read_text("utf-8"))


def differences(found, expected, where=""):
    """Where two results differ. NumPy's logarithms vary in the last digit, and checksums too."""
    if isinstance(expected, dict) and isinstance(found, dict) and found.keys() == expected.keys():
        pairs = ((key, found[key], expected[key]) for key in expected if key != "checksum")
    elif isinstance(expected, list) and isinstance(found, list) and len(found) == len(expected):
        pairs = zip(range(len(found)), found, expected, strict=True)
    else:
        close = isinstance(expected, float) and found == pytest.approx(expected, rel=1e-7, abs=1e-9)
        return (
            [] if close or found == expected else [f"{where}: {found!r:.300} != {expected!r:.300}"]
        )
    return [each for key, a, b in pairs for each in differences(a, b, f"{where}/{key}")]


@pytest.fixture(scope="module")
def here(tmp_path_factory):
    """A folder with the inputs, and with this environment's results."""
    folder = tmp_path_factory.mktemp("here")
    write_inputs(folder)
    succeed(sys.executable, PROGRAM, folder, cwd=folder)
    return folder


def assert_same_results(scripts, env, here, folder):
    env["JDK_JAVA_OPTIONS"] = os.environ["JDK_JAVA_OPTIONS"]
    succeed(scripts / "python", PROGRAM, here, "spark", env=env, cwd=folder)
    found, expected = results(folder), results(here)
    assert found["spark"] == found["local"]
    assert differences(found, expected | {"spark": expected["local"]})[:10] == []
    shutil.rmtree(scripts.parent)


@pytest.mark.parametrize("libraries", INSTALLS)
def test_the_main_commands_and_results(libraries, wheel, here, tmp_path):
    scripts, env = new_environment(tmp_path / "env", *INSTALLS[libraries](wheel))
    assert_same_results(scripts, env, here, tmp_path)


@pytest.mark.parametrize("version", ["3.11", "3.12"])
def test_what_pip_resolves_beside_pyspark_3_5(version, wheel, here, tmp_path):
    python = python_of(version, tmp_path / "python")
    scripts, env = new_environment(tmp_path / "env", [wheel, "pyspark==3.5.*"], python=python)
    succeed(scripts / "python", "-c", "import pyspark.sql.connect.session", env=env, cwd=tmp_path)
    assert_same_results(scripts, env, here, tmp_path)


def test_java_8_with_pyspark_3_5_and_a_hadoop_uri(wheel, people, quiet_run, tmp_path):
    java = from_conda_forge("openjdk=8", tmp_path / "java")
    scripts, env = new_environment(tmp_path / "env", [wheel, "pyspark==3.5.*"])
    env |= {"PATH": f"{java}{os.pathsep}{os.defpath}", "SPARK_LOCAL_IP": "127.0.0.1"}
    assert '"1.8.' in succeed("java", "-version", env=env).err
    (data := tmp_path / "data").mkdir()
    shutil.copy(people, data)
    shutil.copy(CASES / "commuters.csv", data)
    uri, setting = mounted(data)

    def persincent(*words):
        flags = "--spark-conf", setting, "--json"
        return succeed(scripts / "persincent", *words, *flags, env=env, cwd=tmp_path).json

    small = persincent("solve", f"{uri}/commuters.csv", "--budget", 5, "--out", f"{uri}/run")
    assert (small["engine"], small["welfare_gain"]) == ("spark", 16)
    out = "--out", f"{uri}/run", "--overwrite"
    persincent("solve", f"{uri}/people.parquet", "--budget", 300, *out)
    assert persincent("verify", f"{uri}/run")["ok"]
    assert_same_runs(data / "run", quiet_run)
    assert {path.name for path in data.iterdir()} == {"commuters.csv", "people.parquet", "run"}
    for folder in (scripts.parent, java.parent):
        shutil.rmtree(folder)
