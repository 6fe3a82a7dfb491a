"""Both engines give the same bits."""

import numpy as np
import pandas as pd
import pytest

from persincent_spark import evaluate, load, solve
from tests.coupons.shops import READING, Shop
from tests.support import frame

SHOP = Shop.of(np.random.default_rng(1), 2500, bias=1.1)
TABLE = SHOP.table.assign(weight=np.random.default_rng(2).integers(1, 4, 2500))
TRIAL = SHOP.trial(np.random.default_rng(3))
MEASURED = evaluate(TRIAL, 1500, paid="paid", **READING)
GROUPED = {"group": "country", **READING}
LOGGED = evaluate(
    SHOP.log(np.random.default_rng(5), solve(SHOP.table, 2500, explore=0.3, **GROUPED).allocation),
    paid="paid",
)
LIMITS = [
    {"measure": "redemptions", "alternative": "ten", "max": 120},
    {"measure": "spend", "country": "*", "max": 1900},
]
OF_ENGINE = ("engine", "engine_reason", "plan", "plan_reason", "kernel", "stage_seconds")
slow = pytest.mark.cluster


def figures(result):
    return {key: each for key, each in result.summary.to_dict().items() if key not in OF_ENGINE}


@pytest.mark.parametrize(
    ("plan", "options"),
    [
        ("blocks", {"evaluation": MEASURED}),
        pytest.param("window", {"evaluation": MEASURED}, marks=slow),
        pytest.param("blocks", {"budget": 30, "explore": None}, marks=slow),
        pytest.param("blocks", {"limits": LIMITS, "evaluation": MEASURED}, marks=slow),
        pytest.param(
            "blocks", {"limits": LIMITS, "evaluation": LOGGED, "group": "country"}, marks=slow
        ),
        pytest.param("window", {"limits": LIMITS, "max_price": 0.3}, marks=slow),
    ],
)
def test_a_run(plan, options, spark, tmp_path):
    given = (
        {"budget": 4000, "explore": 0.1, "holdout": 0.05, "fixed_cost": 0.01} | options | READING
    )
    local = solve(TABLE, engine="local", **given)
    with solve(TABLE, engine="spark", plan=plan, **given) as run:
        assert figures(run) == figures(local)
        run.save(tmp_path / "run")
    stored = load(tmp_path / "run", engine="local")
    for name, key in (("allocation", "individual"), ("curve", "step")):
        found, due = (frame(getattr(each, name), key) for each in (stored, local))
        pd.testing.assert_frame_equal(found, due, check_exact=True)
    assert stored.verify(input=TABLE).failures == []


@slow
def test_queries_verify_and_a_policy(spark, tmp_path):
    local = solve(TABLE, 4000, evaluation=MEASURED, explore=0.1, **READING)
    local.save(tmp_path / "run")
    with load(tmp_path / "run", engine="spark") as run:
        assert figures(run.at(target=9000)) == figures(local.at(target=9000))
        assert run.verify(input=TABLE).failures == [] and run.policy() == local.policy()
    applied = [
        frame(local.policy().apply(TABLE, engine=each), "individual") for each in ("local", "spark")
    ]
    pd.testing.assert_frame_equal(*applied, check_exact=True)


@slow
@pytest.mark.parametrize("form", ["trial", "log", "policy", "run"])
def test_an_evaluation(form, spark):
    run = solve(SHOP.table, 2500, explore=0.3, **GROUPED)
    log = SHOP.log(np.random.default_rng(4), run.allocation)
    weeks = pd.concat(
        [log.assign(week=1), log.assign(week=2, outcome=log.outcome[::-1].to_numpy())]
    )
    table, given = {
        "trial": (TRIAL, {"budget": 1500, "max_price": 0.3, **GROUPED}),
        "log": (weeks, {"period": "week"}),
        "policy": (weeks.merge(SHOP.table), {"period": "week", "policy": run.policy()}),
        "run": (None, {"outcomes": log[["individual", "outcome", "paid"]]}),
    }[form]
    found = []
    for engine in ("local", "spark"):
        subject = (
            solve(SHOP.table, 2500, explore=0.3, engine=engine, **GROUPED)
            if table is None
            else table
        )
        found.append(evaluate(subject, paid="paid", engine=engine, **given))
    assert figures(found[0]) == figures(found[1])
    if found[0].curve is not None:
        pd.testing.assert_frame_equal(found[0].curve, found[1].curve, check_exact=True)
