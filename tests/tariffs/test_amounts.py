"""A tariff of the user's own, as people save or type it; and what is refused."""

import json

import pandas as pd
import pytest

from persincent_spark import InputError, offer, verify
from tests.offers.people import SCALE, two_modes
from tests.support import warns, without_checksums
from tests.tariffs.towns import BANDED, offered, town

TOTALS = ("offers", "expected_spend", "expected_gain", "deadweight", "spend_interval", "tariff")
CLEAN = "alternative,km_from,km_to,amount\nbus,,5,0.5\nbus,5,,1.25\nbike,,,1\nwalk,,,0\n"


@pytest.fixture(scope="module")
def table():
    return town(800).table


@pytest.fixture
def given(table, tmp_path):
    def appraise(text, encoding="utf-8", **settings):
        (tmp_path / "own.csv").write_text(text, encoding=encoding, newline="")
        return offer(table, scale=SCALE, amounts=tmp_path / "own.csv", **settings)

    return appraise


def totals(made):
    return [getattr(made.summary, name) for name in TOTALS]


@pytest.mark.parametrize(
    "shape",
    [
        {"round_to": 0.05},
        {"eligible": "all"},
        {"per": "km", "by": "default,zone,km"},
        {"per": "km", "round_to": 0.05, "min_incentive": 0.5, "max_incentive": 3},
    ],
)
def test_its_own_file_gives_the_same_totals_once_a_spreadsheet_has_saved_it(table, tmp_path, shape):
    table = table.assign(zone=table.zone.map({"north": "007", "south": "=1+1"}))
    made = offer(table, 900, **BANDED | shape)
    made.save(tmp_path / "found")
    sheet = pd.read_csv(tmp_path / "found" / "tariff.csv", encoding="utf-8-sig")
    assert not sheet.astype(str).stack().str.startswith("=").any()
    sheet = sheet.replace({"007": "7", True: "WAHR", False: "FALSCH"} if "zone" in sheet else {})
    sheet.to_csv(tmp_path / "saved.csv", sep=";", decimal=",", index=False, lineterminator="\r\n")
    sheet.to_excel(tmp_path / "saved.xlsx", index=False)
    for amounts in (tmp_path / "saved.csv", tmp_path / "saved.xlsx", made.tariff):
        assert totals(offer(table, scale=SCALE, amounts=amounts)) == totals(made)
    again = offer(table, 900, amounts=tmp_path / "saved.csv", **BANDED | shape)
    assert again.summary.overspend_risk == made.summary.overspend_risk and verify(again)


@pytest.mark.parametrize(
    "text",
    [
        "Alternative;Km from;KM to;Amount\nBus;;5;0,50\n bus ;5;;1,25\nBIKE;;;1\n\nwalk;;;0\n;;;\n",
        "The council's proposal\n\n" + CLEAN,
        "amount,km_to,km_from,alternative,notes\n0,,,walk,\n1,,,bike,new\n1.25,,5,bus,\n0.5,5,0,bus,\n",
        CLEAN.replace("amount", "Amount (£)"),
    ],
)
def test_a_file_as_it_is_typed_gives_the_clean_files_offers(given, text):
    pd.testing.assert_frame_equal(given(text).offers, given(CLEAN).offers)


def test_a_row_that_pays_nobody_draws_a_warning(given):
    with warns("pay nobody: nobody who may be paid has the alternative car, tram"):
        made = given(CLEAN + "tram,,,3\ncar,,,1\n")
    pd.testing.assert_frame_equal(made.offers, given(CLEAN).offers)


def test_a_floor_reserves_nothing_of_what_the_personal_offers_beside_it_spend(given):
    floors = pd.DataFrame({"group": ["south"], "min_spend": [5000]})
    summary = given(CLEAN, budget=5000, group="zone", group_budgets=floors).summary
    assert summary.personal.expected_spend == pytest.approx(summary.expected_spend, rel=0.01)


