import pandas as pd

from tests.support import CASES, frame


def test_the_allocation_goes_to_a_catalogue_table(spark, cli, tmp_path):
    spark.createDataFrame(pd.read_csv(CASES / "commuters.csv")).write.saveAsTable("trips")
    flags = ("solve", "table:trips", "--budget", 4, "--out", tmp_path / "run", "--out-table")
    assert "is the input" in cli(*flags, "default.TRIPS", "--overwrite").err
    assert "does not exist" in cli(*flags, "nowhere.paid").err
    assert "needs Spark" in cli(*flags, "paid", "--engine", "local").err
    assert cli(*flags, "paid").status == 0
    assert frame(spark.table("paid"), "individual").incentive.tolist() == [1, 3, 0, 0]
    assert "the table paid exists" in cli(*flags, "paid").err
