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
from persincent_spark.tables.readers.base import NotByLinesError, Raw, Source, text_schema
from persincent_spark.tables.readers.delimited import Delimited
from persincent_spark.tables.readers.dialect import is_number, sniff
from persincent_spark.tables.readers.files import Files
from persincent_spark.tables.readers.json_lines import JsonLines
from persincent_spark.tables.readers.streams import TextFile

Parser = Delimited | JsonLines | pairs.Pairs


@dataclass(frozen=True)
class _TextPart:
    file: TextFile
    parser: Parser
    spark_reads: bool
    unpacked: float  # about how many bytes
    lines: float

    def reading(self, numeric: Collection[str]) -> "_TextPart":
        """Of the text formats, only JSON stores numbers as such."""
        if not isinstance(self.parser, JsonLines):
            return self
        return replace(self, parser=replace(self.parser, numeric=numeric))

    def with_empty_rows(self) -> "_TextPart":
        if not isinstance(self.parser, Delimited):
            return self
        return replace(self, parser=replace(self.parser, keeps_empty=True))


def open_text(files: Files, options: FileOptions, engine: Engine) -> Source:
    """Open CSV, JSON Lines or the paper's format."""
    parts, keys = list(_parts(files, options)), files.keys()
    if not parts:
        raise InputError(f"{files.location} is empty")
    base.refuse_too_many(sum(part.lines for part in parts), files.location, engine)
    parser = parts[0].parser
    for part in parts:
        if sorted(part.parser.headers) != sorted(parser.headers):
            raise InputError(
                f"the parts have different headers: {parts[0].file.path} has "
                f"{listed(parser.headers)}, but {part.file.path} has {listed(part.parser.headers)}"
            )
    keys = [key for key in keys if key not in parser.headers]
    large = engine.distributed and sum(part.unpacked for part in parts) >= SIZES.parallel_text_bytes
    holder = engine if large else LocalEngine()

    def tables(
        parts: Sequence[_TextPart], names: Sequence[str], *, heads: bool = False
    ) -> Iterator[pa.Table]:
        own = [name for name in names if name not in keys] or parser.headers[:1]
        for part in parts:
            blocks = [part.file.head().lines] if heads else part.file.blocks()
            for table in part.parser.stream(blocks, own):
                for key, value in files.partition(part.file.entry).items():
                    if key in keys:
                        constant = pa.repeat(pa.scalar(value, pa.string()), len(table))
                        table = table.append_column(key, constant)
                yield table.select(names)

    def in_order(parts: Sequence[_TextPart], names: Sequence[str]) -> Raw:
        return Raw(holder.from_batches(tables(parts, names), text_schema(names)))

    def raw(names: Sequence[str], numeric: Collection[str]) -> Raw:
        told = [part.reading(numeric) for part in parts]
        decode = _decoder(told, files.location, names) if large else None
        if decode is None or files.hidden or set(names) & set(keys):
            return in_order(told, names)
        return Raw(engine.read_lines(files.paths), decode, partial(in_order, told, names))

    def first(names: Sequence[str]) -> pa.Table:
        rows = (table[:1] for table in tables(parts, names, heads=True) if len(table))
        return next(rows, text_schema(names).empty_table())

    def stream(names: Sequence[str], numeric: Collection[str]) -> base.Stream:
        told = [part.reading(numeric).with_empty_rows() for part in parts]
        return tables(told, names), text_schema(names)

    source = Source([*parser.headers, *keys], engine, raw, first, files.location, is_text=True)
    source = replace(_in_its_format(source, parts), may_have_slips=True)
    return replace(source, with_index=lambda: base.with_positions(source, holder, stream))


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


def _parts(files: Files, options: FileOptions) -> Iterator[_TextPart]:
    kind, shared, dialect = files.format, None, None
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
            shared = shared or _json_parser(files, options)
            parser = replace(shared, name=entry.path)
        elif kind == "pairs":
            if len(files.entries) > 1:
                raise InputError(f"{files.location}: the paper's format takes a single file")
            parser = pairs.Pairs(entry.path)
        elif dialect and head.lines.startswith(b"\n".join((*dialect.preamble, b""))):
            parser = Delimited(dialect, entry.path)  # there may be thousands of parts
        elif dialect := sniff(head.lines, options, entry.path):
            if not options.header_row and all(map(is_number, filter(None, dialect.header))):
                raise InputError(
                    f"{entry.path} starts with numbers, not a header. Add one; or, for two lines "
                    "per individual (utilities, then energy use), pass "
                    f"{spell('input_format', 'pairs')}"
                )
            parser = Delimited(dialect, entry.path)
        else:
            continue
        yield _TextPart(file, parser, head.spark_reads, *head.extent)


def _json_parser(files: Files, options: FileOptions) -> JsonLines:
    sample = [TextFile(files.store, entry, options.encoding) for entry in files.sample()]
    size = max(streams.LONGEST_LINE // len(sample), streams.HEAD_BYTES)
    return JsonLines.of(((file.path, file.head(size).lines) for file in sample), files.location)


def _decoder(
    parts: Sequence[_TextPart], name: str, names: Sequence[str]
) -> Callable[[pa.Table], pa.Table] | None:
    """A kernel for Spark's lines, if each line can be read without knowing its file or place."""
    parsers = [part.parser for part in parts if not isinstance(part.parser, pairs.Pairs)]
    if len({parser.layout for parser in parsers}) != 1 or not all(p.spark_reads for p in parts):
        return None
    above = {line for parser in parsers for line in parser.preamble}
    return partial(_decode, replace(parsers[0], name=name), sorted(above), list(names))


def _decode(
    parser: Delimited | JsonLines, above: list[bytes], names: list[str], batch: pa.Table
) -> pa.Table:
    lines = arrays.whole(batch["line"])
    lines = lines.filter(pc.invert(pc.is_in(lines, pa.array([b"", *above], pa.binary()))))
    joined = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), b"\n")
    block = streams.without_marks(joined[0].as_py() + b"\n")
    streams.refuse_long_lines(block, parser.name)
    try:
        block.decode()
    except UnicodeError:
        raise NotByLinesError(f"{parser.name} is not UTF-8 throughout") from None
    return parser.parse(block, names)
