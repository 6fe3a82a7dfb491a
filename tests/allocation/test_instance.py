"""The instance is read once if it is stored, and a solution states its constraints."""

import pandas as pd
import pytest

from persincent_spark import InputError, load, solve
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.ceilings import Ceilings
from persincent_spark.allocation.terms import Terms
from persincent_spark.engines.options import EngineOptions
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.rows import read_rows
from persincent_spark.tables.sources import engine_for
from tests.support import CASES, LIMITS_GAP, ROOT, UNSPENT, warns


def test_a_stored_instance_outlives_its_input_until_it_is_released(engine, tmp_path):
    table, path, scratch = (
        pd.read_csv(CASES / "commuters.csv"),
        tmp_path / "in.parquet",
        tmp_path / "scratch",
    )
    table.to_parquet(path)
    with engine_for(path, EngineOptions(engine=engine, scratch=scratch)) as running:
        instance = Instance.of(read_rows(path, TableOptions(), running), Terms())

        def costs():
            def listed(choices):
                return choices.grids.money.values(choices.cost).tolist()

            return sorted(instance.fold(listed, lambda a, b: a + b))

        with instance.stored():
            rows = instance.rows.frame
            rows.scan = rows.map = rows.fetch = lambda *_, **__: pytest.fail("read again")
            best = table.groupby("individual").utility.transform("max")
            assert costs() == costs() == sorted(best - table.utility)  # those off the hull too
            del rows.scan, rows.map, rows.fetch
        assert not list(scratch.rglob("*.parquet"))
        assert instance.fingerprint == solve(table).summary.input["fingerprint"]

        instance.rows = read_rows(table.assign(social=0.0), TableOptions(), running)
        with pytest.raises(InputError, match="is not the run's input"):
            costs()


@warns(LIMITS_GAP, UNSPENT)
def test_prices_times_slacks_add_up_to_the_gap(tmp_path, monkeypatch, sizes):
    sizes.most_groups_as_limits = 0  # the greedy by groups
    monkeypatch.setattr(Ceilings, "count_in", lambda *_: 0)  # with ben's step, which passes his cap
    table = pd.read_csv(CASES / "commuters.csv").assign(group=lambda t: t.individual)
    limits = pd.DataFrame({"group": ["ben", "dee"], "min_spend": [None, 1], "max_spend": [2, None]})
    run = solve(table, 2.5, group_budgets=limits)
    run.save(tmp_path / "run")
    for summary in (run.summary, load(tmp_path / "run").summary):
        assert (summary.spent, summary.marginal_price) == (1, 1 / 2.5)  # dee's step is split
        ben = next(each for each in summary.groups if each.group == "ben")
        assert (ben.spent, ben.marginal_price) == (0, pytest.approx(3 / 10))  # it passes his cap
        assert summary.gap_bound == pytest.approx(2.5 * 1.5 + (10 / 3 - 2.5) * 2)


def test_the_algorithm_fits_one_screen():
    assert len((ROOT / "persincent_spark/allocation/greedy.py").read_text().splitlines()) <= 120
