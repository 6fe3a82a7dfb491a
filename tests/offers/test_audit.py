"""`verify`, `explain` and `report` on an offers folder."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from persincent_spark import InputError, explain, offer, verify
from tests.compatibility.test_releases import STORED
from tests.offers.people import SCALE, answers, population, two_modes
from tests.support import FAR, FAULTS, slow_on_spark, warns, without_checksums


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("campaign"), population(400)
    table.assign(zone=table.individual % 2).to_parquet(path := folder / "people.parquet")
    seats = [{"name": "<seats>", "measure": "people", "alternative": "bus", "max": 5}]
    options = {"limits": seats, "max_contacts": 150, "round_to": 0.01, "keep": "zone"}
    first = offer(path, 60, scale=SCALE, rounds=2, **options)
    first.save(folder / "1")
    answers(table, first.offers)[["individual", "alternative"]].to_csv(folder / "yes.csv")
    second = offer(path, 60, previous=folder / "1", responses=folder / "yes.csv", keep="zone")
    second.save(folder / "2", format="csv")
    return folder


@pytest.fixture
def folder(made, tmp_path):
    return without_checksums(shutil.copytree(made / "2", tmp_path / "2"))


def edit(folder, name, change, **summary):
    (path,) = (folder / name).glob("*.parquet")
    schema = pq.read_schema(path)
    pq.write_table(pa.Table.from_pandas(change(pd.read_parquet(path)), schema, False), path)
    restate(folder, **summary)


def restate(folder, **values):
    summary = json.loads((folder / "summary.json").read_text())
    summary |= {name: value(summary[name]) for name, value in values.items()}
    (folder / "summary.json").write_text(json.dumps(summary))


def failures(folder, cli):
    result = cli("verify", folder)
    assert result.status == 1, result.err
    return result.out


@slow_on_spark
def test_sound_rounds_pass_on_either_engine(made, engine, cli):
    result = cli("verify", made / "2", "--engine", engine)
    assert result.status == 0 and "not found" not in result.out
    assert verify(made / "1")


@pytest.mark.parametrize(
    ("table", "column"),
    [
        ("offers", "incentive"),
        ("offers", "acceptance_probability"),
        ("offers", "zone"),
        ("accepted", "incentive"),
        ("refused", "incentive"),
    ],
)
def test_a_changed_value_fails(table, column, folder, cli):
    edit(folder, table, lambda t: t.assign(**{column: t[column] + (t.index == 3)}))
    assert f"{column} in {table}/ is not as due in 1 row" in failures(folder, cli)


@pytest.mark.parametrize("table", ["offers", "accepted"])
def test_an_added_receiver_fails(table, folder, cli):
    def add(rows):
        return pd.concat([rows, rows.head(1).assign(individual=999)])

    edit(folder, table, add, **{table: lambda count: count + 1})
    found = failures(folder, cli)
    assert f"{table}/ has what is not due" in found and "individual 999" in found


@pytest.mark.parametrize("gone", ["nothing", "responses", "previous"])
def test_a_dropped_acceptance_fails(gone, folder, cli):
    restate(folder, input=lambda given: given | ({} if gone == "nothing" else {gone: "/gone"}))
    assert ("not found" in cli("verify", folder).out) == (gone != "nothing")
    edit(folder, "accepted", lambda t: t.iloc[1:], accepted=lambda count: count - 1)
    found = failures(folder, cli)
    assert "gives committed_gain as" in found and "accepted.csv is not" in found
    assert ("accepted/ lacks what is due in 1 row:" in found) == (gone == "nothing")
    assert ("refused/ lacks what is due" in found) == (gone == "responses")  # she seems to refuse


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"overspend_risk": lambda risk: risk / 2}, "gives overspend_risk"),
        ({"risk_taken": lambda risk: risk + 0.01}, "gives risk_taken"),
        ({"settings": lambda s: s | {"overspend_risk": 1e-4}}, "it may run only"),
        ({"settings": lambda s: s | {"overspend_risk": 1e-4}}, "<seats> at most 5 runs a risk"),
        ({"settings": lambda s: s | {"max_contacts": 100}}, "the most is 100"),
        ({"limits": lambda each: [each[0] | {"committed": 77}]}, "limits[0].committed as 77"),
        ({"limits": lambda each: []}, "limits are not those of its settings"),
        ({"offers": lambda count: count + 1}, "is damaged"),
    ],
)
def test_a_wrong_summary_fails(change, message, folder, cli):
    restate(folder, **change)
    assert message in failures(folder, cli)


def test_a_missed_minimum_is_said(cli, tmp_path):
    people, limits = FAULTS / "missed_floor.csv", FAULTS / "missed_floor.limits.csv"
    first = offer(people, 10, scale=2, limits=limits)
    said = FAULTS / "missed_floor.answers.csv"
    with warns("has ended outside these limits: floor B"):
        offer(people, 10, previous=first, responses=said, close=True).save(tmp_path / "closed")
    result = cli("verify", tmp_path / "closed")
    assert result.status == 0 and "it ended at 0%, under its minimum of 40%" in result.out


@pytest.mark.parametrize("independent", [False, True])
def test_the_name_of_the_answers_may_be_used_again(independent, tmp_path):
    table, said = population(100).assign(weight=3.0), tmp_path / "answers.csv"
    table.to_parquet(people := tmp_path / "people.parquet")
    made = offer(people, 200, scale=SCALE, rounds=3, independent_answers=independent)
    made.save(tmp_path / "1")
    for number in (2, 3):
        taken = made.offers.drop_duplicates("individual")[:4][["individual", "alternative"]]
        (taken.assign(people=4 - number) if independent else taken).to_csv(said, index=False)
        with warns(FAR, when=independent):
            made = offer(people, 200, previous=tmp_path / str(number - 1), responses=said)
        made.save(tmp_path / str(number))
    earlier, latest = verify(tmp_path / "2"), verify(tmp_path / "3")
    assert earlier.failures == latest.failures == []
    assert "holds others" in str(earlier) and "holds others" not in str(latest)


def test_an_acceptance_that_came_too_late_fails(tmp_path):
    table, said = two_modes([1.0] * 20), tmp_path / "answers.csv"
    offer(table, 20, scale=1, rounds=2).save(tmp_path / "1")
    said.write_text("individual,alternative\n1,bus\n")
    offer(table, 20, previous=tmp_path / "1", responses=said).save(tmp_path / "2")
    said.write_text("individual,alternative\n1,bus\n2,bus\n")
    assert "accepted/ lacks what is due" in verify(tmp_path / "2", input=table).failures[0]


def test_another_input_fails(folder, made):
    table = pd.read_parquet(made / "people.parquet")
    assert verify(folder, input=table[::-1])
    assert (
        "not the round's input"
        in verify(folder, input=table.assign(social=table.social * 2)).failures[0]
    )


@pytest.mark.parametrize("name", ["round-1", "queue"])
def test_the_first_releases_folders_verify(name):
    people = STORED / "people.parquet"
    assert verify(STORED / name, input=people).failures == []
    who = pd.read_parquet(STORED / name / "offers").individual[0]
    assert any(each.incentive for each in explain(STORED / name, who, input=people).options)


@pytest.mark.parametrize("name", ["posted", "no-seats"])
def test_a_stored_round_that_held_each_record_to_the_caps_still_verifies(name):
    """Release 99eca35 wrote these. Never regenerate them."""
    stored = Path(__file__).with_name("version_2")
    assert verify(stored / name, input=stored / "heavy.parquet")


def test_a_stored_campaign_of_version_2_goes_on():
    """The folders were written when the version was new. Never regenerate them."""
    stored = Path(__file__).with_name("version_2")
    table = stored / "people.parquet"
    assert verify(stored / "round-2", input=table).failures == []
    taken = pd.read_parquet(stored / "round-2/offers").head(1)
    end = offer(table, 40, previous=stored / "round-2", responses=taken, close=True).summary
    before = json.loads((stored / "round-2/summary.json").read_text())
    due = before["committed"] + before["contact_spend"] + taken.incentive[0] + 0.1
    assert (end.committed, len(end.rounds), len(end.limits)) == (pytest.approx(due), 2, 2)


def test_explain_tells_each_individual_her_own_reason(made, cli):
    table, folder = pd.read_parquet(made / "people.parquet"), made / "2"
    offers, accepted = (pd.read_parquet(folder / name) for name in ("offers", "accepted"))
    rider = offers[offers.alternative == "bus"].iloc[0]
    told = explain(folder, rider.individual)
    (bus,) = (each for each in told.options if each.alternative == "bus")
    assert (bus.incentive, bus.limit) == (rider.incentive, "<seats>") and bus.worth > bus.incentive
    assert f"{rider.incentive:.2f} for bus" in cli("explain", folder, rider.individual).out
    assert "accepted" in explain(folder, accepted.individual[0]).reason
    walker = table[table.chosen & (table.alternative == "walk")].individual.iloc[0]
    assert "None of her alternatives" in cli("explain", folder, walker, "--json").json["reason"]
    with pytest.raises(InputError, match="has no individual 4040"):
        explain(folder, 4040)


def test_the_page_has_the_summary_and_keeps_text_as_text(made, cli, tmp_path):
    assert cli("report", made / "2", "--out", tmp_path / "page.html").status == 0
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    offered = json.loads((made / "2/summary.json").read_text())["individuals_offered"]
    assert f"Round 2 of 2 makes offers to {offered} people" in page
    assert "&lt;seats&gt;" in page and "<seats>" not in page
