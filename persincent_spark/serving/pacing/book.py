"""Where a pacer keeps its decisions and its accounts, and the book that is only in memory."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, is_dataclass
from types import UnionType
from typing import Any, NamedTuple, TypeVar, get_args, get_origin

from persincent_spark.documents import typed
from persincent_spark.serving.choosing import ServedOption
from persincent_spark.serving.menu import ArrivalMenu, Offered
from persincent_spark.serving.pacing.accounts import Account

T = TypeVar("T")
Id = int | str


class OfferMade(NamedTuple):
    """What a settlement needs to know of an offer. Money is in grid units."""

    number: int  # among the pacer's offers, from 0
    incentive: int
    chance: float
    rows: list[int]  # those that a settlement changes
    floor: int | None  # the row of her group's floor
    paid: int | None = None


class BookEntry(NamedTuple):
    """One individual's decision."""

    alternative: str
    propensity: float
    held_out: bool
    offer: OfferMade | None


class Arrival(NamedTuple):
    """One individual's request."""

    individual: Id
    moment: float | None
    offered: Offered
    columns: Mapping[str, Any]
    menu: ArrivalMenu


@dataclass
class Cohort:
    """The settled ones among some offers that followed each other."""

    settled: int = 0
    # For each, and each of its rows: the row's number, the mean, the face value and what was paid.
    payments: list[list[int]] = field(default_factory=list)


class Book(ABC):
    """Its other methods are called only inside `atomically`. What was never written is None."""

    @abstractmethod
    def atomically(self, work: Callable[..., T], *arguments: Any) -> T:
        """Do the work with no other thread or process at the book."""

    @abstractmethod
    def entry(self, individual: Id) -> BookEntry | None: ...

    @abstractmethod
    def add(
        self, arrival: Arrival, entry: BookEntry, drawn: ServedOption, closed: set[str]
    ) -> None:
        """`closed` names her options that the caps had no room for."""

    @abstractmethod
    def settle(self, individual: Id, entry: BookEntry, paid: float) -> None:
        """Replace her entry."""

    @abstractmethod
    def account(self, row: int) -> Account | None: ...

    @abstractmethod
    def keep_accounts(self, accounts: Mapping[int, Account]) -> None: ...

    @abstractmethod
    def cohort(self, number: int) -> Cohort | None: ...

    @abstractmethod
    def keep_cohort(self, number: int, cohort: Cohort | None) -> None: ...

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Its keys of a pacer's file."""

    def close(self) -> None:
        """Let go of any file, until the next call."""
        return


class MemoryBook(Book):
    """For one process. It keeps no log."""

    def __init__(self, accounts: Mapping[int, Account] | None = None) -> None:
        self._lock = threading.Lock()
        self._accounts = dict(accounts or {})
        self._entries: dict[Id, BookEntry] = {}
        self._cohorts: dict[int, Cohort] = {}

    def atomically(self, work: Callable[..., T], *arguments: Any) -> T:
        with self._lock:
            return work(*arguments)

    def entry(self, individual: Id) -> BookEntry | None:
        return self._entries.get(individual)

    def add(
        self, arrival: Arrival, entry: BookEntry, drawn: ServedOption, closed: set[str]
    ) -> None:
        self._entries[arrival.individual] = entry

    def settle(self, individual: Id, entry: BookEntry, paid: float) -> None:
        self._entries[individual] = entry

    def account(self, row: int) -> Account | None:
        return self._accounts.get(row)

    def keep_accounts(self, accounts: Mapping[int, Account]) -> None:
        self._accounts.update(accounts)

    def cohort(self, number: int) -> Cohort | None:
        return self._cohorts.get(number)

    def keep_cohort(self, number: int, cohort: Cohort | None) -> None:
        if cohort is None:
            self._cohorts.pop(number, None)
        else:
            self._cohorts[number] = cohort

    def to_dict(self) -> dict[str, Any]:
        with self._lock:
            accounts = {str(at): asdict(each) for at, each in self._accounts.items()}
            cohorts = {str(at): asdict(each) for at, each in self._cohorts.items()}
            entries = self._entries.copy()
        decisions = [[str(who), *entry] for who, entry in entries.items()]
        state: dict[str, Any] = _with_text(
            {"accounts": accounts, "cohorts": cohorts, "decisions": decisions}
        )
        return state

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], id_of: Callable[[str], Id]) -> "MemoryBook":
        """The reverse of `to_dict`. What is wrong with it is a ValueError or a TypeError."""
        book = cls()
        for at, each in typed(dict[str, Any], values["accounts"], "accounts").items():
            book._accounts[int(at)] = _from_text(Account, each)
        for at, each in typed(dict[str, Any], values["cohorts"], "cohorts").items():
            book._cohorts[int(at)] = _from_text(Cohort, each)
        for who, *entry in typed(list[list[Any]], values["decisions"], "decisions"):
            book._entries[id_of(typed(str, who, "an id"))] = _from_text(BookEntry, entry)
        return book


def _with_text(value: Any) -> Any:
    """Integers become text, since they are too long for some readers of JSON."""
    if isinstance(value, dict):
        return {key: _with_text(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_with_text(each) for each in value]
    return str(value) if type(value) is int else value


def _from_text(kind: Any, value: Any) -> Any:
    """The reverse of `_with_text`, for a value of this `kind`."""
    if kind is int:
        return int(typed(str, value, "an integer"))
    if isinstance(kind, UnionType):
        return None if value is None else _from_text(get_args(kind)[0], value)
    if get_origin(kind) is list:
        return [_from_text(get_args(kind)[0], each) for each in typed(list[Any], value)]
    if kind in (float, str, bool):
        return typed(kind, value, "a value")
    kinds = kind.__annotations__
    parts = [value[name] for name in kinds] if is_dataclass(kind) else value
    return kind(*(_from_text(*pair) for pair in zip(kinds.values(), parts, strict=True)))
