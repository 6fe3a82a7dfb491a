"""Bad rows are refused by name, or set aside whole."""

import csv

import pandas as pd
import pytest

from persincent_spark import InputError, PersincentWarning, RunError, evaluate, explain, load, solve
from persincent_spark.allocation import instance
from persincent_spark.allocation.grids import measure
from tests.allocation.oracles import choices
from tests.support import CASES, frame

HEADER = "individual,alternative,utility,social,weight,group\n"
SOUND = "ana,car,10,-9,1,n\nana,bus,9,-3,1,n\n"
FAULTS = {
    ",car,1,-1,1,n\n": "individual is missing in 1 row:\n  individual (empty), alternative car",
    "b,,1,-1,1,n\n": "alternative is missing in 1 row:\n  individual b, alternative (empty)",
    "c,car,1,-1,0,n\n": "weight is not positive in 1 row:\n  individual c, alternative car: 0",
    "d,car,1,-1,1,n\nd,bus,0,0,1,s\n": "group varies within an individual in 2 rows",
    "e,car,1,-1,1,n\ne,bus,0,0,1,\n": "group varies",
    "f,car,cheap,-1,1,n\nf,bus,0,0,1,n\n": "individual f, alternative car: 'cheap'",
    "g,car,1,-1,,n\n": "finite number in 1 row:\n  individual g, alternative car: (empty)",
    "h,car,1,-inf,1,n\n": "social is not a finite number",
    "i,car,1,-1,1,n\ni,car,1,-1,1,n\n": "alternative is repeated in 2 rows",
}


@pytest.mark.parametrize("rows", FAULTS)
def test_a_fault_is_named(rows, cli, tmp_path):
    (tmp_path / "in.csv").write_text(HEADER + SOUND + rows)
    result = cli("solve", tmp_path / "in.csv", "--out", tmp_path / "run")
    assert (result.status, result.out) == (2, "")
    assert FAULTS[rows] in result.err
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]


def test_invalid_individuals_are_set_aside_whole(engine, cli, tmp_path):
    (tmp_path / "in.csv").write_text(HEADER + "".join(FAULTS) + SOUND)
    flags = ("--drop-invalid", "--engine", engine, "--out", tmp_path / "run", "--json")
    result = cli("solve", tmp_path / "in.csv", *flags)
    assert (result.json["individuals"], result.json["rejected"]) == (1, len(FAULTS))
    assert "warning: invalid individuals set aside: 9" in result.err
    run = load(tmp_path / "run")
    assert choices(run) == {"ana": "bus"}
    rejected = frame(run.rejected)
    assert len(rejected) == "".join(FAULTS).count("\n")
    assert (
        rejected[rejected.individual == "f"].reason.tolist()
        == ["utility is not a finite number"] * 2
    )
    assert cli("verify", tmp_path / "run").status == 0
    with pytest.raises(InputError, match="set aside: weight is not positive"):
        explain(run, "c")


def test_the_message_counts_all_and_shows_the_first_few(engine, sizes):
    sizes.batch_rows = 7
    table = pd.DataFrame(
        {"individual": range(60, 0, -1), "alternative": "x", "u": None, "social": 0.0}
    )
    table = table.astype({"u": float})
    with pytest.raises(InputError) as error:
        solve(table, utility="u", engine=engine, partitions=3, drop_invalid=True)
    assert str(error.value).splitlines() == [
        "utility (column 'u') is not a finite number in 60 rows:",
        *(f"  individual {who}, alternative x: (empty)" for who in range(1, 6)),
        "  ...",
        "No individual is valid.",
    ]


def test_the_default_none_may_be_listed_only_as_nothing():
    table = pd.read_csv(CASES / "coupons.csv")
    table.loc[len(table)] = ["d", "none", 0, 0]
    assert choices(solve(table, 8)) == choices(solve(CASES / "coupons.csv", 8))
    table.loc[len(table)] = ["a", "none", 0, 1]
    with pytest.raises(InputError, match="the default 'none' has a benefit other than 0"):
        solve(table, 8)


