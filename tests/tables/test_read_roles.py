"""Roles, availability, wide tables, and typed columns of other tables."""

import math

import pandas as pd
import pyarrow as pa
import pytest

from persincent_spark import PersincentWarning, solve
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.errors import InputError
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.sources import open_source
from persincent_spark.tables.typed import UNREADABLE, read_columns
from tests.tables.reading import COMMUTERS, commuters, opened, read, refusal, saved


def test_a_header_given_one_role_is_not_picked_for_another():
    items = pd.DataFrame({"individual": [1], "alternative": [2], "weight": [3], "Benefit": [4]})
    rows, content = opened(items, cost="weight")
    assert content.to_pylist() == [{"individual": 1, "alternative": "2", "cost": 3, "benefit": 4}]
    assert rows.roles == {
        "individual": "individual",
        "alternative": "alternative",
        "cost": "weight",
        "benefit": "Benefit",
    }
    assert "the column social is given as utility" in refusal(commuters(), utility="social")


def test_which_form_a_table_has():
    table = commuters()
    assert read(table.assign(cost=1, benefit=2)) == COMMUTERS
    less = table.assign(emissions=-table.social).drop(columns="social")
    assert read(less) == read(table.assign(co2=-table.social), emissions="co2") == COMMUTERS
    assert list(opened(less)[0].roles)[-1] == "emissions"
    assert "no column benefit" in refusal(table.rename(columns={"utility": "cost", "social": "x"}))
    assert "Is it social?" in refusal(table, social="socail")
    assert "do not go together" in refusal(table, cost="utility", social="social")
    assert "not both" in refusal(table, social="social", emissions="social")


def test_no_other_column_is_read():
    table = commuters().assign(utility=[[1]] * 11, systematic_utility=1.0, chosen="Yes")
    content = opened(table, need=("systematic_utility", "social", "chosen"))[1]
    assert content.column_names[2:] == ["systematic_utility", "social", "chosen"]
    assert content["chosen"].to_pylist() == [True] * 11


def test_kept_columns_and_groups(tmp_path):
    text = "individual,alternative,cost,benefit,group,zip,age,size,odd\n"
    path = saved(tmp_path, text + 'a,x,1,1,,01,30,1.5,"1,234"\nb,x,1,1,NA,2,NA,2,\n')
    assert [row[4:] for row in read(path, keep="individual,Group,zip,age,size,odd")] == [
        (None, "01", 30, 1.5, "1,234"),
        ("NA", "2", None, 2, None),
    ]
    assert read(commuters().assign(group=""))[0][-1] is None
    assert "no column town" in refusal(path, keep="town")


@pytest.mark.parametrize("flags", [(True, False), (1, 0), (1.0, 0.0), ("Yes", "no"), ("T", "F")])
def test_unavailable_rows_may_hold_anything(flags, tmp_path):
    junk = commuters()[:2].assign(alternative=["jet", "sled"], utility=[None, "n/a"])
    table = pd.concat([commuters().assign(available=flags[0]), junk.assign(available=flags[1])])
    for source in (table, saved(tmp_path, table.to_csv())):
        assert [row[:4] for row in read(source)] == COMMUTERS
        assert solve(source, 4).summary.welfare_gain == 16


@pytest.mark.parametrize(("value", "shown"), [(2, "'2'"), ("maybe", "'maybe'"), (None, "(empty)")])
def test_unclear_availability_is_an_error(value, shown):
    message = refusal(commuters().assign(av=[1] * 10 + [value]), available="av")
    assert "'av'" in message
    assert f"in 1 row:\n  individual dee, alternative scooter: {shown}" in message


def test_stand_ins_are_dropped_but_not_faults():
    amounts = {"utility": [-1e9, 1, -math.inf, None, 5], "social": [0, 1e9, 0, 0, 0]}
    table = pa.table(
        {"individual": [1] * 5, "alternative": range(5), "weight": [1e9] * 5} | amounts
    )
    assert [row[1] for row in read(table, unavailable_beyond=-1e9)] == [2, 3, 4]


def wide(pattern="{0}_{1}"):
    table = commuters().pivot(index="individual", columns="alternative")
    return table.set_axis([pattern.format(*name) for name in table], axis=1).reset_index()


@pytest.mark.parametrize("pattern", ["{0}_{1}", "{0}.{1}", "{1}_{0}", "{0} {1}"])
def test_wide_tables(pattern, tmp_path):
    table = wide(pattern).assign(utility_scale=0.5, utility_origin="drawn")
    path = saved(tmp_path, table.to_csv(sep=";", decimal=",", na_rep="NA"))
    assert [row[:4] for row in read(path)] == COMMUTERS
    rows = opened(path)[0]
    assert rows.roles["utility"] == pattern.format("utility", "*")
    assert rows.scenario == {"drawn": True, "synthetic": False, "scale": 0.5}
    assert solve(path, 4).summary.welfare_gain == 16


