"""`--arrival`, and a pacer's clock."""

import time
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, load, offer, solve, solve_matrix
from tests.offers.people import population
from tests.serving.weeks import COSTS, FACES, HOURS, Caps, Week
from tests.support import warns

MONDAY, PARIS = datetime(2026, 1, 5), ZoneInfo("Europe/Paris")
WEEK = Week.of(0, 3000).in_waves()
CAPS = Caps(3000, 60)
TIMES = pd.Series(MONDAY + pd.to_timedelta((WEEK.hour * 3600).round(), unit="s"))


def plan_of(table, **options):
    run = solve(table, 3000, costs=COSTS, **{"arrival": "hour"} | options)
    return run.policy().to_dict()["plan"]


def test_the_paths_are_those_of_the_allocation():
    table = WEEK.best_last().table()
    limits = [{"measure": "people", "alternative": "ten", "max": 150}]
    groups = pd.DataFrame({"group": [18], "max_spend": [400]})
    options = {"limits": limits, "group": "region", "group_budgets": groups}
    run = solve(table, 6000, costs=COSTS, arrival="hour", **options)
    plan, given = run.policy().to_dict()["plan"], run.allocation
    first, last = plan["period"]["first"], plan["period"]["last"]
    assert (first, last) == (table.hour.min(), table.hour.max())
    for path, amounts in (
        (plan["period"]["arrivals"], np.ones(len(given))),
        (plan["spend"]["path"], given.incentive),
        (plan["limits"][0]["use"]["path"], given.alternative == "ten"),
        (plan["groups"]["18"]["use"]["path"], given.incentive * (given.group == 18)),
    ):
        hours = first + np.array(path) * (last - first)
        used = [amounts[given.arrival <= hour].sum() / amounts.sum() for hour in hours]
        assert len(path) > 5 and used == pytest.approx(np.linspace(0, 1, len(path)), abs=0.03)


@pytest.mark.parametrize(
    ("column", "clock"),
    [
        (TIMES, "wall"),
        (TIMES.dt.tz_localize(PARIS), "utc"),
        (TIMES.astype(str), "wall"),
        (TIMES.dt.strftime("%Y/%m/%d %H:%M:%S"), "wall"),
        (TIMES.dt.strftime(" %Y-%m-%dT%H:%M:%S.000Z"), "utc"),
        (TIMES.dt.strftime("%Y-%m-%d %H:%M:%S UTC"), "utc"),
        (TIMES.dt.tz_localize(PARIS).astype(str), "utc"),
        (TIMES - MONDAY, "number"),
        ((TIMES - MONDAY).dt.total_seconds().astype(str), "number"),
    ],
)
def test_times_of_any_type_give_one_path(column, clock, tmp_path):
    table = WEEK.table().assign(hour=column)
    wanted = plan_of(WEEK.table().assign(hour=(WEEK.hour * 3600).round()))
    tables = [table]
    if column.dtype.kind != "m":
        table.to_csv(tmp_path / "in.csv", index=False)
        tables.append(tmp_path / "in.csv")
    for each in tables:
        plan = plan_of(each)
        assert plan["period"]["clock"] == clock
        assert plan["spend"]["path"] == pytest.approx(wanted["spend"]["path"], abs=1e-3)


def test_both_engines_the_command_a_query_and_a_matrix_give_one_policy(engine, cli, tmp_path):
    table = WEEK.table().assign(hour=TIMES.astype("datetime64[us]"))
    table.to_parquet(path := tmp_path / "in.parquet")
    flags = "--costs", "five=5,ten=10,ship=3", "--arrival", "hour", "--engine", engine
    assert cli("solve", path, "--budget", 9000, *flags, "--out", tmp_path / "run").status == 0
    assert cli("verify", tmp_path / "run").status == 0
    path.unlink()
    with load(tmp_path / "run", engine=engine) as run:
        assert run.at(budget=3000).policy().to_dict()["plan"] == plan_of(table)
    matrix = solve_matrix(WEEK.benefit, FACES, 3000, arrival=table.hour.to_numpy())
    assert matrix.policy().to_dict()["plan"] == plan_of(table)
    with CAPS.run(WEEK, arrival="hour", engine=engine) as limited:
        assert limited.policy().to_dict() == CAPS.run(WEEK, arrival="hour").policy().to_dict()


@pytest.mark.parametrize(
    "text",
    ["2026-03-01", "2026-03-01T07:05:09.25", "2026-03-01 23:59-03:30", "2026-12-31 00:00:01+0545"],
)
def test_text_is_read_as_python_reads_it(text):
    moment = datetime.fromisoformat(text)
    wanted = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    table = WEEK.table()[:200].assign(hour=text)
    table.loc[100:, "hour"] = text.replace("2026", "2027")
    assert plan_of(table)["period"]["first"] == wanted


def test_dates_last_until_the_next():
    plan = plan_of(WEEK.table().assign(hour=TIMES.dt.date))
    assert plan["period"]["last"] - plan["period"]["first"] == 7 * 86_400
    path = plan["period"]["arrivals"]
    assert path == pytest.approx(np.linspace(0, 1, len(path)), abs=0.03)


@pytest.mark.parametrize(
    "stray", [datetime(1970, 1, 1), datetime(2026, 1, 1), datetime(2099, 1, 1)]
)
def test_strays_do_not_stretch_the_period(stray):
    times = TIMES.mask((TIMES.index > 1000) & (TIMES.index <= 1030), stray)
    with warns("leaves out 30 arrivals far from all others"):
        period = plan_of(WEEK.table().assign(hour=times))["period"]
    assert period["last"] - period["first"] == (TIMES.max() - TIMES.min()).total_seconds()


