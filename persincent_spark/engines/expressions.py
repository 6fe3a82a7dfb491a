"""Row-wise expressions that either engine evaluates natively, with no Python in the loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines.arrays import Column

Order = Sequence[tuple[str, str]]  # (column, "ascending" or "descending"), as Arrow has it

# Arrow's name for each operation, and its SQL.
_SQL = {
    "less": "({} < {})",
    "less_equal": "({} <= {})",
    "greater": "({} > {})",
    "greater_equal": "({} >= {})",
    "equal": "({} = {})",
    "and_kleene": "({} AND {})",
    "or_kleene": "({} OR {})",
    "invert": "(NOT {})",
    "is_null": "({} IS NULL)",
    "add": "({} + {})",
    "subtract": "({} - {})",
    "multiply": "({} * {})",
    "divide": "({} / {})",
    "abs": "abs({})",
    "ascii_is_decimal": "({0} != '' AND NOT ({0} RLIKE '[^0-9]'))",
    "ends_with": "endswith({}, {})",
    "coalesce": "coalesce({}, {})",
    "if_else": "if({}, {}, {})",
    "float": "CAST({} AS DOUBLE)",
    "text": "CAST({} AS STRING)",
}


def _binary(op: str) -> Callable[["Expr", Any], "Expr"]:
    return lambda left, right: Expr(op, (left, lit(right)))


@dataclass(frozen=True, eq=False)
class Expr:
    """Build with `col` and `lit`; compare for equality with `eq`."""

    op: str
    args: tuple[Any, ...]

    __lt__ = _binary("less")
    __le__ = _binary("less_equal")
    __gt__ = _binary("greater")
    __ge__ = _binary("greater_equal")
    __and__ = _binary("and_kleene")
    __or__ = _binary("or_kleene")
    __add__ = _binary("add")
    __sub__ = _binary("subtract")
    __mul__ = _binary("multiply")
    eq = _binary("equal")
    or_else = _binary("coalesce")

    def __truediv__(self, other: Any) -> "Expr":
        return Expr("divide", (self.as_float(), lit(other)))

    def __invert__(self) -> "Expr":
        return Expr("invert", (self,))

    def __abs__(self) -> "Expr":
        return Expr("abs", (self,))

    def is_null(self) -> "Expr":
        return Expr("is_null", (self,))

    def is_digits(self) -> "Expr":
        """Whether a text is made of the digits 0 to 9 alone."""
        return Expr("ascii_is_decimal", (self,))

    def ends_with(self, text: str) -> "Expr":
        return Expr("ends_with", (self, lit(text)))

    def as_float(self) -> "Expr":
        return Expr("float", (self,))

    def as_text(self) -> "Expr":
        """For integers, which both engines spell alike."""
        return Expr("text", (self,))

    def choose(self, if_true: Any, if_false: Any) -> "Expr":
        return Expr("if_else", (self, lit(if_true), lit(if_false)))

    @property
    def copied(self) -> str | None:
        """The name of the column, if the expression is just that."""
        return self.args[0] if self.op == "col" else None

    def evaluate(self, column: Callable[[str], Column]) -> Column:
        """The values, or one scalar, given a way to get Arrow columns by name."""
        if self.op == "col":
            return column(self.args[0])
        if self.op == "lit":
            return self.args[0]
        operands = [argument.evaluate(column) for argument in self.args]
        if self.op == "float":
            return pc.cast(operands[0], pa.float64(), safe=False)
        if self.op == "text":
            return pc.cast(operands[0], pa.string(), safe=False)
        if self.op == "ends_with":
            return pc.ends_with(operands[0], operands[1].as_py())
        return pc.call_function(self.op, operands)

    def columns(self) -> set[str]:
        """The names of the columns that it reads."""
        if self.op == "col":
            return {self.args[0]}
        if self.op == "lit":
            return set()
        return set().union(*(argument.columns() for argument in self.args))

    def type_in(self, schema: pa.Schema) -> pa.DataType:
        return self.evaluate(lambda name: pa.nulls(0, schema.field(name).type)).type

    def sql(self, name: Callable[[str], str], literal: Callable[[pa.Scalar], str]) -> str:
        """As Spark's SQL, given the SQL of a column and that of a constant."""
        if self.op == "col":
            return name(self.args[0])
        if self.op == "lit":
            return literal(self.args[0])
        return _SQL[self.op].format(*(argument.sql(name, literal) for argument in self.args))


def col(name: str) -> Expr:
    """The column of this name."""
    return Expr("col", (name,))


def lit(value: Any) -> Expr:
    """A constant: a Python value, or an Arrow scalar where the type matters."""
    if isinstance(value, Expr):
        return value
    return Expr("lit", (value if isinstance(value, pa.Scalar) else pa.scalar(value),))


def ascending(*names: str) -> Order:
    """The order by these columns, smallest first."""
    return [(name, "ascending") for name in names]


def comes_before(keys: Sequence[Expr], bound: Sequence[Any], order: Order) -> Expr:
    """Whether `keys` come strictly before `bound` in the directions of `order`."""
    _, direction = order[0]
    earlier: Expr = keys[0] > bound[0] if direction == "descending" else keys[0] < bound[0]
    if len(keys) == 1:
        return earlier
    earlier |= keys[0].eq(bound[0]) & comes_before(keys[1:], bound[1:], order[1:])
    return earlier
