import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, PersincentWarning, load, solve, verify
from tests.allocation import oracles
from tests.allocation.oracles import choices, instance
from tests.support import CASES, LIMITS_GAP, UNSPENT, frame, may_warn, slow_on_spark, warns


def as_table(limits):
    rows = [(group, *pair) for group, pair in limits.items()]
    return pd.DataFrame(rows, columns=["group", "min_spend", "max_spend"]).astype(
        {"min_spend": float, "max_spend": float}
    )


def random_limits(seed, table, budget):
    rng, limits = np.random.default_rng(seed), {}
    for group in sorted(set(table.group))[: rng.integers(1, 5)]:
        floor = int(rng.uniform(0, budget * 10 / 4)) / 10 if rng.random() < 0.6 else None
        cap = round((floor or 0) + rng.uniform(0, budget / 2), 1) if rng.random() < 0.6 else None
        limits[group] = floor, cap
    return limits


@pytest.mark.parametrize(
    ("most_limits", "seeds"),
    [
        pytest.param(2000, 40, id="few"),
        pytest.param(0, 40, id="very many"),
        pytest.param(0, 100, id="very many, longer", marks=pytest.mark.cluster),
    ],
)
@warns(LIMITS_GAP, UNSPENT)
def test_the_optimum_lies_within_the_bound_and_limits_hold(most_limits, seeds, sizes):
    sizes.most_groups_as_limits = most_limits
    bindings = set()
    for seed in range(seeds):
        table, budget = instance(seed, 12, 4, groups=4), 2 + seed % 19
        limits = random_limits(seed, table, budget)
        run = solve(table, budget, group_budgets=as_table(limits))
        summary, best = run.summary, oracles.highs(table, budget, integer=True, limits=limits)
        assert (
            summary.welfare_gain - 1e-6 <= best <= summary.welfare_gain + summary.gap_bound + 1e-6
        )
        allocation = run.allocation
        spends = (
            (allocation.incentive * allocation.get("weight", 1)).groupby(allocation.group).sum()
        )
        committed = 0
        for group in summary.groups:
            floor, cap = limits.get(group.group, (None, None))
            assert group.spent == pytest.approx(spends[group.group], abs=1e-9)
            assert cap is None or group.spent <= cap
            unused = 0 if floor is None else max(floor - group.spent, 0)
            assert group.unused_floor == pytest.approx(unused)
            committed += group.spent + unused
            bindings.add(group.binding)
        assert committed <= budget + 1e-9
        assert verify(run).failures == [], seed
    assert bindings == {"cap", "floor", "budget", "none"}


@pytest.mark.parametrize("most_limits", [0, pytest.param(2000, marks=pytest.mark.cluster)])
@may_warn(UNSPENT)
def test_both_engines_agree(most_limits, spark, sizes):
    sizes.most_groups_as_limits = most_limits
    table = instance(3, 400, costs=True, weights=True, groups=5, decimals=1)
    table.loc[table.group == "g4", "group"] = None
    limits = as_table({"g0": (40, None), "g1": (None, -30), "g2": (-50, 20)})
    run = solve(table, 60, group_budgets=limits, engine="spark", partitions=3)
    local = solve(table, 60, group_budgets=limits)
    assert (run.summary.groups, run.summary.gap_bound) == (
        local.summary.groups,
        local.summary.gap_bound,
    )
    assert choices(run) == choices(local)
    assert len(frame(run.allocation)) == 400


def regions():
    table = pd.read_csv(CASES / "commuters.csv")
    return table.assign(group=np.where(table.individual.isin(["ana", "ben"]), "north", "south"))


def test_a_worked_example(cli, tmp_path):
    regions().to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "limits.csv").write_text("group,min_spend,max_spend\nsouth,2.5,\n")
    flags = ("--budget", 4, "--group-budgets", tmp_path / "limits.csv", "--out", tmp_path / "run")
    result = cli("solve", tmp_path / "in.csv", *flags)
    assert "an amount of 0.50 (12.5% of the budget) stays unspent" in result.err
    assert "Cost of limits  5" in result.out
    run = load(tmp_path / "run")
    assert choices(run) == {"ana": "bus", "ben": "car", "cyd": "bike", "dee": "bike"}
    north, south = run.summary.groups
    assert (north.spent, north.welfare_gain, north.binding) == (1, 6, "budget")
    assert north.marginal_price == pytest.approx(0.3)
    assert (south.spent, south.welfare_gain, south.unused_floor) == (2, 5, 0.5)
    assert cli("verify", tmp_path / "run").status == 0
    refused = cli("query", tmp_path / "run", "--budget", 9)
    assert (refused.status, "group budgets" in refused.err) == (2, True)


