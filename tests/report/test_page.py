"""What the page holds, and what `report` refuses."""

import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, PersincentWarning, load, simulate, solve, write_report
from persincent_spark.units import Units, label, percent
from tests.report import runs
from tests.report.pages import Page
from tests.support import CASES, frame, warns

SIMULATION = Path(__file__).with_name("simulation_v1.json")


def amount(text):
    return float(text.replace(",", ""))


@pytest.fixture
def saved(tmp_path):
    table = runs.commuters(200)
    table.to_csv(tmp_path / "in.csv", index=False)
    solve(tmp_path / "in.csv", 20, **runs.UNITS).save(tmp_path / "run")
    return table


@pytest.mark.parametrize("name", runs.ODD)
def test_the_pages_points_give_each_stop_of_the_slider_exactly(name, tmp_path, sizes):
    run = runs.ODD[name]()
    sizes.batch_rows = 4096 if name == "many" else 500
    sizes.page_head_steps = 20
    sizes.page_far_points = 50
    explorer = Page(run, tmp_path).data["explorer"]
    points, curve = pd.DataFrame(explorer["points"])[["step", "spent", "gain", "people"]], run.curve
    assert 150 < len(explorer["stops"]) <= 460 and explorer["stops"][-1] >= curve.spent.max()
    assert points.step.iloc[-1] == len(curve) > len(points)
    for stop in explorer["stops"][::7]:
        answer, at = run.at(stop).summary, (points.spent <= stop).sum() - 1
        totals = answer.steps, answer.spent, answer.welfare_gain, answer.people_shifted
        assert tuple(points.iloc[at]) == totals
        assert at + 1 == len(points) or points.step[at + 1] == answer.steps + 1


@pytest.mark.cluster
def test_both_engines_write_the_same_page(spark, tmp_path):
    table = runs.commuters(400).assign(weight=lambda t: 1 + t.individual % 7 / 4)
    table.to_parquet(tmp_path / "in.parquet")
    solve(tmp_path / "in.parquet", 80, round_to=0.05, keep="occupation").save(tmp_path / "run")
    options = {"extra": "time", "by": "occupation"}
    local = Page(tmp_path / "run", tmp_path, **options, engine="local")
    spread = Page(tmp_path / "run", tmp_path, **options, engine="spark", partitions=3)
    assert (spread.body, spread.data) == (local.body, local.data)


@pytest.mark.cluster
def test_a_fresh_spark_run_of_coupons_gives_the_local_page(spark, tmp_path):
    table = runs.coupons(100)
    with solve(table, 50, engine="spark", partitions=2) as run:
        spread, local = Page(run, tmp_path), Page(solve(table, 50), tmp_path)
    assert (spread.body, spread.data) == (local.body, local.data)


def test_the_page_is_small_whatever_the_input(tmp_path):
    """Every list is past its bound here, with long names and numbers of full length."""
    draw, people = np.random.default_rng(1), 20_000
    who = np.append(np.repeat(np.arange(people), 2), np.zeros(5000, dtype=int))
    table = pd.DataFrame(
        {
            "individual": who,
            "alternative": [f"{'é<' * 40}{at}" for at in range(len(who))],
            "utility": draw.normal(size=len(who)),
            "social": draw.normal(size=len(who)),
            "group": who,
            **{name: [f"{name * 300}{each}" for each in who] for name in "vwxyz"},
        }
    )
    run = solve(table, 4000, money_unit="€" * 500, welfare_unit="é" * 500, keep=[*"vwxyz"])
    page = Page(run, tmp_path, individual=0, by=[*"vwxyz"])
    assert len(page.data["figures"]["incentives"]["data"][0]["x"]) == 3500 < run.summary.shifted
    assert "(a selection of 5,002)" in page.text and "19,980 other groups" in page.text
    assert page.report.bytes == len(page.source.encode()) < 7_500_000


def test_the_tables_agree_with_pandas(tmp_path):
    table = runs.commuters(1000).assign(weight=lambda t: 1 + t.individual % 7 / 4)
    run = solve(table, 500, **runs.UNITS)
    page, plan = Page(run, tmp_path, extra=["time"]), frame(run.allocation)
    plan["paid"] = plan.incentive * plan.weight
    by_group = {str(group): paid for group, paid in plan.groupby("group").paid.sum().items()}
    shown = {group: amount(row[0]) for group, row in page.table("groups").items()}
    assert shown == pytest.approx(by_group, abs=0.0051)
    to_transit = plan[(plan.default_alternative == "car") & (plan.alternative == "transit")]
    people, paid, _ = map(amount, page.table("moves")["car → transit"])
    assert people == pytest.approx(to_transit.weight.sum(), abs=0.5)
    assert paid == pytest.approx(to_transit.paid.sum(), abs=0.0051)

    time = table.set_index(["individual", "alternative"]).time
    before, after = (
        time[list(zip(plan.individual, plan[side], strict=True))].to_numpy() @ plan.weight
        for side in ("default_alternative", "alternative")
    )
    shown = [amount(cell) for cell in page.table("extra")["time"][:2]]
    assert shown == pytest.approx([before, after - before], abs=0.0051)
    assert "Synthetic scenario" in page.text and "persincent offer" in page.text


