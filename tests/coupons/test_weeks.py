"""From a trial or a log to an evaluation, and from that to the next plan."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid

from persincent_spark import Evaluation, InputError, evaluate, solve
from tests.coupons.shops import ARMS, FACES, OFFERS, READING, Shop
from tests.support import DATA, ROOT, may_warn, needs_data, warns

BIAS = np.array([1.1, 0.9, 1.3])
SHOP = Shop.of(np.random.default_rng(1), 12_000, BIAS)
TRIAL = SHOP.trial(np.random.default_rng(2))
MEASURED = evaluate(TRIAL, 5000, paid="paid", **READING)
STOCK = [{"name": "stock", "measure": "redemptions", "alternative": "ten", "max": 300}]


def week(seed=3, **options):
    run = solve(SHOP.table, 5000, seed=seed, **options, **READING)
    return run, SHOP.log(np.random.default_rng(seed), run.allocation)


def test_the_measured_spend_is_the_prediction_corrected_by_inverse_weights():
    long = SHOP.long()
    planned = solve(long.assign(cost=long.cost * long.use), 5000, seed=0).allocation
    rows = TRIAL.merge(planned).query("alternative != 'none'")
    share = rows.assigned.map(TRIAL.assigned.value_counts(normalize=True)).astype(float)
    got = (rows.assigned == rows.alternative).astype(float)
    due = rows.incentive + got * (rows.paid - rows.incentive) / share
    summary = MEASURED.summary
    assert summary.measured_spend == pytest.approx(due.sum())
    by_offer = {each.alternative: each.measured_spend for each in summary.by_alternative}
    assert by_offer == pytest.approx(due.groupby(rows.alternative).sum().to_dict())
    point = MEASURED.curve.set_index("budget").loc[5000]
    assert point.measured_spend == pytest.approx(summary.measured_spend)
    assert point.spend_standard_error == pytest.approx(summary.spend_standard_error)
    low, high = summary.cost_per_unit_interval
    assert low < summary.cost_per_unit == summary.measured_spend / summary.measured_gain < high


def test_the_area_is_that_under_the_curves_difference():
    table = TRIAL.assign(**{f"old_{n}": TRIAL[f"benefit_{n}"].to_numpy()[::-1] for n in OFFERS})
    found = evaluate(table, 5000, against="old", **READING)
    curve = found.curve.query("budget <= 5000")
    for totals, name in ((found.summary, "targeting_gain"), (found.summary.against, "difference")):
        assert totals.area == pytest.approx(trapezoid(curve[name], curve.budget))
        assert 0 < totals.area_standard_error < totals.area / 3


def test_a_run_allows_for_an_evaluation_of_any_size(tmp_path):
    MEASURED.save(tmp_path / "evaluation")
    twice = pd.concat([SHOP.table, SHOP.table.assign(individual=SHOP.table.individual + 10**6)])
    run = solve(twice, 10_000, evaluation=tmp_path / "evaluation", **READING)
    summary, predicted = run.summary, run.summary.planned.totals.spent
    point = MEASURED.curve.iloc[(MEASURED.curve.spent - predicted / 2).abs().argmin()]
    assert summary.spent == pytest.approx(2 * point.measured_spend, rel=0.01)
    assert summary.measured_gain == pytest.approx(2 * point.measured_gain, rel=0.01)
    assert summary.gain_interval == pytest.approx([2 * point.lower, 2 * point.upper], rel=0.01)
    assert 10_000 - summary.spent > 1.645 * 2 * point.spend_standard_error
    assert str(run).index("Measured gain") < str(run).index("Predicted gain")
    assert summary.chance_margin is None and run.verify().failures == []


def test_a_cap_on_one_offer_takes_that_offers_own_bias():
    run = solve(SHOP.table, 5000, limits=STOCK, evaluation=MEASURED, **READING)
    arms = SHOP.arms(run.allocation)
    true = SHOP.chance[arms == 3, 3].sum()
    predicted = run.summary.planned.limits[0].value
    assert true == pytest.approx(1.3 * predicted) and true < 300
    assert run.summary.limits[0].value == pytest.approx(true, rel=0.1)


def test_a_measured_spend_counts_without_chances_too():
    means = {f"cost_{name}": FACES[name] * TRIAL[f"use_{name}"] for name in OFFERS}
    table = TRIAL.assign(**means)
    measured = evaluate(table, 5000, paid="paid")
    for limits in (None, [{"measure": "shifted", "max": 4000}]):
        run = solve(table, 5000, evaluation=measured, limits=limits)
        assert 4200 < SHOP.true_spend(SHOP.arms(run.allocation)) < 5000
        assert run.summary.largest_spend is None and run.verify().failures == []


def test_an_appraisal_is_of_the_measured_figures():
    run = solve(SHOP.table, 5000, evaluation=MEASURED, value_of_welfare=2, **READING)
    for each in (run, run.at(budget=3000)):
        summary = each.summary
        assert summary.appraisal.net_benefit == pytest.approx(
            2 * summary.measured_gain - summary.spent
        )
        assert each.verify().failures == []


@needs_data
def test_on_the_e_mail_experiment_a_run_leads_with_what_was_measured():
    path = DATA / "experiments" / "email.csv.gz"
    with warns("a few outcomes carry"):
        measured = evaluate(path, 640, costs=0.1)
    run = solve(path, 640, costs=0.1, evaluation=measured)
    assert run.summary.welfare_gain == pytest.approx(12_038.15, abs=0.01)
    assert run.summary.measured_gain == pytest.approx(measured.summary.measured_gain)
    assert run.summary.gain_interval == pytest.approx(measured.summary.interval, abs=0.01)
    assert run.summary.spend_interval is None and run.at(target=8000).summary.budget > 640
    with pytest.raises(InputError, match="no budget reaches a measured gain of 40000"):
        run.at(target=40_000)


@pytest.mark.parametrize(
    "draws", [{"explore": 0.2}, {"holdout": 0.2}, {"explore": 0.1, "holdout": 0.1}]
)
@pytest.mark.parametrize("limits", [None, STOCK])
@may_warn("had no chance in the log")
def test_a_log_measures_its_own_plan_in_every_form(draws, limits, tmp_path):
    run, log = week(limits=limits, **draws)
    log.to_csv(tmp_path / "log.csv", index=False)
    alone = evaluate(tmp_path / "log.csv", paid="paid").summary
    of_run = evaluate(run, outcomes=log[["individual", "outcome", "paid"]], paid="paid").summary
    planned = log.query("alternative != 'none' and propensity > 0.5")
    true = SHOP.effect[planned.individual, pd.Index(ARMS).get_indexer(planned.alternative)].sum()
    for summary in (alone, of_run):
        assert summary.measured_spend == pytest.approx(planned.paid.sum())
        assert summary.predicted_gain == pytest.approx(planned.gain.sum())
        assert abs(summary.measured_gain - true) < 3 * summary.standard_error < true / 2

    policy = run.policy()
    whole = evaluate(log.merge(SHOP.table), policy=policy, paid="paid").summary
    renamed = log[["individual", "propensity", "outcome", "paid"]].assign(assigned=log.alternative)
    assert evaluate(renamed.merge(SHOP.table), policy=policy).summary.interval == whole.interval
    share = planned.gain.sum() / whole.predicted_gain
    assert share == pytest.approx(planned.propensity.max(), abs=0.03)
    assert abs(whole.measured_gain - true / share) < 3 * whole.standard_error
    for measured in (
        evaluate(log, paid="paid"),
        evaluate(log.merge(SHOP.table), policy=policy, paid="paid"),
    ):
        following = solve(SHOP.table, 5000, limits=limits, evaluation=measured, **draws, **READING)
        assert 4000 < SHOP.true_spend(SHOP.arms(following.allocation)) < 5100


def test_an_explored_log_measures_another_policy():
    _, log = week(explore=0.3)
    other = solve(SHOP.table, 9000, max_incentive=5, **READING)
    found = evaluate(log.merge(SHOP.table), policy=other.policy(), paid="paid").summary
    arms = SHOP.arms(other.allocation)
    assert found.spent == pytest.approx(other.summary.spent) and found.has_baseline
    assert abs(found.measured_gain - SHOP.true_gain(arms)) < 3 * found.standard_error
    assert abs(found.measured_spend - SHOP.true_spend(arms)) < 3 * found.spend_standard_error


def test_an_arm_that_the_log_never_gave_is_refused_only_if_the_policy_gives_it():
    run, log = week(holdout=0.2, max_incentive=5)
    log = log.merge(SHOP.table)
    with warns("next to nobody in the log got ten"):
        assert evaluate(log, policy=run.policy()).summary.alternatives == ["five", "ship"]
    other = solve(SHOP.table, 5000, **READING).policy()
    for given in ({"policy": other}, {"budget": 5000, **READING}):
        with pytest.raises(InputError, match=r"the log never could: 'ten' to [\d,]+ customers"):
            evaluate(log, **given)


def test_customers_who_return_are_clusters():
    runs, logs = zip(*(week(seed, explore=0.2) for seed in (1, 2)), strict=True)
    log = pd.concat(each.assign(week=name) for name, each in zip(("w1", "w2"), logs, strict=True))
    for table, given in ((log, {}), (log.merge(SHOP.table), {"policy": runs[0].policy()})):
        with pytest.raises(InputError, match="period="):
            evaluate(table, **given)
        found = evaluate(table, period="week", paid="paid", **given).summary
        assert found.individuals == 24_000
        one = table.query("week == 'w1'")
        once = evaluate(one, paid="paid", **given).summary
        twice = evaluate(
            pd.concat([one, one.assign(week="w2")]), period="week", paid="paid", **given
        )
        assert twice.summary.measured_gain == pytest.approx(2 * once.measured_gain, rel=0.01)
        assert twice.summary.standard_error == pytest.approx(2 * once.standard_error, rel=0.02)
        assert twice.summary.spend_standard_error == pytest.approx(
            2 * once.spend_standard_error, rel=0.02
        )


def test_a_payment_with_no_offer_is_refused():
    run, log = week(holdout=0.2)
    unoffered = log.query("alternative == 'none'").individual.iloc[0]
    log.loc[log.individual == unoffered, "paid"] = 5
    for table, given in (
        (log, {}),
        (log.merge(SHOP.table), {"policy": run.policy()}),
        (run, {"outcomes": log[["individual", "outcome", "paid"]]}),
    ):
        with pytest.raises(
            InputError, match=rf"payment to 1 customer with no offer \({unoffered}\)"
        ):
            evaluate(table, paid="paid", **given)


def test_a_log_that_cannot_be_read_as_it_is_says_why():
    run, log = week(explore=0.2)
    for table, given, words in (
        (log.drop(columns="on_plan"), {}, "lacks the column on_plan"),
        (log.drop(columns="propensity"), {}, "A run writes it with explore= or holdout="),
        (log.assign(outcome=log.outcome.mask(log.individual == 7)), {}, r"\(7\) have no outcome"),
        (
            log.assign(paid=log.paid.replace(0, np.nan)),
            {"paid": "paid"},
            "write the amount paid, or 0",
        ),
        (log.assign(propensity=0), {}, "no usable propensity"),
        (log, {"budget": 9}, "Leave out budget=, or join"),
        (
            log.merge(SHOP.table),
            {"policy": run.policy(), "budget": 9},
            "policy= or budget=, not both",
        ),
        (log.merge(SHOP.table), {"policy": 5}, "must be a policy"),
    ):
        with pytest.raises(InputError, match=words):
            evaluate(table, **given)


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (SHOP.long().replace("ten", "gift"), {}, "did not measure gift, and this table lacks ten"),
        (
            SHOP.long().query("alternative != 'ship'"),
            {},
            "other alternatives: this table lacks ship",
        ),
        (SHOP.long(), {"redemption": None}, "the evaluation was made with redemption="),
        (SHOP.long(), {"evaluation": 3}, "must be an evaluation"),
        (SHOP.long(), {"evaluation": ROOT / "tests/evaluation/version_1"}, "Make it again"),
    ],
)
def test_an_evaluation_of_something_else_is_refused(table, options, words):
    with pytest.raises(InputError, match=words):
        solve(table, 5000, **{"evaluation": MEASURED, "redemption": "use"} | options)


def test_a_plan_far_from_the_measured_one_says_so(tmp_path):
    evaluate(week(holdout=0.2)[1], paid="paid").save(tmp_path / "e")
    with warns("far from any that the evaluation measured"):
        run = solve(SHOP.table, 25_000, evaluation=Evaluation.load(tmp_path / "e"), **READING)
    assert run.verify().failures == []
