"""The page for the board."""

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, offer
from tests.offers.people import SCALE
from tests.offers.test_nests_and_turnover import own_people, with_turnover
from tests.report.pages import Page
from tests.support import FAR, may_warn, warns
from tests.tariffs.towns import BANDED, People, offered, roads, town


def figure(text):
    return float(text.replace(",", "").removesuffix("%"))


def with_columns(table):
    income = np.where(table.individual % 4, "high", "low")
    return table.assign(income=income, car_km=table.km * (table.alternative == "car"))


@pytest.mark.parametrize(
    "settings", [BANDED | {"eligible": "all"}, {"scale": SCALE, "turnover": 0.2}]
)
def test_net_gain_per_head_and_other_columns_are_what_people_get(settings, tmp_path):
    world = town(1500)
    table = with_columns(world.table)
    made = offer(table, 8000, periods=10, **settings)
    page = Page(made, tmp_path, by="income", extra="car_km")
    people = People(table)
    amounts, car_km = people.wide(offered(table, made.offers)), people.wide(table.car_km)
    draws = own_people(world, 400)
    if "turnover" in settings:
        draws = with_turnover(world, draws)
    gains = 10 * ((draws + amounts).max(axis=2) - draws.max(axis=2)).mean(axis=0)
    rows = page.table("gains-by-1")
    for name, is_of in (("low", people.everyone % 4 == 0), ("high", people.everyone % 4 > 0)):
        assert figure(rows[name][0]) == is_of.sum()
        assert figure(rows[name][3]) == pytest.approx(gains[is_of].mean(), rel=0.03)
    after, before = (
        car_km[people.everyone, each.argmax(axis=2)] for each in (draws + amounts, draws)
    )
    total, change, _ = page.table("extra")["car_km"]
    assert figure(total) == pytest.approx(10 * table.car_km[table.chosen].sum())
    assert figure(change) == pytest.approx(10 * (after - before).sum(axis=1).mean(), rel=0.02)


def test_a_column_of_many_numbers_is_cut_into_bands(tmp_path):
    made = offer(town(1000).table, 200, **BANDED)
    rows = Page(made, tmp_path, by="km").table("gains-by-1")
    assert next(iter(rows)).startswith("under") and list(rows)[-1].endswith("or more")
    assert [figure(row[0]) for row in rows.values()] == pytest.approx([200] * 5, rel=0.15)
    assert sum(figure(row[2]) for row in rows.values()) == pytest.approx(
        made.summary.expected_spend, abs=0.03
    )


def test_the_page_has_the_summarys_figures(tmp_path):
    table = town(1000).table
    table["zone"] = table.zone.replace("south", "<b>south")
    settings = BANDED | {"by": "zone", "bands": None, "round_to": 0.05, "value_of_welfare": 0.8}
    made = offer(table, 300, congestion=roads(table), **settings)
    page, summary = Page(made, tmp_path), made.summary
    assert "<b>south" not in page.source
    assert {name: figure(row[0]) for name, row in page.table("tariff").items()} == dict(
        zip(made.tariff.zone, made.tariff.amount, strict=True)
    )
    rows = {name: figure(row[0].split()[0]) for name, row in page.table("appraisal").items()}
    benefits = rows["Value of the gain"] + rows["Participants' surplus"] + rows["Time savings"]
    assert benefits - rows["Cost"] == pytest.approx(rows["Net benefit"], abs=0.03)
    assert f"{summary.appraisal.benefit_cost_ratio:.2f} times the cost (95% range" in page.top
    assert figure(page.table("facilities")["north"][2]) == round(
        summary.congestion.facilities[0].load_after
    )
    assert "congestion and crowding are ignored" not in page.text and "contacted" not in page.text
    assert f"{summary.expected_gain / summary.personal.expected_gain:.0%} of that" in page.text


def test_a_given_tariff_without_a_budget_claims_no_risk(tmp_path):
    made = offer(
        town(500).table, scale=SCALE, amounts=pd.DataFrame({"amount": [1]}), eligible="all"
    )
    top = Page(made, tmp_path).top
    assert "udget" not in top and "goes to people who change nothing" in top


