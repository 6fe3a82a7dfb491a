"""Which Spark plan runs, and why."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import pyarrow as pa

from persincent_spark.engines.spark import udfs
from persincent_spark.progress import log
from persincent_spark.sizes import SIZES


@dataclass
class Plans:
    """One engine's choice. `auto` turns to blocks at the first large table, and stays with them."""

    asked: str
    obstacle: Callable[[], str | None]  # why workers cannot write their own files, if so

    def __post_init__(self) -> None:
        self.blocks = self.asked == "blocks"
        self._open = self.asked == "auto"
        self.reason = "the input is small; with an Arrow UDF" if self._open else "as asked"

    @property
    def name(self) -> str:
        return "blocks" if self.blocks else "window"

    def takes_blocks(self, rows: Callable[[], float]) -> bool:
        """Whether to work in blocks on a table of about that many rows."""
        if self._open and rows() >= SIZES.least_rows_for_blocks:
            obstacle = self.obstacle()
            self._open, self.blocks = False, obstacle is None
            self.reason = f"{obstacle}; with an Arrow UDF" if obstacle else "the input is large"
            log.info("plan: %s (%s)", self.name, self.reason)
        return self.blocks

    def takes_pandas(self, types: Iterable[pa.DataType]) -> bool:
        """Whether a grouped pass over columns of these types runs in a pandas UDF."""
        if self.asked != "window":
            return False
        if odd := [kind for kind in types if not udfs.pandas_holds(kind)]:
            self.reason = f"as asked; with an Arrow UDF, since pandas would change {odd[0]}"
        elif self.reason == "as asked":
            self.reason = "as asked; with a pandas UDF"
        return not odd
