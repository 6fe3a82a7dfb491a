"""One writer per output, with a lock that a killed run does not keep."""

import os
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial

from persincent_spark.errors import RunError
from persincent_spark.sizes import SIZES
from persincent_spark.storage.files import LocalStorage, Storage

READ_TRIES = 3


def _busy(path: str) -> RunError:
    return RunError(f"another run is writing to the same output (it holds {path})")


def locked(store: Storage, path: str) -> AbstractContextManager[Callable[[], None]]:
    """Hold the lock at `path`. The block gets a function that raises if the lock was lost."""
    if isinstance(store, LocalStorage) and sys.platform != "win32":
        return _system_lock(path)
    return _lease(store, path)


@contextmanager
def _system_lock(path: str) -> Iterator[Callable[[], None]]:
    import fcntl

    while True:
        # Not in append mode, which mounts of object stores refuse.
        with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise _busy(path) from None
            except OSError:  # some network and FUSE mounts have no locks
                break
            # The last holder deletes the file; a lock on a deleted file excludes nobody.
            try:
                current = os.path.samestat(os.fstat(file.fileno()), os.stat(path))
            except FileNotFoundError:
                current = False
            if current:
                try:
                    yield lambda: None
                finally:
                    with suppress(OSError):
                        os.unlink(path)
                return
    with _lease(LocalStorage(), path) as own:
        yield own


def _holder(store: Storage, path: str) -> bytes:
    """What the lock file holds; nothing if there is none. Raises if that cannot be told.

    While its holder rewrites it, the file may be empty or unreadable for a moment.
    """
    for tries_left in reversed(range(READ_TRIES)):
        try:
            if not store.exists(path):
                break
            if content := store.read(path):
                return content
        except OSError:
            if not tries_left:
                raise
        time.sleep(SIZES.lock_beat_seconds / 25)
    return b""


@contextmanager
def _lease(store: Storage, path: str) -> Iterator[Callable[[], None]]:
    """A file that its holder keeps rewriting. One that stops changing is a dead run's.

    No clocks are compared. Of two runs that start together, the one that wrote last goes on.
    """
    token = uuid.uuid4().hex.encode()
    turn, done = threading.Lock(), threading.Event()
    holder = partial(_holder, store, path)
    renewed: float

    def own() -> None:
        with turn:
            if not holder().startswith(token):
                raise _busy(path)

    def beat() -> None:
        nonlocal renewed
        while not done.wait(SIZES.lock_beat_seconds):
            with turn, suppress(OSError):
                if holder().startswith(token):
                    began = time.monotonic()
                    store.write(path, token + uuid.uuid4().hex.encode())
                    renewed = began

    def release() -> None:
        try:
            ours = holder().startswith(token)
        except OSError:  # no run takes over a lock that is not yet stale
            ours = time.monotonic() - renewed < SIZES.lock_beat_seconds * SIZES.lock_stale_beats
        if ours:
            store.delete(path)

    if seen := holder():
        for _ in range(SIZES.lock_stale_beats * 5):
            time.sleep(SIZES.lock_beat_seconds / 5)
            if not (now := holder()):
                break
            if now != seen:
                raise _busy(path)
    heart = threading.Thread(target=beat, daemon=True)
    renewed = time.monotonic()
    try:
        store.write(path, token)
        time.sleep(SIZES.lock_beat_seconds / 5)
        own()
        heart.start()
        yield own
    finally:
        done.set()
        if heart.is_alive():
            heart.join()
        with suppress(OSError):
            release()
