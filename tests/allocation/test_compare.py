"""`compare` against a plain loop over individuals, in exact fractions."""

import random
import re
from collections import Counter, defaultdict
from fractions import Fraction

import pandas as pd
import pytest

from persincent_spark import InputError, compare, generate, load, solve
from persincent_spark.display import number
from tests.support import CASES, DATA, GREEDY_GAP, ROOT, UNSPENT, frame, may_warn, needs_data, warns

NAMES = ["personalized", "proportional_subsidy", "flat_subsidy", "tax", "enforcement"]
FIGURES = ("regulator_cost", "utility_change", "welfare_gain", "shifted", "people_shifted")


def population(seed, *, size=12, spread=8, weights=False):
    """Small whole numbers of tenths, so that ties abound."""
    draw, rows = random.Random(seed), []
    for who in range(size):
        own = {"group": draw.choice("abc"), "weight": draw.randint(1, 12) / 4}
        rows += [
            {
                "individual": who,
                "alternative": f"m{what}",
                "utility": draw.randint(-spread, spread) / 10,
                "social": draw.randint(-spread, spread) / 10,
            }
            | own
            for what in range(draw.randint(1, 6))
        ]
    table = pd.DataFrame(rows).sample(frac=1, random_state=seed)
    return table if weights else table.drop(columns="weight")


class Loop:
    """Each individual looks at all her options and takes the best; of equals, the greener."""

    def __init__(self, table):
        self.people = []
        for who, rows in table.groupby("individual"):
            options = [
                (Fraction(str(r.utility)), Fraction(str(r.social)), r.alternative)
                for r in rows.itertuples()
            ]
            default = min(options, key=lambda o: (-o[0], -o[1], o[2]))
            options = {name: (default[0] - u, s - default[1]) for u, s, name in options}
            first = rows.iloc[0]
            self.people.append((who, first.get("group"), Fraction(first.get("weight", 1)), options))

    def respond(self, policy, rate):
        def choose(_, options):
            most = max(gain for _, gain in options.values())
            pay = {
                "flat_subsidy": lambda gain: rate * (gain > 0),
                "proportional_subsidy": lambda gain: rate * max(gain, 0),
                "tax": lambda gain: -rate * (most - gain),
            }[policy]
            loss, gain = max(options.values(), key=lambda o: (pay(o[1]) - o[0], o[1]))
            return loss, gain, pay(gain)

        return self.add_up(choose)

    def impose(self, allocation, *, paying):
        offers = frame(allocation).set_index("individual")

        def choose(who, options):
            paid = Fraction(str(offers.incentive[who])) if paying else 0
            return *options[offers.alternative[who]], paid

        return self.add_up(choose)

    def add_up(self, choose):
        totals = defaultdict(Counter)
        for who, group, weight, options in self.people:
            loss, gain, paid = choose(who, options)
            values = (weight * paid, weight * (paid - loss), weight * gain, gain > 0)
            for key in {group, "all"}:
                totals[key].update(dict(zip(FIGURES, (*values, weight * (gain > 0)), strict=True)))
        return totals

    def rates(self, policy):
        """Every rate at which anyone could be indifferent, in order."""
        found = {Fraction(0)}
        for *_, options in self.people:
            for loss, gain in options.values():
                if policy == "flat_subsidy":
                    found.add(loss)
                else:
                    found |= {(c - loss) / (g - gain) for c, g in options.values() if g > gain}
        return sorted(rate for rate in found if rate >= 0)


def assert_matches(policy, expected):
    by_group = {each.group: each for each in policy.groups} | {"all": policy}
    assert by_group.keys() == expected.keys()
    for key, effects in by_group.items():
        found = {name: getattr(effects, name) for name in FIGURES}
        wanted = {name: float(expected[key][name]) for name in FIGURES}
        assert found == pytest.approx(wanted, rel=1e-12, abs=1e-12), (policy.name, key)


