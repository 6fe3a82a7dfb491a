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
        """What to give the engine: one folder is faster to list than its files."""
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
        """The values that a file's `key=value` folders give."""
        return folder_values(entry.path, self.base)

    def partition_keys(self) -> list[str]:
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
        top = store.entry(path)
        if top and top.is_folder and store.exists(f"{path}/_delta_log"):
            if asked not in (None, "delta"):
                raise InputError(f"{path} is a Delta table; as {asked} its deleted rows would show")
            return Files(store, path, base=path, entries=[], format="delta", whole=True)
        if top:
            base, matches = path, [top]
        else:
            base, matches = _glob(store, path)
        if asked == "delta":
            raise InputError(f"{path} is not a Delta table: it has no _delta_log")
        found = {file.path: file for match in matches for file in store.data_files(match.path)}
        _refuse_unsettled(store, base, list(found))
        if top and not top.is_folder:
            entries = [file for file in found.values() if file.size]
            if not entries:
                raise InputError(f"{path} is empty")
        else:
            entries = _data_parts(list(found.values()), path)
        whole = top is not None and len(entries) == len(found)
        return Files(store, path, base, entries, asked or _format(store, entries), whole)


def _data_parts(found: Sequence[Entry], path: str) -> list[Entry]:
    """Of the files in a folder or behind a pattern, those that hold rows."""
    data = [file for file in found if not _NO_DATA.fullmatch(file.name)]
    for file in data:
        if _finished(file.name) != file.name:
            raise InputError(
                f"{file.path} is being written, or a copy failed: wait, or copy it again"
            )
    # Spark leaves empty parts of text. An empty Parquet file is a failed write, to be refused.
    parts = [file for file in data if file.size or _format_by_name(file) == "parquet"]
    if not parts:
        raise InputError(f"{path} holds no data files")
    return parts


def _finished(name: str) -> str:
    """The name that a file will have once it has all arrived."""
    return _UNFINISHED.sub(r"\g<ending>", name)


def _glob(store: Storage, pattern: str) -> tuple[str, list[Entry]]:
    """The pattern's fixed start, and the files and folders that it matches."""
    wildcard = _WILD.search(pattern)
    if not wildcard:
        raise InputError(f"{pattern} does not exist")
    base = pattern[: wildcard.start()].rpartition("/")[0]
    parts = pattern[len(base) + 1 :].split("/")
    while len(parts) > 1 and store.exists(f"{base}/{parts[0]}"):  # a folder such as "data [old]"
        base = f"{base}/{parts.pop(0)}"
    top = store.entry(base or "/")
    matches = list(_matches(store, top, parts)) if top else []
    if not matches:
        raise InputError(f"no file matches {pattern}")
    return base, matches


def _matches(store: Storage, entry: Entry, parts: Sequence[str]) -> Iterator[Entry]:
    """What the remaining `parts` of a pattern match below `entry`."""
    if not parts:
        yield entry
        return
    if not entry.is_folder:
        return
    part, rest = parts[0], parts[1:]
    if part == "**":
        yield from _matches(store, entry, rest)
    for child in store.children(entry.path):
        if _HIDDEN.match(child.name) and child.name != part:
            continue
        names = (child.name, _finished(child.name))  # so that one still arriving is noticed
        if part == "**":
            yield from _matches(store, child, parts)
        elif any(name == part or fnmatchcase(name, part) for name in names):
            yield from _matches(store, child, rest)


def _folders_above(paths: Sequence[str]) -> Iterator[str]:
    """Each folder that holds any of these files at any depth, once."""
    seen = set()
    for path in paths:
        folder = path.rpartition("/")[0]
        while folder and not folder.endswith((":", "/")) and folder not in seen:
            seen.add(folder)
            yield folder
            folder = folder.rpartition("/")[0]


