"""The Spark engine: how files, tables and DataFrames become frames."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cache, partial
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql.types import StringType, StructField, StructType

from persincent_spark.engines import arrays, durations, parquet
from persincent_spark.engines.base import Frame, frame_of
from persincent_spark.engines.spark import sql, worker
from persincent_spark.engines.spark.blocks.frame import BlockFrame
from persincent_spark.engines.spark.blocks.pipeline import Blocks, WorkerFiles
from persincent_spark.engines.spark.blocks.row_groups import (
    RowGroup,
    RowGroupReader,
    row_groups_if_readable,
)
from persincent_spark.engines.spark.failures import translated_errors
from persincent_spark.engines.spark.runtime import SparkRuntime
from persincent_spark.engines.spark.sql import slots
from persincent_spark.engines.threads import slices
from persincent_spark.errors import InputError, warn
from persincent_spark.progress import log
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell
from persincent_spark.storage.files import (
    CATALOGUE,
    Entry,
    Storage,
    folder_values,
    is_remote,
    local_path,
)

LINE_BYTES = 50  # to guess the rows of text files
_METASTORE = "give Spark a metastore, as with --spark-conf spark.sql.catalogImplementation=hive"


class SparkEngine(SparkRuntime):
    """Makes frames on Spark, from files, tables and DataFrames."""

    def from_batches(self, batches: Iterable[pa.Table], schema: pa.Schema) -> Frame:
        plain = arrays.plain_schema(schema)
        parts = (
            worker.for_spark(arrays.conform(part, plain))
            for batch in batches
            for part in slices(batch)
        )
        if self._scratch is None:
            df, rows = self._sent_as_cells(parts, plain)
        else:
            df, rows = self._sent_as_file(parts, plain)
        return BlockFrame(self, df, plain).as_source(rows)

    def _sent_as_cells(self, parts: Iterable[pa.Table], schema: pa.Schema) -> tuple[Any, int]:
        """A DataFrame of the parts, which each travel as one binary cell; and its rows."""

        def unpack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            cells = (cell.as_py() for batch in batches for cell in batch.column(0))
            return worker.after_input(map(worker.unpack, cells))

        packed = []
        rows = 0
        for part in parts:
            packed.append((worker.pack(part),))
            rows += len(part)
        self.ship_package()
        df = self.spark.createDataFrame(packed, "data binary")
        return df.mapInArrow(unpack, sql.struct(schema)), rows

    def _sent_as_file(self, parts: Iterable[pa.Table], schema: pa.Schema) -> tuple[Any, int]:
        """A DataFrame of the parts, which are written to the scratch folder; and its rows."""
        store, path = self.locate(f"{self.scratch_path()}.parquet")
        stored = pa.schema(zip(slots(len(schema)), worker.held_schema(schema).types, strict=True))
        rows = 0
        with store.create(path) as file, pq.ParquetWriter(file, stored) as writer:
            for part in parts:
                writer.write_table(part)
                rows += len(part)
        return self.read_back([path], sql.struct(schema)), rows

    def from_spark(self, dataframe: Any) -> Frame:
        with translated_errors():
            given = dataframe.schema.fields
        fields = []
        columns = []
        for slot, field in zip(slots(len(given)), given, strict=True):
            kind = sql.arrow_type(field.dataType)
            if kind is None or kind == pa.string():
                # The cast drops a collation, under which "a" could equal "A" or sort after "B".
                fields.append((field.name, pa.string()))
                columns.append(f"CAST({slot} AS STRING) AS {slot}")
            else:
                fields.append((field.name, kind))
                columns.append(slot)
        df = dataframe.toDF(*slots(len(given))).selectExpr(*columns)
        return BlockFrame(self, df, pa.schema(fields))

    def read_format(
        self, name: str, paths: Sequence[str], *, base: str | None = None, **options: str
    ) -> Frame:
        if name == "delta":  # which takes its one path as it is, never as a glob
            with translated_errors():
                return self.from_spark(self._reader(name, **options).load(self._uri(paths[0])))
        return self._read_files(name, paths, base, {}, options)

    def read_parquet(self, paths: Sequence[str], *, base: str | None = None) -> Frame:
        store, path = self.locate(paths[0])
        with parquet.parquet_errors(path):
            first = store.first_data_file(path)
        if first is None:
            return self._read_files("parquet", paths, base, {}, {})
        with parquet.parquet_errors(first.path), store.open(first.path) as file:
            footer = parquet.opened(file)
            own = arrays.plain_schema(parquet.schema_of(footer))
            is_plain = _spark_reads_alike(footer.schema_arrow)
            first_rows = footer.metadata.num_rows

        # Spark would take Arrow's durations for integers.
        timed = {f.name: f.type for f in own if durations.has_duration(f.type)}
        read = partial(self._read_files, "parquet", paths, base, timed, {})
        jvm_can_wait = base is None and is_plain  # it need not open the files to tell the columns
        frame = BlockFrame(self, lambda: read().df, own) if jvm_can_wait else read()

        files = cache(lambda: self._files(paths))
        if self.is_small(first_rows) and len(files()) == 1:
            frame = frame.as_source(first_rows)

        def as_blocks() -> Blocks | None:
            if self.plan_choice.takes_blocks(lambda: _likely_rows(store, files())):
                return self._open_blocks(files(), frame.schema, own, base)
            return None

        return frame.with_blocks(as_blocks)

    def _open_blocks(
        self, files: Sequence[Entry], schema: pa.Schema, own: pa.Schema, base: str | None
    ) -> Blocks | None:
        """The files, which Spark reads in `schema`; or None if their rows must go through the JVM.

        `own` is the first file's schema. Under `base`, `key=value` folders give the other columns.
        """
        constants = {file.path: folder_values(file.path, base) for file in files} if base else {}
        keys = schema.names[len(own) :]
        has_own_types = pa.schema(list(schema)[: len(own)]).equals(own)
        has_keys = all(key in constants.get(file.path, ()) for file in files for key in keys)
        groups = self._row_groups_for_workers(files, own) if has_own_types and has_keys else None
        if groups is None:
            place = base or files[0].path
            log.info("Python workers cannot read %s themselves, so the JVM does", place)
            return None
        reader = RowGroupReader(schema, {name: name for name in own.names}, constants)
        return Blocks.of_files(WorkerFiles(self, reader, groups))

    def _row_groups_for_workers(
        self, files: Sequence[Entry], schema: pa.Schema
    ) -> list[RowGroup] | None:
        """The files' row groups, if workers can read them all in `schema`, just as Spark would."""
        if not self.workers_may_reach(files[0].path):
            return None
        repeats = [files[0]] * self.probes  # so that every executor is asked
        found = self.spread(partial(row_groups_if_readable, schema), [*files, *repeats])
        if None in found:
            return None
        groups = [group for of_file in found[: len(files)] for group in of_file or ()]
        if any(group.load > SIZES.worker_group_rows for group in groups):
            return None
        return groups

    def _files(self, paths: Sequence[str]) -> list[Entry]:
        store, _ = self.locate(paths[0])
        with parquet.parquet_errors(paths[0]):
            return [file for path in paths for file in store.data_files(self.locate(path)[1])]

    def _read_files(
        self,
        name: str,
        paths: Sequence[str],
        base: str | None,
        types: Mapping[str, pa.DataType],
        options: Mapping[str, str],
    ) -> BlockFrame:
        """Columns in `types` have those, whatever Spark would infer."""
        with translated_errors():
            reader = self._reader(name, recursiveFileLookup="true", **options)
            df = self._load(reader, paths)
            fields = [
                StructField(f.name, sql.spark_type(types[f.name])) if f.name in types else f
                for f in df.schema
            ]
            if base is not None:
                # Left to itself, Spark would read the folder `region=01` as the number 1.
                store, _ = self.locate(paths[0])
                keys = folder_values(store.data_files(paths[0])[0].path, base)
                fields += [StructField(key, StringType()) for key in keys if key not in df.columns]
                reader = self._reader(name, basePath=self._uri(base))
            if base is not None or types:
                df = self._load(reader.schema(StructType(fields)), paths)
            frame = frame_of(BlockFrame, self.from_spark(df))
        schema = pa.schema([(f.name, types.get(f.name, f.type)) for f in frame.schema])
        return BlockFrame(self, frame.df, schema)

    def read_lines(self, paths: Sequence[str]) -> Frame:
        self.plan_choice.takes_blocks(lambda: sum(f.size for f in self._files(paths)) / LINE_BYTES)
        with translated_errors():
            lines = self._load(self._reader("text", recursiveFileLookup="true"), paths)
            return self.from_spark(lines.selectExpr("CAST(value AS BINARY) AS line"))

    def read_table(self, name: str) -> Frame:
        with translated_errors():
            return self.from_spark(self.spark.table(name))

    def check_table(self, name: str, *, overwrite: bool, source: str) -> None:
        with translated_errors():
            _check_catalogue_table(self, name, overwrite=overwrite, source=source)


