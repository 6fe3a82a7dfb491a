"""A program written for a release keeps working, and what it stored still opens.

Each folder here is named after a release, and was written by it. Never regenerate one.
"""

import json
import runpy
from pathlib import Path

import pandas as pd
import pytest

import persincent_spark as ps
from tests.compatibility.interface import interface
from tests.support import GREEDY_GAP, may_warn, warns

RELEASE = Path(__file__).with_name("a794cb4")
STORED = RELEASE / "stored"
EXPECTED = json.loads((RELEASE / "expected.json").read_text(encoding="utf-8"))
SECOND = Path(__file__).with_name("99eca35")


def assert_holds(found, released, where=""):
    """Later releases may add keys. Fits and offers rest on the platform's last float digits."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_holds(found[key], value, f"{where}/{key}")
    elif isinstance(released, list):
        for at, pair in enumerate(zip(found, released, strict=True)):
            assert_holds(*pair, f"{where}/{at}")
    else:
        assert found == (
            pytest.approx(released, rel=1e-8) if isinstance(released, float) else released
        ), where


@pytest.mark.parametrize("release", [RELEASE, SECOND], ids=lambda path: path.name)
def test_its_names_are_all_there(release):
    released, now = json.loads((release / "interface.json").read_text()), interface()
    released["functions"]["offer"]["budget"]["default"] = "None"  # it was required
    assert_holds(now["functions"], released["functions"])
    for kind in ("classes", "flags"):
        for name, members in released[kind].items():
            assert set(members) <= set(now[kind][name]), name


@warns("the predicted shares are far", "utilities are drawn", GREEDY_GAP)
def test_its_program_gives_the_same_results(tmp_path):
    main = runpy.run_path(str(RELEASE / "program.py"))["main"]
    found, released = json.loads(json.dumps(main(tmp_path))), dict(EXPECTED)
    (totals, groups), (totals_then, groups_then) = found["groups"], released.pop("groups")
    assert_holds(found, released)
    # Group budgets may gain more than that release's greedy, within the bound that it stated.
    assert 0 <= totals["welfare_gain"] - totals_then["welfare_gain"] <= totals_then["gap_bound"]
    assert totals["method"] == totals_then["method"]
    for now, then in zip(groups, groups_then, strict=True):
        assert now.keys() == then.keys()
        assert_holds(now, {key: then[key] for key in ("group", "min_spend", "max_spend")})


@pytest.mark.parametrize("name", ["run", "run-on-spark"])
def test_its_runs_open(name):
    run, people = ps.load(STORED / name), STORED / "people.parquet"
    assert run.verify(input=people).upper_bound == pytest.approx(EXPECTED["verify"]["upper_bound"])
    assert run.at(budget=20).summary.welfare_gain == EXPECTED["at"][0]["welfare_gain"]
    assert run.explain(7, input=people).reason == EXPECTED["explain"]["reason"]


@warns("the predicted shares are far")
def test_its_fit_and_prepared_table_open():
    model = runpy.run_path(str(RELEASE / "program.py"))["MODEL"]
    made = ps.prepare(model, STORED / "fit.json", data=STORED / "people.parquet", seed=2)
    gains = [
        ps.solve(table, 12).summary.welfare_gain for table in (made.table, STORED / "prepared")
    ]
    assert gains == pytest.approx([EXPECTED["prepare"][2]["welfare_gain"]] * 2)


@may_warn("there are no new offers")
@pytest.mark.parametrize(
    ("name", "budget", "table"), [("round-1", 12, "offers"), ("queue", 25, "reserve")]
)
def test_its_campaigns_go_on(name, budget, table):
    taken = pd.read_parquet(STORED / name / table).head(1)
    answers = taken[["individual", "alternative"]]
    later = ps.offer(STORED / "people.parquet", budget, previous=STORED / name, responses=answers)
    assert (later.summary.round, later.summary.committed) == (2, taken.incentive[0])


def run_second_release(step, folder):
    """What that step of the program of 99eca35 finds today, and what it found then."""
    found = runpy.run_path(str(SECOND / "program.py"))[step](folder)
    released = json.loads((SECOND / "expected.json").read_text(encoding="utf-8"))
    return json.loads(json.dumps(found)), released[step]


@warns("prices cannot tell apart", "the predicted shares are far")
def test_the_program_of_99eca35_gives_the_same_results_or_better(tmp_path):
    found, released = run_second_release("write", tmp_path)
    # That release overstated the risk of this campaign's seat cap, and so gained less.
    (now, _, held_out), (then, _, held_out_then) = (
        each["same"].pop("round-1") for each in (found, released)
    )
    assert now["expected_gain"] > then["expected_gain"] and held_out == held_out_then
    (_, (taken,)), (_, (taken_then,)) = (each["same"].pop("round-2") for each in (found, released))
    assert_holds(taken, taken_then | {"incentive": taken["incentive"]})
    assert_holds(found["same"], released["same"])
    for name, gain in released["gain"].items():
        assert found["gain"][name] >= gain * (1 - 1e-9), name
    for name, then in released["estimate"].items():
        now = found["estimate"][name]
        assert abs(now["measured_gain"] - then["measured_gain"]) < then["standard_error"], name


@warns("the predicted shares are far")
def test_all_that_99eca35_stored_says_the_same():
    assert_holds(*run_second_release("reopen", SECOND / "stored"))


def test_99eca35_stored_each_of_its_formats():
    summaries = [*SECOND.glob("stored/*.json"), *SECOND.glob("stored/*/summary.json")]
    documents = [json.loads(path.read_text(encoding="utf-8")) for path in summaries]
    assert {(each["kind"], each["format_version"]) for each in documents} == {
        *(("run", version) for version in (1, 2, 3, 4)),
        *(("offers", version) for version in (1, 2)),
        *((kind, 1) for kind in ("evaluation", "table", "simulation", "fit", "policy", "pacer")),
    }
