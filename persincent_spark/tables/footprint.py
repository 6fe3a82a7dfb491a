"""How much memory a command needs in process, estimated from its input's footers or head."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from persincent_spark.engines import memory
from persincent_spark.sizes import SIZES
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers import columnar
from persincent_spark.tables.readers.base import folded
from persincent_spark.tables.readers.files import Files
from persincent_spark.tables.readers.streams import TextFile
from persincent_spark.tables.typed import AMOUNTS
from persincent_spark.tables.wide import find_header_set

# A command's peak: megabytes for any input, and bytes for each row in long form.
# Each is about 1.3 times what tests/deployment/test_memory.py measures.
PEAKS = {
    "solve": (320, 170),
    "exact": (330, 260),
    "appraisal": (330, 280),
    "limits": (590, 230),
    "congestion": (490, 230),
    "congestion with limits": (550, 430),
    "query": (320, 380),  # for each row of the curve and of the allocation
    "explain": (340, 210),
    "verify": (560, 320),
    "compare": (320, 200),
    "evaluate": (400, 320),
    "evaluate with payments": (480, 590),
    "report": (400, 360),
    "offer": (360, 280),
    "offer in full": (480, 420),  # with an appraisal, or a tariff that may pay all users
    "offer with congestion": (600, 660),
    "audit": (560, 540),  # `verify` and `explain` on offers
    "simulate": (400, 820),
    "simulate with congestion": (700, 1200),
    "estimate": (600, 370),
    "prepare": (600, 400),
}
FOR_REDEMPTION = 120  # further bytes for each row
TEXT_COPIES = 5.0  # bytes for each byte of text
MOST_TEXT = 200  # bytes a row; beyond that, it is taken to be in columns that are not read
USABLE = 0.9  # of the memory
_SMALL = 1.1  # times the need for no rows: Spark, whose own needs are larger, would gain nothing
_SAMPLE_BYTES = 1 << 18  # of a text file
_CELL = re.compile(rb'[^,;\t|"\n]+')
_NUMBER = re.compile(rb"[-+ \d.eE]+")


@dataclass(frozen=True)
class Workload:
    """What a command will do with its input, as far as that bears on memory."""

    command: str = "solve"
    options: TableOptions = field(default_factory=TableOptions)
    alternatives: int | None = None  # in each record, if a model file says so


class _Extent(NamedTuple):
    rows: float
    text_bytes: float  # in cells that are no numbers


def too_large(parts: Sequence[Files], work: Workload) -> str | None:
    """Why these files do not fit in process, or None if they do."""
    extents = [_long_extent(files, work) for files in parts]
    rows = sum(extent.rows for extent in extents)
    text = sum(extent.text_bytes for extent in extents)
    needed = peak_bytes(work.command, rows, text, work.options.redemption is not None)
    room = max(USABLE * memory.memory_bytes(), _SMALL * peak_bytes(work.command, 0, 0))
    if rows > SIZES.most_rows_in_process or needed > room:
        return f"about {rows:,.0f} rows are too many for memory"
    return None


def peak_bytes(command: str, rows: float, text: float, has_redemption: bool = False) -> float:
    """The estimate for this many rows, which hold this many bytes of text."""
    megabytes, per_row = PEAKS[command]
    if has_redemption:
        per_row += FOR_REDEMPTION
    return megabytes * 2**20 + rows * per_row + TEXT_COPIES * min(text, rows * MOST_TEXT)


def _long_extent(files: Files, work: Workload) -> _Extent:
    """About how much the files hold, with one row for each alternative."""
    if files.format == "xlsx":  # which has a limit of its own
        return _Extent(0, 0)
    if files.format == "parquet":
        footers = columnar.read_footers(files, files.sample())
        stored = _Extent(footers.rows, footers.text)
        headers = next(iter(footers.schemas.values())).names
    else:
        stored, headers = _text_extent(files)
    alternatives = work.alternatives or _count_alternatives(headers, work.options)
    return _Extent(stored.rows * alternatives, stored.text_bytes * alternatives)


def _text_extent(files: Files) -> tuple[_Extent, list[str]]:
    """The head of the largest file, scaled up to all the files; and the cells of its first line."""
    largest = max(files.entries, key=lambda entry: entry.size)
    # Latin-1 decodes anything, and only lines and cells are counted.
    head = TextFile(files.store, largest, "latin-1").head(_SAMPLE_BYTES)
    rows = head.file_lines * files.size / largest.size
    unpacked = head.file_bytes * files.size / largest.size
    first_line, _, body = head.lines.partition(b"\n")
    word_bytes = sum(len(cell) for cell in _CELL.findall(body) if not _NUMBER.fullmatch(cell))
    headers = [cell.decode() for cell in _CELL.findall(first_line)]
    return _Extent(rows, unpacked * word_bytes / max(len(body), 1)), headers


def _count_alternatives(headers: Sequence[str], options: TableOptions) -> int:
    """How many rows each one becomes: more than one in a wide table."""
    if options.alternative or "alternative" in map(folded, headers):
        return 1
    if options.alternatives:
        return len(options.alternatives)
    header_sets = [find_header_set(headers, [getattr(options, role) or role]) for role in AMOUNTS]
    return max((len(each.members) for each in header_sets if each), default=1)
