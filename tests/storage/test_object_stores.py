"""The same uses of S3 (moto), GCS (gcp-storage-emulator) and Azure (Azurite)."""

import io
import itertools
import json

import pandas as pd
import pytest

from persincent_spark import generate, load, solve, verify
from tests.storage.runs import INPUT, ODD, killed_at, one_row, paused, run_files, started
from tests.tables.reading import read, refusal

pytestmark = pytest.mark.cluster


@pytest.fixture(params=["bucket", "gcs", "azure"], ids=["s3", "gcs", "azure"])
def store(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_every_partition_is_read_however_its_folder_is_marked(store, kind, cli, tmp_path):
    generate(300, seed=1, out=tmp_path / "people.parquet")
    people = pd.read_parquet(tmp_path / "people.parquet")
    for day, rows in people.groupby(people.individual % 3):
        content = rows.to_parquet(index=False) if kind == "parquet" else rows.to_csv(index=False)
        store.put(f"trips/day={day}/hour=8/part.{kind}", content)
    for marker in ("trips/day=0/", "trips/day=0/hour=8/", "trips/day=1"):
        store.put(marker, b"")
    store.put("trips-old/part.csv", one_row("old"))  # which is listed before `trips/`
    expected = solve(people, 20).summary.welfare_gain
    for at, path in enumerate(("trips", "trips/day=*", "tr?ps/**/part.*", "trips/*/hour=8/*")):
        flags = ("--budget", 20, "--out", f"{store.uri}/runs/{at}", "--json")
        summary = cli("solve", f"{store.uri}/{path}", *flags).json
        assert (summary["individuals"], summary["welfare_gain"]) == (300, pytest.approx(expected))
        assert verify(f"{store.uri}/runs/{at}").failures == []
    assert len({row[0] for row in read(f"{store.uri}/trips/day=[12]")}) == 200
    assert "no file matches" in refusal(f"{store.uri}/trips/day=[3-9]")


def test_a_folder_that_holds_files_is_not_taken_for_empty(store, cli):
    keys = ["thesis-2/draft.txt", "thesis/chapters/one.txt"]
    for key in keys:
        store.put(key, "years of work")
    result = cli("solve", INPUT, "--out", f"{store.uri}/thesis", "--overwrite")
    assert (result.status, "will not be replaced" in result.err) == (2, True)
    result = cli("generate", "--individuals", 5, "--out", f"{store.uri}/thesis", "--overwrite")
    assert result.status == 2
    assert store.files() == keys


def test_a_mistyped_bucket_is_refused_and_not_created(store, cli):
    before, wrong = store.buckets(), store.uri.replace(store.name, "mistyped")
    for words in (
        ("solve", INPUT, "--out", f"{wrong}/run"),
        ("solve", INPUT, "--out", f"{wrong}/runs/2026/run"),
        ("generate", "--individuals", 5, "--out", f"{wrong}/people.csv"),
    ):
        result = cli(*words)
        assert (result.status, "no bucket or container mistyped" in result.err) == (2, True)
    assert "does not exist" in refusal(f"{wrong}/trips")
    assert store.buckets() == before


def test_a_run_is_published_and_replaced_only_when_asked(store, cli):
    out = f"{store.uri}/{ODD}/run"
    for name in (f"{out}-2", out):
        assert cli("solve", INPUT, "--budget", 4, "--out", name).status == 0
    paid = pd.read_parquet(io.BytesIO(store.get(f"{ODD}/run/allocation/part-00000.parquet")))
    assert paid.sort_values("individual").incentive.tolist() == [1, 3, 0, 0]
    assert "pass --overwrite" in cli("solve", INPUT, "--budget", 9, "--out", out).err
    assert cli("solve", INPUT, "--budget", 9, "--out", out, "--overwrite").status == 0
    assert json.loads(store.get(f"{ODD}/run/summary.json"))["budget"] == 9
    assert store.files() == [*run_files(f"{ODD}/run-2"), *run_files(f"{ODD}/run")]
    assert verify(out).failures == []


def test_a_kill_at_any_moment_loses_no_run(store, cli):
    budgets = killed_at(itertools.count(1), store, cli)
    assert (budgets == sorted(budgets), set(budgets)) == (True, {4, 9})


def test_a_kill_at_any_moment_loses_no_file(store, cli):
    def individuals():
        return pd.read_csv(io.BytesIO(store.get("people.csv"))).individual.nunique()

    flags = ("generate", "--out", f"{store.uri}/people.csv", "--overwrite", "--individuals")
    found = []
    for change in itertools.count(1):
        assert cli(*flags, 5).status == 0
        assert (store.files(), individuals()) == (["people.csv"], 5)
        with paused(change, *flags, 7, "--json") as process:
            if process.stdout.readline() != "paused\n":
                break
        found.append(individuals())
    assert (found == sorted(found), set(found), individuals()) == (True, {5, 7}, 7)


def test_of_two_runs_only_the_first_publishes(store, cli, sizes):
    out = f"{store.uri}/run"
    sizes.lock_stale_beats = 600
    with started(".run.staging", 9, out) as first:
        assert first.stdout.readline() == "paused\n"
        second = cli("solve", INPUT, "--budget", 4, "--out", out, "--overwrite")
        first.communicate("\n", timeout=120)
    assert (second.status, "another run is writing" in second.err) == (1, True)
    assert (first.returncode, load(out).summary.budget, store.files()) == (0, 9, run_files("run"))


def test_the_other_commands_read_and_write_there(store, cli):
    people, out = f"{store.uri}/{ODD}/people.parquet", f"{store.uri}/{ODD}"
    for words in (
        ("generate", "--individuals", 50, "--out", people),
        ("generate", "--individuals", 60, "--out", people, "--overwrite"),
        ("solve", people, "--budget", 5, "--exact", "--format", "csv", "--out", f"{out}/run"),
        ("verify", f"{out}/run"),
        ("report", f"{out}/run", "--out", f"{out}/report.html"),
        ("offer", people, "--budget", 5, "--out", f"{out}/offers"),
        ("simulate", people, "--budget", 5, "--out", f"{out}/simulation.json"),
    ):
        result = cli(*words)
        assert result.status == 0, result.err
    assert json.loads(store.get(f"{ODD}/run/summary.json"))["individuals"] == 60
    assert b"<html" in store.get(f"{ODD}/report.html")
    assert not [key for key in store.files() if "/." in key]
