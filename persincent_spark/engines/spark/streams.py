"""A kernel over the micro-batches of a streaming DataFrame."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa
from pyspark import cloudpickle

from persincent_spark.engines import arrays
from persincent_spark.engines.spark import shipping, sql, worker
from persincent_spark.engines.spark.engine import SparkEngine
from persincent_spark.engines.spark.frame import SparkFrame


class SparkStream:
    """A streaming DataFrame, with the types that a batch of it would be read in."""

    def __init__(self, dataframe: Any, kernel: str) -> None:
        self._engine = SparkEngine(dataframe.sparkSession, kernel=kernel)
        frame = self._engine.from_spark(dataframe)
        assert isinstance(frame, SparkFrame)
        self._df, self.schema = frame.df, frame.schema

    def map(self, kernel: Callable[[pa.Table], pa.Table], result: pa.Schema, by: str | None) -> Any:
        """Another stream. A micro-batch's rows with the same `by` reach the kernel together."""
        df, schema = self._df, self.schema
        if by is not None:
            df = df.repartition(sql.slots(len(schema))[schema.names.index(by)])
        context = self._engine.context(0)

        def replies(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
            tables: Iterable[pa.Table] = worker.named(batches, schema)
            if by is not None:  # a stream cannot be sorted, so a partition goes whole
                tables = [pa.concat_tables([schema.empty_table(), *tables])]
            for table in tables:
                if len(table):
                    yield worker.for_spark(arrays.conform(kernel(table), result))

        def work(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return worker.after_input(context.run(lambda: replies(batches)))

        carried = shipping.with_package(cloudpickle.dumps(work))  # type: ignore[no-untyped-call]
        return worker.with_arrow(df, carried, result).toDF(*result.names)