def test_an_extra_column_counts_no_offer_as_zero_and_names_what_is_missing(tmp_path):
    table = pd.read_csv(CASES / "coupons.csv").assign(parcels=[1, 2, None, 4, 10, 20, 40, 80])
    run = solve(table)
    assert list(run.allocation.alternative) == ["10off", "5off", "10off", "5off"]
    page = Page(run, tmp_path, extra="parcels")
    assert page.table("extra")["parcels"] == ["0", "+102", "–", "–"]
    assert "leaves out 1 of the customers" in page.text and "Scenario" not in page.text


def test_the_table_by_group_counts_the_capped_groups_that_it_has_no_room_for(tmp_path):
    table = pd.DataFrame({"individual": range(260), "alternative": "x", "cost": 1, "benefit": 2})
    caps = pd.DataFrame({"group": range(230), "max_spend": 0})
    run = solve(table.assign(group=table.individual), 100, group_budgets=caps)
    assert "Another 30 groups are at a floor or a cap" in Page(run, tmp_path).text


def test_a_run_with_group_budgets_shows_its_limits(tmp_path):
    limits = pd.DataFrame({"group": [20], "min_spend": [None], "max_spend": [2.0]})
    page = Page(solve(runs.commuters(), 100, group_budgets=limits), tmp_path)
    assert page.table("groups")["20"][-3:] == ["–", "2.00", "its cap"]
    assert "The curve ignores the limits" in page.text


@pytest.mark.parametrize(
    ("cost", "benefit", "budget", "sentence", "warning"),
    [
        (1, -1, 5, "No offer is made: none that may be made brings", None),
        (7, 1, 5, "A budget of 5 makes no offer: the most efficient offer costs 7.", "gains 0"),
        (
            -2,
            3,
            0,
            "The plan saves 2 and is predicted to bring 3 in benefit, with offers to 1 customer.",
            None,
        ),
        (-2, -1, 0, "A budget of 0 makes no offer.", None),
        (0, 4, None, "Spending 0 is predicted to bring 4 in benefit", "costs nothing for anyone"),
        (1e-9, 1e20, 1e300, "Spending 1e-09 is predicted to bring 1e+20 in benefit", None),
    ],
)
def test_the_sentence_of_a_degenerate_run(cost, benefit, budget, sentence, warning, tmp_path):
    table = pd.DataFrame(
        [{"individual": "a", "alternative": "x", "cost": cost, "benefit": benefit}]
    )
    with warns(warning, when=warning):
        run = solve(table, budget)
    assert sentence in Page(run, tmp_path).text


@pytest.mark.parametrize(
    ("unit", "gain", "total", "price"),
    [
        ("kg CO2", 25_000, "25 t CO2", "€200 per t CO2"),
        ("kgCO2e", 1069, "1,069 kgCO2e", "€200 per t CO2e"),
        ("g", 2.55e7, "25.50 t", "€200,000 per t"),
        ("guests", 1.069, "1.07 guests", "€0.20 per guests"),
        (None, 2500, "2,500", "€0.20 per unit of welfare"),
    ],
)
def test_masses_are_scaled_for_reading(unit, gain, total, price):
    units = Units.named("€", unit, gain)
    assert (units.total.text(gain), units.price.text(0.2)) == (total, price)


def test_rounding_never_hides_a_difference():
    shares = [percent(part, 10**6) for part in (0, 1, 10**6 - 1, 10**6)]
    assert shares == ["0%", "<0.01%", ">99.99%", "100%"]
    assert label("x" * 99 + "1") != label("x" * 99 + "2")


def test_a_simulation_is_read_from_its_result_or_its_version_1_file(saved, tmp_path):
    played = simulate(saved, 20, rule="single")
    row = Page(tmp_path / "run", tmp_path, simulation=played).table("simulation")[
        "One priced offer"
    ]
    assert row[0] == f"{played.welfare_gain / played.perfect_information_gain:.2%}"
    with pytest.warns(PersincentWarning, match="another input"):
        page = Page(tmp_path / "run", tmp_path, simulation=SIMULATION)
    assert len(page.table("simulation")) == 4 and "(not this run's)" in page.text


def test_the_page_says_how_a_simulation_differs_from_the_run(saved, tmp_path):
    def text(table, **options):
        return Page(tmp_path / "run", tmp_path, simulation=simulate(table, 20, **options)).text

    assert "free to refuse. Rule" in text(saved)
    assert "a scale of 2, while the true one was 9" in text(
        saved.drop(columns="utility"), scale=2, true_scale=9
    )
    with pytest.warns(PersincentWarning, match="another input"):
        assert "another input" in text(saved.assign(weight=2))


def test_a_run_that_pays_for_itself_has_a_curve(tmp_path):
    table = pd.DataFrame({"individual": range(13), "alternative": "x", "benefit": 1.0})
    page = Page(solve(table.assign(cost=[-10] + [1] * 12), 0), tmp_path)
    assert page.data["figures"]["curve"]["data"][0]["y"][-1] == 13


