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
    uncommented = [line.partition("#")[0].strip().rstrip(",") for line in lines]
    rows = [line.split(",") for line in uncommented if line]
    if len(rows) < 2 or not all(is_number(cell.strip()) for row in rows[:2] for cell in row):
        return False
    widths = [len(row) for row in rows]
    if len(set(widths)) > 1:
        return widths[0] == widths[1] and all(is_number(row[0].strip()) for row in rows)
    return bool(comments) and not any(_is_header(line, widths[0]) for line in comments)


def _is_header(comment: str, width: int) -> bool:
    """NumPy writes a table's header as a comment: one word for each column."""
    cells = comment.strip("# ").replace(", ", ",").split(",")
    return len(cells) == width and not any(" " in cell for cell in cells)


@dataclass(frozen=True)
class Pairs:
    """Individuals, and each one's alternatives, are numbered from 0."""

    name: str
    headers = ("individual", "alternative", "utility", "energy")

    def stream(self, blocks: Iterable[bytes], names: Sequence[str]) -> Iterator[pa.Table]:
        """A whole file, from its first line."""
        unpaired = pa.array([], pa.string())  # a block's last line, if its pair is in the next
        people_done = 0
        for block in blocks:
            lines = pa.concat_arrays([unpaired, _data_lines(block)])
            people = len(lines) // 2
            unpaired = lines[2 * people :]
            yield self._rows(lines[: 2 * people], people_done).select(names)
            people_done += people
        if len(unpaired):
            raise InputError(
                f"{self.name}: individual {people_done} has utilities but no line of energy use; "
                "is the file truncated?"
            )

    def _rows(self, lines: pa.Array, people_done: int) -> pa.Table:
        utilities = pc.split_pattern(lines[0::2], ",")
        energies = pc.split_pattern(lines[1::2], ",")
        sizes = arrays.to_numpy(pc.list_value_length(utilities))
        energy_sizes = arrays.to_numpy(pc.list_value_length(energies))
        unequal = np.flatnonzero(sizes != energy_sizes)
        if len(unequal):
            at = unequal[0]
            raise InputError(
                f"{self.name}: individual {people_done + at} (counting from 0) has {sizes[at]} "
                f"utilities but {energy_sizes[at]} values of energy use"
            )
        owner = np.repeat(np.arange(len(sizes)), sizes)
        starts = np.cumsum(sizes) - sizes
        columns = {
            "individual": pa.array(owner + people_done).cast(pa.string()),
            "alternative": pa.array(np.arange(len(owner)) - starts[owner]).cast(pa.string()),
            "utility": pc.utf8_trim_whitespace(utilities.flatten()),
            "energy": pc.utf8_trim_whitespace(energies.flatten()),
        }
        return pa.table(columns)


def _data_lines(block: bytes) -> pa.Array:
    """Without comments, trailing commas and empty lines."""
    lines = pc.split_pattern(pa.array([block.decode()]), "\n").flatten()
    lines = pc.utf8_rtrim(pc.replace_substring_regex(lines, "#.*", ""), ", \t")
    return lines.filter(pc.not_equal(lines, ""))
