"""JSON Lines. Values arrive as text, since a later line may hold another type than the first."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.json as pa_json

from persincent_spark.errors import InputError
from persincent_spark.tables.readers.base import mixed_text
from persincent_spark.tables.readers.numbers import unmarked

# Columns that are read only if present. To miss one would change the result without a word.
_OPTIONAL = ("weight", "group", "available")


def _objects(block: bytes, name: str, line: int | None) -> Iterator[dict[str, Any]]:
    """Each line's object. `line` counts the file's earlier lines, which executors do not know."""
    for number, text in enumerate(block.split(b"\n"), 1):
        if not text.strip():
            continue
        try:
            value = json.loads(text)
        except (ValueError, RecursionError):
            value = None
        if not isinstance(value, dict):
            where = name if line is None else f"{name}, line {line + number}"
            raise InputError(
                f"{where}: JSON Lines needs one whole object on each line; is the file "
                f"truncated, or one JSON document? {text[:200].decode(errors='replace')!r}"
            )
        yield value


@dataclass(frozen=True)
class JsonLines:
    """A parser for JSON Lines, with the keys seen at the head of the files."""

    types: Mapping[str, frozenset[type]]  # those seen for each key in the head
    name: str
    numeric: Collection[str] = ()  # the keys that are to be read as numbers
    preamble = ()
    layout = "JSON"

    @classmethod
    def of(cls, heads: Iterable[tuple[str, bytes]], name: str) -> "JsonLines":
        """From the path and the first lines of some files."""
        types: dict[str, set[type]] = {}
        for path, head in heads:
            for row in _objects(head, path, 0):
                for key, value in row.items():
                    types.setdefault(key, set()).add(type(value))
        return cls({key: frozenset(seen - {type(None)}) for key, seen in types.items()}, name)

    @property
    def headers(self) -> list[str]:
        return list(self.types)

    def holding(self, *kinds: type) -> list[str]:
        """The keys that have a value of any of these types."""
        return [key for key, seen in self.types.items() if seen & set(kinds)]

    def stream(self, blocks: Iterable[bytes], names: Sequence[str]) -> Iterator[pa.Table]:
        """A whole file, from its first line."""
        line = 0
        for block in blocks:
            yield self.parse(block, names, line)
            line += block.count(b"\n")

    def parse(self, block: bytes, names: Sequence[str], line: int | None = None) -> pa.Table:
        """Lines from anywhere in a file. Arrow parses them if it can, and else Python."""
        late = [key for key in _OPTIONAL if key not in self.types and f'"{key}"'.encode() in block]
        if not late and _each_line_opens_an_object(block):
            with suppress(pa.ArrowInvalid):
                return self._by_arrow(block, names)
        rows = list(_objects(block, self.name, line))
        for key in late:
            if any(row.get(key) is not None for row in rows):
                raise InputError(
                    f"{self.name}: the key {key} first appears far down; "
                    "give it on the first line too, as null if need be (in Spark, write with "
                    "ignoreNullFields=false)"
                )
        columns = {name: [row.get(name) for row in rows] for name in names}
        try:
            return pa.table({n: mixed_text(columns[n], numeric=n in self.numeric) for n in names})
        except UnicodeError:
            raise InputError(f"{self.name} holds an escape that is not a character") from None

    def _by_arrow(self, block: bytes, names: Sequence[str]) -> pa.Table:
        schema = pa.schema([(name, self._arrow_type(name)) for name in names])
        options = pa_json.ParseOptions(schema, unexpected_field_behavior="ignore")
        table = pa_json.read_json(pa.BufferReader(block), parse_options=options)
        columns = {}
        for name in names:
            columns[name] = table[name].cast(pa.string())
            if name in self.numeric and table[name].type == pa.float64():
                columns[name] = unmarked(columns[name])
        return pa.table(columns)

    def _arrow_type(self, name: str) -> pa.DataType:
        seen = self.types[name]
        if str in seen:
            return pa.string()
        if float in seen:
            return pa.float64()
        if int in seen:
            return pa.int64()
        return pa.bool_() if bool in seen else pa.string()


def _each_line_opens_an_object(block: bytes) -> bool:
    """Arrow would read `null` as a row, and let an object run over several lines."""
    return block.startswith(b"{") and block.count(b"\n{") + 1 == block.count(b"\n")
