import datetime
import json
import os
import pty
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest

from persincent_spark import load
from persincent_spark.cli.main import COMMANDS
from tests.support import CASES, ROOT, environment, run_process, slow_on_spark

COMMUTERS = CASES / "commuters.csv"
PERSINCENT = (sys.executable, "-m", "persincent_spark")


def test_help_loads_nothing_heavy():
    result = run_process(sys.executable, "-X", "importtime", *PERSINCENT[1:], "--help")
    assert all(command in result.out for command in COMMANDS)
    loaded = {line.rpartition("|")[2].strip() for line in result.err.splitlines()}
    assert "argparse" in loaded
    assert not loaded & {"pandas", "pyspark", "numpy", "pyarrow"}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_the_common_flags(command, cli):
    assert all(flag in cli(command, "--help").out for flag in ("--engine", "--config", "--json"))


def test_the_summary_reads_well(cli, tmp_path):
    units = ("--money-unit", "€", "--welfare-unit", "kg")
    result = cli("solve", COMMUTERS, "--budget", 5, *units, "--out", tmp_path / "run")
    assert result.err == "engine: local (the input fits in memory)\n"
    assert result.out.splitlines()[:7] == [
        "  Spent           4 € (budget 5 €)",
        "  Welfare gain    16 kg",
        "  Shifted         2 of 4 individuals (50.00%)",
        "  Steps           2 of 4",
        "  Optimum         at most 2.50 kg more is possible",
        "  Average price   0.25 € per kg",
        "  Marginal price  0.40 € per kg (split item: dee to bike)",
    ]
    assert "16 kg" in load(tmp_path / "run")._repr_html_()


def test_a_terminal_sees_progress_and_standard_output_stays_json(tmp_path):
    screen, terminal = pty.openpty()
    words = [*PERSINCENT, "solve", COMMUTERS, "--out", tmp_path / "run", "--json"]
    done = subprocess.run(
        words, stdout=subprocess.PIPE, stderr=terminal, env=environment(TERM="xterm"), check=True
    )
    os.set_blocking(screen, False)
    assert b"writing the allocation" in os.read(screen, 1 << 16)
    assert json.loads(done.stdout)["welfare_gain"] == 24


def test_without_java_spark_is_refused_and_auto_still_works(tmp_path):
    env = environment(JAVA_HOME=str(tmp_path / "nowhere"))
    flags = (*PERSINCENT, "solve", COMMUTERS, "--out", tmp_path / "run")
    result = run_process(*flags, "--engine", "spark", env=env)
    assert (result.status, "Traceback" in result.err) == (2, False)
    assert "Spark needs Java 17" in result.err
    assert run_process(*flags, env=env).status == 0


def test_settings_stand_in_a_file_and_flags_win(cli, tmp_path):
    shutil.copy(COMMUTERS, tmp_path / "trips-20260102.csv")
    config = tmp_path / "job.toml"
    config.write_text(
        'budget = 4\nmoney-unit = "€"\njson = true\n[solve]\ninput = "trips-{date:%Y%m%d}.csv"\n'
        'out = "runs/{date}"\ndate = 2026-01-02\nkeep = ["utility"]\n'
        "overwrite = true\nexact = true\n",
        encoding="utf-8-sig",
    )
    summary = cli("solve", "--config", config).json
    assert (summary["budget"], summary["money_unit"], summary["method"]) == (4, "€", "exact")
    assert "utility" in pd.read_parquet(tmp_path / "runs" / "2026-01-02" / "allocation")
    flags = ("--budget", 6, "--no-exact", "--date", "2026-03-04")
    summary = cli("solve", "--config", config, COMMUTERS, *flags).json
    assert (summary["budget"], summary["method"]) == (6, "greedy")
    run = tmp_path / "runs" / "2026-03-04"
    assert cli("query", run, "--config", config).json["spent"] == 4
    assert cli("query", run, "--config", config, "--max-steps", 1).json["spent"] == 1


def test_a_flag_wins_over_its_rival_in_the_file(cli, tmp_path):
    (tmp_path / "job.toml").write_text('emissions = "co2"')
    flags = ("--config", tmp_path / "job.toml", "--social", "social", "--out", tmp_path / "run")
    assert cli("solve", COMMUTERS, *flags, "--json").json["welfare_gain"] == 24


def test_the_date_is_today_unless_given(cli, tmp_path):
    before = datetime.date.today()
    assert cli("solve", COMMUTERS, "--out", tmp_path / "{date}").status == 0
    assert next(tmp_path.iterdir()).name in (str(before), str(datetime.date.today()))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("budgett = 4", "unknown key budgett in .*; is it budget"),
        ("[query]\nexact = true", r"unknown key exact in \[query\]"),
        ('budget = "lots"', "budget in .* must be a number"),
        ("budget = -1", "budget must not be negative"),
        ('overwrite = "no"', "must be true or false"),
        ('engine = "dask"', "must be one of auto, local, spark"),
        ("", "holds no settings"),
        ("round_to = 1e200", "at most 1e100"),
        ("budget 4", "is not TOML"),
        ('date = "yesterday"', "YYYY-MM-DD"),
    ],
)
def test_wrong_settings_are_refused(text, message, cli, tmp_path):
    (tmp_path / "job.toml").write_text(text)
    result = cli("solve", COMMUTERS, "--out", tmp_path / "run", "--config", tmp_path / "job.toml")
    assert result.status == 2
    assert re.search(message, result.err)
    assert not (tmp_path / "run").exists()


@slow_on_spark
def test_the_daily_example(engine, cli, tmp_path):
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    flags = ("--config", tmp_path / "conf/daily/daily.toml", "--date", "2026-01-05")
    assert cli("solve", *flags, "--engine", engine).status == 0
    assert cli("verify", *flags).status == 0
    paid = pd.read_csv(tmp_path / "out/daily/2026-01-05/allocation.csv")
    assert paid.incentive.tolist() == [0, 2, 0.5, 1.5, 0, 1.4]  # the north has one seat
    next_day = (*flags[:-1], "2026-01-06")
    assert "1 new, 2 changed, 1 withdrawn" in cli("solve", *next_day, "--engine", engine).out
    assert cli("verify", *next_day).status == 0
    payments = pd.read_csv(tmp_path / "out/daily/2026-01-06/payments.csv")
    assert payments.individual.tolist() == [2, 4, 6, 7]
