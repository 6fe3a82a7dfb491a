"""`--limits` as users meet it: the file, refusals, verify, explain, query, and both engines."""

import ctypes
import json
import re
import shlex

import pandas as pd
import pyarrow as pa
import pytest

from persincent_spark import (
    InputError,
    PersincentWarning,
    RunError,
    apply_price,
    generate,
    load,
    solve,
    verify,
)
from persincent_spark.allocation.limits import highs
from tests.allocation import limit_oracles as oracle
from tests.allocation.customers import customers, promotion
from tests.allocation.oracles import choices
from tests.support import CASES, LIMITS_GAP, frame, slow_on_spark, warns

COMMUTERS = CASES / "commuters.csv"
SEAT = [{"name": "seats", "measure": "people", "alternative": "bus", "max": 1}]


@pytest.fixture
def coupons():
    return pd.DataFrame(
        {
            "individual": [1, 1, 2, 2, 3, 4],
            "alternative": ["small", "large", "small", "large", "small", "large"],
            "cost": [1, 3, 1, 3, 1, 3],
            "benefit": [4, 9, 3, 8, 1, 5],
            "country": ["DE", "DE", "DE", "DE", "NA", "FR"],
            "zone": [1, 1, 2, 2, 2, 3],
            "member": [True, True, False, False, False, True],
            "grams": [0.1, 0.2, 0.1, 0.2, 0.1, 0.2],
        }
    )


