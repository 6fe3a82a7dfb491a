"""Chances in every shape of table, what is refused, and what `verify` finds."""

import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from persincent_spark import InputError, evaluate, load, solve, solve_matrix
from tests.coupons.shops import FACES, OFFERS, READING, Shop
from tests.support import CASES, SET_ASIDE, frame, warns, without_checksums

SHOP = Shop.of(np.random.default_rng(1), 600)
LONG = SHOP.long()
USES = [{"measure": "Redemptions", "alternative": "ten", "max": 12}]
TRIAL = Shop.of(np.random.default_rng(2), 8000).trial(np.random.default_rng(3))
MEASURED = {"evaluation": evaluate(TRIAL, paid="paid", **READING), "redemption": "use"}
MEASURED |= {"explore": 0.05, "holdout": 0.1}


@pytest.mark.parametrize("limits", [None, USES])
def test_every_shape_gives_the_same_run(limits, tmp_path):
    benefit, chance = SHOP.matrix("benefit"), SHOP.matrix("use")
    arrays = pd.DataFrame(
        {"benefit": benefit.to_numpy().tolist(), "use": chance.to_numpy().tolist()}
    )
    given = {"budget": 400, "limits": limits}
    runs = [
        solve(LONG, redemption="use", **given),
        solve(SHOP.table, **READING, **given),
        solve(arrays, alternatives=OFFERS, **READING, **given),
        solve_matrix(benefit, FACES, redemption=chance[OFFERS[::-1]], **given),
        solve_matrix(
            benefit, FACES, redemption="use", columns=SHOP.table.filter(like="use_"), **given
        ),
    ]
    for run in runs[1:]:
        pd.testing.assert_frame_equal(frame(run.allocation), frame(runs[0].allocation))
        assert run.summary.spend_interval == runs[0].summary.spend_interval
    runs[3].save(tmp_path / "run")
    assert load(tmp_path / "run").verify(input=(benefit, FACES, None, chance)).failures == []
    assert not load(tmp_path / "run").verify(input=(benefit, FACES, None, chance * 0.99)).ok


@pytest.mark.parametrize("chance", [np.nan, 0.4])
def test_the_control_is_never_redeemed(chance):
    control = LONG[:600].assign(alternative="holdback", cost=0.0, benefit=7.0, use=chance)
    table = pd.concat([LONG.assign(benefit=LONG.benefit + 7), control])
    run = solve(table, 400, redemption="use", control="holdback", limits=USES)
    plain = solve(LONG, 400, redemption="use", limits=USES)
    assert run.summary.limits[0].value == plain.summary.limits[0].value and run.verify().ok


def test_a_column_of_that_name_is_a_measure_without_redemption():
    limits = [{"measure": "redemptions", "max": 30}]
    run = solve(LONG.rename(columns={"use": "redemptions"}), limits=limits)
    assert run.summary.limits[0].value == pytest.approx(30, abs=0.1)
    assert run.summary.limits[0].risk is None
    with pytest.raises(InputError, match="name their chances with redemption="):
        solve(LONG, limits=limits)


def changed(**values):
    table = LONG.astype({"use": object})
    table.loc[17, list(values)] = list(values.values())
    return table


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (
            changed(use=1.2),
            {},
            r"'use'\) is not a chance from 0 to 1 .*\n  customer 17, offer five: 1.2",
        ),
        (changed(use=-0.1), {}, "is not a chance from 0 to 1"),
        (changed(use=None), {}, r"customer 17, offer five: \(empty\)"),
        (changed(use="often"), {}, "'often'"),
        (changed(cost=-1), {}, "cost is negative, though with redemption it is a face value"),
        (LONG, {"control": "ship"}, "the control has a cost"),
        (LONG.drop(columns="use"), {}, r"no column use \(given as redemption=\)"),
        (SHOP.table.drop(columns="use_ten"), {"costs": FACES}, "no column use_ten"),
        (SHOP.table.assign(use=0.5), {"costs": FACES}, "may mean the column use, or one for each"),
        (LONG.assign(cost=1e60), {}, "the largest cost and the total weight must lie"),
        (LONG, {"overspend_risk": 5}, "a probability below 1"),
        (CASES / "commuters.csv", {}, "redemption= is for a table of costs and benefits"),
    ],
)
def test_refusals(table, options, words):
    with pytest.raises(InputError, match=words):
        solve(table, 400, redemption="use", **options)


@warns(SET_ASIDE)
def test_a_bad_chance_can_be_set_aside():
    run = solve(changed(use=30), 400, redemption="use", limits=USES, drop_invalid=True)
    assert run.summary.rejected == 1 and run.verify().ok


