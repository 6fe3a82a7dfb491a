"""An export's rows of totals are never paid, and someone who resembles one is."""

import io

import numpy as np
import pandas as pd
import pytest

from persincent_spark import PersincentWarning, apply_price, offer, simulate, solve, solve_matrix
from persincent_spark.errors import InputError
from persincent_spark.tables.rows import TYPED_BY_HAND
from tests.support import FAULTS, slow_on_spark
from tests.tables.reading import commuters, saved

HEADER, *PEOPLE, _ = (FAULTS / "total_row.csv").read_text(encoding="utf-8").splitlines()
NAMED = ["ann,2,9", "bob,3,10", "cat,1,2", "dan,4,5", "eve,2,7"]
NUMBERED = [line.removeprefix("c") for line in PEOPLE]


def table(*lines, header=HEADER):
    return pd.read_csv(io.StringIO("\n".join((header, *lines))))


def refused(table, match, command=solve, **options):
    with pytest.raises(InputError, match=match) as caught:
        command(table, 30, **options)
    assert "Remove the totals" in str(caught.value)


def test_an_export_that_ends_with_its_sum_is_refused_by_that_row(cli, engine, tmp_path):
    out = tmp_path / "run"
    flags = ("--budget", 30, "--engine", engine, "--out", out)
    result = cli("solve", FAULTS / "total_row.csv", *flags)
    assert result.status == 2
    assert "the individual 'Total' holds the sum of the other rows" in result.err
    assert not out.exists()
    assert solve(table(*PEOPLE), 30).summary.welfare_gain == 33


@pytest.mark.parametrize(
    "label",
    [
        "TOTAL:",
        "Grand Total",
        "Gesamtergebnis",
        "Total général",
        "Итого",
        "合計",
        "All",
        "Sum of 5",
    ],
)
def test_a_total_is_found_in_any_language_and_place(label):
    refused(table(*NAMED, f"{label},12,33"), label)
    refused(table(f"{label},12,33", *NAMED), label)


@pytest.mark.parametrize(
    ("lines", "label"),
    [
        ([*NAMED, "Total,12.04,32.9"], "Total"),  # rounded apart
        ([*NAMED, "Total,19,51"], "Total"),  # rows were deleted since
        ([*NAMED, "Total,2.4,33"], "Total"),  # a mean of the costs
        ([*NAMED, "Average,2.4,6.6"], "Average"),
        ([*NAMED[:4], "Total Fitness,2,7", "Total (5 rows),12,33"], r"Total \(5 rows"),
        ([*PEOPLE, "Cyfanswm,12,33"], "Cyfanswm"),  # unknown, but unlike the other ids
        ([*NUMBERED, "15,12,33"], "15"),  # the ids were added up too
        ([*NUMBERED, "-1,12,33"], "-1"),
        ([*NAMED[:2], "North Total,5,19", *NAMED[2:], "South Total,7,14"], "North Total"),
        ([*NAMED[:2], "Subtotal,5,19", *NAMED[2:]], "Subtotal"),
        ([*NAMED[:2], "A total,5,19", *NAMED[2:], "B total,7,14", "Sum 2,12,33"], "A total"),
        ([*NAMED[:2], "North Total,9,29", *NAMED[2:]], "North Total"),  # a row was deleted since
        ([*NAMED[:2], "Total Nord,9,29", *NAMED[2:], "Total Sud,7,14"], "Total Nord"),
        (["North,5,19", *PEOPLE[:2], "South,7,14", *PEOPLE[2:]], "North"),  # a compact pivot
    ],
)
def test_totals_of_every_make_are_refused(lines, label):
    refused(table(*lines), f"'{label}")


def test_the_subtotal_of_one_group_is_refused():
    people = table(*NAMED, "North Total,5,19").assign(group=[*"NNSSSN"])
    refused(people, "'North Total' holds the sum of the group 'N'")


def test_a_sum_that_pandas_appended_is_refused():
    people = table(*PEOPLE)
    people.loc["Total"] = people.sum()
    refused(people, "'c1c2c3c4c5'")


def test_a_total_without_an_id_is_invalid(tmp_path):
    path = saved(tmp_path, "\n".join((HEADER, *PEOPLE, ",12,33")))
    with pytest.raises(InputError, match="individual is missing in 1 row"):
        solve(path, 30)
    with pytest.warns(match="set aside: 1"):
        assert solve(path, 30, drop_invalid=True).summary.welfare_gain == 33


def test_a_total_that_is_set_aside_as_invalid_stops_nothing(tmp_path):
    path = saved(tmp_path, "\n".join((HEADER, *PEOPLE, "Total Fitness,1,1", "Total,,34")))
    with pytest.warns(match="set aside: 1"):
        assert solve(path, 30, drop_invalid=True).summary.welfare_gain == 34


def test_a_total_in_a_table_without_ids_is_refused(tmp_path):
    text = (FAULTS / "wide_no_ids.csv").read_text(encoding="utf-8")
    refused(saved(tmp_path, text + "3,10,6,13\n"), "the row with the index 3")


@slow_on_spark
@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "jsonl"])
def test_a_total_is_refused_in_every_format(suffix, engine, tmp_path):
    wide = table("a,1,5,2,7", "b,1,1,2,3", "Total,2,6,4,10", header="individual,x,y,z,w")
    wide.columns = ["individual", "cost_a", "benefit_a", "cost_b", "benefit_b"]
    path = tmp_path / f"export.{suffix}"
    if suffix == "jsonl":
        wide.to_json(path, orient="records", lines=True)
    else:
        (wide.to_excel if suffix == "xlsx" else wide.to_parquet)(path, index=False)
    refused(path, "'Total'", engine=engine)


