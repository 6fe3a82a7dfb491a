"""A run or a campaign against its own hold-out."""

import numpy as np
import pandas as pd
import pytest

from persincent_spark import Evaluation, InputError, PersincentWarning, evaluate, load, offer, solve
from tests.evaluation.trials import COSTS, effects, predictions
from tests.offers.people import SCALE, answers, population
from tests.support import may_warn, slow_on_spark


def rolled_out(size, seed, **options):
    """A table, its run, the outcomes that follow, and the run's true gain."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(size, 2))
    table = pd.DataFrame(predictions(x), columns=["benefit_a", "benefit_b"])
    table = table.assign(
        individual=np.arange(size), group=np.arange(size) % 2, weight=rng.integers(1, 3, size)
    )
    run = solve(table, size / 5, costs=COSTS, holdout=0.3, seed=seed, **options)
    arm = run.assignment().map({"none": 0, "a": 1, "b": 2}).to_numpy(int)
    effect = np.c_[np.zeros(size), effects(x)][np.arange(size), arm]
    outcomes = table[["individual"]].assign(outcome=10 + x[:, 0] + effect + rng.normal(size=size))
    return table, run, outcomes, (effect * table.weight).sum()


def by_hand(people):
    """The difference of means times the treated people, and Welch's error of that."""
    sides = [people[people.holdout == held] for held in (False, True)]
    means = [np.average(s.outcome, weights=s.weight) for s in sides]
    spread = [
        ((s.weight * (s.outcome - m)) ** 2).sum() / s.weight.sum() ** 2
        for s, m in zip(sides, means, strict=True)
    ]
    return sides[0].weight.sum() * np.array([means[0] - means[1], sum(spread) ** 0.5])


def test_those_whom_the_policy_would_pay_are_compared(engine, cli, tmp_path):
    table, run, outcomes, _ = rolled_out(4000, 1)
    table.to_parquet(tmp_path / "in.parquet")
    outcomes.rename(columns={"outcome": "Spend"}).to_csv(tmp_path / "o.csv", sep=";", decimal=",")
    run.save(tmp_path / "run")
    words = (
        "--outcomes",
        tmp_path / "o.csv",
        "--outcome",
        "spend",
        "--input",
        tmp_path / "in.parquet",
    )
    found = cli(
        "evaluate", tmp_path / "run", *words, "--engine", engine, "--json", "--out", tmp_path / "e"
    ).json
    people = run.allocation.merge(outcomes)
    best = np.maximum(table.benefit_a / COSTS["a"], table.benefit_b / COSTS["b"])
    people = people[best >= run.summary.split_item.efficiency * (1 - 1e-9)]
    assert found["holdout"]["among"] == "within reach"
    assert found["holdout"]["held_out"] == people.holdout.sum()
    for totals, own in [
        (found, people),
        *zip(found["groups"], (g for _, g in people.groupby("group")), strict=True),
    ]:
        gain, error = by_hand(own)
        assert totals["measured_gain"] == pytest.approx(gain)
        assert totals["standard_error"] == pytest.approx(error, rel=0.15)
        assert totals["predicted_gain"] == pytest.approx((own.gain * own.weight).sum())
    drawn = Evaluation.load(tmp_path / "e").plot()
    assert drawn.data[0].x[0] == found["measured_gain"]


def test_without_its_input_everyone_is(tmp_path):
    _, run, outcomes, _ = rolled_out(4000, 1)
    run.save(tmp_path / "run")
    with pytest.warns(PersincentWarning, match="everyone is compared"):
        wide = evaluate(load(tmp_path / "run"), outcomes=outcomes).summary
    assert wide.measured_gain == pytest.approx(by_hand(run.allocation.merge(outcomes))[0])
    assert wide.standard_error > 2 * evaluate(run, outcomes=outcomes).summary.standard_error


@pytest.mark.cluster
@may_warn("a few outcomes carry")  # by chance, for one seed
def test_intervals_cover_the_truth():
    covered = []
    for seed in range(600):
        _, run, outcomes, truth = rolled_out(3000, seed)
        low, high = evaluate(run, outcomes=outcomes).summary.interval
        covered.append(low <= truth <= high)
    print(np.mean(covered))
    assert 0.92 <= np.mean(covered) <= 0.98


def test_a_run_with_limits():
    limits = [{"measure": "people", "alternative": "a", "max": 900}]
    _, run, outcomes, truth = rolled_out(12_000, 2, limits=limits)
    summary = evaluate(run, outcomes=outcomes).summary
    assert summary.holdout.among == "within reach"
    assert abs(summary.measured_gain - truth) < 3 * summary.standard_error < truth / 2
    assert summary.predicted_gain > summary.interval[1]


@slow_on_spark
def test_a_campaign(engine, tmp_path):
    table = population(3000).assign(group=lambda t: t.individual % 2)
    table.to_parquet(path := tmp_path / "in.parquet")
    first = offer(path, 1500, scale=SCALE, holdout=0.3)
    taken = answers(table, first.offers)[["individual", "alternative"]]
    closed = offer(path, 1500, previous=first, responses=taken, close=True)
    closed.save(tmp_path / "closed")
    held = pd.concat([table[table.chosen], taken.merge(table)]).drop_duplicates(
        "individual", keep="last"
    )
    people = held.assign(
        outcome=held.social, weight=1.0, holdout=held.individual.isin(first.holdout.individual)
    )
    outcomes = people[["individual", "outcome"]]
    summary = evaluate(tmp_path / "closed", outcomes=outcomes, engine=engine).summary
    assert summary.measured_gain == pytest.approx(by_hand(people)[0])
    assert (summary.spent, summary.predicted_gain) == (
        closed.summary.committed,
        closed.summary.committed_gain,
    )
    assert sum(each.spent for each in summary.groups) == pytest.approx(summary.spent)
    assert abs(summary.measured_gain - summary.predicted_gain) < 3 * summary.standard_error
    with pytest.warns(PersincentWarning, match="lack the answers to round 1"):
        assert "close=True" in evaluate(first, outcomes=outcomes).summary.notes[0]


def test_refusals():
    table, run, outcomes, _ = rolled_out(1000, 1)
    paid = run.allocation.query("alternative != 'none'").individual.iloc[0]
    for given, options, words in (
        (
            outcomes[outcomes.individual != paid],
            {},
            rf"1 of the ids \({paid}\) have no outcome",
        ),
        (pd.concat([outcomes, outcomes.iloc[[paid]]]), {}, rf"\({paid}\) have several rows"),
        (outcomes.rename(columns={"outcome": "y"}), {}, "no column outcome"),
        (outcomes, {"budget": 5}, "budget= is for an experiment"),
        (None, {}, "give outcomes="),
    ):
        with pytest.raises(InputError, match=words):
            evaluate(run, outcomes=given, **options)
    with pytest.raises(InputError, match="no hold-out"):
        evaluate(solve(table, 5, costs=COSTS), outcomes=outcomes)
