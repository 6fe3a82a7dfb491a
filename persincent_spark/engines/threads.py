"""Cutting a table into batches, and working on them on all cores."""

import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import TypeVar

from persincent_spark.engines.arrays import Column
from persincent_spark.sizes import SIZES

A = TypeVar("A")
B = TypeVar("B")
_alone: ContextVar[int | None] = ContextVar("alone", default=None)


def work_alone(batch_rows: int) -> None:
    """From now on use one thread, and batches of this size. Spark runs a worker on each core."""
    _alone.set(batch_rows)


def _cores() -> int:
    if _alone.get():
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def batch_rows(rows: int) -> int:
    """A size that gives every core equally many batches."""
    most = _alone.get() or SIZES.batch_rows
    waves = max(1, math.ceil(rows / (most * _cores())))
    return max(math.ceil(rows / (waves * _cores())), most // 8, 1)


def in_parallel(function: Callable[[A], B], items: Iterable[A]) -> list[B]:
    """`function` of each item, on threads: NumPy and Arrow release the interpreter lock.

    Each call sees the caller's context variables. Of several failures, the first item's is raised.
    """
    items = list(items)
    threads = min(_cores(), len(items))
    if threads <= 1:
        return [function(item) for item in items]
    context = copy_context()
    context.run(work_alone, SIZES.batch_rows)  # no threads within threads
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda item: context.copy().run(function, item), items))


def spans(rows: int) -> list[slice]:
    """That many rows, cut into batches."""
    size = batch_rows(rows)
    return [slice(at, at + size) for at in range(0, rows, size)]


def slices(column: Column) -> list[Column]:
    """A column or a table cut into batches, without copying."""
    return [column[span] for span in spans(len(column))]
