"""Text files as blocks of whole lines, in UTF-8 and with one kind of line end.

The encoding is the one that the user names. Otherwise charset-normalizer finds UTF-16 and UTF-32,
and any other file is UTF-8 or Windows-1252, as its first character beyond ASCII shows.
"""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from persincent_spark.errors import InputError
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell
from persincent_spark.storage.failures import read_errors
from persincent_spark.storage.files import Entry, Storage

LONGEST_LINE = 1 << 20
HEAD_BYTES = 1 << 16
_HEAD_LINES = 20  # a head holds more than this many, unless they are very long
_START_BYTES = 1000  # that show whether a file is UTF-16 or UTF-32
_PACKED_SAMPLE_BYTES = 1 << 18
_GZIP_MAGIC = b"\x1f\x8b"
_GZIP_ERRORS = (EOFError, zlib.error, gzip.BadGzipFile)
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_NARROW = ["utf_8", "latin_1"]  # the better match for a file that is only padded with zeros
_SURROGATE_BYTE = re.compile(rb"[\xd8-\xdf]")
_MOST_MESS = 0.5  # the detector's default of 0.2 suits prose, and rejects some tables


@dataclass(frozen=True)
class TextHead:
    """The first lines of a text file, and what they suggest of the whole."""

    lines: bytes
    file_bytes: float  # about how many the file holds when unpacked
    file_lines: float
    spark_reads: bool  # whether Spark's own reader would give the same lines


class TextFile:
    """A text file, gzipped or not, in any encoding."""

    def __init__(self, store: Storage, entry: Entry, encoding: str | None) -> None:
        self.entry = entry
        self.path = entry.path
        self._store = store
        self._named_encoding = encoding

    def blocks(self) -> Iterator[bytes]:
        """All its lines."""
        with self._open() as (_, content):
            reader = _LineReader(content, self.path, self._named_encoding)
            yield from reader.blocks(SIZES.text_block_bytes)

    def head(self, size: int = HEAD_BYTES) -> TextHead:
        """About `size` bytes of lines; more if it takes that to hold a few."""
        with self._open() as (stored, content):
            reader = _LineReader(content, self.path, self._named_encoding)
            lines = b""
            for block in reader.blocks(size):
                lines += block
                if lines.count(b"\n") > _HEAD_LINES or len(lines) > 2 * LONGEST_LINE:
                    break
            bytes_read = max(content.tell(), 1)
            is_gzip = content is not stored
            unpacked_size = self.entry.size * _gzip_ratio(stored) if is_gzip else self.entry.size
        heads = unpacked_size / bytes_read
        is_named_right = is_gzip == self.path.endswith(".gz")  # Spark goes by the name
        return TextHead(
            lines=lines,
            file_bytes=len(lines) * heads,
            file_lines=lines.count(b"\n") * heads,
            spark_reads=is_named_right and reader.encoding in (None, "utf-8"),
        )

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, Any]]:
        """The stored file, and its unpacked content."""
        with read_errors(self.path), self._store.open(self.path) as stored:
            is_gzip = stored.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC
            stored.seek(0)
            try:
                yield stored, gzip.GzipFile(fileobj=stored) if is_gzip else stored
            except _GZIP_ERRORS as error:
                raise InputError(f"{self.path} is truncated or damaged: {error}") from None


def _gzip_ratio(stored: Any) -> float:
    """By how much the start of a gzipped file grows when it is unpacked."""
    stored.seek(0)
    sample = stored.read(_PACKED_SAMPLE_BYTES)
    with gzip.open(io.BytesIO(sample)) as content:
        with suppress(*_GZIP_ERRORS):  # the sample is cut off
            content.seek(0, io.SEEK_END)
        return content.tell() / len(sample)


