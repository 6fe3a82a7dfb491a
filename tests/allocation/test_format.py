"""What users stored with format version 1 opens whole. Never regenerate `version_1/`."""

import json
from pathlib import Path

import pytest

from persincent_spark import load, solve, verify
from tests.allocation.oracles import choices
from tests.support import SET_ASIDE, warns

STORED = Path(__file__).with_name("version_1")


@pytest.mark.parametrize(
    ("method", "spent", "gain"), [("greedy", -1, 8.5), ("exact", 6, 15), ("groups", 6, 15)]
)
def test_a_stored_run_opens_whole(method, spent, gain):
    run = load(STORED / method)
    assert (run.summary.method, run.summary.spent, run.summary.welfare_gain) == (
        method,
        spent,
        gain,
    )
    stored = json.loads((STORED / method / "summary.json").read_text())
    assert stored.items() <= run.summary.to_dict().items()
    assert (len(run.allocation), len(run.curve), len(run.rejected)) == (4, 5, 1)
    assert verify(run, input=STORED / "input.csv").failures == []


@warns(SET_ASIDE)
def test_a_stored_curve_answers_queries(engine):
    answer = load(STORED / "greedy", engine=engine).at(budget=12)
    fresh = solve(STORED / "input.csv", 12, round_to=0.5, drop_invalid=True)
    assert (choices(answer), answer.summary.spent) == (choices(fresh), fresh.summary.spent)


def test_stored_settings_still_apply(cli, tmp_path):
    summary = cli("solve", "--config", STORED / "settings.toml", "--out", tmp_path, "--json").json
    stored = load(STORED / "greedy").summary
    assert (summary["spent"], summary["money_unit"]) == (stored.spent, "€")
    assert summary["input"]["fingerprint"] == stored.input["fingerprint"]
