"""What results that hold tables have in common: they close, and they save as a folder."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

from persincent_spark.display import Printable
from persincent_spark.engines.base import Closing, Engine, Frame
from persincent_spark.errors import require_choice
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import Staging
from persincent_spark.tables.writing import write_csv


class EngineResult(Closing, Printable):
    """A result whose tables an engine holds until `close`, or the end of a `with` block."""

    _engine: Engine

    def close(self) -> None:
        """Release the tables and the intermediate data on Spark. The session stays open."""
        self._engine.close()
        if self._engine.distributed:  # so that the next use says why they are gone
            for name in list(vars(self)):
                if isinstance(getattr(type(self), name, None), cached_property):
                    del vars(self)[name]


class FolderResult(EngineResult):
    """A result that saves as a `kind` folder, which may never replace one of `inputs`."""

    def __init__(self, engine: Engine, kind: str, inputs: Iterable[str | None]) -> None:
        self._engine, self._kind, self._inputs = engine, kind, list(inputs)

    @abstractmethod
    def _write(self, staging: Staging, format: str) -> None: ...

    def save(self, path: PathLike, *, overwrite: bool = False, format: str = "parquet") -> None:
        """Write the folder, whole or not at all. `format="csv"` adds files for a spreadsheet."""
        require_choice("format", format, ("parquet", "csv"))
        with self._engine.publish(
            path, self._kind, overwrite=overwrite, inputs=self._inputs
        ) as staging:
            self._write(staging, format)


def write_tables(
    staging: Staging, tables: Mapping[str, Frame], sheets: Mapping[str, Sequence[str]] | None = None
) -> None:
    """Write each table as Parquet, and those in `sheets` also as CSV, sorted by these columns."""
    for name, frame in tables.items():
        frame.write(f"{staging.path}/{name}")
        if sheets and name in sheets:
            write_sheet(staging, f"{name}.csv", frame, sheets[name])


def write_sheet(staging: Staging, name: str, frame: Frame, order: Sequence[str]) -> None:
    """Write a CSV file for a spreadsheet, sorted by the columns in `order`."""
    with staging.storage.create(f"{staging.path}/{name}") as file:
        write_csv(frame, order, file)
