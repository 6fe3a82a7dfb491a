"""Each of a page's claims, on a result of which it is true and on one of which it is not."""

import base64
import io
import re

import numpy as np
import pandas as pd
import pytest

from persincent_spark import evaluate, offer, simulate, solve
from tests.congestion.roads import small_town
from tests.evaluation.trials import COSTS, trial
from tests.report import runs
from tests.report.pages import Page, text_of
from tests.support import CASES, DATA, FAR, FAULTS, needs_data, warns

GROUPS, COMMUTERS = FAULTS / "group_page.csv", CASES / "commuters.csv"


@pytest.fixture
def page(tmp_path):
    return lambda result, **options: Page(result, tmp_path, **options)


def test_the_best_within_the_limits_is_not_called_the_best(page):
    limited = page(solve(GROUPS, 4, group_budgets=FAULTS / "group_page.budgets.csv"))
    assert "Within the limits, spending 3 gains 11 in welfare" in limited.top
    assert "Without the limits, spending 4 gains 16 in welfare, so they cost 5 in" in limited.top
    assert "the cap of group north" in limited.top
    assert not re.search(r"(?i)no plan (within the budget )?(does|beats)", limited.text)
    plain = page(solve(GROUPS, 4))
    assert "no plan does better" in plain.top and "limits" not in plain.text


def test_limits_never_cost_a_negative_amount(page):
    run = solve(GROUPS, 3, group_budgets=FAULTS / "group_page.negative.csv")
    assert run.summary.cost_of_limits == -5
    text = page(run).text
    assert "found without the limits does no better" in text and "they cost" not in text


def test_caps_without_a_budget_do_not_take_every_step(page):
    caps = pd.DataFrame({"group": ["north", "south"], "max_spend": 1})
    text = page(solve(GROUPS, group_budgets=caps)).text
    assert not re.search(r"(?i)every step|whole curve|unspent|takes her to its end", text)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"budget": 1, "individual": "ana"}, "A large enough budget takes her to its end"),
        ({"budget": 99, "individual": "ana"}, "a larger budget brings her nothing more"),
        ({"budget": 4, "individual": "ana", "caps": True}, "also depends on the limits"),
    ],
)
def test_what_a_larger_budget_does_for_her(options, said, page):
    caps = FAULTS / "group_page.budgets.csv" if "caps" in options else None
    text = page(solve(GROUPS, options["budget"], group_budgets=caps), individual="ana").text
    assert said in text and text.count("budget takes her") == ("takes her" in said)


@pytest.mark.parametrize(
    ("budget", "options", "said"),
    [
        (4, {}, None),
        (5, {}, "1 (20.00%) of the budget stays unspent: the next most efficient incentive does"),
        (50, {}, "41 (82.00%) of the budget stays unspent: no use of it does better"),
        (
            6,
            {"group_budgets": FAULTS / "group_page.negative.csv"},
            "3 (50.00%) of the budget stays unspent: no further incentive was found that fits the",
        ),
    ],
)
def test_money_that_stays_unspent(budget, options, said, page):
    top = page(solve(GROUPS, budget, **options)).top
    assert said in top if said else "unspent" not in top


def test_a_subsidy_that_gains_more_is_not_for_the_same_gain(page):
    run = solve(COMMUTERS, 1)
    assert run.compare()["flat_subsidy"].welfare_gain > 1.05 * run.summary.welfare_gain
    flat = re.search(r"A flat subsidy costs.*?\. ", page(run).text)[0]
    assert "more, since no lower rate" in flat and "same gain" not in flat
    assert "for the same gain" in page(solve(runs.commuters(), 500)).text


@needs_data
def test_a_cheaper_subsidy_is_said_to_break_the_floor(page):
    floor = pd.DataFrame({"group": ["education"], "min_spend": [800]})
    run = solve(DATA / "london" / "trips.csv.gz", 1000, group="purpose", group_budgets=floor)
    assert run.compare()["proportional_subsidy"].regulator_cost < run.summary.spent
    text = page(run).text
    assert re.search(r"\(0\.\d\d times[^.]*\. But it breaks the floor of 800 for group educ", text)


