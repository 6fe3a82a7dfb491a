"""`verify` fails an edit to any value or file of any kind of result."""

import copy
import json
import runpy
import shutil

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import persincent_spark as ps
from tests.compatibility.test_releases import SECOND
from tests.fuzzing import places
from tests.support import CASES, SET_ASIDE, warns
from tests.tariffs.towns import BANDED, roads, town

PROGRAM = runpy.run_path(str(SECOND / "program.py"))
FOLDERS = [
    *(name for name in PROGRAM["RUNS"] if name != "on-spark"),
    *PROGRAM["ROUNDS"],
    *("run-with-rejected", "round-with-rejected", "experiment", "against-holdout", "prepared"),
]
FILES = ["fit.json", "simulation.json", "limits.json", "mixed-ids.json", "pacer.json"]
QUICK = {"terms", "experiment", "prepared"}
each_folder = pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.cluster) for n in FOLDERS]
)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """A result of each kind and method, written by today's code."""
    folder = tmp_path_factory.mktemp("results")
    with warns("prices cannot tell apart", "the predicted shares are far"):
        PROGRAM["write"](folder)
    people = pd.read_parquet(folder / "people.parquet")
    people.loc[0, "social"] = None
    people.to_parquet(flawed := folder / "flawed.parquet")
    with warns(SET_ASIDE):
        ps.solve(flawed, 12, drop_invalid=True).save(folder / "run-with-rejected")
    with warns(SET_ASIDE):
        ps.offer(flawed, 12, drop_invalid=True).save(folder / "round-with-rejected")
    return folder


def is_noticed(path):
    """A summary that cannot be used at all is refused. Any other exception is a fault."""
    try:
        return not ps.verify(path)
    except ps.InputError:
        return True


def unnoticed(result, edits):
    """Apply each edit alone: the file, its new bytes or None to delete it, and a label."""
    assert ps.verify(result).failures == []
    passed, count = [], 0
    for path, content, label in edits:
        before = path.read_bytes() if path.exists() else None
        put(path, content)
        if not is_noticed(result):
            passed.append(label)
        put(path, before)
        count += 1
    assert ps.verify(result).failures == []
    print(f"{count} edits")
    assert count
    return passed


def put(path, content):
    if content is None:
        path.unlink()
    else:
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content)


def other(value):
    """A value that is as near as a slip of the hand would leave it."""
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return value + 1
    if isinstance(value, float):
        return value * (1 + 1e-9) or 1e-9
    if isinstance(value, str):
        return value + "x"
    return 1


def edits_of_values(path):
    document = json.loads(path.read_bytes())
    for *parents, key in list(places(document))[1:]:
        holder = edited = copy.deepcopy(document)
        for parent in parents:
            holder = holder[parent]
        if isinstance(holder[key], dict | list):
            del holder[key]
        else:
            holder[key] = other(holder[key])
        yield path, json.dumps(edited).encode(), f"{path.name} {[*parents, key]}"


def edits_of_tables(folder):
    for path in sorted(folder.glob("*/*.parquet")):
        table = pq.read_table(path)
        versions = {"a column added": table.append_column("note", pa.nulls(len(table), pa.int8()))}
        if len(table):
            versions["a row dropped"] = table.slice(1)
            versions["a row repeated"] = pa.concat_tables([table, table.slice(0, 1)])
        if len(table) > 1:
            versions["a row over another"] = table.take([1, *range(1, len(table))])
        for at, field in enumerate(table.schema if len(table) else ()):
            values = table[at].to_pylist()
            values[-1] = other(values[-1])
            versions[field.name] = table.set_column(at, field, pa.array(values).cast(field.type))
        for label, version in versions.items():
            pq.write_table(version, sink := pa.BufferOutputStream())
            yield path, sink.getvalue().to_pybytes(), f"{path.parent.name}/ {label}"


