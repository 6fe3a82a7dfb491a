"""`Policy`: against the run's own allocation, one at a time and on whole tables."""

import datetime
import json
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from persincent_spark import InputError, Pacer, PersincentWarning, Policy, load, solve
from persincent_spark.engines import arrays
from persincent_spark.kernels import draws
from persincent_spark.serving import scalars
from persincent_spark.tables.limit_columns import as_filter_text
from tests import fuzzing
from tests.allocation.customers import customers, promotion
from tests.offers.people import population
from tests.support import FAULTS, LIMITS_GAP, frame, run_process, warns

STORED = Path(__file__).with_name("version_1")


def one_by_one(policy, table):
    """`choose` for each individual of a long table."""
    found, people = {}, {}
    for row in table.to_dict("records"):
        people.setdefault(row["individual"], []).append(row)
    for who, rows in people.items():
        columns = {n: {row["alternative"]: row[n] for row in rows} for n in policy.columns}
        columns |= {n: rows[0][n] for n in ("group", "country", "default") if n in rows[0]}
        options = {row["alternative"]: (row["cost"], row["benefit"]) for row in rows}
        found[who] = policy.choose(who, options, **columns)
    return [found[who] for who in sorted(found)]


def random_table(size, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "individual": np.arange(size).repeat(3),
            "alternative": np.tile(["a", "b", "c"], size),
            "cost": rng.uniform(-0.1, 5, 3 * size),
            "benefit": rng.normal(2, 3, 3 * size),
            "grams": rng.uniform(0, 9, 3 * size),
            "group": rng.choice(["n", "s", "e"], size).repeat(3),
        }
    )


GROUPS = pd.DataFrame({"group": ["n", "s"], "min_spend": [150, None], "max_spend": [None, 40]})


@pytest.mark.parametrize("text_ids", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"budget": None},
        {"budget": 0},
        {"control": "b"},
        {"holdout": 0.2, "seed": 5, "margin": 0.1, "fixed_cost": 0.3},
        {"round_to": 0.5, "max_incentive": 2},
    ],
)
def test_without_ties_it_is_the_run(options, text_ids):
    table = random_table(600)
    table = (
        table.assign(individual="customer-" + table.individual.astype(str)) if text_ids else table
    )
    run = solve(table, **{"budget": 300} | options)
    policy = Policy.from_dict(json.loads(json.dumps(run.policy().to_dict())))
    assert one_by_one(policy, table) == run.allocation.alternative.tolist()
    shared = run.allocation.columns.drop("group")
    pd.testing.assert_frame_equal(policy.apply(table)[shared], run.allocation[shared])


def test_with_group_budgets_it_is_the_greedy_by_groups(sizes, tmp_path):
    (table := random_table(600)).to_parquet(path := tmp_path / "in.parquet")
    solve(path, 300, group_budgets=GROUPS).save(tmp_path / "run")
    sizes.most_groups_as_limits = 0
    greedy = solve(table, 300, group_budgets=GROUPS)
    for policy in (load(tmp_path / "run").policy(), greedy.policy()):
        assert one_by_one(policy, table) == greedy.allocation.alternative.tolist()
        assert policy.apply(table).incentive.tolist() == greedy.allocation.incentive.tolist()


def test_a_run_of_utilities_and_a_query():
    table = population(500)
    run = solve(table, 10).at(budget=80)
    pd.testing.assert_frame_equal(run.policy().apply(table), run.allocation)
    assert one_by_one(run.policy(), from_default(table)) == run.allocation.alternative.tolist()


def from_default(table):
    own = table[table.chosen].set_index("individual").loc[table.individual].reset_index()
    return table.assign(
        cost=own.utility - table.utility, benefit=table.social - own.social, default=own.alternative
    )


def test_the_tied_customers():
    policy = solve(FAULTS / "tied_customers.csv", 6).policy()
    assert policy.apply(FAULTS / "tied_customers.csv").incentive.sum() == 6
    served = [policy.choose(who, {"v2": (2, 6)}) == "v2" for who in range(8000)]
    assert np.mean(served) == pytest.approx(0.75, abs=0.02)
    assert policy.choose(1, {"v2": (2, 6.001)}) == "v2" != policy.choose(1, {"v2": (2, 5.999)})


