"""Logs and payments as joins and exports really leave them."""

import numpy as np
import pytest

from persincent_spark import InputError, evaluate, solve
from tests.coupons.shops import FACES, OFFERS, READING, Shop
from tests.report.pages import Page
from tests.support import may_warn, warns

SHOP = Shop.of(np.random.default_rng(1), 12_000)
RUN = solve(SHOP.table, 5000, explore=0.2, **READING)
LOG = SHOP.log(np.random.default_rng(2), RUN.allocation)
TRIAL = SHOP.trial(np.random.default_rng(3))
MEASURES = {
    "log": lambda change: evaluate(LOG.assign(paid=change(LOG.paid)), paid="paid"),
    "trial": lambda change: evaluate(
        TRIAL.assign(paid=change(TRIAL.paid)), 5000, paid="paid", **READING
    ),
}


@pytest.mark.parametrize("draws", [{"explore": 0.2}, {"holdout": 0.1}])
def test_a_join_that_lost_those_with_no_offer_and_no_order(draws):
    rng = np.random.default_rng(4)
    log = SHOP.log(rng, solve(SHOP.table, 5000, **draws, **READING).allocation)
    log["outcome"] *= rng.random(len(log)) < 0.3
    with pytest.raises(InputError, match=r"propensities do not fit the log.*lost in a join"):
        evaluate(log.query("incentive > 0 or outcome > 0"))
    with warns("every outcome in the log is above 0"):
        evaluate(log.query("outcome > 0"))


@may_warn("a few outcomes .*carry")
def test_no_whole_log_is_taken_for_one_that_lost_rows():
    shop, rng, measured = Shop.of(np.random.default_rng(5), 600), np.random.default_rng(6), 0
    for seed in range(60):
        log = shop.log(rng, solve(shop.table, 400, explore=0.1, seed=seed, **READING).allocation)
        if len(log.query("not on_plan and incentive == 0")) >= 2:
            measured += evaluate(log.assign(outcome=log.outcome - 20)).summary.standard_error > 0
    assert measured > 50


@pytest.mark.parametrize("form", MEASURES)
def test_payments_that_are_no_amounts_of_money(form):
    with pytest.raises(InputError, match="not whether an offer was used"):
        MEASURES[form](lambda paid: (paid > 0).astype(int))
    for factor in (100, -1):
        with pytest.raises(InputError, match="in the unit of the costs"):
            MEASURES[form](lambda paid, factor=factor: factor * paid)
    with warns("was predicted. It must hold what each offer paid"):
        MEASURES[form](lambda paid: paid / 1000)


def test_a_log_takes_the_runs_fixed_cost_and_names():
    run = solve(SHOP.table, 5000, explore=0.2, fixed_cost=0.5, **READING)
    log = SHOP.log(np.random.default_rng(7), run.allocation)
    planned = log.query("on_plan and incentive > 0")
    renamed = log.rename(columns={"alternative": "coupon"})
    found = evaluate(renamed, paid="paid", fixed_cost=0.5, alternative="coupon", control="none")
    assert found.summary.measured_spend == pytest.approx(planned.paid.sum() + len(planned) / 2)
    of_run = evaluate(run, outcomes=log[["individual", "outcome", "paid"]], paid="paid")
    assert of_run.summary.measured_spend == found.summary.measured_spend
    with pytest.raises(InputError, match="no column alternative"):
        evaluate(renamed)


def test_what_the_random_offers_were_paid_is_told(tmp_path):
    found, due = evaluate(LOG, paid="paid"), LOG.query("not on_plan").paid.sum()
    assert f"a further {due:,.0f}" in str(found)
    assert f"the {due:,.0f} that random offers were paid" in Page(found, tmp_path).text


def test_predictions_beside_a_log_ask_another_question():
    joined = LOG.merge(SHOP.table)
    with pytest.raises(InputError, match=r"cost only when redeemed.*redemption="):
        evaluate(joined, 5000, costs=FACES)
    with warns("a new policy with no limit"):
        evaluate(joined, **READING)


def test_chances_that_nothing_reads():
    table = SHOP.table.rename(columns={f"use_{name}": f"redemption_{name}" for name in OFFERS})
    with warns("every cost is taken as paid in full"):
        solve(table, 5000, costs=FACES)


def test_outcomes_whose_ids_lost_their_zeros():
    table = SHOP.table.assign(individual=SHOP.table.individual.astype(str).str.zfill(6))
    run = solve(table, 5000, holdout=0.1, **READING)
    with pytest.raises(InputError, match="Write them alike"):
        evaluate(run, outcomes=LOG[["individual", "outcome"]].astype({"individual": str}))


def test_a_run_is_no_evaluation(tmp_path):
    RUN.save(tmp_path / "run")
    with pytest.raises(InputError, match="not an evaluation folder: its kind is run"):
        solve(SHOP.table, 5000, evaluation=tmp_path / "run", **READING)


def test_the_same_seed_explores_the_same_customers():
    with warns("the same customers get random offers again"):
        solve(SHOP.table, 5000, explore=0.2, previous=RUN, **READING)
    assert solve(SHOP.table, 5000, explore=0.2, seed=1, previous=RUN, **READING).summary.changes
