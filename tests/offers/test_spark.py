"""The same offers on both engines, to the last bit."""

from dataclasses import replace

import pytest
from pandas.testing import assert_frame_equal

from persincent_spark import offer, simulate
from tests.offers.people import SCALE, answers, listed, population

SPARK = {"engine": "spark", "partitions": 2}


@pytest.fixture
def table():
    table = population(600, weight_spread=0.5).sample(frac=1, random_state=1)
    return table.assign(individual="p" + table.individual.astype(str))


def assert_same(made, local):
    assert made.summary.engine == "spark"
    assert replace(made.summary, engine="local", input=local.summary.input) == local.summary
    assert_frame_equal(listed(made.offers), listed(local.offers), check_exact=True)


def test_a_second_round_from_folder_to_folder(spark, table, tmp_path, sizes):
    sizes.offer_sample_rows = 600  # so that the search makes passes on Spark
    first = offer(table, 300, scale=SCALE, rounds=3)
    first.save(tmp_path / "first")
    responses = answers(table, first.offers)[["individual", "alternative"]]
    local = offer(table, 300, previous=first, responses=responses)
    with offer(table, 300, previous=tmp_path / "first", responses=responses, **SPARK) as made:
        assert_same(made, local)
        made.save(tmp_path / "second")
    thirds = (
        offer(table, 300, previous=previous, responses=answers(table, local.offers))
        for previous in (local, tmp_path / "second")
    )
    assert_frame_equal(*(listed(third.offers) for third in thirds), check_exact=True)


def test_the_papers_queue(spark, table):
    with offer(table, 300, scale=SCALE, rule="paper", **SPARK) as made:
        assert_same(made, offer(table, 300, scale=SCALE, rule="paper"))


@pytest.mark.cluster
def test_a_simulation(spark, table):
    table, settings = table.drop(columns="utility"), {"scale": SCALE, "rule": "paper,menu"}
    result = simulate(table, 300, **settings, **SPARK)
    assert replace(result, engine="local") == simulate(table, 300, **settings)


@pytest.mark.parametrize("rule", ["menu", pytest.param("paper", marks=pytest.mark.cluster)])
def test_offers_in_blocks(rule, spark, table, tmp_path, sizes):
    sizes.offer_sample_rows = 600
    table.to_parquet(path := tmp_path / "in.parquet", row_group_size=500, index=False)
    with offer(path, 300, scale=SCALE, rule=rule, plan="blocks", **SPARK) as made:
        assert_same(made, offer(path, 300, scale=SCALE, rule=rule))
