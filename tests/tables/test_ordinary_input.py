"""Ordinary input that is read, and valid input that is refused because it would mislead."""

import numpy as np
import pandas as pd
import pytest

from persincent_spark import load, offer, solve, solve_matrix
from persincent_spark.errors import InputError
from tests.support import FAULTS, frame, slow_on_spark
from tests.tables.reading import HEADER, TEXT, commuters, saved

WIDE = FAULTS / "wide_no_ids.csv"


def chosen(run):
    allocation = frame(run.allocation, "individual")
    return dict(zip(allocation.individual, allocation.alternative, strict=True))


@slow_on_spark
@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "jsonl"])
def test_a_wide_file_without_ids_has_its_positions(suffix, engine, tmp_path):
    table, path = pd.read_csv(WIDE), tmp_path / f"wide.{suffix}"
    if suffix == "jsonl":
        table.to_json(path, orient="records", lines=True)
    else:
        getattr(table, "to_excel" if suffix == "xlsx" else f"to_{suffix}")(path, index=False)
    with solve(path, 3, engine=engine) as run:
        assert run.summary.welfare_gain == 11
        assert chosen(run) == chosen(solve(table, 3)) == {0: "b", 1: "none", 2: "a"}
        assert run.assignment().tolist() == ["b", "none", "a"]
        assert run.verify().ok


@slow_on_spark
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_positions_run_through_parts_in_the_order_of_their_names(suffix, engine, tmp_path):
    table = pd.DataFrame({"cost_a": 1.0, "benefit_a": np.random.default_rng(0).random(300)})
    for name, part in (("a", table[:3]), ("b", table[3:250]), ("c", table[250:])):
        getattr(part, f"to_{suffix}")(tmp_path / f"{name}.{suffix}", index=False)
    with solve(tmp_path, 10, engine=engine) as run:
        paid = {who for who, what in chosen(run).items() if what == "a"}
    assert paid == set(table.benefit_a.nlargest(10).index)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_an_empty_row_keeps_its_position(suffix, tmp_path):
    table, path = pd.read_csv(WIDE).reindex([0, 9, 1, 2]), tmp_path / f"wide.{suffix}"
    (table.to_csv if suffix == "csv" else table.to_excel)(path, index=False)
    run = solve(path, 3)
    assert chosen(run) == {0: "b", 2: "none", 3: "a"}
    assert run.assignment().tolist() == ["b", "none", "none", "a"]


@pytest.mark.parametrize("header", ["ID", "customer_id", "userId", "Customer"])
def test_positions_never_pass_for_ids_that_a_file_has(header, tmp_path):
    path = tmp_path / "wide.csv"
    pd.read_csv(WIDE).assign(**{header: [1, 2, 3]}, paid=0).to_csv(path, index=False)
    with pytest.raises(InputError, match=f"but has {header}. Name the ids"):
        solve(path, 3)
    assert chosen(solve(path, 3, individual=header))[1] == "b"
    assert chosen(solve(path, 3, keep=header))[0] == "b"


def test_a_run_on_positions_reads_its_input_again(tmp_path):
    path = saved(tmp_path, "cost,benefit,shop_id\n1,5,7\n1,1,7\n1,4,8\n")
    solve(path, 2, keep="shop_id").save(tmp_path / "run")
    run = load(tmp_path / "run")
    assert run.verify().ok
    assert run.summary.welfare_gain == 9 and "offer" in str(run.explain(2))


@pytest.mark.cluster
def test_a_spark_table_has_no_positions(spark):
    with pytest.raises(InputError, match="no order to number them by"):
        solve(spark.createDataFrame(pd.read_csv(WIDE)), 3)


def test_a_column_of_scales_is_the_default_scale(cli, tmp_path):
    path, out = FAULTS / "scale_column.csv", tmp_path / "round"
    summary = cli("offer", path, "--budget", 5, "--out", out, "--json").json
    assert summary["settings"]["scale"] == 2
    assert cli("verify", out).status == 0
    chances = [
        offer(path, 5, scale=scale).offers.acceptance_probability[0] for scale in (None, 2, 1)
    ]
    assert chances[0] == chances[1] != chances[2]