@warns("has no effect without redemption=")
def test_a_risk_without_chances_draws_a_warning():
    assert solve(LONG, 400, overspend_risk=0.1).summary.overspend_risk is None


def test_a_policy_takes_three_numbers_and_its_pacer_keeps_the_risk():
    policy = solve(LONG, 400, redemption="use").policy()
    with pytest.raises(InputError, match="three finite numbers"):
        policy.choose(1, {"five": (5, 9)})
    with pytest.raises(InputError, match="the chance of five is not from 0 to 1"):
        policy.choose(1, {"five": (5, 9, 20)})
    pacer = policy.paced(12, 5)
    offers = [pacer.choose(n, {"five": (5, 90, 0.1)}) for n in range(30)].count("five")
    assert 2 < offers <= 8  # of nine, three or more are used with a chance of 5.3%


def test_the_commands_speak_of_customers_offers_and_benefit(cli, tmp_path):
    LONG.to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "s.toml").write_text('redemption = "use"\nexplore = 0.1\noverspend_risk = "10%"')
    words = ("--budget", 400, "--fixed-cost", 0.1, "--max-incentive", 5, "--out", tmp_path / "run")
    said = [
        cli("solve", tmp_path / "t.csv", "--config", tmp_path / "s.toml", *words).out,
        cli("explain", tmp_path / "run", 3).out,
        cli("verify", tmp_path / "run").out,
        cli("query", tmp_path / "run", "--target", 1e9).err,
        cli("explain", tmp_path / "run", 9999).err,
    ]
    assert 0.08 < load(tmp_path / "run").summary.overspend_risk <= 0.1
    text = "\n".join(line for line in "\n".join(said).splitlines() if "Columns" not in line).lower()
    assert all(said) and all(word in text for word in ("customers", "offers", "benefit"))
    assert not [word for word in ("individual", "welfare", "shifted", "incentive") if word in text]


def test_a_shared_max_price_stays_the_question_of_a_query(cli, tmp_path):
    LONG.to_csv(tmp_path / "t.csv", index=False)
    given = ("solve", tmp_path / "t.csv", "--redemption", "use", "--budget", 400, "--config")
    for name, rest in (("alone", ""), ("with query", "[query]\n")):
        (tmp_path / "s.toml").write_text(f"max_price = 0.1\n{rest}")
        assert cli(*given, tmp_path / "s.toml", "--out", tmp_path / name).status == 0
    stopped, whole = (load(tmp_path / name).summary for name in ("alone", "with query"))
    assert whole.spent == solve(LONG, 400, redemption="use").summary.spent
    assert stopped.spent == solve(LONG, 400, redemption="use", max_price=0.1).summary.spent
    assert stopped.spent < whole.spent


def edit_summary(change):
    def edit(folder):
        summary = json.loads((folder / "summary.json").read_text())
        change(summary)
        (folder / "summary.json").write_text(json.dumps(summary))

    return edit


def edit_drawn(on_plan):
    def edit(folder):
        (part,) = (folder / "allocation").glob("*.parquet")
        rows = pd.read_parquet(part)
        row = rows[rows.holdout & (rows.on_plan == on_plan)].index[0]
        other = rows[rows.holdout & (rows.on_plan != on_plan)].iloc[0]
        rows.loc[row, ["on_plan", "propensity"]] = other.on_plan, other.propensity
        rows.to_parquet(part, schema=pq.read_schema(part))

    return edit


@pytest.mark.parametrize("limits", [None, USES])
@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (edit_summary(lambda s: s.update(overspend_risk=0.001234)), "overspend_risk"),
        (edit_summary(lambda s: s.update(largest_spend=1)), "largest_spend"),
        (edit_summary(lambda s: s.update(spent=1)), "spent"),
        (edit_summary(lambda s: s.update(budget=330)), "the budget is passed with a chance of"),
        (edit_summary(lambda s: s.update(measured_gain=9999)), "measured_gain"),
        (edit_summary(lambda s: s["settings"].update(explore=0.5)), "drew another alternative"),
        (edit_drawn(True), "does not go with what the plan gives her"),
        (edit_drawn(False), "does not go with what the plan gives her"),
    ],
)
def test_verify_finds_an_edit(edit, words, limits, tmp_path):
    solve(LONG, 400, limits=limits, **MEASURED).save(tmp_path / "run")
    edit(without_checksums(tmp_path / "run"))
    assert words in "\n".join(load(tmp_path / "run").verify(input=LONG).failures)
