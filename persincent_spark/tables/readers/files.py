"""From a path to the files that it stands for, and their format."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial

from persincent_spark.errors import InputError
from persincent_spark.sizes import SIZES
from persincent_spark.storage.failures import is_outage, read_errors
from persincent_spark.storage.files import ArrowStorage, Entry, LocalStorage, Storage, folder_values

_WILD = re.compile(r"[*?[]")
_HIDDEN = re.compile(r"\.|_[^=]*$")
_NO_DATA = re.compile(r"(?i)readme.*|.*\.(md|crc)|~\$.*|thumbs\.db|desktop\.ini")
# What Hadoop, browsers and copying tools add to the name of a file that has not all arrived.
_UNFINISHED = re.compile(
    r"(?i)\._COPYING_$|_\.gstmp$|\.(crdownload|filepart|inprogress)$|(\.[0-9a-f]{8})?\.partial$"
    r"|(?P<ending>\.(csv|tsv|tab|txt|gz|jsonl?|ndjson|parquet|parq|pq|orc|xls[xm]))"
    r"\.(part|te?mp|download)$"  # alone, `.part` is how Dask ends a whole file
)
_ENDINGS = {
    "parquet": ("parquet", "parq", "pq"),
    "orc": ("orc",),
    "xlsx": ("xlsx", "xlsm"),
    "jsonl": ("jsonl", "ndjson", "json"),
    "csv": ("csv", "tsv", "tab"),
}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook: save it as plain .xlsx or CSV",
    rb"(?s)PK\x03\x04.{26}mimetype": "an OpenDocument file: save it as .xlsx or CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "compressed, but not by gzip: unpack it",
    rb"ARROW1|FEA1|Obj\x01": "an Arrow or Avro file: save it as Parquet",
    rb"%PDF|SQLite format|\x89PNG|\x89HDF": "not a table that can be read: export CSV or Parquet",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)": "a web page or XML: export CSV",
}


@dataclass(frozen=True)
class Files:
    """The data files behind one path or pattern."""

    store: Storage
    location: str  # the path or pattern, in full
    base: str  # `key=value` folders below this one are columns
    entries: Sequence[Entry]
    format: str
    whole: bool = False  # whether these are all the files that Spark would find at `location`

    @property
    def paths(self) -> list[str]:
        return [self.location] if self.whole else [entry.path for entry in self.entries]

    @property
    def size(self) -> int:
        return sum(entry.size for entry in self.entries)

    @property
    def hidden(self) -> bool:
        """Whether Spark would skip a file for its name, or fail on it."""
        return any(
            _HIDDEN.match(entry.name)
            or entry.name.endswith("._COPYING_")
            # Hadoop takes the name for a URI when it looks for the file's checksum.
            or (":" in entry.name and isinstance(self.store, LocalStorage))
            for entry in self.entries
        )

    def sample(self) -> list[Entry]:
        """A few of the files, evenly spread from the first to the last."""
        last = len(self.entries) - 1
        places = {last * step // (SIZES.sampled_files - 1) for step in range(SIZES.sampled_files)}
        return [self.entries[at] for at in sorted(places)]

    def partition(self, entry: Entry) -> dict[str, str | None]:
        return folder_values(entry.path, self.base)

    def keys(self) -> list[str]:
        """The columns that folder names hold."""
        keys = list(self.partition(self.entries[0]))
        for entry in self.entries:
            if list(self.partition(entry)) != keys:
                raise InputError(
                    f"{entry.path} and {self.entries[0].path} have different partition keys"
                )
        return keys


def find_files(store: Storage, path: str, asked: str | None = None) -> Files:
    """The data files at a located path: a file, a folder or a glob. `asked` forces a format."""
    with read_errors(path):
        if store.exists(f"{path}/summary.json") and store.exists(f"{path}/rows"):
            path += "/rows"  # a folder that `prepare` published
        base, tops = path, [top] if (top := store.entry(path)) else []
        if top and top.is_folder and store.exists(f"{path}/_delta_log"):
            if asked not in (None, "delta"):
                raise InputError(f"{path} is a Delta table; as {asked} its deleted rows would show")
            return Files(store, path, path, [], "delta", True)
        if not top and (wild := _WILD.search(path)):
            base, tops = _glob(store, path, wild.start())
            if not tops:
                raise InputError(f"no file matches {path}")
        if not tops:
            raise InputError(f"{path} does not exist")
        if asked == "delta":
            raise InputError(f"{path} is not a Delta table: it has no _delta_log")
        found = {file.path: file for each in tops for file in store.data_files(each.path)}
        _refuse_unsettled(store, base, list(found))
        named = top is not None and not top.is_folder
        data = [file for file in found.values() if named or not _NO_DATA.fullmatch(file.name)]
        for file in data:
            if not named and _finished(file.name) != file.name:
                raise InputError(
                    f"{file.path} is being written, or a copy failed: wait, or copy it again"
                )
        # Spark leaves empty parts of text; an empty Parquet file is a failed write.
        entries = [f for f in data if f.size or (_by_name(f) == "parquet" and not named)]
        if not entries:
            raise InputError(f"{path} is empty" if named else f"{path} holds no data files")
        kind = asked or _format(store, entries)
        whole = top is not None and len(entries) == len(found)
        return Files(store, path, base, entries, kind, whole)


def _finished(name: str) -> str:
    """The name that a file will have once it has all arrived."""
    return _UNFINISHED.sub(r"\g<ending>", name)


def _glob(store: Storage, pattern: str, wild: int) -> tuple[str, list[Entry]]:
    base = pattern[: max(pattern.rfind("/", 0, wild), 0)]
    parts = pattern[len(base) + 1 :].split("/")
    while len(parts) > 1 and store.exists(f"{base}/{parts[0]}"):  # a folder such as "data [old]"
        base = f"{base}/{parts.pop(0)}"

    def matches(entry: Entry, rest: Sequence[str]) -> Iterator[Entry]:
        if not rest:
            yield entry
        elif entry.is_folder:
            if rest[0] == "**":
                yield from matches(entry, rest[1:])
            for child in store.children(entry.path):
                if _HIDDEN.match(child.name) and child.name != rest[0]:
                    continue
                if rest[0] == "**":
                    yield from matches(child, rest)
                elif any(
                    name == rest[0] or fnmatchcase(name, rest[0])
                    for name in (child.name, _finished(child.name))
                ):
                    yield from matches(child, rest[1:])

    top = store.entry(base or "/")
    return base, list(matches(top, parts)) if top else []


def _refuse_unsettled(store: Storage, base: str, paths: Sequence[str]) -> None:
    """Folders whose files are not just their rows: a log says which count, or more are to come."""
    if isinstance(store, LocalStorage):
        paths = [*paths, *map(os.path.realpath, paths)]
    seen = set()
    for path in paths:
        while (path := path.rpartition("/")[0]) not in seen and path and path[-1] not in ":/":
            seen.add(path)
            holds: Callable[[str], bool] = partial(_holds, store, path)
            if isinstance(store, ArrowStorage) and path.startswith(f"{base}/"):
                # One request in place of eight, for each of maybe thousands of partitions.
                holds = {child.name for child in store.children(path)}.__contains__
            if holds("_delta_log"):
                raise InputError(
                    f"{path} is a Delta table, whose files include deleted rows: "
                    "name exactly that folder"
                )
            if holds("_spark_metadata"):
                raise InputError(
                    f"{path} is a stream's output, whose files may include failed batches: read "
                    "it with spark.read, or from the catalogue as table:NAME"
                )
            if path.startswith(base) and holds("_temporary") and not holds("_SUCCESS"):
                raise InputError(
                    f"{path} has _temporary and no _SUCCESS: it is being written, or a write failed"
                )
            iceberg = path.endswith("/data") and _is_iceberg(store, path.removesuffix("/data"))
            if iceberg or holds(".hoodie"):
                raise InputError(
                    f"{path} belongs to an {'Iceberg' if iceberg else 'Apache Hudi'} table, whose "
                    "files include deleted rows: read it from the catalogue, as table:NAME"
                )


def _holds(store: Storage, folder: str, name: str) -> bool:
    try:
        return store.exists(f"{folder}/{name}")
    except OSError as error:
        if is_outage(error):
            raise
        return False  # users may be barred from the folders above their own


def _is_iceberg(store: Storage, folder: str) -> bool:
    entry = store.entry(f"{folder}/metadata") if _holds(store, folder, "metadata") else None
    children = store.children(entry.path) if entry and entry.is_folder else []
    return any(child.name.endswith(".metadata.json") for child in children)


def _by_name(entry: Entry) -> str | None:
    ending = entry.name.lower().removesuffix(".gz").rpartition(".")[2]
    return next((kind for kind, endings in _ENDINGS.items() if ending in endings), None)


def _format(store: Storage, entries: Sequence[Entry]) -> str:
    """Content counts before name. "text" is left for the text reader to tell apart."""
    examples = {_by_name(entry): entry for entry in reversed(entries)}
    kinds = {_by_content(store, entry) or name or "text": entry for name, entry in examples.items()}
    if kinds.keys() == {"csv", "text"}:
        return "csv"
    if len(kinds) > 1:
        one, other, *_ = (entry.path for entry in kinds.values())
        raise InputError(
            f"{one} and {other} are of different formats: name the files with a pattern, "
            "such as 'folder/*.csv'"
        )
    return next(iter(kinds))


def _by_content(store: Storage, entry: Entry) -> str | None:
    with store.open(entry.path) as file:
        start = file.read(64)
    if entry.name.endswith((".snappy", ".deflate", ".lz4")) and not start.startswith(
        (b"PAR1", b"ORC")
    ):
        raise InputError(f"{entry.path} is compressed, but not by gzip: unpack it")
    for magic, what in _FOREIGN.items():
        if re.match(magic, start):
            raise InputError(f"{entry.path} is {what}")
    if start.startswith(b"PK\x03\x04"):
        return "xlsx"
    if start.startswith(b"PAR1\x15"):
        return "parquet"
    return "orc" if re.match(rb"ORC[^\w ,;]", start) else None
