"""How a feature reads and checks columns of its own, beside those that play the usual roles."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import pyarrow as pa

from persincent_spark.errors import InputError
from persincent_spark.tables.checks import Batch, Flag
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.roles import ColumnRoles
from persincent_spark.tables.typed import Kind


class FoundColumns(NamedTuple):
    """A feature's columns in one table."""

    roles: dict[str, str]  # the header that plays each role, for the summary and for messages
    columns: dict[str, tuple[str, Kind]]  # by its name in `Rows`: the header, and how to read it


class ExtraColumns(ABC):
    """The columns of one feature. It is pickled for executors, which run `check`."""

    hashed_numbers: ClassVar[Sequence[str]] = ()  # its number columns that the fingerprint covers
    written: ClassVar[Sequence[str]] = ()  # what it adds to the output, so that none may be kept

    def headers(self, source: Source) -> list[str]:
        """Headers that are its own, so that the search for the usual roles passes them over."""
        return []

    def beside_matrices(self) -> list[str]:
        """What it needs of the further columns that come with a matrix."""
        return []

    @abstractmethod
    def find(self, source: Source, layout: ColumnRoles, options: TableOptions) -> FoundColumns:
        """Its columns in this table. One that is missing is an `InputError`."""

    def check(
        self, batch: Batch, roles: Mapping[str, str], control: str | None, flag: Flag
    ) -> None:
        """Flag the rows in which its values are wrong."""
        return


def refuse_unless_numbers(name: str, kind: pa.DataType) -> None:
    """For a column that a report is to add up. True counts as 1."""
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    if not any(is_one(kind) for is_one in kinds):
        raise InputError(f"the extra column {name} must hold numbers, and holds {kind}")