def test_each_row_may_have_its_own_bands(given, table):
    made = given(CLEAN)
    amounts = pd.Series(offered(table, made.offers), table.index)
    paid = table.assign(amount=amounts)[amounts > 0]
    due = paid.alternative.map({"bike": 1}).fillna((paid.km >= 5).map({True: 1.25, False: 0.5}))
    assert paid.amount.tolist() == due.tolist() and made.summary.budget is None
    assert made.summary.personal.expected_spend == pytest.approx(
        made.summary.expected_spend, rel=0.01
    )


def test_where_nobody_has_a_better_alternative_it_pays_nobody():
    table = two_modes([1, 1], gains=-1.0)
    with warns("pay nobody"):
        made = offer(
            table,
            scale=1,
            amounts=pd.DataFrame({"alternative": ["bus"], "amount": 1}),
            value_of_welfare=1,
        )
    assert made.summary.expected_spend == 0 and verify(made)
    with warns("the tariff pays nobody"):
        assert verify(offer(table, 5, scale=1, rule="tariff", by="alternative"))


def test_a_rate_is_paid_as_she_would_work_it_out():
    table = two_modes([1, 1], km=[3, 7])
    rate = pd.DataFrame({"amount": [0.1], "per": "km"})
    assert offer(table, scale=1, amounts=rate, round_to=0.05).offers.incentive.tolist() == [
        0.3,
        0.7,
    ]


def test_a_budget_or_a_cap_that_it_would_pass_is_named_and_changes_nothing(given, table, tmp_path):
    seats = [{"name": "seats", "measure": "people", "alternative": "bus", "max": 1}]
    with warns(
        "passes the budget of 5 with a chance of 100", 'passes the limit "seats"', "outside"
    ):
        made = given(CLEAN, budget=5, limits=seats)
    assert totals(made) == totals(given(CLEAN))
    assert str(made).startswith("This tariff passes the budget")
    made.save(tmp_path / "own")
    assert "passes the budget" in str(verdict := verify(tmp_path / "own", input=table)) and verdict


def test_a_tariff_that_does_harm_says_so(table, tmp_path):
    cars = pd.DataFrame({"alternative": ["car", "bus", "bike", "walk"], "amount": [2, 0, 0, 0]})
    made = offer(table, scale=SCALE, amounts=cars, eligible="all", value_of_welfare=1)
    low, high = made.summary.gain_interval
    assert low < made.summary.expected_gain < high < 0
    assert made.summary.appraisal.cost_per_unit is None and made.summary.appraisal.net_benefit < 0
    made.save(tmp_path / "harm")
    assert verify(tmp_path / "harm", input=table)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("bus,5,,", "bus,6,,"), "a gap: no row is for alternative: bus, km: 5 to 6"),
        (("bus,5,,", "bus,4,,"), "an overlap: its rows 1 and 2 .* bus, km: 4 to 5"),
        (("bus,5,,", "bus,5,9,"), "a gap: it has no row for alternative: bus, km: 9 or more"),
        (("walk,,,0\n", ""), "a gap: it has no row for alternative: walk"),
        (("bike", "bkie"), "no row for alternative: bike.*has the alternative bkie"),
        (("walk,,,0", "Bike,,,0"), "a gap|an overlap"),
        (("bus,,5", "bus,7,5"), "in row 1, the band of km does not rise"),
        (("0.5", "-0.5"), "row 1 needs an amount of 0 or more"),
        (("0.5", ""), "row 1 needs an amount"),
        (("0.5", "half"), "row 1 has 'half' as its amount"),
        (("0.5", "1e30"), "far beyond the scale"),
        (("amount", "ammount"), "no column amount.*Is it ammount"),
        (("alternative", "mode"), "amounts go by mode, but .* no column mode"),
        (("km_", "miles_"), "no column miles"),
    ],
)
def test_a_faulty_file_is_refused_by_name(given, change, message):
    with pytest.raises(InputError, match=message):
        given(CLEAN.replace(*change))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"round_to": 0.1}, "1.25 for alternative: bus, km: 5 or more is no multiple of round_to"),
        ({"max_incentive": 1}, "is over max_incentive"),
        ({"min_incentive": 0.6}, "is under min_incentive"),
        ({"by": "zone"}, "they are not by zone"),
        ({"bands": "km=3"}, "other bands of km"),
        ({"rule": "menu", "budget": 5}, "amounts= is for a tariff"),
    ],
)
def test_settings_that_contradict_the_file_are_refused(given, settings, message):
    with pytest.raises(InputError, match=message):
        given(CLEAN, **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"by": "alternative,zoen"}, r"no column zoen \(given as by=\).*Is it zone"),
        ({"per": "miles"}, r"no column miles \(given as per=\)"),
        ({"bands": "km=2,5,5"}, "the edges of km must rise, but 5 follows 5"),
        ({"bands": "km=2;5"}, "must be numbers"),
        ({"bands": "2,5"}, "takes a column and its edges"),
        ({"bands": "zone=1"}, "zone"),
        ({"bands": "alternative=1"}, "alternative is no number"),
        ({"by": "gain"}, "cut it with bands"),
        ({"by": "individual,alternative", "bands": None}, "cells, and the most is 2,000"),
        ({"per": "systematic_utility"}, "paid by the unit, is negative"),
        ({"by": "amount"}, "has another use for that header"),
        ({"rounds": 2}, "a tariff does not learn"),
        ({"max_contacts": 5}, "a tariff does not take max_contacts"),
        ({"rule": "posted"}, "by= is for a tariff: pass rule='tariff'"),
        ({"budget": None}, "give budget=, or a tariff to appraise"),
    ],
)
def test_a_shape_that_cannot_be_is_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        offer(town(1500).table, **{"budget": 50} | BANDED | settings)


