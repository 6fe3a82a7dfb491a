"""Text files of any format: parsed by the executors where they are large, else by the driver."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.errors import InputError
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.readers import base, pairs, streams
from persincent_spark.tables.readers.base import NotByLinesError, RawColumns, Source, text_schema
from persincent_spark.tables.readers.delimited import Delimited
from persincent_spark.tables.readers.dialect import Dialect, is_number, sniff
from persincent_spark.tables.readers.files import Files
from persincent_spark.tables.readers.json_lines import JsonLines
from persincent_spark.tables.readers.streams import TextFile

Parser = Delimited | JsonLines | pairs.Pairs


@dataclass(frozen=True)
class _TextPart:
    """One file, and its parser."""

    file: TextFile
    parser: Parser
    spark_reads: bool
    unpacked_bytes: float  # an estimate, as `lines` is
    lines: float

    def with_numeric(self, numeric: Collection[str]) -> "_TextPart":
        """Told which columns become numbers. Of the text formats, only JSON stores them as such."""
        if not isinstance(self.parser, JsonLines):
            return self
        return replace(self, parser=replace(self.parser, numeric=numeric))

    def with_empty_rows(self) -> "_TextPart":
        if not isinstance(self.parser, Delimited):
            return self
        return replace(self, parser=replace(self.parser, keeps_empty=True))


def open_text(files: Files, options: FileOptions, engine: Engine) -> Source:
    """Open CSV, JSON Lines or the paper's format."""
    parts = list(_open_parts(files, options))
    if not parts:
        raise InputError(f"{files.location} is empty")
    base.refuse_too_many(sum(part.lines for part in parts), files.location, engine)
    _refuse_different_headers(parts)
    reader = _TextReader(files, parts, engine)
    source = Source(
        headers=reader.headers,
        engine=engine,
        raw=reader.raw,
        first=reader.first,
        location=files.location,
        is_text=True,
        may_have_slips=True,
    )
    source = _in_its_format(source, parts)
    with_index = partial(base.with_positions, source, reader.holder, reader.stream)
    return replace(source, with_index=with_index)


class _TextReader:
    """Reads columns from all the parts, for a `Source`."""

    def __init__(self, files: Files, parts: Sequence[_TextPart], engine: Engine) -> None:
        self._files = files
        self._parts = parts
        self._own_headers = list(parts[0].parser.headers)
        self._keys = [key for key in files.partition_keys() if key not in self._own_headers]
        self.headers = self._own_headers + self._keys
        size = sum(part.unpacked_bytes for part in parts)
        self._is_for_executors = engine.distributed and size >= SIZES.parallel_text_bytes
        self.holder = engine if self._is_for_executors else LocalEngine()

    def raw(self, names: Sequence[str], numeric: Collection[str]) -> RawColumns:
        parts = [part.with_numeric(numeric) for part in self._parts]
        by_driver = partial(self._read_by_driver, parts, names)
        needs_folder_names = any(name in self._keys for name in names)
        if not self._is_for_executors or self._files.hidden or needs_folder_names:
            return by_driver()
        decode = _line_decoder(parts, self._files.location, names)
        if decode is None:
            return by_driver()
        return RawColumns(self.holder.read_lines(self._files.paths), decode, in_order=by_driver)

    def first(self, names: Sequence[str]) -> pa.Table:
        for table in self._tables(self._parts, names, only_heads=True):
            if len(table):
                return table[:1]
        return text_schema(names).empty_table()

    def stream(self, names: Sequence[str], numeric: Collection[str]) -> base.Stream:
        parts = [part.with_numeric(numeric).with_empty_rows() for part in self._parts]
        return self._tables(parts, names), text_schema(names)

    def _read_by_driver(self, parts: Sequence[_TextPart], names: Sequence[str]) -> RawColumns:
        return RawColumns(self.holder.from_batches(self._tables(parts, names), text_schema(names)))

    def _tables(
        self, parts: Sequence[_TextPart], names: Sequence[str], *, only_heads: bool = False
    ) -> Iterator[pa.Table]:
        # At least one column is parsed, so that the rows are counted.
        own = [name for name in names if name not in self._keys] or self._own_headers[:1]
        for part in parts:
            blocks = [part.file.head().lines] if only_heads else part.file.blocks()
            folder_values = self._files.partition(part.file.entry)
            for table in part.parser.stream(blocks, own):
                for key in self._keys:
                    value = pa.scalar(folder_values[key], pa.string())
                    table = table.append_column(key, pa.repeat(value, len(table)))
                yield table.select(names)


