"""A maximum incentive, a fixed cost, a margin, a hold-out, a seed, and the run before."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, apply_price, load, solve, verify
from tests.allocation import limit_oracles, oracles
from tests.allocation.oracles import choices
from tests.support import (
    CASES,
    GREEDY_GAP,
    LIMITS_GAP,
    NOBODY_PAID,
    UNSPENT,
    frame,
    may_warn,
    slow_on_spark,
)

COMMUTERS = CASES / "commuters.csv"
TERMS = {"max_incentive": 3.5, "fixed_cost": 0.3, "margin": 0.05, "round_to": 0.1}


def as_plain_costs(table, options):
    """The same problem with the terms worked into costs, for the plain greedy's oracle."""
    rows = [
        (who, o["alternative"], o["spend"] / o["people"], o["gain"] / o["people"], o["people"])
        for who, hers in options.items()
        for o in hers[1:] or [hers[0] | {"alternative": "nothing"}]
    ]
    return pd.DataFrame(rows, columns=["individual", "alternative", "cost", "benefit", "weight"])


@may_warn(GREEDY_GAP, LIMITS_GAP, NOBODY_PAID, UNSPENT)
@pytest.mark.parametrize("seed", range(24))
def test_the_greedy_its_curve_and_the_optimum_keep_the_terms(seed):
    table = oracles.instance(seed, 6, 4, decimals=2, groups=2)
    terms = {k: v for at, (k, v) in enumerate(TERMS.items()) if (seed + 5) >> at & 1}
    run = solve(table, 4, **terms, holdout=0.2, seed=seed)
    held_out = set(run.allocation.individual[run.allocation.holdout])
    options = limit_oracles.menus(table, **terms, held_out=held_out)
    plain = as_plain_costs(table, options)
    for answer in (run, run.at(budget=9)):
        due = oracles.greedy(plain, answer.summary.budget)
        assert answer.summary.spent == pytest.approx(float(due["spent"]))
        assert answer.summary.welfare_gain == pytest.approx(float(due["gain"]))
        picks = limit_oracles.picks_of(answer.allocation, options)
        paid = [float(options[who][at]["paid"]) for who, at in picks.items()]
        assert answer.allocation.incentive.tolist() == paid
        assert answer.verify(), answer.verify().failures
    best = solve(table, 4, **terms, holdout=0.2, seed=seed, exact=True)
    assert best.summary.welfare_gain == pytest.approx(float(oracles.brute_force(plain, 4)))
    capped = pd.DataFrame({"group": [table.group[0]], "max_spend": [2]})
    assert best.verify() and solve(table, 4, **terms, seed=seed, group_budgets=capped).verify()
    assert all(run.explain(who).reason for who in options)


@slow_on_spark
def test_the_terms_by_command(engine, cli, tmp_path):
    flags = (
        "--max-incentive",
        3,
        "--fixed-cost",
        0.5,
        "--margin",
        0.25,
        "--holdout",
        0,
        "--seed",
        7,
    )
    out = ("--out", tmp_path / "run", "--format", "csv", "--engine", engine, "--json")
    summary = cli("solve", COMMUTERS, "--budget", 20, *flags, *out).json
    assert (summary["spent"], summary["welfare_gain"]) == (4.5, 11)
    payments = pd.read_csv(tmp_path / "run/payments.csv")
    assert payments.set_index("individual").incentive.to_dict() == {"ana": 1.25, "dee": 2.25}
    assert cli("verify", tmp_path / "run", "--engine", engine).status == 0
    assert cli("query", tmp_path / "run", "--budget", 2, "--out", tmp_path / "less").status == 0
    assert verify(tmp_path / "less") and load(tmp_path / "less").summary.spent == 1.75
    assert "maximum incentive of 3 rules out bus" in cli("explain", tmp_path / "run", "ben").out


def tied(count):
    return pd.DataFrame({"individual": range(count), "alternative": "a", "cost": 1, "benefit": 2})


def test_the_hold_out_depends_on_the_seed_and_the_id_alone():
    def drawn(table, **options):
        rows = solve(table, **options).allocation
        assert (rows.alternative == "none").tolist() == rows.holdout.tolist()
        return set(rows.individual[rows.holdout])

    first = drawn(tied(20_000), holdout=0.1, seed=1)
    assert abs(len(first) - 2000) < 4 * np.sqrt(20_000 * 0.09)
    assert drawn(tied(9000)[::-1], holdout=0.1, seed=1) == {who for who in first if who < 9000}
    assert first < drawn(tied(20_000), holdout=0.2, seed=1)
    assert abs(len(first & drawn(tied(20_000), holdout=0.1, seed=2)) - 200) < 60
    assert drawn(tied(500), holdout=0.1) == drawn(tied(500), holdout=0.1, seed=0)
    run = solve(tied(500), holdout=0.1, seed=1)
    assert "hold-out" in run.explain(min(first)).reason


@may_warn("although the run was exact")
@pytest.mark.parametrize("options", [{}, {"curve_to": 700}, {"exact": True}])
def test_a_seed_orders_ties_without_favouring_low_ids(options, tmp_path):
    def served(run):
        return {who for who, name in choices(run).items() if name == "a"}

    assert served(solve(tied(1000), 300)) == set(range(300))
    run = solve(tied(1000), 300, seed=5, **options)
    assert len(served(run)) == 300 and abs(np.mean(list(served(run))) - 500) < 60
    assert served(run) != served(solve(tied(1000), 300, seed=6))
    run.save(tmp_path / "run")
    more = load(tmp_path / "run").at(budget=600)
    assert served(run) < served(more) == served(solve(tied(1000), 600, seed=5))


