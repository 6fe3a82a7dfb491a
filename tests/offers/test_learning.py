"""What a campaign learns from its answers, what it pays, and how it ends."""

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, PersincentWarning, explain, offer, simulate, verify
from tests.offers.people import SCALE, answers, listed, population
from tests.support import FAR, FAULTS, slow_on_spark, warns

PAIR = ["individual", "alternative"]


def test_nobody_accepting_does_not_pass_in_silence():
    table = population(2000)
    first = offer(table, 100, scale=SCALE, rounds=2)
    with pytest.warns(PersincentWarning, match=r"far from the model: 0 accepted.*refit=True"):
        second = offer(table, 100, previous=first, responses=first.offers.head(0))
    (outcome,) = second.summary.rounds
    assert (outcome.acceptances, outcome.expected_spend) == (0, first.summary.expected_spend)
    assert "Accepted  Expected" in str(second)


def test_answers_that_fit_the_model_draw_no_warning():
    table = population(2000)
    first = offer(table, 100, scale=SCALE, rounds=2)
    taken = answers(table, first.offers)
    (outcome,) = offer(table, 100, previous=first, responses=taken[PAIR]).summary.rounds
    assert (outcome.acceptances, outcome.gain) == (len(taken), pytest.approx(taken.gain.sum()))


@pytest.mark.parametrize("assumed", [0.5, 1, 2])
def test_refit_finds_the_true_scale(assumed):
    table = population(12_000, 1)
    made = offer(table, 1500, scale=SCALE * assumed, rounds=3, refit=True)
    for _ in range(2):
        made = offer(table, 1500, previous=made, responses=answers(table, made.offers)[PAIR])
        assert made.summary.scale_factor * assumed == pytest.approx(1, abs=0.12)
    taken = answers(table, made.offers)
    assert taken.incentive.sum() == pytest.approx(
        made.summary.expected_spend, abs=4 * made.summary.spend_deviation
    )
    played = simulate(table, 1500, scale=SCALE * assumed, rounds=3, refit=True).rules[0]
    assert played.honoured_spend == pytest.approx(made.summary.committed + taken.incentive.sum())
    assert verify(made)


@pytest.mark.cluster
def test_both_engines_learn_the_same(spark):
    table, found = population(300), []
    first = offer(table, 60, scale=SCALE * 2, rounds=2, refit=True)
    said = answers(table, first.offers)[PAIR].assign(accepted="yes")
    said.loc[0, "accepted"] = "no reply"
    for engine in ("local", "spark"):
        with offer(table, 60, previous=first, responses=said, engine=engine) as made:
            found.append((made.summary.scale_factor, listed(made.offers).to_dict("list")))
    assert found[0] == found[1] and found[0][0] < 1


@pytest.mark.parametrize("by_flag", [False, True])
def test_an_unopened_letter_earns_no_higher_offer(by_flag, tmp_path):
    table = population(300)
    first = offer(table, 60, scale=SCALE, rounds=3)
    sheet = listed(first.offers)[PAIR].assign(accepted="no")
    silent = sheet.individual % 2 == 0
    sheet.loc[silent, "accepted"] = "" if by_flag else "No reply"
    sheet.to_csv(tmp_path / "answers.csv", index=False)
    first.save(tmp_path / "1")
    later = {"responses": tmp_path / "answers.csv", "silence": "no-reply" if by_flag else None}
    offer(table, 60, previous=tmp_path / "1", **later).save(tmp_path / "2")
    again = pd.read_parquet(tmp_path / "2/offers").merge(listed(first.offers), "left", PAIR)
    raised = again.incentive_x > again.incentive_y.fillna(0)
    assert (raised == (again.individual % 2 == 1)).all() and not raised.all()
    assert verify(tmp_path / "2", input=table)
    who = sheet.individual[silent].iloc[0]
    assert "did not reply" in explain(tmp_path / "2", who, input=table).reason
    accepts = again[again.individual == who][PAIR].head(1)
    with warns(FAR, when=not by_flag):  # without the flag, all the others have refused
        third = offer(table, 60, previous=tmp_path / "2", responses=accepts)
    assert third.summary.accepted == 1
    assert third.summary.rounds[0].no_reply == sheet.individual[silent].nunique()


@slow_on_spark
def test_closing_makes_no_offer_and_lists_whom_to_pay(engine, cli, tmp_path):
    flags = (FAULTS / "payment_columns.csv", "--budget", 10, "--engine", engine, "--format", "csv")
    first = cli("offer", *flags, "--scale", 1, "--keep", "costcentre", "--out", tmp_path / "1")
    assert first.status == 0
    (tmp_path / "yes.csv").write_text("individual,alternative\na,bus\n")
    later = ("--previous", tmp_path / "1", "--responses", tmp_path / "yes.csv")
    summary = cli("offer", *flags, *later, "--close", "--out", tmp_path / "end", "--json").json
    assert (summary["closed"], summary["offers"], summary["format_version"]) == (True, 0, 3)
    paid = pd.read_csv(tmp_path / "end/accepted.csv")
    assert paid[["individual", "group", "costcentre"]].to_numpy().tolist() == [
        ["a", "north", "CC1"]
    ]
    if engine == "local":
        assert "pass --close" in cli("offer", *flags, *later, "--out", tmp_path / "trap").err
        again = ("--previous", tmp_path / "end", *later[2:], "--out", tmp_path / "more")
        assert "is closed" in cli("offer", *flags, *again).err
    assert cli("verify", tmp_path / "end", "--engine", engine).status == 0


def test_simulate_reports_what_honouring_every_acceptance_would_cost():
    table = population(2000)
    (played,) = simulate(table, 100, scale=2 * SCALE).rules
    taken = answers(table, offer(table, 100, scale=2 * SCALE).offers)
    assert played.spent <= 100 < played.honoured_spend == pytest.approx(taken.incentive.sum())
    assert played.overspend_frequency == 1
    assert played.largest_overspend == pytest.approx(played.honoured_spend - 100)


def test_turnover_pays_those_who_would_have_moved_anyway():
    table = population(6000)
    offers = listed(offer(table, 300, scale=SCALE).offers)
    rng, dead, paid = np.random.default_rng(1), [], []
    for _ in range(8):  # a hundredth of people get new random terms, drawn here
        is_new = table.individual.isin(np.flatnonzero(rng.random(6000) < 0.01))
        fresh = table.systematic_utility + rng.gumbel(0, SCALE, len(table))
        now = table.assign(utility=table.utility.where(~is_new, fresh))
        now["chosen"] = now.utility == now.groupby("individual").utility.transform("max")
        taken = answers(now, offers).merge(now[[*PAIR, "chosen"]])
        dead.append(taken.incentive[taken.chosen].sum())
        paid.append(taken.incentive.sum())
    result = simulate(
        table.drop(columns="utility"), 300, scale=SCALE, true_turnover=0.01, replications=8
    )
    assert result.rules[0].deadweight == pytest.approx(np.mean(dead), rel=0.5)
    assert "Paid for no change" in str(result)
    none, many = (simulate(table, 300, scale=SCALE, true_turnover=p).rules[0] for p in (0, 0.5))
    assert none.deadweight == 0 and many.deadweight > 100 and many.share < none.share
    with pytest.raises(InputError, match="turnover is a share"):
        simulate(table, 300, scale=SCALE, turnover=5)