def test_a_wide_table_as_biogeme_keeps_it(tmp_path):
    text = "ID\tV_1\tV_2\tCO2_1\tCO2_2\t2_AV\tCHOICE\tweight\n"
    text += "7\t1\t2\t3\t4\t1\t2\t9\n8\t5\t-\t6\t0\t0\t1\t3\n"
    options = {
        "individual": "id",
        "systematic_utility": "V",
        "emissions": "co2",
        "chosen": "choice",
    }
    content = opened(
        saved(tmp_path, text, "survey.dat"),
        need=("systematic_utility", "social", "chosen"),
        **options,
    )[1].sort_by([("individual", "ascending"), ("alternative", "ascending")])
    expected = {
        "individual": [7, 7, 8],
        "alternative": [1, 2, 1],
        "systematic_utility": [1, 2, 5],
        "social": [-3, -4, -6],
        "chosen": [False, True, True],
        "weight": [9, 9, 3],
    }
    assert content.select(list(expected)).to_pydict() == expected


def test_a_wide_table_loses_nothing_silently():
    message = refusal(wide().assign(social_class=1))
    assert "no column utility_class" in message
    assert "--alternatives" in message
    some = read(wide().assign(social_class=1), alternatives="car,bus")
    assert some == [row for row in COMMUTERS if row[1] in ("car", "bus")]
    with pytest.raises(ValueError, match="individual cyd, alternative bus"):
        solve(wide().assign(available_bus=1))
    with pytest.raises(ValueError, match="individual ana, alternative car"):
        solve(wide().assign(social_car=None))
    with pytest.raises(ValueError, match="individual eve, alternative bike"):
        solve(pd.concat([wide(), pd.DataFrame({"individual": ["eve"]})]))
    assert "for a wide table" in refusal(commuters(), alternatives="car")


def test_typed_columns_of_another_table(tmp_path):
    path = saved(tmp_path, "Responses of May\n\nWho;Paid Out;Said\n1;2,5;yes\n2;;\n3;lots;hm\n")
    source = open_source(path, FileOptions(), LocalEngine())
    columns = {"id": ("who", "id"), "paid": ("paid_out", "number"), "ok": ("said", "flag")}
    columns |= {"name": ("Who", "text"), "n": ("Who", "number"), "any": ("Paid Out", "auto")}
    assert read_columns(source, columns, FileOptions()).fetch().to_pydict() == {
        "id": [1, 2, 3],
        "paid": [2.5, None, None],
        "ok": [True, None, None],
        "name": ["1", "2", "3"],
        "n": [1, 2, 3],
        "any": ["2,5", None, "lots"],
        UNREADABLE + "paid": [None, None, "lots"],
        UNREADABLE + "ok": [None, None, "hm"],
        UNREADABLE + "n": [None, None, None],
    }


ONE = {"individual": [1], "utility_car": 10, "utility_bus": 9, "social_car": -9, "social_bus": -3}


def test_amounts_in_another_pattern_are_read_only_if_listed():
    table = pd.DataFrame(ONE | {"tram_utility": 9, "tram_social": 0, "max_utility": 10})
    with pytest.raises(InputError, match="tram_utility, tram_social are not written like"):
        solve(table)
    assert solve(table, alternatives="car,bus").summary.welfare_gain == 6
    assert solve(table, alternatives="car,bus,tram").summary.welfare_gain == 9


def test_an_alternative_may_be_named_av():
    table = pd.DataFrame(ONE | {"avail_bus": 0}).rename(columns=lambda h: h.replace("bus", "av"))
    assert [row[1] for row in read(table)] == ["car"]


def test_one_column_of_availability_does_not_hide_the_others():
    table = pd.DataFrame(ONE | {"available": 1, "av_bus": 0})
    assert "both in available and in av_*" in refusal(table)
    assert (len(read(table, available="av")), len(read(table, available="available"))) == (1, 2)


@pytest.mark.parametrize(
    "header", ["av_bus", "bus_available", "Availability.Bus", "avBus", "is_available_bus"]
)
def test_availability_may_mix_its_stems(header):
    table = pd.DataFrame(ONE | {"avail_car": 1, "car_systematic_utility": 0})
    assert solve(table.assign(**{header: 1})).summary.welfare_gain == 6
    assert solve(table.assign(**{header: 0})).summary.welfare_gain == 0


@pytest.mark.parametrize("flags", [{"av_1": 1, "av_2": 0}, {"av_car": 1, "av_2": 0}])
def test_availability_that_names_no_alternative_is_not_passed_over(flags):
    table = pd.DataFrame(ONE | flags)
    assert "av_2. Rename such a column" in refusal(table)
    with pytest.warns(PersincentWarning, match="av_2, so nobody's availability"):
        assert solve(table, alternatives="car,bus").summary.welfare_gain == 6
    given = pd.DataFrame(ONE | {"open_2": 0})
    assert "named in open_2" in refusal(given, alternatives="car,bus", available="open")