def test_a_subsidy_within_the_groups_limits_breaks_none(page):
    cap = pd.DataFrame({"group": ["north"], "max_spend": [999]})
    assert "breaks" not in page(solve(GROUPS, 4, group_budgets=cap)).text


def test_what_is_taken_on_trust_stands_beside_the_answer(page):
    table = runs.commuters(1500)
    run, expected = solve(table, 80), offer(table, 80).summary.expected_gain
    said = f"to keep {expected:,.2f} kg CO2: {expected / run.summary.welfare_gain:.0%} of this plan"
    assert "preferences are known exactly" in (top := page(run).top) and said in top
    played = simulate(table, 80)
    assert f"offers kept {played.welfare_gain:,.2f} kg" in page(run, simulation=played).top
    assert said in page(run, simulation=simulate(table, 9)).top  # which is of another budget
    unknown = page(solve(table.drop(columns="systematic_utility"), 80)).top
    assert "preferences are known exactly" in unknown and "to keep" not in unknown
    assert "If a model predicted them" in page(runs.ODD["coupons"]()).top


def test_a_group_at_its_limit_never_vanishes_among_the_others(page):
    table = runs.commuters(2000).assign(group=lambda rows: rows.individual % 40)
    caps = pd.DataFrame({"group": [38, 39], "max_spend": [0, 999]})
    rows = page(solve(table, 300, group_budgets=caps)).table("groups")
    assert rows["38"][-1] == "its cap" and len(rows) == 22 and "19 other groups" in rows


def test_the_top_says_who_moves(page):
    assert "2 people move from car to bus." in page(solve(COMMUTERS, 5)).top
    assert "1 person moves from car to bus." in page(solve(COMMUTERS, 1)).top
    assert " move" not in page(solve(COMMUTERS, 0)).top


def test_who_gets_the_money_by_a_kept_column_and_as_csv(page):
    table = runs.commuters(600).assign(weight=lambda rows: 1 + rows.individual % 3)
    table["Street"] = np.where(
        table.individual % 9, 'é,"' + (table.individual % 50).astype(str), "=1+1"
    )
    run = solve(table, 300, keep="Street", money_unit="£")
    shown = page(run, by="street")
    paid = (run.allocation.incentive * run.allocation.weight).groupby(run.allocation.Street).sum()
    rows = shown.table("by-1")
    assert float(rows["=1+1"][0]) == pytest.approx(paid["=1+1"], abs=0.0051) and len(rows) == 21
    data = base64.b64decode(re.search(r'id="by-1-csv".*?base64,(.*?)"', shown.body, re.S)[1])
    sheet = pd.read_csv(io.BytesIO(data), index_col="Street")["Spent (£)"]
    assert sheet.to_dict() == pytest.approx(paid.rename({"=1+1": "'=1+1"}).to_dict())


def test_what_changed_since_the_earlier_plan(page):
    earlier = solve(COMMUTERS, 4)
    rows = page(solve(COMMUTERS, 9, previous=earlier)).table("changes")
    assert rows == {
        "New": ["1", "0", "2.00"],
        "Changed": ["1", "1.00", "4.00"],
        "Withdrawn": ["0", "0", "0"],
    }
    assert "has changed" not in page(earlier).text


