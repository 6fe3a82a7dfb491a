"""Parquet, folders, workbooks and tables in memory; limits; the choice of engine."""

import datetime
import gzip
import re
import uuid
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from persincent_spark.engines.local.frame import LocalFrame
from persincent_spark.tables import sources
from tests.tables.reading import COMMUTERS, HEADER, TEXT, commuters, opened, read, refusal, saved


def test_plain_columns_need_no_pass(tmp_path, monkeypatch):
    table = commuters().assign(weight=2, group="north", note=[[1]] * 11)
    table = table.assign(utility_scale=2.5, utility_origin="synthetic")
    table.to_parquet(tmp_path / "t.parquet")
    for method in ("scan", "map", "where"):
        monkeypatch.delattr(LocalFrame, method)
    monkeypatch.setattr(LocalFrame, "__abstractmethods__", frozenset())
    for source in (tmp_path / "t.parquet", table):
        rows, content = opened(source, keep="note")
        assert content.to_pylist()[0]["kept:note"] == [1]
        assert content["weight"].type == pa.float64()
        assert rows.scenario == {"drawn": True, "synthetic": True, "scale": 2.5}


def test_parquet_folders_partitions_and_patterns(tmp_path):
    table = commuters().assign(group=lambda t: np.where(t.individual < "c", "01", "a/b"))
    folder = tmp_path / "data [old]"
    table.to_parquet(folder, partition_cols=["group", "alternative"])
    saved(folder, "", "_SUCCESS")
    saved(folder, "About", "README.md")
    expected = list(table.itertuples(index=False, name=None))
    for path in (folder, f"{folder}/*/*/*.parquet", f"{folder}/**/*.parquet"):
        assert read(path) == expected
    assert read(f"{folder}/group=0*") == expected[:6]
    assert "no file matches" in refusal(f"{folder}/*.csv")
    assert "does not exist" in refusal(tmp_path / "absent")
    commuters().assign(individual=range(11)).to_parquet(
        tmp_path / "n", partition_cols=["individual"]
    )
    assert [row[0] for row in read(tmp_path / "n")] == list(range(11))


def test_parquet_parts_that_differ(tmp_path):
    table = commuters()
    table[:4].astype({"utility": int}).to_parquet(tmp_path / "a.parquet", index=False)
    table[4:].to_parquet(tmp_path / "b.parquet", index=False)
    assert read(tmp_path) == COMMUTERS
    table[4:].assign(weight=2).to_parquet(tmp_path / "b.parquet", index=False)
    assert "only one has the column weight" in refusal(tmp_path)
    for size in (200, 0):
        saved(tmp_path, (tmp_path / "a.parquet").read_bytes()[:size], "b.parquet")
        assert "b.parquet cannot be read as Parquet; is it truncated?" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (pa.array([7], pa.uint64()), 7),
        (pa.array([2**63], pa.uint64()), str(2**63)),
        (pa.array([Decimal(7)], pa.decimal128(38)), 7),
        (pa.array(["7"], pa.large_string()), "7"),
        (pa.array([datetime.date(2026, 1, 2)]), datetime.date(2026, 1, 2)),
        (pa.array([b"\xff"]), b"\xff"),
    ],
)
def test_typed_ids(ids, expected, tmp_path):
    table = pa.table({"individual": ids, "alternative": [5], "cost": ["1,5"], "benefit": [2]})
    pq.write_table(table, tmp_path / "t.parquet")
    assert read(table) == read(tmp_path / "t.parquet") == [(expected, "5", 1.5, 2)]


def test_a_folder_of_text_parts(tmp_path):
    table = commuters()
    saved(tmp_path, table[:4].to_csv(index=False), "group=1/part-0.csv")
    other = table[4:].iloc[:, ::-1].to_csv(index=False, sep=";", decimal=".")
    saved(tmp_path, gzip.compress(other.encode("utf-16")), "group=2/part-1.csv.gz")
    saved(tmp_path, "", "group=2/part-2.csv")
    saved(tmp_path, HEADER, "group=2/part-3.csv")
    assert read(tmp_path) == [(*row, 1 + (at > 3)) for at, row in enumerate(COMMUTERS)]
    saved(tmp_path, TEXT.replace("social", "co2"), "group=2/part-3.csv")
    assert "different headers" in refusal(tmp_path)
    table.to_parquet(tmp_path / "group=1" / "all.parquet")
    assert "different formats" in refusal(tmp_path)


def test_a_delta_table_is_never_read_as_parquet(tmp_path):
    delta = tmp_path / "lake" / "trips"
    saved(delta, "{}", "_delta_log/00000000000000000000.json")
    (delta / "day=1").mkdir()
    commuters().to_parquet(delta / "day=1" / "part-0.parquet")
    (tmp_path / "link").symlink_to(delta / "day=1")
    inside = ("", "/day=1", "/day=1/part-0.parquet", "/*/*.parquet", "*", "/..", "/../../link")
    for rest in inside:
        assert "is a Delta table" in refusal(f"{delta}{rest}")
    assert "deleted rows" in refusal(delta, input_format="parquet")


