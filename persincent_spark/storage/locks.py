"""One writer per output, with a lock that a killed run does not keep."""

import os
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from persincent_spark.errors import RunError
from persincent_spark.sizes import SIZES
from persincent_spark.storage.files import LocalStorage, Storage

READ_TRIES = 3
LOOKS_PER_BEAT = 5  # at another run's lease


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
            if _is_at(file.fileno(), path):
                try:
                    yield lambda: None
                finally:
                    with suppress(OSError):
                        os.unlink(path)
                return
    with _lease(LocalStorage(), path) as own:
        yield own


def _is_at(descriptor: int, path: str) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(path))
    except FileNotFoundError:
        return False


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


def _wait_until_abandoned(store: Storage, path: str) -> None:
    """Return once there is no lease, or it has gone stale. Raise if it is being renewed."""
    seen = _holder(store, path)
    if not seen:
        return
    for _ in range(SIZES.lock_stale_beats * LOOKS_PER_BEAT):
        time.sleep(SIZES.lock_beat_seconds / LOOKS_PER_BEAT)
        current = _holder(store, path)
        if not current:
            return
        if current != seen:
            raise _busy(path)


class _Lease:
    """A file that its holder keeps rewriting. One that stops changing is a dead run's.

    No clocks are compared. Of two runs that start together, the one that wrote last goes on.
    """

    def __init__(self, store: Storage, path: str) -> None:
        self._store = store
        self._path = path
        self._token = uuid.uuid4().hex.encode()
        self._turn = threading.Lock()  # so that we never read our own half-written file
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._renewed = time.monotonic()

    def take(self) -> None:
        self._store.write(self._path, self._token)
        time.sleep(SIZES.lock_beat_seconds / LOOKS_PER_BEAT)
        self.require_held()
        self._heart.start()

    def require_held(self) -> None:
        with self._turn:
            if not self._is_ours():
                raise _busy(self._path)

    def release(self) -> None:
        self._released.set()
        if self._heart.is_alive():
            self._heart.join()
        try:
            is_ours = self._is_ours()
        except OSError:  # no run takes over a lock that is not yet stale
            age = time.monotonic() - self._renewed
            is_ours = age < SIZES.lock_beat_seconds * SIZES.lock_stale_beats
        if is_ours:
            self._store.delete(self._path)

    def _is_ours(self) -> bool:
        return _holder(self._store, self._path).startswith(self._token)

    def _beat(self) -> None:
        while not self._released.wait(SIZES.lock_beat_seconds):
            with self._turn, suppress(OSError):
                if self._is_ours():
                    began = time.monotonic()
                    self._store.write(self._path, self._token + uuid.uuid4().hex.encode())
                    self._renewed = began


@contextmanager
def _lease(store: Storage, path: str) -> Iterator[Callable[[], None]]:
    _wait_until_abandoned(store, path)
    lease = _Lease(store, path)
    try:
        lease.take()
        yield lease.require_held
    finally:
        with suppress(OSError):
            lease.release()
