"""`--curve-to`: the head of the curve answers as the whole does, or refuses."""

import json
import pickle
import re
from pathlib import Path

import pandas as pd
import pytest

from persincent_spark import InputError, load, solve, verify
from tests.allocation import oracles
from tests.allocation.oracles import choices, instance
from tests.support import CASES, GREEDY_GAP, UNSPENT, frame, may_warn, warns

COMMUTERS = CASES / "commuters.csv"  # whose curve spends 1, 4, 6, 9, ...
STORED = Path(__file__).with_name("version_2")
PAST = "keeps the curve only up to a spend of 4, .* solve again with a larger"


@may_warn(GREEDY_GAP, UNSPENT)
def test_the_head_is_the_start_of_the_greedy_in_fractions(engine):
    for seed in range(70 if engine == "local" else 1):
        table, budget = instance(seed, 20, 6), seed % 7 * 1.5
        most = budget + seed % 5 * 4
        run = solve(table, budget, curve_to=most, engine=engine)
        assert choices(run) == oracles.greedy(table, budget, None)["chosen"]
        whole = solve(table, budget)
        kept = min((whole.curve.spent <= most).sum() + 1, len(whole.curve))
        head = frame(run.curve, "step")
        pd.testing.assert_frame_equal(head, frame(whole.curve, "step")[:kept], check_exact=True)
        summary, is_cut = run.summary, kept < len(whole.curve)
        assert summary.curve_steps == (kept if is_cut else None)
        for name in ("total_steps", "spent", "welfare_gain", "gap_bound", "split_item"):
            assert getattr(summary, name) == getattr(whole.summary, name)
        assert choices(run.at(budget=most)) == oracles.greedy(table, most, None)["chosen"]


def test_only_the_head_is_ordered():
    run = solve(instance(2, 5000, costs=False, decimals=6), 10, curve_to=20)
    assert run._data.solution.curve.ordered.longer.length < run.summary.total_steps / 10


@pytest.mark.parametrize(
    "question", [("--budget", 6), ("--target", 17), ("--max-price", 5), ("--max-steps", 3)]
)
def test_a_query_past_it_is_refused_and_the_remedy_works(question, cli, tmp_path):
    words = "solve", COMMUTERS, "--budget", 1, "--out", tmp_path / "run", "--overwrite"
    assert "kept up to a spend of 4 (3 steps)" in cli(*words, "--curve-to", 4).out
    assert cli("query", tmp_path / "run", "--budget", 4, "--out", tmp_path / "next").status == 0
    for name in ("run", "next"):
        assert verify(tmp_path / name).ok
        refused = cli("query", tmp_path / name, *question)
        assert refused.status == 2
        assert re.search(PAST + " --curve-to", refused.err)
    cli(*words, "--curve-to", 100)
    assert cli("query", tmp_path / "run", *question).status == 0


@pytest.mark.parametrize(("budget", "most"), [(5, 4), (None, 4), (0, -1), (1, float("nan"))])
def test_it_must_cover_the_budget(budget, most):
    with pytest.raises(InputError, match="curve_to"):
        solve(COMMUTERS, budget, curve_to=most)


@may_warn(UNSPENT)
@pytest.mark.parametrize("seed", range(8))
def test_other_solvers_give_the_same(seed):
    table = instance(seed, 30, costs=False, groups=2)
    limits = pd.DataFrame({"group": ["g0", "g1"], "min_spend": [None, 9], "max_spend": [0.5, None]})
    for options in ({"exact": True}, {"group_budgets": limits}):
        run, whole = (solve(table, 10, curve_to=most, **options) for most in (10, None))
        assert (choices(run), run.summary.gap_bound) == (choices(whole), whole.summary.gap_bound)
        assert run.summary.curve_steps
        assert run.verify().ok


@warns(UNSPENT)
def test_explain_knows_her_steps_past_it():
    table = instance(2, 25, 7, costs=False, decimals=3)
    run, whole = (solve(table, 3, curve_to=most) for most in (3, None))
    past = 0
    for who in table.individual.unique():
        found, due = run.explain(who), whole.explain(who)
        same = ["alternative", "status", "dominated_by", "efficiency"]
        pd.testing.assert_frame_equal(found.to_frame()[same], due.to_frame()[same])
        assert found.next_alternative == due.next_alternative
        if found.next_budget != due.next_budget:
            assert found.next_budget is None
            assert "needs a budget above 3," in str(found)
            past += 1
    assert past


@pytest.mark.parametrize("most", [0, 4])
def test_the_page_claims_nothing_of_the_rest(most, tmp_path):
    run = solve(COMMUTERS, most, curve_to=most)
    run.write_report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "keeps the curve only up to" in page
    assert "No budget gains more" not in page
    assert "No budget would change" not in page
    with pytest.raises(InputError, match="solve again"):
        run.plot(max_budget=9)


def test_a_pickled_run_still_knows_its_end():
    run = pickle.loads(pickle.dumps(solve(COMMUTERS, 1, curve_to=4)))
    with pytest.raises(InputError, match=PAST):
        run.at(budget=9)


def test_a_head_is_not_taken_for_the_whole(cli, tmp_path):
    solve(COMMUTERS, 1, curve_to=4).save(tmp_path / "run")
    path = tmp_path / "run/summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"curve_steps": None}))
    assert "has lost or gained rows" in cli("query", tmp_path / "run", "--budget", 9).err


def test_a_stored_head_opens_whole(engine):
    """Never regenerate `version_2/`."""
    run = load(STORED / "head", engine=engine)
    stored = json.loads((STORED / "head/summary.json").read_text())
    assert stored.items() <= run.summary.to_dict().items()
    assert (stored["format_version"], run.at(budget=4).summary.welfare_gain) == (2, 16)
    assert verify(STORED / "head", input=COMMUTERS).ok
    with pytest.raises(InputError, match=PAST):
        run.at(budget=6)
