"""What a later round takes over from the last: its settings, its way to read, and its tables.

The type of the ids can change between rounds, since one guest with a name makes them all text.
The input and the earlier tables are then brought to a common type.
"""

import os
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.grid import add_by_place
from persincent_spark.offers.campaign import ONE_ROUND, check_settings
from persincent_spark.offers.columns import PAIR
from persincent_spark.offers.history import History
from persincent_spark.offers.result import (
    OFFERS_FOLDER,
    Offers,
    open_offers,
    stored_settings,
    tables_of,
)
from persincent_spark.offers.setup import CampaignSetup
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.spelling import spell
from persincent_spark.storage.checksums import refuse_edits
from persincent_spark.storage.files import PathLike
from persincent_spark.tables.ids import id_kind, refuse_other_spelling, with_ids_as
from persincent_spark.tables.model_columns import ERROR, NEST
from persincent_spark.tables.options import ROLES, FileOptions, TableOptions, overridden
from persincent_spark.tables.readers.base import INDEX
from persincent_spark.tables.rows import Rows
from persincent_spark.tables.sources import Source, open_source
from persincent_spark.tables.typed import find_header
from persincent_spark.tables.wide import find_header_set

# What has been offered and paid so far rests on these settings.
_UNCHANGEABLE = ("holdout", "seed", "fixed_cost", "independent_answers", "periods", "eligible")
_ENOUGH_OFFERS, _MOVED, _REVALUED = 30, 0.1, 0.5  # to tell that the ids have shifted
_OF_ONE_FILE = {each.name for each in fields(FileOptions)} - {"text_ids"}


def location(engine: Engine, table: TableLike) -> str | None:
    """The full path of a table, or None for one in memory."""
    if isinstance(table, str | os.PathLike):
        return engine.locate(os.fspath(table))[1]
    return None


def last_round(previous: Offers | PathLike, engine: Engine) -> Offers:
    """The round to go on from. Its list to pay is carried over, so it must be as it was written."""
    last = open_offers(previous, engine)
    if not isinstance(previous, Offers):
        store, asked = engine.locate(os.fspath(previous))
        _, folder = OFFERS_FOLDER.read_summary(store, asked)
        refuse_edits(store, folder)
    if last.summary.closed:
        raise InputError("that campaign is closed: its accepted/ is the final list to pay")
    return last


def inherited_settings(last: OfferSummary, given: dict[str, Any], close: bool) -> dict[str, Any]:
    """The last round's settings, unless those `given` say otherwise."""
    kept = stored_settings(last)
    for name in _UNCHANGEABLE:
        if name in given and given[name] != kept.get(name, 1 if name == "periods" else 0):
            raise InputError(f"{spell(name)} cannot change during a campaign: leave it out")
    rule = given.get("rule", kept["rule"])
    if kept.get("eligible") == "all" and rule != kept["rule"]:
        raise InputError(
            f"a tariff for all users has no later round: {spell('close', True)} takes its answers"
        )
    if rule not in ONE_ROUND and "budget" not in kept | given:
        raise InputError(f"give {spell('budget')}, for the whole campaign")
    if rule in ONE_ROUND and kept["rule"] in ONE_ROUND:
        kept["rounds"] = 1
    elif close:
        kept["rounds"] = max(kept["rounds"], last.round)
    else:
        kept["rounds"] = max(kept["rounds"], last.round + 1)
    return check_settings(**kept) | given


def inherited_options(
    last: OfferSummary, table: TableLike, options: TableOptions, engine: Engine
) -> TableOptions:
    """The last round's options that still apply to `table`, unless `options` say otherwise.

    A separator or a sheet applies to the same file alone, and a header to any table that has it.
    """
    kept = dict(last.input.get("options", {}))
    given = options.changed()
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


def continuing_rows(rows: Rows, last: Offers) -> Rows:
    """A later round's input, checked against the last round and with ids that match its own."""
    if "weight" in last.summary.columns and "weight" not in rows.roles:
        # Without them, the round would count one person for each record, and overspend.
        raise InputError(
            f"the last round had weights in the column {last.summary.columns['weight']}, which "
            f"this input lacks. Name its column with {spell('weight')}"
        )
    earlier = tables_of(last)
    matching = rows_beside(rows, earlier["offers"])
    for role in PAIR:  # such as 007 in one round and 7 in the next
        others = [t for name, t in earlier.items() if name != "offers" and role in t.schema.names]
        refuse_other_spelling(role, rows.frame, [earlier["offers"], *others], "the last round")
    return matching


