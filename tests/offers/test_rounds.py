"""Campaigns: answers, what is committed, and the next round."""

import json
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from persincent_spark import InputError, PersincentWarning, offer
from tests.offers.people import SCALE, answers, listed, population, two_modes, weighted
from tests.support import FAR, slow_on_spark, warns

VERSION_1 = Path(__file__).parent / "version_1"
PAIR = ["individual", "alternative"]
NOBODY = pd.DataFrame({"individual": [], "alternative": []})


def test_a_campaign_through_folders(cli, tmp_path):
    table = population(500, weight_spread=0.5)
    table.to_parquet(tmp_path / "in.parquet")
    flags, taken, sent = ["--scale", SCALE, "--rounds", 3, "--round-to", 0.01], [], []
    for number in (1, 2, 3):
        out = tmp_path / f"round-{number}"
        words = ("offer", tmp_path / "in.parquet", "--budget", 200, "--json")
        summary = cli(*words, *flags, "--out", out).json
        shutil.rmtree(tmp_path / f"round-{number - 1}", ignore_errors=True)  # the last is enough
        offers = listed(pd.read_parquet(out / "offers"))
        committed = sum(weighted(each, "incentive") for each in taken)
        assert (summary["round"], summary["committed"]) == (number, pytest.approx(committed))
        planned = committed + summary["expected_spend"] + summary["expected_later_spend"]
        assert (199 if number < 3 else 170) < planned <= 200
        for accepted, before in zip(taken, sent, strict=True):
            assert not offers.individual.isin(accepted.individual).any()
            again = offers.merge(before, on=PAIR)
            assert len(again) > 100
            assert (again.incentive_x > again.incentive_y).all()
        sent.append(offers)
        taken.append(answers(table, offers))
        taken[-1][PAIR].to_csv(tmp_path / "answers.csv", index=False)
        flags = ["--previous", out, "--responses", tmp_path / "answers.csv"]

    closing = cli(*words, *flags, "--rounds", 3, "--out", tmp_path / "end")
    assert closing.json["offers"] == 0
    assert "no new offers" in closing.err
    owed = listed(pd.read_parquet(tmp_path / "end" / "accepted"))
    expected = listed(pd.concat(each.assign(round=at + 1) for at, each in enumerate(taken)))
    assert_frame_equal(owed, expected[list(owed)])
    assert closing.json["committed_gain"] == pytest.approx(weighted(expected, "gain"))
    assert "will not be replaced" in cli(*words, *flags, "--out", out, "--overwrite").err


def test_later_rounds_state_the_chances_of_those_who_refused():
    table = population(12_000)
    made = offer(table, 25_000, scale=SCALE, rounds=3)
    for _ in range(2):
        made = offer(table, 25_000, previous=made, responses=answers(table, made.offers)[PAIR])
        expected, seen = made.summary.expected_acceptances, len(answers(table, made.offers))
        assert expected > 1000
        assert seen == pytest.approx(expected, abs=3.5 * expected**0.5)


def test_the_risk_holds_for_the_whole_campaign_however_the_answers_fall():
    gaps, budget, limit = np.array([0.0, 0.5, -1.0, 1.0, 0.2]), 3.0, 0.1
    table = two_modes(gaps, [3.0, 2, 1, 2, 1], weight=[1, 1, 1, 2, 1])

    def outcomes(offers, refused):
        """Each set of takers and its chance. A true gap is logistic, above what she refused."""
        gap, before = gaps[offers.individual], offers.individual.map(refused).fillna(0).to_numpy()
        staying = (1 + np.exp(before - gap)) / (1 + np.exp(offers.incentive.to_numpy() - gap))
        for yes in map(np.array, product([False, True], repeat=len(offers))):
            yield offers[yes.astype(bool)], np.prod(np.where(yes, 1 - staying, staying))

    first, risk = offer(table, budget, scale=1, rounds=2, overspend_risk=limit), 0.0
    for taken, chance in outcomes(first.offers, {}):
        if (left := budget - weighted(taken, "incentive")) < 0:
            risk += chance
            continue
        second = offer(table, budget, previous=first, responses=taken[PAIR])
        ends = outcomes(second.offers, first.offers.set_index("individual").incentive)
        risk += chance * sum(odds for more, odds in ends if weighted(more, "incentive") > left)
    assert first.summary.overspend_risk > 0
    assert limit / 2 < risk <= limit


