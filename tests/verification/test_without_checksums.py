"""What `verify` finds from the input alone, in folders that release 99eca35 wrote."""

import json
import shutil

import pandas as pd
import pytest

import persincent_spark as ps
from tests.compatibility.test_releases import SECOND
from tests.offers.test_audit import edit, restate

STORED = SECOND / "stored"


@pytest.fixture
def copy(tmp_path):
    return lambda name: shutil.copytree(STORED / name, tmp_path / name)


def failures(folder, source="people.parquet"):
    return " ".join(ps.verify(folder, input=STORED / source).failures)


def test_the_verdict_says_that_there_are_none():
    result = ps.verify(STORED / "terms", input=STORED / "people.parquet")
    assert result.ok and "has no checksums" in str(result)


@pytest.mark.parametrize(
    ("column", "value"),
    [
        *(("individual", 1), ("default_alternative", "transit"), ("alternative", "walking")),
        *(("incentive", 9.0), ("gain", 9.0), ("group", 0), ("change", "withdrawn")),
    ],
)
def test_changes_must_agree_with_the_allocation(copy, column, value):
    def change(table):
        table.loc[0, column] = value
        return table

    edit(folder := copy("terms"), "changes", change)
    assert "changes/ does not agree with the allocation" in failures(folder)


def test_the_counts_of_changes_are_checked(copy):
    restate(folder := copy("top-up"), changes=lambda _: {"new": 2, "changed": 1, "withdrawn": 0})
    assert "gives changes as" in failures(folder)


def test_the_cost_of_limits_is_checked(copy):
    restate(folder := copy("limits"), cost_of_limits=lambda cost: cost + 0.1)
    assert "gives cost_of_limits as" in failures(folder, "customers.csv")


@pytest.mark.parametrize("name", ["menu", "round-1"])
@pytest.mark.parametrize("key", ["rate", "expected_spend", "expected_gain"])
def test_the_posted_rate_is_checked(copy, name, key):
    restate(folder := copy(name), posted=lambda posted: posted | {key: posted[key] * 1.1})
    assert "gives posted." in failures(folder)


@pytest.mark.parametrize("table", ["refused", "accepted", "unanswered", "offers", "holdout"])
def test_a_repeated_row_is_named(copy, table):
    folder = copy("round-2")
    count = "held_out" if table == "holdout" else table
    edit(folder, table, lambda rows: pd.concat([rows, rows[:1]]), **{count: lambda n: n + 1})
    assert json.loads((folder / "summary.json").read_text())[count] > 1
    assert f"{table}/ repeats a row" in failures(folder)