def test_other_tables_with_a_log_are_refused(tmp_path):
    for name, log in {"Hudi": ".hoodie/x", "Iceberg": "metadata/v1.metadata.json"}.items():
        saved(tmp_path / name, "{}", log)
        saved(tmp_path / name, commuters().to_parquet(), "data/part-0.parquet")
        assert f"{name} table" in refusal(tmp_path / name / "data")


def book(path, **sheets):
    saving = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = saving.create_sheet(title)
        for row in rows:
            sheet.append(row)
    saving.save(path)
    return path


def test_workbooks(tmp_path):
    names = HEADER.strip().split(",")
    path = book(tmp_path / "t.xlsx", Notes=[["About", "this"]], Data=[["Title"], names, *COMMUTERS])
    assert read(path) == COMMUTERS
    typed = [names, [7.0, "01", 1.234, "1,5"], [], [8, " x ", "2", 3]]
    book(path, Monday=[names, *COMMUTERS], Tuesday=typed)
    assert "(Monday, Tuesday): choose one with --sheet" in refusal(path)
    assert read(path, sheet="tuesday") == [(7, "01", 1.234, 1.5), (8, "x", 2, 3)]
    assert "no sheet Friday" in refusal(path, sheet="Friday")
    assert "truncated" in refusal(saved(tmp_path, path.read_bytes()[:-99], "cut.xlsx"))
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.csv", TEXT)
    assert "unpack it" in refusal(tmp_path / "t.zip")


@pytest.mark.parametrize("limit", ["workbook_bytes", "unpacked_workbook_bytes"])
def test_workbook_limits(limit, tmp_path, sizes):
    setattr(sizes, limit, 1000)
    assert "the limit for a workbook" in refusal(book(tmp_path / "t.xlsx", Data=COMMUTERS))


def test_a_full_sheet_has_probably_lost_rows(tmp_path, sizes):
    path = book(tmp_path / "t.xlsx", Data=[HEADER.strip().split(","), *COMMUTERS])
    sizes.sheet_rows = 13
    assert read(path) == COMMUTERS
    sizes.sheet_rows = 12
    assert "probably cut off" in refusal(path)


def test_pandas_tables():
    table = commuters()
    for same in (
        table.astype({"individual": "category", "utility": "Float32", "alternative": "string"}),
        table.astype(object),
        table.convert_dtypes(dtype_backend="pyarrow"),
        table.astype({"social": pd.SparseDtype(float, 0)}),
        table.set_index(["individual", "alternative"]),
        table.assign(utility=[Decimal(6), "9", *table.utility[2:]], junk=object()),
        table.pivot(index="individual", columns="alternative"),
        pa.Table.from_pandas(table).to_batches()[0],
    ):
        assert read(same) == COMMUTERS
    numbered = table.set_axis(range(4), axis=1)
    assert read(numbered, individual=0, alternative=1, utility=2, social=3) == COMMUTERS
    odd = table[:3].assign(individual=[1, "b", uuid.UUID(int=3)])
    assert [row[0] for row in read(odd)] == [str(uuid.UUID(int=3)), "1", "b"]
    assert "lists or records" in refusal(table.assign(individual=[[1]] * 11))
    assert "not numbers" in refusal(table.assign(utility=pd.Timestamp("2026-01-01")))
    assert "not a list" in refusal([1])


def test_too_many_rows_in_process_are_refused(tmp_path, sizes):
    rows = 200_000
    text = gzip.compress((HEADER + "a,x,1,1\n" * rows).encode())
    table = commuters().iloc[[0] * rows]
    sizes.most_rows_in_process = rows // 2
    for source in (
        saved(tmp_path, text, "t.gz"),
        saved(tmp_path, table.to_parquet(), "t.parquet"),
        table,
    ):
        assert "the limit in process is 100,000: use --engine spark" in refusal(source)


def test_formats_that_need_spark(tmp_path):
    orc = saved(tmp_path, b"ORC\n\x03", "part-0")
    assert "ORC" in sources._needs_spark(str(orc), sources.Workload())
    for path in (str(orc), "table:trips.today"):
        assert "use --engine spark" in refusal(path)


@pytest.mark.parametrize(("plain", "french"), [("1.125", "1,5"), ("1.5", "1,125")])
def test_one_part_s_decimal_mark_does_not_settle_another_s(plain, french, tmp_path):
    saved(tmp_path, f"{HEADER}1,a,{plain},5\n", "a.csv")
    saved(tmp_path, f"{HEADER.replace(',', ';')}2;a;{french};5\n", "b.csv")
    assert "the parts are in different dialects" in refusal(tmp_path)


