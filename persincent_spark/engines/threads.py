"""Cutting a table into batches, and working on them on all cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from contextvars import ContextVar, copy_context
from threading import Thread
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
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def batch_rows(rows: int) -> int:
    """A size that gives every core equally many batches."""
    most = _alone.get() or SIZES.batch_rows
    batches = _cores() * max(1, -(-rows // (most * _cores())))
    return max(-(-rows // batches), most // 8, 1)


def in_parallel(function: Callable[[A], B], items: Iterable[A]) -> list[B]:
    """`function` of each item, on threads: NumPy and Arrow release the interpreter lock."""
    waiting = deque(enumerate(items))
    results: dict[int, B] = {}
    failures: dict[int, Exception] = {}

    def work() -> None:
        if more:
            work_alone(SIZES.batch_rows)  # no threads within threads
        with suppress(IndexError):  # nothing is left
            while not failures:
                at, item = waiting.popleft()
                try:
                    results[at] = function(item)
                except Exception as failure:
                    failures[at] = failure

    # The caller works too: waking a thread, or the caller after it, can take a millisecond.
    more = range(min(_cores(), len(waiting)) - 1)
    helpers = [Thread(target=copy_context().run, args=[work]) for _ in more]
    for helper in helpers:
        helper.start()
    try:
        copy_context().run(work)
    finally:
        waiting.clear()
        for helper in helpers:
            helper.join()
    if failures:
        raise failures[min(failures)]
    return [results[at] for at in sorted(results)]


def spans(rows: int) -> list[slice]:
    """That many rows, cut into batches."""
    size = batch_rows(rows)
    return [slice(at, at + size) for at in range(0, rows, size)]


def slices(column: Column) -> list[Column]:
    """A column or a table cut into batches, without copying."""
    return [column[span] for span in spans(len(column))]
