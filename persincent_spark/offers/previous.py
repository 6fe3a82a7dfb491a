"""What a later round takes over from the last: its settings, and how its input was read."""

import os
from dataclasses import fields
from typing import Any

from persincent_spark.engines.base import Engine
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.offers.campaign import ONE_ROUND, Campaign, check_settings
from persincent_spark.offers.result import Offers, open_offers
from persincent_spark.offers.summary import KIND, OfferSummary
from persincent_spark.spelling import spell
from persincent_spark.storage.checksums import refuse_edits
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import read_summary
from persincent_spark.tables.options import ROLES, FileOptions, TableOptions, overridden
from persincent_spark.tables.readers.base import INDEX
from persincent_spark.tables.rows import Rows
from persincent_spark.tables.sources import Source, open_source
from persincent_spark.tables.typed import find_header
from persincent_spark.tables.wide_headers import find_header_set

_OF_ONE_FILE = {each.name for each in fields(FileOptions)} - {"text_ids"}


def last_round(previous: Offers | PathLike, engine: Engine) -> Offers:
    """The round to go on from. Its list to pay is carried over, so it must be as it was written."""
    last = open_offers(previous, engine)
    if not isinstance(previous, Offers):
        store, asked = engine.locate(os.fspath(previous))
        refuse_edits(store, read_summary(store, asked, KIND)[1])
    if last.summary.closed:
        raise InputError("that campaign is closed: its accepted/ is the final list to pay")
    return last


def inherited_settings(last: OfferSummary, settings: dict[str, Any], close: bool) -> dict[str, Any]:
    """The last round's settings, unless `settings` say otherwise."""
    kept = {name: last.settings.get(name) for name in Campaign.__dataclass_fields__}
    for name in ("holdout", "seed", "fixed_cost", "independent_answers"):
        if (settings.get(name, kept[name]) or 0) != (kept[name] or 0):
            raise InputError(f"{spell(name)} cannot change during a campaign: leave it out")
    goes_on = settings.get("rule", kept["rule"]) not in ONE_ROUND or kept["rule"] not in ONE_ROUND
    rounds = max(kept["rounds"] or 1, last.round + (not close)) if goes_on else 1
    return check_settings(**kept | {"budget": last.budget, "rounds": rounds}) | settings


def inherited_options(
    last: OfferSummary, table: TableLike, options: TableOptions, engine: Engine
) -> TableOptions:
    """The last round's options that still apply to `table`, unless `options` say otherwise.

    A separator or a sheet applies to the same file alone, and a header to any table that has it.
    """
    kept, given = dict(last.input.get("options", {})), options.changed()
    path = location(engine, table)
    if path is None or path != last.input["location"]:
        kept = {name: value for name, value in kept.items() if name not in _OF_ONE_FILE}
    if kept.keys() & {*ROLES, "keep"}:
        source = open_source(table, TableOptions(**overridden(kept, given)), engine)
        gone = {role for role in ROLES if role in kept and not _has(source, kept[role])}
        kept = {name: value for name, value in kept.items() if name not in gone}
        kept["keep"] = [name for name in kept.get("keep", ()) if find_header(source, name)]
    return TableOptions(**overridden(kept, given))


def _has(source: Source, name: str) -> bool:
    """Whether it is a header, or the stem of a wide table's."""
    if name == INDEX:  # which any table without ids gets by itself
        return False
    return bool(find_header(source, name) or find_header_set(source.headers, [name]))


def refuse_lost_weights(last: OfferSummary, rows: Rows) -> None:
    """Without them, the round would count one person for each record, and overspend."""
    if "weight" in last.columns and "weight" not in rows.roles:
        raise InputError(
            f"the last round had weights in the column {last.columns['weight']}, which this input "
            f"lacks. Name its column with {spell('weight')}"
        )


def location(engine: Engine, table: TableLike) -> str | None:
    """The full path of a table, or None for one in memory."""
    return engine.locate(os.fspath(table))[1] if isinstance(table, str | os.PathLike) else None