@pytest.mark.parametrize("plan", ["window", "blocks"])
def test_spark_draws_the_same(spark, plan):
    table = tied(300).assign(group=lambda t: t.individual % 2)
    caps = pd.DataFrame({"group": [0], "max_spend": [20]}) if plan == "blocks" else None
    options = {"seed": 3, "holdout": 0.3, "group_budgets": caps}
    with solve(table, 90, engine="spark", plan=plan, **options) as run:
        due = solve(table, 90, **options).allocation
        assert frame(run.allocation, "individual").to_dict("list") == due.to_dict("list")


def test_later_arrivals_and_other_policies_know_the_terms():
    run = solve(COMMUTERS, 6, fixed_cost=0.5, margin=0.25)
    assert apply_price(COMMUTERS, run).to_dict("list") == run.allocation.to_dict("list")
    own = run.compare()["personalized"]
    assert (own.regulator_cost, own.utility_change) == (5.5, 0.5)  # two margins
    assert run.compare().notes == [
        "The other policies are free of the run's fixed cost and margin."
    ]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"max_incentive": 2}, "above the maximum"),
        ({"margin": 0.5}, "too small to move her"),
        ({"fixed_cost": 1}, "gives spent as"),
        ({"holdout": 0.99}, "she is in the hold-out"),
    ],
)
def test_verify_checks_each_term(setting, message, tmp_path):
    solve(COMMUTERS, 5, holdout=0).save(tmp_path / "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    summary["settings"] |= setting
    (tmp_path / "run/summary.json").write_text(json.dumps(summary))
    assert message in "\n".join(verify(tmp_path / "run").failures)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"holdout": 1}, "holdout is a share below 1"),
        ({"margin": -1}, "margin must not be negative"),
        ({"fixed_cost": 1e200}, "fixed_cost must be at most"),
        ({"max_incentive": "3"}, "max_incentive must be a number"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"previous": 3}, "previous must be a run"),
        ({"previous": "nowhere"}, "nowhere is not a run folder"),
        ({"holdout": 0.1, "keep": "holdout"}, "the output has its own column"),
    ],
)
def test_bad_terms_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(tied(3).assign(holdout=1), **options)


@slow_on_spark
def test_changes_against_a_run_of_other_individuals(engine, tmp_path):
    def offers(ids, costs):
        return pd.DataFrame({"individual": ids, "alternative": "a", "cost": costs, "benefit": 2})

    solve(offers([1, 2, 3, 4, 5, 6], [1, 1, 1, 1, 9, 9]), 4).save(tmp_path / "run")
    today = offers(["1", "2", "3", "5", "x", "y"], [1, 1.5, 9, 1, 1, 9])
    with solve(today, 5, previous=tmp_path / "run", engine=engine) as run:
        assert run.summary.changes == {"new": 2, "changed": 1, "withdrawn": 2}
        run.save(tmp_path / "run", overwrite=True)
    changes = frame(load(tmp_path / "run").changes, "individual")
    shown = changes[["individual", "change", "previous_incentive", "incentive"]]
    assert shown.to_numpy().tolist() == [
        ["2", "changed", 1, 1.5],
        ["3", "withdrawn", 1, 0],
        ["4", "withdrawn", 1, 0],
        ["5", "new", 0, 1],
        ["x", "new", 0, 1],
    ]
    assert verify(tmp_path / "run", input=today)
    assert solve(today, 5, previous=load(tmp_path / "run")).changes.empty


def test_the_command_may_replace_the_previous_run(cli, tmp_path):
    run = ("--out", tmp_path / "run", "--overwrite", "--json")
    cli("solve", COMMUTERS, "--budget", 5, *run)
    summary = cli("solve", COMMUTERS, "--budget", 9, "--previous", tmp_path / "run", *run).json
    assert summary["changes"] == {"new": 1, "changed": 1, "withdrawn": 0}


def test_a_stored_run_of_version_3_opens(tmp_path):
    """The folder was written when the version was new. Never regenerate it."""
    folder = shutil.copytree(Path(__file__).with_name("version_3"), tmp_path / "stored")
    run = load(folder / "run")
    assert run.verify(input=folder / "input.csv")
    again = solve(
        folder / "input.csv", 30, limits=folder / "limits.csv", holdout=0.2, seed=4, **TERMS
    )
    assert run.allocation.holdout.equals(again.allocation.holdout)
    assert run.curve.equals(again.curve)
    assert [each.name for each in run.summary.limits] == [e.name for e in again.summary.limits]
    assert load(folder / "greedy").at(budget=30).summary.spent == run.summary.greedy.spent


@pytest.mark.parametrize(
    ("text", "seed"),
    [
        ("seed = 3", 3),
        ("seed = 3\n[generate]\nindividuals = 9", None),
        ("seed = 3\nindividuals = 9\nholdout = 0.1", 3),
        ("previous = 'round-1'\nresponses = 'answers.csv'", None),
    ],
)
def test_shared_settings_meant_for_other_commands_stay_theirs(text, seed, cli, tmp_path):
    (config := tmp_path / "settings.toml").write_text(text)
    summary = cli("solve", COMMUTERS, "--config", config, "--out", tmp_path / "run", "--json").json
    assert summary["settings"].get("seed") == seed
