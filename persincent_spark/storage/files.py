"""Small files, listings, renames and deletes, on local disks and on Arrow's file systems."""

import hashlib
import io
import os
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, cast
from urllib.parse import unquote

import pyarrow as pa

from persincent_spark.errors import InputError
from persincent_spark.storage.uris import for_arrow, split_uri

PathLike = str | os.PathLike[str]
CATALOGUE = "table:"  # before the name of a catalogue table
BLOCK_BYTES = 1 << 23  # read at a time; on a remote store, each block is a request
_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")


def is_remote(path: str) -> bool:
    """Whether the path is a URI of something other than the local disk."""
    return bool(_SCHEME.match(path)) and not path.startswith("file:")


def is_root(path: str) -> bool:
    """Whether a located path has no folder above it, like "/" and "s3://bucket"."""
    return bool(re.fullmatch(r"([^/]+:(//[^/]*)?)?/*", path))


def local_path(path: str) -> str:
    """The absolute form of a local path or a `file:` URI."""
    if path.startswith("file:"):
        path = unquote(re.sub(r"^file:(//(localhost)?)?", "", path))
    return os.path.abspath(os.path.expanduser(path))


def folder_values(path: str, base: str) -> dict[str, str | None]:
    """The columns that `key=value` folders between `base` and the file give its rows."""
    folders = path.removeprefix(base).split("/")[:-1]
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return {k: None if v == "__HIVE_DEFAULT_PARTITION__" else unquote(v) for k, v in pairs}


@dataclass(frozen=True)
class Entry:
    """A file or a folder."""

    path: str
    is_folder: bool
    size: int

    @property
    def name(self) -> str:
        return self.path.rstrip("/").rpartition("/")[2]


class Storage(ABC):
    """A file system. Failures are OSError.

    Paths are full, as `locate` gives them, and are joined with "/".
    """

    @abstractmethod
    def entry(self, path: str) -> Entry | None: ...

    @abstractmethod
    def children(self, folder: str) -> list[Entry]:
        """By name, hidden ones included."""

    @abstractmethod
    def open(self, path: str) -> BinaryIO:
        """A seekable file to read."""

    @abstractmethod
    def create(self, path: str) -> BinaryIO:
        """A file to write, in an existing folder."""

    @abstractmethod
    def make_folder(self, path: str) -> None: ...

    @abstractmethod
    def rename(self, source: str, target: str) -> None:
        """`target` must not exist."""

    @abstractmethod
    def delete(self, path: str) -> None:
        """Remove a file or a whole folder, if it is there."""

    def replace(self, source: str, target: str) -> None:
        """Put a file in place of another: in one step, where the file system has one."""
        self.delete(target)
        self.rename(source, target)

    def arrow(self, path: str) -> tuple[Any, str] | None:
        """Arrow's file system and its name for `path`, if Arrow can reach it."""
        return None

    def exists(self, path: str) -> bool:
        return self.entry(path) is not None

    def read(self, path: str) -> bytes:
        with self.open(path) as file:
            return file.read()

    def write(self, path: str, data: bytes) -> None:
        with self.create(path) as file:
            file.write(data)

    def sha256(self, path: str) -> str:
        """The hex digest of a file of any size. Several threads may ask at once."""
        digest = hashlib.sha256()
        with self.open(path) as file:
            while block := file.read(BLOCK_BYTES):
                digest.update(block)
        return digest.hexdigest()

    def data_files(self, path: str) -> list[Entry]:
        """The file at `path`, or the files below it that Spark would read: none hidden."""
        return list(self._below(self.entry(path)))

    def first_data_file(self, path: str) -> Entry | None:
        """The first of `data_files`, without listing the rest."""
        return next(self._below(self.entry(path)), None)

    def _below(self, top: Entry | None) -> Iterator[Entry]:
        if top and top.is_folder:
            for child in self.children(top.path):
                if not re.match(r"\.|_[^=]*$", child.name):
                    yield from self._below(child)
        elif top:
            yield top