def check_same_gain(table, run):
    loop, result = Loop(table), compare(run)
    assert [policy.name for policy in result.policies] == NAMES
    own = loop.impose(run.allocation, paying=True)
    assert_matches(result["personalized"], own)
    assert_matches(result["enforcement"], loop.impose(run.allocation, paying=False))
    assert result["personalized"].rate is result["enforcement"].rate is None
    target = own["all"]["welfare_gain"]
    for name in ("proportional_subsidy", "flat_subsidy", "tax"):
        rates, policy = loop.rates(name), result[name]
        most = loop.respond(name, rates[-1])["all"]["welfare_gain"]
        goal = min(target, most)
        rate = next(r for r in rates if loop.respond(name, r)["all"]["welfare_gain"] >= goal)
        assert policy.reaches_target == (most >= target)
        shown, absent = (policy.rate, policy.ceiling_rate)[:: 1 if most >= target else -1]
        assert shown == pytest.approx(float(rate), rel=1e-15) and absent is None
        assert_matches(policy, loop.respond(name, rate))


def check_same_budget(table, run):
    loop, result = Loop(table), compare(run, at_budget=True)
    assert [policy.name for policy in result.policies] == NAMES[:3]
    budget = 10**9 if run.summary.budget is None else Fraction(str(run.summary.budget))
    for name in NAMES[1:3]:
        outcomes = {rate: loop.respond(name, rate) for rate in loop.rates(name)}
        fitting = {r: o for r, o in outcomes.items() if o["all"]["regulator_cost"] <= budget}
        rate = max(fitting, key=lambda r: (fitting[r]["all"]["welfare_gain"], -r))
        assert result[name].rate == pytest.approx(float(rate), rel=1e-15)
        assert result[name].regulator_cost <= float(budget)
        assert_matches(result[name], fitting[rate])


@may_warn(GREEDY_GAP, UNSPENT)
@pytest.mark.parametrize("seed", range(40))
def test_every_policy_agrees_with_the_loop(seed):
    table = population(seed, weights=seed % 2)
    budget, round_to = (0, 0.3, 1.2, 3, None)[seed % 5], (None, None, 0.25)[seed % 3]
    run = solve(table, budget, round_to=round_to)
    check_same_gain(table, run)
    check_same_budget(table, run)


@pytest.mark.parametrize("seed", range(4))
@may_warn(UNSPENT)
def test_exact_and_group_runs_are_compared_at_their_own_gain(seed, tmp_path):
    table, limits = population(seed, spread=30), tmp_path / "limits.csv"
    limits.write_text("group,min_spend,max_spend\na,,0.5\nb,2,\n")
    for method in ({"exact": True}, {"group_budgets": limits}):
        check_same_gain(table, solve(table, 4.3, **method))


def test_spark_agrees_with_the_loop_and_with_the_local_engine(spark):
    table = population(1, size=30, weights=True)
    with solve(table, 6, round_to=0.25, engine="spark", partitions=3) as run:
        local = solve(table, 6, round_to=0.25)
        check_same_gain(table, local)
        assert compare(run) == compare(local)
        assert compare(run, at_budget=True) == compare(local, at_budget=True)


@pytest.mark.parametrize("seed", range(5))
def test_the_tax_reproduces_the_greedys_choices_where_there_are_no_ties(seed):
    table = population(seed, size=60, spread=10**7)
    run = solve(table.assign(group=table.individual), 4e6)
    assert 0 < run.summary.steps < run.summary.total_steps
    tax = compare(run)["tax"]
    # Each is her own group, and her alternatives' gains all differ.
    assert [each.welfare_gain for each in tax.groups] == list(frame(run.allocation, "group").gain)
    assert tax.rate == pytest.approx(1 / run.curve.efficiency[run.summary.steps - 1], rel=1e-14)
    assert tax.rate < run.summary.marginal_price


def equals(count, loss):
    rows = [(who, *option) for who in range(count) for option in (("a", loss, 0), ("b", 0, 1))]
    return pd.DataFrame(rows, columns=["individual", "alternative", "utility", "social"])


@pytest.mark.parametrize("name", NAMES[1:3])
@warns(GREEDY_GAP)
def test_equals_move_together_and_a_cost_may_equal_the_budget(name):
    table = equals(3, 0.1)
    assert compare(solve(table, 0.1))[name].shifted == 3
    assert compare(solve(table, 0.29), at_budget=True)[name].shifted == 0
    fitted = compare(solve(table, 0.3), at_budget=True)[name]
    assert (fitted.shifted, fitted.rate, fitted.regulator_cost) == (3, 0.1, 0.3)