def test_what_needs_no_input_is_refused_before_it_is_read(tmp_path):
    (tmp_path / "in.csv").write_text("not,an\ninput,table\n")
    many = {name: list(range(50)) for name in ("a", "b")}
    with pytest.raises(InputError, match="has 2,601 cells, and the most is 2,000"):
        offer(tmp_path / "in.csv", 5, rule="tariff", bands=many)
    gap = pd.DataFrame({"km_from": [0, 3], "km_to": [2, 9], "amount": 1})
    with pytest.raises(InputError, match="a gap"):
        offer(tmp_path / "in.csv", amounts=gap)


def test_verify_finds_an_edited_amount(table, tmp_path):
    offer(table, 200, value_of_welfare=1, **BANDED).save(folder := tmp_path / "found")
    without_checksums(folder)
    assert verify(folder, input=table)
    written = (folder / "summary.json").read_text()
    for part, key in (
        ("appraisal", "net_benefit"),
        ("personal", "expected_gain"),
        ("tariff", "amount"),
    ):
        summary = json.loads(written)
        figures = summary[part][0] if part == "tariff" else summary[part]
        figures[key] *= 1.1
        (folder / "summary.json").write_text(json.dumps(summary))
        assert part in " ".join(verify(folder, input=table).failures)
    (folder / "summary.json").write_text(written)
    (folder / "tariff.csv").write_text(CLEAN)
    assert "tariff.csv is not the summary's" in verify(folder, input=table).failures[0]


def test_a_settings_file_holds_a_tariff_and_keeps_the_reports_by(cli, table, tmp_path):
    table.to_parquet(tmp_path / "in.parquet")
    shared = (
        f'input = "in.parquet"\nbudget = 90\nscale = {SCALE}\noverwrite = true\nby = ["zone"]\n'
    )
    (tmp_path / "menu.toml").write_text(shared)
    (tmp_path / "tariff.toml").write_text(shared + 'rule = "tariff"\nbands = { km = [2, 5] }\n')
    menu, tariff = (
        cli("offer", "--config", tmp_path / name, "--out", tmp_path / "out", "--json").json
        for name in ("menu.toml", "tariff.toml")
    )
    assert "by" not in menu["settings"] and len(tariff["tariff"]) == 6
