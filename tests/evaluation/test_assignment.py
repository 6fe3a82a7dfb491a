"""What `evaluate` takes for a randomised experiment, and what no figure may depend on."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from persincent_spark import Evaluation, InputError, PersincentWarning, evaluate, solve
from persincent_spark.kernels.inference import log_binomial_tail
from persincent_spark.sizes import SIZES
from tests.evaluation.trials import COSTS, scores, trial
from tests.report.pages import Page
from tests.support import DATA, FAULTS, needs_data, slow_on_spark

TABLE = trial(1500, 0, household=2)
TURNOUT = DATA / "experiments" / "turnout.csv.gz"


def by_strata(table, strata):
    """The difference of means in each stratum, times its size; and Neyman's error of the sum."""
    arms = table.groupby([strata, "assigned"]).outcome
    sizes, means = table.groupby(strata).size(), arms.mean().unstack()
    variances = (arms.var() / arms.size()).unstack().sum(axis=1)
    return (sizes * (means.offer - means.none)).sum(), math.sqrt((sizes**2 * variances).sum())


def one_offer(assigned, level, seed=0, **columns):
    """An offer that adds 1 to `level`, with predictions that know nothing."""
    rng, assigned = np.random.default_rng(seed), np.asarray(assigned)
    return pd.DataFrame(
        {
            "cost": 1.0,
            "benefit": rng.uniform(1, 3, len(assigned)),
            "assigned": np.where(assigned, "offer", "none"),
            "outcome": level + assigned + rng.normal(size=len(assigned)),
            **columns,
        }
    )


def figures(value):
    """Every number in a summary, in order."""
    if isinstance(value, dict):
        value = [each for key, each in value.items() if not key.endswith("_mean")]
    if isinstance(value, list):
        return [number for each in value for number in figures(each)]
    return [] if isinstance(value, str | bool | None) else [value]


def test_outcomes_near_200(cli):
    found = cli("evaluate", FAULTS / "outcome_level.csv", "--budget", 600, "--json").json
    gain, error = by_strata(pd.read_csv(FAULTS / "outcome_level.csv"), "cost")
    assert found["measured_gain"] == pytest.approx(gain) == pytest.approx(1025.5, abs=0.05)
    assert found["standard_error"] == pytest.approx(error, rel=0.1)
    assert (found["targeting_gain"], found["targeting_standard_error"]) == (0, 0)


@pytest.mark.parametrize(
    "options",
    [
        {"against": "old", "cluster": "household"},
        {"propensity": "chance"},
        {"limits": [{"measure": "people", "alternative": "b", "max": 40}]},
    ],
)
def test_a_constant_added_to_every_outcome_changes_no_figure(options, tmp_path):
    table = TABLE.assign(
        group=np.minimum(TABLE.household % 40, 3), weight=TABLE.household % 3 + 0.5
    ).assign(old_a=TABLE.benefit_b, old_b=TABLE.benefit_a)
    table.loc[:5, "group"] = 9  # too small for shares of its own
    results = [
        evaluate(table.assign(outcome=table.outcome + level), 600, costs=COSTS, **options)
        for level in (0, -12345.678)
    ]
    one, other = (figures(each.summary.to_dict()) for each in results)
    assert one == pytest.approx(other, rel=1e-8)
    pd.testing.assert_frame_equal(results[0].curve, results[1].curve, rtol=1e-8, atol=1e-7)
    assert str(results[0]) == str(results[1])
    one, other = (Page(each, tmp_path) for each in results)
    assert one.top == other.top and one.table("groups") == other.table("groups")


def test_nor_does_it_against_a_hold_out():
    table = TABLE.assign(group=TABLE.household % 3, weight=TABLE.household % 4 + 0.3)
    run, outcomes = solve(table, 900, costs=COSTS, holdout=0.3), table[["individual", "outcome"]]
    one, other = (
        evaluate(run, outcomes=outcomes.assign(outcome=outcomes.outcome + level)).summary
        for level in (0, 1e6)
    )
    assert figures(one.to_dict()) == pytest.approx(figures(other.to_dict()), rel=1e-7)
    assert other.holdout.held_out_mean == pytest.approx(one.holdout.held_out_mean + 1e6, abs=1e-6)


@slow_on_spark
def test_a_runs_own_log_is_refused(engine, cli):
    result = cli("evaluate", FAULTS / "own_log.csv", "--budget", 200, "--engine", engine)
    assert result.status == 2
    assert "among those whom the policy serves (200 people), nobody is a control" in result.err


