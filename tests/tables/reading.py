"""What the readers' tests share."""

import csv

import pandas as pd
import pytest

from persincent_spark.engines.options import EngineOptions
from persincent_spark.errors import InputError
from persincent_spark.spelling import spelling
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.rows import read_rows
from persincent_spark.tables.sources import engine_for
from tests.support import CASES

HEADER = "individual,alternative,utility,social\n"


def case(name):
    """A clean case, read without the code under test."""
    with open(CASES / name, encoding="utf-8") as file:
        _, *rows = csv.reader(file)
    return sorted((who, what, float(a), float(b)) for who, what, a, b in rows)


COMMUTERS = case("commuters.csv")
TEXT = (CASES / "commuters.csv").read_text(encoding="utf-8")


def commuters():
    return pd.DataFrame(COMMUTERS, columns=HEADER.strip().split(","))


def opened(table, engine="local", need=None, **options):
    """The `Rows`, and their content."""
    with engine_for(table, EngineOptions(engine=engine)) as running:
        rows = read_rows(table, TableOptions(**options), running, need=need)
        return rows, rows.frame.fetch()


def read(table, engine="local", **options):
    content = opened(table, engine, **options)[1]
    rows = zip(*(column.to_pylist() for column in content.columns), strict=True)
    return sorted(rows, key=lambda row: row[:2])


def refusal(table, engine="local", **options):
    """The error, as a command would word it."""
    with spelling(shell=True), pytest.raises(InputError) as caught:
        read(table, engine, **options)
    return str(caught.value)


def saved(folder, content, name="table.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
