"""The formula language: from a model's expressions to operations on the records' columns.

Python's parser gives the syntax tree, and only the forms listed here become operations. Nothing is
ever handed to `eval`.
"""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Literal, NamedTuple

from persincent_spark.choice.model import ChoiceModel, Formula
from persincent_spark.choice.operations import Node, OperationGraph
from persincent_spark.display import listed
from persincent_spark.errors import InputError, suggestion
from persincent_spark.tables.sources import Source
from persincent_spark.tables.typed import Kind, find_header

_ARITHMETIC = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.FloorDiv: "//",
    ast.Mod: "%",
}
_OF_ONE_NUMBER = ("log", "exp", "sqrt", "abs", "floor")
_FUNCTIONS = (
    *_OF_ONE_NUMBER,
    *("min", "max", "coalesce", "is_missing", "recode", "left", "startswith", "number", "text"),
    "factor",
)
_HINTS = {
    ast.BitAnd: "write `and`",
    ast.BitOr: "write `or`",
    ast.BitXor: "write ** for a power",
    ast.Attribute: "put a column's name in backticks if it has a dot",
}
_QUOTED_OR_NEWLINE = re.compile(r"""'[^']*'|"[^"]*"|`(?P<column>[^`]*)`|\n""")
_LARGEST_CONSTANT = 1e300
_LONGEST_TEXT = 2**31


class FormulaError(InputError):
    """The message does not yet say where the expression stands."""


@dataclass(frozen=True)
class SourceColumn:
    """A column to read. Table 0 is the records; the joined tables follow."""

    table: int
    header: str
    kind: Kind

    @property
    def name(self) -> str:
        """Its name in a batch, where one column may stand both as text and as numbers."""
        return f"{self.kind}:{self.table}:{self.header}"


@dataclass(frozen=True)
class FormulaValue:
    """An expression in both its forms. A column is whichever of the two its use calls for."""

    kind: Literal["number", "text", "column"]
    number: Node
    text: Node
    maybe_number: Node  # as `number`, but text that is no number is not a fault
    column: SourceColumn | None = None  # set while the value is one column, unchanged

    def numeric(self) -> Node:
        if self.kind == "text":
            raise FormulaError("text stands where a number is needed; number(...) converts it")
        return self.number


def _number_value(graph: OperationGraph, node: Node) -> FormulaValue:
    return FormulaValue("number", number=node, text=graph.add("as text", node), maybe_number=node)


def _text_value(graph: OperationGraph, node: Node) -> FormulaValue:
    parsed = graph.add("as number", node)
    return FormulaValue("text", number=parsed, text=node, maybe_number=parsed)


def constant(graph: OperationGraph, value: object) -> FormulaValue:
    """The value of a number or a string written in an expression."""
    if isinstance(value, str):
        return _text_value(graph, graph.add("word", detail=value))
    if isinstance(value, int | float) and abs(value) < _LARGEST_CONSTANT:
        return _number_value(graph, graph.number(float(value)))
    raise FormulaError(f"{value!r} is neither a number nor text")


def equal(graph: OperationGraph, left: FormulaValue, right: FormulaValue) -> Node:
    """The operation `left == right`, comparing as numbers or as text."""
    kinds = {left.kind, right.kind}
    if "number" in kinds:
        return graph.add("==", left.numeric(), right.numeric())
    as_text = graph.add("same text", left.text, right.text)
    if "text" in kinds:
        return as_text
    as_numbers = graph.add("==", left.maybe_number, right.maybe_number)  # 1 is 1.0
    return graph.cases([graph.add("missing", as_numbers)], [as_text, as_numbers])


def _as_python(found: re.Match[str]) -> str:
    """Python has no backticks, and its expressions end with the line."""
    if found["column"] is not None:
        return f"column({found['column']!r})"
    return " " if found[0] == "\n" else found[0]


