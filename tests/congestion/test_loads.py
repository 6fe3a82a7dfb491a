"""Rows that add more or less than 1 to their facility, and facilities that no row uses."""

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, load, solve
from tests.congestion import roads
from tests.congestion.roads import check_equilibrium, small_town
from tests.support import FAULTS, frame

pytestmark = [
    pytest.mark.usefixtures("short_search"),
]
ROAD = FAULTS / "carpool.roads.csv"


def carpools():
    table = pd.read_csv(FAULTS / "carpool.csv")
    return table.assign(cars=table.alternative.map({"solo": 1, "carpool": 0.5}))


def town(seed, size, **options):
    """A bus rider adds little to the road, and some cars are vans."""
    table, facilities = small_town(seed, size, **options)
    by_mode = table.alternative.map({"car": 1, "car2": 1 / 3, "bus": 0.05, "rail": 1})
    return table.assign(load=by_mode * np.where(table.individual % 9 == 0, 2.5, 1)), facilities


def test_carpools_halve_their_load(cli, tmp_path):
    carpools().to_csv(path := tmp_path / "in.csv", index=False)
    flags = "--budget", 100, "--congestion", ROAD, "--out", (out := tmp_path / "run")
    assert cli("solve", path, *flags, "--load", "cars").status == 0
    run = load(out)
    (road,) = run.summary.congestion.facilities
    assert (road.load_before, road.load_after, run.summary.welfare_gain) == (1000, 750, 1000)
    assert road.ratio == pytest.approx((1 + 0.15 * 0.75**4) / 1.15)
    assert run.summary.format_version >= 5  # earlier releases would count people
    assert cli("verify", out).status == 0
    assert "carpool on road costs her 0.44" in cli("explain", out, "a").out
    run.write_report(tmp_path / "p.html")
    page = (tmp_path / "p.html").read_text()
    assert "-8.92%" in page and "Change in load (people)" not in page

    carpools().assign(cars=1).to_csv(path, index=False)
    assert "is not the run's input" in cli("verify", out).out


def test_a_column_of_loads_is_read_only_when_named():
    table = carpools().rename(columns={"cars": "load"})
    assert solve(table, 100, congestion=ROAD).summary.congestion.facilities[0].load_after == 1000


def test_a_wide_table_has_a_load_for_each_alternative():
    wide = pd.DataFrame({"weight": 500, "utility_solo": [1, 9], "utility_pool": [0.9, 0]})
    for name, social, cars in (("solo", -4, 1), ("pool", -2, 0.5)):
        own = {"social": social, "cars": cars, "facility": "road", "delay_cost": 5}
        wide = wide.assign(**{f"{stem}_{name}": value for stem, value in own.items()})
    run = solve(wide, 100, congestion=ROAD, load="cars")
    assert run.summary.congestion.facilities[0].load_after == 750 and run.verify()


@pytest.mark.parametrize(
    ("seed", "options"),
    [
        (0, {}),
        (1, {"round_to": 0.1, "margin": 0.05}),
        (2, {"limits": [{"measure": "shifted", "max": 9}]}),
        (3, {"alpha": 0}),
    ],
)
def test_nobody_regrets_her_alternative(seed, options):
    table, facilities = town(seed, 60, weights=seed % 2 == 0)
    options = dict(options)
    facilities["alpha"] = options.pop("alpha", facilities.alpha)
    run = solve(table, 15, congestion=facilities, load="load", **options)
    check_equilibrium(run, table, facilities)
    assert run.summary.welfare_gain > 0 and run.verify().failures == []


def test_the_unit_of_the_loads_does_not_matter():
    table, facilities = small_town(2, 1500)
    people = solve(table, 500, congestion=facilities)
    scaled = facilities.assign(
        capacity=facilities.capacity / 8, other_load=facilities.other_load / 8
    )
    run = solve(table.assign(load=1 / 8), 500, congestion=scaled, load="load")
    pd.testing.assert_frame_equal(run.allocation, people.allocation)
    ours, theirs = run.summary.congestion, people.summary.congestion
    assert ours.greedy_keeps == theirs.greedy_keeps and ours.gain_from_prices > 0
    prices = [each.price * 8 for each in theirs.facilities]
    assert [each.price for each in ours.facilities] == pytest.approx(prices)
    assert run.summary.gap_bound == pytest.approx(people.summary.gap_bound) and run.verify()


def test_a_function_gets_the_loads():
    table, facilities = town(1, 40)

    def delays(loads):
        now, today = (loads.set_index("facility")[name] for name in ("load", "load_today"))
        return roads.ratios_at(now, today, facilities)

    check_equilibrium(solve(table, 10, congestion=delays, load="load"), table, facilities)


@pytest.mark.cluster
def test_the_same_on_spark(spark, tmp_path):
    table, facilities = town(6, 400, weights=True)
    table.to_parquet(path := tmp_path / "in.parquet")
    local = solve(path, 100, congestion=facilities, load="load", engine="local")
    with solve(path, 100, congestion=facilities, load="load", engine="spark", partitions=2) as run:
        there = frame(run.allocation, "individual")
        pd.testing.assert_frame_equal(there, frame(local.allocation), check_dtype=False)
        assert run.summary.congestion == local.summary.congestion and run.verify()


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (-1, {}, "cars.* is negative"),
        (None, {}, "cars.* is not a finite number, on a row with a facility"),
        (1, {"load": "vans"}, "no column vans"),
        (1, {"congestion": None}, "load= needs congestion="),
    ],
)
def test_bad_loads_are_refused(value, options, message):
    table = carpools()
    table.loc[1, "cars"] = value
    with pytest.raises(InputError, match=message):
        solve(table, 100, **{"congestion": ROAD, "load": "cars", **options})


@pytest.mark.parametrize("row", ["ferry,,0.15", "ferry,0,0.15", "ferry,closed,", "ferry,NA,NA"])
def test_a_facility_without_a_capacity_is_ignored_until_a_row_uses_it(row, tmp_path):
    (path := tmp_path / "roads.csv").write_text(f"facility,capacity,alpha\n{row}\nroad,1000,0.15\n")
    run = solve(table := carpools(), 100, congestion=path, load="cars")
    clean = solve(table, 100, congestion=ROAD, load="cars")
    assert run.summary.congestion == clean.summary.congestion and run.verify()
    table.loc[1, "facility"] = "ferry"
    with pytest.raises(InputError, match=r"capacity is not .*: ferry"):
        solve(table, 100, congestion=path)
