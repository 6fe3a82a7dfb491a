"""Group budgets and caps on spend against HiGHS, where many options alone pass a cap."""

import json

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, PersincentWarning, generate, load, solve, verify
from tests.allocation import oracles
from tests.allocation.test_groups import as_table, random_limits
from tests.serving.test_policy import one_by_one
from tests.support import LIMITS_GAP, UNSPENT, frame, may_warn, slow_on_spark, warns

NO_LIMIT = [{"measure": "spend", "max": 1e6}]


def capped(table, most):
    return pd.DataFrame({"group": table.group.unique(), "max_spend": most})


def test_an_empty_limit_changes_nothing():
    table = generate(3000, seed=1)
    alone = solve(table, 50, group_budgets=capped(table, 3))
    beside = solve(table, 50, group_budgets=capped(table, 3), limits=NO_LIMIT)
    assert alone.summary.welfare_gain == pytest.approx(335.9, abs=0.05)
    pd.testing.assert_frame_equal(alone.allocation, beside.allocation)
    assert (alone.summary.method, alone.summary.groups) == ("groups", beside.summary.groups)


@pytest.mark.parametrize(
    "route", ["group_budgets", pytest.param("limits", marks=pytest.mark.cluster)]
)
def test_500_small_groups_come_within_a_thousandth_of_the_optimum(route):
    table = generate(20_000, seed=1).assign(group=lambda rows: rows.individual % 500)
    given = {
        "group_budgets": capped(table, 3.52),
        "limits": [{"measure": "spend", "group": "*", "max": 3.52}],
    }
    run, optimum = solve(table, 1600, **{route: given[route]}), 4862.56  # by HiGHS
    assert 0.999 * optimum <= run.summary.welfare_gain <= optimum + 0.01
    assert optimum <= run.verify().upper_bound <= 1.09 * optimum
    assert run.allocation.groupby("group").incentive.sum().max() <= 3.52 + 1e-9


@may_warn(LIMITS_GAP)
@pytest.mark.parametrize("most_limits", [2000, 0], ids=["as limits", "sorted"])
@warns(UNSPENT)
def test_the_bound_is_the_linear_optimum_without_the_oversized(most_limits, sizes):
    sizes.most_groups_as_limits = most_limits
    left_out = 0
    for seed in range(8):
        table, budget = oracles.instance(seed, 30, 4, costs=True, groups=4, decimals=2), 12
        table["cost"] = table.cost.abs()
        limits = random_limits(seed, table, budget)
        caps = table.group.map({name: cap for name, (_, cap) in limits.items()}).astype(float)
        cost = (table.cost * table.get("weight", 1)).round(9)
        is_oversized = (cost > np.fmin(caps, budget)) & (table.benefit >= 0)
        run = solve(table, budget, group_budgets=as_table(limits))
        summary, bound = run.summary, run.summary.welfare_gain + run.summary.gap_bound
        assert summary.oversized == is_oversized.sum()
        fitting = table.assign(benefit=table.benefit.mask(is_oversized, -1))
        linear = oracles.highs(fitting, budget, integer=False, limits=limits)
        best = oracles.highs(table, budget, integer=True, limits=limits)
        assert best <= linear + 1e-6 <= bound + 2e-6, seed
        if most_limits:
            assert bound == pytest.approx(linear) and summary.welfare_gain >= 0.9999 * best, seed
        assert run.verify().upper_bound == pytest.approx(bound), seed

        served = run.policy().apply(table)
        spends = (served.incentive * served.get("weight", 1)).groupby(served.group).sum()
        assert all(cap is None or spends[g] <= cap + 1e-9 for g, (_, cap) in limits.items()), seed
        assert spends.sum() <= budget + 1e-9
        left_out += summary.oversized
    assert left_out > 30


@pytest.fixture
def dear():
    """The option with the best return costs more than its group's cap of 4."""
    columns = {"individual": [1, 1, 2, 3], "alternative": ["large", "small", "small", "small"]}
    return pd.DataFrame(columns).assign(cost=[5, 2, 2, 2], benefit=[50, 6, 5, 1], group="a")


@slow_on_spark
@pytest.mark.parametrize("route", ["groups", "sorted", "limits"])
def test_an_oversized_option_is_left_out_everywhere(route, dear, engine, sizes, tmp_path):
    if route == "sorted":
        sizes.most_groups_as_limits = 0
    given = {"group_budgets": capped(dear, 4)}
    if route == "limits":
        given = {"limits": [{"measure": "spend", "group": "a", "max": 4}]}
    dear.to_csv(tmp_path / "in.csv", index=False)
    solve(tmp_path / "in.csv", 20, engine=engine, **given).save(tmp_path / "run")
    run = load(tmp_path / "run", engine=engine)
    summary, due = run.summary, ["small", "small", "none"]
    assert (summary.welfare_gain, summary.oversized, summary.optimal) == (11, 1, True)
    assert run.verify().upper_bound == pytest.approx(11)
    assert summary.limits[0].binding if route == "limits" else summary.groups[0].binding == "cap"
    policy = run.policy()
    assert frame(policy.apply(dear), "individual").alternative.tolist() == due
    assert one_by_one(policy, dear) == due
    assert route == "sorted" or "that alone costs more than" in run.explain(1).reason

    stored = json.loads((tmp_path / "run/summary.json").read_text())
    for count, failure in ((0, "is confirmed"), (2, "gives oversized as 2")):
        (tmp_path / "run/summary.json").write_text(json.dumps(stored | {"oversized": count}))
        assert failure in "\n".join(verify(tmp_path / "run").failures)


@pytest.mark.parametrize(("benefit", "binds"), [(50, True), (5, False)])
@pytest.mark.parametrize("route", ["groups", "sorted", "limits"])
def test_a_cap_with_room_left_binds_if_it_rules_out_a_better_option(
    route, benefit, binds, dear, sizes
):
    sizes.most_groups_as_limits = 0 if route == "sorted" else 2000
    table = dear[:2].assign(benefit=[benefit, 6])
    if route == "limits":
        limits = [{"measure": "shifted", "max": 9}, {"measure": "spend", "group": "a", "max": 4}]
        run = solve(table, 20, limits=limits)
        assert [each.binding for each in run.summary.limits] == [False, binds]
    else:
        run = solve(table, 20, group_budgets=capped(table, 4))
        assert run.summary.groups[0].binding == ("cap" if binds else "none")
    assert (run.summary.spent, run.verify().failures) == (2, [])


def test_a_negative_cost_can_make_room(dear):
    dear.loc[3, "cost"] = -1
    run = solve(dear, 20, group_budgets=capped(dear, 4))
    assert (run.summary.welfare_gain, run.summary.oversized) == (51, 0)


def test_a_conflict_still_names_the_cap(dear):
    wanted = [{"name": "one large", "measure": "people", "alternative": "large", "min": 1}]
    with pytest.raises(InputError, match=r"(?s)one large at least 1.*the cap of a: at most 4"):
        solve(dear, 20, group_budgets=capped(dear, 4), limits=wanted)


def test_too_many_groups_for_a_program_warn_of_a_wide_gap(dear, sizes):
    sizes.most_groups_as_limits = 0
    with pytest.warns(PersincentWarning, match="within the group budgets may gain up to 3.75"):
        solve(dear, 20, group_budgets=capped(dear, 3.5))
