"""The Spark engine. It borrows a session, never stops it and never changes its settings."""

import os
import re
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.errors import PySparkException
from pyspark.sql.types import StringType, StructField, StructType

from persincent_spark.engines import (
    arrays,
    catalogue,
    parquet,
    session,
    shipping,
    spark_sql,
    spark_worker,
    storage,
)
from persincent_spark.engines.base import Engine, Frame, Ordered
from persincent_spark.engines.hadoop import HadoopStorage
from persincent_spark.engines.sorting import slices
from persincent_spark.engines.spark_failures import explained
from persincent_spark.engines.spark_frame import SparkFrame
from persincent_spark.engines.spark_sql import slots
from persincent_spark.errors import InputError, RunError

CONNECT_SLOTS = 8  # Spark Connect does not tell how many cores it has
SMALL_ROWS = 20_000  # too few to be worth a task of their own


def _literally(path: str) -> str:
    """Hadoop reads these characters as a glob."""
    return re.sub(r"([][{}*?\\])", r"\\\1", path)


def _discard(store: storage.Storage, folder: str) -> None:
    with suppress(Exception):  # at exit, the JVM behind a Hadoop path may be gone
        store.delete(folder)


class SparkEngine(Engine):
    name = "spark"
    distributed = True

    def __init__(
        self,
        spark: Any,
        reason: str = "as asked",
        *,
        scratch: str | None = None,
        partitions: int | None = None,
    ) -> None:
        self.spark, self.reason = spark, reason
        self.is_connect = "connect" in type(spark).__module__
        self.kernel_rows = spark_worker.KERNEL_ROWS
        self._partitions, self._scratch_root = partitions, scratch
        self._releases: list[Callable[[], object]] = []

    @cached_property
    def _one_machine(self) -> bool:
        return not self.is_connect and self.spark.sparkContext.master.startswith("local")

    @cached_property
    def _slots(self) -> int:
        return CONNECT_SLOTS if self.is_connect else self.spark.sparkContext.defaultParallelism

    def partitions_for(self, rows: int, most_rows: int) -> int:
        """Whole waves of tasks, of at most `most_rows` rows each."""
        if self._partitions:
            return self._partitions
        waves = max(1, -(-rows // (most_rows * self._slots)))
        return max(1, min(waves * self._slots, rows // SMALL_ROWS))

    def ship_package(self) -> None:
        shipping.ship(self.spark, connect=self.is_connect)

    @cached_property
    def _scratch(self) -> str | None:
        """This engine's own folder for intermediate data, if executors can share one."""
        if self._scratch_root is not None:
            store, root = self.locate(self._scratch_root)
            store.make_folder(folder := f"{root}/persincent-{uuid.uuid4().hex}")
        elif self._one_machine:
            store, folder = self.locate(tempfile.mkdtemp(prefix="persincent-"))
        else:
            return None
        # On closing or at exit, not with this object: the caller's DataFrames may outlive it.
        self._releases.append(weakref.finalize(SparkEngine, _discard, store, folder))
        self.check_shared(folder)
        return folder

    def lend_scratch(self, folder: str) -> None:
        if self._scratch_root is None:
            self._scratch_root = folder

    def hold(self, df: Any) -> Any:
        """Compute `df` once. Parquet is faster than Spark's cache, and outlives an executor."""
        if self._scratch is not None:
            path = self._uri(f"{self._scratch}/{uuid.uuid4().hex}")
            self.write_parquet(df, path)
            with explained():
                return self._reader("parquet").schema(df.schema).load(_literally(path))
        try:
            held = df.persist()
        except PySparkException as error:
            raise InputError(
                "this Spark session refuses to cache data: name a folder that it can write to "
                "with --scratch (scratch= in Python)"
            ) from error
        self._releases.append(held.unpersist)
        return held

    def cancel(self) -> None:
        session.cancel_jobs(self.spark)

    def close(self) -> None:
        while self._releases:
            with suppress(OSError, RunError, InputError), explained():
                self._releases.pop()()
        self.__dict__.pop("_scratch", None)

    def from_batches(self, batches: Iterable[pa.Table], schema: pa.Schema) -> Frame:
        plain = arrays.plain_schema(schema)
        names = slots(len(plain))
        parts = (
            arrays.conform(part, plain).rename_columns(names)
            for batch in batches
            for part in slices(batch)
        )
        if self._scratch is None:
            packed = [(spark_worker.pack(part),) for part in parts]

            def unpack(rows: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
                cells = (cell.as_py() for batch in rows for cell in batch.column(0))
                return spark_worker.after_input(map(spark_worker.unpack, cells))

            self.ship_package()
            df = self.spark.createDataFrame(packed, "data binary")
            return SparkFrame(self, df.mapInArrow(unpack, spark_sql.struct(plain)), plain)
        store, path = self.locate(self._uri(f"{self._scratch}/{uuid.uuid4().hex}.parquet"))
        stored = pa.schema(zip(names, plain.types, strict=True))
        with store.create(path) as file, pq.ParquetWriter(file, stored) as writer:
            for part in parts:
                writer.write_table(part)
        with explained():
            df = (
                self._reader("parquet")
                .schema(spark_sql.struct(plain))
                .load(_literally(self._uri(path)))
            )
        return SparkFrame(self, df, plain)

    def from_spark(self, dataframe: Any) -> Frame:
        with explained():
            fields = dataframe.schema.fields
        kinds = [spark_sql.arrow_type(field.dataType) for field in fields]
        # The cast drops a collation, under which "a" could equal "A" or sort after "B".
        columns = [
            f"c{at}" if kind not in (None, pa.string()) else f"CAST(c{at} AS STRING) AS c{at}"
            for at, kind in enumerate(kinds)
        ]
        schema = pa.schema(
            [(field.name, kind or pa.string()) for field, kind in zip(fields, kinds, strict=True)]
        )
        return SparkFrame(self, dataframe.toDF(*slots(len(fields))).selectExpr(*columns), schema)

    def _uri(self, path: str) -> str:
        """A located path, in the form that Spark cannot mistake for its default file system."""
        return f"file:{path}" if path.startswith("/") else path

    def _reader(self, name: str, **options: str) -> Any:
        """Whatever the session says, a file that cannot be read must not be passed over."""
        strict = {"ignoreCorruptFiles": "false", "ignoreMissingFiles": "false"}
        return self.spark.read.format(name).options(**strict, **options)

    def read_format(
        self, name: str, paths: Sequence[str], *, base: str | None = None, **options: str
    ) -> Frame:
        uris = [_literally(self._uri(path)) for path in paths]
        nested = {} if name == "delta" else {"recursiveFileLookup": "true"}
        with explained():
            df = self._reader(name, **nested, **options).load(uris[0] if len(uris) == 1 else uris)
            if base is None:
                return self.from_spark(df)
            # Left to itself, Spark would read the folder `region=01` as the number 1.
            first = self.locate(paths[0])[0].data_files(paths[0])[0].path
            folders = first.removeprefix(base).split("/")[:-1]
            keys = [part.split("=")[0] for part in folders if "=" in part]
            added = [StructField(key, StringType()) for key in keys if key not in df.columns]
            reader = self._reader(name, basePath=self._uri(base))
            return self.from_spark(reader.schema(StructType([*df.schema, *added])).load(uris))

    def read_parquet(self, paths: Sequence[str], *, base: str | None = None) -> Frame:
        return self.read_format("parquet", paths, base=base)

    def read_ordered(self, path: str, length: int) -> Ordered:
        return parquet.SortedFiles(self.read_parquet([path]), length, *self.locate(path))

    def read_lines(self, paths: Sequence[str]) -> Frame:
        with explained():
            reader = self._reader("text", recursiveFileLookup="true")
            lines = reader.load([_literally(self._uri(path)) for path in paths])
            return self.from_spark(lines.selectExpr("CAST(value AS BINARY) AS line"))

    def read_table(self, name: str) -> Frame:
        with explained():
            return self.from_spark(self.spark.table(name))

    def check_table(self, name: str, *, overwrite: bool, source: str) -> None:
        with explained():
            catalogue.check_target(self, name, overwrite=overwrite, source=source)

    def write_parquet(self, df: Any, path: str) -> None:
        # Trying a dictionary on numbers that hardly ever repeat only costs time.
        option = "parquet.enable.dictionary"
        with explained():
            text = {f"{option}#{name}": "true" for name, kind in df.dtypes if kind == "string"}
            df.write.options(**{option: "false"}, **text).parquet(self._uri(path))

    def locate(self, path: str) -> tuple[storage.Storage, str]:
        """A path without a scheme is on the driver's disk, as it is for the local engine."""
        if self.is_connect or not storage.is_remote(path):
            return storage.locate(path)
        hadoop = HadoopStorage(self.spark, path)
        return hadoop, hadoop.qualified(path)

    def _all_see(self, path: str) -> int:
        """Ask in several tasks per core: an executor on the driver's host proves nothing."""

        def look(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for _ in batches:
                yield pa.record_batch([pa.array([os.path.exists(path)])], ["seen"])

        tasks = 2 * self._slots
        with explained():
            rows = self.spark.range(0, tasks, 1, tasks).mapInArrow(look, "seen boolean").collect()
        return all(row[0] for row in rows)

    def check_shared(self, folder: str) -> None:
        store, folder = self.locate(folder)
        if self._one_machine or isinstance(store, HadoopStorage):
            return
        probe = f"{folder}/probe-{uuid.uuid4().hex}"
        store.write(probe, b"probe\n")
        try:
            seen = (
                self._all_see(probe) if probe.startswith("/") else self.read_lines([probe]).count()
            )
        except InputError:
            if probe.startswith("/"):  # the workers' Python is at fault, not the folder
                raise
            seen = 0
        finally:
            store.delete(probe)
        if not seen:
            other = "the Spark Connect server" if self.is_connect else "Spark's executors"
            raise InputError(
                f"this process and {other} do not share {os.path.dirname(folder)}: "
                "use a path that both reach, such as a shared mount or an s3:// or hdfs:// URI"
            )