class LocalStorage(Storage):
    """The local disk."""

    def entry(self, path: str) -> Entry | None:
        try:
            return Entry(path, os.path.isdir(path), os.stat(path).st_size)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def children(self, folder: str) -> list[Entry]:
        entries = (
            self.entry(f"{folder.rstrip('/')}/{name}") for name in sorted(os.listdir(folder))
        )
        return [entry for entry in entries if entry]

    def open(self, path: str) -> BinaryIO:
        return open(path, "rb")

    def create(self, path: str) -> BinaryIO:
        return open(path, "wb")

    def make_folder(self, path: str) -> None:
        os.makedirs(path, exist_ok=True)

    def rename(self, source: str, target: str) -> None:
        os.rename(source, target)

    def replace(self, source: str, target: str) -> None:
        os.replace(source, target)

    def delete(self, path: str) -> None:
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        elif os.path.lexists(path):
            os.unlink(path)

    def arrow(self, path: str) -> tuple[Any, str]:
        from pyarrow import fs

        return fs.LocalFileSystem(), path


class ArrowStorage(Storage):
    """A remote store that `pyarrow.fs` knows, such as S3, GCS or HDFS."""

    def __init__(self, system: Any, root: str, inner_root: str = "") -> None:
        """`system` has the name `inner_root` for the URI `root`. Neither ends in a slash."""
        self._system, self._root, self._inner_root = system, root, inner_root

    @classmethod
    def of(cls, uri: str) -> "ArrowStorage":
        """The bucket or file system that holds `uri`. Arrow, which would decode it, sees no key."""
        from pyarrow import fs

        root = split_uri(uri)[0]
        try:
            system, inner = fs.FileSystem.from_uri(for_arrow(f"{root}/key"))
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"this process cannot reach {uri}: {error}") from None
        return cls(system, root, inner.removesuffix("key").removesuffix("/"))

    def arrow(self, path: str) -> tuple[Any, str]:
        return self._system, self._inner(path)

    def _inner(self, path: str) -> str:
        if not f"{path}/".startswith(f"{self._root}/"):
            raise OSError(f"{path} is outside {self._root}")
        inner = self._inner_root + path.removeprefix(self._root).rstrip("/")
        # Where the container is part of the key, Azure's names start with no slash.
        relative = not self._inner_root and self._system.type_name == "abfs"
        return inner.removeprefix("/") if relative else inner or "/"

    def entry(self, path: str) -> Entry | None:
        info = self._system.get_file_info(self._inner(path))
        if info.type.name == "NotFound":
            return None
        return Entry(path, not info.is_file, info.size or 0)

    def children(self, folder: str) -> list[Entry]:
        from pyarrow import fs

        inner, entries = self._inner(folder), []
        folder = folder if folder == self._root else folder.removesuffix("/")
        for info in self._system.get_file_info(fs.FileSelector(inner)):
            name = info.path.removeprefix(inner).strip("/")
            if name in ("", ".", ".."):  # no path leads there, and to skip it might lose rows
                raise OSError(f"a key in {folder} has '/{name}/' in it: rename that object")
            entries.append(Entry(f"{folder}/{name}", not info.is_file, info.size or 0))
        return sorted(entries, key=lambda entry: entry.path)

    def open(self, path: str) -> BinaryIO:
        return cast(BinaryIO, io.BufferedReader(self._system.open_input_file(self._inner(path))))

    def create(self, path: str) -> BinaryIO:
        return cast(BinaryIO, self._system.open_output_stream(self._inner(path), compression=None))

    def make_folder(self, path: str) -> None:
        # S3 needs none, and Arrow would write a marker for each folder up to the bucket.
        if self._system.type_name != "s3":
            self._system.create_dir(self._inner(path))

    def rename(self, source: str, target: str) -> None:
        entry = self.entry(source)
        if entry is None or not entry.is_folder:
            self._system.move(self._inner(source), self._inner(target))
            return
        # Object stores have no folders to rename.
        self.make_folder(target)
        for child in self.children(source):
            self.rename(child.path, f"{target}/{child.name}")
        self.delete(source)

    def replace(self, source: str, target: str) -> None:
        if self._system.type_name in ("s3", "gcs"):  # a copy replaces an object whole
            self.rename(source, target)
        else:
            super().replace(source, target)

    def delete(self, path: str) -> None:
        if entry := self.entry(path):
            remove = self._system.delete_dir if entry.is_folder else self._system.delete_file
            remove(self._inner(path))


def locate(path: str) -> tuple[Storage, str]:
    """The storage for `path` as this process sees it, with no JVM."""
    if "\0" in path:
        raise InputError(f"the path {path!r} holds a NUL character")
    if is_remote(path):
        root, key = split_uri(path)
        return ArrowStorage.of(path), f"{root}/{key}" if key else root
    return LocalStorage(), local_path(path)
