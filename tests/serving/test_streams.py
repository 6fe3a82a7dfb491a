"""`Policy.apply` on a streaming DataFrame gives what it gives for the whole table."""

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, solve
from tests.coupons.shops import OFFERS, READING, Shop
from tests.support import frame

SHOP = Shop.of(np.random.default_rng(0), 600)
LIMITS = [{"measure": "spend", "country": "DE", "max": 250}]


def stream_of(spark, parts, folder):
    """Each part is a micro-batch."""
    (folder / "in").mkdir()
    for at, part in enumerate(parts):
        part.to_parquet(folder / "in" / f"{at}.parquet", index=False)
    schema = spark.read.parquet(str(folder / "in")).schema
    return (
        spark.readStream.schema(schema).option("maxFilesPerTrigger", 1).parquet(str(folder / "in"))
    )


def drained(stream, folder):
    writer = stream.writeStream.option("checkpointLocation", str(folder / "checkpoint"))
    writer.trigger(availableNow=True).start(str(folder / "out")).awaitTermination(120)
    return stream.sparkSession.read.parquet(str(folder / "out"))


@pytest.mark.parametrize("shape", ["wide", "long", "arrays"])
def test_it_is_the_allocation_of_the_whole_table(spark, shape, tmp_path):
    table, reading = SHOP.table, READING
    if shape == "long":
        table, reading = SHOP.long().sample(frac=1, random_state=1), {"redemption": "use"}
    elif shape == "arrays":
        lists = {stem: SHOP.matrix(stem).to_numpy().tolist() for stem in ("benefit", "use")}
        table = table[["individual", "country"]].assign(**lists)
        reading = READING | {"alternatives": OFFERS}
    table = table.assign(**{"Seen.at": pd.Timestamp("2026-01-05").as_unit("us")})
    policy = solve(table, 600, limits=LIMITS, explore=0.1, holdout=0.1, **reading).policy()
    parts = [table[table.individual.between(*span)] for span in ((0, 0), (1, 300), (301, 600))]
    spark.conf.set("spark.sql.execution.arrow.maxRecordsPerBatch", 100)
    try:
        served = policy.apply(stream_of(spark, parts, tmp_path), keep="Seen.at")
        assert served.isStreaming
        found = drained(served, tmp_path).toPandas()
    finally:
        spark.conf.unset("spark.sql.execution.arrow.maxRecordsPerBatch")
    wanted = frame(policy.apply(table, keep="Seen.at"), "individual")
    pd.testing.assert_frame_equal(frame(found, "individual"), wanted, check_dtype=False)


def test_each_visit_is_decided_and_a_bad_row_stops_it_unless_dropped(spark, tmp_path):
    policy = solve(SHOP.table, 600, **READING).policy()
    visits = SHOP.table.iloc[[0, 0, 0, 1]].assign(
        benefit_five=[50, -1, 60, 9], use_five=[1, 1, 1, 7]
    )
    stream = stream_of(spark, [visits.assign(benefit_ship=-1, benefit_ten=-1)], tmp_path)
    with pytest.raises(Exception, match="is not a chance from 0 to 1"):
        drained(policy.apply(stream), tmp_path / "strict")
    found = drained(policy.apply(stream, drop_invalid=True), tmp_path).toPandas()
    assert sorted(zip(found.individual, found.gain, strict=True)) == [(0, 0), (0, 50), (0, 60)]
    for table, options, words in (
        (stream.drop("individual"), {}, "a stream has no order of rows"),
        (stream.drop("use_ten"), {}, "has no column use_ten"),
        (stream, {"engine": "local"}, "a stream stays on Spark"),
    ):
        with pytest.raises(InputError, match=words):
            policy.apply(table, **options)
