"""How much memory a command needs in process, estimated from its input's footers or head."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from persincent_spark.engines import memory
from persincent_spark.sizes import SIZES
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers import columnar
from persincent_spark.tables.readers.base import folded
from persincent_spark.tables.readers.files import Files
from persincent_spark.tables.readers.streams import TextFile
from persincent_spark.tables.roles import AMOUNTS
from persincent_spark.tables.wide_headers import find_header_set

# A command's peak: megabytes for any input, and bytes for each row in long form.
# Each is about 1.3 times what tests/deployment/test_memory.py measures.
PEAKS = {
    "solve": (320, 170),
    "exact": (330, 260),
    "limits": (470, 230),
    "traffic": (490, 230),  # facilities whose delays change
    "limited traffic": (550, 430),  # and limits too
    "query": (320, 380),  # for each row of the curve and of the allocation
    "explain": (340, 210),
    "verify": (560, 320),
    "compare": (320, 200),
    "evaluate": (400, 320),
    "report": (400, 360),
    "offer": (360, 280),
    "audit": (400, 450),  # `verify` and `explain` on offers
    "simulate": (400, 820),
    "estimate": (600, 370),
    "prepare": (600, 400),
}
TEXT_COPIES = 5.0  # bytes for each byte of text
MOST_TEXT = 200  # bytes a row; beyond that, it is taken to be in columns that are not read
USABLE = 0.9  # of the memory
_CELL = re.compile(rb'[^,;\t|"\n]+')
_NUMBER = re.compile(rb"[-+ \d.eE]+")


@dataclass(frozen=True)
class Workload:
    """What a command will do with its input, as far as that bears on memory."""

    command: str = "solve"
    options: TableOptions = field(default_factory=TableOptions)
    alternatives: int | None = None  # in each record, if a model file says so


def too_large(parts: Sequence[Files], work: Workload) -> str | None:
    """Why these files do not fit in process, or None if they do."""
    rows, text = map(sum, zip(*(_extent(files, work) for files in parts), strict=True))
    needed = peak_bytes(work.command, rows, text)
    # Small input gains nothing from Spark, whose own needs are larger.
    room = max(USABLE * memory.memory_bytes(), 1.1 * peak_bytes(work.command, 0, 0))
    if rows > SIZES.most_rows_in_process or needed > room:
        return f"about {rows:,.0f} rows are too many for memory"
    return None


def peak_bytes(command: str, rows: float, text: float) -> float:
    """The estimate for this many rows, which hold this many bytes of text."""
    megabytes, per_row = PEAKS[command]
    return megabytes * 2**20 + rows * per_row + TEXT_COPIES * min(text, rows * MOST_TEXT)


def _extent(files: Files, work: Workload) -> tuple[float, float]:
    """About how many rows the files hold in long form, and how many bytes of text."""
    if files.format == "xlsx":
        return 0, 0
    if files.format == "parquet":
        footers = columnar.read_footers(files, files.sample())
        rows, text, headers = footers.rows, footers.text, next(iter(footers.schemas.values())).names
    else:
        # Latin-1 decodes anything, and only lines and cells are counted.
        file = TextFile(files.store, max(files.entries, key=lambda entry: entry.size), "latin-1")
        head = file.head(1 << 18)
        size, rows = (each * files.size / file.entry.size for each in head.extent)
        first, _, body = head.lines.partition(b"\n")
        words = sum(len(cell) for cell in _CELL.findall(body) if not _NUMBER.fullmatch(cell))
        text, headers = size * words / (len(body) or 1), [h.decode() for h in _CELL.findall(first)]
    each = work.alternatives or _alternatives(headers, work.options)
    return rows * each, text * each


def _alternatives(headers: Sequence[str], options: TableOptions) -> int:
    """How many rows each one becomes: more than one in a wide table."""
    if options.alternative or "alternative" in map(folded, headers):
        return 1
    found = (find_header_set(headers, [getattr(options, role) or role]) for role in AMOUNTS)
    return len(options.alternatives) or max((len(s.members) for s in found if s), default=1)
