"""What results that hold tables have in common: they close, and they save as a folder."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property

from persincent_spark.display import Printable
from persincent_spark.engines.base import Closing, Engine
from persincent_spark.errors import require_choice
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import Staging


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
