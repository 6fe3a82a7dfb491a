"""Small files, listings, renames and deletes, on local disks and on Arrow's file systems."""

import ctypes
import hashlib
import io
import os
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, BinaryIO, cast
from urllib.parse import unquote

import pyarrow as pa

from persincent_spark.errors import InputError, OutageError
from persincent_spark.sizes import SIZES
from persincent_spark.storage.failures import is_outage
from persincent_spark.storage.uris import azure_account, azure_container, for_arrow, split_uri

PathLike = str | os.PathLike[str]
CATALOGUE = "table:"  # before the name of a catalogue table
_HIDDEN = re.compile(r"\.|_[^=]*$")  # the start of a name that Spark passes over
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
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


def sibling(target: str, ending: str) -> str:
    """The hidden path `.NAME.ending` beside `target`."""
    parent, _, name = target.rpartition("/")
    return f"{parent}/.{name}.{ending}"


def folder_values(path: str, base: str) -> dict[str, str | None]:
    """The columns that `key=value` folders between `base` and the file give its rows."""
    folders = path.removeprefix(base).split("/")[:-1]
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return {key: None if value == _NO_VALUE else unquote(value) for key, value in pairs}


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
        """Put a file in place of another: in one step, where the file system has one.

        Elsewhere the earlier file steps aside to `.NAME.replaced`. Call `settle` afterwards.
        """
        if self.exists(target):
            self.rename(target, sibling(target, "replaced"))
        self.rename(source, target)

    def settle(self, target: str) -> None:
        """Delete the file that `replace` set aside, or put it back if none took its place."""
        aside = sibling(target, "replaced")
        if self.exists(target):
            self.delete(aside)
        elif self.exists(aside):
            self.rename(aside, target)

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
            while block := file.read(SIZES.storage_block_bytes):
                digest.update(block)
        return digest.hexdigest()

    def data_files(self, path: str) -> list[Entry]:
        """The file at `path`, or the files below it that Spark would read: none hidden."""
        return list(self._below(self.entry(path)))

    def first_data_file(self, path: str) -> Entry | None:
        """The first of `data_files`, without listing the rest."""
        return next(self._below(self.entry(path)), None)

    def _below(self, top: Entry | None) -> Iterator[Entry]:
        if top is None:
            return
        if not top.is_folder:
            yield top
            return
        for child in self.children(top.path):
            if not _HIDDEN.match(child.name):
                yield from self._below(child)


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


@contextmanager
def _as_os_error() -> Iterator[None]:
    """Arrow reports some of a store's answers, such as 429 from GCS, under other classes."""
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        if is_outage(error):
            raise OutageError(str(error)) from None
        if isinstance(error, OSError):
            raise
        raise OSError(str(error)) from None


class ArrowStorage(Storage):
    """A remote file system that `pyarrow.fs` knows, such as HDFS."""

    def __init__(self, system: Any, root: str, inner_root: str = "") -> None:
        """`system` has the name `inner_root` for the URI `root`. Neither ends in a slash."""
        self._system = system
        self._root = root
        self._inner_root = inner_root

    def arrow(self, path: str) -> tuple[Any, str]:
        return self._system, self._inner(path)

    def _inner(self, path: str) -> str:
        if not f"{path}/".startswith(f"{self._root}/"):
            raise OSError(f"{path} is outside {self._root}")
        inner = self._inner_root + path.removeprefix(self._root).rstrip("/")
        # Where the container is part of the key, Azure's names start with no slash.
        if not self._inner_root and self._system.type_name == "abfs":
            return inner.removeprefix("/")
        return inner or "/"

    @_as_os_error()
    def entry(self, path: str) -> Entry | None:
        info = self._system.get_file_info(self._inner(path))
        if info.type.name == "NotFound":
            return None
        return Entry(path, not info.is_file, info.size or 0)

    @_as_os_error()
    def _listing(self, folder: str, *, missing_ok: bool = False) -> list[Any]:
        from pyarrow import fs

        # Unless it recurses, Arrow shows only those folders of GCS that have a marker object.
        recursive = self._system.type_name == "gcs"
        selector = fs.FileSelector(
            self._inner(folder), allow_not_found=missing_ok, recursive=recursive
        )
        return list(self._system.get_file_info(selector))

    def children(self, folder: str) -> list[Entry]:
        above = self._inner(folder).rstrip("/")
        entries = set()
        if folder != self._root:
            folder = folder.removesuffix("/")
        for info in self._listing(folder):
            name, _, deeper = info.path.removeprefix(above).removeprefix("/").partition("/")
            if name in ("", ".", ".."):  # no path leads there, and to skip it might lose rows
                raise OSError(f"a key in {folder} has '/{name}/' in it: rename that object")
            if info.is_file and not deeper:
                entries.add(Entry(f"{folder}/{name}", False, info.size))
            else:
                entries.add(Entry(f"{folder}/{name}", True, 0))
        # Some tools mark a folder with an empty object of the same name.
        entries -= {Entry(entry.path, False, 0) for entry in entries if entry.is_folder}
        return sorted(entries, key=lambda entry: (entry.path, entry.is_folder))

    @_as_os_error()
    def open(self, path: str) -> BinaryIO:
        return cast(BinaryIO, io.BufferedReader(self._system.open_input_file(self._inner(path))))

    @_as_os_error()
    def create(self, path: str) -> BinaryIO:
        return cast(BinaryIO, self._system.open_output_stream(self._inner(path), compression=None))

    @_as_os_error()
    def read(self, path: str) -> bytes:
        return super().read(path)

    @_as_os_error()
    def write(self, path: str, data: bytes) -> None:
        super().write(path, data)

    @_as_os_error()
    def make_folder(self, path: str) -> None:
        self._system.create_dir(self._inner(path))

    @_as_os_error()
    def rename(self, source: str, target: str) -> None:
        entry = self.entry(source)
        if entry is None:
            raise FileNotFoundError(f"{source} does not exist")
        if not entry.is_folder:
            self._move_file(entry, target)
            return
        # Object stores have no folders to rename.
        self.make_folder(target)
        for child in self.children(source):
            self.rename(child.path, f"{target}/{child.name}")
        self.delete(source)

    def _move_file(self, source: Entry, target: str) -> None:
        self._system.move(self._inner(source.path), self._inner(target))

    @_as_os_error()
    def delete(self, path: str) -> None:
        if entry := self.entry(path):
            remove = self._system.delete_dir if entry.is_folder else self._system.delete_file
            # Having emptied a folder of GCS, Arrow fails if it finds no marker to delete.
            with suppress(FileNotFoundError):
                remove(self._inner(path))


