"""A model's formulas as data: a graph of operations over whole columns, which executors can run.

Numbers are float arrays, with NaN for a missing value; true and false are 1 and 0, so a condition
on a missing value is itself missing. Text is an Arrow array.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.kernels.segments import Floats

T = TypeVar("T")
Node = int  # an operation, as its place in the graph
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


@dataclass(frozen=True)
class Operation:
    """One operation on whole columns, such as + or log."""

    op: str
    inputs: tuple[Node, ...] = ()
    detail: Any = None  # a constant, a column to read, or a variable's name


def _unless_missing(function: Callable[[Floats, Floats], Any], a: Floats, b: Floats) -> Floats:
    """For functions that NumPy would give a value even of NaN, such as < or ** 0."""
    return np.where(np.isnan(a) | np.isnan(b), np.nan, function(a, b))


def _all(*values: Floats) -> Floats:
    """False if any is false, even beside a missing one."""
    any_false = reduce(np.logical_or, (value == 0 for value in values))
    any_missing = reduce(np.logical_or, map(np.isnan, values))
    return np.where(any_false, 0.0, np.where(any_missing, np.nan, 1.0))


def _not(value: Floats) -> Floats:
    return np.where(np.isnan(value), np.nan, value == 0)


def _any(*values: Floats) -> Floats:
    return _not(_all(*map(_not, values)))


def _split_cases(inputs: Sequence[T]) -> tuple[Sequence[T], Sequence[T]]:
    """The inputs of "cases" are its conditions, and then its values, which are one more."""
    conditions = len(inputs) // 2
    return inputs[:conditions], inputs[conditions:]


def _cases(*inputs: Any) -> Any:
    conditions, values = _split_cases(inputs)
    result = values[-1]
    for at in reversed(range(len(conditions))):
        holds, is_missing = conditions[at] != 0, np.isnan(conditions[at])
        if isinstance(result, np.ndarray):
            result = np.where(is_missing, np.nan, np.where(holds, values[at], result))
        else:
            result = pc.if_else(pa.array(holds, mask=is_missing), values[at], result)
    return result


def _as_floats(values: pa.Array) -> Floats:
    return arrays.to_numpy(values.cast(pa.float64()))


def _as_number(text: pa.Array) -> Floats:
    return _as_floats(arrays.only_where(pc.match_substring_regex(text, _NUMBER), text))


def _as_text(value: Floats) -> pa.Array:
    return pa.array(value + 0.0, from_pandas=True).cast(pa.string())  # no -0


_OPS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": partial(_unless_missing, np.power),
    "//": np.floor_divide,
    "%": np.mod,
    "<": partial(_unless_missing, np.less),
    "<=": partial(_unless_missing, np.less_equal),
    "==": partial(_unless_missing, np.equal),
    "and": _all,
    "or": _any,
    "not": _not,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "min": np.minimum,
    "max": np.maximum,
    "cases": _cases,
    "missing": lambda value: np.isnan(value).astype(np.float64),
    "variable": lambda value: value,  # marks what `slope` differentiates by
    "no text": lambda text: _as_floats(text.is_null()),
    "same text": lambda a, b: _as_floats(pc.equal(a, b)),
    "as text": _as_text,
    "as number": _as_number,
}


@dataclass
class OperationGraph:
    """Equal operations are held once, so what alternatives share is computed once."""

    operations: list[Operation] = field(default_factory=list)
    _places: dict[Operation, Node] = field(default_factory=dict)

    def add(self, op: str, *inputs: Node, detail: Any = None) -> Node:
        operation = Operation(op, inputs, detail)
        if operation not in self._places:
            self._places[operation] = len(self.operations)
            self.operations.append(operation)
        return self._places[operation]

    def number(self, value: float | None) -> Node:
        """A constant. None is a missing value."""
        return self.add("constant", detail=value)

    def cases(self, conditions: Sequence[Node], values: Sequence[Node]) -> Node:
        """The value of the first condition that holds, or else the last value."""
        return self.add("cases", *conditions, *values)

    def needed(self, roots: Iterable[Node]) -> list[Node]:
        """The operations that `roots` rest on, each after its inputs."""
        found = set(roots)
        for node in range(max(found, default=-1), -1, -1):
            if node in found:
                found.update(self.operations[node].inputs)
        return sorted(found)

    def slope(self, root: Node, variable: str) -> Node | None:
        """The derivative of `root` by a named variable; None where it does not depend on it."""
        slopes: dict[Node, Node] = {}
        for node in self.needed([root]):
            operation = self.operations[node]
            if operation.op == "variable" and operation.detail == variable:
                slopes[node] = self.number(1.0)
            elif any(each in slopes for each in operation.inputs):
                of_inputs = [slopes.get(each, self.number(0.0)) for each in operation.inputs]
                slope = self._chain_rule(node, of_inputs)
                if slope is not None:
                    slopes[node] = slope
        return slopes.get(root)

    def _chain_rule(self, node: Node, slopes: list[Node]) -> Node | None:
        """The derivative of an operation on a and b, given theirs: da and db."""
        add = self.add
        operation = self.operations[node]
        zero = self.number(0.0)
        a, b = operation.inputs[0], operation.inputs[-1]
        da, db = slopes[0], slopes[-1]
        match operation.op:
            case "+" | "-" | "variable":
                return add(operation.op, *slopes)
            case "*":
                return add("+", add("*", da, b), add("*", a, db))
            case "/":
                return add("/", add("-", da, add("*", node, db)), b)
            case "**":
                lower_power = add("**", a, add("-", b, self.number(1.0)))
                by_base = add("*", add("*", b, lower_power), da)
                by_power = add("*", add("*", node, add("log", a)), db)
                return by_base if db == zero else add("+", by_base, by_power)
            case "log":
                return add("/", da, a)
            case "exp":
                return add("*", da, node)
            case "sqrt":
                return add("/", da, add("+", node, node))
            case "abs":
                return self.cases([add("<", a, zero)], [add("-", zero, da), da])
            case "min" | "max":
                return self.cases([add("==", node, a)], [da, db])
            case "cases":
                conditions, _ = _split_cases(operation.inputs)
                _, of_values = _split_cases(slopes)
                return self.cases(conditions, of_values)
        return None  # a condition or a code: flat wherever it has a slope


class BatchValues:
    """The values of a graph's operations on one batch, each computed when it is first asked for."""

    def __init__(self, graph: OperationGraph, rows: int, read_column: Callable[[Any], Any]) -> None:
        self._graph = graph
        self._rows = rows
        self._read_column = read_column
        self._known: dict[Node, Any] = {}

    def __getitem__(self, root: Node) -> Any:
        if root not in self._known:
            with np.errstate(all="ignore"):  # what is not finite is reported where it matters
                for node in self._graph.needed([root]):
                    if node not in self._known:
                        self._known[node] = self._run(self._graph.operations[node])
        return self._known[root]

    def _run(self, operation: Operation) -> Any:
        inputs = [self._known[node] for node in operation.inputs]
        match operation.op:
            case "read" | "try":  # after "try", text that is no number is not reported
                return self._read_column(operation.detail)
            case "constant":
                value = np.nan if operation.detail is None else operation.detail
                return np.broadcast_to(value, self._rows)
            case "word":
                return pa.repeat(pa.scalar(operation.detail, pa.string()), self._rows)
            case "left":
                return pc.utf8_slice_codeunits(inputs[0], 0, operation.detail)
        return _OPS[operation.op](*inputs)