@warns("at the same moment")
def test_one_moment_gives_no_path():
    assert plan_of(WEEK.table().assign(hour=5))["period"] is None


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (TIMES.mask(TIMES.index == 7), "arrival .column 'hour'. is missing"),
        (TIMES.dt.strftime("%d/%m/%Y %H:%M"), "such as 2026-01-05 09:30"),
        (TIMES.astype(str).mask(TIMES.index == 7, "2026-13-01"), "such as 2026-01-05 09:30"),
        (TIMES.astype(str).mask(TIMES.index == 7, "2026-01-05 09:00Z"), "write them alike"),
        (True, "is not a number or a time"),
    ],
)
def test_bad_arrivals_are_refused(column, words):
    with pytest.raises(InputError, match=words):
        plan_of(WEEK.table().assign(hour=column))


def test_the_column_must_be_there_and_be_each_individuals_own():
    table = population(20)
    with pytest.raises(InputError, match="has no column hour"):
        solve(table, 5, arrival="hour")
    with pytest.raises(InputError, match="differs between the rows of one id"):
        solve(table.assign(hour=range(len(table))), 5, arrival="hour")
    with pytest.raises(InputError, match="arrival= is for `solve`"):
        offer(table.assign(hour=1), 5, scale=1, arrival="hour")


@pytest.fixture
def in_tokyo(monkeypatch):
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


@pytest.mark.usefixtures("in_tokyo")
def test_a_shop_that_opens_at_7_keeps_its_hours_however_times_are_given():
    week, monday = Week.of(1, 3000).in_waves(), MONDAY + timedelta(days=28)

    def offers(column, start, end, moment):
        table = WEEK.table().assign(hour=column)
        policy = solve(table, 3000, costs=COSTS, arrival="hour").policy()
        pacer = policy.paced(3000, start=start, end=end)
        return [pacer.choose(who, each, at=moment(hour)) for who, each, hour, _ in week.arrivals()]

    def since(start):
        return lambda hour: start + timedelta(hours=hour)

    there, sunday = monday.replace(tzinfo=PARIS), monday.date() + timedelta(days=6)
    by_numbers = [
        offers(WEEK.hour, 0, HOURS, float),
        offers(WEEK.hour, HOURS, 2 * HOURS, lambda hour: HOURS + hour),
    ]
    by_times = [
        offers(TIMES, monday.date(), sunday, since(monday)),
        offers(TIMES, str(monday.date()), str(sunday), lambda h: pd.Timestamp(since(monday)(h))),
        offers(TIMES, there, there + timedelta(days=7), since(there.astimezone(UTC))),
        offers(TIMES.dt.tz_localize(PARIS), there, there + timedelta(days=7), since(there)),
    ]
    for wanted, *others in (by_numbers, by_times):
        by_morning = sum(COSTS.get(name, 0) for name in np.array(wanted)[week.hour < 24 + 7])
        assert by_morning == pytest.approx(3000 / 7, rel=0.25)
        assert all(np.mean(np.array(each) == wanted) > 0.998 for each in others)


@pytest.mark.parametrize(
    ("first", "last", "days"),
    [(15, 183, 7), (0, 176.3, 7), (0, 120, 7), (0, 24, 7), (0, 168, 10), (0, 168, 1)],
)
def test_a_run_of_other_days_still_gives_its_daily_wave(first, last, days):
    def shop(seed, first, last):
        """About 9,000 arrivals between these hours, of two weeks in waves."""
        week = Week.of(seed, round(9000 * 2 * HOURS / (last - first)))
        weeks = Week(week.benefit, 2 * week.hour, week.region).in_waves()
        is_within = (weeks.hour >= first) & (weeks.hour < last)
        return Week(*(each[is_within] for each in vars(weeks).values()))

    def at(hours):
        return pd.Timestamp(MONDAY, tz="UTC") + pd.to_timedelta(hours, unit="h")

    planned, week, caps = shop(0, first, last), shop(1, 0, 24 * days), Caps(9000, 10**6)
    run = solve(planned.table().assign(hour=at(planned.hour)), 9000, costs=COSTS, arrival="hour")
    pacer = run.policy().paced(9000, start=at(0), end=at(24 * days))
    seconds = at(0).timestamp() + 3600 * week.hour
    assert caps.play(pacer, Week(week.benefit, seconds, week.region))[0] > 0.985 * caps.bound(week)


@pytest.mark.parametrize("groups", [None, pd.DataFrame({"group": [0], "max_spend": [50]})])
def test_ties_are_spread_over_the_period_though_ids_rise_with_time(groups):
    table = Week.of(0, 3000).table().assign(benefit_five=9, benefit_ten=1, benefit_ship=1)
    path = plan_of(table, group="region", group_budgets=groups)["spend"]["path"]
    assert path == pytest.approx(np.linspace(0, 1, len(path)), abs=0.08)


def test_the_present_is_the_default_and_a_time_outside_loses_nothing():
    policy, options = CAPS.run(WEEK).policy(), {"five": (5, 50)}
    now = datetime.now(UTC)
    pacer = policy.paced(100, start=now - timedelta(hours=1), end=now + timedelta(hours=1))
    assert pacer.choose(1, options) == "five"
    before = pacer.to_dict()
    for at in (now + timedelta(days=1), date(2020, 1, 1), 5):
        with pytest.raises(InputError, match="is outside the pacer's period"):
            pacer.choose(2, options, at=at)
    for at in ("soon", np.nan, pd.NaT, True):
        with pytest.raises(InputError, match="at must be a time"):
            pacer.choose(2, options, at=at)
    assert pacer.choose(1, options, at=now + timedelta(days=1)) == "five"  # a late retry
    assert pacer.to_dict() == before
    with pytest.raises(InputError, match=r"from 0 to 168\. It is the present, unless at="):
        policy.paced(100, start=0, end=HOURS).choose(1, options)