@pytest.mark.parametrize("batch_rows", [1, 1000])
@pytest.mark.parametrize(
    ("last_row", "advice"),
    [
        ("z,x,1,", "Fill in the missing values"),
        ("z,x,1,#N/A", "Fill in the missing values"),
        ("z,x,1,plenty", "Correct the input"),
        ("z,x,1,inf", "Correct the input"),
        ("z,,1,1", "Correct the input"),
        ("z,none,1,1", "To count the other alternatives from its values"),
    ],
)
def test_the_advice_fits_every_fault_and_not_just_those_shown(
    last_row, advice, batch_rows, sizes, tmp_path
):
    sizes.batch_rows = batch_rows
    gaps = [f"{who},x,1,NA" for who in "abcdef"]
    lines = ["individual,alternative,cost,benefit", "valid,x,1,1", *gaps, last_row]
    (tmp_path / "in.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match=advice):
        solve(tmp_path / "in.csv", 5)


def test_a_missing_outcome_is_not_to_be_set_aside():
    table = pd.DataFrame(
        {"individual": [1, 2], "cost": 1, "benefit": 1, "assigned": "none", "outcome": [1, None]}
    )
    with pytest.raises(InputError, match="missing outcome, write 0 where nothing happened"):
        evaluate(table)


def test_an_input_that_changes_between_passes_is_refused(monkeypatch):
    monkeypatch.setattr(instance, "measure", lambda rows: measure(rows) | {"rows": 10.0})
    with pytest.raises(RunError, match="had 10 rows, then 11"):
        solve(CASES / "commuters.csv")


def test_limits(sizes):
    table = pd.read_csv(CASES / "weights.csv")
    with pytest.raises(InputError, match="weight reaches 1e"):
        solve(table.assign(weight=1e101))
    with pytest.raises(InputError, match="finer digits"):
        solve(table, round_to=1e-20)
    sizes.most_alternatives = 3
    with pytest.raises(InputError, match="more than 3 alternatives in 1 row:\n  individual ana"):
        solve(CASES / "commuters.csv")


@pytest.mark.parametrize("budget", [-1, float("nan"), float("inf"), "4", True])
def test_a_budget_is_a_number_and_not_negative(budget):
    with pytest.raises(InputError, match="budget must"):
        solve(CASES / "commuters.csv", budget)


def test_an_unknown_keyword_is_refused():
    with pytest.raises(InputError, match="unknown option utilty; is it utility"):
        solve(CASES / "commuters.csv", utilty="u")
    with pytest.raises(InputError, match=r"unknown option out; .* save\(path\)"):
        solve(CASES / "commuters.csv", out="run")


def test_a_mistyped_flag_gets_a_suggestion(cli, tmp_path):
    result = cli("solve", CASES / "commuters.csv", "--budjet", 4, "--out", tmp_path / "run")
    assert result.status == 2
    assert "--budjet 4; is it --budget?" in result.err


def test_ids_stay_text_in_a_spreadsheet(engine, tmp_path):
    ids = ["=1+1", "+1", "-2+3", "@SUM(A1)", " =1", "\t=1", 'a,"b"\nc', "é'); DROP TABLE x"]
    table = pd.DataFrame(
        {"individual": ids, "alternative": "=A1", "cost": -1.5, "benefit": 1, "=x": "=2"}
    )
    with pytest.warns(PersincentWarning, match="are taken for two individuals"):
        run = solve(table, keep="=x", engine=engine)
    run.save(tmp_path / "run", format="csv")
    with open(tmp_path / "run" / "allocation.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header[-1] == "'=x"
    assert sorted(row[0] for row in rows) == sorted([*("'" + each for each in ids[:6]), *ids[6:]])
    assert {tuple(row[2:]) for row in rows} == {("'=A1", "-1.5", "1", "'=2")}
    assert set(choices(run)) == set(ids)