def _refuse_unsettled(store: Storage, base: str, paths: Sequence[str]) -> None:
    """Folders whose files are not just their rows: a log says which count, or more are to come."""
    if isinstance(store, LocalStorage):
        paths = [*paths, *map(os.path.realpath, paths)]
    for folder in _folders_above(paths):
        holds = _name_test(store, folder, base)
        if holds("_delta_log"):
            raise InputError(
                f"{folder} is a Delta table, whose files include deleted rows: "
                "name exactly that folder"
            )
        if holds("_spark_metadata"):
            raise InputError(
                f"{folder} is a stream's output, whose files may include failed batches: read "
                "it with spark.read, or from the catalogue as table:NAME"
            )
        if folder.startswith(base) and holds("_temporary") and not holds("_SUCCESS"):
            raise InputError(
                f"{folder} has _temporary and no _SUCCESS: it is being written, or a write failed"
            )
        if folder.endswith("/data") and _is_iceberg(store, folder.removesuffix("/data")):
            raise _belongs_to_table(folder, "Iceberg")
        if holds(".hoodie"):
            raise _belongs_to_table(folder, "Apache Hudi")


def _belongs_to_table(folder: str, kind: str) -> InputError:
    return InputError(
        f"{folder} belongs to an {kind} table, whose files include deleted rows: "
        "read it from the catalogue, as table:NAME"
    )


def _name_test(store: Storage, folder: str, base: str) -> Callable[[str], bool]:
    """A test of whether the folder holds a name."""
    if isinstance(store, ArrowStorage) and folder.startswith(f"{base}/"):
        # One request in place of eight, for each of maybe thousands of partitions.
        names = {child.name for child in store.children(folder)}
        return lambda name: name in names
    return partial(_holds, store, folder)


def _holds(store: Storage, folder: str, name: str) -> bool:
    try:
        return store.exists(f"{folder}/{name}")
    except OSError as error:
        if is_outage(error):
            raise
        return False  # users may be barred from the folders above their own


def _is_iceberg(store: Storage, folder: str) -> bool:
    if not _holds(store, folder, "metadata"):
        return False
    metadata = store.entry(f"{folder}/metadata")
    if metadata is None or not metadata.is_folder:
        return False
    return any(child.name.endswith(".metadata.json") for child in store.children(metadata.path))


def _format(store: Storage, entries: Sequence[Entry]) -> str:
    """Content counts before name. "text" is left for the text reader to tell apart."""
    first_of_each_ending = {_format_by_name(entry): entry for entry in reversed(entries)}
    examples = {}
    for by_name, entry in first_of_each_ending.items():
        examples[_format_by_content(store, entry) or by_name or "text"] = entry
    if examples.keys() == {"csv", "text"}:
        return "csv"
    if len(examples) > 1:
        paths = [entry.path for entry in examples.values()]
        raise InputError(
            f"{paths[0]} and {paths[1]} are of different formats: name the files with a pattern, "
            "such as 'folder/*.csv'"
        )
    return next(iter(examples))


def _format_by_name(entry: Entry) -> str | None:
    ending = entry.name.lower().removesuffix(".gz").rpartition(".")[2]
    return next((kind for kind, endings in _ENDINGS.items() if ending in endings), None)


def _format_by_content(store: Storage, entry: Entry) -> str | None:
    """None for text. A format that cannot be read is refused."""
    with store.open(entry.path) as file:
        start = file.read(64)
    is_named_for_a_codec = entry.name.endswith((".snappy", ".deflate", ".lz4"))
    if is_named_for_a_codec and not start.startswith((b"PAR1", b"ORC")):
        raise InputError(f"{entry.path} is compressed, but not by gzip: unpack it")
    for magic, what in _FOREIGN.items():
        if re.match(magic, start):
            raise InputError(f"{entry.path} is {what}")
    if start.startswith(b"PK\x03\x04"):
        return "xlsx"
    if start.startswith(b"PAR1\x15"):
        return "parquet"
    if re.match(rb"ORC[^\w ,;]", start):  # and not a header such as ORCID
        return "orc"
    return None