class _LineReader:
    """Reads a file's content once, from its start."""

    def __init__(self, content: Any, path: str, named_encoding: str | None) -> None:
        self._content = content
        self._path = path
        self.encoding: str | None  # None for as long as the file may be UTF-8 or Windows-1252
        if named_encoding:
            self.encoding = codecs.lookup(named_encoding).name.removesuffix("-sig")
        else:
            self.encoding = _wide_encoding(content.read(_START_BYTES), path)
            content.seek(0)

    def blocks(self, size: int) -> Iterator[bytes]:
        """Whole lines in UTF-8, each with a line feed at its end."""
        chunks = iter(partial(self._content.read, size), b"")
        blocks: Iterator[bytes]
        if self.encoding is None:
            blocks = map(self._from_utf8_or_western, _whole_lines(chunks, self._path))
        else:
            decoded = codecs.iterdecode(chunks, self.encoding)
            blocks = _whole_lines((text.encode() for text in decoded), self._path)
        try:
            yield from map(without_marks, blocks)
        except UnicodeError:
            raise self._refusal(f"is truncated, or not {self.encoding} throughout") from None

    def _from_utf8_or_western(self, block: bytes) -> bytes:
        if block.isascii():
            return block
        if self.encoding is None:
            self.encoding = "utf-8" if _begins_as_utf8(block) else "cp1252"
        if self.encoding == "utf-8":
            block.decode()  # only to check it
            return block
        if not _is_western(block):
            raise self._refusal("is neither UTF-8 nor Windows-1252 throughout")
        return block.decode("cp1252").encode()

    def _refusal(self, problem: str) -> InputError:
        return InputError(
            f"{self._path} {problem}: save it as UTF-8, or name its encoding, "
            f"as in {spell('encoding', 'cp1251')}"
        )


def _wide_encoding(start: bytes, path: str) -> str | None:
    """The form of UTF-16 or UTF-32 that a file starts in, if any. Both have zero bytes."""
    if 0 not in start:
        return None
    try:
        from charset_normalizer import from_bytes
    except ImportError:
        raise InputError(
            f"finding the encoding of {path} needs charset-normalizer: install it, or name the "
            f"encoding, as in {spell('encoding', 'utf-16')}"
        ) from None
    # The detector rejects a sample that ends within a character. So the sample has whole code
    # units, and no surrogate pairs such as emoji.
    whole_units = start[: len(start) - len(start) % 4]
    sample = _SURROGATE_BYTE.sub(b"x", whole_units)
    match = from_bytes(sample, cp_isolation=_WIDE + _NARROW, threshold=_MOST_MESS).best()
    if match is None or match.encoding not in _WIDE:
        return None
    return codecs.lookup(match.encoding).name


def _begins_as_utf8(block: bytes) -> bool:
    """Whether its first character beyond ASCII is valid UTF-8."""
    try:
        block.decode()
    except UnicodeDecodeError as error:
        return not block[: error.start].isascii()
    return True


def _is_western(block: bytes) -> bool:
    """Windows-1252 decodes almost anything, so look for the signs of another encoding.

    A statistical detector cannot do this on a table, which holds few words: charset-normalizer and
    chardet refuse some Western tables, and accept some that are Cyrillic or partly UTF-8. A region
    whose name is misread escapes its limit.
    """
    has_utf8_accent = re.search(rb"\xc3[\x80-\xbf]", block) is not None
    beyond_ascii = np.flatnonzero(np.frombuffer(block, np.uint8) > 127)
    has_four_in_a_row = (beyond_ascii[3:] - beyond_ascii[:-3] == 3).any()  # as Cyrillic words do
    return not has_utf8_accent and not has_four_in_a_row


def _whole_lines(chunks: Iterator[bytes], path: str) -> Iterator[bytes]:
    """The chunks cut anew at line ends, with CRLF and CR as LF."""
    unfinished = b""
    ended_in_return = False
    for chunk in chunks:
        if ended_in_return:  # a CRLF may be split between two chunks
            chunk = chunk.removeprefix(b"\n")
        ended_in_return = chunk.endswith(b"\r")
        if b"\r" in chunk:
            chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        text = unfinished + chunk
        refuse_long_lines(text, path)
        end = text.rfind(b"\n") + 1
        unfinished = text[end:]
        if end:
            yield text[:end]
    if unfinished:
        yield unfinished + b"\n"


def refuse_long_lines(block: bytes, name: str) -> None:
    """Refuse a block that has a line longer than `LONGEST_LINE`."""
    start = 0
    while len(block) - start > LONGEST_LINE:
        last_end = block.rfind(b"\n", start, start + LONGEST_LINE + 1)
        if last_end < 0:
            raise InputError(f"{name} has a line longer than the limit of {LONGEST_LINE:,} bytes")
        start = last_end + 1


def without_marks(block: bytes) -> bytes:
    """The block without byte-order marks, which files joined end to end have in the middle."""
    return block if block.isascii() else block.replace(codecs.BOM_UTF8, b"")
