"""Any table, written in any supported way by another library, reads back equal."""

import csv
import gzip
import io
import json
import tempfile
from decimal import Decimal
from pathlib import Path
from unittest import mock

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
from hypothesis import given, settings
from hypothesis import strategies as st

from persincent_spark.sizes import SIZES
from tests.support import may_warn
from tests.tables.reading import read, refusal, saved

# Random ids may happen to be alike.
pytestmark = may_warn("are taken for two individuals")
NAMES = ["individual", "alternative", "utility", "social"]
words = st.text("abXY019 ,;|\t\"'\n#.-é", min_size=1, max_size=6).filter(
    lambda word: word == word.strip() and not word.lstrip("-").isdigit()
)
amounts = st.builds(
    lambda units, places: Decimal(units).scaleb(-places),
    st.integers(-(10**7), 10**7) | st.integers(-5000, 5000),
    st.integers(0, 4),
)


@st.composite
def tables(draw):
    ids = [draw(st.sampled_from([words, st.integers(-(10**15), 10**15)])) for _ in range(2)]
    rows = st.tuples(*ids, amounts, amounts)
    return draw(st.lists(rows, min_size=1, max_size=12, unique_by=lambda row: row[:2]))


def plain(rows):
    return sorted((who, what, float(a), float(b)) for who, what, a, b in rows)


dialects = st.fixed_dictionaries(
    {
        "separator": st.sampled_from(",;\t|"),
        "marks": st.sampled_from([".", ",", ".,", ",.", ", ", ",\xa0", ".'"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
        "end": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "titles": st.sampled_from([[], [["Survey, 2026"], []], [["by", "a script", "", ""]]]),
        "case": st.sampled_from([str, str.upper, " {} ".format]),
        "order": st.permutations(range(4)),
        "index": st.booleans(),
        "gaps": st.sampled_from([[], [[]], [[""] * 4]]),
        "gzip": st.booleans(),
        "block": st.sampled_from([16, 1 << 20]),
    }
)


def written(rows, dialect):
    marks = {ord("."): dialect["marks"][0], ord(","): dialect["marks"][1:]}
    cells = [[dialect["case"](name) for name in NAMES]]
    cells += [[*row[:2], *(f"{n:,f}".translate(marks) for n in row[2:])] for row in rows]
    cells = [[row[place] for place in dialect["order"]] for row in cells]
    if dialect["index"]:
        cells = [[at or "", *row] for at, row in enumerate(cells)]
    lines = []
    for row in (*dialect["titles"], *cells[:2], *dialect["gaps"], *cells[2:]):
        line = io.StringIO()
        csv.writer(line, delimiter=dialect["separator"], quoting=dialect["quoting"]).writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n") + dialect["end"])
    data = "".join(lines).encode(dialect["encoding"])
    return gzip.compress(data) if dialect["gzip"] else data


@settings(max_examples=200)
@given(tables(), dialects)
def test_delimited_text(rows, dialect):
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(SIZES, "text_block_bytes", dialect["block"]),
        mock.patch.object(SIZES, "batch_rows", dialect["block"] // 4),
    ):
        path = saved(Path(folder), written(rows, dialect))
        assert read(path, decimal=dialect["marks"][0]) == plain(rows)
        # Unaided, the reader may ask only if no cell has a fraction that settles the mark.
        places = {-n.as_tuple().exponent for row in rows for n in row[2:]}
        try:
            assert read(path) == plain(rows)
        except ValueError:
            assert places <= {0, 3} or dialect["separator"] == ","
            assert "is ambiguous" in refusal(path)


@settings(max_examples=60)
@given(tables(), st.sampled_from(["jsonl", "xlsx", "decimal", "float32"]))
def test_typed_formats(rows, kind):
    expected = plain(rows)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        if kind == "jsonl":
            objects = (dict(zip(NAMES, row, strict=True)) for row in expected)
            path.write_text("".join(json.dumps(each) + "\n" for each in objects))
        elif kind == "xlsx":
            book = openpyxl.Workbook()
            for row in (["A title"], [], NAMES, *expected):
                book.active.append(row)
            book.save(path)
        else:
            columns = [
                pa.array(c) for c in zip(*(rows if kind == "decimal" else expected), strict=True)
            ]
            if kind == "float32":  # which holds six digits for sure
                expected = [(*row[:2], *(float(f"{n:.6g}") for n in row[2:])) for row in expected]
                columns[2:] = [
                    pa.array([row[at] for row in expected], pa.float32()) for at in (2, 3)
                ]
            pq.write_table(pa.table([columns[0].dictionary_encode(), *columns[1:]], NAMES), path)
        assert read(path) == expected
