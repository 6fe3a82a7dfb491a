"""Damaged offers folders and simulation files are refused with status 2."""

import json
import shutil

import pandas as pd
import pytest

from persincent_spark import offer, simulate, solve
from tests.choice.test_fuzz import SIZES
from tests.fuzzing import as_json, mutants, statuses
from tests.offers.people import SCALE, answers, population
from tests.support import without_checksums

NEXT = ("offer", "in.parquet", "--budget", 20, "--responses", "nobody.csv", "--overwrite")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("campaign"), population(60)
    table.to_parquet(folder / "in.parquet")
    (folder / "nobody.csv").write_text("individual,alternative\n")
    first = offer(table, 20, scale=SCALE, rounds=3)
    offer(table, 20, previous=first, responses=answers(table, first.offers)).save(folder / "second")
    offer(table, 20, scale=SCALE, rule="paper").save(folder / "queue")
    without_checksums(folder / "second")
    without_checksums(folder / "queue")
    return folder


@pytest.fixture
def folder(stored, tmp_path, monkeypatch):
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


DAMAGE = {
    "lost rows": (lambda part: pd.read_parquet(part)[1:].to_parquet(part, index=False), "rows"),
    "a part twice": (lambda part: shutil.copy(part, part.with_name("copy.parquet")), "rows"),
    "no part": (lambda part: part.unlink(), "damaged"),
    "no folder": (lambda part: shutil.rmtree(part.parent), "damaged"),
    "cut short": (lambda part: part.write_bytes(part.read_bytes()[:-9]), "part-00000"),
    "other columns": (
        lambda part: pd.read_parquet(part).drop(columns="incentive").to_parquet(part),
        "lacks the columns incentive",
    ),
    "other types": (
        lambda part: pd.read_parquet(part).astype({"incentive": str}).to_parquet(part),
        "wrong type in the columns incentive",
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    "table", ["second/offers", "second/accepted", "second/refused", "queue/reserve"]
)
def test_a_damaged_table_is_named(cli, folder, table, damage):
    (previous, name), (spoil, message) = table.split("/"), DAMAGE[damage]
    spoil(next((folder / table).glob("*.parquet")))
    result = cli(*NEXT, "--previous", previous, "--out", "next")
    assert result.status == 2 and message in result.err and f"{name}/" in result.err
    assert not (folder / "next").exists()


def test_spark_checks_the_same_footers(cli, folder, spark):
    DAMAGE["a part twice"][0](next((folder / "second" / "accepted").glob("*.parquet")))
    result = cli(*NEXT, "--previous", "second", "--out", "next", "--engine", "spark")
    assert result.status == 2 and "accepted/ has lost or gained rows" in result.err


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("previous", ["second", "queue"])
def test_summaries(cli, folder, previous, size):
    path = folder / previous / "summary.json"
    changed = mutants(json.loads(path.read_text()), 50 * size[0], size[1] + len(previous))
    texts = ((as_json(each), change) for each, change in changed)
    assert statuses(cli, path, texts, *NEXT, "--previous", previous, "--out", "next") == {0, 2}


@pytest.mark.parametrize("size", SIZES)
def test_simulation_files(cli, folder, size):
    solve("in.parquet", 20, exact=True).save("run")
    played = simulate("in.parquet", 20, scale=SCALE).to_dict()
    # A page takes a second to draw, so keys that it does not read are left out.
    figures = ("proposed", "accepted", "spent", "welfare_gain")
    read = {k: played[k] for k in ("format_version", "kind", "budget", "individuals", "utilities")}
    read["perfect_information"] = {k: played["perfect_information"][k] for k in figures}
    read["rules"] = [{k: played["rules"][0][k] for k in ("rule", "rounds", *figures)}]
    read["settings"] = {k: played["settings"][k] for k in ("scale", "true_scale", "round_to")}
    texts = ((as_json(each), change) for each, change in mutants(read, 22 * size[0], size[1]))
    command = ("report", "run", "--simulation", "played.json", "--out", "a.html", "--overwrite")
    assert statuses(cli, folder / "played.json", texts, *command) == {0, 2}
