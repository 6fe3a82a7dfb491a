"""offers.csv may come back with the answers. Without them, it must not be paid."""

import pandas as pd
import pytest

from persincent_spark import InputError, offer
from tests.offers.people import population, two_modes
from tests.support import FAR, ROOT, slow_on_spark, warns


@pytest.mark.parametrize(
    "engine",
    ["local", pytest.param("spark", marks=[pytest.mark.spark, pytest.mark.cluster])],
    indirect=True,
)
def test_an_id_with_a_plus_comes_back(cli, tmp_path, engine):
    command = ("offer", ROOT / "tests" / "faults" / "plus_ids.csv", "--budget", 10, "--json")
    cli(*command, "--scale", 1, "--rounds", 2, "--format", "csv", "--out", tmp_path / "1")
    sheet = tmp_path / "1" / "offers.csv"
    assert pd.read_csv(sheet).individual.tolist() == ["'+00 000000001"]
    pd.read_csv(sheet).assign(accepted="yes").to_csv(sheet, index=False)
    later = ("--previous", tmp_path / "1", "--responses", sheet, "--engine", engine)
    summary = cli(*command, *later, "--out", tmp_path / "2").json
    assert (summary["round"], summary["committed"]) == (2, pd.read_csv(sheet).incentive[0])
    assert pd.read_parquet(tmp_path / "2" / "accepted").individual.tolist() == ["+00 000000001"]


@pytest.mark.parametrize("read", [str, pd.read_csv])
def test_alternatives_headers_and_real_apostrophes_come_back(tmp_path, read):
    ids = ["'=own", "'t Hooft", "-5", "=sum", "@home", "plain"]
    table = two_modes([1] * 6, individual=ids).replace({"bus": "-10%"}).assign(**{"+/-": 1})
    first = offer(table, 90, scale=1, rounds=2, keep=["+/-"])
    first.save(tmp_path / "1", format="csv")
    sheet = tmp_path / "1" / "offers.csv"
    pd.read_csv(sheet).assign(accepted="yes").to_csv(sheet, index=False)
    second = offer(table, 90, previous=first, responses=read(sheet))
    assert second.accepted.individual.tolist() == ids
    assert set(second.accepted.alternative) == {"-10%"}


def test_ids_that_the_sheet_writes_alike_are_not_guessed(tmp_path):
    table = two_modes([1, 1], individual=["+1", "'+1"])
    first = offer(table, 90, scale=1, rounds=2)
    taken = pd.DataFrame({"individual": ["'+1"], "alternative": "bus"})
    taken.to_csv(tmp_path / "a.csv", index=False)
    taken.to_parquet(tmp_path / "a.parquet")
    with pytest.raises(InputError, match=r"'\+1 may be itself or \+1.*as Parquet"):
        offer(table, 90, previous=first, responses=tmp_path / "a.csv")
    with warns(FAR):
        second = offer(table, 90, previous=first, responses=tmp_path / "a.parquet")
    assert second.accepted.individual.tolist() == ["'+1"]


@slow_on_spark
@pytest.mark.parametrize("rule", ["single", "menu", "posted", "paper"])
def test_the_unanswered_sheet_is_refused(cli, tmp_path, rule, engine):
    population(200).to_parquet(people := tmp_path / "people.parquet")
    command, first = ("offer", people, "--budget", 20), tmp_path / "1"
    assert cli(*command, "--scale", 2, "--rule", rule, "--format=csv", "--out", first).status == 0
    later = ("--previous", first, "--responses", first / "offers.csv", "--engine", engine)
    result = cli(*command, *later, "--close", "--out", tmp_path / "2")
    assert (result.status, "the sheet holds no answers" in result.err) == (2, True)
    assert not (tmp_path / "2").exists()


@pytest.fixture(scope="module")
def sent():
    """Records of ten people each, and their round."""
    table = population(200).assign(weight=10.0)
    return table, offer(table, 50, scale=2, rule="single", independent_answers=True)


def closed(sent, sheet):
    table, first = sent
    return offer(table, 50, previous=first, responses=sheet, close=True)


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda sheet: sheet[::-1], id="sorted"),
        pytest.param(lambda sheet: sheet[1:], id="less a bounced row"),
        pytest.param(lambda sheet: sheet[::2], id="one office's half"),
        pytest.param(lambda sheet: sheet.iloc[:, :3], id="only the amounts"),
        pytest.param(lambda sheet: sheet.assign(accepted=""), id="an empty column"),
    ],
)
def test_its_relatives_are_refused(sent, change):
    with pytest.raises(InputError, match=r"holds? no answers"):
        closed(sent, change(sent[1].offers))


def test_blanks_beside_a_count_are_no_acceptances(sent):
    with pytest.raises(InputError, match="holds no answers"):
        closed(sent, sent[1].offers.assign(people=pd.Series([3])))


@pytest.mark.parametrize(
    "mark",
    [
        pytest.param(lambda sheet, yes: sheet[yes], id="the others deleted"),
        pytest.param(lambda sheet, yes: sheet.assign(accepted=yes), id="yes or no"),
        pytest.param(lambda sheet, yes: sheet.assign(people=yes * 10), id="counts"),
        pytest.param(
            lambda sheet, yes: sheet.assign(accepted=yes.map({True: "yes", False: ""})),
            id="yes or nothing",
        ),
        pytest.param(
            lambda sheet, yes: sheet.assign(alternative=sheet.alternative.where(yes)),
            id="the others' alternative cleared",
        ),
    ],
)
def test_a_sheet_with_answers_pays_those_who_accepted(sent, mark):
    sheet = sent[1].offers
    with warns(FAR):
        end = closed(sent, mark(sheet, pd.Series(sheet.index < 3)))
    assert end.accepted.individual.tolist() == sheet.individual[:3].tolist()
    assert end.summary.committed == pytest.approx(10 * sheet.incentive[:3].sum())


def test_a_kept_column_is_not_taken_for_the_answers():
    table = two_modes([1.0] * 9, accepted=True)
    first = offer(table, 3, scale=1, keep="accepted")
    with pytest.raises(InputError, match="kept column `accepted`"):
        offer(table, 3, previous=first, responses=first.offers, close=True)
    said = first.offers[["individual", "alternative"]].assign(accepted=[True] + [False] * 8)
    assert offer(table, 3, previous=first, responses=said, close=True).summary.accepted == 1
