"""When `--engine auto` leaves the process for lack of memory."""

import gzip
import re
import sys

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, solve
from persincent_spark.engines import memory
from persincent_spark.engines.spark import session
from persincent_spark.tables import footprint
from tests.support import CASES, run_process

HEADER, ROW, ROWS = b"individual,alternative,utility,social\n", b"a,x,1,1\n", 2_000_000


@pytest.fixture
def rows_seen(cli, monkeypatch, sizes, tmp_path):
    """How many rows a command thinks too many, where Spark would be started."""

    def refuse(**_):
        raise InputError("Spark was asked for")

    counted, estimate = [], footprint.peak_bytes
    monkeypatch.setattr(session, "find", refuse)
    monkeypatch.setattr(footprint, "peak_bytes", lambda *a: counted.append(a[1]) or estimate(*a))

    def seen(*words):
        counted.clear()
        sizes.most_rows_in_process = 0
        assert "Spark was asked for" in cli(*words, "--out", tmp_path / "out.html").err
        return max(counted)

    return seen


@pytest.mark.parametrize(
    "members",
    [[HEADER + ROW * ROWS], [HEADER, b"", ROW * ROWS], [HEADER, *[ROW * 1000] * (ROWS // 1000)]],
    ids=["one", "a short first one", "many"],
)
def test_a_gzip_is_judged_unpacked(members, rows_seen, tmp_path):
    (tmp_path / "t.csv.gz").write_bytes(b"".join(map(gzip.compress, members)))
    assert rows_seen("solve", tmp_path / "t.csv.gz") == pytest.approx(ROWS, rel=0.1)


def test_a_long_gzip_is_judged_by_its_start(rows_seen, tmp_path):
    numbers = np.random.default_rng(0).integers(10**8, 10**9, 200_000)
    text = HEADER + "".join(f"{number},x,1,1\n" for number in numbers).encode()
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(text, 1))
    assert rows_seen("solve", tmp_path / "t.csv.gz") == pytest.approx(len(numbers), rel=0.05)


@pytest.mark.parametrize("name", ["t.parquet", "t.csv"])
def test_only_a_wide_tables_amounts_multiply_its_rows(name, rows_seen, tmp_path):
    def rows(columns, *flags):
        table = pd.DataFrame(np.ones((1000, len(columns)), dtype=int), columns=columns)
        (table.to_csv if name == "t.csv" else table.to_parquet)(tmp_path / name, index=False)
        return pytest.approx(rows_seen("solve", tmp_path / name, *flags), rel=0.01)

    unread = ["individual", *(f"feature_{n}" for n in range(250))]
    assert rows([*unread, "coupon", "cost", "benefit"], "--alternative", "coupon") == 1000
    assert rows([*unread, "cost_a", "cost_b", "benefit_a", "benefit_b"]) == 2000
    assert rows([*unread, "car V", "bus V", "bike V"], "--utility", "V") == 3000


def test_commands_on_a_run_are_sized_too(rows_seen, tmp_path):
    solve(CASES / "commuters.csv", 5, engine="local").save(tmp_path / "run")
    assert rows_seen("report", tmp_path / "run") == pytest.approx(11, abs=1)
    assert rows_seen("query", tmp_path / "run", "--budget", 1) == 4 + 4


def test_each_command_has_its_own_need(cli, monkeypatch, tmp_path):
    (tmp_path / "t.gz").write_bytes(gzip.compress(HEADER + ROW * ROWS))
    monkeypatch.setattr(memory, "memory_bytes", lambda: 1 << 30)
    monkeypatch.setattr(session, "find", lambda **_: sys.exit("Spark"))
    assert cli("simulate", tmp_path / "t.gz", "--budget", 1).status == "Spark"
    assert (
        "engine: local"
        in cli("solve", tmp_path / "t.gz", "--utility", "u", "--out", tmp_path / "r").err
    )


@pytest.mark.parametrize(
    ("own", "file"),
    [
        ("0::/jobs/daily/task", "jobs/daily/memory.max"),
        ("4:memory:/a", "memory/a/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_the_processs_own_cgroup(own, file, tmp_path, monkeypatch):
    files = {
        "proc/self/cgroup": own,
        "sys/fs/cgroup/memory.max": "max",
        f"sys/fs/cgroup/{file}": "12345",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "ROOT", tmp_path)
    assert memory.memory_bytes() == 12345


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_under_ulimit_large_input_is_not_tried_in_process(tmp_path):
    (tmp_path / "t.gz").write_bytes(gzip.compress(HEADER) + gzip.compress(ROW * ROWS) * 10)
    script = (
        'ulimit -v 4000000; JAVA_HOME=/absent exec "$0" -m persincent_spark solve t.gz --out run'
    )
    result = run_process("sh", "-c", script, sys.executable, cwd=tmp_path)
    assert result.status == 2
    assert re.search(r"rows are too many for memory.* holds no Java", result.err, re.DOTALL)
