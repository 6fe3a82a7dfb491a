"""What a campaign's summary and page claim: its limits, its whole risk, and the posted rate."""

import re
from pathlib import Path

import pandas as pd
import pytest

from persincent_spark import offer
from persincent_spark.offers.claims import missed_limits
from tests.report import runs
from tests.report.pages import Page
from tests.support import FAR, FAULTS, warns

PEOPLE = FAULTS / "missed_floor.csv"
RELEASES = Path(__file__).parents[1] / "compatibility"


def answered(first, accepting, **options):
    answers = pd.DataFrame({"individual": list(accepting), "alternative": "bus"})
    return offer(PEOPLE, first.summary.budget, previous=first, responses=answers, **options)


def test_a_closed_campaign_opens_with_the_floor_that_it_missed(tmp_path):
    first = offer(PEOPLE, 10, scale=2, limits=FAULTS / "missed_floor.limits.csv")
    assert missed_limits(first.summary) == []
    answers = FAULTS / "missed_floor.answers.csv"
    with warns("has ended outside these limits: floor B"):
        closed = offer(PEOPLE, 10, previous=first, responses=answers, close=True)
    said = 'The limit "floor B" was not kept: it ended at 0%, under its minimum of 40%.'
    assert missed_limits(closed.summary) == [said] and str(closed).startswith(said)
    page = Page(closed, tmp_path)
    assert f"in welfare. {said}" in page.top  # right under the headline
    assert page.table("limits") == {"floor B": ["40%", "–", "0%", "no"]}
    assert "holds nothing back" not in page.text and "Price" not in str(closed)

    kept = answered(first, [0, 1], close=True)
    assert missed_limits(kept.summary) == []
    page = Page(kept, tmp_path)
    assert "was not kept" not in page.text and page.table("limits")["floor B"][-1] == "yes"


def test_a_passed_cap_and_a_passed_budget_both_stand_at_the_top(tmp_path):
    seats = [{"name": "seats", "measure": "people", "alternative": "bus", "max": 1}]
    first = offer(PEOPLE, 3, scale=2, limits=seats, overspend_risk=0.9)
    everyone = first.offers.individual
    with warns(FAR), warns("over the budget"), warns("has ended outside these limits: seats"):
        closed = answered(first, everyone, close=True)
    assert closed.summary.committed > 3
    for top in (Page(closed, tmp_path).top, str(closed).partition("\n\n")[0]):
        assert "The campaign passes the budget of 3 by" in top
        assert f'"seats" was not kept: it ended at {len(everyone)}, over its maximum of 1.' in top


def test_a_posted_rate_that_heads_below_a_floor_gives_it_no_price(tmp_path):
    floor = [{"name": "B", "measure": "spend", "group": "B", "per": "total", "min": 0.9}]
    with warns("is expected to end outside these limits: B"):
        made = offer(PEOPLE, 10, scale=2, rule="posted", limits=floor)
    page = Page(made, tmp_path)
    assert 'The limit "B" is not expected to be kept' in page.top
    assert "holds nothing back" not in page.text and "Risk this round  Price" not in str(made)


def test_each_round_gives_the_whole_campaigns_risk_and_totals(tmp_path):
    table = runs.commuters(1000)
    seats = [{"name": "Seats", "measure": "people", "alternative": "transit", "max": 12}]
    made = offer(table, 100, rounds=3, limits=seats)
    for number in (1, 2):
        s, page = made.summary, Page(made, tmp_path)
        spend = s.committed + s.expected_spend + s.expected_later_spend
        gain = s.committed_gain + s.expected_gain + s.expected_later_gain
        assert s.overspend_risk < 0.01 and spend > 1.2 * s.expected_spend
        assert f"Round {number} of 3 makes offers" in page.top
        assert re.findall(r"Risk (\S+)", page.top) == ["5.00%"]
        assert f"expected to cost {spend:,.2f} EUR and to gain {gain:,.2f} kg" in page.top
        assert f"Expected total spend {spend:,.2f}" in page.top
        assert re.search(r"Overspend risk +up to 5.00% over all rounds", str(made))
        assert f"expected to spend {spend:,.2f} EUR and gain {gain:,.2f} kg" in str(made)
        for text in (page.text, str(made)):
            assert "Over all 3 rounds, the risk of passing a cap is up to 5.00%" in text
        made = offer(table, 100, previous=made, responses=runs.answered(table, made))
    top = Page(made, tmp_path).top
    assert "Round 3 of 3" in top and "All 3 rounds" not in top + str(made)
    assert f"Risk {made.summary.overspend_risk:.2%} of passing" in top


def test_a_stored_round_without_its_later_gain_claims_no_total_gain(tmp_path):
    top = Page(RELEASES / "a794cb4" / "stored" / "round-1", tmp_path).top
    assert "Round 1 of 2" in top and re.findall(r"Risk (\S+)", top) == ["10.00%"]
    assert "Expected total spend" in top and "total gain" not in top
    assert re.search(r"together are expected to cost [\d.]+ EUR\. ", top)


def test_the_posted_rate_is_lower_only_where_a_cap_binds(tmp_path):
    """One rate within this cap on a fiftieth of the people would spend 3.71, and gain 527."""
    limits = FAULTS / "posted.limits.csv"
    made = offer(FAULTS / "posted.csv", 2000, scale=2, independent_answers=True, limits=limits)
    s, page = made.summary, Page(made, tmp_path).text
    assert s.posted.expected_spend == pytest.approx(s.expected_spend, rel=0.01)
    assert s.posted.expected_gain == pytest.approx(s.expected_gain, rel=0.01)
    for text in (page, str(made)):
        assert "less only where a cap binds" in text and "do not spend the same" not in text
        assert f"for {s.expected_spend:,.2f}" in text
        assert f"for {s.posted.expected_spend:,.2f}" in text
    assert "about as much as that, for about the same money" in page


def test_a_baseline_that_spends_otherwise_gets_no_verdict(tmp_path):
    made = offer(runs.commuters(1000), 30, rounds=3)
    page = Page(made, tmp_path).text
    assert made.summary.posted.expected_spend < 0.9 * 30
    assert "do not spend the same" in page and "do not spend the same" in str(made)
    assert "for about the same money" not in page
