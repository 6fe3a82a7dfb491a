"""`verify` fails on an edit of `summary.congestion`, even in a run that has no checksums."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from persincent_spark import load, solve
from tests.congestion.roads import small_town

pytestmark = [
    pytest.mark.usefixtures("short_search"),
]
STORED = Path(__file__).with_name("version_4")


def failures(change, tmp_path):
    folder = shutil.copytree(STORED / "run", tmp_path / "run")
    summary = json.loads((folder / "summary.json").read_text())
    change(summary["congestion"])
    (folder / "summary.json").write_text(json.dumps(summary))
    return " ".join(load(folder).verify(input=pd.read_parquet(STORED / "town.parquet")).failures)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("greedy_promises", 101.85),
        ("greedy_keeps", 24.5),
        ("greedy_keeps", 0.0),
        ("paid", 9),
        ("paid_to_stay", 1),
        ("moved_unpaid", 1),
        ("gain_from_prices", 0.0),
        ("gain_from_prices", -1.0),
        ("largest_miss", 1.5),
        ("iterations", -1),
    ],
)
def test_an_edited_figure_fails(name, value, tmp_path):
    assert f"{name} as " in failures(lambda found: found.update({name: value}), tmp_path)


@pytest.mark.parametrize(
    "name",
    [
        *("capacity", "other_load", "alpha", "beta", "price"),
        *("load_before", "load_after", "delay_before", "delay_after"),
    ],
)
def test_an_edited_facility_fails(name, tmp_path):
    def change(found):
        found["facilities"][0][name] *= 1.5

    assert failures(change, tmp_path)


def test_a_facility_that_is_left_out_fails_although_its_load_stays(tmp_path):
    assert "lacks: line0" in failures(lambda found: found["facilities"].pop(4), tmp_path)


def test_the_stored_run_passes_and_says_what_is_not_repeated(tmp_path):
    assert not failures(lambda _: None, tmp_path)
    notes = load(STORED / "run").verify(input=pd.read_parquet(STORED / "town.parquet")).notes
    assert "The search is not repeated" in " ".join(notes)


@pytest.mark.parametrize(
    "options",
    [{"curve_to": 12}, {"group_budgets": pd.DataFrame({"group": ["zone0"], "max_spend": [2]})}],
)
@pytest.mark.parametrize("alpha", [0, 0.5])
def test_the_greedy_s_figures_hold_beside_other_options(alpha, options):
    table, facilities = small_town(1, 12)
    run = solve(table, 10, congestion=facilities.assign(alpha=alpha), **options)
    assert run.summary.congestion.greedy_promises == solve(table, 10).summary.welfare_gain
    assert run.verify().failures == []