def _spark_reads_alike(schema: pa.Schema) -> bool:
    """Whether a file's own schema leaves no doubt of the columns that Spark will find."""
    plain = (*parquet.PLAIN_TYPES, pa.large_string(), pa.float32())
    kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in schema.types]
    has_distinct_names = len({name.lower() for name in schema.names}) == len(schema)
    return has_distinct_names and all(kind in plain for kind in kinds)


def _likely_rows(store: Storage, files: Sequence[Entry]) -> float:
    """Judged by the largest Parquet file, since a small one may be all footer."""
    largest = max(files, key=lambda file: file.size)
    with parquet.parquet_errors(largest.path), store.open(largest.path) as file:
        rows: int = pq.read_metadata(file).num_rows
    return rows * sum(file.size for file in files) / largest.size


def _check_catalogue_table(
    engine: SparkRuntime, name: str, *, overwrite: bool, source: str
) -> None:
    """Refuse a table that could not be written, or that holds the input `source`."""
    catalogue = engine.spark.catalog
    database, _, table = name.rpartition(".")
    if database and not catalogue.databaseExists(database):
        raise InputError(f"the database {database} of the table {name} does not exist")
    if catalogue.tableExists(name):
        if _is_the_input(engine, name, source):
            raise InputError(f"the table {name} is the input, so it will not be replaced")
        if not overwrite:
            raise InputError(
                f"the table {name} exists: pass {spell('overwrite', True)} to replace it"
            )
    elif not engine.is_connect and _is_in_memory(engine, name):
        home = catalogue.getDatabase(database or catalogue.currentDatabase()).locationUri
        store, folder = engine.locate(f"{home}/{table.strip('`').lower()}")
        if store.data_files(folder):
            raise InputError(
                f"{folder} holds a table {name} that this session's catalogue, which is in "
                f"memory, does not know: delete that folder, and {_METASTORE}"
            )
        warn(f"the catalogue is in memory, and will forget {name} with this session: {_METASTORE}")


def _is_in_memory(engine: SparkRuntime, name: str) -> bool:
    """Whether the catalogue of this table ends with the session."""
    built_in = name.count(".") < 2 and engine.spark.catalog.currentCatalog() == "spark_catalog"
    return built_in and engine.spark.conf.get("spark.sql.catalogImplementation") == "in-memory"


def _is_the_input(engine: SparkRuntime, name: str, source: str) -> bool:
    """Whether the input is this table: by name, through a view, or by the path of its files."""

    def files(table: str) -> set[str]:
        uris = engine.spark.table(table).inputFiles()
        return {unquote(uri) if is_remote(uri) else local_path(uri) for uri in uris}

    if not source.startswith(CATALOGUE):
        path = engine.locate(source)[1]
        patterns = (path, f"{path}/*")
        return any(
            f"{file}/".startswith(f"{path}/") or any(fnmatchcase(file, each) for each in patterns)
            for file in files(name)
        )
    source = source.removeprefix(CATALOGUE)
    found = (engine.spark.catalog.getTable(each) for each in (name, source))
    names = {f"{t.catalog}.{t.namespace}.{t.name}".casefold() for t in found}
    return len(names) == 1 or bool(files(name) & files(source))
