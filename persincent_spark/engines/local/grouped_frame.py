"""A frame in process whose batches are made on demand, each with whole individuals."""

from collections.abc import Callable, Mapping, Sequence

import pyarrow as pa

from persincent_spark.engines.arrays import Column
from persincent_spark.engines.base import Frame, frame_of
from persincent_spark.engines.expressions import Expr
from persincent_spark.engines.local.frame import LocalFrame
from persincent_spark.engines.threads import in_parallel


class GroupedFrame(LocalFrame):
    """`parts` are its batches by individual, so a pass never holds whole columns or groups rows."""

    def __init__(self, parts: Sequence[LocalFrame]) -> None:
        def held(name: str) -> Column:
            columns = in_parallel(lambda part: part.column(name), parts)
            chunks = [chunk for each in columns for chunk in getattr(each, "chunks", [each])]
            return pa.chunked_array(chunks, parts[0].schema.field(name).type)

        self._parts = parts
        super().__init__(parts[0].engine, parts[0].schema, sum(p.count() for p in parts), held)

    def _project(self, columns: Mapping[str, Expr]) -> Frame:
        parts = [frame_of(LocalFrame, part.select(columns)) for part in self._parts]
        key = columns.get("individual")
        if key is None or (key.op, *key.args) == ("col", "individual"):
            return GroupedFrame(parts)
        return super()._project(columns)

    def kernel_batches(self, by: str | None) -> list[Callable[[], pa.Table]]:
        if by not in (None, "individual"):
            return super().kernel_batches(by)
        return [part.fetch for part in self._parts if part.count()]
