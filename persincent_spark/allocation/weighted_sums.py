"""Weighted sums of amounts that lie on no grid, the same in any order of the rows."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import Expr, col, lit
from persincent_spark.kernels.grid import add_counts, exact_sums


def weight_of(rows: Frame) -> Expr:
    """The people whom each row stands for: 1, unless there is a column of weights."""
    return col("weight") if "weight" in rows.schema.names else lit(1.0)


def weighted_sums(
    rows: Frame, amounts: Mapping[str, Expr], by: str = ""
) -> dict[tuple[Any, str], float]:
    """By the value of the column `by`, or else by None, and by the amount's name."""
    weighted = {name: each * weight_of(rows) for name, each in amounts.items()}
    keys = {"key": col(by)} if by else {}
    found = rows.select(keys | weighted).fold(_of_batch, add_counts)
    return {key: float(total) for key, total in (found or {}).items()}


def _of_batch(table: pa.Table) -> Counter[tuple[Any, str]]:
    places, keys = np.zeros(len(table), dtype=np.int64), [None]
    if "key" in table.column_names:
        codes, distinct = arrays.ranked(table["key"])
        places, keys = codes.astype(np.int64), distinct.to_pylist()
    totals: dict[tuple[Any, str], Any] = {}
    for name in set(table.column_names) - {"key"}:
        for place, total in exact_sums(arrays.to_numpy(table[name]), places).items():
            totals[keys[place], name] = total
    return Counter(totals)
