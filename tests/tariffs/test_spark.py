"""The same tariff on both engines, to the last bit."""

from dataclasses import replace

import pytest

from persincent_spark import offer, simulate, solve, verify
from tests.offers.test_spark import SPARK, assert_same
from tests.report.pages import Page
from tests.support import may_warn
from tests.tariffs.towns import BANDED, NESTED, roads, town

SEATS = [{"measure": "people", "alternative": "bus", "max": 10}]


@pytest.fixture
def path(tmp_path, sizes):
    sizes.offer_sample_rows = 800
    table = town(700, NESTED).table.sample(frac=1, random_state=1)
    table.assign(weight=1 + table.individual % 3 / 2).to_parquet(
        tmp_path / "in.parquet", row_group_size=700
    )
    return tmp_path / "in.parquet"


@pytest.mark.parametrize(
    "settings",
    [
        {"round_to": 0.05, "value_of_welfare": 1, "model_error": 0.1, "plan": "blocks"},
        pytest.param({"eligible": "all", "limits": SEATS, "per": "km"}, marks=pytest.mark.cluster),
        pytest.param({"congestion": True, "value_of_welfare": 1}, marks=pytest.mark.cluster),
    ],
)
def test_a_tariff(spark, path, settings):
    settings = BANDED | settings
    on_spark = SPARK | {"plan": settings.pop("plan", "window")}
    if "congestion" in settings:
        settings["congestion"] = roads(town(700, NESTED).table)
    with offer(path, 500, **settings, **on_spark) as made:
        assert_same(made, offer(path, 500, **settings))


@pytest.mark.cluster
def test_its_folder_and_its_page(spark, path, tmp_path):
    offer(path, 500, eligible="all", value_of_welfare=1, **BANDED).save(tmp_path / "out")
    assert verify(tmp_path / "out", **SPARK)
    local, on_spark = (
        Page(tmp_path / "out", tmp_path, by="zone,km", extra="delay_cost", **each).text
        for each in ({}, SPARK)
    )
    assert local == on_spark


@pytest.mark.cluster
@may_warn("It gave up much", "did not settle")
def test_a_simulation_and_a_run_with_congestion(spark):
    world = town(300)
    settings = {"congestion": roads(world.table), "value_of_welfare": 1}
    found = simulate(world.table, 100, **BANDED, **settings, **SPARK)
    assert replace(found, engine="local") == simulate(world.table, 100, **BANDED, **settings)
    table = world.table.assign(utility=world.afresh().ravel())
    with solve(table, 50, margin=0.1, **settings, **SPARK) as run:
        assert run.summary.appraisal == solve(table, 50, margin=0.1, **settings).summary.appraisal
