"""The book as an SQLite file, which the processes of one host share.

Each decision is one transaction, which holds the write lock and is synced before it returns. No
state is kept between transactions, so one that fails or is killed leaves nothing behind.

Never `open` a ledger as a plain file: closing it would drop this process's locks on it, and another
process could then delete the write-ahead log (sqlite.org/howtocorrupt.html, 2.2).
"""

import json
import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from persincent_spark.documents import parse_json
from persincent_spark.errors import InputError, OutageError, RunError
from persincent_spark.serving.choosing import ServedOption
from persincent_spark.serving.pacing.accounts import Account
from persincent_spark.serving.pacing.book import (
    Arrival,
    Book,
    BookEntry,
    Cohort,
    Id,
    OfferMade,
    T,
)
from persincent_spark.serving.rule import Rule

APPLICATION_ID = 0x50414345  # in the file's header, to tell it from other databases
PATIENCE = 30.0  # seconds to wait for the lock
PAUSE = 0.0005  # between tries. SQLite's own pauses grow to 0.1 s, and so starve a process
_TABLES = (
    "CREATE TABLE pacer (document TEXT NOT NULL)",
    """CREATE TABLE decisions (
        decision INTEGER PRIMARY KEY, individual UNIQUE NOT NULL, arrival REAL,
        default_alternative TEXT, alternative TEXT, incentive REAL, gain REAL, redemption REAL,
        holdout INTEGER, on_plan INTEGER, propensity REAL, paid REAL,
        options TEXT, columns TEXT, offer TEXT)""",
    "CREATE TABLE accounts (number INTEGER PRIMARY KEY, state TEXT NOT NULL)",
    "CREATE TABLE cohorts (number INTEGER PRIMARY KEY, state TEXT NOT NULL)",
)
_OUTAGES = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_BUSY", "SQLITE_PROTOCOL", "SQLITE_LOCKED")


def _plain(value: Any) -> Any:
    """For JSON: NumPy's single values as Python's, and anything else as text."""
    return value.item() if hasattr(value, "item") and not hasattr(value, "year") else str(value)


_encode = json.JSONEncoder(separators=(",", ":"), default=_plain, check_circular=False).encode


def _failure(path: str, error: sqlite3.Error) -> Exception:
    code = getattr(error, "sqlite_errorname", "")
    if code.startswith("SQLITE_BUSY"):
        return OutageError(f"the ledger {path} has been locked for {PATIENCE:g} s: ask again")
    if code.startswith(_OUTAGES):
        return OutageError(
            f"cannot write the ledger {path}: {error}. If the disk is full, make room and ask "
            "again: all earlier offers are kept"
        )
    if code == "SQLITE_NOTADB":
        return InputError(f"{path} is not a ledger")
    return InputError(f"cannot use the ledger {path}: {error}")


def _connect(path: str, mode: str, timeout: float) -> sqlite3.Connection:
    uri = f"{Path(path).as_uri()}?mode={mode}"
    return sqlite3.connect(uri, timeout, isolation_level=None, check_same_thread=False, uri=True)


def _patiently(connection: sqlite3.Connection, statement: str) -> Any:
    """The statement's first row, once no other process is in the way."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return connection.execute(statement).fetchone()
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith("SQLITE_BUSY") or time.monotonic() > deadline:
                raise
        time.sleep(PAUSE)


def located(path: Any) -> str:
    """A ledger's path in full, so that it does not depend on the working folder."""
    if not isinstance(path, str | os.PathLike) or "://" in os.fspath(path) or path == ":memory:":
        raise InputError(f"a ledger is the path of a file on this host's own disk, not {path!r}")
    return os.path.abspath(os.path.expanduser(path))


@contextmanager
def reading(path: str) -> Iterator[sqlite3.Connection]:
    """A connection of its own, so that a long read keeps no service waiting."""
    try:
        with closing(_connect(path, "rw", PATIENCE)) as connection:
            yield connection
    except sqlite3.Error as error:
        raise _failure(path, error) from None


def is_ledger(path: Any) -> bool:
    """Whether this is the path of one. A damaged one is an error."""
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(os.path.expanduser(path)):
        return False
    try:
        with closing(_connect(located(path), "rw", PATIENCE)) as connection:
            return bool(connection.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID)
    except sqlite3.Error as error:
        if error.sqlite_errorname in ("SQLITE_NOTADB", "SQLITE_CANTOPEN"):
            return False
        raise _failure(os.fspath(path), error) from None


def document_of(path: str) -> Any:
    """The policy and the terms that a ledger was begun with."""
    if not is_ledger(path):
        raise InputError(
            f"{path} is not a ledger"
            if os.path.exists(path)
            else f"the ledger {path} does not exist"
        )
    with reading(path) as connection:
        row = connection.execute("SELECT document FROM pacer").fetchone()
    try:
        return parse_json(row[0])
    except (TypeError, ValueError):
        raise InputError(f"the ledger {path} is damaged: it lacks its policy") from None


def begin(path: str, document: Mapping[str, Any]) -> None:
    """Make the ledger, unless it is there. Several processes may try at once."""
    if not os.path.isdir(os.path.dirname(path)):
        raise InputError(f"the folder of the ledger {path} does not exist")
    try:
        with closing(_connect(path, "rwc", 0.0)) as connection:
            _patiently(connection, "PRAGMA synchronous = FULL")
            _patiently(connection, "BEGIN IMMEDIATE")
            (application,) = connection.execute("PRAGMA application_id").fetchone()
            if application == APPLICATION_ID:
                return
            if application or connection.execute("SELECT 1 FROM sqlite_master").fetchone():
                raise InputError(f"{path} is another program's database, and not a ledger")
            for statement in _TABLES:
                connection.execute(statement)
            connection.execute("INSERT INTO pacer VALUES (?)", [_encode(document)])
            connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            _patiently(connection, "COMMIT")
    except sqlite3.Error as error:
        raise _failure(path, error) from None


