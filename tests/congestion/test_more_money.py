"""A larger budget gains no less, and small plans are the best of all, by brute force."""

import itertools
import os

import numpy as np
import pandas as pd
import pytest

from persincent_spark import generate, solve
from tests.benchmarks import budget_sweep
from tests.congestion import roads
from tests.congestion.roads import at_capacity, check_equilibrium, on_roads, small_town
from tests.support import CONGESTION_GAP, FAULTS, may_warn, warns

MORE = int(os.environ.get("FUZZ_TIMES", "1"))


@warns(CONGESTION_GAP)
def test_a_heavy_record_that_does_not_fit_leaves_its_money_to_others():
    table = pd.read_csv(FAULTS / "more_money.csv")
    facilities, gains = pd.read_csv(FAULTS / "more_money.roads.csv"), []
    for budget in (25.2, 31.5):
        run = solve(table, budget, congestion=facilities, fixed_cost=0.2, max_incentive=3)
        check_equilibrium(run, table, facilities)
        gains.append(run.summary.welfare_gain)
    assert 480 <= gains[0] <= gains[1] and run.verify()


def every_plan(table, facilities, terms):
    """The totals of each assignment that can be paid for at its own loads, under these terms."""
    plans = np.array(list(itertools.product(*table.groupby("individual").indices.values())))
    today, weight = roads.defaults(table), table.get("weight", pd.Series(1.0, table.index))
    weight, social, curve = weight.to_numpy()[plans], table.social.to_numpy(), facilities
    uses = table.facility.to_numpy(object, na_value="")[:, None] == curve.facility.to_numpy(object)

    def delay(load):
        share = (load + curve.other_load.to_numpy()) / curve.capacity.to_numpy()
        return 1 + curve.alpha.to_numpy() * share ** curve.beta.to_numpy()

    ratios = delay((uses[plans] * weight[..., None]).sum(axis=1))
    ratios /= delay(roads.loads_of(today, facilities).to_numpy())
    utility = table.utility.to_numpy() - table.delay_cost.to_numpy() * ((ratios - 1) @ uses.T)
    own = table.groupby("individual").indices.values()
    unpaid = np.stack([rows[utility[:, rows].argmax(axis=1)] for rows in own], axis=1)
    short = np.take_along_axis(utility, unpaid, 1) - np.take_along_axis(utility, plans, 1)
    is_paid, step = plans != unpaid, terms.get("round_to", 1e-9)
    incentive = np.ceil((short + terms.get("margin", 0)) / step - 1e-7) * step * is_paid
    spend = (incentive + terms.get("fixed_cost", 0) * is_paid) * weight
    rides = table.alternative.isin(["rail", "bus"]).to_numpy()
    totals = {
        "gain": ((social[plans] - today.social.to_numpy()) * weight).sum(axis=1),
        "spend": spend.sum(axis=1),
        "in_zone0": (spend * (table.group == "zone0").to_numpy()[plans]).sum(axis=1),
        "shifted": (is_paid * weight).sum(axis=1),
        "riders": ((rides[plans] * 1.0 - rides[today.index]) * weight).sum(axis=1),
    }
    is_open = (social[plans] >= social[unpaid]) & (incentive <= terms.get("max_incentive", np.inf))
    return pd.DataFrame(totals)[is_open.all(axis=1) & (ratios <= 100).all(axis=1)]


LIMITS = {
    "shifted <= 4 and riders <= 2": [
        {"measure": "shifted", "max": 4},
        {"measure": "people", "alternative": "rail|bus", "max": 2},
    ],
    "in_zone0 >= 0.5 * spend": [{"measure": "spend", "group": "zone0", "per": "total", "min": 0.5}],
}


@may_warn(CONGESTION_GAP)
@pytest.mark.parametrize(
    ("seed", "rule"),
    [
        *((seed, None) for seed in range(4 * MORE)),
        *(
            pytest.param(seed, rule, marks=[] if seed == 2 else [pytest.mark.cluster])
            for seed, rule in itertools.product(range(4 * MORE), LIMITS)
        ),
    ],
)
def test_a_small_plan_is_the_best_over_all_loads(seed, rule):
    table, facilities = small_town(seed, 7, weights=seed % 3 != 1)
    plans = every_plan(table, facilities, terms := budget_sweep.TERMS[seed % 4])
    plans = plans.query(rule) if rule else plans
    for budget in (3, 12):
        run = solve(table, budget, congestion=facilities, limits=LIMITS.get(rule), **terms)
        check_equilibrium(run, table, facilities)
        best = plans.gain[plans.spend <= budget].max()
        assert run.summary.welfare_gain == pytest.approx(best) and run.verify()


@pytest.mark.cluster
@may_warn(CONGESTION_GAP)
def test_commuters_lose_nothing_by_a_little_more_money():
    """The planner alone gains a third less with the second budget."""
    table = on_roads(generate(1000, seed=3))
    options = {"congestion": at_capacity(table, 0.5), "fixed_cost": 0.2, "max_incentive": 3}
    less, more = (solve(table, each, **options).summary.welfare_gain for each in (4.33, 4.5))
    assert more >= 0.99 * less > 0


@pytest.mark.cluster
@pytest.mark.parametrize("family", budget_sweep.FAMILIES)
@may_warn(CONGESTION_GAP, "the loads did not settle")
def test_no_plan_of_a_sweep_gains_less_than_a_cheaper_one(family):
    for table, options, budgets in itertools.islice(budget_sweep.FAMILIES[family](), 1, None, 4):
        gains = [solve(table, each, **options).summary.welfare_gain for each in budgets]
        assert budget_sweep.worst_loss(np.array(gains)) < 0.01 and gains[-1] > gains[0]


@pytest.mark.usefixtures("short_search")
def test_a_shortlist_of_some_does_not_depend_on_batches_or_on_their_order(sizes):
    table, facilities = small_town(5, 300, weights=True)
    sizes.shortlist_watched = 60
    sizes.shortlist_movers = 20
    run = solve(table, 20, congestion=facilities)
    check_equilibrium(run, table, facilities)
    sizes.batch_rows = 400
    other = solve(table.sample(frac=1, random_state=0), 20, congestion=facilities)
    pd.testing.assert_frame_equal(run.allocation, other.allocation, check_exact=True)


@warns(CONGESTION_GAP)
def test_a_long_menu_keeps_its_best_option():
    """Of her 30 alternatives, only one is on no hull, fits the budget and gains."""
    cost, gain = [0, 5, 1, *np.linspace(0.1, 0.9, 27)], [0, 100, 10, *[-1] * 27]
    table = pd.DataFrame({"individual": 1, "alternative": range(30), "social": gain})
    table = table.assign(utility=np.negative(cost), facility="road", delay_cost=1)
    run = solve(table, 2, congestion=pd.DataFrame({"facility": ["road"], "capacity": 1}))
    assert (run.summary.welfare_gain, run.summary.spent) == (10, 1)