@slow_on_spark
def test_each_group_has_its_own_shares(engine, cli):
    path = FAULTS / "unequal_shares.csv"
    found = cli("evaluate", path, "--budget", 600, "--engine", engine, "--json").json
    gain, error = by_strata(pd.read_csv(path), "group")
    assert found["measured_gain"] == pytest.approx(gain) == pytest.approx(27, abs=0.5)
    assert found["standard_error"] == pytest.approx(error, rel=0.1)


def test_a_saved_evaluation_says_that_chances_are_by_group(tmp_path):
    evaluate(FAULTS / "unequal_shares.csv", 600).save(tmp_path / "e")
    summary = Evaluation.load(tmp_path / "e").summary
    assert (summary.format_version, "within each group" in summary.assumptions()[0]) == (2, True)


def test_predictions_that_foretell_the_arm_are_refused_unless_a_group_does():
    table = pd.read_csv(FAULTS / "unequal_shares.csv")
    table["benefit"] += 3 * (table.group == "north")
    assert abs(evaluate(table, 400).summary.measured_gain) < 100
    with pytest.raises(InputError, match="the predictions foretell the column 'assigned'"):
        evaluate(table.drop(columns="group"), 600)


def test_arms_that_a_model_chose_are_refused_beside_a_random_control():
    best = np.where(TABLE.benefit_a > TABLE.benefit_b / 2.5, "a", "b")
    log = TABLE.assign(assigned=TABLE.assigned.where(TABLE.assigned == "none", best))
    with pytest.raises(InputError, match="got the alternative that it gives them"):
        evaluate(log, 600, costs=COSTS)


@pytest.mark.parametrize("most_cells", [SIZES.balance_cells, 1190])
def test_shares_are_taken_in_more_groups_than_are_shown(most_cells, sizes):
    sizes.balance_cells = most_cells
    group = np.arange(24_000) // 20
    chance = np.where(group % 2, 0.8, 0.2)
    table = one_offer(
        np.random.default_rng(1).random(len(group)) < chance, 10 * chance, group=group
    )
    with pytest.warns(PersincentWarning, match="over 1,000 groups"):
        summary = evaluate(table).summary
    assert abs(summary.measured_gain - len(table)) < 3 * summary.standard_error < 0.1 * len(table)


def test_shares_are_taken_for_each_set_of_alternatives():
    has_b = np.arange(1200) % 2 == 1
    arm = np.where(has_b, np.resize(["none", "a", "b", "b", "b"], 1200), "a")
    arm[::8] = "none"
    table = pd.DataFrame({"benefit_a": 2.0, "benefit_b": np.where(has_b, 1.0, np.nan)})
    table = table.assign(assigned=arm, outcome=50.0 * has_b + (arm == "a"))
    assert evaluate(table, costs=1).summary.measured_gain == pytest.approx(1200)


def test_groups_whose_shares_cannot_be_told_are_refused():
    draws, group = np.random.default_rng(1).random(1800), np.arange(1800) // 6
    chance = np.where(group % 2, 0.8, 0.2)
    table = one_offer(draws < chance, 10 * chance, group=group)
    with pytest.raises(InputError, match="differs between groups that are too small"):
        evaluate(table)
    summary = evaluate(
        table.assign(propensity=np.where(draws < chance, chance, 1 - chance))
    ).summary
    assert abs(summary.measured_gain - 1800) < 3 * summary.standard_error
    region = np.where(group < 20, "north", "south")
    with pytest.raises(InputError, match="none of 120 customers of the group 'north' got the co"):
        evaluate(one_offer((draws < 0.5) | (group < 20), 0, group=region))


def test_one_text_id_deals_no_fold_anew():
    ids = TABLE.individual.astype(str).where(TABLE.individual != 7, "guest1")
    one, other = (
        evaluate(t, 600, costs=COSTS).summary for t in (TABLE, TABLE.assign(individual=ids))
    )
    assert other.standard_error == pytest.approx(one.standard_error, rel=0.003)


def test_a_lone_control_shows_in_the_error():
    north = np.arange(600) < 100
    assigned = np.where(north, np.arange(600) > 0, np.arange(600) % 2 == 0)
    table = one_offer(assigned, 0, group=np.where(north, "north", "south"))
    table.loc[0, "outcome"] = 3.0
    with pytest.warns(PersincentWarning, match="a few outcomes carry"):
        summary = evaluate(table).summary
    assert summary.measured_gain == pytest.approx(by_strata(table, "group")[0])
    assert summary.standard_error > 250 and summary.groups[0].measured_gain is None
    with pytest.raises(InputError, match="too few to tell the effect of 'offer'"):
        evaluate(table[north])