def edits_of_files(folder):
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        content, name = path.read_bytes(), path.relative_to(folder)
        yield path, None, f"{name} deleted"
        yield path, content[: len(content) // 2], f"{name} cut short"
        if path.suffix == ".csv":
            yield path, content + b"1,bus,9\n", f"{name} with one more row"
        if path.suffix == ".parquet":
            yield path.with_name("copy.parquet"), content, f"{name} twice"


def test_every_saved_result_is_in_the_lists(results):
    saved = {path.parent.name for path in results.glob("*/summary.json")}
    assert saved == set(FOLDERS)
    assert {path.name for path in results.glob("*.json")} == set(FILES)
    assert {path.name for path in results.glob("*/*") if path.is_dir()} == {
        *("allocation", "curve", "starts", "changes", "rejected", "rows"),
        *("offers", "reserve", "accepted", "refused", "unanswered", "holdout"),
    }


@each_folder
def test_every_edit_to_a_folder_fails(results, name):
    folder = results / name
    edits = [
        *edits_of_values(folder / "summary.json"),
        *edits_of_values(folder / "checksums.json"),
        *edits_of_tables(folder),
        *edits_of_files(folder),
    ]
    assert unnoticed(folder, edits) == []


@pytest.mark.cluster
@pytest.mark.parametrize("is_given", [False, True])
def test_every_edit_to_a_tariff_fails(is_given, tmp_path):
    (table := town(150).table).to_parquet(path := tmp_path / "town.parquet")
    seats = [{"measure": "people", "alternative": "bus", "max": 50}]
    settings = {"congestion": roads(table), "value_of_welfare": 1, "periods": 2, "limits": seats}
    made = ps.offer(path, 60, **BANDED | {"by": "zone", "bands": "km=3"}, **settings)
    if is_given:
        made = ps.offer(path, scale=BANDED["scale"], amounts=made.tariff, **settings)
    made.save(folder := tmp_path / "tariff")
    edits = [*edits_of_values(folder / "summary.json"), *edits_of_files(folder)]
    assert unnoticed(folder, edits) == []


@pytest.mark.parametrize("name", FILES)
def test_every_edit_to_a_file_fails(results, name):
    assert unnoticed(results / name, edits_of_values(results / name)) == []


@pytest.mark.parametrize(
    "sheet",
    ["greedy/payments.csv", "greedy/allocation.csv", "menu/offers.csv", "closed/accepted.csv"],
)
def test_a_deleted_sheet_is_named(results, sheet, tmp_path, cli):
    name, file = sheet.split("/")
    (shutil.copytree(results / name, tmp_path / name) / file).unlink()
    result = cli("verify", tmp_path / name)
    assert result.status == 1 and f"deleted since the folder was written: {file}" in result.out


@pytest.mark.parametrize("table", ["curve", "starts", "allocation"])
def test_a_table_that_was_cut_short_is_a_failure(results, table, tmp_path, cli):
    (part,) = (shutil.copytree(results / "greedy", tmp_path / "run") / table).glob("*.parquet")
    part.write_bytes(part.read_bytes()[:100])
    result = cli("verify", tmp_path / "run")
    assert result.status == 1 and f"edited since the folder was written: {table}/" in result.out


def test_a_copy_passes_with_the_users_own_files_and_another_layout(results, tmp_path):
    folder = shutil.copytree(results / "terms", tmp_path / "copy")
    ps.write_report(folder, folder / "page.html")
    (folder / "allocation" / ".DS_Store").write_text("")
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    (folder / "summary.json").write_text(json.dumps(summary, sort_keys=True, indent=4))
    assert ps.verify(folder).failures == []


def test_a_table_that_was_not_written_fails(results, tmp_path):
    folder = shutil.copytree(results / "greedy", tmp_path / "copy")
    shutil.copytree(results / "run-with-rejected" / "rejected", folder / "rejected")
    assert "added since the folder was written: rejected/" in ps.verify(folder).failures[0]


def test_what_each_engine_writes_is_covered(engine, tmp_path, cli):
    run = tmp_path / "run"
    flags = ("--budget", 5, "--engine", engine, "--out", run)
    assert cli("solve", CASES / "commuters.csv", *flags).status == 0
    assert cli("verify", run, "--engine", "local").status == 0
    part = max(run.glob("starts/*.parquet"), key=lambda path: path.stat().st_size)
    table = pq.read_table(part)
    pq.write_table(table.set_column(0, table.field(0), table[0][::-1]), part, compression="gzip")
    result = cli("verify", run, "--engine", "local")
    assert result.status == 1 and "edited since the folder was written: starts/" in result.out


def test_no_round_is_built_on_an_edited_one(results, tmp_path):
    folder = shutil.copytree(results / "round-2", tmp_path / "2")
    close = {"previous": folder, "responses": results / "2.csv", "close": True}
    (folder / "offers.csv").write_text("filled in by hand")
    assert ps.offer(results / "people.parquet", 25, **close).summary.closed
    (part,) = folder.glob("accepted/*.parquet")
    table = pq.read_table(part)
    pq.write_table(table.set_column(2, table.field(2), [[9.9] * len(table)]), part)
    with pytest.raises(ps.InputError, match="edited since the folder was written: accepted/"):
        ps.offer(results / "people.parquet", 25, **close)


def test_what_cannot_be_checked_does_not_pass(results, cli):
    for stored in ("experiment", "prepared", "fit.json", "pacer.json"):
        result = cli("verify", SECOND / "stored" / stored)
        assert (result.status, "cannot be verified" in result.err) == (2, True)
    result = cli("verify", results / "experiment", "--input", results / "trial.parquet")
    assert (result.status, "checksums alone" in result.err) == (2, True)
