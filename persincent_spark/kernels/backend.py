"""Which kernel runs: NumPy's, or the compiled `loops`. Both give the same bits.

Loading Numba and the machine code takes most of a second, and compiling several seconds, once for
each machine. So `auto` stays with NumPy until this process has had enough rows to repay that.
"""

import hashlib
import importlib.util
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Any

from persincent_spark.errors import InputError
from persincent_spark.progress import log
from persincent_spark.spelling import spell

LEAST_ROWS = 50_000  # for fewer, the kernel is a small part of the time
LOAD_ROWS = 4_000_000
COMPILE_ROWS = 50_000_000
_MODULE = "persincent_spark.kernels.loops"
_UNSET: Any = object()
_loops: ContextVar[Any] = ContextVar("loops", default=_UNSET)
_loading = threading.Lock()
_rows_so_far = 0


def compiled() -> Any:
    """The module `loops` if the compiled kernel is in use, else None."""
    loops = _loops.get()
    return None if loops is _UNSET else loops


def name() -> str:
    """The kernel in use, as the summary names it."""
    return "compiled" if compiled() else "numpy"


@contextmanager
def using(asked: str, rows: int, *, load: bool = True) -> Iterator[None]:
    """Choose the kernel for a pass over that many rows, unless an outer block has.

    Without `load`, the pass gains too little to be a reason for loading the compiled kernel.
    """
    if _loops.get() is not _UNSET:
        yield
        return
    may_be_compiled = load or _MODULE in sys.modules
    token = _loops.set(_choose(asked, rows) if may_be_compiled else None)
    try:
        yield
    finally:
        _loops.reset(token)


def _choose(asked: str, rows: int) -> Any:
    global _rows_so_far
    _rows_so_far += rows
    repays = rows >= LEAST_ROWS and (_rows_so_far >= LOAD_ROWS or _MODULE in sys.modules)
    if asked == "numpy" or (asked == "auto" and not repays):
        return None
    with _loading:
        loops = _load()
    if not isinstance(loops, Exception):
        return loops
    if asked == "compiled":
        raise InputError(
            f"the compiled kernel cannot be loaded ({loops}): install Numba wherever the work "
            f"runs, or use {spell('kernel', 'numpy')}"
        )
    return None


@cache
def _load() -> Any:
    """The module, or why it cannot be had."""
    try:
        import_module("numba")
        with suppress(Exception):  # a damaged cache, or none
            return _from_copy(_cached_source())
        sys.modules.pop(_MODULE, None)
        log.info("the compiled kernel cannot be cached in %s", _cache_folder())
        return import_module(_MODULE)
    except Exception as error:  # also a Numba that does not fit this NumPy
        log.info("the compiled kernel cannot be loaded: %s", error)
        return error


def _from_copy(path: Path) -> Any:
    spec: Any = importlib.util.spec_from_file_location(_MODULE, path)
    sys.modules[_MODULE] = module = importlib.util.module_from_spec(spec)
    vars(module)["CACHE"] = True
    spec.loader.exec_module(module)
    return module


def _cache_folder() -> str:
    return os.path.join(
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "persincent"
    )


def _cached_source() -> Path:
    """A copy of `loops.py` in the user's cache folder, beside which Numba keeps the machine code.

    The original may be read-only, or in the zip that Spark puts in a new place for each job.
    """
    source = (files("persincent_spark.kernels") / "loops.py").read_bytes()
    path = Path(_cache_folder(), f"loops_{hashlib.sha256(source).hexdigest()[:16]}.py")
    if not path.is_absolute():
        raise OSError("the user has no home folder")
    if not (path.exists() and path.read_bytes() == source):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        own = path.with_suffix(f".{os.getpid()}")  # other processes may be writing it too
        own.write_bytes(source)
        own.replace(path)
    return path
