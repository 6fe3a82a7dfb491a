"""A round of offers, and the folder that holds it."""

import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from persincent_spark.allocation.run_input import is_gone
from persincent_spark.display import Block
from persincent_spark.documents import typed
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.engines.types import DataFrame
from persincent_spark.errors import InputError, require_count, require_number
from persincent_spark.kernels.grid import LARGEST_AMOUNT
from persincent_spark.offers.campaign import ALWAYS_STORED, check_settings, shape_in
from persincent_spark.offers.columns import PAIR
from persincent_spark.offers.figures import KIND, LOG_FACTORS, tariff_terms
from persincent_spark.offers.options import MOST_ROUNDS
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.offers.tariffs.cells import check_cells
from persincent_spark.offers.tariffs.sheet import FILE_NAME, as_table
from persincent_spark.progress import stage
from persincent_spark.spelling import spell
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import Staging
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.result_folder import Columns, ResultFolder, Sheet, StoredTable, Tables
from persincent_spark.tables.results import FolderResult

if TYPE_CHECKING:
    import pandas

MOST_DECIMALS = 120  # of a money grid, in either direction
MOST_SCALE_FACTOR = 100
_OF_EITHER_SIGN = ("expected_gain", "committed_gain")  # a given tariff may do harm
_AMOUNTS: Columns = {**dict.fromkeys(PAIR), "incentive": pa.float64()}
_ACCEPTED: Columns = {**_AMOUNTS, "gain": pa.float64(), "weight": pa.float64(), "round": pa.int64()}
_OFFERS: Columns = {
    **_AMOUNTS,
    "acceptance_probability": pa.float64(),
    "gain": pa.float64(),
    "default_alternative": None,
}


class Offers(FolderResult):
    """A round of offers and its `summary`. Tables are Spark DataFrames on Spark, else pandas."""

    def __init__(
        self, summary: OfferSummary, engine: Engine, tables: Mapping[str, Frame], source: Any = None
    ) -> None:
        inputs = (summary.input[name] for name in ("location", "previous", "responses"))
        super().__init__(engine, KIND, inputs)
        self.summary = summary
        self._held = dict(tables)
        self._guard = engine.guard()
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
    def tariff(self) -> "pandas.DataFrame | None":
        """With a tariff: the rows of `tariff.csv`, which `amounts` takes back; else None."""
        table = tariff_table(self.summary)
        return None if table is None else table.to_pandas()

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


def input_of(made: Offers, table: Any) -> Any:
    """`table`, or else the input that the round was made from."""
    for found in (table, made._source, made.summary.input["location"]):
        if found is not None:
            return found
    raise InputError(f"the round's input was in memory: give it again with {spell('input')}")


def is_input_missing(made: Offers, engine: Engine, table: Any) -> bool:
    """Whether `input_of` would find nothing to read."""
    return table is None and made._source is None and is_gone(made.summary.input, engine)


class OffersFolder(ResultFolder[OfferSummary]):
    """The folder of a round. It holds all that the next round needs of the earlier ones."""

    kind = KIND

    def upgrade(self, values: dict[str, Any]) -> dict[str, Any]:
        if values["format_version"] < 3:
            return values | {"literal_limits": True, "clips_records": True}
        return values

    def parse(self, values: dict[str, Any]) -> OfferSummary:
        summary: OfferSummary = typed(OfferSummary, values)
        _check_numbers(summary)
        _check_settings(summary)
        _check_parts(summary)
        for name in ("location", "fingerprint", "previous", "responses"):
            typed(str | None, summary.input[name], f"input.{name}")
        TableOptions(**summary.input.get("options", {}))
        return summary

    def tables(self, summary: OfferSummary) -> list[StoredTable]:
        is_queue = summary.round == 1 and summary.settings["rule"] == "paper"
        offers = dict(_OFFERS)
        if "weight" in summary.columns:
            offers["weight"] = pa.float64()
        if is_queue:
            offers["position"] = pa.int64()
        tables = [StoredTable("offers", summary.offers, offers)]
        if is_queue:
            tables.append(StoredTable("reserve", summary.reserve, offers))
        if summary.round > 1:
            tables.append(StoredTable("accepted", summary.accepted, _ACCEPTED))
            tables.append(StoredTable("refused", summary.refused, _AMOUNTS))
            if summary.unanswered:
                tables.append(StoredTable("unanswered", summary.unanswered, _AMOUNTS))
        if summary.settings.get("holdout"):
            tables.append(StoredTable("holdout", summary.held_out, {"individual": None}))
        tables.append(StoredTable("rejected", None, {"reason": None}, is_optional=True))
        return tables

    def check_together(self, folder: str, columns: Mapping[str, Columns]) -> None:
        if "reserve" in columns and [*columns["reserve"].items()] != [*columns["offers"].items()]:
            raise InputError(f"{folder} is damaged: offers/ and reserve/ have different columns")

    def sheets(self, tables: Tables) -> dict[str, Sheet]:
        offers = tables["offers"]()
        order = ["position"] if "position" in offers.schema.names else PAIR
        sheets = {"offers.csv": Sheet(offers, order, "offers/")}
        if "accepted" in tables:
            sheets["accepted.csv"] = Sheet(tables["accepted"](), [*PAIR, "round"], "accepted/")
        return sheets