def test_scales_that_differ_are_each_individuals_own():
    one = pd.read_csv(FAULTS / "scale_column.csv")
    table = pd.concat([one, one.assign(individual=2, utility_scale=0.5)])
    named = offer(table, 8, scale="utility_scale").offers
    pd.testing.assert_frame_equal(offer(table, 8).offers, named)
    assert named.acceptance_probability.nunique() == 2


@slow_on_spark
def test_a_limit_on_matrices_takes_a_column_for_each_alternative(engine):
    draws = np.random.default_rng(3)
    benefit = pd.DataFrame(draws.integers(1, 50, (30, 2)), columns=["a", "b"], dtype=float)
    benefit.iloc[4], benefit.iloc[7, 0] = np.nan, np.nan
    cost = benefit * 0 + [1, 2]
    further = pd.DataFrame({"redeem_b": draws.random(30), "redeem_a": draws.integers(0, 3, 30)})
    further = further.assign(tier_a="low", tier_b=["low", "high"] * 15)
    limits = [{"measure": "redeem", "max": 6}, {"measure": "shifted", "tier": "high", "max": 2}]
    wide = pd.concat([benefit.add_prefix("benefit_"), cost.add_prefix("cost_"), further], axis=1)
    expected = solve(wide, 25, limits=limits, exact=True)
    given = {"limits": limits, "exact": True, "engine": engine}
    with solve_matrix(benefit, cost, 25, columns=further, **given) as run:
        assert run.summary.welfare_gain == expected.summary.welfare_gain
        assert run.verify().ok
        picks = run.assignment()
    assert expected.summary.welfare_gain < solve(wide, 25).summary.welfare_gain
    assert sum(further.loc[who, f"redeem_{to}"] for who, to in picks[picks != "none"].items()) <= 6


def test_an_alternative_without_its_column_of_a_measure_is_named():
    given = {"columns": {"redeem_1": [1, 2]}, "limits": [{"measure": "redeem", "max": 1}]}
    with pytest.raises(InputError, match=r"'redeem' is not a finite(.|\n)*offer 2"):
        solve_matrix([[4, 5], [1, 9]], [1, 2], 3, **given)


@pytest.mark.parametrize(
    ("lines", "problem"),
    [
        ("1,x,5,y,7,1,1\n2,1,1,2,3,1,1\n", "not a finite number in 1 row:"),
        ("1,x,5,2,7,1,1\n2,1,1,y,3,1,1\n", "not a finite number in 2 rows:"),
        ("1,1,5,2,7,-1,1\n2,1,1,2,3,1,1\n", "weight is not positive in 1 row:"),
        ("1,1,5,2,7,1,1\n1,1,1,2,3,1,1\n", "repeated in 2 rows:"),
        (",1,5,2,7,1,1\n,1,1,2,3,1,1\n3,1,1,2,3,1,1\n", "individual is missing in 2 rows:"),
        ("1,1,5,2,7,1,maybe\n2,1,1,2,3,1,1\n", "yes/no in 1 row:"),
    ],
)
def test_faults_of_a_wide_table_are_counted_in_its_own_rows(lines, problem, tmp_path):
    header = "individual,cost_a,benefit_a,cost_b,benefit_b,weight,available\n"
    with pytest.raises(InputError, match=problem):
        solve(saved(tmp_path, header + lines), 3)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (TEXT.replace("ana,bus", "Ana,bus"), "'Ana' and 'ana' .* share no alternative"),
        (TEXT.replace("ana,bus", "ana.,bus"), "'ana' and 'ana.' .* share no alternative"),
        (TEXT.replace("ben", "#ben"), "'#ben' may be data or a comment"),
        (TEXT.replace("ben", "# ben"), "'# ben' may be data or a comment"),
        (TEXT.replace("ben", "#N/A"), "'#N/A' looks like a missing id"),
        ("individual,cost,benefit\n1,1,2\nNA,1,3\n", "'NA' looks like a missing id"),
    ],
    ids=["case", "point", "hash", "comment", "look-up", "R"],
)
def test_a_slip_in_an_id_is_refused_until_the_ids_are_confirmed(text, problem, tmp_path):
    path = saved(tmp_path, text)
    with pytest.raises(InputError, match=problem):
        solve(path, 4)
    assert solve(path, 100, text_ids=True).verify().ok