@dataclass(frozen=True)
class _Parser:
    """Parses one expression, and adds its operations to `graph`."""

    graph: OperationGraph
    lookup: Callable[[str], FormulaValue]  # the value of a name
    factors: Mapping[str, float]

    def parse(self, text: str) -> FormulaValue:
        try:
            tree = ast.parse(_QUOTED_OR_NEWLINE.sub(_as_python, text).strip(), mode="eval")
        except (SyntaxError, ValueError, MemoryError, RecursionError):
            raise FormulaError(
                "this is not an expression. Compare with ==, and put a column's name in "
                "backticks if it is not a plain word"
            ) from None
        return self._value(tree.body)

    def _apply(self, op: str, *inputs: Node) -> FormulaValue:
        """The value of an operation that gives numbers."""
        return _number_value(self.graph, self.graph.add(op, *inputs))

    def _numeric(self, tree: ast.expr) -> Node:
        return self._value(tree).numeric()

    def _value(self, tree: ast.expr) -> FormulaValue:
        match tree:
            case ast.Constant(value):
                return constant(self.graph, value)
            case ast.Name("true" | "false" as word):
                return constant(self.graph, word == "true")
            case ast.Name(name) | ast.Call(ast.Name("column"), [ast.Constant(str(name))], []):
                return self.lookup(name)
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return self._apply(_ARITHMETIC[type(op)], self._numeric(left), self._numeric(right))
            case ast.UnaryOp(ast.USub(), operand):
                return self._apply("-", self.graph.number(0.0), self._numeric(operand))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._apply("+", self.graph.number(0.0), self._numeric(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self._apply("not", self._numeric(operand))
            case ast.BoolOp(ast.And(), values):
                return self._apply("and", *map(self._numeric, values))
            case ast.BoolOp(ast.Or(), values):
                return self._apply("or", *map(self._numeric, values))
            case ast.Compare(left, ops, rights):  # a < b < c is a < b and b < c
                return self._apply("and", *map(self._compare, [left, *rights], ops, rights))
            case ast.IfExp(test, body, otherwise):
                branches = [self._value(body), self._value(otherwise)]
                return self._cases([self._numeric(test)], branches)
            case ast.Call(ast.Name(function), arguments, []):
                return self._call(function, arguments)
        message = f"{ast.unparse(tree)} is not allowed"
        hint = _HINTS.get(type(tree.op if isinstance(tree, ast.BinOp) else tree))
        raise FormulaError(f"{message}; {hint}" if hint else message)

    def _compare(self, first: ast.expr, op: ast.cmpop, second: ast.expr) -> Node:
        graph = self.graph
        left = self._value(first)
        match op, second:
            case (ast.In(), ast.List(items) | ast.Tuple(items)) if items:
                return self._is_among(left, items)
            case (ast.NotIn(), ast.List(items) | ast.Tuple(items)) if items:
                return graph.add("not", self._is_among(left, items))
            case (ast.Eq(), _):
                return equal(graph, left, self._value(second))
            case (ast.NotEq(), _):
                return graph.add("not", equal(graph, left, self._value(second)))
            case (ast.Lt(), _):
                return graph.add("<", left.numeric(), self._numeric(second))
            case (ast.LtE(), _):
                return graph.add("<=", left.numeric(), self._numeric(second))
            case (ast.Gt(), _):
                return graph.add("<", self._numeric(second), left.numeric())
            case (ast.GtE(), _):
                return graph.add("<=", self._numeric(second), left.numeric())
        raise FormulaError("compare with ==, !=, <, <=, >, >= or `in [a, b]`")

    def _is_among(self, value: FormulaValue, items: list[ast.expr]) -> Node:
        tests = [equal(self.graph, value, self._value(item)) for item in items]
        return self.graph.add("or", *tests)

    def _cases(self, conditions: list[Node], values: list[FormulaValue]) -> FormulaValue:
        """The value of the first condition that holds, or else the last value."""
        kinds = {value.kind for value in values}
        text = self.graph.cases(conditions, [value.text for value in values])
        if "text" in kinds:
            return _text_value(self.graph, text)
        number = self.graph.cases(conditions, [value.number for value in values])
        if "number" in kinds:
            return FormulaValue("number", number=number, text=text, maybe_number=number)
        maybe_number = self.graph.cases(conditions, [value.maybe_number for value in values])
        return FormulaValue("column", number=number, text=text, maybe_number=maybe_number)

    def _is_missing(self, value: FormulaValue) -> Node:
        if value.kind == "number":
            return self.graph.add("missing", value.number)
        return self.graph.add("no text", value.text)

    def _call(self, function: str, arguments: list[ast.expr]) -> FormulaValue:
        graph = self.graph
        match function, arguments:
            case (_, [only]) if function in _OF_ONE_NUMBER:
                return self._apply(function, self._numeric(only))
            case ("min" | "max", [_, _, *_]):
                nodes = map(self._numeric, arguments)
                return _number_value(graph, reduce(partial(graph.add, function), nodes))
            case ("coalesce", [_, _, *_]):
                return self._coalesce([self._value(each) for each in arguments])
            case ("is_missing", [only]):
                return _number_value(graph, self._is_missing(self._value(only)))
            case ("number", [only]):
                return _number_value(graph, self._value(only).number)
            case ("text", [only]):
                return _text_value(graph, self._value(only).text)
            case ("left", [text, ast.Constant(int(length))]) if length < _LONGEST_TEXT:
                start = graph.add("left", self._value(text).text, detail=int(length))
                return _text_value(graph, start)
            case ("startswith", [text, ast.Constant(str(prefix))]):
                start = graph.add("left", self._value(text).text, detail=len(prefix))
                return self._apply("same text", start, graph.add("word", detail=prefix))
            case ("factor", [ast.Constant(str(name))]):
                if name not in self.factors:
                    raise FormulaError(f"no emission factor {name} among {', '.join(self.factors)}")
                return constant(graph, self.factors[name])
            case ("recode", [code, ast.Dict() as table]) if table.keys:
                return self._recode(code, table, None)
            case ("recode", [code, ast.Dict() as table, otherwise]) if table.keys:
                return self._recode(code, table, otherwise)
        if function in _FUNCTIONS:
            raise FormulaError(f"{function} does not take these arguments")
        raise FormulaError(f"no function {function} among {', '.join(_FUNCTIONS)}")

    def _coalesce(self, values: list[FormulaValue]) -> FormulaValue:
        if {value.kind for value in values} == {"column", "number"}:
            values = [replace(value, kind="number") for value in values]
        present = [self.graph.add("not", self._is_missing(value)) for value in values[:-1]]
        return self._cases(present, values)

    def _recode(self, code: ast.expr, table: ast.Dict, otherwise: ast.expr | None) -> FormulaValue:
        coded = self._value(code)
        tests = []
        for key in table.keys:
            if key is None:  # as in {**other}
                raise FormulaError(f"{ast.unparse(table)} is not allowed")
            tests.append(equal(self.graph, coded, self._value(key)))
        if otherwise is None:
            no_number, no_text = self.graph.number(None), self.graph.add("word", detail=None)
            last = FormulaValue("column", number=no_number, text=no_text, maybe_number=no_number)
        else:
            last = self._value(otherwise)
        return self._cases(tests, [*map(self._value, table.values), last])


class _Definition(NamedTuple):
    """A name that the model defines."""

    level: int  # 0 among an alternative's attributes, 1 under [columns]
    name: str


class FormulaCompiler:
    """Turns a model's formulas into operations of one graph.

    A name stands for an attribute of the alternative; else for an entry of `[columns]`; else for
    a column of the records or of a joined table.
    """

    def __init__(self, model: ChoiceModel, sources: Sequence[Source]) -> None:
        self.graph = OperationGraph()
        self._model = model
        self._sources = sources
        self._compiled: dict[tuple[_Definition, str | None], FormulaValue] = {}

    def value(self, formula: Formula, alternative: str | None = None) -> FormulaValue:
        try:
            return self._compile(formula, alternative, ())
        except RecursionError:
            raise InputError(f"{formula.where} is nested too deeply") from None

    def number(self, formula: Formula, alternative: str | None = None) -> Node:
        value = self.value(formula, alternative)
        if value.kind == "text":
            raise InputError(f"{formula.where} = {formula.text!r} is text, and must be a number")
        return value.number

    def _compile(
        self, formula: Formula, alternative: str | None, inside: tuple[_Definition, ...]
    ) -> FormulaValue:
        """`inside` holds the definitions that led to this formula, the outermost first."""
        lookup = partial(self._lookup, alternative=alternative, inside=inside)
        try:
            # A header needs no backticks where it is the whole expression.
            if formula.text in self._sources[0].headers and not formula.text.isdigit():
                return lookup(formula.text)
            return _Parser(self.graph, lookup, self._model.social.factors).parse(formula.text)
        except FormulaError as error:
            raise InputError(f"{formula.where} = {formula.text!r}: {error}") from None

    def _lookup(
        self, name: str, alternative: str | None, inside: tuple[_Definition, ...]
    ) -> FormulaValue:
        value = self._defined(name, alternative, inside) or self._from_tables(name, alternative)
        if name in (self._model.money.cost, self._model.money.time):
            return replace(value, number=self.graph.add("variable", value.number, detail=name))
        return value

    def _defined(
        self, name: str, alternative: str | None, inside: tuple[_Definition, ...]
    ) -> FormulaValue | None:
        attributes = {} if alternative is None else self._model.alternatives[alternative].attributes
        first_level = 0
        # Within its own definition a name means what it did before: `cost = "cost / 100"`.
        if inside and inside[-1].name == name:
            first_level = inside[-1].level + 1
        for level, formulas in enumerate((attributes, self._model.columns)):
            if level < first_level or name not in formulas:
                continue
            definition = _Definition(level, name)
            chain = (*inside, definition)
            if definition in inside:
                circle = " → ".join(each.name for each in chain)
                raise FormulaError(f"the definitions form a circle: {circle}")
            key = definition, alternative
            if key not in self._compiled:
                self._compiled[key] = self._compile(formulas[name], alternative, chain)
            return self._compiled[key]
        return None

    def _from_tables(self, name: str, alternative: str | None) -> FormulaValue:
        columns = self._columns_named(name)
        if len(columns) > 1:
            raise FormulaError(f"several tables have a column {name}: give the join a prefix")
        if not columns:
            raise FormulaError(self._why_unknown(name, alternative))
        as_text = columns[0]
        as_number = replace(as_text, kind="number")
        return FormulaValue(
            "column",
            text=self.graph.add("read", detail=as_text),
            maybe_number=self.graph.add("try", detail=as_number),
            number=self.graph.add("read", detail=as_number),
            column=as_text,
        )

    def _columns_named(self, name: str) -> list[SourceColumn]:
        """Those that have this name in any table. A join's key gives way to the records' column."""
        in_records = find_header(self._sources[0], name)
        columns = [] if in_records is None else [SourceColumn(0, in_records, "text")]
        for table, join in enumerate(self._model.joins, 1):
            if not name.startswith(join.prefix):
                continue
            source = self._sources[table]
            header = find_header(source, name.removeprefix(join.prefix))
            is_key = header in [find_header(source, key) for key in join.on]
            if header is not None and not (is_key and in_records):
                columns.append(SourceColumn(table, header, "text"))
        return columns

    def _why_unknown(self, name: str, alternative: str | None) -> str:
        model = self._model
        if any(name in each.attributes for each in model.alternatives.values()):
            if alternative is None:
                return f"{name} differs by alternative, so it cannot be used here"
            return f"the alternative {alternative} has no {name}; if it is zero, write {name} = 0"
        known = list(self._sources[0].headers)
        for join, source in zip(model.joins, self._sources[1:], strict=True):
            known += [join.prefix + header for header in source.headers]
        hint = suggestion(name, [*known, *model.columns]) or f" among {listed(known)}"
        return f"there is no column {name}{hint}"