@pytest.mark.parametrize("decimal", [None, "comma"])
@pytest.mark.parametrize("last", ["1,5", 1.5])
def test_true_numbers_do_not_depend_on_the_decimal_mark(last, decimal, tmp_path):
    names, rows = HEADER.strip().split(","), [[1, "a", 1.125, 0], [2, "a", last, 0]]
    table = pd.DataFrame(rows, columns=names)
    lines = saved(tmp_path, table.to_json(orient="records", lines=True), "t.jsonl")
    (tmp_path / "parts").mkdir()
    table[:1].astype({"utility": "float32"}).to_parquet(tmp_path / "parts" / "a.parquet")
    pd.DataFrame(rows[1:], columns=names).to_parquet(tmp_path / "parts" / "b.parquet")
    for source in (
        table,
        lines,
        book(tmp_path / "t.xlsx", Data=[names, *rows]),
        tmp_path / "parts",
    ):
        assert [row[2] for row in read(source, decimal=decimal)] == [1.125, 1.5]


@pytest.mark.parametrize("stored", [1.234, Decimal("1.234"), -0.05, 1.5e-7, 2.5e22, 1 / 3])
def test_true_numbers_vouch_for_no_mark_and_ids_keep_theirs(stored):
    rows = [[1.5, "a", stored, "10,5"], ["x", "a", "1,234", "1"]]
    table = pd.DataFrame(rows, columns=HEADER.strip().split(","))
    expected = [("1.5", "a", float(stored), 10.5), ("x", "a", 1.234, 1)]
    assert read(table) == read(table, decimal="comma") == expected


def test_a_formula_without_a_saved_value_is_not_an_empty_cell(tmp_path):
    names = ["individual", "utility_car", "utility_bus", "social_car", "social_bus", "note"]
    path = book(tmp_path / "t.xlsx", Data=[names, [1, 10, None, -9, None, "=B2"]])
    assert read(path) == [(1, "car", 10, -9)]
    book(path, Data=[names, [], [1, 10, "=B3-1", -9, "=D3+6"]])
    assert "the formula in Data!C3 has no saved value" in refusal(path)


@pytest.mark.parametrize(
    ("cell", "asks", "expected"),
    [
        ("><f>1-1</f><v>0</v>", True, None),  # XlsxWriter and R's writexl
        (' t="str"><f>1-1</f>', False, None),  # R's openxlsx
        ("><f>1-1</f><v/>", False, None),
        ("><f>1-1</f><v>0</v>", False, 0),
        ("><f>1+1</f><v>2</v>", True, 2),
    ],
)
def test_only_a_computed_formula_may_be_zero(cell, asks, expected, tmp_path):
    plain = book(tmp_path / "plain.xlsx", Data=[HEADER.strip().split(","), [1, "a", "=0", 1]])
    path = tmp_path / "t.xlsx"
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            text = re.sub('<c r="C2".*?</c>', f'<c r="C2"{cell}</c>', source.read(name).decode())
            target.writestr(name, text if asks else text.replace('fullCalcOnLoad="1"', ""))
    if expected is None:
        assert "no saved value" in refusal(path)
    else:
        assert read(path) == [(1, "a", expected, 1)]


def test_bands_are_text():
    bands = pd.cut(pd.Series([30] * 10 + [None]), [20.5, 40.5])
    assert {row[-1] for row in read(commuters().assign(group=bands))} == {"(20.5, 40.5]", None}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("_spark_metadata/0", "may include failed batches"),
        ("_temporary/0/part", "it is being written"),
        ("b.csv.snappy", "compressed, but not by gzip"),
    ],
)
def test_folders_that_spark_leaves(name, message, tmp_path):
    saved(tmp_path, TEXT, "a.csv")
    saved(tmp_path, "x", name)
    assert message in refusal(tmp_path)


@pytest.mark.parametrize(
    "ending",
    ["._COPYING_", ".part", ".tmp", ".crdownload", ".filepart", ".1a2b3c4d.partial", "_.gstmp"],
)
def test_a_file_that_is_still_arriving_is_refused(ending, tmp_path):
    saved(tmp_path, TEXT, "a.csv")
    arriving = saved(tmp_path, HEADER + "zoe,car,1,1\n", f"b.csv{ending}")
    for path in (tmp_path, tmp_path / "*", tmp_path / "*.csv"):
        assert f"{arriving} is being written" in refusal(path)
    assert read(tmp_path / "a*.csv") == COMMUTERS
    assert read(arriving) == [("zoe", "car", 1, 1)]


def test_dask_s_parts_are_whole(tmp_path):
    saved(tmp_path, TEXT, "0.part")
    assert read(tmp_path) == COMMUTERS