def test_the_chance_of_the_offer_is_not_taken_for_that_of_her_arm(cli):
    result = cli("evaluate", FAULTS / "chance_of_offer.csv", "--budget", 600)
    assert result.status == 2 and "must hold the chance of the arm that she got" in result.err
    table = pd.read_csv(FAULTS / "chance_of_offer.csv")
    own = table.propensity.where(table.assigned == "offer", 1 - table.propensity)
    summary = evaluate(table.assign(group=table.propensity, propensity=own), 600).summary
    gain, error = by_strata(table, "propensity")
    assert summary.measured_gain == pytest.approx(gain) == pytest.approx(959, abs=0.5)
    assert summary.standard_error == pytest.approx(error, rel=0.1)


def test_rounded_propensities_are_honest():
    table = trial(60_000, 1, chances=(1 / 7, 3 / 7, 3 / 7))
    exact, rounded = (
        evaluate(table.assign(propensity=each), 20_000, costs=COSTS).summary
        for each in (table.chance, table.chance.round(2))
    )
    assert abs(rounded.measured_gain - exact.measured_gain) < 0.2 * exact.standard_error


def held_out_log(table, budget, costs):
    """A run's log, in which a quarter of those whom it chose were held out at random."""
    planned = solve(table, budget, costs=costs, seed=0).assignment().to_numpy()
    is_held = np.random.default_rng(0).random(len(table)) < 0.25
    assigned = np.where(is_held, "none", planned)
    chance = np.where(planned == "none", 1.0, np.where(is_held, 0.25, 0.75))
    log = table.assign(assigned=assigned, propensity=chance)
    return log.assign(outcome=log.outcome + 100 + 2 * (assigned != "none")), planned


def test_a_propensity_of_1_is_accepted_where_the_policy_gives_nothing(tmp_path):
    table = TABLE.drop(columns="benefit_b")
    log, planned = held_out_log(table, 500, {"a": 1})
    result, served = evaluate(log, 500, costs={"a": 1}), log[planned != "none"]
    wanted = scores(served, ["a"] * 500, served.propensity).sum()
    assert result.summary.measured_gain == pytest.approx(wanted)
    assert result.curve.budget.max() == 500 and result.curve.untargeted_gain.isna().all()
    assert result.summary.untargeted_gain is None and "no baseline: some customers" in str(result)
    assert "What targeting adds is not measured" in Page(result, tmp_path).top
    with pytest.raises(InputError, match="the log never could: 'a' to 20 customers"):
        evaluate(log, 520, costs={"a": 1})


def test_those_who_have_no_alternative_change_nothing():
    table = TABLE.rename(columns={"chance": "propensity"})
    closed = table[:300].assign(
        individual=table.individual + 9000, benefit_a=np.nan, benefit_b=np.nan, assigned="none"
    )
    alone, among = (
        evaluate(each, 600, costs=COSTS).summary
        for each in (table, pd.concat([table, closed.assign(propensity=1.0, outcome=77.0)]))
    )
    assert among.measured_gain == pytest.approx(alone.measured_gain)
    assert among.targeting_gain == pytest.approx(alone.targeting_gain)


def test_a_log_of_several_offers_measures_its_own_policy_and_no_other(tmp_path):
    table = trial(4000, 0)
    log, _ = held_out_log(table, 4000, COSTS)
    result = evaluate(
        log.assign(outcome=log.outcome - table.outcome + table.household % 2), 4000, costs=COSTS
    )
    summary, served = result.summary, (log.propensity < 1).sum()
    assert abs(summary.measured_gain - 2 * served) < 3 * summary.standard_error < 0.2 * served
    assert summary.untargeted_gain is None
    result.save(tmp_path / "e", format="csv")
    assert Evaluation.load(tmp_path / "e").curve.empty
    assert "measure no other budget" in Page(Evaluation.load(tmp_path / "e"), tmp_path).text
    with pytest.raises(InputError, match="the log never could: 'a' to 32 customers"):
        evaluate(log, 1200, costs=COSTS)


