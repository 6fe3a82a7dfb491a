"""The package as one zip: for `--py-files`, and for executors that lack it."""

import atexit
import hashlib
import importlib.util
import io
import os
import pickle
import shutil
import sys
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

PACKAGE = "persincent_spark"
_served: "weakref.WeakSet[Any]" = weakref.WeakSet()


def _sources(folder: Traversable, name: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_file():
            yield f"{name}/{entry.name}", entry.read_bytes()
        elif entry.name != "__pycache__":
            yield from _sources(entry, f"{name}/{entry.name}")


def package_zip() -> bytes:
    """The same bytes for the same sources."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in _sources(files(PACKAGE), PACKAGE):
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


@cache
def _zip_file() -> str:
    """The path of the zip, which is written once and deleted when the process ends."""
    data = package_zip()
    folder = tempfile.mkdtemp(prefix="persincent-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = os.path.join(folder, f"{PACKAGE}-{hashlib.sha256(data).hexdigest()[:12]}.zip")
    with open(path, "wb") as file:
        file.write(data)
    return path


def ship(spark: Any, *, connect: bool) -> None:
    """Once per session, so that executors run the driver's very code."""
    holder = spark if connect else spark.sparkContext
    if holder in _served:
        return
    if connect:
        spark.addArtifacts(_zip_file(), pyfile=True)
    else:
        before = list(sys.path)
        holder.addPyFile(_zip_file())
        sys.path[:] = before  # Spark also puts the zip on the driver's path, which has the package
    _served.add(holder)


def with_package(pickled: bytes) -> Callable[[Any], Any]:
    """A function that unpickles and calls another, and brings the package along for that.

    A streaming query runs in a copy of its session, which under Spark Connect lacks the zip of
    `ship`. Spark pickles an inner function by value, so this one may use only the standard library.
    """
    shipped = Path(_zip_file())
    name, data = shipped.name, shipped.read_bytes()

    def call(argument: Any) -> Any:
        if importlib.util.find_spec(PACKAGE) is None:
            folder = tempfile.mkdtemp(prefix="persincent-")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            with open(os.path.join(folder, name), "wb") as file:
                file.write(data)
            sys.path.insert(0, file.name)
        return pickle.loads(pickled)(argument)

    return call


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as target:
        target.write(package_zip())