def written(tmp_path, text, name="limits.csv"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path / name


def paid(run):
    return {who: name for who, name in choices(run).items() if name != "none"}


@slow_on_spark
def test_one_seat_goes_to_whoever_gains_most_from_it(engine, cli, tmp_path):
    limits = written(tmp_path, "name,measure,alternative,max\nseats,people,bus,1\n")
    out = ("--out", tmp_path / "run", "--engine", engine, "--format", "csv", "--json")
    summary = cli("solve", COMMUTERS, "--budget", 9, "--limits", limits, *out).json
    assert (summary["spent"], summary["welfare_gain"], summary["cost_of_limits"]) == (9, 24, 0)
    summary = cli("solve", COMMUTERS, "--budget", 5, "--limits", limits, *out, "--overwrite").json
    assert (summary["welfare_gain"], summary["method"], summary["oversized"]) == (15, "limits", 1)
    (seats,) = summary["limits"]
    assert (seats["name"], seats["value"], seats["max"], seats["binding"]) == ("seats", 1, 1, True)
    assert pd.read_csv(tmp_path / "run/payments.csv").individual.tolist() == ["ben", "dee"]
    assert cli("verify", tmp_path / "run", "--engine", engine).status == 0
    assert "the limit 'seats'" in cli("explain", tmp_path / "run", "ana", "--engine", engine).out


@pytest.mark.parametrize("plan", [pytest.param("window", marks=pytest.mark.cluster), "blocks"])
def test_spark_and_any_batches_give_the_same_allocation(spark, plan, monkeypatch, sizes):
    sizes.core_moves = 1500
    sizes.cores_for_first_prices = 1.4
    table, (budget, given) = customers(4000, "mixed"), promotion(4000)
    options = {"limits": given, "holdout": 0.1, "fixed_cost": 0.2, "keep": "country"}
    whole = solve(table, budget, **options)
    sizes.batch_rows = 1000
    mixed = table.sample(frac=1, random_state=1)
    runs = [solve(mixed, budget, **options)]
    if plan == "window":  # the slower plan, so it starts no sample
        monkeypatch.undo()
        table = table.head(300)
        options["limits"], budget = promotion(100)[::-1]
        whole, runs, mixed = solve(table, budget, **options), [], table[::-1]
    runs.append(solve(mixed, budget, engine="spark", plan=plan, partitions=3, **options))
    for run in runs:
        with run:
            assert run.summary.limits == whole.summary.limits
            assert run.summary.gap_bound == whole.summary.gap_bound
            found, due = (frame(r.allocation, "individual") for r in (run, whole))
            assert found.to_dict("list") == due.to_dict("list")


def test_a_head_count_beats_cutting_the_curve(tmp_path):
    generate(20_000, out=tmp_path / "people.parquet", seed=1)
    table = tmp_path / "people.parquet"
    run = solve(table, 160, limits=[{"measure": "shifted", "max": 50}])
    assert run.summary.shifted == 50
    assert run.summary.welfare_gain > 1.5 * solve(table, 160).at(max_steps=50).summary.welfare_gain


@pytest.mark.parametrize(
    ("text", "due"),
    [
        ("measure,country,max\nspend,DE,2", {1: "small", 2: "small", 3: "small", 4: "large"}),
        ("Measure; Country ;MAX\nSpend;DE|FR;4,0", {1: "large", 2: "small", 3: "small"}),
        ("measure,country,max\nshifted,NA,0", {1: "large", 2: "large", 4: "large"}),
        ('"measure","zone","per","min","max"\n"shifted",NA,NA,NA,1', {1: "large"}),
        ("measure,zone,max\nshifted,2.0,0", {1: "large", 4: "large"}),
        ("measure,member,max\nshifted,FALSE,0", {1: "large", 4: "large"}),
        ("measure,individual,max\nshifted,1|2|3,0", {4: "large"}),
        ("measure,max\ngrams,0.3", {1: "large", 2: "small"}),
        ("measure,alternative,max\npeople,*,1", {1: "large", 2: "small"}),
        ("measure,alternative,min\npeople,none,-1", {1: "large"}),
        ("measure,alternative,zone,min\npeople,none,1|2,-1", {1: "large", 4: "large"}),
        (
            "measure,country,per,min\nspend,FR,total,50 %",
            {1: "large", 4: "large"},
        ),
        ("measure,per,min\ngain,spend,3.25", {1: "small", 2: "small"}),
        ("Limits for May\n\nmeasure,min,max,unused\n,,,\nshifted,,1,", {1: "large"}),
    ],
)
def test_the_file_says_what_users_mean(text, due, coupons, tmp_path):
    run = solve(coupons, limits=written(tmp_path, text), exact=True)
    assert run.summary.welfare_gain == sum(
        row.benefit for row in coupons.itertuples() if due.get(row.individual) == row.alternative
    )
    assert run.verify()


def test_tables_dicts_and_workbooks_read_alike(coupons, tmp_path):
    rules = [
        {"measure": "spend", "zone": [1, 2], "max": 4},
        {"measure": "spend", "zone": 3, "per": "total", "min": "40%"},
        {"measure": "shifted", "country": "*", "zone": "*", "max": 1},
    ]
    table = pd.DataFrame([rules[0] | {"zone": "1|2"}, *rules[1:]])
    table.to_excel(tmp_path / "limits.xlsx", index=False)
    arrow = pa.Table.from_pandas(table.astype({"zone": str}))
    runs = [solve(coupons, limits=each) for each in (rules, table, arrow, tmp_path / "limits.xlsx")]
    assert all(run.summary.limits == runs[0].summary.limits for run in runs)
    assert [each.name for each in runs[0].summary.limits][1:4] == [
        "spend per total (zone=3)",
        "shifted (zone=1, country=DE)",
        "shifted (zone=2, country=DE)",
    ]
    assert paid(runs[0]) == {1: "large", 2: "small", 4: "large"}
    assert solve(coupons, limits=[]).summary.method == "greedy"


@warns(LIMITS_GAP)
def test_wide_tables_and_other_headers():
    wide = pd.DataFrame(
        {"id": [1, 2], "zone": ["a", "b"], "utility_car": 5, "utility_bus": 4, "social_bus": [3, 2]}
    ).assign(social_car=0, time_car=10, time_bus=[40, 20])
    rules = [{"measure": "time", "max": 25}, {"measure": "spend", "group": "*", "max": 1}]
    run = solve(wide, individual="id", group="zone", limits=rules)
    assert choices(run) == {1: "car", 2: "bus"} and run.verify()
    long = pd.read_csv(COMMUTERS).rename(columns={"alternative": "mode"})
    run = solve(
        long, 5, alternative="mode", limits=[{"measure": "people", "mode": "bus", "max": 1}]
    )
    assert run.summary.welfare_gain == 15


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("measure,contry,max\nspend,DE,2", "has no column contry.*Is it country"),
        ("measure,max\nspent,2", "has no column spent.*A measure is spend, gain"),
        ("measure,per,max\nspend,heads,2", "has no column heads"),
        ("measure,max\ncountry,2", "the measure 'country' is not a finite number"),
        ("name,measure,min,max\nx,spend,,1\nseats,spend,3,2", "rule 2: the min of seats is above"),
        ("measure,min,max\nspend,,", "neither a min nor a max"),
        ("measure,max\n,3", "rule 1: it has no measure"),
        ("measure,max\nspend,lots", "max is not a number: 'lots'"),
        ("measure,max\nspend,-inf", "max is out of range"),
        ("measure,maximum\nspend,3", "need the column measure, and min or max"),
        ("measure,max\n", "has no rule"),
        ("measure,country,max\nspend,DE|*,3", "must be a value, a.b or"),
        (
            "measure,country,min\nspend,IT,3",
            r"matches nobody:\n  spend \(country=IT\) is missed by 3",
        ),
        ("measure,max\n" + "spend,3\n" * 2001, "the most is 2,000 limits"),
        ("measure,zone,max\n" + "spend,*,3\n" * 700, "one for each zone, and the most is 2,000"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_limits_are_refused_by_name(text, message, coupons, cli, tmp_path):
    coupons.to_csv(tmp_path / "in.csv", index=False)
    limits = written(tmp_path, text)
    result = cli("solve", tmp_path / "in.csv", "--limits", limits, "--out", tmp_path / "run")
    assert result.status == 2 and re.search(message, result.err, re.DOTALL), result.err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"measure": "spend", "country": "IT", "max": 3}, "matches nobody"),
        ({"measure": "spend", "country": "DE|IT", "max": 3}, "no row of the input has: country=IT"),
        ({"measure": "spend", "country": "*", "per": "total", "min": 0.5}, "best to pay nobody"),
    ],
)
def test_doubtful_limits_draw_a_warning(rule, message, coupons):
    with pytest.warns(PersincentWarning, match=message):
        solve(coupons, limits=[rule], exact=True)


