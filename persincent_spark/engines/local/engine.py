"""The in-process engine, which needs no JVM, and its frames that are read on demand."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import pyarrow as pa

from persincent_spark.engines import arrays, parquet
from persincent_spark.engines.arrays import Column
from persincent_spark.engines.base import Engine, Frame, frame_of
from persincent_spark.engines.expressions import Expr
from persincent_spark.engines.local.frame import LocalFrame
from persincent_spark.engines.threads import in_parallel
from persincent_spark.errors import InputError
from persincent_spark.spelling import spell
from persincent_spark.storage.files import Storage, locate

MANY_COLUMNS = 32


class LocalEngine(Engine):
    """Makes frames in this process."""

    name = "local"

    def __init__(self, reason: str = "as asked", kernel: str = "auto") -> None:
        self.reason = reason
        self.kernel = kernel

    def from_batches(self, batches: Iterable[pa.Table], schema: pa.Schema) -> Frame:
        plain = arrays.plain_schema(schema)
        tables = [arrays.conform(batch, plain) for batch in batches]
        return LocalFrame.of(self, pa.concat_tables(tables or [plain.empty_table()]))

    def read_parquet(self, paths: Sequence[str], *, base: str | None = None) -> Frame:
        store, _ = self.locate(paths[0])
        return ParquetFrame(self, parquet.open_dataset(store, paths, base), paths[0])

    def check_table(self, name: str, *, overwrite: bool, source: str) -> None:
        raise InputError(f"the catalogue table {name} needs Spark: use {spell('engine', 'spark')}")

    def locate(self, path: str) -> tuple[Storage, str]:
        return locate(path)


class ParquetFrame(LocalFrame):
    """Reads each column when it is needed, but a selection of many columns at once.

    Every read parses the whole footer, so column by column the time would be quadratic.
    """

    def __init__(self, engine: Engine, dataset: Any, path: str) -> None:
        with parquet.parquet_errors(path):
            rows = dataset.count_rows()
        read = cache(partial(parquet.read_column, dataset, path))
        super().__init__(engine, arrays.plain_schema(dataset.schema), rows, read)
        self._dataset = dataset
        self._path = path

    def _project(self, columns: Mapping[str, Expr]) -> Frame:
        if len(columns) < MANY_COLUMNS or any(each.copied is None for each in columns.values()):
            return super()._project(columns)
        import pyarrow.dataset as ds

        fields = {name: ds.field(each.copied) for name, each in columns.items()}
        with parquet.parquet_errors(self._path):
            return self.engine.from_arrow(self._dataset.to_table(columns=fields))


class GroupedFrame(LocalFrame):
    """`parts` are its batches by individual, so a pass never holds whole columns or groups rows."""

    def __init__(self, parts: Sequence[LocalFrame]) -> None:
        def held(name: str) -> Column:
            columns = in_parallel(lambda part: part.column(name), parts)
            chunks = [chunk for each in columns for chunk in arrays.chunks_of(each)]
            return pa.chunked_array(chunks, parts[0].schema.field(name).type)

        self._parts = parts
        super().__init__(parts[0].engine, parts[0].schema, sum(p.count() for p in parts), held)

    def _project(self, columns: Mapping[str, Expr]) -> Frame:
        parts = [frame_of(LocalFrame, part.select(columns)) for part in self._parts]
        key = columns.get("individual")
        if key is None or key.copied == "individual":
            return GroupedFrame(parts)
        return super()._project(columns)

    def kernel_batches(self, by: str | None) -> list[Callable[[], pa.Table]]:
        if by not in (None, "individual"):
            return super().kernel_batches(by)
        return [part.fetch for part in self._parts if part.count()]