@may_warn(FAR)
def test_a_later_round_adds_what_accepted_offers_have_changed(tmp_path):
    table = with_columns(town(600).table)
    first = offer(table, 100, scale=SCALE, rounds=2)
    drivers = first.offers[first.offers.default_alternative == "car"]
    taken = drivers.drop_duplicates("individual").head(20)[["individual", "alternative"]]
    second = offer(table, previous=first, responses=taken)
    _, so_far, expected, _ = Page(second, tmp_path, extra="car_km").table("extra")["car_km"]
    km = table.groupby("individual").km.first()
    assert figure(so_far) == pytest.approx(-km[taken.individual].sum(), abs=0.01)
    again = second.offers[second.offers.default_alternative == "car"]
    assert figure(expected) == pytest.approx(
        -again.acceptance_probability @ km[again.individual].to_numpy(), abs=0.01
    )


@may_warn(FAR)
def test_a_closed_tariff_is_totalled_by_any_column_of_the_input(tmp_path):
    table = with_columns(town(400).table)
    made = offer(table, 1000, periods=10, **BANDED)
    taken = made.offers.drop_duplicates("individual").head(12)
    closed = offer(table, previous=made, responses=taken[["individual", "alternative"]], close=True)
    rows = Page(closed, tmp_path, by="income").table("by-1")
    assert figure(rows["low"][0]) == pytest.approx(
        10 * taken.incentive[taken.individual % 4 == 0].sum(), abs=0.01
    )


def test_a_rate_is_shown_with_its_terms(tmp_path):
    terms = {"round_to": 0.05, "min_incentive": 0.5, "max_incentive": 3, "holdout": 0.2}
    made = offer(town(400).table, 100, per="km", **BANDED, **terms)
    for text in (str(made), Page(made, tmp_path).text):
        assert "a multiple of 0.05. Nothing under 0.50 is paid. Nobody gets over 3." in text
        assert "not open to the 20.00% who are held out" in text


def test_a_wide_table_may_have_an_extra_column_for_each_alternative(tmp_path):
    table = with_columns(town(300).table)
    wide = table.pivot(
        index="individual", columns="alternative", values=["systematic_utility", "social", "car_km"]
    )
    wide.columns = ["_".join(each) for each in wide.columns]
    wide = wide.assign(chosen=table[table.chosen].set_index("individual").alternative).reset_index()
    from_long, from_wide = (
        Page(offer(each, 50, scale=SCALE), tmp_path, extra="car_km").table("extra")
        for each in (table, wide)
    )
    assert from_wide == from_long


def test_without_its_input_the_page_says_what_it_leaves_out(tmp_path):
    with_columns(town(300).table).to_parquet(path := tmp_path / "in.parquet")
    made = offer(path, 50, keep="income", **BANDED)
    with pytest.raises(InputError, match="no column nope"):
        Page(made, tmp_path, by="nope")
    with pytest.raises(InputError, match="zone must hold numbers"):
        Page(made, tmp_path, extra="zone")
    path.unlink()
    with warns("leaves out the net gain by income; the change in car_km"):
        page = Page(made, tmp_path, by="income", extra="car_km")
    assert page.table("by-1").keys() == {"high", "low"} and len(page.report.left_out) == 2


def test_a_kept_column_needs_no_input_once_that_has_changed(tmp_path):
    table = with_columns(town(300).table)
    table.to_parquet(path := tmp_path / "in.parquet")
    made = offer(path, 50, keep="income", **BANDED)
    made.save(tmp_path / "round")
    table[table.individual > 0].to_parquet(path)
    with warns("leaves out the net gain by income"):
        page = Page(tmp_path / "round", tmp_path, by="income")
    paid = made.offers.incentive * made.offers.acceptance_probability
    low = figure(page.table("by-1")["low"][0])
    assert low == pytest.approx(paid[made.offers.income == "low"].sum(), abs=0.01)
    with pytest.raises(InputError, match="not the round's input"):
        Page(tmp_path / "round", tmp_path, extra="car_km")