def test_counting_people_who_cannot_arrive_draws_a_warning():
    with pytest.warns(PersincentWarning, match="use the measure `shifted`"):
        solve(COMMUTERS, limits=[{"measure": "people", "max": 1}])


def test_a_missing_measure_is_a_bad_row(coupons):
    coupons.loc[0, "grams"] = None
    with pytest.warns(PersincentWarning, match="set aside: 1"):
        run = solve(coupons, limits=[{"measure": "grams", "max": 0.2}], drop_invalid=True)
    assert paid(run) == {2: "large"} and run.verify()
    assert list(run.rejected) == ["individual", "alternative", "cost", "benefit", "reason"]


@pytest.mark.parametrize("count", [40, 30_000])
def test_a_conflict_names_few_limits_and_the_advice_helps(count):
    table, (budget, given) = customers(count, "rounded"), promotion(count)
    given = [*given[:3], {"measure": "spend", "country": "*", "max": 10 * count}]
    wanted = {"name": "free shipping", "measure": "people", "alternative": "ship"}
    with pytest.raises(InputError) as refusal:
        solve(table, budget, limits=[*given, wanted | {"min": 0.2 * count}])
    most = int(0.19 * count)
    assert str(refusal.value).splitlines() == [
        "these limits cannot all hold:",
        f"  people (alternative=5off|ship) at most {0.19 * count:g}",
        f"  free shipping at least {0.2 * count:g}",
        f"With the others kept, free shipping at least {0.2 * count:g} is missed by "
        f"{0.2 * count - most:g} or more.",
    ]
    assert solve(table, budget, limits=[*given, wanted | {"min": most}]).verify()


def test_a_conflict_with_the_budget_is_measured_on_everyone():
    table = oracle.problem(5, 12_000, costs=False, weights=False, decimals=3)
    free = solve(table, 500).summary
    with pytest.raises(InputError, match="the budget of 500\n  gain at least") as refusal:
        solve(table, 500, limits=[{"measure": "gain", "min": free.welfare_gain + 50}])
    missed = float(re.search(r"missed by (\S+)", str(refusal.value))[1])
    assert missed == pytest.approx(50 - free.gap_bound, abs=0.5)


def test_whole_records_can_conflict_and_that_differs_from_finding_none(coupons):
    with pytest.raises(InputError, match=r"(?s)with whole records:.*missed by 0\.25 or") as refusal:
        solve(
            coupons,
            limits=[
                {"measure": "grams", "max": 0.5},
                {"measure": "spend", "min": 2.25, "max": 2.5},
            ],
        )
    assert "grams" not in str(refusal.value)
    table = customers(6000, "rounded")  # no proof is tried on a sample
    with pytest.raises(RunError, match="was found, although one may exist"):
        solve(table, limits=[{"measure": "spend", "min": 100.25, "max": 100.5}])


def test_the_memory_limit_stops_an_exact_search():
    table = oracle.problem(4, 400, costs=False, weights=False, decimals=3)
    given = [{"measure": "minutes", "max": 3.3}, {"measure": "spend", "line": "*", "max": 15.5}]
    with pytest.warns(PersincentWarning, match="stopped by its memory limit"):
        stopped = solve(table, limits=given, exact=True, memory_limit=0.2).summary
    proven = solve(table, limits=given, exact=True).summary
    assert proven.optimal and not stopped.optimal
    assert stopped.welfare_gain <= proven.welfare_gain <= stopped.welfare_gain + stopped.gap_bound


def test_money_is_not_spent_for_nothing():
    table = pd.DataFrame({"individual": range(9000)}).merge(
        pd.DataFrame({"alternative": list("abc"), "cost": [2, 1, 0.5], "benefit": [3, 3, 0]}),
        "cross",
    )
    for rows, count in ((table, 1000), (table.head(30), 4), (table.head(30), 20)):
        run = solve(rows, limits=[{"measure": "shifted", "max": count}], exact=True)
        assert set(paid(run).values()) == {"b"}


