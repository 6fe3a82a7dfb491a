"""`evaluate` on experiments: against maq's figures, formulas worked here, and a known truth."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from persincent_spark import (
    Evaluation,
    InputError,
    PersincentWarning,
    evaluate,
    figure,
    solve,
    write_report,
)
from tests import fuzzing
from tests.evaluation.trials import COSTS, plain_scores, scores, trial
from tests.report.pages import Page
from tests.support import DATA, ROOT, may_warn, needs_data, spark_submit

EXPERIMENTS = DATA / "experiments"
STORED = Path(__file__).with_name("version_1")
TABLE = trial(3000, 0, household=2)


def chosen(table, budget, **options):
    return solve(table, budget, costs=COSTS, seed=0, **options).assignment()


@needs_data
@pytest.mark.parametrize("name", ["turnout.csv.gz", "email.csv.gz"])
@may_warn("a few outcomes carry")  # as purchases do the e-mails' effect
def test_maqs_figures(name):
    table = pd.read_csv(EXPERIMENTS / name)
    for arm in {*table.assigned} - {"none"}:
        table[f"score_{arm}"] = plain_scores(table, [arm] * len(table))
    for theirs in json.loads((EXPERIMENTS / "expected.json").read_text())[name]:
        ours = evaluate(table, theirs.pop("budget"), score="score").summary
        for key, value in theirs.items():
            assert getattr(ours, key) == pytest.approx(value, rel=0.2 if "error" in key else 0.01)


@needs_data
def test_households_widen_the_error_as_the_sandwich_formula_does(cli):
    table, budget = pd.read_csv(path := EXPERIMENTS / "turnout.csv.gz"), 172116
    errors = [
        cli("evaluate", path, "--budget", budget, "--json", *more).json["standard_error"]
        for more in ((), ("--cluster", "household"))
    ]
    score = scores(table, solve(table, budget).assignment())
    score -= score.mean()
    formula = [np.sqrt((s**2).sum()) for s in (score, score.groupby(table.household).sum())]
    assert errors == pytest.approx(formula, rel=0.12)
    assert errors[1] > 1.1 * errors[0]


@pytest.mark.parametrize("propensity", [None, "chance"])
@pytest.mark.parametrize("budget", [900, None])
def test_the_totals_are_sums_of_scores(propensity, budget):
    table = TABLE.assign(
        weight=TABLE.household % 3 + 0.5, group=np.where(TABLE.benefit_a > 1, "x", None)
    )
    summary = evaluate(table, budget, costs=COSTS, propensity=propensity).summary
    run, chances = solve(table, budget, costs=COSTS), table.get(propensity)
    score = scores(table, run.assignment(), chances)
    assert (summary.spent, summary.predicted_gain) == (run.summary.spent, run.summary.welfare_gain)
    assert summary.measured_gain == pytest.approx(score.sum())
    # At random, a is the more efficient, and b gains more.
    share = 1 if budget is None else budget / table.weight.sum()
    untargeted = share * scores(table, ["b" if budget is None else "a"] * len(table), chances)
    assert summary.untargeted_gain == pytest.approx(untargeted.sum())
    assert summary.targeting_gain == pytest.approx((score - untargeted).sum())
    spread = np.sqrt(len(table)) * (score - untargeted).std()
    assert summary.targeting_standard_error == pytest.approx(spread, rel=0.15)
    assert [each.group for each in summary.groups] == ["x", None]
    for each, own in zip(summary.groups, (table.group.notna(), table.group.isna()), strict=True):
        assert each.measured_gain == pytest.approx(score[own].sum())
        assert each.untargeted_gain == pytest.approx(untargeted[own].sum())
        assert each.standard_error == pytest.approx(
            (score * own).std() * len(table) ** 0.5, rel=0.15
        )


def test_the_baseline_mixes_two_arms():
    summary = evaluate(TABLE, 1.6 * len(TABLE), costs=COSTS).summary
    a, b = (scores(TABLE, [arm] * len(TABLE)).sum() for arm in "ab")
    assert summary.untargeted_gain == pytest.approx(0.6 * a + 0.4 * b)


def test_each_point_of_the_curve_is_that_budgets():
    result = evaluate(TABLE, 500, costs=COSTS)
    curve, names = result.curve, ["spent", "predicted_gain", "measured_gain", "untargeted_gain"]
    assert curve.budget.is_monotonic_increasing and (curve.spent <= curve.budget).all()
    assert curve.spent.iloc[-1] == solve(TABLE, costs=COSTS).summary.spent
    for row in pd.concat([curve[curve.budget == 500], curve.iloc[[40, 300]]]).itertuples():
        there = evaluate(TABLE, row.budget, costs=COSTS).summary
        assert [getattr(row, n) for n in names] == pytest.approx([getattr(there, n) for n in names])
        assert (row.lower, row.upper) == pytest.approx(there.interval, rel=0.05, abs=2)


def test_free_and_paying_offers_are_measured_from_the_start():
    costs = {"a": -0.5, "b": 2.5}
    summary = evaluate(TABLE, 0, costs=costs).summary
    given = solve(TABLE, 0, costs=costs).assignment()
    assert (given == "a").mean() > 0.5 and "b" in {*given}
    assert summary.measured_gain == pytest.approx(scores(TABLE, given).sum())


def test_scores_a_long_table_a_control_and_matrices():
    wanted = evaluate(TABLE, 900, costs=COSTS).summary
    scored = TABLE.assign(**{f"dr_{arm}": scores(TABLE, [arm] * len(TABLE)) for arm in "ab"})
    long = pd.wide_to_long(scored, ["benefit", "dr"], "individual", "alternative", "_", r"\w")
    long = long.reset_index().sample(frac=1, random_state=0)
    renamed = TABLE.replace({"assigned": {"none": "Control", "a": "A"}})
    levels = renamed.assign(
        benefit_control=7.0, benefit_a=TABLE.benefit_a + 7, benefit_b=TABLE.benefit_b + 7
    )
    numbered = {
        "assigned": TABLE.assigned.map({"none": 0, "a": 1, "b": 2}),
        "outcome": TABLE.outcome,
    }
    for table, options in (
        (scored, {"score": "dr"}),
        (long, {}),
        (long.drop(columns=["assigned", "outcome"]).rename(columns={"dr": "score"}), {}),
        (TABLE.assign(score=1.0), {}),
        (renamed, {"control": "control"}),
        (levels, {"control": "control"}),
        ((TABLE[["benefit_a", "benefit_b"]].to_numpy(), [1, 2.5], numbered), {"costs": None}),
    ):
        found = evaluate(table, 900, **{"costs": COSTS} | options).summary
        for name in ("predicted_gain", "measured_gain", "untargeted_gain"):
            assert getattr(found, name) == pytest.approx(getattr(wanted, name)), options
        # Given scores do not tell the arms, so their resamples cannot hold the arms' shares.
        close = 0.02 if "score" in found.columns else 1e-6
        assert found.standard_error == pytest.approx(wanted.standard_error, rel=close), options


def test_ties_do_not_follow_a_file_that_is_sorted_by_arm():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"assigned": np.repeat([1, 0], 2000), "benefit": 1.0, "cost": 1.0})
    summary = evaluate(table.assign(outcome=rng.normal(5, 1, 4000)), 1000).summary
    assert summary.interval[0] < 0 < summary.interval[1]


def test_shares_are_among_those_who_have_the_alternative():
    table = pd.DataFrame({"benefit_a": [1.0] * 800, "benefit_b": [np.nan] * 400 + [2.0] * 400})
    table["assigned"] = ["none", "a"] * 200 + ["none", "b"] * 200
    table.loc[400:, "benefit_a"], table["outcome"] = (
        np.nan,
        table.assigned.map({"none": 1, "a": 2, "b": 4}),
    )
    assert evaluate(table, costs=1).summary.measured_gain == pytest.approx(400 * 1 + 400 * 3)


@pytest.mark.parametrize("stem", ["old", "benefit_old"])
def test_two_models_are_paired(stem):
    noise = np.random.default_rng(1).normal(0, 0.3, (len(TABLE), 2))
    old = {f"{stem}_{arm}": TABLE[f"benefit_{arm}"] + noise[:, at] for at, arm in enumerate("ab")}
    result = evaluate(TABLE.assign(**old), 900, costs=COSTS, against=stem)
    theirs = TABLE.assign(benefit_a=old[f"{stem}_a"], benefit_b=old[f"{stem}_b"])
    difference = scores(TABLE, chosen(TABLE, 900)) - scores(TABLE, chosen(theirs, 900))
    rival = result.summary.against
    assert rival.measured_gain == evaluate(theirs, 900, costs=COSTS).summary.measured_gain
    assert rival.difference == pytest.approx(difference.sum())
    assert rival.difference_standard_error == pytest.approx(difference.std() * 3000**0.5, rel=0.25)
    assert rival.difference_standard_error < 0.7 * result.summary.standard_error
    assert result.curve.set_index("budget").difference[900] == pytest.approx(rival.difference)


@pytest.mark.parametrize(
    "options",
    [
        {"limits": [{"measure": "people", "alternative": "b", "max": 40}], "fixed_cost": 0.1},
        {"group_budgets": pd.DataFrame({"group": [0], "max_spend": [100]})},
        {"max_incentive": 2, "round_to": 2},
    ],
)
def test_limits_and_terms_shape_the_policy(options):
    table = TABLE.assign(group=TABLE.household % 2)
    summary = evaluate(table, 900, costs=COSTS, **options).summary
    assert summary.measured_gain == pytest.approx(
        scores(table, chosen(table, 900, **options)).sum()
    )
    assert summary.measured_gain == pytest.approx(
        sum(each.measured_gain for each in summary.groups)
    )
    assert summary.predicted_gain < evaluate(table, 900, costs=COSTS).summary.predicted_gain


@pytest.mark.parametrize("plan", [pytest.param("window", marks=pytest.mark.cluster), "blocks"])
def test_the_engines_agree(plan, spark, tmp_path, sizes):
    sizes.batch_rows = 1000
    table = TABLE.assign(group=TABLE.household % 3, weight=TABLE.household % 2 + 0.5)
    table.round(1).sample(frac=1, random_state=0).to_parquet(
        tmp_path / "t.parquet", row_group_size=700
    )
    here, there = (
        evaluate(tmp_path / "t.parquet", 900, costs=COSTS, cluster="household", **options)
        for options in ({"engine": "local"}, {"plan": plan, "partitions": 3})
    )
    assert here.summary.to_dict() | {"engine": "spark"} == there.summary.to_dict()
    pd.testing.assert_frame_equal(here.curve, there.curve, check_exact=True)


@pytest.mark.spark
@pytest.mark.cluster
def test_the_job(tmp_path):
    TABLE.to_parquet(tmp_path / "t.parquet")
    words = tmp_path / "t.parquet", "--budget", 900, "--costs", "a=1,b=2.5", "--out", tmp_path / "e"
    result = spark_submit("--master", "local[2]", ROOT / "jobs" / "evaluate.py", *words)
    assert result.status == 0, result.err
    stored = Evaluation.load(tmp_path / "e").summary
    assert (stored.engine, stored.interval) == (
        "spark",
        evaluate(TABLE, 900, costs=COSTS).summary.interval,
    )


def changed(row, **values):
    table = TABLE.copy()
    for name, value in values.items():
        table[name] = table[name].where(table.individual != row, value)
    return table


@pytest.mark.parametrize(
    ("table", "flags", "words"),
    [
        (TABLE[TABLE.assigned != "b"], (), "nobody got the alternative 'b'"),
        (
            TABLE.replace({"none": "ctl"}),
            (),
            "nobody got the control 'none'. Its other values are ctl",
        ),
        (
            changed(17, chance=1.5),
            ("--propensity", "chance"),
            "not between 0 and 1 in 1 row:\n  customer 17",
        ),
        (changed(17, chance=0.0), ("--propensity", "chance"), "'chance') is not between 0 and 1"),
        (
            changed(17, outcome=np.nan),
            (),
            "outcome is missing, or not a finite number in 1 row:\n  customer 17",
        ),
        (TABLE.assign(propensity=0.6), (), "the propensities do not fit"),
        (changed(17, chance=1e-50), ("--propensity", "chance"), "a propensity of 1e-50 cannot"),
        (TABLE.assign(outcome=3), (), "too few events to tell"),
        (changed(17, assigned=None), (), "assigned is missing"),
        (changed(17, household=None), ("--cluster", "household"), "'household') is missing"),
        (TABLE.assign(cluster=1), (), "or one cluster"),
        (TABLE.drop(columns="outcome"), (), "no column outcome"),
        (TABLE, ("--cluster", "home"), "no column home (given as --cluster)"),
        (TABLE, ("--against", "old"), "with --against old as the benefit"),
        (TABLE, ("--score", "benefit"), "cannot also measure themselves"),
        (TABLE, ("--score", "x", "--outcome", "y"), "--score or --outcome, not both"),
        (TABLE, ("--replicates", 3), "--replicates must be a whole number of at least 20"),
        (TABLE, ("--outcomes", "x.csv"), "go with a run"),
    ],
)
def test_refusals(table, flags, words, cli, tmp_path):
    table.to_csv(tmp_path / "t.csv", index=False)
    result = cli(
        "evaluate", tmp_path / "t.csv", "--costs", "a=1,b=2.5", *flags, "--out", tmp_path / "e"
    )
    assert (result.status, words in result.err) == (2, True), result.err
    assert not (tmp_path / "e").exists()


@pytest.mark.parametrize("name", ["replicates", "seed"])
def test_none_is_no_number(name):
    with pytest.raises(InputError, match=f"{name} must be a whole number"):
        evaluate(TABLE, 900, costs=COSTS, **{name: None})


def test_outcomes_that_vary_and_utilities_are_refused():
    long = pd.DataFrame(
        {"individual": 1, "alternative": ["a", "b"], "assigned": "a", "outcome": [1, 2]}
    )
    with pytest.raises(InputError, match="outcome varies within a customer"):
        evaluate(long.assign(cost=1, benefit=1))
    with pytest.raises(InputError, match="costs and predicted benefits"):
        evaluate(long.assign(utility=1, social=1))


BEST = TABLE[TABLE.assigned == "a"].benefit_a.idxmax()


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (changed(BEST, outcome=500.0), {}, "a few outcomes carry"),
        (
            changed(BEST, chance=0.001),
            {"propensity": "chance"},
            r"tiny propensities \(down to 0.001",
        ),
        (TABLE.assign(cluster=TABLE.household % 12), {}, "12 ids or clusters are too few"),
        (changed(3, assigned="c"), {}, "some customers got c"),
        (TABLE.assign(group=TABLE.individual), {}, "over 1,000 groups"),
    ],
)
def test_warnings(table, options, words):
    with pytest.warns(PersincentWarning, match=words):
        result = evaluate(table, 900, costs=COSTS, **options)
    assert "Take care" in str(result)


def test_the_folder_the_figure_and_the_page(cli, tmp_path):
    TABLE.assign(group="=<b>").to_csv(tmp_path / "t.csv", index=False)
    words = (
        "evaluate",
        tmp_path / "t.csv",
        "--costs",
        "a=1,b=2.5",
        "--budget",
        900,
        "--out",
        tmp_path / "e",
    )
    summary = cli(*words, "--format", "csv", "--json").json
    assert summary == json.loads((tmp_path / "e" / "summary.json").read_text())
    assert "--overwrite" in cli(*words).err
    curve, drawn = pd.read_parquet(tmp_path / "e" / "curve"), figure(tmp_path / "e", "curve")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "e" / "curve.csv", dtype=float), curve)
    lines = {each.name: list(each.y) for each in drawn.data}
    assert lines["Measured"] == curve.measured_gain.tolist()
    assert lines["95% interval"] == [*curve.upper, *curve.lower[::-1]]
    assert cli("report", tmp_path / "e", "--out", tmp_path / "e.html").status == 0
    page = (tmp_path / "e.html").read_text()
    assert f"{summary['measured_gain']:,.2f}" in page and "=&lt;b&gt;" in page
    assert cli("verify", tmp_path / "e").status == 0


def test_version_1_opens_and_is_what_plain_scores_give():
    stored = Evaluation.load(STORED)
    table = pd.read_parquet(STORED.with_name("version_1.parquet"))
    for arm in COSTS:
        table[f"score_{arm}"] = plain_scores(table, [arm] * len(table))
    again = evaluate(table, 150, costs=COSTS, cluster="household", score="score")
    assert stored.summary.format_version == 1
    assert stored.summary.interval == pytest.approx(again.summary.interval, rel=1e-12)
    pd.testing.assert_frame_equal(stored.to_frame(), again.to_frame())
    pd.testing.assert_frame_equal(stored.curve, again.curve[stored.curve.columns], atol=1e-9)


def test_a_damaged_folder_is_refused_or_still_reads(tmp_path):
    folder, refused = shutil.copytree(STORED, tmp_path / "e"), 0
    for mutant, _ in fuzzing.mutants(json.loads((STORED / "summary.json").read_text()), 150):
        (folder / "summary.json").write_text(fuzzing.as_json(mutant))
        try:
            assert "Measured gain" in str(Evaluation.load(folder))
        except InputError:
            refused += 1
    assert refused > 75
    shutil.rmtree(folder / "curve")
    shutil.copy(STORED / "summary.json", folder)
    with pytest.raises(InputError, match="curve/ has no Parquet files"):
        write_report(folder, tmp_path / "e.html")


def test_the_spend_shown_buys_the_same_policy(tmp_path):
    result = evaluate(TABLE, 100.001, costs={"a": 1.00001, "b": 250})
    assert result.summary.spent == 100.001
    assert "100.01 (budget 100.01)" in str(result)
    assert "Spending 100.01" in Page(result, tmp_path).top