@pytest.mark.parametrize("kind", ["segments", "rounded"])
@pytest.mark.parametrize("options", [{}, {"seed": 3}, {"curve_to": 3600}, {"group": "country"}])
def test_ties_are_served_in_the_runs_share(kind, options, tmp_path):
    customers(3000, kind).to_parquet(path := tmp_path / "in.parquet")
    if "group" in options:
        options = options | {
            "group_budgets": pd.DataFrame({"group": ["DE", "IT"], "max_spend": [500, 300]})
        }
    solve(path, 3600, **options).save(tmp_path / "run")
    run, table = load(tmp_path / "run"), pd.read_parquet(path)
    served = run.policy().apply(path)
    assert run.summary.spent - 40 <= served.incentive.sum() <= run.summary.spent
    assert (
        one_by_one(run.policy(), table.assign(group=table.country)) == served.alternative.tolist()
    )
    if "seed" in options:
        assert (served.alternative != run.allocation.alternative).sum() <= 1


@pytest.mark.parametrize("kind", ["segments", "rounded", "mixed"])
def test_limits_with_ties(kind):
    table, (budget, limits) = customers(30_000, kind), promotion(30_000)
    run = solve(table, budget, limits=limits, keep="country")
    policy = Policy.from_dict(json.loads(json.dumps(run.policy().to_dict())))
    served = policy.apply(table, keep="country")
    assert policy.columns == ["country"] and len(json.dumps(policy.to_dict())) < 20_000
    assert served.gain.sum() == pytest.approx(run.summary.welfare_gain, rel=0.02)
    for key in ("country", "alternative"):
        ours, theirs = (each.groupby(key).incentive.sum() for each in (served, run.allocation))
        # Four standard errors, were everyone who is paid drawn at random with a coupon of 10.
        assert ((ours - theirs).abs() <= 4 * np.sqrt(10 * theirs)).all()
    assert one_by_one(policy, table[:9000]) == served.alternative[:3000].tolist()


def test_limits_of_every_kind():
    table = random_table(4000).assign(weight=lambda t: t.individual % 3 + 1)
    limits = [
        {"measure": "grams", "alternative": "a|b", "max": 3000},
        {"measure": "spend", "group": "e", "per": "total", "min": 0.5},
        {"measure": "gain", "per": "spend", "alternative": "c", "min": 4.5},
        {"measure": "people", "alternative": "none", "min": -2000},
    ]
    run = solve(table, 3000, limits=limits, group_budgets=GROUPS.assign(max_spend=[None, 400]))
    assert sum(each.binding for each in run.summary.limits) >= 3
    served = (policy := run.policy()).apply(table)
    assert policy.columns == ["grams", "group"]
    assert (served.alternative != run.allocation.alternative).mean() < 0.005
    assert (served.incentive * served.weight).sum() == pytest.approx(run.summary.spent, rel=0.01)
    assert one_by_one(policy, table) == served.alternative.tolist()


def test_seats_count_those_who_leave():
    table = population(3000)
    run = solve(table, 1500, limits=[{"measure": "people", "alternative": "bus", "max": 0}])
    served = (policy := run.policy()).apply(table)
    assert run.summary.limits[0].binding and policy.columns == ["default"]
    assert (served.alternative != run.allocation.alternative).mean() < 0.005
    assert one_by_one(policy, from_default(table)) == served.alternative.tolist()


def test_on_spark(spark):
    table, (budget, limits) = customers(1500, "mixed"), promotion(1500)
    for options in ({"seed": 1, "holdout": 0.1}, {"limits": limits}):
        policy = solve(table, budget, **options).policy()
        with solve(table, budget, engine="spark", **options) as run:
            assert run.policy().to_dict() == policy.to_dict()
    there = policy.apply(spark.createDataFrame(table.astype({"alternative": str, "country": str})))
    pd.testing.assert_frame_equal(
        frame(there, "individual"), frame(policy.apply(table)), check_dtype=False
    )


@warns(LIMITS_GAP)
def test_a_warning_where_prices_cannot_give_the_allocation():
    table = pd.DataFrame({"individual": [1, 2], "cost": [3, 4], "benefit": [3.6, 4.5]})
    run = solve(table, 5, limits=[{"measure": "shifted", "max": 5}])
    with pytest.warns(PersincentWarning, match="spends about [37], and the run 4"):
        run.policy()


def test_an_id_is_held_out_however_it_is_typed():
    for kind in (int, str):
        table = random_table(300).astype({"individual": kind})
        policy = (run := solve(table, holdout=0.5)).policy()
        wanted = (
            run.allocation.astype({"individual": int})
            .sort_values("individual")
            .alternative.tolist()
        )
        for other in (int, str, float):
            typed = table.astype({"individual": int}).astype({"individual": other})
            served = policy.apply(typed).astype({"individual": int}).sort_values("individual")
            assert served.alternative.tolist() == wanted
            assert policy.choose(other(7), {"x": (1, 2)}) == policy.choose(7, {"x": (1, 2)})


