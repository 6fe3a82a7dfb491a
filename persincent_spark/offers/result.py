"""A round of offers, and the folder that holds it."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from persincent_spark.display import Block
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.types import DataFrame
from persincent_spark.errors import InputError
from persincent_spark.offers.candidates import PAIR
from persincent_spark.offers.history import History
from persincent_spark.offers.stored import checked_summary, open_tables
from persincent_spark.offers.summary import KIND, OfferSummary
from persincent_spark.progress import stage
from persincent_spark.spelling import spell
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import Staging, read_summary
from persincent_spark.tables.results import FolderResult, write_tables


class Offers(FolderResult):
    """A round of offers and its `summary`. Tables are Spark DataFrames on Spark, else pandas."""

    def __init__(
        self, summary: OfferSummary, engine: Engine, tables: Mapping[str, Frame], source: Any = None
    ) -> None:
        inputs = (summary.input[name] for name in ("location", "previous", "responses"))
        super().__init__(engine, KIND, inputs)
        self.summary, self._held, self._guard = summary, dict(tables), engine.guard()
        self._source = source  # the input, if it was a table in memory

    @property
    def _tables(self) -> dict[str, Frame]:
        self._guard()
        return self._held

    @cached_property
    def offers(self) -> DataFrame:
        """The offers to send: individual, alternative, incentive, acceptance_probability, ..."""
        return self._tables["offers"].native()

    @cached_property
    def accepted(self) -> DataFrame | None:
        """After a first round: every offer accepted so far, which is to be paid; else None."""
        return self._native("accepted")

    @cached_property
    def reserve(self) -> DataFrame | None:
        """With the paper's rule: the rest of the queue, for as long as money is left; else None."""
        return self._native("reserve")

    @cached_property
    def holdout(self) -> DataFrame | None:
        """With `holdout`: the individuals who get no offer in any round; else None."""
        return self._native("holdout")

    @cached_property
    def rejected(self) -> DataFrame | None:
        """With `drop_invalid`: the rows that were set aside, with the reason; else None."""
        return self._native("rejected")

    def _native(self, name: str) -> DataFrame | None:
        return self._tables[name].native() if name in self._tables else None

    def to_frame(self) -> DataFrame:
        """The offers to send, as `offers` has them."""
        return self.offers

    def _write(self, staging: Staging, format: str) -> None:
        write_offers(self, staging, format)

    def _blocks(self) -> list[Block]:
        return self.summary._blocks()

    def __repr__(self) -> str:
        shown = ("round", "offers", "expected_spend", "expected_gain", "overspend_risk")
        return f"Offers({', '.join(f'{name}={getattr(self.summary, name)}' for name in shown)})"


def tables_of(made: Offers) -> dict[str, Frame]:
    """A round's tables, by their names in its folder."""
    return made._tables


def history_of(made: Offers) -> History | None:
    """What the rounds before it left behind."""
    tables = made._tables
    if "accepted" not in tables:
        return None
    return History(tables["accepted"], tables["refused"], tables.get("unanswered"))


def input_of(made: Offers, table: Any) -> Any:
    """`table`, or else the input that the round was made from."""
    table = made._source if table is None else table
    table = made.summary.input["location"] if table is None else table
    if table is None:
        raise InputError(f"the round's input was in memory: give it again with {spell('input')}")
    return table


def sheets(tables: Mapping[str, Frame]) -> dict[str, Sequence[str]]:
    """The tables that `format="csv"` also writes as CSV, with the order of their rows."""
    order = ["position"] if "position" in tables["offers"].schema.names else PAIR
    return {"offers": order, "accepted": [*PAIR, "round"]}


def write_offers(made: Offers, staging: Staging, format: str) -> None:
    """Fill an offers folder."""
    tables = made._tables
    with stage("writing the offers"):
        write_tables(staging, tables, sheets(tables) if format == "csv" else {})
    staging.summary = made.summary.to_dict()


def open_offers(previous: "Offers | PathLike", engine: Engine) -> Offers:
    """An earlier round, with the tables that the next one needs, on this engine."""
    if isinstance(previous, Offers):
        tables = {name: frame for name, frame in previous._tables.items() if name != "rejected"}
        if previous._engine.name != engine.name:
            tables = {n: engine.from_batches(f.batches(), f.schema) for n, f in tables.items()}
        return Offers(previous.summary, engine, tables, previous._source)
    if not isinstance(previous, str | os.PathLike):
        raise InputError("previous must be an offers folder, or what `offer` returned")
    store, asked = engine.locate(os.fspath(previous))
    values, folder = read_summary(store, asked, KIND)
    summary = checked_summary(values, asked)
    return Offers(summary, engine, open_tables(engine, folder, summary))
