"""What differs between two allocations, whose individuals and defaults may differ too."""

from collections.abc import Sequence
from functools import partial

import pyarrow as pa

from persincent_spark.allocation import exact_totals
from persincent_spark.allocation.choices import ALLOCATION
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.errors import InputError
from persincent_spark.tables.ids import with_ids_as

KINDS = ("new", "changed", "withdrawn")
_NAMES = ("individual", "default_alternative", "alternative")
IS_PAID, _WAS_PAID = "\0is paid", "\0was paid"


def offers_of(allocation: Frame, shown: Sequence[str] = ALLOCATION) -> Frame:
    """The columns of an allocation that `changes` needs."""
    has_flag = IS_PAID in allocation.schema.names
    flag = col(IS_PAID) if has_flag else exact_totals.is_paid(allocation)
    return allocation.select({name: col(name) for name in shown} | {IS_PAID: flag})


def changes(before: Frame, after: Frame) -> Frame:
    """Who is `new` (she had no offer), whose offer `changed`, and whose is `withdrawn`.

    Whoever is absent from one allocation has no offer there, and no alternative.
    """
    given = [role for role in ("weight", "group") if role in after.schema.names]
    shown = [*ALLOCATION, *given]
    is_paid = col(IS_PAID)
    before, after = _alike(offers_of(before), offers_of(after, shown))
    previous = {f"previous_{name}": name for name in ("alternative", "incentive")}
    earlier = before.select({"individual": "individual", **previous, _WAS_PAID: is_paid})

    was_paid = col(_WAS_PAID).or_else(False)
    same = col("alternative").eq(col("previous_alternative"))
    same &= col("incentive").eq(col("previous_incentive"))
    kind = was_paid.choose(is_paid.choose("changed", "withdrawn"), "new")
    present = after.join(earlier, ["individual"], "left").where(
        (was_paid | is_paid) & ~(was_paid & is_paid & same)
    )
    present = present.with_columns(
        {"previous_incentive": col("previous_incentive").or_else(0.0), "change": kind}
    )
    absent = earlier.where(was_paid).join(after.select(["individual"]), ["individual"], "anti")
    blank = {name: lit(pa.scalar(None, after.schema.field(name).type)) for name in shown[1:]}
    absent = absent.with_columns(
        blank | {"incentive": lit(0.0), "gain": lit(0.0), "change": lit("withdrawn")}
    )
    return present.select([*shown, *previous, "change"]).union(absent)


def count_changes(table: Frame) -> dict[str, int]:
    """The summary's `changes`."""
    counted = table.total(["change"], {"individuals": ("count", "change")}).fetch().to_pydict()
    found = dict(zip(counted["change"], counted["individuals"], strict=True))
    return {kind: found.get(kind, 0) for kind in KINDS}


def _alike(*sides: Frame) -> list[Frame]:
    """With ids and names in one type: one day's may all be integers, and the next day's not."""
    common = {}
    for name in _NAMES:
        kinds = {side.schema.field(name).type for side in sides}
        if len(kinds) > 1 and pa.binary() in kinds:
            raise InputError(f"the previous run cannot be matched: in one run, {name} is bytes")
        if len(kinds) > 1:
            common[name] = pa.int64() if all(map(pa.types.is_integer, kinds)) else pa.string()
    schemas = (pa.schema([(f.name, common.get(f.name, f.type)) for f in s.schema]) for s in sides)
    return [
        side if side.schema == schema else side.map(partial(with_ids_as, schema), schema)
        for side, schema in zip(sides, schemas, strict=True)
    ]
