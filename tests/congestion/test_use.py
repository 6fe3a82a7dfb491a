"""Congestion as users meet it: files, functions, messages, and what is asked of the run."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, apply_price, load, solve
from persincent_spark.display import rounded_down
from tests import fuzzing
from tests.congestion import roads
from tests.congestion.roads import check_equilibrium, small_town
from tests.offers.test_audit import edit, restate
from tests.support import CONGESTION_GAP, ROOT, SET_ASIDE, warns
from tests.test_docs import blocks

pytestmark = [
    pytest.mark.usefixtures("short_search"),
]
TABLE, FACILITIES = small_town(2, 300)
STORED = Path(__file__).with_name("version_4")


def by_curves(loads):
    now, today = (
        loads.set_index("facility")[name].reindex(FACILITIES.facility)
        for name in ("load", "load_today")
    )
    return roads.ratios_at(now, today, FACILITIES)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("congestion")
    TABLE.to_csv(folder / "in.csv", index=False)
    FACILITIES.to_csv(folder / "roads.csv", index=False)
    run = solve(folder / "in.csv", 100, congestion=folder / "roads.csv", round_to=0.01)
    run.save(folder / "run", format="csv")
    return folder


@pytest.fixture
def folder(made, tmp_path):
    return shutil.copytree(made / "run", tmp_path / "run")


@warns(CONGESTION_GAP)
def test_by_hand():
    """Ana's 1 to leave makes the road's delay 1.5 in place of 2, and then Ben would drive."""
    table = pd.DataFrame(
        {
            "individual": ["ana", "ben", "cyd"],
            "utility_car": [1, -0.5, 9],
            "utility_bus": 0,
            "social_car": [-10, -8, -1],
            "social_bus": 0,
            "facility_car": "A7",
            "delay_cost_car": [2, 4, 4],
        }
    )
    road = pd.DataFrame({"facility": ["A7"], "capacity": 2, "alpha": 1, "beta": 1})
    run = solve(table, 2, congestion=road)
    assert run.allocation.incentive.tolist() == [1.5, 0.5, 0]
    assert run.allocation.unpaid_alternative.tolist() == ["car", "car", "car"]
    found, (a7,) = run.summary.congestion, run.summary.congestion.facilities
    assert (run.summary.welfare_gain, run.summary.shifted, found.paid_to_stay) == (10, 1, 1)
    assert (found.greedy_promises, found.greedy_keeps) == (10, 0)
    assert (a7.load_before, a7.load_after, a7.delay_before, a7.delay_after) == (2, 1, 2, 1.5)
    told = run.explain("ben")
    assert "is offered 0.5 to stay on bus" in str(told).replace("0.50", "0.5")
    assert "car on A7 costs her 1 less" in told.reason and "keeps her on bus" in told.reason
    assert told.to_frame().delay_change.tolist() == [-1, 0]
    assert solve(table, 1.9, congestion=road).summary.welfare_gain <= 2


def test_explain_tells_each_case():
    table, facilities = small_town(2, 1500)
    run = solve(table, 500, congestion=facilities)
    rows = run.allocation.astype({"alternative": str})
    is_paid, stays = rows.incentive > 0, rows.alternative == rows.default_alternative
    cases = {
        "to stay on": is_paid & stays,
        "to move from": is_paid & ~stays,
        "will, unpaid, move": ~is_paid & ~stays,
        "will, unpaid, stay": ~is_paid & stays,
    }
    for words, whom in cases.items():
        told = run.explain(who := rows.individual[whom].iloc[0])
        hers = table[table.individual == who].set_index("alternative")
        ratios = {each.facility: each.ratio for each in run.summary.congestion.facilities}
        change = (hers.utility - roads.utilities(hers, ratios)).to_dict()
        assert words in str(told)
        assert {o.alternative: o.delay_change for o in told.options} == pytest.approx(change)


def test_the_list_to_pay_and_the_changes_go_by_who_is_paid(made):
    run, plain = load(made / "run"), solve(TABLE, 100, round_to=0.01)
    rows = run.allocation
    assert (
        pd.read_csv(made / "run" / "payments.csv").individual.tolist()
        == rows.individual[rows.incentive > 0].tolist()
    )
    now, before = (set(r.individual[r.incentive > 0]) for r in (rows, plain.allocation))
    back = solve(TABLE, 100, round_to=0.01, previous=run).changes.groupby("change").individual
    there = solve(TABLE, 100, round_to=0.01, congestion=FACILITIES, previous=plain).changes
    assert set(there.individual[there.change == "new"]) == now - before
    assert set(back.get_group("withdrawn")) == now - before


@pytest.mark.parametrize(
    "form",
    [
        lambda ratios, _: ratios,
        lambda ratios, _: ratios.to_dict(),
        lambda ratios, loads: ratios[loads.facility].to_numpy(),
        lambda ratios, loads: loads.facility.map(ratios),
        lambda ratios, loads: loads.assign(ratio=loads.facility.map(ratios))[::-1],
    ],
)
def test_a_function_stands_for_the_curves(form):
    run = solve(TABLE, 100, congestion=lambda loads: form(by_curves(loads), loads))
    check_equilibrium(run, TABLE, FACILITIES)
    curves = solve(TABLE, 100, congestion=FACILITIES).summary  # which also prices the loads
    assert run.summary.welfare_gain == pytest.approx(curves.welfare_gain, rel=0.01)
    assert "it was not called again" in str(run.verify()) and run.verify()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t: np.where(t.facility == "road1", np.nan, 1), "not finite for: road1$"),
        (lambda t: np.where(t.load == t.load_today, 1, np.inf), "not finite for: "),
        (lambda t: np.where(t.load == t.load_today, 1, -1), "negative value for: "),
        (lambda t: t.load, "must give 1 at today's loads"),
        (lambda t: {"road0": 1}, "no value for these facilities: bypass0"),
        (lambda t: None, "a number for each of the 6 facilities, not None"),
        (lambda t: ["a"] * 6, "a number for each of the 6"),
    ],
)
def test_a_function_that_gives_nonsense(function, message):
    with pytest.raises(InputError, match=message):
        solve(TABLE, 100, congestion=function)


def at(row, column, value):
    return lambda table: table.assign(**{column: table[column].astype(object).mask(row, value)})


FIRST = FACILITIES.index == 0
ON_ROAD = TABLE.index == TABLE.facility.first_valid_index()


@pytest.mark.parametrize(
    ("which", "change", "message"),
    [
        ("roads", lambda t: t[1:], "facilities that the table of facilities lacks: road0"),
        ("roads", at(FIRST, "capacity", 0), "capacity is not positive: road0 (0.0)"),
        ("roads", at(FIRST, "capacity", "wide"), "capacity is not a finite number: road0 (wide)"),
        ("roads", at(FIRST, "capacity", 1e-300), "too large to compute, so check the capacity"),
        ("roads", at(FIRST, "alpha", -1), "alpha is negative: road0"),
        ("roads", at(FIRST, "alpha", None), "alpha is not a finite number: road0 (empty)"),
        ("roads", at(FIRST, "other_load", -1), "other_load is negative: road0"),
        ("roads", at(FIRST, "facility", "road1"), "facilities listed twice: road1"),
        ("roads", at(FIRST, "facility", None), "rows without a facility: 1"),
        ("roads", lambda t: t.rename(columns={"alpha": "alfa"}), "has alfa and lacks alpha"),
        ("in", at(ON_ROAD, "delay_cost", -1), "delay_cost is negative in 1 row"),
        ("in", at(ON_ROAD, "delay_cost", None), "not a finite number, on a row with a facility"),
        ("in", lambda t: t.drop(columns="facility"), "no column facility"),
        ("in", lambda t: t.rename(columns={"utility": "cost", "social": "benefit"}), "utilities"),
    ],
)
def test_bad_input_is_refused_with_nothing_written(which, change, message, cli, tmp_path):
    for name, table in {"in": TABLE, "roads": FACILITIES.assign(beta=4)}.items():
        (change(table) if name == which else table).to_csv(tmp_path / f"{name}.csv", index=False)
    flags = "--budget", 9, "--congestion", tmp_path / "roads.csv", "--out", tmp_path / "run"
    result = cli("solve", tmp_path / "in.csv", *flags)
    assert result.status == 2 and message in result.err, result.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "roads.csv"]


@warns(SET_ASIDE)
def test_other_headers_codes_and_rows_set_aside(tmp_path):
    codes = {name: at + 1 for at, name in enumerate(FACILITIES.facility)}
    table = TABLE.assign(facility=TABLE.facility.map(codes))  # floats, for the gaps
    table["delay_cost"] = table.delay_cost.where(table.facility.notna())
    bad = table[table.individual == 0].assign(individual=-1, delay_cost=-1)
    renamed = pd.concat([table, bad]).rename(columns={"facility": "Link", "delay_cost": "vot"})
    renamed.to_csv(path := tmp_path / "r.csv", index=False, na_rep="NA")
    options = {"congestion": FACILITIES.assign(facility=range(1, 7)), "drop_invalid": True}
    wanted = solve(TABLE, 100, congestion=FACILITIES).summary.welfare_gain
    for given in (renamed, path):
        run = solve(given, 100, facility="link", delay_cost="vot", **options)
        assert (run.summary.welfare_gain, run.summary.rejected) == (pytest.approx(wanted), 1)
        assert run.verify()


def test_what_would_ignore_congestion_is_refused(made, cli, tmp_path):
    for name, value in (("exact", True), ("holdout", 0.1)):
        with pytest.raises(InputError, match=f"congestion= does not take {name}="):
            solve(TABLE, 9, congestion=FACILITIES, **{name: value})
    run = load(made / "run")
    for call in (run.compare, run.policy, run.plot, lambda: apply_price(TABLE, run)):
        with pytest.raises(InputError, match=r"(?i)this run has congestion"):
            call()
    advice = cli("query", made / "run", "--budget", 50).err.splitlines()[-1]
    assert cli(*shlex.split(advice)[1:-1], tmp_path / "again").status == 0
    again = load(tmp_path / "again")
    check_equilibrium(again, TABLE, FACILITIES)
    assert (again.summary.budget, again.summary.settings["round_to"]) == (50, 0.01)


def test_the_page_has_the_three_gains_and_keeps_names_as_text(tmp_path):
    table, facilities = (each.replace("road0", "<b>") for each in (TABLE, FACILITIES))
    run = solve(table, 100, congestion=facilities)
    run.write_report(tmp_path / "p.html")
    page, found = (tmp_path / "p.html").read_text(), run.summary.congestion
    assert f"promises {found.greedy_promises:,.2f}" in page and "same loads" in page
    assert f"gains {rounded_down(run.summary.welfare_gain):,.2f} in welfare once" in page
    assert "<b>" not in page and "&lt;b&gt;" in page


def first_facility(name, change):
    def changed(found):
        first, *rest = found["facilities"]
        return found | {"facilities": [first | {name: change(first[name])}, *rest]}

    return changed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (first_facility("capacity", lambda v: v * 1.01), "gives delay_before of road0 as"),
        (first_facility("load_after", lambda v: v + 1), "gives load_after of road0 as"),
        (first_facility("delay_after", lambda v: v * 0.99), "the incentive is too small"),
        (first_facility("price", lambda v: v + 3), "the run puts the optimum within"),
        (lambda found: found | {"paid_to_stay": 0}, "gives paid_to_stay as 0"),
    ],
)
def test_verify_fails_on_a_changed_summary(change, message, folder, cli):
    assert "It is an equilibrium" in cli("verify", folder).out
    restate(folder, congestion=change)
    result = cli("verify", folder)
    assert result.status == 1 and message in result.out, result.out


def test_verify_fails_without_the_pay_to_stay_or_with_other_delay_costs(folder, cli, tmp_path):
    TABLE.assign(delay_cost=TABLE.delay_cost + ON_ROAD).to_csv(tmp_path / "other.csv")
    assert "is not the run's input" in cli("verify", folder, "--input", tmp_path / "other.csv").out

    def unpaid(rows):
        return rows.assign(
            incentive=rows.incentive * (rows.alternative != rows.default_alternative)
        )

    edit(folder, "allocation", unpaid)
    assert "the incentive is too small to move her" in cli("verify", folder).out


def test_no_edit_of_the_summary_gives_a_traceback(folder, cli):
    summary = json.loads((folder / "summary.json").read_text())
    found = summary["congestion"] | {"facilities": summary["congestion"]["facilities"][:1]}
    for mutant, change in fuzzing.mutants(found, 40):
        (folder / "summary.json").write_text(fuzzing.as_json(summary | {"congestion": mutant}))
        for words in (("verify", folder), ("explain", folder, 3)):
            result = cli(*words)
            assert result.status in (0, 1, 2) and "Traceback" not in result.err, change


def test_format_version_4_still_opens():
    run = load(STORED / "run")
    table = pd.read_parquet(STORED / "town.parquet")
    assert run.summary.format_version == 4 and run.verify(input=table)
    check_equilibrium(run, table, pd.read_csv(STORED / "facilities.csv"))
    assert run.explain(3, input=table).reason


def test_the_shipped_example(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "conf" / "congestion", tmp_path / "conf" / "congestion")
    manual = blocks("docs/congestion.md")[0][1]
    shipped = (ROOT / "conf" / "congestion" / "solve.toml").read_text()
    lines = re.findall(r"persincent (.*)", manual) + re.findall(r"persincent (.*)", shipped)[-1:]
    for line in lines:
        result = cli(*shlex.split(line, comments=True), *["--overwrite"] * ("--config" in line))
        assert result.status == 0, result.err
    table, run = pd.read_parquet("trips.parquet"), load("run")
    assert ((table.facility != "") == (table.alternative == "car")).all()
    facilities = pd.read_csv("conf/congestion/roads.csv", comment="#", dtype={"facility": str})
    check_equilibrium(run, table, facilities)
    assert all(each.load_before == each.capacity for each in run.summary.congestion.facilities)
    assert run.summary.congestion.greedy_keeps < run.summary.welfare_gain / 4
