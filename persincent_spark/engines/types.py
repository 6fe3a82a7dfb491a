"""The types of users' tables, for annotations. At run time it imports neither pandas nor Spark."""

import os
from typing import TYPE_CHECKING, Protocol, TypeAlias

if TYPE_CHECKING:
    import numpy.typing
    import pandas
    import pyspark.sql

    DataFrame: TypeAlias = pandas.DataFrame | pyspark.sql.DataFrame
    SparkSession: TypeAlias = pyspark.sql.SparkSession
    Matrix: TypeAlias = numpy.typing.ArrayLike | pandas.DataFrame
else:

    class Matrix:
        """A NumPy array, a pandas DataFrame or Series, or nested lists."""

    class DataFrame:
        """A pandas or Spark DataFrame. Results are pandas in process, and Spark's on Spark."""

    class SparkSession:
        """A Spark session, classic or Connect."""


class ArrowTable(Protocol):
    """A pyarrow table, or any other that gives an Arrow stream."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


TableLike: TypeAlias = str | os.PathLike[str] | DataFrame | ArrowTable
