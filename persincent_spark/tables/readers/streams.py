"""Text files as blocks of whole lines, in UTF-8 and with one kind of line end."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from persincent_spark.errors import InputError
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell
from persincent_spark.storage.failures import read_errors
from persincent_spark.storage.files import Entry, Storage

LONGEST_LINE = 1 << 20
HEAD_BYTES = 1 << 16
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class Head:
    """The first lines of a text file."""

    lines: bytes
    times: float  # about how many such heads the file holds
    spark_reads: bool  # whether Spark's own reader would give the same lines

    @property
    def extent(self) -> tuple[float, float]:
        """About how many bytes and lines the file holds when unpacked."""
        return len(self.lines) * self.times, self.lines.count(b"\n") * self.times


def refuse_long_lines(block: bytes, name: str) -> None:
    """Refuse a block that has a line longer than `LONGEST_LINE`."""
    at = 0
    while len(block) - at > LONGEST_LINE:
        at = block.rfind(b"\n", at, at + LONGEST_LINE + 1) + 1
        if not at:
            raise InputError(f"{name} has a line longer than the limit of {LONGEST_LINE:,} bytes")


class TextFile:
    """A text file, gzipped or not, in any encoding."""

    def __init__(self, store: Storage, entry: Entry, encoding: str | None) -> None:
        self._store, self._asked, self.entry, self.path = store, encoding, entry, entry.path

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, Any]]:
        """The stored file, and its unpacked content."""
        with read_errors(self.path), self._store.open(self.path) as file:
            zipped = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            try:
                yield file, gzip.GzipFile(fileobj=file) if zipped else file
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise InputError(f"{self.path} is truncated or damaged: {error}") from None

    def head(self, size: int = HEAD_BYTES) -> Head:
        """About `size` bytes of lines; more if it takes that to hold a few."""
        with self._open() as (file, content):
            decoder, lines = _Decoder(self.path, self._asked), b""
            for block in self._blocks(content, decoder, size):
                lines += block
                if lines.count(b"\n") > 20 or len(lines) > 2 * LONGEST_LINE:
                    break
            named_right = (content is not file) == self.path.endswith(".gz")
            ratio = 1 if content is file else _expansion_ratio(file)
            used, total = content.tell(), self.entry.size * ratio
            plain = named_right and decoder.encoding in (None, "utf-8")
            return Head(lines, total / max(used, 1), plain)

    def blocks(self) -> Iterator[bytes]:
        with self._open() as (_, content):
            yield from self._blocks(
                content, _Decoder(self.path, self._asked), SIZES.text_block_bytes
            )

    def _blocks(self, content: Any, decoder: "_Decoder", size: int) -> Iterator[bytes]:
        rest, after_return = b"", False
        while chunk := content.read(size):
            data = decoder.utf8(chunk)
            data, after_return = data.removeprefix(b"\n" * after_return), data.endswith(b"\r")
            if b"\r" in data:
                data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            data = rest + data
            refuse_long_lines(data, self.path)
            end = data.rfind(b"\n") + 1
            rest = data[end:]
            if end:
                yield without_marks(data[:end])
        if rest := rest + decoder.utf8(b"", final=True):
            yield without_marks(rest + b"\n")


def _expansion_ratio(file: Any) -> float:
    """By how much the start of a gzipped file grows. GzipFile reads too far ahead to tell."""
    file.seek(0)
    packed = rest = file.read(16 * HEAD_BYTES)
    grown = 0
    while (
        rest.startswith(b"\x1f\x8b") and grown < SIZES.text_block_bytes
    ):  # it may have many members
        member = zlib.decompressobj(wbits=31)
        grown += len(member.decompress(rest, SIZES.text_block_bytes - grown))
        rest = member.unconsumed_tail or member.unused_data
    return grown / (len(packed) - len(rest))


def without_marks(block: bytes) -> bytes:
    """The block without byte-order marks, which files joined end to end have in the middle."""
    return block if block.isascii() else block.replace(codecs.BOM_UTF8, b"")


class _Decoder:
    """Without a byte-order mark, the first character beyond ASCII settles the encoding."""

    def __init__(self, path: str, asked: str | None) -> None:
        self.encoding = asked and codecs.lookup(asked).name.removesuffix("-sig")
        self._path, self._guessing, self._begun = path, asked is None, False
        self._decoder: codecs.IncrementalDecoder | None = None
        self._held = b""

    def utf8(self, data: bytes, *, final: bool = False) -> bytes:
        if not self._begun:
            self._begun, self.encoding = True, self.encoding or _announced(data)
        data, self._held = self._held + data, b""
        if self.encoding is None:
            if not (found := not data.isascii() and re.search(rb"[\x80-\xff]", data)):
                return data
            at = found.start()
            if len(data) - at < 4 and not final:
                self._held = data[at:]
                return data[:at]
            is_utf8 = data[at : at + 4].decode(errors="replace")[0] != "\ufffd"
            self.encoding = "utf-8" if is_utf8 or data.startswith(b"\xef\xbf\xbd", at) else "cp1252"
        self._decoder = self._decoder or codecs.getincrementaldecoder(self.encoding)()
        if self._guessing and self.encoding == "cp1252" and not _is_western(data):
            raise self._refusal("is neither UTF-8 nor Windows-1252 throughout")
        try:
            text = self._decoder.decode(data, final)
        except UnicodeError:
            raise self._refusal(f"is truncated, or not {self.encoding} throughout") from None
        return text.encode()

    def _refusal(self, problem: str) -> InputError:
        return InputError(
            f"{self._path} {problem}: save it as UTF-8, or name its encoding, "
            f"as in {spell('encoding', 'cp1251')}"
        )


def _is_western(data: bytes) -> bool:
    """Neither accents in UTF-8, nor whole words beyond ASCII."""
    codes = np.frombuffer(data, np.uint8)
    high = np.flatnonzero(codes > 127)
    pairs = high[:-1][np.diff(high) == 1]
    accents = (codes[pairs] == 0xC3) & (codes[pairs + 1] < 0xC0)
    return not accents.any() and not (high[3:] - high[:-3] == 3).any()


def _announced(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[:200:2], start[1:200:2]
    if odd.count(0) * 2 > len(odd) and not even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) * 2 > len(even) and not odd.count(0) else None