OFFERS_FOLDER = OffersFolder()


def _check_numbers(summary: OfferSummary) -> None:
    for name, value in vars(summary).items():
        if name == "money_decimals":
            require_count(name, value, least=-MOST_DECIMALS, most=MOST_DECIMALS)
        elif name in _OF_EITHER_SIGN:
            require_number(name, abs(value))
        elif isinstance(value, int | float) and not isinstance(value, bool):
            require_number(name, value)
    require_count("round", summary.round, least=1, most=100 * MOST_ROUNDS)
    if max(summary.overspend_risk, summary.risk_taken, summary.committed) > LARGEST_AMOUNT**2:
        raise InputError("its risk or its committed spend is out of range")
    has_all_factors = not summary.likelihood or len(summary.likelihood) == len(LOG_FACTORS)
    if not has_all_factors or not 0 < summary.scale_factor < MOST_SCALE_FACTOR:
        raise InputError("its scale_factor or its likelihood is impossible")
    for name in ("spend_interval", "gain_interval"):
        if len(getattr(summary, name) or (0, 0)) != 2:
            raise InputError(f"its {name} is not two numbers")


def _check_settings(summary: OfferSummary) -> None:
    nulls = [
        name for name in ALWAYS_STORED if summary.settings[name] is None and name != "round_to"
    ]
    if nulls:
        raise InputError(f"settings.{nulls[0]} is null")
    stored_settings(summary)
    has_learnt = summary.round > 1 and (summary.settings.get("refit") or summary.model_error)
    if summary.scale_factor != 1 and not has_learnt:
        raise InputError("it has a scale_factor, but no refit")


def _check_parts(summary: OfferSummary) -> None:
    if summary.budget is None and "amounts" not in summary.settings:
        raise InputError("its budget is null")
    if summary.round == 1 and ("congestion" in summary.settings) != bool(summary.congestion):
        raise InputError("its congestion contradicts its settings")
    for part in (summary.appraisal, summary.congestion):
        if part is not None:
            part.check()
    if summary.tariff is not None:
        check_cells(shape_in(summary.settings), summary.tariff)


def tariff_table(summary: OfferSummary) -> pa.Table | None:
    """None unless the round publishes a tariff."""
    shape = shape_in(summary.settings)
    if shape is None or summary.tariff is None:
        return None
    return as_table(shape, summary.tariff, tariff_terms(summary))


def _tariff_sheet(summary: OfferSummary) -> Sheet | None:
    table = tariff_table(summary)
    if table is None:
        return None
    return Sheet(LocalEngine().from_arrow(table), [], "the summary's tariff")


def check_tariff_file(summary: OfferSummary, engine: Engine, folder: str) -> Iterator[str]:
    """Any tariff.csv is as it would be written."""
    if sheet := _tariff_sheet(summary):
        yield from sheet.check(engine, folder, FILE_NAME)


def stored_settings(summary: OfferSummary) -> dict[str, Any]:
    """A round's settings with its budget, as `check_settings` gives them."""
    return check_settings(**summary.settings | {"budget": summary.budget})


def write_offers(made: Offers, staging: Staging, format: str) -> None:
    """Fill an offers folder."""
    with stage("writing the offers"):
        OFFERS_FOLDER.write_tables(staging, made._tables, format)
        if sheet := _tariff_sheet(made.summary):
            sheet.write(staging, FILE_NAME)
    staging.summary = made.summary.to_dict() | OFFERS_FOLDER.versions()


def open_offers(previous: "Offers | PathLike", engine: Engine) -> Offers:
    """An earlier round, with the tables that the next one needs, on this engine."""
    if isinstance(previous, Offers):
        tables = {name: frame for name, frame in previous._tables.items() if name != "rejected"}
        if previous._engine.name != engine.name:
            for name, frame in tables.items():
                tables[name] = engine.from_batches(frame.batches(), frame.schema)
        return Offers(previous.summary, engine, tables, previous._source)
    if not isinstance(previous, str | os.PathLike):
        raise InputError("previous must be an offers folder, or what `offer` returned")
    opened = OFFERS_FOLDER.open(engine, previous)
    tables = {name: read() for name, read in opened.tables.items() if name != "rejected"}
    return Offers(opened.summary, engine, tables)