@given(
    st.one_of(st.text(max_size=30), st.integers(-(2**63), 2**63 - 1), st.floats(allow_nan=False)),
    st.integers(0, 2**64 - 1),
)
def test_single_values_hash_as_columns_do(value, seed):
    kind = {str: "text", int: "integer", float: "float"}[type(value)]
    hashed = arrays.hashes(pa.array([value]))
    assert scalars.hash_id(value, kind) == hashed[0]
    assert scalars.uniform(int(hashed[0]), seed, 1001) == draws.uniform(hashed, seed, 1001)[0]


def test_single_values_filter_as_columns_do():
    day = datetime.datetime(2026, 1, 5)
    for value in (
        1.0,
        2.5,
        -3,
        True,
        "TRUE",
        " x ",
        "",
        "007",
        "7.00",
        np.nan,
        day,
        day.date(),
        Decimal("1.50"),
    ):
        assert scalars.filter_text(value) == as_filter_text(pa.array([value]))[0].as_py()


def test_it_decides_with_no_library():
    program = f"""
import sys
sys.modules.update(dict.fromkeys(["numpy", "pandas", "pyarrow", "pyspark", "scipy"]))
from persincent_spark import Policy
policy = Policy.load({str(STORED / "policy.json")!r})
for each in (policy, policy.paced(1000, 100)):
    print(each.choose(2, {{"5off": (5, 9.5), "10off": (10, 12)}}, country="DE"))
"""
    assert run_process(sys.executable, "-c", program).out.split() == ["5off", "5off"]


def test_version_1_decides_as_it_did():
    table = pd.read_parquet(STORED / "decisions.parquet")
    wanted = table.drop_duplicates("individual")
    assert (
        one_by_one(policy := Policy.load(STORED / "policy.json"), table) == wanted.served.tolist()
    )
    assert policy.apply(table).alternative.tolist() == wanted.served.tolist()
    pacer = Pacer.load(STORED / "pacer.json")
    assert one_by_one(pacer, table) == wanted.paced.tolist()


@pytest.mark.parametrize(
    ("options", "columns", "words"),
    [
        ({"a": (1, 2)}, {"contry": "DE"}, "each individual's country: pass it as a keyword"),
        ({"a": (1, np.inf)}, {"country": "DE"}, "two finite numbers"),
        ({"a": ("1", 2)}, {"country": "DE"}, "two finite numbers"),
        ({"a": 1}, {"country": "DE"}, "two finite numbers"),
        ([(1, 2)], {"country": "DE"}, "two finite numbers"),
        ({"none": (0, 2)}, {"country": "DE"}, "other than 0"),
    ],
)
def test_bad_options_are_refused(options, columns, words):
    with pytest.raises(InputError, match=words):
        Policy.load(STORED / "policy.json").choose(1, options, **columns)


def test_files(tmp_path):
    policy = Policy.load(STORED / "policy.json")
    assert policy.choose(2, {"5off": (5, np.nan), "x": (None, 9)}, country=None) == "none"
    policy.save(path := tmp_path / "policy.json")
    assert Policy.load(path).to_dict() == policy.to_dict()
    with pytest.raises(InputError, match="overwrite=True"):
        policy.save(path)
    with pytest.warns(PersincentWarning, match="saved without its run's caps"):
        pacer = policy.paced(1, 1)
    for values, words in (
        (policy.to_dict() | {"format_version": 3}, "upgrade persincent"),
        (pacer.to_dict(), "its kind is pacer"),
    ):
        with pytest.raises(InputError, match=words):
            Policy.from_dict(values)
    with pytest.raises(InputError, match="cannot read"):
        Policy.load(tmp_path / "absent.json")


def test_a_damaged_file_is_refused_or_still_decides(tmp_path):
    refused = 0
    for mutant, change in fuzzing.mutants(json.loads((STORED / "pacer.json").read_text()), 1500):
        (tmp_path / "p.json").write_text(fuzzing.as_json(mutant))
        try:
            chosen = Pacer.load(tmp_path / "p.json").choose(2, {"5off": (5, 9.5)}, country="DE")
            assert chosen in ("5off", "none"), change
        except InputError:
            refused += 1
    assert refused > 750