class ObjectStorage(ArrowStorage):
    """A bucket of S3 or GCS, or Azure's containers. A folder is there while it holds an object."""

    def entry(self, path: str) -> Entry | None:
        found = super().entry(path)
        if found and (found.is_folder or found.size):
            return found
        # Arrow overlooks a folder on Azure if `NAME-2/` is beside it, on GCS if a listing fails,
        # and anywhere if an empty object has its name.
        with suppress(NotADirectoryError):
            if self._listing(path, missing_ok=True):
                return Entry(path, True, 0)
        return found

    def make_folder(self, path: str) -> None:
        """Only checks the bucket. Arrow's `create_dir` would create one that is mistyped."""
        bucket = self._inner(path).partition("/")[0]
        if not bucket:
            raise InputError(f"{path} is a whole account; name a path inside a container")
        try:
            with _as_os_error():
                missing = self._system.get_file_info(bucket).type.name == "NotFound"
        except OutageError:
            raise
        except OSError:  # one may be allowed to write objects, and not to ask about their bucket
            return
        if missing:
            raise InputError(f"cannot write in {path}: there is no bucket or container {bucket}")

    def replace(self, source: str, target: str) -> None:
        self.rename(source, target)  # a copy replaces an object whole

    def _move_file(self, source: Entry, target: str) -> None:
        # Arrow's own `move` does not work on Azure without a hierarchical namespace.
        if self._system.type_name == "s3" and source.size > SIZES.s3_copy_bytes:
            self._upload(source.path, target)
        else:
            self._system.copy_file(self._inner(source.path), self._inner(target))
        # Azure copies in the background, and Arrow does not tell if that ends in failure.
        if self.entry(target) != Entry(target, False, source.size):
            raise OutageError(f"the copy of {source.path} to {target} is incomplete")
        self._system.delete_file(self._inner(source.path))

    def _upload(self, source: str, target: str) -> None:
        """Copy through this process, in parts. The target changes only when all have arrived."""
        with self.open(source) as file:
            copy = self.create(target)
            try:
                shutil.copyfileobj(file, copy, SIZES.storage_block_bytes)
            except BaseException:
                # Arrow cannot abort an upload, and completes one that Python frees, even at exit.
                # Half a file would then replace a whole one, so this stream is never freed.
                ctypes.pythonapi.Py_IncRef(ctypes.py_object(copy))
                raise
        copy.close()


def _remote_storage(uri: str) -> ArrowStorage:
    """The bucket or file system that holds `uri`. Arrow, which would decode it, sees no key."""
    from pyarrow import fs

    root, _ = split_uri(uri)
    try:
        if account := azure_account(root):
            return ObjectStorage(fs.AzureFileSystem(**account), root, azure_container(root))
        system, inner = fs.FileSystem.from_uri(for_arrow(f"{root}/key"))
    except (pa.ArrowException, OSError, ImportError) as error:
        kind = OutageError if is_outage(error) else InputError
        raise kind(f"this process cannot reach {uri}: {error}") from None
    storage = ObjectStorage if system.type_name in ("s3", "gcs", "abfs") else ArrowStorage
    return storage(system, root, inner.removesuffix("key").removesuffix("/"))


def locate(path: str) -> tuple[Storage, str]:
    """The storage for `path` as this process sees it, with no JVM."""
    if "\0" in path:
        raise InputError(f"the path {path!r} holds a NUL character")
    if not is_remote(path):
        return LocalStorage(), local_path(path)
    root, key = split_uri(path)
    full_path = f"{root}/{key}" if key else root
    return _remote_storage(path), full_path