def check_new_input(last: Offers, setup: CampaignSetup) -> None:
    """Of an input that is not the last round's: its ids must mean the same people, and its model
    must not have been cut off."""
    had, has = last.summary.columns, setup.rows.roles
    if ERROR in had and setup.model_error is None:
        raise InputError(
            f"the last round allowed for the fit's error in the column {had[ERROR]}, which this "
            f"input lacks. Keep all that `prepare` wrote, or pass {spell('model_error')}"
        )
    if NEST in had and NEST not in has:
        warn(f"the last round had nests in the column {had[NEST]}, and this input has none")

    before = {f"{name} before": name for name in ("default_alternative", "gain")}
    offers = sent_offers(last, setup.rows).select({name: name for name in PAIR} | before)
    now = setup.candidates.select([*PAIR, *before.values()])
    pairs, defaults, gains = offers.join(now, PAIR, "inner").fold(_changes, add_by_place) or [0] * 3
    # Either alone has good reasons: people who have moved, or new emission factors.
    if pairs >= _ENOUGH_OFFERS and defaults > _MOVED * pairs and gains > _REVALUED * pairs:
        raise InputError(
            f"the ids seem to mean other people than in the last round: of {pairs:,} offers, "
            f"{defaults:,} now have another default and {gains:,} another gain. Records without "
            "an id are numbered by row, so none may be added, removed or moved. Use the last "
            "round's input"
        )


def _changes(pairs: pa.Table) -> list[int]:
    """How many rows there are, and how many have another default, and another gain."""
    now = pairs["default_alternative"].cast(pa.string())
    before = pairs["default_alternative before"].cast(pa.string())
    gain, gain_before = arrays.to_numpy(pairs["gain"]), arrays.to_numpy(pairs["gain before"])
    is_revalued = ~np.isclose(gain, gain_before, rtol=0.01, atol=0)
    return [len(pairs), pc.sum(pc.not_equal(now, before)).as_py() or 0, int(is_revalued.sum())]


def rows_beside(rows: Rows, offers: Frame) -> Rows:
    """The input, with its ids as text where a round's `offers` have them in another type."""
    frame = _in_common_types(rows.frame, offers.schema)
    return rows if frame is rows.frame else replace(rows, frame=frame)


def sent_offers(made: Offers, rows: Rows) -> Frame:
    """All that could be accepted in a round, with ids in the types of `rows_beside`."""
    tables = tables_of(made)
    offers = tables["offers"]
    if "reserve" in tables:
        offers = offers.union(tables["reserve"])
    return _in_common_types(offers, rows.frame.schema)


def history_before(made: Offers, rows: Rows) -> History | None:
    """What the rounds before it left behind, with ids in the types of `rows_beside`."""
    tables = tables_of(made)
    if "accepted" not in tables:
        return None
    names = [each.name for each in fields(History) if each.name in tables]
    return History(**{name: _in_common_types(tables[name], rows.frame.schema) for name in names})


def _in_common_types(table: Frame, other: pa.Schema) -> Frame:
    schema = table.schema
    for role in PAIR:
        common = _common_type(role, schema.field(role).type, other.field(role).type)
        schema = schema.set(schema.names.index(role), pa.field(role, common))
    return table if schema == table.schema else table.map(partial(with_ids_as, schema), schema)


def _common_type(role: str, one: pa.DataType, other: pa.DataType) -> pa.DataType:
    if one == other:
        return one
    if pa.types.is_integer(one) and pa.types.is_integer(other):
        return one if one.bit_width > other.bit_width else other
    if all(each == pa.string() or id_kind(each) != "text" for each in (one, other)):
        return pa.string()
    raise InputError(
        f"{role} is of type {one} in this input, and was {other} in the last round: read it as "
        "it was read then"
    )
