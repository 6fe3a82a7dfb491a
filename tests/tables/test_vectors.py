"""A column of Spark ML vectors reads as the same numbers in an array column do."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.ml import linalg
from pyspark.mllib import linalg as old_linalg

from persincent_spark import InputError, evaluate, solve, verify
from tests.support import GREEDY_GAP, LIMITS_GAP, frame, may_warn, slow_on_spark, warns

pytestmark = may_warn(GREEDY_GAP, LIMITS_GAP)
BUDGET = 25
AMOUNTS = ["benefit", "cost", "stock"]
LIMITS = pd.DataFrame({"measure": ["stock"], "max": [9]})
RECORD = pa.struct(
    {
        "type": pa.int8(),
        "size": pa.int32(),
        "indices": pa.list_(pa.int32()),
        "values": pa.list_(pa.float64()),
    }
)


@pytest.fixture(scope="module")
def lists():
    """With zeros, an unavailable alternative, and arrays that are short, empty or missing."""
    random = np.random.default_rng(4)
    benefit = random.uniform(1, 9, (30, 3)) * (random.random((30, 3)) < 0.7)
    benefit[:2] = 0
    benefit[2:4, 1] = np.nan
    columns = {
        "benefit": benefit.tolist(),
        "cost": random.uniform(1, 4, (30, 3)).tolist(),
        "stock": random.integers(0, 3, (30, 3)).astype(float).tolist(),
    }
    for cells in columns.values():
        cells[4:10] = [None, None, [], [], cells[8][:2], cells[9][:2]]
    return pd.DataFrame({"individual": range(30), **columns})


def vector(values, is_sparse, module=linalg):
    if values is None:
        return None
    if is_sparse and values:
        return module.SparseVector(len(values), {at: v for at, v in enumerate(values) if v != 0})
    return module.DenseVector(values)


def as_vectors(table, names=AMOUNTS, module=linalg):
    """Every other one is sparse."""
    columns = {}
    for name in names:
        columns[name] = np.empty(len(table), object)
        for at, values in enumerate(table[name]):
            columns[name][at] = vector(values, at % 2, module)
    return table.assign(**columns)


def on_spark(spark, table):
    rows = list(zip(*(table[name].tolist() for name in table), strict=True))
    return spark.createDataFrame(rows, list(table))


def outcome(table, **options):
    with solve(table, BUDGET, **options) as run:
        paid = frame(run.allocation, "individual")
        return run.summary.input["fingerprint"], run.summary.welfare_gain, paid.to_csv()


@pytest.fixture(scope="module")
def dataframe(spark, lists):
    """Its costs are vectors of the older kind."""
    table = as_vectors(as_vectors(lists, ["benefit", "stock"]), ["cost"], old_linalg)
    return on_spark(spark, table)


@pytest.fixture(scope="module")
def folder(dataframe, tmp_path_factory):
    path = tmp_path_factory.mktemp("vectors") / "input"
    dataframe.write.parquet(str(path))
    return path


@pytest.mark.parametrize("module", [linalg, old_linalg])
@pytest.mark.parametrize("names", [AMOUNTS, ["benefit"], ["cost", "stock"]])
def test_vectors_in_pandas(lists, names, module):
    table = as_vectors(lists, names, module)
    assert outcome(table, limits=LIMITS) == outcome(lists, limits=LIMITS)
    assert verify(solve(lists, BUDGET), input=table).ok


def test_a_kept_vector_in_pandas_is_text_unless_it_is_the_benefit(lists):
    table = as_vectors(lists)
    kept = solve(table, BUDGET, keep="stock").allocation
    assert kept.stock.tolist() == [str(table.stock[who]) for who in kept.individual]
    table, lists = (each.rename(columns={"benefit": "uplift"}) for each in (table, lists))
    options = {"benefit": "uplift", "keep": "uplift"}
    assert outcome(table, **options) == outcome(lists, **options)


@warns("too few for a sound interval")
def test_scores_in_vectors(lists):
    lists = lists[10:].assign(score=lists.stock)
    found = evaluate(as_vectors(lists, [*AMOUNTS, "score"]), BUDGET, score="score")
    assert str(found) == str(evaluate(lists, BUDGET, score="score"))


@pytest.mark.parametrize(("cost", "length"), [([0.0, 1.0], 2), (None, 0)])
def test_vectors_must_be_equally_long(cost, length):
    table = pd.DataFrame({"benefit": [[1.0, 2, 3]] * 2, "cost": [[1.0, 2, 3], cost]})
    with pytest.raises(InputError, match=f"has 3 values, and those of 'cost' {length}"):
        solve(as_vectors(table, ["benefit", "cost"]), BUDGET)


@pytest.mark.parametrize("indices", [[0, 3], [-1, 1], [1, 1], [0], [0, None], None])
def test_a_damaged_sparse_vector_is_refused(indices):
    cell = {"type": 0, "size": 3, "indices": indices, "values": [1.0, 2.0]}
    with pytest.raises(InputError, match="'benefit' has a sparse vector whose indices do not fit"):
        solve(pa.table({"benefit": pa.array([cell], RECORD)}), BUDGET, costs=1)


def test_a_file_of_vectors_without_ids(lists, tmp_path):
    cells = [linalg.VectorUDT().serialize(each) for each in as_vectors(lists).benefit[10:]]
    pq.write_table(pa.table({"benefit": pa.array(cells, RECORD)}), tmp_path / "in.parquet")
    expected = outcome(lists[10:][["benefit"]].reset_index(drop=True), costs=2)
    assert outcome(tmp_path / "in.parquet", costs=2) == expected


def test_a_spark_dataframe(lists, dataframe, engine):
    assert outcome(dataframe, engine=engine) == outcome(lists)


def test_what_to_pandas_gives(lists, dataframe):
    assert outcome(dataframe.toPandas()) == outcome(lists)


@slow_on_spark
def test_parquet_from_spark_on_the_command_line(lists, folder, engine, cli, tmp_path):
    LIMITS.to_csv(tmp_path / "limits.csv", index=False)
    flags = "--budget", BUDGET, "--limits", tmp_path / "limits.csv", "--out", tmp_path / "run"
    found = cli("solve", folder, *flags, "--engine", engine, "--json").json
    expected = outcome(lists, limits=LIMITS)
    assert (found["input"]["fingerprint"], found["welfare_gain"]) == expected[:2]
    assert cli("verify", tmp_path / "run", "--engine", engine, "--json").json["ok"]
    assert verify(tmp_path / "run", input=lists).ok


@pytest.mark.cluster
@pytest.mark.parametrize("plan", ["window", "blocks"])
def test_each_source_in_each_plan(lists, dataframe, folder, spark, plan):
    dataframe.write.saveAsTable("vectors")
    try:
        for table in (dataframe, folder, "table:vectors", as_vectors(lists)):
            assert outcome(table, plan=plan) == outcome(lists)
    finally:
        spark.sql("DROP TABLE vectors")


@pytest.mark.cluster
def test_a_kept_vector_of_a_dataframe_is_the_same_beside_arrays(lists, dataframe, spark, engine):
    def kept(table):
        with solve(table, BUDGET, keep="stock", engine=engine) as run:
            return repr(frame(run.allocation, "individual").stock.tolist())

    assert kept(dataframe) == kept(on_spark(spark, as_vectors(lists, ["stock"])))