class Ledger(Book):
    """A ledger that has been begun. It connects on first use, and again after a fork."""

    def __init__(self, path: str, rule: Rule) -> None:
        self.path = path
        self._rule = rule
        self._lock = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        self._file = os.stat(path)
        with _FORKS.lock:
            _FORKS.ledgers.add(self)

    def _is_in_place(self) -> bool:
        try:
            return os.path.samestat(os.stat(self.path), self._file)
        except FileNotFoundError:
            return False

    def _connected(self) -> sqlite3.Connection:
        if not self._is_in_place():  # SQLite would go on writing to a file that nobody can find
            raise RunError(f"the ledger {self.path} has been deleted, moved or replaced")
        if self._connection is None:
            connection = _connect(self.path, "rw", 0.0)
            _patiently(connection, "PRAGMA journal_mode = WAL")
            _patiently(connection, "PRAGMA synchronous = FULL")
            connection.execute("PRAGMA fullfsync = ON")  # on macOS, a plain sync reaches no disk
            self._connection = connection
        return self._connection

    def close(self) -> None:
        """The last process to close it leaves a single file."""
        with self._lock:
            self._disconnect()

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def __del__(self) -> None:
        self._disconnect()

    def atomically(self, work: Callable[..., T], *arguments: Any) -> T:
        with self._lock:
            try:
                connection = self._connected()
                try:
                    _patiently(connection, "BEGIN IMMEDIATE")
                    result = work(*arguments)
                    connection.execute("COMMIT")
                finally:
                    if connection.in_transaction:
                        connection.execute("ROLLBACK")
            except sqlite3.Error as error:
                raise _failure(self.path, error) from None
        return result

    def _run(self, statement: str, *values: Any) -> Any:
        assert self._connection is not None
        return self._connection.execute(statement, values).fetchone()

    def entry(self, individual: Id) -> BookEntry | None:
        row = self._run(
            "SELECT alternative, propensity, holdout, offer FROM decisions WHERE individual = ?",
            individual,
        )
        if row is None:
            return None
        alternative, propensity, held_out, offer = row
        made = None if offer is None else OfferMade(*json.loads(offer))
        return BookEntry(alternative, propensity, bool(held_out), made)

    def add(
        self, arrival: Arrival, entry: BookEntry, drawn: ServedOption, closed: set[str]
    ) -> None:
        rule, given, columns = self._rule, drawn.option, arrival.columns
        options = {
            str(name): list(map(float, values))
            for name, values in arrival.offered.items()
            if str(name) not in closed and all(each is not None and each == each for each in values)
        }
        known = {
            name: {str(key): v for key, v in each.items()} if isinstance(each, Mapping) else each
            for name, each in columns.items()
            if name in rule.columns or name == "group"
        }
        self._run(
            "INSERT INTO decisions VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            arrival.individual,
            time.time() if arrival.moment is None else arrival.moment,
            arrival.menu.options[0].name,
            given.name,
            _in_user_units(given.incentive, rule.money_decimals),
            _in_user_units(given.gain, rule.welfare_decimals),
            given.chance if rule.has_redemption else None,
            drawn.held_out,
            drawn.on_plan,
            drawn.propensity,
            0.0 if entry.offer is None else None,
            _encode(options),
            _encode(known) if known else "{}",
            None if entry.offer is None else _encode(entry.offer),
        )

    def settle(self, individual: Id, entry: BookEntry, paid: float) -> None:
        statement = "UPDATE decisions SET paid = ?, offer = ? WHERE individual = ?"
        self._run(statement, paid, _encode(entry.offer), individual)

    def account(self, row: int) -> Account | None:
        found = self._run("SELECT state FROM accounts WHERE number = ?", row)
        return None if found is None else Account.from_list(json.loads(found[0]))

    def keep_accounts(self, accounts: Mapping[int, Account]) -> None:
        for at, each in accounts.items():
            self._run("REPLACE INTO accounts VALUES (?, ?)", at, _encode(each.to_list()))

    def cohort(self, number: int) -> Cohort | None:
        found = self._run("SELECT state FROM cohorts WHERE number = ?", number)
        return None if found is None else Cohort(*json.loads(found[0]))

    def keep_cohort(self, number: int, cohort: Cohort | None) -> None:
        if cohort is None:
            self._run("DELETE FROM cohorts WHERE number = ?", number)
        else:
            state = _encode([cohort.settled, cohort.payments])
            self._run("REPLACE INTO cohorts VALUES (?, ?)", number, state)

    def to_dict(self) -> dict[str, Any]:
        """Only its path: a copy of its state would spend the same money again."""
        return {"ledger": self.path}


def _in_user_units(units: int, decimals: int) -> float:
    return float(units / 10**decimals if decimals >= 0 else units * 10**-decimals)


class _Forks:
    """Closes every ledger before a fork. A child would inherit a connection without its locks."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.ledgers = weakref.WeakSet[Ledger]()
        self._held: list[Ledger] = []
        if hasattr(os, "register_at_fork"):  # Windows does not fork
            os.register_at_fork(
                before=self._hold, after_in_parent=self._release, after_in_child=self._release
            )

    def _hold(self) -> None:
        self.lock.acquire()
        self._held = list(self.ledgers)
        for ledger in self._held:
            ledger._lock.acquire()
            ledger._disconnect()

    def _release(self) -> None:
        for ledger in self._held:
            ledger._lock.release()
        self._held = []
        self.lock.release()


_FORKS = _Forks()