def test_an_id_that_spaces_split_is_refused_where_they_are_kept(tmp_path):
    table, path = commuters(), tmp_path / "table.jsonl"
    table.loc[0, "individual"] = "ana "
    table.to_json(path, orient="records", lines=True)
    for given in (table, path):
        with pytest.raises(InputError, match="'ana' and 'ana '"):
            solve(given, 4)


def test_ids_that_only_resemble_slips_are_read(tmp_path):
    orders = HEADER + "#1,car,2,0\n#1,#7 bus,1,3\n#2,car,2,0\n#2,#7 bus,1,4\n"
    assert solve(saved(tmp_path, orders), 4).summary.welfare_gain == 7
    codes = saved(tmp_path, "individual,cost,benefit\naB,1,2\nAb,1,3\nNA,1,4\n")
    with pytest.warns(match="taken for two individuals"):
        assert solve(codes, 4).summary.welfare_gain == 9


def test_emissions_are_never_maximised():
    right = solve(commuters(), 4).summary.welfare_gain
    table = commuters().assign(social=lambda t: -t.social)
    for header in ("co2", "CO2 (kg)", "kg_co2e", "Emissions"):
        renamed = table.rename(columns={"social": header})
        with pytest.raises(InputError, match="looks like emissions"):
            solve(renamed, 4, social=header)
    assert solve(renamed, 4, emissions=header).summary.welfare_gain == right


def test_a_social_column_in_which_cars_beat_walking_needs_a_word(tmp_path):
    path = saved(tmp_path, HEADER + "1,walk,2,0\n1,car,1,9\n")
    with pytest.raises(InputError, match="If more is better"):
        solve(path, 4)
    with pytest.warns(match="looks like emissions"):
        assert solve(path, 4, social="social").summary.welfare_gain == 9


@pytest.mark.parametrize("name", ["control", "No offer", "None", "holdout"])
def test_the_outcome_of_a_control_arm_is_never_a_gain(name):
    table = pd.DataFrame({"alternative": [name, "mail"], "cost": [0, 1], "benefit": [200, 203]})
    table = table.assign(individual=1)
    with pytest.raises(InputError, match="what happens without an offer"):
        solve(table, 4)
    assert solve(table, 4, control=name).summary.welfare_gain == 3
    assert solve(table, 4, control="none").summary.welfare_gain == 203


@pytest.mark.parametrize(
    ("utility", "social"), [(1, 999999999), (1e9, -4), (99, -1e9)], ids=["gain", "best", "default"]
)
def test_a_code_that_would_decide_the_result_is_refused(utility, social):
    table = commuters()
    table.loc[len(table)] = ["ana", "boat", utility, social]
    with pytest.raises(InputError, match="would decide the result"):
        solve(table, 4)
    clean = solve(commuters(), 4).summary.welfare_gain
    assert solve(table, 4, unavailable_beyond=1e8).summary.welfare_gain == clean


def test_a_misspelt_column_of_availability_is_refused():
    table = pd.DataFrame({"cost_bus": [1], "benefit_bus": 2, "av_buss": 0})
    with pytest.raises(InputError, match="av_buss"), pytest.warns(match="av_buss"):
        solve(table, 4, alternatives="bus")


def test_a_wide_table_may_have_columns_of_statistics():
    table = pd.read_csv(WIDE).assign(total_cost=3, total_benefit=[12, 4, 7])
    assert solve(table, 3).summary.welfare_gain == 11
