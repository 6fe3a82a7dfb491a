"""Checking an offers folder on opening: its summary's values, and its tables against them."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import pyarrow as pa

from persincent_spark.documents import typed
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.errors import InputError, require_count, require_number
from persincent_spark.kernels.grid import LARGEST_AMOUNT
from persincent_spark.offers.campaign import FIRST_SETTINGS, MOST_ROUNDS, Campaign, check_settings
from persincent_spark.offers.candidates import PAIR
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.spelling import spelling
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.stored import Columns, open_table

COUNTED = ("accepted", "refused", "reserve", "unanswered")  # tables whose rows a summary counts
MOST_DECIMALS = 120  # of a money grid, in either direction
_REFUSED: Columns = {**dict.fromkeys(PAIR), "incentive": pa.float64()}
_ACCEPTED: Columns = {**_REFUSED, "gain": pa.float64(), "weight": pa.float64(), "round": pa.int64()}
_OFFERS: Columns = {
    **_REFUSED,
    "acceptance_probability": pa.float64(),
    "gain": pa.float64(),
    "default_alternative": None,
}


def checked_summary(values: Mapping[str, Any], folder: str) -> OfferSummary:
    """The summary in `values`. Keys that a later release added to this format are left out."""
    try:
        summary: OfferSummary = typed(OfferSummary, values)
        with spelling(shell=False):  # these are keys of the file, not flags
            _check_campaign(summary)
    except (InputError, ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"the summary of {folder} is damaged: {cause}") from None
    return summary


def _check_campaign(summary: OfferSummary) -> None:
    """The values that the next round rests on."""
    for name, value in vars(summary).items():
        if name == "money_decimals":
            require_count(name, value, least=-MOST_DECIMALS, most=MOST_DECIMALS)
        elif isinstance(value, int | float) and not isinstance(value, bool):
            require_number(name, value)
    names = FIRST_SETTINGS
    settings = {name: summary.settings[name] for name in names}
    for name in (name for name in names if settings[name] is None and name != "round_to"):
        raise InputError(f"settings.{name} is null")
    later = {each.name for each in fields(Campaign)} - {"budget", *settings}
    check_settings(budget=summary.budget, **settings, **{n: summary.settings.get(n) for n in later})
    if not 0 < summary.scale_factor < 100 or len(summary.likelihood or [0] * 25) != 25:
        raise InputError("its scale_factor or its likelihood is impossible")
    if summary.scale_factor != 1 and not summary.settings.get("refit"):
        raise InputError("it has a scale_factor, but no refit")
    require_count("round", summary.round, least=1, most=100 * MOST_ROUNDS)
    if max(summary.overspend_risk, summary.risk_taken, summary.committed) > LARGEST_AMOUNT**2:
        raise InputError("its risk or its committed spend is out of range")
    for name in ("location", "fingerprint", "previous", "responses"):
        typed(str | None, summary.input[name], f"input.{name}")
    TableOptions(**summary.input.get("options", {}))


def open_tables(engine: Engine, folder: str, summary: OfferSummary) -> dict[str, Frame]:
    """The tables that the next round needs. Only their footers are read."""
    offers = {**_OFFERS, **({"weight": pa.float64()} if "weight" in summary.columns else {})}
    expected: dict[str, tuple[int | None, Columns]] = {"offers": (summary.offers, offers)}
    if summary.round > 1:
        expected["accepted"] = summary.accepted, _ACCEPTED
        expected["refused"] = summary.refused, _REFUSED
        if summary.unanswered:
            expected["unanswered"] = summary.unanswered, _REFUSED
    elif summary.settings["rule"] == "paper":
        offers["position"] = pa.int64()
        expected["reserve"] = summary.reserve, offers
    if summary.settings.get("holdout"):
        expected["holdout"] = summary.held_out, {"individual": None}
    tables = {
        name: open_table(engine, folder, name, rows=rows, columns=columns)
        for name, (rows, columns) in expected.items()
    }
    if "reserve" in tables and tables["reserve"].schema != tables["offers"].schema:
        raise InputError(f"{folder} is damaged: offers/ and reserve/ have different columns")
    return tables