def test_with_group_budgets_the_example_is_paid_and_the_slider_labelled(tmp_path):
    table = pd.read_csv(CASES / "commuters.csv").assign(group=lambda rows: rows.individual)
    limits = pd.DataFrame({"group": ["ana"], "max_spend": [0]})
    page = Page(solve(table, 3, group_budgets=limits), tmp_path)
    assert "Offered" in [trace["name"] for trace in page.data["figures"]["individual"]["data"]]
    assert page.data["explorer"]["isLimited"] and "solve again" in page.data["explorer"]["note"]


def test_without_its_input_the_page_leaves_parts_out_and_says_so(saved, tmp_path):
    whole = Page(tmp_path / "run", tmp_path, extra="time")
    (tmp_path / "in.csv").rename(tmp_path / "moved.csv")
    with pytest.warns(PersincentWarning, match="was not found"):
        page = Page(tmp_path / "run", tmp_path, extra="time")
    assert set(whole.report.figures) - set(page.report.figures) == {"policies", "individual"}
    assert len(page.report.left_out) == 3 and all(p in page.text for p in page.report.left_out)
    assert (
        Page(tmp_path / "run", tmp_path, extra="time", input=tmp_path / "moved.csv").body
        == whole.body
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.assign(social=table.social * 2),
        lambda table: table.assign(individual="p" + table.individual.astype(str)),
        lambda table: table.drop(columns="social"),
        lambda table: table.head(0),
    ],
)
def test_a_changed_input_is_refused(change, saved, cli, tmp_path):
    change(saved).to_csv(tmp_path / "in.csv", index=False)
    refused = cli("report", tmp_path / "run", "--out", tmp_path / "new" / "report.html")
    assert (refused.status, refused.out) == (2, "") and not (tmp_path / "new").exists()


def test_bad_arguments_are_named_and_an_earlier_page_is_kept(saved, cli, tmp_path):
    out, newer = tmp_path / "report.html", tmp_path / "newer.json"
    out.write_text("earlier")
    newer.write_text(json.dumps({"format_version": 2, "kind": "simulation"}))
    cases = {
        ("--extra", "tiem"): "tiem (given as --extra)",
        ("--extra", "occupation"): "must hold numbers",
        ("--extra", "group"): "cannot be an extra column",
        ("--by", "occupation"): "make it again with --keep occupation",
        ("--by", "a,b,c,d,e,f"): "at most 5 columns",
        ("--individual", "nobody"): "no individual nobody",
        ("--individual", "0"): "no individual 0",
        ("--max-budget", "0"): "must be positive",
        ("--input", tmp_path / "absent.csv"): "does not exist",
        ("--simulation", tmp_path / "absent.json"): "no such file",
        ("--simulation", tmp_path / "in.csv"): "is not a result of",
        ("--simulation", tmp_path / "run" / "summary.json"): "it holds a run",
        ("--simulation", newer): "format version 2",
        ("--out", tmp_path / "run" / "summary.json"): "must end in .html",
    }
    for arguments, cause in cases.items():
        refused = cli("report", tmp_path / "run", "--out", out, "--overwrite", *arguments)
        assert (refused.status, refused.out) == (2, "") and cause in refused.err, arguments
    with pytest.raises(InputError, match="overwrite=True"):
        write_report(tmp_path / "run", out)
    assert out.read_text() == "earlier"
    assert str(out) in cli("report", tmp_path / "run", "--out", out, "--overwrite").out


GROUP_NAMES = {
    "date": pd.to_datetime(["2026-01-05", "2026-01-06"]).date,
    "time": pd.to_datetime(["2026-01-05 10:00", "2026-01-06 00:00"]),
    "zoned": pd.to_datetime(["2026-01-05 10:00", "2026-01-06 00:00"], utc=True),
    "decimal": [Decimal("1.50"), Decimal("2.00")],
    "float": [1.0, 2.5],
    "bool": [True, False],
}


@pytest.mark.parametrize("kind", GROUP_NAMES)
def test_a_capped_group_of_any_type_is_found_again_in_a_saved_run(kind, tmp_path):
    first, second = GROUP_NAMES[kind]
    table = pd.read_csv(CASES / "commuters.csv")
    table["group"] = [first if who == "ana" else second for who in table.individual]
    table.to_parquet(tmp_path / "in.parquet")
    cap = pd.DataFrame({"group": [first], "max_spend": [0]})
    run = solve(tmp_path / "in.parquet", 5, group_budgets=cap)
    run.save(tmp_path / "run")
    page = Page(tmp_path / "run", tmp_path)
    assert page.table("groups")[str(first)][-1] == "its cap"
    assert f"But it breaks the cap of 0 for group {first} (it spends 3 there)" in page.text
    served = load(tmp_path / "run").policy().apply(tmp_path / "in.parquet")
    assert list(served.incentive) == list(run.allocation.incentive)
