"""Input as data teams hold it: matrices, wide tables, arrays and Polars; and `assignment`."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from persincent_spark import InputError, load, solve, solve_matrix
from tests.support import frame

NAMES, COSTS, BUDGET = ["small", "large", "ship"], [2.0, 5.0, 3.0], 150


@pytest.fixture(scope="module")
def benefit():
    rng = np.random.default_rng(0)
    values = rng.normal(COSTS, 3, (200, 3)).round(3)
    values[rng.random(values.shape) < 0.15] = np.nan
    values[7] = np.nan
    return values


def long_table(benefit, cost=COSTS, ids=None, names=NAMES, **columns):
    rows, width = benefit.shape
    table = pd.DataFrame(
        {
            "individual": np.repeat(np.arange(rows) if ids is None else ids, width),
            "alternative": np.tile(names, rows),
            "cost": np.broadcast_to(cost, benefit.shape).ravel(),
            "benefit": benefit.ravel(),
            **{name: np.repeat(values, width) for name, values in columns.items()},
        }
    )
    return table.dropna(subset=["cost", "benefit"])


def by_sorting(benefit, cost, budget):
    """The greedy in a few lines: the next step of anyone that gains most for its cost."""
    gain = np.c_[np.zeros(len(benefit)), np.nan_to_num(benefit, nan=-1e9)]
    cost = np.c_[np.zeros(len(benefit)), np.broadcast_to(cost, benefit.shape)]
    held, rows = np.zeros(len(gain), int), np.arange(len(gain))
    while True:
        more, extra = gain - gain[rows, held][:, None], cost - cost[rows, held][:, None]
        ratio = np.where(extra > 0, more / np.where(extra > 0, extra, 1), 0)
        who, what = np.unravel_index(ratio.argmax(), ratio.shape)
        if ratio[who, what] <= 0 or (budget := budget - extra[who, what]) < 0:
            return held
        held[who] = what


@pytest.fixture(scope="module")
def expected(benefit):
    return [["none", *NAMES][k] for k in by_sorting(benefit, COSTS, BUDGET)]


@pytest.mark.parametrize("shape", [(), (3,), (200, 1), (200, 3)])
def test_a_matrix_gives_the_greedys_assignment(benefit, shape, engine, sizes):
    sizes.batch_rows = 100
    cost = np.random.default_rng(1).uniform(1, 5, shape).round(2)
    with solve_matrix(benefit, cost, BUDGET, engine=engine) as run:
        assert run.assignment().tolist() == by_sorting(benefit, cost, BUDGET).tolist()
        assert run.summary.individuals == 200


def test_a_matrix_is_the_long_table(benefit, tmp_path):
    benefit, rng = np.delete(benefit, np.isnan(benefit).all(1), 0), np.random.default_rng(2)
    weight, zone = rng.integers(1, 4, len(benefit)), rng.choice(["N", "S"], len(benefit))
    limits = [{"measure": "people", "zone": "*", "alternative": "ship", "max": 6}]
    options = {"limits": limits, "keep": "zone", "holdout": 0.1, "round_to": 2}
    table = solve(long_table(benefit, weight=weight, group=zone, zone=zone), BUDGET, **options)
    given = {"weight": weight, "group": "zone", "columns": {"zone": zone}, "alternatives": NAMES}
    run = solve_matrix(benefit, COSTS, BUDGET, **given, **options)
    assert run.summary.input["fingerprint"] == table.summary.input["fingerprint"]
    pd.testing.assert_frame_equal(run.allocation, table.allocation)
    assert run.verify().ok and pickle.loads(pickle.dumps(run)).verify().ok
    assert run.explain(3).options
    run.save(tmp_path / "run")
    again = benefit, COSTS, {"zone": zone, "weight": weight}
    assert load(tmp_path / "run").verify(input=again).ok
    assert (load(tmp_path / "run").assignment(input=again) == run.assignment()).all()
    assert not load(tmp_path / "run").verify(input=(benefit + 1, *again[1:])).ok


@pytest.mark.parametrize(
    "index",
    [
        np.arange(200)[::-1],
        [f"c{at * 37 % 200}" for at in range(200)],
        np.arange(200) % 50,
        pd.date_range("2026-01-01", periods=200)[::-1],
        pd.MultiIndex.from_product([range(100), ["b", "a"]]),
    ],
    ids=["falling", "text", "repeated", "dates", "two levels"],
)
def test_pandas_gets_names_on_its_own_index(benefit, expected, index):
    matrix = pd.DataFrame(benefit, index, NAMES)
    costs = dict(zip(NAMES, COSTS, strict=True))
    wide = matrix.add_prefix("benefit_")
    for run in (
        solve_matrix(matrix, pd.Series(costs)[::-1], BUDGET),
        solve_matrix(matrix, costs, BUDGET),
        solve(wide, BUDGET, costs=costs),
        solve(wide, BUDGET, cost=costs),
        solve(wide, BUDGET, costs="small=2,large=5,ship=3"),
    ):
        assert run.assignment().index.equals(matrix.index)
        assert run.assignment().tolist() == expected


def test_labelled_costs_and_columns_are_lined_up(benefit):
    matrix = pd.DataFrame(benefit, np.arange(200) + 1000, NAMES)
    cost = pd.DataFrame(np.random.default_rng(3).uniform(1, 5, (200, 3)), matrix.index, NAMES)
    group = pd.Series(matrix.index % 2, matrix.index)
    run = solve_matrix(matrix, cost.iloc[::-1, ::-1], BUDGET, group=group[::-1])
    assert run.assignment().tolist() == [
        ["none", *NAMES][k] for k in by_sorting(benefit, cost.to_numpy(), BUDGET)
    ]
    assert (run.allocation.group == run.allocation.individual % 2).all()


def test_one_column_a_control_and_single_precision():
    assert solve_matrix([3, 1, 2], 1, 2).assignment().tolist() == [1, 0, 1]
    assert solve_matrix([3, 1, 2], [4, 1, 1], 2).assignment().tolist() == [0, 1, 1]
    assert solve_matrix([[5, 6], [1, 4]], [0, 1], 1, control="1").assignment().tolist() == [1, 2]
    single = np.arange(1, 21, dtype=np.float32)
    assert solve_matrix(single, np.full(20, 0.1, np.float32), 1).summary.shifted == 10
    assert solve_matrix(np.ma.masked_equal([[9, 2]], 9), 1, 1).assignment().tolist() == [2]


MATRIX = pd.DataFrame([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]], columns=["a", "b"])


@pytest.mark.parametrize(
    ("benefit", "cost", "options", "words"),
    [
        (np.ones((3, 2)), [1, 2, 3], {}, r"3 × 2, so cost must be that.*\(3,\)"),
        (np.ones((3, 2, 1)), 1, {}, "its shape is"),
        (np.ones((0, 2)), 1, {}, "its shape is"),
        ([[1, "x"]], 1, {}, "benefit must hold only numbers"),
        ([[1, 2], [3]], 1, {}, "rows of one length"),
        ([[1, 2]], None, {}, "cost must hold only numbers"),
        ([[1, np.inf]], 1, {}, "benefit is not a finite number"),
        (MATRIX, {"a": 1, "c": 2}, {}, "cost has no value for b"),
        (MATRIX, {"x": 1, "y": 2}, {}, "cost has no value for a, b"),
        (MATRIX, MATRIX.set_axis([7, 8, 9]), {}, "another index"),
        (MATRIX.set_axis(pd.Index([1, 1, 2], name="id")), 1, {}, "label 1 twice"),
        (MATRIX, 1, {"weight": [1, 2]}, "weight needs a value for each of the 3"),
        (MATRIX, 1, {"alternatives": ["a"]}, "as many different names"),
        (MATRIX, 1, {"utility": "a"}, "unknown option utility"),
        (MATRIX, 1, {"group": "zone"}, "no column zone"),
    ],
)
def test_bad_matrices_are_refused(benefit, cost, options, words):
    with pytest.raises(InputError, match=words):
        solve_matrix(benefit, cost, 5, **options)


def test_every_table_gets_its_assignment_in_its_own_order(benefit, expected, tmp_path):
    ids = np.random.default_rng(4).permutation(200)
    wide = pd.DataFrame(benefit, columns=NAMES).add_prefix("benefit_").assign(individual=ids)
    wide.to_csv(tmp_path / "wide.csv", index=False)
    wide.set_index("individual").rename_axis(None).to_csv(tmp_path / "unnamed.csv")
    wide.set_index("individual").rename_axis(None).to_parquet(tmp_path / "unnamed.parquet")
    arrow = pa.Table.from_pandas(wide)
    tables = [wide, arrow, arrow.to_reader(), arrow.drop_columns("individual"), *tmp_path.iterdir()]
    tables += [pl.from_arrow(arrow), pl.from_arrow(arrow).lazy().drop("individual")]
    for table in tables:
        run = solve(table, BUDGET, costs=dict(zip(NAMES, COSTS, strict=True)))
        assert run.assignment().tolist() == expected, table
        assert run.verify().ok
    rows = long_table(benefit).sample(frac=1, random_state=0)
    given = solve(rows, BUDGET).assignment()
    assert given.index.equals(rows.index)
    assert given.tolist() == [expected[who] for who in rows.individual]


def test_no_assignment_for_a_table_that_has_changed(benefit):
    wide = pd.DataFrame(benefit, columns=NAMES).add_prefix("benefit_")
    run = solve(wide, BUDGET, costs=2)
    wide.iloc[:] = wide.sort_values("benefit_ship").to_numpy()
    with pytest.raises(InputError, match="not the run's input"):
        run.assignment()


def test_a_lazy_frame_computes_only_what_is_read(benefit):
    def fail(_):
        raise AssertionError

    query = pl.from_pandas(long_table(benefit)).lazy()
    query = query.with_columns(pl.col("cost").map_batches(fail, pl.Float64).alias("^.*$"))
    assert solve(query, BUDGET).summary.spent == solve(long_table(benefit), BUDGET).summary.spent


def test_one_offer(cli, tmp_path):
    table = pd.DataFrame({"cost": [1, 1, 1], "benefit": [3, 1, 2]}, index=[30, 20, 10])
    assert solve(table, 2).assignment().to_dict() == {30: "offer", 20: "none", 10: "offer"}
    named = table.rename(columns={"benefit": "benefit_mail"})
    assert solve(named, 1).assignment().tolist() == ["mail", "none", "none"]
    table.assign(individual=["a", "b", "c"], age=1).drop(columns="cost").to_csv(tmp_path / "in.csv")
    words = "--costs", 0.5, "--alternatives", "mail", "--budget", 1, "--out", tmp_path / "run"
    summary = cli("solve", tmp_path / "in.csv", *words, "--json").json
    assert summary["welfare_gain"] == 5
    assert cli("verify", tmp_path / "run").status == 0


def test_a_long_table_with_other_headers_is_not_taken_for_one_offer():
    table = pd.DataFrame({"customer": 1, "coupon": ["a", "b"], "cost": 1, "benefit": 2})
    with pytest.raises(InputError, match="no column individual"):
        solve(table, 5)
    with pytest.raises(InputError, match=r"several rows \(name their alternative="):
        solve(table, 5, individual="customer")
    assert solve(table, 5, individual="customer", alternative="coupon").summary.shifted == 1


def test_costs_for_a_long_table_and_in_settings(benefit, cli, tmp_path, engine):
    long_table(benefit).drop(columns="cost").to_csv(tmp_path / "in.csv")
    (tmp_path / "s.toml").write_text("[solve]\ncosts = {small = 2, large = 5, ship = 3}\n")
    words = "solve", tmp_path / "in.csv", "--budget", BUDGET, "--engine", engine
    summary = cli(*words, "--config", tmp_path / "s.toml", "--out", tmp_path / "a", "--json").json
    assert summary["welfare_gain"] == solve(long_table(benefit), BUDGET).summary.welfare_gain
    for costs, said in (("small=2,large=5", "alternative ship"), ("small=x", "'x' is no finite")):
        assert said in cli(*words, "--costs", costs, "--out", tmp_path / "b").err


def arrays_of(benefit):
    return pa.table(
        {
            "individual": np.arange(200),
            "benefit": pa.array([*benefit], pa.list_(pa.float64())),
            "cost": [COSTS] * 200,
            "tags": [["a"]] * 200,
        }
    )


def test_array_columns(benefit, expected, tmp_path):
    table = arrays_of(benefit)
    fixed = table.set_column(1, "benefit", table["benefit"].cast(pa.list_(pa.float64(), 3)))
    table.to_pandas().to_parquet(tmp_path / "in.parquet")
    for given in (
        table,
        fixed,
        table.to_pandas(),
        pl.from_arrow(fixed).lazy(),
        tmp_path / "in.parquet",
    ):
        run = solve(given, BUDGET, alternatives=NAMES, keep="tags")
        assert run.assignment().tolist() == expected
        assert [*run.allocation.tags[0]] == ["a"]
    named = table.append_column("alternative", [[NAMES] * 200]).drop_columns("individual")
    assert solve(named, BUDGET).assignment().tolist() == expected
    with pytest.raises(InputError, match="has 3 values, and those of 'cost' 1"):
        solve(table.set_column(2, "cost", [[[1.0]] * 200]), BUDGET)
    with pytest.raises(InputError, match="has 3 values, and alternatives= names 2"):
        solve(table, BUDGET, alternatives=["a", "b"])


def test_array_columns_on_spark(benefit, spark):
    rows = [
        (who, [None if np.isnan(v) else v for v in row]) for who, row in enumerate(benefit.tolist())
    ]
    table = spark.createDataFrame(
        [*rows, (900, None), (901, [])], "individual long, uplift array<double>"
    )
    costs = dict(zip("123", COSTS, strict=True))
    with solve(table, BUDGET, benefit="uplift", costs=costs) as run:
        paid = frame(run.allocation.where("alternative != 'none'"), "individual")
        wanted = by_sorting(benefit, COSTS, BUDGET)
        assert paid.individual.tolist() == np.flatnonzero(wanted).tolist()
        assert paid.alternative.astype(int).tolist() == wanted[wanted > 0].tolist()
        with pytest.raises(InputError, match="no order of rows"):
            run.assignment()


def test_a_gain_from_benefits_is_called_predicted(benefit):
    said = str(solve(long_table(benefit), BUDGET))
    assert "Predicted gain" in said and "`evaluate`" in said and "Welfare gain" not in said


def test_labelled_costs_are_never_taken_by_position():
    benefit = pd.DataFrame([[4, 5], [1, 9], [7, 1]], columns=["uplift_a", "uplift_b"])
    for names in (["cost_b", "cost_a"], ["B cost", "A cost"], ["b", "a"]):
        for cost in (pd.Series([20, 1], names), pd.DataFrame([[20, 1]] * 3, columns=names)):
            assert solve_matrix(benefit, cost, 3).assignment().tolist() == ["uplift_a"] * 3
    other = pd.Series([1, 20], ["x", "y"])
    with pytest.raises(InputError, match=r"no value for uplift_a, uplift_b.* its values alone"):
        solve_matrix(benefit, other, 3)
    assert solve_matrix(benefit, other.to_numpy(), 3).summary.welfare_gain == 12
    assert solve_matrix(benefit.to_numpy(), other, 3).summary.welfare_gain == 12


def test_a_further_column_is_a_weight_only_if_it_is_said_to_be():
    columns = {"weight": [70, 80]}
    with pytest.raises(InputError, match="pass weight='weight'; else rename it"):
        solve_matrix([1, 2], 1, columns=columns)
    assert solve_matrix([1, 2], 1, columns=columns, weight="weight").summary.people == 150
