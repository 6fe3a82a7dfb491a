"""Parquet files that workers write themselves.

Each attempt at a task writes under a name of its own, and reports it. Spark gives the driver one
report for each task, so a failed, repeated or speculative attempt adds no row.
"""

import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple

import pyarrow as pa

from persincent_spark.engines import parquet
from persincent_spark.engines.base import Schemas
from persincent_spark.engines.local.frame import LocalFrame
from persincent_spark.engines.spark import sql, worker
from persincent_spark.engines.spark.blocks.pipeline import Blocks, WorkerFiles
from persincent_spark.engines.spark.blocks.row_groups import RowGroup, RowGroupReader, row_groups
from persincent_spark.engines.spark.runtime import discard
from persincent_spark.engines.threads import in_parallel
from persincent_spark.storage.files import is_remote, locate

Written = dict[str, list[RowGroup]]  # by the name of the output
# From a task's frames to its named tables. It may add notes to the list.
Outputs = Callable[[Iterator[LocalFrame], list[Any]], Iterable[tuple[str, pa.Table]]]
ROWS = "rows"  # the name of the output, where there is just one
ATTEMPTS = "_attempts"  # readers skip a folder of such a name


def _write_outputs(
    folder: str, schemas: Mapping[str, pa.Schema], outputs: Iterable[tuple[str, pa.Table]]
) -> Written:
    """In a worker: a file for each output that has rows. Columns go by position."""
    storage, folder = locate(folder)
    paths: dict[str, str] = {}
    writers: dict[str, Callable[[pa.Table], None]] = {}
    footers: dict[str, list[Any]] = {name: [] for name in schemas}
    with ExitStack() as stack:
        for name, table in outputs:
            if name not in writers:
                paths[name] = f"{folder}/{uuid.uuid4().hex}.parquet"
                writer = parquet.file_writer(storage, paths[name], schemas[name], footers[name])
                writers[name] = stack.enter_context(writer)
            writers[name](table.rename_columns(schemas[name].names))
    return {name: row_groups(path, footers[name][0]) for name, path in paths.items()}


def _scratch_schema(schema: pa.Schema) -> pa.Schema:
    """How intermediate files hold a table, so that the JVM can read them too."""
    names = schema.names
    are_plain = all(re.fullmatch(r"\w+", name, re.ASCII) for name in names)
    are_distinct = len({name.lower() for name in names}) == len(names)
    if not (are_plain and are_distinct):
        names = sql.slots(len(names))
    return pa.schema(zip(names, worker.held_schema(schema).types, strict=True))


class StoredPass(NamedTuple):
    """What a pass left in the scratch folder."""

    files: dict[str, WorkerFiles]
    notes: list[Any]
    free: Callable[[], object]


def store(blocks: Blocks, schemas: Schemas, outputs: Outputs) -> StoredPass:
    """Run `outputs` in each task. With no `schemas`, no scratch folder is needed."""
    engine = blocks.engine
    held = {name: _scratch_schema(schema) for name, schema in schemas.items()}
    folder = ""
    if schemas:
        storage, folder = engine.locate(engine.scratch_path())
        storage.make_folder(folder)

    def write(frames: Iterator[LocalFrame]) -> tuple[Written, list[Any]]:
        notes: list[Any] = []
        tables = ((name, rows.select(schemas[name].names)) for name, rows in outputs(frames, notes))
        return _write_outputs(folder, held, tables), notes

    def free() -> None:
        if schemas:
            discard(storage, folder)

    results = blocks.collect(write)
    files = {}
    for name, schema in schemas.items():
        groups = [group for written, _ in results for group in written.get(name, ())]
        reader = RowGroupReader(schema, dict(zip(schema.names, held[name].names, strict=True)))
        files[name] = WorkerFiles(engine, reader, groups, linkable=held[name] == schema)
    return StoredPass(files, [note for _, notes in results for note in notes], free)


def write_folder(blocks: Blocks, path: str) -> None:
    """Write a new Parquet folder, whose files are in the order of the tasks."""
    storage, folder = blocks.engine.locate(path)
    schema = blocks.schema
    attempts = f"{folder}/{ATTEMPTS}"
    storage.make_folder(attempts)

    def write(frames: Iterator[LocalFrame]) -> Written:
        tables = ((ROWS, frame.as_held()) for frame in frames)
        return _write_outputs(attempts, {ROWS: schema}, tables)

    paths = _linked(blocks.files, attempts)
    if paths is None:
        paths = [written[ROWS][0].path for written in blocks.collect(write) if written]

    def put_in_place(number: int) -> None:
        storage.rename(paths[number], parquet.part_path(folder, number))

    in_parallel(put_in_place, range(len(paths)))
    if not paths:
        parquet.write_file(schema.empty_table(), storage, parquet.part_path(folder, 0), schema)
    discard(storage, attempts)


def _linked(files: WorkerFiles | None, folder: str) -> list[str] | None:
    """Second names in `folder` for intermediate files, which spares writing them again."""
    if files is None or not files.linkable or any(map(is_remote, [folder, *files.paths])):
        return None
    links = [f"{folder}/{os.path.basename(path)}" for path in files.paths]
    try:
        for path, link in zip(files.paths, links, strict=True):
            os.link(path, link)
    except OSError:  # another disk, or one that has no links
        return None
    return links
