"""`Pacer`, for a service that must keep a budget and caps. It imports no library."""

import math
import os
import threading
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from persincent_spark.documents import typed
from persincent_spark.engines.types import DataFrame
from persincent_spark.errors import InputError, require_number
from persincent_spark.serving.choosing import Decision
from persincent_spark.serving.files import (
    PathLike,
    as_document,
    from_document,
    policy_document,
    read_document,
    rule_from,
    write_document,
)
from persincent_spark.serving.menu import Offered
from persincent_spark.serving.pacing import ledger
from persincent_spark.serving.pacing.accounts import FIRST_STEP, STEADY_FLOW, WIDEST
from persincent_spark.serving.pacing.book import Book, MemoryBook
from persincent_spark.serving.pacing.keeper import Keeper
from persincent_spark.serving.pacing.plan import PacingPlan
from persincent_spark.serving.pacing.rows import BUDGET
from persincent_spark.serving.pacing.schedule import Moment
from persincent_spark.serving.pacing.terms import PacerTerms


class Pacer:
    """A policy that counts its offers and keeps its caps. From `Policy.paced` or `Pacer.load`.

    Its prices move so that the budget and the limits last the period. Threads may share one. With a
    ledger, so may the processes of one host. A `with` block closes it.
    """

    def __init__(self, keeper: Keeper, book: Book) -> None:
        self._keeper = keeper
        self._book = book
        self._saving = threading.Lock()  # its own, so that `choose` never waits for a save

    @property
    def columns(self) -> list[str]:
        """As `Policy.columns`."""
        return list(self._keeper.rule.columns)

    @property
    def spent(self) -> float:
        """What was paid for the settled offers, and the expected cost of the open ones."""
        total = self._book.atomically(self._keeper.total, self._book, BUDGET)
        return float(total * self._keeper.rule.money_unit)

    @property
    def used(self) -> dict[str, float | None]:
        """By name, each limit's total or ratio and each group's spend, counted as `spent` is."""
        rows = self._keeper.rows
        return self._book.atomically(rows.values, partial(self._keeper.total, self._book))

    @property
    def arrived(self) -> int:
        """How many individuals it has decided."""
        return self._book.atomically(self._keeper.account, self._book, BUDGET).arrived

    def choose(
        self, individual: object, options: Offered, /, *, at: Moment | None = None, **columns: Any
    ) -> Any:
        """As `Policy.choose`, among the options that every cap has room for.

        `at` is when she came: by default, now. If she asks again, she gets the same answer and is
        charged once.
        """
        return self._keeper.decide(self._book, individual, options, at, columns).alternative

    def decide(
        self, individual: object, options: Offered, /, *, at: Moment | None = None, **columns: Any
    ) -> Decision:
        """As `choose`, with the propensity and whether she is held out."""
        return self._keeper.decide(self._book, individual, options, at, columns)

    def settle(self, individual: object, /, paid: float) -> None:
        """Count what was really paid for her offer: 0 if it has expired. It may be repeated."""
        is_saving = isinstance(paid, int | float) and paid < 0
        amount = -require_number("paid", -paid) if is_saving else require_number("paid", paid)
        self._keeper.settle(self._book, individual, amount)

    def to_frame(self) -> DataFrame:
        """Its ledger as a pandas table: each decision, with her options. `evaluate` reads it."""
        if not isinstance(self._book, ledger.Ledger):
            raise InputError("only a pacer with a ledger keeps a log: pass ledger= to `paced`")
        from persincent_spark.serving.pacing.log import read_log

        frame: DataFrame = read_log(self._book.path).table.to_pandas()
        return frame

    def to_dict(self) -> dict[str, Any]:
        """Its policy and its state, or the path of its ledger: the content of its file."""
        return as_document("pacer", _keys_of(self._keeper) | self._book.to_dict())

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Pacer":
        """A pacer that goes on from where `to_dict` was called, or from where its ledger is."""
        return _from_file(values, "the dict")

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `to_dict` as a JSON file, whole or not at all.

        Threads take turns, so a file never goes back to an earlier state.
        """
        with self._saving:
            write_document(path, self.to_dict(), overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Pacer":
        """A pacer that goes on from a saved file, or from a ledger."""
        if ledger.is_ledger(path):
            located = ledger.located(path)
            keeper = _keeper_of_ledger(located)
            return cls(keeper, ledger.Ledger(located, keeper.rule))
        return _from_file(read_document(path), os.fspath(path))

    def close(self) -> None:
        """Let go of the ledger, until the next call."""
        self._book.close()

    def __enter__(self) -> "Pacer":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return Pacer.from_dict, (self.to_dict(),)

    def __repr__(self) -> str:
        terms = self._keeper.terms
        span = f"{terms.budget} for {terms.span}"
        return f"Pacer(budget={span}, spent={self.spent}, arrived={self.arrived})"


def begun(keeper: Keeper, path: PathLike | None) -> Pacer:
    """A new pacer in memory, or one on the ledger at `path`, which is made if it is not there."""
    if path is None:
        return Pacer(keeper, MemoryBook())
    located = ledger.located(path)
    ledger.begin(located, as_document("ledger", _keys_of(keeper)))
    return _on_ledger(keeper, located)


def _on_ledger(keeper: Keeper, path: str) -> Pacer:
    own = _keeper_of_ledger(path)
    difference = (
        "another policy" if own.rule != keeper.rule else own.terms.first_difference(keeper.terms)
    )
    if difference is not None:
        raise InputError(
            f"the ledger {path} was begun with {difference}. `Pacer.load` goes on with it as it "
            "is; for anything else, name a new ledger"
        )
    return Pacer(own, ledger.Ledger(path, own.rule))


def _keys_of(keeper: Keeper) -> dict[str, Any]:
    return keeper.terms.to_dict() | {"policy": policy_document(keeper.rule)}


def _keeper(values: Mapping[str, Any]) -> Keeper:
    rule = rule_from(values["policy"], "its policy")
    return Keeper(rule, PacerTerms.from_dict(rule.plan or PacingPlan(), values))


def _keeper_of_ledger(path: str) -> Keeper:
    return from_document(ledger.document_of(path), "ledger", path, _keeper)


def _from_file(document: Any, name: str) -> Pacer:
    def parsed(values: dict[str, Any]) -> tuple[Keeper, MemoryBook | str]:
        if values["format_version"] < 3:
            return _upgraded(values)
        keeper = _keeper(values)
        if "ledger" in values:
            return keeper, typed(str, values["ledger"], "ledger")
        return keeper, MemoryBook.from_dict(values, keeper.id_of)

    keeper, book = from_document(document, "pacer", name, parsed)
    return _on_ledger(keeper, book) if isinstance(book, str) else Pacer(keeper, book)


def _upgraded(values: Mapping[str, Any]) -> tuple[Keeper, MemoryBook]:
    """Before version 3, a pacer had only a spend, a count, and a factor on its first price."""
    keeper = _keeper({**values, "period": None, "limits": {}, "least_step": FIRST_STEP})
    rule, arrivals = keeper.rule, keeper.terms.arrivals or 1
    arrived, factor = typed(int, values["arrived"], "arrived"), values["log_factor"]
    spent = int(typed(str, values["spent"], "spent"))
    if arrived < 0 or abs(typed(float, factor, "log_factor")) > math.log(WIDEST):
        raise ValueError("its state is out of range")
    if spent > keeper.rows.all[BUDGET].bound:
        raise ValueError("it has spent more than its budget")
    price = (rule.price.efficiency or rule.typical_efficiency / 2) * math.exp(factor)
    new = keeper.account(MemoryBook(), BUDGET)
    due_share = min(arrived / arrivals, 1.0)
    account = replace(
        new, price=price, due_share=due_share, flow=STEADY_FLOW, total=spent, arrived=arrived
    )
    return keeper, MemoryBook({BUDGET: account})