def test_a_thousand_limits():
    table = customers(20_000, "rounded").assign(shop=lambda t: t.individual % 1000)
    run = solve(table, 9000, limits=[{"measure": "shifted", "shop": "*", "max": 2}], keep="shop")
    chosen = run.allocation[run.allocation.alternative != "none"]
    assert len(run.summary.limits) == 1000 and chosen.shop.value_counts().max() == 2
    assert run.verify().upper_bound <= 1.0002 * chosen.gain.sum()
    assert "970 more" in str(run)


@pytest.fixture
def folder(coupons, tmp_path):
    coupons.to_csv(tmp_path / "in.csv", index=False)
    limits = "measure,country,per,min,max\nspend,DE,,,2\nshifted,FR,total,0.3,\ngrams,,,,9\n"
    solve(tmp_path / "in.csv", 5, limits=written(tmp_path, limits)).save(
        tmp_path / "run", format="csv"
    )
    return tmp_path / "run"


@pytest.mark.parametrize(
    ("at", "change", "message"),
    [
        (0, {"max": 1.5}, "is at 2.0, over its max of 1.5"),
        (1, {"min": 0.5}, "under its min of 0.5"),
        (0, {"value": 1.0}, "gives the value of spend"),
        (2, {"price": 3.0}, "gives the price of grams"),
        (0, {"multipliers": {"max": 50.0}, "price": 50.0}, "is confirmed"),
        (0, {"where": {"country": ["FR"]}}, "over its max"),
    ],
)
def test_verify_fails_on_a_wrong_limit(at, change, message, folder):
    assert verify(folder)
    summary = json.loads((folder / "summary.json").read_text())
    summary["limits"][at] |= change
    (folder / "summary.json").write_text(json.dumps(summary))
    assert message in "\n".join(verify(folder).failures)


def test_verify_sees_a_changed_filter_and_an_edited_payment_list(folder, coupons):
    coupons.loc[4, "country"] = "IT"  # she is not paid
    assert "is not the run's input" in verify(folder, input=coupons).failures[0]
    (folder / "payments.csv").write_text(
        (folder / "payments.csv").read_text() + "3,none,small,1,1\n"
    )
    assert "payments.csv is not the allocation" in verify(folder).failures[0]


@pytest.mark.parametrize(
    "change", [{"multipliers": {"min": 1.0}}, {"measure": "kilos"}, {"where": None}, {"max": "2"}]
)
def test_a_damaged_limit_is_refused(change, folder):
    summary = json.loads((folder / "summary.json").read_text())
    summary["limits"][0] |= change
    (folder / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(InputError, match="is damaged"):
        load(folder)


def test_query_gives_the_command_that_solves_again(folder, cli, monkeypatch):
    result = cli("query", folder, "--budget", 6)
    assert result.status == 2
    monkeypatch.chdir(folder.parent)
    again = cli(*shlex.split(result.err.splitlines()[-1])[1:], "--json").json
    assert (again["budget"], len(again["limits"])) == (6, 3)
    with pytest.raises(InputError, match="a price for each limit"):
        apply_price(folder.parent / "in.csv", load(folder))


@warns(LIMITS_GAP)
def test_explain_names_the_limit_and_its_charge():
    table = pd.DataFrame(
        {"individual": list("abcd"), "alternative": "bus", "cost": 1, "benefit": [9, 7, 7, 2]}
    )
    told = solve(table, limits=[SEAT[0] | {"max": 2}]).explain("d")
    assert (
        told.reason == "On bus she would gain 2 more, but the price of the limit 'seats' charges 7."
    )
    assert (told.options[1].net_gain, told.options[1].kept_by) == (-5, "the limit 'seats'")
    assert "budget charges" in solve(table, 2, limits=[SEAT[0] | {"max": 3}]).explain("d").reason
    poor = [{"name": "d too", "measure": "spend", "individual": "d", "min": 0.5}]
    assert "the limit 'd too' favours bus" in solve(table, 2, limits=poor).explain("d").reason


def test_the_page_has_the_limits_as_text(tmp_path):
    run = solve(COMMUTERS, 5, limits=[SEAT[0] | {"name": "<b>seats"}], exact=True, margin=0)
    run.write_report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;seats" in page and "no plan within the limits does better" in page
    assert "groups&#39; limits" not in page and "free of the run&#39;s limits" in page


def test_highs_prints_nothing(capfd):
    with highs._quiet():
        ctypes.CDLL(None).printf(b"HighsMipSolverData::line\nanother thread's\n")
    assert capfd.readouterr() == ("another thread's\n", "")
