"""The known answers: small cases worked in exact fractions, and London's real trips."""

import json

import pandas as pd
import pytest

from persincent_spark import load
from tests.support import CASES, DATA, ROOT, frame, needs_data, spark_submit

EXPECTED = json.loads((CASES / "expected.json").read_text(encoding="utf-8"))


def assert_figures(summary, expected):
    for key in ("spent", "welfare_gain", "steps", "split_item"):
        assert summary[key] == expected[key], key
    assert summary["gap_bound"] == pytest.approx(expected["gap_bound"], rel=1e-14)
    assert summary["optimal"] == (expected["gap_bound"] == 0)


def chosen(allocation):
    return dict(zip(allocation.individual.astype(str), allocation.alternative, strict=True))


@pytest.mark.parametrize("name", EXPECTED["solved"])
def test_solved_cases(name, cli, tmp_path):
    assert_solved(name, EXPECTED["solved"][name]["runs"], "local", cli, tmp_path)


# Negative costs, weights, ties between individuals and within one, and an exact fit.
ON_SPARK = {
    "coupons.csv": 3,
    "weights.csv": 3.5,
    "equal_efficiency.csv": 1,
    "collinear.csv": 2.5,
    "commuters.csv": 6,
    "french_excel.csv": 4,
}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        pytest.param(
            name,
            run,
            id=f"{name}-{run['budget']}",
            marks=[] if ON_SPARK.get(name) == run["budget"] else [pytest.mark.cluster],
        )
        for name, case in EXPECTED["solved"].items()
        for run in case["runs"]
    ],
)
def test_solved_cases_across_sparks_ranges(
    name, expected, spark, cli, tmp_path, monkeypatch, sizes
):
    """With a range for each step, every running total rests on the driver's offsets."""
    from persincent_spark.engines.spark import ranges, window

    found, boundaries = [], ranges.find_boundaries
    sizes.range_rows = 1
    monkeypatch.setattr(
        window, "find_boundaries", lambda *a: found.append(boundaries(*a)) or found[-1]
    )
    summary = assert_solved(name, [expected], "spark", cli, tmp_path)
    assert found[0].num_rows + 1 == max(summary["total_steps"], 1)


def assert_solved(name, runs, engine, cli, tmp_path):
    case = EXPECTED["solved"][name]
    for number, expected in enumerate(runs):
        out = tmp_path / str(number)
        flags = (*case["flags"], "--budget", expected["budget"], "--engine", engine)
        summary = cli("solve", CASES / name, *flags, "--out", out, "--json").json
        assert_figures(summary, expected)
        assert summary["engine"] == engine
        assert summary == json.loads((out / "summary.json").read_text())
        assert chosen(pd.read_parquet(out / "allocation")) == expected["chosen"]
    saved = load(out, engine="local")
    for expected in case["runs"]:
        answer = saved.at(budget=expected["budget"])
        assert_figures(answer.summary.to_dict(), expected)
        assert chosen(frame(answer.allocation)) == expected["chosen"]
    return summary


@pytest.mark.parametrize("name", EXPECTED["refused"])
def test_refused_cases(name, engine, cli, tmp_path):
    result = cli("solve", CASES / name, "--engine", engine, "--out", tmp_path / "runs" / "run")
    assert (result.status, result.out) == (2, "")
    assert all(
        word in result.err for word in ("error:", *EXPECTED["refused"][name]["message_names"])
    )
    assert list(tmp_path.iterdir()) == []


@needs_data
@pytest.mark.parametrize(
    ("way", "number"),
    [
        *(("in process", number) for number in range(3)),
        pytest.param("submit", 0, marks=pytest.mark.spark),
        *(
            pytest.param("submit", number, marks=[pytest.mark.spark, pytest.mark.cluster])
            for number in (1, 2)
        ),
    ],
)
def test_london(way, number, cli, tmp_path):
    known = json.loads((DATA / "london" / "expected.json").read_text())
    expected = known["runs"][number]
    flags = (DATA / "london" / "trips.csv.gz", "--budget", expected["budget"], "--out", tmp_path)
    if way == "submit":  # the middle budget on two executors of their own, the others in local mode
        master = "local-cluster[2,1,1024]" if number == 1 else "local[2]"
        result = spark_submit(
            "--master", master, ROOT / "jobs" / "solve.py", *flags, "--partitions", 2
        )
    else:
        result = cli("solve", *flags)
    assert result.status == 0, result.out + result.err
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert_figures(summary, expected)
    assert summary["engine"] == ("spark" if way == "submit" else "local")
    assert summary["individuals"] == known["individuals"]
    curve = pd.read_parquet(tmp_path / "curve")
    assert curve.step.tolist() == list(range(1, known["total_steps"] + 1))