def test_caps_hold_without_a_total():
    run = solve(regions(), group_budgets=as_table({"north": (None, 4)}))
    assert [(g.spent, g.binding) for g in run.summary.groups] == [(4, "cap"), (2, "none")]
    assert run.summary.optimal


def test_many_groups_and_one_huge():
    rng, size = np.random.default_rng(0), 350_000
    group = np.where(np.arange(size) < 35_000, np.arange(size), 0)
    cost, benefit = rng.uniform(1, 3, (2, size)).round(2)
    table = pd.DataFrame(
        {
            "individual": range(size),
            "alternative": "x",
            "cost": cost,
            "benefit": benefit,
            "group": group,
        }
    )
    limits = pd.DataFrame({"group": range(35_000), "min_spend": 1.5, "max_spend": 20_000})
    with pytest.warns(PersincentWarning, match="Fewer, larger floors"):
        run = solve(table, 80_000, group_budgets=limits)
    assert (len(run.summary.groups), run.summary.groups[0].binding) == (35_000, "cap")
    assert verify(run).failures == []


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("north,3,\nsouth,2,", r"add up to 5.0, over the budget 4.0: north \(3\), south"),
        ("north,3,2", r"min_spend exceeds max_spend: north \(3 > 2\)"),
        ("nord,1,", "does not have: nord"),
        ("north,1,\nnorth,,2", "listed twice: north"),
        ("north,lots,", r"min_spend is not a finite number: north \(lots\)"),
        ("north,,-1", "below the least it can spend: north"),
        ("", "lists no group"),
        (",1,2", "rows without a group"),
    ],
)
def test_wrong_limits_are_refused_by_name(rows, message, tmp_path):
    (tmp_path / "limits.csv").write_text(f"group,min_spend,max_spend\n{rows}\n")
    with pytest.raises(InputError, match=message):
        solve(regions(), 4, group_budgets=tmp_path / "limits.csv")


def test_the_decimal_flag_settles_the_limits_too(tmp_path):
    (tmp_path / "limits.csv").write_text('group,min_spend,max_spend\nnorth,,"1,000"\n')
    run = solve(regions(), group_budgets=tmp_path / "limits.csv", decimal="point")
    assert run.summary.groups[0].max_spend == 1000


def test_a_misspelt_header_or_an_input_without_groups_is_refused():
    limits = as_table({"north": (1, 2)})
    with pytest.raises(InputError, match="this table has group, min_spend, cap"):
        solve(regions(), 4, group_budgets=limits.rename(columns={"max_spend": "cap"}))
    with pytest.raises(InputError, match="needs a column `group`"):
        solve(CASES / "commuters.csv", 4, group_budgets=limits)


@slow_on_spark
def test_a_group_whose_members_are_all_set_aside_keeps_its_floor(engine):
    table = pd.read_csv(CASES / "commuters.csv").assign(group=lambda rows: rows.individual)
    table.loc[table.individual == "cyd", "social"] = np.nan
    limits = as_table({"cyd": (2, None)})
    with pytest.warns(PersincentWarning):
        run = solve(table, 5, group_budgets=limits, drop_invalid=True, engine=engine)
    assert (run.summary.spent, run.summary.groups[2].unused_floor) == (3, 2)
    assert verify(run).failures == []


def test_limits_as_r_writes_them(tmp_path):
    table = pd.read_csv(CASES / "commuters.csv").assign(group=lambda rows: rows.individual)
    limits = tmp_path / "limits.csv"
    limits.write_text('"","group","max_spend"\n"1","ana",0\n"2","ben",NA\n')
    assert solve(table, 3, group_budgets=limits).allocation.incentive.tolist() == [0, 3, 0, 0]
    limits.write_text("group,max_spend\nana,#N/A\n")
    with pytest.raises(InputError, match="not a finite number"):
        solve(table, 3, group_budgets=limits)


def test_groups_that_are_numbers_are_matched_by_value(tmp_path):
    table = pd.read_csv(CASES / "commuters.csv").assign(
        group=lambda t: 1.0 * (t.individual == "ana")
    )
    (limits := tmp_path / "limits.csv").write_text("group,max_spend\n1.0,0\n")
    assert solve(table, 3, group_budgets=limits).allocation.incentive.tolist() == [0, 3, 0, 0]