@pytest.mark.parametrize("name", ["plain", "limits", "congestion", "coupons"])
def test_the_methods_terms_stay_in_its_section(name, page):
    shown = page(runs.KINDS[name]())
    figures = {n: f for n, f in shown.data["figures"].items() if n not in ("bound", "individual")}
    before = text_of(shown.body.partition("<footer")[0]) + re.sub(r'"\w+":', "", str(figures))
    assert not re.search(r"(?i)LP-extreme|split item|\bsteps?\b|greedy", before)
    assert "split item" in shown.text and not re.search(r"\b[1-9]\.\d{3}\b", shown.text)
    for paragraph in re.findall(r"(?s)<(?:p|h1)\b.*?</(?:p|h1)>", shown.body):
        assert not (" kg" in paragraph and re.search(r"\bt CO2", paragraph)), paragraph


@pytest.mark.parametrize("budget", [0, 300, None])
def test_a_coupon_page_speaks_of_customers_offers_and_benefit(budget, page):
    table = runs.coupons().assign(group=lambda rows: rows.individual % 3)
    limits = [{"name": "stock", "measure": "people", "alternative": "20% off", "max": 9}]
    run = solve(table, budget, limits=limits if budget else None, money_unit="$", margin=0)
    shown = page(run, extra="parcels")
    words = shown.text + re.sub(r"'\w+':", "", str(shown.data))
    assert not re.search(
        r"(?i)welfare|\bmov(es?|ing)\b(?! the slider)|shift|people|incentive", words
    )
    assert "nothing is bought" not in words and "customers get" in shown.top
    assert re.search(r"\$\d", shown.top) and not re.search(r"\d \$", shown.text)


def test_congestion(page):
    table, facilities = small_town(2, 300)
    run = solve(table, 100, congestion=facilities)
    shown, found = page(run), run.summary.congestion
    assert f"promises {found.greedy_promises:,.2f} in welfare, and would keep" in shown.top
    assert "at the same loads" in shown.top and "are ignored" not in shown.text
    assert shown.data["explorer"] is None and "subsidy" not in shown.text
    loads = {name: int(row[2]) for name, row in shown.table("facilities").items()}
    assert loads == {each.facility: each.load_after for each in found.facilities}
    assert shown.data["figures"]["gains"]["data"][0]["x"][2] == run.summary.welfare_gain
    inert = page(solve(table, 100, congestion=facilities.assign(alpha=0))).text
    assert "No delay depends on the loads" in inert and "would keep" not in inert


def test_a_campaign(page):
    table = runs.commuters(1500)
    first = offer(table, 100, round_to=0.01)
    text = page(first).text
    assert "which is about as much as that" in text and "would keep 95%" in text
    assert "Earlier rounds" not in text and "might have moved anyway" not in text
    with warns(FAR):
        closed = offer(table, 100, previous=first, responses=first.offers[:0], close=True)
    nobody = page(closed).text
    assert "The campaign has cost 0 EUR" in nobody and "0 accepted where the model exp" in nobody
    assert "do not spend the same" in nobody and "The chance that" not in nobody
    everybody = first.offers.drop_duplicates("individual")[["individual", "alternative"]]
    with warns(FAR), warns("over the budget"):
        closed = offer(table, 100, previous=first, responses=everybody, close=True)
    over = page(closed).text
    assert "The campaign passes the budget of 100 EUR by" in over and "unspent" not in over
    assert "No offer was found that fits" in page(offer(table, 30, max_contacts=0)).top


def test_a_campaigns_rounds_limits_and_receivers(page):
    made = runs.campaign()
    shown, (first,) = page(made, by="occupation"), made.summary.rounds
    assert "where the model expected" not in shown.text and "would keep 95%" not in shown.text
    actual, expected = map(float, shown.table("rounds")["1"][4:6])
    assert (actual, expected) == pytest.approx((first.spent, first.expected_spend), abs=0.0051)
    assert shown.table("limits")["Seats"][1] == "25"
    paid = made.accepted.groupby("occupation").incentive.sum()
    rows = {name: float(row[1]) for name, row in shown.table("by-1").items() if name in paid}
    assert rows == pytest.approx(paid.to_dict())