@pytest.mark.parametrize(
    "options",
    [
        {"limits": [{"measure": "shifted", "max": 100}]},
        {"group_budgets": pd.DataFrame({"group": [0], "max_spend": [50]})},
    ],
)
def test_limits_leave_no_baseline(options, tmp_path):
    evaluate(TABLE.assign(group=TABLE.household % 2), 900, costs=COSTS, **options).save(
        tmp_path / "e"
    )
    result, names = Evaluation.load(tmp_path / "e"), ["untargeted_gain", "targeting_gain"]
    assert result.summary.untargeted_gain is result.summary.targeting_gain is None
    assert result.curve[names].isna().all(axis=None) and result.to_frame()[names].isna().all(
        axis=None
    )
    assert "From targeting" not in str(result) and "would not keep the limits" in str(result)
    assert "Untargeted" not in [line.name for line in result.plot().data]
    text = Page(result, tmp_path).text
    assert "From targeting" not in text and "would not keep the limits" in text


@needs_data
@pytest.mark.cluster
def test_the_turnout_trial():
    table = pd.read_csv(TURNOUT)
    limited = evaluate(table, 3442320, limits=[{"measure": "shifted", "max": 1000}]).summary
    assert limited.targeting_gain is None and limited.interval[0] < limited.predicted_gain
    for budget, gain, error in ((172116, 3782, 618), (3442320, 9261, 637)):
        one, other = (evaluate(table.assign(outcome=table.outcome - c), budget) for c in (0, 1))
        assert str(one) == str(other)
        assert one.summary.measured_gain == pytest.approx(gain, rel=0.002)
        assert one.summary.standard_error == pytest.approx(error, rel=0.12)


@pytest.mark.parametrize("against_holdout", [False, True])
def test_a_group_with_no_event_is_too_few_to_tell(against_holdout, tmp_path):
    group = np.where(TABLE.household % 4, "busy", "quiet")
    bought = (TABLE.outcome > 1) & (group == "busy")
    table = TABLE.assign(group=group, weight=TABLE.household % 3 + 0.1, outcome=0.3 - bought)
    if against_holdout:
        run = solve(table, 900, costs=COSTS, holdout=0.3)
        result = evaluate(run, outcomes=table[["individual", "outcome"]])
    else:
        result = evaluate(table, 900, costs=COSTS)
    result.save(tmp_path / "e")
    busy, quiet = json.loads((tmp_path / "e" / "summary.json").read_text())["groups"]
    assert busy["standard_error"] > 0 and quiet["spent"] > 0
    assert quiet["measured_gain"] is quiet["standard_error"] is quiet["targeting_gain"] is None
    assert str(result).count("too few to tell") == 1
    assert Page(Evaluation.load(tmp_path / "e"), tmp_path).text.count("too few to tell") == 1


def test_version_1_is_shown_without_what_it_could_not_tell(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("version_1"), tmp_path / "e")
    stored = json.loads((folder / "summary.json").read_text())
    stored["settings"]["limited"] = True
    stored["groups"][0] |= {"measured_gain": 0.0, "standard_error": 0.0}
    (folder / "summary.json").write_text(json.dumps(stored))
    result = Evaluation.load(folder)
    assert "too few to tell" in str(result) and "From targeting" not in str(result)
    assert "the same chances for everyone" in result.summary.assumptions()[0]

    for totals in (stored, *stored["groups"]):
        totals.update(untargeted_gain=None, targeting_gain=None, targeting_standard_error=None)
    stored["untargeted_spent"] = None
    stored["groups"][0].update(measured_gain=None, standard_error=None)
    stored["settings"]["pooled_shares"] = True
    found = result.summary.to_dict()
    stored["groups"] = [dict.fromkeys(found["groups"][0]) | each for each in stored["groups"]]
    assert found == dict.fromkeys(found) | stored  # later keys are None

    result.save(tmp_path / "again")
    again = Evaluation.load(tmp_path / "again")
    assert (again.summary.format_version, str(again)) == (2, str(result))


@pytest.mark.parametrize(
    ("trials", "count", "chance"), [(20, 20, 0.3), (600, 300, 0.6), (5000, 9, 1e-4), (90, 0, 0.1)]
)
def test_the_tail_is_a_close_bound(trials, count, chance):
    draws = stats.binom(trials, chance)
    exact = min(draws.logsf(count - 1), draws.logcdf(count))
    assert -1e-9 <= log_binomial_tail(trials, count, chance) - exact < 0.1


def test_an_unread_column_of_propensities_is_refused():
    table = TABLE.rename(columns={"chance": "propensity_score"})
    with pytest.raises(InputError, match="pass propensity='propensity_score'"):
        evaluate(table, 600, costs=COSTS)
    for option, as_before in (("propensity", {"propensity": "chance"}), ("keep", {})):
        found = evaluate(table, 600, costs=COSTS, **{option: "propensity_score"}).summary
        assert found.interval == evaluate(TABLE, 600, costs=COSTS, **as_before).summary.interval