@pytest.fixture(scope="module")
def opening():
    table = population(30).assign(individual=lambda t: t.individual + 100)
    made = offer(table, 30, scale=SCALE, rounds=2)
    offers = listed(made.offers)
    menu = offers[offers.individual == offers.individual.mode()[0]]
    return table, made, menu, min(set(table.individual) - set(offers.individual))


def respond(opening, tmp_path, text):
    table, made, menu, unoffered = opening
    one, other = menu.alternative.iloc[:2]
    text = text.format(who=menu.individual.iloc[0], one=one, other=other, unoffered=unoffered)
    (tmp_path / "answers.csv").write_text(text.replace(" / ", "\n") + "\n")
    return offer(table, 30, previous=made, responses=tmp_path / "answers.csv")


@pytest.mark.parametrize(
    ("text", "accepted"),
    [
        ("individual,alternative", 0),
        ("individual,alternative / {who}, / {unoffered},", 0),
        ("Individual,Alternative,gain / {who},{one},1 / {who},{one},2", 1),
        ("individual,alternative,accepted / {who},{one},yes / {who},{other},no", 1),
        ("individual,alternative,accepted / {who},{one},0 / {who},{other},", 0),
    ],
)
def test_ways_to_write_answers(opening, tmp_path, text, accepted):
    summary = respond(opening, tmp_path, text).summary
    assert (summary.accepted, summary.committed) == (
        accepted,
        accepted * opening[2].incentive.iloc[0],
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("individual,alternative / 999,bus", "individual 999 is not in the input"),
        ("individual,alternative / ann,", "individual ann is not in the input"),
        ("individual,alternative / 9999999999999999999,bus", "9999999999999999999 is not in"),
        ("individual,alternative / ,bus", r"individual \(empty\) is not in the input"),
        (
            "individual,alternative / {who},jet",
            "{who} accepts what round 1 did not offer her, or spells it otherwise .*jet",
        ),
        ("individual,alternative / {unoffered},bus", "did not offer her"),
        ("individual,alternative / {who},{one} / {who},{other}", "{who} accepts several"),
        ("individual,alternative / {who},{one} / {who},", "{who} both accepts and refuses"),
        ("individual,alternative,accepted / {who},{one},1 / {who},{one},0", "accepts and refuses"),
        ("individual,alternative,accepted / {who},{one},maybe", "{who} has an `accepted` that"),
        ("individual,alternative,accepted / {who},,yes", "names no alternative"),
        ("individual,alternative,accept / {who},{one},no", "column accept, and none named"),
        ("individual,mode / {who},{one}", "no column alternative"),
    ],
)
def test_bad_answers_are_refused_by_name(opening, tmp_path, text, message):
    with pytest.raises(InputError, match=message.format(who=opening[2].individual.iloc[0])):
        respond(opening, tmp_path, text)


def test_the_inputs_file_options_do_not_apply_to_the_answers(opening, tmp_path):
    table, first, menu, _ = opening
    table.to_csv(tmp_path / "in.csv", sep=";", index=False)
    menu[PAIR][:1].to_csv(tmp_path / "answers.csv", index=False)
    earlier = {"previous": first, "responses": tmp_path / "answers.csv"}
    assert offer(tmp_path / "in.csv", 30, separator=";", **earlier).summary.accepted == 1


def test_answers_take_the_inputs_id_types():
    table = two_modes([0, 0, 0]).assign(
        individual=["01", "1", "2"] * 2, alternative=[7] * 3 + [8] * 3
    )
    first = offer(table, 9, scale=1, rounds=2)
    responses = pd.DataFrame({"individual": [1, 2], "alternative": [8, None]})
    second = offer(table, 9, previous=first, responses=responses)
    assert second.accepted[PAIR].to_numpy().tolist() == [["1", 8]]
    as_bytes = table.assign(individual=table.individual.str.encode("ascii"))
    with pytest.raises(InputError, match="individual is of type binary in this input, and was str"):
        offer(as_bytes, 9, previous=first, responses=NOBODY)