def test_totals_of_a_long_table_are_refused():
    people = commuters()
    amounts = ["utility", "social"]
    by_mode = people.groupby("alternative", as_index=False)[amounts].sum()
    refused(pd.concat([people, by_mode.assign(individual="Total")]), "individual 'Total'")
    by_person = people.groupby("individual", as_index=False)[amounts].sum()
    refused(pd.concat([people, by_person.assign(alternative="Total")]), "alternative 'Total'")


@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_the_margins_of_a_pivot_are_refused(statistic):
    long = table("a,x,1,5", "a,y,2,7", "b,x,1,1", "b,y,2,3", header="who,what,cost,benefit")
    pivot = long.pivot_table(index="who", columns="what", aggfunc=statistic, margins=True)
    refused(pivot, "'All'", individual="who")


def test_every_command_that_reads_people_refuses_a_total():
    export = FAULTS / "total_row.csv"
    refused(export, "'Total'", apply_price)
    refused(export, "'Total'", exact=True)
    refused(export, "'Total'", limits=[{"measure": "shifted", "max": 3}])
    refused(export, "'Total'", drop_invalid=True)
    with pytest.warns(PersincentWarning, match="the optimum may gain"):
        policy = solve(table(*PEOPLE), 5).policy()
    refused(export, "'Total'", lambda table, _: policy.apply(table))
    benefit = pd.read_csv(export, index_col=0)[["benefit"]]
    refused(benefit, "'Total'", lambda matrix, budget: solve_matrix(matrix, 1, budget))
    lines = [f"{who},{mode}" for who in ("a", "b") for mode in ("car,0,-5,1", "bus,-1,-1,0")]
    header = "individual,alternative,systematic_utility,social,chosen"
    trips = table(*lines, "Total,car,0,-10,1", "Total,bus,-2,-2,0", header=header)
    refused(trips, "'Total'", offer, scale=2)
    refused(trips, "'Total'", simulate, scale=2)


@slow_on_spark
def test_totals_are_found_in_a_table_of_many_batches(engine):
    count, draws = 3 * TYPED_BY_HAND, np.random.default_rng(1)
    people = pd.DataFrame({"cost": draws.uniform(1, 2, count), "benefit": draws.random(count)})
    subtotals = people.groupby(people.index // 100).sum().rename("Shop {} Total".format)
    people = people.rename("c{}".format)
    refused(pd.concat([people, subtotals]), "'Shop 0 Total'", engine=engine)
    refused(pd.concat([people, people.sum().to_frame("Cyfanswm").T]), "'Cyfanswm'", engine=engine)


@pytest.mark.parametrize(
    ("lines", "gain"),
    [
        ([*PEOPLE, "c6,12,33"], 66),
        ([*NAMED, "zoe,12,33"], 66),
        ([*NUMBERED, "6,12,33"], 66),
        (["1,1,2", "2,2,3", "3,3,5"], 10),
        (["0,1,1", "1,1,2", "2,2,3", "3,4,6"], 12),
        ([*NAMED, "Total,3,8"], 41),  # a firm
        ([*NAMED, "Total Fitness,9,40", "Summers,1,1", "Mean,1,1"], 75),
        ([*PEOPLE, "guest,9,40"], 73),
        (["Total,3,8"], 8),
    ],
)
def test_someone_who_only_resembles_a_total_is_paid(lines, gain):
    assert solve(table(*lines), 30).summary.welfare_gain == gain


def test_someone_like_everybody_else_is_no_mean():
    table = pd.DataFrame({"individual": ["ana", "ben", "Sum"], "cost": 1, "benefit": 2})
    assert solve(table, 9).summary.welfare_gain == 6


def test_a_bundle_that_is_the_sum_of_its_parts_is_an_offer():
    lines = ("a,mail,1,2", "a,sms,2,3", "a,all,3,5", "b,mail,1,1", "b,sms,2,4", "b,all,3,5")
    people = table(*lines, header="individual,alternative,cost,benefit")
    assert solve(people, 30).summary.welfare_gain == 10


def test_pandas_margin_of_alternatives_is_refused():
    lines = ("a,mail,1,2", "a,sms,2,3", "a,All,3,5", "b,mail,1,1", "b,sms,2,4", "b,All,3,5")
    refused(table(*lines, header="individual,alternative,cost,benefit"), "alternative 'All'")


NORTH, SOUTH = ["North,1,2", "North,2,5", "North,3,4"], ["South,1,3", "South,2,2", "South,4,9"]


@pytest.mark.parametrize("options", [{}, {"keep": "region"}, {"group": "region"}])
@pytest.mark.parametrize(
    ("lines", "label"),
    [
        ([*NORTH, "North Total,6,11", *SOUTH, "South Total,7,14", "Grand Total,13,25"], "Grand"),
        ([*NORTH, "North Total,6,11", *SOUTH, "South Total,7,14"], "North Total"),
        ([*NORTH, "Total,6,11", *SOUTH, "Total,7,14"], "Total"),
        ([*NORTH, *SOUTH, "Total,13,25", "Average,2.17,4.17"], "Average|Total"),
    ],
)
def test_a_file_without_ids_has_its_labels_in_other_columns(lines, label, options, tmp_path):
    refused(saved(tmp_path, "\n".join(("region,cost_a,benefit_a", *lines))), label, **options)


def test_a_class_called_average_is_no_total(tmp_path):
    lines = ("income,cost_a,benefit_a", "Average,1,2", "Average,2,3", "Low,1,2", "High,2,3")
    assert solve(saved(tmp_path, "\n".join(lines))).summary.welfare_gain == 10