def _refuse_different_headers(parts: Sequence[_TextPart]) -> None:
    first = parts[0]
    for part in parts[1:]:
        if sorted(part.parser.headers) != sorted(first.parser.headers):
            raise InputError(
                f"the parts have different headers: {first.file.path} has "
                f"{listed(first.parser.headers)}, but {part.file.path} has "
                f"{listed(part.parser.headers)}"
            )


def _in_its_format(source: Source, parts: Sequence[_TextPart]) -> Source:
    """With what the format says of the cells."""
    parser = parts[0].parser
    if isinstance(parser, Delimited):
        separators = {p.parser.dialect.separator for p in parts if isinstance(p.parser, Delimited)}
        return replace(
            source, point_is_decimal=separators == {","}, several_dialects=len(separators) > 1
        )
    if isinstance(parser, pairs.Pairs):
        return replace(source, roles=pairs.ROLES)
    untyped = set(source.headers) - set(parser.holding(str))
    return replace(source, is_text=False, untyped=untyped, nested=parser.holding(list, dict))


def _open_parts(files: Files, options: FileOptions) -> Iterator[_TextPart]:
    """The files that are not blank. There may be thousands, so a parser is used again if it can."""
    kind = files.format
    json_parser = None
    dialect = None
    for entry in files.entries:
        file = TextFile(files.store, entry, options.encoding)
        head = file.head()
        if not head.lines.strip():
            continue
        if kind == "text" and head.lines.lstrip().startswith(b"{"):
            kind = "jsonl"
        elif kind in ("text", "csv") and not options.input_format:
            kind = "pairs" if pairs.looks_paired(head.lines) else "csv"

        parser: Parser
        if kind == "jsonl":
            json_parser = json_parser or _json_parser(files, options)
            parser = replace(json_parser, name=entry.path)
        elif kind == "pairs":
            if len(files.entries) > 1:
                raise InputError(f"{files.location}: the paper's format takes a single file")
            parser = pairs.Pairs(entry.path)
        else:
            if dialect is None or not dialect.begins(head.lines):
                dialect = _find_dialect(head.lines, options, entry.path)
            if dialect is None:
                continue
            parser = Delimited(dialect, entry.path)
        yield _TextPart(file, parser, head.spark_reads, head.file_bytes, head.file_lines)


def _find_dialect(head: bytes, options: FileOptions, path: str) -> Dialect | None:
    dialect = sniff(head, options, path)
    if dialect is None or options.header_row:
        return dialect
    if all(is_number(cell) for cell in dialect.header if cell):
        raise InputError(
            f"{path} starts with numbers, not a header. Add one; or, for two lines per individual "
            f"(utilities, then energy use), pass {spell('input_format', 'pairs')}"
        )
    return dialect


def _json_parser(files: Files, options: FileOptions) -> JsonLines:
    sample = [TextFile(files.store, entry, options.encoding) for entry in files.sample()]
    size = max(streams.LONGEST_LINE // len(sample), streams.HEAD_BYTES)
    return JsonLines.of(((file.path, file.head(size).lines) for file in sample), files.location)


def _line_decoder(
    parts: Sequence[_TextPart], location: str, names: Sequence[str]
) -> Callable[[pa.Table], pa.Table] | None:
    """A kernel for Spark's lines, if each line can be read without knowing its file or place."""
    parsers = [part.parser for part in parts if not isinstance(part.parser, pairs.Pairs)]
    has_one_layout = len({parser.layout for parser in parsers}) == 1
    if not has_one_layout or not all(part.spark_reads for part in parts):
        return None
    preambles = sorted({line for parser in parsers for line in parser.preamble})
    return partial(_decode_lines, replace(parsers[0], name=location), preambles, list(names))


def _decode_lines(
    parser: Delimited | JsonLines, preambles: list[bytes], names: list[str], batch: pa.Table
) -> pa.Table:
    lines = arrays.whole(batch["line"])
    lines = lines.filter(pc.invert(pc.is_in(lines, pa.array([b"", *preambles], pa.binary()))))
    joined = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), b"\n")
    block = streams.without_marks(joined[0].as_py() + b"\n")
    streams.refuse_long_lines(block, parser.name)
    try:
        block.decode()
    except UnicodeError:
        raise NotByLinesError(f"{parser.name} is not UTF-8 throughout") from None
    return parser.parse(block, names)