def test_an_evaluation_claims_only_what_its_interval_shows(page):
    table = trial(6000, 1)
    good = page(evaluate(table, 2000, costs=COSTS)).top
    assert "Targeting does better" in good and "more than that range allows" in good
    assert "do not show" not in good
    noise = np.random.default_rng(2).normal(size=len(table))
    idle = page(evaluate(table.assign(outcome=noise), 2000, costs=COSTS)).top
    assert "do not show that the policy gains" in idle and "cannot tell whether targeting" in idle
    harm = page(evaluate(table.assign(outcome=-table.outcome), 2000, costs=COSTS)).top
    assert "is measured to lose" in harm and "The targeted policy does worse" in harm
    held = page(runs.held_out()).text
    assert "against its hold-out" in held and "at random" not in held


def test_real_offers_never_keep_more_than_all_of_the_gain(page):
    table = runs.commuters(600)
    top = page(solve(table, 30, max_incentive=1)).top
    assert "only because it averages" in top and "to keep" not in top
    assert "real offers" not in page(solve(table, 0)).top


def test_a_floor_that_keeps_money_idle_is_named(page):
    floor = pd.DataFrame({"group": [1], "min_spend": [30]})
    with warns("stays unspent: floors reserve it"):
        run = solve(runs.commuters(600), 30, max_incentive=1, group_budgets=floor)
    top = page(run).top
    assert "hold it back: the floor of group 1." in top and "floors reserve" in top


def test_a_large_gap_is_said_in_words(page):
    with warns("the optimum may gain up to 8.333 more"):
        run = solve(COMMUTERS, 3.5)
    assert "A better plan may exist, by up to 8.33" in page(run).top
    assert "A better plan may exist" not in page(solve(COMMUTERS, 3.5, exact=True)).top


def test_a_campaign_counts_people_and_prices_no_full_cap(page):
    table = runs.commuters(600)
    made = offer(table.assign(weight=10), 900, contact_cost=0.05)
    people = 10 * made.offers.acceptance_probability.sum()
    assert f"Expected to accept {people:,.0f} people" in " ".join(page(made).top.split())
    caps = pd.DataFrame({"group": [3, 20], "max_spend": [1, 0]})
    shown = page(made := offer(table, 30, fixed_cost=0.5, group_budgets=caps))
    assert [row[-1] == "full" for row in shown.table("limits").values()] == [False, True]
    assert "records" not in shown.top and str(made).count("full") == 1


def test_every_benefit_is_called_predicted(page):
    table = runs.coupons(100).assign(group=lambda rows: rows.individual % 2)
    run = solve(table, 50, group_budgets=pd.DataFrame({"group": [0], "max_spend": [5]}))
    shown, printed = page(run), str(run)
    assert shown.top.count("is predicted to bring") == 2  # with the limits, and without
    assert not re.search(r"\bbrings \d|\bBenefit\b", shown.text)
    assert "is predicted to gain" in printed and not re.search(r"\bgains \d|  Gain", printed)
    paid = run.allocation.query("alternative != 'none'").individual.iloc[0]
    assert "which is predicted to gain" in str(run.explain(paid))
    known = solve(COMMUTERS, 5)
    assert "redicted" not in page(known).text + str(known) + str(known.explain("ana"))


def test_a_subsidys_cost_comes_with_what_real_offers_would_gain(page):
    run, warning = solve(COMMUTERS, 5), "real offers gains about as much as a proportional subsidy"
    assert re.search(rf"times as much as this plan[^.]*\.[^.]*\.[^.]*{warning}", page(run).text)
    assert warning in " ".join(str(run.compare()).split())


def test_a_page_holds_an_id_only_if_it_was_asked_for(page):
    table = runs.commuters(100)
    table["individual"] = table.individual.astype(str) + "@example.org"
    run = solve(table, 20)
    shown = page(run)
    assert "individual" in shown.report.figures and "@example.org" not in shown.source
    assert "individual 7@example.org" in page(run, individual="7@example.org").text