def test_a_run_with_nothing_to_gain_needs_no_policy():
    for at_budget in (False, True):
        for policy in compare(
            solve(CASES / "nothing_to_gain.csv", 5), at_budget=at_budget
        ).policies:
            assert [getattr(policy, name) for name in FIGURES] == [0] * 5
            assert not policy.rate and policy.groups is None


def test_the_command_prints_the_policies_and_says_what_is_out_of_reach(cli, tmp_path):
    solve(CASES / "commuters.csv", money_unit="EUR").save(tmp_path / "run")
    policies = cli("compare", tmp_path / "run", "--json").json["policies"]
    assert policies == compare(load(tmp_path / "run")).to_dict()["policies"]
    flat = policies[2]
    assert (flat["name"], flat["rate"], flat["reaches_target"]) == ("flat_subsidy", None, False)
    assert (flat["ceiling_rate"], flat["welfare_gain"], flat["regulator_cost"]) == (3, 16.5, 9)
    assert "flat subsidy cannot reach this gain" in cli("compare", tmp_path / "run").out
    assert "largest gains with no budget" in cli("compare", tmp_path / "run", "--at-budget").out


def test_the_command_lists_the_groups_that_get_most(cli, tmp_path):
    table = population(3, size=20)
    table.assign(group="g" + table.individual.astype(str)).to_csv(tmp_path / "in.csv", index=False)
    run = solve(tmp_path / "in.csv", 2)
    run.save(tmp_path / "run")
    out = cli("compare", tmp_path / "run").out
    assert f"  {frame(run.allocation, 'incentive').group.iloc[-1]} " in out
    assert "8 more groups" in out
    assert cli("compare", tmp_path / "run", "--by-group").out.count("Flat subsidy") == 21


def test_a_moved_input_is_taken_and_a_changed_one_refused(cli, tmp_path):
    table, first, moved = population(2), tmp_path / "in.csv", tmp_path / "moved.parquet"
    table.to_csv(first, index=False)
    solve(first, 2, round_to=0.25).save(tmp_path / "run")
    expected = compare(tmp_path / "run")
    first.unlink()
    assert cli("compare", tmp_path / "run").status == 2
    table.astype({"individual": "int32"}).to_parquet(moved, index=False)
    assert compare(tmp_path / "run", input=moved) == expected
    assert compare(tmp_path / "run", input=table) == expected
    table.assign(utility=table.utility * 2).to_parquet(moved, index=False)
    refused = cli("compare", tmp_path / "run", "--input", moved)
    assert (refused.status, refused.out) == (2, "") and "fingerprint" in refused.err


def test_costs_and_benefits_are_refused():
    with pytest.raises(InputError, match="costs and benefits"):
        compare(solve(CASES / "coupons.csv", 5))


@needs_data
def test_london_at_the_reported_rates():
    table = pd.read_csv(DATA / "london" / "trips.csv.gz")
    run = solve(table, 1000)
    result = compare(run)
    table = table.sort_values(["utility", "social"])
    default = table.groupby("individual")[["utility", "social"]].transform("last")
    loss, gain = default.utility - table.utility, table.social - default.social

    def gained(name, rate):
        pay = rate * (gain > 0) if name == "flat_subsidy" else rate * gain.clip(lower=0)
        return gain[(pay - loss).groupby(table.individual).idxmax()].sum()

    for name in NAMES[1:3]:
        policy = result[name]
        assert gained(name, policy.rate * (1 + 1e-9)) == pytest.approx(policy.welfare_gain)
        assert gained(name, policy.rate * (1 - 1e-9)) < run.summary.welfare_gain
        assert policy.welfare_gain >= run.summary.welfare_gain


def test_the_docs_give_todays_figures():
    run = solve(generate(221_571, seed=1), 1800)
    page = (ROOT / "docs" / "compare.md").read_text(encoding="utf-8").replace("−", "-")
    for policy in compare(run).policies + compare(run, at_budget=True).policies:
        cost, gain = number(policy.regulator_cost), number(policy.welfare_gain)
        assert re.search(rf"\| {cost} \|.* {gain} \| {policy.shifted:,} \|", page), policy.name
