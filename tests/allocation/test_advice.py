"""Valid input that is likely a mistake draws a warning, and following its advice helps."""

import pandas as pd
import pytest

from persincent_spark import InputError, PersincentWarning, apply_price, load, solve, verify
from tests.allocation.oracles import choices
from tests.support import CASES, FAULTS, frame, slow_on_spark


@pytest.fixture
def solved(cli, engine, tmp_path):
    always = ("--engine", engine, "--json", "--out", tmp_path / "run", "--overwrite")
    return lambda name, *flags: cli("solve", FAULTS / name, *always, *flags)


@slow_on_spark
def test_a_control_arm_given_as_an_offer(solved, tmp_path):
    assert "--control control" in solved("control_row.csv", "--budget", 5).err
    result = solved("control_row.csv", "--budget", 5, "--control", "control")
    assert (result.json["welfare_gain"], result.json["shifted"]) == (0.2, 1)
    assert "warning" not in result.err
    run = load(tmp_path / "run")
    assert choices(run) == {"a": "control", "b": "v5"}
    assert verify(run).failures == []
    assert "control" in str(run.explain("a"))


def test_a_free_offer_can_be_declared_as_one():
    assert solve(FAULTS / "control_row.csv", 5, control="none").summary.welfare_gain == 0.8


def test_a_control_arm_with_a_cost_is_what_the_others_are_measured_from():
    table = pd.read_csv(FAULTS / "control_row.csv").replace({"cost": {0: 2}})
    run = solve(table, 3, control="control")
    assert (run.summary.spent, choices(run)) == (3, {"a": "control", "b": "v5"})
    assert list(apply_price(table, run).alternative) == ["control", "v5"]


def test_a_control_that_someone_lacks_is_refused():
    table = pd.read_csv(FAULTS / "control_row.csv")
    with pytest.raises(InputError, match="customer b"):
        solve(table.drop(index=2), 5, control="control")
    with pytest.raises(InputError, match="placebo"):
        solve(table, 5, control="placebo")
    with pytest.raises(InputError, match="control"):
        solve(CASES / "commuters.csv", 5, control="car")


@slow_on_spark
def test_a_large_gap_names_the_exact_search(solved):
    asked = ("worse_than_nothing.csv", "--budget", 50)
    greedy, exact = solved(*asked), solved(*asked, "--exact")
    assert (greedy.json["welfare_gain"], "--exact" in greedy.err) == (-1, True)
    assert (exact.json["welfare_gain"], "--exact" in exact.err) == (3, False)


def test_records_too_heavy_for_the_budget():
    table = pd.read_csv(FAULTS / "heavy_segments.csv")
    with pytest.warns(PersincentWarning, match="100% of the budget.*moves as a whole"):
        assert solve(table, 20_000, exact=True).summary.spent == 0
    parts = pd.concat(table.assign(individual=table.individual + str(n)) for n in range(5))
    assert solve(parts.assign(weight=1000), 20_000, exact=True).summary.spent == 20_000


def test_emissions_given_as_a_benefit(solved):
    result = solved("co2_as_benefit.csv", "--benefit", "co2", "--budget", 5)
    assert "looks like emissions" in result.err


def test_an_unused_floor_is_named_as_money(cli, tmp_path):
    flags = ("--budget", 2.5, "--group-budgets", FAULTS / "unused_floor.budgets.csv")
    result = cli(
        "solve",
        FAULTS / "unused_floor.csv",
        *flags,
        "--money-unit",
        "EUR",
        "--out",
        tmp_path / "run",
    )
    assert "an amount of 2 EUR (80.0% of the budget) stays unspent" in result.err


def test_a_price_that_ties_is_named(engine):
    run = solve(FAULTS / "tied_customers.csv", 6)
    with pytest.warns(PersincentWarning, match="4 steps cost exactly this price"):
        offers = apply_price(FAULTS / "tied_customers.csv", run, engine=engine)
    assert (run.summary.spent, frame(offers).incentive.sum()) == (6, 0)


def test_a_price_that_only_the_split_item_has_is_no_tie():
    run = solve(CASES / "commuters.csv", 4)
    assert apply_price(CASES / "commuters.csv", run).incentive.sum() == 4


def test_an_empty_benefit_names_the_way_to_mark_it_unavailable(solved):
    refused = solved("wide_missing_benefit.csv", "--budget", 10)
    assert refused.status == 2
    assert "leave all of its cells empty" in refused.err
    assert "--drop-invalid" not in refused.err
    table = pd.read_csv(FAULTS / "wide_missing_benefit.csv")
    assert solve(table.assign(cost_v5=[None, 5]), 10).summary.welfare_gain == 30


def test_a_column_that_describes_the_individual_is_kept_for_the_unpaid(engine):
    table = pd.read_csv(FAULTS / "keep_unpaid.csv")
    table = pd.concat([table, table.assign(alternative="v9", cost=9)]).eval("code = alternative")
    run = solve(table, 5, keep=["country", "code"], engine=engine)
    kept = frame(run.allocation, "individual")
    assert (list(kept.country), list(kept.code.isna())) == (["FR", "DE"], [False, True])
    assert verify(run).failures == []
    assert list(solve(FAULTS / "keep_unpaid.csv", 5, keep="country").allocation.country) == [
        "FR",
        "DE",
    ]


def test_an_unavailable_default_is_refused(solved):
    refused = solved("none_unavailable.csv", "--budget", 5)
    assert refused.status == 2
    assert "--control" in refused.err
    run = solve(FAULTS / "none_unavailable.csv", 3, control="small")
    assert choices(run) == {"a": "big", "b": "small"}
