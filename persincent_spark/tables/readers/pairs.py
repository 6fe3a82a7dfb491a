"""The format of the paper's code: a line of utilities, then one of energy use, per individual."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.tables.readers.dialect import HEAD_ROWS, is_number

ROLES = {"utility": "utility", "emissions": "energy"}


def looks_paired(head: bytes) -> bool:
    """Whether the text cannot be a table of numbers that merely lacks its header."""
    lines = head.decode().split("\n")[:HEAD_ROWS]
    comments = [line for line in lines if line.lstrip().startswith("#")]
    bare = (line.partition("#")[0].strip().rstrip(",") for line in lines)
    rows = [line.split(",") for line in bare if line]
    if len(rows) < 2 or not all(is_number(cell.strip()) for row in rows[:2] for cell in row):
        return False
    widths = [len(row) for row in rows]
    if len(set(widths)) > 1:
        return widths[0] == widths[1] and all(is_number(row[0].strip()) for row in rows)
    # NumPy writes a table's header as a comment.
    headed = any(
        line.count(",") + 1 == widths[0] and " " not in line.strip("# ").replace(", ", ",")
        for line in comments
    )
    return bool(comments) and not headed


@dataclass(frozen=True)
class Pairs:
    """Individuals, and each one's alternatives, are numbered from 0."""

    name: str
    headers = ("individual", "alternative", "utility", "energy")

    def stream(self, blocks: Iterable[bytes], names: Sequence[str]) -> Iterator[pa.Table]:
        held, done = pa.array([], pa.string()), 0
        for block in blocks:
            lines = pc.split_pattern(pa.array([block.decode()]), "\n").flatten()
            lines = pc.utf8_rtrim(pc.replace_substring_regex(lines, "#.*", ""), ", \t")
            lines = pa.concat_arrays([held, lines.filter(pc.not_equal(lines, ""))])
            whole = len(lines) // 2 * 2
            held = lines[whole:]
            yield self._rows(lines[:whole], done).select(names)
            done += whole // 2
        if len(held):
            raise InputError(
                f"{self.name}: individual {done} has utilities but no line of energy use; "
                "is the file truncated?"
            )

    def _rows(self, lines: pa.Array, done: int) -> pa.Table:
        halves = [pc.split_pattern(lines[start::2], ",") for start in (0, 1)]
        sizes, others = (arrays.to_numpy(pc.list_value_length(half)) for half in halves)
        for at in np.flatnonzero(sizes != others)[:1]:
            raise InputError(
                f"{self.name}: individual {done + at} (counting from 0) has {sizes[at]} "
                f"utilities but {others[at]} values of energy use"
            )
        owner = np.repeat(np.arange(len(sizes)), sizes)
        place = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]
        ids = [pa.array(values).cast(pa.string()) for values in (owner + done, place)]
        values = [pc.utf8_trim_whitespace(half.flatten()) for half in halves]
        return pa.table([*ids, *values], list(self.headers))