def test_accepted_offers_are_honoured_past_the_budget():
    table = two_modes([1.0] * 200)
    first = offer(table, 10, scale=1, rounds=2)
    with warns("no budget is left"), warns(FAR):
        second = offer(table, 10, previous=first, responses=first.offers.assign(accepted=True))
    assert second.summary.committed == pytest.approx(first.offers.incentive.sum())
    assert (second.summary.offers, second.summary.overspend_risk, len(second.accepted)) == (
        0,
        1,
        200,
    )


def test_changes_between_rounds_are_pointed_out(opening):
    table, first, menu, _ = opening
    with pytest.warns(PersincentWarning, match="not the last round's"):
        rest = table[table.individual != menu.individual.iloc[0]]
        second = offer(rest, 30, previous=first, responses=menu[:1])
    assert second.summary.committed == menu.incentive.iloc[0]
    with pytest.warns(PersincentWarning, match="budget was 30 and is now 40"):
        offer(table, 40, previous=first, responses=NOBODY)
    with pytest.warns(PersincentWarning, match="planned as the last"):
        assert offer(rest, 30, previous=second, responses=NOBODY).summary.offers
    with pytest.raises(InputError, match="go together"):
        offer(table, 30, previous=first)


def test_menus_can_follow_the_papers_rule(opening):
    table = opening[0]
    first = offer(table, 30, scale=SCALE, rule="paper")
    with pytest.raises(InputError, match="does not learn"):
        offer(table, 30, rounds=2, previous=first, responses=NOBODY)
    with warns("planned as the last"):
        second = offer(table, 30, rule="menu", previous=first, responses=first.offers[:1])
    assert second.summary.committed == first.offers.incentive[0]


@slow_on_spark
def test_the_papers_queue_is_settled_as_far_as_it_was_sent(opening, engine, tmp_path):
    table = opening[0]
    first = offer(table, 30, scale=SCALE, rule="paper")
    first.save(tmp_path / "first")
    sent = pd.concat([first.offers, first.reserve[:3]])
    taken = sent[-1:]
    with pytest.warns(PersincentWarning, match="no new offers.*rule='menu'"):
        end = offer(table, 30, previous=tmp_path / "first", responses=taken[PAIR], engine=engine)
    assert (end.summary.offers, end.summary.committed) == (0, taken.incentive.item())
    end.save(tmp_path / "end")
    refused = listed(pd.read_parquet(tmp_path / "end" / "refused"))
    others = sent[sent.individual != taken.individual.item()]
    assert_frame_equal(refused, listed(others[list(refused)]))


def test_an_answer_of_an_earlier_round_is_named_as_such(opening):
    table = opening[0]
    first = offer(table, 30, scale=SCALE, rounds=3)
    taken = first.offers[PAIR][:1]
    second = offer(table, 30, previous=first, responses=taken)
    with pytest.raises(InputError, match="has accepted before round 2"):
        offer(table, 30, previous=second, responses=taken)


def test_a_version_1_folder_opens_and_a_newer_one_is_refused(tmp_path):
    table, responses = VERSION_1 / "input.csv", pd.DataFrame([["cy", "bike"]], columns=PAIR)
    third = offer(table, 12, previous=VERSION_1 / "round-2", responses=responses)
    owed = listed(third.accepted)[[*PAIR, "incentive", "round"]].to_numpy().tolist()
    assert owed == [["ann", "bus", 1.25, 1], ["cy", "bike", 2.9, 2]]
    assert set(third.offers.individual) == {"bo", "di"}

    newer = shutil.copytree(VERSION_1 / "round-2", tmp_path / "newer") / "summary.json"
    newer.write_text(json.dumps(json.loads(newer.read_text()) | {"format_version": 4}))
    with pytest.raises(InputError, match="format version 4"):
        offer(table, 12, previous=newer.parent, responses=responses)


def test_ids_that_are_bytes_come_back_as_offers_csv_has_them(opening, tmp_path):
    table = opening[0].assign(individual=lambda rows: [b"\xff%r" % i for i in rows.individual])
    offer(table, 30, scale=SCALE, rounds=2).save(tmp_path / "first", format="csv")
    taken = pd.read_csv(tmp_path / "first" / "offers.csv", dtype=str)[PAIR][:1]
    second = offer(table, 30, previous=tmp_path / "first", responses=taken)
    assert second.accepted.individual.tolist() == [bytes.fromhex(taken.individual[0])]
