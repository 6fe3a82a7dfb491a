"""A limit holds however people spell its values, and wherever limits are taken."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from persincent_spark import (
    InputError,
    PersincentWarning,
    Policy,
    evaluate,
    offer,
    simulate,
    solve,
    verify,
)
from persincent_spark.near_matches import loose
from tests.congestion.roads import small_town
from tests.offers.people import SCALE, population
from tests.support import FAULTS, LIMITS_GAP, frame, slow_on_spark, warns

CAPS = FAULTS / "caps.csv"


def vouchers(regions):
    """One voucher of 10 for each, with gains that fall from 30."""
    table = pd.DataFrame({"individual": range(len(regions)), "region": regions})
    return table.assign(alternative="voucher", cost=10, benefit=30 - table.individual)


def paid(allocation):
    allocation = frame(allocation, "individual")
    return allocation.individual[allocation.incentive > 0].tolist()


def cap(region, most=10):
    return [{"measure": "spend", "region": region, "max": most}]


@pytest.mark.parametrize("name", ["case", "remarks"])
def test_a_stock_of_two_holds(name, cli, tmp_path):
    flags = "--budget", 100, "--limits", FAULTS / f"caps.{name}.csv", "--out", tmp_path / "run"
    summary = cli("solve", CAPS, *flags, "--json").json
    assert (summary["shifted"], summary["welfare_gain"]) == (2, 59)
    assert summary["limits"][0]["where"] == {"alternative": ["voucher"]}
    assert cli("verify", tmp_path / "run").status == 0


@pytest.mark.parametrize(
    ("name", "message"),
    [("spelling", "spellings 'North' and 'north'"), ("share", "write 40% or 0.4")],
)
def test_a_cap_that_would_leak_is_refused(name, message, cli, tmp_path):
    limits = FAULTS / f"caps.{name}.csv"
    result = cli("solve", CAPS, "--budget", 100, "--limits", limits, "--out", tmp_path / "run")
    assert result.status == 2 and message in result.err


@slow_on_spark
def test_rows_without_a_value_count_as_one_more(engine, tmp_path):
    with pytest.warns(PersincentWarning, match=r"as one value: North\|north"):
        run = solve(CAPS, 100, limits=FAULTS / "caps.empty.csv", engine=engine)
    assert paid(run.allocation) == [0, 2, 3]
    stated = {each.name: each.value for each in run.summary.limits}
    assert stated == {f"cap (region={n})": 10 for n in ("North|north", "South", "(empty)")}
    run.save(tmp_path / "run")
    assert run.summary.format_version == 5 and verify(tmp_path / "run", engine=engine)

    summary = json.loads((tmp_path / "run/summary.json").read_text())
    next(each for each in summary["limits"] if each["where"] == {"region": [""]})["max"] = 5
    (tmp_path / "run/summary.json").write_text(json.dumps(summary))
    assert "(empty)) is at 10.0, over its max" in "\n".join(verify(tmp_path / "run").failures)


@pytest.mark.parametrize("values", [["a", None, "", " "], [1.5, np.nan, None, np.nan]])
def test_every_form_of_no_value_is_the_same_one(values):
    assert paid(solve(vouchers(values), limits=cap("*")).allocation) == [0, 1]


def test_a_minimum_is_owed_to_gaps_but_not_to_an_alternative_without_values():
    floor = [{"measure": "spend", "region": "*", "min": 10}]
    assert paid(solve(vouchers(["a", "a", None]), 20, limits=floor).allocation) == [0, 2]
    trips = pd.DataFrame(
        {"individual": [1, 1], "alternative": ["car", "bus"], "region": [None, "line 4"]}
    ).assign(utility=[1, 0], social=[0, 5])
    run = solve(trips, limits=[{"measure": "people", "region": "*", "min": 0, "max": 9}])
    assert [(each.min, each.max) for each in run.summary.limits] == [(0, 9), (None, 9)]
    assert paid(run.allocation) == [1]
    unpaid = vouchers(["a"]).assign(alternative="none", cost=0, benefit=0, region=None)
    assert len(solve(pd.concat([vouchers(["a"]), unpaid]), limits=floor).summary.limits) == 1


@pytest.mark.parametrize(
    ("typed", "held", "other"),
    [
        ("NORTH", "North", "South"),
        ("north  east", "North-East", "North"),
        ("north\u00a0east", "north_east", "North"),
        ("Zurich", "Zürich", "Bern"),
        ("Zu\u0308rich", "Zürich", "Bern"),
        ("Lodz", "Łódź", "Kraków"),
        ("GIESSEN", "Gießen", "Bonn"),
        ("St. Denis", "st denis", "Paris"),
        ("1234", "01234", "12340"),
        ("007", 7, 70),
        ("1,50", 1.5, 15),
        ("1,000", 1000, 1),
        ("zone 1", "Zone 01", "Zone 10"),
        ("18 - 25", "18\u201325", "1825"),
        ("2024/2/1", pd.Timestamp("2024-02-01"), pd.Timestamp("2024-01-02")),
    ],
)
def test_a_value_is_found_in_any_spelling(typed, held, other):
    table = vouchers([held, held, other, other])
    assert paid(solve(table, limits=cap(typed)).allocation) == [0, 2, 3]
    budgets = pd.DataFrame({"group": [typed], "max_spend": [10]})
    if not isinstance(held, pd.Timestamp):
        assert paid(solve(table, group="region", group_budgets=budgets).allocation) == [0, 2, 3]


def test_values_that_differ_stay_apart():
    values = "1", "-1", "1.2", "12", "1-2", "10", "A", "A+", "A-", "<5", ">5", "5%", "か", "が"
    assert len({loose(each) for each in values}) == len(values)


@warns("differ only in case")
def test_two_spellings_pass_once_each_is_named():
    table = vouchers(["a", "A", "a", "A"])
    assert paid(solve(table, limits=cap("a|A")).allocation) == [0]
    assert paid(solve(table, limits=cap("a") + cap("A", 20)).allocation) == [0, 1, 3]
    both = pd.DataFrame({"group": ["a", "A"], "max_spend": [10, None]})
    assert paid(solve(table, group="region", group_budgets=both).allocation) == [0, 1, 3]
    with pytest.raises(InputError, match=r"group budgets: .* spellings 'A' and 'a'"):
        solve(table, group="region", group_budgets=both.head(1))
    ids = table.assign(individual=["x", "X", "y", "z"])
    run = solve(ids, limits=[{"measure": "spend", "individual": "x", "max": 0}])
    assert paid(run.allocation) == ["X", "y", "z"]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"region": "Nroth"}, "Is it 'North'"),
        ({"region": "South|Norths"}, "Is it 'North'"),
        ({"region": "North, South"}, "several as a|b"),
        ({"region": "Nor*"}, "no pattern"),
        ({"region": "all"}, "leave the cell empty"),
        ({"region": "all regions"}, "leave the cell empty"),
        ({"region": "(blank)"}, "leave the cell empty"),
        ({"region": "NA"}, "leave the cell empty"),
        ({"cost": ">5"}, "no pattern, range"),
        ({"cost": "5-15"}, "look like this: 10"),
        ({"member": "yes"}, "look like this: true"),
        ({"alternative": "coupon"}, "The alternatives are voucher"),
        ({"comment": "agreed"}, "put # before its header"),
        ({"per": "total", "max": 140}, "from 0% to 100%, not 140"),
        ({"per": "total", "max": "140%"}, "from 0% to 100%, not 140%"),
        ({"per": "total", "min": -0.1}, "from 0% to 100%, not -0.1"),
        ({"max": "40%"}, "write total in the column per"),
        ({"per": "Spend", "max": 0.4}, "always 1"),
    ],
    ids=str,
)
def test_a_rule_that_would_do_nothing_is_refused(rule, message):
    table = vouchers(["North", "South"]).assign(member=True, comment="new")
    with pytest.raises(InputError, match=re.escape(message)):
        solve(table, limits=[{"measure": "spend", "max": 1} | rule])


@pytest.mark.parametrize(
    ("absent", "held"),
    [("North", "South"), ("Northeast", "Northwest"), ("zone A", "zone B"), ("75001", "75002")],
)
def test_a_region_may_be_empty_today(absent, held):
    with pytest.warns(PersincentWarning, match="matches nobody"):
        assert paid(solve(vouchers([held, held]), limits=cap(absent)).allocation) == [0, 1]


def test_notes_are_ignored_and_another_column_is_blamed_on_its_file(tmp_path):
    table, limits = vouchers(["a", "a"]), tmp_path / "mine.csv"
    limits.write_text("measure,max,Notes,# who\n,,for May,\nspend,10,this || that,*\n")
    assert paid(solve(table, limits=limits).allocation) == [0]
    limits.write_text("group,max_spend,Remarks\na,10,agreed\n,,ask finance\n")
    assert paid(solve(table, group="region", group_budgets=limits).allocation) == [0]
    limits.write_text("measure,max,owner\nspend,10,finance\n")
    with pytest.raises(InputError, match=r"column owner of \S*mine.csv is a filter.*name it notes"):
        solve(table, limits=limits)


@pytest.mark.parametrize(
    ("names", "message"),
    [(["Nort"], "does not have: Nort; is it North"), (["north", "NORTH"], "listed twice: North")],
)
def test_a_group_that_is_misspelt_or_named_twice_is_refused(names, message):
    budgets = pd.DataFrame({"group": names, "max_spend": 10})
    with pytest.raises(InputError, match=message):
        solve(vouchers(["North", "South"]), group="region", group_budgets=budgets)


def test_a_conflict_says_that_losses_are_left_out():
    limits = FAULTS / "needs_a_loss.limits.csv"
    with pytest.raises(InputError, match="a cost and a negative gain are left out"):
        solve(FAULTS / "needs_a_loss.csv", 10, limits=limits)
    with pytest.raises(InputError, match="cannot hold") as refusal:
        solve(vouchers(["a"]), 10, limits=limits)
    assert "negative gain" not in str(refusal.value)


@warns(LIMITS_GAP)
def test_a_saved_policy_charges_other_spellings_and_rows_without_a_value(tmp_path):
    table = vouchers(["North", None] * 4).assign(group=["East"] * 8)
    solve(table, limits=cap("*", 15)).policy().save(tmp_path / "policy.json")
    by_region = Policy.load(tmp_path / "policy.json")
    by_group = solve(table, group_budgets=pd.DataFrame({"group": ["East"], "max_spend": 15}))
    later = vouchers(["NORTH ", None, "", "South"]).assign(benefit=20)
    later["group"] = ["east", "EAST", "East", "West"]
    for policy in (by_region, by_group.policy()):
        assert paid(policy.apply(later)) == [3]
        chosen = [
            policy.choose(row.individual, {"voucher": (10, 20)}, region=row.region, group=row.group)
            for row in later.itertuples()
        ]
        assert chosen == ["none", "none", "none", "voucher"]


@slow_on_spark
def test_a_campaign_keeps_the_same_caps(engine):
    table = population(200)
    table["region"] = table.individual.mod(3).map({0: "North", 1: "South"})
    table["group"] = table.individual.mod(2).map({0: "Zürich", 1: "Bern"})
    given = {
        "limits": [
            *cap("*", 4),
            {"measure": "spend", "alternative": "BIKE", "max": 0, "note": "x"},
        ],
        "group_budgets": pd.DataFrame({"group": ["zurich"], "max_spend": [0]}),
    }
    made = offer(table, 100, scale=SCALE, keep="region", engine=engine, **given)
    offers = frame(made.offers)
    assert set(offers.group) == {"Bern"} and "bike" not in set(offers.alternative)
    expected = (offers.incentive * offers.acceptance_probability)[offers.region.isna()].sum()
    assert 0 < expected <= 4 and verify(made, input=table, engine=engine)
    with pytest.raises(InputError, match="Is it 'South'"):
        offer(table, 100, scale=SCALE, limits=cap("Suoth"), engine=engine)


def test_a_simulation_keeps_them():
    table = population(60).assign(region=None, group="Zürich")
    closed = pd.DataFrame({"group": ["ZURICH"], "max_spend": [0]})
    for given in ({"limits": cap("*", 0)}, {"group_budgets": closed}):
        played = simulate(table, 50, scale=SCALE, replications=1, **given).to_frame()
        assert len(played) > 1 and (played.spent == 0).all()


def test_an_evaluation_keeps_them():
    table = pd.read_csv(FAULTS / "outcome_level.csv")
    table["region"] = table.individual.mod(2).map({0: "North"})
    assert evaluate(table, 600, limits=cap("*", 50), replicates=20).summary.spent == 100


def test_a_plan_with_congestion_keeps_them():
    table, roads = small_town(1, 60)
    table["region"] = table.individual.mod(2).map({0: "North"})
    limits = [*cap("*", 3), {"measure": "spend", "alternative": "Bike", "max": 0}]
    run = solve(table, 100, congestion=roads, limits=limits, keep="region")
    offers = run.allocation[run.allocation.incentive > 0]
    assert 0 < offers.incentive[offers.region.isna()].sum() <= 3
    assert "bike" not in set(offers.alternative) and run.verify()


def test_a_contraction_is_a_mistake():
    with pytest.raises(InputError, match="Is it 'Saint-Étienne'"):
        solve(vouchers(["Saint-Étienne"]), limits=cap("St Etienne"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,measure,region,max,notes\n# of riders,shifted,North,1\n", "this row has 4"),
        ("measure;region;max\nspend;North;1.000\n", "limits: .* ambiguous.* without one"),
    ],
)
def test_a_rule_is_neither_dropped_nor_guessed(text, message, tmp_path):
    (path := tmp_path / "limits.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        solve(vouchers(["North", "North"]), limits=path)


@pytest.mark.parametrize("command", [solve, offer, simulate])
def test_a_share_of_net_arrivals_is_no_ban(command):
    share = {"measure": "people", "alternative": "bike", "per": "total", "max": 0.4}
    options = {} if command is solve else {"scale": SCALE}
    with pytest.raises(InputError, match=r"ratio to 0.*`shifted`"):
        command(population(40), 20, limits=[share], **options)


def test_a_share_of_customers_with_an_offer_holds():
    share = {"measure": "people", "region": "a", "per": "total", "max": 0.5}
    assert paid(solve(vouchers(["a", "a", "b"]), limits=[share]).allocation) == [0, 2]
